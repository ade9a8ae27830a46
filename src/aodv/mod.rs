//! On-demand unicast routing: AODVv2, with the features of AODV that it omits.
//! `docs/conformance.md` maps the sections of the drafts to these files.

pub mod context;
mod discovery;
pub mod feasibility;
mod providers;
mod qos;
pub mod queue;
mod refresh;
mod reply;
mod request;
pub mod request_table;
mod route_error;
mod settings;
pub mod table;
#[cfg(test)]
pub mod tests;

use std::collections::{BTreeMap, VecDeque};

use crate::time::{Duration, Instant, seconds};
use crate::wire::NodeId;
use crate::wire::routing::{QosClass, QosConstraints, RouteRequest, RouteTarget, RoutingMessage};
use context::RoutingContext;
use discovery::{DiscoveryHoldDown, DiscoveryReason, RouteDiscovery};
use request_table::RouteRequestTable;
use table::{PrecursorList, RouteKey, RouteProvenance, RouteRefreshTimer, RouteTable};

pub use settings::{RouteMetricKind, RoutingSettings, RoutingTimerMode};

/// The back-off range between the refreshes that a rise in the cost of a route's first link triggers.
const COST_INCREASE_REFRESH_INTERVAL: std::ops::RangeInclusive<Duration> = seconds(5)..=seconds(40);

/// The target of a route discovery, with the QoS constraints that the route must meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct DiscoveryTarget {
    pub route_target: RouteTarget,
    pub qos_constraints: QosConstraints,
}

impl DiscoveryTarget {
    pub fn new(route_target: RouteTarget) -> Self {
        Self {
            route_target,
            qos_constraints: QosConstraints::NONE,
        }
    }

    pub fn for_node(node_id: NodeId) -> Self {
        Self::new(RouteTarget::Node(node_id))
    }

    /// Creates a target that accepts any route in the QoS class of `route_key`, whatever its delay.
    pub fn from_route_key(route_key: RouteKey) -> Self {
        Self {
            route_target: RouteTarget::Node(route_key.destination_id),
            qos_constraints: QosConstraints {
                qos_class: route_key.qos_class,
                ..QosConstraints::NONE
            },
        }
    }

    pub fn to_route_key(self) -> Option<RouteKey> {
        self.route_target.node_id().map(|node_id| RouteKey {
            qos_class: self.qos_constraints.qos_class,
            destination_id: node_id,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum AodvEvent {
    /// A discovery found a route after `discovery_duration`. If `is_repair` is set, the route
    /// replaces one that failed.
    RouteFound {
        discovery_target: DiscoveryTarget,
        discovery_duration: Duration,
        is_repair: bool,
    },
    DiscoveryFailed(DiscoveryTarget),
    /// Traffic has been rerouted away from this failing neighbour, so its unacknowledged frames can
    /// be salvaged.
    Rerouted(NodeId),
    /// The link to `neighbour` may be part of a better route, so its estimates must be current. If
    /// `needs_packet_trains` is set, they include its capacity and its loss of full-size frames.
    SurveyNeeded {
        neighbour: NodeId,
        needs_packet_trains: bool,
    },
    /// A discovery needed a retry, which suggests that a link to a nearby node is missing.
    DiscoveryRetried,
    /// An active route no longer meets its QoS constraints (the draft's QOS_LOST).
    QosLost(RouteKey),
}

/// The result of a route lookup for a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RouteLookup {
    NextHop(NodeId),
    /// A discovery is running. The caller buffers the packet until [`AodvEvent::RouteFound`] or
    /// [`AodvEvent::DiscoveryFailed`].
    Discovering,
    Unreachable,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Aodv {
    pub route_table: RouteTable,
    request_table: RouteRequestTable,
    running_discoveries: BTreeMap<DiscoveryTarget, RouteDiscovery>,
    /// The sequence number and target of this node's most recent requests, used to recognise
    /// solicited replies.
    sent_requests: VecDeque<(u64, DiscoveryTarget)>,
    discovery_hold_downs: BTreeMap<DiscoveryTarget, DiscoveryHoldDown>,
    /// The most recent retried requests that this node has flooded and seen no reply to, each with
    /// its expiry time.
    unanswered_retried_requests: VecDeque<(Instant, RouteRequest)>,
    /// Refresh requests for which this node delays its reply while copies arrive over other paths.
    delayed_replies: Vec<request::DelayedReply>,
    deferred_refreshes: Vec<refresh::DeferredRefresh>,
    /// For each neighbour, the deadline for its acknowledgement of a route reply (AODVv2 13.5).
    reply_ack_deadlines: BTreeMap<NodeId, Instant>,
    /// For each blacklisted neighbour, the time until which its requests are ignored (AODVv2 5.2).
    neighbour_blacklist: BTreeMap<NodeId, Instant>,
    /// The neighbours that deliver traffic addressed to this node.
    local_precursors: PrecursorList,
    /// Limits the rate of route errors that are sent for unroutable data.
    route_error_rate_limiter: crate::time::TokenBucket,
    pub provider_table: providers::ProviderTable,
    /// The smoothed time between a route request and its reply.
    discovery_latency: Duration,
    qos_check_at: Instant,
    last_link_up_at: Option<Instant>,
    pending_events: VecDeque<AodvEvent>,
}

impl Default for Aodv {
    fn default() -> Self {
        Self {
            route_table: RouteTable::default(),
            request_table: RouteRequestTable::default(),
            running_discoveries: BTreeMap::new(),
            sent_requests: VecDeque::new(),
            discovery_hold_downs: BTreeMap::new(),
            unanswered_retried_requests: VecDeque::new(),
            delayed_replies: Vec::new(),
            deferred_refreshes: Vec::new(),
            reply_ack_deadlines: BTreeMap::new(),
            neighbour_blacklist: BTreeMap::new(),
            local_precursors: PrecursorList::default(),
            route_error_rate_limiter: crate::time::TokenBucket::default(),
            provider_table: providers::ProviderTable::default(),
            discovery_latency: Duration::ZERO,
            qos_check_at: Instant::NEVER,
            last_link_up_at: None,
            pending_events: VecDeque::new(),
        }
    }
}

impl Aodv {
    /// Looks up the next hop for locally originated traffic to `destination_id`. If there is no
    /// route, starts a discovery after `delay_before_discovery`.
    pub fn resolve_route(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        destination_id: NodeId,
        qos_constraints: QosConstraints,
        delay_before_discovery: Duration,
    ) -> RouteLookup {
        let discovery_target = DiscoveryTarget {
            route_target: RouteTarget::Node(destination_id),
            qos_constraints,
        };
        let route_key = RouteKey {
            qos_class: qos_constraints.qos_class,
            destination_id,
        };
        let route_entry = self.route_table.get_or_create_entry(route_key);
        let route_in_use_until = routing_context.now + routing_context.settings.active_interval.0;
        if route_entry.local_traffic_until <= routing_context.now {
            route_entry.refresh_timer = RouteRefreshTimer::new(routing_context.now);
        }
        route_entry.local_traffic_until = route_in_use_until;
        let Some(route) = route_entry
            .get_valid_route(routing_context)
            .filter(|route| route.satisfies_max_delay(qos_constraints.max_delay_micros))
        else {
            return self.start_discovery(
                routing_context,
                discovery_target,
                DiscoveryReason::LocalTraffic,
                delay_before_discovery,
            );
        };
        let next_hop = route.next_hop;
        route_entry.carries_traffic_until = route_in_use_until;
        route_entry.refresh_timer.packet_count =
            route_entry.refresh_timer.packet_count.saturating_add(1);
        if route_entry.refresh_timer.next_check_at <= routing_context.now {
            self.poll_refresh_timer(routing_context, discovery_target, route_key, next_hop);
        }
        self.record_route_use(routing_context, discovery_target, next_hop)
    }

    /// Looks up the next hop for a frame that this node relays for the neighbour `previous_hop`.
    pub fn resolve_forwarding_route(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        route_key: RouteKey,
        previous_hop: NodeId,
    ) -> RouteLookup {
        let route_entry = self.route_table.get_or_create_entry(route_key);
        let route_in_use_until = routing_context.now + routing_context.settings.active_interval.0;
        route_entry.precursors.record_precursor(
            previous_hop,
            routing_context.now,
            route_in_use_until,
        );
        if let Some(next_hop) = route_entry
            .get_valid_route(routing_context)
            .map(|route| route.next_hop)
            .filter(|_| routing_context.settings.relay)
        {
            route_entry.carries_traffic_until = route_in_use_until;
            return self.record_route_use(
                routing_context,
                DiscoveryTarget::from_route_key(route_key),
                next_hop,
            );
        }
        if self.start_local_repair(routing_context, route_key) {
            return RouteLookup::Discovering;
        }
        self.report_unroutable_frame(routing_context, route_key, previous_hop);
        RouteLookup::Unreachable
    }

    fn record_route_use(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        discovery_target: DiscoveryTarget,
        next_hop: NodeId,
    ) -> RouteLookup {
        if discovery_target.qos_constraints.qos_class != QosClass::BEST_EFFORT {
            self.qos_check_at
                .set_if_earlier(routing_context.now + qos::QOS_CHECK_INTERVAL);
        }
        if !routing_context.has_healthy_link(next_hop)
            && routing_context.settings.timers == RoutingTimerMode::Measured
        {
            self.start_discovery(
                routing_context,
                discovery_target,
                DiscoveryReason::SuspectLink,
                Duration::ZERO,
            );
        }
        RouteLookup::NextHop(next_hop)
    }

    /// Records that the neighbour `previous_hop` has delivered traffic addressed to this node.
    pub fn record_local_delivery(
        &mut self,
        now: Instant,
        previous_hop: NodeId,
        routing_settings: &RoutingSettings,
    ) {
        self.local_precursors.record_precursor(
            previous_hop,
            now,
            now + routing_settings.active_interval.0,
        );
    }

    pub fn handle_message(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        previous_hop: NodeId,
        routing_message: RoutingMessage,
    ) {
        match routing_message {
            RoutingMessage::Request(request) => {
                self.handle_request(routing_context, previous_hop, request)
            }
            RoutingMessage::Reply(reply) => self.handle_reply(routing_context, previous_hop, reply),
            RoutingMessage::Error(route_error) => {
                self.handle_route_error(routing_context, previous_hop, &route_error)
            }
            RoutingMessage::ReplyAck => self.confirm_bidirectional_link(previous_hop),
            _ => {}
        }
    }

    pub fn handle_link_up(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        neighbour_id: NodeId,
    ) {
        // Only a radio link has no measurement under the delay metric.
        let is_link_measured = (routing_context.neighbours.get(&neighbour_id))
            .is_some_and(|link| link.measurement.is_some());
        if is_link_measured || routing_context.settings.metric == RouteMetricKind::Hops {
            self.last_link_up_at = Some(routing_context.now);
        }
        self.route_table.try_install_direct_route(
            routing_context,
            neighbour_id,
            RouteProvenance::NewLink,
        );
        self.handle_link_recovered(routing_context, neighbour_id);
        if routing_context
            .neighbours
            .get(&neighbour_id)
            .is_some_and(|link| !link.has_common_neighbour)
        {
            self.resend_unanswered_requests(routing_context, neighbour_id);
        }
        self.discovery_hold_downs
            .remove(&DiscoveryTarget::for_node(neighbour_id));
    }

    /// Handles a suspect link that has started to respond again.
    pub fn handle_link_recovered(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        neighbour_id: NodeId,
    ) {
        self.confirm_bidirectional_link(neighbour_id);
        self.route_table.try_install_direct_route(
            routing_context,
            neighbour_id,
            RouteProvenance::Incidental,
        );
        self.complete_satisfied_discoveries(routing_context);
    }

    /// Reconsiders the direct link to `neighbour_id`, which may now be cheaper than a relayed route
    /// to it.
    pub fn handle_cost_decrease(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        neighbour_id: NodeId,
    ) {
        let route_entry = self
            .route_table
            .route_entries
            .get(&RouteKey::best_effort(neighbour_id));
        let route = route_entry.and_then(|route_entry| route_entry.route);
        let is_link_healthy = routing_context
            .neighbours
            .get(&neighbour_id)
            .is_some_and(|link| !link.is_suspect);
        if is_link_healthy && route.is_some() {
            self.route_table.try_install_direct_route(
                routing_context,
                neighbour_id,
                RouteProvenance::Incidental,
            );
        }
    }

    pub fn handle_cost_increase(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        neighbour_id: NodeId,
    ) {
        if self
            .route_table
            .route_entries
            .get(&RouteKey::best_effort(neighbour_id))
            .is_some_and(|route_entry| {
                route_entry
                    .route
                    .is_some_and(|route| route.next_hop_advert.is_none())
            })
        {
            self.route_table.try_install_direct_route(
                routing_context,
                neighbour_id,
                RouteProvenance::Incidental,
            );
        }
        // Only a source looks for a better route. If every relay did, one degraded link would cause
        // many floods.
        let link_cost = routing_context
            .neighbours
            .get(&neighbour_id)
            .map_or(0, |link| link.link_cost);
        for route_key in self
            .find_active_routes_via(routing_context, neighbour_id)
            .into_iter()
            .filter(|route_key| route_key.qos_class == QosClass::BEST_EFFORT)
        {
            let route_entry = self.route_table.get_or_create_entry(route_key);
            let link_dominates_metric = route_entry.route.is_some_and(|route| {
                route.next_hop_advert.is_none() || link_cost > route.route_distance.route_metric
            });
            if link_dominates_metric
                && routing_context.now < route_entry.local_traffic_until
                && route_entry
                    .rediscovery_backoff
                    .fire_if_expired(routing_context.now, COST_INCREASE_REFRESH_INTERVAL)
            {
                self.refresh_route(routing_context, DiscoveryTarget::from_route_key(route_key));
            }
        }
    }

    pub fn wake_at(&self) -> Instant {
        let discovery_deadlines = self
            .running_discoveries
            .values()
            .map(|route_discovery| route_discovery.deadline);
        let delayed_reply_send_times = self
            .delayed_replies
            .iter()
            .map(|delayed_reply| delayed_reply.reply_at);
        discovery_deadlines
            .chain(delayed_reply_send_times)
            .chain(
                self.deferred_refreshes
                    .iter()
                    .map(|deferred_refresh| deferred_refresh.poll_at),
            )
            .chain(self.reply_ack_deadlines.values().copied())
            .fold(self.qos_check_at, Instant::min)
    }

    pub fn handle_timeout(&mut self, routing_context: &mut RoutingContext<'_>) {
        self.poll_reply_acks(routing_context.now);
        self.poll_delayed_replies(routing_context);
        self.poll_deferred_refreshes(routing_context);
        self.poll_discoveries(routing_context);
        if self.qos_check_at <= routing_context.now {
            self.qos_check_at = Instant::NEVER;
            self.check_qos_constraints(routing_context);
        }
    }

    pub fn poll_event(&mut self) -> Option<AodvEvent> {
        self.pending_events.pop_front()
    }

    fn find_active_routes_via(
        &self,
        routing_context: &RoutingContext<'_>,
        neighbour_id: NodeId,
    ) -> Vec<RouteKey> {
        let matching_entries = self
            .route_table
            .route_entries
            .iter()
            .filter(|(_, route_entry)| {
                route_entry.is_active(routing_context.now)
                    && route_entry
                        .route
                        .is_some_and(|route| route.next_hop == neighbour_id)
            });
        matching_entries.map(|(route_key, _)| *route_key).collect()
    }
}
