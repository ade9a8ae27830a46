//! The operating system layer: the TUN interface, UDP, routes, the resolver and the clock. Each
//! system's directory provides the same items, and all of the crate's `unsafe` code is here.

#![allow(unsafe_code)]

pub mod clock;
pub mod environment;
pub mod file_watch;
pub mod heap;
pub mod ieee80211;
#[cfg(not(target_os = "linux"))]
#[path = "transient_interface.rs"]
pub mod interface;
pub mod process;
pub mod required_flow;
#[cfg(any(test, not(target_os = "linux")))]
mod single_table;
pub mod socket_owner;
pub mod tcp;
pub mod udp;
#[cfg(not(target_os = "linux"))]
mod unfiltered;

#[cfg(not(target_os = "linux"))]
pub use interface::make_persistent;
#[cfg(target_os = "linux")]
pub use linux::tun::make_persistent;

#[cfg(unix)]
mod unix;
#[cfg(unix)]
pub use unix::*;

#[cfg(windows)]
mod windows;
#[cfg(windows)]
pub use windows::*;

#[cfg(target_os = "linux")]
mod linux;
#[cfg(target_os = "linux")]
pub use linux::*;

#[cfg(target_os = "macos")]
mod macos;
#[cfg(target_os = "macos")]
pub use macos::*;

use std::collections::BTreeSet;
use std::io;
use std::net::Ipv4Addr;

use ipnet::IpNet;

use crate::roster::ownership::{AddressOwnershipMap, HostRoute, MeshAddressSpace};

/// The host's interfaces and routes, excluding Hopvine's.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HostNetworkState {
    pub interfaces: Vec<HostInterface>,
    /// The unicast routes whose interface has a carrier, in order of increasing metric.
    pub routes: Vec<HostRoute>,
    /// The destination of every route except the default routes.
    pub routed_prefixes: BTreeSet<IpNet>,
    /// The destination and interface index of each route whose interface has a carrier.
    pub usable_routes: BTreeSet<(IpNet, u32)>,
    /// The packet marks, with their masks, that other VPNs set on their underlay datagrams.
    pub other_vpn_marks: BTreeSet<(u32, u32)>,
    /// The interface index and gateway of each default route.
    pub default_routes: Vec<(u32, Option<std::net::IpAddr>)>,
    /// Every address at which the host itself receives packets, including broadcast addresses.
    pub local_addresses: BTreeSet<IpNet>,
    /// The interfaces that lead only to this machine's containers and virtual machines.
    pub guest_interfaces: BTreeSet<String>,
    /// The interface indices of other Hopvine nodes, on a system where the interface names do not
    /// identify them.
    pub other_node_interfaces: BTreeSet<u32>,
    /// The addresses on the interfaces of other Hopvine nodes whose daemon is stopped, so that the
    /// interface has no carrier.
    pub stopped_node_addresses: Vec<IpNet>,
}

/// A non-loopback interface that is up and has a carrier.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostInterface {
    pub index: u32,
    pub name: String,
    pub supports_broadcast: bool,
    /// The link speed in bits per second, or zero if the driver does not report it.
    pub speed: u64,
    pub addresses: Vec<IpNet>,
}

/// Options for creating a node's tunnel interface.
#[derive(Clone, Copy)]
pub struct TunOptions<'a> {
    /// The interface name. If `None`, the first free default name is used.
    pub name: Option<&'a str>,
    #[cfg_attr(not(target_os = "linux"), expect(dead_code))]
    pub offloads: bool,
    /// If set, the interface is a TAP with this MAC address.
    pub mac_address: Option<crate::ip::ethernet::MacAddress>,
    #[cfg_attr(target_os = "macos", expect(dead_code))]
    pub node: crate::wire::NodeId,
    /// The broadcast address of the mesh's IPv4 range.
    #[cfg_attr(not(target_os = "macos"), expect(dead_code))]
    pub broadcast_address: Ipv4Addr,
}

/// The desired network configuration of the host for a node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HostPlan {
    /// The name of the node's interface.
    pub tunnel_name: String,
    pub addresses: Vec<IpNet>,
    pub broadcast_address: Option<Ipv4Addr>,
    /// The prefixes routed into the tunnel: the mesh's ranges, and the multicast that the mesh
    /// carries.
    pub routes: BTreeSet<IpNet>,
    /// The encrypted multicast groups among `routes`. The host rejects packets to these groups
    /// while there is no tunnel, because a LAN would otherwise receive the packets unencrypted.
    pub sealed_groups: BTreeSet<IpNet>,
    /// On an Ethernet interface, the next hop for destinations beyond the mesh. Without this next
    /// hop, the host would keep a neighbour entry for every address that it sends to.
    pub virtual_router: Option<Ipv4Addr>,
    pub mesh: MeshAddressSpace,
    /// The unicast addresses that are routed into the tunnel, given the host's current networks.
    pub address_map: AddressOwnershipMap,
    /// The interfaces whose hosts may send to the mesh, though not from a member's address. An
    /// interface name may end in the wildcard `*`.
    pub trusted_interfaces: BTreeSet<String>,
    /// The packet marks, with their masks, that other VPNs set on their underlay datagrams.
    pub other_vpn_marks: BTreeSet<(u32, u32)>,
    /// Whether another Hopvine node runs on this host.
    pub has_other_nodes: bool,
    /// The address ranges of the other Hopvine networks on this host.
    pub other_ranges: Vec<IpNet>,
    /// The error, if the anti-spoof filter could not be installed in the host's firewall.
    pub anti_spoof_filter_error: Option<String>,
    /// Whether an exit node is used, so that all other traffic, and DNS to any server, is routed
    /// into the tunnel too.
    pub uses_exit_node: bool,
    /// The only prefixes for which the host's own routes apply while an exit node is in use. The
    /// list is restricted because a hostile LAN can advertise a route to any destination.
    pub direct_prefixes: BTreeSet<IpNet>,
    /// The UDP port of the tunnel's underlay datagrams.
    pub port: u16,
    /// Whether the kill switch blocks traffic that would bypass the exit node. If it does, the
    /// routes may let reply packets bypass the exit node.
    pub has_kill_switch: bool,
}

/// The result of applying a [`HostPlan`] to the host.
pub struct ApplyResult {
    /// Whether the interface itself had to be reconfigured.
    pub was_interface_reset: bool,
    /// A message that describes a conflict with another program's setting, and its remedy.
    pub route_warning: Option<&'static str>,
}

/// The names for which the system resolver should query the node.
#[derive(Clone, PartialEq, Eq)]
pub struct SystemDnsConfig {
    /// The node's id, which identifies the system DNS settings that belong to this node. The
    /// network name cannot do so, because two networks may have the same name.
    pub node: crate::wire::NodeId,
    pub interface: String,
    pub server: Ipv4Addr,
    pub domain: String,
    /// The DNS zones that the node serves: the network's domain and its reverse zones. The list is
    /// empty if member names are disabled.
    pub zones: Vec<String>,
    /// Whether DNS queries outside `zones` are also sent to the node, which forwards them to its
    /// exit node.
    pub handles_all_queries: bool,
}

/// The DNS servers to query, in order, and the options of resolv.conf(5) that apply to a query.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ResolverConfig {
    pub servers: Vec<std::net::SocketAddr>,
    /// The time to wait for a response to each transmission of a DNS query.
    pub timeout: std::time::Duration,
    /// The number of transmissions to each server.
    pub attempts: u32,
    pub use_tcp: bool,
}

/// The forwarding configuration of a gateway.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GatewayConfig {
    pub tunnel_name: String,
    pub mesh_ranges: [IpNet; 2],
    pub served_prefixes: Vec<IpNet>,
    /// Whether hosts in `served_prefixes` may initiate flows into the mesh.
    pub site_to_site: bool,
    /// The interfaces whose hosts may be masqueraded into the mesh regardless of `site_to_site`.
    pub trusted_interfaces: Vec<String>,
}

/// Returns whether the hosts file lists `name`, which then resolves regardless of the system
/// resolver.
pub fn is_in_hosts_file(hostname: &str) -> bool {
    let hosts_file_bytes = std::fs::read(get_hosts_file_path()).unwrap_or_default();
    String::from_utf8_lossy(&hosts_file_bytes)
        .split_whitespace()
        .any(|hosts_file_word| hosts_file_word == hostname)
}

/// Builds the single-threaded tokio runtime for work outside the packet loop.
pub fn build_runtime() -> io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(8)
        .build()
}

/// Runs a system tool with `input` on its standard input. Returns its standard output, or an error
/// that contains its error output.
pub fn run_tool(
    program_name: &str,
    arguments: &[&str],
    stdin_text: &str,
) -> anyhow::Result<String> {
    use std::io::Write;
    use std::process::Stdio;
    let spawn_result = build_tool_command(program_name)
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn();
    let mut child_process =
        spawn_result.map_err(|error| anyhow::anyhow!("cannot run {program_name}: {error}"))?;
    // A write error is ignored, because a tool that exits before reading its input reports its own
    // error.
    child_process
        .stdin
        .take()
        .map(|mut stdin| stdin.write_all(stdin_text.as_bytes()));
    let process_output = child_process.wait_with_output()?;
    // Windows tools write errors to standard output.
    let error_output = if process_output.stderr.is_empty() {
        &process_output.stdout
    } else {
        &process_output.stderr
    };
    anyhow::ensure!(
        process_output.status.success(),
        "{program_name}: {}",
        String::from_utf8_lossy(error_output).trim()
    );
    Ok(String::from_utf8_lossy(&process_output.stdout).into_owned())
}
