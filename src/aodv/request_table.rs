//! The request table (AODVv2 5.7): the requests that have been received, and the reverse next hop
//! for each one's reply.

use std::collections::{BTreeMap, VecDeque};

use super::DiscoveryTarget;
use super::context::RoutingContext;
use crate::time::{Duration, Instant, RateLimit, TokenBucket, seconds};
use crate::wire::NodeId;
use crate::wire::routing::{RouteMetric, SignedSeq};

const MAX_RREQ_RECORDS: usize = 4096;
const MAX_PROCESSED_REFRESH_COPIES: u8 = 6;
const REQUEST_RECORD_LIFETIME: Duration = seconds(20);
/// The rate limit on new requests from one originator.
const ORIGINATOR_RATE_LIMIT: RateLimit = RateLimit {
    per_second: 100,
    burst_size: 250,
};
/// A request whose sequence number is more than this far behind its originator's newest is a
/// replay, or comes from a restored backup. All such requests share `STALE_REQUEST_RATE_LIMIT`, so
/// that replays cannot exhaust the originator's rate limit.
const STALE_SEQ_THRESHOLD: u64 = 256;
const STALE_REQUEST_RATE_LIMIT: RateLimit = RateLimit {
    per_second: 5,
    burst_size: 10,
};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RouteRequestRecord {
    /// The neighbour from which the lowest-cost copy of the request arrived.
    pub reverse_next_hop: NodeId,
    pub path_cost: RouteMetric,
    /// The number of copies that were forwarded or replied to, and the cost of the last such copy.
    processed_count_and_cost: (u8, RouteMetric),
    /// The target of the request, if it is a unicast route request.
    pub discovery_target: Option<DiscoveryTarget>,
    pub forwarded_reply_count: u8,
    /// Whether a copy of a refresh has arrived along the route in use.
    pub has_copy_from_precursor: bool,
}

impl RouteRequestRecord {
    /// Decides whether to forward or reply to the copy just recorded, and counts it if so. This
    /// accepts the first copy, and one more if its cost is lower by more than an eighth.
    pub fn accept_copy(&mut self) -> bool {
        self.accept_cheaper_copy(2, 8)
    }

    /// Like [`accept_copy`](Self::accept_copy), for a refresh. The order in which its copies arrive
    /// shows nothing of their paths' capacity or loss, so more of them are accepted.
    pub fn accept_refresh_copy(&mut self) -> bool {
        self.accept_cheaper_copy(MAX_PROCESSED_REFRESH_COPIES, 32)
    }

    /// Accepts up to `max_count` copies, each cheaper than the last by over `1 / margin_divisor`.
    fn accept_cheaper_copy(&mut self, max_count: u8, margin_divisor: RouteMetric) -> bool {
        let (processed_count, last_cost) = self.processed_count_and_cost;
        let should_process_request = processed_count == 0
            || processed_count < max_count
                && self.path_cost < last_cost - last_cost / margin_divisor;
        if should_process_request {
            self.processed_count_and_cost = (processed_count + 1, self.path_cost);
        }
        should_process_request
    }

    pub fn is_unprocessed(&self) -> bool {
        self.processed_count_and_cost.0 == 0
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct RouteRequestTable {
    request_records: BTreeMap<(NodeId, u64), RouteRequestRecord>,
    expiry_queue: VecDeque<(Instant, (NodeId, u64))>,
    /// Each originator's newest request sequence number and rate limiter. The size of the roster
    /// bounds this map.
    originator_rate_limiters: BTreeMap<NodeId, (u64, TokenBucket)>,
    stale_rate_limiter: TokenBucket,
}

impl RouteRequestTable {
    /// Records a copy of a request. Returns `None` if it is forged, exceeds its rate limit, or
    /// originated at this node.
    pub fn record_request_copy(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        request_signed_seq: &SignedSeq,
        sender_id: NodeId,
        path_cost: RouteMetric,
        discovery_target: Option<DiscoveryTarget>,
    ) -> Option<&mut RouteRequestRecord> {
        while let Some((_, record_key)) = self.expiry_queue.front().filter(|(expires_at, _)| {
            *expires_at <= routing_context.now || self.expiry_queue.len() >= MAX_RREQ_RECORDS
        }) {
            self.request_records.remove(record_key);
            self.expiry_queue.pop_front();
        }
        if request_signed_seq.node_id == routing_context.local_id
            || !routing_context.seq_signer.verify_seq(request_signed_seq)
        {
            return None;
        }
        let route_request_key = (
            request_signed_seq.node_id,
            request_signed_seq.sequence_number,
        );
        if !self.request_records.contains_key(&route_request_key) {
            let (newest_seq, rate_limiter) = self
                .originator_rate_limiters
                .entry(request_signed_seq.node_id)
                .or_default();
            *newest_seq = request_signed_seq.sequence_number.max(*newest_seq);
            let is_within_rate_limit =
                if *newest_seq - request_signed_seq.sequence_number > STALE_SEQ_THRESHOLD {
                    self.stale_rate_limiter
                        .try_take_token(routing_context.now, STALE_REQUEST_RATE_LIMIT)
                } else {
                    rate_limiter.try_take_token(routing_context.now, ORIGINATOR_RATE_LIMIT)
                };
            if !is_within_rate_limit {
                return None;
            }
            self.expiry_queue.push_back((
                routing_context.now + REQUEST_RECORD_LIFETIME,
                route_request_key,
            ));
        }
        let route_request_record =
            self.request_records
                .entry(route_request_key)
                .or_insert(RouteRequestRecord {
                    reverse_next_hop: sender_id,
                    path_cost,
                    processed_count_and_cost: (0, 0),
                    discovery_target,
                    forwarded_reply_count: 0,
                    has_copy_from_precursor: false,
                });
        // The cost decreases strictly towards the originator, so the reverse path cannot loop.
        if path_cost < route_request_record.path_cost {
            route_request_record.reverse_next_hop = sender_id;
            route_request_record.path_cost = path_cost;
        }
        Some(route_request_record)
    }

    pub fn get_record(
        &self,
        originator_id: NodeId,
        request_seq: u64,
    ) -> Option<&RouteRequestRecord> {
        self.request_records.get(&(originator_id, request_seq))
    }

    pub fn get_record_mut(
        &mut self,
        originator_id: NodeId,
        request_seq: u64,
    ) -> Option<&mut RouteRequestRecord> {
        self.request_records.get_mut(&(originator_id, request_seq))
    }
}
