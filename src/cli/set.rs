use super::examples::{HelpExample, format_examples};
use super::{CommandContext, output};
use crate::daemon::operations::set::{self, SetConfigResult};
use crate::daemon::store::{config_file, networks};

/// Change one key of config.toml, keeping its comments, and apply it without dropping traffic
#[derive(clap::Args)]
#[command(after_help = format_examples(&[
    HelpExample::Privileged("hopvine set peers vpn.example.org:26956,192.0.2.7"),
    HelpExample::Privileged("hopvine set exit_node ben"),
    HelpExample::Privileged("hopvine set exit_node none"),
    HelpExample::Privileged("hopvine set routing.metric hops"),
]))]
pub struct SetArgs {
    /// A key, or TABLE.KEY
    key: String,
    /// Its value. A list has commas between its items; `none` brings back the default
    value: String,
}

impl SetArgs {
    /// Returns whether this command sets `tun` for a personal node (one that runs without root).
    /// This is assumed when an unprivileged user sets `tun` on a machine that has no system-wide
    /// node.
    pub(super) fn starts_personal_node(&self) -> bool {
        config_file::normalize_config_key(&self.key) == "tun"
            && crate::os::privileges::check_privileges().is_err()
            && networks::list_system_networks().is_empty()
    }

    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let set_result =
            set::set_config_value(&command_context.directories, &self.key, &self.value)?;
        command_context.set_json_result(&serde_json::json!({
            "key": config_file::normalize_config_key(&self.key),
            "applied": matches!(set_result, SetConfigResult::Applied),
        }))?;
        let SetConfigResult::Saved { exit_node_error } = set_result else {
            return Ok(());
        };
        output::print_notice("Saved. It takes effect when the daemon starts.");
        if let Some(exit_node_error) = exit_node_error {
            output::print_notice(&format!(
                "Unless the roster has changed since, the outside will be out of reach: {exit_node_error:#}."
            ));
        }
        Ok(())
    }
}
