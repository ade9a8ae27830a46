//! Rate limits for broadcasts, and the times at which the broadcast and group limits were last
//! exceeded.

use std::collections::BTreeMap;

use super::fair_limiter::FairRateLimiter;
use crate::drop::DropReason;
use crate::ip::fragment_cache::PerDatagramValueCache;
use crate::ip::packet::IpPacketInfo;
use crate::time::{Instant, RateLimit, TokenBucket};
use crate::wire::NodeId;
use crate::wire::frame::GroupForwardingMode;

/// Rate limit on the broadcasts that this node originates.
pub const LOCAL_BROADCAST_RATE: RateLimit = RateLimit {
    per_second: 2000,
    burst_size: 1000,
};
/// Rate limit on the subset of local broadcasts that is also sent to nodes that run version 0.1.0.
/// That version accepts 200 broadcasts per second from one originator, with a burst of 400, and
/// drops the excess regardless of flow.
const LEGACY_PEER_BROADCAST_LIMIT: RateLimit = RateLimit {
    per_second: 190,
    burst_size: 200,
};
/// Rate limit on the broadcasts accepted from one originating node. The margin over
/// `LOCAL_BROADCAST_RATE` allows for packets arriving in bursts.
const PER_ORIGIN_BROADCAST_RATE: RateLimit = RateLimit {
    per_second: 4000,
    burst_size: 4000,
};
const TOTAL_RECEIVED_BROADCAST_RATE: RateLimit = RateLimit {
    per_second: 10_000,
    burst_size: 10_000,
};

#[derive(Default)]
pub struct MulticastLimits {
    broadcast_send_limiter: FairRateLimiter,
    legacy_peer_broadcast_limiter: FairRateLimiter,
    /// The flow key and forwarding mode chosen for each fragmented datagram. The mode is `None` if
    /// the datagram was dropped. All of its fragments are treated identically, because a partial
    /// datagram is useless.
    fragment_decisions: PerDatagramValueCache<(u64, Option<GroupForwardingMode>)>,
    /// One broadcast rate limiter per originating node. The number of members in the roster bounds
    /// the map's size.
    per_origin_limiters: BTreeMap<NodeId, TokenBucket>,
    broadcast_receive_limiter: FairRateLimiter,
    broadcast_rejected_at: Option<Instant>,
    group_limit_hit_at: Option<Instant>,
}

impl MulticastLimits {
    /// Applies the rate limits to a broadcast from the host that needs `frame_count` frames, and
    /// returns its forwarding mode.
    pub fn admit_local_broadcast(
        &mut self,
        now: Instant,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
        frame_count: u32,
    ) -> Result<GroupForwardingMode, DropReason> {
        let forwarding_mode = if let Some((flow_key, forwarding_mode)) =
            self.fragment_decisions.get_for_later_fragment(packet_info)
        {
            if forwarding_mode.is_some() {
                self.broadcast_send_limiter
                    .charge_flow(flow_key, frame_count);
            }
            if forwarding_mode == Some(GroupForwardingMode::Broadcast) {
                self.legacy_peer_broadcast_limiter
                    .charge_flow(flow_key, frame_count);
            }
            forwarding_mode
        } else {
            let hashed_flow_key = packet_info.compute_flow_hash(packet_bytes);
            let try_charge = |rate_limiter: &mut FairRateLimiter, rate_limit| {
                rate_limiter.try_charge_flow(now, rate_limit, hashed_flow_key, frame_count)
            };
            let forwarding_mode =
                try_charge(&mut self.broadcast_send_limiter, LOCAL_BROADCAST_RATE).then(|| {
                    if try_charge(
                        &mut self.legacy_peer_broadcast_limiter,
                        LEGACY_PEER_BROADCAST_LIMIT,
                    ) {
                        GroupForwardingMode::Broadcast
                    } else {
                        GroupForwardingMode::FastBroadcast
                    }
                });
            self.fragment_decisions
                .store_for_first_fragment(packet_info, (hashed_flow_key, forwarding_mode));
            forwarding_mode
        };
        forwarding_mode.ok_or_else(|| self.reject_broadcast(now))
    }

    pub fn admit_remote_broadcast(
        &mut self,
        now: Instant,
        originator_id: NodeId,
    ) -> Result<(), DropReason> {
        let token_bucket = self.per_origin_limiters.entry(originator_id).or_default();
        let is_within_rate_limit = token_bucket.try_take_token(now, PER_ORIGIN_BROADCAST_RATE)
            && self.broadcast_receive_limiter.try_charge_flow(
                now,
                TOTAL_RECEIVED_BROADCAST_RATE,
                originator_id.0,
                1,
            );
        if is_within_rate_limit {
            Ok(())
        } else {
            Err(self.reject_broadcast(now))
        }
    }

    fn reject_broadcast(&mut self, now: Instant) -> DropReason {
        self.broadcast_rejected_at = Some(now);
        DropReason::BroadcastLimit
    }

    pub fn record_group_limit_error(&mut self, now: Instant, result: Result<(), DropReason>) {
        if result == Err(DropReason::GroupLimit) {
            self.group_limit_hit_at = Some(now);
        }
    }

    pub fn broadcast_rejected_at(&self) -> Option<Instant> {
        self.broadcast_rejected_at
    }

    pub fn group_rejected_at(&self) -> Option<Instant> {
        self.group_limit_hit_at
    }
}
