//! Forwards multicast along trees, and broadcast along the backbone (AODV section 11).

use std::net::IpAddr;

use super::sealing::coverage;
use super::{GroupPacketCounts, MAX_COUNTED_GROUPS, sealing};
use crate::drop::DropReason;
use crate::ip::group_listeners;
use crate::ip::offload::{self, OffloadMetadata};
use crate::ip::packet::{self, BROADCAST_GROUP, IpPacketInfo};
use crate::link::FairQueueFlowKey;
use crate::maodv::MulticastForwardingDecision;
use crate::node::Node;
use crate::node::unicast::pending::{PacketWaitReason, PendingPacket, SendError};

use crate::roster::policy::PolicyDestination;
use crate::roster::policy_state::LocalPolicyState;
use crate::time::Instant;
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;
use crate::wire::frame::{GroupForwardingMode, GroupHeader, HOP_LIMIT, PayloadKind, TUNNEL_MTU};
use crate::wire::sealed;

impl Node {
    pub(in crate::node) fn to_group_address(&self, destination: IpAddr) -> Option<IpAddr> {
        packet::get_destination_group(destination, self.roster().network_definition.ipv4_range)
    }

    pub(in crate::node) fn send_to_group(
        &mut self,
        now: Instant,
        group_address: IpAddr,
        packet_info: &IpPacketInfo,
        packet_bytes: &mut [u8],
        offload_metadata: OffloadMetadata,
    ) -> Result<(), DropReason> {
        if packet_info.is_host_local_multicast(packet_bytes) {
            return Err(DropReason::HopLimit);
        }
        if group_address != BROADCAST_GROUP && !group_listeners::needs_multicast_tree(group_address)
        {
            return Err(DropReason::NoListeners);
        }
        if self.roster().find_address_owner(packet_info.source) != Some(self.id()) {
            return Err(DropReason::SpoofedSource);
        }
        let wait_reason = PacketWaitReason::Policy(packet_info.destination);
        let is_group_encrypted = self.is_sealed_group(packet_info.destination);
        if self.must_wait_for_policy(is_group_encrypted) {
            let packet = packet_bytes.to_vec();
            return self.pending_packets.enqueue_packet(
                now,
                now,
                wait_reason,
                PendingPacket::HostMulticast {
                    packet,
                    offload_metadata,
                },
            );
        }
        if self.pending_packets.has_queue(wait_reason) {
            self.flush_pending_packets(now, wait_reason);
        }
        self.packet_filter
            .track_multicast(now, packet_info, packet_bytes);
        let mut scratch_buffer = std::mem::take(&mut self.scratch_buffer);
        let result = offload::complete_offloads(
            packet_bytes,
            offload_metadata,
            &mut scratch_buffer,
            |segment_bytes| {
                let result = self.send_group_segment(
                    now,
                    group_address,
                    packet_info,
                    segment_bytes,
                    is_group_encrypted,
                );
                self.multicast_state
                    .multicast_limits
                    .record_group_limit_error(now, result);
                self.record_drop_on_error(result);
            },
        );
        self.scratch_buffer = scratch_buffer;
        Ok(result?)
    }

    /// Returns whether a multicast packet must be buffered until the node has received the policy,
    /// which determines the groups that are encrypted and the members that may decrypt them.
    fn must_wait_for_policy(&self, is_group_encrypted: bool) -> bool {
        let local_policy_state = &self.membership.policy_state;
        *local_policy_state == LocalPolicyState::Unknown
            || is_group_encrypted && local_policy_state.policy_text().is_none()
    }

    /// Retries a multicast packet from the host that was buffered until the node received the
    /// network's policy.
    pub(in crate::node) fn try_send_host_multicast(
        &mut self,
        now: Instant,
        packet_bytes: &mut [u8],
        offload_metadata: OffloadMetadata,
    ) -> Result<(), SendError> {
        let packet_info = IpPacketInfo::parse(packet_bytes).map_err(DropReason::from)?;
        if self.must_wait_for_policy(self.is_sealed_group(packet_info.destination)) {
            return Err(SendError::Wait(PacketWaitReason::Policy(
                packet_info.destination,
            )));
        }
        let group_address = self
            .to_group_address(packet_info.destination)
            .ok_or(DropReason::Malformed)?;
        Ok(self.send_to_group(
            now,
            group_address,
            &packet_info,
            packet_bytes,
            offload_metadata,
        )?)
    }

    /// Sends the complete IP packet `packet_bytes` to `group_address`. The packet has the headers
    /// that `packet_info` describes.
    fn send_group_segment(
        &mut self,
        now: Instant,
        group_address: IpAddr,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
        is_group_encrypted: bool,
    ) -> Result<(), DropReason> {
        if packet_bytes.len() > TUNNEL_MTU {
            return Err(DropReason::TooBig);
        }
        let forwarding_mode = if group_address == BROADCAST_GROUP {
            let may_be_fragmented =
                is_group_encrypted && packet_bytes.len() > sealing::MAX_UNFRAGMENTED_PACKET_LEN;
            let frame_count = 1 + u32::from(may_be_fragmented);
            let multicast_limits = &mut self.multicast_state.multicast_limits;
            multicast_limits.admit_local_broadcast(now, packet_info, packet_bytes, frame_count)?
        } else {
            GroupForwardingMode::TowardsLeader
        };
        if is_group_encrypted {
            return self.with_group_encryption(now, |group_encryption, sealing_context| {
                group_encryption.send_packet(
                    sealing_context,
                    group_address,
                    forwarding_mode,
                    packet_bytes,
                )
            });
        }
        self.originate_group_packet(now, group_address, forwarding_mode, packet_bytes)?;
        self.record_group_packet_sent(group_address, packet_bytes.len());
        Ok(())
    }

    pub(in crate::node::multicast) fn record_group_packet_sent(
        &mut self,
        group_address: IpAddr,
        packet_len: usize,
    ) {
        if group_address != BROADCAST_GROUP {
            self.get_group_packet_counts(group_address).sent_count += 1;
        }
        self.traffic_counters
            .node_totals
            .sent
            .record_packet(packet_len);
    }

    fn get_group_packet_counts(&mut self, group_address: IpAddr) -> &mut GroupPacketCounts {
        let counts_by_group = &mut self.multicast_state.packet_counts_by_group;
        if counts_by_group.len() >= MAX_COUNTED_GROUPS {
            counts_by_group.retain(|group_address, _| {
                self.routing_state
                    .maodv
                    .group_entries
                    .contains_key(group_address)
            });
        }
        counts_by_group.entry(group_address).or_default()
    }

    pub(in crate::node::multicast) fn originate_group_packet(
        &mut self,
        now: Instant,
        group_address: IpAddr,
        forwarding_mode: GroupForwardingMode,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let packet_counter =
            self.multicast_state
                .stream_table
                .allocate_counter(now, group_address, &mut self.rng);
        let group_header = GroupHeader {
            originator_id: self.id(),
            packet_counter,
            hop_limit: HOP_LIMIT,
            forwarding_mode,
            is_retransmitted: false,
        };
        if group_address == BROADCAST_GROUP {
            self.flood_broadcast(now, group_header, packet, None);
        } else {
            self.cache_for_repair(now, group_address, group_header, packet, &[]);
            self.send_towards_tree(now, group_header, packet, None)?;
        }
        Ok(())
    }

    pub(in crate::node) fn handle_group_frame(
        &mut self,
        now: Instant,
        previous_hop: NodeId,
        payload_bytes: &[u8],
        is_late_frame: bool,
    ) -> Result<(), DropReason> {
        let (mut group_header, packet_bytes) = GroupHeader::parse(payload_bytes)?;
        group_header.is_retransmitted |= is_late_frame;
        let packet_info = IpPacketInfo::parse(packet_bytes)?;
        let group_address = self
            .to_group_address(packet_info.destination)
            .ok_or(DropReason::Malformed)?;
        let is_flooded = matches!(
            group_header.forwarding_mode,
            GroupForwardingMode::Broadcast | GroupForwardingMode::FastBroadcast
        );
        if (group_address == BROADCAST_GROUP) != is_flooded
            || group_listeners::parse_membership_report(&packet_info, packet_bytes).is_some()
        {
            return Err(DropReason::Malformed);
        }
        if self.roster().find_address_owner(packet_info.source) != Some(group_header.originator_id)
        {
            return Err(DropReason::SpoofedSource);
        }
        coverage::reject_unsealed_packet(
            &self.membership,
            group_header.originator_id,
            &packet_info,
            packet_bytes,
        )?;
        group_header.hop_limit = group_header
            .hop_limit
            .checked_sub(1)
            .ok_or(DropReason::HopLimit)?;
        match group_header.forwarding_mode {
            GroupForwardingMode::TowardsLeader => {
                self.send_towards_tree(now, group_header, packet_bytes, Some(previous_hop))
            }
            _ if is_flooded && group_header.originator_id == self.id() => {
                Err(DropReason::Duplicate)
            }
            GroupForwardingMode::Broadcast | GroupForwardingMode::FastBroadcast => {
                self.multicast_state.stream_table.accept_packet(
                    now,
                    group_address,
                    group_header,
                    Some(previous_hop),
                )?;
                self.multicast_state
                    .multicast_limits
                    .admit_remote_broadcast(now, group_header.originator_id)?;
                if self.config.relay {
                    self.flood_broadcast(now, group_header, packet_bytes, Some(previous_hop));
                }
                self.deliver_group_packet(
                    now,
                    group_address,
                    group_header,
                    &packet_info,
                    packet_bytes,
                )
            }
            GroupForwardingMode::Tree => self.with_next_hop_buffer(|node, next_hop_ids| {
                node.with_routing(now, |_, maodv, routing_context| {
                    maodv.forward_on_tree(
                        routing_context,
                        group_address,
                        previous_hop,
                        next_hop_ids,
                    )
                })?;
                node.link_layer.monitor_neighbour(now, previous_hop);
                node.forward_on_tree(
                    now,
                    group_header,
                    &packet_info,
                    packet_bytes,
                    Some(previous_hop),
                    next_hop_ids,
                )
            }),
        }
    }

    /// Sends a packet towards or onto the group's tree, and buffers it while tree discovery is in
    /// progress.
    fn send_towards_tree(
        &mut self,
        now: Instant,
        group_header: GroupHeader,
        packet: &[u8],
        previous_hop: Option<NodeId>,
    ) -> Result<(), DropReason> {
        let result = self.try_send_towards_tree(now, group_header, packet, previous_hop);
        self.buffer_if_blocked(now, result, || PendingPacket::GroupFrame {
            group_header,
            packet: packet.to_vec(),
            previous_hop,
        })
    }

    pub(in crate::node) fn try_send_towards_tree(
        &mut self,
        now: Instant,
        group_header: GroupHeader,
        packet_bytes: &[u8],
        previous_hop: Option<NodeId>,
    ) -> Result<(), SendError> {
        let packet_info = IpPacketInfo::parse(packet_bytes).map_err(DropReason::from)?;
        let group_address = packet_info.destination;
        self.with_next_hop_buffer(|node, next_hop_ids| {
            match node.with_routing(now, |_, maodv, routing_context| {
                maodv.route_towards_tree(routing_context, group_address, previous_hop, next_hop_ids)
            })? {
                MulticastForwardingDecision::Wait => Err(SendError::Wait(
                    PacketWaitReason::MulticastGroup(group_address),
                )),
                MulticastForwardingDecision::Send(GroupForwardingMode::TowardsLeader) => {
                    node.multicast_state.stream_table.record_previous_hop(
                        now,
                        group_address,
                        group_header,
                        previous_hop,
                    )?;
                    node.transmit_group_frame(
                        now,
                        GroupHeader {
                            forwarding_mode: GroupForwardingMode::TowardsLeader,
                            ..group_header
                        },
                        packet_bytes,
                        next_hop_ids,
                    );
                    Ok(())
                }
                MulticastForwardingDecision::Send(forwarding_mode) => {
                    let group_header = GroupHeader {
                        forwarding_mode,
                        ..group_header
                    };
                    Ok(node.forward_on_tree(
                        now,
                        group_header,
                        &packet_info,
                        packet_bytes,
                        previous_hop,
                        next_hop_ids,
                    )?)
                }
            }
        })
    }

    /// Forwards a packet along tree links, and delivers it to the host if the host has joined the
    /// group.
    fn forward_on_tree(
        &mut self,
        now: Instant,
        group_header: GroupHeader,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
        previous_hop: Option<NodeId>,
        next_hop_ids: &[NodeId],
    ) -> Result<(), DropReason> {
        let group_address = packet_info.destination;
        self.multicast_state.stream_table.accept_packet(
            now,
            group_address,
            group_header,
            previous_hop,
        )?;
        self.transmit_group_frame(now, group_header, packet_bytes, next_hop_ids);
        if group_header.originator_id == self.id() {
            return Ok(());
        }
        self.cache_for_repair(now, group_address, group_header, packet_bytes, next_hop_ids);
        self.get_group_packet_counts(group_address).forwarded_count +=
            u64::from(!next_hop_ids.is_empty());
        if self
            .multicast_state
            .group_listeners
            .get_join_time(group_address)
            .is_none()
        {
            return Ok(());
        }
        if !self
            .multicast_state
            .group_listeners
            .accepts_source(group_address, packet_info.source)
        {
            return Err(DropReason::SourceFiltered);
        }
        if !self
            .multicast_state
            .stream_table
            .may_be_duplicate_after_restart(now, true)
        {
            self.schedule_nack(now, group_address, group_header);
        }
        self.deliver_group_packet(now, group_address, group_header, packet_info, packet_bytes)
    }

    fn deliver_group_packet(
        &mut self,
        now: Instant,
        group_address: IpAddr,
        group_header: GroupHeader,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
    ) -> Result<(), DropReason> {
        self.multicast_state
            .stream_table
            .check_not_delivered_before_restart(now, group_address, group_header)?;
        if packet_info.get_ports(packet_bytes) == Some(sealed::SEALED_ENCAPSULATION_PORTS) {
            return self.with_group_encryption(now, |group_encryption, sealing_context| {
                group_encryption.handle_frame(
                    sealing_context,
                    group_header,
                    packet_info,
                    packet_bytes,
                )
            });
        }
        coverage::reject_unsealed_packet(
            &self.membership,
            group_header.originator_id,
            packet_info,
            packet_bytes,
        )?;
        self.deliver_group_packet_to_host(
            now,
            group_address,
            group_header.originator_id,
            packet_info,
            packet_bytes,
        )
    }

    pub(in crate::node::multicast) fn deliver_group_packet_to_host(
        &mut self,
        now: Instant,
        group_address: IpAddr,
        originator_id: NodeId,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
    ) -> Result<(), DropReason> {
        // Version 0.1.0 sends host-local multicast over the mesh, so it must also be dropped on
        // receipt.
        if packet_info.is_host_local_multicast(packet_bytes) {
            return Err(DropReason::HopLimit);
        }
        if !self.check_inbound_packet(
            now,
            originator_id,
            packet_info,
            packet_bytes,
            PolicyDestination::Group(group_address),
        )? {
            return Ok(());
        }
        self.host_inbox
            .push_and_coalesce(packet_bytes, packet_info, false);
        if group_address != BROADCAST_GROUP {
            self.get_group_packet_counts(group_address).received_count += 1;
        }
        Ok(())
    }

    pub(in crate::node) fn transmit_group_frame(
        &mut self,
        now: Instant,
        group_header: GroupHeader,
        packet: &[u8],
        next_hop_ids: &[NodeId],
    ) {
        let Ok(packet_info) = IpPacketInfo::parse(packet) else {
            return self.record_drop_on_error(Err(DropReason::Malformed));
        };
        if let Err(drop_reason) = coverage::reject_unsealed_packet(
            &self.membership,
            group_header.originator_id,
            &packet_info,
            packet,
        ) {
            return self.record_drop_on_error(Err(drop_reason));
        }
        let hashed_flow_key = self
            .multicast_state
            .flow_classifier
            .get_flow_key(&packet_info, packet);
        let delivery_mode = FairQueueFlowKey::new(hashed_flow_key, false).to_delivery_mode(None);
        for next_hop in next_hop_ids {
            if group_header.forwarding_mode == GroupForwardingMode::FastBroadcast
                && !self
                    .link_layer
                    .links_view()
                    .peer_has_feature(*next_hop, FeatureSet::FAST_BROADCAST)
            {
                self.record_drops(DropReason::BroadcastLimit, 1);
                continue;
            }
            let result = self.link_layer.send_to_neighbour(
                now,
                *next_hop,
                PayloadKind::GroupPacket,
                &[&group_header.to_bytes(), packet],
                delivery_mode,
            );
            self.record_drop_on_error(result);
        }
    }

    fn flood_broadcast(
        &mut self,
        now: Instant,
        group_header: GroupHeader,
        packet: &[u8],
        previous_hop: Option<NodeId>,
    ) {
        self.with_next_hop_buffer(|node, next_hop_ids| {
            let backbone_neighbours = node
                .link_layer
                .neighbours()
                .iter()
                .filter(|(_, link)| link.is_backbone_link)
                .map(|(neighbour_id, _)| *neighbour_id);
            next_hop_ids.extend(backbone_neighbours.filter(|neighbour_id| {
                Some(*neighbour_id) != previous_hop && *neighbour_id != group_header.originator_id
            }));
            node.transmit_group_frame(now, group_header, packet, next_hop_ids);
        });
    }

    /// Calls `callback` with an empty, reused list for next hops, to avoid an allocation per
    /// packet.
    fn with_next_hop_buffer<T>(
        &mut self,
        callback: impl FnOnce(&mut Self, &mut Vec<NodeId>) -> T,
    ) -> T {
        let mut next_hop_ids = std::mem::take(&mut self.multicast_state.next_hop_buffer);
        next_hop_ids.clear();
        let result = callback(self, &mut next_hop_ids);
        self.multicast_state.next_hop_buffer = next_hop_ids;
        result
    }
}
