//! The operating system interface for Windows 10 and later. It has been tested under Wine, with
//! stubs for Wintun and for the calls that Wine lacks, but not on Windows itself.

mod adapters;
pub mod control;
pub(super) mod datagram;
pub mod files;
pub mod firewall;
pub mod host;
pub mod hyper_v;
mod ip_helper;
pub mod kill_switch;
mod prompt_rules;
pub mod resolver;
mod security;
pub mod service;
mod shell;
pub mod signals;
mod timers;
pub mod tun;
mod wfp;

use std::ffi::{OsStr, OsString};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::windows::ffi::{OsStrExt, OsStringExt};
use std::os::windows::io::AsRawSocket;
use std::path::PathBuf;
use std::time::Duration;

use socket2::Socket;
use windows_sys::Win32::Networking::WinSock::{
    IP_UNICAST_IF, IPPROTO_IP, IPPROTO_IPV6, IPV6_UNICAST_IF, SO_EXCLUSIVEADDRUSE, SOL_SOCKET,
    WSAEADDRNOTAVAIL, WSAEAFNOSUPPORT, setsockopt,
};
use windows_sys::Win32::System::Com::CoTaskMemFree;
use windows_sys::Win32::System::Performance::{QueryPerformanceCounter, QueryPerformanceFrequency};
use windows_sys::Win32::System::SystemInformation::{
    ComputerNamePhysicalDnsHostname, GetComputerNameExW, GetTickCount64,
};
use windows_sys::Win32::System::WindowsProgramming::QueryUnbiasedInterruptTime;
use windows_sys::Win32::UI::Shell::{
    FOLDERID_LocalAppData, FOLDERID_ProgramFiles, FOLDERID_System, SHGetKnownFolderPath,
};
use windows_sys::core::GUID;

pub(super) use super::single_table::tunnel_bypass::TunnelBypass;
pub use super::unfiltered::{
    PacketFilterState, anti_spoof_filter, forwarding, has_strict_rp_filter, list_joined_groups,
    list_outbound_connections, watch_groups,
};
pub use adapters::{
    get_interface_index, has_ipv6, list_network_name_servers, read_resolver_config,
};
pub(super) use shell::build_tool_command;
pub use shell::{
    detach_from_terminal, format_route_removal_command, prepare_console, run_shell_command,
};
pub use timers::TimerResolution;

pub const HAS_GATEWAYS: bool = false;
pub const HAS_LAN_MODE: bool = false;
pub const HAS_OPEN_FIREWALL: bool = true;
pub const SUPPORTS_CUSTOM_INTERFACE_NAMES: bool = true;
/// Whether the daemon adds firewall rules for its own ports by default. The Windows firewall drops
/// inbound connections, and programs are expected to add their own rules.
pub const OPENS_FIREWALL_BY_DEFAULT: bool = true;
pub(super) const UNSUPPORTED_FAMILY_ERRORS: [i32; 2] = [WSAEAFNOSUPPORT, WSAEADDRNOTAVAIL];

/// Encodes `text` as a null-terminated UTF-16 string.
fn to_wide_string(text: impl AsRef<OsStr>) -> Vec<u16> {
    text.as_ref().encode_wide().chain([0]).collect()
}

/// Copies a null-terminated UTF-16 string.
///
/// # Safety
/// `text` must be null, or point to a null-terminated sequence of 16-bit code units.
unsafe fn from_wide_string(wide_string_ptr: *const u16) -> OsString {
    // SAFETY: the caller guarantees a terminator, and nothing is read beyond it.
    let code_units = (0..).map_while(|code_unit_index| {
        (!wide_string_ptr.is_null())
            .then(|| unsafe { *wide_string_ptr.add(code_unit_index) })
            .filter(|code_unit| *code_unit != 0)
    });
    OsString::from_wide(&code_units.collect::<Vec<_>>())
}

/// Converts the result of a Win32 call that returns zero on failure and sets the last error.
fn check_bool_result(return_value: i32) -> io::Result<()> {
    if return_value == 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(())
    }
}

/// Converts the result of a Win32 call that returns an error code, which is zero on success.
fn check_win32_error_code(error_code: u32) -> io::Result<()> {
    if error_code == 0 {
        Ok(())
    } else {
        Err(io::Error::from_raw_os_error(error_code as i32))
    }
}

/// Returns the path of the known directory `id`. It is not read from the environment, which an
/// elevated shell inherits from the unprivileged user.
fn get_known_directory(known_directory_guid: GUID) -> Option<PathBuf> {
    let mut wide_path_ptr = std::ptr::null_mut();
    // SAFETY: the call returns a string or null, which the caller must free in either case.
    unsafe {
        let is_found = SHGetKnownFolderPath(
            &raw const known_directory_guid,
            0,
            std::ptr::null_mut(),
            &raw mut wide_path_ptr,
        ) >= 0;
        let directory = is_found.then(|| from_wide_string(wide_path_ptr).into());
        CoTaskMemFree(wide_path_ptr.cast());
        directory
    }
}

fn get_system_directory() -> PathBuf {
    get_known_directory(FOLDERID_System).expect("the Windows system directory must exist")
}

/// Returns Hopvine's directory under Program Files. Unlike in `ProgramData`, only administrators
/// can create or change files there.
fn get_install_directory() -> PathBuf {
    get_known_directory(FOLDERID_ProgramFiles)
        .expect("the Program Files directory must exist")
        .join("Hopvine")
}

/// Returns the default directories for the config, the state and the file that names the control
/// pipe.
pub fn get_default_directories() -> [PathBuf; 3] {
    let install_directory = get_install_directory();
    ["config", "state", "state"].map(|subdirectory_name| install_directory.join(subdirectory_name))
}

/// Returns the config and state directories of a node that an unprivileged user runs.
pub fn get_user_directories() -> Option<[PathBuf; 2]> {
    let directory = get_known_directory(FOLDERID_LocalAppData)?.join("Hopvine");
    Some([directory.clone(), directory])
}

pub fn get_hosts_file_path() -> PathBuf {
    get_system_directory().join(r"drivers\etc\hosts")
}

pub fn get_hostname() -> Option<String> {
    let mut hostname_buffer = [0; 256];
    let mut hostname_len = hostname_buffer.len() as u32;
    // SAFETY: `length` is the length of the buffer.
    check_bool_result(unsafe {
        GetComputerNameExW(
            ComputerNamePhysicalDnsHostname,
            hostname_buffer.as_mut_ptr(),
            &raw mut hostname_len,
        )
    })
    .ok()?;
    String::from_utf16(&hostname_buffer[..hostname_len as usize]).ok()
}

/// Returns the operating system's name and version, for a bug report.
pub fn describe_system() -> String {
    let registry_key = winreg::HKLM.open_subkey(r"SOFTWARE\Microsoft\Windows NT\CurrentVersion");
    let build_number: io::Result<String> =
        registry_key.and_then(|registry_key| registry_key.get_value("CurrentBuildNumber"));
    format!(
        "Windows, build {}",
        build_number.unwrap_or_else(|error| error.to_string())
    )
}

/// Returns the time since boot from the performance counter, which keeps counting through sleep and
/// hibernation.
pub(super) fn get_uptime() -> Duration {
    let mut performance_counter_ticks = 0;
    let mut ticks_per_second = 1;
    // SAFETY: each call writes one number, and neither can fail.
    unsafe {
        QueryPerformanceCounter(&raw mut performance_counter_ticks);
        QueryPerformanceFrequency(&raw mut ticks_per_second);
    }
    Duration::new(
        (performance_counter_ticks / ticks_per_second) as u64,
        (performance_counter_ticks % ticks_per_second * 1_000_000_000 / ticks_per_second) as u32,
    )
}

/// Returns the total time spent suspended: the difference between the tick count, which includes
/// sleep, and the unbiased interrupt time, which does not.
pub(super) fn get_time_suspended(_uptime: Duration) -> Duration {
    let mut awake_100ns = 0;
    // SAFETY: the second call writes one number, in units of 100 ns.
    let uptime_including_sleep_ms = unsafe {
        let uptime_including_sleep_ms = GetTickCount64();
        QueryUnbiasedInterruptTime(&raw mut awake_100ns);
        uptime_including_sleep_ms
    };
    Duration::from_millis(uptime_including_sleep_ms.saturating_sub(awake_100ns / 10_000))
}

fn set_socket_option(
    socket: &Socket,
    option_level: i32,
    socket_option_id: i32,
    option_value: u32,
) -> io::Result<()> {
    // SAFETY: the socket is open, and `option_value` is 4 bytes long, as the length argument says.
    check_bool_result(
        unsafe {
            setsockopt(
                socket.as_raw_socket() as usize,
                option_level,
                socket_option_id,
                (&raw const option_value).cast(),
                4,
            )
        } + 1,
    )
}

pub(super) fn enable_port_sharing(socket: &Socket) -> io::Result<()> {
    socket.set_reuse_address(true)
}

/// Makes the socket's port exclusive. On Windows, `SO_REUSEADDR` would let another program take the
/// port over.
pub(super) fn set_exclusive_bind_options(socket: &Socket) -> io::Result<()> {
    set_socket_option(socket, SOL_SOCKET, SO_EXCLUSIVEADDRUSE, 1)
}

pub(super) fn set_socket_buffer_sizes(
    socket: &Socket,
    receive_buffer_size: usize,
    send_buffer_size: usize,
) {
    socket
        .set_recv_buffer_size(receive_buffer_size)
        .and(socket.set_send_buffer_size(send_buffer_size))
        .ok();
}

pub(super) fn bypass_tunnel(socket: &Socket, destination: SocketAddr) -> io::Result<()> {
    TunnelBypass::default().prepare_send(socket, destination)
}

/// Sets the socket's egress interface for the address family of `address_for_ip_family`. IPv4 takes
/// the index in network byte order, and IPv6 in host byte order.
pub(super) fn bind_to_interface(
    socket: &Socket,
    address_for_ip_family: IpAddr,
    egress_interface_index: Option<u32>,
) -> io::Result<()> {
    let interface_index = egress_interface_index.unwrap_or(0);
    match address_for_ip_family {
        IpAddr::V4(_) => {
            set_socket_option(socket, IPPROTO_IP, IP_UNICAST_IF, interface_index.to_be())
        }
        IpAddr::V6(_) => set_socket_option(socket, IPPROTO_IPV6, IPV6_UNICAST_IF, interface_index),
    }
}

/// Does nothing, because Windows adapts the send buffer to the path unless a size is set.
pub(super) fn configure_tcp_socket(_socket: &Socket) -> io::Result<()> {
    Ok(())
}

pub mod privileges {
    pub fn check_privileges() -> anyhow::Result<()> {
        anyhow::ensure!(
            super::security::is_elevated(),
            "making a network interface needs an administrator. Run the command in an administrator's PowerShell"
        );
        Ok(())
    }

    /// Drops no privilege, because recreating the adapter needs the same privileges as creating it.
    pub fn drop_privileges(_directories: &[&std::path::Path]) -> anyhow::Result<()> {
        Ok(())
    }
}
