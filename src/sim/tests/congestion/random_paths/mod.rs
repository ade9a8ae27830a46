//! Compares congestion control with none, on the same paths and traffic.

mod flows;
mod scenario;

use std::cell::RefCell;

use rand::{RngExt, SeedableRng};

use self::scenario::{
    FlowPacket, PathConditions, PathScenario, PathTestbed, ScenarioMeasurement, ScenarioTraffic,
};
use super::{read_environment_number, select_case_count, select_cases};
use crate::crypto::SecureRng;
use crate::sim::bottleneck::QueueDiscipline;
use crate::sim::{SegmentConfig, SimWorld};
use crate::time::{Duration, millis, seconds};
use crate::units::{Bandwidth, HumanDuration};

const MIN_RATE_RATIO_TO_BASELINE: f64 = 0.9;
const MAX_EXTRA_DELAY: Duration = millis(20);

thread_local! {
    /// The loss rate of each hop, and the generators that decide the loss of small and of large
    /// datagrams. With separate generators, both runs of a scenario lose data at the same
    /// intervals, although they send different numbers of acks.
    static LOSS_MODEL: RefCell<Option<(f64, [SecureRng; 2])>> = const { RefCell::new(None) };
}

fn is_datagram_lost(datagram: &[u8]) -> bool {
    LOSS_MODEL.with_borrow_mut(|loss_model| {
        let (loss_rate, loss_rngs) = loss_model.as_mut().unwrap();
        loss_rngs[usize::from(datagram.len() > 1000)].random::<f64>() < *loss_rate
    })
}

struct SimTestbed<'a> {
    world: SimWorld,
    path_scenario: &'a PathScenario,
}

impl SimTestbed<'_> {
    fn get_end_host_indices(&self) -> [usize; 2] {
        [0, self.path_scenario.rtt_shares.len()]
    }
}

impl PathTestbed for SimTestbed<'_> {
    fn set_path_conditions(&mut self, path_conditions: PathConditions) {
        for (hop_index, rtt_share) in self.path_scenario.rtt_shares.iter().enumerate() {
            self.world.underlay_network.network_segments[hop_index].config = SegmentConfig {
                rate: (hop_index == self.path_scenario.bottleneck_hop_index)
                    .then_some(Bandwidth(path_conditions.bits_per_second)),
                queue: HumanDuration(path_conditions.max_queue_delay),
                discipline: path_conditions.queue_discipline,
                ..SegmentConfig::with_delay(path_conditions.rtt.mul_f64(rtt_share / 2.0))
            };
        }
        let hop_loss_rate = path_conditions.loss_rate / self.path_scenario.rtt_shares.len() as f64;
        LOSS_MODEL.with_borrow_mut(|loss_model| loss_model.as_mut().unwrap().0 = hop_loss_rate);
    }

    fn send_packet(&mut self, packet: FlowPacket) {
        let mut end_host_indices = self.get_end_host_indices();
        end_host_indices.rotate_left(usize::from(packet.is_ack));
        let [source_ip, destination_ip] =
            end_host_indices.map(|host_index| self.world.hosts[host_index].ipv4().octets());
        let port = 1000 + packet.flow_index as u16;
        let packet_builder = etherparse::PacketBuilder::ipv4(source_ip, destination_ip, 64);
        let mut payload = vec![0xff; packet.packet_len - if packet.is_tcp { 40 } else { 28 }];
        *payload.last_chunk_mut().unwrap() = packet.packet_number.to_be_bytes();
        let mut packet_bytes = Vec::with_capacity(packet.packet_len);
        if packet.is_tcp {
            packet_builder
                .tcp(port, port, packet.packet_number, 500)
                .ack(1)
                .write(&mut packet_bytes, &payload)
        } else {
            packet_builder
                .udp(port, port)
                .write(&mut packet_bytes, &payload)
        }
        .unwrap();
        self.world.with_node(end_host_indices[0], |node, now| {
            node.handle_host_packet(now, &mut packet_bytes, Default::default())
        });
    }

    fn run_for(&mut self, duration: Duration) -> Vec<FlowPacket> {
        self.world.run_for(duration);
        let mut packets = Vec::new();
        for host_index in self.get_end_host_indices() {
            let received_packets = self.world.hosts[host_index]
                .received_packets
                .get_or_insert_default();
            let is_flow_packet = |packet_bytes: &Vec<u8>| {
                packet_bytes[0] == 0x45 && [6, 17].contains(&packet_bytes[9])
            };
            packets.extend(
                received_packets
                    .drain(..)
                    .filter(is_flow_packet)
                    .map(|packet_bytes| FlowPacket {
                        flow_index: usize::from(
                            u16::from_be_bytes([packet_bytes[20], packet_bytes[21]]) - 1000,
                        ),
                        is_tcp: packet_bytes[9] == 6,
                        is_ack: host_index == 0,
                        packet_number: u32::from_be_bytes(*packet_bytes.last_chunk().unwrap()),
                        packet_len: packet_bytes.len(),
                    }),
            );
        }
        packets
    }
}

/// Returns the measurements of `path_scenario` with congestion control and without it.
fn measure_with_and_without_congestion_control(
    seed: u64,
    path_scenario: &PathScenario,
) -> [ScenarioMeasurement; 2] {
    [true, false].map(|has_congestion_control| {
        let hop_count = path_scenario.rtt_shares.len();
        let mut world = SimWorld::new(seed, hop_count + 1);
        (0..hop_count).for_each(|hop_index| {
            _ = world.connect_hosts([hop_index, hop_index + 1], SegmentConfig::default())
        });
        for sim_host in &mut world.hosts {
            sim_host.config.congestion_control = has_congestion_control;
        }
        let loss_rngs =
            [0, 1].map(|rng_stream_index| SecureRng::seed_from_u64(seed * 2 + rng_stream_index));
        LOSS_MODEL.set(Some((0.0, loss_rngs)));
        let mut sim_testbed = SimTestbed {
            world,
            path_scenario,
        };
        sim_testbed.set_path_conditions(path_scenario.initial_conditions);
        sim_testbed.world.start_all_nodes();
        sim_testbed.world.run_for(seconds(6));
        assert!(sim_testbed.world.can_reach(0, hop_count));
        sim_testbed.world.drop_filter = Some(is_datagram_lost);
        path_scenario.run_and_measure(&mut sim_testbed)
    })
}

/// The ways in which congestion control made a scenario worse.
#[derive(Debug, Default, PartialEq)]
struct ScenarioRegressionFlags {
    has_rate_regression: bool,
    /// Whether the delay of the ping or of a constant-rate stream increased.
    has_datagram_delay_regression: bool,
    has_transfer_delay_regression: bool,
}

fn compare_congestion_control_runs(
    path_scenario: &PathScenario,
    [with_control, without_control]: [ScenarioMeasurement; 2],
) -> ScenarioRegressionFlags {
    let is_traffic_delayed =
        with_control.traffic_delay > without_control.traffic_delay + MAX_EXTRA_DELAY;
    let is_constant_rate_udp = matches!(
        path_scenario.traffic_kind,
        ScenarioTraffic::ConstantRateUdp { .. }
    );
    ScenarioRegressionFlags {
        has_rate_regression: with_control.rate_mbps
            < without_control.rate_mbps * MIN_RATE_RATIO_TO_BASELINE,
        has_datagram_delay_regression: with_control.ping_delay
            > without_control.ping_delay + MAX_EXTRA_DELAY
            || is_constant_rate_udp && is_traffic_delayed,
        has_transfer_delay_regression: !is_constant_rate_udp && is_traffic_delayed,
    }
}

/// Returns the regressions that congestion control causes in `path_scenario`. TCP's dynamics are
/// chaotic: on about one path in 100, two runs without congestion control differ by over 10% if
/// their RTTs differ by 1%. A regression is therefore measured again at four slightly longer RTTs,
/// and the result is for the mean of all five pairs of runs.
fn find_congestion_control_regressions(
    seed: u64,
    path_scenario: &PathScenario,
) -> ScenarioRegressionFlags {
    let mut measurement_pairs = vec![measure_with_and_without_congestion_control(
        seed,
        path_scenario,
    )];
    let scenario_regressions = compare_congestion_control_runs(path_scenario, measurement_pairs[0]);
    if scenario_regressions == ScenarioRegressionFlags::default() {
        return scenario_regressions;
    }
    println!("seed {seed}, first run: {scenario_regressions:?}");
    if scenario_regressions.has_rate_regression
        || scenario_regressions.has_datagram_delay_regression
    {
        measurement_pairs.extend([1.01, 1.02, 1.03, 1.04].map(|rtt_factor| {
            let mut path_scenario = path_scenario.clone();
            for path_conditions in [
                &mut path_scenario.initial_conditions,
                &mut path_scenario.final_conditions,
            ] {
                path_conditions.rtt = path_conditions.rtt.mul_f64(rtt_factor);
            }
            measure_with_and_without_congestion_control(seed, &path_scenario)
        }));
    }
    let [with_control, without_control] = [0, 1].map(|pair_index| {
        let iter_measurements = || {
            measurement_pairs
                .iter()
                .map(|measurement_pair| measurement_pair[pair_index])
        };
        let run_count = measurement_pairs.len() as u32;
        ScenarioMeasurement {
            rate_mbps: iter_measurements()
                .map(|scenario_measurement| scenario_measurement.rate_mbps)
                .sum::<f64>()
                / f64::from(run_count),
            traffic_delay: iter_measurements()
                .map(|scenario_measurement| scenario_measurement.traffic_delay)
                .sum::<Duration>()
                / run_count,
            ping_delay: iter_measurements()
                .map(|scenario_measurement| scenario_measurement.ping_delay)
                .sum::<Duration>()
                / run_count,
        }
    });
    let scenario_regressions =
        compare_congestion_control_runs(path_scenario, [with_control, without_control]);
    println!(
        "seed {seed}: {scenario_regressions:?}\n  {path_scenario:?}\n  on  {with_control:?}\n  off {without_control:?}"
    );
    scenario_regressions
}

/// `PATH_COUNT` sets the number of paths, and `SEED` the first path's seed. The delay of a
/// transfer's own packets is reported but not asserted, as repairing loss must add to it.
#[test]
fn congestion_control_causes_no_regression_on_random_paths() {
    let (first_seed, path_count) = (
        read_environment_number("SEED", 0),
        read_environment_number("PATH_COUNT", select_case_count(4, 16) as u64),
    );
    let find_regressions_for_seed = |seed| {
        let mut rng = SecureRng::seed_from_u64(seed);
        find_congestion_control_regressions(
            seed,
            &PathScenario::generate_random(&mut || rng.random()),
        )
    };
    let regressions_per_path_scenario: Vec<_> = (first_seed..first_seed + path_count)
        .map(find_regressions_for_seed)
        .collect();
    let count_matching_scenarios = |predicate: fn(&ScenarioRegressionFlags) -> bool| {
        regressions_per_path_scenario
            .iter()
            .filter(|scenario_regressions| predicate(scenario_regressions))
            .count() as u64
    };
    let failure_count = count_matching_scenarios(|scenario_regressions| {
        scenario_regressions.has_rate_regression
            || scenario_regressions.has_datagram_delay_regression
    });
    println!(
        "Of {path_count} paths, {} lost rate, {} delayed datagrams, and {} delayed a transfer",
        count_matching_scenarios(|scenario_regressions| scenario_regressions.has_rate_regression),
        count_matching_scenarios(
            |scenario_regressions| scenario_regressions.has_datagram_delay_regression
        ),
        count_matching_scenarios(
            |scenario_regressions| scenario_regressions.has_transfer_delay_regression
        ),
    );
    assert!(
        failure_count <= path_count / 100,
        "{failure_count} of {path_count} paths regressed"
    );
}

fn build_path_conditions(rate_mbps: u64, rtt_ms: u64) -> PathConditions {
    PathConditions {
        bits_per_second: rate_mbps * 1_000_000,
        rtt: millis(rtt_ms),
        max_queue_delay: millis(100),
        queue_discipline: QueueDiscipline::DropTail,
        loss_rate: 0.0,
    }
}

fn build_single_hop_scenario(
    traffic_kind: ScenarioTraffic,
    rate_mbps: u64,
    rtts_ms: [u64; 2],
) -> PathScenario {
    PathScenario {
        rtt_shares: vec![1.0],
        bottleneck_hop_index: 0,
        traffic_kind,
        duration: seconds(12),
        initial_conditions: build_path_conditions(rate_mbps, rtts_ms[0]),
        final_conditions: build_path_conditions(rate_mbps, rtts_ms[1]),
    }
}

#[test]
fn transfer_keeps_its_rate_after_any_rtt_step() {
    let rate_and_rtt_cases = [38, 30, 34, 42, 48, 60].map(|rtt_ms| (20, rtt_ms));
    for (rate_mbps, rtt_ms) in select_cases(1, rate_and_rtt_cases.into_iter().chain([(50, 39)])) {
        let path_scenario = build_single_hop_scenario(
            ScenarioTraffic::Cubic { flow_count: 1 },
            rate_mbps,
            [20, rtt_ms],
        );
        assert_eq!(
            find_congestion_control_regressions(rtt_ms, &path_scenario),
            ScenarioRegressionFlags::default()
        );
    }
}

#[test]
fn overloading_stream_adds_no_stream_or_ping_delay() {
    for (rtt_shares, rtt_ms) in select_cases(
        2,
        [(vec![1.0], 20), (vec![0.05, 0.95], 20), (vec![0.5, 0.5], 2)],
    ) {
        let traffic_kind = ScenarioTraffic::ConstantRateUdp {
            bits_per_second: 11_000_000,
        };
        let path_scenario = PathScenario {
            bottleneck_hop_index: rtt_shares.len() - 1,
            rtt_shares,
            ..build_single_hop_scenario(traffic_kind, 10, [rtt_ms; 2])
        };
        assert_eq!(
            find_congestion_control_regressions(1, &path_scenario),
            ScenarioRegressionFlags::default()
        );
    }
}

#[test]
fn low_rate_stream_is_not_throttled_after_rtt_increase() {
    for rtts_ms in [[2, 150], [4, 300], [10, 300]] {
        let traffic_kind = ScenarioTraffic::ConstantRateUdp {
            bits_per_second: 1_200_000,
        };
        let path_scenario = build_single_hop_scenario(traffic_kind, 50, rtts_ms);
        assert_eq!(
            find_congestion_control_regressions(1, &path_scenario),
            ScenarioRegressionFlags::default()
        );
    }
}

#[test]
fn ping_delay_halves_when_queue_exceeds_ack_window() {
    let path_conditions = PathConditions {
        max_queue_delay: millis(400),
        ..build_path_conditions(100, 20)
    };
    let path_scenario = PathScenario {
        duration: seconds(3),
        initial_conditions: path_conditions,
        final_conditions: path_conditions,
        ..build_single_hop_scenario(
            ScenarioTraffic::ConstantRateUdp {
                bits_per_second: 170_000_000,
            },
            0,
            [0; 2],
        )
    };
    let [with_control, without_control] =
        measure_with_and_without_congestion_control(1, &path_scenario);
    assert!(
        with_control.ping_delay < without_control.ping_delay / 2,
        "{with_control:?}, {without_control:?}"
    );
}

/// The path's bandwidth-delay product exceeds the number of frames for which the link repairs loss.
/// The duration equals the benchmark's.
#[test]
fn bbr_keeps_its_rate_on_fast_long_lossy_path() {
    let path_conditions = PathConditions {
        loss_rate: 0.005,
        ..build_path_conditions(100, 100)
    };
    let path_scenario = PathScenario {
        duration: seconds(15),
        initial_conditions: path_conditions,
        final_conditions: path_conditions,
        ..build_single_hop_scenario(ScenarioTraffic::Bbr, 0, [0; 2])
    };
    assert!(!find_congestion_control_regressions(1, &path_scenario).has_rate_regression);
}
