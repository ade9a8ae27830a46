//! The published invites of a roster view, and the rule that decides which admissions are valid.
//!
//! An invite's uses go first to the members whose admin-signed record names the invite, and then to
//! admissions in order of time and node id. A member record or an admission without a use is void,
//! as is every unconfirmed admission of a cancelled invite. The result depends only on the
//! set of records.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::invite_records::{JoinerAdmission, PublishedInvite};
use super::member::UnconfirmedAdmissionState;
use super::record::{MemberGrant, ROOT_SIGNER_ID, RecordBody, RosterRecord};
use crate::wire::NodeId;

/// The number of admissions beyond an invite's use limit that the roster keeps, so that the
/// affected nodes and the admins are notified. It bounds the records that an invite's holder can
/// add.
const MAX_SURPLUS_ADMISSIONS: usize = 8;

/// An index of the published invites and the nodes that used them. All keys are the record ids of
/// invites.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PublishedInviteIndex {
    pub invites_by_record_id: BTreeMap<u64, Arc<PublishedInvite>>,
    inviter_ids: BTreeMap<u64, NodeId>,
    pub cancelled_invite_ids: BTreeSet<u64>,
    /// For each invite, the nodes that have a use by an admin-signed member record.
    confirmed_users: BTreeMap<u64, BTreeMap<NodeId, ConfirmedUser>>,
    /// The invite and node id of each member record that exceeds its invite's use limit.
    surplus_confirmations: BTreeSet<(u64, NodeId)>,
    /// For each invite that has admission records, the other nodes whose admission is valid.
    unconfirmed_ids_by_invite: BTreeMap<u64, BTreeSet<NodeId>>,
}

/// A summary of one node's member records that name one invite.
#[derive(Clone, Debug, Default, PartialEq)]
struct ConfirmedUser {
    has_admin_grant: bool,
    author_ids: BTreeSet<NodeId>,
    record_times_millis: BTreeSet<u64>,
}

pub struct RankedAdmission<'a> {
    pub admission_record: &'a RosterRecord,
    pub admission: &'a JoinerAdmission,
    pub admission_state: UnconfirmedAdmissionState,
    /// Whether the record is within [`MAX_SURPLUS_ADMISSIONS`] and so stays in the roster.
    pub is_within_surplus_limit: bool,
}

impl PublishedInviteIndex {
    /// Indexes `roster_record`, which must not be void.
    pub fn index_record(&mut self, roster_record: &RosterRecord) {
        match &roster_record.body {
            RecordBody::Invite(invite) => {
                let invite_id = roster_record.record_id();
                self.invites_by_record_id.insert(invite_id, invite.clone());
                self.inviter_ids
                    .insert(invite_id, roster_record.get_author());
            }
            RecordBody::InviteCancellation(invite_id) => {
                self.cancelled_invite_ids.insert(*invite_id);
            }
            RecordBody::Member(grant) if let Some(invite_id) = grant.invite_id => {
                let invite_users = self.confirmed_users.entry(invite_id).or_default();
                let confirmed_user = invite_users.entry(grant.node_id).or_default();
                confirmed_user.has_admin_grant |=
                    grant.is_admin && roster_record.signer_id == ROOT_SIGNER_ID;
                confirmed_user.author_ids.insert(roster_record.get_author());
                confirmed_user
                    .record_times_millis
                    .insert(get_record_unix_millis(roster_record));
            }
            _ => {}
        }
    }

    pub fn has_admissions(&self, invite_id: u64) -> bool {
        self.unconfirmed_ids_by_invite.contains_key(&invite_id)
    }

    /// Iterates over the nodes whose earliest member record is dated at or after their invite's
    /// expiry, each with that record's time in Unix milliseconds.
    pub fn iter_late_confirmations(&self) -> impl Iterator<Item = (NodeId, u64)> {
        (self.confirmed_users.iter()).flat_map(move |(invite_id, invite_users)| {
            let invite = self.invites_by_record_id.get(invite_id);
            invite_users
                .iter()
                .filter_map(move |(node_id, confirmed_user)| {
                    let unix_millis = *confirmed_user.record_times_millis.first()?;
                    (unix_millis / 1000 >= invite?.invite_options.expires)
                        .then_some((*node_id, unix_millis))
                })
        })
    }

    fn iter_confirmed_user_ids(&self, invite_id: u64) -> impl Iterator<Item = NodeId> {
        (self.confirmed_users.get(&invite_id).into_iter())
            .flat_map(BTreeMap::keys)
            .copied()
    }

    /// Iterates over the nodes that have taken a use of the invite, including revoked ones.
    pub fn iter_user_node_ids(&self, invite_id: u64) -> impl Iterator<Item = NodeId> {
        let unconfirmed_user_ids = self
            .unconfirmed_ids_by_invite
            .get(&invite_id)
            .into_iter()
            .flatten();
        self.iter_confirmed_user_ids(invite_id)
            .chain(unconfirmed_user_ids.copied())
    }

    /// Compares the number of confirmed users with the use limit. Returns `None` if the invite is
    /// unknown.
    fn compare_with_use_limit(&self, invite_id: u64) -> Option<Ordering> {
        let max_uses = self
            .invites_by_record_id
            .get(&invite_id)?
            .invite_options
            .uses as usize;
        Some(
            self.confirmed_users
                .get(&invite_id)
                .map_or(0, BTreeMap::len)
                .cmp(&max_uses),
        )
    }

    /// Returns whether member records name the invite for more nodes than it allows.
    pub fn is_overused(&self, invite_id: u64) -> bool {
        self.compare_with_use_limit(invite_id)
            .is_some_and(Ordering::is_gt)
    }

    /// Returns whether an admission record could still be valid for the invite. Expiry does not
    /// count, because the invite's holder chooses an admission's time.
    pub fn accepts_admissions(&self, invite_id: u64) -> bool {
        !self.cancelled_invite_ids.contains(&invite_id)
            && self
                .compare_with_use_limit(invite_id)
                .is_none_or(Ordering::is_lt)
    }

    /// Assigns the uses of each invite that admins in separate partitions have confirmed too often.
    /// Admins come first and always keep a use, because other records depend on their role. Then
    /// come the members that the inviter confirmed, and then the rest. A tie goes to the lower node
    /// id, which unlike a record's time does not change when the record is signed again. All records
    /// must have been indexed.
    pub fn rank_confirmations(&mut self) {
        for (invite_id, invite_users) in &mut self.confirmed_users {
            let Some(invite) = self.invites_by_record_id.get(invite_id) else {
                continue;
            };
            let inviter_id = self.inviter_ids[invite_id];
            let user_ranks = invite_users.iter().map(|(node_id, confirmed_user)| {
                (
                    !confirmed_user.has_admin_grant,
                    !confirmed_user.author_ids.contains(&inviter_id),
                    *node_id,
                )
            });
            let ranked_users = BTreeSet::from_iter(user_ranks).into_iter();
            for (is_ordinary_member, _, node_id) in
                ranked_users.skip(invite.invite_options.uses as usize)
            {
                if is_ordinary_member {
                    invite_users.remove(&node_id);
                    self.surplus_confirmations.insert((*invite_id, node_id));
                }
            }
        }
    }

    /// Returns whether `member_grant` is void because other members have all of its invite's uses.
    pub fn is_surplus_grant(&self, member_grant: &MemberGrant) -> bool {
        (member_grant.invite_id).is_some_and(|invite_id| {
            self.surplus_confirmations
                .contains(&(invite_id, member_grant.node_id))
        })
    }

    /// Assigns the uses of `invite` to its `admission_records`, and returns each node's earliest
    /// record with its state. All other records must have been indexed.
    pub fn rank_admissions<'a>(
        &mut self,
        invite_id: u64,
        invite: &PublishedInvite,
        mut admission_records: Vec<(&'a RosterRecord, &'a JoinerAdmission)>,
    ) -> Vec<RankedAdmission<'a>> {
        admission_records.sort_by_key(|(admission_record, admission)| {
            (
                get_record_unix_millis(admission_record),
                admission.node_id,
                admission_record.record_id(),
            )
        });
        let mut ranked_node_ids = BTreeSet::new();
        admission_records.retain(|(_, admission)| ranked_node_ids.insert(admission.node_id));
        let max_uses = invite.invite_options.uses as usize;
        let confirmed_invitee_ids = BTreeSet::from_iter(self.iter_confirmed_user_ids(invite_id));
        let mut unconfirmed_invite_user_ids = BTreeSet::new();
        let mut ranked_admissions = Vec::new();
        for (admission_rank, (admission_record, admission)) in
            admission_records.into_iter().enumerate()
        {
            let admission_state = if confirmed_invitee_ids.contains(&admission.node_id) {
                UnconfirmedAdmissionState::Unconfirmed
            } else if self.cancelled_invite_ids.contains(&invite_id) {
                UnconfirmedAdmissionState::InviteCancelled
            } else if confirmed_invitee_ids.len() + unconfirmed_invite_user_ids.len() < max_uses {
                unconfirmed_invite_user_ids.insert(admission.node_id);
                UnconfirmedAdmissionState::Unconfirmed
            } else {
                UnconfirmedAdmissionState::InviteExhausted
            };
            ranked_admissions.push(RankedAdmission {
                admission_record,
                admission,
                admission_state,
                is_within_surplus_limit: admission_rank
                    < max_uses.saturating_add(MAX_SURPLUS_ADMISSIONS),
            });
        }
        if self.invites_by_record_id.contains_key(&invite_id) {
            self.unconfirmed_ids_by_invite
                .insert(invite_id, unconfirmed_invite_user_ids);
        }
        ranked_admissions
    }
}

impl RankedAdmission<'_> {
    /// Returns the grant that the admission of `invite` amounts to. It has the lowest seniority, so
    /// it takes no name or address from a member that an admin enrolled, and it has no admin role.
    pub fn to_grant(&self, invite: &PublishedInvite) -> MemberGrant {
        let invite_privileges = &invite.invite_options.privileges;
        MemberGrant {
            node_id: self.admission.node_id,
            public_keys: self.admission.public_keys,
            name: self.admission.member_name.clone(),
            ipv4: self.admission.ipv4,
            is_admin: false,
            // A name or an address that an admin chose outranks one that a joiner chose.
            enrolment_order: u32::MAX
                - u32::from(invite_privileges.name.is_some() || invite_privileges.ipv4.is_some()),
            expires_at_unix_seconds: invite_privileges
                .compute_member_expiry(get_record_unix_millis(self.admission_record) / 1000),
            tags: invite_privileges.tags.clone(),
            invite_id: Some(self.admission_record.signer_id.0),
        }
    }
}

fn get_record_unix_millis(roster_record: &RosterRecord) -> u64 {
    roster_record
        .record_stamp
        .map_or(0, |record_stamp| record_stamp.unix_millis)
}
