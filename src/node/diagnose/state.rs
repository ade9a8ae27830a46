//! The diagnostic state that a node owns.

use std::collections::BTreeMap;

use super::probes::ProbeTracker;
use super::speed_test::SpeedTester;
use super::stream_alerts::StreamAlerts;
use crate::time::{Instant, RateLimit, TokenBucket};
use crate::wire::NodeId;
use crate::wire::diagnostic::{MemberObservations, RefusedFlow};

/// The rate limit on diagnostic messages from one member. A relay forwards other members' probes and
/// reports, so they must not consume the tokens of its routing messages.
const DIAGNOSTIC_MESSAGE_RATE_LIMIT: RateLimit = RateLimit {
    per_second: 2000,
    burst_size: 2000,
};

/// The roster bounds each table that is keyed by member.
#[derive(Default)]
pub struct DiagnosticsState {
    pub probe_tracker: ProbeTracker,
    pub speed_tester: SpeedTester,
    pub stream_alerts: StreamAlerts,
    /// The latest flow from each member that the policy refused, and the time of the refusal.
    pub refused_flows: BTreeMap<NodeId, (Instant, RefusedFlow)>,
    /// Each member's latest response to a member query, and the time at which it arrived.
    pub member_observations: BTreeMap<NodeId, (Instant, MemberObservations)>,
    message_limiters: BTreeMap<NodeId, TokenBucket>,
}

impl DiagnosticsState {
    /// Returns whether a message from `sender_id` is within `DIAGNOSTIC_MESSAGE_RATE_LIMIT`.
    pub fn check_message_rate_limit(&mut self, now: Instant, sender_id: NodeId) -> bool {
        let message_limiter = self.message_limiters.entry(sender_id).or_default();
        message_limiter.try_take_token(now, DIAGNOSTIC_MESSAGE_RATE_LIMIT)
    }
}
