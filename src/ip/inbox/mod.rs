//! The queue of packets to be written to the host. Consecutive packets of one flow are coalesced
//! into a batch, so that one write delivers many.
//!
//! Appending a packet to an earlier batch moves it ahead of the batches in between. That is done
//! only if none of those can reach the same socket, so every socket receives its packets in arrival
//! order.

#[cfg(test)]
mod tests;

use super::checksum::{self, read_u16_be, write_u16_be};
use super::offload::{
    self, MAX_UDP_SEGMENTS, OffloadMetadata, TCP_FLAG_ACK, TCP_FLAG_PSH, TCP_FLAGS_OFFSET,
    get_tcp_sequence_number,
};
use super::packet::{IpPacketInfo, PROTOCOL_TCP};
use super::udp_run::has_exact_udp_length;
use crate::wire::{ParseResult, WireParseError};

const MAX_COALESCED_LEN: usize = u16::MAX as usize;
/// The number of most recent batches that are searched for a packet's flow. `MAX_FREE_BUFFERS` and
/// `MAX_FREE_BUFFER_BYTES` bound the buffers retained for reuse.
const MAX_BATCH_LOOKBACK: usize = 8;
const MAX_FREE_BUFFERS: usize = 64;
const MAX_FREE_BUFFER_BYTES: usize = 1 << 20;

/// The protocols for which the host's interface accepts coalesced packets.
#[derive(Clone, Copy, Debug, Default)]
pub struct CoalescingSupport {
    pub supports_tcp: bool,
    pub supports_udp: bool,
}

struct CoalescedBatch {
    coalesced_packet_buffer: Vec<u8>,
    /// The layout of the batch's first packet. The layout is present only for unfragmented TCP and
    /// UDP packets without IP options.
    segment_layout: Option<SegmentLayout>,
    checksum_partial: bool,
    segment_count: usize,
    is_appendable: bool,
}

#[derive(Clone, Copy)]
struct SegmentLayout {
    protocol: u8,
    transport_offset: usize,
    checksum_offset: usize,
    payload_offset: usize,
    /// The payload length of the first packet.
    segment_len: usize,
}

impl SegmentLayout {
    fn from_packet(packet_bytes: &[u8], packet_info: &IpPacketInfo) -> Option<Self> {
        let (checksum_offset, payload_offset) = packet_info.get_offload_layout(packet_bytes)?;
        let protocol = packet_info.protocol;
        let transport_offset = packet_info.transport_offset;
        Some(Self {
            protocol,
            transport_offset,
            checksum_offset,
            payload_offset,
            segment_len: packet_bytes.len() - payload_offset,
        })
    }
}

#[derive(Default)]
pub struct HostPacketInbox {
    pub coalescing_support: CoalescingSupport,
    coalesced_batches: Vec<CoalescedBatch>,
    free_buffers: Vec<Vec<u8>>,
    queued_bytes: usize,
}

impl HostPacketInbox {
    /// Queues a packet unchanged and without coalescing, such as one that this node generated.
    pub fn push_uncoalesced(&mut self, packet_bytes: &[u8]) {
        self.start_batch(packet_bytes, None, false, false);
    }

    /// Queues a peer's packet, and coalesces it if possible. If `has_partial_checksum` is true, the
    /// packet must have an offload layout.
    pub fn push_and_coalesce(
        &mut self,
        packet_bytes: &[u8],
        packet_info: &IpPacketInfo,
        has_partial_checksum: bool,
    ) {
        let Some(segment_layout) = SegmentLayout::from_packet(packet_bytes, packet_info) else {
            return self.push_uncoalesced(packet_bytes);
        };
        let can_coalesce = segment_layout.segment_len > 0
            && match segment_layout.protocol {
                PROTOCOL_TCP => self.coalescing_support.supports_tcp && packet_bytes[segment_layout.transport_offset + TCP_FLAGS_OFFSET] & !TCP_FLAG_PSH == TCP_FLAG_ACK,
                _ => self.coalescing_support.supports_udp && has_exact_udp_length(packet_bytes, segment_layout.transport_offset),
            }
            // The kernel does not verify the checksum of a coalesced packet, so a complete checksum
            // is verified here.
            && (has_partial_checksum || crate::ip::packet::has_valid_checksum(packet_bytes, packet_info));
        let has_push_flag = segment_layout.protocol == PROTOCOL_TCP
            && packet_bytes[segment_layout.transport_offset + TCP_FLAGS_OFFSET] & TCP_FLAG_PSH != 0;
        let latest_batch = self.find_latest_batch(packet_bytes, segment_layout);
        if let Some(coalesced_batch) = latest_batch.filter(|coalesced_batch| {
            can_coalesce && coalesced_batch.can_append(packet_bytes, segment_layout, 1)
        }) {
            coalesced_batch
                .coalesced_packet_buffer
                .extend_from_slice(&packet_bytes[segment_layout.payload_offset..]);
            if has_push_flag {
                coalesced_batch.coalesced_packet_buffer
                    [segment_layout.transport_offset + TCP_FLAGS_OFFSET] |= TCP_FLAG_PSH;
            }
            coalesced_batch.segment_count += 1;
            coalesced_batch.is_appendable = !has_push_flag
                && coalesced_batch
                    .segment_layout
                    .is_some_and(|first_segment_layout| {
                        first_segment_layout.segment_len == segment_layout.segment_len
                    });
            self.queued_bytes += segment_layout.segment_len;
        } else {
            self.start_batch(
                packet_bytes,
                Some(segment_layout),
                has_partial_checksum,
                can_coalesce && !has_push_flag,
            );
        }
    }

    /// Queues a peer's GSO packet, which must satisfy
    /// [`is_valid_gso_packet`](super::bulk::is_valid_gso_packet). If the interface lacks its
    /// protocol's offload, the packet is split into segments of `segment_len` bytes.
    pub fn push_gso_packet(
        &mut self,
        packet_bytes: &[u8],
        packet_info: &IpPacketInfo,
        segment_len: u16,
    ) -> ParseResult<()> {
        let segment_layout = SegmentLayout::from_packet(packet_bytes, packet_info)
            .ok_or(WireParseError("cannot be segmented"))?;
        let is_tcp = segment_layout.protocol == PROTOCOL_TCP;
        let supports_coalescing = if is_tcp {
            self.coalescing_support.supports_tcp
        } else {
            self.coalescing_support.supports_udp
        };
        if !supports_coalescing {
            return offload::split_gso_packet(
                packet_bytes,
                packet_info,
                segment_len,
                |segment_headers, payload| {
                    self.start_batch(segment_headers, Some(segment_layout), true, false)
                        .coalesced_packet_buffer
                        .extend_from_slice(payload);
                    self.queued_bytes += payload.len();
                },
            );
        }
        let first_segment_layout = SegmentLayout {
            segment_len: segment_len.into(),
            ..segment_layout
        };
        let payload = &packet_bytes[segment_layout.payload_offset..];
        let segment_count = payload.len().div_ceil(first_segment_layout.segment_len);
        // A run of small datagrams arrives as several short GSO packets, which are joined again.
        let is_appendable = !is_tcp
            && payload
                .len()
                .is_multiple_of(first_segment_layout.segment_len);
        if let Some(coalesced_batch) = self.find_latest_batch(packet_bytes, segment_layout)
            && !is_tcp
            && coalesced_batch
                .segment_layout
                .map(|segment_layout| segment_layout.segment_len)
                == Some(first_segment_layout.segment_len)
            && coalesced_batch.can_append(packet_bytes, first_segment_layout, segment_count)
        {
            coalesced_batch
                .coalesced_packet_buffer
                .extend_from_slice(payload);
            coalesced_batch.segment_count += segment_count;
            coalesced_batch.is_appendable = is_appendable;
            self.queued_bytes += payload.len();
        } else {
            self.start_batch(
                packet_bytes,
                Some(first_segment_layout),
                true,
                is_appendable,
            )
            .segment_count = segment_count;
        }
        Ok(())
    }

    /// Returns the latest batch that may reach the same socket as the packet in `packet_bytes`.
    fn find_latest_batch(
        &mut self,
        packet_bytes: &[u8],
        segment_layout: SegmentLayout,
    ) -> Option<&mut CoalescedBatch> {
        let mut recent_batches = self
            .coalesced_batches
            .iter_mut()
            .rev()
            .take(MAX_BATCH_LOOKBACK);
        recent_batches
            .find(|coalesced_batch| coalesced_batch.may_share_socket(packet_bytes, segment_layout))
    }

    fn start_batch(
        &mut self,
        packet_bytes: &[u8],
        segment_layout: Option<SegmentLayout>,
        has_partial_checksum: bool,
        is_appendable: bool,
    ) -> &mut CoalescedBatch {
        let mut coalesced_packet_buffer = self.free_buffers.pop().unwrap_or_default();
        coalesced_packet_buffer.extend_from_slice(packet_bytes);
        self.queued_bytes += packet_bytes.len();
        self.coalesced_batches.push(CoalescedBatch {
            coalesced_packet_buffer,
            segment_layout,
            checksum_partial: has_partial_checksum,
            segment_count: 1,
            is_appendable,
        });
        self.coalesced_batches
            .last_mut()
            .expect("a batch was just pushed")
    }

    pub fn queued_bytes(&self) -> usize {
        self.queued_bytes
    }

    pub fn drain_packets(&mut self, mut deliver_packet: impl FnMut(&mut [u8], OffloadMetadata)) {
        for coalesced_batch in &mut self.coalesced_batches {
            let offload_metadata = coalesced_batch.finalise_headers();
            deliver_packet(
                &mut coalesced_batch.coalesced_packet_buffer,
                offload_metadata,
            );
        }
        let mut retained_bytes: usize = self.free_buffers.iter().map(Vec::capacity).sum();
        // Buffers are recycled in reverse order, so that a repeated traffic pattern reuses the same
        // buffers.
        for CoalescedBatch {
            coalesced_packet_buffer: mut coalesced_bytes,
            ..
        } in self.coalesced_batches.drain(..).rev()
        {
            retained_bytes += coalesced_bytes.capacity();
            if retained_bytes <= MAX_FREE_BUFFER_BYTES && self.free_buffers.len() < MAX_FREE_BUFFERS
            {
                coalesced_bytes.clear();
                self.free_buffers.push(coalesced_bytes);
            }
        }
        self.queued_bytes = 0;
    }
}

impl CoalescedBatch {
    /// Returns whether this batch may be delivered to the same socket as the packet in
    /// `packet_bytes`.
    fn may_share_socket(&self, packet_bytes: &[u8], segment_layout: SegmentLayout) -> bool {
        match self.segment_layout {
            // A fragment, or a packet with options, may belong to any flow.
            None => true,
            Some(first_layout) if first_layout.protocol != segment_layout.protocol => false,
            Some(_) if segment_layout.protocol == PROTOCOL_TCP => {
                self.is_same_flow(packet_bytes, segment_layout)
            }
            // One UDP socket can receive from every source, address and IP version on its port.
            Some(first_layout) => {
                read_u16_be(
                    &self.coalesced_packet_buffer,
                    first_layout.transport_offset + 2,
                ) == read_u16_be(packet_bytes, segment_layout.transport_offset + 2)
            }
        }
    }

    /// Returns whether the packet in `packet_bytes` has the same addresses and ports as this batch.
    /// Those fields are contiguous in both IP versions.
    fn is_same_flow(&self, packet_bytes: &[u8], segment_layout: SegmentLayout) -> bool {
        let flow_identifier_byte_range = if segment_layout.transport_offset == 20 {
            12
        } else {
            8
        }..segment_layout.transport_offset + 4;
        self.segment_layout.is_some_and(|batch_layout| {
            (batch_layout.protocol, batch_layout.transport_offset)
                == (segment_layout.protocol, segment_layout.transport_offset)
        }) && self.coalesced_packet_buffer[flow_identifier_byte_range.clone()]
            == packet_bytes[flow_identifier_byte_range]
    }

    /// Returns whether the `segment_count` segments in `packet_bytes` continue this batch.
    fn can_append(
        &self,
        packet_bytes: &[u8],
        next_segment_layout: SegmentLayout,
        segment_count: usize,
    ) -> bool {
        let Some(first_layout) = self
            .segment_layout
            .filter(|first_segment_layout| {
                self.is_appendable
                    && first_segment_layout.payload_offset == next_segment_layout.payload_offset
            })
            .filter(|_| self.is_same_flow(packet_bytes, next_segment_layout))
        else {
            return false;
        };
        let bytes_match = |byte_range: std::ops::Range<usize>| {
            self.coalesced_packet_buffer[byte_range.clone()] == packet_bytes[byte_range]
        };
        let transport_offset = first_layout.transport_offset;
        let transport_header_matches = match first_layout.protocol {
            PROTOCOL_TCP => {
                let expected_tcp_sequence_number =
                    get_tcp_sequence_number(&self.coalesced_packet_buffer, transport_offset)
                        .wrapping_add(
                            (self.coalesced_packet_buffer.len() - first_layout.payload_offset)
                                as u32,
                        );
                get_tcp_sequence_number(packet_bytes, transport_offset)
                    == expected_tcp_sequence_number
                    && bytes_match(transport_offset + 8..transport_offset + 13)
                    && bytes_match(transport_offset + 14..transport_offset + 16)
                    && bytes_match(transport_offset + 18..first_layout.payload_offset)
            }
            _ => self.segment_count + segment_count <= MAX_UDP_SEGMENTS,
        };
        offload::is_next_ip_header(
            &self.coalesced_packet_buffer,
            self.segment_count,
            packet_bytes,
        ) && transport_header_matches
            && next_segment_layout.segment_len <= first_layout.segment_len
            && self.coalesced_packet_buffer.len() + packet_bytes.len()
                - next_segment_layout.payload_offset
                <= MAX_COALESCED_LEN
    }

    /// Rewrites the lengths and checksum in the headers to cover the whole batch, and returns its
    /// offload metadata.
    fn finalise_headers(&mut self) -> OffloadMetadata {
        let Some(segment_layout) = self
            .segment_layout
            .filter(|_| self.checksum_partial || self.segment_count > 1)
        else {
            return OffloadMetadata::default();
        };
        let transport_len = self.coalesced_packet_buffer.len() - segment_layout.transport_offset;
        if self.segment_count > 1 {
            checksum::set_ip_length(
                &mut self.coalesced_packet_buffer,
                segment_layout.transport_offset + transport_len,
            );
            if segment_layout.protocol != PROTOCOL_TCP {
                write_u16_be(
                    &mut self.coalesced_packet_buffer,
                    segment_layout.transport_offset + 4,
                    transport_len as u16,
                );
            }
            let partial_checksum = checksum::sum_pseudo_header(
                &self.coalesced_packet_buffer,
                segment_layout.protocol,
                transport_len,
            );
            write_u16_be(
                &mut self.coalesced_packet_buffer,
                segment_layout.transport_offset + segment_layout.checksum_offset,
                partial_checksum,
            );
        }
        OffloadMetadata {
            partial_checksum: Some((
                segment_layout.transport_offset as u16,
                segment_layout.checksum_offset as u16,
            )),
            segment_len: (self.segment_count > 1).then_some(segment_layout.segment_len as u16),
        }
    }
}
