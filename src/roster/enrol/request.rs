//! The wire format of a join request: its envelope, and the payload for the inviter.

use crate::crypto::{self, SecretKeyBytes, envelope};
use crate::roster::Roster;
use crate::roster::keys::{self, PublicKeys, derive_node_id, read_node_public_keys};
use crate::roster::name::Name;
use crate::roster::record::split_signature;
use crate::roster::token::InviteSecret;
use crate::wire::bytes::WireReader;
use crate::wire::features::FeatureSet;
use crate::wire::{NodeId, ParseResult, WireParseError};

/// The inviter id in the envelope of an admission request, which the receiving member answers itself.
pub const ANY_MEMBER_ID: NodeId = NodeId(0);

/// Decrypts the envelope of a join request, as any member can. Returns the inviter's id and the
/// message to relay to the inviter.
pub fn decrypt_join_request(roster: &Roster, datagram: &[u8]) -> Option<(NodeId, Vec<u8>)> {
    let request_bytes = envelope::decrypt_envelope(
        &keys::derive_network_fingerprint(&roster.root_public_key),
        &[],
        datagram,
    )?;
    let mut wire_reader = WireReader::new(&request_bytes);
    Some((
        wire_reader.read_node_id().ok()?,
        wire_reader.remaining_bytes().to_vec(),
    ))
}

pub(in crate::roster) struct JoinRequestPayload {
    pub joiner_id: NodeId,
    pub public_keys: PublicKeys,
    pub requested_name: Name,
    pub attempt_number: u32,
    pub features: FeatureSet,
}

impl JoinRequestPayload {
    pub(super) fn parse(bytes: &[u8], invite_secret: &InviteSecret) -> ParseResult<Self> {
        let (signed_bytes, signature) = split_signature(bytes)?;
        let mut wire_reader = WireReader::new(signed_bytes);
        let node_public_keys = read_node_public_keys(&mut wire_reader)?;
        if !crypto::verify_with_label(
            &node_public_keys.signing_key,
            "application",
            &[invite_secret, signed_bytes],
            signature,
        ) {
            return Err(WireParseError(
                "the join request is not signed by the joiner's key",
            ));
        }
        Ok(Self {
            joiner_id: derive_node_id(&node_public_keys),
            public_keys: node_public_keys,
            requested_name: Name::read_from_wire(&mut wire_reader)?,
            attempt_number: wire_reader.read_u32()?,
            // A join request from release 0.1.0 ends before the features field.
            features: wire_reader
                .read_u64()
                .map_or(FeatureSet::ALWAYS_REQUIRED, FeatureSet),
        })
    }
}

pub(super) fn derive_invite_psk(invite_secret: &InviteSecret) -> SecretKeyBytes {
    crypto::derive_secret("invite key", &[invite_secret])
}
