//! The inviter's side of enrolment, which signs the joiner's member record.

use super::checks::JoinAttempt;
use super::refusal::JoinRefusal;
use super::request::{JoinRequestPayload, derive_invite_psk};
use super::response::JoinDecision;
use crate::crypto::SecureRng;
use crate::crypto::noise::{HandshakeRole, NoiseHandshake};
use crate::roster::MembershipStatus;
use crate::roster::admin::AdminError;
use crate::roster::invite::Invite;
use crate::roster::membership::LocalMembership;
use crate::roster::record::{MemberChange, MemberGrant, RecordBody};
use crate::wire::NodeId;
use crate::wire::bytes::WireReader;
use crate::wire::frame::FrameType;

/// The maximum number of joiners whose latest attempt number an invite records.
const MAX_RECORDED_JOIN_ATTEMPTS: usize = 64;

impl LocalMembership {
    #[cfg(any(test, fuzzing))]
    pub fn process_join_request_without_storage(
        &mut self,
        request_bytes: &[u8],
        now_unix_seconds: u64,
        rng: &mut SecureRng,
    ) -> Option<JoinDecision> {
        self.process_join_request(request_bytes, now_unix_seconds, rng, &mut |_| Ok(()))
    }

    /// Processes a join request as the inviter. Returns `None` if the request gets no response. The
    /// enrolment is refused unless `persist_membership` succeeds in storing the updated membership.
    pub fn process_join_request(
        &mut self,
        request_bytes: &[u8],
        now_unix_seconds: u64,
        rng: &mut SecureRng,
        persist_membership: &mut dyn FnMut(&Self) -> Result<(), String>,
    ) -> Option<JoinDecision> {
        let mut wire_reader = WireReader::new(request_bytes);
        let requested_invite_id = wire_reader.read_u64().ok()?;
        let invite_index = self
            .invites
            .iter()
            .position(|invite| invite.invite_id() == requested_invite_id)?;
        let uses_temporary_root_key = self.invites[invite_index].uses_temporary_root_key;
        if self.require_admin().is_err()
            && !(uses_temporary_root_key
                && self.get_local_member().status == MembershipStatus::Active)
        {
            return None;
        }
        let invite = &mut self.invites[invite_index];
        let mut noise_handshake = NoiseHandshake::new(
            HandshakeRole::Responder,
            &derive_invite_psk(&invite.secret),
            None,
            rng,
        );
        let request_payload = JoinRequestPayload::parse(
            &noise_handshake.read_message(wire_reader.remaining_bytes())?,
            &invite.secret,
        )
        .ok()?;
        let joiner_id = request_payload.joiner_id;
        record_join_attempt(invite, joiner_id, request_payload.attempt_number)?;
        let missing_features = self.roster.get_missing_features(request_payload.features);
        let requested_name = request_payload.requested_name.clone();
        let root_key = self
            .temporary_root_key
            .clone()
            .filter(|_| uses_temporary_root_key);
        let result = self.run_with_root_key(root_key, |membership| {
            membership.enrol_joiner(
                invite_index,
                request_payload,
                now_unix_seconds,
                persist_membership,
            )
        });
        let mut response_payload = zeroize::Zeroizing::new(Vec::new());
        match &result {
            Ok(_) => self.write_join_acceptance(joiner_id, &mut response_payload),
            Err(join_refusal) => response_payload.push(*join_refusal as u8),
        }
        let response_datagram = [
            &[FrameType::JoinResponse as u8],
            &noise_handshake.write_message(&response_payload)?[..],
        ]
        .concat();
        Some(JoinDecision {
            joiner_id,
            response_datagram,
            outdated_joiner: (result == Err(JoinRefusal::MissingFeature))
                .then_some((requested_name, missing_features)),
            added_records: result.unwrap_or_default(),
        })
    }

    pub(in crate::roster) fn enrol_joiner(
        &mut self,
        invite_index: usize,
        request_payload: JoinRequestPayload,
        now_unix_seconds: u64,
        persist_membership: &mut dyn FnMut(&Self) -> Result<(), String>,
    ) -> Result<Vec<Vec<u8>>, JoinRefusal> {
        if self.is_joiner_enrolled(request_payload.joiner_id, &request_payload.public_keys)? {
            return Ok(Vec::new());
        }
        self.update_local_state();
        let Invite {
            options,
            use_count,
            is_cancelled,
            serial,
            uses_temporary_root_key,
            record_id,
            ..
        } = self.invites[invite_index].clone();
        let freed_at_invite_serial = self.freed_names.get(&request_payload.requested_name);
        self.check_join_attempt(&JoinAttempt {
            invite_options: &options,
            invite_use_count: use_count,
            is_invite_cancelled: is_cancelled,
            is_invite_expired: now_unix_seconds >= options.expires,
            needs_root_key: uses_temporary_root_key || options.privileges.admin,
            requested_name: &request_payload.requested_name,
            is_name_freed: freed_at_invite_serial
                .is_some_and(|latest_serial| serial <= *latest_serial),
            joiner_features: request_payload.features,
            unix_seconds: now_unix_seconds,
        })?;
        let member_grant = self
            .build_member_grant(
                request_payload.public_keys,
                request_payload.requested_name,
                &options.privileges,
                now_unix_seconds,
            )
            .ok_or(JoinRefusal::NoFreeAddress)?;
        let member_grant_with_invite = MemberGrant {
            invite_id: record_id,
            ..member_grant
        };
        let mut signed_records = match options.privileges.replaces {
            Some(replaced_id) => self
                .sign_member_replacement_records(NodeId(replaced_id), &member_grant_with_invite)
                .map_err(|_| JoinRefusal::RosterFull)?,
            None => Vec::new(),
        };
        let replaced_member = (options.privileges.replaces).and_then(|replaced_member_id| {
            self.roster
                .get_current_or_former_member(NodeId(replaced_member_id))
        });
        let tags = replaced_member.map_or(&options.privileges.tags, |member| &member.tags);
        let tag_updates: Vec<_> = (tags.iter().skip(member_grant_with_invite.tags.len()))
            .filter_map(|tag| {
                (self.roster).build_member_update(
                    member_grant_with_invite.node_id,
                    MemberChange::AddTag(tag.clone()),
                )
            })
            .collect();
        signed_records.push(self.sign_record(&RecordBody::Member(member_grant_with_invite.into())));
        signed_records.extend(
            tag_updates
                .iter()
                .map(|record_body| self.sign_record(record_body)),
        );
        let admit_member = |candidate_membership: &mut Self| {
            candidate_membership.invites[invite_index].use_count += 1;
            candidate_membership.invites[invite_index]
                .admitted_node_ids
                .push(request_payload.joiner_id.0);
            candidate_membership.apply_records(&signed_records)
        };
        self.run_transaction(admit_member, persist_membership)
            .map_err(|error| match error {
                AdminError::PersistFailed(_) => JoinRefusal::StorageFailed,
                _ => JoinRefusal::RosterFull,
            })
    }

    /// Returns the records that revoke the member `replaced_member_id` and approve that member's
    /// routes for its replacement, whose grant is `replacement_member_grant`.
    fn sign_member_replacement_records(
        &self,
        replaced_member_id: NodeId,
        replacement_member_grant: &MemberGrant,
    ) -> Result<Vec<Vec<u8>>, AdminError> {
        let mut signed_records = if self.roster.is_revoked(replaced_member_id) {
            Vec::new()
        } else {
            self.sign_revocation(&replacement_member_grant.name, false)?
                .0
        };
        let roster_view = &self.roster.derived_view;
        let approved_subnets = roster_view
            .route_approvals
            .iter()
            .filter(|(gateway_id, prefix)| {
                *gateway_id == replaced_member_id
                    && roster_view.is_route_approved(replaced_member_id, *prefix)
            });
        signed_records.extend(approved_subnets.map(|(_, prefix)| {
            self.sign_record(&RecordBody::RouteApproval(
                replacement_member_grant.node_id,
                *prefix,
            ))
        }));
        Ok(signed_records)
    }
}

/// Records `attempt_number` as the latest attempt of `joiner_node_id`. Returns `None` if that
/// attempt or a later one was already recorded, which indicates a replay.
fn record_join_attempt(
    invite: &mut Invite,
    joiner_node_id: NodeId,
    attempt_number: u32,
) -> Option<()> {
    if invite
        .join_attempts
        .iter()
        .any(|(joiner_id, latest_attempt)| {
            *joiner_id == joiner_node_id.0 && *latest_attempt >= attempt_number
        })
    {
        return None;
    }
    invite
        .join_attempts
        .retain(|(joiner_id, _)| *joiner_id != joiner_node_id.0);
    invite
        .join_attempts
        .insert(0, (joiner_node_id.0, attempt_number));
    invite.join_attempts.truncate(MAX_RECORDED_JOIN_ATTEMPTS);
    Some(())
}
