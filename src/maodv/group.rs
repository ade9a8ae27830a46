//! One node's state for one multicast group, and the reconciliation of its tree links with its
//! membership and traffic.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::context::{GroupContext, MaodvEvent};
use super::state::{
    AlternateUpstream, LeaderState, MulticastUpstreamRoute, PendingPrune, TreeDiscovery,
    UpstreamGraft,
};
use crate::aodv::feasibility::FeasibilityDistance;
use crate::drop::DropReason;
use crate::time::{ActivityMeter, ActivityThreshold, Duration, Instant, millis, seconds};
use crate::wire::NodeId;
use crate::wire::frame::GroupForwardingMode;
use crate::wire::routing::{ActivationAction, LeaderEpoch, SignedLeaderEpoch};

/// How long after its last packet a node still counts as a sender.
const GROUP_SENDER_IDLE_TIMEOUT: Duration = seconds(5);
/// How long a router whose last branch failed stays on the tree, so that the repair can graft onto
/// it (MAODV 9.8).
const PRUNE_TIMEOUT: Duration = seconds(1);
/// How long an unused group entry is retained after its route expires, so that every route through
/// this node has expired too.
const GROUP_ENTRY_RETENTION: Duration = seconds(1300);
/// A stream counts as steady once it has run for this long with no gap longer than
/// `STREAM_PAUSE_THRESHOLD`.
const MIN_STEADY_STREAM_AGE: Duration = seconds(4);
const STREAM_PAUSE_THRESHOLD: Duration = seconds(1);
/// The number of packets at which a steady stream makes the group busy.
const BUSY_GROUP_THRESHOLD: ActivityThreshold = ActivityThreshold {
    min_amount: 10,
    window_duration: seconds(1),
};
/// The minimum time since its last activity before a group entry may be evicted. A Group Hello's
/// flood ends within this time, so a late copy cannot recreate the entry and be flooded again.
const MIN_IDLE_TIME_BEFORE_EVICTION: Duration = seconds(2);
/// The minimum interval between corrections sent to neighbours whose tree state is inconsistent
/// with this node's.
pub const MIN_TREE_CORRECTION_INTERVAL: Duration = millis(100);

/// The forwarding decision for a multicast packet.
#[derive(Debug, PartialEq, Eq)]
pub enum MulticastForwardingDecision {
    /// Send the packet to the listed neighbours, with this forwarding mode in its header.
    Send(GroupForwardingMode),
    /// Buffer the packet until [`MaodvEvent::DiscoveryFinished`].
    Wait,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct GroupEntry {
    pub group_address: IpAddr,
    pub is_member: bool,
    pub feasibility_distance: FeasibilityDistance<LeaderEpoch>,
    /// The highest signed leader epoch seen, whether or not there is a route to that leader.
    pub highest_leader_epoch: Option<SignedLeaderEpoch>,
    pub(super) leader_state: Option<LeaderState>,
    pub leader_route: Option<MulticastUpstreamRoute>,
    pub(super) alternate_route: Option<AlternateUpstream>,
    /// The upstream tree link.
    pub(super) upstream_tree_link: Option<UpstreamGraft>,
    /// Whether the last upstream link failed and no other has been acknowledged since.
    pub(super) is_upstream_broken: bool,
    /// Earlier upstream links that are being pruned.
    pub(super) pending_prunes: BTreeMap<NodeId, PendingPrune>,
    /// The downstream tree links, each with the serial number of the join that created it.
    pub downstream_branches: BTreeMap<NodeId, u64>,
    pub(super) tree_discovery: TreeDiscovery,
    /// The latest leader epoch whose Group Hello this node has forwarded.
    pub(super) last_flooded_epoch: Option<LeaderEpoch>,
    /// The time at which the leader is considered lost, unless a newer Group Hello arrives.
    pub(super) leader_timeout_at: Instant,
    /// The leader's term, the leader's id and this node's depth in the tree, as last advertised to
    /// the downstream branches.
    pub(super) advertised_tree_position: Option<(u64, NodeId, u8)>,
    /// The neighbour that has been notified that this node sends packets through it from outside
    /// the tree.
    pub(super) activated_next_hop: Option<NodeId>,
    /// The time until which this node counts as sending or relaying packets to the group.
    /// `local_sending_until` is the same for packets that this node originates.
    sending_until: Instant,
    pub(super) local_sending_until: Instant,
    /// The time until which a router with no branches stays on the tree.
    prune_at: Option<Instant>,
    /// Whether packets are queued for this group, waiting for a route.
    has_queued_packets: bool,
    pub(super) next_tree_correction_at: Instant,
    pub(super) repair_allowed_at: Instant,
    pub last_used_at: Instant,
    /// When the entry was created, or last received a newer leader epoch.
    pub(super) refreshed_at: Instant,
    /// When the current uninterrupted stream of packets began.
    stream_started_at: Instant,
    packet_meter: ActivityMeter,
}

impl GroupEntry {
    pub(super) fn new(group_address: IpAddr, now: Instant) -> Self {
        Self {
            group_address,
            is_member: false,
            feasibility_distance: FeasibilityDistance::default(),
            highest_leader_epoch: None,
            leader_state: None,
            leader_route: None,
            alternate_route: None,
            upstream_tree_link: None,
            is_upstream_broken: false,
            pending_prunes: BTreeMap::new(),
            downstream_branches: BTreeMap::new(),
            tree_discovery: TreeDiscovery::default(),
            last_flooded_epoch: None,
            leader_timeout_at: now,
            advertised_tree_position: None,
            activated_next_hop: None,
            sending_until: Instant::ZERO,
            local_sending_until: Instant::ZERO,
            prune_at: None,
            has_queued_packets: false,
            next_tree_correction_at: Instant::ZERO,
            repair_allowed_at: Instant::ZERO,
            last_used_at: Instant::ZERO,
            refreshed_at: now,
            stream_started_at: Instant::ZERO,
            packet_meter: ActivityMeter::default(),
        }
    }

    pub fn is_leader(&self) -> bool {
        self.leader_state.is_some()
    }

    pub fn leader_id(&self) -> Option<NodeId> {
        self.current_epoch()
            .map(|leader_epoch| leader_epoch.leader_node_id)
    }

    /// The upstream tree link, once the other end has acknowledged it.
    pub fn upstream_neighbour_id(&self) -> Option<NodeId> {
        self.upstream_tree_link
            .as_ref()
            .filter(|upstream_graft| upstream_graft.is_acknowledged)
            .map(|upstream_graft| upstream_graft.neighbour_id)
    }

    pub fn is_on_tree(&self) -> bool {
        self.is_leader() || self.iter_tree_neighbour_ids().next().is_some()
    }

    /// Returns each neighbour with which the group's data is exchanged, without duplicates.
    pub fn iter_tree_neighbour_ids(&self) -> impl Iterator<Item = NodeId> {
        let former_upstreams = self
            .pending_prunes
            .iter()
            .filter(|(_, pending_prune)| pending_prune.carries_data)
            .map(|(neighbour_id, _)| *neighbour_id);
        let upstream_ids = self
            .upstream_tree_link
            .iter()
            .map(|upstream_graft| upstream_graft.neighbour_id)
            .chain(former_upstreams);
        upstream_ids
            .filter(|neighbour_id| !self.downstream_branches.contains_key(neighbour_id))
            .chain(self.downstream_branches.keys().copied())
    }

    pub(super) fn has_local_interest(&self, now: Instant) -> bool {
        self.is_member || now < self.local_sending_until
    }

    /// Returns whether the host is not a member and has sent nothing to the group for
    /// [`STREAM_PAUSE_THRESHOLD`].
    pub(super) fn is_paused_sender(&self, now: Instant) -> bool {
        !self.is_member
            && self.local_sending_until + STREAM_PAUSE_THRESHOLD <= now + GROUP_SENDER_IDLE_TIMEOUT
    }

    pub(super) fn is_led_by(&self, leader_id: NodeId) -> bool {
        self.highest_leader_epoch
            .is_some_and(|signed_epoch| signed_epoch.leader_epoch.leader_node_id == leader_id)
    }

    pub(super) fn get_last_activity(&self) -> Instant {
        self.last_used_at.max(self.refreshed_at)
    }

    /// Returns whether the entry has no tree link, no traffic and no exchange in progress. Such an
    /// entry only caches a route, which a discovery or the next Group Hello restores.
    pub(super) fn is_evictable(&self, now: Instant) -> bool {
        !self.needs_tree_attachment()
            && !self.is_on_tree()
            && !self.has_queued_packets
            && self.pending_prunes.is_empty()
            && now.duration_since(self.get_last_activity()) >= MIN_IDLE_TIME_BEFORE_EVICTION
    }

    pub(super) fn set_membership(&mut self, now: Instant, is_group_member: bool) {
        if is_group_member && !self.is_member {
            self.tree_discovery.end_hold_down(now);
        }
        self.is_member = is_group_member;
    }

    pub(super) fn mark_used(&mut self, now: Instant) {
        if now.duration_since(self.last_used_at) > STREAM_PAUSE_THRESHOLD {
            self.stream_started_at = now;
        }
        self.last_used_at = now;
        self.packet_meter
            .record_activity(now, 1, BUSY_GROUP_THRESHOLD);
    }

    pub(super) fn has_steady_heavy_traffic(&self, now: Instant) -> bool {
        self.packet_meter.is_busy(now)
            && now.duration_since(self.stream_started_at) > MIN_STEADY_STREAM_AGE
    }

    pub(super) fn needs_tree_attachment(&self) -> bool {
        self.is_member
            || !self.downstream_branches.is_empty()
            || self.prune_at.is_some() && self.leader_route.is_some()
    }

    pub(super) fn decide_packet_forwarding(
        &mut self,
        group_cx: &mut GroupContext<'_, '_>,
        previous_hop: Option<NodeId>,
        next_hop_ids: &mut Vec<NodeId>,
    ) -> Result<MulticastForwardingDecision, DropReason> {
        let now = group_cx.routing_cx.now;
        self.mark_used(now);
        self.sending_until = now + GROUP_SENDER_IDLE_TIMEOUT;
        if previous_hop.is_none() {
            self.local_sending_until = self.sending_until;
        }
        if self.is_on_tree() {
            next_hop_ids.extend(self.iter_tree_neighbour_ids());
            return Ok(MulticastForwardingDecision::Send(GroupForwardingMode::Tree));
        }
        let next_hop = self
            .leader_route
            .as_mut()
            .filter(|upstream_route| now < upstream_route.valid_until)
            .map(|upstream_route| {
                upstream_route.extend_validity(now);
                upstream_route.next_hop
            });
        if next_hop.is_none()
            || next_hop != self.activated_next_hop
            || next_hop.is_some_and(|next_hop| !group_cx.routing_cx.has_healthy_link(next_hop))
        {
            self.reconcile_tree_state(group_cx);
        }
        if let Some(next_hop) = next_hop {
            next_hop_ids.push(next_hop);
            return Ok(MulticastForwardingDecision::Send(
                GroupForwardingMode::TowardsLeader,
            ));
        }
        if self.tree_discovery.is_running() {
            self.has_queued_packets = true;
            return Ok(MulticastForwardingDecision::Wait);
        }
        if let Some(previous_hop) = previous_hop.filter(|_| {
            self.next_tree_correction_at
                .rearm_if_expired(now, MIN_TREE_CORRECTION_INTERVAL)
        }) {
            group_cx.send_activation(previous_hop, self.group_address, ActivationAction::Refuse);
        }
        Err(DropReason::NoListeners)
    }

    /// Takes or gives up leadership, grafts, prunes or starts a discovery, as the current state
    /// requires. It runs after every state change.
    pub(super) fn reconcile_tree_state(&mut self, group_cx: &mut GroupContext<'_, '_>) {
        let now = group_cx.routing_cx.now;
        self.reconcile_leadership(group_cx);
        let is_on_tree = self.is_on_tree();
        let next_hop = self
            .leader_route
            .as_ref()
            .filter(|upstream_route| is_on_tree || now < upstream_route.valid_until)
            .map(|upstream_route| upstream_route.next_hop);
        let is_next_hop_healthy =
            next_hop.is_some_and(|next_hop| group_cx.routing_cx.has_healthy_link(next_hop));
        let needs_tree_attachment = self.needs_tree_attachment();
        let is_active_group_sender = now < self.sending_until;
        self.graft_onto(group_cx, next_hop.filter(|_| needs_tree_attachment));
        if is_active_group_sender
            && !needs_tree_attachment
            && next_hop.is_some()
            && next_hop != self.activated_next_hop
        {
            self.activated_next_hop = next_hop;
            next_hop.into_iter().for_each(|next_hop| {
                group_cx.send_activation(
                    next_hop,
                    self.group_address,
                    ActivationAction::NonMemberSend,
                )
            });
        }
        if self.is_leader()
            || !(needs_tree_attachment || is_active_group_sender)
            || is_next_hop_healthy
                && (!needs_tree_attachment || self.upstream_neighbour_id().is_some())
        {
            self.tree_discovery.reset_discovery();
        } else if is_next_hop_healthy {
            // The graft may still fail, in which case the discovery resumes where it was paused.
            self.tree_discovery.cancel_timer();
        } else {
            self.poll_discovery(group_cx);
        }
        self.update_branches(group_cx);
        if self.has_queued_packets
            && (next_hop.is_some() || self.is_on_tree() || !self.tree_discovery.is_running())
        {
            self.has_queued_packets = false;
            group_cx
                .shared_state
                .pending_events
                .push_back(MaodvEvent::DiscoveryFinished(self.group_address));
        }
    }

    pub(super) fn handle_link_up(
        &mut self,
        group_cx: &mut GroupContext<'_, '_>,
        neighbour_id: NodeId,
    ) {
        if self.current_epoch().is_some() {
            self.send_group_hello_to(group_cx, neighbour_id);
        }
        self.tree_discovery.end_hold_down(group_cx.routing_cx.now);
    }

    pub(super) fn handle_link_change(
        &mut self,
        group_cx: &mut GroupContext<'_, '_>,
        neighbour_id: NodeId,
    ) {
        // A branch that has been receiving a steady stream detects the link failure itself.
        let now = group_cx.routing_cx.now;
        let has_steady_stream = now.duration_since(self.stream_started_at) > MIN_STEADY_STREAM_AGE
            && now.duration_since(self.last_used_at) < STREAM_PAUSE_THRESHOLD;
        if self.downstream_branches.contains_key(&neighbour_id)
            && !group_cx.routing_cx.has_healthy_link(neighbour_id)
            && !has_steady_stream
        {
            self.request_group_hello(group_cx);
        }
    }

    pub(super) fn handle_link_down(
        &mut self,
        group_cx: &mut GroupContext<'_, '_>,
        neighbour_id: NodeId,
    ) {
        self.remove_upstream(neighbour_id);
        self.pending_prunes.remove(&neighbour_id);
        if self.downstream_branches.remove(&neighbour_id).is_some()
            && self.downstream_branches.is_empty()
        {
            self.prune_at = Some(group_cx.routing_cx.now + PRUNE_TIMEOUT);
        }
    }

    pub(super) fn handle_timeout(&mut self, group_cx: &mut GroupContext<'_, '_>) {
        let now = group_cx.routing_cx.now;
        self.prune_at.take_if(|deadline| *deadline <= now);
        self.poll_upstream(group_cx);
        self.poll_group_hello_timer(group_cx);
        self.poll_activations(group_cx);
    }

    pub(super) fn next_deadline(&self) -> Instant {
        let is_idle = self.leader_route.is_none() && !self.is_member && !self.is_on_tree();
        let timer_deadlines = [
            self.leader_state.as_ref().map(LeaderState::wake_at),
            self.leader_route.as_ref().map(|_| self.leader_timeout_at),
            is_idle.then(|| self.get_expiry_time()),
            self.alternate_route
                .as_ref()
                .map(|alternate_upstream| alternate_upstream.adopt_at),
            self.upstream_tree_link
                .as_ref()
                .map(|upstream_graft| upstream_graft.retry_at),
            self.tree_discovery.deadline,
            self.prune_at,
        ];
        let prune_deadlines = self
            .pending_prunes
            .values()
            .map(|pending_prune| pending_prune.prune_at);
        timer_deadlines
            .into_iter()
            .flatten()
            .chain(prune_deadlines)
            .min()
            .unwrap_or(Instant::NEVER)
    }

    pub(super) fn is_expired(&self, now: Instant) -> bool {
        self.leader_route.is_none()
            && !self.is_member
            && !self.is_on_tree()
            && self.get_expiry_time() <= now
    }

    fn get_expiry_time(&self) -> Instant {
        let retention_duration = if self.feasibility_distance.best_rank().is_some() {
            GROUP_ENTRY_RETENTION
        } else {
            GROUP_SENDER_IDLE_TIMEOUT * 2
        };
        self.leader_timeout_at.max(self.last_used_at) + retention_duration
    }
}
