//! Revocations that stay in force although the admin who signed them has since been revoked.
//!
//! The signer controls the date in such a record, so the date is ignored. The revocation counts if
//! a signed [`Receipt`] shows that an unrevoked member had received the record before the signer
//! was revoked. Receipts are stored outside the roster's records and digests, because release 0.1.0
//! drops every record that a revoked admin signed.

use std::collections::{BTreeMap, BTreeSet};

use ed25519_dalek::VerifyingKey;

use super::keys::NodeIdentity;
use super::member::Member;
use super::persistent_map::PersistentMap;
use super::receipt::RevocationReceipt;
use super::record::{ROOT_SIGNER_ID, RecordBody, RosterRecord};
use crate::wire::NodeId;

/// The maximum number of selected revocation receipts, and separately of unselected receipts.
const MAX_REVOCATION_RECEIPTS: usize = 256;

/// The combined content of the root key's revocations of one admin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AdminRevocationCutoff {
    /// The time of the earliest revocation, or `None` if none is dated.
    pub unix_millis: Option<u64>,
    /// Whether a revocation is undated or was made with `--with-members`.
    pub is_distrusted: bool,
}

impl AdminRevocationCutoff {
    /// Returns the cutoff that results from adding `revocation` to `previous_cutoff_time`.
    pub(super) fn combine_with_revocation(
        previous_cutoff_time: Option<Self>,
        revocation: &RosterRecord,
    ) -> Self {
        let record_stamp = revocation.record_stamp;
        let previous_millis =
            previous_cutoff_time.and_then(|revocation_cutoff| revocation_cutoff.unix_millis);
        let stamp_unix_millis = record_stamp.map(|record_stamp| record_stamp.unix_millis);
        Self {
            unix_millis: previous_millis.into_iter().chain(stamp_unix_millis).min(),
            is_distrusted: previous_cutoff_time
                .is_some_and(|revocation_cutoff| revocation_cutoff.is_distrusted)
                || record_stamp.is_none_or(|record_stamp| record_stamp.distrusts_target),
        }
    }
}

/// The parts of a roster that decide whether a receipt is valid.
pub(super) struct ReceiptContext<'a> {
    pub root_public_key: &'a VerifyingKey,
    pub local_node_id: NodeId,
    pub members: &'a PersistentMap<NodeId, Member>,
    pub revoked_node_ids: &'a BTreeSet<NodeId>,
    pub admin_revocation_cutoffs: &'a BTreeMap<NodeId, AdminRevocationCutoff>,
}

impl ReceiptContext<'_> {
    /// Returns whether the member that signed `revocation_receipt` had received the revocation
    /// before the revocation's signer was itself revoked.
    pub fn is_before_cutoff(&self, revocation_receipt: &RevocationReceipt) -> bool {
        let revocation_cutoff = self
            .admin_revocation_cutoffs
            .get(&revocation_receipt.revocation.signer_id);
        revocation_cutoff.is_some_and(|revocation_cutoff| {
            Some(revocation_receipt.received_at_unix_millis) <= revocation_cutoff.unix_millis
        })
    }

    /// Returns the public keys of the receipt's signer and of the revocation's signer. Returns
    /// `None` unless the receipt's signer is an unrevoked member that an admin enrolled, the
    /// revocation's signer is a
    /// revoked or demoted admin other than that member, and the revoked node has no admin grant.
    fn get_signing_keys(
        &self,
        revocation_receipt: &RevocationReceipt,
    ) -> Option<[&VerifyingKey; 2]> {
        let revocation_receipt_signer = self.members.get(&revocation_receipt.receipt_signer_id)?;
        let revocation_signer = self.members.get(&revocation_receipt.revocation.signer_id)?;
        let is_receipt_applicable = !self.revoked_node_ids.contains(&revocation_receipt_signer.id)
            && !self.revoked_node_ids.contains(&revocation_receipt_signer.signer_id)
            && revocation_receipt_signer.id != revocation_signer.id
            // Whoever holds an invite's secret can create an admission, even a void one.
            && revocation_receipt_signer.admission_record_state.is_none()
            && self.admin_revocation_cutoffs.contains_key(&revocation_signer.id)
            && revocation_receipt.revoked_node_id != ROOT_SIGNER_ID
            && !self
                .members
                .get(&revocation_receipt.revoked_node_id)
                .is_some_and(Member::has_admin_grant);
        is_receipt_applicable.then(|| {
            [revocation_receipt_signer, revocation_signer]
                .map(|member| &member.enrolment_grant.public_keys.signing_key)
        })
    }
}

#[derive(Clone, PartialEq, Eq)]
struct StoredRevocationReceipt {
    revocation_receipt: RevocationReceipt,
    is_verified: bool,
}

#[derive(Clone, Default)]
pub struct RetainedRevocations {
    /// The Unix time in milliseconds at which the local node received each admin-signed revocation
    /// in its roster, by record id.
    pub(super) arrival_millis: BTreeMap<u64, u64>,
    /// The best valid receipt for each revocation, by record id.
    selected_receipts: BTreeMap<u64, StoredRevocationReceipt>,
    /// Receipts that are redundant, or that depend on records which have not arrived.
    unselected_receipts: Vec<StoredRevocationReceipt>,
}

impl RetainedRevocations {
    /// Stores `revocation_receipt` as a candidate for [`select_receipts`](Self::select_receipts).
    /// Returns whether the receipt is new.
    pub(super) fn insert_receipt(&mut self, revocation_receipt: RevocationReceipt) -> bool {
        let is_new_receipt = self
            .iter_all_receipts()
            .all(|stored_receipt| *stored_receipt != revocation_receipt);
        if is_new_receipt {
            let is_verified = revocation_receipt.signature.is_none();
            self.unselected_receipts.insert(
                0,
                StoredRevocationReceipt {
                    revocation_receipt,
                    is_verified,
                },
            );
        }
        is_new_receipt
    }

    /// Creates this node's receipt for `revocation`, whose signer has just been revoked. If the
    /// arrival time is unknown, `unix_millis` is used.
    pub(super) fn add_local_receipt(
        &mut self,
        revocation: &RosterRecord,
        local_node_id: NodeId,
        unix_millis: u64,
    ) {
        let arrival_millis = self.arrival_millis.remove(&revocation.record_id());
        let arrival_millis = arrival_millis.unwrap_or(unix_millis);
        let revocation_receipt =
            RevocationReceipt::new(local_node_id, arrival_millis, revocation.clone());
        self.unselected_receipts
            .extend(
                revocation_receipt.map(|revocation_receipt| StoredRevocationReceipt {
                    revocation_receipt,
                    is_verified: true,
                }),
            );
    }

    /// Records `unix_millis` as the arrival time of `roster_record`, if the record is an admin's
    /// revocation with no recorded arrival time. A `unix_millis` of 0 means that the clock is not
    /// yet set, as when the roster is loaded, and is ignored.
    pub(super) fn record_arrival(&mut self, roster_record: &RosterRecord, unix_millis: u64) {
        if matches!(roster_record.body, RecordBody::Revocation(_))
            && roster_record.signer_id != ROOT_SIGNER_ID
            && unix_millis != 0
        {
            self.arrival_millis
                .entry(roster_record.record_id())
                .or_insert(unix_millis);
        }
    }

    /// Selects one valid receipt for each revocation, and discards forged and excess receipts.
    /// Returns whether the selection changed. The ranking is the same on all nodes, so neighbours
    /// do not exchange evicted receipts indefinitely.
    pub(super) fn select_receipts(
        &mut self,
        revocation_receipt_context: &ReceiptContext<'_>,
    ) -> bool {
        let previously_selected_receipts = std::mem::take(&mut self.selected_receipts);
        let mut candidate_revocation_receipts: Vec<_> =
            previously_selected_receipts.values().cloned().collect();
        candidate_revocation_receipts.append(&mut self.unselected_receipts);
        // The sort is stable, so an equally good receipt does not replace a selected one.
        candidate_revocation_receipts.sort_by_cached_key(
            |StoredRevocationReceipt {
                 revocation_receipt, ..
             }| {
                (
                    !revocation_receipt_context.is_before_cutoff(revocation_receipt),
                    revocation_receipt_context
                        .revoked_node_ids
                        .contains(&revocation_receipt.revoked_node_id),
                    !revocation_receipt_context
                        .members
                        .contains_key(&revocation_receipt.revoked_node_id),
                    revocation_receipt.revocation.record_id(),
                )
            },
        );
        for mut candidate_receipt in candidate_revocation_receipts {
            let revocation_receipt = &candidate_receipt.revocation_receipt;
            let record_id = revocation_receipt.revocation.record_id();
            let is_receipt_needed = self.selected_receipts.len() < MAX_REVOCATION_RECEIPTS
                && !self.selected_receipts.contains_key(&record_id);
            let Some([receipt_signer_key, revocation_signer_key]) = revocation_receipt_context
                .get_signing_keys(revocation_receipt)
                .filter(|_| is_receipt_needed)
            else {
                self.unselected_receipts.push(candidate_receipt);
                continue;
            };
            candidate_receipt.is_verified = candidate_receipt.is_verified
                || revocation_receipt.is_signed_by(
                    receipt_signer_key,
                    revocation_receipt_context.root_public_key,
                ) && revocation_receipt.revocation.is_signed_by(
                    revocation_signer_key,
                    revocation_receipt_context.root_public_key,
                );
            if candidate_receipt.is_verified {
                self.selected_receipts.insert(record_id, candidate_receipt);
            }
        }
        // No other node can supply this node's own receipts again, so they are evicted last.
        self.unselected_receipts.sort_by_key(|stored_receipt| {
            !(stored_receipt.is_verified
                && stored_receipt.revocation_receipt.receipt_signer_id
                    == revocation_receipt_context.local_node_id)
        });
        self.unselected_receipts.truncate(MAX_REVOCATION_RECEIPTS);
        self.selected_receipts != previously_selected_receipts
    }

    pub(super) fn sign_local_receipts(
        &mut self,
        node_identity: &NodeIdentity,
        root_public_key: &VerifyingKey,
    ) {
        for stored_receipt in self
            .selected_receipts
            .values_mut()
            .chain(&mut self.unselected_receipts)
        {
            if stored_receipt.revocation_receipt.signature.is_none() {
                stored_receipt
                    .revocation_receipt
                    .add_signature(node_identity, root_public_key);
            }
        }
    }

    /// Returns whether the validity or the effect of a receipt depends on the status of `node_id`.
    pub(super) fn depends_on_node(&self, node_id: NodeId) -> bool {
        self.iter_all_receipts().any(|revocation_receipt| {
            revocation_receipt.receipt_signer_id == node_id
                || revocation_receipt.revoked_node_id == node_id
        })
    }

    pub(super) fn iter_selected_receipts(&self) -> impl Iterator<Item = &RevocationReceipt> {
        self.selected_receipts
            .values()
            .map(|stored_receipt| &stored_receipt.revocation_receipt)
    }

    pub(super) fn iter_all_receipts(&self) -> impl Iterator<Item = &RevocationReceipt> {
        let unselected_revocation_receipts = self
            .unselected_receipts
            .iter()
            .map(|stored_receipt| &stored_receipt.revocation_receipt);
        self.iter_selected_receipts()
            .chain(unselected_revocation_receipts)
    }
}
