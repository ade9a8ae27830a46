//! The `watch` command.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};

use serde::Serialize;

use super::examples::{HelpExample, format_examples};
use super::members::get_role_label;
use super::{CommandContext, output};
use crate::api::event::{Event, LinkState};
use crate::api::remedy::CommandFormatter;
use crate::api::report::MemberReport;
use crate::daemon::operations::watch;
use crate::os::clock;
use crate::text::escape_control_characters;

/// Print changes to members, links, routes, groups and warnings as they happen
#[derive(clap::Args)]
#[command(after_help = format_examples(&[
    HelpExample::Unprivileged("hopvine watch"),
    HelpExample::Unprivileged("hopvine watch --json --group 239.1.2.3"),
]))]
pub struct WatchArgs {
    /// Also report other members' joins and leaves of this multicast group. May be repeated
    #[arg(long, value_parser = parse_multicast_group)]
    group: Vec<IpAddr>,
}

fn parse_multicast_group(group_text: &str) -> anyhow::Result<IpAddr> {
    let group: IpAddr = group_text.parse()?;
    anyhow::ensure!(group.is_multicast(), "{group} is not a multicast address");
    Ok(group)
}

/// One line of `watch --json`.
#[derive(Serialize)]
struct TimestampedEvent<'a> {
    /// When the event was received, in Unix seconds.
    time: u64,
    #[serde(flatten)]
    event: &'a Event,
}

impl WatchArgs {
    pub(super) fn run(mut self, command_context: &CommandContext) -> anyhow::Result<()> {
        self.group.sort();
        self.group.dedup();
        let mut event_formatter = EventFormatter {
            command_formatter: command_context.get_command_formatter(),
            members_by_address: HashMap::new(),
        };
        let mut is_synchronized = false;
        watch::watch_events(&command_context.directories, &self.group, |event| {
            let time = clock::get_wall_time().as_secs();
            if command_context.is_json_output {
                return command_context
                    .json_output
                    .print_line(&TimestampedEvent { time, event });
            }
            if *event == Event::Synchronized {
                is_synchronized = true;
                output::print_notice("Watching for changes. Press Ctrl-C to stop.");
            }
            match event_formatter.format_event(event) {
                Some(event_text) if is_synchronized => output::print_text(&format!(
                    "{}  {}\n",
                    output::format_date(time),
                    escape_control_characters(&event_text)
                )),
                _ => Ok(()),
            }
        })
    }
}

struct EventFormatter {
    command_formatter: CommandFormatter,
    /// Each member's last reported state, against which a change is described.
    members_by_address: HashMap<Ipv6Addr, MemberReport>,
}

impl EventFormatter {
    /// Returns the line for `event`, or `None` if only `--json` shows it.
    fn format_event(&mut self, event: &Event) -> Option<String> {
        Some(match event {
            Event::MemberAdded(member) | Event::MemberChanged(member) => {
                match self.members_by_address.insert(member.ipv6, member.clone()) {
                    None => format!("member {} added, at {}", member.name, member.ipv4),
                    Some(previous_member) => format_member_change(&previous_member, member),
                }
            }
            Event::MemberRemoved(member) => {
                self.members_by_address.remove(&member.ipv6);
                format!("member {} removed", member.name)
            }
            Event::LinkAdded(link) => {
                format!("link to {} up, {}", link.peer, format_link_path(link))
            }
            Event::LinkChanged(link) => {
                format!("link to {} moved, {}", link.peer, format_link_path(link))
            }
            Event::LinkRemoved(link) => format!("link to {} down", link.peer),
            Event::RouteAdded(route) | Event::RouteChanged(route) => format!(
                "route to {} via {}, {}",
                route.destination,
                route.via,
                output::format_count(route.hops.into(), "hop")
            ),
            Event::RouteRemoved(route) => format!("route to {} removed", route.destination),
            Event::GroupJoined(membership) => {
                format!("group {} joined by {}", membership.group, membership.name)
            }
            Event::GroupLeft(membership) => {
                format!("group {} left by {}", membership.group, membership.name)
            }
            Event::GroupAdded(group_state) | Event::GroupChanged(group_state)
                if group_state.on_tree =>
            {
                format!(
                    "group {} tree: leader {}, upstream {}, downstream {}",
                    group_state.group,
                    output::format_or_dash(group_state.leader.as_ref()),
                    output::format_or_dash(group_state.upstream.as_ref()),
                    output::format_list(&group_state.downstream)
                )
            }
            Event::WarningAdded(warning) => format!(
                "warning: {}",
                warning.format_with_remedies(&self.command_formatter)
            ),
            Event::WarningRemoved(warning) => format!("warning cleared: {}", warning.message),
            Event::Lagged { missed_updates } => {
                format!("skipped {missed_updates} updates, because the output was read too slowly")
            }
            _ => return None,
        })
    }
}

fn format_link_path(link: &LinkState) -> String {
    let endpoint_suffix = link
        .endpoint
        .map_or_default(|endpoint| format!(" at {endpoint}"));
    format!("by {}{endpoint_suffix}", link.transport)
}

fn format_member_change(previous_member: &MemberReport, member: &MemberReport) -> String {
    let list_fields = |member: &MemberReport| {
        [
            ("name", member.name.clone()),
            ("address", member.ipv4.to_string()),
            ("role", get_role_label(member).to_owned()),
            ("tags", output::format_list(&member.tags)),
            (
                "expiry",
                output::format_or_dash(member.expires.map(output::format_date)),
            ),
            (
                "enrolled by",
                output::format_or_dash(member.enrolled_by.as_ref()),
            ),
        ]
    };
    let field_changes: Vec<_> = std::iter::zip(list_fields(previous_member), list_fields(member))
        .filter(|(previous_field, field)| previous_field != field)
        .map(|((_, previous_value), (field_name, value))| {
            format!("{field_name} {value} (was {previous_value})")
        })
        .collect();
    format!(
        "member {} changed: {}",
        member.name,
        field_changes.join(", ")
    )
}
