//! Resolves a router's link-layer address through the kernel's neighbour table.

use std::net::IpAddr;
use std::time::Duration;

use futures_util::TryStreamExt;
use rtnetlink::Handle;
use rtnetlink::packet_route::neighbour::{NeighbourAttribute, NeighbourFlags, NeighbourState};

const NEIGHBOUR_CACHE_POLL_INTERVAL: Duration = Duration::from_millis(10);
const MAX_NEIGHBOUR_CACHE_POLLS: usize = 50;

/// Returns the link-layer address of `router_address` on the interface `interface_index`. If the
/// kernel has none cached, this starts ARP or neighbour discovery and waits up to half a second.
pub async fn resolve_link_layer_address(
    netlink_handle: &Handle,
    interface_index: u32,
    router_address: IpAddr,
) -> Option<Vec<u8>> {
    if let Some(address) =
        get_cached_link_layer_address(netlink_handle, interface_index, router_address).await
    {
        return Some(address);
    }
    let netlink_neighbour_message = rtnetlink::NeighbourMessageBuilder::new()
        .ifindex(interface_index)
        .destination(router_address)
        .state(NeighbourState::empty())
        .flags(NeighbourFlags::Use)
        .build();
    netlink_handle
        .neighbour()
        .replace(netlink_neighbour_message)
        .execute()
        .await
        .ok()?;
    for _ in 0..MAX_NEIGHBOUR_CACHE_POLLS {
        tokio::time::sleep(NEIGHBOUR_CACHE_POLL_INTERVAL).await;
        if let Some(address) =
            get_cached_link_layer_address(netlink_handle, interface_index, router_address).await
        {
            return Some(address);
        }
    }
    None
}

/// Returns the cached link-layer address of `router_address`. The link-layer address is empty on an
/// interface with no link layer.
async fn get_cached_link_layer_address(
    netlink_handle: &Handle,
    interface_index: u32,
    router_address: IpAddr,
) -> Option<Vec<u8>> {
    let netlink_request = netlink_handle
        .neighbour()
        .lookup(interface_index, router_address);
    let kernel_neighbour_entry = std::pin::pin!(netlink_request.execute())
        .try_next()
        .await
        .ok()??;
    kernel_neighbour_entry
        .attributes
        .into_iter()
        .find_map(|neighbour_attribute| match neighbour_attribute {
            NeighbourAttribute::LinkLayerAddress(address) => Some(address),
            _ => None,
        })
}
