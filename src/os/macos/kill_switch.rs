//! The kill switch, implemented as an anchor in the packet filter (`pfctl(8)`). It persists after
//! the daemon exits, until the next boot.

use std::path::PathBuf;

use anyhow::{Context, ensure};

use crate::os::single_table::{egress, pf_rules};
use crate::os::{HostPlan, files, run_tool};
use crate::wire::NodeId;

/// The system's `/etc/pf.conf` evaluates every anchor under this name.
const PARENT_ANCHOR: &str = "com.apple";

fn format_pf_anchor_name(node_id: NodeId) -> String {
    format!("{PARENT_ANCHOR}/hopvine.{node_id}")
}

/// Returns the path of the file that stores the pf enable token. A reboot empties its directory,
/// and also invalidates the token.
fn get_pf_token_path(node_id: NodeId) -> PathBuf {
    format!("/var/run/hopvine.{node_id}.pf-token").into()
}

fn load_pf_anchor(node_id: NodeId, pf_rules_text: &str) -> anyhow::Result<()> {
    run_tool(
        "pfctl",
        &["-a", &format_pf_anchor_name(node_id), "-f", "-"],
        pf_rules_text,
    )
    .map(drop)
}

/// Enables the packet filter, which stays enabled while any program holds a token for it.
fn enable_pf(node_id: NodeId) -> anyhow::Result<()> {
    let pf_token_path = get_pf_token_path(node_id);
    if pf_token_path.exists() && run_tool("pfctl", &["-s", "info"], "")?.contains("Status: Enabled")
    {
        return Ok(());
    }
    let pfctl_output = crate::os::build_tool_command("pfctl").arg("-E").output()?;
    let output_text =
        String::from_utf8_lossy(&[pfctl_output.stdout, pfctl_output.stderr].concat()).into_owned();
    let pf_enable_token = pf_rules::parse_pf_token(&output_text)
        .with_context(|| format!("`pfctl -E` returned no token: {}", output_text.trim()))?;
    files::replace_atomically(
        &pf_token_path,
        pf_enable_token.to_string().as_bytes(),
        files::PRIVATE_FILE_MODE,
    )
    .with_context(|| format!("cannot write {}", pf_token_path.display()))
}

pub fn install_filter(
    _filters: &crate::os::PacketFilterState,
    node_id: NodeId,
    host_plan: &HostPlan,
) -> anyhow::Result<()> {
    let egress_rules = egress::build_egress_rules(host_plan, &super::host::list_tunnels()?);
    let interfaces = super::host::list_interfaces()?;
    let is_trusted_interface = |interface_name: &&str| {
        host_plan
            .trusted_interfaces
            .iter()
            .any(|interface_name_pattern| {
                interface_name_pattern
                    .strip_suffix('*')
                    .map_or(interface_name == interface_name_pattern, |name_prefix| {
                        interface_name.starts_with(name_prefix)
                    })
            })
    };
    let interface_names = interfaces.values().map(|interface| interface.name.as_str());
    let trusted_interface_names: Vec<&str> = interface_names
        .filter(is_trusted_interface)
        .chain([host_plan.tunnel_name.as_str()])
        .collect();
    let inbound_rules =
        pf_rules::format_inbound_rules(node_id, &host_plan.addresses, &trusted_interface_names);
    load_pf_anchor(
        node_id,
        &(pf_rules::format_pf_egress_rules(node_id, &egress_rules) + &inbound_rules),
    )?;
    enable_pf(node_id)?;
    let anchor_rule = format!("anchor \"{PARENT_ANCHOR}/*\"");
    let pf_main_ruleset = run_tool("pfctl", &["-s", "rules"], "")?;
    ensure!(
        pf_main_ruleset
            .lines()
            .any(|rule| rule.starts_with(&anchor_rule)),
        "the packet filter's main ruleset lacks `{anchor_rule}`. Add it to /etc/pf.conf, and run `sudo pfctl -f /etc/pf.conf`"
    );
    Ok(())
}

pub fn is_filter_installed(node_id: NodeId) -> bool {
    run_tool(
        "pfctl",
        &["-a", &format_pf_anchor_name(node_id), "-s", "rules"],
        "",
    )
    .is_ok_and(|pf_rules_text| !pf_rules_text.trim().is_empty())
}

pub fn remove_filter(
    _filters: &crate::os::PacketFilterState,
    node_id: NodeId,
) -> anyhow::Result<()> {
    // Flushing with `-F all` would also drop other programs' connection states.
    load_pf_anchor(node_id, "")?;
    let pf_token_path = get_pf_token_path(node_id);
    if let Ok(pf_enable_token) = std::fs::read_to_string(&pf_token_path) {
        // This fails if `pfctl -d` has invalidated the token.
        run_tool("pfctl", &["-X", pf_enable_token.trim()], "").ok();
        files::remove(&pf_token_path)?;
    }
    Ok(())
}
