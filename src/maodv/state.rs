//! The parts of a group entry: leadership, upstream routes, grafts, prunes and tree discovery.

use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::NodeId;
use crate::wire::routing::{AdvertisedLeaderRoute, GroupHello, RouteDistance, SignedLeaderEpoch};

/// Minimum time between the previous Group Hello and one that another node requests.
const MIN_TRIGGERED_HELLO_INTERVAL: Duration = millis(250);
/// A route that is neither confirmed nor used for this long is revalidated before it is relied on.
pub const ROUTE_VALIDITY_PERIOD: Duration = seconds(3);
/// The steps of tree discovery: a unicast request to a known leader, a flood that any tree node may
/// answer, then floods that only the leader may answer.
pub const DISCOVERY_STEP_UNICAST_TO_LEADER: u8 = 0;
pub const DISCOVERY_STEP_FLOOD_ANY_TREE_NODE: u8 = 1;
pub const LAST_DISCOVERY_STEP: u8 = 3;

/// The reason for which a Group Hello is flooded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum GroupHelloFloodReason {
    Periodic,
    NewLeader,
    /// The group is busy, so its tree is compared with the alternatives.
    TreeRefresh,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LeaderState {
    pub signed_epoch: SignedLeaderEpoch,
    pub(super) next_hello_at: Instant,
    pub(super) hello_interval: Duration,
    pub(super) last_hello_at: Instant,
    /// When a leader that has left the group next requests that a branch take over.
    pub(super) next_handover_at: Option<Instant>,
}

impl LeaderState {
    pub fn wake_at(&self) -> Instant {
        self.next_hello_at
            .min(self.next_handover_at.unwrap_or(Instant::NEVER))
    }

    pub fn schedule_triggered_hello(&mut self, now: Instant) {
        self.next_hello_at
            .set_if_earlier(now.max(self.last_hello_at + MIN_TRIGGERED_HELLO_INTERVAL));
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct MulticastUpstreamRoute {
    pub next_hop: NodeId,
    pub(super) signed_epoch: SignedLeaderEpoch,
    /// The distance from this node to the leader.
    pub leader_distance: RouteDistance,
    pub(super) valid_until: Instant,
}

impl MulticastUpstreamRoute {
    pub(super) fn extend_validity(&mut self, now: Instant) {
        self.valid_until = now + ROUTE_VALIDITY_PERIOD;
    }
}

/// A newer Group Hello received from a neighbour other than the upstream. If the upstream does not
/// deliver the same Group Hello by `adopt_at`, the upstream is presumed to have failed.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AlternateUpstream {
    pub(super) neighbour: NodeId,
    pub(super) group_hello: GroupHello,
    pub adopt_at: Instant,
}

impl AlternateUpstream {
    pub fn to_advertised_route(&self) -> Option<AdvertisedLeaderRoute> {
        self.group_hello
            .distance_to_leader
            .map(|route_distance_to_leader| AdvertisedLeaderRoute {
                signed_epoch: self.group_hello.signed_epoch,
                distance_to_leader: route_distance_to_leader,
            })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct UpstreamGraft {
    pub neighbour_id: NodeId,
    pub is_acknowledged: bool,
    pub(super) attempt_count: u8,
    pub retry_at: Instant,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PendingPrune {
    /// Whether the link still carries data, because the prune has not been sent yet.
    pub carries_data: bool,
    pub prune_at: Instant,
    pub(super) attempt_count: u8,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct TreeDiscovery {
    pub(super) next_discovery_step: u8,
    /// When the next discovery request is due, or when the hold-down after a failed discovery ends.
    pub deadline: Option<Instant>,
    pub(super) is_held_down: bool,
    /// This node's hop count to the leader when it last had a route.
    pub last_leader_hop_count: Option<u8>,
}

impl TreeDiscovery {
    pub fn is_running(&self) -> bool {
        self.deadline.is_some() && !self.is_held_down
    }

    pub fn reset_discovery(&mut self) {
        self.cancel_timer();
        self.next_discovery_step = DISCOVERY_STEP_UNICAST_TO_LEADER;
    }

    pub fn cancel_timer(&mut self) {
        self.deadline = None;
        self.is_held_down = false;
    }

    /// Ends the hold-down early, after a topology change.
    pub fn end_hold_down(&mut self, now: Instant) {
        if self.is_held_down {
            self.deadline = Some(now);
        }
    }
}
