//! Route discovery (AODVv2 7.1 and 7.3): expanding ring search, retries and hold-down.

use super::context::RoutingContext;
use super::settings::DRAFT_RREQ_WAIT_TIME;
use super::table::{RouteEntry, RouteKey, RouteRefreshTimer};
use super::{Aodv, AodvEvent, DiscoveryTarget, RouteLookup, RoutingTimerMode};
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::routing::{
    AdvertisedRoute, QosClass, RouteDistance, RouteRequest, RouteRequestCommon, RouteTarget,
    UnknownTlvs,
};

const MAX_ROUTE_DISCOVERIES: usize = 1024;
const MAX_HOLD_DOWN_ENTRIES: usize = 2048;
/// The hop limit of the first request of a local repair. `TTL_START` is the first hop limit when
/// the distance is unknown, and `TTL_INCREMENT` is the margin added to a known distance (AODV
/// 9.2.1).
const TTL_LOCAL_REPAIR: u8 = 3;
const TTL_START: u8 = 4;
const TTL_INCREMENT: u8 = 2;
/// The number of network-wide route requests that are sent before a discovery fails.
const MAX_DISCOVERY_ATTEMPTS: u8 = 3;
/// The timeout of a network-wide request is computed for this many hops. A reply that arrives later
/// is still accepted.
const TYPICAL_NETWORK_DIAMETER: u8 = 20;
/// The minimum timeout of the last discovery attempt, which allows for slow links that this node
/// cannot measure.
const MIN_FINAL_ATTEMPT_TIMEOUT: Duration = millis(1500);
const INITIAL_DISCOVERY_HOLD_DOWN: Duration = seconds(1);
/// While both a route failure and a new link are this recent, nodes are assumed to be moving. A path
/// may then appear at any moment, so requests are repeated without back-off.
const PERSISTENT_DISCOVERY_DURATION: Duration = seconds(30);
const PERSISTENT_DISCOVERY_RETRY_INTERVAL: Duration = millis(300);
const PERSISTENT_DISCOVERY_HOLD_DOWN: Duration = millis(50);
/// The maximum hold-down after a failed route discovery on a slow, paced channel. Such a channel
/// may lose the messages that announce a healed partition, so discovery is retried more often.
const MAX_PACED_HOLD_DOWN: Duration = seconds(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum DiscoveryReason {
    /// The link to the route's next hop has stopped responding, but traffic still uses the route.
    SuspectLink,
    /// Local repair: this node is a relay, and is buffering other nodes' frames.
    LocalRepair,
    /// This node is buffering packets that it originated.
    LocalTraffic,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RouteDiscovery {
    reason: DiscoveryReason,
    started_at: Instant,
    pub deadline: Instant,
    /// The hop limit and send time of the last request.
    last_hop_limit_and_time: Option<(u8, Instant)>,
    /// The number of network-wide route requests that this discovery has sent so far.
    attempt_count: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct DiscoveryHoldDown {
    expires_at: Instant,
    duration: Duration,
}

impl Aodv {
    /// Starts a discovery for any provider of `route_target`, unless one is running or
    /// `route_target` is in hold-down.
    pub fn discover_target(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        route_target: RouteTarget,
    ) -> RouteLookup {
        self.start_discovery(
            routing_context,
            DiscoveryTarget::new(route_target),
            DiscoveryReason::LocalTraffic,
            Duration::ZERO,
        )
    }

    /// Starts a route discovery for `route_target`, ignoring the hold-down of an earlier failure.
    /// Interactive commands use this method, because a user is waiting.
    pub fn force_discovery(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        route_target: RouteTarget,
    ) -> RouteLookup {
        let discovery_target = DiscoveryTarget::new(route_target);
        self.discovery_hold_downs.remove(&discovery_target);
        // A discovery that has reached its retries may send nothing for seconds, so it is
        // restarted.
        self.running_discoveries
            .retain(|running_discovery_target, route_discovery| {
                *running_discovery_target != discovery_target || route_discovery.attempt_count < 2
            });
        self.discover_target(routing_context, route_target)
    }

    /// Returns whether the last discovery for `route_target` failed, and no route to it has been
    /// learned since.
    pub fn has_discovery_failed(&self, route_target: RouteTarget) -> bool {
        self.discovery_hold_downs
            .contains_key(&DiscoveryTarget::new(route_target))
    }

    /// Returns the start time of the running discovery for `route_target`.
    pub fn discovery_started_at(&self, route_target: RouteTarget) -> Option<Instant> {
        Some(
            self.running_discoveries
                .get(&DiscoveryTarget::new(route_target))?
                .started_at,
        )
    }

    /// Returns whether a discovery for `route_target` at `attempt_at` falls within the hold-down of
    /// a failed one, or within the same duration after it.
    pub fn has_discovery_recently_failed(
        &self,
        route_target: RouteTarget,
        attempt_at: Instant,
    ) -> bool {
        self.discovery_hold_downs
            .get(&DiscoveryTarget::new(route_target))
            .is_some_and(|hold_down| attempt_at < hold_down.expires_at + hold_down.duration)
    }

    pub(super) fn start_discovery(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        discovery_target: DiscoveryTarget,
        discovery_reason: DiscoveryReason,
        start_delay: Duration,
    ) -> RouteLookup {
        if let Some(route_discovery) = self.running_discoveries.get_mut(&discovery_target) {
            route_discovery.reason = discovery_reason.max(route_discovery.reason);
            return RouteLookup::Discovering;
        }
        let is_in_hold_down = self
            .discovery_hold_downs
            .get(&discovery_target)
            .is_some_and(|hold_down| routing_context.now < hold_down.expires_at);
        if is_in_hold_down || self.running_discoveries.len() >= MAX_ROUTE_DISCOVERIES {
            return RouteLookup::Unreachable;
        }
        // A target whose last discovery failed recently gets only the final attempt.
        let has_recently_failed = self
            .discovery_hold_downs
            .get(&discovery_target)
            .is_some_and(|hold_down| {
                routing_context.now < hold_down.expires_at + hold_down.duration
            });
        let attempt_count = if has_recently_failed
            && discovery_reason == DiscoveryReason::LocalTraffic
            && routing_context.settings.timers == RoutingTimerMode::Measured
        {
            MAX_DISCOVERY_ATTEMPTS - 1
        } else {
            0
        };
        let route_discovery = RouteDiscovery {
            reason: discovery_reason,
            started_at: routing_context.now,
            deadline: routing_context.now + start_delay,
            last_hop_limit_and_time: None,
            attempt_count,
        };
        self.running_discoveries
            .insert(discovery_target, route_discovery);
        if start_delay.is_zero() {
            self.advance_discovery(routing_context, discovery_target);
        }
        RouteLookup::Discovering
    }

    /// Starts a local repair ("query localization" in the AODV slides) of the route for
    /// `route_key`. Returns whether a discovery is running.
    pub(super) fn start_local_repair(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        route_key: RouteKey,
    ) -> bool {
        // A relay does not know the source's delay bound, so it cannot repair a QoS route.
        let is_repair_allowed = routing_context.settings.local_repair
            && routing_context.settings.relay
            && route_key.qos_class == QosClass::BEST_EFFORT;
        let discovery_target = DiscoveryTarget::from_route_key(route_key);
        is_repair_allowed
            && (self.running_discoveries.contains_key(&discovery_target)
                || self
                    .route_table
                    .get_or_create_entry(route_key)
                    .repair_allowed_at
                    <= routing_context.now)
            && self.start_discovery(
                routing_context,
                discovery_target,
                DiscoveryReason::LocalRepair,
                Duration::ZERO,
            ) == RouteLookup::Discovering
    }

    pub(super) fn poll_discoveries(&mut self, routing_context: &mut RoutingContext<'_>) {
        let expired_discoveries = self
            .running_discoveries
            .iter()
            .filter(|(_, route_discovery)| route_discovery.deadline <= routing_context.now);
        for discovery_target in expired_discoveries
            .map(|(discovery_target, _)| *discovery_target)
            .collect::<Vec<_>>()
        {
            self.advance_discovery(routing_context, discovery_target);
        }
    }

    /// Returns whether the route to `discovery_target` has recently broken among moving nodes.
    fn has_recent_mobile_route_break(
        &self,
        routing_context: &RoutingContext<'_>,
        discovery_target: DiscoveryTarget,
    ) -> bool {
        let route_key = discovery_target
            .to_route_key()
            .filter(|best_effort_route_key| {
                best_effort_route_key.qos_class == QosClass::BEST_EFFORT
            });
        let route_broken_at = route_key.and_then(|best_effort_route_key| {
            self.route_table
                .route_entries
                .get(&best_effort_route_key)?
                .broken_at
        });
        route_broken_at.is_some_and(|route_broken_at| {
            routing_context.now.duration_since(route_broken_at) < PERSISTENT_DISCOVERY_DURATION
        }) && routing_context.settings.timers == RoutingTimerMode::Measured
            && self.has_recent_link_up(routing_context)
    }

    /// Returns whether a link has recently come up, which suggests that nodes are moving. It is false on
    /// a paced channel, which has no airtime for faster discovery.
    pub(super) fn has_recent_link_up(&self, routing_context: &RoutingContext<'_>) -> bool {
        let is_recent =
            |event_at| routing_context.now.duration_since(event_at) < PERSISTENT_DISCOVERY_DURATION;
        self.last_link_up_at.is_some_and(is_recent) && !routing_context.has_any_paced_link()
    }

    fn advance_discovery(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        discovery_target: DiscoveryTarget,
    ) {
        let route_entry = discovery_target
            .to_route_key()
            .and_then(|route_key| self.route_table.route_entries.get(&route_key));
        let last_hop_count = route_entry.and_then(|route_entry| route_entry.last_hop_count);
        let feasibility_distance =
            route_entry.and_then(|route_entry| route_entry.feasibility_distance.best_rank());
        let has_local_traffic = route_entry
            .is_some_and(|route_entry| routing_context.now < route_entry.local_traffic_until);
        let has_recent_link_up = self.has_recent_link_up(routing_context);
        let is_discovery_persistent =
            self.has_recent_mobile_route_break(routing_context, discovery_target);
        let Some(route_discovery) = self.running_discoveries.get_mut(&discovery_target) else {
            return;
        };
        let is_local_traffic = route_discovery.reason == DiscoveryReason::LocalTraffic;
        if is_discovery_persistent
            && routing_context
                .now
                .duration_since(route_discovery.started_at)
                < MIN_FINAL_ATTEMPT_TIMEOUT
        {
            route_discovery.attempt_count = route_discovery
                .attempt_count
                .min(MAX_DISCOVERY_ATTEMPTS - 1);
        }
        // A relay sends one network-wide request, or two on a paced channel where floods get lost,
        // and then leaves the discovery to the sources.
        if route_discovery.attempt_count
            >= if is_local_traffic || has_local_traffic {
                MAX_DISCOVERY_ATTEMPTS
            } else {
                1 + u8::from(routing_context.has_any_paced_link())
            }
        {
            return self.fail_discovery(routing_context, discovery_target);
        }
        let max_hop_limit = routing_context.settings.max_hops.get();
        // A repair first searches nearby for the part of the route beyond the broken link.
        let is_nearby_repair_search = !is_local_traffic
            && route_discovery.last_hop_limit_and_time.is_none()
            && routing_context.settings.expanding_ring
            && routing_context.settings.intermediate_replies;
        let estimated_hop_limit = last_hop_count.map_or(TTL_START, |hop_count| {
            hop_count.saturating_add(TTL_INCREMENT)
        });
        let expanding_ring_hop_limit = match route_discovery.last_hop_limit_and_time {
            _ if !routing_context.settings.expanding_ring || route_discovery.attempt_count > 0 => {
                max_hop_limit
            }
            None if is_nearby_repair_search => TTL_LOCAL_REPAIR,
            None => estimated_hop_limit,
            Some((last_hop_limit, _)) if last_hop_limit < estimated_hop_limit => {
                estimated_hop_limit
            }
            Some(_) => max_hop_limit,
        };
        let hop_limit = expanding_ring_hop_limit.min(max_hop_limit);
        let is_retry = route_discovery.attempt_count > 0;
        let timeout = match routing_context.settings.timers {
            RoutingTimerMode::Draft => {
                DRAFT_RREQ_WAIT_TIME * u32::from(hop_limit.min(TYPICAL_NETWORK_DIAMETER))
                    / u32::from(TYPICAL_NETWORK_DIAMETER)
            }
            RoutingTimerMode::Measured => routing_context
                .estimate_round_trip(hop_limit.min(TYPICAL_NETWORK_DIAMETER))
                .max(self.discovery_latency * 3 / 2),
        };
        let backoff_factor = 1 << route_discovery.attempt_count;
        route_discovery.attempt_count += u8::from(hop_limit == max_hop_limit);
        let timeout = if is_discovery_persistent && is_retry {
            timeout.max(PERSISTENT_DISCOVERY_RETRY_INTERVAL)
        } else if route_discovery.attempt_count == MAX_DISCOVERY_ATTEMPTS {
            (timeout * backoff_factor).max(MIN_FINAL_ATTEMPT_TIMEOUT)
        } else {
            timeout * backoff_factor
        };
        let destination_only = is_retry
            || route_discovery.last_hop_limit_and_time.is_some()
            || !is_local_traffic && !is_nearby_repair_search;
        route_discovery.deadline = routing_context.now + timeout;
        route_discovery.last_hop_limit_and_time = Some((hop_limit, routing_context.now));
        if is_retry || destination_only && has_recent_link_up {
            self.pending_events.push_back(AodvEvent::DiscoveryRetried);
        }
        let mut route_request = self.build_request(
            routing_context,
            discovery_target,
            hop_limit,
            destination_only,
            is_retry,
        );
        if let Some(best_rank) = feasibility_distance.filter(|_| is_nearby_repair_search) {
            route_request.target_seq = Some(best_rank.route_freshness);
            route_request.best_metric_to_target = Some(best_rank.aodv_route_metric.0);
        }
        self.forward_request(routing_context, None, route_request);
    }

    pub(super) fn build_request(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        discovery_target: DiscoveryTarget,
        hop_limit: u8,
        destination_only: bool,
        is_retry: bool,
    ) -> RouteRequest {
        self.sent_requests.truncate(MAX_ROUTE_DISCOVERIES);
        self.sent_requests
            .push_front((routing_context.seq_signer.increment_seq(), discovery_target));
        let originator_seq = routing_context.seq_signer.sign_current_seq();
        let path_distance = RouteDistance::default();
        RouteRequest {
            common_fields: RouteRequestCommon {
                originator_signed_seq: originator_seq,
                hop_limit,
                path_distance,
                destination_only,
                is_retry,
                covered_nodes: Vec::new(),
                unknown_tlvs: UnknownTlvs::default(),
            },
            route_target: discovery_target.route_target,
            qos_constraints: discovery_target.qos_constraints,
            target_seq: None,
            best_metric_to_target: None,
            target_signature: None,
            is_refresh: false,
            refresh_scope: None,
            route_adverts: vec![AdvertisedRoute {
                signed_seq: originator_seq,
                route_distance: path_distance,
            }],
        }
    }

    fn fail_discovery(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        discovery_target: DiscoveryTarget,
    ) {
        self.running_discoveries.remove(&discovery_target);
        let max_hold_down = routing_context.settings.hold_down.0;
        let max_hold_down = if routing_context.has_any_paced_link() {
            max_hold_down.min(MAX_PACED_HOLD_DOWN)
        } else {
            max_hold_down
        };
        if self.discovery_hold_downs.len() >= MAX_HOLD_DOWN_ENTRIES
            && !self.discovery_hold_downs.contains_key(&discovery_target)
        {
            let oldest_entry = self
                .discovery_hold_downs
                .iter()
                .min_by_key(|(_, hold_down)| hold_down.expires_at);
            if let Some(oldest_target) = oldest_entry.map(|(discovery_target, _)| *discovery_target)
            {
                self.discovery_hold_downs.remove(&oldest_target);
            }
        }
        let duration = match (
            routing_context.settings.timers,
            self.discovery_hold_downs.get(&discovery_target),
        ) {
            (RoutingTimerMode::Draft, _) => max_hold_down,
            _ if self.has_recent_mobile_route_break(routing_context, discovery_target) => {
                PERSISTENT_DISCOVERY_HOLD_DOWN.min(max_hold_down)
            }
            (RoutingTimerMode::Measured, Some(previous_hold_down)) => (previous_hold_down.duration
                * 2)
            .max(INITIAL_DISCOVERY_HOLD_DOWN)
            .min(max_hold_down),
            (RoutingTimerMode::Measured, None) => INITIAL_DISCOVERY_HOLD_DOWN.min(max_hold_down),
        };
        self.discovery_hold_downs.insert(
            discovery_target,
            DiscoveryHoldDown {
                expires_at: routing_context.now + duration,
                duration,
            },
        );
        self.pending_events
            .push_back(AodvEvent::DiscoveryFailed(discovery_target));
        let has_usable_route = |route_entry: &RouteEntry| {
            route_entry
                .get_valid_route(routing_context)
                .is_some_and(|route| routing_context.has_healthy_link(route.next_hop))
        };
        if let Some(route_key) = discovery_target
            .to_route_key()
            .filter(|route_key| !has_usable_route(self.route_table.get_or_create_entry(*route_key)))
        {
            self.send_route_errors(routing_context, &[route_key]);
        }
    }

    /// Completes every discovery for a node to which there is now a usable route.
    pub(super) fn complete_satisfied_discoveries(&mut self, routing_context: &RoutingContext<'_>) {
        let is_discovery_satisfied = |discovery_target: &&DiscoveryTarget| {
            let route = discovery_target.to_route_key().and_then(|route_key| {
                self.route_table
                    .route_entries
                    .get(&route_key)?
                    .get_valid_route(routing_context)
            });
            route.is_some_and(|route| {
                let is_route_usable = routing_context.has_healthy_link(route.next_hop)
                    || self.running_discoveries[discovery_target].reason
                        != DiscoveryReason::SuspectLink;
                is_route_usable
                    && route.satisfies_max_delay(discovery_target.qos_constraints.max_delay_micros)
            })
        };
        for discovery_target in self
            .running_discoveries
            .keys()
            .filter(is_discovery_satisfied)
            .copied()
            .collect::<Vec<_>>()
        {
            self.complete_discovery(routing_context.now, discovery_target);
        }
    }

    pub(super) fn complete_discovery(&mut self, now: Instant, discovery_target: DiscoveryTarget) {
        self.discovery_hold_downs.remove(&discovery_target);
        let Some(route_discovery) = self.running_discoveries.remove(&discovery_target) else {
            return;
        };
        if let Some(route_key) = discovery_target.to_route_key() {
            self.route_table
                .get_or_create_entry(route_key)
                .refresh_timer = RouteRefreshTimer::new(now);
        }
        if let Some((_, request_sent_at)) = route_discovery.last_hop_limit_and_time {
            self.discovery_latency = (self.discovery_latency * 3
                + now.duration_since(request_sent_at).min(millis(500)))
                / 4;
        }
        let discovery_duration = now.duration_since(route_discovery.started_at);
        let is_repair = route_discovery.reason != DiscoveryReason::LocalTraffic;
        self.pending_events.push_back(AodvEvent::RouteFound {
            discovery_target,
            discovery_duration,
            is_repair,
        });
    }
}
