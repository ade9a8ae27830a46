//! Runs a speed test in both directions, and finds the hop that limits each.

use rand::RngExt;

use super::causes;
use super::hop_series::HopSeries;
use super::path_inspection::{PathInspection, Procedure};
use super::speed_test::TransferOutcome;
use crate::api::diagnosis::{SpeedTestReport, TransferReport};
use crate::node::Node;
use crate::time::{Duration, Instant, seconds};
use crate::wire::NodeId;
use crate::wire::diagnostic::{MeasurementDepth, ProbeTarget};
use crate::wire::features::FeatureSet;
use crate::wire::speed_test::{SpeedTestRefusal, TransferDirection};

/// How long the route is sought and its links are measured before the first transfer.
const PREPARATION_TIMEOUT: Duration = seconds(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SpeedTestError {
    Refused(SpeedTestRefusal),
    /// This node is running another test.
    LocalNodeBusy,
    /// The member's release has no speed test.
    Unsupported,
    NoResponse,
}

/// The procedure of `speedtest NAME`.
pub struct SpeedMeasurement {
    member_id: NodeId,
    transfer_duration: Duration,
    /// The inspection of the current phase: the preparation, the upload or the download.
    inspection: PathInspection,
    /// The id of the running transfer, or `None` during the preparation.
    test_id: Option<u32>,
    upload_report: Option<TransferReport>,
}

impl SpeedMeasurement {
    pub fn new(member_id: NodeId, transfer_duration: Duration) -> Self {
        Self {
            member_id,
            transfer_duration,
            inspection: PathInspection::new(
                ProbeTarget::RoundTrip(member_id),
                Some(MeasurementDepth::Brief),
            ),
            test_id: None,
            upload_report: None,
        }
    }

    fn start_transfer(
        &mut self,
        node: &mut Node,
        now: Instant,
        direction: TransferDirection,
    ) -> Result<(), SpeedTestError> {
        let test_id = *self.test_id.insert(node.rng.random());
        self.inspection = PathInspection::new(ProbeTarget::RoundTrip(self.member_id), None);
        (node.diagnostics.speed_tester)
            .start_transfer(
                now,
                test_id,
                self.member_id,
                direction,
                self.transfer_duration,
            )
            .ok_or(SpeedTestError::LocalNodeBusy)
    }

    fn advance_preparation(&mut self, node: &mut Node, now: Instant) -> Result<(), SpeedTestError> {
        if (node.get_member_features(now, self.member_id))
            .is_some_and(|features| !features.contains(FeatureSet::DIAGNOSTICS))
        {
            return Err(SpeedTestError::Unsupported);
        }
        let elapsed_time = self.inspection.get_elapsed_time(now);
        let has_response =
            (node.get_member_observations(self.member_id, now - elapsed_time)).is_some();
        let has_measured_route = self.inspection.is_measured()
            && (!self.inspection.member_rtts.is_empty()
                || self.inspection.find_outdated_hop().is_some());
        if has_response && (has_measured_route || elapsed_time >= PREPARATION_TIMEOUT) {
            return self.start_transfer(node, now, TransferDirection::Upload);
        }
        if self.inspection.advance_probing(node, now) {
            node.query_member(now, self.member_id);
            if has_response {
                node.request_direct_link(now, self.member_id);
            }
        }
        (elapsed_time < PREPARATION_TIMEOUT).ok_or(SpeedTestError::NoResponse)
    }

    /// Returns the hops that the running transfer's data takes.
    fn list_data_hops(&self, node: &Node) -> Vec<HopSeries> {
        let route_ids = self.inspection.get_route_ids();
        let turn_index = (route_ids.iter()).position(|node_id| *node_id == self.member_id);
        let leg_ids = match (turn_index, &self.upload_report) {
            (Some(turn_index), None) => &route_ids[..=turn_index],
            (Some(turn_index), Some(_)) => &route_ids[turn_index..],
            (None, None) => route_ids,
            (None, Some(_)) => &[],
        };
        self.inspection.list_path_hops(node, leg_ids)
    }

    fn advance_phase(
        &mut self,
        node: &mut Node,
        now: Instant,
    ) -> Result<Option<SpeedTestReport>, SpeedTestError> {
        let Some(test_id) = self.test_id else {
            return self.advance_preparation(node, now).map(|()| None);
        };
        let rate_bps = match node.diagnostics.speed_tester.get_outcome(test_id) {
            None => {
                self.inspection.advance_probing(node, now);
                return Ok(None);
            }
            Some(TransferOutcome::Measured(rate_bps)) => rate_bps,
            Some(TransferOutcome::Refused(refusal)) => {
                return Err(SpeedTestError::Refused(refusal));
            }
            Some(TransferOutcome::NoResponse) => return Err(SpeedTestError::NoResponse),
        };
        let data_hops = self.list_data_hops(node);
        let transfer_report = TransferReport {
            rate: rate_bps,
            limiting_hop: causes::find_limiting_hop(&data_hops, rate_bps)
                .map(|hop| hop.ends.clone()),
            hops: data_hops.iter().map(HopSeries::to_report).collect(),
        };
        let Some(upload_report) = self.upload_report.take() else {
            self.upload_report = Some(transfer_report);
            self.start_transfer(node, now, TransferDirection::Download)?;
            return Ok(None);
        };
        Ok(Some(SpeedTestReport {
            name: node.get_node_name(self.member_id),
            upload: upload_report,
            download: transfer_report,
        }))
    }
}

impl Procedure for SpeedMeasurement {
    type Output = Result<SpeedTestReport, SpeedTestError>;

    fn poll_result(&mut self, node: &mut Node, now: Instant) -> Option<Self::Output> {
        self.advance_phase(node, now).transpose()
    }
}
