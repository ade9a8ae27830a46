//! The WebSocket protocol on one connection: the client or server handshake, followed by datagrams
//! sent as binary messages. All operations are non-blocking.

use std::io::{self, Read, Write};

use tungstenite::handshake::server::NoCallback;
use tungstenite::handshake::{HandshakeError, HandshakeRole, MidHandshake};
use tungstenite::http::{HeaderValue, StatusCode, header};
use tungstenite::protocol::WebSocketConfig;
use tungstenite::{Bytes, ClientHandshake, Error, Message, ServerHandshake, WebSocket};

use super::http_proxy::USER_AGENT;
use super::queue::WebSocketSendQueue;
use super::socket::BufferedSocket;
use super::tls::{self, BoxedMaybeTlsStream};
use crate::wire::address::{PeerAddress, TransportScheme};

/// The maximum length of a WebSocket message in bytes. The longest datagram, the response to a join
/// request, fits within this limit.
pub const MAX_WEBSOCKET_MESSAGE_BYTES: usize = 2048;
/// The maximum number of bytes that are passed to TLS in one write. Further datagrams wait in the
/// send queue, which can still drop them.
const MAX_WRITE_BYTES: usize = 60 * 1024;

pub enum WebSocketFraming<Stream: 'static> {
    ServerHandshaking(MidHandshake<ServerHandshake<BoxedMaybeTlsStream<Stream>, NoCallback>>),
    ClientHandshaking(MidHandshake<ClientHandshake<BoxedMaybeTlsStream<Stream>>>),
    Open(WebSocket<BoxedMaybeTlsStream<Stream>>),
}

fn build_websocket_config() -> Option<WebSocketConfig> {
    let config = WebSocketConfig::default()
        .read_buffer_size(16 * 1024)
        .write_buffer_size(2 * MAX_WRITE_BYTES)
        .max_write_buffer_size(4 * MAX_WRITE_BYTES)
        .max_message_size(Some(MAX_WEBSOCKET_MESSAGE_BYTES))
        .max_frame_size(Some(MAX_WEBSOCKET_MESSAGE_BYTES));
    Some(config)
}

fn is_would_block(error: &Error) -> bool {
    matches!(error, Error::Io(error) if error.kind() == io::ErrorKind::WouldBlock)
}

/// Returns advice on the likely cause of a handshake response other than status 101.
fn explain_http_status(http_status_code: StatusCode) -> &'static str {
    match http_status_code.as_u16() {
        404 | 410 => "Check the URL's path, and that the server passes that path to the hub",
        400 | 405 | 426 | 501 => {
            "Check the URL's path, and that the server passes the Upgrade and Connection headers to the hub"
        }
        300..400 | 511 => "This network may want a login in a browser",
        401 | 403 | 407 => "That server, or a filter on this network, denies access to the URL",
        500.. => {
            "It cannot reach the hub behind it: check that the hub is running, and its `websocket_port`"
        }
        _ => {
            "Either the URL's path does not lead to the hub, or this network wants a login in a browser"
        }
    }
}

impl<Stream: Read + Write + Send> WebSocketFraming<Stream> {
    /// Starts the server's handshake. `first_byte` is the first byte that the client sent, which
    /// selects TLS or plain HTTP.
    pub fn new_server(
        byte_stream: Stream,
        first_byte: u8,
        tls_acceptor: &tls::TlsAcceptor,
    ) -> anyhow::Result<Self> {
        let socket = BufferedSocket::new(byte_stream);
        let transport_stream = if first_byte == tls::TLS_HANDSHAKE_RECORD_TYPE {
            tls_acceptor.wrap_server(socket)?
        } else {
            Box::new(socket)
        };
        Ok(Self::ServerHandshaking(ServerHandshake::start(
            transport_stream,
            NoCallback,
            build_websocket_config(),
        )))
    }

    pub fn new_client(byte_stream: Stream, address: &PeerAddress) -> anyhow::Result<Self> {
        let socket = BufferedSocket::new(byte_stream);
        let transport_stream = match address.scheme {
            TransportScheme::Wss => tls::wrap_tls_client(socket, &address.host)?,
            _ => Box::new(socket),
        };
        let default_url_path = if address.path.is_empty() { "/" } else { "" };
        let mut http_request = tungstenite::client::IntoClientRequest::into_client_request(
            format!("{address}{default_url_path}"),
        )?;
        http_request
            .headers_mut()
            .insert(header::USER_AGENT, HeaderValue::from_static(USER_AGENT));
        Ok(Self::ClientHandshaking(ClientHandshake::start(
            transport_stream,
            http_request,
            build_websocket_config(),
        )?))
    }

    /// Advances the handshake as far as is possible without blocking.
    pub fn advance_handshake(self) -> anyhow::Result<Self> {
        fn drive_handshake<Role: HandshakeRole, T>(
            pending_websocket_handshake: MidHandshake<Role>,
            on_complete: impl FnOnce(Role::FinalResult) -> T,
            on_would_block: impl FnOnce(MidHandshake<Role>) -> T,
        ) -> anyhow::Result<T> {
            match pending_websocket_handshake.handshake() {
                Ok(result) => Ok(on_complete(result)),
                Err(HandshakeError::Interrupted(pending_handshake)) => {
                    Ok(on_would_block(pending_handshake))
                }
                Err(HandshakeError::Failure(Error::Http(response))) => anyhow::bail!(
                    "a web server answered {}. {}",
                    response.status(),
                    explain_http_status(response.status())
                ),
                Err(HandshakeError::Failure(error)) => Err(error.into()),
            }
        }
        match self {
            Self::ServerHandshaking(pending_handshake) => {
                drive_handshake(pending_handshake, Self::Open, Self::ServerHandshaking)
            }
            Self::ClientHandshaking(pending_handshake) => drive_handshake(
                pending_handshake,
                |(websocket, _)| Self::Open(websocket),
                Self::ClientHandshaking,
            ),
            Self::Open(_) => Ok(self),
        }
    }

    /// Removes the read limit that applies to an unauthenticated connection.
    pub fn mark_authenticated(&mut self) {
        if let Self::Open(websocket) = self {
            websocket
                .get_mut()
                .get_buffered_socket()
                .mark_authenticated();
        }
    }

    /// Resets the socket's read budget at the end of a poll. Returns whether the budget was
    /// exhausted, in which case more data may be readable.
    pub fn finish_poll(&mut self) -> bool {
        match self {
            Self::Open(websocket) => websocket
                .get_mut()
                .get_buffered_socket()
                .reset_read_budget(),
            _ => false,
        }
    }

    /// Reads one datagram, or returns `None` if no more data has arrived. A message that is not
    /// binary is returned as an empty datagram.
    pub fn read_datagram(&mut self) -> anyhow::Result<Option<Bytes>> {
        let Self::Open(websocket) = self else {
            return Ok(None);
        };
        match websocket.read() {
            Ok(Message::Binary(datagram)) => Ok(Some(datagram)),
            Ok(Message::Close(_)) => anyhow::bail!("the other end closed the connection"),
            Ok(_) => Ok(Some(Bytes::new())),
            Err(error) if is_would_block(&error) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Writes datagrams from `send_queue`. Returns whether writing stopped because the socket's
    /// send buffer is full.
    pub fn write_queued_datagrams(
        &mut self,
        send_queue: &mut WebSocketSendQueue,
    ) -> anyhow::Result<bool> {
        let Self::Open(websocket) = self else {
            return Ok(false);
        };
        loop {
            match websocket.flush() {
                Err(error) if is_would_block(&error) => return Ok(true),
                result => result?,
            }
            let mut written_bytes = 0;
            while written_bytes < MAX_WRITE_BYTES
                && let Some(datagram) = send_queue.pop_datagram()
            {
                // The frame header is counted too, so that many small datagrams cannot overflow the
                // write buffer.
                written_bytes += datagram.len() + 8;
                websocket.write(Message::Binary(datagram))?;
            }
            if written_bytes == 0 {
                return Ok(false);
            }
        }
    }
}
