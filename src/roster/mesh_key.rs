//! Mesh key rotation: selects the rotated key that matches the roster, and builds the proof of
//! revocation that is sent to a revoked node.
//!
//! Each rotated key carries a digest of the set of revoked and expired members that it excludes. A
//! node forwards a key only if that digest matches its own roster, so the key is never sent to an
//! excluded member. Among matching keys, the key with the lowest hash is selected.

use super::keys::{NodeIdentity, PublicKeys};
use super::name::Name;
use super::record::{RecordBody, RosterRecord};
use super::{MembershipStatus, Roster};
use crate::crypto::{self, SecureRng};
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;
use crate::wire::mesh_key::{ExcludedMembersDigest, RotatedMeshKey};

/// Maximum number of rotated mesh keys that a node stores. Each key costs one decryption attempt
/// for every datagram from an unauthenticated sender.
pub const MAX_ROTATED_KEYS: usize = 8;
/// The maximum number of records in a revocation notice.
const MAX_NOTICE_RECORDS: usize = 3;
const MESH_KEY_SIGNATURE_LABEL: &str = "mesh key";

#[derive(Clone, Default)]
pub struct MeshKeyRing {
    /// The mesh key that was selected last. The key stays in use until a valid key for the changed
    /// roster is available.
    current_key: Option<RotatedMeshKey>,
    /// Superseded mesh keys, and keys that do not yet match the roster, oldest first.
    inactive_keys: Vec<RotatedMeshKey>,
}

impl MeshKeyRing {
    pub fn from_stored_keys(
        current_mesh_key: Option<RotatedMeshKey>,
        mut inactive_mesh_keys: Vec<RotatedMeshKey>,
    ) -> Self {
        inactive_mesh_keys.truncate(MAX_ROTATED_KEYS - 1);
        Self {
            current_key: current_mesh_key,
            inactive_keys: inactive_mesh_keys,
        }
    }

    pub fn get_inactive_keys(&self) -> &[RotatedMeshKey] {
        &self.inactive_keys
    }

    pub fn get_current_key(&self) -> Option<&RotatedMeshKey> {
        self.current_key.as_ref()
    }

    /// Iterates over all stored mesh keys, starting with the current key.
    pub fn iter_keys(&self) -> impl Iterator<Item = &RotatedMeshKey> {
        self.current_key.iter().chain(&self.inactive_keys)
    }

    /// Stores `rotated_key` and returns whether it is new. The key's signature is verified only at
    /// selection, because its creator's member record may not have arrived yet.
    pub fn insert_key(&mut self, rotated_key: RotatedMeshKey) -> bool {
        if self
            .iter_keys()
            .any(|stored_mesh_key| *stored_mesh_key == rotated_key)
        {
            return false;
        }
        let excess_count = (self.inactive_keys.len() + 2).saturating_sub(MAX_ROTATED_KEYS);
        self.inactive_keys.drain(..excess_count);
        self.inactive_keys.push(rotated_key);
        true
    }

    /// Selects as current the validly signed key with the lowest hash that matches `roster`.
    /// Returns `false` if there is no such key and one must be generated.
    pub fn select_key(&mut self, roster: &Roster) -> bool {
        let Some(exclusion_digest) = roster.compute_exclusion_digest() else {
            return true;
        };
        let mut candidate_mesh_keys: Vec<_> = self
            .iter_keys()
            .filter(|rotated_key| rotated_key.exclusion_digest == exclusion_digest)
            .collect();
        candidate_mesh_keys.sort_by_cached_key(|rotated_key| {
            crypto::hash_with_label("mesh key rank", &[&*rotated_key.key_secret])
        });
        let best_mesh_key = candidate_mesh_keys
            .into_iter()
            .find(|rotated_key| is_signed_by_member(rotated_key, roster));
        let Some(best_key) = best_mesh_key.cloned() else {
            return false;
        };
        if self.current_key.as_ref() != Some(&best_key) {
            self.inactive_keys
                .retain(|rotated_key| *rotated_key != best_key);
            self.inactive_keys
                .extend(self.current_key.replace(best_key));
        }
        true
    }

    /// Generates a key that excludes the revoked and expired members of `roster`, if it has any.
    pub fn generate_key(
        &mut self,
        roster: &Roster,
        local_identity: &NodeIdentity,
        rng: &mut SecureRng,
    ) {
        let Some(exclusion_digest) = roster.compute_exclusion_digest() else {
            return;
        };
        let key_secret = rng.generate_secret();
        let signed_parts: [&[u8]; _] = [
            roster.root_public_key.as_bytes(),
            &exclusion_digest,
            &*key_secret,
        ];
        self.insert_key(RotatedMeshKey {
            exclusion_digest,
            creator_id: local_identity.node_id,
            signature: local_identity.sign_with_label(MESH_KEY_SIGNATURE_LABEL, &signed_parts),
            key_secret,
        });
    }
}

/// Returns whether an active member signed `rotated_key`. Without this check, a member could choose
/// the mesh key that is used after its own revocation.
fn is_signed_by_member(rotated_key: &RotatedMeshKey, roster: &Roster) -> bool {
    roster
        .get_active_member(rotated_key.creator_id)
        .is_some_and(|key_creator_member| {
            crypto::verify_with_label(
                &key_creator_member.enrolment_grant.public_keys.signing_key,
                MESH_KEY_SIGNATURE_LABEL,
                &[
                    roster.root_public_key.as_bytes(),
                    &rotated_key.exclusion_digest,
                    &*rotated_key.key_secret,
                ],
                &rotated_key.signature,
            )
        })
}

impl Roster {
    /// Returns a hash of the ids of all revoked and expired members, or `None` if there are none.
    pub fn compute_exclusion_digest(&self) -> Option<ExcludedMembersDigest> {
        let excluded_node_id_bytes: Vec<u8> = self
            .iter_all_members()
            .filter(|member| member.status != MembershipStatus::Active)
            .flat_map(|member| member.id.0.to_be_bytes())
            .collect();
        (!excluded_node_id_bytes.is_empty())
            .then(|| crypto::hash_truncated("excluded members", &[&excluded_node_id_bytes]))
    }

    /// Lists the members whose release supports only the initial mesh key. A member with no node
    /// advertisement has just joined and is omitted, because otherwise every join would put the
    /// initial key back in use. The list is empty once the network requires key rotation, because
    /// such members are then rejected.
    pub fn list_members_without_key_rotation(&self) -> impl Iterator<Item = &Name> {
        let is_rotation_feature_required = self.requires_features(FeatureSet::MESH_KEY_ROTATION);
        self.iter_active_members()
            .filter(move |_| !is_rotation_feature_required)
            .filter(|member| {
                self.get_node_advertisement(member.id)
                    .is_some_and(|(_, advertisement)| {
                        !advertisement
                            .features
                            .contains(FeatureSet::MESH_KEY_ROTATION)
                    })
            })
            .map(|member| &member.name)
    }

    /// If `node_id` is excluded by a revocation, returns its public keys and the revoked id: either
    /// `node_id` or the id of the admin that enrolled it. The roster drops the member records that
    /// a revoked admin signed, so those records are taken from `credential_records`.
    pub fn find_revoked_node(
        &self,
        node_id: NodeId,
        credential_records: &[Vec<u8>],
    ) -> Option<(PublicKeys, NodeId)> {
        if let Some(member) = self.get_current_or_former_member(node_id) {
            // A pending revocation was signed by an admin who has since been revoked, so the
            // revocation cannot be proved to the node `node_id`.
            let is_revocation_provable = !self.derived_view.pending_revocations.contains(&node_id);
            return (member.status == MembershipStatus::Revoked && is_revocation_provable)
                .then_some((member.enrolment_grant.public_keys, node_id));
        }
        let records: Vec<_> = credential_records
            .iter()
            .flat_map(|bytes| RosterRecord::parse(bytes))
            .collect();
        let find_admitted_keys = |invite_verifying_key| {
            records
                .iter()
                .find_map(|roster_record| match &roster_record.body {
                    RecordBody::Admission(admission) if admission.node_id == node_id => {
                        roster_record
                            .is_signed_by(invite_verifying_key, &self.root_public_key)
                            .then_some(admission.public_keys)
                    }
                    _ => None,
                })
        };
        records.iter().find_map(|roster_record| {
            let admin_member = (self.get_current_or_former_member(roster_record.signer_id))
                .filter(|admin_member| {
                    admin_member.has_admin_grant()
                        && self.derived_view.is_record_void(roster_record)
                })?;
            let node_public_keys = match &roster_record.body {
                RecordBody::Member(grant) if grant.node_id == node_id => grant.public_keys,
                RecordBody::Invite(invite) => find_admitted_keys(&invite.public_key)?,
                _ => return None,
            };
            roster_record
                .is_signed_by(
                    &admin_member.enrolment_grant.public_keys.signing_key,
                    &self.root_public_key,
                )
                .then_some((node_public_keys, admin_member.id))
        })
    }

    /// Returns the credentials of an admin that revoked `node_id`, followed by that one revocation
    /// record. If no revocation names `node_id`, returns the first of the records that exclude it.
    pub fn build_revocation_proof(&self, node_id: NodeId) -> Vec<Vec<u8>> {
        let mut revocation_proof_records = self.get_revocation_proof(node_id);
        if !self.is_revoked(node_id) {
            revocation_proof_records.truncate(MAX_NOTICE_RECORDS);
            return revocation_proof_records;
        }
        let revocation_index = revocation_proof_records.iter().position(|bytes| {
            RosterRecord::parse(bytes)
                .is_ok_and(|roster_record| !matches!(roster_record.body, RecordBody::Member(_)))
        });
        revocation_proof_records
            .truncate(revocation_index.map_or(0, |record_index| record_index + 1));
        revocation_proof_records
    }
}
