//! The last stage of the inbound pipeline: validates a member's IP packet, applies the policy, and
//! queues the packet for the host.

use std::net::IpAddr;

use crate::drop::DropReason;
use crate::ip::filter::PacketFilterVerdict;
use crate::ip::icmp::UnreachableCode;
use crate::ip::packet::{IpPacketInfo, PROTOCOL_UDP, UDP_HEADER_LEN};
use crate::ip::{bulk, group_listeners, icmp};
use crate::node::Node;
use crate::roster::policy::PolicyDestination;
use crate::time::Instant;
use crate::wire::NodeId;
use crate::wire::bytes::WireReader;
use crate::wire::frame::PayloadKind;

impl Node {
    pub(super) fn deliver_to_host(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        payload_kind: PayloadKind,
        payload_body: &[u8],
    ) -> Result<(), DropReason> {
        let mut wire_reader = WireReader::new(payload_body);
        let segment_len = wire_reader
            .read_optional(payload_kind == PayloadKind::GsoPacket, WireReader::read_u16)?;
        let packet_bytes = wire_reader.remaining_bytes();
        let is_checksum_partial = payload_kind != PayloadKind::Packet;
        let packet_info = IpPacketInfo::parse(packet_bytes)?;
        // Reject invalid offload metadata and link signalling. A peer's router advertisement, for
        // example, must not configure this host.
        if is_checksum_partial && packet_info.get_offload_layout(packet_bytes).is_none()
            || segment_len.is_some_and(|segment_len| {
                !bulk::is_valid_gso_packet(packet_bytes, &packet_info, segment_len)
            })
            || group_listeners::parse_membership_report(&packet_info, packet_bytes).is_some()
        {
            return Err(DropReason::Malformed);
        }
        // A router on the path may have any address, so an ICMP error is validated by the packet
        // that it quotes.
        let has_unauthorised_source = !self.is_authorised_source(sender_id, packet_info.source);
        if has_unauthorised_source
            && icmp::parse_quoted_packet(&packet_info, packet_bytes).is_none()
        {
            return Err(DropReason::SpoofedSource);
        }
        let policy_destination = match self.roster().find_address_owner(packet_info.destination) {
            Some(owner_id) if owner_id == self.id() => PolicyDestination::LocalNode,
            None => self
                .classify_served_address(packet_info.destination)
                .ok_or(DropReason::Misdelivered)?,
            Some(_) => return Err(DropReason::Misdelivered),
        };
        if let PolicyDestination::ExternalAddress(address) = policy_destination
            && let Some(prefix) = self.gateway_table.find_unroutable_served_prefix(address)
        {
            let unreachable_code = match prefix.prefix_len() {
                0 => UnreachableCode::NoRoute,
                _ => UnreachableCode::NetworkLost,
            };
            if self.check_inbound_packet(
                now,
                sender_id,
                &packet_info,
                packet_bytes,
                policy_destination,
            )? {
                self.send_icmp_error_to_member(now, sender_id, packet_bytes, unreachable_code);
            }
            return Err(DropReason::NoRoute);
        }
        if !self.check_inbound_packet(
            now,
            sender_id,
            &packet_info,
            packet_bytes,
            policy_destination,
        )? {
            return Ok(());
        }
        if let Some(address) = icmp::get_network_lost_destination(&packet_info, packet_bytes)
            && self
                .gateway_table
                .deselect_gateway(sender_id, address, &self.routing_state.aodv)
        {
            // The error is withheld from the host, because another gateway may carry the
            // application's retry.
            return Ok(());
        }
        match segment_len {
            Some(segment_len) => {
                if packet_info.protocol == PROTOCOL_UDP {
                    self.count_received_datagrams(
                        sender_id,
                        &packet_info,
                        packet_bytes,
                        segment_len,
                    );
                }
                self.host_inbox
                    .push_gso_packet(packet_bytes, &packet_info, segment_len)?
            }
            None if has_unauthorised_source => {
                self.deliver_router_icmp_error(sender_id, &packet_info, packet_bytes)?
            }
            None => {
                self.host_inbox
                    .push_and_coalesce(packet_bytes, &packet_info, is_checksum_partial)
            }
        }
        Ok(())
    }

    /// Counts the datagrams after the first in a UDP GSO packet, which has been counted as one
    /// packet.
    fn count_received_datagrams(
        &mut self,
        sender_id: NodeId,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
        segment_len: u16,
    ) {
        let header_len = packet_info.transport_offset + UDP_HEADER_LEN;
        let extra_datagram_count =
            (packet_bytes.len() - header_len).div_ceil(segment_len.into()) as u64 - 1;
        let extra_header_byte_count = extra_datagram_count * header_len as u64;
        self.traffic_counters.node_totals.received.packets += extra_datagram_count;
        self.traffic_counters.node_totals.received.bytes += extra_header_byte_count;
        self.traffic_counters
            .get_or_insert_peer(sender_id)
            .received_bytes += extra_header_byte_count;
    }

    /// Applies the inbound packet filter, which is the last check before delivery to the host, and
    /// counts accepted packets as received. Returns `Ok(false)` for a fragment that was buffered;
    /// it is delivered when its first fragment is accepted.
    pub(in crate::node) fn check_inbound_packet(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
        policy_destination: PolicyDestination,
    ) -> Result<bool, DropReason> {
        // An ICMP error is accepted only from the member to which the quoted packet was sent.
        let quoted_packet_info = icmp::parse_quoted_packet(packet_info, packet_bytes);
        if quoted_packet_info.is_some_and(|(quoted_packet, _)| {
            !self.is_authorised_source(sender_id, quoted_packet.destination)
        }) {
            return Err(DropReason::SpoofedSource);
        }
        let filter_verdict = self.packet_filter.check_inbound(
            now,
            sender_id,
            packet_info,
            packet_bytes,
            policy_destination,
        );
        self.count_discarded_fragments(packet_info, DropReason::Policy);
        let peer_counters = self.traffic_counters.get_or_insert_peer(sender_id);
        peer_counters.last_seen_at = Some(now);
        match filter_verdict {
            PacketFilterVerdict::PacketAccepted => {}
            PacketFilterVerdict::FragmentBuffered => return Ok(false),
            PacketFilterVerdict::Refused => {
                self.report_refused_packet(
                    now,
                    sender_id,
                    packet_info,
                    packet_bytes,
                    policy_destination,
                );
                return Err(DropReason::Policy);
            }
        }
        peer_counters.received_bytes += packet_bytes.len() as u64;
        self.traffic_counters
            .node_totals
            .received
            .record_packet(packet_bytes.len());
        if packet_info.fragment_info.is_some() {
            for fragment in self
                .packet_filter
                .fragment_tracker
                .take_released_fragments()
            {
                self.traffic_counters
                    .get_or_insert_peer(sender_id)
                    .received_bytes += fragment.len() as u64;
                self.traffic_counters
                    .node_totals
                    .received
                    .record_packet(fragment.len());
                self.host_inbox.push_uncoalesced(&fragment);
            }
        }
        Ok(true)
    }

    /// Delivers an ICMP error whose source address `gateway_id` does not serve. The host's
    /// reverse-path filter may drop packets from that address, so the source is replaced with the
    /// gateway's mesh address. A Time Exceeded error keeps its source address if the kernel accepts
    /// it, because traceroute prints that address.
    fn deliver_router_icmp_error(
        &mut self,
        gateway_id: NodeId,
        icmp_error_packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
    ) -> Result<(), DropReason> {
        let roster = self.roster();
        let keeps_source_address = icmp::is_time_exceeded(icmp_error_packet_info, packet_bytes)
            && roster.is_external_address(icmp_error_packet_info.source)
            && icmp::parse_quoted_packet(icmp_error_packet_info, packet_bytes).is_some_and(
                |(quoted_packet, _)| roster.is_external_address(quoted_packet.destination),
            )
            && self
                .gateway_table
                .passes_source_validation(icmp_error_packet_info.source);
        if keeps_source_address {
            self.host_inbox
                .push_and_coalesce(packet_bytes, icmp_error_packet_info, false);
            return Ok(());
        }
        let replacement_source_address = match icmp_error_packet_info.source {
            IpAddr::V4(_) => {
                let member = roster
                    .get_active_member(gateway_id)
                    .ok_or(DropReason::NotAMember)?;
                member.ipv4.into()
            }
            IpAddr::V6(_) => roster.ipv6_prefix.to_node_address(gateway_id).into(),
        };
        self.host_inbox
            .push_uncoalesced(&icmp::replace_source_address(
                icmp_error_packet_info,
                packet_bytes,
                replacement_source_address,
            ));
        Ok(())
    }

    /// Counts the buffered fragments that the filter discarded while it handled `packet_info`.
    pub(super) fn count_discarded_fragments(
        &mut self,
        packet_info: &IpPacketInfo,
        drop_reason: DropReason,
    ) {
        if packet_info.fragment_info.is_some()
            && let discard_count @ 1.. = self.packet_filter.fragment_tracker.take_discard_count()
        {
            self.record_drops(drop_reason, discard_count);
        }
    }
}
