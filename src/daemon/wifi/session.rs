//! Controls one card from `wifi up` until `wifi down`: reads its state, runs the planner and
//! applies the plan. The session runs on a dedicated thread, because the back end blocks.

use std::collections::BTreeSet;
use std::sync::mpsc;

use anyhow::Context;

use super::backend::{
    WifiActivationState, WifiBackend, WifiCardConfig, WifiCardState, WifiNetworkProfile,
};
use super::planner::{
    HotspotHostAndBssid, HotspotSurvey, MAX_TRACKED_HOTSPOTS, ObservedWifiState,
    WifiCardCapability, WifiPlanner,
};
use super::reachability::{list_neighbour_node_ids, poll_reachable_members};
use super::ssid::{ADHOC_SSID_HOST_ID, SsidCodec, derive_adhoc_bssid};
use crate::api::wifi::WifiNetworkMode;
use crate::daemon::handle::NodeHandle;
use crate::node::Node;
use crate::os::clock;
use crate::os::ieee80211::BssType;
use crate::roster::MembershipStatus;
use crate::roster::keys::derive_network_fingerprint;
use crate::time::{Duration, Instant, millis};
use crate::wire::NodeId;

const PRESENCE_POLL_INTERVAL: Duration = millis(100);
/// How often a new session repeats a scan that finds no hotspot, before it hosts one. A single scan
/// can miss a hotspot, and two hosts take longer to merge than a station takes to join.
const INITIAL_RESCAN_COUNT: u8 = 2;

/// The state of a session, for `wifi status`.
#[derive(Clone, Default)]
pub struct WifiSessionSnapshot {
    pub wifi_mode: WifiNetworkMode,
    pub interface_name: String,
    pub card_state: WifiCardState,
    pub uplink_host_id: Option<NodeId>,
    pub has_link_to_uplink_host: bool,
    pub hotspots_in_range: Vec<(HotspotHostAndBssid, i32)>,
}

/// The node's state that each step needs.
struct WifiNodeSnapshot {
    is_roster_member: bool,
    is_relay: bool,
    listen_port: u16,
    neighbour_ids: BTreeSet<NodeId>,
}

pub struct WifiSession {
    pub wifi_backend: Box<dyn WifiBackend>,
    node_handle: NodeHandle,
    local_id: NodeId,
    ssid_codec: SsidCodec,
    /// The planner and the card capability that it plans for, once hotspots are in use.
    planner_and_capability: Option<(WifiPlanner, WifiCardCapability)>,
    remaining_rescan_count: u8,
    pub session_snapshot: WifiSessionSnapshot,
}

pub fn create_ssid_codec(node: &Node) -> SsidCodec {
    SsidCodec(derive_network_fingerprint(&node.roster().root_public_key))
}

/// Returns whether `node` may use the network's Wi-Fi. An expired member may, because it needs a link
/// to learn that an admin has extended its membership.
pub fn is_active_or_expired(node: &Node) -> bool {
    node.membership().get_local_member().status != MembershipStatus::Revoked
}

/// Runs `callback` on the packet thread, and blocks until it has returned.
fn query_node_blocking<T: Send + 'static>(
    node_handle: &NodeHandle,
    callback: impl FnOnce(&mut Node, Instant) -> T + Send + 'static,
) -> anyhow::Result<T> {
    let (result_sender, result_receiver) = mpsc::channel();
    node_handle.post_to_node(move |node, now| {
        let _ = result_sender.send(callback(node, now));
    });
    result_receiver.recv().context("the daemon is stopping")
}

impl WifiSession {
    pub fn new(
        mut wifi_backend: Box<dyn WifiBackend>,
        node_handle: NodeHandle,
        is_adhoc: bool,
    ) -> anyhow::Result<Self> {
        let (local_id, ssid_codec) =
            query_node_blocking(&node_handle, |node, _| (node.id(), create_ssid_codec(node)))?;
        let wifi_mode = if is_adhoc {
            choose_adhoc_mode(&mut *wifi_backend, ssid_codec)?
        } else {
            WifiNetworkMode::Hotspots
        };
        let interface_name = wifi_backend.get_wifi_card().interface_name.clone();
        let session_snapshot = WifiSessionSnapshot {
            wifi_mode,
            interface_name,
            ..WifiSessionSnapshot::default()
        };
        Ok(Self {
            wifi_backend,
            node_handle,
            local_id,
            ssid_codec,
            planner_and_capability: None,
            remaining_rescan_count: INITIAL_RESCAN_COUNT,
            session_snapshot,
        })
    }

    fn build_network_profile(
        &self,
        bss_type: BssType,
        hotspot_host_id: NodeId,
        bssid: Option<[u8; 6]>,
    ) -> WifiNetworkProfile {
        WifiNetworkProfile {
            bss_type,
            ssid: self.ssid_codec.encode(hotspot_host_id),
            bssid,
            channel_number: self.ssid_codec.derive_channel(),
        }
    }

    /// Observes the card and updates it once. Returns `false` if the node is no longer a member.
    pub fn run_step(&mut self) -> anyhow::Result<bool> {
        let wifi_node_snapshot =
            query_node_blocking(&self.node_handle, |node, _| WifiNodeSnapshot {
                is_roster_member: is_active_or_expired(node),
                is_relay: node.config().relay,
                listen_port: node.link_layer().links_view().listen_port(),
                neighbour_ids: list_neighbour_node_ids(node),
            })?;
        if !wifi_node_snapshot.is_roster_member {
            return Ok(false);
        }
        self.session_snapshot.card_state = self.wifi_backend.poll_card_state()?;
        let client_profile = match self.session_snapshot.wifi_mode {
            WifiNetworkMode::Hotspots => {
                return self.run_planner(&wifi_node_snapshot).map(|()| true);
            }
            WifiNetworkMode::Adhoc => {
                let bssid = derive_adhoc_bssid(&self.ssid_codec.encode(ADHOC_SSID_HOST_ID));
                self.build_network_profile(BssType::AdHoc, ADHOC_SSID_HOST_ID, Some(bssid))
            }
            WifiNetworkMode::Mesh => {
                self.build_network_profile(BssType::Mesh, ADHOC_SSID_HOST_ID, None)
            }
        };
        let wifi_card_config = WifiCardConfig {
            hotspot_profile: None,
            client_profile: Some(client_profile),
            allowed_udp_port: wifi_node_snapshot.listen_port,
        };
        self.wifi_backend
            .apply_card_config(&wifi_card_config)
            .map(|()| true)
    }

    fn run_planner(&mut self, wifi_node_snapshot: &WifiNodeSnapshot) -> anyhow::Result<()> {
        let supported_modes = self.wifi_backend.get_wifi_card().supported_modes;
        // A hotspot's stations reach each other only through its host, which must therefore relay.
        let card_capability = if !supported_modes.has_access_point || !wifi_node_snapshot.is_relay {
            WifiCardCapability::JoinOnly
        } else if supported_modes.has_access_point_beside_station {
            WifiCardCapability::HostAndJoin
        } else {
            WifiCardCapability::HostOrJoin
        };
        let mut wifi_planner = match self.planner_and_capability.take() {
            Some((wifi_planner, planned_capability)) if planned_capability == card_capability => {
                wifi_planner
            }
            Some((wifi_planner, _)) => {
                wifi_planner.change_capability(clock::now(), card_capability)
            }
            None => WifiPlanner::new(self.local_id, card_capability, clock::create_rng()),
        };
        let card_state = self.session_snapshot.card_state;
        let linked_uplink = wifi_planner
            .role_plan()
            .uplink_hotspot
            .filter(|uplink_hotspot| {
                card_state.client_state == WifiActivationState::Active
                    && wifi_node_snapshot
                        .neighbour_ids
                        .contains(&uplink_hotspot.hotspot_host_id)
            });
        let wifi_link_state = ObservedWifiState {
            has_uplink_failed: card_state.client_state == WifiActivationState::Inactive,
            has_link_to_uplink_host: linked_uplink.is_some(),
            station_count: card_state.station_count,
            neighbour_ids: wifi_node_snapshot.neighbour_ids.clone(),
        };
        wifi_planner.handle_link_state(clock::now(), wifi_link_state);
        self.apply_plan(&wifi_planner, wifi_node_snapshot.listen_port)?;
        // A scan requested during an association waits for wpa_supplicant's scan to end, and so
        // coincides with the handshake. The planner's uplink timeout bounds the deferral.
        let is_associating = wifi_planner.role_plan().uplink_hotspot.is_some()
            && card_state.client_state != WifiActivationState::Active;
        if !is_associating
            && wifi_planner.is_survey_due(clock::now())
            && let Some(hotspot_survey) = self.run_hotspot_survey()?
        {
            let previous_wifi_role_plan = wifi_planner.role_plan();
            self.session_snapshot
                .hotspots_in_range
                .clone_from(&hotspot_survey.hotspots_in_range);
            wifi_planner.handle_hotspot_survey(clock::now(), hotspot_survey);
            if wifi_planner.role_plan() != previous_wifi_role_plan {
                tracing::debug!("new Wi-Fi plan: {:?}", wifi_planner.role_plan());
                self.session_snapshot.card_state.client_state = WifiActivationState::Activating;
                self.apply_plan(&wifi_planner, wifi_node_snapshot.listen_port)?;
            }
        }
        let uplink_hotspot = wifi_planner.role_plan().uplink_hotspot;
        self.session_snapshot.uplink_host_id =
            uplink_hotspot.map(|uplink_hotspot| uplink_hotspot.hotspot_host_id);
        self.session_snapshot.has_link_to_uplink_host =
            self.session_snapshot.card_state.client_state == WifiActivationState::Active
                && uplink_hotspot.is_some()
                && uplink_hotspot == linked_uplink;
        self.planner_and_capability = Some((wifi_planner, card_capability));
        Ok(())
    }

    fn apply_plan(&mut self, wifi_planner: &WifiPlanner, listen_port: u16) -> anyhow::Result<()> {
        let wifi_role_plan = wifi_planner.role_plan();
        let build_wifi_profile = |hotspot_host_id, bssid| {
            self.build_network_profile(BssType::Infrastructure, hotspot_host_id, bssid)
        };
        let wifi_card_config = WifiCardConfig {
            hotspot_profile: wifi_role_plan
                .is_hosting
                .then(|| build_wifi_profile(self.local_id, None)),
            client_profile: wifi_role_plan.uplink_hotspot.map(|uplink_hotspot| {
                build_wifi_profile(uplink_hotspot.hotspot_host_id, Some(uplink_hotspot.bssid))
            }),
            allowed_udp_port: listen_port,
        };
        self.wifi_backend.apply_card_config(&wifi_card_config)
    }

    /// Scans for the hotspots of this network, and queries which members are reachable. Returns
    /// `None` if the scan must be repeated.
    fn run_hotspot_survey(&mut self) -> anyhow::Result<Option<HotspotSurvey>> {
        let Some(scan_results) = self
            .wifi_backend
            .scan_channels(&[self.ssid_codec.derive_channel()])?
        else {
            return Ok(None);
        };
        let mut hotspots_in_range: Vec<_> = (scan_results.iter())
            .filter(|bss| bss.bss_type == BssType::Infrastructure)
            .filter_map(|bss| {
                Some((
                    HotspotHostAndBssid {
                        hotspot_host_id: self.ssid_codec.decode_host_id(&bss.ssid)?,
                        bssid: bss.bssid,
                    },
                    bss.signal_dbm,
                ))
            })
            .collect();
        hotspots_in_range = query_node_blocking(&self.node_handle, move |node, _| {
            // A host that the roster lacks may have joined in another partition.
            let is_former_member = |hotspot_host_id| {
                let member = node.roster().get_current_or_former_member(hotspot_host_id);
                member.is_some_and(|member| member.status != MembershipStatus::Active)
            };
            hotspots_in_range.retain(|(hotspot, _)| {
                hotspot.hotspot_host_id != node.id() && !is_former_member(hotspot.hotspot_host_id)
            });
            hotspots_in_range
        })?;
        if hotspots_in_range.is_empty() && self.remaining_rescan_count > 0 {
            self.remaining_rescan_count -= 1;
            // The rescan waits for the next step, because a host is off its channel for several
            // seconds while it scans. A sole member has no host to wait for.
            let has_other_members = query_node_blocking(&self.node_handle, |node, _| {
                node.roster().iter_active_members().nth(1).is_some()
            })?;
            if has_other_members {
                return Ok(None);
            }
        }
        self.remaining_rescan_count = 0;
        hotspots_in_range.sort_by_key(|(_, signal_dbm)| -signal_dbm);
        hotspots_in_range.truncate(MAX_TRACKED_HOTSPOTS);
        loop {
            let hotspot_host_ids: Vec<_> = hotspots_in_range
                .iter()
                .map(|(hotspot, _)| hotspot.hotspot_host_id)
                .collect();
            let polled_reachable_members =
                query_node_blocking(&self.node_handle, move |node, now| {
                    poll_reachable_members(node, now, &hotspot_host_ids)
                })?;
            if let Some(reachable_members) = polled_reachable_members {
                return Ok(Some(HotspotSurvey {
                    hotspots_in_range,
                    local_partition_members: reachable_members,
                }));
            }
            std::thread::sleep(PRESENCE_POLL_INTERVAL);
        }
    }
}

/// Chooses between ad hoc mode and 802.11s, which do not interoperate. Ad hoc mode is preferred,
/// because more cards have it, unless a member in range uses 802.11s.
fn choose_adhoc_mode(
    wifi_backend: &mut dyn WifiBackend,
    ssid_codec: SsidCodec,
) -> anyhow::Result<WifiNetworkMode> {
    wifi_backend.get_wifi_card().require_adhoc_mode()?;
    let supported_modes = wifi_backend.get_wifi_card().supported_modes;
    let scan_results = wifi_backend
        .scan_channels(&[ssid_codec.derive_channel()])?
        .unwrap_or_default();
    let is_802_11s_in_range = (scan_results.iter())
        .any(|bss| bss.bss_type == BssType::Mesh && ssid_codec.decode_host_id(&bss.ssid).is_some());
    let uses_802_11s =
        supported_modes.has_mesh_point && (!supported_modes.has_adhoc || is_802_11s_in_range);
    Ok(if uses_802_11s {
        WifiNetworkMode::Mesh
    } else {
        WifiNetworkMode::Adhoc
    })
}
