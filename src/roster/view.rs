//! The roster view: the state that a set of records defines. It does not depend on the order of the
//! records, so all nodes with the same set derive the same view.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::sync::Arc;

use ed25519_dalek::VerifyingKey;
use ipnet::{IpNet, Ipv4Net};

use super::address;
use super::clock::RosterClock;
use super::conflicts::{RosterSettingKey, get_setting_and_version};
use super::demotions::{MemberRoleState, collect_admin_role_states};
use super::invite_index::PublishedInviteIndex;
use super::member::{Member, MembershipStatus, UnconfirmedAdmissionState};
use super::name::Name;
use super::persistent_map::{PersistentMap, share_equal_entry_storage};
use super::policy_annex::PolicyAnnex;
use super::record::{
    GroupSealState, MemberAttribute, MemberChange, MemberGrant, MemberUpdate, NodeAdvertisement,
    ROOT_SIGNER_ID, RecordBody, RosterRecord,
};
use super::retained::{AdminRevocationCutoff, ReceiptContext, RetainedRevocations};
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SignedPolicy {
    pub serial_number: u64,
    pub signer_id: NodeId,
    /// The policy's text, which is empty when the policy has been removed.
    pub policy_text: String,
    pub annex: PolicyAnnex,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct RosterView {
    pub members: PersistentMap<NodeId, Member>,
    /// The effective addresses and names of the members that are not revoked.
    pub node_ids_by_ipv4: PersistentMap<Ipv4Addr, NodeId>,
    pub node_ids_by_name: PersistentMap<Name, NodeId>,
    pub revoked_ids_by_name: BTreeMap<Name, BTreeSet<NodeId>>,
    /// Whether any member has lost a conflict over its name or address.
    pub has_displaced_members: bool,
    /// The members that have an expiry.
    pub expiring_node_ids: BTreeSet<NodeId>,
    pub revoked_node_ids: BTreeSet<NodeId>,
    /// The nodes whose only revocation was signed by an admin who has since been revoked. These
    /// nodes' advertisements are not removed, so that roster digests still match.
    pub pending_revocations: BTreeSet<NodeId>,
    pub revoked_admin_ids: BTreeSet<NodeId>,
    /// For each revoked or demoted admin, when it lost the role. A revocation that it signed stays
    /// in effect only if a receipt shows that another member had received it by then.
    pub former_admin_cutoff_times: BTreeMap<NodeId, AdminRevocationCutoff>,
    pub role_states: BTreeMap<NodeId, MemberRoleState>,
    pub invites: PublishedInviteIndex,
    /// The members that have an `admission_state`.
    pub admission_based_node_ids: BTreeSet<NodeId>,
    /// The readmissions, each as the id of the readmitted member and the id of the admin whose
    /// revocations of that member are cancelled.
    pub readmitted_and_revoker_ids: BTreeSet<(NodeId, NodeId)>,
    /// Each member's latest node advertisement, with its serial.
    pub node_advertisements: PersistentMap<NodeId, (u64, NodeAdvertisement)>,
    pub advertisement_record_ids: PersistentMap<NodeId, u64>,
    pub seal_states_by_prefix: BTreeMap<IpNet, GroupSealState>,
    pub route_approvals: BTreeSet<(NodeId, IpNet)>,
    pub member_updates: BTreeMap<(NodeId, MemberAttribute), MemberUpdate>,
    /// The nodes that any member update applies to, including nodes whose grant has not arrived.
    pub updated_node_ids: BTreeSet<NodeId>,
    pub record_ids_by_setting: BTreeMap<RosterSettingKey, BTreeSet<u64>>,
    pub signed_policy: Option<SignedPolicy>,
    /// The union of the features in all requirement records.
    pub required_features: FeatureSet,
}

impl RosterView {
    /// Builds the view, and removes superseded records and void records from
    /// `records_by_id`. The records that enrol `local_node_id` are retained even if they are void,
    /// so that a removed node still knows its own name and address.
    pub fn from_records(
        records_by_id: &mut PersistentMap<u64, RosterRecord>,
        root_public_key: &VerifyingKey,
        ipv4_range: Ipv4Net,
        local_node_id: NodeId,
        roster_clock: &RosterClock,
        retained_revocations: &mut RetainedRevocations,
    ) -> Self {
        let mut roster_view = Self {
            role_states: collect_admin_role_states(records_by_id.values()),
            ..Self::default()
        };
        roster_view.collect_revoked_nodes(records_by_id);
        for roster_record in records_by_id.values() {
            if !roster_view.is_record_void(roster_record) {
                roster_view.index_record(roster_record);
            }
        }
        roster_view.invites.rank_confirmations();
        for roster_record in records_by_id.values() {
            let is_void = roster_view.is_record_void(roster_record);
            match &roster_record.body {
                RecordBody::Member(member_grant) => roster_view.insert_member(
                    member_grant,
                    roster_record,
                    local_node_id,
                    roster_clock,
                ),
                RecordBody::Revocation(_) if is_void => retained_revocations.add_local_receipt(
                    roster_record,
                    local_node_id,
                    roster_clock.unix_millis,
                ),
                _ => {}
            }
        }
        let retained_admission_ids =
            roster_view.insert_admitted_members(records_by_id, local_node_id, roster_clock);
        for roster_record in records_by_id.values() {
            if roster_view.members.contains_key(&roster_record.signer_id)
                && !roster_view
                    .revoked_node_ids
                    .contains(&roster_record.signer_id)
            {
                roster_view.insert_advertisement(roster_record);
            }
        }
        for record_id in roster_view.select_latest_policy(records_by_id) {
            records_by_id.remove_mut(&record_id);
        }
        let is_record_retained =
            |record_id: &u64, roster_record: &RosterRecord| match &roster_record.body {
                _ if roster_view.is_enrolment_record(local_node_id, *record_id) => true,
                _ if roster_view.is_record_void(roster_record) => false,
                RecordBody::Admission(_) => retained_admission_ids.contains(record_id),
                RecordBody::NodeAdvertisement { .. } => {
                    roster_view
                        .advertisement_record_ids
                        .get(&roster_record.signer_id)
                        == Some(record_id)
                }
                _ => true,
            };
        for (record_id, roster_record) in &records_by_id.clone() {
            if !is_record_retained(record_id, roster_record) {
                records_by_id.remove_mut(record_id);
            }
        }
        roster_view.apply_retained_revocations(
            retained_revocations,
            root_public_key,
            local_node_id,
        );
        roster_view.apply_member_updates(records_by_id, roster_clock);
        roster_view.resolve_name_and_address_conflicts(ipv4_range);
        roster_view.index_members();
        roster_view
    }

    /// Returns whether `record_id` is the record that defines `node`, or the invite that this record
    /// depends on.
    fn is_enrolment_record(&self, node: NodeId, record_id: u64) -> bool {
        self.members.get(&node).is_some_and(|member| {
            member.record_id == record_id
                || member.admission_record_state.is_some()
                    && member.enrolment_grant.invite_id == Some(record_id)
        })
    }

    /// Adds `roster_record` to the indexes, and applies it if it depends on no other record.
    pub fn index_record(&mut self, roster_record: &RosterRecord) {
        self.invites.index_record(roster_record);
        if let Some((setting, _)) = get_setting_and_version(&roster_record.body) {
            let record_ids = self.record_ids_by_setting.entry(setting).or_default();
            record_ids.insert(roster_record.record_id());
        }
        match &roster_record.body {
            // Superseded group encryption records stay in the roster, because release 0.1.0 retains
            // them and rosters must match.
            RecordBody::GroupSeal(prefix, seal_state) => {
                let latest_seal_state = self
                    .seal_states_by_prefix
                    .entry(*prefix)
                    .or_insert(*seal_state);
                *latest_seal_state = (*seal_state).max(*latest_seal_state);
            }
            RecordBody::RequiredFeatures(features) => {
                self.required_features = self.required_features.union(*features);
            }
            RecordBody::RouteApproval(node_id, prefix) => {
                self.route_approvals.insert((*node_id, *prefix));
            }
            RecordBody::MemberUpdate(member_update) => {
                self.updated_node_ids.insert(member_update.member_id);
            }
            _ => {}
        }
    }

    /// If `roster_record` is a node advertisement, stores whichever is later: that advertisement or
    /// the signer's current one. Returns the record id of the superseded advertisement.
    pub fn insert_advertisement(&mut self, roster_record: &RosterRecord) -> Option<u64> {
        let RecordBody::NodeAdvertisement {
            serial_number: serial,
            advertisement,
        } = &roster_record.body
        else {
            return None;
        };
        let node_id = roster_record.signer_id;
        // One advertisement can be signed with arbitrary trailing bytes, so the record id is the
        // final tie-breaker.
        if let Some((current_serial, current_advertisement)) =
            self.node_advertisements.get(&node_id)
            && (
                current_serial,
                &current_advertisement.prefixes,
                self.advertisement_record_ids[&node_id],
            ) > (serial, &advertisement.prefixes, roster_record.record_id())
        {
            return Some(roster_record.record_id());
        }
        let superseded_record_id = self.advertisement_record_ids.get(&node_id).copied();
        self.node_advertisements
            .insert_mut(node_id, (*serial, advertisement.clone()));
        self.advertisement_record_ids
            .insert_mut(node_id, roster_record.record_id());
        superseded_record_id
    }

    pub(super) fn get_receipt_context<'a>(
        &'a self,
        root_public_key: &'a VerifyingKey,
        local_node_id: NodeId,
    ) -> ReceiptContext<'a> {
        ReceiptContext {
            root_public_key,
            local_node_id,
            members: &self.members,
            revoked_node_ids: &self.revoked_node_ids,
            admin_revocation_cutoffs: &self.former_admin_cutoff_times,
        }
    }

    fn apply_retained_revocations(
        &mut self,
        retained_revocations: &mut RetainedRevocations,
        root_public_key: &VerifyingKey,
        local_node_id: NodeId,
    ) {
        let revocation_receipt_context = self.get_receipt_context(root_public_key, local_node_id);
        retained_revocations.select_receipts(&revocation_receipt_context);
        let pending_receipts =
            retained_revocations
                .iter_selected_receipts()
                .filter(|revocation_receipt| {
                    revocation_receipt_context.is_before_cutoff(revocation_receipt)
                        && !self.is_readmitted(
                            revocation_receipt.revoked_node_id,
                            &revocation_receipt.revocation,
                        )
                        && !self
                            .revoked_node_ids
                            .contains(&revocation_receipt.revoked_node_id)
                });
        self.pending_revocations = pending_receipts
            .map(|revocation_receipt| revocation_receipt.revoked_node_id)
            .collect();
        for revoked_id in &self.pending_revocations {
            if let Some(member) = self.members.get_mut(revoked_id) {
                member.status = MembershipStatus::Revoked;
            }
        }
    }

    /// Returns whether a readmission record names `revoked_id` and the admin who originally made
    /// `revocation`.
    pub fn is_readmitted(&self, revoked_id: NodeId, revocation: &RosterRecord) -> bool {
        self.readmitted_and_revoker_ids
            .contains(&(revoked_id, revocation.get_original_revoker()))
    }

    /// Returns whether a readmission cancels `revocation`. A readmission cancels only a revocation
    /// that a revoked admin signed, or that another admin signed again on a revoked admin's behalf.
    pub fn is_revocation_cancelled(&self, revoked_id: NodeId, revocation: &RosterRecord) -> bool {
        let is_ratification = revocation
            .record_stamp
            .is_some_and(|record_stamp| record_stamp.original_revoker.is_some());
        (is_ratification || self.revoked_admin_ids.contains(&revocation.signer_id))
            && !self.revoked_admin_ids.contains(&revoked_id)
            && self.is_readmitted(revoked_id, revocation)
    }

    pub fn is_route_approved(&self, node_id: NodeId, prefix: IpNet) -> bool {
        match self
            .member_updates
            .get(&(node_id, MemberAttribute::SubnetApproval(prefix)))
        {
            Some(latest_update) => {
                latest_update.attribute_change == MemberChange::ApproveRoute(prefix)
            }
            None => self.route_approvals.contains(&(node_id, prefix)),
        }
    }

    /// Stores `member_update` if it is the latest for its member and attribute. An admin may update
    /// any member except another admin, and an admin never has an expiry.
    pub fn insert_member_update(
        &mut self,
        member_update: &MemberUpdate,
        roster_record: &RosterRecord,
    ) {
        let Some(member) = self
            .members
            .get_mut(&member_update.member_id)
            .filter(|member| {
                !member.is_admin()
                    || [ROOT_SIGNER_ID, member.id].contains(&roster_record.signer_id)
                        && !matches!(
                            member_update.attribute_change,
                            MemberChange::SetExpiry(Some(_))
                        )
            })
        else {
            return;
        };
        let update_key = (member.id, member_update.attribute_change.get_attribute());
        if self
            .member_updates
            .get(&update_key)
            .is_none_or(|latest_member_update| latest_member_update <= member_update)
        {
            if let MemberChange::SetExpiry(expires_at) = member_update.attribute_change {
                member.expires_at = expires_at;
            }
            if let MemberChange::SetName(name) = &member_update.attribute_change {
                member.is_name_self_assigned = false;
                member.name = name.clone();
                member.assigned_name = name.clone();
                member.same_name_count = roster_record
                    .record_stamp
                    .and_then(|record_stamp| record_stamp.same_name_count);
            }
            self.member_updates
                .insert(update_key, member_update.clone());
        }
    }

    /// Sets the tags of the member `node_id` from its grant and its latest updates.
    pub fn update_tags(&mut self, node_id: NodeId) {
        let Some(member) = self.members.get_mut(&node_id) else {
            return;
        };
        member.tags.clone_from(&member.enrolment_grant.tags);
        let member_update_entries = self
            .member_updates
            .range((node_id, MemberAttribute::Name)..);
        for (_, member_update) in member_update_entries
            .take_while(|(_, member_update)| member_update.member_id == node_id)
        {
            match &member_update.attribute_change {
                MemberChange::AddTag(tag) if !member.tags.contains(tag) => {
                    member.tags.push(tag.clone())
                }
                MemberChange::RemoveTag(tag) => {
                    member.tags.retain(|existing_tag| existing_tag != tag)
                }
                _ => {}
            }
        }
    }

    fn apply_member_updates(
        &mut self,
        records_by_id: &PersistentMap<u64, RosterRecord>,
        roster_clock: &RosterClock,
    ) {
        for roster_record in records_by_id.values() {
            if let RecordBody::MemberUpdate(member_update) = &roster_record.body {
                self.insert_member_update(member_update, roster_record);
            }
        }
        for node_id in self.updated_node_ids.clone() {
            self.update_tags(node_id);
            if let Some(member) = self.members.get_mut(&node_id)
                && member.status != MembershipStatus::Revoked
            {
                member.status = roster_clock.get_member_status(member);
            }
        }
    }

    fn index_members(&mut self) {
        for member in self.members.values() {
            self.expiring_node_ids
                .extend(member.expires_at.map(|_| member.id));
            self.admission_based_node_ids
                .extend(member.admission_record_state.map(|_| member.id));
            if member.status == MembershipStatus::Revoked {
                let revoked_ids_map_entry = self.revoked_ids_by_name.entry(member.name.clone());
                revoked_ids_map_entry.or_default().insert(member.id);
            }
        }
        for node_id in self.members.keys().copied().collect::<Vec<_>>() {
            self.update_name_confirmation(node_id);
        }
    }

    /// Sets `is_name_confirmed` for the member `node_id`. A name is unconfirmed if conflict
    /// resolution generated it, if only the joiner chose it, or if the member would lose a name
    /// conflict to a revoked member that the assigning admin did not know of. A name from a record
    /// with no author and timestamp metadata is always confirmed.
    pub fn update_name_confirmation(&mut self, node_id: NodeId) {
        let member = &self.members[&node_id];
        let revoked_ids = self
            .revoked_ids_by_name
            .get(&member.name)
            .into_iter()
            .flatten();
        let higher_ranked_count = revoked_ids
            .filter(|revoked_id| {
                self.members[*revoked_id].get_conflict_rank() < member.get_conflict_rank()
            })
            .count();
        if let Some(member) = self.members.get_mut(&node_id) {
            member.is_name_confirmed = member.same_name_count.is_none_or(|known_same_name_count| {
                member.name == member.assigned_name
                    && !member.is_name_self_assigned
                    && (known_same_name_count == u8::MAX
                        || higher_ranked_count <= known_same_name_count.into())
            });
        }
    }

    /// Returns the member names that were freed since `previous_view`, including the names of
    /// members that joined and were revoked between the two views.
    pub fn list_names_freed_since(&self, previous_view: &Self) -> Vec<Name> {
        let holds_name = |member: &Member| member.status != MembershipStatus::Revoked;
        let still_holds_name = |previous_member: &Member| {
            self.members
                .get(&previous_member.id)
                .is_some_and(|current_member| {
                    holds_name(current_member) && current_member.name == previous_member.name
                })
        };
        let former_holders = previous_view.members.values().filter(|previous_member| {
            holds_name(previous_member) && !still_holds_name(previous_member)
        });
        let transient_name_holders = self.members.values().filter(|current_member| {
            !holds_name(current_member) && !previous_view.members.contains_key(&current_member.id)
        });
        former_holders
            .chain(transient_name_holders)
            .map(|member| member.name.clone())
            .collect()
    }

    /// Fills `revoked_node_ids`, `revoked_admin_ids`, `former_admin_cutoff_times` and
    /// `readmitted_and_revoker_ids`. The root key may revoke any member. An admin may revoke only
    /// members that have never been admins.
    fn collect_revoked_nodes(&mut self, records_by_id: &PersistentMap<u64, RosterRecord>) {
        let mut admin_ids = BTreeSet::new();
        let mut revocation_records = Vec::new();
        for roster_record in records_by_id.values() {
            match &roster_record.body {
                RecordBody::Member(member_grant)
                    if member_grant.is_admin && roster_record.signer_id == ROOT_SIGNER_ID =>
                {
                    admin_ids.insert(member_grant.node_id);
                }
                RecordBody::Revocation(node_id) if *node_id != ROOT_SIGNER_ID => {
                    revocation_records.push((*node_id, roster_record));
                }
                _ => {}
            }
        }
        for (node_id, role_state) in &self.role_states {
            if role_state.is_demoted && admin_ids.contains(node_id) {
                let revocation_cutoff = AdminRevocationCutoff {
                    unix_millis: role_state.changed_at_unix_millis,
                    is_distrusted: false,
                };
                self.former_admin_cutoff_times
                    .insert(*node_id, revocation_cutoff);
            }
        }
        for (node_id, roster_record) in &revocation_records {
            if roster_record.signer_id == ROOT_SIGNER_ID && admin_ids.contains(node_id) {
                let revocation_cutoff = AdminRevocationCutoff::combine_with_revocation(
                    self.former_admin_cutoff_times.get(node_id).copied(),
                    roster_record,
                );
                self.former_admin_cutoff_times
                    .insert(*node_id, revocation_cutoff);
                self.revoked_admin_ids.insert(*node_id);
                self.revoked_node_ids.insert(*node_id);
            }
        }
        for roster_record in records_by_id.values() {
            if let RecordBody::Readmission(node_id, revoker_id) = roster_record.body
                && !self.is_record_void(roster_record)
            {
                self.readmitted_and_revoker_ids
                    .insert((node_id, revoker_id));
            }
        }
        for (node_id, roster_record) in revocation_records {
            if !admin_ids.contains(&node_id)
                && !self.is_record_void(roster_record)
                && !self.is_revocation_cancelled(node_id, roster_record)
            {
                self.revoked_node_ids.insert(node_id);
            }
        }
    }

    /// Returns the demotion that is in force for `node`.
    pub fn get_demotion(&self, node: NodeId) -> Option<&MemberRoleState> {
        self.role_states
            .get(&node)
            .filter(|role_state| role_state.is_demoted)
    }

    /// Returns whether `roster_record` has no effect because its signer is revoked, or is demoted
    /// and the demotion does not list the record.
    pub fn is_record_void(&self, roster_record: &RosterRecord) -> bool {
        let is_voided_by_demotion = |demotion_role_state: &MemberRoleState| {
            roster_record.requires_admin_signer()
                && !demotion_role_state
                    .retained_record_ids
                    .contains(&roster_record.record_id())
        };
        // An admission's signer field holds a record id, not a node id.
        !matches!(roster_record.body, RecordBody::Admission(_))
            && (self.revoked_node_ids.contains(&roster_record.signer_id)
                || self
                    .get_demotion(roster_record.signer_id)
                    .is_some_and(is_voided_by_demotion))
    }

    /// Inserts the members that admission records define. Returns the ids of the admission records
    /// that stay in the roster.
    fn insert_admitted_members(
        &mut self,
        records_by_id: &PersistentMap<u64, RosterRecord>,
        local_node_id: NodeId,
        roster_clock: &RosterClock,
    ) -> BTreeSet<u64> {
        let mut admissions_by_invite: BTreeMap<u64, Vec<_>> = BTreeMap::new();
        for roster_record in records_by_id.values() {
            if let RecordBody::Admission(admission) = &roster_record.body {
                let admissions = admissions_by_invite
                    .entry(roster_record.signer_id.0)
                    .or_default();
                admissions.push((roster_record, &**admission));
            }
        }
        let mut retained_record_ids = BTreeSet::new();
        for (invite_id, admissions) in admissions_by_invite {
            let Some((invite_record, RecordBody::Invite(invite))) = records_by_id
                .get(&invite_id)
                .map(|roster_record| (roster_record, &roster_record.body))
            else {
                continue;
            };
            let is_invite_void = self.is_record_void(invite_record);
            for ranked_admission in self.invites.rank_admissions(invite_id, invite, admissions) {
                let is_admission_retained =
                    ranked_admission.is_within_surplus_limit && !is_invite_void;
                if !is_admission_retained && ranked_admission.admission.node_id != local_node_id {
                    continue;
                }
                retained_record_ids.extend(
                    is_admission_retained.then(|| ranked_admission.admission_record.record_id()),
                );
                let is_void = !is_admission_retained
                    || ranked_admission.admission_state != UnconfirmedAdmissionState::Unconfirmed;
                let member_grant = ranked_admission.to_grant(invite).into();
                self.insert_preferred_member(Member {
                    signer_id: invite_record.signer_id,
                    admission_record_state: Some(ranked_admission.admission_state),
                    is_name_self_assigned: invite.invite_options.privileges.name.is_none(),
                    same_name_count: Some(u8::MAX),
                    ..self.build_member(
                        &member_grant,
                        ranked_admission.admission_record,
                        is_void,
                        roster_clock,
                    )
                });
            }
        }
        retained_record_ids
    }

    pub fn insert_member(
        &mut self,
        member_grant: &Arc<MemberGrant>,
        enrolment_record: &RosterRecord,
        local_node_id: NodeId,
        roster_clock: &RosterClock,
    ) {
        let is_void = self.is_record_void(enrolment_record);
        if !is_void || member_grant.node_id == local_node_id {
            let is_surplus = self.invites.is_surplus_grant(member_grant);
            self.insert_preferred_member(Member {
                admission_record_state: is_surplus
                    .then_some(UnconfirmedAdmissionState::InviteExhausted),
                ..self.build_member(
                    member_grant,
                    enrolment_record,
                    is_void || is_surplus,
                    roster_clock,
                )
            });
        }
    }

    fn build_member(
        &self,
        member_grant: &Arc<MemberGrant>,
        enrolment_record: &RosterRecord,
        is_void: bool,
        roster_clock: &RosterClock,
    ) -> Member {
        let mut member = Member {
            id: member_grant.node_id,
            name: member_grant.name.clone(),
            ipv4: member_grant.ipv4,
            assigned_name: member_grant.name.clone(),
            tags: member_grant.tags.clone(),
            expires_at: member_grant.expires_at_unix_seconds,
            enrolment_grant: member_grant.clone(),
            signer_id: enrolment_record.signer_id,
            is_demoted: self.get_demotion(member_grant.node_id).is_some(),
            admission_record_state: None,
            is_name_self_assigned: false,
            status: MembershipStatus::Revoked,
            is_name_confirmed: true,
            same_name_count: enrolment_record
                .record_stamp
                .and_then(|record_stamp| record_stamp.same_name_count),
            record_id: enrolment_record.record_id(),
        };
        if !is_void && !self.revoked_node_ids.contains(&member_grant.node_id) {
            member.status = roster_clock.get_member_status(&member);
        }
        member
    }

    /// Inserts `member`, unless a record that takes precedence defines the same node.
    fn insert_preferred_member(&mut self, member: Member) {
        let get_sort_key = |member: &Member| {
            (
                member.status == MembershipStatus::Revoked,
                member.admission_record_state.is_some(),
                member.get_conflict_rank(),
                member.record_id,
            )
        };
        if self
            .members
            .get(&member.id)
            .is_none_or(|existing_member| get_sort_key(&member) < get_sort_key(existing_member))
        {
            self.members.insert_mut(member.id, member);
        }
    }

    /// Sets `signed_policy` to the latest policy whose parts are all present. Removes the parts of
    /// earlier policies from the index, and returns their record ids.
    pub fn select_latest_policy(
        &mut self,
        records_by_id: &PersistentMap<u64, RosterRecord>,
    ) -> Vec<u64> {
        let Some(record_ids) = self
            .record_ids_by_setting
            .get_mut(&RosterSettingKey::Policy)
        else {
            return Vec::new();
        };
        let get_sort_key_and_part = |record_id: &u64| match &records_by_id[record_id].body {
            RecordBody::Policy(policy_part) => Some((
                (
                    policy_part.serial_number,
                    records_by_id[record_id].signer_id,
                    policy_part.policy_digest,
                ),
                policy_part,
            )),
            _ => None,
        };
        let mut parts_by_policy: BTreeMap<_, BTreeMap<u8, _>> = BTreeMap::new();
        for (sort_key, policy_part) in record_ids.iter().filter_map(get_sort_key_and_part) {
            parts_by_policy
                .entry(sort_key)
                .or_default()
                .insert(policy_part.part_index, policy_part);
        }
        let Some((latest_key, policy_parts)) =
            parts_by_policy.into_iter().rev().find(|(_, policy_parts)| {
                policy_parts
                    .values()
                    .all(|policy_part| usize::from(policy_part.part_count) == policy_parts.len())
            })
        else {
            return Vec::new();
        };
        let policy_text_bytes: Vec<u8> = policy_parts
            .values()
            .flat_map(|policy_part| policy_part.text_bytes.iter().copied())
            .collect();
        let annex_bytes: Vec<u8> = policy_parts
            .values()
            .flat_map(|policy_part| policy_part.annex_bytes.iter().copied())
            .collect();
        self.signed_policy = Some(SignedPolicy {
            annex: PolicyAnnex::parse(&annex_bytes).unwrap_or_default(),
            serial_number: latest_key.0,
            signer_id: latest_key.1,
            policy_text: String::from_utf8_lossy(&policy_text_bytes).into_owned(),
        });
        let is_superseded = |record_id: &u64| {
            get_sort_key_and_part(record_id).is_some_and(|(sort_key, _)| sort_key < latest_key)
        };
        record_ids.extract_if(.., is_superseded).collect()
    }

    /// Resolves conflicts so that each name and each IPv4 address has one holder. An expired member
    /// keeps both, so that the result does not depend on any node's clock.
    fn resolve_name_and_address_conflicts(&mut self, ipv4_range: Ipv4Net) {
        let mut members: Vec<&Member> = self
            .members
            .values()
            .filter(|member| member.status != MembershipStatus::Revoked)
            .collect();

        members.sort_by_key(|member| member.get_conflict_rank());
        // Every member claims its assigned name and address before any loser is reassigned, so a
        // reassignment never displaces another member.
        let mut conflict_losers = Vec::new();
        for member in members {
            let is_name_available = !self.node_ids_by_name.contains_key(&member.name);
            if is_name_available {
                self.node_ids_by_name
                    .insert_mut(member.name.clone(), member.id);
            }
            let is_address_available = address::is_assignable_address(ipv4_range, member.ipv4)
                && !self.node_ids_by_ipv4.contains_key(&member.ipv4);
            if is_address_available {
                self.node_ids_by_ipv4.insert_mut(member.ipv4, member.id);
            }
            if !(is_name_available && is_address_available) {
                conflict_losers.push((member.clone(), is_name_available, is_address_available));
            }
        }
        self.has_displaced_members = !conflict_losers.is_empty();
        for (mut member, has_name, has_address) in conflict_losers {
            if !has_name {
                let mut suffixed_names = (2..u32::MAX)
                    .map(|suffix_number| member.name.with_suffix(&suffix_number.to_string()));
                member.name = suffixed_names
                    .find(|candidate_name| !self.node_ids_by_name.contains_key(candidate_name))
                    .expect("there are more suffixes than members, so a name is free");
                self.node_ids_by_name
                    .insert_mut(member.name.clone(), member.id);
            }
            if !has_address {
                let free_mesh_address = address::list_assignable_ipv4_addresses(
                    ipv4_range, member.id,
                )
                .find(|candidate_mesh_ipv4| {
                    !self.node_ids_by_ipv4.contains_key(candidate_mesh_ipv4)
                });
                member.ipv4 = free_mesh_address.unwrap_or(Ipv4Addr::UNSPECIFIED);
                if let Some(address) = free_mesh_address {
                    self.node_ids_by_ipv4.insert_mut(address, member.id);
                }
            }
            self.members.insert_mut(member.id, member);
        }
    }

    /// Makes this view share the storage of each per-member entry that is equal in `previous_view`.
    pub fn share_equal_entries(&mut self, previous_view: &Self) {
        share_equal_entry_storage(&mut self.members, &previous_view.members);
        share_equal_entry_storage(&mut self.node_ids_by_ipv4, &previous_view.node_ids_by_ipv4);
        share_equal_entry_storage(&mut self.node_ids_by_name, &previous_view.node_ids_by_name);
        share_equal_entry_storage(
            &mut self.node_advertisements,
            &previous_view.node_advertisements,
        );
        share_equal_entry_storage(
            &mut self.advertisement_record_ids,
            &previous_view.advertisement_record_ids,
        );
    }
}
