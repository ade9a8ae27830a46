//! Handling of route requests (AODVv2 7.5.1): learning the reverse route, then replying or
//! forwarding.

use super::context::{RoutingContext, RoutingSendMode, compute_link_cost};
use super::table::{ReceivedRouteAdvert, RouteKey};
use super::{Aodv, AodvEvent, DiscoveryTarget};
use crate::time::{Duration, Instant, millis};
use crate::wire::NodeId;
use crate::wire::routing::{
    AdvertisedRoute, MAX_ADDITIONAL_ADVERTS, QosClass, RouteDistance, RouteReply, RouteRequest,
    RouteRequestCommon, RouteTarget, RoutingMessage, SignedSeq,
};

const MAX_STORED_RETRY_REQUESTS: usize = 4;
/// How long a retried route request is stored so that it can be resent over new links. This
/// duration covers a route discovery and its hold-down, and is shorter than the lifetime of a
/// request table entry.
const RETRIED_REQUEST_LIFETIME: Duration = millis(12_000);
const MAX_DELAYED_REPLIES: usize = 64;
/// How long the target delays its reply to a refresh request (a route request that re-evaluates a
/// route in use). The copy of the request that takes the active path may be queued behind that
/// path's traffic.
const REFRESH_REPLY_DELAY: Duration = millis(500);

/// A refresh request to which this node, its target, will reply at `reply_at`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct DelayedReply {
    pub reply_at: Instant,
    route_request: RouteRequest,
}

fn is_best_effort_refresh(route_request: &RouteRequest) -> bool {
    route_request.is_refresh && route_request.qos_constraints.qos_class == QosClass::BEST_EFFORT
}

impl Aodv {
    pub(super) fn handle_request(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        sender_id: NodeId,
        mut route_request: RouteRequest,
    ) {
        if self
            .neighbour_blacklist
            .get(&sender_id)
            .is_some_and(|expires_at| routing_context.now < *expires_at)
        {
            return;
        }
        let is_refresh = is_best_effort_refresh(&route_request);
        let link_cost = if is_refresh {
            self.compute_refresh_link_cost(routing_context, sender_id, &route_request)
        } else {
            let link = routing_context.neighbours.get(&sender_id);
            link.and_then(|link| compute_link_cost(route_request.qos_constraints.qos_class, link))
        };
        let path_distance = link_cost.and_then(|link_cost| {
            route_request
                .common_fields
                .path_distance
                .checked_add_link(link_cost)
        });
        let Some(path_distance) = path_distance.filter(|route_distance| {
            route_distance.route_metric <= route_request.qos_constraints.max_delay_micros
        }) else {
            return;
        };
        route_request.common_fields.path_distance = path_distance;
        let is_refresh_from_precursor = is_refresh
            && (route_request.route_target.node_id()).is_some_and(|route_target_id| {
                route_target_id != routing_context.local_id
                    && self.is_precursor(routing_context, sender_id, route_target_id)
            });
        let Some(request_record) = self.request_table.record_request_copy(
            routing_context,
            &route_request.common_fields.originator_signed_seq,
            sender_id,
            path_distance.route_metric,
            Some(DiscoveryTarget {
                route_target: route_request.route_target,
                qos_constraints: route_request.qos_constraints,
            }),
        ) else {
            return;
        };
        let is_first_copy = request_record.is_unprocessed();
        let mut should_process_request = if is_refresh && !routing_context.has_any_paced_link() {
            request_record.accept_refresh_copy()
        } else {
            request_record.accept_copy()
        };
        // A cheaper copy may have stopped here. The copy on the route in use must continue, to update
        // that route's cost, and its reply takes the cheaper copy's path.
        if is_refresh_from_precursor
            && !std::mem::replace(&mut request_record.has_copy_from_precursor, true)
        {
            should_process_request = true;
            route_request.common_fields.path_distance.route_metric = request_record.path_cost;
        }
        for aodv_route_advert in &route_request.route_adverts {
            self.learn_route(
                routing_context,
                ReceivedRouteAdvert::new_incidental(
                    sender_id,
                    route_request.qos_constraints.qos_class,
                    *aodv_route_advert,
                ),
            );
        }
        // Among moving nodes, a link may be missing as soon as a discovery's first request has failed.
        let is_repeated_request =
            route_request.common_fields.destination_only && !route_request.is_refresh;
        if is_first_copy
            && (route_request.common_fields.is_retry
                || is_repeated_request && self.has_recent_link_up(routing_context))
        {
            self.pending_events.push_back(AodvEvent::DiscoveryRetried);
        }
        if !should_process_request {
            return;
        }
        if route_request.route_target == RouteTarget::Node(routing_context.local_id) {
            return self.handle_request_as_target(routing_context, route_request, is_first_copy);
        }
        if self
            .provider_table
            .locally_provided_targets
            .contains(&route_request.route_target)
        {
            self.originate_reply(routing_context, &route_request);
        }
        if routing_context.settings.relay
            && !self.try_intermediate_reply(routing_context, sender_id, &route_request)
            && route_request.common_fields.hop_limit > 1
        {
            route_request.common_fields.hop_limit -= 1;
            self.forward_request(routing_context, Some(sender_id), route_request);
        }
    }

    fn handle_request_as_target(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        route_request: RouteRequest,
        is_first_copy: bool,
    ) {
        if let (Some(seq), Some(signature)) =
            (route_request.target_seq, route_request.target_signature)
            && routing_context.seq_signer.verify_seq(&SignedSeq {
                node_id: routing_context.local_id,
                sequence_number: seq,
                signature,
            })
        {
            routing_context.seq_signer.advance_seq_past(seq);
        }
        let request_signed_seq = route_request.common_fields.originator_signed_seq;
        if self.delayed_replies.iter().any(|delayed_reply| {
            delayed_reply
                .route_request
                .common_fields
                .originator_signed_seq
                == request_signed_seq
        }) {
            return;
        }
        if route_request.is_refresh
            && is_first_copy
            && self.delayed_replies.len() < MAX_DELAYED_REPLIES
        {
            self.delayed_replies.push(DelayedReply {
                reply_at: routing_context.now + REFRESH_REPLY_DELAY,
                route_request,
            });
        } else {
            self.originate_reply(routing_context, &route_request);
        }
    }

    pub(super) fn poll_delayed_replies(&mut self, routing_context: &mut RoutingContext<'_>) {
        for delayed_reply in self
            .delayed_replies
            .extract_if(.., |delayed_reply| {
                delayed_reply.reply_at <= routing_context.now
            })
            .collect::<Vec<_>>()
        {
            self.originate_reply(routing_context, &delayed_reply.route_request);
        }
    }

    /// Replies to `route_request` with a new sequence number, which is feasible for every node on
    /// the reverse path.
    fn originate_reply(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        route_request: &RouteRequest,
    ) {
        routing_context.seq_signer.increment_seq();
        let target_advert = AdvertisedRoute {
            signed_seq: routing_context.seq_signer.sign_current_seq(),
            route_distance: RouteDistance::default(),
        };
        let mut route_reply = self.build_reply(routing_context, route_request, target_advert);
        route_reply.is_flooded = routing_context.settings.multicast_replies
            && route_request.route_target.node_id().is_some()
            && route_reply.qos_class == QosClass::BEST_EFFORT;
        self.send_reply(routing_context, None, route_reply);
    }

    /// Sends an intermediate reply (AODV 9.4), and a gratuitous reply that gives the target the
    /// reverse route. Returns whether it replied.
    fn try_intermediate_reply(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        sender_id: NodeId,
        route_request: &RouteRequest,
    ) -> bool {
        let is_intermediate_reply_allowed = routing_context.settings.intermediate_replies
            && !route_request.common_fields.destination_only
            && route_request.qos_constraints.qos_class == QosClass::BEST_EFFORT;
        let Some(target_id) = route_request
            .route_target
            .node_id()
            .filter(|_| is_intermediate_reply_allowed)
        else {
            return false;
        };
        let Some(route_entry) = self
            .route_table
            .route_entries
            .get_mut(&RouteKey::best_effort(target_id))
        else {
            return false;
        };
        // Only recent traffic shows that a route still works, and the reply must be feasible for
        // the originator.
        let can_reply = route_entry.is_active(routing_context.now)
            && route_entry
                .get_valid_route(routing_context)
                .is_some_and(|route| {
                    let route_seq = route
                        .next_hop_advert
                        .map(|aodv_route_advert| aodv_route_advert.signed_seq)
                        .or(route_entry.newest_seq)
                        .map(|signed_seq| signed_seq.sequence_number);
                    let advertised_metric = route.route_distance.route_metric.saturating_add(
                        route_request
                            .common_fields
                            .path_distance
                            .estimate_next_hop_metric(),
                    );
                    let has_better_metric = route_seq == route_request.target_seq
                        && route_request
                            .best_metric_to_target
                            .is_some_and(|best_metric| advertised_metric < best_metric);
                    (route_seq > route_request.target_seq || has_better_metric)
                        && route.next_hop != sender_id
                        && routing_context.has_healthy_link(route.next_hop)
                });
        let Some(target_advert) = can_reply
            .then(|| route_entry.advertise_route(routing_context))
            .flatten()
        else {
            return false;
        };
        let route_reply = self.build_reply(routing_context, route_request, target_advert);
        let originator_id = route_request.common_fields.originator_signed_seq.node_id;
        let is_repair = route_request.best_metric_to_target.is_some();
        if let Some(reverse_advert) = self
            .route_table
            .get_or_create_entry(RouteKey::best_effort(originator_id))
            .advertise_route(routing_context)
            .filter(|_| !is_repair)
        {
            let requested_route_target = RouteTarget::Node(originator_id);
            self.send_reply(
                routing_context,
                None,
                RouteReply {
                    originator_node_id: target_id,
                    request_seq: None,
                    target_advert: reverse_advert,
                    requested_target: requested_route_target,
                    ..route_reply.clone()
                },
            );
        }
        self.send_reply(routing_context, None, route_reply);
        true
    }

    fn build_reply(
        &mut self,
        routing_context: &RoutingContext<'_>,
        route_request: &RouteRequest,
        target_advert: AdvertisedRoute,
    ) -> RouteReply {
        let SignedSeq {
            node_id: originator,
            sequence_number: seq,
            ..
        } = route_request.common_fields.originator_signed_seq;
        let request_path_cost = self.request_table.get_record_mut(originator, seq).map_or(
            route_request.common_fields.path_distance.route_metric,
            |route_request_record| route_request_record.path_cost,
        );
        let max_delay_bound_micros = route_request.qos_constraints.max_delay_micros;
        RouteReply {
            originator_node_id: originator,
            request_seq: Some(seq),
            hop_limit: routing_context.settings.max_hops.get(),
            target_advert,
            requested_target: route_request.route_target,
            qos_class: route_request.qos_constraints.qos_class,
            delay_slack_micros: if max_delay_bound_micros == u32::MAX {
                max_delay_bound_micros
            } else {
                max_delay_bound_micros.saturating_sub(request_path_cost)
            },
            ack_requested: false,
            is_flooded: false,
            additional_adverts: Vec::new(),
            unknown_tlvs: Default::default(),
        }
    }

    /// Sends `route_request` onwards. `previous_hop` is the neighbour from which it was received,
    /// or `None` if this node originated it.
    pub(super) fn forward_request(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        previous_hop: Option<NodeId>,
        route_request: RouteRequest,
    ) {
        if is_best_effort_refresh(&route_request) {
            self.measure_links_and_forward_refresh(routing_context, previous_hop, route_request);
        } else {
            self.flood_request(routing_context, previous_hop, route_request);
        }
    }

    /// Puts this node's routes, and what it knows of the target's sequence number, into
    /// `route_request`.
    pub(super) fn update_request_routes(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        previous_hop: Option<NodeId>,
        route_request: &mut RouteRequest,
    ) {
        let qos_class = route_request.qos_constraints.qos_class;
        if previous_hop.is_some() {
            let originator_id = route_request.common_fields.originator_signed_seq.node_id;
            let reverse_advert = self
                .route_table
                .get_or_create_entry(RouteKey {
                    qos_class,
                    destination_id: originator_id,
                })
                .advertise_route(routing_context);
            let other_adverts = route_request
                .route_adverts
                .iter()
                .filter(|aodv_route_advert| aodv_route_advert.signed_seq.node_id != originator_id);
            let additional_adverts =
                self.build_additional_adverts(routing_context, qos_class, other_adverts);
            route_request.route_adverts = reverse_advert
                .into_iter()
                .chain(additional_adverts)
                .collect();
        }
        let target_id = route_request.route_target.node_id();
        let target_route_entry = target_id.and_then(|target_node_id| {
            self.route_table.route_entries.get(&RouteKey {
                qos_class,
                destination_id: target_node_id,
            })
        });
        if let Some(target_entry) = target_route_entry {
            if let Some(newest_seq) = target_entry.newest_seq.filter(|newest_seq| {
                route_request.common_fields.is_retry
                    && Some(newest_seq.sequence_number) >= route_request.target_seq
            }) {
                route_request.target_seq = Some(newest_seq.sequence_number);
                route_request.target_signature = Some(newest_seq.signature);
            } else if route_request.target_signature.is_none()
                && route_request.best_metric_to_target.is_none()
            {
                route_request.target_seq = route_request.target_seq.max(
                    target_entry
                        .feasibility_distance
                        .best_rank()
                        .map(|best_rank| best_rank.route_freshness),
                );
            }
        }
    }

    fn flood_request(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        previous_hop: Option<NodeId>,
        mut route_request: RouteRequest,
    ) {
        self.update_request_routes(routing_context, previous_hop, &mut route_request);
        let qos_class = route_request.qos_constraints.qos_class;
        let target_id = route_request.route_target.node_id();
        let active_next_hop = target_id.and_then(|destination_id| {
            let route_entry = self.route_table.route_entries.get(&RouteKey {
                qos_class,
                destination_id,
            })?;
            Some(route_entry.get_valid_route(routing_context)?.next_hop)
        });
        // The first request can stop at a neighbour of the target, as a refresh finds any cheaper path.
        // A later one cannot, because that neighbour's link may have failed unnoticed.
        let needs_full_flood =
            route_request.common_fields.destination_only || qos_class != QosClass::BEST_EFFORT;
        let send_only_to_target = !needs_full_flood
            && target_id.is_some_and(|node| routing_context.has_healthy_link(node));
        let originator_id = route_request.common_fields.originator_signed_seq.node_id;
        let mut recipient_ids =
            routing_context.select_recipients(previous_hop, |neighbour_id, link| {
                let is_flood_recipient = Some(neighbour_id) == target_id
                    || !send_only_to_target
                        && (link.is_backbone_link || Some(neighbour_id) == active_next_hop);
                is_flood_recipient
                    && neighbour_id != originator_id
                    && compute_link_cost(qos_class, link).is_some()
            });
        if qos_class == QosClass::BEST_EFFORT {
            routing_context
                .exclude_covered_nodes(&mut route_request.common_fields, &mut recipient_ids);
        }
        // A refresh request must also take the active path, or traffic would move off that path
        // needlessly.
        recipient_ids.extend(active_next_hop.filter(|next_hop_id| {
            route_request.is_refresh
                && Some(*next_hop_id) != previous_hop
                && !recipient_ids.contains(next_hop_id)
        }));
        if route_request.common_fields.is_retry {
            self.unanswered_retried_requests
                .retain(|(_, pending_request)| {
                    (
                        pending_request.common_fields.originator_signed_seq.node_id,
                        pending_request.route_target,
                    ) != (originator_id, route_request.route_target)
                });
            self.unanswered_retried_requests
                .truncate(MAX_STORED_RETRY_REQUESTS - 1);
            // The stored copy is not marked as a retry. Otherwise every node that receives it would
            // store it again and keep it alive.
            let common_fields = RouteRequestCommon {
                is_retry: false,
                ..route_request.common_fields.clone()
            };
            self.unanswered_retried_requests.push_front((
                routing_context.now + RETRIED_REQUEST_LIFETIME,
                RouteRequest {
                    common_fields,
                    route_adverts: Vec::new(),
                    ..route_request.clone()
                },
            ));
        }
        let is_reliable = routing_context.needs_reliable_flood(&recipient_ids);
        let routing_send_mode = RoutingSendMode::Flood {
            max_jitter: routing_context.get_flood_jitter(previous_hop),
            is_reliable,
        };
        routing_context.flood_message(
            recipient_ids,
            routing_send_mode,
            RoutingMessage::Request(route_request),
        );
    }

    /// Sends the retried requests that got no reply over the new link to `neighbour_id`, so that a
    /// healed partition need not wait for the hold-down to expire.
    pub(super) fn resend_unanswered_requests(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        neighbour_id: NodeId,
    ) {
        self.unanswered_retried_requests
            .retain(|(expires_at, _)| routing_context.now < *expires_at);
        for (_, request) in &self.unanswered_retried_requests {
            routing_context
                .send_to_neighbour(neighbour_id, RoutingMessage::Request(request.clone()));
        }
    }

    /// Builds the additional routing information of AODVv2 13.7: an advertisement for this node,
    /// then this node's routes to the nodes in `received_adverts`.
    pub(super) fn build_additional_adverts<'a>(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        qos_class: QosClass,
        received_adverts: impl Iterator<Item = &'a AdvertisedRoute>,
    ) -> Vec<AdvertisedRoute> {
        if !routing_context.settings.added_information {
            return Vec::new();
        }
        let local_route_advert = AdvertisedRoute {
            signed_seq: routing_context.seq_signer.sign_current_seq(),
            route_distance: RouteDistance::default(),
        };
        let advertise_stored_route = |aodv_route_advert: &AdvertisedRoute| {
            self.route_table
                .route_entries
                .get_mut(&RouteKey {
                    qos_class,
                    destination_id: aodv_route_advert.signed_seq.node_id,
                })?
                .advertise_route(routing_context)
        };
        // One of the `MAX_ADDITIONAL_ADVERTS` entries is reserved for a route to the originator
        // that has an older sequence number.
        [local_route_advert]
            .into_iter()
            .chain(received_adverts.filter_map(advertise_stored_route))
            .take(MAX_ADDITIONAL_ADVERTS - 1)
            .collect()
    }
}
