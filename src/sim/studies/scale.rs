//! Studies of how per-node costs grow with the number of nodes.

use std::net::{IpAddr, Ipv4Addr};

use rand::RngExt;

use super::StudyOptions;
use crate::aodv::table::RouteKey;
use crate::sim::report::{ReportRow, ReportTable, SimReport, to_rounded_json};
use crate::sim::{
    DeliveryStats, NatConfig, SegmentConfig, SimWorld, TrafficDestination, TrafficFlow,
};
use crate::time::{Duration, millis, seconds};

const STUDY_GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 1, 2, 3));
const PUBLIC_MEMBER_COUNT: usize = 3;
const SAMPLED_PAIR_COUNT: usize = 50;
/// The warm-up time before idle traffic is measured, during which every backoff timer reaches its
/// maximum interval. `IDLE_MEASUREMENT_DURATION` covers two of the longest such intervals.
const CONVERGENCE_DURATION: Duration = seconds(600);
const IDLE_MEASUREMENT_DURATION: Duration = seconds(600);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TopologyKind {
    Lan,
    /// A square grid, in which each node is linked to its four adjacent nodes.
    Grid,
    /// Each node is behind a separate NAT, and dials one of a few public members.
    BehindNats,
}

pub struct ScaleMetrics {
    pub delivered_percent: f64,
    pub direct_route_percent: f64,
    /// The mean number of routing messages per node for one route discovery.
    pub messages_per_discovery: f64,
    pub idle_bytes_per_second: f64,
    pub max_idle_bytes_per_second: f64,
    pub max_wakeups_per_second: f64,
    mean_link_count: f64,
    mean_route_count: f64,
    /// The bytes that the whole network sends when one node joins.
    pub join_bytes: u64,
}

pub fn build_topology_world(seed: u64, topology_kind: TopologyKind, node_count: usize) -> SimWorld {
    let mut world = SimWorld::new(seed, node_count);
    match topology_kind {
        TopologyKind::Lan => {
            let _ = world.connect_hosts(0..node_count, SegmentConfig::default());
        }
        TopologyKind::Grid => {
            let grid_width = node_count.isqrt();
            for host_index in 1..node_count {
                let adjacent_host_indices = [
                    (host_index % grid_width > 0).then(|| host_index - 1),
                    host_index.checked_sub(grid_width),
                ];
                adjacent_host_indices
                    .into_iter()
                    .flatten()
                    .for_each(|adjacent_host_index| {
                        _ = world.connect_hosts(
                            [host_index, adjacent_host_index],
                            SegmentConfig::default(),
                        )
                    });
            }
        }
        TopologyKind::BehindNats => {
            let internet_segment_index = world.connect_hosts(
                0..PUBLIC_MEMBER_COUNT,
                SegmentConfig::new_internet(millis(10)),
            );
            for host_index in 1..node_count {
                if host_index >= PUBLIC_MEMBER_COUNT {
                    world.attach_behind_nat(
                        [host_index],
                        internet_segment_index,
                        NatConfig::default(),
                    );
                }
                world.add_configured_peer(
                    host_index,
                    if host_index < PUBLIC_MEMBER_COUNT {
                        0
                    } else {
                        host_index % PUBLIC_MEMBER_COUNT
                    },
                    internet_segment_index,
                );
            }
        }
    }
    world
}

pub fn measure_scale_metrics(
    seed: u64,
    topology_kind: TopologyKind,
    node_count: usize,
    should_join_group: bool,
) -> ScaleMetrics {
    let mut world = build_topology_world(seed, topology_kind, node_count);
    let joiner_host_index = node_count - 1;
    for host_index in 0..joiner_host_index {
        world.start_node(host_index);
        world.run_for(millis(20));
    }
    (0..node_count)
        .filter(|_| should_join_group)
        .for_each(|host_index| world.set_group_membership(host_index, STUDY_GROUP, true));
    world.run_for(seconds(30));
    let join_traffic_byte_count = measure_join_bytes(&mut world, joiner_host_index);
    world.run_for(CONVERGENCE_DURATION);
    let read_counters = |world: &SimWorld| {
        world
            .hosts
            .iter()
            .map(|sim_host| (sim_host.sent_volume.bytes, sim_host.wakeup_count))
            .collect::<Vec<_>>()
    };
    let initial_host_counters = read_counters(&world);
    world.run_for(IDLE_MEASUREMENT_DURATION);
    let to_count_per_second = |initial_count: u64, final_count: u64| {
        (final_count - initial_count) as f64 / IDLE_MEASUREMENT_DURATION.as_secs_f64()
    };
    let (byte_rates, wakeup_rates): (Vec<f64>, Vec<f64>) = initial_host_counters
        .iter()
        .zip(read_counters(&world))
        .map(|(start_counters, end_counters)| {
            (
                to_count_per_second(start_counters.0, end_counters.0),
                to_count_per_second(start_counters.1, end_counters.1),
            )
        })
        .unzip();
    let compute_mean = |get_host_metric: &dyn Fn(usize) -> f64| {
        (0..node_count).map(get_host_metric).sum::<f64>() / node_count as f64
    };
    let mean_link_count = compute_mean(&|host_index| {
        world
            .get_running_node(host_index)
            .link_layer()
            .neighbours()
            .len() as f64
    });
    let (delivered_percent, direct_percent, message_count) = measure_random_pairs(&mut world);
    ScaleMetrics {
        delivered_percent,
        direct_route_percent: direct_percent,
        messages_per_discovery: message_count / node_count as f64,
        idle_bytes_per_second: compute_mean(&|host_index| byte_rates[host_index]),
        max_idle_bytes_per_second: byte_rates.iter().copied().fold(0.0, f64::max),
        max_wakeups_per_second: wakeup_rates.into_iter().fold(0.0, f64::max),
        mean_link_count,
        mean_route_count: compute_mean(&|host_index| {
            world.hosts[host_index].node.as_ref().map_or(0.0, |node| {
                node.aodv().route_table.route_entries.len() as f64
            })
        }),
        join_bytes: join_traffic_byte_count,
    }
}

/// Returns the total bytes of link frames that are sent while the host at `joiner_host_index`
/// synchronises its roster. In this study they are all roster and routing messages.
fn measure_join_bytes(world: &mut SimWorld, joiner_host_index: usize) -> u64 {
    world.hosts[joiner_host_index].reduce_to_enrolment_roster();
    world.captured_datagrams = Some(Vec::new());
    world.start_node(joiner_host_index);
    world.run_for(seconds(10));
    assert_eq!(
        world.get_running_node(joiner_host_index).roster().digest(),
        world.get_running_node(0).roster().digest(),
        "the joiner's roster must match the first node's"
    );
    let frames = world
        .captured_datagrams
        .take()
        .into_iter()
        .flatten()
        .map(|(_, datagram)| datagram.bytes);
    frames
        .filter(|bytes| bytes[0] == crate::wire::frame::FrameType::Link as u8)
        .map(|bytes| bytes.len() as u64)
        .sum()
}

/// Sends traffic between random pairs. Returns the percentage of packets delivered, the percentage
/// of pairs with a direct route, and the routing messages per pair. On a LAN no pair needs a route
/// discovery, so the messages of a discovery for a stopped node are counted instead.
fn measure_random_pairs(world: &mut SimWorld) -> (f64, f64, f64) {
    let host_count = world.hosts.len();
    let count_routing_messages = |world: &SimWorld| {
        world
            .count_routing_messages()
            .iter()
            .filter(|(label, _)| *label != "grph" && *label != "mact")
            .map(|(_, count)| *count)
            .sum::<u64>() as f64
    };
    let first_packet_index = world.delivery_log.sent_packets.len();
    let initial_message_count = count_routing_messages(world);
    let mut direct_route_count = 0;
    for _ in 0..SAMPLED_PAIR_COUNT {
        let source_host_index = world.rng.random_range(0..host_count);
        let destination_host_index =
            (source_host_index + world.rng.random_range(1..host_count)) % host_count;
        world.start_flow(TrafficFlow {
            source_host_index,
            destination: TrafficDestination::Host(destination_host_index),
            packet_interval: millis(200),
            packet_count: 3,
            payload_len: 64,
        });
        world.run_for(seconds(2));
        let route = world.get_running_node(source_host_index).get_valid_route(
            world.now,
            RouteKey::best_effort(world.hosts[destination_host_index].node_id()),
        );
        direct_route_count +=
            usize::from(route.is_some_and(|route| route.route_distance.hop_count == 1));
    }
    let delivered_percent =
        DeliveryStats::from_packets(&world.delivery_log.sent_packets[first_packet_index..])
            .compute_delivery_percentages()
            .1
            .unwrap_or(0.0);
    let mut messages_per_pair =
        (count_routing_messages(world) - initial_message_count) / SAMPLED_PAIR_COUNT as f64;
    if messages_per_pair == 0.0 {
        world.stop_node(host_count - 1, true);
        world.run_for(seconds(200));
        let originator_host_index = host_count / 2;
        let initial_message_count = count_routing_messages(world);
        world.start_flow(TrafficFlow {
            source_host_index: originator_host_index,
            destination: TrafficDestination::Host(host_count - 1),
            packet_interval: seconds(1),
            packet_count: 1,
            payload_len: 64,
        });
        world.run_for(millis(30));
        messages_per_pair = count_routing_messages(world) - initial_message_count;
    }
    (
        delivered_percent,
        100.0 * direct_route_count as f64 / SAMPLED_PAIR_COUNT as f64,
        messages_per_pair,
    )
}

fn build_scale_report(
    study_options: StudyOptions<'_>,
    report_table_name: &'static str,
    scale_cases: &[(&str, TopologyKind, usize, bool)],
) -> SimReport {
    let build_row = |(shape_label, topology_kind, node_count, join_group): &(
        &str,
        TopologyKind,
        usize,
        bool,
    )|
     -> ReportRow {
        let scale_metrics =
            measure_scale_metrics(study_options.seed, *topology_kind, *node_count, *join_group);
        vec![
            ("shape", (*shape_label).into()),
            ("nodes", (*node_count).into()),
            (
                "delivered_%",
                to_rounded_json(scale_metrics.delivered_percent),
            ),
            (
                "direct_%",
                to_rounded_json(scale_metrics.direct_route_percent),
            ),
            (
                "search_msgs",
                to_rounded_json(scale_metrics.messages_per_discovery),
            ),
            (
                "idle_B/s",
                to_rounded_json(scale_metrics.idle_bytes_per_second),
            ),
            (
                "busiest_B/s",
                to_rounded_json(scale_metrics.max_idle_bytes_per_second),
            ),
            (
                "wakes/s",
                to_rounded_json(scale_metrics.max_wakeups_per_second),
            ),
            ("links", to_rounded_json(scale_metrics.mean_link_count)),
            ("routes", to_rounded_json(scale_metrics.mean_route_count)),
            ("join_bytes", scale_metrics.join_bytes.into()),
        ]
    };
    SimReport {
        report_tables: vec![ReportTable {
            table_name: report_table_name,
            rows: study_options.map_parallel(scale_cases, build_row),
        }],
        ..SimReport::default()
    }
}

pub fn run_dense_lan_study(study_options: StudyOptions<'_>) -> SimReport {
    let build_lan_case = |node_count| ("lan", TopologyKind::Lan, node_count, false);
    build_scale_report(
        study_options,
        "crowd",
        &[
            build_lan_case(100),
            build_lan_case(30),
            ("lan, one group", TopologyKind::Lan, 30, true),
            build_lan_case(9),
            build_lan_case(2),
        ],
    )
}

pub fn run_scale_study(study_options: StudyOptions<'_>) -> SimReport {
    let scale_cases = [1000, 100].map(|node_count| {
        [
            ("field", TopologyKind::Grid, node_count, false),
            ("nats", TopologyKind::BehindNats, node_count, false),
        ]
    });
    build_scale_report(study_options, "scale", scale_cases.as_flattened())
}
