//! The flows that the kill switch must block although they are already established.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::os::HostPlan;
use crate::roster::ownership::AddressOwner;

/// The local ports of flows that the host may have initiated before the kill switch was installed.
/// Connection tracking that starts in the middle of such a flow cannot determine which side
/// initiated the flow. The kill switch prevents new flows, so the port sets do not grow while the
/// kill switch is installed.
pub struct PreexistingFlows {
    /// Flows to these prefixes are not blocked.
    pub direct_prefixes: BTreeSet<IpNet>,
    pub tcp_ports: BTreeSet<u16>,
    pub udp_ports: BTreeSet<u16>,
}

impl PreexistingFlows {
    pub fn read_from_host(host_plan: &HostPlan) -> Self {
        let bypasses_exit_node =
            |address: IpAddr| host_plan.address_map.get_owner(address) != AddressOwner::ExitNode;
        let is_tunnel_address = |address| {
            host_plan
                .addresses
                .iter()
                .any(|tunnel_address| tunnel_address.addr() == address)
        };
        let list_local_ports = |protocol| {
            let outbound_sockets =
                super::sockets::list_possibly_outbound_sockets(protocol).into_iter();
            outbound_sockets
                .filter(|(local_address, remote_address)| {
                    !bypasses_exit_node(remote_address.ip())
                        && !is_tunnel_address(local_address.ip())
                })
                .map(|(local_address, _)| local_address.port())
                .collect()
        };
        Self {
            direct_prefixes: host_plan.direct_prefixes.clone(),
            tcp_ports: list_local_ports("tcp"),
            udp_ports: list_local_ports("udp"),
        }
    }

    pub fn intersect(mut self, other_flow_set: &Self) -> Self {
        self.tcp_ports
            .retain(|port| other_flow_set.tcp_ports.contains(port));
        self.udp_ports
            .retain(|port| other_flow_set.udp_ports.contains(port));
        self
    }
}
