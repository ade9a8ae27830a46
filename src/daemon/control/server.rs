//! The daemon's side of the control socket: authorisation and resource limits.

use std::sync::Arc;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::{dispatch, events, probes};
use crate::api::error::{ApiError, ErrorCode};
use crate::api::protocol;
use crate::api::remedy::{Remedy, RemedyAction};
use crate::api::request::{AnyRequest, MethodAccess};
use crate::api::warning::DaemonSubsystem;
use crate::daemon::shared::SharedDaemonState;
use crate::daemon::store::config_file;
use crate::daemon::store::directories::describe_io_error;
use crate::daemon::warnings::lock_ignoring_poison;
use crate::os::control::{self, ControlConnection, ControlListener, LocalUser};
use crate::os::{file_watch, files};
use crate::time::{Duration, millis, seconds};

/// Maximum number of concurrent connections. Unprivileged users share one such limit, and root and
/// the operator share another.
const MAX_CONNECTIONS: usize = 32;
/// Maximum number of event subscribers for each user class (unprivileged users; root and the
/// operator). A subscriber does not count towards `MAX_CONNECTIONS`, so subscribers cannot block
/// other requests.
const MAX_SUBSCRIBERS: usize = 16;
const MAX_REQUEST_BYTES: u64 = 256 * 1024;
const IO_TIMEOUT: Duration = seconds(5);

const LISTEN_RETRY_INTERVAL: Duration = seconds(5);

/// Binds the control socket. The daemon holds the directory's lock, so any existing socket file is
/// stale.
pub fn bind_control_socket(daemon_state: &SharedDaemonState) -> Option<ControlListener> {
    let socket_path = daemon_state.directories.control_socket_path();
    // The state directory is not recreated, because the node's files would be missing from it.
    if daemon_state.directories.runtime_directory != daemon_state.directories.state_directory {
        files::create_directory(&daemon_state.directories.runtime_directory).ok();
    }
    let control_listener = ControlListener::bind(&socket_path)
        .map_err(|error| describe_io_error(error, "listen at", &socket_path));
    daemon_state
        .warnings
        .set_from_result(DaemonSubsystem::ControlSocket, control_listener)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum PrivilegeLevel {
    Unprivileged,
    Operator,
    Root,
}

fn get_privilege_level(
    daemon_state: &SharedDaemonState,
    client_user: Option<LocalUser>,
) -> PrivilegeLevel {
    let operator_user = daemon_state
        .config_sender
        .borrow()
        .operator
        .as_deref()
        .and_then(LocalUser::from_name_or_id);
    match client_user {
        Some(client_user) if client_user.is_privileged() => PrivilegeLevel::Root,
        Some(_) if client_user == operator_user => PrivilegeLevel::Operator,
        _ => PrivilegeLevel::Unprivileged,
    }
}

/// The limits on control connections and event subscribers that all users of one class
/// (unprivileged, or root and operator) share.
struct ControlConnectionLimits {
    connection_semaphore: Arc<Semaphore>,
    subscriber_semaphore: Arc<Semaphore>,
}

impl Default for ControlConnectionLimits {
    fn default() -> Self {
        Self {
            connection_semaphore: Arc::new(Semaphore::new(MAX_CONNECTIONS)),
            subscriber_semaphore: Arc::new(Semaphore::new(MAX_SUBSCRIBERS)),
        }
    }
}

/// The action that the control server takes on a connection after a successful response.
enum PostResponseAction {
    Close,
    StreamEvents,
    StreamCapture,
    StopDaemon,
    RestartDaemon,
}

/// Accepts control connections, and binds the socket again whenever it is removed.
pub async fn serve_control_socket(
    daemon_state: SharedDaemonState,
    mut control_listener: Option<ControlListener>,
) {
    let connection_limits = <[ControlConnectionLimits; 2]>::default();
    let socket_path = daemon_state.directories.control_socket_path();
    loop {
        match control_listener.take() {
            Some(listener) => tokio::select! {
                () = file_watch::wait_until_socket_replaced(&socket_path) => {}
                () = accept_control_connections(&daemon_state, &listener, &connection_limits) => {}
            },
            // Binding is retried, because a full or read-only disk may recover.
            None => tokio::time::sleep(LISTEN_RETRY_INTERVAL).await,
        }
        control_listener = bind_control_socket(&daemon_state);
    }
}

async fn accept_control_connections(
    daemon_state: &SharedDaemonState,
    control_listener: &ControlListener,
    connection_limits: &[ControlConnectionLimits; 2],
) {
    loop {
        let Ok((client_connection, client_user)) = control_listener.accept().await else {
            tokio::time::sleep(millis(100)).await;
            continue;
        };
        let privilege_level = get_privilege_level(daemon_state, client_user);
        let privilege_connection_limits =
            &connection_limits[usize::from(privilege_level == PrivilegeLevel::Unprivileged)];
        if let Ok(connection_permit) = privilege_connection_limits
            .connection_semaphore
            .clone()
            .try_acquire_owned()
        {
            let control_client_session = ClientSession {
                daemon_state: daemon_state.clone(),
                privilege_level,
                connection_permit,
                subscriber_semaphore: privilege_connection_limits.subscriber_semaphore.clone(),
            };
            tokio::spawn(control_client_session.serve_connection(client_connection));
        } else {
            let error = ApiError::new(ErrorCode::Busy, "the daemon is busy. Try again");
            let busy_response_line = protocol::encode_api_error(error).unwrap_or_default();
            control::close_with_message(client_connection, busy_response_line.as_bytes());
        }
    }
}

/// The state of one client's connection.
struct ClientSession {
    daemon_state: SharedDaemonState,
    privilege_level: PrivilegeLevel,
    /// The semaphore permit that counts this connection towards `MAX_CONNECTIONS`, or towards
    /// `MAX_SUBSCRIBERS` once the client has subscribed to events.
    connection_permit: OwnedSemaphorePermit,
    subscriber_semaphore: Arc<Semaphore>,
}

impl ClientSession {
    async fn serve_connection(
        mut self,
        mut client_connection: ControlConnection,
    ) -> anyhow::Result<()> {
        let mut api_request_line = Vec::new();
        let mut request_reader = BufReader::new((&mut client_connection).take(MAX_REQUEST_BYTES));
        timeout(
            IO_TIMEOUT,
            request_reader.read_until(b'\n', &mut api_request_line),
        )
        .await??;
        let (response_line, post_response_action) =
            match self.handle_request(&api_request_line).await {
                Ok(response) => response,
                Err(error) => (
                    protocol::encode_api_error(error)?,
                    PostResponseAction::Close,
                ),
            };
        timeout(
            IO_TIMEOUT,
            client_connection.write_all(response_line.as_bytes()),
        )
        .await??;
        let daemon_state = &self.daemon_state;
        match post_response_action {
            PostResponseAction::Close => {}
            PostResponseAction::StreamEvents => {
                events::stream_events(daemon_state, client_connection).await?
            }
            PostResponseAction::StreamCapture => {
                probes::stream_capture(daemon_state, client_connection).await?
            }
            PostResponseAction::StopDaemon => {
                // The client waits for this connection to close, which happens when the process
                // exits or enters standby, or when an embedded node has stopped.
                let runtime_detached_connection = control::detach_connection(client_connection)?;
                if self.privilege_level == PrivilegeLevel::Operator
                    || daemon_state.restart_state.is_embedded()
                {
                    *lock_ignoring_poison(&daemon_state.operator_down_connection) =
                        Some(runtime_detached_connection);
                } else {
                    std::mem::forget(runtime_detached_connection);
                }
                daemon_state.down_notifier.notify_one();
            }
            PostResponseAction::RestartDaemon => {
                // The client detects a restart by this connection closing, which happens only when
                // the process exits or executes the new daemon binary.
                std::mem::forget(control::detach_connection(client_connection)?);
                daemon_state.restart_state.request_notifier.notify_one();
            }
        }
        Ok(())
    }

    /// Decodes, authorises and executes a request, and returns its response line.
    async fn handle_request(
        &mut self,
        api_request_line: &[u8],
    ) -> Result<(String, PostResponseAction), ApiError> {
        if api_request_line.len() as u64 == MAX_REQUEST_BYTES && !api_request_line.ends_with(b"\n")
        {
            let error_message = format!("the request is longer than {MAX_REQUEST_BYTES} bytes");
            return Err(ApiError::new(ErrorCode::InvalidRequest, error_message));
        }
        let decoded_request = protocol::decode_request(api_request_line)?;
        authorise_request(&decoded_request.api_request, self.privilege_level)?;
        let post_response_action = match decoded_request.api_request {
            AnyRequest::Subscribe(_) => {
                let subscriber_permit = self.subscriber_semaphore.clone().try_acquire_owned();
                self.connection_permit = subscriber_permit.map_err(|_| {
                    let error_message =
                        format!("the daemon already has {MAX_SUBSCRIBERS} subscribers");
                    ApiError::new(ErrorCode::Busy, error_message)
                })?;
                PostResponseAction::StreamEvents
            }
            AnyRequest::Capture(_) => PostResponseAction::StreamCapture,
            AnyRequest::Stop(_) => PostResponseAction::StopDaemon,
            AnyRequest::Restart(_) => PostResponseAction::RestartDaemon,
            _ => PostResponseAction::Close,
        };
        match dispatch::dispatch_request(&self.daemon_state, decoded_request).await {
            Ok(response_line) => Ok((response_line, post_response_action)),
            Err(error) => Err(ApiError::from_error(&error, ErrorCode::Failed)),
        }
    }
}

fn authorise_request(
    api_request: &AnyRequest,
    privilege_level: PrivilegeLevel,
) -> Result<(), ApiError> {
    const PRIVILEGED_USER: &str = if cfg!(windows) {
        "an administrator"
    } else {
        "root"
    };
    let build_error = |error_message| {
        ApiError::new(ErrorCode::PermissionDenied, error_message)
            .with_remedy(Remedy::elevate_privileges())
    };
    match (api_request, privilege_level) {
        (_, PrivilegeLevel::Unprivileged) if api_request.get_access() != MethodAccess::AnyUser => {
            let set_operator_action = RemedyAction::set_config("operator", "USER");
            let error_message = format!("only {PRIVILEGED_USER} or the operator may do that");
            Err(build_error(error_message)
                .with_remedy_action("name an operator", set_operator_action))
        }
        (AnyRequest::SetConfig(request), PrivilegeLevel::Operator)
            if config_file::normalize_config_key(&request.key) == "operator" =>
        {
            Err(build_error(format!(
                "only {PRIVILEGED_USER} may name the operator"
            )))
        }
        _ => Ok(()),
    }
}
