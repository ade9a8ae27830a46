//! Classifies loss as random, which the link repairs, or as congestion, which it leaves to the
//! tunnelled flows. Congestion is detected by cumulative-sum (CUSUM) tests against the background
//! rate, which is the loss that remains with no queue and at a lower load.

use super::{AckFeedback, DelayInflightSample};
use crate::time::{Duration, Instant, seconds};

/// The number of losses from which the background rate counts as measured.
const MIN_BACKGROUND_LOSS_COUNT: f64 = 2.5;
/// The number of frames over which the background rate is averaged.
const BACKGROUND_LOSS_WINDOW_FRAMES: f64 = 10_000.0;
/// The background losses are discarded once this fraction of the counted frames has followed the
/// last of them. Such losses were one event, such as a slow start that overflowed a shallow queue.
const MAX_LOSS_FREE_FRACTION: f64 = 0.8;
/// Before any measurement, the background rate is one loss in this many frames.
const PRIOR_FRAMES_PER_LOSS: f64 = 50.0;
/// One test detects this loss rate, and the other detects twice the background rate.
const BURST_LOSS_RATE: f64 = 0.5;
/// The log-likelihood ratio at which a test detects congestion.
const CUSUM_THRESHOLD: f64 = 12.0;
/// A low load is at most this fraction of the bytes in flight at recent congestion losses.
const LOW_LOAD_IN_FLIGHT_FRACTION: f64 = 0.8;
/// Repair is suspended for this exponential back-off if it repeatedly causes congestion.
const LOSS_REPAIR_BACKOFF_RANGE: (Duration, Duration) = (seconds(3), seconds(30));

/// The state of the path's queue when an ack arrives.
#[derive(Clone, Copy, PartialEq)]
pub enum PathQueueState {
    Empty,
    Transient,
    Standing,
    /// The congestion window keeps a deep queue short.
    WindowControlled,
}

#[derive(Clone, Copy, Default)]
struct LossCounts {
    lost_frame_count: f64,
    total_frames: f64,
}

impl LossCounts {
    fn add_with_decay(&mut self, lost_frame_count: f64, total_frames: f64) {
        let retained_fraction = (1.0 - total_frames / BACKGROUND_LOSS_WINDOW_FRAMES).max(0.0);
        self.lost_frame_count = self.lost_frame_count * retained_fraction + lost_frame_count;
        self.total_frames = self.total_frames * retained_fraction + total_frames;
    }
}

#[derive(Default)]
pub struct LossClassifier {
    baseline_loss_counts: LossCounts,
    /// The frames added to `baseline_loss_counts` since its last loss.
    loss_free_frames: f64,
    /// Whether background losses have been discarded because they did not recur.
    has_discarded_losses: bool,
    /// The frames since the CUSUM statistics were last zero. They are added to `baseline_loss_counts`
    /// if the statistics return to zero.
    pending_counts: LossCounts,
    loss_drift_cusum: f64,
    burst_cusum: f64,
    /// The bytes in flight at recent losses, while loss is classified as congestion.
    bytes_in_flight_at_congestion: Option<f64>,
    retransmission_backoff: Duration,
    repair_suspended_until: Option<Instant>,
    pub last_loss_at: Instant,
}

impl LossClassifier {
    pub fn get_background_loss_rate(&self) -> Option<f64> {
        let LossCounts {
            lost_frame_count: lost_frames,
            total_frames,
        } = self.baseline_loss_counts;
        (lost_frames >= MIN_BACKGROUND_LOSS_COUNT).then(|| lost_frames / total_frames)
    }

    pub fn is_congested(&self) -> bool {
        self.bytes_in_flight_at_congestion.is_some()
    }

    pub fn record_feedback(
        &mut self,
        now: Instant,
        ack_feedback: &AckFeedback,
        congestion_operating_point: DelayInflightSample,
        path_queue_state: PathQueueState,
    ) {
        let (lost_frames, total_frames) = (
            ack_feedback.lost_frame_count as f64,
            (ack_feedback.lost_frame_count + ack_feedback.arrived_frame_count) as f64,
        );
        let is_lossy = self.get_background_loss_rate().is_some();
        // The null hypothesis is an upper confidence bound, so sampling error is not detected.
        let lost_frames_upper_bound =
            (self.baseline_loss_counts.lost_frame_count.sqrt() + 1.0).powi(2);
        let null_hypothesis_loss_rate = (lost_frames_upper_bound
            / (self.baseline_loss_counts.total_frames + PRIOR_FRAMES_PER_LOSS))
            .min(BURST_LOSS_RATE / 2.0);
        let get_log_likelihood_ratio = |alternative_hypothesis_loss_rate: f64| {
            lost_frames * (alternative_hypothesis_loss_rate / null_hypothesis_loss_rate).ln()
                + (total_frames - lost_frames)
                    * ((1.0 - alternative_hypothesis_loss_rate) / (1.0 - null_hypothesis_loss_rate))
                        .ln()
        };
        self.burst_cusum = (self.burst_cusum + get_log_likelihood_ratio(BURST_LOSS_RATE)).max(0.0);
        if is_lossy && !self.is_congested() {
            self.loss_drift_cusum = (self.loss_drift_cusum
                + get_log_likelihood_ratio(2.0 * null_hypothesis_loss_rate))
            .max(0.0);
        }
        let is_low_load = |congestion_flight_size: f64| {
            congestion_operating_point.bytes_in_flight
                < congestion_flight_size * LOW_LOAD_IN_FLIGHT_FRACTION
        };
        // Bursts overflow a shallow queue, so a transient queue's frames only seed the estimate.
        let is_loss_estimate_seeded = self.repair_suspended_until.is_some()
            || self.has_discarded_losses
            || self.baseline_loss_counts.lost_frame_count >= 3.0 * MIN_BACKGROUND_LOSS_COUNT;
        let may_queue_overflow = path_queue_state == PathQueueState::Standing
            || path_queue_state == PathQueueState::Transient && is_loss_estimate_seeded;
        if !may_queue_overflow && self.bytes_in_flight_at_congestion.is_none_or(is_low_load) {
            self.pending_counts
                .add_with_decay(lost_frames, total_frames);
        }
        if ack_feedback.lost_frame_count > 0 {
            self.last_loss_at = now;
            self.bytes_in_flight_at_congestion =
                self.bytes_in_flight_at_congestion
                    .map(|congestion_flight_size| {
                        congestion_flight_size.midpoint(congestion_operating_point.bytes_in_flight)
                    });
        }
        let is_queue_controlled = path_queue_state == PathQueueState::WindowControlled;
        // A controlled queue is unlikely to overflow, so twice the evidence is required.
        let cusum_statistic =
            self.burst_cusum.max(self.loss_drift_cusum) / (1.0 + f64::from(is_queue_controlled));
        if cusum_statistic > CUSUM_THRESHOLD
            || ack_feedback.lost_frame_count > 0
                && path_queue_state == PathQueueState::Standing
                && !is_lossy
        {
            self.record_congestion(now, congestion_operating_point);
        } else if cusum_statistic == 0.0 {
            self.commit_pending_counts();
            if is_lossy && self.repair_suspended_until < Some(now)
                || is_queue_controlled && now > self.last_loss_at + LOSS_REPAIR_BACKOFF_RANGE.0
            {
                self.bytes_in_flight_at_congestion = None;
            }
        }
    }

    fn commit_pending_counts(&mut self) {
        let LossCounts {
            lost_frame_count: lost_frames,
            total_frames,
        } = std::mem::take(&mut self.pending_counts);
        self.baseline_loss_counts
            .add_with_decay(lost_frames, total_frames);
        self.loss_free_frames =
            (self.loss_free_frames + total_frames) * f64::from(lost_frames == 0.0);
        if self.get_background_loss_rate().is_some()
            && self.loss_free_frames
                > MAX_LOSS_FREE_FRACTION * self.baseline_loss_counts.total_frames
        {
            self.baseline_loss_counts.lost_frame_count = 0.0;
            self.has_discarded_losses = true;
        }
    }

    fn record_congestion(&mut self, now: Instant, congestion_operating_point: DelayInflightSample) {
        // While loss is classified as congestion, only frames sent at a low load are counted. If
        // each loss behind a queue discounted them, the background rate might never be measured.
        let is_measuring_background_loss = self.is_congested()
            && self.get_background_loss_rate().is_none()
            && self.burst_cusum < CUSUM_THRESHOLD;
        if !is_measuring_background_loss {
            // Some of the background may have been congestion too, so its weight is halved.
            self.baseline_loss_counts.lost_frame_count /= 2.0;
            self.baseline_loss_counts.total_frames /= 2.0;
            self.loss_free_frames /= 2.0;
        }
        // The flows need up to two round trips to observe the loss and slow down.
        let mut repair_suspension_duration =
            Duration::from_secs_f64(2.0 * congestion_operating_point.rtt_seconds);
        if !self.is_congested() {
            let is_repeated_congestion =
                self.repair_suspended_until
                    .is_some_and(|retransmission_suspended_until| {
                        now < retransmission_suspended_until + LOSS_REPAIR_BACKOFF_RANGE.1 / 3
                    });
            self.retransmission_backoff = (self.retransmission_backoff * 4)
                .clamp(LOSS_REPAIR_BACKOFF_RANGE.0, LOSS_REPAIR_BACKOFF_RANGE.1)
                * u32::from(is_repeated_congestion);
            repair_suspension_duration =
                repair_suspension_duration.max(self.retransmission_backoff);
        }
        self.repair_suspended_until = self
            .repair_suspended_until
            .max(Some(now + repair_suspension_duration));
        self.bytes_in_flight_at_congestion = Some(congestion_operating_point.bytes_in_flight);
        (self.pending_counts, self.loss_drift_cusum, self.burst_cusum) = Default::default();
    }
}
