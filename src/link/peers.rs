//! The peer table, which tracks the roster, and the state that is persisted for each peer.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::context::LinkContext;
use super::peer::Peer;
use super::session::epochs::PeerEpochHistory;
use crate::roster::Roster;
use crate::time::Instant;
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;

/// The state of a peer that is persisted across restarts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PersistedPeer {
    pub node_id: NodeId,
    pub last_known_address: Option<SocketAddr>,
    pub epoch_history: PeerEpochHistory,
    pub features: Option<FeatureSet>,
}

#[derive(Default)]
pub struct PeerTable {
    /// The peers by node id. The size is bounded by the roster's members plus those that have
    /// recently left the roster.
    peers_by_id: BTreeMap<NodeId, Peer>,
    /// The first nonce counter for a new peer. The value exceeds every counter used with a removed
    /// peer, because that peer may return, and it keeps its replay window for the whole of the
    /// local node's epoch (process incarnation).
    initial_nonce_counter: u64,
}

impl PeerTable {
    pub fn get(&self, peer_id: NodeId) -> Option<&Peer> {
        self.peers_by_id.get(&peer_id)
    }

    pub fn get_mut(&mut self, peer_id: NodeId) -> Option<&mut Peer> {
        self.peers_by_id.get_mut(&peer_id)
    }

    /// Returns the peer `peer_id`, inserting it if absent. The caller must have checked that
    /// `peer_id` is a member.
    pub fn get_or_insert(&mut self, peer_id: NodeId) -> &mut Peer {
        self.peers_by_id
            .entry(peer_id)
            .or_insert_with(|| Peer::new(peer_id, self.initial_nonce_counter))
    }

    /// Iterates over the peers in order of node id.
    pub fn iter(&self) -> impl Iterator<Item = &Peer> {
        self.peers_by_id.values()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Peer> {
        self.peers_by_id.values_mut()
    }

    /// Returns the number of peers that have a link or are in beacon range.
    pub fn count_peers_in_range(&self, now: Instant) -> usize {
        self.iter()
            .filter(|peer| peer.link.is_some() || peer.lan_presence.is_in_beacon_range(now))
            .count()
    }

    pub fn sync_with_roster(&mut self, roster: &Roster, link_context: &mut LinkContext<'_>) {
        for peer in self.iter_mut() {
            peer.set_is_member(
                roster.get_active_member(peer.node_id).is_some(),
                link_context,
            );
            peer.enforce_required_features(roster, link_context);
        }
        self.remove_peers(|peer| roster.is_revoked(peer.node_id), link_context);
    }

    pub fn remove_lapsed_peers(&mut self, link_context: &mut LinkContext<'_>) {
        let now = link_context.now;
        self.remove_peers(
            |peer| {
                peer.lapsed_member_grace_deadline()
                    .is_some_and(|deadline| deadline <= now)
            },
            link_context,
        );
    }

    fn remove_peers(
        &mut self,
        removal_predicate: impl Fn(&Peer) -> bool,
        link_context: &mut LinkContext<'_>,
    ) {
        for (_, mut peer) in self
            .peers_by_id
            .extract_if(.., |_, peer| removal_predicate(peer))
        {
            peer.disconnect(link_context);
            link_context
                .link_output
                .peer_timers
                .remove_peer(peer.node_id);
            self.initial_nonce_counter = self
                .initial_nonce_counter
                .max(peer.sessions.highest_send_counter());
        }
    }

    pub fn to_persisted_peers(&self) -> Vec<PersistedPeer> {
        let known_peers = self
            .iter()
            .filter(|peer| peer.last_known_address().is_some() || !peer.epoch_history.is_empty());
        let to_persisted_peer = |peer: &Peer| PersistedPeer {
            node_id: peer.node_id,
            // A persisted address is treated as verified when it is restored. That matters only for
            // private addresses, so unverified private ones are omitted.
            last_known_address: peer.last_known_address().filter(|address| {
                peer.verified_ip().is_some() || crate::roster::subnet::is_public(address.ip())
            }),
            epoch_history: peer.epoch_history.clone(),
            features: peer.features(),
        };
        known_peers.map(to_persisted_peer).collect()
    }

    pub fn restore_persisted_peers(
        &mut self,
        persisted_peers: Vec<PersistedPeer>,
        local_id: NodeId,
    ) {
        for persisted_peer in persisted_peers
            .into_iter()
            .filter(|persisted_peer| persisted_peer.node_id != local_id)
        {
            self.get_or_insert(persisted_peer.node_id)
                .restore_persisted_state(
                    persisted_peer.last_known_address,
                    persisted_peer.epoch_history,
                    persisted_peer.features,
                );
        }
    }
}
