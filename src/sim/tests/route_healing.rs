//! Tests how quickly unicast recovers from a silent relay, and from movement.

use super::moving_field::{
    self, FLOW_HOST_INDEX_PAIRS, MOBILE_NODE_COUNT, MOVEMENT_STEP_INTERVAL, MobileDeliveryStats,
};
use super::route_oracle::{get_rng_seed_range, select_test_scale};
use super::{start_and_converge, start_simulated_mesh};
use crate::sim::{SegmentConfig, SimWorld, TrafficDestination, TrafficFlow};
use crate::time::{Duration, millis, seconds};

/// Sends a request from host 0 to host 3 every 10 ms for `duration`, and a response to each request
/// that arrives, as `ping -i 0.01` does. Returns the longest gap between responses.
fn measure_ping_outage(world: &mut SimWorld, duration: Duration) -> Duration {
    let send_packet = |world: &mut SimWorld,
                       source_host_index: usize,
                       destination_host_index: usize| {
        let destination = world.hosts[destination_host_index].ipv4().into();
        let mut packet = world.hosts[source_host_index].build_udp_packet(destination, &[0xff; 56]);
        world.with_node(source_host_index, |node, now| {
            node.handle_host_packet(now, &mut packet, Default::default())
        });
    };
    let take_packet_count = |world: &mut SimWorld, host_index: usize| {
        let packets = world.hosts[host_index].received_packets.replace(Vec::new());
        packets.map_or(0, |packets| packets.len())
    };
    let mut last_response_at = world.now;
    let mut max_ping_gap = Duration::ZERO;
    for time_ms in 0..duration.as_millis() {
        if time_ms % 10 == 0 {
            send_packet(world, 0, 3);
        }
        world.run_for(millis(1));
        (0..take_packet_count(world, 3)).for_each(|_| send_packet(world, 3, 0));
        max_ping_gap = max_ping_gap.max(world.now.duration_since(last_response_at));
        if take_packet_count(world, 0) > 0 {
            last_response_at = world.now;
        }
    }
    max_ping_gap
}

#[test]
fn two_way_traffic_resumes_within_700_ms_of_silent_relay_on_80_ms_links() {
    let outage_durations = Vec::from_iter((0..select_test_scale(2, 12)).map(|seed| {
        let mut world = SimWorld::new(seed, 4);
        for linked_host_pair in [[0, 1], [0, 2], [1, 3], [2, 3]] {
            world.connect_hosts(linked_host_pair, SegmentConfig::with_delay(millis(40)));
        }
        let mut world = start_and_converge(world);
        world.run_for(seconds(10));
        measure_ping_outage(&mut world, seconds(3) + millis(seed * 370));
        let relay_index = world.find_next_hop(0, 3).unwrap();
        // With an odd seed the relay only stops receiving, so its own probes still arrive.
        for host_index in [0, 3] {
            world.set_direction_blocked(host_index, relay_index, true);
            world.set_direction_blocked(relay_index, host_index, seed % 2 == 0);
        }
        let outage_duration = measure_ping_outage(&mut world, seconds(3));
        assert_eq!(world.invariant_violation, None);
        outage_duration
    }));
    println!("{outage_durations:?}");
    assert!(
        outage_durations
            .iter()
            .all(|outage_duration| *outage_duration <= millis(700)),
        "{outage_durations:?}"
    );
}

#[test]
fn discovery_for_stopped_node_backs_off_in_static_mesh() {
    let mut world = start_simulated_mesh(1, &[(0, 1), (1, 2)]);
    world.run_for(seconds(40));
    world.start_voice_flow(0, 2, 40);
    world.run_for(seconds(2));
    world.stop_node(2, false);
    world.run_for(seconds(5));
    let initial_rreq_count = world.count_routing_messages()["rreq"];
    world.run_for(seconds(20));
    let request_count = world.count_routing_messages()["rreq"] - initial_rreq_count;
    assert!(request_count <= 10, "{request_count} requests");
}

fn simulate_mobile_network(seed: u64, delivery_stats: &mut MobileDeliveryStats) {
    let duration = seconds(60);
    let topology_snapshots = moving_field::generate_topologies(seed, duration);
    let mut world = SimWorld::new(seed, MOBILE_NODE_COUNT);
    world.connect_hosts(0..MOBILE_NODE_COUNT, SegmentConfig::default());
    let apply_topology =
        |world: &mut SimWorld, topology_snapshot: &moving_field::TopologySnapshot| {
            for [a, b] in moving_field::iter_node_pairs() {
                world.set_link_blocked(a, b, !topology_snapshot.contains(&[a, b]));
            }
        };
    apply_topology(&mut world, &topology_snapshots[0]);
    let mut world = start_and_converge(world);
    let started_at = world.now;
    let flow_indices = FLOW_HOST_INDEX_PAIRS.map(|[source_index, destination_index]| {
        let traffic_destination = TrafficDestination::Host(destination_index);
        world.start_flow(TrafficFlow::new_voice_call(
            source_index,
            traffic_destination,
            duration,
        ))
    });
    for topology_snapshot in &topology_snapshots {
        apply_topology(&mut world, topology_snapshot);
        world.run_for(MOVEMENT_STEP_INTERVAL);
    }
    world.run_for(seconds(3));
    assert_eq!(world.invariant_violation, None, "seed {seed}");
    let mut seed_delivery_stats = MobileDeliveryStats::default();
    for (flow_endpoints, flow_index) in FLOW_HOST_INDEX_PAIRS.into_iter().zip(flow_indices) {
        let send_and_arrival_times = Vec::from_iter(
            world
                .delivery_log
                .iter_flow_packets(flow_index)
                .map(|packet| {
                    let arrival_offset = packet
                        .host_arrival_times
                        .first()
                        .map(|(_, arrival_time)| arrival_time.duration_since(started_at));
                    (packet.sent_at.duration_since(started_at), arrival_offset)
                }),
        );
        delivery_stats.add_flow(&topology_snapshots, flow_endpoints, &send_and_arrival_times);
        seed_delivery_stats.add_flow(&topology_snapshots, flow_endpoints, &send_and_arrival_times);
    }
    let link_changes_per_second =
        moving_field::compute_link_changes_per_second(&topology_snapshots);
    println!("seed {seed}: {link_changes_per_second:.1} link changes/s, {seed_delivery_stats:?}");
}

#[test]
fn sparse_moving_field_delivers_most_packets_without_long_stalls() {
    let mut delivery_stats = MobileDeliveryStats::default();
    get_rng_seed_range(2).for_each(|seed| simulate_mobile_network(seed, &mut delivery_stats));
    println!(
        "{:.2}% {delivery_stats:?}",
        delivery_stats.get_delivered_percent()
    );
    assert!(
        delivery_stats.get_delivered_percent() >= 97.0,
        "{delivery_stats:?}"
    );
    assert!(
        delivery_stats.max_stall_duration <= millis(2200),
        "{delivery_stats:?}"
    );
}
