//! Computes the access that the current members gain and lose if one policy replaces another.
//!
//! Members that the same rules match form a class, so the cost depends on the number of classes and
//! not on the number of pairs of members.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::name::Name;
use super::policy::{Policy, PolicyRule, PolicySelector, PortSelector};
use super::port_set::PortSet;
use super::{Roster, subnet};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PolicyDiff {
    pub gained: Vec<AccessChange>,
    pub lost: Vec<AccessChange>,
}

/// Access from each of `from` to each of `to`, or to a subnet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AccessChange {
    pub from: Vec<Name>,
    /// The receiving members. The list is empty if `scope` is a subnet.
    pub to: Vec<Name>,
    pub scope: AccessScope,
    /// The narrower prefixes inside `scope` to which this change does not apply.
    pub except_prefixes: Vec<IpNet>,
    pub ports: Vec<PortSelector>,
    /// Whether the change applies to every protocol and port except `ports`.
    pub all_except_ports: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(tag = "type", content = "prefix", rename_all = "snake_case")]
pub enum AccessScope {
    Unicast,
    /// Addresses behind a gateway. A prefix with public addresses stands for only those.
    Subnet(IpNet),
    /// The multicast groups in a prefix. `None` means every group, and broadcast.
    Groups(Option<IpNet>),
}

impl AccessScope {
    pub fn to_prefix(self) -> Option<IpNet> {
        match self {
            Self::Unicast => None,
            Self::Subnet(prefix) => Some(prefix),
            Self::Groups(prefix) => prefix,
        }
    }

    fn contains_scope(self, inner_scope: Self) -> bool {
        match (self, inner_scope) {
            (Self::Subnet(prefix), Self::Subnet(inner_prefix)) => {
                prefix.contains(&inner_prefix)
                    && subnet::is_all_private(prefix) == subnet::is_all_private(inner_prefix)
            }
            (Self::Groups(Some(prefix)), Self::Groups(Some(inner_prefix))) => {
                prefix.contains(&inner_prefix)
            }
            (Self::Groups(None), Self::Groups(_)) | (Self::Unicast, Self::Unicast) => true,
            _ => false,
        }
    }

    fn is_covered_by_rule(self, policy_rule: &PolicyRule) -> bool {
        let covers_any_subnet =
            policy_rule.groups.is_none() && policy_rule.to.contains(&PolicySelector::Anyone);
        covers_any_subnet && matches!(self, Self::Subnet(_))
            || list_rule_scopes(policy_rule)
                .into_iter()
                .any(|rule_scope| rule_scope.contains_scope(self))
    }
}

fn list_rule_scopes(policy_rule: &PolicyRule) -> Vec<AccessScope> {
    match &policy_rule.groups {
        Some(group_selectors) => (group_selectors.iter())
            .map(|group_selector| AccessScope::Groups(group_selector.prefix()))
            .collect(),
        None => (policy_rule.to.iter().filter_map(PolicySelector::as_prefix))
            .map(AccessScope::Subnet)
            .chain([AccessScope::Unicast])
            .collect(),
    }
}

/// A scope in the tree of nested scopes. Each rule covers either all or none of the addresses that
/// are in `scope` and in none of its children.
struct ScopeNode {
    scope: AccessScope,
    parent_index: Option<usize>,
    covering_rule_indices: BTreeSet<usize>,
}

/// Builds the tree of `scopes`, with each parent before its children.
fn build_scope_tree(scopes: BTreeSet<AccessScope>, policy_rules: &[&PolicyRule]) -> Vec<ScopeNode> {
    let mut scopes = Vec::from_iter(scopes);
    scopes.sort_by_key(|scope| scope.to_prefix().map(|prefix| prefix.prefix_len()));
    let build_node = |(scope_index, &scope): (usize, &AccessScope)| ScopeNode {
        scope,
        parent_index: scopes[..scope_index]
            .iter()
            .rposition(|outer_scope| outer_scope.contains_scope(scope)),
        covering_rule_indices: (0..policy_rules.len())
            .filter(|rule_index| scope.is_covered_by_rule(policy_rules[*rule_index]))
            .collect(),
    };
    scopes.iter().enumerate().map(build_node).collect()
}

/// An [`AccessChange`] without its members.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct ScopeChange {
    scope: AccessScope,
    except_prefixes: Vec<IpNet>,
    port_set: PortSet,
}

/// The members that exactly the rules `rule_indices` match.
struct MemberClass {
    rule_indices: BTreeSet<usize>,
    member_names: Vec<Name>,
}

/// Finds the access that the first `granting_rule_count` of `policy_rules` allow, and the remaining
/// rules do not.
struct AccessComparison<'a> {
    policy_rules: Vec<&'a PolicyRule>,
    granting_rule_count: usize,
    roster: &'a Roster,
}

impl AccessComparison<'_> {
    fn classify_members(
        &self,
        get_selectors: fn(&PolicyRule) -> &[PolicySelector],
    ) -> Vec<MemberClass> {
        let mut names_by_rule_indices: BTreeMap<BTreeSet<usize>, Vec<Name>> = BTreeMap::new();
        for member in self.roster.iter_active_members() {
            let rule_indices = (0..self.policy_rules.len()).filter(|rule_index| {
                (get_selectors(self.policy_rules[*rule_index]).iter())
                    .any(|policy_selector| policy_selector.matches_member(member))
            });
            (names_by_rule_indices
                .entry(rule_indices.collect())
                .or_default())
            .push(member.name.clone());
        }
        (names_by_rule_indices.into_iter())
            .map(|(rule_indices, member_names)| MemberClass {
                rule_indices,
                member_names,
            })
            .collect()
    }

    /// Returns the trees of the scopes that have receiving members, and of the reachable subnets.
    fn build_scope_trees(&self) -> [Vec<ScopeNode>; 2] {
        let (mut subnet_scopes, member_scopes): (BTreeSet<_>, BTreeSet<_>) =
            (self.policy_rules.iter())
                .flat_map(|policy_rule| list_rule_scopes(policy_rule))
                .partition(|scope| matches!(scope, AccessScope::Subnet(_)));
        let routed_scopes: BTreeSet<_> = (self.roster.iter_advertised_routes())
            .filter_map(|(_, prefix, is_approved)| {
                is_approved.then_some(AccessScope::Subnet(prefix))
            })
            .collect();
        subnet_scopes.retain(|scope| {
            routed_scopes
                .iter()
                .any(|routed_scope| routed_scope.contains_scope(*scope))
        });
        subnet_scopes.extend(routed_scopes);
        [member_scopes, subnet_scopes].map(|scopes| build_scope_tree(scopes, &self.policy_rules))
    }

    /// Returns the changes for members that the rules `rule_indices` match. A scope whose change
    /// equals its parent's is omitted.
    fn list_scope_changes(
        &self,
        scope_tree: &[ScopeNode],
        rule_indices: &BTreeSet<usize>,
    ) -> Vec<ScopeChange> {
        let mut scope_changes: Vec<ScopeChange> = Vec::new();
        // For each scope, the index of the entry of `scope_changes` that applies to it.
        let mut change_indices: Vec<usize> = Vec::new();
        for scope_node in scope_tree {
            let [granted_ports, other_ports] = [true, false].map(|is_granting| {
                PortSet::from_rule_ports(
                    (rule_indices.intersection(&scope_node.covering_rule_indices))
                        .filter(|rule_index| {
                            (**rule_index < self.granting_rule_count) == is_granting
                        })
                        .map(|rule_index| self.policy_rules[*rule_index].ports.as_deref()),
                )
            });
            let port_set = granted_ports.difference(&other_ports);
            if let Some(parent_index) = scope_node.parent_index {
                let parent_change = &mut scope_changes[change_indices[parent_index]];
                if parent_change.port_set == port_set {
                    change_indices.push(change_indices[parent_index]);
                    continue;
                }
                parent_change
                    .except_prefixes
                    .extend(scope_node.scope.to_prefix());
            }
            change_indices.push(scope_changes.len());
            scope_changes.push(ScopeChange {
                scope: scope_node.scope,
                except_prefixes: Vec::new(),
                port_set,
            });
        }
        scope_changes.retain(|scope_change| !scope_change.port_set.is_empty());
        scope_changes
    }

    fn list_access_changes(&self) -> Vec<AccessChange> {
        let [member_scope_tree, subnet_scope_tree] = self.build_scope_trees();
        let receiver_classes = self.classify_members(|policy_rule| &policy_rule.to);
        let mut changes_by_rule_indices = BTreeMap::new();
        let mut senders_by_change_and_receivers: BTreeMap<_, Vec<Name>> = BTreeMap::new();
        for sender_class in self.classify_members(|policy_rule| &policy_rule.from) {
            let mut class_indices_by_change: BTreeMap<ScopeChange, Vec<usize>> = (self
                .list_scope_changes(&subnet_scope_tree, &sender_class.rule_indices)
                .into_iter())
            .map(|scope_change| (scope_change, Vec::new()))
            .collect();
            for (class_index, receiver_class) in receiver_classes.iter().enumerate() {
                let scope_changes = changes_by_rule_indices
                    .entry(&sender_class.rule_indices & &receiver_class.rule_indices)
                    .or_insert_with_key(|rule_indices| {
                        self.list_scope_changes(&member_scope_tree, rule_indices)
                    });
                for scope_change in scope_changes {
                    class_indices_by_change
                        .entry(scope_change.clone())
                        .or_default()
                        .push(class_index);
                }
            }
            for change_and_receivers in class_indices_by_change {
                (senders_by_change_and_receivers
                    .entry(change_and_receivers)
                    .or_default())
                .extend_from_slice(&sender_class.member_names);
            }
        }
        (senders_by_change_and_receivers.into_iter())
            .filter_map(|((scope_change, class_indices), sender_names)| {
                let receiver_names = (class_indices.into_iter())
                    .flat_map(|class_index| receiver_classes[class_index].member_names.clone());
                build_access_change(scope_change, sender_names, receiver_names.collect())
            })
            .collect()
    }
}

/// Returns `None` if the change affects only a member's access to itself, which no policy filters.
fn build_access_change(
    scope_change: ScopeChange,
    mut sender_names: Vec<Name>,
    mut receiver_names: Vec<Name>,
) -> Option<AccessChange> {
    if let [only_receiver] = &receiver_names[..] {
        sender_names.retain(|sender_name| sender_name != only_receiver);
    } else if let [only_sender] = &sender_names[..] {
        receiver_names.retain(|receiver_name| receiver_name != only_sender);
    }
    sender_names.sort();
    receiver_names.sort();
    let (ports, all_except_ports) = scope_change.port_set.to_selectors();
    (!sender_names.is_empty()).then_some(AccessChange {
        from: sender_names,
        to: receiver_names,
        scope: scope_change.scope,
        except_prefixes: scope_change.except_prefixes,
        ports,
        all_except_ports,
    })
}

impl PolicyDiff {
    pub fn from_policies(old_policy: &Policy, new_policy: &Policy, roster: &Roster) -> Self {
        let list_exclusive_access = |granting_policy: &Policy, other_policy: &Policy| {
            AccessComparison {
                policy_rules: granting_policy
                    .allow
                    .iter()
                    .chain(&other_policy.allow)
                    .collect(),
                granting_rule_count: granting_policy.allow.len(),
                roster,
            }
            .list_access_changes()
        };
        Self {
            gained: list_exclusive_access(new_policy, old_policy),
            lost: list_exclusive_access(old_policy, new_policy),
        }
    }
}
