//! Waits until a member answers.

use std::sync::mpsc;
use std::time::Instant;

use anyhow::bail;

use crate::api::error::ErrorCode;
use crate::api::error_report::ErrorReport;
use crate::api::member_selector::MemberSelector;
use crate::api::remedy::RemedyAction;
use crate::api::request::{FindMember, LinkMeasurementMode, Ping};
use crate::api::response::PingReport;
use crate::daemon::control::client;
use crate::daemon::store::directories::NodeDirectories;
use crate::time::{Duration, millis};

const RETRY_INTERVAL: Duration = millis(200);

/// Pings `member` until it answers or `timeout` has elapsed. The local node need not be running or
/// enrolled yet, so `select_node` is called for each attempt, and `member` need not have joined.
/// `on_retry` receives the reason for a retry each
/// time that it changes.
pub fn wait_for_member(
    select_node: impl Fn() -> anyhow::Result<NodeDirectories> + Send + 'static,
    member: MemberSelector,
    timeout: Option<Duration>,
    mut on_retry: impl FnMut(&str),
) -> anyhow::Result<PingReport> {
    let started_at = Instant::now();
    let member_label = member.to_string();
    // One ping can block for a whole route discovery, so the pings run on a thread that the timeout
    // does not wait for.
    let (result_sender, result_receiver) = mpsc::sync_channel(0);
    std::thread::spawn(move || {
        while result_sender
            .send(select_node().and_then(|directories| ping_member(&directories, &member)))
            .is_ok()
        {
            std::thread::sleep(RETRY_INTERVAL);
        }
    });
    let mut retry_reason = None;
    loop {
        let remaining_time = timeout.map_or(Duration::MAX, |timeout| {
            timeout.saturating_sub(started_at.elapsed())
        });
        match result_receiver.recv_timeout(remaining_time) {
            Ok(Ok(ping_report)) if ping_report.rtt_ms.is_some() => return Ok(ping_report),
            Ok(Ok(_)) => retry_reason = None,
            Ok(Err(error)) if is_transient(&error) => {
                let error_message = format!("{error:#}");
                if retry_reason.as_ref() != Some(&error_message) {
                    on_retry(&error_message);
                }
                retry_reason = Some(error_message);
            }
            Ok(Err(error)) => return Err(error),
            Err(_) => bail!(
                ErrorReport::new(format!(
                    "{member_label} did not answer in {}{}",
                    humantime::format_duration(timeout.unwrap_or_default()),
                    retry_reason.map_or_default(|reason| format!(": {reason}"))
                ))
                .with_code(ErrorCode::Unreachable)
                .with_action("check this node", RemedyAction::Diagnose)
            ),
        }
    }
}

/// Returns whether `error` may end without any action by the caller.
fn is_transient(error: &anyhow::Error) -> bool {
    use ErrorCode::*;
    matches!(
        client::get_error_code(error),
        NoMembership | DaemonNotRunning | NotFound | Busy
    )
}

/// Pings `member` once. The local node answers, with a round-trip time of 0, if its daemon does.
fn ping_member(
    directories: &NodeDirectories,
    member: &MemberSelector,
) -> anyhow::Result<PingReport> {
    let find_member = |member| {
        let request = FindMember {
            member,
            include_subnets: false,
        };
        client::send_request(directories, &request).map(|member_match| member_match.member)
    };
    let local_member = find_member(None)?;
    if find_member(Some(member.clone()))?.ipv6 == local_member.ipv6 {
        return Ok(PingReport {
            name: local_member.name,
            ipv4: local_member.ipv4,
            rtt_ms: Some(0.0),
            hops: Vec::new(),
        });
    }
    let request = Ping {
        member: member.clone(),
        max_delay: None,
        min_bandwidth: None,
        link_measurement: LinkMeasurementMode::Skip,
    };
    client::send_request(directories, &request)
}
