//! Handles the requests that start, stop and report the node's Wi-Fi.

use tokio::task::spawn_blocking;

use super::handler::DaemonHandler;
use crate::api::request::{GetWifiStatus, StartWifi, StopWifi};
use crate::api::wifi::WifiStatus;
use crate::daemon::shared::SharedDaemonState;
use crate::daemon::wifi::{HAS_WIFI_BACKEND, service};

impl DaemonHandler for GetWifiStatus {
    async fn handle_request(
        self,
        shared_daemon_state: &SharedDaemonState,
    ) -> anyhow::Result<WifiStatus> {
        shared_daemon_state.wifi.get_status().await
    }
}

impl DaemonHandler for StartWifi {
    async fn handle_request(
        self,
        shared_daemon_state: &SharedDaemonState,
    ) -> anyhow::Result<WifiStatus> {
        shared_daemon_state
            .node_handle
            .query_node(|node, _| service::check_node_can_use_wifi(node))
            .await??;
        if HAS_WIFI_BACKEND {
            anyhow::ensure!(
                crate::os::privileges::check_privileges().is_ok(),
                "controlling the Wi-Fi card needs a daemon that runs as root, and this one does not. Join a hotspot by hand instead: `wifi status --json` lists their names and passphrase"
            );
            let shared_daemon_state = shared_daemon_state.clone();
            spawn_blocking(move || shared_daemon_state.wifi.start_session(self.adhoc)).await??;
        }
        shared_daemon_state.wifi.get_status().await
    }
}

impl DaemonHandler for StopWifi {
    async fn handle_request(self, shared_daemon_state: &SharedDaemonState) -> anyhow::Result<()> {
        let shared_daemon_state = shared_daemon_state.clone();
        Ok(spawn_blocking(move || shared_daemon_state.wifi.stop_session()).await?)
    }
}

/// Resumes or cleans up a Wi-Fi session that the previous daemon did not end.
pub async fn resume_wifi_session(shared_daemon_state: SharedDaemonState) {
    if shared_daemon_state.wifi.has_unfinished_session()
        && let Ok(Err(error)) =
            spawn_blocking(move || shared_daemon_state.wifi.recover_session()).await
    {
        tracing::warn!("cannot recover the previous daemon's Wi-Fi session: {error:#}");
    }
}

/// Stops the Wi-Fi session as the daemon exits, or hands it over to the next daemon if
/// `is_restart`.
pub async fn end_wifi_session(shared_daemon_state: SharedDaemonState, is_restart: bool) {
    if shared_daemon_state.wifi.is_running() {
        let stop_or_hand_over_session = move || {
            if is_restart {
                shared_daemon_state.wifi.hand_over_session();
            } else {
                shared_daemon_state.wifi.stop_session();
            }
        };
        spawn_blocking(stop_or_hand_over_session).await.ok();
    }
}
