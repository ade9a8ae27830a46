//! The link layer, between the transports and routing: it discovers other members, establishes
//! sessions with them, and tracks which are directly reachable.
//!
//! [`LinkLayer`] only owns the components, dispatches each input to one of them, and runs their
//! timers.

mod congestion;
mod context;
mod data;
mod discipline;
mod discovery;
mod event;
pub mod neighbours;
mod path;
mod peer;
mod peers;
mod radio;
mod receive;
mod sample;
mod session;
mod timers;
mod view;

use std::net::SocketAddr;

use crate::crypto::SecureRng;
use crate::drop::DropReason;
use crate::roster::Roster;
use crate::roster::membership::LocalMembership;
use crate::time::{Duration, Instant, TokenBucket};
use crate::wire::NodeId;
use crate::wire::address::PeerAddress;
use crate::wire::diagnostic::MeasurementDepth;
use crate::wire::frame::{PayloadKind, RELAY_OVERHEAD, RouteHeader};
use crate::wire::link_setup::CandidateExchange;
use context::CommonLinkLayerState;
use data::outbound::{self, SendPipeline};
use discovery::backbone::BackboneSelector;
use discovery::beacon::BeaconDiscovery;
use discovery::dial::PeerDialler;
use discovery::hubs::HubConnector;
use discovery::nat;
use discovery::recovery::MeshKeyRecovery;
use neighbours::NeighbourTable;
use path::{hello, maintenance, measurement};
use peers::PeerTable;
use radio::{broadcast, scheduler};
use receive::{ReceivePipeline, TransitContent};
use session::establishment;
use session::mesh_keys::MeshKeys;

pub use context::LinkSettings;
pub use data::outbound::RelayRoute;
pub use data::outbox::{DatagramBatch, DatagramOutbox};
pub use data::segmentation::SegmentReassembler;
#[cfg(any(test, fuzzing))]
pub use data::segmentation::SegmentedFrame;
pub use discovery::dial::WEBSOCKET_FALLBACK_DELAY;
pub use event::{DeliveryMode, FairQueueFlowKey, LinkEvent, UndeliveredFrame};
#[cfg(test)]
pub use path::cost::compute_link_path_cost;
pub use path::cost::{HOP_COST, add_hysteresis, is_near_tie_or_cheaper, is_significantly_cheaper};
pub use path::egress::{expand_path_per_interface, get_reply_path, is_lan_path};
pub use path::endpoint::{Endpoint, HostAddress, TransportKind, is_dialable};
pub use path::underlay::{BEACON_GROUP, BEACON_PORT, get_lan_broadcast_endpoints};
pub use peers::PersistedPeer;
pub use receive::{PayloadReader, ReceivedItem, ReceivedPayload, TransitFrame};
pub use session::epochs::PeerEpochHistory;
pub use session::rate_limit::SourceRateLimiter;
pub use session::replay::ReplayWindow;
pub use view::{LinksView, UrlPublisherAddresses, WebSocketDialTarget};

/// With more members in beacon range, a presence query does not make all of them send a beacon.
const MAX_SOLICITED_PEERS: usize = 12;

pub struct LinkLayer {
    peers: PeerTable,
    /// Shared link state, which per-peer handlers borrow as a context.
    shared_state: CommonLinkLayerState,
    beacon_discovery: BeaconDiscovery,
    peer_dialler: PeerDialler,
    hub_connector: HubConnector,
    backbone_link_selector: BackboneSelector,
    mesh_key_recovery: MeshKeyRecovery,
    send_pipeline: SendPipeline,
    segment_reassembler: SegmentReassembler,
    /// Scratch list of the peers whose timers have expired.
    timer_expired_peer_ids: Vec<NodeId>,
    survey_rate_limiter: TokenBucket,
    on_demand_rate_limiter: TokenBucket,
}

impl LinkLayer {
    pub fn new(
        now: Instant,
        membership: &LocalMembership,
        listen_port: u16,
        mut rng: SecureRng,
    ) -> Self {
        let mesh_key_recovery =
            MeshKeyRecovery::new(membership.local_identity.exchange_secret.clone(), &mut rng);
        Self {
            peers: PeerTable::default(),
            shared_state: CommonLinkLayerState::new(now, membership, listen_port, rng),
            beacon_discovery: BeaconDiscovery::default(),
            peer_dialler: PeerDialler::default(),
            hub_connector: HubConnector::default(),
            backbone_link_selector: BackboneSelector::default(),
            mesh_key_recovery,
            send_pipeline: SendPipeline::default(),
            segment_reassembler: SegmentReassembler::default(),
            timer_expired_peer_ids: Vec::new(),
            survey_rate_limiter: TokenBucket::default(),
            on_demand_rate_limiter: TokenBucket::default(),
        }
    }

    pub fn links_view(&self) -> LinksView<'_> {
        LinksView::new(
            &self.peers,
            &self.shared_state,
            &self.peer_dialler,
            &self.hub_connector,
        )
    }

    pub fn neighbours(&self) -> &NeighbourTable {
        self.shared_state.link_output.neighbours()
    }

    pub fn datagram_outbox(&mut self) -> &mut DatagramOutbox {
        &mut self.shared_state.link_output.datagram_outbox
    }

    pub fn poll_event(&mut self) -> Option<LinkEvent> {
        self.shared_state.link_output.poll_event()
    }

    pub fn wake_at(&self) -> Instant {
        self.shared_state.link_output.wake_at()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        let link_context = &mut self.shared_state.borrow_context(now);
        link_context.handshaker.remove_expired_handshakes(now);
        let mut pacer_deadlines = Vec::new();
        link_context
            .link_output
            .peer_timers
            .take_expired_peers(now, &mut self.timer_expired_peer_ids);
        for peer_id in &self.timer_expired_peer_ids {
            let peer = self
                .peers
                .get_mut(*peer_id)
                .expect("a removed peer has no timer");
            maintenance::handle_timeout(peer, link_context);
            pacer_deadlines.extend(
                peer.pacer_mut()
                    .map(|radio_pacer| radio_pacer.wake_at())
                    .map(|deadline| (deadline, peer.node_id)),
            );
        }
        scheduler::poll_pacers(&mut self.peers, pacer_deadlines, link_context);
        if link_context.link_output.take_links_changed() {
            self.beacon_discovery.record_link_change(link_context);
        }
        if self.backbone_link_selector.poll_reevaluation(link_context) {
            if self
                .backbone_link_selector
                .select_flood_links(&mut self.peers, link_context)
            {
                self.beacon_discovery
                    .schedule_triggered_beacon(link_context);
            }
            self.backbone_link_selector
                .schedule_reevaluation(scheduler::update_radio_pacing(
                    &mut self.peers,
                    link_context,
                ));
            self.backbone_link_selector
                .connect_missing_links(&mut self.peers, link_context);
        }
        self.beacon_discovery
            .send_due_beacon(&mut self.mesh_key_recovery, link_context);
        self.peer_dialler.dial_due_peers(
            &mut self.peers,
            |endpoint| self.hub_connector.find_hub_by_endpoint(endpoint),
            link_context,
        );
        self.hub_connector
            .dial_due_hubs(&mut self.peers, link_context);
        let timer_deadlines = [
            self.backbone_link_selector.wake_at(),
            self.beacon_discovery.wake_at(),
            self.peer_dialler.wake_at(),
            self.hub_connector.wake_at(),
        ];
        let peer_deadline = link_context.link_output.peer_timers.find_next_deadline();
        link_context.link_output.replace_wakeup_time(
            timer_deadlines
                .into_iter()
                .fold(peer_deadline, Instant::min),
        );
    }

    /// Advances `payload_reader` by one frame or by one item of a bundled frame. Returns `None` if
    /// the link layer consumed that frame or item itself.
    pub fn read_payload<'r>(
        &mut self,
        now: Instant,
        payload_reader: &'r mut PayloadReader<'_>,
        roster: &mut Roster,
    ) -> Result<Option<ReceivedItem<'r>>, DropReason> {
        let mut receive_pipeline = ReceivePipeline {
            peers: &mut self.peers,
            reassembler: &mut self.segment_reassembler,
            beacon_discovery: &mut self.beacon_discovery,
            peer_dialler: &mut self.peer_dialler,
            mesh_key_recovery: &mut self.mesh_key_recovery,
            roster,
            link_context: self.shared_state.borrow_context(now),
        };
        receive_pipeline.read_payload(payload_reader)
    }

    /// Returns the buffers of a finished `payload_reader` to the buffer pool and the segment
    /// reassembler.
    pub fn close_reader(&mut self, payload_reader: PayloadReader<'_>) {
        payload_reader.recycle_buffers(
            &mut self.segment_reassembler,
            &mut self.shared_state.link_output.buffer_pool,
        );
    }

    /// Sends a payload to a neighbour.
    pub fn send_to_neighbour(
        &mut self,
        now: Instant,
        neighbour_id: NodeId,
        payload_kind: PayloadKind,
        payload_parts: &[&[u8]],
        delivery_mode: DeliveryMode,
    ) -> Result<(), DropReason> {
        let peer = self
            .peers
            .get_mut(neighbour_id)
            .ok_or(DropReason::LinkDown)?;
        self.send_pipeline.send_to_neighbour(
            peer,
            payload_kind,
            payload_parts,
            delivery_mode,
            &mut self.shared_state.borrow_context(now),
        )
    }

    /// Sends `inner_frame`, which is addressed to a non-adjacent node, to the neighbour `next_hop`.
    pub fn send_frame_via_neighbour(
        &mut self,
        now: Instant,
        next_hop: NodeId,
        route_header: RouteHeader,
        inner_frame: &[u8],
    ) -> Result<(), DropReason> {
        let peer = self.peers.get_mut(next_hop).ok_or(DropReason::LinkDown)?;
        outbound::send_relay_frame(
            peer,
            route_header,
            FairQueueFlowKey::from_route_header(route_header),
            inner_frame,
            &mut self.shared_state.borrow_context(now),
        )
    }

    /// Forwards `transit_frame` to the neighbour `next_hop`. If an endpoint is returned, the
    /// frame's segments have been rewritten in place, and the caller must send them to that
    /// endpoint after flushing the outbox.
    pub fn forward_frame(
        &mut self,
        now: Instant,
        next_hop: NodeId,
        transit_frame: &mut TransitFrame<'_>,
    ) -> Result<Option<Endpoint>, DropReason> {
        let segmented_frame = match &mut transit_frame.transit_content {
            TransitContent::InnerFrame(inner_frame) => {
                return self
                    .send_frame_via_neighbour(
                        now,
                        next_hop,
                        transit_frame.route_header,
                        inner_frame,
                    )
                    .map(|()| None);
            }
            TransitContent::Segments(segmented_frame) => segmented_frame,
        };
        let peer = self.peers.get_mut(next_hop).ok_or(DropReason::LinkDown)?;
        let link_context = &mut self.shared_state.borrow_context(now);
        if let Some(endpoint) = outbound::forward_segments_in_place(
            peer,
            transit_frame.route_header,
            segmented_frame,
            link_context,
        ) {
            return Ok(Some(endpoint));
        }
        let reassembled_frame = self.segment_reassembler.reassemble_frame(segmented_frame);
        let result = self.send_frame_via_neighbour(
            now,
            next_hop,
            transit_frame.route_header,
            &reassembled_frame[RELAY_OVERHEAD..],
        );
        self.segment_reassembler.recycle_buffer(reassembled_frame);
        result.map(|()| None)
    }

    /// Encrypts a payload end to end for its destination, and sends it to the first relay.
    pub fn send_via_relay(
        &mut self,
        now: Instant,
        relay_route: RelayRoute,
        payload_kind: PayloadKind,
        payload_parts: &[&[u8]],
    ) -> Result<(), DropReason> {
        self.send_pipeline.send_via_relay(
            &mut self.peers,
            relay_route,
            payload_kind,
            payload_parts,
            &mut self.shared_state.borrow_context(now),
        )
    }

    /// Sends a routing packet to `recipient_ids`, without requesting an acknowledgement.
    pub fn flood_packet(&mut self, now: Instant, recipient_ids: &[NodeId], routing_packet: &[u8]) {
        broadcast::flood_routing_packet(
            &mut self.peers,
            recipient_ids,
            routing_packet,
            &mut self.shared_state.borrow_context(now),
        );
    }

    /// Returns whether [`send_via_relay`](Self::send_via_relay) has session keys for
    /// `destination_id`. If the keys are missing or due for renewal, starts a handshake through the
    /// mesh.
    pub fn ensure_session(&mut self, now: Instant, destination_id: NodeId) -> bool {
        establishment::ensure_session(
            self.peers.get_or_insert(destination_id),
            &mut self.shared_state.borrow_context(now),
        )
    }

    /// Removes and returns the frames that a failing `neighbour_id` has not acknowledged, for the
    /// destinations for which `is_destination_rerouted` returns `true`.
    pub fn salvage_frames(
        &mut self,
        now: Instant,
        neighbour_id: NodeId,
        is_destination_rerouted: impl Fn(NodeId) -> bool,
    ) -> Vec<UndeliveredFrame> {
        self.peers
            .get_mut(neighbour_id)
            .map(|peer| {
                peer.take_frames_for_rerouting(
                    is_destination_rerouted,
                    &mut self.shared_state.borrow_context(now),
                )
            })
            .unwrap_or_default()
    }

    /// Starts monitoring the link to `neighbour_id` for inactivity. Called when multicast arrives
    /// from `neighbour_id`, because a pause in that traffic may indicate a link failure.
    pub fn monitor_neighbour(&mut self, now: Instant, neighbour_id: NodeId) {
        if let Some(peer) = self.peers.get_mut(neighbour_id) {
            hello::handle_multicast_arrival(peer, &mut self.shared_state.borrow_context(now));
        }
    }

    /// Measures the link to `neighbour_id`, because it may be part of a better route. If
    /// `needs_packet_trains` is set, the capacity and the loss of full-size frames are measured
    /// too.
    pub fn survey_link(&mut self, now: Instant, neighbour_id: NodeId, needs_packet_trains: bool) {
        let link_context = &mut self.shared_state.borrow_context(now);
        if let Some(peer) = self.peers.get_mut(neighbour_id)
            && measurement::can_survey_link(peer, needs_packet_trains, link_context)
            && (self.survey_rate_limiter).try_take_token(now, measurement::PATH_SURVEY_RATE_LIMIT)
        {
            measurement::survey_link(peer, needs_packet_trains, link_context);
            // A better route may need a link that does not exist yet.
            if needs_packet_trains {
                self.beacon_discovery.start_fast_beaconing(link_context);
            }
        }
    }

    /// Measures the loss and the capacity of the link to `neighbour_id` for a user, unless a
    /// measurement of at least `depth` is running or has ended within `max_age`.
    pub fn measure_link(
        &mut self,
        now: Instant,
        neighbour_id: NodeId,
        depth: MeasurementDepth,
        max_age: Duration,
    ) {
        let link_context = &mut self.shared_state.borrow_context(now);
        if let Some(peer) = self.peers.get_mut(neighbour_id)
            && measurement::needs_on_demand_measurement(peer, depth, max_age, link_context)
            && (self.on_demand_rate_limiter).try_take_token(now, measurement::ON_DEMAND_RATE_LIMIT)
        {
            measurement::start_on_demand_measurement(peer, depth, link_context);
        }
    }

    /// Sends a beacon for a presence query, so that a member that has moved into range finds this
    /// node. The query's originator also solicits beacons and redials, as its traffic would. A slow
    /// radio channel has no airtime for this.
    pub fn announce_presence(&mut self, now: Instant, is_originator: bool) {
        if !self.links_view().max_pacing_delay().is_zero() {
            return;
        }
        if is_originator {
            self.peer_dialler.request_redial(now);
            self.shared_state.link_output.schedule_wakeup(now);
        }
        let is_solicitation =
            is_originator && self.peers.count_peers_in_range(now) <= MAX_SOLICITED_PEERS;
        self.beacon_discovery
            .announce_presence(is_solicitation, &mut self.shared_state.borrow_context(now));
    }

    /// Makes a connection attempt to `node_id` if its beacons are being received. Returns whether
    /// its beacons are being received.
    pub fn connect_if_in_range(&mut self, now: Instant, node_id: NodeId) -> bool {
        let peer = self
            .peers
            .get_mut(node_id)
            .filter(|peer| peer.lan_presence.is_in_beacon_range(now));
        peer.map(|peer| peer.ensure_connecting(&mut self.shared_state.borrow_context(now)))
            .is_some()
    }

    /// Called while traffic for `node_id` is relayed. Returns a candidate exchange to send if
    /// another attempt at a direct link is due.
    pub fn request_direct_link(
        &mut self,
        now: Instant,
        node_id: NodeId,
    ) -> Option<CandidateExchange> {
        let peer = self.peers.get_or_insert(node_id);
        let is_due = peer.link.is_none() && peer.connect_backoff.poll_candidate_exchange_timer(now);
        is_due.then(|| self.links_view().build_local_candidate_exchange(true))
    }

    /// Handles a NAT candidate exchange from the node `sender_id`. Returns this node's candidate
    /// addresses if the sender requested them.
    pub fn handle_candidate_exchange(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        candidate_exchange: &CandidateExchange,
        roster: &Roster,
    ) -> Option<CandidateExchange> {
        nat::handle_candidate_exchange(
            &mut self.peers,
            sender_id,
            candidate_exchange,
            roster,
            &mut self.shared_state.borrow_context(now),
        );
        candidate_exchange
            .is_reply_requested
            .then(|| self.links_view().build_local_candidate_exchange(false))
    }

    pub fn apply_settings(&mut self, now: Instant, link_settings: LinkSettings) {
        self.shared_state.link_settings = link_settings;
        self.update_all_neighbour_entries(now);
    }

    /// Applies a changed roster, and disconnects the peers that are no longer members.
    pub fn handle_roster_change(&mut self, now: Instant, roster: &Roster) {
        let link_context = &mut self.shared_state.borrow_context(now);
        link_context.local_profile.update_from_roster(roster);
        self.peers.sync_with_roster(roster, link_context);
        self.hub_connector.sync_with_roster(roster, link_context);
    }

    /// Rebuilds the mesh keys after a change to the key ring or the roster. Established sessions do
    /// not depend on the mesh key and are unaffected.
    pub fn update_mesh_keys(&mut self, now: Instant, membership: &LocalMembership) {
        let link_context = &mut self.shared_state.borrow_context(now);
        if link_context
            .handshaker
            .set_mesh_keys(MeshKeys::new(membership))
        {
            self.beacon_discovery
                .schedule_triggered_beacon(link_context);
        }
    }

    /// Probes `neighbour_id` again if the roster digest that it last reported differs from the
    /// local one, as the rosters may now match.
    pub fn reprobe_on_roster_mismatch(&mut self, now: Instant, neighbour_id: NodeId) {
        let link_context = &mut self.shared_state.borrow_context(now);
        if let Some(peer) = self.peers.get_mut(neighbour_id)
            && peer.link.as_ref().is_some_and(|link| {
                !link
                    .reported_peer_status()
                    .matches_roster_digest(link_context.local_profile.roster_digest())
            })
        {
            peer.probe_link_now(link_context);
        }
    }

    pub fn set_awaiting_policy(&mut self, now: Instant, is_awaiting_policy: bool) {
        if self.shared_state.local_profile.is_awaiting_policy() != is_awaiting_policy {
            self.shared_state
                .local_profile
                .set_awaiting_policy(is_awaiting_policy);
            let link_context = &mut self.shared_state.borrow_context(now);
            self.peers
                .iter_mut()
                .for_each(|peer| peer.probe_link_now(link_context));
        }
    }

    pub fn restore_peers(
        &mut self,
        now: Instant,
        persisted_peers: Vec<PersistedPeer>,
        roster: &Roster,
    ) {
        self.peers
            .restore_persisted_peers(persisted_peers, self.shared_state.local_profile.node_id());
        self.handle_roster_change(now, roster);
    }

    /// Sets the addresses of the bootstrap peers. Each address is dialled while there is no link to
    /// the node at that address.
    pub fn set_seed_addresses(&mut self, now: Instant, seed_addresses: &[PeerAddress]) {
        self.peer_dialler.set_seed_addresses(seed_addresses);
        self.shared_state.link_output.schedule_wakeup(now);
    }

    pub fn set_resolved_hub_name(
        &mut self,
        now: Instant,
        hub_name: &PeerAddress,
        addresses: &[SocketAddr],
    ) {
        self.hub_connector
            .set_resolved_name(now, hub_name, addresses);
        self.shared_state.link_output.schedule_wakeup(now);
    }

    pub fn set_host_addresses(&mut self, now: Instant, host_addresses: Vec<HostAddress>) {
        if host_addresses == self.shared_state.underlay_network.host_addresses() {
            return;
        }
        if self
            .shared_state
            .underlay_network
            .set_host_addresses(host_addresses)
        {
            self.handle_network_change(now);
        }
        self.update_all_neighbour_entries(now);
    }

    pub fn set_listen_port(&mut self, now: Instant, listen_port: u16) {
        self.shared_state
            .underlay_network
            .set_listen_port(listen_port);
        self.handle_network_change(now);
    }

    pub fn set_mapped_address(&mut self, mapped_address: Option<SocketAddr>) {
        self.shared_state
            .underlay_network
            .set_mapped_address(mapped_address);
    }

    /// Rechecks all paths and restarts discovery, because the host has changed its network or
    /// routes.
    pub fn handle_network_change(&mut self, now: Instant) {
        let link_context = &mut self.shared_state.borrow_context(now);
        self.peers
            .iter_mut()
            .for_each(|peer| peer.handle_network_change(link_context));
        self.beacon_discovery.restart_discovery(now);
        self.peer_dialler.restart_timers(now);
        self.hub_connector.reset_dial_attempts();
        link_context.link_output.schedule_wakeup(now);
    }

    /// Drops every session and starts a new epoch, so that peers treat this node as restarted.
    pub fn restart_sessions(&mut self, now: Instant) {
        let link_context = &mut self.shared_state.borrow_context(now);
        link_context.local_profile.start_new_epoch(link_context.rng);
        link_context
            .handshaker
            .remove_expired_handshakes(Instant::NEVER);
        self.peers
            .iter_mut()
            .for_each(|peer| peer.reconnect(link_context));
        self.handle_network_change(now);
    }

    /// Speeds up beacons and redialling after a failed route discovery, which missing or dead links
    /// may have caused.
    pub fn accelerate_discovery(&mut self, now: Instant) {
        self.beacon_discovery
            .record_route_discovery_failure(&mut self.shared_state.borrow_context(now));
        self.peer_dialler.request_redial(now);
        self.shared_state.link_output.schedule_wakeup(now);
    }

    /// Starts path MTU discovery on every link, which otherwise only large frames trigger.
    pub fn start_mtu_discovery(&mut self, now: Instant) {
        let link_context = &mut self.shared_state.borrow_context(now);
        self.peers
            .iter_mut()
            .for_each(|peer| peer.measure_path_mtu(link_context));
    }

    /// Notifies every neighbour that this node is shutting down.
    pub fn close_all_links(&mut self, now: Instant) {
        let link_context = &mut self.shared_state.borrow_context(now);
        self.peers
            .iter_mut()
            .for_each(|peer| hello::close_link(peer, link_context));
    }

    fn update_all_neighbour_entries(&mut self, now: Instant) {
        let link_context = &mut self.shared_state.borrow_context(now);
        self.peers
            .iter_mut()
            .for_each(|peer| peer.update_neighbour_entry(link_context));
        link_context.link_output.request_backbone_recomputation();
    }

    #[cfg(test)]
    pub fn set_rng(&mut self, rng: SecureRng) {
        self.shared_state.rng = rng;
    }

    #[cfg(any(test, fuzzing))]
    pub fn inject_hello(&mut self, neighbour_id: NodeId, hello_body: &[u8]) {
        if let Some(peer) = self.peers.get_mut(neighbour_id)
            && let Some(link_endpoint) = peer.link.as_ref().map(|link| link.active_endpoint)
        {
            hello::encrypt_and_queue_hello(
                peer,
                link_endpoint,
                hello_body,
                &mut self.shared_state.link_output.datagram_outbox,
            );
        }
    }
}
