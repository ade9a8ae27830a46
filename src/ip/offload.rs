//! Splits the kernel's TCP and UDP GSO packets into segments that fit the MTU.
//!
//! The segments' checksums are left partial and marked as such. The AEAD tag protects the segments
//! in transit, so neither end needs to checksum the payload.

use super::checksum::{self, read_u16_be, write_u16_be};
use super::packet::{IpPacketInfo, PROTOCOL_TCP};
use crate::wire::frame::TUNNEL_MTU;
use crate::wire::{ParseResult, WireParseError};

/// The maximum length of a packet's headers. IPv6 extension headers may fill a whole segment.
const MAX_PACKET_HEADERS_LEN: usize = TUNNEL_MTU;
/// The kernel's limit on the number of segments in one UDP GSO packet.
pub const MAX_UDP_SEGMENTS: usize = 64;
/// The Don't Fragment bit, in byte 6 of an IPv4 header.
pub const DONT_FRAGMENT: u8 = 0x40;
pub const TCP_FLAGS_OFFSET: usize = 13;
pub const TCP_FLAG_FIN: u8 = 0x01;
pub const TCP_FLAG_PSH: u8 = 0x08;
pub const TCP_FLAG_ACK: u8 = 0x10;
const TCP_FLAG_CWR: u8 = 0x80;

/// A packet's offload metadata: the checksumming and segmentation that the kernel has deferred, or
/// is asked to perform.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OffloadMetadata {
    /// For a partial checksum, the offset at which summing starts, and the offset of the checksum
    /// field from there.
    pub partial_checksum: Option<(u16, u16)>,
    /// For a GSO packet, the payload length of each segment.
    pub segment_len: Option<u16>,
}

/// Splits a GSO packet into segments of `segment_len` payload bytes, and calls `on_segment` with
/// the headers and payload of each. The checksum in those headers is partial.
pub fn split_gso_packet(
    packet_bytes: &[u8],
    packet_info: &IpPacketInfo,
    segment_len: u16,
    on_segment: impl FnMut(&[u8], &[u8]),
) -> ParseResult<()> {
    split_into_gso_chunks(packet_bytes, packet_info, segment_len, 1, on_segment)
}

/// Like [`split_gso_packet`], but each part is a smaller GSO packet of up to `segments_per_chunk`
/// segments.
pub fn split_into_gso_chunks(
    packet_bytes: &[u8],
    packet: &IpPacketInfo,
    segment_len: u16,
    segments_per_chunk: usize,
    mut on_chunk: impl FnMut(&[u8], &[u8]),
) -> ParseResult<()> {
    let transport_layout = packet
        .get_checksum_and_payload_offsets(packet_bytes)
        .filter(|(_, headers_len)| *headers_len <= MAX_PACKET_HEADERS_LEN && segment_len > 0);
    let (checksum_offset, headers_len) =
        transport_layout.ok_or(WireParseError("cannot be segmented"))?;
    let (original_headers, payload) = packet_bytes.split_at(headers_len);
    let transport_offset = packet.transport_offset;
    let chunk_len = usize::from(segment_len) * segments_per_chunk;
    let mut packet_header_buffer = [0; MAX_PACKET_HEADERS_LEN];
    let segment_headers = &mut packet_header_buffer[..headers_len];
    segment_headers.copy_from_slice(original_headers);
    for (segment_index, payload_chunk) in payload.chunks(chunk_len).enumerate() {
        let total_len = headers_len + payload_chunk.len();
        if packet.source.is_ipv4() {
            write_u16_be(
                segment_headers,
                4,
                read_u16_be(original_headers, 4)
                    .wrapping_add((segment_index * segments_per_chunk) as u16),
            );
        }
        checksum::set_ip_length(segment_headers, total_len);
        if packet.protocol == PROTOCOL_TCP {
            let tcp_seq = get_tcp_sequence_number(original_headers, transport_offset)
                .wrapping_add((segment_index * chunk_len) as u32);
            segment_headers[transport_offset + 4..][..4].copy_from_slice(&tcp_seq.to_be_bytes());
            let is_last_segment = (segment_index + 1) * chunk_len >= payload.len();
            let cleared_flags = if is_last_segment {
                0
            } else {
                TCP_FLAG_FIN | TCP_FLAG_PSH
            } | if segment_index == 0 { 0 } else { TCP_FLAG_CWR };
            segment_headers[transport_offset + TCP_FLAGS_OFFSET] =
                original_headers[transport_offset + TCP_FLAGS_OFFSET] & !cleared_flags;
        } else {
            write_u16_be(
                segment_headers,
                transport_offset + 4,
                (total_len - transport_offset) as u16,
            );
        }
        let partial_checksum = checksum::sum_pseudo_header(
            segment_headers,
            packet.protocol,
            total_len - transport_offset,
        );
        write_u16_be(
            segment_headers,
            transport_offset + checksum_offset,
            partial_checksum,
        );
        on_chunk(segment_headers, payload_chunk);
    }
    Ok(())
}

/// Performs the segmentation and checksumming that `offload_metadata` describes, and calls
/// `on_packet` with each resulting packet.
pub fn complete_offloads(
    packet_bytes: &mut [u8],
    offload_metadata: OffloadMetadata,
    scratch_buffer: &mut Vec<u8>,
    mut on_packet: impl FnMut(&[u8]),
) -> ParseResult<()> {
    let finish_checksum = |packet: &mut [u8]| {
        if let Some((checksum_start, checksum_offset)) = offload_metadata.partial_checksum {
            checksum::finalize_checksum(packet, checksum_start.into(), checksum_offset.into());
        }
    };
    let Some(segment_len) = offload_metadata.segment_len else {
        finish_checksum(packet_bytes);
        on_packet(packet_bytes);
        return Ok(());
    };
    split_gso_packet(
        packet_bytes,
        &IpPacketInfo::parse(packet_bytes)?,
        segment_len,
        |segment_headers, payload| {
            scratch_buffer.clear();
            scratch_buffer.extend_from_slice(segment_headers);
            scratch_buffer.extend_from_slice(payload);
            finish_checksum(scratch_buffer);
            on_packet(scratch_buffer);
        },
    )
}

/// Returns whether segmenting the GSO packet `first_packet` would give segment number
/// `segment_index` the IP header of `next_packet`, apart from its addresses, length and checksum.
/// `first_packet` has no IP options.
pub fn is_next_ip_header(first_packet: &[u8], segment_index: usize, next_packet: &[u8]) -> bool {
    if first_packet[0] >> 4 != 4 {
        return first_packet[..4] == next_packet[..4] && first_packet[6..8] == next_packet[6..8];
    }
    // Segmentation assigns consecutive identifications, which matters if a router may fragment
    // (RFC 6864, 4.1).
    let expected_ip_identification =
        read_u16_be(first_packet, 4).wrapping_add(segment_index as u16);
    first_packet[..2] == next_packet[..2]
        && first_packet[6..10] == next_packet[6..10]
        && (next_packet[6] & DONT_FRAGMENT != 0
            || read_u16_be(next_packet, 4) == expected_ip_identification)
}

pub fn get_tcp_sequence_number(packet_bytes: &[u8], transport_offset: usize) -> u32 {
    u32::from(read_u16_be(packet_bytes, transport_offset + 4)) << 16
        | u32::from(read_u16_be(packet_bytes, transport_offset + 6))
}
