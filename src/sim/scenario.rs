//! A simulation scenario that is described in TOML. `docs/simulator.md` documents the keys.

use std::net::IpAddr;

use serde::Deserialize;

use super::ProgressCallback;
use super::report::{ReportTable, SimReport, to_rounded_json};
use super::{
    NatConfig, RadioFieldConfig, SegmentConfig, SimWorld, TrafficDestination, TrafficFlow,
};
use crate::aodv::RoutingSettings;
use crate::picture::chart::{self, ChartSeries};
use crate::roster::name::Name;
use crate::text::{self, TextError, format_suggestion};
use crate::time::{Duration, Instant, millis, seconds};
use crate::units::HumanDuration;

pub const MAX_SCENARIO_BYTES: usize = 1024 * 1024;
const MAX_SCENARIO_NODES: usize = 5000;
const MAX_SCENARIO_LINKS: usize = 20_000;
const MAX_SCENARIO_PACKETS: f64 = 5e6;
/// The extra time that the simulation runs at the end, so that traffic in flight can arrive.
const DRAIN_DURATION: Duration = seconds(3);
const PLOT_POINT_COUNT: u32 = 100;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SimScenario {
    nodes: ScenarioNodes,
    duration: HumanDuration,
    radio: Option<RadioFieldConfig>,
    #[serde(default)]
    link: Vec<ScenarioLink>,
    #[serde(default)]
    flow: Vec<ScenarioFlow>,
    #[serde(default)]
    event: Vec<ScenarioEvent>,
    #[serde(default)]
    routing: RoutingSettings,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a number of nodes, or a list of names")]
enum ScenarioNodes {
    Count(usize),
    Named(Vec<Name>),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ScenarioLink {
    nodes: Vec<Name>,
    #[serde(default)]
    wire: SegmentConfig,
    /// Additional nodes on this link, each behind a separate NAT.
    #[serde(default)]
    behind_nat: Vec<Name>,
    #[serde(default)]
    nat: NatConfig,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ScenarioFlow {
    from: Name,
    /// The destination: a node's name or a multicast group's address.
    to: String,
    #[serde(default)]
    start: HumanDuration,
    stop: Option<HumanDuration>,
    interval: Option<HumanDuration>,
    size: Option<usize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ScenarioEvent {
    at: HumanDuration,
    action: ScenarioAction,
    #[serde(default)]
    nodes: Vec<Name>,
    group: Option<IpAddr>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum ScenarioAction {
    Cut,
    CutOneWay,
    Mend,
    Partition,
    Heal,
    Crash,
    Stop,
    Start,
    Sleep,
    Wake,
    Join,
    Leave,
}

#[derive(Debug, thiserror::Error)]
pub enum ScenarioError {
    #[error(transparent)]
    InvalidText(#[from] TextError),
    #[error("no node is called {0:?}.{1}")]
    UnknownNode(String, String),
    #[error("{0}")]
    InvalidValue(&'static str),
}

fn ensure_valid(is_valid: bool, error_message: &'static str) -> Result<(), ScenarioError> {
    is_valid.ok_or(ScenarioError::InvalidValue(error_message))
}

fn find_host_index(world: &SimWorld, node_name: &str) -> Result<usize, ScenarioError> {
    let iter_host_names = || world.hosts.iter().map(super::host::SimHost::member_name);
    let build_unknown_node_error = || {
        ScenarioError::UnknownNode(
            node_name.to_owned(),
            format_suggestion(node_name, iter_host_names()),
        )
    };
    iter_host_names()
        .position(|host_name| host_name.eq_ignore_ascii_case(node_name))
        .ok_or_else(build_unknown_node_error)
}

fn find_named_host_indices(
    world: &SimWorld,
    node_names: &[Name],
) -> Result<Vec<usize>, ScenarioError> {
    node_names
        .iter()
        .map(|node_name| find_host_index(world, &node_name.to_string()))
        .collect()
}

impl SimScenario {
    pub fn parse(scenario_toml: &str) -> Result<Self, ScenarioError> {
        Ok(text::parse_toml(scenario_toml)?)
    }

    pub fn run(
        &self,
        seed: u64,
        on_progress: ProgressCallback<'_>,
    ) -> Result<SimReport, ScenarioError> {
        let mut world = self.build_world(seed)?;
        let mut resolved_scenario_events = self
            .event
            .iter()
            .map(|scenario_event| Ok((scenario_event, scenario_event.resolve_hosts(&world)?)))
            .collect::<Result<Vec<_>, ScenarioError>>()?;
        resolved_scenario_events.sort_by_key(|(scenario_event, _)| scenario_event.at.0);
        self.flow.iter().try_for_each(|scenario_flow| {
            scenario_flow.schedule_flow(&mut world, self.duration.0)
        })?;
        let packet_count: f64 = world
            .delivery_log
            .traffic_flows
            .iter()
            .map(|traffic_flow| traffic_flow.packet_count as f64)
            .sum();
        ensure_valid(
            packet_count <= MAX_SCENARIO_PACKETS,
            "the flows add up to more than 5,000,000 packets: shorten them or raise `interval`",
        )?;
        world.start_all_nodes();
        let mut resolved_scenario_events = resolved_scenario_events.into_iter().peekable();
        for step_number in 1..=PLOT_POINT_COUNT {
            let step_end_time = self.duration.0 * step_number / PLOT_POINT_COUNT;
            while let Some((scenario_event, host_indices)) = resolved_scenario_events
                .next_if(|(scenario_event, _)| scenario_event.at.0 <= step_end_time)
            {
                world.run_until(Instant::ZERO + scenario_event.at.0);
                scenario_event.apply_to_world(&mut world, &host_indices);
            }
            world.run_until(Instant::ZERO + step_end_time);
            on_progress(step_number as usize, PLOT_POINT_COUNT as usize);
        }
        world.run_for(DRAIN_DURATION);
        Ok(self.build_report(&mut world))
    }

    fn build_world(&self, seed: u64) -> Result<SimWorld, ScenarioError> {
        let validate_node_count = |node_count: usize| {
            ensure_valid(
                (1..=MAX_SCENARIO_NODES).contains(&node_count),
                "`nodes` must be from 1 to 5,000",
            )
        };
        let mut world = match &self.nodes {
            ScenarioNodes::Count(node_count) => {
                validate_node_count(*node_count).map(|()| SimWorld::new(seed, *node_count))?
            }
            ScenarioNodes::Named(node_names) => {
                ensure_valid(
                    node_names
                        .iter()
                        .collect::<std::collections::BTreeSet<_>>()
                        .len()
                        == node_names.len(),
                    "`nodes` has a duplicate name",
                )?;
                validate_node_count(node_names.len())
                    .map(|()| SimWorld::with_names(seed, node_names.clone()))?
            }
        };
        ensure_valid(
            self.link.len() <= MAX_SCENARIO_LINKS,
            "a scenario may have at most 20,000 links",
        )?;
        ensure_valid(
            (millis(100)..=seconds(86_400)).contains(&self.duration.0),
            "`duration` must be from 100ms to 24h",
        )?;
        world.checks_invariants = true;
        for sim_host in &mut world.hosts {
            sim_host.config.routing = self.routing.clone();
        }
        if let Some(radio_config) = self.radio {
            let is_valid_radio_config = [radio_config.side, radio_config.range]
                .iter()
                .all(|length_metres| (0.001..1e9).contains(length_metres))
                && (0.0..1e6).contains(&radio_config.speed);
            ensure_valid(
                is_valid_radio_config,
                "the radio's `side` and `range` must be above zero, and its `speed` not below",
            )?;
            world.enable_radio(radio_config, Instant::ZERO);
        }
        for scenario_link in &self.link {
            let impairment_probabilities =
                [scenario_link.wire.loss, scenario_link.wire.duplication];
            ensure_valid(
                impairment_probabilities
                    .iter()
                    .all(|probability| (0.0..=1.0).contains(probability)),
                "`loss` and `duplication` must be from 0 to 1",
            )?;
            ensure_valid(
                scenario_link.wire.stall.0.is_zero()
                    || scenario_link.wire.rate.is_some()
                        && scenario_link.wire.stall.0 < scenario_link.wire.stall_period.0,
                "`stall` needs a `rate`, and must be shorter than `stall_period`",
            )?;
            let public_host_indices = find_named_host_indices(&world, &scenario_link.nodes)?;
            let natted_host_indices = find_named_host_indices(&world, &scenario_link.behind_nat)?;
            let network_segment_index =
                world.connect_hosts(public_host_indices.clone(), scenario_link.wire);
            for host_index in &natted_host_indices {
                world.attach_behind_nat([*host_index], network_segment_index, scenario_link.nat);
            }
            // Hosts that cannot discover each other by beacons are given the first node's address
            // to dial.
            let dialling_host_indices = natted_host_indices.iter().chain(
                public_host_indices
                    .iter()
                    .skip(1)
                    .filter(|_| !scenario_link.wire.broadcast),
            );
            dialling_host_indices.for_each(|host_index| {
                public_host_indices
                    .first()
                    .into_iter()
                    .for_each(|first_host_index| {
                        world.add_configured_peer(
                            *host_index,
                            *first_host_index,
                            network_segment_index,
                        )
                    })
            });
        }
        Ok(world)
    }

    fn build_report(&self, world: &mut SimWorld) -> SimReport {
        let mut flow_rows = Vec::new();
        let mut chart_series = Vec::new();
        let bucket_duration = self.duration.0 / PLOT_POINT_COUNT;
        for (flow_index, (scenario_flow, traffic_flow)) in self
            .flow
            .iter()
            .zip(&world.delivery_log.traffic_flows)
            .enumerate()
        {
            let delivery_stats = world.delivery_log.compute_flow_stats(flow_index);
            let max_arrival_gaps = (0..world.hosts.len()).filter_map(|host_index| {
                world
                    .delivery_log
                    .find_max_arrival_gap(flow_index, host_index)
            });
            let flow_name = format!("{} to {}", scenario_flow.from, scenario_flow.to);
            flow_rows.push(vec![
                ("flow", flow_name.clone().into()),
                ("sent", delivery_stats.sent.into()),
                (
                    "delivered_%",
                    to_rounded_json(delivery_stats.compute_delivery_percentages().1),
                ),
                (
                    "with_path_%",
                    to_rounded_json(delivery_stats.compute_delivery_percentages().0),
                ),
                ("duplicates", delivery_stats.duplicates.into()),
                ("delay_ms", to_rounded_json(delivery_stats.mean_delay_ms())),
                (
                    "longest_gap_ms",
                    to_rounded_json(max_arrival_gaps.max().map(|gap| gap.as_secs_f64() * 1000.0)),
                ),
            ]);
            let mut packet_rates = vec![0.0; PLOT_POINT_COUNT as usize];
            for (_, delivered_at) in world
                .delivery_log
                .iter_flow_packets(flow_index)
                .flat_map(|packet| &packet.host_arrival_times)
            {
                let time_bucket_index = delivered_at
                    .duration_since(Instant::ZERO)
                    .div_duration_f64(bucket_duration)
                    as usize;
                packet_rates
                    .get_mut(time_bucket_index)
                    .into_iter()
                    .for_each(|packet_rate| *packet_rate += 1.0 / bucket_duration.as_secs_f64());
            }
            let chart_points = (0..)
                .map(|time_bucket_index| {
                    f64::from(time_bucket_index) * bucket_duration.as_secs_f64()
                })
                .zip(packet_rates)
                .collect();
            chart_series.extend((traffic_flow.packet_count > 0).then_some(ChartSeries {
                legend_label: flow_name,
                data_points: chart_points,
            }));
        }
        let message_count_rows =
            world
                .count_routing_messages()
                .into_iter()
                .map(|(message_label, sent_count)| {
                    vec![
                        ("message", message_label.into()),
                        ("sent", sent_count.into()),
                    ]
                });
        let report_tables = vec![
            ReportTable {
                table_name: "flows",
                rows: flow_rows,
            },
            ReportTable {
                table_name: "routing",
                rows: message_count_rows.collect(),
            },
        ];
        let svg_plots = vec![
            (
                "delivery.svg".to_owned(),
                chart::draw_line_chart("Delivery", "Seconds", "Packets a second", &chart_series),
            ),
            (
                "topology.svg".to_owned(),
                world.draw_topology(
                    "The network at the end",
                    self.event.iter().find_map(|event| event.group),
                ),
            ),
        ];
        SimReport {
            report_tables,
            svg_plots,
            invariant_violations: world.invariant_violation.take().into_iter().collect(),
        }
    }
}

impl ScenarioFlow {
    fn schedule_flow(&self, world: &mut SimWorld, duration: Duration) -> Result<(), ScenarioError> {
        let traffic_destination = match self.to.parse::<IpAddr>() {
            Ok(group) if group.is_multicast() || group == IpAddr::from([255; 4]) => {
                TrafficDestination::Group(group)
            }
            _ => TrafficDestination::Host(find_host_index(world, &self.to)?),
        };
        let flow_duration = self
            .stop
            .map_or(duration, |stop_time_offset| {
                stop_time_offset.0.min(duration)
            })
            .saturating_sub(self.start.0);
        let packet_interval = self
            .interval
            .map_or(millis(20), |packet_interval| packet_interval.0);
        let payload_len = self.size.unwrap_or(64);
        ensure_valid(
            packet_interval >= Duration::from_micros(1),
            "a flow's `interval` must be at least 1us",
        )?;
        ensure_valid(
            (8..=1324).contains(&payload_len),
            "a flow's `size` must be from 8 to 1324 bytes",
        )?;
        let source_host_index = find_host_index(world, &self.from.to_string())?;
        world.start_flow_after(
            self.start.0,
            TrafficFlow {
                source_host_index,
                destination: traffic_destination,
                packet_interval,
                packet_count: flow_duration.div_duration_f64(packet_interval) as u64,
                payload_len,
            },
        );
        Ok(())
    }
}

impl ScenarioEvent {
    fn resolve_hosts(&self, world: &SimWorld) -> Result<Vec<usize>, ScenarioError> {
        let action_takes_node_pair = matches!(
            self.action,
            ScenarioAction::Cut | ScenarioAction::CutOneWay | ScenarioAction::Mend
        );
        ensure_valid(
            !action_takes_node_pair || self.nodes.len() == 2,
            "cut, cut_one_way and mend take two `nodes`",
        )?;
        ensure_valid(
            self.action == ScenarioAction::Heal || !self.nodes.is_empty(),
            "every action but heal needs `nodes`",
        )?;
        let takes_group = matches!(self.action, ScenarioAction::Join | ScenarioAction::Leave);
        ensure_valid(
            !takes_group || self.group.is_some_and(|group| group.is_multicast()),
            "join and leave need a multicast `group`",
        )?;
        find_named_host_indices(world, &self.nodes)
    }

    fn apply_to_world(&self, world: &mut SimWorld, host_indices: &[usize]) {
        match (self.action, self.group) {
            (ScenarioAction::Cut | ScenarioAction::Mend, _) => world.set_link_blocked(
                host_indices[0],
                host_indices[1],
                self.action == ScenarioAction::Cut,
            ),
            (ScenarioAction::CutOneWay, _) => {
                world.set_direction_blocked(host_indices[0], host_indices[1], true)
            }
            (ScenarioAction::Partition, _) => world.partition_hosts(host_indices),
            (ScenarioAction::Heal, _) => world.unblock_all_links(),
            (ScenarioAction::Crash | ScenarioAction::Stop, _) => {
                host_indices.iter().for_each(|host_index| {
                    world.stop_node(*host_index, self.action == ScenarioAction::Stop)
                })
            }
            (ScenarioAction::Start, _) => host_indices
                .iter()
                .for_each(|host_index| world.start_node(*host_index)),
            (ScenarioAction::Sleep | ScenarioAction::Wake, _) => {
                host_indices.iter().for_each(|host_index| {
                    world.set_suspended(*host_index, self.action == ScenarioAction::Sleep)
                })
            }
            (ScenarioAction::Join | ScenarioAction::Leave, group) => {
                for (host_index, group) in host_indices
                    .iter()
                    .filter_map(|host_index| Some((*host_index, group?)))
                {
                    world.set_group_membership(
                        host_index,
                        group,
                        self.action == ScenarioAction::Join,
                    );
                }
            }
        }
    }
}
