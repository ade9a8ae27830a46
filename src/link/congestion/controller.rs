//! The congestion window, derived from BBR's path model and state machine. Section numbers refer to
//! draft-ietf-ccwg-bbr, and `docs/congestion.md` lists the deviations.
//!
//! The tunnelled flows have their own congestion control, so the window exists only to move a
//! standing queue from the path into the fair queue. It applies only after a measurement has shown
//! that this link causes that queue. An `f64` time is in seconds, and an `f64` volume in bytes.

use super::delay::DelayEstimator;
use super::fair_queue::SojournLimits;
use super::loss::{LossClassifier, PathQueueState};
use super::{
    AckFeedback, CongestionEstimates, DelayInflightSample, DeliveryRate, FULL_FRAME_LEN,
    FrameDelaySample,
};
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::hello::ACK_WINDOW_SIZE;

/// The queueing delay that the window allows in the path, in place of BBR's `cwnd_gain` of 2.
const TARGET_QUEUEING_DELAY_SECONDS: f64 = 0.005;
/// A smaller difference between delays is treated as noise.
const DELAY_NOISE_MARGIN_SECONDS: f64 = 0.004;
/// The weight of each sample in the smoothed jitter.
const JITTER_GAIN: f64 = 1.0 / 16.0;
/// A queueing delay of up to this multiple of the jitter is treated as noise.
const JITTER_NOISE_THRESHOLD_FACTOR: f64 = 2.5;
/// A window that delivers less than this fraction of `max_bw` may be too small.
const MIN_DELIVERY_RATE_FRACTION: f64 = 0.85;
/// Startup ends only on a standing queue of at least this delay.
const MIN_STANDING_QUEUE_DELAY: Duration = millis(15);
/// `BBR.MinPipeCwnd` (5.6.4.3).
const MIN_CONGESTION_WINDOW_BYTES: f64 = 4.0 * FULL_FRAME_LEN;
/// The bytes that one ack can cover.
const MAX_BYTES_IN_FLIGHT: f64 = ACK_WINDOW_SIZE as f64 * FULL_FRAME_LEN;
/// The gain of ProbeBW_UP (5.3.3.5), and `BBR.ProbeRTTCwndGain` (5.3.4.1).
const PROBE_UP_GAIN: f64 = 1.25;
const PROBE_RTT_GAIN: f64 = 0.5;
/// The pacing gain outside ProbeBW, for a backlog.
const BACKLOG_PACING_GAIN: f64 = 1.5;
/// Frames are smoothed for this long after a transfer's loss, while loss is congestion.
const SMOOTHING_DURATION: Duration = seconds(3);
/// The time constant with which smoothing drains a burst that exceeds `max_bw`.
const MAX_BURST_SMOOTHING_SECONDS: f64 = 0.025;
const PROBE_RTT_INTERVAL: Duration = seconds(5);
/// The number of consecutive rounds that confirm an observation, as in 5.3.1.2.
const CONFIRMATION_ROUNDS: u32 = 3;
/// The minimum duration of a round and of ProbeRTT's measurement, so that each has several acks.
const MIN_ROUND_DURATION: Duration = millis(10);
/// The sending time that pacing may recover in one burst (5.6.3).
const MAX_PACING_BURST_DURATION: Duration = millis(2);
/// CoDel's default interval (RFC 8289, section 4.2).
const CODEL_INTERVAL: Duration = millis(100);
/// Thresholds on this link's share of the path's queue. Below `MIN_PATH_QUEUE_SHARE` the delay is not
/// attributed to a queue. Below `LOSS_REPAIR_QUEUE_SHARE` the link also repairs its transfers'
/// congestion loss. Above `SOLE_SENDER_QUEUE_SHARE` the link controls the queue.
const MIN_PATH_QUEUE_SHARE: f64 = 0.1;
const LOSS_REPAIR_QUEUE_SHARE: f64 = 0.4;
const SOLE_SENDER_QUEUE_SHARE: f64 = 0.6;
/// The interval between measurements of this link's share of the queue while there is cross
/// traffic.
const QUEUE_SHARE_PROBE_INTERVAL: Duration = seconds(2);

/// The measurements of one packet-timed round trip (5.5.1).
#[derive(Clone, Copy, Default)]
struct RoundMeasurements {
    started_at: Instant,
    delivered_bytes: f64,
    /// The sample with the lowest queueing delay, which is the standing queue.
    min_delay_sample: DelayInflightSample,
    sample_count: f64,
    mean_queueing_delay: f64,
    /// The mean time until an ack, less the queueing delay. It covers `extra_acked` (5.5.9).
    mean_base_rtt: f64,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum BbrState {
    /// No window applies, and the flows' own slow start finds the rate (5.3.1).
    #[default]
    Startup,
    /// The bytes in flight are reduced, to measure how the queue responds (5.3.4).
    ProbeRtt { ends_at: Instant },
    /// The window is the bandwidth-delay product (5.3.3).
    ProbeBw,
    /// No window applies, because cross traffic causes all but `queue_share` of the queue.
    Competing { queue_share: f64 },
}

#[derive(Default)]
pub struct CongestionController {
    bbr_state: BbrState,
    congestion_window_bytes: Option<f64>,
    next_probe_rtt_at: Instant,
    /// The numbers of consecutive rounds with an empty queue and with an excessive one.
    empty_queue_round_count: u32,
    excess_queue_round_count: u32,
    /// `BBR.max_bw` (5.5.2) and the smoothed delivery rate, in bytes per second.
    max_bw: f64,
    delivery_rate: f64,
    /// The path's queueing delay when the window was last enabled.
    path_queue_delay: f64,
    delay_estimator: DelayEstimator,
    loss_classifier: LossClassifier,
    latest_operating_point: DelayInflightSample,
    /// The smoothed difference between consecutive queueing delays (RFC 3550, section 6.4.1).
    jitter_seconds: f64,
    current_round: RoundMeasurements,
    last_round: RoundMeasurements,
    /// Until this time, a backlog from a retransmission or from ProbeRTT must be paced out.
    pace_backlog_until: Instant,
    smooth_frames_until: Instant,
    /// The time at which frames last waited for the window. Since then the link has been
    /// application-limited.
    pub window_limited_at: Instant,
    next_send_at: Instant,
}

impl CongestionController {
    pub fn new(now: Instant, min_rtt: Duration) -> Self {
        let mut congestion_controller = Self::default();
        congestion_controller.delay_estimator.reset(min_rtt);
        (
            congestion_controller.current_round.started_at,
            congestion_controller.window_limited_at,
        ) = (now, now);
        congestion_controller
    }

    /// Returns when the next frame may be sent, or `Instant::NEVER` if it must wait for an ack.
    pub fn get_send_time(&self, bytes_in_flight: usize) -> Instant {
        match self.congestion_window_bytes {
            Some(window_bytes) if bytes_in_flight as f64 >= window_bytes => Instant::NEVER,
            _ => self.next_send_at,
        }
    }

    /// Advances the pacing timer (5.6.2). `queued_bytes` is the backlog in the fair queue.
    pub fn record_sent_frame(&mut self, now: Instant, frame_len: usize, queued_bytes: usize) {
        let target_rtt_seconds =
            self.delay_estimator.min_rtt.as_secs_f64() + TARGET_QUEUEING_DELAY_SECONDS;
        let pacing_rate = match (self.bbr_state, self.congestion_window_bytes) {
            (BbrState::ProbeBw, Some(window_bytes)) => {
                PROBE_UP_GAIN * window_bytes / target_rtt_seconds
            }
            _ if now < self.pace_backlog_until => {
                BACKLOG_PACING_GAIN
                    * self
                        .max_bw
                        .max(MIN_CONGESTION_WINDOW_BYTES / target_rtt_seconds)
            }
            _ if now < self.smooth_frames_until && self.loss_classifier.is_congested() => {
                self.get_smoothing_rate(queued_bytes as f64 + FULL_FRAME_LEN)
            }
            _ => return,
        };
        // Sparse flows and retransmissions bypass pacing, so `next_send_at` has an upper bound too.
        self.next_send_at = (self.next_send_at)
            .clamp(now - MAX_PACING_BURST_DURATION, now + MIN_ROUND_DURATION)
            + Duration::from_secs_f64(frame_len as f64 / pacing_rate);
    }

    /// Returns the pacing rate that drains `backlog_bytes` as a low-pass filter would. Frames that
    /// follow their acks exactly can lock other flows out of a full drop-tail queue. The rate follows
    /// the backlog, so it never limits a flow.
    fn get_smoothing_rate(&self, backlog_bytes: f64) -> f64 {
        let filter_seconds = TARGET_QUEUEING_DELAY_SECONDS
            .min(self.latest_operating_point.rtt_seconds.max(1e-3) / 4.0);
        let max_rate =
            (PROBE_UP_GAIN * self.max_bw).max(backlog_bytes / MAX_BURST_SMOOTHING_SECONDS);
        max_rate.min(backlog_bytes / filter_seconds)
    }

    /// Updates the path model and the loss classifier from one ack (5.2.3).
    pub fn handle_feedback(&mut self, now: Instant, ack_feedback: &AckFeedback) {
        self.current_round.delivered_bytes += ack_feedback.arrived_bytes as f64;
        if ack_feedback.has_transfer_loss {
            self.smooth_frames_until = now + SMOOTHING_DURATION;
            if self.should_repair_transfer_loss() {
                self.pace_backlog_until = now + self.delay_estimator.min_rtt * CONFIRMATION_ROUNDS;
            }
        }
        if let Some(delay_sample) = &ack_feedback.delay_sample {
            self.record_delay_sample(now, delay_sample);
        }
        let get_queueing_delay = |congestion_operating_point: DelayInflightSample| {
            congestion_operating_point.queueing_delay_seconds
        };
        let standing_queue_delay = get_queueing_delay(self.last_round.min_delay_sample)
            .min(get_queueing_delay(self.latest_operating_point));
        let standing_queue_threshold =
            (self.get_target_delay() / 2.0).max(self.get_jitter_margin());
        let path_queue_state = match self.bbr_state {
            BbrState::ProbeBw => PathQueueState::WindowControlled,
            _ if standing_queue_delay > standing_queue_threshold => PathQueueState::Standing,
            _ if self.latest_operating_point.queueing_delay_seconds > standing_queue_threshold => {
                PathQueueState::Transient
            }
            _ => PathQueueState::Empty,
        };
        self.loss_classifier.record_feedback(
            now,
            ack_feedback,
            self.latest_operating_point,
            path_queue_state,
        );
    }

    fn record_delay_sample(&mut self, now: Instant, delay_sample: &FrameDelaySample) {
        let previous_queueing_delay_seconds = self.latest_operating_point.queueing_delay_seconds;
        self.latest_operating_point = self.delay_estimator.measure_queueing_delay(delay_sample);
        let queueing_delay_change = (self.latest_operating_point.queueing_delay_seconds
            - previous_queueing_delay_seconds)
            .abs();
        self.jitter_seconds += (queueing_delay_change - self.jitter_seconds) * JITTER_GAIN;
        let (current_round, queueing_delay) = (
            &mut self.current_round,
            self.latest_operating_point.queueing_delay_seconds,
        );
        if current_round.sample_count == 0.0
            || queueing_delay <= current_round.min_delay_sample.queueing_delay_seconds
        {
            current_round.min_delay_sample = self.latest_operating_point;
        }
        // An ack is delayed for long only while the link is nearly idle.
        let ack_rtt = now
            .duration_since(delay_sample.sent_at)
            .min(delay_sample.rtt + MIN_ROUND_DURATION);
        current_round.sample_count += 1.0;
        current_round.mean_base_rtt +=
            (ack_rtt.as_secs_f64() - queueing_delay - current_round.mean_base_rtt)
                / current_round.sample_count;
        current_round.mean_queueing_delay +=
            (queueing_delay - current_round.mean_queueing_delay) / current_round.sample_count;
        let round_started_at = current_round.started_at;
        if let BbrState::ProbeRtt { ends_at } = &mut self.bbr_state {
            // The measurement starts with the first frame that was sent at the reduced window.
            let has_queue_drained =
                Some(self.latest_operating_point.bytes_in_flight - FULL_FRAME_LEN)
                    <= self.congestion_window_bytes;
            let queue_drain_timeout = delay_sample.rtt * CONFIRMATION_ROUNDS;
            if delay_sample.sent_at
                >= round_started_at + queue_drain_timeout * u32::from(!has_queue_drained)
            {
                ends_at.set_if_earlier(now + MIN_ROUND_DURATION);
            }
            if now >= *ends_at {
                self.exit_probe_rtt(now);
            }
        } else if delay_sample.sent_at >= round_started_at
            && now >= round_started_at + MIN_ROUND_DURATION
        {
            self.last_round = self.current_round;
            let round_delivery_rate = self.restart_round(now);
            self.max_bw = self.max_bw.max(round_delivery_rate);
            match self.bbr_state {
                BbrState::ProbeBw => self.update_probe_bw(now, round_delivery_rate),
                _ => self.update_startup(now, round_delivery_rate),
            }
        }
    }

    /// Starts a new round, and returns the delivery rate (4.1) of the finished one.
    fn restart_round(&mut self, now: Instant) -> f64 {
        let finished_round = std::mem::take(&mut self.current_round);
        self.current_round.started_at = now;
        let round_seconds = now.duration_since(finished_round.started_at).as_secs_f64();
        let round_delivery_rate = finished_round.delivered_bytes / round_seconds;
        // The reported rate is smoothed over about 250 ms.
        self.delivery_rate +=
            (round_delivery_rate - self.delivery_rate) * (round_seconds * 4.0).min(1.0);
        round_delivery_rate
    }

    fn update_startup(&mut self, now: Instant, round_delivery_rate: f64) {
        let (min_delay_sample, mean_queueing_delay) = (
            self.last_round.min_delay_sample,
            self.last_round.mean_queueing_delay,
        );
        let (target_delay, min_rtt) = (self.get_target_delay(), self.delay_estimator.min_rtt);
        // A short or transient queue is left in the path, as the fair queue's would be longer.
        let min_standing_queue_delay = (min_rtt / 3)
            .max(MIN_STANDING_QUEUE_DELAY)
            .as_secs_f64()
            .max(2.0 * target_delay)
            .max(self.get_jitter_margin());
        if matches!(self.bbr_state, BbrState::Competing { .. }) && now < self.next_probe_rtt_at {
            return;
        }
        if min_delay_sample.queueing_delay_seconds <= min_standing_queue_delay
            || min_delay_sample.bytes_in_flight <= 2.0 * MIN_CONGESTION_WINDOW_BYTES
        {
            self.enter_startup(now);
            let is_lossy_pacing_backlog = now < self.pace_backlog_until && self.is_lossy();
            if is_lossy_pacing_backlog
                && mean_queueing_delay > (2.0 * target_delay).max(self.get_jitter_margin())
                && min_delay_sample.queueing_delay_seconds < target_delay
            {
                self.enter_probe_bw(now);
            }
        } else if now >= self.next_probe_rtt_at {
            (self.max_bw, self.path_queue_delay) = (round_delivery_rate, mean_queueing_delay);
            self.excess_queue_round_count = CONFIRMATION_ROUNDS;
            self.enter_probe_rtt(min_delay_sample.queueing_delay_seconds);
        }
    }

    fn update_probe_bw(&mut self, now: Instant, round_delivery_rate: f64) {
        let (last_round, target_delay) = (self.last_round, self.get_target_delay());
        let is_window_limited = self.window_limited_at >= last_round.started_at;
        // Cross traffic causes slight jitter too, which must not raise the window.
        let max_empty_queue_delay = match self.get_jitter_margin() {
            jitter_margin if jitter_margin > 2.0 * target_delay => jitter_margin,
            _ => target_delay / 2.0,
        };
        let is_path_queue_empty =
            is_window_limited && last_round.mean_queueing_delay < max_empty_queue_delay;
        // On a short path, a delay within the margin can already cost much of the rate.
        let has_delivery_rate_dropped =
            is_window_limited && round_delivery_rate < MIN_DELIVERY_RATE_FRACTION * self.max_bw;
        let delay_margin = if has_delivery_rate_dropped {
            0.0
        } else {
            DELAY_NOISE_MARGIN_SECONDS
        };
        let has_excess_queue =
            last_round.min_delay_sample.queueing_delay_seconds > target_delay + delay_margin;
        self.empty_queue_round_count =
            u32::from(is_path_queue_empty) * (self.empty_queue_round_count + 1);
        self.excess_queue_round_count =
            u32::from(has_excess_queue) * (self.excess_queue_round_count + 1);
        self.update_window(if is_path_queue_empty {
            PROBE_UP_GAIN
        } else {
            1.0
        });
        if self.empty_queue_round_count > CONFIRMATION_ROUNDS
            || now > self.window_limited_at + PROBE_RTT_INTERVAL
        {
            self.enter_startup(now);
        } else if self.excess_queue_round_count >= 2 {
            self.max_bw = round_delivery_rate;
            self.enter_probe_rtt(last_round.min_delay_sample.queueing_delay_seconds);
        } else if now >= self.next_probe_rtt_at && !has_excess_queue {
            self.enter_probe_rtt(
                last_round.min_delay_sample.queueing_delay_seconds
                    + 2.0 * TARGET_QUEUEING_DELAY_SECONDS,
            );
        }
    }

    fn enter_startup(&mut self, now: Instant) {
        (self.bbr_state, self.congestion_window_bytes) = (BbrState::Startup, None);
        self.next_probe_rtt_at =
            now + self.delay_estimator.min_rtt.max(CODEL_INTERVAL) * CONFIRMATION_ROUNDS;
    }

    fn enter_probe_bw(&mut self, now: Instant) {
        (
            self.bbr_state,
            self.empty_queue_round_count,
            self.excess_queue_round_count,
        ) = (BbrState::ProbeBw, 0, 0);
        (self.next_probe_rtt_at, self.window_limited_at) = (now + PROBE_RTT_INTERVAL, now);
        self.update_window(1.0);
    }

    /// Reduces the bytes in flight by enough to drain `drain_seconds` of the queue that this link
    /// causes.
    fn enter_probe_rtt(&mut self, drain_seconds: f64) {
        let (pre_probe_sample, ends_at) = (&mut self.last_round.min_delay_sample, Instant::NEVER);
        // Frames that the path has dropped still count as in flight, but are not in its queue.
        pre_probe_sample.bytes_in_flight = pre_probe_sample
            .bytes_in_flight
            .min(self.max_bw * pre_probe_sample.rtt_seconds);
        let window_gain = (1.0 - drain_seconds / pre_probe_sample.rtt_seconds).max(PROBE_RTT_GAIN);
        self.congestion_window_bytes =
            Some((pre_probe_sample.bytes_in_flight * window_gain).max(MIN_CONGESTION_WINDOW_BYTES));
        self.bbr_state = BbrState::ProbeRtt { ends_at };
    }

    /// Ends ProbeRTT, and chooses the next state from this link's share of the queue. Removing
    /// bytes from flight shortens a queue in proportion to the sender's share of it.
    fn exit_probe_rtt(&mut self, now: Instant) {
        let (pre_probe_sample, probe_sample) = (
            self.last_round.min_delay_sample,
            self.current_round.min_delay_sample,
        );
        self.restart_round(now);
        self.pace_backlog_until =
            now + self.delay_estimator.min_rtt.max(MIN_ROUND_DURATION) * CONFIRMATION_ROUNDS;
        let probe_bytes_in_flight = probe_sample
            .bytes_in_flight
            .min(self.congestion_window_bytes.take().unwrap_or_default() + FULL_FRAME_LEN);
        let sole_sender_delay_reduction = (pre_probe_sample.rtt_seconds
            * (1.0 - probe_bytes_in_flight / pre_probe_sample.bytes_in_flight))
            .min(pre_probe_sample.queueing_delay_seconds);
        let own_queue_share = (pre_probe_sample.queueing_delay_seconds
            - probe_sample.queueing_delay_seconds)
            / sole_sender_delay_reduction.max(1e-3);
        let target_delay = self.get_target_delay();
        let is_sole_sender = probe_sample.queueing_delay_seconds < target_delay / 2.0
            || own_queue_share > SOLE_SENDER_QUEUE_SHARE;
        let is_delay_from_path = !is_sole_sender && own_queue_share.abs() < MIN_PATH_QUEUE_SHARE;
        if is_delay_from_path {
            self.delay_estimator
                .reset(Duration::from_secs_f64(probe_sample.rtt_seconds));
        }
        // A periodic ProbeRTT had no excess queue to explain.
        if is_sole_sender || self.excess_queue_round_count == 0 {
            self.enter_probe_bw(now);
            // If the base delay has fallen, it may be lower still.
            if probe_sample.rtt_seconds
                < pre_probe_sample.rtt_seconds
                    - pre_probe_sample.queueing_delay_seconds
                    - DELAY_NOISE_MARGIN_SECONDS
            {
                self.next_probe_rtt_at = now;
            }
        } else if is_delay_from_path {
            self.enter_startup(now);
        } else {
            self.bbr_state = BbrState::Competing {
                queue_share: own_queue_share,
            };
            self.next_probe_rtt_at = now + QUEUE_SHARE_PROBE_INTERVAL;
        }
    }

    /// Sets the window to `window_gain` times the bandwidth-delay product, as `BBR.max_inflight`
    /// (5.6.4.2).
    fn update_window(&mut self, window_gain: f64) {
        let target_rtt_seconds = self.last_round.mean_base_rtt + self.get_target_delay();
        self.congestion_window_bytes =
            Some((window_gain * self.max_bw * target_rtt_seconds).max(MIN_CONGESTION_WINDOW_BYTES));
    }

    /// Returns `TARGET_QUEUEING_DELAY_SECONDS` plus the transmission time of the two frames that one ack covers.
    fn get_target_delay(&self) -> f64 {
        TARGET_QUEUEING_DELAY_SECONDS + 2.0 * FULL_FRAME_LEN / self.max_bw.max(FULL_FRAME_LEN)
    }

    /// Returns the queueing delay that jitter can explain, and that is no evidence of a queue.
    fn get_jitter_margin(&self) -> f64 {
        JITTER_NOISE_THRESHOLD_FACTOR * self.jitter_seconds
    }

    /// Returns how long a flow with an RTT of at least `min_rtt` may wait in the fair queue.
    pub fn get_sojourn_limits(
        &self,
        now: Instant,
        min_rtt: Duration,
        is_bulk: bool,
    ) -> SojournLimits {
        // A transfer's packets also wait for retransmissions, which doubles its RTT.
        let is_resequenced =
            is_bulk && self.is_lossy() && now < self.pace_backlog_until + seconds(1);
        let rtt = self.delay_estimator.min_rtt.max(min_rtt) * (1 + u32::from(is_resequenced));
        let path_queueing_delay = Duration::from_secs_f64(
            self.path_queue_delay
                .max(4.0 * TARGET_QUEUEING_DELAY_SECONDS),
        );
        // CUBIC reduces its window to 0.7, so it keeps the path busy with 0.43 RTT of queue.
        let rtt_if_bulk = rtt * u32::from(is_bulk);
        let mut target_sojourn_time = (path_queueing_delay * 3 / 4).max(rtt_if_bulk / 2);
        let mut max_sojourn_time = path_queueing_delay.max(rtt_if_bulk * 3);
        let codel_interval = CODEL_INTERVAL.max((rtt + target_sojourn_time) * 2);
        // While the window may be too small, a drop would slow a transfer down for no reason.
        if self.bbr_state != BbrState::ProbeBw || self.excess_queue_round_count > 0 {
            max_sojourn_time = if is_bulk {
                Duration::MAX
            } else {
                max_sojourn_time
            };
            target_sojourn_time = max_sojourn_time;
        }
        SojournLimits {
            target_sojourn_time,
            codel_interval,
            max_sojourn_time,
            is_bulk,
        }
    }

    pub fn is_lossy(&self) -> bool {
        self.loss_classifier.get_background_loss_rate().is_some()
    }

    pub fn should_repair_transfer_loss(&self) -> bool {
        self.should_repair_loss(true)
    }

    /// Returns whether the link hides loss from a flow by retransmitting its frames. Congestion loss
    /// is fully hidden only if `is_bulk`, because retransmissions would multiply an unresponsive
    /// flow's load. An ack must still cover a frame when it is retransmitted for the second time.
    pub fn should_repair_loss(&self, is_bulk: bool) -> bool {
        let is_below_fair_share = matches!(self.bbr_state, BbrState::Competing { queue_share } if queue_share < LOSS_REPAIR_QUEUE_SHARE);
        (is_bulk && is_below_fair_share || !self.loss_classifier.is_congested())
            && 3.0 * self.delivery_rate * self.delay_estimator.min_rtt.as_secs_f64()
                < MAX_BYTES_IN_FLIGHT
    }

    pub fn get_delivery_rate(&self) -> DeliveryRate {
        let last_round_stats = self.last_round;
        let has_queue_overflow = self.loss_classifier.is_congested()
            && self.loss_classifier.last_loss_at >= last_round_stats.started_at;
        let has_queueing_delay =
            last_round_stats.mean_queueing_delay > self.get_target_delay() / 2.0;
        let is_window_limited = self.bbr_state == BbrState::ProbeBw
            && self.window_limited_at >= last_round_stats.started_at;
        DeliveryRate {
            bits_per_second: (self.delivery_rate * 8.0) as u64,
            is_app_limited: !(has_queue_overflow || is_window_limited && has_queueing_delay)
                || last_round_stats.min_delay_sample.bytes_in_flight < MIN_CONGESTION_WINDOW_BYTES,
            sampled_at: self.current_round.started_at,
        }
    }

    pub fn get_estimates(&self, now: Instant) -> CongestionEstimates {
        let is_round_recent =
            now < self.current_round.started_at + seconds(1) + self.delay_estimator.min_rtt * 4;
        let queueing_delay = self.last_round.min_delay_sample.queueing_delay_seconds;
        CongestionEstimates {
            delivery_rate_bps: (self.delivery_rate * 8.0 * f64::from(is_round_recent)) as u64,
            queueing_delay: Duration::from_secs_f64(queueing_delay * f64::from(is_round_recent)),
            window_bytes: self.congestion_window_bytes.unwrap_or(MAX_BYTES_IN_FLIGHT) as usize,
            background_loss_rate: self.loss_classifier.get_background_loss_rate(),
            has_cross_traffic: is_round_recent
                && matches!(self.bbr_state, BbrState::Competing { .. }),
        }
    }
}
