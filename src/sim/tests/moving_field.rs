//! A sparse area of moving nodes, and the packet delivery that its topology allows.
//!
//! The benchmark also uses this file, so it must not depend on the rest of the crate.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::{RngExt, SeedableRng};

pub const MOBILE_NODE_COUNT: usize = 16;
/// The interval at which the nodes move and their links are updated.
pub const MOVEMENT_STEP_INTERVAL: Duration = Duration::from_millis(100);
/// The sources and destinations of the measured flows.
pub const FLOW_HOST_INDEX_PAIRS: [[usize; 2]; 4] = [[0, 15], [3, 12], [10, 5], [9, 6]];
/// The side of the square area, and the nodes' speed per second, in units of the radio range. They
/// give a node about four neighbours, and the network about six link changes a second.
const AREA_SIDE_IN_RADIO_RANGES: f64 = 3.8;
const SPEED_IN_RADIO_RANGES_PER_SECOND: f64 = 0.135;

/// The pairs of nodes that are in range of each other, with the lower index first.
pub type TopologySnapshot = BTreeSet<[usize; 2]>;

pub fn iter_node_pairs() -> impl Iterator<Item = [usize; 2]> {
    (0..MOBILE_NODE_COUNT).flat_map(|higher_node_index| {
        (0..higher_node_index).map(move |lower_node_index| [lower_node_index, higher_node_index])
    })
}

/// Returns the topology at each step of `duration`, for random waypoint movement.
pub fn generate_topologies(seed: u64, duration: Duration) -> Vec<TopologySnapshot> {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
    let mut generate_random_point =
        || [(); 2].map(|()| rng.random_range(0.0..AREA_SIDE_IN_RADIO_RANGES));
    let get_distance = |first_point: [f64; 2], second_point: [f64; 2]| {
        (first_point[0] - second_point[0]).hypot(first_point[1] - second_point[1])
    };
    let mut positions_and_waypoints =
        [(); MOBILE_NODE_COUNT].map(|()| (generate_random_point(), generate_random_point()));
    let movement_step_distance =
        SPEED_IN_RADIO_RANGES_PER_SECOND * MOVEMENT_STEP_INTERVAL.as_secs_f64();
    let move_nodes = || {
        for (position, waypoint) in &mut positions_and_waypoints {
            let waypoint_distance = get_distance(*position, *waypoint);
            if waypoint_distance <= movement_step_distance {
                *waypoint = generate_random_point();
            } else {
                *position = [0, 1].map(|axis_index| {
                    position[axis_index]
                        + (waypoint[axis_index] - position[axis_index]) * movement_step_distance
                            / waypoint_distance
                });
            }
        }
        iter_node_pairs()
            .filter(|[a, b]| {
                get_distance(positions_and_waypoints[*a].0, positions_and_waypoints[*b].0) < 1.0
            })
            .collect()
    };
    // The initial steps are skipped, until the nodes have their long-term distribution.
    std::iter::repeat_with(move_nodes)
        .skip(600)
        .take(duration.div_duration_f64(MOVEMENT_STEP_INTERVAL) as usize)
        .collect()
}

pub fn compute_link_changes_per_second(topology_snapshots: &[TopologySnapshot]) -> f64 {
    let link_change_counts =
        topology_snapshots
            .array_windows()
            .map(|[previous_topology, next_topology]| {
                previous_topology
                    .symmetric_difference(next_topology)
                    .count()
            });
    link_change_counts.sum::<usize>() as f64
        / (MOVEMENT_STEP_INTERVAL.as_secs_f64() * topology_snapshots.len() as f64)
}

pub fn are_nodes_connected(
    topology_snapshot: &TopologySnapshot,
    [source_index, destination_index]: [usize; 2],
) -> bool {
    let mut visited_nodes = BTreeSet::new();
    let mut pending_node_indices = vec![source_index];
    while let Some(node_index) = pending_node_indices.pop() {
        if visited_nodes.insert(node_index) {
            let links = topology_snapshot
                .iter()
                .filter(|linked_host_pair| linked_host_pair.contains(&node_index));
            pending_node_indices.extend(links.map(|[a, b]| a + b - node_index));
        }
    }
    visited_nodes.contains(&destination_index)
}

/// The delivery of the packets that had a path when they were sent.
#[derive(Clone, Copy, Debug, Default)]
pub struct MobileDeliveryStats {
    pub deliverable_count: usize,
    pub delivered_count: usize,
    /// The longest time for which a flow had a path and delivered nothing.
    pub max_stall_duration: Duration,
}

impl MobileDeliveryStats {
    /// Adds the flow between the nodes `flow_node_indices`. `send_and_arrival_times` holds each
    /// packet's send time and arrival time, measured from the first of `topology_snapshots`.
    pub fn add_flow(
        &mut self,
        topology_snapshots: &[TopologySnapshot],
        flow_node_indices: [usize; 2],
        send_and_arrival_times: &[(Duration, Option<Duration>)],
    ) {
        let has_path_by_step =
            Vec::from_iter(topology_snapshots.iter().map(|topology_snapshot| {
                are_nodes_connected(topology_snapshot, flow_node_indices)
            }));
        let mut arrival_times =
            Vec::from_iter(send_and_arrival_times.iter().filter_map(|packet| packet.1));
        arrival_times.sort();
        let mut path_available_since = Duration::ZERO;
        for (sent_at, arrived_at) in send_and_arrival_times {
            let step_index = sent_at.div_duration_f64(MOVEMENT_STEP_INTERVAL) as usize;
            if has_path_by_step.get(step_index) != Some(&true) {
                path_available_since = MOVEMENT_STEP_INTERVAL * (step_index as u32 + 1);
                continue;
            }
            self.deliverable_count += 1;
            self.delivered_count += usize::from(arrived_at.is_some());
            let earlier_arrivals = &arrival_times
                [..arrival_times.partition_point(|arrival_time| arrival_time <= sent_at)];
            let stalled_since =
                path_available_since.max(*earlier_arrivals.last().unwrap_or(&Duration::ZERO));
            self.max_stall_duration = self
                .max_stall_duration
                .max(sent_at.saturating_sub(stalled_since));
        }
    }

    pub fn get_delivered_percent(&self) -> f64 {
        100.0 * self.delivered_count as f64 / self.deliverable_count as f64
    }
}
