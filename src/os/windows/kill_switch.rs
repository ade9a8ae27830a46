//! The kill switch, as persistent filters in the Windows Filtering Platform. They outlive the daemon
//! and a reboot, and apply from boot, whether or not Windows Defender Firewall is on.

use anyhow::Context;
use ipnet::IpNet;
use windows_sys::core::GUID;

use super::wfp::{PacketRuleCondition, WfpEngine, WfpFilter};
use crate::crypto::hash_truncated;
use crate::ip::packet::{PROTOCOL_ICMPV6, PROTOCOL_TCP, PROTOCOL_UDP};
use crate::os::single_table::egress::{self, EgressAction, EgressRule, TrafficSelector};
use crate::os::{HostInterface, HostPlan};
use crate::wire::NodeId;

/// A rule with more destination prefixes than this is split into several filters.
const MAX_PREFIXES_PER_FILTER: usize = 256;

fn derive_wfp_guid(hash_label: &str, node_id: NodeId, object_index: usize) -> GUID {
    let hash_inputs = [node_id.0.to_be_bytes(), (object_index as u64).to_be_bytes()];
    GUID::from_u128(u128::from_be_bytes(hash_truncated(
        hash_label,
        &[&hash_inputs[0], &hash_inputs[1]],
    )))
}

fn derive_sublayer_key(node_id: NodeId) -> GUID {
    derive_wfp_guid("wfp sublayer", node_id, 0)
}

/// Derives the GUID of the filter with number `filter_index`. Filters are numbered from 0, so they
/// can be deleted without enumerating the system's filters.
fn derive_filter_key(node_id: NodeId, filter_index: usize) -> GUID {
    derive_wfp_guid("wfp filter", node_id, filter_index)
}

/// Builds the WFP conditions that match `traffic_selector`. Returns `None` if that traffic cannot
/// occur in this IP version.
fn build_wfp_conditions(
    traffic_selector: &TrafficSelector,
    is_ipv6: bool,
) -> anyhow::Result<Option<Vec<PacketRuleCondition>>> {
    use PacketRuleCondition::{LocalAddress, LocalPort, Protocol, RemotePort};
    Ok(match traffic_selector {
        TrafficSelector::Any => Some(Vec::new()),
        TrafficSelector::Loopback => Some(vec![PacketRuleCondition::Loopback]),
        TrafficSelector::Daemon { .. } => {
            Some(vec![PacketRuleCondition::Program(std::env::current_exe()?)])
        }
        // Windows sends a packet only on the interface that has its source address.
        TrafficSelector::Tunnel { sources, .. } => {
            let source_addresses = sources
                .iter()
                .filter(|source_address| source_address.is_ipv6() == is_ipv6);
            Some(Vec::from_iter(source_addresses.copied().map(LocalAddress)))
                .filter(|filter_conditions| !filter_conditions.is_empty())
        }
        TrafficSelector::Dhcp if is_ipv6 => Some(vec![
            Protocol(PROTOCOL_UDP),
            LocalPort(546),
            RemotePort(547),
        ]),
        TrafficSelector::Dhcp => Some(vec![Protocol(PROTOCOL_UDP), LocalPort(68), RemotePort(67)]),
        // For ICMP, the local port field holds the message type.
        TrafficSelector::NeighbourDiscovery => {
            is_ipv6.then(|| vec![Protocol(PROTOCOL_ICMPV6), LocalPort(135), LocalPort(136)])
        }
        TrafficSelector::NameQueries => {
            let port_conditions = egress::NAME_QUERY_PORTS.map(RemotePort);
            Some(
                [Protocol(PROTOCOL_TCP), Protocol(PROTOCOL_UDP)]
                    .into_iter()
                    .chain(port_conditions)
                    .collect(),
            )
        }
        TrafficSelector::Udp => Some(vec![Protocol(PROTOCOL_UDP)]),
    })
}

fn build_wfp_filters(egress_rules: &[EgressRule]) -> anyhow::Result<Vec<WfpFilter>> {
    let mut wfp_filters = Vec::new();
    for (rule_index, egress_rule) in egress_rules.iter().enumerate() {
        for is_ipv6 in [false, true] {
            let Some(filter_conditions) = build_wfp_conditions(&egress_rule.traffic, is_ipv6)?
            else {
                continue;
            };
            let build_filter = |prefixes: &[IpNet]| WfpFilter {
                is_boot_time: false,
                is_ipv6,
                is_blocking: egress_rule.action == EgressAction::Block,
                weight: (egress_rules.len() - rule_index) as u64,
                conditions: (filter_conditions.iter().cloned())
                    .chain(
                        prefixes
                            .iter()
                            .copied()
                            .map(PacketRuleCondition::RemotePrefix),
                    )
                    .collect(),
            };
            match egress_rule.destinations.clone() {
                None => wfp_filters.push(build_filter(&[])),
                Some(mut prefixes) => {
                    prefixes.retain(|prefix| prefix.addr().is_ipv6() == is_ipv6);
                    wfp_filters.extend(prefixes.chunks(MAX_PREFIXES_PER_FILTER).map(build_filter));
                }
            }
        }
    }
    // Persistent filters are loaded by a service, which starts after the network does. A filter
    // cannot have both lifetimes, so each gets a boot-time copy.
    let boot_time_filters = wfp_filters.clone().into_iter().map(|wfp_filter| WfpFilter {
        is_boot_time: true,
        ..wfp_filter
    });
    wfp_filters.extend(boot_time_filters);
    Ok(wfp_filters)
}

/// Returns the adapters of all Hopvine nodes on this host.
fn list_tunnel_interfaces() -> anyhow::Result<Vec<HostInterface>> {
    let network_adapters = super::adapters::list_adapters().context("cannot read the adapters")?;
    let interfaces = network_adapters
        .into_iter()
        .map(|network_adapter| network_adapter.interface);
    Ok(interfaces
        .filter(|interface| interface.name.starts_with("hopvine"))
        .collect())
}

fn delete_wfp_filters(wfp_engine: &WfpEngine, node_id: NodeId) -> std::io::Result<()> {
    let mut filter_index = 0;
    while wfp_engine.delete_filter(derive_filter_key(node_id, filter_index))? {
        filter_index += 1;
    }
    wfp_engine.delete_sublayer(derive_sublayer_key(node_id))
}

/// Replaces the node's filters in one transaction, unless they are already up to date.
pub fn install_filter(
    _filters: &crate::os::PacketFilterState,
    node_id: NodeId,
    host_plan: &HostPlan,
) -> anyhow::Result<()> {
    let wfp_filters = build_wfp_filters(&egress::build_egress_rules(
        host_plan,
        &list_tunnel_interfaces()?,
    ))?;
    let filters_digest: [u8; 16] =
        hash_truncated("wfp filters", &[format!("{wfp_filters:?}").as_bytes()]);
    let sublayer_key = derive_sublayer_key(node_id);
    let filter_display_name = format!("Hopvine-{node_id}");
    let install_filters = || {
        let wfp_engine = WfpEngine::open()?;
        if wfp_engine.get_sublayer_data(sublayer_key)? == Some(filters_digest.to_vec()) {
            return Ok(());
        }
        wfp_engine.run_transaction(|| {
            delete_wfp_filters(&wfp_engine, node_id)?;
            wfp_engine.add_sublayer(sublayer_key, &filter_display_name, &filters_digest)?;
            wfp_filters
                .iter()
                .enumerate()
                .try_for_each(|(filter_index, wfp_filter)| {
                    wfp_engine.add_filter(
                        derive_filter_key(node_id, filter_index),
                        sublayer_key,
                        &filter_display_name,
                        wfp_filter,
                    )
                })
        })
    };
    install_filters().context("cannot add filters to the Windows Filtering Platform")
}

pub fn is_filter_installed(node_id: NodeId) -> bool {
    WfpEngine::open()
        .and_then(|wfp_engine| wfp_engine.get_sublayer_data(derive_sublayer_key(node_id)))
        .is_ok_and(|sublayer_data| sublayer_data.is_some())
}

pub fn remove_filter(
    _filters: &crate::os::PacketFilterState,
    node_id: NodeId,
) -> anyhow::Result<()> {
    WfpEngine::open()
        .and_then(|wfp_engine| {
            wfp_engine.run_transaction(|| delete_wfp_filters(&wfp_engine, node_id))
        })
        .context("cannot delete the filters from the Windows Filtering Platform")
}
