use super::progress::display_progress;
use super::{CommandContext, output, up};
use crate::api::remedy::RemedyAction;
use crate::daemon::operations::down;

pub(super) fn run(command_context: &CommandContext) -> anyhow::Result<serde_json::Value> {
    let directories = &command_context.directories;
    let stop_result = display_progress(|on_progress| down::stop_daemon(directories, on_progress))?;
    output::print_notice(if stop_result.was_running {
        "Down."
    } else {
        "The daemon was not running."
    });
    if stop_result.starts_at_boot {
        output::print_notice(&format!(
            "It will start again at boot, unless you run {}.",
            directories
                .get_command_formatter()
                .format_backquoted_command(&RemedyAction::Down)
        ));
    }
    Ok(up::build_daemon_state_json(
        command_context,
        false,
        stop_result.was_running,
    ))
}
