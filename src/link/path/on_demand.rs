//! A measurement of a link's loss and capacity that a user has requested. Its results are kept apart
//! from the path's estimator, so that observing a link does not change the routes.

use super::endpoint::Endpoint;
use super::survey::PathSurvey;
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::diagnostic::MeasurementDepth;

/// A measurement's results are reused for this long after it has ended.
const RESULT_REUSE_PERIOD: Duration = seconds(5);
/// How long a measurement waits for path MTU discovery, and the interval at which it checks.
const MTU_DISCOVERY_TIMEOUT: Duration = millis(400);
const MTU_POLL_INTERVAL: Duration = millis(20);
/// The capacity of a path that delivers a whole train with no measurable spacing.
const MAX_REPORTED_CAPACITY_BPS: f64 = 1e9;

/// Returns the number of probes and the duration after which a measurement of `depth` ends.
fn get_limits(depth: MeasurementDepth) -> (u16, Duration) {
    match depth {
        MeasurementDepth::Brief => (36, millis(800)),
        MeasurementDepth::Thorough => (160, millis(3500)),
    }
}

#[derive(Clone, Copy)]
pub struct MeasurementResult {
    pub probe_count: u16,
    pub lost_probe_count: u16,
    pub capacity_bps: Option<u64>,
    /// The rate at which the link delivered bulk traffic when the last train was sent, if it did.
    pub delivery_rate_bps: Option<u64>,
    pub measured_at: Instant,
}

impl MeasurementResult {
    /// Returns whether the trains were lost as at a full queue, which admits only a train's head.
    pub fn shows_full_queue(&self) -> bool {
        self.capacity_bps.is_none() && self.lost_probe_count >= self.probe_count / 2
    }
}

pub struct OnDemandMeasurement {
    depth: MeasurementDepth,
    started_at: Instant,
    /// Sends the trains and collects their echoes. `None` once the measurement has ended.
    survey: Option<PathSurvey>,
    next_mtu_check_at: Instant,
    probe_count: u16,
    lost_probe_count: u16,
    reordered_train_count: usize,
    /// The transmission time of each ordered train in seconds per bit, in ascending order.
    train_seconds_per_bit: Vec<f64>,
    delivery_rate_bps: Option<u64>,
    measured_at: Instant,
}

impl OnDemandMeasurement {
    pub fn new(now: Instant, path_endpoint: Endpoint, depth: MeasurementDepth) -> Self {
        Self {
            depth,
            started_at: now,
            survey: Some(PathSurvey::new(now, path_endpoint, true)),
            next_mtu_check_at: now,
            probe_count: 0,
            lost_probe_count: 0,
            reordered_train_count: 0,
            train_seconds_per_bit: Vec::new(),
            delivery_rate_bps: None,
            measured_at: now,
        }
    }

    /// Returns whether this measurement satisfies a request for `depth`, which accepts results up to
    /// `max_age` old.
    pub fn satisfies_request(
        &self,
        now: Instant,
        depth: MeasurementDepth,
        max_age: Duration,
    ) -> bool {
        let is_recent = now < self.measured_at + max_age.max(RESULT_REUSE_PERIOD);
        self.depth >= depth && (self.is_running() || is_recent)
    }

    pub fn is_running(&self) -> bool {
        self.survey.is_some()
    }

    pub fn stop_probing(&mut self) {
        self.survey = None;
    }

    pub fn wake_at(&self) -> Instant {
        self.survey.as_ref().map_or(Instant::NEVER, |survey| {
            survey.wake_at().max(self.next_mtu_check_at)
        })
    }

    pub fn record_echo(
        &mut self,
        now: Instant,
        echo_token: u32,
        echo_time_micros: Option<u32>,
    ) -> bool {
        (self.survey.as_mut())
            .is_some_and(|survey| survey.record_echo(now, echo_token, echo_time_micros))
    }

    /// Records a train that has ended. Returns whether the next train is due.
    pub fn poll_train_timer(&mut self, now: Instant) -> bool {
        let finished_train =
            (self.survey.as_mut()).and_then(|survey| survey.take_finished_probe_train(now));
        if let Some((_, train_sample)) = finished_train {
            self.measured_at = now;
            self.probe_count += train_sample.probe_count as u16;
            self.lost_probe_count += train_sample.lost_probe_mask.count_ones() as u16;
            self.reordered_train_count += usize::from(train_sample.is_reordered);
            self.train_seconds_per_bit
                .extend(train_sample.seconds_per_bit);
            self.train_seconds_per_bit.sort_by(f64::total_cmp);
            let (max_probe_count, max_duration) = get_limits(self.depth);
            if self.probe_count >= max_probe_count || now >= self.started_at + max_duration {
                self.stop_probing();
            }
        }
        self.wake_at() <= now
    }

    /// Postpones the next train because the path MTU is unknown. Returns `false` once the measurement
    /// has waited for `MTU_DISCOVERY_TIMEOUT`.
    pub fn postpone_for_mtu_discovery(&mut self, now: Instant) -> bool {
        let may_wait = now < self.started_at + MTU_DISCOVERY_TIMEOUT;
        if may_wait {
            self.next_mtu_check_at = now + MTU_POLL_INTERVAL;
        }
        may_wait
    }

    /// Starts a train, and returns the tokens of the probes that the caller must send.
    /// `delivery_rate_bps` is the current rate of the link's bulk traffic, if it has any.
    pub fn start_train(
        &mut self,
        now: Instant,
        first_token: u32,
        datagram_len: usize,
        probe_timeout: Duration,
        delivery_rate_bps: Option<u64>,
    ) -> impl Iterator<Item = u32> + use<> {
        self.delivery_rate_bps = delivery_rate_bps;
        let has_full_queue = self
            .get_result()
            .is_some_and(|result| result.shows_full_queue());
        let capacity_bps =
            (self.compute_capacity_bps()).or(delivery_rate_bps.filter(|_| has_full_queue));
        let probe_tokens = self.survey.as_mut().map(|survey| {
            survey.start_probe_train(now, first_token, datagram_len, capacity_bps, probe_timeout)
        });
        probe_tokens.into_iter().flatten()
    }

    /// Returns the median rate of the trains. On a path that reorders a quarter of them or more, the
    /// spacing measures only jitter, so the result is `None`.
    fn compute_capacity_bps(&self) -> Option<u64> {
        let ordered_count = self.train_seconds_per_bit.len();
        if self.reordered_train_count * 3 >= ordered_count {
            return None;
        }
        let seconds_per_bit = self.train_seconds_per_bit[(ordered_count - 1) / 2];
        Some(seconds_per_bit.recip().min(MAX_REPORTED_CAPACITY_BPS) as u64)
    }

    /// Returns the results so far, or `None` until the first train has ended.
    pub fn get_result(&self) -> Option<MeasurementResult> {
        (self.probe_count > 0).then(|| MeasurementResult {
            probe_count: self.probe_count,
            lost_probe_count: self.lost_probe_count,
            capacity_bps: self.compute_capacity_bps(),
            delivery_rate_bps: self.delivery_rate_bps,
            measured_at: self.measured_at,
        })
    }
}
