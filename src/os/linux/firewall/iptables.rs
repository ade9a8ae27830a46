//! Parses the filter table in the format of `iptables-save`.

use std::collections::BTreeMap;

use super::ruleset::{
    FirewallChain, HostFirewallRule, MatchCondition, MatchField, NetfilterHook, NetfilterVerdict,
};

pub fn parse_chains(iptables_save_output: &str) -> BTreeMap<String, FirewallChain> {
    let mut chains_by_name = BTreeMap::<String, FirewallChain>::new();
    for line in iptables_save_output.lines() {
        match split_rule_arguments(line).as_slice() {
            [chain_declaration, default_policy, ..] if chain_declaration.starts_with(':') => {
                let firewall_chain = chains_by_name
                    .entry(chain_declaration[1..].to_owned())
                    .or_default();
                firewall_chain.hook = NetfilterHook::from_name(&chain_declaration[1..])
                    .filter(|_| default_policy != "-");
                firewall_chain.drops_by_default = default_policy == "DROP";
            }
            [command_flag, chain_name, rule_arguments @ ..] if command_flag == "-A" => {
                let mut firewall_rule = parse_iptables_rule(rule_arguments);
                firewall_rule.delete_args =
                    [&["-D".to_owned(), chain_name.clone()], rule_arguments].concat();
                chains_by_name
                    .entry(chain_name.clone())
                    .or_default()
                    .rules
                    .push(firewall_rule);
            }
            _ => {}
        }
    }
    chains_by_name
}

fn parse_iptables_rule(rule_arguments: &[String]) -> HostFirewallRule {
    let mut firewall_rule = HostFirewallRule::default();
    let mut is_negated = false;
    let mut rule_arguments = rule_arguments.iter().map(String::as_str);
    while let Some(option_flag) = rule_arguments.next() {
        if option_flag == "!" {
            is_negated = true;
            continue;
        }
        let match_field = match option_flag {
            "-i" => MatchField::InputInterface,
            "-o" => MatchField::OutputInterface,
            "-p" => MatchField::Protocol,
            "-s" => MatchField::Source,
            "-d" => MatchField::Destination,
            "--sport" | "--sports" => MatchField::SourcePort,
            "--dport" | "--dports" => MatchField::DestinationPort,
            "--state" | "--ctstate" => MatchField::ConnectionState,
            "--dst-type" => MatchField::DestinationAddressType,
            "-m" | "--limit" | "--limit-burst" | "--comment" => {
                let iptables_option_value = rule_arguments.next().unwrap_or_default();
                if option_flag == "--comment" {
                    iptables_option_value.clone_into(&mut firewall_rule.comment);
                }
                continue;
            }
            "-j" | "-g" => {
                firewall_rule.verdict =
                    rule_arguments
                        .next()
                        .map(|iptables_target| match iptables_target {
                            "ACCEPT" => NetfilterVerdict::Accept,
                            "DROP" | "REJECT" => NetfilterVerdict::Drop,
                            "RETURN" => NetfilterVerdict::Return,
                            chain_name if option_flag == "-g" => {
                                NetfilterVerdict::Goto(chain_name.to_owned())
                            }
                            // A target such as LOG is not a chain, so jumping to it yields no verdict.
                            chain_name => NetfilterVerdict::Jump(chain_name.to_owned()),
                        });
                break;
            }
            _ => {
                firewall_rule
                    .conditions
                    .push(MatchCondition::new(MatchField::Unsupported, ""));
                continue;
            }
        };
        let iptables_option_value = rule_arguments.next().unwrap_or_default();
        let iptables_option_value = match match_field {
            MatchField::InputInterface | MatchField::OutputInterface => {
                iptables_option_value.replace('+', "*")
            }
            MatchField::SourcePort | MatchField::DestinationPort => {
                iptables_option_value.replace(':', "-")
            }
            _ => iptables_option_value.to_owned(),
        };
        firewall_rule.conditions.push(MatchCondition {
            field: match_field,
            values: iptables_option_value
                .split(',')
                .map(str::to_owned)
                .collect(),
            is_negated: std::mem::take(&mut is_negated),
        });
    }
    firewall_rule
}

/// Splits `line` at spaces, except within double quotes.
fn split_rule_arguments(line: &str) -> Vec<String> {
    let mut parsed_words = vec![String::new()];
    let mut is_quoted = false;
    let mut remaining_chars = line.chars();
    while let Some(character) = remaining_chars.next() {
        let current_rule_word = parsed_words.last_mut().expect("`words` is never empty");
        match character {
            '"' => is_quoted = !is_quoted,
            '\\' => current_rule_word.extend(remaining_chars.next()),
            ' ' if !is_quoted => parsed_words.push(String::new()),
            _ => current_rule_word.push(character),
        }
    }
    parsed_words
}
