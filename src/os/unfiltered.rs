//! Stubs for Windows and macOS, where Hopvine does not forward packets or read the kernel's tables.
//! The config rejects the features that would need them.

use std::net::{IpAddr, SocketAddr};

/// The state of one node's packet filters. On Windows and macOS the process keeps no such state.
#[derive(Clone, Default)]
pub struct PacketFilterState(());

impl PacketFilterState {
    pub fn subscribe_to_changes(&self) -> tokio::sync::watch::Receiver<u64> {
        super::firewall::subscribe_to_changes()
    }

    /// Does nothing, because the system's `subscribe_to_changes` needs no task.
    pub async fn watch_changes(
        self,
        _change_notifier: std::sync::Arc<tokio::sync::Notify>,
    ) -> std::io::Result<()> {
        Ok(())
    }
}

pub mod forwarding {
    use std::path::Path;

    use crate::os::{GatewayConfig, HostNetworkState};
    use crate::wire::NodeId;

    pub fn enable_forwarding(
        _packet_filters: &crate::os::PacketFilterState,
        _node_id: NodeId,
        _gateway: &GatewayConfig,
        _host_network: &HostNetworkState,
        _journal_path: &Path,
    ) -> anyhow::Result<()> {
        anyhow::bail!("only Linux can be a gateway")
    }

    /// Does nothing, because forwarding can never have been enabled.
    pub fn disable_forwarding(
        _packet_filters: &crate::os::PacketFilterState,
        _node_id: NodeId,
        _host_network: &HostNetworkState,
        _journal_path: &Path,
    ) -> anyhow::Result<()> {
        Ok(())
    }
}

/// Returns no multicast groups. On Windows and macOS a group membership lasts only while the host
/// responds to IGMP and MLD queries for it.
pub fn list_joined_groups(_interface: u32) -> Vec<IpAddr> {
    Vec::new()
}

pub fn list_outbound_connections() -> Vec<(SocketAddr, SocketAddr)> {
    Vec::new()
}

pub fn has_strict_rp_filter(_interface: &str) -> Option<bool> {
    None
}

/// A stub for the anti-spoofing filter. Windows accepts a packet only on the interface that has the
/// packet's destination address, and on macOS the kill switch's pf anchor enforces the same rule.
pub mod anti_spoof_filter {
    use crate::wire::NodeId;

    pub fn install_filter(
        _packet_filters: &crate::os::PacketFilterState,
        _node_id: NodeId,
        _host_plan: &crate::os::HostPlan,
    ) -> anyhow::Result<()> {
        Ok(())
    }

    pub fn remove_filter(
        _packet_filters: &crate::os::PacketFilterState,
        _node_id: NodeId,
    ) -> anyhow::Result<()> {
        Ok(())
    }
}

/// Does nothing, because the result of [`list_joined_groups`] never changes on Windows and macOS.
pub async fn watch_groups(_on_change: impl Fn()) {}

/// Whether queries to link-local DNS servers are redirected to the node. Windows and macOS need no
/// redirect: with an exit node, the system's resolver already sends every query to the node.
pub const REDIRECTS_LINK_LOCAL: bool = false;

pub fn redirect_link_local_dns(
    _packet_filters: &crate::os::PacketFilterState,
    _node_id: crate::wire::NodeId,
    _redirect: Option<(&str, [u16; 2])>,
) -> anyhow::Result<()> {
    Ok(())
}
