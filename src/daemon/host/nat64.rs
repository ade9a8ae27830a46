//! Discovers the NAT64 prefix of an IPv6-only network.

use std::net::SocketAddr;

use ipnet::IpNet;

use super::peer_lookup;
use crate::daemon::resolver::UnderlayResolver;
use crate::daemon::shared::SharedDaemonState;
use crate::ip::nat64::{NAT64_DISCOVERY_HOSTNAME, Nat64Prefix};
use crate::os::HostNetworkState;
use crate::roster::subnet;
use crate::time::{Duration, seconds};

const DISCOVERY_RETRY_INTERVAL_RANGE: std::ops::RangeInclusive<Duration> =
    seconds(1)..=seconds(600);

/// Returns the networks of the host's uplinks. Returns `None` if the uplinks have no routable
/// network, or have an IPv4 network.
pub fn find_ipv6_only_networks(host_network_state: &HostNetworkState) -> Option<Vec<IpNet>> {
    let is_uplink = |interface_index| {
        host_network_state
            .default_routes
            .iter()
            .any(|(uplink_index, _)| *uplink_index == interface_index)
    };
    let uplink_interfaces = host_network_state
        .interfaces
        .iter()
        .filter(|interface| is_uplink(interface.index));
    let addresses = uplink_interfaces
        .flat_map(|interface| &interface.addresses)
        .filter(|address| subnet::is_routable(address.addr()));
    let uplink_prefixes: Vec<IpNet> = addresses.map(IpNet::trunc).collect();
    (!uplink_prefixes.is_empty()
        && uplink_prefixes
            .iter()
            .all(|uplink_prefix| uplink_prefix.addr().is_ipv6()))
    .then_some(uplink_prefixes)
}

pub async fn discover_nat64_prefix(resolver: &UnderlayResolver) -> Option<Nat64Prefix> {
    let resolved_addresses = peer_lookup::resolve_peer_socket_addresses(
        resolver,
        &NAT64_DISCOVERY_HOSTNAME.parse().ok()?,
    )
    .await
    .ok()?;
    resolved_addresses
        .into_iter()
        .find_map(|address| match address {
            SocketAddr::V6(ipv6_address) => {
                Nat64Prefix::from_well_known_address(*ipv6_address.ip())
            }
            SocketAddr::V4(_) => None,
        })
}

pub async fn run_nat64_prefix_discovery(
    shared_daemon_state: SharedDaemonState,
) -> anyhow::Result<()> {
    let mut ipv6_only_network_receiver = shared_daemon_state.ipv6_only_host_addresses.subscribe();
    let mut current_nat64_prefix = None;
    let mut retry_interval = *DISCOVERY_RETRY_INTERVAL_RANGE.start();
    loop {
        let is_nat64_needed = ipv6_only_network_receiver.borrow_and_update().is_some();
        // The previous NAT64 prefix stays in use while the DNS lookup fails, because the resolver
        // may be reachable only through the tunnel.
        let new_nat64_prefix = if is_nat64_needed {
            discover_nat64_prefix(&shared_daemon_state.underlay_resolver)
                .await
                .or(current_nat64_prefix)
        } else {
            None
        };
        if std::mem::replace(&mut current_nat64_prefix, new_nat64_prefix) != new_nat64_prefix {
            shared_daemon_state
                .node_handle
                .set_nat64_prefix(new_nat64_prefix);
        }
        let next_lookup_delay = if new_nat64_prefix.is_some() {
            *DISCOVERY_RETRY_INTERVAL_RANGE.end()
        } else {
            retry_interval
        };
        tokio::select! {
            change_result = ipv6_only_network_receiver.changed() => retry_interval = change_result.map(|()| *DISCOVERY_RETRY_INTERVAL_RANGE.start())?,
            () = tokio::time::sleep(next_lookup_delay), if is_nat64_needed => retry_interval = (retry_interval * 2).min(*DISCOVERY_RETRY_INTERVAL_RANGE.end()),
        }
    }
}
