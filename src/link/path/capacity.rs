//! Estimates a path's capacity from the dispersion of probe trains, and from the delivery rate of
//! traffic that saturates the path.

use std::ops::RangeInclusive;

use crate::time::{BackoffTimer, Duration, Instant, seconds};

const MAX_PROBE_TRAIN_SAMPLES: usize = 9;
/// This many consecutive samples that deviate in one direction replace all earlier samples.
const CAPACITY_CHANGE_SAMPLE_COUNT: usize = 3;
/// A sample deviates if it differs from the estimate by this ratio and by this many seconds per bit,
/// which is the difference between 100 and 200 Mbit/s.
const MIN_DEVIATION_RATIO: f64 = 1.25;
const MIN_DEVIATION_SECONDS_PER_BIT: f64 = 5e-9;
/// The number of ordered trains that are ignored after a reordered one.
const TRAINS_IGNORED_AFTER_REORDERING: u8 = 4;
/// How long traffic must saturate the path before its delivery rate counts as the capacity.
const MIN_SATURATION_DURATION: Duration = seconds(3);
/// How long the rate that probe trains measured under saturation is retained, for comparison with
/// the unloaded path.
const SATURATED_TRAIN_RATE_LIFETIME: Duration = seconds(8);
/// The back-off range of a rate limit's lifetime. Only traffic can show that a limit has been lifted.
const RATE_LIMIT_LIFETIME_RANGE: RangeInclusive<Duration> = seconds(300)..=seconds(3600);

#[derive(Clone, Default)]
pub struct CapacityEstimator {
    /// The transmission times of the newest probe trains in seconds per bit, oldest first.
    probe_train_samples: Vec<f64>,
    /// The mean of the middle third of `probe_train_samples`.
    seconds_per_bit: Option<f64>,
    /// The number of consecutive newest samples above the estimate, or minus the number below it.
    signed_deviation_count: isize,
    ignored_trains_remaining: u8,
    saturation_window: Option<SaturationWindow>,
    /// The rate that probe trains measured while the path was last saturated, and the time of that
    /// measurement. A sudden rise is recorded only after a delay, because it may mean that the
    /// traffic has just stopped.
    saturated_train_rate: Option<(u64, Instant)>,
    /// A rate under saturation that is far below the rate that probe trains measure on the unloaded
    /// path. A policer or a token-bucket shaper passes a short train at the line rate.
    rate_limit_bps: Option<u64>,
    rate_limit_timer: BackoffTimer,
    measured_at: Option<Instant>,
}

/// The delivery rate samples since traffic began to saturate the path.
#[derive(Clone, Copy)]
struct SaturationWindow {
    started_at: Instant,
    max_rate_bps: u64,
    /// The number of saturated samples minus the number of application-limited ones.
    net_saturated_sample_count: i32,
}

impl CapacityEstimator {
    /// Discards the trains' results. Jitter that reorders a train exceeds the bottleneck's spacing, so
    /// a train that stays in order by chance measures only that jitter.
    pub fn record_reordered_train(&mut self) {
        self.probe_train_samples.clear();
        self.seconds_per_bit = None;
        self.signed_deviation_count = 0;
        self.saturated_train_rate = None;
        self.ignored_trains_remaining = TRAINS_IGNORED_AFTER_REORDERING;
    }

    pub fn record_probe_train(
        &mut self,
        now: Instant,
        seconds_per_bit: f64,
        is_path_unloaded: bool,
    ) {
        if self.rate_limit_timer.deadline <= now {
            self.rate_limit_bps = None;
        }
        if self.ignored_trains_remaining > 0 {
            self.ignored_trains_remaining -= 1;
            return;
        }
        if is_path_unloaded {
            let is_far_below_sample = |rate_bps: u64| rate_bps as f64 * seconds_per_bit < 0.5;
            self.rate_limit_bps
                .take_if(|rate_limit_bps| !is_far_below_sample(*rate_limit_bps));
            if let Some((rate_bps, measured_at)) = self.saturated_train_rate.take()
                && now < measured_at + SATURATED_TRAIN_RATE_LIFETIME
                && is_far_below_sample(rate_bps)
            {
                self.set_rate_limit(now, rate_bps);
            }
        }
        let has_significantly_lower_rate =
            |slower_seconds_per_bit: f64, faster_seconds_per_bit: f64| {
                slower_seconds_per_bit
                    > (faster_seconds_per_bit * MIN_DEVIATION_RATIO)
                        .max(faster_seconds_per_bit + MIN_DEVIATION_SECONDS_PER_BIT)
            };
        self.signed_deviation_count = match self.seconds_per_bit {
            Some(estimated_seconds_per_bit)
                if has_significantly_lower_rate(seconds_per_bit, estimated_seconds_per_bit) =>
            {
                self.signed_deviation_count.max(0) + 1
            }
            Some(estimated_seconds_per_bit)
                if has_significantly_lower_rate(estimated_seconds_per_bit, seconds_per_bit) =>
            {
                self.signed_deviation_count.min(0) - 1
            }
            _ => 0,
        };
        self.probe_train_samples.push(seconds_per_bit);
        let mut retained_sample_count = MAX_PROBE_TRAIN_SAMPLES;
        if self.signed_deviation_count.unsigned_abs() == CAPACITY_CHANGE_SAMPLE_COUNT {
            retained_sample_count = CAPACITY_CHANGE_SAMPLE_COUNT;
            self.signed_deviation_count = 0;
        }
        self.probe_train_samples.drain(
            ..self
                .probe_train_samples
                .len()
                .saturating_sub(retained_sample_count),
        );
        let mut sorted_samples = self.probe_train_samples.clone();
        sorted_samples.sort_by(f64::total_cmp);
        let trimmed_count = sorted_samples.len() / 3;
        let sorted_middle_third =
            &sorted_samples[trimmed_count..sorted_samples.len() - trimmed_count];
        self.seconds_per_bit =
            Some(sorted_middle_third.iter().sum::<f64>() / sorted_middle_third.len() as f64);
        self.measured_at = Some(now);
    }

    fn set_rate_limit(&mut self, now: Instant, rate_bps: u64) {
        self.rate_limit_bps = Some(rate_bps);
        self.rate_limit_timer
            .fire_if_expired(now, RATE_LIMIT_LIFETIME_RANGE);
    }

    /// Records that traffic saturates the path, so that probe trains currently share its queue.
    pub fn record_saturation(&mut self, now: Instant) {
        let Some(rate_bps) = self.get_probe_train_rate_bps() else {
            return;
        };
        if self
            .saturated_train_rate
            .is_none_or(|(previous_rate_bps, measured_at)| {
                rate_bps <= previous_rate_bps.saturating_mul(2)
                    || now >= measured_at + SATURATED_TRAIN_RATE_LIFETIME / 2
            })
        {
            self.saturated_train_rate = Some((rate_bps, now));
        }
    }

    /// Records the rate at which the path has recently delivered traffic. Unless `is_saturated` is
    /// set, `rate_bps` is only a lower bound on the capacity.
    pub fn record_delivery_rate(&mut self, now: Instant, rate_bps: u64, is_saturated: bool) {
        self.rate_limit_bps = self
            .rate_limit_bps
            .map(|rate_limit_bps| rate_limit_bps.max(rate_bps));
        if is_saturated {
            self.record_saturation(now);
        }
        let saturation_window = self.saturation_window.get_or_insert(SaturationWindow {
            started_at: now,
            max_rate_bps: 0,
            net_saturated_sample_count: 0,
        });
        saturation_window.max_rate_bps = saturation_window.max_rate_bps.max(rate_bps);
        saturation_window.net_saturated_sample_count += if is_saturated { 1 } else { -1 };
        let saturation_window = *saturation_window;
        let window_duration = now.duration_since(saturation_window.started_at);
        if saturation_window.net_saturated_sample_count > 0
            && window_duration < MIN_SATURATION_DURATION
        {
            return;
        }
        self.saturation_window = None;
        // A window that is much too long spans a pause in the traffic.
        if saturation_window.net_saturated_sample_count > 0
            && window_duration < MIN_SATURATION_DURATION * 2
        {
            let train_rate_bps = self.get_probe_train_rate_bps().unwrap_or(u64::MAX);
            if (1..train_rate_bps / 2).contains(&saturation_window.max_rate_bps) {
                self.set_rate_limit(now, saturation_window.max_rate_bps);
            }
            self.measured_at = Some(now);
        }
    }

    /// Returns the capacity in bits per second that probe trains measure, ignoring any rate limit.
    pub fn get_probe_train_rate_bps(&self) -> Option<u64> {
        let seconds_per_bit = self
            .seconds_per_bit
            .filter(|seconds_per_bit| *seconds_per_bit > 0.0)?;
        Some(seconds_per_bit.recip() as u64)
    }

    /// Returns the capacity in bits per second, or `None` if it is unknown or too high to measure.
    pub fn get_capacity_bps(&self) -> Option<u64> {
        self.get_probe_train_rate_bps()
            .into_iter()
            .chain(self.rate_limit_bps)
            .min()
    }

    pub fn measured_at(&self) -> Option<Instant> {
        self.measured_at
    }

    pub fn has_train_samples(&self) -> bool {
        self.seconds_per_bit.is_some()
    }

    pub fn rate_limit_bps(&self) -> Option<u64> {
        self.rate_limit_bps
    }

    pub fn is_rate_limited(&self) -> bool {
        self.rate_limit_bps.is_some()
    }

    pub fn clear_rate_limit(&mut self) {
        self.rate_limit_bps = None;
    }

    /// Returns whether further probe trains are likely to change the estimate.
    pub fn needs_more_samples(&self) -> bool {
        self.signed_deviation_count != 0
            || (1..CAPACITY_CHANGE_SAMPLE_COUNT).contains(&self.probe_train_samples.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::millis;

    fn record_trains_and_get_capacity_mbps(
        capacity_estimator: &mut CapacityEstimator,
        now: Instant,
        rates_mbps: &[u64],
    ) -> u64 {
        for rate_mbps in rates_mbps {
            capacity_estimator.record_probe_train(now, 1e-6 / *rate_mbps as f64, true);
        }
        (capacity_estimator.get_capacity_bps().unwrap() as f64 / 1e6).round() as u64
    }

    #[test]
    fn two_outliers_are_ignored_and_three_change_estimate() {
        let capacity_estimator = &mut CapacityEstimator::default();
        assert_eq!(
            record_trains_and_get_capacity_mbps(capacity_estimator, Instant::ZERO, &[50; 9]),
            50
        );
        assert_eq!(
            record_trains_and_get_capacity_mbps(capacity_estimator, Instant::ZERO, &[2, 2]),
            50
        );
        assert!(capacity_estimator.needs_more_samples());
        assert_eq!(
            record_trains_and_get_capacity_mbps(capacity_estimator, Instant::ZERO, &[2]),
            2
        );
        assert_eq!(
            record_trains_and_get_capacity_mbps(capacity_estimator, Instant::ZERO, &[90; 3]),
            90
        );
    }

    #[test]
    fn shaper_is_distinguished_from_slow_link_that_recovers() {
        for (unloaded_rates_mbps, expected_mbps) in [([100; 4], 2), ([2, 100, 100, 100], 100)] {
            let capacity_estimator = &mut CapacityEstimator::default();
            (0..3)
                .for_each(|_| capacity_estimator.record_probe_train(Instant::ZERO, 0.5e-6, false));
            capacity_estimator.record_saturation(Instant::ZERO);
            let now = Instant::ZERO + seconds(2);
            assert_eq!(
                record_trains_and_get_capacity_mbps(capacity_estimator, now, &unloaded_rates_mbps),
                expected_mbps
            );
        }
    }

    #[test]
    fn saturated_delivery_rate_limits_capacity_until_it_expires() {
        for (is_saturated, expected_mbps) in [(false, 100), (true, 2)] {
            let capacity_estimator = &mut CapacityEstimator::default();
            let mut now = Instant::ZERO;
            record_trains_and_get_capacity_mbps(capacity_estimator, now, &[100; 3]);
            for _ in 0..30 {
                now += millis(125);
                capacity_estimator.record_delivery_rate(now, 2_000_000, is_saturated);
            }
            assert_eq!(
                record_trains_and_get_capacity_mbps(capacity_estimator, now, &[100]),
                expected_mbps
            );
            now += *RATE_LIMIT_LIFETIME_RANGE.start();
            assert_eq!(
                record_trains_and_get_capacity_mbps(capacity_estimator, now, &[100]),
                100
            );
        }
    }
}
