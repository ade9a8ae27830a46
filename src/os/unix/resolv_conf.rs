//! The host's DNS servers and resolver options, from `resolv.conf`.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV6};

use resolv_conf::ScopedIp;

use super::get_interface_index;
use crate::ip::dns;
use crate::os::ResolverConfig;
use crate::time::seconds;

const RESOLV_CONF_PATH: &str = "/etc/resolv.conf";
/// The files in which a local stub resolver lists its upstream servers.
const UPSTREAM_RESOLV_CONF_PATHS: [&str; 2] = [
    "/run/systemd/resolve/resolv.conf",
    "/run/NetworkManager/no-stub-resolv.conf",
];
/// `MAX_NAME_SERVERS`, `MAX_RESOLVER_TIMEOUT_SECONDS` and `MAX_DNS_ATTEMPTS` are the limits documented in
/// resolv.conf(5).
const MAX_NAME_SERVERS: usize = 3;
const MAX_RESOLVER_TIMEOUT_SECONDS: u32 = 30;
const MAX_DNS_ATTEMPTS: u32 = 5;

/// Reads the DNS servers and resolver options that the host's programs use.
pub fn read_resolver_config() -> ResolverConfig {
    let mut resolver_config = read_resolv_conf(RESOLV_CONF_PATH);
    if resolver_config.servers.is_empty() {
        resolver_config
            .servers
            .push((Ipv4Addr::LOCALHOST, dns::DNS_PORT).into());
    }
    resolver_config
}

/// Returns the DNS servers that the host uses, directly or through a local stub resolver, excluding
/// loopback addresses.
pub fn list_network_name_servers() -> Vec<SocketAddr> {
    let mut name_servers = Vec::new();
    for resolv_conf_path in UPSTREAM_RESOLV_CONF_PATHS
        .into_iter()
        .chain([RESOLV_CONF_PATH])
    {
        for name_server_address in read_resolv_conf(resolv_conf_path).servers {
            if !name_server_address.ip().is_loopback()
                && !name_servers.contains(&name_server_address)
            {
                name_servers.push(name_server_address);
            }
        }
    }
    name_servers
}

fn read_resolv_conf(resolv_conf_path: &str) -> ResolverConfig {
    let bytes = std::fs::read(resolv_conf_path).unwrap_or_default();
    parse_resolv_conf(&String::from_utf8_lossy(&bytes))
}

/// Parses the `resolv_conf_text` of a `resolv.conf` file. Invalid lines are skipped, as in the C
/// library.
fn parse_resolv_conf(resolv_conf_text: &str) -> ResolverConfig {
    let whitespace_delimited_words = resolv_conf_text.split_inclusive(char::is_whitespace);
    let normalized_text: String = whitespace_delimited_words
        .map(convert_zone_to_index)
        .collect();
    let (parsed_config, _errors) =
        resolv_conf::Config::parse_with_errors(normalized_text.as_bytes());
    let name_servers = parsed_config
        .nameservers
        .iter()
        .filter_map(to_socket_address);
    ResolverConfig {
        servers: name_servers.take(MAX_NAME_SERVERS).collect(),
        timeout: seconds(
            parsed_config
                .timeout
                .clamp(1, MAX_RESOLVER_TIMEOUT_SECONDS)
                .into(),
        ),
        attempts: parsed_config.attempts.clamp(1, MAX_DNS_ATTEMPTS),
        use_tcp: parsed_config.use_vc,
    }
}

/// Replaces the interface name in `ADDRESS%NAME` with its index, because the parser rejects names
/// such as `br-lan`.
fn convert_zone_to_index(word_with_separator: &str) -> String {
    let (trimmed_word, trailing_whitespace) =
        word_with_separator.split_at(word_with_separator.trim_end().len());
    match trimmed_word.split_once('%') {
        Some((address, zone_name))
            if let Some(interface_index) = get_interface_index(zone_name) =>
        {
            format!("{address}%{interface_index}{trailing_whitespace}")
        }
        _ => word_with_separator.to_owned(),
    }
}

/// Converts `name_server_address` to a socket address on the DNS port. Returns `None` if its IPv6
/// zone is not a known interface.
fn to_socket_address(name_server_address: &ScopedIp) -> Option<SocketAddr> {
    Some(match name_server_address {
        ScopedIp::V6(address, Some(zone)) => {
            SocketAddrV6::new(*address, dns::DNS_PORT, 0, zone.parse().ok()?).into()
        }
        _ => SocketAddr::new(name_server_address.into(), dns::DNS_PORT),
    })
}
