//! The sockets that local clients connect or send to: the proxy's, one for each forward, and a
//! relay socket for each SOCKS UDP association.

use std::io;
use std::net::SocketAddr;

use mio::Interest;
use mio::net::{TcpListener, TcpStream, UdpSocket};

use super::context::{MAX_DATAGRAM_BYTES, MAX_SOCKS_ASSOCIATIONS, UserspaceContext};
use super::socks;
use crate::api::config::NodeConfig;
use crate::api::config::port_forward::{PortForward, RemoteHostPort};
use crate::api::error_report::ErrorReport;
use crate::api::remedy::RemedyAction;
use crate::ip::packet::{PROTOCOL_TCP, PROTOCOL_UDP};
use crate::os;
use crate::os::socket_owner::SocketProtocol;
use crate::time::{Duration, Instant, millis};

/// The delay before a listener is polled again after an error, such as running out of file
/// descriptors.
const ACCEPT_RETRY_DELAY: Duration = millis(100);
/// The maximum number of datagrams read in one batch. Consecutive datagrams from one sender share
/// one access check.
const MAX_BATCH_DATAGRAMS: usize = 32;

pub enum ClientInput<'a> {
    /// An accepted connection, with the forward's target, or `None` for the proxy. The client has
    /// not passed access control yet.
    Stream(TcpStream, Option<&'a RemoteHostPort>),
    /// A datagram from a client that has passed access control. For a SOCKS datagram,
    /// `port_forward` has the relay socket as its listen address and the SOCKS header's destination
    /// as its target.
    Datagram {
        port_forward: &'a PortForward,
        client_address: SocketAddr,
        payload: &'a [u8],
    },
}

enum ListeningSocket {
    Tcp(TcpListener),
    Udp(UdpSocket),
}

#[derive(PartialEq, Eq)]
enum ListenerRole {
    Proxy,
    Forward(PortForward),
    /// A SOCKS UDP relay socket, which accepts datagrams only from `client_address`. If the port of
    /// `client_address` is 0, the first allowed sender determines the port.
    SocksRelay {
        client_address: SocketAddr,
    },
}

struct ClientListener {
    ip_protocol: u8,
    listen_address: SocketAddr,
    listener_role: ListenerRole,
    socket: ListeningSocket,
    is_registered: bool,
    next_poll_at: Instant,
}

#[derive(Default)]
pub struct ClientListeners {
    /// The listeners by index. A listener keeps its index, and so its `mio` token, for as long as
    /// it is open.
    listener_slots: Vec<Option<ClientListener>>,
    datagram_batch: ReceivedDatagrams,
}

#[derive(Default)]
struct ReceivedDatagrams {
    payload_buffer: Vec<u8>,
    /// The sender and length of each datagram in `payload_buffer`.
    senders_and_lengths: Vec<(SocketAddr, usize)>,
}

impl ReceivedDatagrams {
    /// Reads a batch from `socket`. Returns the error that ended the batch before it was full,
    /// usually `WouldBlock`.
    fn read_from(&mut self, socket: &UdpSocket) -> io::Result<()> {
        self.payload_buffer.resize(2 * MAX_DATAGRAM_BYTES, 0);
        self.senders_and_lengths.clear();
        let mut payload_offset = 0;
        while self.senders_and_lengths.len() < MAX_BATCH_DATAGRAMS
            && payload_offset <= MAX_DATAGRAM_BYTES
        {
            let (payload_len, client_address) =
                socket.recv_from(&mut self.payload_buffer[payload_offset..])?;
            self.senders_and_lengths.push((client_address, payload_len));
            payload_offset += payload_len;
        }
        Ok(())
    }

    /// Passes each datagram from an allowed sender to `handle_input`. The access check is repeated
    /// for each batch and never cached, because a port may be reassigned to another user.
    fn deliver_datagrams(
        &self,
        userspace_context: &mut UserspaceContext,
        client_listener: &mut ClientListener,
        handle_input: &mut impl FnMut(&mut UserspaceContext, ClientInput<'_>),
    ) {
        let mut payload_offset = 0;
        for same_sender_datagrams in self.senders_and_lengths.chunk_by(|a, b| a.0 == b.0) {
            let is_owner_allowed = userspace_context.proxy_access_control.is_allowed(
                SocketProtocol::Udp,
                same_sender_datagrams[0].0,
                client_listener.listen_address,
            );
            for &(client_address, payload_len) in same_sender_datagrams {
                let payload = &self.payload_buffer[payload_offset..][..payload_len];
                payload_offset += payload_len;
                if is_owner_allowed {
                    client_listener.route_datagram(
                        client_address,
                        payload,
                        |port_forward, payload| {
                            handle_input(
                                userspace_context,
                                ClientInput::Datagram {
                                    port_forward,
                                    client_address,
                                    payload,
                                },
                            )
                        },
                    );
                }
            }
        }
    }
}

impl ClientListener {
    fn is_socks_relay(&self) -> bool {
        matches!(self.listener_role, ListenerRole::SocksRelay { .. })
    }

    /// Calls `forward_payload` with the port forward and the payload of a `datagram` from
    /// `sender_address`, if the datagram is valid for this listener.
    fn route_datagram(
        &mut self,
        sender_address: SocketAddr,
        datagram: &[u8],
        forward_payload: impl FnOnce(&PortForward, &[u8]),
    ) {
        match &mut self.listener_role {
            ListenerRole::Proxy => {}
            ListenerRole::Forward(port_forward) => forward_payload(port_forward, datagram),
            ListenerRole::SocksRelay { client_address } => {
                if sender_address.ip() == client_address.ip()
                    && [0, sender_address.port()].contains(&client_address.port())
                    && let Some((socks_destination, payload)) =
                        socks::parse_socks_datagram(datagram)
                {
                    *client_address = sender_address;
                    let port_forward = PortForward {
                        protocol: PROTOCOL_UDP,
                        listen_address: self.listen_address,
                        target: socks_destination,
                    };
                    forward_payload(&port_forward, payload);
                }
            }
        }
    }
}

/// Binds a UDP socket whose send buffer fits the largest datagram. macOS rejects a datagram that
/// exceeds the send buffer, which is 9,216 bytes by default.
pub fn bind_udp_socket(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(address)?;
    let socket_ref = socket2::SockRef::from(&socket);
    if socket_ref.send_buffer_size()? <= MAX_DATAGRAM_BYTES {
        socket_ref.set_send_buffer_size(MAX_DATAGRAM_BYTES + 1)?;
    }
    Ok(socket)
}

fn bind_socket(protocol: u8, address: SocketAddr) -> io::Result<ListeningSocket> {
    Ok(match protocol {
        PROTOCOL_TCP => ListeningSocket::Tcp(TcpListener::from_std(os::tcp::listen_at(address)?)),
        _ => ListeningSocket::Udp(bind_udp_socket(address)?),
    })
}

impl ClientListeners {
    pub fn apply_config(&mut self, config: &NodeConfig) -> anyhow::Result<()> {
        let proxy_listener_spec = config
            .socks_listen
            .map(|address| (PROTOCOL_TCP, address.0, ListenerRole::Proxy));
        let forward_listeners = config.forwards.iter().map(|port_forward| {
            (
                port_forward.protocol,
                port_forward.listen_address,
                ListenerRole::Forward(port_forward.clone()),
            )
        });
        let mut previous_listener_slots = std::mem::take(&mut self.listener_slots);
        let mut missing_listeners = Vec::new();
        // SOCKS UDP associations stay open across a config change, like the proxy's other
        // connections.
        self.listener_slots = (previous_listener_slots.iter_mut())
            .map(|optional_listener| {
                optional_listener.take_if(|client_listener| client_listener.is_socks_relay())
            })
            .collect();
        for (protocol, listen_address, listener_role) in
            proxy_listener_spec.into_iter().chain(forward_listeners)
        {
            let has_same_endpoint = |client_listener: &ClientListener| {
                client_listener.ip_protocol == protocol
                    && client_listener.listen_address == listen_address
            };
            match previous_listener_slots
                .iter()
                .position(|optional_listener| {
                    optional_listener.as_ref().is_some_and(has_same_endpoint)
                }) {
                Some(slot_index) => {
                    self.listener_slots[slot_index] = previous_listener_slots[slot_index]
                        .take()
                        .map(|client_listener| ClientListener {
                            listener_role,
                            ..client_listener
                        });
                }
                None => missing_listeners.push((protocol, listen_address, listener_role)),
            }
        }
        drop(previous_listener_slots);
        for (protocol, listen_address, listener_role) in missing_listeners {
            let config_key = match listener_role {
                ListenerRole::Proxy => "socks_listen",
                _ => "forwards",
            };
            let socket = bind_socket(protocol, listen_address).map_err(|error| {
                ErrorReport::new(format!(
                    "{config_key}: cannot listen on {listen_address}: {error}"
                ))
                .with_action(
                    "choose a free port above 1023",
                    RemedyAction::set_config(config_key, "VALUE"),
                )
            })?;
            self.insert_listener(protocol, listen_address, listener_role, socket);
        }
        Ok(())
    }

    fn insert_listener(
        &mut self,
        protocol: u8,
        listen_address: SocketAddr,
        listener_role: ListenerRole,
        socket: ListeningSocket,
    ) {
        let client_listener = Some(ClientListener {
            ip_protocol: protocol,
            listen_address,
            listener_role,
            socket,
            is_registered: false,
            next_poll_at: Instant::ZERO,
        });
        match self
            .listener_slots
            .iter_mut()
            .find(|optional_listener| optional_listener.is_none())
        {
            Some(listener_slot) => *listener_slot = client_listener,
            None => self.listener_slots.push(client_listener),
        }
    }

    /// Opens the relay socket for a SOCKS UDP association that was requested on `connection`, and
    /// returns its address.
    pub fn open_socks_relay(
        &mut self,
        userspace_context: &UserspaceContext,
        connection: &TcpStream,
        client_port: u16,
    ) -> io::Result<SocketAddr> {
        let open_listeners = self.listener_slots.iter().flatten();
        if open_listeners
            .filter(|client_listener| client_listener.is_socks_relay())
            .count()
            >= MAX_SOCKS_ASSOCIATIONS
        {
            return Err(io::Error::other(format!(
                "the limit of {MAX_SOCKS_ASSOCIATIONS} associations has been reached"
            )));
        }
        let client_address =
            SocketAddr::new(connection.peer_addr()?.ip().to_canonical(), client_port);
        let socket = bind_udp_socket((connection.local_addr()?.ip().to_canonical(), 0).into())?;
        let relay_address = socket.local_addr()?;
        let listener_role = ListenerRole::SocksRelay { client_address };
        self.insert_listener(
            PROTOCOL_UDP,
            relay_address,
            listener_role,
            ListeningSocket::Udp(socket),
        );
        self.register_sockets(userspace_context)
            .inspect_err(|_| self.close_socks_relay(relay_address))?;
        Ok(relay_address)
    }

    pub fn close_socks_relay(&mut self, relay_address: SocketAddr) {
        for optional_listener in &mut self.listener_slots {
            optional_listener.take_if(|client_listener| {
                client_listener.is_socks_relay() && client_listener.listen_address == relay_address
            });
        }
    }

    /// Returns whether a listener accepts datagrams or connections for `port_forward`.
    pub fn serves_port_forward(&self, port_forward: &PortForward) -> bool {
        self.listener_slots.iter().flatten().any(|client_listener| {
            match &client_listener.listener_role {
                ListenerRole::Proxy => false,
                ListenerRole::Forward(configured_forward) => configured_forward == port_forward,
                ListenerRole::SocksRelay { .. } => {
                    client_listener.listen_address == port_forward.listen_address
                }
            }
        })
    }

    pub fn register_sockets(&mut self, userspace_context: &UserspaceContext) -> io::Result<()> {
        for (listener_index, listener_slot) in self.listener_slots.iter_mut().enumerate() {
            let Some(listener) = listener_slot
                .as_mut()
                .filter(|client_listener| !client_listener.is_registered)
            else {
                continue;
            };
            match &mut listener.socket {
                ListeningSocket::Tcp(socket) => {
                    userspace_context.register_source(socket, listener_index, Interest::READABLE)?
                }
                ListeningSocket::Udp(socket) => {
                    userspace_context.register_source(socket, listener_index, Interest::READABLE)?
                }
            }
            listener.is_registered = true;
        }
        Ok(())
    }

    pub fn mark_readable(&mut self, listener_index: usize) {
        if let Some(Some(listener)) = self.listener_slots.get_mut(listener_index) {
            listener.next_poll_at = Instant::ZERO;
        }
    }

    pub fn wake_at(&self) -> Instant {
        self.listener_slots
            .iter()
            .flatten()
            .map(|client_listener| client_listener.next_poll_at)
            .min()
            .unwrap_or(Instant::NEVER)
    }

    /// Accepts one connection or reads one batch of datagrams from each ready listener. Returns
    /// whether any was ready.
    pub fn poll_listeners(
        &mut self,
        userspace_context: &mut UserspaceContext,
        mut handle_input: impl FnMut(&mut UserspaceContext, ClientInput<'_>),
    ) -> bool {
        let now = userspace_context.now;
        let mut was_any_listener_polled = false;
        let open_listeners = self.listener_slots.iter_mut().flatten();
        for client_listener in
            open_listeners.filter(|client_listener| client_listener.next_poll_at <= now)
        {
            was_any_listener_polled = true;
            let result = match &client_listener.socket {
                ListeningSocket::Tcp(socket) => socket.accept().map(|(client_stream, _)| {
                    let forward_target = match &client_listener.listener_role {
                        ListenerRole::Forward(port_forward) => Some(&port_forward.target),
                        _ => None,
                    };
                    handle_input(
                        userspace_context,
                        ClientInput::Stream(client_stream, forward_target),
                    );
                }),
                ListeningSocket::Udp(socket) => {
                    let result = self.datagram_batch.read_from(socket);
                    self.datagram_batch.deliver_datagrams(
                        userspace_context,
                        client_listener,
                        &mut handle_input,
                    );
                    result
                }
            };
            match result.map_err(|error| error.kind()) {
                // On Windows, `ConnectionReset` reports that an earlier reply reached a closed
                // port.
                Ok(()) | Err(io::ErrorKind::ConnectionReset) => {}
                Err(io::ErrorKind::WouldBlock) => client_listener.next_poll_at = Instant::NEVER,
                Err(_) => client_listener.next_poll_at = now + ACCEPT_RETRY_DELAY,
            }
        }
        was_any_listener_polled
    }

    /// Sends `payload`, which came from `source_socket_address` in the mesh, to `client_address`
    /// from the UDP listener at `listen_address`.
    pub fn send_reply(
        &self,
        listen_address: SocketAddr,
        client_address: SocketAddr,
        source_socket_address: SocketAddr,
        payload: &[u8],
    ) {
        for client_listener in self.listener_slots.iter().flatten() {
            if client_listener.listen_address == listen_address
                && let ListeningSocket::Udp(socket) = &client_listener.socket
            {
                if client_listener.is_socks_relay() {
                    socket
                        .send_to(
                            &socks::encode_socks_datagram(source_socket_address, payload),
                            client_address,
                        )
                        .ok();
                } else {
                    socket.send_to(payload, client_address).ok();
                }
            }
        }
    }

    pub fn describe_listeners(&self) -> Vec<String> {
        let describe_listener =
            |client_listener: &ClientListener| match &client_listener.listener_role {
                ListenerRole::Proxy => Some(format!(
                    "the SOCKS5 and HTTP proxy at {}",
                    client_listener.listen_address
                )),
                ListenerRole::Forward(port_forward) => Some(format!(
                    "{} (to {})",
                    port_forward.to_listen_service_port(),
                    port_forward.target
                )),
                ListenerRole::SocksRelay { .. } => None,
            };
        self.listener_slots
            .iter()
            .flatten()
            .filter_map(describe_listener)
            .collect()
    }
}
