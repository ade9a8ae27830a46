//! The named pipe between a command and the daemon, and identification of the user at its other
//! end.
//!
//! Any user can claim a pipe name. So each daemon generates a random name and writes it to a file
//! at the path where Unix has the control socket, and a command checks the pipe's owner before it
//! sends anything.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::windows::fs::OpenOptionsExt;
use std::os::windows::io::{AsHandle, AsRawHandle, OwnedHandle};
use std::path::Path;
use std::ptr::null_mut;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::windows::named_pipe::{NamedPipeServer, ServerOptions};
use tokio::sync::{Mutex, mpsc};
use tokio::task::JoinHandle;
use windows_sys::Win32::Foundation::ERROR_PIPE_BUSY;
use windows_sys::Win32::Storage::FileSystem::{
    FILE_GENERIC_READ, FILE_WRITE_DATA, SECURITY_IDENTIFICATION,
};
use windows_sys::Win32::System::Pipes::PeekNamedPipe;

use super::files;
use super::security::{self, SecurityDescriptor, Sid};
use crate::os::clock;
use crate::time::{Duration, millis, seconds};

const PIPE_NAME_PREFIX: &str = r"\\.\pipe\hopvine-";
/// The access rights of a client. The generic write right is not granted, because it would also let
/// a user create a pipe instance with the same name.
const CLIENT_ACCESS_RIGHTS: u32 = FILE_GENERIC_READ | FILE_WRITE_DATA;
const CLIENT_IO_TIMEOUT: Duration = seconds(2);
const PIPE_BUSY_TIMEOUT: Duration = seconds(5);
const MAX_PIPE_INSTANCES: usize = 200;
const POLL_INTERVAL: Duration = millis(2);

/// The daemon's end of a control connection.
pub type ControlConnection = NamedPipeServer;
/// The daemon's end of a control connection, detached from the runtime and only kept open.
pub type DetachedConnection = OwnedHandle;

/// A command's end of a control connection.
pub struct ControlClient {
    named_pipe: File,
    read_timeout: Cell<Option<Duration>>,
}

pub fn connect(pipe_id_path: &Path) -> io::Result<ControlClient> {
    let pipe_id_text = String::from_utf8_lossy(&files::read(pipe_id_path)?).into_owned();
    let pipe_id =
        u128::from_str_radix(&pipe_id_text, 16).map_err(|_| io::ErrorKind::ConnectionRefused)?;
    let deadline = clock::now() + PIPE_BUSY_TIMEOUT;
    let mut open_options = File::options();
    open_options
        .access_mode(CLIENT_ACCESS_RIGHTS)
        .security_qos_flags(SECURITY_IDENTIFICATION);
    let mut named_pipe = loop {
        match open_options.open(format!("{PIPE_NAME_PREFIX}{pipe_id:x}")) {
            Err(error)
                if error.raw_os_error() == Some(ERROR_PIPE_BUSY as i32)
                    && clock::now() < deadline =>
            {
                std::thread::sleep(POLL_INTERVAL)
            }
            result => break result?,
        }
    };
    security::check_owner(&named_pipe)?;
    // One byte is sent first, because Windows identifies the client only after the server has read
    // from the pipe.
    named_pipe.write_all(&[0])?;
    Ok(ControlClient {
        named_pipe,
        read_timeout: Cell::new(None),
    })
}

impl ControlClient {
    pub fn set_read_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.read_timeout.set(timeout);
        Ok(())
    }

    fn would_block(&self) -> bool {
        let mut available_bytes = 0;
        // SAFETY: the pipe is open, and only the number of available bytes is requested.
        let is_named_pipe_open = unsafe {
            PeekNamedPipe(
                self.named_pipe.as_raw_handle(),
                null_mut(),
                0,
                null_mut(),
                &raw mut available_bytes,
                null_mut(),
            )
        } != 0;
        is_named_pipe_open && available_bytes == 0
    }
}

impl Read for ControlClient {
    fn read(&mut self, output_buffer: &mut [u8]) -> io::Result<usize> {
        if let Some(deadline) = self
            .read_timeout
            .get()
            .map(|timeout| clock::now() + timeout)
        {
            while self.would_block() {
                if clock::now() > deadline {
                    return Err(io::ErrorKind::TimedOut.into());
                }
                std::thread::sleep(POLL_INTERVAL);
            }
        }
        self.named_pipe.read(output_buffer)
    }
}

impl Write for ControlClient {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.named_pipe.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

type AcceptedConnection = (ControlConnection, Option<LocalUser>);

pub struct ControlListener {
    connection_receiver: Mutex<mpsc::Receiver<AcceptedConnection>>,
    accept_task: JoinHandle<()>,
}

fn create_pipe_instance(
    pipe_name: &str,
    is_first_pipe_instance: bool,
) -> io::Result<NamedPipeServer> {
    let security_descriptor =
        SecurityDescriptor::new_restricted(false, &format!("(A;;{CLIENT_ACCESS_RIGHTS:#x};;;AU)"))?;
    let mut security_attributes = security_descriptor.to_security_attributes();
    let mut pipe_server_options = ServerOptions::new();
    pipe_server_options
        .first_pipe_instance(is_first_pipe_instance)
        .reject_remote_clients(true)
        .max_instances(MAX_PIPE_INSTANCES);
    // SAFETY: the attributes outlive the call.
    unsafe {
        pipe_server_options
            .create_with_security_attributes_raw(pipe_name, (&raw mut security_attributes).cast())
    }
}

async fn run_accept_loop(
    pipe_name: String,
    mut listening_pipe: NamedPipeServer,
    connection_sender: mpsc::Sender<AcceptedConnection>,
) {
    loop {
        listening_pipe.connect().await.ok();
        // The pipe name exists only while it has an instance, so the next instance is created
        // before this one is handed over.
        let next_pipe_instance = loop {
            match create_pipe_instance(&pipe_name, false) {
                Ok(next_pipe) => break next_pipe,
                Err(_) => tokio::time::sleep(millis(100)).await,
            }
        };
        let mut named_pipe = std::mem::replace(&mut listening_pipe, next_pipe_instance);
        let connection_sender = connection_sender.clone();
        tokio::spawn(async move {
            if let Ok(Ok(_)) = tokio::time::timeout(CLIENT_IO_TIMEOUT, named_pipe.read_u8()).await {
                let client_user = security::get_pipe_client_account(&named_pipe).ok().map(
                    |(account_sid, is_administrator)| {
                        LocalUser::new(&account_sid, is_administrator)
                    },
                );
                connection_sender.send((named_pipe, client_user)).await.ok();
            }
        });
    }
}

impl ControlListener {
    /// Creates a pipe to which any local user may connect, and writes its id to `pipe_id_path`.
    /// Must be called on a tokio runtime.
    pub fn bind(pipe_id_path: &Path) -> io::Result<Self> {
        let pipe_id_text = format!(
            "{:x}",
            u128::from_be_bytes(clock::create_rng().generate_bytes())
        );
        let pipe_name = format!("{PIPE_NAME_PREFIX}{pipe_id_text}");
        let first_pipe = create_pipe_instance(&pipe_name, true)?;
        files::replace_atomically(
            pipe_id_path,
            pipe_id_text.as_bytes(),
            files::PUBLIC_FILE_MODE,
        )?;
        let (connection_sender, connection_receiver) = mpsc::channel(1);
        Ok(Self {
            connection_receiver: Mutex::new(connection_receiver),
            accept_task: tokio::spawn(run_accept_loop(pipe_name, first_pipe, connection_sender)),
        })
    }

    pub async fn accept(&self) -> io::Result<AcceptedConnection> {
        self.connection_receiver
            .lock()
            .await
            .recv()
            .await
            .ok_or(io::ErrorKind::BrokenPipe.into())
    }
}

impl Drop for ControlListener {
    fn drop(&mut self) {
        self.accept_task.abort();
    }
}

/// Detaches `control_connection` from the tokio runtime, so that it can stay open after the runtime
/// has shut down.
pub fn detach_connection(control_connection: ControlConnection) -> io::Result<DetachedConnection> {
    control_connection.as_handle().try_clone_to_owned()
}

/// Writes `closing_message` in the background, then closes `control_connection`.
pub fn close_with_message(mut control_connection: ControlConnection, closing_message: &[u8]) {
    let closing_message = closing_message.to_vec();
    tokio::spawn(async move {
        tokio::time::timeout(
            CLIENT_IO_TIMEOUT,
            control_connection.write_all(&closing_message),
        )
        .await
    });
}

/// A local user account. Two values are equal if they are the same account, whether elevated or
/// not.
#[derive(Clone, Copy)]
pub struct LocalUser {
    /// A hash of the account's SID.
    sid_hash: [u8; 32],
    is_administrator: bool,
}

impl PartialEq for LocalUser {
    fn eq(&self, other: &Self) -> bool {
        self.sid_hash == other.sid_hash
    }
}

impl LocalUser {
    fn new(account_sid: &Sid, is_administrator: bool) -> Self {
        Self {
            sid_hash: crate::crypto::hash_truncated("account", &[account_sid.0.as_bytes()]),
            is_administrator,
        }
    }

    /// Returns the user that this process runs as.
    pub fn current() -> Option<Self> {
        Some(Self::new(
            &Sid::from_current_process().ok()?,
            security::is_elevated(),
        ))
    }

    pub(in crate::os) fn from_process_id(process_id: u32) -> io::Result<Self> {
        let (account_sid, is_elevated) = security::get_process_account(process_id)?;
        Ok(Self::new(&account_sid, is_elevated))
    }

    pub fn from_name_or_id(account_name: &str) -> Option<Self> {
        Some(Self::new(
            &Sid::from_account_name(account_name).ok()?,
            false,
        ))
    }

    /// Whether this user is an elevated administrator, or the owner of a daemon that is not itself
    /// elevated.
    pub fn is_privileged(self) -> bool {
        self.is_administrator
            || !security::is_elevated()
                && Sid::from_current_process()
                    .is_ok_and(|process_sid| self == Self::new(&process_sid, false))
    }
}
