//! NACK-based recovery of the multicast packets that are lost when the tree breaks.
//!
//! Every node caches the packets that it has recently sent or forwarded. A member that detects a
//! gap in a stream sends a NACK along the stream's reverse path, and the first node on that path
//! that has the packets retransmits them.

use std::net::IpAddr;

use super::MulticastState;
use crate::drop::DropReason;
use crate::link::DeliveryMode;
use crate::link::neighbours::{self, NeighbourTable};
use crate::maodv::streams::{NackTiming, SavedMulticastStreamPosition};
use crate::node::Node;
use crate::time::{Instant, millis};
use crate::wire::NodeId;
use crate::wire::frame::{GroupForwardingMode, GroupHeader, HOP_LIMIT, PayloadKind};
use crate::wire::multicast_nack::MulticastNack;

const BASE_NACK_TIMING: NackTiming = NackTiming {
    reorder_delay: millis(10),
    response_timeout: millis(200),
};
/// Number of pacing periods added to the NACK response timeout when links are paced.
const NACK_TIMEOUT_PACING_PERIODS: u32 = 6;

fn compute_nack_timing(mesh_neighbour_table: &NeighbourTable) -> NackTiming {
    let pacing_delay = neighbours::get_max_pacing_delay(mesh_neighbour_table);
    let max_rtt = mesh_neighbour_table
        .values()
        .map(|link| link.rtt)
        .max()
        .unwrap_or_default();
    NackTiming {
        reorder_delay: BASE_NACK_TIMING.reorder_delay + pacing_delay / 2,
        response_timeout: BASE_NACK_TIMING.response_timeout
            + max_rtt * 2
            + pacing_delay * NACK_TIMEOUT_PACING_PERIODS,
    }
}

impl Node {
    /// Returns the multicast stream positions to persist at a clean shutdown, for
    /// [`Node::restore_multicast_streams`] in the next process.
    pub fn export_multicast_streams(
        &self,
        now: Instant,
    ) -> Option<Vec<SavedMulticastStreamPosition>> {
        self.multicast_state
            .stream_table
            .export_stream_positions(now)
    }

    pub fn restore_multicast_streams(
        &mut self,
        now: Instant,
        saved_streams: Vec<SavedMulticastStreamPosition>,
    ) {
        self.multicast_state
            .stream_table
            .restore_stream_positions(now, saved_streams);
    }

    pub(in crate::node) fn cache_for_repair(
        &mut self,
        now: Instant,
        group_address: IpAddr,
        group_header: GroupHeader,
        packet_bytes: &[u8],
        next_hop_ids: &[NodeId],
    ) {
        let repair_cache = &mut self.multicast_state.repair_cache;
        if repair_cache
            .try_charge_insert_rate(now, || self.link_layer.links_view().max_pacing_delay())
        {
            repair_cache.insert_packet(
                now,
                group_address,
                group_header,
                packet_bytes,
                next_hop_ids,
            );
        }
    }

    pub(in crate::node) fn schedule_nack(
        &mut self,
        now: Instant,
        group_address: IpAddr,
        group_header: GroupHeader,
    ) {
        self.multicast_state
            .stream_table
            .schedule_nack(now, group_address, group_header, || {
                compute_nack_timing(self.link_layer.neighbours())
            });
    }

    pub(in crate::node) fn poll_nacks(&mut self, now: Instant) {
        let MulticastState {
            stream_table,
            group_listeners: listeners,
            ..
        } = &mut self.multicast_state;
        if stream_table.wake_at() <= now {
            let nack_timing = compute_nack_timing(self.link_layer.neighbours());
            for (neighbour_id, multicast_nack) in
                stream_table.poll_nacks(now, nack_timing, |group_address| {
                    listeners.get_join_time(group_address)
                })
            {
                self.send_nack(now, neighbour_id, &multicast_nack);
            }
        }
    }

    fn send_nack(&mut self, now: Instant, neighbour_id: NodeId, multicast_nack: &MulticastNack) {
        self.send_neighbour_control_message(
            now,
            neighbour_id,
            PayloadKind::MulticastNack,
            &multicast_nack.to_bytes(),
            DeliveryMode::UNCLASSIFIED_DATA,
        );
    }

    pub(in crate::node) fn handle_nack(
        &mut self,
        now: Instant,
        requester_id: NodeId,
        payload_bytes: &[u8],
    ) -> Result<(), DropReason> {
        self.check_control_rate_limit(now, requester_id)?;
        let multicast_nack = MulticastNack::parse(payload_bytes)?;
        let nack_timing = compute_nack_timing(self.link_layer.neighbours());
        let mut repair_cache = std::mem::take(&mut self.multicast_state.repair_cache);
        for cached_packet in repair_cache.select_retransmissions(
            now,
            requester_id,
            &multicast_nack,
            nack_timing.response_timeout,
        ) {
            let group_entry = self
                .routing_state
                .maodv
                .group_entries
                .get(&cached_packet.group_address);
            let is_tree_link = group_entry.is_some_and(|group_entry| {
                group_entry
                    .iter_tree_neighbour_ids()
                    .any(|neighbour_id| neighbour_id == requester_id)
            });
            let forwarding_mode = if is_tree_link {
                GroupForwardingMode::Tree
            } else {
                GroupForwardingMode::TowardsLeader
            };

            let group_header = GroupHeader {
                forwarding_mode,
                is_retransmitted: true,
                hop_limit: HOP_LIMIT,
                ..cached_packet.group_header
            };
            self.transmit_group_frame(now, group_header, &cached_packet.packet, &[requester_id]);
        }
        self.multicast_state.repair_cache = repair_cache;
        let forwarded_nack =
            self.multicast_state
                .stream_table
                .forward_nack(now, &multicast_nack, nack_timing);
        if let Some((neighbour_id, multicast_nack)) =
            forwarded_nack.filter(|(neighbour_id, _)| *neighbour_id != requester_id)
        {
            self.send_nack(now, neighbour_id, &multicast_nack);
        }
        Ok(())
    }
}
