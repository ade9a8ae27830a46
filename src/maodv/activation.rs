//! Adds and removes multicast tree links (MAODV 9.6 and 9.7). Every graft and prune is
//! acknowledged, and a replaced upstream link carries data until the new one does.

use super::context::{GroupContext, MaodvEvent};
use super::group::{GroupEntry, MIN_TREE_CORRECTION_INTERVAL};
use super::state::{PendingPrune, UpstreamGraft};
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::NodeId;
use crate::wire::routing::{ActivationAction, AdvertisedLeaderRoute, MulticastActivation};

/// The base acknowledgement timeout of a graft or prune. The full timeout is this value plus two
/// RTTs, multiplied by the attempt number.
const BASE_ACK_TIMEOUT: Duration = millis(100);
const MAX_ACTIVATION_ATTEMPTS: u8 = 4;
/// The time for which a replaced upstream link keeps carrying multicast data after the new graft is
/// acknowledged. `MAX_UPSTREAM_OVERLAP_DURATION` limits the total time.
const UPSTREAM_OVERLAP: Duration = millis(150);
const MAX_UPSTREAM_OVERLAP_DURATION: Duration = seconds(2);

/// Returns the response to an activation for a group that this node has no entry for.
pub fn get_response_for_unknown_group(
    activation_action: ActivationAction,
) -> Option<ActivationAction> {
    match activation_action {
        ActivationAction::Join | ActivationAction::NonMemberSend => Some(ActivationAction::Refuse),
        ActivationAction::Prune => Some(ActivationAction::PruneAck),
        ActivationAction::Update(_) | ActivationAction::BecomeLeader { .. } => {
            Some(ActivationAction::Prune)
        }
        ActivationAction::PruneAck | ActivationAction::Refuse | ActivationAction::Reboot => None,
    }
}

impl GroupEntry {
    /// Returns whether this node is the leader, or has a route to the leader and an acknowledged
    /// upstream link that is not suspect.
    pub(super) fn is_attached_to_tree(&self, group_cx: &GroupContext<'_, '_>) -> bool {
        self.is_leader()
            || self.leader_route.is_some()
                && self
                    .upstream_neighbour_id()
                    .is_some_and(|upstream_neighbour_id| {
                        group_cx.routing_cx.has_healthy_link(upstream_neighbour_id)
                    })
    }

    /// Makes `next_hop` the upstream link, and schedules a prune of the previous one.
    pub(super) fn graft_onto(
        &mut self,
        group_cx: &mut GroupContext<'_, '_>,
        next_hop: Option<NodeId>,
    ) {
        let now = group_cx.routing_cx.now;
        if let Some(previous_graft) = self
            .upstream_tree_link
            .take_if(|upstream_graft| Some(upstream_graft.neighbour_id) != next_hop)
        {
            self.is_upstream_broken |= previous_graft.is_acknowledged
                && !group_cx
                    .routing_cx
                    .has_healthy_link(previous_graft.neighbour_id);
            let upstream_overlap_duration = if previous_graft.is_acknowledged && next_hop.is_some()
            {
                MAX_UPSTREAM_OVERLAP_DURATION
            } else if self.is_leader() {
                MAX_UPSTREAM_OVERLAP_DURATION / 4
            } else {
                Duration::ZERO
            };
            self.pending_prunes.insert(
                previous_graft.neighbour_id,
                PendingPrune {
                    carries_data: true,
                    prune_at: now + upstream_overlap_duration,
                    attempt_count: 0,
                },
            );
        }
        if let Some(neighbour_id) = next_hop.filter(|_| self.upstream_tree_link.is_none()) {
            self.pending_prunes.remove(&neighbour_id);
            self.upstream_tree_link = Some(UpstreamGraft {
                neighbour_id,
                is_acknowledged: false,
                attempt_count: 0,
                retry_at: now,
            });
            self.advertised_tree_position = None;
        }
        if !self.needs_tree_attachment() {
            self.is_upstream_broken = false;
            self.shorten_upstream_overlap(now);
        }
        self.poll_activations(group_cx);
    }

    fn shorten_upstream_overlap(&mut self, deadline: Instant) {
        for pending_prune in self
            .pending_prunes
            .values_mut()
            .filter(|pending_prune| pending_prune.carries_data)
        {
            pending_prune.prune_at.set_if_earlier(deadline);
        }
    }

    pub(super) fn poll_activations(&mut self, group_cx: &mut GroupContext<'_, '_>) {
        let now = group_cx.routing_cx.now;
        let group_address = self.group_address;
        let get_ack_timeout = |group_cx: &GroupContext<'_, '_>, neighbour_id, attempt_count: u8| {
            (BASE_ACK_TIMEOUT + group_cx.routing_cx.get_neighbour_rtt(neighbour_id) * 2)
                * attempt_count.into()
        };
        self.pending_prunes.retain(|neighbour_id, pending_prune| {
            if pending_prune.prune_at > now {
                return true;
            }
            pending_prune.carries_data = false;
            pending_prune.attempt_count += 1;
            pending_prune.prune_at =
                now + get_ack_timeout(group_cx, *neighbour_id, pending_prune.attempt_count);
            group_cx.send_activation(*neighbour_id, group_address, ActivationAction::Prune);
            pending_prune.attempt_count < MAX_ACTIVATION_ATTEMPTS
        });
        let Some(upstream_graft) = self
            .upstream_tree_link
            .as_mut()
            .filter(|upstream_graft| upstream_graft.retry_at <= now)
        else {
            return;
        };
        let neighbour_id = upstream_graft.neighbour_id;
        if upstream_graft.attempt_count == MAX_ACTIVATION_ATTEMPTS {
            self.remove_upstream(neighbour_id);
            return group_cx.send_activation(neighbour_id, group_address, ActivationAction::Prune);
        }
        upstream_graft.attempt_count += 1;
        upstream_graft.retry_at =
            now + get_ack_timeout(group_cx, neighbour_id, upstream_graft.attempt_count);
        group_cx.send_activation(neighbour_id, group_address, ActivationAction::Join);
    }

    /// Sends an update to each downstream neighbour (branch) if the leadership term, the leader or
    /// this node's tree depth has changed. The update also acknowledges the branch's join.
    pub(super) fn update_branches(&mut self, group_cx: &mut GroupContext<'_, '_>) {
        let tree_position = self
            .get_route_to_leader()
            .filter(|_| self.is_attached_to_tree(group_cx))
            .map(|leader_advert| {
                (
                    leader_advert.signed_epoch.leader_epoch.leader_term,
                    leader_advert.signed_epoch.leader_epoch.leader_node_id,
                    leader_advert.distance_to_leader.hop_count,
                )
            });
        if std::mem::replace(&mut self.advertised_tree_position, tree_position) != tree_position
            && tree_position.is_some()
        {
            for downstream_neighbour_id in
                self.downstream_branches.keys().copied().collect::<Vec<_>>()
            {
                self.send_branch_update(group_cx, downstream_neighbour_id);
            }
        }
    }

    fn send_branch_update(
        &mut self,
        group_cx: &mut GroupContext<'_, '_>,
        downstream_neighbour_id: NodeId,
    ) {
        if let Some(leader_advert) = self.advertise_route(group_cx) {
            group_cx.send_activation(
                downstream_neighbour_id,
                self.group_address,
                ActivationAction::Update(leader_advert),
            );
        }
    }

    pub(super) fn handle_activation(
        &mut self,
        group_cx: &mut GroupContext<'_, '_>,
        sender_id: NodeId,
        activation_message: &MulticastActivation,
    ) {
        let MulticastActivation {
            serial_number: activation_serial,
            activation_action,
            ..
        } = *activation_message;
        let is_from_upstream = self
            .upstream_tree_link
            .as_ref()
            .is_some_and(|upstream_graft| upstream_graft.neighbour_id == sender_id);
        let can_serve_group = (self.current_epoch().is_some() || self.needs_tree_attachment())
            && (group_cx.routing_cx.settings.relay || self.is_leader());
        match activation_action {
            ActivationAction::Join | ActivationAction::NonMemberSend if !can_serve_group => {
                group_cx.send_activation(sender_id, self.group_address, ActivationAction::Refuse)
            }
            ActivationAction::Join => self.add_branch(group_cx, sender_id, activation_serial),
            ActivationAction::NonMemberSend => self
                .leader_route
                .iter_mut()
                .for_each(|upstream_route| upstream_route.extend_validity(group_cx.routing_cx.now)),
            ActivationAction::Prune => {
                self.downstream_branches
                    .retain(|neighbour_id, tree_join_serial| {
                        *neighbour_id != sender_id || *tree_join_serial > activation_serial
                    });
                group_cx.send_activation(sender_id, self.group_address, ActivationAction::PruneAck);
            }
            ActivationAction::PruneAck => {
                self.pending_prunes.retain(|neighbour_id, pending_prune| {
                    *neighbour_id != sender_id || pending_prune.carries_data
                })
            }
            ActivationAction::Refuse => self.remove_upstream(sender_id),
            ActivationAction::Update(leader_advert) if is_from_upstream => {
                self.handle_upstream_update(group_cx, sender_id, leader_advert)
            }
            ActivationAction::BecomeLeader { leader_term: term } if is_from_upstream => {
                if self
                    .highest_leader_epoch
                    .is_none_or(|signed_epoch| signed_epoch.leader_epoch.leader_term <= term)
                {
                    self.elect_successor(group_cx);
                }
            }
            ActivationAction::Update(_) | ActivationAction::BecomeLeader { .. } => {
                self.reconcile_branch_state(group_cx, sender_id, false)
            }
            ActivationAction::Reboot => {}
        }
    }

    fn add_branch(
        &mut self,
        group_cx: &mut GroupContext<'_, '_>,
        sender_id: NodeId,
        branch_activation_serial: u64,
    ) {
        let tree_join_serial = self.downstream_branches.entry(sender_id).or_default();
        *tree_join_serial = branch_activation_serial.max(*tree_join_serial);
        if self.is_attached_to_tree(group_cx) {
            self.send_branch_update(group_cx, sender_id);
        }
    }

    fn handle_upstream_update(
        &mut self,
        group_cx: &mut GroupContext<'_, '_>,
        sender_id: NodeId,
        leader_advert: AdvertisedLeaderRoute,
    ) {
        if self.validate_leader_epoch(group_cx, sender_id, &leader_advert.signed_epoch) {
            self.try_adopt_advertised_route(group_cx, sender_id, leader_advert, false);
        }
        if let Some(upstream_graft) = self
            .upstream_tree_link
            .as_mut()
            .filter(|upstream_graft| !upstream_graft.is_acknowledged)
        {
            upstream_graft.is_acknowledged = true;
            upstream_graft.retry_at = Instant::NEVER;
            if std::mem::take(&mut self.is_upstream_broken) {
                group_cx
                    .shared_state
                    .pending_events
                    .push_back(MaodvEvent::TreeRepaired);
            }
            self.shorten_upstream_overlap(
                group_cx.routing_cx.now
                    + UPSTREAM_OVERLAP
                    + group_cx.routing_cx.get_neighbour_rtt(sender_id),
            );
        }
    }

    /// Reconciles the upstream link with a neighbour's report of whether this node is its branch,
    /// by repeating the graft or scheduling a prune. Every Group Hello thereby refreshes the tree.
    pub(super) fn reconcile_branch_state(
        &mut self,
        group_cx: &mut GroupContext<'_, '_>,
        sender_id: NodeId,
        is_branch_missing_at_sender: bool,
    ) {
        match self
            .upstream_tree_link
            .as_mut()
            .filter(|upstream_graft| upstream_graft.neighbour_id == sender_id)
        {
            Some(upstream_graft)
                if is_branch_missing_at_sender && upstream_graft.is_acknowledged =>
            {
                upstream_graft.is_acknowledged = false;
                upstream_graft.attempt_count = 0;
                upstream_graft.retry_at = group_cx.routing_cx.now;
            }
            None if !is_branch_missing_at_sender => {
                self.pending_prunes
                    .entry(sender_id)
                    .or_insert(PendingPrune {
                        carries_data: false,
                        prune_at: group_cx.routing_cx.now,
                        attempt_count: 0,
                    });
            }
            _ => {}
        }
    }

    /// Handles a neighbour's report that it has discarded its tree links with this node (MAODV
    /// 9.13).
    pub(super) fn handle_reboot(&mut self, group_cx: &mut GroupContext<'_, '_>, sender_id: NodeId) {
        self.reconcile_branch_state(group_cx, sender_id, true);
        // The neighbour's join may have overtaken its reboot message, so the branch is not removed.
        // A Group Hello is sent to verify the branch instead.
        if self.downstream_branches.contains_key(&sender_id) {
            self.send_group_hello_to(group_cx, sender_id);
        }
    }

    /// Handles data from a link that is not on the tree. `sender_id` wrongly treats the link as a
    /// branch or as its upstream, so it is sent a prune and a reboot message, subject to a rate
    /// limit.
    pub(super) fn send_tree_correction(
        &mut self,
        group_cx: &mut GroupContext<'_, '_>,
        sender_id: NodeId,
    ) {
        if !self.pending_prunes.contains_key(&sender_id)
            && self
                .next_tree_correction_at
                .rearm_if_expired(group_cx.routing_cx.now, MIN_TREE_CORRECTION_INTERVAL)
        {
            group_cx.send_activation(sender_id, self.group_address, ActivationAction::Prune);
            group_cx.send_activation(sender_id, self.group_address, ActivationAction::Reboot);
        }
    }
}
