//! UDP sockets in the mesh, with multicast.

use std::fmt;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tokio::sync::{Mutex, Semaphore, mpsc};

use super::device::{create_stopped_error, send_socket_request};
use crate::daemon::device::userspace::DATAGRAM_OVERHEAD_BYTES;
use crate::daemon::device::userspace::requests::{
    QueuedDatagram, SocketRequest, SocketRequestSender,
};

/// The largest payload that fits in an IPv4 packet.
const MAX_UDP_PAYLOAD_BYTES: usize = 65_507;
const SEND_QUEUE_BYTES: usize = 128 * 1024;

/// A UDP socket on the node's IPv4 and IPv6 addresses, from
/// [`Node::bind_udp`](crate::Node::bind_udp). It also receives broadcasts to its port. Dropping it
/// releases the port and leaves its groups.
pub struct UdpSocket {
    socket_request_sender: SocketRequestSender,
    port: u16,
    datagram_receiver: Mutex<mpsc::UnboundedReceiver<QueuedDatagram>>,
    /// A semaphore with one permit for each free byte of the socket's send queue.
    send_queue_semaphore: Arc<Semaphore>,
}

impl UdpSocket {
    pub(super) async fn bind(
        socket_request_sender: &SocketRequestSender,
        port: u16,
    ) -> io::Result<Self> {
        let (datagram_sender, datagram_receiver) = mpsc::unbounded_channel();
        // The socket is constructed before the bind request is sent, so that cancelling this future
        // drops the socket and releases the port.
        let mut socket = Self {
            socket_request_sender: socket_request_sender.clone(),
            port,
            datagram_receiver: Mutex::new(datagram_receiver),
            send_queue_semaphore: Arc::new(Semaphore::new(SEND_QUEUE_BYTES)),
        };
        let build_request = |reply_sender| SocketRequest::BindUdp {
            local_port: port,
            datagram_channel_sender: datagram_sender,
            reply_sender,
        };
        socket.port = send_socket_request(socket_request_sender, build_request).await??;
        Ok(socket)
    }

    /// Returns the port that the socket is bound to.
    pub fn local_port(&self) -> u16 {
        self.port
    }

    /// Sends `payload`, of at most 65,507 bytes, to a unicast, multicast or broadcast address. It
    /// waits only for space in the send queue, so success does not imply delivery. The socket need
    /// not have joined a group to send to it, and does not receive its own datagrams to a group.
    pub async fn send_to(
        &self,
        payload: &[u8],
        destination: impl Into<SocketAddr>,
    ) -> io::Result<()> {
        let mut remote_address: SocketAddr = destination.into();
        remote_address.set_ip(remote_address.ip().to_canonical());
        if payload.len() > MAX_UDP_PAYLOAD_BYTES {
            let error_message = format!(
                "the payload has {} bytes, and the limit is {MAX_UDP_PAYLOAD_BYTES}",
                payload.len()
            );
            return Err(io::Error::new(ErrorKind::InvalidInput, error_message));
        }
        if remote_address.port() == 0 || remote_address.ip().is_unspecified() {
            let error_message =
                format!("destination {remote_address} has an unspecified address or port");
            return Err(io::Error::new(ErrorKind::InvalidInput, error_message));
        }
        let byte_count = (payload.len() + DATAGRAM_OVERHEAD_BYTES) as u32;
        let permit_future = self
            .send_queue_semaphore
            .clone()
            .acquire_many_owned(byte_count);
        let queue_permit = permit_future.await.map_err(io::Error::other)?;
        let datagram = QueuedDatagram {
            remote_address,
            payload: payload.to_vec(),
            _queue_permit: queue_permit,
        };
        let port = self.port;
        let is_queued = self
            .socket_request_sender
            .send_request(SocketRequest::SendDatagram {
                local_port: port,
                datagram,
            });
        is_queued.then_some(()).ok_or_else(create_stopped_error)
    }

    /// Waits for a datagram, copies it into `buffer`, and returns its length and its source. A
    /// datagram that exceeds `buffer` is truncated. It is cancellation safe, and fails only once the
    /// node has stopped.
    pub async fn recv_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        let datagram = self.datagram_receiver.lock().await.recv().await;
        let datagram = datagram.ok_or_else(create_stopped_error)?;
        let copied_len = datagram.payload.len().min(buffer.len());
        buffer[..copied_len].copy_from_slice(&datagram.payload[..copied_len]);
        Ok((copied_len, datagram.remote_address))
    }

    /// Joins the IPv4 or IPv6 multicast `group`. Datagrams arrive once the node is on the group's
    /// tree, which [`GroupState::on_tree`](crate::GroupState::on_tree) reports.
    pub async fn join_group(&self, group: impl Into<IpAddr>) -> io::Result<()> {
        self.set_group_membership(group.into(), true).await
    }

    /// Leaves `group`, if the socket has joined it.
    pub async fn leave_group(&self, group: impl Into<IpAddr>) -> io::Result<()> {
        self.set_group_membership(group.into(), false).await
    }

    async fn set_group_membership(&self, group: IpAddr, is_group_member: bool) -> io::Result<()> {
        if !group.is_multicast() {
            let error_message = format!("group {group} is not a multicast address");
            return Err(io::Error::new(ErrorKind::InvalidInput, error_message));
        }
        let port = self.port;
        let build_request = |reply_sender| SocketRequest::SetGroupMembership {
            local_port: port,
            multicast_group: group,
            is_group_member,
            reply_sender,
        };
        send_socket_request(&self.socket_request_sender, build_request).await?
    }
}

impl Drop for UdpSocket {
    fn drop(&mut self) {
        self.datagram_receiver.get_mut().close();
        self.socket_request_sender
            .send_request(SocketRequest::RemoveClosedSockets);
    }
}

impl fmt::Debug for UdpSocket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "UdpSocket({})", self.port)
    }
}
