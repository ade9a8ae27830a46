//! Queries of the host's sockets, through `/proc/net` and netlink `sock_diag`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType};

const TCP_STATE_TIME_WAIT: &str = "06";
const TCP_STATE_LISTEN: &str = "0A";

/// These constants are from `linux/sock_diag.h`, `linux/inet_diag.h` and `linux/netlink.h`.
pub(in crate::os) const SOCK_DIAG_BY_FAMILY: u16 = 20;
const INET_DIAG_INFO: u16 = 2;
pub(in crate::os) const NETLINK_HEADER_LEN: usize = 16;
pub(in crate::os) const INET_DIAG_REQUEST_LEN: usize = 56;
pub(in crate::os) const INET_DIAG_MESSAGE_LEN: usize = 72;
/// The TCP states in which the host has queued a FIN: FIN-WAIT-1, FIN-WAIT-2, LAST-ACK and CLOSING.
const FIN_QUEUED_TCP_STATES: [u8; 4] = [4, 5, 9, 11];

/// A connection's local and remote addresses.
type ConnectionAddressPair = (SocketAddr, SocketAddr);

#[derive(Clone, Copy, PartialEq, Eq)]
enum ConnectionDirection {
    Inbound,
    Outbound,
}

struct ProcSocketEntry {
    local_address: SocketAddr,
    remote_address: SocketAddr,
    socket_state: String,
}

fn read_proc_net_file(file_name: &str) -> String {
    std::fs::read_to_string(format!("/proc/self/net/{file_name}")).unwrap_or_default()
}

/// Parses a socket address from `/proc/net`, which prints the IP address as hexadecimal 32-bit
/// words in host byte order.
pub(in crate::os) fn parse_proc_address(address_text: &str) -> Option<SocketAddr> {
    let (ip_hex, port_hex) = address_text.split_once(':')?;
    let parse_hex_u32 = |hex_digit_offset| {
        u32::from_str_radix(ip_hex.get(hex_digit_offset..hex_digit_offset + 8)?, 16).ok()
    };
    let address_words: Vec<u32> = (0..ip_hex.len())
        .step_by(8)
        .map(parse_hex_u32)
        .collect::<Option<_>>()?;
    let bytes: Vec<u8> = address_words
        .into_iter()
        .flat_map(u32::to_ne_bytes)
        .collect();
    let address = <[u8; 4]>::try_from(&*bytes)
        .map(IpAddr::from)
        .or(<[u8; 16]>::try_from(&*bytes).map(IpAddr::from));
    Some(SocketAddr::new(
        address.ok()?.to_canonical(),
        u16::from_str_radix(port_hex, 16).ok()?,
    ))
}

/// Returns the connected sockets of `protocol_name` (`tcp` or `udp`) that this host may have
/// opened. Where the kernel does not show the direction, a socket counts as outbound if its local
/// port has no listener.
pub fn list_possibly_outbound_sockets(protocol_name: &str) -> Vec<ConnectionAddressPair> {
    let parse_socket_line = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, local_field, remote_field, state_field, ..] => Some(ProcSocketEntry {
            local_address: parse_proc_address(local_field)?,
            remote_address: parse_proc_address(remote_field)?,
            socket_state: state_field.to_owned(),
        }),
        _ => None,
    };
    let socket_table =
        read_proc_net_file(protocol_name) + &read_proc_net_file(&format!("{protocol_name}6"));
    let (listeners, connected_sockets): (Vec<_>, Vec<_>) = socket_table
        .lines()
        .filter_map(parse_socket_line)
        .partition(|socket_entry| {
            socket_entry.socket_state == TCP_STATE_LISTEN || socket_entry.remote_address.port() == 0
        });
    let listening_ports: BTreeSet<u16> = listeners
        .iter()
        .map(|socket_entry| socket_entry.local_address.port())
        .collect();
    let connection_directions = match protocol_name {
        "tcp" => query_tcp_directions(),
        _ => BTreeMap::new(),
    };
    connected_sockets
        .into_iter()
        .filter(|socket_entry| socket_entry.socket_state != TCP_STATE_TIME_WAIT)
        .map(|socket_entry| (socket_entry.local_address, socket_entry.remote_address))
        .filter(
            |address_pair| match connection_directions.get(address_pair) {
                Some(connection_direction) => {
                    *connection_direction == ConnectionDirection::Outbound
                }
                None => !listening_ports.contains(&address_pair.0.port()),
            },
        )
        .collect()
}

/// Returns the TCP connections that this host is known to have opened.
pub fn list_outbound_connections() -> Vec<ConnectionAddressPair> {
    let connection_directions = query_tcp_directions().into_iter();
    connection_directions
        .filter_map(|(address_pair, connection_direction)| {
            (connection_direction == ConnectionDirection::Outbound).then_some(address_pair)
        })
        .collect()
}

/// Returns the direction of each TCP connection whose counters reveal it. The result is empty
/// without the `tcp_diag` kernel module.
fn query_tcp_directions() -> BTreeMap<ConnectionAddressPair, ConnectionDirection> {
    let mut connection_directions = BTreeMap::new();
    for address_family in [libc::AF_INET, libc::AF_INET6] {
        let result = dump_tcp_sockets(address_family as u8, |diag_message| {
            connection_directions.extend(
                parse_address_pair(diag_message).zip(parse_connection_direction(diag_message)),
            );
        });
        if let Err(error) = result {
            tracing::debug!("sock_diag dump of address family {address_family} failed: {error}");
        }
    }
    connection_directions
}

fn read_array<const N: usize>(bytes: &[u8], byte_offset: usize) -> Option<[u8; N]> {
    bytes.get(byte_offset..)?.first_chunk().copied()
}

/// Passes each `inet_diag_msg`, with its attributes, to `handle_socket_diag_message`.
fn dump_tcp_sockets(
    address_family: u8,
    handle_socket_diag_message: impl FnMut(&[u8]),
) -> nix::Result<()> {
    let netlink_socket = socket::socket(
        AddressFamily::Netlink,
        SockType::Raw,
        SockFlag::SOCK_CLOEXEC,
        SockProtocol::NetlinkSockDiag,
    )?;
    dump_sockets(
        &netlink_socket,
        address_family,
        libc::IPPROTO_TCP as u8,
        0,
        handle_socket_diag_message,
    )
}

/// Passes the `inet_diag_msg` of each socket of `address_family` and `protocol` to
/// `handle_socket_diag_message`. A `local_port` of zero selects every port.
pub(in crate::os) fn dump_sockets(
    netlink_socket: &impl AsRawFd,
    address_family: u8,
    protocol: u8,
    local_port: u16,
    mut handle_socket_diag_message: impl FnMut(&[u8]),
) -> nix::Result<()> {
    let mut netlink_request = [0; NETLINK_HEADER_LEN + INET_DIAG_REQUEST_LEN];
    let (request_length, netlink_flags) = (
        netlink_request.len() as u32,
        libc::NLM_F_REQUEST | libc::NLM_F_DUMP,
    );
    netlink_request[..4].copy_from_slice(&request_length.to_ne_bytes());
    netlink_request[4..6].copy_from_slice(&SOCK_DIAG_BY_FAMILY.to_ne_bytes());
    netlink_request[6..8].copy_from_slice(&(netlink_flags as u16).to_ne_bytes());
    let inet_diag_extension_mask = 1 << (INET_DIAG_INFO - 1);
    netlink_request[16..19].copy_from_slice(&[address_family, protocol, inet_diag_extension_mask]);
    // `idiag_states` is a mask of the states to dump.
    netlink_request[20..24].fill(0xff);
    netlink_request[24..26].copy_from_slice(&local_port.to_be_bytes());
    socket::send(
        netlink_socket.as_raw_fd(),
        &netlink_request,
        MsgFlags::empty(),
    )?;
    let mut buffer = [0; 32 * 1024];
    loop {
        let received_len =
            socket::recv(netlink_socket.as_raw_fd(), &mut buffer, MsgFlags::empty())?;
        let mut unparsed_messages = &buffer[..received_len];
        while let Some(message_len) = read_array(unparsed_messages, 0).map(u32::from_ne_bytes) {
            let message_len = message_len as usize;
            let message_body = unparsed_messages.get(NETLINK_HEADER_LEN..message_len);
            let message_body = message_body.ok_or(nix::Error::EBADMSG)?;
            if unparsed_messages[4..6] != SOCK_DIAG_BY_FAMILY.to_ne_bytes() {
                // NLMSG_DONE and NLMSG_ERROR both start with zero or a negated errno.
                return match read_array(message_body, 0).map_or(0, i32::from_ne_bytes) {
                    0 => Ok(()),
                    negated_errno => Err(nix::Error::from_raw(-negated_errno)),
                };
            }
            handle_socket_diag_message(message_body);
            unparsed_messages = unparsed_messages
                .get(message_len.next_multiple_of(4)..)
                .unwrap_or(&[]);
        }
    }
}

/// Parses the local and remote addresses in an `inet_diag_msg`.
pub(in crate::os) fn parse_address_pair(diag_message: &[u8]) -> Option<ConnectionAddressPair> {
    let parse_socket_address = |address_offset, port_byte_offset| {
        let address = match i32::from(*diag_message.first()?) {
            libc::AF_INET => IpAddr::from(read_array::<4>(diag_message, address_offset)?),
            _ => IpAddr::from(read_array::<16>(diag_message, address_offset)?),
        };
        let port = u16::from_be_bytes(read_array(diag_message, port_byte_offset)?);
        Some(SocketAddr::new(address.to_canonical(), port))
    };
    Some((parse_socket_address(8, 4)?, parse_socket_address(24, 6)?))
}

/// Infers a connection's direction from its `tcp_info`. `tcpi_bytes_acked` counts the SYN of an
/// active open, but not the SYN-ACK of a passive one, so the sequence space that an outbound
/// connection has used exceeds its sent data by one. Returns `None` for a difference other than 0
/// or 1, as after a send that failed locally and was counted twice.
fn parse_connection_direction(diag_message: &[u8]) -> Option<ConnectionDirection> {
    let mut attribute_bytes = diag_message.get(INET_DIAG_MESSAGE_LEN..)?;
    let tcp_info = loop {
        let attribute_len = usize::from(u16::from_ne_bytes(read_array(attribute_bytes, 0)?));
        let attribute_value = attribute_bytes.get(4..attribute_len)?;
        if u16::from_ne_bytes(read_array(attribute_bytes, 2)?) == INET_DIAG_INFO {
            break attribute_value;
        }
        attribute_bytes = attribute_bytes.get(attribute_len.next_multiple_of(4)..)?;
    };
    let read_u32 = |bytes, byte_offset| {
        Some(i64::from(u32::from_ne_bytes(read_array(
            bytes,
            byte_offset,
        )?)))
    };
    let read_i64 = |byte_offset| read_array(tcp_info, byte_offset).map(i64::from_ne_bytes);
    let write_queue_bytes = read_u32(diag_message, 60)?;
    let bytes_acked = read_i64(120)?;
    let notsent_bytes = read_u32(tcp_info, 144)?;
    let bytes_sent = read_i64(200)?;
    let bytes_retrans = read_i64(208)?;
    let has_sent_fin = FIN_QUEUED_TCP_STATES.contains(&diag_message[1]) && notsent_bytes == 0;
    let used_sequence_space = bytes_acked + write_queue_bytes - notsent_bytes;
    match used_sequence_space - (bytes_sent - bytes_retrans) - i64::from(has_sent_fin) {
        0 => Some(ConnectionDirection::Inbound),
        1 => Some(ConnectionDirection::Outbound),
        _ => None,
    }
}

/// Returns the multicast groups that sockets have joined on the interface `interface_index`.
pub fn list_joined_groups(interface_index: u32) -> Vec<IpAddr> {
    let mut group_addresses = Vec::new();
    // In `/proc/net/igmp`, each interface has one line, followed by an indented line for each of
    // its groups.
    let mut is_target_interface = false;
    for line in read_proc_net_file("igmp").lines() {
        let first_field = line.split_whitespace().next().unwrap_or_default();
        if !line.starts_with('\t') {
            is_target_interface = first_field.parse() == Ok(interface_index);
        } else if is_target_interface && let Ok(group) = u32::from_str_radix(first_field, 16) {
            group_addresses.push(IpAddr::from(group.to_ne_bytes()));
        }
    }
    for line in read_proc_net_file("igmp6").lines() {
        if let [interface_index_text, _, group, ..] =
            line.split_whitespace().collect::<Vec<_>>()[..]
            && interface_index_text.parse() == Ok(interface_index)
            && let Ok(group) = u128::from_str_radix(group, 16)
        {
            group_addresses.push(IpAddr::from(group.to_be_bytes()));
        }
    }
    group_addresses
}
