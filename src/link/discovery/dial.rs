//! Dialling of addresses that no beacon announces: configured peers (seeds), and the last known
//! addresses of members.

use crate::link::context::LinkContext;
use crate::link::path::endpoint::Endpoint;
use crate::link::peer::Peer;
use crate::link::peers::PeerTable;
use crate::link::session::establishment;
use crate::link::session::mesh_keys::InitiationKey;
use crate::time::{BackoffTimer, Duration, Instant, millis, seconds};
use crate::wire::NodeId;
use crate::wire::address::PeerAddress;

const SEED_DIAL_INTERVAL_RANGE: std::ops::RangeInclusive<Duration> = millis(250)..=seconds(20);
/// The redial schedule of a node that has no working link. `CONNECTED_REDIAL_SCHEDULE` applies once
/// the node has a working link.
const ISOLATED_REDIAL_SCHEDULE: RedialSchedule = RedialSchedule {
    redial_interval_range: millis(500)..=seconds(15),
    peers_per_round: 8,
};
const CONNECTED_REDIAL_SCHEDULE: RedialSchedule = RedialSchedule {
    redial_interval_range: seconds(2)..=seconds(300),
    peers_per_round: 2,
};
/// The minimum interval between extra redial rounds that are triggered by a failed route discovery.
const MIN_TRIGGERED_REDIAL_INTERVAL: Duration = seconds(3);
const MAX_SEED_PEERS: usize = 128;
/// A node with no neighbour uses the network's initial (pre-rotation) mesh key on every Nth attempt
/// to dial a configured bootstrap peer.
const INITIAL_MESH_KEY_ATTEMPT_INTERVAL: usize = 8;
/// How long UDP is tried before falling back to a WebSocket. On an existing link, this delay starts
/// only after the link has briefly been unresponsive.
pub const WEBSOCKET_FALLBACK_DELAY: Duration = millis(1750);

struct RedialSchedule {
    redial_interval_range: std::ops::RangeInclusive<Duration>,
    peers_per_round: usize,
}

struct SeedPeer {
    address: PeerAddress,
    endpoint: Endpoint,
    /// The node that last responded at this address.
    last_responder_id: Option<NodeId>,
    dial_timer: BackoffTimer,
    /// The number of dial attempts since this bootstrap peer last had a link.
    attempt_count: usize,
}

impl SeedPeer {
    /// Sends handshake initiations to this bootstrap peer. After a mesh key rotation, the peer may
    /// lack the current mesh key, so each retry adds an initiation encrypted to the static key of
    /// `expected_node_id`, or of each member in turn. The initial mesh key is the last resort, for
    /// a responder that is missing from this node's roster.
    fn dial_seed(&mut self, expected_node_id: Option<NodeId>, link_context: &mut LinkContext<'_>) {
        establishment::dial_endpoint(self.endpoint, link_context);
        self.attempt_count += 1;
        let mesh_keys = link_context.handshaker.get_mesh_keys();
        if self.attempt_count == 1 || !mesh_keys.is_rotated() {
            return;
        }
        let responder_id =
            match expected_node_id.filter(|node_id| mesh_keys.get_static_key(*node_id).is_some()) {
                Some(node_id) if self.attempt_count.is_multiple_of(2) => Some(node_id),
                Some(_) => mesh_keys.get_member_by_index(self.attempt_count / 2),
                None => mesh_keys.get_member_by_index(self.attempt_count),
            };
        if let Some(node_id) = responder_id {
            establishment::dial_with_key(
                self.endpoint,
                InitiationKey::MemberStatic(node_id),
                link_context,
            );
        }
        if link_context.link_output.neighbours().is_empty()
            && self
                .attempt_count
                .is_multiple_of(INITIAL_MESH_KEY_ATTEMPT_INTERVAL)
        {
            establishment::dial_with_key(self.endpoint, InitiationKey::InitialMesh, link_context);
        }
    }
}

#[derive(Default)]
pub struct PeerDialler {
    seed_peers: Vec<SeedPeer>,
    redial_timer: BackoffTimer,
    redial_requested: bool,
    redial_request_allowed_at: Instant,
    had_working_link: bool,
    /// The peer that was redialled last. The next redial round continues with the following peer.
    redial_cursor: Option<NodeId>,
}

impl PeerDialler {
    pub fn wake_at(&self) -> Instant {
        self.seed_peers
            .iter()
            .map(|seed_peer| seed_peer.dial_timer.deadline)
            .fold(self.redial_timer.deadline, Instant::min)
    }

    pub fn restart_timers(&mut self, now: Instant) {
        self.seed_peers
            .iter_mut()
            .for_each(|seed_peer| seed_peer.dial_timer = BackoffTimer::new_stopped());
        self.redial_timer.reset_backoff(now);
    }

    pub fn request_redial(&mut self, now: Instant) {
        self.redial_requested |= self
            .redial_request_allowed_at
            .rearm_if_expired(now, MIN_TRIGGERED_REDIAL_INTERVAL);
    }

    pub fn record_responder(&mut self, source_endpoint: Endpoint, responder_id: NodeId) {
        // A link-local bootstrap peer may have responded in a different IPv6 zone from the
        // configured one.
        let get_address_without_zone = |endpoint: Endpoint| {
            (
                endpoint.transport_kind,
                endpoint.remote_address.ip(),
                endpoint.remote_address.port(),
            )
        };
        for seed_peer in (self.seed_peers.iter_mut()).filter(|seed_peer| {
            get_address_without_zone(seed_peer.endpoint)
                == get_address_without_zone(source_endpoint)
        }) {
            seed_peer.last_responder_id = Some(responder_id);
        }
    }

    /// Returns the node that last responded at the bootstrap peer address `endpoint`.
    pub fn find_node_by_endpoint(&self, endpoint: Endpoint) -> Option<NodeId> {
        self.seed_peers
            .iter()
            .find(|seed_peer| seed_peer.endpoint == endpoint)?
            .last_responder_id
    }

    pub fn iter_seed_addresses(&self) -> impl Iterator<Item = &PeerAddress> {
        self.seed_peers.iter().map(|seed_peer| &seed_peer.address)
    }

    pub fn set_seed_addresses(&mut self, seed_addresses: &[PeerAddress]) {
        self.seed_peers
            .retain(|seed_peer| seed_addresses.contains(&seed_peer.address));
        for address in seed_addresses.iter().take(MAX_SEED_PEERS) {
            if let Some(endpoint) = Endpoint::from_peer_address(address)
                && !self
                    .seed_peers
                    .iter()
                    .any(|seed_peer| seed_peer.address == *address)
            {
                self.seed_peers.push(SeedPeer {
                    address: address.clone(),
                    endpoint,
                    last_responder_id: None,
                    dial_timer: BackoffTimer::new_stopped(),
                    attempt_count: 0,
                });
            }
        }
    }

    /// Dials each bootstrap peer whose timer has expired, and runs a redial round if one is due.
    /// `find_hub` returns the member that advertises an endpoint, which identifies a bootstrap peer
    /// before its first response.
    pub fn dial_due_peers(
        &mut self,
        peer_table: &mut PeerTable,
        find_hub: impl Fn(Endpoint) -> Option<NodeId>,
        link_context: &mut LinkContext<'_>,
    ) {
        let now = link_context.now;
        let redial_requested = std::mem::take(&mut self.redial_requested);
        // `dial_due_peers` runs on every timeout, so the peer table is scanned only if some
        // bootstrap peer uses a WebSocket.
        let should_delay_websocket_seeds = self
            .seed_peers
            .iter()
            .any(|seed_peer| seed_peer.endpoint.is_stream())
            && (self
                .seed_peers
                .iter()
                .any(|seed_peer| !seed_peer.endpoint.is_stream())
                || peer_table
                    .iter()
                    .any(|peer| peer.last_known_address().is_some()));
        for seed_peer in &mut self.seed_peers {
            let seed_node_id = seed_peer
                .last_responder_id
                .or_else(|| find_hub(seed_peer.endpoint));
            let is_websocket = seed_peer.endpoint.is_stream();
            let is_linked = |peer: &&mut Peer| {
                if is_websocket {
                    peer.has_healthy_link()
                } else {
                    peer.link.is_some()
                }
            };
            if let Some(peer) = seed_node_id
                .and_then(|seed_node_id| peer_table.get_mut(seed_node_id))
                .filter(is_linked)
            {
                // The bootstrap peer's host name may now resolve to a different address, so its
                // endpoint becomes a candidate path.
                if !is_websocket {
                    peer.candidate_paths.insert_if_absent(seed_peer.endpoint);
                }
                seed_peer.dial_timer = BackoffTimer::new_stopped();
                seed_peer.attempt_count = 0;
                continue;
            }
            if seed_peer.dial_timer.deadline == Instant::NEVER
                && is_websocket
                && should_delay_websocket_seeds
            {
                seed_peer.dial_timer.deadline = now + WEBSOCKET_FALLBACK_DELAY;
            } else if seed_peer.dial_timer.deadline == Instant::NEVER
                || redial_requested && !is_websocket
            {
                seed_peer.dial_timer.deadline = now;
            }
            if seed_peer
                .dial_timer
                .fire_if_expired(now, SEED_DIAL_INTERVAL_RANGE)
                && link_context
                    .underlay_network
                    .is_outside_tunnel(seed_peer.endpoint)
            {
                seed_peer.dial_seed(seed_node_id, link_context);
            }
        }
        let has_working_link = link_context
            .link_output
            .neighbours()
            .values()
            .any(|neighbour_link_info| !neighbour_link_info.is_suspect);
        if std::mem::replace(&mut self.had_working_link, has_working_link) && !has_working_link {
            self.redial_timer.reset_backoff(now);
        }
        let RedialSchedule {
            redial_interval_range,
            peers_per_round,
        } = if has_working_link {
            CONNECTED_REDIAL_SCHEDULE
        } else {
            ISOLATED_REDIAL_SCHEDULE
        };
        if self
            .redial_timer
            .fire_if_expired(now, redial_interval_range)
            || redial_requested
        {
            peer_table.remove_lapsed_peers(link_context);
            self.redial_disconnected_peers(peer_table, peers_per_round, link_context);
        }
    }

    fn redial_disconnected_peers(
        &mut self,
        peer_table: &PeerTable,
        max_redial_count: usize,
        link_context: &mut LinkContext<'_>,
    ) {
        let disconnected_peers = peer_table.iter().filter(|peer| {
            peer.link.is_none()
                && !peer.connect_backoff.is_connecting()
                && !peer.lan_presence.is_in_beacon_range(link_context.now)
        });
        let mut disconnected_peers: Vec<_> = disconnected_peers
            .filter_map(|peer| Some((peer, peer.last_known_address()?.into())))
            .collect();
        let resume_index = disconnected_peers
            .partition_point(|(peer, _)| Some(peer.node_id) <= self.redial_cursor);
        disconnected_peers.rotate_left(resume_index);
        for (peer, endpoint) in disconnected_peers.into_iter().take(max_redial_count) {
            self.redial_cursor = Some(peer.node_id);
            match peer.lapsed_member_grace_deadline() {
                _ if !link_context.underlay_network.is_outside_tunnel(endpoint) => {}
                None => establishment::initiate_handshake(peer, &[endpoint], link_context),
                // A peer whose membership has expired is dialled by address, with no node id, so
                // that the peer responds with its credentials, which may have been renewed.
                Some(_) => establishment::dial_endpoint(endpoint, link_context),
            }
        }
    }
}
