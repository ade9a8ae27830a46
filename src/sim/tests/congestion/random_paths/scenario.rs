//! Generates a random path and its traffic, and measures the traffic's rate and delay.

use super::flows::{BbrSender, FlowSender};
use crate::sim::bottleneck::QueueDiscipline;
use crate::sim::tests::tcp_model::cubic::CubicSender;
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::frame::TUNNEL_MTU;

const TICK_INTERVAL: Duration = millis(1);
/// The bits of a full packet on the wire.
const FULL_PACKET_BITS: f64 = 1430.0 * 8.0;
/// Bounds a scenario's CPU time, by limiting the rate of a long one.
const MAX_PACKET_COUNT: f64 = 25_000.0;
const PING_INTERVAL: Duration = millis(20);

/// The state of a path. One hop is the bottleneck, and the RTT and loss are spread over all hops.
#[derive(Clone, Copy, Debug)]
pub struct PathConditions {
    pub bits_per_second: u64,
    pub rtt: Duration,
    pub max_queue_delay: Duration,
    pub queue_discipline: QueueDiscipline,
    pub loss_rate: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ScenarioTraffic {
    Cubic {
        flow_count: usize,
    },
    Bbr,
    /// CUBIC over UDP.
    Quic,
    /// A UDP stream at a constant rate, below or above the path's.
    ConstantRateUdp {
        bits_per_second: u64,
    },
}

#[derive(Clone, Debug)]
pub struct PathScenario {
    /// The fraction of the RTT that each hop contributes.
    pub rtt_shares: Vec<f64>,
    pub bottleneck_hop_index: usize,
    pub traffic_kind: ScenarioTraffic,
    pub duration: Duration,
    pub initial_conditions: PathConditions,
    /// The path changes to these conditions after a third of `duration`.
    pub final_conditions: PathConditions,
}

#[derive(Clone, Copy)]
pub struct FlowPacket {
    pub flow_index: usize,
    pub is_tcp: bool,
    /// Whether the packet is an ack, which travels from the last host to the first. An ack's
    /// `packet_number` is the count of arrivals.
    pub is_ack: bool,
    pub packet_number: u32,
    pub packet_len: usize,
}

/// A chain of nodes that carries a scenario's packets.
pub trait PathTestbed {
    fn set_path_conditions(&mut self, path_conditions: PathConditions);
    fn send_packet(&mut self, packet: FlowPacket);
    /// Advances time by `duration`, and returns the packets that arrived at either end.
    fn run_for(&mut self, duration: Duration) -> Vec<FlowPacket>;
}

#[derive(Clone, Copy, Debug)]
pub struct ScenarioMeasurement {
    pub rate_mbps: f64,
    /// The mean one-way delays of the traffic's packets and of a concurrent ping.
    pub traffic_delay: Duration,
    pub ping_delay: Duration,
}

struct ScenarioFlow {
    flow_sender: FlowSender,
    send_times: Vec<Instant>,
    arrived_packet_numbers: Vec<u32>,
    /// The numbers of arrivals that the receiver has reported and that the sender has processed.
    reported_arrival_count: usize,
    acked_count: usize,
    arrival_times: Vec<Instant>,
}

impl ScenarioFlow {
    /// Returns the mean one-way delay of the packets that arrived. A transfer delivers its data in
    /// order, so for one the delay includes the wait for earlier packets. A lost packet is assumed
    /// to be retransmitted `get_rtt` after the next one arrives, which is the earliest possible.
    fn compute_mean_delay(&self, get_rtt: impl Fn(Instant) -> Duration) -> Duration {
        let is_transfer_flow = !matches!(self.flow_sender, FlowSender::ConstantRate { .. });
        let (mut next_packet_number, mut delivered_at) = (0, Instant::ZERO);
        let (mut total_delay, mut delay_count) = (Duration::ZERO, 0);
        for (&packet_number, &arrived_at) in
            self.arrived_packet_numbers.iter().zip(&self.arrival_times)
        {
            // A link retransmits some lost datagrams. They would otherwise not arrive at all.
            if !is_transfer_flow && packet_number < next_packet_number {
                continue;
            }
            delay_count += 1;
            let retransmission_delay = get_rtt(arrived_at)
                * u32::from(is_transfer_flow && packet_number > next_packet_number);
            delivered_at = delivered_at.max(arrived_at + retransmission_delay);
            next_packet_number = next_packet_number.max(packet_number + 1);
            total_delay += delivered_at.duration_since(self.send_times[packet_number as usize]);
        }
        // A flow that delivers nothing counts as delayed.
        total_delay.checked_div(delay_count).unwrap_or(seconds(60))
    }
}

impl PathScenario {
    /// Generates a random scenario. `sample_uniform` returns uniform values in `0.0..1.0`.
    pub fn generate_random(sample_uniform: &mut impl FnMut() -> f64) -> Self {
        let hop_count = [1, 1, 1, 2, 2, 3][(sample_uniform() * 6.0) as usize];
        let bottleneck_hop_index = (sample_uniform() * hop_count as f64) as usize;
        let per_hop_rtt_weights: Vec<f64> =
            (0..hop_count).map(|_| 0.1 + sample_uniform()).collect();
        let mut generate_path_conditions = || {
            let queue_discipline = match sample_uniform() {
                ..0.7 => QueueDiscipline::DropTail,
                ..0.85 => QueueDiscipline::Codel,
                _ => QueueDiscipline::Policer,
            };
            let is_lossy = sample_uniform() < 0.3;
            let mut sample_log_uniform = |min_value: f64, max_value: f64| {
                min_value * (max_value / min_value).powf(sample_uniform())
            };
            PathConditions {
                bits_per_second: sample_log_uniform(2e6, 100e6) as u64,
                rtt: millis(sample_log_uniform(2.0, 300.0) as u64),
                max_queue_delay: millis(sample_log_uniform(5.0, 500.0) as u64),
                queue_discipline,
                loss_rate: sample_log_uniform(0.001, 0.05) * f64::from(is_lossy),
            }
        };
        let (mut initial_conditions, other_conditions) =
            (generate_path_conditions(), generate_path_conditions());
        let mut final_path_conditions = initial_conditions;
        match (sample_uniform() * 8.0) as u8 {
            0 => final_path_conditions.bits_per_second = other_conditions.bits_per_second,
            1 => final_path_conditions.rtt = other_conditions.rtt,
            2 => final_path_conditions.rtt += millis((sample_uniform() * 40.0) as u64),
            3 => {
                (
                    final_path_conditions.max_queue_delay,
                    final_path_conditions.queue_discipline,
                ) = (
                    other_conditions.max_queue_delay,
                    other_conditions.queue_discipline,
                )
            }
            4 => {
                final_path_conditions.loss_rate = if initial_conditions.loss_rate > 0.0 {
                    0.0
                } else {
                    sample_uniform() * 0.03
                }
            }
            _ => {}
        }
        let duration = (initial_conditions.rtt.max(final_path_conditions.rtt) * 100)
            .clamp(seconds(6), seconds(24));
        let max_rate_bps = MAX_PACKET_COUNT * FULL_PACKET_BITS / duration.as_secs_f64();
        let rate_scale_factor = (max_rate_bps
            / initial_conditions
                .bits_per_second
                .max(final_path_conditions.bits_per_second) as f64)
            .min(1.0);
        for path_conditions in [&mut initial_conditions, &mut final_path_conditions] {
            path_conditions.bits_per_second =
                (path_conditions.bits_per_second as f64 * rate_scale_factor).max(1e6) as u64;
        }
        let build_udp_traffic = |load_fraction: f64| ScenarioTraffic::ConstantRateUdp {
            bits_per_second: (initial_conditions.bits_per_second as f64 * load_fraction)
                .min(max_rate_bps * 1.2) as u64,
        };
        let traffic_kind = match (sample_uniform() * 7.0) as u8 {
            0 | 1 => ScenarioTraffic::Cubic { flow_count: 1 },
            2 => ScenarioTraffic::Cubic { flow_count: 4 },
            3 => ScenarioTraffic::Bbr,
            4 => ScenarioTraffic::Quic,
            5 => build_udp_traffic(0.02 + sample_uniform() * 0.6),
            _ => build_udp_traffic(1.05 + sample_uniform()),
        };
        Self {
            rtt_shares: per_hop_rtt_weights
                .iter()
                .map(|hop_rtt_share_weight| {
                    hop_rtt_share_weight / per_hop_rtt_weights.iter().sum::<f64>()
                })
                .collect(),
            bottleneck_hop_index,
            traffic_kind,
            duration,
            initial_conditions,
            final_conditions: final_path_conditions,
        }
    }

    pub fn is_tcp(&self) -> bool {
        matches!(
            self.traffic_kind,
            ScenarioTraffic::Cubic { .. } | ScenarioTraffic::Bbr
        )
    }

    /// Returns the flows. The first is the ping.
    fn create_flows(&self) -> Vec<ScenarioFlow> {
        let build_constant_sender = |send_interval| FlowSender::ConstantRate {
            send_interval,
            next_send_at: Instant::ZERO,
        };
        let build_cubic_sender = || FlowSender::Cubic(CubicSender::new(Instant::ZERO));
        let mut flow_senders = vec![build_constant_sender(PING_INTERVAL)];
        match self.traffic_kind {
            ScenarioTraffic::Cubic { flow_count } => {
                flow_senders.resize_with(1 + flow_count, build_cubic_sender)
            }
            ScenarioTraffic::Bbr => flow_senders.push(FlowSender::Bbr(BbrSender::default())),
            ScenarioTraffic::Quic => flow_senders.push(build_cubic_sender()),
            ScenarioTraffic::ConstantRateUdp { bits_per_second } => {
                flow_senders.push(build_constant_sender(Duration::from_secs_f64(
                    FULL_PACKET_BITS / bits_per_second as f64,
                )))
            }
        }
        let build_flow = |flow_sender| ScenarioFlow {
            flow_sender,
            send_times: Vec::new(),
            arrived_packet_numbers: Vec::new(),
            reported_arrival_count: 0,
            acked_count: 0,
            arrival_times: Vec::new(),
        };
        flow_senders.into_iter().map(build_flow).collect()
    }

    /// Runs the whole scenario, including the flows' start and the change of the path.
    pub fn run_and_measure(&self, path_testbed: &mut impl PathTestbed) -> ScenarioMeasurement {
        let mut scenario_flows = self.create_flows();
        let tick_count = self.duration.div_duration_f64(TICK_INTERVAL) as u32;
        for simulation_tick_index in 0..tick_count {
            let now = Instant::ZERO + TICK_INTERVAL * simulation_tick_index;
            if simulation_tick_index == tick_count / 3 {
                path_testbed.set_path_conditions(self.final_conditions);
            }
            for (flow_index, scenario_flow) in scenario_flows.iter_mut().enumerate() {
                let build_packet = |is_ack, packet_number: usize| FlowPacket {
                    flow_index,
                    is_tcp: flow_index > 0 && self.is_tcp(),
                    is_ack,
                    packet_number: packet_number as u32,
                    packet_len: if is_ack || flow_index == 0 {
                        64
                    } else {
                        TUNNEL_MTU
                    },
                };
                let needs_acks =
                    !matches!(scenario_flow.flow_sender, FlowSender::ConstantRate { .. });
                if needs_acks
                    && scenario_flow.reported_arrival_count
                        < scenario_flow.arrived_packet_numbers.len()
                {
                    scenario_flow.reported_arrival_count =
                        scenario_flow.arrived_packet_numbers.len();
                    path_testbed
                        .send_packet(build_packet(true, scenario_flow.reported_arrival_count));
                }
                while scenario_flow
                    .flow_sender
                    .poll_send(now, scenario_flow.send_times.len() as u32)
                {
                    path_testbed.send_packet(build_packet(false, scenario_flow.send_times.len()));
                    scenario_flow.send_times.push(now);
                }
            }
            let now = now + TICK_INTERVAL;
            for packet in path_testbed.run_for(TICK_INTERVAL) {
                let scenario_flow = &mut scenario_flows[packet.flow_index];
                if packet.is_ack {
                    for arrival_index in scenario_flow.acked_count..packet.packet_number as usize {
                        scenario_flow
                            .flow_sender
                            .handle_ack(now, scenario_flow.arrived_packet_numbers[arrival_index]);
                        scenario_flow.acked_count += 1;
                    }
                } else {
                    scenario_flow
                        .arrived_packet_numbers
                        .push(packet.packet_number);
                    scenario_flow.arrival_times.push(now);
                }
            }
        }
        let count_arrivals = |scenario_flows: &[ScenarioFlow]| -> u32 {
            scenario_flows
                .iter()
                .map(|scenario_flow| scenario_flow.arrived_packet_numbers.len() as u32)
                .sum()
        };
        let get_rtt = |arrival_time: Instant| {
            if arrival_time < Instant::ZERO + self.duration / 3 {
                self.initial_conditions.rtt
            } else {
                self.final_conditions.rtt
            }
        };
        let get_mean_delay = |scenario_flows: &[ScenarioFlow]| {
            scenario_flows
                .iter()
                .map(|scenario_flow| scenario_flow.compute_mean_delay(get_rtt))
                .sum::<Duration>()
                / scenario_flows.len() as u32
        };
        let (ping_flows, traffic_flows) = scenario_flows.split_at(1);
        ScenarioMeasurement {
            rate_mbps: f64::from(count_arrivals(traffic_flows)) * FULL_PACKET_BITS
                / self.duration.as_secs_f64()
                / 1e6,
            traffic_delay: get_mean_delay(traffic_flows),
            ping_delay: get_mean_delay(ping_flows),
        }
    }
}
