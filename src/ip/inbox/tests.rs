//! Tests the coalescer against a naive model, in which every packet is delivered individually as it
//! arrives.

use std::collections::BTreeMap;

use etherparse::PacketBuilder;
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt, SeedableRng};

use super::*;
use crate::crypto::SecureRng;
use crate::ip::offload::DONT_FRAGMENT;
use crate::ip::packet::PROTOCOL_UDP;

/// Identifies a receiving socket by its protocol, its destination port and, for TCP, the
/// connection's flow hash.
type SocketKey = (u8, u16, Option<u64>);

struct TestFlow {
    is_ipv6: bool,
    is_tcp: bool,
    ports: (u16, u16),
    may_fragment: bool,
    next_tcp_sequence: u32,
    next_ip_identification: u16,
}

impl TestFlow {
    fn new_random(rng: &mut SecureRng) -> Self {
        Self {
            is_ipv6: rng.random_ratio(1, 3),
            is_tcp: rng.random_ratio(1, 4),
            ports: (rng.random_range(1..3), rng.random_range(1..3)),
            may_fragment: rng.random(),
            next_tcp_sequence: rng.random(),
            next_ip_identification: rng.random(),
        }
    }

    fn build_packet(&mut self, rng: &mut SecureRng) -> Vec<u8> {
        let mut payload = vec![0; *[0, 40, 100, 100, 100, 100, 1300].choose(rng).unwrap()];
        rng.fill_bytes(&mut payload);
        let ttl = if rng.random_ratio(1, 20) { 8 } else { 9 };
        let ip_builder = if self.is_ipv6 {
            PacketBuilder::ipv6([1; 16], [2; 16], ttl)
        } else {
            PacketBuilder::ipv4([1; 4], [2; 4], ttl)
        };
        let (source_port, destination_port) = self.ports;
        let mut packet_bytes = Vec::new();
        if self.is_tcp {
            let tcp_builder =
                ip_builder.tcp(source_port, destination_port, self.next_tcp_sequence, 100);
            tcp_builder
                .ack(5)
                .write(&mut packet_bytes, &payload)
                .unwrap();
            self.next_tcp_sequence = self.next_tcp_sequence.wrapping_add(payload.len() as u32);
        } else {
            let udp_builder = ip_builder.udp(source_port, destination_port);
            udp_builder.write(&mut packet_bytes, &payload).unwrap();
        }
        if self.may_fragment && !self.is_ipv6 {
            packet_bytes[6] = 0;
            write_u16_be(&mut packet_bytes, 4, self.next_ip_identification);
            let ip_identification_increment = if rng.random_ratio(1, 10) { 7 } else { 1 };
            self.next_ip_identification = self
                .next_ip_identification
                .wrapping_add(ip_identification_increment);
        }
        match (rng.random_range(0..16), self.is_ipv6) {
            // Occasionally produce a first fragment, an option or extension header, or an invalid
            // checksum.
            (0, false) => packet_bytes[6] = 0x20,
            (0, true) => insert_extension_header(&mut packet_bytes, 44, [0, 1, 0, 0, 0, 7]),
            (1, false) => {
                packet_bytes[0] = 0x46;
                packet_bytes.splice(20..20, [1; 4]);
            }
            (1, true) => insert_extension_header(&mut packet_bytes, 60, [1, 4, 0, 0, 0, 0]),
            (2, _) if !payload.is_empty() => *packet_bytes.last_mut().unwrap() ^= 1,
            _ => {}
        }
        let total_len = packet_bytes.len();
        checksum::set_ip_length(&mut packet_bytes, total_len);
        packet_bytes
    }
}

fn insert_extension_header(
    packet_bytes: &mut Vec<u8>,
    extension_header_type: u8,
    extension_header_body: [u8; 6],
) {
    let next_header = std::mem::replace(&mut packet_bytes[6], extension_header_type);
    packet_bytes.splice(
        40..40,
        [next_header, 0].into_iter().chain(extension_header_body),
    );
}

/// Returns the packets that each socket receives, in order.
fn group_by_receiving_socket(packets: Vec<Vec<u8>>) -> BTreeMap<SocketKey, Vec<Vec<u8>>> {
    let mut packets_by_socket = BTreeMap::<_, Vec<_>>::new();
    for mut packet_bytes in packets {
        let packet_info = IpPacketInfo::parse(&packet_bytes).unwrap();
        let (_, port) = packet_info.get_ports(&packet_bytes).unwrap();
        let tcp_flow_hash = (packet_info.protocol != PROTOCOL_UDP)
            .then(|| packet_info.compute_flow_hash(&packet_bytes));
        // The identification of a packet that cannot be fragmented has no meaning (RFC 6864, 4.1).
        if packet_info.source.is_ipv4() && packet_bytes[6] & DONT_FRAGMENT != 0 {
            write_u16_be(&mut packet_bytes, 4, 0);
            let total_len = packet_bytes.len();
            checksum::set_ip_length(&mut packet_bytes, total_len);
        }
        let socket_grouping_key = (packet_info.protocol, port, tcp_flow_hash);
        packets_by_socket
            .entry(socket_grouping_key)
            .or_default()
            .push(packet_bytes);
    }
    packets_by_socket
}

#[test]
fn coalescing_preserves_packets_and_order_per_socket() {
    let mut avoided_write_count = 0;
    for seed in 0..300 {
        let mut rng = SecureRng::seed_from_u64(seed);
        let mut test_flows: Vec<_> = (0..rng.random_range(1..6))
            .map(|_| TestFlow::new_random(&mut rng))
            .collect();
        let expected_packets: Vec<_> = (0..60)
            .map(|_| {
                let flow_index = rng.random_range(0..test_flows.len());
                test_flows[flow_index].build_packet(&mut rng)
            })
            .collect();
        let mut packet_inbox = HostPacketInbox {
            coalescing_support: CoalescingSupport {
                supports_tcp: true,
                supports_udp: true,
            },
            ..HostPacketInbox::default()
        };
        for packet_bytes in &expected_packets {
            packet_inbox.push_and_coalesce(
                packet_bytes,
                &IpPacketInfo::parse(packet_bytes).unwrap(),
                false,
            );
        }
        avoided_write_count += expected_packets.len() - packet_inbox.coalesced_batches.len();
        let mut actual_packets = Vec::new();
        packet_inbox.drain_packets(|packet_bytes, offload_metadata| {
            let collect_segment =
                |segment_packet: &[u8]| actual_packets.push(segment_packet.to_vec());
            offload::complete_offloads(
                packet_bytes,
                offload_metadata,
                &mut Vec::new(),
                collect_segment,
            )
            .unwrap();
        });
        assert!(
            group_by_receiving_socket(actual_packets)
                == group_by_receiving_socket(expected_packets),
            "seed {seed}"
        );
    }
    assert!(avoided_write_count > 2000, "{avoided_write_count}");
}

#[test]
fn interleaved_flows_to_different_ports_are_still_coalesced() {
    let mut packet_inbox = HostPacketInbox::default();
    packet_inbox.coalescing_support.supports_udp = true;
    for port in [1, 2, 1, 2, 1, 2] {
        let [source, destination] = [1, 2].map(|last_octet| ([10, 0, 0, last_octet], port).into());
        let packet_bytes =
            crate::ip::packet::build_udp_packet(source, destination, &[0; 100]).unwrap();
        packet_inbox.push_and_coalesce(
            &packet_bytes,
            &IpPacketInfo::parse(&packet_bytes).unwrap(),
            false,
        );
    }
    assert_eq!(packet_inbox.coalesced_batches.len(), 2);
}
