//! The unicast route table (AODVv2 5.1 and 6), with one entry for each destination and QoS class.

use std::collections::BTreeMap;

use super::RoutingSettings;
use super::context::{RoutingContext, compute_link_cost};
use super::feasibility::FeasibilityDistance;
use crate::link::neighbours::NeighbourTable;
use crate::link::{is_near_tie_or_cheaper, is_significantly_cheaper};
use crate::time::{BackoffTimer, Duration, Instant, seconds};
use crate::wire::NodeId;
use crate::wire::routing::{
    AdvertisedRoute, QosClass, RouteDistance, RouteMetric, RouteRank, SignedSeq,
};

/// The maximum total number of route entries in all QoS classes other than best effort. Best-effort
/// entries are limited by the size of the roster instead.
pub const MAX_QOS_ROUTE_ENTRIES: usize = 1024;
/// The maximum number of precursors recorded for a route. If a route has more precursors, its route
/// errors are sent to every neighbour.
const MAX_PRECURSORS: usize = 16;
/// How long an alternate route, which was learnt but not selected, may replace a route that breaks.
const ALTERNATE_ROUTE_LIFETIME: Duration = seconds(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RouteKey {
    pub qos_class: QosClass,
    pub destination_id: NodeId,
}

impl RouteKey {
    pub fn best_effort(destination_id: NodeId) -> Self {
        Self {
            qos_class: QosClass::BEST_EFFORT,
            destination_id,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct UnicastRoute {
    pub next_hop: NodeId,
    /// The route that the next hop advertised, or `None` for a direct link to the destination.
    pub next_hop_advert: Option<AdvertisedRoute>,
    /// The distance from this node to the destination.
    pub route_distance: RouteDistance,
    pub learnt_at: Instant,
    /// The highest value that the metric may reach before the route violates a delay constraint.
    pub max_metric: RouteMetric,
}

impl UnicastRoute {
    /// Returns whether the route satisfies `max_delay_bound_micros`. `max_metric` must satisfy it
    /// too, because a route discovered under a looser constraint would not be withdrawn when it
    /// exceeded `max_delay_bound_micros`.
    pub fn satisfies_max_delay(&self, max_delay_bound_micros: RouteMetric) -> bool {
        self.route_distance.route_metric.max(self.max_metric) <= max_delay_bound_micros
    }
}

/// The neighbours that have sent data through a route (AODVv2 13.3).
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct PrecursorList {
    neighbour_expiries: Vec<(NodeId, Instant)>,
    overflowed_until: Instant,
}

impl PrecursorList {
    pub fn record_precursor(&mut self, neighbour_id: NodeId, now: Instant, expires_at: Instant) {
        if let Some((_, active_until)) = self
            .neighbour_expiries
            .iter_mut()
            .find(|(precursor, _)| *precursor == neighbour_id)
        {
            *active_until = expires_at;
            return;
        }
        self.neighbour_expiries
            .retain(|(_, active_until)| *active_until > now);
        if self.neighbour_expiries.len() < MAX_PRECURSORS {
            self.neighbour_expiries.push((neighbour_id, expires_at));
        } else {
            self.overflowed_until = expires_at;
        }
    }

    pub fn contains(&self, neighbour_id: NodeId, now: Instant) -> bool {
        self.overflowed_until > now
            || self
                .neighbour_expiries
                .iter()
                .any(|(precursor, expires_at)| *precursor == neighbour_id && *expires_at > now)
    }

    pub fn has_active(&self, now: Instant) -> bool {
        self.neighbour_expiries
            .iter()
            .any(|(_, expires_at)| *expires_at > now)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct RouteEntry {
    pub feasibility_distance: FeasibilityDistance<u64>,
    /// The newest signed sequence number seen from the destination.
    pub newest_seq: Option<SignedSeq>,
    pub route: Option<UnicastRoute>,
    alternate_route: Option<Box<UnicastRoute>>,
    /// The hop count of the most recent route, from which an expanding ring search starts.
    pub last_hop_count: Option<u8>,
    /// The time until which the route counts as carrying traffic from any node.
    /// `local_traffic_until` is the same for traffic that this node originates.
    pub carries_traffic_until: Instant,
    pub local_traffic_until: Instant,
    pub precursors: PrecursorList,
    /// The earliest time at which a relay may start a local repair of this route.
    pub repair_allowed_at: Instant,
    pub refresh_timer: RouteRefreshTimer,
    /// When a suspect link or a route error last broke the route while it carried traffic.
    pub broken_at: Option<Instant>,
    /// Rate-limits the route discoveries that a degrading link triggers.
    pub rediscovery_backoff: BackoffTimer,
}

/// The state from which a source decides when to look for a better route.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct RouteRefreshTimer {
    /// When the flow began or was last refreshed. `packet_count` counts its packets since then.
    pub started_at: Instant,
    pub packet_count: u32,
    pub refresh_count: u8,
    /// When to check next whether a refresh is due.
    pub next_check_at: Instant,
    /// Whether a reply has raised the route's cost, so that more paths may now be cheaper.
    pub has_cost_increased: bool,
}

impl RouteRefreshTimer {
    pub fn new(now: Instant) -> Self {
        Self {
            started_at: now,
            ..Self::default()
        }
    }

    pub fn record_refresh(&mut self, now: Instant) {
        *self = Self {
            refresh_count: self.refresh_count.saturating_add(1),
            next_check_at: self.next_check_at,
            ..Self::new(now)
        };
    }
}

/// How a candidate route was learnt, which determines whether it may replace the route in use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RouteProvenance {
    /// The route was learnt as a side effect of another message. It never replaces a route that is
    /// carrying traffic, unless it is a direct link.
    Incidental,
    /// The route is a direct link that has just come up.
    NewLink,
    /// The route is the result of a route discovery, which has already compared the paths.
    DiscoveryReply,
}

/// An advertised route as received from the neighbour `sender`.
#[derive(Clone, Copy)]
pub struct ReceivedRouteAdvert {
    pub sender_id: NodeId,
    pub qos_class: QosClass,
    pub advertised_route: AdvertisedRoute,
    pub route_provenance: RouteProvenance,
    /// The part of a delay constraint that remains for the path from this node.
    pub max_metric: RouteMetric,
}

impl ReceivedRouteAdvert {
    pub fn new_incidental(
        sender_id: NodeId,
        qos_class: QosClass,
        aodv_route_advert: AdvertisedRoute,
    ) -> Self {
        Self {
            sender_id,
            qos_class,
            advertised_route: aodv_route_advert,
            route_provenance: RouteProvenance::Incidental,
            max_metric: RouteMetric::MAX,
        }
    }
}

impl RouteEntry {
    pub fn get_valid_route(&self, routing_context: &RoutingContext<'_>) -> Option<&UnicastRoute> {
        self.get_valid_route_at(
            routing_context.now,
            routing_context.settings,
            routing_context.neighbours,
        )
    }

    /// Returns the route, unless it has exceeded the idle timeout or its next hop is no longer a
    /// neighbour.
    pub fn get_valid_route_at(
        &self,
        now: Instant,
        routing_settings: &RoutingSettings,
        mesh_neighbour_table: &NeighbourTable,
    ) -> Option<&UnicastRoute> {
        self.route.as_ref().filter(|route| {
            let last_active_at = (route.learnt_at + routing_settings.active_interval.0)
                .max(self.carries_traffic_until);
            let is_unexpired = route.next_hop_advert.is_none()
                || now < last_active_at + routing_settings.idle_time.0;
            is_unexpired && mesh_neighbour_table.contains_key(&route.next_hop)
        })
    }

    pub fn is_active(&self, now: Instant) -> bool {
        now < self.carries_traffic_until
    }

    pub fn record_route_failure(&mut self, now: Instant) {
        if self.is_active(now) {
            self.broken_at = Some(now);
        }
    }

    /// Returns the stored route for inclusion in a message, and updates the feasibility distance,
    /// so that only better routes are feasible from now on.
    pub fn advertise_route(
        &mut self,
        routing_context: &RoutingContext<'_>,
    ) -> Option<AdvertisedRoute> {
        let route = self
            .get_valid_route(routing_context)
            .filter(|_| routing_context.settings.relay)?;
        let signed_seq = route
            .next_hop_advert
            .map(|aodv_route_advert| aodv_route_advert.signed_seq)
            .or(self.newest_seq)?;
        let aodv_route_advert = AdvertisedRoute {
            signed_seq,
            route_distance: route.route_distance,
        };
        self.feasibility_distance
            .record_advertised_rank(aodv_route_advert.to_route_rank());
        Some(aodv_route_advert)
    }

    /// Compares `candidate_unicast_route` with the current route, and returns whether it was
    /// installed. A feasible candidate that is not installed may be stored as the alternate route.
    pub fn try_install_route(
        &mut self,
        routing_context: &RoutingContext<'_>,
        candidate_unicast_route: UnicastRoute,
        route_provenance: RouteProvenance,
    ) -> bool {
        if !self.is_feasible(&candidate_unicast_route, routing_context.settings) {
            return false;
        }
        let should_install_route =
            self.get_valid_route(routing_context)
                .is_none_or(|current_route| {
                    let current_seq = self.get_route_seq(current_route);
                    let candidate_seq = self.get_route_seq(&candidate_unicast_route);
                    let current_metric = current_route.route_distance.route_metric;
                    let candidate_metric = candidate_unicast_route.route_distance.route_metric;
                    if candidate_unicast_route.next_hop == current_route.next_hop {
                        // A direct link to the destination is always as fresh as the destination's newest
                        // sequence number.
                        return current_route.next_hop_advert.is_some()
                            && candidate_seq >= current_seq;
                    }
                    match (
                        routing_context.has_healthy_link(current_route.next_hop),
                        routing_context.has_healthy_link(candidate_unicast_route.next_hop),
                    ) {
                        (false, true) => true,
                        (true, false) => false,
                        _ if route_provenance == RouteProvenance::DiscoveryReply
                            && candidate_seq > current_seq =>
                        {
                            true
                        }
                        _ if route_provenance == RouteProvenance::DiscoveryReply
                            && current_route.next_hop_advert.is_none() =>
                        {
                            true
                        }
                        // A refresh has chosen the route in use over the direct link, and would do so again
                        // if that route were cheaper by the hysteresis. A near tie goes to the direct link.
                        _ if candidate_unicast_route.next_hop_advert.is_none()
                            && route_provenance == RouteProvenance::Incidental
                            && self.is_active(routing_context.now) =>
                        {
                            is_near_tie_or_cheaper(candidate_metric, current_metric)
                        }
                        // A direct link needs no relays, so it is preferred unless the current route is
                        // significantly cheaper.
                        _ if candidate_unicast_route.next_hop_advert.is_none() => {
                            !is_significantly_cheaper(current_metric, candidate_metric)
                        }
                        // An advertised distance is not authenticated, so it must not divert traffic from a
                        // working route.
                        _ if self.is_active(routing_context.now) => false,
                        _ if current_route.next_hop_advert.is_none() => {
                            is_significantly_cheaper(candidate_metric, current_metric)
                        }
                        _ => (candidate_seq, current_metric) > (current_seq, candidate_metric),
                    }
                });
        if should_install_route {
            self.install_route(candidate_unicast_route);
        } else if self
            .route
            .is_some_and(|current_route| current_route.next_hop != candidate_unicast_route.next_hop)
            && self.is_active(routing_context.now)
        {
            let get_route_rank = |route: &UnicastRoute| {
                route.next_hop_advert.map(|aodv_route_advert| {
                    RouteRank::new(
                        aodv_route_advert.signed_seq.sequence_number,
                        route.route_distance.route_metric,
                    )
                })
            };
            if self.alternate_route.as_ref().is_none_or(|alternate_route| {
                get_route_rank(&candidate_unicast_route) > get_route_rank(alternate_route)
            }) {
                self.alternate_route = Some(Box::new(candidate_unicast_route));
            }
        }
        should_install_route
    }

    /// Installs the alternate route if it is recent and still feasible, and returns whether it did.
    pub fn fail_over_to_alternate(&mut self, routing_context: &RoutingContext<'_>) -> bool {
        let alternate_route = self.alternate_route.take().filter(|alternate_route| {
            routing_context.now < alternate_route.learnt_at + ALTERNATE_ROUTE_LIFETIME
                && routing_context.has_healthy_link(alternate_route.next_hop)
                && self.is_feasible(alternate_route, routing_context.settings)
        });
        alternate_route
            .map(|alternate_route| self.install_route(*alternate_route))
            .is_some()
    }

    /// Removes the route and the alternate route if their next hop is `neighbour_id`. Returns
    /// whether the route was removed.
    pub fn remove_routes_via(&mut self, neighbour_id: NodeId) -> bool {
        self.alternate_route
            .take_if(|alternate_route| alternate_route.next_hop == neighbour_id);
        self.route
            .take_if(|route| route.next_hop == neighbour_id)
            .is_some()
    }

    fn install_route(&mut self, route: UnicastRoute) {
        self.alternate_route
            .take_if(|alternate_route| alternate_route.next_hop == route.next_hop);
        self.last_hop_count = Some(route.route_distance.hop_count);
        self.route = Some(route);
    }

    fn get_route_seq(&self, route: &UnicastRoute) -> Option<u64> {
        route
            .next_hop_advert
            .map(|aodv_route_advert| aodv_route_advert.signed_seq)
            .or(self.newest_seq)
            .map(|signed_seq| signed_seq.sequence_number)
    }

    /// Returns whether `route` meets the feasibility condition. A direct link to the destination
    /// always does.
    fn is_feasible(&self, route: &UnicastRoute, _settings: &RoutingSettings) -> bool {
        #[cfg(test)]
        if _settings.draft_loop_free {
            return route.next_hop_advert.is_none_or(|aodv_route_advert| {
                self.feasibility_distance
                    .is_loop_free_per_draft(aodv_route_advert.to_route_rank())
            });
        }
        route.next_hop_advert.is_none_or(|aodv_route_advert| {
            self.feasibility_distance
                .is_feasible(aodv_route_advert.to_route_rank())
        })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct RouteTable {
    pub route_entries: BTreeMap<RouteKey, RouteEntry>,
    /// For each destination, the newest sequence number advertised from an entry that has since
    /// been evicted. A new entry starts from it, so eviction cannot relax the feasibility distance.
    evicted_seqs: BTreeMap<NodeId, u64>,
}

impl RouteTable {
    pub fn get_or_create_entry(&mut self, route_key: RouteKey) -> &mut RouteEntry {
        if route_key.qos_class != QosClass::BEST_EFFORT
            && !self.route_entries.contains_key(&route_key)
        {
            self.evict_qos_entry_if_full();
            let mut route_entry = RouteEntry::default();
            if let Some(evicted_seq) = self.evicted_seqs.get(&route_key.destination_id) {
                route_entry
                    .feasibility_distance
                    .record_advertised_rank(RouteRank::new(*evicted_seq, 0));
            }
            self.route_entries.insert(route_key, route_entry);
        }
        self.route_entries.entry(route_key).or_default()
    }

    fn evict_qos_entry_if_full(&mut self) {
        let qos_route_entries = self.route_entries.range(
            RouteKey {
                qos_class: QosClass(1),
                destination_id: NodeId(0),
            }..,
        );
        if qos_route_entries.clone().count() < MAX_QOS_ROUTE_ENTRIES {
            return;
        }
        // A newly learnt route counts as active: it has carried no traffic yet, but is about to.
        let get_last_activity = |route_entry: &RouteEntry| {
            let learnt_at = route_entry
                .route
                .map_or(Instant::ZERO, |route| route.learnt_at);
            route_entry.carries_traffic_until.max(learnt_at)
        };
        let lru_route_key = qos_route_entries
            .min_by_key(|(_, route_entry)| get_last_activity(route_entry))
            .map(|(route_key, _)| *route_key);
        if let Some((route_key, route_entry)) =
            lru_route_key.and_then(|route_key| self.route_entries.remove_entry(&route_key))
            && let Some(best_rank) = route_entry.feasibility_distance.best_rank()
        {
            let evicted_seq = self
                .evicted_seqs
                .entry(route_key.destination_id)
                .or_default();
            *evicted_seq = best_rank.route_freshness.max(*evicted_seq);
        }
    }

    /// Verifies an advertised route from a neighbour and tries to install it. Returns whether the
    /// route was installed, or `None` if its signature is invalid.
    pub fn process_advert(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        received_route_advert: ReceivedRouteAdvert,
    ) -> Option<bool> {
        let ReceivedRouteAdvert {
            sender_id,
            qos_class,
            advertised_route,
            route_provenance,
            max_metric: metric_limit,
        } = received_route_advert;
        if advertised_route.signed_seq.node_id == routing_context.local_id {
            return Some(false);
        }
        let route_key = RouteKey {
            qos_class,
            destination_id: advertised_route.signed_seq.node_id,
        };
        let newest_seq = self
            .route_entries
            .get(&route_key)
            .and_then(|route_entry| route_entry.newest_seq);
        if newest_seq != Some(advertised_route.signed_seq)
            && !routing_context
                .seq_signer
                .verify_seq(&advertised_route.signed_seq)
        {
            return None;
        }
        let route_distance = routing_context.neighbours.get(&sender_id).and_then(|link| {
            let mut route_distance = advertised_route
                .route_distance
                .checked_add_link(compute_link_cost(qos_class, link)?)?;
            if qos_class == QosClass::BEST_EFFORT {
                route_distance.penalty = route_distance
                    .penalty
                    .saturating_add(link.get_cost_penalty());
            }
            Some(route_distance)
        });
        let route_entry = self.get_or_create_entry(route_key);
        route_entry.newest_seq = newest_seq.max(Some(advertised_route.signed_seq));
        let Some(route_distance) = route_distance else {
            return Some(false);
        };
        let is_one_hop_route =
            sender_id == route_key.destination_id && qos_class == QosClass::BEST_EFFORT;
        let aodv_route_advert = (!is_one_hop_route).then_some(advertised_route);
        // Traffic with a tighter delay constraint may be using the same route.
        let keeps_existing_metric_limit = route_provenance != RouteProvenance::DiscoveryReply
            || route_entry.is_active(routing_context.now);
        let max_metric = route_entry
            .route
            .filter(|current_route| {
                current_route.next_hop == sender_id && keeps_existing_metric_limit
            })
            .map_or(metric_limit, |current_route| {
                current_route.max_metric.min(metric_limit)
            });
        Some(route_entry.try_install_route(
            routing_context,
            UnicastRoute {
                next_hop: sender_id,
                next_hop_advert: aodv_route_advert,
                route_distance,
                learnt_at: routing_context.now,
                max_metric,
            },
            route_provenance,
        ))
    }

    /// Tries to install the direct link to `neighbour_id` as the route to it, at the link's current
    /// cost. Returns whether it was installed.
    pub fn try_install_direct_route(
        &mut self,
        routing_context: &RoutingContext<'_>,
        neighbour_id: NodeId,
        route_provenance: RouteProvenance,
    ) -> bool {
        let Some(link) = routing_context.neighbours.get(&neighbour_id) else {
            return false;
        };
        let route_distance = RouteDistance {
            route_metric: link.link_cost,
            hop_count: 1,
            penalty: link.get_cost_penalty(),
        };
        let route = UnicastRoute {
            next_hop: neighbour_id,
            next_hop_advert: None,
            route_distance,
            learnt_at: routing_context.now,
            max_metric: RouteMetric::MAX,
        };
        let route_entry = self.get_or_create_entry(RouteKey::best_effort(neighbour_id));
        route_entry
            .route
            .take_if(|current_route| current_route.next_hop == neighbour_id);
        route_entry.try_install_route(routing_context, route, route_provenance)
    }

    pub fn retain_destinations(&mut self, retain_predicate: impl Fn(NodeId) -> bool) {
        self.route_entries
            .retain(|route_key, _| retain_predicate(route_key.destination_id));
        self.evicted_seqs
            .retain(|destination_id, _| retain_predicate(*destination_id));
    }
}
