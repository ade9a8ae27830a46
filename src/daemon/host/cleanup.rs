//! Manages the host's network configuration while no daemon is running. Routes and packet filters
//! block mesh traffic from `hopvine up` until `hopvine down`, which removes all of the node's host
//! configuration.

use super::enforcement;
use super::names::{self, MemberNameConfig};
use crate::api::config::NodeConfig;
use crate::daemon::device::{self, PacketDevice};
use crate::daemon::store::directories::NodeDirectories;
use crate::daemon::store::{StateStore, config_file, last_good_config};
use crate::ip::dns;
use crate::node::Node;
use crate::os::host::HostNetwork;
use crate::os::{self, HostPlan, clock, files};
use crate::wire::NodeId;

/// Reverts the host settings that admit inbound traffic: IP forwarding on a gateway, and the node's
/// accept rules in the host firewall.
pub async fn revert_inbound_host_settings(
    host_network_handle: &HostNetwork,
    directories: &NodeDirectories,
    node_id: NodeId,
) -> anyhow::Result<()> {
    let host_network_state = host_network_handle
        .read_network_state(None)
        .await
        .unwrap_or_default();
    let disable_forwarding_result = os::forwarding::disable_forwarding(
        &os::PacketFilterState::default(),
        node_id,
        &host_network_state,
        &directories.forwarding_journal_path(),
    );
    // The error is only logged, because rules cannot have been added to a firewall that cannot be
    // read.
    if let Err(error) = os::firewall::allow_required_flows(node_id, &[]) {
        tracing::debug!("firewall rules were not removed: {error:#}");
    }
    disable_forwarding_result
}

/// Removes all of this node's state from the host. A failure in one step does not skip the others.
pub async fn remove_host_configuration(
    host_network_handle: &HostNetwork,
    directories: &NodeDirectories,
    node_id: NodeId,
    mesh_domain: Option<&str>,
) -> anyhow::Result<()> {
    let packet_filter_state = os::PacketFilterState::default();
    let cleanup_results = [
        mesh_domain.map_or(Ok(()), |mesh_domain| {
            names::withdraw_names(directories, node_id, mesh_domain)
        }),
        revert_inbound_host_settings(host_network_handle, directories, node_id).await,
        // The addresses are removed before the anti-spoof filter that protects them.
        os::interface::remove_interface(node_id).await,
        os::anti_spoof_filter::remove_filter(&packet_filter_state, node_id),
        host_network_handle
            .withdraw_routes(node_id, &HostPlan::default())
            .await,
        os::kill_switch::remove_filter(&packet_filter_state, node_id),
        #[cfg(windows)]
        os::hyper_v::unblock_wsl_traffic(node_id, &directories.wsl_block_marker_path()),
    ];
    cleanup_results.into_iter().collect()
}

/// Removes any state that a daemon has left on the host.
pub fn clean_up_host(directories: &NodeDirectories) -> anyhow::Result<()> {
    let state_store = StateStore::new(directories);
    let membership = state_store.load_enrolled_membership().ok();
    let mesh_domain = membership
        .as_ref()
        .map(|membership| dns::format_mesh_domain(&membership.roster));
    // Without a readable node id, this node's host state cannot be identified.
    let Some(node_id) = membership
        .map(|membership| membership.local_identity.node_id)
        .or_else(|| state_store.read_backup_node_id())
    else {
        return Ok(());
    };
    files::remove(&directories.control_socket_path()).ok();
    clean_up_node(directories, node_id, mesh_domain.as_deref())
}

pub fn clean_up_node(
    directories: &NodeDirectories,
    node_id: NodeId,
    mesh_domain: Option<&str>,
) -> anyhow::Result<()> {
    os::build_runtime()?.block_on(async {
        remove_host_configuration(&HostNetwork::connect()?, directories, node_id, mesh_domain).await
    })
}

/// Returns whether a daemon or [`install_mesh_traffic_block`] has configured the host since the last `down`
/// or boot.
pub fn is_host_configured(node_id: NodeId) -> anyhow::Result<bool> {
    Ok(
        os::build_runtime()?.block_on(os::interface::interface_exists(node_id))?
            || os::kill_switch::is_filter_installed(node_id),
    )
}

/// Updates the routes and packet filters that block mesh traffic, to match the stored config and
/// roster. Does nothing if the node is down. The caller must hold the state directory lock.
pub fn refresh_mesh_traffic_block(directories: &NodeDirectories) -> anyhow::Result<()> {
    match StateStore::new(directories).load_enrolled_membership() {
        Ok(membership) if is_host_configured(membership.local_identity.node_id)? => {
            install_mesh_traffic_block(directories)
        }
        _ => Ok(()),
    }
}

/// Configures the host as the daemon would, so that the mesh's traffic is blocked until a daemon
/// runs. The caller must hold the directory lock.
pub fn install_mesh_traffic_block(directories: &NodeDirectories) -> anyhow::Result<()> {
    let node = load_node(directories)?;
    if !node.config().tun {
        return remove_stale_interface_state(directories, &node);
    }
    let device_result = os::interface::IS_PERSISTENT.then(|| device::create_device(&node));
    // If no interface can be created, routes still block the traffic.
    let interface_name_and_index = device_result
        .iter()
        .flatten()
        .find_map(|packet_device| packet_device.interface_name_and_index());
    apply_traffic_block(directories, &node, interface_name_and_index)?;
    device_result
        .transpose()
        .map(drop::<Option<Box<dyn PacketDevice>>>)
}

/// Blocks mesh traffic like [`install_mesh_traffic_block`], but without an interface. This variant is for
/// use while a suspended daemon holds the directory lock and an interface that will be removed when
/// that daemon exits.
#[cfg(target_os = "linux")]
pub fn block_mesh_traffic_with_routes(directories: &NodeDirectories) -> anyhow::Result<()> {
    apply_traffic_block(directories, &load_node(directories)?, None)
}

/// Removes an earlier run's host state, because with `tun = false` the node needs none.
pub fn remove_stale_interface_state(
    directories: &NodeDirectories,
    node: &Node,
) -> anyhow::Result<()> {
    if directories.is_per_user
        || os::privileges::check_privileges().is_err()
        || !is_host_configured(node.id())?
    {
        return Ok(());
    }
    clean_up_node(
        directories,
        node.id(),
        Some(&dns::format_mesh_domain(node.roster())),
    )
}

fn load_node(directories: &NodeDirectories) -> anyhow::Result<Node> {
    let state_store = StateStore::new(directories);
    let membership = state_store
        .load_membership_read_only()
        .map_or_else(|| state_store.load_enrolled_membership(), Ok)?;
    let config =
        last_good_config::load_config_with_fallback(directories).unwrap_or_else(|_| NodeConfig {
            // If the config is unreadable but may name an exit node, an exit node is assumed, because
            // leaking traffic is worse than blocking it. The blocking rules do not depend on the exit
            // node's name.
            exit_node: config_file::may_specify_exit_node(directories)
                .then(|| membership.get_local_member().name.clone()),
            ..NodeConfig::default()
        });
    let listen_port = config.listen_port;
    Ok(Node::new(
        clock::now(),
        clock::get_wall_time(),
        membership.into(),
        config,
        listen_port,
        clock::create_rng(),
    ))
}

fn apply_traffic_block(
    directories: &NodeDirectories,
    node: &Node,
    interface_name_and_index: Option<(&str, u32)>,
) -> anyhow::Result<()> {
    let (interface_name, interface_index) = interface_name_and_index.unzip();
    let interface_name = interface_name
        .or(node.config().interface.as_deref())
        .unwrap_or("hopvine0");
    os::build_runtime()?.block_on(async {
        let host_network_handle = HostNetwork::connect()?;
        enforcement::apply_host_state_without_daemon(
            &host_network_handle,
            directories,
            node,
            interface_name,
            interface_index,
        )
        .await
    })?;
    persist_names_in_hosts_file(
        directories,
        &MemberNameConfig::from_node(node, interface_name),
    );
    Ok(())
}

/// Writes the member names to the hosts file. systemd-resolved ignores an interface with no
/// carrier, and would otherwise send DNS queries for member names to the LAN.
pub fn persist_names_in_hosts_file(
    directories: &NodeDirectories,
    member_name_config: &MemberNameConfig,
) {
    if let Err(error) = member_name_config.write_hosts_file(directories) {
        tracing::warn!("{error:#}");
    }
}
