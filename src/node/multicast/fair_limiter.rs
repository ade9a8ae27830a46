//! A rate limit that flows share max-min fairly, without delaying any packet.
//!
//! Admitted packets enter a virtual queue, which drains round-robin at the configured rate. A flow
//! may hold a multiple of the queue's free space (Choudhury and Hahne's dynamic threshold), so busy
//! flows always leave space for a flow that sends less than its share.

use std::collections::VecDeque;

use crate::time::{Instant, RateLimit, seconds};

/// Maximum number of tracked flows. Further flows share the existing entries.
const MAX_FLOWS: usize = 256;
/// A flow's maximum backlog, as a multiple of the virtual queue's free space.
const FLOW_BACKLOG_LIMIT_FACTOR: u32 = 4;

struct FlowBacklog {
    flow_key: u64,
    packet_count: u32,
}

#[derive(Default)]
pub struct FairRateLimiter {
    /// The per-flow backlogs, in round-robin order. A flow is removed when its backlog is empty.
    flow_backlogs: VecDeque<FlowBacklog>,
    total_packet_count: u32,
    last_drained_at: Instant,
}

impl FairRateLimiter {
    /// Charges `packet_count` packets to the flow `hashed_flow_key` if the flow is within its fair
    /// share, and returns whether the packets were admitted. One flow may burst by
    /// `rate_limit.burst` packets, and all flows together by a quarter more.
    pub fn try_charge_flow(
        &mut self,
        now: Instant,
        rate_limit: RateLimit,
        hashed_flow_key: u64,
        packet_count: u32,
    ) -> bool {
        self.drain_virtual_queue(now, rate_limit);
        let queue_capacity_packets =
            rate_limit.burst_size + rate_limit.burst_size / FLOW_BACKLOG_LIMIT_FACTOR;
        let free_packet_capacity = queue_capacity_packets.saturating_sub(self.total_packet_count);
        let backlog_packet_count = self
            .find_backlog_index(hashed_flow_key)
            .map_or(0, |flow_backlog_index| {
                self.flow_backlogs[flow_backlog_index].packet_count
            });
        let is_within_rate_limit =
            backlog_packet_count < free_packet_capacity * FLOW_BACKLOG_LIMIT_FACTOR;
        if is_within_rate_limit {
            self.charge_flow(hashed_flow_key, packet_count);
        }
        is_within_rate_limit
    }

    /// Charges `packet_count` packets to the flow `hashed_flow_key` unconditionally, as for the
    /// remaining fragments of a datagram whose first fragment was admitted.
    pub fn charge_flow(&mut self, hashed_flow_key: u64, packet_count: u32) {
        self.total_packet_count = self.total_packet_count.saturating_add(packet_count);
        match self.find_backlog_index(hashed_flow_key) {
            Some(backlog_index) => {
                let backlog_packet_count = &mut self.flow_backlogs[backlog_index].packet_count;
                *backlog_packet_count = backlog_packet_count.saturating_add(packet_count);
            }
            None => self.flow_backlogs.push_back(FlowBacklog {
                flow_key: hashed_flow_key,
                packet_count,
            }),
        }
    }

    fn find_backlog_index(&self, hashed_flow_key: u64) -> Option<usize> {
        let is_full = self.flow_backlogs.len() == MAX_FLOWS;
        self.flow_backlogs
            .iter()
            .position(|flow_backlog| flow_backlog.flow_key == hashed_flow_key)
            .or(is_full.then_some((hashed_flow_key >> 32) as usize % MAX_FLOWS))
    }

    fn drain_virtual_queue(&mut self, now: Instant, rate_limit: RateLimit) {
        let packet_interval = seconds(1) / rate_limit.per_second;
        while self.last_drained_at + packet_interval <= now
            && let Some(mut flow_backlog) = self.flow_backlogs.pop_front()
        {
            self.last_drained_at += packet_interval;
            self.total_packet_count = self.total_packet_count.saturating_sub(1);
            flow_backlog.packet_count -= 1;
            if flow_backlog.packet_count > 0 {
                self.flow_backlogs.push_back(flow_backlog);
            }
        }
        if self.flow_backlogs.is_empty() {
            self.last_drained_at = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::crypto::SecureRng;
    use crate::time::{TokenBucket, millis};

    const TEST_RATE_LIMIT: RateLimit = RateLimit {
        per_second: 200,
        burst_size: 200,
    };

    #[test]
    fn light_flows_are_never_dropped_and_total_conforms_to_token_bucket() {
        for seed in 0..20 {
            let mut rng = SecureRng::seed_from_u64(seed);
            let busy_flow_count = rng.random_range(1..=10);
            let mut rate_limiter = FairRateLimiter::default();
            let mut reference_bucket = TokenBucket::default();
            let max_total_rate = RateLimit {
                burst_size: 251,
                ..TEST_RATE_LIMIT
            };
            let mut admitted_packet_counts = vec![0_u32; busy_flow_count];
            for elapsed_ms in 0..10_000 {
                let now = Instant::ZERO + millis(elapsed_ms);
                for (flow_index, admitted_count) in admitted_packet_counts.iter_mut().enumerate() {
                    for _ in 0..rng.random_range(0..=flow_index + 1) {
                        if rate_limiter.try_charge_flow(now, TEST_RATE_LIMIT, flow_index as u64, 1)
                        {
                            *admitted_count += 1;
                            assert!(
                                reference_bucket.try_take_token(now, max_total_rate),
                                "seed {seed}"
                            );
                        }
                    }
                }
                // Four light flows each send 5 packets per second.
                if elapsed_ms % 50 == 0 {
                    let hashed_flow_key = 100 + elapsed_ms / 50 % 4;
                    assert!(
                        rate_limiter.try_charge_flow(now, TEST_RATE_LIMIT, hashed_flow_key, 1),
                        "seed {seed}"
                    );
                    assert!(
                        reference_bucket.try_take_token(now, max_total_rate),
                        "seed {seed}"
                    );
                }
            }
            let fair_share_packet_count = 1800 / busy_flow_count as u32;
            assert!(
                admitted_packet_counts
                    .iter()
                    .all(|count| *count >= fair_share_packet_count),
                "seed {seed}: {admitted_packet_counts:?}"
            );
        }
    }

    #[test]
    fn finished_flow_releases_backlog_entry() {
        let mut rate_limiter = FairRateLimiter::default();
        for hashed_flow_key in 0..4 * MAX_FLOWS as u64 {
            let now = Instant::ZERO + millis(10 * hashed_flow_key);
            assert!(rate_limiter.try_charge_flow(now, TEST_RATE_LIMIT, hashed_flow_key, 1));
            assert_eq!(rate_limiter.flow_backlogs.len(), 1);
        }
    }
}
