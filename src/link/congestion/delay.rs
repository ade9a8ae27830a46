//! The one-way queueing delay: a frame's delay minus the base delay (RFC 6817, section 2.4.2). The
//! offset between the two clocks cancels out, and a queue in the reverse direction has no effect.

use super::{DelayInflightSample, FrameDelaySample};
use crate::time::Duration;

#[derive(Default)]
pub struct DelayEstimator {
    /// The one-way delay with an empty queue, in wrapping microseconds.
    base_delay_micros: Option<u32>,
    pub min_rtt: Duration,
}

impl DelayEstimator {
    pub fn reset(&mut self, min_rtt: Duration) {
        (self.base_delay_micros, self.min_rtt) = (None, min_rtt);
    }

    /// Returns the queueing delay, RTT and bytes in flight of `delay_sample`, and updates the base
    /// delay. The queueing delay is at most the excess of the RTT over `min_rtt`, which corrects
    /// clock drift and replaces the RFC's expiry of the base delay.
    pub fn measure_queueing_delay(
        &mut self,
        delay_sample: &FrameDelaySample,
    ) -> DelayInflightSample {
        self.min_rtt = self.min_rtt.min(delay_sample.rtt);
        let max_queueing_delay_micros = (delay_sample.rtt - self.min_rtt).as_micros() as u32;
        let queueing_delay_micros =
            self.base_delay_micros
                .map_or(max_queueing_delay_micros, |base_delay_micros| {
                    let excess_delay_micros = delay_sample
                        .one_way_delay_micros
                        .wrapping_sub(base_delay_micros)
                        as i32;
                    (excess_delay_micros.max(0) as u32).min(max_queueing_delay_micros)
                });
        self.base_delay_micros = Some(
            delay_sample
                .one_way_delay_micros
                .wrapping_sub(queueing_delay_micros),
        );
        DelayInflightSample {
            queueing_delay_seconds: f64::from(queueing_delay_micros) / 1e6,
            rtt_seconds: delay_sample.rtt.as_secs_f64(),
            bytes_in_flight: delay_sample.bytes_in_flight as f64,
        }
    }
}
