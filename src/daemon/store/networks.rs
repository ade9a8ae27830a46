//! Support for several networks on one machine. The first network uses the system's default
//! directories, and each additional network uses subdirectories of them.

use super::StateStore;
use super::config_file;
use super::directories::NodeDirectories;
use crate::api::config::DEFAULT_PORT;
use crate::os::udp::UdpSocketSet;
use crate::roster::name::Name;

/// Returns the directories of each network of which this machine is a member, starting with the
/// first network.
pub fn list_system_networks() -> Vec<NodeDirectories> {
    let directory_entries = std::fs::read_dir(NodeDirectories::additional_networks_path())
        .into_iter()
        .flatten()
        .flatten();
    let mut network_directory_labels: Vec<Name> = directory_entries
        .filter_map(|directory_entry| directory_entry.file_name().to_str()?.parse().ok())
        .collect();
    network_directory_labels.sort();
    let candidate_node_directories = [None]
        .into_iter()
        .chain(network_directory_labels.into_iter().map(Some))
        .map(NodeDirectories::for_system);
    candidate_node_directories
        .filter(|directories| StateStore::new(directories).has_identity_file())
        .collect()
}

/// Returns the machine's nodes and the user's node. Commands apply to the first entry: a system
/// node for root, and the user's node for any other user.
pub fn list_accessible_networks() -> Vec<NodeDirectories> {
    let mut network_directories = list_system_networks();
    if let Some(user_network) = find_user_network() {
        network_directories.insert(
            if crate::os::privileges::check_privileges().is_ok() {
                network_directories.len()
            } else {
                0
            },
            user_network,
        );
    }
    network_directories
}

/// Returns the directories of the current user's node if that node has joined a network, or if the
/// node has a config and the user is unprivileged on a machine with no system node.
fn find_user_network() -> Option<NodeDirectories> {
    let directories = NodeDirectories::for_current_user().ok()?;
    let has_user_config = || {
        directories.config_file_path().exists()
            && crate::os::privileges::check_privileges().is_err()
            && list_system_networks().is_empty()
    };
    (StateStore::new(&directories).has_identity_file() || has_user_config()).then_some(directories)
}

/// Returns the first of `candidate_ports` that none of `other_network_directories` is configured to
/// use and that can be bound, or 0 if there is none.
pub fn find_free_port(
    candidate_ports: impl IntoIterator<Item = u16>,
    other_network_directories: &[NodeDirectories],
) -> u16 {
    let used_ports: Vec<u16> = other_network_directories
        .iter()
        .filter_map(|other_network_directories| {
            Some(
                config_file::load_config(other_network_directories)
                    .ok()?
                    .listen_port,
            )
        })
        .collect();
    let mut unused_ports = candidate_ports
        .into_iter()
        .filter(|port| !used_ports.contains(port));
    unused_ports
        .find(|port| UdpSocketSet::listen(*port, false).is_ok())
        .unwrap_or(0)
}

/// Chooses the directories for the additional network `network_name`, and the settings that avoid
/// conflicts with `other_network_directories`.
pub fn allocate_network_directories(
    network_name: &Name,
    other_network_directories: &[NodeDirectories],
) -> (NodeDirectories, Vec<(&'static str, String)>) {
    let is_network_label_unused = |network_label: &Name| {
        !other_network_directories
            .iter()
            .any(|other_network_directories| {
                other_network_directories.network_label.as_ref() == Some(network_label)
                    || get_network_name(other_network_directories).as_ref() == Some(network_label)
            })
    };
    let numbered_network_labels =
        (2..u32::MAX).map(|suffix_number| network_name.with_suffix(&suffix_number.to_string()));
    let network_label = [network_name.clone()]
        .into_iter()
        .chain(numbered_network_labels)
        .find(is_network_label_unused);
    let other_configs: Vec<_> = other_network_directories
        .iter()
        .filter_map(|other_network_directories| {
            config_file::load_config(other_network_directories).ok()
        })
        .collect();
    let listen_port = find_free_port(DEFAULT_PORT + 1..u16::MAX, other_network_directories);
    let mut config_changes = vec![("listen_port", listen_port.to_string())];
    // Name registration is disabled, because two networks with the same name would overwrite each
    // other's DNS names.
    if network_label.as_ref() != Some(network_name) {
        config_changes.push(("names", "false".to_owned()));
    }
    // Firewall rules refer to the interface by name, so the name must not depend on which network
    // starts first.
    let is_interface_name_unused = |interface_name: &String| {
        crate::os::get_interface_index(interface_name).is_none()
            && !other_configs
                .iter()
                .any(|config| config.interface.as_ref() == Some(interface_name))
    };
    let interface_name = (1..u16::MAX)
        .map(|interface_name_suffix| format!("hopvine{interface_name_suffix}"))
        .find(is_interface_name_unused);
    config_changes.extend(
        interface_name
            .filter(|_| crate::os::SUPPORTS_CUSTOM_INTERFACE_NAMES)
            .map(|interface_name| ("interface", interface_name)),
    );
    (NodeDirectories::for_system(network_label), config_changes)
}

/// Returns the name by which `--network` selects this network. The first network's name can be read
/// only by root, or from its daemon.
pub fn get_network_name(directories: &NodeDirectories) -> Option<Name> {
    let read_stored_name = || {
        Some(
            StateStore::new(directories)
                .load_enrolled_membership()
                .ok()?
                .roster
                .network_definition
                .name
                .clone(),
        )
    };
    directories.network_label.clone().or_else(read_stored_name)
}
