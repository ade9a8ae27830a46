//! Manages the system timer resolution. Windows ends a wait only on a timer tick, which is 15.6 ms
//! unless a program requests less, and pacing and acks need about 1 ms. A higher resolution uses
//! more power, so it is requested only while waits are short.

use windows_sys::Win32::Media::{TIMERR_NOERROR, timeBeginPeriod, timeEndPeriod};

use crate::time::{Duration, millis};

const HIGH_RESOLUTION_TICK_MS: u32 = 1;
/// A wait shorter than this enables the high resolution, because the default tick would lengthen it
/// by a third or more.
const SHORT_WAIT_THRESHOLD: Duration = millis(45);
/// A wait longer than this restores the default resolution. It is well above
/// `SHORT_WAIT_THRESHOLD`, so that steady traffic does not switch the resolution for each packet.
const LONG_TIMER_WAIT_THRESHOLD: Duration = millis(250);

#[derive(Default)]
pub struct TimerResolution {
    is_high_resolution: bool,
}

impl TimerResolution {
    pub fn adjust_for_timeout(&mut self, wait_duration: Duration) {
        if wait_duration > LONG_TIMER_WAIT_THRESHOLD {
            self.restore_default_resolution();
        } else if wait_duration < SHORT_WAIT_THRESHOLD
            && !wait_duration.is_zero()
            && !self.is_high_resolution
        {
            // SAFETY: the call takes only an integer.
            self.is_high_resolution =
                unsafe { timeBeginPeriod(HIGH_RESOLUTION_TICK_MS) } == TIMERR_NOERROR;
        }
    }

    fn restore_default_resolution(&mut self) {
        if std::mem::take(&mut self.is_high_resolution) {
            // SAFETY: the call takes only an integer, and undoes one `timeBeginPeriod`.
            unsafe { timeEndPeriod(HIGH_RESOLUTION_TICK_MS) };
        }
    }
}

impl Drop for TimerResolution {
    fn drop(&mut self) {
        self.restore_default_resolution();
    }
}
