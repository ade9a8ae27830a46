//! A common representation of the host's nftables and iptables filter rules, and their evaluation
//! against a packet.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::os::required_flow::{RequiredFlow, RequiredFlowKind};

/// Maximum chain nesting that is evaluated. The kernel allows 16 levels of jumps.
const MAX_FIREWALL_CHAIN_DEPTH: usize = 32;
/// Placeholder for an arbitrary client or service port in sample packets.
const ARBITRARY_PORT: u16 = 47_113;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NetfilterHook {
    Input,
    Forward,
    Output,
}

impl NetfilterHook {
    pub fn from_name(hook_name: &str) -> Option<Self> {
        match hook_name.to_ascii_lowercase().as_str() {
            "input" => Some(Self::Input),
            "forward" => Some(Self::Forward),
            "output" => Some(Self::Output),
            _ => None,
        }
    }

    fn from_flow_kind(flow_kind: RequiredFlowKind) -> Self {
        match flow_kind {
            RequiredFlowKind::InboundUdp(_)
            | RequiredFlowKind::InboundWebSocket(_)
            | RequiredFlowKind::FromMembers => Self::Input,
            RequiredFlowKind::OutboundUdp(_) | RequiredFlowKind::ToMembers => Self::Output,
            RequiredFlowKind::ForwardFromMesh | RequiredFlowKind::ForwardToMesh => Self::Forward,
        }
    }
}

pub struct FirewallTable {
    /// The netfilter address family of the table: `ip`, `ip6` or `inet`.
    pub family: String,
    pub name: String,
    /// The iptables program that manages this table, or `None` if `nft` manages it.
    pub iptables_program: Option<String>,
    pub chains: BTreeMap<String, FirewallChain>,
}

#[derive(Default)]
pub struct FirewallChain {
    pub hook: Option<NetfilterHook>,
    pub drops_by_default: bool,
    pub rules: Vec<HostFirewallRule>,
}

#[derive(Clone, Default)]
pub struct HostFirewallRule {
    pub conditions: Vec<MatchCondition>,
    pub verdict: Option<NetfilterVerdict>,
    pub comment: String,
    /// The command-line arguments that delete this rule.
    pub delete_args: Vec<String>,
}

#[derive(Clone)]
pub enum NetfilterVerdict {
    Accept,
    Drop,
    Return,
    Jump(String),
    Goto(String),
}

#[derive(Clone)]
pub struct MatchCondition {
    pub field: MatchField,
    /// The condition holds if any value matches. Values are names, which may end in `*`, prefixes,
    /// numbers, or ranges such as `1-5`.
    pub values: Vec<String>,
    pub is_negated: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MatchField {
    InputInterface,
    OutputInterface,
    Family,
    Protocol,
    Source,
    Destination,
    SourcePort,
    DestinationPort,
    ConnectionState,
    DestinationAddressType,
    /// An unsupported match. A rule with such a condition is assumed to be for a special case, and
    /// is treated as not matching.
    Unsupported,
}

impl MatchCondition {
    pub fn new(match_field: MatchField, firewall_match_value: &str) -> Self {
        Self {
            field: match_field,
            values: vec![firewall_match_value.to_owned()],
            is_negated: false,
        }
    }

    fn matches_flow(&self, required_firewall_flow: &RequiredFlow) -> bool {
        let (protocol_names, source_port, destination_port) = match required_firewall_flow.kind {
            RequiredFlowKind::InboundUdp(port) | RequiredFlowKind::OutboundUdp(port) => {
                (["udp", "17"], port, port)
            }
            RequiredFlowKind::InboundWebSocket(port) => (["tcp", "6"], ARBITRARY_PORT, port),
            _ => (["tcp", "6"], ARBITRARY_PORT, ARBITRARY_PORT),
        };
        let equals_ignore_case = |firewall_match_value: &str, actual_value: &str| {
            firewall_match_value.eq_ignore_ascii_case(actual_value)
        };
        let matches_rule_value = |firewall_match_value: &String| match self.field {
            MatchField::InputInterface => matches_interface_pattern(
                firewall_match_value,
                &required_firewall_flow.input_interface,
            ),
            MatchField::OutputInterface => matches_interface_pattern(
                firewall_match_value,
                &required_firewall_flow.output_interface,
            ),
            MatchField::Family => equals_ignore_case(
                firewall_match_value,
                if required_firewall_flow.source.is_ipv4() {
                    "ipv4"
                } else {
                    "ipv6"
                },
            ),
            MatchField::Protocol => protocol_names
                .iter()
                .any(|actual_value| equals_ignore_case(firewall_match_value, actual_value)),
            MatchField::Source => {
                contains_address(firewall_match_value, required_firewall_flow.source)
            }
            MatchField::Destination => {
                contains_address(firewall_match_value, required_firewall_flow.destination)
            }
            MatchField::SourcePort => is_in_numeric_range(firewall_match_value, source_port),
            MatchField::DestinationPort => {
                is_in_numeric_range(firewall_match_value, destination_port)
            }
            MatchField::ConnectionState => equals_ignore_case(
                firewall_match_value,
                if required_firewall_flow.is_reply {
                    "established"
                } else {
                    "new"
                },
            ),
            MatchField::DestinationAddressType => equals_ignore_case(
                firewall_match_value,
                if required_firewall_flow.output_interface.is_empty() {
                    "local"
                } else {
                    "unicast"
                },
            ),
            MatchField::Unsupported => false,
        };
        self.field != MatchField::Unsupported
            && self.values.iter().any(matches_rule_value) != self.is_negated
    }
}

fn matches_interface_pattern(interface_name_pattern: &str, interface_name: &str) -> bool {
    interface_name_pattern
        .strip_suffix('*')
        .map_or(interface_name_pattern == interface_name, |name_prefix| {
            interface_name.starts_with(name_prefix)
        })
}

fn contains_address(firewall_match_value: &str, address: IpAddr) -> bool {
    firewall_match_value.parse().map_or_else(
        |_| is_in_numeric_range(firewall_match_value, address),
        |prefix: IpNet| prefix.contains(&address),
    )
}

fn is_in_numeric_range<T: std::str::FromStr + PartialOrd>(
    value_range_text: &str,
    tested_value: T,
) -> bool {
    let (lower_bound, upper_bound) = value_range_text
        .split_once('-')
        .unwrap_or((value_range_text, value_range_text));
    lower_bound
        .parse()
        .is_ok_and(|lower_bound: T| lower_bound <= tested_value)
        && upper_bound
            .parse()
            .is_ok_and(|upper_bound: T| tested_value <= upper_bound)
}

/// The chains that a packet traversed in a table before being dropped.
pub struct DropTrace<'a> {
    pub base_chain: &'a str,
    /// Every chain that the packet entered.
    pub visited_chains: Vec<&'a str>,
    /// The chain whose rule dropped the packet, or `None` if the base chain's default policy did.
    pub dropping_chain: Option<&'a str>,
}

impl FirewallTable {
    /// Returns a trace for each base chain that drops `required_firewall_flow`. A packet must be
    /// accepted by every base chain at its hook.
    pub fn trace_drops(&self, required_firewall_flow: &RequiredFlow) -> Vec<DropTrace<'_>> {
        let other_address_family = if required_firewall_flow.source.is_ipv4() {
            "ip6"
        } else {
            "ip"
        };
        let mut drop_traces = Vec::new();
        for (chain_name, firewall_chain) in &self.chains {
            if self.family == other_address_family
                || firewall_chain.hook
                    != Some(NetfilterHook::from_flow_kind(required_firewall_flow.kind))
            {
                continue;
            }
            let mut drop_trace = DropTrace {
                base_chain: chain_name,
                visited_chains: Vec::new(),
                dropping_chain: None,
            };
            if !self
                .evaluate_chain(chain_name, required_firewall_flow, 0, &mut drop_trace)
                .unwrap_or(!firewall_chain.drops_by_default)
            {
                drop_traces.push(drop_trace);
            }
        }
        drop_traces
    }

    /// Evaluates the chain `chain_name`. Returns whether the chain accepts
    /// `required_firewall_flow`, or `None` if it ends without a verdict.
    fn evaluate_chain<'a>(
        &'a self,
        chain_name: &'a str,
        required_firewall_flow: &RequiredFlow,
        jump_depth: usize,
        drop_trace: &mut DropTrace<'a>,
    ) -> Option<bool> {
        let firewall_chain = self
            .chains
            .get(chain_name)
            .filter(|_| jump_depth < MAX_FIREWALL_CHAIN_DEPTH)?;
        drop_trace.visited_chains.push(chain_name);
        let matching_firewall_rules = firewall_chain.rules.iter().filter(|firewall_rule| {
            firewall_rule
                .conditions
                .iter()
                .all(|match_condition| match_condition.matches_flow(required_firewall_flow))
        });
        for rule_verdict in
            matching_firewall_rules.filter_map(|firewall_rule| firewall_rule.verdict.as_ref())
        {
            match rule_verdict {
                NetfilterVerdict::Accept => return Some(true),
                NetfilterVerdict::Drop => {
                    drop_trace.dropping_chain = Some(chain_name);
                    return Some(false);
                }
                NetfilterVerdict::Return => return None,
                NetfilterVerdict::Goto(target_chain) => {
                    return self.evaluate_chain(
                        target_chain,
                        required_firewall_flow,
                        jump_depth + 1,
                        drop_trace,
                    );
                }
                NetfilterVerdict::Jump(target_chain) => {
                    if let Some(is_accepted) = self.evaluate_chain(
                        target_chain,
                        required_firewall_flow,
                        jump_depth + 1,
                        drop_trace,
                    ) {
                        return Some(is_accepted);
                    }
                }
            }
        }
        None
    }
}
