//! Tests of the rate limit on broadcasts, and of how flows share it.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};

use crate::lab::traffic::{self, TEST_UDP_PORT, assert_received_exactly_once};
use crate::lab::*;

const HEARTBEAT_PORT: u16 = TEST_UDP_PORT + 1;
const SEND_DURATION_SECONDS: u32 = 3;
const HEARTBEAT_COUNT: u32 = 4 * SEND_DURATION_SECONDS;

fn open_broadcast_socket(host: &TestHost, port: u16) -> UdpSocket {
    let socket = traffic::bind_udp_socket(host, Ipv4Addr::BROADCAST.into(), port);
    setsockopt(&socket, sockopt::RcvBufForce, &(4 << 20)).unwrap();
    socket.into()
}

/// Broadcasts `datagrams_per_second` numbered datagrams per second to [`TEST_UDP_PORT`], and 4 per
/// second to [`HEARTBEAT_PORT`].
fn send_telemetry(host: &TestHost, datagrams_per_second: u32) {
    let [telemetry_socket, heartbeat_socket] = [0; 2].map(|port| open_broadcast_socket(host, port));
    let started_at = Instant::now();
    for sequence_number in 0..datagrams_per_second * SEND_DURATION_SECONDS {
        let due_at = started_at + Duration::from_secs(1) * sequence_number / datagrams_per_second;
        std::thread::sleep(due_at.saturating_duration_since(Instant::now()));
        telemetry_socket
            .send_to(
                &sequence_number.to_be_bytes(),
                (Ipv4Addr::BROADCAST, TEST_UDP_PORT),
            )
            .unwrap();
        if sequence_number % (datagrams_per_second / 4) == 0 {
            let payload = (sequence_number / (datagrams_per_second / 4)).to_be_bytes();
            heartbeat_socket
                .send_to(&payload, (Ipv4Addr::BROADCAST, HEARTBEAT_PORT))
                .unwrap();
        }
    }
}

#[test]
fn telemetry_and_heartbeats_all_arrive_in_lan_mode() {
    let [a, b, c] = &create_hosts(["a", "b", "c"]);
    connect_in_chain(&[a, b, c]);
    a.run_hopvine("set lan_mode true");
    c.run_hopvine("set lan_mode true");
    enrol_hosts(&[a, b, c]);
    let [telemetry_socket, heartbeat_socket] =
        [TEST_UDP_PORT, HEARTBEAT_PORT].map(|port| open_broadcast_socket(c, port));
    send_telemetry(a, 300);
    assert_received_exactly_once(&heartbeat_socket, HEARTBEAT_COUNT);
    assert_received_exactly_once(&telemetry_socket, 300 * SEND_DURATION_SECONDS);
}

#[test]
#[ignore = "needs the release"]
fn previous_release_relay_is_not_overloaded_and_forwards_every_heartbeat() {
    let [a, b, c] = &create_hosts(["a", "b", "c"]);
    let legacy_host = &TestHost::with_released_binary("old");
    connect_in_chain(&[a, b, legacy_host, c]);
    a.run_hopvine("set lan_mode true");
    enrol_hosts(&[a, b, legacy_host, c]);
    let broadcast_receiver_socket = open_broadcast_socket(b, TEST_UDP_PORT);
    let heartbeat_socket = open_broadcast_socket(c, HEARTBEAT_PORT);
    send_telemetry(a, 400);
    assert_received_exactly_once(&heartbeat_socket, HEARTBEAT_COUNT);
    assert_received_exactly_once(&broadcast_receiver_socket, 400 * SEND_DURATION_SECONDS);
    assert_eq!(
        legacy_host.get_drop_count("broadcast_limit") + legacy_host.get_drop_count("malformed"),
        0
    );
}
