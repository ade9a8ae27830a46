//! The options and the messages that `init`, `join` and `restore` share.

use super::output;
use crate::api::remedy::RemedyAction;
use crate::daemon::operations::new_node::{NetworkConflict, NewMembership, NodeMode, NodeOptions};
use crate::daemon::store::directories::NodeDirectories;

#[derive(clap::Args)]
pub struct StartOptions {
    /// Make the mesh look like an Ethernet LAN to programs, and give it their broadcasts and groups
    #[arg(long)]
    lan_mode: bool,
    /// Reach members through this HTTP proxy where UDP is blocked [default: $HTTPS_PROXY]
    #[arg(long, value_name = "URL")]
    proxy: Option<String>,
    /// Make no interface, and need no privilege. Programs reach members through a proxy on this machine
    #[arg(long, conflicts_with = "lan_mode")]
    pub no_root: bool,
}

impl From<StartOptions> for NodeOptions {
    fn from(start_options: StartOptions) -> Self {
        let node_mode = if start_options.no_root {
            NodeMode::Proxy
        } else if start_options.lan_mode {
            NodeMode::EmulatedLan
        } else {
            NodeMode::Default
        };
        Self {
            node_mode,
            http_proxy_url: start_options.proxy,
        }
    }
}

/// Prints how to select and use a new node, and its conflicts with the machine's other networks.
pub(super) fn print_membership_notices(new_membership: &NewMembership) {
    if let Some(network_label) = &new_membership.directories.network_label {
        output::print_notice(&format!(
            "This machine is in another network too, so commands for this one take `--network {network_label}`."
        ));
    }
    if let Some(socks_address) = new_membership.socks_address {
        output::print_notice(&format!(
            "Programs reach members through the proxy at {socks_address}, as in `curl{} -x socks5h://{socks_address} http://MEMBER`.",
            // In Windows PowerShell, `curl` without the suffix is an alias of another command.
            std::env::consts::EXE_SUFFIX
        ));
    }
    for network_conflict in &new_membership.network_conflicts {
        match network_conflict {
            NetworkConflict::SameName => output::print_notice(
                "That one has the same name, so `names` is off in this one. Reach its members by address.",
            ),
            NetworkConflict::OverlappingRange {
                network_name: network,
                ipv4_range: range,
            } => output::print_notice(&format!(
                "{} overlaps {network}'s {range}, so IPv4 there reaches only one of the two networks. IPv6 reaches both.",
                new_membership.ipv4_range
            )),
        }
    }
}

/// Returns the fields that the JSON results of `init`, `join` and `restore` share.
pub(super) fn build_membership_json(membership: &NewMembership) -> serde_json::Value {
    serde_json::json!({
        "network": membership.network_name,
        "name": membership.node_name,
        "ipv4": membership.ipv4,
        "changed": !membership.is_preexisting,
    })
}

/// Prints the notice for a repeated `init` or `join`.
pub(super) fn print_unchanged_notice(membership: &NewMembership) {
    output::print_notice(&format!(
        "This machine is already {}.{}.internal, at {}. The membership is unchanged.",
        membership.node_name, membership.network_name, membership.ipv4
    ));
}

pub(super) fn print_start_hint(directories: &NodeDirectories) {
    output::print_notice(&format!(
        "Start it with {}.",
        directories
            .get_command_formatter()
            .format_backquoted_command(&RemedyAction::Up)
    ));
}
