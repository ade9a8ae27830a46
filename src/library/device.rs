//! The library's requests to the userspace device, and the conversion of their errors.

use std::io::{self, ErrorKind};

use tokio::sync::oneshot;

use crate::daemon::device::userspace::lookup::HostnameLookupError;
use crate::daemon::device::userspace::proxy::ConnectError;
use crate::daemon::device::userspace::requests::{SocketRequest, SocketRequestSender};

pub fn create_stopped_error() -> io::Error {
    io::Error::new(ErrorKind::NotConnected, "the node has stopped")
}

/// Sends the request that `build_request` returns, and waits for the device's reply.
pub async fn send_socket_request<T>(
    socket_request_sender: &SocketRequestSender,
    build_request: impl FnOnce(oneshot::Sender<T>) -> SocketRequest,
) -> io::Result<T> {
    let (reply_sender, reply_receiver) = oneshot::channel();
    socket_request_sender.send_request(build_request(reply_sender));
    reply_receiver.await.map_err(|_| create_stopped_error())
}

pub fn get_error_kind(error: ConnectError) -> ErrorKind {
    match error {
        ConnectError::Forbidden => ErrorKind::PermissionDenied,
        ConnectError::Unreachable => ErrorKind::HostUnreachable,
        ConnectError::Refused => ErrorKind::ConnectionRefused,
        ConnectError::TimedOut | ConnectError::Lookup(HostnameLookupError::TimedOut) => {
            ErrorKind::TimedOut
        }
        ConnectError::LimitReached | ConnectError::Lookup(HostnameLookupError::TooManyLookups) => {
            ErrorKind::QuotaExceeded
        }
        ConnectError::Lookup(HostnameLookupError::InvalidHost) => ErrorKind::InvalidInput,
        ConnectError::Lookup(_) => ErrorKind::NotFound,
    }
}
