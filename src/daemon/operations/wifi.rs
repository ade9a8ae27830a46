//! Starts the Wi-Fi network that members host themselves, for `wifi up`, `init --wifi` and `join
//! --wifi`.

use anyhow::{bail, ensure};

use super::progress::{OperationStage, ProgressCallback, ProgressEvent, run_stage};
use crate::api::error_report::ErrorReport;
use crate::api::remedy::RemedyAction;
use crate::api::request::{GetWifiStatus, StartWifi, StopWifi};
use crate::api::wifi::{WifiState, WifiStatus};
use crate::daemon::control::client;
use crate::daemon::store::directories::NodeDirectories;
use crate::daemon::wifi::backend::{WifiBackend, WifiCard};
use crate::daemon::wifi::record::WifiSessionRecordFile;
use crate::daemon::wifi::search::{HotspotAssociation, HotspotSearch};
use crate::daemon::wifi::ssid::{HOTSPOT_PASSPHRASE, SsidCodec};
use crate::daemon::wifi::{HAS_WIFI_BACKEND, open_wifi_backend};
use crate::os::{self, clock};
use crate::roster::token::InviteToken;
use crate::time::{Duration, millis, seconds};

/// How long a command waits for the card to host or join. The daemon keeps trying afterwards.
const WIFI_CONNECT_TIMEOUT: Duration = seconds(45);
const POLL_INTERVAL: Duration = millis(250);

/// Opens the card without changing it, fails unless `check_card` accepts it, and reports the
/// network that the card is about to leave.
pub(super) fn open_and_check_wifi_card(
    check_card: impl FnOnce(&WifiCard) -> anyhow::Result<()>,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<Box<dyn WifiBackend>> {
    let wifi_backend = open_wifi_backend()?;
    check_card(wifi_backend.get_wifi_card())?;
    if let Some(active_connection) = wifi_backend.find_active_wifi_connection()? {
        ensure!(
            !active_connection.is_created_by_hopvine(),
            "another Hopvine network or command is using the Wi-Fi card {}. Turn off that network's Wi-Fi first",
            wifi_backend.get_wifi_card().interface_name
        );
        on_progress(ProgressEvent::LeavingWifiNetwork {
            connection_name: &active_connection.name,
            has_internet: active_connection.has_internet,
        });
    }
    Ok(wifi_backend)
}

/// Makes the running daemon host or join a Wi-Fi network, and returns once it does or
/// `WIFI_CONNECT_TIMEOUT` expires.
pub fn start_wifi(
    directories: &NodeDirectories,
    is_adhoc: bool,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<WifiStatus> {
    if client::send_request(directories, &GetWifiStatus {})?.state == WifiState::Off {
        let check_card = |wifi_card: &WifiCard| {
            if is_adhoc {
                wifi_card.require_adhoc_mode()
            } else {
                Ok(())
            }
        };
        open_and_check_wifi_card(check_card, on_progress)?;
    }
    start_wifi_session(directories, StartWifi { adhoc: is_adhoc }, on_progress)
}

/// Sends `api_request` to the daemon, and waits up to `WIFI_CONNECT_TIMEOUT` for the card to
/// connect. If the card fails first, stops the session and returns the error.
pub(super) fn start_wifi_session(
    directories: &NodeDirectories,
    api_request: StartWifi,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<WifiStatus> {
    run_stage(OperationStage::ConnectingWifi, on_progress, |_| {
        let mut wifi_status = client::send_request(directories, &api_request)?;
        let deadline = clock::now() + WIFI_CONNECT_TIMEOUT;
        while matches!(
            wifi_status.state,
            WifiState::Searching | WifiState::Connecting
        ) && clock::now() < deadline
        {
            std::thread::sleep(POLL_INTERVAL);
            wifi_status = client::send_request(directories, &GetWifiStatus {})?;
        }
        if let Some(error) = wifi_status.error.take() {
            client::send_request(directories, &StopWifi {})?;
            bail!(error);
        }
        Ok(wifi_status)
    })
}

/// Passes the card from `join` to the new daemon. The association lasts until the daemon has
/// replaced it, so that the card does not return to its earlier network in between.
pub(super) fn hand_over_association(
    directories: &NodeDirectories,
    hotspot_association: HotspotAssociation,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<WifiStatus> {
    WifiSessionRecordFile::new(directories).save(&hotspot_association.session_record)?;
    let api_request = StartWifi {
        adhoc: hotspot_association.session_record.is_adhoc,
    };
    let wifi_status = start_wifi_session(directories, api_request, on_progress)?;
    hotspot_association.hand_over_to_daemon();
    Ok(wifi_status)
}

/// Associates with a hotspot through which this machine can enrol. `invite_token` is `None` for a
/// pairing code. On a system with no back end, reports which hotspot the user must join, and
/// returns `None`.
pub(super) fn start_hotspot_search(
    invite_token: Option<&InviteToken>,
    listen_port: u16,
    timeout: Duration,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<Option<HotspotSearch>> {
    let ssid_codec = invite_token.map(|invite_token| SsidCodec(invite_token.network_fingerprint));
    if !HAS_WIFI_BACKEND {
        let inviter_ssid = ssid_codec
            .zip(invite_token)
            .map(|(ssid_codec, invite_token)| ssid_codec.encode(invite_token.inviter_id));
        on_progress(ProgressEvent::ManualWifiNeeded {
            inviter_ssid: inviter_ssid.as_deref(),
            wifi_passphrase: HOTSPOT_PASSPHRASE,
        });
        return Ok(None);
    }
    os::privileges::check_privileges()?;
    ensure!(
        listen_port != 0,
        ErrorReport::new("`--wifi` needs a fixed `listen_port`, and it is 0").with_action(
            "choose one",
            RemedyAction::set_config("listen_port", "PORT")
        )
    );
    let wifi_backend = open_and_check_wifi_card(|_| Ok(()), on_progress)?;
    run_stage(OperationStage::SearchingForHotspot, on_progress, |_| {
        HotspotSearch::start(wifi_backend, ssid_codec, listen_port, timeout).map(Some)
    })
}
