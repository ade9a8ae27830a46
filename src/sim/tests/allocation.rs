//! Tests that the steady-state data path makes no heap allocation.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::start_simulated_mesh;
use crate::api::config::DEFAULT_PORT;
use crate::ip::offload::OffloadMetadata;
use crate::sim::{SimWorld, network};
use crate::time::seconds;
use crate::wire::frame::{FrameType, SealedFrameHeader, SegmentHeader};

/// Forwards `packet` along a chain of nodes directly, because the simulator's own queues allocate.
/// Returns the number of packets delivered to the last host.
fn forward_along_chain(world: &mut SimWorld, packet: &[u8], buffer: &mut Vec<u8>) -> usize {
    let now = world.now;
    let mut delivered_count = 0;
    packet.clone_into(buffer);
    for (host_index, sim_host) in world.hosts.iter_mut().enumerate() {
        let node = sim_host.node.as_mut().unwrap();
        match host_index.checked_sub(1) {
            None => node.handle_host_packet(now, buffer, Default::default()),
            Some(previous_index) => {
                let source_socket_address = SocketAddr::from((
                    network::get_sim_host_address(previous_index, previous_index),
                    DEFAULT_PORT,
                ));
                node.handle_datagram(now, source_socket_address.into(), buffer);
            }
        }
        node.datagram_outbox().drain_batches(|datagram_batch| {
            datagram_batch
                .datagrams()
                .for_each(|bytes| bytes.clone_into(buffer))
        });
        node.host_inbox().drain_packets(|_, _| delivered_count += 1);
    }
    delivered_count
}

#[test]
fn direct_relayed_and_multicast_forwarding_does_not_allocate() {
    let group_address = IpAddr::from(Ipv4Addr::new(239, 1, 2, 3));
    for (last_host_index, is_multicast) in [(1, false), (2, false), (2, true)] {
        let mut world = start_simulated_mesh(1, &[(0, 1), (1, 2)][..last_host_index]);
        [0, last_host_index]
            .into_iter()
            .for_each(|host_index| world.set_group_membership(host_index, group_address, true));
        world.run_for(seconds(10));
        (0..=last_host_index).for_each(|host_index| {
            _ = world.with_node(host_index, |node, now| node.start_mtu_discovery(now))
        });
        world.run_for(seconds(1));
        assert!(world.can_reach(0, last_host_index));
        let destination = if is_multicast {
            group_address
        } else {
            world.hosts[last_host_index].ipv4().into()
        };
        let packet = world.hosts[0].build_udp_packet(destination, &[0xff; 1000]);
        let mut buffer = vec![0; 2000];
        let mut send_burst = || {
            (0..500)
                .map(|_| forward_along_chain(&mut world, &packet, &mut buffer))
                .sum::<usize>()
        };
        // The first burst lets the buffers grow to their steady-state size.
        assert_eq!(
            send_burst(),
            500,
            "to {destination} across {last_host_index} links"
        );
        let allocation_stats = allocation_counter::measure(|| assert_eq!(send_burst(), 500));
        assert_eq!(
            allocation_stats.count_total, 0,
            "to {destination} across {last_host_index} links"
        );
    }
}

#[test]
fn bulk_flow_uses_segmented_frames_without_allocation_until_it_retransmits() {
    let mut world = start_simulated_mesh(1, &[(0, 1), (1, 2)]);
    (0..=2).for_each(|host_index| {
        _ = world.with_node(host_index, |node, now| node.start_mtu_discovery(now))
    });
    assert!(world.can_reach(0, 2));
    let source_ip = world.hosts[0].ipv4().octets();
    let destination_ip = world.hosts[2].ipv4().octets();
    let mut packet = Vec::new();
    let packet_builder = etherparse::PacketBuilder::ipv4(source_ip, destination_ip, 64)
        .tcp(1000, 2000, 0, 500)
        .ack(1);
    packet_builder
        .write(
            &mut packet,
            &(0..60_000)
                .map(|byte_offset| (byte_offset % 251) as u8)
                .collect::<Vec<_>>(),
        )
        .unwrap();
    let offload_metadata = OffloadMetadata {
        partial_checksum: Some((20, 16)),
        segment_len: Some(1300),
    };
    let mut scratch_buffers = [Vec::with_capacity(1 << 17), Vec::with_capacity(1 << 17)];
    let mut relayed_in_place_count = 0;
    // Sends one GSO packet along the chain, and returns the frame type of the last datagram. With
    // an odd `packet_index`, the datagrams reach each node in one read.
    let mut send_gso_packet = |packet_index: u32, is_coalescing_enabled: bool| {
        scratch_buffers.iter_mut().for_each(Vec::clear);
        let [datagram_bytes, encoded_lengths] = &mut scratch_buffers;
        packet[24..28].copy_from_slice(&(packet_index * 60_000).to_be_bytes());
        let now = world.now;
        let mut frame_type = 0;
        let mut delivered_byte_count = 0;
        for (host_index, sim_host) in world.hosts.iter_mut().enumerate() {
            let node = sim_host.node.as_mut().unwrap();
            node.host_inbox().coalescing_support.supports_tcp = is_coalescing_enabled;
            if host_index == 0 {
                node.handle_host_packet(now, &mut packet, offload_metadata);
            }
            let previous_host_index = host_index.saturating_sub(1);
            let source_endpoint = SocketAddr::from((
                network::get_sim_host_address(previous_host_index, previous_host_index),
                DEFAULT_PORT,
            ))
            .into();
            let mut datagram_sizes = encoded_lengths
                .as_chunks()
                .0
                .iter()
                .map(|length_bytes| u16::from_be_bytes(*length_bytes).into());
            frame_type = datagram_bytes.first().copied().unwrap_or(frame_type);
            if packet_index % 2 == 1 && frame_type == FrameType::Segment as u8 {
                let datagram_size = datagram_sizes.next().unwrap();
                let should_tamper = (packet_index, host_index) == (37, 1);
                let mut replayed_bytes = if should_tamper {
                    datagram_bytes.clone()
                } else {
                    Vec::new()
                };
                for tampered_byte_offset in [
                    SegmentHeader::LEN + SealedFrameHeader::LEN,
                    datagram_bytes.len() - 1,
                ]
                .into_iter()
                .filter(|_| should_tamper)
                {
                    let mut forged_bytes = datagram_bytes.clone();
                    forged_bytes[tampered_byte_offset] ^= 1;
                    assert_eq!(
                        node.handle_datagram_batch(
                            now,
                            source_endpoint,
                            &mut forged_bytes,
                            datagram_size
                        ),
                        None
                    );
                }
                if node
                    .handle_datagram_batch(now, source_endpoint, datagram_bytes, datagram_size)
                    .is_some()
                {
                    assert_eq!(
                        node.handle_datagram_batch(
                            now,
                            source_endpoint,
                            &mut replayed_bytes,
                            datagram_size
                        ),
                        None
                    );
                    assert_eq!(node.datagram_outbox().queued_bytes(), 0);
                    relayed_in_place_count += 1;
                    continue;
                }
            } else {
                let mut remaining_bytes = datagram_bytes.as_mut_slice();
                for datagram_size in datagram_sizes {
                    node.handle_datagram(
                        now,
                        source_endpoint,
                        remaining_bytes.split_off_mut(..datagram_size).unwrap(),
                    );
                }
            }
            datagram_bytes.clear();
            encoded_lengths.clear();
            node.datagram_outbox().drain_batches(|datagram_batch| {
                datagram_bytes.extend_from_slice(datagram_batch.bytes);
                encoded_lengths.extend(
                    datagram_batch
                        .datagrams()
                        .flat_map(|datagram| (datagram.len() as u16).to_be_bytes()),
                );
            });
            node.host_inbox().drain_packets(|received_packet, _| {
                assert_eq!(
                    received_packet[40..],
                    packet[40 + delivered_byte_count..][..received_packet.len() - 40]
                );
                assert!(is_coalescing_enabled || received_packet.len() <= 1340);
                delivered_byte_count += received_packet.len() - 40;
            });
        }
        assert_eq!(delivered_byte_count, 60_000);
        frame_type
    };
    let relay_frame_type = FrameType::Relay as u8;
    let segment_frame_type = FrameType::Segment as u8;
    assert!((0..34).all(|packet_index| send_gso_packet(packet_index, true) == relay_frame_type));
    assert!((34..40).all(
        |packet_index| send_gso_packet(packet_index, packet_index != 35) == segment_frame_type
    ));
    let allocation_stats = allocation_counter::measure(|| {
        assert!(
            (40..90).all(|packet_index| send_gso_packet(packet_index, true) == segment_frame_type)
        )
    });
    assert_eq!(allocation_stats.count_total, 0);
    assert_eq!(
        [send_gso_packet(70, true), send_gso_packet(90, true)],
        [relay_frame_type; 2]
    );
    assert_eq!(
        relayed_in_place_count, 28,
        "the relay must forward in place each segmented frame that arrived in one read"
    );
}
