//! The options of a node, and the ways to start one.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};

use super::node::Node;
use crate::daemon::operations::init::{self, InitOptions};
use crate::daemon::operations::join::{self, JoinOptions};
use crate::daemon::operations::new_node::{NodeMode, NodeOptions};
use crate::daemon::store::directories::NodeDirectories;
use crate::daemon::store::{StateStore, config_file, networks};
use crate::os::clock;
use crate::roster::name::Name;

const DEFAULT_JOIN_TIMEOUT: Duration = Duration::from_secs(15);
/// The range from which a new node's `listen_port` is drawn. The range excludes the daemon's
/// default port and the kernel's ephemeral ports.
const LISTEN_PORT_RANGE: Range<u16> = 10_000..26_000;
const MAX_PORT_ATTEMPTS: usize = 64;

/// Configures and starts a [`Node`].
///
/// A node keeps its keys, its roster and its `config.toml` in one directory, so it is the same member
/// each time that it starts from there. Only one node can use a directory at a time.
#[derive(Clone)]
#[must_use]
pub struct NodeBuilder {
    directory: PathBuf,
    member_name: Option<String>,
    config_settings: Vec<(String, String)>,
    join_timeout: Duration,
}

fn parse_builder_name_argument(parameter_name: &str, name_text: &str) -> io::Result<Name> {
    name_text.parse().map_err(|error| {
        io::Error::new(
            ErrorKind::InvalidInput,
            format!("invalid {parameter_name}: {error}"),
        )
    })
}

/// Picks a free UDP port at random, so that nodes that are created at the same time, or while
/// another node is stopped, do not get the same port.
fn pick_listen_port() -> u16 {
    let mut rng = clock::create_rng();
    let port_count = LISTEN_PORT_RANGE.end - LISTEN_PORT_RANGE.start;
    let candidate_ports = std::iter::repeat_with(|| {
        LISTEN_PORT_RANGE.start + u16::from_be_bytes(rng.generate_bytes()) % port_count
    });
    networks::find_free_port(candidate_ports.take(MAX_PORT_ATTEMPTS), &[])
}

fn get_embedded_node_options() -> NodeOptions {
    NodeOptions {
        node_mode: NodeMode::Embedded,
        http_proxy_url: None,
    }
}

impl NodeBuilder {
    /// Creates a builder for the node in `directory`, which is created if it does not exist.
    pub fn new(directory: impl Into<PathBuf>) -> Self {
        Self {
            directory: directory.into(),
            member_name: None,
            config_settings: Vec::new(),
            join_timeout: DEFAULT_JOIN_TIMEOUT,
        }
    }

    /// Sets the name that a new member gets. The default is the invite's, or else the host name.
    pub fn member_name(mut self, name: impl Into<String>) -> Self {
        self.member_name = Some(name.into());
        self
    }

    /// Stores a config key before the node starts, as `hopvine set KEY VALUE` does. For example,
    /// `setting("peers", "vpn.example.org")`.
    pub fn setting(
        mut self,
        config_key: impl Into<String>,
        config_value: impl Into<String>,
    ) -> Self {
        self.config_settings
            .push((config_key.into(), config_value.into()));
        self
    }

    /// Sets how long [`join_network`](Self::join_network) waits for the inviter. The default is 15 s.
    pub fn join_timeout(mut self, timeout: Duration) -> Self {
        self.join_timeout = timeout;
        self
    }

    /// Creates the network named `network_name`, with this node as its admin, and starts the node.
    /// If the directory already holds a member of a network with that name, it starts that member.
    pub async fn create_network(self, network_name: &str) -> io::Result<Node> {
        let network_name = parse_builder_name_argument("network name", network_name)?;
        let member_name = self.parse_member_name()?;
        Node::spawn_packet_thread(move || {
            let directories = self.get_directories()?;
            let state_store = StateStore::new(&directories);
            if state_store.has_identity_file() {
                let existing_network_name = state_store
                    .load_enrolled_membership()?
                    .roster
                    .network_definition
                    .name
                    .clone();
                ensure!(
                    existing_network_name == network_name,
                    "{} holds a member of the network {existing_network_name}, not {network_name}",
                    directories.state_directory.display()
                );
            }
            self.write_settings(&directories)?;
            if !state_store.has_identity_file() {
                let init_options = InitOptions {
                    network_name,
                    node_name: member_name,
                    ipv4_range: None,
                    node_options: get_embedded_node_options(),
                    start_daemon: false,
                    use_wifi: false,
                };
                init::create_network(&directories, init_options, &mut |_| {})?;
            }
            Ok(directories)
        })
        .await
    }

    /// Joins a network with `invite_text`, which is an invite or a pairing code, and starts the
    /// node. If the directory already holds a member, it starts that member and leaves
    /// `invite_text` unused, unless that is an invite to another network, which is an error.
    pub async fn join_network(self, invite_text: &str) -> io::Result<Node> {
        let invite_text = invite_text.to_owned();
        let member_name = self.parse_member_name()?;
        Node::spawn_packet_thread(move || {
            let directories = self.get_directories()?;
            let state_store = StateStore::new(&directories);
            if state_store.has_identity_file() {
                join::require_same_network(&directories, &invite_text)?;
            }
            self.write_settings(&directories)?;
            if !state_store.has_identity_file() {
                let join_options = JoinOptions {
                    invite_text,
                    node_name: member_name,
                    peers: Vec::new(),
                    timeout: self.join_timeout,
                    retry_after_timeout: false,
                    node_options: get_embedded_node_options(),
                    start_daemon: false,
                    use_wifi: false,
                };
                join::join_network(&directories, join_options, &mut |_| {})?;
            }
            Ok(directories)
        })
        .await
    }

    /// Starts the member that the directory holds. It fails with [`ErrorKind::NotFound`] if there is
    /// none.
    pub async fn start(self) -> io::Result<Node> {
        Node::spawn_packet_thread(move || {
            let directories = self.get_directories()?;
            if !StateStore::new(&directories).has_identity_file() {
                let error_message = format!(
                    "{} holds no member of a network",
                    directories.state_directory.display()
                );
                return Err(io::Error::new(ErrorKind::NotFound, error_message).into());
            }
            self.write_settings(&directories)?;
            Ok(directories)
        })
        .await
    }

    /// Like [`start`](Self::start), but if the directory holds no member, it waits until one is
    /// enrolled there, as by `hopvine --dir DIRECTORY join INVITE --no-up`. Dropping the future ends
    /// the wait.
    pub async fn start_when_enrolled(self) -> io::Result<Node> {
        Node::spawn_packet_thread(move || {
            let directories = self.get_directories()?;
            self.write_settings(&directories)?;
            Ok(directories)
        })
        .await
    }

    fn parse_member_name(&self) -> io::Result<Option<Name>> {
        let member_name = self.member_name.as_deref();
        member_name
            .map(|member_name| parse_builder_name_argument("member name", member_name))
            .transpose()
    }

    fn get_directories(&self) -> anyhow::Result<NodeDirectories> {
        NodeDirectories::from_single_directory(&self.directory)
            .with_context(|| format!("invalid directory {:?}", self.directory))
    }

    /// Writes the builder's settings to the config file, after the defaults for a new node.
    fn write_settings(&self, directories: &NodeDirectories) -> anyhow::Result<()> {
        let _state_lock = directories.lock_state()?;
        let _config_lock = config_file::lock_config(directories)?;
        let mut config_changes = Vec::new();
        if !StateStore::new(directories).has_identity_file() {
            config_changes.push(("tun", "false".to_owned()));
            if !directories.config_file_path().exists() {
                config_changes.push(("listen_port", pick_listen_port().to_string()));
            }
        }
        let config_settings = self.config_settings.iter();
        config_changes.extend(
            config_settings
                .map(|(config_key, config_value)| (config_key.as_str(), config_value.clone())),
        );
        if !config_changes.is_empty()
            && let (Some(config_text), _) =
                config_file::load_config_with_changes(directories, &config_changes)?
        {
            config_file::write_config(directories, &config_text)?;
        }
        Ok(())
    }
}
