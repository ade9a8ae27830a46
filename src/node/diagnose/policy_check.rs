//! Explains why the access policy refuses flows from one member to another.

use crate::api::diagnosis::Cause;
use crate::roster::membership::LocalMembership;
use crate::roster::policy::{Policy, PolicyDestination, PolicyFlow, PolicyRule, PortSelector};
use crate::wire::NodeId;
use crate::wire::diagnostic::RefusedFlow;

/// The maximum number of rules whose mismatch is described.
const MAX_LISTED_RULES: usize = 8;

/// Returns a cause if the policy allows no unicast flow from `sender_id` to `receiver_id`, or does
/// not allow `checked_flow`.
pub fn find_policy_cause(
    membership: &LocalMembership,
    sender_id: NodeId,
    receiver_id: NodeId,
    checked_flow: Option<RefusedFlow>,
) -> Option<Cause> {
    let refuse_all = |reason: &str| {
        Some(Cause::Policy {
            flow: None,
            reasons: vec![reason.to_owned()],
        })
    };
    let policy = match membership.policy_state.policy_text() {
        Some("") => return None,
        Some(policy_text) => match Policy::parse(policy_text) {
            Ok(policy) if policy.allow.is_empty() => return refuse_all("it has no rules"),
            Ok(policy) => policy,
            Err(_) => return refuse_all("this release cannot parse it"),
        },
        None => return refuse_all("it has yet to reach this node"),
    };
    let roster = &membership.roster;
    let receiver = roster.get_active_member(receiver_id)?;
    let list_reasons = |policy: &Policy, flow: RefusedFlow| {
        let policy_flow = PolicyFlow {
            sender_id,
            destination: PolicyDestination::LocalNode,
            protocol: flow.protocol,
            destination_port: flow.port,
        };
        let receiver_rules = policy.resolve_for_receiver(receiver, roster);
        let is_refused = receiver_rules.find_allowing_rule(&policy_flow).is_none();
        is_refused.then(|| {
            (receiver_rules.list_mismatch_reasons(&policy_flow))
                .take(MAX_LISTED_RULES)
                .map(|(rule_number, reason)| format!("rule {rule_number}: {reason}"))
                .collect::<Vec<_>>()
        })
    };
    // Without its `ports`, a rule matches every flow if it matched any.
    let remove_ports = |policy_rule: &PolicyRule| PolicyRule {
        ports: policy_rule.ports.clone().filter(Vec::is_empty),
        ..policy_rule.clone()
    };
    let portless_policy = Policy {
        allow: policy.allow.iter().map(remove_ports).collect(),
    };
    let arbitrary_flow = RefusedFlow {
        protocol: 0,
        port: None,
    };
    if let Some(reasons) = list_reasons(&portless_policy, arbitrary_flow) {
        return Some(Cause::Policy {
            flow: None,
            reasons,
        });
    }
    let checked_flow = checked_flow?;
    let port_selector = PortSelector {
        protocol: checked_flow.protocol,
        range: checked_flow.port.map(|port| port..=port),
    };
    Some(Cause::Policy {
        flow: Some(port_selector.to_string()),
        reasons: list_reasons(&policy, checked_flow)?,
    })
}
