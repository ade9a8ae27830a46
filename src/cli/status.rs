use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io::IsTerminal;

use super::CommandContext;
use super::examples::{HelpExample, format_examples};
use super::link_figures::{STALE_AGE_SECONDS, format_link_cells};
use super::output::{self, TextStyle, apply_style};
use crate::api::error_report::ErrorReport;
use crate::api::remedy::{CommandFormatter, RemedyAction};
use crate::api::report::{NodeStatus, PeerStatus};
use crate::api::request::{GetStatus, MeasureLinks};
use crate::time::{Duration, seconds};
use crate::units::{Bandwidth, HumanDuration};

/// The combined width of the name and path columns at which a row fits 80 columns.
const NAME_AND_PATH_WIDTH: usize = 34;
/// The maximum height of the provisional output. It fits any usual terminal, so it can be erased.
const MAX_PROVISIONAL_LINES: usize = 20;
/// The interval at which `--watch` measures the links again.
const WATCH_MEASUREMENT_INTERVAL: Duration = seconds(30);
const CLEAR_SCREEN_SEQUENCE: &str = "\x1b[H\x1b[2J";

/// Show this node, its peers and any warnings
#[derive(clap::Args, Default)]
#[command(after_help = format_examples(&[
    HelpExample::Unprivileged("hopvine status --watch"),
    HelpExample::Unprivileged("hopvine status --json"),
]))]
pub struct StatusArgs {
    /// Show it again every second
    #[arg(long, short)]
    watch: bool,
}

impl StatusArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let is_terminal = std::io::stdout().is_terminal() && !command_context.is_json_output;
        let mut erase_sequence = String::new();
        if is_terminal && (self.watch || output::supports_escape_sequences()) {
            erase_sequence = print_provisional_status(command_context)?;
        } else if is_terminal {
            return print_status_and_updates(command_context);
        }
        let mut max_figure_age = Duration::ZERO;
        loop {
            if command_context.is_json_output {
                // JSON output covers only the first network, because programs expect one document.
                let network_context = &command_context.list_selected_networks()[0];
                network_context.set_json_result(&fetch_status(network_context, true)?)?;
            } else {
                let status_text = render_networks(command_context, |network_context| {
                    if is_terminal {
                        refresh_figures(network_context, max_figure_age);
                    }
                    fetch_status(network_context, !is_terminal)
                })?;
                if self.watch && is_terminal {
                    erase_sequence = CLEAR_SCREEN_SEQUENCE.to_owned();
                }
                output::print_text(&format!("{erase_sequence}{status_text}"))?;
            }
            if !self.watch {
                return Ok(());
            }
            command_context.json_output.flush()?;
            max_figure_age = WATCH_MEASUREMENT_INTERVAL;
            std::thread::sleep(seconds(1));
        }
    }
}

/// Waits while the daemon queries presence and, meanwhile, measures the links whose figures are
/// older than `max_figure_age`. If the daemon fails, the next status request reports that.
fn refresh_figures(network_context: &CommandContext, max_figure_age: Duration) {
    let request = MeasureLinks {
        max_age: Some(HumanDuration(max_figure_age)),
    };
    std::thread::scope(|thread_scope| {
        thread_scope.spawn(|| network_context.send_request(&request).ok());
        fetch_status(network_context, true).ok();
    });
}

fn fetch_status(
    network_context: &CommandContext,
    wait_for_presence: bool,
) -> anyhow::Result<NodeStatus> {
    let mut node_status = network_context.send_request(&GetStatus { wait_for_presence })?;
    node_status.render_remedies(&network_context.get_command_formatter());
    Ok(node_status)
}

/// Renders the status of each selected network. If there are several, a failure is part of the text.
fn render_networks(
    command_context: &CommandContext,
    get_status: impl Fn(&CommandContext) -> anyhow::Result<NodeStatus>,
) -> anyhow::Result<String> {
    let network_command_contexts = command_context.list_selected_networks();
    let mut network_texts = Vec::new();
    for network_context in &network_command_contexts {
        let command_formatter = network_context.get_command_formatter();
        network_texts.push(match get_status(network_context) {
            Ok(node_status) => render_status(&node_status, &command_formatter),
            Err(error) if network_command_contexts.len() == 1 => return Err(error),
            Err(error) => output::wrap_text(
                "",
                &ErrorReport::from_error(&error).render(&command_formatter),
            ),
        });
    }
    Ok(network_texts.join("\n"))
}

/// Prints what the daemon knows without querying the mesh. Returns the sequence that erases it.
fn print_provisional_status(command_context: &CommandContext) -> anyhow::Result<String> {
    let status_text = render_networks(command_context, |network_context| {
        fetch_status(network_context, false)
    })?;
    let mut status_lines: Vec<&str> = status_text.lines().collect();
    if status_lines.len() > MAX_PROVISIONAL_LINES {
        status_lines.truncate(MAX_PROVISIONAL_LINES - 1);
        status_lines.push("...");
    }
    // Line wrapping is off meanwhile, so that each line takes one row of a narrow terminal.
    output::print_text(&format!("\x1b[?7l{}\n\x1b[?7h", status_lines.join("\n")))?;
    Ok(format!("\x1b[{}A\x1b[J", status_lines.len()))
}

/// On a terminal that cannot erase, prints what the daemon knows, and then appends the links and the
/// peers whose paths have changed.
fn print_status_and_updates(command_context: &CommandContext) -> anyhow::Result<()> {
    let known_statuses = RefCell::new(Vec::new());
    output::print_text(&render_networks(command_context, |network_context| {
        let mut node_status = fetch_status(network_context, false)?;
        node_status
            .peers
            .iter_mut()
            .for_each(|peer| peer.link = None);
        let directories = network_context.directories.clone();
        known_statuses
            .borrow_mut()
            .push((directories, node_status.peers.clone()));
        Ok(node_status)
    })?)?;
    for (directories, known_peers) in known_statuses.into_inner() {
        let network_context = command_context.with_directories(directories);
        refresh_figures(&network_context, Duration::ZERO);
        let mut peers = fetch_status(&network_context, false)?.peers;
        let mut update_text = render_links(&peers);
        let get_path_state = |peer: &PeerStatus| {
            (
                peer.name.clone(),
                peer.online,
                peer.via.clone(),
                peer.route_responding == Some(false),
            )
        };
        let known_states = BTreeSet::from_iter(known_peers.iter().map(get_path_state));
        peers.retain(|peer| !known_states.contains(&get_path_state(peer)));
        if !peers.is_empty() {
            update_text = format!(
                "\nAfter querying the mesh:\n{}{update_text}",
                render_peers(&peers)
            );
        }
        output::print_text(&update_text)?;
    }
    Ok(())
}

fn render_status(node_status: &NodeStatus, command_formatter: &CommandFormatter) -> String {
    let local_node = &node_status.local_node;
    let mut status_text = format!(
        "{}\n{}  {}  {}\n\n",
        apply_style(
            TextStyle::Bold,
            &format!("{}.{}", local_node.name, node_status.network.domain)
        ),
        local_node.ipv4,
        local_node.ipv6,
        output::format_interface_phrase(&node_status.interface)
    );
    status_text += &if node_status.peers.is_empty() {
        format!(
            "No other members yet. {} prints an invite.\n",
            command_formatter.format_backquoted_command(&RemedyAction::Invite)
        )
    } else {
        render_peers(&node_status.peers)
    };
    let mut footer_text = render_links(&node_status.peers);
    for subnet_status in node_status
        .subnets
        .iter()
        .filter(|subnet_status| subnet_status.approved)
    {
        footer_text += &output::wrap_text(
            "route: ",
            &format!(
                "{} through {}{}",
                subnet_status.prefix,
                subnet_status.gateway,
                if subnet_status.in_use {
                    " (in use)"
                } else {
                    ""
                }
            ),
        );
    }
    for qos_flow in node_status.qos.iter().filter(|qos_flow| qos_flow.met) {
        let delay_text = qos_flow
            .max_delay_ms
            .map(|max_delay_ms| format!(", within {max_delay_ms} ms"))
            .unwrap_or_default();
        let bandwidth_text = Some(qos_flow.min_bandwidth)
            .filter(|bits_per_second| *bits_per_second > 0)
            .map(|bits_per_second| format!(", with {}bit/s", Bandwidth(bits_per_second)))
            .unwrap_or_default();
        let route_loss_count_text = Some(qos_flow.losses)
            .filter(|loss_count| *loss_count > 0)
            .map(|loss_count| {
                format!(
                    " (lost {})",
                    output::format_count(loss_count as usize, "time")
                )
            })
            .unwrap_or_default();
        footer_text += &output::wrap_text(
            "qos: ",
            &format!(
                "to {} via {}{delay_text}{bandwidth_text}{route_loss_count_text}",
                qos_flow.to,
                output::format_or_dash(qos_flow.via.as_ref())
            ),
        );
    }
    for operating_mode_note in &node_status.modes {
        footer_text += &output::wrap_text("note: ", &operating_mode_note.detail);
    }
    for warning in &node_status.warnings {
        footer_text += &output::wrap_text("warning: ", warning).replacen(
            "warning:",
            &apply_style(TextStyle::Yellow, "warning:"),
            1,
        );
    }
    if footer_text.is_empty() {
        status_text
    } else {
        format!("{status_text}\n{footer_text}")
    }
}

fn render_peers(peer_statuses: &[PeerStatus]) -> String {
    let name_width = peer_statuses
        .iter()
        .map(|peer_status| peer_status.name.len())
        .max()
        .unwrap_or(0)
        .clamp(4, NAME_AND_PATH_WIDTH - 15);
    let build_row = |peer_status: &PeerStatus| {
        let network_path_text = match (&peer_status.via, peer_status.hops) {
            _ if peer_status.online == Some(false) => "offline".to_owned(),
            _ if peer_status.route_responding == Some(false)
                && peer_status.online == Some(true) =>
            {
                "online".to_owned()
            }
            _ if peer_status.route_responding == Some(false) => "no route".to_owned(),
            _ if peer_status.transport.as_deref() == Some("websocket") => "websocket".to_owned(),
            _ if peer_status.direct => "direct".to_owned(),
            (Some(next_hop_name), Some(hop_count)) => {
                let hop_suffix = format!(", {hop_count} hops");
                format!(
                    "via {}{hop_suffix}",
                    abbreviate_name(
                        next_hop_name,
                        (NAME_AND_PATH_WIDTH - name_width).saturating_sub(4 + hop_suffix.len())
                    )
                )
            }
            _ if peer_status.online == Some(true) => "online".to_owned(),
            _ if peer_status.in_range => "in range".to_owned(),
            _ if peer_status.online.is_none() => "checking".to_owned(),
            _ => "no route".to_owned(),
        };
        let is_rtt_current = peer_status.online != Some(false)
            && peer_status.route_responding != Some(false)
            && peer_status
                .rtt_age_seconds
                .is_some_and(|age_seconds| age_seconds < STALE_AGE_SECONDS);
        let rtt_text =
            (peer_status.rtt_ms.filter(|_| is_rtt_current)).map(output::format_milliseconds);
        let last_seen_text = peer_status.last_seen_seconds.map(output::format_age);
        vec![
            abbreviate_name(&peer_status.name, name_width),
            peer_status.ipv4.to_string(),
            network_path_text,
            output::format_or_dash(rtt_text),
            output::format_byte_count(peer_status.sent_bytes),
            output::format_byte_count(peer_status.received_bytes),
            output::format_or_dash(last_seen_text),
        ]
    };
    let table_lines = output::format_table_lines(
        &["PEER", "ADDRESS", "PATH", ">RTT", ">SENT", ">RECV", ">SEEN"],
        &peer_statuses.iter().map(build_row).collect::<Vec<_>>(),
    );
    let get_peer_style = |peer_status: &PeerStatus| match peer_status.online {
        Some(true) => Some(TextStyle::Green),
        Some(false) => Some(TextStyle::Dim),
        None => None,
    };
    let row_styles = [Some(TextStyle::Dim)]
        .into_iter()
        .chain(peer_statuses.iter().map(get_peer_style));
    table_lines
        .iter()
        .zip(row_styles)
        .map(|(line, row_style)| {
            row_style.map_or_else(|| line.clone(), |row_style| apply_style(row_style, line)) + "\n"
        })
        .collect()
}

/// Renders a line with the figures of each of this node's links to online members.
fn render_links(peers: &[PeerStatus]) -> String {
    let build_row = |peer: &PeerStatus| {
        let link = peer.link.as_ref().filter(|_| peer.online != Some(false))?;
        let [rtt_text, loss_text, capacity_text] = format_link_cells(link);
        Some(vec![
            format!(
                "link: {}",
                abbreviate_name(&peer.name, NAME_AND_PATH_WIDTH - 15)
            ),
            rtt_text,
            format!("loss {loss_text}"),
            format!("capacity {capacity_text}"),
        ])
    };
    let link_rows = Vec::from_iter(peers.iter().filter_map(build_row));
    let table_lines = output::format_table_lines(&["", ">", "", ""], &link_rows);
    table_lines[1..]
        .iter()
        .map(|line| format!("{line}\n"))
        .collect()
}

/// Shortens the ASCII `member_name` to `max_width` by replacing its middle with `~`. The end is
/// kept, because it often distinguishes similar names.
fn abbreviate_name(member_name: &str, max_width: usize) -> String {
    if member_name.len() <= max_width {
        member_name.to_owned()
    } else {
        format!(
            "{}~{}",
            &member_name[..max_width / 2],
            &member_name[member_name.len() + 1 + max_width / 2 - max_width.max(1)..]
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn widest_peer_row_fits_80_columns() {
        let peer_status = serde_json::json!({
            "name": "n".repeat(32), "ipv4": "100.100.100.100", "ipv6": "fd00::1", "direct": false, "hops": 12, "via": "v".repeat(32),
            "rtt_ms": 88.8, "rtt_age_seconds": 0, "sent_bytes": 999_499_999_u64, "received_bytes": 9_940, "last_seen_seconds": 86_400 * 300, "linked": false, "open": false, "in_range": false, "radio": false,
        });
        let table_text = render_peers(&[serde_json::from_value(peer_status).unwrap()]);
        let get_visible_width = |line: &str| line.len() - line.matches("\x1b[").count() * 4;
        assert!(
            table_text.lines().all(|line| get_visible_width(line) <= 80),
            "{table_text}"
        );
        assert!(
            table_text.contains("999M")
                && table_text.contains("9.9k")
                && table_text.contains("12 hops"),
            "{table_text}"
        );
    }
}
