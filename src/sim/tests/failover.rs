//! Tests that a frame that is resent over another route or path is delivered only once.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{start_and_converge, start_simulated_mesh};
use crate::crypto::sample_jitter;
use crate::sim::{
    DeliveryStats, NatConfig, SegmentConfig, SimWorld, TrafficDestination, TrafficFlow,
};
use crate::time::{millis, seconds};
use crate::units::{Bandwidth, HumanDuration};

#[test]
fn one_way_link_failure_in_triangle_causes_no_loss_or_duplicates() {
    for (blocked_source, blocked_destination) in [(0, 1), (1, 0)] {
        let mut world = start_simulated_mesh(1, &[(0, 1), (1, 2), (2, 0)]);
        let flow_index = world.start_voice_flow(0, 1, 6);
        world.run_for(seconds(1));
        world.set_direction_blocked(blocked_source, blocked_destination, true);
        world.run_for(seconds(6));
        assert_eq!(world.find_next_hop(0, 1), Some(2));
        world.assert_delivered_exactly_once(flow_index);
    }
}

#[test]
fn receiver_restart_causes_no_duplicates() {
    for is_graceful in [false, true] {
        let mut world = start_simulated_mesh(1, &[(0, 1)]);
        let flow_index = world.start_voice_flow(0, 1, 4);
        world.run_for(millis(1110));
        world.stop_node(1, is_graceful);
        world.run_for(millis(300));
        world.start_node(1);
        world.run_for(seconds(4));
        assert_eq!(
            world.delivery_log.compute_flow_stats(flow_index).duplicates,
            0
        );
        if is_graceful {
            world.assert_delivered_exactly_once(flow_index);
        }
    }
}

#[test]
fn failover_to_websocket_and_back_causes_no_duplicates() {
    for seed in 0..4 {
        let mut world = SimWorld::new(seed, 2);
        world.connect_hosts([0], SegmentConfig::new_internet(millis(15)));
        let lan_segment_index = world.attach_behind_nat([1], 0, NatConfig::default());
        world.add_configured_peer(1, 0, 0);
        world.hosts[0].config.websocket_port = 443.try_into().ok();
        let mut world = start_and_converge(world);
        let flow_indices = [
            world.start_voice_flow(0, 1, 16),
            world.start_voice_flow(1, 0, 16),
        ];
        world.run_for(seconds(1) + millis(seed * 31));
        for (blocks_udp, expected_transport) in [(true, "websocket"), (false, "udp")] {
            world.underlay_network.network_segments[lan_segment_index]
                .config
                .blocks_udp = blocks_udp;
            world.run_for(seconds(7));
            let link_report = world
                .get_running_node(1)
                .link_layer()
                .links_view()
                .get_link_report(world.hosts[0].node_id());
            assert_eq!(
                link_report.unwrap().path_endpoint.transport_kind.name(),
                expected_transport
            );
        }
        assert_eq!(
            flow_indices
                .map(|flow_index| world.delivery_log.compute_flow_stats(flow_index).duplicates),
            [0, 0]
        );
    }
}

#[test]
fn random_faults_duplicate_no_unicast_packet() {
    const LINKED_HOST_PAIRS: [(usize, usize); 6] = [(0, 1), (1, 2), (2, 0), (2, 3), (3, 1), (0, 1)];
    for seed in 0..12 {
        let mut world = SimWorld::new(seed, 4);
        // Depending on the seed, the links are default links, lossy paced radio links,
        // congestion-controlled links, or links with an MTU too small for a full frame.
        let segment_config = match seed % 4 {
            0 => SegmentConfig::default(),
            1 => SegmentConfig {
                radio: true,
                capacity: Some(Bandwidth(1_000_000)),
                loss: 0.15,
                ..SegmentConfig::default()
            },
            2 => SegmentConfig {
                jitter: HumanDuration(millis(10)),
                duplication: 0.1,
                ..SegmentConfig::with_delay(millis(15))
            },
            _ => SegmentConfig {
                mtu: 900,
                ..SegmentConfig::default()
            },
        };
        for (a, b) in LINKED_HOST_PAIRS {
            world.connect_hosts([a, b], segment_config);
        }
        let mut world = start_and_converge(world);
        for (source_host, destination_host, payload_size) in
            [(0, 1, 64), (0, 3, 64), (3, 2, 1300), (1, 0, 600)]
        {
            world.start_flow(TrafficFlow {
                source_host_index: source_host,
                destination: TrafficDestination::Host(destination_host),
                packet_interval: millis(50),
                packet_count: 300,
                payload_len: payload_size,
            });
        }
        for _ in 0..20 {
            let (a, b) = *LINKED_HOST_PAIRS.choose(&mut world.rng).unwrap();
            match world.rng.random_range(0..8) {
                0..=1 => world.set_direction_blocked(a, b, true),
                2..=3 => world.set_direction_blocked(b, a, true),
                4 => world.set_link_blocked(a, b, true),
                5 => world.start_node(a),
                _ => world.unblock_all_links(),
            }
            let delay_until_next_event = sample_jitter(&mut world.rng, millis(1500));
            world.run_for(delay_until_next_event);
        }
        world.unblock_all_links();
        world.run_for(seconds(8));
        let delivery_stats = DeliveryStats::from_packets(&world.delivery_log.sent_packets);
        assert!(
            delivery_stats.delivered > delivery_stats.intended / 3,
            "seed {seed}: {delivery_stats:?}"
        );
        assert_eq!(
            (delivery_stats.duplicates, &world.invariant_violation),
            (0, &None),
            "seed {seed}"
        );
    }
}

#[test]
fn radio_link_failover_loses_no_unicast_from_mixed_or_full_bundles() {
    let group_address = [239, 1, 2, 3].into();
    let radio_segment_config = SegmentConfig {
        radio: true,
        capacity: Some(Bandwidth(4_000_000)),
        loss: 0.2,
        ..SegmentConfig::default()
    };
    for (seed, payload_size) in [64, 64, 64, 600, 1344].into_iter().enumerate() {
        let mut world = SimWorld::new(seed as u64, 3);
        let network_segment_index = world.connect_hosts([0, 1], radio_segment_config);
        for host_index_pair in [[0, 2], [2, 1]] {
            let relay_segment_config = SegmentConfig {
                capacity: radio_segment_config.capacity,
                ..SegmentConfig::with_delay(millis(40))
            };
            world.connect_hosts(host_index_pair, relay_segment_config);
        }
        let mut world = start_and_converge(world);
        world.set_group_membership(1, group_address, true);
        world.start_voice_flow(0, 1, 4);
        world.run_for(seconds(4));
        // Pacing stays enabled on the link after the packet loss stops.
        world.underlay_network.network_segments[network_segment_index]
            .config
            .loss = 0.0;
        world.start_voice_flow(0, 1, 10);
        world.run_for(seconds(10));
        world.start_flow(TrafficFlow::new_voice_call(
            0,
            TrafficDestination::Group(group_address),
            seconds(6),
        ));
        let flow_index = world.start_flow(TrafficFlow {
            payload_len: payload_size,
            ..TrafficFlow::new_voice_call(0, TrafficDestination::Host(1), seconds(6))
        });
        world.run_for(seconds(2));
        assert!(
            !world
                .get_running_node(0)
                .link_layer()
                .links_view()
                .max_pacing_delay()
                .is_zero(),
            "seed {seed}"
        );
        assert_eq!(world.find_next_hop(0, 1), Some(1), "seed {seed}");
        world.set_link_blocked(0, 1, true);
        world.run_for(seconds(10));
        let flow_stats = world.delivery_log.compute_flow_stats(flow_index);
        assert_eq!(
            (flow_stats.delivered, flow_stats.duplicates),
            (300, 0),
            "seed {seed}"
        );
    }
}
