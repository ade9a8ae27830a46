//! Handling of route replies (AODVv2 7.5.2), their acknowledgements (13.5) and the blacklist (5.2).

use super::context::{RoutingContext, RoutingSendMode};
use super::table::{ReceivedRouteAdvert, RouteKey, RouteProvenance};
use super::{Aodv, AodvEvent, DiscoveryTarget};
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::NodeId;
use crate::wire::routing::{RouteMetric, RouteReply, RouteTarget, RoutingMessage};

/// Added to three round trips to form the timeout for a reply's ack, so that the link has time to
/// retransmit a lost reply.
const REPLY_ACK_TIMEOUT_MARGIN: Duration = millis(150);
const BLACKLIST_DURATION: Duration = seconds(3);

impl Aodv {
    pub(super) fn handle_reply(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        sender_id: NodeId,
        mut route_reply: RouteReply,
    ) {
        if route_reply.ack_requested {
            routing_context.send_to_neighbour(sender_id, RoutingMessage::ReplyAck);
        }
        let Some(hop_limit) = route_reply.hop_limit.checked_sub(1) else {
            return;
        };
        let target_signed_seq = route_reply.target_advert.signed_seq;
        // Only a reply to a request that this node sent or forwarded may replace a working route.
        let metric_limit = self.find_remaining_delay_bound(routing_context, &route_reply);
        let is_solicited = metric_limit.is_some();
        let route_provenance = if is_solicited
            && route_reply.requested_target == RouteTarget::Node(target_signed_seq.node_id)
        {
            RouteProvenance::DiscoveryReply
        } else {
            RouteProvenance::Incidental
        };
        let received_route_advert = ReceivedRouteAdvert {
            sender_id,
            qos_class: route_reply.qos_class,
            advertised_route: route_reply.target_advert,
            route_provenance,
            max_metric: metric_limit.unwrap_or(RouteMetric::MAX),
        };
        let route_key = RouteKey {
            qos_class: route_reply.qos_class,
            destination_id: target_signed_seq.node_id,
        };
        let previous_route = self
            .route_table
            .route_entries
            .get(&route_key)
            .and_then(|route_entry| route_entry.route);
        if self
            .learn_route(routing_context, received_route_advert)
            .is_none()
        {
            return;
        }
        for aodv_route_advert in &route_reply.additional_adverts {
            self.learn_route(
                routing_context,
                ReceivedRouteAdvert::new_incidental(
                    sender_id,
                    route_reply.qos_class,
                    *aodv_route_advert,
                ),
            );
        }
        self.unanswered_retried_requests
            .retain(|(_, request)| request.route_target != route_reply.requested_target);
        if route_reply.originator_node_id == routing_context.local_id {
            if let Some(previous_metric) =
                previous_route.map(|route| route.route_distance.route_metric)
                && let Some(entry) = self.route_table.route_entries.get_mut(&route_key)
                && let Some(route) = entry.route
                && route
                    .route_distance
                    .route_metric
                    .saturating_sub(previous_metric)
                    > previous_metric / 4
            {
                entry.refresh_timer.has_cost_increased = true;
                entry.refresh_timer.next_check_at = routing_context.now;
            }
            let is_reachable = self
                .route_table
                .route_entries
                .get(&route_key)
                .is_some_and(|route_entry| route_entry.get_valid_route(routing_context).is_some());
            if is_solicited
                && is_reachable
                && route_reply.requested_target.node_id().is_none()
                && self.provider_table.record_provider(
                    routing_context.now,
                    route_reply.requested_target,
                    target_signed_seq.node_id,
                )
            {
                self.complete_discovery(
                    routing_context.now,
                    DiscoveryTarget::new(route_reply.requested_target),
                );
            }
            return;
        }
        if route_reply.is_flooded
            && !self
                .request_table
                .record_request_copy(routing_context, &target_signed_seq, sender_id, 0, None)
                .is_some_and(|route_request_record| route_request_record.accept_copy())
        {
            return;
        }
        // Every reply is forwarded, even one that did not change this node's table, because the
        // originator still needs it.
        let Some(local_advert) = self
            .route_table
            .route_entries
            .get_mut(&route_key)
            .and_then(|route_entry| route_entry.advertise_route(routing_context))
        else {
            return;
        };
        route_reply.additional_adverts = self.build_additional_adverts(
            routing_context,
            route_reply.qos_class,
            route_reply.additional_adverts.iter(),
        );
        if hop_limit > 0 {
            self.send_reply(
                routing_context,
                Some(sender_id),
                RouteReply {
                    hop_limit,
                    target_advert: local_advert,
                    ..route_reply
                },
            );
        }
    }

    /// Returns the part of the request's delay bound that remains for the path from this node to
    /// the target, or `None` if this node neither sent nor forwarded the request.
    /// `route_reply.delay_slack_micros` is not used, because the target's cost for a link may be
    /// out of date.
    fn find_remaining_delay_bound(
        &mut self,
        routing_context: &RoutingContext<'_>,
        route_reply: &RouteReply,
    ) -> Option<RouteMetric> {
        let request_seq = route_reply.request_seq?;
        let (discovery_target, path_metric) =
            if route_reply.originator_node_id == routing_context.local_id {
                (
                    self.sent_requests
                        .iter()
                        .find(|(sent_seq, _)| *sent_seq == request_seq)?
                        .1,
                    0,
                )
            } else {
                let route_request_record = self
                    .request_table
                    .get_record_mut(route_reply.originator_node_id, request_seq)?;
                (
                    route_request_record.discovery_target?,
                    route_request_record.path_cost,
                )
            };
        (discovery_target.route_target == route_reply.requested_target).then(|| {
            match discovery_target.qos_constraints.max_delay_micros {
                RouteMetric::MAX => RouteMetric::MAX,
                max_delay => max_delay.saturating_sub(path_metric),
            }
        })
    }

    /// Applies a received advertisement to the route table, and handles any resulting route change.
    /// Returns `None` if the advertisement is not authentic.
    pub(super) fn learn_route(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        received_route_advert: ReceivedRouteAdvert,
    ) -> Option<()> {
        let route_key = RouteKey {
            qos_class: received_route_advert.qos_class,
            destination_id: received_route_advert.advertised_route.signed_seq.node_id,
        };
        let previous_next_hop = self
            .route_table
            .route_entries
            .get(&route_key)
            .and_then(|route_entry| route_entry.route)
            .map(|route| route.next_hop);
        if self
            .route_table
            .process_advert(routing_context, received_route_advert)?
        {
            if let Some(previous_next_hop) = previous_next_hop.filter(|previous_next_hop| {
                *previous_next_hop != received_route_advert.sender_id
                    && !routing_context.has_healthy_link(*previous_next_hop)
            }) {
                self.pending_events
                    .push_back(AodvEvent::Rerouted(previous_next_hop));
            }
            self.discovery_hold_downs
                .remove(&DiscoveryTarget::from_route_key(route_key));
            self.complete_satisfied_discoveries(routing_context);
        }
        Some(())
    }

    pub(super) fn send_reply(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        previous_hop: Option<NodeId>,
        mut route_reply: RouteReply,
    ) {
        if route_reply.is_flooded {
            let originator_id = route_reply.originator_node_id;
            let recipient_ids = routing_context
                .select_recipients(previous_hop, |neighbour_id, link| {
                    link.is_backbone_link || neighbour_id == originator_id
                });
            let routing_send_mode = RoutingSendMode::Flood {
                max_jitter: routing_context.get_flood_jitter(previous_hop),
                is_reliable: false,
            };
            return routing_context.flood_message(
                recipient_ids,
                routing_send_mode,
                RoutingMessage::Reply(route_reply),
            );
        }
        let next_hop = match route_reply.request_seq {
            Some(request_seq) => self
                .request_table
                .get_record_mut(route_reply.originator_node_id, request_seq)
                .map(|route_request_record| route_request_record.reverse_next_hop),
            None => self
                .route_table
                .route_entries
                .get(&RouteKey::best_effort(route_reply.originator_node_id))
                .and_then(|route_entry| {
                    Some(route_entry.get_valid_route(routing_context)?.next_hop)
                }),
        };
        let Some(next_hop) =
            next_hop.filter(|next_hop_id| routing_context.neighbours.contains_key(next_hop_id))
        else {
            return;
        };
        route_reply.ack_requested = routing_context.settings.reply_ack;
        if route_reply.ack_requested {
            self.reply_ack_deadlines.entry(next_hop).or_insert(
                routing_context.now
                    + routing_context.get_neighbour_rtt(next_hop) * 3
                    + REPLY_ACK_TIMEOUT_MARGIN,
            );
        }
        routing_context.send_to_neighbour(next_hop, RoutingMessage::Reply(route_reply));
    }

    /// Blacklists the neighbours whose reply ack is overdue, which indicates a unidirectional link.
    /// Requests from a blacklisted neighbour are ignored, so the next reply takes the reverse path
    /// of a copy of the request that arrived from another neighbour.
    pub(super) fn poll_reply_acks(&mut self, now: Instant) {
        self.neighbour_blacklist
            .retain(|_, expires_at| *expires_at > now);
        let overdue_acks = self
            .reply_ack_deadlines
            .extract_if(.., |_, deadline| *deadline <= now);
        self.neighbour_blacklist
            .extend(overdue_acks.map(|(neighbour_id, _)| (neighbour_id, now + BLACKLIST_DURATION)));
    }

    pub(super) fn confirm_bidirectional_link(&mut self, neighbour_id: NodeId) {
        self.reply_ack_deadlines.remove(&neighbour_id);
        self.neighbour_blacklist.remove(&neighbour_id);
    }
}
