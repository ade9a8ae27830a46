//! The channel through which tasks in the node's own process use the userspace device's sockets.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock, mpsc as std_mpsc};

use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};

use super::addresses::SocketAddressPair;
use super::lookup::LookupResult;
use super::pipe::ProgramPipeEnd;
use super::proxy::ConnectError;
use crate::api::config::port_forward::RemoteHostPort;

/// An established TCP connection, as the program receives it.
pub struct InProcessStream {
    pub program_pipe_end: ProgramPipeEnd,
    pub socket_pair: SocketAddressPair,
}

/// A datagram in a socket's send or receive queue.
pub struct QueuedDatagram {
    pub remote_address: SocketAddr,
    pub payload: Vec<u8>,
    /// The datagram's share of the queue's byte limit, which is released when the datagram is
    /// dropped.
    pub _queue_permit: OwnedSemaphorePermit,
}

/// A socket request from an in-process task to the userspace device. A `local_port` of 0 selects an
/// ephemeral port, and the reply to a bind is the bound port. A task closes a socket by closing the
/// receiver of the socket's channel.
pub enum SocketRequest {
    Resolve {
        hostname: String,
        reply_sender: oneshot::Sender<LookupResult>,
    },
    Connect {
        remote_host_port: RemoteHostPort,
        reply_sender: oneshot::Sender<Result<InProcessStream, ConnectError>>,
    },
    BindTcp {
        local_port: u16,
        /// The accept queue, whose capacity is the listener's backlog.
        accept_queue: mpsc::Sender<InProcessStream>,
        reply_sender: oneshot::Sender<io::Result<u16>>,
    },
    BindUdp {
        local_port: u16,
        datagram_channel_sender: mpsc::UnboundedSender<QueuedDatagram>,
        reply_sender: oneshot::Sender<io::Result<u16>>,
    },
    SendDatagram {
        local_port: u16,
        datagram: QueuedDatagram,
    },
    SetGroupMembership {
        local_port: u16,
        multicast_group: IpAddr,
        is_group_member: bool,
        reply_sender: oneshot::Sender<io::Result<()>>,
    },
    RemoveClosedSockets,
    /// The pipe of the stream at this index in the stream table is readable or writable.
    PollStream(usize),
}

#[derive(Clone)]
pub struct SocketRequestSender {
    channel_sender: std_mpsc::Sender<SocketRequest>,
    /// The event loop's waker, which is set when the device is registered.
    event_loop_waker: Arc<OnceLock<Arc<mio::Waker>>>,
}

impl SocketRequestSender {
    /// Queues `socket_request`. Returns `false` if the device no longer exists.
    pub fn send_request(&self, socket_request: SocketRequest) -> bool {
        let is_queued = self.channel_sender.send(socket_request).is_ok();
        if let Some(waker) = self.event_loop_waker.get() {
            waker.wake().ok();
        }
        is_queued
    }
}

/// The userspace device's receiving end of the socket request channel.
pub struct SocketRequestQueue {
    request_receiver: std_mpsc::Receiver<SocketRequest>,
    request_sender: SocketRequestSender,
}

impl Default for SocketRequestQueue {
    fn default() -> Self {
        let (channel_sender, request_receiver) = std_mpsc::channel();
        let event_loop_waker = Arc::default();
        Self {
            request_receiver,
            request_sender: SocketRequestSender {
                channel_sender,
                event_loop_waker,
            },
        }
    }
}

impl SocketRequestQueue {
    pub fn request_sender(&self) -> &SocketRequestSender {
        &self.request_sender
    }

    pub fn set_waker(&self, waker: &Arc<mio::Waker>) {
        self.request_sender
            .event_loop_waker
            .get_or_init(|| waker.clone());
    }

    pub fn pop_request(&self) -> Option<SocketRequest> {
        self.request_receiver.try_recv().ok()
    }
}
