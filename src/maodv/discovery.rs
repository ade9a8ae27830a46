//! Tree discovery (MAODV sections 9.2 to 9.5 and 9.8): requests to join, send and repair, and their
//! replies. The first reply is used immediately, with no fixed wait.

use super::context::{GroupContext, MaodvEvent};
use super::group::GroupEntry;
use super::state::{
    DISCOVERY_STEP_FLOOD_ANY_TREE_NODE, DISCOVERY_STEP_UNICAST_TO_LEADER, LAST_DISCOVERY_STEP,
};
use super::table::Maodv;
use crate::aodv::context::RoutingContext;
use crate::aodv::context::RoutingSendMode;
use crate::time::{Duration, millis, seconds};
use crate::wire::NodeId;
use crate::wire::routing::{
    AdvertisedLeaderRoute, GroupReply, GroupRouteRequest, RouteDistance, RouteRank,
    RouteRequestCommon, RoutingMessage, UnknownTlvs,
};

/// The hop limit of a repair's first flood exceeds the last known distance to the leader by this
/// many hops.
const TTL_INCREMENT: u8 = 2;
/// Path length assumed when computing discovery timeouts. Timing out too early is safe, because the
/// two resulting trees merge.
const ASSUMED_PATH_HOPS: u8 = 10;
/// Hold-down time after a failed tree discovery for a node that only sends to the group.
/// `TREE_ROUTER_HOLD_DOWN` applies to a tree router that has requested that a member become leader.
const SENDER_DISCOVERY_HOLD_DOWN: Duration = seconds(3);
const TREE_ROUTER_HOLD_DOWN: Duration = millis(400);
const MIN_REPAIR_REQUEST_INTERVAL: Duration = millis(500);
/// Maximum number of replies to one request that a relay forwards.
const MAX_FORWARDED_REPLIES: u8 = 3;

impl GroupEntry {
    pub(super) fn poll_discovery(&mut self, group_cx: &mut GroupContext<'_, '_>) {
        let now = group_cx.routing_cx.now;
        if self
            .tree_discovery
            .deadline
            .is_some_and(|deadline| now < deadline)
        {
            return;
        }
        self.tree_discovery.is_held_down = false;
        let next_hop = self
            .leader_route
            .as_ref()
            .map(|upstream_route| upstream_route.next_hop)
            .filter(|next_hop| group_cx.routing_cx.has_healthy_link(*next_hop));
        let discovery_step = self
            .tree_discovery
            .next_discovery_step
            .max(if next_hop.is_some() {
                DISCOVERY_STEP_UNICAST_TO_LEADER
            } else {
                DISCOVERY_STEP_FLOOD_ANY_TREE_NODE
            });
        if discovery_step > LAST_DISCOVERY_STEP {
            return self.handle_discovery_failure(group_cx);
        }
        let max_hops = group_cx.routing_cx.settings.max_hops.get();
        let last_hop_count = self.tree_discovery.last_leader_hop_count.filter(|_| {
            discovery_step == DISCOVERY_STEP_FLOOD_ANY_TREE_NODE
                && (self.is_upstream_broken || self.is_on_tree())
                && group_cx.routing_cx.settings.expanding_ring
        });
        let hop_limit = last_hop_count.map_or(max_hops, |hop_count| {
            hop_count.saturating_add(TTL_INCREMENT).min(max_hops)
        });
        let mut group_route_request = self.build_request(group_cx, hop_limit);
        group_route_request.common_fields.destination_only =
            discovery_step > DISCOVERY_STEP_FLOOD_ANY_TREE_NODE;
        group_route_request.common_fields.is_retry = discovery_step == LAST_DISCOVERY_STEP;
        self.tree_discovery.next_discovery_step = discovery_step + 1;
        // On a paced radio channel the first discovery timeout is already long, and members receive
        // no packets while waiting, so the timeout is not doubled.
        let timeout_doubling_count = if group_cx.routing_cx.has_any_paced_link() {
            0
        } else {
            discovery_step.saturating_sub(DISCOVERY_STEP_FLOOD_ANY_TREE_NODE)
        };
        self.tree_discovery.deadline = Some(
            now + group_cx.routing_cx.estimate_round_trip(ASSUMED_PATH_HOPS)
                * (1 << timeout_doubling_count),
        );
        match next_hop.filter(|_| discovery_step == DISCOVERY_STEP_UNICAST_TO_LEADER) {
            Some(next_hop) => group_cx.routing_cx.send_to_neighbour(
                next_hop,
                RoutingMessage::GroupRequest(GroupRouteRequest {
                    leader_node_id: self.leader_id(),
                    ..group_route_request
                }),
            ),
            None => flood_request(group_cx, None, group_route_request),
        }
    }

    fn build_request(
        &self,
        group_cx: &mut GroupContext<'_, '_>,
        hop_limit: u8,
    ) -> GroupRouteRequest {
        group_cx.routing_cx.seq_signer.increment_seq();
        let originator_signed_seq = group_cx.routing_cx.seq_signer.sign_current_seq();
        let path_distance = RouteDistance::default();
        GroupRouteRequest {
            common_fields: RouteRequestCommon {
                originator_signed_seq,
                hop_limit,
                path_distance,
                destination_only: false,
                is_retry: false,
                covered_nodes: Vec::new(),
                unknown_tlvs: UnknownTlvs::default(),
            },
            group: self.group_address,
            is_join: self.needs_tree_attachment(),
            is_repair: false,
            leader_node_id: None,
            rebuild_rank: self.feasibility_distance.best_rank(),
        }
    }

    /// Handles a discovery that found no reachable tree (MAODV section 9.9).
    fn handle_discovery_failure(&mut self, group_cx: &mut GroupContext<'_, '_>) {
        self.tree_discovery.reset_discovery();
        let hold_down_duration = if self.needs_tree_attachment() {
            TREE_ROUTER_HOLD_DOWN
        } else {
            SENDER_DISCOVERY_HOLD_DOWN
        };
        if self.needs_tree_attachment() {
            self.elect_successor(group_cx);
        } else {
            self.leader_route = None;
        }
        if self.is_leader() {
            self.graft_onto(group_cx, None);
        } else {
            self.tree_discovery.deadline = Some(group_cx.routing_cx.now + hold_down_duration);
            self.tree_discovery.is_held_down = true;
        }
    }

    /// Requests a Group Hello from the leader after a branch has stopped responding. If the group
    /// was idle, the nodes beyond that branch cannot detect the break, and will receive the Group
    /// Hello by another path.
    pub(super) fn request_group_hello(&mut self, group_cx: &mut GroupContext<'_, '_>) {
        if let Some(leader_state) = &mut self.leader_state {
            leader_state.schedule_triggered_hello(group_cx.routing_cx.now);
        } else if let Some(upstream) = self.upstream_neighbour_id().filter(|_| {
            self.repair_allowed_at
                .rearm_if_expired(group_cx.routing_cx.now, MIN_REPAIR_REQUEST_INTERVAL)
        }) {
            let group_route_request =
                self.build_request(group_cx, group_cx.routing_cx.settings.max_hops.get());
            let group_route_request = GroupRouteRequest {
                is_repair: true,
                leader_node_id: self.leader_id(),
                rebuild_rank: None,
                ..group_route_request
            };
            group_cx
                .routing_cx
                .send_to_neighbour(upstream, RoutingMessage::GroupRequest(group_route_request));
        }
    }

    /// Replies to `group_route_request` if this node can, and otherwise returns it for forwarding.
    fn try_reply(
        &mut self,
        group_cx: &mut GroupContext<'_, '_>,
        neighbour_id: NodeId,
        group_route_request: GroupRouteRequest,
    ) -> Option<GroupRouteRequest> {
        if let Some(leader_state) = self
            .leader_state
            .as_mut()
            .filter(|_| group_route_request.is_repair)
        {
            leader_state.schedule_triggered_hello(group_cx.routing_cx.now);
            return None;
        }
        let estimated_next_hop_metric = group_route_request
            .common_fields
            .path_distance
            .estimate_next_hop_metric();
        let satisfies_request = |leader_advert: AdvertisedLeaderRoute| {
            let offered_rank = RouteRank::new(
                leader_advert.signed_epoch.leader_epoch,
                leader_advert
                    .distance_to_leader
                    .route_metric
                    .saturating_add(estimated_next_hop_metric),
            );
            group_route_request.leader_node_id.is_some()
                || Some(offered_rank) > group_route_request.rebuild_rank
        };
        let can_reply = !group_route_request.is_repair
            && !group_route_request.common_fields.destination_only
            && self.is_attached_to_tree(group_cx)
            && self.upstream_neighbour_id() != Some(neighbour_id)
            && self.get_route_to_leader().is_some_and(satisfies_request);
        let leader_advert = match self.renew_leader_advert(group_cx) {
            None if can_reply => self.advertise_route(group_cx),
            renewed_advert => renewed_advert,
        };
        let Some(leader_advert) = leader_advert else {
            return Some(group_route_request);
        };
        let group_reply = GroupReply {
            group: self.group_address,
            originator_node_id: group_route_request
                .common_fields
                .originator_signed_seq
                .node_id,
            request_seq: group_route_request
                .common_fields
                .originator_signed_seq
                .sequence_number,
            hop_limit: group_cx.routing_cx.settings.max_hops.get(),
            leader_route_advert: leader_advert,
            unknown_tlvs: UnknownTlvs::default(),
        };
        group_cx
            .routing_cx
            .send_to_neighbour(neighbour_id, RoutingMessage::GroupReply(group_reply));
        None
    }

    pub(super) fn handle_reply(
        &mut self,
        group_cx: &mut GroupContext<'_, '_>,
        neighbour_id: NodeId,
        group_reply: GroupReply,
    ) {
        let is_local_request = group_reply.originator_node_id == group_cx.routing_cx.local_id;
        let route_request_record = group_cx
            .shared_state
            .request_table
            .get_record_mut(group_reply.originator_node_id, group_reply.request_seq)
            .filter(|route_request_record| {
                route_request_record.forwarded_reply_count < MAX_FORWARDED_REPLIES
            });
        let previous_hop = route_request_record.map(|route_request_record| {
            route_request_record.forwarded_reply_count += 1;
            route_request_record.reverse_next_hop
        });
        if !is_local_request && previous_hop.is_none()
            || !self.validate_leader_epoch(
                group_cx,
                neighbour_id,
                &group_reply.leader_route_advert.signed_epoch,
            )
        {
            return;
        }
        self.try_adopt_advertised_route(
            group_cx,
            neighbour_id,
            group_reply.leader_route_advert,
            !is_local_request || self.tree_discovery.is_running(),
        );
        if let Some(previous_hop) = previous_hop.filter(|_| group_reply.hop_limit > 1)
            && let Some(leader_advert) = self.advertise_route(group_cx)
        {
            group_cx.routing_cx.send_to_neighbour(
                previous_hop,
                RoutingMessage::GroupReply(GroupReply {
                    hop_limit: group_reply.hop_limit - 1,
                    leader_route_advert: leader_advert,
                    ..group_reply
                }),
            );
        }
    }
}

impl Maodv {
    pub(super) fn handle_request(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        neighbour_id: NodeId,
        mut group_route_request: GroupRouteRequest,
    ) {
        let path_distance = routing_context
            .neighbours
            .get(&neighbour_id)
            .and_then(|link| {
                group_route_request
                    .common_fields
                    .path_distance
                    .checked_add_link(link.link_cost)
            });
        let Some(path_distance) = path_distance else {
            return;
        };
        group_route_request.common_fields.path_distance = path_distance;
        let route_request_record = self.shared_state.request_table.record_request_copy(
            routing_context,
            &group_route_request.common_fields.originator_signed_seq,
            neighbour_id,
            path_distance.route_metric,
            None,
        );
        if !route_request_record.is_some_and(|route_request_record| {
            route_request_record.is_unprocessed() && route_request_record.accept_copy()
        }) {
            return;
        }
        let group_address = group_route_request.group;
        let mut request_to_forward = Some(group_route_request);
        self.with_group(routing_context, group_address, |group_entry, group_cx| {
            request_to_forward = request_to_forward.take().and_then(|group_route_request| {
                group_entry.try_reply(group_cx, neighbour_id, group_route_request)
            });
        });
        let Some(mut request) = request_to_forward.filter(|group_route_request| {
            group_route_request.common_fields.hop_limit > 1 && routing_context.settings.relay
        }) else {
            return;
        };
        request.common_fields.hop_limit -= 1;
        if request.leader_node_id.is_none() {
            flood_request(
                &mut GroupContext {
                    routing_cx: routing_context,
                    shared_state: &mut self.shared_state,
                },
                Some(neighbour_id),
                request,
            );
        } else if let Some(route) = self
            .group_entries
            .get(&group_address)
            .and_then(|group_entry| group_entry.leader_route.as_ref())
        {
            routing_context
                .send_to_neighbour(route.next_hop, RoutingMessage::GroupRequest(request));
        }
    }
}

fn flood_request(
    group_cx: &mut GroupContext<'_, '_>,
    previous_hop: Option<NodeId>,
    mut group_route_request: GroupRouteRequest,
) {
    let is_retry = group_route_request.common_fields.is_retry;
    let originator_id = group_route_request
        .common_fields
        .originator_signed_seq
        .node_id;
    // If this node has never had a route to the group, a failed tree discovery usually means that
    // the group has no members, so the retry does not trigger neighbour discovery.
    if is_retry && group_route_request.rebuild_rank.is_some() {
        group_cx
            .shared_state
            .pending_events
            .push_back(MaodvEvent::NeighbourDiscoveryNeeded);
    }
    let mut recipient_ids = group_cx
        .routing_cx
        .select_recipients(previous_hop, |neighbour_id, link| {
            link.is_backbone_link && neighbour_id != originator_id
        });
    group_cx
        .routing_cx
        .exclude_covered_nodes(&mut group_route_request.common_fields, &mut recipient_ids);
    let is_reliable = group_cx.routing_cx.needs_reliable_flood(&recipient_ids);
    let routing_send_mode = RoutingSendMode::Flood {
        max_jitter: group_cx.routing_cx.get_flood_jitter(previous_hop),
        is_reliable,
    };
    group_cx.routing_cx.flood_message(
        recipient_ids,
        routing_send_mode,
        RoutingMessage::GroupRequest(group_route_request),
    );
}
