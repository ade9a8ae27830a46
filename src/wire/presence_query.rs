//! Presence queries, which discover the reachable members. Both the query and its responses are
//! forwarded hop by hop.

use super::bytes::{WireReader, WireWriter};
use super::{NodeId, ParseResult};

pub const MAX_LOST_NEIGHBOURS: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PresenceQueryMessage {
    pub originator_id: NodeId,
    pub query_id: u32,
    pub hop_limit: u8,
    /// The responding member's data, or `None` if this message is the query itself.
    pub response: Option<PresenceResponse>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PresenceResponse {
    pub member_id: NodeId,
    /// The former neighbours of `member`, each with the number of seconds since `member` last
    /// received a frame from that neighbour.
    pub lost_neighbours: Vec<(NodeId, u32)>,
    /// The digest of the changes in the member's roster. Release 0.1.0 neither sends nor forwards
    /// this field.
    pub change_digest: Option<u64>,
}

impl PresenceQueryMessage {
    pub fn parse(bytes: &[u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(bytes);
        let originator_id = wire_reader.read_node_id()?;
        let presence_query_id = wire_reader.read_u32()?;
        let [hop_limit, is_response] = wire_reader.read_array()?;
        let presence_response = wire_reader.read_optional(is_response != 0, |wire_reader| {
            Ok(PresenceResponse {
                member_id: wire_reader.read_node_id()?,
                lost_neighbours: wire_reader.read_list(MAX_LOST_NEIGHBOURS, |wire_reader| {
                    Ok((wire_reader.read_node_id()?, wire_reader.read_u32()?))
                })?,
                change_digest: wire_reader.read_u64().ok(),
            })
        })?;
        Ok(Self {
            originator_id,
            query_id: presence_query_id,
            hop_limit,
            response: presence_response,
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut encoded_bytes = Vec::new();
        encoded_bytes
            .put_node_id(self.originator_id)
            .put_u32(self.query_id)
            .put_u8(self.hop_limit)
            .put_u8(self.response.is_some().into());
        if let Some(PresenceResponse {
            member_id,
            lost_neighbours: lost_neighbour_ages,
            change_digest,
        }) = &self.response
        {
            encoded_bytes.put_node_id(*member_id).put_list(
                lost_neighbour_ages,
                |encoded_bytes, (node_id, age_seconds)| {
                    encoded_bytes.put_node_id(*node_id).put_u32(*age_seconds)
                },
            );
            encoded_bytes.extend(change_digest.iter().flat_map(|digest| digest.to_be_bytes()));
        }
        encoded_bytes
    }
}
