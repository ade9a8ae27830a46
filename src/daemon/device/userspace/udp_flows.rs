//! UDP flows between local clients and mesh members or multicast groups. A flow expires when both
//! ends have been idle for `FLOW_IDLE_TIMEOUT`.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use mio::Interest;
use mio::net::UdpSocket;

use super::addresses::{PortAllocator, SocketAddressPair};
use super::context::{
    DATAGRAM_OVERHEAD_BYTES, FLOW_POLL_TOKEN_OFFSET, MAX_UDP_FLOWS, UserspaceContext,
};
use super::failover::UdpAddressFailover;
use super::listeners::{ClientListeners, bind_udp_socket};
use super::lookup::{DNS_LOOKUP_TIMEOUT, LookupResult, LookupStatus};
use crate::api::config::port_forward::PortForward;
use crate::ip::packet;
use crate::os::socket_owner::SocketProtocol;
use crate::time::{Duration, Instant, seconds};

const FLOW_IDLE_TIMEOUT: Duration = seconds(180);

/// The maximum number of bytes that one UDP flow queues during its name lookup. Even a mesh
/// member's name resolves only after the event loop's current batch of reads, which may drain the
/// listener's whole socket buffer.
const MAX_QUEUED_BYTES_PER_FLOW: usize = 256 * 1024;
/// The limit on the bytes that all flows together queue during name lookups.
const MAX_QUEUED_BYTES: usize = 4 * 1024 * 1024;

enum FlowInitiator {
    /// A local client started the flow by sending a datagram to a port forward or a SOCKS relay
    /// socket.
    LocalClient {
        port_forward: PortForward,
        client_address: SocketAddr,
    },
    /// A mesh member started the flow by sending a datagram to an exposed port or multicast group.
    /// `socket` is the flow's dedicated local socket, connected to `local_target_address`.
    RemoteMember {
        local_target_socket: UdpSocket,
        local_target_address: SocketAddr,
    },
}

enum FlowDestination {
    Resolving {
        lookup_id: u16,
        queued_payloads: Vec<Vec<u8>>,
        queued_bytes: usize,
    },
    Resolved(SocketAddressPair),
}

struct UdpFlow {
    flow_initiator: FlowInitiator,
    flow_destination: FlowDestination,
    expires_at: Instant,
    address_failover: UdpAddressFailover,
}

#[derive(Default)]
pub struct UdpFlowTable {
    flows_by_index: BTreeMap<usize, UdpFlow>,
    flow_indices_by_socket_pair: BTreeMap<SocketAddressPair, usize>,
    /// The listen address, client address and flow index of each local client's flow. A SOCKS
    /// client has one flow for each destination.
    client_flow_index_entries: BTreeSet<(SocketAddr, SocketAddr, usize)>,
    port_allocator: PortAllocator,
    /// The sum of `queued_bytes` over the flows that are waiting for a name lookup.
    queued_byte_count: usize,
    readable_flow_indices: BTreeSet<usize>,
    /// The time of the next scan for expired flows. No flow expires before this time.
    next_expiry_scan_at: Option<Instant>,
}

fn build_flow_packet(socket_address_pair: SocketAddressPair, payload: &[u8]) -> Option<Vec<u8>> {
    packet::build_udp_packet(
        socket_address_pair.local_address,
        socket_address_pair.remote_address,
        payload,
    )
}

impl UdpFlowTable {
    /// Forwards into the mesh a datagram that the local client at `client_address` has sent to
    /// `port_forward`.
    pub fn send_from_client(
        &mut self,
        userspace_context: &mut UserspaceContext,
        port_forward: &PortForward,
        client_address: SocketAddr,
        payload: &[u8],
    ) {
        let Some(udp_flow) = (self.find_client_flow_index(port_forward, client_address))
            .or_else(|| self.create_client_flow(userspace_context, port_forward, client_address))
            .and_then(|flow_index| self.flows_by_index.get_mut(&flow_index))
        else {
            return;
        };
        match &mut udp_flow.flow_destination {
            FlowDestination::Resolved(socket_pair) => {
                udp_flow.expires_at = userspace_context.now + FLOW_IDLE_TIMEOUT;
                udp_flow
                    .address_failover
                    .record_datagram(userspace_context.now, payload);
                userspace_context.queue_packet(build_flow_packet(*socket_pair, payload));
            }
            FlowDestination::Resolving {
                queued_payloads,
                queued_bytes,
                ..
            } => {
                let accounted_datagram_len = payload.len() + DATAGRAM_OVERHEAD_BYTES;
                if *queued_bytes + accounted_datagram_len <= MAX_QUEUED_BYTES_PER_FLOW
                    && self.queued_byte_count + accounted_datagram_len <= MAX_QUEUED_BYTES
                {
                    *queued_bytes += accounted_datagram_len;
                    self.queued_byte_count += accounted_datagram_len;
                    queued_payloads.push(payload.to_vec());
                }
            }
        }
    }

    fn find_client_flow_index(
        &self,
        port_forward: &PortForward,
        client_address: SocketAddr,
    ) -> Option<usize> {
        let listen_address = port_forward.listen_address;
        let client_flow_entries = self.client_flow_index_entries.range(
            (listen_address, client_address, 0)..(listen_address, client_address, MAX_UDP_FLOWS),
        );
        client_flow_entries.map(|(_, _, flow_index)| *flow_index).find(|flow_index| {
            matches!(&self.flows_by_index[flow_index].flow_initiator, FlowInitiator::LocalClient { port_forward: flow_forward, .. } if flow_forward == port_forward)
        })
    }

    /// Creates the flow from `client_address` to the target of `port_forward`, and returns the
    /// flow's index.
    fn create_client_flow(
        &mut self,
        userspace_context: &mut UserspaceContext,
        port_forward: &PortForward,
        client_address: SocketAddr,
    ) -> Option<usize> {
        let target_hostname = &port_forward.target.host_name_or_address;
        let dns_lookup_status = match target_hostname.parse::<IpAddr>() {
            Ok(group_address) if group_address.is_multicast() => {
                LookupStatus::Done(Ok(vec![group_address]))
            }
            _ => userspace_context.resolver.start_lookup(
                userspace_context.now,
                target_hostname,
                &mut userspace_context.outgoing_packets,
            ),
        };
        let mut address_failover = UdpAddressFailover::default();
        let udp_flow_destination = match dns_lookup_status {
            LookupStatus::Pending(lookup_id) => FlowDestination::Resolving {
                lookup_id,
                queued_payloads: Vec::new(),
                queued_bytes: 0,
            },
            LookupStatus::Done(result) => {
                let resolved_addresses = result.ok()?;
                address_failover =
                    UdpAddressFailover::new(userspace_context.now, &resolved_addresses);
                FlowDestination::Resolved(self.allocate_socket_pair(
                    userspace_context,
                    resolved_addresses[0],
                    port_forward,
                ))
            }
        };
        if self.flows_by_index.len() == MAX_UDP_FLOWS {
            self.evict_flow(|_| true);
        }
        let flow_initiator = FlowInitiator::LocalClient {
            port_forward: port_forward.clone(),
            client_address,
        };
        let flow_index = self.find_free_flow_index();
        self.insert_flow(
            flow_index,
            UdpFlow {
                flow_initiator,
                flow_destination: udp_flow_destination,
                expires_at: userspace_context.now + DNS_LOOKUP_TIMEOUT,
                address_failover,
            },
        );
        Some(flow_index)
    }

    /// Returns the remote address and the index of the first flow whose local address is
    /// `local_address`.
    fn find_flow_by_local_address(&self, local_address: SocketAddr) -> Option<(SocketAddr, usize)> {
        let remote_address = (Ipv4Addr::UNSPECIFIED, 0).into();
        let (socket_pair, flow_index) = self
            .flow_indices_by_socket_pair
            .range(
                SocketAddressPair {
                    local_address,
                    remote_address,
                }..,
            )
            .next()?;
        (socket_pair.local_address == local_address)
            .then_some((socket_pair.remote_address, *flow_index))
    }

    /// Returns the index of the flow that receives the datagrams of `socket_address_pair`. A flow
    /// to a multicast group receives the unicast responses of any member.
    fn find_receiving_flow_index(
        &self,
        userspace_context: &UserspaceContext,
        socket_address_pair: SocketAddressPair,
    ) -> Option<usize> {
        self.flow_indices_by_socket_pair
            .get(&socket_address_pair)
            .copied()
            .or_else(|| {
                let (remote_address, flow_index) =
                    self.find_flow_by_local_address(socket_address_pair.local_address)?;
                userspace_context
                    .local_addresses
                    .to_destination_group(remote_address.ip())
                    .map(|_| flow_index)
            })
    }

    /// Allocates a socket address pair whose local port no other flow uses, whatever that flow's
    /// remote address.
    fn allocate_socket_pair(
        &mut self,
        userspace_context: &UserspaceContext,
        address: IpAddr,
        port_forward: &PortForward,
    ) -> SocketAddressPair {
        let remote_address = (address, port_forward.target.port).into();
        let mut port_allocator = self.port_allocator;
        let socket_address_pair = port_allocator.allocate_socket_pair(
            userspace_context.local_addresses,
            remote_address,
            |socket_address_pair| {
                self.find_flow_by_local_address(socket_address_pair.local_address)
                    .is_some()
            },
        );
        self.port_allocator = port_allocator;
        socket_address_pair
    }

    pub fn handle_lookup_result(
        &mut self,
        userspace_context: &mut UserspaceContext,
        lookup_id: u16,
        lookup_result: &LookupResult,
    ) {
        let resolving_flow = self
            .flows_by_index
            .iter()
            .find(|(_, udp_flow)| matches!(udp_flow.flow_destination, FlowDestination::Resolving { lookup_id: flow_lookup_id, .. } if flow_lookup_id == lookup_id));
        let Some(flow_index) = resolving_flow.map(|(flow_index, _)| *flow_index) else {
            return;
        };
        if let Some(UdpFlow {
            flow_initiator:
                FlowInitiator::LocalClient {
                    port_forward,
                    client_address,
                },
            flow_destination:
                FlowDestination::Resolving {
                    queued_payloads, ..
                },
            ..
        }) = self.remove_flow(flow_index)
            && let Ok(addresses) = lookup_result
        {
            let socket_address_pair =
                self.allocate_socket_pair(userspace_context, addresses[0], &port_forward);
            let mut address_failover = UdpAddressFailover::new(userspace_context.now, addresses);
            for payload in queued_payloads {
                address_failover.record_datagram(userspace_context.now, &payload);
                userspace_context.queue_packet(build_flow_packet(socket_address_pair, &payload));
            }
            self.insert_flow(
                flow_index,
                UdpFlow {
                    flow_initiator: FlowInitiator::LocalClient {
                        port_forward,
                        client_address,
                    },
                    flow_destination: FlowDestination::Resolved(socket_address_pair),
                    expires_at: userspace_context.now + FLOW_IDLE_TIMEOUT,
                    address_failover,
                },
            );
        }
    }

    /// Handles an ICMP unreachable error by moving the flow of `socket_address_pair` to the next
    /// address that its target's host name resolved to.
    pub fn handle_unreachable(
        &mut self,
        userspace_context: &mut UserspaceContext,
        socket_address_pair: SocketAddressPair,
    ) {
        let Some(&flow_index) = self.flow_indices_by_socket_pair.get(&socket_address_pair) else {
            return;
        };
        let Some(mut udp_flow) = self.remove_flow(flow_index) else {
            return;
        };
        if let FlowInitiator::LocalClient { port_forward, .. } = &udp_flow.flow_initiator
            && let Some((address, payloads_to_resend)) = udp_flow
                .address_failover
                .select_next_address(userspace_context.now)
        {
            let socket_address_pair =
                self.allocate_socket_pair(userspace_context, address, port_forward);
            for payload in payloads_to_resend {
                userspace_context.queue_packet(build_flow_packet(socket_address_pair, payload));
            }
            udp_flow.flow_destination = FlowDestination::Resolved(socket_address_pair);
        }
        self.insert_flow(flow_index, udp_flow);
    }

    /// Delivers a UDP datagram from the mesh. `exposed_target` is the local address to which the
    /// datagram's destination port is exposed, if any. Returns whether a flow accepted the
    /// datagram.
    pub fn receive_from_mesh(
        &mut self,
        userspace_context: &mut UserspaceContext,
        client_listeners: &ClientListeners,
        socket_address_pair: SocketAddressPair,
        exposed_target: Option<SocketAddr>,
        payload: &[u8],
    ) -> bool {
        if let Some(local_target_address) = exposed_target.filter(|_| {
            !self
                .flow_indices_by_socket_pair
                .contains_key(&socket_address_pair)
        }) && let Err(error) =
            self.create_member_flow(userspace_context, socket_address_pair, local_target_address)
        {
            tracing::debug!(
                "cannot open a socket for a member's UDP flow to {local_target_address}: {error}"
            );
        }
        let Some(udp_flow) = self
            .find_receiving_flow_index(userspace_context, socket_address_pair)
            .and_then(|flow_index| self.flows_by_index.get_mut(&flow_index))
        else {
            return false;
        };
        udp_flow.expires_at = userspace_context.now + FLOW_IDLE_TIMEOUT;
        match &udp_flow.flow_initiator {
            FlowInitiator::LocalClient {
                port_forward,
                client_address,
            } => {
                udp_flow.address_failover.handle_response();
                client_listeners.send_reply(
                    port_forward.listen_address,
                    *client_address,
                    socket_address_pair.remote_address,
                    payload,
                )
            }
            FlowInitiator::RemoteMember {
                local_target_socket: socket,
                ..
            } => {
                let _ = socket.send(payload);
            }
        }
        true
    }

    fn create_member_flow(
        &mut self,
        userspace_context: &UserspaceContext,
        socket_address_pair: SocketAddressPair,
        local_target_address: SocketAddr,
    ) -> io::Result<()> {
        let is_member_flow = |udp_flow: &UdpFlow| {
            matches!(udp_flow.flow_initiator, FlowInitiator::RemoteMember { .. })
        };
        if self.flows_by_index.len() == MAX_UDP_FLOWS
            || self.flows_by_index.len() - self.client_flow_index_entries.len() >= MAX_UDP_FLOWS / 2
        {
            self.evict_flow(is_member_flow);
        }
        if self.flows_by_index.len() == MAX_UDP_FLOWS {
            return Err(io::Error::other("the limit on UDP flows has been reached"));
        }
        let unspecified_ip: IpAddr = if local_target_address.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let source_ip = if local_target_address.ip().is_loopback() {
            local_target_address.ip()
        } else {
            unspecified_ip
        };
        let mut socket = bind_udp_socket((source_ip, 0).into())?;
        socket.connect(local_target_address)?;
        let flow_index = self.find_free_flow_index();
        userspace_context.register_source(
            &mut socket,
            FLOW_POLL_TOKEN_OFFSET + flow_index,
            Interest::READABLE,
        )?;
        self.insert_flow(
            flow_index,
            UdpFlow {
                flow_initiator: FlowInitiator::RemoteMember {
                    local_target_socket: socket,
                    local_target_address,
                },
                flow_destination: FlowDestination::Resolved(socket_address_pair),
                expires_at: userspace_context.now + FLOW_IDLE_TIMEOUT,
                address_failover: UdpAddressFailover::default(),
            },
        );
        Ok(())
    }

    fn find_free_flow_index(&self) -> usize {
        (0..)
            .zip(self.flows_by_index.keys())
            .find(|(candidate_index, used_index)| candidate_index != *used_index)
            .map_or(self.flows_by_index.len(), |(candidate_index, _)| {
                candidate_index
            })
    }

    fn insert_flow(&mut self, flow_index: usize, udp_flow: UdpFlow) {
        if let FlowInitiator::LocalClient {
            port_forward,
            client_address,
        } = &udp_flow.flow_initiator
        {
            self.client_flow_index_entries.insert((
                port_forward.listen_address,
                *client_address,
                flow_index,
            ));
        }
        if let FlowDestination::Resolved(socket_pair) = udp_flow.flow_destination {
            self.flow_indices_by_socket_pair
                .insert(socket_pair, flow_index);
        }
        self.next_expiry_scan_at
            .get_or_insert(udp_flow.expires_at)
            .set_if_earlier(udp_flow.expires_at);
        self.flows_by_index.insert(flow_index, udp_flow);
    }

    fn remove_flow(&mut self, flow_index: usize) -> Option<UdpFlow> {
        let udp_flow = self.flows_by_index.remove(&flow_index)?;
        if let FlowInitiator::LocalClient {
            port_forward,
            client_address,
        } = &udp_flow.flow_initiator
        {
            self.client_flow_index_entries.remove(&(
                port_forward.listen_address,
                *client_address,
                flow_index,
            ));
        }
        match &udp_flow.flow_destination {
            FlowDestination::Resolved(socket_pair) => {
                _ = self.flow_indices_by_socket_pair.remove(socket_pair)
            }
            FlowDestination::Resolving { queued_bytes, .. } => {
                self.queued_byte_count -= *queued_bytes
            }
        }
        Some(udp_flow)
    }

    fn remove_matching_flows(&mut self, removal_predicate: impl Fn(&UdpFlow) -> bool) {
        let matching_flow_indices: Vec<usize> = self
            .flows_by_index
            .iter()
            .filter(|(_, udp_flow)| removal_predicate(udp_flow))
            .map(|(flow_index, _)| *flow_index)
            .collect();
        for flow_index in matching_flow_indices {
            self.remove_flow(flow_index);
        }
    }

    /// Removes the flow that expires soonest, among those for which `is_evictable` returns `true`.
    fn evict_flow(&mut self, is_evictable: impl Fn(&UdpFlow) -> bool) {
        let oldest_flow = self
            .flows_by_index
            .iter()
            .filter(|(_, udp_flow)| is_evictable(udp_flow))
            .min_by_key(|(_, udp_flow)| udp_flow.expires_at);
        oldest_flow
            .map(|(flow_index, _)| *flow_index)
            .and_then(|flow_index| self.remove_flow(flow_index));
    }

    /// Removes the flows whose listener has closed, or whose destination is no longer exposed to
    /// the same local address. `find_exposed_target` returns that address for a destination.
    pub fn remove_orphaned_flows(
        &mut self,
        client_listeners: &ClientListeners,
        find_exposed_target: impl Fn(SocketAddr) -> Option<SocketAddr>,
    ) {
        self.remove_matching_flows(|udp_flow| {
            match (&udp_flow.flow_initiator, &udp_flow.flow_destination) {
                (FlowInitiator::LocalClient { port_forward, .. }, _) => {
                    !client_listeners.serves_port_forward(port_forward)
                }
                (
                    FlowInitiator::RemoteMember {
                        local_target_address,
                        ..
                    },
                    FlowDestination::Resolved(socket_pair),
                ) => find_exposed_target(socket_pair.local_address) != Some(*local_target_address),
                (FlowInitiator::RemoteMember { .. }, FlowDestination::Resolving { .. }) => true,
            }
        });
    }

    /// Removes the flows of clients that the access control no longer allows.
    pub fn apply_access_control(&mut self, userspace_context: &mut UserspaceContext) {
        let client_flow_entries = self.client_flow_index_entries.iter();
        let forbidden_flow_indices: Vec<usize> = client_flow_entries
            .filter(|(listen_address, client_address, _)| {
                !userspace_context.proxy_access_control.is_allowed(
                    SocketProtocol::Udp,
                    *client_address,
                    *listen_address,
                )
            })
            .map(|(_, _, flow_index)| *flow_index)
            .collect();
        for flow_index in forbidden_flow_indices {
            self.remove_flow(flow_index);
        }
    }

    pub fn mark_flow_readable(&mut self, flow_index: usize) {
        self.readable_flow_indices.insert(flow_index);
    }

    pub fn wake_at(&self) -> Instant {
        if self.readable_flow_indices.is_empty() {
            self.next_expiry_scan_at.unwrap_or(Instant::NEVER)
        } else {
            Instant::ZERO
        }
    }

    /// Removes expired flows, then reads one reply from each readable socket of a member's flow.
    /// Returns whether any socket was marked readable.
    pub fn poll_flows(&mut self, userspace_context: &mut UserspaceContext) -> bool {
        if self
            .next_expiry_scan_at
            .is_some_and(|deadline| deadline <= userspace_context.now)
        {
            self.remove_matching_flows(|udp_flow| udp_flow.expires_at <= userspace_context.now);
            self.next_expiry_scan_at = self
                .flows_by_index
                .values()
                .map(|udp_flow| udp_flow.expires_at)
                .min();
        }
        let has_readable_flows = !self.readable_flow_indices.is_empty();
        self.readable_flow_indices.retain(|flow_index| {
            let Some(UdpFlow {
                flow_initiator:
                    FlowInitiator::RemoteMember {
                        local_target_socket: socket,
                        ..
                    },
                flow_destination: FlowDestination::Resolved(socket_pair),
                expires_at,
                ..
            }) = self.flows_by_index.get_mut(flow_index)
            else {
                return false;
            };
            match socket.recv(&mut userspace_context.scratch_buffer) {
                Ok(payload_len) => {
                    *expires_at = userspace_context.now + FLOW_IDLE_TIMEOUT;
                    // The response to a multicast datagram is sent from this node's unicast
                    // address.
                    let mut reply_socket_pair = *socket_pair;
                    reply_socket_pair.local_address.set_ip(
                        userspace_context
                            .local_addresses
                            .select_source_address(socket_pair.remote_address.ip()),
                    );
                    let packet = build_flow_packet(
                        reply_socket_pair,
                        &userspace_context.scratch_buffer[..payload_len],
                    );
                    userspace_context.queue_packet(packet);
                    true
                }
                // These errors report that an earlier datagram found no listener. A reply may be
                // queued behind the error, so the socket stays readable.
                Err(error) => matches!(
                    error.kind(),
                    io::ErrorKind::ConnectionRefused | io::ErrorKind::ConnectionReset
                ),
            }
        });
        has_readable_flows
    }
}
