//! The table of proxied TCP streams, which finds a stream by its poll token or by a packet's socket
//! addresses, and schedules the streams that are ready for I/O.

use std::collections::VecDeque;
use std::net::SocketAddr;

use mio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};

use super::access::ProxyAccessControl;
use super::addresses::{LocalAddresses, SocketAddressPair};
use super::connections::ConnectionTable;
use super::context::UserspaceContext;
use super::listeners::ClientListeners;
use super::lookup::{LookupResult, LookupStatus};
use super::program_socket::{PipeRecipientTask, ProgramSocket};
use super::proxy::{ConnectError, ProxyRequestParser};
use super::requests::{InProcessStream, SocketRequestSender};
use super::stream::{ProxiedStream, StreamOrigin, StreamStage};
use crate::api::config::port_forward::{ExposedPort, RemoteHostPort};
use crate::ip::offload::{OffloadMetadata, TCP_FLAG_ACK, TCP_FLAGS_OFFSET};
use crate::ip::packet::{IpPacketInfo, PROTOCOL_TCP};
use crate::ip::tcp::{TCP_FLAG_RST, TCP_FLAG_SYN};
use crate::time::Instant;
use crate::wire::frame::TUNNEL_MTU;

const MAX_PROXIED_STREAMS: usize = 2048;
/// The number of stream table entries that are reserved for local clients, and that inbound
/// connections from mesh members cannot use.
const RESERVED_LOCAL_CLIENT_STREAMS: usize = 512;
/// The maximum number of unauthorised proxy clients that may wait for a rejection response. The
/// connection of any further unauthorised client is reset.
const MAX_PENDING_UNAUTHORISED_CLIENTS: usize = 16;

/// The local program that accepts mesh members' TCP connections to a port.
pub enum InboundTcpTarget<'a> {
    /// The acceptor is another process, which listens at this local socket address.
    Exposed(SocketAddr),
    InProcess(&'a mpsc::Sender<InProcessStream>),
}

pub struct ProxiedStreamTable {
    socket_request_sender: SocketRequestSender,
    /// The addresses of the UDP relay sockets whose SOCKS UDP associations have ended.
    closed_socks_relay_addresses: Vec<SocketAddr>,
    connection_table: ConnectionTable,
    stream_slots: Vec<Option<ProxiedStream>>,
    free_stream_indices: Vec<usize>,
    ready_stream_indices: VecDeque<usize>,
    /// A lower bound on the deadlines of all streams.
    earliest_deadline: Instant,
}

impl ProxiedStreamTable {
    pub fn new(
        now: Instant,
        local_mesh_addresses: LocalAddresses,
        socket_request_sender: SocketRequestSender,
    ) -> Self {
        Self {
            socket_request_sender,
            closed_socks_relay_addresses: Vec::new(),
            connection_table: ConnectionTable::new(now, local_mesh_addresses),
            stream_slots: Vec::new(),
            free_stream_indices: Vec::new(),
            ready_stream_indices: VecDeque::new(),
            earliest_deadline: Instant::NEVER,
        }
    }

    pub fn set_addresses(&mut self, local_mesh_addresses: LocalAddresses) {
        self.connection_table.local_addresses = local_mesh_addresses;
    }

    /// Returns whether the table has capacity for a stream from `stream_origin`, after evicting the
    /// least recently active evictable stream if needed.
    fn reserve_stream_slot(&mut self, now: Instant, stream_origin: StreamOrigin) -> bool {
        let stream_count = self.stream_slots.len() - self.free_stream_indices.len();
        let max_streams = match stream_origin {
            StreamOrigin::Client | StreamOrigin::InProcessClient => MAX_PROXIED_STREAMS,
            StreamOrigin::Member { .. } | StreamOrigin::InProcessListener => {
                MAX_PROXIED_STREAMS - RESERVED_LOCAL_CLIENT_STREAMS
            }
            StreamOrigin::ForbiddenClient => {
                let proxied_streams = self.stream_slots.iter().flatten();
                let forbidden_client_count = proxied_streams
                    .filter(|proxied_stream| proxied_stream.stream_origin == stream_origin)
                    .count();
                return stream_count < MAX_PROXIED_STREAMS
                    && forbidden_client_count < MAX_PENDING_UNAUTHORISED_CLIENTS;
            }
        };
        if stream_count < max_streams {
            return true;
        }
        let eviction_candidates =
            self.stream_slots
                .iter_mut()
                .enumerate()
                .filter_map(|(stream_index, stream_slot)| {
                    let proxied_stream = stream_slot.as_mut()?;
                    proxied_stream
                        .is_evictable(now)
                        .then(|| (proxied_stream.last_active_at(), stream_index))
                });
        let Some((_, stream_index)) = eviction_candidates.min() else {
            tracing::warn!("refused a connection: limit of {max_streams} live connections reached");
            return false;
        };
        self.reset_stream(now, stream_index);
        true
    }

    /// Inserts a new stream into the table, and returns the stream's index.
    /// [`reserve_stream_slot`](Self::reserve_stream_slot) must have succeeded first.
    fn insert_stream(
        &mut self,
        userspace_context: &UserspaceContext,
        mut program_socket: ProgramSocket,
        stream_origin: StreamOrigin,
        stream_stage: StreamStage,
    ) -> Option<usize> {
        let stream_index = self
            .free_stream_indices
            .last()
            .copied()
            .unwrap_or(self.stream_slots.len());
        program_socket
            .register_for_readiness(userspace_context, stream_index)
            .ok()?;
        if self.free_stream_indices.pop().is_none() {
            self.stream_slots.push(None);
        }
        self.stream_slots[stream_index] = Some(ProxiedStream::new(
            userspace_context.now,
            program_socket,
            stream_origin,
            stream_stage,
        ));
        self.enqueue_ready_stream(stream_index);
        Some(stream_index)
    }

    fn reset_stream(&mut self, now: Instant, stream_index: usize) {
        if let Some(proxied_stream) = &mut self.stream_slots[stream_index] {
            proxied_stream.abort_stream(now, &mut self.connection_table);
            self.remove_stream(now, stream_index);
        }
    }

    fn remove_stream(&mut self, now: Instant, stream_index: usize) {
        if let Some(mut proxied_stream) = self.stream_slots[stream_index].take() {
            proxied_stream.release_connections(now, &mut self.connection_table);
            self.closed_socks_relay_addresses
                .extend(proxied_stream.udp_relay_address);
            self.free_stream_indices.push(stream_index);
        }
    }

    /// Accepts a client of the port forward to `forward_target`, or of the proxy if
    /// `forward_target` is `None`.
    pub fn accept_client(
        &mut self,
        userspace_context: &mut UserspaceContext,
        client_socket: TcpStream,
        forward_target: Option<&RemoteHostPort>,
    ) {
        let stream_origin = if userspace_context
            .proxy_access_control
            .is_client_connection_allowed(&client_socket)
        {
            StreamOrigin::Client
        } else {
            StreamOrigin::ForbiddenClient
        };
        let stream_stage = match forward_target {
            None => StreamStage::ReadingRequest(ProxyRequestParser::default()),
            Some(forward_target) if stream_origin == StreamOrigin::Client => {
                StreamStage::NeedsLookup(forward_target.clone())
            }
            Some(_) => StreamStage::Closed,
        };
        if self.reserve_stream_slot(userspace_context.now, stream_origin) {
            self.insert_stream(
                userspace_context,
                ProgramSocket::from_kernel_socket(client_socket),
                stream_origin,
                stream_stage,
            );
        }
    }

    /// Connects to `target_host_port` for a task in this process, and sends the result to
    /// `result_sender`.
    pub fn connect_in_process(
        &mut self,
        userspace_context: &UserspaceContext,
        target_host_port: RemoteHostPort,
        result_sender: oneshot::Sender<Result<InProcessStream, ConnectError>>,
    ) {
        let stream_origin = StreamOrigin::InProcessClient;
        let mut program_socket = ProgramSocket::for_recipient(
            PipeRecipientTask::ConnectCaller(result_sender),
            &self.socket_request_sender,
        );
        if self.reserve_stream_slot(userspace_context.now, stream_origin) {
            self.insert_stream(
                userspace_context,
                program_socket,
                stream_origin,
                StreamStage::NeedsLookup(target_host_port),
            );
        } else {
            program_socket.report_connect_result(Err(ConnectError::LimitReached));
        }
    }

    /// Sends the buffered data of each in-process stream, and then closes the stream.
    pub fn stop_in_process_streams(&mut self, now: Instant) {
        for stream_index in 0..self.stream_slots.len() {
            if let Some(proxied_stream) = &mut self.stream_slots[stream_index]
                && proxied_stream.program_socket().as_kernel_socket().is_none()
            {
                proxied_stream.advance_until_blocked(now, stream_index, &mut self.connection_table);
                proxied_stream.stop_for_shutdown(now, &mut self.connection_table);
                self.remove_stream(now, stream_index);
            }
        }
    }

    pub fn pop_closed_udp_relay_address(&mut self) -> Option<SocketAddr> {
        self.closed_socks_relay_addresses.pop()
    }

    /// Handles a TCP packet from the mesh. `tcp_acceptor` is the program that listens on the
    /// packet's destination port, if any.
    pub fn handle_packet(
        &mut self,
        userspace_context: &UserspaceContext,
        socket_address_pair: SocketAddressPair,
        tcp_acceptor: Option<InboundTcpTarget<'_>>,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
    ) {
        if let Some(stream_index) = self
            .connection_table
            .find_stream_slot_index(socket_address_pair)
        {
            self.enqueue_ready_stream(stream_index);
            let proxied_stream = self.stream_slots[stream_index].as_mut();
            if let Some(connection) = proxied_stream
                .and_then(|proxied_stream| proxied_stream.find_connection(socket_address_pair))
            {
                self.connection_table.tcp_stack.receive_packet(
                    userspace_context.now,
                    Some(&mut connection.tcp_connection),
                    packet_bytes,
                );
            }
            return;
        }
        let is_syn = packet_info
            .get_transport_segment(packet_bytes)
            .get(TCP_FLAGS_OFFSET)
            .is_some_and(|tcp_flags| {
                tcp_flags & (TCP_FLAG_SYN | TCP_FLAG_RST | TCP_FLAG_ACK) == TCP_FLAG_SYN
            })
            && packet_bytes.len() <= TUNNEL_MTU;
        let accept_result = match tcp_acceptor.filter(|_| is_syn) {
            // If the listener's backlog is full, the SYN is dropped so that the remote member
            // retransmits it.
            Some(InboundTcpTarget::InProcess(accept_queue)) if accept_queue.capacity() == 0 => {
                return;
            }
            tcp_acceptor => tcp_acceptor.and_then(|tcp_acceptor| {
                self.accept_member_connection(
                    userspace_context,
                    socket_address_pair,
                    tcp_acceptor,
                    packet_bytes,
                )
            }),
        };
        if accept_result.is_none() {
            self.connection_table.tcp_stack.receive_packet(
                userspace_context.now,
                None,
                packet_bytes,
            );
        }
    }

    fn accept_member_connection(
        &mut self,
        userspace_context: &UserspaceContext,
        socket_address_pair: SocketAddressPair,
        tcp_acceptor: InboundTcpTarget<'_>,
        syn_packet: &[u8],
    ) -> Option<()> {
        let exposed_port_number = socket_address_pair.local_address.port();
        let stream_origin = match tcp_acceptor {
            InboundTcpTarget::Exposed(local_target_address) => StreamOrigin::Member {
                exposed_port_number,
                local_target_address,
            },
            InboundTcpTarget::InProcess(_) => StreamOrigin::InProcessListener,
        };
        self.reserve_stream_slot(userspace_context.now, stream_origin)
            .then_some(())?;
        let program_socket = match tcp_acceptor {
            InboundTcpTarget::Exposed(local_target_address) => {
                ProgramSocket::from_kernel_socket(TcpStream::connect(local_target_address).ok()?)
            }
            InboundTcpTarget::InProcess(accept_queue) => {
                let accept_queue_permit = accept_queue.clone().try_reserve_owned().ok()?;
                ProgramSocket::for_recipient(
                    PipeRecipientTask::Listener(accept_queue_permit),
                    &self.socket_request_sender,
                )
            }
        };
        let stream_index = self.insert_stream(
            userspace_context,
            program_socket,
            stream_origin,
            StreamStage::AwaitingLocalAccept(syn_packet.to_vec()),
        )?;
        self.stream_slots[stream_index].as_mut()?.mesh_connection = self
            .connection_table
            .create_listening_connection(stream_index, socket_address_pair);
        Some(())
    }

    pub fn handle_echo_request(&mut self, now: Instant, packet_bytes: &[u8]) {
        self.connection_table
            .tcp_stack
            .receive_packet(now, None, packet_bytes);
    }

    /// Handles an ICMP unreachable error for `socket_address_pair`. The error aborts only a
    /// connection attempt, because an established connection survives a temporary route failure.
    pub fn handle_unreachable(&mut self, now: Instant, socket_address_pair: SocketAddressPair) {
        if let Some(stream_index) = self
            .connection_table
            .find_stream_slot_index(socket_address_pair)
            && let Some(proxied_stream) = &mut self.stream_slots[stream_index]
            && let StreamStage::Connecting(connector) = &mut proxied_stream.stream_stage
        {
            connector.handle_unreachable(now, socket_address_pair, &mut self.connection_table);
            self.enqueue_ready_stream(stream_index);
        }
    }

    pub fn handle_packet_too_big(&mut self, socket_address_pair: SocketAddressPair, mtu: usize) {
        if let Some(stream_index) = self
            .connection_table
            .find_stream_slot_index(socket_address_pair)
            && let Some(proxied_stream) = &mut self.stream_slots[stream_index]
            && let Some(connection) = proxied_stream.find_connection(socket_address_pair)
        {
            connection.tcp_connection.lower_path_mtu(mtu);
        }
    }

    pub fn handle_lookup_result(
        &mut self,
        now: Instant,
        completed_lookup_id: u16,
        lookup_result: &LookupResult,
    ) {
        for stream_index in 0..self.stream_slots.len() {
            if let Some(proxied_stream) = &mut self.stream_slots[stream_index]
                && let StreamStage::Resolving {
                    lookup_id,
                    target_port,
                } = proxied_stream.stream_stage
                && lookup_id == completed_lookup_id
            {
                proxied_stream.handle_lookup_result(
                    now,
                    target_port,
                    lookup_result.clone(),
                    self.connection_table.local_addresses,
                );
                self.enqueue_ready_stream(stream_index);
            }
        }
    }

    /// Resets members' connections to ports that `exposed_ports` no longer lists.
    pub fn apply_exposed_ports(&mut self, now: Instant, exposed_ports: &[ExposedPort]) {
        self.reset_matching_streams(now, |proxied_stream| match proxied_stream.stream_origin {
            StreamOrigin::Member {
                exposed_port_number,
                local_target_address,
            } => !exposed_ports.iter().any(|exposed_port| {
                exposed_port.service.protocol == PROTOCOL_TCP
                    && exposed_port.service.port == exposed_port_number
                    && exposed_port.local_address == local_target_address
            }),
            _ => false,
        });
    }

    /// Resets the connections of proxy clients that `proxy_access_control` no longer allows.
    pub fn apply_access_control(
        &mut self,
        now: Instant,
        proxy_access_control: &mut ProxyAccessControl,
    ) {
        self.reset_matching_streams(now, |proxied_stream| {
            proxied_stream.stream_origin == StreamOrigin::Client
                && (proxied_stream.program_socket().as_kernel_socket()).is_some_and(|socket| {
                    !proxy_access_control.is_client_connection_allowed(socket)
                })
        });
    }

    fn reset_matching_streams(
        &mut self,
        now: Instant,
        mut should_reset: impl FnMut(&ProxiedStream) -> bool,
    ) {
        for stream_index in 0..self.stream_slots.len() {
            if self.stream_slots[stream_index]
                .as_ref()
                .is_some_and(&mut should_reset)
            {
                self.reset_stream(now, stream_index);
            }
        }
    }

    fn enqueue_ready_stream(&mut self, stream_index: usize) -> Option<&mut ProxiedStream> {
        let proxied_stream = self.stream_slots.get_mut(stream_index)?.as_mut()?;
        if !std::mem::replace(&mut proxied_stream.is_queued, true) {
            self.ready_stream_indices.push_back(stream_index);
        }
        Some(proxied_stream)
    }

    pub fn handle_readiness(&mut self, stream_index: usize) {
        if let Some(proxied_stream) = self.enqueue_ready_stream(stream_index) {
            proxied_stream.handle_readiness();
        }
    }

    pub fn wake_at(&self) -> Instant {
        if self.ready_stream_indices.is_empty() {
            self.earliest_deadline.min(self.connection_table.wake_at())
        } else {
            Instant::ZERO
        }
    }

    pub fn dequeue_packet(&mut self, packet: &mut Vec<u8>) -> Option<OffloadMetadata> {
        self.connection_table.tcp_stack.dequeue_packet(packet)
    }

    /// Advances the state machine of the next stream in the ready queue. Returns `false` if the
    /// queue was empty.
    pub fn advance_next_stream(
        &mut self,
        userspace_context: &mut UserspaceContext,
        client_listeners: &mut ClientListeners,
    ) -> bool {
        self.connection_table.handle_timeout(userspace_context.now);
        if self.earliest_deadline <= userspace_context.now {
            self.earliest_deadline = Instant::NEVER;
            for stream_index in 0..self.stream_slots.len() {
                self.schedule_stream(userspace_context.now, stream_index);
            }
        }
        let Some(stream_index) = self.ready_stream_indices.pop_front() else {
            return false;
        };
        // The stream may have been evicted since it was queued.
        let Some(proxied_stream) = &mut self.stream_slots[stream_index] else {
            return true;
        };
        proxied_stream.is_queued = false;
        proxied_stream.advance_until_blocked(
            userspace_context.now,
            stream_index,
            &mut self.connection_table,
        );
        match &proxied_stream.stream_stage {
            StreamStage::NeedsLookup(RemoteHostPort {
                host_name_or_address: host,
                port,
            }) => {
                let target_port = *port;
                match userspace_context.resolver.start_lookup(
                    userspace_context.now,
                    host,
                    &mut userspace_context.outgoing_packets,
                ) {
                    LookupStatus::Pending(lookup_id) => {
                        proxied_stream.stream_stage = StreamStage::Resolving {
                            lookup_id,
                            target_port,
                        };
                    }
                    LookupStatus::Done(result) => {
                        proxied_stream.handle_lookup_result(
                            userspace_context.now,
                            target_port,
                            result,
                            self.connection_table.local_addresses,
                        );
                        self.enqueue_ready_stream(stream_index);
                    }
                }
            }
            StreamStage::NeedsUdpRelay { client_port } => {
                let open_udp_relay = |socket| {
                    client_listeners
                        .open_socks_relay(userspace_context, socket, *client_port)
                        .inspect_err(|error| {
                            tracing::warn!("refused a SOCKS UDP association: {error}")
                        })
                        .ok()
                };
                let relay_address = proxied_stream
                    .program_socket()
                    .as_kernel_socket()
                    .and_then(open_udp_relay);
                proxied_stream.respond_to_udp_associate(userspace_context.now, relay_address);
                self.enqueue_ready_stream(stream_index);
            }
            StreamStage::Closed => self.remove_stream(userspace_context.now, stream_index),
            _ => {}
        }
        self.schedule_stream(userspace_context.now, stream_index);
        true
    }

    fn schedule_stream(&mut self, now: Instant, stream_index: usize) {
        match self.stream_slots[stream_index]
            .as_ref()
            .map(|proxied_stream| proxied_stream.wake_at)
        {
            Some(wake_at) if wake_at <= now => _ = self.enqueue_ready_stream(stream_index),
            Some(wake_at) => self.earliest_deadline.set_if_earlier(wake_at),
            None => {}
        }
    }
}
