//! The demo's nodes, which are set up with the same commands that a user would type.

use std::net::Ipv4Addr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, ensure};

use crate::api::report::NodeStatus;
use crate::api::request::{GetStatus, Ping, Request};
use crate::daemon::control::client;
use crate::daemon::store::directories::NodeDirectories;
use crate::os::demo_namespaces::{self, NetworkNamespace};
use crate::time::{Duration, millis, seconds};

/// The path of the running executable. The path resolves even when the executable is under
/// `SCRATCH_DIRECTORY`, which the demo hides with a mount.
pub const SELF_EXE_PATH: &str = "/proc/self/exe";
const SCRATCH_DIRECTORY: &str = "/tmp";
const DEMO_NODE_NAMES: [&str; 5] = ["ana", "ben", "cy", "dee", "eve"];
pub const ANA_INDEX: usize = 0;
const BEN_INDEX: usize = 1;
const CY_INDEX: usize = 2;
pub const DEE_INDEX: usize = 3;
pub const EVE_INDEX: usize = 4;
const DEMO_LINKS: [(usize, usize); 5] = [
    (ANA_INDEX, BEN_INDEX),
    (BEN_INDEX, CY_INDEX),
    (CY_INDEX, DEE_INDEX),
    (BEN_INDEX, EVE_INDEX),
    (CY_INDEX, EVE_INDEX),
];
const NODE_READY_TIMEOUT: Duration = seconds(20);

pub struct DemoNode {
    pub node_name: &'static str,
    pub network_namespace: NetworkNamespace,
    pub mesh_address: Ipv4Addr,
    directories: NodeDirectories,
}

pub struct DemoMesh {
    pub nodes: Vec<DemoNode>,
    switch_namespace: NetworkNamespace,
}

fn format_node_pair_name((a, b): (usize, usize)) -> String {
    format!("{}-{}", DEMO_NODE_NAMES[a], DEMO_NODE_NAMES[b])
}

impl DemoMesh {
    pub fn start_nodes() -> anyhow::Result<Self> {
        demo_namespaces::mount_private_directory(Path::new(SCRATCH_DIRECTORY))?;
        let create_node = |node_name| {
            let directories = NodeDirectories::from_single_directory(
                &Path::new(SCRATCH_DIRECTORY).join(node_name),
            )?;
            Ok(DemoNode {
                node_name,
                network_namespace: NetworkNamespace::new()?,
                mesh_address: Ipv4Addr::UNSPECIFIED,
                directories,
            })
        };
        let mut demo_mesh = Self {
            nodes: DEMO_NODE_NAMES
                .into_iter()
                .map(create_node)
                .collect::<anyhow::Result<_>>()?,
            switch_namespace: NetworkNamespace::new()?,
        };
        for (subnet_octet, (a, b)) in (1..).zip(DEMO_LINKS) {
            let get_namespace_and_address = |node_index: usize, host_octet| {
                (
                    &demo_mesh.nodes[node_index].network_namespace,
                    Ipv4Addr::new(192, 168, subnet_octet, host_octet),
                )
            };
            demo_mesh
                .switch_namespace
                .add_switch(
                    &format_node_pair_name((a, b)),
                    [
                        get_namespace_and_address(a, 1),
                        get_namespace_and_address(b, 2),
                    ],
                )
                .context("cannot create a virtual link")?;
        }
        let mut invite_token = String::new();
        for (index, node) in demo_mesh.nodes.iter_mut().enumerate() {
            // The demo must not modify the machine's hosts file.
            node.run_command(&["set", "names", "false"])?;
            // The demo's virtual links have negligible delay, so the delay metric could select the
            // longer path during a CPU load spike. The hop count metric is used instead.
            node.run_command(&["set", "routing.metric", "hops"])?;
            let enrol_arguments = if index == ANA_INDEX {
                ["init", "demo"]
            } else {
                ["join", invite_token.trim()]
            };
            node.run_command(
                &[&enrol_arguments[..], &["--name", node.node_name, "--no-up"]].concat(),
            )?;
            // The daemons are killed with the PID namespace, so they are not waited for.
            node.network_namespace
                .run_inside(|| Ok(node.build_hopvine_command(&["run"]).spawn().map(drop)?))?;
            node.mesh_address = node
                .wait_for_status(|node_status| {
                    index == ANA_INDEX
                        || node_status
                            .peers
                            .iter()
                            .any(|peer_status| peer_status.direct)
                })?
                .local_node
                .ipv4;
            if index == ANA_INDEX {
                invite_token = node.run_command(&["invite", "--uses", "4"])?;
            }
        }
        for (index, node) in demo_mesh.nodes.iter().enumerate() {
            let link_count = DEMO_LINKS
                .iter()
                .filter(|(a, b)| [*a, *b].contains(&index))
                .count();
            node.wait_for_status(|node_status| {
                node_status.peers.len() == DEMO_NODE_NAMES.len() - 1
                    && node_status
                        .peers
                        .iter()
                        .filter(|peer_status| peer_status.direct)
                        .count()
                        == link_count
            })?;
        }
        Ok(demo_mesh)
    }

    /// Returns the names of the nodes along the route, including both ends.
    pub fn trace_path(
        &self,
        source_node_index: usize,
        destination_node_index: usize,
    ) -> anyhow::Result<Vec<String>> {
        let api_request = Ping {
            member: DEMO_NODE_NAMES[destination_node_index].parse()?,
            max_delay: None,
            min_bandwidth: None,
            link_measurement: crate::api::request::LinkMeasurementMode::Skip,
        };
        let ping_response =
            client::send_request(&self.nodes[source_node_index].directories, &api_request)?;
        Ok([DEMO_NODE_NAMES[source_node_index].to_owned()]
            .into_iter()
            .chain(ping_response.hops.into_iter().map(|ping_hop| ping_hop.name))
            .collect())
    }

    pub fn disconnect_ben_from_cy(&self) -> anyhow::Result<()> {
        self.switch_namespace
            .disconnect_switch(&format_node_pair_name((BEN_INDEX, CY_INDEX)))
    }
}

impl DemoNode {
    fn build_hopvine_command(&self, arguments: &[&str]) -> Command {
        let mut hopvine_command = Command::new(SELF_EXE_PATH);
        hopvine_command
            .arg("--dir")
            .arg(&self.directories.state_directory)
            .args(arguments)
            .env("HOPVINE_LOG", "error")
            .stdin(Stdio::null());
        hopvine_command
    }

    fn run_command(&self, arguments: &[&str]) -> anyhow::Result<String> {
        let process_output = self
            .network_namespace
            .run_inside(|| Ok(self.build_hopvine_command(arguments).output()?))?;
        ensure!(
            process_output.status.success(),
            "`hopvine {}` failed on {}: {}",
            arguments[0],
            self.node_name,
            String::from_utf8_lossy(&process_output.stderr).trim()
        );
        Ok(String::from_utf8(process_output.stdout)?)
    }

    fn wait_for_status(
        &self,
        is_ready: impl Fn(&NodeStatus) -> bool,
    ) -> anyhow::Result<NodeStatus> {
        self.wait_for_response(&GetStatus::default(), is_ready)
    }

    pub fn wait_for_response<R: Request>(
        &self,
        api_request: &R,
        is_ready: impl Fn(&R::Response) -> bool,
    ) -> anyhow::Result<R::Response> {
        let started_at = Instant::now();
        loop {
            match client::send_request(&self.directories, api_request) {
                Ok(response) if is_ready(&response) => return Ok(response),
                _ => ensure!(
                    started_at.elapsed() < NODE_READY_TIMEOUT,
                    "{} was not ready in {NODE_READY_TIMEOUT:?}",
                    self.node_name
                ),
            }
            std::thread::sleep(millis(10));
        }
    }
}
