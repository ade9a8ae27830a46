//! Tests that routes, a neighbour's paths and trees follow capacity, loss and delay.

use super::route_oracle::select_test_scale;
use super::start_and_converge;
use super::tcp_model::{TcpTransfer, run_transfers};
use crate::sim::{SegmentConfig, SimWorld, TrafficDestination, TrafficFlow};
use crate::time::{Duration, millis, seconds};
use crate::units::{Bandwidth, HumanDuration};

fn build_segment_config(rate_mbps: u64, rtt_ms: u64) -> SegmentConfig {
    SegmentConfig {
        rate: Some(Bandwidth(rate_mbps * 1_000_000)),
        ..SegmentConfig::with_delay(millis(rtt_ms) / 2)
    }
}

/// Starts a converged world in which segment `n` is `links[n]`.
fn start_world(seed: u64, links: &[([usize; 2], SegmentConfig)]) -> SimWorld {
    let host_count = links
        .iter()
        .flat_map(|(host_pair, _)| host_pair)
        .max()
        .unwrap()
        + 1;
    let mut world = SimWorld::new(seed, host_count);
    for (host_pair, segment_config) in links {
        world.connect_hosts(*host_pair, *segment_config);
    }
    start_and_converge(world)
}

/// Starts hosts 0 and 1 with a direct link, which is segment 0, and with a path through host 2.
fn start_triangle(
    seed: u64,
    direct_link_config: SegmentConfig,
    relay_segment_config: SegmentConfig,
) -> SimWorld {
    start_world(
        seed,
        &[
            ([0, 1], direct_link_config),
            ([0, 2], relay_segment_config),
            ([2, 1], relay_segment_config),
        ],
    )
}

fn start_constant_rate_flow(
    world: &mut SimWorld,
    traffic_destination: TrafficDestination,
) -> usize {
    world.start_flow(TrafficFlow {
        source_host_index: 0,
        destination: traffic_destination,
        packet_interval: millis(20),
        packet_count: u64::MAX,
        payload_len: 1300,
    })
}

/// Asserts that `get_routing_choice` returns `expected_choice_index` after `convergence_time`, and
/// for 30 s from then.
#[track_caller]
fn assert_stable_route_choice(
    world: &mut SimWorld,
    convergence_time: Duration,
    get_routing_choice: impl Fn(&SimWorld) -> Option<usize>,
    expected_choice_index: usize,
) {
    world.run_for(convergence_time);
    for _ in 0..60 {
        assert_eq!(
            get_routing_choice(world),
            Some(expected_choice_index),
            "at {:?}",
            world.now
        );
        world.run_for(millis(500));
    }
    assert_eq!(world.invariant_violation, None);
}

#[test]
fn transfer_leaves_slow_direct_link_for_fast_relay() {
    let mut world = start_triangle(1, build_segment_config(2, 20), build_segment_config(40, 10));
    let mut tcp_transfer = TcpTransfer::through_tunnel(&mut world, 0, 1);
    run_transfers(&mut world, [&mut tcp_transfer], seconds(10));
    let [rate_mbps] = run_transfers(&mut world, [&mut tcp_transfer], seconds(5));
    assert!(rate_mbps > 32.0, "{rate_mbps} Mbit/s");
}

#[test]
fn declared_capacity_counts_without_measurement() {
    let build_capacity_segment_config = |rate_mbps: u64| SegmentConfig {
        capacity: Some(Bandwidth(rate_mbps * 1_000_000)),
        ..SegmentConfig::default()
    };
    let mut world = start_triangle(
        1,
        build_capacity_segment_config(2),
        build_capacity_segment_config(40),
    );
    world.start_voice_flow(0, 1, 60);
    assert_stable_route_choice(
        &mut world,
        seconds(10),
        |world| world.find_next_hop(0, 1),
        2,
    );
}

#[test]
fn flow_leaves_lossy_direct_link_and_returns_when_it_recovers() {
    let lossless_segment_config = build_segment_config(50, 4);
    for (loss_rate, large_frame_loss) in [(0.3, 0.0), (0.0, 0.3)] {
        for seed in 0..select_test_scale(1, 4) {
            let mut world = start_triangle(seed, lossless_segment_config, lossless_segment_config);
            start_constant_rate_flow(&mut world, TrafficDestination::Host(1));
            let get_next_hop = |world: &SimWorld| world.find_next_hop(0, 1);
            assert_stable_route_choice(&mut world, seconds(1), get_next_hop, 1);
            world.underlay_network.network_segments[0].config = SegmentConfig {
                loss: loss_rate,
                large_frame_loss,
                ..lossless_segment_config
            };
            assert_stable_route_choice(&mut world, seconds(10), get_next_hop, 2);
            world.underlay_network.network_segments[0].config = lossless_segment_config;
            assert_stable_route_choice(&mut world, seconds(10), get_next_hop, 1);
        }
    }
}

#[test]
fn voice_flow_returns_to_path_whose_delay_has_recovered() {
    for seed in 0..select_test_scale(2, 8) {
        let links = [([0, 1], 1), ([1, 3], 1), ([0, 2], 10), ([2, 3], 11)]
            .map(|(host_pair, rtt_ms)| (host_pair, SegmentConfig::with_delay(millis(rtt_ms) / 2)));
        let mut world = start_world(seed, &links);
        world.start_voice_flow(0, 3, 100);
        world.run_for(seconds(5));
        let changed_segment_index = seed as usize % 2;
        for (rtt_ms, expected_next_hop) in [(100, 2), (1, 1)] {
            world.underlay_network.network_segments[changed_segment_index]
                .config
                .delay
                .0 = millis(rtt_ms) / 2;
            let get_next_hop = |world: &SimWorld| world.find_next_hop(0, 3);
            assert_stable_route_choice(&mut world, seconds(10), get_next_hop, expected_next_hop);
        }
    }
}

/// Returns the segment that host 0 uses for its link to host 1.
fn get_link_interface_index(world: &SimWorld) -> Option<usize> {
    let link_report = world
        .get_running_node(0)
        .link_layer()
        .links_view()
        .get_link_report(world.hosts[1].node_id());
    Some(link_report?.path_endpoint.interface_index? as usize)
}

#[test]
fn link_uses_best_of_two_interfaces() {
    let fast_segment_config = build_segment_config(100, 2);
    let lossy_segment_config = SegmentConfig {
        large_frame_loss: 0.4,
        ..fast_segment_config
    };
    for seed in 0..select_test_scale(1, 3) {
        let mut world = start_world(
            seed,
            &[
                ([0, 1], fast_segment_config),
                ([0, 1], build_segment_config(40, 2)),
            ],
        );
        start_constant_rate_flow(&mut world, TrafficDestination::Host(1));
        for worse_link_config in [
            build_segment_config(2, 2),
            lossy_segment_config,
            build_segment_config(100, 80),
        ] {
            assert_stable_route_choice(&mut world, seconds(10), get_link_interface_index, 0);
            world.underlay_network.network_segments[0].config = worse_link_config;
            assert_stable_route_choice(&mut world, seconds(10), get_link_interface_index, 1);
            world.underlay_network.network_segments[0].config = fast_segment_config;
        }
    }
}

#[test]
fn link_moves_to_faster_interface_with_smaller_mtu() {
    let small_mtu_segment_config = SegmentConfig {
        mtu: 1300,
        ..build_segment_config(100, 8)
    };
    let mut world = start_world(
        1,
        &[
            ([0, 1], build_segment_config(5, 2)),
            ([0, 1], small_mtu_segment_config),
        ],
    );
    start_constant_rate_flow(&mut world, TrafficDestination::Host(1));
    assert_stable_route_choice(&mut world, seconds(10), get_link_interface_index, 1);
}

#[test]
fn stream_on_jittery_link_keeps_its_route() {
    let jittery_segment_config = SegmentConfig {
        jitter: HumanDuration(millis(15)),
        ..build_segment_config(100, 20)
    };
    let mut world = start_triangle(1, jittery_segment_config, build_segment_config(20, 20));
    world.start_flow(TrafficFlow {
        source_host_index: 0,
        destination: TrafficDestination::Host(1),
        packet_interval: millis(5),
        packet_count: u64::MAX,
        payload_len: 1250,
    });
    assert_stable_route_choice(&mut world, seconds(1), |world| world.find_next_hop(0, 1), 1);
}

#[test]
fn link_report_has_true_estimates_and_their_age() {
    let direct_link_config = SegmentConfig {
        large_frame_loss: 0.1,
        ..build_segment_config(20, 30)
    };
    let mut world = start_triangle(1, direct_link_config, build_segment_config(1, 100));
    let get_direct_link_quality = |world: &SimWorld| {
        let links_view = world.get_running_node(0).link_layer().links_view();
        let link_sample = links_view.sample_link(world.now, world.hosts[1].node_id());
        link_sample.unwrap().quality
    };
    assert_eq!(get_direct_link_quality(&world).capacity_age_seconds, None);
    start_constant_rate_flow(&mut world, TrafficDestination::Host(1));
    world.run_for(seconds(120));
    let link_quality = get_direct_link_quality(&world);
    assert!(
        (30_000..33_000).contains(&link_quality.rtt_micros),
        "{link_quality:?}"
    );
    assert!(
        (0.06..0.14).contains(&link_quality.loss_rate()),
        "{link_quality:?}"
    );
    assert!((19_000_000..21_000_000).contains(&link_quality.capacity_bps().unwrap()));
    assert_eq!(link_quality.rtt_age_seconds, 0);
    assert!(link_quality.capacity_age_seconds.unwrap() < 5);
}

#[test]
fn saturated_route_does_not_flap() {
    let segment_config = build_segment_config(5, 10);
    for (seed, has_congestion_control) in [(0, true), (1, false)] {
        let mut world = SimWorld::new(seed, 4);
        for host_index_pair in [[0, 1], [0, 2], [1, 3], [2, 3]] {
            world.connect_hosts(host_index_pair, segment_config);
        }
        for sim_host in &mut world.hosts {
            sim_host.config.congestion_control = has_congestion_control;
        }
        let mut world = start_and_converge(world);
        let mut tcp_transfer = TcpTransfer::through_tunnel(&mut world, 0, 3);
        run_transfers(&mut world, [&mut tcp_transfer], seconds(5));
        let relay_index = world.find_next_hop(0, 3);
        for _ in 0..select_test_scale(20, 180) {
            run_transfers(&mut world, [&mut tcp_transfer], millis(500));
            assert_eq!(
                world.find_next_hop(0, 3),
                relay_index,
                "seed {seed} at {:?}",
                world.now
            );
        }
    }
}

#[test]
fn busy_tree_leaves_bad_parent_and_returns_when_it_recovers() {
    let group = [239, 1, 2, 3].into();
    let get_tree_parent = |world: &SimWorld| {
        let upstream_id = world
            .get_running_node(3)
            .maodv()
            .group_entries
            .get(&group)?
            .upstream_neighbour_id()?;
        Some(world.host_index_by_id[&upstream_id])
    };
    let fast_segment_config = build_segment_config(100, 2);
    let lossy_segment_config = SegmentConfig {
        large_frame_loss: 0.4,
        ..fast_segment_config
    };
    for changed_segment_index in 0..select_test_scale(1, 2) as usize {
        let slower_segment_config = build_segment_config(60, 3);
        let links = [
            ([0, 1], fast_segment_config),
            ([1, 3], fast_segment_config),
            ([0, 2], slower_segment_config),
            ([2, 3], slower_segment_config),
        ];
        let mut world = start_world(1, &links);
        for host_index in [0, 3] {
            world.set_group_membership(host_index, group, true);
            world.run_for(seconds(3));
        }
        start_constant_rate_flow(&mut world, TrafficDestination::Group(group));
        for worse_link_config in [
            build_segment_config(2, 2),
            lossy_segment_config,
            build_segment_config(100, 80),
        ] {
            assert_stable_route_choice(&mut world, seconds(20), get_tree_parent, 1);
            world.underlay_network.network_segments[changed_segment_index].config =
                worse_link_config;
            assert_stable_route_choice(&mut world, seconds(20), get_tree_parent, 2);
            world.underlay_network.network_segments[changed_segment_index].config =
                fast_segment_config;
        }
    }
}
