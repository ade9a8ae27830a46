//! Detects that a multicast stream persistently loses packets on the way to this node.

use crate::time::{Duration, Instant, seconds};

/// A window lasts at least this long, and until the stream has advanced by this many packets.
const MIN_WINDOW_DURATION: Duration = seconds(1);
const MIN_WINDOW_PACKET_COUNT: u32 = 20;
/// The loss at which a window counts as lossy. Repaired packets count as received.
const MIN_LOSSY_WINDOW_PERCENT: u8 = 5;
/// The number of consecutive lossy windows that raise an alert. An outage affects only one window.
const LOSSY_WINDOWS_PER_ALERT: u8 = 3;

#[derive(Default)]
pub struct StreamLossMeter {
    /// The number of packets that the stream has advanced by, and of those received. Both wrap.
    pub expected_count: u32,
    pub received_count: u32,
    window_ends_at: Instant,
    /// `expected_count` and `received_count` at the start of the window.
    window_start_counts: (u32, u32),
    lossy_window_count: u8,
    /// The loss in the last complete window.
    pub loss_percent: u8,
}

impl StreamLossMeter {
    /// Records a new packet that advances the stream by `advance_count` positions, which is zero for
    /// a late packet. Returns whether an alert is due.
    pub fn record_packet(&mut self, now: Instant, advance_count: u32) -> bool {
        // The first packet's position says nothing about loss, as the node may have joined late.
        let is_first_packet = self.window_ends_at == Instant::ZERO;
        if is_first_packet {
            self.window_ends_at = now + MIN_WINDOW_DURATION;
            return false;
        }
        self.expected_count = self.expected_count.wrapping_add(advance_count);
        self.received_count = self.received_count.wrapping_add(1);
        let window_expected_count = self.expected_count.wrapping_sub(self.window_start_counts.0);
        if now < self.window_ends_at || window_expected_count < MIN_WINDOW_PACKET_COUNT {
            return false;
        }
        let window_received_count = self.received_count.wrapping_sub(self.window_start_counts.1);
        let lost_count = window_expected_count.saturating_sub(window_received_count);
        self.loss_percent = (u64::from(lost_count) * 100 / u64::from(window_expected_count)) as u8;
        self.window_ends_at = now + MIN_WINDOW_DURATION;
        self.window_start_counts = (self.expected_count, self.received_count);
        self.lossy_window_count = if self.loss_percent >= MIN_LOSSY_WINDOW_PERCENT {
            self.lossy_window_count % LOSSY_WINDOWS_PER_ALERT + 1
        } else {
            0
        };
        self.lossy_window_count == LOSSY_WINDOWS_PER_ALERT
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::millis;

    /// Returns the number of alerts for 10 s of a stream of 100 packets a second.
    fn count_alerts(is_lost: impl Fn(u32) -> bool) -> usize {
        let mut loss_meter = StreamLossMeter::default();
        let mut previous_position = 0;
        let received_positions = (1..=1000).filter(|position| !is_lost(*position));
        received_positions
            .filter(|position| {
                let advance_count = position - std::mem::replace(&mut previous_position, *position);
                loss_meter.record_packet(Instant::ZERO + millis(10) * *position, advance_count)
            })
            .count()
    }

    #[test]
    fn only_persistent_loss_raises_alerts() {
        assert_eq!(count_alerts(|position| position % 4 == 0), 3);
        assert_eq!(count_alerts(|position| position % 50 == 0), 0);
        assert_eq!(count_alerts(|position| (200..700).contains(&position)), 0);
        assert_eq!(count_alerts(|position| position < 500), 0);
    }
}
