//! Duplicate suppression and loss detection for multicast packets, by origin and counter.
//!
//! The high 32 bits of a counter are a random stream id, so an origin that restarts needs no stored
//! state to distinguish its packets from earlier ones.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Range;

use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::stream_loss::StreamLossMeter;
use crate::crypto::SecureRng;
use crate::drop::DropReason;
use crate::link::ReplayWindow;
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::NodeId;
use crate::wire::diagnostic::{StreamCounts, StreamLossNotice};
use crate::wire::frame::GroupHeader;
use crate::wire::multicast_nack::MulticastNack;
use crate::wire::multicast_nack::NackBitmap;

const MAX_MULTICAST_STREAMS: usize = 8192;
const MAX_STREAMS_PER_ORIGIN: usize = 512;
/// How long an idle stream's state is retained. It is far longer than any packet stays in the
/// network.
const MULTICAST_STREAM_IDLE_TIMEOUT: Duration = seconds(30);
/// The minimum idle time after which a full table may evict a multicast stream. Links stop
/// retransmitting within this time, so no copy of the stream's packets is still in transit.
const MIN_STREAM_IDLE_TIME_BEFORE_EVICTION: Duration = seconds(4);
/// Maximum time for which a copy of a packet that is not a retransmission may still be in transit
/// on a slower path.
const MAX_DUPLICATE_PACKET_DELAY: Duration = millis(300);
/// Maximum number of NACKs that a member sends for one gap.
const MAX_NACKS_PER_GAP: u8 = 3;
/// The maximum number of lossy streams that await a notice to their senders.
const MAX_PENDING_LOSS_NOTICES: usize = 16;

type MulticastStreamKey = (NodeId, u32, IpAddr);

/// The timing of NACKs for missing packets.
#[derive(Clone, Copy)]
pub struct NackTiming {
    /// How long to wait for a possibly reordered packet before sending a NACK.
    pub reorder_delay: Duration,
    /// How long to wait for the retransmission that a NACK requests.
    pub response_timeout: Duration,
}

struct MulticastStream {
    last_used_at: Instant,
    replay_window: ReplayWindow<16>,
    /// The neighbour that delivered the latest packet, which is the next hop towards the origin.
    previous_hop: Option<NodeId>,
    sequence_gap: Option<StreamGap>,
    /// The counters in the most recent NACK, and the deadline for its response.
    pending_nack: (Range<u64>, Instant),
    /// The first counter that the previous process had not reached, if the stream was restored
    /// after a restart. Lower counters count as delivered.
    resume_position: Option<u64>,
    /// The first counter known to have been sent since this node restarted, if no stream positions
    /// were saved before the restart.
    first_counter_after_restart: Option<u64>,
    loss_meter: StreamLossMeter,
}

/// A stream's position, as persisted for the next process after a restart.
#[derive(Serialize, Deserialize)]
pub struct SavedMulticastStreamPosition {
    origin: u64,
    group: IpAddr,
    next_counter: u64,
}

struct StreamGap {
    first_missing_position: u64,
    /// When to send the next NACK. The time is set only when a packet of the stream arrives for the
    /// local host. While no packet arrives the tree branch may be broken, and sending NACKs would
    /// only exhaust `MAX_NACKS_PER_GAP`.
    nack_at: Option<Instant>,
    nack_count: u8,
    response_deadline: Instant,
}

pub struct MulticastStreamTable {
    restarted_at: Option<Instant>,
    streams_by_key: BTreeMap<MulticastStreamKey, MulticastStream>,
    /// The time of last use and the latest counter for each group to which this node sends.
    local_streams: BTreeMap<IpAddr, (Instant, u64)>,
    next_expiry_check_at: Instant,
    /// The earliest NACK deadline of any gap.
    next_nack_at: Instant,
    /// The streams whose persistent loss has yet to be reported.
    lossy_stream_keys: Vec<MulticastStreamKey>,
}

fn to_stream_position(packet_counter: u64) -> u64 {
    packet_counter & u64::from(u32::MAX)
}

fn build_stream_key(
    originator_id: NodeId,
    packet_counter: u64,
    group_address: IpAddr,
) -> MulticastStreamKey {
    (originator_id, (packet_counter >> 32) as u32, group_address)
}

impl MulticastStreamTable {
    pub fn new(now: Instant, has_restarted: bool) -> Self {
        Self {
            restarted_at: has_restarted.then_some(now),
            streams_by_key: BTreeMap::new(),
            local_streams: BTreeMap::new(),
            next_expiry_check_at: now,
            next_nack_at: Instant::NEVER,
            lossy_stream_keys: Vec::new(),
        }
    }

    /// Returns the position of every multicast stream for persistence, or `None` while this process
    /// may lack streams that the previous process delivered.
    pub fn export_stream_positions(
        &self,
        now: Instant,
    ) -> Option<Vec<SavedMulticastStreamPosition>> {
        let saved_streams = self.streams_by_key.iter().map(
            |(&(originator_id, stream_id, group_address), stream)| SavedMulticastStreamPosition {
                origin: originator_id.0,
                group: group_address,
                next_counter: (u64::from(stream_id) << 32)
                    .saturating_add(stream.get_next_position()),
            },
        );
        (!self.may_be_duplicate_after_restart(now, true)).then(|| saved_streams.collect())
    }

    /// Resumes from the stream positions that the previous process saved. The positions prevent
    /// redelivery of packets that the previous process delivered, so no packet has to be dropped as
    /// a possible duplicate, and the packets missed during the restart are requested again.
    pub fn restore_stream_positions(
        &mut self,
        now: Instant,
        saved_streams: Vec<SavedMulticastStreamPosition>,
    ) {
        self.restarted_at = None;
        for saved_multicast_stream in saved_streams.into_iter().take(MAX_MULTICAST_STREAMS) {
            let multicast_stream_state = MulticastStream {
                resume_position: Some(to_stream_position(saved_multicast_stream.next_counter)),
                ..MulticastStream::new(now)
            };
            let multicast_stream_key = build_stream_key(
                NodeId(saved_multicast_stream.origin),
                saved_multicast_stream.next_counter,
                saved_multicast_stream.group,
            );
            self.streams_by_key
                .insert(multicast_stream_key, multicast_stream_state);
        }
    }

    pub fn allocate_counter(
        &mut self,
        now: Instant,
        group_address: IpAddr,
        rng: &mut SecureRng,
    ) -> u64 {
        self.expire_idle_streams(now);
        if self.local_streams.len() >= MAX_STREAMS_PER_ORIGIN
            && !self.local_streams.contains_key(&group_address)
        {
            // If the evicted group is used again, it gets a new stream.
            let lru_stream_entry = self
                .local_streams
                .iter()
                .min_by_key(|(_, (used_at, _))| *used_at);
            if let Some(evicted_group) = lru_stream_entry.map(|(group_address, _)| *group_address) {
                self.local_streams.remove(&evicted_group);
            }
        }
        let (used_at, packet_counter) = self
            .local_streams
            .entry(group_address)
            .or_insert_with(|| (now, u64::from(rng.random::<u32>()) << 32));
        *used_at = now;
        *packet_counter = packet_counter.wrapping_add(1);
        *packet_counter
    }

    /// Records the neighbour that a packet came from, without marking the packet as received.
    pub fn record_previous_hop(
        &mut self,
        now: Instant,
        group_address: IpAddr,
        group_header: GroupHeader,
        previous_hop: Option<NodeId>,
    ) -> Result<(), DropReason> {
        self.get_or_insert_stream(now, group_address, group_header)
            .map(|multicast_stream_state| multicast_stream_state.previous_hop = previous_hop)
    }

    /// Accepts the first copy of each packet, and rejects later ones as duplicates.
    pub fn accept_packet(
        &mut self,
        now: Instant,
        group_address: IpAddr,
        group_header: GroupHeader,
        previous_hop: Option<NodeId>,
    ) -> Result<(), DropReason> {
        let multicast_stream_state = self.get_or_insert_stream(now, group_address, group_header)?;
        let stream_position = to_stream_position(group_header.packet_counter);
        let expected_stream_position = multicast_stream_state.get_next_position().max(1);
        if Some(stream_position) < multicast_stream_state.resume_position
            || !multicast_stream_state
                .replay_window
                .accept_counter(stream_position)
        {
            return Err(DropReason::Duplicate);
        }
        if stream_position >= expected_stream_position {
            multicast_stream_state.previous_hop = previous_hop;
        }
        if stream_position > expected_stream_position {
            let stream_gap_state = StreamGap {
                first_missing_position: expected_stream_position,
                nack_at: None,
                nack_count: 0,
                response_deadline: now,
            };
            multicast_stream_state
                .sequence_gap
                .get_or_insert(stream_gap_state)
                .nack_count = 0;
        }
        let advance_count = (stream_position + 1).saturating_sub(expected_stream_position) as u32;
        if multicast_stream_state
            .loss_meter
            .record_packet(now, advance_count)
            && self.lossy_stream_keys.len() < MAX_PENDING_LOSS_NOTICES
        {
            self.lossy_stream_keys.push(build_stream_key(
                group_header.originator_id,
                group_header.packet_counter,
                group_address,
            ));
            self.next_nack_at = now;
        }
        Ok(())
    }

    /// Returns a notice for each stream that has persistently lost packets on the way to this node,
    /// which is `local_id`.
    pub fn take_loss_notices(&mut self, local_id: NodeId) -> Vec<StreamLossNotice> {
        let build_notice =
            |stream_key @ (originator_id, stream_id, group_address): MulticastStreamKey| {
                let multicast_stream = self.streams_by_key.get(&stream_key)?;
                Some(StreamLossNotice {
                    originator_id,
                    stream_id,
                    group_address,
                    link_sender_id: multicast_stream.previous_hop?,
                    link_receiver_id: local_id,
                    loss_percent: multicast_stream.loss_meter.loss_percent,
                })
            };
        self.lossy_stream_keys
            .drain(..)
            .filter_map(build_notice)
            .collect()
    }

    /// Returns the neighbour to which `loss_notice` is forwarded. Returns `None` if most of the loss
    /// occurs before this node, whose own notice then names the link.
    pub fn route_loss_notice(&self, loss_notice: &StreamLossNotice) -> Option<NodeId> {
        let stream_key = (
            loss_notice.originator_id,
            loss_notice.stream_id,
            loss_notice.group_address,
        );
        let multicast_stream = self.streams_by_key.get(&stream_key)?;
        (multicast_stream.previous_hop)
            .filter(|_| multicast_stream.loss_meter.loss_percent < loss_notice.loss_percent / 2)
    }

    pub fn is_local_stream(&self, group_address: IpAddr, stream_id: u32) -> bool {
        (self.local_streams.get(&group_address))
            .is_some_and(|(_, packet_counter)| (packet_counter >> 32) as u32 == stream_id)
    }

    /// Sums the packet counts of the streams that other nodes than `local_id` send to a group.
    pub fn sum_stream_counts(&self, group_address: IpAddr, local_id: NodeId) -> StreamCounts {
        let mut total_counts = StreamCounts::default();
        for ((originator_id, _, stream_group), multicast_stream) in &self.streams_by_key {
            if *stream_group == group_address && *originator_id != local_id {
                let loss_meter = &multicast_stream.loss_meter;
                total_counts = StreamCounts {
                    expected_count: (total_counts.expected_count)
                        .wrapping_add(loss_meter.expected_count),
                    received_count: (total_counts.received_count)
                        .wrapping_add(loss_meter.received_count),
                };
            }
        }
        total_counts
    }

    /// Returns whether a packet may have been delivered to the host before a restart erased the
    /// record of it.
    pub fn may_be_duplicate_after_restart(&self, now: Instant, is_retransmission: bool) -> bool {
        let duplicate_risk_duration = if is_retransmission {
            MULTICAST_STREAM_IDLE_TIMEOUT / 2
        } else {
            MAX_DUPLICATE_PACKET_DELAY
        };
        self.restarted_at
            .is_some_and(|restarted_at| now.duration_since(restarted_at) < duplicate_risk_duration)
    }

    /// Fails with `Duplicate` for a packet that the host may have received before this node
    /// restarted. A retransmitted packet is accepted if its counter is higher than that of a packet
    /// of the same stream sent after the restart.
    pub fn check_not_delivered_before_restart(
        &mut self,
        now: Instant,
        group_address: IpAddr,
        group_header: GroupHeader,
    ) -> Result<(), DropReason> {
        if !self.may_be_duplicate_after_restart(now, true) {
            return Ok(());
        }
        let is_sent_after_restart =
            !self.may_be_duplicate_after_restart(now, group_header.is_retransmitted);
        let multicast_stream_state = self.streams_by_key.get_mut(&build_stream_key(
            group_header.originator_id,
            group_header.packet_counter,
            group_address,
        ));
        let first_counter_after_restart =
            multicast_stream_state.and_then(|multicast_stream_state| {
                if is_sent_after_restart {
                    Some(
                        *multicast_stream_state
                            .first_counter_after_restart
                            .get_or_insert(group_header.packet_counter),
                    )
                } else {
                    multicast_stream_state.first_counter_after_restart
                }
            });
        (is_sent_after_restart
            || first_counter_after_restart.is_some_and(|first_counter_after_restart| {
                group_header.packet_counter > first_counter_after_restart
            }))
        .ok_or(DropReason::Duplicate)
    }

    /// Schedules a NACK for any gap in this packet's stream. It is called for packets that are
    /// delivered to the local host.
    pub fn schedule_nack(
        &mut self,
        now: Instant,
        group_address: IpAddr,
        group_header: GroupHeader,
        get_nack_timing: impl FnOnce() -> NackTiming,
    ) {
        let multicast_stream_state = self.streams_by_key.get_mut(&build_stream_key(
            group_header.originator_id,
            group_header.packet_counter,
            group_address,
        ));
        if let Some(sequence_gap) = multicast_stream_state
            .and_then(|multicast_stream_state| multicast_stream_state.sequence_gap.as_mut())
        {
            let get_first_nack_time = || now + get_nack_timing().reorder_delay;
            let compute_nack_time = || {
                if sequence_gap.nack_count == 0 {
                    get_first_nack_time().max(sequence_gap.response_deadline)
                } else {
                    sequence_gap.response_deadline
                }
            };
            self.next_nack_at
                .set_if_earlier(*sequence_gap.nack_at.get_or_insert_with(compute_nack_time));
        }
    }

    pub fn wake_at(&self) -> Instant {
        self.next_nack_at
    }

    /// Returns a NACK, and the neighbour to send it to, for each sequence gap whose deadline has
    /// passed. `get_group_join_time` returns when the host joined a group.
    pub fn poll_nacks(
        &mut self,
        now: Instant,
        nack_timing: NackTiming,
        get_group_join_time: impl Fn(IpAddr) -> Option<Instant>,
    ) -> Vec<(NodeId, MulticastNack)> {
        let mut due_nacks = Vec::new();
        self.next_nack_at = Instant::NEVER;
        for (stream_key, multicast_stream) in &mut self.streams_by_key {
            due_nacks.extend(multicast_stream.poll_nack(
                now,
                *stream_key,
                nack_timing,
                &get_group_join_time,
            ));
            multicast_stream
                .sequence_gap
                .iter()
                .filter_map(|stream_gap_state| stream_gap_state.nack_at)
                .for_each(|deadline| self.next_nack_at.set_if_earlier(deadline));
        }
        due_nacks
    }

    /// Returns a NACK for the packets in a neighbour's `multicast_nack` that this node is also
    /// missing, and the neighbour to forward it to.
    pub fn forward_nack(
        &mut self,
        now: Instant,
        multicast_nack: &MulticastNack,
        nack_timing: NackTiming,
    ) -> Option<(NodeId, MulticastNack)> {
        let first_stream_key = build_stream_key(
            multicast_nack.originator_id,
            multicast_nack.bitmap_end_counter,
            IpAddr::from([0; 4]),
        );
        let (stream_key, multicast_stream) =
            self.streams_by_key.range_mut(first_stream_key..).next()?;
        let remaining_nack = multicast_stream
            .filter_missing_locally(multicast_nack)
            .filter(|_| (stream_key.0, stream_key.1) == (first_stream_key.0, first_stream_key.1))?;
        multicast_stream.route_nack(now, remaining_nack, nack_timing)
    }

    fn get_or_insert_stream(
        &mut self,
        now: Instant,
        group_address: IpAddr,
        GroupHeader {
            originator_id,
            packet_counter,
            ..
        }: GroupHeader,
    ) -> Result<&mut MulticastStream, DropReason> {
        self.expire_idle_streams(now);
        let multicast_stream_key = build_stream_key(originator_id, packet_counter, group_address);
        if !self.streams_by_key.contains_key(&multicast_stream_key) {
            self.reserve_stream_entry(now, originator_id)?;
        }
        let multicast_stream_state = self
            .streams_by_key
            .entry(multicast_stream_key)
            .or_insert_with(|| MulticastStream::new(now));
        multicast_stream_state.last_used_at = now;
        Ok(multicast_stream_state)
    }

    /// Evicts the least recently used stream if `originator_id` or the table is at its limit. A
    /// live stream is never evicted, as that could let a duplicate through.
    fn reserve_stream_entry(
        &mut self,
        now: Instant,
        originator_id: NodeId,
    ) -> Result<(), DropReason> {
        let max_group_address = IpAddr::from([u8::MAX; 16]);
        let originator_stream_key_range =
            (originator_id, 0, IpAddr::from([0; 4]))..=(originator_id, u32::MAX, max_group_address);
        let origin_streams = self.streams_by_key.range(originator_stream_key_range);
        let eviction_candidates = match origin_streams.clone().count() {
            MAX_STREAMS_PER_ORIGIN.. => origin_streams,
            _ if self.streams_by_key.len() >= MAX_MULTICAST_STREAMS => {
                self.streams_by_key.range(..)
            }
            _ => return Ok(()),
        };
        let (&evicted_key, _) = eviction_candidates
            .min_by_key(|(_, multicast_stream)| multicast_stream.last_used_at)
            .filter(|(_, multicast_stream)| {
                now.duration_since(multicast_stream.last_used_at)
                    >= MIN_STREAM_IDLE_TIME_BEFORE_EVICTION
            })
            .ok_or(DropReason::GroupLimit)?;
        self.streams_by_key.remove(&evicted_key);
        Ok(())
    }

    fn expire_idle_streams(&mut self, now: Instant) {
        if self
            .next_expiry_check_at
            .rearm_if_expired(now, MULTICAST_STREAM_IDLE_TIMEOUT / 4)
        {
            self.streams_by_key.retain(|_, multicast_stream_state| {
                now.duration_since(multicast_stream_state.last_used_at)
                    < MULTICAST_STREAM_IDLE_TIMEOUT
            });
            self.local_streams.retain(|_, (used_at, _)| {
                now.duration_since(*used_at) < MULTICAST_STREAM_IDLE_TIMEOUT / 2
            });
        }
    }
}

impl MulticastStream {
    fn new(now: Instant) -> Self {
        Self {
            last_used_at: now,
            replay_window: ReplayWindow::default(),
            previous_hop: None,
            sequence_gap: None,
            pending_nack: (0..0, now),
            resume_position: None,
            first_counter_after_restart: None,
            loss_meter: StreamLossMeter::default(),
        }
    }

    fn get_next_position(&self) -> u64 {
        self.replay_window
            .next_counter()
            .max(self.resume_position.unwrap_or(0))
    }

    fn poll_nack(
        &mut self,
        now: Instant,
        (originator_id, stream_id, group_address): MulticastStreamKey,
        nack_timing: NackTiming,
        get_group_join_time: impl Fn(IpAddr) -> Option<Instant>,
    ) -> Option<(NodeId, MulticastNack)> {
        let mut stream_gap_state = self.sequence_gap.take_if(|stream_gap_state| {
            stream_gap_state
                .nack_at
                .is_some_and(|deadline| deadline <= now)
        })?;
        let max_packet_age = now.duration_since(
            get_group_join_time(group_address)
                .filter(|_| stream_gap_state.nack_count < MAX_NACKS_PER_GAP)?,
        );
        // The host's sockets joined the group before the restart, so they also expect the packets
        // sent during the restart.
        let is_restart_gap = self.resume_position == Some(stream_gap_state.first_missing_position);
        let max_packet_age = if is_restart_gap {
            MULTICAST_STREAM_IDLE_TIMEOUT
        } else {
            max_packet_age
        };
        let next_expected_position =
            (u64::from(stream_id) << 32).saturating_add(self.replay_window.next_counter());
        let mut missing_bitmap = NackBitmap::default();
        (0..(to_stream_position(next_expected_position)
            .saturating_sub(stream_gap_state.first_missing_position))
        .min(NackBitmap::BIT_COUNT))
            .for_each(|bit_index| missing_bitmap.set_bit(bit_index));
        let multicast_nack = self.filter_missing_locally(&MulticastNack {
            originator_id,
            bitmap_end_counter: next_expected_position,
            max_age: max_packet_age,
            missing_bitmap,
        })?;
        stream_gap_state.nack_count += 1;
        stream_gap_state.nack_at = None;
        stream_gap_state.response_deadline = now + nack_timing.response_timeout;
        self.sequence_gap = Some(stream_gap_state);
        self.route_nack(now, multicast_nack, nack_timing)
    }

    fn filter_missing_locally(&self, multicast_nack: &MulticastNack) -> Option<MulticastNack> {
        let mut missing_bitmap = NackBitmap::default();
        for packet_counter in multicast_nack
            .iter_requested_counters()
            .filter(|packet_counter| {
                self.replay_window
                    .is_new_counter(to_stream_position(*packet_counter))
            })
        {
            missing_bitmap.set_bit(multicast_nack.bitmap_end_counter - 1 - packet_counter);
        }
        (!missing_bitmap.as_trimmed_bytes().is_empty()).then_some(MulticastNack {
            missing_bitmap,
            ..*multicast_nack
        })
    }

    /// Returns `multicast_nack` with the neighbour to send it to, unless a pending NACK already
    /// covers its counters. That suppression also ends any forwarding loop.
    fn route_nack(
        &mut self,
        now: Instant,
        multicast_nack: MulticastNack,
        nack_timing: NackTiming,
    ) -> Option<(NodeId, MulticastNack)> {
        let requested_counter_range = multicast_nack.iter_requested_counters().min()?
            ..multicast_nack.iter_requested_counters().max()? + 1;
        let (pending_range, response_deadline) = &self.pending_nack;
        if now < *response_deadline
            && pending_range.start <= requested_counter_range.start
            && requested_counter_range.end <= pending_range.end
        {
            return None;
        }
        self.pending_nack = if now < *response_deadline {
            (
                requested_counter_range.start.min(pending_range.start)
                    ..requested_counter_range.end.max(pending_range.end),
                *response_deadline,
            )
        } else {
            (
                requested_counter_range,
                now + nack_timing.response_timeout * 3 / 4,
            )
        };
        Some((self.previous_hop?, multicast_nack))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::frame::{GroupForwardingMode, HOP_LIMIT};

    fn build_group_header(numeric_originator_id: u64, packet_counter: u64) -> GroupHeader {
        GroupHeader {
            originator_id: NodeId(numeric_originator_id),
            packet_counter,
            forwarding_mode: GroupForwardingMode::Tree,
            is_retransmitted: false,
            hop_limit: HOP_LIMIT,
        }
    }

    #[test]
    fn idle_streams_are_evicted_and_live_stream_still_rejects_duplicates() {
        let group_address = IpAddr::from([239, 1, 1, 1]);
        // One origin reaches the per-origin limit, and 64 origins reach the table's limit.
        for (origin_count, packet_interval, stream_count) in [
            (1, millis(10), 4 * MAX_STREAMS_PER_ORIGIN),
            (64, millis(1), MAX_MULTICAST_STREAMS + 1024),
        ] {
            let mut multicast_stream_table = MulticastStreamTable::new(Instant::ZERO, false);
            for stream_index in 1..=stream_count as u64 {
                let now = Instant::ZERO + packet_interval * stream_index as u32;
                let group_header =
                    build_group_header(stream_index % origin_count, stream_index << 32 | 1);
                assert_eq!(
                    multicast_stream_table.accept_packet(now, group_address, group_header, None),
                    Ok(()),
                    "{stream_index}"
                );
                let live_stream_result = multicast_stream_table.accept_packet(
                    now,
                    group_address,
                    build_group_header(0, 1),
                    None,
                );
                assert_eq!(live_stream_result.is_ok(), stream_index == 1);
            }
            assert!(multicast_stream_table.streams_by_key.len() <= MAX_MULTICAST_STREAMS);
        }
    }

    #[test]
    fn gap_is_nacked_three_times_and_only_while_packets_arrive() {
        let group_address = IpAddr::from([239, 1, 1, 1]);
        let originator_id = NodeId(1);
        let nack_timing = NackTiming {
            reorder_delay: millis(10),
            response_timeout: millis(200),
        };
        let mut multicast_stream_table = MulticastStreamTable::new(Instant::ZERO, false);
        let mut packet_sequence_numbers = 2..;
        let nack_times = (0..8000).filter(|elapsed_millis| {
            let now = Instant::ZERO + millis(*elapsed_millis);
            if *elapsed_millis == 0 || (5000..).contains(elapsed_millis) && elapsed_millis % 50 == 0
            {
                let packet_counter = packet_sequence_numbers.next().unwrap();
                let forwarding_mode = GroupForwardingMode::Tree;
                let group_header = GroupHeader {
                    originator_id,
                    packet_counter,
                    forwarding_mode,
                    is_retransmitted: false,
                    hop_limit: HOP_LIMIT,
                };
                multicast_stream_table
                    .accept_packet(now, group_address, group_header, Some(originator_id))
                    .unwrap();
                multicast_stream_table
                    .schedule_nack(now, group_address, group_header, || nack_timing);
            }
            multicast_stream_table.wake_at() <= now
                && !multicast_stream_table
                    .poll_nacks(now, nack_timing, |_| Some(Instant::ZERO))
                    .is_empty()
        });
        assert_eq!(nack_times.collect::<Vec<_>>(), [10, 5000, 5200]);
    }

    #[test]
    fn retransmission_after_restart_is_delivered_only_if_counter_follows_new_packet() {
        let mut multicast_stream_table = MulticastStreamTable::new(Instant::ZERO, true);
        let now = Instant::ZERO + seconds(1);
        let group_address = IpAddr::from([239, 1, 2, 3]);
        let packets = [(8, true), (10, false), (12, false), (11, true), (9, true)];
        let is_delivered = packets.map(|(packet_counter, is_retransmitted)| {
            let group_header = GroupHeader {
                originator_id: NodeId(1),
                packet_counter,
                hop_limit: 1,
                forwarding_mode: crate::wire::frame::GroupForwardingMode::Tree,
                is_retransmitted,
            };
            multicast_stream_table
                .accept_packet(now, group_address, group_header, None)
                .unwrap();
            multicast_stream_table
                .check_not_delivered_before_restart(now, group_address, group_header)
                .is_ok()
        });
        assert_eq!(is_delivered, [false, true, true, true, false]);
    }
}
