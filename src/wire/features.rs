//! Feature bits that a node supports. A node lists its features in its handshake payload and in its
//! node advertisement.
//!
//! An older node acknowledges a payload of an unknown kind, and then drops it. So each new payload
//! kind gets a feature bit here, and is sent only to peers that have that bit.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FeatureSet(pub u64);

impl FeatureSet {
    pub const NONE: Self = Self(0);
    /// The node compares rosters by the 128-bit hash digest.
    pub const WIDE_DIGEST: Self = Self(1);

    /// The node accepts DNS responses of any size from its exit node, and truncates them itself for
    /// UDP clients.
    pub const LARGE_DNS_RESPONSES: Self = Self(2);

    /// The node can send to and receive from sealed groups, which are multicast groups whose
    /// packets are encrypted end to end.
    pub const SEALED_GROUPS: Self = Self(4);

    /// The node applies member updates: an admin's changes to names, tags and route approvals.
    pub const MEMBER_UPDATES: Self = Self(8);

    /// The node responds to presence queries and forwards them.
    pub const PRESENCE_QUERY: Self = Self(16);

    /// On a link under congestion control, the node sends frequent acks with arrival timestamps,
    /// and delivers transfers in order.
    pub const CONGESTION_CONTROL: Self = Self(32);

    /// The node's processor accelerates AES-256-GCM. This depends on the machine, not on the
    /// version, so only handshake payloads carry this bit.
    pub const AES_GCM: Self = Self(64);

    /// The node accepts broadcasts at the higher rate limit. Such broadcasts use a separate
    /// forwarding mode.
    pub const FAST_BROADCAST: Self = Self(128);

    /// IPv6 is disabled on the node's interface, so its name has no AAAA record. Only node
    /// advertisements carry this bit.
    pub const IPV6_DISABLED: Self = Self(0x400);

    /// The node accepts a link frame inside a relay frame, and so detects a duplicate when a frame
    /// is rerouted through relays after it has already arrived directly.
    pub const RELAYED_LINK_FRAMES: Self = Self(0x1000);

    /// The node rejects a peer that lacks one of the network's required features.
    pub const ENFORCES_REQUIRED_FEATURES: Self = Self(0x8000);

    /// The node mixes an ML-KEM-768 secret into its session keys.
    pub const POST_QUANTUM: Self = Self(0x10000);

    /// The node rotates the mesh key, and decrypts the handshake initiations and recovery datagrams
    /// that are encrypted to its static key.
    pub const MESH_KEY_ROTATION: Self = Self(0x20000);

    /// When the network has an access policy, the node encrypts all multicast and broadcast packets
    /// end to end. It also responds to flow queries.
    pub const POLICY_SEALING: Self = Self(0x80000);

    /// The node accepts encrypted multicast packets that are authenticated by a batch manifest,
    /// which has one signature for several packets.
    pub const BATCH_MANIFESTS: Self = Self(0x100000);

    /// The node applies revocation receipts and readmission records.
    pub const READMISSION_RECORDS: Self = Self(0x200000);

    /// The node accepts GSO packets of UDP.
    pub const UDP_GSO: Self = Self(0x2000000);

    /// The node applies published invites and their admission records, and admits their holders.
    pub const PUBLISHED_INVITES: Self = Self(0x8000000);

    /// The node applies demotions and changes to a member's expiry.
    pub const ROLE_CHANGES: Self = Self(0x10000000);

    /// The node forwards path probes, responds to diagnostic queries and runs speed tests.
    pub const DIAGNOSTICS: Self = Self(0x20000000);

    /// The features of the previous release, which every network requires.
    pub const ALWAYS_REQUIRED: Self = Self::WIDE_DIGEST
        .union(Self::LARGE_DNS_RESPONSES)
        .union(Self::SEALED_GROUPS)
        .union(Self::MEMBER_UPDATES)
        .union(Self::PRESENCE_QUERY)
        .union(Self::CONGESTION_CONTROL);

    /// The features that this version supports on every machine, with the names that `status`
    /// shows.
    const SUPPORTED_WITH_NAMES: &[(Self, &str)] = &[
        (Self::WIDE_DIGEST, "wide_digest"),
        (Self::LARGE_DNS_RESPONSES, "long_answers"),
        (Self::SEALED_GROUPS, "sealed_groups"),
        (Self::MEMBER_UPDATES, "amendments"),
        (Self::PRESENCE_QUERY, "roll_call"),
        (Self::CONGESTION_CONTROL, "congestion_control"),
        (Self::FAST_BROADCAST, "fast_broadcast"),
        (Self::RELAYED_LINK_FRAMES, "relayed_link_frames"),
        (Self::ENFORCES_REQUIRED_FEATURES, "requirements"),
        (Self::POST_QUANTUM, "post_quantum"),
        (Self::MESH_KEY_ROTATION, "mesh_key_rotation"),
        (Self::POLICY_SEALING, "policy_sealing"),
        (Self::BATCH_MANIFESTS, "batch_manifests"),
        (Self::READMISSION_RECORDS, "readmission"),
        (Self::PUBLISHED_INVITES, "published_invites"),
        (Self::ROLE_CHANGES, "role_changes"),
        (Self::UDP_GSO, "udp_gso"),
        (Self::DIAGNOSTICS, "diagnostics"),
    ];

    pub fn all_supported() -> Self {
        Self(
            Self::SUPPORTED_WITH_NAMES
                .iter()
                .fold(0, |feature_bits, (feature, _)| feature_bits | feature.0),
        )
    }

    pub fn with_feature(self, feature: Self, is_feature_present: bool) -> Self {
        if is_feature_present {
            Self(self.0 | feature.0)
        } else {
            Self(self.0 & !feature.0)
        }
    }

    pub const fn union(self, other_feature_set: Self) -> Self {
        Self(self.0 | other_feature_set.0)
    }

    pub fn intersection(self, other_feature_set: Self) -> Self {
        Self(self.0 & other_feature_set.0)
    }

    pub fn difference(self, other_feature_set: Self) -> Self {
        Self(self.0 & !other_feature_set.0)
    }

    pub fn is_empty(self) -> bool {
        self == Self::NONE
    }

    pub fn contains(self, feature: Self) -> bool {
        self.0 & feature.0 == feature.0
    }

    pub fn list_names(self) -> Vec<String> {
        let present_features = Self::SUPPORTED_WITH_NAMES
            .iter()
            .filter(|(feature, _)| self.contains(*feature));
        present_features
            .map(|(_, feature_name)| (*feature_name).to_owned())
            .collect()
    }
}
