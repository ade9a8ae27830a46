//! Persists an admin's roster change or an enrolment before the change takes effect.

use crate::crypto::SecureRng;
use crate::node::{Node, PersistedState};
use crate::roster::admin::AdminError;
use crate::roster::membership::LocalMembership;

/// Durable storage for the node's state, provided by the daemon. The node calls it synchronously,
/// and never on the packet path.
pub trait Storage: Send {
    /// Writes `persisted_state` to durable storage. On failure, returns a description of the cause.
    fn save_state(&mut self, persisted_state: &PersistedState) -> Result<(), String>;
}

type StoreMembershipCallback<'a> = &'a mut dyn FnMut(&LocalMembership) -> Result<(), String>;

impl Node {
    /// Sets the node's durable storage. A node without storage treats every change as successfully
    /// persisted.
    pub fn set_storage(&mut self, durable_storage: Box<dyn Storage>) {
        self.durable_storage = Some(durable_storage);
    }

    /// Runs `local_membership_callback` with a function that persists a candidate `Membership`.
    pub(in crate::node) fn run_with_persist_callback<T>(
        &mut self,
        local_membership_callback: impl FnOnce(
            &mut LocalMembership,
            &mut SecureRng,
            StoreMembershipCallback<'_>,
        ) -> T,
    ) -> T {
        let mut persisted_state = self
            .durable_storage
            .is_some()
            .then(|| self.to_persisted_state());
        let mut persist_membership = |candidate_membership: &LocalMembership| match (
            &mut self.durable_storage,
            &mut persisted_state,
        ) {
            (Some(durable_storage), Some(persisted_state)) => {
                persisted_state.membership = candidate_membership.clone();
                durable_storage.save_state(persisted_state)
            }
            _ => Ok(()),
        };
        local_membership_callback(&mut self.membership, &mut self.rng, &mut persist_membership)
    }

    /// Runs `apply_change` on the membership, and keeps the result only if the changed membership
    /// can be persisted.
    pub(in crate::node) fn commit_change<T>(
        &mut self,
        apply_change: impl FnOnce(&mut LocalMembership, &mut SecureRng) -> Result<T, AdminError>,
    ) -> Result<T, AdminError> {
        self.run_with_persist_callback(|membership, rng, persist_membership| {
            membership.run_transaction(
                |candidate_membership| apply_change(candidate_membership, rng),
                persist_membership,
            )
        })
    }
}
