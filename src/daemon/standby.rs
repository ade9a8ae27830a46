//! Standby mode, for a daemon that the operator has stopped. Only root could start a new daemon, so
//! this one waits for the operator's `up`, with no interface and no keys loaded.

use std::io::{Read, Write};

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::store::directories::{NodeDirectories, describe_io_error};
use super::store::last_good_config;
use crate::os::control::{self, ControlListener, LocalUser};
use crate::os::signals::{DaemonSignal, SignalListener};
use crate::os::{self, files};
use crate::time::seconds;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StandbyDaemonRequest {
    Start = 1,
    Exit = 2,
}

/// Waits on the standby socket for a request from a privileged user or the operator. Calls
/// `on_ready` once the socket accepts requests.
pub fn wait_for_standby_request(
    directories: &NodeDirectories,
    on_ready: impl FnOnce(),
) -> anyhow::Result<StandbyDaemonRequest> {
    let socket_path = directories.standby_socket_path();
    let result = os::build_runtime()?.block_on(async {
        let mut signal_listener = SignalListener::listen()?;
        let bind_listener = || ControlListener::bind(&socket_path).map_err(|error| describe_io_error(error, "listen at", &socket_path));
        let mut control_listener = bind_listener()?;
        on_ready();
        let mut watchdog_timer = tokio::time::interval(os::service::watchdog_interval().unwrap_or(seconds(86_400)));
        loop {
            tokio::select! {
                _ = watchdog_timer.tick() => os::service::report_alive(),
                () = os::file_watch::wait_until_socket_replaced(&socket_path) => control_listener = bind_listener()?,
                signal = signal_listener.wait_for_signal() => if signal != DaemonSignal::Reload {
                    return anyhow::Ok(StandbyDaemonRequest::Exit);
                },
                Ok((mut stream, user)) = control_listener.accept() => {
                    let operator = last_good_config::load_config_with_fallback(directories).ok().and_then(|config| LocalUser::from_name_or_id(&config.operator?));
                    if user.is_some_and(|user| user.is_privileged() || Some(user) == operator)
                        && let Ok(Ok(request_byte)) = tokio::time::timeout(seconds(1), stream.read_u8()).await
                    {
                        stream.write_u8(request_byte).await.ok();
                        return Ok(if request_byte == StandbyDaemonRequest::Start as u8 { StandbyDaemonRequest::Start } else { StandbyDaemonRequest::Exit });
                    }
                }
            }
        }
    });
    files::remove(&socket_path).ok();
    result
}

/// Sends `standby_daemon_command` to a daemon in standby. Returns whether a daemon was waiting and
/// acknowledged the request.
pub fn send_standby_request(
    directories: &NodeDirectories,
    standby_daemon_command: StandbyDaemonRequest,
) -> bool {
    let send_and_confirm = || {
        let mut standby_daemon_connection = control::connect(&directories.standby_socket_path())?;
        standby_daemon_connection.set_read_timeout(Some(seconds(5)))?;
        standby_daemon_connection.write_all(&[standby_daemon_command as u8])?;
        standby_daemon_connection.read_exact(&mut [0])
    };
    send_and_confirm().is_ok()
}
