//! Classifies the host's flows as bulk transfers, and decides which of their GSO packets cross the
//! mesh without being split.
//!
//! A GSO packet is encrypted once, but is lost as a whole. A TCP flow therefore qualifies only
//! after sending a large volume in a short time with no retransmission, and any retransmission
//! disqualifies it. A loss can then waste only a few per cent of what the flow has sent since the
//! previous loss. UDP may never be resent, so its GSO packets always fit one datagram of the link.

use super::checksum::read_u16_be;
use super::fragment_cache::FlowClassifier;
use super::offload::{
    MAX_UDP_SEGMENTS, TCP_FLAG_ACK, TCP_FLAG_PSH, TCP_FLAGS_OFFSET, get_tcp_sequence_number,
};
use super::packet::{IpPacketInfo, PROTOCOL_TCP};
use super::udp_run::has_exact_udp_length;
use crate::link;
use crate::time::{ActivityMeter, ActivityThreshold, Duration, Instant, millis, seconds};
use crate::wire::frame::{MAX_GSO_PACKET_LEN, TUNNEL_MTU};

/// The number of bytes that a flow must send within `window_duration` for its GSO packets to be
/// sent unsplit. This is about 170 Mbit/s.
const GSO_ELIGIBILITY_THRESHOLD: ActivityThreshold = ActivityThreshold {
    min_amount: 2 << 20,
    window_duration: millis(100),
};
/// Minimum TCP segment size. With smaller segments, one GSO packet would represent too many packets.
const MIN_GSO_SEGMENT_SIZE: usize = 512;
/// A pair of (duration, minimum packet length). After a TCP flow sends a packet of at least the
/// minimum length, the flow counts as a bulk transfer for the duration.
const BULK_FLOW_DETECTION_THRESHOLDS: (Duration, usize) = (seconds(2), 1000);
/// Number of flow-tracking slots, indexed by a hash of the ports. Two active flows that share a
/// slot never qualify for GSO packets.
const FLOW_SLOT_COUNT: usize = 64;

#[derive(Clone, Copy, Default)]
struct TcpBulkFlowState {
    ports: (u16, u16),
    next_seq: u32,
    byte_meter: ActivityMeter,
}

pub struct BulkFlowDetector {
    tcp_flows: [TcpBulkFlowState; FLOW_SLOT_COUNT],
    flow_classifier: FlowClassifier,
    /// The time until which a flow counts as a bulk transfer, indexed by flow hash. A flow whose
    /// hash collides with that of a bulk transfer is also treated as a bulk transfer.
    transfer_deadlines: [Instant; 4 * FLOW_SLOT_COUNT],
}

impl Default for BulkFlowDetector {
    fn default() -> Self {
        Self {
            tcp_flows: [TcpBulkFlowState::default(); _],
            flow_classifier: FlowClassifier::default(),
            transfer_deadlines: [Instant::ZERO; _],
        }
    }
}

/// Returns whether `packet_bytes` may cross the mesh as one GSO packet with `segment_size`. Both
/// the sender and the receiver check this.
pub fn is_valid_gso_packet(
    packet_bytes: &[u8],
    packet_info: &IpPacketInfo,
    segment_size: u16,
) -> bool {
    let segment_size = usize::from(segment_size);
    let Some((_, header_len)) = packet_info.get_offload_layout(packet_bytes) else {
        return false;
    };
    let is_valid_for_protocol = if packet_info.protocol == PROTOCOL_TCP {
        packet_bytes[packet_info.transport_offset + TCP_FLAGS_OFFSET] & !TCP_FLAG_PSH
            == TCP_FLAG_ACK
            && segment_size >= MIN_GSO_SEGMENT_SIZE
            && packet_bytes.len() >= TUNNEL_MTU + segment_size
    } else {
        has_exact_udp_length(packet_bytes, packet_info.transport_offset)
            && (segment_size + 1..=segment_size * MAX_UDP_SEGMENTS)
                .contains(&(packet_bytes.len() - header_len))
    };
    is_valid_for_protocol
        && header_len + segment_size <= TUNNEL_MTU
        && packet_bytes.len() <= MAX_GSO_PACKET_LEN
}

impl BulkFlowDetector {
    /// Returns the flow identity by which the link queues a packet from the host, marked as a bulk
    /// transfer if applicable.
    pub fn classify_flow(
        &mut self,
        now: Instant,
        packet_bytes: &[u8],
        packet_info: &IpPacketInfo,
    ) -> link::FairQueueFlowKey {
        let mut queue_flow = link::FairQueueFlowKey::new(
            self.flow_classifier.get_flow_key(packet_info, packet_bytes),
            false,
        );
        if packet_info.protocol == PROTOCOL_TCP {
            let bulk_transfer_deadline =
                &mut self.transfer_deadlines[queue_flow.flow_hash as usize % (4 * FLOW_SLOT_COUNT)];
            if packet_bytes.len() >= BULK_FLOW_DETECTION_THRESHOLDS.1 {
                *bulk_transfer_deadline = now + BULK_FLOW_DETECTION_THRESHOLDS.0;
            }
            queue_flow.is_bulk_transfer = now < *bulk_transfer_deadline;
        }
        queue_flow
    }

    /// Records a packet from the host, and returns whether it is of a TCP flow that qualifies for
    /// unsplit GSO packets.
    pub fn record_packet(
        &mut self,
        now: Instant,
        packet_bytes: &[u8],
        packet_info: &IpPacketInfo,
    ) -> bool {
        let offload_layout = packet_info
            .get_offload_layout(packet_bytes)
            .filter(|_| packet_info.protocol == PROTOCOL_TCP);
        let Some(payload_len) = offload_layout
            .map(|(_, header_len)| packet_bytes.len() - header_len)
            .filter(|payload_len| *payload_len > 0)
        else {
            return false;
        };
        let ports = (
            read_u16_be(packet_bytes, packet_info.transport_offset),
            read_u16_be(packet_bytes, packet_info.transport_offset + 2),
        );
        let tcp_seq = get_tcp_sequence_number(packet_bytes, packet_info.transport_offset);
        // Linux assigns even ports to outgoing connections, so the lowest bit is discarded.
        let tcp_flow_state =
            &mut self.tcp_flows[usize::from((ports.0 ^ ports.1) >> 1) % FLOW_SLOT_COUNT];
        if (tcp_flow_state.ports, tcp_flow_state.next_seq) != (ports, tcp_seq) {
            *tcp_flow_state = TcpBulkFlowState {
                ports,
                ..TcpBulkFlowState::default()
            };
        }
        tcp_flow_state.next_seq = tcp_seq.wrapping_add(payload_len as u32);
        tcp_flow_state
            .byte_meter
            .record_activity(now, payload_len, GSO_ELIGIBILITY_THRESHOLD)
    }
}
