//! The host's attachment to the underlay network: its local addresses, and its address as peers
//! observe it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use ipnet::IpNet;

use super::egress::{self, find_host_address_on_same_link};
use super::endpoint::{Endpoint, HostAddress, TransportKind, is_link_local};
use super::estimator::PathKey;
use crate::time::{Duration, Instant, seconds};

/// The UDP port for beacons. All nodes on a host share it, regardless of their listen ports.
pub const BEACON_PORT: u16 = 26955;
pub const BEACON_GROUP: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0x686f, 0x7076);
/// How long a WAN neighbour's observation that this node is behind no NAT remains valid: a few
/// keep-alive intervals.
const NO_NAT_OBSERVATION_LIFETIME: Duration = seconds(90);

pub struct UnderlayNetwork {
    /// The address ranges that are routed into the tunnel, and so must never carry the tunnel's own
    /// datagrams.
    mesh_ranges: [IpNet; 2],
    listen_port: u16,
    host_addresses: Vec<HostAddress>,
    /// This node's external address, from a port mapping on its NAT gateway.
    mapped_address: Option<SocketAddr>,
    no_nat_until: Instant,
}

impl UnderlayNetwork {
    pub fn new(mesh_ranges: [IpNet; 2], listen_port: u16) -> Self {
        Self {
            mesh_ranges,
            listen_port,
            host_addresses: Vec::new(),
            mapped_address: None,
            no_nat_until: Instant::ZERO,
        }
    }

    pub fn listen_port(&self) -> u16 {
        self.listen_port
    }

    pub fn set_listen_port(&mut self, listen_port: u16) {
        self.listen_port = listen_port;
    }

    pub fn mapped_address(&self) -> Option<SocketAddr> {
        self.mapped_address
    }

    pub fn set_mapped_address(&mut self, mapped_address: Option<SocketAddr>) {
        self.mapped_address = mapped_address;
    }

    pub fn host_addresses(&self) -> &[HostAddress] {
        &self.host_addresses
    }

    /// Replaces the host's addresses, and returns whether its network attachment changed. A change
    /// of link rate, which is frequent on Wi-Fi, does not count.
    pub fn set_host_addresses(&mut self, host_addresses: Vec<HostAddress>) -> bool {
        let get_interface_address_key = |local_interface_address: &HostAddress| {
            (
                local_interface_address.interface_index,
                local_interface_address.ip_with_prefix,
                local_interface_address.is_lan,
            )
        };
        let has_attachment_changed = !host_addresses
            .iter()
            .map(get_interface_address_key)
            .eq(self.host_addresses.iter().map(get_interface_address_key));
        self.host_addresses = host_addresses;
        if has_attachment_changed {
            self.no_nat_until = Instant::ZERO;
        }
        has_attachment_changed
    }

    /// Records that a neighbour outside the LAN observes this node at `address`. If that is a local
    /// address, this node is behind no NAT.
    pub fn record_observed_address(&mut self, now: Instant, observed_ip: IpAddr) {
        if self.is_local_address(observed_ip) {
            self.no_nat_until = now + NO_NAT_OBSERVATION_LIFETIME;
        }
    }

    /// Returns whether any node can dial this one, because it has a port mapping or is behind no
    /// NAT.
    pub fn is_publicly_reachable(&self, now: Instant) -> bool {
        self.mapped_address.is_some() || now < self.no_nat_until
    }

    pub fn is_local_address(&self, ip_address: IpAddr) -> bool {
        ip_address.is_loopback()
            || self.host_addresses.iter().any(|local_interface_address| {
                local_interface_address.ip_with_prefix.addr() == ip_address
            })
    }

    fn is_on_lan(&self, ip_address: IpAddr) -> bool {
        self.host_addresses.iter().any(|local_interface_address| {
            local_interface_address.is_lan
                && local_interface_address.ip_with_prefix.contains(&ip_address)
        })
    }

    /// Returns whether `endpoint` is reached without passing through the tunnel. That includes a
    /// local LAN that overlaps the mesh's address range.
    pub fn is_outside_tunnel(&self, endpoint: Endpoint) -> bool {
        let ip_address = endpoint.remote_address.ip();
        !self
            .mesh_ranges
            .iter()
            .any(|mesh_range| mesh_range.contains(&ip_address))
            || self.is_on_lan(ip_address)
    }

    pub fn is_lan_path(&self, path_endpoint: Endpoint) -> bool {
        egress::is_lan_path(&self.host_addresses, path_endpoint)
    }

    /// Returns the underlay path for replies to a datagram that arrived over `arrival_path`. See
    /// [`egress::get_reply_path`].
    pub fn get_reply_path(&self, arrival_path: Endpoint) -> Endpoint {
        egress::get_reply_path(&self.host_addresses, arrival_path)
    }

    /// Applies [`egress::expand_path_per_interface`] to each of `paths`, and returns the resulting
    /// paths without duplicates.
    pub fn expand_paths(&self, path_endpoints: &[Endpoint]) -> Vec<Endpoint> {
        let mut expanded_endpoints = Vec::new();
        for path_endpoint in (path_endpoints.iter()).flat_map(|path_endpoint| {
            egress::expand_path_per_interface(&self.host_addresses, *path_endpoint)
        }) {
            if !expanded_endpoints.contains(&path_endpoint) {
                expanded_endpoints.push(path_endpoint);
            }
        }
        expanded_endpoints
    }

    /// Returns the link rate of the egress interface of `path_endpoint` in bits per second, or zero
    /// if it is unknown.
    pub fn get_interface_capacity(&self, path_endpoint: Endpoint) -> u64 {
        let find_by_local_address = || {
            self.host_addresses.iter().find(|local_interface_address| {
                Some(local_interface_address.ip_with_prefix.addr()) == path_endpoint.local_ip
            })
        };
        find_host_address_on_same_link(&self.host_addresses, path_endpoint)
            .or_else(find_by_local_address)
            .map_or(0, |local_interface_address| {
                local_interface_address.capacity_bps
            })
    }

    /// Like [`get_interface_capacity`](Self::get_interface_capacity), but returns `None` for an
    /// unknown rate.
    pub fn get_declared_capacity(&self, path_endpoint: Endpoint) -> Option<u64> {
        Some(self.get_interface_capacity(path_endpoint)).filter(|capacity_bps| *capacity_bps > 0)
    }

    pub fn get_path_key(&self, path_endpoint: Endpoint) -> PathKey {
        match find_host_address_on_same_link(&self.host_addresses, path_endpoint) {
            Some(host_address) if !path_endpoint.is_stream() => PathKey::OnLink {
                interface_index: host_address.interface_index,
            },
            _ => PathKey::OffLink {
                interface_index: path_endpoint.interface_index,
                remote_ip: path_endpoint.remote_address.ip(),
                is_stream_transport: path_endpoint.is_stream(),
            },
        }
    }

    /// Returns the host's address on the radio interface, if `path_endpoint` is a UDP path within a
    /// radio LAN.
    pub fn find_radio_interface_address(&self, path_endpoint: Endpoint) -> Option<&HostAddress> {
        find_host_address_on_same_link(&self.host_addresses, path_endpoint).filter(
            |local_interface_address| {
                local_interface_address.is_radio
                    && local_interface_address.is_lan
                    && path_endpoint.transport_kind == TransportKind::Udp
            },
        )
    }
}

/// Returns the broadcast and multicast endpoints that reach every node on the host's LANs, for each
/// interface and address family.
pub fn get_lan_broadcast_endpoints(host_addresses: &[HostAddress]) -> Vec<Endpoint> {
    let mut seen_lan_keys = Vec::new();
    let mut broadcast_endpoints = Vec::new();
    for local_interface_address in host_addresses
        .iter()
        .filter(|local_interface_address| local_interface_address.is_lan)
    {
        let is_link_local_sibling = |other_address: &HostAddress| {
            other_address.interface_index == local_interface_address.interface_index
                && is_link_local(other_address.ip_with_prefix.addr())
        };
        let destination_address = match local_interface_address.ip_with_prefix.addr() {
            IpAddr::V4(_) => SocketAddr::from((Ipv4Addr::BROADCAST, BEACON_PORT)),
            local_ip
                if is_link_local(local_ip) || !host_addresses.iter().any(is_link_local_sibling) =>
            {
                SocketAddrV6::new(
                    BEACON_GROUP,
                    BEACON_PORT,
                    0,
                    local_interface_address.interface_index,
                )
                .into()
            }
            IpAddr::V6(_) => continue,
        };
        let lan_key = (
            local_interface_address.interface_index,
            local_interface_address.ip_with_prefix.trunc(),
        );
        if !seen_lan_keys.contains(&lan_key) {
            seen_lan_keys.push(lan_key);
            broadcast_endpoints.push(Endpoint {
                interface_index: Some(local_interface_address.interface_index),
                ..Endpoint::new_udp(
                    destination_address,
                    Some(local_interface_address.ip_with_prefix.addr()),
                )
            });
        }
    }
    broadcast_endpoints
}
