//! Tests that queued packets are sent only in a session whose keys the peer is known to hold.

use super::start_and_converge;
use crate::sim::{SegmentConfig, SimWorld, TrafficDestination, TrafficFlow};
use crate::time::{Duration, millis, seconds};
use crate::wire::frame::{FRAME_ENCRYPTION_OVERHEAD, FrameType, RELAY_OVERHEAD};
use crate::wire::key_exchange::KeyExchangeMessageType;

const HOP_DELAY: Duration = millis(20);
/// The length of a key exchange fragment's header: the message type, the part index and the session
/// index.
const KEY_EXCHANGE_PART_HEADER_LEN: usize = 6;

fn is_relayed_payload(datagram: &[u8], body_len: usize) -> bool {
    datagram[0] == FrameType::Relay as u8
        && datagram.len() == RELAY_OVERHEAD + FRAME_ENCRYPTION_OVERHEAD + body_len
}

fn is_session_confirmation(datagram: &[u8]) -> bool {
    is_relayed_payload(datagram, 0)
}

fn is_encapsulation_key_part(datagram: &[u8]) -> bool {
    let part_len = KeyExchangeMessageType::EncapsulationKey.part_len();
    is_relayed_payload(datagram, KEY_EXCHANGE_PART_HEADER_LEN + part_len)
}

fn has_hybrid_session(world: &SimWorld, host_index: usize, peer_host_index: usize) -> bool {
    let links_view = world.get_running_node(host_index).link_layer().links_view();
    links_view.is_post_quantum(world.hosts[peer_host_index].node_id())
}

fn create_flow(source_host_index: usize, destination_host_index: usize) -> TrafficFlow {
    TrafficFlow::new_voice_call(
        source_host_index,
        TrafficDestination::Host(destination_host_index),
        seconds(1),
    )
}

/// Returns a chain of three hosts, in which host 0 has sent one packet to host 2 under
/// `drop_filter`, and has then been idle for 45 s.
fn start_idle_chain(seed: u64, drop_filter: Option<fn(&[u8]) -> bool>) -> SimWorld {
    let mut world = SimWorld::new(seed, 3);
    for host_index_pair in [[0, 1], [1, 2]] {
        world.connect_hosts(host_index_pair, SegmentConfig::with_delay(HOP_DELAY));
    }
    let mut world = start_and_converge(world);
    world.drop_filter = drop_filter;
    assert!(world.can_reach(0, 2));
    world.run_for(seconds(45));
    world.drop_filter = None;
    world
}

/// Returns a three-host chain in which only host 0 holds the hybrid (X25519 and ML-KEM) session.
/// Host 2 never received the session confirmation, so its copy of the session has expired.
fn start_chain_with_stale_session(seed: u64) -> SimWorld {
    let world = start_idle_chain(seed, Some(is_session_confirmation));
    assert!(has_hybrid_session(&world, 0, 2) && !has_hybrid_session(&world, 2, 0));
    world
}

#[test]
fn queued_packets_are_not_sent_in_hybrid_session_dropped_by_peer() {
    for seed in 0..3 {
        let mut world = start_chain_with_stale_session(seed);
        let flow_index = world.start_flow(create_flow(0, 2));
        world.run_for(seconds(3));
        world.assert_delivered_exactly_once(flow_index);
        assert!(has_hybrid_session(&world, 0, 2) && has_hybrid_session(&world, 2, 0));
    }
}

#[test]
fn reply_is_not_sent_in_hybrid_session_dropped_by_initiator() {
    for reply_delay in (0..400).step_by(40).map(millis) {
        let mut world = start_chain_with_stale_session(1);
        let request_flow_index = world.start_flow(create_flow(2, 0));
        let reply_flow_index = world.start_flow_after(reply_delay, create_flow(0, 2));
        world.run_for(seconds(3));
        world.assert_delivered_exactly_once(request_flow_index);
        world.assert_delivered_exactly_once(reply_flow_index);
    }
}

#[test]
fn stale_hybrid_session_does_not_fall_back_to_x25519_only_session() {
    let mut world = start_chain_with_stale_session(1);
    world.drop_filter = Some(is_encapsulation_key_part);
    let flow_index = world.start_flow(create_flow(0, 2));
    world.run_for(seconds(2));
    assert_eq!(
        world.delivery_log.compute_flow_stats(flow_index).delivered,
        0
    );
    world.drop_filter = None;
    world.run_for(seconds(4));
    world.assert_delivered_exactly_once(flow_index);
}

#[test]
fn idle_hybrid_session_resumes_without_key_exchange_if_peer_has_keys() {
    let [delay_with_key_exchange, delay_without_key_exchange] =
        [None, Some(is_encapsulation_key_part as fn(&[u8]) -> bool)].map(|drop_filter| {
            let mut world = start_idle_chain(1, None);
            world.drop_filter = drop_filter;
            let start_time = world.now;
            let flow_index = world.start_flow(create_flow(0, 2));
            world.run_for(seconds(3));
            world.assert_delivered_exactly_once(flow_index);
            assert!(has_hybrid_session(&world, 0, 2));
            world.measure_time_to_first_delivery(flow_index, 2, start_time)
        });
    assert_eq!(delay_with_key_exchange, delay_without_key_exchange);
}
