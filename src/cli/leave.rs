use super::examples::{HelpExample, format_examples};
use super::progress::display_progress;
use super::{CommandContext, output};
use crate::api::error_report::ErrorReport;
use crate::api::remedy::CommandFormatter;
use crate::daemon::operations::leave::{self, LeaveOptions};

/// Stop, and forget the network. Coming back takes a new invite
#[derive(clap::Args)]
#[command(after_help = format_examples(&[HelpExample::Privileged("hopvine leave")]))]
pub struct LeaveArgs {
    /// Leave even if that may erase the founder's key, which cannot be replaced
    #[arg(long)]
    force: bool,
}

impl LeaveArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let options = LeaveOptions {
            allow_root_key_loss: self.force,
        };
        let result = display_progress(|on_progress| {
            leave::leave_network(&command_context.directories, options, on_progress)
        })?;
        command_context.set_json_result(&serde_json::json!({
            "network": result.network_name,
            "reserved_name": result.reserved_name,
            "settings_archive": result.settings_archive_path.as_ref().map(|path| path.display().to_string()),
        }))?;
        let remedies = result.list_remedies();
        output::print_notice(&match result.network_name.zip(result.reserved_name) {
            Some((network_name, reserved_node_name)) => {
                let error_report = ErrorReport::new(format!(
                    "Left {network_name}. The name {reserved_node_name} stays taken"
                ));
                let error_report = remedies
                    .into_iter()
                    .fold(error_report, ErrorReport::with_remedy);
                // The commands are for an admin's machine, as this node no longer exists.
                error_report.render(&CommandFormatter::default()) + "."
            }
            None => "Left the network.".to_owned(),
        });
        if let Some(archive_path) = result.settings_archive_path {
            output::print_notice(&format!(
                "That network's settings, such as peers, routes and forwards, were removed from the config, so that no other network gets them. They are kept in {}.",
                archive_path.display()
            ));
        }
        Ok(())
    }
}
