//! An admin's query for a member's active flows, which shows whether a new policy would refuse one.

use std::net::SocketAddr;

use super::bytes::{WireReader, WireWriter};
use super::{NodeId, ParseResult, WireParseError};

/// The maximum number of flows in one part of a response, which must fit one control frame.
pub const MAX_FLOWS_PER_PART: usize = 24;
pub const MAX_PART_COUNT: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ActiveFlow {
    /// The member that started the flow.
    pub initiator_id: NodeId,
    /// The port is 0 for a protocol other than TCP and UDP. If the address is a multicast or
    /// broadcast address, the member that reports the flow receives it.
    pub destination: SocketAddr,
    pub protocol: u8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlowReportPart {
    pub part_index: u8,
    pub part_count: u8,
    pub active_flows: Vec<ActiveFlow>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FlowQuery {
    Request,
    Response(FlowReportPart),
}

impl FlowQuery {
    pub fn parse(bytes: &[u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(bytes);
        match wire_reader.read_u8()? {
            0 => Ok(Self::Request),
            1 => {
                let [part_index, part_count] = wire_reader.read_array()?;
                if part_index >= part_count || usize::from(part_count) > MAX_PART_COUNT {
                    return Err(WireParseError(
                        "flow report's part index or count is out of range",
                    ));
                }
                let active_flows = wire_reader.read_list(MAX_FLOWS_PER_PART, |wire_reader| {
                    Ok(ActiveFlow {
                        initiator_id: wire_reader.read_node_id()?,
                        destination: wire_reader.read_socket_address()?,
                        protocol: wire_reader.read_u8()?,
                    })
                })?;
                Ok(Self::Response(FlowReportPart {
                    part_index,
                    part_count,
                    active_flows,
                }))
            }
            _ => Err(WireParseError("unknown flow query message type")),
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let Self::Response(report_part) = self else {
            return vec![0];
        };
        let mut encoded_bytes = vec![1, report_part.part_index, report_part.part_count];
        encoded_bytes.put_list(&report_part.active_flows, |encoded_bytes, active_flow| {
            encoded_bytes
                .put_node_id(active_flow.initiator_id)
                .put_socket_address(active_flow.destination)
                .put_u8(active_flow.protocol)
        });
        encoded_bytes
    }
}
