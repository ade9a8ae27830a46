//! Selects among the networks that a machine belongs to, and lists them.

use anyhow::bail;
use serde_json::json;

use super::{CommandContext, output};
use crate::api::error::{ApiError, ErrorCode};
use crate::api::request::GetStatus;
use crate::daemon::control::client;
use crate::daemon::store::directories::NodeDirectories;
use crate::daemon::store::networks;
use crate::roster::name::Name;

pub fn get_network_name(directories: &NodeDirectories) -> Option<Name> {
    let query_daemon = || {
        client::send_request(directories, &GetStatus::default())
            .ok()?
            .network
            .name
            .parse()
            .ok()
    };
    networks::get_network_name(directories).or_else(query_daemon)
}

fn format_network_names(all_network_directories: &[NodeDirectories]) -> String {
    output::format_list(
        &all_network_directories
            .iter()
            .filter_map(get_network_name)
            .collect::<Vec<_>>(),
    )
}

/// Returns the directories of the network `requested_name`, or of the first network if it is
/// `None`.
pub fn select_network(requested_name: Option<&Name>) -> anyhow::Result<NodeDirectories> {
    let all_network_directories = networks::list_accessible_networks();
    let Some(requested_name) = requested_name else {
        return Ok(all_network_directories
            .into_iter()
            .next()
            .unwrap_or_else(|| NodeDirectories::for_system(None)));
    };
    // Additional networks are tried first, because their names are known without querying a daemon.
    let mut candidate_network_directories = all_network_directories.clone();
    candidate_network_directories.sort_by_key(|network_directories| {
        (
            network_directories.network_label.is_none(),
            network_directories.is_per_user,
        )
    });
    match candidate_network_directories
        .iter()
        .find(|network_directories| {
            get_network_name(network_directories).as_ref() == Some(requested_name)
        }) {
        Some(matching_network) => Ok(matching_network.clone()),
        None => bail!(ApiError::new(
            ErrorCode::NoMembership,
            format!(
                "this machine is in no network called {requested_name}. It is in: {}",
                format_network_names(&all_network_directories)
            )
        )),
    }
}

fn list_visible_mesh_networks(command_context: &CommandContext) -> Vec<NodeDirectories> {
    if command_context.directories.is_system || command_context.directories.is_per_user {
        networks::list_accessible_networks()
    } else {
        vec![command_context.directories.clone()]
    }
}

/// Returns an error if this machine belongs to several networks and the user selected none.
/// Destructive commands such as `leave` call this function so that they do not act on the wrong
/// network.
pub(super) fn require_explicit_network(command_context: &CommandContext) -> anyhow::Result<()> {
    let all_network_directories = list_visible_mesh_networks(command_context);
    if !command_context.is_network_explicit && all_network_directories.len() > 1 {
        let user_node_hint = if all_network_directories
            .iter()
            .any(|network_directories| network_directories.is_per_user)
        {
            ", or your own node with `--user`"
        } else {
            ""
        };
        bail!(
            "this machine is in several networks: {}. Say which with `--network NAME`{user_node_hint}",
            format_network_names(&all_network_directories)
        );
    }
    Ok(())
}

/// Prints the name of the network that a command applies to, if the machine belongs to several
/// networks and the user selected none.
pub(super) fn print_default_network_notice(command_context: &CommandContext) {
    if !command_context.is_network_explicit
        && list_visible_mesh_networks(command_context).len() > 1
        && let Some(network_name) = get_network_name(&command_context.directories)
    {
        output::print_notice(&format!(
            "In {network_name}. For another network, add `--network NAME`."
        ));
    }
}

pub(super) fn run(command_context: &CommandContext) -> anyhow::Result<()> {
    let build_network_summary = |directories: &NodeDirectories| {
        let node_status = client::send_request(directories, &GetStatus::default()).ok();
        json!({
            "network": get_network_name(directories),
            "running": client::is_daemon_running(directories),
            "name": node_status.as_ref().map(|status| &status.local_node.name),
            "ipv4": node_status.as_ref().map(|status| status.local_node.ipv4),
            "interface": node_status.as_ref().map(|status| &status.interface).filter(|name| !name.is_empty()),
        })
    };
    let network_summaries: Vec<_> = list_visible_mesh_networks(command_context)
        .iter()
        .map(build_network_summary)
        .collect();
    let build_row = |network_summary: &serde_json::Value| {
        let daemon_state_label = if network_summary["running"] == true {
            "up"
        } else {
            "down"
        };
        let row_cells = ["network", "name", "ipv4", "interface"]
            .map(|json_key| output::format_or_dash(network_summary[json_key].as_str()));
        row_cells
            .into_iter()
            .chain([daemon_state_label.to_owned()])
            .collect()
    };
    command_context.print_result(&json!({ "networks": network_summaries }), |_| {
        output::format_table(
            &["NETWORK", "NAME", "ADDRESS", "INTERFACE", "STATE"],
            network_summaries.iter().map(build_row),
        )
    })
}
