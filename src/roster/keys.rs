//! A node's key pairs and id, and the network identifiers that are derived from the root key.

use ed25519_dalek::{SigningKey, VerifyingKey};

use crate::crypto::{self, SecretKeyBytes};
use crate::wire::bytes::{WireReader, WireWriter};
use crate::wire::{MeshPrefix, NodeId, ParseResult, Signature, WireParseError};

/// The signer id of a record that the root key signed.
pub const ROOT_SIGNER_ID: NodeId = NodeId(0);

/// Derives a node id from both public keys, so that an admin cannot grant an existing member's id
/// again with a different key.
pub fn derive_node_id(node_public_keys: &PublicKeys) -> NodeId {
    let key_bytes: [&[u8]; 2] = [
        node_public_keys.signing_key.as_bytes(),
        &node_public_keys.exchange_key,
    ];
    NodeId(u64::from_be_bytes(crypto::hash_truncated(
        "node id", &key_bytes,
    )))
}

/// Both of a node's key pairs, derived from one stored seed.
#[derive(Clone)]
pub struct NodeIdentity {
    pub node_id: NodeId,
    pub seed: SecretKeyBytes,
    pub signing_key: SigningKey,
    pub exchange_secret: SecretKeyBytes,
}

impl NodeIdentity {
    pub fn from_seed(seed: SecretKeyBytes) -> Self {
        let signing_key = SigningKey::from_bytes(&crypto::derive_secret("signing key", &[&*seed]));
        let exchange_private_key = crypto::derive_secret("exchange key", &[&*seed]);
        let node_public_keys = PublicKeys {
            signing_key: signing_key.verifying_key(),
            exchange_key: crypto::derive_x25519_public_key(&exchange_private_key),
        };
        Self {
            node_id: derive_node_id(&node_public_keys),
            seed,
            signing_key,
            exchange_secret: exchange_private_key,
        }
    }

    pub fn public_keys(&self) -> PublicKeys {
        let exchange_key = crypto::derive_x25519_public_key(&self.exchange_secret);
        PublicKeys {
            signing_key: self.signing_key.verifying_key(),
            exchange_key,
        }
    }

    pub fn sign_with_label(
        &self,
        domain_separation_label: &str,
        signed_byte_slices: &[&[u8]],
    ) -> Signature {
        crypto::sign_with_label(
            &self.signing_key,
            domain_separation_label,
            signed_byte_slices,
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PublicKeys {
    pub signing_key: VerifyingKey,
    pub exchange_key: [u8; 32],
}

/// A hash of the root public key that identifies a network in its invites. Only members and
/// invitees know the fingerprint, so it also serves as the key for a join request's outer
/// encryption.
pub type NetworkFingerprint = [u8; 16];

pub fn derive_network_fingerprint(root_public_key: &VerifyingKey) -> NetworkFingerprint {
    crypto::hash_truncated("fingerprint", &[root_public_key.as_bytes()])
}

pub fn derive_mesh_ipv6_prefix(root_public_key: &VerifyingKey) -> MeshPrefix {
    let mut bytes: [u8; 8] = crypto::hash_truncated("prefix", &[root_public_key.as_bytes()]);
    bytes[0] = 0xfd;
    MeshPrefix(u64::from_be_bytes(bytes))
}

pub fn write_public_keys(output_buffer: &mut Vec<u8>, node_public_keys: &PublicKeys) {
    output_buffer
        .put_bytes(node_public_keys.signing_key.as_bytes())
        .put_bytes(&node_public_keys.exchange_key);
}

pub fn read_node_public_keys(wire_reader: &mut WireReader<'_>) -> ParseResult<PublicKeys> {
    Ok(PublicKeys {
        signing_key: read_verifying_key(wire_reader)?,
        exchange_key: wire_reader.read_array()?,
    })
}

pub fn read_verifying_key(wire_reader: &mut WireReader<'_>) -> ParseResult<VerifyingKey> {
    VerifyingKey::from_bytes(&wire_reader.read_array()?)
        .map_err(|_| WireParseError("invalid signing key"))
}
