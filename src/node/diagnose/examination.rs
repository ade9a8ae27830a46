//! Gathers the measurements of the way to one member, and diagnoses them.

use super::causes::{self, LostLink, MemberMeasurements};
use super::hop_series::HopSeries;
use super::path_inspection::{PathInspection, Procedure};
use super::policy_check;
use crate::api::diagnosis::{Cause, MemberDiagnosis};
use crate::node::Node;
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::NodeId;
use crate::wire::diagnostic::{MeasurementDepth, NatMapping, ProbeTarget, RefusedFlow};

/// The minimum number of probes that must reach the member, so that loads and queues are sampled.
const MIN_ANSWERED_PROBE_COUNT: usize = 8;
/// How long an unreachable member is probed. It covers two presence queries, of which the first
/// makes the member's neighbours notice that their links have failed.
const UNREACHABLE_TIMEOUT: Duration = millis(4500);
/// How long hole punching may take before its failure is attributed to a NAT.
const HOLE_PUNCH_TIMEOUT: Duration = seconds(7);
const EXAMINATION_TIMEOUT: Duration = seconds(12);

/// The procedure of `doctor NAME`.
pub struct MemberExamination {
    member_id: NodeId,
    /// The flow to check against the policy, in place of the last one that the member refused.
    checked_flow: Option<RefusedFlow>,
    inspection: PathInspection,
}

impl MemberExamination {
    pub fn new(member_id: NodeId, checked_flow: Option<RefusedFlow>) -> Self {
        Self {
            member_id,
            checked_flow,
            inspection: PathInspection::new(
                ProbeTarget::RoundTrip(member_id),
                Some(MeasurementDepth::Thorough),
            ),
        }
    }

    /// Returns the measurements so far. `policy_cause` and `lost_links` are left empty.
    fn collect_measurements(&self, node: &Node, now: Instant) -> MemberMeasurements {
        let inspection = &self.inspection;
        let elapsed_time = inspection.get_elapsed_time(now);
        let observations = node.get_member_observations(self.member_id, now - elapsed_time);
        let last_seen_age = node.get_time_since_last_seen(now, self.member_id);
        let is_online = node.has_received_since(self.member_id, now - elapsed_time);
        let neighbours = node.link_layer.neighbours();
        let has_working_route = !inspection.member_rtts.is_empty()
            || observations.is_some()
            || is_online && inspection.find_outdated_hop().is_some();
        MemberMeasurements {
            local_name: node.get_node_name(node.id()),
            member_name: node.get_node_name(self.member_id),
            has_local_links: neighbours.values().any(|neighbour| !neighbour.is_suspect),
            is_online,
            has_working_route,
            last_seen_age,
            missing_features: node
                .get_member_missing_features(now, self.member_id)
                .list_names(),
            lost_links: Vec::new(),
            policy_cause: None,
            hops: if has_working_route {
                inspection.list_path_hops(node, inspection.get_route_ids())
            } else {
                Vec::new()
            },
            has_direct_link: neighbours.contains_key(&self.member_id),
            local_nat_mapping: node.link_layer.links_view().classify_nat_mapping(),
            member_nat_mapping: observations
                .map_or(NatMapping::Unknown, |observations| observations.nat_mapping),
        }
    }

    fn is_finished(&self, now: Instant, measurements: &MemberMeasurements) -> bool {
        let inspection = &self.inspection;
        let elapsed_time = inspection.get_elapsed_time(now);
        let is_final = if !measurements.has_working_route {
            !measurements.is_online && elapsed_time >= UNREACHABLE_TIMEOUT
        } else if inspection.member_rtts.is_empty() {
            inspection.is_measured() && elapsed_time >= UNREACHABLE_TIMEOUT
        } else {
            inspection.is_measured()
                && inspection.member_rtts.len() >= MIN_ANSWERED_PROBE_COUNT
                && (elapsed_time >= HOLE_PUNCH_TIMEOUT
                    || causes::find_nat_cause(measurements).is_none())
        };
        is_final || elapsed_time >= EXAMINATION_TIMEOUT
    }

    fn build_diagnosis(
        &self,
        node: &Node,
        now: Instant,
        mut measurements: MemberMeasurements,
    ) -> MemberDiagnosis {
        let started_at = now - self.inspection.get_elapsed_time(now);
        let observations = node.get_member_observations(self.member_id, started_at);
        let refused_flow = observations.and_then(|observations| observations.refused_flow);
        measurements.policy_cause = policy_check::find_policy_cause(
            &node.membership,
            node.id(),
            self.member_id,
            self.checked_flow.or(refused_flow),
        )
        .or(observations
            .filter(|observations| !observations.accepts_inbound)
            .map(|_| Cause::InboundDisabled));
        measurements.lost_links = (node.list_lost_links(now).into_iter())
            .filter(|(offline_id, ..)| !node.has_received_since(*offline_id, started_at))
            .map(|(offline_id, online_id, age)| LostLink {
                online_member: node.get_node_name(online_id),
                offline_member: node.get_node_name(offline_id),
                age,
            })
            .collect();
        let mut member_rtts = self.inspection.member_rtts.clone();
        member_rtts.sort();
        MemberDiagnosis {
            causes: causes::find_causes(&measurements),
            reachable: measurements.has_working_route,
            rtt_ms: (member_rtts.get(member_rtts.len() / 2)).map(|rtt| rtt.as_secs_f64() * 1e3),
            hops: measurements.hops.iter().map(HopSeries::to_report).collect(),
            outdated_hop: (self.inspection.find_outdated_hop())
                .map(|outdated_id| node.get_node_name(outdated_id)),
            member_findings: None,
            member_findings_timed_out: false,
            name: measurements.member_name,
        }
    }
}

impl Procedure for MemberExamination {
    type Output = MemberDiagnosis;

    fn poll_result(&mut self, node: &mut Node, now: Instant) -> Option<MemberDiagnosis> {
        if !self.inspection.advance_probing(node, now) {
            return None;
        }
        let measurements = self.collect_measurements(node, now);
        if self.is_finished(now, &measurements) {
            return Some(self.build_diagnosis(node, now, measurements));
        }
        node.query_member(now, self.member_id);
        if measurements.has_working_route {
            node.request_direct_link(now, self.member_id);
        } else if !self.inspection.get_elapsed_time(now).is_zero() {
            node.query_presence(now);
        }
        None
    }
}
