//! Lists a multicast group's members, with the loss and the capacity on the way to each.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::path_inspection::{PathInspection, Procedure};
use crate::api::diagnosis::{GroupInspectionReport, GroupMemberReport};
use crate::node::Node;
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::NodeId;
use crate::wire::diagnostic::{MeasurementDepth, ProbeReport, ProbeTarget, StreamCounts};

/// The range of the time over which the members' packet counts are compared.
const MIN_INSPECTION_DURATION: Duration = millis(1600);
const MAX_INSPECTION_DURATION: Duration = seconds(6);
/// The minimum number of packets from which a stream's loss is computed.
const MIN_STREAM_PACKET_COUNT: u32 = 10;

/// The procedure of `groups GROUP`.
pub struct GroupInspection {
    group_address: IpAddr,
    inspection: PathInspection,
    /// The first counts that each member reported.
    initial_counts: BTreeMap<NodeId, StreamCounts>,
}

/// Returns the loss between two counts, or `None` if too few packets were sent or a stream expired.
fn compute_stream_loss(initial_counts: StreamCounts, final_counts: StreamCounts) -> Option<f64> {
    let expected_count =
        (final_counts.expected_count).checked_sub(initial_counts.expected_count)?;
    let received_count =
        (final_counts.received_count).checked_sub(initial_counts.received_count)?;
    (expected_count >= MIN_STREAM_PACKET_COUNT).then(|| {
        f64::from(expected_count.saturating_sub(received_count)) / f64::from(expected_count)
    })
}

impl GroupInspection {
    pub fn new(group_address: IpAddr) -> Self {
        Self {
            group_address,
            inspection: PathInspection::new(
                ProbeTarget::Group(group_address),
                Some(MeasurementDepth::Thorough),
            ),
            initial_counts: BTreeMap::new(),
        }
    }

    fn build_member_report(
        &self,
        node: &Node,
        probe_report: &ProbeReport,
    ) -> Option<GroupMemberReport> {
        let final_counts = probe_report.member_stream_counts?;
        let member = node
            .roster()
            .get_active_member(*probe_report.path_ids.last()?)?;
        let path_hops = self.inspection.list_path_hops(node, &probe_report.path_ids);
        let delivery_ratios =
            (path_hops.iter()).map(|hop| 1.0 - hop.latest_sample.quality.loss_rate());
        let narrowest_hop = (path_hops.iter())
            .filter(|hop| hop.capacity_bps().is_some())
            .min_by_key(|hop| hop.capacity_bps());
        Some(GroupMemberReport {
            name: member.name.to_string(),
            path: (probe_report.path_ids[1..].iter())
                .map(|node_id| node.get_node_name(*node_id))
                .collect(),
            path_loss: 1.0 - delivery_ratios.product::<f64>(),
            path_loss_age_seconds: path_hops.iter().try_fold(0_u64, |max_age_seconds, hop| {
                let age_seconds = hop.latest_sample.quality.loss_age_seconds?;
                Some(max_age_seconds.max(u64::from(age_seconds)))
            }),
            stream_loss: (self.initial_counts.get(&member.id))
                .and_then(|initial_counts| compute_stream_loss(*initial_counts, final_counts)),
            capacity: narrowest_hop.and_then(|hop| hop.capacity_bps()),
            capacity_age_seconds: narrowest_hop
                .and_then(|hop| hop.latest_sample.quality.capacity_age_seconds)
                .map(u64::from),
            limiting_hop: narrowest_hop.map(|hop| hop.ends.clone()),
        })
    }
}

impl Procedure for GroupInspection {
    type Output = GroupInspectionReport;

    fn poll_result(&mut self, node: &mut Node, now: Instant) -> Option<GroupInspectionReport> {
        if !self.inspection.advance_probing(node, now) {
            return None;
        }
        node.refresh_group_route(now, self.group_address);
        let probe_reports = &self.inspection.latest_reports;
        for probe_report in probe_reports {
            if let Some(stream_counts) = probe_report.member_stream_counts
                && let Some(member_id) = probe_report.path_ids.last()
            {
                self.initial_counts
                    .entry(*member_id)
                    .or_insert(stream_counts);
            }
        }
        let elapsed_time = self.inspection.get_elapsed_time(now);
        let is_measured = self.inspection.is_measured()
            && self.inspection.ended_probe_count > 1
            && elapsed_time >= MIN_INSPECTION_DURATION;
        if !is_measured && elapsed_time < MAX_INSPECTION_DURATION {
            return None;
        }
        let mut members: Vec<_> = (probe_reports.iter())
            .filter_map(|probe_report| self.build_member_report(node, probe_report))
            .collect();
        members.sort_by(|left, right| left.name.cmp(&right.name));
        let too_old: Vec<_> = (probe_reports.iter())
            .filter_map(|probe_report| Some(node.get_node_name(probe_report.outdated_next_hop?)))
            .collect();
        Some(GroupInspectionReport {
            group: self.group_address,
            members,
            complete: self.inspection.is_latest_probe_complete && too_old.is_empty(),
            too_old,
        })
    }
}
