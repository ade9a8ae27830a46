//! The host network configuration that a node requires, recomputed in each pass of the host
//! reconciler.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;

use super::names::MemberNameConfig;
use crate::node::Node;
use crate::os::HostPlan;
use crate::roster::ownership::MeshAddressSpace;
use crate::roster::{address, subnet};
use crate::wire::{MeshPrefix, NodeId};

pub struct DesiredState {
    pub node_id: NodeId,
    pub interface_name: String,
    pub mesh_ranges: [IpNet; 2],
    pub host_plan: HostPlan,
    /// The prefixes to which this node forwards as a gateway.
    pub served_prefixes: Vec<IpNet>,
    pub name_config: MemberNameConfig,
    pub gateway_peer_links: Vec<SubnetGatewayLink>,
}

/// A direct link to the gateway of an approved subnet.
#[derive(Clone, PartialEq, Eq)]
pub struct SubnetGatewayLink {
    pub approved_subnet: IpNet,
    /// The gateway's address as this host sees it.
    pub remote_address: IpAddr,
    /// This host's address as the gateway sees it.
    pub address_seen_by_gateway: IpAddr,
}

pub fn list_gateway_peer_links(node: &Node) -> Vec<SubnetGatewayLink> {
    let advertised_routes = node.roster().iter_advertised_routes();
    advertised_routes
        .filter(|(_, _, is_approved)| *is_approved)
        .filter_map(|(gateway, subnet, _)| {
            let link = node.link_layer().links_view().get_link_report(gateway.id)?;
            Some(SubnetGatewayLink {
                approved_subnet: subnet,
                remote_address: link.path_endpoint.remote_address.ip(),
                address_seen_by_gateway: link.observed_address?.ip(),
            })
        })
        .collect()
}

impl DesiredState {
    /// Computes the desired host state from `node` alone. `host_plan` lacks the fields that depend
    /// on the host's interfaces and routes, which `enforcement::complete_host_plan` adds.
    pub fn from_node(node: &Node, interface_name: String) -> Self {
        let roster = node.roster();
        let ipv4_range = roster.network_definition.ipv4_range;
        let local_member = node.membership().get_local_member();
        let host_routes = node.required_kernel_routes();
        let get_ipv6_address = |prefix: MeshPrefix| {
            IpNet::new_assert(prefix.to_node_address(local_member.id).into(), 64)
        };
        let routed_multicast_prefixes = node.config().iter_multicast_routes();
        let served_subnets = host_routes
            .served_prefixes
            .iter()
            .copied()
            .filter(|prefix| prefix.prefix_len() > 0);
        let intersect_prefixes = |sealed_prefix: IpNet, route_prefix: IpNet| {
            if route_prefix.contains(&sealed_prefix) {
                Some(sealed_prefix)
            } else {
                sealed_prefix
                    .contains(&route_prefix)
                    .then_some(route_prefix)
            }
        };
        let sealed_groups: BTreeSet<IpNet> = node
            .membership()
            .sealed_group_prefixes
            .prefixes()
            .flat_map(|sealed_prefix| {
                routed_multicast_prefixes
                    .clone()
                    .filter_map(move |route_prefix| intersect_prefixes(sealed_prefix, route_prefix))
            })
            .filter(|prefix| prefix.addr().is_multicast())
            .collect();
        let member_addresses = roster.iter_active_members().map(|member| member.ipv4);
        let host_plan = HostPlan {
            tunnel_name: interface_name.clone(),
            mesh: MeshAddressSpace {
                mesh_ranges: roster.get_mesh_ranges().into(),
                member_addresses: member_addresses
                    .chain([address::get_mesh_resolver_address(ipv4_range)])
                    .map(IpAddr::from)
                    .collect(),
                remote_subnets: host_routes.subnets,
                served_subnets: served_subnets.clone().collect(),
                has_exit_node: host_routes.uses_exit_node,
            },
            addresses: vec![
                IpNet::new_assert(local_member.ipv4.into(), ipv4_range.prefix_len()),
                get_ipv6_address(roster.ipv6_prefix),
                get_ipv6_address(MeshPrefix::LINK_LOCAL_64),
            ],
            broadcast_address: Some(ipv4_range.broadcast()),
            routes: routed_multicast_prefixes
                .clone()
                .chain([ipv4_range.into()])
                .chain(sealed_groups.iter().copied())
                .collect(),
            sealed_groups,
            virtual_router: node
                .config()
                .lan_mode
                .then(|| address::get_mesh_resolver_address(ipv4_range)),
            uses_exit_node: host_routes.uses_exit_node,
            direct_prefixes: subnet::list_non_public_prefixes()
                .chain(roster.get_mesh_ranges())
                .chain(served_subnets)
                .collect(),
            port: node.link_layer().links_view().listen_port(),
            ..HostPlan::default()
        };
        Self {
            node_id: local_member.id,
            name_config: MemberNameConfig::from_node(node, &interface_name),
            interface_name,
            mesh_ranges: roster.get_mesh_ranges(),
            host_plan,
            served_prefixes: host_routes.served_prefixes,
            gateway_peer_links: list_gateway_peer_links(node),
        }
    }
}
