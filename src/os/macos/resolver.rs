//! Registers the daemon as one domain's DNS server, with a file in `/etc/resolver` (`resolver(5)`).
//! With an exit node, all other queries are sent to the daemon too.

use std::net::Ipv4Addr;
use std::path::Path;

pub use crate::os::unfiltered::{REDIRECTS_LINK_LOCAL, redirect_link_local_dns};
use crate::os::{SystemDnsConfig, run_tool};
use crate::wire::NodeId;

const RESOLVER_DIRECTORY: &str = "/etc/resolver";
const RESOLVER_FILE_MARKER: &str = "# Written by Hopvine, and removed when it stops.\n";

/// Registers the node's DNS server. Only the domain gets a resolver file; reverse lookups are left
/// to the system.
pub fn register_dns_server(dns_config: &SystemDnsConfig) -> anyhow::Result<()> {
    let SystemDnsConfig {
        node: node_id,
        server: server_ip,
        ..
    } = *dns_config;
    set_default_dns_server(node_id, dns_config.handles_all_queries.then_some(server_ip))?;
    let resolver_file_path = Path::new(RESOLVER_DIRECTORY).join(&dns_config.domain);
    if dns_config.zones.is_empty() {
        remove_resolver_file(node_id, &resolver_file_path);
        return Ok(());
    }
    anyhow::ensure!(
        !resolver_file_path.exists() || file_starts_with(&resolver_file_path, RESOLVER_FILE_MARKER),
        "{} exists and was not written by Hopvine",
        resolver_file_path.display()
    );
    std::fs::create_dir_all(RESOLVER_DIRECTORY)?;
    let macos_resolver_file_text = format!(
        "{}nameserver {server_ip}\n",
        format_resolver_file_header(node_id)
    );
    Ok(std::fs::write(
        resolver_file_path,
        macos_resolver_file_text,
    )?)
}

fn format_resolver_file_header(node_id: NodeId) -> String {
    format!("{RESOLVER_FILE_MARKER}# Node {node_id}\n")
}

/// Returns the node's key in the system configuration dynamic store, which does not persist across
/// a reboot.
fn format_store_key(node_id: NodeId) -> String {
    format!("State:/Network/Service/hopvine.{node_id}/DNS")
}

/// Sets or removes the default DNS server. A resolver that matches the empty domain receives every
/// query, ahead of the network's resolver.
fn set_default_dns_server(node_id: NodeId, server_ip: Option<Ipv4Addr>) -> anyhow::Result<()> {
    let dynamic_store_key = format_store_key(node_id);
    let scutil_script = match server_ip {
        Some(server_ip) => format!(
            "d.init\nd.add ServerAddresses * {server_ip}\nd.add SupplementalMatchDomains * \"\"\nset {dynamic_store_key}\n"
        ),
        None => format!("remove {dynamic_store_key}\n"),
    };
    run_tool("scutil", &[], &scutil_script).map(drop)
}

pub fn is_dns_server_registered(dns_config: &SystemDnsConfig) -> bool {
    let resolver_file_path = Path::new(RESOLVER_DIRECTORY).join(&dns_config.domain);
    let is_default_server = || {
        run_tool(
            "scutil",
            &[],
            &format!("show {}\n", format_store_key(dns_config.node)),
        )
        .is_ok_and(|scutil_output| scutil_output.contains(&dns_config.server.to_string()))
    };
    (dns_config.zones.is_empty()
        || file_starts_with(
            &resolver_file_path,
            &format_resolver_file_header(dns_config.node),
        ))
        && (!dns_config.handles_all_queries || is_default_server())
}

pub fn unregister_dns_server(node_id: NodeId, _interface: Option<&str>, mesh_domain: &str) {
    set_default_dns_server(node_id, None).ok();
    remove_resolver_file(node_id, &Path::new(RESOLVER_DIRECTORY).join(mesh_domain));
}

fn remove_resolver_file(node_id: NodeId, resolver_file_path: &Path) {
    if file_starts_with(resolver_file_path, &format_resolver_file_header(node_id)) {
        std::fs::remove_file(resolver_file_path).ok();
    }
}

fn file_starts_with(file_path: &Path, expected_text_prefix: &str) -> bool {
    std::fs::read_to_string(file_path)
        .is_ok_and(|file_text| file_text.starts_with(expected_text_prefix))
}

/// A resolver file provides no search domain, so unqualified names need the hosts file.
pub fn may_shadow_single_label_names(_domain: &str) -> bool {
    true
}

/// Every program on macOS uses the system resolver.
pub fn is_system_resolver_in_use() -> bool {
    true
}
