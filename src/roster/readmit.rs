//! Ratification and reversal of the revocations that were issued by an admin who was later revoked.
//!
//! To ratify such a revocation, an active admin signs it again, so that nodes of every release
//! enforce it. The new record names the revoked admin as its original issuer. A readmission record
//! cancels all revocations of one member that have the same original issuer. Any other revocation
//! is permanent.

use std::collections::BTreeSet;

use super::admin::AdminError;
use super::conflicts::is_within_report_period;
use super::membership::LocalMembership;
use super::name::Name;
use super::receipt::RevocationReceipt;
use super::record::{RecordBody, RosterRecord};
use super::stamp::RecordStamp;
use super::{Member, MembershipStatus, Roster};
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;

impl Roster {
    /// Iterates over the selected revocation receipts whose revocation no admin has cancelled. Each
    /// comes with whether it is dated before the cutoff, the time at which the revocation's signer
    /// was revoked.
    fn iter_revocation_receipts(&self) -> impl Iterator<Item = (&RevocationReceipt, bool)> {
        let revocation_receipt_context =
            (self.derived_view).get_receipt_context(&self.root_public_key, self.local_node_id);
        let revocation_receipts = self.retained_revocations.iter_selected_receipts();
        revocation_receipts
            .filter(|revocation_receipt| {
                !self.derived_view.is_readmitted(
                    revocation_receipt.revoked_node_id,
                    &revocation_receipt.revocation,
                )
            })
            .map(move |revocation_receipt| {
                (
                    revocation_receipt,
                    revocation_receipt_context.is_before_cutoff(revocation_receipt),
                )
            })
    }

    fn iter_pending_revocation_receipts(&self) -> impl Iterator<Item = &RevocationReceipt> {
        self.iter_revocation_receipts()
            .filter_map(|(revocation_receipt, is_before_cutoff)| {
                let is_revocation_pending = self
                    .derived_view
                    .pending_revocations
                    .contains(&revocation_receipt.revoked_node_id);
                (is_before_cutoff && is_revocation_pending).then_some(revocation_receipt)
            })
    }

    /// Iterates over the recent revocation receipts that are dated after the revocation's signer
    /// was revoked, and whose target is an active member.
    fn iter_late_revocation_receipts(&self) -> impl Iterator<Item = &RevocationReceipt> {
        self.iter_revocation_receipts()
            .filter_map(|(revocation_receipt, is_before_cutoff)| {
                let cutoff_millis = self
                    .derived_view
                    .former_admin_cutoff_times
                    .get(&revocation_receipt.revocation.signer_id)?
                    .unix_millis;
                let should_report_receipt = !is_before_cutoff
                    && is_within_report_period(
                        cutoff_millis.unwrap_or(revocation_receipt.received_at_unix_millis),
                        self.unix_millis(),
                    )
                    && self
                        .get_active_member(revocation_receipt.revoked_node_id)
                        .is_some();
                should_report_receipt.then_some(revocation_receipt)
            })
    }

    /// Iterates over the revocations that were issued by a since-revoked admin and that no admin
    /// has signed again, each with its target node.
    pub fn list_unconfirmed_revocations(&self) -> impl Iterator<Item = (&NodeId, &RosterRecord)> {
        self.iter_pending_revocation_receipts()
            .map(|revocation_receipt| {
                (
                    &revocation_receipt.revoked_node_id,
                    &revocation_receipt.revocation,
                )
            })
    }

    /// Iterates over the members whose revocation no member received before the revocation's signer
    /// was revoked, each with that signer's id.
    pub fn list_refused_revocations(&self) -> impl Iterator<Item = (&Member, NodeId)> {
        self.iter_late_revocation_receipts()
            .filter_map(|revocation_receipt| {
                Some((
                    self.get_active_member(revocation_receipt.revoked_node_id)?,
                    revocation_receipt.revocation.signer_id,
                ))
            })
    }

    /// Iterates over the members whose revocation by a since-revoked admin this node has recently
    /// signed again, each with the id of the revoked admin.
    pub fn list_ratified_revocations(&self) -> impl Iterator<Item = (&Member, NodeId)> {
        self.iter_revocation_receipts()
            .filter_map(|(revocation_receipt, _)| {
                let revoker_id = revocation_receipt.revocation.signer_id;
                let cutoff_millis = self
                    .derived_view
                    .former_admin_cutoff_times
                    .get(&revoker_id)?
                    .unix_millis?;
                // Records dated exactly at the admin's revocation time are skipped, because the
                // `revoke` command has already reported them.
                let is_ratification = |roster_record: &RosterRecord| {
                    roster_record.body == revocation_receipt.revocation.body
                        && roster_record.record_stamp.is_some_and(|record_stamp| {
                            record_stamp.author_id == self.local_node_id
                                && record_stamp.original_revoker
                                    == Some(revocation_receipt.revocation.get_original_revoker())
                                && record_stamp.unix_millis != cutoff_millis
                                && is_within_report_period(
                                    record_stamp.unix_millis,
                                    self.unix_millis(),
                                )
                        })
                };
                let member =
                    self.get_current_or_former_member(revocation_receipt.revoked_node_id)?;
                self.iter_records()
                    .any(is_ratification)
                    .then_some((member, revoker_id))
            })
    }

    /// Returns the encoded data that neighbours need but that the roster digest does not cover:
    /// revocation receipts, and the enrolment records of members whose enrolling admin was revoked.
    pub fn list_void_records(&self) -> Vec<Vec<u8>> {
        let revocation_receipts = self
            .iter_pending_revocation_receipts()
            .chain(self.iter_late_revocation_receipts());
        let orphaned_members = self.list_unexpectedly_orphaned_members();
        revocation_receipts
            .filter_map(RevocationReceipt::to_bytes)
            .chain(
                orphaned_members
                    .map(|orphaned_member| orphaned_member.member_record.bytes().to_vec()),
            )
            .collect()
    }

    /// Returns the ids of the original issuers of the revocations of `node_id` that are in force.
    pub(super) fn list_revocation_origins(&self, node_id: NodeId) -> BTreeSet<NodeId> {
        let retained_records =
            self.iter_revocation_receipts()
                .filter_map(|(revocation_receipt, is_before_cutoff)| {
                    is_before_cutoff.then_some(&revocation_receipt.revocation)
                });
        let candidate_records = self.iter_records().chain(retained_records);
        candidate_records
            .filter(|roster_record| roster_record.body == RecordBody::Revocation(node_id))
            .filter(|roster_record| {
                !self
                    .derived_view
                    .is_revocation_cancelled(node_id, roster_record)
            })
            .map(RosterRecord::get_original_revoker)
            .collect()
    }
}

impl LocalMembership {
    /// Signs again each revocation of a known member that a since-revoked admin issued, and returns
    /// the new records. The result is empty unless this node is an admin.
    pub fn sign_pending_revocations(&self) -> Vec<Vec<u8>> {
        if self.require_admin().is_err() {
            return Vec::new();
        }
        let unconfirmed_revocations = self.roster.list_unconfirmed_revocations();
        let revoked_and_revoker_ids: BTreeSet<_> = unconfirmed_revocations
            .filter(|(revoked_node_id, _)| {
                self.roster
                    .get_current_or_former_member(**revoked_node_id)
                    .is_some()
            })
            .map(|(revoked_node_id, roster_record)| {
                (*revoked_node_id, roster_record.get_original_revoker())
            })
            .collect();
        let revocations_to_ratify = revoked_and_revoker_ids.into_iter();
        revocations_to_ratify
            .map(|(revoked_node_id, original_issuer_id)| {
                self.sign_ratification(revoked_node_id, Some(original_issuer_id))
            })
            .collect()
    }

    pub(super) fn sign_ratification(
        &self,
        revoked_node_id: NodeId,
        original_revoker_id: Option<NodeId>,
    ) -> Vec<u8> {
        let record_body = RecordBody::Revocation(revoked_node_id);
        let record_stamp = RecordStamp {
            original_revoker: original_revoker_id,
            ..self.create_record_stamp(&record_body)
        };
        self.sign_with_stamp(&record_body, record_stamp)
    }

    /// Restores the membership of the member `member_name`, and returns the records to propagate.
    /// The member must either have been revoked by an admin who is now revoked, or be expired only
    /// because the local clock was ahead. The second case is local to this node, and needs no
    /// admin.
    pub fn readmit_member(&mut self, member_name: &Name) -> Result<Vec<Vec<u8>>, AdminError> {
        let revoked_member = match self.find_member_by_name(member_name) {
            Ok(member) if self.roster.is_expired_by_offset(member) => {
                self.roster.clear_clock_offset(member.id);
                return Ok(Vec::new());
            }
            Ok(member) if member.status == MembershipStatus::Expired => {
                return Err(AdminError::CannotReadmit(member_name.clone()));
            }
            Ok(_) => return Err(AdminError::AlreadyActive(member_name.clone())),
            Err(error) => self.find_last_revoked_member(member_name).ok_or(error)?,
        };
        let readmission_records = self.sign_readmission(revoked_member)?;
        self.roster
            .check_features_enforced(FeatureSet::READMISSION_RECORDS)?;
        self.apply_records(&readmission_records)
    }

    pub(super) fn sign_readmission(&self, member: &Member) -> Result<Vec<Vec<u8>>, AdminError> {
        self.require_admin()?;
        let original_issuer_ids = self.roster.list_revocation_origins(member.id).into_iter();
        let readmission_records: Vec<_> = original_issuer_ids
            .map(|original_revoker_id| {
                self.sign_record(&RecordBody::Readmission(member.id, original_revoker_id))
            })
            .collect();
        let mut updated_roster = self.roster.clone();
        updated_roster.merge_atomically(&readmission_records)?;
        if updated_roster.get_unrevoked_member(member.id).is_none() {
            return Err(AdminError::CannotReadmit(member.name.clone()));
        }
        let is_displaced = |other_member: &&Member| {
            let updated_member = updated_roster.get_unrevoked_member(other_member.id);
            other_member.id != member.id
                && updated_member.is_some_and(|updated_member| {
                    updated_member.name != other_member.name
                        || updated_member.ipv4 != other_member.ipv4
                })
        };
        match self.roster.iter_all_members().find(is_displaced) {
            Some(displaced_member) => Err(AdminError::WouldDisplaceMember(
                member.name.clone(),
                displaced_member.name.clone(),
            )),
            None => Ok(readmission_records),
        }
    }
}
