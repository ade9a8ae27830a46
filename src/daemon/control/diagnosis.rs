//! Handles the requests that measure links, routes and trees, and gives an admin this node's
//! `doctor` findings.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use anyhow::bail;
use tokio::sync::broadcast::error::RecvError;
use tokio::time::{Instant, sleep, timeout_at};

use super::handler::DaemonHandler;
use super::members;
use crate::api::diagnosis::{
    GroupInspectionReport, MemberDiagnosis, MemberFinding, SpeedTestReport,
};
use crate::api::error::{ApiError, ErrorCode};
use crate::api::member_selector::MemberSelector;
use crate::api::remedy::RemedyAction;
use crate::api::request::{DiagnoseMember, InspectGroup, MeasureLinks, RunSpeedTest};
use crate::daemon::shared::SharedDaemonState;
use crate::ip::group_listeners::needs_multicast_tree;
use crate::node::diagnose::{
    GroupInspection, MAX_TRANSFER_DURATION, MemberExamination, Procedure, SpeedMeasurement,
    SpeedTestError,
};
use crate::node::{Node, NodeEvent};
use crate::roster::Member;
use crate::time::{Duration, millis, seconds};
use crate::units::HumanDuration;
use crate::wire::NodeId;
use crate::wire::diagnostic::RefusedFlow;
use crate::wire::features::FeatureSet;
use crate::wire::speed_test::SpeedTestRefusal;

const PROCEDURE_POLL_INTERVAL: Duration = millis(20);
const MIN_PROCEDURE_POLL_INTERVAL: Duration = millis(1);
const LINK_MEASUREMENT_TIMEOUT: Duration = millis(1500);
const DEFAULT_TRANSFER_DURATION: Duration = seconds(3);
const MIN_TRANSFER_DURATION: Duration = seconds(1);
/// A request for a member's findings is repeated at this interval, at most this many times.
const FINDINGS_RETRY_INTERVAL: Duration = seconds(1);
const MAX_FINDINGS_REQUESTS: usize = 12;

/// Polls `procedure` on the packet thread until it has a result.
pub async fn run_procedure<P>(
    daemon_state: &SharedDaemonState,
    mut procedure: P,
) -> anyhow::Result<P::Output>
where
    P: Procedure<Output: Send + 'static> + Send + 'static,
{
    let started_at = Instant::now();
    loop {
        let poll_procedure = move |node: &mut Node, now| {
            let result = procedure.poll_result(node, now);
            (procedure, result)
        };
        match daemon_state.node_handle.query_node(poll_procedure).await? {
            (_, Some(result)) => return Ok(result),
            (pending_procedure, None) => procedure = pending_procedure,
        }
        // The interval grows with the elapsed time, so that polling barely delays a short procedure.
        let poll_interval = started_at.elapsed() / 16;
        sleep(poll_interval.clamp(MIN_PROCEDURE_POLL_INTERVAL, PROCEDURE_POLL_INTERVAL)).await;
    }
}

/// Returns the member that `member_selector` names, which must not be this node.
pub async fn find_other_member(
    daemon_state: &SharedDaemonState,
    member_selector: MemberSelector,
) -> anyhow::Result<Member> {
    let find_member = move |node: &mut Node, _| {
        let member_name = members::resolve_member_name(node, &member_selector)?;
        let member = node.membership().find_member_by_name(&member_name)?;
        if member.id == node.id() {
            let error_message = format!("{member_name} is this node. Name another member");
            bail!(
                ApiError::new(ErrorCode::InvalidParams, error_message)
                    .with_remedy_action("list the members", RemedyAction::ListMembers)
            );
        }
        Ok(member.clone())
    };
    daemon_state.node_handle.query_node(find_member).await?
}

impl DaemonHandler for MeasureLinks {
    async fn handle_request(self, daemon_state: &SharedDaemonState) -> anyhow::Result<()> {
        let max_age = self.max_age.map_or(Duration::ZERO, |max_age| max_age.0);
        let node_handle = &daemon_state.node_handle;
        node_handle.post_to_node(move |node, now| node.measure_links(now, max_age));
        let deadline = Instant::now() + LINK_MEASUREMENT_TIMEOUT;
        while Instant::now() < deadline
            && (node_handle.query_node(|node, now| node.is_measuring_links(now))).await?
        {
            sleep(PROCEDURE_POLL_INTERVAL).await;
        }
        Ok(())
    }
}

impl DaemonHandler for DiagnoseMember {
    async fn handle_request(
        self,
        daemon_state: &SharedDaemonState,
    ) -> anyhow::Result<MemberDiagnosis> {
        let checked_flow = match self.port {
            None => None,
            Some(port_selector) => {
                let port_range = port_selector.range.as_ref();
                if port_range.is_some_and(|port_range| port_range.start() != port_range.end()) {
                    let error_message =
                        format!("{port_selector} is a range. Give one port, as in tcp/22");
                    bail!(ApiError::new(ErrorCode::InvalidParams, error_message));
                }
                Some(RefusedFlow {
                    protocol: port_selector.protocol,
                    port: port_range.map(|port_range| *port_range.start()),
                })
            }
        };
        let member_id = find_other_member(daemon_state, self.member).await?.id;
        let examination = MemberExamination::new(member_id, checked_flow);
        let mut diagnosis = run_procedure(daemon_state, examination).await?;
        let may_request_findings = move |node: &mut Node, _| {
            node.membership().get_local_member().is_admin()
                && (node.link_layer().links_view())
                    .peer_has_feature(member_id, FeatureSet::DIAGNOSTICS)
        };
        if diagnosis.reachable
            && (daemon_state.node_handle.query_node(may_request_findings)).await?
        {
            diagnosis.member_findings = fetch_findings(daemon_state, member_id).await;
            diagnosis.member_findings_timed_out = diagnosis.member_findings.is_none();
        }
        Ok(diagnosis)
    }
}

/// Returns the findings of the member's own checks, or `None` if they do not all arrive in time.
async fn fetch_findings(
    daemon_state: &SharedDaemonState,
    member_id: NodeId,
) -> Option<Vec<MemberFinding>> {
    let request_id = (daemon_state.control_state.next_trace_id).fetch_add(1, Ordering::Relaxed);
    let mut event_receiver = daemon_state.node_event_sender.subscribe();
    let mut findings_by_index: BTreeMap<u8, MemberFinding> = BTreeMap::new();
    for _ in 0..MAX_FINDINGS_REQUESTS {
        (daemon_state.node_handle)
            .post_to_node(move |node, now| node.request_findings(now, member_id, request_id));
        let retry_at = Instant::now() + FINDINGS_RETRY_INTERVAL;
        while let Ok(received_event) = timeout_at(retry_at, event_receiver.recv()).await {
            match received_event {
                Ok(NodeEvent::FindingReceived(sender_id, encoded_finding))
                    if sender_id == member_id && encoded_finding.request_id == request_id =>
                {
                    let finding = serde_json::from_slice(&encoded_finding.finding_json).ok()?;
                    findings_by_index.insert(encoded_finding.finding_index, finding);
                    if findings_by_index.len() >= encoded_finding.finding_count.into() {
                        return Some(findings_by_index.into_values().collect());
                    }
                }
                Err(RecvError::Closed) => return None,
                _ => {}
            }
        }
    }
    None
}

fn describe_speed_test_error(test_error: SpeedTestError, member_name: String) -> ApiError {
    let diagnose_action = RemedyAction::DiagnoseMember {
        member: member_name.clone(),
    };
    match test_error {
        SpeedTestError::Refused(SpeedTestRefusal::Policy) => ApiError::new(
            ErrorCode::PermissionDenied,
            format!("{member_name} refused the speed test, because it accepts no new flow from this node"),
        )
        .with_remedy_action("see why", diagnose_action),
        SpeedTestError::Refused(SpeedTestRefusal::Busy) => ApiError::new(
            ErrorCode::Busy,
            format!("{member_name} is running another speed test, or has reached its limit on tests. Retry in a minute"),
        ),
        SpeedTestError::LocalNodeBusy => ApiError::new(
            ErrorCode::Busy,
            "this node is running another speed test. Retry when it has ended",
        ),
        SpeedTestError::Unsupported => ApiError::new(
            ErrorCode::UnsupportedFeature,
            format!("{member_name} runs a release that has no speed test. Upgrade it"),
        ),
        SpeedTestError::NoResponse => ApiError::new(
            ErrorCode::Unreachable,
            format!("{member_name} does not respond to the speed test"),
        )
        .with_remedy_action("find the cause", diagnose_action),
    }
}

impl DaemonHandler for RunSpeedTest {
    async fn handle_request(
        self,
        daemon_state: &SharedDaemonState,
    ) -> anyhow::Result<SpeedTestReport> {
        let duration = (self.duration).map_or(DEFAULT_TRANSFER_DURATION, |duration| duration.0);
        if !(MIN_TRANSFER_DURATION..=MAX_TRANSFER_DURATION).contains(&duration) {
            let [duration, min_duration, max_duration] =
                [duration, MIN_TRANSFER_DURATION, MAX_TRANSFER_DURATION].map(HumanDuration);
            let error_message =
                format!("the duration {duration} is not between {min_duration} and {max_duration}");
            bail!(ApiError::new(ErrorCode::InvalidParams, error_message));
        }
        let member = find_other_member(daemon_state, self.member).await?;
        let result =
            run_procedure(daemon_state, SpeedMeasurement::new(member.id, duration)).await?;
        Ok(result.map_err(|error| describe_speed_test_error(error, member.name.to_string()))?)
    }
}

impl DaemonHandler for InspectGroup {
    async fn handle_request(
        self,
        daemon_state: &SharedDaemonState,
    ) -> anyhow::Result<GroupInspectionReport> {
        let group_address = self.group;
        if !group_address.is_multicast() || !needs_multicast_tree(group_address) {
            let error_message = format!(
                "{group_address} is not a multicast group that has a tree. Give one such as 239.1.2.3"
            );
            bail!(
                ApiError::new(ErrorCode::InvalidParams, error_message)
                    .with_remedy_action("list the groups", RemedyAction::ListGroups)
            );
        }
        run_procedure(daemon_state, GroupInspection::new(group_address)).await
    }
}
