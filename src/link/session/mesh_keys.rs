//! The keys that the link layer derives from the mesh keys, and the choice of one for a handshake.
//!
//! One mesh key is used for sending, and all known ones are accepted. A peer that may lack the
//! sending key gets a *directed* initiation, whose PSK comes from a key agreement with its static key.

use crate::crypto::{self, SecretKeyBytes, envelope};
use crate::roster::membership::LocalMembership;
use crate::roster::{Member, MemberMap, MembershipStatus};
use crate::wire::NodeId;

/// Identifies a mesh key within this process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct MeshKeyId(u64);

#[derive(Clone)]
pub struct DerivedMeshKeys {
    pub mesh_key_id: MeshKeyId,
    pub beacon_key: SecretKeyBytes,
    pub handshake_key: SecretKeyBytes,
}

impl DerivedMeshKeys {
    fn new(mesh_key: &SecretKeyBytes) -> Self {
        let key_id_bytes = crypto::hash_truncated("mesh key id", &[&**mesh_key]);
        Self {
            mesh_key_id: MeshKeyId(u64::from_be_bytes(key_id_bytes)),
            beacon_key: crypto::derive_secret("beacon key", &[&**mesh_key]),
            handshake_key: crypto::derive_secret("handshake key", &[&**mesh_key]),
        }
    }
}

/// Selects the key that protects a handshake initiation.
#[derive(Clone, Copy)]
pub enum InitiationKey {
    SendingMesh,
    /// The network's initial mesh key. Every former member can decrypt an initiation that uses this
    /// key.
    InitialMesh,
    /// A key derived from the given member's static key. Until the mesh key has been rotated, this
    /// variant is equivalent to `SendingMesh`.
    MemberStatic(NodeId),
}

pub struct MeshKeys {
    /// The keys derived from each accepted mesh key: first from the initial mesh key, then from the
    /// rotated ones.
    accepted_keys: Vec<DerivedMeshKeys>,
    sending_key_index: usize,
    /// The MAC key of a directed handshake, which is one that is encrypted to the responder's
    /// static key. This key is also mixed into that handshake's PSK and into recovery datagrams.
    directed_handshake_mac_key: SecretKeyBytes,
    /// The members whose static keys a directed handshake may use. The map is empty until the mesh
    /// key has been rotated.
    members: MemberMap,
    local_node_id: NodeId,
}

impl MeshKeys {
    pub fn new(membership: &LocalMembership) -> Self {
        let LocalMembership {
            initial_mesh_key: mesh_key,
            mesh_key_ring: key_ring,
            roster,
            local_identity: identity,
            ..
        } = membership;
        let is_mesh_key_rotated = key_ring.get_current_key().is_some()
            && roster.list_members_without_key_rotation().next().is_none();
        let rotated_keys = key_ring
            .iter_keys()
            .map(|rotated_key| &rotated_key.key_secret);
        let members = if is_mesh_key_rotated {
            roster.clone_members()
        } else {
            MemberMap::default()
        };
        Self {
            accepted_keys: std::iter::once(mesh_key)
                .chain(rotated_keys)
                .map(DerivedMeshKeys::new)
                .collect(),
            sending_key_index: is_mesh_key_rotated.into(),
            directed_handshake_mac_key: crypto::derive_secret("recovery key", &[&**mesh_key]),
            members,
            local_node_id: identity.node_id,
        }
    }

    pub fn is_rotated(&self) -> bool {
        self.sending_key_index != 0
    }

    pub fn get_sending_keys(&self) -> &DerivedMeshKeys {
        &self.accepted_keys[self.sending_key_index]
    }

    pub fn get_initial_keys(&self) -> &DerivedMeshKeys {
        &self.accepted_keys[0]
    }

    pub fn get_recovery_key(&self) -> &SecretKeyBytes {
        &self.directed_handshake_mac_key
    }

    pub fn get_static_key(&self, node_id: NodeId) -> Option<&[u8; 32]> {
        let member = self.members.get(&node_id)?;
        self.is_other_active_member(member)
            .then_some(&member.enrolment_grant.public_keys.exchange_key)
    }

    fn is_other_active_member(&self, member: &Member) -> bool {
        member.status == MembershipStatus::Active && member.id != self.local_node_id
    }

    /// Returns the id of the other member at `member_index`, modulo the number of other members.
    /// Returns `None` until the mesh key has been rotated.
    pub fn get_member_by_index(&self, member_index: usize) -> Option<NodeId> {
        let iter_other_members = || {
            self.members
                .values()
                .filter(|member| self.is_other_active_member(member))
        };
        let member_index = member_index.checked_rem(iter_other_members().count())?;
        iter_other_members()
            .nth(member_index)
            .map(|member| member.id)
    }

    /// Iterates over every key that may authenticate a handshake message, each with a flag that is
    /// `true` for the key of directed handshakes, which are encrypted to the responder's static
    /// key.
    pub fn iter_mac_keys(&self) -> impl Iterator<Item = (&SecretKeyBytes, bool)> {
        let mesh_handshake_keys = self
            .accepted_keys
            .iter()
            .map(|derived_mesh_keys| (&derived_mesh_keys.handshake_key, false));
        mesh_handshake_keys.chain([(&self.directed_handshake_mac_key, true)])
    }

    /// Decrypts a beacon or a link broadcast.
    pub fn open_envelope(
        &self,
        associated_data: &[u8],
        datagram: &[u8],
    ) -> Option<(MeshKeyId, Vec<u8>)> {
        let (keys_before_sending_key, keys_from_sending_key) =
            self.accepted_keys.split_at(self.sending_key_index);
        keys_from_sending_key
            .iter()
            .chain(keys_before_sending_key)
            .find_map(|derived_mesh_keys| {
                let plaintext = envelope::decrypt_envelope(
                    &*derived_mesh_keys.beacon_key,
                    associated_data,
                    datagram,
                )?;
                Some((derived_mesh_keys.mesh_key_id, plaintext))
            })
    }
}
