//! The access policy state that a node stores in addition to its roster. A roster with no policy
//! record may mean that the network has no policy, that the roster is still being synchronised, or
//! that the policy has just been invalidated. Only the first case allows all inbound traffic.

use serde::{Deserialize, Serialize};

use super::{Roster, SignedPolicy};
use crate::wire::NodeId;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LocalPolicyState {
    /// The text of the latest access policy, which is empty if the network has no policy. The
    /// policy stays in force if its signer is revoked, because the replacement policy may arrive
    /// after the revocation.
    Text(String),
    /// The inviter reported the serial number and signer of the access policy during enrolment, and
    /// the policy's record has not arrived yet.
    Announced { serial: u64, signer: u64 },
    /// This node does not know whether the network has an access policy, because the inviter did
    /// not report it or the stored state was lost.
    Unknown,
}

impl LocalPolicyState {
    pub fn without_policy() -> Self {
        Self::Text(String::new())
    }

    /// Returns the access policy's text, or `None` until the policy is known. While the result is
    /// `None`, no new inbound flows are allowed.
    pub fn policy_text(&self) -> Option<&str> {
        match self {
            Self::Text(policy_text) => Some(policy_text),
            Self::Announced { .. } | Self::Unknown => None,
        }
    }

    /// Whether the network is known to have a policy, even if its text has yet to arrive.
    pub fn has_policy(&self) -> bool {
        match self {
            Self::Text(policy_text) => !policy_text.is_empty(),
            Self::Announced { .. } => true,
            Self::Unknown => false,
        }
    }

    /// Updates the state from the policy in `roster`. `is_roster_confirmed` means that a neighbour
    /// that is not itself awaiting the policy has the same roster.
    pub fn update_from_roster(&mut self, roster: &Roster, is_roster_confirmed: bool) {
        let is_current_policy = |signed_policy: &&SignedPolicy| match self {
            // A policy older than the announced one is ignored, because a member could forward it
            // to bypass the newer one.
            Self::Announced { serial, signer } => {
                signed_policy.serial_number >= *serial
                    || roster.is_revoked(NodeId(*signer))
                    || roster.derived_view.get_demotion(NodeId(*signer)).is_some()
            }
            Self::Text(_) => true,
            Self::Unknown => is_roster_confirmed,
        };
        // A roster without the founder's record is incomplete, even if a neighbour has the same
        // roster.
        let is_roster_complete =
            || is_roster_confirmed && roster.iter_all_members().any(super::Member::is_founder);
        if let Some(policy) = roster.signed_policy().filter(is_current_policy) {
            *self = Self::Text(policy.policy_text.clone());
        } else if *self == Self::Unknown && is_roster_complete() {
            *self = Self::without_policy();
        }
    }
}

/// The state of a node that was restored from a backup, until its roster is confirmed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RestoreState {
    /// An upper bound, in Unix milliseconds, on the timestamps of the records in the backup and of
    /// all records created before the restore.
    pub(super) unix_millis: u64,
    /// The access policy state stored in the backup.
    pub(super) policy: LocalPolicyState,
}
