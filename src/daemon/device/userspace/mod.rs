//! The userspace device, for `tun = false`. It has no network interface: it implements TCP and UDP
//! towards the mesh in process, and serves programs through local sockets, or through
//! [`requests`] if they run in the same process.

mod access;
mod addresses;
mod connections;
mod connector;
mod context;
mod failover;
mod groups;
mod http;
mod http_body;
mod in_process;
mod listeners;
mod local_socket;
pub mod lookup;
pub mod pipe;
mod program_socket;
pub mod proxy;
pub mod requests;
mod socks;
mod stream;
mod streams;
mod udp_flows;

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use mio::{Registry, Token, Waker};
use tokio::sync::oneshot;

use super::PacketDevice;
use crate::api::config::NodeConfig;
use crate::api::config::port_forward::ExposedPort;
use crate::api::note::OperatingModeNote;
use crate::ip::fragments::IpReassembler;
use crate::ip::inbox::CoalescingSupport;
use crate::ip::offload::OffloadMetadata;
use crate::ip::packet::{IpPacketInfo, PROTOCOL_IGMP, PROTOCOL_TCP, PROTOCOL_UDP};
use crate::ip::{dns, icmp};
use crate::node::Node;
use crate::os::clock;
use crate::time::Instant;
use crate::wire::routing::ServicePort;
use access::ProxyAccessControl;
use addresses::{LocalAddresses, SocketAddressPair};
pub use context::DATAGRAM_OVERHEAD_BYTES;
use context::{
    FLOW_POLL_TOKEN_OFFSET, MAX_DATAGRAM_BYTES, STREAM_POLL_TOKEN_OFFSET, UserspaceContext,
};
use groups::{GroupMemberships, MAX_JOINED_GROUPS};
use in_process::InProcessSockets;
use listeners::{ClientInput, ClientListeners};
use lookup::{HostnameResolver, LookupResult, LookupStatus};
use requests::{SocketRequest, SocketRequestQueue, SocketRequestSender};
use streams::{InboundTcpTarget, ProxiedStreamTable};
use udp_flows::UdpFlowTable;

/// Maximum number of queued socket requests that the device handles during shutdown.
const MAX_REQUESTS_AT_STOP: usize = 4096;

pub struct UserspaceDevice {
    userspace_context: UserspaceContext,
    client_listeners: ClientListeners,
    proxied_streams: ProxiedStreamTable,
    udp_flows: UdpFlowTable,
    exposed_ports: Vec<ExposedPort>,
    request_queue: SocketRequestQueue,
    in_process_sockets: InProcessSockets,
    /// Reply channels of the in-process tasks that wait for a hostname lookup, keyed by lookup id.
    lookup_reply_senders: BTreeMap<u16, oneshot::Sender<LookupResult>>,
    group_memberships: GroupMemberships,
    reassembler: IpReassembler,
    read_buffer: Vec<u8>,
}

/// Returns the local address to which `exposed_ports` forwards traffic for `destination`, which is
/// a port on this node's mesh address or on a multicast group.
fn find_exposed_target(
    exposed_ports: &[ExposedPort],
    local_mesh_addresses: LocalAddresses,
    protocol: u8,
    destination: SocketAddr,
) -> Option<SocketAddr> {
    let service_port = ServicePort {
        protocol,
        port: destination.port(),
    };
    let destination_group = local_mesh_addresses.to_destination_group(destination.ip());
    let exposed_port = exposed_ports.iter().find(|exposed_port| {
        exposed_port.service == service_port
            && exposed_port
                .group
                .and_then(|group| local_mesh_addresses.to_destination_group(group))
                == destination_group
    });
    exposed_port.map(|exposed_port| exposed_port.local_address)
}

impl UserspaceDevice {
    pub fn from_node(node: &Node) -> anyhow::Result<Self> {
        let now = clock::now();
        let local_mesh_addresses = LocalAddresses::from_node(node);
        let mut client_listeners = ClientListeners::default();
        client_listeners.apply_config(node.config())?;
        let socket_request_queue = SocketRequestQueue::default();
        let mut userspace_device = Self {
            userspace_context: UserspaceContext {
                icmp_rate_limiter: Default::default(),
                now,
                mio_registry: None,
                first_poll_token: 0,
                local_addresses: local_mesh_addresses,
                resolver: HostnameResolver::new(node),
                proxy_access_control: ProxyAccessControl::new(node.config()),
                last_fragment_id: u16::from_be_bytes(clock::create_rng().generate_bytes()),
                outgoing_packets: VecDeque::new(),
                scratch_buffer: vec![0; MAX_DATAGRAM_BYTES],
            },
            client_listeners,
            proxied_streams: ProxiedStreamTable::new(
                now,
                local_mesh_addresses,
                socket_request_queue.request_sender().clone(),
            ),
            udp_flows: UdpFlowTable::default(),
            exposed_ports: node.config().expose.clone(),
            request_queue: socket_request_queue,
            in_process_sockets: InProcessSockets::default(),
            lookup_reply_senders: BTreeMap::new(),
            group_memberships: GroupMemberships::default(),
            reassembler: IpReassembler::default(),
            read_buffer: Vec::new(),
        };
        userspace_device.update_group_memberships();
        Ok(userspace_device)
    }

    /// Returns the channel through which tasks in this process use the device.
    pub fn request_sender(&self) -> &SocketRequestSender {
        self.request_queue.request_sender()
    }

    /// Joins the multicast groups of the exposed ports and the in-process sockets, and leaves all
    /// other groups.
    fn update_group_memberships(&mut self) {
        let exposed_groups = self
            .exposed_ports
            .iter()
            .filter_map(|exposed_port| exposed_port.group);
        self.group_memberships.set_groups(
            exposed_groups.chain(self.in_process_sockets.iter_groups()),
            &mut self.userspace_context.outgoing_packets,
        );
    }

    fn remove_orphaned_flows(&mut self) {
        self.udp_flows
            .remove_orphaned_flows(&self.client_listeners, |destination| {
                find_exposed_target(
                    &self.exposed_ports,
                    self.userspace_context.local_addresses,
                    PROTOCOL_UDP,
                    destination,
                )
            });
    }

    fn remove_closed_sockets(&mut self) {
        self.in_process_sockets.remove_closed_sockets();
        self.update_group_memberships();
    }

    /// Handles the next socket request from an in-process task. Returns `false` if the queue is
    /// empty.
    fn handle_next_request(&mut self) -> bool {
        let Some(socket_request) = self.request_queue.pop_request() else {
            return false;
        };
        if matches!(
            socket_request,
            SocketRequest::RemoveClosedSockets
                | SocketRequest::BindTcp { .. }
                | SocketRequest::BindUdp { .. }
        ) {
            self.remove_closed_sockets();
        }
        let (cx, in_process_sockets) = (&mut self.userspace_context, &mut self.in_process_sockets);
        let is_port_exposed = |protocol, port| {
            let service_port = ServicePort { protocol, port };
            self.exposed_ports.iter().any(|exposed_port| {
                exposed_port.service == service_port && exposed_port.group.is_none()
            })
        };
        match socket_request {
            SocketRequest::RemoveClosedSockets => {}
            SocketRequest::Resolve {
                hostname,
                reply_sender,
            } => {
                match cx
                    .resolver
                    .start_lookup(cx.now, &hostname, &mut cx.outgoing_packets)
                {
                    LookupStatus::Done(lookup_result) => _ = reply_sender.send(lookup_result),
                    LookupStatus::Pending(lookup_id) => {
                        _ = self.lookup_reply_senders.insert(lookup_id, reply_sender)
                    }
                }
            }
            SocketRequest::Connect {
                remote_host_port,
                reply_sender,
            } => self
                .proxied_streams
                .connect_in_process(cx, remote_host_port, reply_sender),
            SocketRequest::BindTcp {
                local_port: port,
                accept_queue,
                reply_sender,
            } => {
                let is_port_reserved = |port| is_port_exposed(PROTOCOL_TCP, port);
                let _ = reply_sender.send(in_process_sockets.bind_tcp(
                    port,
                    is_port_reserved,
                    accept_queue,
                ));
            }
            SocketRequest::BindUdp {
                local_port: port,
                datagram_channel_sender: receive_queue,
                reply_sender,
            } => {
                let is_port_reserved = |port| {
                    is_port_exposed(PROTOCOL_UDP, port) || port == dns::USERSPACE_DNS_SOURCE_PORT
                };
                let _ = reply_sender.send(in_process_sockets.bind_udp(
                    port,
                    is_port_reserved,
                    receive_queue,
                ));
            }
            SocketRequest::SendDatagram {
                local_port: port,
                datagram,
            } => in_process_sockets.send_datagram(cx, port, &datagram),
            SocketRequest::SetGroupMembership {
                multicast_group: group,
                is_group_member: true,
                reply_sender,
                ..
            } if !self.group_memberships.can_join(group) => {
                let error_message = format!(
                    "cannot join {group}: the limit of {MAX_JOINED_GROUPS} groups has been reached"
                );
                let _ = reply_sender.send(Err(io::Error::new(
                    io::ErrorKind::QuotaExceeded,
                    error_message,
                )));
            }
            SocketRequest::SetGroupMembership {
                local_port: port,
                multicast_group: group,
                is_group_member: is_member,
                reply_sender,
            } => {
                in_process_sockets.set_group_membership(port, group, is_member);
                self.update_group_memberships();
                let _ = reply_sender.send(Ok(()));
            }
            SocketRequest::PollStream(stream_index) => {
                self.proxied_streams.handle_readiness(stream_index)
            }
        }
        true
    }

    /// Delivers a UDP datagram from the mesh to the local receivers. Returns the number of
    /// datagrams that were dropped (0 or 1).
    fn deliver_mesh_datagram(&mut self, packet_info: &IpPacketInfo, datagram: &[u8]) -> usize {
        let Some((
            &[
                source_port_high,
                source_port_low,
                destination_port_high,
                destination_port_low,
                ..,
            ],
            payload,
        )) = datagram.split_first_chunk::<8>()
        else {
            return 0;
        };
        let socket_address_pair = SocketAddressPair {
            local_address: SocketAddr::new(
                packet_info.destination,
                u16::from_be_bytes([destination_port_high, destination_port_low]),
            ),
            remote_address: SocketAddr::new(
                packet_info.source,
                u16::from_be_bytes([source_port_high, source_port_low]),
            ),
        };
        let userspace_context = &mut self.userspace_context;
        if userspace_context.resolver.handle_datagram(
            userspace_context.now,
            socket_address_pair.local_address,
            socket_address_pair.remote_address,
            payload,
        ) {
            return 0;
        }
        let exposed_target = find_exposed_target(
            &self.exposed_ports,
            userspace_context.local_addresses,
            PROTOCOL_UDP,
            socket_address_pair.local_address,
        );
        let is_delivered_to_flow = self.udp_flows.receive_from_mesh(
            userspace_context,
            &self.client_listeners,
            socket_address_pair,
            exposed_target,
            payload,
        );
        // A multicast datagram is delivered to every receiver, and a unicast datagram to only one.
        let is_unicast = (userspace_context.local_addresses)
            .to_destination_group(packet_info.destination)
            .is_none();
        if is_unicast && is_delivered_to_flow {
            return 0;
        }
        if is_unicast
            && !self
                .in_process_sockets
                .is_udp_port_bound(socket_address_pair.local_address.port())
        {
            userspace_context.queue_port_unreachable(socket_address_pair);
            return 0;
        }
        usize::from(!self.in_process_sockets.deliver_datagram(
            userspace_context,
            socket_address_pair,
            payload,
        ))
    }

    /// Polls the request queue, the resolver, the listeners, the UDP flows and the TCP streams once
    /// each. Returns whether any was ready.
    fn poll_components(&mut self) -> bool {
        let was_request_handled = self.handle_next_request();
        while let Some(relay_address) = self.proxied_streams.pop_closed_udp_relay_address() {
            self.client_listeners.close_socks_relay(relay_address);
            self.remove_orphaned_flows();
        }
        let userspace_context = &mut self.userspace_context;
        let mut has_lookup_result = false;
        while let Some((lookup_id, lookup_result)) =
            userspace_context.resolver.poll_completed_lookup(
                userspace_context.now,
                &mut userspace_context.outgoing_packets,
            )
        {
            self.proxied_streams.handle_lookup_result(
                userspace_context.now,
                lookup_id,
                &lookup_result,
            );
            self.udp_flows
                .handle_lookup_result(userspace_context, lookup_id, &lookup_result);
            if let Some(reply_sender) = self.lookup_reply_senders.remove(&lookup_id) {
                let _ = reply_sender.send(lookup_result);
            }
            has_lookup_result = true;
        }
        let has_client_input = self.client_listeners.poll_listeners(
            userspace_context,
            |userspace_context, client_input| match client_input {
                ClientInput::Stream(client_socket, forward_target) => self
                    .proxied_streams
                    .accept_client(userspace_context, client_socket, forward_target),
                ClientInput::Datagram {
                    port_forward: forward,
                    client_address: client,
                    payload,
                } => self
                    .udp_flows
                    .send_from_client(userspace_context, forward, client, payload),
            },
        );
        was_request_handled
            | has_lookup_result
            | has_client_input
            | self.udp_flows.poll_flows(userspace_context)
            | self
                .proxied_streams
                .advance_next_stream(userspace_context, &mut self.client_listeners)
    }
}

/// Parses the MTU in an ICMP "fragmentation needed" (RFC 1191) or "packet too big" (RFC 8201)
/// message.
fn parse_next_hop_mtu(packet_info: &IpPacketInfo, packet_bytes: &[u8]) -> Option<usize> {
    match (
        packet_info.source,
        packet_info
            .get_transport_segment(packet_bytes)
            .first_chunk()?,
    ) {
        (IpAddr::V4(_), &[3, 4, _, _, _, _, mtu_high_byte, mtu_low_byte]) => {
            Some(u16::from_be_bytes([mtu_high_byte, mtu_low_byte]).into())
        }
        (IpAddr::V6(_), &[2, _, _, _, mtu @ ..]) => Some(u32::from_be_bytes(mtu) as usize),
        _ => None,
    }
}

impl PacketDevice for UserspaceDevice {
    fn interface_name_and_index(&self) -> Option<(&str, u32)> {
        None
    }

    fn register_event_sources(
        &mut self,
        mio_registry: &Registry,
        waker: &Arc<Waker>,
        first_poll_token: Token,
    ) -> io::Result<()> {
        self.request_queue.set_waker(waker);
        self.userspace_context.mio_registry = Some(mio_registry.try_clone()?);
        self.userspace_context.first_poll_token = first_poll_token.0;
        self.client_listeners
            .register_sockets(&self.userspace_context)
    }

    fn handle_readiness(&mut self, poll_token_offset: usize) {
        match poll_token_offset {
            STREAM_POLL_TOKEN_OFFSET.. => self
                .proxied_streams
                .handle_readiness(poll_token_offset - STREAM_POLL_TOKEN_OFFSET),
            FLOW_POLL_TOKEN_OFFSET.. => self
                .udp_flows
                .mark_flow_readable(poll_token_offset - FLOW_POLL_TOKEN_OFFSET),
            _ => self.client_listeners.mark_readable(poll_token_offset),
        }
    }

    fn wake_at(&self) -> Instant {
        if self.userspace_context.outgoing_packets.is_empty() {
            self.proxied_streams
                .wake_at()
                .min(self.udp_flows.wake_at())
                .min(self.userspace_context.resolver.wake_at())
                .min(self.client_listeners.wake_at())
        } else {
            Instant::ZERO
        }
    }

    fn read_packet(
        &mut self,
        now: Instant,
        _is_on_link: &dyn Fn(IpAddr) -> bool,
    ) -> io::Result<Option<(&mut [u8], OffloadMetadata)>> {
        self.userspace_context.now = now;
        if let Some(outgoing_packet) = self.userspace_context.outgoing_packets.pop_front() {
            self.read_buffer = outgoing_packet;
            return Ok(Some((&mut self.read_buffer, OffloadMetadata::default())));
        }
        if let Some(offload_metadata) = self.proxied_streams.dequeue_packet(&mut self.read_buffer) {
            return Ok(Some((&mut self.read_buffer, offload_metadata)));
        }
        if self.poll_components() {
            Ok(None)
        } else {
            Err(io::ErrorKind::WouldBlock.into())
        }
    }

    fn write_packet(
        &mut self,
        now: Instant,
        packet_bytes: &mut [u8],
        _offload: OffloadMetadata,
    ) -> usize {
        self.userspace_context.now = now;
        let Ok(packet_info) = IpPacketInfo::parse(packet_bytes) else {
            return 1;
        };
        if packet_info.protocol == PROTOCOL_IGMP {
            self.group_memberships
                .handle_query(&mut self.userspace_context.outgoing_packets);
            return 0;
        }
        let local_mesh_addresses = self.userspace_context.local_addresses;
        let is_for_local_node = local_mesh_addresses.select_source_address(packet_info.destination)
            == packet_info.destination;
        let is_group_datagram = packet_info.protocol == PROTOCOL_UDP
            && local_mesh_addresses
                .to_destination_group(packet_info.destination)
                .is_some();
        if !is_for_local_node && !is_group_datagram {
            return 0;
        }
        let build_socket_address_pair =
            |local_ip: IpAddr, remote_ip: IpAddr, (local_port, remote_port)| SocketAddressPair {
                local_address: SocketAddr::new(local_ip, local_port),
                remote_address: SocketAddr::new(remote_ip, remote_port),
            };
        match (
            packet_info.protocol,
            packet_info.fragment_info,
            packet_info.get_ports(packet_bytes),
        ) {
            (PROTOCOL_UDP, None, _) => {
                return self.deliver_mesh_datagram(
                    &packet_info,
                    packet_info.get_transport_segment(packet_bytes),
                );
            }
            (PROTOCOL_UDP, Some(_), _) => {
                if let Some(datagram) =
                    self.reassembler
                        .add_fragment(now, &packet_info, packet_bytes)
                {
                    return self.deliver_mesh_datagram(&packet_info, &datagram);
                }
            }
            (_, Some(_), _) => return 1,
            (PROTOCOL_TCP, None, Some((remote_port, local_port))) => {
                let socket_address_pair = build_socket_address_pair(
                    packet_info.destination,
                    packet_info.source,
                    (local_port, remote_port),
                );
                let listener = self.in_process_sockets.find_tcp_listener(local_port);
                let tcp_acceptor = listener.map(InboundTcpTarget::InProcess).or_else(|| {
                    find_exposed_target(
                        &self.exposed_ports,
                        local_mesh_addresses,
                        PROTOCOL_TCP,
                        socket_address_pair.local_address,
                    )
                    .map(InboundTcpTarget::Exposed)
                });
                self.proxied_streams.handle_packet(
                    &self.userspace_context,
                    socket_address_pair,
                    tcp_acceptor,
                    &packet_info,
                    packet_bytes,
                );
            }
            _ => match icmp::parse_quoted_packet(&packet_info, packet_bytes) {
                Some((quoted_packet, quoted_bytes)) => {
                    if let Some(ports) = quoted_packet.get_ports(quoted_bytes) {
                        let socket_address_pair = build_socket_address_pair(
                            quoted_packet.source,
                            quoted_packet.destination,
                            ports,
                        );
                        match (
                            quoted_packet.protocol,
                            parse_next_hop_mtu(&packet_info, packet_bytes),
                        ) {
                            (PROTOCOL_TCP, Some(mtu)) => self
                                .proxied_streams
                                .handle_packet_too_big(socket_address_pair, mtu),
                            (PROTOCOL_TCP, None) => self
                                .proxied_streams
                                .handle_unreachable(now, socket_address_pair),
                            (PROTOCOL_UDP, None) => self.udp_flows.handle_unreachable(
                                &mut self.userspace_context,
                                socket_address_pair,
                            ),
                            _ => {}
                        }
                    }
                }
                None => self.proxied_streams.handle_echo_request(now, packet_bytes),
            },
        }
        0
    }

    fn close_connections(&mut self, now: Instant) -> bool {
        self.userspace_context.now = now;
        for _ in 0..MAX_REQUESTS_AT_STOP {
            if !self.handle_next_request() {
                break;
            }
        }
        self.proxied_streams.stop_in_process_streams(now);
        true
    }

    fn get_coalescing_support(&self, _now: Instant) -> CoalescingSupport {
        CoalescingSupport {
            supports_tcp: true,
            supports_udp: false,
        }
    }

    fn apply_config_change(
        &mut self,
        old_config: &NodeConfig,
        new_config: &NodeConfig,
    ) -> anyhow::Result<bool> {
        if let Err(error) = self.client_listeners.apply_config(new_config) {
            self.client_listeners.apply_config(old_config).ok();
            self.client_listeners
                .register_sockets(&self.userspace_context)?;
            return Err(error);
        }
        self.exposed_ports.clone_from(&new_config.expose);
        self.proxied_streams
            .apply_exposed_ports(self.userspace_context.now, &self.exposed_ports);
        if new_config.proxy_users != old_config.proxy_users {
            self.userspace_context.proxy_access_control = ProxyAccessControl::new(new_config);
            self.proxied_streams.apply_access_control(
                self.userspace_context.now,
                &mut self.userspace_context.proxy_access_control,
            );
            self.udp_flows
                .apply_access_control(&mut self.userspace_context);
        }
        self.remove_orphaned_flows();
        self.update_group_memberships();
        Ok(true)
    }

    fn repair_interface(&mut self, node: &Node) -> anyhow::Result<bool> {
        self.userspace_context.local_addresses = LocalAddresses::from_node(node);
        self.userspace_context.resolver.update_from_node(node);
        self.proxied_streams
            .set_addresses(self.userspace_context.local_addresses);
        Ok(false)
    }

    fn list_fast_path_fallbacks(&self, _now: Instant) -> Vec<OperatingModeNote> {
        let listener_descriptions = self.client_listeners.describe_listeners();
        let exposed_port_descriptions: Vec<_> = self
            .exposed_ports
            .iter()
            .map(|exposed_port| {
                format!(
                    "{} (at {})",
                    exposed_port.format_destination(),
                    exposed_port.local_address
                )
            })
            .collect();
        vec![OperatingModeNote::NoTun {
            listeners: listener_descriptions,
            exposed_ports: exposed_port_descriptions,
        }]
    }
}
