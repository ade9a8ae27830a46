//! Dispatch of events between the link layer, the two routing protocols and the packet queues.

use super::unicast::pending::PacketWaitReason;
use crate::aodv::queue::OutgoingRoutingPacket;
use crate::drop::DropReason;
use crate::link::{self, DeliveryMode, PayloadReader, UndeliveredFrame};
use crate::node::{Node, NodeEvent, PersistUrgency};
use crate::time::Instant;
use crate::wire::NodeId;
use crate::wire::frame::{PayloadKind, RouteHeader};
use crate::wire::routing::{self, QosClass, QosConstraints, RouteTarget, RoutingMessage};
use crate::{aodv, maodv};

impl Node {
    /// Dispatches events between the layers until none has an event left.
    pub(super) fn process_events(&mut self, now: Instant) {
        loop {
            // Routing messages are sent first, because a multicast graft message must be queued on
            // its link before any data packets that the next event releases.
            self.send_routing_messages(now);
            if let Some(link_event) = self.link_layer.poll_event() {
                self.handle_link_event(now, link_event);
            } else if let Some(aodv_event) = self.routing_state.aodv.poll_event() {
                self.handle_route_event(now, aodv_event);
            } else if let Some(maodv_event) = self.routing_state.maodv.poll_event() {
                self.handle_tree_event(now, maodv_event);
            } else {
                return;
            }
        }
    }

    fn send_routing_messages(&mut self, now: Instant) {
        if self.routing_state.outgoing_messages.is_empty()
            && self.routing_state.jitter_queue.wake_at() > now
        {
            return;
        }
        let routing_settings = &self.config.routing;
        let mesh_ipv6_prefix = self.membership.roster.ipv6_prefix;
        let outgoing_routing_messages = self.routing_state.outgoing_messages.drain(..);
        let rate_limited_count = outgoing_routing_messages
            .map(|outgoing_routing_message| {
                self.routing_state.jitter_queue.enqueue_message(
                    now,
                    outgoing_routing_message,
                    routing_settings,
                    mesh_ipv6_prefix,
                    &mut self.rng,
                )
            })
            .filter(|is_queued| !is_queued)
            .count();
        if rate_limited_count > 0 {
            self.record_drops(DropReason::RateLimited, rate_limited_count as u64);
        }
        let mut flood_packets: Vec<(Vec<u8>, Vec<NodeId>)> = Vec::new();
        for OutgoingRoutingPacket {
            recipient_id,
            packet_bytes,
            is_reliable,
        } in self
            .routing_state
            .jitter_queue
            .take_due_packets(now)
            .collect::<Vec<_>>()
        {
            if !self.link_layer.neighbours().contains_key(&recipient_id) {
                continue;
            }
            self.capture_routing_packet(self.id(), recipient_id, &packet_bytes);
            match flood_packets
                .iter_mut()
                .find(|(packet, _)| *packet == packet_bytes)
            {
                _ if is_reliable => self.send_neighbour_control_message(
                    now,
                    recipient_id,
                    PayloadKind::Routing,
                    &packet_bytes,
                    DeliveryMode::Reliable,
                ),
                Some((_, recipient_ids)) => recipient_ids.push(recipient_id),
                None => flood_packets.push((packet_bytes, vec![recipient_id])),
            }
        }
        flood_packets.iter().for_each(|(packet, recipient_ids)| {
            self.link_layer.flood_packet(now, recipient_ids, packet)
        });
    }

    pub(super) fn handle_routing_packet(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let routing_messages = routing::parse_routing_packet(self.roster().ipv6_prefix, packet)?;
        self.capture_routing_packet(sender_id, self.id(), packet);
        for parse_result in routing_messages {
            self.check_control_rate_limit(now, sender_id)?;
            match parse_result {
                Ok(
                    routing_message @ (RoutingMessage::Request(_)
                    | RoutingMessage::Reply(_)
                    | RoutingMessage::Error(_)
                    | RoutingMessage::ReplyAck),
                ) => {
                    self.with_routing(now, |aodv, _, routing_context| {
                        aodv.handle_message(routing_context, sender_id, routing_message)
                    });
                }
                Ok(routing_message) => self.with_routing(now, |_, maodv, routing_context| {
                    maodv.handle_message(routing_context, sender_id, routing_message)
                }),
                Err(error) => self.record_drops(error.into(), 1),
            }
        }
        Ok(())
    }

    fn capture_routing_packet(&mut self, sender_id: NodeId, recipient_id: NodeId, packet: &[u8]) {
        if self.is_capturing_packets {
            self.pending_events.push_back(NodeEvent::PacketCaptured {
                sender_id,
                recipient_id,
                routing_packet_bytes: packet.to_vec(),
            });
        }
    }

    fn handle_link_event(&mut self, now: Instant, link_event: link::LinkEvent) {
        match link_event {
            link::LinkEvent::Up(neighbour_id) => {
                tracing::debug!("link to {} is up", self.get_node_name(neighbour_id));
                self.with_routing(now, |aodv, maodv, routing_context| {
                    aodv.handle_link_up(routing_context, neighbour_id);
                    maodv.handle_link_up(routing_context, neighbour_id);
                });
                self.send_records_outside_digest(now, neighbour_id);
                self.send_mesh_key(now, &[neighbour_id]);
                self.with_presence(now, |presence_tracker, presence_context| {
                    presence_tracker.handle_link_up(presence_context, neighbour_id)
                });
                if let Some(entry_points) = self
                    .link_layer
                    .links_view()
                    .build_entry_point_list(neighbour_id)
                {
                    self.send_neighbour_control_message(
                        now,
                        neighbour_id,
                        PayloadKind::CandidateExchange,
                        &entry_points.to_bytes(),
                        DeliveryMode::Flood,
                    );
                }
                self.flush_pending_packets(now, PacketWaitReason::Node(neighbour_id));
            }
            link::LinkEvent::Down(neighbour_id, unacknowledged_frames) => {
                tracing::debug!("link to {} is down", self.get_node_name(neighbour_id));
                self.with_routing(now, |aodv, maodv, routing_context| {
                    aodv.handle_link_down(routing_context, neighbour_id);
                    maodv.handle_link_down(routing_context, neighbour_id);
                });
                self.reroute_frames(now, neighbour_id, unacknowledged_frames);
            }
            link::LinkEvent::Suspect(neighbour_id) => {
                tracing::debug!(
                    "link to {} is not responding",
                    self.get_node_name(neighbour_id)
                );
                self.with_routing(now, |aodv, maodv, routing_context| {
                    aodv.handle_link_suspect(routing_context, neighbour_id);
                    maodv.handle_link_change(routing_context, neighbour_id);
                });
            }
            link::LinkEvent::Recovered(neighbour_id) => {
                self.with_routing(now, |aodv, maodv, routing_context| {
                    aodv.handle_link_recovered(routing_context, neighbour_id);
                    maodv.handle_link_change(routing_context, neighbour_id);
                })
            }
            link::LinkEvent::CostIncreased(neighbour_id) => self
                .with_routing(now, |aodv, _, routing_context| {
                    aodv.handle_cost_increase(routing_context, neighbour_id)
                }),
            link::LinkEvent::CostDecreased(neighbour_id) => self
                .with_routing(now, |aodv, _, routing_context| {
                    aodv.handle_cost_decrease(routing_context, neighbour_id)
                }),
            link::LinkEvent::SessionReady(node_id) => {
                self.flush_pending_packets(now, PacketWaitReason::Node(node_id))
            }
            link::LinkEvent::HandshakeNeedsRouting(node_id, frame) => {
                let result = self.send_relay_frame(
                    now,
                    RouteHeader::new(self.id(), node_id, QosClass::BEST_EFFORT),
                    &frame,
                    None,
                );
                self.record_drop_on_error(result);
            }
            link::LinkEvent::Dropped(drop_reason) => self.record_drops(drop_reason, 1),
            link::LinkEvent::Resequenced(frame) => {
                self.receive_payloads(now, PayloadReader::from_resequenced_frame(frame));
            }
            link::LinkEvent::RosterMismatch(neighbour_id) => self
                .roster_gossip
                .schedule_roster_comparison(now, neighbour_id),
            link::LinkEvent::RosterInSync => self.handle_roster_digest_match(now),
            link::LinkEvent::RecordsAdded(added_records) => {
                self.propagate_added_records(now, added_records, None)
            }
            link::LinkEvent::ExternalAddressChanged => {
                self.update_node_advertisement(now);
                self.pending_events
                    .push_back(NodeEvent::ExternalAddressChanged);
            }
            link::LinkEvent::HubLookupNeeded(hub_name) => self
                .pending_events
                .push_back(NodeEvent::HubLookupNeeded(hub_name)),
            link::LinkEvent::PersistedPeersChanged => {
                self.request_persist(PersistUrgency::Deferred)
            }
        }
    }

    /// Resends over another route the `frames` that the failing `neighbour_id` never acknowledged.
    fn reroute_frames(
        &mut self,
        now: Instant,
        neighbour_id: NodeId,
        frames: Vec<UndeliveredFrame>,
    ) {
        for frame in frames {
            let result = match frame {
                UndeliveredFrame::Payload {
                    destination_id,
                    qos_class,
                    payload_kind,
                    payload_bytes: payload_body,
                } => self.send_payload(
                    now,
                    destination_id,
                    QosConstraints {
                        qos_class,
                        ..QosConstraints::NONE
                    },
                    payload_kind,
                    &payload_body,
                ),
                UndeliveredFrame::Relayed(route_header, inner_frame) => self.send_relay_frame(
                    now,
                    route_header,
                    &inner_frame,
                    (route_header.source_id != self.id()).then_some(neighbour_id),
                ),
            };
            self.record_drop_on_error(result);
        }
    }

    fn handle_route_event(&mut self, now: Instant, aodv_event: aodv::AodvEvent) {
        match aodv_event {
            aodv::AodvEvent::RouteFound {
                discovery_target,
                discovery_duration: elapsed,
                is_repair,
            } => {
                self.traffic_counters.node_totals.record_discovery(elapsed);
                self.traffic_counters.node_totals.repairs += u64::from(is_repair);
                self.handle_discovery_end(now, discovery_target.route_target);
            }
            aodv::AodvEvent::DiscoveryFailed(discovery_target) => {
                self.traffic_counters.node_totals.failed_discoveries += 1;
                self.handle_discovery_end(now, discovery_target.route_target);
            }
            aodv::AodvEvent::Rerouted(previous_next_hop) => {
                let route_entries = &self.routing_state.aodv.route_table.route_entries;
                let find_route = |node_id| {
                    route_entries
                        .get(&aodv::table::RouteKey::best_effort(node_id))?
                        .route
                };
                let frames = self
                    .link_layer
                    .salvage_frames(now, previous_next_hop, |node_id| {
                        find_route(node_id).is_some_and(|route| route.next_hop != previous_next_hop)
                    });
                self.reroute_frames(now, previous_next_hop, frames);
            }
            aodv::AodvEvent::SurveyNeeded {
                neighbour: neighbour_id,
                needs_packet_trains: needs_trains,
            } => self.link_layer.survey_link(now, neighbour_id, needs_trains),
            aodv::AodvEvent::DiscoveryRetried => self.link_layer.accelerate_discovery(now),
            aodv::AodvEvent::QosLost(route_key) => self.qos_flows.handle_route_lost(route_key),
        }
    }

    fn handle_discovery_end(&mut self, now: Instant, route_target: RouteTarget) {
        match route_target {
            RouteTarget::Node(node_id) => {
                self.flush_pending_packets(now, PacketWaitReason::Node(node_id))
            }
            RouteTarget::Prefix(_) => self.flush_pending_packets(now, PacketWaitReason::Gateway),
            RouteTarget::Service(_) => self
                .pending_events
                .push_back(NodeEvent::ServiceDiscoveryFinished(route_target)),
        }
    }

    fn handle_tree_event(&mut self, now: Instant, maodv_event: maodv::MaodvEvent) {
        match maodv_event {
            maodv::MaodvEvent::DiscoveryFinished(group) => {
                self.flush_pending_packets(now, PacketWaitReason::MulticastGroup(group))
            }
            maodv::MaodvEvent::SurveyNeeded(neighbour_id) => {
                self.link_layer.survey_link(now, neighbour_id, true)
            }
            maodv::MaodvEvent::TreeRepaired => self.traffic_counters.node_totals.tree_repairs += 1,
            maodv::MaodvEvent::NeighbourDiscoveryNeeded => {
                self.link_layer.accelerate_discovery(now)
            }
        }
    }

    /// Sends a control message to `neighbour_id`. If the link has just gone down, the message is
    /// obsolete and is not counted as dropped.
    pub(super) fn send_neighbour_control_message(
        &mut self,
        now: Instant,
        neighbour_id: NodeId,
        payload_kind: PayloadKind,
        payload_body: &[u8],
        delivery_mode: DeliveryMode,
    ) {
        let result = self.link_layer.send_to_neighbour(
            now,
            neighbour_id,
            payload_kind,
            &[payload_body],
            delivery_mode,
        );
        self.record_drop_on_error(result.or_else(|drop_reason| {
            if drop_reason == DropReason::LinkDown {
                Ok(())
            } else {
                Err(drop_reason)
            }
        }));
    }
}
