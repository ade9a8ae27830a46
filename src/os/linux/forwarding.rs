//! Enables and reverts the IP forwarding and masquerading that a gateway needs.
//!
//! IPv4 forwarding is enabled per interface. Writing the global sysctl would overwrite every
//! interface's setting, and would hide whether Docker or the user had since come to depend on it.
//! IPv6 has only a global sysctl, so each interface's IPv6 setting is recorded and restored.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Context;
use ipnet::IpNet;

use super::packet_filters::PacketFilterState;
use super::{nftables, read_sysctl, set_sysctl};
use crate::os::{GatewayConfig, HostNetworkState, files};
use crate::roster::subnet;
use crate::wire::NodeId;

const IPV4_FORWARDING_SYSCTL: &str = "net/ipv4/ip_forward";
const IPV6_FORWARDING_SYSCTL: &str = "net/ipv6/conf/all/forwarding";
/// Journal key for the highest interface index at the time that forwarding was enabled.
const MAX_INTERFACE_INDEX_KEY: &str = "last interface";

/// Sysctl values, keyed by name.
type SysctlValues = BTreeMap<String, String>;

fn read_original_sysctls(forwarding_journal_path: &Path) -> Option<SysctlValues> {
    files::read_if_owned(forwarding_journal_path)
        .ok()
        .map(|bytes| serde_json::from_slice(&bytes).unwrap_or_default())
}

fn sysctl_equals(sysctl_name: &str, expected_value: &str) -> bool {
    read_sysctl(sysctl_name)
        .is_some_and(|current_sysctl_value| current_sysctl_value == expected_value)
}

fn format_ipv4_forwarding_sysctl(interface_name: &str) -> String {
    format!("net/ipv4/conf/{interface_name}/forwarding")
}

/// Removes the IPv4 entries from `original_sysctls` if another program has enabled IPv4 forwarding
/// globally, because this node must then not restore them.
fn discard_superseded_sysctls(original_sysctls: &mut SysctlValues) -> anyhow::Result<()> {
    // The first release wrote the global sysctl itself, so its recorded value is restored first.
    if let Some(sysctl_value) = original_sysctls.remove(IPV4_FORWARDING_SYSCTL) {
        set_sysctl(IPV4_FORWARDING_SYSCTL, &sysctl_value)?;
    }
    if sysctl_equals(IPV4_FORWARDING_SYSCTL, "1") {
        original_sysctls.retain(|sysctl_name, _| !sysctl_name.starts_with("net/ipv4/"));
    }
    Ok(())
}

/// Enables forwarding and masquerading for `gateway_config`. Each sysctl's original value is first
/// written to `forwarding_journal_path`, so that a later run can restore it after a crash.
pub fn enable_forwarding(
    packet_filter_state: &PacketFilterState,
    node_id: NodeId,
    gateway_config: &GatewayConfig,
    host_network_state: &HostNetworkState,
    forwarding_journal_path: &Path,
) -> anyhow::Result<()> {
    let original_sysctl_values = read_original_sysctls(forwarding_journal_path);
    let mut original_sysctls = original_sysctl_values.clone().unwrap_or_default();
    discard_superseded_sysctls(&mut original_sysctls)?;
    let mut sysctl_changes = Vec::new();
    if gateway_config
        .served_prefixes
        .iter()
        .any(|prefix| prefix.addr().is_ipv4())
    {
        let interface_names = host_network_state
            .interfaces
            .iter()
            .map(|interface| &interface.name);
        let sysctl_names = interface_names
            .chain([&gateway_config.tunnel_name])
            .map(|interface_name| format_ipv4_forwarding_sysctl(interface_name));
        sysctl_changes.extend(
            sysctl_names
                .filter(|sysctl_name| sysctl_equals(sysctl_name, "0"))
                .map(|sysctl_name| (sysctl_name, "1")),
        );
    }
    let mut overwritten_sysctls = Vec::new();
    if gateway_config
        .served_prefixes
        .iter()
        .any(|prefix| prefix.addr().is_ipv6())
        && sysctl_equals(IPV6_FORWARDING_SYSCTL, "0")
    {
        for interface_sysctl_entry in std::fs::read_dir("/proc/sys/net/ipv6/conf")?.flatten() {
            let format_sysctl_name = |sysctl_leaf_name| {
                format!(
                    "net/ipv6/conf/{}/{sysctl_leaf_name}",
                    interface_sysctl_entry.file_name().to_string_lossy()
                )
            };
            // With `accept_ra` set to 1, a forwarding host ignores router advertisements and would
            // lose its default route.
            if sysctl_equals(&format_sysctl_name("accept_ra"), "1")
                && sysctl_equals(&format_sysctl_name("forwarding"), "0")
            {
                sysctl_changes.push((format_sysctl_name("accept_ra"), "2"));
            }
            overwritten_sysctls.push(format_sysctl_name("forwarding"));
        }
        sysctl_changes.push((IPV6_FORWARDING_SYSCTL.to_owned(), "1"));
    }
    let modified_sysctls = sysctl_changes
        .iter()
        .map(|(sysctl_name, _)| sysctl_name)
        .chain(&overwritten_sysctls);
    original_sysctls.extend(
        modified_sysctls
            .filter_map(|sysctl_name| Some((sysctl_name.clone(), read_sysctl(sysctl_name)?))),
    );
    let interfaces = nix::net::if_::if_nameindex()?;
    let max_interface_index = interfaces
        .iter()
        .map(|interface| interface.index())
        .max()
        .unwrap_or(0);
    original_sysctls
        .entry(MAX_INTERFACE_INDEX_KEY.to_owned())
        .or_insert(max_interface_index.to_string());
    if original_sysctl_values.as_ref() != Some(&original_sysctls) {
        files::replace_atomically(
            forwarding_journal_path,
            &serde_json::to_vec(&original_sysctls)?,
            files::PRIVATE_FILE_MODE,
        )
        .with_context(|| format!("cannot write {}", forwarding_journal_path.display()))?;
    }
    packet_filter_state
        .tables
        .ensure_table(
            &node_id.to_string(),
            &build_gateway_chains(gateway_config, host_network_state, &original_sysctls),
        )
        .context("a gateway needs nftables (`sudo apt install nftables`)")?;
    sysctl_changes
        .iter()
        .try_for_each(|(sysctl_name, sysctl_value)| set_sysctl(sysctl_name, sysctl_value))
}

fn get_max_interface_index(original_sysctls: &SysctlValues) -> u32 {
    original_sysctls
        .get(MAX_INTERFACE_INDEX_KEY)
        .and_then(|interface_index_text| interface_index_text.parse().ok())
        .unwrap_or(u32::MAX)
}

/// Builds the gateway's nftables chains. On interfaces where IP forwarding was originally disabled,
/// forwarding is permitted only for mesh traffic and for container and VM bridges created later,
/// whose software would have enabled forwarding itself.
fn build_gateway_chains(
    gateway_config: &GatewayConfig,
    host_network_state: &HostNetworkState,
    original_sysctls: &SysctlValues,
) -> String {
    let GatewayConfig {
        tunnel_name: tunnel_interface,
        mesh_ranges: [ipv4_range, ipv6_range],
        served_prefixes,
        ..
    } = gateway_config;
    let (reply_only_rules, reply_only_chain) =
        build_reply_only_rules(gateway_config, host_network_state);
    let max_interface_index = get_max_interface_index(original_sysctls);
    let build_subnet_rule = |prefix: &IpNet| {
        let nft_family_keyword = if prefix.addr().is_ipv4() { "ip" } else { "ip6" };
        format!("oifname \"{tunnel_interface}\" {nft_family_keyword} saddr {prefix} accept\n")
    };
    let subnet_nft_rules: String = served_prefixes
        .iter()
        .filter(|prefix| prefix.prefix_len() > 0)
        .map(build_subnet_rule)
        .collect();
    let forwarding_enabled_interfaces = host_network_state.interfaces.iter().filter(|interface| {
        original_sysctls.contains_key(&format_ipv4_forwarding_sysctl(&interface.name))
    });
    let mut drop_rules: String = forwarding_enabled_interfaces
        .map(|interface| format!("meta nfproto ipv4 meta iif {} drop\n", interface.index))
        .collect();
    if original_sysctls.contains_key(IPV6_FORWARDING_SYSCTL) {
        drop_rules += "meta nfproto ipv6 drop\n";
    }
    format!(
        "{reply_only_chain}chain masquerading {{\ntype nat hook postrouting priority srcnat\n\
         iifname \"{tunnel_interface}\" ip saddr {ipv4_range} masquerade\niifname \"{tunnel_interface}\" ip6 saddr {ipv6_range} masquerade\n}}\n\
         chain forwarding {{\ntype filter hook forward priority filter\n\
         iifname \"{tunnel_interface}\" accept\niifname \"hopvine*\" accept\noifname \"{tunnel_interface}\" ct state established,related accept\n\
         oifname \"hopvine*\" ct state established,related accept\n{reply_only_rules}{subnet_nft_rules}\
         meta iif > {max_interface_index} meta iifkind \"bridge\" accept\nmeta oif > {max_interface_index} ct status dnat accept\n\
         meta oif > {max_interface_index} ct state established,related accept\n\
         meta iifkind \"bridge\" meta oifkind \"bridge\" fib daddr . iif oif exists accept\n{drop_rules}}}\n"
    )
}

/// Builds forward-chain rules and a NAT chain that support the node's check that served subnets
/// only send replies. New flows still reach the node, which rejects and reports them. These rules
/// drop what the node cannot detect: TCP segments that belong to no connection, and packets whose
/// source is one of the host's addresses.
fn build_reply_only_rules(
    gateway_config: &GatewayConfig,
    host_network_state: &HostNetworkState,
) -> (String, String) {
    let (mut forward_rules, mut nat_rules) = (String::new(), String::new());
    let subnets = gateway_config
        .served_prefixes
        .iter()
        .filter(|prefix| prefix.prefix_len() > 0);
    for prefix in subnets.filter(|_| !gateway_config.site_to_site) {
        let nft_family_keyword = if prefix.addr().is_ipv4() { "ip" } else { "ip6" };
        let nft_source_match = format!(
            "oifname \"{}\" {nft_family_keyword} saddr",
            gateway_config.tunnel_name
        );
        forward_rules += &format!(
            "{nft_source_match} {prefix} ct state invalid drop\n\
             {nft_source_match} {prefix} ct state new tcp flags & (syn | ack) != syn drop\n"
        );
        // The kernel itself drops an IPv4 packet that arrives with a local source.
        let local_addresses = host_network_state
            .local_addresses
            .iter()
            .filter(|local_address_with_prefix| prefix.contains(*local_address_with_prefix));
        for address in local_addresses
            .filter(|local_address_with_prefix| local_address_with_prefix.addr().is_ipv6())
        {
            forward_rules += &format!("{nft_source_match} {address} drop\n");
        }
        // The first NAT binding takes precedence, so this identity mapping prevents another program
        // from masquerading the source.
        nat_rules += &format!(
            "meta iif != 0 {nft_source_match} {prefix} snat {nft_family_keyword} to {nft_family_keyword} saddr\n"
        );
    }
    if nat_rules.is_empty() {
        return (forward_rules, nat_rules);
    }
    let exemption_rules: String = gateway_config
        .trusted_interfaces
        .iter()
        .filter_map(|interface_name| nftables::quote_interface_name(interface_name))
        .map(|quoted_interface_name| format!("iifname {quoted_interface_name} return\n"))
        .collect();
    let nat_chain = format!(
        "chain keep_source {{\ntype nat hook postrouting priority srcnat - 10\n{exemption_rules}{nat_rules}}}\n"
    );
    (forward_rules, nat_chain)
}

pub fn disable_forwarding(
    packet_filter_state: &PacketFilterState,
    node_id: NodeId,
    host_network_state: &HostNetworkState,
    forwarding_journal_path: &Path,
) -> anyhow::Result<()> {
    let Some(mut original_values) = read_original_sysctls(forwarding_journal_path) else {
        return Ok(());
    };
    discard_superseded_sysctls(&mut original_values)?;
    let max_interface_index = get_max_interface_index(&original_values);
    let guest_interfaces_need_ipv6 = host_network_state.interfaces.iter().any(|interface| {
        let is_routable_ipv6 =
            |address: &IpNet| address.addr().is_ipv6() && subnet::is_routable(address.addr());
        interface.index > max_interface_index
            && host_network_state
                .guest_interfaces
                .contains(&interface.name)
            && interface.addresses.iter().any(is_routable_ipv6)
    });
    if guest_interfaces_need_ipv6 {
        original_values.retain(|sysctl_name, _| !sysctl_name.starts_with("net/ipv6/"));
    }
    // Interfaces created since forwarding was enabled inherited the modified default, so they are
    // restored too.
    if let Some(sysctl_value) = original_values
        .get("net/ipv6/conf/default/accept_ra")
        .cloned()
    {
        for interface in host_network_state
            .interfaces
            .iter()
            .filter(|interface| interface.index > max_interface_index)
        {
            let sysctl_name = format!("net/ipv6/conf/{}/accept_ra", interface.name);
            original_values.extend(
                sysctl_equals(&sysctl_name, "2").then(|| (sysctl_name, sysctl_value.clone())),
            );
        }
    }
    // The global sysctl is restored first, because writing it overwrites the per-interface ones.
    let global_ipv6_forwarding_sysctl = original_values.remove_entry(IPV6_FORWARDING_SYSCTL);
    for (sysctl_name, original_value) in global_ipv6_forwarding_sysctl
        .into_iter()
        .chain(original_values)
    {
        // An interface may have been removed since, along with its sysctls.
        if sysctl_name.starts_with("net/")
            && !sysctl_name.contains("..")
            && read_sysctl(&sysctl_name)
                .is_some_and(|current_sysctl_value| current_sysctl_value != original_value)
        {
            set_sysctl(&sysctl_name, &original_value)?;
        }
    }
    // If removing the nftables table fails, the journal is kept so that the removal is retried.
    packet_filter_state
        .tables
        .remove_table(&node_id.to_string())?;
    Ok(files::remove(forwarding_journal_path)?)
}
