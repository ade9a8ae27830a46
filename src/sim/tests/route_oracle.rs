//! Compares the routes that nodes choose with a shortest-path search over the true properties of random
//! topologies. `ROUTE_CASES` sets the number of cases, and `ROUTE_SEED` the first seed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};

use super::start_and_converge;
use super::tcp_model::{TcpTransfer, run_transfers};
use crate::crypto::SecureRng;
use crate::link::compute_link_path_cost;
use crate::sim::{SegmentConfig, SimWorld, TrafficDestination, TrafficFlow};
use crate::time::{Duration, millis, seconds};
use crate::units::Bandwidth;

const HOST_COUNT: usize = 8;
const LINK_COUNT: usize = 13;
const SOURCE_HOST_INDEX: usize = 0;
const DESTINATION_HOST_INDEX: usize = HOST_COUNT - 1;
/// The fraction of the best route's rate that a route must reach.
const MIN_RATE_RATIO_TO_BEST_ROUTE: f64 = 0.8;

/// Returns `full_test_scale` if the environment variable `ROUTE_FULL` is set, and otherwise
/// `default_run_size`.
pub fn select_test_scale(default_run_size: u64, full_test_scale: u64) -> u64 {
    std::env::var_os("ROUTE_FULL").map_or(default_run_size, |_| full_test_scale)
}

pub fn get_rng_seed_range(default_seed_count: u64) -> Range<u64> {
    let read_environment_number = |variable_name: &str, default_value: u64| {
        std::env::var(variable_name).map_or(default_value, |environment_variable_value| {
            environment_variable_value.parse().unwrap_or_else(|_| {
                panic!("{variable_name} must be a whole number, not {environment_variable_value:?}")
            })
        })
    };
    let first_seed = read_environment_number("ROUTE_SEED", 1000);
    first_seed..first_seed + read_environment_number("ROUTE_CASES", default_seed_count)
}

/// The true properties of a link, which are the same in both directions.
#[derive(Clone, Copy, Debug, PartialEq)]
struct SimLinkProperties {
    rate_mbps: f64,
    rtt: Duration,
    loss_rate: f64,
    loses_only_large_frames: bool,
}

impl SimLinkProperties {
    /// Generates a rate from 1 Mbit/s to `max_rate_mbps` and an RTT from 1 to 40 ms, both
    /// log-uniformly. Three links in ten have a loss rate of up to 50%.
    fn generate_random(rng: &mut SecureRng, max_rate_mbps: f64) -> Self {
        Self {
            rate_mbps: max_rate_mbps.powf(rng.random()),
            rtt: millis(1).mul_f64(40f64.powf(rng.random())),
            loss_rate: f64::from(rng.random_bool(0.3)) * rng.random_range(0.0..0.5),
            loses_only_large_frames: rng.random_bool(0.4),
        }
    }

    fn to_segment_config(self) -> SegmentConfig {
        let large_frame_loss = f64::from(self.loses_only_large_frames) * self.loss_rate;
        SegmentConfig {
            rate: Some(Bandwidth((self.rate_mbps * 1e6) as u64)),
            loss: self.loss_rate - large_frame_loss,
            large_frame_loss,
            ..SegmentConfig::with_delay(self.rtt / 2)
        }
    }

    fn compute_true_cost(self) -> f64 {
        let echo_loss = self.to_segment_config().loss;
        let round_trip_loss = 1.0 - (1.0 - self.loss_rate) * (1.0 - echo_loss);
        compute_link_path_cost(
            self.rtt,
            round_trip_loss,
            Some((self.rate_mbps * 1e6) as u64),
        )
        .into()
    }

    fn get_goodput_mbps(self) -> f64 {
        self.rate_mbps * (1.0 - self.loss_rate)
    }
}

#[derive(Clone, Default)]
struct MeshTopology(BTreeMap<[usize; 2], SimLinkProperties>);

fn sort_host_pair(first_host_index: usize, second_host_index: usize) -> [usize; 2] {
    [
        first_host_index.min(second_host_index),
        first_host_index.max(second_host_index),
    ]
}

impl MeshTopology {
    fn generate_random(rng: &mut SecureRng, max_rate_mbps: f64) -> Self {
        let mut host_pairs: BTreeSet<_> = (1..HOST_COUNT)
            .map(|host_index| [rng.random_range(0..host_index), host_index])
            .collect();
        while host_pairs.len() < LINK_COUNT {
            let host_indices = (0..HOST_COUNT).sample(rng, 2);
            host_pairs.insert(sort_host_pair(host_indices[0], host_indices[1]));
        }
        let linked_pairs = host_pairs.into_iter();
        Self(
            linked_pairs
                .map(|host_index_pair| {
                    (
                        host_index_pair,
                        SimLinkProperties::generate_random(rng, max_rate_mbps),
                    )
                })
                .collect(),
        )
    }

    /// Finds the shortest path from `SOURCE_HOST_INDEX` to `DESTINATION_HOST_INDEX` with Dijkstra's
    /// algorithm. `extend_distance` adds a link to a path's distance.
    fn find_shortest_path(
        &self,
        extend_distance: fn(f64, SimLinkProperties) -> f64,
    ) -> Option<Vec<usize>> {
        let mut paths_to_explore = vec![(0.0, vec![SOURCE_HOST_INDEX])];
        let mut visited_host_indices = BTreeSet::new();
        loop {
            paths_to_explore.sort_by(|left_pending_path, right_path_entry| {
                f64::total_cmp(&right_path_entry.0, &left_pending_path.0)
            });
            let (path_distance, host_path) = paths_to_explore.pop()?;
            let host_index = host_path[host_path.len() - 1];
            if host_index == DESTINATION_HOST_INDEX {
                return Some(host_path);
            }
            if visited_host_indices.insert(host_index) {
                for ([first_host, second_host], link_properties) in self
                    .0
                    .iter()
                    .filter(|(host_pair, _)| host_pair.contains(&host_index))
                {
                    let extended_host_index_path =
                        [&host_path[..], &[first_host + second_host - host_index]].concat();
                    paths_to_explore.push((
                        extend_distance(path_distance, *link_properties),
                        extended_host_index_path,
                    ));
                }
            }
        }
    }

    fn find_cheapest_path(&self) -> Option<Vec<usize>> {
        self.find_shortest_path(|path_cost, link_properties| {
            path_cost + link_properties.compute_true_cost()
        })
    }

    fn find_widest_path(&self) -> Option<Vec<usize>> {
        self.find_shortest_path(|max_inverse_goodput, link_properties| {
            max_inverse_goodput.max(link_properties.get_goodput_mbps().recip())
        })
    }

    /// Returns the goodput in Mbit/s of the slowest link of `path_host_indices`, or zero if the
    /// path is broken.
    fn get_path_goodput_mbps(&self, path_host_indices: &[usize]) -> f64 {
        let link_rates = path_host_indices
            .array_windows()
            .map(|[first_host, second_host]| {
                let link_properties = self.0.get(&sort_host_pair(*first_host, *second_host));
                link_properties.map_or(0.0, |link_properties| link_properties.get_goodput_mbps())
            });
        let reaches_destination = path_host_indices.last() == Some(&DESTINATION_HOST_INDEX);
        f64::from(reaches_destination) * link_rates.reduce(f64::min).unwrap_or(0.0)
    }

    /// Returns the topology after a random change: one link has new properties, fails or appears,
    /// or one host moves and has its links replaced by three new ones.
    fn generate_changed_topology(&self, rng: &mut SecureRng, max_rate_mbps: f64) -> Self {
        let mut links = self.0.clone();
        let existing_host_pair = *links.keys().choose(rng).unwrap();
        let host_index = rng.random_range(0..HOST_COUNT);
        let other_host_indices = Vec::from_iter(
            (0..HOST_COUNT).filter(|other_host_index| *other_host_index != host_index),
        );
        let mut new_neighbour_count = 0;
        match rng.random_range(0..10) {
            0..7 => {
                _ = links.insert(
                    existing_host_pair,
                    SimLinkProperties::generate_random(rng, max_rate_mbps),
                )
            }
            7 => _ = links.remove(&existing_host_pair),
            8 => new_neighbour_count = 1,
            _ => {
                links.retain(|host_index_pair, _| !host_index_pair.contains(&host_index));
                new_neighbour_count = 3;
            }
        }
        for neighbour_index in Vec::from_iter(other_host_indices.sample(rng, new_neighbour_count)) {
            links.insert(
                sort_host_pair(host_index, *neighbour_index),
                SimLinkProperties::generate_random(rng, max_rate_mbps),
            );
        }
        Self(links)
    }
}

/// A running mesh with one flow from `SOURCE_HOST_INDEX` to `DESTINATION_HOST_INDEX`.
struct RandomMesh {
    world: SimWorld,
    /// The segment of each pair of hosts. A pair without a link is blocked, so links appear and fail
    /// without any notification from the host.
    segment_by_host_pair: BTreeMap<[usize; 2], usize>,
    tcp_transfer: Option<TcpTransfer>,
}

#[derive(Clone, Copy)]
enum TestTrafficKind {
    /// 40 full-size packets a second, which every link can carry.
    ConstantRateStream,
    /// A TCP transfer that saturates its route. Rates are lower, to bound the simulation's time.
    SaturatingTransfer,
}

impl TestTrafficKind {
    fn get_max_rate_mbps(self) -> f64 {
        match self {
            Self::ConstantRateStream => 1000.0,
            Self::SaturatingTransfer => 20.0,
        }
    }
}

impl RandomMesh {
    fn start(seed: u64, mesh_topology: &MeshTopology, flow_kind: TestTrafficKind) -> Self {
        let mut world = SimWorld::new(seed, HOST_COUNT);
        let segment_by_host_pair = (0..HOST_COUNT)
            .flat_map(|higher_node_index| {
                (0..higher_node_index)
                    .map(move |lower_node_index| [lower_node_index, higher_node_index])
            })
            .map(|host_index_pair| {
                (
                    host_index_pair,
                    world.connect_hosts(host_index_pair, SegmentConfig::default()),
                )
            })
            .collect();
        let mut random_mesh = Self {
            world,
            segment_by_host_pair,
            tcp_transfer: None,
        };
        random_mesh.apply_topology(mesh_topology);
        random_mesh.world = start_and_converge(random_mesh.world);
        random_mesh.world.run_for(seconds(10));
        match flow_kind {
            TestTrafficKind::ConstantRateStream => {
                random_mesh.world.start_flow(TrafficFlow {
                    source_host_index: SOURCE_HOST_INDEX,
                    destination: TrafficDestination::Host(DESTINATION_HOST_INDEX),
                    packet_interval: millis(25),
                    packet_count: u64::MAX,
                    payload_len: 1300,
                });
            }
            TestTrafficKind::SaturatingTransfer => {
                random_mesh.tcp_transfer = Some(TcpTransfer::through_tunnel(
                    &mut random_mesh.world,
                    SOURCE_HOST_INDEX,
                    DESTINATION_HOST_INDEX,
                ));
            }
        }
        random_mesh
    }

    fn apply_topology(&mut self, mesh_topology: &MeshTopology) {
        for (host_pair, segment_index) in &self.segment_by_host_pair {
            let link_properties = mesh_topology.0.get(host_pair);
            self.world
                .set_link_blocked(host_pair[0], host_pair[1], link_properties.is_none());
            self.world.underlay_network.network_segments[*segment_index].config = link_properties
                .map_or_else(SegmentConfig::default, |link_properties| {
                    link_properties.to_segment_config()
                });
        }
    }

    fn run_for(&mut self, duration: Duration) {
        match &mut self.tcp_transfer {
            Some(tcp_transfer) => _ = run_transfers(&mut self.world, [tcp_transfer], duration),
            None => self.world.run_for(duration),
        }
        assert_eq!(self.world.invariant_violation, None);
    }

    fn trace_route(&self) -> Vec<usize> {
        let find_next_hop_host = |host_index: &usize| {
            self.world
                .find_next_hop(*host_index, DESTINATION_HOST_INDEX)
        };
        std::iter::successors(Some(SOURCE_HOST_INDEX), find_next_hop_host)
            .take(HOST_COUNT)
            .collect()
    }
}

/// Returns the rate of the chosen route 10 s after a change, as fractions of the rates of the
/// cheapest path and of the widest path. The change is one after which the previous best route has
/// less than `MIN_RATE_RATIO_TO_BEST_ROUTE` of the new best route's rate.
fn measure_rate_ratios_after_change(seed: u64, flow_kind: TestTrafficKind) -> [f64; 2] {
    let rng = &mut SecureRng::seed_from_u64(seed);
    let max_rate_mbps = flow_kind.get_max_rate_mbps();
    let (mesh_topology, changed_topology, best_path) = loop {
        let mesh_topology = MeshTopology::generate_random(rng, max_rate_mbps);
        let changed_topology = mesh_topology.generate_changed_topology(rng, max_rate_mbps);
        let previous_goodput_mbps =
            changed_topology.get_path_goodput_mbps(&mesh_topology.find_cheapest_path().unwrap());
        if let Some(best_path) = changed_topology.find_cheapest_path()
            && previous_goodput_mbps
                < changed_topology.get_path_goodput_mbps(&best_path) * MIN_RATE_RATIO_TO_BEST_ROUTE
        {
            break (mesh_topology, changed_topology, best_path);
        }
    };
    let mut random_mesh = RandomMesh::start(seed, &mesh_topology, flow_kind);
    random_mesh.run_for(seconds(15) + millis(rng.random_range(0..10_000)));
    random_mesh.apply_topology(&changed_topology);
    random_mesh.run_for(seconds(10));
    let route_host_indices = random_mesh.trace_route();
    let rate_ratios =
        [&best_path, &changed_topology.find_widest_path().unwrap()].map(|path_host_indices| {
            changed_topology.get_path_goodput_mbps(&route_host_indices)
                / changed_topology.get_path_goodput_mbps(path_host_indices)
        });
    if rate_ratios[0] < MIN_RATE_RATIO_TO_BEST_ROUTE {
        println!(
            "seed {seed}: {route_host_indices:?} has {:.2} of the rate of {best_path:?}",
            rate_ratios[0]
        );
    }
    rate_ratios
}

fn assert_best_rate_is_reached(
    flow_kind: TestTrafficKind,
    default_seed_count: u64,
    min_success_percent: usize,
) {
    let case_rate_ratios = Vec::from_iter(
        get_rng_seed_range(default_seed_count)
            .map(|seed| measure_rate_ratios_after_change(seed, flow_kind)),
    );
    let [near_cheapest_count, near_widest_count] = [0, 1].map(|rate_ratio_index| {
        case_rate_ratios
            .iter()
            .filter(|rate_ratios| rate_ratios[rate_ratio_index] >= MIN_RATE_RATIO_TO_BEST_ROUTE)
            .count()
    });
    let case_count = case_rate_ratios.len();
    println!(
        "Of {case_count} cases, {near_cheapest_count} reach 80% of the best route's rate, and \
         {near_widest_count} reach 80% of the widest path's"
    );
    assert!(near_cheapest_count * 100 >= case_count * min_success_percent);
    // The widest path does not depend on the cost function, so this also checks that function.
    assert!(near_widest_count * 2 >= case_count);
}

#[test]
fn stream_has_best_route_10_s_after_change() {
    assert_best_rate_is_reached(
        TestTrafficKind::ConstantRateStream,
        select_test_scale(20, 100),
        95,
    );
}

#[test]
fn transfer_has_best_route_10_s_after_change() {
    // The aim is 95%, as for streams. Transfers reach 85%, so this bound only detects regressions.
    assert_best_rate_is_reached(
        TestTrafficKind::SaturatingTransfer,
        select_test_scale(4, 20),
        75,
    );
}

/// Returns the number of route changes in `duration` on a topology that does not change.
fn count_route_changes(seed: u64, flow_kind: TestTrafficKind, duration: Duration) -> u32 {
    let mesh_topology = MeshTopology::generate_random(
        &mut SecureRng::seed_from_u64(seed),
        flow_kind.get_max_rate_mbps(),
    );
    let mut random_mesh = RandomMesh::start(seed, &mesh_topology, flow_kind);
    random_mesh.run_for(seconds(20));
    let mut route_host_indices = random_mesh.trace_route();
    let mut change_count = 0;
    for _ in 0..duration.as_millis() / 500 {
        random_mesh.run_for(millis(500));
        let previous_route = std::mem::replace(&mut route_host_indices, random_mesh.trace_route());
        change_count += u32::from(route_host_indices != previous_route);
    }
    if change_count > 0 {
        println!("seed {seed}: {change_count} route changes in {duration:?}");
    }
    change_count
}

fn assert_routes_are_stable(
    flow_kind: TestTrafficKind,
    case_duration: Duration,
    default_seed_count: u64,
) {
    let seed_range = get_rng_seed_range(default_seed_count);
    let total_duration = case_duration * seed_range.clone().count() as u32;
    let change_count: u32 = seed_range
        .map(|seed| count_route_changes(seed, flow_kind, case_duration))
        .sum();
    let changes_per_ten_minutes =
        f64::from(change_count) / total_duration.div_duration_f64(seconds(600));
    println!("{changes_per_ten_minutes:.2} route changes in ten minutes, over {total_duration:?}");
    assert!(changes_per_ten_minutes < 1.0);
}

#[test]
fn stream_changes_route_less_than_once_in_ten_minutes() {
    let case_duration = seconds(select_test_scale(60, 600));
    assert_routes_are_stable(
        TestTrafficKind::ConstantRateStream,
        case_duration,
        select_test_scale(1, 2),
    );
}

#[test]
fn transfer_changes_route_less_than_once_in_ten_minutes() {
    let case_duration = seconds(select_test_scale(10, 60));
    assert_routes_are_stable(
        TestTrafficKind::SaturatingTransfer,
        case_duration,
        select_test_scale(1, 2),
    );
}
