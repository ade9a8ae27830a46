//! Route maintenance (AODVv2 8): handling of link failures, and sending and receiving of route
//! errors.

use std::collections::BTreeMap;

use super::context::{OutgoingRoutingMessage, RoutingContext, RoutingSendMode};
use super::discovery::DiscoveryReason;
use super::table::{RouteKey, RouteProvenance};
use super::{Aodv, AodvEvent, DiscoveryTarget, RoutingTimerMode};
use crate::time::{Duration, RateLimit, seconds};
use crate::wire::NodeId;
use crate::wire::routing::{MAX_UNREACHABLE_DESTINATIONS, QosClass, RouteError, RoutingMessage};

/// After a route error from downstream, local repair is suppressed for this long and left to the
/// source.
const LOCAL_REPAIR_HOLD_DOWN: Duration = seconds(1);
const ROUTE_ERROR_RATE_LIMIT: RateLimit = RateLimit {
    per_second: 50,
    burst_size: 20,
};
const PACED_ROUTE_ERROR_RATE_LIMIT: RateLimit = RateLimit {
    per_second: 1,
    burst_size: 2,
};

impl Aodv {
    /// Looks for alternate routes while the suspect link to `neighbour_id` stays in use, so that a
    /// false alarm loses no packets.
    pub fn handle_link_suspect(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        neighbour_id: NodeId,
    ) {
        if routing_context.settings.timers == RoutingTimerMode::Draft {
            return;
        }
        for route_key in self.find_active_routes_via(routing_context, neighbour_id) {
            self.route_table
                .get_or_create_entry(route_key)
                .record_route_failure(routing_context.now);
            if self.switch_to_alternate_route(routing_context, route_key) {
                continue;
            }
            if route_key.qos_class == QosClass::BEST_EFFORT {
                self.start_discovery(
                    routing_context,
                    DiscoveryTarget::from_route_key(route_key),
                    DiscoveryReason::SuspectLink,
                    Duration::ZERO,
                );
            } else {
                self.route_table
                    .get_or_create_entry(route_key)
                    .remove_routes_via(neighbour_id);
                self.pending_events.push_back(AodvEvent::QosLost(route_key));
                self.send_route_errors(routing_context, &[route_key]);
            }
        }
        self.pending_events
            .push_back(AodvEvent::Rerouted(neighbour_id));
    }

    pub fn handle_link_down(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        neighbour_id: NodeId,
    ) {
        self.confirm_bidirectional_link(neighbour_id);
        let route_entries = self.route_table.route_entries.iter_mut();
        let broken_route_keys: Vec<RouteKey> = route_entries
            .filter_map(|(route_key, route_entry)| {
                route_entry
                    .remove_routes_via(neighbour_id)
                    .then_some(*route_key)
            })
            .collect();
        let mut unreachable_route_keys = Vec::new();
        for route_key in broken_route_keys {
            let has_precursors = self
                .route_table
                .get_or_create_entry(route_key)
                .precursors
                .has_active(routing_context.now);
            if !self.switch_to_alternate_route(routing_context, route_key)
                && has_precursors
                && !self.start_local_repair(routing_context, route_key)
            {
                unreachable_route_keys.push(route_key);
            }
        }
        self.send_route_errors(routing_context, &unreachable_route_keys);
    }

    /// Handles a route error. Only a route's next hop can withdraw it, and not with a sequence
    /// number older than the route's.
    pub(super) fn handle_route_error(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        sender_id: NodeId,
        error: &RouteError,
    ) {
        let mut unreachable_route_keys = Vec::new();
        for (destination_id, destination_seq) in &error.unreachable_destinations {
            let route_key = RouteKey {
                qos_class: error.qos_class,
                destination_id: *destination_id,
            };
            let Some(route_entry) = self.route_table.route_entries.get_mut(&route_key) else {
                continue;
            };
            let route_seq = route_entry
                .route
                .and_then(|route| route.next_hop_advert)
                .map(|aodv_route_advert| aodv_route_advert.signed_seq.sequence_number);
            if route_seq.is_none()
                || destination_seq.is_some() && *destination_seq < route_seq
                || !route_entry.remove_routes_via(sender_id)
            {
                continue;
            }
            route_entry.record_route_failure(routing_context.now);
            route_entry.repair_allowed_at = routing_context.now + LOCAL_REPAIR_HOLD_DOWN;
            if route_key.qos_class != QosClass::BEST_EFFORT {
                self.pending_events.push_back(AodvEvent::QosLost(route_key));
            }
            if !self.switch_to_alternate_route(routing_context, route_key) {
                unreachable_route_keys.push(route_key);
            }
        }
        self.send_route_errors(routing_context, &unreachable_route_keys);
    }

    /// Switches to an alternate route, or to a direct link to the destination, if one is available.
    /// Returns whether it switched.
    fn switch_to_alternate_route(
        &mut self,
        routing_context: &RoutingContext<'_>,
        route_key: RouteKey,
    ) -> bool {
        let has_switched_route = route_key.qos_class == QosClass::BEST_EFFORT
            && (self
                .route_table
                .get_or_create_entry(route_key)
                .fail_over_to_alternate(routing_context)
                || routing_context.has_healthy_link(route_key.destination_id)
                    && self.route_table.try_install_direct_route(
                        routing_context,
                        route_key.destination_id,
                        RouteProvenance::Incidental,
                    ));
        if has_switched_route {
            self.complete_satisfied_discoveries(routing_context);
        }
        has_switched_route
    }

    /// Sends route errors for `route_keys` to their precursors, with as few messages per neighbour
    /// as possible.
    pub(super) fn send_route_errors(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        route_keys: &[RouteKey],
    ) {
        let mut unreachable_by_recipient: BTreeMap<(NodeId, QosClass), Vec<_>> = BTreeMap::new();
        for route_key in route_keys {
            let route_entry = self.route_table.get_or_create_entry(*route_key);
            let has_precursors = route_entry.precursors.has_active(routing_context.now);
            let should_notify_neighbour = |neighbour_id: &&NodeId| {
                has_precursors
                    && (!routing_context.settings.precursors
                        || route_entry
                            .precursors
                            .contains(**neighbour_id, routing_context.now))
            };
            for recipient_id in routing_context
                .neighbours
                .keys()
                .filter(should_notify_neighbour)
            {
                let destination_seq = route_entry
                    .newest_seq
                    .map(|signed_seq| signed_seq.sequence_number);
                unreachable_by_recipient
                    .entry((*recipient_id, route_key.qos_class))
                    .or_default()
                    .push((route_key.destination_id, destination_seq));
            }
        }
        for ((recipient_id, qos_class), destinations) in unreachable_by_recipient {
            for destination_chunk in destinations.chunks(MAX_UNREACHABLE_DESTINATIONS) {
                let route_error_message = RoutingMessage::Error(RouteError {
                    qos_class,
                    unreachable_destinations: destination_chunk.to_vec(),
                });
                routing_context
                    .outgoing_messages
                    .push(OutgoingRoutingMessage {
                        recipient_ids: vec![recipient_id],
                        message: route_error_message,
                        send_mode: RoutingSendMode::UnicastNow,
                    });
            }
        }
    }

    /// Sends a route error in response to data that cannot be routed, because a precursor list can
    /// be incomplete.
    pub(super) fn report_unroutable_frame(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        route_key: RouteKey,
        sender_id: NodeId,
    ) {
        let rate_limit = if routing_context.has_any_paced_link() {
            PACED_ROUTE_ERROR_RATE_LIMIT
        } else {
            ROUTE_ERROR_RATE_LIMIT
        };
        if self
            .route_error_rate_limiter
            .try_take_token(routing_context.now, rate_limit)
        {
            routing_context.send_to_neighbour(
                sender_id,
                RoutingMessage::Error(RouteError {
                    qos_class: route_key.qos_class,
                    unreachable_destinations: vec![(route_key.destination_id, None)],
                }),
            );
        }
    }
}
