//! Derives the demoted admins from a roster's role change records.
//!
//! A demotion lists the admin's records that stay valid. It does not rely on their dates, because
//! the admin chooses those.

use std::collections::{BTreeMap, BTreeSet};

use super::record::{ROOT_SIGNER_ID, RecordBody, RosterRecord};
use crate::wire::NodeId;

/// The latest complete role change of one member.
#[derive(Clone, Debug, PartialEq)]
pub struct MemberRoleState {
    pub serial_number: u64,
    pub is_demoted: bool,
    /// The time of the change, in Unix milliseconds.
    pub changed_at_unix_millis: Option<u64>,
    /// The ids of the records that the change consists of.
    pub part_record_ids: BTreeSet<u64>,
    /// The ids of the demoted admin's records that stay valid.
    pub retained_record_ids: BTreeSet<u64>,
}

/// Returns the role change in force for each member. Between equal serial numbers, a demotion wins.
pub fn collect_admin_role_states<'a>(
    roster_records: impl Iterator<Item = &'a RosterRecord>,
) -> BTreeMap<NodeId, MemberRoleState> {
    let mut parts_by_change: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for roster_record in
        roster_records.filter(|roster_record| roster_record.signer_id == ROOT_SIGNER_ID)
    {
        if let RecordBody::RoleChange(role_change_part) = &roster_record.body {
            let role_change_key = (
                role_change_part.member_id,
                role_change_part.serial_number,
                !role_change_part.is_admin,
                role_change_part.part_count,
            );
            parts_by_change
                .entry(role_change_key)
                .or_default()
                .push((roster_record, role_change_part));
        }
    }
    let mut role_states = BTreeMap::new();
    for ((member_id, serial_number, is_demoted, part_count), role_change_parts) in parts_by_change {
        let part_indexes: BTreeSet<_> = role_change_parts
            .iter()
            .map(|(_, role_change_part)| role_change_part.part_index)
            .collect();
        if !part_indexes.into_iter().eq(0..part_count) {
            continue;
        }
        let record_stamps = role_change_parts
            .iter()
            .filter_map(|(roster_record, _)| roster_record.record_stamp);
        let retained_record_ids = role_change_parts
            .iter()
            .flat_map(|(_, role_change_part)| &role_change_part.retained_record_ids);
        let role_state = MemberRoleState {
            serial_number,
            is_demoted,
            changed_at_unix_millis: record_stamps
                .map(|record_stamp| record_stamp.unix_millis)
                .min(),
            part_record_ids: role_change_parts
                .iter()
                .map(|(roster_record, _)| roster_record.record_id())
                .collect(),
            retained_record_ids: retained_record_ids.copied().collect(),
        };
        role_states.insert(member_id, role_state);
    }
    role_states
}
