//! Tests of congestion-controlled links, on paths with a bottleneck rate and a queue.

mod random_paths;

use super::tcp_model::{TcpTransfer, run_transfers};
use crate::sim::bottleneck::QueueDiscipline;
use crate::sim::{SegmentConfig, SimWorld, TrafficDestination, TrafficFlow};
use crate::time::{Duration, millis, seconds};
use crate::units::{Bandwidth, HumanDuration};

fn read_environment_number(variable_name: &str, default_value: u64) -> u64 {
    std::env::var(variable_name).map_or(default_value, |variable_value| {
        variable_value.parse().unwrap()
    })
}

/// Returns `default_count`, or `full_count` if `CONGESTION_FULL` is set.
fn select_case_count(default_count: usize, full_count: usize) -> usize {
    std::env::var_os("CONGESTION_FULL").map_or(default_count, |_| full_count)
}

/// Returns the first `default_count` of `cases`, or all of them if `CONGESTION_FULL` is set.
fn select_cases<T>(
    default_count: usize,
    cases: impl IntoIterator<Item = T>,
) -> impl Iterator<Item = T> {
    cases
        .into_iter()
        .take(select_case_count(default_count, usize::MAX))
}

fn build_bottleneck_segment(rate_mbps: u64, rtt_ms: u64, queue_capacity_ms: u64) -> SegmentConfig {
    SegmentConfig {
        rate: Some(Bandwidth(rate_mbps * 1_000_000)),
        queue: HumanDuration(millis(queue_capacity_ms)),
        ..SegmentConfig::with_delay(millis(rtt_ms) / 2)
    }
}

fn with_loss(loss_probability: f64, segment_config: SegmentConfig) -> SegmentConfig {
    SegmentConfig {
        loss: loss_probability,
        ..segment_config
    }
}

fn with_queue_discipline(
    queue_discipline: QueueDiscipline,
    segment_config: SegmentConfig,
) -> SegmentConfig {
    SegmentConfig {
        discipline: queue_discipline,
        ..segment_config
    }
}

fn create_chain_network(seed: u64, segment_config: SegmentConfig, hop_count: usize) -> SimWorld {
    let mut world = SimWorld::new(seed, hop_count + 1);
    (0..hop_count).for_each(|host_index| {
        _ = world.connect_hosts([host_index, host_index + 1], segment_config)
    });
    world.start_all_nodes();
    world.run_for(seconds(6));
    assert!(world.can_reach(0, hop_count));
    world
}

impl SimWorld {
    /// Returns the sorted one-way delays of a flow's packets. A lost packet's delay is
    /// `Duration::MAX`.
    fn get_sorted_delays(&self, flow_index: usize) -> Vec<Duration> {
        let get_packet_delay = |packet: &crate::sim::delivery_log::PacketDeliveryRecord| {
            let first_delivery = packet.host_arrival_times.first();
            first_delivery.map_or(Duration::MAX, |(_, delivered_at)| {
                delivered_at.duration_since(packet.sent_at)
            })
        };
        let mut one_way_delays: Vec<_> = self
            .delivery_log
            .iter_flow_packets(flow_index)
            .map(get_packet_delay)
            .collect();
        one_way_delays.sort();
        one_way_delays
    }
}

/// Runs a TCP transfer and a voice flow to the host at `destination_host_index`. Returns the
/// transfer's rate in Mbit/s after a warm-up, and the voice flow's one-way delays.
fn measure_transfer_with_voice_flow(
    world: &mut SimWorld,
    destination_host_index: usize,
) -> (f64, Vec<Duration>) {
    let mut tcp_transfer = TcpTransfer::through_tunnel(world, 0, destination_host_index);
    // CUBIC may mistake the delay of a link retransmission for queueing and leave slow start early,
    // so a lossy path gets a longer warm-up.
    let is_lossy = world.underlay_network.network_segments[0].config.loss > 0.0;
    run_transfers(
        world,
        [&mut tcp_transfer],
        seconds(if is_lossy { 10 } else { 2 }),
    );
    let voice_flow_index = world.start_voice_flow(0, destination_host_index, 5);
    let [rate_mbps] = run_transfers(world, [&mut tcp_transfer], seconds(6));
    // No packet may be reordered, because TCP would treat it as lost.
    assert_eq!(
        tcp_transfer.reordered_count, 0,
        "on {:?}",
        world.underlay_network.network_segments[0].config
    );
    (rate_mbps, world.get_sorted_delays(voice_flow_index))
}

fn get_median(one_way_delays: &[Duration]) -> Duration {
    one_way_delays[one_way_delays.len() / 2]
}

#[test]
fn stalled_bottleneck_has_same_queue_capacity_as_running_one() {
    use crate::sim::bottleneck::{BottleneckConfig, BottleneckQueue};
    let bottleneck_config = BottleneckConfig {
        rate_bits_per_second: 8_000_000,
        max_queue_delay: millis(200),
        queue_discipline: QueueDiscipline::DropTail,
        periodic_stall: Some((millis(150), seconds(2))),
    };
    for arrival_time in [0, 1750, 1850, 3900].map(millis) {
        let mut bottleneck_queue = BottleneckQueue::default();
        let enqueued_packets = std::iter::from_fn(|| {
            bottleneck_queue.admit_packet(arrival_time, 1000, &bottleneck_config)
        });
        assert_eq!(enqueued_packets.count(), 201, "at {arrival_time:?}");
    }
}

#[test]
fn transfer_saturates_path_while_voice_delay_stays_low() {
    let wifi_segment_config = SegmentConfig {
        stall: HumanDuration(millis(150)),
        ..build_bottleneck_segment(100, 4, 200)
    };
    // The last two columns are the minimum rate in Mbit/s and the maximum RTT in milliseconds.
    let path_cases = [
        ("home", build_bottleneck_segment(50, 20, 100), 1, 47.5, 35),
        (
            "far",
            with_loss(0.01, build_bottleneck_segment(50, 80, 100)),
            1,
            40.0,
            110,
        ),
        ("slow", build_bottleneck_segment(2, 60, 200), 1, 1.9, 110),
        ("Wi-Fi", wifi_segment_config, 1, 88.0, 40),
        (
            "three",
            with_loss(0.01, build_bottleneck_segment(50, 26, 100)),
            3,
            44.0,
            110,
        ),
    ];
    for (path_name, segment_config, hop_count, min_rate_mbps, max_rtt_ms) in
        select_cases(3, path_cases)
    {
        let (rate_mbps, one_way_delays) = measure_transfer_with_voice_flow(
            &mut create_chain_network(11, segment_config, hop_count),
            hop_count,
        );
        let round_trip_time =
            get_median(&one_way_delays) + segment_config.delay.0 * hop_count as u32;
        assert!(rate_mbps > min_rate_mbps, "{path_name}: {rate_mbps} Mbit/s");
        assert!(
            round_trip_time < millis(max_rtt_ms),
            "{path_name}: {round_trip_time:?}"
        );
    }
}

#[test]
fn slow_lossy_path_is_saturated_without_standing_queue() {
    let rates_mbps = Vec::from_iter(select_cases(3, 0..9).map(|seed| {
        let segment_config = SegmentConfig {
            jitter: HumanDuration(millis(seed % 3)),
            ..with_loss(0.02, build_bottleneck_segment(5, 30, 300))
        };
        let (rate_mbps, one_way_delays) = measure_transfer_with_voice_flow(
            &mut create_chain_network(8 + seed, segment_config, 1),
            1,
        );
        assert!(
            get_median(&one_way_delays) < millis(45),
            "{:?}",
            get_median(&one_way_delays)
        );
        rate_mbps
    }));
    assert!(
        rates_mbps.iter().all(|rate_mbps| *rate_mbps > 4.4),
        "{rates_mbps:?} Mbit/s"
    );
}

#[test]
fn high_rtt_path_stays_saturated_after_slow_start_overflow() {
    for (queue_ms, min_rate_mbps) in select_cases(1, [(100, 15.0), (300, 19.5)]) {
        let mut world = create_chain_network(11, build_bottleneck_segment(20, 600, queue_ms), 1);
        let mut tcp_transfer = TcpTransfer::through_tunnel(&mut world, 0, 1);
        run_transfers(&mut world, [&mut tcp_transfer], seconds(12));
        let [rate_mbps] = run_transfers(&mut world, [&mut tcp_transfer], seconds(12));
        assert!(
            rate_mbps > min_rate_mbps,
            "{rate_mbps} Mbit/s with a queue of {queue_ms} ms"
        );
    }
}

#[test]
fn probing_alternate_path_causes_no_spurious_loss() {
    let mut world = SimWorld::new(11, 2);
    for _ in 0..2 {
        world.connect_hosts([0, 1], build_bottleneck_segment(20, 60, 1000));
    }
    let mut world = super::start_and_converge(world);
    world.run_for(seconds(3));
    let mut tcp_transfer = TcpTransfer::through_tunnel(&mut world, 0, 1);
    let rates_mbps =
        [(); 12].map(|()| run_transfers(&mut world, [&mut tcp_transfer], seconds(1))[0]);
    assert!(
        rates_mbps[1..].iter().all(|rate_mbps| *rate_mbps > 19.0),
        "{rates_mbps:?}"
    );
}

#[test]
fn transfer_fails_over_to_alternate_path_quickly() {
    let outage_durations = [0, 1, 2, 3, 4, 5].map(|seed| {
        let mut world = SimWorld::new(seed, 2);
        for rtt_ms in [60, 90] {
            world.connect_hosts([0, 1], build_bottleneck_segment(20, rtt_ms, 1000));
        }
        let mut world = super::start_and_converge(world);
        world.run_for(seconds(3));
        let mut tcp_transfer = TcpTransfer::through_tunnel(&mut world, 0, 1);
        run_transfers(
            &mut world,
            [&mut tcp_transfer],
            seconds(3) + millis(seed * 20),
        );
        world.underlay_network.network_segments[0].config.loss = 1.0;
        // Packets that were already in flight still arrive.
        run_transfers(&mut world, [&mut tcp_transfer], millis(100));
        let intervals_until_transfer_resumes =
            (10..100).find(|_| run_transfers(&mut world, [&mut tcp_transfer], millis(10))[0] > 0.0);
        millis(10 * intervals_until_transfer_resumes.unwrap())
    });
    assert!(
        outage_durations.iter().sum::<Duration>() / 6 < millis(370),
        "{outage_durations:?}"
    );
}

#[test]
fn random_loss_with_jitter_is_not_mistaken_for_shallow_queue() {
    let segment_config = SegmentConfig {
        jitter: HumanDuration(millis(6)),
        ..with_loss(0.01, build_bottleneck_segment(20, 60, 100))
    };
    let rates_mbps = [17, 18, 19, 20].map(|seed| {
        let mut world = create_chain_network(seed, segment_config, 1);
        let mut tcp_transfer = TcpTransfer::through_tunnel(&mut world, 0, 1);
        run_transfers(&mut world, [&mut tcp_transfer], seconds(10));
        run_transfers(&mut world, [&mut tcp_transfer], seconds(10))[0]
    });
    assert!(
        rates_mbps.iter().sum::<f64>() / 4.0 > 14.0,
        "{rates_mbps:?} Mbit/s"
    );
}

#[test]
fn disabled_congestion_control_exposes_queue_and_loss_to_tcp() {
    let measure_without_congestion_control = |segment_config| {
        let mut world = SimWorld::new(11, 2);
        world.connect_hosts([0, 1], segment_config);
        world.hosts[0].config.congestion_control = false;
        measure_transfer_with_voice_flow(&mut super::start_and_converge(world), 1)
    };
    let (_, one_way_delays) =
        measure_without_congestion_control(build_bottleneck_segment(10, 20, 100));
    assert!(get_median(&one_way_delays) > millis(50));
    let (rate_mbps, _) =
        measure_without_congestion_control(with_loss(0.01, build_bottleneck_segment(50, 80, 100)));
    assert!(rate_mbps < 6.0, "{rate_mbps}");
}

#[test]
fn voice_losses_are_retransmitted_in_time_during_transfer() {
    let mut world = create_chain_network(
        12,
        with_loss(0.05, build_bottleneck_segment(10, 40, 100)),
        1,
    );
    let mut tcp_transfer = TcpTransfer::through_tunnel(&mut world, 0, 1);
    let voice_flow_index = world.start_voice_flow(0, 1, 20);
    run_transfers(&mut world, [&mut tcp_transfer], seconds(21));
    let one_way_delays = world.get_sorted_delays(voice_flow_index);
    let late_count = one_way_delays
        .iter()
        .filter(|one_way_delay| **one_way_delay > millis(150))
        .count();
    assert!(
        late_count * 1000 <= one_way_delays.len() * 6,
        "{late_count} of {}",
        one_way_delays.len()
    );
}

/// Runs a transfer through the tunnel beside one outside it, and returns their shares of the path.
/// Then checks that the path's queue drains after the outside transfer stops.
fn measure_competing_shares(
    seed: u64,
    segment_config: SegmentConfig,
    tunnel_starts_first: bool,
) -> [f64; 2] {
    let path_rate_bps = segment_config.rate.unwrap().0;
    let mut world = create_chain_network(seed, segment_config, 1);
    let mut tunnel_transfer = TcpTransfer::through_tunnel(&mut world, 0, 1);
    let mut cross_traffic = TcpTransfer::outside_tunnel(&world, 0, 0);
    let first_transfer = if tunnel_starts_first {
        &mut tunnel_transfer
    } else {
        &mut cross_traffic
    };
    run_transfers(&mut world, [first_transfer], millis(1900 + seed % 13 * 37));
    let rates_mbps = run_transfers(
        &mut world,
        [&mut tunnel_transfer, &mut cross_traffic],
        seconds(20),
    );

    run_transfers(&mut world, [&mut tunnel_transfer], seconds(3));
    let voice_flow_index = world.start_voice_flow(0, 1, 1);
    run_transfers(&mut world, [&mut tunnel_transfer], seconds(2));
    let median_delay = get_median(&world.get_sorted_delays(voice_flow_index));
    // On the slowest path, the controller's target queueing delay plus the transmission time of the
    // extra frames in its window exceeds 15 ms.
    let frame_time = seconds(1500 * 8) / path_rate_bps as u32;
    // The measured delay also includes the voice packet's own transmission.
    let voice_packet_time = seconds(150 * 8) / path_rate_bps as u32;
    let max_delay =
        segment_config.delay.0 + millis(15).max(millis(7) + frame_time * 4 + voice_packet_time);
    assert!(
        median_delay < max_delay,
        "{median_delay:?} with seed {seed} on {segment_config:?}, {tunnel_starts_first}"
    );
    rates_mbps.map(|rate_mbps| rate_mbps * 1e6 / path_rate_bps as f64)
}

/// Checks that each of two competing transfers gets 30% of each path, whichever starts first.
/// `SEED` sets the first of the `seed_count` seeds.
fn assert_fair_shares(segment_configs: impl Iterator<Item = SegmentConfig>, seed_count: usize) {
    let mut min_share = 1.0_f64;
    for (path_index, segment_config) in segment_configs.enumerate() {
        for seed in (read_environment_number("SEED", 13)..).take(seed_count) {
            for tunnel_starts_first in [true, false] {
                let path_shares =
                    measure_competing_shares(seed, segment_config, tunnel_starts_first);
                println!(
                    "seed {seed}, path {path_index}, tunnel first {tunnel_starts_first}: {path_shares:.2?}"
                );
                min_share = path_shares.into_iter().fold(min_share, f64::min);
            }
        }
    }
    assert!(min_share > 0.3, "a transfer got {min_share:.2} of a path");
}

#[test]
fn cross_traffic_gets_fair_share_of_shallow_queue() {
    let segment_configs = [
        build_bottleneck_segment(20, 60, 5),
        build_bottleneck_segment(20, 20, 5),
    ];
    assert_fair_shares(select_cases(1, segment_configs), select_case_count(3, 12));
}

#[test]
fn cross_traffic_gets_fair_share_and_queue_drains_after_it_stops() {
    let segment_configs = [
        build_bottleneck_segment(50, 20, 100),
        build_bottleneck_segment(5, 30, 20),
        with_queue_discipline(
            QueueDiscipline::Policer,
            build_bottleneck_segment(20, 20, 20),
        ),
        with_queue_discipline(
            QueueDiscipline::Codel,
            build_bottleneck_segment(20, 20, 200),
        ),
    ];
    assert_fair_shares(select_cases(2, segment_configs), select_case_count(1, 4));
}

#[test]
fn policer_is_shared_fairly_after_path_had_queue() {
    let mut world = create_chain_network(13, build_bottleneck_segment(20, 20, 200), 1);
    let mut tunnel_transfer = TcpTransfer::through_tunnel(&mut world, 0, 1);
    let mut cross_traffic = TcpTransfer::outside_tunnel(&world, 0, 0);
    run_transfers(&mut world, [&mut tunnel_transfer], seconds(4));
    world.underlay_network.network_segments[0].config = with_queue_discipline(
        QueueDiscipline::Policer,
        build_bottleneck_segment(20, 20, 20),
    );
    let rates_mbps = run_transfers(
        &mut world,
        [&mut tunnel_transfer, &mut cross_traffic],
        seconds(15),
    );
    assert!(
        rates_mbps.iter().all(|rate_mbps| *rate_mbps > 6.0),
        "{rates_mbps:?} Mbit/s"
    );
}

#[test]
fn controller_adapts_to_path_change_within_two_seconds() {
    for (initial_segment_config, changed_segment_config) in [
        (
            build_bottleneck_segment(4, 20, 100),
            build_bottleneck_segment(20, 20, 100),
        ),
        (
            build_bottleneck_segment(20, 20, 100),
            build_bottleneck_segment(4, 20, 500),
        ),
        (
            build_bottleneck_segment(20, 20, 100),
            build_bottleneck_segment(20, 50, 100),
        ),
    ] {
        let mut world = create_chain_network(14, initial_segment_config, 1);
        // Several transfers are used, because a single TCP transfer would discover a higher rate
        // more slowly than the link's congestion controller does.
        let mut tcp_transfers = [1, 2, 3, 4].map(|port| {
            let mut tcp_transfer = TcpTransfer::through_tunnel(&mut world, 0, 1);
            tcp_transfer.port = port;
            tcp_transfer
        });
        run_transfers(&mut world, tcp_transfers.each_mut(), seconds(5));
        world.underlay_network.network_segments[0].config = changed_segment_config;
        run_transfers(&mut world, tcp_transfers.each_mut(), seconds(2));
        let voice_flow_index = world.start_voice_flow(0, 1, 1);
        let rate_mbps: f64 = run_transfers(&mut world, tcp_transfers.each_mut(), seconds(2))
            .iter()
            .sum();
        let queueing_delay =
            get_median(&world.get_sorted_delays(voice_flow_index)) - changed_segment_config.delay.0;
        let link_utilisation = rate_mbps * 1e6 / changed_segment_config.rate.unwrap().0 as f64;
        assert!(
            link_utilisation > 0.9,
            "{link_utilisation} of {changed_segment_config:?}"
        );
        assert!(
            queueing_delay < millis(25),
            "{queueing_delay:?} on {changed_segment_config:?}"
        );
    }
}

#[test]
fn transfer_survives_mtu_reduction_and_path_switch() {
    for switches_path in [false, true] {
        let mut world = SimWorld::new(16, 2);
        world.connect_hosts([0, 1], build_bottleneck_segment(20, 20, 100));
        if switches_path {
            world.connect_hosts([0, 1], build_bottleneck_segment(20, 40, 100));
        }
        let mut world = super::start_and_converge(world);
        let mut tcp_transfer = TcpTransfer::through_tunnel(&mut world, 0, 1);
        run_transfers(&mut world, [&mut tcp_transfer], seconds(3));
        if switches_path {
            world.underlay_network.network_segments[0].config.loss = 1.0
        } else {
            world.underlay_network.network_segments[0].config.mtu = 1280
        }
        run_transfers(&mut world, [&mut tcp_transfer], seconds(3));
        let [rate_mbps] = run_transfers(&mut world, [&mut tcp_transfer], seconds(2));
        assert!(rate_mbps > 10.0, "{rate_mbps} Mbit/s, {switches_path}");
    }
}

#[test]
fn unresponsive_relay_on_high_rtt_links_is_bypassed_within_700_ms() {
    for seed in 1..8 {
        let mut world = SimWorld::new(seed, 4);
        for host_index_pair in [[0, 1], [0, 2], [1, 3], [2, 3]] {
            world.connect_hosts(host_index_pair, SegmentConfig::with_delay(millis(40)));
        }
        let mut world = super::start_and_converge(world);
        let voice_flow_index = world.start_flow(TrafficFlow {
            packet_interval: millis(5),
            packet_count: 2000,
            ..TrafficFlow::new_voice_call(0, TrafficDestination::Host(3), seconds(1))
        });
        world.run_for(seconds(5) + millis(seed * 37));
        let relay_host_index = world.find_next_hop(0, 3).unwrap();
        world.partition_hosts(&[relay_host_index]);
        let partitioned_at = world.now;
        world.run_for(seconds(3));
        let outage_duration =
            world.measure_time_to_first_delivery(voice_flow_index, 3, partitioned_at);
        assert!(
            outage_duration < millis(700),
            "{outage_duration:?} with seed {seed}"
        );
    }
}

#[test]
fn link_failure_under_load_releases_all_buffers() {
    let mut world = create_chain_network(
        15,
        with_loss(0.05, build_bottleneck_segment(10, 40, 100)),
        1,
    );
    let mut tcp_transfer = TcpTransfer::through_tunnel(&mut world, 0, 1);
    run_transfers(&mut world, [&mut tcp_transfer], seconds(3));
    let get_buffered_bytes = |world: &SimWorld| {
        [0, 1].map(|host_index| {
            world
                .get_running_node(host_index)
                .link_layer()
                .links_view()
                .buffered_bytes()
        })
    };
    assert!(get_buffered_bytes(&world)[0] > 0);
    world.partition_hosts(&[1]);
    run_transfers(&mut world, [&mut tcp_transfer], seconds(2));
    world.run_for(seconds(90));
    assert_eq!(get_buffered_bytes(&world), [0, 0]);
}

#[test]
fn sparse_group_packet_costs_about_two_frames_per_neighbour() {
    const PACKET_COUNT: u64 = 120;
    let group = std::net::Ipv4Addr::new(239, 1, 2, 3).into();
    for interval in [millis(1000), millis(250)] {
        let mut world = SimWorld::new(1, 4);
        let wifi_segment_config = SegmentConfig {
            radio: true,
            ..SegmentConfig::with_delay(millis(2))
        };
        world.connect_hosts(0..4, wifi_segment_config);
        let mut world = super::start_and_converge(world);
        for host_index in 0..4 {
            world.set_group_membership(host_index, group, true);
            world.run_for(seconds(2));
        }
        let count_frames = |world: &SimWorld| -> u64 {
            world
                .hosts
                .iter()
                .map(|sim_host| sim_host.sent_volume.packets)
                .sum()
        };
        let duration = interval * PACKET_COUNT as u32;
        let frame_count_before_idle = count_frames(&world);
        world.run_for(duration);
        let initial_frame_count = count_frames(&world);
        let idle_frame_count = initial_frame_count - frame_count_before_idle;
        let traffic_flow_index = world.start_flow(TrafficFlow {
            packet_interval: interval,
            packet_count: PACKET_COUNT,
            ..TrafficFlow::new_voice_call(0, TrafficDestination::Group(group), Duration::ZERO)
        });
        world.run_for(duration);
        world.assert_delivered_exactly_once(traffic_flow_index);
        // The count includes the data frames, but not what an idle mesh sends anyway.
        let frames_per_delivery = (count_frames(&world) - initial_frame_count - idle_frame_count)
            as f64
            / (3 * PACKET_COUNT) as f64;
        println!("{frames_per_delivery:.2} frames per neighbour with a packet every {interval:?}");
        assert!(frames_per_delivery < 2.6);
    }
}
