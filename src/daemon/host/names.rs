//! Makes members' names resolve on the host, through the system's resolver or the hosts file.

use anyhow::Context;

use super::hosts_file::{self, HostsEntry};
use super::progress::DnsRegistrationMethod;
use crate::daemon::store::directories::NodeDirectories;
use crate::ip::dns;
use crate::node::Node;
use crate::os;
use crate::roster::{Member, address};
use crate::wire::NodeId;

#[derive(Clone, PartialEq, Eq)]
pub struct MemberNameConfig {
    pub dns_config: os::SystemDnsConfig,
    hosts_entries: Vec<HostsEntry>,
}

impl MemberNameConfig {
    pub fn from_node(node: &Node, interface_name: &str) -> Self {
        let roster = node.roster();
        let mesh_domain = dns::format_mesh_domain(roster);
        let hostname = os::get_hostname().unwrap_or_default().to_lowercase();
        let build_member_entries = |member: &Member| {
            let member_addresses = dns::list_member_addresses(member, roster, node.id());
            let build_hosts_entry = |address| HostsEntry {
                address,
                name: member.name.clone(),
                has_short_alias: member.name.to_string() != hostname,
            };
            Vec::from_iter(member_addresses.map(build_hosts_entry))
        };
        let dns_zones = std::iter::once(mesh_domain.clone()).chain(dns::list_reverse_zones(roster));
        Self {
            dns_config: os::SystemDnsConfig {
                node: node.id(),
                interface: interface_name.to_owned(),
                server: address::get_mesh_resolver_address(roster.network_definition.ipv4_range),
                zones: dns_zones.filter(|_| node.config().names).collect(),
                handles_all_queries: node.required_kernel_routes().uses_exit_node,
                domain: mesh_domain,
            },
            hosts_entries: roster
                .iter_active_members()
                .flat_map(build_member_entries)
                .collect(),
        }
    }

    pub fn is_enabled(&self) -> bool {
        !self.dns_config.zones.is_empty()
    }

    /// Writes the members' names to the hosts file, regardless of how the system's resolver is
    /// configured.
    pub fn write_hosts_file(&self, directories: &NodeDirectories) -> anyhow::Result<()> {
        let hosts_entries = if self.is_enabled() {
            &self.hosts_entries[..]
        } else {
            &[]
        };
        hosts_file::update_hosts_block(directories, &self.dns_config.domain, hosts_entries)
    }

    /// Makes member names resolve on the host, and returns the mechanism in use (system resolver or
    /// hosts file). `is_resolver_configured` is true if the system resolver already has this DNS
    /// configuration.
    pub fn publish_names(
        &self,
        directories: &NodeDirectories,
        is_resolver_configured: bool,
    ) -> anyhow::Result<DnsRegistrationMethod> {
        let dns_config = &self.dns_config;
        let write_hosts_block = |hosts_entries: &[HostsEntry]| {
            hosts_file::update_hosts_block(directories, &dns_config.domain, hosts_entries)
        };
        let ensure_dns_server_registered = || {
            if is_resolver_configured && os::resolver::is_dns_server_registered(dns_config) {
                Ok(())
            } else {
                os::resolver::register_dns_server(dns_config)
            }
        };
        if !self.is_enabled() {
            if dns_config.handles_all_queries && os::resolver::is_system_resolver_in_use() {
                ensure_dns_server_registered()
                    .context("cannot direct the system's resolver to the exit node")?;
            } else if !is_resolver_configured {
                os::resolver::unregister_dns_server(
                    dns_config.node,
                    Some(&dns_config.interface),
                    &dns_config.domain,
                );
            }
            return write_hosts_block(&[]).map(|()| DnsRegistrationMethod::None);
        }
        match os::resolver::is_system_resolver_in_use().then(ensure_dns_server_registered) {
            // Only the hosts file is certain to be consulted first for single-label names. If it
            // cannot be written, names still resolve through the resolver.
            Some(Ok(())) if os::resolver::may_shadow_single_label_names(&dns_config.domain) => {
                if let Err(error) = write_hosts_block(&self.hosts_entries) {
                    tracing::debug!("{error:#}");
                }
                Ok(DnsRegistrationMethod::Resolver)
            }
            Some(Ok(())) => write_hosts_block(&[]).map(|()| DnsRegistrationMethod::Resolver),
            Some(Err(error)) => write_hosts_block(&self.hosts_entries)
                .map(|()| DnsRegistrationMethod::HostsFile(Some(format!("{error:#}")))),
            None => write_hosts_block(&self.hosts_entries)
                .map(|()| DnsRegistrationMethod::HostsFile(None)),
        }
    }
}

pub fn withdraw_names(
    directories: &NodeDirectories,
    node_id: NodeId,
    mesh_domain: &str,
) -> anyhow::Result<()> {
    os::resolver::unregister_dns_server(node_id, None, mesh_domain);
    hosts_file::update_hosts_block(directories, mesh_domain, &[])
}
