//! Benchmarks of a mesh of 100 real daemons, and of a daemon whose roster has 1,000 members.

use std::time::Instant;

use crate::lab::*;
use crate::report::BenchmarkReport;
use crate::vpns::{TestNetwork, VpnKind};

const NODE_COUNT: usize = 100;
const PING_TARGET_OFFSETS: [usize; 3] = [1, 37, 71];

pub fn measure_large_mesh(benchmark_report: &mut BenchmarkReport) {
    measure_hundred_daemons(benchmark_report);
    measure_thousand_members(benchmark_report);
}

/// Enrols `joiner_count` members that never start, in a network of `founder` and `second_host`.
pub fn enrol_offline_members(founder: &TestHost, second_host: &TestHost, joiner_count: usize) {
    let invite = founder.run_hopvine(&format!("invite --uses {joiner_count}"));
    // Joining needs the UDP port, so the joiners run one at a time on a host that has no daemon.
    let joiner_host = &TestHost::new("newcomers");
    add_veth_link(founder, joiner_host);
    joiner_host.run_shell(&format!(
        "for n in $(seq {joiner_count}); do hopvine --dir m$n join {} --name m$n --no-up || exit; done",
        invite.trim()
    ));
    wait_until("the roster has synchronised", || {
        second_host.run_hopvine_json("members")["members"]
            .as_array()
            .unwrap()
            .len()
            == joiner_count + 2
    });
}

fn measure_thousand_members(benchmark_report: &mut BenchmarkReport) {
    let [founder, second_host] = &start_chain_mesh(["founder", "other"]);
    enrol_offline_members(founder, second_host, 998);
    let peak_kib = [founder, second_host]
        .map(|host| read_memory_kib(host.find_daemon_pid().unwrap(), "VmHWM"));
    benchmark_report.record_sample(
        "1,000 members: peak memory (MiB)",
        "Hopvine",
        peak_kib[0].max(peak_kib[1]) as f64 / 1024.0,
    );
}

/// Measures a tree topology with three children per node, and a second link for every fifth node.
fn measure_hundred_daemons(benchmark_report: &mut BenchmarkReport) {
    let tree_links = (1..NODE_COUNT).map(|node_index| [(node_index - 1) / 3, node_index]);
    let links: Vec<_> = tree_links
        .chain(
            (10..NODE_COUNT)
                .step_by(5)
                .map(|node_index| [node_index - 1, node_index]),
        )
        .collect();
    let test_network = TestNetwork::new(NODE_COUNT, &links);
    let started_at = Instant::now();
    let running_vpn = VpnKind::Hopvine.start_vpn(&test_network);
    benchmark_report.record_sample(
        "100 daemons: all join (s)",
        "Hopvine",
        started_at.elapsed().as_secs_f64(),
    );
    let ping_pairs = (0..NODE_COUNT).flat_map(|source_index| {
        PING_TARGET_OFFSETS
            .map(|index_offset| (source_index, (source_index + index_offset) % NODE_COUNT))
    });
    let reply_count = ping_pairs
        .filter(|(source_index, destination_index)| {
            test_network.hosts[*source_index]
                .can_ping(running_vpn.host_addresses[*destination_index])
        })
        .count();
    benchmark_report.record_sample(
        "100 daemons: first pings answered, of 300",
        "Hopvine",
        reply_count as f64,
    );
    let peak_kib = running_vpn
        .process_ids
        .iter()
        .map(|process_id| read_memory_kib(process_id, "VmHWM"))
        .max()
        .unwrap();
    benchmark_report.record_sample(
        "100 daemons: largest peak memory (MiB)",
        "Hopvine",
        peak_kib as f64 / 1024.0,
    );
}
