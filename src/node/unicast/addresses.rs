//! Classifies the addresses of IP packets for the inbound and outbound unicast pipelines.

use std::net::IpAddr;

use crate::node::Node;
use crate::roster::policy::PolicyDestination;
use crate::wire::NodeId;

impl Node {
    /// Returns whether `address` should appear to the host to be present on the mesh interface.
    /// Within the mesh's address ranges, only the addresses of other members and of the resolver
    /// are present, so that a scan of those ranges is accurate.
    pub fn is_on_link(&self, address: IpAddr) -> bool {
        let roster = self.roster();
        match roster.find_address_owner(address) {
            Some(owner_id) => owner_id != self.id(),
            None => {
                !roster.is_in_mesh_ranges(address)
                    || address
                        == crate::roster::address::get_mesh_resolver_address(
                            roster.network_definition.ipv4_range,
                        )
            }
        }
    }

    pub(in crate::node) fn is_host_address(&self, address: IpAddr) -> bool {
        self.link_layer
            .links_view()
            .host_addresses()
            .iter()
            .any(|local_interface_address| local_interface_address.ip_with_prefix.addr() == address)
    }

    /// Returns whether `member_id` may send packets from `address`, which must be its own or an
    /// external address for which it is a gateway.
    pub(super) fn is_authorised_source(&self, member_id: NodeId, address: IpAddr) -> bool {
        self.roster().find_address_owner(address) == Some(member_id)
            || self.roster().is_external_address(address)
                && !self
                    .address_ownership_map
                    .get_owner(address)
                    .is_reached_outside_tunnel()
                && self.gateway_table.is_gateway_for(member_id, address)
    }

    /// Returns the policy destination for an external `address` that this node serves, or `None` if
    /// it does not serve it. The gateway host's own addresses count as the member itself.
    pub(super) fn classify_served_address(&self, address: IpAddr) -> Option<PolicyDestination> {
        if !self.gateway_table.is_local_gateway_for(address)
            || !self.roster().is_external_address(address)
        {
            return None;
        }
        let is_local_address =
            self.is_host_address(address) || self.gateway_table.is_local_address(address);
        Some(if is_local_address {
            PolicyDestination::LocalNode
        } else {
            PolicyDestination::ExternalAddress(address)
        })
    }
}
