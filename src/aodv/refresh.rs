//! Route refresh: while a flow lasts, its source looks for a route that is cheaper than the one in
//! use.
//!
//! A refresh request carries the cost of the route in use. Each node has the link layer measure the
//! links that could be part of a cheaper route, and forwards the request only over those that still
//! could be. The copy that follows the route in use is always forwarded, and updates its cost.

use super::context::{RoutingContext, RoutingSendMode};
use super::table::{RouteEntry, RouteKey};
use super::{Aodv, AodvEvent, DiscoveryTarget, RouteMetricKind};
use crate::link::neighbours::NeighbourLinkInfo;
use crate::link::{self, HOP_COST};
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::NodeId;
use crate::wire::routing::{
    CoveredNode, QosClass, RefreshScope, RouteMetric, RouteRequest, RoutingMessage,
};

/// The interval at which a flow's rate is checked to see whether a refresh is due. It is also the
/// first refresh interval of a bulk flow.
const REFRESH_CHECK_INTERVAL: Duration = millis(500);
/// The first refresh interval of a sparse flow. The first interval of a sparse or bulk flow doubles
/// up to `MAX_REFRESH_INTERVAL_DOUBLINGS` times.
const SPARSE_FLOW_REFRESH_INTERVAL: Duration = seconds(8);
const MAX_REFRESH_INTERVAL_DOUBLINGS: u8 = 2;
/// The refresh interval of a steady flow of small packets, such as a voice call.
const STEADY_FLOW_REFRESH_INTERVAL: Duration = seconds(4);
/// The packet rates below which a flow is sparse, on a link with and without bulk traffic.
const MIN_BULK_PACKETS_PER_SECOND: f64 = 2.0;
const MIN_STEADY_PACKETS_PER_SECOND: f64 = 4.0;
/// The number of hops by which a better route may exceed the route in use.
const MAX_REFRESH_EXTRA_HOPS: u8 = 4;
/// The maximum number of links off the active route that a node measures for one request (least
/// recently measured first), and the maximum number over which it forwards the request (cheapest
/// first).
const MAX_MEASURED_ALTERNATIVE_LINKS: usize = 4;
const MAX_FORWARDING_ALTERNATIVE_LINKS: usize = 8;
/// A request waits for the measurement of a link whose estimates are older than this.
const MAX_LINK_MEASUREMENT_AGE: Duration = seconds(10);
const MEASUREMENT_POLL_INTERVAL: Duration = millis(50);
const LINK_MEASUREMENT_TIMEOUT: Duration = millis(600);
const MAX_DEFERRED_REFRESHES: usize = 64;

/// A refresh request that waits for the measurement of links before it is forwarded.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct DeferredRefresh {
    pub poll_at: Instant,
    deadline: Instant,
    /// The neighbours whose links are being measured, each with whether the measurement needs
    /// packet trains.
    links_awaiting_measurement: Vec<(NodeId, bool)>,
    previous_hop: Option<NodeId>,
    request: RouteRequest,
}

/// The state of a refresh request at this node, which determines the links over which it may be
/// forwarded.
#[derive(Clone, Copy)]
struct RefreshProgress {
    originator_id: NodeId,
    target_node_id: NodeId,
    previous_hop: Option<NodeId>,
    path_cost: RouteMetric,
    /// Whether a copy of the request has followed the route in use up to this node.
    has_followed_active_route: bool,
    refresh_scope: RefreshScope,
}

/// The links over which a refresh may continue.
struct RefreshForwardingLinks {
    /// The next hop of the route in use.
    active_next_hop: Option<NodeId>,
    /// The other neighbours whose links could be part of a cheaper route, each with the cost that its
    /// link must stay below, hysteresis included.
    alternative_links: Vec<(NodeId, RouteMetric)>,
}

/// Returns the cost at which a link that is off the route in use competes with that route.
fn add_hysteresis(routing_context: &RoutingContext<'_>, link_cost: RouteMetric) -> RouteMetric {
    match routing_context.settings.metric {
        RouteMetricKind::Delay => link::add_hysteresis(link_cost),
        // Hop counts have no noise, so only ties must be broken.
        RouteMetricKind::Hops => link_cost.saturating_add(1),
    }
}

/// Returns the cost of the valid route in `route_entry`, using the current cost of its first link,
/// or `None` if there is no valid route.
fn get_current_route_cost(
    routing_context: &RoutingContext<'_>,
    route_entry: &RouteEntry,
) -> Option<RouteMetric> {
    let route = route_entry.get_valid_route(routing_context)?;
    let advertised_metric = route
        .next_hop_advert
        .map_or(0, |route_advert| route_advert.route_distance.route_metric);
    Some(advertised_metric.saturating_add(routing_context.neighbours[&route.next_hop].link_cost))
}

fn is_measurement_stale(now: Instant, link: &NeighbourLinkInfo, needs_packet_trains: bool) -> bool {
    link.measurement.is_some_and(|link_measurement| {
        let measured_at = link_measurement.get_measurement_time(needs_packet_trains);
        measured_at.is_none_or(|last_measured_at| {
            now.duration_since(last_measured_at) > MAX_LINK_MEASUREMENT_AGE
        })
    })
}

impl Aodv {
    /// Sends a refresh if one is due for the local flow to `discovery_target`, whose route leads
    /// through `next_hop`.
    pub(super) fn poll_refresh_timer(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        discovery_target: DiscoveryTarget,
        route_key: RouteKey,
        next_hop: NodeId,
    ) {
        let route_entry = self.route_table.get_or_create_entry(route_key);
        let refresh_timer = &mut route_entry.refresh_timer;
        refresh_timer.next_check_at = routing_context.now + REFRESH_CHECK_INTERVAL;
        let time_since_timer_start = routing_context.now.duration_since(refresh_timer.started_at);
        let packets_per_second =
            f64::from(refresh_timer.packet_count) / time_since_timer_start.as_secs_f64();
        let backoff_factor = 1
            << refresh_timer
                .refresh_count
                .min(MAX_REFRESH_INTERVAL_DOUBLINGS);
        let link_measurement = (routing_context.neighbours[&next_hop].measurement).filter(|_| {
            route_key.qos_class == QosClass::BEST_EFFORT && !routing_context.has_any_paced_link()
        });
        let refresh_interval = match link_measurement {
            Some(_) if refresh_timer.has_cost_increased => Duration::ZERO,
            Some(link_measurement)
                if link_measurement.is_carrying_bulk
                    && packets_per_second >= MIN_BULK_PACKETS_PER_SECOND =>
            {
                REFRESH_CHECK_INTERVAL * backoff_factor
            }
            Some(_) if packets_per_second >= MIN_STEADY_PACKETS_PER_SECOND => {
                STEADY_FLOW_REFRESH_INTERVAL
            }
            _ => SPARSE_FLOW_REFRESH_INTERVAL * backoff_factor,
        };
        if time_since_timer_start >= refresh_interval {
            self.refresh_route(routing_context, discovery_target);
        }
    }

    /// Sends one request that may find a better route. The current route stays in use until a
    /// better one is found.
    pub(super) fn refresh_route(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        discovery_target: DiscoveryTarget,
    ) {
        let Some(route_key) = discovery_target.to_route_key() else {
            return;
        };
        let route_entry = self.route_table.get_or_create_entry(route_key);
        route_entry
            .refresh_timer
            .record_refresh(routing_context.now);
        let (Some(&route), Some(max_cost)) = (
            route_entry.get_valid_route(routing_context),
            get_current_route_cost(routing_context, route_entry),
        ) else {
            return;
        };
        let is_one_hop_route = route.route_distance.hop_count == 1;
        if is_one_hop_route && routing_context.neighbours.len() == 1
            || self.running_discoveries.contains_key(&discovery_target)
        {
            return;
        }
        let link_measurement = routing_context.neighbours[&route.next_hop].measurement;
        let refresh_scope = RefreshScope {
            max_cost,
            is_bulk: link_measurement
                .is_some_and(|link_measurement| link_measurement.is_carrying_bulk),
            last_link: None,
        };
        let refresh_progress = RefreshProgress {
            originator_id: routing_context.local_id,
            target_node_id: route_key.destination_id,
            previous_hop: None,
            path_cost: 0,
            has_followed_active_route: true,
            refresh_scope,
        };
        if is_one_hop_route
            && self
                .find_refresh_links(routing_context, refresh_progress)
                .alternative_links
                .is_empty()
        {
            // No route can be cheaper, unless the link proves to be slower than it seems.
            if refresh_scope.is_bulk {
                self.request_link_measurement(route.next_hop, true);
            }
            return;
        }
        let hop_limit = route
            .route_distance
            .hop_count
            .saturating_add(MAX_REFRESH_EXTRA_HOPS);
        let route_request = RouteRequest {
            is_refresh: true,
            refresh_scope: (route_key.qos_class == QosClass::BEST_EFFORT).then_some(refresh_scope),
            ..self.build_request(routing_context, discovery_target, hop_limit, true, false)
        };
        self.forward_request(routing_context, None, route_request);
    }

    /// Returns the cost that the link from `sender_id` adds to a best-effort refresh, or `None` if
    /// this copy of `route_request` cannot lead to a cheaper route.
    pub(super) fn compute_refresh_link_cost(
        &self,
        routing_context: &RoutingContext<'_>,
        sender_id: NodeId,
        route_request: &RouteRequest,
    ) -> Option<RouteMetric> {
        let path_distance = route_request.common_fields.path_distance;
        let local_link_cost = routing_context.neighbours.get(&sender_id)?.link_cost;
        // The sender has measured the link in the direction of the flow. A sender of the previous
        // release states its cost only among the covered nodes.
        let link_cost = match route_request
            .refresh_scope
            .and_then(|refresh_scope| refresh_scope.last_link)
        {
            Some(last_link) if last_link.request_hop_count == path_distance.hop_count => {
                last_link.cost
            }
            _ => CoveredNode::find_cost(
                &route_request.common_fields.covered_nodes,
                routing_context.local_id,
            )
            .map_or(0, |covered_node_cost| {
                covered_node_cost.saturating_sub(path_distance.route_metric)
            })
            .max(local_link_cost),
        };
        if self.is_precursor(
            routing_context,
            sender_id,
            route_request.route_target.node_id()?,
        ) {
            return Some(link_cost);
        }
        let max_cost = route_request.refresh_scope.unwrap_or_default().max_cost;
        Some(add_hysteresis(routing_context, link_cost)).filter(|cost_with_hysteresis| {
            path_distance
                .route_metric
                .saturating_add(*cost_with_hysteresis)
                < max_cost
        })
    }

    /// Returns whether `neighbour_id` is sending this node traffic for `target_id`.
    pub(super) fn is_precursor(
        &self,
        routing_context: &RoutingContext<'_>,
        neighbour_id: NodeId,
        target_id: NodeId,
    ) -> bool {
        if target_id == routing_context.local_id {
            return self
                .local_precursors
                .contains(neighbour_id, routing_context.now);
        }
        let route_entry = self
            .route_table
            .route_entries
            .get(&RouteKey::best_effort(target_id));
        route_entry.is_some_and(|route_entry| {
            route_entry
                .precursors
                .contains(neighbour_id, routing_context.now)
        })
    }

    /// Measures the links over which the best-effort refresh `route_request` may continue, and
    /// forwards it once their estimates are current.
    pub(super) fn measure_links_and_forward_refresh(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        previous_hop: Option<NodeId>,
        route_request: RouteRequest,
    ) {
        let Some(refresh_progress) =
            self.get_refresh_progress(routing_context, previous_hop, &route_request)
        else {
            return;
        };
        let RefreshForwardingLinks {
            active_next_hop,
            alternative_links,
        } = self.find_refresh_links(routing_context, refresh_progress);
        let is_bulk = refresh_progress.refresh_scope.is_bulk;
        let mut links_to_measure: Vec<_> = (alternative_links.into_iter())
            .map(|(neighbour_id, max_link_cost)| {
                (
                    neighbour_id,
                    is_bulk && has_acceptable_rtt(routing_context, neighbour_id, max_link_cost),
                )
            })
            .collect();
        links_to_measure.sort_by_key(|(neighbour_id, needs_packet_trains)| {
            let link_measurement = routing_context.neighbours[neighbour_id].measurement;
            link_measurement
                .map(|link_measurement| link_measurement.get_measurement_time(*needs_packet_trains))
        });
        links_to_measure.retain(|(neighbour_id, _)| {
            routing_context.neighbours[neighbour_id]
                .measurement
                .is_some()
        });
        links_to_measure.truncate(MAX_MEASURED_ALTERNATIVE_LINKS);
        links_to_measure.splice(
            ..0,
            active_next_hop.map(|neighbour_id| (neighbour_id, is_bulk)),
        );
        for (neighbour_id, needs_packet_trains) in &links_to_measure {
            self.request_link_measurement(*neighbour_id, *needs_packet_trains);
        }
        links_to_measure.retain(|(neighbour_id, needs_packet_trains)| {
            is_measurement_stale(
                routing_context.now,
                &routing_context.neighbours[neighbour_id],
                *needs_packet_trains,
            )
        });
        self.deferred_refreshes.retain(|deferred_refresh| {
            deferred_refresh.request.common_fields.originator_signed_seq
                != route_request.common_fields.originator_signed_seq
        });
        if links_to_measure.is_empty() || self.deferred_refreshes.len() == MAX_DEFERRED_REFRESHES {
            return self.forward_refresh(routing_context, previous_hop, route_request);
        }
        self.deferred_refreshes.push(DeferredRefresh {
            poll_at: routing_context.now + MEASUREMENT_POLL_INTERVAL,
            deadline: routing_context.now + LINK_MEASUREMENT_TIMEOUT,
            links_awaiting_measurement: links_to_measure,
            previous_hop,
            request: route_request,
        });
    }

    fn request_link_measurement(&mut self, neighbour_id: NodeId, needs_packet_trains: bool) {
        self.pending_events.push_back(AodvEvent::SurveyNeeded {
            neighbour: neighbour_id,
            needs_packet_trains,
        });
    }

    pub(super) fn poll_deferred_refreshes(&mut self, routing_context: &mut RoutingContext<'_>) {
        let is_refresh_ready = |deferred_refresh: &mut DeferredRefresh| {
            let is_awaiting_measurement = |(neighbour_id, needs_packet_trains): &(NodeId, bool)| {
                (routing_context.neighbours.get(neighbour_id)).is_some_and(|link| {
                    !link.is_suspect
                        && is_measurement_stale(routing_context.now, link, *needs_packet_trains)
                })
            };
            (deferred_refresh.poll_at)
                .rearm_if_expired(routing_context.now, MEASUREMENT_POLL_INTERVAL)
                && (deferred_refresh.deadline <= routing_context.now
                    || !deferred_refresh
                        .links_awaiting_measurement
                        .iter()
                        .any(is_awaiting_measurement))
        };
        let ready_refreshes: Vec<_> = self
            .deferred_refreshes
            .extract_if(.., is_refresh_ready)
            .collect();
        for deferred_refresh in ready_refreshes {
            self.forward_refresh(
                routing_context,
                deferred_refresh.previous_hop,
                deferred_refresh.request,
            );
        }
    }

    fn get_refresh_progress(
        &self,
        routing_context: &RoutingContext<'_>,
        previous_hop: Option<NodeId>,
        route_request: &RouteRequest,
    ) -> Option<RefreshProgress> {
        let target_id = route_request.route_target.node_id()?;
        let mut refresh_scope = route_request.refresh_scope.unwrap_or_default();
        if previous_hop.is_none() {
            let route_entry = self
                .route_table
                .route_entries
                .get(&RouteKey::best_effort(target_id));
            refresh_scope.max_cost = get_current_route_cost(routing_context, route_entry?)?;
        }
        let request_signed_seq = route_request.common_fields.originator_signed_seq;
        let route_request_record = self.request_table.get_record(
            request_signed_seq.node_id,
            request_signed_seq.sequence_number,
        );
        Some(RefreshProgress {
            has_followed_active_route: previous_hop.is_none()
                || route_request_record.is_some_and(|route_request_record| {
                    route_request_record.has_copy_from_precursor
                }),
            originator_id: route_request.common_fields.originator_signed_seq.node_id,
            target_node_id: target_id,
            previous_hop,
            path_cost: route_request.common_fields.path_distance.route_metric,
            refresh_scope,
        })
    }

    fn find_refresh_links(
        &self,
        routing_context: &RoutingContext<'_>,
        refresh_progress: RefreshProgress,
    ) -> RefreshForwardingLinks {
        let target_id = refresh_progress.target_node_id;
        let remaining_cost = refresh_progress
            .refresh_scope
            .max_cost
            .saturating_sub(refresh_progress.path_cost);
        let route_entry = self
            .route_table
            .route_entries
            .get(&RouteKey::best_effort(target_id));
        let route_next_hop = route_entry
            .and_then(|route_entry| Some(route_entry.get_valid_route(routing_context)?.next_hop));
        let active_route_entry =
            route_entry.filter(|route_entry| route_entry.is_active(routing_context.now));
        // A copy that joins the route in use must be cheaper than that route, because the target
        // cannot distinguish it from the copy that has followed the route.
        let may_use_active_route = active_route_entry.is_some_and(|route_entry| {
            refresh_progress.has_followed_active_route
                || get_current_route_cost(routing_context, route_entry)
                    .is_some_and(|route_cost| route_cost < remaining_cost)
        });
        let direct_link = routing_context
            .neighbours
            .get(&target_id)
            .filter(|link| !link.is_suspect);
        let max_indirect_cost = direct_link
            .map_or(RouteMetric::MAX, |link| {
                add_hysteresis(routing_context, link.link_cost)
            })
            .min(remaining_cost);
        let alternative_links =
            routing_context
                .neighbours
                .iter()
                .filter_map(|(neighbour_id, link)| {
                    let max_link_cost = if *neighbour_id == target_id {
                        remaining_cost
                    } else {
                        max_indirect_cost.saturating_sub(HOP_COST)
                    };
                    let is_route_next_hop = Some(*neighbour_id) == route_next_hop;
                    let is_alternative_next_hop =
                        (link.is_backbone_link || *neighbour_id == target_id || is_route_next_hop)
                            && !(is_route_next_hop && active_route_entry.is_some())
                            && *neighbour_id != refresh_progress.originator_id
                            && Some(*neighbour_id) != refresh_progress.previous_hop
                            && add_hysteresis(routing_context, link.min_cost) < max_link_cost;
                    is_alternative_next_hop.then_some((*neighbour_id, max_link_cost))
                });
        RefreshForwardingLinks {
            active_next_hop: route_next_hop.filter(|next_hop| {
                may_use_active_route && Some(*next_hop) != refresh_progress.previous_hop
            }),
            alternative_links: alternative_links.collect(),
        }
    }

    fn forward_refresh(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        previous_hop: Option<NodeId>,
        mut route_request: RouteRequest,
    ) {
        let Some(refresh_progress) =
            self.get_refresh_progress(routing_context, previous_hop, &route_request)
        else {
            return;
        };
        let mut refresh_forwarding_links =
            self.find_refresh_links(routing_context, refresh_progress);
        refresh_forwarding_links
            .alternative_links
            .retain(|(neighbour_id, max_link_cost)| {
                let link = &routing_context.neighbours[neighbour_id];
                // The cost of a link that packet trains have not measured may be an underestimate.
                let needs_capacity_measurement = refresh_progress.refresh_scope.is_bulk
                    && (link.measurement).is_some_and(|link_measurement| {
                        link_measurement.train_measured_at.is_none()
                    });
                !link.is_suspect
                    && !needs_capacity_measurement
                    && add_hysteresis(routing_context, link.link_cost) < *max_link_cost
            });
        let mut recipient_ids = Vec::from_iter(
            refresh_forwarding_links
                .alternative_links
                .into_iter()
                .map(|(neighbour_id, _)| neighbour_id),
        );
        recipient_ids.sort_by_key(|neighbour_id| {
            (
                *neighbour_id != refresh_progress.target_node_id,
                routing_context.neighbours[neighbour_id].link_cost,
            )
        });
        if !routing_context.has_any_paced_link() {
            recipient_ids.truncate(MAX_FORWARDING_ALTERNATIVE_LINKS);
        }
        recipient_ids.extend(refresh_forwarding_links.active_next_hop);
        self.update_request_routes(routing_context, previous_hop, &mut route_request);
        let flood_jitter = routing_context.get_flood_jitter(previous_hop);
        // Each measured link gets a separate reliable copy that carries the link's cost. On a
        // radio, one broadcast reaches every neighbour.
        let (measured_recipients, mut recipient_ids): (Vec<_>, Vec<_>) =
            (recipient_ids.into_iter()).partition(|neighbour_id| {
                routing_context.neighbours[neighbour_id]
                    .measurement
                    .is_some()
                    && !routing_context.has_any_paced_link()
            });
        for neighbour_id in measured_recipients {
            let link_cost = routing_context.neighbours[&neighbour_id].link_cost;
            let mut route_request = route_request.clone();
            let hop_count = route_request.common_fields.path_distance.hop_count;
            route_request.refresh_scope = Some(
                refresh_progress
                    .refresh_scope
                    .with_last_link(hop_count, link_cost),
            );
            route_request.common_fields.covered_nodes = Vec::from_iter(CoveredNode::new(
                neighbour_id,
                refresh_progress.path_cost.saturating_add(link_cost),
            ));
            let routing_send_mode = RoutingSendMode::Flood {
                max_jitter: flood_jitter,
                is_reliable: true,
            };
            routing_context.flood_message(
                vec![neighbour_id],
                routing_send_mode,
                RoutingMessage::Request(route_request),
            );
        }
        let active_next_hop = refresh_forwarding_links
            .active_next_hop
            .filter(|neighbour_id| recipient_ids.contains(neighbour_id));
        routing_context.exclude_covered_nodes(&mut route_request.common_fields, &mut recipient_ids);
        recipient_ids
            .extend(active_next_hop.filter(|neighbour_id| !recipient_ids.contains(neighbour_id)));
        route_request.refresh_scope = Some(refresh_progress.refresh_scope);
        let is_reliable = routing_context.needs_reliable_flood(&recipient_ids);
        let routing_send_mode = RoutingSendMode::Flood {
            max_jitter: flood_jitter,
            is_reliable,
        };
        routing_context.flood_message(
            recipient_ids,
            routing_send_mode,
            RoutingMessage::Request(route_request),
        );
    }
}

/// Returns whether the RTT of the link to `neighbour_id` leaves its cost below `max_link_cost`, so
/// that its capacity and loss are worth measuring.
fn has_acceptable_rtt(
    routing_context: &RoutingContext<'_>,
    neighbour_id: NodeId,
    max_link_cost: RouteMetric,
) -> bool {
    let link = &routing_context.neighbours[&neighbour_id];
    add_hysteresis(
        routing_context,
        link.min_cost.saturating_add(link.get_rtt_cost()),
    ) < max_link_cost
}
