//! Group leader behaviour (MAODV sections 9.9 and 9.12): becoming leader, sending Group Hellos, and
//! handing over leadership.

use super::context::GroupContext;
use super::group::GroupEntry;
use super::state::{GroupHelloFloodReason, LeaderState};
use crate::time::{Duration, millis, seconds};
use crate::wire::routing::{ActivationAction, AdvertisedLeaderRoute, UnknownTlvs};

/// Range of the Group Hello interval, which doubles from the minimum to the maximum while nothing
/// changes.
pub const GROUP_HELLO_INTERVAL_RANGE: std::ops::RangeInclusive<Duration> =
    seconds(1)..=seconds(300);
const LEADER_HANDOVER_RETRY_INTERVAL: Duration = millis(300);

impl GroupEntry {
    pub(super) fn become_leader(&mut self, group_cx: &mut GroupContext<'_, '_>) {
        let Some(leader_term) = self
            .highest_leader_epoch
            .map_or(0, |highest_leader_epoch| {
                highest_leader_epoch.leader_epoch.leader_term
            })
            .checked_add(1)
        else {
            return;
        };
        let signed_epoch = group_cx
            .routing_cx
            .seq_signer
            .sign_leader_epoch(self.group_address, leader_term);
        let now = group_cx.routing_cx.now;
        let group_hello_interval = *GROUP_HELLO_INTERVAL_RANGE.start();
        self.leader_state = Some(LeaderState {
            signed_epoch,
            next_hello_at: now + group_hello_interval,
            hello_interval: group_hello_interval,
            last_hello_at: now,
            next_handover_at: None,
        });
        self.highest_leader_epoch = Some(signed_epoch);
        self.leader_route = None;
        self.alternate_route = None;
        self.flood_group_hello(
            group_cx,
            None,
            group_hello_interval,
            GroupHelloFloodReason::NewLeader,
            &UnknownTlvs::default(),
        );
    }

    /// Signs a new sequence number and returns the resulting advertisement, which is feasible for
    /// every node. Returns `None` unless this node is the leader.
    pub(super) fn renew_leader_advert(
        &mut self,
        group_cx: &mut GroupContext<'_, '_>,
    ) -> Option<AdvertisedLeaderRoute> {
        let leader_state = self.leader_state.as_mut()?;
        leader_state.signed_epoch = group_cx.routing_cx.seq_signer.sign_leader_epoch(
            self.group_address,
            leader_state.signed_epoch.leader_epoch.leader_term,
        );
        self.highest_leader_epoch = self
            .highest_leader_epoch
            .max(Some(leader_state.signed_epoch));
        self.leader_timeout_at = group_cx.routing_cx.now + *GROUP_HELLO_INTERVAL_RANGE.end();
        self.advertise_route(group_cx)
    }

    pub(super) fn poll_group_hello_timer(&mut self, group_cx: &mut GroupContext<'_, '_>) {
        let now = group_cx.routing_cx.now;
        let Some(leader_state) = self
            .leader_state
            .as_mut()
            .filter(|leader_state| leader_state.next_hello_at <= now)
        else {
            return;
        };
        leader_state.hello_interval =
            (leader_state.hello_interval * 2).min(*GROUP_HELLO_INTERVAL_RANGE.end());
        leader_state.next_hello_at = now + leader_state.hello_interval;
        leader_state.last_hello_at = now;
        let group_hello_interval = leader_state.hello_interval;
        self.renew_leader_advert(group_cx);
        let flood_reason = if self.needs_tree_refresh(group_cx.routing_cx) {
            GroupHelloFloodReason::TreeRefresh
        } else {
            GroupHelloFloodReason::Periodic
        };
        self.flood_group_hello(
            group_cx,
            None,
            group_hello_interval,
            flood_reason,
            &UnknownTlvs::default(),
        );
    }

    /// If the leader is no longer a group member, it steps down, or maintains the tree until a
    /// member takes over.
    pub(super) fn reconcile_leadership(&mut self, group_cx: &mut GroupContext<'_, '_>) {
        let Some(leader_state) = &mut self.leader_state else {
            return;
        };
        if self.is_member {
            leader_state.next_handover_at = None;
        } else if self.downstream_branches.is_empty() {
            self.leader_state = None;
        } else if leader_state
            .next_handover_at
            .get_or_insert(group_cx.routing_cx.now)
            .rearm_if_expired(group_cx.routing_cx.now, LEADER_HANDOVER_RETRY_INTERVAL)
        {
            self.elect_successor(group_cx);
        }
    }

    /// Becomes the leader if this node is a group member, and otherwise passes the leadership
    /// request down one branch.
    pub(super) fn elect_successor(&mut self, group_cx: &mut GroupContext<'_, '_>) {
        if self.is_member {
            return self.become_leader(group_cx);
        }
        let leader_term = self.highest_leader_epoch.map_or(0, |highest_leader_epoch| {
            highest_leader_epoch.leader_epoch.leader_term
        });
        let healthy_branch_ids: Vec<_> = self
            .downstream_branches
            .keys()
            .copied()
            .filter(|neighbour_id| group_cx.routing_cx.has_healthy_link(*neighbour_id))
            .collect();
        // `activation_serial` increases with each attempt, so successive attempts rotate through
        // the downstream branches.
        if let Some(branch_neighbour_id) = healthy_branch_ids
            .get(group_cx.shared_state.activation_serial as usize % healthy_branch_ids.len().max(1))
        {
            group_cx.send_activation(
                *branch_neighbour_id,
                self.group_address,
                ActivationAction::BecomeLeader { leader_term },
            );
        }
    }
}
