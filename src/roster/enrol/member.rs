//! A member's side of enrolment by a published invite, which needs no admin to be online.

use super::checks::JoinAttempt;
use super::refusal::JoinRefusal;
use super::response::JoinDecision;
use crate::crypto::SecureRng;
use crate::crypto::noise::{HandshakeRole, NoiseHandshake};
use crate::roster::admin::AdminError;
use crate::roster::admission_request::{
    AdmissionOffer, AdmissionRequest, JOIN_RESPONSE_OFFER_TAG, derive_admission_psk,
};
use crate::roster::keys::derive_node_id;
use crate::roster::membership::LocalMembership;
use crate::roster::name::Name;
use crate::roster::record::{MemberChange, RecordBody, RosterRecord};
use crate::roster::{MembershipStatus, Roster};
use crate::wire::bytes::WireReader;
use crate::wire::frame::FrameType;

/// The maximum difference between an admission record's time and the admitting member's clock.
const MAX_OFFER_AGE_MILLIS: u64 = 60_000;

enum AdmissionResult {
    Offered(AdmissionOffer),
    /// The joiner is a member. Holds the records that were added to the roster.
    Admitted(Vec<Vec<u8>>),
}

impl LocalMembership {
    /// Processes a joiner's encoded admission request at the roster clock's time. Returns `None` if
    /// the request gets no response. The joiner is refused unless `persist_membership` succeeds.
    pub fn process_admission_request(
        &mut self,
        request_bytes: &[u8],
        rng: &mut SecureRng,
        persist_membership: &mut dyn FnMut(&Self) -> Result<(), String>,
    ) -> Option<JoinDecision> {
        // A node that is waiting for the policy may also lack cancellations and reserved names.
        if self.get_local_member().status != MembershipStatus::Active
            || self.policy_state.policy_text().is_none()
        {
            return None;
        }
        let mut wire_reader = WireReader::new(request_bytes);
        let invite_token_id = wire_reader.read_u64().ok()?;
        let noise_message = wire_reader.remaining_bytes();
        let (invite_id, mut noise_handshake, request) = (self.roster)
            .find_published_invites(|invite| invite.token_id == invite_token_id)
            .find_map(|invite_status| {
                let invite_verifying_key = &invite_status.invite.public_key;
                let psk = derive_admission_psk(invite_verifying_key);
                let mut noise_handshake =
                    NoiseHandshake::new(HandshakeRole::Responder, &psk, None, rng);
                let payload = noise_handshake.read_message(noise_message)?;
                let admission_request = AdmissionRequest::parse_and_verify(
                    &payload,
                    invite_verifying_key,
                    noise_message.first_chunk()?,
                );
                Some((
                    invite_status.invite_record.record_id(),
                    noise_handshake,
                    admission_request.ok()?,
                ))
            })?;
        let joiner_id = derive_node_id(&request.public_keys);
        // A node that has advertised itself has finished joining, so its request is a replay.
        if self.roster.get_node_advertisement(joiner_id).is_some() {
            return None;
        }
        let mut response_payload = zeroize::Zeroizing::new(Vec::new());
        let (mut added_records, mut outdated_joiner) = (Vec::new(), None);
        match self.admit_joiner(invite_id, &request, persist_membership) {
            Ok(AdmissionResult::Offered(admission_offer)) => {
                response_payload.push(JOIN_RESPONSE_OFFER_TAG);
                admission_offer.write(&mut response_payload);
            }
            Ok(AdmissionResult::Admitted(admitted_records)) => {
                self.write_join_acceptance(joiner_id, &mut response_payload);
                added_records = admitted_records;
            }
            Err(refusal) => {
                response_payload.push(refusal as u8);
                outdated_joiner = (refusal == JoinRefusal::MissingFeature).then(|| {
                    (
                        request.requested_name,
                        self.roster.get_missing_features(request.features),
                    )
                });
            }
        }
        let noise_response = noise_handshake.write_message(&response_payload)?;
        Some(JoinDecision {
            joiner_id,
            response_datagram: [&[FrameType::JoinResponse as u8], &noise_response[..]].concat(),
            added_records,
            outdated_joiner,
        })
    }

    fn admit_joiner(
        &mut self,
        invite_id: u64,
        admission_request: &AdmissionRequest,
        persist_membership: &mut dyn FnMut(&Self) -> Result<(), String>,
    ) -> Result<AdmissionResult, JoinRefusal> {
        let (roster, joiner_id) = (&self.roster, derive_node_id(&admission_request.public_keys));
        if self.is_joiner_enrolled(joiner_id, &admission_request.public_keys)? {
            return Ok(AdmissionResult::Admitted(Vec::new()));
        }
        let invite_status =
            (roster.get_published_invite(invite_id)).ok_or(JoinRefusal::InviteCancelled)?;
        let invite_options = &invite_status.invite.invite_options;
        let unix_seconds = roster.unix_millis() / 1000;
        let created_at_millis = (invite_status.invite_record.record_stamp)
            .map_or(0, |record_stamp| record_stamp.unix_millis);
        self.check_join_attempt(&JoinAttempt {
            invite_options,
            invite_use_count: invite_status.use_count,
            is_invite_cancelled: invite_status.is_cancelled,
            is_invite_expired: unix_seconds >= invite_options.expires,
            // An admission has no admin role until the inviter confirms it.
            needs_root_key: false,
            requested_name: &admission_request.requested_name,
            is_name_freed: roster
                .is_name_freed_since(&admission_request.requested_name, created_at_millis),
            joiner_features: admission_request.features,
            unix_seconds,
        })?;
        let admission_offer = AdmissionOffer {
            root_public_key: roster.root_public_key,
            invite_id,
            ipv4: (invite_options.privileges.ipv4)
                .or_else(|| roster.find_free_address(joiner_id))
                .ok_or(JoinRefusal::NoFreeAddress)?,
            unix_millis: roster.unix_millis(),
        };
        let matches_offer = |roster_record: RosterRecord| {
            let (RecordBody::Admission(admission), Some(record_stamp)) =
                (&roster_record.body, roster_record.record_stamp)
            else {
                return false;
            };
            (
                roster_record.signer_id.0,
                admission.public_keys,
                &admission.member_name,
                admission.ipv4,
            ) == (
                invite_id,
                admission_request.public_keys,
                &admission_request.requested_name,
                admission_offer.ipv4,
            ) && record_stamp
                .unix_millis
                .abs_diff(admission_offer.unix_millis)
                <= MAX_OFFER_AGE_MILLIS
        };
        if !RosterRecord::parse(&admission_request.admission_record).is_ok_and(matches_offer) {
            return Ok(AdmissionResult::Offered(admission_offer));
        }
        let admission_records = std::slice::from_ref(&admission_request.admission_record);
        self.run_transaction(
            |membership| membership.apply_records(admission_records),
            persist_membership,
        )
        .map(AdmissionResult::Admitted)
        .map_err(|error| match error {
            AdminError::PersistFailed(_) => JoinRefusal::StorageFailed,
            _ if self.roster.is_at_record_limit() => JoinRefusal::RosterFull,
            _ => JoinRefusal::InvalidKey,
        })
    }
}

impl Roster {
    /// Returns whether a member that has had `member_name` was revoked or renamed after
    /// `unix_millis`.
    fn is_name_freed_since(&self, member_name: &Name, unix_millis: u64) -> bool {
        let mut name_holder_ids: Vec<_> = (self.iter_all_members())
            .filter(|member| {
                member.name == *member_name || member.enrolment_grant.name == *member_name
            })
            .map(|member| member.id)
            .collect();
        name_holder_ids.extend(self.iter_records().filter_map(|roster_record| {
            match &roster_record.body {
                RecordBody::MemberUpdate(member_update)
                    if let MemberChange::SetName(new_name) = &member_update.attribute_change =>
                {
                    (new_name == member_name).then_some(member_update.member_id)
                }
                _ => None,
            }
        }));
        self.iter_records().any(|roster_record| {
            let node_id = match &roster_record.body {
                RecordBody::Revocation(node_id) => node_id,
                RecordBody::MemberUpdate(member_update)
                    if matches!(member_update.attribute_change, MemberChange::SetName(_)) =>
                {
                    &member_update.member_id
                }
                _ => return false,
            };
            name_holder_ids.contains(node_id)
                && roster_record
                    .record_stamp
                    .is_some_and(|record_stamp| record_stamp.unix_millis > unix_millis)
        })
    }
}
