//! Starts the daemon in the background.

use std::process::{Child, Command, Stdio};
use std::time::Instant;

use anyhow::{Context, bail};

use super::progress::{OperationStage, ProgressCallback, run_stage};
use crate::api::error_report::ErrorReport;
use crate::api::remedy::RemedyAction;
use crate::api::report::NodeStatus;
use crate::api::request::{GetConvergence, GetStatus};
use crate::daemon::control::client;
use crate::daemon::store::directories::NodeDirectories;
use crate::daemon::store::{StateStore, last_good_config};
use crate::daemon::{self, standby};
use crate::os::{self, files};
use crate::time::{Duration, millis, seconds};

const DAEMON_START_TIMEOUT: Duration = seconds(20);
const FIRST_LINK_TIMEOUT: Duration = seconds(3);
const POLL_INTERVAL: Duration = millis(10);

pub enum UpResult {
    AlreadyRunning,
    Started(Box<NodeStatus>),
}

/// Starts the daemon unless it is running, and returns once it is ready to carry traffic.
pub fn start_daemon(
    directories: &NodeDirectories,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<UpResult> {
    if client::is_daemon_running(directories) {
        return Ok(UpResult::AlreadyRunning);
    }
    launch_daemon(directories, on_progress).map(|node_status| UpResult::Started(node_status.into()))
}

/// Starts the daemon from standby, through the service manager, or as a child process. Returns its
/// first status.
pub(super) fn launch_daemon(
    directories: &NodeDirectories,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<NodeStatus> {
    StateStore::new(directories).require_membership()?;
    if standby::send_standby_request(directories, standby::StandbyDaemonRequest::Start) {
        return run_stage(OperationStage::StartingDaemon, on_progress, |_| {
            wait_until_ready(directories)
        });
    }
    last_good_config::try_config_with_fallback(directories, |config| {
        daemon::run_preflight_checks(&config)
    })?;
    run_stage(OperationStage::StartingDaemon, on_progress, |_| {
        if directories.has_service() {
            os::service::set_running(directories.network_label.as_ref(), true)
                .context(os::service::LOG_HINT)?;
            wait_until_ready(directories).context(os::service::LOG_HINT)
        } else {
            launch_daemon_child_process(directories)
        }
    })
}

fn launch_daemon_child_process(directories: &NodeDirectories) -> anyhow::Result<NodeStatus> {
    daemon::log::rotate_log_if_full(&directories.log_path()).ok();
    let log_offset = read_log(directories, 0).len();
    let mut daemon_child_process = spawn_daemon(directories)?;
    wait_until_ready_while_alive(directories, || match daemon_child_process.try_wait()? {
        None => Ok(()),
        Some(exit_status) => match read_log(directories, log_offset).rsplit_once("hopvine: ") {
            Some((_, error_message)) => bail!("{}", error_message.trim()),
            None => bail!(
                ErrorReport::new(format!("the daemon exited immediately ({exit_status})"))
                    .with_action("see the cause", RemedyAction::Run)
            ),
        },
    })
}

fn spawn_daemon(directories: &NodeDirectories) -> anyhow::Result<Child> {
    // A failure to open the log is ignored, so that an unwritable disk does not keep the node
    // off the network.
    let log_file = files::open_append(&directories.log_path()).ok();
    let mut daemon_command = Command::new(std::env::current_exe()?);
    if directories.is_per_user {
        daemon_command.arg("--user");
    } else if !directories.is_system {
        daemon_command
            .arg("--dir")
            .arg(&directories.state_directory);
    }
    daemon_command.args(
        directories
            .network_label
            .iter()
            .map(|network_label| format!("--network={network_label}")),
    );
    daemon_command
        .arg("run")
        .current_dir("/")
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(log_file.map_or_else(Stdio::null, Stdio::from));
    os::detach_from_terminal(&mut daemon_command)
        .spawn()
        .context("cannot start the daemon")
}

/// Returns the daemon's log from byte `start_offset` onwards, or all of it if it has been rotated
/// since.
fn read_log(directories: &NodeDirectories, start_offset: usize) -> String {
    let log_bytes = files::read(&directories.log_path()).unwrap_or_default();
    let log_text = String::from_utf8_lossy(&log_bytes);
    log_text.get(start_offset..).unwrap_or(&log_text).to_owned()
}

pub(super) fn wait_until_ready(directories: &NodeDirectories) -> anyhow::Result<NodeStatus> {
    wait_until_ready_while_alive(directories, || Ok(()))
}

fn wait_until_ready_while_alive(
    directories: &NodeDirectories,
    mut check_alive: impl FnMut() -> anyhow::Result<()>,
) -> anyhow::Result<NodeStatus> {
    let started_at = Instant::now();
    loop {
        if let Ok(node_status) = client::send_request(directories, &GetStatus::default()) {
            return Ok(node_status);
        }
        check_alive()?;
        if started_at.elapsed() > DAEMON_START_TIMEOUT {
            let log_text = read_log(directories, 0);
            let last_log_line_suffix = log_text
                .lines()
                .last()
                .map(|last_log_line| format!(". Its log ends: {last_log_line}"));
            bail!(
                "the daemon has started but does not answer{}",
                last_log_line_suffix.unwrap_or_default()
            );
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// Waits until the node has a neighbour and has synchronised its roster, so that the next request
/// can reach any member by name. Returns `false` if `FIRST_LINK_TIMEOUT` expires first.
pub(super) fn wait_for_first_link(directories: &NodeDirectories) -> anyhow::Result<bool> {
    let started_at = Instant::now();
    while !client::send_request(directories, &GetConvergence {})?.converged {
        if started_at.elapsed() > FIRST_LINK_TIMEOUT {
            return Ok(false);
        }
        std::thread::sleep(POLL_INTERVAL);
    }
    Ok(true)
}
