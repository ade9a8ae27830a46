//! Revokes a member, and re-signs those records of a revoked admin that should stay in force.

use std::collections::BTreeSet;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::admin::AdminError;
use super::membership::LocalMembership;
use super::name::Name;
use super::record::{MemberChange, MemberGrant, PolicyPart, RecordBody};
use super::seals::MAX_SEALED_PREFIXES;
use super::stamp::{MAX_UNIX_MILLIS, RecordStamp};
use super::{Member, MembershipStatus, Roster};

/// The consequences of a revocation, as `hopvine revoke` reports them.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct RevocationReport {
    pub was_admin: bool,
    /// The members that the revoked admin had enrolled: `kept` remain members, and `removed` lose
    /// their membership with it.
    pub kept: Vec<Name>,
    pub removed: Vec<Name>,
    /// The members that the revoked admin had revoked, and that remain revoked.
    pub still_revoked: Vec<Name>,
    /// The routes that the revoked admin had approved: `routes_kept` remain approved, and
    /// `routes_withdrawn` do not.
    pub routes_kept: Vec<SubnetRouteApproval>,
    pub routes_withdrawn: Vec<SubnetRouteApproval>,
    /// Whether the revoked admin had signed the current policy, which is re-signed and stays in
    /// force.
    pub policy_kept: bool,
    /// The members whose names change as a result of the revocation.
    pub renamed: Vec<MemberRename>,
    /// The names that the revocation frees, and that policy rules still refer to.
    #[serde(default)]
    pub still_named: Vec<DanglingPolicyName>,
    #[serde(default)]
    pub was_founder: bool,
    /// Members on an older release, for which the initial mesh key stays in use.
    #[serde(default)]
    pub rotation_blocked_by: Vec<Name>,
    /// The ids of the open invites that admitted a member who is now revoked.
    #[serde(default)]
    pub cancelled_invites: Vec<String>,
    /// The admin that enrolled the member, if that is another node. That node cancels the invite
    /// itself.
    #[serde(default)]
    pub inviter: Option<Name>,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DanglingPolicyName {
    pub name: Name,
    /// The 1-based numbers of the policy rules that refer to `name`.
    pub rules: Vec<usize>,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SubnetRouteApproval {
    pub gateway: Name,
    pub prefix: IpNet,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberRename {
    pub from: Name,
    pub to: Name,
}

impl LocalMembership {
    /// Signs the records that revoke the member `member_name`. Every record that a revoked admin
    /// signed becomes void, so that the admin cannot backdate records. The founder therefore
    /// re-signs the known records that should stay in force, and those precede the revocation in
    /// the result.
    ///
    /// `revoke_enrolled_members` treats the admin as untrusted, and retains only its restrictive
    /// records: one for each member that it revoked, those that encrypt multicast groups, and one
    /// policy. The size of the result is therefore bounded regardless of how many records the admin
    /// has signed.
    pub fn sign_revocation(
        &self,
        member_name: &Name,
        revoke_enrolled_members: bool,
    ) -> Result<(Vec<Vec<u8>>, RevocationReport), AdminError> {
        self.require_admin()?;
        let target_member = self.find_member_by_name(member_name)?;
        if target_member.is_founder()
            && (self.root_key.is_none() || target_member.id == self.local_identity.node_id)
        {
            return Err(AdminError::CannotRevokeFounder);
        }
        if target_member.has_admin_grant() && self.root_key.is_none() {
            return Err(AdminError::RootKeyRequired);
        }
        let record_body = RecordBody::Revocation(target_member.id);
        let record_stamp = RecordStamp {
            distrusts_target: revoke_enrolled_members,
            ..self.create_record_stamp(&record_body)
        };
        let revocation = self.sign_with_stamp(&record_body, record_stamp);
        let mut updated_roster = self.roster.clone();
        updated_roster.merge_atomically(std::slice::from_ref(&revocation))?;
        // The retained revocations are cleared, so that each revocation that only they would keep
        // in force is re-signed below.
        updated_roster.retained_revocations = Default::default();
        updated_roster.rebuild_view();
        let void_readmissions = &self.roster.derived_view.readmitted_and_revoker_ids
            - &updated_roster.derived_view.readmitted_and_revoker_ids;
        let mut signed_records: Vec<_> = void_readmissions
            .into_iter()
            .filter(|(node_id, _)| {
                !revoke_enrolled_members || *node_id == self.local_identity.node_id
            })
            .map(|(node_id, original_revoker)| {
                self.sign_record(&RecordBody::Readmission(node_id, original_revoker))
            })
            .collect();
        updated_roster.merge_atomically(&signed_records)?;
        let mut revocation_report = RevocationReport {
            was_admin: target_member.is_admin(),
            was_founder: target_member.is_founder(),
            ..RevocationReport::default()
        };
        let mut record_bodies = Vec::new();
        let mut remaining_members = BTreeSet::new();
        for member in self
            .roster
            .iter_all_members()
            .filter(|member| member.id != target_member.id)
        {
            match (
                member.status == MembershipStatus::Revoked,
                updated_roster.get_unrevoked_member(member.id).is_some(),
            ) {
                (true, false) => {}
                (true, true) => {
                    revocation_report.still_revoked.push(member.name.clone());
                    let original_revoker =
                        self.roster.list_revocation_origins(member.id).pop_first();
                    signed_records.push(self.sign_ratification(member.id, original_revoker));
                }
                (false, true) => {
                    let _ = remaining_members.insert(member.id);
                }
                // This node is exempt from removal: it has the root key and so is trusted, and it
                // must remain a member to propagate the revocation.
                (false, false)
                    if revoke_enrolled_members && member.id != self.local_identity.node_id =>
                {
                    revocation_report.removed.push(member.name.clone());
                }
                (false, false) => {
                    revocation_report.kept.push(member.name.clone());
                    remaining_members.insert(member.id);
                    // An admin flag had no effect under the revoked admin's signature, and must not
                    // gain one under the root key's.
                    let member_grant = match member.admission_record_state {
                        Some(_) => self.build_confirmed_member_grant(member),
                        None => MemberGrant {
                            is_admin: false,
                            ..(*member.enrolment_grant).clone()
                        },
                    };
                    record_bodies.push(RecordBody::Member(member_grant.into()));
                }
            }
        }
        for &(node_id, prefix) in self
            .roster
            .derived_view
            .route_approvals
            .difference(&updated_roster.derived_view.route_approvals)
        {
            let Some(gateway) = self
                .roster
                .get_current_or_former_member(node_id)
                .filter(|_| {
                    remaining_members.contains(&node_id)
                        && self.roster.derived_view.is_route_approved(node_id, prefix)
                })
            else {
                continue;
            };
            let route_approval = SubnetRouteApproval {
                gateway: gateway.name.clone(),
                prefix,
            };
            if revoke_enrolled_members {
                revocation_report.routes_withdrawn.push(route_approval);
            } else {
                revocation_report.routes_kept.push(route_approval);
                record_bodies.push(RecordBody::RouteApproval(node_id, prefix));
            }
        }
        if let Some(policy) = self
            .roster
            .signed_policy()
            .filter(|signed_policy| signed_policy.signer_id == target_member.id)
        {
            revocation_report.policy_kept = true;
            let serial_number = get_renewed_serial_number(policy.serial_number);
            record_bodies.extend(
                PolicyPart::split_policy_text(
                    serial_number,
                    &policy.policy_text,
                    &self
                        .policy_history
                        .build_verified_annex(target_member.id, &policy.annex),
                )
                .map(RecordBody::Policy),
            );
        }
        // Re-signing a grant makes the member's older updates effective again, so the updates below
        // must supersede them.
        signed_records.extend(
            record_bodies
                .drain(..)
                .map(|record_body| self.re_sign_record(&record_body)),
        );
        updated_roster.merge_atomically(&signed_records)?;
        for (update_key, member_update) in &self.roster.derived_view.member_updates {
            // An untrusted admin's update is re-signed only if it removes a tag or an approval that
            // the member would otherwise have.
            let is_effective_removal = || match &member_update.attribute_change {
                MemberChange::RemoveTag(tag) => updated_roster
                    .get_current_or_former_member(update_key.0)
                    .is_some_and(|member| member.tags.contains(tag)),
                MemberChange::WithdrawSubnetApproval(prefix) => updated_roster
                    .derived_view
                    .is_route_approved(update_key.0, *prefix),
                MemberChange::SetExpiry(Some(expires_at)) => updated_roster
                    .get_current_or_former_member(update_key.0)
                    .is_some_and(|member| {
                        member
                            .expires_at
                            .is_none_or(|current_expires_at| current_expires_at > *expires_at)
                    }),
                _ => false,
            };
            if remaining_members.contains(&update_key.0)
                && updated_roster.derived_view.member_updates.get(update_key) != Some(member_update)
                && (!revoke_enrolled_members || is_effective_removal())
            {
                updated_roster.set_clock(get_renewed_serial_number(member_update.serial_number));
                record_bodies.extend(
                    updated_roster
                        .build_member_update(update_key.0, member_update.attribute_change.clone()),
                );
            }
        }
        let voided_group_seals = self
            .roster
            .derived_view
            .seal_states_by_prefix
            .iter()
            .filter(|(prefix, seal_state)| {
                updated_roster
                    .derived_view
                    .seal_states_by_prefix
                    .get(prefix)
                    != Some(seal_state)
                    && (seal_state.is_sealed || !revoke_enrolled_members)
            });
        let max_sealed_prefix_count = if revoke_enrolled_members {
            MAX_SEALED_PREFIXES
        } else {
            usize::MAX
        };
        for (prefix, seal_state) in voided_group_seals
            .take(max_sealed_prefix_count)
            .collect::<Vec<_>>()
        {
            updated_roster.set_clock(get_renewed_serial_number(seal_state.serial_number));
            record_bodies.extend(self.sealed_group_prefixes.build_seal_record(
                &updated_roster,
                *prefix,
                seal_state.is_sealed,
            ));
        }
        signed_records.extend(
            record_bodies
                .iter()
                .map(|record_body| self.re_sign_record(record_body)),
        );
        updated_roster.merge_atomically(&signed_records)?;
        signed_records.extend(self.sign_name_preserving_updates(&mut updated_roster, None));
        updated_roster.merge_atomically(&signed_records)?;
        // The target knows the secrets of the invite that admitted it and of those that it made.
        let mut invite_ids = self.list_invites_by_author(target_member.id);
        invite_ids.extend(&self.roster.derived_view.invites.cancelled_invite_ids);
        invite_ids.retain(|invite_id| updated_roster.get_published_invite(*invite_id).is_some());
        invite_ids.extend(target_member.enrolment_grant.invite_id);
        signed_records.extend(self.sign_invite_cancellations(&updated_roster, invite_ids));
        let unix_seconds = self.roster.unix_millis() / 1000;
        let published_invite = (target_member.enrolment_grant.invite_id)
            .and_then(|invite_id| self.roster.get_published_invite(invite_id));
        revocation_report.cancelled_invites = self
            .invites
            .iter()
            .filter(|invite| {
                invite.is_open(unix_seconds) && invite.has_admitted_revoked_member(&updated_roster)
            })
            .map(|invite| invite.short_id())
            .chain(
                published_invite
                    .filter(|invite_status| invite_status.is_open(unix_seconds))
                    .map(|invite_status| invite_status.invite.short_id()),
            )
            .collect::<BTreeSet<_>>()
            .into_iter()
            .map(|short_invite_id| format!("{short_invite_id:08x}"))
            .collect();
        revocation_report.inviter = self
            .roster
            .get_active_member(
                published_invite
                    .map_or(
                        &self.roster.records_by_id[&target_member.record_id],
                        |invite_status| invite_status.invite_record,
                    )
                    .get_author(),
            )
            .filter(|inviter| {
                ![self.local_identity.node_id, target_member.id].contains(&inviter.id)
            })
            .map(|inviter| inviter.name.clone());
        revocation_report.rotation_blocked_by = updated_roster
            .list_members_without_key_rotation()
            .cloned()
            .collect();
        revocation_report.renamed = list_renamed_members(&self.roster, &updated_roster);
        let policy = self.parse_latest_policy();
        for freed_name in [member_name].into_iter().chain(&revocation_report.removed) {
            let policy_rule_numbers = policy.find_rules_with_name(freed_name);
            if !policy_rule_numbers.is_empty() {
                revocation_report.still_named.push(DanglingPolicyName {
                    name: freed_name.clone(),
                    rules: policy_rule_numbers,
                });
            }
        }
        signed_records.push(revocation);
        Ok((signed_records, revocation_report))
    }

    /// Re-signs `record_body`, which a revoked admin had signed. Re-signing does not mark an
    /// unconfirmed member name as confirmed.
    fn re_sign_record(&self, record_body: &RecordBody) -> Vec<u8> {
        let mut record_stamp = self.create_record_stamp(record_body);
        let member = match record_body {
            RecordBody::Member(member_grant) => self
                .roster
                .get_current_or_former_member(member_grant.node_id),
            RecordBody::MemberUpdate(member_update) => self
                .roster
                .get_current_or_former_member(member_update.member_id),
            _ => None,
        };
        record_stamp.same_name_count = record_stamp
            .same_name_count
            .and(member.and_then(|member| member.same_name_count));
        self.sign_with_stamp(record_body, record_stamp)
    }
}

/// Returns the serial number for a re-signed change, which preserves the change's order among
/// concurrent changes. The serial number is capped, because the revoked admin may have set it so
/// high that no later change could supersede it.
fn get_renewed_serial_number(serial_number: u64) -> u64 {
    serial_number.min(MAX_UNIX_MILLIS) + 1
}

fn list_renamed_members(old_roster: &Roster, new_roster: &Roster) -> Vec<MemberRename> {
    let detect_rename = |member: &Member| {
        let old_name = &member.name;
        let new_name = &new_roster.get_unrevoked_member(member.id)?.name;
        (old_name != new_name).then(|| MemberRename {
            from: old_name.clone(),
            to: new_name.clone(),
        })
    };
    old_roster
        .iter_all_members()
        .filter_map(detect_rename)
        .collect()
}
