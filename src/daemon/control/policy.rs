//! Handles the requests that show or change the policy, or explain its verdict on a flow.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::{Context, bail};
use ipnet::IpNet;

use super::handler::{DaemonHandler, NodeRequestHandler};
use super::members;
use crate::api::error::{ApiError, ErrorCode};
use crate::api::remedy::CommandFormatter;
use crate::api::remedy::RemedyAction;
use crate::api::request::{ApplyPolicy, CheckPolicy, ClearPolicy, GetPolicy, PolicyFlowQuery};
use crate::api::response::{PolicyCheckReport, PolicyTextResponse};
use crate::api::warning::{Warning, WarningReport};
use crate::daemon::shared::SharedDaemonState;
use crate::ip::packet::get_destination_group;
use crate::node::Node;
use crate::roster::membership::LocalMembership;
use crate::roster::name::Name;
use crate::roster::policy::{MAX_POLICY_BYTES, Policy, PolicyDestination, PolicyFlow};
use crate::roster::{Member, subnet};
use crate::text::TextError;
use crate::time::Instant;
use crate::wire::features::FeatureSet;

/// The deny-all policy that applies until the network's policy has been received.
const PENDING_POLICY_TEXT: &str =
    "# The network's policy has yet to reach this node, so it allows nothing.\nallow = []\n";

pub fn get_policy_text(membership: &LocalMembership) -> PolicyTextResponse {
    let roster = &membership.roster;
    let policy_text = membership
        .get_latest_policy_text()
        .unwrap_or(PENDING_POLICY_TEXT);
    let signed_policy = roster.signed_policy().filter(|signed_policy| {
        !policy_text.is_empty() && signed_policy.policy_text == policy_text
    });
    let find_signer = |signer_id| {
        roster
            .get_current_or_former_member(signer_id)
            .or_else(|| roster.iter_all_members().find(|member| member.is_founder()))
    };
    PolicyTextResponse {
        policy: (!policy_text.is_empty()).then(|| policy_text.to_owned()),
        serial: signed_policy.map(|signed_policy| signed_policy.serial_number),
        signed_by: signed_policy
            .and_then(|signed_policy| find_signer(signed_policy.signer_id))
            .map(|member| member.name.to_string()),
    }
}

impl NodeRequestHandler for GetPolicy {
    fn execute_request(self, node: &mut Node, _: Instant) -> anyhow::Result<PolicyTextResponse> {
        Ok(get_policy_text(node.membership()))
    }
}

impl NodeRequestHandler for ApplyPolicy {
    fn get_needed_features(&self) -> Option<FeatureSet> {
        Some(FeatureSet::POLICY_SEALING)
    }

    fn execute_request(self, node: &mut Node, now: Instant) -> anyhow::Result<PolicyCheckReport> {
        if self.text.trim().is_empty() {
            let error_message = "`text` is empty. To allow nothing, write `allow = []`";
            bail!(
                ApiError::new(ErrorCode::InvalidParams, error_message)
                    .with_remedy_action("allow everything", RemedyAction::ClearPolicy)
            );
        }
        let api_request = CheckPolicy {
            text: Some(self.text.clone()),
            flow: None,
        };
        let policy_check_report =
            PolicyChecker::new(node, api_request)?.validate_and_evaluate_policy()?;
        node.apply_policy(now, &self.text)?;
        Ok(policy_check_report)
    }
}

impl NodeRequestHandler for ClearPolicy {
    fn execute_request(self, node: &mut Node, now: Instant) -> anyhow::Result<()> {
        node.membership().require_admin()?;
        Ok(node.apply_policy(now, "")?)
    }
}

impl DaemonHandler for CheckPolicy {
    async fn handle_request(
        self,
        shared_daemon_state: &SharedDaemonState,
    ) -> anyhow::Result<PolicyCheckReport> {
        // Any local user may request a policy check, so the check runs outside the packet thread.
        let policy_checker_future = shared_daemon_state
            .node_handle
            .query_node(|node, _| PolicyChecker::new(node, self));
        Ok(policy_checker_future
            .await??
            .validate_and_evaluate_policy()?)
    }
}

/// A policy check, with a snapshot of the node state that it needs.
pub struct PolicyChecker {
    policy_text: Option<String>,
    /// The flow to evaluate against the policy, and the name of the member that sends the flow.
    flow_query: Option<(PolicyFlowQuery, Name)>,
    membership: LocalMembership,
    local_networks: BTreeSet<IpNet>,
    unencrypted_senders_warning: Option<Warning>,
}

impl PolicyChecker {
    pub fn new(node: &Node, api_request: CheckPolicy) -> anyhow::Result<Self> {
        let sender_name = api_request
            .flow
            .as_ref()
            .map(|flow_query| members::resolve_member_name(node, &flow_query.from));
        Ok(Self {
            policy_text: api_request.text,
            flow_query: api_request.flow.zip(sender_name.transpose()?),
            membership: node.membership().clone(),
            local_networks: node.local_networks().clone(),
            unencrypted_senders_warning: node.check_unsealed_senders(),
        })
    }

    /// Validates the policy text, or the current policy if there is no text, and evaluates the flow
    /// against it if there is one.
    pub fn validate_and_evaluate_policy(&self) -> Result<PolicyCheckReport, ApiError> {
        self.build_report()
            .map_err(|error| ApiError::from_error(&error, ErrorCode::InvalidParams))
    }

    fn build_report(&self) -> anyhow::Result<PolicyCheckReport> {
        let membership = &self.membership;
        let roster = &membership.roster;
        let policy_text = self.policy_text.clone().unwrap_or_else(|| {
            membership
                .policy_state
                .policy_text()
                .unwrap_or(PENDING_POLICY_TEXT)
                .to_owned()
        });
        if policy_text.len() > MAX_POLICY_BYTES {
            bail!(TextError::TooLarge(MAX_POLICY_BYTES));
        }
        let policy = Policy::parse(&policy_text)?;
        let policy_warnings = policy.list_issues(roster).into_iter().map(Warning::from);
        let policy_warning_reports: Vec<WarningReport> = policy_warnings
            .chain(
                self.unencrypted_senders_warning
                    .clone()
                    .filter(|_| !policy_text.is_empty()),
            )
            .map(WarningReport::from)
            .collect();
        let mut policy_check_report = PolicyCheckReport {
            rules: policy.allow.len(),
            notes: policy_warning_reports
                .iter()
                .map(|warning_report| {
                    warning_report.format_with_remedies(&CommandFormatter::default())
                })
                .collect(),
            note_details: policy_warning_reports,
            ..PolicyCheckReport::default()
        };
        let Some((flow_query, sender_name)) = &self.flow_query else {
            return Ok(policy_check_report);
        };
        let (receiving_member, policy_destination) = self.find_enforcing_member(&flow_query.to)?;
        if matches!(policy_destination, PolicyDestination::ExternalAddress(_))
            && receiving_member.id != membership.local_identity.node_id
        {
            let address = &flow_query.to;
            let gateway_name = &receiving_member.name;
            policy_check_report.notes.push(format!("if {address} is one of {gateway_name}'s own addresses, it counts as that member: check with `--to {gateway_name}`"));
        }
        if flow_query
            .port
            .range
            .as_ref()
            .is_some_and(|port_range| port_range.start() != port_range.end())
        {
            bail!(
                "a flow has one port, and the verdict may differ across a range. Give one, as in `--port tcp/22`"
            );
        }
        let group = flow_query.group.map(|group| {
        get_destination_group(group, roster.network_definition.ipv4_range).with_context(|| format!("{group} is neither a multicast nor a broadcast address. Give one such as 239.1.2.3 or 255.255.255.255"))
    });
        let group = group.transpose()?;
        let policy_flow = PolicyFlow {
            sender_id: membership.find_member_by_name(sender_name)?.id,
            destination: group.map_or(policy_destination, PolicyDestination::Group),
            protocol: flow_query.port.protocol,
            destination_port: flow_query
                .port
                .range
                .as_ref()
                .map(|port_range| *port_range.start()),
        };
        let receiver_rules = policy.resolve_for_receiver(receiving_member, roster);
        policy_check_report.rule = receiver_rules.find_allowing_rule(&policy_flow);
        policy_check_report.allowed =
            Some(policy_text.is_empty() || policy_check_report.rule.is_some());
        policy_check_report.reasons = match policy_check_report.rule {
            _ if policy_text.is_empty() => {
                vec!["there is no policy, so members may reach each other".to_owned()]
            }
            Some(rule_number) => vec![format!("rule {rule_number} allows it")],
            None if policy.allow.is_empty() => {
                vec!["the policy has no rules, so it allows nothing".to_owned()]
            }
            None => receiver_rules
                .list_mismatch_reasons(&policy_flow)
                .map(|(rule_number, mismatch_reason)| {
                    format!("rule {rule_number}: {mismatch_reason}")
                })
                .collect(),
        };
        Ok(policy_check_report)
    }

    /// Returns the member that would enforce the policy for `target`, and the kind of destination
    /// that `target` is.
    fn find_enforcing_member(
        &self,
        destination_text: &str,
    ) -> anyhow::Result<(&Member, PolicyDestination)> {
        let membership = &self.membership;
        let roster = &membership.roster;
        let Ok(address) = destination_text.parse::<IpAddr>() else {
            return Ok((
                membership.find_member_by_name(&destination_text.parse()?)?,
                PolicyDestination::LocalNode,
            ));
        };
        if let Some(member) = roster
            .find_address_owner(address)
            .and_then(|member_id| roster.get_active_member(member_id))
        {
            return Ok((member, PolicyDestination::LocalNode));
        }
        if self
            .local_networks
            .iter()
            .any(|local_subnet| local_subnet.contains(&address))
        {
            return Ok((membership.get_local_member(), PolicyDestination::LocalNode));
        }
        let matching_routes = roster
            .iter_advertised_routes()
            .filter(|(_, prefix, is_approved)| {
                *is_approved
                    && prefix.contains(&address)
                    && (prefix.prefix_len() > 0 || subnet::is_public(address))
            });
        let (gateway, ..) = matching_routes
            .max_by_key(|(_, prefix, _)| prefix.prefix_len())
            .with_context(|| {
                format!("{address} is not a member's address, and no gateway leads to it")
            })?;
        Ok((gateway, PolicyDestination::ExternalAddress(address)))
    }
}
