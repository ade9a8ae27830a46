//! A model of laptops on a plane, each with a Wi-Fi card and a planner, in steps of one second.

use std::collections::BTreeSet;

use rand::{RngExt, SeedableRng};

use crate::crypto::SecureRng;
use crate::daemon::wifi::planner::{
    HotspotHostAndBssid, HotspotSurvey, ObservedWifiState, WifiCardCapability, WifiPlanner,
    WifiRolePlan,
};
use crate::time::{Instant, seconds};
use crate::wire::NodeId;

pub const RADIO_RANGE_METRES: f64 = 100.0;
/// The association and hotspot start delays, which are those of NetworkManager on emulated radios.
const ASSOCIATION_SECONDS: u64 = 10;
const HOTSPOT_START_SECONDS: u64 = 2;
const MAX_STATIONS_PER_HOTSPOT: usize = 8;
/// The probability that a scan misses a hotspot in range.
const SCAN_MISS_PROBABILITY: f64 = 0.1;

pub type PositionMetres = (f64, f64);

/// The mesh that runs over the associations. Laptops are identified by their index.
pub trait SimulatedMesh {
    fn get_node_id(&self, laptop_index: usize) -> NodeId;
    fn set_associated(&mut self, station_index: usize, host_index: usize, is_associated: bool);
    fn run_for_one_second(&mut self);
    fn list_neighbour_node_ids(&self, laptop_index: usize) -> BTreeSet<NodeId>;
    fn poll_reachable_members(
        &mut self,
        laptop_index: usize,
        hotspot_host_ids: &[NodeId],
    ) -> Option<BTreeSet<NodeId>>;
}

/// An ideal mesh, in which each association immediately becomes a link.
pub struct IdealGraphMesh {
    node_ids: Vec<NodeId>,
    station_host_pairs: BTreeSet<(usize, usize)>,
}

impl IdealGraphMesh {
    pub fn new(seed: u64, laptop_count: usize) -> Self {
        let mut rng = SecureRng::seed_from_u64(!seed);
        let node_ids = (0..laptop_count).map(|_| NodeId(rng.random())).collect();
        Self {
            node_ids,
            station_host_pairs: BTreeSet::new(),
        }
    }

    fn is_linked(&self, first_laptop_index: usize, second_laptop_index: usize) -> bool {
        self.station_host_pairs
            .contains(&(first_laptop_index, second_laptop_index))
            || self
                .station_host_pairs
                .contains(&(second_laptop_index, first_laptop_index))
    }
}

impl SimulatedMesh for IdealGraphMesh {
    fn get_node_id(&self, laptop_index: usize) -> NodeId {
        self.node_ids[laptop_index]
    }

    fn set_associated(&mut self, station_index: usize, host_index: usize, is_associated: bool) {
        self.station_host_pairs.remove(&(station_index, host_index));
        self.station_host_pairs
            .extend(is_associated.then_some((station_index, host_index)));
    }

    fn run_for_one_second(&mut self) {}

    fn list_neighbour_node_ids(&self, laptop_index: usize) -> BTreeSet<NodeId> {
        let laptop_associations =
            self.station_host_pairs
                .iter()
                .filter(|(first_index, second_index)| {
                    [first_index, second_index].contains(&&laptop_index)
                });
        laptop_associations
            .map(|(first_index, second_index)| {
                self.node_ids[first_index + second_index - laptop_index]
            })
            .collect()
    }

    fn poll_reachable_members(
        &mut self,
        laptop_index: usize,
        _: &[NodeId],
    ) -> Option<BTreeSet<NodeId>> {
        let connected_component = find_connected_component(
            laptop_index,
            self.node_ids.len(),
            |first_laptop_index, second_laptop_index| {
                self.is_linked(first_laptop_index, second_laptop_index)
            },
        );
        Some(
            connected_component[1..]
                .iter()
                .map(|laptop_index| self.node_ids[*laptop_index])
                .collect(),
        )
    }
}

/// Returns `search_start_laptop_index`, then every other index that a path of edges leads to from
/// it.
fn find_connected_component(
    search_start_laptop_index: usize,
    vertex_count: usize,
    has_edge: impl Fn(usize, usize) -> bool,
) -> Vec<usize> {
    let mut connected_component = vec![search_start_laptop_index];
    let mut unvisited_indices: Vec<usize> = (0..vertex_count)
        .filter(|vertex_index| *vertex_index != search_start_laptop_index)
        .collect();
    for bfs_queue_index in 0.. {
        let Some(&vertex_index) = connected_component.get(bfs_queue_index) else {
            break;
        };
        connected_component.extend(unvisited_indices.extract_if(.., |unvisited_laptop_index| {
            has_edge(vertex_index, *unvisited_laptop_index)
        }));
    }
    connected_component
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum UplinkState {
    Inactive,
    Associating {
        hotspot_host_index: usize,
        association_complete_at: Instant,
    },
    Associated {
        hotspot_host_index: usize,
    },
}

pub struct SimulatedLaptop {
    pub card_capability: WifiCardCapability,
    pub position: PositionMetres,
    pub is_powered_on: bool,
    /// Whether this laptop is a non-member that hosts a hotspot under a member's SSID.
    pub is_impostor: bool,
    /// Whether this impostor takes a new SSID and BSSID every minute.
    pub changes_identity: bool,
    /// The number of this laptop's next associations that fail in the handshake.
    pub pending_handshake_failure_count: usize,
    next_waypoint: PositionMetres,
    wifi_planner: WifiPlanner,
    applied_plan: WifiRolePlan,
    hotspot_ready_at: Instant,
    uplink_state: UplinkState,
    /// The scan results that wait for a presence query.
    pending_scan_results: Option<Vec<(HotspotHostAndBssid, i32)>>,
}

pub struct WifiSimulation<M> {
    pub mesh: M,
    pub laptops: Vec<SimulatedLaptop>,
    /// The side in metres of the square in which each laptop moves between random waypoints, and
    /// its speed in m/s. `None` if the laptops are stationary.
    pub area_side_and_speed: Option<(f64, f64)>,
    pub association_count: usize,
    now: Instant,
    rng: SecureRng,
}

fn compute_distance(first_position_metres: PositionMetres, second_position: PositionMetres) -> f64 {
    (first_position_metres.0 - second_position.0).hypot(first_position_metres.1 - second_position.1)
}

impl<M: SimulatedMesh> WifiSimulation<M> {
    pub fn new(seed: u64, mesh: M, laptop_specs: &[(WifiCardCapability, PositionMetres)]) -> Self {
        let mut rng = SecureRng::seed_from_u64(seed);
        let create_laptop = |(laptop_index, &(card_capability, position))| SimulatedLaptop {
            card_capability,
            position,
            is_powered_on: true,
            is_impostor: false,
            changes_identity: false,
            pending_handshake_failure_count: 0,
            next_waypoint: position,
            wifi_planner: WifiPlanner::new(
                mesh.get_node_id(laptop_index),
                card_capability,
                rng.create_child_rng(),
            ),
            applied_plan: WifiRolePlan::default(),
            hotspot_ready_at: Instant::NEVER,
            uplink_state: UplinkState::Inactive,
            pending_scan_results: None,
        };
        let laptops = laptop_specs.iter().enumerate().map(create_laptop).collect();
        Self {
            mesh,
            laptops,
            area_side_and_speed: None,
            association_count: 0,
            now: Instant::ZERO,
            rng,
        }
    }

    fn is_in_range(&self, first_laptop_index: usize, second_laptop_index: usize) -> bool {
        let [first_laptop, second_laptop] = [
            &self.laptops[first_laptop_index],
            &self.laptops[second_laptop_index],
        ];
        first_laptop.is_powered_on
            && second_laptop.is_powered_on
            && compute_distance(first_laptop.position, second_laptop.position) <= RADIO_RANGE_METRES
    }

    pub fn is_hosting(&self, laptop_index: usize) -> bool {
        let simulated_laptop = &self.laptops[laptop_index];
        simulated_laptop.is_powered_on
            && (simulated_laptop.is_impostor || simulated_laptop.hotspot_ready_at <= self.now)
    }

    fn count_stations(&self, host_index: usize) -> usize {
        self.laptops
            .iter()
            .filter(|simulated_laptop| {
                simulated_laptop.uplink_state
                    == UplinkState::Associated {
                        hotspot_host_index: host_index,
                    }
            })
            .count()
    }

    /// Returns the laptops that associations connect to the laptop at `laptop_index`, including
    /// that one.
    pub fn list_connected_laptops(&self, laptop_index: usize) -> Vec<usize> {
        let is_station_of = |station_index: usize, host_index: usize| {
            self.laptops[station_index].uplink_state
                == UplinkState::Associated {
                    hotspot_host_index: host_index,
                }
                && !self.laptops[host_index].is_impostor
        };
        find_connected_component(
            laptop_index,
            self.laptops.len(),
            |first_laptop_index, second_laptop_index| {
                is_station_of(first_laptop_index, second_laptop_index)
                    || is_station_of(second_laptop_index, first_laptop_index)
            },
        )
    }

    pub fn find_largest_partition(&self) -> Vec<usize> {
        (0..self.laptops.len())
            .map(|laptop_index| self.list_connected_laptops(laptop_index))
            .max_by_key(Vec::len)
            .unwrap()
    }

    /// Returns the size of the partition that a planner with global knowledge could make by letting
    /// only `HostAndJoin` cards host: a connected set of them, and all laptops in their range.
    pub fn compute_reference_partition_size(&self) -> usize {
        let can_relay = |laptop_index: &usize| {
            self.laptops[*laptop_index].card_capability == WifiCardCapability::HostAndJoin
        };
        let has_edge = |first_laptop_index, second_laptop_index| {
            can_relay(&first_laptop_index)
                && self.is_in_range(first_laptop_index, second_laptop_index)
        };
        let relay_indices = (0..self.laptops.len()).filter(can_relay);
        relay_indices
            .map(|laptop_index| {
                find_connected_component(laptop_index, self.laptops.len(), has_edge).len()
            })
            .max()
            .unwrap_or(1)
    }

    pub fn run_for(&mut self, duration_seconds: u64) {
        (0..duration_seconds).for_each(|_| self.run_step());
    }

    /// Runs until `stop_condition` holds, and returns the seconds that took, or `None` at the
    /// timeout.
    pub fn run_until_condition(
        &mut self,
        timeout_seconds: u64,
        stop_condition: impl Fn(&Self) -> bool,
    ) -> Option<u64> {
        (1..=timeout_seconds).find(|_| {
            self.run_step();
            stop_condition(self)
        })
    }

    fn run_step(&mut self) {
        self.now += seconds(1);
        self.mesh.run_for_one_second();
        for laptop_index in 0..self.laptops.len() {
            self.move_laptop(laptop_index);
            self.update_association(laptop_index);
            if self.laptops[laptop_index].is_powered_on && !self.laptops[laptop_index].is_impostor {
                self.run_planner(laptop_index);
            }
        }
    }

    fn move_laptop(&mut self, laptop_index: usize) {
        let Some((area_side_metres, speed_metres_per_second)) = self.area_side_and_speed else {
            return;
        };
        let SimulatedLaptop {
            position,
            next_waypoint: waypoint,
            ..
        } = &mut self.laptops[laptop_index];
        let distance_metres = compute_distance(*position, *waypoint);
        if distance_metres <= speed_metres_per_second {
            *waypoint = (
                self.rng.random_range(0.0..area_side_metres),
                self.rng.random_range(0.0..area_side_metres),
            );
        } else {
            position.0 += (waypoint.0 - position.0) * speed_metres_per_second / distance_metres;
            position.1 += (waypoint.1 - position.1) * speed_metres_per_second / distance_metres;
        }
    }

    fn set_uplink_association_state(&mut self, laptop_index: usize, new_uplink_state: UplinkState) {
        let old_uplink_state = std::mem::replace(
            &mut self.laptops[laptop_index].uplink_state,
            new_uplink_state,
        );
        for (uplink_state, is_associated) in [(old_uplink_state, false), (new_uplink_state, true)] {
            if let UplinkState::Associated {
                hotspot_host_index: host_index,
            } = uplink_state
                && !self.laptops[host_index].is_impostor
            {
                self.mesh
                    .set_associated(laptop_index, host_index, is_associated);
                self.association_count += usize::from(is_associated);
            }
        }
    }

    fn update_association(&mut self, laptop_index: usize) {
        let is_hotspot_available =
            |host_index| self.is_hosting(host_index) && self.is_in_range(laptop_index, host_index);
        match self.laptops[laptop_index].uplink_state {
            UplinkState::Associating {
                association_complete_at,
                ..
            } if association_complete_at <= self.now
                && self.laptops[laptop_index].pending_handshake_failure_count > 0 =>
            {
                self.laptops[laptop_index].pending_handshake_failure_count -= 1;
                self.set_uplink_association_state(laptop_index, UplinkState::Inactive);
            }
            // An unavailable or full hotspot is not reported, so the planner must time out.
            UplinkState::Associating {
                hotspot_host_index: host_index,
                association_complete_at: complete_at,
            } if complete_at <= self.now
                && is_hotspot_available(host_index)
                && self.count_stations(host_index) < MAX_STATIONS_PER_HOTSPOT =>
            {
                self.set_uplink_association_state(
                    laptop_index,
                    UplinkState::Associated {
                        hotspot_host_index: host_index,
                    },
                );
            }
            UplinkState::Associated {
                hotspot_host_index: host_index,
            } if !is_hotspot_available(host_index) => {
                self.set_uplink_association_state(laptop_index, UplinkState::Inactive);
            }
            _ => {}
        }
    }

    fn run_planner(&mut self, laptop_index: usize) {
        let now = self.now;
        let neighbour_ids = self.mesh.list_neighbour_node_ids(laptop_index);
        let wifi_link_state = ObservedWifiState {
            has_uplink_failed: self.laptops[laptop_index].uplink_state == UplinkState::Inactive,
            has_link_to_uplink_host: matches!(self.laptops[laptop_index].uplink_state, UplinkState::Associated { hotspot_host_index: host_index }
                if neighbour_ids.contains(&self.mesh.get_node_id(host_index))),
            station_count: self.count_stations(laptop_index),
            neighbour_ids,
        };
        self.laptops[laptop_index]
            .wifi_planner
            .handle_link_state(now, wifi_link_state);
        self.apply_plan(laptop_index);
        if self.laptops[laptop_index].wifi_planner.is_survey_due(now) {
            let hotspots_in_range = self.laptops[laptop_index]
                .pending_scan_results
                .take()
                .unwrap_or_else(|| self.scan_channels(laptop_index));
            let hotspot_host_ids: Vec<NodeId> = hotspots_in_range
                .iter()
                .map(|(hotspot, _)| hotspot.hotspot_host_id)
                .collect();
            match self
                .mesh
                .poll_reachable_members(laptop_index, &hotspot_host_ids)
            {
                Some(reachable_members) => {
                    self.laptops[laptop_index]
                        .wifi_planner
                        .handle_hotspot_survey(
                            now,
                            HotspotSurvey {
                                hotspots_in_range,
                                local_partition_members: reachable_members,
                            },
                        );
                }
                None => self.laptops[laptop_index].pending_scan_results = Some(hotspots_in_range),
            }
            self.apply_plan(laptop_index);
        }
    }

    fn scan_channels(&mut self, laptop_index: usize) -> Vec<(HotspotHostAndBssid, i32)> {
        let can_scan = self.laptops[laptop_index].card_capability
            == WifiCardCapability::HostAndJoin
            || !self.is_hosting(laptop_index);
        assert!(
            can_scan,
            "laptop {laptop_index} scans while its only interface hosts"
        );
        let mut hotspots_in_range = Vec::new();
        for host_index in (0..self.laptops.len()).filter(|host_index| *host_index != laptop_index) {
            if self.is_hosting(host_index)
                && self.is_in_range(laptop_index, host_index)
                && !self.rng.random_bool(SCAN_MISS_PROBABILITY)
            {
                let distance_metres = compute_distance(
                    self.laptops[laptop_index].position,
                    self.laptops[host_index].position,
                );
                let mut hotspot_identity = HotspotHostAndBssid {
                    hotspot_host_id: self.mesh.get_node_id(host_index),
                    bssid: [host_index as u8; 6],
                };
                if self.laptops[host_index].changes_identity {
                    let elapsed_minutes = self.now.duration_since(Instant::ZERO).as_secs() / 60;
                    hotspot_identity.hotspot_host_id = NodeId(elapsed_minutes);
                    hotspot_identity.bssid[1] = elapsed_minutes as u8;
                }
                hotspots_in_range.push((
                    hotspot_identity,
                    (-40.0 - 40.0 * distance_metres / RADIO_RANGE_METRES) as i32,
                ));
            }
        }
        hotspots_in_range
    }

    /// Applies the plan as the NetworkManager back end does, and checks that the card supports it.
    fn apply_plan(&mut self, laptop_index: usize) {
        let simulated_laptop = &mut self.laptops[laptop_index];
        let wifi_role_plan = simulated_laptop.wifi_planner.role_plan();
        let is_role_plan_supported = match simulated_laptop.card_capability {
            WifiCardCapability::JoinOnly => !wifi_role_plan.is_hosting,
            WifiCardCapability::HostOrJoin => {
                !wifi_role_plan.is_hosting || wifi_role_plan.uplink_hotspot.is_none()
            }
            WifiCardCapability::HostAndJoin => true,
        };
        assert!(
            is_role_plan_supported,
            "{:?} cannot apply {wifi_role_plan:?}",
            simulated_laptop.card_capability
        );
        let previous_wifi_role_plan =
            std::mem::replace(&mut simulated_laptop.applied_plan, wifi_role_plan);
        let needs_reassociation = wifi_role_plan.uplink_hotspot.is_some()
            && simulated_laptop.uplink_state == UplinkState::Inactive;
        if wifi_role_plan == previous_wifi_role_plan && !needs_reassociation {
            return;
        }
        if wifi_role_plan.is_hosting != previous_wifi_role_plan.is_hosting {
            simulated_laptop.hotspot_ready_at = if wifi_role_plan.is_hosting {
                self.now + seconds(HOTSPOT_START_SECONDS)
            } else {
                Instant::NEVER
            };
        }
        let association_complete_at = self.now + seconds(ASSOCIATION_SECONDS);
        let uplink_state =
            wifi_role_plan
                .uplink_hotspot
                .map_or(UplinkState::Inactive, |uplink_hotspot| {
                    UplinkState::Associating {
                        hotspot_host_index: uplink_hotspot.bssid[0].into(),
                        association_complete_at,
                    }
                });
        self.set_uplink_association_state(laptop_index, uplink_state);
        // Even a short pause of a hotspot disconnects its stations.
        for station_index in 0..self.laptops.len() {
            if !wifi_role_plan.is_hosting
                && self.laptops[station_index].uplink_state
                    == (UplinkState::Associated {
                        hotspot_host_index: laptop_index,
                    })
            {
                self.set_uplink_association_state(station_index, UplinkState::Inactive);
            }
        }
    }
}

/// Returns `laptop_count` laptops at random positions in a square. Six in ten can host concurrently
/// with an uplink, three can either host or join, and one can only join.
pub fn generate_mixed_laptop_specs(
    seed: u64,
    laptop_count: usize,
    area_side_metres: f64,
) -> Vec<(WifiCardCapability, PositionMetres)> {
    let mut rng = SecureRng::seed_from_u64(seed);
    let generate_laptop_spec = |laptop_index| {
        let card_capability = match laptop_index % 10 {
            0..6 => WifiCardCapability::HostAndJoin,
            6..9 => WifiCardCapability::HostOrJoin,
            _ => WifiCardCapability::JoinOnly,
        };
        (
            card_capability,
            (
                rng.random_range(0.0..area_side_metres),
                rng.random_range(0.0..area_side_metres),
            ),
        )
    };
    (0..laptop_count).map(generate_laptop_spec).collect()
}
