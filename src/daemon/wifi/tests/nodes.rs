//! Tests of the planner with complete nodes in the simulator, which supply the links and the
//! presence queries.

use std::collections::{BTreeMap, BTreeSet};

use super::simulation::{SimulatedMesh, WifiSimulation, generate_mixed_laptop_specs};
use crate::daemon::wifi::reachability::{list_neighbour_node_ids, poll_reachable_members};
use crate::sim::{SegmentConfig, SimWorld, TrafficDestination, TrafficFlow};
use crate::time::{Duration, seconds};
use crate::wire::NodeId;

struct FullNodeMesh {
    world: SimWorld,
    /// The simulated segment of each pair of station and host indices. A hotspot isolates its
    /// stations, so no segment is shared.
    segment_by_association: BTreeMap<(usize, usize), usize>,
}

impl SimulatedMesh for FullNodeMesh {
    fn get_node_id(&self, laptop_index: usize) -> NodeId {
        self.world.hosts[laptop_index].node_id()
    }

    fn set_associated(&mut self, station_index: usize, host_index: usize, is_associated: bool) {
        let network_segment_index = *(self
            .segment_by_association
            .entry((station_index, host_index)))
        .or_insert_with(|| self.world.connect_hosts([], SegmentConfig::default()));
        for laptop_index in [host_index, station_index] {
            self.world
                .set_attached(laptop_index, network_segment_index, is_associated);
        }
    }

    fn run_for_one_second(&mut self) {
        self.world.run_for(seconds(1));
    }

    fn list_neighbour_node_ids(&self, laptop_index: usize) -> BTreeSet<NodeId> {
        list_neighbour_node_ids(self.world.get_running_node(laptop_index))
    }

    fn poll_reachable_members(
        &mut self,
        laptop_index: usize,
        hotspot_host_ids: &[NodeId],
    ) -> Option<BTreeSet<NodeId>> {
        self.world.with_node(laptop_index, |node, now| {
            poll_reachable_members(node, now, hotspot_host_ids)
        })?
    }
}

#[test]
fn thirty_nodes_deliver_packets_after_moving() {
    const LAPTOP_COUNT: usize = 30;
    const AREA_SIDE_METRES: f64 = 180.0;
    let seed = 1;
    let mut world = SimWorld::new(seed, LAPTOP_COUNT);
    world.start_all_nodes();
    let full_node_mesh = FullNodeMesh {
        world,
        segment_by_association: BTreeMap::new(),
    };
    let mut radio_simulation = WifiSimulation::new(
        seed,
        full_node_mesh,
        &generate_mixed_laptop_specs(seed, LAPTOP_COUNT, AREA_SIDE_METRES),
    );
    radio_simulation.area_side_and_speed = Some((AREA_SIDE_METRES, 1.0));
    radio_simulation.run_for(150);
    radio_simulation.area_side_and_speed = None;
    assert_eq!(
        radio_simulation.compute_reference_partition_size(),
        LAPTOP_COUNT
    );
    let elapsed_seconds = radio_simulation.run_until_condition(400, |radio_simulation| {
        radio_simulation.list_connected_laptops(0).len() == LAPTOP_COUNT
    });
    assert!(
        elapsed_seconds.is_some(),
        "{:?}",
        radio_simulation.find_largest_partition()
    );

    // The associations are now fixed, so every packet must arrive.
    let world = &mut radio_simulation.mesh.world;
    world.run_for(seconds(3));
    let start_flow = |laptop_index| {
        let traffic_flow =
            TrafficFlow::new_voice_call(0, TrafficDestination::Host(laptop_index), Duration::ZERO);
        world.start_flow_after(
            seconds(laptop_index as u64) / 4,
            TrafficFlow {
                packet_count: 1,
                ..traffic_flow
            },
        )
    };
    let flow_indices: Vec<usize> = (1..LAPTOP_COUNT).map(start_flow).collect();
    world.run_for(seconds(15));
    for traffic_flow_index in flow_indices {
        assert_eq!(
            world
                .delivery_log
                .compute_flow_stats(traffic_flow_index)
                .delivered,
            1,
            "flow {traffic_flow_index}"
        );
    }
}
