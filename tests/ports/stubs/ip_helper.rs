//! Stubs for the IP Helper functions that Wine lacks. Each validates its arguments against
//! Microsoft's documentation, and forwards the operation to the test.

use std::collections::BTreeMap;
use std::ffi::c_void;
use std::net::{IpAddr, Ipv4Addr};
use std::ptr::null;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering};

use windows_sys::Win32::Foundation::{
    ERROR_BAD_NET_NAME, ERROR_FILE_NOT_FOUND, ERROR_INVALID_PARAMETER, HANDLE,
};
use windows_sys::Win32::NetworkManagement::IpHelper::{
    GetAdaptersAddresses, IP_ADAPTER_ADDRESSES_LH, MIB_IPFORWARD_ROW2, MIB_IPINTERFACE_ROW,
    MIB_UNICASTIPADDRESS_ROW,
};
use windows_sys::Win32::Networking::WinSock::{AF_INET, AF_INET6, AF_UNSPEC, SOCKADDR_INET};

use super::send_request;

type ChangeCallback = unsafe extern "system" fn(*const c_void, *const c_void, i32);

static CHANGE_CALLBACKS: Mutex<BTreeMap<usize, (ChangeCallback, usize)>> =
    Mutex::new(BTreeMap::new());
static INTERFACE_SETTINGS: Mutex<BTreeMap<(u32, u16), MIB_IPINTERFACE_ROW>> =
    Mutex::new(BTreeMap::new());

/// The index of the adapter that was last removed, which Wine continues to list.
pub static REMOVED_ADAPTER_INDEX: AtomicU32 = AtomicU32::new(u32::MAX);

unsafe extern "system" fn list_adapters(
    address_family: u32,
    adapter_query_flags: u32,
    _reserved: usize,
    first_adapter_row: *mut IP_ADAPTER_ADDRESSES_LH,
    buffer_len: *mut u32,
) -> u32 {
    // SAFETY: the arguments are passed on unchanged from the caller, and the list is traversed only
    // after the call has succeeded. Its head is the loopback adapter, which is never removed.
    unsafe {
        let error_code = GetAdaptersAddresses(
            address_family,
            adapter_query_flags,
            null(),
            first_adapter_row,
            buffer_len,
        );
        let mut adapter_row = first_adapter_row;
        while error_code == 0
            && let Some(next_adapter_row) = (*adapter_row).Next.as_mut()
        {
            if next_adapter_row.Anonymous1.Anonymous.IfIndex
                == REMOVED_ADAPTER_INDEX.load(Ordering::Relaxed)
            {
                (*adapter_row).Next = next_adapter_row.Next
            } else {
                adapter_row = next_adapter_row
            }
        }
        error_code
    }
}

fn to_ip_address(address: &SOCKADDR_INET) -> Option<IpAddr> {
    // SAFETY: every variant of the union is plain bytes.
    unsafe {
        match address.si_family {
            AF_INET => Some(Ipv4Addr::from(address.Ipv4.sin_addr.S_un.S_addr.to_ne_bytes()).into()),
            AF_INET6 => Some(address.Ipv6.sin6_addr.u.Byte.into()),
            _ => None,
        }
    }
}

extern "system" fn new_route(route_row: &mut MIB_IPFORWARD_ROW2) {
    // The real function sets the last three fields to invalid values, so that the caller must set
    // them.
    *route_row = MIB_IPFORWARD_ROW2 {
        ValidLifetime: u32::MAX,
        PreferredLifetime: u32::MAX,
        SitePrefixLength: u8::MAX,
        Metric: u32::MAX,
        Protocol: -1,
        ..Default::default()
    };
}

extern "system" fn new_address(address_row: &mut MIB_UNICASTIPADDRESS_ROW) {
    *address_row = MIB_UNICASTIPADDRESS_ROW {
        ValidLifetime: u32::MAX,
        PreferredLifetime: u32::MAX,
        OnLinkPrefixLength: u8::MAX,
        ..Default::default()
    };
}

extern "system" fn change_route<const ADD: bool>(route_row: &MIB_IPFORWARD_ROW2) -> u32 {
    let prefix_len = route_row.DestinationPrefix.PrefixLength;
    let (Some(destination), Some(next_hop)) = (
        to_ip_address(&route_row.DestinationPrefix.Prefix),
        to_ip_address(&route_row.NextHop),
    ) else {
        return ERROR_INVALID_PARAMETER;
    };
    if destination.is_ipv4() != next_hop.is_ipv4()
        || route_row.SitePrefixLength > prefix_len
        || route_row.PreferredLifetime > route_row.ValidLifetime
    {
        return ERROR_INVALID_PARAMETER;
    }
    let add_or_del = if ADD { "add" } else { "del" };
    send_request(&format!(
        "route {add_or_del} {destination}/{prefix_len} {} hop={next_hop} metric={} protocol={} lifetime={}",
        route_row.InterfaceIndex, route_row.Metric, route_row.Protocol, route_row.ValidLifetime
    ))
}

extern "system" fn change_address<const ADD: bool>(address_row: &MIB_UNICASTIPADDRESS_ROW) -> u32 {
    let Some(unicast_address) = to_ip_address(&address_row.Address) else {
        return ERROR_INVALID_PARAMETER;
    };
    let add_or_del = if ADD { "add" } else { "del" };
    send_request(&format!(
        "address {add_or_del} {unicast_address}/{} {} state={} lifetime={}",
        address_row.OnLinkPrefixLength,
        address_row.InterfaceIndex,
        address_row.DadState,
        address_row.ValidLifetime
    ))
}

extern "system" fn get_settings(interface_row: &mut MIB_IPINTERFACE_ROW) -> u32 {
    if interface_row.InterfaceIndex == REMOVED_ADAPTER_INDEX.load(Ordering::Relaxed) {
        return ERROR_FILE_NOT_FOUND;
    }
    let initial_interface_row = MIB_IPINTERFACE_ROW {
        NlMtu: 65_535,
        Metric: 5,
        UseAutomaticMetric: 1,
        SitePrefixLength: 255,
        DadTransmits: 1,
        RouterDiscoveryBehavior: 1,
        ..*interface_row
    };
    *interface_row = *INTERFACE_SETTINGS
        .lock()
        .unwrap()
        .entry((interface_row.InterfaceIndex, interface_row.Family))
        .or_insert(initial_interface_row);
    0
}

extern "system" fn set_settings(interface_row: &MIB_IPINTERFACE_ROW) -> u32 {
    if interface_row.SitePrefixLength
        > if interface_row.Family == AF_INET {
            0
        } else {
            128
        }
    {
        return ERROR_INVALID_PARAMETER;
    }
    INTERFACE_SETTINGS.lock().unwrap().insert(
        (interface_row.InterfaceIndex, interface_row.Family),
        *interface_row,
    );
    send_request(&format!(
        "link set {} {} family={} metric={} automatic={} probes={} routers={}",
        interface_row.NlMtu,
        interface_row.InterfaceIndex,
        interface_row.Family,
        interface_row.Metric,
        interface_row.UseAutomaticMetric != 0,
        interface_row.DadTransmits,
        interface_row.RouterDiscoveryBehavior
    ))
}

extern "system" fn listen(
    address_family: u16,
    change_callback: ChangeCallback,
    callback_context: usize,
    _initial_notification: u8,
    notification_handle: &mut HANDLE,
) -> u32 {
    assert_eq!(address_family, AF_UNSPEC);
    let mut registered_callbacks = CHANGE_CALLBACKS.lock().unwrap();
    let callback_registration_id = registered_callbacks.keys().last().unwrap_or(&0) + 1;
    registered_callbacks.insert(
        callback_registration_id,
        (change_callback, callback_context),
    );
    *notification_handle = callback_registration_id as HANDLE;
    0
}

extern "system" fn cancel(notification_handle: usize) -> u32 {
    CHANGE_CALLBACKS
        .lock()
        .unwrap()
        .remove(&notification_handle)
        .map_or(ERROR_INVALID_PARAMETER, |_| 0)
}

/// Always fails: Wine lists cached neighbours, but cannot send a solicitation.
extern "system" fn resolve_neighbour(_row: usize, _source: usize) -> u32 {
    ERROR_BAD_NET_NAME
}

pub fn notify_network_change() {
    for (change_callback, callback_context) in CHANGE_CALLBACKS.lock().unwrap().values() {
        // SAFETY: the registration has not been cancelled.
        unsafe { change_callback(*callback_context as *const c_void, null(), 0) };
    }
}

pub fn find_stub(function_name: &[u8]) -> Option<*const ()> {
    Some(match function_name {
        b"InitializeIpForwardEntry" => new_route as _,
        b"InitializeUnicastIpAddressEntry" => new_address as _,
        b"CreateIpForwardEntry2" => change_route::<true> as _,
        b"DeleteIpForwardEntry2" => change_route::<false> as _,
        b"CreateUnicastIpAddressEntry" => change_address::<true> as _,
        b"DeleteUnicastIpAddressEntry" => change_address::<false> as _,
        b"GetIpInterfaceEntry" => get_settings as _,
        b"SetIpInterfaceEntry" => set_settings as _,
        b"NotifyIpInterfaceChange" | b"NotifyUnicastIpAddressChange" | b"NotifyRouteChange2" => {
            listen as _
        }
        b"ResolveIpNetEntry2" => resolve_neighbour as _,
        b"GetAdaptersAddresses" => list_adapters as _,
        b"CancelMibChangeNotify2" => cancel as _,
        _ => return None,
    })
}
