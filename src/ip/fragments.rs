//! IP fragmentation and reassembly of large UDP datagrams, for a node that has no TUN interface and
//! so no kernel to do it.

use std::collections::VecDeque;
use std::net::IpAddr;

use etherparse::defrag::IpDefragBuf;
use etherparse::{IpFragOffset, IpNumber};

use super::checksum::{self, read_u16_be, write_u16_be};
use super::packet::{IpPacketInfo, PROTOCOL_UDP};
use crate::time::{Duration, Instant, seconds};
use crate::wire::frame::TUNNEL_MTU;

const MAX_PARTIAL_DATAGRAMS: usize = 32;
const REASSEMBLY_TIMEOUT: Duration = seconds(10);
const IPV6_FRAGMENT_HEADER_TYPE: u8 = 44;
const IPV4_MORE_FRAGMENTS: u16 = 0x2000;

/// Splits `packet`, which must have no IP options or extension headers, into fragments that fit the
/// tunnel MTU.
pub fn fragment_packet(packet: Vec<u8>, fragment_id: u32) -> Vec<Vec<u8>> {
    if packet.len() <= TUNNEL_MTU {
        return vec![packet];
    }
    let is_ipv4 = packet[0] >> 4 == 4;
    let (ip_header, payload) = packet.split_at(if is_ipv4 { 20 } else { 40 });
    let max_fragment_payload_len = (TUNNEL_MTU - 48) & !7;
    let build_fragment = |(payload_offset, payload_chunk): (usize, &[u8])| {
        let more_fragments = u16::from(payload_offset + payload_chunk.len() < payload.len());
        let mut fragment = ip_header.to_vec();
        if is_ipv4 {
            write_u16_be(&mut fragment, 4, fragment_id as u16);
            write_u16_be(
                &mut fragment,
                6,
                (more_fragments * IPV4_MORE_FRAGMENTS) | (payload_offset as u16 / 8),
            );
        } else {
            fragment[6] = IPV6_FRAGMENT_HEADER_TYPE;
            fragment.extend([ip_header[6], 0]);
            fragment.extend((payload_offset as u16 | more_fragments).to_be_bytes());
            fragment.extend(fragment_id.to_be_bytes());
        }
        fragment.extend_from_slice(payload_chunk);
        let total_len = fragment.len();
        checksum::set_ip_length(&mut fragment, total_len);
        fragment
    };
    (0..)
        .step_by(max_fragment_payload_len)
        .zip(payload.chunks(max_fragment_payload_len))
        .map(build_fragment)
        .collect()
}

#[derive(Default)]
pub struct IpReassembler {
    /// The incomplete datagrams, least recently updated first.
    partial_datagrams: VecDeque<PartialDatagram>,
}

struct PartialDatagram {
    datagram_id: (IpAddr, u32),
    expires_at: Instant,
    defrag_buffer: IpDefragBuf,
}

impl IpReassembler {
    /// Adds a fragment of a UDP datagram. Returns the datagram, starting at its UDP header, once it
    /// is complete.
    pub fn add_fragment(
        &mut self,
        now: Instant,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
    ) -> Option<Vec<u8>> {
        let datagram_id = (
            packet_info.source,
            packet_info.fragment_info?.identification,
        );
        let (fragment_offset, has_more_fragments) = match packet_info.source {
            IpAddr::V4(_) => (
                read_u16_be(packet_bytes, 6) & 0x1fff,
                read_u16_be(packet_bytes, 6) & IPV4_MORE_FRAGMENTS != 0,
            ),
            IpAddr::V6(_)
                if packet_bytes[6] == IPV6_FRAGMENT_HEADER_TYPE
                    && packet_info.transport_offset == 48 =>
            {
                (
                    read_u16_be(packet_bytes, 42) >> 3,
                    packet_bytes[43] & 1 != 0,
                )
            }
            IpAddr::V6(_) => return None,
        };
        self.partial_datagrams
            .retain(|partial_datagram| partial_datagram.expires_at > now);
        let partial_datagram_index = self
            .partial_datagrams
            .iter()
            .position(|partial_datagram| partial_datagram.datagram_id == datagram_id);
        let mut partial_datagram = partial_datagram_index
            .and_then(|datagram_index| self.partial_datagrams.remove(datagram_index))
            .unwrap_or_else(|| PartialDatagram {
                datagram_id,
                expires_at: now + REASSEMBLY_TIMEOUT,
                defrag_buffer: IpDefragBuf::new(IpNumber(PROTOCOL_UDP), Vec::new(), Vec::new()),
            });
        partial_datagram
            .defrag_buffer
            .add(
                IpFragOffset::try_new(fragment_offset).ok()?,
                has_more_fragments,
                &packet_bytes[packet_info.transport_offset..],
            )
            .ok()?;
        if partial_datagram.defrag_buffer.is_complete() {
            return Some(partial_datagram.defrag_buffer.take_bufs().0);
        }
        if self.partial_datagrams.len() == MAX_PARTIAL_DATAGRAMS {
            self.partial_datagrams.pop_front();
        }
        self.partial_datagrams.push_back(partial_datagram);
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ip::packet;

    #[test]
    fn fragments_reassemble_out_of_order_and_partial_datagrams_are_bounded() {
        let payload: Vec<u8> = (0..9000u32).map(|byte_index| byte_index as u8).collect();
        for address in ["10.0.0.1:9", "[fd00::1]:9"] {
            let address = address.parse().unwrap();
            let build_fragments = |fragment_id| {
                fragment_packet(
                    packet::build_udp_packet(address, address, &payload).unwrap(),
                    fragment_id,
                )
            };
            let mut reassembler = IpReassembler::default();
            let mut add_fragment = |fragment: &Vec<u8>| {
                assert!(fragment.len() <= TUNNEL_MTU);
                reassembler.add_fragment(
                    Instant::ZERO,
                    &IpPacketInfo::parse(fragment).unwrap(),
                    fragment,
                )
            };
            assert!(
                (0..100)
                    .all(|fragment_id| add_fragment(&build_fragments(fragment_id)[1]).is_none())
            );
            let reassembled_datagrams: Vec<_> = build_fragments(100)
                .iter()
                .rev()
                .filter_map(add_fragment)
                .collect();
            assert!(reassembled_datagrams.len() == 1 && reassembled_datagrams[0][8..] == payload);
            assert!(reassembler.partial_datagrams.len() <= MAX_PARTIAL_DATAGRAMS);
        }
    }
}
