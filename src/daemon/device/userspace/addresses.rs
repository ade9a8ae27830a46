//! The node's mesh addresses, and the allocation of ephemeral ports on them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnet::Ipv4Net;

use crate::ip::packet;
use crate::node::Node;
use crate::os::clock;

const FIRST_EPHEMERAL_PORT: u16 = 32_768;

/// Identifies a TCP connection or a UDP flow in the mesh.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SocketAddressPair {
    pub local_address: SocketAddr,
    pub remote_address: SocketAddr,
}

#[derive(Clone, Copy)]
pub struct LocalAddresses {
    pub ipv4: Ipv4Addr,
    pub ipv6: Ipv6Addr,
    /// The IPv4 range of the network.
    pub ipv4_range: Ipv4Net,
}

impl LocalAddresses {
    pub fn from_node(node: &Node) -> Self {
        Self {
            ipv4: node.membership().get_local_member().ipv4,
            ipv6: node.roster().ipv6_prefix.to_node_address(node.id()),
            ipv4_range: node.roster().network_definition.ipv4_range,
        }
    }

    /// Returns the group that `address` denotes, if it is a multicast or broadcast address. All
    /// broadcast addresses denote one group.
    pub fn to_destination_group(self, address: IpAddr) -> Option<IpAddr> {
        packet::get_destination_group(address, self.ipv4_range)
    }

    /// Returns whether `address` is in the network's IPv6 prefix.
    pub fn is_in_mesh_ipv6_prefix(self, address: IpAddr) -> bool {
        matches!(address, IpAddr::V6(address) if address.segments()[..4] == self.ipv6.segments()[..4])
    }

    /// Returns the node's mesh address in the address family of `remote_address`.
    pub fn select_source_address(self, remote_address: IpAddr) -> IpAddr {
        match remote_address {
            IpAddr::V4(_) => self.ipv4.into(),
            IpAddr::V6(_) => self.ipv6.into(),
        }
    }
}

/// Cycles through all ephemeral ports, so that each is reused as late as possible.
#[derive(Clone, Copy)]
pub struct PortAllocator {
    port_counter: u16,
}

impl Default for PortAllocator {
    fn default() -> Self {
        Self {
            port_counter: u16::from_be_bytes(clock::create_rng().generate_bytes()),
        }
    }
}

impl PortAllocator {
    /// Allocates an unused ephemeral port. `is_port_used` must be false for some port, which holds
    /// because every socket and flow table is smaller than the ephemeral range.
    pub fn allocate_port(&mut self, is_port_used: impl Fn(u16) -> bool) -> u16 {
        loop {
            self.port_counter = self.port_counter.wrapping_add(1);
            let port = FIRST_EPHEMERAL_PORT | self.port_counter;
            if !is_port_used(port) {
                return port;
            }
        }
    }

    /// Allocates an unused local port for a flow to `remote_address`, and returns the flow's socket
    /// pair.
    pub fn allocate_socket_pair(
        &mut self,
        local_mesh_addresses: LocalAddresses,
        remote_address: SocketAddr,
        is_socket_pair_used: impl Fn(&SocketAddressPair) -> bool,
    ) -> SocketAddressPair {
        let source_address = local_mesh_addresses.select_source_address(remote_address.ip());
        let build_socket_address_pair = |port| SocketAddressPair {
            local_address: SocketAddr::new(source_address, port),
            remote_address,
        };
        build_socket_address_pair(
            self.allocate_port(|port| is_socket_pair_used(&build_socket_address_pair(port))),
        )
    }
}
