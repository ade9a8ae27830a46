//! Determines which Hopvine release each member runs, and which members are rejected because their
//! release lacks required features.

use crate::api::warning::Warning;
use crate::node::Node;
use crate::roster::name::Name;
use crate::roster::requirements::UnsupportedFeatureError;
use crate::time::{Duration, Instant, seconds};
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;

/// After a member's handshake is rejected, the features seen in that handshake take precedence for
/// this long over the member's node advertisement, which the member can no longer update.
const HANDSHAKE_REJECTION_LIFETIME: Duration = seconds(600);

impl Node {
    /// Returns the protocol features that the member `member_id` supports, or `None` until the
    /// member has published a node advertisement or attempted a handshake.
    pub(in crate::node) fn get_member_features(
        &self,
        now: Instant,
        member_id: NodeId,
    ) -> Option<FeatureSet> {
        let links_view = self.link_layer.links_view();
        let handshake_rejected_at = links_view.get_handshake_rejection_time(member_id);
        let is_handshake_rejected = handshake_rejected_at.is_some_and(|rejection_time| {
            now.duration_since(rejection_time) < HANDSHAKE_REJECTION_LIFETIME
        });
        let advertised_features = self.roster().get_advertised_features(member_id);
        advertised_features
            .filter(|_| !is_handshake_rejected)
            .or(links_view.get_peer_features(member_id))
    }

    /// Returns the required protocol features that the member `member_id` is known to lack.
    pub(in crate::node) fn get_member_missing_features(
        &self,
        now: Instant,
        member_id: NodeId,
    ) -> FeatureSet {
        let member_features = self.get_member_features(now, member_id);
        member_features.map_or(FeatureSet::NONE, |member_features| {
            self.roster().get_missing_features(member_features)
        })
    }

    /// Returns the Hopvine version that the member `member_id` runs. The two releases numbered
    /// 0.1.0 advertise no version, so they are distinguished by their features.
    pub(super) fn get_member_version(&self, now: Instant, member_id: NodeId) -> Option<String> {
        let member_features = self.get_member_features(now, member_id)?;
        if member_features.contains(FeatureSet::ENFORCES_REQUIRED_FEATURES) {
            return Some(
                self.roster()
                    .get_node_advertisement(member_id)?
                    .1
                    .release_version?
                    .to_string(),
            );
        }
        let has_baseline_features = member_features.contains(FeatureSet::ALWAYS_REQUIRED);
        Some(
            if has_baseline_features {
                "0.1.0"
            } else {
                "0.1.0-446684f"
            }
            .to_owned(),
        )
    }

    /// Fails unless every member supports `features`. This extends
    /// [`Roster::check_features_enforced`](crate::roster::Roster::check_enforced): while release
    /// 0.1.0 is still allowed, its nodes accept a member that lacks a required feature, so each
    /// member's known features are checked too.
    pub fn check_features_enforced(
        &self,
        now: Instant,
        features: FeatureSet,
    ) -> Result<(), UnsupportedFeatureError> {
        let roster = self.roster();
        roster.check_features_enforced(features)?;
        if roster.requires_features(FeatureSet::ENFORCES_REQUIRED_FEATURES) {
            return Ok(());
        }
        let lacks_features = |member_id| {
            self.get_member_features(now, member_id)
                .is_some_and(|supported_features| !supported_features.contains(features))
        };
        let outdated_members = roster
            .iter_active_members()
            .filter(|member| lacks_features(member.id));
        let mut outdated_member_names: Vec<Name> =
            outdated_members.map(|member| member.name.clone()).collect();
        outdated_member_names.sort();
        outdated_member_names
            .is_empty()
            .ok_or(UnsupportedFeatureError {
                missing_features: features,
                members: outdated_member_names,
            })
    }

    pub(super) fn list_compatibility_warnings(&self, now: Instant) -> Vec<Warning> {
        let mut warnings = Vec::new();
        if !FeatureSet::all_supported().contains(self.roster().required_features()) {
            warnings.push(Warning::LocalReleaseOutdated);
        }
        for member in self
            .roster()
            .iter_active_members()
            .filter(|member| member.id != self.id())
        {
            let missing_features = self.get_member_missing_features(now, member.id);
            if !missing_features.is_empty() {
                warnings.push(Warning::MemberOutdated {
                    member: member.name.to_string(),
                    version: self.get_member_version(now, member.id),
                    missing_features: missing_features.list_names(),
                });
            }
        }
        for (joiner_name, missing_features) in self.enrolment_handler.list_outdated_joiners(now) {
            if self
                .roster()
                .find_active_member_by_name(joiner_name)
                .is_none_or(|member| !self.get_member_missing_features(now, member.id).is_empty())
            {
                warnings.push(Warning::JoinerOutdated {
                    name: joiner_name.to_string(),
                    missing_features: missing_features.list_names(),
                });
            }
        }
        warnings.extend(
            self.link_layer
                .links_view()
                .list_peers_with_failing_kem_exchange()
                .map(|peer_id| Warning::KeyExchangeFailing {
                    member: self.get_node_name(peer_id),
                }),
        );
        warnings
    }
}
