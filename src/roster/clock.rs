//! The roster's wall clock, which dates records, orders changes and expires members.
//!
//! When the host's clock steps back, each member that has an expiry time gets a clock offset of the
//! same size, so that the member's remaining lifetime does not grow. A step forward reduces the
//! offsets again.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::record::RosterRecord;
use super::stamp::MAX_UNIX_MILLIS;
use super::{Member, MembershipStatus, Roster};
use crate::wire::NodeId;

/// The maximum difference between a new record's timestamp and the local clock at which the record
/// confirms that the local clock is correct.
const MAX_CONFIRMATION_SKEW_MILLIS: u64 = 5 * 60 * 1000;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RosterClock {
    pub(super) unix_millis: u64,
    /// For each node id, the milliseconds that are added to `unix_millis` when that member's expiry
    /// is checked.
    offsets: BTreeMap<u64, u64>,
}

impl RosterClock {
    /// Returns the time at which `member` expires on the local clock, in milliseconds since 1970.
    fn get_expiry_millis(&self, member: &Member) -> Option<u64> {
        let clock_offset_millis = self.offsets.get(&member.id.0).copied().unwrap_or(0);
        Some(
            member
                .expires_at?
                .saturating_mul(1000)
                .saturating_sub(clock_offset_millis),
        )
    }

    /// Returns whether `member` is active or expired, assuming that it is not revoked.
    pub(super) fn get_member_status(&self, member: &Member) -> MembershipStatus {
        match self.get_expiry_millis(member) {
            Some(expiry_millis) if expiry_millis <= self.unix_millis => MembershipStatus::Expired,
            _ => MembershipStatus::Active,
        }
    }
}

impl Roster {
    pub fn unix_millis(&self) -> u64 {
        self.clock.unix_millis
    }

    /// Advances the roster's clock to `unix_millis` as time passes normally. Member status changes
    /// only in [`update_expiries`](Self::update_expiries).
    pub fn set_clock(&mut self, unix_millis: u64) {
        self.clock.unix_millis = unix_millis.min(MAX_UNIX_MILLIS);
    }

    /// Sets the roster's clock to `unix_millis` after a discontinuity: the host's clock was set, or
    /// the node has restarted.
    pub fn apply_clock_discontinuity(&mut self, unix_millis: u64) {
        let previous_millis = self.clock.unix_millis;
        self.set_clock(unix_millis);
        // Missing arrival times of records are filled in, because a roster that release 0.1.0
        // stored has none.
        for roster_record in self.records_by_id.values() {
            self.retained_revocations
                .record_arrival(roster_record, self.clock.unix_millis);
        }
        let member_offsets_millis = self.iter_members_with_expiry().filter_map(|member| {
            let clock_offset_millis = self.clock.offsets.get(&member.id.0).copied().unwrap_or(0);
            let member_clock_millis = previous_millis.saturating_add(clock_offset_millis);
            Some((
                member.id.0,
                member_clock_millis.checked_sub(self.unix_millis())?,
            ))
        });
        self.clock.offsets = member_offsets_millis.collect();
    }

    /// Updates the status of each member that has an expiry time from the roster's clock. Returns
    /// whether any status changed.
    pub fn update_expiries(&mut self) -> bool {
        let mut has_status_changed = false;
        for member_id in &self.derived_view.expiring_node_ids {
            let member = self.derived_view.members.get_mut(member_id);
            let Some(member) = member.filter(|member| member.status != MembershipStatus::Revoked)
            else {
                continue;
            };
            // A member's expiry is never checked against a time before the member's enrolment. A
            // record timestamp after the expiry is not the enrolment time: the grant was signed
            // again, perhaps with a wrong clock.
            let record_stamp = self.records_by_id[&member.record_id].record_stamp;
            let record_stamp = record_stamp
                .filter(|record_stamp| Some(record_stamp.unix_millis / 1000) < member.expires_at);
            if let Some(clock_lag_millis @ 1..) = record_stamp.and_then(|record_stamp| {
                record_stamp.unix_millis.checked_sub(self.clock.unix_millis)
            }) {
                let clock_offset_millis = self.clock.offsets.entry(member.id.0).or_default();
                *clock_offset_millis = clock_lag_millis.max(*clock_offset_millis);
            }
            let member_status = self.clock.get_member_status(member);
            if std::mem::replace(&mut member.status, member_status) != member_status {
                self.pending_delta.changed_member_ids.insert(*member_id);
                has_status_changed = true;
            }
        }
        has_status_changed
    }

    /// Removes the clock offset of `node_id`, so that the member's expiry is checked against the
    /// current local clock only, regardless of earlier clock readings.
    pub(super) fn clear_clock_offset(&mut self, node_id: NodeId) {
        self.clock.offsets.remove(&node_id.0);
        self.update_expiries();
    }

    fn iter_members_with_expiry(&self) -> impl Iterator<Item = &Member> {
        self.derived_view
            .expiring_node_ids
            .iter()
            .map(|member_id| &self.derived_view.members[member_id])
    }

    /// Clears the members' clock offsets if one of `new_records` was made by another admin and has
    /// a timestamp close to the local clock. Clearing the offsets undoes the expiries caused by a
    /// local clock that was ahead.
    pub fn confirm_clock(&mut self, new_records: &[Vec<u8>]) {
        let confirms_local_clock = |roster_record: RosterRecord| {
            roster_record.requires_admin_signer()
                && roster_record.record_stamp.is_some_and(|record_stamp| {
                    record_stamp.author_id != self.local_node_id
                        && record_stamp.unix_millis.abs_diff(self.unix_millis())
                            <= MAX_CONFIRMATION_SKEW_MILLIS
                })
        };
        let mut parsed_roster_records = new_records
            .iter()
            .flat_map(|bytes| RosterRecord::parse(bytes));
        if !self.clock.offsets.is_empty() && parsed_roster_records.any(confirms_local_clock) {
            self.clock.offsets.clear();
        }
    }

    /// Returns whether `member` counts as expired on this node only because of its clock offset,
    /// while its expiry time is still ahead of the local clock.
    pub fn is_expired_by_offset(&self, member: &Member) -> bool {
        let expiry_unix_millis = member
            .expires_at
            .map(|expires_at_unix_seconds| expires_at_unix_seconds.saturating_mul(1000));
        member.status == MembershipStatus::Expired && expiry_unix_millis > Some(self.unix_millis())
    }

    fn iter_expiry_times(&self) -> impl Iterator<Item = u64> {
        self.iter_members_with_expiry()
            .filter_map(|member| self.clock.get_expiry_millis(member))
    }

    /// Returns the time of the next member expiry on the local clock, in seconds since 1970.
    pub fn next_expiry_unix_seconds(&self) -> Option<u64> {
        let expiry_times = self.iter_expiry_times();
        let future_expiry_times =
            expiry_times.filter(|expiry_unix_millis| *expiry_unix_millis > self.unix_millis());
        Some(future_expiry_times.min()?.div_ceil(1000))
    }

    /// Returns the roster's clock as of the latest member expiry. That value changes far less often
    /// than the current time does.
    pub(super) fn get_clock_at_last_expiry(&self) -> RosterClock {
        let expiry_times = self.iter_expiry_times();
        let elapsed_expiry_times =
            expiry_times.filter(|expiry_unix_millis| *expiry_unix_millis <= self.unix_millis());
        RosterClock {
            unix_millis: elapsed_expiry_times.max().unwrap_or(0),
            offsets: self.clock.offsets.clone(),
        }
    }

    /// Returns the serial number for a change that replaces `current_serial`. Serials form a hybrid
    /// logical clock: a change follows the changes that its author had seen, and concurrent changes
    /// are ordered by time.
    pub(super) fn get_replacement_serial(&self, current_serial: u64) -> Option<u64> {
        Some(current_serial.checked_add(1)?.max(self.unix_millis()))
    }
}
