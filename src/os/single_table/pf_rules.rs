//! The kill switch's rules in the syntax of macOS's `pf.conf(5)`.

use std::fmt::Display;
use std::net::IpAddr;

use ipnet::IpNet;

use super::egress::{EgressAction, EgressRule, NAME_QUERY_PORTS, TrafficSelector};
use crate::roster::subnet::is_routable;
use crate::wire::NodeId;

/// The group id that the daemon adopts, so that the filter can distinguish its sockets from root's
/// other sockets.
pub const DAEMON_GID: u32 = 26956;

fn format_pf_list(list_items: impl IntoIterator<Item: Display>) -> String {
    let formatted_items: Vec<String> = list_items
        .into_iter()
        .map(|list_item| list_item.to_string())
        .collect();
    format!("{{ {} }}", formatted_items.join(", "))
}

/// Returns the match criteria for the traffic that `traffic_selector` selects and that goes to
/// `destination`, with one string for each pf rule that it needs.
fn format_match_criteria(traffic_selector: &TrafficSelector, destination: &str) -> Vec<String> {
    match traffic_selector {
        TrafficSelector::Any => vec![format!("to {destination}")],
        TrafficSelector::Loopback => vec![format!("on lo0 to {destination}")],
        // The UDP socket is opened before the daemon changes its group.
        TrafficSelector::Daemon { port } => vec![
            format!("proto udp from any port {port} to {destination} user 0"),
            format!("proto {{ tcp, udp }} to {destination} group {DAEMON_GID}"),
        ],
        // The sources are matched too, because another program's utun may get the same name after
        // the daemon has stopped.
        TrafficSelector::Tunnel {
            interface: interface_name,
            sources: source_addresses,
        } => {
            // The kernel embeds the interface's index in a link-local address.
            let pf_source_address_list = format_pf_list(source_addresses.iter().map(
                |source_address| match source_address {
                    IpAddr::V6(source_address) if source_address.is_unicast_link_local() => {
                        "fe80::/10".to_owned()
                    }
                    _ => source_address.to_string(),
                },
            ));
            vec![format!(
                "on {interface_name} from {pf_source_address_list} to {destination}"
            )]
        }
        TrafficSelector::Dhcp => vec![
            format!("inet proto udp from any port 68 to {destination} port 67"),
            format!("inet6 proto udp from any port 546 to {destination} port 547"),
        ],
        TrafficSelector::NeighbourDiscovery => {
            vec![format!(
                "inet6 proto 58 to {destination} icmp6-type {{ 135, 136 }}"
            )]
        }
        TrafficSelector::NameQueries => {
            let ports = format_pf_list(NAME_QUERY_PORTS);
            vec![format!(
                "proto {{ tcp, udp }} to {destination} port {ports}"
            )]
        }
        TrafficSelector::Udp => vec![format!("proto udp to {destination}")],
    }
}

/// Formats `egress_rules` for pf. A permit rule only tags the packet, which exempts it from the
/// block rules that follow. It is not `quick`, so the host's own rules still apply, and it keeps no
/// state that would persist after the rules change.
pub fn format_pf_egress_rules(node_id: NodeId, egress_rules: &[EgressRule]) -> String {
    let pf_tag = format!("hopvine_{node_id}");
    let mut pf_table_definitions = String::new();
    let mut rule_lines = String::new();
    for (rule_index, egress_rule) in egress_rules.iter().enumerate() {
        let mut destination = "any".to_owned();
        if let Some(prefixes) = &egress_rule.destinations {
            destination = format!("<destinations_{rule_index}>");
            pf_table_definitions += &format!("table {destination} {}\n", format_pf_list(prefixes));
        }
        for match_criteria in format_match_criteria(&egress_rule.traffic, &destination) {
            rule_lines += &match egress_rule.action {
                EgressAction::Permit => {
                    format!("pass out {match_criteria} no state tag {pf_tag}\n")
                }
                EgressAction::Block => {
                    format!("block return out quick {match_criteria} ! tagged {pf_tag}\n")
                }
            };
        }
    }
    pf_table_definitions + &rule_lines
}

/// Formats rules that drop a packet for `addresses` unless it arrives on loopback or on one of
/// `interface_names`. macOS otherwise accepts a packet for any of its addresses on any interface.
pub fn format_inbound_rules(
    node_id: NodeId,
    interface_prefixes: &[IpNet],
    interface_names: &[&str],
) -> String {
    let addresses = interface_prefixes.iter().map(IpNet::addr);
    let pf_address_list = format_pf_list(addresses.filter(|address| is_routable(*address)));
    let interface_names = format_pf_list(["lo0"].iter().chain(interface_names));
    format!(
        "pass in on {interface_names} to {pf_address_list} no state tag hopvine_{node_id}\n\
         block drop in quick to {pf_address_list} ! tagged hopvine_{node_id}\n"
    )
}

/// Parses the reference token from the output of `pfctl -E`.
pub fn parse_pf_token(pfctl_output: &str) -> Option<u64> {
    pfctl_output
        .lines()
        .find_map(|line| line.strip_prefix("Token :")?.trim().parse().ok())
}
