//! Rotates the mesh key when a member is revoked or expires, and floods the new key.

use crate::crypto::{SecureRng, sample_jitter};
use crate::link::LinksView;
use crate::link::neighbours::NeighbourTable;
use crate::node::events::PersistUrgency;
use crate::node::output::{ControlPlaneOutput, ControlPlaneOutputQueue};
use crate::roster::Roster;
use crate::roster::keys::NodeIdentity;
use crate::roster::mesh_key::MeshKeyRing;
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;
use crate::wire::frame::PayloadKind;
use crate::wire::mesh_key::RotatedMeshKey;

/// How long a node waits to receive a new mesh key from another member before the node generates
/// one itself.
const MESH_KEY_GENERATION_DELAY: Duration = seconds(1);
/// The random delay added to `MESH_KEY_GENERATION_DELAY` for each roster member. The delay grows with
/// the roster, so that the number of concurrently generated mesh keys does not.
const KEY_GENERATION_JITTER_PER_MEMBER: Duration = millis(20);

pub struct KeyRotationContext<'a> {
    pub now: Instant,
    pub node_identity: &'a NodeIdentity,
    pub roster: &'a Roster,
    pub key_ring: &'a mut MeshKeyRing,
    pub links: LinksView<'a>,
    pub neighbours: &'a NeighbourTable,
    pub rng: &'a mut SecureRng,
    pub output_queue: &'a mut ControlPlaneOutputQueue,
}

#[derive(Default)]
pub struct MeshKeyRotation {
    /// The time at which the local node generates a mesh key, unless a valid key arrives first.
    key_generation_at: Option<Instant>,
}

impl MeshKeyRotation {
    pub fn next_deadline(&self) -> Instant {
        self.key_generation_at.unwrap_or(Instant::NEVER)
    }

    /// Selects the mesh key that is valid for the current roster, or schedules the generation of
    /// one.
    pub fn select_mesh_key(&mut self, key_rotation_context: &mut KeyRotationContext<'_>) {
        let previous_mesh_key = key_rotation_context.key_ring.get_current_key().cloned();
        let has_valid_key = key_rotation_context
            .key_ring
            .select_key(key_rotation_context.roster);
        if has_valid_key || !can_generate_mesh_key(key_rotation_context) {
            self.key_generation_at = None;
        } else if self.key_generation_at.is_none() {
            let max_jitter = KEY_GENERATION_JITTER_PER_MEMBER
                * key_rotation_context.roster.iter_all_members().len() as u32;
            self.key_generation_at = Some(
                key_rotation_context.now
                    + MESH_KEY_GENERATION_DELAY
                    + sample_jitter(key_rotation_context.rng, max_jitter),
            );
        }
        key_rotation_context
            .output_queue
            .push_output(ControlPlaneOutput::ReloadMeshKeys);
        if key_rotation_context.key_ring.get_current_key() != previous_mesh_key.as_ref() {
            key_rotation_context
                .output_queue
                .push_output(ControlPlaneOutput::RequestPersist(PersistUrgency::Deferred));
            let mesh_neighbour_table = key_rotation_context.neighbours;
            self.send_current_key(key_rotation_context, mesh_neighbour_table.keys().copied());
        }
    }

    /// Generates a mesh key immediately, if a key generation is scheduled.
    pub fn generate_scheduled_key(&mut self, key_rotation_context: &mut KeyRotationContext<'_>) {
        if self.key_generation_at.take().is_some() {
            key_rotation_context.key_ring.generate_key(
                key_rotation_context.roster,
                key_rotation_context.node_identity,
                key_rotation_context.rng,
            );
            self.select_mesh_key(key_rotation_context);
        }
    }

    /// Handles a rotated `mesh_key` that `neighbour_id` has flooded.
    pub fn handle_rotated_key(
        &mut self,
        key_rotation_context: &mut KeyRotationContext<'_>,
        neighbour_id: NodeId,
        mesh_key: RotatedMeshKey,
    ) {
        if key_rotation_context.key_ring.insert_key(mesh_key.clone()) {
            self.select_mesh_key(key_rotation_context);
            // The neighbour may have missed the mesh key that supersedes the key that it sent.
            if key_rotation_context.key_ring.get_current_key() != Some(&mesh_key) {
                self.send_current_key(key_rotation_context, [neighbour_id]);
            }
        }
    }

    /// Sends the current mesh key to those of `neighbours` that are active members.
    pub fn send_current_key(
        &self,
        key_rotation_context: &mut KeyRotationContext<'_>,
        neighbour_ids: impl IntoIterator<Item = NodeId>,
    ) {
        let Some(mesh_key) = key_rotation_context.key_ring.get_current_key() else {
            return;
        };
        // The mesh key may have been generated to exclude a member that has since become active in
        // the local roster. Such a key is not sent.
        if Some(mesh_key.exclusion_digest) != key_rotation_context.roster.compute_exclusion_digest()
        {
            return;
        }
        for neighbour_id in neighbour_ids {
            if key_rotation_context
                .roster
                .get_active_member(neighbour_id)
                .is_some()
                && key_rotation_context
                    .links
                    .peer_has_feature(neighbour_id, FeatureSet::MESH_KEY_ROTATION)
            {
                key_rotation_context.output_queue.send_reliably(
                    neighbour_id,
                    PayloadKind::MeshKey,
                    mesh_key.to_bytes(),
                );
            }
        }
    }
}

fn can_generate_mesh_key(key_rotation_context: &KeyRotationContext<'_>) -> bool {
    key_rotation_context
        .roster
        .get_active_member(key_rotation_context.node_identity.node_id)
        .is_some()
        && key_rotation_context
            .roster
            .list_members_without_key_rotation()
            .next()
            .is_none()
}
