//! The simulator's event loop, and the methods with which a scenario injects traffic and faults.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use rand::SeedableRng;

use super::datagram::{SIM_STREAM_SERVER_PORT, STREAM_TRANSPORT_CLIENT_PORT, SimDatagram};
use super::delivery_log::{DeliveryLog, PacketDeliveryRecord, TrafficDestination, TrafficFlow};
use super::host::SimHost;
use super::nat::NatConfig;
use super::network::{self, SegmentConfig, SimNetwork};
use super::radio::{RadioFieldConfig, SimRadio};
use crate::api::config::DEFAULT_PORT;
use crate::crypto::{SecureRng, sample_jitter};
use crate::link::{Endpoint, TransportKind};
use crate::node::Node;
use crate::time::{Duration, Instant, millis};
use crate::wire::NodeId;
use crate::wire::address::{PeerAddress, TransportScheme};
use crate::wire::frame::{FRAME_ENCRYPTION_OVERHEAD, GroupHeader, IPV4_UDP_HEADERS_LEN};

/// How long the computed connected components are cached while nodes are moving.
const CONNECTED_COMPONENTS_CACHE_LIFETIME: Duration = millis(20);
/// The maximum delay before a host rebroadcasts a packet in the flooding baseline.
const FLOOD_JITTER: Duration = millis(10);

/// The overhead of one WebSocket message: the IP and TCP headers of the message and of its ack, and
/// the TLS and WebSocket headers.
const WEBSOCKET_OVERHEAD_BYTES: usize = 2 * 52 + 22 + 8;

const MAX_EVENTS_PER_INSTANT: usize = 500_000;

enum SimEvent {
    NodeTimeout(usize),
    DatagramArrival(usize, SimDatagram),
    RadioStep(usize),
    /// Sends the next packet of a flow. It holds the flow's index and the number of packets that
    /// remain.
    SendFlowPacket(usize, u64),
    Rebroadcast(usize, Vec<u8>),
}

pub struct SimWorld {
    pub now: Instant,
    pub hosts: Vec<SimHost>,
    pub underlay_network: SimNetwork,
    pub delivery_log: DeliveryLog,
    pub rng: SecureRng,
    /// Whether loop freedom is checked after every step. The first failure is stored in
    /// `invariant_violation`.
    pub checks_invariants: bool,
    pub invariant_violation: Option<String>,
    /// While this is `Some`, the simulator appends every sent datagram to it, with the index of the
    /// sending host.
    pub captured_datagrams: Option<Vec<(usize, SimDatagram)>>,
    /// Datagrams for which this returns true are lost.
    #[cfg(test)]
    pub drop_filter: Option<fn(&[u8]) -> bool>,
    /// The host index and packet id of each packet seen, if the flooding baseline is enabled. In
    /// that mode no node runs, and each host rebroadcasts the packets that it has not seen.
    flood_seen_packets: Option<BTreeSet<(usize, u64)>>,
    pub(super) host_index_by_id: BTreeMap<NodeId, usize>,
    /// The ids of the scheduled events, ordered by time and then by the order in which they were
    /// scheduled.
    event_queue: BinaryHeap<Reverse<(Instant, u64)>>,
    events_by_id: BTreeMap<u64, SimEvent>,
    last_event_id: u64,
    cached_components: Option<(Instant, Vec<usize>)>,
}

impl SimWorld {
    /// Creates `host_count` hosts that are all members of one network. They have no links and are
    /// not yet running.
    pub fn new(seed: u64, host_count: usize) -> Self {
        let format_host_name = |host_index: usize| {
            if host_count <= 26 {
                char::from(b'a' + host_index as u8).to_string()
            } else {
                format!("n{host_index}")
            }
        };
        Self::with_names(
            seed,
            (0..host_count)
                .flat_map(|host_index| format_host_name(host_index).parse())
                .collect(),
        )
    }

    pub fn with_names(seed: u64, member_names: Vec<crate::roster::name::Name>) -> Self {
        let mut rng = SecureRng::seed_from_u64(seed);
        let sim_hosts = SimHost::create_enrolled_hosts(member_names, &mut rng);
        Self::with_hosts(sim_hosts, rng)
    }

    pub fn with_hosts(sim_hosts: Vec<SimHost>, mut rng: SecureRng) -> Self {
        Self {
            now: Instant::ZERO,
            host_index_by_id: sim_hosts
                .iter()
                .enumerate()
                .map(|(host_index, sim_host)| (sim_host.node_id(), host_index))
                .collect(),
            hosts: sim_hosts,
            underlay_network: SimNetwork::new(SecureRng::from_rng(&mut rng)),
            delivery_log: DeliveryLog::default(),
            rng,
            checks_invariants: false,
            invariant_violation: None,
            captured_datagrams: None,
            #[cfg(test)]
            drop_filter: None,
            flood_seen_packets: None,
            event_queue: BinaryHeap::new(),
            events_by_id: BTreeMap::new(),
            last_event_id: 0,
            cached_components: None,
        }
    }

    /// Connects the hosts at `host_indices` with a new segment, and returns the segment's index.
    pub fn connect_hosts(
        &mut self,
        host_indices: impl IntoIterator<Item = usize>,
        segment_config: SegmentConfig,
    ) -> usize {
        let network_segment_index = self.underlay_network.add_segment(segment_config);
        host_indices
            .into_iter()
            .for_each(|host_index| self.set_attached(host_index, network_segment_index, true));
        network_segment_index
    }

    /// Puts the hosts at `host_indices` on a new LAN behind a NAT on `outside_segment_index`, and
    /// returns the LAN's segment index.
    pub fn attach_behind_nat(
        &mut self,
        host_indices: impl IntoIterator<Item = usize>,
        outside_segment_index: usize,
        nat_config: NatConfig,
    ) -> usize {
        let lan_segment_index = self.underlay_network.add_segment(SegmentConfig::default());
        self.underlay_network
            .add_nat(lan_segment_index, outside_segment_index, nat_config);
        for host_index in host_indices {
            self.set_attached(host_index, lan_segment_index, true);
        }
        lan_segment_index
    }

    /// Puts every host on a shared radio channel, which must be the first segment.
    pub fn enable_radio(&mut self, radio_config: RadioFieldConfig, movement_starts_at: Instant) {
        self.underlay_network.radio_channel = Some(SimRadio::new(
            radio_config,
            self.hosts.len(),
            movement_starts_at,
            &mut self.rng,
        ));
        assert_eq!(
            self.connect_hosts(
                0..self.hosts.len(),
                SegmentConfig {
                    capacity: Some(radio_config.rate),
                    radio: true,
                    ..SegmentConfig::default()
                }
            ),
            0,
            "the radio must be the first segment"
        );
    }

    pub fn enable_flooding_baseline(&mut self) {
        self.flood_seen_packets = Some(BTreeSet::new());
    }

    /// Attaches the host at `host_index` to the segment at `network_segment_index`, or detaches it.
    /// Unlike a blocked link, this changes the host's addresses, so the node is notified.
    pub fn set_attached(
        &mut self,
        host_index: usize,
        network_segment_index: usize,
        is_attached_to_segment: bool,
    ) {
        self.underlay_network.set_attached(
            host_index,
            network_segment_index,
            is_attached_to_segment,
        );
        self.cached_components = None;
        let host_addresses = self.underlay_network.list_host_addresses(host_index);
        self.with_node(host_index, |node, now| {
            node.set_host_addresses(now, host_addresses)
        });
    }

    /// Gives the host at `host_index` the address that the host at `peer_host_index` has on the
    /// segment at `network_segment_index`, as the config's `peers` setting would.
    pub fn add_configured_peer(
        &mut self,
        host_index: usize,
        peer_host_index: usize,
        network_segment_index: usize,
    ) {
        self.hosts[host_index].peer_addresses.push(SocketAddr::new(
            network::get_sim_host_address(network_segment_index, peer_host_index),
            DEFAULT_PORT,
        ));
        let peer_addresses = self.hosts[host_index].peer_addresses.clone();
        self.with_node(host_index, |node, now| {
            node.set_resolved_peers(now, &peer_addresses)
        });
    }

    /// Starts or stops silently dropping the datagrams that the host at `sender_host_index` sends
    /// to the host at `receiver_host_index`.
    pub fn set_direction_blocked(
        &mut self,
        sender_host_index: usize,
        receiver_host_index: usize,
        is_blocked: bool,
    ) {
        self.underlay_network
            .blocked_pairs
            .remove(&(sender_host_index, receiver_host_index));
        self.underlay_network
            .blocked_pairs
            .extend(is_blocked.then_some((sender_host_index, receiver_host_index)));
        self.cached_components = None;
    }

    pub fn set_link_blocked(&mut self, host_a: usize, node_b_index: usize, is_blocked: bool) {
        self.set_direction_blocked(host_a, node_b_index, is_blocked);
        self.set_direction_blocked(node_b_index, host_a, is_blocked);
    }

    /// Blocks all traffic between the hosts in `partition_host_indices` and all other hosts.
    pub fn partition_hosts(&mut self, partition_host_indices: &[usize]) {
        for other_host_index in
            (0..self.hosts.len()).filter(|host_index| !partition_host_indices.contains(host_index))
        {
            partition_host_indices
                .iter()
                .for_each(|isolated_host_index| {
                    self.set_link_blocked(*isolated_host_index, other_host_index, true)
                });
        }
    }

    pub fn unblock_all_links(&mut self) {
        self.underlay_network.blocked_pairs.clear();
        self.cached_components = None;
    }

    pub fn start_all_nodes(&mut self) {
        (0..self.hosts.len()).for_each(|host_index| self.start_node(host_index));
    }

    pub fn start_node(&mut self, host_index: usize) {
        self.stop_node(host_index, false);
        let host_addresses = self.underlay_network.list_host_addresses(host_index);
        self.hosts[host_index].boot_node(
            self.now,
            host_addresses,
            SecureRng::from_rng(&mut self.rng),
        );
        self.with_node(host_index, |_, _| ());
    }

    /// Stops a node, gracefully if `is_graceful` is true, and otherwise as a crash would.
    pub fn stop_node(&mut self, host_index: usize, is_graceful: bool) {
        if is_graceful {
            self.with_node(host_index, |node, now| node.announce_shutdown(now));
        }
        self.hosts[host_index].halt_node();
        self.cached_components = None;
    }

    /// Suspends or resumes the host at `host_index`. A suspended host keeps its state, but neither
    /// receives datagrams nor runs timers.
    pub fn set_suspended(&mut self, host_index: usize, is_suspended: bool) {
        self.hosts[host_index].is_suspended = is_suspended;
        self.cached_components = None;
        self.with_node(host_index, |node, now| node.handle_resume(now));
    }

    pub fn set_group_membership(
        &mut self,
        host_index: usize,
        group_address: IpAddr,
        is_group_member: bool,
    ) {
        self.hosts[host_index].set_group_membership(self.now, group_address, is_group_member);
        self.with_node(host_index, |_, _| ());
    }

    /// Starts `traffic_flow` after `start_delay`, and returns its index in the delivery log.
    pub fn start_flow_after(&mut self, start_delay: Duration, traffic_flow: TrafficFlow) -> usize {
        self.delivery_log.traffic_flows.push(traffic_flow);
        let flow_index = self.delivery_log.traffic_flows.len() - 1;
        self.schedule_event(
            self.now + start_delay,
            SimEvent::SendFlowPacket(flow_index, traffic_flow.packet_count),
        );
        flow_index
    }

    pub fn start_flow(&mut self, traffic_flow: TrafficFlow) -> usize {
        self.start_flow_after(Duration::ZERO, traffic_flow)
    }

    pub fn get_running_node(&self, host_index: usize) -> &Node {
        self.hosts[host_index]
            .node
            .as_ref()
            .expect("the node must be running")
    }

    pub fn run_for(&mut self, duration: Duration) {
        self.run_until(self.now + duration);
    }

    pub fn run_until(&mut self, end_time: Instant) {
        let mut same_instant_event_count = 0;
        while let Some(Reverse((event_time, event_id))) = self
            .event_queue
            .peek()
            .copied()
            .filter(|next_event| next_event.0.0 <= end_time)
        {
            self.event_queue.pop();
            same_instant_event_count = if event_time > self.now {
                0
            } else {
                same_instant_event_count + 1
            };
            assert!(
                same_instant_event_count < MAX_EVENTS_PER_INSTANT,
                "simulated time does not advance past {event_time:?}: a timer is not being cleared"
            );
            self.now = event_time.max(self.now);
            match self
                .events_by_id
                .remove(&event_id)
                .expect("every queued event id must have an event")
            {
                SimEvent::NodeTimeout(host_index)
                    if self.hosts[host_index].wake_at == event_time =>
                {
                    self.hosts[host_index].wake_at = Instant::NEVER;
                    self.with_node(host_index, |node, now| node.handle_timeout(now));
                    self.hosts[host_index].wakeup_count += 1;
                }
                SimEvent::NodeTimeout(_) => {}
                SimEvent::DatagramArrival(host_index, datagram) => {
                    self.receive_datagram(host_index, datagram)
                }
                SimEvent::RadioStep(host_index) => self.step_radio_transmitter(host_index),
                SimEvent::SendFlowPacket(flow_index, remaining_count) => {
                    self.send_next_flow_packet(flow_index, remaining_count)
                }
                SimEvent::Rebroadcast(host_index, bytes) => {
                    self.broadcast_packet(host_index, bytes)
                }
            }
        }
        self.now = end_time.max(self.now);
    }

    /// Runs `node_callback` on the node of the host at `host_index`, and then transmits and
    /// delivers all its output. Returns `None` if the node is stopped or suspended.
    pub fn with_node<T>(
        &mut self,
        host_index: usize,
        node_callback: impl FnOnce(&mut Node, Instant) -> T,
    ) -> Option<T> {
        let now = self.now;
        let sim_host = &mut self.hosts[host_index];
        let result = node_callback(
            sim_host.node.as_mut().filter(|_| !sim_host.is_suspended)?,
            now,
        );
        let (datagrams, delivered_ids) = sim_host.drain_output(now);
        let deadline = sim_host.node.as_ref()?.wake_at().max(now);
        if deadline < sim_host.wake_at {
            sim_host.wake_at = deadline;
            self.schedule_event(deadline, SimEvent::NodeTimeout(host_index));
        }
        for sim_packet_id in delivered_ids {
            self.delivery_log
                .sent_packets
                .get_mut(sim_packet_id as usize)
                .into_iter()
                .for_each(|packet| packet.host_arrival_times.push((host_index, now)));
        }
        datagrams
            .into_iter()
            .for_each(|(destination_endpoint, bytes)| {
                self.transmit_datagram(host_index, destination_endpoint, bytes)
            });
        if self.checks_invariants && self.invariant_violation.is_none() {
            self.invariant_violation = self.check_loop_freedom(host_index).err();
        }
        Some(result)
    }

    pub fn transmit_datagram(
        &mut self,
        host_index: usize,
        destination_endpoint: Endpoint,
        bytes: Vec<u8>,
    ) {
        let Some(segment_index) = self
            .underlay_network
            .find_egress_segment(host_index, destination_endpoint)
        else {
            return;
        };
        let (port, overhead_bytes) = match destination_endpoint.transport_kind {
            TransportKind::Udp => (DEFAULT_PORT, IPV4_UDP_HEADERS_LEN),
            TransportKind::DialledWebSocket(_) => {
                (STREAM_TRANSPORT_CLIENT_PORT, WEBSOCKET_OVERHEAD_BYTES)
            }
            TransportKind::AcceptedWebSocket(_) => {
                (SIM_STREAM_SERVER_PORT, WEBSOCKET_OVERHEAD_BYTES)
            }
        };
        self.hosts[host_index]
            .sent_volume
            .record_packet(bytes.len() + overhead_bytes);
        let datagram = SimDatagram {
            source_address: SocketAddr::new(
                network::get_sim_host_address(segment_index, host_index),
                port,
            ),
            destination_address: destination_endpoint.remote_address,
            bytes,
        };
        self.captured_datagrams
            .iter_mut()
            .for_each(|captured_datagrams| captured_datagrams.push((host_index, datagram.clone())));
        #[cfg(test)]
        if self
            .drop_filter
            .is_some_and(|should_drop_datagram| should_drop_datagram(&datagram.bytes))
        {
            return;
        }
        if let Some(radio) = self
            .underlay_network
            .radio_channel
            .as_mut()
            .filter(|_| segment_index == 0)
        {
            if radio.enqueue_datagram(host_index, datagram) {
                self.schedule_event(self.now, SimEvent::RadioStep(host_index));
            }
            return;
        }
        let mut datagram_arrival_events = Vec::new();
        self.underlay_network.propagate_datagram(
            self.now,
            host_index,
            segment_index,
            datagram,
            &mut datagram_arrival_events,
        );
        for (arrival_time, receiver_host_index, datagram) in datagram_arrival_events {
            self.schedule_event(
                arrival_time,
                SimEvent::DatagramArrival(receiver_host_index, datagram),
            );
        }
    }

    pub fn receive_datagram(
        &mut self,
        host_index: usize,
        SimDatagram {
            source_address,
            destination_address,
            mut bytes,
        }: SimDatagram,
    ) {
        if let Some(seen_packets) = &mut self.flood_seen_packets {
            let sim_packet_id = u64::from_be_bytes(
                *bytes
                    .first_chunk()
                    .expect("a flooded packet starts with its id"),
            );
            if seen_packets.insert((host_index, sim_packet_id)) {
                self.delivery_log.sent_packets[sim_packet_id as usize]
                    .host_arrival_times
                    .push((host_index, self.now));
                let rebroadcast_at = self.now + sample_jitter(&mut self.rng, FLOOD_JITTER);
                self.schedule_event(rebroadcast_at, SimEvent::Rebroadcast(host_index, bytes));
            }
            return;
        }
        let local_ip =
            Some(destination_address.ip()).filter(|address| *address != Ipv4Addr::BROADCAST);
        self.hosts[host_index].wakeup_count += 1;
        let source_endpoint = match (source_address.port(), destination_address.port()) {
            (_, SIM_STREAM_SERVER_PORT)
                if self.hosts[host_index].config.websocket_port.is_none() =>
            {
                return;
            }
            (_, SIM_STREAM_SERVER_PORT) => Endpoint {
                transport_kind: TransportKind::AcceptedWebSocket(0),
                ..source_address.into()
            },
            (SIM_STREAM_SERVER_PORT, _) => {
                Endpoint::from_peer_address(&PeerAddress::new(TransportScheme::Wss, source_address))
                    .expect("the address is an IP literal")
            }
            _ => Endpoint {
                interface_index: network::get_interface_index(
                    local_ip.unwrap_or(source_address.ip()),
                ),
                on_link: local_ip.is_none(),
                ..Endpoint::new_udp(source_address, local_ip)
            },
        };
        self.with_node(host_index, |node, now| {
            node.handle_datagram(now, source_endpoint, &mut bytes)
        });
    }

    fn step_radio_transmitter(&mut self, host_index: usize) {
        let Some(radio) = &mut self.underlay_network.radio_channel else {
            return;
        };
        let (next_step_at, finished_transmission) =
            radio.step_station_transmitter(self.now, host_index);
        if let Some(step_at) = next_step_at {
            self.schedule_event(step_at, SimEvent::RadioStep(host_index));
        }
        let Some((datagram, listener_host_indices)) = finished_transmission else {
            return;
        };
        for listener_host_index in listener_host_indices {
            let is_addressed_to_listener = [
                network::get_sim_host_address(0, listener_host_index),
                Ipv4Addr::BROADCAST.into(),
            ]
            .contains(&datagram.destination_address.ip());
            if is_addressed_to_listener
                && !self
                    .underlay_network
                    .blocked_pairs
                    .contains(&(host_index, listener_host_index))
            {
                self.receive_datagram(listener_host_index, datagram.clone());
            }
        }
    }

    fn broadcast_packet(&mut self, host_index: usize, bytes: Vec<u8>) {
        let limited_broadcast_address = SocketAddr::from((Ipv4Addr::BROADCAST, DEFAULT_PORT));
        self.transmit_datagram(
            host_index,
            Endpoint::new_udp(
                limited_broadcast_address,
                Some(network::get_sim_host_address(0, host_index)),
            ),
            bytes,
        );
    }

    fn send_next_flow_packet(&mut self, flow_index: usize, remaining_packet_count: u64) {
        let Some(remaining_count) = remaining_packet_count.checked_sub(1) else {
            return;
        };
        let TrafficFlow {
            source_host_index,
            destination: traffic_destination,
            packet_interval: interval,
            payload_len,
            ..
        } = self.delivery_log.traffic_flows[flow_index];
        self.schedule_event(
            self.now + interval,
            SimEvent::SendFlowPacket(flow_index, remaining_count),
        );
        let intended_receiver_hosts: Vec<usize> = match traffic_destination {
            TrafficDestination::Host(host_index) => vec![host_index],
            TrafficDestination::Group(group_address) => (0..self.hosts.len())
                .filter(|host_index| {
                    *host_index != source_host_index
                        && self.hosts[*host_index].is_group_member(group_address)
                })
                .collect(),
        };
        let component_ids_by_host = self.get_host_component_ids();
        let intended_receiver_hosts = intended_receiver_hosts
            .into_iter()
            .map(|host_index| {
                (
                    host_index,
                    component_ids_by_host[host_index] == component_ids_by_host[source_host_index],
                )
            })
            .collect();
        let sim_packet_id = self.delivery_log.sent_packets.len() as u64;
        self.delivery_log.sent_packets.push(PacketDeliveryRecord {
            flow_index,
            sent_at: self.now,
            intended_recipients: intended_receiver_hosts,
            host_arrival_times: Vec::new(),
        });
        let mut payload = sim_packet_id.to_be_bytes().to_vec();
        payload.resize(payload_len.max(payload.len()), 0);
        if let Some(seen_packets) = &mut self.flood_seen_packets {
            seen_packets.insert((source_host_index, sim_packet_id));
            payload.resize(
                payload.len() + IPV4_UDP_HEADERS_LEN + GroupHeader::LEN + FRAME_ENCRYPTION_OVERHEAD,
                0,
            );
            return self.broadcast_packet(source_host_index, payload);
        }
        let destination_ip = match traffic_destination {
            TrafficDestination::Host(host_index) => self.hosts[host_index].ipv4().into(),
            TrafficDestination::Group(group_address) => group_address,
        };
        let mut packet = self.hosts[source_host_index].build_udp_packet(destination_ip, &payload);
        self.with_node(source_host_index, |node, now| {
            node.handle_host_packet(now, &mut packet, Default::default())
        });
    }

    /// Returns each host's connected component, identified by the lowest-numbered host that it has
    /// a path to.
    pub fn get_host_component_ids(&mut self) -> &[usize] {
        let is_mobile = self.underlay_network.radio_channel.is_some();
        self.cached_components.take_if(|(computed_at, _)| {
            is_mobile && self.now.duration_since(*computed_at) > CONNECTED_COMPONENTS_CACHE_LIFETIME
        });
        let is_host_up = |host_index: usize| {
            self.flood_seen_packets.is_some()
                || self.hosts[host_index].node.is_some() && !self.hosts[host_index].is_suspended
        };
        let (_, component_ids_by_host) = self.cached_components.get_or_insert_with(|| {
            let mut component_ids_by_host = vec![usize::MAX; self.hosts.len()];
            for start_host_index in 0..component_ids_by_host.len() {
                let mut hosts_to_visit = vec![start_host_index];
                while let Some(host_index) = hosts_to_visit.pop() {
                    if component_ids_by_host[host_index] == usize::MAX {
                        component_ids_by_host[host_index] = start_host_index;
                        let adjacent_host_indices = if is_host_up(host_index) {
                            self.underlay_network
                                .list_adjacent_hosts(self.now, host_index)
                        } else {
                            Vec::new()
                        };
                        hosts_to_visit.extend(adjacent_host_indices.into_iter().filter(
                            |other_host_index| {
                                is_host_up(*other_host_index)
                                    && component_ids_by_host[*other_host_index] == usize::MAX
                            },
                        ));
                    }
                }
            }
            (self.now, component_ids_by_host)
        });
        component_ids_by_host
    }

    /// Returns the number of routing messages that all nodes have sent, keyed by the message names
    /// of the AODV and MAODV drafts.
    pub fn count_routing_messages(&self) -> BTreeMap<String, u64> {
        let mut message_counts = BTreeMap::new();
        for (message_label, count) in self
            .hosts
            .iter()
            .flat_map(|sim_host| &sim_host.node)
            .flat_map(|node| node.get_counter_totals().routing_messages)
        {
            *message_counts.entry(message_label).or_default() += count;
        }
        message_counts
    }

    fn schedule_event(&mut self, event_time: Instant, sim_event: SimEvent) {
        self.last_event_id += 1;
        self.event_queue
            .push(Reverse((event_time, self.last_event_id)));
        self.events_by_id.insert(self.last_event_id, sim_event);
    }
}
