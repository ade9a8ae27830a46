//! Decides whether a link runs a congestion controller. A link with a low RTT and no queue or loss
//! gains nothing from one, and on a very fast link the copies and acks would cost more than they
//! gain.

use super::FULL_FRAME_LEN;
use super::controller::CongestionController;
use crate::time::{Duration, Instant, millis, seconds};

/// A link with at least this RTT is congestion-controlled from the start, because one loss would
/// cost TCP seconds. A link with a lower RTT is controlled once its probes show this much queueing
/// delay, or it loses frames.
const CONGESTION_CONTROL_RTT_THRESHOLD: Duration = millis(5);
/// The maximum controlled load, in frames per second (about 290 Mbit/s) and in frames per RTT.
const MAX_CONTROLLED_FRAMES_PER_SECOND: f64 = 25_000.0;
const MAX_FRAMES_IN_FLIGHT: f64 = 1500.0;
/// Congestion control starts only below this fraction of the maximum load.
const MAX_ACTIVATION_LOAD_FRACTION: f64 = 0.6;
/// The minimum interval over which the load is measured, and the minimum number of frames for that
/// interval to count as busy.
const MIN_LOAD_INTERVAL_AND_FRAME_COUNT: (Duration, usize) = (millis(100), 3);
/// Congestion control of a link with a low RTT ends after this long with no queued or lost frame.
const CONTROLLER_IDLE_TIMEOUT: Duration = seconds(3);

#[derive(Default)]
pub struct CongestionActivationMonitor {
    sent_frame_count: usize,
    sent_bytes: usize,
    interval_started_at: Instant,
    /// The last interval's load, as a fraction of the maximum.
    frame_rate_limit_fraction: f64,
    last_loss_at: Instant,
    /// The number of consecutive busy intervals with queueing delay or loss.
    congested_interval_count: u32,
}

impl CongestionActivationMonitor {
    pub fn record_sent_frame(&mut self, frame_len: usize) {
        self.sent_frame_count += 1;
        self.sent_bytes += frame_len;
    }

    pub fn record_loss(&mut self, now: Instant) {
        self.last_loss_at = now;
    }

    /// Returns whether the link needs a congestion controller, given a probe that was echoed after
    /// `rtt`.
    pub fn needs_congestion_controller(
        &mut self,
        now: Instant,
        rtt: Duration,
        min_rtt: Duration,
        congestion_controller: Option<&CongestionController>,
    ) -> bool {
        let interval_duration = now.duration_since(self.interval_started_at);
        if interval_duration >= MIN_LOAD_INTERVAL_AND_FRAME_COUNT.0.max(min_rtt * 2) {
            let equivalent_frame_count =
                (self.sent_frame_count as f64).max(self.sent_bytes as f64 / FULL_FRAME_LEN);
            let max_frames_per_second =
                MAX_CONTROLLED_FRAMES_PER_SECOND.min(MAX_FRAMES_IN_FLIGHT / min_rtt.as_secs_f64());
            self.frame_rate_limit_fraction =
                equivalent_frame_count / interval_duration.as_secs_f64() / max_frames_per_second;
            let is_congested = self.sent_frame_count >= MIN_LOAD_INTERVAL_AND_FRAME_COUNT.1
                && (self.last_loss_at > self.interval_started_at
                    || rtt > min_rtt + CONGESTION_CONTROL_RTT_THRESHOLD);
            self.congested_interval_count =
                u32::from(is_congested) * self.congested_interval_count.saturating_add(1);
            (
                self.sent_frame_count,
                self.sent_bytes,
                self.interval_started_at,
            ) = (0, 0, now);
        }
        let is_controller_needed =
            min_rtt >= CONGESTION_CONTROL_RTT_THRESHOLD || self.congested_interval_count >= 2;
        let Some(congestion_controller) = congestion_controller else {
            return is_controller_needed
                && self.frame_rate_limit_fraction < MAX_ACTIVATION_LOAD_FRACTION;
        };
        let last_needed_at = self
            .last_loss_at
            .max(congestion_controller.window_limited_at);
        self.frame_rate_limit_fraction < 1.0
            && (is_controller_needed || now < last_needed_at + CONTROLLER_IDLE_TIMEOUT)
    }
}
