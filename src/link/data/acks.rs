//! The receiver side of link-level retransmission: which frames to report as missing, and when to
//! send an ack.

use crate::link::session::replay::ReplayWindow;
use crate::time::{Duration, Instant, millis};
use crate::wire::hello::{
    ACK_WINDOW_SIZE, ArrivalTimestamp, HelloMessage, LossBitmap, SelectiveAck,
};

/// The minimum interval between acks that are triggered by a gap in the frame counters.
const MIN_GAP_ACK_INTERVAL: Duration = millis(10);
/// The delay before a gap is reported, which gives a reordered frame time to arrive.
const GAP_REPORT_DELAY: Duration = millis(2);
/// A peer that uses congestion control is sent an ack once this many bytes have been received from
/// it, but only about four times per round trip.
const ACK_THRESHOLD_BYTES: usize = 2400;
const FEEDBACK_ACK_INTERVAL_RANGE: std::ops::RangeInclusive<Duration> = millis(1)..=millis(4);

pub struct AckTracker {
    /// The time at which the next unsolicited ack is due. `last_ack_at` is the time at which the
    /// previous ack was sent.
    ack_due_at: Instant,
    last_ack_at: Option<Instant>,
    /// The peer's next unused frame counter on this link, as announced in its Hello messages.
    announced_next_counter: u64,
    /// The lowest frame counter that may still arrive. Frames with lower counters are no longer
    /// expected.
    min_pending_counter: u64,
    /// Whether the peer sends under congestion control.
    is_peer_congestion_controlled: bool,
    /// The number of bytes received since the last ack. `newest_arrival` is the highest frame
    /// counter received in that period, with its arrival time.
    unacked_byte_count: usize,
    newest_arrival: Option<(u64, Instant)>,
}

impl Default for AckTracker {
    fn default() -> Self {
        Self {
            ack_due_at: Instant::NEVER,
            last_ack_at: None,
            announced_next_counter: 0,
            min_pending_counter: 0,
            is_peer_congestion_controlled: false,
            unacked_byte_count: 0,
            newest_arrival: None,
        }
    }
}

impl AckTracker {
    pub fn ack_due_at(&self) -> Instant {
        self.ack_due_at
    }

    fn earliest_ack_time(&self, min_ack_interval: Duration) -> Instant {
        self.last_ack_at
            .map_or(Instant::ZERO, |sent_at| sent_at + min_ack_interval)
    }

    pub fn can_send_ack(&self, now: Instant) -> bool {
        self.earliest_ack_time(MIN_GAP_ACK_INTERVAL) <= now
    }

    pub fn is_congestion_controlled(&self) -> bool {
        self.is_peer_congestion_controlled
    }

    /// Schedules an ack for a gap in the received frame counters. Returns the time at which the ack
    /// is due.
    pub fn record_counter_gap(&mut self, now: Instant) -> Instant {
        let deadline = self
            .earliest_ack_time(MIN_GAP_ACK_INTERVAL)
            .max(now + GAP_REPORT_DELAY);
        self.ack_due_at.set_if_earlier(deadline);
        self.ack_due_at
    }

    /// Counts a frame of `frame_len` bytes from a congestion-controlled peer. Returns the time at
    /// which the next ack is due.
    pub fn record_received_frame(
        &mut self,
        now: Instant,
        frame_len: usize,
        rtt: Duration,
    ) -> Instant {
        self.unacked_byte_count += frame_len;
        if self.unacked_byte_count >= ACK_THRESHOLD_BYTES {
            let min_ack_interval = (rtt / 4).clamp(
                *FEEDBACK_ACK_INTERVAL_RANGE.start(),
                *FEEDBACK_ACK_INTERVAL_RANGE.end(),
            );
            self.ack_due_at
                .set_if_earlier(self.earliest_ack_time(min_ack_interval).max(now));
        }
        self.ack_due_at
    }

    pub fn record_newest_arrival(&mut self, now: Instant, frame_counter: u64) {
        self.newest_arrival = Some((frame_counter, now));
    }

    /// Returns whether the frame with `frame_counter` is late: the peer has already announced the
    /// frame in a Hello, or a later frame has arrived.
    pub fn is_frame_late(&self, frame_counter: u64, next_expected_counter: u64) -> bool {
        frame_counter < next_expected_counter.max(self.announced_next_counter)
    }

    /// Updates the expected counter range from the sent and retransmittable frame counts in
    /// `hello`.
    pub fn handle_hello(&mut self, hello: &HelloMessage, next_expected_counter: u64) {
        let peer_next_counter = expand_counter(hello.next_counter, next_expected_counter);
        let retransmittable_count = hello
            .retransmittable_frame_count
            .unwrap_or(hello.retransmittable_count.into());
        // A reordered Hello may be out of date, so it must not change the congestion control flag.
        if peer_next_counter >= self.announced_next_counter {
            self.is_peer_congestion_controlled = hello.retransmittable_frame_count.is_some();
        }
        self.announced_next_counter = self.announced_next_counter.max(peer_next_counter);
        self.min_pending_counter = self
            .min_pending_counter
            .max(peer_next_counter.saturating_sub(retransmittable_count.into()));
    }

    /// Returns the lowest counter whose frame may still arrive.
    pub fn find_first_missing_counter(&mut self, replay_window: &ReplayWindow<64>) -> u64 {
        let next_expected_counter = self
            .announced_next_counter
            .max(replay_window.next_counter());
        self.min_pending_counter = self
            .min_pending_counter
            .max(next_expected_counter.saturating_sub(ACK_WINDOW_SIZE));
        while self.min_pending_counter < replay_window.next_counter()
            && !replay_window.is_new_counter(self.min_pending_counter)
        {
            self.min_pending_counter += 1;
        }
        self.min_pending_counter
    }

    pub fn build_ack(&mut self, now: Instant, replay_window: &ReplayWindow<64>) -> SelectiveAck {
        self.ack_due_at = Instant::NEVER;
        self.last_ack_at = Some(now);
        self.unacked_byte_count = 0;
        let next_expected_counter = self
            .announced_next_counter
            .max(replay_window.next_counter());
        let mut missing_frames_bitmap = <LossBitmap>::default();
        (self.find_first_missing_counter(replay_window)..next_expected_counter)
            .filter(|frame_counter| replay_window.is_new_counter(*frame_counter))
            .for_each(|frame_counter| {
                missing_frames_bitmap.set_bit(next_expected_counter - 1 - frame_counter)
            });
        let arrival_timestamp = self
            .newest_arrival
            .take()
            .map(|(frame_counter, received_at)| ArrivalTimestamp {
                frame_counter: frame_counter as u32,
                received_at_micros: received_at.wrapping_micros(),
                ack_delay_micros: now
                    .duration_since(received_at)
                    .as_micros()
                    .try_into()
                    .unwrap_or(u32::MAX),
            });
        SelectiveAck {
            next_expected_counter: next_expected_counter as u32,
            missing_frame_bitmap: missing_frames_bitmap,
            arrival_timestamp,
        }
    }
}

/// Expands a truncated counter: returns the 64-bit value nearest to `nearby_full_counter` whose low
/// 32 bits are `counter_low_bits`.
pub fn expand_counter(counter_low_bits: u32, nearby_full_counter: u64) -> u64 {
    nearby_full_counter.saturating_add_signed(
        (counter_low_bits.wrapping_sub(nearby_full_counter as u32) as i32).into(),
    )
}
