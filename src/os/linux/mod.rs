//! The Linux implementation of the operating system interface.

pub mod anti_spoof_filter;
mod bpf;
pub mod demo_namespaces;
mod ebpf;
pub mod firewall;
pub mod forwarding;
mod groups;
pub mod host;
pub mod interface;
pub mod kill_switch;
mod link_speed;
mod monitor;
mod neighbours;
mod netlink;
mod nftables;
mod packet_filters;
mod packet_rules;
mod preexisting_flows;
pub mod privileges;
pub mod resolver;
mod routes;
mod rules;
pub mod service;
mod settings_watch;
pub(super) mod sockets;
mod tc;
mod tcx;
pub mod tun;
pub mod wifi;

use std::os::fd::AsRawFd;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::Socket;

pub use groups::watch_groups;
pub use packet_filters::PacketFilterState;
pub use sockets::{list_joined_groups, list_outbound_connections};

pub const SUSPEND_AWARE_CLOCK: nix::time::ClockId = nix::time::ClockId::CLOCK_BOOTTIME;
pub const AWAKE_CLOCK: nix::time::ClockId = nix::time::ClockId::CLOCK_MONOTONIC;
/// Returns the default directories for the config, the state and the control socket.
pub fn get_default_directories() -> [std::path::PathBuf; 3] {
    ["/etc/hopvine", "/var/lib/hopvine", "/run/hopvine"].map(Into::into)
}

pub const HAS_GATEWAYS: bool = true;
pub const HAS_LAN_MODE: bool = true;
pub const HAS_OPEN_FIREWALL: bool = true;
/// Whether the tunnel interface can be given an arbitrary name.
pub const SUPPORTS_CUSTOM_INTERFACE_NAMES: bool = true;
/// The flag that opens a directory only for looking up names in it.
pub(super) const DIRECTORY_SEARCH_FLAG: nix::fcntl::OFlag = nix::fcntl::OFlag::O_PATH;

/// Returns a short path to the open `file`, which stays valid even if its original path is renamed
/// or removed.
pub(super) fn get_open_file_path(
    file: &impl AsRawFd,
    _original_path: &std::path::Path,
) -> std::path::PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

pub fn enable_port_sharing(socket: &Socket) -> std::io::Result<()> {
    socket.set_reuse_address(true)
}

/// Sets the socket's buffer sizes. The sizes may exceed the system limit if this process is
/// privileged, and are otherwise capped at that limit.
pub fn set_socket_buffer_sizes(
    socket: &Socket,
    receive_buffer_size: usize,
    send_buffer_size: usize,
) {
    if setsockopt(socket, sockopt::RcvBufForce, &receive_buffer_size).is_err()
        || setsockopt(socket, sockopt::SndBufForce, &send_buffer_size).is_err()
    {
        socket
            .set_recv_buffer_size(receive_buffer_size)
            .and(socket.set_send_buffer_size(send_buffer_size))
            .ok();
    }
}

/// Sets UDP GRO according to `enable_gro`, and disables receive timestamps. `quinn-udp` enables
/// both, and nothing here reads the timestamps.
pub fn configure_receive_options(socket: &impl std::os::fd::AsFd, enable_gro: bool) {
    let result = setsockopt(socket, sockopt::UdpGroSegment, &enable_gro).and(setsockopt(
        socket,
        sockopt::ReceiveTimestampns,
        &false,
    ));
    if let Err(error) = result {
        tracing::debug!(
            "cannot set the receive options of socket {}: {error}",
            socket.as_fd().as_raw_fd()
        );
    }
}

/// Marks `socket` so that its packets bypass the tunnel. Failure is ignored: a process without the
/// privilege to set a mark has no tunnel interface either.
pub(super) fn bypass_tunnel(
    socket: &Socket,
    _destination: std::net::SocketAddr,
) -> std::io::Result<()> {
    socket.set_mark(rules::UNDERLAY_FWMARK).ok();
    Ok(())
}

/// Sets the firewall mark on a UDP socket before its first send, so that its datagrams bypass the
/// tunnel.
#[derive(Default)]
pub(super) struct TunnelBypass {
    is_marked: bool,
}

impl TunnelBypass {
    pub fn prepare_send(
        &mut self,
        socket: &Socket,
        destination: std::net::SocketAddr,
    ) -> std::io::Result<()> {
        if std::mem::replace(&mut self.is_marked, true) {
            Ok(())
        } else {
            bypass_tunnel(socket, destination)
        }
    }
}

/// Limits the unsent data in a TCP socket, because data queued in the kernel can no longer be
/// dropped, and makes the connection time out quickly on a dead path.
pub(super) fn configure_tcp_socket(socket: &Socket) -> std::io::Result<()> {
    socket.set_tcp_notsent_lowat(32 * 1024)?;
    socket.set_tcp_user_timeout(Some(std::time::Duration::from_secs(10)))
}

pub fn has_ipv6(interface_name: &str) -> bool {
    read_sysctl(&format!("net/ipv6/conf/{interface_name}/disable_ipv6"))
        .is_some_and(|disable_ipv6_sysctl_value| disable_ipv6_sysctl_value == "0")
}

/// Returns whether reverse-path filtering on the interface `interface_name` is strict. The kernel
/// uses the higher of the `all` and per-interface settings.
pub fn has_strict_rp_filter(interface_name: &str) -> Option<bool> {
    let read_rp_filter = |interface_or_all: &str| {
        read_sysctl(&format!("net/ipv4/conf/{interface_or_all}/rp_filter"))
    };
    Some(read_rp_filter("all")?.max(read_rp_filter(interface_name)?) == "1")
}

fn read_sysctl(sysctl_name: &str) -> Option<String> {
    Some(
        std::fs::read_to_string(format!("/proc/sys/{sysctl_name}"))
            .ok()?
            .trim()
            .to_owned(),
    )
}

fn set_sysctl(sysctl_name: &str, sysctl_value: &str) -> anyhow::Result<()> {
    std::fs::write(format!("/proc/sys/{sysctl_name}"), sysctl_value)
        .map_err(|error| anyhow::anyhow!("cannot set {sysctl_name}: {error}"))
}

/// Returns the shell command with which a user can remove the route to `prefix`.
pub fn format_route_removal_command(prefix: ipnet::IpNet) -> String {
    format!("sudo ip route del {prefix}")
}
