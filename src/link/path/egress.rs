//! Chooses the interface and source address of a path. The routing table alone is not enough: two
//! interfaces may have the same subnet, and hosts on one link may have different subnets.

use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use super::endpoint::{Endpoint, HostAddress, is_link_local};

fn get_ipv6_scope_id(remote_address: SocketAddr) -> Option<u32> {
    match remote_address {
        SocketAddr::V6(remote_address) => {
            Some(remote_address.scope_id()).filter(|scope_id| *scope_id != 0)
        }
        SocketAddr::V4(_) => None,
    }
}

fn is_in_subnet(local_interface_address: &HostAddress, remote_address: SocketAddr) -> bool {
    match get_ipv6_scope_id(remote_address) {
        Some(scope_id) => local_interface_address.interface_index == scope_id,
        None => local_interface_address
            .ip_with_prefix
            .contains(&remote_address.ip()),
    }
}

fn is_local_interface_address(host_addresses: &[HostAddress], ip_address: IpAddr) -> bool {
    host_addresses
        .iter()
        .any(|local_interface_address| local_interface_address.ip_with_prefix.addr() == ip_address)
}

/// Returns the host's address on the link to which `path_endpoint.remote_address` is attached, or
/// `None` for a path through a router.
pub fn find_host_address_on_same_link(
    host_addresses: &[HostAddress],
    path_endpoint: Endpoint,
) -> Option<&HostAddress> {
    host_addresses.iter().find(|local_interface_address| {
        let is_same_family = local_interface_address.ip_with_prefix.addr().is_ipv4()
            == path_endpoint.remote_address.is_ipv4();
        path_endpoint.interface_index.is_none_or(|interface_index| {
            interface_index == local_interface_address.interface_index
        }) && (is_in_subnet(local_interface_address, path_endpoint.remote_address)
            || path_endpoint.on_link && is_same_family)
    })
}

/// Returns whether `path_endpoint.remote_address` is on a broadcast link of the host.
pub fn is_lan_path(host_addresses: &[HostAddress], path_endpoint: Endpoint) -> bool {
    find_host_address_on_same_link(host_addresses, path_endpoint)
        .is_some_and(|local_interface_address| local_interface_address.is_lan)
}

/// Returns the endpoint for replies to a datagram that a transport received on `arrival_path`.
///
/// Replies are pinned to the arrival interface if the sender is on that interface's link, or if the
/// datagram was for that interface's own address and the interface can route the replies. In other
/// cases, such as a floating address or asymmetric routing, only the source address is kept.
pub fn get_reply_path(host_addresses: &[HostAddress], arrival_path: Endpoint) -> Endpoint {
    if arrival_path.is_stream() {
        return arrival_path;
    }
    let remote_address = arrival_path.remote_address;
    let is_arrival_address = |local_interface_address: &HostAddress| {
        Some(local_interface_address.ip_with_prefix.addr()) == arrival_path.local_ip
    };
    // macOS reports no interface for IPv4.
    let interface_index = (arrival_path
        .interface_index
        .or(get_ipv6_scope_id(remote_address)))
    .or_else(|| {
        Some(
            host_addresses
                .iter()
                .find(|local_interface_address| is_arrival_address(local_interface_address))?
                .interface_index,
        )
    });
    let iter_interface_addresses = || {
        (host_addresses.iter()).filter(|local_interface_address| {
            Some(local_interface_address.interface_index) == interface_index
        })
    };
    let is_remote_in_subnet = iter_interface_addresses()
        .any(|local_interface_address| is_in_subnet(local_interface_address, remote_address));
    // An IPv6 socket cannot bypass the routing table, so IPv6 uses link-local addresses to reach a
    // neighbour in another subnet.
    let is_on_link = arrival_path.on_link
        && !is_remote_in_subnet
        && remote_address.is_ipv4()
        && iter_interface_addresses().any(|local_interface_address| {
            local_interface_address.is_lan
                && local_interface_address.ip_with_prefix.addr().is_ipv4()
        });
    let interface_has_route = iter_interface_addresses().any(|local_interface_address| {
        is_arrival_address(local_interface_address)
            && (local_interface_address.has_default_route || !local_interface_address.is_lan)
    });
    let is_pinned_to_interface = (is_remote_in_subnet || is_on_link || interface_has_route)
        && !is_local_interface_address(host_addresses, remote_address.ip());
    let is_subnet_broadcast = |local_ip: &IpAddr| {
        (host_addresses.iter()).any(|local_interface_address| {
            local_interface_address.ip_with_prefix.broadcast() == *local_ip
        }) && !is_local_interface_address(host_addresses, *local_ip)
    };
    Endpoint {
        local_ip: arrival_path
            .local_ip
            .filter(|local_ip| !is_subnet_broadcast(local_ip)),
        interface_index: interface_index.filter(|_| is_pinned_to_interface),
        on_link: is_on_link && is_pinned_to_interface,
        ..arrival_path
    }
}

/// Returns `path_endpoint`, without its interface or source address if the host's configuration no
/// longer supports them.
pub fn clear_stale_path_source(
    host_addresses: &[HostAddress],
    path_endpoint: Endpoint,
) -> Endpoint {
    // The source address of a path with no pinned interface may be on loopback, which
    // `host_addresses` omits. If that address has been removed, the socket falls back to the
    // operating system's choice, and the next probe echo corrects the path.
    if path_endpoint.interface_index.is_none() {
        return path_endpoint;
    }
    let local_ip = path_endpoint
        .local_ip
        .filter(|local_ip| is_local_interface_address(host_addresses, *local_ip));
    match get_reply_path(
        host_addresses,
        Endpoint {
            local_ip,
            ..path_endpoint
        },
    ) {
        updated_path if updated_path.interface_index.is_some() => updated_path,
        _ => path_endpoint.remote_address.into(),
    }
}

/// Whether more than one interface has a default route.
pub fn has_multiple_uplinks(host_addresses: &[HostAddress]) -> bool {
    let mut uplink_addresses = host_addresses
        .iter()
        .filter(|local_interface_address| local_interface_address.has_default_route);
    (uplink_addresses.next()).is_some_and(|first_uplink_address| {
        uplink_addresses.any(|local_interface_address| {
            local_interface_address.interface_index != first_uplink_address.interface_index
        })
    })
}

/// Returns every endpoint to try for `path_endpoint` while the peer has no link: one for each
/// interface that may lead to the path's remote address.
pub fn expand_path_per_interface(
    host_addresses: &[HostAddress],
    path_endpoint: Endpoint,
) -> Vec<Endpoint> {
    if path_endpoint.is_stream() {
        return vec![path_endpoint];
    }
    if path_endpoint.interface_index.is_some() {
        let routed_path_may_differ = if path_endpoint.on_link {
            host_addresses
                .iter()
                .any(|local_interface_address| local_interface_address.has_default_route)
        } else {
            has_multiple_uplinks(host_addresses) && !is_lan_path(host_addresses, path_endpoint)
        };
        let kernel_routed_endpoint =
            routed_path_may_differ.then(|| path_endpoint.remote_address.into());
        return std::iter::once(path_endpoint)
            .chain(kernel_routed_endpoint)
            .collect();
    }
    let remote_ip = path_endpoint.remote_address.ip();
    let scope_id = get_ipv6_scope_id(path_endpoint.remote_address);
    if host_addresses
        .iter()
        .any(|local_interface_address| Some(local_interface_address.interface_index) == scope_id)
    {
        return vec![path_endpoint];
    }
    let mut interface_indices: Vec<u32> = (host_addresses.iter())
        .filter(|local_interface_address| {
            local_interface_address.ip_with_prefix.contains(&remote_ip)
        })
        .map(|local_interface_address| local_interface_address.interface_index)
        .collect();
    interface_indices.sort_unstable();
    interface_indices.dedup();
    match path_endpoint.remote_address {
        // An IPv6 scope id may be absent, or be the index of an interface that has since been
        // re-created.
        SocketAddr::V6(remote_address) if is_link_local(remote_ip) => {
            let with_scope_id = |scope_id| {
                SocketAddrV6::new(*remote_address.ip(), remote_address.port(), 0, scope_id)
            };
            let scope_ids = scope_id.into_iter().chain(interface_indices);
            scope_ids
                .map(|scope_id| SocketAddr::from(with_scope_id(scope_id)).into())
                .collect()
        }
        _ if interface_indices.len() < 2
            || is_local_interface_address(host_addresses, remote_ip) =>
        {
            vec![path_endpoint]
        }
        remote_address => (interface_indices.into_iter())
            .map(|interface_index| Endpoint {
                interface_index: Some(interface_index),
                ..remote_address.into()
            })
            .collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns host addresses in which interfaces 1 and 2 share a subnet, and only 1 and 3 have
    /// default routes.
    fn make_host_addresses() -> Vec<HostAddress> {
        let interface_addresses = [
            (1, "192.168.1.10/24"),
            (2, "192.168.1.11/24"),
            (2, "fe80::11/64"),
            (3, "100.64.0.2/30"),
        ];
        Vec::from(
            interface_addresses.map(|(interface_index, cidr_text)| HostAddress {
                interface_index,
                ip_with_prefix: cidr_text.parse().unwrap(),
                is_lan: true,
                has_default_route: interface_index != 2,
                capacity_bps: 0,
                is_radio: false,
            }),
        )
    }

    #[test]
    fn reply_is_pinned_only_to_interface_with_usable_route() {
        for (remote_address, local_ip, interface_index, expected) in [
            ("192.168.1.20:1", Some("192.168.1.11"), 2, (Some(2), false)),
            ("192.168.1.20:1", None, 2, (Some(2), false)),
            ("10.9.9.9:1", None, 2, (Some(2), true)),
            ("203.0.113.1:1", Some("100.64.0.2"), 3, (Some(3), false)),
            // These replies are not pinned. In order: no default route, a floating address, an
            // unlisted interface, another node on this host.
            ("203.0.113.1:1", Some("192.168.1.11"), 2, (None, false)),
            ("203.0.113.1:1", Some("192.0.2.9"), 1, (None, false)),
            ("10.9.9.9:1", None, 9, (None, false)),
            ("192.168.1.11:1", Some("100.64.0.2"), 3, (None, false)),
        ] {
            let local_ip = local_ip.map(|local_ip| local_ip.parse().unwrap());
            let arrival_path = Endpoint {
                interface_index: Some(interface_index),
                on_link: local_ip.is_none(),
                ..Endpoint::new_udp(remote_address.parse().unwrap(), local_ip)
            };
            let reply_path_endpoint = get_reply_path(&make_host_addresses(), arrival_path);
            assert_eq!(
                (
                    reply_path_endpoint.interface_index,
                    reply_path_endpoint.on_link
                ),
                expected,
                "{arrival_path:?}"
            );
            assert_eq!(reply_path_endpoint.local_ip, local_ip);
        }
    }

    #[test]
    fn ambiguous_address_expands_to_every_matching_interface() {
        let expand_address_to_interfaces = |remote_address: &str| -> Vec<_> {
            let remote_address: SocketAddr = remote_address.parse().unwrap();
            let expanded_endpoints =
                expand_path_per_interface(&make_host_addresses(), remote_address.into())
                    .into_iter();
            (expanded_endpoints.map(|path_endpoint| {
                path_endpoint
                    .interface_index
                    .or(get_ipv6_scope_id(path_endpoint.remote_address))
            }))
            .collect()
        };
        assert_eq!(
            expand_address_to_interfaces("192.168.1.20:1"),
            [Some(1), Some(2)]
        );
        assert_eq!(expand_address_to_interfaces("203.0.113.1:1"), [None]);
        assert_eq!(expand_address_to_interfaces("[fe80::1%2]:1"), [Some(2)]);
        assert_eq!(expand_address_to_interfaces("[fe80::1]:1"), [Some(2)]);
        assert_eq!(
            expand_address_to_interfaces("[fe80::1%7]:1"),
            [Some(7), Some(2)]
        );
    }
}
