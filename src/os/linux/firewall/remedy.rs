//! Builds the command or rule that would let a dropped packet through the host's firewall.

use super::ruleset::{DropTrace, FirewallTable};
use crate::api::remedy::RemedyAction;
use crate::os::required_flow::{RequiredFlow, RequiredFlowKind, build_open_firewall_action};
use crate::text::quote_shell_argument;

fn get_tunnel_interface(required_firewall_flow: &RequiredFlow) -> &str {
    match required_firewall_flow.kind {
        RequiredFlowKind::ToMembers | RequiredFlowKind::ForwardToMesh => {
            &required_firewall_flow.output_interface
        }
        _ => &required_firewall_flow.input_interface,
    }
}

/// Returns the match expression for a rule that accepts `required_firewall_flow`, in the syntax of
/// the program that manages `firewall_table`.
pub fn build_match_expression(
    firewall_table: &FirewallTable,
    required_firewall_flow: &RequiredFlow,
) -> String {
    let tunnel_name = get_tunnel_interface(required_firewall_flow);
    match (
        required_firewall_flow.kind,
        firewall_table.iptables_program.is_some(),
    ) {
        (RequiredFlowKind::InboundUdp(port), true) => format!("-p udp --dport {port}"),
        (RequiredFlowKind::InboundUdp(port), false) => format!("udp dport {port}"),
        (RequiredFlowKind::InboundWebSocket(port), true) => format!("-p tcp --dport {port}"),
        (RequiredFlowKind::InboundWebSocket(port), false) => format!("tcp dport {port}"),
        (RequiredFlowKind::OutboundUdp(port), true) => format!("-p udp --sport {port}"),
        (RequiredFlowKind::OutboundUdp(port), false) => format!("udp sport {port}"),
        (RequiredFlowKind::FromMembers | RequiredFlowKind::ForwardFromMesh, true) => {
            format!("-i {tunnel_name}")
        }
        (RequiredFlowKind::FromMembers | RequiredFlowKind::ForwardFromMesh, false) => {
            format!("iifname \"{tunnel_name}\"")
        }
        (RequiredFlowKind::ToMembers | RequiredFlowKind::ForwardToMesh, true) => {
            format!("-o {tunnel_name}")
        }
        (RequiredFlowKind::ToMembers | RequiredFlowKind::ForwardToMesh, false) => {
            format!("oifname \"{tunnel_name}\"")
        }
    }
}

pub fn build_firewall_remedy(
    firewall_table: &FirewallTable,
    drop_trace: &DropTrace<'_>,
    required_firewall_flow: &RequiredFlow,
) -> RemedyAction {
    let firewall_frontend_command = match firewall_table.name.as_str() {
        "firewalld" => build_firewalld_command(drop_trace, required_firewall_flow),
        _ => build_ufw_command(drop_trace, required_firewall_flow),
    };
    let remedy_command =
        firewall_frontend_command.or_else(|| match &firewall_table.iptables_program {
            // The daemon lacks the capability that the legacy iptables programs need, so the user must
            // run the command.
            Some(iptables_command) if iptables_command.ends_with("legacy") => Some(format!(
                "sudo {iptables_command} -I {} {} -j ACCEPT",
                drop_trace.base_chain,
                build_match_expression(firewall_table, required_firewall_flow)
            )),
            _ => None,
        });
    remedy_command.map_or_else(
        build_open_firewall_action,
        RemedyAction::from_system_command,
    )
}

/// Builds a ufw command that allows `required_firewall_flow`. ufw appends the new rule to the
/// user's rules, so the command helps only if the packet reached those rules and was not dropped by
/// them.
fn build_ufw_command(
    drop_trace: &DropTrace<'_>,
    required_firewall_flow: &RequiredFlow,
) -> Option<String> {
    let is_ufw_user_chain = |chain_name: &&str| {
        chain_name.starts_with("ufw-user-") || chain_name.starts_with("ufw6-user-")
    };
    if !drop_trace.visited_chains.iter().any(is_ufw_user_chain)
        || drop_trace
            .dropping_chain
            .as_ref()
            .is_some_and(is_ufw_user_chain)
    {
        return None;
    }
    let tunnel_name = get_tunnel_interface(required_firewall_flow);
    Some(match required_firewall_flow.kind {
        RequiredFlowKind::InboundUdp(port) => format!("sudo ufw allow {port}/udp"),
        RequiredFlowKind::InboundWebSocket(port) => format!("sudo ufw allow {port}/tcp"),
        RequiredFlowKind::OutboundUdp(port) => {
            format!("sudo ufw allow out proto udp from any port {port}")
        }
        RequiredFlowKind::FromMembers => format!("sudo ufw allow in on {tunnel_name}"),
        RequiredFlowKind::ToMembers => format!("sudo ufw allow out on {tunnel_name}"),
        RequiredFlowKind::ForwardFromMesh => format!("sudo ufw route allow in on {tunnel_name}"),
        RequiredFlowKind::ForwardToMesh => format!("sudo ufw route allow out on {tunnel_name}"),
    })
}

/// Builds a firewalld command that allows `required_firewall_flow`. The command applies the change
/// to both the runtime and the permanent configuration, because a reload would discard the user's
/// runtime settings.
fn build_firewalld_command(
    drop_trace: &DropTrace<'_>,
    required_firewall_flow: &RequiredFlow,
) -> Option<String> {
    let apply_runtime_and_permanent = |firewalld_change_arguments: String| {
        format!(
            "sudo firewall-cmd {firewalld_change_arguments} && sudo firewall-cmd --permanent {firewalld_change_arguments}"
        )
    };
    let is_deny_chain =
        |chain_name: &str| chain_name.ends_with("_deny") || chain_name.ends_with("_pre");
    let mut visited_zones = drop_trace
        .visited_chains
        .iter()
        .filter_map(|chain_name| chain_name.strip_prefix("filter_IN_"));
    match required_firewall_flow.kind {
        RequiredFlowKind::FromMembers | RequiredFlowKind::ForwardFromMesh => {
            Some(apply_runtime_and_permanent(format!(
                "--zone=trusted --change-interface={}",
                get_tunnel_interface(required_firewall_flow)
            )))
        }
        RequiredFlowKind::InboundUdp(port) | RequiredFlowKind::InboundWebSocket(port)
            if !drop_trace.dropping_chain.is_some_and(is_deny_chain) =>
        {
            let protocol = if required_firewall_flow.kind == RequiredFlowKind::InboundUdp(port) {
                "udp"
            } else {
                "tcp"
            };
            let firewalld_zone_name = visited_zones
                .find(|firewalld_zone_name| !firewalld_zone_name.starts_with("policy_"))?;
            Some(apply_runtime_and_permanent(format!(
                "--zone={} --add-port={port}/{protocol}",
                quote_shell_argument(firewalld_zone_name)
            )))
        }
        _ => None,
    }
}
