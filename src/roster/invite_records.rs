//! The bodies of the two records that let any member admit an invite's holder: the invite's limits,
//! which an admin signs, and the admission, which the holder signs with the invite's key.
//!
//! The invite's signing key is derived from the token's secret. Members know only its public half,
//! so they can verify an admission but cannot create one.

use std::net::Ipv4Addr;

use ed25519_dalek::{SigningKey, VerifyingKey};

use super::invite::{InviteOptions, InvitePrivileges};
use super::keys::{
    NodeIdentity, PublicKeys, derive_node_id, read_node_public_keys, read_verifying_key,
    write_public_keys,
};
use super::name::Name;
use super::token::InviteSecret;
use crate::crypto;
use crate::wire::bytes::{WireReader, WireWriter, encode_flag_bit};
use crate::wire::{NodeId, ParseResult, Signature};

const FLAG_IS_ADMIN: u8 = 0x01;
const FLAG_HAS_LIFETIME: u8 = 0x02;
const FLAG_HAS_MEMBER_EXPIRY: u8 = 0x04;
const FLAG_HAS_NAME: u8 = 0x08;
const FLAG_HAS_ADDRESS: u8 = 0x10;
const POSSESSION_SIGNATURE_LABEL: &str = "admission key possession";

pub fn derive_invite_signing_key(invite_secret: &InviteSecret) -> SigningKey {
    SigningKey::from_bytes(&crypto::derive_secret(
        "invite signing key",
        &[invite_secret],
    ))
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublishedInvite {
    /// The id that is derived from the invite's secret, by which a join request names the invite.
    pub token_id: u64,
    pub public_key: VerifyingKey,
    pub invite_options: InviteOptions,
}

impl PublishedInvite {
    /// Returns the id that `invite --list` shows.
    pub fn short_id(&self) -> u32 {
        (self.token_id >> 32) as u32
    }

    /// Returns whether the invite's name, address and expiry allow `admission` at `unix_millis`.
    pub fn allows_admission(&self, admission: &JoinerAdmission, unix_millis: u64) -> bool {
        let required_name = self.invite_options.privileges.name.as_ref();
        unix_millis / 1000 < self.invite_options.expires
            && required_name
                .is_none_or(|required_member_name| *required_member_name == admission.member_name)
            && (self.invite_options.privileges.ipv4)
                .is_none_or(|mesh_ipv4| mesh_ipv4 == admission.ipv4)
    }

    pub(super) fn write(&self, output_buffer: &mut Vec<u8>) {
        let invite_privileges = &self.invite_options.privileges;
        output_buffer
            .put_u64(self.token_id)
            .put_bytes(self.public_key.as_bytes())
            .put_u32(self.invite_options.uses)
            .put_u64(self.invite_options.expires)
            .put_u8(
                encode_flag_bit(invite_privileges.admin, FLAG_IS_ADMIN)
                    | encode_flag_bit(
                        invite_privileges.lifetime_seconds.is_some(),
                        FLAG_HAS_LIFETIME,
                    )
                    | encode_flag_bit(
                        invite_privileges.expires_at.is_some(),
                        FLAG_HAS_MEMBER_EXPIRY,
                    )
                    | encode_flag_bit(invite_privileges.name.is_some(), FLAG_HAS_NAME)
                    | encode_flag_bit(invite_privileges.ipv4.is_some(), FLAG_HAS_ADDRESS),
            );
        for time_seconds in
            (invite_privileges.lifetime_seconds.iter()).chain(&invite_privileges.expires_at)
        {
            output_buffer.put_u64(*time_seconds);
        }
        if let Some(required_name) = &invite_privileges.name {
            output_buffer.put_u8_prefixed(required_name.as_bytes());
        }
        if let Some(ipv4) = invite_privileges.ipv4 {
            output_buffer.put_bytes(&ipv4.octets());
        }
        output_buffer.put_list(&invite_privileges.tags, |output_buffer, member_tag| {
            output_buffer.put_u8_prefixed(member_tag.as_bytes())
        });
    }

    pub(super) fn read(wire_reader: &mut WireReader<'_>, max_tags: usize) -> ParseResult<Self> {
        let (token_id, public_key) = (wire_reader.read_u64()?, read_verifying_key(wire_reader)?);
        let (max_uses, expires_at_unix_seconds, flag_bits) = (
            wire_reader.read_u32()?,
            wire_reader.read_u64()?,
            wire_reader.read_u8()?,
        );
        let has_flag = |flag_bit| flag_bits & flag_bit != 0;
        let invite_privileges = InvitePrivileges {
            admin: has_flag(FLAG_IS_ADMIN),
            lifetime_seconds: wire_reader
                .read_optional(has_flag(FLAG_HAS_LIFETIME), WireReader::read_u64)?,
            expires_at: wire_reader
                .read_optional(has_flag(FLAG_HAS_MEMBER_EXPIRY), WireReader::read_u64)?,
            name: wire_reader.read_optional(has_flag(FLAG_HAS_NAME), Name::read_from_wire)?,
            ipv4: wire_reader.read_optional(has_flag(FLAG_HAS_ADDRESS), |wire_reader| {
                Ok(wire_reader.read_array::<4>()?.into())
            })?,
            tags: wire_reader.read_list(max_tags, Name::read_from_wire)?,
            ..InvitePrivileges::default()
        };
        Ok(Self {
            token_id,
            public_key,
            invite_options: InviteOptions {
                uses: max_uses,
                expires: expires_at_unix_seconds,
                privileges: invite_privileges,
            },
        })
    }
}

/// A joiner's keys, name and address. Its tags and lifetime are those of the invite, so a joiner
/// cannot exceed them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JoinerAdmission {
    /// The node id, which is derived from `public_keys`.
    pub node_id: NodeId,
    pub public_keys: PublicKeys,
    pub member_name: Name,
    pub ipv4: Ipv4Addr,
    /// The joiner's signature over the invite's record id. Without it, an invite's holder could
    /// apply the invite to another member's keys.
    possession_signature: Signature,
}

impl JoinerAdmission {
    pub fn new(
        joiner_identity: &NodeIdentity,
        invite_id: u64,
        member_name: Name,
        mesh_ipv4: Ipv4Addr,
    ) -> Self {
        Self {
            node_id: joiner_identity.node_id,
            public_keys: joiner_identity.public_keys(),
            member_name,
            ipv4: mesh_ipv4,
            possession_signature: joiner_identity
                .sign_with_label(POSSESSION_SIGNATURE_LABEL, &[&invite_id.to_be_bytes()]),
        }
    }

    /// Returns whether the owner of `public_keys` signed this admission for the invite `invite_id`.
    pub fn proves_key_possession(&self, invite_id: u64) -> bool {
        crypto::verify_with_label(
            &self.public_keys.signing_key,
            POSSESSION_SIGNATURE_LABEL,
            &[&invite_id.to_be_bytes()],
            &self.possession_signature,
        )
    }

    pub(super) fn write(&self, output_buffer: &mut Vec<u8>) {
        write_public_keys(output_buffer, &self.public_keys);
        output_buffer
            .put_u8_prefixed(self.member_name.as_bytes())
            .put_bytes(&self.ipv4.octets())
            .put_bytes(&self.possession_signature);
    }

    pub(super) fn read(wire_reader: &mut WireReader<'_>) -> ParseResult<Self> {
        let node_public_keys = read_node_public_keys(wire_reader)?;
        Ok(Self {
            node_id: derive_node_id(&node_public_keys),
            public_keys: node_public_keys,
            member_name: Name::read_from_wire(wire_reader)?,
            ipv4: wire_reader.read_array::<4>()?.into(),
            possession_signature: wire_reader.read_array()?,
        })
    }
}
