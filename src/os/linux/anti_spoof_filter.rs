//! The anti-spoof filter. Linux accepts a packet for any of its addresses on any interface, so a
//! host on the LAN could otherwise bypass the policy, or impersonate a member or a host in a routed
//! subnet.

use ipnet::IpNet;

use super::nftables;
use super::packet_filters::PacketFilterState;
use super::packet_rules::PacketRuleCondition::{Destination, DestinationPorts, Protocol, Source};
use super::packet_rules::{self, AddressSet, ICMP, ICMPV6, PacketRule, TCP, UDP};
use crate::link::BEACON_PORT;
use crate::os::HostPlan;
use crate::roster::ownership::AddressOwner;
use crate::roster::subnet::is_all_private;
use crate::wire::NodeId;

/// Number of ports after the beacon port on which this host's additional networks listen by
/// default.
const DEFAULT_LISTEN_PORT_COUNT: u16 = 32;
const DHCP_CLIENT_PORTS: [u16; 2] = [68, 546];

fn get_table_name(node_id: NodeId) -> String {
    format!("guard_{node_id}")
}

/// Installs the anti-spoof filter's nftables table. Its chain runs before NAT, so it sees the
/// packets' untranslated addresses. The chain uses no connection tracking, which would slow every
/// packet on the host.
pub fn install_filter(
    packet_filter_state: &PacketFilterState,
    node_id: NodeId,
    host_plan: &HostPlan,
) -> anyhow::Result<()> {
    let build_interface_rules =
        |interface_names: &mut dyn Iterator<Item = &str>, nftables_verdict: &str| -> String {
            interface_names
                .filter_map(nftables::quote_interface_name)
                .map(|quoted_interface_name| {
                    format!("iifname {quoted_interface_name} {nftables_verdict}\n")
                })
                .collect()
        };
    let mut trusted_interface_names = host_plan.trusted_interfaces.iter().map(String::as_str);
    // Traffic from other Hopvine interfaces is accepted, because those nodes filter what they
    // deliver and may belong to the same network.
    let mut anti_spoof_exempt_interfaces =
        [host_plan.tunnel_name.as_str(), "lo", "hopvine*"].into_iter();
    let chain_text_parts = [
        "chain destinations {\n",
        &build_interface_rules(&mut trusted_interface_names, "return"),
        &packet_rules::format_nftables_rules(&build_destination_rules(host_plan)),
        "}\nchain arriving {\ntype filter hook prerouting priority raw\n",
        &build_interface_rules(&mut anti_spoof_exempt_interfaces, "accept"),
        "jump destinations\n",
        &packet_rules::format_nftables_rules(&build_source_address_rules(host_plan)),
        "}\n",
    ];
    packet_filter_state
        .tables
        .ensure_table(&get_table_name(node_id), &chain_text_parts.concat())
}

pub fn remove_filter(
    packet_filter_state: &PacketFilterState,
    node_id: NodeId,
) -> anyhow::Result<()> {
    packet_filter_state
        .tables
        .remove_table(&get_table_name(node_id))
}

/// Builds the rules for packets that arrive on the interface `interface_name`.
pub(super) fn build_rules(host_plan: &HostPlan, interface_name: &str) -> Vec<PacketRule> {
    let is_trusted_interface = host_plan
        .trusted_interfaces
        .iter()
        .any(|interface_pattern| {
            let name_prefix = interface_pattern.strip_suffix('*');
            name_prefix.map_or(interface_pattern == interface_name, |name_prefix| {
                interface_name.starts_with(name_prefix)
            })
        });
    if is_trusted_interface {
        build_source_address_rules(host_plan)
    } else {
        [
            build_destination_rules(host_plan),
            build_source_address_rules(host_plan),
        ]
        .concat()
    }
}

pub(super) fn select_addresses(
    host_plan: &HostPlan,
    prefix_filter: impl Fn(IpNet, AddressOwner) -> bool,
) -> AddressSet {
    let prefix_owners = host_plan.address_map.iter_prefix_owners();
    AddressSet::new(
        prefix_owners.map(|(prefix, address_owner)| (prefix, prefix_filter(prefix, address_owner))),
    )
}

/// Returns the node's addresses within the mesh's ranges, and the IPv4 range's broadcast address
/// unless a LAN shares that range.
fn select_node_addresses(host_plan: &HostPlan) -> AddressSet {
    let mesh_addresses = host_plan
        .addresses
        .iter()
        .filter(|address| host_plan.mesh.mesh_ranges.contains(&address.trunc()));
    let ipv4_range = host_plan.mesh.mesh_ranges.first();
    let routed_mesh_ipv4_range =
        ipv4_range.filter(|mesh_range| host_plan.routes.contains(mesh_range));
    let addresses = mesh_addresses
        .map(IpNet::addr)
        .chain(routed_mesh_ipv4_range.map(IpNet::broadcast));
    AddressSet::from_prefixes(addresses.map(IpNet::from))
}

/// Builds the rules that drop packets addressed to the mesh. Hosts in the subnets that this node
/// serves may still send to other members, whose policy applies.
fn build_destination_rules(host_plan: &HostPlan) -> Vec<PacketRule> {
    vec![
        PacketRule::drop([Destination(select_node_addresses(host_plan))]),
        PacketRule::drop([
            Destination(select_addresses(host_plan, |_, address_owner| {
                address_owner == AddressOwner::Mesh
            })),
            Source(AddressSet::from_complement(&host_plan.mesh.served_subnets)),
        ]),
    ]
}

fn build_source_address_rules(host_plan: &HostPlan) -> Vec<PacketRule> {
    let mut source_filter_rules =
        vec![PacketRule::drop([Source(select_node_addresses(host_plan))])];
    // A peer or a DHCP server on the LAN may have an address within the mesh's range.
    let single_ports = DHCP_CLIENT_PORTS.into_iter().chain([host_plan.port]);
    let port_ranges = single_ports.map(|port| port..=port).chain(std::iter::once(
        BEACON_PORT..=BEACON_PORT + DEFAULT_LISTEN_PORT_COUNT,
    ));
    source_filter_rules.extend(
        port_ranges.map(|ports| PacketRule::accept([Protocol(UDP), DestinationPorts(ports)])),
    );
    let member_addresses = select_addresses(host_plan, |_, address_owner| {
        address_owner == AddressOwner::Mesh
    });
    source_filter_rules.push(PacketRule::drop([Source(member_addresses)]));
    if host_plan.mesh.remote_subnets.is_empty() {
        return source_filter_rules;
    }
    // A subnet may cover a hub, a router on the path, or another VPN's server. A forged TCP
    // handshake cannot complete, as the response is routed into the tunnel.
    source_filter_rules
        .extend([TCP, ICMP, ICMPV6].map(|protocol| PacketRule::accept([Protocol(protocol)])));
    let subnet_addresses = select_addresses(host_plan, |prefix, address_owner| {
        address_owner == AddressOwner::Subnet
            && (host_plan.other_vpn_marks.is_empty() || is_all_private(prefix))
    });
    source_filter_rules.push(PacketRule::drop([
        Source(subnet_addresses),
        Source(AddressSet::from_complement(&host_plan.mesh.served_subnets)),
    ]));
    source_filter_rules
}
