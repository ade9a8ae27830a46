//! Routes inputs to the control-plane components, builds each component's context, and applies the
//! outputs that the component queues. The protocol logic is in the components.

use super::inspect::presence::{PresenceContext, PresenceTracker};
use super::inspect::probes::{MAX_MAPPED_FIGURE_AGE, ProbeHandler};
use super::membership::enrolment::{EnrolmentContext, EnrolmentHandler, ValidatedJoinRequest};
use super::membership::gossip::{GossipContext, RosterGossip};
use super::membership::rotation::{KeyRotationContext, MeshKeyRotation};
use super::output::{ControlPlaneOutput, ControlPlaneOutputQueue};
use super::unicast::dns::{self, DnsContext, DnsInterceptor};
use super::unicast::pending::{PendingPacket, SendError};
use crate::aodv::table::RouteKey;

use crate::drop::DropReason;
use crate::ip::packet::IpPacketInfo;
use crate::link::{DeliveryMode, Endpoint};
use crate::node::{Node, PersistUrgency};
use crate::time::Instant;
use crate::wire::NodeId;
use crate::wire::frame::PayloadKind;
use crate::wire::mesh_key::RotatedMeshKey;
use crate::wire::probe::{TopologyQuery, TraceMessage};
use crate::wire::routing::QosConstraints;

impl Node {
    fn apply_outputs(&mut self, now: Instant, control_plane_outputs: ControlPlaneOutputQueue) {
        for control_plane_output in control_plane_outputs {
            match control_plane_output {
                ControlPlaneOutput::SendToNeighbour {
                    neighbour_id,
                    payload_kind,
                    payload_body,
                    delivery_mode,
                } => self.send_neighbour_control_message(
                    now,
                    neighbour_id,
                    payload_kind,
                    &payload_body,
                    delivery_mode,
                ),
                ControlPlaneOutput::SendToMember {
                    member_id,
                    payload_kind,
                    payload_body,
                } => {
                    let result = self.send_payload(
                        now,
                        member_id,
                        QosConstraints::NONE,
                        payload_kind,
                        &payload_body,
                    );
                    self.record_drop_on_error(result);
                }
                ControlPlaneOutput::ForwardDnsQuery {
                    exit_node_id: exit_node,
                    query_id,
                    payload_body,
                } => {
                    let payload_kind = PayloadKind::DnsQuery;
                    let result = self.send_payload(
                        now,
                        exit_node,
                        QosConstraints::NONE,
                        payload_kind,
                        &payload_body,
                    );
                    if result.is_err() {
                        self.with_dns(now, |dns_interceptor, dns_context| {
                            dns_interceptor.handle_send_failure(dns_context, query_id)
                        });
                    }
                }
                ControlPlaneOutput::SendDatagram(endpoint, datagram) => self
                    .link_layer
                    .datagram_outbox()
                    .push_datagram(endpoint, &datagram),
                ControlPlaneOutput::DeliverToHost(packet) => {
                    self.host_inbox.push_uncoalesced(&packet)
                }
                ControlPlaneOutput::EmitEvent(node_event) => {
                    self.pending_events.push_back(node_event)
                }
                ControlPlaneOutput::RecordDrop(drop_reason) => self.record_drops(drop_reason, 1),
                ControlPlaneOutput::RecordMemberSeen(member_id) => {
                    self.traffic_counters
                        .get_or_insert_peer(member_id)
                        .last_seen_at = Some(now)
                }
                ControlPlaneOutput::AnnouncePresence => {
                    self.link_layer.announce_presence(now, false)
                }
                ControlPlaneOutput::RequestPersist(urgency) => self.request_persist(urgency),
                ControlPlaneOutput::ApplyRosterDelta => self.apply_roster_delta(now),
                ControlPlaneOutput::RecheckRoster(neighbour_id) => self
                    .link_layer
                    .reprobe_on_roster_mismatch(now, neighbour_id),
                ControlPlaneOutput::RecheckRestoredRoster(neighbour_id) => {
                    if self.membership.restore_state.is_some() {
                        self.link_layer
                            .reprobe_on_roster_mismatch(now, neighbour_id);
                    }
                }
                ControlPlaneOutput::ReloadMeshKeys => {
                    self.link_layer.update_mesh_keys(now, &self.membership)
                }
            }
        }
    }

    /// Calls `component_callback` with an empty output queue, and then applies the outputs.
    pub(super) fn with_outputs<T>(
        &mut self,
        now: Instant,
        component_callback: impl FnOnce(&mut Self, &mut ControlPlaneOutputQueue) -> T,
    ) -> T {
        let mut control_plane_outputs = ControlPlaneOutputQueue::default();
        let result = component_callback(self, &mut control_plane_outputs);
        self.apply_outputs(now, control_plane_outputs);
        result
    }

    // DNS interception and forwarding

    pub(super) fn with_dns<T>(
        &mut self,
        now: Instant,
        component_callback: impl FnOnce(&mut DnsInterceptor, &mut DnsContext<'_>) -> T,
    ) -> T {
        self.with_outputs(now, |node, control_plane_outputs| {
            let mut dns_context = DnsContext {
                now,
                local_id: node.id(),
                roster: &node.membership.roster,
                node_config: &node.config,
                gateways: &node.gateway_table,
                address_owner_map: &node.address_ownership_map,
                rng: &mut node.rng,
                output_queue: control_plane_outputs,
            };
            component_callback(&mut node.dns_interceptor, &mut dns_context)
        })
    }

    /// Returns whether `packet_bytes` was consumed as a DNS query.
    pub(super) fn intercept_host_dns_query(
        &mut self,
        now: Instant,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
    ) -> bool {
        dns::parse_dns_flow_endpoints(packet_info, packet_bytes).is_some_and(
            |client_and_server_endpoints| {
                self.with_dns(now, |dns_interceptor, dns_context| {
                    dns_interceptor.handle_host_packet(
                        dns_context,
                        client_and_server_endpoints,
                        packet_info,
                        packet_bytes,
                    )
                })
            },
        )
    }

    pub(super) fn handle_forwarded_dns_query(
        &mut self,
        now: Instant,
        dns_client_node_id: NodeId,
        payload_body: &[u8],
    ) -> Result<(), DropReason> {
        self.with_outputs(now, |node, output_queue| {
            dns::validate_forwarded_dns_query(
                &node.gateway_table,
                &node.packet_filter,
                output_queue,
                dns_client_node_id,
                payload_body,
            )
        })
    }

    pub(super) fn handle_forwarded_dns_response(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        payload_kind: PayloadKind,
        payload_body: &[u8],
    ) -> Result<(), DropReason> {
        self.with_dns(now, |dns_interceptor, dns_context| {
            dns_interceptor.handle_exit_node_response(
                dns_context,
                sender_id,
                payload_kind,
                payload_body,
            )
        })
    }

    /// Sends `dns_client_node_id` the response that the host's resolver gave for a
    /// [`NodeEvent::ForwardedDnsQueryReceived`](super::NodeEvent::DnsQueryReceived).
    pub fn send_forwarded_dns_response(
        &mut self,
        now: Instant,
        dns_client_node_id: NodeId,
        forwarded_query_id: u32,
        dns_response: &[u8],
    ) {
        self.with_outputs(now, |_, control_plane_outputs| {
            dns::send_exit_node_response(
                control_plane_outputs,
                dns_client_node_id,
                forwarded_query_id,
                dns_response,
            )
        });
        self.process_events(now);
    }

    // Presence and probes

    pub(super) fn with_presence<T>(
        &mut self,
        now: Instant,
        component_callback: impl FnOnce(&mut PresenceTracker, &mut PresenceContext<'_>) -> T,
    ) -> T {
        self.with_outputs(now, |node, control_plane_outputs| {
            let mut presence_context = PresenceContext {
                now,
                now_unix_seconds: node.wall_clock(now).as_secs(),
                local_id: node.id(),
                is_relay: node.config.relay,
                roster: &node.membership.roster,
                links_view: node.link_layer.links_view(),
                neighbours: node.link_layer.neighbours(),
                rng: &mut node.rng,
                output_queue: control_plane_outputs,
            };
            component_callback(&mut node.presence_tracker, &mut presence_context)
        })
    }

    pub(super) fn handle_presence_query(
        &mut self,
        now: Instant,
        previous_hop: NodeId,
        payload_body: &[u8],
    ) -> Result<(), DropReason> {
        self.check_control_rate_limit(now, previous_hop)?;
        self.with_presence(now, |presence_tracker, presence_context| {
            presence_tracker.handle_message(presence_context, previous_hop, payload_body)
        })
    }

    pub(super) fn to_probe_handler(&self, now: Instant) -> ProbeHandler<'_> {
        ProbeHandler {
            now,
            local_id: self.id(),
            local_service_ports: &self.config.services,
            roster: self.roster(),
            links_view: self.link_layer.links_view(),
            neighbours: self.link_layer.neighbours(),
            maodv: &self.routing_state.maodv,
        }
    }

    pub(super) fn send_trace_message(
        &mut self,
        now: Instant,
        trace_message: TraceMessage,
        qos_constraints: QosConstraints,
        previous_hop: Option<NodeId>,
    ) -> Result<(), DropReason> {
        let result = self.try_send_trace(now, &trace_message, qos_constraints, previous_hop);
        self.buffer_if_blocked(now, result, || PendingPacket::Trace {
            trace_message,
            qos_constraints,
            previous_hop,
        })
    }

    pub(super) fn try_send_trace(
        &mut self,
        now: Instant,
        trace_message: &TraceMessage,
        qos_constraints: QosConstraints,
        previous_hop: Option<NodeId>,
    ) -> Result<(), SendError> {
        let route_key = RouteKey {
            qos_class: trace_message.qos_class,
            destination_id: trace_message.destination_id,
        };
        let next_hop = match previous_hop {
            Some(previous_hop) => self.find_relay_next_hop(now, route_key, previous_hop)?,
            None => self.find_next_hop(now, trace_message.destination_id, qos_constraints)?,
        };
        let trace_message = self.to_probe_handler(now).append_hop(
            trace_message,
            next_hop,
            previous_hop.is_none(),
        )?;
        Ok(self.transmit_trace(now, next_hop, &trace_message)?)
    }

    fn transmit_trace(
        &mut self,
        now: Instant,
        neighbour_id: NodeId,
        trace_message: &TraceMessage,
    ) -> Result<(), DropReason> {
        self.link_layer.send_to_neighbour(
            now,
            neighbour_id,
            PayloadKind::Trace,
            &[&trace_message.to_bytes()],
            DeliveryMode::UNCLASSIFIED_DATA,
        )
    }

    pub(super) fn handle_trace(
        &mut self,
        now: Instant,
        previous_hop: NodeId,
        payload_body: &[u8],
    ) -> Result<(), DropReason> {
        self.check_control_rate_limit(now, previous_hop)?;
        let trace_message = TraceMessage::parse(payload_body)?;
        if trace_message.return_hop_index.is_none() {
            if trace_message.destination_id != self.id() {
                return self.send_trace_message(
                    now,
                    trace_message,
                    QosConstraints::NONE,
                    Some(previous_hop),
                );
            }
            self.routing_state
                .aodv
                .record_local_delivery(now, previous_hop, &self.config.routing);
        }
        match self.with_outputs(now, |node, control_plane_outputs| {
            node.to_probe_handler(now)
                .handle_returning_trace(control_plane_outputs, trace_message)
        })? {
            Some((neighbour_id, trace_message)) => {
                self.transmit_trace(now, neighbour_id, &trace_message)
            }
            None => Ok(()),
        }
    }

    pub(super) fn handle_topology_query(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        payload_body: &[u8],
    ) -> Result<(), DropReason> {
        let topology_query = TopologyQuery::parse(payload_body)?;
        if let TopologyQuery::Request {
            measures_links: true,
            ..
        } = topology_query
        {
            self.measure_links(now, MAX_MAPPED_FIGURE_AGE);
        }
        self.with_outputs(now, |node, control_plane_outputs| {
            node.to_probe_handler(now).handle_topology_query(
                control_plane_outputs,
                sender_id,
                topology_query,
            )
        });
        Ok(())
    }

    // Roster gossip

    pub(super) fn with_gossip<T>(
        &mut self,
        now: Instant,
        component_callback: impl FnOnce(&mut RosterGossip, &mut GossipContext<'_>) -> T,
    ) -> T {
        self.with_outputs(now, |node, control_plane_outputs| {
            let mut gossip_context = GossipContext {
                now,
                unix_millis: node.wall_clock(now).as_millis() as u64,
                roster: &mut node.membership.roster,
                links: node.link_layer.links_view(),
                neighbours: node.link_layer.neighbours(),
                output_queue: control_plane_outputs,
            };
            component_callback(&mut node.roster_gossip, &mut gossip_context)
        })
    }

    pub(super) fn handle_roster_sync(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        payload_body: &[u8],
    ) -> Result<(), DropReason> {
        self.check_control_rate_limit(now, sender_id)?;
        self.with_gossip(now, |roster_gossip, gossip_context| {
            roster_gossip.handle_message(gossip_context, sender_id, payload_body)
        })
    }

    pub(super) fn send_records_outside_digest(&mut self, now: Instant, neighbour_id: NodeId) {
        self.with_gossip(now, |roster_gossip, gossip_context| {
            roster_gossip.send_void_records(gossip_context, neighbour_id)
        });
    }

    /// Floods `added_records`, which have just been added to the roster, and applies the roster
    /// change.
    pub(super) fn propagate_added_records(
        &mut self,
        now: Instant,
        added_records: Vec<Vec<u8>>,
        sender_id: Option<NodeId>,
    ) {
        self.with_gossip(now, |roster_gossip, gossip_context| {
            roster_gossip.flood_records(gossip_context, added_records, sender_id)
        });
    }

    // Mesh key rotation

    fn with_key_rotation(
        &mut self,
        now: Instant,
        component_callback: impl FnOnce(&mut MeshKeyRotation, &mut KeyRotationContext<'_>),
    ) {
        self.with_outputs(now, |node, control_plane_outputs| {
            let mut key_rotation_context = KeyRotationContext {
                now,
                node_identity: &node.membership.local_identity,
                roster: &node.membership.roster,
                key_ring: &mut node.membership.mesh_key_ring,
                links: node.link_layer.links_view(),
                neighbours: node.link_layer.neighbours(),
                rng: &mut node.rng,
                output_queue: control_plane_outputs,
            };
            component_callback(&mut node.key_rotation, &mut key_rotation_context)
        })
    }

    pub(super) fn update_mesh_key(&mut self, now: Instant) {
        self.with_key_rotation(now, MeshKeyRotation::select_mesh_key);
    }

    pub(super) fn generate_mesh_key(&mut self, now: Instant) {
        self.with_key_rotation(now, MeshKeyRotation::generate_scheduled_key);
    }

    pub(super) fn send_mesh_key(&mut self, now: Instant, neighbour_ids: &[NodeId]) {
        self.with_key_rotation(now, |mesh_key_rotation, key_rotation_context| {
            mesh_key_rotation.send_current_key(key_rotation_context, neighbour_ids.iter().copied())
        });
    }

    pub(super) fn handle_mesh_key(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        payload_body: &[u8],
    ) -> Result<(), DropReason> {
        self.check_control_rate_limit(now, sender_id)?;
        let rotated_key = RotatedMeshKey::parse(payload_body)?;
        if !self.roster_gossip.check_merge_rate_limit(now, sender_id) {
            return Err(DropReason::RateLimited);
        }
        self.with_key_rotation(now, |mesh_key_rotation, key_rotation_context| {
            mesh_key_rotation.handle_rotated_key(key_rotation_context, sender_id, rotated_key)
        });
        Ok(())
    }

    // Enrolment

    fn with_enrolment<T>(
        &mut self,
        now: Instant,
        component_callback: impl FnOnce(&mut EnrolmentHandler, &mut EnrolmentContext<'_>) -> T,
    ) -> T {
        self.with_outputs(now, |node, control_plane_outputs| {
            let mut enrolment_context = EnrolmentContext {
                now,
                unix_seconds: node.wall_clock(now).as_secs(),
                local_id: node.id(),
                roster: &node.membership.roster,
                invites: &mut node.membership.invites,
                links: node.link_layer.links_view(),
                rng: &mut node.rng,
                output_queue: control_plane_outputs,
            };
            component_callback(&mut node.enrolment_handler, &mut enrolment_context)
        })
    }

    pub(super) fn handle_join_request(
        &mut self,
        now: Instant,
        source_endpoint: Endpoint,
        datagram: &[u8],
    ) -> Result<(), DropReason> {
        let validated_request =
            self.with_enrolment(now, |enrolment_handler, enrolment_context| {
                enrolment_handler.handle_join_request(enrolment_context, source_endpoint, datagram)
            })?;
        validated_request.map_or(Ok(()), |join_request| self.enrol_joiner(now, join_request))
    }

    pub(super) fn handle_relayed_join_request(
        &mut self,
        now: Instant,
        relay_id: NodeId,
        payload_body: &[u8],
    ) -> Result<(), DropReason> {
        let validated_request =
            self.with_enrolment(now, |enrolment_handler, enrolment_context| {
                enrolment_handler.handle_relayed_join_request(
                    enrolment_context,
                    relay_id,
                    payload_body,
                )
            })?;
        validated_request.map_or(Ok(()), |join_request| self.enrol_joiner(now, join_request))
    }

    /// Applies `join_request` to the membership, and passes the decision back to the enrolment
    /// component.
    fn enrol_joiner(
        &mut self,
        now: Instant,
        join_request: ValidatedJoinRequest,
    ) -> Result<(), DropReason> {
        let unix_seconds = self.wall_clock(now).as_secs();
        self.update_roster_clock(now);
        let mut join_decision = self
            .run_with_persist_callback(|membership, rng, persist_callback| {
                if join_request.is_for_published_invite {
                    membership.process_admission_request(
                        join_request.request_bytes(),
                        rng,
                        persist_callback,
                    )
                } else {
                    membership.process_join_request(
                        join_request.request_bytes(),
                        unix_seconds,
                        rng,
                        persist_callback,
                    )
                }
            })
            .ok_or(DropReason::Stranger)?;
        self.request_persist(PersistUrgency::Deferred);
        if !join_decision.added_records.is_empty() {
            self.propagate_added_records(
                now,
                std::mem::take(&mut join_decision.added_records),
                None,
            );
        }
        self.with_enrolment(now, |enrolment_handler, enrolment_context| {
            enrolment_handler.handle_decision(enrolment_context, join_request, join_decision)
        });
        Ok(())
    }

    pub(super) fn relay_join_response(
        &mut self,
        inviter_id: NodeId,
        payload_body: &[u8],
    ) -> Result<(), DropReason> {
        let (joiner_endpoint, response) = self
            .enrolment_handler
            .redeem_join_relay_ticket(inviter_id, payload_body)?;
        self.link_layer
            .datagram_outbox()
            .push_datagram(joiner_endpoint, response);
        Ok(())
    }

    pub(super) fn handle_pairing_message(
        &mut self,
        now: Instant,
        source_endpoint: Endpoint,
        datagram: &[u8],
    ) -> Result<(), DropReason> {
        self.with_enrolment(now, |enrolment_handler, enrolment_context| {
            enrolment_handler.handle_pairing_message(enrolment_context, source_endpoint, datagram)
        })
    }

    pub(super) fn handle_relayed_pairing_message(
        &mut self,
        now: Instant,
        relay_id: NodeId,
        payload_body: &[u8],
    ) -> Result<(), DropReason> {
        self.with_enrolment(now, |enrolment_handler, enrolment_context| {
            enrolment_handler.handle_relayed_pairing_message(
                enrolment_context,
                relay_id,
                payload_body,
            )
        })
    }
}
