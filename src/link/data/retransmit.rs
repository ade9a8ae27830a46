//! The unacknowledged frames of a link, with copies for retransmission.

use std::collections::VecDeque;
use std::ops::Range;

use super::acks::expand_counter;
use super::buffer_pool::BufferPool;
use crate::link::congestion::{AckFeedback, FrameDelaySample};
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::NodeId;
use crate::wire::hello::{ACK_WINDOW_SIZE, SelectiveAck};

/// The maximum number of frames retained for retransmission on a link without congestion control. A
/// low limit keeps acks short. The number of frames retransmitted per ack is also limited, because
/// on a shared channel a burst would collide with the next hop's forwarding of that burst.
const MAX_RETAINED_FRAMES_WITHOUT_CONGESTION_CONTROL: usize = 255;
const MAX_LOSSES_PER_ACK_WITHOUT_CONGESTION_CONTROL: usize = 3;
/// A pair of (minimum frame length, maximum bytes in flight). On a link without congestion control,
/// a frame of at least the minimum length is retained for retransmission only while the bytes in
/// flight are below the maximum, so that a high-rate flow observes most of its losses.
const LARGE_FRAME_RETENTION_LIMITS: (usize, usize) = (1000, 32 << 10);
/// Maximum distance from the oldest unacknowledged counter at which a lost frame may be sent
/// again as fragments. It is 64 less
/// than `ACK_WINDOW_SIZE`, to reserve counters for control messages.
const MAX_DATA_COUNTER_SPAN: u64 = ACK_WINDOW_SIZE - 64;
/// The maximum number of frames that a congestion-controlled link tracks. A deep queue can hold more
/// than `ACK_WINDOW_SIZE`, and the controller needs their delays. Those frames have no copy.
const MAX_TRACKED_FRAMES: usize = 4 * ACK_WINDOW_SIZE as usize;
const MAX_RETRANSMISSIONS: u8 = 16;
const MAX_FRAME_AGE: Duration = seconds(4);
/// Extra delay before a retransmission is declared lost, because an ack may have been sent just
/// before the retransmission arrived.
const RETRANSMIT_ACK_MARGIN: Duration = millis(2);

/// A frame that has just been encrypted for sending.
pub struct OutgoingFrame {
    pub frame_counter: u64,
    pub frame_len: usize,
    /// The frame's final destination, if the frame could be rerouted over another link.
    pub destination_node_id: Option<NodeId>,
    pub is_bulk_transfer: bool,
    /// A copy of the frame for retransmission. It is empty if the frame cannot be retransmitted.
    pub retransmit_copy: Vec<u8>,
}

struct UnackedFrame {
    frame: OutgoingFrame,
    first_sent_at: Instant,
    last_sent_at: Instant,
    /// Bytes in flight just after the frame's first transmission.
    bytes_in_flight: usize,
    retransmit_count: u8,
    /// Whether the frame has been declared lost. It then awaits retransmission and does not count
    /// as in flight.
    is_lost: bool,
}

/// The link state needed to process an ack.
#[derive(Clone, Copy)]
pub struct LinkAckContext {
    pub next_counter: u64,
    pub rtt: Duration,
    pub min_rtt: Duration,
    pub is_congestion_controlled: bool,
}

#[derive(Default)]
pub struct AckProcessingResult {
    pub congestion_feedback: AckFeedback,
    /// Whether a frame that the ack reports as missing is still in the queue.
    pub has_missing_frames: bool,
}

#[derive(Default)]
pub struct RetransmitQueue {
    unacked_frames: VecDeque<UnackedFrame>,
    bytes_in_flight: usize,
    lost_frame_count: usize,
    /// The reordering window: how late a frame has recently arrived relative to one sent after it
    /// (RFC 8985, section 6.2).
    reorder_window: Duration,
    /// The most recent round-trip time sample.
    latest_rtt: Duration,
}

impl RetransmitQueue {
    pub fn bytes_in_flight(&self) -> usize {
        self.bytes_in_flight
    }

    /// Returns whether a link without congestion control may retain another frame of `frame_len`
    /// bytes.
    pub fn can_retain_frame(&self, frame_len: usize) -> bool {
        self.unacked_frames.len() < MAX_RETAINED_FRAMES_WITHOUT_CONGESTION_CONTROL
            && (frame_len < LARGE_FRAME_RETENTION_LIMITS.0
                || self.bytes_in_flight < LARGE_FRAME_RETENTION_LIMITS.1)
    }

    pub fn reset_path_estimates(&mut self) {
        self.reorder_window = Duration::ZERO;
        self.latest_rtt = Duration::ZERO;
    }

    /// Returns whether one ack could still cover every unacknowledged frame if a new frame were
    /// sent with `frame_counter`.
    pub fn is_within_ack_span(&self, frame_counter: u64) -> bool {
        self.oldest_counter().is_none_or(|oldest_frame_counter| {
            frame_counter - oldest_frame_counter < MAX_DATA_COUNTER_SPAN
        })
    }

    pub fn push_frame(
        &mut self,
        now: Instant,
        mut frame: OutgoingFrame,
        is_congestion_controlled: bool,
        buffer_pool: &mut BufferPool,
    ) {
        if self.unacked_frames.len() >= ACK_WINDOW_SIZE as usize {
            buffer_pool.recycle_buffer(std::mem::take(&mut frame.retransmit_copy));
        }
        let max_frame_count = if is_congestion_controlled {
            MAX_TRACKED_FRAMES
        } else {
            MAX_RETAINED_FRAMES_WITHOUT_CONGESTION_CONTROL
        };
        if self.unacked_frames.len() >= max_frame_count
            && let Some(oldest_frame) = self.unacked_frames.pop_front()
        {
            self.remove_from_totals(&oldest_frame);
            buffer_pool.recycle_buffer(oldest_frame.frame.retransmit_copy);
        }
        self.bytes_in_flight += frame.frame_len;
        self.unacked_frames.push_back(UnackedFrame {
            frame,
            first_sent_at: now,
            last_sent_at: now,
            bytes_in_flight: self.bytes_in_flight,
            retransmit_count: 0,
            is_lost: false,
        });
    }

    fn remove_from_totals(&mut self, unacked_frame: &UnackedFrame) {
        if unacked_frame.is_lost {
            self.lost_frame_count -= 1;
        } else {
            self.bytes_in_flight -= unacked_frame.frame.frame_len;
        }
    }

    /// Removes the frames that `selective_ack` acknowledges, and marks overdue missing frames as
    /// lost for [`next_retransmission`](Self::next_retransmission).
    pub fn handle_ack(
        &mut self,
        now: Instant,
        selective_ack: &SelectiveAck,
        link_ack_context: LinkAckContext,
        buffer_pool: &mut BufferPool,
    ) -> AckProcessingResult {
        let next_expected_counter = expand_counter(
            selective_ack.next_expected_counter,
            link_ack_context.next_counter,
        );
        let mut ack_result = AckProcessingResult::default();
        let congestion_feedback = &mut ack_result.congestion_feedback;
        congestion_feedback.delay_sample =
            self.compute_rtt_sample(now, selective_ack, link_ack_context.next_counter);
        self.latest_rtt = congestion_feedback
            .delay_sample
            .map_or(self.latest_rtt, |rtt_sample| rtt_sample.rtt);
        let rtt = match congestion_feedback.delay_sample {
            Some(rtt_sample) => rtt_sample.rtt,
            // The link's RTT estimate lags behind a growing queue, so using it alone would declare
            // queued retransmissions lost.
            None if link_ack_context.is_congestion_controlled => {
                link_ack_context.rtt.max(self.latest_rtt)
            }
            None => link_ack_context.rtt,
        };
        let mut frames = std::mem::take(&mut self.unacked_frames);
        frames.retain_mut(|unacked_frame| {
            let Some(missing_bit_index) =
                next_expected_counter.checked_sub(unacked_frame.frame.frame_counter + 1)
            else {
                return true;
            };
            let is_frame_missing = selective_ack.missing_frame_bitmap.is_set(missing_bit_index);
            if !is_frame_missing {
                congestion_feedback.arrived_frame_count += 1;
                congestion_feedback.arrived_bytes += unacked_frame.frame.frame_len;
                if link_ack_context.is_congestion_controlled {
                    self.update_reorder_window(now, unacked_frame, rtt, link_ack_context.min_rtt);
                }
            } else if !unacked_frame.is_lost
                && self.is_frame_overdue(
                    now,
                    unacked_frame,
                    rtt,
                    link_ack_context.is_congestion_controlled,
                )
                && (link_ack_context.is_congestion_controlled
                    || congestion_feedback.lost_frame_count
                        < MAX_LOSSES_PER_ACK_WITHOUT_CONGESTION_CONTROL)
            {
                congestion_feedback.lost_frame_count += 1;
                congestion_feedback.has_transfer_loss |= unacked_frame.frame.is_bulk_transfer;
                self.bytes_in_flight -= unacked_frame.frame.frame_len;
                self.lost_frame_count += 1;
                unacked_frame.is_lost = true;
            }
            let should_abandon_frame = unacked_frame.retransmit_count == MAX_RETRANSMISSIONS
                || now.duration_since(unacked_frame.first_sent_at) > MAX_FRAME_AGE
                || unacked_frame.is_lost && unacked_frame.frame.retransmit_copy.is_empty();
            if !is_frame_missing || should_abandon_frame {
                self.remove_from_totals(unacked_frame);
                buffer_pool
                    .recycle_buffer(std::mem::take(&mut unacked_frame.frame.retransmit_copy));
                return false;
            }
            ack_result.has_missing_frames = true;
            true
        });
        if frames.is_empty() {
            frames.shrink_to(MAX_RETAINED_FRAMES_WITHOUT_CONGESTION_CONTROL + 1);
        }
        self.unacked_frames = frames;
        ack_result
    }

    fn compute_rtt_sample(
        &self,
        now: Instant,
        selective_ack: &SelectiveAck,
        next_counter: u64,
    ) -> Option<FrameDelaySample> {
        let arrival_timestamp = selective_ack.arrival_timestamp?;
        let frame_counter = expand_counter(arrival_timestamp.frame_counter, next_counter);
        let frame_index = self
            .unacked_frames
            .binary_search_by_key(&frame_counter, |unacked_frame| {
                unacked_frame.frame.frame_counter
            });
        let unacked_frame = Some(&self.unacked_frames[frame_index.ok()?])
            .filter(|unacked_frame| unacked_frame.retransmit_count == 0)?;
        let ack_delay = Duration::from_micros(arrival_timestamp.ack_delay_micros.into());
        Some(FrameDelaySample {
            sent_at: unacked_frame.first_sent_at,
            rtt: now
                .duration_since(unacked_frame.first_sent_at)
                .checked_sub(ack_delay)?,
            one_way_delay_micros: arrival_timestamp
                .received_at_micros
                .wrapping_sub(unacked_frame.first_sent_at.wrapping_micros()),
            bytes_in_flight: unacked_frame.bytes_in_flight,
        })
    }

    fn is_frame_overdue(
        &self,
        now: Instant,
        unacked_frame: &UnackedFrame,
        rtt: Duration,
        is_congestion_controlled: bool,
    ) -> bool {
        let time_since_last_send = now.duration_since(unacked_frame.last_sent_at);
        match unacked_frame.retransmit_count {
            0 => self.reorder_window.is_zero() || time_since_last_send >= rtt + self.reorder_window,
            _ if is_congestion_controlled => {
                time_since_last_send >= rtt + self.reorder_window + RETRANSMIT_ACK_MARGIN
            }
            _ => time_since_last_send >= rtt,
        }
    }

    /// Updates the reordering window for an acknowledged frame. A frame that was declared lost, but
    /// is acknowledged sooner than its retransmission could be, was reordered and not lost.
    fn update_reorder_window(
        &mut self,
        now: Instant,
        unacked_frame: &UnackedFrame,
        rtt: Duration,
        min_rtt: Duration,
    ) {
        let was_reordered = match unacked_frame.retransmit_count {
            0 if !unacked_frame.is_lost => return,
            0 => true,
            retransmit_count => {
                retransmit_count == 1
                    && now.duration_since(unacked_frame.last_sent_at) < min_rtt * 3 / 4
            }
        };
        self.reorder_window = if was_reordered {
            let observed_reorder_delay = now
                .duration_since(unacked_frame.first_sent_at)
                .saturating_sub(rtt);
            self.reorder_window.max(observed_reorder_delay.min(min_rtt))
        } else {
            self.reorder_window * 15 / 16
        };
    }

    /// Removes and returns the oldest lost frame if it is longer than `mtu`.
    pub fn take_oversized_lost_frame(&mut self, mtu: usize) -> Option<OutgoingFrame> {
        let remaining_lost_count = self.lost_frame_count.checked_sub(1)?;
        let frame_index = self
            .unacked_frames
            .iter()
            .position(|unacked_frame| unacked_frame.is_lost);
        let frame_index = frame_index
            .filter(|frame_index| self.unacked_frames[*frame_index].frame.frame_len > mtu)?;
        self.lost_frame_count = remaining_lost_count;
        Some(self.unacked_frames.remove(frame_index)?.frame)
    }

    /// Returns the oldest lost frame for retransmission, and counts it as in flight again.
    pub fn next_retransmission(&mut self, now: Instant) -> Option<&[u8]> {
        self.lost_frame_count = self.lost_frame_count.checked_sub(1)?;
        let unacked_frame = self
            .unacked_frames
            .iter_mut()
            .find(|unacked_frame| unacked_frame.is_lost)?;
        unacked_frame.is_lost = false;
        unacked_frame.retransmit_count += 1;
        unacked_frame.last_sent_at = now;
        self.bytes_in_flight += unacked_frame.frame.frame_len;
        Some(&unacked_frame.frame.retransmit_copy)
    }

    fn iter_frames_in_range(
        &self,
        counter_range: &Range<u64>,
    ) -> impl Iterator<Item = &OutgoingFrame> {
        let frames = self
            .unacked_frames
            .iter()
            .map(|unacked_frame| &unacked_frame.frame);
        frames.filter(|frame| counter_range.contains(&frame.frame_counter))
    }

    /// Returns whether any frame in `counters` is still unacknowledged.
    pub fn has_unacked_in_range(&self, counter_range: &Range<u64>) -> bool {
        self.iter_frames_in_range(counter_range).next().is_some()
    }

    /// Calls `resend_frame` with each retained, unacknowledged frame in `counter_range`, without
    /// waiting for an ack to report it missing.
    pub fn resend_range(&self, counter_range: &Range<u64>, mut resend_frame: impl FnMut(&[u8])) {
        let retained_frames = self
            .iter_frames_in_range(counter_range)
            .filter(|frame| !frame.retransmit_copy.is_empty());
        retained_frames.for_each(|frame| resend_frame(&frame.retransmit_copy));
    }

    /// Discards the copies of transfers' frames, so that TCP observes their loss.
    pub fn abandon_transfer_frames(&mut self, buffer_pool: &mut BufferPool) {
        self.unacked_frames
            .retain_mut(|UnackedFrame { frame, is_lost, .. }| {
                if frame.is_bulk_transfer {
                    buffer_pool.recycle_buffer(std::mem::take(&mut frame.retransmit_copy));
                    self.lost_frame_count -= usize::from(*is_lost);
                }
                !(frame.is_bulk_transfer && *is_lost)
            });
    }

    pub fn oldest_counter(&self) -> Option<u64> {
        self.unacked_frames
            .front()
            .map(|unacked_frame| unacked_frame.frame.frame_counter)
    }

    /// Removes the unacknowledged frames whose destination satisfies `is_destination_rerouted`, and
    /// returns the copies of those not older than `MAX_FRAME_AGE`.
    pub fn take_rerouted_frames(
        &mut self,
        now: Instant,
        is_destination_rerouted: impl Fn(NodeId) -> bool,
        buffer_pool: &mut BufferPool,
    ) -> Vec<Vec<u8>> {
        let mut rerouted_frames = Vec::new();
        for unacked_frame in std::mem::take(&mut self.unacked_frames) {
            if !unacked_frame
                .frame
                .destination_node_id
                .is_some_and(&is_destination_rerouted)
            {
                self.unacked_frames.push_back(unacked_frame);
                continue;
            }
            self.remove_from_totals(&unacked_frame);
            let retransmit_copy = buffer_pool.detach_buffer(unacked_frame.frame.retransmit_copy);
            rerouted_frames.extend(
                (now.duration_since(unacked_frame.first_sent_at) <= MAX_FRAME_AGE)
                    .then_some(retransmit_copy),
            );
        }
        rerouted_frames
    }

    pub fn discard_all_frames(&mut self, buffer_pool: &mut BufferPool) {
        for unacked_frame in std::mem::take(self).unacked_frames {
            buffer_pool.recycle_buffer(unacked_frame.frame.retransmit_copy);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build_queue_with_five_frames(buffer_pool: &mut BufferPool) -> RetransmitQueue {
        let mut retransmit_queue = RetransmitQueue::default();
        for frame_counter in 0..5 {
            let frame = OutgoingFrame {
                frame_counter,
                frame_len: 100,
                destination_node_id: Some(NodeId(1)),
                is_bulk_transfer: false,
                retransmit_copy: buffer_pool.copy_to_buffer(&[&[frame_counter as u8]]),
            };
            retransmit_queue.push_frame(Instant::ZERO, frame, true, buffer_pool);
        }
        retransmit_queue
    }

    fn build_ack_for_four_frames(missing_bit_index: Option<u64>) -> SelectiveAck {
        let mut missing_frames_bitmap = crate::wire::hello::LossBitmap::default();
        missing_bit_index
            .into_iter()
            .for_each(|bit_index| missing_frames_bitmap.set_bit(bit_index));
        SelectiveAck {
            next_expected_counter: 4,
            missing_frame_bitmap: missing_frames_bitmap,
            arrival_timestamp: None,
        }
    }

    const TEST_LINK_CONDITIONS: LinkAckContext = LinkAckContext {
        next_counter: 5,
        rtt: millis(10),
        min_rtt: millis(10),
        is_congestion_controlled: true,
    };

    #[test]
    fn only_missing_frames_are_retransmitted_once_per_rtt() {
        let buffer_pool = &mut BufferPool::default();
        let mut retransmit_queue = build_queue_with_five_frames(buffer_pool);
        let mut retransmitted_frames = Vec::new();
        for elapsed_millis in [10, 15, 22] {
            let now = Instant::ZERO + millis(elapsed_millis);
            let ack_result = retransmit_queue.handle_ack(
                now,
                &build_ack_for_four_frames(Some(2)),
                TEST_LINK_CONDITIONS,
                buffer_pool,
            );
            assert!(ack_result.has_missing_frames);
            assert_eq!(
                ack_result.congestion_feedback.arrived_frame_count,
                if elapsed_millis == 10 { 3 } else { 0 }
            );
            retransmitted_frames.extend(
                retransmit_queue
                    .next_retransmission(now)
                    .map(|frame| (elapsed_millis, frame[0])),
            );
            assert_eq!(retransmit_queue.bytes_in_flight(), 200);
        }
        assert_eq!(retransmitted_frames, [(10, 1), (22, 1)]);
        let other_destination_frames = retransmit_queue.take_rerouted_frames(
            Instant::ZERO,
            |destination_id| destination_id == NodeId(2),
            buffer_pool,
        );
        assert!(other_destination_frames.is_empty());
        assert_eq!(
            retransmit_queue.take_rerouted_frames(Instant::ZERO, |_| true, buffer_pool),
            [[1], [4]]
        );
        assert_eq!(
            (
                retransmit_queue.bytes_in_flight(),
                buffer_pool.bytes_in_use()
            ),
            (0, 0)
        );
    }

    #[test]
    fn retransmission_timeout_uses_latest_rtt_sample_of_current_path() {
        let buffer_pool = &mut BufferPool::default();
        let mut retransmit_queue = build_queue_with_five_frames(buffer_pool);
        let instant_at_millis = |offset_millis| Instant::ZERO + millis(offset_millis);
        let mut timestamped_ack = build_ack_for_four_frames(Some(2));
        timestamped_ack.arrival_timestamp = Some(crate::wire::hello::ArrivalTimestamp {
            frame_counter: 3,
            received_at_micros: 0,
            ack_delay_micros: 0,
        });
        retransmit_queue.handle_ack(
            instant_at_millis(50),
            &timestamped_ack,
            TEST_LINK_CONDITIONS,
            buffer_pool,
        );
        assert!(
            retransmit_queue
                .next_retransmission(instant_at_millis(50))
                .is_some()
        );
        for (now_millis, expected_lost_count) in [(80, 0), (110, 1)] {
            let ack_result = retransmit_queue.handle_ack(
                instant_at_millis(now_millis),
                &build_ack_for_four_frames(Some(2)),
                TEST_LINK_CONDITIONS,
                buffer_pool,
            );
            assert_eq!(
                ack_result.congestion_feedback.lost_frame_count,
                expected_lost_count
            );
        }
        retransmit_queue.reset_path_estimates();
        assert!(
            retransmit_queue
                .next_retransmission(instant_at_millis(110))
                .is_some()
        );
        let ack_result = retransmit_queue.handle_ack(
            instant_at_millis(125),
            &build_ack_for_four_frames(Some(2)),
            TEST_LINK_CONDITIONS,
            buffer_pool,
        );
        assert_eq!(ack_result.congestion_feedback.lost_frame_count, 1);
    }

    #[test]
    fn spurious_retransmission_increases_reorder_window() {
        let buffer_pool = &mut BufferPool::default();
        let mut retransmit_queue = build_queue_with_five_frames(buffer_pool);
        let instant_at_millis = |offset_millis| Instant::ZERO + millis(offset_millis);
        retransmit_queue.handle_ack(
            instant_at_millis(10),
            &build_ack_for_four_frames(Some(2)),
            TEST_LINK_CONDITIONS,
            buffer_pool,
        );
        assert!(
            retransmit_queue
                .next_retransmission(instant_at_millis(10))
                .is_some()
        );
        retransmit_queue.handle_ack(
            instant_at_millis(14),
            &build_ack_for_four_frames(None),
            TEST_LINK_CONDITIONS,
            buffer_pool,
        );
        assert_eq!(retransmit_queue.reorder_window, millis(4));
    }
}
