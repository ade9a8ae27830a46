//! Tests of the planner over an ideal mesh, for many seeds.

use rand::SeedableRng;

use super::simulation::{
    IdealGraphMesh, PositionMetres, WifiSimulation, generate_mixed_laptop_specs,
};
use crate::crypto::SecureRng;
use crate::daemon::wifi::planner::WifiCardCapability::{self, HostAndJoin, HostOrJoin, JoinOnly};
use crate::daemon::wifi::planner::{HotspotHostAndBssid, HotspotSurvey, WifiPlanner};
use crate::time::Instant;
use crate::wire::NodeId;

const SCENARIO_SEEDS: std::ops::Range<u64> = 0..40;
const DENSE_SCENARIO_SEEDS: std::ops::Range<u64> = 0..5;

fn create_radio_simulation(
    seed: u64,
    laptop_specs: &[(WifiCardCapability, PositionMetres)],
) -> WifiSimulation<IdealGraphMesh> {
    WifiSimulation::new(
        seed,
        IdealGraphMesh::new(seed, laptop_specs.len()),
        laptop_specs,
    )
}

fn create_line_simulation(
    seed: u64,
    card_capabilities: &[WifiCardCapability],
    spacing_metres: f64,
) -> WifiSimulation<IdealGraphMesh> {
    let laptop_positions =
        (0..).map(|laptop_index| (spacing_metres * f64::from(laptop_index), 0.0));
    create_radio_simulation(
        seed,
        &card_capabilities
            .iter()
            .copied()
            .zip(laptop_positions)
            .collect::<Vec<_>>(),
    )
}

/// Asserts that all laptops that are on are in one partition within `timeout_seconds`.
#[track_caller]
fn assert_forms_one_partition(
    radio_simulation: &mut WifiSimulation<IdealGraphMesh>,
    timeout_seconds: u64,
    seed: u64,
) {
    let member_laptops = radio_simulation
        .laptops
        .iter()
        .filter(|simulated_laptop| simulated_laptop.is_powered_on && !simulated_laptop.is_impostor);
    let member_count = member_laptops.count();
    let elapsed_seconds = radio_simulation
        .run_until_condition(timeout_seconds, |radio_simulation| {
            radio_simulation.find_largest_partition().len() == member_count
        });
    assert!(
        elapsed_seconds.is_some(),
        "seed {seed}: the largest partition is {:?}",
        radio_simulation.find_largest_partition()
    );
}

#[test]
fn laptops_in_line_form_stable_chain() {
    for seed in SCENARIO_SEEDS {
        let mut radio_simulation = create_line_simulation(seed, &[HostAndJoin; 6], 80.0);
        assert_forms_one_partition(&mut radio_simulation, 150, seed);
        radio_simulation.run_for(60);
        let association_count = radio_simulation.association_count;
        radio_simulation.run_for(600);
        assert_eq!(
            (
                radio_simulation.association_count,
                radio_simulation.list_connected_laptops(0).len()
            ),
            (association_count, 6)
        );
    }
}

/// Returns two laptops in range, at the time when one has failed `failure_count` handshakes.
fn simulate_handshake_failures(
    seed: u64,
    card_capabilities: [WifiCardCapability; 2],
    failure_count: usize,
) -> WifiSimulation<IdealGraphMesh> {
    let mut radio_simulation = create_line_simulation(seed, &card_capabilities, 80.0);
    for simulated_laptop in &mut radio_simulation.laptops {
        simulated_laptop.pending_handshake_failure_count = failure_count;
    }
    let elapsed_seconds = radio_simulation.run_until_condition(120, |radio_simulation| {
        radio_simulation
            .laptops
            .iter()
            .any(|simulated_laptop| simulated_laptop.pending_handshake_failure_count == 0)
    });
    assert!(
        elapsed_seconds.is_some(),
        "seed {seed}: no laptop attempted {failure_count} handshakes"
    );
    radio_simulation
}

#[test]
fn first_handshake_failure_is_retried_immediately() {
    for card_capabilities in [[HostAndJoin; 2], [HostAndJoin, JoinOnly]] {
        for seed in SCENARIO_SEEDS {
            let mut radio_simulation = simulate_handshake_failures(seed, card_capabilities, 1);
            // One association takes 10 s.
            assert_forms_one_partition(&mut radio_simulation, 11, seed);
        }
    }
}

#[test]
fn second_handshake_failure_starts_backoff() {
    for seed in SCENARIO_SEEDS {
        let mut radio_simulation = simulate_handshake_failures(seed, [HostAndJoin, JoinOnly], 2);
        // The minimum backoff and one association take 10 s each.
        radio_simulation.run_for(19);
        assert_eq!(radio_simulation.association_count, 0, "seed {seed}");
        assert_forms_one_partition(&mut radio_simulation, 60, seed);
    }
}

#[test]
fn powered_off_hotspot_host_is_replaced() {
    for card_capabilities in [
        [HostAndJoin; 3],
        [HostOrJoin; 3],
        [HostOrJoin, JoinOnly, HostOrJoin],
    ] {
        for seed in SCENARIO_SEEDS {
            let mut radio_simulation = create_line_simulation(seed, &card_capabilities, 10.0);
            radio_simulation.laptops[1..]
                .iter_mut()
                .for_each(|simulated_laptop| simulated_laptop.is_powered_on = false);
            radio_simulation.run_for(3);
            radio_simulation
                .laptops
                .iter_mut()
                .for_each(|simulated_laptop| simulated_laptop.is_powered_on = true);
            assert_forms_one_partition(&mut radio_simulation, 180, seed);
            radio_simulation.laptops[0].is_powered_on = false;
            assert_forms_one_partition(&mut radio_simulation, 60, seed);
        }
    }
}

#[test]
fn partitions_that_come_into_range_merge() {
    for (card_capability, timeout_seconds) in [(HostAndJoin, 120), (HostOrJoin, 900)] {
        for seed in SCENARIO_SEEDS {
            let mut radio_simulation = create_line_simulation(seed, &[card_capability; 8], 5.0);
            radio_simulation.laptops[4..]
                .iter_mut()
                .for_each(|simulated_laptop| simulated_laptop.position.1 = 1000.0);
            radio_simulation.run_for(400);
            assert_eq!(
                [0, 4].map(|laptop_index| radio_simulation
                    .list_connected_laptops(laptop_index)
                    .len()),
                [4, 4],
                "seed {seed}"
            );
            radio_simulation.laptops[4..]
                .iter_mut()
                .for_each(|simulated_laptop| simulated_laptop.position.1 = 20.0);
            assert_forms_one_partition(&mut radio_simulation, timeout_seconds, seed);
        }
    }
}

/// Only the last laptop of each chain is in range of the other chain, and it has an uplink.
#[test]
fn chains_merge_when_only_leaves_are_in_range() {
    for seed in SCENARIO_SEEDS {
        let mut radio_simulation = create_line_simulation(seed, &[HostAndJoin; 8], 80.0);
        radio_simulation
            .laptops
            .iter_mut()
            .for_each(|simulated_laptop| simulated_laptop.is_powered_on = false);
        radio_simulation.laptops[4..]
            .iter_mut()
            .for_each(|simulated_laptop| simulated_laptop.position.1 = 1000.0);
        for laptop_index in 0..4 {
            radio_simulation.laptops[laptop_index].is_powered_on = true;
            radio_simulation.laptops[7 - laptop_index].is_powered_on = true;
            radio_simulation.run_for(15);
        }
        radio_simulation.run_for(120);
        radio_simulation.laptops[4..]
            .iter_mut()
            .for_each(|simulated_laptop| simulated_laptop.position.1 = 0.0);
        assert_forms_one_partition(&mut radio_simulation, 180, seed);
    }
}

#[test]
fn middle_laptop_hosts_if_cards_support_one_role_at_once() {
    for seed in SCENARIO_SEEDS {
        let mut radio_simulation = create_line_simulation(seed, &[HostOrJoin; 3], 80.0);
        assert_forms_one_partition(&mut radio_simulation, 1800, seed);
        assert!(radio_simulation.is_hosting(1));
    }
}

#[test]
fn impostor_hotspots_with_stronger_signals_do_not_partition_members() {
    for seed in SCENARIO_SEEDS {
        let mut laptop_specs = vec![(HostAndJoin, (0.0, 0.0)), (JoinOnly, (90.0, 0.0))];
        laptop_specs.extend([(HostAndJoin, (95.0, 0.0)); 3]);
        let mut radio_simulation = create_radio_simulation(seed, &laptop_specs);
        radio_simulation.laptops[2..]
            .iter_mut()
            .for_each(|simulated_laptop| simulated_laptop.is_impostor = true);
        assert_forms_one_partition(&mut radio_simulation, 150, seed);
    }
}

#[test]
fn identity_rotating_impostor_causes_bounded_uplink_outage() {
    for seed in SCENARIO_SEEDS {
        let mut radio_simulation =
            create_line_simulation(seed, &[HostAndJoin, JoinOnly, HostAndJoin], 90.0);
        radio_simulation.laptops[2].is_powered_on = false;
        assert_forms_one_partition(&mut radio_simulation, 60, seed);
        radio_simulation.laptops[2].is_powered_on = true;
        radio_simulation.laptops[2].is_impostor = true;
        radio_simulation.laptops[2].changes_identity = true;
        let outage_seconds = (0..3600).filter(|_| {
            radio_simulation.run_for(1);
            radio_simulation.list_connected_laptops(0).len() < 2
        });
        let outage_seconds = outage_seconds.count();
        assert!(outage_seconds <= 360, "seed {seed}: {outage_seconds} s");
    }
}

#[test]
fn dense_network_connects_with_few_hotspots() {
    for seed in DENSE_SCENARIO_SEEDS {
        let mut radio_simulation =
            create_radio_simulation(seed, &generate_mixed_laptop_specs(seed, 30, 40.0));
        assert_forms_one_partition(&mut radio_simulation, 300, seed);
        radio_simulation.run_for(300);
        let hotspot_count = (0..30)
            .filter(|laptop_index| radio_simulation.is_hosting(*laptop_index))
            .count();
        assert!(hotspot_count <= 15, "seed {seed}: {hotspot_count} hotspots");
    }
}

/// Returns the mean size of the largest partition over `duration_seconds`, as a fraction of the
/// size that a planner with global knowledge and instant associations reaches.
fn measure_largest_partition_ratio(
    radio_simulation: &mut WifiSimulation<IdealGraphMesh>,
    duration_seconds: u64,
) -> f64 {
    let (mut actual_size_sum, mut reference_size_sum) = (0, 0);
    for _ in 0..duration_seconds / 10 {
        radio_simulation.run_for(10);
        actual_size_sum += radio_simulation.find_largest_partition().len();
        reference_size_sum += radio_simulation.compute_reference_partition_size();
    }
    actual_size_sum as f64 / reference_size_sum as f64
}

#[test]
fn thirty_moving_laptops_of_mixed_cards_stay_mostly_connected() {
    for (area_side_metres, min_moving_connectivity) in [(150.0, 0.8), (250.0, 0.55)] {
        for seed in DENSE_SCENARIO_SEEDS {
            let mut radio_simulation = create_radio_simulation(
                seed,
                &generate_mixed_laptop_specs(seed, 30, area_side_metres),
            );
            radio_simulation.area_side_and_speed = Some((area_side_metres, 1.0));
            radio_simulation.run_for(120);
            let moving_connectivity = measure_largest_partition_ratio(&mut radio_simulation, 900);
            radio_simulation.area_side_and_speed = None;
            radio_simulation.run_for(300);
            let stationary_connectivity =
                measure_largest_partition_ratio(&mut radio_simulation, 300);
            let summary_text = format!(
                "{area_side_metres} m, seed {seed}: {moving_connectivity:.2} while moving, {stationary_connectivity:.2} at rest"
            );
            println!("{summary_text}");
            assert!(
                moving_connectivity >= min_moving_connectivity && stationary_connectivity >= 0.9,
                "{summary_text}"
            );
        }
    }
}

#[test]
fn card_that_cannot_host_beside_its_uplink_keeps_the_uplink() {
    let hotspot = HotspotHostAndBssid {
        hotspot_host_id: NodeId(2),
        bssid: [2; 6],
    };
    let mut wifi_planner = WifiPlanner::new(NodeId(1), HostAndJoin, SecureRng::seed_from_u64(1));
    wifi_planner.handle_hotspot_survey(
        Instant::ZERO,
        HotspotSurvey {
            hotspots_in_range: vec![(hotspot, -30)],
            local_partition_members: Default::default(),
        },
    );
    let role_plan = wifi_planner
        .change_capability(Instant::ZERO, HostOrJoin)
        .role_plan();
    assert_eq!(
        (role_plan.uplink_hotspot, role_plan.is_hosting),
        (Some(hotspot), false)
    );
}
