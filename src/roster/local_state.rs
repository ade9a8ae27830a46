//! The node-local trust state that is stored alongside the roster's records, and transactional
//! updates to the membership.

use std::collections::BTreeMap;

use data_encoding::BASE64;
use serde::{Deserialize, Serialize};

use super::admin::AdminError;
use super::clock::RosterClock;
use super::conflicts::LocalRosterChangeLog;
use super::membership::LocalMembership;
use super::policy_history::PolicyHistory;
use super::policy_state::RestoreState;
use super::receipt::RevocationReceipt;
use super::record::RosterRecord;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct LocalMembershipState {
    /// Base64-encoded revocation receipts (signed statements of when a revocation arrived) and
    /// member records signed by revoked admins.
    void_records: Vec<String>,
    /// The arrival time, in Unix milliseconds, of each admin-signed revocation in the roster, keyed
    /// by record id.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    revocation_arrivals: BTreeMap<u64, u64>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    void_admission_times: BTreeMap<u64, u64>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    admission_arrival_times: BTreeMap<u64, u64>,
    /// The Base64-encoded records of former admins, which only `history` reads.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    history_records: Vec<String>,
    clock: RosterClock,
    changes: LocalRosterChangeLog,
    #[serde(skip_serializing_if = "PolicyHistory::is_empty")]
    policy_history: PolicyHistory,
    restored: Option<RestoreState>,
}

impl LocalMembership {
    pub fn export_local_state(&self) -> LocalMembershipState {
        let retained_revocations = &self.roster.retained_revocations;
        let encoded_revocation_receipts = retained_revocations
            .iter_all_receipts()
            .filter_map(RevocationReceipt::to_bytes);
        let orphaned_members = self.roster.list_orphans();
        LocalMembershipState {
            void_records: encoded_revocation_receipts
                .chain(
                    orphaned_members
                        .map(|orphaned_member| orphaned_member.member_record.bytes().to_vec()),
                )
                .map(|bytes| BASE64.encode(&bytes))
                .collect(),
            revocation_arrivals: retained_revocations.arrival_millis.clone(),
            void_admission_times: self.void_admission_times.clone(),
            admission_arrival_times: self.admission_arrival_times.clone(),
            history_records: (self.roster.iter_voided_records())
                .map(|roster_record| BASE64.encode(roster_record.bytes()))
                .collect(),
            clock: self.roster.clock.clone(),
            changes: self.local_change_log.clone(),
            policy_history: self.policy_history.clone(),
            restored: self.restore_state.clone(),
        }
    }

    /// Like `export_local_state`, but exports the roster clock as of the last membership expiry, so
    /// that the result does not change merely because time has passed.
    pub fn export_stable_local_state(&self) -> LocalMembershipState {
        LocalMembershipState {
            clock: self.roster.get_clock_at_last_expiry(),
            ..self.export_local_state()
        }
    }

    /// Restores the state that `export_local_state` exported. The roster's records must have been
    /// merged first.
    pub fn import_local_state(&mut self, local_roster_state: LocalMembershipState) {
        // Revocation receipts created while the records were loaded have no valid arrival time, so
        // they are discarded.
        self.roster.retained_revocations = Default::default();
        self.roster.retained_revocations.arrival_millis = local_roster_state.revocation_arrivals;
        let encoded_records = local_roster_state.void_records.iter();
        for bytes in encoded_records.flat_map(|base64_text| BASE64.decode(base64_text.as_bytes())) {
            if let Ok(receipt) = RevocationReceipt::parse(&bytes) {
                self.roster.retained_revocations.insert_receipt(receipt);
            } else if let Ok(orphan_record) = RosterRecord::parse(&bytes) {
                self.roster.insert_orphaned_member_record(&orphan_record);
            }
        }
        for base64_text in &local_roster_state.history_records {
            if let Ok(bytes) = BASE64.decode(base64_text.as_bytes())
                && let Ok(roster_record) = RosterRecord::parse(&bytes)
            {
                self.roster.voided_records.insert_record(&roster_record);
            }
        }
        self.roster.clock = local_roster_state.clock;
        self.roster.rebuild_view();
        self.local_change_log = local_roster_state.changes;
        self.policy_history = local_roster_state.policy_history;
        self.void_admission_times = local_roster_state.void_admission_times;
        self.admission_arrival_times = local_roster_state.admission_arrival_times;
        self.restore_state = local_roster_state.restored;
    }

    /// Applies `apply_change` to a copy of the membership. The copy replaces `self` only if
    /// `persist_membership` stores it successfully.
    pub fn run_transaction<T>(
        &mut self,
        apply_change: impl FnOnce(&mut Self) -> Result<T, AdminError>,
        persist_membership: impl FnOnce(&Self) -> Result<(), String>,
    ) -> Result<T, AdminError> {
        let mut updated_membership = self.clone();
        let result = apply_change(&mut updated_membership)?;
        persist_membership(&updated_membership).map_err(AdminError::PersistFailed)?;
        *self = updated_membership;
        Ok(result)
    }

    /// Adds `encoded_records` to the roster atomically, and appends this node's own changes among
    /// them to the change log. Returns the records that were new.
    pub fn apply_records(
        &mut self,
        encoded_records: &[Vec<u8>],
    ) -> Result<Vec<Vec<u8>>, AdminError> {
        let added_records = self.roster.merge_atomically(encoded_records)?;
        self.local_change_log
            .append_local_changes(&added_records, &self.roster);
        self.update_local_state();
        Ok(added_records)
    }

    /// Updates the state derived from the roster: revocation receipts, invites, freed names, the
    /// change log and the list of encrypted groups. Must be called after the roster changes and
    /// before the roster is stored.
    pub fn update_local_state(&mut self) {
        let roster = &mut self.roster;
        (roster.retained_revocations)
            .sign_local_receipts(&self.local_identity, &roster.root_public_key);
        self.update_published_invites();
        self.update_admission_arrivals();
        self.cancel_invites_of_revoked_members();
        self.update_freed_names();
        self.local_change_log.update_from_roster(&self.roster);
        self.policy_history.update_from_roster(&self.roster);
        self.sealed_group_prefixes.update_from_roster(&self.roster);
    }
}
