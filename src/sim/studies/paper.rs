//! Reproduces the evaluation of Royer and Perkins (MobiCom 1999, section 5). The comment on a
//! constant states when its value is not from the paper.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use rand::{RngExt, SeedableRng};

use super::StudyOptions;
use crate::aodv::{RouteMetricKind, RoutingSettings, RoutingTimerMode};
use crate::crypto::{SecureRng, sample_jitter};
use crate::picture::chart::{self, ChartSeries};
use crate::sim::report::{ReportRow, ReportTable, SimReport, to_rounded_json};
use crate::sim::{DeliveryStats, RadioFieldConfig, SimWorld, TrafficDestination, TrafficFlow};
use crate::time::{Duration, Instant, millis, seconds};
use crate::units::HumanDuration;
use crate::wire::frame::{FrameType, IPV4_UDP_HEADERS_LEN};

const NODE_COUNT: usize = 50;
const NODE_SPEEDS: [f64; 6] = [0.0, 0.2, 0.4, 0.6, 0.8, 1.0];
const SIMULATION_DURATION: Duration = seconds(300);
/// The size in bytes of each generated IP packet. Hopvine's headers, and the outer UDP and IP
/// headers, are additional.
const PACKET_BYTES: usize = 64;
const MEAN_SESSION_PACKETS: f64 = 3000.0;
const UNICAST_SESSION_COUNT: usize = 8;
const MULTICAST_SESSION_COUNT: usize = 15;
const MAX_GROUP_MEMBERS: usize = 10;
const STUDY_GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 1, 2, 3));
/// The packet interval of a unicast session. This value, `MULTICAST_PACKET_INTERVAL` and
/// `GROUP_MEMBERSHIP_CHANGE_INTERVAL` are not from the paper, which specifies neither a packet rate nor
/// how often membership changes. About a dozen multicast sessions overlap and each crosses a whole
/// tree, so multicast sessions must be slower than unicast sessions. See [`run_load_study`].
const UNICAST_PACKET_INTERVAL: Duration = millis(20);
const MULTICAST_PACKET_INTERVAL: Duration = millis(250);
const GROUP_MEMBERSHIP_CHANGE_INTERVAL: Duration = seconds(5);
/// The period over which the nodes start. The value is not from the paper. Movement and traffic
/// begin after twice this duration.
const STAGGERED_START_PERIOD: Duration = seconds(5);
const DRAIN_DURATION: Duration = seconds(5);
const ROUTING_MESSAGE_LABELS: [&str; 6] = ["rreq", "rrep", "rerr", "rrep_ack", "mact", "grph"];

#[derive(Clone)]
pub struct StudyCase {
    pub seed: u64,
    pub radio_config: RadioFieldConfig,
    pub routing_settings: RoutingSettings,
    pub is_multicast: bool,
    pub use_flooding: bool,
    /// The interval between the packets of a session.
    pub packet_interval: Duration,
}

#[derive(Default)]
pub struct StudyCaseResult {
    pub delivery_stats: DeliveryStats,
    message_counts: BTreeMap<String, u64>,
    link_maintenance_frame_count: u64,
    transmission_count: u64,
    /// SVG drawings of the network just before and just after two multicast trees merged.
    merge_drawings: Option<[String; 2]>,
}

impl StudyCase {
    pub fn new(seed: u64, area_side_metres: f64, node_speed: f64, is_multicast: bool) -> Self {
        let radio_config = RadioFieldConfig {
            side: area_side_metres,
            speed: node_speed,
            ..RadioFieldConfig::default()
        };
        Self {
            seed,
            radio_config,
            routing_settings: RoutingSettings::default(),
            is_multicast,
            use_flooding: false,
            packet_interval: if is_multicast {
                MULTICAST_PACKET_INTERVAL
            } else {
                UNICAST_PACKET_INTERVAL
            },
        }
    }

    pub fn run(&self) -> StudyCaseResult {
        let mut world = SimWorld::new(self.seed, NODE_COUNT);
        let traffic_start_at = Instant::ZERO + STAGGERED_START_PERIOD * 2;
        world.enable_radio(self.radio_config, traffic_start_at);
        // The workload has a separate generator, so that every variant with the same seed has the
        // same traffic.
        let workload_rng = &mut SecureRng::seed_from_u64(!self.seed);
        for host_index in 0..NODE_COUNT {
            world.hosts[host_index].config.routing = self.routing_settings.clone();
            if self.use_flooding {
                world.enable_flooding_baseline()
            } else {
                world.start_node(host_index)
            }
            world.run_for(STAGGERED_START_PERIOD / NODE_COUNT as u32);
        }
        world.run_until(traffic_start_at);
        let traffic_session_count = if self.is_multicast {
            MULTICAST_SESSION_COUNT
        } else {
            UNICAST_SESSION_COUNT
        };
        let mut traffic_session_start_offsets: Vec<Duration> = (0..traffic_session_count)
            .map(|_| sample_jitter(workload_rng, SIMULATION_DURATION))
            .collect();
        let mut case_result = StudyCaseResult::default();
        let mut group_member_host_indices = Vec::new();
        let mut previous_tree_snapshot = None;
        world.captured_datagrams = Some(Vec::new());
        for elapsed_seconds in 0..SIMULATION_DURATION.as_secs() {
            if self.is_multicast
                && elapsed_seconds % GROUP_MEMBERSHIP_CHANGE_INTERVAL.as_secs() == 0
            {
                change_random_group_membership(
                    &mut world,
                    &mut group_member_host_indices,
                    workload_rng,
                );
            }
            for start_time in traffic_session_start_offsets
                .extract_if(.., |start_time| start_time.as_secs() == elapsed_seconds)
            {
                world.start_flow_after(
                    start_time - seconds(elapsed_seconds),
                    self.generate_traffic_session(
                        SIMULATION_DURATION - start_time,
                        &group_member_host_indices,
                        workload_rng,
                    ),
                );
            }
            world.run_for(seconds(1));
            case_result.record_frame_counts(&mut world);
            if self.is_multicast
                && case_result.merge_drawings.is_none()
                && self.radio_config.side > 50.0
            {
                case_result.merge_drawings = detect_tree_merge(
                    &mut world,
                    &group_member_host_indices,
                    &mut previous_tree_snapshot,
                );
            }
        }
        world.run_for(DRAIN_DURATION);
        StudyCaseResult {
            delivery_stats: DeliveryStats::from_packets(&world.delivery_log.sent_packets),
            message_counts: world.count_routing_messages(),
            ..case_result
        }
    }

    /// Generates a random session. Two in three multicast sessions have a group member as their
    /// source, and the rest have any node.
    fn generate_traffic_session(
        &self,
        remaining_duration: Duration,
        group_member_host_indices: &[usize],
        workload_rng: &mut SecureRng,
    ) -> TrafficFlow {
        let mut source_host_index = workload_rng.random_range(0..NODE_COUNT);
        let packet_interval = self.packet_interval;
        let traffic_destination = if self.is_multicast {
            TrafficDestination::Group(STUDY_GROUP)
        } else {
            TrafficDestination::Host(
                (source_host_index + workload_rng.random_range(1..NODE_COUNT)) % NODE_COUNT,
            )
        };
        if !group_member_host_indices.is_empty() && workload_rng.random_ratio(2, 3) {
            source_host_index = group_member_host_indices
                [workload_rng.random_range(0..group_member_host_indices.len())];
        }
        let packet_count = -MEAN_SESSION_PACKETS * (1.0 - workload_rng.random::<f64>()).ln();
        TrafficFlow {
            source_host_index,
            destination: traffic_destination,
            packet_interval,
            packet_count: packet_count.min(remaining_duration.div_duration_f64(packet_interval))
                as u64,
            payload_len: PACKET_BYTES - IPV4_UDP_HEADERS_LEN,
        }
    }
}

fn change_random_group_membership(
    world: &mut SimWorld,
    group_member_host_indices: &mut Vec<usize>,
    workload_rng: &mut SecureRng,
) {
    let host_index = workload_rng.random_range(0..NODE_COUNT);
    if group_member_host_indices.len() == MAX_GROUP_MEMBERS
        || !group_member_host_indices.is_empty() && workload_rng.random_ratio(1, 4)
    {
        world.set_group_membership(
            group_member_host_indices
                .remove(workload_rng.random_range(0..group_member_host_indices.len())),
            STUDY_GROUP,
            false,
        );
    } else if !group_member_host_indices.contains(&host_index) {
        group_member_host_indices.push(host_index);
        world.set_group_membership(host_index, STUDY_GROUP, true);
    }
}

/// Detects a multicast tree merge: the group has the same members (at least six) as in
/// `previous_tree_snapshot`, but fewer leaders. Returns drawings of the network before and after
/// the merge.
fn detect_tree_merge(
    world: &mut SimWorld,
    group_member_host_indices: &[usize],
    previous_tree_snapshot: &mut Option<(Vec<usize>, usize, String)>,
) -> Option<[String; 2]> {
    let is_leader = |host_index: &&usize| {
        world.hosts[**host_index].node.as_ref().is_some_and(|node| {
            node.maodv()
                .group_entries
                .get(&STUDY_GROUP)
                .is_some_and(|group_entry| group_entry.is_leader())
        })
    };
    let leader_count = group_member_host_indices.iter().filter(is_leader).count();
    let is_tree_converged =
        group_member_host_indices.len() >= 6 && world.check_multicast_trees(STUDY_GROUP).is_ok();
    match previous_tree_snapshot.take() {
        Some((previous_members, previous_leader_count, previous_drawing))
            if is_tree_converged
                && previous_members == group_member_host_indices
                && leader_count < previous_leader_count =>
        {
            return Some([
                previous_drawing,
                world.draw_topology("After the merge", Some(STUDY_GROUP)),
            ]);
        }
        _ if is_tree_converged => {
            *previous_tree_snapshot = Some((
                group_member_host_indices.to_vec(),
                leader_count,
                world.draw_topology("Before the merge", Some(STUDY_GROUP)),
            ))
        }
        snapshot => *previous_tree_snapshot = snapshot,
    }
    None
}

impl StudyCaseResult {
    fn record_frame_counts(&mut self, world: &mut SimWorld) {
        for (_, datagram) in world
            .captured_datagrams
            .iter_mut()
            .flat_map(|captured_datagrams| captured_datagrams.drain(..))
        {
            self.transmission_count += 1;
            let link_maintenance_frame_types = [
                FrameType::Hello,
                FrameType::Beacon,
                FrameType::HandshakeInitiation,
                FrameType::HandshakeResponse,
            ];
            self.link_maintenance_frame_count += u64::from(
                link_maintenance_frame_types
                    .iter()
                    .any(|frame_type| *frame_type as u8 == datagram.bytes[0]),
            );
        }
    }
}

/// Appends the statistics of several simulation runs to `row`. Ratios are computed over all packets
/// of all runs, and counts are the mean per run.
fn summarise_results(
    mut row: ReportRow,
    case_results: &[StudyCaseResult],
    message_labels: &[&'static str],
) -> ReportRow {
    let delivery_stats = case_results
        .iter()
        .map(|case_result| case_result.delivery_stats)
        .fold(DeliveryStats::default(), DeliveryStats::merge_stats);
    let compute_mean = |get_count: &dyn Fn(&StudyCaseResult) -> u64| {
        (case_results.iter().map(get_count).sum::<u64>() / case_results.len() as u64).into()
    };
    row.extend([
        (
            "with_path_%",
            to_rounded_json(delivery_stats.compute_delivery_percentages().0),
        ),
        (
            "raw_%",
            to_rounded_json(delivery_stats.compute_delivery_percentages().1),
        ),
        ("delay_ms", to_rounded_json(delivery_stats.mean_delay_ms())),
    ]);
    row.extend(message_labels.iter().map(|message_label| {
        (
            *message_label,
            compute_mean(&|case_result| {
                case_result
                    .message_counts
                    .get(*message_label)
                    .copied()
                    .unwrap_or(0)
            }),
        )
    }));
    row.extend([
        (
            "hello",
            compute_mean(&|case_result| case_result.link_maintenance_frame_count),
        ),
        (
            "frames",
            compute_mean(&|case_result| case_result.transmission_count),
        ),
    ]);
    row
}

/// Runs every variant with every seed. Returns one row for each variant, and the result of every
/// run.
fn run_variants(
    study_options: StudyOptions<'_>,
    study_variants: Vec<(ReportRow, StudyCase)>,
    message_labels: &[&'static str],
) -> (Vec<ReportRow>, Vec<StudyCaseResult>) {
    let run_seeds = study_options.list_seeds(10);
    let study_cases: Vec<StudyCase> = study_variants
        .iter()
        .flat_map(|(_, study_case)| {
            run_seeds.iter().map(|seed| StudyCase {
                seed: *seed,
                ..study_case.clone()
            })
        })
        .collect();
    let case_results = study_options.map_parallel(&study_cases, StudyCase::run);
    let report_rows = study_variants
        .into_iter()
        .zip(case_results.chunks(run_seeds.len()))
        .map(|((row, _), variant_results)| summarise_results(row, variant_results, message_labels));
    (report_rows.collect(), case_results)
}

fn build_plot(
    file_name: &str,
    chart_title: &str,
    y_label: &str,
    report_table: &ReportTable,
    series_specs: &[(&str, &str, &str)],
) -> (String, String) {
    let build_series =
        |(series_name, variant_name, column_name): &(&str, &str, &str)| ChartSeries {
            legend_label: (*series_name).to_owned(),
            data_points: report_table
                .extract_points("speed", column_name, |row| row[0].1 == *variant_name),
        };
    (
        file_name.to_owned(),
        chart::draw_line_chart(
            chart_title,
            "Speed, m/s",
            y_label,
            &series_specs.iter().map(build_series).collect::<Vec<_>>(),
        ),
    )
}

pub fn run_unicast_study(study_options: StudyOptions<'_>) -> SimReport {
    let aodv_draft_settings = RoutingSettings {
        timers: RoutingTimerMode::Draft,
        link_resend: false,
        ..RoutingSettings::default()
    };
    let study_variants = [
        ("measured", RoutingSettings::default()),
        ("draft", aodv_draft_settings),
    ]
    .into_iter()
    .flat_map(|(variant_name, routing_settings)| {
        NODE_SPEEDS.map(|node_speed| {
            (
                vec![
                    ("timers", variant_name.into()),
                    ("speed", node_speed.into()),
                ],
                StudyCase {
                    routing_settings: routing_settings.clone(),
                    ..StudyCase::new(0, 50.0, node_speed, false)
                },
            )
        })
    });
    let report_table = ReportTable {
        table_name: "unicast",
        rows: run_variants(
            study_options,
            study_variants.collect(),
            &ROUTING_MESSAGE_LABELS[..4],
        )
        .0,
    };
    let delivery_plot_series = [
        ("with a path", "measured", "with_path_%"),
        ("raw", "measured", "raw_%"),
        ("drafts' timers, with a path", "draft", "with_path_%"),
        ("drafts' timers, raw", "draft", "raw_%"),
    ];
    let overhead_plot_series = ROUTING_MESSAGE_LABELS[..4]
        .iter()
        .map(|message_label| (*message_label, "measured", *message_label))
        .collect::<Vec<_>>();
    let svg_plots = vec![
        build_plot(
            "unicast-delivery.svg",
            "Unicast delivery, 50 m square",
            "Per cent",
            &report_table,
            &delivery_plot_series,
        ),
        build_plot(
            "unicast-overhead.svg",
            "Unicast control overhead",
            "Messages in a run",
            &report_table,
            &overhead_plot_series,
        ),
    ];
    SimReport {
        report_tables: vec![report_table],
        svg_plots,
        invariant_violations: Vec::new(),
    }
}

pub fn run_multicast_study(study_options: StudyOptions<'_>) -> SimReport {
    let multicast_scenarios = [
        ("50 m", 50.0, false),
        ("50 m flooding", 50.0, true),
        ("85 m", 85.0, false),
        ("85 m flooding", 85.0, true),
    ];
    let study_variants = multicast_scenarios.into_iter().flat_map(
        |(scenario_name, area_side_metres, use_flooding)| {
            NODE_SPEEDS.map(|node_speed| {
                (
                    vec![
                        ("scenario", scenario_name.into()),
                        ("speed", node_speed.into()),
                    ],
                    StudyCase {
                        use_flooding,
                        ..StudyCase::new(0, area_side_metres, node_speed, true)
                    },
                )
            })
        },
    );
    let message_labels = ["rreq", "rrep", "mact", "grph"];
    let (rows, case_results) =
        run_variants(study_options, study_variants.collect(), &message_labels);
    let report_table = ReportTable {
        table_name: "multicast",
        rows,
    };
    let build_overhead_plot_series = |study_variant_name| {
        message_labels.map(|message_label| (message_label, study_variant_name, message_label))
    };
    let mut svg_plots = vec![
        build_plot(
            "multicast-delivery.svg",
            "Multicast delivery to connected members",
            "Per cent",
            &report_table,
            &multicast_scenarios
                .map(|(scenario_name, ..)| (scenario_name, scenario_name, "with_path_%")),
        ),
        build_plot(
            "multicast-overhead-50.svg",
            "Multicast control overhead, 50 m square",
            "Messages in a run",
            &report_table,
            &build_overhead_plot_series("50 m"),
        ),
        build_plot(
            "multicast-overhead-85.svg",
            "Multicast control overhead, 85 m square",
            "Messages in a run",
            &report_table,
            &build_overhead_plot_series("85 m"),
        ),
    ];
    let tree_merge_drawings = case_results
        .into_iter()
        .find_map(|case_result| case_result.merge_drawings)
        .into_iter()
        .flatten();
    svg_plots.extend(
        ["merge-before.svg", "merge-after.svg"]
            .map(str::to_owned)
            .into_iter()
            .zip(tree_merge_drawings),
    );
    SimReport {
        report_tables: vec![report_table],
        svg_plots,
        invariant_violations: Vec::new(),
    }
}

/// Finds where the channel saturates, by running the 50 m multicast scenario at increasing packet
/// rates.
pub fn run_load_study(study_options: StudyOptions<'_>) -> SimReport {
    let study_variants = [4, 10, 20, 50].map(|packets_per_second: u32| {
        let study_case = StudyCase {
            packet_interval: seconds(1) / packets_per_second,
            ..StudyCase::new(0, 50.0, 0.4, true)
        };
        (
            vec![("packets_a_second", packets_per_second.into())],
            study_case,
        )
    });
    let report_table = ReportTable {
        table_name: "load",
        rows: run_variants(study_options, study_variants.into(), &[]).0,
    };
    SimReport {
        report_tables: vec![report_table],
        ..SimReport::default()
    }
}

pub fn run_routing_options_study(study_options: StudyOptions<'_>) -> SimReport {
    type RoutingSettingsMutator = fn(&mut RoutingSettings);
    let routing_settings_variants: [(&str, RoutingSettingsMutator); 14] = [
        ("defaults", |_| ()),
        ("metric = hops", |routing_settings| {
            routing_settings.metric = RouteMetricKind::Hops
        }),
        ("timers = draft", |routing_settings| {
            routing_settings.timers = RoutingTimerMode::Draft
        }),
        ("no expanding_ring", |routing_settings| {
            routing_settings.expanding_ring = false
        }),
        ("no intermediate_replies", |routing_settings| {
            routing_settings.intermediate_replies = false
        }),
        ("no precursors", |routing_settings| {
            routing_settings.precursors = false
        }),
        ("no local_repair", |routing_settings| {
            routing_settings.local_repair = false
        }),
        ("no reply_ack", |routing_settings| {
            routing_settings.reply_ack = false
        }),
        ("multicast_replies", |routing_settings| {
            routing_settings.multicast_replies = true
        }),
        ("added_information", |routing_settings| {
            routing_settings.added_information = true
        }),
        ("no aggregation", |routing_settings| {
            routing_settings.aggregation = false
        }),
        ("no link_resend", |routing_settings| {
            routing_settings.link_resend = false
        }),
        ("jitter = 0", |routing_settings| {
            routing_settings.jitter = HumanDuration::default()
        }),
        ("jitter = 20ms", |routing_settings| {
            routing_settings.jitter = HumanDuration(millis(20))
        }),
    ];
    let study_variants = routing_settings_variants.map(|(variant_name, apply_change)| {
        let mut study_case = StudyCase::new(0, 50.0, 1.0, false);
        apply_change(&mut study_case.routing_settings);
        (vec![("setting", variant_name.into())], study_case)
    });
    SimReport {
        report_tables: vec![ReportTable {
            table_name: "options",
            rows: run_variants(
                study_options,
                study_variants.into(),
                &ROUTING_MESSAGE_LABELS[..3],
            )
            .0,
        }],
        ..SimReport::default()
    }
}
