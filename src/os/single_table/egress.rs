//! The kill switch's rules, in a form that both the Windows and the macOS packet filter can
//! express.
//!
//! On Windows and macOS the interface and its routes are removed when the daemon exits, but these
//! rules persist. The rules also block traffic that a LAN route or a bound socket would send
//! outside the tunnel.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::os::{HostInterface, HostPlan};

/// The ports of DNS, NetBIOS name service, DNS over TLS, and LLMNR.
pub const NAME_QUERY_PORTS: [u16; 4] = [53, 137, 853, 5355];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EgressAction {
    Permit,
    Block,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TrafficSelector {
    Any,
    Loopback,
    /// The daemon's own sockets, including the UDP socket on `port`.
    Daemon {
        port: u16,
    },
    /// Packets from one of a node's addresses that leave through its tunnel interface.
    Tunnel {
        interface: String,
        sources: Vec<IpAddr>,
    },
    Dhcp,
    NeighbourDiscovery,
    /// TCP and UDP to [`NAME_QUERY_PORTS`].
    NameQueries,
    Udp,
}

/// A kill switch rule. The first rule that matches an outbound packet decides the verdict, and a
/// packet that matches none is permitted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EgressRule {
    pub action: EgressAction,
    pub traffic: TrafficSelector,
    /// The destination prefixes, or `None` to match every destination. The list is never empty.
    pub destinations: Option<Vec<IpNet>>,
}

/// Returns the multicast prefixes that are routed into the mesh, except the unencrypted link-scope
/// groups that each LAN needs for itself.
fn list_blocked_groups(host_plan: &HostPlan) -> Vec<IpNet> {
    let link_scope_group_prefixes: [IpNet; 3] = ["224.0.0.0/24", "255.255.255.255/32", "ff02::/16"]
        .map(|prefix| prefix.parse().expect("the prefix is valid"));
    let routable_group_prefixes = super::list_group_routes(host_plan)
        .filter(|prefix| {
            !link_scope_group_prefixes
                .iter()
                .any(|link_scope_prefix| link_scope_prefix.contains(prefix))
        })
        .map(|prefix| (prefix, true));
    let excluded_entries = link_scope_group_prefixes.map(|prefix| (prefix, false));
    let mut prefixes =
        super::to_disjoint_prefixes(&routable_group_prefixes.chain(excluded_entries).collect());
    prefixes.extend(&host_plan.sealed_groups);
    IpNet::aggregate(&prefixes)
}

/// Builds the kill switch's rules for `host_plan`. `tunnel_interfaces` are the interfaces of all
/// nodes on this host. These rules permit traffic on another node's interface, because that node's
/// own rules apply to it.
pub fn build_egress_rules(
    host_plan: &HostPlan,
    tunnel_interfaces: &[HostInterface],
) -> Vec<EgressRule> {
    let other_tunnels = tunnel_interfaces
        .iter()
        .filter(|interface| interface.name != host_plan.tunnel_name)
        .map(|interface| (&interface.name, &interface.addresses));
    let tunnel_interfaces = [(&host_plan.tunnel_name, &host_plan.addresses)]
        .into_iter()
        .chain(other_tunnels);
    let tunnel_traffic_selectors = tunnel_interfaces
        .filter(|(_, addresses)| !addresses.is_empty())
        .map(|(interface_name, addresses)| TrafficSelector::Tunnel {
            interface: interface_name.to_owned(),
            sources: addresses.iter().map(IpNet::addr).collect(),
        });
    let permitted_traffic = [
        TrafficSelector::Loopback,
        TrafficSelector::Daemon {
            port: host_plan.port,
        },
        TrafficSelector::Dhcp,
        TrafficSelector::NeighbourDiscovery,
    ];
    let mut egress_rules: Vec<EgressRule> = permitted_traffic
        .into_iter()
        .chain(tunnel_traffic_selectors)
        .map(|traffic_selector| EgressRule {
            action: EgressAction::Permit,
            traffic: traffic_selector,
            destinations: None,
        })
        .collect();
    let blocked_traffic_selectors = [
        host_plan
            .uses_exit_node
            .then_some((TrafficSelector::NameQueries, None)),
        Some((
            TrafficSelector::Any,
            Some(super::list_tunnelled_prefixes(&host_plan.address_map)),
        )),
        // Only UDP is blocked: IGMP and MLD reports are sent to the group too, and reveal no
        // payload.
        Some((TrafficSelector::Udp, Some(list_blocked_groups(host_plan)))),
    ];
    let blocked_traffic_selectors = blocked_traffic_selectors.into_iter().flatten();
    egress_rules.extend(
        blocked_traffic_selectors
            .filter(|(_, destination_prefixes)| {
                !destination_prefixes.as_ref().is_some_and(Vec::is_empty)
            })
            .map(|(traffic_selector, destination_prefixes)| EgressRule {
                action: EgressAction::Block,
                traffic: traffic_selector,
                destinations: destination_prefixes,
            }),
    );
    egress_rules
}
