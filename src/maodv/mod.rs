//! Multicast trees: MAODV, modified so that a tree cannot form a loop.
//!
//! A node's upstream link is a route to the group's leader, under the same feasibility rule as a
//! unicast route. A route's freshness is its *leader epoch*, ordered by term, then leader id, then
//! sequence number. A new leader takes the next term, so the epoch only increases, and two trees
//! merge when the Group Hello with the higher epoch reaches the other tree.

mod activation;
mod context;
mod discovery;
mod group;
mod leader;
mod refresh;
mod state;
mod stream_loss;
pub mod streams;
mod table;
#[cfg(test)]
mod tests;
mod upstream;

use std::net::{IpAddr, Ipv6Addr};

use crate::aodv::context::RoutingContext;
use crate::drop::DropReason;
use crate::time::Instant;
use crate::wire::NodeId;
use crate::wire::routing::{ActivationAction, MulticastActivation, RoutingMessage};
use context::GroupContext;

pub use context::MaodvEvent;
pub use group::{GroupEntry, MulticastForwardingDecision};
pub use table::{MAX_GROUPS, MAX_LOCAL_GROUPS, Maodv};

impl Maodv {
    /// Records that an application on this node has joined the group, or that the last one has left
    /// it.
    pub fn set_membership(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        group_address: IpAddr,
        is_group_member: bool,
    ) -> Result<(), DropReason> {
        if is_group_member {
            self.admit_local_group(routing_context, group_address)?;
        }
        self.with_group(routing_context, group_address, |group_entry, group_cx| {
            group_entry.set_membership(group_cx.routing_cx.now, is_group_member)
        });
        Ok(())
    }

    /// Routes a packet that is not yet on the tree: a local one, or one that the neighbour
    /// `previous_hop` is forwarding towards the tree. The next hops are appended to `next_hop_ids`.
    pub fn route_towards_tree(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        group_address: IpAddr,
        previous_hop: Option<NodeId>,
        next_hop_ids: &mut Vec<NodeId>,
    ) -> Result<MulticastForwardingDecision, DropReason> {
        if previous_hop.is_none()
            && !self
                .group_entries
                .get(&group_address)
                .is_some_and(|group_entry| group_entry.has_local_interest(routing_context.now))
        {
            self.admit_local_group(routing_context, group_address)?;
        }
        let Some(group_entry) = self.group_entries.get_mut(&group_address) else {
            GroupContext {
                routing_cx: routing_context,
                shared_state: &mut self.shared_state,
            }
            .send_activation(
                previous_hop.ok_or(DropReason::GroupLimit)?,
                group_address,
                ActivationAction::Refuse,
            );
            return Err(DropReason::NoListeners);
        };
        let forwarding_decision = group_entry.decide_packet_forwarding(
            &mut GroupContext {
                routing_cx: routing_context,
                shared_state: &mut self.shared_state,
            },
            previous_hop,
            next_hop_ids,
        );
        group_entry.schedule_tree_refresh(routing_context);
        self.wake_at.set_if_earlier(group_entry.next_deadline());
        forwarding_decision
    }

    /// Checks that a packet arrived on a tree link, and appends the other tree links to
    /// `next_hop_ids`.
    pub fn forward_on_tree(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        group_address: IpAddr,
        previous_hop: NodeId,
        next_hop_ids: &mut Vec<NodeId>,
    ) -> Result<(), DropReason> {
        let group_cx = &mut GroupContext {
            routing_cx: routing_context,
            shared_state: &mut self.shared_state,
        };
        let group_entry = self
            .group_entries
            .get_mut(&group_address)
            .ok_or(DropReason::OffTree)?;
        if !group_entry
            .iter_tree_neighbour_ids()
            .any(|neighbour_id| neighbour_id == previous_hop)
        {
            group_entry.send_tree_correction(group_cx, previous_hop);
            return Err(DropReason::OffTree);
        }
        group_entry.mark_used(group_cx.routing_cx.now);
        if group_entry.schedule_tree_refresh(group_cx.routing_cx) {
            self.wake_at.set_if_earlier(group_entry.next_deadline());
        }
        next_hop_ids.extend(
            group_entry
                .iter_tree_neighbour_ids()
                .filter(|neighbour_id| *neighbour_id != previous_hop),
        );
        Ok(())
    }

    pub fn handle_message(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        previous_hop: NodeId,
        routing_message: RoutingMessage,
    ) {
        match routing_message {
            RoutingMessage::GroupRequest(request) => {
                self.handle_request(routing_context, previous_hop, request)
            }
            RoutingMessage::GroupReply(reply)
                if self.admit_remote_group(
                    routing_context,
                    reply.group,
                    &reply.leader_route_advert.signed_epoch,
                ) =>
            {
                self.with_group(routing_context, reply.group, |group_entry, group_cx| {
                    group_entry.handle_reply(group_cx, previous_hop, reply)
                });
            }
            RoutingMessage::GroupHello(group_hello)
                if self.admit_remote_group(
                    routing_context,
                    group_hello.group,
                    &group_hello.signed_epoch,
                ) =>
            {
                self.with_group(
                    routing_context,
                    group_hello.group,
                    |group_entry, group_cx| {
                        group_entry.handle_group_hello(group_cx, previous_hop, &group_hello)
                    },
                );
            }
            RoutingMessage::Activation(MulticastActivation {
                activation_action: ActivationAction::Reboot,
                ..
            }) => {
                self.for_each_group(routing_context, |group_entry, group_cx| {
                    group_entry.handle_reboot(group_cx, previous_hop)
                });
            }
            RoutingMessage::Activation(activation)
                if self.group_entries.contains_key(&activation.group) =>
            {
                self.with_group(
                    routing_context,
                    activation.group,
                    |group_entry, group_cx| {
                        group_entry.handle_activation(group_cx, previous_hop, &activation)
                    },
                );
            }
            RoutingMessage::Activation(MulticastActivation {
                group: group_address,
                activation_action: action,
                ..
            }) => {
                if let Some(response) = activation::get_response_for_unknown_group(action) {
                    GroupContext {
                        routing_cx: routing_context,
                        shared_state: &mut self.shared_state,
                    }
                    .send_activation(previous_hop, group_address, response);
                }
            }
            _ => {}
        }
    }

    /// Handles a new link to `neighbour_id`. The neighbour may still rely on tree links that this
    /// node has dropped, and may follow other group leaders, so this node immediately sends it a
    /// Reboot activation and a Group Hello for each group.
    pub fn handle_link_up(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        neighbour_id: NodeId,
    ) {
        if !self.group_entries.is_empty() {
            GroupContext {
                routing_cx: routing_context,
                shared_state: &mut self.shared_state,
            }
            .send_activation(
                neighbour_id,
                Ipv6Addr::UNSPECIFIED.into(),
                ActivationAction::Reboot,
            );
        }
        self.for_each_group(routing_context, |group_entry, group_cx| {
            group_entry.handle_link_up(group_cx, neighbour_id)
        });
    }

    /// Handles a link that has become suspect or has recovered.
    pub fn handle_link_change(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        neighbour_id: NodeId,
    ) {
        self.for_each_group(routing_context, |group_entry, group_cx| {
            group_entry.handle_link_change(group_cx, neighbour_id)
        });
    }

    pub fn handle_link_down(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        neighbour_id: NodeId,
    ) {
        self.for_each_group(routing_context, |group_entry, group_cx| {
            group_entry.handle_link_down(group_cx, neighbour_id)
        });
    }

    /// Stops following every group leader for which `is_valid_leader` returns false, such as a node
    /// that has left the roster.
    pub fn retain_valid_leaders(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        is_valid_leader: impl Fn(NodeId) -> bool,
    ) {
        self.for_each_group(routing_context, |group_entry, group_cx| {
            group_entry.remove_invalid_leader(group_cx, &is_valid_leader)
        });
    }

    pub fn wake_at(&self) -> Instant {
        self.wake_at
    }

    pub fn handle_timeout(&mut self, routing_context: &mut RoutingContext<'_>) {
        self.for_each_group(routing_context, |group_entry, group_cx| {
            group_entry.handle_timeout(group_cx)
        });
        self.group_entries
            .retain(|_, group_entry| !group_entry.is_expired(routing_context.now));
        self.expire_withdrawn_groups(routing_context.now);
        self.wake_at = self
            .group_entries
            .values()
            .map(GroupEntry::next_deadline)
            .min()
            .unwrap_or(Instant::NEVER);
    }

    pub fn poll_event(&mut self) -> Option<MaodvEvent> {
        self.shared_state.pending_events.pop_front()
    }

    fn with_group(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        group_address: IpAddr,
        group_callback: impl FnOnce(&mut GroupEntry, &mut GroupContext<'_, '_>),
    ) {
        if let Some(group_entry) = self.group_entries.get_mut(&group_address) {
            let group_cx = &mut GroupContext {
                routing_cx: routing_context,
                shared_state: &mut self.shared_state,
            };
            group_callback(group_entry, group_cx);
            group_entry.reconcile_tree_state(group_cx);
            self.wake_at.set_if_earlier(group_entry.next_deadline());
        }
    }

    fn for_each_group(
        &mut self,
        routing_context: &mut RoutingContext<'_>,
        mut group_callback: impl FnMut(&mut GroupEntry, &mut GroupContext<'_, '_>),
    ) {
        for group_address in self.group_entries.keys().copied().collect::<Vec<_>>() {
            self.with_group(routing_context, group_address, &mut group_callback);
        }
    }
}
