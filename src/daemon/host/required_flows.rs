//! Builds sample packets for the flows that a node needs the host's firewall to allow.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::addresses::list_host_addresses;
use super::desired_state::DesiredState;
use crate::api::config::NodeConfig;
use crate::link::BEACON_PORT;
use crate::os::required_flow::{RequiredFlow, RequiredFlowKind};
use crate::os::{self, HostNetworkState};
use crate::roster::subnet::prefixes_overlap;

/// Returns a sample address of another host in `ip_network`. For a default route, the address is
/// from the documentation ranges.
fn get_sample_host_address(ip_network: IpNet) -> IpAddr {
    match ip_network {
        IpNet::V4(_) if ip_network.prefix_len() == 0 => Ipv4Addr::new(203, 0, 113, 9).into(),
        IpNet::V6(_) if ip_network.prefix_len() == 0 => {
            Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 9).into()
        }
        _ => ip_network
            .hosts()
            .find(|subnet_host_ip| *subnet_host_ip != ip_network.addr())
            .unwrap_or(ip_network.addr()),
    }
}

fn build_inbound_required_flow(
    flow_kind: RequiredFlowKind,
    interface_name: &str,
    local_network: IpNet,
) -> RequiredFlow {
    RequiredFlow {
        kind: flow_kind,
        input_interface: interface_name.to_owned(),
        output_interface: String::new(),
        source: get_sample_host_address(local_network),
        destination: local_network.addr(),
        is_reply: false,
    }
}

fn build_reverse_flow(flow_kind: RequiredFlowKind, forward_flow: &RequiredFlow) -> RequiredFlow {
    RequiredFlow {
        kind: flow_kind,
        input_interface: forward_flow.output_interface.clone(),
        output_interface: forward_flow.input_interface.clone(),
        source: forward_flow.destination,
        destination: forward_flow.source,
        is_reply: false,
    }
}

/// Returns the flows that the node's links need the firewall to allow on each LAN and each uplink.
/// The flows use IPv4 if the interface has an IPv4 address.
pub fn list_required_link_flows(
    listen_port: u16,
    config: &NodeConfig,
    host_network_state: &HostNetworkState,
) -> Vec<RequiredFlow> {
    let host_addresses = list_host_addresses(host_network_state, config);
    let mut required_underlay_flows = Vec::new();
    for interface in &host_network_state.interfaces {
        let is_uplink = host_network_state
            .default_routes
            .iter()
            .any(|(uplink_index, _)| *uplink_index == interface.index);
        let is_lan_interface = interface.supports_broadcast
            && !host_network_state
                .guest_interfaces
                .contains(&interface.name);
        let interface_addresses = host_addresses.iter().filter(|local_interface_address| {
            local_interface_address.interface_index == interface.index
                && (is_lan_interface || is_uplink)
        });
        let Some(host_address) = interface_addresses.min_by_key(|local_interface_address| {
            local_interface_address.ip_with_prefix.addr().is_ipv6()
        }) else {
            continue;
        };
        let build_udp_flow = |port| {
            build_inbound_required_flow(
                RequiredFlowKind::InboundUdp(port),
                &interface.name,
                host_address.ip_with_prefix,
            )
        };
        required_underlay_flows.extend([
            build_udp_flow(listen_port),
            build_reverse_flow(
                RequiredFlowKind::OutboundUdp(listen_port),
                &build_udp_flow(listen_port),
            ),
        ]);
        // Behind a reverse proxy on this host, the WebSocket port receives connections only from
        // loopback.
        let public_websocket_port = config.websocket_port.filter(|port| {
            config
                .websocket_url
                .as_ref()
                .is_none_or(|url| url.port == port.get())
        });
        required_underlay_flows.extend(public_websocket_port.map(|port| {
            build_inbound_required_flow(
                RequiredFlowKind::InboundWebSocket(port.get()),
                &interface.name,
                host_address.ip_with_prefix,
            )
        }));
        required_underlay_flows
            .extend((config.beacons && is_lan_interface).then(|| build_udp_flow(BEACON_PORT)));
    }
    required_underlay_flows
}

pub fn list_required_flows(
    desired_state: &DesiredState,
    config: &NodeConfig,
    host_network_state: &HostNetworkState,
) -> Vec<RequiredFlow> {
    let tunnel_name = &desired_state.interface_name;
    let mut required_flows =
        list_required_link_flows(desired_state.host_plan.port, config, host_network_state);
    let has_ipv6 = os::has_ipv6(tunnel_name);
    let is_mesh_address = |mesh_address: &&IpNet| {
        desired_state.mesh_ranges.contains(&mesh_address.trunc())
            && (has_ipv6 || mesh_address.addr().is_ipv4())
    };
    for mesh_address in desired_state
        .host_plan
        .addresses
        .iter()
        .filter(is_mesh_address)
    {
        let inbound_flow =
            build_inbound_required_flow(RequiredFlowKind::FromMembers, tunnel_name, *mesh_address);
        required_flows.push(build_reverse_flow(
            RequiredFlowKind::ToMembers,
            &inbound_flow,
        ));
        let is_same_family =
            |prefix: &&IpNet| prefix.addr().is_ipv4() == mesh_address.addr().is_ipv4();
        for prefix in desired_state.served_prefixes.iter().filter(is_same_family) {
            let Some(egress_interface) = find_egress_interface(*prefix, host_network_state) else {
                continue;
            };
            let mesh_to_subnet_flow = RequiredFlow {
                kind: RequiredFlowKind::ForwardFromMesh,
                output_interface: egress_interface,
                destination: get_sample_host_address(*prefix),
                ..inbound_flow.clone()
            };
            let subnet_to_mesh_flow =
                build_reverse_flow(RequiredFlowKind::ForwardToMesh, &mesh_to_subnet_flow);
            let remote_subnet = desired_state
                .host_plan
                .mesh
                .remote_subnets
                .iter()
                .find(is_same_family)
                .filter(|_| config.site_to_site && prefix.prefix_len() > 0);
            required_flows.extend(remote_subnet.map(|remote_subnet| RequiredFlow {
                destination: get_sample_host_address(*remote_subnet),
                ..subnet_to_mesh_flow.clone()
            }));
            required_flows.extend([
                mesh_to_subnet_flow,
                RequiredFlow {
                    is_reply: true,
                    ..subnet_to_mesh_flow
                },
            ]);
        }
        required_flows.extend(config.accept_inbound.then_some(inbound_flow));
    }
    required_flows
}

/// Returns the name of the interface that leads to `prefix`.
fn find_egress_interface(prefix: IpNet, host_network_state: &HostNetworkState) -> Option<String> {
    let overlapping_routes = host_network_state
        .usable_routes
        .iter()
        .filter(|(route_prefix, _)| prefixes_overlap(*route_prefix, prefix));
    let specific_route_interface_index = overlapping_routes
        .max_by_key(|(route_prefix, _)| route_prefix.prefix_len())
        .map(|(_, route_interface_index)| *route_interface_index);
    let default_route_interface_index = host_network_state
        .default_routes
        .first()
        .map(|(route_interface_index, _)| *route_interface_index);
    let interface_index = if prefix.prefix_len() == 0 {
        default_route_interface_index.or(specific_route_interface_index)
    } else {
        specific_route_interface_index.or(default_route_interface_index)
    }?;
    let interface = host_network_state
        .interfaces
        .iter()
        .find(|host_interface| host_interface.index == interface_index)?;
    Some(interface.name.clone())
}
