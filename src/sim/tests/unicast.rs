use super::{start_and_converge, start_simulated_mesh};
use crate::sim::studies::scale::{self, TopologyKind};
use crate::sim::{SegmentConfig, SimWorld, TrafficDestination, TrafficFlow, faults};
use crate::time::{millis, seconds};
use crate::units::{Bandwidth, HumanDuration};

const DIAMOND_TOPOLOGY: [(usize, usize); 4] = [(0, 1), (0, 2), (1, 3), (2, 3)];

#[test]
fn random_faults_violate_no_invariant() {
    (1..=60).for_each(|seed| _ = faults::run_fault_schedule(seed, |_| ()).unwrap());
}

#[test]
fn relay_with_cached_revoked_leader_does_not_split_tree() {
    for seed in [605, 674, 743, 833] {
        faults::run_fault_schedule(seed, |_| ()).unwrap();
    }
}

#[test]
fn draft_loop_free_rule_violates_invariant_under_random_faults() {
    let violation_message = (1..=60).find_map(|seed| {
        faults::run_fault_schedule(seed, |routing_settings| {
            routing_settings.draft_loop_free = true
        })
        .err()
    });
    assert!(
        violation_message
            .unwrap()
            .contains("does not improve on its own pair")
    );
}

#[test]
fn traffic_resumes_without_loss_within_500_ms_of_relay_crash() {
    for seed in 0..20 {
        let mut world = start_simulated_mesh(seed, &DIAMOND_TOPOLOGY);
        let flows_and_receivers = [
            (world.start_voice_flow(0, 3, 6), 3),
            (world.start_voice_flow(3, 0, 6), 0),
        ];
        world.run_for(seconds(2) + millis(seed * 7));
        world.stop_node(world.find_next_hop(0, 3).unwrap(), false);
        world.run_for(seconds(6));
        for (flow_index, receiver_host_index) in flows_and_receivers {
            assert!(
                world
                    .delivery_log
                    .find_max_arrival_gap(flow_index, receiver_host_index)
                    .unwrap()
                    < millis(500),
                "seed {seed}"
            );
            world.assert_delivered_exactly_once(flow_index);
        }
    }
}

#[test]
fn temporarily_suspect_link_loses_no_packets() {
    let mut world = start_simulated_mesh(1, &[(0, 1), (1, 2)]);
    let flow_index = world.start_voice_flow(0, 2, 5);
    world.run_for(seconds(1));
    world.set_direction_blocked(1, 0, true);
    world.run_for(millis(900));
    assert!(
        world
            .get_running_node(0)
            .link_layer()
            .neighbours()
            .values()
            .all(|link| link.is_suspect)
    );
    world.unblock_all_links();
    world.run_for(seconds(5));
    world.assert_delivered_exactly_once(flow_index);
}

#[test]
fn unidirectional_link_is_routed_around() {
    for (sender_host_index, receiver_host_index) in [(0, 1), (1, 0)] {
        let mut world = start_simulated_mesh(1, &[(0, 1), (0, 2), (2, 1)]);
        let flow_index = world.start_voice_flow(0, 1, 10);
        world.run_for(seconds(1));
        world.set_direction_blocked(sender_host_index, receiver_host_index, true);
        world.run_for(seconds(10));
        assert_eq!(
            (
                world.find_next_hop(0, 1),
                world
                    .delivery_log
                    .compute_flow_stats(flow_index)
                    .compute_delivery_percentages()
                    .1
            ),
            (Some(2), Some(100.0))
        );
    }
}

#[test]
fn traffic_resumes_within_200_ms_of_node_restart() {
    for restarted_host_index in 0..3 {
        let mut world = start_simulated_mesh(1, &[(0, 1), (1, 2)]);
        let flow_index = world.start_voice_flow(0, 2, 6);
        world.run_for(seconds(2));
        let restarted_at = world.now;
        world.start_node(restarted_host_index);
        world.run_for(seconds(5));
        assert!(
            world.measure_time_to_first_delivery(flow_index, 2, restarted_at) < millis(200),
            "{restarted_host_index}: {:?}",
            world.measure_time_to_first_delivery(flow_index, 2, restarted_at)
        );
    }
}

#[test]
fn lossy_or_high_jitter_link_stays_up() {
    let high_latency_config = SegmentConfig {
        jitter: HumanDuration(millis(40)),
        ..SegmentConfig::with_delay(millis(130))
    };
    for (seed, segment_config) in (0..6).flat_map(|seed| {
        [
            (
                seed,
                SegmentConfig {
                    loss: 0.2,
                    ..SegmentConfig::default()
                },
            ),
            (seed, high_latency_config),
        ]
    }) {
        let mut world = SimWorld::new(seed, 3);
        world.connect_hosts([0, 1], segment_config);
        world.connect_hosts([1, 2], SegmentConfig::default());
        let mut world = start_and_converge(world);
        world.run_for(seconds(10));
        let flow_index = world.start_voice_flow(0, 2, 120);
        for _ in 0..1250 {
            world.run_for(millis(100));
            assert_eq!(
                world.get_running_node(0).link_layer().neighbours().len(),
                1,
                "seed {seed}"
            );
        }
        assert!(
            world
                .delivery_log
                .compute_flow_stats(flow_index)
                .compute_delivery_percentages()
                .1
                .unwrap()
                > 99.9,
            "seed {seed}"
        );
    }
}

#[test]
fn delay_metric_avoids_bad_direct_link_but_hop_metric_uses_it() {
    use crate::aodv::RouteMetricKind::{Delay, Hops};
    for direct_link_config in [
        SegmentConfig {
            loss: 0.2,
            ..SegmentConfig::default()
        },
        SegmentConfig::with_delay(millis(50)),
    ] {
        let test_cases = (0..8).flat_map(|seed| [(seed, Delay, 2), (seed, Hops, 1)]);
        for (seed, metric, expected_next_hop) in test_cases {
            let mut world = SimWorld::new(seed, 3);
            world
                .hosts
                .iter_mut()
                .for_each(|sim_host| sim_host.config.routing.metric = metric);
            [
                ([0, 1], direct_link_config),
                ([0, 2], SegmentConfig::default()),
                ([2, 1], SegmentConfig::default()),
            ]
            .into_iter()
            .for_each(|(host_pair, segment_config)| {
                _ = world.connect_hosts(host_pair, segment_config)
            });
            let mut world = start_and_converge(world);
            world.start_voice_flow(0, 1, 60);
            world.run_for(seconds(45));
            assert_eq!(
                world.find_next_hop(0, 1),
                Some(expected_next_hop),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn long_lived_flow_moves_to_new_better_path() {
    let mut world = SimWorld::new(1, 5);
    for (a, b, delay_ms) in [(4, 0, 1), (0, 1, 20), (1, 3, 20), (0, 2, 1)] {
        world.connect_hosts([a, b], SegmentConfig::with_delay(millis(delay_ms)));
    }
    let mut world = start_and_converge(world);
    let flow_index = world.start_voice_flow(4, 3, 150);
    world.run_for(seconds(100));
    world.connect_hosts([2, 3], SegmentConfig::default());
    world.run_for(seconds(35));
    assert_eq!(world.find_next_hop(0, 3), Some(2));
    world.run_for(seconds(20));
    world.assert_delivered_exactly_once(flow_index);
}

#[test]
fn hundred_node_lan_connects_directly_with_few_discovery_messages() {
    let scale_metrics = scale::measure_scale_metrics(1, TopologyKind::Lan, 100, false);
    assert_eq!(
        (
            scale_metrics.delivered_percent,
            scale_metrics.direct_route_percent
        ),
        (100.0, 100.0)
    );
    assert!(
        (0.9..=8.0).contains(&scale_metrics.messages_per_discovery),
        "{}",
        scale_metrics.messages_per_discovery
    );
}

#[test]
fn radio_field_and_nat_topologies_connect_every_sampled_pair() {
    for topology_kind in [TopologyKind::Grid, TopologyKind::BehindNats] {
        let scale_metrics = scale::measure_scale_metrics(1, topology_kind, 49, false);
        assert!(
            scale_metrics.delivered_percent == 100.0 && scale_metrics.messages_per_discovery < 8.0
        );
    }
}

#[test]
fn failed_discovery_returns_icmp_errors_and_bounds_pending_queue() {
    let mut world = start_simulated_mesh(1, &[(0, 1), (2, 3)]);
    world.start_flow(TrafficFlow {
        source_host_index: 0,
        destination: TrafficDestination::Host(3),
        packet_interval: millis(1),
        packet_count: 1000,
        payload_len: 1000,
    });
    world.run_for(seconds(5));
    let drop_counts = world.get_running_node(0).get_counter_totals().drops;
    assert!(
        (200..=256).contains(&world.hosts[0].icmp_error_count),
        "{}",
        world.hosts[0].icmp_error_count
    );
    assert_eq!(
        drop_counts[&crate::drop::DropReason::QueueFull] + world.hosts[0].icmp_error_count,
        1000
    );
}

#[test]
fn gateway_failover_after_crash_takes_under_two_seconds() {
    assert!(measure_gateway_failover(|world| world.stop_node(2, false)) < seconds(2));
}

#[test]
fn gateway_failover_after_lan_loss_takes_under_two_seconds() {
    let unreachable_prefixes = ["192.168.7.0/24".parse().unwrap()].into();
    assert!(
        measure_gateway_failover(|world| _ = world.with_node(2, |node, _| node
            .set_unreachable_prefixes(unreachable_prefixes)))
            < seconds(2)
    );
}

fn measure_gateway_failover(inject_fault: impl FnOnce(&mut SimWorld)) -> crate::time::Duration {
    let mut world = SimWorld::new(1, 6);
    [(0, 1), (1, 2), (0, 3), (3, 4), (4, 5)]
        .into_iter()
        .for_each(|(a, b)| _ = world.connect_hosts([a, b], SegmentConfig::default()));
    let prefix = "192.168.7.0/24".parse().unwrap();
    [2, 5].into_iter().for_each(|gateway_host_index| {
        world.hosts[gateway_host_index].config.advertise_routes = vec![prefix]
    });
    let mut world = start_and_converge(world);
    ["c", "f"].into_iter().for_each(|gateway_name| {
        world
            .with_node(0, |node, now| {
                node.set_prefix_approval(now, &gateway_name.parse().unwrap(), &[prefix.0], true)
            })
            .unwrap()
            .unwrap()
    });
    world.run_for(seconds(1));
    let flow_index = world.start_flow(TrafficFlow::new_voice_call(
        0,
        TrafficDestination::Group([192, 168, 7, 9].into()),
        seconds(8),
    ));
    world.run_for(seconds(3));
    assert!(
        world.delivery_log.list_arrival_times(flow_index, 2).len() > 140
            && world
                .delivery_log
                .list_arrival_times(flow_index, 5)
                .is_empty()
    );
    let fault_at = world.now;
    inject_fault(&mut world);
    world.run_for(seconds(4));
    world.measure_time_to_first_delivery(flow_index, 5, fault_at)
}

#[test]
fn relay_withdraws_qos_route_when_link_bandwidth_drops() {
    let mut world = SimWorld::new(1, 4);
    for (a, b, delay_ms) in [(0, 1, 1), (1, 3, 1), (0, 2, 5), (2, 3, 5)] {
        world.connect_hosts(
            [a, b],
            SegmentConfig {
                capacity: Some(Bandwidth(100_000_000)),
                ..SegmentConfig::with_delay(millis(delay_ms))
            },
        );
    }
    world.hosts[0].config =
        crate::api::config::NodeConfig::parse("[[qos]]\nto = \"d\"\nmin_bandwidth = \"10M\"")
            .unwrap();
    let mut world = start_and_converge(world);
    let flow_index = world.start_voice_flow(0, 3, 5);
    let get_qos_status = |world: &SimWorld| {
        world
            .get_running_node(0)
            .get_status(world.now, "")
            .qos
            .remove(0)
    };
    world.run_for(seconds(1));
    assert_eq!(get_qos_status(&world).via.unwrap(), "b");
    world.underlay_network.network_segments[1].config.capacity = Some(Bandwidth(1_000_000));
    [1, 3]
        .into_iter()
        .for_each(|host_index| world.set_attached(host_index, 1, true));
    world.run_for(seconds(5));
    assert_eq!(
        (
            get_qos_status(&world).via.unwrap(),
            get_qos_status(&world).losses
        ),
        ("c".to_owned(), 1)
    );
    assert!(world.delivery_log.compute_flow_stats(flow_index).delivered >= 248);
}

#[test]
fn delay_constraint_is_enforced_on_route_discovered_without_it() {
    let mut world = SimWorld::new(1, 3);
    for (host_pair, delay_ms) in [([0, 1], 1), ([1, 2], 25)] {
        let link_capacity = Some(Bandwidth(100_000_000));
        let segment_config = SegmentConfig::with_delay(millis(delay_ms));
        world.connect_hosts(
            host_pair,
            SegmentConfig {
                capacity: link_capacity,
                ..segment_config
            },
        );
    }
    let qos_config_text = "[[qos]]\nto = \"c\"\nmin_bandwidth = \"10M\"\nmax_delay = \"80ms\"";
    let config = crate::api::config::NodeConfig::parse(qos_config_text).unwrap();
    let mut relaxed_constraints = config.qos[0].to_constraints();
    relaxed_constraints.max_delay_micros = u32::MAX;
    world.hosts[0].config = config;
    let mut world = start_and_converge(world);
    let destination_id = world.hosts[2].node_id();
    world.with_node(0, |node, now| {
        node.start_trace(now, 1, destination_id, relaxed_constraints, None)
    });
    world.run_for(millis(300));
    world.start_voice_flow(0, 2, 60);
    for (delay_ms, duration_ms, expected_satisfied) in
        [(25, 1000, true), (120, 5000, false), (25, 20_000, true)]
    {
        world.underlay_network.network_segments[1].config.delay.0 = millis(delay_ms);
        world.run_for(millis(duration_ms));
        let node_status = world.get_running_node(0).get_status(world.now, "");
        assert_eq!(
            node_status.qos[0].met, expected_satisfied,
            "after {duration_ms} ms at {delay_ms} ms"
        );
    }
}

#[test]
fn packet_to_local_address_is_looped_back() {
    assert!(start_simulated_mesh(1, &[(0, 1)]).can_reach(0, 0));
}
