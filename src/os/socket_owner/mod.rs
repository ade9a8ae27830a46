//! Finds the local user that owns the client's end of a TCP connection or of a UDP datagram.

#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(target_os = "macos", path = "macos.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod socket_table;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use super::control::LocalUser;
use socket_table::SocketTable;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SocketProtocol {
    Tcp,
    Udp,
}

/// One row of the kernel's socket table.
struct SocketEntry {
    local_address: SocketAddr,
    /// The remote address, whose port is zero if the socket is not connected.
    remote_address: SocketAddr,
    /// The socket's owner, or `None` if the kernel no longer records it or hides it from this
    /// process.
    owner: Option<LocalUser>,
}

impl SocketEntry {
    /// Returns whether this socket may have sent from `client_address` to `server_address`.
    fn matches_endpoints(
        &self,
        protocol: SocketProtocol,
        client_address: SocketAddr,
        server_address: SocketAddr,
    ) -> bool {
        let [local_address, remote_address] =
            [self.local_address, self.remote_address].map(canonicalize_address);
        let is_same_socket_address = |first_socket_address: SocketAddr, address_b: SocketAddr| {
            first_socket_address.ip() == address_b.ip()
                && first_socket_address.port() == address_b.port()
        };
        match protocol {
            SocketProtocol::Tcp => {
                is_same_socket_address(local_address, client_address)
                    && is_same_socket_address(remote_address, server_address)
            }
            SocketProtocol::Udp => {
                local_address.port() == client_address.port()
                    && (local_address.ip() == client_address.ip()
                        || local_address.ip().is_unspecified())
                    && (remote_address.port() == 0
                        || is_same_socket_address(remote_address, server_address))
            }
        }
    }
}

#[derive(Default)]
pub struct SocketOwnerLookup(SocketTable);

impl SocketOwnerLookup {
    /// Returns the owner of every socket that may have sent from `client_address` to
    /// `server_address`. The list is empty if the client is on another host, or if its socket no
    /// longer exists.
    pub fn find_owners(
        &mut self,
        protocol: SocketProtocol,
        client_address: SocketAddr,
        server_address: SocketAddr,
    ) -> io::Result<Vec<Option<LocalUser>>> {
        let [client_address, mut server_address] =
            [client_address, server_address].map(canonicalize_address);
        // A socket on the wildcard address would otherwise match another host's source port.
        if protocol == SocketProtocol::Udp && !is_local_address(client_address) {
            return Ok(Vec::new());
        }
        // The kernel uses a local destination address as the packet's source address too, so a
        // server on the wildcard address was reached at the client's address.
        if server_address.ip().is_unspecified() {
            server_address = SocketAddr::new(client_address.ip(), server_address.port());
        }
        let socket_entries = self
            .0
            .list_candidates(protocol, client_address, server_address)?;
        let matches_socket_endpoints = |socket_entry: &SocketEntry| {
            socket_entry.matches_endpoints(protocol, client_address, server_address)
        };
        // On Linux, `IP_PKTINFO` lets a UDP socket send from any local address, and a connected
        // socket can send to any destination. Only the port therefore identifies the possible
        // senders.
        let is_any_address_possible = cfg!(target_os = "linux")
            && protocol == SocketProtocol::Udp
            && socket_entries.iter().any(matches_socket_endpoints);
        Ok(socket_entries
            .into_iter()
            .filter(|socket_entry| {
                matches_socket_endpoints(socket_entry)
                    || is_any_address_possible
                        && socket_entry.local_address.port() == client_address.port()
            })
            .map(|socket_entry| socket_entry.owner)
            .collect())
    }
}

/// Unmaps an IPv4-mapped address, and keeps an IPv6 address's scope.
fn canonicalize_address(address: SocketAddr) -> SocketAddr {
    match address.ip().to_canonical() {
        ip @ IpAddr::V4(_) => SocketAddr::new(ip, address.port()),
        IpAddr::V6(_) => address,
    }
}

/// Returns whether `address` belongs to this host: only the route to a local address has that
/// address as its source. The UDP `connect` sends no packet.
fn is_local_address(address: SocketAddr) -> bool {
    let find_source_address = || {
        let wildcard_address: IpAddr = match address {
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let socket = UdpSocket::bind((wildcard_address, 0))?;
        socket.connect(address)?;
        socket.local_addr()
    };
    address.ip().is_loopback()
        || find_source_address().is_ok_and(|source_address| source_address.ip() == address.ip())
}
