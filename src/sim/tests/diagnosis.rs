//! Tests of `doctor NAME`, `speedtest`, `groups GROUP` and the freshness of `status`.

mod planted_causes;

use std::net::{IpAddr, Ipv4Addr};

use super::{start_and_converge, start_simulated_mesh};
use crate::api::diagnosis::HopEnds;
use crate::api::report::PeerStatus;
use crate::api::warning::Warning;
use crate::drop::DropReason;
use crate::node::NodeEvent;
use crate::node::diagnose::{GroupInspection, Procedure, SpeedMeasurement, SpeedTestError};
use crate::sim::{SegmentConfig, SimWorld, TrafficDestination, TrafficFlow};
use crate::time::{Duration, millis, seconds};
use crate::units::{Bandwidth, HumanDuration};
use crate::wire::speed_test::SpeedTestRefusal;

const GROUP_ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 1, 2, 3));

impl SimWorld {
    /// Polls `procedure` on the host at `host_index` as the daemon does, and returns its result.
    fn run_procedure<P: Procedure>(&mut self, host_index: usize, mut procedure: P) -> P::Output {
        let started_at = self.now;
        loop {
            let result = self.with_node(host_index, |node, now| procedure.poll_result(node, now));
            if let Some(result) = result.unwrap() {
                return result;
            }
            assert!(
                self.now < started_at + seconds(28),
                "the procedure must end"
            );
            self.run_for(millis(20));
        }
    }

    fn start_stream(
        &mut self,
        source_host_index: usize,
        destination: TrafficDestination,
        rate_bps: u64,
        duration: Duration,
    ) {
        let payload_len = 1200;
        let packet_interval = Duration::from_secs_f64(payload_len as f64 * 8.0 / rate_bps as f64);
        self.start_flow(TrafficFlow {
            source_host_index,
            destination,
            packet_interval,
            packet_count: duration.div_duration_f64(packet_interval) as u64,
            payload_len,
        });
    }

    fn get_segment_config(&mut self, segment_index: usize) -> &mut SegmentConfig {
        &mut self.underlay_network.network_segments[segment_index].config
    }

    fn build_hop_ends(&self, from_host_index: usize, to_host_index: usize) -> HopEnds {
        HopEnds {
            from: self.hosts[from_host_index].member_name(),
            to: self.hosts[to_host_index].member_name(),
        }
    }

    /// Does what `status` does on the first host, and returns its entry for `peer_host_index`.
    fn query_peer_status(&mut self, peer_host_index: usize) -> PeerStatus {
        self.with_node(0, |node, now| node.start_route_echoes(now));
        while self.with_node(0, |node, now| {
            node.query_presence(now) && !node.has_pending_route_echoes(now)
        }) == Some(false)
        {
            self.run_for(millis(10));
        }
        let mut peers = self.get_running_node(0).get_status(self.now, "").peers;
        peers.swap_remove(peer_host_index - 1)
    }
}

/// Starts a chain whose links have these rates in Mbit/s, and this one-way delay and loss.
fn start_rated_chain(seed: u64, rates_mbps: &[u64], delay: Duration, loss: f64) -> SimWorld {
    let mut world = SimWorld::new(seed, rates_mbps.len() + 1);
    for (host_index, rate_mbps) in rates_mbps.iter().enumerate() {
        let segment_config = SegmentConfig {
            rate: Some(Bandwidth(rate_mbps * 1_000_000)),
            loss,
            ..SegmentConfig::with_delay(delay)
        };
        world.connect_hosts([host_index, host_index + 1], segment_config);
    }
    start_and_converge(world)
}

#[test]
fn speed_test_measures_bottleneck_and_names_it_in_both_directions() {
    for (rates_mbps, delay, loss) in [
        (&[8][..], millis(1), 0.0),
        (&[50, 6], millis(1), 0.0),
        (&[4, 20, 30], millis(10), 0.01),
        (&[20, 1, 20], millis(25), 0.0),
    ] {
        let mut world = start_rated_chain(1, rates_mbps, delay, loss);
        world.checks_invariants = false;
        let member_id = world.hosts[rates_mbps.len()].node_id();
        let test_report = world.run_procedure(0, SpeedMeasurement::new(member_id, seconds(3)));
        let test_report = test_report.unwrap();
        let (link_index, rate_mbps) = (rates_mbps.iter().enumerate())
            .min_by_key(|(_, rate_mbps)| **rate_mbps)
            .unwrap();
        for (transfer, expected_hop) in [
            (
                &test_report.upload,
                world.build_hop_ends(link_index, link_index + 1),
            ),
            (
                &test_report.download,
                world.build_hop_ends(link_index + 1, link_index),
            ),
        ] {
            let utilisation = transfer.rate as f64 / (*rate_mbps as f64 * 1e6);
            assert!((0.7..1.0).contains(&utilisation), "{test_report:#?}");
            assert_eq!(
                transfer.limiting_hop,
                Some(expected_hop),
                "{test_report:#?}"
            );
        }
    }
}

#[test]
fn speed_test_obeys_policy_and_time_budget_and_stops_without_acks() {
    let mut world = start_rated_chain(1, &[1], millis(1), 0.0);
    let run_speed_test = |world: &mut SimWorld, host_index: usize, duration_seconds| {
        let member_id = world.hosts[1 - host_index].node_id();
        let measurement = SpeedMeasurement::new(member_id, seconds(duration_seconds));
        world.run_procedure(host_index, measurement).map(drop)
    };
    let policy_text = "[[allow]]\nfrom = [\"a\"]\nto = [\"b\"]\nports = [\"tcp/22\"]\n";
    world.with_node(0, |node, now| node.apply_policy(now, policy_text).unwrap());
    world.run_for(seconds(2));
    assert_eq!(
        run_speed_test(&mut world, 1, 1),
        Err(SpeedTestError::Refused(SpeedTestRefusal::Policy))
    );
    let results = [(); 5].map(|()| run_speed_test(&mut world, 0, 10));
    assert_eq!(results[..3], [Ok(()); 3]);
    assert_eq!(
        results[4],
        Err(SpeedTestError::Refused(SpeedTestRefusal::Busy))
    );

    // The requester crashes while the other member is sending to it.
    world.run_for(seconds(240));
    let mut measurement = SpeedMeasurement::new(world.hosts[1].node_id(), seconds(10));
    for _ in 0..650 {
        world.with_node(0, |node, now| measurement.poll_result(node, now));
        world.run_for(millis(20));
    }
    world.stop_node(0, false);
    let initial_bytes = world.hosts[1].sent_volume.bytes;
    world.run_for(seconds(8));
    let sent_bytes = world.hosts[1].sent_volume.bytes - initial_bytes;
    assert!((1..150_000).contains(&sent_bytes), "{sent_bytes}");
}

#[test]
fn only_admin_can_request_findings() {
    let mut world = start_simulated_mesh(1, &[(0, 1)]);
    for (host_index, is_admin) in [(0, true), (1, false)] {
        let member_id = world.hosts[1 - host_index].node_id();
        world.with_node(host_index, |node, now| {
            node.request_findings(now, member_id, 7)
        });
        world.run_for(seconds(1));
        let has_request = (world.hosts[1 - host_index].recent_node_events.iter())
            .any(|node_event| matches!(node_event, NodeEvent::FindingsRequested { .. }));
        let drop_count = world.get_drop_count(1 - host_index, DropReason::Policy);
        assert_eq!((has_request, drop_count), (is_admin, u64::from(!is_admin)));
    }
}

#[test]
fn sender_is_warned_of_overloaded_branch_and_group_lists_loss_of_each_member() {
    // b relays for a to c, and over a 2 Mbit/s link to d, behind which is e.
    let mut world = start_simulated_mesh(1, &[(0, 1), (1, 2), (1, 3), (3, 4)]);
    world.checks_invariants = false;
    world.get_segment_config(2).rate = Some(Bandwidth(2_000_000));
    for host_index in [2, 3, 4] {
        world.set_group_membership(host_index, GROUP_ADDRESS, true);
    }
    world.run_for(seconds(8));
    let list_warnings = |world: &SimWorld| -> Vec<Warning> {
        let node_status = world.get_running_node(0).get_status(world.now, "");
        node_status.iter_warnings().cloned().collect()
    };
    for (rate_bps, expected_loss) in [(1_000_000, 0.0..0.01), (4_000_000, 0.45..0.68)] {
        world.start_stream(
            0,
            TrafficDestination::Group(GROUP_ADDRESS),
            rate_bps,
            seconds(14),
        );
        world.run_for(seconds(8));
        let warnings = list_warnings(&world);
        match &warnings[..] {
            [] => assert_eq!(rate_bps, 1_000_000),
            [
                Warning::GroupBranchOverloaded {
                    from,
                    to,
                    loss_percent,
                    ..
                },
            ] => {
                assert_eq!([from.as_str(), to.as_str()], ["b", "d"]);
                assert!(
                    expected_loss.contains(&(f64::from(*loss_percent) / 100.0)),
                    "{warnings:?}"
                );
            }
            _ => panic!("{warnings:?}"),
        }
        let group_report = world.run_procedure(0, GroupInspection::new(GROUP_ADDRESS));
        let members = &group_report.members;
        assert!(group_report.complete);
        assert_eq!(
            Vec::from_iter(members.iter().map(|member| member.name.as_str())),
            ["c", "d", "e"]
        );
        assert_eq!(members[0].stream_loss, Some(0.0));
        for member in &members[1..] {
            assert!(
                expected_loss.contains(&member.stream_loss.unwrap()),
                "{member:?}"
            );
            assert_eq!(
                member.limiting_hop,
                Some(world.build_hop_ends(1, 3)),
                "{member:?}"
            );
            assert!(
                (1_800_000..2_200_000).contains(&member.capacity.unwrap()),
                "{member:?}"
            );
        }
        world.run_for(seconds(20));
        assert_eq!(list_warnings(&world), []);
    }
}

#[test]
fn status_shows_current_rtt_and_detects_dead_path() {
    let mut world = start_simulated_mesh(1, &[(0, 1), (1, 2)]);
    world.start_voice_flow(0, 2, 3);
    world.run_for(seconds(2));
    assert!(world.query_peer_status(2).rtt_ms < Some(5.0));
    world.get_segment_config(1).delay = HumanDuration(millis(20));
    world.run_for(millis(1100));
    let peer_status = world.query_peer_status(2);
    assert!(
        (40.0..45.0).contains(&peer_status.rtt_ms.unwrap()),
        "{peer_status:?}"
    );
    assert_eq!(
        (peer_status.rtt_age_seconds, peer_status.route_responding),
        (Some(0), Some(true))
    );

    world.set_link_blocked(1, 2, true);
    world.run_for(millis(1100));
    let peer_status = world.query_peer_status(2);
    assert!(
        peer_status.via.is_none() || peer_status.route_responding == Some(false),
        "{peer_status:?}"
    );
}

#[test]
fn member_that_moves_into_range_after_idleness_is_online_at_first_query() {
    // c, with d behind it, moves into the range of a or of b.
    for (seed, neighbour_index) in (0..8).zip([0, 1].into_iter().cycle()) {
        let mut world = SimWorld::new(seed, 4);
        for host_pair in [[0, 1], [2, 3], [neighbour_index, 2]] {
            world.connect_hosts(host_pair, SegmentConfig::default());
        }
        world.set_link_blocked(neighbour_index, 2, true);
        let mut world = start_and_converge(world);
        world.run_for(seconds(100 + 7 * seed));
        world.unblock_all_links();
        for peer_host_index in [2, 3] {
            assert_eq!(
                world.query_peer_status(peer_host_index).online,
                Some(true),
                "seed {seed}"
            );
        }
    }
}
