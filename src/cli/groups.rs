use std::net::IpAddr;

use super::CommandContext;
use super::examples::{HelpExample, format_examples};
use super::link_figures::{
    MAX_MEASURABLE_CAPACITY_BPS, format_capacity_with_age, format_loss_with_age, format_percentage,
};
use super::output::{self, format_or_dash};
use crate::api::diagnosis::{GroupInspectionReport, GroupMemberReport};
use crate::api::remedy::RemedyAction;
use crate::api::report::GroupReport;
use crate::api::request::{InspectGroup, ListGroups};
use crate::api::response::MulticastOverview;
use crate::daemon::host::off_mesh_groups;

/// Show the multicast trees
#[derive(clap::Args)]
#[command(after_help = format_examples(&[
    HelpExample::Unprivileged("hopvine groups"),
    HelpExample::Unprivileged("hopvine groups 239.1.2.3"),
]))]
pub struct GroupsArgs {
    /// List this group's members, with the loss on the way to each
    group: Option<IpAddr>,
}

impl GroupsArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let Some(group) = self.group else {
            return list_groups(command_context);
        };
        let group_report =
            output::run_with_progress(&format!("Measuring the tree of {group}"), || {
                command_context.send_request(&InspectGroup { group })
            })?;
        command_context.print_result(&group_report, format_group_members)
    }
}

fn format_group_members(group_report: &GroupInspectionReport) -> String {
    let build_row = |member: &GroupMemberReport| {
        let path_text = match &member.path[..] {
            [] => "this node".to_owned(),
            [_] => "direct".to_owned(),
            [relay_names @ .., _] => format!("via {}", output::format_list(relay_names)),
        };
        let limiting_hop_text = (member.limiting_hop.as_ref())
            .filter(|_| member.capacity <= Some(MAX_MEASURABLE_CAPACITY_BPS))
            .map(|hop_ends| format!("{} to {}", hop_ends.from, hop_ends.to));
        vec![
            member.name.clone(),
            path_text,
            format_or_dash(member.stream_loss.map(format_percentage)),
            format_or_dash(
                (!member.path.is_empty())
                    .then(|| format_loss_with_age(member.path_loss, member.path_loss_age_seconds)),
            ),
            format_or_dash(member.capacity.map(|capacity_bps| {
                format_capacity_with_age(capacity_bps, member.capacity_age_seconds)
            })),
            format_or_dash(limiting_hop_text),
        ]
    };
    let mut output_text = match &group_report.members[..] {
        [] => format!("No member of {} was found.\n", group_report.group),
        members => output::format_table(
            &[
                "MEMBER",
                "PATH",
                ">STREAM LOSS",
                ">LINK LOSS",
                ">CAPACITY",
                "NARROWEST",
            ],
            members.iter().map(build_row),
        ),
    };
    if !group_report.complete {
        let reason = match &group_report.too_old[..] {
            [] => "part of the tree did not respond".to_owned(),
            member_names => format!("the release of {} is too old", member_names.join(", ")),
        };
        output_text += &output::wrap_text(
            "Note: ",
            &format!("members may be missing, because {reason}."),
        );
    }
    output_text
}

fn list_groups(command_context: &CommandContext) -> anyhow::Result<()> {
    let MulticastOverview {
        multicast,
        interface,
        lan_mode,
    } = command_context.send_request(&ListGroups {})?;
    command_context.print_result(&multicast, |multicast_status_report| {
        let mut text_to_print = format_group_table(&multicast_status_report.mesh.groups);
        if multicast_status_report.sealed_by_policy {
            text_to_print +=
                "\nThe network has a policy, so every group and broadcast is sealed.\n";
        }
        if !multicast_status_report.mesh.sealed.is_empty() {
            text_to_print += &format!(
                "\n{}",
                output::wrap_text(
                    "Sealed: ",
                    &output::format_list(&multicast_status_report.mesh.sealed)
                )
            );
        }
        if let Some(off_mesh_note) = off_mesh_groups::describe_off_mesh_groups(
            &multicast_status_report.joined_elsewhere,
            &interface,
            lan_mode,
        ) {
            text_to_print += &format!("\n{}", output::wrap_text("Note: ", &off_mesh_note));
            if !lan_mode {
                text_to_print += &format!(
                    "      $ {}\n",
                    command_context
                        .get_command_formatter()
                        .format_command_sequence(&[RemedyAction::set_config("lan_mode", true)])
                );
            }
        }
        text_to_print
    })
}

fn format_group_table(group_reports: &[GroupReport]) -> String {
    if group_reports.is_empty() {
        return "No groups. One appears when an application on any member joins it.\n".to_owned();
    }
    let build_row = |group_report: &GroupReport| {
        let role_label = if group_report.member {
            "member"
        } else if group_report.on_tree {
            "relay"
        } else {
            "-"
        };
        let text_cells = [
            group_report.group.to_string(),
            role_label.to_owned(),
            format_or_dash(group_report.leader.as_ref()),
            format_or_dash(group_report.upstream.as_ref()),
            output::format_list(&group_report.downstream),
        ];
        text_cells
            .into_iter()
            .chain(
                [
                    group_report.sent,
                    group_report.received,
                    group_report.forwarded,
                ]
                .map(output::format_byte_count),
            )
            .chain([format_or_dash(group_report.sealed.then_some("yes"))])
            .collect()
    };
    let column_headers = [
        "GROUP",
        "HERE",
        "LEADER",
        "UPSTREAM",
        "DOWNSTREAM",
        ">SENT",
        ">RECV",
        ">FWD",
        "SEALED",
    ];
    output::format_table(&column_headers, group_reports.iter().map(build_row))
}
