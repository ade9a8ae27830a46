//! Tests that a simulation's memory is linear in the number of nodes.

use crate::sim::studies::scale::{TopologyKind, build_topology_world};
use crate::time::seconds;

/// Returns the peak heap bytes per node of a grid in which a route is discovered, one member is
/// renamed, which rebuilds every roster view, and one is revoked, which rotates the mesh key.
fn measure_peak_bytes_per_node(node_count: usize) -> u64 {
    let allocation_stats = allocation_counter::measure(|| {
        let mut world = build_topology_world(1, TopologyKind::Grid, node_count);
        world.start_all_nodes();
        world.run_for(seconds(3));
        assert!(world.can_reach(0, node_count - 1));
        let [renamed_member_name, revoked_member_name] = [1, node_count - 1]
            .map(|host_index| world.hosts[host_index].member_name().parse().unwrap());
        world.with_node(0, |node, now| {
            node.rename_member(now, &renamed_member_name, &"renamed".parse().unwrap())
                .unwrap();
            node.revoke_member(now, &revoked_member_name, false)
                .unwrap();
        });
        world.run_for(seconds(10));
        let last_node_roster = world.get_running_node(node_count - 2).roster();
        assert_eq!(
            last_node_roster.digest(),
            world.get_running_node(0).roster().digest()
        );
        assert!(
            world
                .get_running_node(node_count - 2)
                .membership()
                .mesh_key_ring
                .get_current_key()
                .is_some()
        );
    });
    allocation_stats.bytes_max / node_count as u64
}

#[test]
fn memory_per_node_does_not_grow_with_node_count() {
    let [small_mesh_bytes, large_mesh_bytes] = [25, 100].map(measure_peak_bytes_per_node);
    assert!(
        large_mesh_bytes < small_mesh_bytes * 6 / 5,
        "{small_mesh_bytes} bytes per node with 25 nodes, and {large_mesh_bytes} with 100"
    );
}
