//! Orphans: members whose enrolment became invalid when the admin who signed it was revoked or
//! demoted.
//!
//! An orphan's member record grants no access, because a revoked admin could sign more records and
//! backdate them. The records are stored outside the roster and forwarded to neighbours, so that
//! `status` can list the orphans on every admin's node.

use std::collections::BTreeMap;

use super::Roster;
use super::conflicts::is_within_report_period;
use super::name::Name;
use super::record::{RecordBody, RosterRecord};
use crate::wire::NodeId;

const MAX_ORPHANED_MEMBERS: usize = 64;

#[derive(Clone)]
pub struct OrphanedMember {
    pub node_id: NodeId,
    pub name: Name,
    /// The revoked admin who signed the member record.
    pub signer_id: NodeId,
    pub(super) member_record: RosterRecord,
}

#[derive(Clone, Default)]
pub struct OrphanedMembers(BTreeMap<NodeId, OrphanedMember>);

impl OrphanedMembers {
    /// Stores the member that `member_record` enrols as an orphan. The record must be a member
    /// record with a valid signature.
    pub(super) fn insert_from_record(&mut self, member_record: &RosterRecord) {
        if let RecordBody::Member(grant) = &member_record.body {
            self.0
                .entry(grant.node_id)
                .or_insert_with(|| OrphanedMember {
                    node_id: grant.node_id,
                    name: grant.name.clone(),
                    signer_id: member_record.signer_id,
                    member_record: member_record.clone(),
                });
        }
    }

    pub(super) fn contains_member_of_record(&self, member_record: &RosterRecord) -> bool {
        matches!(&member_record.body, RecordBody::Member(grant) if self.0.contains_key(&grant.node_id))
    }
}

impl Roster {
    /// Stores `member_record`, which the roster has rejected, if it is a member record that a
    /// revoked admin signed. Returns whether it is new and was stored.
    pub(super) fn insert_orphaned_member_record(&mut self, member_record: &RosterRecord) -> bool {
        let is_new_orphan = matches!(member_record.body, RecordBody::Member(_))
            && !self
                .orphaned_members
                .contains_member_of_record(member_record)
            && self
                .get_current_or_former_member(member_record.signer_id)
                .is_some_and(|signer_member| {
                    signer_member.has_admin_grant()
                        && self.derived_view.is_record_void(member_record)
                        && member_record.is_signed_by(
                            &signer_member.enrolment_grant.public_keys.signing_key,
                            &self.root_public_key,
                        )
                });
        if is_new_orphan {
            self.orphaned_members.insert_from_record(member_record);
            self.prune_orphaned_members();
        }
        is_new_orphan
            && self
                .orphaned_members
                .contains_member_of_record(member_record)
    }

    /// Removes orphans that are members again or are revoked, and those beyond [`MAX_ORPHANED_MEMBERS`].
    /// Every node uses the same ranking, so neighbours do not exchange evicted entries
    /// indefinitely.
    pub(super) fn prune_orphaned_members(&mut self) {
        let mut orphaned_members: Vec<_> = std::mem::take(&mut self.orphaned_members.0)
            .into_values()
            .collect();
        orphaned_members.retain(|orphaned_member| {
            self.get_current_or_former_member(orphaned_member.node_id)
                .is_none()
                && !self.is_revoked(orphaned_member.node_id)
        });
        orphaned_members.sort_by_key(|orphaned_member| {
            let revocation_cutoff = self
                .derived_view
                .former_admin_cutoff_times
                .get(&orphaned_member.signer_id);
            std::cmp::Reverse(
                revocation_cutoff.and_then(|revocation_cutoff| revocation_cutoff.unix_millis),
            )
        });
        let orphaned_members = orphaned_members.into_iter().take(MAX_ORPHANED_MEMBERS);
        self.orphaned_members.0 = orphaned_members
            .map(|orphaned_member| (orphaned_member.node_id, orphaned_member))
            .collect();
    }

    /// Iterates over the members that were removed when their admin was revoked, and whose names
    /// have not been reassigned.
    pub fn list_orphans(&self) -> impl Iterator<Item = &OrphanedMember> {
        let orphaned_members = self.orphaned_members.0.values();
        orphaned_members
            .filter(|orphaned_member| self.find_name_holder(&orphaned_member.name).is_none())
    }

    /// Iterates over the members that lost their membership in a recent admin revocation, although
    /// that revocation was meant to keep the members that the admin had enrolled.
    pub fn list_unexpectedly_orphaned_members(&self) -> impl Iterator<Item = &OrphanedMember> {
        self.list_orphans().filter(|orphaned_member| {
            self.derived_view
                .former_admin_cutoff_times
                .get(&orphaned_member.signer_id)
                .is_some_and(|revocation_cutoff| {
                    !revocation_cutoff.is_distrusted
                        && revocation_cutoff
                            .unix_millis
                            .is_some_and(|cutoff_unix_millis| {
                                is_within_report_period(cutoff_unix_millis, self.unix_millis())
                            })
                })
        })
    }
}
