//! The group table: admission, and eviction of idle entries when a limit is reached.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::context::{GroupContext, MaodvSharedState};
use super::group::GroupEntry;
use crate::aodv::context::RoutingContext;
use crate::aodv::feasibility::FeasibilityDistance;
use crate::drop::DropReason;
use crate::time::{Duration, Instant, seconds};
use crate::wire::NodeId;
use crate::wire::routing::{ActivationAction, LeaderEpoch, RouteRank, SignedLeaderEpoch};

/// Maximum number of groups that the local node may join or send to.
pub const MAX_LOCAL_GROUPS: usize = 128;
/// Maximum number of groups that a node tracks for other nodes, and how many of those one member
/// may lead.
pub const MAX_GROUPS: usize = 2048;
pub const MAX_GROUPS_PER_LEADER: usize = 2 * MAX_LOCAL_GROUPS;
/// How long an evicted entry's feasibility distance is retained. By then each neighbour has
/// received the withdrawal, or has lost its link to this node.
const WITHDRAWAL_HOLD_TIME: Duration = seconds(10);
const MAX_WITHDRAWN_GROUPS: usize = MAX_GROUPS;

/// The state retained for an evicted group until its neighbours have learned of the eviction.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct EvictedGroupState {
    feasibility_distance: FeasibilityDistance<LeaderEpoch>,
    highest_epoch: Option<SignedLeaderEpoch>,
    expires_at: Instant,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Maodv {
    /// The multicast route table and group leader table of the MAODV draft, combined and keyed by
    /// group address.
    pub group_entries: BTreeMap<IpAddr, GroupEntry>,
    evicted_groups: BTreeMap<IpAddr, EvictedGroupState>,
    pub(super) shared_state: MaodvSharedState,
    pub(super) wake_at: Instant,
}

impl Default for Maodv {
    fn default() -> Self {
        Self {
            group_entries: BTreeMap::new(),
            evicted_groups: BTreeMap::new(),
            shared_state: MaodvSharedState::default(),
            wake_at: Instant::NEVER,
        }
    }
}

impl Maodv {
    /// Creates the entry for a group that the host joins or sends to.
    pub(super) fn admit_local_group(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        group_address: IpAddr,
    ) -> Result<(), DropReason> {
        let now = routing_context.now;
        let is_other_local_group = |group_entry: &GroupEntry| {
            group_entry.group_address != group_address && group_entry.has_local_interest(now)
        };
        let local_groups = self
            .group_entries
            .values()
            .filter(|group_entry| is_other_local_group(group_entry));
        if local_groups.count() >= MAX_LOCAL_GROUPS {
            self.group_entries
                .values_mut()
                .filter(|group_entry| {
                    is_other_local_group(group_entry) && group_entry.is_paused_sender(now)
                })
                .min_by_key(|group_entry| group_entry.local_sending_until)
                .ok_or(DropReason::GroupLimit)?
                .local_sending_until = now;
        }
        if !self.group_entries.contains_key(&group_address) {
            // A local group is inserted even if no idle group can be evicted. `MAX_LOCAL_GROUPS`
            // bounds the excess over `MAX_GROUPS`.
            while self.group_entries.len() >= MAX_GROUPS
                && self.evict_idle_group(routing_context, None)
            {}
            self.insert_group(now, group_address);
        }
        Ok(())
    }

    /// Creates the entry for a group announced by another node, if `signed_epoch` has a valid
    /// signature and the table's limits allow it. Returns whether the entry exists.
    pub(super) fn admit_remote_group(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        group_address: IpAddr,
        signed_epoch: &SignedLeaderEpoch,
    ) -> bool {
        if self.group_entries.contains_key(&group_address) {
            return true;
        }
        // The signature is checked first, so that a forged message evicts nothing.
        if !routing_context
            .seq_signer
            .verify_leader_epoch(group_address, signed_epoch)
        {
            return false;
        }
        let leader_id = signed_epoch.leader_epoch.leader_node_id;
        let led_groups = self
            .group_entries
            .values()
            .filter(|group_entry| group_entry.is_led_by(leader_id));
        let has_group_capacity = if led_groups.count() >= MAX_GROUPS_PER_LEADER {
            self.evict_idle_group(routing_context, Some(leader_id))
        } else {
            self.group_entries.len() < MAX_GROUPS || self.evict_idle_group(routing_context, None)
        };
        if has_group_capacity {
            self.insert_group(routing_context.now, group_address);
        }
        has_group_capacity
    }

    fn insert_group(&mut self, now: Instant, group_address: IpAddr) {
        let mut group_entry = GroupEntry::new(group_address, now);
        if let Some(withdrawn_group) = self.evicted_groups.remove(&group_address) {
            group_entry.feasibility_distance = withdrawn_group.feasibility_distance;
            group_entry.highest_leader_epoch = withdrawn_group.highest_epoch;
        }
        self.group_entries.insert(group_address, group_entry);
    }

    /// Returns the best route rank that this node has advertised for a group and that a neighbour
    /// may still rely on.
    pub fn get_best_advertised_rank(
        &self,
        group_address: IpAddr,
    ) -> Option<RouteRank<LeaderEpoch>> {
        let live_group_feasibility_distance = self
            .group_entries
            .get(&group_address)
            .map(|group_entry| group_entry.feasibility_distance);
        let withdrawn_feasibility_distance = self
            .evicted_groups
            .get(&group_address)
            .map(|evicted_group| evicted_group.feasibility_distance);
        live_group_feasibility_distance
            .or(withdrawn_feasibility_distance)?
            .best_rank()
    }

    pub(super) fn expire_withdrawn_groups(&mut self, now: Instant) {
        self.evicted_groups
            .retain(|_, evicted_group| now < evicted_group.expires_at);
    }

    /// Removes the entry that has been idle longest, among those led by `leader_id` if that is
    /// given. Returns false if every candidate is in use.
    fn evict_idle_group(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        leader_id: Option<NodeId>,
    ) -> bool {
        self.expire_withdrawn_groups(routing_context.now);
        if self.evicted_groups.len() >= MAX_WITHDRAWN_GROUPS {
            return false;
        }
        let evicted_group_address = self
            .group_entries
            .values()
            .filter(|group_entry| {
                leader_id.is_none_or(|leader_id| group_entry.is_led_by(leader_id))
            })
            .filter(|group_entry| group_entry.is_evictable(routing_context.now))
            .min_by_key(|group_entry| group_entry.get_last_activity())
            .map(|group_entry| group_entry.group_address);
        let Some(group_entry) = evicted_group_address
            .and_then(|group_address| self.group_entries.remove(&group_address))
        else {
            return false;
        };
        // Before the feasibility distance is discarded, every neighbour must drop its route through
        // this node. Otherwise this node could adopt that route, and form a loop.
        if group_entry.feasibility_distance.best_rank().is_some() {
            let evicted_group = EvictedGroupState {
                feasibility_distance: group_entry.feasibility_distance,
                highest_epoch: group_entry.highest_leader_epoch,
                expires_at: routing_context.now + WITHDRAWAL_HOLD_TIME,
            };
            self.evicted_groups
                .insert(group_entry.group_address, evicted_group);
            let maodv_shared_state = &mut self.shared_state;
            GroupContext {
                routing_cx: routing_context,
                shared_state: maodv_shared_state,
            }
            .send_activation_to_all(group_entry.group_address, ActivationAction::Refuse);
        }
        true
    }
}
