//! TCP listeners and streams in the mesh.

use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::{fmt, io};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{Mutex, mpsc};

use super::device::{create_stopped_error, get_error_kind, send_socket_request};
use crate::api::config::port_forward::RemoteHostPort;
use crate::daemon::device::userspace::requests::{
    InProcessStream, SocketRequest, SocketRequestSender,
};

/// The maximum number of a TCP listener's connections that are in their handshake or are waiting to
/// be accepted.
const ACCEPT_BACKLOG: usize = 128;

/// A TCP listener on the node's IPv4 and IPv6 addresses, from
/// [`Node::bind_tcp`](crate::Node::bind_tcp). Dropping it releases the port.
pub struct TcpListener {
    socket_request_sender: SocketRequestSender,
    port: u16,
    connection_receiver: Mutex<mpsc::Receiver<InProcessStream>>,
}

impl TcpListener {
    pub(super) async fn bind(
        socket_request_sender: &SocketRequestSender,
        port: u16,
    ) -> io::Result<Self> {
        let (connection_sender, connection_receiver) = mpsc::channel(ACCEPT_BACKLOG);
        // The listener is constructed before the bind request is sent, so that cancelling this
        // future drops the listener and releases the port.
        let mut listener = Self {
            socket_request_sender: socket_request_sender.clone(),
            port,
            connection_receiver: Mutex::new(connection_receiver),
        };
        let build_request = |reply_sender| SocketRequest::BindTcp {
            local_port: port,
            accept_queue: connection_sender,
            reply_sender,
        };
        listener.port = send_socket_request(socket_request_sender, build_request).await??;
        Ok(listener)
    }

    /// Returns the port that the listener is bound to.
    pub fn local_port(&self) -> u16 {
        self.port
    }

    /// Waits for a connection that the network's policy allows, and returns it with the peer's
    /// address. It is cancellation safe, and fails only once the node has stopped.
    pub async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let connection = self.connection_receiver.lock().await.recv().await;
        let tcp_stream = TcpStream(connection.ok_or_else(create_stopped_error)?);
        let peer_address = tcp_stream.peer_addr();
        Ok((tcp_stream, peer_address))
    }
}

impl Drop for TcpListener {
    fn drop(&mut self) {
        self.connection_receiver.get_mut().close();
        self.socket_request_sender
            .send_request(SocketRequest::RemoveClosedSockets);
    }
}

impl fmt::Debug for TcpListener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "TcpListener({})", self.port)
    }
}

/// A TCP connection in the mesh, from [`Node::connect_tcp`](crate::Node::connect_tcp) or
/// [`TcpListener::accept`].
///
/// Dropping it closes the connection after the data that has been written. That data is lost if the
/// node stops first, so await [`shutdown`](tokio::io::AsyncWriteExt::shutdown) before stopping the
/// node: it completes once the peer has acknowledged all of it.
pub struct TcpStream(InProcessStream);

impl TcpStream {
    pub(super) async fn connect(
        socket_request_sender: &SocketRequestSender,
        target_host_port: RemoteHostPort,
    ) -> io::Result<Self> {
        let build_request = |reply_sender| SocketRequest::Connect {
            remote_host_port: target_host_port.clone(),
            reply_sender,
        };
        let result = send_socket_request(socket_request_sender, build_request).await?;
        result.map(Self).map_err(|error| {
            io::Error::new(
                get_error_kind(error),
                format!("cannot connect to {target_host_port}: {error}"),
            )
        })
    }

    /// Returns this node's address and port in the connection.
    pub fn local_addr(&self) -> SocketAddr {
        self.0.socket_pair.local_address
    }

    /// Returns the peer's address and port. The mesh authenticates a member's address.
    pub fn peer_addr(&self) -> SocketAddr {
        self.0.socket_pair.remote_address
    }
}

impl AsyncRead for TcpStream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.0.program_pipe_end.poll_read(cx, buffer)
    }
}

impl AsyncWrite for TcpStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.0.program_pipe_end.poll_write(cx, bytes)
    }

    /// Completes immediately, because written data is sent without a flush.
    fn poll_flush(self: Pin<&mut Self>, _cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.program_pipe_end.poll_shutdown(cx)
    }
}

impl fmt::Debug for TcpStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "TcpStream({} to {})",
            self.local_addr(),
            self.peer_addr()
        )
    }
}
