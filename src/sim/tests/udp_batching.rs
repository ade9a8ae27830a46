//! Tests that runs of UDP datagrams share frames, and still arrive as the host sent them.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use rand::seq::IndexedRandom;
use rand::{Rng, RngExt, SeedableRng};

use super::{start_and_converge, start_simulated_mesh};
use crate::crypto::SecureRng;
use crate::ip::bulk::is_valid_gso_packet;
use crate::ip::checksum::{self, read_u16_be, write_u16_be};
use crate::ip::offload::{self, OffloadMetadata};
use crate::ip::packet::{self, IpPacketInfo, PROTOCOL_UDP};
use crate::sim::{SegmentConfig, SimWorld};
use crate::time::{Duration, millis, seconds};
use crate::wire::frame::TUNNEL_MTU;

type HostPacket = (Vec<u8>, OffloadMetadata);

fn prepare_path_and_start_capture(world: &mut SimWorld, receiver_host_index: usize) {
    (0..=receiver_host_index).for_each(|host_index| {
        _ = world.with_node(host_index, |node, now| node.start_mtu_discovery(now))
    });
    assert!(world.can_reach(0, receiver_host_index));
    world.hosts[receiver_host_index].received_packets = Some(Vec::new());
    world.captured_datagrams = Some(Vec::new());
}

fn get_mesh_address(world: &SimWorld, host_index: usize, is_ipv6: bool) -> IpAddr {
    if is_ipv6 {
        let prefix = world.get_running_node(host_index).roster().ipv6_prefix;
        prefix
            .to_node_address(world.hosts[host_index].node_id())
            .into()
    } else {
        world.hosts[host_index].ipv4().into()
    }
}

fn compute_partial_checksum(packet_bytes: &[u8], transport_offset: usize) -> u16 {
    checksum::sum_pseudo_header(
        packet_bytes,
        PROTOCOL_UDP,
        packet_bytes.len() - transport_offset,
    )
}

/// Leaves the checksum of the UDP packet `packet_bytes` partial, as a kernel with offloads does.
fn defer_checksum(mut packet_bytes: Vec<u8>, segment_len: Option<u16>) -> HostPacket {
    let transport_offset = IpPacketInfo::parse(&packet_bytes).unwrap().transport_offset;
    let partial_checksum = compute_partial_checksum(&packet_bytes, transport_offset);
    write_u16_be(&mut packet_bytes, transport_offset + 6, partial_checksum);
    let partial_checksum_offsets = Some((transport_offset as u16, 6));
    (
        packet_bytes,
        OffloadMetadata {
            partial_checksum: partial_checksum_offsets,
            segment_len,
        },
    )
}

fn queue_packets(world: &mut SimWorld, packets: &[HostPacket]) {
    world.with_node(0, |node, now| {
        for (packet_bytes, offload_metadata) in packets {
            node.queue_packet_from_host(now, &mut packet_bytes.clone(), *offload_metadata);
        }
        node.flush_outbound_host_packets(now);
    });
}

/// Returns the UDP packets that the host at `host_index` has received, with partial checksums
/// completed.
fn take_udp_packets(world: &mut SimWorld, host_index: usize) -> Vec<Vec<u8>> {
    let mut packets = std::mem::take(world.hosts[host_index].received_packets.as_mut().unwrap());
    packets.retain_mut(|packet_bytes| {
        let packet_info = IpPacketInfo::parse(packet_bytes).unwrap();
        let transport_offset = packet_info.transport_offset;
        let is_udp = packet_info.protocol == PROTOCOL_UDP;
        if is_udp
            && read_u16_be(packet_bytes, transport_offset + 6)
                == compute_partial_checksum(packet_bytes, transport_offset)
        {
            checksum::finalize_checksum(packet_bytes, transport_offset, 6);
        }
        is_udp
    });
    packets
}

/// Generates up to 80 packets of one flow. Most continue the run, and the rest differ in a way that
/// must end it.
fn generate_datagram_run(
    world: &SimWorld,
    receiver_host_index: usize,
    rng: &mut SecureRng,
) -> Vec<HostPacket> {
    let (is_ipv6, has_offloads) = (rng.random(), rng.random());
    let [source, destination] = [0, receiver_host_index].map(|host_index| {
        SocketAddr::new(
            get_mesh_address(world, host_index, is_ipv6),
            rng.random_range(7..9),
        )
    });
    let typical_payload_len: usize = *[1, 64, 64, 300, 660, 1200].choose(rng).unwrap();
    let mut ipv4_identification: u16 = rng.random();
    let generate_packet = |_| {
        let anomaly_selector = rng.random_range(0..80);
        let payload_len = match anomaly_selector {
            0 => 0,
            1 => typical_payload_len / 2,
            2 => typical_payload_len + 1,
            3 if has_offloads => {
                typical_payload_len * rng.random_range(2..40) + typical_payload_len / 2
            }
            8..16 if has_offloads => typical_payload_len * rng.random_range(2..8),
            _ => typical_payload_len,
        };
        // The prefix is not the id of one of the simulator's own packets.
        let mut payload = vec![0xff; payload_len];
        rng.fill_bytes(payload.get_mut(1..).unwrap_or_default());
        let mut packet_bytes = packet::build_udp_packet(source, destination, &payload).unwrap();
        if !is_ipv6 {
            // Without Don't Fragment, the identification must be preserved too.
            packet_bytes[6] = 0;
            write_u16_be(&mut packet_bytes, 4, ipv4_identification);
            let identification_step = if anomaly_selector == 4 {
                9
            } else {
                payload_len.div_ceil(typical_payload_len)
            };
            ipv4_identification = ipv4_identification.wrapping_add(identification_step as u16);
        }
        match anomaly_selector {
            5 => packet_bytes[if is_ipv6 { 7 } else { 8 }] -= 1,
            6 => packet_bytes[1] ^= 0x10,
            7 if !has_offloads => *packet_bytes.last_mut().unwrap() ^= 1,
            _ => {}
        }
        let packet_len = packet_bytes.len();
        checksum::set_ip_length(&mut packet_bytes, packet_len);
        if has_offloads {
            defer_checksum(
                packet_bytes,
                (anomaly_selector == 3 || (8..16).contains(&anomaly_selector))
                    .then_some(typical_payload_len as u16),
            )
        } else {
            (packet_bytes, OffloadMetadata::default())
        }
    };
    (0..80).map(generate_packet).collect()
}

#[test]
fn seeded_runs_arrive_unchanged_and_in_order_in_fewer_frames() {
    for receiver_host_index in [1, 2] {
        let mut world = start_simulated_mesh(1, &[(0, 1), (1, 2)][..receiver_host_index]);
        prepare_path_and_start_capture(&mut world, receiver_host_index);
        let mut datagram_count = 0;
        for seed in 0..40 {
            let packets = generate_datagram_run(
                &world,
                receiver_host_index,
                &mut SecureRng::seed_from_u64(seed),
            );
            let mut expected_packets = Vec::new();
            for (mut packet_bytes, offload_metadata) in packets.clone() {
                let collect_packet =
                    |packet_bytes: &[u8]| expected_packets.push(packet_bytes.to_vec());
                offload::complete_offloads(
                    &mut packet_bytes,
                    offload_metadata,
                    &mut Vec::new(),
                    collect_packet,
                )
                .unwrap();
            }
            queue_packets(&mut world, &packets);
            world.run_for(millis(300));
            let actual_packets = take_udp_packets(&mut world, receiver_host_index);
            assert!(
                actual_packets == expected_packets,
                "seed {seed}, {receiver_host_index} hops"
            );
            datagram_count += expected_packets.len();
        }
        let captured_datagrams = world.captured_datagrams.iter().flatten();
        let frame_count = captured_datagrams
            .filter(|(host_index, _)| *host_index == 0)
            .count();
        assert!(
            frame_count * 10 < datagram_count * 7,
            "{frame_count} frames carried {datagram_count} datagrams"
        );
    }
}

thread_local! {
    /// The numbers of full link datagrams that `drop_every_fiftieth_datagram` has seen and dropped.
    static LINK_DATAGRAM_COUNTS: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
}

fn drop_every_fiftieth_datagram(datagram_bytes: &[u8]) -> bool {
    let (seen_count, dropped_count) = LINK_DATAGRAM_COUNTS.get();
    let is_full = datagram_bytes.len() > 1000;
    let is_dropped = is_full && seen_count % 50 == 49;
    LINK_DATAGRAM_COUNTS.set((
        seen_count + usize::from(is_full),
        dropped_count + usize::from(is_dropped),
    ));
    is_dropped
}

/// Sends 4.8 MB of numbered datagrams with `payload_len` bytes each, at 480 Mbit/s. Checks that each
/// arrival is intact and unique, and returns the number of datagrams that did not arrive.
fn count_fast_flow_losses(
    world: &mut SimWorld,
    receiver_index: usize,
    payload_len: usize,
) -> usize {
    const BURST_COUNT: usize = 80;
    const BURST_BYTES: usize = 60_000;
    let destination = get_mesh_address(world, receiver_index, false);
    // The 0xff bytes are not the id of one of the simulator's own packets.
    let build_payload = |datagram_number: usize| {
        [[0xff; 4], (datagram_number as u32).to_be_bytes()]
            .concat()
            .repeat(payload_len / 8)
    };
    let datagram_count = BURST_COUNT * BURST_BYTES / payload_len;
    let sent_payloads: Vec<_> = (0..datagram_count).map(build_payload).collect();
    for burst_payloads in sent_payloads.chunks(BURST_BYTES / payload_len) {
        let gso_packets: Vec<_> = (burst_payloads.chunks(50))
            .map(|payloads| {
                let packet_bytes = world.hosts[0].build_udp_packet(destination, &payloads.concat());
                defer_checksum(packet_bytes, Some(payload_len as u16))
            })
            .collect();
        queue_packets(world, &gso_packets);
        world.run_for(millis(1));
    }
    world.run_for(seconds(1));
    let mut missing_payloads: BTreeSet<_> = sent_payloads.into_iter().collect();
    for packet_bytes in take_udp_packets(world, receiver_index) {
        assert!(
            missing_payloads.remove(&packet_bytes[28..]),
            "a datagram is corrupt or duplicated"
        );
    }
    missing_payloads.len()
}

#[test]
fn fast_flow_loses_only_contents_of_lost_link_datagrams() {
    for (hop_count, one_way_delay, payload_len) in [
        (1, Duration::from_micros(200), 1200),
        (1, Duration::from_micros(200), 120),
        (1, millis(10), 1200),
        (2, millis(1), 1200),
    ] {
        let mut world = SimWorld::new(1, hop_count + 1);
        for host_index in 0..hop_count {
            world.connect_hosts(
                [host_index, host_index + 1],
                SegmentConfig::with_delay(one_way_delay),
            );
        }
        let mut world = start_and_converge(world);
        prepare_path_and_start_capture(&mut world, hop_count);
        world.captured_datagrams = None;
        assert_eq!(
            count_fast_flow_losses(&mut world, hop_count, payload_len),
            0
        );
        LINK_DATAGRAM_COUNTS.set((0, 0));
        world.drop_filter = Some(drop_every_fiftieth_datagram);
        let lost_count = count_fast_flow_losses(&mut world, hop_count, payload_len);
        let (_, dropped_count) = LINK_DATAGRAM_COUNTS.get();
        assert!(
            dropped_count > 50 && lost_count <= dropped_count * (TUNNEL_MTU / payload_len),
            "{lost_count} datagrams of {payload_len} bytes were lost to {dropped_count} drops \
             on {hop_count} hops of {one_way_delay:?}"
        );
    }
}

#[test]
fn long_run_of_small_datagrams_is_written_within_kernel_segment_limit() {
    let mut world = start_simulated_mesh(1, &[(0, 1)]);
    prepare_path_and_start_capture(&mut world, 1);
    world.with_node(1, |node, _| {
        node.host_inbox().coalescing_support.supports_udp = true
    });
    let destination = get_mesh_address(&world, 1, false);
    let payload: Vec<u8> = (0..50 * 64)
        .map(|byte_offset| (byte_offset % 127) as u8 | 0x80)
        .collect();
    let gso_burst = vec![
        defer_checksum(
            world.hosts[0].build_udp_packet(destination, &payload),
            Some(64)
        );
        40
    ];
    // The frames are withheld, and then handled in one batch, as after one socket read.
    world.drop_filter = Some(|_| true);
    queue_packets(&mut world, &gso_burst);
    let mut captured_datagrams = world.captured_datagrams.take().unwrap();
    world.with_node(1, |node, now| {
        for (_, datagram) in &mut captured_datagrams {
            node.handle_datagram(now, datagram.source_address.into(), &mut datagram.bytes);
        }
    });
    let received_packets = take_udp_packets(&mut world, 1);
    let received_payloads: Vec<_> = received_packets
        .iter()
        .map(|packet_bytes| &packet_bytes[28..])
        .collect();
    let max_len = received_payloads.iter().map(|payload| payload.len()).max();
    // A frame holds 20 datagrams, and only whole frames are coalesced.
    assert_eq!(max_len, Some(offload::MAX_UDP_SEGMENTS / 20 * 20 * 64));
    assert!(received_payloads.concat() == payload.repeat(40));
}

#[test]
fn udp_gso_packet_has_bounded_count_of_segments_that_fit_mtu() {
    let address = ([10, 0, 0, 1], 7).into();
    for (payload_len, segment_len, expected_validity) in [
        (65, 64, true),
        (64 * 64, 64, true),
        (64 * 64 + 1, 64, false),
        (64 * 31, 31, true),
        (64, 64, false),
        (64 * 31 + 1, 31, false),
        (100, 0, false),
        (0, 0, false),
        (2000, 1344, true),
        (2000, 1345, false),
    ] {
        let mut packet_bytes =
            packet::build_udp_packet(address, address, &vec![0; payload_len]).unwrap();
        let packet_info = IpPacketInfo::parse(&packet_bytes).unwrap();
        assert_eq!(
            is_valid_gso_packet(&packet_bytes, &packet_info, segment_len),
            expected_validity,
            "payload_len {payload_len}, segment_len {segment_len}"
        );
        packet_bytes[25] ^= 1;
        assert!(
            !is_valid_gso_packet(&packet_bytes, &packet_info, segment_len),
            "the UDP length is wrong"
        );
    }
}
