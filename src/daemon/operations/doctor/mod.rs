//! Checks the host and the mesh for common problems, and repairs those that need no decision from
//! the user.

pub mod finding;
mod host;
mod mesh;
pub mod remote;
#[cfg(target_os = "linux")]
mod wifi;

use anyhow::{Context, ensure};

use super::progress::{OperationStage, ProgressCallback, run_stage};
use crate::api::error_report::ErrorReport;
use crate::api::lan::LanClashResolutionReason;
use crate::api::remedy::{Remedy, SUPERUSER_NAME};
use crate::api::report::NodeStatus;
use crate::api::request::{GetDiagnostics, GetStatus, GetTopology, ListLanClashes};
use crate::api::response::{DaemonDiagnostics, MeshTopology};
use crate::api::warning::Warning;
use crate::daemon::control::client;
use crate::daemon::host::{read_network_state, required_flows};
use crate::daemon::store::config_file;
use crate::daemon::store::directories::NodeDirectories;
use crate::os::{self, required_flow::build_open_firewall_action};
use crate::time::{Duration, millis};
use finding::{DoctorCheck, DoctorFinding};

/// The maximum number of status requests while waiting for path MTU discovery to finish.
const MAX_MTU_POLLS: usize = 40;
const PATH_MTU_POLL_INTERVAL: Duration = millis(100);

/// Runs every check that applies. If the daemon does not respond, only the host is checked.
pub fn diagnose_node(
    directories: &NodeDirectories,
    on_progress: &mut ProgressCallback,
) -> anyhow::Result<Vec<DoctorFinding>> {
    run_stage(
        OperationStage::Diagnosing,
        on_progress,
        |_| match client::send_request(directories, &GetDiagnostics {}) {
            Ok(daemon_diagnostics) => diagnose_running_node(directories, daemon_diagnostics),
            Err(daemon_error) => diagnose_stopped_node(directories, daemon_error),
        },
    )
}

/// Fails unless this process may call `apply_repairs`, so that a front end can fail before it asks
/// for confirmation.
pub fn check_repair_privileges() -> anyhow::Result<()> {
    ensure!(
        os::privileges::check_privileges().is_ok(),
        ErrorReport::new(format!("only {SUPERUSER_NAME} can apply the remedies"))
            .with_remedy(Remedy::elevate_privileges())
    );
    Ok(())
}

/// Runs the remedy `shell_commands` of fixable findings in order, and stops at the first failure.
pub fn apply_repairs(shell_commands: &[&str]) -> anyhow::Result<()> {
    check_repair_privileges()?;
    for shell_command in shell_commands {
        let exit_status = os::run_shell_command(shell_command).context("cannot run the shell")?;
        ensure!(
            exit_status.success(),
            "`{shell_command}` failed ({exit_status})"
        );
    }
    Ok(())
}

fn diagnose_stopped_node(
    directories: &NodeDirectories,
    daemon_error: anyhow::Error,
) -> anyhow::Result<Vec<DoctorFinding>> {
    let config = config_file::load_config(directories);
    let needs_tun_interface = config.as_ref().map_or(true, |config| config.tun);
    let mut doctor_findings = if needs_tun_interface {
        host::check_prerequisites()
    } else {
        Vec::new()
    };
    doctor_findings.push(DoctorFinding::from_error(
        DoctorCheck::Daemon,
        &daemon_error,
    ));
    doctor_findings.extend(
        config
            .as_ref()
            .err()
            .map(|error| DoctorFinding::from_error(DoctorCheck::Config, error)),
    );
    let config = config.unwrap_or_default();
    let host_network_state = read_network_state(None)?;
    let required_flows =
        required_flows::list_required_link_flows(config.listen_port, &config, &host_network_state);
    // If `open_firewall` is set, the daemon opens the firewall at start-up, so blocking rules whose
    // remedy is to set `open_firewall` are not reported.
    let blocking_rules =
        os::firewall::find_blocking_rules(&required_flows).map(|mut blocking_rules| {
            blocking_rules.retain(|blocking_rule| {
                !config.open_firewall || blocking_rule.remedy != build_open_firewall_action()
            });
            blocking_rules
        });
    doctor_findings.push(host::check_firewall(blocking_rules));
    #[cfg(target_os = "linux")]
    doctor_findings.extend(wifi::check_client_isolation(&host_network_state, &[]));
    Ok(doctor_findings)
}

/// Returns the node's status once every direct link has a path MTU, or after `MAX_MTU_POLLS`.
fn wait_for_path_mtus(directories: &NodeDirectories) -> anyhow::Result<NodeStatus> {
    let mut node_status: NodeStatus = client::send_request(directories, &GetStatus::default())?;
    for _ in 0..MAX_MTU_POLLS {
        if node_status
            .peers
            .iter()
            .all(|peer_status| !peer_status.direct || peer_status.path_mtu.is_some())
        {
            break;
        }
        std::thread::sleep(PATH_MTU_POLL_INTERVAL);
        node_status = client::send_request(directories, &GetStatus::default())?;
    }
    Ok(node_status)
}

fn diagnose_running_node(
    directories: &NodeDirectories,
    daemon_diagnostics: DaemonDiagnostics,
) -> anyhow::Result<Vec<DoctorFinding>> {
    let mesh_topology: MeshTopology =
        client::send_request(directories, &GetTopology::default())?.topology;
    let node_status = wait_for_path_mtus(directories)?;
    let host_network_state = read_network_state(os::get_interface_index(&node_status.interface))?;
    // Root can read more kinds of firewall than the daemon can, and other users can read none, so
    // the daemon's result is the fallback.
    let blocking_rules = os::firewall::find_blocking_rules(&daemon_diagnostics.required_flows)
        .or_else(|error| daemon_diagnostics.blocking_rules.clone().ok_or(error));
    let mut doctor_findings = vec![
        mesh::check_daemon(&node_status, &daemon_diagnostics),
        host::check_firewall(blocking_rules),
        mesh::check_peer_reachability(&node_status, &mesh_topology),
        mesh::check_nat(&node_status, &daemon_diagnostics, &host_network_state),
        mesh::check_path_mtu(&node_status),
    ];
    if daemon_diagnostics.config.tun {
        let lan_conflicts: Vec<_> = client::send_request(directories, &ListLanClashes {})?.clashes;
        doctor_findings.extend([
            host::check_address_range_clashes(&node_status, &lan_conflicts),
            host::check_name_resolution(&node_status, &daemon_diagnostics),
            host::check_multicast_routes(&node_status, &daemon_diagnostics, &host_network_state),
        ]);
    }
    doctor_findings.push(mesh::check_peer_versions(&node_status));
    doctor_findings.extend(
        host::check_rp_filter(&node_status)
            .into_iter()
            .chain(mesh::check_udp_connectivity(
                &node_status,
                &daemon_diagnostics,
            ))
            .chain(host::check_avahi(&node_status).filter(|_| daemon_diagnostics.config.tun))
            .chain(host::check_off_mesh_groups(
                &node_status,
                &host_network_state,
            )),
    );
    #[cfg(target_os = "linux")]
    doctor_findings.extend(wifi::check_client_isolation(
        &host_network_state,
        &node_status.peers,
    ));
    // If members reject this node, the connectivity findings are removed, because their remedies
    // would not help.
    if node_status
        .iter_warnings()
        .any(Warning::is_membership_ended)
    {
        doctor_findings.retain(|doctor_finding| {
            ![DoctorCheck::Peers, DoctorCheck::Udp].contains(&doctor_finding.doctor_check)
        });
    }
    let has_dedicated_doctor_check = |warning: &Warning| match warning {
        Warning::LanClash(lan_clash) => lan_clash.reason == LanClashResolutionReason::Range,
        warning => matches!(warning, Warning::FirewallBlocking { .. }),
    };
    for warning_report in node_status.warning_details {
        if !has_dedicated_doctor_check(&warning_report.condition) {
            doctor_findings.push(
                DoctorFinding::new_problem(DoctorCheck::Warning, warning_report.message)
                    .with_detail_remedies(warning_report.remedies),
            );
        }
    }
    Ok(doctor_findings)
}
