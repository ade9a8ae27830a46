//! The userspace TCP connections in the mesh: their ports, their buffers, and the stream that owns
//! each.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::RangeInclusive;

use super::addresses::{LocalAddresses, PortAllocator, SocketAddressPair};
use crate::ip::tcp::{TcpConnection, TcpStack};
use crate::os::{clock, heap};
use crate::time::{Duration, Instant, seconds};

/// Total buffer budget in bytes. Each of a new connection's two buffers gets 1/64 of the remaining
/// budget, clamped to [`BUFFER_SIZE_RANGE`].
const BUFFER_BUDGET_BYTES: usize = 64 << 20;
const BUFFER_SIZE_RANGE: RangeInclusive<usize> = 16 << 10..=1 << 20;
/// Delay before freed buffers are returned to the operating system, so that a busy proxy can reuse
/// them first.
const HEAP_TRIM_DELAY: Duration = seconds(2);

pub struct MeshConnection {
    pub socket_address_pair: SocketAddressPair,
    pub tcp_connection: TcpConnection,
    buffer_size_bytes: usize,
}

pub struct ConnectionTable {
    pub tcp_stack: TcpStack,
    pub local_addresses: LocalAddresses,
    port_allocator: PortAllocator,
    /// The slot index of the stream that owns each connection.
    stream_slot_indices: BTreeMap<SocketAddressPair, usize>,
    allocated_bytes: usize,
    heap_trim_at: Instant,
}

impl ConnectionTable {
    pub fn new(now: Instant, local_mesh_addresses: LocalAddresses) -> Self {
        Self {
            tcp_stack: TcpStack::new(
                now,
                u64::from_be_bytes(clock::create_rng().generate_bytes()),
            ),
            local_addresses: local_mesh_addresses,
            port_allocator: PortAllocator::default(),
            stream_slot_indices: BTreeMap::new(),
            allocated_bytes: 0,
            heap_trim_at: Instant::NEVER,
        }
    }

    pub fn connection_count(&self) -> usize {
        self.stream_slot_indices.len()
    }

    pub fn find_stream_slot_index(&self, socket_address_pair: SocketAddressPair) -> Option<usize> {
        self.stream_slot_indices.get(&socket_address_pair).copied()
    }

    /// Starts a connection to `remote_address` from an ephemeral port, for the stream at
    /// `stream_slot_index`.
    pub fn start_outbound_connection(
        &mut self,
        stream_slot_index: usize,
        remote_address: SocketAddr,
    ) -> Option<MeshConnection> {
        let socket_address_pair = self.port_allocator.allocate_socket_pair(
            self.local_addresses,
            remote_address,
            |socket_address_pair| self.stream_slot_indices.contains_key(socket_address_pair),
        );
        let buffer_size_bytes = self.choose_buffer_size();
        let tcp_connection = self.tcp_stack.start_connection(
            socket_address_pair.local_address,
            remote_address,
            buffer_size_bytes,
        )?;
        Some(self.insert_connection(
            stream_slot_index,
            socket_address_pair,
            tcp_connection,
            buffer_size_bytes,
        ))
    }

    /// Creates a connection that will accept a member's SYN for `socket_address_pair`, for the
    /// stream at `stream_slot_index`.
    pub fn create_listening_connection(
        &mut self,
        stream_slot_index: usize,
        socket_address_pair: SocketAddressPair,
    ) -> Option<MeshConnection> {
        let buffer_size_bytes = self.choose_buffer_size();
        let tcp_connection =
            TcpConnection::new_listening(socket_address_pair.local_address, buffer_size_bytes)?;
        Some(self.insert_connection(
            stream_slot_index,
            socket_address_pair,
            tcp_connection,
            buffer_size_bytes,
        ))
    }

    fn choose_buffer_size(&self) -> usize {
        let budget_share_bytes = BUFFER_BUDGET_BYTES.saturating_sub(self.allocated_bytes) / 64;
        1 << budget_share_bytes
            .clamp(*BUFFER_SIZE_RANGE.start(), *BUFFER_SIZE_RANGE.end())
            .ilog2()
    }

    fn insert_connection(
        &mut self,
        stream_slot_index: usize,
        socket_address_pair: SocketAddressPair,
        tcp_connection: TcpConnection,
        buffer_size_bytes: usize,
    ) -> MeshConnection {
        self.stream_slot_indices
            .insert(socket_address_pair, stream_slot_index);
        self.allocated_bytes += 2 * buffer_size_bytes;
        MeshConnection {
            socket_address_pair,
            tcp_connection,
            buffer_size_bytes,
        }
    }

    /// Removes `mesh_connection` from the table, after sending a TCP reset if the connection is
    /// still open.
    pub fn abort_connection(&mut self, now: Instant, mut mesh_connection: MeshConnection) {
        if mesh_connection.tcp_connection.socket_mut().is_open() {
            mesh_connection.tcp_connection.socket_mut().abort();
        }
        self.remove_connection(now, mesh_connection);
    }

    /// Sends the segments that are due, such as the last ACK, and removes the connection.
    pub fn remove_connection(&mut self, now: Instant, mut mesh_connection: MeshConnection) {
        self.tcp_stack
            .transmit_segments(now, &mut mesh_connection.tcp_connection);
        self.stream_slot_indices
            .remove(&mesh_connection.socket_address_pair);
        self.allocated_bytes -= 2 * mesh_connection.buffer_size_bytes;
        self.heap_trim_at.set_if_earlier(now + HEAP_TRIM_DELAY);
    }

    pub fn wake_at(&self) -> Instant {
        if self.tcp_stack.has_outgoing_packets() {
            Instant::ZERO
        } else {
            self.heap_trim_at
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.heap_trim_at <= now {
            self.heap_trim_at = Instant::NEVER;
            heap::trim_heap();
        }
    }
}
