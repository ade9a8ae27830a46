//! Finds multicast groups that a program has joined on another interface but not on the mesh
//! interface.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::api::response::OffMeshGroup;
use crate::ip::group_listeners::needs_multicast_tree;
use crate::link::BEACON_GROUP;
use crate::os::{self, HostNetworkState};

pub fn find_off_mesh_groups(
    mesh_interface_name: &str,
    host_network_state: &HostNetworkState,
) -> Vec<OffMeshGroup> {
    let Some(mesh_groups) =
        os::get_interface_index(mesh_interface_name).map(os::list_joined_groups)
    else {
        return Vec::new();
    };
    let mut interfaces_by_group: BTreeMap<IpAddr, Vec<String>> = BTreeMap::new();
    for interface in &host_network_state.interfaces {
        for group in os::list_joined_groups(interface.index) {
            if needs_multicast_tree(group) && group != BEACON_GROUP && !mesh_groups.contains(&group)
            {
                interfaces_by_group
                    .entry(group)
                    .or_default()
                    .push(interface.name.clone());
            }
        }
    }
    interfaces_by_group
        .into_iter()
        .map(|(group, interfaces)| OffMeshGroup { group, interfaces })
        .collect()
}

/// Describes `off_mesh_groups`, which programs have joined only outside the mesh, and how to make a
/// program join them on `mesh_interface_name`. Returns `None` if `off_mesh_groups` is empty.
pub fn describe_off_mesh_groups(
    off_mesh_groups: &[OffMeshGroup],
    mesh_interface_name: &str,
    is_lan_mode_enabled: bool,
) -> Option<String> {
    let group_descriptions: Vec<String> = off_mesh_groups
        .iter()
        .map(|off_mesh_group| {
            format!(
                "{} on {}",
                off_mesh_group.group,
                off_mesh_group.interfaces.join(" and ")
            )
        })
        .collect();
    let remedy_text = if is_lan_mode_enabled {
        format!(
            "restart the program if it is older than {mesh_interface_name}, or else tell it to use {mesh_interface_name}"
        )
    } else {
        format!(
            "tell the program to use {mesh_interface_name}, or turn on `lan_mode` and restart the program"
        )
    };
    (!group_descriptions.is_empty()).then(|| {
        format!(
            "programs here have joined {}, but not on the mesh. For a group that should cross it, {remedy_text}",
            group_descriptions.join(", ")
        )
    })
}
