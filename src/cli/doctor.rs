use std::io::IsTerminal;

use anyhow::ensure;
use serde::Serialize;
use serde_json::json;

use super::examples::{HelpExample, format_examples};
use super::progress::display_progress;
use super::{AlreadyReportedError, CommandContext};
use super::{doctor_member, output};
use crate::api::member_selector::MemberSelector;
use crate::api::remedy::RemedyAction;
use crate::api::request::DiagnoseMember;
use crate::daemon::operations::doctor;
use crate::daemon::operations::doctor::finding::{DoctorCheck, DoctorFinding, FindingSeverity};
use crate::roster::policy::PortSelector;
use crate::text::escape_control_characters;

/// Look for what stops the mesh working, and say how to mend it
#[derive(clap::Args)]
#[command(after_help = format_examples(&[
    HelpExample::Privileged("hopvine doctor"),
    HelpExample::Privileged("hopvine doctor --fix"),
    HelpExample::Unprivileged("hopvine doctor ben"),
]))]
pub struct DoctorArgs {
    /// Show the commands that mend this machine's settings, run them, and look again
    #[arg(long)]
    fix: bool,
    /// Find why this member is slow or unreachable, instead of checking this machine
    #[arg(conflicts_with = "fix")]
    name: Option<MemberSelector>,
    /// Check that the policy allows this port on the member, such as tcp/22
    #[arg(long, requires = "name")]
    port: Option<PortSelector>,
}

impl DoctorArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        if let Some(member) = self.name {
            return doctor_member::run(
                command_context,
                &DiagnoseMember {
                    member,
                    port: self.port,
                },
            );
        }
        let mut doctor_findings = collect_findings(command_context)?;
        if self.fix {
            let fixable_findings = doctor_findings.iter().filter(|finding| finding.fixable);
            let repair_commands: Vec<&str> = fixable_findings
                .filter_map(|finding| finding.remedy.as_deref())
                .collect();
            if repair_commands.is_empty() {
                output::print_notice("There is nothing that `--fix` can repair.");
            } else {
                doctor::check_repair_privileges()?;
                confirm_commands(&repair_commands)?;
                doctor::apply_repairs(&repair_commands)?;
                doctor_findings = collect_findings(command_context)?;
            }
        }
        command_context.print_result(&json!({ "findings": doctor_findings }), |_| {
            doctor_findings.iter().map(format_finding).collect()
        })?;
        if doctor_findings
            .iter()
            .any(|finding| finding.level == FindingSeverity::Problem)
        {
            return Err(AlreadyReportedError.into());
        }
        Ok(())
    }
}

/// A finding with its remedies rendered as commands.
#[derive(Serialize)]
struct RenderedFinding {
    check: DoctorCheck,
    level: FindingSeverity,
    detail: String,
    remedy: Option<String>,
    actions: Vec<RemedyAction>,
    fixable: bool,
}

fn collect_findings(command_context: &CommandContext) -> anyhow::Result<Vec<RenderedFinding>> {
    let doctor_findings = display_progress(|on_progress| {
        doctor::diagnose_node(&command_context.directories, on_progress)
    })?;
    let formatter = command_context.get_command_formatter();
    let render_finding = |mut finding: DoctorFinding| {
        // If commands need no privilege elevation, the `Diagnose` action would only repeat the
        // current `doctor` run, so that action is removed.
        finding.fix_actions.retain(|remedy_action| {
            formatter.needs_elevation || *remedy_action != RemedyAction::Diagnose
        });
        RenderedFinding {
            check: finding.doctor_check,
            level: finding.severity,
            detail: formatter.format_message(&finding.detail_message, &finding.detail_remedies),
            remedy: (!finding.fix_actions.is_empty())
                .then(|| formatter.format_command_sequence(&finding.fix_actions)),
            actions: finding.fix_actions,
            fixable: finding.is_auto_fixable,
        }
    };
    Ok(doctor_findings.into_iter().map(render_finding).collect())
}

/// Prints `repair_commands`, and asks for confirmation if standard input is a terminal.
fn confirm_commands(repair_commands: &[&str]) -> anyhow::Result<()> {
    output::print_notice("These will be run:");
    for repair_command in repair_commands {
        output::print_notice(&format!(
            "  $ {}",
            escape_control_characters(repair_command)
        ));
    }
    if std::io::stdin().is_terminal() {
        output::print_notice("Go ahead? [Y/n]");
        let mut user_confirmation_input = String::new();
        let bytes_read = std::io::stdin().read_line(&mut user_confirmation_input)?;
        let has_user_confirmed = matches!(
            user_confirmation_input.trim().to_lowercase().as_str(),
            "" | "y" | "yes"
        );
        ensure!(bytes_read > 0 && has_user_confirmed, "nothing was changed");
    }
    Ok(())
}

fn format_finding(finding: &RenderedFinding) -> String {
    doctor_member::format_finding(
        finding.level.as_str(),
        finding.check.as_str(),
        &finding.detail,
        finding.remedy.as_deref(),
    )
}
