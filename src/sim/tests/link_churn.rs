//! Tests that the link layer's tables keep working after many of their entries have become stale.

use super::{start_and_converge, start_simulated_mesh};
use crate::sim::{NatConfig, SegmentConfig, SimWorld, TrafficDestination, TrafficFlow};
use crate::time::{millis, seconds};

#[test]
fn live_hub_is_dialled_despite_many_offline_hubs() {
    const HUB_COUNT: usize = 20;
    const LAPTOP_HOST_INDEX: usize = HUB_COUNT;
    let mut world = SimWorld::new(1, HUB_COUNT + 1);
    world.connect_hosts(0..HUB_COUNT, SegmentConfig::new_internet(millis(15)));
    world.attach_behind_nat([LAPTOP_HOST_INDEX], 0, NatConfig::default());
    (1..=HUB_COUNT).for_each(|host_index| world.add_configured_peer(host_index, 0, 0));
    world.start_all_nodes();
    world.run_for(seconds(10));
    let hub_addresses = world
        .get_running_node(LAPTOP_HOST_INDEX)
        .roster()
        .list_hubs();
    assert_eq!(hub_addresses.len(), HUB_COUNT);
    let least_preferred_hub_index = world.host_index_by_id[&hub_addresses[HUB_COUNT - 1].0];
    for host_index in (0..=HUB_COUNT).filter(|host_index| *host_index != least_preferred_hub_index)
    {
        world.stop_node(host_index, true);
    }
    // With the persisted peers cleared, the roster is the only source of either node's address.
    world.stop_node(least_preferred_hub_index, true);
    for host_index in [least_preferred_hub_index, LAPTOP_HOST_INDEX] {
        world.hosts[host_index]
            .persisted_state
            .persisted_peers
            .clear();
        world.start_node(host_index);
    }
    world.run_for(seconds(60));
    assert!(world.can_reach(LAPTOP_HOST_INDEX, least_preferred_hub_index));
}

#[test]
fn multihomed_node_regains_direct_link_after_repeated_network_changes() {
    let mut world = SimWorld::new(1, 3);
    world.connect_hosts([0], SegmentConfig::new_internet(millis(15)));
    world.attach_behind_nat([1], 0, NatConfig::default());
    let mut lan_segment_index = world.attach_behind_nat([2], 0, NatConfig::default());
    // Six extra segments model container bridges, whose addresses fill the laptop's list of NAT
    // traversal candidates.
    (0..6).for_each(|_| _ = world.connect_hosts([2], SegmentConfig::default()));
    (1..3).for_each(|host_index| world.add_configured_peer(host_index, 0, 0));
    let mut world = start_and_converge(world);
    for move_count in 0..50 {
        world.start_flow(TrafficFlow {
            source_host_index: 2,
            destination: TrafficDestination::Host(1),
            packet_interval: millis(250),
            packet_count: 24,
            payload_len: 64,
        });
        world.run_for(seconds(6));
        assert_eq!(
            world.find_next_hop(2, 1),
            Some(1),
            "after {move_count} moves"
        );
        world.set_attached(2, lan_segment_index, false);
        lan_segment_index = world.attach_behind_nat([2], 0, NatConfig::default());
    }
}

#[test]
fn link_recovers_after_repeated_restarts() {
    // Each restart leaves a stale boot epoch and a stale session in the other node's tables.
    let mut world = start_simulated_mesh(1, &[(0, 1)]);
    for restart_count in 0..64 {
        world.start_node(1);
        world.run_for(seconds(1));
        assert!(world.can_reach(0, 1), "after {restart_count} restarts");
    }
}

#[test]
fn live_peer_connects_despite_full_pending_handshake_table() {
    let mut world = SimWorld::new(1, 2);
    world.connect_hosts([0, 1], SegmentConfig::new_internet(millis(15)));
    // Within 4 s, dialling the absent peers creates twice as many pending handshakes as the
    // handshake table holds.
    (2..112).for_each(|absent_host_index| world.add_configured_peer(0, absent_host_index, 0));
    world.add_configured_peer(0, 1, 0);
    world.start_node(0);
    world.run_for(seconds(3));
    world.start_node(1);
    world.run_for(seconds(1));
    assert!(world.can_reach(0, 1));
}
