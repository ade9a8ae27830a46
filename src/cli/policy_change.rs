//! `policy apply`, `policy revert` and `policy clear`, which show the access that they change.

use std::io::{IsTerminal, Write};

use anyhow::ensure;

use super::history::format_member_names;
use super::{CommandContext, output};
use crate::api::error::{ApiError, ErrorCode};
use crate::api::policy_preview::PolicyPreview;
use crate::api::request::{ApplyPolicy, ClearPolicy, PreviewPolicy, RevertPolicy};
use crate::api::response::PolicyCheckReport;
use crate::ip::packet::BROADCAST_GROUP;
use crate::roster::name::Name;
use crate::roster::policy_diff::{AccessChange, AccessScope};

/// The maximum number of entries printed under one heading. `--json` prints all of them.
const MAX_PRINTED_ENTRIES: usize = 40;

#[derive(clap::Args, Default)]
pub struct PolicyChangeOptions {
    /// Show the access that would be gained and lost, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Do not ask, even if access that is in use or this node's own would be lost
    #[arg(long, short)]
    yes: bool,
}

pub enum PolicyChange {
    Apply { policy_text: String },
    Revert,
    Clear,
}

pub fn run_policy_change(
    command_context: &CommandContext,
    policy_change: PolicyChange,
    change_options: &PolicyChangeOptions,
) -> anyhow::Result<()> {
    let may_prompt =
        !change_options.yes && std::io::stdin().is_terminal() && std::io::stderr().is_terminal();
    let preview_request = PreviewPolicy {
        text: match &policy_change {
            PolicyChange::Apply { policy_text } => Some(policy_text.clone()),
            PolicyChange::Revert => None,
            PolicyChange::Clear => Some(String::new()),
        },
        check_flows: may_prompt || change_options.dry_run,
    };
    let mut policy_preview = output::run_with_progress("Comparing the policies", || {
        command_context.send_request(&preview_request)
    })?;
    print_policy_notes(command_context, &mut policy_preview.check_report);
    let rule_count_text = output::format_count(policy_preview.check_report.rules, "rule");
    let mut result_text = format_preview(&policy_preview);
    if !change_options.dry_run {
        output::print_notice(result_text.trim_end());
        let interrupts_flows = policy_preview
            .interrupted_flows
            .iter()
            .flatten()
            .next()
            .is_some();
        let needs_confirmation = interrupts_flows
            || !policy_preview.unchecked_members.is_empty()
            || policy_preview.loses_own_access
            || policy_preview.removes_policy && matches!(policy_change, PolicyChange::Revert);
        if may_prompt && needs_confirmation {
            ensure!(
                prompt_for_confirmation()?,
                ApiError::new(
                    ErrorCode::Failed,
                    "not confirmed, so the policy is unchanged"
                )
            );
        }
        result_text = match policy_change {
            PolicyChange::Apply { policy_text } => {
                command_context.send_request(&ApplyPolicy { text: policy_text })?;
                format!("Applied: {rule_count_text}.\n")
            }
            PolicyChange::Revert => {
                command_context.send_request(&RevertPolicy {
                    expected_serial: policy_preview.replaced_serial,
                })?;
                if policy_preview.removes_policy {
                    "Reverted: there is no policy.\n".to_owned()
                } else {
                    format!("Reverted: {rule_count_text}.\n")
                }
            }
            PolicyChange::Clear => {
                command_context.send_request(&ClearPolicy {})?;
                output::print_notice("The policy is removed.");
                String::new()
            }
        };
    }
    command_context.print_result(&policy_preview, |_| result_text)?;
    (command_context.json_output).set_field("applied", (!change_options.dry_run).into());
    Ok(())
}

/// Formats the remedies in the notes of `check_report` for this user, and prints the notes.
pub fn print_policy_notes(command_context: &CommandContext, check_report: &mut PolicyCheckReport) {
    let formatter = command_context.get_command_formatter();
    for (note_text, warning_report) in check_report
        .notes
        .iter_mut()
        .zip(&check_report.note_details)
    {
        *note_text = warning_report.format_with_remedies(&formatter);
    }
    for note_text in &check_report.notes {
        output::print_notice(&format!("note: {note_text}"));
    }
}

fn prompt_for_confirmation() -> std::io::Result<bool> {
    write!(std::io::stderr(), "Apply this change? [y/N] ")?;
    let mut response_line = String::new();
    std::io::stdin().read_line(&mut response_line)?;
    Ok(matches!(
        response_line.trim().to_ascii_lowercase().as_str(),
        "y" | "yes"
    ))
}

fn format_preview(policy_preview: &PolicyPreview) -> String {
    let access_diff = &policy_preview.access_diff;
    let format_changes =
        |access_changes: &[AccessChange]| access_changes.iter().map(format_access_change).collect();
    let flow_lines = policy_preview
        .interrupted_flows
        .iter()
        .flatten()
        .map(ToString::to_string);
    let mut preview_text = [
        format_section("Access gained", format_changes(&access_diff.gained)),
        format_section("Access lost", format_changes(&access_diff.lost)),
        format_section("In use, and would be refused", flow_lines.collect()),
    ]
    .concat();
    if preview_text.is_empty() {
        preview_text += "No member gains or loses access.\n";
    }
    if !policy_preview.unchecked_members.is_empty() {
        let member_names = format_names(&policy_preview.unchecked_members);
        preview_text += &format!(
            "These members may be online, and did not report all that they are using: {member_names}.\n"
        );
    }
    if policy_preview.removes_policy && !access_diff.gained.is_empty() {
        preview_text += "With no policy, every member may reach every other.\n";
    }
    if policy_preview.loses_own_access {
        preview_text += "The lost access includes your own.\n";
    }
    preview_text
}

fn format_section(section_heading: &str, mut entry_lines: Vec<String>) -> String {
    if entry_lines.is_empty() {
        return String::new();
    }
    if let omitted_count @ 1.. = entry_lines.len().saturating_sub(MAX_PRINTED_ENTRIES) {
        entry_lines.truncate(MAX_PRINTED_ENTRIES);
        entry_lines.push(format!("and {omitted_count} more, which `--json` lists"));
    }
    format!("{section_heading}:\n  {}\n", entry_lines.join("\n  "))
}

fn format_names(member_names: &[Name]) -> String {
    format_member_names(&convert_to_strings(member_names))
}

fn convert_to_strings(items: &[impl ToString]) -> Vec<String> {
    items.iter().map(ToString::to_string).collect()
}

fn format_access_change(access_change: &AccessChange) -> String {
    let receiver_names = format_names(&access_change.to);
    let mut destination_text = match access_change.scope {
        AccessScope::Unicast => receiver_names,
        AccessScope::Subnet(prefix) => prefix.to_string(),
        AccessScope::Groups(None) => format!("{receiver_names} by multicast and broadcast"),
        AccessScope::Groups(Some(prefix)) if prefix.addr() == BROADCAST_GROUP => {
            format!("{receiver_names} by broadcast")
        }
        AccessScope::Groups(Some(prefix)) => format!("{receiver_names} by multicast to {prefix}"),
    };
    if !access_change.except_prefixes.is_empty() {
        destination_text += &format!(
            " (except {})",
            convert_to_strings(&access_change.except_prefixes).join(", ")
        );
    }
    let port_list = convert_to_strings(&access_change.ports).join(", ");
    let ports_text = match (access_change.all_except_ports, port_list.is_empty()) {
        (true, true) => "everything".to_owned(),
        (true, false) => format!("everything except {port_list}"),
        (false, _) => port_list,
    };
    format!(
        "{} -> {destination_text}: {ports_text}",
        format_names(&access_change.from)
    )
}
