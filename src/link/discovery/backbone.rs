//! Selects which links to maintain, so that floods and keep-alives grow linearly with the number of
//! nodes.
//!
//! A node with few others in range links to all of them. In a dense network it links to its
//! *anchors*, the lowest-numbered nodes in range, and to any node with which it shares no anchor.
//! Every omitted link has an alternative two-link path, so the backbone is connected wherever the
//! full graph is. Other links are created when two nodes exchange traffic; they carry no floods and
//! close when idle.

use super::connect_backoff::INITIAL_CONNECT_TIMEOUT;
use crate::link::context::LinkContext;
use crate::link::peer::Peer;
use crate::link::peers::PeerTable;
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::NodeId;
use crate::wire::hello::MAX_BACKBONE_ANCHORS;

/// The network is dense if more than this many nodes are in range.
const DENSE_NETWORK_THRESHOLD: usize = 12;
/// Delay before the backbone links are re-evaluated, so that changes are batched.
const BACKBONE_REEVALUATION_DELAY: Duration = millis(5);
/// Minimum interval, in a dense network, between connection attempts to nodes that share no anchor
/// (a lowest-id neighbour) with this node. Most such nodes will soon share an anchor without a new
/// link.
const NO_SHARED_ANCHOR_CONNECT_INTERVAL: Duration = millis(500);

/// Interval at which a dense network's nodes are recounted, because a node without a link can go
/// out of range without any event.
const DENSITY_RECHECK_INTERVAL: Duration = seconds(60);

pub struct BackboneSelector {
    reevaluate_at: Instant,
    next_connect_allowed_at: Instant,
}

impl Default for BackboneSelector {
    fn default() -> Self {
        Self {
            reevaluate_at: Instant::NEVER,
            next_connect_allowed_at: Instant::ZERO,
        }
    }
}

impl BackboneSelector {
    pub fn wake_at(&self) -> Instant {
        self.reevaluate_at
    }

    pub fn schedule_reevaluation(&mut self, deadline: Instant) {
        self.reevaluate_at.set_if_earlier(deadline);
    }

    /// Returns whether the backbone links must be re-evaluated now, and clears the timer if so.
    pub fn poll_reevaluation(&mut self, link_context: &mut LinkContext<'_>) -> bool {
        if link_context
            .link_output
            .take_backbone_recomputation_request()
        {
            self.schedule_reevaluation(link_context.now + BACKBONE_REEVALUATION_DELAY);
        }
        let is_due = self.reevaluate_at <= link_context.now;
        if is_due {
            self.reevaluate_at = Instant::NEVER;
        }
        is_due
    }

    /// Marks the links that this node selects for floods. Returns whether the node's anchors have
    /// changed.
    pub fn select_flood_links(
        &mut self,
        peer_table: &mut PeerTable,
        link_context: &mut LinkContext<'_>,
    ) -> bool {
        let is_dense_network =
            peer_table.count_peers_in_range(link_context.now) > DENSE_NETWORK_THRESHOLD;
        if is_dense_network {
            self.schedule_reevaluation(link_context.now + DENSITY_RECHECK_INTERVAL);
        }
        let healthy_peers = peer_table.iter().filter(|peer| peer.has_healthy_link());
        let anchor_node_ids: Vec<NodeId> = healthy_peers
            .map(|peer| peer.node_id)
            .take(MAX_BACKBONE_ANCHORS)
            .collect();
        let has_backbone_state_changed = link_context
            .local_profile
            .set_backbone_state(anchor_node_ids, is_dense_network);
        for peer in peer_table.iter_mut() {
            let is_flood_link = !is_dense_network
                || link_context
                    .local_profile
                    .backbone_anchor_ids()
                    .contains(&peer.node_id)
                || !shares_backbone_anchor(peer, link_context);
            let Some(link) = &mut peer.link else { continue };
            // A backbone neighbour on the LAN learns this node's new anchors (its lowest-id
            // neighbours) from a beacon, so it needs no separate status message.
            let needs_anchor_update = has_backbone_state_changed
                && !(peer.lan_presence.is_on_lan() && link.is_backbone_requested());
            if link.set_backbone_requested(is_flood_link) || needs_anchor_update {
                link.schedule_hello_status(link_context.now);
                let deadline = link.liveness.schedule_early_probe(link_context.now);
                peer.schedule_wakeup_by(deadline, link_context);
                peer.update_neighbour_entry(link_context);
            }
        }
        has_backbone_state_changed
    }

    pub fn connect_missing_links(
        &mut self,
        peer_table: &mut PeerTable,
        link_context: &mut LinkContext<'_>,
    ) {
        let now = link_context.now;
        let mut lower_id_peer_count = 0;
        for peer in peer_table.iter_mut() {
            let is_backbone_candidate =
                peer.link.is_none() && peer.lan_presence.is_in_beacon_range(now);
            if is_backbone_candidate && peer.connect_backoff.hold_down_deadline() > now {
                self.schedule_reevaluation(peer.connect_backoff.hold_down_deadline());
                continue;
            }
            if is_backbone_candidate && !peer.connect_backoff.is_connecting() {
                let has_no_shared_anchor = !peer.lan_presence.lowest_neighbour_ids().is_empty()
                    && !shares_backbone_anchor(peer, link_context);
                if !link_context.local_profile.is_dense_network()
                    || lower_id_peer_count < MAX_BACKBONE_ANCHORS
                    || has_no_shared_anchor
                        && self
                            .next_connect_allowed_at
                            .rearm_if_expired(now, NO_SHARED_ANCHOR_CONNECT_INTERVAL)
                {
                    peer.start_connecting(INITIAL_CONNECT_TIMEOUT, link_context);
                } else if has_no_shared_anchor {
                    self.schedule_reevaluation(self.next_connect_allowed_at);
                }
            }
            lower_id_peer_count += usize::from(is_backbone_candidate || peer.has_healthy_link());
        }
    }
}

fn shares_backbone_anchor(peer: &Peer, link_context: &LinkContext<'_>) -> bool {
    link_context
        .local_profile
        .backbone_anchor_ids()
        .iter()
        .any(|backbone_anchor_id| {
            peer.lan_presence
                .lowest_neighbour_ids()
                .contains(backbone_anchor_id)
        })
}
