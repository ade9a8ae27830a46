//! The `readmit` command.

use super::CommandContext;
use super::backup::RootKeyArgs;
use super::examples::{HelpExample, format_examples};
use crate::api::member_selector::MemberSelector;
use crate::api::request::ReadmitMember;

/// Undo a revocation by an admin that is now revoked, or an expiry that a wrong clock caused
#[derive(clap::Args)]
#[command(after_help = format_examples(&[HelpExample::Privileged("hopvine readmit ben")]))]
pub struct ReadmitArgs {
    name: MemberSelector,
    #[command(flatten)]
    root_key: RootKeyArgs,
}

impl ReadmitArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let member_name = self.name.to_string();
        let api_request = ReadmitMember { member: self.name };
        self.root_key.send_request(command_context, &api_request)?;
        command_context.print_result(&serde_json::json!({ "name": member_name }), |_| {
            format!("Readmitted {member_name}.\n")
        })
    }
}
