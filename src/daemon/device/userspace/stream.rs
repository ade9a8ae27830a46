//! One TCP connection with a local program, and the mesh connections that serve it.

use std::io;
use std::net::SocketAddr;
use std::task::Poll;

use smoltcp::socket::tcp::{RecvError, Socket, State};

use super::addresses::{LocalAddresses, SocketAddressPair};
use super::connections::{ConnectionTable, MeshConnection};
use super::connector::HappyEyeballsConnector;
use super::http::{HttpExchange, HttpExchangeOutcome, HttpProxyError};
use super::local_socket::LocalTcpSocket;
use super::lookup::LookupResult;
use super::program_socket::ProgramSocket;
use super::proxy::{
    ConnectError, ProxyAction, ProxyProtocol, ProxyRequestParser, encode_http_error,
    encode_socks_reply_with_address,
};
use crate::api::config::port_forward::RemoteHostPort;
use crate::ip::tcp::try_close_send_half;
use crate::time::{Duration, Instant, seconds};

/// Timeout for the proxy client to send a request. The same timeout applies separately to the
/// hostname lookup and the TCP handshake combined.
const PROXY_STREAM_SETUP_TIMEOUT: Duration = seconds(20);
/// Timeout for the client to close its socket after the proxy has sent a FIN. If the proxy closed
/// first, a TCP reset could discard data that the client has not read.
const CLOSE_TIMEOUT: Duration = seconds(5);
/// A stream that has work pending and makes no progress for this long may be evicted.
const STALL_EVICTION_TIMEOUT: Duration = seconds(5);
/// Maximum number of HTTP response bytes that are copied from the mesh connection's buffer at once.
const MAX_RESPONSE_COPY_BYTES: usize = 16 * 1024;

pub enum StreamStage {
    ReadingRequest(ProxyRequestParser),
    /// The stream table must start a name lookup for this server.
    NeedsLookup(RemoteHostPort),
    Resolving {
        lookup_id: u16,
        target_port: u16,
    },
    Connecting(HappyEyeballsConnector),
    /// A member's SYN is buffered until the exposed program has accepted the local connection.
    AwaitingLocalAccept(Vec<u8>),
    /// The TCP handshake is in progress with a member that has connected to an exposed port.
    Accepting,
    Open,
    /// The stream table must open a relay socket for this SOCKS UDP association.
    NeedsUdpRelay {
        client_port: u16,
    },
    /// The connection carries no data, and keeps a SOCKS UDP association open until it closes.
    SocksUdpAssociation,
    /// The stream sends its remaining output and a FIN, and discards input until the client closes.
    Closing,
    Closed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StreamOrigin {
    Client,
    /// A proxy client whose user is not authorized, and which is only sent a rejection.
    ForbiddenClient,
    /// A task in this process has opened the connection.
    InProcessClient,
    /// A member has connected to a listener in this process.
    InProcessListener,
    /// A member has connected to `exposed_port_number`, which is forwarded to
    /// `local_target_address`.
    Member {
        exposed_port_number: u16,
        local_target_address: SocketAddr,
    },
}

pub struct ProxiedStream {
    pub stream_stage: StreamStage,
    pub stream_origin: StreamOrigin,
    pub mesh_connection: Option<MeshConnection>,
    pub wake_at: Instant,
    pub is_queued: bool,
    /// The address of the relay socket of the stream's SOCKS UDP association.
    pub udp_relay_address: Option<SocketAddr>,
    local_socket: LocalTcpSocket,
    proxy_protocol: ProxyProtocol,
    /// The plain HTTP request in progress. An open stream without an HTTP request is a TCP tunnel.
    http_exchange: Option<HttpExchange>,
    /// The connection of the previous HTTP request, until both ends have closed it.
    previous_http_connection: Option<MeshConnection>,
    stage_deadline: Instant,
    /// The time when a byte was last read from or written to the local program.
    last_active_at: Instant,
    /// The local socket's byte count when either end first sent a FIN.
    half_close_byte_count: Option<u64>,
    /// Whether the socket has reported readiness. This is needed because Windows returns a socket's
    /// peer address before it has connected.
    has_reported_readiness: bool,
}

impl ProxiedStream {
    pub fn new(
        now: Instant,
        program_socket: ProgramSocket,
        stream_origin: StreamOrigin,
        stream_stage: StreamStage,
    ) -> Self {
        Self {
            stream_stage,
            stream_origin,
            mesh_connection: None,
            wake_at: Instant::NEVER,
            is_queued: false,
            udp_relay_address: None,
            local_socket: LocalTcpSocket::new(program_socket),
            proxy_protocol: ProxyProtocol::None,
            http_exchange: None,
            previous_http_connection: None,
            stage_deadline: now + PROXY_STREAM_SETUP_TIMEOUT,
            last_active_at: now,
            half_close_byte_count: None,
            has_reported_readiness: false,
        }
    }

    pub fn program_socket(&self) -> &ProgramSocket {
        &self.local_socket.program_socket
    }

    pub fn last_active_at(&self) -> Instant {
        self.last_active_at
    }

    /// Returns whether the stream may be evicted from a full stream table. Streams that are
    /// transferring data, or are idle with both directions open, are never evicted.
    pub fn is_evictable(&mut self, now: Instant) -> bool {
        let has_queued_data = self
            .mesh_connection
            .as_mut()
            .is_some_and(|mesh_connection| {
                let socket = mesh_connection.tcp_connection.socket_mut();
                socket.send_queue() > 0 || socket.recv_queue() > 0
            });
        let has_pending_work = !matches!(
            self.stream_stage,
            StreamStage::Open | StreamStage::SocksUdpAssociation
        ) || self.half_close_byte_count.is_some()
            || has_queued_data;
        self.half_close_byte_count == Some(self.local_socket.byte_count())
            || has_pending_work && now.duration_since(self.last_active_at) >= STALL_EVICTION_TIMEOUT
    }

    pub fn handle_readiness(&mut self) {
        self.has_reported_readiness = true;
        self.local_socket.handle_readiness();
    }

    /// Returns the mesh connection that receives the packets for `socket_address_pair`.
    pub fn find_connection(
        &mut self,
        socket_address_pair: SocketAddressPair,
    ) -> Option<&mut MeshConnection> {
        let connection_attempt = match &mut self.stream_stage {
            StreamStage::AwaitingLocalAccept(_) => return None,
            StreamStage::Connecting(connector) => connector.find_attempt(socket_address_pair),
            _ => None,
        };
        [
            self.mesh_connection.as_mut(),
            self.previous_http_connection.as_mut(),
            connection_attempt,
        ]
        .into_iter()
        .flatten()
        .find(|mesh_connection| mesh_connection.socket_address_pair == socket_address_pair)
    }

    pub fn handle_lookup_result(
        &mut self,
        now: Instant,
        target_port: u16,
        lookup_result: LookupResult,
        local_mesh_addresses: LocalAddresses,
    ) {
        match lookup_result {
            Ok(addresses) => {
                let socket_addresses = addresses
                    .into_iter()
                    .map(|ip_address| (ip_address, target_port).into());
                self.stream_stage = StreamStage::Connecting(HappyEyeballsConnector::new(
                    socket_addresses.collect(),
                    local_mesh_addresses,
                ));
            }
            Err(error) => self.handle_connect_error(now, ConnectError::Lookup(error)),
        }
    }

    /// Responds to SOCKS `UDP ASSOCIATE` with `relay_address`, or with an error if `relay_address`
    /// is `None`.
    pub fn respond_to_udp_associate(&mut self, now: Instant, relay_address: Option<SocketAddr>) {
        let Some(address) = relay_address else {
            return self.handle_connect_error(now, ConnectError::LimitReached);
        };
        self.udp_relay_address = relay_address;
        self.local_socket
            .output_buffer
            .extend(encode_socks_reply_with_address(0, address));
        self.stream_stage = StreamStage::SocksUdpAssociation;
        self.stage_deadline = Instant::NEVER;
    }

    /// Ends an in-process stream because the node is stopping. If the program has closed the stream
    /// and all data has been sent, the connection is removed without a TCP reset, because a reset
    /// could discard that data at the remote end.
    pub fn stop_for_shutdown(&mut self, now: Instant, connection_table: &mut ConnectionTable) {
        if let StreamStage::Connecting(connector) = &mut self.stream_stage {
            connector.cancel_attempts(now, connection_table);
        }
        if self.local_socket.is_read_closed()
            && let Some(connection) = self.mesh_connection.take_if(|mesh_connection| {
                mesh_connection.tcp_connection.socket_mut().send_queue() == 0
            })
        {
            connection_table.remove_connection(now, connection);
        }
    }

    /// Aborts the stream immediately. The stream table calls
    /// [`release_connections`](Self::release_connections) afterwards.
    pub fn abort_stream(&mut self, now: Instant, connection_table: &mut ConnectionTable) {
        if let StreamStage::Connecting(connector) = &mut self.stream_stage {
            connector.cancel_attempts(now, connection_table);
        }
        // Between requests, the previous response is complete and may still be unread.
        let is_response_complete = matches!(
            self.stream_stage,
            StreamStage::ReadingRequest(_) | StreamStage::Closing
        ) && self.local_socket.output_buffer.is_empty();
        self.local_socket
            .program_socket
            .set_reset_on_close(!is_response_complete);
        self.local_socket
            .program_socket
            .report_connect_result(Err(ConnectError::LimitReached));
        self.stream_stage = StreamStage::Closed;
    }

    pub fn release_connections(&mut self, now: Instant, connection_table: &mut ConnectionTable) {
        if let Some(connection) = self.mesh_connection.take() {
            connection_table.abort_connection(now, connection);
        }
        self.release_closing_connection(now, connection_table);
    }

    fn release_closing_connection(&mut self, now: Instant, connection_table: &mut ConnectionTable) {
        if let Some(mut connection) = self.previous_http_connection.take() {
            match connection.tcp_connection.socket_mut().state() {
                State::LastAck | State::Closing => {
                    connection_table.remove_connection(now, connection)
                }
                _ => connection_table.abort_connection(now, connection),
            }
        }
    }

    fn handle_connect_error(&mut self, now: Instant, error: ConnectError) {
        self.local_socket
            .program_socket
            .report_connect_result(Err(error));
        match self.proxy_protocol.encode_error_reply(error) {
            Some(reply_bytes) => self.close_after_reply(now, &reply_bytes),
            None => self.stream_stage = StreamStage::Closed,
        }
    }

    fn close_after_reply(&mut self, now: Instant, reply_bytes: &[u8]) {
        self.local_socket
            .output_buffer
            .extend_from_slice(reply_bytes);
        self.stream_stage = StreamStage::Closing;
        self.stage_deadline = now + CLOSE_TIMEOUT;
    }

    /// Runs the stream's state machine until it blocks, and sets `wake_at`. `stream_index` is the
    /// stream's index in the stream table.
    pub fn advance_until_blocked(
        &mut self,
        now: Instant,
        stream_index: usize,
        connection_table: &mut ConnectionTable,
    ) {
        let previous_byte_count = self.local_socket.byte_count();
        if self.stage_deadline <= now {
            self.handle_timeout(now, connection_table);
        }
        loop {
            let previous_stage = std::mem::discriminant(&self.stream_stage);
            if self
                .advance_stage(now, stream_index, connection_table)
                .is_err()
            {
                self.abort_stream(now, connection_table);
            }
            if std::mem::discriminant(&self.stream_stage) == previous_stage {
                break;
            }
        }
        if self.local_socket.byte_count() != previous_byte_count {
            self.last_active_at = now;
        }
        if self.local_socket.is_read_closed() || self.local_socket.is_write_closed() {
            self.half_close_byte_count
                .get_or_insert(self.local_socket.byte_count());
        }
        self.wake_at = match &self.stream_stage {
            StreamStage::Connecting(connector) => connector.wake_at().min(self.stage_deadline),
            _ => self.stage_deadline,
        };
        if let Some(MeshConnection { tcp_connection, .. }) = &mut self.mesh_connection {
            self.wake_at.set_if_earlier(
                connection_table
                    .tcp_stack
                    .transmit_segments(now, tcp_connection),
            );
            // A TCP connection can time out inside `transmit_segments`, so the stream is polled
            // again immediately to report the timeout.
            if tcp_connection.socket_mut().state() == State::Closed
                && !tcp_connection.socket_mut().can_recv()
                && self.local_socket.output_buffer.is_empty()
            {
                self.wake_at = now;
            }
        }
        if let Some(MeshConnection { tcp_connection, .. }) = &mut self.previous_http_connection {
            self.wake_at.set_if_earlier(
                connection_table
                    .tcp_stack
                    .transmit_segments(now, tcp_connection),
            );
            if !tcp_connection.socket_mut().is_open() {
                self.release_closing_connection(now, connection_table);
            }
        }
    }

    fn handle_timeout(&mut self, now: Instant, connection_table: &mut ConnectionTable) {
        match &mut self.stream_stage {
            StreamStage::Connecting(connector) => {
                connector.cancel_attempts(now, connection_table);
                self.handle_connect_error(now, ConnectError::TimedOut);
            }
            StreamStage::NeedsLookup(_) | StreamStage::Resolving { .. } => {
                self.handle_connect_error(now, ConnectError::TimedOut);
            }
            StreamStage::Closed => {}
            _ => self.abort_stream(now, connection_table),
        }
    }

    fn advance_stage(
        &mut self,
        now: Instant,
        stream_index: usize,
        connection_table: &mut ConnectionTable,
    ) -> io::Result<()> {
        match &mut self.stream_stage {
            StreamStage::ReadingRequest(_) => self.read_request(now)?,
            StreamStage::NeedsLookup(_)
            | StreamStage::NeedsUdpRelay { .. }
            | StreamStage::Resolving { .. }
            | StreamStage::Closed => {}
            StreamStage::SocksUdpAssociation => {
                self.local_socket.flush_output_buffer()?;
                self.local_socket.discard_input()?;
                if self.local_socket.is_read_closed() {
                    self.close_after_reply(now, &[]);
                }
            }
            StreamStage::Connecting(connector) => {
                match connector.poll_attempts(now, stream_index, connection_table) {
                    Poll::Pending => {}
                    Poll::Ready(Err(error)) => self.handle_connect_error(now, error),
                    Poll::Ready(Ok(connection)) => {
                        self.mesh_connection = Some(connection);
                        self.start_forwarding();
                    }
                }
            }
            StreamStage::AwaitingLocalAccept(syn_packet) => {
                if self.local_socket.program_socket.is_disconnected()? {
                    // The stack responds with a reset to a SYN that has no matching connection.
                    connection_table
                        .tcp_stack
                        .receive_packet(now, None, syn_packet);
                    self.stream_stage = StreamStage::Closed;
                } else if (self.local_socket.program_socket.as_kernel_socket())
                    .is_none_or(|socket| self.has_reported_readiness && socket.peer_addr().is_ok())
                {
                    let tcp_connection = self
                        .mesh_connection
                        .as_mut()
                        .map(|mesh_connection| &mut mesh_connection.tcp_connection);
                    connection_table
                        .tcp_stack
                        .receive_packet(now, tcp_connection, syn_packet);
                    self.stream_stage = StreamStage::Accepting;
                }
            }
            StreamStage::Accepting => match get_mesh_tcp_socket(&mut self.mesh_connection)?.state()
            {
                State::SynReceived => {}
                State::Closed | State::Listen => self.stream_stage = StreamStage::Closed,
                _ => self.start_forwarding(),
            },
            StreamStage::Open => {
                match self.http_exchange {
                    Some(_) => self.forward_http_exchange(now, connection_table)?,
                    None => self.forward_raw_bytes()?,
                }
                self.close_if_program_closed(now, connection_table)?;
            }
            StreamStage::Closing => {
                if self.local_socket.flush_output_buffer()? {
                    self.local_socket.shut_down_write();
                    self.local_socket.discard_input()?;
                    if self.local_socket.is_read_closed() {
                        self.stream_stage = StreamStage::Closed;
                    }
                }
            }
        }
        Ok(())
    }

    fn read_request(&mut self, now: Instant) -> io::Result<()> {
        while let StreamStage::ReadingRequest(request_parser) = &mut self.stream_stage {
            let parse_result =
                match request_parser.parse_next_message(&mut self.local_socket.input_buffer) {
                    None if self.local_socket.fill_input_buffer()? => continue,
                    None if self.local_socket.is_read_closed() => Err(Vec::new()),
                    None => break,
                    Some(ProxyAction::Reply(reply_bytes)) => {
                        self.local_socket.output_buffer.extend(reply_bytes);
                        self.local_socket.flush_output_buffer()?;
                        continue;
                    }
                    Some(ProxyAction::Reject(reply_bytes)) => Err(reply_bytes),
                    Some(ProxyAction::OpenTunnel(proxy_protocol, target_host_port)) => {
                        self.proxy_protocol = proxy_protocol;
                        Ok(StreamStage::NeedsLookup(target_host_port))
                    }
                    Some(ProxyAction::AssociateUdp { client_port }) => {
                        self.proxy_protocol = ProxyProtocol::Socks;
                        Ok(StreamStage::NeedsUdpRelay { client_port })
                    }
                    Some(ProxyAction::ForwardHttpRequest(target_host_port, http_exchange)) => {
                        self.proxy_protocol = ProxyProtocol::Http;
                        self.http_exchange = Some(http_exchange);
                        Ok(StreamStage::NeedsLookup(target_host_port))
                    }
                };
            match parse_result {
                Err(reply_bytes) => self.close_after_reply(now, &reply_bytes),
                Ok(_) if self.stream_origin == StreamOrigin::ForbiddenClient => {
                    self.handle_connect_error(now, ConnectError::Forbidden);
                }
                Ok(next_stage) => {
                    self.stream_stage = next_stage;
                    self.stage_deadline = now + PROXY_STREAM_SETUP_TIMEOUT;
                }
            }
        }
        Ok(())
    }

    fn start_forwarding(&mut self) {
        if let Some(connection) = &self.mesh_connection {
            self.local_socket
                .program_socket
                .report_connect_result(Ok(connection.socket_address_pair));
        }
        self.local_socket
            .output_buffer
            .extend(self.proxy_protocol.encode_success_reply());
        self.stream_stage = StreamStage::Open;
        self.stage_deadline = Instant::NEVER;
    }

    fn forward_raw_bytes(&mut self) -> io::Result<()> {
        let mesh_socket = get_mesh_tcp_socket(&mut self.mesh_connection)?;
        self.local_socket.copy_to_mesh(mesh_socket)?;
        // The FIN's acknowledgement is not awaited if the remote end closed first, because that
        // node may already have stopped.
        if self.local_socket.is_read_closed()
            && mesh_socket.send_queue() == 0
            && mesh_socket.state() != State::FinWait1
        {
            self.local_socket.program_socket.notify_remote_acked_all();
        }
        self.local_socket.copy_from_mesh(mesh_socket)?;
        if self.local_socket.is_write_closed() && !mesh_socket.is_open() {
            self.stream_stage = StreamStage::Closed;
        }
        Ok(())
    }

    fn forward_http_exchange(
        &mut self,
        now: Instant,
        connection_table: &mut ConnectionTable,
    ) -> io::Result<()> {
        let Some(http_exchange) = &mut self.http_exchange else {
            return Ok(());
        };
        let mesh_socket = get_mesh_tcp_socket(&mut self.mesh_connection)?;
        let result = match forward_http_request(&mut self.local_socket, http_exchange, mesh_socket)?
        {
            Ok(()) => forward_http_response(&mut self.local_socket, http_exchange, mesh_socket)?,
            Err(error) => Err(error),
        };
        match result {
            Ok(None) => {}
            Ok(Some(HttpExchangeOutcome::Upgraded)) => {
                self.http_exchange = None;
                self.forward_raw_bytes()?;
            }
            Ok(Some(exchange_outcome)) => {
                mesh_socket.close();
                self.http_exchange = None;
                self.release_closing_connection(now, connection_table);
                self.previous_http_connection = self.mesh_connection.take();
                if exchange_outcome == HttpExchangeOutcome::KeepAlive {
                    self.stream_stage = StreamStage::ReadingRequest(ProxyRequestParser::default());
                    self.stage_deadline = now + PROXY_STREAM_SETUP_TIMEOUT;
                } else {
                    self.close_after_reply(now, &[]);
                }
            }
            Err(error) if http_exchange.has_responded() => return Err(io::Error::other(error)),
            Err(error) => {
                self.release_connections(now, connection_table);
                self.close_after_reply(now, &encode_http_error(error.http_status(), error));
            }
        }
        Ok(())
    }

    /// Ends a stream whose local program has closed its socket, once the remote end has all of its
    /// data. As with a kernel's orphaned socket, the connection is removed without a reset, which
    /// could discard that data.
    fn close_if_program_closed(
        &mut self,
        now: Instant,
        connection_table: &mut ConnectionTable,
    ) -> io::Result<()> {
        if let Some(connection) = &mut self.mesh_connection
            && connection.tcp_connection.socket_mut().state() == State::FinWait2
            && self.local_socket.program_socket.is_disconnected()?
            && let Some(connection) = self.mesh_connection.take()
        {
            connection_table.remove_connection(now, connection);
            self.stream_stage = StreamStage::Closed;
        }
        Ok(())
    }
}

fn get_mesh_tcp_socket(
    mesh_connection: &mut Option<MeshConnection>,
) -> io::Result<&mut Socket<'static>> {
    let mesh_connection = mesh_connection
        .as_mut()
        .ok_or(io::ErrorKind::NotConnected)?;
    Ok(mesh_connection.tcp_connection.socket_mut())
}

/// Forwards the current HTTP request to the mesh, leaving any later bytes in the input buffer. The
/// outer `Result` reports I/O errors on `local_socket`.
fn forward_http_request(
    local_socket: &mut LocalTcpSocket,
    http_exchange: &mut HttpExchange,
    mesh_socket: &mut Socket<'_>,
) -> io::Result<Result<(), HttpProxyError>> {
    let sent_head_len = mesh_socket
        .send_slice(&http_exchange.unsent_request_head)
        .unwrap_or(0);
    http_exchange.unsent_request_head.drain(..sent_head_len);
    while http_exchange.unsent_request_head.is_empty() && mesh_socket.can_send() {
        let has_read_input = local_socket.fill_input_buffer()?;
        let free_bytes = mesh_socket.send_capacity() - mesh_socket.send_queue();
        let sendable_slice =
            &local_socket.input_buffer[..local_socket.input_buffer.len().min(free_bytes)];
        let body_len = match http_exchange
            .request_body_state
            .consume_bytes(sendable_slice)
        {
            Ok(body_len) => body_len,
            Err(error) => return Ok(Err(HttpProxyError::InvalidRequestBody(error))),
        };
        mesh_socket.send_slice(&sendable_slice[..body_len]).ok();
        local_socket.input_buffer.drain(..body_len);
        if local_socket.input_buffer.is_empty() && local_socket.is_read_closed() {
            try_close_send_half(mesh_socket);
        }
        if body_len == 0 && !has_read_input {
            break;
        }
    }
    Ok(Ok(()))
}

/// Forwards the HTTP response to the client, and returns the exchange's outcome once the whole
/// response has been written. The outer `Result` reports I/O errors on `local_socket`.
fn forward_http_response(
    local_socket: &mut LocalTcpSocket,
    http_exchange: &mut HttpExchange,
    mesh_socket: &mut Socket<'_>,
) -> io::Result<Result<Option<HttpExchangeOutcome>, HttpProxyError>> {
    while local_socket.flush_output_buffer()? {
        if let Some(exchange_outcome) = http_exchange.get_outcome() {
            return Ok(Ok(Some(exchange_outcome)));
        }
        let receive_result = mesh_socket.recv(|bytes| {
            let bytes = &bytes[..bytes.len().min(MAX_RESPONSE_COPY_BYTES)];
            let result = http_exchange.handle_response(bytes, &mut local_socket.output_buffer);
            (result.unwrap_or(0), result)
        });
        let result = match receive_result {
            Ok(Ok(0)) => break,
            Ok(result) => result.map(drop),
            Err(RecvError::Finished) => http_exchange.handle_server_fin(),
            Err(RecvError::InvalidState) => Err(HttpProxyError::TruncatedResponse),
        };
        if let Err(error) = result {
            return Ok(Err(error));
        }
    }
    Ok(Ok(None))
}
