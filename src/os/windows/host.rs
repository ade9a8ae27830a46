//! The host's network interfaces: reading their state, watching for changes, and configuring
//! Hopvine's adapter.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use anyhow::Context;
use ipnet::IpNet;
use tokio::sync::{Mutex, Notify};

use super::adapters::{self, NetworkAdapter};
use super::ip_helper::{self, ChangeSubscription, IpForwardEntry};
use crate::os::single_table::{self, SingleRouteTable, tunnel_bypass};
use crate::os::{ApplyResult, HostNetworkState, HostPlan};
use crate::roster::ownership::HostRoute;
use crate::wire::NodeId;

pub struct HostNetwork {
    /// Notified when an interface, an address or a route changes.
    pub change_notifier: Arc<Notify>,
    /// The routes that the node has added. Only these are ever removed, because Windows adds other
    /// routes to the adapter itself.
    added_routes: Mutex<BTreeSet<IpNet>>,
    _change_subscription: ChangeSubscription,
}

/// Returns the unicast routes of the operational adapters other than `tunnel_index`, sorted by
/// ascending metric.
fn list_host_routes(
    network_adapters: &[NetworkAdapter],
    tunnel_index: Option<u32>,
) -> anyhow::Result<Vec<IpForwardEntry>> {
    let get_total_route_metric = |kernel_route: &IpForwardEntry| {
        let network_adapter = network_adapters.iter().find(|network_adapter| {
            network_adapter.interface.index == kernel_route.interface
                && network_adapter.is_operational
        })?;
        Some(kernel_route.metric.saturating_add(
            network_adapter.metrics[usize::from(kernel_route.destination.addr().is_ipv6())],
        ))
    };
    // Windows gives every adapter routes to all multicast groups and to each of its addresses.
    let is_system_generated_route = |kernel_route: &IpForwardEntry| {
        let address = kernel_route.destination.addr();
        let mut host_addresses = network_adapters
            .iter()
            .flat_map(|network_adapter| &network_adapter.interface.addresses);
        address.is_multicast() && kernel_route.destination.prefix_len() <= 8
            || address == Ipv4Addr::BROADCAST
            || host_addresses.any(|local_interface_address| {
                [
                    local_interface_address.addr(),
                    local_interface_address.broadcast(),
                ]
                .map(IpNet::from)
                .contains(&kernel_route.destination)
            })
    };
    let mut kernel_routes = ip_helper::list_routes().context("cannot read the routes")?;
    kernel_routes.retain(|kernel_route| {
        Some(kernel_route.interface) != tunnel_index
            && get_total_route_metric(kernel_route).is_some()
            && !is_system_generated_route(kernel_route)
    });
    kernel_routes.sort_by_key(get_total_route_metric);
    Ok(kernel_routes)
}

impl HostNetwork {
    pub fn connect() -> anyhow::Result<Self> {
        let change_notifier = Arc::new(Notify::new());
        Ok(Self {
            _change_subscription: ChangeSubscription::subscribe(change_notifier.clone()),
            change_notifier,
            added_routes: Mutex::default(),
        })
    }

    pub async fn read_network_state(
        &self,
        tunnel_index: Option<u32>,
    ) -> anyhow::Result<HostNetworkState> {
        let network_adapters = adapters::list_adapters().context("cannot read the adapters")?;
        let kernel_routes = list_host_routes(&network_adapters, tunnel_index)?;
        let (default_routes, network_routes): (Vec<&IpForwardEntry>, Vec<_>) = kernel_routes
            .iter()
            .partition(|kernel_route| kernel_route.destination.prefix_len() == 0);
        let addresses = network_adapters
            .iter()
            .flat_map(|network_adapter| &network_adapter.interface.addresses);
        let local_addresses = addresses.map(|address| address.addr().into()).collect();
        let operational_adapters = network_adapters.into_iter().filter(|network_adapter| {
            network_adapter.is_operational && Some(network_adapter.interface.index) != tunnel_index
        });
        Ok(HostNetworkState {
            interfaces: operational_adapters
                .map(|network_adapter| network_adapter.interface)
                .collect(),
            routed_prefixes: network_routes
                .iter()
                .map(|kernel_route| kernel_route.destination)
                .collect(),
            default_routes: default_routes
                .iter()
                .map(|kernel_route| (kernel_route.interface, kernel_route.gateway))
                .collect(),
            routes: kernel_routes
                .iter()
                .map(|kernel_route| {
                    HostRoute::new(
                        kernel_route.destination,
                        kernel_route.interface,
                        kernel_route.gateway,
                    )
                })
                .collect(),
            local_addresses,
            // The remaining fields are used only by gateways and by Linux's packet filter.
            ..HostNetworkState::default()
        })
    }

    /// Returns the link-layer address of each router in `interface_router_pairs` that responds,
    /// keyed by interface index and IP address.
    pub async fn resolve_routers(
        &self,
        interface_router_pairs: &BTreeSet<(u32, IpAddr)>,
    ) -> BTreeMap<(u32, IpAddr), Vec<u8>> {
        let interface_router_pairs = interface_router_pairs.clone();
        let resolve_router_mac = |(interface_index, router_address)| {
            Some((
                (interface_index, router_address),
                ip_helper::resolve_neighbour(interface_index, router_address)?,
            ))
        };
        let resolve_task = tokio::task::spawn_blocking(move || {
            interface_router_pairs
                .into_iter()
                .filter_map(resolve_router_mac)
                .collect()
        });
        resolve_task.await.unwrap_or_default()
    }

    /// Makes the adapter's addresses and routes match `host_plan`, changing only those that differ.
    pub async fn apply_plan(
        &self,
        _node: NodeId,
        interface_index: u32,
        host_plan: &HostPlan,
    ) -> anyhow::Result<ApplyResult> {
        ip_helper::configure_interface(interface_index, Ipv4Addr::UNSPECIFIED.into())
            .context("cannot configure the adapter for IPv4")?;
        let has_ipv6 =
            ip_helper::configure_interface(interface_index, Ipv6Addr::UNSPECIFIED.into())
                .context("cannot configure the adapter for IPv6")?;
        let is_family_supported =
            |address_with_prefix: &IpNet| has_ipv6 || address_with_prefix.addr().is_ipv4();
        let network_adapters = adapters::list_adapters().context("cannot read the adapters")?;
        let os_routes = list_host_routes(&network_adapters, Some(interface_index))?;
        let os_routes = os_routes
            .iter()
            .map(|kernel_route| (kernel_route.destination, kernel_route.interface));
        let single_table_routes =
            SingleRouteTable::new(host_plan.address_map.clone(), os_routes.collect());
        let mut routes = single_table_routes.list_tunnel_routes();
        routes.extend(single_table::list_group_routes(host_plan));
        routes.retain(is_family_supported);
        // An address implies a route to its whole prefix. If a LAN uses part of that prefix, the
        // address is assigned as a /32 instead.
        let narrow_address_prefix = |address_with_prefix: &IpNet| {
            if address_with_prefix.addr().is_ipv4()
                && !routes.contains(&address_with_prefix.trunc())
            {
                IpNet::from(address_with_prefix.addr())
            } else {
                *address_with_prefix
            }
        };
        let desired_addresses: BTreeSet<IpNet> = host_plan
            .addresses
            .iter()
            .map(narrow_address_prefix)
            .filter(is_family_supported)
            .collect();
        let tunnel_adapters = network_adapters
            .iter()
            .filter(|network_adapter| network_adapter.interface.index == interface_index);
        let current_addresses: BTreeSet<IpNet> = tunnel_adapters
            .flat_map(|network_adapter| {
                network_adapter
                    .interface
                    .addresses
                    .iter()
                    .chain(&network_adapter.unusable_addresses)
            })
            .copied()
            .collect();
        for stale_interface_address in current_addresses.difference(&desired_addresses) {
            let result =
                ip_helper::change_address(false, *stale_interface_address, interface_index);
            single_table::check_address_removal(stale_interface_address.addr(), result)?;
        }
        for missing_address in desired_addresses.difference(&current_addresses) {
            ip_helper::change_address(true, *missing_address, interface_index)
                .with_context(|| format!("cannot set the address {missing_address}"))?;
        }
        let was_interface_reset = !desired_addresses.is_subset(&current_addresses);

        let current_routes = ip_helper::list_routes()?
            .into_iter()
            .filter(|kernel_route| kernel_route.interface == interface_index);
        let current_routes: BTreeSet<IpNet> = current_routes
            .map(|kernel_route| kernel_route.destination)
            .collect();
        let mut added_routes = self.added_routes.lock().await;
        for stale_route in &*added_routes - &routes {
            ip_helper::change_route(false, stale_route, interface_index)
                .with_context(|| format!("cannot remove the route to {stale_route}"))?;
            added_routes.remove(&stale_route);
        }
        tunnel_bypass::publish_route_table(single_table_routes);
        for missing_route in routes.difference(&current_routes) {
            ip_helper::change_route(true, *missing_route, interface_index)
                .with_context(|| format!("cannot set the route to {missing_route}"))?;
            added_routes.insert(*missing_route);
        }
        Ok(ApplyResult {
            was_interface_reset,
            route_warning: None,
        })
    }

    /// Does nothing, because the routes are removed with the adapter. The kill switch then blocks
    /// their traffic.
    pub async fn withdraw_routes(&self, _node: NodeId, _plan: &HostPlan) -> anyhow::Result<()> {
        Ok(())
    }
}
