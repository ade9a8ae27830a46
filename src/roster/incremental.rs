//! Applies one new record to a roster view, at a cost that does not depend on the size of the
//! roster.
//!
//! The result equals that of [`RosterView::build`]. A record that can affect members other than the
//! one it names is not handled here, and needs a rebuild: an admin's enrolment or revocation, a
//! rename, a readmission, an admission, a change of role or expiry, or a change that involves a name or address conflict or a revocation
//! receipt.

use std::sync::Arc;

use super::Roster;
use super::address::is_assignable_address;
use super::member::MembershipStatus;
use super::record::{MemberAttribute, MemberGrant, MemberUpdate, RecordBody, RosterRecord};
use super::view::RosterView;
use crate::wire::NodeId;

impl Roster {
    /// Updates the view and the delta for `roster_record`, which must already be in `self.records`.
    /// Returns `false` if the view must be rebuilt instead.
    pub(super) fn apply_record(&mut self, roster_record: &RosterRecord) -> bool {
        if self.derived_view.is_record_void(roster_record) {
            return false;
        }
        self.derived_view.index_record(roster_record);
        match &roster_record.body {
            RecordBody::Member(member_grant) => {
                return self.apply_member_grant(member_grant, roster_record);
            }
            RecordBody::Revocation(revoked_id) => {
                return self.apply_revocation(*revoked_id, roster_record);
            }
            RecordBody::MemberUpdate(member_update) => {
                return self.apply_member_update(member_update, roster_record);
            }
            RecordBody::Readmission(..) | RecordBody::Admission(_) | RecordBody::RoleChange(_) => {
                return false;
            }
            RecordBody::InviteCancellation(invite_id) => {
                return !self.derived_view.invites.has_admissions(*invite_id);
            }
            RecordBody::NodeAdvertisement { .. } => {
                let superseded_record_id = self.derived_view.insert_advertisement(roster_record);
                self.pending_delta.has_changed_routes |=
                    superseded_record_id != Some(roster_record.record_id());
                superseded_record_id
                    .into_iter()
                    .for_each(|record_id| self.remove_record(record_id));
            }
            RecordBody::Policy(_) => {
                let previous_policy = self.derived_view.signed_policy.take();
                for record_id in self.derived_view.select_latest_policy(&self.records_by_id) {
                    self.remove_record(record_id);
                }
                self.pending_delta.has_changed_policy |=
                    self.derived_view.signed_policy != previous_policy;
            }
            RecordBody::RouteApproval(..) => self.pending_delta.has_changed_routes = true,
            RecordBody::GroupSeal(..) => self.pending_delta.has_changed_sealed_groups = true,
            RecordBody::RequiredFeatures(_) => self.pending_delta.has_changed_requirements = true,
            RecordBody::Invite(_) => {
                return !self
                    .derived_view
                    .invites
                    .is_overused(roster_record.record_id());
            }
            RecordBody::Network(_) | RecordBody::Unknown(_) => {}
        }
        true
    }

    fn apply_member_grant(
        &mut self,
        member_grant: &Arc<MemberGrant>,
        roster_record: &RosterRecord,
    ) -> bool {
        let roster_view = &mut self.derived_view;
        let affects_only_one_member = !member_grant.is_admin
            && !(member_grant.invite_id).is_some_and(|invite_id| {
                roster_view.invites.has_admissions(invite_id)
                    || roster_view.invites.is_overused(invite_id)
            })
            && !roster_view.members.contains_key(&member_grant.node_id)
            && !roster_view.revoked_node_ids.contains(&member_grant.node_id)
            && !roster_view.updated_node_ids.contains(&member_grant.node_id)
            && !roster_view
                .node_ids_by_name
                .contains_key(&member_grant.name)
            && !roster_view
                .node_ids_by_ipv4
                .contains_key(&member_grant.ipv4)
            && is_assignable_address(self.network_definition.ipv4_range, member_grant.ipv4)
            && !self
                .retained_revocations
                .depends_on_node(member_grant.node_id);
        if affects_only_one_member {
            roster_view.insert_member(member_grant, roster_record, self.local_node_id, &self.clock);
            roster_view
                .node_ids_by_name
                .insert_mut(member_grant.name.clone(), member_grant.node_id);
            roster_view
                .node_ids_by_ipv4
                .insert_mut(member_grant.ipv4, member_grant.node_id);
            roster_view.expiring_node_ids.extend(
                member_grant
                    .expires_at_unix_seconds
                    .map(|_| member_grant.node_id),
            );
            roster_view.update_name_confirmation(member_grant.node_id);
            self.pending_delta
                .changed_member_ids
                .insert(member_grant.node_id);
            self.prune_orphaned_members();
        }
        affects_only_one_member
    }

    fn apply_revocation(&mut self, revoked_id: NodeId, roster_record: &RosterRecord) -> bool {
        let roster_view = &mut self.derived_view;
        let affects_only_one_member = !roster_view.has_displaced_members
            && roster_record
                .record_stamp
                .is_none_or(|record_stamp| record_stamp.original_revoker.is_none())
            && !self.retained_revocations.depends_on_node(revoked_id);
        let Some(member) = roster_view.members.get_mut(&revoked_id).filter(|member| {
            affects_only_one_member
                && !member.has_admin_grant()
                && member.status != MembershipStatus::Revoked
        }) else {
            return false;
        };
        member.status = MembershipStatus::Revoked;
        let member_name = member.name.clone();
        roster_view.node_ids_by_ipv4.remove_mut(&member.ipv4);
        roster_view.node_ids_by_name.remove_mut(&member_name);
        roster_view.revoked_node_ids.insert(revoked_id);
        let revoked_ids_with_same_name = roster_view
            .revoked_ids_by_name
            .entry(member_name.clone())
            .or_default();
        revoked_ids_with_same_name.insert(revoked_id);
        for member_id in revoked_ids_with_same_name.clone() {
            roster_view.update_name_confirmation(member_id);
            self.pending_delta.changed_member_ids.insert(member_id);
        }
        self.freed_names.insert(member_name);
        roster_view.node_advertisements.remove_mut(&revoked_id);
        if let Some(&record_id) = roster_view.advertisement_record_ids.get(&revoked_id) {
            roster_view.advertisement_record_ids.remove_mut(&revoked_id);
            self.remove_record(record_id);
            self.pending_delta.has_changed_routes = true;
        }
        true
    }

    fn apply_member_update(
        &mut self,
        member_update: &MemberUpdate,
        roster_record: &RosterRecord,
    ) -> bool {
        match member_update.attribute_change.get_attribute() {
            MemberAttribute::Name | MemberAttribute::Expiry => return false,
            MemberAttribute::Tag(_) => self
                .pending_delta
                .changed_member_ids
                .extend([member_update.member_id]),
            MemberAttribute::SubnetApproval(_) => self.pending_delta.has_changed_routes = true,
        }
        self.derived_view
            .insert_member_update(member_update, roster_record);
        self.derived_view.update_tags(member_update.member_id);
        true
    }

    fn remove_record(&mut self, record_id: u64) {
        self.records_by_id.remove_mut(&record_id);
        self.invalidate_digest(record_id);
    }

    /// Adds to the roster's delta the differences between `previous_view` and the current view.
    pub(super) fn record_view_differences(&mut self, previous_view: &RosterView) {
        let (roster_view, delta) = (&self.derived_view, &mut self.pending_delta);
        let member_ids = roster_view
            .members
            .keys()
            .chain(previous_view.members.keys());
        let is_member_changed = |member_id: &&NodeId| {
            roster_view.members.get(member_id) != previous_view.members.get(member_id)
        };
        delta
            .changed_member_ids
            .extend(member_ids.filter(is_member_changed));
        delta
            .changed_member_ids
            .extend(&roster_view.revoked_node_ids ^ &previous_view.revoked_node_ids);
        delta
            .changed_member_ids
            .extend(&roster_view.pending_revocations ^ &previous_view.pending_revocations);
        delta.has_changed_routes |= roster_view.node_advertisements
            != previous_view.node_advertisements
            || roster_view.route_approvals != previous_view.route_approvals
            || roster_view.member_updates != previous_view.member_updates;
        delta.has_changed_policy |= roster_view.signed_policy != previous_view.signed_policy;
        delta.has_changed_sealed_groups |=
            roster_view.seal_states_by_prefix != previous_view.seal_states_by_prefix;
        delta.has_changed_requirements |=
            roster_view.required_features != previous_view.required_features;
        delta.has_new_void_records = true;
    }
}
