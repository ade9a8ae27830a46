use super::{CommandContext, output};
use crate::api::request::ReloadConfig;

pub(super) fn run(command_context: &CommandContext) -> anyhow::Result<()> {
    command_context.send_request(&ReloadConfig {})?;
    output::print_notice("Reloaded.");
    command_context.set_json_result(&serde_json::json!({ "applied": true }))
}
