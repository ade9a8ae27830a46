//! The kill switch: an egress filter that stops tunnel traffic from leaving by any other interface.
//! Routes are not sufficient, because a program may bind its socket to an interface, and another
//! VPN may insert its policy rules ahead of Hopvine's.

use std::collections::BTreeSet;
use std::sync::PoisonError;

use super::anti_spoof_filter::select_addresses;
use super::nftables;
use super::packet_filters::PacketFilterState;
use super::packet_rules::PacketRuleCondition::{
    Destination, DestinationPorts, Icmpv6Types, Mark, Protocol, SourcePort,
};
use super::packet_rules::{self, AddressSet, ICMPV6, PacketRule, TCP, UDP};
use super::preexisting_flows::PreexistingFlows;
use super::rules::{REPLY_FWMARK, list_underlay_fwmarks};
use crate::os::HostPlan;
use crate::roster::ownership::AddressOwner;
use crate::wire::NodeId;

/// With an exit node, the packet mark bit that tells the tc filter that nftables has accepted the
/// packet.
const ACCEPTED_MARK: u32 = 0x0100_0000;
const DNS_PORTS: [u16; 2] = [53, 853];

fn get_table_name(node_id: NodeId) -> String {
    format!("fence_{node_id}")
}

pub fn install_filter(
    packet_filter_state: &PacketFilterState,
    node_id: NodeId,
    host_plan: &HostPlan,
) -> anyhow::Result<()> {
    let table_name = get_table_name(node_id);
    let install_table = |preexisting_flows: Option<&PreexistingFlows>| {
        let mut chains_text = build_postrouting_filter_chain(host_plan);
        if let Some(preexisting_flows) = preexisting_flows {
            chains_text += &build_exit_node_chains(host_plan, preexisting_flows);
        }
        packet_filter_state
            .tables
            .ensure_table(&table_name, &chains_text)
    };
    let mut preexisting_flows_guard = packet_filter_state
        .blocked_flows
        .lock()
        .unwrap_or_else(PoisonError::into_inner);
    let previous_blocked_flows = preexisting_flows_guard.take();
    if !host_plan.uses_exit_node {
        return install_table(None);
    }
    let reusable_preexisting_flows = previous_blocked_flows
        .filter(|preexisting_flows| preexisting_flows.direct_prefixes == host_plan.direct_prefixes);
    let preexisting_flows = match reusable_preexisting_flows
        .filter(|_| packet_filter_state.tables.is_table_intact(&table_name))
    {
        Some(preexisting_flows) => preexisting_flows,
        None => {
            install_table(Some(&PreexistingFlows::read_from_host(host_plan)))?;
            // The open flows are listed again, because a flow may have started between the first
            // listing and the installation of the table.
            PreexistingFlows::read_from_host(host_plan)
        }
    };
    install_table(Some(
        &PreexistingFlows::read_from_host(host_plan).intersect(&preexisting_flows),
    ))?;
    *preexisting_flows_guard = Some(preexisting_flows);
    Ok(())
}

pub fn is_filter_installed(node_id: NodeId) -> bool {
    nftables::nft_table_exists(&get_table_name(node_id))
}

pub fn remove_filter(
    packet_filter_state: &PacketFilterState,
    node_id: NodeId,
) -> anyhow::Result<()> {
    packet_filter_state
        .tables
        .remove_table(&get_table_name(node_id))
}

fn build_accept_mark_rule(mark_value: u32, mark_mask: u32) -> PacketRule {
    PacketRule::accept([Mark {
        value: mark_value,
        mask: mark_mask,
    }])
}

/// Builds rules that accept the underlay packets of this tunnel and of other VPNs, identified by
/// mark, and DHCP and neighbour discovery. Setting a mark requires `CAP_NET_ADMIN` or
/// `CAP_NET_RAW`.
fn build_exemption_rules(host_plan: &HostPlan) -> Vec<PacketRule> {
    let underlay_fwmarks = list_underlay_fwmarks(host_plan).into_iter();
    let dhcp_rules = [(68, 67), (546, 547)].map(|(client_port, server_port)| {
        PacketRule::accept([
            Protocol(UDP),
            SourcePort(client_port),
            DestinationPorts(server_port..=server_port),
        ])
    });
    let ndp_accept_rule = PacketRule::accept([Protocol(ICMPV6), Icmpv6Types(135..=136)]);
    underlay_fwmarks
        .map(|(mark_value, mark_mask)| build_accept_mark_rule(mark_value, mark_mask))
        .chain(dhcp_rules)
        .chain([ndp_accept_rule])
        .collect()
}

/// Builds the rules for packets that leave by any interface other than the tunnel, excluding the
/// exit node rules.
fn build_stateless_rules(host_plan: &HostPlan) -> Vec<PacketRule> {
    let is_routed_to_tunnel =
        |_, address_owner| matches!(address_owner, AddressOwner::Mesh | AddressOwner::Subnet);
    let mut stateless_rules = build_exemption_rules(host_plan);
    stateless_rules.push(PacketRule::drop([
        Destination(select_addresses(host_plan, is_routed_to_tunnel)),
        Destination(AddressSet::from_complement(&host_plan.mesh.served_subnets)),
    ]));
    stateless_rules
}

/// Builds the tc filter's rules. A tc filter is stateless and cannot distinguish a response from a
/// request. With an exit node, the filter therefore passes the packets that nftables has marked as
/// accepted, and drops both requests and responses while the nftables table is missing.
pub(super) fn build_tc_rules(host_plan: &HostPlan) -> Vec<PacketRule> {
    let mut tc_rules = build_stateless_rules(host_plan);
    if host_plan.uses_exit_node {
        tc_rules.push(build_accept_mark_rule(ACCEPTED_MARK, ACCEPTED_MARK));
        for protocol in [TCP, UDP] {
            let build_drop_port_rule =
                |port| PacketRule::drop([Protocol(protocol), DestinationPorts(port..=port)]);
            tc_rules.extend(DNS_PORTS.map(build_drop_port_rule));
        }
        let exit_routed_addresses = select_addresses(host_plan, |_, address_owner| {
            address_owner == AddressOwner::ExitNode
        });
        tc_rules.push(PacketRule::drop([Destination(exit_routed_addresses)]));
    }
    tc_rules
}

fn build_accept_tunnel_rules(host_plan: &HostPlan) -> String {
    [host_plan.tunnel_name.as_str(), "lo", "hopvine*"]
        .into_iter()
        .filter_map(nftables::quote_interface_name)
        .map(|quoted_interface_name| format!("oifname {quoted_interface_name} accept\n"))
        .collect()
}

/// Builds the nftables postrouting chain. The postrouting hook sees a packet's final output
/// interface, even if another program has rerouted the packet.
fn build_postrouting_filter_chain(host_plan: &HostPlan) -> String {
    let set_mark_nft_rule = if host_plan.uses_exit_node {
        format!("meta mark set meta mark | {ACCEPTED_MARK}\n")
    } else {
        String::new()
    };
    [
        "chain departing {\ntype filter hook postrouting priority srcnat + 100\n",
        &build_accept_tunnel_rules(host_plan),
        &packet_rules::format_nftables_rules(&build_stateless_rules(host_plan)),
        &set_mark_nft_rule,
        "}\n",
    ]
    .concat()
}

fn build_source_port_rule(protocol: &str, ports: &BTreeSet<u16>, nftables_verdict: &str) -> String {
    if ports.is_empty() {
        return String::new();
    }
    let ports: Vec<String> = ports.iter().map(u16::to_string).collect();
    format!(
        "{protocol} sport {{ {} }} {nftables_verdict}\n",
        ports.join(", ")
    )
}

/// Builds the chains for use with an exit node. Outside the tunnel, the host may only reply to
/// inbound connections and reach its local networks.
fn build_exit_node_chains(host_plan: &HostPlan, preexisting_flows: &PreexistingFlows) -> String {
    let exemption_rules = build_accept_tunnel_rules(host_plan)
        + &packet_rules::format_nftables_rules(&build_exemption_rules(host_plan));
    let non_exit_addresses = select_addresses(host_plan, |_, address_owner| {
        address_owner != AddressOwner::ExitNode
    });
    let accept_local_rule =
        packet_rules::format_nftables_rules(&[PacketRule::accept([Destination(
            non_exit_addresses,
        )])]);
    [
        // The `other_tunnels` chain blocks forwarding into another VPN's tunnel until the daemon
        // has moved its policy routing rules ahead of that VPN's rules again. 65534 (`ARPHRD_NONE`)
        // is the type of an interface with no link layer, such as a tunnel.
        "chain other_tunnels {\ntype filter hook forward priority filter\nmeta oiftype != 65534 accept\n",
        &exemption_rules,
        "ct direction reply accept\n",
        &accept_local_rule,
        "drop\n}\nchain leaving {\ntype filter hook output priority filter\n",
        &exemption_rules,
        &build_source_port_rule("udp", &preexisting_flows.udp_ports, "reject"),
        "meta l4proto != tcp ct direction reply accept\n",
        "meta l4proto { tcp, udp } th dport { 53, 853 } reject\n",
        &accept_local_rule,
        &build_source_port_rule("tcp", &preexisting_flows.tcp_ports, "reject with tcp reset"),
        "tcp flags & (syn | ack | rst) != syn accept\nmeta l4proto tcp reject with tcp reset\nreject\n}\n",
        // The `answering` chain marks a container's replies to connections on a published (DNAT)
        // host port.
        "chain answering {\ntype filter hook prerouting priority mangle + 10\n",
        &format!("ct status dnat ct direction reply meta mark set meta mark | {REPLY_FWMARK}\n}}\n"),
    ]
    .concat()
}
