//! Tests that hybrid sessions (X25519 and ML-KEM) are always established, and are never downgraded
//! to X25519-only sessions.

use super::start_simulated_mesh;
use crate::sim::{SegmentConfig, SimWorld, TrafficDestination, TrafficFlow};
use crate::time::{Duration, millis, seconds};
use crate::wire::frame::{FRAME_ENCRYPTION_OVERHEAD, FrameType, RELAY_OVERHEAD};
use crate::wire::key_exchange::KeyExchangeMessageType;

const TWO_NODE_LINKS: &[(usize, usize)] = &[(0, 1)];
const THREE_NODE_CHAIN_LINKS: &[(usize, usize)] = &[(0, 1), (1, 2)];
/// The header length of an ML-KEM key exchange fragment: the message type, the fragment index and
/// the session index.
const KEY_EXCHANGE_FRAGMENT_HEADER_LEN: usize = 6;

fn is_direct_key_exchange_fragment(datagram: &[u8], message_type: KeyExchangeMessageType) -> bool {
    datagram.len()
        == FRAME_ENCRYPTION_OVERHEAD + KEY_EXCHANGE_FRAGMENT_HEADER_LEN + message_type.part_len()
}

fn is_key_exchange_fragment(datagram: &[u8], message_type: KeyExchangeMessageType) -> bool {
    let is_relayed = datagram[0] == FrameType::Relay as u8;
    let inner_frame = &datagram[if is_relayed { RELAY_OVERHEAD } else { 0 }..];
    is_direct_key_exchange_fragment(inner_frame, message_type)
}

fn is_encapsulation_key_fragment(datagram: &[u8]) -> bool {
    is_key_exchange_fragment(datagram, KeyExchangeMessageType::EncapsulationKey)
}

fn is_kem_ciphertext_fragment(datagram: &[u8]) -> bool {
    is_key_exchange_fragment(datagram, KeyExchangeMessageType::Ciphertext)
}

fn get_post_quantum_session_flags(
    world: &SimWorld,
    host_a: usize,
    node_b_index: usize,
) -> [bool; 2] {
    [(host_a, node_b_index), (node_b_index, host_a)].map(|(source_host, destination_host)| {
        let links_view = world
            .get_running_node(source_host)
            .link_layer()
            .links_view();
        links_view.is_post_quantum(world.hosts[destination_host].node_id())
    })
}

/// Runs the simulation for `duration`, and asserts every 5 ms that hosts `host_a` and
/// `node_b_index` both send with hybrid (X25519 and ML-KEM) session keys.
#[track_caller]
fn assert_session_stays_post_quantum(
    world: &mut SimWorld,
    host_a: usize,
    node_b_index: usize,
    duration: Duration,
) {
    let end_time = world.now + duration;
    while world.now < end_time {
        assert_eq!(
            get_post_quantum_session_flags(world, host_a, node_b_index),
            [true; 2],
            "at {:?}",
            world.now
        );
        world.run_for(millis(5));
    }
}

fn start_flow(
    world: &mut SimWorld,
    source_host_index: usize,
    destination_host_index: usize,
    duration_seconds: u64,
) -> usize {
    world.start_flow(TrafficFlow {
        packet_interval: millis(250),
        packet_count: 4 * duration_seconds,
        ..TrafficFlow::new_voice_call(
            source_host_index,
            TrafficDestination::Host(destination_host_index),
            Duration::ZERO,
        )
    })
}

fn create_world(
    seed: u64,
    linked_host_pairs: &[(usize, usize)],
    segment_config: SegmentConfig,
) -> SimWorld {
    let mut world = SimWorld::new(seed, linked_host_pairs.len() + 1);
    for (a, b) in linked_host_pairs {
        world.connect_hosts([*a, *b], segment_config);
    }
    world
}

#[test]
fn rekey_runs_new_ml_kem_exchange_without_x25519_only_interval() {
    for linked_host_pairs in [TWO_NODE_LINKS, THREE_NODE_CHAIN_LINKS] {
        let last_host_index = linked_host_pairs.len();
        let mut world = start_simulated_mesh(1, linked_host_pairs);
        let flow_indices =
            [(0, last_host_index), (last_host_index, 0)].map(|(source_host, destination_host)| {
                start_flow(&mut world, source_host, destination_host, 300)
            });
        world.run_for(seconds(2));
        world.captured_datagrams = Some(Vec::new());
        assert_session_stays_post_quantum(&mut world, 0, last_host_index, seconds(300));
        flow_indices
            .into_iter()
            .for_each(|flow_index| world.assert_delivered_exactly_once(flow_index));
        // Direct key exchange fragments belong to the session between neighbours, and relayed
        // fragments belong to the end-to-end session.
        let frame_type = [FrameType::Hello, FrameType::Relay][last_host_index - 1] as u8;
        let captured_datagrams = world.captured_datagrams.iter().flatten();
        let kem_key_fragment_datagrams = captured_datagrams.filter(|(host_index, datagram)| {
            [0, last_host_index].contains(host_index)
                && datagram.bytes[0] == frame_type
                && is_encapsulation_key_fragment(&datagram.bytes)
        });
        let key_fragment_count = kem_key_fragment_datagrams.count();
        assert!(
            key_fragment_count >= 2 * crate::wire::key_exchange::KEY_EXCHANGE_PART_COUNT,
            "{key_fragment_count}"
        );
    }
}

#[test]
fn first_packet_does_not_wait_for_ml_kem_exchange() {
    let [with_exchange, without_exchange] = [
        None,
        Some(is_encapsulation_key_fragment as fn(&[u8]) -> bool),
    ]
    .map(|drop_filter| {
        let mut world = create_world(
            1,
            THREE_NODE_CHAIN_LINKS,
            SegmentConfig::with_delay(millis(20)),
        );
        world.start_all_nodes();
        world.run_for(seconds(3));
        world.drop_filter = drop_filter;
        let start_time = world.now;
        let flow_index = start_flow(&mut world, 0, 2, 1);
        world.run_for(seconds(2));
        assert_eq!(
            get_post_quantum_session_flags(&world, 0, 2),
            [drop_filter.is_none(); 2]
        );
        world.measure_time_to_first_delivery(flow_index, 2, start_time)
    });
    assert_eq!(with_exchange, without_exchange);
    // Route discovery takes one 80 ms round trip, the handshake takes another, and delivering the
    // packet takes half of one.
    assert!(with_exchange < millis(280), "{with_exchange:?}");
}

#[test]
fn dropped_ml_kem_exchange_blocks_traffic_instead_of_downgrading() {
    for linked_host_pairs in [TWO_NODE_LINKS, THREE_NODE_CHAIN_LINKS] {
        for drop_filter in [is_encapsulation_key_fragment, is_kem_ciphertext_fragment] {
            let last_host_index = linked_host_pairs.len();
            let mut world = create_world(2, linked_host_pairs, SegmentConfig::default());
            if linked_host_pairs == THREE_NODE_CHAIN_LINKS {
                world.start_all_nodes();
                world.run_for(seconds(3));
                world.drop_filter = Some(drop_filter);
            } else {
                world.drop_filter = Some(drop_filter);
                world.start_all_nodes();
            }
            start_flow(&mut world, 0, last_host_index, 20);
            world.run_for(seconds(25));
            let flow_indices = [(0, last_host_index), (last_host_index, 0)].map(
                |(source_host, destination_host)| {
                    start_flow(&mut world, source_host, destination_host, 60)
                },
            );
            world.run_for(seconds(60));
            assert_eq!(
                flow_indices
                    .map(|flow_index| world.delivery_log.compute_flow_stats(flow_index).delivered),
                [0; 2]
            );
            let warnings = world
                .get_running_node(0)
                .get_status(world.now, "")
                .warnings
                .concat();
            assert!(
                warnings.contains("post-quantum key exchange with"),
                "{warnings}"
            );

            world.drop_filter = None;
            // A failed link is tried again after up to 64 s.
            world.run_for(seconds(70));
            assert!(world.can_reach(0, last_host_index) && world.can_reach(last_host_index, 0));
            assert_eq!(
                get_post_quantum_session_flags(&world, 0, last_host_index),
                [true; 2]
            );
        }
    }
}

#[test]
fn rekey_with_dropped_ml_kem_exchange_keeps_post_quantum_keys() {
    for (linked_host_pairs, drop_filter) in [
        (
            TWO_NODE_LINKS,
            is_encapsulation_key_fragment as fn(&[u8]) -> bool,
        ),
        (THREE_NODE_CHAIN_LINKS, is_kem_ciphertext_fragment),
    ] {
        let last_host_index = linked_host_pairs.len();
        let mut world = start_simulated_mesh(3, linked_host_pairs);
        let flow_index = start_flow(&mut world, 0, last_host_index, 260);
        world.run_for(seconds(2));
        world.drop_filter = Some(drop_filter);
        assert_session_stays_post_quantum(&mut world, 0, last_host_index, seconds(200));
        world.drop_filter = None;
        assert_session_stays_post_quantum(&mut world, 0, last_host_index, seconds(60));
        world.assert_delivered_exactly_once(flow_index);
    }
}

#[test]
fn lost_key_confirmation_is_retransmitted() {
    let mut world = start_simulated_mesh(4, THREE_NODE_CHAIN_LINKS);
    world.drop_filter =
        Some(|datagram| datagram.len() == RELAY_OVERHEAD + FRAME_ENCRYPTION_OVERHEAD);
    world.start_flow(TrafficFlow {
        packet_count: 1,
        ..TrafficFlow::new_voice_call(0, TrafficDestination::Host(2), Duration::ZERO)
    });
    world.run_for(seconds(12));
    world.drop_filter = None;
    world.run_for(seconds(5));
    assert_eq!(get_post_quantum_session_flags(&world, 0, 2), [true; 2]);
}

#[test]
fn sessions_stay_post_quantum_under_loss_simultaneous_handshakes_and_restarts() {
    for seed in 0..6 {
        let linked_host_pairs = [TWO_NODE_LINKS, THREE_NODE_CHAIN_LINKS][seed as usize % 2];
        let last_host_index = linked_host_pairs.len();
        let segment_config = SegmentConfig {
            loss: 0.15,
            duplication: 0.1,
            ..SegmentConfig::with_delay(millis(10))
        };
        let mut world = create_world(seed, linked_host_pairs, segment_config);
        world.start_all_nodes();
        for restarted_host_index in [0, last_host_index] {
            // Both ends start at the same instant, so their handshakes cross.
            world.start_node(restarted_host_index);
            start_flow(&mut world, 0, last_host_index, 150);
            start_flow(&mut world, last_host_index, 0, 150);
            world.run_for(seconds(20));
            assert_session_stays_post_quantum(&mut world, 0, last_host_index, seconds(130));
        }
    }
}

#[test]
fn ml_kem_exchange_fits_minimum_ipv4_mtu() {
    let segment_config = SegmentConfig {
        mtu: 576,
        ..SegmentConfig::default()
    };
    let mut world = create_world(5, THREE_NODE_CHAIN_LINKS, segment_config);
    world.start_all_nodes();
    world.run_for(seconds(3));
    assert!(world.can_reach(0, 2));
    assert_eq!(get_post_quantum_session_flags(&world, 0, 2), [true; 2]);
}
