//! Diagnostic messages: path traces, and topology queries that request a node's links.

use std::net::{IpAddr, SocketAddr};

use super::bytes::{WireReader, WireWriter};
use super::diagnostic::LinkQuality;
use super::routing::{QosClass, ServicePort};
use super::{NodeId, ParseResult, WireParseError};

/// A path trace message. The message follows the route tables to `destination`, recording each hop,
/// and returns along the reverse path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TraceMessage {
    pub trace_id: u32,
    pub destination_id: NodeId,
    pub qos_class: QosClass,
    /// On the return path, the index in `hop_ids_and_rtts` of the node to which the message is being sent.
    /// `None` on the forward path.
    pub return_hop_index: Option<u8>,
    /// The originator's clock at transmission, in microseconds.
    pub sent_at_micros: u64,
    /// The service to check for. The destination clears this field unless it provides the service.
    pub service_port: Option<ServicePort>,
    /// Each traversed node, starting with the originator, and its round-trip time to the next node
    /// in microseconds.
    pub hop_ids_and_rtts: Vec<(NodeId, u32)>,
}

impl TraceMessage {
    pub const MAX_HOPS: usize = super::frame::HOP_LIMIT as usize;

    pub fn parse(bytes: &[u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(bytes);
        Ok(Self {
            trace_id: wire_reader.read_u32()?,
            destination_id: wire_reader.read_node_id()?,
            qos_class: QosClass(wire_reader.read_u16()?),
            return_hop_index: Some(wire_reader.read_u8()?)
                .filter(|hop_index| *hop_index != u8::MAX),
            sent_at_micros: wire_reader.read_u64()?,
            service_port: Some(ServicePort {
                protocol: wire_reader.read_u8()?,
                port: wire_reader.read_u16()?,
            })
            .filter(|service_port| service_port.port != 0),
            hop_ids_and_rtts: wire_reader.read_list(Self::MAX_HOPS, |wire_reader| {
                Ok((wire_reader.read_node_id()?, wire_reader.read_u32()?))
            })?,
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let service_port = self.service_port.unwrap_or(ServicePort {
            protocol: 0,
            port: 0,
        });
        let mut encoded_bytes = Vec::new();
        encoded_bytes
            .put_u32(self.trace_id)
            .put_node_id(self.destination_id)
            .put_u16(self.qos_class.0)
            .put_u8(self.return_hop_index.unwrap_or(u8::MAX));
        encoded_bytes
            .put_u64(self.sent_at_micros)
            .put_u8(service_port.protocol)
            .put_u16(service_port.port);
        encoded_bytes.put_list(
            &self.hop_ids_and_rtts,
            |encoded_bytes, (node_id, rtt_micros)| {
                encoded_bytes.put_node_id(*node_id).put_u32(*rtt_micros)
            },
        );
        encoded_bytes
    }
}

/// An on-demand, end-to-end query for a node's links and multicast tree state, or the response to
/// it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TopologyQuery {
    Request {
        group: Option<IpAddr>,
        /// Whether the responder measures those of its links whose figures are old.
        measures_links: bool,
    },
    Response(NeighbourReport),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NeighbourReport {
    pub software_version: [u16; 3],
    /// Whether the responding node is a member of the queried multicast group.
    pub is_group_member: bool,
    pub is_group_leader: bool,
    pub upstream_id: Option<NodeId>,
    /// The responding node's links that carry the most traffic.
    pub busiest_links: Vec<ReportedLink>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReportedLink {
    pub neighbour_id: NodeId,
    pub rtt_micros: u32,
    pub bytes_sent: u64,
    pub is_suspect: bool,
    /// `None` in a response from release 0.1.0.
    pub quality: Option<LinkQuality>,
}

impl TopologyQuery {
    pub const MAX_LINKS: usize = 32;

    /// Reads the links, and then the quality of each if it follows.
    fn parse_links(wire_reader: &mut WireReader<'_>) -> ParseResult<Vec<ReportedLink>> {
        let mut links = wire_reader.read_list(Self::MAX_LINKS, |wire_reader| {
            Ok(ReportedLink {
                neighbour_id: wire_reader.read_node_id()?,
                rtt_micros: wire_reader.read_u32()?,
                bytes_sent: wire_reader.read_u64()?,
                is_suspect: wire_reader.read_u8()? != 0,
                quality: None,
            })
        })?;
        for link in &mut links {
            link.quality = LinkQuality::parse(wire_reader).ok();
        }
        Ok(links)
    }

    pub fn parse(bytes: &[u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(bytes);
        match wire_reader.read_u8()? {
            message_type @ (0 | 1) => Ok(Self::Request {
                group: wire_reader
                    .read_optional(message_type == 1, WireReader::read_socket_address)?
                    .map(|group| group.ip()),
                measures_links: wire_reader.read_u8().is_ok_and(|flag| flag != 0),
            }),
            2 => Ok(Self::Response(NeighbourReport {
                software_version: [
                    wire_reader.read_u16()?,
                    wire_reader.read_u16()?,
                    wire_reader.read_u16()?,
                ],
                is_group_member: wire_reader.read_u8()? != 0,
                is_group_leader: wire_reader.read_u8()? != 0,
                upstream_id: Some(wire_reader.read_node_id()?)
                    .filter(|upstream_id| upstream_id.0 != 0),
                busiest_links: Self::parse_links(&mut wire_reader)?,
            })),
            _ => Err(WireParseError("unknown topology query message type")),
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut encoded_bytes = Vec::new();
        match self {
            Self::Request {
                group,
                measures_links,
            } => {
                encoded_bytes.put_u8(group.is_some().into());
                if let Some(group) = group {
                    encoded_bytes.put_socket_address(SocketAddr::new(*group, 0));
                }
                encoded_bytes.extend(measures_links.then_some(1));
            }
            Self::Response(NeighbourReport {
                software_version: [major, minor, patch],
                is_group_member: is_member_flag,
                is_group_leader: is_leader_flag,
                upstream_id,
                busiest_links: links,
            }) => {
                encoded_bytes
                    .put_u8(2)
                    .put_u16(*major)
                    .put_u16(*minor)
                    .put_u16(*patch);
                encoded_bytes
                    .put_u8((*is_member_flag).into())
                    .put_u8((*is_leader_flag).into())
                    .put_node_id(upstream_id.unwrap_or(NodeId(0)));
                encoded_bytes.put_list(links, |encoded_bytes, link| {
                    encoded_bytes
                        .put_node_id(link.neighbour_id)
                        .put_u32(link.rtt_micros)
                        .put_u64(link.bytes_sent)
                        .put_u8(link.is_suspect.into())
                });
                for link_quality in links.iter().map_while(|link| link.quality) {
                    link_quality.write_to(&mut encoded_bytes);
                }
            }
        }
        encoded_bytes
    }
}
