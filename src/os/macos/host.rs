//! Reads the host's interfaces and routes, monitors them for changes, and configures Hopvine's
//! interface.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read};
use std::mem::offset_of;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use anyhow::Context;
use ipnet::IpNet;
use nix::net::if_::{InterfaceFlags, if_nametoindex};
use nix::sys::socket::SockaddrStorage;
use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::Notify;

use super::routes::{self, KernelRoute};
use crate::os::single_table::{self, RouteChanges, SingleRouteTable, tunnel_bypass};
use crate::os::{ApplyResult, HostInterface, HostNetworkState, HostPlan};
use crate::roster::ownership::HostRoute;
use crate::time::{Duration, millis};
use crate::wire::NodeId;
use crate::wire::frame::TUNNEL_MTU;

const IN6_IFF_NODAD: libc::c_int = 0x20;
const INFINITE_LIFETIME: u32 = u32::MAX;
const NEIGHBOUR_CACHE_POLL_INTERVAL: Duration = millis(20);
const MAX_NEIGHBOUR_CACHE_POLLS: usize = 25;
const DISCARD_PORT: u16 = 9;
const ROUTE_CONFLICT_MESSAGE: &str = "another interface holds a route that this network needs, so that traffic does not enter its tunnel. `netstat -rn` shows which. It may be another VPN's, or one that `multicast_routes` asks for";

pub struct HostNetwork {
    /// Notified when an interface, an address or a route changes.
    pub change_notifier: Arc<Notify>,
}

impl HostNetwork {
    /// Must be called on a tokio runtime.
    pub fn connect() -> anyhow::Result<Self> {
        let socket = routes::open_routing_socket().context("cannot open the routing socket")?;
        socket.set_nonblocking(true)?;
        let change_notifier = Arc::new(Notify::new());
        // SAFETY: a `Socket` owns one descriptor, which stays open until it is dropped.
        let socket = unsafe { AsyncFd::register(socket) }.map_err(io::Error::from)?;
        tokio::spawn(monitor_routing_socket(socket, change_notifier.clone()));
        Ok(Self { change_notifier })
    }

    pub async fn read_network_state(
        &self,
        tunnel_index: Option<u32>,
    ) -> anyhow::Result<HostNetworkState> {
        let mut interfaces: Vec<_> = list_interfaces()?.into_values().collect();
        let addresses = interfaces.iter().flat_map(|interface| &interface.addresses);
        let local_addresses = addresses.map(|address| address.addr().into()).collect();
        interfaces.retain(|interface| Some(interface.index) != tunnel_index);
        let mut kernel_routes = routes::dump_routes()?;
        kernel_routes.retain(|kernel_route| {
            Some(kernel_route.interface_index) != tunnel_index && !kernel_route.is_hopvine_route
        });
        let (default_routes, network_routes): (Vec<&KernelRoute>, Vec<_>) = kernel_routes
            .iter()
            .partition(|kernel_route| kernel_route.destination.prefix_len() == 0);
        let unicast_routes = kernel_routes
            .iter()
            .filter(|kernel_route| !kernel_route.destination.addr().is_multicast());
        let tunnel_interface_indices = list_tunnels()?
            .into_iter()
            .map(|tunnel_interface| tunnel_interface.index);
        Ok(HostNetworkState {
            local_addresses,
            other_node_interfaces: tunnel_interface_indices
                .filter(|interface_index| Some(*interface_index) != tunnel_index)
                .collect(),
            interfaces,
            routes: unicast_routes
                .map(|kernel_route| {
                    HostRoute::new(
                        kernel_route.destination,
                        kernel_route.interface_index,
                        kernel_route.gateway,
                    )
                })
                .collect(),
            routed_prefixes: network_routes
                .iter()
                .map(|kernel_route| kernel_route.destination)
                .collect(),
            default_routes: default_routes
                .iter()
                .map(|kernel_route| (kernel_route.interface_index, kernel_route.gateway))
                .collect(),
            // The remaining fields are used only by gateways and by Linux's packet filter.
            ..HostNetworkState::default()
        })
    }

    /// Returns the link-layer address of each of `router_addresses` that responds, keyed by
    /// interface index and IP address.
    pub async fn resolve_routers(
        &self,
        router_addresses: &BTreeSet<(u32, IpAddr)>,
    ) -> BTreeMap<(u32, IpAddr), Vec<u8>> {
        let mut resolved_routers = BTreeMap::new();
        for poll_count in 0..MAX_NEIGHBOUR_CACHE_POLLS {
            resolved_routers = routes::list_neighbours().unwrap_or_default();
            resolved_routers.retain(|neighbour_ip, _| router_addresses.contains(neighbour_ip));
            if resolved_routers.len() == router_addresses.len() {
                break;
            }
            if poll_count == 0 {
                for (interface_index, router) in router_addresses {
                    solicit_neighbour(*interface_index, *router).ok();
                }
            }
            tokio::time::sleep(NEIGHBOUR_CACHE_POLL_INTERVAL).await;
        }
        resolved_routers
    }

    /// Configures the host to match `host_plan`, changing only what differs.
    pub async fn apply_plan(
        &self,
        _node: NodeId,
        tunnel_index: u32,
        host_plan: &HostPlan,
    ) -> anyhow::Result<ApplyResult> {
        let tunnel_name = nix::net::if_::if_indextoname(tunnel_index)?.into_string()?;
        let current_addresses = list_interfaces()?
            .remove(&tunnel_index)
            .map(|interface_index| interface_index.addresses)
            .unwrap_or_default();
        let missing_addresses: Vec<&IpNet> = host_plan
            .addresses
            .iter()
            .filter(|planned_address| {
                !current_addresses
                    .iter()
                    .any(|current_address| current_address.addr() == planned_address.addr())
            })
            .collect();
        // The kernel's own link-local address is removed too, because peers accept only the node's.
        for stale_interface_address in current_addresses.iter().filter(|current_address| {
            !host_plan
                .addresses
                .iter()
                .any(|planned_address| planned_address.addr() == current_address.addr())
        }) {
            let result = remove_address(&tunnel_name, tunnel_index, stale_interface_address.addr());
            single_table::check_address_removal(stale_interface_address.addr(), result)?;
        }
        if !missing_addresses.is_empty() {
            bring_interface_up(&tunnel_name).context("cannot bring the interface up")?;
            missing_addresses
                .iter()
                .try_for_each(|planned_address| add_address(&tunnel_name, **planned_address))
                .context("cannot set the interface's addresses")?;
        }
        let kernel_routes = routes::dump_routes()?;
        let foreign_routes = kernel_routes.iter().filter(|kernel_route| {
            !kernel_route.is_hopvine_route && kernel_route.interface_index != tunnel_index
        });
        let foreign_routes = foreign_routes
            .map(|kernel_route| (kernel_route.destination, kernel_route.interface_index));
        let single_table_routes =
            SingleRouteTable::new(host_plan.address_map.clone(), foreign_routes.collect());
        let mut desired_routes = single_table_routes.list_tunnel_routes();
        desired_routes.extend(single_table::list_group_routes(host_plan));
        let current_routes: Vec<_> = kernel_routes
            .iter()
            .map(|kernel_route| {
                (
                    kernel_route.destination,
                    kernel_route.interface_index == tunnel_index,
                    kernel_route.is_hopvine_route,
                )
            })
            .collect();
        let route_changes =
            RouteChanges::new(&desired_routes, &host_plan.sealed_groups, &current_routes);
        for prefix in &route_changes.stale_routes {
            routes::modify_route(false, *prefix, tunnel_index)
                .with_context(|| format!("cannot remove the route to {prefix}"))?;
        }
        tunnel_bypass::publish_route_table(single_table_routes);
        for prefix in &route_changes.missing_routes {
            routes::modify_route(true, *prefix, tunnel_index)
                .with_context(|| format!("cannot set the route to {prefix}"))?;
        }
        Ok(ApplyResult {
            was_interface_reset: !missing_addresses.is_empty(),
            route_warning: route_changes.has_conflict.then_some(ROUTE_CONFLICT_MESSAGE),
        })
    }

    /// Does nothing, because every route is removed with the interface, and the kill switch then
    /// blocks their traffic.
    pub async fn withdraw_routes(&self, _node: NodeId, _plan: &HostPlan) -> anyhow::Result<()> {
        Ok(())
    }
}

/// Returns the tunnel interfaces of all Hopvine nodes on this host.
pub(super) fn list_tunnels() -> anyhow::Result<Vec<HostInterface>> {
    let kernel_routes = routes::dump_routes()?;
    let is_tunnel = |interface_index: &HostInterface| {
        interface_index.name.starts_with("utun")
            && kernel_routes.iter().any(|kernel_route| {
                kernel_route.is_hopvine_route
                    && kernel_route.interface_index == interface_index.index
            })
    };
    Ok(list_interfaces()?.into_values().filter(is_tunnel).collect())
}

/// Sends an empty datagram to `neighbour_ip`, which makes the kernel start ARP or neighbour
/// discovery.
fn solicit_neighbour(interface_index: u32, neighbour_ip: IpAddr) -> io::Result<()> {
    let mut destination = SocketAddr::new(neighbour_ip, DISCARD_PORT);
    if let SocketAddr::V6(destination) = &mut destination
        && destination.ip().is_unicast_link_local()
    {
        destination.set_scope_id(interface_index);
    }
    let socket = Socket::new(Domain::for_address(destination), Type::DGRAM, None)?;
    super::bind_to_interface(&socket, neighbour_ip, Some(interface_index))?;
    socket.send_to(&[], &destination.into()).map(drop)
}

/// Notifies `change_notifier` of interface, address and route changes. The routing socket also
/// reports ARP entries and failed requests and lookups, which are ignored.
async fn monitor_routing_socket(
    socket: AsyncFd<Socket>,
    change_notifier: Arc<Notify>,
) -> io::Result<()> {
    let mut routing_socket_message = [0; 2048];
    loop {
        let message_len = socket
            .async_io(Interest::READABLE, |mut socket| {
                socket.read(&mut routing_socket_message)
            })
            .await?;
        let read_int = |field_offset: usize| {
            libc::c_int::from_ne_bytes(std::array::from_fn(|byte_index| {
                routing_socket_message[field_offset + byte_index]
            }))
        };
        let is_network_change = match libc::c_int::from(routing_socket_message[3]) {
            libc::RTM_NEWADDR | libc::RTM_DELADDR | libc::RTM_IFINFO => true,
            libc::RTM_ADD | libc::RTM_DELETE | libc::RTM_CHANGE => {
                let route_flags = read_int(offset_of!(libc::rt_msghdr, rtm_flags));
                route_flags & (libc::RTF_WASCLONED | libc::RTF_LLINFO) == 0
                    && read_int(offset_of!(libc::rt_msghdr, rtm_errno)) == 0
            }
            _ => false,
        };
        if message_len >= 12 && is_network_change {
            change_notifier.notify_one();
        }
    }
}

pub(super) fn list_interfaces() -> anyhow::Result<BTreeMap<u32, HostInterface>> {
    let to_ip_address = |address: Option<SockaddrStorage>| {
        let address = address?;
        address
            .as_sockaddr_in()
            .map(|ipv4_sockaddr| IpAddr::from(ipv4_sockaddr.ip()))
            .or(address
                .as_sockaddr_in6()
                .map(|ipv6_sockaddr| IpAddr::from(ipv6_sockaddr.ip())))
    };
    let mut interfaces = BTreeMap::new();
    for ifaddr_entry in nix::ifaddrs::getifaddrs()? {
        let is_interface_usable = ifaddr_entry
            .flags
            .contains(InterfaceFlags::IFF_UP | InterfaceFlags::IFF_RUNNING)
            && !ifaddr_entry.flags.contains(InterfaceFlags::IFF_LOOPBACK);
        let interface_address = to_ip_address(ifaddr_entry.address)
            .zip(to_ip_address(ifaddr_entry.netmask))
            .and_then(|(address, netmask)| IpNet::with_netmask(address, netmask).ok());
        if let (true, Some(interface_address), Ok(interface_index)) = (
            is_interface_usable,
            interface_address,
            if_nametoindex(ifaddr_entry.interface_name.as_str()),
        ) {
            let supports_broadcast = ifaddr_entry.flags.contains(InterfaceFlags::IFF_BROADCAST);
            let interface = HostInterface {
                index: interface_index,
                name: ifaddr_entry.interface_name,
                supports_broadcast,
                speed: 0,
                addresses: Vec::new(),
            };
            interfaces
                .entry(interface_index)
                .or_insert(interface)
                .addresses
                .push(interface_address);
        }
    }
    Ok(interfaces)
}

/// Issues an interface ioctl from `sys/sockio.h` or `netinet6/in6_var.h`. The argument of each
/// starts with the interface's name.
///
/// # Safety
/// `T` must be the plain-data structure that `ioctl_request` takes.
unsafe fn interface_ioctl<T>(
    socket_domain: Domain,
    ioctl_request: libc::c_ulong,
    interface_name: &str,
    init_ioctl_argument: impl FnOnce(&mut T),
) -> io::Result<T> {
    let socket = Socket::new(socket_domain, Type::DGRAM, None)?;
    // SAFETY: the caller guarantees that `T` is plain data, starts with `IFNAMSIZ` bytes for the
    // name, and is the type that the kernel reads and writes.
    unsafe {
        let mut ioctl_argument: T = std::mem::zeroed();
        std::ptr::copy_nonoverlapping(
            interface_name.as_ptr(),
            (&raw mut ioctl_argument).cast(),
            interface_name.len().min(libc::IFNAMSIZ - 1),
        );
        init_ioctl_argument(&mut ioctl_argument);
        if libc::ioctl(socket.as_raw_fd(), ioctl_request, &raw mut ioctl_argument) == 0 {
            Ok(ioctl_argument)
        } else {
            Err(io::Error::last_os_error())
        }
    }
}

/// Converts `address` to the structure `T`, which must be the `sockaddr` type of its family.
fn to_sockaddr<T: Copy>(address: IpAddr) -> T {
    let bytes = routes::encode_sockaddr(address);
    assert_eq!(
        bytes.len(),
        size_of::<T>(),
        "`T` must be the sockaddr type of the address's family"
    );
    // SAFETY: the sizes match, and a `sockaddr` is plain data.
    unsafe { bytes.as_ptr().cast::<T>().read_unaligned() }
}

fn bring_interface_up(interface_name: &str) -> io::Result<()> {
    // SAFETY: all three requests take an `ifreq`, and the second fills in its flags.
    unsafe {
        interface_ioctl(
            Domain::IPV4,
            libc::SIOCSIFMTU,
            interface_name,
            |ioctl_argument_struct: &mut libc::ifreq| {
                ioctl_argument_struct.ifr_ifru.ifru_mtu = TUNNEL_MTU as libc::c_int
            },
        )?;
        let interface_flags = interface_ioctl(
            Domain::IPV4,
            libc::SIOCGIFFLAGS,
            interface_name,
            |_: &mut libc::ifreq| (),
        )?
        .ifr_ifru
        .ifru_flags
            | libc::IFF_UP as libc::c_short;
        interface_ioctl(
            Domain::IPV4,
            libc::SIOCSIFFLAGS,
            interface_name,
            |ioctl_argument_struct: &mut libc::ifreq| {
                ioctl_argument_struct.ifr_ifru.ifru_flags = interface_flags
            },
        )
        .map(drop)
    }
}

fn add_address(interface_name: &str, interface_address: IpNet) -> io::Result<()> {
    let address = interface_address.addr();
    let netmask = interface_address.netmask();
    // utun is point-to-point, so an IPv4 address needs a peer address. The local address is used
    // for both.
    let fill_ipv4_request = |ioctl_argument_struct: &mut libc::ifaliasreq| {
        (
            ioctl_argument_struct.ifra_addr,
            ioctl_argument_struct.ifra_broadaddr,
            ioctl_argument_struct.ifra_mask,
        ) = (
            to_sockaddr(address),
            to_sockaddr(address),
            to_sockaddr(netmask),
        )
    };
    let fill_ipv6_request = |ioctl_argument_struct: &mut libc::in6_aliasreq| {
        ioctl_argument_struct.ifra_addr = to_sockaddr(address);
        ioctl_argument_struct.ifra_prefixmask = to_sockaddr(netmask);
        ioctl_argument_struct.ifra_flags = IN6_IFF_NODAD;
        ioctl_argument_struct.ifra_lifetime.ia6t_vltime = INFINITE_LIFETIME;
        ioctl_argument_struct.ifra_lifetime.ia6t_pltime = INFINITE_LIFETIME;
    };
    // SAFETY: each request is passed the structure that its definition specifies.
    unsafe {
        match address {
            IpAddr::V4(_) => interface_ioctl(
                Domain::IPV4,
                libc::SIOCAIFADDR,
                interface_name,
                fill_ipv4_request,
            )
            .map(drop),
            IpAddr::V6(_) => interface_ioctl(
                Domain::IPV6,
                libc::SIOCAIFADDR_IN6,
                interface_name,
                fill_ipv6_request,
            )
            .map(drop),
        }
    }
}

fn remove_address(interface_name: &str, interface_index: u32, address: IpAddr) -> io::Result<()> {
    let fill_ipv6_request = |ioctl_argument_struct: &mut libc::in6_ifreq| {
        let is_link_local = matches!(address, IpAddr::V6(v6) if v6.is_unicast_link_local());
        let scope_id = if is_link_local { interface_index } else { 0 };
        ioctl_argument_struct.ifr_ifru.ifru_addr = libc::sockaddr_in6 {
            sin6_scope_id: scope_id,
            ..to_sockaddr(address)
        };
    };
    // SAFETY: each request is passed the structure that its definition specifies.
    unsafe {
        match address {
            IpAddr::V4(_) => interface_ioctl(
                Domain::IPV4,
                libc::SIOCDIFADDR,
                interface_name,
                |ioctl_argument_struct: &mut libc::ifreq| {
                    ioctl_argument_struct.ifr_ifru.ifru_addr = to_sockaddr(address)
                },
            )
            .map(drop),
            IpAddr::V6(_) => interface_ioctl(
                Domain::IPV6,
                libc::SIOCDIFADDR_IN6,
                interface_name,
                fill_ipv6_request,
            )
            .map(drop),
        }
    }
}
