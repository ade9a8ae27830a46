//! The entry point of the benchmark and the soak test, which `scripts/benchmark` and `scripts/soak`
//! run.

mod best_peer;
mod commands;
mod convergence;
#[path = "../../tests/lab/mod.rs"]
mod lab;
mod large_mesh;
mod mobility;
mod no_root;
mod paths;
mod probe_stream;
mod release;
mod report;
mod routes;
mod slow_path;
mod soak;
mod speed;
mod udp_load;
mod vpns;
mod websocket;

use report::BenchmarkReport;

fn read_number_from_environment(variable_name: &str, default_value: u64) -> u64 {
    std::env::var(variable_name).map_or(default_value, |variable_text| {
        variable_text.parse().unwrap_or_else(|_| {
            panic!("{variable_name} must be a whole number, not {variable_text:?}")
        })
    })
}

fn main() {
    let mut benchmark_report = BenchmarkReport::default();
    let round_count = read_number_from_environment("ROUNDS", 3);
    for section_name in std::env::args()
        .skip(1)
        .filter(|argument| argument != "--bench")
    {
        let run_section = match section_name.as_str() {
            "soak" => return soak::run_soak(read_number_from_environment("SEED", 1)),
            "crowd" => {
                large_mesh::measure_large_mesh(&mut benchmark_report);
                continue;
            }
            "commands" => {
                commands::measure_commands(&mut benchmark_report, round_count);
                continue;
            }
            "peers" => best_peer::compare_with_best_competing_vpn,
            "routes" => routes::measure_route_selection,
            "moving" => mobility::measure_mobile_network,
            "speed" => speed::measure_speed,
            "groups" => speed::measure_group_modes,
            "release" => release::compare_with_release,
            "static" => release::compare_with_static_build,
            "no-root" => no_root::measure_no_root,
            "websocket" => websocket::measure_websocket,
            "paths" => paths::measure_transfers,
            "calls" => paths::measure_voice_flows,
            "rivals" => paths::measure_cross_traffic,
            "changes" => paths::measure_path_changes,
            "slow" => slow_path::measure_slow_path,
            "healing" => convergence::measure_route_repair,
            "times" => convergence::measure_convergence,
            _ => panic!(
                "there is no part {section_name:?}: try peers, speed, paths, calls, rivals, changes, groups, websocket, no-root, release, static, slow, routes, moving, healing, times, commands or crowd"
            ),
        };
        (0..round_count).for_each(|_| run_section(&mut benchmark_report));
    }
    benchmark_report.write_results(&format!("{}/target/benchmark", env!("CARGO_MANIFEST_DIR")));
}
