//! Quality of service (AODV section 12): detects routes that no longer meet their constraints.

use super::context::{RoutingContext, compute_link_cost};
use super::table::RouteKey;
use super::{Aodv, AodvEvent};
use crate::time::{Duration, millis};
use crate::wire::routing::QosClass;

/// Interval at which active routes with QoS constraints are checked.
pub const QOS_CHECK_INTERVAL: Duration = millis(250);

impl Aodv {
    /// Withdraws each active QoS route whose next-hop link no longer has the required bandwidth, or
    /// whose delay exceeds its limit.
    pub(super) fn check_qos_constraints(&mut self, routing_context: &mut RoutingContext<'_>) {
        let mut qos_violating_route_keys: Vec<RouteKey> = Vec::new();
        for (route_key, route_entry) in &mut self.route_table.route_entries {
            let Some(route) = route_entry.get_valid_route(routing_context).filter(|_| {
                route_key.qos_class != QosClass::BEST_EFFORT
                    && route_entry.is_active(routing_context.now)
            }) else {
                continue;
            };
            let next_hop_metric = route.next_hop_advert.map_or(0, |aodv_route_advert| {
                aodv_route_advert.route_distance.route_metric
            });
            let link_cost = compute_link_cost(
                route_key.qos_class,
                &routing_context.neighbours[&route.next_hop],
            );
            if link_cost.is_none_or(|link_cost| {
                link_cost.saturating_add(next_hop_metric) > route.max_metric
            }) {
                route_entry.route = None;
                qos_violating_route_keys.push(*route_key);
            } else {
                self.qos_check_at
                    .set_if_earlier(routing_context.now + QOS_CHECK_INTERVAL);
            }
        }
        self.pending_events.extend(
            qos_violating_route_keys
                .iter()
                .map(|route_key| AodvEvent::QosLost(*route_key)),
        );
        self.send_route_errors(routing_context, &qos_violating_route_keys);
    }
}
