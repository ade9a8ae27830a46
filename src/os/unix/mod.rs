//! Operating system support that Linux and macOS share.

pub mod control;
pub(super) mod datagram;
pub mod files;
mod resolv_conf;
pub mod signals;

use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::{AWAKE_CLOCK, SUSPEND_AWARE_CLOCK};
pub use resolv_conf::{list_network_name_servers, read_resolver_config};

/// The `PATH` with which system tools are run.
const TOOL_SEARCH_PATH: &str =
    "/usr/sbin:/usr/bin:/sbin:/bin:/usr/local/sbin:/usr/local/bin:/run/current-system/sw/bin";
/// Whether the daemon opens its listening ports in the host firewall by default. On Unix it does so
/// only with `open_firewall`.
pub const OPENS_FIREWALL_BY_DEFAULT: bool = false;
/// The error codes with which a socket fails if the host lacks its address family.
pub(super) const UNSUPPORTED_FAMILY_ERRORS: [i32; 2] = [libc::EAFNOSUPPORT, libc::EADDRNOTAVAIL];

pub fn get_hosts_file_path() -> PathBuf {
    "/etc/hosts".into()
}

/// Returns the config and state directories of a node that an ordinary user runs.
pub fn get_user_directories() -> Option<[PathBuf; 2]> {
    let effective_uid = nix::unistd::geteuid();
    // For root the environment is ignored, because `sudo` may leave another user's directories in
    // it.
    let read_path_variable = |variable_name: &str| {
        std::env::var_os(variable_name)
            .map(PathBuf::from)
            .filter(|directory_path| directory_path.is_absolute() && !effective_uid.is_root())
    };
    let get_home_directory = || {
        read_path_variable("HOME")
            .or_else(|| Some(nix::unistd::User::from_uid(effective_uid).ok()??.dir))
    };
    let resolve_directory = |variable_name: &str, default_subdirectory: &str| {
        Some(
            read_path_variable(variable_name)
                .or_else(|| Some(get_home_directory()?.join(default_subdirectory)))?
                .join("hopvine"),
        )
    };
    Some([
        resolve_directory("XDG_CONFIG_HOME", ".config")?,
        resolve_directory("XDG_STATE_HOME", ".local/state")?,
    ])
}

pub(super) fn get_uptime() -> Duration {
    nix::time::clock_gettime(SUSPEND_AWARE_CLOCK)
        .expect("the system supports the suspend-aware clock")
        .into()
}

pub(super) fn get_time_suspended(suspend_aware_uptime: Duration) -> Duration {
    suspend_aware_uptime.saturating_sub(
        nix::time::clock_gettime(AWAKE_CLOCK)
            .expect("the system supports the clock that excludes suspend")
            .into(),
    )
}

/// Raises the soft limit on open files towards 8192. The usual limit of 256 or 1,024 is too low for
/// a proxy or a WebSocket hub.
pub fn raise_open_file_limit() {
    if let Ok((soft_limit, hard_limit)) = getrlimit(Resource::RLIMIT_NOFILE) {
        setrlimit(
            Resource::RLIMIT_NOFILE,
            hard_limit.min(8192).max(soft_limit),
            hard_limit,
        )
        .ok();
    }
}

/// Controls the system's timer resolution. This is a no-op on Unix, where timeouts are already
/// precise enough.
#[derive(Default)]
pub struct TimerResolution(());

impl TimerResolution {
    pub fn adjust_for_timeout(&mut self, _timeout: Duration) {}
}

/// Sets `SO_REUSEADDR`, so that a restarted daemon can bind its TCP port while old connections
/// linger. No other program can share the port.
pub(super) fn set_exclusive_bind_options(socket: &socket2::Socket) -> io::Result<()> {
    socket.set_reuse_address(true)
}

pub fn prepare_console() {}

/// Returns the operating system's name and version, for a bug report.
pub fn describe_system() -> String {
    let uname_result = nix::sys::utsname::uname();
    uname_result.map_or_else(
        |error| error.to_string(),
        |system_info| {
            format!(
                "{} {}",
                system_info.sysname().display(),
                system_info.release().display()
            )
        },
    )
}

pub(super) fn build_tool_command(program_name: &str) -> Command {
    let mut tool_command = Command::new(program_name);
    tool_command
        .env("PATH", TOOL_SEARCH_PATH)
        .env("LC_ALL", "C")
        .env_remove(crate::os::environment::INVITE_VARIABLE);
    tool_command
}

/// Registers `watched_fd` with `mio_registry` for read readiness under `poll_token`. A source that
/// is already registered is left unchanged.
pub(super) fn register_readable(
    mio_registry: &mio::Registry,
    watched_fd: &impl std::os::fd::AsRawFd,
    poll_token: mio::Token,
) -> io::Result<()> {
    let raw_descriptor = watched_fd.as_raw_fd();
    match mio_registry.register(
        &mut mio::unix::SourceFd(&raw_descriptor),
        poll_token,
        mio::Interest::READABLE,
    ) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        result => result,
    }
}

pub fn get_interface_index(interface_name: &str) -> Option<u32> {
    nix::net::if_::if_nametoindex(interface_name).ok()
}

pub fn get_hostname() -> Option<String> {
    nix::unistd::gethostname().ok()?.into_string().ok()
}

/// Makes the child of `child_command` start a new session, so that it outlives this process's
/// terminal.
pub fn detach_from_terminal(child_command: &mut Command) -> &mut Command {
    // SAFETY: `setsid` is async-signal-safe, and the closure touches nothing else.
    unsafe { child_command.pre_exec(|| nix::unistd::setsid().map(drop).map_err(io::Error::from)) }
}

/// Runs a shell `command_line` that was written for a user to type, with its output redirected to
/// stderr.
pub fn run_shell_command(command_line: &str) -> io::Result<std::process::ExitStatus> {
    // A shell function replaces `sudo`: this process is already root, `sudo` may not be installed,
    // and `hopvine` may not be on its `PATH`.
    let sudo_function =
        r#"sudo() { if [ "$1" = hopvine ]; then shift; "$0" "$@"; else "$@"; fi; }"#;
    Command::new("sh")
        .args(["-c", &format!("{sudo_function}; {command_line}")])
        .arg(std::env::current_exe()?)
        .env("PATH", TOOL_SEARCH_PATH)
        .stdout(io::stderr())
        .status()
}
