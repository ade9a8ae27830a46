//! Replaces the running daemon with the installed program, while the mesh's traffic stays blocked.

use std::io::{self, Read};
use std::time::Instant;

use anyhow::Context;

use super::progress::{OperationStage, ProgressCallback, run_stage};
use super::{down, up};
use crate::api::error_report::ErrorReport;
use crate::api::remedy::{Remedy, SUPERUSER_NAME};
use crate::api::report::NodeStatus;
use crate::api::request::Restart;
use crate::daemon::control::client;
use crate::daemon::store::directories::NodeDirectories;
use crate::daemon::store::{StateStore, last_good_config};
use crate::os::{self, process};
use crate::time::{Duration, millis, seconds};

const DAEMON_EXIT_TIMEOUT: Duration = seconds(30);

pub struct RestartOptions {
    /// Whether to start a daemon that is not running.
    pub start_if_stopped: bool,
}

pub enum RestartResult {
    /// No daemon was running, and none was started.
    NotRunning,
    /// No daemon was running, so one was started.
    Started(NodeStatus),
    Restarted(NodeStatus),
}

pub fn restart_daemon(
    directories: &NodeDirectories,
    restart_options: RestartOptions,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<RestartResult> {
    if !client::is_daemon_running(directories) {
        return if restart_options.start_if_stopped {
            up::launch_daemon(directories, on_progress).map(RestartResult::Started)
        } else {
            Ok(RestartResult::NotRunning)
        };
    }
    let next_daemon_start_status = run_stage(
        OperationStage::RestartingDaemon,
        on_progress,
        |on_progress| stop_for_restart(directories, on_progress),
    )?;
    let node_status = match next_daemon_start_status {
        NextDaemonStartStatus::Started => up::wait_until_ready(directories)?,
        NextDaemonStartStatus::NotStarted => {
            wait_for_daemon_exit(directories)?;
            up::launch_daemon(directories, on_progress)?
        }
    };
    Ok(RestartResult::Restarted(node_status))
}

/// Waits up to `DAEMON_EXIT_TIMEOUT` for the old daemon to release the state lock. Failing while
/// the old daemon is still exiting would leave the node with no daemon.
fn wait_for_daemon_exit(directories: &NodeDirectories) -> anyhow::Result<()> {
    let started_at = Instant::now();
    loop {
        match directories.wait_for_state_lock() {
            Err(_) if started_at.elapsed() < DAEMON_EXIT_TIMEOUT => std::thread::sleep(millis(10)),
            result => return result.map(drop),
        }
    }
}

/// Whether the next daemon has already been started, by the service manager or by the old daemon
/// itself.
enum NextDaemonStartStatus {
    Started,
    NotStarted,
}

fn stop_for_restart(
    directories: &NodeDirectories,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<NextDaemonStartStatus> {
    let is_privileged = os::privileges::check_privileges().is_ok();
    let has_interface =
        last_good_config::load_config_with_fallback(directories).is_ok_and(|config| config.tun);
    let can_start_daemon = StateStore::new(directories)
        .load_enrolled_membership()
        .is_ok()
        && (is_privileged || !has_interface);
    // Validate the config first, because a failure to start afterwards would leave the node with no
    // daemon.
    if can_start_daemon {
        last_good_config::load_config_with_fallback(directories)
            .context("the daemon is left running")?;
    }

    // Restarting the systemd unit also applies changes to the unit's settings.
    #[cfg(target_os = "linux")]
    if is_privileged
        && directories.has_service()
        && os::service::is_active(directories.network_label.as_ref())
    {
        preserve_daemon_interface(directories, on_progress)?;
        os::service::restart(directories.network_label.as_ref()).context(os::service::LOG_HINT)?;
        return Ok(NextDaemonStartStatus::Started);
    }

    let program_path = can_start_daemon
        .then(process::get_program_path)
        .transpose()?;
    match client::open_response_stream(
        directories,
        &Restart {
            program: program_path,
        },
    ) {
        Ok((restart_plan, mut connection)) => {
            connection.read_to_end(&mut Vec::new()).ok();
            Ok(if restart_plan.in_place {
                NextDaemonStartStatus::Started
            } else {
                NextDaemonStartStatus::NotStarted
            })
        }
        Err(error) if client::is_version_mismatch(&error) => {
            anyhow::ensure!(
                can_start_daemon,
                ErrorReport::new(format!(
                    "only {SUPERUSER_NAME} can restart a daemon of the previous release"
                ))
                .with_remedy(Remedy::elevate_privileges())
            );
            stop_by_signal(directories, on_progress).map(|()| NextDaemonStartStatus::NotStarted)
        }
        Err(error) => Err(error),
    }
}

fn find_daemon_process(directories: &NodeDirectories) -> io::Result<process::DaemonProcess> {
    process::DaemonProcess::from_client(&os::control::connect(&directories.control_socket_path())?)
}

/// Stops the daemon with a signal, for a daemon of the previous release that does not know the
/// restart request.
fn stop_by_signal(
    directories: &NodeDirectories,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<()> {
    #[cfg(target_os = "linux")]
    if os::privileges::check_privileges().is_ok()
        && !preserve_daemon_interface(directories, on_progress)?
    {
        return Ok(());
    }
    match find_daemon_process(directories)
        .and_then(|daemon_process| daemon_process.signal_restart())
    {
        Err(error) if error.kind() == io::ErrorKind::Unsupported => {
            down::stop_and_clean_up(directories, on_progress).map(drop)
        }
        result => result.context("cannot signal the daemon"),
    }
}

/// Makes the TUN interface of a daemon of the previous release persistent, because the interface
/// would otherwise be removed when that daemon exits. If the system forbids this, reject routes
/// block the mesh traffic instead, and the daemon is killed before it can remove those routes.
/// Returns whether the daemon is still running.
#[cfg(target_os = "linux")]
fn preserve_daemon_interface(
    directories: &NodeDirectories,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<bool> {
    use super::progress::ProgressEvent;

    let node_id = StateStore::new(directories)
        .load_enrolled_membership()?
        .local_identity
        .node_id;
    let has_interface = client::daemon_has_interface(directories)?;
    if !has_interface || os::build_runtime()?.block_on(os::interface::interface_exists(node_id))? {
        return Ok(true);
    }
    let daemon_process = find_daemon_process(directories)?;
    let Err(error) = os::tun::persist_daemon_interface(&daemon_process, node_id) else {
        return Ok(true);
    };
    on_progress(ProgressEvent::InterfaceNotPreserved(&error));
    if let Err(error) = daemon_process
        .suspend_run_and_kill(|| crate::daemon::host::block_mesh_traffic_with_routes(directories))?
    {
        on_progress(ProgressEvent::TrafficNotBlocked(&error));
    }
    Ok(false)
}
