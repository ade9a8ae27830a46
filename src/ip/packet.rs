//! Parsing of the few IP header fields that Hopvine reads, and construction of UDP packets.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use etherparse::{Ipv4HeaderSlice, Ipv6HeaderSlice, PacketBuilder};

use super::checksum::{compute_ones_complement_sum, read_u16_be, set_ip_length, sum_pseudo_header};
use crate::wire::bytes::WireWriter;
use crate::wire::{ParseResult, WireParseError};

pub const PROTOCOL_ICMP: u8 = 1;
pub const PROTOCOL_IGMP: u8 = 2;
pub const PROTOCOL_TCP: u8 = 6;
pub const PROTOCOL_UDP: u8 = 17;
pub const PROTOCOL_ICMPV6: u8 = 58;
pub const UDP_HEADER_LEN: usize = 8;

pub const ALL_HOSTS_GROUP: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 1);
pub const ALL_NODES_GROUP: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
/// The group address that represents every kind of broadcast address.
pub const BROADCAST_GROUP: IpAddr = IpAddr::V4(Ipv4Addr::BROADCAST);

const IPV6_HOP_BY_HOP_HEADER: u8 = 0;
const IPV6_ROUTING_HEADER: u8 = 43;
const IPV6_FRAGMENT_HEADER: u8 = 44;
const IPV6_DESTINATION_OPTIONS_HEADER: u8 = 60;
const MAX_EXTENSION_HEADERS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpPacketInfo {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    /// The offset of the transport header in the packet.
    pub transport_offset: usize,
    pub fragment_info: Option<IpFragmentInfo>,
    /// Whether the transport header directly follows the base IP header, with no options or
    /// extension headers.
    has_base_header_only: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpFragmentInfo {
    pub identification: u32,
    pub is_first_fragment: bool,
}

impl IpPacketInfo {
    /// Parses a complete IP packet, whose length field must match the length of `packet_bytes`.
    pub fn parse(packet_bytes: &[u8]) -> ParseResult<Self> {
        let packet_info = Self::parse_quoted(packet_bytes)?;
        let declared_len = if packet_info.source.is_ipv4() {
            read_u16_be(packet_bytes, 2).into()
        } else {
            usize::from(read_u16_be(packet_bytes, 4)) + 40
        };
        (declared_len == packet_bytes.len())
            .then_some(packet_info)
            .ok_or(WireParseError(
                "IP length field does not match the packet length",
            ))
    }

    /// Parses an IP packet that may be truncated, such as one quoted in an ICMP error.
    pub fn parse_quoted(packet_bytes: &[u8]) -> ParseResult<Self> {
        if packet_bytes
            .first()
            .is_some_and(|first_byte| first_byte >> 4 == 6)
        {
            return Self::parse_ipv6(packet_bytes).ok_or(WireParseError("bad IPv6 header"));
        }
        let ipv4_header = Ipv4HeaderSlice::from_slice(packet_bytes)
            .map_err(|_| WireParseError("bad IPv4 header"))?;
        let is_first_fragment = ipv4_header.fragments_offset().value() == 0;
        Ok(Self {
            source: ipv4_header.source().into(),
            destination: ipv4_header.destination().into(),
            protocol: ipv4_header.protocol().0,
            transport_offset: ipv4_header.slice().len(),
            fragment_info: ipv4_header
                .is_fragmenting_payload()
                .then(|| IpFragmentInfo {
                    identification: ipv4_header.identification().into(),
                    is_first_fragment,
                }),
            has_base_header_only: ipv4_header.options().is_empty(),
        })
    }

    fn parse_ipv6(packet_bytes: &[u8]) -> Option<Self> {
        let ipv6_header = Ipv6HeaderSlice::from_slice(packet_bytes).ok()?;
        let mut packet_info = Self {
            source: ipv6_header.source().into(),
            destination: ipv6_header.destination().into(),
            protocol: ipv6_header.next_header().0,
            transport_offset: ipv6_header.slice().len(),
            fragment_info: None,
            has_base_header_only: true,
        };
        for _ in 0..MAX_EXTENSION_HEADERS {
            let is_extension_header = matches!(
                packet_info.protocol,
                IPV6_HOP_BY_HOP_HEADER
                    | IPV6_ROUTING_HEADER
                    | IPV6_FRAGMENT_HEADER
                    | IPV6_DESTINATION_OPTIONS_HEADER
            );
            if !is_extension_header
                || packet_info
                    .fragment_info
                    .is_some_and(|fragment_info| !fragment_info.is_first_fragment)
            {
                return (packet_info.transport_offset <= packet_bytes.len()).then_some(packet_info);
            }
            let [
                next_header,
                extension_len,
                offset_high,
                offset_low,
                identification @ ..,
            ] = *packet_bytes
                .get(packet_info.transport_offset..)?
                .first_chunk::<8>()?;
            packet_info.transport_offset += 8;
            if packet_info.protocol != IPV6_FRAGMENT_HEADER {
                packet_info.transport_offset += usize::from(extension_len) * 8;
            } else if packet_info.fragment_info.is_none() {
                let is_first_fragment = u16::from_be_bytes([offset_high, offset_low]) >> 3 == 0;
                packet_info.fragment_info = Some(IpFragmentInfo {
                    identification: u32::from_be_bytes(identification),
                    is_first_fragment,
                });
            } else {
                return None;
            }
            packet_info.protocol = next_header;
            packet_info.has_base_header_only = false;
        }
        None
    }

    /// Returns the transport header and payload in `packet_bytes`. The result is empty for a
    /// non-initial fragment.
    pub fn get_transport_segment<'a>(&self, packet_bytes: &'a [u8]) -> &'a [u8] {
        if self
            .fragment_info
            .is_some_and(|fragment_info| !fragment_info.is_first_fragment)
        {
            &[]
        } else {
            &packet_bytes[self.transport_offset..]
        }
    }

    /// Returns the source and destination ports of a TCP or UDP packet.
    pub fn get_ports(&self, packet_bytes: &[u8]) -> Option<(u16, u16)> {
        let transport_segment = self.get_transport_segment(packet_bytes);
        (matches!(self.protocol, PROTOCOL_TCP | PROTOCOL_UDP) && transport_segment.len() >= 4).then(
            || {
                (
                    read_u16_be(transport_segment, 0),
                    read_u16_be(transport_segment, 2),
                )
            },
        )
    }

    /// Hashes the addresses, protocol and ports. Only the first fragment of a datagram has ports:
    /// see [`FlowClassifier`](super::fragment_cache::FlowClassifier).
    pub fn compute_flow_hash(&self, packet_bytes: &[u8]) -> u64 {
        let (source_port, destination_port) = self.get_ports(packet_bytes).unwrap_or_default();
        self.hash_with_addresses(
            u64::from(source_port) << 24
                | u64::from(destination_port) << 8
                | u64::from(self.protocol),
        )
    }

    pub fn hash_with_addresses(&self, extra_hash_input: u64) -> u64 {
        let fold_ip_to_u64 = |address: IpAddr| match address {
            IpAddr::V4(address) => u64::from(address.to_bits()),
            IpAddr::V6(address) => (address.to_bits() >> 64) as u64 ^ address.to_bits() as u64,
        };
        let combine_hash = |running_hash: u64, extra_hash_value: u64| {
            (running_hash.rotate_left(23) ^ extra_hash_value).wrapping_mul(0x517c_c1b7_2722_0a95)
        };
        [
            fold_ip_to_u64(self.source),
            fold_ip_to_u64(self.destination),
            extra_hash_input,
        ]
        .into_iter()
        .fold(0, combine_hash)
    }

    /// Returns whether this is a multicast packet that must not leave its host: it has a TTL or hop
    /// limit of 0 (RFC 1112, 6.1), or an interface-local or reserved scope (RFC 4291, 2.7).
    pub fn is_host_local_multicast(&self, packet_bytes: &[u8]) -> bool {
        self.destination.is_multicast()
            && match self.destination {
                IpAddr::V4(_) => packet_bytes[8] == 0,
                IpAddr::V6(group) => packet_bytes[7] == 0 || group.octets()[1] & 0x0f <= 1,
            }
    }

    /// Returns the ICMP or ICMPv6 type, or `None` for another protocol.
    pub fn get_icmp_type(&self, packet_bytes: &[u8]) -> Option<u8> {
        let icmp_protocol = if self.source.is_ipv4() {
            PROTOCOL_ICMP
        } else {
            PROTOCOL_ICMPV6
        };
        self.get_transport_segment(packet_bytes)
            .first()
            .copied()
            .filter(|_| self.protocol == icmp_protocol)
    }

    /// Like `get_checksum_and_payload_offsets`, but returns `None` for a packet with IP options or extension
    /// headers, which is never offloaded.
    pub fn get_offload_layout(&self, packet_bytes: &[u8]) -> Option<(usize, usize)> {
        self.get_checksum_and_payload_offsets(packet_bytes)
            .filter(|_| self.has_base_header_only)
    }

    /// For an unfragmented TCP or UDP packet, returns the offset of the checksum in the transport
    /// header and the offset of the payload in the packet.
    pub fn get_checksum_and_payload_offsets(&self, packet_bytes: &[u8]) -> Option<(usize, usize)> {
        let transport_segment = &packet_bytes[self.transport_offset..];
        let (checksum_offset, header_len) = match self.protocol {
            PROTOCOL_TCP => (
                16,
                Some(usize::from(transport_segment.get(12)? >> 4) * 4)
                    .filter(|header_len| *header_len >= 20)?,
            ),
            PROTOCOL_UDP => (6, UDP_HEADER_LEN),
            _ => return None,
        };
        (self.fragment_info.is_none() && header_len <= transport_segment.len())
            .then_some((checksum_offset, self.transport_offset + header_len))
    }
}

/// Builds an IP packet with a UDP datagram. Returns `None` if the address families differ or
/// `payload` is too long.
pub fn build_udp_packet(
    source_socket_address: SocketAddr,
    destination_address: SocketAddr,
    payload: &[u8],
) -> Option<Vec<u8>> {
    let packet_builder = match (source_socket_address.ip(), destination_address.ip()) {
        (IpAddr::V4(source_ip), IpAddr::V4(destination_ip)) => {
            PacketBuilder::ipv4(source_ip.octets(), destination_ip.octets(), 64)
        }
        (IpAddr::V6(source_ip), IpAddr::V6(destination_ip)) => {
            PacketBuilder::ipv6(source_ip.octets(), destination_ip.octets(), 64)
        }
        _ => return None,
    };
    let mut packet = Vec::new();
    packet_builder
        .udp(source_socket_address.port(), destination_address.port())
        .write(&mut packet, payload)
        .ok()?;
    Some(packet)
}

pub fn has_valid_checksum(packet_bytes: &[u8], packet_info: &IpPacketInfo) -> bool {
    let transport_segment = &packet_bytes[packet_info.transport_offset..];
    let is_checksum_absent =
        packet_info.protocol == PROTOCOL_UDP && transport_segment.get(6..8) == Some(&[0, 0]);
    !is_checksum_absent
        && compute_ones_complement_sum(
            transport_segment,
            sum_pseudo_header(packet_bytes, packet_info.protocol, transport_segment.len()),
        ) == 0xffff
}

/// Replaces the contents of `output_packet` with a UDP packet that has no checksum, for a payload
/// whose integrity is protected by other means. Both addresses must be of the same family.
pub fn write_udp_without_checksum(
    source_socket_address: SocketAddr,
    destination_address: SocketAddr,
    payload_parts: &[&[u8]],
    output_packet: &mut Vec<u8>,
) {
    output_packet.clear();
    match source_socket_address.ip() {
        IpAddr::V4(_) => {
            output_packet.put_bytes(&[0x45, 0, 0, 0, 0, 0, 0, 0, 1, PROTOCOL_UDP, 0, 0])
        }
        IpAddr::V6(_) => output_packet.put_bytes(&[0x60, 0, 0, 0, 0, 0, PROTOCOL_UDP, 1]),
    };
    for address in [source_socket_address.ip(), destination_address.ip()] {
        match address {
            IpAddr::V4(address) => output_packet.put_bytes(&address.octets()),
            IpAddr::V6(address) => output_packet.put_bytes(&address.octets()),
        };
    }
    let udp_len = 8 + payload_parts
        .iter()
        .map(|payload_part| payload_part.len())
        .sum::<usize>();
    output_packet
        .put_u16(source_socket_address.port())
        .put_u16(destination_address.port())
        .put_u16(udp_len as u16)
        .put_u16(0);
    payload_parts
        .iter()
        .for_each(|payload_part| output_packet.extend_from_slice(payload_part));
    let total_len = output_packet.len();
    set_ip_length(output_packet, total_len);
}

/// Copies an IPv4 packet that is addressed to `old_destination` and has complete checksums, and
/// readdresses the copy to 255.255.255.255. Returns `None` for another destination.
#[cfg(any(test, target_os = "macos"))]
pub fn to_limited_broadcast(packet_bytes: &[u8], old_destination: Ipv4Addr) -> Option<Vec<u8>> {
    let packet_info = IpPacketInfo::parse(packet_bytes)
        .ok()
        .filter(|packet_info| packet_info.destination == old_destination)?;
    let mut broadcast_packet = packet_bytes.to_vec();
    broadcast_packet[16..20].fill(0xff);
    set_ip_length(&mut broadcast_packet, packet_bytes.len());
    if packet_info.protocol == PROTOCOL_UDP
        && packet_info
            .get_transport_segment(packet_bytes)
            .get(6..8)
            .is_some_and(|checksum| checksum != [0, 0])
    {
        // An all-ones address counts as zero in the one's-complement sum, so the checksum is
        // adjusted only for the old address (RFC 1624).
        super::checksum::write_u16_be(
            &mut broadcast_packet,
            packet_info.transport_offset + 6,
            compute_ones_complement_sum(
                &old_destination.octets(),
                read_u16_be(packet_bytes, packet_info.transport_offset + 6),
            ),
        );
    }
    Some(broadcast_packet)
}

/// Maps `destination` to its multicast group in a mesh whose IPv4 range is `mesh_range`. Every
/// broadcast address maps to `BROADCAST_GROUP`, and a unicast address to `None`.
pub fn get_destination_group(destination: IpAddr, mesh_range: ipnet::Ipv4Net) -> Option<IpAddr> {
    let is_broadcast = match destination {
        IpAddr::V4(address) => {
            [Ipv4Addr::BROADCAST, ALL_HOSTS_GROUP, mesh_range.broadcast()].contains(&address)
        }
        IpAddr::V6(address) => address == ALL_NODES_GROUP,
    };
    if is_broadcast {
        Some(BROADCAST_GROUP)
    } else {
        destination.is_multicast().then_some(destination)
    }
}
