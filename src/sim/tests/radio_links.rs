//! Tests of links on a slow, lossy radio channel.

use super::start_and_converge;
use crate::drop::DropReason;
use crate::sim::studies::paper::StudyCase;
use crate::sim::{SegmentConfig, SimWorld, TrafficDestination, TrafficFlow};
use crate::time::{Duration, millis, seconds};
use crate::units::Bandwidth;
use crate::wire::frame::{FrameType, IPV4_UDP_HEADERS_LEN, TUNNEL_MTU};

/// Builds a world of 1 Mbit/s radio segments with 10% loss, and runs a voice flow from host 0 to
/// the host at `receiver_host_index` so that pacing starts.
fn start_lossy_radio_world(
    hosts_by_segment: &[&[usize]],
    segment_delay: Duration,
    receiver_host_index: usize,
) -> SimWorld {
    let mut world = SimWorld::new(1, hosts_by_segment.concat().into_iter().max().unwrap() + 1);
    let segment_config = SegmentConfig {
        capacity: Some(Bandwidth(1_000_000)),
        radio: true,
        loss: 0.1,
        ..SegmentConfig::with_delay(segment_delay)
    };
    hosts_by_segment.iter().for_each(|host_indices| {
        _ = world.connect_hosts(host_indices.iter().copied(), segment_config)
    });
    let mut world = start_and_converge(world);
    world.start_voice_flow(0, receiver_host_index, 3);
    world.run_for(seconds(5));
    world
}

fn is_paced(world: &SimWorld, host_index: usize) -> bool {
    !world
        .get_running_node(host_index)
        .link_layer()
        .links_view()
        .max_pacing_delay()
        .is_zero()
}

#[test]
fn lossy_radio_link_bundles_small_packets_delivers_mtu_sized_packets_and_stops_pacing_when_loss_ends()
 {
    let mut world = start_lossy_radio_world(&[&[0, 1], &[1, 2]], millis(10), 2);
    assert!(is_paced(&world, 0) && is_paced(&world, 1));
    let initial_sent_count = world.hosts[0].sent_volume.packets;
    let voice_flow_index = world.start_voice_flow(0, 2, 10);
    world.run_for(seconds(14));
    world.assert_delivered_exactly_once(voice_flow_index);
    assert!(world.hosts[0].sent_volume.packets - initial_sent_count < 200);
    let full_size_flow = TrafficFlow {
        source_host_index: 0,
        destination: TrafficDestination::Host(2),
        packet_interval: millis(300),
        packet_count: 20,
        payload_len: TUNNEL_MTU - IPV4_UDP_HEADERS_LEN,
    };
    let full_size_flow = world.start_flow(full_size_flow);
    world.run_for(seconds(12));
    world.assert_delivered_exactly_once(full_size_flow);
    world
        .underlay_network
        .network_segments
        .iter_mut()
        .for_each(|network_segment| network_segment.config.loss = 0.0);
    world.run_for(seconds(125));
    assert!(!is_paced(&world, 0));
}

#[test]
fn non_radio_interface_reporting_low_rate_is_not_paced() {
    let mut world = SimWorld::new(1, 2);
    let segment_config = SegmentConfig {
        capacity: Some(Bandwidth(1_000_000)),
        loss: 0.1,
        ..SegmentConfig::with_delay(Duration::from_micros(200))
    };
    world.connect_hosts([0, 1], segment_config);
    let mut world = start_and_converge(world);
    let voice_flow_index = world.start_voice_flow(0, 1, 5);
    world.run_for(seconds(6));
    world.assert_delivered_exactly_once(voice_flow_index);
    assert!(!is_paced(&world, 0));
}

#[test]
fn declared_capacity_does_not_change_datagrams_on_non_radio_link() {
    let capture_datagrams = |declared_capacity| {
        let mut world = SimWorld::new(1, 2);
        world.connect_hosts(
            [0, 1],
            SegmentConfig {
                capacity: declared_capacity,
                loss: 0.005,
                ..SegmentConfig::with_delay(millis(30))
            },
        );
        let mut world = start_and_converge(world);
        world.captured_datagrams = Some(Vec::new());
        world.start_flow(TrafficFlow {
            source_host_index: 0,
            destination: TrafficDestination::Host(1),
            packet_interval: millis(6),
            packet_count: 2000,
            payload_len: 1300,
        });
        world.run_for(seconds(13));
        world
            .captured_datagrams
            .unwrap()
            .into_iter()
            .map(|(_, datagram)| datagram.bytes)
            .collect::<Vec<_>>()
    };
    assert!(capture_datagrams(Some(Bandwidth(2_000_000))) == capture_datagrams(None));
}

#[test]
fn only_radio_links_are_paced_and_status_reports_pacing() {
    let mut world = start_lossy_radio_world(&[&[0, 1]], millis(10), 1);
    let get_mode_kinds = |world: &SimWorld| -> Vec<String> {
        world
            .get_running_node(0)
            .get_status(world.now, "")
            .modes
            .into_iter()
            .map(|status_mode_note| status_mode_note.kind)
            .collect()
    };
    assert_eq!(get_mode_kinds(&world), ["paced"]);
    world.connect_hosts([0, 1], SegmentConfig::default());
    world.start_voice_flow(0, 1, 10);
    world.run_for(seconds(11));
    assert!(!is_paced(&world, 0) && get_mode_kinds(&world).is_empty());
}

#[test]
fn high_latency_radio_link_waits_for_ack_before_retransmitting_bundle() {
    let mut world = start_lossy_radio_world(&[&[0, 1]], millis(60), 1);
    world.underlay_network.network_segments[0].config.loss = 0.0;
    world.run_for(seconds(2));
    let initial_replay_drops = world.get_drop_count(1, DropReason::Replay);
    let voice_flow_index = world.start_voice_flow(0, 1, 10);
    world.run_for(seconds(12));
    world.assert_delivered_exactly_once(voice_flow_index);
    assert!(is_paced(&world, 0));
    assert_eq!(
        world.get_drop_count(1, DropReason::Replay),
        initial_replay_drops
    );
}

#[test]
fn interface_rate_change_does_not_trigger_rediscovery() {
    let mut world = super::start_simulated_mesh(1, &[(0, 1)]);
    world.run_for(seconds(200));
    let initial_sent_count = world.hosts[0].sent_volume.packets;
    for rate_bps in [1_000_000, 866_000_000, 6_000_000] {
        world.underlay_network.network_segments[0].config.capacity = Some(Bandwidth(rate_bps));
        world.set_attached(0, 0, true);
        world.run_for(millis(100));
        assert_eq!(
            world.get_running_node(0).link_layer().neighbours()[&world.hosts[1].node_id()]
                .capacity_bps,
            rate_bps
        );
    }
    assert_eq!(world.hosts[0].sent_volume.packets, initial_sent_count);
}

#[test]
fn radio_flood_broadcast_cannot_be_replayed_or_forged_with_mesh_key() {
    let mut world = start_lossy_radio_world(&[&[0, 1, 2, 3, 4], &[4, 5]], millis(10), 1);
    world
        .underlay_network
        .network_segments
        .iter_mut()
        .for_each(|network_segment| network_segment.config.loss = 0.0);
    world.captured_datagrams = Some(Vec::new());
    assert!(world.can_reach(0, 5));
    let mut broadcast_datagrams = world.captured_datagrams.take().unwrap();
    broadcast_datagrams.retain(|(host_index, datagram)| {
        *host_index == 0 && datagram.bytes[0] == FrameType::LinkBroadcast as u8
    });
    let (_, mut broadcast_datagram) = broadcast_datagrams.pop().unwrap();
    let initial_replay_drops = world.get_drop_count(1, DropReason::Replay);
    world.receive_datagram(1, broadcast_datagram.clone());
    assert_eq!(
        world.get_drop_count(1, DropReason::Replay),
        initial_replay_drops + 1
    );

    let beacon_key = crate::crypto::derive_secret(
        "beacon key",
        &[&*world.hosts[3].persisted_state.membership.initial_mesh_key],
    );
    let mut plaintext =
        crate::crypto::envelope::decrypt_envelope(&*beacon_key, &[], &broadcast_datagram.bytes)
            .unwrap();
    // This write raises the frame counter, for which only the real sender could compute a valid
    // MAC.
    plaintext[8] = 1;
    broadcast_datagram.bytes = crate::crypto::envelope::encrypt_envelope(
        FrameType::LinkBroadcast,
        &*beacon_key,
        &[],
        &plaintext,
        &mut world.rng,
    );
    world.with_node(1, |node, _| node.set_routing_capture(true));
    world.hosts[1].recent_node_events.clear();
    world.receive_datagram(1, broadcast_datagram);
    assert!(world.hosts[1].recent_node_events.is_empty());
}

#[test]
fn reference_radio_scenario_meets_delivery_ratio_targets() {
    for (field_side, is_multicast, min_percentage) in
        [(50.0, false, 98.0), (50.0, true, 97.0), (85.0, true, 95.0)]
    {
        let delivery_stats = StudyCase::new(2, field_side, 0.4, is_multicast)
            .run()
            .delivery_stats;
        assert!(
            delivery_stats.reachable > 3000
                && delivery_stats.compute_delivery_percentages().0.unwrap() >= min_percentage,
            "{field_side}: {delivery_stats:?}"
        );
    }
}

#[test]
fn fragmented_packets_are_not_treated_as_lost_or_late() {
    let group_address = [239, 1, 2, 3].into();
    let mut world = SimWorld::new(1, 2);
    world.connect_hosts(
        [0, 1],
        SegmentConfig {
            capacity: Some(Bandwidth(1_000_000)),
            radio: true,
            mtu: 1000,
            ..SegmentConfig::default()
        },
    );
    let mut world = start_and_converge(world);
    // For a short time after a restart, a member rejects late packets, because they may have been
    // delivered before the restart.
    world.stop_node(1, true);
    world.start_node(1);
    world.set_group_membership(1, group_address, true);
    world.run_for(seconds(3));
    let flow_index = world.start_flow(TrafficFlow {
        payload_len: 1200,
        ..TrafficFlow::new_voice_call(0, TrafficDestination::Group(group_address), seconds(2))
    });
    world.run_for(seconds(3));
    assert_eq!(
        world.delivery_log.compute_flow_stats(flow_index).delivered,
        100
    );
    assert!(!is_paced(&world, 0) && !is_paced(&world, 1));
}
