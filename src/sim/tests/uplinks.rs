//! Tests of a host with two uplinks, whose routing table changes which one it prefers.

use super::start_and_converge;
use crate::sim::network::get_sim_host_address;
use crate::sim::{NatConfig, SegmentConfig, SimWorld};
use crate::time::{millis, seconds};
use crate::units::HumanDuration;

const HUB_HOST_INDEX: usize = 0;
const LAPTOP_HOST_INDEX: usize = 1;
const MOBILE_SEGMENT: usize = 1;
const WIFI_SEGMENT_INDEX: usize = 2;

/// Builds a network in which the laptop is linked to the hub over its mobile uplink, and has just
/// gained a preferred route over Wi-Fi.
fn build_dual_uplink_world(seed: u64, wifi_delay_ms: u64, wifi_loss: f64) -> SimWorld {
    let mut world = SimWorld::new(seed, 2);
    world.connect_hosts([HUB_HOST_INDEX], SegmentConfig::new_internet(millis(10)));
    world.attach_behind_nat([LAPTOP_HOST_INDEX], 0, NatConfig::default());
    world.underlay_network.network_segments[MOBILE_SEGMENT]
        .config
        .delay = HumanDuration(millis(20));
    world.add_configured_peer(LAPTOP_HOST_INDEX, HUB_HOST_INDEX, 0);
    let mut world = start_and_converge(world);
    world.attach_behind_nat([LAPTOP_HOST_INDEX], 0, NatConfig::default());
    let wifi_segment_config =
        &mut world.underlay_network.network_segments[WIFI_SEGMENT_INDEX].config;
    wifi_segment_config.delay = HumanDuration(millis(wifi_delay_ms));
    wifi_segment_config.loss = wifi_loss;
    set_default_route(&mut world, WIFI_SEGMENT_INDEX);
    world
}

fn set_default_route(world: &mut SimWorld, network_segment_index: usize) {
    world
        .underlay_network
        .prefer_segment(LAPTOP_HOST_INDEX, network_segment_index);
    world.with_node(LAPTOP_HOST_INDEX, |node, now| {
        node.handle_network_change(now)
    });
}

/// Returns the uplink that the laptop sends from, and the uplink that the hub sends to.
fn get_uplink_indices(world: &SimWorld) -> [usize; 2] {
    let get_link_network_path = |sender_host_index: usize, receiver_host_index: usize| {
        let links_view = world
            .get_running_node(sender_host_index)
            .link_layer()
            .links_view();
        links_view
            .get_link_report(world.hosts[receiver_host_index].node_id())
            .unwrap()
            .path_endpoint
    };
    let laptop_source_ip = get_link_network_path(LAPTOP_HOST_INDEX, HUB_HOST_INDEX).local_ip;
    let hub_destination_ip = get_link_network_path(HUB_HOST_INDEX, LAPTOP_HOST_INDEX)
        .remote_address
        .ip();
    [
        laptop_source_ip == Some(get_sim_host_address(WIFI_SEGMENT_INDEX, LAPTOP_HOST_INDEX)),
        Some(hub_destination_ip) == world.underlay_network.get_nat_address(WIFI_SEGMENT_INDEX),
    ]
    .map(|is_wifi| {
        if is_wifi {
            WIFI_SEGMENT_INDEX
        } else {
            MOBILE_SEGMENT
        }
    })
}

#[test]
fn both_directions_follow_default_route_within_five_seconds() {
    for seed in 0..12 {
        // The preferred uplink is the slower one in some runs, and lossy in some.
        let delay_ms = [2, 20, 60][seed as usize % 3];
        let mut world = build_dual_uplink_world(seed, delay_ms, [0.0, 0.05][seed as usize % 2]);
        let flow_indices = [
            world.start_voice_flow(HUB_HOST_INDEX, LAPTOP_HOST_INDEX, 40),
            world.start_voice_flow(LAPTOP_HOST_INDEX, HUB_HOST_INDEX, 40),
        ];
        for expected_network_segment_index in [WIFI_SEGMENT_INDEX, MOBILE_SEGMENT] {
            set_default_route(&mut world, expected_network_segment_index);
            world.run_for(seconds(4));
            for _ in 0..16 {
                world.run_for(seconds(1));
                assert_eq!(
                    get_uplink_indices(&world),
                    [expected_network_segment_index; 2],
                    "seed {seed}"
                );
            }
        }
        world.run_for(seconds(2));
        flow_indices
            .into_iter()
            .for_each(|flow_index| world.assert_delivered_exactly_once(flow_index));
    }
}

#[test]
fn idle_link_follows_default_route() {
    let mut world = build_dual_uplink_world(1, 20, 0.0);
    world.run_for(seconds(5));
    assert_eq!(get_uplink_indices(&world), [WIFI_SEGMENT_INDEX; 2]);
}

#[test]
fn preferred_uplink_is_used_only_while_reachable() {
    let mut world = build_dual_uplink_world(1, 20, 1.0);
    let flow_indices = [
        world.start_voice_flow(HUB_HOST_INDEX, LAPTOP_HOST_INDEX, 30),
        world.start_voice_flow(LAPTOP_HOST_INDEX, HUB_HOST_INDEX, 30),
    ];
    for (loss, expected_segment) in [
        (1.0, MOBILE_SEGMENT),
        (0.0, WIFI_SEGMENT_INDEX),
        (1.0, MOBILE_SEGMENT),
    ] {
        world.underlay_network.network_segments[WIFI_SEGMENT_INDEX]
            .config
            .loss = loss;
        world.run_for(seconds(10));
        assert_eq!(
            get_uplink_indices(&world),
            [expected_segment; 2],
            "loss {loss}"
        );
    }
    world.run_for(seconds(2));
    flow_indices
        .into_iter()
        .for_each(|flow_index| world.assert_delivered_exactly_once(flow_index));
}
