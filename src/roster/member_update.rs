//! An admin's updates to an existing member: its name, its tags and its route approvals.

use ipnet::IpNet;

use super::admin::AdminError;
use super::membership::LocalMembership;
use super::name::Name;
use super::record::{MAX_TAGS, MemberChange, RecordBody};
use super::{Member, MembershipStatus, Roster};
use crate::wire::NodeId;

impl LocalMembership {
    pub fn sign_rename(
        &self,
        current_name: &Name,
        new_name: &Name,
        now_unix_seconds: u64,
    ) -> Result<Vec<Vec<u8>>, AdminError> {
        let member = self.find_updatable_member(current_name)?;
        if self
            .roster
            .find_name_holder(new_name)
            .is_some_and(|name_holder| name_holder.id != member.id)
        {
            return Err(AdminError::RenameTargetInUse(new_name.clone()));
        }
        if self
            .invites
            .iter()
            .any(|invite| invite.reserves_name(new_name, now_unix_seconds))
            || self.roster.is_name_reserved(new_name, now_unix_seconds)
        {
            return Err(AdminError::NameReserved(new_name.clone()));
        }
        let mut signed_records =
            self.sign_member_updates(member, [MemberChange::SetName(new_name.clone())])?;
        let mut updated_roster = self.roster.clone();
        updated_roster.merge_atomically(&signed_records)?;
        signed_records.splice(
            ..0,
            self.sign_name_preserving_updates(&mut updated_roster, Some(member.id)),
        );
        Ok(signed_records)
    }

    /// Signs a name update for each member that lost a name conflict and would otherwise take over
    /// the winner's name in `updated_roster`. The member keeps its name with the numeric suffix,
    /// unless that name is unconfirmed and the policy has rules for it.
    pub(super) fn sign_name_preserving_updates(
        &self,
        updated_roster: &mut Roster,
        excluded_member_id: Option<NodeId>,
    ) -> Vec<Vec<u8>> {
        let policy = self.parse_latest_policy();
        // With the roster clock at zero, these name updates get the lowest serial number, so any
        // explicit rename takes precedence.
        updated_roster.set_clock(0);
        let mut explicitly_assigned_names = Vec::new();
        let mut signed_records = Vec::new();
        for member in self.roster.iter_all_members() {
            let is_member_name_changed = updated_roster
                .get_current_or_former_member(member.id)
                .is_some_and(|updated_member| {
                    updated_member.status != MembershipStatus::Revoked
                        && updated_member.assigned_name == member.assigned_name
                        && updated_member.name != member.name
                });
            if !is_member_name_changed
                || member.name == member.assigned_name
                || Some(member.id) == excluded_member_id
            {
                continue;
            }
            let is_name_available = |candidate_name: &Name| {
                self.roster.find_name_holder(candidate_name).is_none()
                    && policy.find_rules_with_name(candidate_name).is_empty()
                    && !explicitly_assigned_names.contains(candidate_name)
            };
            let preserved_member_name = if member.is_name_confirmed
                || policy.find_rules_with_name(&member.name).is_empty()
            {
                member.name.clone()
            } else {
                (2..u32::MAX)
                    .map(|suffix_number| {
                        member.assigned_name.with_suffix(&suffix_number.to_string())
                    })
                    .find(is_name_available)
                    .expect("the roster and the policy have fewer than u32::MAX names")
            };
            let record_body = updated_roster.build_member_update(
                member.id,
                MemberChange::SetName(preserved_member_name.clone()),
            );
            signed_records.extend(record_body.map(|record_body| self.sign_record(&record_body)));
            explicitly_assigned_names.push(preserved_member_name);
        }
        signed_records
    }

    pub fn sign_tag_changes(
        &self,
        member_name: &Name,
        added_tags: &[Name],
        removed_tags: &[Name],
    ) -> Result<Vec<Vec<u8>>, AdminError> {
        let member = self.find_updatable_member(member_name)?;
        if let Some(tag_name) = removed_tags
            .iter()
            .find(|tag_name| !member.tags.contains(tag_name))
        {
            return Err(AdminError::MemberLacksTag(
                member_name.clone(),
                tag_name.clone(),
            ));
        }
        let remaining_tags = member
            .tags
            .iter()
            .filter(|tag_name| !removed_tags.contains(tag_name));
        if !added_tags.is_empty()
            && remaining_tags
                .chain(added_tags)
                .collect::<std::collections::BTreeSet<_>>()
                .len()
                > MAX_TAGS
        {
            return Err(AdminError::TooManyTags);
        }
        let tag_additions = added_tags.iter().cloned().map(MemberChange::AddTag);
        self.sign_member_updates(
            member,
            tag_additions.chain(removed_tags.iter().cloned().map(MemberChange::RemoveTag)),
        )
    }

    /// Signs the approval of `prefix` as a route through the member `member_name`. The accompanying
    /// member update orders the approval relative to withdrawals, including those not yet received.
    pub fn sign_route_approval(
        &self,
        member_name: &Name,
        prefix: IpNet,
    ) -> Result<Vec<Vec<u8>>, AdminError> {
        self.require_admin()?;
        self.roster.validate_gateway_subnet(prefix)?;
        let member = self.find_member_by_name(member_name)?;
        let mut signed_records =
            vec![self.sign_record(&RecordBody::RouteApproval(member.id, prefix))];
        signed_records
            .extend(self.sign_member_updates(member, [MemberChange::ApproveRoute(prefix)])?);
        Ok(signed_records)
    }

    pub fn sign_route_withdrawal(
        &self,
        member_name: &Name,
        prefix: IpNet,
    ) -> Result<Vec<Vec<u8>>, AdminError> {
        self.require_admin()?;
        let member = self.find_member_by_name(member_name)?;
        if member.is_admin() {
            return Err(AdminError::CannotWithdrawAdminRoute(member_name.clone()));
        }
        if !self
            .roster
            .derived_view
            .is_route_approved(member.id, prefix)
        {
            return Err(AdminError::RouteNotApproved(member_name.clone(), prefix));
        }
        self.sign_member_updates(member, [MemberChange::WithdrawSubnetApproval(prefix)])
    }

    fn find_updatable_member(&self, member_name: &Name) -> Result<&Member, AdminError> {
        self.require_admin()?;
        let member = self.find_member_by_name(member_name)?;
        let is_another_admin = member.is_admin()
            && member.id != self.local_identity.node_id
            && member.status != MembershipStatus::Revoked;
        if is_another_admin && self.root_key.is_none() {
            return Err(AdminError::RootKeyRequired);
        }
        Ok(member)
    }

    pub(super) fn sign_member_updates(
        &self,
        member: &Member,
        member_changes: impl IntoIterator<Item = MemberChange>,
    ) -> Result<Vec<Vec<u8>>, AdminError> {
        let sign_member_change = |member_change| {
            Ok(self.sign_record(
                &self
                    .roster
                    .build_member_update(member.id, member_change)
                    .ok_or(AdminError::RecordSerialExhausted)?,
            ))
        };
        member_changes.into_iter().map(sign_member_change).collect()
    }
}
