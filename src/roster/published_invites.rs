//! Published invites, whose holder any member may admit: their state, publication and cancellation.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use ed25519_dalek::VerifyingKey;

use super::admin::AdminError;
use super::conflicts::is_within_report_period;
use super::invite_records::{JoinerAdmission, PublishedInvite, derive_invite_signing_key};
use super::membership::LocalMembership;
use super::name::Name;
use super::record::{MAX_GRANT_TAGS, ROOT_SIGNER_ID, RecordBody, RosterRecord, compute_record_id};
use super::{Member, MembershipStatus, Roster, UnconfirmedAdmissionState};
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;

/// The maximum number of an invite's users whose records are sent to a node with a void admission.
const MAX_USERS_IN_VOID_ADMISSION_PROOF: usize = 32;

/// A published invite and its current state in the roster.
#[derive(Clone, Copy)]
pub struct InviteWithStatus<'a> {
    pub invite_record: &'a RosterRecord,
    pub invite: &'a PublishedInvite,
    pub use_count: u32,
    pub is_cancelled: bool,
}

impl InviteWithStatus<'_> {
    pub fn is_open(&self, unix_seconds: u64) -> bool {
        let invite_options = &self.invite.invite_options;
        !self.is_cancelled
            && self.use_count < invite_options.uses
            && unix_seconds < invite_options.expires
    }
}

impl Roster {
    /// Returns the published invite with the record id `invite_id`, unless it is void.
    pub fn get_published_invite(&self, invite_id: u64) -> Option<InviteWithStatus<'_>> {
        let published_invite_table = &self.derived_view.invites;
        let invite = published_invite_table
            .invites_by_record_id
            .get(&invite_id)?;
        Some(InviteWithStatus {
            invite,
            invite_record: &self.records_by_id[&invite_id],
            use_count: published_invite_table.iter_user_node_ids(invite_id).count() as u32,
            is_cancelled: published_invite_table
                .cancelled_invite_ids
                .contains(&invite_id),
        })
    }

    /// Iterates over the published invites for which `predicate` is true.
    pub fn find_published_invites(
        &self,
        predicate: impl Fn(&PublishedInvite) -> bool,
    ) -> impl Iterator<Item = InviteWithStatus<'_>> {
        (self.derived_view.invites.invites_by_record_id.iter())
            .filter(move |(_, invite)| predicate(invite))
            .filter_map(|(invite_id, _)| self.get_published_invite(*invite_id))
    }

    /// Returns whether a published invite that is open at `unix_seconds` is for `member_name`.
    pub fn is_name_reserved(&self, member_name: &Name, unix_seconds: u64) -> bool {
        self.find_published_invites(|invite| {
            invite.invite_options.privileges.name.as_ref() == Some(member_name)
        })
        .any(|invite_status| invite_status.is_open(unix_seconds))
    }

    /// Returns the addresses that open published invites are for.
    pub(super) fn list_reserved_addresses(&self) -> BTreeSet<Ipv4Addr> {
        self.find_published_invites(|invite| invite.invite_options.privileges.ipv4.is_some())
            .filter(|invite_status| invite_status.is_open(self.unix_millis() / 1000))
            .filter_map(|invite_status| invite_status.invite.invite_options.privileges.ipv4)
            .collect()
    }

    /// Returns the earliest expiry after `unix_seconds` among the published invites, in Unix
    /// seconds.
    pub fn get_next_invite_expiry(&self, unix_seconds: u64) -> Option<u64> {
        let invite_expiries = (self.derived_view.invites.invites_by_record_id.values())
            .map(|invite| invite.invite_options.expires);
        invite_expiries
            .filter(|expires_at_unix_seconds| *expires_at_unix_seconds > unix_seconds)
            .min()
    }

    /// Returns the key that must have signed `admission_record`, or `None` if its invite is unknown
    /// or does not allow it.
    pub(super) fn find_admission_verifying_key(
        &self,
        admission_record: &RosterRecord,
        admission: &JoinerAdmission,
    ) -> Option<&VerifyingKey> {
        let invite_record = self.records_by_id.get(&admission_record.signer_id.0)?;
        let RecordBody::Invite(invite) = &invite_record.body else {
            return None;
        };
        let is_admission_allowed = admission.node_id != ROOT_SIGNER_ID
            && (admission.node_id == self.local_node_id
                || !self.derived_view.is_record_void(invite_record))
            && invite.allows_admission(admission, admission_record.record_stamp?.unix_millis)
            && admission.proves_key_possession(invite_record.record_id());
        is_admission_allowed.then_some(&invite.public_key)
    }

    /// Returns whether `roster_record` is an admission that may be merged from a handshake. Its
    /// holder could have backdated it, so the invite must still be open. A joiner that has yet to
    /// receive the roster is exempt, because it could otherwise not link to the member that
    /// admitted it.
    pub(super) fn accepts_admission_credential(&self, roster_record: &RosterRecord) -> bool {
        let has_received_roster = || {
            (self.derived_view.node_advertisements.keys())
                .any(|node_id| *node_id != self.local_node_id)
        };
        matches!(roster_record.body, RecordBody::Admission(_))
            && (self.get_published_invite(roster_record.signer_id.0)).is_some_and(|invite_status| {
                invite_status.is_open(self.unix_millis() / 1000) || !has_received_roster()
            })
    }

    /// Iterates over the members that have an [`UnconfirmedAdmissionState`].
    pub fn iter_admission_based_members(&self) -> impl Iterator<Item = &Member> {
        self.derived_view
            .admission_based_node_ids
            .iter()
            .map(|node_id| &self.derived_view.members[node_id])
    }

    pub(super) fn iter_unconfirmed_members(&self) -> impl Iterator<Item = &Member> {
        self.iter_admission_based_members()
            .filter(|member| member.status != MembershipStatus::Revoked)
    }

    /// Returns the records that prove to `node_id` that its admission is void, excluding that
    /// node's credentials.
    pub(super) fn list_records_voiding_admission(&self, node_id: NodeId) -> Vec<Vec<u8>> {
        let member = self.get_current_or_former_member(node_id);
        let admission_state_and_invite = member.and_then(|member| {
            member
                .admission_record_state
                .zip(member.enrolment_grant.invite_id)
        });
        let mut admission_voiding_records: Vec<_> = match admission_state_and_invite {
            Some((UnconfirmedAdmissionState::InviteExhausted, invite_id)) => {
                (self.derived_view.invites.iter_user_node_ids(invite_id))
                    .take(MAX_USERS_IN_VOID_ADMISSION_PROOF)
                    .flat_map(|invite_user_node_id| {
                        self.list_records_taking_use(invite_id, invite_user_node_id)
                    })
                    .collect()
            }
            Some((UnconfirmedAdmissionState::InviteCancelled, invite_id)) => (self.iter_records())
                .find(|roster_record| {
                    roster_record.body == RecordBody::InviteCancellation(invite_id)
                })
                .map_or_default(|roster_record| self.prepend_signer_credentials(roster_record)),
            _ => return Vec::new(),
        };
        let mut known_records = BTreeSet::from_iter(self.get_credentials(node_id));
        admission_voiding_records.retain(|record_bytes| known_records.insert(record_bytes.clone()));
        admission_voiding_records
    }

    /// Returns the records by which `user_node_id` has a use of the invite `invite_id`, with their
    /// signers' credentials. All of its member records are included, because each affects its rank.
    fn list_records_taking_use(&self, invite_id: u64, user_node_id: NodeId) -> Vec<Vec<u8>> {
        let member_records = self.iter_records().filter(|roster_record| {
            matches!(&roster_record.body, RecordBody::Member(grant) if (grant.node_id, grant.invite_id) == (user_node_id, Some(invite_id)))
        });
        member_records
            .flat_map(|roster_record| self.prepend_signer_credentials(roster_record))
            .chain(self.get_credentials(user_node_id))
            .collect()
    }

    fn prepend_signer_credentials(&self, roster_record: &RosterRecord) -> Vec<Vec<u8>> {
        let mut encoded_records = self.get_credentials(roster_record.signer_id);
        encoded_records.push(roster_record.bytes().to_vec());
        encoded_records
    }
}

impl LocalMembership {
    /// Publishes the latest local invite, if any member may admit its holder. Returns the records
    /// that were added to the roster.
    pub fn publish_latest_invite(&mut self) -> Result<Vec<Vec<u8>>, AdminError> {
        // A node of an older release rejects admission records, so the network must exclude it.
        let can_publish_invite = self.roster.requires_features(FeatureSet::PUBLISHED_INVITES)
            && !self.roster.is_at_record_limit()
            && !self.is_root_key_temporary;
        let Some(invite) = self.invites.last().filter(|invite| {
            let invite_privileges = &invite.options.privileges;
            can_publish_invite
                && !invite_privileges.requires_inviter
                && invite_privileges.replaces.is_none()
                && invite_privileges.tags.len() <= MAX_GRANT_TAGS
        }) else {
            return Ok(Vec::new());
        };
        let published_invite = PublishedInvite {
            token_id: invite.invite_id(),
            public_key: derive_invite_signing_key(&invite.secret).verifying_key(),
            invite_options: invite.options.clone(),
        };
        let invite_record = self.sign_record(&RecordBody::Invite(published_invite.into()));
        let invite_index = self.invites.len() - 1;
        self.invites[invite_index].record_id = Some(compute_record_id(&invite_record));
        self.apply_records(&[invite_record])
    }

    /// Cancels the local or published invite whose short id is `short_invite_id`. Returns the
    /// records that were added to the roster, or `None` if there is no such invite.
    pub fn cancel_invite(
        &mut self,
        short_invite_id: u32,
    ) -> Result<Option<Vec<Vec<u8>>>, AdminError> {
        let published_invite_ids: BTreeSet<_> = (self.roster)
            .find_published_invites(|invite| invite.short_id() == short_invite_id)
            .map(|invite_status| invite_status.invite_record.record_id())
            .collect();
        let local_invite = self
            .invites
            .iter_mut()
            .find(|invite| invite.short_id() == short_invite_id);
        match local_invite {
            Some(invite) => invite.is_cancelled = true,
            None if published_invite_ids.is_empty() => return Ok(None),
            None => self.require_admin()?,
        }
        let cancellation_records =
            self.sign_invite_cancellations(&self.roster, published_invite_ids);
        if !cancellation_records.is_empty() {
            self.require_admin()?;
        }
        self.apply_records(&cancellation_records).map(Some)
    }

    /// Signs the records that cancel those of `invite_ids` that could still admit a node in `roster`.
    /// The known admissions are confirmed first, so that they stay valid.
    pub(super) fn sign_invite_cancellations(
        &self,
        roster: &Roster,
        mut invite_ids: BTreeSet<u64>,
    ) -> Vec<Vec<u8>> {
        invite_ids.retain(|invite_id| roster.derived_view.invites.accepts_admissions(*invite_id));
        let confirmation_record_bodies = (roster.iter_unconfirmed_members())
            .filter(|member| {
                (member.enrolment_grant.invite_id)
                    .is_some_and(|invite_id| invite_ids.contains(&invite_id))
            })
            .map(|member| RecordBody::Member(self.build_confirmed_member_grant(member).into()));
        let cancellation_bodies = invite_ids
            .iter()
            .copied()
            .map(RecordBody::InviteCancellation);
        confirmation_record_bodies
            .chain(cancellation_bodies)
            .map(|record_body| self.sign_record(&record_body))
            .collect()
    }

    /// Returns the record ids of the published invites that `author_id` created.
    pub(super) fn list_invites_by_author(&self, author_id: NodeId) -> BTreeSet<u64> {
        let invite_ids = self
            .roster
            .derived_view
            .invites
            .invites_by_record_id
            .keys()
            .copied();
        invite_ids
            .filter(|invite_id| self.roster.records_by_id[invite_id].get_author() == author_id)
            .collect()
    }

    /// Copies the uses and the cancellation of each published invite from the roster to the local
    /// invite, and records when each void admission was first seen.
    pub(super) fn update_published_invites(&mut self) {
        let roster = &self.roster;
        // Expired invites are included, because an admission may arrive after the expiry.
        for invite in self.invites.iter_mut().filter(|invite| invite.is_open(0)) {
            let Some(invite_id) = invite.record_id else {
                continue;
            };
            let Some(invite_status) = roster.get_published_invite(invite_id) else {
                invite.is_cancelled = true;
                continue;
            };
            invite.is_cancelled = invite_status.is_cancelled;
            if invite_status.use_count > invite.use_count {
                invite.use_count = invite_status.use_count;
                let invite_user_node_ids =
                    roster.derived_view.invites.iter_user_node_ids(invite_id);
                invite.admitted_node_ids = invite_user_node_ids.map(|node_id| node_id.0).collect();
            }
        }
        let void_members = roster
            .iter_admission_based_members()
            .filter(|member| member.has_void_admission());
        self.void_admission_times = void_members
            .map(|member| {
                let first_seen_millis = self.void_admission_times.get(&member.id.0).copied();
                (
                    member.id.0,
                    first_seen_millis.unwrap_or(roster.unix_millis()),
                )
            })
            .collect();
    }

    /// Iterates over the nodes whose admission this node has recently found to be void.
    pub fn list_recent_void_admissions(&self, unix_millis: u64) -> impl Iterator<Item = &Member> {
        (self.void_admission_times.iter())
            .filter(move |(_, seen_millis)| is_within_report_period(**seen_millis, unix_millis))
            .filter_map(|(node_id, _)| self.roster.get_current_or_former_member(NodeId(*node_id)))
    }
}
