//! The state of one WebSocket connection, from its first byte until it closes.

use std::io::ErrorKind;
use std::net::IpAddr;

use mio::net::TcpStream;

use super::framing::{MAX_WEBSOCKET_MESSAGE_BYTES, WebSocketFraming};
use super::queue::WebSocketSendQueue;
use super::tls::TlsAcceptor;
use crate::daemon::transport::receive_buffer::{ReceiveBuffer, ReceivedBatch};
use crate::link::{DatagramBatch, Endpoint};
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::address::PeerAddress;

/// How long a connection may stay open before a member has authenticated on it.
const AUTHENTICATION_TIMEOUT: Duration = seconds(10);
/// Idle timeout of an authenticated connection. An active link sends three keep-alives within this
/// period, so a connection that receives nothing is unused.
const CONNECTION_IDLE_TIMEOUT: Duration = seconds(75);
/// Maximum number of bytes that one poll reads from a connection, so that other connections and UDP
/// are not starved. An unauthenticated connection is limited to one datagram per poll.
const MAX_BYTES_PER_POLL: usize = 128 * 1024;
/// If a connection receives nothing for this long after a send, a NAT or firewall may have dropped
/// its connection state.
const UNRESPONSIVE_TIMEOUT: Duration = seconds(1);
const UNRESPONSIVE_CONNECTION_CHECK_INTERVAL: Duration = millis(100);

enum WebSocketConnectionPhase {
    /// The connection has been accepted, and awaits the first byte, which distinguishes TLS from
    /// plain HTTP.
    AwaitingFirstByte(TcpStream),
    WebSocketFramed(Box<WebSocketFraming<TcpStream>>),
    Closed,
}

pub struct WebSocketConnection {
    pub endpoint: Endpoint,
    pub local_ip: Option<IpAddr>,
    connection_phase: WebSocketConnectionPhase,
    tls_acceptor: TlsAcceptor,
    send_queue: WebSocketSendQueue,
    /// Whether the socket's send buffer is full. The flag is re-evaluated at the socket's next
    /// readiness event.
    is_write_blocked: bool,
    is_authenticated: bool,
    opened_at: Instant,
    last_received_at: Option<Instant>,
    /// The send time of the oldest datagram sent since anything was last received.
    oldest_unanswered_send_at: Option<Instant>,
    unresponsive_check_at: Instant,
}

impl WebSocketConnection {
    pub fn from_stream(
        now: Instant,
        endpoint: Endpoint,
        tcp_stream: TcpStream,
        tls_acceptor: TlsAcceptor,
    ) -> Self {
        Self {
            endpoint,
            local_ip: tcp_stream
                .local_addr()
                .ok()
                .map(|local_address| local_address.ip().to_canonical()),
            connection_phase: WebSocketConnectionPhase::AwaitingFirstByte(tcp_stream),
            tls_acceptor,
            send_queue: WebSocketSendQueue::default(),
            is_write_blocked: false,
            is_authenticated: false,
            opened_at: now,
            last_received_at: None,
            oldest_unanswered_send_at: None,
            unresponsive_check_at: now,
        }
    }

    /// Starts the client's side of the WebSocket handshake. `send_queue` holds the datagrams that
    /// were queued during the dial.
    pub fn start_client_handshake(
        &mut self,
        address: &PeerAddress,
        send_queue: WebSocketSendQueue,
    ) -> anyhow::Result<()> {
        if let WebSocketConnectionPhase::AwaitingFirstByte(tcp_stream) =
            std::mem::replace(&mut self.connection_phase, WebSocketConnectionPhase::Closed)
        {
            self.connection_phase = WebSocketConnectionPhase::WebSocketFramed(
                WebSocketFraming::new_client(tcp_stream, address)?.into(),
            );
        }
        self.send_queue = send_queue;
        Ok(())
    }

    pub fn is_authenticated(&self) -> bool {
        self.is_authenticated
    }

    pub fn has_received_data(&self) -> bool {
        self.last_received_at.is_some()
    }

    pub fn mark_authenticated(&mut self) {
        if let WebSocketConnectionPhase::WebSocketFramed(framing) = &mut self.connection_phase {
            framing.mark_authenticated();
            self.is_authenticated = true;
        }
    }

    pub fn get_expiry_time(&self) -> Instant {
        match self.last_received_at {
            Some(received_at) if self.is_authenticated => received_at + CONNECTION_IDLE_TIMEOUT,
            _ => self.opened_at + AUTHENTICATION_TIMEOUT,
        }
    }

    /// Advances the handshake, writes queued datagrams and reads received ones. Returns whether
    /// there may be more to read.
    pub fn poll_io(
        &mut self,
        now: Instant,
        receive_buffer: &mut ReceiveBuffer,
    ) -> anyhow::Result<bool> {
        self.connection_phase =
            match std::mem::replace(&mut self.connection_phase, WebSocketConnectionPhase::Closed) {
                WebSocketConnectionPhase::AwaitingFirstByte(tcp_stream) => {
                    let mut first_byte = [0];
                    match tcp_stream.peek(&mut first_byte) {
                        Err(error) if error.kind() == ErrorKind::WouldBlock => {
                            WebSocketConnectionPhase::AwaitingFirstByte(tcp_stream)
                        }
                        Err(error) => return Err(error.into()),
                        Ok(_) => WebSocketConnectionPhase::WebSocketFramed(
                            WebSocketFraming::new_server(
                                tcp_stream,
                                first_byte[0],
                                &self.tls_acceptor,
                            )?
                            .advance_handshake()?
                            .into(),
                        ),
                    }
                }
                WebSocketConnectionPhase::WebSocketFramed(mut framing) => {
                    *framing = framing.advance_handshake()?;
                    WebSocketConnectionPhase::WebSocketFramed(framing)
                }
                WebSocketConnectionPhase::Closed => anyhow::bail!("the connection has ended"),
            };
        let WebSocketConnectionPhase::WebSocketFramed(framing) = &mut self.connection_phase else {
            return Ok(false);
        };
        self.is_write_blocked = framing.write_queued_datagrams(&mut self.send_queue)?;
        let max_bytes = if self.is_authenticated {
            MAX_BYTES_PER_POLL
        } else {
            1
        };
        let mut buffer_offset = 0;
        while buffer_offset < max_bytes {
            let Some(datagram) = framing.read_datagram()? else {
                return Ok(framing.finish_poll());
            };
            self.last_received_at = Some(now);
            self.oldest_unanswered_send_at = None;
            let byte_range = buffer_offset..buffer_offset + datagram.len();
            receive_buffer.get_read_buffer(MAX_BYTES_PER_POLL + MAX_WEBSOCKET_MESSAGE_BYTES)
                [byte_range.clone()]
            .copy_from_slice(&datagram);
            // An empty message also counts towards `max_bytes`, so that a flood of empty messages
            // cannot prolong the poll.
            buffer_offset += datagram.len().max(64);
            if !datagram.is_empty() {
                receive_buffer.push_batch(ReceivedBatch {
                    source_endpoint: self.endpoint,
                    byte_range,
                    segment_size: datagram.len(),
                });
            }
        }
        framing.finish_poll();
        Ok(true)
    }

    /// Queues `datagram_batch` for sending, and returns the number of datagrams that were dropped.
    pub fn enqueue_batch(&mut self, now: Instant, datagram_batch: DatagramBatch<&[u8]>) -> usize {
        self.oldest_unanswered_send_at.get_or_insert(now);
        self.send_queue.push_batch(now, datagram_batch)
    }

    pub fn is_unresponsive(&self, now: Instant) -> bool {
        self.is_authenticated
            && self
                .oldest_unanswered_send_at
                .is_some_and(|sent_at| now.duration_since(sent_at) >= UNRESPONSIVE_TIMEOUT)
    }

    /// Like [`is_unresponsive`](Self::is_unresponsive), but returns true at most once per
    /// [`UNRESPONSIVE_CONNECTION_CHECK_INTERVAL`].
    pub fn poll_unresponsive(&mut self, now: Instant) -> bool {
        self.is_unresponsive(now)
            && self
                .unresponsive_check_at
                .rearm_if_expired(now, UNRESPONSIVE_CONNECTION_CHECK_INTERVAL)
    }

    /// Writes queued datagrams. Returns whether the write blocked, in which case the connection
    /// must be polled: TLS may consume incoming data while it cannot write, and no readiness event
    /// would report that data.
    pub fn flush_send_queue(&mut self) -> anyhow::Result<bool> {
        match &mut self.connection_phase {
            WebSocketConnectionPhase::WebSocketFramed(framing) if !self.is_write_blocked => {
                self.is_write_blocked = framing.write_queued_datagrams(&mut self.send_queue)?
            }
            _ => return Ok(false),
        }
        Ok(self.is_write_blocked)
    }
}
