//! The messages with which a joiner asks any member to admit it by a published invite.
//!
//! The first request gets an offer of an address and a time. The second carries the admission record
//! that the joiner has signed from that offer. The Noise pre-shared key is derived from the invite's
//! public key, which all members know, so the request is authenticated by signatures over its
//! ephemeral key instead.

use std::net::Ipv4Addr;

use ed25519_dalek::{SigningKey, VerifyingKey};

use super::invite_records::JoinerAdmission;
use super::keys::{
    NodeIdentity, PublicKeys, read_node_public_keys, read_verifying_key, write_public_keys,
};
use super::name::Name;
use super::record::{RecordBody, RosterRecord, split_signature};
use super::stamp::RecordStamp;
use crate::crypto::{self, SecretKeyBytes};
use crate::wire::bytes::{WireReader, WireWriter};
use crate::wire::features::FeatureSet;
use crate::wire::{NodeId, ParseResult, WireParseError};

/// The first byte of a join response that holds an [`AdmissionOffer`].
pub const JOIN_RESPONSE_OFFER_TAG: u8 = 0x80;
const REQUEST_SIGNATURE_LABEL: &str = "admission request";

pub fn derive_admission_psk(invite_verifying_key: &VerifyingKey) -> SecretKeyBytes {
    crypto::derive_secret("admission psk", &[invite_verifying_key.as_bytes()])
}

/// The values that a member proposes for a joiner's admission record.
#[derive(Clone, Copy)]
pub struct AdmissionOffer {
    pub root_public_key: VerifyingKey,
    /// The record id of the published invite.
    pub invite_id: u64,
    pub ipv4: Ipv4Addr,
    pub unix_millis: u64,
}

impl AdmissionOffer {
    pub fn parse(bytes: &[u8]) -> ParseResult<Self> {
        let wire_reader = &mut WireReader::new(bytes);
        Ok(Self {
            root_public_key: read_verifying_key(wire_reader)?,
            invite_id: wire_reader.read_u64()?,
            ipv4: wire_reader.read_array::<4>()?.into(),
            unix_millis: wire_reader.read_u64()?,
        })
    }

    pub fn write(&self, output_buffer: &mut Vec<u8>) {
        output_buffer
            .put_bytes(self.root_public_key.as_bytes())
            .put_u64(self.invite_id)
            .put_bytes(&self.ipv4.octets())
            .put_u64(self.unix_millis);
    }

    /// Signs the admission record that accepts this offer for `joiner_identity` under
    /// `member_name`.
    pub fn sign_admission(
        &self,
        joiner_identity: &NodeIdentity,
        member_name: Name,
        invite_signing_key: &SigningKey,
    ) -> Vec<u8> {
        let admission =
            JoinerAdmission::new(joiner_identity, self.invite_id, member_name, self.ipv4);
        let signer_id = NodeId(self.invite_id);
        RosterRecord::sign_stamped(
            &RecordBody::Admission(admission.into()),
            Some(RecordStamp::new(signer_id, self.unix_millis)),
            signer_id,
            invite_signing_key,
            &self.root_public_key,
        )
    }
}

pub struct AdmissionRequest {
    pub public_keys: PublicKeys,
    pub requested_name: Name,
    pub features: FeatureSet,
    /// The encoded admission record, which is empty until the joiner has received an offer.
    pub admission_record: Vec<u8>,
}

impl AdmissionRequest {
    /// Encodes the request as the payload of the Noise message that starts with
    /// `ephemeral_public_key`.
    pub fn encode_and_sign(
        &self,
        joiner_identity: &NodeIdentity,
        invite_signing_key: &SigningKey,
        ephemeral_public_key: &[u8; 32],
    ) -> Vec<u8> {
        let mut bytes = Vec::new();
        write_public_keys(&mut bytes, &self.public_keys);
        bytes
            .put_u8_prefixed(self.requested_name.as_bytes())
            .put_u64(self.features.0)
            .put_u16_prefixed(&self.admission_record);
        for signing_key in [&joiner_identity.signing_key, invite_signing_key] {
            bytes.extend(crypto::sign_with_label(
                signing_key,
                REQUEST_SIGNATURE_LABEL,
                &[ephemeral_public_key, &bytes],
            ));
        }
        bytes
    }

    /// Parses a request, and verifies that `invite_verifying_key` and the joiner's key have both
    /// signed it together with `ephemeral_public_key`.
    pub fn parse_and_verify(
        bytes: &[u8],
        invite_verifying_key: &VerifyingKey,
        ephemeral_public_key: &[u8; 32],
    ) -> ParseResult<Self> {
        let (joiner_signed_message, invite_signature) = split_signature(bytes)?;
        let (request_fields, joiner_signature) = split_signature(joiner_signed_message)?;
        let wire_reader = &mut WireReader::new(request_fields);
        let admission_request = Self {
            public_keys: read_node_public_keys(wire_reader)?,
            requested_name: Name::read_from_wire(wire_reader)?,
            features: FeatureSet(wire_reader.read_u64()?),
            admission_record: wire_reader.read_u16_prefixed()?.to_vec(),
        };
        let verify_signature = |verifying_key, signed_bytes: &[u8], signature| {
            crypto::verify_with_label(
                verifying_key,
                REQUEST_SIGNATURE_LABEL,
                &[ephemeral_public_key, signed_bytes],
                signature,
            )
        };
        let is_authentic = verify_signature(
            invite_verifying_key,
            joiner_signed_message,
            invite_signature,
        ) && verify_signature(
            &admission_request.public_keys.signing_key,
            request_fields,
            joiner_signature,
        );
        is_authentic
            .then_some(admission_request)
            .ok_or(WireParseError(
                "the admission request is not signed by both the invite's key and the joiner's key",
            ))
    }
}
