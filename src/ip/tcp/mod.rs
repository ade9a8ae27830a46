//! A userspace TCP stack, built on `smoltcp`. Each connection has a separate socket set, so that
//! the cost of a packet does not depend on the number of connections.

pub mod happy_eyeballs;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::num::NonZeroUsize;

use smoltcp::iface::{Config, Interface, PollResult, SocketHandle, SocketSet};
use smoltcp::phy::{self, Checksum, DeviceCapabilities, Medium, PacketMeta};
use smoltcp::socket::tcp::{CongestionControl, Socket, SocketBuffer, State};
use smoltcp::wire::HardwareAddress;

use super::checksum;
use super::offload::{
    OffloadMetadata, TCP_FLAG_ACK, TCP_FLAG_FIN, TCP_FLAGS_OFFSET, get_tcp_sequence_number,
};
use super::packet::{IpPacketInfo, PROTOCOL_TCP};
use crate::time::{Duration, Instant, seconds};
use crate::wire::frame::TUNNEL_MTU;

const TCP_KEEP_ALIVE_INTERVAL: Duration = seconds(300);
/// A connection is aborted once the remote end has been silent for this long.
const TCP_IDLE_TIMEOUT: Duration = seconds(1200);
/// The maximum retransmission timeout to which `smoltcp` backs off.
const MAX_TCP_RETRANSMIT_TIMEOUT: Duration = seconds(60);
/// The maximum distance between RCV.NXT and the sequence number of a segment whose acknowledgement
/// is processed. The value exceeds every receive buffer.
const MAX_ACK_SEQUENCE_OFFSET: u32 = 1 << 21;
/// The number of bytes that one connection may send before the next connection is served.
const SEND_QUANTUM_BYTES: usize = 128 * 1024;
/// The maximum number of queued replies to received packets. The limit is below the number of
/// packets that the event loop sends per iteration, so that a packet flood cannot starve the TCP
/// connections.
const MAX_QUEUED_TCP_REPLIES: usize = 48;
const MAX_GSO_PACKET_LEN: usize = 65_000;
const MAX_FREE_BUFFERS: usize = 8;
/// The minimum path MTU. A lower next-hop MTU in an ICMP error is raised to this value.
const MIN_PATH_MTU: usize = 576;
pub const TCP_FLAG_SYN: u8 = 0x02;
pub const TCP_FLAG_RST: u8 = 0x04;

pub struct TcpStack {
    smoltcp_interface: Interface,
    tx_queue: TcpTxQueue,
}

pub struct TcpConnection {
    socket_set: SocketSet<'static>,
    socket_handle: SocketHandle,
    /// The sequence number that follows the last data byte received in order.
    received_data_end: u32,
    latest_ack_state: Option<LatestAck>,
    last_received_at: Instant,
    /// The time at which the connection was first seen in TIME-WAIT, with both ends closed.
    closed_at: Option<Instant>,
    has_port_conflict: bool,
    path_mtu: usize,
}

/// The remote end's most recent acknowledgement number and window, kept as a pure ACK that can be
/// replayed to the socket.
#[derive(Default)]
struct LatestAck {
    ack_number: u32,
    window_size: u16,
    encoded_ack_packet: Vec<u8>,
    transport_offset: usize,
}

/// Closes the sending half of `socket`, or does nothing if that must be requested again later.
/// `smoltcp` ignores window updates and duplicate ACKs in LAST-ACK, so a socket may enter that
/// state only once all of its data is acknowledged.
pub fn try_close_send_half(socket: &mut Socket<'_>) {
    if socket.state() != State::CloseWait || socket.send_queue() == 0 {
        socket.close();
    }
}

impl TcpConnection {
    /// Creates a connection with `buffer_size - 1` bytes of buffer in each direction. `buffer_size`
    /// must be a power of two. With the full size, `smoltcp` would at first accept a window twice
    /// as large as its buffer.
    fn new(buffer_size: usize) -> Self {
        let create_socket_buffer = || SocketBuffer::new(vec![0; buffer_size - 1]);
        let mut socket = Socket::new(create_socket_buffer(), create_socket_buffer());
        socket.set_nagle_enabled(false);
        // Delayed ACKs are unnecessary, because one ACK already covers everything received since
        // the last transmission.
        socket.set_ack_delay(None);
        socket.set_congestion_control(CongestionControl::Cubic);

        socket.set_timeout(Some(TCP_IDLE_TIMEOUT.into()));
        let mut socket_set = SocketSet::new(Vec::with_capacity(1));
        let socket_handle = socket_set.add(socket);
        Self {
            socket_set,
            socket_handle,
            received_data_end: 0,
            latest_ack_state: None,
            last_received_at: Instant::NEVER,
            closed_at: None,
            has_port_conflict: false,
            path_mtu: TUNNEL_MTU,
        }
    }

    /// Creates a listening connection that accepts the first SYN addressed to `local_address`.
    pub fn new_listening(local_address: SocketAddr, buffer_size: usize) -> Option<Self> {
        let mut connection = Self::new(buffer_size);
        connection.socket_mut().listen(local_address).ok()?;
        Some(connection)
    }

    pub fn socket_mut(&mut self) -> &mut Socket<'static> {
        self.socket_set.get_mut(self.socket_handle)
    }

    /// Whether the SYN got a pure ACK in response, which happens when the server still has an
    /// earlier connection with the same ports in TIME-WAIT. `smoltcp` would retransmit the SYN only
    /// after a second.
    pub fn has_port_conflict(&self) -> bool {
        self.has_port_conflict
    }

    /// Lowers the connection's path MTU to `mtu`. `smoltcp` has no path MTU discovery, so its
    /// segments are split further when they are sent.
    pub fn lower_path_mtu(&mut self, mtu: usize) {
        self.path_mtu = self.path_mtu.min(mtu.max(MIN_PATH_MTU));
    }

    /// Returns RCV.NXT, which `smoltcp` does not expose.
    fn get_next_expected_sequence(&mut self) -> u32 {
        let has_received_fin = matches!(
            self.socket_mut().state(),
            State::CloseWait | State::LastAck | State::Closing | State::TimeWait
        );
        self.received_data_end.wrapping_add(has_received_fin.into())
    }

    /// Stores the acknowledgement number and window in `packet_header_bytes` if they are new and
    /// valid, and returns whether it did. If `is_old_segment` is set, the window alone does not
    /// count as new.
    fn record_ack(
        &mut self,
        packet_header_bytes: &[u8],
        transport_offset: usize,
        is_old_segment: bool,
    ) -> bool {
        let ack_number = get_tcp_sequence_number(packet_header_bytes, transport_offset + 4);
        let tcp_window = checksum::read_u16_be(packet_header_bytes, transport_offset + 14);
        let socket = self.socket_mut();
        let has_unacked_fin = matches!(
            socket.state(),
            State::FinWait1 | State::Closing | State::LastAck
        );
        let max_ackable_len = socket.send_queue() + usize::from(has_unacked_fin);
        if let Some(latest_ack) = &self.latest_ack_state {
            let is_new_ack = match ack_number.wrapping_sub(latest_ack.ack_number) {
                0 => tcp_window != latest_ack.window_size && !is_old_segment,
                acked_len => acked_len as usize <= max_ackable_len,
            };
            if !is_new_ack {
                return false;
            }
        }
        let latest_ack = self.latest_ack_state.get_or_insert_default();
        latest_ack.ack_number = ack_number;
        latest_ack.window_size = tcp_window;
        latest_ack.transport_offset = transport_offset;
        let ack_packet_buffer = &mut latest_ack.encoded_ack_packet;
        write_empty_tcp_segment(
            packet_header_bytes,
            transport_offset,
            0,
            TCP_FLAG_ACK,
            ack_packet_buffer,
        );
        true
    }

    /// Returns the time to pass to `smoltcp` for this connection. The returned time stops advancing
    /// once both ends have closed, because `smoltcp` would otherwise soon discard the unread data.
    fn get_socket_time(&mut self, now: Instant) -> smoltcp::time::Instant {
        if self.socket_mut().state() == State::TimeWait {
            self.closed_at.get_or_insert(now);
        }
        to_smoltcp_time(self.closed_at.unwrap_or(now))
    }

    /// Runs `socket_operation` and catches any panic, as some segments make `smoltcp` panic. A
    /// panic closes only this connection, and yields `None`.
    fn run_catching_panic<T>(
        &mut self,
        socket_operation: impl FnOnce(&mut Self) -> T,
    ) -> Option<T> {
        let result = crate::panics::catch_panic(|| socket_operation(self));
        if result.is_none() {
            *self = Self::new(1);
        }
        result
    }

    /// Enables or disables the socket's TCP keep-alive probes. Returns the time at which to call
    /// this method again.
    fn update_keep_alive(&mut self, now: Instant) -> Instant {
        let keep_alive_probe_at = self.last_received_at.min(now) + TCP_KEEP_ALIVE_INTERVAL;
        let socket = self.socket_mut();
        // A keep-alive probe carries a garbage byte, which must not be sent while data is still
        // unacknowledged.
        let desired_keep_alive_interval = (keep_alive_probe_at <= now && socket.send_queue() == 0)
            .then(|| TCP_KEEP_ALIVE_INTERVAL.into());
        if desired_keep_alive_interval != socket.keep_alive() {
            socket.set_keep_alive(desired_keep_alive_interval);
        }
        if keep_alive_probe_at <= now {
            Instant::NEVER
        } else {
            keep_alive_probe_at
        }
    }
}

/// Replaces the contents of `output_buffer` with a TCP segment that has no payload, built from
/// `ip_and_tcp_headers` with the given `sequence_number` and `tcp_flags`.
fn write_empty_tcp_segment(
    ip_and_tcp_headers: &[u8],
    transport_offset: usize,
    sequence_number: u32,
    tcp_flags: u8,
    output_buffer: &mut Vec<u8>,
) {
    output_buffer.clear();
    output_buffer.extend_from_slice(ip_and_tcp_headers);
    checksum::set_ip_length(output_buffer, ip_and_tcp_headers.len());
    output_buffer[transport_offset + 4..][..4].copy_from_slice(&sequence_number.to_be_bytes());
    output_buffer[transport_offset + TCP_FLAGS_OFFSET] = tcp_flags;
}

fn is_tcp_state_synchronised(tcp_state: State) -> bool {
    !matches!(
        tcp_state,
        State::Closed | State::Listen | State::SynSent | State::SynReceived
    )
}

fn to_smoltcp_time(now: Instant) -> smoltcp::time::Instant {
    smoltcp::time::Instant::from_micros(now.duration_since(Instant::ZERO).as_micros() as i64)
}

impl TcpStack {
    /// Creates a TCP stack that accepts packets for any IP address, so the caller must filter the
    /// packets by destination.
    pub fn new(now: Instant, seed: u64) -> Self {
        let mut tx_queue = TcpTxQueue::default();
        let mut smoltcp_interface_config = Config::new(HardwareAddress::Ip);
        smoltcp_interface_config.random_seed = seed;
        let mut smoltcp_interface = Interface::new(
            smoltcp_interface_config,
            &mut tx_queue.as_device(None),
            to_smoltcp_time(now),
        );
        smoltcp_interface.set_any_ip(true);
        Self {
            smoltcp_interface,
            tx_queue,
        }
    }

    pub fn start_connection(
        &mut self,
        local_address: SocketAddr,
        remote_address: SocketAddr,
        buffer_size: usize,
    ) -> Option<TcpConnection> {
        let mut connection = TcpConnection::new(buffer_size);
        connection
            .socket_mut()
            .connect(
                self.smoltcp_interface.context(),
                remote_address,
                local_address,
            )
            .ok()?;
        Some(connection)
    }

    /// Handles a received `packet`. If `connection` is `None`, a TCP segment gets a reset and a
    /// ping gets an echo reply.
    pub fn receive_packet(
        &mut self,
        now: Instant,
        connection: Option<&mut TcpConnection>,
        packet: &[u8],
    ) {
        let previous_queue_len = self.tx_queue.packets.len();
        match connection {
            Some(connection) => {
                _ = connection
                    .run_catching_panic(|connection| self.deliver_segment(now, connection, packet))
            }
            None => {
                _ = crate::panics::catch_panic(|| {
                    self.poll_ingress(
                        to_smoltcp_time(now),
                        packet,
                        &mut SocketSet::new(Vec::new()),
                    )
                })
            }
        }
        self.tx_queue.generated_reply_count += self.tx_queue.packets.len() - previous_queue_len;
        if self.tx_queue.generated_reply_count > MAX_QUEUED_TCP_REPLIES {
            let dropped_packets = self.tx_queue.packets.drain(previous_queue_len..);
            self.tx_queue.queued_bytes -= dropped_packets
                .map(|(packet_bytes, _)| packet_bytes.len())
                .sum::<usize>();
        }
    }

    fn poll_ingress(
        &mut self,
        smoltcp_timestamp: smoltcp::time::Instant,
        packet: &[u8],
        socket_set: &mut SocketSet<'_>,
    ) {
        self.smoltcp_interface.poll_ingress_single(
            smoltcp_timestamp,
            &mut self.tx_queue.as_device(Some(packet)),
            socket_set,
        );
    }

    fn deliver_segment(
        &mut self,
        now: Instant,
        connection: &mut TcpConnection,
        packet_bytes: &[u8],
    ) -> Option<()> {
        let packet_info = IpPacketInfo::parse(packet_bytes).ok()?;
        let (_, payload_offset) = packet_info.get_checksum_and_payload_offsets(packet_bytes)?;
        let transport_offset = packet_info.transport_offset;
        let tcp_flags = packet_bytes[transport_offset + TCP_FLAGS_OFFSET];
        let sequence_number = get_tcp_sequence_number(packet_bytes, transport_offset);
        let end_sequence =
            sequence_number.wrapping_add((packet_bytes.len() - payload_offset) as u32);
        let sequence_offset = sequence_number
            .wrapping_sub(connection.get_next_expected_sequence())
            .cast_signed();
        let previous_tcp_state = connection.socket_mut().state();
        let previous_receive_queue_bytes = connection.socket_mut().recv_queue();
        let smoltcp_timestamp = connection.get_socket_time(now);
        connection.last_received_at = now;
        connection.has_port_conflict |= connection.socket_mut().state() == State::SynSent
            && tcp_flags & (TCP_FLAG_SYN | TCP_FLAG_RST | TCP_FLAG_ACK) == TCP_FLAG_ACK;
        connection.socket_mut().set_keep_alive(None);
        // `smoltcp` discards a segment outside its receive window together with the acknowledgement
        // in it, which RFC 9293, section 3.10.7.4, advises against. A full receive buffer or a
        // retransmission would then block the opposite direction indefinitely.
        let has_valid_ack = is_tcp_state_synchronised(previous_tcp_state)
            && tcp_flags & (TCP_FLAG_SYN | TCP_FLAG_RST | TCP_FLAG_ACK) == TCP_FLAG_ACK
            && sequence_offset.unsigned_abs() <= MAX_ACK_SEQUENCE_OFFSET;
        let is_new_ack = has_valid_ack
            && connection.record_ack(
                &packet_bytes[..payload_offset],
                transport_offset,
                sequence_offset < 0,
            );
        let is_pure_ack = tcp_flags & TCP_FLAG_FIN == 0 && payload_offset == packet_bytes.len();
        if is_new_ack && is_pure_ack && sequence_offset >= 0 {
            self.replay_latest_ack(smoltcp_timestamp, connection);
            return Some(());
        }
        if tcp_flags & TCP_FLAG_FIN != 0 && payload_offset < packet_bytes.len() {
            // The data and the FIN are delivered separately, because `smoltcp` would accept the FIN
            // even if its buffer could not hold the preceding data.
            let mut rewritten_packet = packet_bytes.to_vec();
            rewritten_packet[transport_offset + TCP_FLAGS_OFFSET] &= !TCP_FLAG_FIN;
            self.poll_ingress(
                smoltcp_timestamp,
                &rewritten_packet,
                &mut connection.socket_set,
            );
            write_empty_tcp_segment(
                &packet_bytes[..payload_offset],
                transport_offset,
                end_sequence,
                tcp_flags,
                &mut rewritten_packet,
            );
            self.poll_ingress(
                smoltcp_timestamp,
                &rewritten_packet,
                &mut connection.socket_set,
            );
        } else {
            self.poll_ingress(smoltcp_timestamp, packet_bytes, &mut connection.socket_set);
        }
        let received_len =
            (connection.socket_mut().recv_queue()).saturating_sub(previous_receive_queue_bytes);
        connection.received_data_end = match previous_tcp_state {
            State::Listen | State::SynSent => sequence_number.wrapping_add(1),
            _ => (connection.received_data_end).wrapping_add(received_len as u32),
        };
        if !is_tcp_state_synchronised(previous_tcp_state)
            && is_tcp_state_synchronised(connection.socket_mut().state())
        {
            connection.record_ack(&packet_bytes[..payload_offset], transport_offset, false);
        }
        if is_new_ack && received_len == 0 {
            self.replay_latest_ack(smoltcp_timestamp, connection);
        }
        Some(())
    }

    /// Delivers the connection's latest acknowledgement at RCV.NXT, where `smoltcp` accepts it
    /// whatever the receive window.
    fn replay_latest_ack(
        &mut self,
        smoltcp_timestamp: smoltcp::time::Instant,
        connection: &mut TcpConnection,
    ) {
        let sequence_number = connection.get_next_expected_sequence();
        if let Some(latest_ack) = &mut connection.latest_ack_state {
            latest_ack.encoded_ack_packet[latest_ack.transport_offset + 4..][..4]
                .copy_from_slice(&sequence_number.to_be_bytes());
            self.poll_ingress(
                smoltcp_timestamp,
                &latest_ack.encoded_ack_packet,
                &mut connection.socket_set,
            );
        }
    }

    /// Queues up to `SEND_QUANTUM_BYTES` of the connection's pending segments. Returns the time at
    /// which to call this method again.
    pub fn transmit_segments(&mut self, now: Instant, connection: &mut TcpConnection) -> Instant {
        let keep_alive_probe_at = connection.update_keep_alive(now);
        let deadline = connection.run_catching_panic(|connection| {
            let deadline = self.send_quantum(now, connection);
            if connection.socket_mut().send_queue() == 0
                || deadline <= now + MAX_TCP_RETRANSMIT_TIMEOUT
            {
                return deadline;
            }
            // When the window closes with data in flight, `smoltcp` loses its retransmission timer
            // and would wait forever. Three duplicate ACKs make it retransmit or probe the window.
            for _ in 0..3 {
                self.replay_latest_ack(to_smoltcp_time(now), connection);
            }
            self.send_quantum(now, connection)
        });
        deadline.map_or(now, |deadline| deadline.min(keep_alive_probe_at))
    }

    fn send_quantum(&mut self, now: Instant, connection: &mut TcpConnection) -> Instant {
        let smoltcp_timestamp = connection.get_socket_time(now);
        let socket_set = &mut connection.socket_set;
        let first_new_packet_index = self.tx_queue.packets.len();
        let byte_limit = self.tx_queue.queued_bytes + SEND_QUANTUM_BYTES;
        while self.tx_queue.queued_bytes < byte_limit
            && self.smoltcp_interface.poll_egress(
                smoltcp_timestamp,
                &mut self.tx_queue.as_device(None),
                socket_set,
            ) != PollResult::None
        {}
        if connection.path_mtu < TUNNEL_MTU {
            self.tx_queue
                .limit_segment_size(first_new_packet_index, connection.path_mtu);
        }
        let poll_delay = self
            .smoltcp_interface
            .poll_delay(smoltcp_timestamp, socket_set);
        poll_delay.map_or(Instant::NEVER, |poll_delay| {
            now + Duration::from(poll_delay)
        })
    }

    pub fn has_outgoing_packets(&self) -> bool {
        !self.tx_queue.packets.is_empty()
    }

    /// Moves the next outgoing packet into `output_buffer`. As with a kernel that has offloads
    /// enabled, a TCP packet may be larger than the MTU and has a partial checksum.
    pub fn dequeue_packet(&mut self, output_buffer: &mut Vec<u8>) -> Option<OffloadMetadata> {
        let (packet_bytes, segment_size) = self.tx_queue.packets.pop_front()?;
        self.tx_queue.queued_bytes -= packet_bytes.len();
        if self.tx_queue.packets.is_empty() {
            self.tx_queue.generated_reply_count = 0;
        }
        let previous_buffer = std::mem::replace(output_buffer, packet_bytes);
        if self.tx_queue.free_buffers.len() < MAX_FREE_BUFFERS {
            self.tx_queue.free_buffers.push(previous_buffer);
        }
        let tcp_packet_info = IpPacketInfo::parse(output_buffer)
            .ok()
            .filter(|packet| packet.protocol == PROTOCOL_TCP);
        let checksum_offsets = tcp_packet_info.map(
            |IpPacketInfo {
                 transport_offset, ..
             }| {
                let partial_checksum = checksum::sum_pseudo_header(
                    output_buffer,
                    PROTOCOL_TCP,
                    output_buffer.len() - transport_offset,
                );
                checksum::write_u16_be(output_buffer, transport_offset + 16, partial_checksum);
                (transport_offset as u16, 16)
            },
        );
        Some(OffloadMetadata {
            partial_checksum: checksum_offsets,
            segment_len: segment_size,
        })
    }
}

#[derive(Default)]
struct TcpTxQueue {
    /// The queued packets, each with its segment size if it is to be split into several segments.
    packets: VecDeque<(Vec<u8>, Option<u16>)>,
    queued_bytes: usize,
    /// The number of replies to received packets that have been generated since the queue was last
    /// empty.
    generated_reply_count: usize,
    free_buffers: Vec<Vec<u8>>,
}

impl TcpTxQueue {
    /// Limits the segment size of the packets from `first_packet_index` onwards, so that their
    /// segments fit `mtu`.
    fn limit_segment_size(&mut self, first_packet_index: usize, mtu: usize) {
        for (packet_bytes, segment_size) in self.packets.range_mut(first_packet_index..) {
            if packet_bytes.len() > mtu
                && let Some((_, header_len)) = IpPacketInfo::parse(packet_bytes)
                    .ok()
                    .and_then(|packet| packet.get_checksum_and_payload_offsets(packet_bytes))
            {
                *segment_size = Some(
                    segment_size
                        .unwrap_or(u16::MAX)
                        .min((mtu - header_len) as u16),
                );
            }
        }
    }

    fn as_device<'a>(&'a mut self, rx_packet: Option<&'a [u8]>) -> SmoltcpDevice<'a> {
        SmoltcpDevice {
            rx_packet,
            tx_queue: self,
        }
    }
}

/// The virtual network device through which `smoltcp` receives one packet and queues its output.
struct SmoltcpDevice<'a> {
    rx_packet: Option<&'a [u8]>,
    tx_queue: &'a mut TcpTxQueue,
}

struct SmoltcpRxToken<'a>(&'a [u8]);

struct SmoltcpTxToken<'a> {
    tx_queue: &'a mut TcpTxQueue,
    segment_size: Option<u16>,
}

impl phy::Device for SmoltcpDevice<'_> {
    type RxToken<'a>
        = SmoltcpRxToken<'a>
    where
        Self: 'a;
    type TxToken<'a>
        = SmoltcpTxToken<'a>
    where
        Self: 'a;

    fn receive(
        &mut self,
        now: smoltcp::time::Instant,
    ) -> Option<(SmoltcpRxToken<'_>, SmoltcpTxToken<'_>)> {
        Some((SmoltcpRxToken(self.rx_packet.take()?), self.transmit(now)?))
    }

    fn transmit(&mut self, _: smoltcp::time::Instant) -> Option<SmoltcpTxToken<'_>> {
        Some(SmoltcpTxToken {
            tx_queue: self.tx_queue,
            segment_size: None,
        })
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut smoltcp_device_capabilities = DeviceCapabilities::default();
        smoltcp_device_capabilities.medium = Medium::Ip;
        smoltcp_device_capabilities.max_transmission_unit = TUNNEL_MTU;
        smoltcp_device_capabilities.checksum.tcp = Checksum::None;
        // Segmentation offload is enabled for IPv4 only. For IPv6, `smoltcp` would build large
        // packets and then drop them as too large.
        smoltcp_device_capabilities.segmentation.tcpv4 = NonZeroUsize::new(MAX_GSO_PACKET_LEN);
        smoltcp_device_capabilities
    }
}

impl phy::RxToken for SmoltcpRxToken<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, packet_callback: F) -> R {
        packet_callback(self.0)
    }
}

impl phy::TxToken for SmoltcpTxToken<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, packet_len: usize, write_packet: F) -> R {
        let mut packet = self.tx_queue.free_buffers.pop().unwrap_or_default();
        packet.resize(packet_len, 0);
        let result = write_packet(&mut packet);
        self.tx_queue.queued_bytes += packet_len;
        self.tx_queue.packets.push_back((packet, self.segment_size));
        result
    }

    fn set_meta(&mut self, packet_metadata: PacketMeta) {
        self.segment_size = packet_metadata.segmentation_offload_size.map(Into::into);
    }
}

#[cfg(test)]
mod tests;
