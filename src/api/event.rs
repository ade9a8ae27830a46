//! The events that a subscriber receives.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::report::MemberReport;
use super::warning::WarningReport;

/// An event in a subscription.
///
/// A subscription begins with [`Hello`](Self::Hello), one `Added` event for each item that exists,
/// and [`Synchronized`](Self::Synchronized). Every later event is a change. A `Removed` event
/// carries the item's last state.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", content = "data", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Event {
    /// The first event of every subscription.
    Hello {
        /// The version of the API.
        api_version: u32,
        /// The version of Hopvine that the node runs.
        daemon_version: String,
    },
    /// The preceding events describe the whole current state.
    Synchronized,
    /// The subscriber read too slowly, so some intermediate states were discarded. The following
    /// events give the net change, so state that is built from the events stays correct.
    Lagged {
        /// The number of states that were discarded.
        missed_updates: u64,
    },
    /// A member is in the roster. The report's `ipv6` address identifies the member, even across a
    /// rename.
    MemberAdded(MemberReport),
    /// A member's name, role, tags, expiry or membership status has changed. A revocation changes
    /// the membership status.
    MemberChanged(MemberReport),
    /// A member is no longer in the roster.
    MemberRemoved(MemberReport),
    /// A direct link to a neighbour is up.
    LinkAdded(LinkState),
    /// A link has moved to another endpoint or transport.
    LinkChanged(LinkState),
    /// A link is down.
    LinkRemoved(LinkState),
    /// A route to a member is valid.
    RouteAdded(RouteState),
    /// A route's next hop or hop count has changed.
    RouteChanged(RouteState),
    /// A route has expired or broken.
    RouteRemoved(RouteState),
    /// A multicast group is known to this node.
    GroupAdded(GroupState),
    /// This node's membership of a group, or its position in the group's tree, has changed.
    GroupChanged(GroupState),
    /// A multicast group is no longer known to this node.
    GroupRemoved(GroupState),
    /// A member has joined a multicast group. A subscription reports this node's joins.
    GroupJoined(GroupMembership),
    /// A member has left a multicast group. A subscription reports this node's leaves.
    GroupLeft(GroupMembership),
    /// A warning condition is active.
    WarningAdded(WarningReport),
    /// A warning condition has cleared.
    WarningRemoved(WarningReport),
}

/// A direct link, identified by `peer`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkState {
    /// The neighbour's name.
    pub peer: String,
    /// The neighbour's address on the underlying network, if it is known.
    pub endpoint: Option<SocketAddr>,
    /// The transport's name, such as `udp` or `websocket`.
    pub transport: String,
}

/// A valid best-effort route, identified by `destination`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouteState {
    /// The name of the member that the route leads to.
    pub destination: String,
    /// The name of the next hop. It equals `destination` on a direct route.
    pub via: String,
    /// The number of links on the route.
    pub hops: u8,
}

/// One member's membership of a multicast group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupMembership {
    /// The group's address.
    pub group: IpAddr,
    /// The member's name.
    pub name: String,
}

/// A multicast group, identified by `group`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupState {
    /// The group's address.
    pub group: IpAddr,
    /// Whether an application on this node has joined the group.
    pub member: bool,
    /// Whether this node is on the group's tree, as a member or as a relay.
    pub on_tree: bool,
    /// The name of the tree's root.
    pub leader: Option<String>,
    /// The name of this node's parent in the tree.
    pub upstream: Option<String>,
    /// The names of this node's children in the tree.
    pub downstream: Vec<String>,
    /// Whether the group's packets are encrypted end to end.
    pub sealed: bool,
}
