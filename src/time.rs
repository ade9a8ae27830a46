//! The protocol's time type, timers and rate limiters. Callers supply the current time; this module
//! never reads a clock.

use std::ops::{Add, AddAssign, Sub};
pub use std::time::Duration;

/// A time in microseconds, on a monotonic clock that keeps counting while the machine is suspended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(u64);

impl Instant {
    pub const ZERO: Self = Self(0);
    /// The deadline of a timer that is not running.
    pub const NEVER: Self = Self(u64::MAX);

    /// Returns the time elapsed since `earlier_instant`, or zero if `earlier_instant` is later than
    /// `self`.
    pub fn duration_since(self, earlier_instant: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier_instant.0))
    }

    /// Returns the low 32 bits of the time in microseconds, which is the timestamp format sent to
    /// peers.
    pub fn wrapping_micros(self) -> u32 {
        self.0 as u32
    }

    /// Sets this deadline to `new_deadline` if `new_deadline` is earlier.
    pub fn set_if_earlier(&mut self, new_deadline: Self) {
        *self = new_deadline.min(*self);
    }

    /// Treats `self` as the deadline of a periodic timer. If it has expired at `now`, resets it to
    /// `now + rearm_interval` and returns true.
    pub fn rearm_if_expired(&mut self, now: Self, rearm_interval: Duration) -> bool {
        let is_expired = *self <= now;
        if is_expired {
            *self = now + rearm_interval;
        }
        is_expired
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(
            self.0
                .saturating_add(u64::try_from(duration.as_micros()).unwrap_or(u64::MAX)),
        )
    }
}

impl Sub<Duration> for Instant {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self::ZERO + self.duration_since(Self::ZERO + duration)
    }
}

impl AddAssign<Duration> for Instant {
    fn add_assign(&mut self, duration: Duration) {
        *self = *self + duration;
    }
}

pub const fn millis(millisecond_count: u64) -> Duration {
    Duration::from_millis(millisecond_count)
}

pub const fn seconds(duration_seconds: u64) -> Duration {
    Duration::from_secs(duration_seconds)
}

/// The parameters of a token bucket: its sustained rate and its burst size.
#[derive(Clone, Copy, Debug)]
pub struct RateLimit {
    pub per_second: u32,
    pub burst_size: u32,
}

/// A token bucket, stored as the time at which it will be full again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct TokenBucket {
    full_at: Instant,
}

impl TokenBucket {
    pub fn try_take_token(&mut self, now: Instant, rate_limit: RateLimit) -> bool {
        let micros_per_token = 1_000_000 / u64::from(rate_limit.per_second.max(1));
        let full_at = self.full_at.max(now).0.saturating_add(micros_per_token);
        let is_within_rate_limit =
            full_at - now.0 <= micros_per_token * u64::from(rate_limit.burst_size);
        if is_within_rate_limit {
            self.full_at = Instant(full_at);
        }
        is_within_rate_limit
    }

    /// Returns whether the token bucket is full at `now`. A full bucket is equivalent to a new one,
    /// so a table of rate limiters can remove it.
    pub fn is_full(&self, now: Instant) -> bool {
        self.full_at <= now
    }
}

/// Detects high traffic: the meter is busy if the amount recorded in the current or the previous
/// time window reached a threshold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ActivityMeter {
    window_total: usize,
    window_end: Instant,
    busy_until: Instant,
}

/// An `ActivityMeter` becomes busy when `min_amount` is recorded within one `window_duration`.
#[derive(Clone, Copy)]
pub struct ActivityThreshold {
    pub min_amount: usize,
    pub window_duration: Duration,
}

impl ActivityMeter {
    pub fn record_activity(
        &mut self,
        now: Instant,
        activity_amount: usize,
        activity_threshold: ActivityThreshold,
    ) -> bool {
        let ActivityThreshold {
            min_amount,
            window_duration,
        } = activity_threshold;
        if self.window_end.rearm_if_expired(now, window_duration) {
            self.window_total = 0;
        }
        self.window_total = self.window_total.saturating_add(activity_amount);
        if self.window_total >= min_amount {
            self.busy_until = self.window_end + window_duration;
        }
        self.is_busy(now)
    }

    pub fn is_busy(&self, now: Instant) -> bool {
        now < self.busy_until
    }
}

/// A timer whose interval doubles each time it fires.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct BackoffTimer {
    pub deadline: Instant,
    backoff_interval: Duration,
}

impl BackoffTimer {
    pub fn new_stopped() -> Self {
        Self {
            deadline: Instant::NEVER,
            backoff_interval: Duration::ZERO,
        }
    }

    /// If the timer has expired at `now`, doubles its interval, clamped to `interval_range`, rearms
    /// it and returns true.
    pub fn fire_if_expired(
        &mut self,
        now: Instant,
        interval_range: std::ops::RangeInclusive<Duration>,
    ) -> bool {
        let is_expired = self.deadline <= now;
        if is_expired {
            self.backoff_interval =
                (self.backoff_interval * 2).clamp(*interval_range.start(), *interval_range.end());
            self.deadline = now + self.backoff_interval;
        }
        is_expired
    }

    /// Resets the interval to its minimum, and makes the timer expire no later than `deadline`.
    pub fn reset_backoff(&mut self, deadline: Instant) {
        self.deadline.set_if_earlier(deadline);
        self.backoff_interval = Duration::ZERO;
    }
}

/// Disables a fast path, such as an offload, after it fails. The fast path is retried after a pause
/// that doubles with each repeated failure.
#[derive(Clone, Copy, Default)]
pub struct FastPathFallback {
    retry_timer: BackoffTimer,
}

impl FastPathFallback {
    const RETRY_DELAY_RANGE: std::ops::RangeInclusive<Duration> = seconds(10)..=seconds(600);

    /// Records a failure of the fast path, and returns whether it is the first of a series.
    pub fn record_failure(&mut self, now: Instant) -> bool {
        let is_first_failure = self.retry_timer == BackoffTimer::default();
        self.retry_timer
            .fire_if_expired(now, Self::RETRY_DELAY_RANGE);
        is_first_failure
    }

    /// Records a success of the fast path. The fast path may fail for one network card or packet
    /// type and work for another, so the back-off is reset only after twice the retry delay has
    /// passed since the failure.
    pub fn record_success(&mut self, now: Instant) {
        if now >= self.retry_timer.deadline + self.retry_timer.backoff_interval {
            self.retry_timer = BackoffTimer::default();
        }
    }

    pub fn is_active(&self, now: Instant) -> bool {
        now < self.retry_timer.deadline
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fallback_pause_doubles_on_failure_and_resets_after_success() {
        let mut fast_path_fallback = FastPathFallback::default();
        let mut now = Instant::ZERO;
        let mut measure_fast_path_pause = |fast_path_fallback: &mut FastPathFallback| {
            fast_path_fallback.record_failure(now);
            let fallback_pause_seconds = (0..)
                .find(|elapsed_seconds| {
                    !fast_path_fallback.is_active(now + seconds(*elapsed_seconds))
                })
                .unwrap();
            now += seconds(fallback_pause_seconds);
            fallback_pause_seconds
        };
        assert_eq!(
            [(); 8].map(|()| measure_fast_path_pause(&mut fast_path_fallback)),
            [10, 20, 40, 80, 160, 320, 600, 600]
        );
        fast_path_fallback.record_success(Instant::ZERO + seconds(3600));
        assert_eq!(measure_fast_path_pause(&mut fast_path_fallback), 10);
    }

    #[test]
    fn success_between_failures_does_not_reset_fallback() {
        let mut fast_path_fallback = FastPathFallback::default();
        let now = Instant::ZERO;
        assert!(fast_path_fallback.record_failure(now));
        fast_path_fallback.record_success(now);
        assert!(fast_path_fallback.is_active(now));
        fast_path_fallback.record_success(now + seconds(10));
        assert!(!fast_path_fallback.record_failure(now + seconds(10)));
        assert!(fast_path_fallback.is_active(now + seconds(29)));
    }

    #[test]
    fn token_bucket_allows_burst_then_sustained_rate() {
        let rate_limit = RateLimit {
            per_second: 10,
            burst_size: 3,
        };
        let mut token_bucket = TokenBucket::default();
        let mut count_available_tokens = |elapsed_time| {
            (0..9)
                .filter(|_| token_bucket.try_take_token(Instant::ZERO + elapsed_time, rate_limit))
                .count()
        };
        assert_eq!(count_available_tokens(millis(0)), 3);
        assert_eq!(count_available_tokens(millis(200)), 2);
        assert_eq!(count_available_tokens(seconds(60)), 3);
    }

    #[test]
    fn activity_meter_is_busy_from_threshold_until_next_window_ends() {
        let mut activity_meter = ActivityMeter::default();
        let activity_samples = [(0, 6), (11, 6), (12, 4), (30, 1), (31, 1)];
        let is_busy_per_sample = activity_samples.map(|(time_ms, activity_amount)| {
            activity_meter.record_activity(
                Instant::ZERO + millis(time_ms),
                activity_amount,
                ActivityThreshold {
                    min_amount: 10,
                    window_duration: millis(10),
                },
            )
        });
        assert_eq!(is_busy_per_sample, [false, false, true, true, false]);
    }
}
