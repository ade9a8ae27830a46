//! The features that a network requires of its members.
//!
//! The required set is the union of [`FeatureSet::BASELINE`] and every requirement record, so it does
//! not depend on the order in which records arrive.

use std::collections::BTreeSet;

use super::name::Name;
use super::{Member, Roster};
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;

/// The error for a command that was refused because `members` lack `missing_features` and so would not
/// enforce the command's effect.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{} would not enforce this, for lack of the feature {}. Upgrade Hopvine there and start it",
    members.iter().map(Name::to_string).collect::<Vec<_>>().join(", "),
    missing_features.list_names().join(", ")
)]
pub struct UnsupportedFeatureError {
    pub missing_features: FeatureSet,
    pub members: Vec<Name>,
}

impl Roster {
    /// Returns the protocol features that the network requires of its members. The set may include
    /// features of a later release.
    pub fn required_features(&self) -> FeatureSet {
        FeatureSet::ALWAYS_REQUIRED.union(self.derived_view.required_features)
    }

    pub fn requires_features(&self, features: FeatureSet) -> bool {
        self.required_features().contains(features)
    }

    /// Returns the required features that a peer with `supported_features` lacks, and for which the
    /// local node rejects that peer. Features that this release lacks do not count, so no record
    /// can disconnect nodes that run the same release.
    pub fn get_missing_features(&self, supported_features: FeatureSet) -> FeatureSet {
        let enforced_features = self
            .required_features()
            .intersection(FeatureSet::all_supported());
        enforced_features.difference(supported_features)
    }

    /// Returns the features in the latest node advertisement of `node_id`, or `None` if that node
    /// has published no advertisement.
    pub fn get_advertised_features(&self, node_id: NodeId) -> Option<FeatureSet> {
        self.get_node_advertisement(node_id)
            .map(|(_, advertisement)| advertisement.features)
    }

    /// Returns the sorted names of the active members that have not advertised `features`.
    pub fn list_members_lacking_features(&self, features: FeatureSet) -> Vec<Name> {
        let lacks_features = |member: &&Member| {
            self.get_advertised_features(member.id)
                .is_none_or(|advertised_features| !advertised_features.contains(features))
        };
        let members = self.iter_active_members().filter(lacks_features);
        let member_names: BTreeSet<_> = members.map(|member| member.name.clone()).collect();
        member_names.into_iter().collect()
    }

    /// Returns `Ok` if the network requires `features`, or if every active member has advertised
    /// them. A command whose effect depends on a feature calls this method before signing any
    /// record.
    pub fn check_features_enforced(
        &self,
        features: FeatureSet,
    ) -> Result<(), UnsupportedFeatureError> {
        if self.requires_features(features) {
            return Ok(());
        }
        let members = self.list_members_lacking_features(features);
        (members.is_empty()).ok_or(UnsupportedFeatureError {
            missing_features: features,
            members,
        })
    }

    /// Returns the features of this release that every active member has advertised.
    pub fn get_common_features(&self) -> FeatureSet {
        self.iter_active_members()
            .fold(FeatureSet::all_supported(), |common_features, member| {
                common_features
                    .intersection(self.get_advertised_features(member.id).unwrap_or_default())
            })
    }
}
