//! The routing protocols' interface to the rest of the node: the time, the neighbour table, a
//! signer and a queue for outgoing messages.

use std::net::IpAddr;

use super::RoutingSettings;
use crate::link::neighbours::{self, NeighbourLinkInfo, NeighbourTable};
use crate::time::{Duration, Instant, millis};
use crate::wire::NodeId;
use crate::wire::routing::{
    CoveredNode, QosClass, RouteMetric, RouteRequestCommon, RoutingMessage, SignedLeaderEpoch,
    SignedSeq,
};

/// Maintains and signs the local sequence number, and verifies other nodes' signatures.
pub trait SeqSigner {
    /// Increments the local sequence number and returns it.
    fn increment_seq(&mut self) -> u64;
    /// Returns the current sequence number with its signature.
    fn sign_current_seq(&mut self) -> SignedSeq;
    /// Advances the local sequence number beyond `proven_seq`, which this node is proven to have
    /// signed.
    fn advance_seq_past(&mut self, proven_seq: u64);
    fn verify_seq(&mut self, signed_seq: &SignedSeq) -> bool;
    /// Signs a leader epoch for this node in `group` and `leader_term`, with a new sequence number.
    fn sign_leader_epoch(&mut self, group: IpAddr, leader_term: u64) -> SignedLeaderEpoch;
    fn verify_leader_epoch(&mut self, group: IpAddr, signed_epoch: &SignedLeaderEpoch) -> bool;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RoutingSendMode {
    /// The message is sent immediately to specific neighbours, and its delivery is checked.
    UnicastNow,
    /// The message is flooded after a random delay of at most `max_jitter`.
    Flood {
        max_jitter: Duration,
        is_reliable: bool,
    },
}

#[derive(Clone, Debug)]
pub struct OutgoingRoutingMessage {
    pub recipient_ids: Vec<NodeId>,
    pub message: RoutingMessage,
    pub send_mode: RoutingSendMode,
}

pub struct RoutingContext<'a> {
    pub now: Instant,
    pub local_id: NodeId,
    pub settings: &'a RoutingSettings,
    pub neighbours: &'a NeighbourTable,
    pub seq_signer: &'a mut dyn SeqSigner,
    pub outgoing_messages: &'a mut Vec<OutgoingRoutingMessage>,
}

impl RoutingContext<'_> {
    pub fn send_to_neighbour(&mut self, neighbour_id: NodeId, routing_message: RoutingMessage) {
        self.outgoing_messages.push(OutgoingRoutingMessage {
            recipient_ids: vec![neighbour_id],
            message: routing_message,
            send_mode: RoutingSendMode::UnicastNow,
        });
    }

    /// Returns the neighbours that satisfy `is_eligible_recipient`, excluding `previous_hop`, the
    /// neighbour from which the message was received.
    pub fn select_recipients(
        &self,
        previous_hop: Option<NodeId>,
        is_eligible_recipient: impl Fn(NodeId, &NeighbourLinkInfo) -> bool,
    ) -> Vec<NodeId> {
        let selected_neighbours = self.neighbours.iter().filter(|(neighbour_id, link)| {
            Some(**neighbour_id) != previous_hop && is_eligible_recipient(**neighbour_id, link)
        });
        selected_neighbours
            .map(|(neighbour_id, _)| *neighbour_id)
            .collect()
    }

    /// Removes from `recipient_ids` the nodes that have already been sent the request at no greater
    /// cost, and records the remaining ones in the request. Where radio ranges overlap, this avoids
    /// most of a flood's copies. No recipient is removed for a retry, or on a paced (slow, lossy)
    /// channel, where one broadcast reaches all neighbours and many frames are lost.
    pub fn exclude_covered_nodes(
        &self,
        request_common_fields: &mut RouteRequestCommon,
        recipient_ids: &mut Vec<NodeId>,
    ) {
        let previously_covered_nodes = std::mem::take(&mut request_common_fields.covered_nodes);
        if request_common_fields.is_retry || self.has_any_paced_link() {
            return;
        }
        let mut covered_nodes = Vec::new();
        recipient_ids.retain(|neighbour_id| {
            let covered_node = CoveredNode::new(
                *neighbour_id,
                request_common_fields
                    .path_distance
                    .route_metric
                    .saturating_add(self.neighbours[neighbour_id].link_cost),
            );
            let is_already_covered = covered_node.is_some_and(|new_covered_node| {
                previously_covered_nodes
                    .iter()
                    .any(|existing_covered_node| {
                        existing_covered_node.short_id == new_covered_node.short_id
                            && existing_covered_node.scaled_cost <= new_covered_node.scaled_cost
                    })
            });
            covered_nodes.extend(covered_node.filter(|_| !is_already_covered));
            !is_already_covered
        });
        covered_nodes.extend(previously_covered_nodes);
        covered_nodes.truncate(CoveredNode::MAX_PER_REQUEST);
        request_common_fields.covered_nodes = covered_nodes;
    }

    /// Returns whether `recipient_ids` is so small that the flood needs acknowledgements. With more
    /// recipients, redundant copies make up for losses.
    pub fn needs_reliable_flood(&self, recipient_ids: &[NodeId]) -> bool {
        recipient_ids.len() <= 2 + usize::from(self.has_any_paced_link())
    }

    /// Returns the maximum jitter for a flooded message: non-zero if the message was received from
    /// the neighbour `previous_hop`, and zero if this node originates the message.
    pub fn get_flood_jitter(&self, previous_hop: Option<NodeId>) -> Duration {
        previous_hop.map_or(Duration::ZERO, |_| self.max_jitter())
    }

    pub fn flood_message(
        &mut self,
        recipient_ids: Vec<NodeId>,
        routing_send_mode: RoutingSendMode,
        routing_message: RoutingMessage,
    ) {
        if !recipient_ids.is_empty() {
            self.outgoing_messages.push(OutgoingRoutingMessage {
                recipient_ids,
                message: routing_message,
                send_mode: routing_send_mode,
            });
        }
    }

    /// Returns whether there is a link to `neighbour_id` that is not suspected of failure.
    pub fn has_healthy_link(&self, neighbour_id: NodeId) -> bool {
        self.neighbours
            .get(&neighbour_id)
            .is_some_and(|link| !link.is_suspect)
    }

    pub fn get_neighbour_rtt(&self, neighbour_id: NodeId) -> Duration {
        self.neighbours
            .get(&neighbour_id)
            .map_or(Duration::ZERO, |link| link.rtt + link.pacing_delay)
    }

    pub fn max_pacing_delay(&self) -> Duration {
        neighbours::get_max_pacing_delay(self.neighbours)
    }

    /// Returns whether any link is paced, because it is on a slow channel that is losing frames.
    pub fn has_any_paced_link(&self) -> bool {
        !self.max_pacing_delay().is_zero()
    }

    /// Returns a jitter bound long enough for each neighbour that may share the channel to transmit
    /// in turn (RFC 5148).
    pub fn max_jitter(&self) -> Duration {
        let total_lan_rtt: Duration = self
            .neighbours
            .values()
            .filter(|link| link.is_on_lan)
            .map(|link| link.rtt)
            .sum();
        (total_lan_rtt * 2)
            .max(self.max_pacing_delay())
            .min(self.settings.jitter.0)
    }

    /// Estimates the time for a request to cross `hop_count` links and be answered. The slowest
    /// local link is counted twice, as paths seldom include more than two high-latency links.
    pub fn estimate_round_trip(&self, hop_count: u8) -> Duration {
        let iter_link_rtts = || self.neighbours.values().map(|link| link.rtt);
        let min_rtt = iter_link_rtts().min().unwrap_or_default();
        let max_rtt = iter_link_rtts().max().unwrap_or_default();
        let max_queueing_delay = self
            .neighbours
            .values()
            .map(|link| link.queueing_delay)
            .max()
            .unwrap_or_default();
        let per_hop_delay = min_rtt.min(millis(4)) * 2
            + self.max_jitter()
            + max_queueing_delay.min(millis(50))
            + millis(1);
        per_hop_delay * hop_count.into() + max_rtt * 2 + self.max_pacing_delay() + millis(15)
    }
}

/// Returns the cost of `link` in `qos_class`, or `None` if the class may not use the link. In a
/// constrained class the cost is the one-way delay in microseconds.
pub fn compute_link_cost(qos_class: QosClass, link: &NeighbourLinkInfo) -> Option<RouteMetric> {
    if qos_class == QosClass::BEST_EFFORT {
        return Some(link.link_cost);
    }
    let one_way_delay_micros = RouteMetric::try_from(link.rtt.as_micros() / 2).ok()?;
    (link.capacity_bps >= qos_class.bits_per_second()).then_some(one_way_delay_micros.max(1))
}
