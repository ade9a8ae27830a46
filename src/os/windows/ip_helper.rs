//! Addresses, routes and interface settings, through the IP Helper API of `netioapi.h`.

use std::ffi::c_void;
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::ptr::null_mut;
use std::sync::Arc;

use ipnet::IpNet;
use tokio::sync::Notify;
use windows_sys::Win32::Foundation::{
    ERROR_FILE_NOT_FOUND, ERROR_NOT_FOUND, ERROR_OBJECT_ALREADY_EXISTS, HANDLE,
};
use windows_sys::Win32::NetworkManagement::IpHelper::{
    CancelMibChangeNotify2, CreateIpForwardEntry2, CreateUnicastIpAddressEntry,
    DeleteIpForwardEntry2, DeleteUnicastIpAddressEntry, FreeMibTable, GetIpForwardTable2,
    GetIpInterfaceEntry, GetIpNetTable2, InitializeIpForwardEntry, InitializeUnicastIpAddressEntry,
    MIB_IPFORWARD_ROW2, MIB_IPINTERFACE_ROW, MIB_IPNET_ROW2, MIB_NOTIFICATION_TYPE,
    MIB_UNICASTIPADDRESS_ROW, NotifyIpInterfaceChange, NotifyRouteChange2,
    NotifyUnicastIpAddressChange, ResolveIpNetEntry2, SetIpInterfaceEntry,
};
use windows_sys::Win32::Networking::WinSock::{
    ADDRESS_FAMILY, AF_INET, AF_INET6, AF_UNSPEC, IpDadStatePreferred, LinkLocalAlwaysOff,
    MIB_IPPROTO_NETMGMT, NlnsIncomplete, RouterDiscoveryDisabled, SOCKADDR_IN, SOCKADDR_IN6,
    SOCKADDR_INET,
};

use super::check_win32_error_code;
use crate::time::millis;
use crate::wire::frame::TUNNEL_MTU;

/// The tunnel's interface metric. It is higher than any physical adapter's, so that multicast and
/// broadcast with no specific route stay on the LAN.
const TUNNEL_INTERFACE_METRIC: u32 = 500;

pub struct IpForwardEntry {
    pub destination: IpNet,
    pub interface: u32,
    pub gateway: Option<IpAddr>,
    pub metric: u32,
}

/// # Safety
/// `address` must point to a complete socket address of its family.
pub unsafe fn read_address(address: *const ADDRESS_FAMILY) -> Option<IpAddr> {
    // SAFETY: the caller guarantees a complete socket address. Every variant of the unions is plain
    // bytes.
    unsafe {
        match address.read_unaligned() {
            AF_INET => Some(
                Ipv4Addr::from(u32::from_be(
                    address
                        .cast::<SOCKADDR_IN>()
                        .read_unaligned()
                        .sin_addr
                        .S_un
                        .S_addr,
                ))
                .into(),
            ),
            AF_INET6 => Some(
                address
                    .cast::<SOCKADDR_IN6>()
                    .read_unaligned()
                    .sin6_addr
                    .u
                    .Byte
                    .into(),
            ),
            _ => None,
        }
    }
}

fn get_address_family(address: IpAddr) -> ADDRESS_FAMILY {
    if address.is_ipv4() { AF_INET } else { AF_INET6 }
}

fn to_sockaddr(address: IpAddr) -> SOCKADDR_INET {
    let mut sockaddr = SOCKADDR_INET::default();
    sockaddr.si_family = get_address_family(address);
    match address {
        IpAddr::V4(address) => sockaddr.Ipv4.sin_addr.S_un.S_addr = address.to_bits().to_be(),
        IpAddr::V6(address) => sockaddr.Ipv6.sin6_addr.u.Byte = address.octets(),
    }
    sockaddr
}

/// Converts the `win32_error_code` of an add or delete call to a result. Adding an existing row and
/// deleting a missing one both count as success.
fn check_add_delete_status(is_adding: bool, win32_error_code: u32) -> io::Result<()> {
    let ignorable_error_code = if is_adding {
        ERROR_OBJECT_ALREADY_EXISTS
    } else {
        ERROR_NOT_FOUND
    };
    if win32_error_code == ignorable_error_code {
        Ok(())
    } else {
        check_win32_error_code(win32_error_code)
    }
}

pub fn list_routes() -> io::Result<Vec<IpForwardEntry>> {
    let mut route_table_pointer = null_mut();
    // SAFETY: on success the table has `NumEntries` rows, and the caller must free it.
    unsafe {
        match GetIpForwardTable2(AF_UNSPEC, &raw mut route_table_pointer) {
            ERROR_NOT_FOUND => return Ok(Vec::new()),
            status_code => check_win32_error_code(status_code)?,
        }
        let route_rows = std::slice::from_raw_parts(
            (&raw const (*route_table_pointer).Table).cast::<MIB_IPFORWARD_ROW2>(),
            (*route_table_pointer).NumEntries as usize,
        );
        let parse_row = |route_row: &MIB_IPFORWARD_ROW2| {
            let prefix = &route_row.DestinationPrefix;
            Some(IpForwardEntry {
                destination: IpNet::new(
                    read_address((&raw const prefix.Prefix).cast())?,
                    prefix.PrefixLength,
                )
                .ok()?,
                interface: route_row.InterfaceIndex,
                gateway: read_address((&raw const route_row.NextHop).cast())
                    .filter(|kernel_next_hop| !kernel_next_hop.is_unspecified()),
                metric: route_row.Metric,
            })
        };
        let kernel_routes = route_rows.iter().filter_map(parse_row).collect();
        FreeMibTable(route_table_pointer.cast());
        Ok(kernel_routes)
    }
}

fn get_link_layer_address(neighbour_cache_row: &MIB_IPNET_ROW2) -> Option<Vec<u8>> {
    let address = neighbour_cache_row
        .PhysicalAddress
        .get(..neighbour_cache_row.PhysicalAddressLength as usize)?;
    (neighbour_cache_row.State > NlnsIncomplete).then(|| address.to_vec())
}

fn find_cached_neighbour_mac(interface_index: u32, neighbour_address: IpAddr) -> Option<Vec<u8>> {
    let mut neighbour_table_pointer = null_mut();
    // SAFETY: on success the table has `NumEntries` rows, and the caller must free it.
    unsafe {
        check_win32_error_code(GetIpNetTable2(
            get_address_family(neighbour_address),
            &raw mut neighbour_table_pointer,
        ))
        .ok()?;
        let neighbour_cache_rows = std::slice::from_raw_parts(
            (&raw const (*neighbour_table_pointer).Table).cast::<MIB_IPNET_ROW2>(),
            (*neighbour_table_pointer).NumEntries as usize,
        );
        let neighbour_cache_row = neighbour_cache_rows.iter().find(|neighbour_cache_row| {
            neighbour_cache_row.InterfaceIndex == interface_index
                && read_address((&raw const neighbour_cache_row.Address).cast())
                    == Some(neighbour_address)
        });
        let address = neighbour_cache_row.and_then(get_link_layer_address);
        FreeMibTable(neighbour_table_pointer.cast());
        address
    }
}

/// Returns the link-layer address of the neighbour at `neighbour_address`. If none is cached, this
/// blocks during ARP or neighbour discovery.
pub fn resolve_neighbour(interface_index: u32, neighbour_address: IpAddr) -> Option<Vec<u8>> {
    find_cached_neighbour_mac(interface_index, neighbour_address).or_else(|| {
        let mut neighbour_cache_row = MIB_IPNET_ROW2 {
            Address: to_sockaddr(neighbour_address),
            InterfaceIndex: interface_index,
            ..Default::default()
        };
        // SAFETY: the call fills in one row, and the source address is optional.
        check_win32_error_code(unsafe {
            ResolveIpNetEntry2(&raw mut neighbour_cache_row, std::ptr::null())
        })
        .ok()?;
        get_link_layer_address(&neighbour_cache_row)
    })
}

/// Adds or deletes an on-link route to `destination_prefix` through the interface
/// `interface_index`.
pub fn change_route(
    is_adding: bool,
    destination_prefix: IpNet,
    interface_index: u32,
) -> io::Result<()> {
    let mut route_row = MIB_IPFORWARD_ROW2::default();
    // SAFETY: each call takes a pointer to one valid row.
    unsafe {
        InitializeIpForwardEntry(&raw mut route_row);
        route_row.InterfaceIndex = interface_index;
        route_row.DestinationPrefix.Prefix = to_sockaddr(destination_prefix.network());
        route_row.DestinationPrefix.PrefixLength = destination_prefix.prefix_len();
        route_row.NextHop = SOCKADDR_INET::default();
        route_row.NextHop.si_family = get_address_family(destination_prefix.addr());
        route_row.SitePrefixLength = 0;
        route_row.Metric = 0;
        route_row.Protocol = MIB_IPPROTO_NETMGMT;
        check_add_delete_status(
            is_adding,
            if is_adding {
                CreateIpForwardEntry2(&raw const route_row)
            } else {
                DeleteIpForwardEntry2(&raw const route_row)
            },
        )
    }
}

pub fn change_address(
    is_adding: bool,
    address_with_prefix: IpNet,
    interface_index: u32,
) -> io::Result<()> {
    let mut address_row = MIB_UNICASTIPADDRESS_ROW::default();
    // SAFETY: each call takes a pointer to one valid row.
    unsafe {
        InitializeUnicastIpAddressEntry(&raw mut address_row);
        address_row.InterfaceIndex = interface_index;
        address_row.Address = to_sockaddr(address_with_prefix.addr());
        address_row.OnLinkPrefixLength = address_with_prefix.prefix_len();
        // The preferred state makes the address usable at once, without duplicate address
        // detection.
        address_row.DadState = IpDadStatePreferred;
        check_add_delete_status(
            is_adding,
            if is_adding {
                CreateUnicastIpAddressEntry(&raw const address_row)
            } else {
                DeleteUnicastIpAddressEntry(&raw const address_row)
            },
        )
    }
}

/// Reads the settings of the interface `interface_index` for `address_family`. Returns `None` if
/// the interface does not exist or lacks that family.
fn read_interface_settings(
    interface_index: u32,
    address_family: ADDRESS_FAMILY,
) -> io::Result<Option<MIB_IPINTERFACE_ROW>> {
    let mut interface_row = MIB_IPINTERFACE_ROW {
        Family: address_family,
        InterfaceIndex: interface_index,
        ..Default::default()
    };
    // SAFETY: the call fills in one row.
    match unsafe { GetIpInterfaceEntry(&raw mut interface_row) } {
        ERROR_FILE_NOT_FOUND | ERROR_NOT_FOUND => Ok(None),
        status_code => check_win32_error_code(status_code).map(|()| Some(interface_row)),
    }
}

/// Whether the interface `interface_index` has been removed. Unlike listing the adapters, this is
/// fast enough for the packet thread.
pub fn is_interface_removed(interface_index: u32) -> bool {
    matches!(read_interface_settings(interface_index, AF_INET), Ok(None))
}

/// Waits until the interface `interface_index` has IP, which Windows binds to a new adapter shortly
/// after its creation, and later still at boot.
pub fn wait_for_interface(interface_index: u32) -> io::Result<()> {
    for attempt_index in 0..200 {
        // IPv6 may be disabled, so the wait for it is limited to two seconds.
        if read_interface_settings(interface_index, AF_INET)?.is_some()
            && (attempt_index >= 40
                || read_interface_settings(interface_index, AF_INET6)?.is_some())
        {
            return Ok(());
        }
        std::thread::sleep(millis(50));
    }
    Err(io::ErrorKind::TimedOut.into())
}

/// Configures the interface `interface_index` for the address family of `address_for_ip_family`.
/// Returns whether the interface has that family.
pub fn configure_interface(
    interface_index: u32,
    address_for_ip_family: IpAddr,
) -> io::Result<bool> {
    let Some(mut interface_row) =
        read_interface_settings(interface_index, get_address_family(address_for_ip_family))?
    else {
        return Ok(false);
    };
    if interface_row.NlMtu == TUNNEL_MTU as u32 && interface_row.Metric == TUNNEL_INTERFACE_METRIC {
        return Ok(true);
    }
    interface_row.NlMtu = TUNNEL_MTU as u32;
    interface_row.UseAutomaticMetric = 0;
    interface_row.Metric = TUNNEL_INTERFACE_METRIC;
    interface_row.RouterDiscoveryBehavior = RouterDiscoveryDisabled;
    interface_row.DadTransmits = 0;
    interface_row.ManagedAddressConfigurationSupported = 0;
    interface_row.OtherStatefulConfigurationSupported = 0;
    // Windows reports site prefix lengths that it rejects when they are written back.
    if address_for_ip_family.is_ipv4() {
        interface_row.SitePrefixLength = 0;
        interface_row.LinkLocalAddressBehavior = LinkLocalAlwaysOff;
    } else {
        interface_row.SitePrefixLength = interface_row.SitePrefixLength.min(128);
    }
    // SAFETY: the call takes a pointer to one valid row.
    check_win32_error_code(unsafe { SetIpInterfaceEntry(&raw mut interface_row) }).map(|()| true)
}

/// A subscription to changes of interfaces, addresses and routes, which is cancelled on drop.
pub struct ChangeSubscription {
    notification_handles: Vec<usize>,
    _context: Arc<Notify>,
}

unsafe extern "system" fn on_change<Row>(
    callback_context: *const c_void,
    _row: *const Row,
    _kind: MIB_NOTIFICATION_TYPE,
) {
    // SAFETY: `callback_context` is the `Notify` that `ChangeSubscription` keeps alive until it has
    // cancelled this callback.
    unsafe { &*callback_context.cast::<Notify>() }.notify_one();
}

impl ChangeSubscription {
    pub fn subscribe(change_notifier: Arc<Notify>) -> Self {
        let callback_context = Arc::as_ptr(&change_notifier).cast::<c_void>();
        let mut notification_handles: [HANDLE; 3] = [null_mut(); 3];
        // SAFETY: the context outlives the registrations, and each call writes one handle.
        let win32_status_codes = unsafe {
            [
                NotifyIpInterfaceChange(
                    AF_UNSPEC,
                    Some(on_change),
                    callback_context,
                    0,
                    &raw mut notification_handles[0],
                ),
                NotifyUnicastIpAddressChange(
                    AF_UNSPEC,
                    Some(on_change),
                    callback_context,
                    0,
                    &raw mut notification_handles[1],
                ),
                NotifyRouteChange2(
                    AF_UNSPEC,
                    Some(on_change),
                    callback_context,
                    0,
                    &raw mut notification_handles[2],
                ),
            ]
        };
        if let Err(error) = win32_status_codes
            .into_iter()
            .try_for_each(check_win32_error_code)
        {
            tracing::warn!(
                "cannot subscribe to network changes, so a change may take 30 s to be detected: {error}"
            );
        }
        let notification_handles = notification_handles
            .into_iter()
            .filter(|notification_handle| !notification_handle.is_null());
        Self {
            notification_handles: notification_handles
                .map(HANDLE::expose_provenance)
                .collect(),
            _context: change_notifier,
        }
    }
}

impl Drop for ChangeSubscription {
    fn drop(&mut self) {
        for notification_handle in &self.notification_handles {
            // SAFETY: `notification_handle` belongs to an active registration. The call waits for
            // any running callback to return.
            unsafe {
                CancelMibChangeNotify2(std::ptr::with_exposed_provenance_mut(*notification_handle))
            };
        }
    }
}
