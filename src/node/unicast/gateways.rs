//! Routing to addresses outside the mesh (AODV 13 and 14, AODVv2 5.3 and 10): selects the gateway
//! for a packet, and decides which addresses a gateway may send from or forward to.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;

use super::pending::{PacketWaitReason, SendError};
use crate::aodv::context::RoutingContext;
use crate::aodv::table::RouteKey;
use crate::aodv::{Aodv, RouteLookup};
use crate::api::config::NodeConfig;
use crate::drop::DropReason;
use crate::roster::{Roster, subnet};
use crate::time::{Duration, Instant, millis};
use crate::wire::NodeId;
use crate::wire::routing::{RouteMetric, RouteTarget};

/// The time that a gateway discovery waits for a reply from a nearer gateway after the first
/// gateway has replied.
const NEARER_GATEWAY_REPLY_TIMEOUT: Duration = millis(30);
/// The time that packets wait for a gateway discovery before they are routed by a shorter prefix or
/// through the exit node. Changing gateways resets masqueraded connections, so this delay exceeds
/// the RTT of a long path.
const GATEWAY_DISCOVERY_WAIT_TIMEOUT: Duration = millis(500);
/// The time that packets wait for a new gateway discovery before they are rejected as unreachable,
/// if the last discovery for their prefix failed.
const GATEWAY_UNREACHABLE_DELAY: Duration = millis(200);
/// `GATEWAY_DISCOVERY_WAIT_TIMEOUT` and `GATEWAY_UNREACHABLE_DELAY` are extended to at least the estimated
/// RTT over this many hops.
const DISCOVERY_HOP_ESTIMATE: u8 = 8;

#[derive(Default)]
pub struct GatewayTable {
    /// The approved prefixes of other members, longest first. Default routes are in `exit_node`
    /// instead.
    remote_subnets: Vec<RemoteSubnet>,
    exit_node: Option<SelectedExitNode>,
    /// The approved prefixes for which this node is a gateway.
    served_prefixes: Vec<IpNet>,
    /// The served prefixes to which the host currently has no route.
    unroutable_served_prefixes: BTreeSet<IpNet>,
    /// The address ranges at which the host itself accepts packets.
    local_host_ranges: BTreeSet<IpNet>,
    lacks_ipv4_default_route: bool,
    /// The time and source address of the last flow that a host behind this gateway tried to start
    /// into the mesh and that was rejected.
    last_rejected_flow: Option<(Instant, IpAddr)>,
}

struct RemoteSubnet {
    prefix: IpNet,
    gateway_ids: BTreeSet<NodeId>,
    /// The gateway in use for this subnet. The selection is retained while the gateway is
    /// reachable, because that gateway holds the masquerading (NAT) state of every connection.
    selected_gateway: Option<NodeId>,
    /// The start time of the gateway discovery in progress, if there is one. Only replies received
    /// after that time are considered.
    discovery_started_at: Option<Instant>,
    /// The subnet's gateway, if only one member can forward traffic for this prefix. In that case
    /// no gateway discovery is needed.
    sole_gateway: Option<NodeId>,
}

/// The result of selecting among the gateways of one prefix.
enum GatewaySelection {
    Gateway(NodeId),
    /// One gateway has replied, and a nearer one may still reply.
    CollectingReplies,
    Searching,
    Unreachable,
}

/// The configured exit node, and the default routes for which it is approved.
struct SelectedExitNode {
    node_id: NodeId,
    approved_default_prefixes: Vec<IpNet>,
}

/// The quality of the route to a gateway. A lower value is better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct GatewayRouteCost {
    is_suspect: bool,
    route_metric: RouteMetric,
}

impl GatewayTable {
    /// Rebuilds the table from `roster` and `config`, and gives `aodv` the prefixes and services
    /// that this node and the other gateways provide.
    pub fn rebuild_table(
        &mut self,
        local_id: NodeId,
        roster: &Roster,
        config: &NodeConfig,
        aodv: &mut Aodv,
    ) {
        let approved_subnets = roster
            .iter_advertised_routes()
            .filter(|(_, _, is_approved)| *is_approved);
        let approved_subnets: Vec<(NodeId, IpNet)> = approved_subnets
            .map(|(member, prefix, _)| (member.id, prefix))
            .collect();
        let get_approved_prefixes = |approved_gateway_id| {
            approved_subnets
                .iter()
                .filter(move |(gateway_id, _)| *gateway_id == approved_gateway_id)
                .map(|(_, prefix)| *prefix)
        };
        self.served_prefixes = get_approved_prefixes(local_id).collect();

        let is_accepted_remote_prefix = |prefix: &IpNet| {
            config.accept_routes
                && prefix.prefix_len() > 0
                && !self.served_prefixes.contains(prefix)
        };
        let prefixes: BTreeSet<IpNet> = approved_subnets
            .iter()
            .map(|(_, prefix)| *prefix)
            .filter(is_accepted_remote_prefix)
            .collect();
        let build_remote_subnet = |prefix| {
            let matching_routes = approved_subnets
                .iter()
                .filter(|(_, route_prefix)| *route_prefix == prefix);
            let gateway_ids: BTreeSet<NodeId> =
                matching_routes.map(|(gateway_id, _)| *gateway_id).collect();
            let selected_gateway_id = self
                .get_prefix_gateway(prefix)
                .filter(|gateway_id| gateway_ids.contains(gateway_id));
            RemoteSubnet {
                prefix,
                gateway_ids,
                selected_gateway: selected_gateway_id,
                discovery_started_at: None,
                sole_gateway: None,
            }
        };
        self.remote_subnets = prefixes.into_iter().map(build_remote_subnet).collect();
        self.remote_subnets
            .sort_by_key(|remote_subnet| std::cmp::Reverse(remote_subnet.prefix.prefix_len()));

        let exit_member = config
            .exit_node
            .as_ref()
            .and_then(|exit_node_name| roster.find_active_member_by_name(exit_node_name))
            .filter(|exit_member| exit_member.id != local_id);
        let get_default_routes = |exit_node_id| {
            get_approved_prefixes(exit_node_id)
                .filter(|prefix| prefix.prefix_len() == 0)
                .collect()
        };
        self.exit_node = exit_member.map(|exit_member| SelectedExitNode {
            node_id: exit_member.id,
            approved_default_prefixes: get_default_routes(exit_member.id),
        });

        for subnet_index in 0..self.remote_subnets.len() {
            self.remote_subnets[subnet_index].sole_gateway =
                self.find_sole_gateway(self.remote_subnets[subnet_index].prefix);
        }

        let prefix_gateway_pairs = self.remote_subnets.iter().flat_map(|remote_subnet| {
            remote_subnet
                .gateway_ids
                .iter()
                .map(|gateway_id| (RouteTarget::Prefix(remote_subnet.prefix), *gateway_id))
        });
        aodv.provider_table.authorised_gateways = prefix_gateway_pairs.collect();
        let service_route_targets = config.services.iter().copied().map(RouteTarget::Service);
        aodv.provider_table.locally_provided_targets = self
            .served_prefixes
            .iter()
            .copied()
            .filter(|prefix| !self.unroutable_served_prefixes.contains(prefix))
            .map(RouteTarget::Prefix)
            .chain(service_route_targets)
            .collect();
    }

    fn find_sole_gateway(&self, prefix: IpNet) -> Option<NodeId> {
        let covering_subnets = self
            .remote_subnets
            .iter()
            .filter(|remote_subnet| remote_subnet.prefix.contains(&prefix));
        let mut candidate_gateway_ids = covering_subnets
            .flat_map(|remote_subnet| remote_subnet.gateway_ids.iter().copied())
            .chain(
                self.get_approved_exit_node()
                    .filter(|_| !subnet::is_all_private(prefix)),
            );
        let first_candidate_gateway_id = candidate_gateway_ids.next()?;
        candidate_gateway_ids
            .all(|gateway_id| gateway_id == first_candidate_gateway_id)
            .then_some(first_candidate_gateway_id)
    }

    pub fn iter_remote_subnet_prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.remote_subnets
            .iter()
            .map(|remote_subnet| remote_subnet.prefix)
    }

    pub fn served_prefixes(&self) -> &[IpNet] {
        &self.served_prefixes
    }

    /// Replaces the served prefixes to which the host has no route. Returns whether they changed,
    /// in which case the table must be rebuilt.
    pub fn set_unreachable_served_prefixes(&mut self, prefixes: BTreeSet<IpNet>) -> bool {
        std::mem::replace(&mut self.unroutable_served_prefixes, prefixes)
            != self.unroutable_served_prefixes
    }

    pub fn unreachable_prefixes(&self) -> &BTreeSet<IpNet> {
        &self.unroutable_served_prefixes
    }

    /// Returns the longest served prefix that contains `address`, if the host has no route to that
    /// prefix.
    pub fn find_unroutable_served_prefix(&self, address: IpAddr) -> Option<IpNet> {
        if self.unroutable_served_prefixes.is_empty() {
            return None;
        }
        let covering_prefixes = self
            .served_prefixes
            .iter()
            .filter(|prefix| prefix.contains(&address));
        let longest_match = covering_prefixes.max_by_key(|prefix| prefix.prefix_len());
        longest_match
            .filter(|prefix| self.unroutable_served_prefixes.contains(prefix))
            .copied()
    }

    /// Deselects `lost_gateway_id`, which has reported that it lost its route to `address`. Returns
    /// whether another gateway may have a route.
    pub fn deselect_gateway(
        &mut self,
        lost_gateway_id: NodeId,
        address: IpAddr,
        aodv: &Aodv,
    ) -> bool {
        let mut has_alternate_gateway = false;
        for remote_subnet in self
            .remote_subnets
            .iter_mut()
            .filter(|remote_subnet| remote_subnet.prefix.contains(&address))
        {
            has_alternate_gateway |= remote_subnet
                .gateway_ids
                .iter()
                .any(|gateway_id| *gateway_id != lost_gateway_id)
                && !aodv.has_discovery_failed(RouteTarget::Prefix(remote_subnet.prefix));
            if remote_subnet
                .selected_gateway
                .take_if(|selected_gateway_id| *selected_gateway_id == lost_gateway_id)
                .is_some()
            {
                remote_subnet.discovery_started_at = None;
            }
        }
        has_alternate_gateway
    }

    pub fn local_address_ranges(&self) -> &BTreeSet<IpNet> {
        &self.local_host_ranges
    }

    pub fn set_local_address_ranges(&mut self, address_prefixes: BTreeSet<IpNet>) {
        self.local_host_ranges = address_prefixes;
    }

    /// Returns the gateway for `address`: the gateway of the longest matching prefix that has a
    /// reachable one, or else the exit node. A discovery that is slow, or that repeats a failed
    /// one, continues in the background while the next matching route is used.
    pub fn resolve_gateway(
        &mut self,
        address: IpAddr,
        aodv: &mut Aodv,
        routing_context: &mut RoutingContext<'_>,
    ) -> Result<NodeId, SendError> {
        let mut should_wait_for_gateway = false;
        for remote_subnet in self
            .remote_subnets
            .iter_mut()
            .filter(|remote_subnet| remote_subnet.prefix.contains(&address))
        {
            match remote_subnet.select_gateway(aodv, routing_context) {
                GatewaySelection::Gateway(gateway_id) => return Ok(gateway_id),
                GatewaySelection::CollectingReplies => {
                    return Err(SendError::Wait(PacketWaitReason::Gateway));
                }
                GatewaySelection::Unreachable => continue,
                GatewaySelection::Searching => {}
            }
            let route_target = RouteTarget::Prefix(remote_subnet.prefix);
            let started_at = aodv
                .discovery_started_at(route_target)
                .unwrap_or(routing_context.now);
            let discovery_duration = routing_context.now.duration_since(started_at);
            let estimated_rtt = routing_context.estimate_round_trip(DISCOVERY_HOP_ESTIMATE);
            let has_discovery_failed = aodv.has_discovery_failed(route_target);
            let fallback_delay = if !has_discovery_failed {
                GATEWAY_DISCOVERY_WAIT_TIMEOUT.max(estimated_rtt)
            } else if aodv.has_discovery_recently_failed(route_target, started_at) {
                Duration::ZERO
            } else {
                estimated_rtt
            };
            if discovery_duration < fallback_delay {
                return Err(SendError::Wait(PacketWaitReason::Gateway));
            }
            should_wait_for_gateway |= !has_discovery_failed
                || discovery_duration < GATEWAY_UNREACHABLE_DELAY.max(estimated_rtt);
        }
        match self.find_exit_node_for(address) {
            Some(exit_node_id) => Ok(exit_node_id),
            None if should_wait_for_gateway => Err(SendError::Wait(PacketWaitReason::Gateway)),
            None => Err(DropReason::NoRoute.into()),
        }
    }

    /// Returns the exit node, if it is approved for a default route.
    pub fn get_approved_exit_node(&self) -> Option<NodeId> {
        self.exit_node
            .as_ref()
            .filter(|exit_node| !exit_node.approved_default_prefixes.is_empty())
            .map(|exit_node| exit_node.node_id)
    }

    fn find_exit_node_for(&self, address: IpAddr) -> Option<NodeId> {
        let exit_node = self
            .exit_node
            .as_ref()
            .filter(|_| subnet::is_public(address))?;
        exit_node
            .approved_default_prefixes
            .iter()
            .any(|default_route| default_route.contains(&address))
            .then_some(exit_node.node_id)
    }

    pub fn get_prefix_gateway(&self, prefix: IpNet) -> Option<NodeId> {
        match prefix.prefix_len() {
            0 => self.get_approved_exit_node(),
            _ => {
                self.remote_subnets
                    .iter()
                    .find(|remote_subnet| remote_subnet.prefix == prefix)?
                    .selected_gateway
            }
        }
    }

    /// Returns whether `gateway_id` may forward packets into the mesh from the external `address`.
    pub fn is_gateway_for(&self, gateway_id: NodeId, address: IpAddr) -> bool {
        let is_served_by_gateway = |remote_subnet: &RemoteSubnet| {
            remote_subnet.prefix.contains(&address)
                && remote_subnet.gateway_ids.contains(&gateway_id)
        };
        self.remote_subnets.iter().any(is_served_by_gateway)
            || self.find_exit_node_for(address) == Some(gateway_id)
    }

    /// Returns whether this node is a gateway to the external `address`.
    pub fn is_local_gateway_for(&self, address: IpAddr) -> bool {
        let covers_address = |prefix: &IpNet| {
            prefix.contains(&address) && (prefix.prefix_len() > 0 || subnet::is_public(address))
        };
        self.served_prefixes.iter().any(covers_address)
    }

    /// Whether this node is a gateway to `address` by a prefix other than a default route.
    pub fn is_local_subnet_gateway(&self, address: IpAddr) -> bool {
        let covers_address = |prefix: &IpNet| prefix.prefix_len() > 0 && prefix.contains(&address);
        self.served_prefixes.iter().any(covers_address)
    }

    pub fn record_rejected_flow(&mut self, now: Instant, source_address: IpAddr) {
        self.last_rejected_flow = Some((now, source_address));
    }

    pub fn last_rejected_flow(&self) -> Option<(Instant, IpAddr)> {
        self.last_rejected_flow
    }

    pub fn set_has_ipv4_default_route(&mut self, has_default_route: bool) {
        self.lacks_ipv4_default_route = !has_default_route;
    }

    /// Returns whether the kernel accepts packets from `source_address` on the tunnel interface,
    /// which has a loose reverse-path filter.
    pub fn passes_source_validation(&self, source_address: IpAddr) -> bool {
        let has_route =
            source_address.is_ipv6() || !self.lacks_ipv4_default_route || self.exit_node.is_some();
        has_route && !self.is_local_address(source_address)
    }

    pub fn is_local_address(&self, address: IpAddr) -> bool {
        self.local_host_ranges
            .iter()
            .any(|local_address_range| local_address_range.contains(&address))
    }

    pub fn is_local_exit_node(&self) -> bool {
        self.served_prefixes
            .iter()
            .any(|prefix| prefix.prefix_len() == 0)
    }
}

impl RemoteSubnet {
    fn select_gateway(
        &mut self,
        aodv: &mut Aodv,
        routing_context: &mut RoutingContext<'_>,
    ) -> GatewaySelection {
        if let Some(gateway_id) = self.sole_gateway {
            self.selected_gateway = Some(gateway_id);
            return GatewaySelection::Gateway(gateway_id);
        }
        let now = routing_context.now;
        let route_target = RouteTarget::Prefix(self.prefix);
        let get_route_cost = |gateway_id| {
            let route = aodv
                .route_table
                .route_entries
                .get(&RouteKey::best_effort(gateway_id))?
                .get_valid_route(routing_context)?;
            Some(GatewayRouteCost {
                is_suspect: !routing_context.has_healthy_link(route.next_hop),
                route_metric: route.route_distance.route_metric,
            })
        };
        let current_gateway_and_cost = self
            .selected_gateway
            .and_then(|gateway_id| Some((gateway_id, get_route_cost(gateway_id)?)));
        if let Some((
            gateway_id,
            GatewayRouteCost {
                is_suspect: false, ..
            },
        )) = current_gateway_and_cost
        {
            self.discovery_started_at = None;
            return GatewaySelection::Gateway(gateway_id);
        }
        let suspect_gateway_selection =
            current_gateway_and_cost.map(|(gateway_id, _)| GatewaySelection::Gateway(gateway_id));

        let gateway_replies = aodv.provider_table.iter_providers(now, route_target);
        let gateway_replies: Vec<_> = gateway_replies
            .filter(|(_, replied_at)| {
                self.discovery_started_at
                    .is_some_and(|started_at| *replied_at >= started_at)
            })
            .collect();
        self.discovery_started_at.get_or_insert(now);
        let nearest_gateway = gateway_replies
            .iter()
            .filter_map(|(gateway_id, _)| Some((get_route_cost(*gateway_id)?, *gateway_id)))
            .min();
        if let Some((
            GatewayRouteCost {
                is_suspect: false, ..
            },
            gateway_id,
        )) = nearest_gateway
        {
            let have_all_replied = self.gateway_ids.len() == gateway_replies.len();
            if !have_all_replied
                && gateway_replies
                    .iter()
                    .all(|(_, replied_at)| now < *replied_at + NEARER_GATEWAY_REPLY_TIMEOUT)
            {
                return suspect_gateway_selection.unwrap_or(GatewaySelection::CollectingReplies);
            }
            self.selected_gateway = Some(gateway_id);
            self.discovery_started_at = None;
            return GatewaySelection::Gateway(gateway_id);
        }
        let route_lookup_result = aodv.discover_target(routing_context, route_target);
        suspect_gateway_selection.unwrap_or(match route_lookup_result {
            RouteLookup::Unreachable => GatewaySelection::Unreachable,
            _ => GatewaySelection::Searching,
        })
    }
}
