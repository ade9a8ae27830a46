//! Reads and changes the route table, through the routing socket and `sysctl` (`bsd/net/route.h`).

use std::collections::BTreeMap;
use std::io;
use std::mem::offset_of;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnet::IpNet;
use socket2::{Domain, SockAddr, Socket, Type};

/// The flag that marks a route as Hopvine's. The kernel reserves it for routing software.
const HOPVINE_ROUTE_FLAG: libc::c_int = libc::RTF_PROTO2;
const RT_MSGHDR_LEN: usize = size_of::<libc::rt_msghdr>();

#[derive(Clone, Copy)]
pub struct KernelRoute {
    pub destination: IpNet,
    pub interface_index: u32,
    pub gateway: Option<IpAddr>,
    pub is_hopvine_route: bool,
}

pub fn open_routing_socket() -> io::Result<Socket> {
    Socket::new(Domain::from(libc::PF_ROUTE), Type::RAW, None)
}

/// Returns every route except the kernel's cloned, interface-scoped and link-layer entries.
pub fn dump_routes() -> io::Result<Vec<KernelRoute>> {
    let excluded_route_flags = libc::RTF_WASCLONED | libc::RTF_IFSCOPE | libc::RTF_LLINFO;
    parse_route_table(|route_message_header, sockaddr_bytes| {
        parse_route_message(route_message_header, sockaddr_bytes)
            .filter(|_| route_message_header.rtm_flags & excluded_route_flags == 0)
    })
}

/// Returns the link-layer addresses that ARP and neighbour discovery have resolved, keyed by
/// interface index and IP address.
pub fn list_neighbours() -> io::Result<BTreeMap<(u32, IpAddr), Vec<u8>>> {
    let neighbour_entries = parse_route_table(|route_message_header, sockaddr_bytes| {
        let [destination, link_address, _] =
            split_route_sockaddrs(route_message_header, sockaddr_bytes);
        let link_layer_sockaddr =
            link_address.filter(|_| route_message_header.rtm_flags & libc::RTF_LLINFO != 0)?;
        // A `sockaddr_dl` contains the interface's name followed by the link-layer address.
        let read_length_field = |length_field_offset: usize| {
            link_layer_sockaddr
                .get(length_field_offset)
                .copied()
                .map(usize::from)
        };
        let link_layer_address_offset = offset_of!(libc::sockaddr_dl, sdl_data)
            + read_length_field(offset_of!(libc::sockaddr_dl, sdl_nlen))?;
        let link_address_len = read_length_field(offset_of!(libc::sockaddr_dl, sdl_alen))
            .filter(|link_address_len| *link_address_len > 0)?;
        let neighbour_ip = parse_sockaddr_ip(destination?, *destination?.get(1)?)?;
        Some((
            (route_message_header.rtm_index.into(), neighbour_ip),
            link_layer_sockaddr
                .get(link_layer_address_offset..link_layer_address_offset + link_address_len)?
                .to_vec(),
        ))
    })?;
    Ok(neighbour_entries.into_iter().collect())
}

/// Calls `parse_route_entry` with the header and the addresses of each entry in the route
/// table.
fn parse_route_table<T>(
    parse_route_entry: impl Fn(&libc::rt_msghdr, &[u8]) -> Option<T>,
) -> io::Result<Vec<T>> {
    let mut sysctl_mib = [
        libc::CTL_NET,
        libc::PF_ROUTE,
        0,
        libc::AF_UNSPEC,
        libc::NET_RT_DUMP,
        0,
    ];
    let mut query_sysctl = |buffer: *mut u8, mut buffer_len: usize| {
        // SAFETY: `buffer` is either null, which queries the required size, or valid for
        // `buffer_len` bytes.
        let return_code = unsafe {
            libc::sysctl(
                sysctl_mib.as_mut_ptr(),
                6,
                buffer.cast(),
                &raw mut buffer_len,
                std::ptr::null_mut(),
                0,
            )
        };
        if return_code == 0 {
            Ok(buffer_len)
        } else {
            Err(io::Error::last_os_error())
        }
    };
    // The buffer is twice the reported size, because the table may grow between the two calls.
    let mut route_dump = vec![0; query_sysctl(std::ptr::null_mut(), 0)? * 2];
    let route_dump_len = query_sysctl(route_dump.as_mut_ptr(), route_dump.len())?;
    let mut unparsed_bytes = &route_dump[..route_dump_len];
    let mut kernel_routes = Vec::new();
    while unparsed_bytes.len() >= RT_MSGHDR_LEN {
        // SAFETY: there are enough bytes for the header, which is plain data.
        let route_message_header: libc::rt_msghdr = unsafe {
            unparsed_bytes
                .as_ptr()
                .cast::<libc::rt_msghdr>()
                .read_unaligned()
        };
        let Some((route_message, remainder)) = unparsed_bytes
            .split_at_checked(usize::from(route_message_header.rtm_msglen).max(RT_MSGHDR_LEN))
        else {
            break;
        };
        kernel_routes.extend(parse_route_entry(
            &route_message_header,
            &route_message[RT_MSGHDR_LEN..],
        ));
        unparsed_bytes = remainder;
    }
    Ok(kernel_routes)
}

/// Returns the destination, gateway and netmask socket addresses of a route entry.
fn split_route_sockaddrs<'a>(
    route_message_header: &libc::rt_msghdr,
    mut sockaddr_bytes: &'a [u8],
) -> [Option<&'a [u8]>; 3] {
    // Each address that is present follows in the order of its bit, padded to four bytes.
    [libc::RTA_DST, libc::RTA_GATEWAY, libc::RTA_NETMASK].map(|address_presence_bit| {
        let sockaddr_len = usize::from(
            *sockaddr_bytes
                .first()
                .filter(|_| route_message_header.rtm_addrs & address_presence_bit != 0)?,
        );
        let address = sockaddr_bytes.get(..sockaddr_len)?;
        sockaddr_bytes = sockaddr_bytes
            .get(sockaddr_len.max(1).next_multiple_of(4)..)
            .unwrap_or_default();
        Some(address)
    })
}

fn parse_route_message(
    route_message_header: &libc::rt_msghdr,
    sockaddr_bytes: &[u8],
) -> Option<KernelRoute> {
    let [destination, gateway, netmask_sockaddr] =
        split_route_sockaddrs(route_message_header, sockaddr_bytes);
    let address_family = *destination?.get(1)?;
    let address = parse_sockaddr_ip(destination?, address_family)?;
    // A netmask has no address family, and is truncated after its last non-zero byte.
    let prefix_len = match netmask_sockaddr
        .filter(|_| route_message_header.rtm_flags & libc::RTF_HOST == 0)
    {
        Some(netmask_sockaddr) => {
            ipnet::ip_mask_to_prefix(parse_sockaddr_ip(netmask_sockaddr, address_family)?).ok()?
        }
        None => IpNet::from(address).prefix_len(),
    };
    Some(KernelRoute {
        destination: IpNet::new(address, prefix_len).ok()?.trunc(),
        interface_index: route_message_header.rtm_index.into(),
        gateway: gateway.and_then(|gateway_sockaddr| {
            parse_sockaddr_ip(gateway_sockaddr, *gateway_sockaddr.get(1)?)
        }),
        is_hopvine_route: route_message_header.rtm_flags & HOPVINE_ROUTE_FLAG != 0,
    })
}

fn parse_sockaddr_ip(sockaddr_bytes: &[u8], address_family: u8) -> Option<IpAddr> {
    let get_byte = |byte_offset: usize| sockaddr_bytes.get(byte_offset).copied().unwrap_or(0);
    match libc::c_int::from(address_family) {
        libc::AF_INET => Some(
            Ipv4Addr::from(std::array::from_fn::<u8, 4, _>(|byte_offset| {
                get_byte(4 + byte_offset)
            }))
            .into(),
        ),
        libc::AF_INET6 => {
            let mut octets: [u8; 16] = std::array::from_fn(|octet_index| get_byte(8 + octet_index));
            // The kernel embeds the interface's index in a link-local address. No netmask starts
            // with these bytes.
            if octets[..2] == [0xfe, 0x80] {
                octets[2..4].fill(0);
            }
            Some(Ipv6Addr::from(octets).into())
        }
        _ => None,
    }
}

/// Returns the `sockaddr_in` or `sockaddr_in6` bytes for `address`.
pub fn encode_sockaddr(address: IpAddr) -> Vec<u8> {
    let address = SockAddr::from(SocketAddr::new(address, 0));
    // SAFETY: a `SockAddr` holds `len` initialised bytes.
    let mut bytes = unsafe {
        std::slice::from_raw_parts(address.as_ptr().cast::<u8>(), address.len() as usize)
    }
    .to_vec();
    bytes[0] = bytes.len() as u8;
    bytes
}

/// Adds (if `is_add`) or deletes a route to `destination_prefix` that points directly at an
/// interface.
pub fn modify_route(
    is_add: bool,
    destination_prefix: IpNet,
    interface_index: u32,
) -> io::Result<()> {
    let mut link_layer_sockaddr = vec![0; size_of::<libc::sockaddr_dl>()];
    link_layer_sockaddr[0] = link_layer_sockaddr.len() as u8;
    link_layer_sockaddr[1] = libc::AF_LINK as u8;
    link_layer_sockaddr[2..4].copy_from_slice(&(interface_index as u16).to_ne_bytes());
    // No padding is needed, because all three lengths are multiples of four.
    let sockaddr_bytes = [
        encode_sockaddr(destination_prefix.addr()),
        link_layer_sockaddr,
        encode_sockaddr(destination_prefix.netmask()),
    ]
    .concat();
    // SAFETY: the header is plain data, for which all zeros is a valid value.
    let mut route_message_header: libc::rt_msghdr = unsafe { std::mem::zeroed() };
    route_message_header.rtm_msglen = (RT_MSGHDR_LEN + sockaddr_bytes.len()) as u16;
    route_message_header.rtm_version = libc::RTM_VERSION as u8;
    route_message_header.rtm_type = if is_add {
        libc::RTM_ADD
    } else {
        libc::RTM_DELETE
    } as u8;
    route_message_header.rtm_flags = libc::RTF_UP | libc::RTF_STATIC | HOPVINE_ROUTE_FLAG;
    route_message_header.rtm_addrs = libc::RTA_DST | libc::RTA_GATEWAY | libc::RTA_NETMASK;
    // SAFETY: the whole header was zeroed, so each of its bytes is initialised.
    let header_bytes = unsafe {
        std::slice::from_raw_parts(
            (&raw const route_message_header).cast::<u8>(),
            RT_MSGHDR_LEN,
        )
    };
    match open_routing_socket()?.send(&[header_bytes, &sockaddr_bytes].concat()) {
        Err(error) if !matches!(error.raw_os_error(), Some(libc::EEXIST | libc::ESRCH)) => {
            Err(error)
        }
        _ => Ok(()),
    }
}
