//! Checks whether the host's firewall permits the traffic that a node needs, and adds accept rules
//! on request.
//!
//! The rules are read and evaluated in this process. Sending test packets through them instead
//! would fill the firewall's log, and could not show what happens to a packet from a real
//! interface.

mod iptables;
mod nft;
mod remedy;
mod ruleset;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::nftables;
use crate::os::required_flow::{BlockingRule, RequiredFlow};
use crate::os::run_tool;
use crate::wire::NodeId;
use ruleset::FirewallTable;

pub const NO_BLOCKING_RULES_MESSAGE: &str = "no rule drops what this node needs";

/// For each family: its name, its iptables program, and the file that lists its legacy iptables
/// tables.
const IPTABLES_FAMILIES: [(&str, &str, &str); 2] = [
    ("ip", "iptables", "/proc/self/net/ip_tables_names"),
    ("ip6", "ip6tables", "/proc/self/net/ip6_tables_names"),
];

pub fn find_blocking_rules(required_flows: &[RequiredFlow]) -> anyhow::Result<Vec<BlockingRule>> {
    Ok(find_blocking_rules_in_tables(
        &read_filter_tables()?,
        required_flows,
    ))
}

fn find_blocking_rules_in_tables(
    firewall_tables: &[FirewallTable],
    required_flows: &[RequiredFlow],
) -> Vec<BlockingRule> {
    let mut blocking_rules = Vec::new();
    for required_firewall_flow in required_flows {
        for firewall_table in firewall_tables {
            blocking_rules.extend(
                firewall_table
                    .trace_drops(required_firewall_flow)
                    .iter()
                    .map(|drop_trace| BlockingRule {
                        flow_kind: required_firewall_flow.kind,
                        remedy: remedy::build_firewall_remedy(
                            firewall_table,
                            drop_trace,
                            required_firewall_flow,
                        ),
                    }),
            );
        }
    }
    blocking_rules
}

/// Maintains a tagged accept rule at the top of each base chain that would drop one of
/// `required_flows`, and removes this node's other tagged rules. An accept rule in a separate table
/// would not work, because a drop in any table is final.
pub fn allow_required_flows(
    node_id: NodeId,
    required_flows: &[RequiredFlow],
) -> anyhow::Result<()> {
    let rule_comment_prefix = format!("{}{node_id}_", nftables::TABLE_NAME_PREFIX);
    for mut firewall_table in read_filter_tables()? {
        let build_rule_key = |firewall_table: &FirewallTable,
                              chain_name: &str,
                              required_firewall_flow| {
            let rule_label = remedy::build_match_expression(firewall_table, required_firewall_flow)
                .replace(|character: char| !character.is_ascii_alphanumeric(), "");
            (
                chain_name.to_owned(),
                rule_comment_prefix.clone() + &rule_label,
            )
        };
        // A tagged rule is ineffective if a drop rule has been inserted above it, so it must be
        // reinserted.
        let mut shadowed_rule_keys = BTreeSet::new();
        for required_firewall_flow in required_flows {
            let drop_traces = firewall_table
                .trace_drops(required_firewall_flow)
                .into_iter();
            shadowed_rule_keys.extend(drop_traces.map(|drop_trace| {
                build_rule_key(
                    &firewall_table,
                    drop_trace.base_chain,
                    required_firewall_flow,
                )
            }));
        }
        let mut existing_rules = Vec::new();
        for (chain_name, firewall_chain) in &mut firewall_table.chains {
            let tagged_rules = firewall_chain.rules.extract_if(.., |firewall_rule| {
                firewall_rule.comment.starts_with(&rule_comment_prefix)
            });
            existing_rules.extend(tagged_rules.map(|firewall_rule| {
                (
                    (chain_name.clone(), firewall_rule.comment),
                    firewall_rule.delete_args,
                )
            }));
        }
        let mut desired_firewall_rules = BTreeMap::new();
        for required_firewall_flow in required_flows {
            let match_expression =
                remedy::build_match_expression(&firewall_table, required_firewall_flow);
            for drop_trace in firewall_table.trace_drops(required_firewall_flow) {
                desired_firewall_rules.insert(
                    build_rule_key(
                        &firewall_table,
                        drop_trace.base_chain,
                        required_firewall_flow,
                    ),
                    match_expression.clone(),
                );
            }
        }
        for (rule_key, delete_args) in existing_rules {
            if shadowed_rule_keys.contains(&rule_key)
                || desired_firewall_rules.remove(&rule_key).is_none()
            {
                let delete_rule_args: Vec<&str> = delete_args.iter().map(String::as_str).collect();
                run_tool(
                    firewall_table.iptables_program.as_deref().unwrap_or("nft"),
                    &delete_rule_args,
                    "",
                )?;
            }
        }
        for ((chain_name, rule_comment), match_expression) in desired_firewall_rules {
            insert_accept_rule(
                &firewall_table,
                &chain_name,
                &match_expression,
                &rule_comment,
            )?;
        }
    }
    Ok(())
}

fn insert_accept_rule(
    firewall_table: &FirewallTable,
    chain_name: &str,
    match_expression: &str,
    rule_comment: &str,
) -> anyhow::Result<String> {
    let FirewallTable {
        family: address_family,
        name: table_name,
        iptables_program,
        ..
    } = firewall_table;
    let Some(iptables_command) = iptables_program else {
        let insert_command = format!(
            "insert rule {address_family} {table_name} {chain_name} {match_expression} accept comment \"{rule_comment}\"\n"
        );
        return run_tool("nft", &["-f", "-"], &insert_command);
    };
    let insert_command =
        format!("-I {chain_name} {match_expression} -m comment --comment {rule_comment} -j ACCEPT");
    run_tool(
        iptables_command,
        &insert_command.split(' ').collect::<Vec<_>>(),
        "",
    )
}

/// Reads every table that has a filter chain, except Hopvine's.
fn read_filter_tables() -> anyhow::Result<Vec<FirewallTable>> {
    let chain_listing = run_nft_list(&["chains"])?;
    let filter_chains = nft::find_objects(&chain_listing, "chain")
        .filter(|chain_object| nft::parse_filter_hook(chain_object).is_some());
    let filter_chains: Vec<_> = filter_chains
        .map(|chain_object| {
            ["family", "table", "name"].map(|json_key| nft::json_to_string(&chain_object[json_key]))
        })
        .collect();
    let firewall_table_keys: BTreeSet<_> = filter_chains
        .iter()
        .map(|[address_family, chain_table_name, _]| (address_family, chain_table_name))
        .collect();
    let mut firewall_tables = Vec::new();
    for (address_family, table_name) in firewall_table_keys {
        if !matches!(address_family.as_str(), "ip" | "ip6" | "inet")
            || table_name.starts_with(nftables::TABLE_NAME_PREFIX)
        {
            continue;
        }
        // `nft` cannot display iptables-specific matches, so such tables are read with iptables.
        // They are recognised by their upper-case chain names.
        let is_iptables_nft_table =
            filter_chains
                .iter()
                .any(|[chain_family, chain_table_name, chain_name]| {
                    (chain_family, chain_table_name) == (address_family, table_name)
                        && matches!(chain_name.as_str(), "INPUT" | "FORWARD" | "OUTPUT")
                });
        let iptables_family_info = IPTABLES_FAMILIES.iter().find(|(iptables_family, ..)| {
            iptables_family == address_family && is_iptables_nft_table
        });
        match iptables_family_info.and_then(|(_, iptables_command, _)| {
            read_iptables_table(
                address_family,
                table_name,
                format!("{iptables_command}-nft"),
            )
        }) {
            Some(firewall_table) if table_name == "filter" => firewall_tables.push(firewall_table),
            Some(_) => {}
            None => firewall_tables.push(FirewallTable {
                family: address_family.clone(),
                name: table_name.clone(),
                iptables_program: None,
                chains: nft::parse_chains(&run_nft_list(&["table", address_family, table_name])?),
            }),
        }
    }
    for (address_family, iptables_command, table_list_path) in IPTABLES_FAMILIES {
        // The table's existence is checked first, because querying a missing table would create it.
        if std::fs::read_to_string(table_list_path)
            .is_ok_and(|iptables_legacy_table_names| iptables_legacy_table_names.contains("filter"))
        {
            firewall_tables.extend(read_iptables_table(
                address_family,
                "filter",
                format!("{iptables_command}-legacy"),
            ));
        }
    }
    Ok(firewall_tables)
}

fn run_nft_list(arguments: &[&str]) -> anyhow::Result<Value> {
    let listing_json = run_tool("nft", &[&["--json", "list"], arguments].concat(), "")?;
    Ok(serde_json::from_str(&listing_json)?)
}

fn read_iptables_table(
    address_family: &str,
    iptables_table_name: &str,
    iptables_program: String,
) -> Option<FirewallTable> {
    let chains_by_name = iptables::parse_chains(
        &run_tool(
            &format!("{iptables_program}-save"),
            &["-t", iptables_table_name],
            "",
        )
        .ok()?,
    );
    (!chains_by_name.is_empty()).then(|| FirewallTable {
        family: address_family.to_owned(),
        name: iptables_table_name.to_owned(),
        iptables_program: Some(iptables_program),
        chains: chains_by_name,
    })
}
