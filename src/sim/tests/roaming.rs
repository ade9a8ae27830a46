use super::{start_and_converge, start_simulated_mesh};
use crate::sim::nat::NatMappingBehaviour::{
    AddressAndPortDependent, AddressDependent, EndpointIndependent,
};
use crate::sim::studies::scale::{self, TopologyKind};
use crate::sim::{NatConfig, SegmentConfig, SimWorld};
use crate::time::{millis, seconds};

const ONE_YEAR: std::time::Duration = seconds(365 * 86_400);

/// Builds a world with one public member and two members behind NATs. Segment 0 is the internet.
fn build_nat_world(seed: u64, nat_configs: [NatConfig; 2]) -> SimWorld {
    let mut world = SimWorld::new(seed, 3);
    world.connect_hosts([0], SegmentConfig::new_internet(millis(15)));
    for (host_index, nat_config) in (1..).zip(nat_configs) {
        world.attach_behind_nat([host_index], 0, nat_config);
        world.add_configured_peer(host_index, 0, 0);
    }
    start_and_converge(world)
}

#[test]
fn all_nat_pairs_connect_and_punchable_pairs_go_direct_within_three_seconds() {
    let filtering_behaviours = [
        EndpointIndependent,
        AddressDependent,
        AddressAndPortDependent,
    ];
    let cone_nats = filtering_behaviours.map(|filtering_behaviour| NatConfig {
        filtering: filtering_behaviour,
        ..NatConfig::default()
    });
    let symmetric_nat = NatConfig {
        mapping: AddressAndPortDependent,
        ..NatConfig::default()
    };
    let nat_configs = [cone_nats[0], cone_nats[1], cone_nats[2], symmetric_nat];
    for (first_index, second_index) in
        (0..4).flat_map(|first_index| (0..4).map(move |second_index| (first_index, second_index)))
    {
        let mut world = build_nat_world(1, [nat_configs[first_index], nat_configs[second_index]]);
        let flow_index = world.start_voice_flow(1, 2, 3);
        world.run_for(seconds(3));
        let is_punchable = first_index.max(second_index) < 3 || first_index.min(second_index) < 2;
        assert_eq!(
            world.find_next_hop(1, 2),
            Some(if is_punchable { 2 } else { 0 }),
            "{first_index} to {second_index}"
        );
        world.run_for(seconds(1));
        world.assert_delivered_exactly_once(flow_index);
    }
}

#[test]
fn traffic_resumes_within_one_second_of_network_change() {
    for seed in 0..10 {
        let mut world = build_nat_world(seed, [NatConfig::default(); 2]);
        let flows_and_receivers = [
            (world.start_voice_flow(1, 2, 9), 2),
            (world.start_voice_flow(2, 1, 9), 1),
        ];
        world.run_for(seconds(3));
        world.set_attached(1, 1, false);
        world.run_for(millis(seed * 400));
        let moved_at = world.now;
        world.attach_behind_nat([1], 0, NatConfig::default());
        world.run_for(seconds(2));
        for (flow_index, receiver_host_index) in flows_and_receivers {
            assert!(
                world.measure_time_to_first_delivery(flow_index, receiver_host_index, moved_at)
                    < seconds(1),
                "seed {seed} to {receiver_host_index}: {:?}",
                world.measure_time_to_first_delivery(flow_index, receiver_host_index, moved_at)
            );
        }
    }
}

#[test]
fn traffic_resumes_within_one_second_of_long_suspend_despite_clock_skew() {
    for skew_years in [-1, 0, 1] {
        let mut world = build_nat_world(1, [NatConfig::default(); 2]);
        assert!(world.can_reach(1, 2));
        world.set_suspended(1, true);
        world.run_for(seconds(8 * 3600));
        world.set_suspended(1, false);
        let wall_time = world.hosts[1].initial_wall_time
            + seconds(8 * 3600)
            + ONE_YEAR * (skew_years + 1) as u32
            - ONE_YEAR;
        world.with_node(1, |node, now| node.set_wall_clock(now, wall_time));
        let resumed_at = world.now;
        let flows_and_receivers = [
            (world.start_voice_flow(1, 2, 2), 2),
            (world.start_voice_flow(2, 1, 2), 1),
        ];
        world.run_for(seconds(3));
        flows_and_receivers
            .into_iter()
            .for_each(|(flow_index, receiver_host_index)| {
                assert!(
                    world.measure_time_to_first_delivery(
                        flow_index,
                        receiver_host_index,
                        resumed_at
                    ) < seconds(1)
                )
            });
    }
}

#[test]
fn idle_node_stays_reachable_and_rekeys_behind_nat_with_expiring_mappings() {
    let symmetric_nat = NatConfig {
        mapping: AddressAndPortDependent,
        ..NatConfig::default()
    };
    let mut world = build_nat_world(1, [symmetric_nat; 2]);
    let initial_handshake_count = world.get_running_node(1).get_counter_totals().handshakes;
    world.run_for(seconds(3 * 3600));
    let flow_started_at = world.now;
    let flow_index = world.start_voice_flow(0, 1, 300);
    world.run_for(seconds(301));
    assert!(world.measure_time_to_first_delivery(flow_index, 1, flow_started_at) < millis(20));
    world.assert_delivered_exactly_once(flow_index);
    assert!((4..=8).contains(
        &(world.get_running_node(1).get_counter_totals().handshakes - initial_handshake_count)
    ));
}

#[test]
fn simultaneous_start_of_both_peers_does_not_stall_handshake() {
    for seed in 0..20 {
        let mut world = start_simulated_mesh(seed, &[(0, 1)]);
        world.start_all_nodes();
        let started_at = world.now;
        let flow_index = world.start_voice_flow(0, 1, 30);
        world.run_for(seconds(31));
        assert!(world.measure_time_to_first_delivery(flow_index, 1, started_at) < millis(50));
        world.assert_delivered_exactly_once(flow_index);
    }
}

#[test]
fn link_uses_lowest_latency_path_and_fails_over_to_alternate() {
    let mut world = SimWorld::new(1, 2);
    let slow_network_segment_index =
        world.connect_hosts([0, 1], SegmentConfig::with_delay(millis(30)));
    let mut world = start_and_converge(world);
    let low_latency_segment_index = world.connect_hosts([0, 1], SegmentConfig::default());
    let flow_index = world.start_voice_flow(0, 1, 10);
    let link_uses_segment = |world: &SimWorld, network_segment_index| {
        world
            .get_running_node(0)
            .link_layer()
            .links_view()
            .get_link_report(world.hosts[1].node_id())
            .unwrap()
            .path_endpoint
            .remote_address
            .ip()
            == crate::sim::network::get_sim_host_address(network_segment_index, 1)
    };
    world.run_for(seconds(6));
    assert!(link_uses_segment(&world, low_latency_segment_index));
    world.underlay_network.network_segments[low_latency_segment_index]
        .config
        .loss = 1.0;
    world.run_for(seconds(5));
    assert!(
        link_uses_segment(&world, slow_network_segment_index)
            && world
                .delivery_log
                .find_max_arrival_gap(flow_index, 1)
                .unwrap()
                < millis(500)
    );
    world.assert_delivered_exactly_once(flow_index);
}

#[test]
fn idle_node_traffic_and_wakeups_are_bounded() {
    let two_node_stats = scale::measure_scale_metrics(1, TopologyKind::Lan, 2, false);
    assert!(
        two_node_stats.max_idle_bytes_per_second <= 20.0
            && two_node_stats.max_wakeups_per_second <= 1.0
    );
    let dense_network_stats = scale::measure_scale_metrics(1, TopologyKind::Lan, 30, true);
    assert!(
        dense_network_stats.max_idle_bytes_per_second <= 150.0,
        "{}",
        dense_network_stats.max_idle_bytes_per_second
    );
}

#[test]
fn node_restored_from_backup_with_earlier_clock_recovers_sequence_number() {
    let mut world = start_simulated_mesh(1, &[(0, 1), (1, 2), (2, 3), (2, 4), (4, 5), (5, 3)]);
    let backup_state = world.get_running_node(3).to_persisted_state();
    world.hosts[3].initial_wall_time += ONE_YEAR;
    world.start_node(3);
    world.run_for(seconds(1));
    assert!(world.can_reach(0, 3));
    let highest_seq = world.get_running_node(3).to_persisted_state().reserved_seq;
    world.stop_node(3, true);
    // Node 3 returns on a longer path, where only a newer sequence number makes a route feasible.
    world.set_link_blocked(2, 3, true);
    world.run_for(seconds(300));
    world.hosts[3].persisted_state = backup_state;
    world.hosts[3].initial_wall_time = world.hosts[0].initial_wall_time;
    world.start_node(3);
    world.run_for(seconds(1));
    assert!(world.can_reach(3, 0) && world.can_reach(0, 3));
    assert_eq!(world.invariant_violation, None);
    assert!(world.get_running_node(3).to_persisted_state().reserved_seq > highest_seq);
}

#[test]
fn neighbour_stays_in_range_for_three_announced_beacon_intervals() {
    // Beacons start 250 ms apart, which is announced as 1 s, and back off to 40 s plus jitter.
    for (warm_up_seconds, expected_seconds) in [(3, 2..=8), (1000, 75..=136)] {
        let mut world = SimWorld::new(1, 2);
        world.connect_hosts([0, 1], SegmentConfig::default());
        world.start_all_nodes();
        world.run_for(seconds(warm_up_seconds));
        let start_time = world.now;
        let neighbour_id = world.hosts[1].node_id();
        let is_in_range_after = |elapsed_seconds: &u64| {
            world
                .get_running_node(0)
                .link_layer()
                .links_view()
                .is_in_beacon_range(start_time + seconds(*elapsed_seconds), neighbour_id)
        };
        let in_range_seconds = (0..1000).take_while(is_in_range_after).count();
        assert!(
            expected_seconds.contains(&in_range_seconds),
            "{in_range_seconds} s after {warm_up_seconds} s"
        );
    }
}

#[test]
fn keys_and_counters_are_not_reused_after_snapshot_restore() {
    // Two worlds with the same seed model two restores of one memory snapshot.
    let capture_frames_after_resume = || {
        let mut world = start_simulated_mesh(1, &[(0, 1), (1, 2)]);
        assert!(world.can_reach(0, 2));
        world.with_node(0, |node, _| {
            node.add_entropy(crate::crypto::random::tests::generate_stub_entropy)
        });
        world.captured_datagrams = Some(Vec::new());
        world.with_node(0, |node, now| node.handle_resume(now));
        let resumed_at = world.now;
        let flows_and_receivers = [
            (world.start_voice_flow(0, 2, 2), 2),
            (world.start_voice_flow(2, 0, 2), 0),
        ];
        world.run_for(seconds(3));
        world.assert_delivered_exactly_once(flows_and_receivers[0].0);
        assert!(
            flows_and_receivers
                .iter()
                .all(|(flow_index, receiver_host_index)| {
                    world.measure_time_to_first_delivery(
                        *flow_index,
                        *receiver_host_index,
                        resumed_at,
                    ) < millis(300)
                })
        );
        let sent_datagrams = world
            .captured_datagrams
            .take()
            .unwrap()
            .into_iter()
            .filter(|(sender_host_index, _)| *sender_host_index == 0);
        sent_datagrams
            .map(|(_, datagram)| datagram.bytes)
            .collect::<std::collections::BTreeSet<_>>()
    };
    let first_resume_frames = capture_frames_after_resume();
    let second_resume_frames = capture_frames_after_resume();
    assert!(
        first_resume_frames.len() > 100 && first_resume_frames.is_disjoint(&second_resume_frames)
    );
}
