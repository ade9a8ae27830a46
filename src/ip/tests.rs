use std::net::{IpAddr, SocketAddr};

use etherparse::PacketBuilder;
use rand::{Rng, RngExt, SeedableRng};

use super::filter::PacketFilter;
use super::group_listeners::{self, GroupListeners, GroupRecord};
use super::inbox::{CoalescingSupport, HostPacketInbox};
use super::offload::{self, OffloadMetadata};
use super::packet::{self, IpPacketInfo};
use super::{checksum, icmp};
use crate::crypto::SecureRng;
use crate::roster::policy::{PolicyDestination, ResolvedPolicy};
use crate::time::{Instant, seconds};
use crate::wire::NodeId;

/// Builds a TCP packet if `tcp_sequence` is given and a UDP packet otherwise. `etherparse` computes
/// the checksums, independently of the code under test.
fn build_packet(is_ipv6: bool, tcp_sequence: Option<u32>, payload: &[u8]) -> Vec<u8> {
    let packet_builder = if is_ipv6 {
        PacketBuilder::ipv6([1; 16], [2; 16], 9)
    } else {
        PacketBuilder::ipv4([1; 4], [2; 4], 9)
    };
    let mut bytes = Vec::new();
    match tcp_sequence {
        Some(sequence_number) => packet_builder
            .tcp(1, 2, sequence_number, 100)
            .ack(5)
            .write(&mut bytes, payload)
            .unwrap(),
        None => packet_builder.udp(1, 2).write(&mut bytes, payload).unwrap(),
    }
    bytes
}

fn coalesce_through_inbox(packets: &[Vec<u8>]) -> Vec<(Vec<u8>, OffloadMetadata)> {
    let mut host_inbox = HostPacketInbox::default();
    let mut output_packets = Vec::new();
    host_inbox.coalescing_support = CoalescingSupport {
        supports_tcp: true,
        supports_udp: true,
    };
    packets.iter().for_each(|bytes| {
        host_inbox.push_and_coalesce(bytes, &IpPacketInfo::parse(bytes).unwrap(), false)
    });
    host_inbox.drain_packets(|bytes, offload_metadata| {
        output_packets.push((bytes.to_vec(), offload_metadata))
    });
    output_packets
}

#[test]
fn coalescing_and_segmentation_round_trip() {
    let mut rng = SecureRng::seed_from_u64(1);
    for case_index in 0..200 {
        let is_ipv6 = case_index % 2 == 0;
        let is_tcp = case_index % 4 < 2;
        let segment_size = rng.random_range(1..1300);
        let mut payload = vec![0; rng.random_range(segment_size + 1..segment_size * 40 + 2)];
        rng.fill_bytes(&mut payload);
        let get_tcp_sequence = |segment_index: usize| {
            is_tcp.then_some((u32::MAX - 2000).wrapping_add((segment_index * segment_size) as u32))
        };
        let packets: Vec<_> = payload
            .chunks(segment_size)
            .enumerate()
            .map(|(segment_index, segment_payload)| {
                build_packet(is_ipv6, get_tcp_sequence(segment_index), segment_payload)
            })
            .collect();
        let [(mut coalesced_packet, offload_metadata)] =
            coalesce_through_inbox(&packets).try_into().unwrap();
        let mut resegmented_packets = Vec::new();
        offload::complete_offloads(
            &mut coalesced_packet,
            offload_metadata,
            &mut Vec::new(),
            |bytes| resegmented_packets.push(bytes.to_vec()),
        )
        .unwrap();
        // Only the IPv4 identification, and therefore the header checksum, may differ.
        let comparison_start_byte = if is_ipv6 { 0 } else { 12 };
        assert!(
            resegmented_packets
                .iter()
                .map(|bytes| &bytes[comparison_start_byte..])
                .eq(packets.iter().map(|bytes| &bytes[comparison_start_byte..])),
            "case {case_index}"
        );
        assert!(
            is_ipv6
                || resegmented_packets
                    .iter()
                    .all(|bytes| checksum::compute_ones_complement_sum(&bytes[..20], 0) == 0xffff)
        );
    }
}

#[test]
fn sequence_gap_or_bad_checksum_prevents_coalescing() {
    let mut corrupted_packet = build_packet(false, Some(100), &[0; 100]);
    corrupted_packet[60] ^= 1;
    for second_packet in [build_packet(false, Some(101), &[0; 100]), corrupted_packet] {
        let packets = [build_packet(false, Some(0), &[0; 100]), second_packet];
        assert_eq!(
            coalesce_through_inbox(&packets),
            packets.map(|bytes| (bytes, OffloadMetadata::default()))
        );
    }
}

#[test]
fn filter_accepts_replies_and_icmp_errors_only_for_local_flows() {
    let [local_address, server_address, remote_client_address]: [SocketAddr; 3] =
        ["10.0.0.1:1", "10.0.0.2:2", "10.0.0.2:3"].map(|address| address.parse().unwrap());
    let build_test_udp_packet = |source_address, destination_address| {
        packet::build_udp_packet(source_address, destination_address, b"x").unwrap()
    };
    let mut mesh_packet_filter = PacketFilter::default();
    let is_accepted = |mesh_packet_filter: &mut PacketFilter, time_seconds, bytes: &[u8]| {
        mesh_packet_filter.check_inbound(
            Instant::ZERO + seconds(time_seconds),
            NodeId(2),
            &IpPacketInfo::parse(bytes).unwrap(),
            bytes,
            PolicyDestination::LocalNode,
        ) == super::filter::PacketFilterVerdict::PacketAccepted
    };
    let track_outbound = |mesh_packet_filter: &mut PacketFilter, bytes: &[u8]| {
        mesh_packet_filter
            .track_outbound(Instant::ZERO, &IpPacketInfo::parse(bytes).unwrap(), bytes)
            .unwrap()
    };
    // `remote_client_address` initiates one flow, to which the host replies. The host initiates the
    // other flow, to `server_address`.
    assert!(is_accepted(
        &mut mesh_packet_filter,
        0,
        &build_test_udp_packet(remote_client_address, local_address)
    ));
    track_outbound(
        &mut mesh_packet_filter,
        &build_test_udp_packet(local_address, remote_client_address),
    );
    track_outbound(
        &mut mesh_packet_filter,
        &build_test_udp_packet(local_address, server_address),
    );
    mesh_packet_filter.set_rules(Some(ResolvedPolicy::default()));
    assert!(
        is_accepted(
            &mut mesh_packet_filter,
            1,
            &build_test_udp_packet(server_address, local_address)
        ) && !is_accepted(
            &mut mesh_packet_filter,
            1,
            &build_test_udp_packet(remote_client_address, local_address)
        )
    );
    let build_icmp_error = |destination_address| {
        icmp::build_host_unreachable(&build_test_udp_packet(local_address, destination_address))
            .unwrap()
    };
    assert!(
        is_accepted(
            &mut mesh_packet_filter,
            1,
            &build_icmp_error(server_address)
        ) && !is_accepted(
            &mut mesh_packet_filter,
            1,
            &build_icmp_error("10.0.0.2:4".parse().unwrap())
        )
    );
    assert!(!is_accepted(
        &mut mesh_packet_filter,
        600,
        &build_test_udp_packet(server_address, local_address)
    ));
    assert_eq!(
        icmp::build_host_unreachable(&build_icmp_error(server_address)),
        None
    );
}

#[test]
fn group_membership_expires_after_lost_leave() {
    let mut group_listeners = GroupListeners::default();
    let group = IpAddr::from([239, 1, 2, 3]);
    group_listeners.restart_queries(Instant::ZERO);
    assert_eq!(
        group_listeners.apply_record(
            Instant::ZERO,
            GroupRecord {
                record_type: group_listeners::CHANGE_TO_EXCLUDE,
                group,
                source_addresses: Vec::new()
            }
        ),
        Some(true)
    );
    let first_group_expiry = std::iter::repeat_with(|| {
        (
            group_listeners.next_deadline(),
            group_listeners
                .poll_queries(group_listeners.next_deadline())
                .unwrap()
                .1,
        )
    })
    .find(|(_, expired_groups)| *expired_groups == [group]);
    assert!(
        (seconds(260)..seconds(390))
            .contains(&first_group_expiry.unwrap().0.duration_since(Instant::ZERO))
    );
}

#[test]
fn directed_broadcast_converts_to_limited_broadcast_with_valid_checksums() {
    use super::packet::{build_udp_packet, to_limited_broadcast};
    let directed_broadcast = std::net::Ipv4Addr::new(10, 87, 255, 255);
    let source_socket_address = ([10, 87, 0, 1], 9).into();
    for payload in (0..=u16::MAX).map(u16::to_be_bytes) {
        let directed_broadcast_packet = build_udp_packet(
            source_socket_address,
            (directed_broadcast, 9).into(),
            &payload,
        )
        .unwrap();
        assert_eq!(
            to_limited_broadcast(&directed_broadcast_packet, directed_broadcast),
            build_udp_packet(source_socket_address, ([255; 4], 9).into(), &payload)
        );
    }
    assert_eq!(
        to_limited_broadcast(
            &build_udp_packet(source_socket_address, source_socket_address, &[]).unwrap(),
            directed_broadcast
        ),
        None
    );
}
