//! Times every command in a network of 10 members and in one of 1,000.

use std::time::{Duration, Instant};

use crate::lab::command_cases::list_command_cases;
use crate::lab::*;
use crate::large_mesh::enrol_offline_members;
use crate::report::BenchmarkReport;

/// The founder and one peer run throughout, and a third member joins and is revoked in each round.
const RUNNING_MEMBER_COUNT: usize = 3;
/// No further round starts after this time at one network size, which keeps the part to about three
/// minutes.
const ROUND_START_LIMIT: Duration = Duration::from_secs(40);

pub fn measure_commands(benchmark_report: &mut BenchmarkReport, round_count: u64) {
    for member_count in [10, 1000] {
        let [admin, peer] = &start_chain_mesh(["admin", "peer"]);
        enrol_offline_members(admin, peer, member_count - RUNNING_MEMBER_COUNT);
        let joiner = &TestHost::new("joiner");
        add_veth_link(admin, joiner);
        let command_cases = list_command_cases(admin, peer, joiner);
        let first_round_at = Instant::now();
        let rounds = (0..round_count).take_while(|_| first_round_at.elapsed() < ROUND_START_LIMIT);
        for command_case in rounds.flat_map(|_| &command_cases) {
            let started_at = Instant::now();
            command_case.run_and_check();
            benchmark_report.record_sample(
                &format!("{} (ms)", command_case.label),
                &format!("{member_count} members"),
                started_at.elapsed().as_secs_f64() * 1000.0,
            );
        }
    }
}
