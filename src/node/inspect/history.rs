//! Describes roster records as history entries, for `history` and for the log.

use std::collections::{BTreeMap, BTreeSet};

use crate::api::history::{HISTORY_LOG_TARGET, HistoryEntry, RosterChange, RosterHistory};
use crate::roster::Roster;
use crate::roster::membership::LocalMembership;
use crate::roster::name::Name;
use crate::roster::record::{MemberChange, MemberGrant, ROOT_SIGNER_ID, RecordBody, RosterRecord};
use crate::wire::NodeId;

/// A change whose author and member are still node ids.
struct TimestampedRosterChange {
    unix_millis: Option<u64>,
    author_id: NodeId,
    member_id: Option<NodeId>,
    roster_change: RosterChange,
}

impl TimestampedRosterChange {
    fn into_history_entry(self, roster: &Roster) -> HistoryEntry {
        let get_member_name = |node_id: NodeId| {
            let member = roster.get_current_or_former_member(node_id);
            let member_name = member.map(|member| &member.name).or_else(|| {
                iter_voided_grants(roster)
                    .find(|grant| grant.node_id == node_id)
                    .map(|grant| &grant.name)
            });
            member_name.map_or_else(|| node_id.to_string(), Name::to_string)
        };
        HistoryEntry {
            time: self.unix_millis.map(|unix_millis| unix_millis / 1000),
            author: (self.author_id != ROOT_SIGNER_ID).then(|| get_member_name(self.author_id)),
            member: self.member_id.map(get_member_name),
            change: self.roster_change,
        }
    }
}

/// Iterates over the enrolments by former admins, whose members may be missing from the roster.
fn iter_voided_grants(roster: &Roster) -> impl Iterator<Item = &MemberGrant> {
    roster
        .iter_voided_records()
        .filter_map(|roster_record| match &roster_record.body {
            RecordBody::Member(grant) => Some(&**grant),
            _ => None,
        })
}

/// Returns all changes or, given `member_name`, those by or to a member that has or had that name.
pub fn build_roster_history(
    membership: &LocalMembership,
    member_name: Option<&Name>,
) -> RosterHistory {
    let roster = &membership.roster;
    let mut timestamped_changes = describe_records(roster, |roster_record| {
        !matches!(roster_record.body, RecordBody::Policy(_))
    });
    timestamped_changes.extend(
        membership
            .policy_history
            .0
            .iter()
            .map(|policy_history_entry| TimestampedRosterChange {
                unix_millis: policy_history_entry.unix_millis,
                author_id: NodeId(policy_history_entry.author),
                member_id: None,
                roster_change: describe_policy_change(
                    policy_history_entry.serial,
                    policy_history_entry.is_cleared,
                ),
            }),
    );
    if let Some(member_name) = member_name {
        let matching_node_ids: BTreeSet<_> = (roster.iter_all_members())
            .filter(|member| [&member.name, &member.enrolment_grant.name].contains(&member_name))
            .map(|member| member.id)
            .chain(
                iter_voided_grants(roster)
                    .filter(|grant| grant.name == *member_name)
                    .map(|grant| grant.node_id),
            )
            .collect();
        timestamped_changes.retain(|timestamped_change| {
            matching_node_ids.contains(&timestamped_change.author_id)
                || timestamped_change
                    .member_id
                    .is_some_and(|member_id| matching_node_ids.contains(&member_id))
        });
    }
    timestamped_changes.sort_by_key(|timestamped_change| timestamped_change.unix_millis);
    let mut history_entries: Vec<_> = timestamped_changes
        .into_iter()
        .map(|timestamped_change| timestamped_change.into_history_entry(roster))
        .collect();
    // An approval consists of two records. Each policy has one entry already.
    history_entries.dedup_by(|history_entry, previous_entry| {
        history_entry == previous_entry && history_entry.change != RosterChange::PolicyCleared
    });
    RosterHistory {
        changes: history_entries,
    }
}

/// Logs the changes that the records `record_ids` make.
pub fn log_added_records(roster: &Roster, record_ids: &BTreeSet<u64>) {
    if record_ids.is_empty() || !tracing::enabled!(tracing::Level::INFO) {
        return;
    }
    let timestamped_changes = describe_records(roster, |roster_record| {
        record_ids.contains(&roster_record.record_id())
    });
    let mut history_entries: Vec<_> = timestamped_changes
        .into_iter()
        .map(|timestamped_change| timestamped_change.into_history_entry(roster))
        .collect();
    history_entries.dedup();
    for history_entry in history_entries {
        tracing::info!(target: HISTORY_LOG_TARGET, "{}", history_entry.to_log_line());
    }
}

/// Describes the records for which `record_filter` is true, oldest first.
fn describe_records(
    roster: &Roster,
    record_filter: impl Fn(&RosterRecord) -> bool,
) -> Vec<TimestampedRosterChange> {
    let iter_all_records = || roster.iter_records().chain(roster.iter_voided_records());
    let mut selected_records: Vec<_> = iter_all_records()
        .filter(|roster_record| record_filter(roster_record))
        .collect();
    selected_records.sort_by_key(|roster_record| get_chronological_key(roster_record));
    let mut enrolment_records_by_node: BTreeMap<_, Vec<_>> = (selected_records.iter())
        .filter_map(|roster_record| Some((get_enrolled_node_id(roster_record)?, Vec::new())))
        .collect();
    if !enrolment_records_by_node.is_empty() {
        for roster_record in iter_all_records() {
            if let Some(node_records) = get_enrolled_node_id(roster_record)
                .and_then(|node_id| enrolment_records_by_node.get_mut(&node_id))
            {
                node_records.push(roster_record);
            }
        }
    }
    let describe_selected_record = |roster_record: &RosterRecord| {
        let node_enrolment_records = get_enrolled_node_id(roster_record)
            .map_or(&[][..], |node_id| &enrolment_records_by_node[&node_id]);
        let is_repeated_enrolment = (node_enrolment_records.iter()).any(|other_record| {
            get_chronological_key(other_record) < get_chronological_key(roster_record)
        });
        describe_record(roster, roster_record, is_repeated_enrolment)
    };
    selected_records
        .into_iter()
        .filter_map(describe_selected_record)
        .collect()
}

fn get_chronological_key(roster_record: &RosterRecord) -> impl Ord + use<> {
    (
        roster_record
            .record_stamp
            .map(|record_stamp| record_stamp.unix_millis),
        !matches!(roster_record.body, RecordBody::Network(_)),
        get_enrolled_node_id(roster_record).is_none(),
        roster_record.requires_admin_signer(),
        roster_record.record_id(),
    )
}

fn get_enrolled_node_id(roster_record: &RosterRecord) -> Option<NodeId> {
    match &roster_record.body {
        RecordBody::Member(grant) => Some(grant.node_id),
        RecordBody::Admission(admission) => Some(admission.node_id),
        _ => None,
    }
}

fn describe_policy_change(policy_serial: u64, is_policy_cleared: bool) -> RosterChange {
    if is_policy_cleared {
        RosterChange::PolicyCleared
    } else {
        RosterChange::PolicyApplied {
            serial: policy_serial,
        }
    }
}

fn describe_record(
    roster: &Roster,
    roster_record: &RosterRecord,
    is_repeated_enrolment: bool,
) -> Option<TimestampedRosterChange> {
    use RosterChange::*;
    let mut author_id = roster_record.get_author();
    let format_invite_id = |invite_id| {
        Some(format!(
            "{:08x}",
            roster.get_published_invite(invite_id)?.invite.short_id()
        ))
    };
    let (member_id, roster_change) = match &roster_record.body {
        RecordBody::Network(network) => (
            None,
            NetworkCreated {
                name: network.name.to_string(),
            },
        ),
        RecordBody::Member(grant) => {
            let is_admin = grant.is_admin && roster_record.signer_id == ROOT_SIGNER_ID;
            let roster_change = match (is_repeated_enrolment, is_admin) {
                (false, _) => Joined {
                    name: grant.name.to_string(),
                    ipv4: grant.ipv4,
                    admin: is_admin,
                },
                (true, true) => Promoted,
                (true, false) => EnrolmentConfirmed,
            };
            (Some(grant.node_id), roster_change)
        }
        RecordBody::Admission(admission) if !is_repeated_enrolment => {
            author_id = roster.get_record(roster_record.signer_id.0)?.get_author();
            let (name, ipv4) = (admission.member_name.to_string(), admission.ipv4);
            (
                Some(admission.node_id),
                Joined {
                    name,
                    ipv4,
                    admin: false,
                },
            )
        }
        RecordBody::Revocation(node_id) => (Some(*node_id), Revoked),
        RecordBody::Readmission(node_id, _) => (Some(*node_id), Readmitted),
        &RecordBody::RouteApproval(node_id, prefix) => (Some(node_id), RouteApproved { prefix }),
        RecordBody::Policy(policy_part) if policy_part.part_index == 0 => (
            None,
            describe_policy_change(policy_part.serial_number, policy_part.text_bytes.is_empty()),
        ),
        &RecordBody::GroupSeal(prefix, group_seal) if group_seal.is_sealed => {
            (None, GroupsSealed { prefix })
        }
        &RecordBody::GroupSeal(prefix, _) => (None, GroupsUnsealed { prefix }),
        RecordBody::MemberUpdate(member_update) => {
            let roster_change = match &member_update.attribute_change {
                MemberChange::SetName(name) => Renamed {
                    name: name.to_string(),
                },
                MemberChange::AddTag(tag) => TagAdded {
                    tag: tag.to_string(),
                },
                MemberChange::RemoveTag(tag) => TagRemoved {
                    tag: tag.to_string(),
                },
                &MemberChange::ApproveRoute(prefix) => RouteApproved { prefix },
                &MemberChange::WithdrawSubnetApproval(prefix) => RouteWithdrawn { prefix },
                &MemberChange::SetExpiry(expires) => ExpiryChanged { expires },
            };
            (Some(member_update.member_id), roster_change)
        }
        RecordBody::RequiredFeatures(features) => (
            None,
            FeaturesRequired {
                features: features.list_names(),
            },
        ),
        RecordBody::Invite(invite) => (
            None,
            InviteCreated {
                id: format!("{:08x}", invite.short_id()),
                uses: invite.invite_options.uses,
            },
        ),
        RecordBody::InviteCancellation(invite_id) => (
            None,
            InviteCancelled {
                id: format_invite_id(*invite_id)?,
            },
        ),
        RecordBody::RoleChange(role_change)
            if role_change.part_index == 0 && roster_record.signer_id == ROOT_SIGNER_ID =>
        {
            (
                Some(role_change.member_id),
                if role_change.is_admin {
                    Promoted
                } else {
                    Demoted
                },
            )
        }
        RecordBody::Unknown(_) => (None, Unknown),
        RecordBody::Admission(_)
        | RecordBody::Policy(_)
        | RecordBody::RoleChange(_)
        | RecordBody::NodeAdvertisement { .. } => return None,
    };
    Some(TimestampedRosterChange {
        unix_millis: roster_record
            .record_stamp
            .map(|record_stamp| record_stamp.unix_millis),
        author_id,
        member_id,
        roster_change,
    })
}
