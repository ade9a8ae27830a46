//! The traffic that a node needs the host's firewall to permit.

pub use crate::api::firewall::{BlockingRule, RequiredFlow, RequiredFlowKind};
use crate::api::remedy::RemedyAction;

/// The remedy for a firewall that has no command for making a persistent change.
pub fn build_open_firewall_action() -> RemedyAction {
    RemedyAction::set_config("open_firewall", true)
}

/// Returns a description of the blocked traffic and the actions that unblock all of it, or
/// `None` if nothing is blocked.
pub fn describe_blocking_rules(
    blocking_rules: &[BlockingRule],
) -> Option<(String, Vec<RemedyAction>)> {
    let mut blocked_udp_ports = Vec::new();
    let mut blocked_traffic_descriptions = Vec::new();
    let mut remedies = Vec::new();
    fn push_unique<T: PartialEq>(unique_items: &mut Vec<T>, new_item: T) {
        if !unique_items.contains(&new_item) {
            unique_items.push(new_item);
        }
    }
    for blocking_rule in blocking_rules {
        push_unique(&mut remedies, blocking_rule.remedy.clone());
        let traffic_description = match blocking_rule.flow_kind {
            RequiredFlowKind::InboundUdp(port) => {
                push_unique(&mut blocked_udp_ports, port.to_string());
                continue;
            }
            RequiredFlowKind::InboundWebSocket(_) => "connections to `websocket_port`",
            RequiredFlowKind::OutboundUdp(_) => "this node's own datagrams",
            RequiredFlowKind::FromMembers => "members' connections to this machine",
            RequiredFlowKind::ToMembers => "this machine's connections to members",
            RequiredFlowKind::ForwardFromMesh | RequiredFlowKind::ForwardToMesh => {
                "what this gateway forwards"
            }
        };
        push_unique(
            &mut blocked_traffic_descriptions,
            traffic_description.to_owned(),
        );
    }
    if !blocked_udp_ports.is_empty() {
        let port_list_text = blocked_udp_ports.join(" and ");
        blocked_traffic_descriptions.insert(
            0,
            format!("UDP port {port_list_text}, so other nodes cannot connect to this one"),
        );
    }
    let blocked_traffic_description = format!(
        "the firewall drops {}",
        blocked_traffic_descriptions.join(". It also drops ")
    );
    (!blocked_traffic_descriptions.is_empty()).then_some((blocked_traffic_description, remedies))
}
