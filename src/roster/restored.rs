//! Roster confirmation for a node that was restored from a backup, and so may lack later
//! revocations and policies.
//!
//! A restored node accepts no new inbound flow until its roster is confirmed. A single non-admin
//! member normally cannot confirm the roster, since that member may be the one that was revoked.

use super::Member;
use super::membership::LocalMembership;
use super::policy::Policy;
use super::policy_state::{LocalPolicyState, RestoreState};
use crate::wire::NodeId;

/// The number of neighbours that must confirm a restored node's roster if none of them is an admin.
const MIN_CONFIRMING_MEMBERS: usize = 2;

impl LocalMembership {
    /// Suspends the policy until [`confirm_restored_roster`](Self::confirm_restored_roster) succeeds.
    pub fn mark_restored(&mut self, unix_millis: u64) {
        let local_policy_state =
            std::mem::replace(&mut self.policy_state, LocalPolicyState::Unknown);
        // This node may have replaced the logged changes itself after the backup was made.
        self.local_change_log = Default::default();
        let record_stamps = self.roster.iter_records().filter_map(|roster_record| {
            roster_record
                .record_stamp
                .filter(|_| roster_record.requires_admin_signer())
        });
        self.restore_state = Some(RestoreState {
            unix_millis: record_stamps
                .map(|record_stamp| record_stamp.unix_millis)
                .fold(unix_millis, u64::max),
            policy: self
                .restore_state
                .take()
                .map_or(local_policy_state, |earlier_restore_state| {
                    earlier_restore_state.policy
                }),
        });
    }

    /// Ends the restored state and reinstates the access policy, if `neighbours` suffice to confirm
    /// the roster. `neighbours` must have the same roster as the local node, and must not be
    /// waiting for the policy themselves.
    pub fn confirm_restored_roster(&mut self, neighbour_ids: &[NodeId]) {
        let roster = &self.roster;
        let confirming_members: Vec<_> = neighbour_ids
            .iter()
            .filter_map(|neighbour_id| roster.get_active_member(*neighbour_id))
            .collect();
        // A machine that was revoked before the restore cannot have received a record that was
        // created after the restore.
        let has_later_record = |restore_state: &RestoreState| {
            roster.iter_records().any(|roster_record| {
                roster_record.requires_admin_signer()
                    && roster_record.record_stamp.is_some_and(|record_stamp| {
                        record_stamp.author_id != self.local_identity.node_id
                            && record_stamp.unix_millis > restore_state.unix_millis
                    })
            })
        };
        let confirmed_restore_state = self.restore_state.take_if(|restore_state| {
            confirming_members.len() >= MIN_CONFIRMING_MEMBERS
                || confirming_members.iter().copied().any(Member::is_admin)
                || !confirming_members.is_empty() && has_later_record(restore_state)
        });
        if let Some(restore_state) = confirmed_restore_state {
            self.policy_state = restore_state.policy;
        }
    }

    /// Parses the latest access policy. Returns an empty policy if the node has none, or if the
    /// text cannot be parsed.
    pub fn parse_latest_policy(&self) -> Policy {
        Policy::parse(self.get_latest_policy_text().unwrap_or_default()).unwrap_or_default()
    }

    /// Returns the text of the latest access policy that the local node has, even if that policy is
    /// not yet in force on this node.
    pub fn get_latest_policy_text(&self) -> Option<&str> {
        let Some(restore_state) = &self.restore_state else {
            return self.policy_state.policy_text();
        };
        let roster_policy_text = self
            .roster
            .signed_policy()
            .map(|policy| policy.policy_text.as_str());
        roster_policy_text.or(restore_state.policy.policy_text())
    }
}
