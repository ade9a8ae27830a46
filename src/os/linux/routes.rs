//! Linux kernel routes. The `AddressOwnershipMap` is installed in one routing table that belongs to the
//! node, and the default routes through the exit node in another.
//!
//! Nothing updates these routes while no daemon runs, so each route must stay safe if the host
//! moves to another LAN. Every route into the tunnel is backed by an unreachable route, and the
//! kernel removes an exception route (one that keeps a LAN prefix out of the tunnel) together with
//! that LAN. The kernel removes an IPv4 route with the interface's last address, but keeps IPv6
//! routes in that case. IPv6 exception routes therefore use a nexthop object, which the kernel
//! removes when the link loses its carrier.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use futures_util::TryStreamExt;
use ipnet::IpNet;
use rtnetlink::Handle;
use rtnetlink::packet_route::AddressFamily;
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteNextHopAttribute, RouteProtocol,
    RouteScope, RouteType, RouteVia,
};

use super::netlink::{
    self, HOPVINE_ROUTE_PROTOCOL, LIMITED_BROADCAST_PREFIX, LOCAL_TABLE_ID, MAIN_TABLE_ID,
    RoutingSlot, ignore_benign_errors,
};
use super::rules;
use crate::os::{HostNetworkState, HostPlan};
use crate::roster::ownership::{AddressOwner, HostRoute};
use crate::roster::subnet::is_group_prefix;
use crate::wire::NodeId;

/// The base metric of routes into the tunnel. It is higher than the metrics that other software
/// gives a physical interface, so that the LAN wins for equal prefixes.
const TUNNEL_ROUTE_METRIC: u32 = 30_000;
const EXCEPTION_ROUTE_METRIC: u32 = 100;
const IPV6_MULTICAST_PREFIX: IpNet =
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(0xff00, 0, 0, 0, 0, 0, 0, 0)), 8);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum KernelRouteAction {
    Link {
        output_interface_index: u32,
        gateway: Option<IpAddr>,
        source_ip: Option<IpAddr>,
    },
    /// The route lookup continues with the next policy rule.
    Throw,
    Unreachable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct KernelRoute {
    routing_table_id: u32,
    destination: IpNet,
    route_metric: u32,
    route_action: KernelRouteAction,
}

/// A route as it appears in the kernel's route dump.
struct InstalledRoute {
    route: KernelRoute,
    protocol: RouteProtocol,
    route_type: RouteType,
    route_scope: RouteScope,
    has_carrier: bool,
    nexthop_id: Option<u32>,
}

impl InstalledRoute {
    fn parse(
        route_message: &RouteMessage,
        kernel_routing_slot: Option<RoutingSlot>,
    ) -> Option<Self> {
        let route_message_header = &route_message.header;
        let mut destination_ip = match route_message_header.address_family {
            AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
            AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
            _ => return None,
        };
        let (mut table_id, mut route_metric) = (route_message_header.table.into(), 0);
        let (mut output_interface_index, mut gateway, mut source_ip, mut nexthop_id) =
            (None, None, None, None);
        for route_attribute in &route_message.attributes {
            match route_attribute {
                RouteAttribute::Table(attribute_table_id) => table_id = *attribute_table_id,
                RouteAttribute::Destination(destination) => {
                    destination_ip = to_ip_address(destination)?
                }
                RouteAttribute::Priority(priority) => route_metric = *priority,
                RouteAttribute::PrefSource(attribute_address) => {
                    source_ip = to_ip_address(attribute_address)
                }
                RouteAttribute::Gateway(attribute_address) => {
                    gateway = to_ip_address(attribute_address)
                }
                RouteAttribute::Via(RouteVia::Inet6(attribute_address)) => {
                    gateway = Some((*attribute_address).into())
                }
                RouteAttribute::Oif(index) => output_interface_index = Some(*index),
                RouteAttribute::NhId(attribute_nexthop_id) => {
                    nexthop_id = Some(*attribute_nexthop_id)
                }
                RouteAttribute::MultiPath(next_hops) => {
                    let kernel_next_hop = next_hops.first()?;
                    output_interface_index = Some(kernel_next_hop.interface_index);
                    gateway = kernel_next_hop
                        .attributes
                        .iter()
                        .find_map(|next_hop_attribute| match next_hop_attribute {
                            RouteNextHopAttribute::Gateway(attribute_address) => {
                                to_ip_address(attribute_address)
                            }
                            RouteNextHopAttribute::Via(RouteVia::Inet6(attribute_address)) => {
                                Some((*attribute_address).into())
                            }
                            _ => None,
                        });
                }
                _ => {}
            }
        }
        // With `nexthop_compat_mode` off, the kernel lists only the nexthop's id.
        let output_interface_index = output_interface_index
            .or_else(|| kernel_routing_slot?.get_nexthop_interface(nexthop_id?));
        let route_action = match (route_message_header.kind, output_interface_index) {
            (RouteType::Throw, _) => KernelRouteAction::Throw,
            (RouteType::Unreachable | RouteType::BlackHole | RouteType::Prohibit, _)
            | (_, None) => KernelRouteAction::Unreachable,
            (_, Some(output_interface_index)) => KernelRouteAction::Link {
                output_interface_index,
                gateway,
                source_ip,
            },
        };
        Some(Self {
            route: KernelRoute {
                routing_table_id: table_id,
                destination: IpNet::new(
                    destination_ip,
                    route_message_header.destination_prefix_length,
                )
                .ok()?,
                route_metric,
                route_action,
            },
            protocol: route_message_header.protocol,
            route_type: route_message_header.kind,
            route_scope: route_message_header.scope,
            has_carrier: !route_message_header.flags.contains(RouteFlags::LinkDown),
            nexthop_id,
        })
    }
}

impl KernelRoute {
    fn get_interface_index(&self) -> Option<u32> {
        match self.route_action {
            KernelRouteAction::Link {
                output_interface_index,
                ..
            } => Some(output_interface_index),
            KernelRouteAction::Throw | KernelRouteAction::Unreachable => None,
        }
    }

    /// Returns the route's table, destination and metric. The kernel replaces an existing route
    /// when a route with the same key is added.
    fn get_route_key(&self) -> (u32, IpNet, u32) {
        (self.routing_table_id, self.destination, self.route_metric)
    }

    /// Returns the id of the nexthop object that this route should use, if the route is an on-link
    /// IPv6 exception route (one that keeps a LAN prefix out of the tunnel).
    fn get_nexthop_id(&self, kernel_routing_slot: RoutingSlot) -> Option<u32> {
        let is_on_link = matches!(
            self.route_action,
            KernelRouteAction::Link { gateway: None, .. }
        );
        let is_ipv6_exception_route =
            self.route_metric == EXCEPTION_ROUTE_METRIC && self.destination.addr().is_ipv6();
        kernel_routing_slot.get_nexthop_id(
            self.get_interface_index()
                .filter(|_| is_on_link && is_ipv6_exception_route)?,
        )
    }

    /// Returns the route's scope. To add a route through a router, the kernel looks the router up
    /// among the IPv4 routes of link scope. Routes in the node's tables have a wider scope.
    /// Otherwise they would match a conflicting LAN's router before the daemon recognises that
    /// router, and the host would get no default route.
    fn get_scope(&self) -> RouteScope {
        let is_on_link = matches!(
            self.route_action,
            KernelRouteAction::Link { gateway: None, .. }
        );
        if is_on_link && self.routing_table_id == MAIN_TABLE_ID && self.destination.addr().is_ipv4()
        {
            RouteScope::Link
        } else {
            RouteScope::Universe
        }
    }

    fn encode_route_key(&self) -> RouteMessage {
        let mut route_message = RouteMessage::default();
        let destination_ip = self.destination.addr();
        route_message.header.address_family = match destination_ip {
            IpAddr::V4(_) => AddressFamily::Inet,
            IpAddr::V6(_) => AddressFamily::Inet6,
        };
        route_message.header.destination_prefix_length = self.destination.prefix_len();
        route_message.attributes = vec![
            RouteAttribute::Table(self.routing_table_id),
            RouteAttribute::Destination(destination_ip.into()),
            RouteAttribute::Priority(self.route_metric),
        ];
        route_message
    }

    fn to_route_message(self, nexthop_id: Option<u32>) -> RouteMessage {
        let mut route_message = self.encode_route_key();
        let RouteMessage {
            header: route_header,
            attributes,
            ..
        } = &mut route_message;
        let destination_ip = self.destination.addr();
        route_header.protocol = HOPVINE_ROUTE_PROTOCOL;
        route_header.scope = self.get_scope();
        route_header.kind = match self.route_action {
            KernelRouteAction::Unreachable => RouteType::Unreachable,
            KernelRouteAction::Throw => RouteType::Throw,
            // IPv4 routes that differ only in destination share one cached result. If a multicast
            // packet filled that cache, TCP would refuse to connect to members.
            _ if destination_ip.is_ipv4() && destination_ip.is_multicast() => RouteType::Multicast,
            _ => RouteType::Unicast,
        };
        if let Some(nexthop_object_id) = nexthop_id {
            attributes.push(RouteAttribute::NhId(nexthop_object_id));
        } else if let KernelRouteAction::Link {
            output_interface_index,
            gateway,
            source_ip,
        } = self.route_action
        {
            attributes.push(RouteAttribute::Oif(output_interface_index));
            attributes
                .extend(source_ip.map(|source_ip| RouteAttribute::PrefSource(source_ip.into())));
            attributes.extend(gateway.map(|gateway_address| match gateway_address {
                IpAddr::V6(ipv6_gateway) if destination_ip.is_ipv4() => {
                    RouteAttribute::Via(RouteVia::Inet6(ipv6_gateway))
                }
                _ => RouteAttribute::Gateway(gateway_address.into()),
            }));
            if gateway.is_some() {
                route_header.flags = RouteFlags::OnLink;
            }
        }
        route_message
    }
}

fn to_ip_address(address: &RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(address) => Some((*address).into()),
        RouteAddress::Inet6(address) => Some((*address).into()),
        _ => None,
    }
}

/// Reads the routes in `routing_table_ids`. The kernel filters each dump, so other tables add no
/// cost.
async fn dump_routes(
    netlink_handle: &Handle,
    routing_table_ids: impl IntoIterator<Item = u32>,
    kernel_routing_slot: Option<RoutingSlot>,
) -> anyhow::Result<Vec<InstalledRoute>> {
    let mut kernel_routes = Vec::new();
    for routing_table_id in routing_table_ids {
        let mut route_messages = std::pin::pin!(
            netlink_handle
                .route()
                .dump()
                .match_table(routing_table_id)
                .execute()
        );
        while let Some(route_message) = route_messages.try_next().await? {
            let parsed_netlink_route = InstalledRoute::parse(&route_message, kernel_routing_slot);
            kernel_routes.extend(parsed_netlink_route.filter(|installed_route| {
                installed_route.route.routing_table_id == routing_table_id
            }));
        }
    }
    Ok(kernel_routes)
}

/// Reads the host's network state from the routes in `routing_table_ids`. `tunnel_index` is the
/// index of the node's interface, whose routes are excluded.
pub async fn read_network_state(
    netlink_handle: &Handle,
    routing_table_ids: &BTreeSet<u32>,
    tunnel_index: Option<u32>,
) -> anyhow::Result<HostNetworkState> {
    let mut host_network_state = HostNetworkState::default();
    let mut kernel_routes =
        dump_routes(netlink_handle, routing_table_ids.iter().copied(), None).await?;
    kernel_routes.sort_by_key(|installed_route| installed_route.route.route_metric);
    for installed_route in kernel_routes {
        let KernelRoute {
            routing_table_id,
            destination,
            route_action,
            ..
        } = installed_route.route;
        if routing_table_id == LOCAL_TABLE_ID {
            if let RouteType::Local | RouteType::Broadcast | RouteType::Anycast =
                installed_route.route_type
            {
                host_network_state.local_addresses.insert(destination);
            }
            continue;
        }
        let KernelRouteAction::Link {
            output_interface_index,
            gateway,
            source_ip,
        } = route_action
        else {
            continue;
        };
        if installed_route.protocol == HOPVINE_ROUTE_PROTOCOL
            || Some(output_interface_index) == tunnel_index
        {
            continue;
        }
        if destination.prefix_len() == 0 {
            host_network_state
                .default_routes
                .push((output_interface_index, gateway));
        } else {
            host_network_state.routed_prefixes.insert(destination);
            let usable_kernel_route = installed_route
                .has_carrier
                .then_some((destination, output_interface_index));
            host_network_state.usable_routes.extend(usable_kernel_route);
        }
        if installed_route.has_carrier && installed_route.route_type == RouteType::Unicast {
            host_network_state.routes.push(HostRoute {
                destination,
                interface_index: output_interface_index,
                gateway,
                preferred_source: source_ip,
            });
        }
    }
    Ok(host_network_state)
}

/// Makes the kernel's routes and policy rules match `host_plan`. `tun_index_and_ipv6` holds the TUN
/// interface's index and whether that interface has IPv6. If `tun_index_and_ipv6` is `None`, the
/// destinations that `host_plan` would route into the TUN become unreachable. Returns a warning if
/// another VPN's rule takes precedence.
pub async fn reconcile_routes(
    netlink_handle: &Handle,
    node_id: NodeId,
    tun_index_and_ipv6: Option<(u32, bool)>,
    host_plan: &HostPlan,
) -> anyhow::Result<Option<&'static str>> {
    let kernel_routing_slot = RoutingSlot::from_node_id(node_id);
    let desired_routes = build_routes(host_plan, kernel_routing_slot, tun_index_and_ipv6);
    let tunnel_index = tun_index_and_ipv6.map(|(index, _)| index);
    let node_tables = [
        kernel_routing_slot.get_table_id(),
        kernel_routing_slot.get_exit_table_id(),
    ];
    let mut routing_table_ids = rules::read_host_rules(netlink_handle).await.tables;
    routing_table_ids.extend(node_tables);
    let mut installed_routes =
        dump_routes(netlink_handle, routing_table_ids, Some(kernel_routing_slot)).await?;
    let other_vpn_tables = installed_routes
        .iter()
        .filter(|installed_route| {
            installed_route.route.destination.prefix_len() <= 1
                && installed_route.protocol != HOPVINE_ROUTE_PROTOCOL
        })
        .map(|installed_route| installed_route.route.routing_table_id)
        .filter(|routing_table_id| *routing_table_id != MAIN_TABLE_ID)
        .collect();
    installed_routes.retain(
        |InstalledRoute {
             route, protocol, ..
         }| {
            let is_on_tunnel =
                tunnel_index.is_some() && route.get_interface_index() == tunnel_index;
            match *protocol {
                HOPVINE_ROUTE_PROTOCOL => {
                    is_on_tunnel
                        || route.route_metric == kernel_routing_slot.get_reject_route_metric()
                        || node_tables.contains(&route.routing_table_id)
                }
                // The kernel's IPv6 multicast route on the tunnel has the same metric as the LAN's,
                // and would win if it came first, so it is managed too.
                RouteProtocol::Kernel | RouteProtocol::Boot => {
                    is_on_tunnel
                        && route.routing_table_id == LOCAL_TABLE_ID
                        && route.destination == IPV6_MULTICAST_PREFIX
                }
                _ => false,
            }
        },
    );

    let existing_routes: BTreeSet<KernelRoute> = installed_routes
        .iter()
        .filter(|installed_route| installed_route.route_scope == installed_route.route.get_scope())
        .map(|installed_route| installed_route.route)
        .collect();
    let mut missing_routes: Vec<&KernelRoute> =
        desired_routes.difference(&existing_routes).collect();
    // More specific routes are added first, so that no address briefly matches a route that is not
    // meant for it.
    missing_routes.sort_by_key(|kernel_route| {
        (
            Reverse(kernel_route.destination.prefix_len()),
            kernel_route.route_metric,
        )
    });
    for kernel_route in missing_routes {
        // Kernels before 5.3 have no nexthop objects.
        let nexthop_id =
            kernel_route
                .get_nexthop_id(kernel_routing_slot)
                .filter(|nexthop_object_id| {
                    netlink::set_nexthop(*nexthop_object_id, kernel_route.get_interface_index())
                        .is_ok()
                });
        let netlink_request = netlink_handle
            .route()
            .replace(kernel_route.to_route_message(nexthop_id));
        match ignore_benign_errors(
            netlink_request.execute().await,
            kernel_route.destination.addr().is_ipv6(),
        ) {
            // The exception route's interface has changed since the network state was read, so
            // another reconciliation follows.
            Err(error) if kernel_route.route_metric == EXCEPTION_ROUTE_METRIC => {
                tracing::debug!(
                    "cannot add the route to {}: {error}",
                    kernel_route.destination
                );
            }
            result => result?,
        }
    }
    let routing_rules_result = rules::reconcile_rules(
        netlink_handle,
        host_plan,
        kernel_routing_slot,
        tun_index_and_ipv6,
        &other_vpn_tables,
    )
    .await;

    let desired_route_keys: BTreeSet<_> = desired_routes
        .iter()
        .map(KernelRoute::get_route_key)
        .collect();
    let is_route_stale = |installed_route: &&InstalledRoute| {
        !desired_route_keys.contains(&installed_route.route.get_route_key())
    };
    for stale_route in installed_routes.iter().filter(is_route_stale) {
        let mut route_message = stale_route.route.encode_route_key();
        route_message.header.protocol = stale_route.protocol;
        route_message.header.scope = RouteScope::Nowhere;
        let output_interface_index = stale_route.route.get_interface_index();
        let output_interface_index =
            output_interface_index.filter(|_| stale_route.nexthop_id.is_none());
        route_message
            .attributes
            .extend(output_interface_index.map(RouteAttribute::Oif));
        ignore_benign_errors(
            netlink_handle.route().del(route_message).execute().await,
            false,
        )?;
    }
    let is_nexthop_used = |nexthop_object_id: &u32| {
        let mut kernel_routes = desired_routes.iter();
        kernel_routes.any(|kernel_route| {
            kernel_route.get_nexthop_id(kernel_routing_slot) == Some(*nexthop_object_id)
        })
    };
    let nexthop_ids = installed_routes
        .iter()
        .filter_map(|installed_route| installed_route.nexthop_id);
    for nexthop_object_id in
        nexthop_ids.filter(|nexthop_object_id| !is_nexthop_used(nexthop_object_id))
    {
        netlink::set_nexthop(nexthop_object_id, None).ok();
    }
    routing_rules_result
}

/// Restores the local route of each of the node's IPv6 addresses on the interface `tunnel_index`.
/// The kernel adds that route with the address, but not again after a flush of the local table.
pub async fn restore_local_routes(
    netlink_handle: &Handle,
    tunnel_index: u32,
    host_plan: &HostPlan,
) -> anyhow::Result<()> {
    let installed_routes = dump_routes(netlink_handle, [LOCAL_TABLE_ID], None).await?;
    for address in host_plan
        .addresses
        .iter()
        .map(IpNet::addr)
        .filter(IpAddr::is_ipv6)
    {
        let kernel_route = KernelRoute {
            routing_table_id: LOCAL_TABLE_ID,
            destination: address.into(),
            route_metric: 0,
            route_action: KernelRouteAction::Link {
                output_interface_index: tunnel_index,
                gateway: None,
                source_ip: None,
            },
        };
        let is_route_installed = installed_routes
            .iter()
            .any(|installed_route| installed_route.route.destination == kernel_route.destination);
        if !is_route_installed {
            let mut route_message = kernel_route.to_route_message(None);
            route_message.header.kind = RouteType::Local;
            // With this protocol, `reconcile_routes` ignores the route, and it is removed with the
            // interface.
            route_message.header.protocol = RouteProtocol::Kernel;
            ignore_benign_errors(
                netlink_handle
                    .route()
                    .replace(route_message)
                    .execute()
                    .await,
                true,
            )?;
        }
    }
    Ok(())
}

/// Returns the prefixes that are routed into the tunnel or made unreachable, each with its routing
/// table.
fn list_tunnel_destinations(
    host_plan: &HostPlan,
    kernel_routing_slot: RoutingSlot,
) -> Vec<(u32, IpNet)> {
    let mut tunnel_destinations = Vec::new();
    for prefix in host_plan.routes.iter().copied() {
        // IPv6 looks for multicast routes in the local table first.
        if IPV6_MULTICAST_PREFIX.contains(&prefix) {
            tunnel_destinations.push((LOCAL_TABLE_ID, prefix));
            continue;
        }
        tunnel_destinations
            .extend((prefix != LIMITED_BROADCAST_PREFIX).then_some((MAIN_TABLE_ID, prefix)));
        // Every Hopvine network on the host routes the same unencrypted multicast groups, and only
        // the main routing table can rank their routes.
        let is_shared_with_other_networks =
            host_plan.has_other_nodes && !host_plan.sealed_groups.contains(&prefix);
        if prefix == LIMITED_BROADCAST_PREFIX
            || is_group_prefix(prefix) && !is_shared_with_other_networks
        {
            tunnel_destinations.push((kernel_routing_slot.get_table_id(), prefix));
        }
    }
    let mesh_ranges = host_plan.mesh.mesh_ranges.iter().copied();
    let ipv6_ranges = mesh_ranges
        .clone()
        .filter(|mesh_range| mesh_range.addr().is_ipv6());
    tunnel_destinations.extend(ipv6_ranges.map(|mesh_range| (MAIN_TABLE_ID, mesh_range)));
    // The mesh's ranges and subnets are routed even where an exception route for a LAN has the same
    // prefix, because the exception route may disappear.
    let address_map_entries = host_plan.address_map.iter_prefix_owners();
    let mesh_owned_prefixes = address_map_entries
        .filter(|(_, owner)| matches!(owner, AddressOwner::Mesh | AddressOwner::Subnet))
        .map(|(prefix, _)| prefix)
        .chain(mesh_ranges)
        .chain(host_plan.mesh.remote_subnets.iter().copied());
    tunnel_destinations
        .extend(mesh_owned_prefixes.map(|prefix| (kernel_routing_slot.get_table_id(), prefix)));
    if host_plan.uses_exit_node {
        let unspecified_addresses = [
            IpAddr::from(Ipv4Addr::UNSPECIFIED),
            Ipv6Addr::UNSPECIFIED.into(),
        ];
        let default_prefixes = unspecified_addresses.map(|address| IpNet::new_assert(address, 0));
        tunnel_destinations.extend(
            default_prefixes.map(|prefix| (kernel_routing_slot.get_exit_table_id(), prefix)),
        );
    }
    tunnel_destinations
}

fn build_routes(
    host_plan: &HostPlan,
    kernel_routing_slot: RoutingSlot,
    tun_index_and_ipv6: Option<(u32, bool)>,
) -> BTreeSet<KernelRoute> {
    let build_tunnel_route = |&(routing_table_id, destination): &(u32, IpNet)| {
        let address = destination.addr();
        let (tunnel_index, _) =
            tun_index_and_ipv6.filter(|(_, has_ipv6)| *has_ipv6 || address.is_ipv4())?;
        let is_off_link = routing_table_id == kernel_routing_slot.get_exit_table_id()
            || routing_table_id == kernel_routing_slot.get_table_id()
                && !is_group_prefix(destination)
                && !host_plan
                    .mesh
                    .mesh_ranges
                    .iter()
                    .any(|mesh_range| mesh_range.contains(&address));
        let virtual_router_address = host_plan.virtual_router.filter(|_| is_off_link);
        // Peers accept only this node's mesh address as a source.
        let mut addresses = host_plan.addresses.iter().map(IpNet::addr);
        let mesh_address =
            addresses.find(|mesh_address| mesh_address.is_ipv4() == address.is_ipv4());
        let is_link_local = matches!(address, IpAddr::V6(ipv6) if ipv6.is_unicast_link_local());
        Some(KernelRoute {
            routing_table_id,
            destination,
            route_metric: TUNNEL_ROUTE_METRIC + tunnel_index,
            route_action: KernelRouteAction::Link {
                output_interface_index: tunnel_index,
                gateway: virtual_router_address.map(|virtual_router_address| match address {
                    IpAddr::V4(_) => virtual_router_address.into(),
                    IpAddr::V6(_) => crate::ip::ethernet::VIRTUAL_ROUTER_ADDRESS.into(),
                }),
                source_ip: mesh_address
                    .filter(|_| routing_table_id != LOCAL_TABLE_ID && !is_link_local),
            },
        })
    };
    let tunnel_destinations = list_tunnel_destinations(host_plan, kernel_routing_slot);
    let unreachable_routes = tunnel_destinations
        .iter()
        .map(|&(routing_table_id, destination)| KernelRoute {
            routing_table_id,
            destination,
            route_metric: kernel_routing_slot.get_reject_route_metric(),
            route_action: KernelRouteAction::Unreachable,
        });
    // The kernel adds the routes to IPv6 prefixes with their addresses, but not again after a
    // flush.
    let ipv6_addresses = host_plan
        .addresses
        .iter()
        .filter(|address| address.addr().is_ipv6());
    let link_scoped_destinations: Vec<(u32, IpNet)> = ipv6_addresses
        .map(|address| (MAIN_TABLE_ID, address.trunc()))
        .chain([(LOCAL_TABLE_ID, IPV6_MULTICAST_PREFIX)])
        .collect();
    let exception_routes =
        host_plan
            .address_map
            .iter_prefix_owners()
            .filter_map(|(destination, owner)| {
                let route_action = match owner {
                    AddressOwner::ServedOrOtherMesh => KernelRouteAction::Throw,
                    AddressOwner::LocalRoute(route) => KernelRouteAction::Link {
                        output_interface_index: route.interface_index,
                        gateway: route.gateway,
                        source_ip: route.preferred_source.filter(IpAddr::is_ipv4),
                    },
                    _ => return None,
                };
                Some(KernelRoute {
                    routing_table_id: kernel_routing_slot.get_table_id(),
                    destination,
                    route_metric: EXCEPTION_ROUTE_METRIC,
                    route_action,
                })
            });
    // The policy rule for DNS consults the exit node's routing table before the table that holds
    // the address map.
    let exit_table_exception_routes = host_plan
        .other_ranges
        .iter()
        .filter(|_| host_plan.uses_exit_node)
        .map(|&destination| KernelRoute {
            routing_table_id: kernel_routing_slot.get_exit_table_id(),
            destination,
            route_metric: EXCEPTION_ROUTE_METRIC,
            route_action: KernelRouteAction::Throw,
        });
    tunnel_destinations
        .iter()
        .chain(&link_scoped_destinations)
        .filter_map(build_tunnel_route)
        .chain(unreachable_routes)
        .chain(exception_routes)
        .chain(exit_table_exception_routes)
        .collect()
}

#[cfg(test)]
mod tests;
