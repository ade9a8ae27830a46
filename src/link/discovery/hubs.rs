//! Maintains links to two hubs (publicly reachable members), so that either can take over if the
//! other fails.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::RangeInclusive;

use super::dial::WEBSOCKET_FALLBACK_DELAY;
use crate::link::context::LinkContext;
use crate::link::event::LinkEvent;
use crate::link::path::endpoint::{Endpoint, is_dialable};
use crate::link::peers::PeerTable;
use crate::link::session::establishment;
use crate::roster::Roster;
use crate::time::{BackoffTimer, Duration, Instant, millis, seconds};
use crate::wire::NodeId;
use crate::wire::address::PeerAddress;

const TARGET_HUB_LINK_COUNT: usize = 2;
/// The number of unresponsive hubs per backoff tier. Tier N uses N times the maximum dial interval,
/// so the total dial rate grows with the logarithm of the hub count.
const HUBS_PER_BACKOFF_TIER: u32 = 16;
/// The backoff range for dialling a hub while this node has a link to another hub.
/// `FIRST_HUB_DIAL_INTERVAL` applies while this node has no link to any hub.
const BACKUP_HUB_DIAL_INTERVAL: RangeInclusive<Duration> = millis(250)..=seconds(300);
const FIRST_HUB_DIAL_INTERVAL: RangeInclusive<Duration> = millis(250)..=seconds(15);
/// If a hub does not respond within this time, the next hub is dialled too.
const HUB_RESPONSE_TIMEOUT: Duration = seconds(4);
/// The minimum interval between DNS lookups of one hub's host names.
const MIN_LOOKUP_INTERVAL: Duration = seconds(1);

struct HubDialState {
    node_id: NodeId,
    advertised_addresses: Vec<PeerAddress>,
    dialable_endpoints: Vec<Endpoint>,
    /// The latest lookup result for each UDP host name in `advertised_addresses`.
    resolved_names: BTreeMap<PeerAddress, Vec<SocketAddr>>,
    next_lookup_allowed_at: Instant,
    dial_attempt: Option<HubDialAttempt>,
}

impl HubDialState {
    /// Recomputes `dialable_endpoints`. A resolved address passes the same check as an advertised
    /// one, because the hub controls both.
    fn update_dialable_endpoints(&mut self) {
        let advertised_endpoints = (self.advertised_addresses.iter())
            .filter(|address| address.to_socket_address().is_none_or(is_dialable))
            .filter_map(Endpoint::from_peer_address);
        let resolved_endpoints = (self.resolved_names.values().flatten())
            .filter(|socket_address| is_dialable(**socket_address))
            .map(|socket_address| Endpoint::from(*socket_address));
        self.dialable_endpoints.clear();
        for endpoint in advertised_endpoints.chain(resolved_endpoints) {
            if !self.dialable_endpoints.contains(&endpoint) {
                self.dialable_endpoints.push(endpoint);
            }
        }
    }
}

struct HubDialAttempt {
    started_at: Instant,
    retry_timer: BackoffTimer,
    websocket_fallback_enabled: bool,
}

#[derive(Default)]
pub struct HubConnector {
    /// The hubs in order of preference, which is the same on every node.
    hubs_by_preference: Vec<HubDialState>,
    wake_at: Instant,
}

impl HubConnector {
    pub fn sync_with_roster(&mut self, roster: &Roster, link_context: &mut LinkContext<'_>) {
        let mut previous_hubs = std::mem::take(&mut self.hubs_by_preference);
        for (node_id, advertised_addresses) in roster.list_hubs() {
            let previous_hub_index = previous_hubs.iter().position(|hub_dial_state| {
                hub_dial_state.node_id == node_id
                    && hub_dial_state.advertised_addresses == advertised_addresses
            });
            if let Some(index) = previous_hub_index {
                self.hubs_by_preference
                    .push(previous_hubs.swap_remove(index));
            } else if node_id != link_context.local_profile.node_id() {
                let mut resolved_names = (previous_hubs.iter_mut())
                    .find(|hub| hub.node_id == node_id)
                    .map_or_default(|hub| std::mem::take(&mut hub.resolved_names));
                resolved_names.retain(|hub_name, _| advertised_addresses.contains(hub_name));
                let mut hub = HubDialState {
                    node_id,
                    advertised_addresses: advertised_addresses.to_vec(),
                    dialable_endpoints: Vec::new(),
                    resolved_names,
                    next_lookup_allowed_at: Instant::ZERO,
                    dial_attempt: None,
                };
                hub.update_dialable_endpoints();
                self.hubs_by_preference.push(hub);
                link_context.link_output.schedule_wakeup(link_context.now);
            }
        }
    }

    /// Stores the lookup result for `hub_name`. If it has a new address, the hub is dialled at once.
    pub fn set_resolved_name(
        &mut self,
        now: Instant,
        hub_name: &PeerAddress,
        addresses: &[SocketAddr],
    ) {
        let hubs = self.hubs_by_preference.iter_mut();
        for hub in hubs.filter(|hub| hub.advertised_addresses.contains(hub_name)) {
            let previous_endpoints = hub.dialable_endpoints.clone();
            hub.resolved_names
                .insert(hub_name.clone(), addresses.to_vec());
            hub.update_dialable_endpoints();
            if let Some(dial_attempt) = &mut hub.dial_attempt
                && (hub.dialable_endpoints.iter())
                    .any(|endpoint| !previous_endpoints.contains(endpoint))
            {
                dial_attempt.retry_timer.deadline = now;
                // A name whose addresses rotate must not cause a continuous loop of lookups.
                hub.next_lookup_allowed_at = now + MIN_LOOKUP_INTERVAL;
            }
        }
    }

    pub fn iter_hub_addresses(&self) -> impl Iterator<Item = &PeerAddress> {
        self.hubs_by_preference
            .iter()
            .flat_map(|hub_dial_state| &hub_dial_state.advertised_addresses)
    }

    /// Returns the hub that advertises `endpoint`.
    pub fn find_hub_by_endpoint(&self, endpoint: Endpoint) -> Option<NodeId> {
        let hub_dial_state = self
            .hubs_by_preference
            .iter()
            .find(|hub_dial_state| hub_dial_state.dialable_endpoints.contains(&endpoint))?;
        Some(hub_dial_state.node_id)
    }

    pub fn reset_dial_attempts(&mut self) {
        self.hubs_by_preference
            .iter_mut()
            .for_each(|hub_dial_state| hub_dial_state.dial_attempt = None);
    }

    pub fn wake_at(&self) -> Instant {
        self.wake_at
    }

    pub fn dial_due_hubs(
        &mut self,
        peer_table: &mut PeerTable,
        link_context: &mut LinkContext<'_>,
    ) {
        let now = link_context.now;
        let has_hub_link = self.hubs_by_preference.iter().any(|hub_dial_state| {
            peer_table
                .get(hub_dial_state.node_id)
                .is_some_and(|peer| peer.has_healthy_link())
        });
        let base_interval_range = if has_hub_link {
            BACKUP_HUB_DIAL_INTERVAL
        } else {
            FIRST_HUB_DIAL_INTERVAL
        };
        let mut selected_hub_count = 0;
        let mut dialled_hub_count = 0;
        self.wake_at = Instant::NEVER;
        for hub_dial_state in &mut self.hubs_by_preference {
            let peer = peer_table.get_or_insert(hub_dial_state.node_id);
            let usable_endpoints = hub_dial_state
                .dialable_endpoints
                .iter()
                .copied()
                .filter(|endpoint| link_context.underlay_network.is_outside_tunnel(*endpoint));
            if peer
                .link
                .as_ref()
                .is_some_and(|link| link.active_endpoint.is_stream())
            {
                usable_endpoints
                    .clone()
                    .filter(|endpoint| !endpoint.is_stream())
                    .for_each(|endpoint| peer.candidate_paths.insert_if_absent(endpoint));
            }
            // For a hub on the LAN, the selection of flooding links (`BackboneSelector`) decides
            // whether a link is established.
            let is_linked_or_on_lan =
                peer.has_healthy_link() || peer.lan_presence.is_in_beacon_range(now);
            if is_linked_or_on_lan || selected_hub_count >= TARGET_HUB_LINK_COUNT {
                selected_hub_count += usize::from(is_linked_or_on_lan);
                hub_dial_state.dial_attempt = None;
                continue;
            }
            let dial_interval_range = *base_interval_range.start()
                ..=*base_interval_range.end() * (1 + dialled_hub_count / HUBS_PER_BACKOFF_TIER);
            dialled_hub_count += 1;
            let dial_attempt = hub_dial_state.dial_attempt.get_or_insert(HubDialAttempt {
                started_at: now,
                retry_timer: BackoffTimer::default(),
                websocket_fallback_enabled: false,
            });
            if !dial_attempt.websocket_fallback_enabled
                && now.duration_since(dial_attempt.started_at) >= WEBSOCKET_FALLBACK_DELAY
            {
                dial_attempt.websocket_fallback_enabled = true;
                dial_attempt.retry_timer.reset_backoff(now);
            }
            dial_attempt
                .retry_timer
                .deadline
                .set_if_earlier(now + *dial_interval_range.end());
            // While a link exists or a connection attempt is running, the UDP endpoints that are
            // already candidates need no extra handshake initiation.
            let is_linked_or_connecting =
                peer.link.is_some() || peer.connect_backoff.is_connecting();
            if dial_attempt
                .retry_timer
                .fire_if_expired(now, dial_interval_range.clone())
            {
                if hub_dial_state
                    .next_lookup_allowed_at
                    .rearm_if_expired(now, MIN_LOOKUP_INTERVAL)
                {
                    for address in &hub_dial_state.advertised_addresses {
                        if !address.uses_stream_transport() && address.to_socket_address().is_none()
                        {
                            link_context
                                .link_output
                                .emit_event(LinkEvent::HubLookupNeeded(address.clone()));
                        }
                    }
                }
                let should_dial = |endpoint: &Endpoint| {
                    if endpoint.is_stream() {
                        dial_attempt.websocket_fallback_enabled
                    } else {
                        !is_linked_or_connecting
                            || !peer.candidate_paths.contains_endpoint(*endpoint)
                    }
                };
                let endpoints_to_dial: Vec<Endpoint> =
                    usable_endpoints.filter(should_dial).collect();
                if !endpoints_to_dial.is_empty() {
                    establishment::initiate_handshake(peer, &endpoints_to_dial, link_context);
                }
            }
            selected_hub_count +=
                usize::from(now.duration_since(dial_attempt.started_at) < HUB_RESPONSE_TIMEOUT);
            let dial_attempt_deadlines = [WEBSOCKET_FALLBACK_DELAY, HUB_RESPONSE_TIMEOUT]
                .map(|delay_from_start| dial_attempt.started_at + delay_from_start);
            let next_deadline = dial_attempt_deadlines
                .into_iter()
                .find(|deadline| *deadline > now)
                .unwrap_or(Instant::NEVER);
            self.wake_at
                .set_if_earlier(dial_attempt.retry_timer.deadline.min(next_deadline));
        }
    }
}
