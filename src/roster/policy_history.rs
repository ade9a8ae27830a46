//! The log of the network's policies: those that have been in force on this node, and those that
//! their annexes list.

use serde::{Deserialize, Serialize};

use super::Roster;
use super::conflicts::RosterSettingKey;
use super::policy_annex::{MAX_POLICY_VERSIONS, PolicyAnnex, PolicyVersion};
use super::record::compute_record_id;
use crate::wire::NodeId;

/// The versions, in the order in which this node learnt of them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PolicyHistory(pub Vec<PolicyVersion>);

impl PolicyHistory {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn contains_version(&self, policy_version: &PolicyVersion) -> bool {
        self.0.iter().any(|logged_policy_version| {
            (logged_policy_version.serial, logged_policy_version.author)
                == (policy_version.serial, policy_version.author)
        })
    }

    /// Adds the policy of `roster` and the versions in its annex, unless it is already logged.
    ///
    /// An annex is only its author's claim. Its versions never evict one that was in force on this
    /// node, and are removed if that author is revoked.
    pub fn update_from_roster(&mut self, roster: &Roster) {
        self.0.retain(|policy_version| {
            (policy_version.reported_by)
                .is_none_or(|reporter_id| !roster.is_revoked(NodeId(reporter_id)))
        });
        let (Some(policy), Some(policy_record)) = (
            roster.signed_policy(),
            roster.find_current_record(&RosterSettingKey::Policy),
        ) else {
            return;
        };
        let mut current_version = PolicyVersion {
            serial: policy.serial_number,
            author: policy_record.get_author().0,
            unix_millis: (policy_record.record_stamp).map(|record_stamp| record_stamp.unix_millis),
            is_cleared: policy.policy_text.is_empty(),
            reported_by: None,
            text_digest: None,
        };
        if self.contains_version(&current_version) {
            return;
        }
        for earlier_version in &policy.annex.earlier_versions {
            if earlier_version.serial < current_version.serial
                && !self.contains_version(earlier_version)
            {
                self.0.push(PolicyVersion {
                    reported_by: Some(current_version.author),
                    ..earlier_version.clone()
                });
            }
        }
        current_version.text_digest = Some(compute_record_id(policy.policy_text.as_bytes()));
        self.0.push(current_version);
        while self.0.len() > MAX_POLICY_VERSIONS {
            let reported_index = self
                .0
                .iter()
                .position(|policy_version| policy_version.reported_by.is_some());
            self.0.remove(reported_index.unwrap_or(0));
        }
    }

    /// Builds the annex that replaces `revoked_annex` when its author `revoked_id` is revoked. The
    /// previous text is retained only if it is that of the last policy by another admin that was
    /// in force on this node, or is empty and there was no such policy.
    pub fn build_verified_annex(
        &self,
        revoked_id: NodeId,
        revoked_annex: &PolicyAnnex,
    ) -> PolicyAnnex {
        let mut other_admins_versions = self
            .0
            .iter()
            .filter(|policy_version| policy_version.author != revoked_id.0);
        let expected_digest = match other_admins_versions.clone().next() {
            None => Some(compute_record_id(&[])),
            Some(_) => other_admins_versions
                .rfind(|policy_version| policy_version.reported_by.is_none())
                .and_then(|policy_version| policy_version.text_digest),
        };
        PolicyAnnex {
            previous_text: (revoked_annex.previous_text.clone()).filter(|previous_text| {
                Some(compute_record_id(previous_text.as_bytes())) == expected_digest
            }),
            earlier_versions: (self.0.iter())
                .filter(|policy_version| policy_version.reported_by != Some(revoked_id.0))
                .cloned()
                .collect(),
        }
    }
}
