//! The state that this node advertises in beacons, handshake payloads and Hellos.

use crate::crypto::SecureRng;
use crate::roster::membership::LocalMembership;
use crate::roster::{Roster, RosterDigest};
use crate::time::Instant;
use crate::wire::NodeId;

pub struct LocalNodeProfile {
    node_id: NodeId,
    /// A random id for the current run of this node.
    process_epoch: u64,
    /// A counter that is incremented for each beacon, handshake payload and link broadcast that
    /// this node sends.
    message_counter: u64,
    credential_records: Vec<Vec<u8>>,
    roster_digest: RosterDigest,
    is_awaiting_policy: bool,
    /// The neighbours with the lowest node ids, which anchor the flood backbone.
    backbone_anchors: Vec<NodeId>,
    is_dense_network: bool,
    /// When another machine was last seen using this node's identity.
    duplicate_identity_seen_at: Option<Instant>,
}

impl LocalNodeProfile {
    pub fn new(membership: &LocalMembership, rng: &mut SecureRng) -> Self {
        let node_id = membership.local_identity.node_id;
        Self {
            node_id,
            process_epoch: rand::RngExt::random(rng),
            message_counter: 0,
            credential_records: membership.roster.get_credentials(node_id),
            roster_digest: membership.roster.digest(),
            backbone_anchors: Vec::new(),
            is_dense_network: false,
            is_awaiting_policy: false,
            duplicate_identity_seen_at: None,
        }
    }

    pub fn node_id(&self) -> NodeId {
        self.node_id
    }

    pub fn process_epoch(&self) -> u64 {
        self.process_epoch
    }

    pub fn start_new_epoch(&mut self, rng: &mut SecureRng) {
        self.process_epoch = u64::from_be_bytes(rng.generate_bytes());
    }

    pub fn message_counter(&self) -> u64 {
        self.message_counter
    }

    pub fn next_message_counter(&mut self) -> u64 {
        self.message_counter += 1;
        self.message_counter
    }

    pub fn credential_records(&self) -> &[Vec<u8>] {
        &self.credential_records
    }

    pub fn roster_digest(&self) -> RosterDigest {
        self.roster_digest
    }

    pub fn update_from_roster(&mut self, roster: &Roster) {
        self.roster_digest = roster.digest();
        self.credential_records = roster.get_credentials(self.node_id);
    }

    pub fn is_awaiting_policy(&self) -> bool {
        self.is_awaiting_policy
    }

    pub fn set_awaiting_policy(&mut self, is_awaiting_policy: bool) {
        self.is_awaiting_policy = is_awaiting_policy;
    }

    pub fn duplicate_identity_seen_at(&self) -> Option<Instant> {
        self.duplicate_identity_seen_at
    }

    pub fn record_duplicate_identity(&mut self, now: Instant) {
        self.duplicate_identity_seen_at = Some(now);
    }

    pub fn backbone_anchor_ids(&self) -> &[NodeId] {
        &self.backbone_anchors
    }

    /// Returns whether the network is dense. In a dense network, a new link carries no flooded
    /// messages until the next flood backbone update selects the link.
    pub fn is_dense_network(&self) -> bool {
        self.is_dense_network
    }

    /// Sets this node's backbone anchors and density flag. Returns whether the anchors changed.
    pub fn set_backbone_state(
        &mut self,
        anchor_node_ids: Vec<NodeId>,
        is_dense_network: bool,
    ) -> bool {
        self.is_dense_network = is_dense_network;
        std::mem::replace(&mut self.backbone_anchors, anchor_node_ids) != self.backbone_anchors
    }
}
