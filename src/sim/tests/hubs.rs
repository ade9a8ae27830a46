//! Tests of hubs, which are publicly reachable members, and of networks that block UDP.

use super::start_and_converge;
use crate::sim::nat::NatMappingBehaviour::AddressAndPortDependent;
use crate::sim::{NatConfig, SegmentConfig, SimWorld};
use crate::time::{millis, seconds};

/// Builds a network of `hub_count` hubs followed by two laptops, which are behind symmetric NATs on
/// segments 1 and 2. Every node is configured with only the first hub's address.
/// `late_hub_host_index`, if given, is not started.
fn build_hub_network(
    seed: u64,
    hub_count: usize,
    has_websockets: bool,
    late_hub_host_index: Option<usize>,
) -> SimWorld {
    let mut world = SimWorld::new(seed, hub_count + 2);
    world.connect_hosts(0..hub_count, SegmentConfig::new_internet(millis(15)));
    let symmetric_nat = NatConfig {
        mapping: AddressAndPortDependent,
        ..NatConfig::default()
    };
    for laptop_host_index in hub_count..hub_count + 2 {
        world.attach_behind_nat([laptop_host_index], 0, symmetric_nat);
    }
    (1..hub_count + 2).for_each(|host_index| world.add_configured_peer(host_index, 0, 0));
    for hub_host in &mut world.hosts[..hub_count] {
        hub_host.config.websocket_port = 443.try_into().ok().filter(|_| has_websockets);
    }
    let Some(late_hub) = late_hub_host_index else {
        return start_and_converge(world);
    };
    (0..hub_count + 2)
        .filter(|host_index| *host_index != late_hub)
        .for_each(|host_index| world.start_node(host_index));
    world.run_for(seconds(600));
    world
}

fn get_transport_name(
    world: &SimWorld,
    source_host_index: usize,
    destination_host_index: usize,
) -> Option<&'static str> {
    let link_report = world
        .get_running_node(source_host_index)
        .link_layer()
        .links_view()
        .get_link_report(world.hosts[destination_host_index].node_id())?;
    Some(link_report.path_endpoint.transport_kind.name())
}

#[test]
fn hub_added_later_takes_over_within_two_seconds() {
    for seed in 0..10 {
        let mut world = build_hub_network(seed, 2, false, Some(1));
        world.start_node(1);
        world.run_for(seconds(5));
        let flow_index = world.start_voice_flow(2, 3, 8);
        world.run_for(seconds(2) + millis(seed * 17));
        let relay_host_index = world.find_next_hop(2, 3).unwrap();
        world.stop_node(relay_host_index, false);
        world.run_for(seconds(7));
        assert_eq!(world.find_next_hop(2, 3), Some(1 - relay_host_index));
        assert!(
            world
                .delivery_log
                .find_max_arrival_gap(flow_index, 3)
                .unwrap()
                < seconds(2),
            "seed {seed}"
        );
    }
}

#[test]
fn failed_hub_is_replaced_and_nat_nodes_are_not_hubs() {
    let mut world = build_hub_network(1, 4, false, None);
    world.run_for(seconds(60));
    assert_eq!(world.get_running_node(4).roster().list_hubs().len(), 4);
    world.stop_node(0, false);
    world.stop_node(1, false);
    world.run_for(seconds(60));
    assert_eq!(
        [2, 3].map(|hub_index| get_transport_name(&world, 4, hub_index)),
        [Some("udp"); 2]
    );
}

#[test]
fn traffic_fails_over_to_websocket_and_returns_to_udp_without_loss() {
    for seed in 0..10 {
        let mut world = build_hub_network(seed, 1, true, None);
        let flows_and_destinations = [(1, 2), (2, 1)].map(|(source_host, destination_host)| {
            (
                world.start_voice_flow(source_host, destination_host, 200),
                destination_host,
            )
        });
        world.run_for(seconds(3) + millis(seed * 17));
        world.underlay_network.network_segments[1].config.blocks_udp = true;
        let blocked_at = world.now;
        world.run_for(millis(1500));
        assert_eq!(
            get_transport_name(&world, 1, 0),
            Some("udp"),
            "the link must stay on UDP until the fallback delay expires"
        );
        world.run_for(seconds(60));
        assert_eq!(
            [
                get_transport_name(&world, 1, 0),
                get_transport_name(&world, 0, 1)
            ],
            [Some("websocket"); 2]
        );
        for (flow_index, destination_host) in flows_and_destinations {
            assert!(
                world.measure_time_to_first_delivery(flow_index, destination_host, blocked_at)
                    < seconds(4),
                "seed {seed}: {:?}",
                world.measure_time_to_first_delivery(flow_index, destination_host, blocked_at)
            );
        }
        world.underlay_network.network_segments[1].config.blocks_udp = false;
        let flow_index = world.start_voice_flow(1, 2, 20);
        world.run_for(seconds(21));
        assert_eq!(
            [
                get_transport_name(&world, 1, 0),
                get_transport_name(&world, 0, 1)
            ],
            [Some("udp"); 2]
        );
        world.assert_delivered_exactly_once(flow_index);
    }
}

#[test]
fn idle_node_with_two_hubs_sends_under_40_bytes_per_second() {
    for (is_udp_blocked, expected_transport) in [(false, "udp"), (true, "websocket")] {
        let mut world = build_hub_network(1, 2, true, None);
        world.underlay_network.network_segments[1].config.blocks_udp = is_udp_blocked;
        world.run_for(seconds(900));
        let sent_bytes_before = world.hosts[2].sent_volume.bytes;
        world.run_for(seconds(3600));
        let bytes_per_second =
            (world.hosts[2].sent_volume.bytes - sent_bytes_before) as f64 / 3600.0;
        println!("{expected_transport}: {bytes_per_second:.1} B/s");
        assert_eq!(
            [0, 1].map(|hub_index| get_transport_name(&world, 2, hub_index)),
            [Some(expected_transport); 2]
        );
        assert!(
            bytes_per_second < 40.0,
            "{expected_transport}: {bytes_per_second}"
        );
    }
}
