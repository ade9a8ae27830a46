//! Handles the requests that look up members or change the roster.

use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::{Context, bail};
use ipnet::IpNet;

use super::handler::NodeRequestHandler;
use crate::api::error::{ApiError, ErrorCode};
use crate::api::history::RosterHistory;
use crate::api::member_selector::MemberSelector;
use crate::api::remedy::RemedyAction;
use crate::api::report::{MemberListReport, MemberReport};
use crate::api::request::{
    ApproveRoutes, DemoteMember, ExtendMember, FindMember, ForgetRootKey, GetHistory, ListMembers,
    PromoteMember, ReadmitMember, RenameMember, RequireFeatures, RevokeMember, RevokeMembers,
    TagMember, WithdrawRoutes,
};
use crate::api::response::{
    ExpiryUpdate, FeatureRequirements, MemberMatch, MemberUpdate, MemberUpdateEffects,
    RevocationList, RevokedMemberReport, RoleUpdate, RouteApprovals, SubnetApprovalState,
};
use crate::ip::dns;
use crate::node::Node;
use crate::roster::MembershipStatus;
use crate::roster::name::Name;
use crate::roster::policy::Policy;
use crate::roster::subnet::SubnetPrefix;
use crate::text::format_suggestion;
use crate::time::Instant;
use crate::units::Expiry;
use crate::wire::features::FeatureSet;

/// Returns the member name that `member_selector` specifies. The name need not belong to an
/// existing member, so that the caller's operation can report the precise error.
pub fn resolve_member_name(node: &Node, member_selector: &MemberSelector) -> anyhow::Result<Name> {
    member_selector.check_network(&node.roster().network_definition.name)?;
    match member_selector {
        MemberSelector::Name(member_name, _) => Ok(member_name.clone()),
        MemberSelector::Address(_) => Ok(resolve_member(node, member_selector)?.name.parse()?),
    }
}

/// Returns the active or expired member that `member_selector` matches.
pub fn resolve_member(
    node: &Node,
    member_selector: &MemberSelector,
) -> anyhow::Result<MemberReport> {
    let mut members = node.report_members().members;
    members.retain(|member| member.standing != MembershipStatus::Revoked);
    let (member_index, error_message) = if let MemberSelector::Address(address) = *member_selector {
        let has_address = |member: &MemberReport| address == member.ipv4 || address == member.ipv6;
        let error_message = format!("no member is at {address}");
        (members.iter().position(has_address), error_message)
    } else {
        let member_name = resolve_member_name(node, member_selector)?.to_string();
        let suggestion_suffix =
            format_suggestion(&member_name, members.iter().map(|member| &member.name));
        let error_message = format!("no member is called {member_name}.{suggestion_suffix}");
        (
            members.iter().position(|member| member.name == member_name),
            error_message,
        )
    };
    match member_index {
        Some(member_index) => Ok(members.swap_remove(member_index)),
        None => bail!(
            ApiError::new(ErrorCode::NotFound, error_message.trim_end_matches('.'))
                .with_remedy_action("list the members", RemedyAction::ListMembers)
        ),
    }
}

/// Returns the local node's roster entry, which exists even after the node has been revoked.
fn report_local_member(node: &Node) -> anyhow::Result<MemberReport> {
    let local_ipv6 = node.roster().ipv6_prefix.to_node_address(node.id());
    let mut members = node.report_members().members.into_iter();
    members
        .find(|member| member.ipv6 == local_ipv6)
        .context("this node is not in its roster")
}

/// Returns the narrowest approved subnet that contains `address`, and its gateway. A gateway that
/// is in use is preferred.
fn find_approved_subnet(node: &Node, address: IpAddr) -> Option<(IpNet, MemberSelector)> {
    let matching_subnets = node.report_subnets().into_iter().filter(|subnet_status| {
        subnet_status.approved
            && subnet_status.prefix.prefix_len() > 0
            && subnet_status.prefix.contains(&address)
    });
    let subnet_status = matching_subnets
        .max_by_key(|subnet_status| (subnet_status.prefix.prefix_len(), subnet_status.in_use))?;
    Some((subnet_status.prefix, subnet_status.gateway.parse().ok()?))
}

impl NodeRequestHandler for ListMembers {
    fn execute_request(self, node: &mut Node, _: Instant) -> anyhow::Result<MemberListReport> {
        Ok(node.report_members())
    }
}

impl NodeRequestHandler for FindMember {
    fn execute_request(self, node: &mut Node, _: Instant) -> anyhow::Result<MemberMatch> {
        let mesh_domain = dns::format_mesh_domain(node.roster());
        let (member, subnet) = match self.member {
            None => (report_local_member(node)?, None),
            Some(member_selector) => {
                match (resolve_member(node, &member_selector), member_selector) {
                    (Err(error), MemberSelector::Address(address)) if self.include_subnets => {
                        let (subnet, gateway) = find_approved_subnet(node, address).ok_or(error)?;
                        (resolve_member(node, &gateway)?, Some(subnet))
                    }
                    (result, _) => (result?, None),
                }
            }
        };
        Ok(MemberMatch {
            member,
            domain: mesh_domain,
            subnet,
        })
    }
}

impl NodeRequestHandler for RevokeMember {
    fn execute_request(self, node: &mut Node, now: Instant) -> anyhow::Result<RevokedMemberReport> {
        let member_name = resolve_member_name(node, &self.member)?;
        let revocation_effects = node.revoke_member(now, &member_name, self.with_members)?;
        Ok(RevokedMemberReport {
            name: member_name,
            effects: revocation_effects,
        })
    }
}

impl NodeRequestHandler for RevokeMembers {
    fn execute_request(self, node: &mut Node, now: Instant) -> anyhow::Result<RevocationList> {
        node.membership().require_admin()?;
        let mut member_names = (self.members.iter())
            .map(|member_selector| resolve_member_name(node, member_selector))
            .collect::<anyhow::Result<BTreeSet<_>>>()?;
        for tag in &self.tags {
            let mut tagged_members = (node.roster().iter_all_members())
                .filter(|member| {
                    member.status != MembershipStatus::Revoked && member.tags.contains(tag)
                })
                .peekable();
            if tagged_members.peek().is_none() {
                bail!(
                    ApiError::new(ErrorCode::NotFound, format!("no member has the tag {tag}"))
                        .with_remedy_action("list the members", RemedyAction::ListMembers)
                );
            }
            member_names.extend(tagged_members.map(|member| member.name.clone()));
        }
        let revocations = node
            .revoke_members(now, &member_names, self.with_members)?
            .into_iter();
        let revocation_responses = revocations
            .map(|(member_name, effects)| RevokedMemberReport {
                name: member_name,
                effects,
            })
            .collect();
        Ok(RevocationList {
            revoked: revocation_responses,
        })
    }
}

impl NodeRequestHandler for GetHistory {
    fn execute_request(self, node: &mut Node, _: Instant) -> anyhow::Result<RosterHistory> {
        let Some(selector) = self.member else {
            return Ok(node.report_history(None));
        };
        let member_history = node.report_history(Some(&resolve_member_name(node, &selector)?));
        if member_history.changes.is_empty() {
            resolve_member(node, &selector)?;
        }
        Ok(member_history)
    }
}

impl NodeRequestHandler for ReadmitMember {
    fn execute_request(self, node: &mut Node, now: Instant) -> anyhow::Result<()> {
        let member_name = resolve_member_name(node, &self.member)?;
        Ok(node.readmit_member(now, &member_name)?)
    }
}

impl NodeRequestHandler for PromoteMember {
    fn execute_request(self, node: &mut Node, now: Instant) -> anyhow::Result<RoleUpdate> {
        set_member_role(node, now, &self.member, true)
    }
}

impl NodeRequestHandler for DemoteMember {
    fn get_needed_features(&self) -> Option<FeatureSet> {
        Some(FeatureSet::ROLE_CHANGES)
    }

    fn execute_request(self, node: &mut Node, now: Instant) -> anyhow::Result<RoleUpdate> {
        set_member_role(node, now, &self.member, false)
    }
}

fn set_member_role(
    node: &mut Node,
    now: Instant,
    member_selector: &MemberSelector,
    is_admin: bool,
) -> anyhow::Result<RoleUpdate> {
    let member_name = resolve_member_name(node, member_selector)?;
    let role_change_effects = node.set_member_role(now, &member_name, is_admin)?;
    Ok(RoleUpdate {
        name: member_name,
        admin: is_admin,
        effects: role_change_effects,
    })
}

/// Converts `requested_expiry_setting` to Unix seconds. Fails if it is a date in the past.
pub fn resolve_expiry(
    node: &Node,
    now: Instant,
    requested_expiry_setting: Expiry,
) -> Result<Option<u64>, ApiError> {
    let wall_time = node.wall_clock(now);
    if matches!(requested_expiry_setting, Expiry::At(unix_seconds) if unix_seconds <= wall_time.as_secs())
    {
        let error_message = format!("the expiry {requested_expiry_setting} is in the past");
        return Err(ApiError::new(ErrorCode::InvalidParams, error_message));
    }
    Ok(requested_expiry_setting.to_unix_seconds(wall_time))
}

impl NodeRequestHandler for ExtendMember {
    fn get_needed_features(&self) -> Option<FeatureSet> {
        Some(FeatureSet::ROLE_CHANGES)
    }

    fn execute_request(self, node: &mut Node, now: Instant) -> anyhow::Result<ExpiryUpdate> {
        let member_name = resolve_member_name(node, &self.member)?;
        let previous_expires_at = node
            .membership()
            .find_member_by_name(&member_name)?
            .expires_at;
        let expires = resolve_expiry(node, now, self.expiry)?;
        node.set_member_expiry(now, &member_name, expires)?;
        Ok(ExpiryUpdate {
            name: member_name,
            expires,
            previous_expires: previous_expires_at,
        })
    }
}

impl NodeRequestHandler for RenameMember {
    fn get_needed_features(&self) -> Option<FeatureSet> {
        Some(FeatureSet::MEMBER_UPDATES)
    }

    fn execute_request(self, node: &mut Node, now: Instant) -> anyhow::Result<MemberUpdate> {
        let member_name = resolve_member_name(node, &self.member)?;
        node.rename_member(now, &member_name, &self.new_name)?;
        Ok(build_member_update_response(
            node,
            member_name.clone(),
            &self.new_name,
        ))
    }
}

impl NodeRequestHandler for TagMember {
    fn get_needed_features(&self) -> Option<FeatureSet> {
        Some(FeatureSet::MEMBER_UPDATES)
    }

    fn execute_request(self, node: &mut Node, now: Instant) -> anyhow::Result<MemberUpdate> {
        if let Some(conflicting_tag) = self
            .add
            .iter()
            .find(|conflicting_tag| self.remove.contains(conflicting_tag))
        {
            let error_message =
                format!("{conflicting_tag} is both added and removed. Give it once");
            bail!(ApiError::new(ErrorCode::InvalidParams, error_message));
        }
        let member_name = resolve_member_name(node, &self.member)?;
        node.update_member_tags(now, &member_name, &self.add, &self.remove)?;
        Ok(build_member_update_response(
            node,
            member_name.clone(),
            &member_name,
        ))
    }
}

fn to_ip_prefixes(prefixes: &[SubnetPrefix]) -> Vec<IpNet> {
    prefixes.iter().map(|prefix| prefix.0).collect()
}

impl NodeRequestHandler for ApproveRoutes {
    fn execute_request(self, node: &mut Node, now: Instant) -> anyhow::Result<RouteApprovals> {
        let member_name = resolve_member_name(node, &self.member)?;
        let prefixes = to_ip_prefixes(&self.prefixes);
        node.set_prefix_approval(now, &member_name, &prefixes, true)?;
        let to_approval_state = |prefix| SubnetApprovalState {
            prefix,
            advertised: node.roster().iter_advertised_routes().any(
                |(member, advertised_prefix, _)| {
                    member.name == member_name && advertised_prefix == prefix
                },
            ),
        };
        let approval_states = prefixes.into_iter().map(to_approval_state).collect();
        Ok(RouteApprovals {
            name: member_name,
            routes: approval_states,
        })
    }
}

impl NodeRequestHandler for WithdrawRoutes {
    fn get_needed_features(&self) -> Option<FeatureSet> {
        Some(FeatureSet::MEMBER_UPDATES)
    }

    fn execute_request(self, node: &mut Node, now: Instant) -> anyhow::Result<MemberUpdate> {
        let member_name = resolve_member_name(node, &self.member)?;
        node.set_prefix_approval(now, &member_name, &to_ip_prefixes(&self.prefixes), false)?;
        Ok(build_member_update_response(
            node,
            member_name.clone(),
            &member_name,
        ))
    }
}

/// Builds the `MemberUpdate` response for a member that was named `old_name` before the update, and
/// is now named `new_name`.
fn build_member_update_response(node: &Node, old_name: Name, new_name: &Name) -> MemberUpdate {
    let [rules_with_old_name, rules_with_new_name] = if old_name == *new_name {
        Default::default()
    } else {
        let policy_text = node
            .membership()
            .policy_state
            .policy_text()
            .unwrap_or_default();
        let policy = Policy::parse(policy_text).unwrap_or_default();
        [&old_name, new_name].map(|member_name| policy.find_rules_with_name(member_name))
    };
    let member = node.membership().find_member_by_name(new_name);
    MemberUpdate {
        name: old_name,
        tags: member
            .iter()
            .flat_map(|member| &member.tags)
            .cloned()
            .collect(),
        effects: MemberUpdateEffects {
            too_old: node
                .roster()
                .list_members_lacking_features(FeatureSet::MEMBER_UPDATES),
            rules_with_old_name,
            rules_with_new_name,
        },
    }
}

impl NodeRequestHandler for RequireFeatures {
    fn execute_request(self, node: &mut Node, now: Instant) -> anyhow::Result<FeatureRequirements> {
        let added_features =
            FeatureSet::all_supported().difference(node.roster().required_features());
        node.require_features(now, FeatureSet::all_supported())?;
        Ok(FeatureRequirements {
            required_features: node.roster().required_features().list_names(),
            added: added_features.list_names(),
            refused: node
                .roster()
                .list_members_lacking_features(FeatureSet::all_supported()),
        })
    }
}

impl NodeRequestHandler for ForgetRootKey {
    fn execute_request(self, node: &mut Node, _: Instant) -> anyhow::Result<()> {
        node.clear_root_key();
        Ok(())
    }
}
