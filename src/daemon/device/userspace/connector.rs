//! Connects to one of a host's addresses through the mesh, with staggered attempts (RFC 8305).

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::task::Poll;

use smoltcp::socket::tcp::State;

use super::addresses::{LocalAddresses, SocketAddressPair};
use super::connections::{ConnectionTable, MeshConnection};
use super::proxy::ConnectError;
use crate::ip::tcp::happy_eyeballs::{
    CONNECTION_ATTEMPT_DELAY, MAX_CONCURRENT_ATTEMPTS, interleave_families,
};
use crate::time::{Duration, Instant, seconds};

/// Maximum number of retries from another local port when the server still has the previous port in
/// TIME-WAIT.
const MAX_SOURCE_PORT_RETRIES: usize = 32;
/// When the table has this many connections, a new attempt replaces the connector's oldest one
/// instead of running in parallel.
const MAX_CONNECTIONS_FOR_RACING: usize = 1024;
/// Delay between connection attempts to a member. All of a member's addresses share one route, so
/// an early second attempt would only duplicate the first.
const MEMBER_CONNECT_ATTEMPT_DELAY: Duration = seconds(10);

pub struct HappyEyeballsConnector {
    attempt_delay: Duration,
    untried_addresses: VecDeque<SocketAddr>,
    /// The connection attempts in progress, oldest first.
    connection_attempts: VecDeque<MeshConnection>,
    next_attempt_at: Instant,
    port_retry_count: usize,
    /// The error to return if every attempt fails.
    final_error: ConnectError,
    wake_at: Instant,
}

impl HappyEyeballsConnector {
    pub fn new(remote_addresses: Vec<SocketAddr>, local_mesh_addresses: LocalAddresses) -> Self {
        let has_member_address = remote_addresses
            .iter()
            .any(|address| local_mesh_addresses.is_in_mesh_ipv6_prefix(address.ip()));
        Self {
            attempt_delay: if has_member_address {
                MEMBER_CONNECT_ATTEMPT_DELAY
            } else {
                CONNECTION_ATTEMPT_DELAY
            },
            untried_addresses: interleave_families(remote_addresses),
            connection_attempts: VecDeque::new(),
            next_attempt_at: Instant::ZERO,
            port_retry_count: 0,
            final_error: ConnectError::Unreachable,
            wake_at: Instant::ZERO,
        }
    }

    pub fn wake_at(&self) -> Instant {
        self.wake_at
    }

    pub fn find_attempt(
        &mut self,
        socket_address_pair: SocketAddressPair,
    ) -> Option<&mut MeshConnection> {
        self.connection_attempts
            .iter_mut()
            .find(|connection_attempt| {
                connection_attempt.socket_address_pair == socket_address_pair
            })
    }

    /// Ends the connection attempt for `socket_address_pair`, which an ICMP unreachable error has
    /// quoted.
    pub fn handle_unreachable(
        &mut self,
        now: Instant,
        socket_address_pair: SocketAddressPair,
        connection_table: &mut ConnectionTable,
    ) {
        let pending_attempt_index =
            self.connection_attempts
                .iter()
                .position(|connection_attempt| {
                    connection_attempt.socket_address_pair == socket_address_pair
                });
        if let Some(connection_attempt) = pending_attempt_index.and_then(|pending_attempt_index| {
            self.connection_attempts.remove(pending_attempt_index)
        }) {
            connection_table.remove_connection(now, connection_attempt);
            self.next_attempt_at = now;
        }
    }

    pub fn cancel_attempts(&mut self, now: Instant, connection_table: &mut ConnectionTable) {
        for connection_attempt in self.connection_attempts.drain(..) {
            connection_table.abort_connection(now, connection_attempt);
        }
    }

    /// Advances the connection attempts, and returns the first connection to be established.
    /// `stream_slot_index` identifies the stream that owns the attempts.
    pub fn poll_attempts(
        &mut self,
        now: Instant,
        stream_slot_index: usize,
        connection_table: &mut ConnectionTable,
    ) -> Poll<Result<MeshConnection, ConnectError>> {
        // No connection attempt transmits before this loop ends, so only the successful attempt
        // completes its TCP handshake.
        for _ in 0..self.connection_attempts.len() {
            let Some(mut connection_attempt) = self.connection_attempts.pop_front() else {
                break;
            };
            match connection_attempt.tcp_connection.socket_mut().state() {
                State::SynSent
                    if connection_attempt.tcp_connection.has_port_conflict()
                        && self.port_retry_count < MAX_SOURCE_PORT_RETRIES =>
                {
                    self.port_retry_count += 1;
                    self.untried_addresses
                        .push_front(connection_attempt.socket_address_pair.remote_address);
                }
                State::SynSent | State::SynReceived => {
                    self.connection_attempts.push_back(connection_attempt);
                    continue;
                }
                State::Closed | State::Listen => self.final_error = ConnectError::Refused,
                _ => {
                    self.cancel_attempts(now, connection_table);
                    return Poll::Ready(Ok(connection_attempt));
                }
            }
            connection_table.abort_connection(now, connection_attempt);
            self.next_attempt_at = now;
        }
        while self.next_attempt_at <= now
            && let Some(remote_address) = self.untried_addresses.pop_front()
        {
            if (self.connection_attempts.len() >= MAX_CONCURRENT_ATTEMPTS
                || connection_table.connection_count() >= MAX_CONNECTIONS_FOR_RACING)
                && let Some(oldest_attempt) = self.connection_attempts.pop_front()
            {
                connection_table.abort_connection(now, oldest_attempt);
            }
            if let Some(connection_attempt) =
                connection_table.start_outbound_connection(stream_slot_index, remote_address)
            {
                self.connection_attempts.push_back(connection_attempt);
                self.next_attempt_at = now + self.attempt_delay;
            }
        }
        if self.connection_attempts.is_empty() {
            return Poll::Ready(Err(self.final_error));
        }
        self.wake_at = if self.untried_addresses.is_empty() {
            Instant::NEVER
        } else {
            self.next_attempt_at
        };
        for connection_attempt in &mut self.connection_attempts {
            self.wake_at.set_if_earlier(
                connection_table
                    .tcp_stack
                    .transmit_segments(now, &mut connection_attempt.tcp_connection),
            );
        }
        Poll::Pending
    }
}

#[cfg(test)]
mod tests {
    use etherparse::{PacketBuilder, TcpHeader};

    use super::*;

    /// How a stub server responds to a SYN.
    #[derive(Clone, Copy)]
    enum StubSynResponse {
        None,
        Reset,
        TimeWaitAck,
        SynAck,
    }

    /// Connects to 10.0.0.1 through 10.0.0.`address_count` in virtual time. `respond_to_syn`
    /// receives the last octet of each SYN's destination. Returns the last octet of the connected
    /// address, and the elapsed time.
    fn run_connector(
        address_count: u8,
        mut respond_to_syn: impl FnMut(u8) -> StubSynResponse,
    ) -> (Result<u8, ConnectError>, Duration) {
        let started_at = Instant::ZERO + seconds(1);
        let local_mesh_addresses = LocalAddresses {
            ipv4: [10, 0, 1, 1].into(),
            ipv6: "fd00::1".parse().unwrap(),
            ipv4_range: "10.0.0.0/16".parse().unwrap(),
        };
        let mut connection_table = ConnectionTable::new(started_at, local_mesh_addresses);
        let remote_addresses =
            (1..=address_count).map(|last_octet| ([10, 0, 0, last_octet], 80).into());
        let mut connector =
            HappyEyeballsConnector::new(remote_addresses.collect(), local_mesh_addresses);
        let mut now = started_at;
        let mut packet = Vec::new();
        loop {
            if let Poll::Ready(result) = connector.poll_attempts(now, 0, &mut connection_table) {
                assert_eq!(
                    connection_table.connection_count(),
                    usize::from(result.is_ok())
                );
                let last_octet = result.map(|mesh_connection| {
                    match mesh_connection.socket_address_pair.remote_address {
                        SocketAddr::V4(remote_address) => remote_address.ip().octets()[3],
                        SocketAddr::V6(_) => unreachable!(),
                    }
                });
                return (last_octet, now.duration_since(started_at));
            }
            assert!(connection_table.connection_count() <= MAX_CONCURRENT_ATTEMPTS);
            let mut next_poll_at = connector.wake_at();
            while connection_table
                .tcp_stack
                .dequeue_packet(&mut packet)
                .is_some()
            {
                let (syn_header, _) = TcpHeader::from_slice(&packet[20..]).unwrap();
                if !syn_header.syn {
                    continue;
                }
                let mut response_tcp_header = TcpHeader::new(80, syn_header.source_port, 7, 9000);
                response_tcp_header.ack = true;
                response_tcp_header.acknowledgment_number =
                    syn_header.sequence_number.wrapping_add(1);
                match respond_to_syn(packet[19]) {
                    StubSynResponse::None => continue,
                    StubSynResponse::Reset => response_tcp_header.rst = true,
                    StubSynResponse::TimeWaitAck => {
                        response_tcp_header.acknowledgment_number ^= 1 << 30
                    }
                    StubSynResponse::SynAck => response_tcp_header.syn = true,
                }
                let server_ip_octets = [10, 0, 0, packet[19]];
                let mut response_packet = Vec::new();
                PacketBuilder::ipv4(server_ip_octets, local_mesh_addresses.ipv4.octets(), 64)
                    .tcp_header(response_tcp_header)
                    .write(&mut response_packet, &[])
                    .unwrap();
                let socket_address_pair = SocketAddressPair {
                    local_address: (local_mesh_addresses.ipv4, syn_header.source_port).into(),
                    remote_address: (server_ip_octets, 80).into(),
                };
                let connection_attempt = connector.find_attempt(socket_address_pair).unwrap();
                connection_table.tcp_stack.receive_packet(
                    now,
                    Some(&mut connection_attempt.tcp_connection),
                    &response_packet,
                );
                next_poll_at = now;
            }
            now = next_poll_at;
            assert!(
                now.duration_since(started_at) < seconds(20),
                "no attempt completed"
            );
        }
    }

    #[test]
    fn each_unresponsive_address_adds_one_attempt_delay() {
        let result = run_connector(40, |last_octet| match last_octet {
            40 => StubSynResponse::SynAck,
            _ => StubSynResponse::None,
        });
        assert_eq!(result, (Ok(40), CONNECTION_ATTEMPT_DELAY * 39));
    }

    #[test]
    fn tcp_reset_starts_next_attempt_immediately() {
        let result = run_connector(3, |last_octet| match last_octet {
            3 => StubSynResponse::SynAck,
            _ => StubSynResponse::Reset,
        });
        assert_eq!(result, (Ok(3), Duration::ZERO));
        assert_eq!(
            run_connector(3, |_| StubSynResponse::Reset),
            (Err(ConnectError::Refused), Duration::ZERO)
        );
    }

    #[test]
    fn server_time_wait_conflict_retries_without_retransmission_timeout() {
        let mut syn_responses = std::iter::repeat_n(StubSynResponse::TimeWaitAck, 5);
        let result = run_connector(1, |_| {
            syn_responses.next().unwrap_or(StubSynResponse::SynAck)
        });
        assert_eq!(result, (Ok(1), Duration::ZERO));
    }
}
