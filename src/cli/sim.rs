use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Instant;

use anyhow::{Context, bail};
use serde_json::{Value, json};

use super::examples::{HelpExample, format_examples};
use super::{CommandContext, output};
use crate::daemon::store::directories::read_text_file;
use crate::sim::report::{ReportTable, SimReport};
use crate::sim::scenario::{MAX_SCENARIO_BYTES, SimScenario};
use crate::sim::studies::{BUILTIN_STUDIES, StudyOptions};
use crate::text::format_suggestion;
use crate::time::{millis, seconds};

/// Run the shipping node in virtual time. With no scenario, list the built-in ones
#[derive(clap::Args)]
#[command(
    after_help = format_examples(&[
        HelpExample::Unprivileged("hopvine sim diamond --plots plots/"),
        HelpExample::Unprivileged("hopvine sim faults --runs 10000"),
        HelpExample::Unprivileged("hopvine sim my-network.toml --seed 7 --json"),
    ])
)]
pub struct SimArgs {
    /// A built-in scenario, or a TOML file
    scenario: Option<String>,
    /// One seed gives one result
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// How many seeds, counting up, for the scenarios that take several
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..=1_000_000))]
    runs: Option<u64>,
    /// Write SVG plots into this directory
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
}

impl SimArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let Some(scenario_name) = &self.scenario else {
            let study_listing_entries: Vec<Value> = BUILTIN_STUDIES
                .iter()
                .map(|sim_study| json!({ "name": sim_study.name, "about": sim_study.description }))
                .collect();
            let scenario_rows = BUILTIN_STUDIES
                .iter()
                .map(|sim_study| vec![sim_study.name.to_owned(), sim_study.description.to_owned()]);
            return command_context
                .print_result(&json!({ "scenarios": study_listing_entries }), |_| {
                    output::format_table(&["SCENARIO", "WHAT IT RUNS"], scenario_rows)
                });
        };
        // Create the plot directory first, so that a long run does not fail only at its end.
        self.plots.iter().try_for_each(|plot_directory| {
            crate::os::files::create_directory(plot_directory)
                .with_context(|| format!("cannot create {}", plot_directory.display()))
        })?;
        let sim_report = self.run_simulation(scenario_name)?;
        for (plot_directory, (file_name, svg)) in self.plots.iter().flat_map(|plot_directory| {
            sim_report
                .svg_plots
                .iter()
                .map(move |svg_plot| (plot_directory, svg_plot))
        }) {
            crate::os::files::write(&plot_directory.join(file_name), svg.as_bytes()).with_context(
                || format!("cannot write {}", plot_directory.join(file_name).display()),
            )?;
        }
        let report_tables = sim_report
            .report_tables
            .iter()
            .filter(|report_table| !report_table.rows.is_empty());
        command_context.print_result(&sim_report.to_json(), |_| {
            report_tables
                .map(format_report_table)
                .collect::<Vec<_>>()
                .join("\n")
        })?;
        match sim_report.invariant_violations.as_slice() {
            [] => Ok(()),
            failures => bail!("an invariant does not hold:\n{}", failures.join("\n")),
        }
    }

    fn run_simulation(&self, scenario_name: &str) -> anyhow::Result<SimReport> {
        let last_progress_at = Mutex::new(Instant::now());
        let is_terminal = std::io::stderr().is_terminal();
        let report_progress = |completed_count: usize, total_count: usize| {
            let Ok(mut last_progress_at) = last_progress_at.lock() else {
                return;
            };
            if last_progress_at.elapsed()
                > if is_terminal {
                    millis(200)
                } else {
                    seconds(10)
                }
            {
                *last_progress_at = Instant::now();
                write!(
                    std::io::stderr(),
                    "{completed_count} of {total_count}{}",
                    if is_terminal { "\r" } else { "\n" }
                )
                .ok();
            }
        };
        let sim_report = match BUILTIN_STUDIES
            .iter()
            .find(|sim_study| sim_study.name == scenario_name)
        {
            Some(sim_study) => (sim_study.run)(StudyOptions {
                seed: self.seed,
                run_count: self.runs,
                on_progress: &report_progress,
            }),
            None if Path::new(scenario_name).exists() || scenario_name.contains(['/', '.']) => {
                anyhow::ensure!(
                    self.runs.is_none(),
                    "a scenario file runs once. Vary `--seed` in place of `--runs`"
                );
                let scenario_text = read_text_file(Path::new(scenario_name), MAX_SCENARIO_BYTES)?;
                SimScenario::parse(&scenario_text)
                    .and_then(|scenario| scenario.run(self.seed, &report_progress))
                    .with_context(|| scenario_name.to_owned())?
            }
            None => bail!(
                "there is no scenario {scenario_name:?}.{} `hopvine sim` lists them",
                format_suggestion(
                    scenario_name,
                    BUILTIN_STUDIES.iter().map(|sim_study| sim_study.name)
                )
            ),
        };
        if is_terminal {
            write!(std::io::stderr(), "\x1b[K").ok();
        }
        Ok(sim_report)
    }
}

fn format_report_table(report_table: &ReportTable) -> String {
    let column_headings: Vec<String> = report_table.rows[0]
        .iter()
        .map(|(column_name, cell_value)| {
            if cell_value.is_string() {
                (*column_name).to_owned()
            } else {
                format!(">{column_name}")
            }
        })
        .collect();
    let format_cell = |cell_value: &Value| match cell_value {
        Value::String(text) => crate::text::escape_control_characters(text),
        Value::Number(number) if number.is_f64() => {
            format!("{:.2}", number.as_f64().unwrap_or_default())
        }
        cell_value => output::format_or_dash((!cell_value.is_null()).then_some(cell_value)),
    };
    output::format_table(
        &column_headings
            .iter()
            .map(String::as_str)
            .collect::<Vec<_>>(),
        report_table.rows.iter().map(|row| {
            row.iter()
                .map(|(_, cell_value)| format_cell(cell_value))
                .collect()
        }),
    )
}
