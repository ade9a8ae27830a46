//! The TCP listeners and UDP sockets that tasks in the node's own process have bound.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tokio::sync::{Semaphore, mpsc};

use super::addresses::{PortAllocator, SocketAddressPair};
use super::context::{DATAGRAM_OVERHEAD_BYTES, UserspaceContext};
use super::requests::{InProcessStream, QueuedDatagram};
use crate::ip::packet;

/// The maximum number of bound TCP listeners. The same limit applies separately to UDP sockets.
const MAX_BOUND_SOCKETS: usize = 1024;
const UDP_RECEIVE_QUEUE_BYTES: usize = 2 << 20;

struct BoundUdpSocket {
    datagram_sender: mpsc::UnboundedSender<QueuedDatagram>,
    /// One permit for each free byte of the receive queue.
    receive_queue_byte_permits: Arc<Semaphore>,
    multicast_groups: BTreeSet<IpAddr>,
}

impl BoundUdpSocket {
    /// Adds a datagram from `remote_address` to the socket's receive queue. Returns `false` if the
    /// datagram was dropped.
    fn enqueue_datagram(&self, remote_address: SocketAddr, payload: &[u8]) -> bool {
        let byte_count = (payload.len() + DATAGRAM_OVERHEAD_BYTES) as u32;
        let queue_capacity_semaphore = self.receive_queue_byte_permits.clone();
        let Ok(queue_permit) = queue_capacity_semaphore.try_acquire_many_owned(byte_count) else {
            return false;
        };
        let datagram = QueuedDatagram {
            remote_address,
            payload: payload.to_vec(),
            _queue_permit: queue_permit,
        };
        self.datagram_sender.send(datagram).is_ok()
    }
}

#[derive(Default)]
pub struct InProcessSockets {
    tcp_listeners: BTreeMap<u16, mpsc::Sender<InProcessStream>>,
    udp_sockets: BTreeMap<u16, BoundUdpSocket>,
    port_allocator: PortAllocator,
}

/// Returns `port` if it is free in `sockets` and not reserved, or an ephemeral port if `port` is 0.
fn select_port<Socket>(
    sockets: &BTreeMap<u16, Socket>,
    port_allocator: &mut PortAllocator,
    port: u16,
    is_port_reserved: impl Fn(u16) -> bool,
) -> io::Result<u16> {
    let is_port_used = |port| sockets.contains_key(&port) || is_port_reserved(port);
    match port {
        _ if sockets.len() >= MAX_BOUND_SOCKETS => Err(io::Error::new(
            io::ErrorKind::QuotaExceeded,
            format!("the limit of {MAX_BOUND_SOCKETS} bound sockets has been reached"),
        )),
        0 => Ok(port_allocator.allocate_port(is_port_used)),
        _ if is_port_used(port) => Err(io::Error::new(
            io::ErrorKind::AddrInUse,
            format!("port {port} is in use by another socket, by `expose` or by the node itself"),
        )),
        _ => Ok(port),
    }
}

impl InProcessSockets {
    pub fn bind_tcp(
        &mut self,
        port: u16,
        is_port_reserved: impl Fn(u16) -> bool,
        connection_sender: mpsc::Sender<InProcessStream>,
    ) -> io::Result<u16> {
        let port_allocator = &mut self.port_allocator;
        let port = select_port(&self.tcp_listeners, port_allocator, port, is_port_reserved)?;
        self.tcp_listeners.insert(port, connection_sender);
        Ok(port)
    }

    pub fn bind_udp(
        &mut self,
        port: u16,
        is_port_reserved: impl Fn(u16) -> bool,
        datagram_channel_sender: mpsc::UnboundedSender<QueuedDatagram>,
    ) -> io::Result<u16> {
        let port_allocator = &mut self.port_allocator;
        let port = select_port(&self.udp_sockets, port_allocator, port, is_port_reserved)?;
        let socket = BoundUdpSocket {
            datagram_sender: datagram_channel_sender,
            receive_queue_byte_permits: Arc::new(Semaphore::new(UDP_RECEIVE_QUEUE_BYTES)),
            multicast_groups: BTreeSet::new(),
        };
        self.udp_sockets.insert(port, socket);
        Ok(port)
    }

    pub fn remove_closed_sockets(&mut self) {
        self.tcp_listeners
            .retain(|_, connection_sender| !connection_sender.is_closed());
        self.udp_sockets
            .retain(|_, socket| !socket.datagram_sender.is_closed());
    }

    pub fn find_tcp_listener(&self, port: u16) -> Option<&mpsc::Sender<InProcessStream>> {
        self.tcp_listeners.get(&port)
    }

    pub fn set_group_membership(
        &mut self,
        port: u16,
        group_address: IpAddr,
        is_group_member: bool,
    ) {
        if let Some(socket) = self.udp_sockets.get_mut(&port) {
            if is_group_member {
                socket.multicast_groups.insert(group_address);
            } else {
                socket.multicast_groups.remove(&group_address);
            }
        }
    }

    pub fn iter_groups(&self) -> impl Iterator<Item = IpAddr> {
        let sockets = self.udp_sockets.values();
        sockets.flat_map(|socket| socket.multicast_groups.iter().copied())
    }

    /// Delivers a datagram to the socket at its destination port, unless the destination is a
    /// multicast group that the socket has not joined. Returns `false` if the socket's receive
    /// queue was full.
    pub fn deliver_datagram(
        &self,
        userspace_context: &UserspaceContext,
        socket_address_pair: SocketAddressPair,
        payload: &[u8],
    ) -> bool {
        let group_address = userspace_context
            .local_addresses
            .to_destination_group(socket_address_pair.local_address.ip());
        self.udp_sockets
            .get(&socket_address_pair.local_address.port())
            .filter(|socket| {
                group_address.is_none_or(|group_address| {
                    group_address == packet::BROADCAST_GROUP
                        || socket.multicast_groups.contains(&group_address)
                })
            })
            .is_none_or(|socket| {
                socket.enqueue_datagram(socket_address_pair.remote_address, payload)
            })
    }

    pub fn is_udp_port_bound(&self, port: u16) -> bool {
        self.udp_sockets.contains_key(&port)
    }

    /// Sends `datagram` from the socket bound to `port`. The node does not loop multicast datagrams
    /// back to the sending node, so this function also delivers a copy to a local socket at the
    /// destination port.
    pub fn send_datagram(
        &self,
        userspace_context: &mut UserspaceContext,
        port: u16,
        datagram: &QueuedDatagram,
    ) {
        let QueuedDatagram {
            remote_address: destination_address,
            payload,
            ..
        } = datagram;
        let source_socket_address = SocketAddr::new(
            userspace_context
                .local_addresses
                .select_source_address(destination_address.ip()),
            port,
        );
        userspace_context.queue_packet(packet::build_udp_packet(
            source_socket_address,
            *destination_address,
            payload,
        ));
        if destination_address.port() != port
            && userspace_context
                .local_addresses
                .to_destination_group(destination_address.ip())
                .is_some()
        {
            let socket_address_pair = SocketAddressPair {
                local_address: *destination_address,
                remote_address: source_socket_address,
            };
            self.deliver_datagram(userspace_context, socket_address_pair, payload);
        }
    }
}
