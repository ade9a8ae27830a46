//! macOS support, which handles one packet per system call. This code is linked, and was written
//! against xnu's source, but has not been run on a Mac.

pub mod host;
pub mod kill_switch;
pub mod resolver;
mod routes;
pub mod service;
pub mod tun;

use std::net::SocketAddr;

use socket2::Socket;

pub(super) use super::single_table::tunnel_bypass::TunnelBypass;
pub use super::unfiltered::{
    PacketFilterState, anti_spoof_filter, forwarding, has_strict_rp_filter, list_joined_groups,
    list_outbound_connections, watch_groups,
};

/// Unlike on Linux, `CLOCK_MONOTONIC` keeps counting while the machine sleeps.
pub const SUSPEND_AWARE_CLOCK: nix::time::ClockId = nix::time::ClockId::CLOCK_MONOTONIC;
pub const AWAKE_CLOCK: nix::time::ClockId = nix::time::ClockId::from_raw(libc::CLOCK_UPTIME_RAW);
/// Returns the directories for the config, the state and the control socket.
pub fn get_default_directories() -> [std::path::PathBuf; 3] {
    ["/etc/hopvine", "/var/db/hopvine", "/var/run/hopvine"].map(Into::into)
}

/// Acting as a gateway requires packet filter rules that Hopvine does not configure on macOS.
pub const HAS_GATEWAYS: bool = false;
pub const HAS_LAN_MODE: bool = false;
pub const HAS_OPEN_FIREWALL: bool = false;
pub const SUPPORTS_CUSTOM_INTERFACE_NAMES: bool = false;

/// The flag for opening a directory in order to look up names in it.
pub(super) const DIRECTORY_SEARCH_FLAG: nix::fcntl::OFlag = nix::fcntl::OFlag::O_RDONLY;

/// Returns `original_path`. macOS has no path that resolves through an open directory descriptor,
/// so a socket is accessed by the path that was checked.
pub(super) fn get_open_file_path(
    _file: &impl std::os::fd::AsRawFd,
    original_path: &std::path::Path,
) -> std::path::PathBuf {
    original_path.to_owned()
}

pub(super) fn bypass_tunnel(socket: &Socket, destination: SocketAddr) -> std::io::Result<()> {
    TunnelBypass::default().prepare_send(socket, destination)
}

/// Binds `socket` to `interface_index` with `IP_BOUND_IF`, so that the kernel considers only that
/// interface's routes. `address_for_ip_family` selects the address family.
pub(super) fn bind_to_interface(
    socket: &Socket,
    address_for_ip_family: std::net::IpAddr,
    interface_index: Option<u32>,
) -> std::io::Result<()> {
    let interface_index = interface_index.and_then(std::num::NonZeroU32::new);
    if address_for_ip_family.is_ipv4() {
        socket.bind_device_by_index_v4(interface_index)
    } else {
        socket.bind_device_by_index_v6(interface_index)
    }
}

/// macOS cannot limit only the unsent data of a socket, so the whole send buffer is kept small.
pub(super) fn configure_tcp_socket(socket: &Socket) -> std::io::Result<()> {
    socket.set_send_buffer_size(512 * 1024)
}

pub fn enable_port_sharing(socket: &Socket) -> std::io::Result<()> {
    socket.set_reuse_port(true)
}

pub fn set_socket_buffer_sizes(
    socket: &Socket,
    receive_buffer_size: usize,
    send_buffer_size: usize,
) {
    socket
        .set_recv_buffer_size(receive_buffer_size)
        .and(socket.set_send_buffer_size(send_buffer_size))
        .ok();
}

/// Does nothing, because the macOS kernel does not coalesce datagrams.
pub fn configure_receive_options(_socket: &Socket, _enable_gro: bool) {}

pub fn has_ipv6(_interface: &str) -> bool {
    true
}

/// Returns the shell command with which a user can remove the route to `prefix`.
pub fn format_route_removal_command(prefix: ipnet::IpNet) -> String {
    format!("sudo route delete -net {prefix}")
}

pub mod privileges {
    pub fn check_privileges() -> anyhow::Result<()> {
        anyhow::ensure!(
            nix::unistd::geteuid().is_root(),
            crate::api::error_report::ErrorReport::new("making a network interface needs root")
                .with_remedy(crate::api::remedy::Remedy::elevate_privileges())
        );
        Ok(())
    }

    /// Disables core dumps, which would contain the keys. Root cannot be dropped, because only root
    /// can change routes. Also sets the group by which the kill switch identifies the daemon's
    /// sockets.
    pub fn drop_privileges(_directories: &[&std::path::Path]) -> anyhow::Result<()> {
        if check_privileges().is_ok() {
            nix::unistd::setgid(crate::os::single_table::pf_rules::DAEMON_GID.into())?;
        }
        Ok(nix::sys::resource::setrlimit(
            nix::sys::resource::Resource::RLIMIT_CORE,
            0,
            0,
        )?)
    }
}

pub mod firewall {
    use tokio::sync::watch;

    use crate::os::required_flow::{BlockingRule, RequiredFlow, RequiredFlowKind};

    pub const NO_BLOCKING_RULES_MESSAGE: &str =
        "the application firewall does not block all connections";
    const FIREWALL_EXECUTABLE_PATH: &str = "/usr/libexec/ApplicationFirewall/socketfilterfw";

    /// The application firewall filters by program and not by port, so only its "block all" mode is
    /// certain to block the node.
    pub fn find_blocking_rules(
        required_flows: &[RequiredFlow],
    ) -> anyhow::Result<Vec<BlockingRule>> {
        let getblockall_output =
            crate::os::run_tool(FIREWALL_EXECUTABLE_PATH, &["--getblockall"], "")?.to_lowercase();
        let flow_kinds = required_flows
            .iter()
            .map(|required_firewall_flow| required_firewall_flow.kind);
        let inbound_flow_kinds = flow_kinds.filter(|flow_kind| {
            matches!(
                flow_kind,
                RequiredFlowKind::InboundUdp(_) | RequiredFlowKind::FromMembers
            )
        });
        let to_blocking_rule = |flow_kind| BlockingRule {
            flow_kind,
            remedy: crate::api::remedy::RemedyAction::from_system_command(format!(
                "sudo {FIREWALL_EXECUTABLE_PATH} --setblockall off"
            )),
        };
        Ok(inbound_flow_kinds
            .filter(|_| !getblockall_output.contains("disabled"))
            .map(to_blocking_rule)
            .collect())
    }

    pub fn allow_required_flows(
        _node: crate::wire::NodeId,
        required_flows: &[RequiredFlow],
    ) -> anyhow::Result<()> {
        anyhow::ensure!(
            required_flows.is_empty(),
            "Hopvine does not open a Mac's firewall"
        );
        Ok(())
    }

    /// Returns a receiver that is never notified, because firewall changes are not monitored on
    /// macOS.
    pub fn subscribe_to_changes() -> watch::Receiver<u64> {
        watch::channel(0).1
    }
}
