//! UDP sockets that send and receive batches with GSO and GRO where the kernel and the network card
//! support it, and single datagrams otherwise.

mod neighbours;

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::Context;
use quinn_udp::RecvMeta;
use socket2::{Domain, Type};

use super::datagram::DatagramSocket;
use crate::api::error_report::ErrorReport;
use crate::api::remedy::RemedyAction;
use crate::link::DatagramBatch;
use crate::link::{BEACON_GROUP, BEACON_PORT};
use crate::link::{Endpoint, HostAddress};
use crate::time::Instant;

pub use neighbours::list_neighbours;

/// The size of the socket's receive buffer, which must hold a burst that arrives while the daemon
/// is busy.
const RECEIVE_BUFFER_BYTES: usize = 4 << 20;
const SEND_BUFFER_BYTES: usize = 1 << 20;
/// The size of one receive slot: the region of the receive buffer for one message of a batched
/// read. This is the largest message that the kernel coalesces with GRO.
pub(super) const RECEIVE_SLOT_BYTES: usize = 1 << 16;
pub(super) const RECEIVE_SLOT_COUNT: usize = 8;
/// The number of receive slots per read while large coalesced messages are arriving. The number is
/// small, so that the data is still in the CPU cache when it is forwarded.
const BULK_RECEIVE_SLOT_COUNT: usize = 2;

/// The division of a receive buffer into slots, and the metadata of what the last read put in each
/// slot.
pub struct ReceiveSlots {
    /// The number of slots that the next read may fill.
    active_slot_count: usize,
    metadata_by_slot: [RecvMeta; RECEIVE_SLOT_COUNT],
    filled_slot_count: usize,
}

impl Default for ReceiveSlots {
    fn default() -> Self {
        Self {
            active_slot_count: RECEIVE_SLOT_COUNT,
            metadata_by_slot: Default::default(),
            filled_slot_count: 0,
        }
    }
}

impl ReceiveSlots {
    /// The size of the receive buffer that these slots divide.
    pub const BUFFER_BYTES: usize = RECEIVE_SLOT_BYTES * RECEIVE_SLOT_COUNT;

    /// Returns each slot that the last read filled: its sender, its byte range in the buffer, and
    /// its stride, which is the length of all but its last datagram.
    pub fn take_received(
        &mut self,
    ) -> impl Iterator<Item = (Endpoint, std::ops::Range<usize>, usize)> {
        let filled_slot_metadata =
            &self.metadata_by_slot[..std::mem::take(&mut self.filled_slot_count)];
        filled_slot_metadata
            .iter()
            .zip((0..).step_by(RECEIVE_SLOT_BYTES))
            .map(|(slot_metadata, slot_offset)| {
                let is_multicast_or_broadcast =
                    |address: &IpAddr| address.is_multicast() || *address == Ipv4Addr::BROADCAST;
                let local_ip = slot_metadata
                    .dst_ip
                    .filter(|address| !is_multicast_or_broadcast(address));
                let arrival_path = Endpoint {
                    interface_index: slot_metadata.interface_index,
                    on_link: slot_metadata
                        .dst_ip
                        .as_ref()
                        .is_some_and(is_multicast_or_broadcast),
                    ..Endpoint::new_udp(slot_metadata.addr, local_ip)
                };
                (
                    arrival_path,
                    slot_offset..slot_offset + slot_metadata.len,
                    slot_metadata.stride.max(1),
                )
            })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum SocketPurpose {
    /// The socket receives beacons, and shares its port with the other nodes on this host.
    Beacons,
    Links {
        offloads_enabled: bool,
    },
}

fn open_udp_socket(
    bind_address: SocketAddr,
    socket_purpose: SocketPurpose,
) -> io::Result<DatagramSocket> {
    let socket = socket2::Socket::new(Domain::for_address(bind_address), Type::DGRAM, None)?;
    if bind_address.is_ipv6() {
        socket.set_only_v6(true)?;
    } else {
        socket.set_broadcast(true)?;
    }
    match socket_purpose {
        SocketPurpose::Beacons => super::enable_port_sharing(&socket)?,
        SocketPurpose::Links { .. } => {
            super::set_socket_buffer_sizes(&socket, RECEIVE_BUFFER_BYTES, SEND_BUFFER_BYTES)
        }
    }
    socket.bind(&bind_address.into())?;
    let mut socket = DatagramSocket::new(socket)?;
    socket.set_offloads(
        socket_purpose
            == SocketPurpose::Links {
                offloads_enabled: true,
            },
    )?;
    Ok(socket)
}

/// One UDP socket for each address family that the host supports, all on the same port.
pub struct UdpSocketSet {
    pub port: u16,
    sockets_by_family: [Option<DatagramSocket>; Self::FAMILY_COUNT],
    /// The interfaces on which the IPv6 socket has joined the beacon group.
    beacon_interfaces: BTreeSet<u32>,
}

impl UdpSocketSet {
    pub const FAMILY_COUNT: usize = 2;

    /// Registers the sockets for readability: the IPv4 socket with `first_poll_token`, and the IPv6
    /// socket with the next token.
    pub fn register(
        &mut self,
        mio_registry: &mio::Registry,
        first_poll_token: mio::Token,
    ) -> io::Result<()> {
        for (token_index, socket) in (first_poll_token.0..).zip(&mut self.sockets_by_family) {
            socket.iter_mut().try_for_each(|socket| {
                socket.register_with_poller(mio_registry, mio::Token(token_index))
            })?;
        }
        Ok(())
    }

    /// Reads once from the socket at `family_index`. Returns whether more datagrams may be waiting.
    pub fn receive(
        &self,
        family_index: usize,
        receive_slots: &mut ReceiveSlots,
        receive_buffer: &mut [u8],
    ) -> bool {
        let Some(socket) = &self.sockets_by_family[family_index] else {
            return false;
        };
        let active_receive_slot_metadata =
            &mut receive_slots.metadata_by_slot[..receive_slots.active_slot_count];
        let filled_slot_count = match socket.receive(receive_buffer, active_receive_slot_metadata) {
            Ok(filled_slot_count) => filled_slot_count,
            Err(error) => {
                return matches!(
                    error.kind(),
                    io::ErrorKind::Interrupted | io::ErrorKind::ConnectionRefused
                );
            }
        };
        receive_slots.filled_slot_count = filled_slot_count;
        let has_large_slot = active_receive_slot_metadata[..filled_slot_count]
            .iter()
            .any(|slot_metadata| slot_metadata.len > RECEIVE_SLOT_BYTES / 2);
        let requested_slot_count = std::mem::replace(
            &mut receive_slots.active_slot_count,
            if has_large_slot {
                BULK_RECEIVE_SLOT_COUNT
            } else {
                RECEIVE_SLOT_COUNT
            },
        );
        filled_slot_count >= requested_slot_count.min(DatagramSocket::MAX_MESSAGES_PER_READ)
    }

    pub fn is_gso_fallback_active(&self, now: Instant) -> bool {
        self.sockets_by_family
            .iter()
            .flatten()
            .any(|socket| socket.is_gso_fallback_active(now))
    }

    pub fn listen(port: u16, offloads_enabled: bool) -> anyhow::Result<Self> {
        Self::bind_all_families(port, SocketPurpose::Links { offloads_enabled }).map_err(|error| {
            match error.kind() {
                io::ErrorKind::AddrInUse => {
                    ErrorReport::new(format!("UDP port {port} is taken by another program"))
                        .with_action(
                            "choose another port",
                            RemedyAction::set_config(
                                "listen_port",
                                port.checked_add(1)
                                    .unwrap_or(crate::api::config::DEFAULT_PORT),
                            ),
                        )
                        .into()
                }
                io::ErrorKind::PermissionDenied if port < 1024 => ErrorReport::new(format!(
                    "UDP port {port} is below 1024, which takes root or `CAP_NET_BIND_SERVICE`"
                ))
                .with_action(
                    "use the default port",
                    RemedyAction::set_config("listen_port", "none"),
                )
                .into(),
                _ => anyhow::anyhow!("cannot listen on UDP port {port}: {error}"),
            }
        })
    }

    /// Binds the beacon port, which is shared so that every node on a host receives every beacon.
    pub fn bind_beacon_port() -> anyhow::Result<Self> {
        Self::bind_all_families(BEACON_PORT, SocketPurpose::Beacons)
            .with_context(|| format!("cannot listen for beacons on UDP port {BEACON_PORT}"))
    }

    fn bind_all_families(mut port: u16, socket_purpose: SocketPurpose) -> io::Result<Self> {
        let mut open_if_supported = |unspecified_ip: IpAddr| match open_udp_socket(
            (unspecified_ip, port).into(),
            socket_purpose,
        ) {
            Ok(socket) => {
                port = socket
                    .as_sock_ref()
                    .local_addr()?
                    .as_socket()
                    .map_or(port, |address| address.port());
                Ok(Some(socket))
            }
            Err(error)
                if error.raw_os_error().is_some_and(|error_code| {
                    super::UNSUPPORTED_FAMILY_ERRORS.contains(&error_code)
                }) =>
            {
                Ok(None)
            }
            Err(error) => Err(error),
        };
        let sockets_by_family = [
            open_if_supported(Ipv4Addr::UNSPECIFIED.into())?,
            open_if_supported(Ipv6Addr::UNSPECIFIED.into())?,
        ];
        Ok(Self {
            port,
            sockets_by_family,
            beacon_interfaces: BTreeSet::new(),
        })
    }

    pub fn set_offloads(&mut self, offloads_enabled: bool) -> io::Result<()> {
        self.sockets_by_family
            .iter_mut()
            .flatten()
            .try_for_each(|socket| socket.set_offloads(offloads_enabled))
    }

    pub fn can_segment(&self) -> bool {
        self.sockets_by_family
            .iter()
            .flatten()
            .all(DatagramSocket::can_segment)
    }

    /// Joins the beacon group on every IPv6 LAN, and leaves it on all other interfaces. The kernel
    /// keeps a deleted interface's membership, and rejects new ones once those fill the socket's
    /// option memory.
    pub fn join_beacon_group(&mut self, host_addresses: &[HostAddress]) {
        let Some(socket) = self.sockets_by_family[1]
            .as_ref()
            .map(DatagramSocket::as_sock_ref)
        else {
            return;
        };
        let lan_interface_indices: BTreeSet<u32> = (host_addresses.iter())
            .filter(|local_interface_address| {
                local_interface_address.is_lan
                    && local_interface_address.ip_with_prefix.addr().is_ipv6()
            })
            .map(|local_interface_address| local_interface_address.interface_index)
            .collect();
        for interface_index in self.beacon_interfaces.difference(&lan_interface_indices) {
            socket
                .leave_multicast_v6(&BEACON_GROUP, *interface_index)
                .ok();
        }
        for interface_index in &lan_interface_indices {
            // Joining a group twice returns an error, which is harmless.
            socket
                .join_multicast_v6(&BEACON_GROUP, *interface_index)
                .ok();
        }
        self.beacon_interfaces = lan_interface_indices;
    }

    /// Sends `datagram_batch` as one GSO message if `use_gso` is true and that is possible, and
    /// otherwise datagram by datagram. Returns the number of datagrams that could not be sent.
    pub fn send(
        &mut self,
        now: Instant,
        datagram_batch: DatagramBatch<&[u8]>,
        use_gso: bool,
    ) -> usize {
        let socket = &mut self.sockets_by_family
            [usize::from(datagram_batch.destination.remote_address.is_ipv6())];
        socket
            .as_mut()
            .map_or(datagram_batch.datagrams().len(), |socket| {
                socket.send(now, datagram_batch, use_gso)
            })
    }
}

/// Binds a non-blocking socket to a port on which other programs may be listening too.
pub fn listen_shared(address: SocketAddr) -> io::Result<std::net::UdpSocket> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    super::enable_port_sharing(&socket)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// Connects a blocking socket whose datagrams bypass the tunnel, regardless of the routes.
pub fn connect_outside_tunnel(destination: SocketAddr) -> io::Result<std::net::UdpSocket> {
    let socket = socket2::Socket::new(Domain::for_address(destination), Type::DGRAM, None)?;
    super::bypass_tunnel(&socket, destination)?;
    socket.connect(&destination.into())?;
    Ok(socket.into())
}
