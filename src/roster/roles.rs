//! Changes a member's role or expiry in place.

use serde::{Deserialize, Serialize};

use super::admin::AdminError;
use super::membership::LocalMembership;
use super::name::Name;
use super::record::{MAX_RETAINED_IDS_PER_PART, MemberChange, MemberGrant, RecordBody, RoleChange};
use super::{Member, MembershipStatus};
use crate::wire::features::FeatureSet;

/// The consequences of a promotion or a demotion.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct RoleChangeReport {
    /// The expiry that a promotion removed, in Unix seconds.
    pub removed_expiry: Option<u64>,
    /// The ids of the open invites that the demoted admin made or joined with, which are cancelled.
    pub cancelled_invites: Vec<String>,
    /// Whether the member is the founder, whose machine may still have the root key.
    pub is_founder: bool,
}

impl LocalMembership {
    /// Signs the records that make the member `member_name` an admin, with its current name,
    /// address and tags and with no expiry.
    pub fn sign_promotion(
        &self,
        member_name: &Name,
    ) -> Result<(Vec<Vec<u8>>, RoleChangeReport), AdminError> {
        let member = self.find_member_for_role_change(member_name)?;
        if member.is_admin() {
            return Err(AdminError::AlreadyAdmin(member_name.clone()));
        }
        if member.status == MembershipStatus::Expired {
            return Err(AdminError::PromotedMemberExpired(member_name.clone()));
        }
        let mut signed_records = Vec::new();
        if !member.has_admin_grant() {
            let member_grant = MemberGrant {
                name: member.name.clone(),
                ipv4: member.ipv4,
                is_admin: true,
                // Seniority 0 would make the member the founder.
                enrolment_order: member.enrolment_grant.enrolment_order.max(1),
                expires_at_unix_seconds: None,
                ..(*member.enrolment_grant).clone()
            };
            signed_records.push(self.sign_record(&RecordBody::Member(member_grant.into())));
        }
        if member.is_demoted {
            signed_records.extend(self.sign_role_change(member, None)?);
        }
        // Other admins' updates do not apply to an admin, so the root key repeats those in force.
        let member_updates = self.roster.derived_view.member_updates.values();
        let member_changes = member_updates
            .filter(|member_update| member_update.member_id == member.id)
            .map(|member_update| match &member_update.attribute_change {
                MemberChange::SetName(_) => MemberChange::SetName(member.name.clone()),
                MemberChange::SetExpiry(_) => MemberChange::SetExpiry(None),
                member_change => member_change.clone(),
            });
        signed_records.splice(..0, self.sign_member_updates(member, member_changes)?);
        let role_change_report = RoleChangeReport {
            removed_expiry: member.expires_at,
            is_founder: member.is_founder(),
            ..RoleChangeReport::default()
        };
        Ok((signed_records, role_change_report))
    }

    /// Signs the records that make the admin `member_name` an ordinary member. The records of that
    /// admin which this node has stay valid, and all others are void. Its invites and the one that
    /// admitted it are cancelled, because it knows their secrets.
    pub fn sign_demotion(
        &self,
        member_name: &Name,
    ) -> Result<(Vec<Vec<u8>>, RoleChangeReport), AdminError> {
        let (roster, member) = (&self.roster, self.find_member_for_role_change(member_name)?);
        if !member.is_admin() {
            return Err(AdminError::MemberIsNotAdmin(member_name.clone()));
        }
        if !roster
            .iter_active_members()
            .any(|other_member| other_member.is_admin() && other_member.id != member.id)
        {
            return Err(AdminError::LastAdmin(member_name.clone()));
        }
        if member.id == self.local_identity.node_id && !self.is_root_key_temporary {
            return Err(AdminError::CannotDemoteRootKeyHolder(member_name.clone()));
        }
        roster.check_features_enforced(FeatureSet::ROLE_CHANGES)?;
        let mut invite_ids = self.list_invites_by_author(member.id);
        invite_ids.extend(member.enrolment_grant.invite_id);
        let cancelled_invites = (invite_ids.iter())
            .filter_map(|invite_id| roster.get_published_invite(*invite_id))
            .filter(|invite_status| invite_status.is_open(roster.unix_millis() / 1000))
            .map(|invite_status| format!("{:08x}", invite_status.invite.short_id()))
            .collect();
        let mut signed_records = self.sign_invite_cancellations(roster, invite_ids);
        // An admin's routes are approved implicitly, so each needs an explicit approval to stay active.
        for (gateway, prefix, _) in roster.iter_advertised_routes() {
            if gateway.id == member.id {
                signed_records.extend(self.sign_route_approval(member_name, prefix)?);
            }
        }
        let retained_record_ids: Vec<u64> = (roster.iter_records())
            .filter(|roster_record| {
                roster_record.signer_id == member.id && roster_record.requires_admin_signer()
            })
            .map(|roster_record| roster_record.record_id())
            .collect();
        signed_records.extend(self.sign_role_change(member, Some(&retained_record_ids))?);
        let role_change_report = RoleChangeReport {
            cancelled_invites,
            is_founder: member.is_founder(),
            ..RoleChangeReport::default()
        };
        Ok((signed_records, role_change_report))
    }

    /// Signs the record that sets the expiry of the member `member_name` to `expires_at`, in Unix
    /// seconds, or that removes the expiry.
    pub fn sign_expiry_change(
        &self,
        member_name: &Name,
        expires_at: Option<u64>,
    ) -> Result<Vec<Vec<u8>>, AdminError> {
        self.require_admin()?;
        let member = self.find_member_by_name(member_name)?;
        if member.is_admin() {
            return Err(AdminError::ExpiringAdmin);
        }
        self.roster
            .check_features_enforced(FeatureSet::ROLE_CHANGES)?;
        self.sign_member_updates(member, [MemberChange::SetExpiry(expires_at)])
    }

    fn find_member_for_role_change(&self, member_name: &Name) -> Result<&Member, AdminError> {
        self.require_admin()?;
        let member = self.find_member_by_name(member_name)?;
        self.root_key
            .as_ref()
            .map(|_| member)
            .ok_or(AdminError::RootKeyRequired)
    }

    /// Signs a demotion of `member` that keeps `retained_record_ids` valid or, given `None`, the
    /// reversal of a demotion.
    fn sign_role_change(
        &self,
        member: &Member,
        retained_record_ids: Option<&[u64]>,
    ) -> Result<Vec<Vec<u8>>, AdminError> {
        let role_state = self.roster.derived_view.role_states.get(&member.id);
        let serial_number = (self.roster)
            .get_replacement_serial(
                role_state.map_or(0, |current_role_state| current_role_state.serial_number),
            )
            .ok_or(AdminError::RecordSerialExhausted)?;
        let mut id_chunks = retained_record_ids
            .unwrap_or_default()
            .chunks(MAX_RETAINED_IDS_PER_PART);
        let part_count = id_chunks.len().max(1) as u16;
        let sign_role_change_part = |part_index| {
            self.sign_record(&RecordBody::RoleChange(RoleChange {
                member_id: member.id,
                serial_number,
                is_admin: retained_record_ids.is_none(),
                part_index,
                part_count,
                retained_record_ids: id_chunks.next().unwrap_or_default().to_vec(),
            }))
        };
        Ok((0..part_count).map(sign_role_change_part).collect())
    }
}
