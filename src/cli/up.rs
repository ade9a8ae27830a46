use super::progress::display_progress;
use super::{CommandContext, networks, output};
use crate::api::report::NodeStatus;
use crate::api::warning::Warning;
use crate::daemon::operations::up::{self, UpResult};

pub(super) fn run(command_context: &CommandContext) -> anyhow::Result<serde_json::Value> {
    let up_result = display_progress(|on_progress| {
        up::start_daemon(&command_context.directories, on_progress)
    })?;
    let is_changed = matches!(up_result, UpResult::Started(_));
    match up_result {
        UpResult::AlreadyRunning => output::print_notice("The daemon is running already."),
        UpResult::Started(node_status) => print_node_summary("Up", &node_status),
    }
    Ok(build_daemon_state_json(command_context, true, is_changed))
}

/// Returns one network's entry in the JSON result of `up`, `down` or `restart`.
pub(super) fn build_daemon_state_json(
    command_context: &CommandContext,
    is_running: bool,
    is_changed: bool,
) -> serde_json::Value {
    // Reading the name verifies the stored roster, which only `--json` should wait for.
    let network_name = (command_context.is_json_output)
        .then(|| networks::get_network_name(&command_context.directories));
    serde_json::json!({ "network": network_name, "running": is_running, "changed": is_changed })
}

/// Prints the node's name, address and interface, and a warning if the fallback config is in use
/// instead of `config.toml`.
pub(super) fn print_node_summary(action_label: &str, node_status: &NodeStatus) {
    output::print_notice(&format!(
        "{action_label}: {}.{} is at {}, {}.",
        node_status.local_node.name,
        node_status.network.domain,
        node_status.local_node.ipv4,
        output::format_interface_phrase(&node_status.interface)
    ));
    let warnings = node_status.iter_warnings().zip(&node_status.warnings);
    for (_, warning) in
        warnings.filter(|(warning, _)| matches!(warning, Warning::ConfigFallback { .. }))
    {
        output::print_notice(&format!("Warning: {warning}."));
    }
}
