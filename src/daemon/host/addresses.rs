//! Lists the host's local IP addresses that peer links may use.

use std::collections::BTreeSet;

use ipnet::IpNet;

use crate::api::config::NodeConfig;
use crate::link::HostAddress;
use crate::os::host::HostNetwork;
use crate::os::{self, HostInterface, HostNetworkState};
use crate::roster::subnet;

/// Reads the host's network state, for commands that run without a daemon. `tunnel_index` is the
/// node's own interface, which is excluded.
pub fn read_network_state(tunnel_index: Option<u32>) -> anyhow::Result<HostNetworkState> {
    os::build_runtime()?.block_on(async {
        HostNetwork::connect()?
            .read_network_state(tunnel_index)
            .await
    })
}

/// Returns whether `interface_name` matches one of `name_patterns`. A pattern may end in the
/// wildcard `*`.
fn matches_any_interface_pattern(interface_name: &str, name_patterns: &[String]) -> bool {
    let matches_pattern = |interface_name_pattern: &String| {
        interface_name_pattern
            .strip_suffix('*')
            .map_or(interface_name == interface_name_pattern, |name_prefix| {
                interface_name.starts_with(name_prefix)
            })
    };
    name_patterns.iter().any(matches_pattern)
}

fn is_hopvine_interface(interface: &HostInterface, host_network_state: &HostNetworkState) -> bool {
    interface.name.starts_with("hopvine")
        || host_network_state
            .other_node_interfaces
            .contains(&interface.index)
}

/// Returns the address ranges of the other Hopvine networks that this machine belongs to.
pub fn list_other_mesh_ranges(host_network_state: &HostNetworkState) -> Vec<IpNet> {
    let interfaces = host_network_state
        .interfaces
        .iter()
        .filter(|interface| is_hopvine_interface(interface, host_network_state));
    interfaces
        .flat_map(|interface| &interface.addresses)
        .chain(&host_network_state.stopped_node_addresses)
        .map(IpNet::trunc)
        .collect()
}

/// Returns the host's addresses that links may use. The interfaces of other nodes on this host, and
/// those in `ignore_interfaces`, are excluded.
pub fn list_host_addresses(
    host_network_state: &HostNetworkState,
    config: &NodeConfig,
) -> Vec<HostAddress> {
    let is_interface_ignored = |interface: &HostInterface| {
        is_hopvine_interface(interface, host_network_state)
            || matches_any_interface_pattern(&interface.name, &config.ignore_interfaces)
    };
    let uplink_interface_indices: BTreeSet<u32> = host_network_state
        .default_routes
        .iter()
        .map(|(interface_index, _)| *interface_index)
        .collect();
    let mut host_addresses = Vec::new();
    for interface in host_network_state
        .interfaces
        .iter()
        .filter(|interface| !is_interface_ignored(interface))
    {
        let capacity_bps = config
            .capacity
            .get(&interface.name)
            .map_or(interface.speed, |configured_bandwidth| {
                configured_bandwidth.0
            });
        let to_host_address = |interface_address: &IpNet| HostAddress {
            interface_index: interface.index,
            ip_with_prefix: *interface_address,
            is_lan: interface.supports_broadcast,
            has_default_route: host_network_state.default_routes.iter().any(
                |(interface_index, gateway)| {
                    *interface_index == interface.index
                        && gateway.is_none_or(|gateway_address| {
                            gateway_address.is_ipv4() == interface_address.addr().is_ipv4()
                        })
                },
            ),
            capacity_bps,
            is_radio: matches_any_interface_pattern(&interface.name, &config.radio_interfaces),
        };
        host_addresses.extend(interface.addresses.iter().map(to_host_address));
    }
    // An invite holds only a few addresses, so those most likely to be reachable come first.
    host_addresses.sort_by_key(|local_interface_address| {
        let address = local_interface_address.ip_with_prefix.addr();
        (
            !uplink_interface_indices.contains(&local_interface_address.interface_index),
            !subnet::is_routable(address),
            address.is_ipv6(),
        )
    });
    host_addresses
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_node_interface_is_detected_by_name_or_os_report() {
        let interface_addresses: [IpNet; 3] = ["192.168.1.5/24", "10.87.0.2/16", "10.88.0.2/16"]
            .map(|cidr_text| cidr_text.parse().unwrap());
        let build_interface = |(index, name): (usize, &str)| HostInterface {
            index: index as u32,
            name: name.to_owned(),
            supports_broadcast: false,
            speed: 0,
            addresses: vec![interface_addresses[index]],
        };
        let indexed_interface_names = ["utun3", "hopvine1", "utun4"].into_iter().enumerate();
        let host_network_state = HostNetworkState {
            interfaces: indexed_interface_names.map(build_interface).collect(),
            other_node_interfaces: [2].into(),
            ..HostNetworkState::default()
        };
        let usable_addresses = list_host_addresses(&host_network_state, &NodeConfig::default());
        assert_eq!(
            Vec::from_iter(
                usable_addresses
                    .iter()
                    .map(|host_address| host_address.ip_with_prefix)
            ),
            [interface_addresses[0]]
        );
        assert_eq!(
            list_other_mesh_ranges(&host_network_state),
            [
                interface_addresses[1].trunc(),
                interface_addresses[2].trunc()
            ]
        );
    }
}
