//! Routing on systems with one route table and no policy rules: macOS and Windows.
//!
//! A subnet or exit node route may cover a peer's underlay address. The tunnel's sockets are
//! therefore bound to the egress interface that the host's other routes select.

pub mod egress;
#[cfg(any(test, target_os = "macos"))]
pub mod pf_rules;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;

use ipnet::IpNet;

use super::HostPlan;
use crate::roster::ownership::{AddressOwner, AddressOwnershipMap};

/// Prefixes that no route into the tunnel may cover. They contain loopback, and the zero address,
/// which macOS looks up to find a bound socket's default route.
const RESERVED_PREFIXES: [&str; 3] = ["0.0.0.0/8", "127.0.0.0/8", "::/16"];

/// Returns disjoint prefixes that cover exactly the addresses whose longest match in
/// `inclusion_by_prefix` is `true`.
fn to_disjoint_prefixes(inclusion_by_prefix: &BTreeMap<IpNet, bool>) -> Vec<IpNet> {
    let excluded_prefixes = inclusion_by_prefix
        .iter()
        .filter(|(_, is_included)| !**is_included);
    let excluded_prefixes: Vec<IpNet> = excluded_prefixes.map(|(prefix, _)| *prefix).collect();
    let included_entries = inclusion_by_prefix
        .iter()
        .filter(|(_, is_included)| **is_included);
    let mut prefixes_to_visit: Vec<IpNet> = included_entries.map(|(prefix, _)| *prefix).collect();
    let mut prefixes = Vec::new();
    while let Some(prefix) = prefixes_to_visit.pop() {
        if excluded_prefixes
            .iter()
            .any(|excluded_prefix| prefix.contains(excluded_prefix))
        {
            // A subnet that has its own entry is either excluded or was in `prefixes_to_visit` from
            // the start.
            prefixes_to_visit.extend(
                split_prefix(prefix).filter(|subnet| !inclusion_by_prefix.contains_key(subnet)),
            );
        } else {
            prefixes.push(prefix);
        }
    }
    IpNet::aggregate(&prefixes)
}

/// Returns the two subnets of `prefix` that are one bit longer, or nothing for a single address.
fn split_prefix(prefix: IpNet) -> impl Iterator<Item = IpNet> {
    prefix
        .subnets(prefix.prefix_len() + 1)
        .into_iter()
        .flatten()
}

/// Returns disjoint prefixes that cover every address that belongs in the tunnel. They may also
/// cover the host's own addresses, which the system delivers locally regardless of the routes.
pub fn list_tunnelled_prefixes(address_map: &AddressOwnershipMap) -> Vec<IpNet> {
    let reserved_prefixes =
        RESERVED_PREFIXES.map(|prefix| prefix.parse::<IpNet>().expect("the prefix is valid"));
    let prefix_tunnelling_flags = address_map
        .iter_prefix_owners()
        .filter(|(prefix, address_owner)| {
            *address_owner != AddressOwner::LocalHost
                && !reserved_prefixes
                    .iter()
                    .any(|reserved_prefix| reserved_prefix.contains(prefix))
        })
        .map(|(prefix, address_owner)| (prefix, address_owner.is_tunnelled()));
    to_disjoint_prefixes(
        &prefix_tunnelling_flags
            .chain(reserved_prefixes.map(|prefix| (prefix, false)))
            .collect(),
    )
}

/// Returns the routes in `host_plan` to multicast and broadcast addresses, which the address map
/// does not cover.
pub fn list_group_routes(host_plan: &HostPlan) -> impl Iterator<Item = IpNet> {
    let routes = host_plan.routes.iter().copied();
    routes.filter(|route_prefix| !host_plan.mesh.mesh_ranges.contains(route_prefix))
}

#[derive(Default)]
pub struct SingleRouteTable {
    address_map: AddressOwnershipMap,
    /// The host's other routes with their interface indices, most preferred first.
    other_kernel_routes: Vec<(IpNet, u32)>,
}

impl SingleRouteTable {
    pub fn new(address_map: AddressOwnershipMap, os_routes: Vec<(IpNet, u32)>) -> Self {
        Self {
            address_map,
            other_kernel_routes: os_routes,
        }
    }

    /// Returns the unicast routes that should lead into the tunnel. A host route that matches
    /// equally well or better is overridden by its two more specific subnets. A host route to a
    /// single address cannot be overridden, and the kill switch then blocks that traffic.
    pub fn list_tunnel_routes(&self) -> BTreeSet<IpNet> {
        let tunnelled_prefixes = list_tunnelled_prefixes(&self.address_map);
        let competing_routes: BTreeSet<IpNet> = (self.other_kernel_routes.iter())
            .map(|(route, _)| *route)
            .filter(|route_prefix| {
                tunnelled_prefixes
                    .iter()
                    .any(|prefix| prefix.contains(route_prefix))
            })
            .collect();
        let overriding_routes = competing_routes
            .iter()
            .flat_map(|route_prefix| split_prefix(*route_prefix));
        let routes = tunnelled_prefixes.iter().copied().chain(overriding_routes);
        routes
            .filter(|route_prefix| {
                !competing_routes.contains(route_prefix) || split_prefix(*route_prefix).next().is_none()
            })
            .filter(|route_prefix| match self.address_map.get_owner(*route_prefix) {
                AddressOwner::LocalHost => false,
                // The internet does not use 240.0.0.0/4, and Windows cannot send to it.
                AddressOwner::ExitNode => {
                    !matches!(route_prefix.addr(), IpAddr::V4(address) if address.octets()[0] >= 240)
                }
                _ => true,
            })
            .collect()
    }

    /// Returns the interface to which a tunnel socket must be bound to reach `destination`, or
    /// `None` if the system can choose. Fails if only the tunnel has a route to `destination`.
    fn find_egress_interface(&self, destination: IpAddr) -> io::Result<Option<u32>> {
        if destination.is_loopback() || !self.address_map.get_owner(destination).is_tunnelled() {
            return Ok(None);
        }
        let matching_routes = self
            .other_kernel_routes
            .iter()
            .rev()
            .filter(|(route, _)| route.contains(&destination));
        let (_, interface_index) = matching_routes
            .max_by_key(|(route, _)| route.prefix_len())
            .ok_or(io::ErrorKind::NetworkUnreachable)?;
        Ok(Some(*interface_index))
    }
}

/// Returns the error from removing `address`, unless it is link-local. The system gives the
/// interface a link-local address of its own and may refuse to remove it, which must not prevent
/// the routes from being set.
#[cfg(not(target_os = "linux"))]
pub fn check_address_removal(address: IpAddr, result: io::Result<()>) -> anyhow::Result<()> {
    match result {
        Err(error) if crate::roster::subnet::is_routable(address) => {
            Err(anyhow::Error::new(error).context(format!("cannot remove the address {address}")))
        }
        Err(error) => {
            tracing::debug!("cannot remove the link-local address {address}: {error}");
            Ok(())
        }
        Ok(()) => Ok(()),
    }
}

/// The route changes needed on a system that allows only one route per prefix, such as macOS.
#[cfg(any(test, target_os = "macos"))]
#[derive(Debug, PartialEq, Eq)]
pub struct RouteChanges {
    pub stale_routes: BTreeSet<IpNet>,
    pub missing_routes: BTreeSet<IpNet>,
    /// Whether a desired prefix is routed to another interface, where its traffic must not go.
    /// Another node's routes to unencrypted multicast groups do not count, because every network
    /// requests the same routes.
    pub has_conflict: bool,
}

#[cfg(any(test, target_os = "macos"))]
impl RouteChanges {
    /// Compares `desired_routes` with `existing_routes`. Each existing route is its prefix, whether
    /// it leads to the tunnel, and whether a node added it.
    pub fn new(
        desired_routes: &BTreeSet<IpNet>,
        encrypted_groups: &BTreeSet<IpNet>,
        existing_routes: &[(IpNet, bool, bool)],
    ) -> Self {
        let mut route_changes = Self {
            stale_routes: BTreeSet::new(),
            missing_routes: desired_routes.clone(),
            has_conflict: false,
        };
        for &(prefix, is_tunnelled, is_added_by_node) in existing_routes {
            route_changes.missing_routes.remove(&prefix);
            if !desired_routes.contains(&prefix) {
                route_changes
                    .stale_routes
                    .extend((is_tunnelled && is_added_by_node).then_some(prefix));
            } else if !is_tunnelled {
                let is_unencrypted_group =
                    prefix.addr().is_multicast() && !encrypted_groups.contains(&prefix);
                route_changes.has_conflict |= !(is_unencrypted_group && is_added_by_node);
            }
        }
        route_changes
    }
}

#[cfg(not(target_os = "linux"))]
pub mod tunnel_bypass {
    use std::net::SocketAddr;
    use std::sync::atomic::{AtomicU64, Ordering};
    use std::sync::{Arc, LazyLock, Mutex, PoisonError};

    use super::SingleRouteTable;

    static ROUTE_TABLE_SNAPSHOT: LazyLock<Mutex<Arc<SingleRouteTable>>> =
        LazyLock::new(Mutex::default);
    /// The version of the route table, which is incremented whenever the table is replaced, so that
    /// a sender takes the lock only after a change.
    static ROUTE_TABLE_GENERATION: AtomicU64 = AtomicU64::new(0);

    /// Replaces the route table that the tunnel's sockets use. The caller must first remove the old
    /// table's routes, and add the new table's routes only afterwards.
    pub fn publish_route_table(single_table_routes: SingleRouteTable) {
        *ROUTE_TABLE_SNAPSHOT
            .lock()
            .unwrap_or_else(PoisonError::into_inner) = Arc::new(single_table_routes);
        ROUTE_TABLE_GENERATION.fetch_add(1, Ordering::Release);
    }

    /// Binds one socket to the correct egress interface before each send, so that its datagrams
    /// bypass the tunnel.
    #[derive(Default)]
    pub struct TunnelBypass {
        route_table: Arc<SingleRouteTable>,
        route_table_version: u64,
        bound_interface: Option<u32>,
    }

    impl TunnelBypass {
        pub fn prepare_send(
            &mut self,
            socket: &socket2::Socket,
            destination: SocketAddr,
        ) -> std::io::Result<()> {
            let current_route_table_version = ROUTE_TABLE_GENERATION.load(Ordering::Acquire);
            if std::mem::replace(&mut self.route_table_version, current_route_table_version)
                != current_route_table_version
            {
                self.route_table = ROUTE_TABLE_SNAPSHOT
                    .lock()
                    .unwrap_or_else(PoisonError::into_inner)
                    .clone();
            }
            let egress_interface_index =
                self.route_table.find_egress_interface(destination.ip())?;
            if egress_interface_index != self.bound_interface {
                crate::os::bind_to_interface(socket, destination.ip(), egress_interface_index)?;
                self.bound_interface = egress_interface_index;
            }
            Ok(())
        }
    }
}
