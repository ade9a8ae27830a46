//! Probes a route or a tree repeatedly, and collects the samples of each hop.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::hop_series::HopSeries;
use super::probes::LocalProbe;
use crate::api::diagnosis::HopEnds;
use crate::node::Node;
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::NodeId;
use crate::wire::diagnostic::{LinkSample, MeasurementDepth, ProbeReport, ProbeTarget};

/// The interval between probes grows with the number of reports on each, so that those of a large
/// tree stay well within the rate limit on control messages.
const MIN_PROBE_INTERVAL: Duration = millis(250);
const PROBE_INTERVAL_PER_REPORT: Duration = millis(2);
/// How long the reports on one probe are awaited.
const PROBE_TIMEOUT: Duration = seconds(2);
/// The time after which a brief inspection ends even if a link is still being measured.
const BRIEF_INSPECTION_TIMEOUT: Duration = millis(2500);
/// The maximum number of hops whose samples are retained, in case the path keeps changing.
const MAX_SAMPLED_HOPS: usize = 2048;

/// A measurement that the caller owns and advances by polling, every few milliseconds.
pub trait Procedure {
    type Output;

    /// Sends what is due, and returns the result once the procedure has ended.
    fn poll_result(&mut self, node: &mut Node, now: Instant) -> Option<Self::Output>;
}

pub struct PathInspection {
    target: ProbeTarget,
    measurement_depth: Option<MeasurementDepth>,
    started_at: Option<Instant>,
    last_probe_at: Option<Instant>,
    pending_probe_ids: VecDeque<u32>,
    samples_by_hop: BTreeMap<[NodeId; 2], Vec<LinkSample>>,
    /// The reports on the latest probe that has ended, ordered by path. For a group, earlier reports
    /// follow from the nodes that an incomplete probe missed.
    pub(super) latest_reports: Vec<ProbeReport>,
    pub(super) is_latest_probe_complete: bool,
    pub(super) ended_probe_count: usize,
    /// The RTT of each probe that reached the target member.
    pub(super) member_rtts: Vec<Duration>,
}

impl PathInspection {
    /// Creates an inspection that measures each link to `measurement_depth`, or only samples it.
    pub fn new(target: ProbeTarget, measurement_depth: Option<MeasurementDepth>) -> Self {
        Self {
            target,
            measurement_depth,
            started_at: None,
            last_probe_at: None,
            ended_probe_count: 0,
            pending_probe_ids: VecDeque::new(),
            samples_by_hop: BTreeMap::new(),
            latest_reports: Vec::new(),
            is_latest_probe_complete: false,
            member_rtts: Vec::new(),
        }
    }

    /// Collects the probes that have ended, and sends the next if it is due. Returns whether one was
    /// sent.
    pub(super) fn advance_probing(&mut self, node: &mut Node, now: Instant) -> bool {
        self.started_at.get_or_insert(now);
        while let Some(probe_id) = self.pending_probe_ids.front() {
            match node.diagnostics.probe_tracker.get_local_probe(*probe_id) {
                Some(probe) if probe.is_complete() || now >= probe.sent_at + PROBE_TIMEOUT => {
                    self.record_probe(probe)
                }
                Some(_) => break,
                None => {}
            }
            self.pending_probe_ids.pop_front();
        }
        // Probes do not overlap on a tree or on a slow radio channel, where each is expensive.
        let may_overlap = !matches!(self.target, ProbeTarget::Group(_))
            && node.link_layer.links_view().max_pacing_delay().is_zero();
        let probe_interval =
            MIN_PROBE_INTERVAL.max(PROBE_INTERVAL_PER_REPORT * self.latest_reports.len() as u32);
        let is_probe_due = (may_overlap || self.pending_probe_ids.is_empty())
            && self
                .last_probe_at
                .is_none_or(|sent_at| now >= sent_at + probe_interval);
        if is_probe_due {
            self.last_probe_at = Some(now);
            let probe_id = node.start_path_probe(now, self.target, self.measurement_depth);
            self.pending_probe_ids.push_back(probe_id);
        }
        is_probe_due
    }

    fn record_probe(&mut self, local_probe: &LocalProbe) {
        // The hops of a working route are retained when a later probe fails.
        if local_probe.member_rtt.is_none() && !self.member_rtts.is_empty() {
            return;
        }
        self.ended_probe_count += 1;
        self.member_rtts.extend(local_probe.member_rtt);
        self.is_latest_probe_complete = local_probe.is_complete();
        let mut earlier_reports = std::mem::replace(
            &mut self.latest_reports,
            local_probe.reports_by_path.values().cloned().collect(),
        );
        for probe_report in &self.latest_reports {
            if let Some(hop_ids) = probe_report.path_ids.last_chunk()
                && (self.samples_by_hop.len() < MAX_SAMPLED_HOPS
                    || self.samples_by_hop.contains_key(hop_ids))
            {
                let hop_samples = self.samples_by_hop.entry(*hop_ids).or_default();
                hop_samples.push(probe_report.incoming_link);
            }
        }
        // An overloaded branch loses probes too, and its members must still be listed.
        if matches!(self.target, ProbeTarget::Group(_)) && !self.is_latest_probe_complete {
            let reporter_ids: BTreeSet<_> = (self.latest_reports.iter())
                .map(|probe_report| probe_report.path_ids.last().copied())
                .collect();
            earlier_reports
                .retain(|report| !reporter_ids.contains(&report.path_ids.last().copied()));
            self.latest_reports.append(&mut earlier_reports);
        }
    }

    pub(super) fn get_elapsed_time(&self, now: Instant) -> Duration {
        now.duration_since(self.started_at.unwrap_or(now))
    }

    /// Returns whether the latest probe is complete, and no link on its path is being measured.
    pub(super) fn is_measured(&self) -> bool {
        self.is_latest_probe_complete
            && (self.latest_reports.iter()).all(|report| !report.incoming_link.quality.is_measuring)
    }

    pub(super) fn find_outdated_hop(&self) -> Option<NodeId> {
        (self.latest_reports.iter()).find_map(|probe_report| probe_report.outdated_next_hop)
    }

    /// Returns the samples of each hop of `path_ids` for which there are any.
    pub(super) fn list_path_hops(&self, node: &Node, path_ids: &[NodeId]) -> Vec<HopSeries> {
        let build_series = |hop_ids: &[NodeId; 2]| {
            let (latest_sample, earlier_samples) =
                self.samples_by_hop.get(hop_ids)?.split_last()?;
            Some(HopSeries {
                ends: HopEnds {
                    from: node.get_node_name(hop_ids[0]),
                    to: node.get_node_name(hop_ids[1]),
                },
                earlier_samples: earlier_samples.to_vec(),
                latest_sample: *latest_sample,
            })
        };
        path_ids.array_windows().filter_map(build_series).collect()
    }

    /// Returns the nodes of the latest probe's route, starting with this node.
    pub(super) fn get_route_ids(&self) -> &[NodeId] {
        (self.latest_reports.last()).map_or(&[], |probe_report| &probe_report.path_ids)
    }
}

/// On its own, an inspection returns the hops of the route once they have been measured. Without a
/// `measurement_depth`, it returns them after the first complete probe.
impl Procedure for PathInspection {
    type Output = Vec<HopSeries>;

    fn poll_result(&mut self, node: &mut Node, now: Instant) -> Option<Vec<HopSeries>> {
        self.advance_probing(node, now);
        let is_complete = match self.measurement_depth {
            Some(_) => self.is_measured(),
            None => self.is_latest_probe_complete,
        };
        (is_complete || self.get_elapsed_time(now) >= BRIEF_INSPECTION_TIMEOUT)
            .then(|| self.list_path_hops(node, self.get_route_ids()))
    }
}
