//! A UDP load generator. It sends with `UDP_SEGMENT` and reads with `UDP_GRO`, as QUIC stacks do,
//! because a generator that makes one system call per datagram is itself the bottleneck.

use std::net::{IpAddr, UdpSocket};
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};

use crate::lab::traffic::{TEST_UDP_PORT, bind_udp_socket};
use crate::lab::*;

const LOAD_DURATION: Duration = Duration::from_millis(500);
/// The receiver stops after this long without a datagram, so that a VPN's queues have drained
/// before the next measurement.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(100);
/// The limits on one `UDP_SEGMENT` send that every kernel accepts.
const MAX_SEGMENTS_PER_SEND: usize = 64;
const MAX_BYTES_PER_SEND: usize = 65_000;

#[derive(Clone, Copy)]
pub struct UdpLoad {
    pub datagram_len: usize,
    /// Whether each send passes many datagrams with `UDP_SEGMENT`, instead of one.
    pub uses_gso: bool,
}

impl UdpLoad {
    /// Sends as fast as possible from `client_host` to `server_address` on `server_host`, and
    /// returns the number of datagrams per second that arrived while the sender was running.
    pub fn measure_datagram_rate(
        self,
        client_host: &TestHost,
        server_host: &TestHost,
        server_address: IpAddr,
    ) -> f64 {
        let receiver_socket =
            UdpSocket::from(bind_udp_socket(server_host, server_address, TEST_UDP_PORT));
        setsockopt(&receiver_socket, sockopt::UdpGroSegment, &true).unwrap();
        setsockopt(&receiver_socket, sockopt::RcvBufForce, &(4 << 20)).unwrap();
        receiver_socket
            .set_read_timeout(Some(DRAIN_TIMEOUT))
            .unwrap();
        let sender_socket = UdpSocket::from(bind_udp_socket(client_host, server_address, 0));
        sender_socket
            .connect((server_address, TEST_UDP_PORT))
            .unwrap();
        let mut payload = vec![0; self.datagram_len];
        if self.uses_gso {
            setsockopt(
                &sender_socket,
                sockopt::UdpGsoSegment,
                &(self.datagram_len as i32),
            )
            .unwrap();
            payload = payload.repeat(MAX_SEGMENTS_PER_SEND.min(MAX_BYTES_PER_SEND / payload.len()));
        }
        let deadline = Instant::now() + LOAD_DURATION;
        let received_bytes = std::thread::scope(|thread_scope| {
            thread_scope.spawn(|| {
                while Instant::now() < deadline {
                    sender_socket.send(&payload).expect("the load is sent");
                }
            });
            let mut buffer = vec![0; 1 << 16];
            let mut received_bytes = 0;
            loop {
                match (receiver_socket.recv(&mut buffer), Instant::now() < deadline) {
                    (Ok(received_len), true) => received_bytes += received_len,
                    (Err(_), false) => return received_bytes,
                    _ => {}
                }
            }
        });
        (received_bytes / self.datagram_len) as f64 / LOAD_DURATION.as_secs_f64()
    }
}
