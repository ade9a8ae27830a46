//! Logs the roster changes that this admin has made, so that the admin can be warned when a
//! concurrent change overrides one.
//!
//! Each change lists the versions that it replaces, called its predecessors. A local change that is
//! no longer in effect, and that no record lists as a predecessor, was overridden by an admin who
//! had not seen that change.

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::name::Name;
use super::record::{
    MemberAttribute, MemberChange, MemberUpdate, RecordBody, RosterRecord, compute_record_id,
};
use super::stamp::SupersededVersions;
use super::{MembershipStatus, Roster};
use crate::crypto;
use crate::wire::NodeId;

const MAX_LOGGED_CHANGES: usize = 256;
/// How long a local change that a concurrent change has overridden is reported, in milliseconds.
const CONFLICT_REPORT_DURATION_MILLIS: u64 = 7 * 24 * 3600 * 1000;

/// A roster setting whose conflicts are resolved by last-writer-wins. Each `u64` field is a
/// member's node id.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RosterSettingKey {
    Policy,
    Seal(IpNet),
    Name(u64),
    Tag(u64, Name),
    Route(u64, IpNet),
    Expiry(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChangeVersion {
    pub serial: u64,
    /// For a policy or a member name, the digest of its text. For an expiry, its Unix time or 0.
    /// For other settings, 1 if the prefix
    /// is encrypted, the tag is present or the route is approved, and 0 otherwise.
    pub value: u64,
}

impl ChangeVersion {
    pub fn compute_version_id(self) -> u32 {
        let field_bytes = [self.serial, self.value].map(u64::to_be_bytes);
        u32::from_be_bytes(crypto::hash_truncated(
            "version",
            &[field_bytes.as_flattened()],
        ))
    }
}

/// Returns the roster setting that `record_body` changes, and the version that the record sets.
pub fn get_setting_and_version(
    record_body: &RecordBody,
) -> Option<(RosterSettingKey, ChangeVersion)> {
    let (roster_setting, serial, value) = match record_body {
        RecordBody::Policy(policy_part) => (
            RosterSettingKey::Policy,
            policy_part.serial_number,
            policy_part.policy_digest,
        ),
        RecordBody::GroupSeal(prefix, seal_state) => (
            RosterSettingKey::Seal(*prefix),
            seal_state.serial_number,
            seal_state.is_sealed.into(),
        ),
        RecordBody::MemberUpdate(member_update) => {
            return Some(get_updated_setting_version(member_update));
        }
        _ => return None,
    };
    Some((roster_setting, ChangeVersion { serial, value }))
}

fn get_updated_setting_version(member_update: &MemberUpdate) -> (RosterSettingKey, ChangeVersion) {
    let (member_id, serial) = (member_update.member_id.0, member_update.serial_number);
    let (roster_setting, value) = match &member_update.attribute_change {
        MemberChange::SetName(name) => (
            RosterSettingKey::Name(member_id),
            compute_record_id(name.as_bytes()),
        ),
        MemberChange::SetExpiry(expires_at) => {
            (RosterSettingKey::Expiry(member_id), expires_at.unwrap_or(0))
        }
        MemberChange::AddTag(tag) => (RosterSettingKey::Tag(member_id, tag.clone()), 1),
        MemberChange::RemoveTag(tag) => (RosterSettingKey::Tag(member_id, tag.clone()), 0),
        MemberChange::ApproveRoute(prefix) => (RosterSettingKey::Route(member_id, *prefix), 1),
        MemberChange::WithdrawSubnetApproval(prefix) => {
            (RosterSettingKey::Route(member_id, *prefix), 0)
        }
    };
    (roster_setting, ChangeVersion { serial, value })
}

impl RosterSettingKey {
    fn get_member_id(&self) -> Option<NodeId> {
        match self {
            Self::Policy | Self::Seal(_) => None,
            Self::Name(member_id)
            | Self::Tag(member_id, _)
            | Self::Route(member_id, _)
            | Self::Expiry(member_id) => Some(NodeId(*member_id)),
        }
    }
}

impl Roster {
    /// Returns the version of `roster_setting` that is currently in effect.
    pub fn get_setting_version(&self, roster_setting: &RosterSettingKey) -> Option<ChangeVersion> {
        let member_attribute = match roster_setting {
            RosterSettingKey::Policy => {
                return self.signed_policy().map(|signed_policy| ChangeVersion {
                    serial: signed_policy.serial_number,
                    value: compute_record_id(signed_policy.policy_text.as_bytes()),
                });
            }
            RosterSettingKey::Seal(prefix) => {
                return self
                    .derived_view
                    .seal_states_by_prefix
                    .get(prefix)
                    .map(|seal_state| ChangeVersion {
                        serial: seal_state.serial_number,
                        value: seal_state.is_sealed.into(),
                    });
            }
            RosterSettingKey::Name(_) => MemberAttribute::Name,
            RosterSettingKey::Expiry(_) => MemberAttribute::Expiry,
            RosterSettingKey::Tag(_, tag) => MemberAttribute::Tag(tag.clone()),
            RosterSettingKey::Route(_, prefix) => MemberAttribute::SubnetApproval(*prefix),
        };
        let member_updates = &self.derived_view.member_updates;
        Some(
            get_updated_setting_version(
                member_updates.get(&(roster_setting.get_member_id()?, member_attribute))?,
            )
            .1,
        )
    }

    /// Returns the id of the admin who made the version of `roster_setting` that is currently in
    /// effect.
    pub fn find_setting_author(&self, roster_setting: &RosterSettingKey) -> Option<NodeId> {
        self.find_current_record(roster_setting)
            .map(RosterRecord::get_author)
    }

    /// Returns the earlier versions that a new change to `roster_setting` must list as replaced.
    /// Returns `None` if `roster_setting` has never been changed.
    pub(super) fn get_versions_to_supersede(
        &self,
        roster_setting: &RosterSettingKey,
    ) -> Option<SupersededVersions> {
        let current_record = self.find_current_record(roster_setting)?;
        let replaced_versions = current_record
            .record_stamp
            .map(|record_stamp| record_stamp.superseded_versions);
        let setting_version_id = self
            .get_setting_version(roster_setting)?
            .compute_version_id();
        Some(
            replaced_versions
                .unwrap_or_default()
                .with_version(current_record.get_author(), setting_version_id),
        )
    }

    pub(super) fn find_current_record(
        &self,
        roster_setting: &RosterSettingKey,
    ) -> Option<&RosterRecord> {
        let current_change = Some((
            roster_setting.clone(),
            self.get_setting_version(roster_setting)?,
        ));
        self.iter_change_records(roster_setting)
            .rfind(|change_record| get_setting_and_version(&change_record.body) == current_change)
    }

    fn iter_change_records<'a>(
        &'a self,
        roster_setting: &RosterSettingKey,
    ) -> impl DoubleEndedIterator<Item = &'a RosterRecord> + use<'a> {
        let record_ids = self.derived_view.record_ids_by_setting.get(roster_setting);
        record_ids
            .into_iter()
            .flatten()
            .map(|record_id| &self.records_by_id[record_id])
    }

    /// Returns whether the author of a change to `roster_setting` had seen `change_version`.
    fn is_version_superseded(
        &self,
        roster_setting: &RosterSettingKey,
        change_version: ChangeVersion,
    ) -> bool {
        let setting_version_id = change_version.compute_version_id();
        self.iter_change_records(roster_setting)
            .any(|change_record| match change_record.record_stamp {
                Some(record_stamp) => record_stamp
                    .superseded_versions
                    .contains_version(setting_version_id),
                // A record from release 0.1.0 does not list the versions that it replaces, but its
                // serial is one more than the serial that its author had seen.
                None => {
                    get_setting_and_version(&change_record.body).is_some_and(|(_, next_version)| {
                        next_version.serial.checked_sub(1) == Some(change_version.serial)
                    })
                }
            })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct LocalChange {
    setting: RosterSettingKey,
    version: ChangeVersion,
    /// The time at which this change was found to be overridden by a concurrent change, in
    /// milliseconds since 1970.
    lost_at: Option<u64>,
}

/// A log of this node's latest change to each roster setting, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LocalRosterChangeLog(Vec<LocalChange>);

impl LocalRosterChangeLog {
    /// Logs each record in `encoded_records` that this node made and that is in effect in `roster`.
    pub fn append_local_changes(&mut self, encoded_records: &[Vec<u8>], roster: &Roster) {
        let parsed_roster_records = encoded_records
            .iter()
            .flat_map(|bytes| RosterRecord::parse(bytes));
        for roster_record in parsed_roster_records
            .filter(|roster_record| roster_record.get_author() == roster.local_node_id)
        {
            if let Some((roster_setting, version)) = get_setting_and_version(&roster_record.body)
                && roster.get_setting_version(&roster_setting) == Some(version)
            {
                self.0
                    .retain(|local_change| local_change.setting != roster_setting);
                self.0.push(LocalChange {
                    setting: roster_setting,
                    version,
                    lost_at: None,
                });
            }
        }
        self.0
            .drain(..self.0.len().saturating_sub(MAX_LOGGED_CHANGES));
    }

    /// Compares each logged change with `roster`, to mark the changes that a concurrent change has
    /// overridden and to remove those that need no report.
    pub fn update_from_roster(&mut self, roster: &Roster) {
        self.0.retain_mut(|local_change| {
            let current_setting_version = roster.get_setting_version(&local_change.setting);
            if current_setting_version != Some(local_change.version)
                && roster.is_version_superseded(&local_change.setting, local_change.version)
            {
                return false;
            }
            if let Some(current_version) =
                current_setting_version.filter(|current_setting_version| {
                    current_setting_version.value == local_change.version.value
                })
            {
                local_change.version = current_version;
                local_change.lost_at = None;
                return true;
            }
            let is_member_revoked = local_change
                .setting
                .get_member_id()
                .is_some_and(|member_id| {
                    let member = roster.get_current_or_former_member(member_id);
                    member.is_none_or(|member| member.status == MembershipStatus::Revoked)
                });
            let overridden_at_unix_millis =
                *local_change.lost_at.get_or_insert(roster.unix_millis());
            !is_member_revoked
                && is_within_report_period(overridden_at_unix_millis, roster.unix_millis())
        });
    }

    /// Returns the settings on which a concurrent change has recently overridden this node's
    /// change.
    pub fn list_overridden_settings(
        &self,
        unix_millis: u64,
    ) -> impl Iterator<Item = &RosterSettingKey> {
        let is_within_report_window = move |local_change: &&LocalChange| {
            local_change
                .lost_at
                .is_some_and(|overridden_at_unix_millis| {
                    is_within_report_period(overridden_at_unix_millis, unix_millis)
                })
        };
        self.0
            .iter()
            .filter(is_within_report_window)
            .map(|local_change| &local_change.setting)
    }
}

pub(super) fn is_within_report_period(event_millis: u64, unix_millis: u64) -> bool {
    unix_millis.saturating_sub(event_millis) < CONFLICT_REPORT_DURATION_MILLIS
}
