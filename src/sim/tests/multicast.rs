use std::net::IpAddr;

use super::start_simulated_mesh;
use crate::api::warning::Warning;
use crate::drop::DropReason;
use crate::roster::policy_state::LocalPolicyState;
use crate::sim::{SimWorld, TrafficDestination, TrafficFlow};
use crate::time::{millis, seconds};

const MULTICAST_GROUP: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(239, 1, 2, 3));
const RING_TOPOLOGY_LINKS: [(usize, usize); 6] = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0)];

/// Starts a mesh and joins the hosts at `group_member_host_indices` to `MULTICAST_GROUP` in order,
/// so that the first member becomes the group leader.
fn start_mesh_with_members(
    seed: u64,
    linked_host_pairs: &[(usize, usize)],
    group_member_host_indices: &[usize],
) -> SimWorld {
    let mut world = start_simulated_mesh(seed, linked_host_pairs);
    for group_member_host_index in group_member_host_indices {
        world.set_group_membership(*group_member_host_index, MULTICAST_GROUP, true);
        world.run_for(seconds(2));
    }
    world
}

fn start_group_flow(
    world: &mut SimWorld,
    source_host_index: usize,
    duration_seconds: u64,
) -> usize {
    world.start_flow(TrafficFlow::new_voice_call(
        source_host_index,
        TrafficDestination::Group(MULTICAST_GROUP),
        seconds(duration_seconds),
    ))
}

fn get_upstream_host_index(world: &SimWorld, host_index: usize) -> usize {
    world.host_index_by_id[&world.get_running_node(host_index).maodv().group_entries
        [&MULTICAST_GROUP]
        .upstream_neighbour_id()
        .unwrap()]
}

#[test]
fn new_member_receives_active_group_within_500_ms() {
    for (seed, idle_seconds) in (0..5).flat_map(|seed| [(seed, 0), (seed, 400)]) {
        let mut world = start_mesh_with_members(seed, &RING_TOPOLOGY_LINKS, &[0]);
        world.run_for(seconds(idle_seconds));
        let flow_index = start_group_flow(&mut world, 1, 3);
        world.run_for(seconds(1));
        let joined_at = world.now;
        world.set_group_membership(3, MULTICAST_GROUP, true);
        world.run_for(seconds(3));
        assert!(world.measure_time_to_first_delivery(flow_index, 3, joined_at) < millis(500));
    }
}

#[test]
fn broken_branch_is_repaired_within_one_second_and_lost_packets_are_resent() {
    for (seed, sender_host_index, receiver_host_index) in
        (0..10).flat_map(|seed| [(seed, 0, 3), (seed, 3, 0)])
    {
        let mut world = start_mesh_with_members(seed, &RING_TOPOLOGY_LINKS, &[0, 3]);
        let flow_index = start_group_flow(&mut world, sender_host_index, 8);
        world.run_for(seconds(3) + millis(seed * 13));
        let relay_host_index = get_upstream_host_index(&world, 3);
        world.set_link_blocked(
            relay_host_index,
            get_upstream_host_index(&world, relay_host_index),
            true,
        );
        world.run_for(seconds(8));
        assert!(
            world
                .delivery_log
                .find_max_arrival_gap(flow_index, receiver_host_index)
                .unwrap()
                < seconds(1),
            "seed {seed}"
        );
        world.assert_delivered_exactly_once(flow_index);
        world.check_multicast_trees(MULTICAST_GROUP).unwrap();
    }
}

#[test]
fn gap_in_low_rate_stream_is_nacked_without_further_packets() {
    for seed in 0..5 {
        let mut world = start_mesh_with_members(seed, &RING_TOPOLOGY_LINKS, &[0, 3]);
        let flow_index = world.start_flow(TrafficFlow {
            packet_interval: millis(700),
            packet_count: 10,
            ..TrafficFlow::new_voice_call(0, TrafficDestination::Group(MULTICAST_GROUP), seconds(0))
        });
        world.run_for(seconds(2));
        let relay_host_index = get_upstream_host_index(&world, 3);
        world.set_link_blocked(
            relay_host_index,
            get_upstream_host_index(&world, relay_host_index),
            true,
        );
        world.run_for(seconds(8));
        world.assert_delivered_exactly_once(flow_index);
    }
}

#[test]
fn off_tree_sender_packets_lost_to_relay_failure_are_resent() {
    for seed in 0..10 {
        let mut world = start_mesh_with_members(seed, &RING_TOPOLOGY_LINKS, &[0]);
        let flow_index = start_group_flow(&mut world, 3, 6);
        world.run_for(seconds(2) + millis(seed * 13));
        let relay_host_index =
            world.host_index_by_id[&world.get_running_node(3).maodv().group_entries
                [&MULTICAST_GROUP]
                .leader_route
                .as_ref()
                .unwrap()
                .next_hop];
        world.stop_node(relay_host_index, false);
        world.run_for(seconds(6));
        world.assert_delivered_exactly_once(flow_index);
    }
}

#[test]
fn new_member_does_not_receive_packets_sent_before_join() {
    let mut world = start_mesh_with_members(1, &RING_TOPOLOGY_LINKS[..3], &[0, 2]);
    let flow_index = start_group_flow(&mut world, 0, 4);
    world.run_for(seconds(2));
    let joined_at = world.now;
    world.set_group_membership(3, MULTICAST_GROUP, true);
    world.run_for(seconds(3));
    let received_packets = world
        .delivery_log
        .iter_flow_packets(flow_index)
        .filter(|packet| {
            packet
                .host_arrival_times
                .iter()
                .any(|host_and_arrival_time| host_and_arrival_time.0 == 3)
        });
    let send_times: Vec<_> = received_packets.map(|packet| packet.sent_at).collect();
    assert!(
        send_times.len() >= 99 && send_times[0] + millis(10) >= joined_at,
        "{:?}",
        send_times[0]
    );
}

#[test]
fn branch_broken_while_idle_is_repaired_within_one_second_of_traffic() {
    for seed in 0..10 {
        let mut world = start_mesh_with_members(seed, &RING_TOPOLOGY_LINKS, &[0, 3]);
        world.run_for(seconds(300));
        let relay_host_index = get_upstream_host_index(&world, 3);
        world.set_link_blocked(
            relay_host_index,
            get_upstream_host_index(&world, relay_host_index),
            true,
        );
        let flow_started_at = world.now;
        let flow_index = start_group_flow(&mut world, 0, 3);
        world.run_for(seconds(3));
        assert!(
            world.measure_time_to_first_delivery(flow_index, 3, flow_started_at) < seconds(1),
            "seed {seed}"
        );
    }
}

#[test]
fn crashed_leader_is_replaced_within_one_second() {
    for seed in 0..10 {
        let mut world = start_mesh_with_members(seed, &RING_TOPOLOGY_LINKS, &[0, 1, 5]);
        let flow_index = start_group_flow(&mut world, 1, 6);
        world.run_for(seconds(2));
        world.stop_node(0, false);
        world.run_for(seconds(6));
        assert!(
            world
                .delivery_log
                .find_max_arrival_gap(flow_index, 5)
                .unwrap()
                < seconds(1),
            "seed {seed}: {:?}",
            world.delivery_log.find_max_arrival_gap(flow_index, 5)
        );
        world.check_multicast_trees(MULTICAST_GROUP).unwrap();
    }
}

#[test]
fn merged_partitions_have_one_leader_within_two_seconds() {
    for seed in 0..10 {
        let mut world =
            start_mesh_with_members(seed, &[(0, 1), (2, 3), (4, 5), (6, 7)], &[0, 2, 4, 6, 3]);
        world.run_for(seconds(1000));
        [(1, 2), (3, 4), (5, 6), (7, 0)]
            .into_iter()
            .for_each(|(a, b)| _ = world.connect_hosts([a, b], Default::default()));
        world.run_for(seconds(2));
        world.check_multicast_trees(MULTICAST_GROUP).unwrap();
    }
}

#[test]
fn branch_is_pruned_within_two_seconds_of_last_member_leaving() {
    let mut world = start_mesh_with_members(1, &RING_TOPOLOGY_LINKS[..3], &[0, 3]);
    start_group_flow(&mut world, 0, 10);
    world.run_for(seconds(1));
    world.set_group_membership(3, MULTICAST_GROUP, false);
    world.run_for(seconds(2));
    let get_bytes_sent = |world: &SimWorld| {
        world
            .get_running_node(0)
            .link_layer()
            .links_view()
            .sample_link(world.now, world.hosts[1].node_id())
            .unwrap()
            .bytes_sent
    };
    let initial_byte_count = get_bytes_sent(&world);
    world.run_for(seconds(1));
    assert!(get_bytes_sent(&world) - initial_byte_count < 300);
}

/// AODV section 11 detects duplicates by the IP identification field, which is the same in all of
/// these packets.
#[test]
fn broadcasts_with_same_ip_id_reach_every_node_once() {
    let mut world =
        start_simulated_mesh(1, &[&RING_TOPOLOGY_LINKS[..], &[(0, 3), (1, 4)]].concat());
    let flow_index = world.start_flow(TrafficFlow::new_voice_call(
        0,
        TrafficDestination::Group([255; 4].into()),
        seconds(1),
    ));
    world.run_for(seconds(2));
    assert_eq!(
        world.delivery_log.compute_flow_stats(flow_index).delivered,
        250
    );
    world.assert_delivered_exactly_once(flow_index);
}

#[test]
fn broadcasts_over_rate_limit_are_dropped_with_warning() {
    let mut world = start_simulated_mesh(1, &RING_TOPOLOGY_LINKS[..1]);
    let has_warning = |world: &SimWorld| {
        let node_status = world.get_running_node(0).get_status(world.now, "");
        node_status
            .iter_warnings()
            .any(|warning| matches!(warning, Warning::BroadcastRateExceeded { .. }))
    };
    assert!(!has_warning(&world));
    let flow_index = world.start_flow(TrafficFlow {
        packet_interval: millis(1) / 5,
        packet_count: 5000,
        ..TrafficFlow::new_voice_call(
            0,
            TrafficDestination::Group(crate::ip::packet::BROADCAST_GROUP),
            seconds(0),
        )
    });
    world.run_for(seconds(3));
    // The burst of 1,000 packets and one second at 2,000 per second are admitted.
    let drop_count = world.get_drop_count(0, DropReason::BroadcastLimit);
    assert!((1990..=2010).contains(&drop_count), "{drop_count}");
    let packets = world.delivery_log.iter_flow_packets(flow_index);
    let delivery_count: usize = packets.map(|packet| packet.host_arrival_times.len()).sum();
    assert_eq!(delivery_count as u64, 5000 - drop_count);
    assert!(has_warning(&world));
}

#[test]
fn delayed_broadcast_duplicate_is_not_delivered_after_restart() {
    let mut world = SimWorld::new(1, 3);
    for (host_pair, delay_millis) in [([0, 1], 1), ([1, 2], 1), ([0, 2], 200)] {
        world.connect_hosts(
            host_pair,
            crate::sim::SegmentConfig::with_delay(millis(delay_millis)),
        );
    }
    world.start_all_nodes();
    world.run_for(seconds(10));
    let traffic_destination = TrafficDestination::Group(crate::ip::packet::BROADCAST_GROUP);
    let broadcast_flow = TrafficFlow {
        packet_count: 1,
        ..TrafficFlow::new_voice_call(0, traffic_destination, seconds(0))
    };
    world.set_link_blocked(1, 2, true);
    let pre_restart_flow_index = world.start_flow(broadcast_flow);
    world.run_for(millis(10));
    world.stop_node(1, false);
    world.set_link_blocked(1, 2, false);
    world.start_node(1);
    world.run_for(millis(400));
    let post_restart_flow_index = world.start_flow(broadcast_flow);
    world.run_for(seconds(2));
    assert_eq!(
        [pre_restart_flow_index, post_restart_flow_index]
            .map(|flow_index| world.delivery_log.list_arrival_times(flow_index, 1).len()),
        [1, 1]
    );
}

#[test]
fn member_receives_every_packet_once_across_clean_restart() {
    for seed in 0..5 {
        let mut world = start_mesh_with_members(seed, &RING_TOPOLOGY_LINKS[..3], &[0, 3]);
        let flow_index = start_group_flow(&mut world, 0, 4);
        world.run_for(seconds(2));
        let saved_streams =
            world.with_node(3, |node, now| node.export_multicast_streams(now).unwrap());
        world.stop_node(3, true);
        world.run_for(millis(200));
        world.start_node(3);
        world.with_node(3, |node, now| {
            node.restore_multicast_streams(now, saved_streams.unwrap())
        });
        world.run_for(seconds(4));
        let delivery_counts = world
            .delivery_log
            .iter_flow_packets(flow_index)
            .map(|packet| packet.host_arrival_times.len());
        assert_eq!(Vec::from_iter(delivery_counts), [1; 200], "seed {seed}");
    }
}

#[test]
fn packets_sent_before_policy_is_known_arrive_in_order() {
    let mut world = start_mesh_with_members(1, &RING_TOPOLOGY_LINKS[..2], &[0]);
    world.stop_node(2, true);
    world.hosts[2].persisted_state.membership.policy_state = LocalPolicyState::Unknown;
    world.set_link_blocked(1, 2, true);
    world.start_node(2);
    let flow_index = start_group_flow(&mut world, 2, 5);
    world.run_for(millis(500));
    assert_eq!(
        world.get_running_node(2).membership().policy_state,
        LocalPolicyState::Unknown
    );
    world.set_link_blocked(1, 2, false);
    world.run_for(seconds(6));
    let flow_deliveries = world
        .delivery_log
        .iter_flow_packets(flow_index)
        .flat_map(|packet| &packet.host_arrival_times);
    let arrival_times: Vec<_> = flow_deliveries
        .map(|(_, arrival_time)| *arrival_time)
        .collect();
    assert_eq!(arrival_times.len(), 250);
    assert!(arrival_times.is_sorted());
}

/// Cycles 1,120 multicast groups through tables that are limited to 256 groups per leader, 512
/// streams and 256 keys per sender, and 1,024 encrypted flows. The simulator checks loop freedom
/// after each event.
#[test]
fn group_churn_admits_new_groups_and_active_group_has_no_loss() {
    let mut world = start_mesh_with_members(1, &[(0, 1), (1, 2), (1, 3), (3, 0)], &[2]);
    let prefixes = ["239.9.0.0/16".parse().unwrap()];
    let result = world.with_node(0, |node, now| node.set_groups_sealed(now, &prefixes, true));
    assert_eq!(result, Some(Ok(())));
    let mut flow_indices = vec![world.start_flow(TrafficFlow {
        packet_interval: millis(500),
        packet_count: 100,
        ..TrafficFlow::new_voice_call(0, TrafficDestination::Group(MULTICAST_GROUP), seconds(0))
    })];
    for round_index in 0..28 {
        let group_addresses =
            (0..40).map(|group_index| IpAddr::from([239, 9, round_index, group_index]));
        group_addresses
            .clone()
            .for_each(|group_address| world.set_group_membership(2, group_address, true));
        world.run_for(seconds(1));
        flow_indices.extend(group_addresses.clone().map(|group_address| {
            world.start_flow(TrafficFlow {
                packet_count: 1,
                ..TrafficFlow::new_voice_call(
                    0,
                    TrafficDestination::Group(group_address),
                    seconds(0),
                )
            })
        }));
        world.run_for(millis(500));
        group_addresses
            .for_each(|group_address| world.set_group_membership(2, group_address, false));
    }
    world.run_for(seconds(10));
    flow_indices
        .into_iter()
        .for_each(|flow_index| world.assert_delivered_exactly_once(flow_index));
    assert!(world.get_running_node(1).maodv().group_entries.len() <= 256);
}
