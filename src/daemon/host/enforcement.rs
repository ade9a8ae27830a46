//! Computes the `AddressOwnershipMap`, which assigns each IP prefix to the mesh or to the host's networks,
//! and installs the routes and packet filters that enforce it, with or without a daemon.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::Context;
use ipnet::IpNet;
use tokio::task::spawn_blocking;

use super::addresses;
use super::desired_state::{DesiredState, SubnetGatewayLink};
use super::lans::{
    LanClash, LanClashPreference, LanClashResolutionReason, LanFingerprint, LanHistory,
    SubnetOverlappingLan,
};
use crate::api::config::NodeConfig;
use crate::daemon::store::directories::NodeDirectories;
use crate::node::Node;
use crate::os::host::HostNetwork;
use crate::os::{self, HostNetworkState, HostPlan};
use crate::roster::ownership::{AddressOwner, AddressOwnershipMap, HostNetworks, HostRoute};
use crate::roster::subnet::{is_all_private, is_routable, prefixes_overlap};
use crate::wire::NodeId;

/// The maximum number of reported address conflicts between the host's LANs and the mesh. Conflicts
/// beyond this limit are resolved but not reported.
const MAX_REPORTED_CLASHES: usize = 64;
const KILL_SWITCH_ERROR_MESSAGE: &str =
    "the kill switch is not installed, so the mesh's traffic can leave outside the tunnel";
const EXIT_FILTER_ERROR_MESSAGE: &str =
    "with an exit node, this machine cannot answer at its own addresses";

/// Completes `desired_state.host_plan` for the host that `host_network_state` describes, and
/// returns the address conflicts between the host's LANs and the mesh. `lan_preference` is a
/// pending `lan prefer` command, which applies to the LANs that currently conflict.
pub async fn complete_host_plan(
    host_network_handle: &HostNetwork,
    desired_state: &mut DesiredState,
    host_network_state: &HostNetworkState,
    config: &NodeConfig,
    lan_history: &mut LanHistory,
    lan_preference: Option<LanClashPreference>,
) -> Vec<LanClash> {
    let mut host_networks = build_host_networks(host_network_state);
    let ambiguous_lans = list_ambiguous_lans(
        host_network_handle,
        desired_state,
        host_network_state,
        &host_networks,
    )
    .await;
    let host_plan = &mut desired_state.host_plan;
    let mut resolver_addresses: Vec<IpAddr> = os::list_network_name_servers()
        .iter()
        .map(|name_server| name_server.ip())
        .collect();
    let router_addresses: BTreeSet<IpAddr> =
        list_default_routers(&host_networks).into_values().collect();
    let is_off_link = |resolver_address: &IpAddr| {
        let lan_route =
            host_networks.find_route((*resolver_address).into(), HostRoute::is_lan_route);
        lan_route.is_none()
            && !router_addresses.contains(resolver_address)
            && host_plan
                .mesh
                .remote_subnets
                .iter()
                .any(|subnet| subnet.contains(resolver_address))
    };
    let off_link_resolvers: Vec<IpAddr> = resolver_addresses
        .iter()
        .copied()
        .filter(is_off_link)
        .collect();
    lan_history.record_off_link_resolvers(&host_plan.mesh.remote_subnets, &off_link_resolvers);
    lan_history.record_approved_subnets(&host_plan.mesh.remote_subnets, &ambiguous_lans);
    if let Some(lan_preference) = lan_preference {
        lan_history.set_preference(lan_preference, &ambiguous_lans, &off_link_resolvers);
    }
    let resolvers_via_mesh: Vec<IpAddr> = off_link_resolvers
        .into_iter()
        .filter(|resolver_address| !lan_history.classify_resolver(*resolver_address).0)
        .collect();
    resolver_addresses.retain(|resolver_address| !resolvers_via_mesh.contains(resolver_address));
    host_networks.infrastructure_addresses = router_addresses
        .iter()
        .copied()
        .chain(resolver_addresses)
        .collect();
    let lans_preferred_over_mesh = ambiguous_lans
        .iter()
        .filter(|ambiguous_lan| lan_history.resolve_clash(ambiguous_lan).0);
    host_networks.lans_overriding_subnets = lans_preferred_over_mesh
        .map(|ambiguous_lan| (ambiguous_lan.kernel_route, ambiguous_lan.subnet))
        .collect();

    host_plan.address_map = AddressOwnershipMap::new(&host_plan.mesh, &host_networks);
    // The tunnel's encrypted datagrams are routed by the main routing table, so a route for the
    // mesh's IPv4 range must not shadow a LAN with a shorter prefix.
    let mesh_ipv4_range = desired_state.mesh_ranges[0];
    if host_networks
        .find_route(mesh_ipv4_range, HostRoute::is_lan_route)
        .is_some()
    {
        host_plan.routes.remove(&mesh_ipv4_range);
    }
    host_plan.has_other_nodes = !host_networks.other_mesh_ranges.is_empty();
    let is_range_delegated = |mesh_range: &IpNet| {
        is_routable(mesh_range.addr())
            && host_plan.address_map.get_owner(*mesh_range) == AddressOwner::ServedOrOtherMesh
    };
    host_plan.other_ranges = host_networks
        .other_mesh_ranges
        .iter()
        .copied()
        .filter(is_range_delegated)
        .collect();
    host_plan
        .other_vpn_marks
        .clone_from(&host_network_state.other_vpn_marks);
    let guest_interfaces = host_network_state.guest_interfaces.iter();
    host_plan.trusted_interfaces = guest_interfaces
        .chain(&config.trusted_interfaces)
        .cloned()
        .collect();

    let mut lan_clashes = Vec::new();
    let mut add_lan_clash = |local_prefix,
                             host_table_route: &HostRoute,
                             overlapped_mesh_prefix,
                             (is_local, clash_reason)| {
        let lan_clash = LanClash {
            network: local_prefix,
            interface: get_interface_name(host_network_state, host_table_route.interface_index),
            overlaps: overlapped_mesh_prefix,
            is_local,
            reason: clash_reason,
        };
        if lan_clashes.len() < MAX_REPORTED_CLASHES && !lan_clashes.contains(&lan_clash) {
            lan_clashes.push(lan_clash);
        }
    };
    for ambiguous_lan in &ambiguous_lans {
        let clash_resolution = lan_history.resolve_clash(ambiguous_lan);
        add_lan_clash(
            ambiguous_lan.kernel_route.destination,
            &ambiguous_lan.kernel_route,
            ambiguous_lan.subnet,
            clash_resolution,
        );
    }
    let list_mesh_prefixes = || {
        host_plan
            .mesh
            .mesh_ranges
            .iter()
            .chain(&host_plan.mesh.remote_subnets)
            .copied()
    };
    for host_table_route in host_networks
        .routes
        .iter()
        .filter(|host_table_route| host_table_route.is_lan_route())
    {
        for prefix in list_mesh_prefixes()
            .filter(|prefix| prefixes_overlap(*prefix, host_table_route.destination))
        {
            let is_outside_tunnel = !host_plan.address_map.get_owner(prefix).is_tunnelled();
            let clash_resolution = if host_networks.is_container_route(host_table_route) {
                (true, LanClashResolutionReason::Container)
            } else if host_plan.mesh.mesh_ranges.contains(&prefix) {
                (false, LanClashResolutionReason::Range)
            } else if !host_table_route.is_lan_within_subnet(prefix) && !is_outside_tunnel {
                (false, LanClashResolutionReason::WiderLan)
            } else {
                continue;
            };
            add_lan_clash(
                host_table_route.destination,
                host_table_route,
                prefix,
                clash_resolution,
            );
        }
    }
    for address in host_networks
        .infrastructure_addresses
        .iter()
        .chain(&resolvers_via_mesh)
    {
        let local_prefix = IpNet::from(*address);
        let subnet = host_plan
            .mesh
            .remote_subnets
            .iter()
            .rfind(|gateway_subnet| gateway_subnet.contains(address));
        let Some((subnet, route)) = subnet.zip(host_networks.find_route(local_prefix, |_| true))
        else {
            continue;
        };
        let is_local_exception = |(prefix, address_owner)| {
            prefix == local_prefix && matches!(address_owner, AddressOwner::LocalRoute(_))
        };
        if resolvers_via_mesh.contains(address) {
            add_lan_clash(
                local_prefix,
                &route,
                *subnet,
                lan_history.classify_resolver(*address),
            );
        } else if host_plan
            .address_map
            .iter_prefix_owners()
            .any(is_local_exception)
        {
            let clash_reason = match router_addresses.contains(address) {
                true => LanClashResolutionReason::Router,
                false if route.is_lan_route() => LanClashResolutionReason::Resolver,
                false => lan_history.classify_resolver(*address).1,
            };
            add_lan_clash(local_prefix, &route, *subnet, (true, clash_reason));
        }
    }
    lan_clashes
}

fn get_interface_name(host_network_state: &HostNetworkState, interface_index: u32) -> String {
    let mut interfaces = host_network_state.interfaces.iter();
    let interface = interfaces.find(|interface| interface.index == interface_index);
    interface.map_or_else(
        || interface_index.to_string(),
        |interface| interface.name.clone(),
    )
}

fn build_host_networks(host_network_state: &HostNetworkState) -> HostNetworks {
    let other_mesh_ranges = addresses::list_other_mesh_ranges(host_network_state);
    let is_guest_interface = |interface: &&os::HostInterface| {
        host_network_state
            .guest_interfaces
            .contains(&interface.name)
    };
    let container_interfaces = host_network_state
        .interfaces
        .iter()
        .filter(is_guest_interface);
    // An interface that is not listed is loopback or has no carrier, so its routes are ignored.
    let is_relevant_host_route = |host_table_route: &&HostRoute| {
        let mut interfaces = host_network_state.interfaces.iter();
        interfaces.any(|interface| interface.index == host_table_route.interface_index)
            && !other_mesh_ranges.contains(&host_table_route.destination)
    };
    HostNetworks {
        local_addresses: host_network_state.local_addresses.clone(),
        routes: host_network_state
            .routes
            .iter()
            .filter(is_relevant_host_route)
            .copied()
            .collect(),
        container_interfaces: container_interfaces
            .map(|interface| interface.index)
            .collect(),
        other_mesh_ranges,
        ..HostNetworks::default()
    }
}

/// Returns the preferred default router for each interface index and IP version (`true` for IPv6).
/// Next hops of non-default routes are ignored, because a LAN could otherwise designate any number
/// of addresses as routers.
fn list_default_routers(host_networks: &HostNetworks) -> BTreeMap<(u32, bool), IpAddr> {
    let kernel_routes = host_networks.routes.iter().rev();
    kernel_routes
        .filter(|host_table_route| host_table_route.destination.prefix_len() == 0)
        .filter_map(|host_table_route| {
            let is_ipv6 = host_table_route.destination.addr().is_ipv6();
            Some((
                (host_table_route.interface_index, is_ipv6),
                host_table_route.gateway?,
            ))
        })
        .collect()
}

async fn list_ambiguous_lans(
    host_network_handle: &HostNetwork,
    desired_state: &DesiredState,
    host_network_state: &HostNetworkState,
    host_networks: &HostNetworks,
) -> Vec<SubnetOverlappingLan> {
    let mesh_claimed_addresses = &desired_state.host_plan.mesh;
    let is_in_served_subnet = |host_table_route: &HostRoute| {
        let mut served_prefixes = mesh_claimed_addresses.served_subnets.iter();
        served_prefixes.any(|prefix| prefix.contains(&host_table_route.destination))
    };
    let ambiguous_lan_subnet_pairs: Vec<(HostRoute, IpNet)> = host_networks
        .routes
        .iter()
        .filter(|host_table_route| {
            host_table_route.is_lan_route()
                && !host_networks.is_container_route(host_table_route)
                && !is_in_served_subnet(host_table_route)
        })
        .flat_map(|host_table_route| {
            mesh_claimed_addresses
                .remote_subnets
                .iter()
                .map(|subnet| (*host_table_route, *subnet))
        })
        .filter(|(route, subnet)| route.is_lan_within_subnet(*subnet))
        .collect();
    let default_routers = list_default_routers(host_networks);
    let find_router = |host_table_route: &HostRoute| {
        let is_ipv6 = host_table_route.destination.addr().is_ipv6();
        let same_family_router = default_routers.get(&(host_table_route.interface_index, is_ipv6));
        let router_address = same_family_router
            .or(default_routers.get(&(host_table_route.interface_index, !is_ipv6)))?;
        Some((host_table_route.interface_index, *router_address))
    };
    let routers_to_resolve = ambiguous_lan_subnet_pairs
        .iter()
        .filter_map(|(route, _)| find_router(route));
    let link_layer_addresses = host_network_handle
        .resolve_routers(&routers_to_resolve.collect())
        .await;

    let build_ambiguous_lan = |(route, subnet): (HostRoute, IpNet)| {
        let interfaces = host_network_state.interfaces.iter();
        let interface_addresses: Vec<IpNet> = interfaces
            .filter(|interface| interface.index == route.interface_index)
            .flat_map(|interface| interface.addresses.iter().copied())
            .collect();
        let router_mac_address = find_router(&route)
            .and_then(|interface_and_router| link_layer_addresses.get(&interface_and_router));
        let lan_link_identity =
            match router_mac_address.filter(|mac_address| !mac_address.is_empty()) {
                Some(mac_address) => {
                    LanFingerprint::Router(data_encoding::HEXLOWER.encode(mac_address))
                }
                None => {
                    let addresses = interface_addresses.iter().map(IpNet::addr);
                    LanFingerprint::Interface(
                        get_interface_name(host_network_state, route.interface_index),
                        addresses
                            .filter(|address| route.destination.contains(address))
                            .collect(),
                    )
                }
            };
        let mut gateway_links = desired_state.gateway_peer_links.iter();
        SubnetOverlappingLan {
            kernel_route: route,
            link_identity: lan_link_identity,
            subnet,
            has_subnet_gateway: gateway_links.any(|subnet_gateway_link| {
                subnet_gateway_link.approved_subnet == subnet
                    && is_gateway_on_link(subnet_gateway_link, &interface_addresses)
            }),
        }
    };
    ambiguous_lan_subnet_pairs
        .into_iter()
        .map(build_ambiguous_lan)
        .collect()
}

/// Returns whether a gateway is on the link where the host has `interface_addresses`.
///
/// A LAN can relay datagrams to a distant gateway, so the gateway's address alone is no proof. The
/// gateway must also observe this host at an address where a distant relay could not receive
/// replies: one that is private, link-local, or in the gateway's own subnet.
fn is_gateway_on_link(
    subnet_gateway_link: &SubnetGatewayLink,
    interface_addresses: &[IpNet],
) -> bool {
    let observed_address = subnet_gateway_link.address_seen_by_gateway;
    let is_address_unforgeable = is_all_private(observed_address.into())
        || !is_routable(observed_address)
        || subnet_gateway_link
            .approved_subnet
            .contains(&observed_address);
    is_address_unforgeable
        && interface_addresses.iter().any(|address| {
            address.addr() == observed_address
                && address.contains(&subnet_gateway_link.remote_address)
        })
}

/// Installs the anti-spoofing filter and the kill switch, and records in `host_plan` which
/// installations succeeded. On Linux, tc filters on each interface provide a fallback, so a kill
/// switch failure is an error only when an exit node is in use. Windows and macOS have no such
/// fallback.
pub async fn install_packet_filters(
    packet_filter_state: os::PacketFilterState,
    node_id: NodeId,
    host_plan: &mut HostPlan,
) -> anyhow::Result<()> {
    let plan_copy = host_plan.clone();
    let install_filters = move || {
        (
            os::anti_spoof_filter::install_filter(&packet_filter_state, node_id, &plan_copy),
            os::kill_switch::install_filter(&packet_filter_state, node_id, &plan_copy),
        )
    };
    let (anti_spoof_result, kill_switch_result) = spawn_blocking(install_filters).await?;
    host_plan.anti_spoof_filter_error = anti_spoof_result.err().map(|error| format!("{error:#}"));
    host_plan.has_kill_switch = kill_switch_result.is_ok();
    if !cfg!(target_os = "linux") {
        return kill_switch_result.context(KILL_SWITCH_ERROR_MESSAGE);
    }
    if host_plan.uses_exit_node {
        kill_switch_result.context(EXIT_FILTER_ERROR_MESSAGE)
    } else {
        Ok(())
    }
}

/// Installs the host state that a daemon would install for `node`, without storing its LANs. If
/// `tunnel_index` is `None`, the interface `tunnel_name` does not exist, and traffic to the mesh's
/// addresses is rejected.
pub async fn apply_host_state_without_daemon(
    host_network_handle: &HostNetwork,
    directories: &NodeDirectories,
    node: &Node,
    tunnel_name: &str,
    tunnel_index: Option<u32>,
) -> anyhow::Result<()> {
    let mut desired_state = DesiredState::from_node(node, tunnel_name.to_owned());
    let host_network_state = host_network_handle.read_network_state(tunnel_index).await?;
    let lan_history = &mut LanHistory::load(directories.local_lans_path());
    complete_host_plan(
        host_network_handle,
        &mut desired_state,
        &host_network_state,
        node.config(),
        lan_history,
        None,
    )
    .await;
    let packet_filter_state = os::PacketFilterState::default();
    if let Err(error) = install_packet_filters(
        packet_filter_state,
        desired_state.node_id,
        &mut desired_state.host_plan,
    )
    .await
    {
        tracing::warn!("{error:#}");
    }
    #[cfg(windows)]
    if let Err(error) = os::hyper_v::block_wsl_traffic(
        desired_state.node_id,
        &directories.wsl_block_marker_path(),
        &desired_state.host_plan.address_map,
    ) {
        tracing::warn!("{error:#}");
    }
    match tunnel_index {
        Some(tunnel_index) => host_network_handle
            .apply_plan(
                desired_state.node_id,
                tunnel_index,
                &desired_state.host_plan,
            )
            .await
            .map(drop),
        None => {
            host_network_handle
                .withdraw_routes(desired_state.node_id, &desired_state.host_plan)
                .await
        }
    }
}
