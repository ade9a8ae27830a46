//! Tests of multicast and broadcast encryption that an access policy enables by itself, without the
//! `seal` command.

use std::net::{IpAddr, Ipv4Addr};

use crate::drop::DropReason;
use crate::ip::fragments::fragment_packet;
use crate::ip::packet::{self, BROADCAST_GROUP, IpPacketInfo, PROTOCOL_UDP};
use crate::sim::tests::{start_and_converge, start_simulated_mesh};
use crate::sim::{SegmentConfig, SimWorld, TrafficDestination, TrafficFlow};
use crate::time::{Duration, millis, seconds};
use crate::wire::frame::{
    FRAME_ENCRYPTION_OVERHEAD, GroupForwardingMode, GroupHeader, HOP_LIMIT, PayloadKind,
    RELAY_OVERHEAD, TUNNEL_MTU,
};
use crate::wire::key_exchange::KeyExchangeMessageType;
use crate::wire::sealed::{self, GroupKeyMessage};

const MULTICAST_GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 9, 0, 1));
const CHAIN_LINKS: [(usize, usize); 3] = [(0, 1), (1, 2), (2, 3)];
const SECRET_PAYLOAD: &[u8] = b"confidential";
/// The offset of the part type byte, which follows the IPv4 and UDP headers that encapsulate an
/// encrypted group packet.
const SEALED_PART_TYPE_OFFSET: usize = 28;

fn apply_policy(world: &mut SimWorld, policy_text: &str) {
    world.with_node(0, |node, now| node.apply_policy(now, policy_text).unwrap());
    world.run_for(seconds(1));
}

fn allow_all_groups_for_receiver(world: &mut SimWorld, receiver_selector: &str) {
    let policy_text =
        format!("allow = [{{ from = ['*'], to = ['{receiver_selector}'], groups = ['*'] }}]");
    apply_policy(world, &policy_text);
}

fn join_hosts_to_group(world: &mut SimWorld, host_indices: &[usize], group_address: IpAddr) {
    for host_index in host_indices {
        world.set_group_membership(*host_index, group_address, true);
        world.run_for(seconds(2));
    }
}

fn send_packet(world: &mut SimWorld, host_index: usize, packet: &[u8]) {
    world.with_node(host_index, |node, now| {
        node.handle_host_packet(now, &mut packet.to_vec(), Default::default())
    });
}

/// Returns the UDP packets that the host at `host_index` has received since the previous call to
/// this function.
fn take_received_udp_packets(world: &mut SimWorld, host_index: usize) -> Vec<Vec<u8>> {
    let packets = world.hosts[host_index].received_packets.replace(Vec::new());
    let is_udp_packet =
        |bytes: &Vec<u8>| IpPacketInfo::parse(bytes).unwrap().protocol == PROTOCOL_UDP;
    packets
        .into_iter()
        .flatten()
        .filter(is_udp_packet)
        .collect()
}

fn take_received_udp_payloads(world: &mut SimWorld, host_index: usize) -> Vec<Vec<u8>> {
    let get_payload = |bytes: &Vec<u8>| {
        IpPacketInfo::parse(bytes)
            .unwrap()
            .get_transport_segment(bytes)[8..]
            .to_vec()
    };
    take_received_udp_packets(world, host_index)
        .iter()
        .map(get_payload)
        .collect()
}

fn get_last_cached_group_key_id(world: &SimWorld, relay_host_index: usize) -> u64 {
    let (_, encapsulated_packet) = world
        .get_running_node(relay_host_index)
        .cached_group_packets()
        .pop()
        .unwrap();
    sealed::SignedSealedPacket::parse(&encapsulated_packet[SEALED_PART_TYPE_OFFSET + 1..])
        .unwrap()
        .key_id
}

#[test]
fn unauthorised_relay_joining_any_group_type_gets_no_plaintext_or_key() {
    let mut world = start_simulated_mesh(1, &CHAIN_LINKS);
    allow_all_groups_for_receiver(&mut world, "d");
    let group_texts = ["239.9.0.1", "224.0.0.251", "ff15::9", "ff02::fb"];
    let broadcast_addresses = ["255.255.255.255", "10.87.255.255", "224.0.0.1", "ff02::1"];
    for group_text in group_texts {
        join_hosts_to_group(&mut world, &[1, 3], group_text.parse().unwrap());
    }
    for destination in group_texts.into_iter().chain(broadcast_addresses) {
        for host_index in [1, 3] {
            take_received_udp_packets(&mut world, host_index);
        }
        let udp_payloads = [SECRET_PAYLOAD.to_vec(), SECRET_PAYLOAD.repeat(100)];
        for payload in &udp_payloads {
            let packet = world.hosts[0].build_udp_packet(destination.parse().unwrap(), payload);
            send_packet(&mut world, 0, &packet);
        }
        world.run_for(millis(500));
        assert_eq!(
            take_received_udp_payloads(&mut world, 3),
            udp_payloads,
            "{destination}"
        );
        assert!(
            take_received_udp_packets(&mut world, 1).is_empty(),
            "{destination}"
        );
        for (_, bytes) in world.get_running_node(1).cached_group_packets() {
            assert!(
                !bytes
                    .windows(SECRET_PAYLOAD.len())
                    .any(|window| window == SECRET_PAYLOAD)
            );
        }
    }
    // The authorised receiver holds five keys: one for each of the four multicast groups, and one
    // for broadcasts.
    assert_eq!(
        [1, 2, 3].map(|host_index| world.get_running_node(host_index).count_remote_group_keys()),
        [0, 0, 5]
    );
}

#[test]
fn sender_rejects_group_key_request_from_denied_member() {
    let mut world = start_simulated_mesh(1, &[(0, 1), (0, 2)]);
    allow_all_groups_for_receiver(&mut world, "c");
    join_hosts_to_group(&mut world, &[1], MULTICAST_GROUP);
    let packet = world.hosts[0].build_udp_packet(MULTICAST_GROUP, SECRET_PAYLOAD);
    send_packet(&mut world, 0, &packet);
    world.run_for(millis(500));
    let group_key_request = GroupKeyMessage::Request {
        key_id: get_last_cached_group_key_id(&world, 1),
        max_packet_age: seconds(8),
    };
    let sender_id = world.hosts[0].node_id();
    for host_index in [1, 2] {
        world.with_node(host_index, |node, now| {
            node.send_arbitrary_payload(
                now,
                sender_id,
                PayloadKind::GroupKey,
                &group_key_request.to_bytes(),
            )
        });
    }
    world.run_for(millis(500));
    assert_eq!(
        [1, 2].map(|host_index| world.get_running_node(host_index).count_remote_group_keys()),
        [0, 1]
    );
}

#[test]
fn ip_fragments_use_group_key_of_datagram_destination_port() {
    let mut world = start_simulated_mesh(1, &CHAIN_LINKS);
    let policy_text = "allow = [{ from = ['a'], to = ['c'], groups = ['*'], ports = ['udp/1'] },
        { from = ['a'], to = ['d'], groups = ['*'], ports = ['udp/2'] }]";
    apply_policy(&mut world, policy_text);
    join_hosts_to_group(&mut world, &[2, 3], MULTICAST_GROUP);
    let source_socket_address = (world.hosts[0].ipv4(), 9).into();
    let datagrams = [1, 2].map(|port| {
        let packet = packet::build_udp_packet(
            source_socket_address,
            (MULTICAST_GROUP, port).into(),
            &SECRET_PAYLOAD.repeat(300),
        )
        .unwrap();
        take_received_udp_packets(&mut world, usize::from(port) + 1);
        fragment_packet(packet, port.into())
    });
    for (port_1_fragment, port_2_fragment) in datagrams[0].iter().zip(&datagrams[1]) {
        send_packet(&mut world, 0, port_1_fragment);
        send_packet(&mut world, 0, port_2_fragment);
    }
    world.run_for(seconds(1));
    assert_eq!(
        [2, 3].map(|host_index| take_received_udp_packets(&mut world, host_index)),
        datagrams
    );
    assert_eq!(
        [2, 3].map(|host_index| world.get_running_node(host_index).count_remote_group_keys()),
        [1, 1]
    );
}

#[test]
fn group_key_rotates_on_tag_change_revocation_and_policy_change_without_packet_loss() {
    let mut world = start_simulated_mesh(1, &[(0, 1), (1, 2), (1, 3), (1, 4)]);
    let set_viewer_tag = |world: &mut SimWorld, member_name: &str, should_add_tag| {
        let (member_name, tags) = (member_name.parse().unwrap(), ["viewer".parse().unwrap()]);
        let (added_tags, removed_tags) = tags.split_at(usize::from(should_add_tag));
        world.with_node(0, |node, now| {
            node.update_member_tags(now, &member_name, added_tags, removed_tags)
                .unwrap()
        });
    };
    for member_name in ["b", "c", "d", "e"] {
        set_viewer_tag(&mut world, member_name, true);
    }
    allow_all_groups_for_receiver(&mut world, "tag:viewer");
    join_hosts_to_group(&mut world, &[1, 2, 3, 4], MULTICAST_GROUP);
    let flow_index = world.start_flow(TrafficFlow::new_voice_call(
        0,
        TrafficDestination::Group(MULTICAST_GROUP),
        seconds(6),
    ));
    let access_change_actions: [&dyn Fn(&mut SimWorld); _] = [
        &|world| set_viewer_tag(world, "e", false),
        &|world| {
            let member_name = "d".parse().unwrap();
            world.with_node(0, |node, now| {
                node.revoke_member(now, &member_name, false).unwrap()
            });
        },
        &|world| allow_all_groups_for_receiver(world, "b"),
    ];
    world.run_for(seconds(1));
    let mut key_ids = vec![get_last_cached_group_key_id(&world, 1)];
    for apply_access_change in access_change_actions {
        apply_access_change(&mut world);
        world.run_for(seconds(1));
        let group_key_id = get_last_cached_group_key_id(&world, 1);
        assert!(!key_ids.contains(&group_key_id));
        key_ids.push(group_key_id);
    }
    world.run_for(seconds(2));
    assert_eq!(
        [1, 2, 4].map(|host_index| world.get_running_node(host_index).count_remote_group_keys()),
        [4, 3, 1]
    );
    assert_eq!(
        world.delivery_log.list_arrival_times(flow_index, 1).len(),
        300
    );
}

#[test]
fn plaintext_group_packet_is_rejected_until_policy_is_cleared() {
    let mut world = start_simulated_mesh(1, &CHAIN_LINKS);
    for (packet_counter, policy) in [
        (1, "allow = [{ from = ['*'], to = ['*'], groups = ['*'] }]"),
        (2, ""),
    ] {
        apply_policy(&mut world, policy);
        take_received_udp_packets(&mut world, 3);
        let group_header = GroupHeader {
            originator_id: world.hosts[0].node_id(),
            packet_counter,
            hop_limit: HOP_LIMIT,
            forwarding_mode: GroupForwardingMode::Broadcast,
            is_retransmitted: false,
        };
        let packet = world.hosts[0].build_udp_packet(BROADCAST_GROUP, SECRET_PAYLOAD);
        let payload_bytes = [&group_header.to_bytes()[..], &packet].concat();
        let receiver_id = world.hosts[3].node_id();
        world.with_node(2, |node, now| {
            node.send_arbitrary_payload(now, receiver_id, PayloadKind::GroupPacket, &payload_bytes)
        });
        world.run_for(millis(100));
        assert_eq!(
            take_received_udp_packets(&mut world, 3).len(),
            usize::from(policy.is_empty())
        );
        assert_eq!(world.get_drop_count(3, DropReason::Unsealed), 1);
    }
}

#[test]
fn first_group_packets_reach_all_members_once_and_in_order() {
    const HOST_COUNT: usize = 12;
    let ssdp_group = IpAddr::from([239, 255, 255, 250]);
    for (seed, destination) in [(1, ssdp_group), (2, BROADCAST_GROUP)] {
        let mut world = SimWorld::new(seed, HOST_COUNT);
        for host_index in 1..HOST_COUNT {
            world.connect_hosts(
                [(host_index - 1) / 2, host_index],
                SegmentConfig::with_delay(millis(10)),
            );
        }
        let mut world = start_and_converge(world);
        allow_all_groups_for_receiver(&mut world, "*");
        let host_indices: Vec<_> = (0..HOST_COUNT).collect();
        join_hosts_to_group(&mut world, &host_indices, ssdp_group);
        for host_index in 0..HOST_COUNT {
            take_received_udp_packets(&mut world, host_index);
            for sequence_number in 0..3 {
                let packet = world.hosts[host_index]
                    .build_udp_packet(destination, &[host_index as u8, sequence_number]);
                send_packet(&mut world, host_index, &packet);
            }
        }
        world.run_for(seconds(5));
        for receiver_host_index in 0..HOST_COUNT {
            let mut udp_payloads = take_received_udp_payloads(&mut world, receiver_host_index);
            udp_payloads.sort_by_key(|payload| payload[0]);
            let sender_host_indices = (0..HOST_COUNT as u8)
                .filter(|sender_host_index| usize::from(*sender_host_index) != receiver_host_index);
            let expected: Vec<_> = sender_host_indices
                .flat_map(|sender_host_index| {
                    (0..3).map(move |sequence_number| vec![sender_host_index, sequence_number])
                })
                .collect();
            assert_eq!(
                udp_payloads, expected,
                "{destination} at host {receiver_host_index}"
            );
        }
    }
}

#[test]
fn first_broadcast_reaches_distant_member_after_restart() {
    let mut world = SimWorld::new(1, 4);
    for (a, b) in CHAIN_LINKS {
        world.connect_hosts([a, b], SegmentConfig::with_delay(millis(60)));
    }
    let mut world = start_and_converge(world);
    allow_all_groups_for_receiver(&mut world, "d");
    world.run_for(seconds(2));
    world.start_node(3);
    world.run_for(millis(600));
    take_received_udp_packets(&mut world, 3);
    let packet = world.hosts[0].build_udp_packet(BROADCAST_GROUP, SECRET_PAYLOAD);
    send_packet(&mut world, 0, &packet);
    world.run_for(seconds(4));
    assert_eq!(take_received_udp_payloads(&mut world, 3), [SECRET_PAYLOAD]);
}

#[test]
fn packets_are_delivered_when_group_count_exceeds_key_table_capacity() {
    let mut world = start_simulated_mesh(1, &[(0, 1), (1, 2)]);
    allow_all_groups_for_receiver(&mut world, "c");
    take_received_udp_packets(&mut world, 2);
    for round_index in 0..8 {
        let group_addresses: Vec<_> = (0..40)
            .map(|group_index| IpAddr::from([239, 1, round_index, group_index]))
            .collect();
        for group_address in &group_addresses {
            world.set_group_membership(2, *group_address, true);
        }
        world.run_for(seconds(3));
        let mut expected = Vec::new();
        for group_address in &group_addresses {
            expected.push(world.hosts[0].build_udp_packet(*group_address, SECRET_PAYLOAD));
            send_packet(&mut world, 0, expected.last().unwrap());
        }
        world.run_for(seconds(3));
        let mut packets = take_received_udp_packets(&mut world, 2);
        packets.sort_by_key(|bytes| IpPacketInfo::parse(bytes).unwrap().destination);
        assert_eq!(packets, expected, "round {round_index}");
        for group_address in group_addresses {
            world.set_group_membership(2, group_address, false);
        }
    }
    assert_eq!(world.get_running_node(2).count_remote_group_keys(), 256);
    world.run_for(seconds(800));
    assert_eq!(world.get_running_node(2).count_remote_group_keys(), 0);
}

#[test]
fn high_rate_encrypted_stream_uses_one_frame_per_packet_and_adds_under_2_ms() {
    let ipv6_group = "ff15::9".parse().unwrap();
    // A payload that fills the tunnel MTU (the final test case) is split into two frames, whichever
    // method authenticates the packet.
    for (group_address, payload_len, frames_per_packet) in [
        (MULTICAST_GROUP, 1200, 1),
        (MULTICAST_GROUP, 1316, 1),
        (ipv6_group, 1200, 1),
        (MULTICAST_GROUP, TUNNEL_MTU - 28, 2),
    ] {
        let mut world = start_simulated_mesh(1, &[(0, 1)]);
        join_hosts_to_group(&mut world, &[1], group_address);
        let mut measure_group_stream = |policy_text| {
            apply_policy(&mut world, policy_text);
            world.start_flow(TrafficFlow::new_voice_call(
                0,
                TrafficDestination::Group(group_address),
                millis(100),
            ));
            world.run_for(millis(200));
            world.captured_datagrams = Some(Vec::new());
            let flow_index = world.start_flow(TrafficFlow {
                source_host_index: 0,
                destination: TrafficDestination::Group(group_address),
                packet_interval: Duration::from_micros(50),
                packet_count: 1000,
                payload_len,
            });
            world.run_for(millis(200));
            world.assert_delivered_exactly_once(flow_index);
            let packets = world.delivery_log.iter_flow_packets(flow_index);
            let max_delay = packets
                .map(|sent_packet| {
                    sent_packet.host_arrival_times[0]
                        .1
                        .duration_since(sent_packet.sent_at)
                })
                .max();
            let datagrams = world.captured_datagrams.take().unwrap();
            let frame_count = datagrams
                .iter()
                .filter(|(host_index, _)| *host_index == 0)
                .count();
            (max_delay.unwrap(), frame_count)
        };
        let (plaintext_delay, _) = measure_group_stream("");
        let (encrypted_delay, frame_count) =
            measure_group_stream("allow = [{ from = ['a'], to = ['b'], groups = ['*'] }]");
        assert!(
            encrypted_delay < plaintext_delay + millis(2),
            "{payload_len} bytes: {encrypted_delay:?}"
        );
        assert!(
            frame_count < 1000 * frames_per_packet + 100,
            "{payload_len} bytes: {frame_count}"
        );
    }
}

/// Captures at host 2 one batch of encrypted group packets with its manifest (a signed list of
/// packet digests), and replays to host 3 the frames that `select_frames` returns. Returns the
/// indexes of the packets that host 3 delivers.
fn replay_sealed_batch(select_frames: fn(Vec<Vec<u8>>) -> Vec<Vec<u8>>) -> Vec<u8> {
    let mut world = start_simulated_mesh(1, &CHAIN_LINKS);
    allow_all_groups_for_receiver(&mut world, "*");
    join_hosts_to_group(&mut world, &[2], MULTICAST_GROUP);
    // The first packet gets its own signature, so only the other ten packets form the batch.
    for packet_index in 0..=10 {
        let packet = world.hosts[0].build_udp_packet(MULTICAST_GROUP, &[packet_index; 1200]);
        send_packet(&mut world, 0, &packet);
    }
    world.run_for(millis(200));
    let (group_headers, frames): (Vec<_>, Vec<_>) = world
        .get_running_node(2)
        .cached_group_packets()
        .into_iter()
        .unzip();
    let is_manifest_batch_frame = |frame: &Vec<u8>| {
        frame[SEALED_PART_TYPE_OFFSET] >= sealed::MANIFEST_LISTED_PART_TYPE_OFFSET
    };
    let frames: Vec<_> = frames.into_iter().filter(is_manifest_batch_frame).collect();
    assert_eq!(frames.len(), 12);
    // The relay's packet cache expires during this wait, so the relay cannot retransmit the omitted
    // frames.
    world.run_for(seconds(2));
    join_hosts_to_group(&mut world, &[3], MULTICAST_GROUP);
    take_received_udp_packets(&mut world, 3);
    let receiver_id = world.hosts[3].node_id();
    for (packet_counter, frame) in (group_headers[0].packet_counter..).zip(select_frames(frames)) {
        let group_header = GroupHeader {
            packet_counter,
            ..group_headers[0]
        };
        let payload_bytes = [&group_header.to_bytes()[..], &frame].concat();
        world.with_node(2, |node, now| {
            node.send_arbitrary_payload(now, receiver_id, PayloadKind::GroupPacket, &payload_bytes)
        });
    }
    world.run_for(seconds(1));
    take_received_udp_payloads(&mut world, 3)
        .iter()
        .map(|payload| payload[0])
        .collect()
}

#[test]
fn single_frame_loss_in_signed_batch_loses_at_most_one_packet() {
    let all_packet_indices: Vec<u8> = (1..=10).collect();
    assert_eq!(
        replay_sealed_batch(|frames| frames[1..].to_vec()),
        all_packet_indices
    );
    assert_eq!(
        replay_sealed_batch(|frames| frames[..11].to_vec()),
        all_packet_indices
    );
    let result_without_first_packet =
        replay_sealed_batch(|frames| [&frames[..1], &frames[2..]].concat());
    assert_eq!(result_without_first_packet, all_packet_indices[1..]);
}

#[test]
fn batched_packet_is_delivered_once_and_only_with_valid_signed_manifest() {
    assert!(replay_sealed_batch(|frames| frames[1..11].to_vec()).is_empty());
    assert_eq!(
        replay_sealed_batch(|frames| [&frames[..], &frames].concat()).len(),
        10
    );
    let altered_digest_result = replay_sealed_batch(|mut frames| {
        frames[0][SEALED_PART_TYPE_OFFSET + 1 + 64 + 1] ^= 1;
        frames[..11].to_vec()
    });
    assert!(altered_digest_result.is_empty());
}

#[test]
fn first_broadcast_reaches_large_mesh_before_and_after_sender_restart() {
    const GRID_WIDTH: usize = 8;
    let mut world = SimWorld::new(1, GRID_WIDTH * GRID_WIDTH);
    for host_index in 0..GRID_WIDTH * GRID_WIDTH {
        if host_index % GRID_WIDTH > 0 {
            world.connect_hosts(
                [host_index - 1, host_index],
                SegmentConfig::with_delay(millis(10)),
            );
        }
        if host_index >= GRID_WIDTH {
            world.connect_hosts(
                [host_index - GRID_WIDTH, host_index],
                SegmentConfig::with_delay(millis(10)),
            );
        }
    }
    world.start_all_nodes();
    world.run_for(seconds(3));
    allow_all_groups_for_receiver(&mut world, "*");
    for round_index in 0..2 {
        for host_index in 1..GRID_WIDTH * GRID_WIDTH {
            take_received_udp_packets(&mut world, host_index);
        }
        let packet = world.hosts[0].build_udp_packet(BROADCAST_GROUP, SECRET_PAYLOAD);
        send_packet(&mut world, 0, &packet);
        world.run_for(seconds(3));
        let undelivered_host_indices: Vec<_> = (1..GRID_WIDTH * GRID_WIDTH)
            .filter(|host_index| {
                take_received_udp_payloads(&mut world, *host_index) != [SECRET_PAYLOAD]
            })
            .collect();
        assert!(
            undelivered_host_indices.is_empty(),
            "round {round_index}: {undelivered_host_indices:?}"
        );
        world.start_node(0);
        world.run_for(seconds(2));
    }
}

#[test]
fn group_key_for_first_packet_is_delivered_over_lossy_links() {
    for seed in 0..6 {
        let mut world = SimWorld::new(seed, 4);
        let network_segment_indices = CHAIN_LINKS
            .map(|(a, b)| world.connect_hosts([a, b], SegmentConfig::with_delay(millis(10))));
        let mut world = start_and_converge(world);
        allow_all_groups_for_receiver(&mut world, "*");
        take_received_udp_packets(&mut world, 3);
        let packet = world.hosts[0].build_udp_packet(BROADCAST_GROUP, SECRET_PAYLOAD);
        send_packet(&mut world, 0, &packet);
        // The broadcast packet crosses the chain within 35 ms, so the loss that starts afterwards
        // affects only the delivery of the group key.
        world.run_for(millis(35));
        for network_segment_index in network_segment_indices {
            world.underlay_network.network_segments[network_segment_index]
                .config
                .loss = 0.15;
        }
        world.run_for(seconds(6));
        assert_eq!(
            take_received_udp_payloads(&mut world, 3),
            [SECRET_PAYLOAD],
            "seed {seed}"
        );
    }
}

#[test]
fn group_key_is_granted_only_in_post_quantum_session() {
    let mut world = start_simulated_mesh(1, &CHAIN_LINKS);
    allow_all_groups_for_receiver(&mut world, "d");
    take_received_udp_packets(&mut world, 3);
    // The filter drops relayed fragments of the ML-KEM encapsulation key, each of which has a
    // 6-byte header.
    world.drop_filter = Some(|datagram| {
        let part_len = KeyExchangeMessageType::EncapsulationKey.part_len();
        datagram.len() == RELAY_OVERHEAD + FRAME_ENCRYPTION_OVERHEAD + 6 + part_len
    });
    let packet = world.hosts[0].build_udp_packet(BROADCAST_GROUP, SECRET_PAYLOAD);
    send_packet(&mut world, 0, &packet);
    world.run_for(seconds(1));
    let receiver_id = world.hosts[3].node_id();
    assert!(
        world
            .get_running_node(0)
            .link_layer()
            .links_view()
            .get_peer_cipher(receiver_id)
            .is_some()
    );
    assert_eq!(world.get_running_node(3).count_remote_group_keys(), 0);
    world.drop_filter = None;
    world.run_for(seconds(4));
    assert_eq!(take_received_udp_payloads(&mut world, 3), [SECRET_PAYLOAD]);
}
