//! A model of one direction of a path's bottleneck link: its rate and its queue.
//!
//! The system tests' emulated links also use this file, so it must not depend on the rest of the
//! crate.

use std::time::Duration;

use serde::Deserialize;

const CODEL_TARGET: Duration = Duration::from_millis(5);
const CODEL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum QueueDiscipline {
    /// Packets that do not fit in the queue are dropped.
    #[default]
    DropTail,
    /// Like `DropTail`, with CoDel's drops (RFC 8289) in addition.
    Codel,
    /// A token bucket whose depth equals the queue size. Packets are never delayed.
    Policer,
}

#[derive(Clone, Copy, Debug)]
pub struct BottleneckConfig {
    /// The link rate in bits per second.
    pub rate_bits_per_second: u64,
    /// The queue size, expressed as the time that the link takes to drain it.
    pub max_queue_delay: Duration,
    pub queue_discipline: QueueDiscipline,
    /// A pair of (stall length, period). The link carries nothing for the stall length at the end
    /// of each period.
    pub periodic_stall: Option<(Duration, Duration)>,
}

impl BottleneckConfig {
    /// Returns the total time for which the link has been stalled up to `elapsed_time`.
    fn compute_total_stall_time(&self, elapsed_time: Duration) -> Duration {
        let Some((stall_length, period)) = self.periodic_stall else {
            return Duration::ZERO;
        };
        let stall_period_count = (elapsed_time.as_nanos() / period.as_nanos().max(1)) as u32;
        let offset_in_period = elapsed_time - period * stall_period_count;
        stall_length * stall_period_count + (offset_in_period + stall_length).saturating_sub(period)
    }
}

#[derive(Default)]
pub struct BottleneckQueue {
    /// When all admitted packets will have been transmitted.
    busy_until: Duration,
    /// The time of CoDel's next drop. `drop_count` is the number of drops in the current dropping
    /// state.
    next_drop_at: Option<Duration>,
    drop_count: u32,
}

impl BottleneckQueue {
    /// Returns when a packet that arrives at `now` will have crossed the link, or `None` if it is
    /// dropped. Times may be measured from any common origin.
    pub fn admit_packet(
        &mut self,
        now: Duration,
        packet_len: usize,
        config: &BottleneckConfig,
    ) -> Option<Duration> {
        let mut transmit_start_time = self.busy_until.max(now);
        let queueing_delay = transmit_start_time - now;
        let stall_time = config
            .compute_total_stall_time(transmit_start_time)
            .saturating_sub(config.compute_total_stall_time(now));
        if queueing_delay > config.max_queue_delay + stall_time
            || config.queue_discipline == QueueDiscipline::Codel
                && self.should_codel_drop(transmit_start_time, queueing_delay)
        {
            return None;
        }
        if let Some((stall_length, period)) = config.periodic_stall {
            let offset_in_period = transmit_start_time.as_nanos() % period.as_nanos().max(1);
            let remaining_in_period =
                period.saturating_sub(Duration::from_nanos(offset_in_period as u64));
            if remaining_in_period <= stall_length {
                transmit_start_time += remaining_in_period;
            }
        }
        self.busy_until = transmit_start_time
            + Duration::from_secs_f64(
                packet_len as f64 * 8.0 / config.rate_bits_per_second.max(1) as f64,
            );
        Some(match config.queue_discipline {
            QueueDiscipline::Policer => now,
            _ => self.busy_until,
        })
    }

    fn should_codel_drop(&mut self, dequeue_time: Duration, queueing_delay: Duration) -> bool {
        if queueing_delay < CODEL_TARGET {
            self.drop_count = self
                .next_drop_at
                .take()
                .map_or(self.drop_count, |_| self.drop_count / 2);
            return false;
        }
        let drop_deadline = *self
            .next_drop_at
            .get_or_insert(dequeue_time + CODEL_INTERVAL);
        if drop_deadline <= dequeue_time {
            self.drop_count += 1;
            self.next_drop_at =
                Some(drop_deadline + CODEL_INTERVAL.div_f64(f64::from(self.drop_count).sqrt()));
        }
        drop_deadline <= dequeue_time
    }
}
