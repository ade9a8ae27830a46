//! Decides whether an address belongs to the mesh or to the host's local networks.
//!
//! Only [`classify_address`] makes that decision. Routes, packet filters, the node's source check
//! and `status` read its results from an [`AddressOwnershipMap`].

#[cfg(test)]
pub(crate) mod tests;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::subnet::{is_all_private, list_non_public_prefixes};

/// The minimum prefix length of a route to a real network. A route with a shorter prefix is a VPN's
/// substitute for a default route.
const MIN_NETWORK_PREFIX_LENGTH: u8 = 8;

/// The addresses that the roster and the config assign to the mesh.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MeshAddressSpace {
    /// The mesh's IPv4 range and IPv6 prefix.
    pub mesh_ranges: Vec<IpNet>,
    /// Each member's IPv4 address, and the mesh resolver's.
    pub member_addresses: BTreeSet<IpAddr>,
    /// Approved subnets behind other gateways.
    pub remote_subnets: BTreeSet<IpNet>,
    /// Approved subnets for which this node is the gateway, excluding default routes.
    pub served_subnets: Vec<IpNet>,
    pub has_exit_node: bool,
}

/// A unicast route that Hopvine did not install.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HostRoute {
    pub destination: IpNet,
    pub interface_index: u32,
    /// `None` if `destination` is on-link.
    pub gateway: Option<IpAddr>,
    pub preferred_source: Option<IpAddr>,
}

impl HostRoute {
    /// A route with no preferred source address.
    #[cfg(not(target_os = "linux"))]
    pub fn new(
        destination_prefix: IpNet,
        interface_index: u32,
        gateway_address: Option<IpAddr>,
    ) -> Self {
        Self {
            destination: destination_prefix,
            interface_index,
            gateway: gateway_address,
            preferred_source: None,
        }
    }

    pub fn is_network_route(&self) -> bool {
        self.destination.prefix_len() >= MIN_NETWORK_PREFIX_LENGTH
    }

    pub fn is_lan_route(&self) -> bool {
        self.gateway.is_none() && self.is_network_route()
    }

    /// Returns whether this route is a LAN that lies within `subnet`, a conflict that rule 5 of
    /// `classify_address` resolves.
    pub fn is_lan_within_subnet(&self, subnet: IpNet) -> bool {
        self.is_lan_route() && subnet.contains(&self.destination)
    }
}

/// The host's network state, as input to `classify_address`. Most of it comes from unauthenticated
/// DHCP and router advertisements.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HostNetworks {
    /// Addresses at which the host itself receives packets.
    pub local_addresses: BTreeSet<IpNet>,
    /// The host's routes. Among routes of equal prefix length, the earlier one is preferred.
    pub routes: Vec<HostRoute>,
    pub container_interfaces: BTreeSet<u32>,
    /// Each link's default router, and the resolvers that the host uses.
    pub infrastructure_addresses: BTreeSet<IpAddr>,
    /// The ranges of the other Hopvine networks on this host.
    pub other_mesh_ranges: Vec<IpNet>,
    /// Each LAN that lies within an approved subnet and is treated as local, paired with the
    /// approved subnet that the LAN overrides.
    pub lans_overriding_subnets: BTreeSet<(HostRoute, IpNet)>,
}

impl HostNetworks {
    /// The longest-prefix match for `prefix` among the routes that satisfy `is_eligible_route`.
    pub fn find_route(
        &self,
        prefix: IpNet,
        is_eligible_route: impl Fn(&HostRoute) -> bool,
    ) -> Option<HostRoute> {
        self.routes
            .iter()
            .filter(|host_table_route| {
                host_table_route.destination.contains(&prefix)
                    && is_eligible_route(host_table_route)
            })
            .min_by_key(|host_table_route| Reverse(host_table_route.destination.prefix_len()))
            .copied()
    }

    pub fn is_container_route(&self, host_table_route: &HostRoute) -> bool {
        host_table_route.is_network_route()
            && self
                .container_interfaces
                .contains(&host_table_route.interface_index)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressOwner {
    /// A member's address, or an unassigned one in the mesh's ranges.
    Mesh,
    /// An address in an approved subnet behind another gateway.
    Subnet,
    /// A public address that is routed through the exit node.
    ExitNode,
    /// One of the host's own addresses.
    LocalHost,
    /// An address that the mesh claims, but that is reached by this host route for as long as the
    /// route's link is up.
    LocalRoute(HostRoute),
    /// An address that the mesh claims, but for which this node is the gateway, or which belongs to
    /// another Hopvine network.
    ServedOrOtherMesh,
    /// An address that the mesh does not claim.
    Unclaimed,
}

impl AddressOwner {
    /// Whether the host reaches the address without the tunnel, although the mesh has a claim on it.
    pub fn is_reached_outside_tunnel(self) -> bool {
        matches!(
            self,
            Self::LocalHost | Self::LocalRoute(_) | Self::ServedOrOtherMesh
        )
    }

    pub fn is_tunnelled(self) -> bool {
        matches!(self, Self::Mesh | Self::Subnet | Self::ExitNode)
    }
}

fn find_longest_match<'a>(
    prefixes: impl IntoIterator<Item = &'a IpNet>,
    prefix: IpNet,
) -> Option<IpNet> {
    let covering_prefixes = prefixes
        .into_iter()
        .filter(|candidate_prefix| candidate_prefix.contains(&prefix));
    covering_prefixes
        .max_by_key(|candidate_prefix| candidate_prefix.prefix_len())
        .copied()
}

/// Returns the owner of the addresses in `prefix` that no narrower input prefix covers. For a
/// single address, that is the owner of the address. The rules are numbered as in
/// `docs/security.md`.
pub fn classify_address(
    mesh_claimed_addresses: &MeshAddressSpace,
    host_networks: &HostNetworks,
    prefix: IpNet,
) -> AddressOwner {
    let mesh_range = find_longest_match(&mesh_claimed_addresses.mesh_ranges, prefix);
    let subnet = find_longest_match(&mesh_claimed_addresses.remote_subnets, prefix);
    let is_for_exit_node = mesh_claimed_addresses.has_exit_node && !is_all_private(prefix);
    if mesh_range.is_none() && subnet.is_none() && !is_for_exit_node {
        return AddressOwner::Unclaimed;
    }
    let is_single_address_in = |addresses: &BTreeSet<IpAddr>| {
        prefix.prefix_len() == prefix.max_prefix_len() && addresses.contains(&prefix.addr())
    };

    // Rule 1: the host's addresses and its container networks are never routed into the mesh.
    if find_longest_match(&host_networks.local_addresses, prefix).is_some() {
        return AddressOwner::LocalHost;
    }
    if let Some(route) = host_networks.find_route(prefix, |host_table_route| {
        host_networks.is_container_route(host_table_route)
    }) {
        return AddressOwner::LocalRoute(route);
    }
    // Rule 2: members' addresses always belong to the mesh. The IPv6 prefix is random, so no LAN
    // overlaps it by accident and all of it is reserved.
    if mesh_range.is_some()
        && (prefix.addr().is_ipv6()
            || is_single_address_in(&mesh_claimed_addresses.member_addresses))
    {
        return AddressOwner::Mesh;
    }
    if mesh_range.is_none()
        && find_longest_match(&host_networks.other_mesh_ranges, prefix).is_some()
    {
        return AddressOwner::ServedOrOtherMesh;
    }
    // Rule 3: the host's default routers and resolvers stay local, unless the exit node carries
    // their addresses.
    if !is_for_exit_node
        && is_single_address_in(&host_networks.infrastructure_addresses)
        && let Some(route) = host_networks.find_route(prefix, |_| true)
    {
        return AddressOwner::LocalRoute(route);
    }
    if let Some(mesh_range) = mesh_range {
        let overlaps_mesh_range = |host_table_route: &HostRoute| {
            host_table_route.is_lan_route() || mesh_range.contains(&host_table_route.destination)
        };
        return host_networks
            .find_route(prefix, overlaps_mesh_range)
            .map_or(AddressOwner::Mesh, AddressOwner::LocalRoute);
    }
    let served_subnet = find_longest_match(&mesh_claimed_addresses.served_subnets, prefix);
    if served_subnet
        .is_some_and(|served_prefix| subnet.is_none_or(|subnet| subnet.contains(&served_prefix)))
    {
        return AddressOwner::ServedOrOtherMesh;
    }
    let Some(subnet) = subnet else {
        return AddressOwner::ExitNode;
    };
    // Rules 4 and 5: an approved subnet overrides a LAN, except one in `lans_overriding_subnets`. A gateway's
    // own LAN stays local, even if another gateway advertises part of it.
    let is_route_locally_owned = |host_table_route: &HostRoute| {
        host_table_route.is_lan_route() && served_subnet.is_some()
            || host_table_route.is_lan_within_subnet(subnet)
                && host_networks
                    .lans_overriding_subnets
                    .contains(&(*host_table_route, subnet))
    };
    host_networks
        .find_route(prefix, is_route_locally_owned)
        .map_or(AddressOwner::Subnet, AddressOwner::LocalRoute)
}

/// The result of [`classify_address`] for every address, as a longest-prefix-match table.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AddressOwnershipMap {
    owners_by_prefix: BTreeMap<IpNet, AddressOwner>,
    prefix_lengths: BTreeSet<u8>,
}

impl AddressOwnershipMap {
    /// Builds the map, which always has an entry for each of the mesh's ranges and subnets.
    pub fn new(mesh_claimed_addresses: &MeshAddressSpace, host_networks: &HostNetworks) -> Self {
        let mesh_owned_prefixes: BTreeSet<IpNet> = mesh_claimed_addresses
            .mesh_ranges
            .iter()
            .chain(&mesh_claimed_addresses.remote_subnets)
            .copied()
            .collect();
        let default_route_prefixes = [
            IpAddr::from(Ipv4Addr::UNSPECIFIED),
            Ipv6Addr::UNSPECIFIED.into(),
        ]
        .map(|address| IpNet::new_assert(address, 0));
        let exit_node_boundary_prefixes = default_route_prefixes
            .into_iter()
            .chain(list_non_public_prefixes());
        let relevant_routes = host_networks.routes.iter().filter(|host_table_route| {
            host_networks.is_container_route(host_table_route)
                || find_longest_match(&mesh_owned_prefixes, host_table_route.destination).is_some()
        });
        let single_addresses = mesh_claimed_addresses
            .member_addresses
            .iter()
            .chain(&host_networks.infrastructure_addresses);
        // The result of `classify_address` changes only at these prefixes.
        let mut ownership_boundary_prefixes: Vec<IpNet> = mesh_owned_prefixes
            .iter()
            .chain(&mesh_claimed_addresses.served_subnets)
            .chain(&host_networks.local_addresses)
            .chain(&host_networks.other_mesh_ranges)
            .copied()
            .chain(exit_node_boundary_prefixes.filter(|_| mesh_claimed_addresses.has_exit_node))
            .chain(relevant_routes.map(|host_table_route| host_table_route.destination))
            .chain(single_addresses.map(|address| IpNet::from(*address)))
            .collect();
        ownership_boundary_prefixes.sort_by_key(IpNet::prefix_len);

        let mut address_map = Self::default();
        for prefix in ownership_boundary_prefixes {
            let address_owner = classify_address(mesh_claimed_addresses, host_networks, prefix);
            if mesh_owned_prefixes.contains(&prefix)
                || address_owner != address_map.get_owner(prefix)
            {
                address_map.owners_by_prefix.insert(prefix, address_owner);
                address_map.prefix_lengths.insert(prefix.prefix_len());
            }
        }
        address_map
    }

    /// Returns the owner in the longest entry that covers `prefix`, which may be a single address.
    pub fn get_owner(&self, prefix: impl Into<IpNet>) -> AddressOwner {
        let prefix = prefix.into();
        let mut prefix_lengths = self.prefix_lengths.range(..=prefix.prefix_len()).rev();
        prefix_lengths
            .find_map(|prefix_length| {
                self.owners_by_prefix
                    .get(&IpNet::new_assert(prefix.addr(), *prefix_length).trunc())
            })
            .map_or(AddressOwner::Unclaimed, |address_owner| *address_owner)
    }

    pub fn iter_prefix_owners(&self) -> impl Iterator<Item = (IpNet, AddressOwner)> {
        self.owners_by_prefix
            .iter()
            .map(|(prefix, address_owner)| (*prefix, *address_owner))
    }
}
