//! The network's access policy: a list of allow rules, which each receiver enforces.

use std::collections::BTreeSet;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::RangeInclusive;
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::name::Name;
use super::subnet::{self, SubnetPrefix};
use super::{Member, Roster};
use crate::text::{self, TextError};
use crate::units::impl_string_conversions;
use crate::wire::NodeId;

pub use super::policy_annex::MAX_POLICY_BYTES;

pub(super) const PROTOCOL_ICMP: u8 = 1;
pub(super) const PROTOCOL_ICMPV6: u8 = 58;
const PROTOCOL_NAMES: [(&str, u8); 3] = [("icmp", PROTOCOL_ICMP), ("tcp", 6), ("udp", 17)];

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Policy {
    #[serde(default)]
    pub allow: Vec<PolicyRule>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PolicyRule {
    pub from: Vec<PolicySelector>,
    pub to: Vec<PolicySelector>,
    /// The allowed protocols and ports. If omitted, the rule allows all of them.
    pub ports: Option<Vec<PortSelector>>,
    /// If present, the rule applies to multicast to these groups, and `to` lists who may receive
    /// it. If absent, the rule applies to unicast.
    pub groups: Option<Vec<MulticastGroupSelector>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum PolicySelector {
    Anyone,
    Node(Name),
    Tag(Name),
    /// A prefix of addresses behind a gateway.
    ExternalPrefix(IpNet),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PortSelector {
    pub protocol: u8,
    pub range: Option<RangeInclusive<u16>>,
}

/// The multicast groups that a rule applies to. `None` matches every group, and broadcast too.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct MulticastGroupSelector(Option<IpNet>);

#[derive(Debug, thiserror::Error)]
pub enum ParsePolicyRuleError {
    #[error("{0:?} is not a name, \"tag:NAME\", a prefix such as \"192.168.7.0/24\", or \"*\"")]
    Selector(String),
    #[error(
        "{0:?} is not a protocol and ports: write \"tcp/22\", \"udp/5000-5100\", \"tcp\", \"icmp\" or a protocol number"
    )]
    InvalidPorts(String),
    #[error(
        "{0:?} is not a multicast group: write \"239.1.2.3\", \"239.1.0.0/16\", \"broadcast\" or \"*\""
    )]
    Groups(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PolicyDestination {
    /// The receiving node itself.
    LocalNode,
    ExternalAddress(IpAddr),
    /// A multicast group. Every kind of broadcast is represented as 255.255.255.255.
    Group(IpAddr),
}

#[derive(Clone, Copy, Debug)]
pub struct PolicyFlow {
    pub sender_id: NodeId,
    pub destination: PolicyDestination,
    pub protocol: u8,
    pub destination_port: Option<u16>,
}

/// The policy's rules as they apply to one receiver, with names and tags resolved to node ids.
#[derive(Default)]
pub struct ResolvedPolicy(Vec<ResolvedPolicyRule>);

struct ResolvedPolicyRule {
    rule_number: usize,
    policy_rule: PolicyRule,
    allowed_sender_ids: Option<BTreeSet<NodeId>>,
    matches_receiver: bool,
}

/// A rule that probably does not have the effect that its author intended. Rules are numbered from 1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PolicyIssue {
    SourceIsPrefix {
        rule_number: usize,
        prefix: IpNet,
    },
    SelectorUnmatched {
        rule_number: usize,
        policy_selector: PolicySelector,
    },
    /// `prefix` contains private addresses, but grants only the public ones.
    PrefixPublicOnly {
        rule_number: usize,
        prefix: IpNet,
    },
    /// `rule_prefix` contains the approved private `subnet`, but does not grant it.
    SubnetNotGranted {
        rule_number: usize,
        rule_prefix: IpNet,
        subnet: IpNet,
        gateway_name: Name,
    },
}

impl Policy {
    pub fn parse(policy_text: &str) -> Result<Self, TextError> {
        text::parse_toml(policy_text)
    }

    /// Returns the rules that are equivalent to enforcing `policy_text`. An empty text means no
    /// policy, and allows everything. A text that cannot be parsed allows nothing.
    pub fn from_enforced_text(policy_text: &str) -> Self {
        if !policy_text.is_empty() {
            return Self::parse(policy_text).unwrap_or_default();
        }
        let build_rule = |groups| PolicyRule {
            from: vec![PolicySelector::Anyone],
            to: vec![PolicySelector::Anyone],
            ports: None,
            groups,
        };
        Self {
            allow: vec![
                build_rule(None),
                build_rule(Some(vec![MulticastGroupSelector(None)])),
            ],
        }
    }

    pub fn list_issues(&self, roster: &Roster) -> Vec<PolicyIssue> {
        let mut policy_issues = Vec::new();
        for (rule_number, policy_rule) in (1..).zip(&self.allow) {
            let source_prefixes = policy_rule
                .from
                .iter()
                .filter_map(PolicySelector::as_prefix);
            policy_issues.extend(source_prefixes.map(|prefix| PolicyIssue::SourceIsPrefix {
                rule_number,
                prefix,
            }));
            let unmatched_selectors =
                policy_rule
                    .from
                    .iter()
                    .chain(&policy_rule.to)
                    .filter(|policy_selector| {
                        policy_selector.as_prefix().is_none()
                            && !roster
                                .iter_active_members()
                                .any(|member| policy_selector.matches_member(member))
                    });
            policy_issues.extend(unmatched_selectors.cloned().map(|policy_selector| {
                PolicyIssue::SelectorUnmatched {
                    rule_number,
                    policy_selector,
                }
            }));
            let public_and_private_prefix = policy_rule
                .to
                .iter()
                .find(|policy_selector| policy_selector.is_public_and_private())
                .and_then(PolicySelector::as_prefix);
            policy_issues.extend(public_and_private_prefix.map(|prefix| {
                PolicyIssue::PrefixPublicOnly {
                    rule_number,
                    prefix,
                }
            }));
        }
        policy_issues.extend(self.list_ungranted_subnets(roster));
        policy_issues
    }

    /// Returns an issue for each approved private subnet that a member is denied although a public
    /// prefix in its rule contains the subnet, because release 446684f granted that access. A
    /// subnet that any rule lists is skipped, since the denial is then deliberate.
    pub fn list_ungranted_subnets(&self, roster: &Roster) -> Vec<PolicyIssue> {
        let destination_selectors = (1..)
            .zip(&self.allow)
            .filter(|(_, policy_rule)| policy_rule.groups.is_none())
            .flat_map(|(rule_number, policy_rule)| {
                policy_rule
                    .to
                    .iter()
                    .map(move |policy_selector| (rule_number, policy_rule, policy_selector))
            });
        let check_subnet = |gateway_member: &Member, subnet: IpNet| {
            let is_subnet_listed = destination_selectors
                .clone()
                .any(|(_, _, policy_selector)| {
                    matches!(policy_selector, PolicySelector::ExternalPrefix(prefix)
                    if subnet::is_all_private(*prefix) && subnet::prefixes_overlap(*prefix, subnet))
                });
            if is_subnet_listed {
                return None;
            }
            let is_subnet_granted_to = |sender_member: &Member| {
                destination_selectors
                    .clone()
                    .any(|(_, policy_rule, policy_selector)| {
                        *policy_selector == PolicySelector::Anyone
                            && policy_rule.from.iter().any(|sender_selector| {
                                sender_selector.matches_member(sender_member)
                            })
                    })
            };
            let (rule_number, _, policy_selector) = destination_selectors.clone().find(|(_, policy_rule, policy_selector)| {
                let mut sender_members = roster.iter_active_members().filter(|member| {
                    member.id != gateway_member.id && policy_rule.from.iter().any(|sender_selector| sender_selector.matches_member(member))
                });
                matches!(policy_selector, PolicySelector::ExternalPrefix(prefix) if prefix.contains(&subnet))
                    && policy_selector.is_public_and_private()
                    && !sender_members.all(is_subnet_granted_to)
            })?;
            Some(PolicyIssue::SubnetNotGranted {
                rule_number,
                rule_prefix: policy_selector.as_prefix()?,
                subnet,
                gateway_name: gateway_member.name.clone(),
            })
        };
        roster
            .iter_advertised_routes()
            .filter(|(_, subnet, is_approved)| *is_approved && subnet::is_all_private(*subnet))
            .filter_map(|(gateway, subnet, _)| check_subnet(gateway, subnet))
            .collect()
    }

    pub fn list_node_names(&self) -> impl Iterator<Item = &Name> {
        let policy_selectors = self
            .allow
            .iter()
            .flat_map(|policy_rule| policy_rule.from.iter().chain(&policy_rule.to));
        policy_selectors.filter_map(|policy_selector| {
            if let PolicySelector::Node(name) = policy_selector {
                Some(name)
            } else {
                None
            }
        })
    }

    /// Returns the 1-based numbers of the rules that have `member_name` in `from` or `to`.
    pub fn find_rules_with_name(&self, member_name: &Name) -> Vec<usize> {
        let policy_selector = PolicySelector::Node(member_name.clone());
        let mentions_member_name = |policy_rule: &PolicyRule| {
            policy_rule.from.contains(&policy_selector) || policy_rule.to.contains(&policy_selector)
        };
        (1..)
            .zip(&self.allow)
            .filter(|(_, policy_rule)| mentions_member_name(policy_rule))
            .map(|(rule_number, _)| rule_number)
            .collect()
    }

    /// Returns the members that may receive `policy_flow`, whose destination is a multicast group.
    pub fn compute_receivers(&self, policy_flow: &PolicyFlow, roster: &Roster) -> BTreeSet<NodeId> {
        let any_selector_matches = |policy_selectors: &[PolicySelector], member| {
            policy_selectors
                .iter()
                .any(|policy_selector| policy_selector.matches_member(member))
        };
        let allows_flow = |policy_rule: &&PolicyRule| {
            let unrestricted_rule = ResolvedPolicyRule {
                rule_number: 0,
                policy_rule: (*policy_rule).clone(),
                allowed_sender_ids: None,
                matches_receiver: true,
            };
            let sender_member = roster.get_active_member(policy_flow.sender_id);
            sender_member
                .is_some_and(|sender_member| any_selector_matches(&policy_rule.from, sender_member))
                && unrestricted_rule
                    .find_mismatch_reason(policy_flow)
                    .is_none()
        };
        let matching_policy_rules: Vec<&PolicyRule> =
            self.allow.iter().filter(allows_flow).collect();
        let receiver_members = roster.iter_active_members().filter(|member| {
            matching_policy_rules
                .iter()
                .any(|policy_rule| any_selector_matches(&policy_rule.to, member))
        });
        receiver_members.map(|member| member.id).collect()
    }

    pub fn resolve_for_receiver(
        &self,
        receiver_member: &Member,
        roster: &Roster,
    ) -> ResolvedPolicy {
        let resolve_rule = |(rule_number, policy_rule): (usize, &PolicyRule)| {
            let matching_senders = roster.iter_active_members().filter(|member| {
                policy_rule
                    .from
                    .iter()
                    .any(|policy_selector| policy_selector.matches_member(member))
            });
            let allowed_sender_ids = (!policy_rule.from.contains(&PolicySelector::Anyone))
                .then(|| matching_senders.map(|member| member.id).collect());
            let matches_receiver = policy_rule
                .to
                .iter()
                .any(|policy_selector| policy_selector.matches_member(receiver_member));
            ResolvedPolicyRule {
                rule_number,
                policy_rule: policy_rule.clone(),
                allowed_sender_ids,
                matches_receiver,
            }
        };
        ResolvedPolicy((1..).zip(&self.allow).map(resolve_rule).collect())
    }
}

impl ResolvedPolicy {
    /// Returns the 1-based number of the first rule that allows `policy_flow`.
    pub fn find_allowing_rule(&self, policy_flow: &PolicyFlow) -> Option<usize> {
        self.0
            .iter()
            .find(|resolved_rule| resolved_rule.find_mismatch_reason(policy_flow).is_none())
            .map(|resolved_rule| resolved_rule.rule_number)
    }

    /// Returns whether any rule allows some protocol or port from `sender_id` to `group_address`.
    pub fn may_allow_group(&self, sender_id: NodeId, group_address: IpAddr) -> bool {
        self.0.iter().any(|resolved_rule| {
            let allowed_sender_ids = resolved_rule.allowed_sender_ids.as_ref();
            let mut group_selectors = resolved_rule.policy_rule.groups.iter().flatten();
            resolved_rule.matches_receiver
                && allowed_sender_ids
                    .is_none_or(|allowed_sender_ids| allowed_sender_ids.contains(&sender_id))
                && group_selectors.any(|group_selector| {
                    group_selector
                        .0
                        .is_none_or(|prefix| prefix.contains(&group_address))
                })
        })
    }

    /// Returns the number of each rule that does not allow `policy_flow`, with the reason.
    pub fn list_mismatch_reasons(
        &self,
        policy_flow: &PolicyFlow,
    ) -> impl Iterator<Item = (usize, &'static str)> {
        self.0.iter().filter_map(|resolved_rule| {
            Some((
                resolved_rule.rule_number,
                resolved_rule.find_mismatch_reason(policy_flow)?,
            ))
        })
    }
}

impl ResolvedPolicyRule {
    fn has_prefix_containing(&self, policy_destination: PolicyDestination) -> bool {
        let PolicyDestination::ExternalAddress(address) = policy_destination else {
            return false;
        };
        self.policy_rule
            .to
            .iter()
            .any(|policy_selector| matches!(policy_selector, PolicySelector::ExternalPrefix(prefix) if prefix.contains(&address)))
    }
    fn find_mismatch_reason(&self, policy_flow: &PolicyFlow) -> Option<&'static str> {
        let PolicyRule {
            to, ports, groups, ..
        } = &self.policy_rule;
        let matches_destination = match policy_flow.destination {
            PolicyDestination::ExternalAddress(address) => {
                to.iter().any(|policy_selector| match policy_selector {
                    PolicySelector::ExternalPrefix(prefix) => {
                        subnet::prefix_grants_address(*prefix, address)
                    }
                    policy_selector => *policy_selector == PolicySelector::Anyone,
                })
            }
            PolicyDestination::LocalNode | PolicyDestination::Group(_) => self.matches_receiver,
        };
        let group_mismatch_reason = match (policy_flow.destination, groups) {
            (PolicyDestination::Group(group), Some(groups)) => {
                let is_group_in_rule = groups.iter().any(|group_selector| {
                    group_selector
                        .0
                        .is_none_or(|prefix| prefix.contains(&group))
                });
                (!is_group_in_rule).then_some("`groups` does not include the group")
            }
            (PolicyDestination::Group(_), None) => {
                Some("it has no `groups`, so it applies only to unicast")
            }
            (_, groups) => groups
                .as_ref()
                .map(|_| "it has `groups`, so it applies only to multicast"),
        };
        if self
            .allowed_sender_ids
            .as_ref()
            .is_some_and(|allowed_sender_ids| !allowed_sender_ids.contains(&policy_flow.sender_id))
        {
            Some("`from` does not include the sender")
        } else if !matches_destination && self.has_prefix_containing(policy_flow.destination) {
            Some(
                "a prefix that includes public addresses covers no private ones. Add the private prefix itself to `to`",
            )
        } else if !matches_destination {
            Some("`to` does not include the receiver")
        } else if ports.as_ref().is_some_and(|port_selectors| {
            !port_selectors.iter().any(|port_selector| {
                port_selector.matches_port(policy_flow.protocol, policy_flow.destination_port)
            })
        }) {
            group_mismatch_reason.or(Some("`ports` does not include this protocol and port"))
        } else {
            group_mismatch_reason
        }
    }
}

impl PolicySelector {
    pub(super) fn as_prefix(&self) -> Option<IpNet> {
        match self {
            Self::ExternalPrefix(prefix) => Some(*prefix),
            _ => None,
        }
    }

    fn is_public_and_private(&self) -> bool {
        let Self::ExternalPrefix(prefix) = self else {
            return false;
        };
        !subnet::is_all_private(*prefix)
            && subnet::list_non_public_prefixes()
                .any(|non_public_prefix| prefix.contains(&non_public_prefix))
    }
    pub fn matches_member(&self, member: &Member) -> bool {
        match self {
            Self::Anyone => true,
            Self::Node(name) => member.name == *name && member.is_name_confirmed,
            Self::Tag(tag) => member.tags.contains(tag),
            Self::ExternalPrefix(_) => false,
        }
    }
}

impl PortSelector {
    /// Returns the narrowest selector that matches `protocol` and `port`.
    pub fn from_protocol_and_port(protocol: u8, port: Option<u16>) -> Self {
        Self {
            protocol: if protocol == PROTOCOL_ICMPV6 {
                PROTOCOL_ICMP
            } else {
                protocol
            },
            range: port.map(|port| port..=port),
        }
    }

    pub fn matches_port(&self, protocol: u8, port: Option<u16>) -> bool {
        (self.protocol == protocol || (self.protocol, protocol) == (PROTOCOL_ICMP, PROTOCOL_ICMPV6))
            && self
                .range
                .as_ref()
                .is_none_or(|port_range| port.is_some_and(|port| port_range.contains(&port)))
    }
}

impl FromStr for PolicySelector {
    type Err = ParsePolicyRuleError;

    fn from_str(selector_text: &str) -> Result<Self, ParsePolicyRuleError> {
        let lowercase_text = selector_text.trim().to_ascii_lowercase();
        let policy_selector = match lowercase_text.strip_prefix("tag:") {
            _ if lowercase_text == "*" => Some(Self::Anyone),
            Some(tag) => tag.parse().ok().map(Self::Tag),
            None => lowercase_text
                .parse()
                .ok()
                .map(Self::Node)
                .or_else(|| parse_address_or_prefix(&lowercase_text).map(Self::ExternalPrefix)),
        };
        policy_selector.ok_or_else(|| ParsePolicyRuleError::Selector(selector_text.to_owned()))
    }
}

impl fmt::Display for PolicySelector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Anyone => write!(f, "*"),
            Self::Node(name) => name.fmt(f),
            Self::Tag(tag) => write!(f, "tag:{tag}"),
            Self::ExternalPrefix(prefix) => prefix.fmt(f),
        }
    }
}

impl FromStr for PortSelector {
    type Err = ParsePolicyRuleError;

    fn from_str(selector_text: &str) -> Result<Self, ParsePolicyRuleError> {
        let parse_port_selector = || {
            let (name, ports) = selector_text
                .trim()
                .split_once('/')
                .map_or((selector_text.trim(), None), |(name, ports)| {
                    (name, Some(ports))
                });
            let named_protocol = PROTOCOL_NAMES
                .into_iter()
                .find(|(protocol_name, _)| protocol_name.eq_ignore_ascii_case(name));
            let protocol = named_protocol
                .map(|(_, number)| number)
                .or_else(|| name.parse().ok())?;
            let Some(ports) = ports else {
                return Some(Self {
                    protocol,
                    range: None,
                });
            };
            let (first_port, last_port) = ports.split_once('-').unwrap_or((ports, ports));
            let port_range = first_port.parse().ok()?..=last_port.parse().ok()?;
            (!port_range.is_empty() && matches!(protocol, 6 | 17)).then_some(Self {
                protocol,
                range: Some(port_range),
            })
        };
        parse_port_selector()
            .ok_or_else(|| ParsePolicyRuleError::InvalidPorts(selector_text.to_owned()))
    }
}

impl fmt::Display for PortSelector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match PROTOCOL_NAMES
            .into_iter()
            .find(|(_, number)| *number == self.protocol)
        {
            Some((name, _)) => write!(f, "{name}")?,
            None => write!(f, "{}", self.protocol)?,
        }
        match &self.range {
            Some(port_range) if port_range.start() == port_range.end() => {
                write!(f, "/{}", port_range.start())
            }
            Some(port_range) => write!(f, "/{}-{}", port_range.start(), port_range.end()),
            None => Ok(()),
        }
    }
}

impl MulticastGroupSelector {
    pub fn prefix(&self) -> Option<IpNet> {
        self.0
    }
}

impl TryFrom<String> for MulticastGroupSelector {
    type Error = ParsePolicyRuleError;

    fn try_from(selector_text: String) -> Result<Self, ParsePolicyRuleError> {
        match selector_text.trim().to_ascii_lowercase().as_str() {
            "*" => Ok(Self(None)),
            "broadcast" => Ok(Self(Some(IpAddr::from(Ipv4Addr::BROADCAST).into()))),
            group_text => {
                match parse_address_or_prefix(group_text)
                    .filter(|prefix| prefix.addr().is_multicast())
                {
                    Some(prefix) => Ok(Self(Some(prefix))),
                    None => Err(ParsePolicyRuleError::Groups(selector_text)),
                }
            }
        }
    }
}

fn parse_address_or_prefix(prefix_text: &str) -> Option<IpNet> {
    prefix_text
        .parse::<IpAddr>()
        .map(IpNet::from)
        .ok()
        .or_else(|| prefix_text.parse().ok().map(|SubnetPrefix(prefix)| prefix))
}

impl_string_conversions!(PolicySelector);
impl_string_conversions!(PortSelector);
