//! Handles the requests that preview a change of the policy, and that revert one.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::bail;
use tokio::sync::broadcast::error::RecvError;

use super::handler::{DaemonHandler, NodeRequestHandler};
use super::policy::{PolicyChecker, get_policy_text};
use crate::api::error::{ApiError, ErrorCode};
use crate::api::policy_preview::{InterruptedFlow, PolicyPreview};
use crate::api::request::{CheckPolicy, PreviewPolicy, RevertPolicy};
use crate::daemon::shared::SharedDaemonState;
use crate::ip::packet::{PROTOCOL_TCP, PROTOCOL_UDP, get_destination_group};
use crate::node::{Node, NodeEvent};
use crate::roster::membership::LocalMembership;
use crate::roster::name::Name;
use crate::roster::policy::{Policy, PolicyDestination, PolicyFlow, PortSelector};
use crate::roster::policy_diff::{AccessChange, AccessScope, PolicyDiff};
use crate::roster::{Member, Roster};
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;
use crate::wire::flow_query::{ActiveFlow, FlowReportPart, MAX_FLOWS_PER_PART, MAX_PART_COUNT};

const FLOW_QUERY_INTERVAL: Duration = millis(800);
const FLOW_QUERY_TIMEOUT: Duration = seconds(3);
/// The maximum number of members that one preview queries. Each query may need a route discovery
/// and a handshake.
const MAX_QUERIED_MEMBERS: usize = 200;

/// The parts of each queried member's response, by part index.
type FlowReports = BTreeMap<NodeId, BTreeMap<u8, FlowReportPart>>;

/// Returns the policy text that this node may apply: `policy_text`, or else the previous policy's.
fn select_policy_text(
    node: &Node,
    now: Instant,
    policy_text: Option<String>,
) -> anyhow::Result<String> {
    let membership = node.membership();
    membership.require_admin()?;
    let Some(policy_text) =
        policy_text.or_else(|| membership.get_previous_policy_text().map(str::to_owned))
    else {
        let error_message = if get_policy_text(membership).policy.is_none()
            && membership.policy_history.is_empty()
        {
            "there is no policy to revert"
        } else {
            "the previous policy is unknown, because the current one does not record it. Apply the previous policy's file"
        };
        bail!(ApiError::new(ErrorCode::NotFound, error_message));
    };
    if !policy_text.is_empty() {
        node.check_features_enforced(now, FeatureSet::POLICY_SEALING)?;
    }
    Ok(policy_text)
}

impl NodeRequestHandler for RevertPolicy {
    fn execute_request(self, node: &mut Node, now: Instant) -> anyhow::Result<()> {
        let policy_text = select_policy_text(node, now, None)?;
        let current_serial = node
            .roster()
            .signed_policy()
            .map(|policy| policy.serial_number);
        if let Some(expected_serial) = self.expected_serial
            && current_serial != Some(expected_serial)
        {
            let error_message = format!(
                "the policy with serial {expected_serial} has been replaced in the meantime, so nothing was reverted"
            );
            bail!(ApiError::new(ErrorCode::Conflict, error_message));
        }
        Policy::parse(&policy_text)?;
        Ok(node.apply_policy(now, &policy_text)?)
    }
}

impl DaemonHandler for PreviewPolicy {
    async fn handle_request(
        self,
        daemon_state: &SharedDaemonState,
    ) -> anyhow::Result<PolicyPreview> {
        let take_snapshot = |node: &mut Node, now| {
            let policy_text = select_policy_text(node, now, self.text)?;
            let check_request = CheckPolicy {
                text: Some(policy_text.clone()),
                flow: None,
            };
            anyhow::Ok((
                PolicyChecker::new(node, check_request)?,
                node.membership().clone(),
                policy_text,
            ))
        };
        let (policy_checker, membership, policy_text) =
            daemon_state.node_handle.query_node(take_snapshot).await??;
        let check_report = policy_checker.validate_and_evaluate_policy()?;
        let removes_policy = policy_text.is_empty();
        let policy_comparison =
            tokio::task::spawn_blocking(move || PolicyComparison::new(membership, &policy_text))
                .await?;
        let roster = &policy_comparison.membership.roster;
        let (mut interrupted_flows, mut unchecked_members) = (None, Vec::new());
        if self.check_flows {
            let affected_members = policy_comparison.list_affected_members();
            let queried_ids =
                (affected_members.iter().take(MAX_QUERIED_MEMBERS)).map(|member| member.id);
            let flow_reports = collect_flow_reports(daemon_state, queried_ids.collect()).await?;
            let unreported_ids =
                (affected_members.into_iter().map(|member| member.id)).filter(|member_id| {
                    (flow_reports.get(member_id)).is_none_or(|report_parts| {
                        !is_report_complete(report_parts) || is_report_truncated(report_parts)
                    })
                });
            unchecked_members = (remove_offline_members(daemon_state, unreported_ids.collect())
                .await?
                .into_iter())
            .filter_map(|member_id| Some(roster.get_active_member(member_id)?.name.clone()))
            .collect();
            interrupted_flows = Some(policy_comparison.list_interrupted_flows(&flow_reports));
        }
        Ok(PolicyPreview {
            check_report,
            removes_policy,
            replaced_serial: roster.signed_policy().map(|policy| policy.serial_number),
            loses_own_access: policy_comparison.loses_own_access(),
            interrupted_flows,
            unchecked_members,
            access_diff: policy_comparison.access_diff,
        })
    }
}

fn is_report_complete(report_parts: &BTreeMap<u8, FlowReportPart>) -> bool {
    (report_parts.values().next())
        .is_some_and(|report_part| usize::from(report_part.part_count) <= report_parts.len())
}

fn is_report_truncated(report_parts: &BTreeMap<u8, FlowReportPart>) -> bool {
    let flow_count: usize = report_parts
        .values()
        .map(|report_part| report_part.active_flows.len())
        .sum();
    flow_count == MAX_PART_COUNT * MAX_FLOWS_PER_PART
}

/// Returns those of `member_ids` that the latest presence query does not show to be offline.
async fn remove_offline_members(
    daemon_state: &SharedDaemonState,
    mut member_ids: Vec<NodeId>,
) -> anyhow::Result<Vec<NodeId>> {
    let filter_members = move |node: &mut Node, now| {
        member_ids.retain(|member_id| {
            *member_id == node.id() || node.is_online(now, *member_id) != Some(false)
        });
        member_ids
    };
    daemon_state.node_handle.query_node(filter_members).await
}

/// Queries each of `member_ids` until it responds, is found offline, or `FLOW_QUERY_TIMEOUT` expires.
async fn collect_flow_reports(
    daemon_state: &SharedDaemonState,
    member_ids: Vec<NodeId>,
) -> anyhow::Result<FlowReports> {
    let mut event_receiver = daemon_state.node_event_sender.subscribe();
    let mut flow_reports: FlowReports = member_ids
        .iter()
        .map(|member_id| (*member_id, BTreeMap::new()))
        .collect();
    let mut pending_ids = member_ids;
    let deadline = tokio::time::Instant::now() + FLOW_QUERY_TIMEOUT;
    daemon_state
        .node_handle
        .post_to_node(|node, now| _ = node.query_presence(now));
    while !pending_ids.is_empty() && tokio::time::Instant::now() < deadline {
        for &member_id in &pending_ids {
            (daemon_state.node_handle)
                .post_to_node(move |node, now| node.query_active_flows(now, member_id));
        }
        let retry_at = deadline.min(tokio::time::Instant::now() + FLOW_QUERY_INTERVAL);
        while !pending_ids.is_empty()
            && let Ok(node_event) = tokio::time::timeout_at(retry_at, event_receiver.recv()).await
        {
            match node_event {
                Ok(NodeEvent::FlowReportReceived(member_id, report_part))
                    if pending_ids.contains(&member_id) =>
                {
                    let report_parts = flow_reports.entry(member_id).or_default();
                    report_parts.insert(report_part.part_index, report_part);
                    if is_report_complete(report_parts) {
                        pending_ids.retain(|pending_id| *pending_id != member_id);
                    }
                }
                Err(RecvError::Closed) => bail!("the daemon is stopping"),
                _ => {}
            }
        }
        pending_ids = remove_offline_members(daemon_state, pending_ids).await?;
    }
    Ok(flow_reports)
}

struct PolicyComparison {
    membership: LocalMembership,
    old_policy: Policy,
    new_policy: Policy,
    access_diff: PolicyDiff,
}

impl PolicyComparison {
    fn new(membership: LocalMembership, new_text: &str) -> Self {
        let old_policy =
            Policy::from_enforced_text(&get_policy_text(&membership).policy.unwrap_or_default());
        let new_policy = Policy::from_enforced_text(new_text);
        Self {
            access_diff: PolicyDiff::from_policies(&old_policy, &new_policy, &membership.roster),
            membership,
            old_policy,
            new_policy,
        }
    }

    fn loses_own_access(&self) -> bool {
        let local_name = &self.membership.get_local_member().name;
        let is_admin = |member_name| {
            (self
                .membership
                .roster
                .find_active_member_by_name(member_name))
            .is_some_and(Member::is_admin)
        };
        self.access_diff.lost.iter().any(|lost_access| {
            lost_access.from.contains(local_name)
                || lost_access.to.contains(local_name)
                    && (is_multicast(lost_access) || lost_access.from.iter().any(is_admin))
        })
    }

    /// Returns the members that would report a flow that the lost access allows: the initiators of
    /// unicast, and the receivers of multicast. This node comes first.
    fn list_affected_members(&self) -> Vec<&Member> {
        let member_names: BTreeSet<&Name> = (self.access_diff.lost.iter())
            .flat_map(|lost_access| {
                if is_multicast(lost_access) {
                    &lost_access.to
                } else {
                    &lost_access.from
                }
            })
            .collect();
        let mut affected_members: Vec<_> = (member_names.into_iter())
            .filter_map(|member_name| {
                self.membership
                    .roster
                    .find_active_member_by_name(member_name)
            })
            .collect();
        affected_members.sort_by_key(|member| member.id != self.membership.local_identity.node_id);
        affected_members
    }

    /// Returns the reported flows that the old policy allows and the new policy refuses.
    fn list_interrupted_flows(&self, flow_reports: &FlowReports) -> Vec<InterruptedFlow> {
        let roster = &self.membership.roster;
        let mut flows_by_receiver: BTreeMap<NodeId, Vec<_>> = BTreeMap::new();
        for (reporter_id, report_parts) in flow_reports {
            for active_flow in report_parts
                .values()
                .flat_map(|report_part| &report_part.active_flows)
            {
                let (receiver_id, policy_flow) = to_policy_flow(roster, *reporter_id, active_flow);
                flows_by_receiver
                    .entry(receiver_id)
                    .or_default()
                    .push(policy_flow);
            }
        }
        let mut interrupted_flows = Vec::new();
        for (receiver_id, policy_flows) in flows_by_receiver {
            let Some(receiver) = roster.get_active_member(receiver_id) else {
                continue;
            };
            let [old_rules, new_rules] = [&self.old_policy, &self.new_policy]
                .map(|policy| policy.resolve_for_receiver(receiver, roster));
            for policy_flow in policy_flows {
                if old_rules.find_allowing_rule(&policy_flow).is_some()
                    && new_rules.find_allowing_rule(&policy_flow).is_none()
                    && let Some(initiator) = roster.get_active_member(policy_flow.sender_id)
                {
                    let (receiver_name, address) = match policy_flow.destination {
                        PolicyDestination::LocalNode => (Some(&receiver.name), None),
                        PolicyDestination::Group(group) => (Some(&receiver.name), Some(group)),
                        PolicyDestination::ExternalAddress(address) => (None, Some(address)),
                    };
                    interrupted_flows.push(InterruptedFlow {
                        from: initiator.name.clone(),
                        to: receiver_name.cloned(),
                        address,
                        port: PortSelector::from_protocol_and_port(
                            policy_flow.protocol,
                            policy_flow.destination_port,
                        ),
                    });
                }
            }
        }
        // Flows between members come first. A flow in both IP versions is listed once.
        interrupted_flows.sort_by_cached_key(|flow| (flow.to.is_none(), flow.to_string()));
        interrupted_flows.dedup();
        interrupted_flows
    }
}

fn is_multicast(access_change: &AccessChange) -> bool {
    matches!(access_change.scope, AccessScope::Groups(_))
}

/// Converts a flow that `reporter_id` reported, and returns it with the member whose rules apply to
/// it. The rules for an address behind a gateway are the same on every member.
fn to_policy_flow(
    roster: &Roster,
    reporter_id: NodeId,
    active_flow: &ActiveFlow,
) -> (NodeId, PolicyFlow) {
    let address = active_flow.destination.ip();
    let group = get_destination_group(address, roster.network_definition.ipv4_range);
    let (receiver_id, destination) = match (group, roster.find_address_owner(address)) {
        (Some(group), _) => (reporter_id, PolicyDestination::Group(group)),
        (None, Some(owner_id)) => (owner_id, PolicyDestination::LocalNode),
        (None, None) => (reporter_id, PolicyDestination::ExternalAddress(address)),
    };
    let has_port = matches!(active_flow.protocol, PROTOCOL_TCP | PROTOCOL_UDP);
    let policy_flow = PolicyFlow {
        // A member reports another member's flow only if it receives that flow as multicast.
        sender_id: group.map_or(reporter_id, |_| active_flow.initiator_id),
        destination,
        protocol: active_flow.protocol,
        destination_port: has_port.then_some(active_flow.destination.port()),
    };
    (receiver_id, policy_flow)
}
