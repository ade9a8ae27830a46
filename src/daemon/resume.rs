//! Detects that the machine has been suspended, paused or restored from a snapshot.

use crate::os::clock;
use crate::time::{Duration, Instant, seconds};

/// A discontinuity larger than this in any clock counts as a time jump. Timer latency and NTP
/// corrections are far smaller.
const CLOCK_JUMP_THRESHOLD: Duration = seconds(2);

/// A simultaneous reading of the monotonic clock, the wall clock and the total suspended time.
#[derive(Clone, Copy)]
pub struct ClockSnapshot {
    pub monotonic_time: Instant,
    pub wall_time: Duration,
    pub suspended_time: Duration,
}

impl ClockSnapshot {
    pub fn read_clocks() -> Self {
        let now = clock::now();
        Self {
            monotonic_time: now,
            wall_time: clock::get_wall_time(),
            suspended_time: clock::get_suspended_duration(now),
        }
    }
    /// Returns whether time has jumped since `earlier_clock_snapshot`, at which the event loop
    /// scheduled its wake-up for `wake_at`.
    pub fn has_jumped_since(&self, earlier_clock_snapshot: &Self, wake_at: Instant) -> bool {
        let expected_wall_time = earlier_clock_snapshot.wall_time
            + self
                .monotonic_time
                .duration_since(earlier_clock_snapshot.monotonic_time);
        self.monotonic_time.duration_since(wake_at) > CLOCK_JUMP_THRESHOLD
            || self
                .suspended_time
                .abs_diff(earlier_clock_snapshot.suspended_time)
                > CLOCK_JUMP_THRESHOLD
            || self.wall_time.abs_diff(expected_wall_time) > CLOCK_JUMP_THRESHOLD
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pause_suspend_and_wall_clock_step_are_jumps_but_scheduled_wait_is_not() {
        let make_clock_snapshot =
            |monotonic_seconds, wall_clock_seconds, suspended_seconds| ClockSnapshot {
                monotonic_time: Instant::ZERO + seconds(monotonic_seconds),
                wall_time: seconds(wall_clock_seconds),
                suspended_time: seconds(suspended_seconds),
            };
        let has_clock_jumped = |clock_snapshot: ClockSnapshot| {
            clock_snapshot.has_jumped_since(
                &make_clock_snapshot(0, 1000, 0),
                Instant::ZERO + seconds(40),
            )
        };
        assert!(!has_clock_jumped(make_clock_snapshot(41, 1041, 0)));
        for clock_snapshot in [
            make_clock_snapshot(45, 1045, 0),
            make_clock_snapshot(10, 1010, 9),
            make_clock_snapshot(1, 1009, 0),
            make_clock_snapshot(1, 990, 0),
        ] {
            assert!(has_clock_jumped(clock_snapshot));
        }
    }
}
