//! Blocks the mesh traffic of WSL 2 while no daemon runs.
//!
//! The kill switch's filters do not see packets that pass through Hyper-V's NAT. A Hyper-V firewall
//! rule does, but it cannot exempt the tunnel, so it exists only from one daemon's exit until the
//! next has installed its routes. Windows has had that firewall since 11 22H2.

use std::path::Path;

use anyhow::Context;

use super::files;
use crate::os::{run_tool, single_table};
use crate::roster::ownership::AddressOwnershipMap;
use crate::wire::NodeId;

/// Deletes the rule `rule_name`, and then runs the PowerShell command `next_command`. Does nothing
/// on a system that has no Hyper-V firewall.
fn delete_rule_and_run(rule_name: &str, next_command: &str) -> anyhow::Result<()> {
    let powershell_script = format!(
        "if (-not (Get-Command New-NetFirewallHyperVRule -ErrorAction Ignore)) {{ exit 0 }}; \
         $ErrorActionPreference = 'Stop'; \
         Get-NetFirewallHyperVRule | Where-Object Name -eq '{rule_name}' | Remove-NetFirewallHyperVRule; \
         {next_command}\n"
    );
    // The script is on standard input, because many subnets would exceed a command line's length.
    run_tool(
        super::shell::POWERSHELL_PROGRAM,
        &["-NoProfile", "-NonInteractive", "-Command", "-"],
        &powershell_script,
    )
    .context("cannot update the Hyper-V firewall")?;
    Ok(())
}

fn format_rule_name(node_id: NodeId) -> String {
    format!("Hopvine-{node_id}")
}

/// Adds or replaces the rule that blocks the addresses that `address_map` assigns to the tunnel.
/// The file at `marker_path` exists whenever the rule may.
pub fn block_wsl_traffic(
    node_id: NodeId,
    marker_path: &Path,
    address_map: &AddressOwnershipMap,
) -> anyhow::Result<()> {
    let tunnelled_prefixes = single_table::list_tunnelled_prefixes(address_map);
    if tunnelled_prefixes.is_empty() {
        return Ok(());
    }
    let quoted_prefixes = Vec::from_iter(
        tunnelled_prefixes
            .iter()
            .map(|prefix| format!("'{prefix}'")),
    );
    let rule_name = format_rule_name(node_id);
    let had_marker = files::exists(marker_path)?;
    files::write(marker_path, &[])?;
    let add_result = delete_rule_and_run(
        &rule_name,
        &format!(
            "New-NetFirewallHyperVRule -Name '{rule_name}' -DisplayName '{rule_name}' \
             -Direction Outbound -Action Block -RulePriority 1 -RemoteAddresses {}",
            quoted_prefixes.join(",")
        ),
    );
    if add_result.is_err() && !had_marker {
        files::remove(marker_path)?;
    }
    add_result
}

/// Deletes the rule that [`block_wsl_traffic`] added, if the file at `marker_path` exists.
pub fn unblock_wsl_traffic(node_id: NodeId, marker_path: &Path) -> anyhow::Result<()> {
    if files::exists(marker_path)? {
        delete_rule_and_run(&format_rule_name(node_id), "")?;
        files::remove(marker_path)?;
    }
    Ok(())
}
