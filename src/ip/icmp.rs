//! Builds and parses the ICMP errors that report an undeliverable packet to the application that
//! sent it.

use std::net::IpAddr;

use etherparse::icmpv4::DestUnreachableHeader;
use etherparse::icmpv6::DestUnreachableCode;
use etherparse::{Icmpv4Type, Icmpv6Type, PacketBuilder};

use super::checksum;
use super::packet::IpPacketInfo;

/// The maximum length of the packet quoted in an error: as much as fits the minimum MTU of each IP
/// version (RFC 1812, RFC 4443).
const MAX_QUOTED_LEN_V4: usize = 576 - 28;
const MAX_QUOTED_LEN_V6: usize = 1280 - 48;

pub fn is_icmp_error(packet_info: &IpPacketInfo, packet_bytes: &[u8]) -> bool {
    packet_info
        .get_icmp_type(packet_bytes)
        .is_some_and(|icmp_type| match packet_info.source {
            IpAddr::V4(_) => matches!(icmp_type, 3 | 4 | 11 | 12),
            IpAddr::V6(_) => icmp_type < 128,
        })
}

/// Parses the start of the original packet that an ICMP error quotes, and returns it with its
/// bytes.
pub fn parse_quoted_packet<'a>(
    icmp_error_packet_info: &IpPacketInfo,
    packet_bytes: &'a [u8],
) -> Option<(IpPacketInfo, &'a [u8])> {
    let quoted_bytes = icmp_error_packet_info
        .get_transport_segment(packet_bytes)
        .get(8..)
        .filter(|_| is_icmp_error(icmp_error_packet_info, packet_bytes))?;
    Some((IpPacketInfo::parse_quoted(quoted_bytes).ok()?, quoted_bytes))
}

pub fn is_time_exceeded(packet_info: &IpPacketInfo, packet_bytes: &[u8]) -> bool {
    packet_info.get_icmp_type(packet_bytes)
        == Some(if packet_info.source.is_ipv4() { 11 } else { 3 })
}

/// Returns a copy of the ICMP packet `packet_bytes` whose source address is `new_source_ip`, which
/// must be of the same IP version.
pub fn replace_source_address(
    packet_info: &IpPacketInfo,
    packet_bytes: &[u8],
    new_source_ip: IpAddr,
) -> Vec<u8> {
    let mut rewritten_packet = packet_bytes.to_vec();
    match new_source_ip {
        IpAddr::V4(new_source_ip) => {
            rewritten_packet[12..16].copy_from_slice(&new_source_ip.octets());
            checksum::set_ip_length(&mut rewritten_packet, packet_bytes.len());
        }
        IpAddr::V6(new_source_ip) => {
            rewritten_packet[8..24].copy_from_slice(&new_source_ip.octets());
            // The ICMPv6 checksum covers a pseudo-header. An incremental update (RFC 1624) leaves
            // an invalid checksum invalid.
            let checksum_offset = packet_info.transport_offset + 2;
            let old_address_and_checksum_sum = checksum::compute_ones_complement_sum(
                &packet_bytes[8..24],
                checksum::read_u16_be(packet_bytes, checksum_offset),
            );
            let new_ones_complement_sum = checksum::compute_ones_complement_sum(
                &new_source_ip.octets(),
                !old_address_and_checksum_sum,
            );
            checksum::write_u16_be(
                &mut rewritten_packet,
                checksum_offset,
                !new_ones_complement_sum,
            );
        }
    }
    rewritten_packet
}

/// The codes of the Destination Unreachable errors that a node generates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnreachableCode {
    Host,
    NoRoute,
    /// A subnet gateway has lost its route to the whole destination network. Kernels do not send
    /// this ICMP code.
    NetworkLost,
    Port,
    Prohibited,
}

/// Builds a "host unreachable" error for the packet `packet_bytes`, with its destination as the
/// source. Returns `None` if no error may be sent for it.
#[cfg(any(test, fuzzing))]
pub fn build_host_unreachable(packet_bytes: &[u8]) -> Option<Vec<u8>> {
    build_unreachable_error(packet_bytes, UnreachableCode::Host)
}

/// If the ICMP error `icmp_error_packet_info` has the code [`UnreachableCode::NetworkLost`],
/// returns the destination that could not be reached.
pub fn get_network_lost_destination(
    icmp_error_packet_info: &IpPacketInfo,
    packet_bytes: &[u8],
) -> Option<IpAddr> {
    let (quoted_packet, _) = parse_quoted_packet(icmp_error_packet_info, packet_bytes)?;
    let icmp_type_and_code = if icmp_error_packet_info.source.is_ipv4() {
        [3, 6]
    } else {
        [1, 6]
    };
    icmp_error_packet_info
        .get_transport_segment(packet_bytes)
        .starts_with(&icmp_type_and_code)
        .then_some(quoted_packet.destination)
}

/// Builds a Destination Unreachable error for the packet `packet_bytes`, with its destination as
/// the source. Returns `None` if no error may be sent for it.
pub fn build_unreachable_error(
    packet_bytes: &[u8],
    unreachable_code: UnreachableCode,
) -> Option<Vec<u8>> {
    use {DestUnreachableCode as V6, DestUnreachableHeader as V4};
    let (code_v4, code_v6) = match unreachable_code {
        UnreachableCode::Host => (V4::Host, V6::Address),
        UnreachableCode::NoRoute => (V4::Network, V6::NoRoute),
        UnreachableCode::NetworkLost => (V4::NetworkUnknown, V6::RejectRoute),
        UnreachableCode::Port => (V4::Port, V6::Port),
        UnreachableCode::Prohibited => (V4::FilterProhibited, V6::Prohibited),
    };
    let packet_info = IpPacketInfo::parse_quoted(packet_bytes).ok()?;
    if is_icmp_error(&packet_info, packet_bytes)
        || packet_info
            .fragment_info
            .is_some_and(|fragment_info| !fragment_info.is_first_fragment)
    {
        return None;
    }
    let mut icmp_error_bytes = Vec::new();
    match (packet_info.destination, packet_info.source) {
        (IpAddr::V4(source_ip), IpAddr::V4(destination_ip)) => {
            PacketBuilder::ipv4(source_ip.octets(), destination_ip.octets(), 64)
                .icmpv4(Icmpv4Type::DestinationUnreachable(code_v4))
                .write(
                    &mut icmp_error_bytes,
                    &packet_bytes[..packet_bytes.len().min(MAX_QUOTED_LEN_V4)],
                )
        }
        (IpAddr::V6(source_ip), IpAddr::V6(destination_ip)) => {
            PacketBuilder::ipv6(source_ip.octets(), destination_ip.octets(), 64)
                .icmpv6(Icmpv6Type::DestinationUnreachable(code_v6))
                .write(
                    &mut icmp_error_bytes,
                    &packet_bytes[..packet_bytes.len().min(MAX_QUOTED_LEN_V6)],
                )
        }
        _ => return None,
    }
    .ok()?;
    Some(icmp_error_bytes)
}
