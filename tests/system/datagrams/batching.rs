//! Tests that runs of small datagrams share frames on real interfaces, but only between nodes that
//! both support it.

use std::net::UdpSocket;

use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{setsockopt, sockopt};

use crate::lab::traffic::{TEST_UDP_PORT, bind_udp_socket};
use crate::lab::*;

const DATAGRAM_LEN: usize = 64;
const DATAGRAM_COUNT: usize = 640;

/// Sends a burst with `datagrams_per_send` datagrams in each call, and checks that it arrives
/// unchanged. Returns the number of bytes on the link for each byte of payload.
fn send_burst(sender_host: &TestHost, receiver_host: &TestHost, datagrams_per_send: usize) -> f64 {
    let destination = receiver_host.get_mesh_ipv4().into();
    let receiving_socket =
        UdpSocket::from(bind_udp_socket(receiver_host, destination, TEST_UDP_PORT));
    setsockopt(&receiving_socket, sockopt::RcvBufForce, &(4 << 20)).unwrap();
    receiving_socket
        .set_read_timeout(Some(TEST_TIMEOUT))
        .unwrap();
    let sending_socket = UdpSocket::from(bind_udp_socket(sender_host, destination, 0));
    sending_socket
        .connect((destination, TEST_UDP_PORT))
        .unwrap();
    if datagrams_per_send > 1 {
        setsockopt(
            &sending_socket,
            sockopt::UdpGsoSegment,
            &(DATAGRAM_LEN as i32),
        )
        .unwrap();
    }
    let payload: Vec<u8> = (0..DATAGRAM_COUNT * DATAGRAM_LEN / 4)
        .flat_map(|payload_word_index| (payload_word_index as u32).to_be_bytes())
        .collect();
    let get_link_bytes =
        || sender_host.read_interface_counters(&format!("to-{}", receiver_host.name), "tx")[0];
    let initial_link_bytes = get_link_bytes();
    // The daemon is paused, so that the burst queues up whatever the machine's speed.
    let daemon_pid = sender_host.find_daemon_pid().unwrap();
    kill(daemon_pid, Signal::SIGSTOP).unwrap();
    for payload_chunk in payload.chunks(datagrams_per_send * DATAGRAM_LEN) {
        sending_socket.send(payload_chunk).unwrap();
    }
    kill(daemon_pid, Signal::SIGCONT).unwrap();
    let mut buffer = [0; 2048];
    for expected_payload in payload.chunks(DATAGRAM_LEN) {
        let received_len = retry_if_interrupted(|| receiving_socket.recv(&mut buffer)).unwrap();
        assert_eq!(&buffer[..received_len], expected_payload);
    }
    (get_link_bytes() - initial_link_bytes) as f64 / payload.len() as f64
}

#[test]
fn small_datagrams_share_frames_with_and_without_udp_segment() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    a.wait_until_reachable(b);
    for datagrams_per_send in [1, 64] {
        // With one frame for each datagram, the ratio is at least 1.89.
        let link_to_payload_ratio = send_burst(a, b, datagrams_per_send);
        assert!(
            link_to_payload_ratio < 1.7,
            "{link_to_payload_ratio} with {datagrams_per_send} per send"
        );
    }
}

#[test]
fn previous_release_receives_bursts_of_small_datagrams() {
    let (a, b) = (&TestHost::with_released_binary("a"), &TestHost::new("b"));
    add_veth_link(a, b);
    enrol_hosts(&[a, b]);
    b.wait_until_reachable(a);
    for datagrams_per_send in [1, 64] {
        send_burst(b, a, datagrams_per_send);
    }
}
