//! Intercepts DNS queries in the host's traffic. Queries for members' names are answered locally.
//! With an exit node, all others are forwarded to the exit node's resolver.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};

use rand::RngExt;

use super::gateways::GatewayTable;
use crate::api::config::NodeConfig;
use crate::crypto::SecureRng;
use crate::drop::DropReason;
use crate::ip::dns::{self, DnsQueryAction, ResponseCode};
use crate::ip::dns_stream::{DnsEndpoints, DnsTcpServer};
use crate::ip::filter::PacketFilter;
use crate::ip::packet::{self, IpPacketInfo, PROTOCOL_TCP, PROTOCOL_UDP};
use crate::node::events::NodeEvent;
use crate::node::output::{ControlPlaneOutput, ControlPlaneOutputQueue};
use crate::roster::ownership::AddressOwnershipMap;
use crate::roster::policy::{PolicyDestination, PolicyFlow};
use crate::roster::{Roster, address, subnet};
use crate::time::Instant;
use crate::wire::NodeId;
use crate::wire::bytes::WireReader;
use crate::wire::dns_response::DnsResponseFragment;
use crate::wire::frame::{PayloadKind, TUNNEL_MTU};

/// The maximum number of forwarded queries that await a response. The oldest is evicted when the
/// limit is reached.
const MAX_PENDING_DNS_QUERIES: usize = 1024;
/// The largest UDP payload that fits the tunnel MTU after the IPv6 and UDP headers.
const MAX_DNS_UDP_PAYLOAD: usize = TUNNEL_MTU - 48;
/// The largest UDP payload that fits a 65,535-byte IP packet after the IPv6 and UDP headers. It
/// applies to the userspace device's own queries.
const MAX_USERSPACE_DEVICE_PAYLOAD: usize = u16::MAX as usize - 48;
/// The maximum number of DNS responses under reassembly at once.
const MAX_PARTIAL_RESPONSES: usize = 16;

pub struct DnsContext<'a> {
    pub now: Instant,
    pub local_id: NodeId,
    pub roster: &'a Roster,
    pub node_config: &'a NodeConfig,
    pub gateways: &'a GatewayTable,
    pub address_owner_map: &'a AddressOwnershipMap,
    pub rng: &'a mut SecureRng,
    pub output_queue: &'a mut ControlPlaneOutputQueue,
}

impl DnsContext<'_> {
    fn should_intercept_server(&self, server_ip: IpAddr) -> bool {
        // With an exit node, queries to a resolver on the local network are intercepted: that
        // resolver would see every name, and the exit node cannot reach it.
        let is_lan_dns_server = self.node_config.exit_node.is_some()
            && !subnet::is_public(server_ip)
            && self.roster.find_address_owner(server_ip).is_none()
            && (self
                .address_owner_map
                .get_owner(server_ip)
                .is_reached_outside_tunnel()
                || !self
                    .gateways
                    .iter_remote_subnet_prefixes()
                    .any(|prefix| prefix.contains(&server_ip)));
        is_lan_dns_server
            || server_ip
                == IpAddr::V4(address::get_mesh_resolver_address(
                    self.roster.network_definition.ipv4_range,
                ))
    }
}

#[derive(Default)]
pub struct DnsInterceptor {
    /// The queries that have been forwarded to the exit node, newest first.
    pending_queries: VecDeque<PendingDnsQuery>,
    /// The received fragments of long responses, by query id, newest first.
    partial_responses: VecDeque<(u32, BTreeMap<u8, Vec<u8>>)>,
    /// The DNS-over-TCP state, which is allocated only while the host has such a connection.
    dns_tcp_server: Option<Box<DnsTcpServer>>,
}

struct PendingDnsQuery {
    exit_node_query_id: u32,
    client_connection: DnsClientConnection,
    query_bytes: Vec<u8>,
}

#[derive(Clone, Copy)]
enum DnsClientConnection {
    Udp(DnsEndpoints),
    Tcp(DnsEndpoints),
}

impl DnsInterceptor {
    pub fn next_deadline(&self) -> Instant {
        self.dns_tcp_server
            .as_ref()
            .map_or(Instant::NEVER, |dns_tcp_server| dns_tcp_server.wake_at())
    }

    /// Handles `packet_bytes`, whose `client_and_server_endpoints` came from
    /// [`parse_dns_flow_endpoints`], if it is addressed to a DNS server whose queries this node
    /// intercepts. Returns whether the packet was intercepted.
    pub fn handle_host_packet(
        &mut self,
        dns_context: &mut DnsContext<'_>,
        client_and_server_endpoints: DnsEndpoints,
        packet_info: &IpPacketInfo,
        packet_bytes: &[u8],
    ) -> bool {
        if !dns_context.should_intercept_server(packet_info.destination) {
            return false;
        }
        if packet_info.protocol == PROTOCOL_UDP {
            let query_bytes = packet_info
                .get_transport_segment(packet_bytes)
                .get(8..)
                .unwrap_or_default();
            self.handle_query(
                dns_context,
                DnsClientConnection::Udp(client_and_server_endpoints),
                query_bytes,
            );
            return true;
        }
        let now = dns_context.now;
        self.dns_tcp_server
            .get_or_insert_with(|| Box::new(DnsTcpServer::new(now, dns_context.rng.random())))
            .handle_packet(now, client_and_server_endpoints, packet_bytes);
        while let Some(tcp_server) = &mut self.dns_tcp_server
            && let Some(query_bytes) = tcp_server.read_query(now, client_and_server_endpoints)
        {
            self.handle_query(
                dns_context,
                DnsClientConnection::Tcp(client_and_server_endpoints),
                &query_bytes,
            );
        }
        self.poll_tcp_streams(dns_context);
        true
    }

    /// Handles the exit node's response to a forwarded query, or a fragment of that response.
    pub fn handle_exit_node_response(
        &mut self,
        dns_context: &mut DnsContext<'_>,
        sender_id: NodeId,
        payload_kind: PayloadKind,
        payload_body: &[u8],
    ) -> Result<(), DropReason> {
        if dns_context.gateways.get_approved_exit_node() != Some(sender_id) {
            return Err(DropReason::Misdelivered);
        }
        let mut wire_reader = WireReader::new(payload_body);
        let forwarded_query_id = wire_reader.read_u32()?;
        let dns_response = match payload_kind {
            PayloadKind::DnsResponseFragment => {
                self.reassemble_response(&DnsResponseFragment::parse(payload_body)?)
            }
            _ => Some(wire_reader.remaining_bytes().to_vec()),
        };
        if let Some(response) = dns_response {
            let pending_query = self
                .remove_pending_query(forwarded_query_id)
                .ok_or(DropReason::Misdelivered)?;
            self.send_response(
                dns_context,
                pending_query.client_connection,
                &pending_query.query_bytes,
                Some(&response),
            );
            self.poll_tcp_streams(dns_context);
        }
        Ok(())
    }

    /// Responds with a server failure to the query `forwarded_query_id`, which could not be sent to
    /// the exit node.
    pub fn handle_send_failure(
        &mut self,
        dns_context: &mut DnsContext<'_>,
        forwarded_query_id: u32,
    ) {
        if let Some(pending_query) = self.remove_pending_query(forwarded_query_id) {
            let dns_response = dns::build_dns_error_response(
                &pending_query.query_bytes,
                ResponseCode::ServerFailure,
            );
            self.send_response(
                dns_context,
                pending_query.client_connection,
                &pending_query.query_bytes,
                dns_response.as_deref(),
            );
            self.poll_tcp_streams(dns_context);
        }
    }

    /// Runs the TCP connections' timers, and queues their segments for the host.
    pub fn poll_tcp_streams(&mut self, dns_context: &mut DnsContext<'_>) {
        if let Some(tcp_server) = &mut self.dns_tcp_server {
            for packet in tcp_server.poll_outgoing_packets(dns_context.now) {
                dns_context
                    .output_queue
                    .push_output(ControlPlaneOutput::DeliverToHost(packet));
            }
        }
        self.dns_tcp_server
            .take_if(|dns_tcp_server| dns_tcp_server.has_no_connections());
    }

    fn handle_query(
        &mut self,
        dns_context: &mut DnsContext<'_>,
        dns_client_connection: DnsClientConnection,
        query_bytes: &[u8],
    ) {
        let dns_response =
            match dns::classify_query(query_bytes, dns_context.roster, dns_context.local_id) {
                DnsQueryAction::Respond(response) => Some(response),
                DnsQueryAction::Discard => None,
                DnsQueryAction::Forward => {
                    match self.forward_query(dns_context, dns_client_connection, query_bytes) {
                        Ok(()) => return,
                        Err(response_code) => {
                            dns::build_dns_error_response(query_bytes, response_code)
                        }
                    }
                }
            };
        self.send_response(
            dns_context,
            dns_client_connection,
            query_bytes,
            dns_response.as_deref(),
        );
    }

    fn forward_query(
        &mut self,
        dns_context: &mut DnsContext<'_>,
        dns_client_connection: DnsClientConnection,
        query_bytes: &[u8],
    ) -> Result<(), ResponseCode> {
        if dns_context.node_config.exit_node.is_none() || query_bytes.len() > MAX_DNS_UDP_PAYLOAD {
            return Err(ResponseCode::Refused);
        }
        let exit_node_id = dns_context
            .gateways
            .get_approved_exit_node()
            .ok_or(ResponseCode::ServerFailure)?;
        let forwarded_query_id: u32 = dns_context.rng.random();
        dns_context
            .output_queue
            .push_output(ControlPlaneOutput::ForwardDnsQuery {
                exit_node_id,
                query_id: forwarded_query_id,
                payload_body: [&forwarded_query_id.to_be_bytes(), query_bytes].concat(),
            });
        self.insert_pending_query(PendingDnsQuery {
            exit_node_query_id: forwarded_query_id,
            client_connection: dns_client_connection,
            query_bytes: query_bytes.to_vec(),
        });
        Ok(())
    }

    /// Sends `dns_response` to a client on the host. If `dns_response` is `None`, a TCP client's
    /// connection is reset.
    fn send_response(
        &mut self,
        dns_context: &mut DnsContext<'_>,
        dns_client_connection: DnsClientConnection,
        query_bytes: &[u8],
        dns_response: Option<&[u8]>,
    ) {
        match dns_client_connection {
            DnsClientConnection::Tcp(dns_endpoints) => {
                if let Some(tcp_server) = &mut self.dns_tcp_server {
                    tcp_server.queue_response(dns_endpoints, dns_response);
                }
            }
            DnsClientConnection::Udp(dns_endpoints) => {
                let max_dns_response_len = match dns_endpoints.client_address.port() {
                    dns::USERSPACE_DNS_SOURCE_PORT if !dns_context.node_config.tun => {
                        MAX_USERSPACE_DEVICE_PAYLOAD
                    }
                    _ => dns::get_max_udp_payload_size(query_bytes).min(MAX_DNS_UDP_PAYLOAD),
                };
                let build_packet = |payload: &[u8]| {
                    packet::build_udp_packet(
                        dns_endpoints.server_address,
                        dns_endpoints.client_address,
                        payload,
                    )
                };
                let packet = dns_response.and_then(|dns_response| {
                    if dns_response.len() > max_dns_response_len {
                        build_packet(&dns::truncate_response(query_bytes, dns_response)?)
                    } else {
                        build_packet(dns_response)
                    }
                });
                dns_context.output_queue.push_output(match packet {
                    Some(packet) => ControlPlaneOutput::DeliverToHost(packet),
                    None => ControlPlaneOutput::RecordDrop(DropReason::Malformed),
                });
            }
        }
    }

    fn insert_pending_query(&mut self, pending_query: PendingDnsQuery) {
        self.pending_queries.truncate(MAX_PENDING_DNS_QUERIES - 1);
        self.pending_queries.push_front(pending_query);
    }

    fn remove_pending_query(&mut self, forwarded_query_id: u32) -> Option<PendingDnsQuery> {
        let pending_queries = &mut self.pending_queries;
        pending_queries.remove(
            pending_queries
                .iter()
                .position(|pending_query| pending_query.exit_node_query_id == forwarded_query_id)?,
        )
    }

    /// Stores `fragment`, and returns the whole response once all its fragments have arrived.
    fn reassemble_response(&mut self, fragment: &DnsResponseFragment<'_>) -> Option<Vec<u8>> {
        let partial_responses = &mut self.partial_responses;
        let partial_response_index = partial_responses
            .iter()
            .position(|(query_id, _)| *query_id == fragment.forwarded_query_id);
        let (_, mut fragments) = partial_response_index
            .and_then(|partial_response_index| partial_responses.remove(partial_response_index))
            .unwrap_or_default();
        fragments.insert(
            fragment.fragment_index,
            fragment.dns_fragment_bytes.to_vec(),
        );
        if fragments.keys().copied().eq(0..fragment.fragment_count) {
            return Some(fragments.into_values().flatten().collect());
        }
        partial_responses.truncate(MAX_PARTIAL_RESPONSES - 1);
        partial_responses.push_front((fragment.forwarded_query_id, fragments));
        None
    }
}

/// Returns the endpoints of `packet_bytes` if it is UDP or TCP to the DNS port.
pub fn parse_dns_flow_endpoints(
    packet_info: &IpPacketInfo,
    packet_bytes: &[u8],
) -> Option<DnsEndpoints> {
    let (source_port, destination_port) = packet_info.get_ports(packet_bytes)?;
    let is_dns = destination_port == dns::DNS_PORT
        && matches!(packet_info.protocol, PROTOCOL_UDP | PROTOCOL_TCP);
    is_dns.then(|| DnsEndpoints {
        client_address: SocketAddr::new(packet_info.source, source_port),
        server_address: SocketAddr::new(packet_info.destination, dns::DNS_PORT),
    })
}

/// On an exit node, validates the query that `dns_client_node_id` has forwarded in `payload_body`.
/// Queues the event that passes it to the host's resolver, or a REFUSED response if the policy does
/// not allow it.
pub fn validate_forwarded_dns_query(
    gateway_table: &GatewayTable,
    mesh_packet_filter: &PacketFilter,
    output_queue: &mut ControlPlaneOutputQueue,
    dns_client_node_id: NodeId,
    payload_body: &[u8],
) -> Result<(), DropReason> {
    let mut wire_reader = WireReader::new(payload_body);
    let forwarded_query_id = wire_reader.read_u32()?;
    let policy_flow = PolicyFlow {
        sender_id: dns_client_node_id,
        destination: PolicyDestination::ExternalAddress(IpAddr::from([0; 4])),
        protocol: PROTOCOL_UDP,
        destination_port: Some(dns::DNS_PORT),
    };
    if !gateway_table.is_local_exit_node() || !mesh_packet_filter.is_allowed_by_rules(&policy_flow)
    {
        let query_bytes = wire_reader.remaining_bytes();
        if let Some(response) = dns::build_dns_error_response(query_bytes, ResponseCode::Refused) {
            send_exit_node_response(
                output_queue,
                dns_client_node_id,
                forwarded_query_id,
                &response,
            );
        }
        return Err(DropReason::Policy);
    }
    if !dns::is_forwardable_dns_message(wire_reader.remaining_bytes()) {
        return Err(DropReason::Malformed);
    }
    output_queue.push_output(ControlPlaneOutput::EmitEvent(
        NodeEvent::ForwardedDnsQueryReceived {
            dns_client_node_id,
            query_id: forwarded_query_id,
            dns_query_bytes: wire_reader.remaining_bytes().to_vec(),
        },
    ));
    Ok(())
}

/// On an exit node, queues `dns_response` for `dns_client_node_id`, in fragments if it exceeds one
/// datagram.
pub fn send_exit_node_response(
    control_plane_outputs: &mut ControlPlaneOutputQueue,
    dns_client_node_id: NodeId,
    forwarded_query_id: u32,
    dns_response: &[u8],
) {
    if dns_response.len() > MAX_DNS_UDP_PAYLOAD {
        for fragment in DnsResponseFragment::split_response(forwarded_query_id, dns_response) {
            control_plane_outputs.send_to_member(
                dns_client_node_id,
                PayloadKind::DnsResponseFragment,
                fragment.to_bytes(),
            );
        }
    } else {
        let payload_body = [&forwarded_query_id.to_be_bytes(), dns_response].concat();
        control_plane_outputs.send_to_member(
            dns_client_node_id,
            PayloadKind::DnsResponse,
            payload_body,
        );
    }
}
