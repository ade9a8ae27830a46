//! Tree refresh: while a group is busy, its leader sends Group Hellos often, and the links over which
//! they arrive are measured, so that each node can move to a cheaper parent.

use super::context::{GroupContext, MaodvEvent};
use super::group::GroupEntry;
use crate::aodv::context::RoutingContext;
use crate::link::is_significantly_cheaper;
use crate::time::{Duration, seconds};
use crate::wire::NodeId;
use crate::wire::routing::RouteDistance;

/// The maximum interval between a busy group's Group Hellos.
const BUSY_GROUP_HELLO_INTERVAL: Duration = seconds(4);

impl GroupEntry {
    /// Returns whether the tree carries enough traffic to be refreshed, over links that are measured.
    pub(super) fn needs_tree_refresh(&self, routing_context: &RoutingContext<'_>) -> bool {
        let is_link_measured = |node_id| {
            (routing_context.neighbours.get(&node_id))
                .is_some_and(|link| link.measurement.is_some())
        };
        self.has_steady_heavy_traffic(routing_context.now)
            && self.iter_tree_neighbour_ids().any(is_link_measured)
            && !routing_context.has_any_paced_link()
    }

    /// Schedules the leader's next Group Hello for now if the tree needs a refresh. Returns whether
    /// it did.
    pub(super) fn schedule_tree_refresh(&mut self, routing_context: &RoutingContext<'_>) -> bool {
        let refresh_at = self.leader_state.as_ref().and_then(|leader_state| {
            let refresh_at = leader_state.last_hello_at + BUSY_GROUP_HELLO_INTERVAL;
            (refresh_at <= routing_context.now && routing_context.now < leader_state.next_hello_at)
                .then_some(routing_context.now)
        });
        let refresh_at = refresh_at.filter(|_| self.needs_tree_refresh(routing_context));
        (self.leader_state.as_mut().zip(refresh_at))
            .map(|(leader_state, refresh_at)| leader_state.next_hello_at = refresh_at)
            .is_some()
    }

    /// Requests a measurement of the link over which a refresh has advertised
    /// `advertised_distance`, if the link leads to the current parent or may lead to a better one.
    pub(super) fn survey_upstream_link(
        &self,
        group_cx: &mut GroupContext<'_, '_>,
        neighbour_id: NodeId,
        advertised_distance: RouteDistance,
    ) {
        let mesh_neighbour_table = group_cx.routing_cx.neighbours;
        let (Some(leader_route), Some(link)) =
            (&self.leader_route, mesh_neighbour_table.get(&neighbour_id))
        else {
            return;
        };
        let min_route_metric = advertised_distance
            .route_metric
            .saturating_add(link.min_cost);
        let is_upstream_candidate = mesh_neighbour_table.len() > 1
            && (leader_route.next_hop == neighbour_id
                || is_significantly_cheaper(
                    min_route_metric,
                    leader_route.leader_distance.route_metric,
                ));
        // Off the tree, only a link that has been on a tree or route can have stale, pessimistic
        // estimates.
        let has_probe_train_measurement = (link.measurement)
            .is_some_and(|link_measurement| link_measurement.train_measured_at.is_some());
        if is_upstream_candidate && (self.is_on_tree() || has_probe_train_measurement) {
            let path_survey_event = MaodvEvent::SurveyNeeded(neighbour_id);
            group_cx
                .shared_state
                .pending_events
                .push_back(path_survey_event);
        }
    }

    /// Returns whether this node must not yet take `neighbour_id` as a cheaper parent, because
    /// probe trains have measured the link to the current parent but not the link to
    /// `neighbour_id`.
    pub(super) fn is_awaiting_survey(
        &self,
        routing_context: &RoutingContext<'_>,
        neighbour_id: NodeId,
    ) -> bool {
        let has_probe_train_measurement = |node_id| {
            Some(
                routing_context
                    .neighbours
                    .get(&node_id)?
                    .measurement?
                    .train_measured_at
                    .is_some(),
            )
        };
        self.has_steady_heavy_traffic(routing_context.now)
            && self
                .upstream_neighbour_id()
                .and_then(has_probe_train_measurement)
                == Some(true)
            && has_probe_train_measurement(neighbour_id) == Some(false)
    }
}
