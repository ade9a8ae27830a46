//! The messages of `doctor NAME`, `speedtest` and `groups GROUP`. They are sent only to nodes that
//! have [`FeatureSet::DIAGNOSTICS`](super::features::FeatureSet::DIAGNOSTICS).

use std::net::{IpAddr, SocketAddr};

use super::bytes::{WireReader, WireWriter, encode_flag_bit};
use super::frame::HOP_LIMIT;
use super::{NodeId, ParseResult, WireParseError};

/// The maximum number of nodes in a probe's path.
pub const MAX_PROBE_PATH_LEN: usize = HOP_LIMIT as usize;
/// The maximum size of one encoded `doctor` finding.
pub const MAX_FINDING_LEN: usize = 1200;

/// The number of full-size probes with which a link is measured on demand.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum MeasurementDepth {
    /// Enough probes to measure the capacity and heavy loss.
    Brief = 1,
    /// Enough probes to measure a loss rate of a few percent.
    Thorough = 2,
}

/// The RTT, loss rate and capacity of one direction of a link, each with its age in seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkQuality {
    /// The recent RTT, which includes queueing delay.
    pub rtt_micros: u32,
    pub rtt_age_seconds: u16,
    /// The fraction of probes that are not echoed, in hundredths of a percent.
    pub loss_basis_points: u16,
    /// `None` if the loss of full-size probes has not been measured. `loss_basis_points` is then a
    /// lower bound, from the small probes that measure the RTT.
    pub loss_age_seconds: Option<u16>,
    pub capacity_kbps: Option<u32>,
    /// `None` if the capacity has not been measured.
    pub capacity_age_seconds: Option<u16>,
    /// Whether an on-demand measurement is running.
    pub is_measuring: bool,
}

impl LinkQuality {
    pub fn loss_rate(&self) -> f64 {
        f64::from(self.loss_basis_points.min(10_000)) / 1e4
    }

    pub fn capacity_bps(&self) -> Option<u64> {
        self.capacity_kbps
            .map(|capacity_kbps| u64::from(capacity_kbps) * 1000)
    }

    pub fn parse(wire_reader: &mut WireReader<'_>) -> ParseResult<Self> {
        Ok(Self {
            rtt_micros: wire_reader.read_u32()?,
            rtt_age_seconds: wire_reader.read_u16()?,
            loss_basis_points: wire_reader.read_u16()?,
            loss_age_seconds: Some(wire_reader.read_u16()?).filter(|age| *age != u16::MAX),
            capacity_kbps: Some(wire_reader.read_u32()?).filter(|kbps| *kbps != 0),
            capacity_age_seconds: Some(wire_reader.read_u16()?).filter(|age| *age != u16::MAX),
            is_measuring: wire_reader.read_u8()? != 0,
        })
    }

    pub fn write_to<'b>(&self, encoded_bytes: &'b mut Vec<u8>) -> &'b mut Vec<u8> {
        encoded_bytes
            .put_u32(self.rtt_micros)
            .put_u16(self.rtt_age_seconds)
            .put_u16(self.loss_basis_points)
            .put_u16(self.loss_age_seconds.unwrap_or(u16::MAX))
            .put_u32(self.capacity_kbps.unwrap_or(0))
            .put_u16(self.capacity_age_seconds.unwrap_or(u16::MAX))
            .put_u8(self.is_measuring.into())
    }
}

/// The state of one direction of a link at one instant, as its sending end observes it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkSample {
    pub quality: LinkQuality,
    /// The lowest RTT ever measured on the link's path.
    pub min_rtt_micros: u32,
    /// The probes of the latest on-demand measurement, and how many of them were not echoed.
    pub probe_count: u16,
    pub lost_probe_count: u16,
    /// The sender's clock in wrapping microseconds. With `bytes_sent`, two samples give a rate.
    pub clock_micros: u32,
    pub bytes_sent: u64,
    /// The number of packets in the link's send queue.
    pub queued_packet_count: u16,
    /// Whether the link's transport is a WebSocket.
    pub is_stream: bool,
}

impl LinkSample {
    fn parse(wire_reader: &mut WireReader<'_>) -> ParseResult<Self> {
        Ok(Self {
            quality: LinkQuality::parse(wire_reader)?,
            min_rtt_micros: wire_reader.read_u32()?,
            probe_count: wire_reader.read_u16()?,
            lost_probe_count: wire_reader.read_u16()?,
            clock_micros: wire_reader.read_u32()?,
            bytes_sent: wire_reader.read_u64()?,
            queued_packet_count: wire_reader.read_u16()?,
            is_stream: wire_reader.read_u8()? != 0,
        })
    }

    fn write_to<'b>(&self, encoded_bytes: &'b mut Vec<u8>) -> &'b mut Vec<u8> {
        self.quality
            .write_to(encoded_bytes)
            .put_u32(self.min_rtt_micros)
            .put_u16(self.probe_count)
            .put_u16(self.lost_probe_count)
            .put_u32(self.clock_micros)
            .put_u64(self.bytes_sent)
            .put_u16(self.queued_packet_count)
            .put_u8(self.is_stream.into())
    }
}

/// Where a path probe goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProbeTarget {
    /// The probe follows the routes to the member, and only its last node reports.
    MemberEcho(NodeId),
    /// The probe follows the routes to the member, and every node reports.
    Member(NodeId),
    /// The probe follows the routes to the member and back, and every node reports.
    RoundTrip(NodeId),
    /// The probe follows the group's tree, and every node reports.
    Group(IpAddr),
}

/// A probe that follows existing routes or a tree from neighbour to neighbour.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PathProbe {
    pub probe_id: u32,
    pub target: ProbeTarget,
    /// If set, each node measures the links on which it forwards the probe.
    pub measurement_depth: Option<MeasurementDepth>,
    /// The nodes that the probe has visited, from the originator to the sender.
    pub path_ids: Vec<NodeId>,
    /// The link from the sender to the receiver.
    pub incoming_link: LinkSample,
}

/// The packet counts of a node's streams in one group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StreamCounts {
    /// The wrapping sum of the streams' highest positions.
    pub expected_count: u32,
    pub received_count: u32,
}

/// A node's report on a [`PathProbe`], which returns along the probe's path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProbeReport {
    pub probe_id: u32,
    /// The probe's path, from the originator to the reporting node.
    pub path_ids: Vec<NodeId>,
    /// The index in `path_ids` of the node to which the report is being sent.
    pub recipient_index: u8,
    /// The last link of the path.
    pub incoming_link: LinkSample,
    /// The number of neighbours to which the reporting node forwarded the probe.
    pub forwarded_count: u16,
    /// A next hop to which the probe was not forwarded, because its release cannot handle it.
    pub outdated_next_hop: Option<NodeId>,
    /// `Some` if the reporting node is a member of the probed group.
    pub member_stream_counts: Option<StreamCounts>,
}

/// Reports to a multicast sender that its stream persistently loses packets on a tree link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamLossNotice {
    pub originator_id: NodeId,
    pub stream_id: u32,
    pub group_address: IpAddr,
    pub link_sender_id: NodeId,
    pub link_receiver_id: NodeId,
    pub loss_percent: u8,
}

/// How a node's NAT maps its UDP port, according to its neighbours outside the LAN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum NatMapping {
    /// The node has no IPv4 neighbour outside its LAN.
    Unknown = 0,
    /// The node has no NAT, or its router forwards a port to it.
    Open = 1,
    /// The NAT uses one port for every destination.
    Stable = 2,
    /// One neighbour observes the node, at a port other than the node's own.
    PortChanged = 3,
    /// Neighbours observe the node at different ports.
    PerDestination = 4,
}

/// A flow that the access policy refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RefusedFlow {
    pub protocol: u8,
    pub port: Option<u16>,
}

/// A member's response to [`DiagnosticMessage::MemberQuery`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemberObservations {
    pub nat_mapping: NatMapping,
    /// The member's `accept_inbound` setting.
    pub accepts_inbound: bool,
    /// The latest flow from the querying node that the member has recently refused.
    pub refused_flow: Option<RefusedFlow>,
}

/// One of the findings of a member's own `doctor` checks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EncodedFinding {
    pub request_id: u32,
    pub finding_index: u8,
    pub finding_count: u8,
    pub finding_json: Vec<u8>,
}

/// The body of a `Diagnostic` payload.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DiagnosticMessage {
    Probe(PathProbe),
    ProbeReport(ProbeReport),
    StreamLoss(StreamLossNotice),
    MemberQuery,
    MemberResponse(MemberObservations),
    FindingsQuery { request_id: u32 },
    Finding(EncodedFinding),
}

fn read_group_address(wire_reader: &mut WireReader<'_>) -> ParseResult<IpAddr> {
    Ok(wire_reader.read_socket_address()?.ip())
}

/// Reads a path that is not empty. A round trip visits a node at most twice, so a path with more
/// repetitions is rejected, which bounds the frames that one message causes on a link.
fn read_probe_path(wire_reader: &mut WireReader<'_>) -> ParseResult<Vec<NodeId>> {
    let path_ids = wire_reader.read_list(MAX_PROBE_PATH_LEN, WireReader::read_node_id)?;
    let count_visits = |node_id| path_ids.iter().filter(|id| *id == node_id).count();
    if path_ids.is_empty() || path_ids.iter().any(|node_id| count_visits(node_id) > 2) {
        return Err(WireParseError("probe path is empty or has a loop"));
    }
    Ok(path_ids)
}

fn write_probe_path<'b>(encoded_bytes: &'b mut Vec<u8>, path_ids: &[NodeId]) -> &'b mut Vec<u8> {
    encoded_bytes.put_list(path_ids, |encoded_bytes, node_id| {
        encoded_bytes.put_node_id(*node_id)
    })
}

impl PathProbe {
    fn parse(wire_reader: &mut WireReader<'_>) -> ParseResult<Self> {
        Ok(Self {
            probe_id: wire_reader.read_u32()?,
            target: match wire_reader.read_u8()? {
                0 => ProbeTarget::MemberEcho(wire_reader.read_node_id()?),
                1 => ProbeTarget::Member(wire_reader.read_node_id()?),
                2 => ProbeTarget::RoundTrip(wire_reader.read_node_id()?),
                3 => ProbeTarget::Group(read_group_address(wire_reader)?),
                _ => return Err(WireParseError("unknown probe target type")),
            },
            measurement_depth: match wire_reader.read_u8()? {
                0 => None,
                1 => Some(MeasurementDepth::Brief),
                _ => Some(MeasurementDepth::Thorough),
            },
            path_ids: read_probe_path(wire_reader)?,
            incoming_link: LinkSample::parse(wire_reader)?,
        })
    }

    fn write_to<'b>(&self, encoded_bytes: &'b mut Vec<u8>) -> &'b mut Vec<u8> {
        encoded_bytes.put_u32(self.probe_id);
        match self.target {
            ProbeTarget::MemberEcho(member_id) => encoded_bytes.put_u8(0).put_node_id(member_id),
            ProbeTarget::Member(member_id) => encoded_bytes.put_u8(1).put_node_id(member_id),
            ProbeTarget::RoundTrip(member_id) => encoded_bytes.put_u8(2).put_node_id(member_id),
            ProbeTarget::Group(group_address) => encoded_bytes
                .put_u8(3)
                .put_socket_address(SocketAddr::new(group_address, 0)),
        };
        encoded_bytes.put_u8(self.measurement_depth.map_or(0, |depth| depth as u8));
        self.incoming_link
            .write_to(write_probe_path(encoded_bytes, &self.path_ids))
    }
}

impl ProbeReport {
    const OUTDATED_NEXT_HOP_FLAG: u8 = 1;
    const GROUP_MEMBER_FLAG: u8 = 2;

    fn parse(wire_reader: &mut WireReader<'_>) -> ParseResult<Self> {
        let flag_bits = wire_reader.read_u8()?;
        Ok(Self {
            probe_id: wire_reader.read_u32()?,
            path_ids: read_probe_path(wire_reader)?,
            recipient_index: wire_reader.read_u8()?,
            incoming_link: LinkSample::parse(wire_reader)?,
            forwarded_count: wire_reader.read_u16()?,
            outdated_next_hop: wire_reader.read_optional(
                flag_bits & Self::OUTDATED_NEXT_HOP_FLAG != 0,
                WireReader::read_node_id,
            )?,
            member_stream_counts: wire_reader.read_optional(
                flag_bits & Self::GROUP_MEMBER_FLAG != 0,
                |wire_reader| {
                    Ok(StreamCounts {
                        expected_count: wire_reader.read_u32()?,
                        received_count: wire_reader.read_u32()?,
                    })
                },
            )?,
        })
    }

    fn write_to<'b>(&self, encoded_bytes: &'b mut Vec<u8>) -> &'b mut Vec<u8> {
        let has_outdated_next_hop = self.outdated_next_hop.is_some();
        let flag_bits = encode_flag_bit(has_outdated_next_hop, Self::OUTDATED_NEXT_HOP_FLAG)
            | encode_flag_bit(self.member_stream_counts.is_some(), Self::GROUP_MEMBER_FLAG);
        encoded_bytes.put_u8(flag_bits).put_u32(self.probe_id);
        write_probe_path(encoded_bytes, &self.path_ids).put_u8(self.recipient_index);
        self.incoming_link
            .write_to(encoded_bytes)
            .put_u16(self.forwarded_count);
        if let Some(next_hop_id) = self.outdated_next_hop {
            encoded_bytes.put_node_id(next_hop_id);
        }
        if let Some(stream_counts) = self.member_stream_counts {
            encoded_bytes
                .put_u32(stream_counts.expected_count)
                .put_u32(stream_counts.received_count);
        }
        encoded_bytes
    }
}

impl MemberObservations {
    fn parse(wire_reader: &mut WireReader<'_>) -> ParseResult<Self> {
        let nat_mapping = match wire_reader.read_u8()? {
            1 => NatMapping::Open,
            2 => NatMapping::Stable,
            3 => NatMapping::PortChanged,
            4 => NatMapping::PerDestination,
            _ => NatMapping::Unknown,
        };
        let accepts_inbound = wire_reader.read_u8()? != 0;
        let has_refused_flow = wire_reader.read_u8()? != 0;
        let refused_flow = wire_reader.read_optional(has_refused_flow, |wire_reader| {
            Ok(RefusedFlow {
                protocol: wire_reader.read_u8()?,
                port: Some(wire_reader.read_u16()?).filter(|port| *port != 0),
            })
        })?;
        Ok(Self {
            nat_mapping,
            accepts_inbound,
            refused_flow,
        })
    }

    fn write_to<'b>(&self, encoded_bytes: &'b mut Vec<u8>) -> &'b mut Vec<u8> {
        encoded_bytes
            .put_u8(self.nat_mapping as u8)
            .put_u8(self.accepts_inbound.into())
            .put_u8(self.refused_flow.is_some().into());
        if let Some(refused_flow) = self.refused_flow {
            encoded_bytes
                .put_u8(refused_flow.protocol)
                .put_u16(refused_flow.port.unwrap_or(0));
        }
        encoded_bytes
    }
}

impl DiagnosticMessage {
    pub fn parse(bytes: &[u8]) -> ParseResult<Self> {
        let wire_reader = &mut WireReader::new(bytes);
        Ok(match wire_reader.read_u8()? {
            0 => Self::Probe(PathProbe::parse(wire_reader)?),
            1 => Self::ProbeReport(ProbeReport::parse(wire_reader)?),
            2 => Self::StreamLoss(StreamLossNotice {
                originator_id: wire_reader.read_node_id()?,
                stream_id: wire_reader.read_u32()?,
                group_address: read_group_address(wire_reader)?,
                link_sender_id: wire_reader.read_node_id()?,
                link_receiver_id: wire_reader.read_node_id()?,
                loss_percent: wire_reader.read_u8()?.min(100),
            }),
            3 => Self::MemberQuery,
            4 => Self::MemberResponse(MemberObservations::parse(wire_reader)?),
            5 => Self::FindingsQuery {
                request_id: wire_reader.read_u32()?,
            },
            6 => {
                let encoded_finding = EncodedFinding {
                    request_id: wire_reader.read_u32()?,
                    finding_index: wire_reader.read_u8()?,
                    finding_count: wire_reader.read_u8()?,
                    finding_json: wire_reader.read_u16_prefixed()?.to_vec(),
                };
                if encoded_finding.finding_json.len() > MAX_FINDING_LEN
                    || encoded_finding.finding_index >= encoded_finding.finding_count
                {
                    return Err(WireParseError("finding length or index is out of range"));
                }
                Self::Finding(encoded_finding)
            }
            _ => return Err(WireParseError("unknown diagnostic message type")),
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut encoded_bytes = Vec::new();
        match self {
            Self::Probe(path_probe) => path_probe.write_to(encoded_bytes.put_u8(0)),
            Self::ProbeReport(probe_report) => probe_report.write_to(encoded_bytes.put_u8(1)),
            Self::StreamLoss(loss_notice) => encoded_bytes
                .put_u8(2)
                .put_node_id(loss_notice.originator_id)
                .put_u32(loss_notice.stream_id)
                .put_socket_address(SocketAddr::new(loss_notice.group_address, 0))
                .put_node_id(loss_notice.link_sender_id)
                .put_node_id(loss_notice.link_receiver_id)
                .put_u8(loss_notice.loss_percent),
            Self::MemberQuery => encoded_bytes.put_u8(3),
            Self::MemberResponse(observations) => observations.write_to(encoded_bytes.put_u8(4)),
            Self::FindingsQuery { request_id } => encoded_bytes.put_u8(5).put_u32(*request_id),
            Self::Finding(encoded_finding) => encoded_bytes
                .put_u8(6)
                .put_u32(encoded_finding.request_id)
                .put_u8(encoded_finding.finding_index)
                .put_u8(encoded_finding.finding_count)
                .put_u16_prefixed(&encoded_finding.finding_json),
        };
        encoded_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build_probe(path_ids: &[u64]) -> DiagnosticMessage {
        DiagnosticMessage::Probe(PathProbe {
            probe_id: 1,
            target: ProbeTarget::RoundTrip(NodeId(2)),
            measurement_depth: Some(MeasurementDepth::Thorough),
            path_ids: path_ids.iter().copied().map(NodeId).collect(),
            incoming_link: LinkSample::default(),
        })
    }

    #[test]
    fn messages_round_trip_and_truncated_messages_are_rejected() {
        let incoming_link = LinkSample {
            quality: LinkQuality {
                rtt_micros: 1,
                rtt_age_seconds: 2,
                loss_basis_points: 3,
                loss_age_seconds: Some(4),
                capacity_kbps: Some(5),
                capacity_age_seconds: Some(6),
                is_measuring: true,
            },
            min_rtt_micros: 7,
            probe_count: 9,
            lost_probe_count: 8,
            clock_micros: 10,
            bytes_sent: 11,
            queued_packet_count: 12,
            is_stream: true,
        };
        for message in [
            build_probe(&[1, 2, 1]),
            DiagnosticMessage::ProbeReport(ProbeReport {
                probe_id: 1,
                path_ids: vec![NodeId(2), NodeId(3)],
                recipient_index: 0,
                incoming_link,
                forwarded_count: 4,
                outdated_next_hop: Some(NodeId(5)),
                member_stream_counts: Some(StreamCounts {
                    expected_count: 7,
                    received_count: 6,
                }),
            }),
            DiagnosticMessage::StreamLoss(StreamLossNotice {
                originator_id: NodeId(1),
                stream_id: 2,
                group_address: [239, 1, 2, 3].into(),
                link_sender_id: NodeId(3),
                link_receiver_id: NodeId(4),
                loss_percent: 5,
            }),
            DiagnosticMessage::MemberQuery,
            DiagnosticMessage::MemberResponse(MemberObservations {
                nat_mapping: NatMapping::PerDestination,
                accepts_inbound: true,
                refused_flow: Some(RefusedFlow {
                    protocol: 6,
                    port: Some(22),
                }),
            }),
            DiagnosticMessage::FindingsQuery { request_id: 1 },
            DiagnosticMessage::Finding(EncodedFinding {
                request_id: 1,
                finding_index: 2,
                finding_count: 3,
                finding_json: b"{}".to_vec(),
            }),
        ] {
            let encoded_bytes = message.to_bytes();
            assert_eq!(DiagnosticMessage::parse(&encoded_bytes).ok(), Some(message));
            for prefix_len in 0..encoded_bytes.len() {
                assert!(DiagnosticMessage::parse(&encoded_bytes[..prefix_len]).is_err());
            }
        }
    }

    #[test]
    fn empty_and_looping_paths_are_rejected() {
        for path_ids in [&[][..], &[1, 2, 1, 2, 1]] {
            assert!(DiagnosticMessage::parse(&build_probe(path_ids).to_bytes()).is_err());
        }
    }
}
