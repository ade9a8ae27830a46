//! Hopvine's changes to the host's network configuration, its requests to the local network (such
//! as port mappings), and the removal of both.

mod addresses;
mod cleanup;
mod desired_state;
mod enforcement;
pub mod firewall;
pub mod groups;
pub mod hosts_file;
pub mod lans;
mod names;
pub mod nat64;
pub mod off_mesh_groups;
pub mod peer_lookup;
pub mod port_mapping;
pub mod progress;
mod reachability;
pub mod reconciler;
pub mod required_flows;

pub use addresses::{list_host_addresses, read_network_state};
#[cfg(target_os = "linux")]
pub use cleanup::block_mesh_traffic_with_routes;
pub use cleanup::{
    clean_up_host, clean_up_node, install_mesh_traffic_block, refresh_mesh_traffic_block,
    remove_stale_interface_state,
};
