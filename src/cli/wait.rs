//! The `wait` command.

use super::examples::{HelpExample, format_examples};
use super::{CommandContext, networks, output};
use crate::api::member_selector::MemberSelector;
use crate::daemon::operations::wait;
use crate::roster::name::Name;
use crate::units::HumanDuration;

/// Wait until a member answers, even if it has yet to join or this node has yet to start
#[derive(clap::Args)]
#[command(after_help = format_examples(&[
    HelpExample::Unprivileged("hopvine wait ben"),
    HelpExample::Unprivileged("hopvine wait robot-7 --timeout 2m"),
]))]
pub struct WaitArgs {
    /// A member's name or address
    name: MemberSelector,
    /// Fail after this long [default: no limit]
    #[arg(long, value_name = "TIME")]
    timeout: Option<HumanDuration>,
    #[arg(from_global)]
    chosen_network: Option<Name>,
}

impl WaitArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let fixed_directories = (command_context.is_network_explicit
            && self.chosen_network.is_none())
        .then(|| command_context.directories.clone());
        let ping_report = wait::wait_for_member(
            move || match &fixed_directories {
                Some(directories) => Ok(directories.clone()),
                None => networks::select_network(self.chosen_network.as_ref()),
            },
            self.name,
            self.timeout.map(|timeout| timeout.0),
            |retry_reason| {
                output::print_notice(&format!("Waiting: {retry_reason}"));
            },
        )?;
        command_context.print_result(&ping_report, |ping_report| {
            format!("{} ({}) answers.\n", ping_report.name, ping_report.ipv4)
        })
    }
}
