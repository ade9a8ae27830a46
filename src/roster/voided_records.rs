//! A local archive of the records that left the roster because their signer was revoked or demoted.
//! They have no effect and are not sent to other nodes, but `history` still shows them.

use super::persistent_map::PersistentMap;
use super::record::{RecordBody, RosterRecord};

const MAX_VOIDED_RECORDS: usize = 1024;

/// The records by timestamp and record id.
#[derive(Clone, Default)]
pub struct VoidedRecords(PersistentMap<(Option<u64>, u64), RosterRecord>);

impl VoidedRecords {
    /// Adds `roster_record` if an admin signed it, and evicts the oldest record if there are too
    /// many. Policies have their own log.
    pub fn insert_record(&mut self, roster_record: &RosterRecord) {
        if !roster_record.requires_admin_signer()
            || matches!(roster_record.body, RecordBody::Policy(_))
        {
            return;
        }
        let unix_millis = roster_record
            .record_stamp
            .map(|record_stamp| record_stamp.unix_millis);
        self.0.insert_mut(
            (unix_millis, roster_record.record_id()),
            roster_record.clone(),
        );
        if self.0.size() > MAX_VOIDED_RECORDS
            && let Some((&oldest_key, _)) = self.0.first()
        {
            self.0.remove_mut(&oldest_key);
        }
    }

    pub fn iter_records(&self) -> impl Iterator<Item = &RosterRecord> {
        self.0.values()
    }
}
