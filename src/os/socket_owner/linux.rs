//! Looks up a socket with `sock_diag(7)`, or in `/proc` on a kernel that lacks that interface.

use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, UdpSocket};

use socket2::{Domain, Socket, Type};

use super::{SocketEntry, SocketProtocol};
use crate::os::control::LocalUser;
use crate::os::linux::sockets::{
    INET_DIAG_MESSAGE_LEN, INET_DIAG_REQUEST_LEN, NETLINK_HEADER_LEN, SOCK_DIAG_BY_FAMILY,
    dump_sockets, parse_address_pair, parse_proc_address,
};

const LOOPBACK_INDEX: u32 = 1;

pub struct SocketTable {
    tcp_diag_socket: Option<Socket>,
    udp_diag_socket: Option<Socket>,
}

impl Default for SocketTable {
    fn default() -> Self {
        Self {
            tcp_diag_socket: open_diag_socket(SocketProtocol::Tcp).ok(),
            udp_diag_socket: open_diag_socket(SocketProtocol::Udp).ok(),
        }
    }
}

impl SocketTable {
    /// Returns a superset of the sockets that may have sent from `client_address` to
    /// `server_address`.
    pub(super) fn list_candidates(
        &mut self,
        protocol: SocketProtocol,
        client_address: SocketAddr,
        server_address: SocketAddr,
    ) -> io::Result<Vec<SocketEntry>> {
        let diag_socket = match protocol {
            SocketProtocol::Tcp => &self.tcp_diag_socket,
            SocketProtocol::Udp => &self.udp_diag_socket,
        };
        match diag_socket {
            Some(socket) if protocol == SocketProtocol::Udp => {
                list_udp_sockets(socket, client_address.port())
            }
            Some(socket) => {
                query_socket(socket, protocol, client_address, server_address).map(Vec::from_iter)
            }
            None => read_proc_socket_table(protocol),
        }
    }
}

/// Opens a `sock_diag` netlink socket, and checks that it supports `protocol`. `ENOENT` means both
/// "no such socket" and "no such kernel module", so the check looks up a socket that is known to
/// exist.
fn open_diag_socket(protocol: SocketProtocol) -> io::Result<Socket> {
    let socket = Socket::new(
        Domain::from(libc::AF_NETLINK),
        Type::DGRAM.nonblocking(),
        Some(libc::NETLINK_SOCK_DIAG.into()),
    )?;
    let loopback_address = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    let probe_socket: Socket = match protocol {
        SocketProtocol::Tcp => TcpListener::bind(loopback_address)?.into(),
        SocketProtocol::Udp => UdpSocket::bind(loopback_address)?.into(),
    };
    let address = probe_socket
        .local_addr()?
        .as_socket()
        .unwrap_or(loopback_address);
    query_socket(&socket, protocol, address, address)?.ok_or(io::ErrorKind::Unsupported)?;
    Ok(socket)
}

/// Returns the socket's owner, or `None` if no process has the socket open. Such a socket has no
/// inode, and many kernels then report uid 0.
fn decode_socket_owner(uid: u32, inode_number: u64) -> Option<LocalUser> {
    (uid != 0 || inode_number != 0).then(|| LocalUser::from_uid(uid))
}

fn parse_socket_diag_entry(diag_message: &[u8]) -> Option<SocketEntry> {
    let read_u32 = |byte_offset: usize| {
        Some(u32::from_ne_bytes(
            *diag_message.get(byte_offset..)?.first_chunk()?,
        ))
    };
    let (local_address, remote_address) = parse_address_pair(diag_message)?;
    let socket_owner_user = decode_socket_owner(read_u32(64)?, read_u32(68)?.into());
    Some(SocketEntry {
        local_address,
        remote_address,
        owner: socket_owner_user,
    })
}

fn list_udp_sockets(socket: &Socket, local_port: u16) -> io::Result<Vec<SocketEntry>> {
    let mut socket_entries = Vec::new();
    for address_family in [libc::AF_INET, libc::AF_INET6] {
        dump_sockets(
            socket,
            address_family as u8,
            libc::IPPROTO_UDP as u8,
            local_port,
            |diag_message| {
                socket_entries.extend(parse_socket_diag_entry(diag_message));
            },
        )?;
    }
    Ok(socket_entries)
}

/// Returns the socket that would receive a packet from `server_address` to `client_address`.
fn query_socket(
    mut socket: &Socket,
    protocol: SocketProtocol,
    client_address: SocketAddr,
    server_address: SocketAddr,
) -> io::Result<Option<SocketEntry>> {
    // The kernel reads a UDP request's source and destination in the opposite order to TCP's.
    let (protocol_number, addresses) = match protocol {
        SocketProtocol::Tcp => (libc::IPPROTO_TCP, [client_address, server_address]),
        SocketProtocol::Udp => (libc::IPPROTO_UDP, [server_address, client_address]),
    };
    let (address_family, interface_index) = match client_address {
        SocketAddr::V4(_) => (libc::AF_INET, LOOPBACK_INDEX),
        SocketAddr::V6(client_address) => (
            libc::AF_INET6,
            client_address.scope_id().max(LOOPBACK_INDEX),
        ),
    };
    let ports = addresses.map(|address| address.port().to_be_bytes());
    let encoded_ips = addresses.map(|address| encode_ip(address.ip()));
    let netlink_request = [
        &((NETLINK_HEADER_LEN + INET_DIAG_REQUEST_LEN) as u32).to_ne_bytes()[..],
        &SOCK_DIAG_BY_FAMILY.to_ne_bytes(),
        &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
        &[0; 8], // Sequence number and port id.
        &[address_family as u8, protocol_number as u8, 0, 0],
        &[0xff; 4], // All states.
        ports.as_flattened(),
        encoded_ips.as_flattened(),
        &interface_index.to_ne_bytes(),
        &[0xff; 8], // INET_DIAG_NOCOOKIE.
    ];
    // The kernel queues its one response before `send` returns.
    socket.send(&netlink_request.concat())?;
    let mut netlink_response = [0; 512];
    let response_len = socket.read(&mut netlink_response)?;
    let diag_message = &netlink_response[NETLINK_HEADER_LEN..];
    let read_u32 = |byte_offset: usize| {
        u32::from_ne_bytes(std::array::from_fn(|byte_index| {
            diag_message[byte_offset + byte_index]
        }))
    };
    if netlink_response[4..6] == (libc::NLMSG_ERROR as u16).to_ne_bytes() {
        return match -read_u32(0).cast_signed() {
            libc::ENOENT => Ok(None),
            errno => Err(io::Error::from_raw_os_error(errno)),
        };
    }
    if response_len < NETLINK_HEADER_LEN + INET_DIAG_MESSAGE_LEN {
        return Err(io::Error::other(format!(
            "sock_diag response has only {response_len} bytes"
        )));
    }
    Ok(Some(
        parse_socket_diag_entry(diag_message).ok_or(io::ErrorKind::InvalidData)?,
    ))
}

fn encode_ip(ip_address: IpAddr) -> [u8; 16] {
    match ip_address {
        IpAddr::V4(ip_address) => (u128::from(ip_address.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(ip_address) => ip_address.octets(),
    }
}

fn read_proc_socket_table(protocol: SocketProtocol) -> io::Result<Vec<SocketEntry>> {
    let proc_table_path = match protocol {
        SocketProtocol::Tcp => "/proc/self/net/tcp",
        SocketProtocol::Udp => "/proc/self/net/udp",
    };
    let socket_table_text = std::fs::read_to_string(proc_table_path)?
        + &std::fs::read_to_string(format!("{proc_table_path}6")).unwrap_or_default();
    let parse_row = |row: &str| match row.split_whitespace().collect::<Vec<_>>()[..] {
        [
            _,
            local_address,
            remote_address,
            _,
            _,
            _,
            _,
            uid,
            _,
            inode,
            ..,
        ] => Some(SocketEntry {
            local_address: parse_proc_address(local_address)?,
            remote_address: parse_proc_address(remote_address)?,
            owner: decode_socket_owner(uid.parse().ok()?, inode.parse().ok()?),
        }),
        _ => None,
    };
    Ok(socket_table_text.lines().filter_map(parse_row).collect())
}

#[cfg(test)]
mod tests {
    use std::net::TcpStream;

    use super::*;

    #[test]
    fn sock_diag_and_proc_agree_on_open_sockets() {
        for loopback_address in ["127.0.0.1:0", "[::1]:0"] {
            let listener = TcpListener::bind(loopback_address).unwrap();
            let server_address = listener.local_addr().unwrap();
            let tcp_stream = TcpStream::connect(server_address).unwrap();
            let datagram_socket = UdpSocket::bind(loopback_address).unwrap();
            datagram_socket.connect(server_address).unwrap();
            for (protocol, client_address) in [
                (SocketProtocol::Tcp, tcp_stream.local_addr().unwrap()),
                (SocketProtocol::Udp, datagram_socket.local_addr().unwrap()),
            ] {
                let diag_socket = open_diag_socket(protocol).unwrap();
                let diag_entry =
                    query_socket(&diag_socket, protocol, client_address, server_address).unwrap();
                let proc_socket_entry = read_proc_socket_table(protocol)
                    .unwrap()
                    .into_iter()
                    .find(|socket_entry| socket_entry.local_address == client_address);
                for socket_entry in [diag_entry.unwrap(), proc_socket_entry.unwrap()] {
                    assert_eq!(
                        (socket_entry.local_address, socket_entry.remote_address),
                        (client_address, server_address)
                    );
                    assert!(socket_entry.owner == LocalUser::current());
                }
            }
        }
    }
}
