//! The transports that carry datagrams between nodes, and the trait through which the event loop
//! uses them.

pub mod receive_buffer;
pub mod udp;
pub mod websocket;

use std::io;

use mio::{Registry, Token};

use crate::api::config::NodeConfig;
use crate::api::note::OperatingModeNote;
use crate::daemon::resolver::UnderlayResolver;
use crate::ip::nat64::Nat64Prefix;
use crate::link::{DatagramBatch, Endpoint, HostAddress, WebSocketDialTarget};
use crate::time::Instant;
use receive_buffer::ReceiveBuffer;

/// The number of event loop tokens reserved for each transport.
pub const TOKENS_PER_TRANSPORT: usize = 1 << 16;

/// Queries through which a transport obtains the link layer's state for an endpoint.
pub trait EndpointStateLookup {
    /// Returns the address that a dialled `endpoint` refers to.
    fn find_dial_target(&self, endpoint: Endpoint) -> Option<WebSocketDialTarget>;

    /// Returns whether the member at `endpoint` is echoing probes.
    fn is_endpoint_responsive(&self, endpoint: Endpoint) -> bool;

    /// Returns whether a member has authenticated at `endpoint`.
    fn is_authenticated_path(&self, endpoint: Endpoint) -> bool;
}

/// The event loop's interface to a transport. Each batch is sent through the transport for which
/// [`supports_endpoint`](Self::supports_endpoint) is true.
pub trait DatagramTransport {
    fn supports_endpoint(&self, endpoint: Endpoint) -> bool;

    /// Registers the transport's event sources, using up to [`TOKENS_PER_TRANSPORT`] tokens from
    /// `first_poll_token`. It is called again whenever the transport may have created new sources.
    fn register_event_sources(
        &mut self,
        poll_registry: &Registry,
        first_poll_token: Token,
    ) -> io::Result<()>;

    /// Notifies the transport of a readiness event for the token `first_token + token_offset`.
    fn handle_readiness_event(&mut self, poll_token_offset: usize);

    /// Returns whether the transport may have datagrams to receive.
    fn is_readable(&self) -> bool;

    /// Reads once from a source that is ready. Ready sources are served in round-robin order.
    fn receive_datagrams(&mut self, now: Instant, receive_buffer: &mut ReceiveBuffer);

    /// Sends `datagram_batch` as one GSO message if `use_gso` is true and that is possible, and
    /// otherwise datagram by datagram. Returns the number of datagrams that were dropped.
    fn send(&mut self, now: Instant, datagram_batch: DatagramBatch<&[u8]>, use_gso: bool) -> usize;

    /// Returns the time at which [`poll_connections`](Self::poll_connections) must next be called.
    fn next_deadline(&self) -> Instant {
        Instant::NEVER
    }

    /// Opens and closes connections.
    fn poll_connections(&mut self, _now: Instant, _endpoint_lookup: &dyn EndpointStateLookup) {}

    fn supports_batch_send(&self, _now: Instant) -> bool {
        true
    }

    /// Applies a change from `old_config` to `new_config`. On an error, the transport is left
    /// unchanged.
    fn apply_config_change(
        &mut self,
        old_config: &NodeConfig,
        new_config: &NodeConfig,
    ) -> anyhow::Result<()>;

    /// Returns the UDP port that the node advertises in beacons and candidate exchanges, if this
    /// transport owns it.
    fn udp_port(&self) -> Option<u16> {
        None
    }

    fn set_local_interface_addresses(&mut self, host_addresses: &[HostAddress]);

    /// Sets the NAT64 prefix through which a host without IPv4 reaches IPv4 addresses.
    fn set_nat64_prefix(&mut self, nat64_prefix: Option<Nat64Prefix>);

    /// Retries opening any socket that could not be opened. An error is shown in `status`.
    fn reopen_missing_sockets(&mut self) -> anyhow::Result<()>;

    /// Returns the fallback modes that are active, for `status`.
    fn list_active_fallback_modes(&self, now: Instant) -> Vec<OperatingModeNote>;
}

/// Creates all of a node's transports. The transport at index `n` uses the event loop tokens
/// starting at `(n + 1) * TOKENS_PER_TRANSPORT`.
pub fn create_transports(
    udp_socket_set: crate::os::udp::UdpSocketSet,
    config: &NodeConfig,
    resolver: &UnderlayResolver,
) -> Vec<Box<dyn DatagramTransport>> {
    vec![
        Box::new(udp::UdpTransport::new(udp_socket_set)),
        Box::new(websocket::WebSocketTransport::new(config, resolver.clone())),
    ]
}

pub fn register_transports(
    datagram_transports: &mut [Box<dyn DatagramTransport>],
    poll_registry: &Registry,
) -> io::Result<()> {
    let mut numbered_transports = (1..).zip(datagram_transports);
    numbered_transports.try_for_each(|(transport_number, datagram_transport)| {
        datagram_transport.register_event_sources(
            poll_registry,
            Token(transport_number * TOKENS_PER_TRANSPORT),
        )
    })
}

pub fn dispatch_token(
    datagram_transports: &mut [Box<dyn DatagramTransport>],
    Token(token_number): Token,
) {
    datagram_transports[token_number / TOKENS_PER_TRANSPORT - 1]
        .handle_readiness_event(token_number % TOKENS_PER_TRANSPORT);
}

/// Returns the earliest time at which one of `datagram_transports` has work to do.
pub fn get_earliest_deadline(datagram_transports: &[Box<dyn DatagramTransport>]) -> Instant {
    let transport_deadlines = datagram_transports.iter().map(|datagram_transport| {
        if datagram_transport.is_readable() {
            Instant::ZERO
        } else {
            datagram_transport.next_deadline()
        }
    });
    transport_deadlines.min().unwrap_or(Instant::NEVER)
}

impl EndpointStateLookup for crate::link::LinksView<'_> {
    fn find_dial_target(&self, endpoint: Endpoint) -> Option<WebSocketDialTarget> {
        Self::find_dial_target(*self, endpoint)
    }

    fn is_endpoint_responsive(&self, endpoint: Endpoint) -> bool {
        Self::is_responsive(*self, endpoint)
    }

    fn is_authenticated_path(&self, endpoint: Endpoint) -> bool {
        Self::is_authenticated_path(*self, endpoint)
    }
}
