//! The joiner's side of enrolment.

use std::collections::VecDeque;

use super::refusal::JoinRefusal;
use super::request::{ANY_MEMBER_ID, derive_invite_psk};
use super::response::{JOIN_ACCEPTED, POLICY_FLAG_ABSENT, POLICY_FLAG_PRESENT};
use crate::crypto::noise::{HandshakeRole, NoiseHandshake};
use crate::crypto::{SecretKeyBytes, SecureRng, envelope};
use crate::roster::Roster;
use crate::roster::admission_request::{
    AdmissionOffer, AdmissionRequest, JOIN_RESPONSE_OFFER_TAG, derive_admission_psk,
};
use crate::roster::invite::derive_invite_id;
use crate::roster::invite_records::derive_invite_signing_key;
use crate::roster::keys::{self, NodeIdentity, read_verifying_key, write_public_keys};
use crate::roster::membership::LocalMembership;
use crate::roster::mesh_key::MeshKeyRing;
use crate::roster::name::Name;
use crate::roster::policy_state::LocalPolicyState;
use crate::roster::seals::SealedGroupPrefixes;
use crate::roster::token::InviteToken;
use crate::wire::bytes::{WireReader, WireWriter};
use crate::wire::features::FeatureSet;
use crate::wire::frame::FrameType;
use crate::wire::mesh_key::RotatedMeshKey;
use crate::wire::{NodeId, ParseResult, WireParseError};

/// The maximum number of outstanding join requests for which a joiner accepts a response.
const MAX_PENDING_JOIN_REQUESTS: usize = 16;
/// If a default name is taken, the joiner tries the suffixes from 2 to this value, then part of its
/// node id.
const MAX_NAME_SUFFIX: u32 = 9;
/// The number of requests that a joiner sends to the inviter alone. A reachable inviter is preferred,
/// because it never admits more joiners than the invite allows.
const INVITER_ONLY_ATTEMPTS: u32 = 3;

/// Builds join requests and handles the responses.
pub struct Joiner {
    invite_token: InviteToken,
    joiner_identity: NodeIdentity,
    requested_name: Name,
    /// The default member name, which is set only if the user chose no name. In that case the
    /// joiner may request a suffixed variant of the default name.
    default_name: Option<Name>,
    /// The number of names that have been refused.
    refused_name_count: u32,
    attempt_number: u32,
    pending_handshakes: VecDeque<NoiseHandshake>,
    /// A member's offer, which the next request accepts.
    admission_offer: Option<AdmissionOffer>,
}

impl Joiner {
    pub fn new(invite_token: InviteToken, requested_name: Name, rng: &mut SecureRng) -> Self {
        let joiner_identity = NodeIdentity::from_seed(rng.generate_secret());
        Self {
            invite_token,
            joiner_identity,
            requested_name,
            default_name: None,
            refused_name_count: 0,
            attempt_number: 0,
            pending_handshakes: VecDeque::new(),
            admission_offer: None,
        }
    }

    /// Requests `default_name`, or a variant of it with a suffix such as `-2` if it is unavailable.
    pub fn with_default_name(
        invite_token: InviteToken,
        default_name: Name,
        rng: &mut SecureRng,
    ) -> Self {
        Self {
            default_name: Some(default_name.clone()),
            ..Self::new(invite_token, default_name, rng)
        }
    }

    /// Switches the requested name to the next variant of the default name. Returns false if no
    /// variant is left.
    fn advance_to_next_name(&mut self) -> bool {
        self.refused_name_count += 1;
        let disambiguating_suffix = match self.refused_name_count {
            count @ ..MAX_NAME_SUFFIX => (count + 1).to_string(),
            MAX_NAME_SUFFIX => format!("{:06x}", self.joiner_identity.node_id.0 >> 40),
            _ => return false,
        };
        let Some(default_name) = &self.default_name else {
            return false;
        };
        self.requested_name = default_name.with_suffix(&disambiguating_suffix);
        // Pending handshakes are discarded, so that a late refusal of the previous name is not
        // applied to the new name.
        self.pending_handshakes.clear();
        true
    }

    /// Builds a join request that may be sent to any member. The inviter responds to each attempt
    /// only once, so every retry needs a new request.
    pub fn create_join_request(&mut self, rng: &mut SecureRng) -> Vec<u8> {
        self.attempt_number += 1;
        let is_admission_request = self.admission_offer.is_some()
            || self.attempt_number > INVITER_ONLY_ATTEMPTS && self.attempt_number.is_multiple_of(2);
        let (recipient_id, (mut noise_handshake, payload_bytes)) = if is_admission_request {
            (ANY_MEMBER_ID, self.start_admission_handshake(rng))
        } else {
            (
                self.invite_token.inviter_id,
                self.start_inviter_handshake(rng),
            )
        };
        let noise_message = noise_handshake
            .write_message(&payload_bytes)
            .expect("writing the first Noise message cannot fail, as it uses no remote key");
        self.pending_handshakes.push_front(noise_handshake);
        self.pending_handshakes.truncate(MAX_PENDING_JOIN_REQUESTS);
        let mut request_bytes = Vec::new();
        request_bytes
            .put_node_id(recipient_id)
            .put_u64(derive_invite_id(&self.invite_token.invite_secret))
            .put_bytes(&noise_message);
        envelope::encrypt_envelope(
            FrameType::JoinRequest,
            &self.invite_token.network_fingerprint,
            &[],
            &request_bytes,
            rng,
        )
    }

    fn start_admission_handshake(&mut self, rng: &mut SecureRng) -> (NoiseHandshake, Vec<u8>) {
        let invite_signing_key = derive_invite_signing_key(&self.invite_token.invite_secret);
        let psk = derive_admission_psk(&invite_signing_key.verifying_key());
        let (noise_handshake, ephemeral_key) = NoiseHandshake::new_enrolment_initiator(&psk, rng);
        let request_bytes = AdmissionRequest {
            public_keys: self.joiner_identity.public_keys(),
            requested_name: self.requested_name.clone(),
            features: FeatureSet::all_supported(),
            admission_record: self
                .admission_offer
                .take()
                .map_or_default(|admission_offer| {
                    admission_offer.sign_admission(
                        &self.joiner_identity,
                        self.requested_name.clone(),
                        &invite_signing_key,
                    )
                }),
        };
        (
            noise_handshake,
            request_bytes.encode_and_sign(
                &self.joiner_identity,
                &invite_signing_key,
                &ephemeral_key,
            ),
        )
    }

    fn start_inviter_handshake(&self, rng: &mut SecureRng) -> (NoiseHandshake, Vec<u8>) {
        let mut payload = Vec::new();
        write_public_keys(&mut payload, &self.joiner_identity.public_keys());
        payload
            .put_u8_prefixed(self.requested_name.as_bytes())
            .put_u32(self.attempt_number)
            .put_u64(FeatureSet::all_supported().0);
        payload.extend(
            self.joiner_identity
                .sign_with_label("application", &[&self.invite_token.invite_secret, &payload]),
        );
        let noise_handshake = NoiseHandshake::new(
            HandshakeRole::Initiator,
            &derive_invite_psk(&self.invite_token.invite_secret),
            None,
            rng,
        );
        (noise_handshake, payload)
    }

    /// Handles a join response. Returns `None` if `datagram` is not a valid response from the
    /// inviter or a member, if it is an offer, or if it refuses a default name and another variant will be tried.
    pub fn handle_join_response(
        &mut self,
        datagram: &[u8],
    ) -> Option<Result<LocalMembership, JoinRefusal>> {
        let noise_message = datagram.strip_prefix(&[FrameType::JoinResponse as u8])?;
        let response_payload = self
            .pending_handshakes
            .iter_mut()
            .find_map(|noise_handshake| noise_handshake.read_message(noise_message))?;
        let response_payload = zeroize::Zeroizing::new(response_payload);
        match response_payload.split_first()? {
            (&JOIN_ACCEPTED, acceptance_bytes) => {
                self.parse_acceptance(acceptance_bytes).ok().map(Ok)
            }
            (&JOIN_RESPONSE_OFFER_TAG, offer) if self.attempt_number > INVITER_ONLY_ATTEMPTS => {
                self.admission_offer = Some(AdmissionOffer::parse(offer).ok().filter(
                    |admission_offer| {
                        keys::derive_network_fingerprint(&admission_offer.root_public_key)
                            == self.invite_token.network_fingerprint
                    },
                )?);
                None
            }
            _ => match JoinRefusal::parse(&response_payload) {
                JoinRefusal::NameTaken
                | JoinRefusal::NameFreedAfterInvite
                | JoinRefusal::NameReserved
                    if self.advance_to_next_name() =>
                {
                    None
                }
                join_refusal => Some(Err(join_refusal)),
            },
        }
    }

    fn parse_acceptance(&self, acceptance_bytes: &[u8]) -> ParseResult<LocalMembership> {
        let mut wire_reader = WireReader::new(acceptance_bytes);
        let root_public_key = read_verifying_key(&mut wire_reader)?;
        let mesh_key = SecretKeyBytes::new(wire_reader.read_array()?);
        let encoded_records = wire_reader.read_list(u8::MAX.into(), |wire_reader| {
            Ok(wire_reader.read_u16_prefixed()?.to_vec())
        })?;
        let roster = Roster::from_records(
            root_public_key,
            self.joiner_identity.node_id,
            &encoded_records,
        )
        .ok()
        .filter(|roster| {
            roster
                .get_active_member(self.joiner_identity.node_id)
                .is_some_and(|local_member| {
                    local_member.enrolment_grant.public_keys == self.joiner_identity.public_keys()
                })
        })
        .filter(|_| {
            keys::derive_network_fingerprint(&root_public_key)
                == self.invite_token.network_fingerprint
        })
        .ok_or(WireParseError(
            "the join response does not admit this node to the invite's network",
        ))?;
        let mut membership =
            LocalMembership::new(self.joiner_identity.clone(), mesh_key, None, roster);
        membership.policy_state = match wire_reader.read_u8() {
            Ok(POLICY_FLAG_ABSENT) => LocalPolicyState::without_policy(),
            Ok(POLICY_FLAG_PRESENT) => LocalPolicyState::Announced {
                serial: wire_reader.read_u64()?,
                signer: wire_reader.read_u64()?,
            },
            _ => LocalPolicyState::Unknown,
        };
        // Any member can answer an admission request, so the response cannot lower the policy below
        // the version that the admin put in the token.
        if self.attempt_number > INVITER_ONLY_ATTEMPTS
            && let Some((min_serial, NodeId(min_signer))) = self.invite_token.policy_version
            && !matches!(membership.policy_state, LocalPolicyState::Announced { serial, signer } if serial >= min_serial && signer == min_signer)
        {
            membership.policy_state = LocalPolicyState::Announced {
                serial: min_serial,
                signer: min_signer,
            };
        }
        membership.sealed_group_prefixes =
            SealedGroupPrefixes::read(&mut wire_reader).unwrap_or_default();
        membership.mesh_key_ring = MeshKeyRing::from_stored_keys(
            RotatedMeshKey::parse(wire_reader.remaining_bytes()).ok(),
            Vec::new(),
        );
        Ok(membership)
    }
}
