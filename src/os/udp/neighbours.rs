//! Lists the kernel's neighbour table: the hosts that this machine has recently resolved by ARP or
//! neighbour discovery.

use std::net::IpAddr;

/// Returns each resolved entry of the neighbour table as an interface index and an address, most
/// recently updated first.
#[cfg(target_os = "linux")]
pub fn list_neighbours() -> anyhow::Result<Vec<(u32, IpAddr)>> {
    use futures_util::TryStreamExt;
    use rtnetlink::packet_route::neighbour::{
        NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
    };

    let netlink_neighbour_entries: Vec<NeighbourMessage> =
        crate::os::build_runtime()?.block_on(async {
            let (netlink_connection, netlink_handle, _) = rtnetlink::new_connection()?;
            tokio::spawn(netlink_connection);
            anyhow::Ok(
                netlink_handle
                    .neighbour()
                    .dump()
                    .execute()
                    .try_collect()
                    .await?,
            )
        })?;
    let unresolved_neighbour_states =
        NeighbourState::Incomplete | NeighbourState::Failed | NeighbourState::NoArp;
    let parse_neighbour_entry = |netlink_neighbour_message: &NeighbourMessage| {
        let (mut address, mut age_since_update) = (None, u32::MAX);
        for neighbour_attribute in &netlink_neighbour_message.attributes {
            match neighbour_attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(ip)) => {
                    address = Some(IpAddr::from(*ip));
                }
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(ip)) => {
                    address = Some(IpAddr::from(*ip));
                }
                NeighbourAttribute::CacheInfo(cache_info) => age_since_update = cache_info.updated,
                _ => {}
            }
        }
        let is_neighbour_resolved = !netlink_neighbour_message
            .header
            .state
            .intersects(unresolved_neighbour_states);
        is_neighbour_resolved.then_some((
            age_since_update,
            netlink_neighbour_message.header.ifindex,
            address?,
        ))
    };
    let mut neighbour_entries: Vec<_> = netlink_neighbour_entries
        .iter()
        .filter_map(parse_neighbour_entry)
        .collect();
    neighbour_entries.sort_unstable();
    Ok(Vec::from_iter(neighbour_entries.into_iter().map(
        |(_, interface_index, address)| (interface_index, address),
    )))
}

/// Returns an empty list. The neighbour table is needed only on Linux, to get replies to a
/// broadcast through connection tracking.
#[cfg(not(target_os = "linux"))]
pub fn list_neighbours() -> anyhow::Result<Vec<(u32, IpAddr)>> {
    Ok(Vec::new())
}
