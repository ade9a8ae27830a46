//! Runs this node's checks for an admin's `doctor NAME`.

use tokio::sync::broadcast::error::RecvError;
use tokio::time::Instant;

use super::finding::DoctorFinding;
use crate::api::diagnosis::MemberFinding;
use crate::api::remedy::CommandFormatter;
use crate::daemon::shared::SharedDaemonState;
use crate::node::NodeEvent;
use crate::time::{Duration, seconds};
use crate::wire::diagnostic::MAX_FINDING_LEN;

/// The findings are reused for this long, which covers an admin's repeated requests.
const FINDINGS_REUSE_PERIOD: Duration = seconds(3);

/// Encodes `finding` in at most `MAX_FINDING_LEN` bytes, shortening its text if necessary.
fn encode_finding(finding: DoctorFinding, formatter: &CommandFormatter) -> Vec<u8> {
    let mut member_finding = MemberFinding {
        check: finding.doctor_check.as_str().to_owned(),
        level: finding.severity.as_str().to_owned(),
        detail: formatter.format_message(&finding.detail_message, &finding.detail_remedies),
        remedy: (!finding.fix_actions.is_empty())
            .then(|| formatter.format_command_sequence(&finding.fix_actions))
            .filter(|remedy| remedy.len() <= MAX_FINDING_LEN / 8),
    };
    loop {
        let finding_json = serde_json::to_vec(&member_finding).expect("strings always serialise");
        if finding_json.len() <= MAX_FINDING_LEN {
            return finding_json;
        }
        let detail = &mut member_finding.detail;
        detail.truncate(detail.floor_char_boundary(detail.len() * 3 / 4));
    }
}

/// Responds to admins' requests for findings, one run of the checks at a time, until the node stops.
pub async fn serve_findings(daemon_state: SharedDaemonState) {
    let mut event_receiver = daemon_state.node_event_sender.subscribe();
    let mut encoded_findings: Vec<Vec<u8>> = Vec::new();
    let mut expires_at = Instant::now();
    loop {
        let (admin_id, request_id) = match event_receiver.recv().await {
            Ok(NodeEvent::FindingsRequested {
                admin_id,
                request_id,
            }) => (admin_id, request_id),
            Err(RecvError::Closed) => return,
            _ => continue,
        };
        if Instant::now() >= expires_at {
            let directories = daemon_state.directories.clone();
            let run_checks = move || {
                let formatter = directories.get_command_formatter();
                let findings =
                    super::diagnose_node(&directories, &mut |_| {}).unwrap_or_else(|error| {
                        vec![DoctorFinding::from_error(
                            super::DoctorCheck::Daemon,
                            &error,
                        )]
                    });
                (findings.into_iter())
                    .map(|finding| encode_finding(finding, &formatter))
                    .collect()
            };
            encoded_findings = (tokio::task::spawn_blocking(run_checks).await).unwrap_or_default();
            expires_at = Instant::now() + FINDINGS_REUSE_PERIOD;
        }
        let encoded_findings = encoded_findings.clone();
        daemon_state.node_handle.post_to_node(move |node, now| {
            node.send_findings(now, admin_id, request_id, &encoded_findings)
        });
    }
}
