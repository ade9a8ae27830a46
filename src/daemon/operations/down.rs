//! Stops the daemon and removes its changes to the host. The membership is kept.

use std::io::Read;

use super::progress::{OperationStage, ProgressCallback, run_stage};
use crate::api::error_report::ErrorReport;
use crate::api::remedy::{RemedyAction, SUPERUSER_NAME};
use crate::daemon::control::client;
use crate::daemon::store::StateStore;
use crate::daemon::store::directories::NodeDirectories;
use crate::{daemon, os};

pub struct DaemonStopResult {
    pub was_running: bool,
    /// Whether the service is still enabled, because only root can disable it.
    pub starts_at_boot: bool,
}

pub fn stop_daemon(
    directories: &NodeDirectories,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<DaemonStopResult> {
    StateStore::new(directories).require_membership()?;
    let was_running = stop_and_clean_up(directories, on_progress)?;
    let can_clean_up = os::privileges::check_privileges().is_ok() || has_no_host_state(directories);
    if !was_running && !can_clean_up {
        let error_message = format!(
            "the daemon is not running, but only {SUPERUSER_NAME} can remove its interface and routes"
        );
        anyhow::bail!(
            ErrorReport::new(error_message).with_action("remove them", RemedyAction::Down)
        );
    }
    Ok(DaemonStopResult {
        was_running,
        starts_at_boot: !can_clean_up && directories.has_service(),
    })
}

/// Whether the node has no interface and no service, and so has changed nothing on the host.
fn has_no_host_state(directories: &NodeDirectories) -> bool {
    !directories.is_system
        && daemon::store::last_good_config::load_config_with_fallback(directories)
            .map_or(directories.is_per_user, |config| !config.tun)
}

/// Stops the daemon, and removes any host state that it or an earlier daemon left. Returns whether
/// a daemon was running.
pub(super) fn stop_and_clean_up(
    directories: &NodeDirectories,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<bool> {
    let was_running = client::is_daemon_running(directories);
    run_stage(OperationStage::StoppingDaemon, on_progress, |_| {
        if was_running {
            let mut control_connection = client::request_stop(directories)?;
            control_connection.read_to_end(&mut Vec::new()).ok();
        }
        // An operator can stop the daemon, but only root can prevent it from starting at the next
        // boot.
        if has_no_host_state(directories) {
            daemon::standby::send_standby_request(
                directories,
                daemon::standby::StandbyDaemonRequest::Exit,
            );
            // The operator of another user's node cannot open that node's lock file.
            if !was_running || directories.is_per_user {
                let _lock = directories.wait_for_state_lock()?;
                // A run from before `tun = false` was set may have left its interface and routes.
                if !directories.is_per_user && os::privileges::check_privileges().is_ok() {
                    daemon::host::refresh_mesh_traffic_block(directories)?;
                }
            }
        } else if os::privileges::check_privileges().is_ok() {
            daemon::standby::send_standby_request(
                directories,
                daemon::standby::StandbyDaemonRequest::Exit,
            );
            let service_stop_result = if directories.has_service() {
                os::service::set_running(directories.network_label.as_ref(), false)
            } else {
                Ok(())
            };
            // Acquiring the state lock proves that no daemon is running, regardless of what the
            // service manager reports.
            let clean_up_result = directories
                .wait_for_state_lock()
                .and_then(|_lock| daemon::host::clean_up_host(directories));
            service_stop_result.and(clean_up_result)?;
        }
        Ok(was_running)
    })
}
