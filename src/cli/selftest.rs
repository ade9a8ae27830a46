use super::output::{self, TextStyle};
use super::progress::display_progress;
use super::{AlreadyReportedError, CommandContext};
use crate::daemon::operations::selftest::{self, SelftestCheck, SelftestReport};

pub(super) fn run(command_context: &CommandContext) -> anyhow::Result<()> {
    let selftest_report = display_progress(selftest::run_selftest)?;
    command_context.print_result(&selftest_report, format_selftest_report)?;
    if selftest_report.passed {
        Ok(())
    } else {
        Err(AlreadyReportedError.into())
    }
}

fn format_selftest_report(selftest_report: &SelftestReport) -> String {
    let mut report_text = format!(
        "hopvine {} on {}, {}\n\n",
        selftest_report.version, selftest_report.system, selftest_report.architecture
    );
    for SelftestCheck {
        check,
        passed,
        detail,
    } in &selftest_report.checks
    {
        let (status_label, label_style) = if *passed {
            ("ok  ", TextStyle::Green)
        } else {
            ("FAIL", TextStyle::Red)
        };
        report_text += &output::format_check_result(status_label, label_style, check, detail);
    }
    for warning in &selftest_report.warnings {
        report_text += &output::wrap_text("note  ", warning);
    }
    report_text
        + if selftest_report.passed {
            "\nAll passed.\n"
        } else {
            "\nThis report holds no key, and nothing of your own networks. Send all of it with a bug report.\n"
        }
}
