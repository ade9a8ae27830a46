//! Starts and stops the daemon's Wi-Fi session. While there is none, Wi-Fi costs no thread, timer
//! or D-Bus connection.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use anyhow::{Context, ensure};

use super::backend::{WifiActivationState, WifiBackend};
use super::reachability::list_neighbour_node_ids;
use super::record::{WifiSessionRecord, WifiSessionRecordFile};
use super::session::{WifiSession, WifiSessionSnapshot, create_ssid_codec, is_active_or_expired};
use super::ssid::{ADHOC_SSID_HOST_ID, HOTSPOT_PASSPHRASE};
use super::{HAS_WIFI_BACKEND, open_wifi_backend};
use crate::api::error_report::ErrorReport;
use crate::api::remedy::RemedyAction;
use crate::api::warning::{DaemonSubsystem, Warning};
use crate::api::wifi::{MemberHotspot, WifiNetworkMode, WifiState, WifiStatus};
use crate::daemon::handle::NodeHandle;
use crate::daemon::store::directories::NodeDirectories;
use crate::daemon::warnings::{DaemonWarnings, lock_ignoring_poison};
use crate::node::Node;
use crate::os::clock;
use crate::time::{Duration, seconds};

const WIFI_SESSION_STEP_INTERVAL: Duration = seconds(1);
/// The delay before the card is opened again after an error.
const CARD_REOPEN_DELAY: Duration = seconds(5);
/// The time after a restart began within which the next daemon continues the session.
const WIFI_SESSION_RESUME_TIMEOUT: Duration = seconds(60);

/// The latest state of the session, or `None` if there is no session.
type SharedWifiSessionSnapshot = Arc<Mutex<Option<WifiSessionSnapshot>>>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum WifiSessionStopReason {
    WifiDown,
    /// Another session follows, so the card's previous connection is not restored.
    Handover,
}

struct WifiSessionThread {
    session_record: WifiSessionRecord,
    stop_sender: mpsc::Sender<WifiSessionStopReason>,
    thread_handle: JoinHandle<()>,
}

impl WifiSessionThread {
    fn stop(self, stop_reason: WifiSessionStopReason) -> WifiSessionRecord {
        self.stop_sender.send(stop_reason).ok();
        self.thread_handle.join().ok();
        self.session_record
    }
}

/// Starts and stops the daemon's Wi-Fi session. The methods that do so may block for several
/// seconds.
pub struct WifiService {
    node_handle: NodeHandle,
    daemon_warnings: DaemonWarnings,
    record_file: WifiSessionRecordFile,
    session_thread: Mutex<Option<WifiSessionThread>>,
    session_snapshot: SharedWifiSessionSnapshot,
}

impl WifiService {
    pub fn new(
        directories: &NodeDirectories,
        node_handle: NodeHandle,
        warnings: DaemonWarnings,
    ) -> Self {
        Self {
            node_handle,
            daemon_warnings: warnings,
            record_file: WifiSessionRecordFile::new(directories),
            session_thread: Mutex::default(),
            session_snapshot: SharedWifiSessionSnapshot::default(),
        }
    }

    pub fn is_running(&self) -> bool {
        lock_ignoring_poison(&self.session_snapshot).is_some()
    }

    /// Starts a session, or changes the mode of the running one.
    pub fn start_session(&self, is_adhoc: bool) -> anyhow::Result<()> {
        let mut wifi_session_thread = lock_ignoring_poison(&self.session_thread);
        wifi_session_thread.take_if(|_| !self.is_running());
        if wifi_session_thread
            .as_ref()
            .is_some_and(|running_thread| running_thread.session_record.is_adhoc == is_adhoc)
        {
            return Ok(());
        }
        let wifi_backend = open_wifi_backend()?;
        if is_adhoc {
            wifi_backend.get_wifi_card().require_adhoc_mode()?;
        }
        let previous_connection_uuid = match (
            wifi_session_thread.take(),
            wifi_backend.find_active_wifi_connection()?,
        ) {
            (Some(running_thread), _) => {
                running_thread
                    .stop(WifiSessionStopReason::Handover)
                    .previous_connection
            }
            (None, Some(active_connection)) if !active_connection.is_created_by_hopvine() => {
                Some(active_connection.uuid)
            }
            (None, _) => self
                .record_file
                .load()
                .and_then(|wifi_session_record| wifi_session_record.previous_connection),
        };
        let wifi_session_record = WifiSessionRecord {
            is_adhoc,
            previous_connection: previous_connection_uuid,
            resume_deadline: 0,
        };
        *wifi_session_thread = Some(self.spawn_session_thread(wifi_session_record)?);
        Ok(())
    }

    fn spawn_session_thread(
        &self,
        wifi_session_record: WifiSessionRecord,
    ) -> anyhow::Result<WifiSessionThread> {
        // If the file cannot be written, the only loss is that the previous connection is not
        // restored after the whole service is killed.
        if let Err(error) = self.record_file.save(&wifi_session_record) {
            tracing::warn!("{error:#}");
        }
        let wifi_mode = if wifi_session_record.is_adhoc {
            WifiNetworkMode::Adhoc
        } else {
            WifiNetworkMode::Hotspots
        };
        let (stop_sender, stop_receiver) = mpsc::channel();
        let session_supervisor = WifiSessionSupervisor {
            session_record: wifi_session_record.clone(),
            record_file: self.record_file.clone(),
            node_handle: self.node_handle.clone(),
            warnings: self.daemon_warnings.clone(),
            session_snapshot: self.session_snapshot.clone(),
            stop_receiver,
        };
        *lock_ignoring_poison(&self.session_snapshot) = Some(WifiSessionSnapshot {
            wifi_mode,
            ..WifiSessionSnapshot::default()
        });
        let thread_handle = std::thread::Builder::new()
            .name("wifi".to_owned())
            .spawn(move || session_supervisor.run())
            .inspect_err(|_| *lock_ignoring_poison(&self.session_snapshot) = None)
            .context("cannot start the Wi-Fi thread")?;
        Ok(WifiSessionThread {
            session_record: wifi_session_record,
            stop_sender,
            thread_handle,
        })
    }

    /// Ends the session, if there is one, and restores the card's previous connection.
    pub fn stop_session(&self) {
        let mut wifi_session_thread = lock_ignoring_poison(&self.session_thread);
        if let Some(running_thread) = wifi_session_thread.take() {
            running_thread.stop(WifiSessionStopReason::WifiDown);
        }
    }

    /// Ends the session, and stores it for the daemon that replaces this one.
    pub fn hand_over_session(&self) {
        let mut wifi_session_thread = lock_ignoring_poison(&self.session_thread);
        if let Some(running_thread) = wifi_session_thread.take().filter(|_| self.is_running()) {
            let save_result = self.record_file.save(&WifiSessionRecord {
                resume_deadline: (clock::get_wall_time() + WIFI_SESSION_RESUME_TIMEOUT).as_secs(),
                ..running_thread.session_record.clone()
            });
            if let Err(error) = &save_result {
                tracing::warn!("Wi-Fi ends with this daemon: {error:#}");
            }
            running_thread.stop(save_result.map_or(WifiSessionStopReason::WifiDown, |()| {
                WifiSessionStopReason::Handover
            }));
        }
    }

    pub fn has_unfinished_session(&self) -> bool {
        self.record_file.load().is_some()
    }

    /// Resumes the session of the previous daemon if that daemon handed it over. Otherwise that
    /// daemon was killed, and the card's previous connection is restored if the card is idle.
    pub fn recover_session(&self) -> anyhow::Result<()> {
        let mut wifi_session_thread = lock_ignoring_poison(&self.session_thread);
        let Some(session_record) = self
            .record_file
            .load()
            .filter(|_| wifi_session_thread.is_none())
        else {
            return Ok(());
        };
        if clock::get_wall_time().as_secs() < session_record.resume_deadline {
            let wifi_session_record = WifiSessionRecord {
                resume_deadline: 0,
                ..session_record
            };
            *wifi_session_thread = Some(self.spawn_session_thread(wifi_session_record)?);
            return Ok(());
        }
        let mut wifi_backend = open_wifi_backend()?;
        match (
            wifi_backend.find_active_wifi_connection()?,
            session_record.previous_connection,
        ) {
            // `join --wifi` is using the card, and is about to hand it over to this daemon.
            (Some(active_connection), _) if active_connection.is_created_by_hopvine() => {
                return Ok(());
            }
            (None, Some(connection_uuid)) => wifi_backend.restore_connection(&connection_uuid)?,
            _ => {}
        }
        self.record_file.remove();
        Ok(())
    }

    pub async fn get_status(&self) -> anyhow::Result<WifiStatus> {
        let session_snapshot = lock_ignoring_poison(&self.session_snapshot).clone();
        let mut wifi_status = self
            .node_handle
            .query_node(|node, _| build_wifi_status(node, session_snapshot))
            .await?;
        if let Some(Warning::SubsystemFailed { error, .. }) =
            self.daemon_warnings.get_warning(DaemonSubsystem::Wifi)
        {
            wifi_status.state = WifiState::Failed;
            wifi_status.error = Some(error);
        }
        Ok(wifi_status)
    }
}

/// Fails if `node` has lost its membership for good, or has beacons disabled.
pub fn check_node_can_use_wifi(node: &Node) -> anyhow::Result<()> {
    ensure!(
        is_active_or_expired(node),
        "this node is no longer a member of {}",
        node.roster().network_definition.name
    );
    ensure!(
        node.config().beacons,
        ErrorReport::new("members find each other on Wi-Fi by beacons, and `beacons` is off")
            .with_action("turn it on", RemedyAction::set_config("beacons", true))
    );
    Ok(())
}

fn build_wifi_status(node: &Node, session_snapshot: Option<WifiSessionSnapshot>) -> WifiStatus {
    let ssid_codec = create_ssid_codec(node);
    let is_wifi_session_running = session_snapshot.is_some();
    let session_snapshot = session_snapshot.unwrap_or_default();
    let is_hosting = session_snapshot.card_state.hotspot_state == WifiActivationState::Active;
    let is_in_adhoc_network = session_snapshot.wifi_mode != WifiNetworkMode::Hotspots
        && session_snapshot.card_state.client_state == WifiActivationState::Active;
    // A host with no link is still searching if it has another member's hotspot in range.
    let is_root_hotspot_host = is_hosting
        && session_snapshot.uplink_host_id.is_none()
        && (session_snapshot.hotspots_in_range.is_empty()
            || !list_neighbour_node_ids(node).is_empty());
    let wifi_state = if !HAS_WIFI_BACKEND {
        WifiState::Manual
    } else if !is_wifi_session_running {
        WifiState::Off
    } else if session_snapshot.has_link_to_uplink_host
        || is_in_adhoc_network
        || is_root_hotspot_host
    {
        WifiState::Up
    } else if session_snapshot.uplink_host_id.is_some()
        || session_snapshot.wifi_mode != WifiNetworkMode::Hotspots
    {
        WifiState::Connecting
    } else {
        WifiState::Searching
    };
    let find_signal_dbm = |hotspot_host_id| {
        let mut hotspots_in_range = session_snapshot.hotspots_in_range.iter();
        hotspots_in_range
            .find(|(hotspot, _)| hotspot.hotspot_host_id == hotspot_host_id)
            .map(|(_, signal_dbm)| *signal_dbm)
    };
    let other_members = node
        .roster()
        .iter_active_members()
        .filter(|member| member.id != node.id());
    WifiStatus {
        state: wifi_state,
        mode: is_wifi_session_running.then_some(session_snapshot.wifi_mode),
        interface: Some(session_snapshot.interface_name.clone())
            .filter(|interface_name| !interface_name.is_empty()),
        channel: ssid_codec.derive_channel(),
        passphrase: HOTSPOT_PASSPHRASE.to_owned(),
        ssid: ssid_codec.encode(if session_snapshot.wifi_mode == WifiNetworkMode::Hotspots {
            node.id()
        } else {
            ADHOC_SSID_HOST_ID
        }),
        hosting: is_hosting,
        station_count: session_snapshot.card_state.station_count,
        uplink: session_snapshot
            .uplink_host_id
            .map(|hotspot_host_id| node.get_node_name(hotspot_host_id)),
        hotspots: other_members
            .map(|member| MemberHotspot {
                member: member.name.to_string(),
                ssid: ssid_codec.encode(member.id),
                signal_dbm: find_signal_dbm(member.id),
            })
            .collect(),
        error: None,
    }
}

/// Runs a session's steps, and opens the card again after an error such as a suspend, a blocked
/// radio or a restart of NetworkManager.
struct WifiSessionSupervisor {
    session_record: WifiSessionRecord,
    record_file: WifiSessionRecordFile,
    node_handle: NodeHandle,
    warnings: DaemonWarnings,
    session_snapshot: SharedWifiSessionSnapshot,
    stop_receiver: mpsc::Receiver<WifiSessionStopReason>,
}

impl WifiSessionSupervisor {
    fn run(self) {
        let mut wifi_session: Option<WifiSession> = None;
        let stop_reason = loop {
            let step_result = self.run_step(&mut wifi_session);
            let next_step_delay = match self
                .warnings
                .set_from_result(DaemonSubsystem::Wifi, step_result)
            {
                Some(true) => WIFI_SESSION_STEP_INTERVAL,
                Some(false) => break WifiSessionStopReason::WifiDown,
                None => CARD_REOPEN_DELAY,
            };
            match self.stop_receiver.recv_timeout(next_step_delay) {
                Ok(stop_reason) => break stop_reason,
                Err(RecvTimeoutError::Disconnected) => break WifiSessionStopReason::WifiDown,
                Err(RecvTimeoutError::Timeout) => {}
            }
        };
        let wifi_backend = wifi_session.map(|wifi_session| wifi_session.wifi_backend);
        let restore_previous_connection =
            |mut wifi_backend: Box<dyn WifiBackend>, connection_uuid| {
                wifi_backend.restore_connection(connection_uuid)
            };
        match &self.session_record.previous_connection {
            Some(connection_uuid) if stop_reason == WifiSessionStopReason::WifiDown => {
                if let Err(error) =
                    wifi_backend
                        .map_or_else(open_wifi_backend, Ok)
                        .and_then(|wifi_backend| {
                            restore_previous_connection(wifi_backend, connection_uuid)
                        })
                {
                    tracing::warn!("cannot restore the previous Wi-Fi connection: {error:#}");
                }
            }
            _ => drop(wifi_backend),
        }
        if stop_reason == WifiSessionStopReason::WifiDown {
            self.record_file.remove();
        }
        self.warnings.set_error(DaemonSubsystem::Wifi, None);
        *lock_ignoring_poison(&self.session_snapshot) = None;
    }

    /// Runs one step, in a new session if there is none. A session whose step fails is dropped.
    fn run_step(&self, wifi_session: &mut Option<WifiSession>) -> anyhow::Result<bool> {
        let mut current_wifi_session = match wifi_session.take() {
            Some(current_session) => current_session,
            None => {
                let mut wifi_backend = open_wifi_backend()?;
                if let Some(connection_uuid) = &self.session_record.previous_connection {
                    wifi_backend.restore_connection_on_kill(connection_uuid)?;
                }
                WifiSession::new(
                    wifi_backend,
                    self.node_handle.clone(),
                    self.session_record.is_adhoc,
                )?
            }
        };
        let step_result = current_wifi_session.run_step();
        let WifiSessionSnapshot {
            wifi_mode,
            interface_name: interface,
            ..
        } = current_wifi_session.session_snapshot.clone();
        let mut session_snapshot = WifiSessionSnapshot {
            wifi_mode,
            interface_name: interface,
            ..WifiSessionSnapshot::default()
        };
        if step_result.is_ok() {
            session_snapshot = wifi_session
                .insert(current_wifi_session)
                .session_snapshot
                .clone();
        }
        *lock_ignoring_poison(&self.session_snapshot) = Some(session_snapshot);
        step_result
    }
}
