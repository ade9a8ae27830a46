//! The messages of route traces and topology queries, which `ping`, `map` and `doctor` request.
//! Each message carries all of its probe's state, so a node stores none.

use std::net::IpAddr;

use crate::drop::DropReason;
use crate::link::LinksView;
use crate::link::neighbours::{NeighbourLinkInfo, NeighbourTable};
use crate::maodv::Maodv;
use crate::node::events::{NodeEvent, TraceResult};
use crate::node::output::{ControlPlaneOutput, ControlPlaneOutputQueue};
use crate::roster::Roster;
use crate::time::{Duration, Instant, seconds};
use crate::wire::NodeId;
use crate::wire::frame::PayloadKind;
use crate::wire::probe::{NeighbourReport, ReportedLink, TopologyQuery, TraceMessage};
use crate::wire::routing::ServicePort;
use crate::wire::version::ReleaseVersion;

/// A topology query that requests measurements renews a link's figures once they are this old.
pub const MAX_MAPPED_FIGURE_AGE: Duration = seconds(60);

/// A read-only view of the node state that route traces and topology queries report.
pub struct ProbeHandler<'a> {
    pub now: Instant,
    pub local_id: NodeId,
    pub local_service_ports: &'a [ServicePort],
    pub roster: &'a Roster,
    pub links_view: LinksView<'a>,
    pub neighbours: &'a NeighbourTable,
    pub maodv: &'a Maodv,
}

impl ProbeHandler<'_> {
    /// Returns `trace_message` with the link from this node to `next_hop` appended. The originator
    /// also sets the send time.
    pub fn append_hop(
        &self,
        trace_message: &TraceMessage,
        next_hop: NodeId,
        is_originator: bool,
    ) -> Result<TraceMessage, DropReason> {
        if trace_message.hop_ids_and_rtts.len() == TraceMessage::MAX_HOPS {
            return Err(DropReason::HopLimit);
        }
        let mut trace_message = trace_message.clone();
        if is_originator {
            trace_message.sent_at_micros =
                self.now.duration_since(Instant::ZERO).as_micros() as u64;
        }
        let link_sample = self.links_view.sample_link(self.now, next_hop);
        trace_message.hop_ids_and_rtts.push((
            self.local_id,
            link_sample.map_or(0, |link_sample| link_sample.quality.rtt_micros),
        ));
        Ok(trace_message)
    }

    /// Handles a trace that has reached its destination, or is returning to its originator. Returns
    /// the previous hop and the message for it, or `None` at the originator.
    pub fn handle_returning_trace(
        &self,
        control_plane_outputs: &mut ControlPlaneOutputQueue,
        mut trace_message: TraceMessage,
    ) -> Result<Option<(NodeId, TraceMessage)>, DropReason> {
        let hop_index = match trace_message.return_hop_index.map(usize::from) {
            None => {
                trace_message
                    .service_port
                    .take_if(|service_port| !self.local_service_ports.contains(service_port));
                trace_message.hop_ids_and_rtts.len()
            }
            Some(return_hop_index)
                if trace_message
                    .hop_ids_and_rtts
                    .get(return_hop_index)
                    .is_some_and(|(hop_node_id, _)| *hop_node_id == self.local_id) =>
            {
                return_hop_index
            }
            Some(_) => return Err(DropReason::Misdelivered),
        };
        if let Some(return_index) = hop_index.checked_sub(1) {
            trace_message.return_hop_index = Some(return_index as u8);
            return Ok(Some((
                trace_message.hop_ids_and_rtts[return_index].0,
                trace_message,
            )));
        }
        if trace_message.return_hop_index.is_none()
            || self
                .roster
                .get_active_member(trace_message.destination_id)
                .is_none()
        {
            return Err(DropReason::Malformed);
        }
        let sent_at = Instant::ZERO + Duration::from_micros(trace_message.sent_at_micros);
        let hop_node_ids = trace_message
            .hop_ids_and_rtts
            .iter()
            .skip(1)
            .map(|(hop_node_id, _)| *hop_node_id);
        let link_rtts = trace_message
            .hop_ids_and_rtts
            .iter()
            .map(|(_, rtt_micros)| Duration::from_micros((*rtt_micros).into()));
        let trace_result = TraceResult {
            rtt: self.now.duration_since(sent_at),
            hop_rtts: hop_node_ids
                .chain([trace_message.destination_id])
                .zip(link_rtts)
                .collect(),
            has_service: trace_message.service_port.is_some(),
        };
        control_plane_outputs.push_output(ControlPlaneOutput::RecordMemberSeen(
            trace_message.destination_id,
        ));
        control_plane_outputs.push_output(ControlPlaneOutput::EmitEvent(NodeEvent::TraceFinished(
            trace_message.trace_id,
            Some(trace_result),
        )));
        Ok(None)
    }

    pub fn handle_topology_query(
        &self,
        control_plane_outputs: &mut ControlPlaneOutputQueue,
        sender_id: NodeId,
        topology_query: TopologyQuery,
    ) {
        match topology_query {
            TopologyQuery::Request {
                group: group_address,
                ..
            } => {
                let response = TopologyQuery::Response(self.build_neighbour_report(group_address));
                control_plane_outputs.send_to_member(
                    sender_id,
                    PayloadKind::TopologyQuery,
                    response.to_bytes(),
                );
            }
            TopologyQuery::Response(neighbour_report) => {
                control_plane_outputs.push_output(ControlPlaneOutput::EmitEvent(
                    NodeEvent::NeighbourReportReceived(sender_id, neighbour_report),
                ))
            }
        }
    }

    pub fn build_neighbour_report(&self, group_address: Option<IpAddr>) -> NeighbourReport {
        let build_reported_link = |(neighbour_id, neighbour): (&NodeId, &NeighbourLinkInfo)| {
            let link_sample = self.links_view.sample_link(self.now, *neighbour_id)?;
            Some(ReportedLink {
                neighbour_id: *neighbour_id,
                rtt_micros: link_sample.quality.rtt_micros,
                bytes_sent: link_sample.bytes_sent,
                quality: Some(link_sample.quality),
                is_suspect: neighbour.is_suspect,
            })
        };
        let mut reported_links: Vec<ReportedLink> = self
            .neighbours
            .iter()
            .filter_map(build_reported_link)
            .collect();
        reported_links.sort_by_key(|link| std::cmp::Reverse(link.bytes_sent));
        reported_links.truncate(TopologyQuery::MAX_LINKS);
        let group_address =
            group_address.and_then(|group_address| self.maodv.group_entries.get(&group_address));
        NeighbourReport {
            software_version: ReleaseVersion::CURRENT.0,
            is_group_member: group_address.is_some_and(|group_entry| group_entry.is_member),
            is_group_leader: group_address.is_some_and(|group_entry| group_entry.is_leader()),
            upstream_id: group_address.and_then(|group_entry| group_entry.upstream_neighbour_id()),
            busiest_links: reported_links,
        }
    }
}
