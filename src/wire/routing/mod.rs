//! The messages of AODV and MAODV as validated values.

mod decode;
mod encode;
mod numbers;
mod target;

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv6Addr};

use super::rfc5444::Tlv;
use super::{NodeId, Signature};

pub use decode::parse_routing_packet;
pub use target::{QosClass, QosConstraints, RouteTarget, ServicePort};

/// Maximum number of additional routes that one message may advertise (AODVv2 section 13.7).
pub const MAX_ADDITIONAL_ADVERTS: usize = 3;
/// Maximum number of destinations in one route error.
pub const MAX_UNREACHABLE_DESTINATIONS: usize = 24;

pub type RouteMetric = u32;

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum RoutingMessage {
    Request(RouteRequest),
    Reply(RouteReply),
    Error(RouteError),
    ReplyAck,
    GroupRequest(GroupRouteRequest),
    GroupReply(GroupReply),
    Activation(MulticastActivation),
    GroupHello(GroupHello),
}

impl RoutingMessage {
    /// Returns the AODV or MAODV abbreviation for the message type, which labels the metrics
    /// counter for that type.
    pub fn counter_label(&self) -> &'static str {
        match self {
            Self::Request(_) | Self::GroupRequest(_) => "rreq",
            Self::Reply(_) | Self::GroupReply(_) => "rrep",
            Self::Error(_) => "rerr",
            Self::ReplyAck => "rrep_ack",
            Self::Activation(_) => "mact",
            Self::GroupHello(_) => "grph",
        }
    }
}

/// A node's sequence number with that node's signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SignedSeq {
    pub node_id: NodeId,
    pub sequence_number: u64,
    pub signature: Signature,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RouteDistance {
    pub route_metric: RouteMetric,
    pub hop_count: u8,
    /// The part of `route_metric` that is due to capacity and loss. It only serves to derive the
    /// route's RTT.
    pub penalty: RouteMetric,
}

impl RouteDistance {
    /// Estimates the path's metric without its first link, which is the metric that the next hop
    /// will advertise.
    pub fn estimate_next_hop_metric(self) -> RouteMetric {
        self.route_metric - self.route_metric / RouteMetric::from(self.hop_count.max(1))
    }

    /// Returns the distance extended by one link that costs `link_cost`, or `None` on overflow.
    pub fn checked_add_link(self, link_cost: RouteMetric) -> Option<Self> {
        Some(Self {
            route_metric: self.route_metric.checked_add(link_cost.max(1))?,
            hop_count: self.hop_count.checked_add(1)?,
            penalty: self.penalty,
        })
    }
}

/// An advertisement of a route to a node, taken from the sender's route table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct AdvertisedRoute {
    pub signed_seq: SignedSeq,
    pub route_distance: RouteDistance,
}

/// TLVs from a later protocol version, retained so that they are forwarded unchanged.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct UnknownTlvs {
    message_tlvs: Vec<Tlv>,
    address_tlvs: Vec<(Ipv6Addr, Tlv)>,
}

/// A node to which a route request has already been sent: the low 16 bits of the node's id, and the
/// path cost at which the request was sent, in units of 64.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct CoveredNode {
    pub short_id: u16,
    pub scaled_cost: u16,
}

impl CoveredNode {
    pub const MAX_PER_REQUEST: usize = 12;

    /// Creates the entry for the node `node_id`, or returns `None` if `path_cost` is too large to
    /// encode.
    pub fn new(node_id: NodeId, path_cost: RouteMetric) -> Option<Self> {
        Some(Self {
            short_id: node_id.0 as u16,
            scaled_cost: path_cost.div_ceil(64).try_into().ok()?,
        })
    }

    /// Returns the most recent path cost at which the route request was sent to the node `node_id`,
    /// rounded down.
    pub fn find_cost(covered_nodes: &[Self], node_id: NodeId) -> Option<RouteMetric> {
        let covered_node = covered_nodes
            .iter()
            .find(|covered_node| covered_node.short_id == node_id.0 as u16)?;
        Some(RouteMetric::from(covered_node.scaled_cost).saturating_sub(1) * 64)
    }
}

/// The fields of a refresh request that limit its flood to the paths that may be better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RefreshScope {
    /// The cost of the route in use.
    pub max_cost: RouteMetric,
    /// Whether the flow has large packets, so that links must be measured with full-size probes.
    pub is_bulk: bool,
    pub last_link: Option<RefreshLinkCost>,
}

/// The cost of the link over which a node sent a refresh request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RefreshLinkCost {
    /// The request's hop count at that node. A relay of the previous release forwards this field
    /// unchanged, after which it no longer matches the request.
    pub request_hop_count: u8,
    pub cost: RouteMetric,
}

impl Default for RefreshScope {
    fn default() -> Self {
        Self {
            max_cost: RouteMetric::MAX,
            is_bulk: false,
            last_link: None,
        }
    }
}

impl RefreshScope {
    pub fn with_last_link(self, hop_count: u8, cost: RouteMetric) -> Self {
        Self {
            last_link: Some(RefreshLinkCost {
                request_hop_count: hop_count,
                cost,
            }),
            ..self
        }
    }
}

/// The fields common to unicast and multicast route requests.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RouteRequestCommon {
    /// The originator's signed sequence number. It identifies the route request, because the
    /// originator uses a new sequence number for each request.
    pub originator_signed_seq: SignedSeq,
    pub hop_limit: u8,
    /// The metric and hop count of the path that this copy of the request has traversed.
    pub path_distance: RouteDistance,
    /// Whether only the target, or the group's leader, may reply.
    pub destination_only: bool,
    /// Whether an earlier request failed, in which case receivers check their links and look for
    /// new neighbours.
    pub is_retry: bool,
    /// Nearby nodes to which this request has already been sent.
    pub covered_nodes: Vec<CoveredNode>,
    pub unknown_tlvs: UnknownTlvs,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RouteRequest {
    pub common_fields: RouteRequestCommon,
    pub route_target: RouteTarget,
    pub qos_constraints: QosConstraints,
    /// The newest sequence number of the target that any node on the path has advertised.
    pub target_seq: Option<u64>,
    /// During a route repair, the originator's best metric at `target_seq`. A node with a lower
    /// metric may reply.
    pub best_metric_to_target: Option<RouteMetric>,
    /// The target's signature on `target_seq`, which lets the target recover a lost sequence
    /// number.
    pub target_signature: Option<Signature>,
    /// Whether the originator has a working route and is searching for a better one.
    pub is_refresh: bool,
    pub refresh_scope: Option<RefreshScope>,
    /// The sender's route to the originator, followed by any additional routes that it advertises.
    pub route_adverts: Vec<AdvertisedRoute>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RouteReply {
    pub originator_node_id: NodeId,
    /// The sequence number of the request being answered. If `None`, the reply is forwarded by the
    /// route table.
    pub request_seq: Option<u64>,
    pub hop_limit: u8,
    pub target_advert: AdvertisedRoute,
    /// The target of the request: the replying node itself, or a prefix or service that it
    /// provides.
    pub requested_target: RouteTarget,
    pub qos_class: QosClass,
    /// The request's maximum delay minus the path's delay, in microseconds. Receivers ignore this
    /// field and use the request's maximum delay instead.
    pub delay_slack_micros: u32,
    pub ack_requested: bool,
    /// Whether the reply is flooded instead of unicast along the request's reverse path (AODVv2
    /// section 13.4).
    pub is_flooded: bool,
    pub additional_adverts: Vec<AdvertisedRoute>,
    pub unknown_tlvs: UnknownTlvs,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RouteError {
    /// The QoS class of the broken routes. For any class other than best effort, this message is
    /// the QOS_LOST message of the AODV QoS draft.
    pub qos_class: QosClass,
    /// Each destination with the newest sequence number that the sender knows for it.
    pub unreachable_destinations: Vec<(NodeId, Option<u64>)>,
}

/// The freshness of a route to a group's leader. The derived ordering is the protocol's: by term,
/// then leader id, then sequence number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LeaderEpoch {
    pub leader_term: u64,
    pub leader_node_id: NodeId,
    pub sequence_number: u64,
}

/// A leader epoch with the leader's signature, which also covers the group address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SignedLeaderEpoch {
    pub leader_epoch: LeaderEpoch,
    pub signature: Signature,
}

/// An advertisement of the sender's route to a group leader (MAODV's Group Information extension).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct AdvertisedLeaderRoute {
    pub signed_epoch: SignedLeaderEpoch,
    pub distance_to_leader: RouteDistance,
}

/// A route's freshness and metric, ordered so that the better route compares greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RouteRank<F> {
    pub route_freshness: F,
    pub aodv_route_metric: Reverse<RouteMetric>,
}

impl<F> RouteRank<F> {
    pub fn new(route_freshness: F, route_metric: RouteMetric) -> Self {
        Self {
            route_freshness,
            aodv_route_metric: Reverse(route_metric),
        }
    }
}

impl AdvertisedRoute {
    pub fn to_route_rank(self) -> RouteRank<u64> {
        RouteRank::new(
            self.signed_seq.sequence_number,
            self.route_distance.route_metric,
        )
    }
}

impl AdvertisedLeaderRoute {
    pub fn to_route_rank(self) -> RouteRank<LeaderEpoch> {
        RouteRank::new(
            self.signed_epoch.leader_epoch,
            self.distance_to_leader.route_metric,
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct GroupRouteRequest {
    pub common_fields: RouteRequestCommon,
    pub group: IpAddr,
    pub is_join: bool,
    /// Whether the request asks the leader for a Group Hello instead of a reply, because a branch
    /// has been disconnected.
    pub is_repair: bool,
    /// The Group Leader extension: the request is unicast towards this leader.
    pub leader_node_id: Option<NodeId>,
    /// The Group Rebuild extension: a reply must advertise a route that ranks higher than this.
    pub rebuild_rank: Option<RouteRank<LeaderEpoch>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct GroupReply {
    pub group: IpAddr,
    pub originator_node_id: NodeId,
    pub request_seq: u64,
    pub hop_limit: u8,
    pub leader_route_advert: AdvertisedLeaderRoute,
    pub unknown_tlvs: UnknownTlvs,
}

/// A multicast activation (MACT) message, which is sent to a neighbour and not forwarded.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct MulticastActivation {
    /// The multicast group, or the unspecified address for [`ActivationAction::Reboot`], which
    /// applies to every group.
    pub group: IpAddr,
    /// A serial number that increases with each MACT message from the sender, so that the receiver
    /// can detect reordered messages.
    pub serial_number: u64,
    pub activation_action: ActivationAction,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum ActivationAction {
    /// No flag is set: the sender will send to the group through the receiver without joining.
    NonMemberSend,
    /// Requests that the receiver add the sender as a downstream branch.
    Join,
    /// The sender is no longer a downstream branch of the receiver in the multicast tree.
    Prune,
    /// Acknowledges a prune.
    PruneAck,
    /// A prune from upstream: the sender cannot provide a path to the tree.
    Refuse,
    /// The first group member to receive this action becomes the group leader, unless that member
    /// knows of a term later than `leader_term`.
    BecomeLeader { leader_term: u64 },
    /// Confirms that the receiver is a downstream branch of the sender, and gives the distance from
    /// the group leader. This action also acknowledges a join.
    Update(AdvertisedLeaderRoute),
    /// The sender has lost the state of every tree link that it shared with the receiver.
    Reboot,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct GroupHello {
    pub group: IpAddr,
    pub signed_epoch: SignedLeaderEpoch,
    /// The sender's distance to the group leader. `None` if the sender has no route to the leader,
    /// and only reports a term that a new leader must exceed.
    pub distance_to_leader: Option<RouteDistance>,
    /// Time until the leader's next Group Hello. Zero if this message is not the leader's flood but
    /// an update from one neighbour to another.
    pub interval_seconds: u16,
    /// Whether the leader has changed (the draft's update flag).
    pub is_new_leader: bool,
    /// Whether the group is busy, so that receivers measure their links towards the leader.
    pub is_refresh: bool,
    /// Whether the receiver is not one of the sender's branches.
    pub is_branch_missing_at_sender: bool,
    pub unknown_tlvs: UnknownTlvs,
}
