//! The byte stream between the device and a local program: a kernel TCP socket to another process,
//! or a pipe to a task in this one.

use std::io::{self, Read, Write};
use std::net::Shutdown;

use mio::Interest;
use mio::net::TcpStream;
use socket2::{SockRef, TcpKeepalive};
use tokio::sync::{mpsc, oneshot};

use super::addresses::SocketAddressPair;
use super::context::{STREAM_POLL_TOKEN_OFFSET, UserspaceContext};
use super::pipe::{DevicePipeEnd, ProgramPipeEnd, create_pipe};
use super::proxy::ConnectError;
use super::requests::{InProcessStream, SocketRequest, SocketRequestSender};
use crate::time::{Duration, seconds};

/// The interval of keep-alive probes after a program's FIN. Only a probe shows whether the program
/// has closed its socket or is still reading.
const TCP_KEEPALIVE_INTERVAL: Duration = seconds(15);

/// The task that receives the program's end of a pipe once the connection is established.
pub enum PipeRecipientTask {
    ConnectCaller(oneshot::Sender<Result<InProcessStream, ConnectError>>),
    /// A reserved position in a listener's accept queue.
    Listener(mpsc::OwnedPermit<InProcessStream>),
}

pub enum ProgramSocket {
    Kernel(TcpStream),
    InProcess {
        device_pipe_end: DevicePipeEnd,
        request_sender: SocketRequestSender,
        /// The program's pipe end and the task that will receive it. This is `None` once the task
        /// has been sent the stream or an error.
        pending_handoff: Option<(ProgramPipeEnd, PipeRecipientTask)>,
    },
}

impl ProgramSocket {
    pub fn from_kernel_socket(tcp_stream: TcpStream) -> Self {
        tcp_stream.set_nodelay(true).ok();
        Self::Kernel(tcp_stream)
    }

    pub fn for_recipient(
        local_stream_recipient: PipeRecipientTask,
        request_sender: &SocketRequestSender,
    ) -> Self {
        let (device_pipe_end, program_end) = create_pipe();
        Self::InProcess {
            device_pipe_end,
            request_sender: request_sender.clone(),
            pending_handoff: Some((program_end, local_stream_recipient)),
        }
    }

    pub fn as_kernel_socket(&self) -> Option<&TcpStream> {
        match self {
            Self::Kernel(tcp_stream) => Some(tcp_stream),
            Self::InProcess { .. } => None,
        }
    }

    /// Routes the socket's readiness events to the stream at `stream_index` in the stream table.
    pub fn register_for_readiness(
        &mut self,
        userspace_context: &UserspaceContext,
        stream_index: usize,
    ) -> io::Result<()> {
        match self {
            Self::Kernel(tcp_stream) => {
                let readiness_interest = Interest::READABLE | Interest::WRITABLE;
                userspace_context.register_source(
                    tcp_stream,
                    STREAM_POLL_TOKEN_OFFSET + stream_index,
                    readiness_interest,
                )
            }
            Self::InProcess {
                device_pipe_end,
                request_sender,
                ..
            } => {
                let request_sender = request_sender.clone();
                device_pipe_end.set_readiness_callback(move || {
                    request_sender.send_request(SocketRequest::PollStream(stream_index));
                });
                Ok(())
            }
        }
    }

    pub fn rearm_readiness(&self) {
        if let Self::InProcess {
            device_pipe_end, ..
        } = self
        {
            device_pipe_end.rearm_readiness();
        }
    }

    /// Sends the established stream, or the connect error, to the in-process task that waits for
    /// the connection.
    pub fn report_connect_result(&mut self, result: Result<SocketAddressPair, ConnectError>) {
        if let Self::InProcess {
            pending_handoff, ..
        } = self
            && let Some((program_pipe_end, stream_recipient)) = pending_handoff.take()
        {
            match (
                stream_recipient,
                result.map(|socket_address_pair| InProcessStream {
                    program_pipe_end,
                    socket_pair: socket_address_pair,
                }),
            ) {
                (PipeRecipientTask::ConnectCaller(reply_sender), result) => {
                    _ = reply_sender.send(result)
                }
                (PipeRecipientTask::Listener(accept_queue_permit), Ok(in_process_stream)) => {
                    _ = accept_queue_permit.send(in_process_stream)
                }
                (PipeRecipientTask::Listener(_), Err(_)) => {}
            }
        }
    }

    /// Tells an in-process program that the remote end has acknowledged all of its data.
    pub fn notify_remote_acked_all(&self) {
        if let Self::InProcess {
            device_pipe_end, ..
        } = self
        {
            device_pipe_end.confirm_delivery();
        }
    }

    /// Returns whether the program has refused the connection or has closed its socket.
    pub fn is_disconnected(&self) -> io::Result<bool> {
        Ok(match self {
            Self::Kernel(tcp_stream) => tcp_stream.take_error()?.is_some(),
            Self::InProcess {
                device_pipe_end, ..
            } => device_pipe_end.is_program_end_dropped(),
        })
    }

    /// Sets whether closing a kernel socket sends a TCP reset. An in-process pipe needs no setting,
    /// because closing it before end of stream always reports a reset.
    pub fn set_reset_on_close(&self, should_reset: bool) {
        if let Self::Kernel(tcp_stream) = self {
            SockRef::from(tcp_stream)
                .set_linger(should_reset.then_some(Duration::ZERO))
                .ok();
        }
    }

    pub fn enable_keepalive(&self) {
        if let Self::Kernel(tcp_stream) = self {
            let keepalive_options = TcpKeepalive::new()
                .with_time(TCP_KEEPALIVE_INTERVAL)
                .with_interval(TCP_KEEPALIVE_INTERVAL);
            SockRef::from(tcp_stream)
                .set_tcp_keepalive(&keepalive_options)
                .ok();
        }
    }

    pub fn shut_down_write(&self) {
        match self {
            // An error is ignored, because the program may have exited while its last bytes are
            // still to be forwarded.
            Self::Kernel(tcp_stream) => _ = tcp_stream.shutdown(Shutdown::Write),
            Self::InProcess {
                device_pipe_end, ..
            } => device_pipe_end.shut_down_write(),
        }
    }

    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Kernel(tcp_stream) => tcp_stream.read(buffer),
            Self::InProcess {
                device_pipe_end, ..
            } => device_pipe_end.read(buffer),
        }
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Kernel(tcp_stream) => tcp_stream.write(bytes),
            Self::InProcess {
                device_pipe_end, ..
            } => device_pipe_end.write(bytes),
        }
    }
}
