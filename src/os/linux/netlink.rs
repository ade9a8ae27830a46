//! Shared netlink helpers: the identifiers of Hopvine's routes and rules, the errors that can be
//! ignored, and raw notification sockets.

use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType,
};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use rtnetlink::packet_route::route::RouteProtocol;

use crate::wire::NodeId;

/// The routing protocol number that identifies a route or a rule as Hopvine's.
pub const HOPVINE_ROUTE_PROTOCOL: RouteProtocol = RouteProtocol::Other(104);
/// The limited broadcast address as a prefix. It is routed from the node's own table, where a rule
/// can make an exception for DHCP.
pub const LIMITED_BROADCAST_PREFIX: ipnet::IpNet =
    ipnet::IpNet::new_assert(crate::ip::packet::BROADCAST_GROUP, 32);
pub const MAIN_TABLE_ID: u32 = 254;
pub const LOCAL_TABLE_ID: u32 = 255;
pub const FIRST_TABLE_ID: u32 = 26_956_000;
const ROUTING_SLOT_COUNT: u32 = 2048;
/// The number of low bits of a nexthop object's id that hold the interface index.
const NEXTHOP_INDEX_BITS: u32 = 17;

/// A number derived from the node id, which determines the node's route table ids, rule priorities
/// and route metrics. Nodes on one host therefore use different values, and a restarted node finds
/// the routes and rules of its previous run.
#[derive(Clone, Copy)]
pub struct RoutingSlot(u32);

impl RoutingSlot {
    pub fn from_node_id(node_id: NodeId) -> Self {
        Self((node_id.0 % u64::from(ROUTING_SLOT_COUNT)) as u32)
    }

    /// Returns the id of the route table that holds the routes to members, subnets and multicast
    /// groups, and the exceptions to those routes.
    pub fn get_table_id(self) -> u32 {
        FIRST_TABLE_ID + self.0
    }

    pub fn get_tc_priority(self) -> u16 {
        2_000 + self.0 as u16
    }

    /// Returns the id of this node's nexthop object on the interface `interface_index`, or `None`
    /// if that index does not fit in the id.
    pub fn get_nexthop_id(self, interface_index: u32) -> Option<u32> {
        (interface_index >> NEXTHOP_INDEX_BITS == 0)
            .then_some(0x6000_0000 | self.0 << NEXTHOP_INDEX_BITS | interface_index)
    }

    /// Returns the interface index encoded in `nexthop_id`, or `None` if the id is not this node's.
    /// This is the inverse of [`Self::get_nexthop_id`].
    pub fn get_nexthop_interface(self, nexthop_id: u32) -> Option<u32> {
        let interface_index = nexthop_id % (1 << NEXTHOP_INDEX_BITS);
        (self.get_nexthop_id(interface_index) == Some(nexthop_id)).then_some(interface_index)
    }

    /// Returns the id of the route table that holds the default routes while there is an exit node.
    pub fn get_exit_table_id(self) -> u32 {
        self.get_table_id() + ROUTING_SLOT_COUNT
    }

    /// Returns the metric of the reject routes, which rank below the tunnel's own routes and block
    /// traffic if the daemon dies.
    pub fn get_reject_route_metric(self) -> u32 {
        (1 << 30) + self.0
    }

    pub fn get_default_rule_priority(self) -> u32 {
        self.get_legacy_rule_priorities().start
    }

    /// Returns the priorities at which release 0.1.0 installed its policy rules.
    pub fn get_legacy_rule_priorities(self) -> Range<u32> {
        let first_priority = 20_000 + self.0 * 4;
        first_priority..first_priority + 4
    }
}

/// Converts to `Ok` the netlink errors that mean that the desired state already holds. If
/// `may_be_unsupported` is true, errors that mean that the host lacks a feature, such as IPv6, are
/// converted too.
pub fn ignore_benign_errors(
    result: Result<(), rtnetlink::Error>,
    may_be_unsupported: bool,
) -> Result<(), rtnetlink::Error> {
    match &result {
        Err(rtnetlink::Error::NetlinkError(error)) => match -error.code {
            libc::EEXIST | libc::ESRCH | libc::ENOENT => Ok(()),
            libc::EAFNOSUPPORT | libc::EOPNOTSUPP | libc::EACCES if may_be_unsupported => Ok(()),
            _ => result,
        },
        _ => result,
    }
}

fn open_netlink_socket(netlink_protocol: SockProtocol) -> nix::Result<OwnedFd> {
    let socket_flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    socket::socket(
        AddressFamily::Netlink,
        SockType::Raw,
        socket_flags,
        netlink_protocol,
    )
}

/// Creates the IPv6 nexthop object `nexthop_id` on the interface `interface_index`, or deletes the
/// object if `interface_index` is `None`. The message is built manually, because `rtnetlink` has no
/// type for it.
pub fn set_nexthop(nexthop_id: u32, interface_index: Option<u32>) -> std::io::Result<()> {
    const RTM_NEWNEXTHOP: u16 = 104;
    const RTM_DELNEXTHOP: u16 = 105;
    const NHA_ID: u16 = 1;
    const NHA_OIF: u16 = 5;
    const NETLINK_HEADER_LEN: usize = size_of::<libc::nlmsghdr>();
    // `struct nhmsg`: family, scope, protocol, a reserved byte and four bytes of flags.
    let (message_type, netlink_flags, mut message_body) = match interface_index {
        Some(_) => (
            RTM_NEWNEXTHOP,
            libc::NLM_F_CREATE | libc::NLM_F_REPLACE,
            vec![
                libc::AF_INET6 as u8,
                0,
                HOPVINE_ROUTE_PROTOCOL.into(),
                0,
                0,
                0,
                0,
                0,
            ],
        ),
        None => (RTM_DELNEXTHOP, 0, vec![0; 8]),
    };
    let output_interface_attribute =
        interface_index.map(|output_interface_index| (NHA_OIF, output_interface_index));
    for (attribute_type, attribute_value) in [(NHA_ID, nexthop_id)]
        .into_iter()
        .chain(output_interface_attribute)
    {
        message_body.extend([8, attribute_type].map(u16::to_ne_bytes).as_flattened());
        message_body.extend(attribute_value.to_ne_bytes());
    }
    let netlink_flags = (netlink_flags | libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16;
    let netlink_request = [
        &((NETLINK_HEADER_LEN + message_body.len()) as u32).to_ne_bytes()[..],
        &message_type.to_ne_bytes(),
        &netlink_flags.to_ne_bytes(),
        &[0; 8],
        &message_body,
    ];
    let socket = open_netlink_socket(SockProtocol::NetlinkRoute)?;
    socket::send(
        socket.as_raw_fd(),
        &netlink_request.concat(),
        MsgFlags::empty(),
    )?;
    // The kernel queues the acknowledgement before `send` returns.
    let mut netlink_response = [0; NETLINK_HEADER_LEN + 4];
    socket::recv(socket.as_raw_fd(), &mut netlink_response, MsgFlags::empty())?;
    let [.., errno_byte_0, errno_byte_1, errno_byte_2, errno_byte_3] = netlink_response;
    match i32::from_ne_bytes([errno_byte_0, errno_byte_1, errno_byte_2, errno_byte_3]) {
        0 => Ok(()),
        negative_errno => Err(std::io::Error::from_raw_os_error(-negative_errno)),
    }
}

/// Opens a netlink socket that receives the multicast groups in the bit mask `group_mask`.
pub fn subscribe(netlink_protocol: SockProtocol, group_mask: u32) -> std::io::Result<OwnedFd> {
    let socket = open_netlink_socket(netlink_protocol)?;
    socket::bind(socket.as_raw_fd(), &NetlinkAddr::new(0, group_mask))?;
    Ok(socket)
}

/// Calls `on_notification` with each notification, or with `None` when some were lost.
pub async fn receive_notifications(
    socket_fd: OwnedFd,
    on_notification: impl Fn(Option<&[u8]>),
) -> std::io::Result<()> {
    // SAFETY: an `OwnedFd` keeps one descriptor open for as long as it lives.
    let async_fd = unsafe { AsyncFd::register(socket_fd) }?;
    let mut buffer = vec![0; 8192];
    loop {
        let receive_future = async_fd.async_io(Interest::READABLE, |netlink_fd| {
            Ok(socket::recv(
                netlink_fd.as_raw_fd(),
                &mut buffer,
                MsgFlags::empty(),
            )?)
        });
        match receive_future.await {
            Ok(notification_len) => on_notification(Some(&buffer[..notification_len])),
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => on_notification(None),
            Err(error) => return Err(error),
        }
    }
}
