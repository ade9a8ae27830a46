//! Hopvine's rules in Windows Defender Firewall. All rules of one node share a name, by which they
//! are deleted.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use anyhow::Context;
use ipnet::IpNet;

pub use super::prompt_rules::subscribe_to_changes;
use super::prompt_rules::{self, FIREWALL_POLICY_KEY};
use crate::os::required_flow::{
    BlockingRule, RequiredFlow, RequiredFlowKind, build_open_firewall_action,
};
use crate::os::run_tool;
use crate::wire::NodeId;

pub const NO_BLOCKING_RULES_MESSAGE: &str =
    "Hopvine's own rules are in place. Other rules, and group policy, were not read";

type NetshRule = Vec<String>;

/// The firewall rules that this process last installed.
static INSTALLED_FIREWALL_RULES: Mutex<Option<Vec<NetshRule>>> = Mutex::new(None);

fn join_unique(list_items: impl IntoIterator<Item = String>) -> Option<String> {
    let unique_items = Vec::from_iter(BTreeSet::from_iter(list_items));
    (!unique_items.is_empty()).then(|| unique_items.join(","))
}

fn build_listen_port_rules(required_flows: &[RequiredFlow]) -> anyhow::Result<Vec<NetshRule>> {
    let netsh_program_argument = format!("program={}", std::env::current_exe()?.display());
    let build_rule = |protocol: &str| {
        let ports = required_flows.iter().filter_map(|required_firewall_flow| {
            match (required_firewall_flow.kind, protocol) {
                (RequiredFlowKind::InboundUdp(port), "udp")
                | (RequiredFlowKind::InboundWebSocket(port), "tcp") => Some(port.to_string()),
                _ => None,
            }
        });
        Some(vec![
            netsh_program_argument.clone(),
            format!("protocol={protocol}"),
            format!("localport={}", join_unique(ports)?),
        ])
    };
    Ok(["udp", "tcp"].into_iter().filter_map(build_rule).collect())
}

/// Builds the rules that admit traffic from members. `netsh` cannot match an adapter, so they match
/// by address: the node's mesh addresses, and multicast and broadcast addresses if the source is a
/// member.
fn build_member_traffic_rules(required_flows: &[RequiredFlow]) -> Option<[NetshRule; 2]> {
    let iter_required_member_flows = || {
        required_flows.iter().filter(|required_firewall_flow| {
            required_firewall_flow.kind == RequiredFlowKind::FromMembers
        })
    };
    let network_adapter = super::adapters::find_interface_by_name(
        &iter_required_member_flows().next()?.input_interface,
    )?;
    let mesh_addresses = network_adapter.addresses.iter().filter(|address| {
        iter_required_member_flows()
            .any(|required_firewall_flow| required_firewall_flow.destination == address.addr())
    });
    let broadcast_addresses = mesh_addresses
        .clone()
        .filter(|address| address.addr().is_ipv4())
        .map(|address| address.broadcast().to_string());
    let multicast_ranges = ["224.0.0.0/4", "255.255.255.255", "ff00::/8"].map(str::to_owned);
    Some([
        vec![format!(
            "localip={}",
            join_unique(iter_required_member_flows().map(|flow| flow.destination.to_string()))?
        )],
        vec![
            "protocol=udp".to_owned(),
            format!(
                "localip={}",
                join_unique(broadcast_addresses.chain(multicast_ranges))?
            ),
            format!(
                "remoteip={}",
                join_unique(mesh_addresses.map(|address| IpNet::trunc(address).to_string()))?
            ),
        ],
    ])
}

/// Returns the required flows that no Hopvine rule admits. The rules of other programs are not
/// read.
pub fn find_blocking_rules(required_flows: &[RequiredFlow]) -> anyhow::Result<Vec<BlockingRule>> {
    let installed_firewall_rules = INSTALLED_FIREWALL_RULES
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .clone();
    let port_rules = build_listen_port_rules(required_flows)?;
    let installed_firewall_rules = installed_firewall_rules.filter(|installed_firewall_rules| {
        port_rules
            .iter()
            .all(|netsh_rule| installed_firewall_rules.contains(netsh_rule))
    });
    let installed_firewall_rules = installed_firewall_rules.context(
        "Hopvine's firewall rules are not installed, and it does not read other programs' rules",
    )?;
    // Windows assigns a new adapter to the public profile, so that profile's setting applies.
    let is_firewall_disabled = winreg::HKLM
        .open_subkey(format!(r"{FIREWALL_POLICY_KEY}\PublicProfile"))
        .and_then(|profile_registry_key| profile_registry_key.get_value("EnableFirewall"))
        .is_ok_and(|enable_firewall_value: u32| enable_firewall_value == 0);
    let are_members_blocked = !is_firewall_disabled
        && build_member_traffic_rules(required_flows)
            .is_some_and(|[unicast_rule, _]| !installed_firewall_rules.contains(&unicast_rule));
    Ok(are_members_blocked
        .then(|| BlockingRule {
            flow_kind: RequiredFlowKind::FromMembers,
            remedy: build_open_firewall_action(),
        })
        .into_iter()
        .collect())
}

/// Makes the node's firewall rules admit exactly `required_flows`. Outbound traffic needs no rule.
pub fn allow_required_flows(
    node_id: NodeId,
    required_flows: &[RequiredFlow],
) -> anyhow::Result<()> {
    let mut desired_firewall_rules = build_listen_port_rules(required_flows)?;
    desired_firewall_rules.extend(
        build_member_traffic_rules(required_flows)
            .into_iter()
            .flatten(),
    );
    let mut installed_firewall_rules = INSTALLED_FIREWALL_RULES
        .lock()
        .unwrap_or_else(PoisonError::into_inner);
    if installed_firewall_rules.take().as_ref() != Some(&desired_firewall_rules) {
        let rule_name_argument = format!("name=Hopvine-{node_id}");
        let run_netsh = |netsh_verb: &str, arguments: &[&str]| {
            run_tool(
                "netsh",
                &[
                    &[
                        "advfirewall",
                        "firewall",
                        netsh_verb,
                        "rule",
                        &rule_name_argument,
                    ],
                    arguments,
                ]
                .concat(),
                "",
            )
        };
        // The deletion fails if no rule has this name, which is harmless.
        run_netsh("delete", &[]).ok();
        for netsh_rule in &desired_firewall_rules {
            let arguments = ["dir=in", "action=allow", "profile=any"]
                .into_iter()
                .chain(netsh_rule.iter().map(String::as_str));
            run_netsh("add", &arguments.collect::<Vec<_>>())?;
        }
    }
    if !desired_firewall_rules.is_empty() {
        prompt_rules::delete_prompt_block_rules()
            .context("cannot delete the rule that blocks this program")?;
    }
    *installed_firewall_rules = Some(desired_firewall_rules);
    Ok(())
}
