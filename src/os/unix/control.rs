//! The Unix control socket between a command and the daemon, and the identity of the connecting
//! user.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use super::files;

/// The command's end of a control connection.
pub struct ControlClient(UnixStream);
/// The daemon's end of a control connection.
pub type ControlConnection = tokio::net::UnixStream;

/// The daemon's end of a control connection, detached from the runtime and only kept open.
pub type DetachedConnection = UnixStream;

pub fn connect(socket_path: &Path) -> io::Result<ControlClient> {
    files::connect(socket_path).map(ControlClient)
}

impl ControlClient {
    /// Sets the read timeout. On macOS this fails with `EINVAL` once the peer has closed the
    /// connection. A read on a closed connection cannot block, so that error is ignored.
    pub fn set_read_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        match self.0.set_read_timeout(timeout) {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(()),
            result => result,
        }
    }
}

impl AsFd for ControlClient {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl io::Read for ControlClient {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl io::Write for ControlClient {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

pub struct ControlListener(tokio::net::UnixListener);

impl ControlListener {
    /// Binds a socket to which any local user may connect. This function must be called on a tokio
    /// runtime.
    pub fn bind(socket_path: &Path) -> io::Result<Self> {
        let control_listener = files::listen(socket_path)?;
        control_listener.set_nonblocking(true)?;
        tokio::net::UnixListener::from_std(control_listener).map(Self)
    }

    pub async fn accept(&self) -> io::Result<(ControlConnection, Option<LocalUser>)> {
        let (connection, _) = self.0.accept().await?;
        let client_user = connection
            .peer_cred()
            .map(|socket_peer_credentials| LocalUser(socket_peer_credentials.uid()))
            .ok();
        Ok((connection, client_user))
    }
}

/// Deregisters `control_connection` from the runtime, so that it can stay open after the runtime
/// has shut down.
pub fn detach_connection(control_connection: ControlConnection) -> io::Result<DetachedConnection> {
    control_connection.into_std()
}

/// Writes `closing_message` if that is possible without blocking, and closes the connection.
pub fn close_with_message(control_connection: ControlConnection, closing_message: &[u8]) {
    control_connection
        .into_std()
        .and_then(|mut connection| io::Write::write_all(&mut connection, closing_message))
        .ok();
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct LocalUser(u32);

impl LocalUser {
    pub(in crate::os) fn from_uid(uid: u32) -> Self {
        Self(uid)
    }

    /// Returns the effective user of this process.
    pub fn current() -> Option<Self> {
        Some(Self(nix::unistd::geteuid().as_raw()))
    }

    /// Looks up a user by name or by numeric id.
    pub fn from_name_or_id(user_name_or_uid: &str) -> Option<Self> {
        let look_up_by_name = || {
            Some(
                nix::unistd::User::from_name(user_name_or_uid)
                    .ok()??
                    .uid
                    .as_raw(),
            )
        };
        user_name_or_uid
            .parse()
            .ok()
            .or_else(look_up_by_name)
            .map(Self)
    }

    /// Returns whether this user is root or the effective user of this process.
    pub fn is_privileged(self) -> bool {
        self.0 == 0 || self.0 == nix::unistd::geteuid().as_raw()
    }
}
