//! `doctor NAME`: why one member is slow or unreachable.

use serde_json::json;

use super::link_figures::{STALE_AGE_SECONDS, format_hop_table};
use super::output::{self, TextStyle};
use super::{AlreadyReportedError, CommandContext};
use crate::api::diagnosis::{Cause, MemberDiagnosis, MemberFinding};
use crate::api::request::DiagnoseMember;
use crate::text::escape_control_characters;

/// Formats one finding. `level` is `ok`, `note` or `problem`.
pub fn format_finding(level: &str, check_name: &str, detail: &str, remedy: Option<&str>) -> String {
    let (severity_label, text_style) = match level {
        "ok" => ("ok  ", TextStyle::Green),
        "problem" => ("FAIL", TextStyle::Red),
        _ => ("note", TextStyle::Yellow),
    };
    let check_name = escape_control_characters(check_name);
    let mut finding_text =
        output::format_check_result(severity_label, text_style, &check_name, detail);
    if let Some(remedy) = remedy {
        let styled_command =
            output::apply_style(TextStyle::Bold, &escape_control_characters(remedy));
        finding_text += &format!("      $ {styled_command}\n");
    }
    finding_text
}

fn format_member_finding(finding: &MemberFinding) -> String {
    let remedy = finding.remedy.as_deref();
    format_finding(&finding.level, &finding.check, &finding.detail, remedy)
}

fn get_check_name(cause: &Cause) -> &'static str {
    match cause {
        Cause::Policy { .. } | Cause::InboundDisabled => "policy",
        Cause::FullLink { .. } => "full link",
        Cause::Loss { .. } => "loss",
        Cause::HighLatency { .. } => "latency",
        Cause::SlowLink { .. } => "slow link",
        Cause::HardNat { .. } => "nat",
        Cause::UdpBlocked { .. } => "udp",
        Cause::MemberOutdated { .. } => "versions",
        _ => "reach",
    }
}

/// Returns a finding for the path, if it works, and one for each cause.
fn list_findings(
    command_context: &CommandContext,
    diagnosis: &MemberDiagnosis,
) -> Vec<MemberFinding> {
    let member_name = &diagnosis.name;
    let build_finding = |level: &str, check_name: &str, detail| MemberFinding {
        check: check_name.to_owned(),
        level: level.to_owned(),
        detail,
        remedy: None,
    };
    let mut findings = Vec::new();
    if let Some(rtt_ms) = diagnosis.rtt_ms {
        let next_node_names = diagnosis.hops.iter().map(|hop| hop.ends.to.as_str());
        let relay_names = Vec::from_iter(next_node_names.take_while(|name| name != member_name));
        let path_text = match &relay_names[..] {
            [] => "over a direct link".to_owned(),
            _ => format!("through {}", relay_names.join(", ")),
        };
        let rtt_text = output::format_milliseconds(rtt_ms);
        let mut detail = format!("{member_name} responds in {rtt_text}, {path_text}");
        if diagnosis.causes.is_empty() {
            detail += ". No fault was found on the way";
        }
        findings.push(build_finding("ok", "path", detail));
    }
    findings.extend(diagnosis.outdated_hop.iter().map(|outdated_name| {
        let detail = format!(
            "the path cannot be measured from the link to {outdated_name} onwards, because that member's release is too old"
        );
        build_finding("note", "path", detail)
    }));
    for hop in &diagnosis.hops {
        let loss_age_seconds = hop.link.loss_age_seconds;
        if loss_age_seconds.is_none_or(|age_seconds| age_seconds >= STALE_AGE_SECONDS) {
            let detail = format!("{} has no current loss measurement", hop.ends);
            findings.push(build_finding("note", "path", detail));
        }
    }
    let formatter = command_context.get_command_formatter();
    findings.extend(diagnosis.causes.iter().map(|cause| {
        build_finding(
            if cause.is_fault() { "problem" } else { "note" },
            get_check_name(cause),
            formatter.format_message(&cause.format_message(member_name), &cause.list_remedies()),
        )
    }));
    if diagnosis.member_findings_timed_out {
        let detail = format!(
            "the request for the findings of {member_name} about itself timed out with no valid response. Retry, or run `doctor` on {member_name}"
        );
        findings.push(build_finding("note", "findings", detail));
    }
    findings
}

pub fn run(command_context: &CommandContext, request: &DiagnoseMember) -> anyhow::Result<()> {
    let progress_label = format!("Measuring the path to {}", request.member);
    let diagnosis =
        output::run_with_progress(&progress_label, || command_context.send_request(request))?;
    let findings = list_findings(command_context, &diagnosis);
    let mut result_json = json!(diagnosis);
    result_json["findings"] = json!(findings);
    command_context.print_result(&result_json, |_| {
        let mut output_text: String = findings.iter().map(format_member_finding).collect();
        if !diagnosis.hops.is_empty() {
            output_text += &format!("\n{}", format_hop_table(&diagnosis.hops));
        }
        if let Some(member_findings) = &diagnosis.member_findings {
            output_text += &format!(
                "\nThe findings of {} about itself, with commands that it suggests running there:\n",
                diagnosis.name
            );
            output_text.extend(member_findings.iter().map(format_member_finding));
        }
        output_text
    })?;
    let mut all_findings = (findings.iter()).chain(diagnosis.member_findings.iter().flatten());
    if all_findings.any(|finding| finding.level == "problem") {
        return Err(AlreadyReportedError.into());
    }
    Ok(())
}
