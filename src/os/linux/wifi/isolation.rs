//! Tests whether an access point relays frames between its stations.
//!
//! An access point repeats each station's broadcast to all its stations, including the sender. One
//! that isolates its stations does not. The sender's kernel discards the repeated frames, but counts
//! their bytes, so the test needs no second machine and no privilege.

use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::time::Duration;

use ipnet::IpNet;
use socket2::{Domain, Socket, Type};

use super::nl80211::Nl80211Client;
use crate::os::HostInterface;

const DISCARD_PORT: u16 = 9;
const ALL_NODES_GROUP: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
const ISOLATION_PROBE_COUNT: usize = 24;
const ISOLATION_PROBE_LEN: usize = 1200;
const CLIENT_ISOLATION_PROBE_INTERVAL: Duration = Duration::from_millis(10);
/// An access point may hold broadcasts until its next DTIM beacon, typically within 300 ms.
const BROADCAST_ECHO_TIMEOUT: Duration = Duration::from_millis(500);

/// Returns the SSID of the access point of `interface`, if `interface` is an associated station.
pub fn find_associated_ssid(interface: &HostInterface) -> Option<Vec<u8>> {
    Nl80211Client::connect()?.query_associated_ssid(interface.index)
}

/// Sends broadcasts on `interface`, and returns whether fewer than half of their bytes came back.
/// Returns `None` if the test could not be run.
pub fn probe_client_isolation(interface: &HostInterface) -> Option<bool> {
    let nl80211_client = Nl80211Client::connect()?;
    let (local_address, broadcast_address) = choose_probe_addresses(interface)?;
    let socket = Socket::new(Domain::for_address(broadcast_address), Type::DGRAM, None).ok()?;
    socket.set_broadcast(true).ok()?;
    socket.bind(&local_address.into()).ok()?;
    crate::os::linux::bypass_tunnel(&socket, broadcast_address).ok()?;
    let initial_byte_count = nl80211_client.query_received_bytes(interface.index)?;
    for _ in 0..ISOLATION_PROBE_COUNT {
        socket
            .send_to(&[0; ISOLATION_PROBE_LEN], &broadcast_address.into())
            .ok()?;
        std::thread::sleep(CLIENT_ISOLATION_PROBE_INTERVAL);
    }
    std::thread::sleep(BROADCAST_ECHO_TIMEOUT);
    let received_byte_count = nl80211_client
        .query_received_bytes(interface.index)?
        .wrapping_sub(initial_byte_count);
    Some((received_byte_count as usize) < ISOLATION_PROBE_COUNT * ISOLATION_PROBE_LEN / 2)
}

/// Returns the source and the destination of the probes. IPv4 broadcast is preferred, because many
/// access points filter multicast without isolating their stations.
fn choose_probe_addresses(interface: &HostInterface) -> Option<(SocketAddr, SocketAddr)> {
    let to_scoped_address = |ip, port| SocketAddrV6::new(ip, port, 0, interface.index).into();
    let probe_address_pairs =
        interface
            .addresses
            .iter()
            .filter_map(|interface_subnet| match interface_subnet {
                IpNet::V4(interface_subnet) if interface_subnet.prefix_len() < 31 => Some((
                    SocketAddr::new(IpAddr::V4(interface_subnet.addr()), 0),
                    SocketAddr::new(IpAddr::V4(interface_subnet.broadcast()), DISCARD_PORT),
                )),
                IpNet::V6(interface_subnet) if interface_subnet.addr().is_unicast_link_local() => {
                    Some((
                        to_scoped_address(interface_subnet.addr(), 0),
                        to_scoped_address(ALL_NODES_GROUP, DISCARD_PORT),
                    ))
                }
                _ => None,
            });
    probe_address_pairs.min_by_key(|(local_address, _)| local_address.is_ipv6())
}
