//! The route to the group leader: which advertisements to accept, and the Group Hello (MAODV
//! section 9.12) that propagates the route.

use super::context::GroupContext;
use super::group::{GroupEntry, MIN_TREE_CORRECTION_INTERVAL};
use super::leader::GROUP_HELLO_INTERVAL_RANGE;
use super::state::{
    AlternateUpstream, GroupHelloFloodReason, MulticastUpstreamRoute, ROUTE_VALIDITY_PERIOD,
};
use crate::aodv::context::RoutingSendMode;
use crate::link::is_significantly_cheaper;
use crate::time::{Duration, millis, seconds};
use crate::wire::NodeId;
use crate::wire::routing::{
    AdvertisedLeaderRoute, GroupHello, LeaderEpoch, RouteDistance, RouteRank, RoutingMessage,
    SignedLeaderEpoch, UnknownTlvs,
};

/// How long to wait for the upstream neighbour's copy of a Group Hello after another neighbour's
/// copy has arrived.
const UPSTREAM_HELLO_COPY_TIMEOUT: Duration = millis(120);
/// Number of pacing periods added to `UPSTREAM_HELLO_COPY_TIMEOUT` when links are paced.
const UPSTREAM_HELLO_PACING_PERIODS: u32 = 5;
/// The group leader times out after this many of its announced Group Hello intervals. The interval
/// doubles after each Group Hello, so this value tolerates one lost Group Hello while the interval
/// grows, and three once the interval reaches its maximum.
const LEADER_TIMEOUT_INTERVALS: u32 = 4;

fn get_term_and_leader(leader_epoch: LeaderEpoch) -> (u64, NodeId) {
    (leader_epoch.leader_term, leader_epoch.leader_node_id)
}

impl GroupEntry {
    /// Returns the epoch of the group leader that this node follows, or this node's epoch if it is
    /// the leader.
    pub fn current_epoch(&self) -> Option<LeaderEpoch> {
        self.get_route_to_leader()
            .map(|leader_advert| leader_advert.signed_epoch.leader_epoch)
    }

    pub(super) fn get_route_to_leader(&self) -> Option<AdvertisedLeaderRoute> {
        let route_as_leader = self
            .leader_state
            .as_ref()
            .map(|leader_state| (leader_state.signed_epoch, RouteDistance::default()));
        let upstream_route = self
            .leader_route
            .as_ref()
            .map(|upstream_route| (upstream_route.signed_epoch, upstream_route.leader_distance));
        route_as_leader
            .or(upstream_route)
            .map(|(signed_epoch, distance)| AdvertisedLeaderRoute {
                signed_epoch,
                distance_to_leader: distance,
            })
    }

    /// Returns this node's route to the group leader for use in a message, and updates the
    /// feasibility distance (the loop-freedom threshold), so that only better advertisements are
    /// accepted afterwards.
    pub(super) fn advertise_route(
        &mut self,
        group_cx: &GroupContext<'_, '_>,
    ) -> Option<AdvertisedLeaderRoute> {
        let leader_advert = self
            .get_route_to_leader()
            .filter(|_| group_cx.routing_cx.settings.relay || self.is_leader())?;
        self.feasibility_distance
            .record_advertised_rank(leader_advert.to_route_rank());
        Some(leader_advert)
    }

    /// Verifies the signature of `signed_epoch`, and records the epoch if it is the highest seen.
    /// Returns whether this node may follow the epoch's leader.
    pub(super) fn validate_leader_epoch(
        &mut self,
        group_cx: &mut GroupContext<'_, '_>,
        sender_id: NodeId,
        signed_epoch: &SignedLeaderEpoch,
    ) -> bool {
        if self.highest_leader_epoch != Some(*signed_epoch)
            && !group_cx
                .routing_cx
                .seq_signer
                .verify_leader_epoch(self.group_address, signed_epoch)
        {
            return false;
        }
        let leader_epoch = signed_epoch.leader_epoch;
        let highest_seen_leader_epoch = self
            .highest_leader_epoch
            .map(|highest_seen_leader_epoch| highest_seen_leader_epoch.leader_epoch);
        // A leader that sends an epoch older than one it has already signed has been restored from
        // a backup.
        if highest_seen_leader_epoch.is_some_and(|highest_seen_leader_epoch| {
            get_term_and_leader(leader_epoch) < get_term_and_leader(highest_seen_leader_epoch)
                || sender_id == leader_epoch.leader_node_id
                    && leader_epoch < highest_seen_leader_epoch
        }) {
            if self
                .next_tree_correction_at
                .rearm_if_expired(group_cx.routing_cx.now, MIN_TREE_CORRECTION_INTERVAL)
                || self.current_epoch().is_some()
            {
                self.send_group_hello_to(group_cx, sender_id);
            }
            return false;
        }
        if Some(leader_epoch) > highest_seen_leader_epoch {
            if highest_seen_leader_epoch.map(get_term_and_leader)
                != Some(get_term_and_leader(leader_epoch))
                || self.leader_timeout_at <= group_cx.routing_cx.now
            {
                self.leader_timeout_at = group_cx.routing_cx.now
                    + *GROUP_HELLO_INTERVAL_RANGE.end() * LEADER_TIMEOUT_INTERVALS;
            }
            self.highest_leader_epoch = Some(*signed_epoch);
            self.refreshed_at = group_cx.routing_cx.now;
        }
        leader_epoch.leader_node_id != group_cx.routing_cx.local_id
    }

    /// Adopts a validated `leader_advert` as the upstream route if it is feasible (loop-free) and
    /// better than the current route. If `prefer_newer_epoch` is set, a newer epoch overrides a
    /// working tree link. Returns whether the route was adopted.
    pub(super) fn try_adopt_advertised_route(
        &mut self,
        group_cx: &GroupContext<'_, '_>,
        sender_id: NodeId,
        leader_advert: AdvertisedLeaderRoute,
        prefer_newer_epoch: bool,
    ) -> bool {
        let routing_context = &*group_cx.routing_cx;
        if let Some(route) = self
            .leader_route
            .as_mut()
            .filter(|upstream_route| upstream_route.next_hop == sender_id)
        {
            route.extend_validity(routing_context.now);
        }
        let route_distance = routing_context.neighbours.get(&sender_id).and_then(|link| {
            leader_advert
                .distance_to_leader
                .checked_add_link(link.link_cost)
        });
        let Some(route_distance) = route_distance.filter(|_| {
            self.feasibility_distance
                .is_feasible(leader_advert.to_route_rank())
                && routing_context.now < self.leader_timeout_at
        }) else {
            return false;
        };
        let leader_epoch = leader_advert.signed_epoch.leader_epoch;
        let should_adopt_route = match &self.leader_route {
            None => true,
            Some(current_route)
                if get_term_and_leader(leader_epoch)
                    != get_term_and_leader(current_route.signed_epoch.leader_epoch) =>
            {
                true
            }
            Some(current_route) if current_route.next_hop == sender_id => {
                leader_epoch >= current_route.signed_epoch.leader_epoch
            }
            Some(current_route)
                if routing_context.has_healthy_link(current_route.next_hop)
                    != routing_context.has_healthy_link(sender_id) =>
            {
                routing_context.has_healthy_link(sender_id)
            }
            Some(current_route)
                if prefer_newer_epoch
                    && (leader_epoch > current_route.signed_epoch.leader_epoch
                        || !self.is_on_tree()) =>
            {
                true
            }
            Some(current_route) if self.is_on_tree() => {
                is_significantly_cheaper(
                    route_distance.route_metric,
                    current_route.leader_distance.route_metric,
                ) && !self.is_awaiting_survey(routing_context, sender_id)
            }
            Some(current_route) => {
                RouteRank::new(leader_epoch, route_distance.route_metric)
                    > RouteRank::new(
                        current_route.signed_epoch.leader_epoch,
                        current_route.leader_distance.route_metric,
                    )
            }
        };
        if should_adopt_route {
            self.leader_state = None;
            self.tree_discovery.last_leader_hop_count = Some(route_distance.hop_count);
            let valid_until = routing_context.now + ROUTE_VALIDITY_PERIOD;
            self.leader_route = Some(MulticastUpstreamRoute {
                next_hop: sender_id,
                signed_epoch: leader_advert.signed_epoch,
                leader_distance: route_distance,
                valid_until,
            });
        }
        should_adopt_route
    }

    pub(super) fn handle_group_hello(
        &mut self,
        group_cx: &mut GroupContext<'_, '_>,
        sender_id: NodeId,
        group_hello: &GroupHello,
    ) {
        let previous_highest_leader_epoch = self.highest_leader_epoch;
        let previous_leader_epoch = self.current_epoch();
        let is_valid_leader_epoch =
            self.validate_leader_epoch(group_cx, sender_id, &group_hello.signed_epoch);
        let Some(route_distance) = group_hello
            .distance_to_leader
            .filter(|_| is_valid_leader_epoch)
        else {
            if self.highest_leader_epoch != previous_highest_leader_epoch {
                self.propagate_higher_epoch_upstream(group_cx);
            }
            return;
        };
        self.reconcile_branch_state(group_cx, sender_id, group_hello.is_branch_missing_at_sender);
        let now = group_cx.routing_cx.now;
        let leader_epoch = group_hello.signed_epoch.leader_epoch;
        let is_flood = group_hello.interval_seconds > 0;
        if is_flood && Some(leader_epoch) > self.last_flooded_epoch {
            self.leader_timeout_at = now
                + seconds(group_hello.interval_seconds.into())
                    .min(*GROUP_HELLO_INTERVAL_RANGE.end())
                    * LEADER_TIMEOUT_INTERVALS;
        }
        let leader_advert = AdvertisedLeaderRoute {
            signed_epoch: group_hello.signed_epoch,
            distance_to_leader: route_distance,
        };
        if group_hello.is_refresh {
            self.survey_upstream_link(group_cx, sender_id, route_distance);
        }
        self.try_adopt_advertised_route(group_cx, sender_id, leader_advert, false);
        let is_new_leader = self.current_epoch().map(get_term_and_leader)
            > previous_leader_epoch
                .map(get_term_and_leader)
                .max(self.last_flooded_epoch.map(get_term_and_leader));
        if is_flood && self.current_epoch() < Some(leader_epoch) && self.leader_route.is_some() {
            let alternate_upstream_advert = self
                .alternate_route
                .as_ref()
                .and_then(|alternate_upstream| alternate_upstream.to_advertised_route());
            if alternate_upstream_advert.is_none_or(|alternate_upstream_advert| {
                leader_advert.to_route_rank() > alternate_upstream_advert.to_route_rank()
            }) {
                let timeout = UPSTREAM_HELLO_COPY_TIMEOUT
                    + group_cx.routing_cx.max_pacing_delay() * UPSTREAM_HELLO_PACING_PERIODS
                    + self
                        .leader_route
                        .as_ref()
                        .map_or(Duration::ZERO, |upstream_route| {
                            group_cx
                                .routing_cx
                                .get_neighbour_rtt(upstream_route.next_hop)
                                * 2
                        });
                let adopt_upstream_at = self
                    .alternate_route
                    .as_ref()
                    .map_or(now + timeout, |alternate_upstream| {
                        alternate_upstream.adopt_at
                    });
                self.alternate_route = Some(AlternateUpstream {
                    neighbour: sender_id,
                    group_hello: group_hello.clone(),
                    adopt_at: adopt_upstream_at,
                });
            }
        } else if is_flood || is_new_leader {
            self.forward_group_hello(group_cx, sender_id, group_hello, is_new_leader);
        }
    }

    fn forward_group_hello(
        &mut self,
        group_cx: &mut GroupContext<'_, '_>,
        sender_id: NodeId,
        group_hello: &GroupHello,
        is_new_leader: bool,
    ) {
        let leader_epoch = Some(group_hello.signed_epoch.leader_epoch);
        if self.current_epoch() >= leader_epoch && leader_epoch > self.last_flooded_epoch {
            let group_hello_interval = match group_hello.interval_seconds {
                0 => *GROUP_HELLO_INTERVAL_RANGE.end(),
                announced_seconds => seconds(announced_seconds.into()),
            };
            let flood_reason = if group_hello.is_new_leader || is_new_leader {
                GroupHelloFloodReason::NewLeader
            } else if group_hello.is_refresh {
                GroupHelloFloodReason::TreeRefresh
            } else {
                GroupHelloFloodReason::Periodic
            };
            self.flood_group_hello(
                group_cx,
                Some(sender_id),
                group_hello_interval,
                flood_reason,
                &group_hello.unknown_tlvs,
            );
            self.last_flooded_epoch = self.last_flooded_epoch.max(leader_epoch);
        }
    }

    pub(super) fn flood_group_hello(
        &mut self,
        group_cx: &mut GroupContext<'_, '_>,
        previous_hop: Option<NodeId>,
        group_hello_interval: Duration,
        flood_reason: GroupHelloFloodReason,
        unknown_tlvs: &UnknownTlvs,
    ) {
        let is_new_leader = flood_reason == GroupHelloFloodReason::NewLeader;
        let Some(leader_advert) = self.advertise_route(group_cx) else {
            return;
        };
        self.last_flooded_epoch = Some(leader_advert.signed_epoch.leader_epoch);
        // Tree links receive the Group Hello with no jitter, so that a new epoch tends to preserve
        // the existing tree.
        for (is_tree_link, is_branch_missing_at_sender) in
            [(true, false), (true, true), (false, true)]
        {
            let group_hello = GroupHello {
                group: self.group_address,
                signed_epoch: leader_advert.signed_epoch,
                distance_to_leader: Some(leader_advert.distance_to_leader),
                interval_seconds: group_hello_interval.as_secs() as u16,
                is_new_leader,
                is_refresh: flood_reason == GroupHelloFloodReason::TreeRefresh,
                is_branch_missing_at_sender,
                unknown_tlvs: unknown_tlvs.clone(),
            };
            let recipient_ids =
                group_cx
                    .routing_cx
                    .select_recipients(previous_hop, |neighbour_id, link| {
                        self.downstream_branches.contains_key(&neighbour_id)
                            != is_branch_missing_at_sender
                            && self
                                .iter_tree_neighbour_ids()
                                .any(|tree_neighbour_id| tree_neighbour_id == neighbour_id)
                                == is_tree_link
                            && (is_tree_link || link.is_backbone_link)
                    });
            let is_reliable = is_new_leader && (is_tree_link || recipient_ids.len() == 1)
                || is_tree_link && group_cx.routing_cx.has_any_paced_link();
            let max_jitter = group_cx
                .routing_cx
                .get_flood_jitter(previous_hop.filter(|_| !is_tree_link));
            group_cx.routing_cx.flood_message(
                recipient_ids,
                RoutingSendMode::Flood {
                    max_jitter,
                    is_reliable,
                },
                RoutingMessage::GroupHello(group_hello),
            );
        }
    }

    /// Sends `neighbour_id` a Group Hello with the highest known leader epoch, including the route
    /// to that leader if there is one.
    pub(super) fn send_group_hello_to(
        &mut self,
        group_cx: &mut GroupContext<'_, '_>,
        neighbour_id: NodeId,
    ) {
        let Some(highest_signed_epoch) = self.highest_leader_epoch else {
            return;
        };
        let matches_highest_epoch_leader = self.current_epoch().map(get_term_and_leader)
            == Some(get_term_and_leader(highest_signed_epoch.leader_epoch))
            && neighbour_id != highest_signed_epoch.leader_epoch.leader_node_id;
        let leader_advert = if matches_highest_epoch_leader {
            self.advertise_route(group_cx)
        } else {
            None
        };
        // A Group Hello without a route asks the leader to start a higher term, which is
        // unnecessary while this node still follows that leader.
        if matches_highest_epoch_leader
            && leader_advert.is_none()
            && self
                .leader_route
                .as_ref()
                .is_some_and(|upstream_route| upstream_route.next_hop == neighbour_id)
        {
            return;
        }
        let group_hello = GroupHello {
            group: self.group_address,
            signed_epoch: leader_advert.map_or(highest_signed_epoch, |leader_advert| {
                leader_advert.signed_epoch
            }),
            distance_to_leader: leader_advert.map(|leader_advert| leader_advert.distance_to_leader),
            interval_seconds: 0,
            is_new_leader: false,
            is_refresh: false,
            is_branch_missing_at_sender: !self.downstream_branches.contains_key(&neighbour_id),
            unknown_tlvs: UnknownTlvs::default(),
        };
        group_cx
            .routing_cx
            .send_to_neighbour(neighbour_id, RoutingMessage::GroupHello(group_hello));
    }

    /// Handles a leader epoch that is higher than the current one but has no route. Nodes that know
    /// the higher epoch would reject the current leader, so the epoch is sent upstream, and the
    /// current leader starts a higher term.
    fn propagate_higher_epoch_upstream(&mut self, group_cx: &mut GroupContext<'_, '_>) {
        let (Some(highest_signed_epoch), Some(current_epoch)) =
            (self.highest_leader_epoch, self.current_epoch())
        else {
            return;
        };
        match self
            .leader_route
            .as_ref()
            .map(|upstream_route| upstream_route.next_hop)
        {
            None if highest_signed_epoch.leader_epoch > current_epoch => {
                self.become_leader(group_cx)
            }
            Some(next_hop)
                if get_term_and_leader(highest_signed_epoch.leader_epoch)
                    > get_term_and_leader(current_epoch) =>
            {
                self.send_group_hello_to(group_cx, next_hop)
            }
            _ => {}
        }
    }

    pub(super) fn poll_upstream(&mut self, group_cx: &mut GroupContext<'_, '_>) {
        let now = group_cx.routing_cx.now;
        if let Some(alternate_upstream) = self
            .alternate_route
            .take_if(|alternate_upstream| alternate_upstream.adopt_at <= now)
            && let Some(leader_advert) =
                alternate_upstream
                    .to_advertised_route()
                    .filter(|leader_advert| {
                        Some(leader_advert.signed_epoch.leader_epoch) > self.current_epoch()
                    })
            && self
                .highest_leader_epoch
                .is_some_and(|highest_signed_epoch| {
                    get_term_and_leader(highest_signed_epoch.leader_epoch)
                        == get_term_and_leader(leader_advert.signed_epoch.leader_epoch)
                })
            && self.try_adopt_advertised_route(
                group_cx,
                alternate_upstream.neighbour,
                leader_advert,
                true,
            )
        {
            self.forward_group_hello(
                group_cx,
                alternate_upstream.neighbour,
                &alternate_upstream.group_hello,
                false,
            );
        }
        if self.leader_timeout_at <= now {
            self.leader_route = None;
        }
    }

    /// Removes every upstream route and graft through `neighbour_id`, which can no longer reach the
    /// leader.
    pub(super) fn remove_upstream(&mut self, neighbour_id: NodeId) {
        self.leader_route
            .take_if(|upstream_route| upstream_route.next_hop == neighbour_id);
        self.alternate_route
            .take_if(|alternate_upstream| alternate_upstream.neighbour == neighbour_id);
        self.activated_next_hop
            .take_if(|next_hop| *next_hop == neighbour_id);
        if let Some(upstream_graft) = self
            .upstream_tree_link
            .take_if(|upstream_graft| upstream_graft.neighbour_id == neighbour_id)
        {
            self.is_upstream_broken |= upstream_graft.is_acknowledged;
        }
    }

    pub(super) fn remove_invalid_leader(
        &mut self,
        group_cx: &mut GroupContext<'_, '_>,
        is_valid_leader: impl Fn(NodeId) -> bool,
    ) {
        let Some(highest_signed_epoch) = self.highest_leader_epoch.filter(|highest_signed_epoch| {
            !is_valid_leader(highest_signed_epoch.leader_epoch.leader_node_id)
        }) else {
            return;
        };
        self.leader_route = None;
        self.alternate_route = None;
        self.leader_state = None;
        // This node must not follow a lower term, or a routing loop could form. Other nodes must
        // therefore start a higher term, so this node signs the next term itself: other nodes
        // accept an epoch only if a current member signed it.
        self.highest_leader_epoch = Some(group_cx.routing_cx.seq_signer.sign_leader_epoch(
            self.group_address,
            highest_signed_epoch.leader_epoch.leader_term + 1,
        ));
    }
}
