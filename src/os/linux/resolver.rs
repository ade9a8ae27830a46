//! Directs the host's DNS queries to the node, through systemd-resolved and an nftables redirect.

use super::packet_filters::PacketFilterState;
use super::rules::UNDERLAY_FWMARK;
use crate::os::{SystemDnsConfig, run_tool};
use crate::wire::NodeId;

pub const REDIRECTS_LINK_LOCAL: bool = true;

/// Returns whether programs on this host resolve names through systemd-resolved.
pub fn is_system_resolver_in_use() -> bool {
    let file_has_setting = |config_path, line_prefix: &str, required_config_word: &str| {
        let config_text = std::fs::read_to_string(config_path).unwrap_or_default();
        config_text.lines().any(|line| {
            line.starts_with(line_prefix)
                && line
                    .split_whitespace()
                    .any(|line_word| line_word == required_config_word)
        })
    };
    // systemd-resolved identifies interfaces by index, so an instance in another network namespace
    // would configure the wrong interface.
    let stub_address_hex = format!("{:08X}:0035 ", u32::from_ne_bytes([127, 0, 0, 53]));
    let is_in_other_namespace = file_has_setting(
        "/run/systemd/resolve/stub-resolv.conf",
        "nameserver",
        "127.0.0.53",
    ) && std::fs::read_to_string("/proc/self/net/udp")
        .is_ok_and(|proc_udp_table_text| !proc_udp_table_text.contains(&stub_address_hex));
    !is_in_other_namespace
        && (file_has_setting("/etc/resolv.conf", "nameserver", "127.0.0.53")
            || file_has_setting("/etc/nsswitch.conf", "hosts:", "resolve"))
}

/// Returns whether a single-label name might be resolved elsewhere first, by LLMNR or under a
/// search domain other than `mesh_domain`.
pub fn may_shadow_single_label_names(mesh_domain: &str) -> bool {
    const LLMNR_SOCKET_ADDRESS_HEX: &str = "00000000:14EB ";
    let read_file = |file_path| std::fs::read_to_string(file_path).unwrap_or_default();
    let resolv_conf_text =
        read_file("/run/systemd/resolve/stub-resolv.conf") + &read_file("/etc/resolv.conf");
    let search_lists = resolv_conf_text
        .lines()
        .filter_map(|line| line.strip_prefix("search "));
    let udp_socket_table = read_file("/proc/self/net/udp") + &read_file("/proc/self/net/udp6");
    udp_socket_table.contains(LLMNR_SOCKET_ADDRESS_HEX)
        || search_lists
            .flat_map(str::split_whitespace)
            .any(|search_domain| search_domain != "." && search_domain != mesh_domain)
}

/// Disables LLMNR on `interface_name`, because with it any member could respond for any name.
fn disable_llmnr(interface_name: &str) -> anyhow::Result<()> {
    run_tool("resolvectl", &["llmnr", interface_name, "no"], "").map(drop)
}

/// Registers the node's DNS server and zones with systemd-resolved. The mesh's domain also becomes
/// a search domain for single-label names.
pub fn register_dns_server(dns_config: &SystemDnsConfig) -> anyhow::Result<()> {
    let interface_name = dns_config.interface.as_str();
    let format_dns_zone = |dns_zone_name: &String| {
        if *dns_zone_name == dns_config.domain {
            dns_zone_name.clone()
        } else {
            format!("~{dns_zone_name}")
        }
    };
    let mut dns_domain_entries: Vec<String> =
        dns_config.zones.iter().map(format_dns_zone).collect();
    dns_domain_entries.extend(dns_config.handles_all_queries.then(|| "~.".to_owned()));
    // The node's DNS server is on this host, and supports neither TLS nor DNSSEC.
    run_tool("resolvectl", &["dnsovertls", interface_name, "no"], "")?;
    run_tool("resolvectl", &["dnssec", interface_name, "no"], "")?;
    disable_llmnr(interface_name)?;
    let domain_arguments: Vec<&str> = ["domain", interface_name]
        .into_iter()
        .chain(dns_domain_entries.iter().map(String::as_str))
        .collect();
    run_tool("resolvectl", &domain_arguments, "")?;
    run_tool(
        "resolvectl",
        &[
            "default-route",
            interface_name,
            if dns_config.handles_all_queries {
                "yes"
            } else {
                "no"
            },
        ],
        "",
    )?;
    let server_address_text = dns_config.server.to_string();
    run_tool(
        "resolvectl",
        &["dns", interface_name, &server_address_text],
        "",
    )
    .map(drop)
}

/// Returns whether the node's DNS server is still registered with systemd-resolved. Network
/// managers revert the DNS settings of interfaces that they manage.
pub fn is_dns_server_registered(dns_config: &SystemDnsConfig) -> bool {
    let server_address_text = dns_config.server.to_string();
    run_tool("resolvectl", &["dns", &dns_config.interface], "").is_ok_and(|dns_server_list_text| {
        dns_server_list_text
            .split_whitespace()
            .any(|listed_server| listed_server == server_address_text)
    })
}

/// Removes the node's DNS settings. `interface_name` is `None` when the node is being removed from
/// the host. In that case the systemd-resolved settings disappear with the interface, and only the
/// nftables DNS redirect needs to be removed.
pub fn unregister_dns_server(node_id: NodeId, interface_name: Option<&str>, _domain: &str) {
    if interface_name.is_none()
        && let Err(error) = redirect_link_local_dns(&PacketFilterState::default(), node_id, None)
    {
        tracing::warn!("cannot remove the DNS redirect: {error:#}");
    }
    if let Some(interface_name) = interface_name.filter(|_| is_system_resolver_in_use()) {
        run_tool("resolvectl", &["revert", interface_name], "").ok();
        disable_llmnr(interface_name).ok();
    }
}

/// Redirects DNS queries for link-local servers to the sender's address.
/// `redirect_interface_and_ports` holds the name of the tunnel interface, whose traffic is exempt,
/// and the target UDP and TCP ports. If `redirect_interface_and_ports` is `None`, the redirect is
/// removed.
pub fn redirect_link_local_dns(
    packet_filter_state: &PacketFilterState,
    node_id: NodeId,
    redirect_interface_and_ports: Option<(&str, [u16; 2])>,
) -> anyhow::Result<()> {
    let table_name = format!("dns_{node_id}");
    let Some((tunnel_name, [udp_port, tcp_port])) = redirect_interface_and_ports else {
        return packet_filter_state.tables.reconcile_table(&table_name, "");
    };
    let uid = nix::unistd::geteuid();
    // The `drop_forged_responses` chain prevents another user from responding on the redirect's
    // target ports after the daemon has exited.
    let chain_definitions = format!(
        "chain redirect_queries {{
            type nat hook output priority -100
            oifname {{ \"lo\", \"{tunnel_name}\" }} accept
            meta mark & {UNDERLAY_FWMARK} == {UNDERLAY_FWMARK} accept
            ip6 daddr fe80::/10 udp dport 53 dnat ip6 to ip6 saddr : {udp_port}
            ip6 daddr fe80::/10 tcp dport 53 dnat ip6 to ip6 saddr : {tcp_port}
        }}
        chain drop_remote_queries {{
            type filter hook input priority filter
            iifname != \"lo\" meta nfproto ipv6 ct state new udp dport {udp_port} drop
            iifname != \"lo\" meta nfproto ipv6 ct state new tcp dport {tcp_port} drop
        }}
        chain drop_forged_responses {{
            type filter hook output priority mangle
            ip6 saddr fe80::/10 ct status dnat udp sport {udp_port} meta skuid != {uid} drop
            ip6 saddr fe80::/10 ct status dnat tcp sport {tcp_port} meta skuid != {uid} drop
        }}\n"
    );
    packet_filter_state
        .tables
        .reconcile_table(&table_name, &chain_definitions)
}
