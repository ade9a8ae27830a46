//! Routes the diagnostic messages to their components, and starts the node's probes and queries.

use std::net::IpAddr;

use rand::RngExt;

use super::policy_check;
use super::probes::{ProbeContext, ProbeTracker, RouteEcho};
use crate::aodv::table::RouteKey;
use crate::api::warning::Warning;
use crate::drop::DropReason;
use crate::ip::packet::BROADCAST_GROUP;
use crate::link::{DeliveryMode, FairQueueFlowKey};
use crate::node::{Node, NodeEvent};
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::NodeId;
use crate::wire::diagnostic::{
    DiagnosticMessage, EncodedFinding, MeasurementDepth, MemberObservations, ProbeTarget,
    RefusedFlow, StreamLossNotice,
};
use crate::wire::features::FeatureSet;
use crate::wire::frame::PayloadKind;
use crate::wire::routing::QosConstraints;
use crate::wire::speed_test::{SpeedTestBody, SpeedTestMessage};

/// How long a member's response to a query mentions a refused flow.
const REFUSED_FLOW_LIFETIME: Duration = seconds(300);
/// The minimum interval between echo probes of one route, which is also their timeout.
const ROUTE_ECHO_INTERVAL: Duration = seconds(1);
/// The timeout of an echo probe on a route whose previous probe failed.
const REPEATED_ECHO_TIMEOUT: Duration = millis(200);
/// The maximum number of routes that are probed together.
const MAX_ECHO_PROBED_ROUTES: usize = 128;
/// The maximum number of a node's links that are measured together.
const MAX_MEASURED_LINKS: usize = 16;

impl Node {
    fn with_probes<T>(
        &mut self,
        now: Instant,
        component_callback: impl FnOnce(&mut ProbeTracker, &mut ProbeContext<'_>) -> T,
    ) -> T {
        self.with_outputs(now, |node, output_queue| {
            let mut probe_context = ProbeContext {
                now,
                local_id: node.id(),
                is_relay: node.config.relay,
                link_layer: &mut node.link_layer,
                route_table: &node.routing_state.aodv.route_table,
                routing_settings: &node.config.routing,
                maodv: &node.routing_state.maodv,
                stream_table: &node.multicast_state.stream_table,
                output_queue,
            };
            component_callback(&mut node.diagnostics.probe_tracker, &mut probe_context)
        })
    }

    /// Sends a path probe, and returns its id.
    pub(super) fn start_path_probe(
        &mut self,
        now: Instant,
        target: ProbeTarget,
        measurement_depth: Option<MeasurementDepth>,
    ) -> u32 {
        let probe_id = self.rng.random();
        self.with_probes(now, |probe_tracker, probe_context| {
            probe_tracker.start_probe(probe_context, probe_id, target, measurement_depth)
        });
        self.process_events(now);
        probe_id
    }

    /// Measures the RTT of each valid route, unless it was measured within `ROUTE_ECHO_INTERVAL`.
    pub fn start_route_echoes(&mut self, now: Instant) {
        let route_echoes = &self.diagnostics.probe_tracker.route_echoes;
        let route_entries = &self.routing_state.aodv.route_table.route_entries;
        let mut due_routes: Vec<_> = (route_entries.keys())
            .filter(|route_key| **route_key == RouteKey::best_effort(route_key.destination_id))
            .filter_map(|route_key| {
                let next_hop = self.get_valid_route(now, *route_key)?.next_hop;
                let previous_echo = (route_echoes.get(&route_key.destination_id).copied())
                    .filter(|route_echo| route_echo.next_hop == next_hop);
                // A slow radio channel has no airtime to spare.
                let is_due = self.link_layer.neighbours()[&next_hop]
                    .pacing_delay
                    .is_zero()
                    && previous_echo.is_none_or(|echo| now >= echo.sent_at + ROUTE_ECHO_INTERVAL);
                is_due.then_some((route_key.destination_id, next_hop, previous_echo))
            })
            .collect();
        due_routes.sort_by_key(|(.., previous_echo)| previous_echo.map(|echo| echo.sent_at));
        due_routes.truncate(MAX_ECHO_PROBED_ROUTES);
        for (member_id, next_hop, previous_echo) in due_routes {
            let route_echo = RouteEcho {
                probe_id: self.start_path_probe(now, ProbeTarget::MemberEcho(member_id), None),
                sent_at: now,
                next_hop,
                has_previous_probe_failed: previous_echo.is_some_and(|echo| !echo.is_echoed()),
                rtt_sample: previous_echo.and_then(|echo| echo.rtt_sample),
            };
            (self.diagnostics.probe_tracker.route_echoes).insert(member_id, route_echo);
        }
    }

    /// Returns whether any probe of [`Self::start_route_echoes`] is still awaited.
    pub fn has_pending_route_echoes(&self, now: Instant) -> bool {
        let probe_tracker = &self.diagnostics.probe_tracker;
        probe_tracker.route_echoes.values().any(|route_echo| {
            let timeout = if route_echo.has_previous_probe_failed {
                REPEATED_ECHO_TIMEOUT
            } else {
                ROUTE_ECHO_INTERVAL
            };
            now < route_echo.sent_at + timeout
                && (probe_tracker.get_local_probe(route_echo.probe_id))
                    .is_some_and(|local_probe| !local_probe.is_complete())
        })
    }

    /// Returns the latest RTT of the route to `member_id` through `next_hop` with its age, and
    /// whether a recent probe of that route was echoed.
    pub(in crate::node) fn get_route_echo(
        &self,
        now: Instant,
        member_id: NodeId,
        next_hop: NodeId,
    ) -> (Option<(Duration, Duration)>, Option<bool>) {
        let probe_tracker = &self.diagnostics.probe_tracker;
        let Some(route_echo) = (probe_tracker.route_echoes.get(&member_id))
            .filter(|route_echo| route_echo.next_hop == next_hop)
        else {
            return (None, None);
        };
        let rtt_and_age =
            (route_echo.rtt_sample).map(|(rtt, sampled_at)| (rtt, now.duration_since(sampled_at)));
        // A probe that stopped at an outdated node says nothing about the route.
        let is_conclusive = (probe_tracker.get_local_probe(route_echo.probe_id))
            .filter(|_| now < route_echo.sent_at + ROUTE_ECHO_INTERVAL * 3)
            .is_some_and(|local_probe| {
                (local_probe.is_complete() || now >= route_echo.sent_at + REPEATED_ECHO_TIMEOUT)
                    && (local_probe.reports_by_path.values())
                        .all(|probe_report| probe_report.outdated_next_hop.is_none())
            });
        (rtt_and_age, is_conclusive.then(|| route_echo.is_echoed()))
    }

    /// Briefly measures this node's links whose results are older than `max_age`, oldest first.
    pub fn measure_links(&mut self, now: Instant, max_age: Duration) {
        let links_view = self.link_layer.links_view();
        let mut neighbour_ids = Vec::from_iter(self.link_layer.neighbours().keys().copied());
        neighbour_ids.sort_by_cached_key(|neighbour_id| {
            let link_sample = links_view
                .sample_link(now, *neighbour_id)
                .unwrap_or_default();
            let loss_age_seconds = link_sample.quality.loss_age_seconds;
            (link_sample.probe_count > 0).then_some(std::cmp::Reverse(loss_age_seconds))
        });
        for neighbour_id in neighbour_ids.into_iter().take(MAX_MEASURED_LINKS) {
            self.link_layer
                .measure_link(now, neighbour_id, MeasurementDepth::Brief, max_age);
        }
    }

    pub fn is_measuring_links(&self, now: Instant) -> bool {
        let links_view = self.link_layer.links_view();
        (self.link_layer.neighbours().keys())
            .filter_map(|neighbour_id| links_view.sample_link(now, *neighbour_id))
            .any(|link_sample| link_sample.quality.is_measuring)
    }

    /// Sends `message` end to end. An offline member is not an error, so a failure is not counted as
    /// a drop. An outdated member gets an empty payload instead, which still finds its route.
    fn send_diagnostic(&mut self, now: Instant, member_id: NodeId, message: &DiagnosticMessage) {
        let is_outdated = (self.get_member_features(now, member_id))
            .is_some_and(|features| !features.contains(FeatureSet::DIAGNOSTICS));
        let (payload_kind, payload_body) = if is_outdated {
            (PayloadKind::SessionConfirmation, Vec::new())
        } else {
            (PayloadKind::Diagnostic, message.to_bytes())
        };
        self.send_payload(
            now,
            member_id,
            QosConstraints::NONE,
            payload_kind,
            &payload_body,
        )
        .ok();
    }

    /// Requests a member's observations. Like any traffic, the query finds and maintains a route.
    pub(super) fn query_member(&mut self, now: Instant, member_id: NodeId) {
        self.send_diagnostic(now, member_id, &DiagnosticMessage::MemberQuery);
        self.process_events(now);
    }

    /// Returns the observations of `member_id`, if they arrived at or after `start_time`.
    pub(super) fn get_member_observations(
        &self,
        member_id: NodeId,
        start_time: Instant,
    ) -> Option<MemberObservations> {
        let (received_at, observations) = self.diagnostics.member_observations.get(&member_id)?;
        (*received_at >= start_time).then_some(*observations)
    }

    /// Finds the way to a group's tree as a packet for the group would, without sending one.
    pub(super) fn refresh_group_route(&mut self, now: Instant, group_address: IpAddr) {
        let is_on_tree = (self.routing_state.maodv.group_entries.get(&group_address))
            .is_some_and(|group_entry| group_entry.is_on_tree());
        if !is_on_tree {
            self.with_routing(now, |_, maodv, routing_context| {
                maodv.route_towards_tree(routing_context, group_address, None, &mut Vec::new())
            })
            .ok();
            self.process_events(now);
        }
    }

    /// Requests the findings of a member's own checks, which it gives only to an admin. A
    /// [`NodeEvent::FindingReceived`] follows for each.
    pub fn request_findings(&mut self, now: Instant, member_id: NodeId, request_id: u32) {
        self.send_diagnostic(
            now,
            member_id,
            &DiagnosticMessage::FindingsQuery { request_id },
        );
        self.process_events(now);
    }

    /// Responds to a [`NodeEvent::FindingsRequested`] with at most 255 encoded findings.
    pub fn send_findings(
        &mut self,
        now: Instant,
        admin_id: NodeId,
        request_id: u32,
        encoded_findings: &[Vec<u8>],
    ) {
        let finding_count = encoded_findings.len().try_into().unwrap_or(u8::MAX);
        for (finding_index, finding_json) in (0..finding_count).zip(encoded_findings) {
            let message = DiagnosticMessage::Finding(EncodedFinding {
                request_id,
                finding_index,
                finding_count,
                finding_json: finding_json.clone(),
            });
            self.send_diagnostic(now, admin_id, &message);
        }
        self.process_events(now);
    }

    /// Records that the policy refused a unicast packet from `sender_id`, for that member's `doctor`.
    pub(in crate::node) fn record_refused_flow(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        protocol: u8,
        port: Option<u16>,
    ) {
        let refused_flow = RefusedFlow { protocol, port };
        (self.diagnostics.refused_flows).insert(sender_id, (now, refused_flow));
    }

    /// Handles a diagnostic message. `is_direct` is set if `sender_id` is the previous hop.
    pub(in crate::node) fn handle_diagnostic(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        is_direct: bool,
        payload_body: &[u8],
    ) -> Result<(), DropReason> {
        if !self.diagnostics.check_message_rate_limit(now, sender_id) {
            return Err(DropReason::RateLimited);
        }
        match DiagnosticMessage::parse(payload_body)? {
            DiagnosticMessage::Probe(path_probe) if is_direct => {
                (self.roster().get_active_member(path_probe.path_ids[0]))
                    .ok_or(DropReason::NotAMember)?;
                self.with_probes(now, |probe_tracker, probe_context| {
                    probe_tracker.handle_probe(probe_context, sender_id, path_probe)
                })?
            }
            DiagnosticMessage::ProbeReport(probe_report) if is_direct => {
                self.with_probes(now, |probe_tracker, probe_context| {
                    probe_tracker.handle_report(probe_context, sender_id, probe_report)
                })?
            }
            DiagnosticMessage::StreamLoss(loss_notice) if is_direct => {
                self.handle_stream_loss(now, loss_notice)
            }
            DiagnosticMessage::MemberQuery => {
                let response = DiagnosticMessage::MemberResponse(MemberObservations {
                    nat_mapping: self.link_layer.links_view().classify_nat_mapping(),
                    accepts_inbound: self.config.accept_inbound,
                    refused_flow: (self.diagnostics.refused_flows.get(&sender_id))
                        .filter(|(refused_at, _)| now < *refused_at + REFUSED_FLOW_LIFETIME)
                        .map(|(_, refused_flow)| *refused_flow),
                });
                self.send_diagnostic(now, sender_id, &response);
            }
            DiagnosticMessage::MemberResponse(observations) => {
                (self.diagnostics.member_observations).insert(sender_id, (now, observations));
                (self.traffic_counters.get_or_insert_peer(sender_id)).last_seen_at = Some(now);
            }
            DiagnosticMessage::FindingsQuery { request_id } => {
                (self.roster().get_active_member(sender_id))
                    .filter(|member| member.is_admin())
                    .ok_or(DropReason::Policy)?;
                self.pending_events.push_back(NodeEvent::FindingsRequested {
                    admin_id: sender_id,
                    request_id,
                });
            }
            DiagnosticMessage::Finding(encoded_finding) => self
                .pending_events
                .push_back(NodeEvent::FindingReceived(sender_id, encoded_finding)),
            _ => return Err(DropReason::Misdelivered),
        }
        Ok(())
    }

    /// Sends a notice towards each sender whose stream persistently loses packets before this node.
    pub(in crate::node) fn poll_stream_loss(&mut self, now: Instant) {
        let local_id = self.id();
        for loss_notice in self
            .multicast_state
            .stream_table
            .take_loss_notices(local_id)
        {
            if loss_notice.group_address != BROADCAST_GROUP {
                self.send_stream_loss(now, loss_notice.link_sender_id, loss_notice);
            }
        }
    }

    fn send_stream_loss(&mut self, now: Instant, next_hop: NodeId, loss_notice: StreamLossNotice) {
        if (self.link_layer.links_view()).peer_has_feature(next_hop, FeatureSet::DIAGNOSTICS)
            && self.diagnostics.stream_alerts.check_notice_rate_limit(now)
        {
            self.send_neighbour_control_message(
                now,
                next_hop,
                PayloadKind::Diagnostic,
                &DiagnosticMessage::StreamLoss(loss_notice).to_bytes(),
                DeliveryMode::Reliable,
            );
        }
    }

    fn handle_stream_loss(&mut self, now: Instant, loss_notice: StreamLossNotice) {
        let stream_table = &self.multicast_state.stream_table;
        if loss_notice.originator_id != self.id() {
            if let Some(next_hop) = stream_table.route_loss_notice(&loss_notice) {
                self.send_stream_loss(now, next_hop, loss_notice);
            }
        } else if stream_table.is_local_stream(loss_notice.group_address, loss_notice.stream_id)
            && (self.diagnostics.stream_alerts).record_notice(now, loss_notice)
        {
            tracing::warn!("{}", self.build_stream_warning(&loss_notice));
        }
    }

    fn build_stream_warning(&self, loss_notice: &StreamLossNotice) -> Warning {
        Warning::GroupBranchOverloaded {
            group: loss_notice.group_address,
            from: self.get_node_name(loss_notice.link_sender_id),
            to: self.get_node_name(loss_notice.link_receiver_id),
            loss_percent: loss_notice.loss_percent,
        }
    }

    pub(in crate::node) fn list_stream_warnings(&self, now: Instant) -> Vec<Warning> {
        (self.diagnostics.stream_alerts.iter_current_notices(now))
            .map(|loss_notice| self.build_stream_warning(loss_notice))
            .collect()
    }

    pub(in crate::node) fn handle_speed_test(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        payload_body: &[u8],
    ) -> Result<(), DropReason> {
        let message = SpeedTestMessage::parse(payload_body)?;
        if let SpeedTestBody::Request {
            direction,
            duration_millis,
        } = message.body
        {
            if !self.diagnostics.speed_tester.check_request_rate_limit(now) {
                return Err(DropReason::RateLimited);
            }
            let is_allowed = self.config.accept_inbound
                && policy_check::find_policy_cause(&self.membership, sender_id, self.id(), None)
                    .is_none();
            self.diagnostics.speed_tester.handle_request(
                now,
                sender_id,
                message.test_id,
                (direction, millis(duration_millis.into())),
                is_allowed,
            );
        } else {
            (self.diagnostics.speed_tester).handle_transfer_message(now, sender_id, message)?;
        }
        self.poll_speed_test(now);
        Ok(())
    }

    /// Sends the speed test's due messages. One that has no route yet is lost, like any other.
    pub(in crate::node) fn poll_speed_test(&mut self, now: Instant) {
        self.diagnostics
            .speed_tester
            .handle_timeout(now, &mut self.rng);
        let mut payload_body = std::mem::take(&mut self.scratch_buffer);
        while let Some((member_id, message)) =
            self.diagnostics.speed_tester.outgoing_messages.pop_front()
        {
            let Ok(mut forwarding_path) =
                self.find_forwarding_path(now, member_id, QosConstraints::NONE)
            else {
                continue;
            };
            if let SpeedTestBody::Data { .. } = message.body {
                forwarding_path.fair_queue_flow =
                    FairQueueFlowKey::new(message.test_id.into(), true);
            }
            message.encode_into(&mut payload_body);
            let result = self.send_via_next_hop(
                now,
                forwarding_path,
                PayloadKind::SpeedTest,
                &[&payload_body],
            );
            self.record_drop_on_error(result);
        }
        self.scratch_buffer = payload_body;
    }
}
