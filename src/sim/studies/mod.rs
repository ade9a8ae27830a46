//! The built-in simulation studies.

pub mod paper;
pub mod scale;

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::ProgressCallback;
use super::report::{ReportTable, SimReport, to_rounded_json};
use super::scenario::SimScenario;
use super::{DeliveryStats, faults};

#[derive(Clone, Copy)]
pub struct StudyOptions<'a> {
    pub seed: u64,
    /// The number of seeds to run, counting up from `seed`. With `None`, the study's default
    /// applies.
    pub run_count: Option<u64>,
    pub on_progress: ProgressCallback<'a>,
}

impl StudyOptions<'_> {
    fn list_seeds(&self, default_run_count: u64) -> Vec<u64> {
        (0..self.run_count.unwrap_or(default_run_count))
            .map(|run_index| self.seed.wrapping_add(run_index))
            .collect()
    }

    /// Runs `run_case` on each of `study_cases` in parallel. The results are in the order of
    /// `study_cases`, so they do not depend on the number of cores.
    fn map_parallel<C: Sync, R: Send>(
        &self,
        study_cases: &[C],
        run_case: impl Fn(&C) -> R + Sync,
    ) -> Vec<R> {
        let next_case_index = AtomicUsize::new(0);
        let indexed_results = Mutex::new(Vec::new());
        let run_worker = || {
            loop {
                let case_index = next_case_index.fetch_add(1, Ordering::Relaxed);
                let Some(result) = study_cases.get(case_index).map(&run_case) else {
                    return;
                };
                let mut indexed_results = indexed_results
                    .lock()
                    .expect("no worker panics while it holds the results");
                indexed_results.push((case_index, result));
                (self.on_progress)(indexed_results.len(), study_cases.len());
            }
        };
        std::thread::scope(|thread_scope| {
            for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
                thread_scope.spawn(run_worker);
            }
        });
        let mut indexed_results = indexed_results
            .into_inner()
            .expect("every worker has finished");
        indexed_results.sort_by_key(|(case_index, _)| *case_index);
        indexed_results
            .into_iter()
            .map(|(_, result)| result)
            .collect()
    }
}

pub struct SimulationStudy {
    pub name: &'static str,
    pub description: &'static str,
    pub run: fn(StudyOptions<'_>) -> SimReport,
}

pub const BUILTIN_STUDIES: [SimulationStudy; 9] = [
    SimulationStudy {
        name: "diamond",
        description: "A relay falls silent during a call",
        run: |study_options| run_builtin_scenario(include_str!("diamond.toml"), study_options),
    },
    SimulationStudy {
        name: "merge",
        description: "A multicast tree splits and merges",
        run: |study_options| run_builtin_scenario(include_str!("merge.toml"), study_options),
    },
    SimulationStudy {
        name: "faults",
        description: "Random faults, with every invariant checked",
        run: run_random_faults_study,
    },
    SimulationStudy {
        name: "paper-unicast",
        description: "50 moving nodes on one radio channel",
        run: paper::run_unicast_study,
    },
    SimulationStudy {
        name: "paper-multicast",
        description: "The same with one group, beside flooding",
        run: paper::run_multicast_study,
    },
    SimulationStudy {
        name: "paper-load",
        description: "That group at higher packet rates",
        run: paper::run_load_study,
    },
    SimulationStudy {
        name: "options",
        description: "The unicast scenario with each [routing] option changed",
        run: paper::run_routing_options_study,
    },
    SimulationStudy {
        name: "crowd",
        description: "Up to 100 nodes on one LAN",
        run: scale::run_dense_lan_study,
    },
    SimulationStudy {
        name: "scale",
        description: "100 and 1,000 nodes, in a field and behind public members",
        run: scale::run_scale_study,
    },
];

fn run_builtin_scenario(scenario_toml: &str, study_options: StudyOptions<'_>) -> SimReport {
    SimScenario::parse(scenario_toml)
        .and_then(|scenario| scenario.run(study_options.seed, study_options.on_progress))
        .expect("a built-in scenario is valid")
}

fn run_random_faults_study(study_options: StudyOptions<'_>) -> SimReport {
    let schedule_results = study_options.map_parallel(&study_options.list_seeds(200), |seed| {
        faults::run_fault_schedule(*seed, |_| ())
    });
    let delivery_stats = schedule_results
        .iter()
        .flatten()
        .copied()
        .fold(DeliveryStats::default(), DeliveryStats::merge_stats);
    let invariant_violations: Vec<String> = schedule_results
        .iter()
        .filter_map(|result| result.clone().err())
        .collect();
    let summary_row = vec![
        ("schedules", schedule_results.len().into()),
        ("failed", invariant_violations.len().into()),
        ("packets", delivery_stats.sent.into()),
        (
            "with_path_%",
            to_rounded_json(delivery_stats.compute_delivery_percentages().0),
        ),
    ];
    SimReport {
        report_tables: vec![ReportTable {
            table_name: "faults",
            rows: vec![summary_row],
        }],
        svg_plots: Vec::new(),
        invariant_violations,
    }
}
