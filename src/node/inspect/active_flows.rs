//! Sends flow queries, and responds to those of admins.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use crate::drop::DropReason;
use crate::ip::packet::{PROTOCOL_TCP, PROTOCOL_UDP};
use crate::node::{Node, NodeEvent};
use crate::roster::Member;
use crate::time::{Duration, Instant, seconds};
use crate::wire::NodeId;
use crate::wire::flow_query::{
    ActiveFlow, FlowQuery, FlowReportPart, MAX_FLOWS_PER_PART, MAX_PART_COUNT,
};
use crate::wire::frame::PayloadKind;
use crate::wire::routing::QosConstraints;

/// How long after a flow query its response is accepted.
const RESPONSE_TIMEOUT: Duration = seconds(5);

/// The deadline for each queried member's response.
#[derive(Default)]
pub struct PendingFlowQueries(BTreeMap<NodeId, Instant>);

impl PendingFlowQueries {
    fn insert_query(&mut self, now: Instant, member_id: NodeId) {
        self.0.retain(|_, deadline| now < *deadline);
        self.0.insert(member_id, now + RESPONSE_TIMEOUT);
    }

    fn expects_response(&self, now: Instant, member_id: NodeId) -> bool {
        self.0
            .get(&member_id)
            .is_some_and(|deadline| now < *deadline)
    }
}

impl Node {
    /// Requests the active flows of `member_id`, which may be this node. A
    /// [`NodeEvent::FlowReportReceived`] follows for each part of the response.
    pub fn query_active_flows(&mut self, now: Instant, member_id: NodeId) {
        if member_id == self.id() {
            for report_part in self.build_flow_report(now) {
                self.pending_events
                    .push_back(NodeEvent::FlowReportReceived(member_id, report_part));
            }
        } else {
            self.pending_flow_queries.insert_query(now, member_id);
            // An offline member is not an error, so a send failure is not counted as a drop.
            self.send_flow_message(now, member_id, &FlowQuery::Request)
                .ok();
            self.process_events(now);
        }
    }

    pub(in crate::node) fn handle_flow_query(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        payload_bytes: &[u8],
    ) -> Result<(), DropReason> {
        match FlowQuery::parse(payload_bytes)? {
            FlowQuery::Request
                if self
                    .roster()
                    .get_active_member(sender_id)
                    .is_some_and(Member::is_admin) =>
            {
                (self.build_flow_report(now).into_iter()).try_for_each(|report_part| {
                    self.send_flow_message(now, sender_id, &FlowQuery::Response(report_part))
                })
            }
            FlowQuery::Request => Err(DropReason::Policy),
            FlowQuery::Response(_)
                if !self.pending_flow_queries.expects_response(now, sender_id) =>
            {
                Err(DropReason::Misdelivered)
            }
            FlowQuery::Response(report_part) => {
                self.pending_events
                    .push_back(NodeEvent::FlowReportReceived(sender_id, report_part));
                Ok(())
            }
        }
    }

    fn send_flow_message(
        &mut self,
        now: Instant,
        member_id: NodeId,
        flow_message: &FlowQuery,
    ) -> Result<(), DropReason> {
        self.send_payload(
            now,
            member_id,
            QosConstraints::NONE,
            PayloadKind::FlowQuery,
            &flow_message.to_bytes(),
        )
    }

    /// Lists the flows that the host started, and the multicast that it receives. If there are too
    /// many, those to addresses behind a gateway are omitted first.
    fn build_flow_report(&self, now: Instant) -> Vec<FlowReportPart> {
        let roster = self.roster();
        let mut ranked_flows = BTreeSet::new();
        for (flow_key, is_locally_initiated) in
            self.packet_filter.flow_tracker.iter_active_flows(now)
        {
            let (initiator_id, (destination_ip, port)) = if is_locally_initiated {
                (self.id(), flow_key.remote)
            } else if self.to_group_address(flow_key.local.0).is_some()
                && let Some(sender_id) = roster.find_address_owner(flow_key.remote.0)
            {
                (sender_id, flow_key.local)
            } else {
                continue;
            };
            let has_port = matches!(flow_key.protocol, PROTOCOL_TCP | PROTOCOL_UDP);
            let active_flow = ActiveFlow {
                initiator_id,
                destination: SocketAddr::new(destination_ip, if has_port { port } else { 0 }),
                protocol: flow_key.protocol,
            };
            let is_external =
                is_locally_initiated && roster.find_address_owner(destination_ip).is_none();
            ranked_flows.insert((is_external, active_flow));
            if ranked_flows.len() > MAX_PART_COUNT * MAX_FLOWS_PER_PART {
                ranked_flows.pop_last();
            }
        }
        let part_count = ranked_flows.len().div_ceil(MAX_FLOWS_PER_PART).max(1) as u8;
        let mut active_flows = ranked_flows.into_iter().map(|(_, active_flow)| active_flow);
        (0..part_count)
            .map(|part_index| FlowReportPart {
                part_index,
                part_count,
                active_flows: active_flows.by_ref().take(MAX_FLOWS_PER_PART).collect(),
            })
            .collect()
    }
}
