//! Tests of end-to-end encrypted (sealed) multicast groups, on the chain of nodes a-b-c-d. The
//! network's founder, a, is the sender.

mod policy;

use std::net::{IpAddr, Ipv4Addr};

use super::start_simulated_mesh;
use crate::drop::DropReason;
use crate::ip::packet;
use crate::roster::membership::LocalMembership;
use crate::sim::{SegmentConfig, SimHost, SimWorld, TrafficDestination, TrafficFlow};
use crate::time::{Duration, millis, seconds};
use crate::wire::frame::{GroupHeader, PayloadKind, TUNNEL_MTU};
use crate::wire::multicast_nack::MulticastNack;

const MULTICAST_GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 9, 0, 1));
const CHAIN_LINKS: [(usize, usize); 3] = [(0, 1), (1, 2), (2, 3)];
const MAX_UDP_PAYLOAD_LEN: usize = TUNNEL_MTU - 28;

fn set_groups_sealed(world: &mut SimWorld, admin_host_index: usize, is_sealed: bool) {
    let prefixes = ["239.9.0.0/16", "ff15::/16"].map(|prefix| prefix.parse().unwrap());
    let result = world.with_node(admin_host_index, |node, now| {
        node.set_groups_sealed(now, &prefixes, is_sealed)
    });
    assert_eq!(result, Some(Ok(())));
    world.run_for(seconds(1));
}

fn start_mesh_with_encrypted_groups(group_member_host_indices: &[usize]) -> SimWorld {
    let mut world = start_simulated_mesh(1, &CHAIN_LINKS);
    set_groups_sealed(&mut world, 0, true);
    for group_member_host_index in group_member_host_indices {
        world.set_group_membership(*group_member_host_index, MULTICAST_GROUP, true);
        world.run_for(seconds(2));
    }
    world
}

fn apply_policy_allow_rules(world: &mut SimWorld, receivers_and_ports: &[(&str, &str)]) {
    let format_policy_allow_rule = |(to, ports): &(&str, &str)| {
        format!("[[allow]]\nfrom = ['*']\nto = ['{to}']\ngroups = ['*']\nports = ['{ports}']\n")
    };
    let policy_text: String = receivers_and_ports
        .iter()
        .map(format_policy_allow_rule)
        .collect();
    world.with_node(0, |node, now| node.apply_policy(now, &policy_text).unwrap());
    world.run_for(millis(100));
}

fn start_group_flow(
    world: &mut SimWorld,
    packet_count: u64,
    packet_interval: Duration,
    payload_len: usize,
) -> usize {
    let traffic_destination = TrafficDestination::Group(MULTICAST_GROUP);
    world.start_flow(TrafficFlow {
        source_host_index: 0,
        destination: traffic_destination,
        packet_interval,
        packet_count,
        payload_len,
    })
}

/// Sends 20 packets to the group, and returns how many each host receives.
fn send_and_count_deliveries(world: &mut SimWorld) -> Vec<usize> {
    let flow_index = start_group_flow(world, 20, millis(20), 64);
    world.run_for(millis(900));
    (0..4)
        .map(|host_index| count_deliveries(world, flow_index, host_index))
        .collect()
}

fn count_deliveries(world: &SimWorld, flow_index: usize, host_index: usize) -> usize {
    let flow_deliveries = world
        .delivery_log
        .iter_flow_packets(flow_index)
        .flat_map(|packet| &packet.host_arrival_times);
    flow_deliveries
        .filter(|(recipient, _)| *recipient == host_index)
        .count()
}

#[test]
fn group_encryption_delivers_once_and_adds_under_1_ms_at_any_size_and_rate() {
    let mut world = start_mesh_with_encrypted_groups(&[0, 3]);
    send_and_count_deliveries(&mut world);
    let mut measure_max_delay = |is_sealed: bool, payload_len, packet_interval| {
        set_groups_sealed(&mut world, 0, is_sealed);
        let flow_index = start_group_flow(&mut world, 200, packet_interval, payload_len);
        world.run_for(seconds(3));
        world.assert_delivered_exactly_once(flow_index);
        let delivery_delays = world
            .delivery_log
            .iter_flow_packets(flow_index)
            .map(|packet| {
                packet.host_arrival_times[0]
                    .1
                    .duration_since(packet.sent_at)
            });
        delivery_delays.max().unwrap()
    };
    for payload_len in [8, 1000, 1200, MAX_UDP_PAYLOAD_LEN] {
        for packet_interval in [10_000, 300, 10].map(Duration::from_micros) {
            let sealed_delay = measure_max_delay(true, payload_len, packet_interval);
            let added_delay =
                sealed_delay.saturating_sub(measure_max_delay(false, payload_len, packet_interval));
            assert!(
                added_delay < millis(1),
                "{payload_len} bytes each {packet_interval:?}: {added_delay:?}"
            );
        }
    }
}

#[test]
fn ipv6_multicast_group_is_encrypted() {
    let mut world = start_mesh_with_encrypted_groups(&[]);
    let group_address = "ff15::9".parse().unwrap();
    world.set_group_membership(3, group_address, true);
    world.run_for(seconds(2));
    let flow_index = world.start_flow(TrafficFlow {
        payload_len: TUNNEL_MTU - 48,
        ..TrafficFlow::new_voice_call(0, TrafficDestination::Group(group_address), seconds(1))
    });
    world.run_for(seconds(2));
    world.assert_delivered_exactly_once(flow_index);
    assert!(world.get_running_node(3).report_groups().groups[0].sealed);
}

#[test]
fn new_sealed_group_member_receives_within_500_ms_over_20_ms_links() {
    let mut world = SimWorld::new(1, 4);
    for (a, b) in CHAIN_LINKS {
        world.connect_hosts([a, b], SegmentConfig::with_delay(millis(10)));
    }
    let mut world = super::start_and_converge(world);
    set_groups_sealed(&mut world, 0, true);
    world.set_group_membership(0, MULTICAST_GROUP, true);
    world.run_for(seconds(6));
    let flow_index = start_group_flow(&mut world, 300, millis(20), 64);
    world.run_for(seconds(3));
    let joined_at = world.now;
    world.set_group_membership(3, MULTICAST_GROUP, true);
    world.run_for(seconds(3));
    let group_join_latency = world.measure_time_to_first_delivery(flow_index, 3, joined_at);
    assert!(group_join_latency < millis(500), "{group_join_latency:?}");
}

#[test]
fn unauthorised_relay_sees_no_plaintext_and_is_denied_group_key() {
    let mut world = start_mesh_with_encrypted_groups(&[1, 3]);
    apply_policy_allow_rules(&mut world, &[("d", "udp")]);
    let mut secret_packet = world.hosts[0].build_udp_packet(MULTICAST_GROUP, b"not for relays");
    world.with_node(0, |node, now| {
        node.handle_host_packet(now, &mut secret_packet, Default::default())
    });
    assert_eq!(send_and_count_deliveries(&mut world), [0, 0, 0, 20]);
    // The packets never reached the relay's packet filter, because they were dropped for lack of
    // the key.
    assert_eq!(
        world.get_running_node(1).get_status(world.now, "").peers[0].received_bytes,
        0
    );
    assert_eq!(world.get_drop_count(1, DropReason::Policy), 21);
    let cached_packets = world.get_running_node(1).cached_group_packets();
    assert_eq!(cached_packets.len(), 21);
    assert!(
        !cached_packets
            .iter()
            .any(|(_, bytes)| bytes.windows(6).any(|window| window == b"relays"))
    );
    assert_eq!(
        [1, 3].map(|host_index| world.get_running_node(host_index).count_remote_group_keys()),
        [0, 1]
    );
}

#[test]
fn ports_with_different_policy_readers_use_different_keys() {
    let mut world = start_mesh_with_encrypted_groups(&[2, 3]);
    apply_policy_allow_rules(&mut world, &[("c", "udp/6000"), ("d", "udp")]);
    let source_socket_address = (world.hosts[0].ipv4(), 1).into();
    let mut other_port_packet =
        packet::build_udp_packet(source_socket_address, (MULTICAST_GROUP, 6000).into(), &[])
            .unwrap();
    world.with_node(0, |node, now| {
        node.handle_host_packet(now, &mut other_port_packet, Default::default())
    });
    assert_eq!(send_and_count_deliveries(&mut world), [0, 0, 0, 20]);
    assert_eq!(
        [2, 3].map(|host_index| world.get_running_node(host_index).count_remote_group_keys()),
        [1, 2]
    );
}

#[test]
fn group_receiver_cannot_forge_replay_or_send_unencrypted_packets() {
    let mut world = start_mesh_with_encrypted_groups(&[2, 3]);
    assert_eq!(send_and_count_deliveries(&mut world), [0, 0, 20, 20]);
    let (group_header, genuine_packet) = world
        .get_running_node(2)
        .cached_group_packets()
        .pop()
        .unwrap();
    let mut packet_counter = group_header.packet_counter;
    let mut assert_injection_dropped =
        |world: &mut SimWorld, packet: &[u8], expected_drop_reason| {
            packet_counter += 1;
            let payload_bytes = [
                &GroupHeader {
                    packet_counter,
                    ..group_header
                }
                .to_bytes()[..],
                packet,
            ]
            .concat();
            let target_node_id = world.hosts[3].node_id();
            let initial_packet_counts = (
                world.get_drop_count(3, expected_drop_reason),
                world
                    .get_running_node(3)
                    .get_counter_totals()
                    .received
                    .packets,
            );
            world.with_node(2, |node, now| {
                node.send_arbitrary_payload(
                    now,
                    target_node_id,
                    PayloadKind::GroupPacket,
                    &payload_bytes,
                )
            });
            world.run_for(millis(300));
            let final_packet_counts = (
                world.get_drop_count(3, expected_drop_reason),
                world
                    .get_running_node(3)
                    .get_counter_totals()
                    .received
                    .packets,
            );
            assert_eq!(
                final_packet_counts,
                (initial_packet_counts.0 + 1, initial_packet_counts.1),
                "{expected_drop_reason:?}"
            );
        };
    assert_injection_dropped(&mut world, &genuine_packet, DropReason::Replay);
    // With the key, a receiver could produce any ciphertext for any index, but the signature covers
    // both the index and the ciphertext.
    for tampered_byte_offset in [28 + 1 + 8 + 3, genuine_packet.len() - 20] {
        let mut forged_packet = genuine_packet.clone();
        forged_packet[tampered_byte_offset] ^= 0x40;
        assert_injection_dropped(&mut world, &forged_packet, DropReason::BadSignature);
    }
    let plaintext_packet = world.hosts[0].build_udp_packet(MULTICAST_GROUP, &[0; 8]);
    assert_injection_dropped(&mut world, &plaintext_packet, DropReason::Unsealed);

    // A restart discards the record of delivered packets, and the replay must still be rejected.
    world.start_node(3);
    world.run_for(seconds(2));
    assert_injection_dropped(&mut world, &genuine_packet, DropReason::Replay);
}

#[test]
fn cached_plaintext_packet_is_not_retransmitted_after_group_encryption_is_enabled() {
    let mut world = start_simulated_mesh(1, &CHAIN_LINKS);
    world.set_group_membership(3, MULTICAST_GROUP, true);
    world.run_for(seconds(5));
    start_group_flow(&mut world, 1, millis(20), 64);
    world.run_for(millis(400));
    let prefixes = ["239.9.0.0/16".parse().unwrap()];
    world.with_node(0, |node, now| {
        node.set_groups_sealed(now, &prefixes, true).unwrap()
    });
    world.run_for(millis(100));

    let (group_header, _) = world
        .get_running_node(0)
        .cached_group_packets()
        .pop()
        .unwrap();
    let mut multicast_nack = MulticastNack {
        originator_id: group_header.originator_id,
        bitmap_end_counter: group_header.packet_counter + 1,
        max_age: seconds(1),
        missing_bitmap: Default::default(),
    };
    multicast_nack.missing_bitmap.set_bit(0);
    world.with_node(1, |node, now| {
        node.send_arbitrary_payload(
            now,
            group_header.originator_id,
            PayloadKind::MulticastNack,
            &multicast_nack.to_bytes(),
        )
    });
    world.run_for(millis(100));
    let drop_counts =
        [0, 1].map(|host_index| world.get_drop_count(host_index, DropReason::Unsealed));
    assert_eq!(drop_counts, [1, 0]);
}

#[test]
fn packet_loss_in_signed_batch_does_not_affect_other_packets() {
    let mut world = start_mesh_with_encrypted_groups(&[2]);
    start_group_flow(&mut world, 32, Duration::from_micros(10), 64);
    world.run_for(millis(200));
    let cached_batch_packets = world.get_running_node(2).cached_group_packets();
    world.set_group_membership(3, MULTICAST_GROUP, true);
    world.run_for(millis(500));
    let target_node_id = world.hosts[3].node_id();
    for (group_header, packet) in cached_batch_packets.iter().step_by(3) {
        let payload_bytes = [&group_header.to_bytes()[..], packet].concat();
        world.with_node(2, |node, now| {
            node.send_arbitrary_payload(
                now,
                target_node_id,
                PayloadKind::GroupPacket,
                &payload_bytes,
            )
        });
    }
    world.run_for(seconds(1));
    assert_eq!(
        world
            .get_running_node(3)
            .get_counter_totals()
            .received
            .packets,
        11
    );
}

#[test]
fn deauthorised_reader_gets_no_new_key_and_other_readers_lose_no_packets() {
    let mut world = start_mesh_with_encrypted_groups(&[1, 2, 3]);
    let flow_index = start_group_flow(&mut world, 200, millis(20), 64);
    world.run_for(seconds(1));
    // Host d is disconnected, so it does not learn of its revocation.
    world.set_link_blocked(2, 3, true);
    world.with_node(0, |node, now| {
        node.revoke_member(now, &"d".parse().unwrap(), false)
            .unwrap()
    });
    world.run_for(millis(500));
    let get_current_key_id = |world: &SimWorld| {
        world
            .get_running_node(2)
            .cached_group_packets()
            .pop()
            .unwrap()
            .1[29..37]
            .to_vec()
    };
    let key_id_after_revocation = get_current_key_id(&world);
    apply_policy_allow_rules(&mut world, &[("b", "udp")]);
    world.run_for(seconds(4));
    assert_ne!(get_current_key_id(&world), key_id_after_revocation);
    assert_eq!(
        [1, 2, 3].map(|host_index| world.get_running_node(host_index).count_remote_group_keys()),
        [3, 2, 1]
    );
    assert_eq!(count_deliveries(&world, flow_index, 1), 200);
}

#[test]
fn partitions_keep_delivering_and_revocation_takes_effect_after_merge() {
    let mut world = start_mesh_with_encrypted_groups(&[0, 2, 3]);
    world.partition_hosts(&[0]);
    world.with_node(0, |node, now| {
        node.revoke_member(now, &"d".parse().unwrap(), false)
            .unwrap()
    });
    world.run_for(seconds(10));
    let count_deliveries_from_b = |world: &mut SimWorld| {
        let flow_index = world.start_flow(TrafficFlow::new_voice_call(
            1,
            TrafficDestination::Group(MULTICAST_GROUP),
            seconds(1),
        ));
        world.run_for(seconds(3));
        [0, 2, 3].map(|host_index| count_deliveries(world, flow_index, host_index))
    };
    assert_eq!(count_deliveries_from_b(&mut world), [0, 50, 50]);
    world.unblock_all_links();
    world.run_for(seconds(70));
    assert_eq!(count_deliveries_from_b(&mut world), [50, 50, 0]);
    assert_eq!(
        [2, 3].map(|host_index| world.get_running_node(host_index).count_remote_group_keys()),
        [2, 1]
    );
}

#[test]
fn group_stays_encrypted_until_encryption_is_explicitly_disabled() {
    let mut sim_hosts = SimWorld::new(1, 4).hosts;
    SimHost::reenrol_through_admin(&mut sim_hosts);
    let mut world = SimWorld::with_hosts(sim_hosts, rand::SeedableRng::seed_from_u64(1));
    world.connect_hosts(0..4, SegmentConfig::default());
    let mut world = super::start_and_converge(world);
    let is_sealed = |world: &SimWorld, host_index| {
        let LocalMembership {
            sealed_group_prefixes: sealed_prefixes,
            ..
        } = world.get_running_node(host_index).membership();
        sealed_prefixes.contains_group(MULTICAST_GROUP)
    };
    set_groups_sealed(&mut world, 0, true);
    set_groups_sealed(&mut world, 0, false);
    assert!(!is_sealed(&world, 2));
    // The founder revokes the admin without having received the admin's record that enables group
    // encryption, so that record becomes invalid.
    world.partition_hosts(&[0]);
    set_groups_sealed(&mut world, 1, true);
    world.with_node(0, |node, now| {
        node.revoke_member(now, &"b".parse().unwrap(), false)
            .unwrap()
    });
    world.unblock_all_links();
    world.run_for(seconds(70));
    world.start_node(2);
    world.run_for(seconds(3));
    assert!(
        world
            .get_running_node(2)
            .roster()
            .is_revoked(world.hosts[1].node_id())
            && is_sealed(&world, 2)
    );
    set_groups_sealed(&mut world, 0, true);
    set_groups_sealed(&mut world, 0, false);
    assert!(!is_sealed(&world, 2));
}

#[test]
fn next_group_key_is_distributed_before_rotation() {
    let mut world = start_mesh_with_encrypted_groups(&[3]);
    let flow_index = start_group_flow(&mut world, 605, seconds(1), 64);
    world.run_for(seconds(590));
    assert_eq!(world.get_running_node(3).count_remote_group_keys(), 1);
    world.run_for(seconds(8));
    assert_eq!(world.get_running_node(3).count_remote_group_keys(), 2);
    world.run_for(seconds(10));
    assert_eq!(
        (
            world.get_running_node(3).count_remote_group_keys(),
            count_deliveries(&world, flow_index, 3)
        ),
        (2, 605)
    );
}
