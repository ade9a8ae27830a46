use std::io::IsTerminal;

use anyhow::bail;
use serde_json::json;

use super::examples::{HelpExample, format_examples};
use super::link_figures::format_link_cells;
use super::{CommandContext, output};
use crate::api::error::ErrorCode;
use crate::api::error_report::ErrorReport;
use crate::api::member_selector::MemberSelector;
use crate::api::remedy::RemedyAction;
use crate::api::request::{LinkMeasurementMode, Ping};
use crate::api::response::PingReport;
use crate::time::{Duration, millis};
use crate::units::{Bandwidth, HumanDuration};

const PING_INTERVAL: Duration = millis(500);
/// The index of the first ping by which the link measurements normally have ended.
const FIRST_MEASURED_PING_INDEX: u32 = 2;

/// Show the round trip to a member, and every hop of the path
#[derive(clap::Args)]
#[command(
    after_help = format_examples(&[
        HelpExample::Unprivileged("hopvine ping ben"),
        HelpExample::Unprivileged("hopvine ping ben --max-delay 20ms --min-bandwidth 10M"),
    ])
)]
pub struct PingArgs {
    /// A member's name or address
    name: MemberSelector,
    /// How many times
    #[arg(long, short, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    count: u32,
    /// Use a route with at most this one-way delay
    #[arg(long, value_name = "TIME")]
    max_delay: Option<HumanDuration>,
    /// Use a route whose every link has at least this many bits a second
    #[arg(long, value_name = "RATE")]
    min_bandwidth: Option<Bandwidth>,
}

impl PingArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let mut member_name = self.name.to_string();
        let mut api_request = Ping {
            member: self.name,
            max_delay: self.max_delay,
            min_bandwidth: self.min_bandwidth,
            link_measurement: LinkMeasurementMode::Start,
        };
        let mut printed_hop_names: Vec<String> = Vec::new();
        let (mut rtts_ms, mut last_reply): (Vec<Option<f64>>, Option<PingReport>) =
            (Vec::new(), None);
        for ping_index in 0..self.count {
            std::thread::sleep(if ping_index == 0 {
                Duration::ZERO
            } else {
                PING_INTERVAL
            });
            let is_last_ping = ping_index + 1 == self.count;
            if is_last_ping && command_context.is_json_output {
                api_request.link_measurement = LinkMeasurementMode::WaitIfDelayed;
            }
            let ping_report: PingReport =
                output::run_with_progress(&format!("Looking for {}", member_name), || {
                    command_context.send_request(&api_request)
                })?;
            member_name.clone_from(&ping_report.name);
            if !command_context.is_json_output
                && (ping_report.rtt_ms.is_some() || last_reply.is_some())
            {
                output::print_text(&format_reply_line(&ping_report))?;
                let latest_reply = match (&last_reply, ping_report.rtt_ms) {
                    (Some(previous_reply), None) => previous_reply,
                    _ => &ping_report,
                };
                let hop_names =
                    Vec::from_iter(latest_reply.hops.iter().map(|hop| hop.name.clone()));
                if (is_last_ping || ping_index >= FIRST_MEASURED_PING_INDEX)
                    && hop_names != printed_hop_names
                {
                    print_hop_table(command_context, &api_request, latest_reply)?;
                    printed_hop_names = hop_names;
                }
            }
            rtts_ms.push(ping_report.rtt_ms);
            last_reply = Some(ping_report)
                .filter(|ping_reply| ping_reply.rtt_ms.is_some())
                .or(last_reply);
            if last_reply.is_none() {
                break;
            }
        }
        let Some(last_reply) = last_reply else {
            if self.max_delay.is_some() || self.min_bandwidth.is_some() {
                bail!(
                    ErrorReport::new(format!("no path to {member_name} is within those bounds"))
                        .with_code(ErrorCode::Unreachable)
                        .with_action(
                            "measure the best-effort path",
                            RemedyAction::Ping {
                                member: member_name.to_string()
                            }
                        )
                );
            }
            bail!(
                ErrorReport::new(format!(
                    "{member_name} does not answer. It may be offline or unreachable"
                ))
                .with_code(ErrorCode::Unreachable)
                .with_action(
                    "find the cause",
                    RemedyAction::DiagnoseMember {
                        member: member_name.clone()
                    }
                )
            );
        };
        let result_json = json!({ "name": last_reply.name, "ipv4": last_reply.ipv4, "rtt_ms": last_reply.rtt_ms, "hops": last_reply.hops, "rtts_ms": rtts_ms });
        command_context.print_result(&result_json, |_| String::new())
    }
}

/// Prints the hops of `ping_report`. At a terminal, it first waits for the link measurements.
fn print_hop_table(
    command_context: &CommandContext,
    api_request: &Ping,
    ping_report: &PingReport,
) -> anyhow::Result<()> {
    let mut measured_report: Option<PingReport> = None;
    if std::io::stdout().is_terminal() {
        let measurement_request = Ping {
            link_measurement: LinkMeasurementMode::Wait,
            ..api_request.clone()
        };
        let response: PingReport = output::run_with_progress("Measuring the links", || {
            command_context.send_request(&measurement_request)
        })?;
        measured_report = response.rtt_ms.is_some().then_some(response);
    }
    output::print_text(&format_hop_table(
        measured_report.as_ref().unwrap_or(ping_report),
    ))
}

fn format_reply_line(ping_report: &PingReport) -> String {
    let Some(rtt_ms) = ping_report.rtt_ms else {
        return format!("{} ({}): no answer\n", ping_report.name, ping_report.ipv4);
    };
    let hop_count_text = if ping_report.hops.len() == 1 {
        "direct".to_owned()
    } else {
        output::format_count(ping_report.hops.len(), "hop")
    };
    format!(
        "{} ({}): {}, {hop_count_text}\n",
        ping_report.name,
        ping_report.ipv4,
        output::format_milliseconds(rtt_ms)
    )
}

fn format_hop_table(ping_report: &PingReport) -> String {
    let hop_rows = (1..)
        .zip(&ping_report.hops)
        .map(|(hop_number, hop): (u32, _)| {
            let link_cells = hop.link.as_ref().map_or_else(
                || {
                    [
                        output::format_milliseconds(hop.link_rtt_ms),
                        "-".into(),
                        "-".into(),
                    ]
                },
                format_link_cells,
            );
            [hop_number.to_string(), hop.name.clone()]
                .into_iter()
                .chain(link_cells)
                .collect()
        });
    output::format_table(
        &[">HOP", "NODE", ">LINK RTT", ">LOSS", ">CAPACITY"],
        hop_rows,
    )
}
