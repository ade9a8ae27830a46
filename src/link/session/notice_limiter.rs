//! A per-node rate limit on the revocation notices that are sent to revoked nodes.

use std::collections::BTreeMap;

use super::epochs::PeerEpochHistory;
use crate::time::{Duration, Instant, seconds};
use crate::wire::NodeId;

/// The maximum burst of revocation notices to one node. A notice reveals to the revoked node that a
/// member is at the sender's address, so the number of notices is limited.
const REVOCATION_NOTICE_BURST: u32 = 8;
const REVOCATION_NOTICE_REFILL_INTERVAL: Duration = seconds(3600);
const MIN_NOTICE_INTERVAL: Duration = seconds(1);
const MAX_TRACKED_REVOKED_NODES: usize = 256;

#[derive(Default)]
pub struct RevocationNoticeLimiter {
    limits_by_node: BTreeMap<NodeId, RevocationNoticeLimiterEntry>,
}

#[derive(Default)]
struct RevocationNoticeLimiterEntry {
    process_epoch_history: PeerEpochHistory,
    next_notice_at: Instant,
    /// The time at which the node's token bucket is full again.
    bucket_full_at: Instant,
}

impl RevocationNoticeLimiter {
    /// Returns whether a revocation notice may be sent to `node_id` now, and if so consumes a
    /// token. A replayed `epoch_and_counter` is refused.
    pub fn try_take_token(
        &mut self,
        now: Instant,
        node_id: NodeId,
        epoch_and_counter: Option<(u64, u64)>,
    ) -> bool {
        if !self.limits_by_node.contains_key(&node_id) {
            self.limits_by_node
                .retain(|_, notice_limiter_state| notice_limiter_state.bucket_full_at > now);
            if self.limits_by_node.len() >= MAX_TRACKED_REVOKED_NODES {
                return false;
            }
        }
        let notice_limiter_state = self.limits_by_node.entry(node_id).or_default();
        if let Some((process_epoch, message_counter)) = epoch_and_counter {
            if !notice_limiter_state
                .process_epoch_history
                .is_handshake_counter_fresh(process_epoch, message_counter)
            {
                return false;
            }
            notice_limiter_state
                .process_epoch_history
                .record_handshake_counter(process_epoch, message_counter);
        }
        let bucket_full_at =
            notice_limiter_state.bucket_full_at.max(now) + REVOCATION_NOTICE_REFILL_INTERVAL;
        let is_within_rate_limit = bucket_full_at.duration_since(now)
            <= REVOCATION_NOTICE_REFILL_INTERVAL * REVOCATION_NOTICE_BURST
            && notice_limiter_state
                .next_notice_at
                .rearm_if_expired(now, MIN_NOTICE_INTERVAL);
        if is_within_rate_limit {
            notice_limiter_state.bucket_full_at = bucket_full_at;
        }
        is_within_rate_limit
    }
}
