//! `hopvine demo`, which runs five real daemons in temporary namespaces and demonstrates routing,
//! multicast and route repair.

mod mesh;
mod traffic;

use std::process::Command;
use std::time::Instant;

use anyhow::{Context, ensure};

use super::examples::{HelpExample, format_examples};
use super::output::{self, TextStyle, apply_style, format_milliseconds};
use super::{AlreadyReportedError, CommandContext};
use crate::api::remedy::{CommandFormatter, RemedyAction};
use crate::os::{self, demo_namespaces};
use crate::time::{Duration, millis, seconds};
use mesh::{ANA_INDEX, DEE_INDEX, DemoMesh, EVE_INDEX};
use traffic::IcmpPinger;

const TOPOLOGY_DIAGRAM: &str = "
    ana ──── ben ──── cy ──── dee
               ╲      ╱
                 eve

Each line is its own subnet, and no kernel forwards between them.

";
const MULTICAST_DATAGRAM_COUNT: usize = 20;
const PING_INTERVAL: Duration = millis(10);
const ROUTE_REPAIR_TIMEOUT: Duration = seconds(10);

/// Watch five real nodes find routes, carry multicast and heal, all inside this machine
#[derive(clap::Args)]
#[command(after_help = format_examples(&[HelpExample::Unprivileged("hopvine demo")]))]
pub struct DemoArgs {
    /// This is the copy that runs inside the namespaces
    #[arg(long, hide = true)]
    inside: bool,
}

impl DemoArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        if self.inside {
            ensure!(
                std::process::id() == 1,
                "`--inside` is for the demo's own use"
            );
            return run_demo();
        }
        let mut child_command = Command::new(mesh::SELF_EXE_PATH);
        demo_namespaces::isolate_child_process(child_command.args(["demo", "--inside"]))?;
        os::tun::check_tun_available()?;
        if command_context.is_json_output {
            child_command.stdout(std::io::stderr());
        }
        let exit_status = child_command.status().context("cannot start the demo")?;
        command_context.set_json_result(&serde_json::json!({ "passed": exit_status.success() }))?;
        if exit_status.success() {
            Ok(())
        } else {
            Err(AlreadyReportedError.into())
        }
    }
}

fn print_success(success_message: &str) -> anyhow::Result<()> {
    output::print_text(&format!(
        "{}  {success_message}\n",
        apply_style(TextStyle::Green, "ok")
    ))
}

fn format_elapsed(started_at: Instant) -> String {
    format_milliseconds(started_at.elapsed().as_secs_f64() * 1000.0)
}

fn run_demo() -> anyhow::Result<()> {
    output::print_text(TOPOLOGY_DIAGRAM)?;
    let started_at = Instant::now();
    let demo_mesh = DemoMesh::start_nodes()?;
    print_success(&format!(
        "ana created a network and four nodes joined it, in {}",
        format_elapsed(started_at)
    ))?;

    let mut icmp_pinger = IcmpPinger::new(
        &demo_mesh.nodes[ANA_INDEX].network_namespace,
        demo_mesh.nodes[DEE_INDEX].mesh_address,
    )?;
    let first_rtt_ms = icmp_pinger
        .measure_rtt_ms()
        .context("ana's first ping to dee was not answered")?;
    let second_rtt_ms = icmp_pinger
        .measure_rtt_ms()
        .context("ana's second ping to dee was not answered")?;
    let hop_names = demo_mesh.trace_path(ANA_INDEX, DEE_INDEX)?;
    ensure!(
        hop_names.len() == 4,
        "the path should have three hops, and is {}",
        hop_names.join(" > ")
    );
    print_success(&format!(
        "ana pings dee along {}\n    {} with the route search and the handshake, then {}",
        hop_names.join(" > "),
        format_milliseconds(first_rtt_ms),
        format_milliseconds(second_rtt_ms)
    ))?;

    let copy_counts = traffic::count_multicast_copies(&demo_mesh, MULTICAST_DATAGRAM_COUNT)?;
    ensure!(
        copy_counts
            .iter()
            .all(|listener_counts| *listener_counts == vec![1; MULTICAST_DATAGRAM_COUNT]),
        "each member should get each datagram once, and got {copy_counts:?}"
    );
    print_success(&format!(
        "ordinary sockets on dee and eve joined {}\n    ana sent {MULTICAST_DATAGRAM_COUNT} datagrams, and both got each of them once",
        traffic::DEMO_GROUP
    ))?;

    let outage_ms = icmp_pinger.measure_outage_ms(
        || demo_mesh.disconnect_ben_from_cy(),
        PING_INTERVAL,
        ROUTE_REPAIR_TIMEOUT,
    )?;
    let hop_names = demo_mesh.trace_path(ANA_INDEX, DEE_INDEX)?;
    ensure!(
        hop_names.contains(&demo_mesh.nodes[EVE_INDEX].node_name.to_owned()),
        "the path should now go through eve, and is {}",
        hop_names.join(" > ")
    );
    print_success(&format!(
        "the link from ben to cy fell silent during a stream of pings\n    answers resumed after {}, along {}",
        format_milliseconds(outage_ms),
        hop_names.join(" > ")
    ))?;
    output::print_text(&format!(
        "\nAll of it is gone now. To start a real network, run {}\n",
        CommandFormatter::default().format_backquoted_command(&RemedyAction::Init)
    ))
}
