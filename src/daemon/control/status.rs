//! Handles the requests that report the state of the node and of the daemon's tasks.

use super::handler::{DaemonHandler, NodeRequestHandler};
use crate::api::counters::{NodeMetrics, PeerMetrics};
use crate::api::note::OperatingModeNote;
use crate::api::report::{NodeStatus, RouteListReport};
use crate::api::request::{GetConvergence, GetDiagnostics, GetMetrics, GetStatus, ListRoutes};
use crate::api::response::{DaemonDiagnostics, RosterConvergence};
use crate::api::warning::{Warning, WarningOrNote};
use crate::daemon::shared::SharedDaemonState;
use crate::node::Node;
use crate::os::required_flow;
use crate::time::{Duration, Instant, millis};

const PRESENCE_POLL_INTERVAL: Duration = millis(10);

impl DaemonHandler for GetStatus {
    async fn handle_request(self, daemon_state: &SharedDaemonState) -> anyhow::Result<NodeStatus> {
        if self.wait_for_presence {
            (daemon_state.node_handle).post_to_node(|node, now| node.start_route_echoes(now));
        }
        while self.wait_for_presence
            && !daemon_state
                .node_handle
                .query_node(|node, now| {
                    node.query_presence(now) && !node.has_pending_route_echoes(now)
                })
                .await?
        {
            tokio::time::sleep(PRESENCE_POLL_INTERVAL).await;
        }
        collect_status(daemon_state).await
    }
}

/// Returns the node's status, with the warnings and fallback-mode notes of the daemon's other tasks
/// added.
pub async fn collect_status(daemon_state: &SharedDaemonState) -> anyhow::Result<NodeStatus> {
    let node_io_status = daemon_state.node_handle.get_io_status().await?;
    let mut node_status = daemon_state
        .node_handle
        .query_node(move |node, now| node.get_status(now, &node_io_status.interface_name))
        .await?;
    let blocking_rules = daemon_state
        .firewall_manager
        .find_blocking_rules()
        .await
        .unwrap_or_default();
    node_status.add_warnings(daemon_state.warnings.list_warnings());
    for lan_conflict in daemon_state.reconciler_state.lan_clashes() {
        if lan_conflict.is_warning() {
            node_status.add_warnings([Warning::LanClash(lan_conflict)]);
        } else {
            node_status.add_notes([OperatingModeNote::LanClash(lan_conflict)]);
        }
    }
    node_status.add_warnings(
        required_flow::describe_blocking_rules(&blocking_rules)
            .map(|(description, _)| Warning::FirewallBlocking { description }),
    );
    node_status.add_notes(node_io_status.fallback_modes);
    node_status.add_notes(
        daemon_state
            .reconciler_state
            .name_registration()
            .to_fallback_note(),
    );
    let has_root_key = daemon_state
        .node_handle
        .query_node(|node, _| node.membership().root_key.is_some())
        .await?;
    if has_root_key && !daemon_state.directories.backup_marker_path().exists() {
        node_status.add_notes([OperatingModeNote::NoBackup]);
    }
    node_status.render_remedies(&daemon_state.directories.get_command_formatter());
    Ok(node_status)
}

impl NodeRequestHandler for ListRoutes {
    fn execute_request(self, node: &mut Node, now: Instant) -> anyhow::Result<RouteListReport> {
        Ok(node.report_routes(now))
    }
}

impl DaemonHandler for GetMetrics {
    async fn handle_request(self, daemon_state: &SharedDaemonState) -> anyhow::Result<NodeMetrics> {
        build_metrics(daemon_state, collect_status(daemon_state).await?).await
    }
}

/// Combines the node's counters with the peers and the warnings in `node_status`.
pub async fn build_metrics(
    daemon_state: &SharedDaemonState,
    node_status: NodeStatus,
) -> anyhow::Result<NodeMetrics> {
    let read_counters = |node: &mut Node, _| {
        (
            node.get_counter_totals(),
            node.roster().iter_active_members().count() as u64,
            node.link_layer().neighbours().len() as u64,
        )
    };
    let (totals, members, neighbours) = daemon_state.node_handle.query_node(read_counters).await?;
    let warnings = node_status
        .iter_warnings()
        .map(WarningOrNote::get_warning_code)
        .collect();
    let mut peers = node_status
        .peers
        .into_iter()
        .map(PeerMetrics::from)
        .collect();
    let omitted_peers = PeerMetrics::limit_cardinality(&mut peers) as u64;
    Ok(NodeMetrics {
        totals,
        members,
        neighbours,
        network: node_status.network.name,
        name: node_status.local_node.name,
        version: node_status.local_node.version,
        warnings,
        peers,
        omitted_peers,
    })
}

impl DaemonHandler for GetConvergence {
    async fn handle_request(
        self,
        daemon_state: &SharedDaemonState,
    ) -> anyhow::Result<RosterConvergence> {
        let is_roster_synchronised = daemon_state
            .node_handle
            .query_node(|node, _| node.link_layer().links_view().is_roster_synchronised())
            .await?;
        if is_roster_synchronised {
            daemon_state.reconciler_state.wait_until_reconciled().await;
        }
        Ok(RosterConvergence {
            converged: is_roster_synchronised,
        })
    }
}

impl DaemonHandler for GetDiagnostics {
    async fn handle_request(
        self,
        daemon_state: &SharedDaemonState,
    ) -> anyhow::Result<DaemonDiagnostics> {
        let node_io_status = daemon_state.node_handle.get_io_status().await?;
        let name_registration_method = daemon_state
            .reconciler_state
            .name_registration()
            .method_name()
            .map(str::to_owned);
        let required_flows = daemon_state.firewall_manager.get_required_flows();
        let blocking_rules = daemon_state.firewall_manager.find_blocking_rules().await;
        let router_private_address = daemon_state.port_mapping.router_private_address();
        let build_diagnostics = move |node: &mut Node, now| {
            node.start_mtu_discovery(now);
            DaemonDiagnostics {
                config: node.config().clone(),
                reflexive_addresses: node
                    .link_layer()
                    .links_view()
                    .reflexive_addresses()
                    .collect(),
                mapped_address: node.link_layer().links_view().mapped_address(),
                router_private_address,
                dialled_addresses: node.list_dialled_addresses(),
                name_resolution_method: name_registration_method,
                udp_segmentation: node_io_status.sends_datagram_batches,
                tun_coalescing: node_io_status.coalesces_packets,
                required_flows,
                blocking_rules,
            }
        };
        daemon_state.node_handle.query_node(build_diagnostics).await
    }
}
