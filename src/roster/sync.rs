//! Reconciliation of two rosters. The two nodes alternately split the ranges of record ids whose
//! digests differ, so the cost depends on the size of the difference and not on the size of the
//! roster.

use super::Roster;
use super::record::{RecordBody, RosterRecord};
use crate::crypto;
use crate::wire::frame::MAX_CONTROL_PAYLOAD_LEN;
use crate::wire::sync::{RecordIdRange, RosterSummary, RosterSyncMessage, WideDigest};

/// The maximum number of records sent in response to one summary. A further round transfers the
/// rest.
const MAX_RECORDS_PER_SUMMARY: usize = 256;

/// A digest of a roster's records. Equal rosters have equal digests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RosterDigest {
    /// The 64-bit XOR of the record ids, used in beacons and in the Hello messages of release
    /// 0.1.0. A member can choose records whose ids cancel out in this digest.
    pub xor_digest: u64,
    pub wide_digest: Option<WideDigest>,
}

impl RosterDigest {
    /// Returns whether the XOR digests are equal, and also the 128-bit digests if both sides have
    /// one.
    pub fn matches_digest(self, other_digest: Self) -> bool {
        self.xor_digest == other_digest.xor_digest
            && self
                .wide_digest
                .zip(other_digest.wide_digest)
                .is_none_or(|(local_digest, remote_digest)| local_digest == remote_digest)
    }
}

impl Roster {
    pub fn digest(&self) -> RosterDigest {
        self.roster_digest
    }

    /// Returns the XOR of the ids of all records except node advertisements, which change whenever
    /// a member moves.
    pub fn change_digest(&self) -> u64 {
        self.change_digest
    }

    /// Accounts for the insertion or removal of the record `record_id`. The digests are not valid
    /// until [`update_digests`](Self::update_digests) is called.
    pub(super) fn invalidate_digest(&mut self, record_id: u64) {
        self.roster_digest.xor_digest ^= record_id;
        self.stale_digest_ranges
            [(record_id >> (u64::BITS - RecordIdRange::CHILD_COUNT.ilog2())) as usize] = true;
    }

    /// Hashes each top-level id range that has changed. The results are cached, so that a
    /// neighbour's summary cannot force this node to hash the whole roster.
    pub(super) fn update_digests(&mut self) {
        if !self.stale_digest_ranges.contains(&true) {
            return;
        }
        for child_range_index in 0..RecordIdRange::CHILD_COUNT {
            if std::mem::take(&mut self.stale_digest_ranges[child_range_index]) {
                self.top_level_digests[child_range_index] = self
                    .compute_wide_digest(RecordIdRange::ALL_IDS.get_child_range(child_range_index));
            }
        }
        let child_digests = self.top_level_digests.map(u128::to_be_bytes);
        let wide_digest = u128::from_be_bytes(crypto::hash_truncated(
            "roster",
            &[child_digests.as_flattened()],
        ));
        self.roster_digest.wide_digest = Some(wide_digest);
        self.change_digest = (self.derived_view.advertisement_record_ids.values())
            .fold(self.roster_digest.xor_digest, |digest, record_id| {
                digest ^ record_id
            });
    }

    pub fn build_summary(&self, id_range: RecordIdRange) -> RosterSyncMessage {
        RosterSyncMessage::Summary(Box::new(RosterSummary {
            id_range,
            child_digests: self.compute_child_digests(id_range),
        }))
    }

    fn compute_child_digests(
        &self,
        id_range: RecordIdRange,
    ) -> [WideDigest; RecordIdRange::CHILD_COUNT] {
        match id_range.prefix_digit_count {
            0 => self.top_level_digests,
            _ => std::array::from_fn(|child_range_index| {
                self.compute_wide_digest(id_range.get_child_range(child_range_index))
            }),
        }
    }

    /// Returns the messages to send to the neighbour that sent `remote_summary`: the records that
    /// it lacks, and summaries of the id ranges that differ.
    pub fn reconcile_with_summary(&self, remote_summary: &RosterSummary) -> Vec<RosterSyncMessage> {
        let local_digests = self.compute_child_digests(remote_summary.id_range);
        let mut missing_records: Vec<&RosterRecord> = Vec::new();
        let mut child_summaries = Vec::new();
        for (child_index, (local_digest, remote_digest)) in local_digests
            .into_iter()
            .zip(remote_summary.child_digests)
            .enumerate()
        {
            let child_range = remote_summary.id_range.get_child_range(child_index);
            if remote_digest == 0 {
                missing_records.extend(
                    self.records_by_id
                        .range(child_range.to_inclusive_range())
                        .map(|(_, roster_record)| roster_record),
                );
            } else if remote_digest != local_digest
                && child_range.prefix_digit_count < RecordIdRange::MAX_DEPTH
            {
                child_summaries.push(self.build_summary(child_range));
            }
        }
        // Root-signed records are sent first, so that an admin's member record precedes the records
        // that it signed. Among them revocations are last, so that a revoked admin's re-signed
        // records precede its revocation.
        missing_records.sort_by_key(|roster_record| {
            (
                roster_record.get_merge_stage(),
                matches!(roster_record.body, RecordBody::Revocation(_)),
            )
        });
        let encoded_records = missing_records
            .iter()
            .take(MAX_RECORDS_PER_SUMMARY)
            .map(|roster_record| roster_record.bytes().to_vec());
        pack_records(false, encoded_records)
            .into_iter()
            .chain(child_summaries)
            .collect()
    }

    fn compute_wide_digest(&self, id_range: RecordIdRange) -> WideDigest {
        let records_in_range = self.records_by_id.range(id_range.to_inclusive_range());
        let record_hashes: Vec<&[u8]> = records_in_range
            .map(|(_, roster_record)| &roster_record.full_hash[..])
            .collect();
        if record_hashes.is_empty() {
            0
        } else {
            u128::from_be_bytes(crypto::hash_truncated("span", &record_hashes))
        }
    }
}

/// Packs `encoded_records` into messages that each fit one control frame.
pub fn pack_records(
    is_flooded: bool,
    encoded_records: impl IntoIterator<Item = Vec<u8>>,
) -> Vec<RosterSyncMessage> {
    let mut record_batches: Vec<Vec<Vec<u8>>> = Vec::new();
    let mut remaining_byte_budget = 0;
    for encoded_record in encoded_records {
        let encoded_len = encoded_record.len() + 2;
        match record_batches.last_mut() {
            Some(record_batch) if encoded_len <= remaining_byte_budget => {
                record_batch.push(encoded_record)
            }
            _ => {
                record_batches.push(vec![encoded_record]);
                remaining_byte_budget = MAX_CONTROL_PAYLOAD_LEN;
            }
        }
        remaining_byte_budget = remaining_byte_budget.saturating_sub(encoded_len);
    }
    record_batches
        .into_iter()
        .map(|encoded_records| RosterSyncMessage::Records {
            is_newly_issued: is_flooded,
            encoded_records,
        })
        .collect()
}
