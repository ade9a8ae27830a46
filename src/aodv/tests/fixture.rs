//! A test fixture that runs AODV and MAODV on a small network. Its whole state is one hashable
//! value, as `stateright` requires.

use std::collections::BTreeSet;
use std::net::IpAddr;

use crate::aodv::context::{RoutingContext, SeqSigner};
use crate::aodv::table::RouteKey;
use crate::aodv::{Aodv, RouteLookup, RoutingSettings};
use crate::link::HOP_COST;
use crate::link::neighbours::{NeighbourLinkInfo, NeighbourTable};
use crate::maodv::{GroupEntry, Maodv};
use crate::time::{Duration, Instant, millis};
use crate::wire::NodeId;
use crate::wire::routing::{
    LeaderEpoch, QosConstraints, RoutingMessage, SignedLeaderEpoch, SignedSeq,
};

pub const TEST_GROUP: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(239, 1, 2, 3));

pub fn to_node_id(node_index: usize) -> NodeId {
    NodeId(node_index as u64)
}

/// A stub signer with a node id and a sequence number. Its signature is the low byte of the node
/// id, repeated.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct StubSigner(NodeId, u64);

impl SeqSigner for StubSigner {
    fn increment_seq(&mut self) -> u64 {
        self.1 += 1;
        self.1
    }

    fn sign_current_seq(&mut self) -> SignedSeq {
        SignedSeq {
            node_id: self.0,
            sequence_number: self.1,
            signature: [self.0.0 as u8; 64],
        }
    }

    fn advance_seq_past(&mut self, proven_seq: u64) {
        self.1 = self.1.max(proven_seq);
    }

    fn verify_seq(&mut self, signed_seq: &SignedSeq) -> bool {
        signed_seq.signature == [signed_seq.node_id.0 as u8; 64]
    }

    fn sign_leader_epoch(&mut self, _: IpAddr, leader_term: u64) -> SignedLeaderEpoch {
        SignedLeaderEpoch {
            leader_epoch: LeaderEpoch {
                leader_term,
                leader_node_id: self.0,
                sequence_number: self.increment_seq(),
            },
            signature: self.sign_current_seq().signature,
        }
    }

    fn verify_leader_epoch(&mut self, _: IpAddr, signed_epoch: &SignedLeaderEpoch) -> bool {
        signed_epoch.signature == [signed_epoch.leader_epoch.leader_node_id.0 as u8; 64]
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TestRoutingNode {
    pub aodv: Aodv,
    pub maodv: Maodv,
    pub neighbours: NeighbourTable,
    /// This router's own clock. Separate clocks make the order of actions at different nodes
    /// irrelevant to the state.
    pub now: Instant,
    seq_signer: StubSigner,
}

pub type InFlightMessage = (usize, usize, RoutingMessage);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RoutingFixture {
    pub routers: Vec<TestRoutingNode>,
    /// The undelivered messages, sorted by link and in sending order within each link.
    pub in_flight_messages: Vec<InFlightMessage>,
    pub routing_settings: RoutingSettings,
}

impl RoutingFixture {
    pub fn new(
        node_count: usize,
        linked_node_pairs: &[(usize, usize)],
        routing_settings: RoutingSettings,
    ) -> Self {
        let create_router = |node_index| TestRoutingNode {
            aodv: Aodv::default(),
            maodv: Maodv::default(),
            neighbours: NeighbourTable::new(),
            now: Instant::ZERO,
            seq_signer: StubSigner(to_node_id(node_index), 0),
        };
        let mut fixture = Self {
            routers: (0..node_count).map(create_router).collect(),
            in_flight_messages: Vec::new(),
            routing_settings,
        };
        linked_node_pairs
            .iter()
            .for_each(|(a, b)| fixture.connect_nodes(*a, *b));
        fixture
    }

    pub fn with_router<T>(
        &mut self,
        node_index: usize,
        routing_operation: impl FnOnce(&mut Aodv, &mut Maodv, &mut RoutingContext<'_>) -> T,
    ) -> T {
        let TestRoutingNode {
            aodv,
            maodv,
            neighbours,
            now,
            seq_signer,
        } = &mut self.routers[node_index];
        let mut outgoing_routing_messages = Vec::new();
        let result = routing_operation(
            aodv,
            maodv,
            &mut RoutingContext {
                now: *now,
                local_id: to_node_id(node_index),
                settings: &self.routing_settings,
                neighbours,
                seq_signer,
                outgoing_messages: &mut outgoing_routing_messages,
            },
        );
        while aodv.poll_event().is_some() || maodv.poll_event().is_some() {}
        for outgoing_routing_message in outgoing_routing_messages {
            let connected_recipients = outgoing_routing_message
                .recipient_ids
                .iter()
                .filter(|recipient_id| neighbours.contains_key(recipient_id));
            self.in_flight_messages
                .extend(connected_recipients.map(|recipient_id| {
                    (
                        node_index,
                        recipient_id.0 as usize,
                        outgoing_routing_message.message.clone(),
                    )
                }));
        }
        self.in_flight_messages
            .sort_by_key(|(from_node, to_node, _)| (*from_node, *to_node));
        result
    }

    pub fn connect_nodes(&mut self, node_a: usize, node_b_index: usize) {
        let neighbour_entry = NeighbourLinkInfo {
            pacing_delay: crate::time::Duration::ZERO,
            link_cost: HOP_COST,
            min_cost: HOP_COST,
            measurement: None,
            rtt: millis(1),
            queueing_delay: Duration::ZERO,
            capacity_bps: 0,
            is_on_lan: false,
            has_common_neighbour: false,
            is_suspect: false,
            is_backbone_link: true,
        };
        for (node_index, peer_index) in [(node_a, node_b_index), (node_b_index, node_a)] {
            self.routers[node_index]
                .neighbours
                .insert(to_node_id(peer_index), neighbour_entry);
        }
        for (node_index, peer_index) in [(node_a, node_b_index), (node_b_index, node_a)] {
            self.with_router(node_index, |aodv, maodv, routing_context| {
                (
                    aodv.handle_link_up(routing_context, to_node_id(peer_index)),
                    maodv.handle_link_up(routing_context, to_node_id(peer_index)),
                )
            });
        }
    }

    pub fn disconnect_nodes(&mut self, node_a: usize, node_b_index: usize) {
        self.in_flight_messages.retain(|(from_node, to_node, _)| {
            ![(node_a, node_b_index), (node_b_index, node_a)].contains(&(*from_node, *to_node))
        });
        for (node_index, peer_index) in [(node_a, node_b_index), (node_b_index, node_a)] {
            if self.routers[node_index]
                .neighbours
                .remove(&to_node_id(peer_index))
                .is_some()
            {
                self.with_router(node_index, |aodv, maodv, routing_context| {
                    (
                        aodv.handle_link_down(routing_context, to_node_id(peer_index)),
                        maodv.handle_link_down(routing_context, to_node_id(peer_index)),
                    )
                });
            }
        }
    }

    /// Restarts the node at `node_index`: it loses all state except its sequence number, and its
    /// links are re-established.
    pub fn restart_node(&mut self, node_index: usize) {
        let neighbour_indices: Vec<usize> = self.routers[node_index]
            .neighbours
            .keys()
            .map(|neighbour_id| neighbour_id.0 as usize)
            .collect();
        neighbour_indices
            .iter()
            .for_each(|neighbour_index| self.disconnect_nodes(node_index, *neighbour_index));
        self.routers[node_index].aodv = Default::default();
        self.routers[node_index].maodv = Default::default();
        neighbour_indices
            .iter()
            .for_each(|neighbour_index| self.connect_nodes(node_index, *neighbour_index));
    }

    pub fn inject_message(&mut self, (from_node, to_node, message): InFlightMessage) {
        self.with_router(to_node, |aodv, maodv, routing_context| {
            aodv.handle_message(routing_context, to_node_id(from_node), message.clone());
            maodv.handle_message(routing_context, to_node_id(from_node), message);
        });
    }

    pub fn deliver_message(&mut self, message_index: usize) {
        let in_flight_message = self.in_flight_messages.remove(message_index);
        self.inject_message(in_flight_message);
    }

    /// Delivers messages until none is in flight, dropping those for which `should_drop` is true.
    /// Returns every message that was sent.
    pub fn deliver_all(
        &mut self,
        mut should_drop: impl FnMut(&InFlightMessage) -> bool,
    ) -> Vec<InFlightMessage> {
        let mut sent_messages = Vec::new();
        while !self.in_flight_messages.is_empty() {
            for in_flight_message in std::mem::take(&mut self.in_flight_messages) {
                sent_messages.push(in_flight_message.clone());
                if !should_drop(&in_flight_message) {
                    self.inject_message(in_flight_message);
                }
                assert!(
                    self.is_loop_free() && sent_messages.len() < 10_000,
                    "after {:?}",
                    sent_messages.last()
                );
            }
        }
        sent_messages
    }

    pub fn get_node_next_deadline(&self, node_index: usize) -> Instant {
        self.routers[node_index]
            .aodv
            .wake_at()
            .min(self.routers[node_index].maodv.wake_at())
    }

    /// Advances the clock of the node at `node_index` to its next deadline, and runs its timers.
    pub fn fire_next_timer(&mut self, node_index: usize) {
        self.routers[node_index].now = self
            .get_node_next_deadline(node_index)
            .max(self.routers[node_index].now);
        self.with_router(node_index, |aodv, maodv, routing_context| {
            (
                aodv.handle_timeout(routing_context),
                maodv.handle_timeout(routing_context),
            )
        });
    }

    /// Advances every node's clock by `duration`, delivering messages with no delay. Returns every
    /// message that was sent.
    pub fn run_for(
        &mut self,
        duration: Duration,
        mut should_drop: impl FnMut(&InFlightMessage) -> bool,
    ) -> Vec<InFlightMessage> {
        let end_time = self.routers.iter().map(|router| router.now).max().unwrap() + duration;
        let mut sent_messages = self.deliver_all(&mut should_drop);
        loop {
            let (deadline, node_index) = (0..self.routers.len())
                .map(|node_index| (self.get_node_next_deadline(node_index), node_index))
                .min()
                .unwrap();
            self.routers
                .iter_mut()
                .for_each(|router| router.now = router.now.max(deadline.min(end_time)));
            if deadline > end_time {
                return sent_messages;
            }
            self.fire_next_timer(node_index);
            sent_messages.extend(self.deliver_all(&mut should_drop));
        }
    }

    pub fn request_route(
        &mut self,
        source_node_index: usize,
        destination_index: usize,
    ) -> RouteLookup {
        self.with_router(source_node_index, |aodv, _, routing_context| {
            aodv.resolve_route(
                routing_context,
                to_node_id(destination_index),
                QosConstraints::NONE,
                Duration::ZERO,
            )
        })
    }

    /// Forwards a packet hop by hop along the routes, and returns the nodes that it visits.
    pub fn trace_path(&mut self, source_node_index: usize, destination_index: usize) -> Vec<usize> {
        let mut visited_node_indices = vec![source_node_index];
        let mut route_lookup_result = self.request_route(source_node_index, destination_index);
        while let RouteLookup::NextHop(NodeId(hop_node_index)) = route_lookup_result {
            let previous_node_index = visited_node_indices[visited_node_indices.len() - 1];
            let hop_node_index = hop_node_index as usize;
            visited_node_indices.push(hop_node_index);
            if hop_node_index == destination_index {
                self.with_router(hop_node_index, |aodv, _, routing_context| {
                    aodv.record_local_delivery(
                        routing_context.now,
                        to_node_id(previous_node_index),
                        routing_context.settings,
                    )
                });
                break;
            }
            assert!(
                visited_node_indices.len() <= self.routers.len(),
                "routing loop: {visited_node_indices:?}"
            );
            route_lookup_result = self.with_router(hop_node_index, |aodv, _, routing_context| {
                aodv.resolve_forwarding_route(
                    routing_context,
                    RouteKey::best_effort(to_node_id(destination_index)),
                    to_node_id(previous_node_index),
                )
            });
        }
        visited_node_indices
    }

    pub fn get_next_hop(&self, node_index: usize, destination_index: usize) -> Option<usize> {
        Some(
            self.routers[node_index]
                .aodv
                .route_table
                .route_entries
                .get(&RouteKey::best_effort(to_node_id(destination_index)))?
                .route?
                .next_hop
                .0 as usize,
        )
    }

    pub fn set_group_membership(&mut self, node_index: usize, is_group_member: bool) {
        self.with_router(node_index, |_, maodv, routing_context| {
            maodv.set_membership(routing_context, TEST_GROUP, is_group_member)
        })
        .unwrap();
    }

    pub fn get_group(&self, node_index: usize) -> Option<&GroupEntry> {
        self.routers[node_index]
            .maodv
            .group_entries
            .get(&TEST_GROUP)
    }

    /// Returns whether the feasibility distance improves strictly at every next hop, on unicast
    /// routes and on routes to the group leader.
    pub fn is_loop_free(&self) -> bool {
        self.routers.iter().enumerate().all(|(node_index, router)| {
            let is_unicast_loop_free =
                router
                    .aodv
                    .route_table
                    .route_entries
                    .iter()
                    .all(|(route_key, route_entry)| {
                        let get_next_hop_rank = |next_hop_id: NodeId| {
                            self.routers[next_hop_id.0 as usize]
                                .aodv
                                .route_table
                                .route_entries
                                .get(route_key)?
                                .feasibility_distance
                                .best_rank()
                        };
                        route_entry.route.is_none_or(|route| {
                            route.next_hop == route_key.destination_id
                                || get_next_hop_rank(route.next_hop)
                                    > route_entry.feasibility_distance.best_rank()
                        })
                    });
            let get_upstream_rank = |upstream_id: NodeId| {
                self.get_group(upstream_id.0 as usize)?
                    .feasibility_distance
                    .best_rank()
            };
            is_unicast_loop_free
                && self.get_group(node_index).is_none_or(|group_entry| {
                    group_entry
                        .leader_route
                        .as_ref()
                        .is_none_or(|upstream_route| {
                            get_upstream_rank(upstream_route.next_hop)
                                > group_entry.feasibility_distance.best_rank()
                        })
                })
        })
    }

    /// Returns whether the nodes at `group_member_indices` are all on one consistent tree, with exactly
    /// one leader and no leaf that is not a member.
    pub fn has_single_tree(&self, group_member_indices: &[usize]) -> bool {
        let tree_node_indices: BTreeSet<usize> = (0..self.routers.len())
            .filter(|node_index| {
                self.get_group(*node_index)
                    .is_some_and(GroupEntry::is_on_tree)
            })
            .collect();
        let has_consistent_tree_links = |node_index: &usize| {
            let group_entry = self.get_group(*node_index).unwrap();
            let upstream_group_entry = group_entry
                .upstream_neighbour_id()
                .and_then(|upstream_id| self.get_group(upstream_id.0 as usize));
            (group_entry.is_leader()
                || upstream_group_entry.is_some_and(|upstream_group_entry| {
                    upstream_group_entry
                        .downstream_branches
                        .contains_key(&to_node_id(*node_index))
                }))
                && group_entry
                    .downstream_branches
                    .keys()
                    .all(|downstream_neighbour_id| {
                        self.get_group(downstream_neighbour_id.0 as usize)
                            .is_some_and(|downstream_group_entry| {
                                downstream_group_entry.upstream_neighbour_id()
                                    == Some(to_node_id(*node_index))
                            })
                    })
                && (group_entry.is_member || group_entry.iter_tree_neighbour_ids().count() > 1)
        };
        group_member_indices
            .iter()
            .all(|member_node_index| tree_node_indices.contains(member_node_index))
            && tree_node_indices.iter().all(has_consistent_tree_links)
            && tree_node_indices
                .iter()
                .filter(|node_index| self.get_group(**node_index).unwrap().is_leader())
                .count()
                == 1
    }
}
