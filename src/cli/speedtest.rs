use super::examples::{HelpExample, format_examples};
use super::link_figures::format_hop_table;
use super::{CommandContext, output};
use crate::api::diagnosis::{HopEnds, SpeedTestReport, TransferReport};
use crate::api::member_selector::MemberSelector;
use crate::api::request::RunSpeedTest;
use crate::units::{HumanDuration, format_bit_rate};

/// Measure the rate to and from a member, and name the hop that limits it
#[derive(clap::Args)]
#[command(after_help = format_examples(&[
    HelpExample::Unprivileged("hopvine speedtest ben"),
    HelpExample::Unprivileged("hopvine speedtest ben --duration 10s"),
]))]
pub struct SpeedtestArgs {
    /// A member's name or address
    name: MemberSelector,
    /// How long to send in each direction, from 1s to 10s [default: 3s]
    #[arg(long, value_name = "TIME")]
    duration: Option<HumanDuration>,
}

impl SpeedtestArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let progress_label = format!("Measuring the rate to and from {}", self.name);
        let request = RunSpeedTest {
            member: self.name,
            duration: self.duration,
        };
        let test_report =
            output::run_with_progress(&progress_label, || command_context.send_request(&request))?;
        command_context.print_result(&test_report, format_test_report)
    }
}

fn format_test_report(test_report: &SpeedTestReport) -> String {
    let format_direction = |preposition: &str, transfer: &TransferReport| {
        let has_spare_capacity = |hop_ends: &HopEnds| {
            (transfer.hops.iter())
                .any(|hop| hop.ends == *hop_ends && hop.link.capacity > Some(transfer.rate * 2))
        };
        let limit_text = match &transfer.limiting_hop {
            Some(hop_ends) if has_spare_capacity(hop_ends) => {
                format!(
                    "limited by a shaper on {hop_ends}, or by {}'s processor",
                    hop_ends.to
                )
            }
            Some(hop_ends) => format!("limited by {hop_ends}"),
            None => "no link was full, so a processor or an unmeasured hop is the limit".to_owned(),
        };
        output::wrap_text(
            &format!("{preposition:4} {}: ", test_report.name),
            &format!("{}; {limit_text}", format_bit_rate(transfer.rate)),
        )
    };
    let SpeedTestReport {
        upload, download, ..
    } = test_report;
    format!(
        "{}{}\n{}",
        format_direction("To", upload),
        format_direction("From", download),
        format_hop_table(upload.hops.iter().chain(&download.hops))
    )
}
