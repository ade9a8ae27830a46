//! Handles the requests that list multicast groups, or turn their end-to-end encryption on or off.

use anyhow::bail;

use super::handler::{DaemonHandler, NodeRequestHandler};
use super::policy;
use crate::api::error::{ApiError, ErrorCode};
use crate::api::request::{ListGroups, SealGroups};
use crate::api::response::{MulticastOverview, MulticastReport, SealReport};
use crate::daemon::host::off_mesh_groups;
use crate::daemon::shared::SharedDaemonState;
use crate::node::Node;
use crate::os::host::HostNetwork;
use crate::roster::subnet;
use crate::time::Instant;
use crate::wire::features::FeatureSet;

fn has_policy(node: &Node) -> bool {
    policy::get_policy_text(node.membership()).policy.is_some()
}

impl DaemonHandler for ListGroups {
    async fn handle_request(
        self,
        shared_daemon_state: &SharedDaemonState,
    ) -> anyhow::Result<MulticastOverview> {
        let node_io_status = shared_daemon_state.node_handle.get_io_status().await?;
        let interface_name = node_io_status.interface_name;
        let mut off_mesh_memberships = Vec::new();
        if let Some(interface_index) = node_io_status.interface_index {
            let host_network_state = HostNetwork::connect()?
                .read_network_state(Some(interface_index))
                .await?;
            off_mesh_memberships =
                off_mesh_groups::find_off_mesh_groups(&interface_name, &host_network_state);
        }
        let build_overview = |node: &mut Node, _| MulticastOverview {
            multicast: MulticastReport {
                mesh: node.report_groups(),
                sealed_by_policy: has_policy(node),
                joined_elsewhere: off_mesh_memberships,
            },
            interface: interface_name,
            lan_mode: node.config().lan_mode,
        };
        shared_daemon_state
            .node_handle
            .query_node(build_overview)
            .await
    }
}

impl NodeRequestHandler for SealGroups {
    fn get_needed_features(&self) -> Option<FeatureSet> {
        self.sealed.then_some(FeatureSet::SEALED_GROUPS)
    }

    fn execute_request(self, node: &mut Node, now: Instant) -> anyhow::Result<SealReport> {
        let prefixes: Vec<_> = self.groups.iter().map(|prefix| prefix.0).collect();
        if let Some(prefix) = prefixes
            .iter()
            .find(|prefix| !subnet::is_group_prefix(**prefix))
        {
            let error_message = format!("{prefix} in `groups` is not multicast or broadcast");
            bail!(ApiError::new(ErrorCode::InvalidParams, error_message));
        }
        node.set_groups_sealed(now, &prefixes, self.sealed)?;
        Ok(SealReport {
            sealed: node.report_groups().sealed,
            sealed_by_policy: has_policy(node),
            too_old: node
                .roster()
                .list_members_lacking_features(FeatureSet::SEALED_GROUPS),
        })
    }
}
