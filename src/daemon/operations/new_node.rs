//! The steps that `init`, `join` and `restore` share: choosing the directories and the config for a
//! new membership, and storing it.

use std::net::{Ipv4Addr, SocketAddr};

use ipnet::{IpNet, Ipv4Net};

use crate::api::config::{DEFAULT_PORT, NodeConfig};
use crate::daemon::store::directories::NodeDirectories;
use crate::daemon::store::{StateStore, config_file, networks};
use crate::daemon::transport::websocket::http_proxy::{
    read_no_proxy_from_environment, read_proxy_from_environment,
};
use crate::node::PersistedState;
use crate::os::HostNetworkState;
use crate::roster::keys::{NetworkFingerprint, derive_network_fingerprint};
use crate::roster::membership::LocalMembership;
use crate::roster::name::Name;
use crate::roster::subnet::prefixes_overlap;

const DEFAULT_SOCKS_PORT: u16 = 1080;

/// The minimum prefix length of a host route that counts as an address range in use. Shorter routes
/// are ignored, because another VPN, for example, may route two /1 prefixes.
const MIN_USED_PREFIX_LEN: u8 = 8;

/// Config keys and their new values, in the syntax of `hopvine set`.
type ConfigKeyValues = Vec<(&'static str, String)>;

/// How programs on this machine reach the mesh through a new node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum NodeMode {
    /// Programs reach the mesh as an existing config file specifies, and otherwise through a TUN
    /// interface. A per-user node has no privileges, so it uses `Proxy` instead.
    #[default]
    Default,
    /// Programs reach the mesh through an interface that emulates an Ethernet LAN.
    EmulatedLan,
    /// Programs reach the mesh through a SOCKS and HTTP proxy on loopback. There is no interface.
    Proxy,
    /// The embedding application reaches the mesh through the library's in-process sockets. There
    /// is no interface and no proxy.
    Embedded,
}

#[derive(Clone, Default)]
pub struct NodeOptions {
    pub node_mode: NodeMode,
    /// The URL of an HTTP proxy through which to reach members where UDP is blocked.
    pub http_proxy_url: Option<String>,
}

/// The membership that an `init`, `join` or `restore` results in.
#[derive(Clone, Debug)]
pub struct NewMembership {
    /// The node's directories. They differ from the requested ones if those already belong to
    /// another of the machine's networks.
    pub directories: NodeDirectories,
    pub network_name: Name,
    pub ipv4_range: Ipv4Net,
    pub node_name: Name,
    pub ipv4: Ipv4Addr,
    /// The address of the node's SOCKS proxy, if it has one.
    pub socks_address: Option<SocketAddr>,
    /// Whether the node rejects new inbound flows until other members confirm its roster, as after
    /// a restore.
    pub is_roster_unconfirmed: bool,
    pub network_conflicts: Vec<NetworkConflict>,
    /// Whether an earlier run of the same operation stored the membership.
    pub is_preexisting: bool,
}

impl NewMembership {
    pub(super) fn new(
        directories: NodeDirectories,
        membership: &LocalMembership,
        config: &NodeConfig,
    ) -> Self {
        let network_record = &membership.roster.network_definition;
        let local_member = membership.get_local_member();
        Self {
            network_conflicts: find_network_conflicts(
                &directories,
                &network_record.name,
                network_record.ipv4_range,
            ),
            directories,
            network_name: network_record.name.clone(),
            ipv4_range: network_record.ipv4_range,
            node_name: local_member.name.clone(),
            ipv4: local_member.ipv4,
            socks_address: config.socks_listen.map(|address| address.0),
            is_roster_unconfirmed: membership.restore_state.is_some(),
            is_preexisting: false,
        }
    }
}

/// A conflict between a new network and another network of this machine.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NetworkConflict {
    /// Both networks have the same name, so name resolution is disabled for the new network.
    SameName,
    /// The new network's IPv4 range overlaps the `ipv4_range` of the existing `network_name`.
    OverlappingRange {
        network_name: Name,
        ipv4_range: Ipv4Net,
    },
}

/// The directories and config for a new membership. Nothing is written until `store_membership`.
pub(super) struct NewNodePlan {
    pub directories: NodeDirectories,
    pub config: NodeConfig,
    config_text: Option<String>,
}

/// Returns the directories of every system network if `directories` are the system's, and otherwise
/// only `directories`.
pub fn list_network_directories(directories: &NodeDirectories) -> Vec<NodeDirectories> {
    if directories.is_system {
        networks::list_system_networks()
    } else {
        vec![directories.clone()]
    }
}

/// Returns the default node name, which is derived from the host name.
pub(super) fn get_default_node_name() -> Name {
    Name::from_hostname(&crate::os::get_hostname().unwrap_or_default())
}

/// Returns the IPv4 ranges that the host's routes show to be in use.
pub(super) fn list_ipv4_ranges_in_use(host_network_state: &HostNetworkState) -> Vec<Ipv4Net> {
    let prefixes = host_network_state.routed_prefixes.iter();
    prefixes
        .filter_map(|prefix| match prefix {
            IpNet::V4(ipv4_range) if ipv4_range.prefix_len() >= MIN_USED_PREFIX_LEN => {
                Some(*ipv4_range)
            }
            _ => None,
        })
        .collect()
}

/// Fails if `directories` are not the system directories and already hold a membership, or if this
/// machine already belongs to the network with `network_fingerprint`.
pub(super) fn require_not_member(
    directories: &NodeDirectories,
    network_fingerprint: &NetworkFingerprint,
) -> anyhow::Result<()> {
    for directories in list_network_directories(directories) {
        let state_store = StateStore::new(&directories);
        let membership = state_store.load_enrolled_membership().ok();
        if !directories.is_system
            || membership.is_none_or(|existing_membership| {
                derive_network_fingerprint(&existing_membership.roster.root_public_key)
                    == *network_fingerprint
            })
        {
            state_store.require_no_membership()?;
        }
    }
    Ok(())
}

impl NewNodePlan {
    pub fn new(
        requested_directories: &NodeDirectories,
        node_options: &NodeOptions,
        network_name: &Name,
    ) -> anyhow::Result<Self> {
        let (directories, mut config_changes) =
            match &list_network_directories(requested_directories)[..] {
                other_networks @ [_, ..] if requested_directories.is_system => {
                    networks::allocate_network_directories(network_name, other_networks)
                }
                _ => (requested_directories.clone(), Vec::new()),
            };
        StateStore::new(&directories).require_no_membership()?;
        config_changes.extend(list_mode_config_changes(
            &directories,
            node_options.node_mode,
        )?);
        // Another node on this machine may be using the default port. For a node with an interface
        // in a directory of its own, the port is left to the user.
        if directories.network_label.is_none()
            && (matches!(node_options.node_mode, NodeMode::Proxy | NodeMode::Embedded)
                || directories.is_per_user
                || directories.is_system)
        {
            let free_port =
                networks::find_free_port(DEFAULT_PORT..u16::MAX, &networks::list_system_networks());
            let (_, config) = config_file::load_config_with_changes(&directories, &config_changes)?;
            if config.listen_port == DEFAULT_PORT && free_port != DEFAULT_PORT {
                config_changes.push(("listen_port", free_port.to_string()));
            }
        }
        config_changes.extend(list_proxy_config_changes(
            &directories,
            node_options.http_proxy_url.clone(),
        ));
        let (config_text, config) =
            config_file::load_config_with_changes(&directories, &config_changes)?;
        Ok(Self {
            directories,
            config,
            config_text,
        })
    }

    /// Writes the config and `persisted_state`.
    pub fn store_membership(
        self,
        persisted_state: &PersistedState,
    ) -> anyhow::Result<NewMembership> {
        let _lock = self.directories.lock_state()?;
        if let Some(config_text) = &self.config_text {
            config_file::write_config(&self.directories, config_text)?;
        }
        StateStore::new(&self.directories).create_membership(persisted_state)?;
        Ok(NewMembership::new(
            self.directories,
            &persisted_state.membership,
            &self.config,
        ))
    }
}

fn list_mode_config_changes(
    directories: &NodeDirectories,
    node_mode: NodeMode,
) -> anyhow::Result<ConfigKeyValues> {
    let mut config_changes = Vec::new();
    if node_mode == NodeMode::EmulatedLan {
        config_changes.push(("lan_mode", "true".to_owned()));
    }
    if node_mode == NodeMode::Embedded {
        config_changes.push(("tun", "false".to_owned()));
    } else if node_mode == NodeMode::Proxy || directories.is_per_user {
        config_changes.push(("tun", "false".to_owned()));
        let (_, config) = config_file::prepare_config_edit(directories, "tun", "false")?;
        // Another program may be using the default SOCKS port.
        let is_port_free = |port: &u16| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok();
        if config.socks_listen.is_none()
            && let Some(port) = (DEFAULT_SOCKS_PORT..u16::MAX).find(is_port_free)
        {
            config_changes.push(("socks_listen", format!("127.0.0.1:{port}")));
        }
    }
    Ok(config_changes)
}

/// Returns the settings for `requested_proxy`. A service does not inherit this process's
/// environment, so for a service the environment's proxy settings are stored too.
fn list_proxy_config_changes(
    directories: &NodeDirectories,
    requested_proxy: Option<String>,
) -> ConfigKeyValues {
    let has_system_service = directories.has_service();
    let environment_proxy = read_proxy_from_environment().filter(|_| has_system_service);
    let Some(proxy_url) = requested_proxy.or(environment_proxy) else {
        return Vec::new();
    };
    let mut config_changes = vec![("proxy", proxy_url)];
    let no_proxy = read_no_proxy_from_environment();
    if has_system_service && !no_proxy.is_empty() {
        config_changes.push(("no_proxy", no_proxy.join(",")));
    }
    config_changes
}

fn find_network_conflicts(
    directories: &NodeDirectories,
    network_name: &Name,
    ipv4_range: Ipv4Net,
) -> Vec<NetworkConflict> {
    let other_memberships = list_network_directories(directories)
        .into_iter()
        .filter(|other_network_directories| {
            other_network_directories.state_directory != directories.state_directory
        })
        .filter_map(|other_network_directories| {
            StateStore::new(&other_network_directories)
                .load_enrolled_membership()
                .ok()
        });
    let mut network_conflicts = Vec::new();
    for membership in other_memberships {
        let other_network_definition = &membership.roster.network_definition;
        if other_network_definition.name == *network_name {
            network_conflicts.push(NetworkConflict::SameName);
        }
        if prefixes_overlap(
            other_network_definition.ipv4_range.into(),
            ipv4_range.into(),
        ) {
            network_conflicts.push(NetworkConflict::OverlappingRange {
                network_name: other_network_definition.name.clone(),
                ipv4_range: other_network_definition.ipv4_range,
            });
        }
    }
    network_conflicts
}
