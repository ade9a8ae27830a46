//! The host's network adapters.

use std::io;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::ptr::null;

use ipnet::IpNet;
use windows_sys::Win32::Foundation::{ERROR_BUFFER_OVERFLOW, ERROR_NO_DATA};
use windows_sys::Win32::NetworkManagement::IpHelper::{
    GAA_FLAG_SKIP_ANYCAST, GAA_FLAG_SKIP_MULTICAST, GetAdaptersAddresses, IF_TYPE_ETHERNET_CSMACD,
    IF_TYPE_IEEE80211, IF_TYPE_SOFTWARE_LOOPBACK, IP_ADAPTER_ADDRESSES_LH,
};
use windows_sys::Win32::NetworkManagement::Ndis::IfOperStatusUp;
use windows_sys::Win32::Networking::WinSock::{
    AF_UNSPEC, IpDadStateDuplicate, IpDadStateTentative,
};

use super::ip_helper::read_address;
use super::{check_win32_error_code, from_wide_string};
use crate::ip::dns;
use crate::os::{HostInterface, ResolverConfig};
use crate::time::seconds;

pub struct NetworkAdapter {
    pub interface: HostInterface,
    /// Whether the adapter is connected and is not the loopback adapter.
    pub is_operational: bool,
    /// The interface metrics for IPv4 and IPv6, which Windows adds to the metric of each of the
    /// adapter's routes.
    pub metrics: [u32; 2],
    /// The addresses that duplicate address detection has marked as tentative or duplicate.
    pub unusable_addresses: Vec<IpNet>,
    name_servers: Vec<SocketAddr>,
}

/// Iterates over a C linked list.
///
/// # Safety
/// `list_head` must be null, or the head of a list that `get_next` traverses and that outlives the
/// iterator.
unsafe fn iter_linked_list<'a, T: 'a>(
    list_head: *const T,
    get_next: fn(&T) -> *const T,
) -> impl Iterator<Item = &'a T> {
    // SAFETY: the caller guarantees that every pointer in the list is null or valid.
    std::iter::successors(unsafe { list_head.as_ref() }, move |list_element| unsafe {
        get_next(list_element).as_ref()
    })
}

/// # Safety
/// `adapter_row` must be part of a result of `GetAdaptersAddresses`.
unsafe fn parse_adapter(adapter_row: &IP_ADAPTER_ADDRESSES_LH) -> NetworkAdapter {
    // SAFETY: all the pointers point into that result, and both variants of the union are plain
    // integers.
    unsafe {
        let collect_addresses = |is_adapter_usable: bool| {
            let unicast_address_entries =
                iter_linked_list(adapter_row.FirstUnicastAddress, |address_entry| {
                    address_entry.Next
                });
            let matching_entries = unicast_address_entries.filter(|address_entry| {
                [IpDadStateTentative, IpDadStateDuplicate].contains(&address_entry.DadState)
                    != is_adapter_usable
            });
            matching_entries
                .filter_map(|address_entry| {
                    IpNet::new(
                        read_address(address_entry.Address.lpSockaddr.cast())?,
                        address_entry.OnLinkPrefixLength,
                    )
                    .ok()
                })
                .collect()
        };
        let interface = HostInterface {
            index: Some(adapter_row.Anonymous1.Anonymous.IfIndex)
                .filter(|ipv4_interface_index| *ipv4_interface_index != 0)
                .unwrap_or(adapter_row.Ipv6IfIndex),
            name: from_wide_string(adapter_row.FriendlyName)
                .to_string_lossy()
                .into_owned(),
            supports_broadcast: [IF_TYPE_ETHERNET_CSMACD, IF_TYPE_IEEE80211]
                .contains(&adapter_row.IfType),
            speed: Some(adapter_row.TransmitLinkSpeed)
                .filter(|link_speed_bps| *link_speed_bps != u64::MAX)
                .unwrap_or(0),
            addresses: collect_addresses(true),
        };
        let dns_server_entries =
            iter_linked_list(adapter_row.FirstDnsServerAddress, |dns_server_entry| {
                dns_server_entry.Next
            });
        NetworkAdapter {
            interface,
            is_operational: adapter_row.OperStatus == IfOperStatusUp
                && adapter_row.IfType != IF_TYPE_SOFTWARE_LOOPBACK,
            metrics: [adapter_row.Ipv4Metric, adapter_row.Ipv6Metric],
            unusable_addresses: collect_addresses(false),
            name_servers: dns_server_entries
                .filter_map(|dns_server_entry| {
                    read_address(dns_server_entry.Address.lpSockaddr.cast())
                })
                .map(|address| match address {
                    IpAddr::V6(address) if address.is_unicast_link_local() => {
                        SocketAddrV6::new(address, dns::DNS_PORT, 0, adapter_row.Ipv6IfIndex).into()
                    }
                    address => SocketAddr::new(address, dns::DNS_PORT),
                })
                .collect(),
        }
    }
}

pub fn list_adapters() -> io::Result<Vec<NetworkAdapter>> {
    let mut buffer_len: u32 = 16 * 1024;
    loop {
        let mut buffer = vec![0u64; (buffer_len as usize).div_ceil(8)];
        let first_adapter_row = buffer.as_mut_ptr().cast::<IP_ADAPTER_ADDRESSES_LH>();
        // SAFETY: the buffer is aligned and has `length` bytes, and the list is read only after the
        // call has succeeded.
        unsafe {
            match GetAdaptersAddresses(
                AF_UNSPEC.into(),
                GAA_FLAG_SKIP_ANYCAST | GAA_FLAG_SKIP_MULTICAST,
                null(),
                first_adapter_row,
                &raw mut buffer_len,
            ) {
                ERROR_BUFFER_OVERFLOW => {}
                ERROR_NO_DATA => return Ok(Vec::new()),
                error_code => {
                    return check_win32_error_code(error_code).map(|()| {
                        iter_linked_list(first_adapter_row, |adapter_row| adapter_row.Next)
                            .map(|adapter_row| parse_adapter(adapter_row))
                            .collect()
                    });
                }
            }
        }
    }
}

pub fn find_interface_by_name(interface_name: &str) -> Option<HostInterface> {
    let mut interfaces = list_adapters()
        .ok()?
        .into_iter()
        .map(|network_adapter| network_adapter.interface);
    interfaces.find(|interface| interface.name.eq_ignore_ascii_case(interface_name))
}

pub fn get_interface_index(interface_name: &str) -> Option<u32> {
    Some(find_interface_by_name(interface_name)?.index)
}

pub fn has_ipv6(interface_name: &str) -> bool {
    find_interface_by_name(interface_name).is_some_and(|interface| {
        interface
            .addresses
            .iter()
            .any(|address| address.addr().is_ipv6())
    })
}

/// Returns the host's DNS servers. Windows has no `resolv.conf`, so the options are that file's
/// defaults.
pub fn read_resolver_config() -> ResolverConfig {
    ResolverConfig {
        servers: list_network_name_servers(),
        timeout: seconds(5),
        attempts: 2,
        use_tcp: false,
    }
}

/// Returns the DNS servers that are configured on the host's operational adapters.
pub fn list_network_name_servers() -> Vec<SocketAddr> {
    // Windows lists site-local (fec0::) placeholder servers on an adapter that has none configured.
    let is_placeholder_dns_server = |name_server_address: &SocketAddr| matches!(name_server_address.ip(), IpAddr::V6(ipv6) if ipv6.segments()[0] == 0xfec0);
    let operational_adapters = list_adapters()
        .into_iter()
        .flatten()
        .filter(|network_adapter| network_adapter.is_operational);
    operational_adapters
        .flat_map(|network_adapter| network_adapter.name_servers)
        .filter(|name_server_address| !is_placeholder_dns_server(name_server_address))
        .take(3)
        .collect()
}
