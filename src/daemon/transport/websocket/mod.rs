//! The WebSocket transport, for networks that block UDP. Each WebSocket message carries one
//! datagram.

mod connection;
mod destination;
mod dial;
mod dialer;
pub mod framing;
pub mod http_proxy;
mod queue;
mod socket;
pub mod tls;

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::num::NonZeroU16;

use mio::net::{TcpListener, TcpStream};
use mio::{Interest, Registry, Token};

use super::receive_buffer::ReceiveBuffer;
use super::{DatagramTransport, EndpointStateLookup, TOKENS_PER_TRANSPORT};
use crate::api::config::{NodeConfig, PeerAddress};
use crate::api::note::OperatingModeNote;
use crate::daemon::resolver::UnderlayResolver;
use crate::ip::nat64::Nat64Prefix;
use crate::link::{self, DatagramBatch, Endpoint, HostAddress};
use crate::os;
use crate::time::{Duration, Instant, RateLimit, TokenBucket, seconds};
use connection::WebSocketConnection;
use dialer::{CompletedDial, WebSocketDialer};

const LISTENER_TOKEN_OFFSET: usize = 0;
const MAX_CONNECTIONS: usize = 640;
/// The limits on WebSocket connections on which no member has authenticated: in total, and per
/// source address. At the total limit, the oldest such connection is closed.
const MAX_UNAUTHENTICATED_CONNECTIONS: usize = 128;
const MAX_UNAUTHENTICATED_PER_SOURCE: usize = 16;
/// Rate limit on accepted connections, each of which may cost a TLS handshake on the packet thread.
const ACCEPT_RATE_LIMIT: RateLimit = RateLimit {
    per_second: 200,
    burst_size: 200,
};
/// Interval at which connections are checked for expiry and for members that are no longer
/// authenticated.
const EXPIRY_CHECK_INTERVAL: Duration = seconds(30);

pub struct WebSocketTransport {
    listen_port: Option<NonZeroU16>,
    listener: Option<TcpListener>,
    registry_and_first_token: Option<(Registry, Token)>,
    /// The WebSocket connections, keyed by poll token offset. An outbound connection is stored with
    /// the address that was dialled.
    connections: BTreeMap<usize, (WebSocketConnection, Option<PeerAddress>)>,
    poll_token_offsets: BTreeMap<link::TransportKind, usize>,
    websocket_dialer: WebSocketDialer,
    tls_acceptor: tls::TlsAcceptor,
    ready_token_offsets: VecDeque<usize>,
    /// The poll token offsets of unauthenticated connections that have received data, and so may
    /// now be authenticated.
    pending_auth_token_offsets: Vec<usize>,
    /// The endpoints of outbound connections that have received nothing since they last sent data,
    /// and may need to be replaced.
    unresponsive_endpoints: Vec<Endpoint>,
    accept_rate_limiter: TokenBucket,
    per_source_rate_limiter: link::SourceRateLimiter,
    accepted_connection_serial: u32,
    next_expiry_check_at: Instant,
}

pub fn bind_listener(listen_port: NonZeroU16) -> anyhow::Result<TcpListener> {
    let listener = os::tcp::listen(listen_port.get()).map_err(|error| {
    let error_hint = match error.kind() {
        io::ErrorKind::PermissionDenied => "Without root, choose one above 1023, such as 8443",
        _ => "If a web server has it, choose another port and put Hopvine behind that server, with `websocket_url`",
    };
    anyhow::anyhow!("websocket_port: cannot listen on TCP port {listen_port}: {error}. {error_hint}")
})?;
    Ok(TcpListener::from_std(listener))
}

impl WebSocketTransport {
    /// Creates the transport without a TCP listener. The first call to `reopen_missing_sockets`
    /// opens the listener.
    pub fn new(config: &NodeConfig, resolver: UnderlayResolver) -> Self {
        let mut websocket_dialer = WebSocketDialer::new(resolver);
        websocket_dialer.apply_proxy_config(config);
        Self {
            listen_port: config.websocket_port,
            listener: None,
            registry_and_first_token: None,
            connections: BTreeMap::new(),
            poll_token_offsets: BTreeMap::new(),
            websocket_dialer,
            tls_acceptor: tls::TlsAcceptor::default(),
            ready_token_offsets: VecDeque::new(),
            pending_auth_token_offsets: Vec::new(),
            unresponsive_endpoints: Vec::new(),
            accept_rate_limiter: TokenBucket::default(),
            per_source_rate_limiter: link::SourceRateLimiter::new(&mut os::clock::create_rng()),
            accepted_connection_serial: 0,
            next_expiry_check_at: Instant::NEVER,
        }
    }

    fn add_connection(
        &mut self,
        now: Instant,
        endpoint: Endpoint,
        mut tcp_stream: TcpStream,
        dialled_address: Option<PeerAddress>,
    ) -> io::Result<usize> {
        let free_token_offset = (1..TOKENS_PER_TRANSPORT)
            .find(|poll_token_offset| !self.connections.contains_key(poll_token_offset));
        let (Some(token_offset), Some((mio_registry, first_token))) =
            (free_token_offset, &self.registry_and_first_token)
        else {
            return Err(io::ErrorKind::NotConnected.into());
        };
        os::tcp::configure_stream(&tcp_stream);
        mio_registry.register(
            &mut tcp_stream,
            Token(first_token.0 + token_offset),
            Interest::READABLE | Interest::WRITABLE,
        )?;
        let websocket_connection =
            WebSocketConnection::from_stream(now, endpoint, tcp_stream, self.tls_acceptor.clone());
        self.next_expiry_check_at
            .set_if_earlier(websocket_connection.get_expiry_time());
        self.connections
            .insert(token_offset, (websocket_connection, dialled_address));
        self.poll_token_offsets
            .insert(endpoint.transport_kind, token_offset);
        self.handle_readiness_event(token_offset);
        Ok(token_offset)
    }

    fn close_connection(
        &mut self,
        now: Instant,
        poll_token_offset: usize,
        close_reason: &anyhow::Error,
    ) {
        let Some((connection, dialled_address)) = self.connections.remove(&poll_token_offset)
        else {
            return;
        };
        self.poll_token_offsets
            .remove(&connection.endpoint.transport_kind);
        match dialled_address {
            Some(peer_address) if !connection.is_authenticated() => self
                .websocket_dialer
                .record_failure(now, peer_address, close_reason),
            _ => tracing::debug!(
                "the WebSocket with {} closed: {close_reason:#}",
                connection.endpoint.remote_address
            ),
        }
    }

    fn accept_connection(&mut self, now: Instant) {
        let Some(Ok((tcp_stream, client_address))) =
            self.listener.as_ref().map(TcpListener::accept)
        else {
            return;
        };
        self.handle_readiness_event(LISTENER_TOKEN_OFFSET);
        let remote_address =
            SocketAddr::new(client_address.ip().to_canonical(), client_address.port());
        let unauthenticated_connections =
            self.connections
                .iter()
                .filter(|(_, (connection, dialled_address))| {
                    !connection.is_authenticated() && dialled_address.is_none()
                });
        let unauthenticated_connections: Vec<_> = unauthenticated_connections
            .map(|(token_offset, (connection, _))| {
                (
                    connection.get_expiry_time(),
                    *token_offset,
                    connection.endpoint.remote_address.ip(),
                )
            })
            .collect();
        // Loopback addresses are exempt from the per-source limits, because behind a reverse proxy
        // every client connects from a loopback address.
        let connections_from_same_source =
            unauthenticated_connections
                .iter()
                .filter(|(.., source_ip)| {
                    *source_ip == remote_address.ip() && !source_ip.is_loopback()
                });
        if connections_from_same_source.count() >= MAX_UNAUTHENTICATED_PER_SOURCE
            || self.connections.len() >= MAX_CONNECTIONS
            || !(remote_address.ip().is_loopback()
                || self
                    .per_source_rate_limiter
                    .check_rate_limit(now, remote_address.ip()))
            || !self
                .accept_rate_limiter
                .try_take_token(now, ACCEPT_RATE_LIMIT)
        {
            return;
        }
        if let Some((_, oldest_token_offset, _)) = unauthenticated_connections
            .iter()
            .min()
            .filter(|_| unauthenticated_connections.len() >= MAX_UNAUTHENTICATED_CONNECTIONS)
        {
            self.close_connection(
                now,
                *oldest_token_offset,
                &anyhow::anyhow!(
                    "limit of {MAX_UNAUTHENTICATED_CONNECTIONS} unauthenticated connections reached"
                ),
            );
        }
        self.accepted_connection_serial = self.accepted_connection_serial.wrapping_add(1);
        let endpoint = Endpoint {
            transport_kind: link::TransportKind::AcceptedWebSocket(self.accepted_connection_serial),
            ..remote_address.into()
        };

        self.add_connection(now, endpoint, tcp_stream, None).ok();
    }

    fn add_dialled_connection(
        &mut self,
        now: Instant,
        CompletedDial {
            endpoint,
            address: peer_address,
            tcp_stream,
            send_queue: pending_send_queue,
        }: CompletedDial,
    ) {
        // A newly dialled connection replaces the existing connection to the same endpoint only if
        // the existing connection has still received nothing.
        if let Some(token_offset) = self
            .poll_token_offsets
            .get(&endpoint.transport_kind)
            .copied()
        {
            if !self.connections[&token_offset].0.is_unresponsive(now) {
                return;
            }
            self.close_connection(
                now,
                token_offset,
                &anyhow::anyhow!("the connection was unresponsive, and has been replaced"),
            );
        }
        let add_result = self.add_connection(
            now,
            endpoint,
            TcpStream::from_std(tcp_stream),
            Some(peer_address.clone()),
        );
        if let Ok(token_offset) = add_result
            && let Some((connection, _)) = self.connections.get_mut(&token_offset)
            && let Err(error) = connection.start_client_handshake(&peer_address, pending_send_queue)
        {
            self.close_connection(now, token_offset, &error);
        }
    }

    fn close_expired_connections(
        &mut self,
        now: Instant,
        link_state_lookup: &dyn EndpointStateLookup,
    ) {
        let is_expired = |websocket_connection: &WebSocketConnection| {
            websocket_connection.get_expiry_time() <= now
                || websocket_connection.is_authenticated()
                    && !link_state_lookup.is_authenticated_path(websocket_connection.endpoint)
        };
        let expired_connections = self
            .connections
            .iter()
            .filter(|(_, (connection, _))| is_expired(connection));
        for poll_token_offset in expired_connections
            .map(|(token_offset, _)| *token_offset)
            .collect::<Vec<_>>()
        {
            self.close_connection(
                now,
                poll_token_offset,
                &anyhow::anyhow!("no member of this network authenticated on the connection"),
            );
        }
        let expiry_check_times = self.connections.values().map(|(connection, _)| {
            connection
                .get_expiry_time()
                .min(now + EXPIRY_CHECK_INTERVAL)
        });
        self.next_expiry_check_at = expiry_check_times.min().unwrap_or(Instant::NEVER);
    }
}

impl DatagramTransport for WebSocketTransport {
    fn supports_endpoint(&self, endpoint: Endpoint) -> bool {
        endpoint.transport_kind.is_websocket()
    }

    fn register_event_sources(
        &mut self,
        mio_registry: &Registry,
        first_poll_token: Token,
    ) -> io::Result<()> {
        if self.registry_and_first_token.is_none() {
            self.registry_and_first_token = Some((mio_registry.try_clone()?, first_poll_token));
        }
        let Some(listener) = &mut self.listener else {
            return Ok(());
        };
        // Re-registering the listener also triggers a readiness event, in case `accept` failed for
        // lack of file descriptors while clients were waiting.
        mio_registry.deregister(listener).ok();
        mio_registry.register(
            listener,
            Token(first_poll_token.0 + LISTENER_TOKEN_OFFSET),
            Interest::READABLE,
        )
    }

    fn handle_readiness_event(&mut self, poll_token_offset: usize) {
        if !self.ready_token_offsets.contains(&poll_token_offset) {
            self.ready_token_offsets.push_back(poll_token_offset);
        }
    }

    fn is_readable(&self) -> bool {
        !self.ready_token_offsets.is_empty()
    }

    fn receive_datagrams(&mut self, now: Instant, receive_buffer: &mut ReceiveBuffer) {
        let Some(token_offset) = self.ready_token_offsets.pop_front() else {
            return;
        };
        if token_offset == LISTENER_TOKEN_OFFSET {
            return self.accept_connection(now);
        }
        let Some((connection, _)) = self.connections.get_mut(&token_offset) else {
            return;
        };
        self.pending_auth_token_offsets
            .extend((!connection.is_authenticated()).then_some(token_offset));
        match connection.poll_io(now, receive_buffer) {
            Ok(true) => self.handle_readiness_event(token_offset),
            Ok(false) => {}
            Err(error) => self.close_connection(now, token_offset, &error),
        }
    }

    fn send(
        &mut self,
        now: Instant,
        datagram_batch: DatagramBatch<&[u8]>,
        _use_gso: bool,
    ) -> usize {
        let poll_token_offset = self
            .poll_token_offsets
            .get(&datagram_batch.destination.transport_kind)
            .copied();
        let connection_entry = poll_token_offset.and_then(|poll_token_offset| {
            Some((
                poll_token_offset,
                self.connections.get_mut(&poll_token_offset)?,
            ))
        });
        let Some((token_offset, (connection, dialled_address))) = connection_entry else {
            return match datagram_batch.destination.transport_kind {
                link::TransportKind::DialledWebSocket(_) => {
                    self.websocket_dialer.enqueue_batch(now, datagram_batch)
                }
                _ => datagram_batch.datagrams().len(),
            };
        };
        let dropped_count = connection.enqueue_batch(now, datagram_batch);
        if dialled_address.is_some() && connection.poll_unresponsive(now) {
            self.unresponsive_endpoints.push(connection.endpoint);
        }
        match connection.flush_send_queue() {
            Ok(true) => self.handle_readiness_event(token_offset),
            Ok(false) => {}
            Err(error) => self.close_connection(now, token_offset, &error),
        }
        dropped_count
    }

    fn next_deadline(&self) -> Instant {
        if self.pending_auth_token_offsets.is_empty() && self.unresponsive_endpoints.is_empty() {
            self.next_expiry_check_at
                .min(self.websocket_dialer.next_deadline())
        } else {
            Instant::ZERO
        }
    }

    fn poll_connections(&mut self, now: Instant, link_state_lookup: &dyn EndpointStateLookup) {
        for poll_token_offset in self.pending_auth_token_offsets.drain(..) {
            if let Some((connection, peer_address)) = self.connections.get_mut(&poll_token_offset)
                && connection.has_received_data()
                && link_state_lookup.is_authenticated_path(connection.endpoint)
            {
                connection.mark_authenticated();
                peer_address
                    .iter()
                    .for_each(|peer_address| self.websocket_dialer.record_success(peer_address));
            }
        }
        for endpoint in self.unresponsive_endpoints.drain(..) {
            if !link_state_lookup.is_endpoint_responsive(endpoint) {
                self.websocket_dialer.request_dial(now, endpoint);
            }
        }
        if self.websocket_dialer.next_deadline() <= now {
            for completed_dial in self
                .websocket_dialer
                .poll_completed_dials(now, link_state_lookup)
            {
                self.add_dialled_connection(now, completed_dial);
            }
        }
        if self.next_expiry_check_at <= now {
            self.close_expired_connections(now, link_state_lookup);
        }
    }

    fn apply_config_change(
        &mut self,
        _old_config: &NodeConfig,
        new_config: &NodeConfig,
    ) -> anyhow::Result<()> {
        if new_config.websocket_port != self.listen_port {
            self.listener = new_config.websocket_port.map(bind_listener).transpose()?;
            self.listen_port = new_config.websocket_port;
            let is_inbound_connection =
                |_: &usize, (_, peer_address): &mut (WebSocketConnection, Option<PeerAddress>)| {
                    peer_address.is_none()
                };
            for (_, (connection, _)) in self.connections.extract_if(.., is_inbound_connection) {
                self.poll_token_offsets
                    .remove(&connection.endpoint.transport_kind);
            }
        }
        self.websocket_dialer.apply_proxy_config(new_config);
        Ok(())
    }

    /// Closes the connections whose local address has been removed, as they would only time out.
    fn set_local_interface_addresses(&mut self, host_addresses: &[HostAddress]) {
        let current_attached_networks = host_addresses
            .iter()
            .map(|local_interface_address| local_interface_address.ip_with_prefix)
            .collect();
        let previous_on_link_networks = std::mem::replace(
            &mut self.websocket_dialer.on_link_host_networks.on_link_networks,
            current_attached_networks,
        );
        let has_address = |on_link_networks: &[ipnet::IpNet], local_ip| {
            on_link_networks
                .iter()
                .any(|on_link_network| on_link_network.addr() == local_ip)
        };
        let was_address_removed = |local_ip| {
            has_address(&previous_on_link_networks, local_ip)
                && !has_address(
                    &self.websocket_dialer.on_link_host_networks.on_link_networks,
                    local_ip,
                )
        };
        for (_, (connection, _)) in self.connections.extract_if(.., |_, (connection, _)| {
            connection.local_ip.is_some_and(was_address_removed)
        }) {
            self.poll_token_offsets
                .remove(&connection.endpoint.transport_kind);
        }
    }

    fn set_nat64_prefix(&mut self, nat64_prefix: Option<Nat64Prefix>) {
        self.websocket_dialer.on_link_host_networks.nat64_prefix = nat64_prefix;
    }

    fn reopen_missing_sockets(&mut self) -> anyhow::Result<()> {
        if self.listener.is_none() {
            self.listener = self.listen_port.map(bind_listener).transpose()?;
        }
        Ok(())
    }

    fn list_active_fallback_modes(&self, now: Instant) -> Vec<OperatingModeNote> {
        self.websocket_dialer.list_failures(now).collect()
    }
}
