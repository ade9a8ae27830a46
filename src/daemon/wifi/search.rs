//! Associates a machine that is not yet a member with the network's Wi-Fi, so that it can enrol.
//!
//! A pairing code does not identify its network, so the search tries each Hopvine network in range
//! in turn. It runs on a thread, concurrently with one uninterrupted run of the pairing protocol,
//! so trying more hotspots gives an impostor no more guesses at the code.

use std::collections::VecDeque;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;

use anyhow::{Context, bail};

use super::backend::{WifiActivationState, WifiBackend, WifiCardConfig, WifiNetworkProfile};
use super::planner::MAX_TRACKED_HOTSPOTS;
use super::record::WifiSessionRecord;
use super::ssid::{SsidCodec, WIFI_CHANNELS, is_hopvine_ssid};
use crate::api::error_report::ErrorReport;
use crate::api::remedy::{Remedy, RemedyAction};
use crate::os::clock;
use crate::os::ieee80211::{Bss, BssType};
use crate::time::{Duration, Instant, millis, seconds};

const POLL_INTERVAL: Duration = millis(500);
const RESCAN_INTERVAL: Duration = seconds(2);
const ASSOCIATION_TIMEOUT: Duration = seconds(25);
/// How long the joiner stays on one hotspot while there are others to try.
const HOTSPOT_DWELL_TIME: Duration = seconds(10);

/// A running search for a hotspot. Dropping it restores the card's previous Wi-Fi connection.
pub struct HotspotSearch {
    /// Sends the network's SSID codec to the search thread once the network is known. Closing the
    /// channel stops the thread.
    ssid_codec_sender: Option<mpsc::Sender<SsidCodec>>,
    search_thread: Option<JoinHandle<HotspotSearchWorker>>,
    previous_connection_uuid: Option<String>,
}

/// The Wi-Fi association that a search ended with. Dropping it restores the card's previous
/// connection.
pub struct HotspotAssociation {
    search_worker: Option<HotspotSearchWorker>,
    pub session_record: WifiSessionRecord,
}

impl HotspotAssociation {
    /// Ends the association without restoring the previous connection, which the daemon restores
    /// later.
    pub fn hand_over_to_daemon(mut self) {
        self.search_worker = None;
    }
}

impl Drop for HotspotAssociation {
    fn drop(&mut self) {
        if let Some(search_worker) = self.search_worker.take() {
            search_worker.restore_connection(self.session_record.previous_connection.as_deref());
        }
    }
}

impl HotspotSearch {
    /// Starts the search, and returns once the card has associated for the first time. `ssid_codec`
    /// is `None` if the network is unknown. `listen_port` is the joiner's UDP port.
    pub fn start(
        mut wifi_backend: Box<dyn WifiBackend>,
        ssid_codec: Option<SsidCodec>,
        listen_port: u16,
        timeout: Duration,
    ) -> anyhow::Result<Self> {
        let previous_connection_uuid = wifi_backend
            .find_active_wifi_connection()?
            .map(|active_connection| active_connection.uuid);
        if let Some(connection_uuid) = &previous_connection_uuid {
            wifi_backend.restore_connection_on_kill(connection_uuid)?;
        }
        let mut search_worker = HotspotSearchWorker {
            wifi_backend,
            ssid_codec,
            card_config: WifiCardConfig {
                allowed_udp_port: listen_port,
                ..WifiCardConfig::default()
            },
            client_state: WifiActivationState::Inactive,
            next_scan_at: Instant::ZERO,
            tried_bssids: VecDeque::new(),
        };
        if let Err(error) = search_worker.wait_for_association(timeout) {
            search_worker.restore_connection(previous_connection_uuid.as_deref());
            return Err(error);
        }
        let (ssid_codec_sender, ssid_codec_receiver) = mpsc::channel();
        let wifi_search_thread =
            std::thread::Builder::new().spawn(move || search_worker.run(&ssid_codec_receiver))?;
        Ok(Self {
            ssid_codec_sender: Some(ssid_codec_sender),
            search_thread: Some(wifi_search_thread),
            previous_connection_uuid,
        })
    }

    /// Restricts the search to the network of `ssid_codec`.
    pub fn restrict_to_network(&self, ssid_codec: SsidCodec) {
        if let Some(ssid_codec_sender) = &self.ssid_codec_sender {
            ssid_codec_sender.send(ssid_codec).ok();
        }
    }

    fn stop_thread(&mut self) -> Option<HotspotSearchWorker> {
        self.ssid_codec_sender = None;
        self.search_thread.take()?.join().ok()
    }

    /// Stops the search, and keeps the current association.
    pub fn into_association(mut self) -> anyhow::Result<HotspotAssociation> {
        let search_worker = self
            .stop_thread()
            .context("the search for hotspots has failed")?;
        let wifi_session_record = WifiSessionRecord {
            is_adhoc: (search_worker.card_config.client_profile.as_ref())
                .is_some_and(|client_profile| client_profile.bss_type != BssType::Infrastructure),
            previous_connection: self.previous_connection_uuid.take(),
            resume_deadline: 0,
        };
        Ok(HotspotAssociation {
            search_worker: Some(search_worker),
            session_record: wifi_session_record,
        })
    }
}

impl Drop for HotspotSearch {
    fn drop(&mut self) {
        if let Some(search_worker) = self.stop_thread() {
            search_worker.restore_connection(self.previous_connection_uuid.as_deref());
        }
    }
}

struct HotspotSearchWorker {
    wifi_backend: Box<dyn WifiBackend>,
    ssid_codec: Option<SsidCodec>,
    card_config: WifiCardConfig,
    client_state: WifiActivationState,
    next_scan_at: Instant,
    /// The BSSIDs that the search has tried, with the most recently tried last.
    tried_bssids: VecDeque<[u8; 6]>,
}

impl HotspotSearchWorker {
    fn wait_for_association(&mut self, timeout: Duration) -> anyhow::Result<()> {
        let deadline = clock::now() + timeout;
        while clock::now() < deadline {
            self.run_step()?;
            if self.client_state == WifiActivationState::Active {
                return Ok(());
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        let timeout_text = humantime::format_duration(timeout);
        let interface_name = &self.wifi_backend.get_wifi_card().interface_name;
        if !self.tried_bssids.is_empty() {
            bail!(
                "{interface_name} could not associate with a Hopvine hotspot in {timeout_text}, although one is in range. Move closer to a member, and join again"
            );
        }
        let network_description = if self.ssid_codec.is_some() {
            "of this network"
        } else {
            "of a Hopvine network"
        };
        bail!(
            ErrorReport::new(format!(
                "no hotspot {network_description} came into range of {interface_name} in {timeout_text}"
            ))
            .with_remedy(
                Remedy::new("start one", RemedyAction::WifiUp).on_remote_node("a member nearby")
            )
        )
    }

    fn run(mut self, ssid_codec_receiver: &mpsc::Receiver<SsidCodec>) -> Self {
        loop {
            match ssid_codec_receiver.recv_timeout(POLL_INTERVAL) {
                Ok(ssid_codec) => {
                    self.ssid_codec = Some(ssid_codec);
                    self.next_scan_at = self.next_scan_at.max(clock::now() + HOTSPOT_DWELL_TIME);
                }
                Err(RecvTimeoutError::Disconnected) => return self,
                Err(RecvTimeoutError::Timeout) => {
                    if let Err(error) = self.run_step() {
                        tracing::debug!("the search for hotspots failed: {error:#}");
                    }
                }
            }
        }
    }

    fn run_step(&mut self) -> anyhow::Result<()> {
        let previous_client_state = std::mem::replace(
            &mut self.client_state,
            self.wifi_backend.poll_card_state()?.client_state,
        );
        if self.client_state != previous_client_state {
            match self.client_state {
                WifiActivationState::Active => {
                    self.next_scan_at = clock::now() + HOTSPOT_DWELL_TIME
                }
                WifiActivationState::Inactive => self.next_scan_at = clock::now(),
                WifiActivationState::Activating => {}
            }
        }
        if clock::now() < self.next_scan_at {
            return Ok(());
        }
        let candidate_bss = self.scan_for_next_candidate()?;
        self.next_scan_at = clock::now() + RESCAN_INTERVAL;
        let Some(bss) = candidate_bss else {
            return Ok(());
        };
        self.tried_bssids
            .retain(|tried_bssid| *tried_bssid != bss.bssid);
        self.tried_bssids.push_back(bss.bssid);
        if self.tried_bssids.len() > MAX_TRACKED_HOTSPOTS {
            self.tried_bssids.pop_front();
        }
        let client_profile = Some(WifiNetworkProfile {
            bss_type: bss.bss_type,
            ssid: String::from_utf8(bss.ssid)?,
            bssid: (bss.bss_type != BssType::Mesh).then_some(bss.bssid),
            channel_number: bss.channel,
        });
        if self.card_config.client_profile != client_profile
            || self.client_state == WifiActivationState::Inactive
        {
            self.card_config.client_profile = client_profile;
            self.wifi_backend.apply_card_config(&self.card_config)?;
            self.client_state = WifiActivationState::Activating;
            self.next_scan_at = clock::now() + ASSOCIATION_TIMEOUT;
        }
        Ok(())
    }

    /// Returns the strongest network that has not been tried, or else the least recently tried.
    fn scan_for_next_candidate(&mut self) -> anyhow::Result<Option<Bss>> {
        let channel_numbers = self
            .ssid_codec
            .map_or(WIFI_CHANNELS.to_vec(), |ssid_codec| {
                vec![ssid_codec.derive_channel()]
            });
        let supported_modes = self.wifi_backend.get_wifi_card().supported_modes;
        let candidate_bss = (self
            .wifi_backend
            .scan_channels(&channel_numbers)?
            .into_iter()
            .flatten())
        .filter(|bss| supported_modes.can_join(bss.bss_type) && is_hopvine_ssid(&bss.ssid))
        .filter(|bss| {
            self.ssid_codec
                .is_none_or(|ssid_codec| ssid_codec.decode_host_id(&bss.ssid).is_some())
        })
        .min_by_key(|bss| {
            (
                self.tried_bssids
                    .iter()
                    .position(|tried_bssid| *tried_bssid == bss.bssid),
                -bss.signal_dbm,
            )
        });
        Ok(candidate_bss)
    }

    fn restore_connection(mut self, connection_uuid: Option<&str>) {
        if let Some(Err(error)) = connection_uuid
            .map(|connection_uuid| self.wifi_backend.restore_connection(connection_uuid))
        {
            tracing::warn!("cannot restore the previous Wi-Fi connection: {error:#}");
        }
    }
}
