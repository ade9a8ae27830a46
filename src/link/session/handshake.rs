//! The two handshake messages that establish a session, and the session indices that frames carry.
//!
//! An initiation is checked in order of increasing cost: a MAC that requires the mesh key, its
//! counter, the rate limits, and only then signatures and key agreement.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use rand::RngExt;
use subtle::ConstantTimeEq;

use super::cookie::{self, HandshakeAdmission, HandshakeMac, HandshakeRateLimiter, MAC_LEN};
use super::keys::SessionKeys;
use super::mesh_keys::{InitiationKey, MeshKeys};
use super::profile::LocalNodeProfile;
use super::recent_set::RecentHashSet;
use super::sessions::{EncryptedSession, RemoteSessionParams};
use crate::crypto::aead::{SessionCipherAlgorithm, has_hardware_aes};
use crate::crypto::noise::{HandshakeRole, NoiseHandshake};
use crate::crypto::{self, SecretKeyBytes, SecureRng, envelope};
use crate::drop::DropReason;
use crate::roster::Roster;
use crate::roster::keys::{NodeIdentity, PublicKeys};
use crate::roster::membership::LocalMembership;
use crate::roster::record::split_signature;
use crate::time::{Duration, Instant, seconds};
use crate::wire::NodeId;
use crate::wire::bytes::{WireReader, WireWriter};
use crate::wire::features::FeatureSet;
use crate::wire::frame::{FrameType, SealedFrameHeader};
use crate::wire::link_setup::HandshakePayload;

/// How long an initiator waits for a handshake response.
const HANDSHAKE_RESPONSE_TIMEOUT: Duration = seconds(5);
const MAX_PENDING_HANDSHAKES: usize = 256;
/// The number of invalid responses after which a pending handshake is abandoned. Checking each
/// response costs key agreements, and forging a response needs only the mesh key.
const MAX_INVALID_RESPONSES: u8 = 3;

pub struct Handshaker {
    local_identity: NodeIdentity,
    mesh_keys: MeshKeys,
    /// The MACs of the latest directed initiations (handshake initiations encrypted to this node's
    /// static key) that passed the rate limits. They are stored to detect replays.
    admitted_initiation_macs: RecentHashSet,
    /// The features that this node advertises in its handshake payloads.
    local_features: FeatureSet,
    rate_limiter: HandshakeRateLimiter,
    pending_handshakes: BTreeMap<u32, PendingHandshake>,
    /// Maps each local session index to the session's peer.
    peers_by_session_index: BTreeMap<u32, NodeId>,
    completed_handshake_count: u64,
}

/// A handshake whose initiation has been sent and whose response has not arrived.
struct PendingHandshake {
    noise_handshake: NoiseHandshake,
    responder_id: Option<NodeId>,
    /// The encoded initiation, retained so that it can be retransmitted once with a cookie proof.
    initiation_bytes: Option<Vec<u8>>,
    invalid_response_count: u8,
    expires_at: Instant,
}

/// The recipient of a handshake message, which determines whether credentials are included.
#[derive(Clone, Copy)]
pub enum HandshakeRecipient {
    /// The recipient is an unknown node at some address, and is sent this node's credentials.
    UnknownNode,
    /// A member whose roster may lack this node, and which is therefore sent this node's
    /// credentials.
    MemberNeedingCredentials(NodeId),
    /// A member that already has this node in its roster, so no credentials are sent.
    MemberHoldingLocalCredentials(NodeId),
}

/// An initiation with a valid MAC.
pub struct EncryptedInitiation<'a> {
    /// Whether the initiation is encrypted to this node's static key. Decrypting such an initiation
    /// costs a key agreement, so the rate limits apply before decryption.
    pub is_directed: bool,
    noise_message: &'a [u8],
    mac_key: SecretKeyBytes,
    initiation_mac: HandshakeMac,
    cookie_proof: HandshakeMac,
}

/// A decrypted handshake initiation whose sender is not yet authenticated.
pub struct ReceivedInitiation {
    pub payload: HandshakePayload,
    noise_handshake: NoiseHandshake,
    /// The encoded handshake payload as received, followed by its signature.
    signed_payload: Vec<u8>,
    mac_key: SecretKeyBytes,
}

pub struct ReceivedHandshakeResponse {
    pub payload: HandshakePayload,
    noise_handshake: NoiseHandshake,
    local_session_index: u32,
    cipher: SessionCipherAlgorithm,
}

/// How a rate-limited initiation is rejected.
pub enum InitiationRejection {
    SilentDrop,
    /// The cookie datagram to send to the initiator, which must then prove receipt of the cookie.
    CookieChallenge(Vec<u8>),
}

impl Handshaker {
    pub fn new(membership: &LocalMembership, rng: &mut SecureRng) -> Self {
        Self {
            local_identity: membership.local_identity.clone(),
            mesh_keys: MeshKeys::new(membership),
            admitted_initiation_macs: RecentHashSet::default(),
            local_features: FeatureSet::all_supported()
                .with_feature(FeatureSet::AES_GCM, has_hardware_aes()),
            rate_limiter: HandshakeRateLimiter::new(rng),
            pending_handshakes: BTreeMap::new(),
            peers_by_session_index: BTreeMap::new(),
            completed_handshake_count: 0,
        }
    }

    pub fn get_mesh_keys(&self) -> &MeshKeys {
        &self.mesh_keys
    }

    /// Replaces the mesh keys, and returns whether the key that is used for sending has changed.
    pub fn set_mesh_keys(&mut self, mesh_keys: MeshKeys) -> bool {
        let previous_mesh_keys = std::mem::replace(&mut self.mesh_keys, mesh_keys);
        previous_mesh_keys.get_sending_keys().mesh_key_id
            != self.mesh_keys.get_sending_keys().mesh_key_id
    }

    pub fn get_peer_by_session_index(&self, session_index: u32) -> Option<NodeId> {
        self.peers_by_session_index.get(&session_index).copied()
    }

    pub fn assign_session_index(&mut self, session_index: u32, peer_id: NodeId) {
        self.peers_by_session_index.insert(session_index, peer_id);
    }

    pub fn release_session_index(&mut self, session_index: u32) {
        self.peers_by_session_index.remove(&session_index);
    }

    pub fn completed_handshake_count(&self) -> u64 {
        self.completed_handshake_count
    }

    pub fn increment_completed_handshake_count(&mut self) {
        self.completed_handshake_count += 1;
    }

    /// Returns whether a pending initiation is addressed to `peer_id`, or to an unknown node that
    /// may be `peer_id`.
    pub fn may_have_pending_initiation_to(&self, peer_id: NodeId) -> bool {
        self.pending_handshakes.values().any(|pending_handshake| {
            pending_handshake
                .responder_id
                .is_none_or(|responder_id| responder_id == peer_id)
        })
    }

    pub fn remove_expired_handshakes(&mut self, now: Instant) {
        self.pending_handshakes
            .retain(|_, pending_handshake| pending_handshake.expires_at > now);
    }

    /// Discards the pending handshakes with `peer_id`. The caller does so once one handshake with
    /// that peer has succeeded.
    pub fn cancel_pending_handshakes(&mut self, peer_id: NodeId) {
        self.pending_handshakes
            .retain(|_, pending_handshake| pending_handshake.responder_id != Some(peer_id));
    }

    /// Starts a handshake with `handshake_recipient`, and returns the encoded initiation.
    pub fn create_initiation(
        &mut self,
        now: Instant,
        handshake_recipient: HandshakeRecipient,
        initiation_key: InitiationKey,
        local_node_profile: &mut LocalNodeProfile,
        rng: &mut SecureRng,
    ) -> Vec<u8> {
        if self.pending_handshakes.len() >= MAX_PENDING_HANDSHAKES {
            let oldest_entry = self
                .pending_handshakes
                .iter()
                .min_by_key(|(_, pending_handshake)| pending_handshake.expires_at);
            let oldest_session_index = oldest_entry.map(|(session_index, _)| *session_index);
            self.pending_handshakes
                .retain(|session_index, _| Some(*session_index) != oldest_session_index);
        }
        let payload = self.build_payload(handshake_recipient, local_node_profile, rng);
        let mut signed_payload = payload.to_bytes();
        // The payload is signed because the first Noise message does not authenticate its sender,
        // and the counter must not be forgeable.
        signed_payload.extend(
            self.local_identity
                .sign_with_label("greeting", &[&signed_payload]),
        );
        let (mut noise_handshake, mac_key) = self.create_initiator(initiation_key, rng);
        let noise_message = noise_handshake
            .write_message(&signed_payload)
            .expect("writing the first Noise message cannot fail, as it uses no remote key");
        let mut initiation_bytes =
            [&[FrameType::HandshakeInitiation as u8], &noise_message[..]].concat();
        initiation_bytes.extend(compute_mac(mac_key, &initiation_bytes));
        initiation_bytes.extend([0; MAC_LEN]);
        let pending_handshake = PendingHandshake {
            noise_handshake,
            responder_id: payload.recipient_id,
            initiation_bytes: Some(initiation_bytes.clone()),
            invalid_response_count: 0,
            expires_at: now + HANDSHAKE_RESPONSE_TIMEOUT,
        };
        self.pending_handshakes
            .insert(payload.session_index, pending_handshake);
        initiation_bytes
    }

    pub fn authenticate_initiation<'a>(
        &self,
        datagram: &'a [u8],
    ) -> Result<EncryptedInitiation<'a>, DropReason> {
        let (datagram, cookie_proof) = datagram.split_last_chunk().ok_or(DropReason::Malformed)?;
        let (message_bytes, initiation_mac) =
            datagram.split_last_chunk().ok_or(DropReason::Malformed)?;
        let (mac_key, is_directed) = self.find_mac_key(message_bytes, initiation_mac)?;
        if is_directed
            && self
                .admitted_initiation_macs
                .contains(truncate_mac(initiation_mac))
        {
            return Err(DropReason::Replay);
        }
        Ok(EncryptedInitiation {
            is_directed,
            noise_message: &message_bytes[1..],
            mac_key: mac_key.clone(),
            initiation_mac: *initiation_mac,
            cookie_proof: *cookie_proof,
        })
    }

    pub fn read_initiation(
        &self,
        encrypted_initiation: &EncryptedInitiation<'_>,
        rng: &mut SecureRng,
    ) -> Result<ReceivedInitiation, DropReason> {
        let EncryptedInitiation {
            noise_message,
            mac_key,
            ..
        } = encrypted_initiation;
        let static_private_key = &self.local_identity.exchange_secret;
        let mut noise_handshake = if encrypted_initiation.is_directed {
            NoiseHandshake::new_directed_responder(mac_key, static_private_key, noise_message, rng)
                .ok_or(DropReason::Malformed)?
        } else {
            NoiseHandshake::new(
                HandshakeRole::Responder,
                mac_key,
                Some(static_private_key),
                rng,
            )
        };
        let signed_payload = noise_handshake
            .read_message(noise_message)
            .ok_or(DropReason::Stranger)?;
        let payload = HandshakePayload::parse(split_signature(&signed_payload)?.0)?;
        let local_id = self.local_identity.node_id;
        if payload.sender_id == local_id
            || payload
                .recipient_id
                .is_some_and(|recipient_id| recipient_id != local_id)
        {
            return Err(DropReason::Misdelivered);
        }
        Ok(ReceivedInitiation {
            payload,
            noise_handshake,
            signed_payload,
            mac_key: mac_key.clone(),
        })
    }

    /// Applies the handshake rate limits to `encrypted_initiation`. `source_socket_address` is
    /// `None` if the initiation was relayed through the mesh.
    pub fn check_rate_limits(
        &mut self,
        now: Instant,
        source_socket_address: Option<SocketAddr>,
        encrypted_initiation: &EncryptedInitiation<'_>,
        rng: &mut SecureRng,
    ) -> Result<(), InitiationRejection> {
        match self.rate_limiter.check_handshake_admission(
            now,
            source_socket_address,
            &encrypted_initiation.initiation_mac,
            &encrypted_initiation.cookie_proof,
        ) {
            HandshakeAdmission::Accept => {
                if encrypted_initiation.is_directed {
                    self.admitted_initiation_macs
                        .insert(truncate_mac(&encrypted_initiation.initiation_mac));
                }
                Ok(())
            }
            HandshakeAdmission::Reject => Err(InitiationRejection::SilentDrop),
            HandshakeAdmission::CookieChallenge(cookie) => {
                let plaintext = [encrypted_initiation.initiation_mac, cookie].concat();
                Err(InitiationRejection::CookieChallenge(
                    envelope::encrypt_envelope(
                        FrameType::Cookie,
                        &*encrypted_initiation.mac_key,
                        &[],
                        &plaintext,
                        rng,
                    ),
                ))
            }
        }
    }

    /// Completes the handshake as the responder. Returns the encoded response and the new session.
    pub fn create_response(
        &self,
        now: Instant,
        received_initiation: ReceivedInitiation,
        local_node_profile: &mut LocalNodeProfile,
        rng: &mut SecureRng,
    ) -> Result<(Vec<u8>, EncryptedSession), DropReason> {
        let ReceivedInitiation {
            payload: remote_payload,
            mut noise_handshake,
            mac_key,
            ..
        } = received_initiation;
        // An initiator that addresses this node by id already has this node in its roster.
        let handshake_recipient = match remote_payload.recipient_id {
            Some(_) => HandshakeRecipient::MemberHoldingLocalCredentials(remote_payload.sender_id),
            None => HandshakeRecipient::MemberNeedingCredentials(remote_payload.sender_id),
        };
        let local_handshake_payload =
            self.build_payload(handshake_recipient, local_node_profile, rng);
        let noise_message = noise_handshake
            .write_message(&local_handshake_payload.to_bytes())
            .ok_or(DropReason::Malformed)?;
        let mut response_bytes = Vec::new();
        response_bytes
            .put_u32((FrameType::HandshakeResponse as u32) << 24 | remote_payload.session_index)
            .put_bytes(&noise_message);
        response_bytes.extend(compute_mac(&mac_key, &response_bytes));
        let session_cipher = SessionCipherAlgorithm::negotiate([
            remote_payload.features,
            local_handshake_payload.features,
        ]);
        let session = create_session(
            now,
            noise_handshake,
            session_cipher,
            local_handshake_payload.session_index,
            &remote_payload,
        );
        Ok((response_bytes, session))
    }

    pub fn read_response(
        &mut self,
        now: Instant,
        datagram: &[u8],
    ) -> Result<ReceivedHandshakeResponse, DropReason> {
        let (message_bytes, response_mac) =
            datagram.split_last_chunk().ok_or(DropReason::Malformed)?;
        self.find_mac_key(message_bytes, response_mac)?;
        let mut wire_reader = WireReader::new(message_bytes);
        let local_session_index = wire_reader.read_u32()? & SealedFrameHeader::MAX_SESSION_INDEX;
        let pending_handshake = self.pending_handshakes.get_mut(&local_session_index);
        let pending_handshake = pending_handshake.filter(|pending_handshake| {
            pending_handshake.expires_at > now
                && pending_handshake.invalid_response_count < MAX_INVALID_RESPONSES
        });
        let pending_handshake = pending_handshake.ok_or(DropReason::NoSession)?;
        let Some(payload_bytes) = pending_handshake
            .noise_handshake
            .read_message(wire_reader.remaining_bytes())
        else {
            pending_handshake.invalid_response_count += 1;
            return Err(DropReason::BadTag);
        };
        let pending_handshake = self
            .pending_handshakes
            .remove(&local_session_index)
            .expect("the pending handshake was looked up above");
        let payload = HandshakePayload::parse(&payload_bytes)?;
        if payload.sender_id == self.local_identity.node_id
            || pending_handshake
                .responder_id
                .is_some_and(|responder_id| responder_id != payload.sender_id)
        {
            return Err(DropReason::Misdelivered);
        }
        Ok(ReceivedHandshakeResponse {
            cipher: SessionCipherAlgorithm::negotiate([self.local_features, payload.features]),
            payload,
            noise_handshake: pending_handshake.noise_handshake,
            local_session_index,
        })
    }

    /// Handles a cookie challenge from a responder under load. Returns the original initiation with
    /// a cookie proof, which shows that this node receives at its source address.
    pub fn handle_cookie_challenge(&mut self, datagram: &[u8]) -> Result<Vec<u8>, DropReason> {
        let plaintext = (self.mesh_keys.iter_mac_keys())
            .find_map(|(mac_key, _)| envelope::decrypt_envelope(&**mac_key, &[], datagram))
            .ok_or(DropReason::Stranger)?;
        let mut wire_reader = WireReader::new(&plaintext);
        let initiation_mac: HandshakeMac = wire_reader.read_array()?;
        let handshake_cookie: HandshakeMac = wire_reader.read_array()?;
        let matches_challenge = |initiation_bytes: &mut Vec<u8>| {
            initiation_bytes[..initiation_bytes.len() - MAC_LEN].ends_with(&initiation_mac)
        };
        let initiation_bytes = self
            .pending_handshakes
            .values_mut()
            .find_map(|pending_handshake| {
                pending_handshake
                    .initiation_bytes
                    .take_if(matches_challenge)
            });
        let mut initiation_bytes = initiation_bytes.ok_or(DropReason::NoSession)?;
        initiation_bytes.truncate(initiation_bytes.len() - MAC_LEN);
        initiation_bytes.extend(cookie::compute_cookie_proof(
            &handshake_cookie,
            &initiation_mac,
        ));
        Ok(initiation_bytes)
    }

    pub fn is_session_index_free(&self, session_index: u32) -> bool {
        !self.peers_by_session_index.contains_key(&session_index)
            && !self.pending_handshakes.contains_key(&session_index)
    }

    pub fn choose_free_session_index(&self, rng: &mut SecureRng) -> u32 {
        loop {
            let session_index = rng.random_range(0..=SealedFrameHeader::MAX_SESSION_INDEX);
            if self.is_session_index_free(session_index) {
                return session_index;
            }
        }
    }

    fn build_payload(
        &self,
        handshake_recipient: HandshakeRecipient,
        local_node_profile: &mut LocalNodeProfile,
        rng: &mut SecureRng,
    ) -> HandshakePayload {
        let session_index = self.choose_free_session_index(rng);
        let (recipient_id, credentials) = match handshake_recipient {
            HandshakeRecipient::UnknownNode => {
                (None, local_node_profile.credential_records().to_vec())
            }
            HandshakeRecipient::MemberNeedingCredentials(recipient_node_id) => (
                Some(recipient_node_id),
                local_node_profile.credential_records().to_vec(),
            ),
            HandshakeRecipient::MemberHoldingLocalCredentials(recipient_node_id) => {
                (Some(recipient_node_id), Vec::new())
            }
        };
        HandshakePayload {
            sender_id: local_node_profile.node_id(),
            recipient_id,
            session_index,
            sender_process_epoch: local_node_profile.process_epoch(),
            handshake_counter: local_node_profile.next_message_counter(),
            credential_records: credentials,
            features: self.local_features,
        }
    }

    /// Creates the initiator's Noise handshake state, and returns it with the key for the
    /// initiation's MAC.
    fn create_initiator(
        &self,
        initiation_key: InitiationKey,
        rng: &mut SecureRng,
    ) -> (NoiseHandshake, &SecretKeyBytes) {
        let static_private_key = &self.local_identity.exchange_secret;
        let recovery_key = self.mesh_keys.get_recovery_key();
        if let InitiationKey::MemberStatic(recipient_node_id) = initiation_key
            && let Some(responder_key) = self.mesh_keys.get_static_key(recipient_node_id)
            && let Some(directed_handshake) = NoiseHandshake::new_directed_initiator(
                recovery_key,
                static_private_key,
                responder_key,
                rng,
            )
        {
            return (directed_handshake, recovery_key);
        }
        let psk = match initiation_key {
            InitiationKey::InitialMesh => &self.mesh_keys.get_initial_keys().handshake_key,
            _ => &self.mesh_keys.get_sending_keys().handshake_key,
        };
        (
            NoiseHandshake::new(HandshakeRole::Initiator, psk, Some(static_private_key), rng),
            psk,
        )
    }

    /// Returns the key under which `handshake_mac` authenticates `message_bytes`, and whether the
    /// handshake is directed, that is, encrypted to the responder's static key.
    fn find_mac_key(
        &self,
        message_bytes: &[u8],
        handshake_mac: &HandshakeMac,
    ) -> Result<(&SecretKeyBytes, bool), DropReason> {
        (self.mesh_keys.iter_mac_keys())
            .find(|(mac_key, _)| {
                !message_bytes.is_empty()
                    && compute_mac(mac_key, message_bytes)
                        .ct_eq(handshake_mac)
                        .into()
            })
            .ok_or(DropReason::Stranger)
    }
}

fn compute_mac(mac_key: &SecretKeyBytes, message_bytes: &[u8]) -> HandshakeMac {
    crypto::hash_truncated("mac", &[&**mac_key, message_bytes])
}

fn truncate_mac(handshake_mac: &HandshakeMac) -> u64 {
    u128::from_be_bytes(*handshake_mac) as u64
}

impl ReceivedInitiation {
    /// Verifies that the sender is a member, that the handshake used that member's key-exchange
    /// key, and that the payload's signature is valid.
    pub fn verify_sender(&self, roster: &Roster) -> Result<(), DropReason> {
        self.verify_signature(&get_verified_member_keys(
            &self.payload,
            &self.noise_handshake,
            roster,
        )?)
    }

    pub fn verify_signature(&self, node_public_keys: &PublicKeys) -> Result<(), DropReason> {
        let (signed_bytes, signature) = split_signature(&self.signed_payload)?;
        let is_signature_valid = crypto::verify_with_label(
            &node_public_keys.signing_key,
            "greeting",
            &[signed_bytes],
            signature,
        );
        is_signature_valid.ok_or(DropReason::NotAMember)
    }
}

impl ReceivedHandshakeResponse {
    /// Verifies that the sender is a member and that it used that member's key-exchange key.
    pub fn verify_sender(&self, roster: &Roster) -> Result<(), DropReason> {
        get_verified_member_keys(&self.payload, &self.noise_handshake, roster).map(drop)
    }

    pub fn into_session(self, now: Instant) -> EncryptedSession {
        create_session(
            now,
            self.noise_handshake,
            self.cipher,
            self.local_session_index,
            &self.payload,
        )
    }
}

fn get_verified_member_keys(
    payload: &HandshakePayload,
    noise_handshake: &NoiseHandshake,
    roster: &Roster,
) -> Result<PublicKeys, DropReason> {
    let node_public_keys = roster
        .get_active_member(payload.sender_id)
        .ok_or(DropReason::NotAMember)?
        .enrolment_grant
        .public_keys;
    let is_key_match =
        noise_handshake.remote_static_key() == Some(&node_public_keys.exchange_key[..]);
    is_key_match
        .then_some(node_public_keys)
        .ok_or(DropReason::NotAMember)
}

fn create_session(
    now: Instant,
    noise_handshake: NoiseHandshake,
    session_cipher: SessionCipherAlgorithm,
    local_session_index: u32,
    peer_handshake_payload: &HandshakePayload,
) -> EncryptedSession {
    let (send_secret, receive_secret) = noise_handshake.into_session_keys();
    let remote_params = RemoteSessionParams {
        session_index: peer_handshake_payload.session_index,
        process_epoch: peer_handshake_payload.sender_process_epoch,
        features: peer_handshake_payload.features,
    };
    let session_keys = SessionKeys::new(&send_secret, &receive_secret, session_cipher);
    EncryptedSession::new(now, session_keys, local_session_index, remote_params)
}
