//! The address format of SOCKS5, and the header of its UDP datagrams (RFC 1928, sections 5 and 7).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::api::config::port_forward::RemoteHostPort;

const ADDRESS_TYPE_IPV4: u8 = 1;
const SOCKS_ADDRESS_TYPE_DOMAIN: u8 = 3;
const ADDRESS_TYPE_IPV6: u8 = 4;
/// The reserved field and the fragment number of an unfragmented datagram.
const SOCKS_DATAGRAM_PREFIX: [u8; 3] = [0; 3];

pub fn is_known_address_type(address_type: u8) -> bool {
    matches!(
        address_type,
        ADDRESS_TYPE_IPV4 | SOCKS_ADDRESS_TYPE_DOMAIN | ADDRESS_TYPE_IPV6
    )
}

/// Parses an address type, an address and a port, and returns the bytes after them. Returns `None`
/// if `input` is incomplete or the type is unknown.
pub fn parse_socks_address(encoded_bytes: &[u8]) -> Option<(RemoteHostPort, &[u8])> {
    let (address_type, remaining_bytes) = encoded_bytes.split_first()?;
    let (host, remaining_bytes) = match *address_type {
        ADDRESS_TYPE_IPV4 => {
            remaining_bytes
                .split_first_chunk()
                .map(|(octets, remaining_bytes)| {
                    (Ipv4Addr::from(*octets).to_string(), remaining_bytes)
                })?
        }
        ADDRESS_TYPE_IPV6 => {
            remaining_bytes
                .split_first_chunk::<16>()
                .map(|(octets, remaining_bytes)| {
                    (Ipv6Addr::from(*octets).to_string(), remaining_bytes)
                })?
        }
        SOCKS_ADDRESS_TYPE_DOMAIN => {
            let (hostname_len, remaining_bytes) = remaining_bytes.split_first()?;
            let (hostname_bytes, remaining_bytes) =
                remaining_bytes.split_at_checked((*hostname_len).into())?;
            (
                String::from_utf8_lossy(hostname_bytes).into_owned(),
                remaining_bytes,
            )
        }
        _ => return None,
    };
    let (port, remaining_bytes) = remaining_bytes.split_first_chunk()?;
    let port = u16::from_be_bytes(*port);
    Some((
        RemoteHostPort {
            host_name_or_address: host,
            port,
        },
        remaining_bytes,
    ))
}

pub fn encode_socks_address(address: SocketAddr) -> Vec<u8> {
    let port = address.port().to_be_bytes();
    match address.ip() {
        IpAddr::V4(ip) => [&[ADDRESS_TYPE_IPV4][..], &ip.octets(), &port].concat(),
        IpAddr::V6(ip) => [&[ADDRESS_TYPE_IPV6][..], &ip.octets(), &port].concat(),
    }
}

/// Returns a datagram's destination and payload, or `None` if it is malformed or a fragment.
pub fn parse_socks_datagram(datagram: &[u8]) -> Option<(RemoteHostPort, &[u8])> {
    parse_socks_address(datagram.strip_prefix(&SOCKS_DATAGRAM_PREFIX)?)
        .filter(|(remote_host_port, _)| remote_host_port.port != 0)
}

pub fn encode_socks_datagram(source_socket_address: SocketAddr, payload: &[u8]) -> Vec<u8> {
    [
        &SOCKS_DATAGRAM_PREFIX[..],
        &encode_socks_address(source_socket_address),
        payload,
    ]
    .concat()
}
