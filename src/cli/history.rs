//! The `history` command.

use super::examples::{HelpExample, format_examples};
use super::{CommandContext, output};
use crate::api::history::HistoryEntry;
use crate::api::member_selector::MemberSelector;
use crate::api::request::{GetHistory, ListPendingMembers};

/// Show who changed what, and when
#[derive(clap::Args)]
#[command(after_help = format_examples(&[
    HelpExample::Unprivileged("hopvine history"),
    HelpExample::Unprivileged("hopvine history ben"),
]))]
pub struct HistoryArgs {
    /// Show only the changes by or to this member
    name: Option<MemberSelector>,
}

impl HistoryArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let roster_history =
            command_context.query_daemon_or_state(GetHistory { member: self.name })?;
        let build_row = |history_entry: &HistoryEntry| {
            vec![
                output::format_or_dash(history_entry.time.map(output::format_date)),
                output::format_or_dash(history_entry.author.as_ref()),
                history_entry.to_string(),
            ]
        };
        command_context.print_result(&roster_history, |roster_history| {
            output::format_table(
                &["TIME", "AUTHOR", "CHANGE"],
                roster_history.changes.iter().map(build_row),
            )
        })
    }
}

/// Prints the members that have not confirmed the change that was just made, and returns their
/// names. Returns `None` if the query fails, which does not fail the command.
pub(super) fn report_pending_members(command_context: &CommandContext) -> Option<Vec<String>> {
    let pending_members =
        (command_context.send_request(&ListPendingMembers {}).ok()?).pending_members;
    if !pending_members.is_empty() {
        output::print_notice(&format!(
            "These members have yet to confirm the change, and receive it when they next link to a member that has it: {}.",
            format_member_names(&pending_members)
        ));
    }
    Some(pending_members)
}

/// Joins the first `MAX_LISTED_MEMBERS` of `member_names`, and counts the others.
pub(super) fn format_member_names(member_names: &[String]) -> String {
    const MAX_LISTED_MEMBERS: usize = 20;
    match member_names.split_at_checked(MAX_LISTED_MEMBERS) {
        Some((listed_names, unlisted_names @ [_, ..])) => {
            format!(
                "{} and {} more",
                listed_names.join(", "),
                unlisted_names.len()
            )
        }
        _ => member_names.join(", "),
    }
}
