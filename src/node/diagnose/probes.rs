//! Forwards path probes and their reports, and collects the reports on this node's own probes.
//!
//! A probe only reads the route table and the trees. It starts no discovery and keeps no route
//! alive, and its reports return along its own path, so they need no routes or sessions.

use std::collections::{BTreeMap, VecDeque};

use crate::aodv::RoutingSettings;
use crate::aodv::table::{RouteKey, RouteTable};
use crate::drop::DropReason;
use crate::link::LinkLayer;
use crate::maodv::Maodv;
use crate::maodv::streams::MulticastStreamTable;
use crate::node::output::{ControlPlaneOutput, ControlPlaneOutputQueue};
use crate::time::{Duration, Instant, RateLimit, TokenBucket, seconds};
use crate::wire::NodeId;
use crate::wire::diagnostic::{
    DiagnosticMessage, LinkSample, MAX_PROBE_PATH_LEN, MeasurementDepth, PathProbe, ProbeReport,
    ProbeTarget,
};
use crate::wire::features::FeatureSet;
use crate::wire::frame::PayloadKind;

/// The maximum number of this node's probes whose reports are collected, and how long each is.
const MAX_LOCAL_PROBES: usize = 256;
const LOCAL_PROBE_LIFETIME: Duration = seconds(10);
const MAX_REPORTS_PER_PROBE: usize = 1024;
/// The number of tree probes that are remembered, so that a loop in a changing tree ends a probe.
const MAX_SEEN_TREE_PROBES: usize = 64;
/// The limit on the tree probes that a node handles. Each reads the whole stream table.
const TREE_PROBE_RATE_LIMIT: RateLimit = RateLimit {
    per_second: 20,
    burst_size: 40,
};

pub struct ProbeContext<'a> {
    pub now: Instant,
    pub local_id: NodeId,
    pub is_relay: bool,
    pub link_layer: &'a mut LinkLayer,
    pub route_table: &'a RouteTable,
    pub routing_settings: &'a RoutingSettings,
    pub maodv: &'a Maodv,
    pub stream_table: &'a MulticastStreamTable,
    pub output_queue: &'a mut ControlPlaneOutputQueue,
}

impl ProbeContext<'_> {
    fn find_route_next_hop(&self, destination_id: NodeId) -> Option<NodeId> {
        let route_entry =
            (self.route_table.route_entries).get(&RouteKey::best_effort(destination_id))?;
        let neighbours = self.link_layer.neighbours();
        let route = route_entry.get_valid_route_at(self.now, self.routing_settings, neighbours)?;
        Some(route.next_hop)
    }

    /// Returns the neighbours to which this node forwards a probe that has visited `path_ids`, of
    /// which this node is the last.
    fn list_next_hops(&self, target: ProbeTarget, path_ids: &[NodeId]) -> Vec<NodeId> {
        let (next_hops, visited_ids): (Vec<NodeId>, _) = match target {
            ProbeTarget::MemberEcho(member_id)
            | ProbeTarget::Member(member_id)
            | ProbeTarget::RoundTrip(member_id) => {
                let turn_index = path_ids.iter().position(|node_id| *node_id == member_id);
                let (destination_id, leg_ids) = match (turn_index, target) {
                    (None, _) => (member_id, path_ids),
                    (Some(turn_index), ProbeTarget::RoundTrip(_)) => {
                        (path_ids[0], &path_ids[turn_index..])
                    }
                    (Some(_), _) => return Vec::new(),
                };
                let may_forward = self.is_relay || leg_ids.len() == 1;
                let next_hop = self
                    .find_route_next_hop(destination_id)
                    .filter(|_| may_forward && destination_id != self.local_id);
                (next_hop.into_iter().collect(), leg_ids)
            }
            ProbeTarget::Group(group_address) => {
                let next_hops = match self.maodv.group_entries.get(&group_address) {
                    Some(group_entry) if group_entry.is_on_tree() => {
                        group_entry.iter_tree_neighbour_ids().collect()
                    }
                    Some(group_entry) => (group_entry.leader_route.iter())
                        .map(|leader_route| leader_route.next_hop)
                        .collect(),
                    None => Vec::new(),
                };
                (next_hops, path_ids)
            }
        };
        let may_extend_path = path_ids.len() < MAX_PROBE_PATH_LEN;
        let unvisited_hops = next_hops.into_iter();
        unvisited_hops
            .filter(|next_hop| may_extend_path && !visited_ids.contains(next_hop))
            .collect()
    }

    fn send_to_neighbour(&mut self, neighbour_id: NodeId, message: &DiagnosticMessage) {
        self.output_queue
            .send_reliably(neighbour_id, PayloadKind::Diagnostic, message.to_bytes());
    }

    /// Forwards `path_probe`, whose path ends with this node, and returns this node's report on it.
    fn forward_probe(&mut self, path_probe: PathProbe) -> ProbeReport {
        let mut probe_report = ProbeReport {
            probe_id: path_probe.probe_id,
            path_ids: path_probe.path_ids.clone(),
            recipient_index: 0,
            incoming_link: path_probe.incoming_link,
            forwarded_count: 0,
            outdated_next_hop: None,
            member_stream_counts: None,
        };
        if let ProbeTarget::Group(group_address) = path_probe.target {
            probe_report.member_stream_counts = (self.maodv.group_entries.get(&group_address))
                .filter(|group_entry| group_entry.is_member)
                .map(|_| {
                    self.stream_table
                        .sum_stream_counts(group_address, self.local_id)
                });
        }
        for next_hop in self.list_next_hops(path_probe.target, &path_probe.path_ids) {
            if let Some(depth) = path_probe.measurement_depth {
                self.link_layer
                    .measure_link(self.now, next_hop, depth, Duration::ZERO);
            }
            let links_view = self.link_layer.links_view();
            let Some(incoming_link) = links_view.sample_link(self.now, next_hop) else {
                continue;
            };
            if !links_view.peer_has_feature(next_hop, FeatureSet::DIAGNOSTICS) {
                probe_report.outdated_next_hop = Some(next_hop);
                continue;
            }
            probe_report.forwarded_count += 1;
            let forwarded_probe = PathProbe {
                incoming_link,
                ..path_probe.clone()
            };
            self.send_to_neighbour(next_hop, &DiagnosticMessage::Probe(forwarded_probe));
        }
        probe_report
    }
}

/// One of this node's probes, and the reports that have arrived.
pub struct LocalProbe {
    pub target: ProbeTarget,
    pub sent_at: Instant,
    /// Each report by its path. The first is this node's own.
    pub reports_by_path: BTreeMap<Vec<NodeId>, ProbeReport>,
    /// The time from `sent_at` until the target member's report arrived.
    pub member_rtt: Option<Duration>,
}

impl LocalProbe {
    /// Returns whether every node that received the probe, and that must report, has reported.
    pub fn is_complete(&self) -> bool {
        let mut forwarded_counts =
            (self.reports_by_path.values()).map(|report| usize::from(report.forwarded_count));
        match self.target {
            ProbeTarget::MemberEcho(_) => forwarded_counts.any(|count| count == 0),
            // Reports arrive in any order, so the counts alone may hide a missing report.
            _ => {
                forwarded_counts.sum::<usize>() < self.reports_by_path.len()
                    && self.reports_by_path.keys().skip(1).all(|path_ids| {
                        self.reports_by_path
                            .contains_key(&path_ids[..path_ids.len() - 1])
                    })
            }
        }
    }
}

/// The result of the latest echo probe to a member.
#[derive(Clone, Copy)]
pub struct RouteEcho {
    pub probe_id: u32,
    pub sent_at: Instant,
    /// The first hop of the probed route.
    pub next_hop: NodeId,
    /// Whether the probe before this one was not echoed.
    pub has_previous_probe_failed: bool,
    /// The latest RTT measured through `next_hop`, and the time at which its probe was sent.
    pub rtt_sample: Option<(Duration, Instant)>,
}

impl RouteEcho {
    pub fn is_echoed(&self) -> bool {
        self.rtt_sample
            .is_some_and(|(_, sampled_at)| sampled_at >= self.sent_at)
    }
}

#[derive(Default)]
pub struct ProbeTracker {
    local_probes: BTreeMap<u32, LocalProbe>,
    /// The roster bounds the number of entries.
    pub route_echoes: BTreeMap<NodeId, RouteEcho>,
    seen_tree_probes: VecDeque<(NodeId, u32)>,
    tree_probe_limiter: TokenBucket,
}

impl ProbeTracker {
    pub fn get_local_probe(&self, probe_id: u32) -> Option<&LocalProbe> {
        self.local_probes.get(&probe_id)
    }

    /// Sends a probe. If `MAX_LOCAL_PROBES` are being collected, the oldest is discarded.
    pub fn start_probe(
        &mut self,
        probe_context: &mut ProbeContext<'_>,
        probe_id: u32,
        target: ProbeTarget,
        measurement_depth: Option<MeasurementDepth>,
    ) {
        let now = probe_context.now;
        self.local_probes
            .retain(|_, local_probe| now < local_probe.sent_at + LOCAL_PROBE_LIFETIME);
        if self.local_probes.len() >= MAX_LOCAL_PROBES
            && let Some((&oldest_id, _)) =
                (self.local_probes.iter()).min_by_key(|(_, local_probe)| local_probe.sent_at)
        {
            self.local_probes.remove(&oldest_id);
        }
        let local_report = probe_context.forward_probe(PathProbe {
            probe_id,
            target,
            measurement_depth,
            path_ids: vec![probe_context.local_id],
            incoming_link: LinkSample::default(),
        });
        let local_probe = LocalProbe {
            target,
            sent_at: now,
            reports_by_path: [(local_report.path_ids.clone(), local_report)].into(),
            member_rtt: None,
        };
        self.local_probes.insert(probe_id, local_probe);
    }

    pub fn handle_probe(
        &mut self,
        probe_context: &mut ProbeContext<'_>,
        previous_hop: NodeId,
        mut path_probe: PathProbe,
    ) -> Result<(), DropReason> {
        if path_probe.path_ids.last() != Some(&previous_hop) {
            return Err(DropReason::Misdelivered);
        }
        if path_probe.path_ids.len() == MAX_PROBE_PATH_LEN {
            return Err(DropReason::HopLimit);
        }
        let target = path_probe.target;
        if let ProbeTarget::Group(_) = target {
            let probe_key = (path_probe.path_ids[0], path_probe.probe_id);
            if self.seen_tree_probes.contains(&probe_key) {
                return Err(DropReason::Duplicate);
            }
            if !(self.tree_probe_limiter).try_take_token(probe_context.now, TREE_PROBE_RATE_LIMIT) {
                return Err(DropReason::RateLimited);
            }
            self.seen_tree_probes.truncate(MAX_SEEN_TREE_PROBES - 1);
            self.seen_tree_probes.push_front(probe_key);
        }
        path_probe.path_ids.push(probe_context.local_id);
        let probe_report = probe_context.forward_probe(path_probe);
        if probe_report.forwarded_count == 0 || !matches!(target, ProbeTarget::MemberEcho(_)) {
            self.return_report(probe_context, probe_report);
        }
        Ok(())
    }

    /// Passes `probe_report` to the node before this node's first occurrence in its path, or records
    /// it if this node is the originator.
    fn return_report(
        &mut self,
        probe_context: &mut ProbeContext<'_>,
        mut probe_report: ProbeReport,
    ) {
        let local_id = probe_context.local_id;
        let local_index = probe_report
            .path_ids
            .iter()
            .position(|node_id| *node_id == local_id);
        let Some(recipient_index) = local_index.and_then(|local_index| local_index.checked_sub(1))
        else {
            return self.record_report(probe_context, probe_report);
        };
        probe_report.recipient_index = recipient_index as u8;
        let next_hop = probe_report.path_ids[recipient_index];
        probe_context.send_to_neighbour(next_hop, &DiagnosticMessage::ProbeReport(probe_report));
    }

    pub fn handle_report(
        &mut self,
        probe_context: &mut ProbeContext<'_>,
        previous_hop: NodeId,
        probe_report: ProbeReport,
    ) -> Result<(), DropReason> {
        let recipient_index = usize::from(probe_report.recipient_index);
        if probe_report
            .path_ids
            .get(recipient_index..recipient_index + 2)
            != Some(&[probe_context.local_id, previous_hop][..])
        {
            return Err(DropReason::Misdelivered);
        }
        self.return_report(probe_context, probe_report);
        Ok(())
    }

    fn record_report(&mut self, probe_context: &mut ProbeContext<'_>, probe_report: ProbeReport) {
        let Some(local_probe) = (self.local_probes.get_mut(&probe_report.probe_id))
            .filter(|local_probe| local_probe.reports_by_path.len() < MAX_REPORTS_PER_PROBE)
        else {
            return;
        };
        if let ProbeTarget::MemberEcho(member_id)
        | ProbeTarget::Member(member_id)
        | ProbeTarget::RoundTrip(member_id) = local_probe.target
            && probe_report.path_ids.last() == Some(&member_id)
        {
            let rtt = probe_context.now.duration_since(local_probe.sent_at);
            local_probe.member_rtt = Some(rtt);
            (probe_context.output_queue)
                .push_output(ControlPlaneOutput::RecordMemberSeen(member_id));
            if let Some(route_echo) = (self.route_echoes.get_mut(&member_id))
                .filter(|route_echo| route_echo.probe_id == probe_report.probe_id)
            {
                route_echo.rtt_sample = Some((rtt, local_probe.sent_at));
            }
        }
        (local_probe.reports_by_path).insert(probe_report.path_ids.clone(), probe_report);
    }
}
