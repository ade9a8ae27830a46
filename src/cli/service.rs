use super::CommandContext;
use super::examples::{HelpExample, format_examples};
use crate::daemon::control::client;
use crate::daemon::store::StateStore;
use crate::daemon::store::directories::NodeDirectories;
use crate::daemon::{host, log};

/// Steps that the service manager runs
#[derive(clap::Args)]
#[command(hide = true, after_help = format_examples(&[
    HelpExample::Privileged("hopvine service block"),
]))]
pub struct ServiceArgs {
    step: ServiceSubcommand,
}

#[derive(Clone, Copy, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
enum ServiceSubcommand {
    /// Refuse the mesh's traffic until the daemon carries it
    Block,
    /// Restore that block, unless the node is down
    Refresh,
    /// Do that for every network on this machine
    RefreshAll,
    /// Write the names that the daemon has asked for into the hosts file
    Hosts,
    /// Run the daemon as a Windows service
    #[cfg(windows)]
    Run,
}

impl ServiceArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        command_context.set_json_result(&serde_json::json!({ "step": self.step }))?;
        match self.step {
            ServiceSubcommand::RefreshAll => {
                log::init_logging(command_context.directories.log_path())?;
                let refresh_results: Vec<_> = (command_context.list_network_directories().iter())
                    .filter(|directories| !client::is_daemon_running(directories))
                    .map(|directories| {
                        let _lock = directories.wait_for_state_lock()?;
                        host::refresh_mesh_traffic_block(directories)
                    })
                    .collect();
                refresh_results.into_iter().collect()
            }
            ServiceSubcommand::Block | ServiceSubcommand::Refresh
                if client::is_daemon_running(&command_context.directories) =>
            {
                Ok(())
            }
            ServiceSubcommand::Block => run_with_state_lock(
                &command_context.directories,
                host::install_mesh_traffic_block,
            ),
            ServiceSubcommand::Refresh => run_with_state_lock(
                &command_context.directories,
                host::refresh_mesh_traffic_block,
            ),
            #[cfg(windows)]
            ServiceSubcommand::Run => {
                let directories = command_context.directories.clone();
                crate::os::service::run_as_service(&directories.log_path(), move || {
                    log::init_logging(directories.log_path())
                        .and_then(|()| crate::daemon::run_daemon(&directories))
                })
            }
            ServiceSubcommand::Hosts => {
                host::hosts_file::write_requested_hosts_block(&command_context.directories)
            }
        }
    }
}

fn run_with_state_lock(
    directories: &NodeDirectories,
    locked_operation: fn(&NodeDirectories) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    StateStore::new(directories).require_membership()?;
    log::init_logging(directories.log_path())?;
    let _lock = directories.wait_for_state_lock()?;
    locked_operation(directories)
}
