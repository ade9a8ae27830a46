//! Detects which of a gateway's served prefixes the host can no longer reach.
//!
//! Some prefixes are correctly reached by the default route, as in a cloud network. But if a prefix
//! once had a specific route, the default route would send that prefix's packets to the wrong
//! network.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::PathBuf;

use ipnet::IpNet;

use crate::os::{HostNetworkState, files};
use crate::roster::subnet::{is_routable, prefixes_overlap};

pub struct PrefixReachabilityTracker {
    /// The served prefixes that have had a non-default route. The set is persisted, so that it
    /// survives a reboot with the network cable unplugged.
    specifically_routed_prefixes: BTreeSet<IpNet>,
    state_file_path: PathBuf,
}

impl PrefixReachabilityTracker {
    pub fn load_from_file(state_path: PathBuf) -> Self {
        let stored_prefixes = files::read_if_owned(&state_path)
            .ok()
            .and_then(|bytes| serde_json::from_slice(&bytes).ok());
        Self {
            specifically_routed_prefixes: stored_prefixes.unwrap_or_default(),
            state_file_path: state_path,
        }
    }

    pub fn find_unreachable_served_prefixes(
        &mut self,
        served_prefixes: &[IpNet],
        host_network_state: &HostNetworkState,
    ) -> BTreeSet<IpNet> {
        let iter_served_subnets = || {
            served_prefixes
                .iter()
                .copied()
                .filter(|prefix| prefix.prefix_len() > 0)
        };
        let is_route_to = |route_prefix: &IpNet, prefix: &IpNet| {
            route_prefix.prefix_len() >= 8 && prefixes_overlap(*route_prefix, *prefix)
        };
        let has_had_specific_route = |prefix: &IpNet| {
            self.specifically_routed_prefixes.contains(prefix)
                || host_network_state
                    .routed_prefixes
                    .iter()
                    .any(|route_prefix| {
                        is_route_to(route_prefix, prefix) && route_prefix.contains(prefix)
                    })
        };
        let specifically_routed_subnets: BTreeSet<IpNet> = iter_served_subnets()
            .filter(has_had_specific_route)
            .collect();
        if specifically_routed_subnets != self.specifically_routed_prefixes {
            self.specifically_routed_prefixes = specifically_routed_subnets;
            let json_bytes =
                serde_json::to_vec(&self.specifically_routed_prefixes).unwrap_or_default();
            if let Err(error) = files::replace_atomically(
                &self.state_file_path,
                &json_bytes,
                files::PRIVATE_FILE_MODE,
            ) {
                tracing::warn!("cannot write {}: {error}", self.state_file_path.display());
            }
        }
        let is_reachable = |prefix: &IpNet| {
            host_network_state
                .usable_routes
                .iter()
                .any(|(route_prefix, _)| is_route_to(route_prefix, prefix))
                || host_network_state
                    .local_addresses
                    .iter()
                    .any(|local_network| local_network.contains(prefix))
                || !self.specifically_routed_prefixes.contains(prefix)
                    && !host_network_state.default_routes.is_empty()
        };
        // Masquerading needs a host address of the same IP version as the prefix. If the host has
        // such an address, the kernel itself rejects the packets that it cannot route.
        let has_uplink = |prefix: &IpNet| {
            let is_same_ip_version = |address: IpAddr| address.is_ipv4() == prefix.addr().is_ipv4();
            let interfaces = host_network_state.interfaces.iter();
            let addresses = interfaces.flat_map(|interface| &interface.addresses);
            let router_addresses = host_network_state
                .default_routes
                .iter()
                .flat_map(|(_, router)| *router);
            addresses
                .map(IpNet::addr)
                .filter(|address| is_routable(*address))
                .chain(router_addresses)
                .any(is_same_ip_version)
        };
        let is_unreachable = |prefix: &IpNet| match prefix.prefix_len() {
            0 => !has_uplink(prefix),
            _ => !is_reachable(prefix),
        };
        served_prefixes
            .iter()
            .copied()
            .filter(is_unreachable)
            .collect()
    }
}
