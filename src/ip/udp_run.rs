//! Collects consecutive datagrams of one UDP flow from the host, so that they are routed
//! once, and share frames as GSO packets.

use super::checksum::read_u16_be;
use super::offload::{self, OffloadMetadata};
use super::packet::{IpPacketInfo, UDP_HEADER_LEN, has_valid_checksum};

/// Collects a run of datagrams that segmentation can reproduce from the first datagram's headers.
/// `Route` is the routing decision that was made for the first datagram, which holds for the whole
/// run.
pub struct UdpRunCollector<Route> {
    /// The first packet, followed by the payloads of the others.
    run_bytes: Vec<u8>,
    open_run: Option<UdpDatagramRun<Route>>,
}

pub struct UdpDatagramRun<Route> {
    pub route: Route,
    /// The header fields and offload metadata of the first packet.
    pub first_packet_info: IpPacketInfo,
    pub offload_metadata: OffloadMetadata,
    /// The payload length of every datagram but the last, which may be shorter.
    pub segment_len: usize,
    pub datagram_count: usize,
}

impl<Route> Default for UdpRunCollector<Route> {
    fn default() -> Self {
        Self {
            run_bytes: Vec::new(),
            open_run: None,
        }
    }
}

/// The maximum length of a run, which must fit the 16-bit length field of an IP packet.
const MAX_RUN_LEN: usize = u16::MAX as usize;

/// Returns whether the UDP length field of `packet_bytes` covers exactly the rest of the packet.
pub fn has_exact_udp_length(packet_bytes: &[u8], transport_offset: usize) -> bool {
    usize::from(read_u16_be(packet_bytes, transport_offset + 4))
        == packet_bytes.len() - transport_offset
}

impl<Route> UdpRunCollector<Route> {
    /// Starts a run with `packet_bytes`, a UDP packet or GSO packet that has an offload layout and
    /// a payload. Any previous run must have been taken.
    pub fn start_run(
        &mut self,
        forwarding_path: Route,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
        offload_metadata: OffloadMetadata,
    ) {
        debug_assert!(self.open_run.is_none());
        self.run_bytes.clear();
        self.run_bytes.extend_from_slice(packet_bytes);
        let payload_len = packet_bytes.len() - packet_info.transport_offset - UDP_HEADER_LEN;
        let segment_len = offload_metadata
            .segment_len
            .map_or(payload_len, usize::from);
        self.open_run = Some(UdpDatagramRun {
            route: forwarding_path,
            first_packet_info: *packet_info,
            offload_metadata,
            segment_len,
            datagram_count: payload_len.div_ceil(segment_len),
        });
    }

    /// Appends `packet_bytes` if that packet continues the open run, and returns whether it did.
    pub fn try_append(&mut self, packet_bytes: &[u8], offload_metadata: OffloadMetadata) -> bool {
        let Some(open_run) = &mut self.open_run else {
            return false;
        };
        let transport_offset = open_run.first_packet_info.transport_offset;
        let payload_offset = transport_offset + UDP_HEADER_LEN;
        let Some(payload) = packet_bytes.get(payload_offset..) else {
            return false;
        };
        let (ip_length, address_offset) = if open_run.first_packet_info.source.is_ipv4() {
            (usize::from(read_u16_be(packet_bytes, 2)), 12)
        } else {
            (usize::from(read_u16_be(packet_bytes, 4)) + 40, 8)
        };
        let addresses_and_ports_range = address_offset..transport_offset + 4;
        // The receiver recomputes the checksums, which must not repair a corrupt datagram.
        let has_valid_length_and_checksum = |packet: &[u8]| {
            has_exact_udp_length(packet, transport_offset)
                && (offload_metadata.partial_checksum.is_some()
                    || has_valid_checksum(packet, &open_run.first_packet_info))
        };
        let has_matching_segment_len = match offload_metadata.segment_len {
            Some(segment_len) => usize::from(segment_len) == open_run.segment_len,
            None => payload.len() <= open_run.segment_len,
        };
        let can_append = offload_metadata.partial_checksum
            == open_run.offload_metadata.partial_checksum
            && has_matching_segment_len
            && !payload.is_empty()
            && self.run_bytes.len()
                == payload_offset + open_run.datagram_count * open_run.segment_len
            && self.run_bytes.len() + payload.len() <= MAX_RUN_LEN
            && ip_length == packet_bytes.len()
            && self.run_bytes[addresses_and_ports_range.clone()]
                == packet_bytes[addresses_and_ports_range]
            && offload::is_next_ip_header(&self.run_bytes, open_run.datagram_count, packet_bytes)
            && has_valid_length_and_checksum(packet_bytes)
            && (open_run.datagram_count > 1 || has_valid_length_and_checksum(&self.run_bytes));
        if can_append {
            self.run_bytes.extend_from_slice(payload);
            open_run.datagram_count += payload.len().div_ceil(open_run.segment_len);
        }
        can_append
    }

    /// Closes the open run, and returns it with its bytes. The length fields in those bytes are the
    /// first packet's. The caller returns the buffer with [`recycle_buffer`](Self::recycle_buffer).
    pub fn take_run(&mut self) -> Option<(UdpDatagramRun<Route>, Vec<u8>)> {
        Some((self.open_run.take()?, std::mem::take(&mut self.run_bytes)))
    }

    pub fn recycle_buffer(&mut self, buffer: Vec<u8>) {
        self.run_bytes = buffer;
    }
}
