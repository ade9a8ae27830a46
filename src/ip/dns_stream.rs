//! DNS over TCP (RFC 7766): the server side of connections that the host makes into the tunnel.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;

use smoltcp::socket::tcp::State;

use super::offload;
use super::tcp::{self, TcpStack};
use crate::time::{Duration, Instant, seconds};

const MAX_DNS_TCP_CONNECTIONS: usize = 256;
/// The maximum length of a query in bytes. A longer query aborts its connection.
const MAX_DNS_QUERY_LEN: usize = 4096;
const SOCKET_BUFFER_LEN: usize = 8192;
/// The maximum bytes of responses that are queued for one client. A connection that would exceed
/// this is aborted.
const MAX_QUEUED_RESPONSE_BYTES: usize = 2 << 16;
/// The idle timeout of a connection, which is longer than an exit node may take to resolve a query.
const DNS_CONNECTION_IDLE_TIMEOUT: Duration = seconds(35);
/// A connection that has been idle for less than this may be about to send its query, and is not
/// evicted.
const MIN_IDLE_FOR_EVICTION: Duration = seconds(1);

/// The client and server socket addresses of a DNS exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DnsEndpoints {
    pub client_address: SocketAddr,
    /// The address to which the query was sent, which must be the source address of the response.
    pub server_address: SocketAddr,
}

pub struct DnsTcpServer {
    tcp_stack: TcpStack,
    connections: BTreeMap<DnsEndpoints, DnsTcpConnection>,
    wake_at: Instant,
}

struct DnsTcpConnection {
    tcp_connection: tcp::TcpConnection,
    pending_query_count: usize,
    send_queue: VecDeque<u8>,
    idle_deadline: Instant,
}

impl DnsTcpServer {
    pub fn new(now: Instant, rng_seed: u64) -> Self {
        Self {
            tcp_stack: TcpStack::new(now, rng_seed),
            connections: BTreeMap::new(),
            wake_at: Instant::NEVER,
        }
    }

    /// Handles a TCP packet from the host. A packet for which no connection can be created gets a
    /// reset.
    pub fn handle_packet(
        &mut self,
        now: Instant,
        client_and_server_endpoints: DnsEndpoints,
        packet: &[u8],
    ) {
        if !self.connections.contains_key(&client_and_server_endpoints)
            && (self.connections.len() < MAX_DNS_TCP_CONNECTIONS || self.evict_idle_connection(now))
            && let Some(tcp_connection) = tcp::TcpConnection::new_listening(
                client_and_server_endpoints.server_address,
                SOCKET_BUFFER_LEN,
            )
        {
            let dns_connection = DnsTcpConnection {
                tcp_connection,
                pending_query_count: 0,
                send_queue: VecDeque::new(),
                idle_deadline: now + DNS_CONNECTION_IDLE_TIMEOUT,
            };
            self.connections
                .insert(client_and_server_endpoints, dns_connection);
        }
        let connection = self
            .connections
            .get_mut(&client_and_server_endpoints)
            .map(|dns_connection| &mut dns_connection.tcp_connection);
        self.tcp_stack.receive_packet(now, connection, packet);
    }

    /// Resets the longest-idle connection that awaits no response (RFC 7766, 6.2.3). Returns
    /// whether there was one.
    fn evict_idle_connection(&mut self, now: Instant) -> bool {
        let idle_connections = self.connections.iter().filter(|(_, connection)| {
            connection.pending_query_count == 0
                && connection.send_queue.is_empty()
                && connection.idle_deadline + MIN_IDLE_FOR_EVICTION
                    <= now + DNS_CONNECTION_IDLE_TIMEOUT
        });
        let oldest_entry = idle_connections.min_by_key(|(_, connection)| connection.idle_deadline);
        let longest_idle_endpoints = oldest_entry.map(|(dns_endpoints, _)| *dns_endpoints);
        let Some(mut connection) = longest_idle_endpoints.and_then(|client_and_server_endpoints| {
            self.connections.remove(&client_and_server_endpoints)
        }) else {
            return false;
        };
        connection.tcp_connection.socket_mut().abort();
        self.tcp_stack
            .transmit_segments(now, &mut connection.tcp_connection);
        true
    }

    /// Returns the next complete DNS query on the connection. The caller must call
    /// [`Self::queue_response`] once for each query.
    pub fn read_query(
        &mut self,
        now: Instant,
        client_and_server_endpoints: DnsEndpoints,
    ) -> Option<Vec<u8>> {
        let dns_connection = self.connections.get_mut(&client_and_server_endpoints)?;
        let socket = dns_connection.tcp_connection.socket_mut();
        let mut length_prefix = [0; 2];
        socket
            .peek_slice(&mut length_prefix)
            .ok()
            .filter(|read_len| *read_len == 2)?;
        let query_len = usize::from(u16::from_be_bytes(length_prefix));
        if query_len > MAX_DNS_QUERY_LEN {
            socket.abort();
        }
        if !socket.is_open() || socket.recv_queue() < 2 + query_len {
            return None;
        }
        let mut length_prefixed_message = vec![0; 2 + query_len];
        socket.recv_slice(&mut length_prefixed_message).ok()?;
        dns_connection.pending_query_count += 1;
        dns_connection.idle_deadline = now + DNS_CONNECTION_IDLE_TIMEOUT;
        Some(length_prefixed_message.split_off(2))
    }

    /// Queues the DNS `dns_response` on the connection. Aborts the connection if `dns_response` is
    /// `None` or does not fit in the send queue.
    pub fn queue_response(
        &mut self,
        client_and_server_endpoints: DnsEndpoints,
        dns_response: Option<&[u8]>,
    ) {
        let Some(connection) = self.connections.get_mut(&client_and_server_endpoints) else {
            return;
        };
        connection.pending_query_count = connection.pending_query_count.saturating_sub(1);
        let fits_in_queue = |dns_response: &&[u8]| {
            connection.send_queue.len() + dns_response.len() <= MAX_QUEUED_RESPONSE_BYTES
        };
        let add_length_prefix = |dns_response: &[u8]| {
            let response_len = u16::try_from(dns_response.len()).ok()?;
            Some([&response_len.to_be_bytes(), dns_response].concat())
        };
        match dns_response
            .filter(fits_in_queue)
            .and_then(add_length_prefix)
        {
            Some(length_prefixed_message) => connection.send_queue.extend(length_prefixed_message),
            None => connection.tcp_connection.socket_mut().abort(),
        }
    }

    pub fn wake_at(&self) -> Instant {
        self.wake_at
    }

    pub fn has_no_connections(&self) -> bool {
        self.connections.is_empty()
    }

    /// Runs every connection's timers and returns the packets to write to the host.
    pub fn poll_outgoing_packets(&mut self, now: Instant) -> Vec<Vec<u8>> {
        self.wake_at = Instant::NEVER;
        self.connections.retain(|_, dns_connection| {
            dns_connection.flush_or_close(now);
            let tcp_deadline = self
                .tcp_stack
                .transmit_segments(now, &mut dns_connection.tcp_connection);
            let tcp_state = dns_connection.tcp_connection.socket_mut().state();
            let is_closed = matches!(tcp_state, State::Closed | State::Listen | State::TimeWait);
            if !is_closed {
                self.wake_at
                    .set_if_earlier(tcp_deadline.min(dns_connection.idle_deadline));
            }
            !is_closed
        });
        let mut packets = Vec::new();
        let mut packet_buffer = Vec::new();
        while let Some(offload_metadata) = self.tcp_stack.dequeue_packet(&mut packet_buffer) {
            offload::complete_offloads(
                &mut packet_buffer,
                offload_metadata,
                &mut Vec::new(),
                |packet| packets.push(packet.to_vec()),
            )
            .expect("packets from the TCP stack can be segmented");
        }
        packets
    }
}

impl DnsTcpConnection {
    fn flush_or_close(&mut self, now: Instant) {
        let socket = self.tcp_connection.socket_mut();
        let sent_len = socket
            .send_slice(self.send_queue.make_contiguous())
            .unwrap_or(0);
        self.send_queue.drain(..sent_len);
        if self.idle_deadline <= now {
            socket.abort();
        } else if socket.state() == State::CloseWait
            && self.pending_query_count == 0
            && self.send_queue.is_empty()
        {
            tcp::try_close_send_half(socket);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use etherparse::PacketBuilder;

    use super::*;

    /// Sends a SYN from each port, and returns the number of SYN-ACKs.
    fn count_accepted_syns(
        dns_tcp_server: &mut DnsTcpServer,
        now: Instant,
        ports: Range<u16>,
    ) -> usize {
        let is_accepted = |port: &u16| {
            let client_and_server_endpoints = DnsEndpoints {
                client_address: ([10, 0, 0, 1], *port).into(),
                server_address: ([10, 0, 0, 2], 53).into(),
            };
            let mut syn_packet = Vec::new();
            let packet_builder =
                PacketBuilder::ipv4([10, 0, 0, 1], [10, 0, 0, 2], 64).tcp(*port, 53, 1, 9000);
            packet_builder.syn().write(&mut syn_packet, &[]).unwrap();
            dns_tcp_server.handle_packet(now, client_and_server_endpoints, &syn_packet);
            let is_syn_ack =
                |packet: &Vec<u8>| packet[22..24] == port.to_be_bytes() && packet[33] == 0x12;
            dns_tcp_server
                .poll_outgoing_packets(now)
                .iter()
                .any(is_syn_ack)
        };
        ports.filter(is_accepted).count()
    }

    #[test]
    fn connections_are_bounded_and_time_out() {
        let mut dns_tcp_server = DnsTcpServer::new(Instant::ZERO, 1);
        let accepted_connection_count =
            count_accepted_syns(&mut dns_tcp_server, Instant::ZERO, 1000..1400);
        assert_eq!(accepted_connection_count, MAX_DNS_TCP_CONNECTIONS);
        for _ in 0..20 {
            if !dns_tcp_server.has_no_connections() {
                assert!(dns_tcp_server.wake_at() <= Instant::ZERO + DNS_CONNECTION_IDLE_TIMEOUT);
                dns_tcp_server.poll_outgoing_packets(dns_tcp_server.wake_at());
            }
        }
        assert!(dns_tcp_server.has_no_connections() && dns_tcp_server.wake_at() == Instant::NEVER);
    }

    #[test]
    fn idle_connections_are_evicted_for_new_connections() {
        let mut dns_tcp_server = DnsTcpServer::new(Instant::ZERO, 1);
        count_accepted_syns(&mut dns_tcp_server, Instant::ZERO, 1000..1400);
        let now = Instant::ZERO + MIN_IDLE_FOR_EVICTION;
        assert_eq!(
            count_accepted_syns(&mut dns_tcp_server, now, 2000..2100),
            100
        );
        assert_eq!(dns_tcp_server.connections.len(), MAX_DNS_TCP_CONNECTIONS);
    }
}
