//! Requests a public port from the LAN's router, by PCP, NAT-PMP or UPnP. No other host is
//! contacted.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use anyhow::Context;
use crab_nat::{
    InternetProtocol, PortMapping, PortMappingOptions, PortMappingType, TimeoutConfig, natpmp, pcp,
};
use igd_next::aio::tokio::{Tokio, search_gateway};
use igd_next::{AddPortError, PortMappingProtocol, RequestError, SearchOptions};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use crate::daemon::shared::SharedDaemonState;
use crate::os::HostNetworkState;
use crate::roster::subnet;
use crate::time::{Duration, millis, seconds};

const PORT_MAPPING_LIFETIME_SECONDS: u32 = 3600;
/// Maximum time between port mapping renewals. A router may not announce its restart, and a node
/// with no link outside the LAN would not detect the restart.
const MAX_MAPPING_RENEWAL_INTERVAL: Duration = seconds(300);
/// Minimum time between port mapping renewals, including those that an event triggers.
const MIN_LEASE_RENEWAL_INTERVAL: Duration = seconds(1);
/// The multicast address and port on which a router announces its restart (RFC 6886, section 3.2.1,
/// and RFC 6887, section 14.1.3).
const ROUTER_ANNOUNCEMENT_ADDRESS: (Ipv4Addr, u16) = (Ipv4Addr::new(224, 0, 0, 1), 5350);
/// The UPnP lease duration that means that the lease lasts until it is removed.
const UPNP_PERMANENT_LIFETIME: u32 = 0;
const UPNP_INVALID_ARGUMENTS_CODE: u16 = 402;
const MAPPING_RETRY_INTERVAL_RANGE: std::ops::RangeInclusive<Duration> = seconds(5)..=seconds(1800);
/// Retransmission settings for PCP and NAT-PMP: three transmissions within 1.75 s.
const PCP_RETRANSMISSION_CONFIG: TimeoutConfig = TimeoutConfig {
    initial_timeout: millis(250),
    max_retries: 2,
    max_retry_timeout: None,
};
/// Timeout for the SSDP search and for fetching the router's device and service descriptions. The
/// search has MX 3, so a router may delay its response by 3 s.
const UPNP_SEARCH_TIMEOUT: Duration = seconds(6);
/// Timeout for one attempt to obtain or renew a mapping, across all three protocols.
const MAPPING_ATTEMPT_TIMEOUT: Duration = seconds(20);
const PORT_MAPPING_REMOVAL_TIMEOUT: Duration = seconds(1);
const UPNP_MAPPING_DESCRIPTION: &str = "Hopvine";

/// The async UPnP client. The blocking client is not used, because that client sends its requests
/// to the environment's `http_proxy`.
type UpnpDevice = igd_next::aio::Gateway<Tokio>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortMappingRouter {
    router_ip: Ipv4Addr,
    /// This host's address and port on the router's LAN.
    host_lan_address: SocketAddr,
}

impl PortMappingRouter {
    /// Returns the default IPv4 router, if this host has a private address on that router's LAN.
    pub fn find_default(host_network_state: &HostNetworkState, listen_port: u16) -> Option<Self> {
        host_network_state
            .default_routes
            .iter()
            .find_map(|(interface_index, gateway)| {
                let Some(IpAddr::V4(router_address)) = *gateway else {
                    return None;
                };
                let interface = host_network_state
                    .interfaces
                    .iter()
                    .find(|interface| interface.index == *interface_index)?;
                let local_address_with_prefix =
                    interface
                        .addresses
                        .iter()
                        .find(|local_address_with_prefix| {
                            local_address_with_prefix.contains(&IpAddr::V4(router_address))
                                && !subnet::is_public(local_address_with_prefix.addr())
                        })?;
                Some(Self {
                    router_ip: router_address,
                    host_lan_address: SocketAddr::new(
                        local_address_with_prefix.addr(),
                        listen_port,
                    ),
                })
            })
    }
}

enum PortMappingLease {
    Pcp(PortMapping),
    Upnp(Box<UpnpDevice>, u16),
}

impl PortMappingLease {
    fn external_port(&self) -> u16 {
        match self {
            Self::Pcp(pcp_mapping) => pcp_mapping.external_port().get(),
            Self::Upnp(_, port) => *port,
        }
    }
}

/// Spawns the task that maintains a port mapping on the router most recently sent through the
/// returned channel. The mapping is removed when the sender is dropped.
pub fn spawn_port_mapping(
    shared_daemon_state: SharedDaemonState,
) -> (watch::Sender<Option<PortMappingRouter>>, JoinHandle<()>) {
    let (router_sender, mut router_updates) = watch::channel(None);
    let mapping_task = tokio::spawn(async move {
        loop {
            let nat_router = *router_updates.borrow_and_update();
            let mut mapping_lease = None;
            let router_change_result = tokio::select! {
                change_result = router_updates.changed() => change_result,
                never_returns = maintain_port_mapping(&shared_daemon_state, nat_router, &mut mapping_lease) => match never_returns {},
            };
            shared_daemon_state
                .node_handle
                .post_to_node(|node, now| node.set_mapped_address(now, None));
            shared_daemon_state
                .port_mapping
                .set_router_private_address(None);
            if let Some(mapping_lease) = mapping_lease {
                timeout(
                    PORT_MAPPING_REMOVAL_TIMEOUT,
                    remove_port_mapping(mapping_lease),
                )
                .await
                .ok();
            }
            if router_change_result.is_err() {
                return;
            }
        }
    });
    (router_sender, mapping_task)
}

async fn maintain_port_mapping(
    shared_daemon_state: &SharedDaemonState,
    nat_router: Option<PortMappingRouter>,
    mapping_lease: &mut Option<PortMappingLease>,
) -> ! {
    let Some(router) = nat_router else {
        std::future::pending::<!>().await
    };
    let mut has_obtained_mapping = false;
    let router_announcement_socket =
        crate::os::udp::listen_shared(ROUTER_ANNOUNCEMENT_ADDRESS.into())
            .and_then(tokio::net::UdpSocket::from_std);
    let mut retry_interval = *MAPPING_RETRY_INTERVAL_RANGE.start();
    loop {
        let mapping_result = timeout(
            MAPPING_ATTEMPT_TIMEOUT,
            obtain_port_mapping(router, mapping_lease),
        )
        .await
        .map_err(Into::into)
        .flatten();
        let external_address = mapping_result
            .as_ref()
            .ok()
            .map(|(external_address, _)| *external_address);
        // Behind a second NAT the port mapping still helps hole punching, but the mapped address is
        // not publicly reachable.
        let public_address =
            external_address.filter(|external_address| subnet::is_public(external_address.ip()));
        shared_daemon_state.port_mapping.set_router_private_address(
            external_address
                .filter(|_| public_address.is_none())
                .map(|external_address| external_address.ip()),
        );
        shared_daemon_state
            .node_handle
            .post_to_node(move |node, now| node.set_mapped_address(now, public_address));
        has_obtained_mapping |= external_address.is_some();
        let next_attempt_delay = match mapping_result {
            Ok((_, lifetime_seconds)) => {
                retry_interval = *MAPPING_RETRY_INTERVAL_RANGE.start();
                (seconds(lifetime_seconds.min(PORT_MAPPING_LIFETIME_SECONDS).into()) / 2)
                    .clamp(MIN_LEASE_RENEWAL_INTERVAL, MAX_MAPPING_RENEWAL_INTERVAL)
            }
            Err(error) => {
                tracing::debug!(
                    "port mapping on router {} failed: {error:#}",
                    router.router_ip
                );
                retry_interval = (retry_interval * 3).min(*MAPPING_RETRY_INTERVAL_RANGE.end());
                retry_interval / 3
            }
        };
        tokio::time::sleep(MIN_LEASE_RENEWAL_INTERVAL).await;
        tokio::select! {
            () = tokio::time::sleep(next_attempt_delay - MIN_LEASE_RENEWAL_INTERVAL) => continue,
            () = shared_daemon_state.port_mapping.wait_for_renewal_request(), if has_obtained_mapping => {}
            Some(()) = wait_for_router_restart_announcement(router_announcement_socket.as_ref().ok(), router) => {}
        }
        retry_interval = *MAPPING_RETRY_INTERVAL_RANGE.start();
    }
}

async fn wait_for_router_restart_announcement(
    socket: Option<&tokio::net::UdpSocket>,
    nat_router: PortMappingRouter,
) -> Option<()> {
    while socket?.recv_from(&mut [0; 64]).await.ok()?.1.ip() != nat_router.router_ip {}
    Some(())
}

/// Adds a UPnP port mapping. Some routers accept only permanent leases, and some of those routers
/// reject a finite lease as an invalid argument.
async fn add_upnp_mapping(
    upnp_device: &UpnpDevice,
    external_port: u16,
    internal_address: SocketAddr,
) -> Result<(), AddPortError> {
    let add_mapping_with_lifetime = |lifetime_seconds| {
        upnp_device.add_port(
            PortMappingProtocol::UDP,
            external_port,
            internal_address,
            lifetime_seconds,
            UPNP_MAPPING_DESCRIPTION,
        )
    };
    match add_mapping_with_lifetime(PORT_MAPPING_LIFETIME_SECONDS).await {
        Err(
            AddPortError::OnlyPermanentLeasesSupported
            | AddPortError::RequestError(RequestError::ErrorCode(UPNP_INVALID_ARGUMENTS_CODE, _)),
        ) => add_mapping_with_lifetime(UPNP_PERMANENT_LIFETIME).await,
        result => result,
    }
}

/// Creates or renews the port mapping lease. Returns the external address and the lease's lifetime
/// in seconds.
async fn obtain_port_mapping(
    nat_router: PortMappingRouter,
    mapping_lease: &mut Option<PortMappingLease>,
) -> anyhow::Result<(SocketAddr, u32)> {
    let mapping_lease = match mapping_lease {
        Some(mapping_lease) => {
            // A router that has restarted may require a new request, and may assign a different
            // port.
            if let Err(error) = renew_port_mapping_lease(nat_router, mapping_lease).await {
                let old_mapping_lease =
                    std::mem::replace(mapping_lease, request_port_mapping(nat_router).await?);
                // The old UPnP lease is removed because it may be permanent. If the renewal failed
                // with `PortInUse`, the port now belongs to another host, so the mapping is left
                // alone.
                if matches!(old_mapping_lease, PortMappingLease::Upnp(_, port) if port != mapping_lease.external_port())
                    && !matches!(error.downcast_ref(), Some(AddPortError::PortInUse))
                {
                    timeout(
                        PORT_MAPPING_REMOVAL_TIMEOUT,
                        remove_port_mapping(old_mapping_lease),
                    )
                    .await
                    .ok();
                }
            }
            mapping_lease
        }
        None => mapping_lease.insert(request_port_mapping(nat_router).await?),
    };
    match mapping_lease {
        PortMappingLease::Pcp(pcp_mapping) => {
            let external_address = match pcp_mapping.mapping_type() {
                PortMappingType::Pcp { external_ip, .. } => external_ip.to_canonical(),
                PortMappingType::NatPmp => {
                    natpmp::external_address(pcp_mapping.gateway(), Some(PCP_RETRANSMISSION_CONFIG))
                        .await?
                        .into()
                }
            };
            Ok((
                (external_address, pcp_mapping.external_port().get()).into(),
                pcp_mapping.lifetime(),
            ))
        }
        PortMappingLease::Upnp(upnp_device, port) => {
            let external_address = upnp_device.get_external_ip().await?;
            Ok((
                (external_address, *port).into(),
                PORT_MAPPING_LIFETIME_SECONDS,
            ))
        }
    }
}

/// Requests a lease by PCP, NAT-PMP and UPnP, in that order.
async fn request_port_mapping(nat_router: PortMappingRouter) -> anyhow::Result<PortMappingLease> {
    let PortMappingRouter {
        router_ip,
        host_lan_address: internal_address,
    } = nat_router;
    let port = internal_address
        .port()
        .try_into()
        .context("no port is bound")?;
    let mapping_options = PortMappingOptions {
        external_port: Some(port),
        lifetime_seconds: Some(PORT_MAPPING_LIFETIME_SECONDS),
        timeout_config: Some(PCP_RETRANSMISSION_CONFIG),
    };
    let mapping_protocol = InternetProtocol::Udp;
    let pcp_request = pcp::BaseMapRequest::new(
        router_ip.into(),
        internal_address.ip(),
        mapping_protocol,
        port,
    );
    if let Ok(pcp_mapping) = pcp::port_mapping(pcp_request, None, None, mapping_options).await {
        return Ok(PortMappingLease::Pcp(pcp_mapping));
    }
    // Some NAT-PMP routers ignore a PCP request, instead of responding "unsupported version".
    if let Ok(pcp_mapping) =
        natpmp::port_mapping(router_ip.into(), mapping_protocol, port, mapping_options).await
    {
        return Ok(PortMappingLease::Pcp(pcp_mapping));
    }
    request_upnp_lease(nat_router).await
}

async fn request_upnp_lease(
    PortMappingRouter {
        router_ip,
        host_lan_address: internal_address,
    }: PortMappingRouter,
) -> anyhow::Result<PortMappingLease> {
    let mut upnp_search_options = SearchOptions::default();
    upnp_search_options.bind_addr = (internal_address.ip(), 0).into();
    upnp_search_options.timeout = Some(UPNP_SEARCH_TIMEOUT);
    upnp_search_options.allowed_gateway_ips = vec![router_ip.into()];
    let upnp_device = search_gateway(upnp_search_options).await?;
    let add_any_port = |lifetime_seconds| {
        upnp_device.add_any_port(
            PortMappingProtocol::UDP,
            internal_address,
            lifetime_seconds,
            UPNP_MAPPING_DESCRIPTION,
        )
    };
    let port = if add_upnp_mapping(&upnp_device, internal_address.port(), internal_address)
        .await
        .is_ok()
    {
        internal_address.port()
    } else if let Ok(port) = add_any_port(PORT_MAPPING_LIFETIME_SECONDS).await {
        port
    } else {
        add_any_port(UPNP_PERMANENT_LIFETIME).await?
    };
    Ok(PortMappingLease::Upnp(Box::new(upnp_device), port))
}

async fn renew_port_mapping_lease(
    nat_router: PortMappingRouter,
    mapping_lease: &mut PortMappingLease,
) -> anyhow::Result<()> {
    match mapping_lease {
        PortMappingLease::Pcp(pcp_mapping) => Ok(pcp_mapping.renew().await?),
        PortMappingLease::Upnp(upnp_device, port) => {
            Ok(add_upnp_mapping(upnp_device, *port, nat_router.host_lan_address).await?)
        }
    }
}

/// Removes the port mapping from the router. If the removal fails, the mapping expires by itself
/// unless it is permanent.
async fn remove_port_mapping(mapping_lease: PortMappingLease) {
    match mapping_lease {
        PortMappingLease::Pcp(pcp_mapping) => {
            let _ = pcp_mapping.try_drop().await;
        }
        PortMappingLease::Upnp(upnp_device, port) => {
            let _ = upnp_device
                .remove_port(PortMappingProtocol::UDP, port)
                .await;
        }
    }
}
