use super::examples::{HelpExample, format_examples};
use super::progress::display_progress;
use super::{CommandContext, up};
use crate::daemon::operations::restart::{self, RestartOptions, RestartResult};

/// Start the installed program in place of the running one, with nothing let out meanwhile
#[derive(clap::Args)]
#[command(after_help = format_examples(&[HelpExample::Privileged("hopvine restart")]))]
pub struct RestartArgs {
    /// Do not start a daemon that is not running
    #[arg(long)]
    if_running: bool,
}

impl RestartArgs {
    pub(super) fn run(
        &self,
        command_context: &CommandContext,
    ) -> anyhow::Result<serde_json::Value> {
        let restart_options = RestartOptions {
            start_if_stopped: !self.if_running,
        };
        let restart_result = display_progress(|on_progress| {
            restart::restart_daemon(&command_context.directories, restart_options, on_progress)
        })?;
        let is_running = !matches!(restart_result, RestartResult::NotRunning);
        match restart_result {
            RestartResult::NotRunning => {}
            RestartResult::Started(node_status) => up::print_node_summary("Up", &node_status),
            RestartResult::Restarted(node_status) => {
                up::print_node_summary("Restarted", &node_status)
            }
        }
        Ok(up::build_daemon_state_json(
            command_context,
            is_running,
            is_running,
        ))
    }
}
