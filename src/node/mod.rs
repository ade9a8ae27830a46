//! One mesh node as a pure state machine without I/O. The node's inputs are the time, datagrams and
//! the host's packets. The node's outputs are datagrams, packets for the host, events and one timer
//! deadline.

mod components;
pub mod diagnose;
mod dispatch;
mod events;
#[cfg(any(test, fuzzing))]
mod fault_injection;
mod inspect;
mod membership;
mod multicast;
mod output;
mod routing;
mod unicast;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;

use ipnet::IpNet;

use crate::aodv::context::RoutingContext;
use crate::aodv::{Aodv, RouteMetricKind};
use crate::api::config::NodeConfig;
use crate::crypto::SecureRng;
use crate::drop::DropReason;
use crate::ip::bulk::BulkFlowDetector;
use crate::ip::filter::PacketFilter;
use crate::ip::inbox::HostPacketInbox;
use crate::ip::udp_run::UdpRunCollector;
use crate::link::{self, DatagramOutbox, HostAddress, LinkLayer};
use crate::maodv::Maodv;
use crate::roster::Roster;
use crate::roster::membership::LocalMembership;
use crate::roster::ownership::AddressOwnershipMap;
use crate::time::{Duration, Instant, TokenBucket};
use crate::wire::NodeId;
use crate::wire::address::{PeerAddress, TransportScheme};
use diagnose::DiagnosticsState;
use inspect::active_flows::PendingFlowQueries;
use inspect::counters::NodeCounters;
use inspect::presence::PresenceTracker;
use membership::advertisement::NodeAdvertiser;
use membership::enrolment::EnrolmentHandler;
use membership::gossip::RosterGossip;
use membership::rotation::MeshKeyRotation;
use membership::signing::SequenceNumberState;
use multicast::MulticastState;
use multicast::sealing::GroupEncryption;
use routing::RoutingState;
use unicast::dns::DnsInterceptor;
use unicast::gateways::GatewayTable;
use unicast::pending::PendingQueues;
use unicast::qos::QosFlows;

pub use events::{NodeEvent, PersistUrgency, PersistedState, RequiredHostRoutes, TraceResult};
pub use membership::storage::Storage;

pub struct Node {
    membership: LocalMembership,
    config: NodeConfig,
    link_layer: LinkLayer,
    routing_state: RoutingState,
    pending_packets: PendingQueues,
    host_inbox: HostPacketInbox,
    packet_filter: PacketFilter,
    bulk_detector: BulkFlowDetector,
    udp_run_collector: UdpRunCollector<unicast::send::ForwardingDecision>,
    multicast_state: MulticastState,
    gateway_table: GatewayTable,
    qos_flows: QosFlows,
    roster_gossip: RosterGossip,
    node_advertiser: NodeAdvertiser,
    key_rotation: MeshKeyRotation,
    enrolment_handler: EnrolmentHandler,
    dns_interceptor: DnsInterceptor,
    /// Each member's rate limiter for messages that cost more to process than forwarding a packet.
    member_rate_limiters: BTreeMap<NodeId, TokenBucket>,
    traffic_counters: NodeCounters,
    presence_tracker: PresenceTracker,
    pending_flow_queries: PendingFlowQueries,
    diagnostics: DiagnosticsState,
    invite_seed_addresses: Vec<PeerAddress>,
    /// The socket addresses to which the host names among the dialled addresses currently resolve.
    resolved_peer_addresses: Vec<SocketAddr>,

    /// The map of addresses that the host treats as belonging to the mesh. The map is empty for a
    /// node with no TUN interface.
    address_ownership_map: AddressOwnershipMap,
    /// When the roster must next be re-evaluated, because a member expires or a deferred node
    /// advertisement may be sent.
    roster_check_at: Instant,
    is_capturing_packets: bool,
    pending_persist: Option<PersistUrgency>,
    durable_storage: Option<Box<dyn Storage>>,
    pending_events: VecDeque<NodeEvent>,
    scratch_buffer: Vec<u8>,
    rng: SecureRng,
}

impl Node {
    /// Creates a node. `wall_time` is the time since the Unix epoch, and `port` is the UDP port
    /// that the caller has bound.
    pub fn new(
        now: Instant,
        wall_time: Duration,
        persisted_state: PersistedState,
        config: NodeConfig,
        port: u16,
        mut rng: SecureRng,
    ) -> Self {
        let PersistedState {
            mut membership,
            reserved_seq,
            persisted_peers,
            last_seen_times: last_seen_unix_seconds,
            invite_bootstrap_addresses: invite_seeds,
        } = persisted_state;
        membership
            .roster
            .apply_clock_discontinuity(wall_time.as_millis() as u64);
        membership.roster.update_expiries();
        let mut link_layer = LinkLayer::new(now, &membership, port, rng.create_child_rng());
        link_layer.restore_peers(now, persisted_peers, &membership.roster);
        let mut node = Self {
            membership,
            config: NodeConfig::default(),
            link_layer,
            routing_state: RoutingState::new(
                SequenceNumberState::from_stored(reserved_seq, wall_time.as_micros() as u64),
                (now, wall_time),
            ),
            pending_packets: PendingQueues::default(),
            host_inbox: HostPacketInbox::default(),
            packet_filter: PacketFilter::default(),
            bulk_detector: BulkFlowDetector::default(),
            udp_run_collector: UdpRunCollector::default(),
            multicast_state: MulticastState::new(now, reserved_seq > 0),
            gateway_table: GatewayTable::default(),
            qos_flows: QosFlows::default(),
            roster_gossip: RosterGossip::default(),
            node_advertiser: NodeAdvertiser::default(),
            key_rotation: MeshKeyRotation::default(),
            enrolment_handler: EnrolmentHandler::new(&mut rng),
            dns_interceptor: DnsInterceptor::default(),
            member_rate_limiters: BTreeMap::new(),
            traffic_counters: NodeCounters::default(),
            presence_tracker: PresenceTracker::new(last_seen_unix_seconds),
            diagnostics: DiagnosticsState::default(),
            pending_flow_queries: PendingFlowQueries::default(),
            invite_seed_addresses: invite_seeds,
            resolved_peer_addresses: Vec::new(),
            address_ownership_map: AddressOwnershipMap::default(),
            roster_check_at: Instant::NEVER,
            is_capturing_packets: false,
            pending_persist: None,
            durable_storage: None,
            pending_events: VecDeque::new(),
            scratch_buffer: Vec::new(),
            rng,
        };

        node.apply_config(now, config);
        // The stored mesh key may be missing, or known to a member that has expired since the key
        // was stored.
        node.generate_mesh_key(now);
        node
    }

    pub fn apply_config(&mut self, now: Instant, config: NodeConfig) {
        let link_settings = link::LinkSettings {
            use_hop_count_metric: config.routing.metric == RouteMetricKind::Hops,
            beacons_enabled: config.beacons,
            retransmission_enabled: config.routing.link_resend,
            congestion_control_enabled: config.congestion_control,
        };
        self.link_layer.apply_settings(now, link_settings);
        self.config = config;
        self.qos_flows = QosFlows::default();
        self.update_seed_addresses(now);
        self.handle_roster_change(now);
        self.process_events(now);
    }

    /// Sets the socket addresses to which the config's `peers` and the invite's host names
    /// currently resolve.
    pub fn set_resolved_peers(&mut self, now: Instant, socket_addresses: &[SocketAddr]) {
        self.resolved_peer_addresses = socket_addresses.to_vec();
        self.update_seed_addresses(now);
    }

    /// Sets the socket addresses to which `hub_name`, from a hub's advertisement, currently resolves.
    pub fn set_resolved_hub_name(
        &mut self,
        now: Instant,
        hub_name: &PeerAddress,
        addresses: &[SocketAddr],
    ) {
        self.link_layer
            .set_resolved_hub_name(now, hub_name, addresses);
    }

    pub fn invite_seed_addresses(&self) -> &[PeerAddress] {
        &self.invite_seed_addresses
    }

    fn update_seed_addresses(&mut self, now: Instant) {
        let udp_seed_addresses = self
            .resolved_peer_addresses
            .iter()
            .map(|address| PeerAddress::new(TransportScheme::Udp, *address));
        let stream_peer_addresses = self
            .config
            .peers
            .iter()
            .filter(|peer_address| peer_address.uses_stream_transport());
        let seed_addresses: Vec<_> = udp_seed_addresses
            .chain(
                stream_peer_addresses
                    .chain(&self.invite_seed_addresses)
                    .cloned(),
            )
            .collect();
        self.link_layer.set_seed_addresses(now, &seed_addresses);
    }

    pub fn set_host_addresses(&mut self, now: Instant, host_addresses: Vec<HostAddress>) {
        self.link_layer.set_host_addresses(now, host_addresses);
        self.update_node_advertisement(now);
    }

    /// Sets the addresses at which the host itself receives packets, on any interface.
    pub fn set_local_address_ranges(&mut self, local_address_ranges: BTreeSet<IpNet>) {
        self.gateway_table
            .set_local_address_ranges(local_address_ranges);
    }

    pub fn set_address_map(&mut self, address_map: AddressOwnershipMap) {
        self.address_ownership_map = address_map;
    }

    /// Sets the prefixes for which this node is a gateway but to which the host currently has no
    /// route.
    pub fn set_unreachable_prefixes(&mut self, prefixes: BTreeSet<IpNet>) {
        if self.gateway_table.set_unreachable_served_prefixes(prefixes) {
            self.gateway_table.rebuild_table(
                self.id(),
                &self.membership.roster,
                &self.config,
                &mut self.routing_state.aodv,
            );
        }
    }

    pub fn set_ipv6_enabled(&mut self, now: Instant, is_enabled: bool) {
        if self.node_advertiser.set_ipv6_enabled(is_enabled) {
            self.roster_check_at = now;
        }
    }

    pub fn set_listen_port(&mut self, now: Instant, port: u16) {
        self.link_layer.set_listen_port(now, port);
    }

    pub fn set_mapped_address(&mut self, now: Instant, mapped_address: Option<SocketAddr>) {
        self.link_layer.set_mapped_address(mapped_address);
        self.update_node_advertisement(now);
    }

    /// Handles a host suspend or a clock jump. The host may be a restored snapshot whose counters
    /// have already been used, so every session is discarded.
    pub fn handle_resume(&mut self, now: Instant) {
        self.routing_state
            .sequence_state
            .advance_to_wall_clock(self.wall_clock(now).as_micros() as u64);
        self.link_layer.restart_sessions(now);
        self.multicast_state.group_encryption = GroupEncryption::new(now);
        self.process_events(now);
        self.handle_timeout(now);
    }

    /// Handles a change in the host's routes.
    pub fn handle_network_change(&mut self, now: Instant) {
        self.link_layer.handle_network_change(now);
    }

    /// Queries the host's group memberships again, because membership reports may have been lost
    /// while the interface was reconfigured.
    pub fn handle_interface_reset(&mut self, now: Instant) {
        self.multicast_state.group_listeners.restart_queries(now);
    }

    pub fn set_wall_clock(&mut self, now: Instant, wall_time: Duration) {
        let clock_drift = self.wall_clock(now).abs_diff(wall_time);
        self.update_roster_clock(now);
        self.routing_state.wall_clock_sample = (now, wall_time);
        if clock_drift.as_secs() > 0 {
            self.membership
                .roster
                .apply_clock_discontinuity(wall_time.as_millis() as u64);
            self.roster_check_at = now;
        }
    }

    pub fn start_mtu_discovery(&mut self, now: Instant) {
        self.link_layer.start_mtu_discovery(now);
    }

    pub fn set_routing_capture(&mut self, is_capturing: bool) {
        self.is_capturing_packets = is_capturing;
    }

    pub fn wake_at(&self) -> Instant {
        let link_and_routing_deadline = self.link_layer.wake_at().min(self.routing_state.wake_at());
        let data_plane_timer_deadline = self
            .pending_packets
            .next_deadline()
            .min(self.multicast_state.next_deadline());
        link_and_routing_deadline
            .min(data_plane_timer_deadline)
            .min(self.roster_gossip.next_deadline())
            .min(self.dns_interceptor.next_deadline())
            .min(self.key_rotation.next_deadline())
            .min(self.diagnostics.speed_tester.wake_at())
            .min(self.roster_check_at)
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.update_roster_clock(now);
        if self.roster_check_at <= now {
            self.handle_roster_change(now);
        }
        if self.key_rotation.next_deadline() <= now {
            self.generate_mesh_key(now);
        }
        if self.link_layer.wake_at() <= now {
            self.link_layer.handle_timeout(now);
            self.process_events(now);
        }
        self.with_routing(now, |aodv, maodv, routing_context| {
            if aodv.wake_at() <= now {
                aodv.handle_timeout(routing_context);
            }
            if maodv.wake_at() <= now {
                maodv.handle_timeout(routing_context);
            }
        });
        self.poll_multicast_listeners(now);
        self.poll_nacks(now);
        self.poll_stream_loss(now);
        self.poll_speed_test(now);
        self.with_group_encryption(now, GroupEncryption::handle_timeout);
        self.with_gossip(now, RosterGossip::handle_timeout);
        self.poll_pending_packets(now);
        self.with_dns(now, DnsInterceptor::poll_tcp_streams);
        self.process_events(now);
    }

    /// Notifies the neighbours that this node is stopping, so that they reroute immediately.
    pub fn announce_shutdown(&mut self, now: Instant) {
        self.link_layer.close_all_links(now);
    }

    pub fn datagram_outbox(&mut self) -> &mut DatagramOutbox {
        self.link_layer.datagram_outbox()
    }

    pub fn host_inbox(&mut self) -> &mut HostPacketInbox {
        &mut self.host_inbox
    }

    pub fn local_networks(&self) -> &BTreeSet<IpNet> {
        self.gateway_table.local_address_ranges()
    }

    pub fn required_kernel_routes(&self) -> RequiredHostRoutes {
        RequiredHostRoutes {
            subnets: self.gateway_table.iter_remote_subnet_prefixes().collect(),
            uses_exit_node: self.config.exit_node.is_some(),
            served_prefixes: self.gateway_table.served_prefixes().to_vec(),
        }
    }

    pub fn packet_filter(&mut self) -> &mut PacketFilter {
        &mut self.packet_filter
    }

    pub fn poll_event(&mut self) -> Option<NodeEvent> {
        self.pending_events.pop_front()
    }

    pub fn poll_persist_request(&mut self) -> Option<PersistUrgency> {
        let sequence_persist_urgency =
            std::mem::take(&mut self.routing_state.sequence_state.needs_persisting)
                .then_some(PersistUrgency::BeforeSending);
        self.pending_persist.take().max(sequence_persist_urgency)
    }

    pub fn to_persisted_state(&self) -> PersistedState {
        let persisted_peers = self.link_layer.links_view().to_persisted_peers();
        let has_known_endpoint = persisted_peers
            .iter()
            .any(|persisted_peer| persisted_peer.last_known_address.is_some());
        // A WebSocket address from the invite remains trusted for as long as a hub publishes it.
        let hub_addresses = self.roster().list_hubs();
        let is_published_by_hub = |seed_address: &PeerAddress| {
            seed_address.uses_stream_transport()
                && hub_addresses
                    .iter()
                    .any(|(_, addresses)| addresses.contains(seed_address))
        };
        let mut invite_seed_addresses = self.invite_seed_addresses.clone();
        invite_seed_addresses
            .retain(|seed_address| !has_known_endpoint || is_published_by_hub(seed_address));
        PersistedState {
            membership: self.membership.clone(),
            reserved_seq: self.routing_state.sequence_state.reserved_limit,
            last_seen_times: self.collect_last_seen_times(),
            persisted_peers,
            invite_bootstrap_addresses: invite_seed_addresses,
        }
    }

    pub fn id(&self) -> NodeId {
        self.membership.local_identity.node_id
    }

    pub fn membership(&self) -> &LocalMembership {
        &self.membership
    }

    pub fn roster(&self) -> &Roster {
        &self.membership.roster
    }

    pub fn config(&self) -> &NodeConfig {
        &self.config
    }

    pub fn link_layer(&self) -> &LinkLayer {
        &self.link_layer
    }

    pub fn aodv(&self) -> &Aodv {
        &self.routing_state.aodv
    }

    pub fn maodv(&self) -> &Maodv {
        &self.routing_state.maodv
    }

    /// Adds `packet_count` undelivered packets to the drop counter for `drop_reason`.
    pub fn record_drops(&mut self, drop_reason: DropReason, packet_count: u64) {
        *self
            .traffic_counters
            .node_totals
            .drops
            .entry(drop_reason)
            .or_default() += packet_count;
    }

    fn record_drop_on_error(&mut self, result: Result<(), DropReason>) {
        if let Err(drop_reason) = result {
            self.record_drops(drop_reason, 1);
        }
    }

    fn request_persist(&mut self, persist_urgency: PersistUrgency) {
        self.pending_persist = self.pending_persist.max(Some(persist_urgency));
    }

    pub fn wall_clock(&self, now: Instant) -> Duration {
        self.routing_state.wall_clock(now)
    }

    fn with_routing<T>(
        &mut self,
        now: Instant,
        routing_callback: impl FnOnce(&mut Aodv, &mut Maodv, &mut RoutingContext<'_>) -> T,
    ) -> T {
        let mesh_neighbour_table = self.link_layer.neighbours();
        self.routing_state.with_context(
            now,
            &self.membership,
            &self.config.routing,
            mesh_neighbour_table,
            routing_callback,
        )
    }
}
