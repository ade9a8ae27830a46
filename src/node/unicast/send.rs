//! The outbound pipeline, from a packet of the host to the link layer. Its stages, in order:
//!
//! 1. Divert group membership reports, multicast and DNS queries, and apply the packet filter.
//! 2. Map the destination address to a member.
//! 3. Find the route and the session. If either is missing, buffer the packet.
//! 4. Segment the packet, or collect a run of UDP datagrams, and pass each part to the link layer.

use std::net::IpAddr;

use super::pending::{PacketWaitReason, PendingPacket, SendError};
use super::qos;
use crate::aodv::RouteLookup;
use crate::drop::DropReason;
use crate::ip::filter::tcp;
use crate::ip::offload::{self, MAX_UDP_SEGMENTS, OffloadMetadata};
use crate::ip::packet::{IpPacketInfo, PROTOCOL_UDP, UDP_HEADER_LEN};
use crate::ip::{bulk, group_listeners};
use crate::link::{FairQueueFlowKey, RelayRoute};
use crate::node::Node;
use crate::time::{Duration, Instant, millis};
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;
use crate::wire::frame::{PayloadKind, RouteHeader, TUNNEL_MTU};
use crate::wire::routing::{QosClass, QosConstraints};

/// How long route discovery is delayed while a direct connection is attempted to a node whose
/// beacon has been received.
const DIRECT_CONNECT_GRACE_PERIOD: Duration = millis(40);

/// The maximum length of a UDP GSO packet that is copied to start a run. A longer one fills enough
/// of a frame by itself.
const MAX_RUN_START_LEN: usize = 16 << 10;

/// The path that payloads for one destination currently take.
#[derive(Clone, Copy)]
pub struct ForwardingDecision {
    pub destination_id: NodeId,
    pub next_hop: NodeId,
    qos_class: QosClass,
    pub fair_queue_flow: FairQueueFlowKey,
}

impl Node {
    pub fn handle_host_packet(
        &mut self,
        now: Instant,
        packet_bytes: &mut [u8],
        offload_metadata: OffloadMetadata,
    ) {
        let result = self.dispatch_host_packet(now, packet_bytes, offload_metadata);
        self.record_drop_on_error(result);
        self.send_buffered_udp_run(now);
        self.process_events(now);
    }

    /// Like [`handle_host_packet`](Self::handle_host_packet), but a UDP datagram may be buffered so
    /// that it shares a frame with the next ones. The caller must call
    /// [`flush_outbound_host_packets`](Self::flush_host_packets) before it gives the node any other input.
    pub fn queue_packet_from_host(
        &mut self,
        now: Instant,
        packet_bytes: &mut [u8],
        offload_metadata: OffloadMetadata,
    ) {
        if self
            .udp_run_collector
            .try_append(packet_bytes, offload_metadata)
        {
            return;
        }
        self.send_buffered_udp_run(now);
        let result = self.dispatch_host_packet(now, packet_bytes, offload_metadata);
        self.record_drop_on_error(result);
        self.process_events(now);
    }

    pub fn flush_outbound_host_packets(&mut self, now: Instant) {
        self.send_buffered_udp_run(now);
        self.process_events(now);
    }

    fn dispatch_host_packet(
        &mut self,
        now: Instant,
        packet_bytes: &mut [u8],
        offload_metadata: OffloadMetadata,
    ) -> Result<(), DropReason> {
        let packet_info = IpPacketInfo::parse(packet_bytes)?;
        if let Some(membership_records) =
            group_listeners::parse_membership_report(&packet_info, packet_bytes)
        {
            membership_records?
                .into_iter()
                .for_each(|group_record| self.handle_membership_report(now, group_record));
            return Ok(());
        }
        if let Some(group_address) = self.to_group_address(packet_info.destination) {
            return self.send_to_group(
                now,
                group_address,
                &packet_info,
                packet_bytes,
                offload_metadata,
            );
        }
        if self.is_looped_tunnel_datagram(&packet_info, packet_bytes) {
            return Err(DropReason::TunnelLoop);
        }
        if self.is_from_reply_only_host(&packet_info, packet_bytes) {
            if !self.check_reply_packet(now, &packet_info, packet_bytes)? {
                return Ok(());
            }
            for mut fragment in self
                .packet_filter
                .fragment_tracker
                .take_released_fragments()
            {
                let fragment_packet_info = IpPacketInfo::parse(&fragment)?;
                let result = self.send_unicast(
                    now,
                    &fragment_packet_info,
                    &mut fragment,
                    OffloadMetadata::default(),
                );
                self.record_drop_on_error(result);
            }
        } else if self.intercept_host_dns_query(now, &packet_info, packet_bytes) {
            return Ok(());
        } else if let Err(drop_reason) =
            self.packet_filter
                .track_outbound(now, &packet_info, packet_bytes)
        {
            if let Some(tcp_reset_packet) = tcp::build_tcp_reset(&packet_info, packet_bytes) {
                self.host_inbox.push_uncoalesced(&tcp_reset_packet);
            }
            return Err(drop_reason);
        }
        self.send_unicast(now, &packet_info, packet_bytes, offload_metadata)
    }

    /// Returns whether the packet is one of the tunnel's own datagrams that the host has routed
    /// back into the tunnel. A container's masqueraded datagram may have the same source, so the
    /// destination must also be a peer's endpoint.
    fn is_looped_tunnel_datagram(&self, packet_info: &IpPacketInfo, packet_bytes: &[u8]) -> bool {
        let links_view = self.link_layer.links_view();
        let is_to_peer = |port| {
            let endpoint = std::net::SocketAddr::new(packet_info.destination, port).into();
            links_view.is_authenticated_path(endpoint)
                || links_view.find_dialled_address(endpoint).is_some()
        };
        packet_info.protocol == PROTOCOL_UDP
            && packet_info
                .get_ports(packet_bytes)
                .is_some_and(|(source_port, destination_port)| {
                    source_port == links_view.listen_port() && is_to_peer(destination_port)
                })
            && (self.roster().find_address_owner(packet_info.source) == Some(self.id())
                || self.is_host_address(packet_info.source))
    }

    fn send_unicast(
        &mut self,
        now: Instant,
        packet_info: &IpPacketInfo,
        packet_bytes: &mut [u8],
        offload_metadata: OffloadMetadata,
    ) -> Result<(), DropReason> {
        let result = self.route_unicast(now, packet_info, packet_bytes, offload_metadata, true);
        if matches!(result, Err(SendError::Drop(DropReason::NoRoute))) {
            self.report_host_unreachable(now, packet_bytes);
        }
        self.buffer_if_blocked(now, result, || PendingPacket::HostUnicast {
            packet: packet_bytes.to_vec(),
            offload_metadata,
        })
    }

    /// Resumes the pipeline for a buffered packet, which has already passed the filter.
    pub(in crate::node) fn try_send_unicast(
        &mut self,
        now: Instant,
        packet_bytes: &mut [u8],
        offload_metadata: OffloadMetadata,
    ) -> Result<(), SendError> {
        let packet_info = IpPacketInfo::parse(packet_bytes).map_err(DropReason::from)?;
        self.route_unicast(now, &packet_info, packet_bytes, offload_metadata, false)
    }

    fn route_unicast(
        &mut self,
        now: Instant,
        packet_info: &IpPacketInfo,
        packet_bytes: &mut [u8],
        offload_metadata: OffloadMetadata,
        may_start_udp_run: bool,
    ) -> Result<(), SendError> {
        let destination_id = match self.roster().find_address_owner(packet_info.destination) {
            Some(address_owner_id) if address_owner_id == self.id() => {
                return Ok(self.loop_back_packet(packet_info, packet_bytes, offload_metadata)?);
            }
            Some(address_owner_id) => address_owner_id,
            None => self.resolve_gateway(now, packet_info.destination)?,
        };
        let mut forwarding_decision =
            self.find_path_for_packet(now, destination_id, packet_info, packet_bytes)?;
        self.try_upgrade_to_direct_link(now, forwarding_decision);
        forwarding_decision.fair_queue_flow =
            self.bulk_detector
                .classify_flow(now, packet_bytes, packet_info);
        if !self.can_batch_udp(
            forwarding_decision,
            packet_info,
            packet_bytes,
            offload_metadata,
        ) {
            return Ok(self.send_along_forwarding_path(
                now,
                forwarding_decision,
                packet_info,
                packet_bytes,
                offload_metadata,
            )?);
        }
        match offload_metadata.segment_len {
            _ if may_start_udp_run && packet_bytes.len() <= MAX_RUN_START_LEN => {
                self.udp_run_collector.start_run(
                    forwarding_decision,
                    packet_info,
                    packet_bytes,
                    offload_metadata,
                )
            }
            Some(segment_len) => self.emit_udp_datagrams(
                now,
                forwarding_decision,
                packet_info,
                packet_bytes,
                segment_len,
            )?,
            None => self.send_along_forwarding_path(
                now,
                forwarding_decision,
                packet_info,
                packet_bytes,
                offload_metadata,
            )?,
        }
        Ok(())
    }

    /// Returns whether the packet is UDP that may be sent along `path` in GSO packets.
    fn can_batch_udp(
        &self,
        forwarding_decision: ForwardingDecision,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
        offload_metadata: OffloadMetadata,
    ) -> bool {
        if packet_info.protocol != PROTOCOL_UDP {
            return false;
        }
        let Some((checksum_offset, header_len)) = packet_info.get_offload_layout(packet_bytes)
        else {
            return false;
        };
        let datagram_len = offload_metadata
            .segment_len
            .map_or(packet_bytes.len(), |segment_len| {
                header_len + usize::from(segment_len)
            });
        let has_standard_checksum = match offload_metadata.partial_checksum {
            Some(position) => {
                position == (packet_info.transport_offset as u16, checksum_offset as u16)
            }
            None => offload_metadata.segment_len.is_none(),
        };
        has_standard_checksum
            && packet_bytes.len() > header_len
            && (header_len + 1..=TUNNEL_MTU).contains(&datagram_len)
            && (self
                .link_layer
                .links_view()
                .get_peer_features(forwarding_decision.destination_id))
            .is_some_and(|features| features.contains(FeatureSet::UDP_GSO))
    }

    /// Sends the datagrams that the run collector has buffered.
    fn send_buffered_udp_run(&mut self, now: Instant) {
        let Some((run, mut packet_bytes)) = self.udp_run_collector.take_run() else {
            return;
        };
        let result = if run.datagram_count == 1 {
            self.send_along_forwarding_path(
                now,
                run.route,
                &run.first_packet_info,
                &mut packet_bytes,
                run.offload_metadata,
            )
        } else {
            self.emit_udp_datagrams(
                now,
                run.route,
                &run.first_packet_info,
                &packet_bytes,
                run.segment_len as u16,
            )
        };
        self.record_drop_on_error(result);
        self.udp_run_collector.recycle_buffer(packet_bytes);
    }

    /// Sends the datagrams of a UDP GSO packet in as few frames as `path` allows. Each frame fits
    /// one datagram of the link, so that a lost datagram of the link costs only its own contents.
    fn emit_udp_datagrams(
        &mut self,
        now: Instant,
        forwarding_decision: ForwardingDecision,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
        segment_len: u16,
    ) -> Result<(), DropReason> {
        let segment_len_field = segment_len.to_be_bytes();
        let max_packet_len = TUNNEL_MTU - segment_len_field.len();
        let header_len = packet_info.transport_offset + UDP_HEADER_LEN;
        let max_datagrams_per_frame =
            ((max_packet_len - header_len) / usize::from(segment_len)).clamp(1, MAX_UDP_SEGMENTS);
        let sent_bytes_before = self.traffic_counters.node_totals.sent.bytes;
        let emit_chunk = |packet_header_bytes: &[u8], payload: &[u8]| {
            let datagram_count = payload.len().div_ceil(segment_len.into());
            let result = if datagram_count == 1 {
                self.send_via_next_hop(
                    now,
                    forwarding_decision,
                    PayloadKind::ChecksumPartialPacket,
                    &[packet_header_bytes, payload],
                )
            } else {
                self.send_via_next_hop(
                    now,
                    forwarding_decision,
                    PayloadKind::GsoPacket,
                    &[&segment_len_field, packet_header_bytes, payload],
                )
            };
            match result {
                Ok(()) => {
                    let sent_totals = &mut self.traffic_counters.node_totals.sent;
                    sent_totals.packets += datagram_count as u64;
                    sent_totals.bytes += (datagram_count * header_len + payload.len()) as u64;
                }
                Err(drop_reason) => self.record_drops(drop_reason, datagram_count as u64),
            }
        };
        offload::split_into_gso_chunks(
            packet_bytes,
            packet_info,
            segment_len,
            max_datagrams_per_frame,
            emit_chunk,
        )?;
        self.traffic_counters
            .get_or_insert_peer(forwarding_decision.destination_id)
            .sent_bytes += self.traffic_counters.node_totals.sent.bytes - sent_bytes_before;
        Ok(())
    }

    /// Delivers a packet that the host addressed to itself back to the host. macOS sends such
    /// packets into the interface.
    fn loop_back_packet(
        &mut self,
        packet_info: &IpPacketInfo,
        packet_bytes: &mut [u8],
        offload_metadata: OffloadMetadata,
    ) -> Result<(), DropReason> {
        if self.roster().find_address_owner(packet_info.source) != Some(self.id()) {
            return Err(DropReason::Misdelivered);
        }
        Ok(offload::complete_offloads(
            packet_bytes,
            offload_metadata,
            &mut self.scratch_buffer,
            |offload_completed_packet| self.host_inbox.push_uncoalesced(offload_completed_packet),
        )?)
    }

    fn resolve_gateway(
        &mut self,
        now: Instant,
        destination_ip: IpAddr,
    ) -> Result<NodeId, SendError> {
        if !self.roster().is_external_address(destination_ip) {
            return Err(DropReason::NoRoute.into());
        }
        let Self {
            routing_state: routing,
            gateway_table: gateways,
            membership,
            config,
            link_layer: links,
            ..
        } = self;
        routing.with_context(
            now,
            membership,
            &config.routing,
            links.neighbours(),
            |aodv, _, routing_context| {
                gateways.resolve_gateway(destination_ip, aodv, routing_context)
            },
        )
    }

    /// Finds the forwarding path for a packet from the host. Buffered packets for the same
    /// destination are sent first, because a route or gateway can become usable before the event or
    /// retry that would flush them.
    fn find_path_for_packet(
        &mut self,
        now: Instant,
        destination_id: NodeId,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
    ) -> Result<ForwardingDecision, SendError> {
        let result = self.find_qos_path(now, destination_id, packet_info, packet_bytes);
        if let Some(wait_reason) = self
            .pending_packets
            .get_host_wait_reason(packet_info.destination)
            && !matches!(result, Err(SendError::Wait(new_reason)) if new_reason == wait_reason)
        {
            self.flush_pending_packets(now, wait_reason);
        }
        result
    }

    /// Finds a path that meets the constraints of the packet's `[[qos]]` rule, and falls back to
    /// the best-effort path if there is no such rule or path.
    fn find_qos_path(
        &mut self,
        now: Instant,
        destination_id: NodeId,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
    ) -> Result<ForwardingDecision, SendError> {
        let Some(qos_constraints) = qos::find_qos_constraints(
            &self.config.qos,
            self.roster(),
            destination_id,
            packet_info,
            packet_bytes,
        ) else {
            return self.find_forwarding_path(now, destination_id, QosConstraints::NONE);
        };
        let result = self.find_forwarding_path(now, destination_id, qos_constraints);
        let may_await_qos_route =
            self.qos_flows
                .record_packet(now, destination_id, qos_constraints, result.is_ok());
        match result {
            Err(SendError::Wait(_)) if may_await_qos_route => result,
            Err(_) => self.find_forwarding_path(now, destination_id, QosConstraints::NONE),
            Ok(forwarding_path) => Ok(forwarding_path),
        }
    }

    /// Finds a route to `destination_id`, and ensures that there is a session with that node if it
    /// is not the next hop.
    pub(in crate::node) fn find_forwarding_path(
        &mut self,
        now: Instant,
        destination_id: NodeId,
        qos_constraints: QosConstraints,
    ) -> Result<ForwardingDecision, SendError> {
        let next_hop = self.find_next_hop(now, destination_id, qos_constraints)?;
        if next_hop != destination_id && !self.link_layer.ensure_session(now, destination_id) {
            return Err(SendError::Wait(PacketWaitReason::Node(destination_id)));
        }
        Ok(ForwardingDecision {
            destination_id,
            next_hop,
            qos_class: qos_constraints.qos_class,
            fair_queue_flow: FairQueueFlowKey::default(),
        })
    }

    /// Returns the next hop for locally originated traffic to `destination_id`.
    pub(in crate::node) fn find_next_hop(
        &mut self,
        now: Instant,
        destination_id: NodeId,
        qos_constraints: QosConstraints,
    ) -> Result<NodeId, SendError> {
        let is_connecting = !self.link_layer.neighbours().contains_key(&destination_id)
            && self.link_layer.connect_if_in_range(now, destination_id);
        let delay_before_discovery = if is_connecting {
            DIRECT_CONNECT_GRACE_PERIOD
        } else {
            Duration::ZERO
        };
        let route_lookup_result = self.with_routing(now, |aodv, _, routing_context| {
            aodv.resolve_route(
                routing_context,
                destination_id,
                qos_constraints,
                delay_before_discovery,
            )
        });
        self.resolve_route_lookup(route_lookup_result, destination_id)
    }

    /// Converts a route lookup to a next hop or an error. On paced links floods are often lost, so
    /// a failed discovery is inconclusive and packets stay buffered until they time out.
    pub(super) fn resolve_route_lookup(
        &self,
        route_lookup_result: RouteLookup,
        destination_id: NodeId,
    ) -> Result<NodeId, SendError> {
        match route_lookup_result {
            RouteLookup::NextHop(next_hop) => Ok(next_hop),
            RouteLookup::Unreachable
                if self.link_layer.links_view().max_pacing_delay().is_zero() =>
            {
                Err(DropReason::NoRoute.into())
            }
            RouteLookup::Discovering | RouteLookup::Unreachable => {
                Err(SendError::Wait(PacketWaitReason::Node(destination_id)))
            }
        }
    }

    /// Sends a candidate exchange to the destination of a relayed `forwarding_decision`, if an
    /// attempt at a direct link is due.
    fn try_upgrade_to_direct_link(
        &mut self,
        now: Instant,
        forwarding_decision: ForwardingDecision,
    ) {
        if forwarding_decision.next_hop != forwarding_decision.destination_id
            && let Some(candidate_exchange) = self
                .link_layer
                .request_direct_link(now, forwarding_decision.destination_id)
        {
            let result = self.send_via_next_hop(
                now,
                forwarding_decision,
                PayloadKind::CandidateExchange,
                &[&candidate_exchange.to_bytes()],
            );
            self.record_drop_on_error(result);
        }
    }

    /// Sends a host packet along `forwarding_decision`. A GSO packet is segmented directly into the
    /// outbox, unless it can be sent as one segmented frame.
    fn send_along_forwarding_path(
        &mut self,
        now: Instant,
        forwarding_decision: ForwardingDecision,
        packet_info: &IpPacketInfo,
        packet_bytes: &mut [u8],
        offload_metadata: OffloadMetadata,
    ) -> Result<(), DropReason> {
        // The receiver locates a partial checksum itself, so it must be at the protocol's standard
        // offset.
        let standard_checksum_position =
            packet_info
                .get_offload_layout(packet_bytes)
                .map(|(checksum_offset, _)| {
                    (packet_info.transport_offset as u16, checksum_offset as u16)
                });
        let is_checksum_partial = offload_metadata.partial_checksum.is_some()
            && offload_metadata.partial_checksum == standard_checksum_position;
        let is_gso_eligible = self
            .bulk_detector
            .record_packet(now, packet_bytes, packet_info)
            && is_checksum_partial;
        if let Some(segment_len) = offload_metadata
            .segment_len
            .filter(|segment_len| {
                is_gso_eligible
                    && bulk::is_valid_gso_packet(packet_bytes, packet_info, *segment_len)
            })
            // A segmented frame can be neither retransmitted nor paced, so segmented frames are not
            // sent on a congestion-controlled link.
            .filter(|_| {
                !self
                    .link_layer
                    .links_view()
                    .is_congestion_controlled(forwarding_decision.next_hop)
            })
        {
            self.send_via_next_hop(
                now,
                forwarding_decision,
                PayloadKind::GsoPacket,
                &[&segment_len.to_be_bytes(), packet_bytes],
            )?;
            self.traffic_counters
                .node_totals
                .sent
                .record_packet(packet_bytes.len());
            self.traffic_counters
                .get_or_insert_peer(forwarding_decision.destination_id)
                .sent_bytes += packet_bytes.len() as u64;
            return Ok(());
        }
        let mut scratch_buffer = std::mem::take(&mut self.scratch_buffer);
        let sent_bytes_before = self.traffic_counters.node_totals.sent.bytes;
        let mut emit_gso_segment = |payload_kind, header_bytes: &[u8], payload: &[u8]| {
            let packet_len = header_bytes.len() + payload.len();
            let result = if packet_len > TUNNEL_MTU {
                Err(DropReason::TooBig)
            } else {
                self.send_via_next_hop(
                    now,
                    forwarding_decision,
                    payload_kind,
                    &[header_bytes, payload],
                )
            };
            match result {
                Ok(()) => self
                    .traffic_counters
                    .node_totals
                    .sent
                    .record_packet(packet_len),
                Err(drop_reason) => self.record_drops(drop_reason, 1),
            }
        };
        let result = match offload_metadata.segment_len {
            Some(segment_len) if is_checksum_partial => offload::split_gso_packet(
                packet_bytes,
                packet_info,
                segment_len,
                |header_bytes, payload| {
                    emit_gso_segment(PayloadKind::ChecksumPartialPacket, header_bytes, payload)
                },
            ),
            None if is_checksum_partial => {
                emit_gso_segment(PayloadKind::ChecksumPartialPacket, &[], packet_bytes);
                Ok(())
            }
            _ => offload::complete_offloads(
                packet_bytes,
                offload_metadata,
                &mut scratch_buffer,
                |offload_completed_packet| {
                    emit_gso_segment(PayloadKind::Packet, &[], offload_completed_packet)
                },
            ),
        };
        self.scratch_buffer = scratch_buffer;
        self.traffic_counters
            .get_or_insert_peer(forwarding_decision.destination_id)
            .sent_bytes += self.traffic_counters.node_totals.sent.bytes - sent_bytes_before;
        Ok(result?)
    }

    /// Passes the concatenation of `payload_parts` to the link layer, as one payload.
    pub(in crate::node) fn send_via_next_hop(
        &mut self,
        now: Instant,
        forwarding_decision: ForwardingDecision,
        payload_kind: PayloadKind,
        payload_parts: &[&[u8]],
    ) -> Result<(), DropReason> {
        if forwarding_decision.next_hop == forwarding_decision.destination_id {
            self.link_layer.send_to_neighbour(
                now,
                forwarding_decision.destination_id,
                payload_kind,
                payload_parts,
                forwarding_decision
                    .fair_queue_flow
                    .to_delivery_mode(Some(forwarding_decision.destination_id)),
            )
        } else {
            let relay_route = RelayRoute {
                next_hop: forwarding_decision.next_hop,
                route_header: RouteHeader::new(
                    self.id(),
                    forwarding_decision.destination_id,
                    forwarding_decision.qos_class,
                ),
                queue_flow: forwarding_decision.fair_queue_flow,
            };
            self.link_layer
                .send_via_relay(now, relay_route, payload_kind, payload_parts)
        }
    }
}
