//! Connects the API's client to the control socket of a node's daemon.

use std::io::{self, BufReader};

use anyhow::bail;
use serde::Deserialize;

use crate::api::client::ApiClient;
use crate::api::error::{ApiError, ErrorCode};
use crate::api::error_report::ErrorReport;
use crate::api::protocol::EncodedRootKey;
use crate::api::remedy::RemedyAction;
use crate::api::request::{GetStatus, Request, Stop};
use crate::daemon::store::StateStore;
use crate::daemon::store::directories::{NodeDirectories, describe_io_error};
use crate::os::control::{self, ControlClient};
use crate::time::{Duration, seconds};

const DAEMON_RESPONSE_TIMEOUT: Duration = seconds(30);

/// A control socket connection from which the response line has been read, and on which further
/// data may follow.
pub type ResponseStream = BufReader<ControlClient>;

pub fn is_daemon_running(directories: &NodeDirectories) -> bool {
    control::connect(&directories.control_socket_path()).is_ok()
}

fn connect_to_daemon(directories: &NodeDirectories) -> anyhow::Result<ApiClient<ControlClient>> {
    let socket_path = directories.control_socket_path();
    let control_connection = match control::connect(&socket_path) {
        Ok(connection) => connection,
        Err(error)
            if matches!(
                error.kind(),
                io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused
            ) =>
        {
            StateStore::new(directories).require_membership()?;
            bail!(
                ErrorReport::new("the daemon is not running")
                    .with_code(ErrorCode::DaemonNotRunning)
                    .with_action("start it", RemedyAction::Up)
            );
        }
        Err(error) => return Err(describe_io_error(error, "connect to", &socket_path)),
    };
    control_connection.set_read_timeout(Some(DAEMON_RESPONSE_TIMEOUT))?;
    Ok(ApiClient::new(control_connection))
}

pub fn send_request<R: Request>(
    directories: &NodeDirectories,
    api_request: &R,
) -> anyhow::Result<R::Response> {
    send_request_with_root_key(directories, api_request, None)
}

/// Sends `api_request`. If there is a `root_key`, the daemon uses it for this request only.
pub fn send_request_with_root_key<R: Request>(
    directories: &NodeDirectories,
    api_request: &R,
    root_key: Option<EncodedRootKey>,
) -> anyhow::Result<R::Response> {
    Ok(connect_to_daemon(directories)?
        .send_request(api_request, root_key)?
        .0)
}

/// Sends `api_request` to the daemon, and returns the response and the control connection, with the
/// connection's read timeout removed.
pub fn open_response_stream<R: Request>(
    directories: &NodeDirectories,
    api_request: &R,
) -> anyhow::Result<(R::Response, ResponseStream)> {
    let (response, response_stream) =
        connect_to_daemon(directories)?.send_request(api_request, None)?;
    response_stream.get_ref().set_read_timeout(None)?;
    Ok((response, response_stream))
}

pub fn get_error_code(error: &anyhow::Error) -> ErrorCode {
    ApiError::from_error(error, ErrorCode::Failed).code
}

pub fn is_version_mismatch(error: &anyhow::Error) -> bool {
    let error = error.downcast_ref::<ApiError>();
    error.is_some_and(|error| error.code == ErrorCode::VersionMismatch)
}

/// Requests that the daemon stop, falling back to the control protocol of release 0.1.0. The
/// returned connection closes once the daemon has stopped.
pub fn request_stop(directories: &NodeDirectories) -> anyhow::Result<ResponseStream> {
    let ((), response_stream) = match open_response_stream(directories, &Stop {}) {
        Err(error) if is_version_mismatch(&error) => {
            connect_to_daemon(directories)?.send_legacy_request("stop")?
        }
        result => result?,
    };
    response_stream.get_ref().set_read_timeout(None)?;
    Ok(response_stream)
}

/// Returns whether the daemon has a network interface, falling back to the control protocol of
/// release 0.1.0.
#[cfg_attr(not(target_os = "linux"), expect(dead_code))]
pub fn daemon_has_interface(directories: &NodeDirectories) -> anyhow::Result<bool> {
    #[derive(Deserialize)]
    struct LegacyStatus {
        interface: String,
    }
    let interface_name = match send_request(directories, &GetStatus::default()) {
        Err(error) if is_version_mismatch(&error) => {
            let (LegacyStatus { interface }, _) =
                connect_to_daemon(directories)?.send_legacy_request("status")?;
            interface
        }
        result => result?.interface,
    };
    Ok(!interface_name.is_empty())
}
