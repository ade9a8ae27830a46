//! Messages that nodes exchange to establish a link: beacons, handshake payloads and NAT candidate
//! exchanges.

use std::net::SocketAddr;

use super::bytes::{WireReader, WireWriter};
use super::features::FeatureSet;
use super::frame::SealedFrameHeader;
use super::hello::MAX_BACKBONE_ANCHORS;
use super::{NodeId, ParseResult};

/// The maximum number of credentials in a handshake payload: the records of an admin, of an invite
/// that the admin signed, and of the member that the invite admitted.
const MAX_HANDSHAKE_CREDENTIALS: usize = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Beacon {
    pub sender_id: NodeId,
    pub sender_process_epoch: u64,
    /// A counter that increases with every beacon within one epoch (one run of the sender).
    pub beacon_counter: u64,
    /// Whether the sender has just joined this LAN and requests beacons from the other nodes on it.
    pub is_solicitation: bool,
    /// The time until the sender's next beacon (AODV 16.1).
    pub interval_seconds: u8,
    pub roster_digest: u64,
    pub anchor_node_ids: Vec<NodeId>,
}

impl Beacon {
    pub fn parse(bytes: &[u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(bytes);
        Ok(Self {
            sender_id: wire_reader.read_node_id()?,
            sender_process_epoch: wire_reader.read_u64()?,
            beacon_counter: wire_reader.read_u64()?,
            is_solicitation: wire_reader.read_u8()? & 1 != 0,
            interval_seconds: wire_reader.read_u8()?,
            roster_digest: wire_reader.read_u64()?,
            anchor_node_ids: wire_reader
                .read_list(MAX_BACKBONE_ANCHORS, WireReader::read_node_id)?,
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut encoded_bytes = Vec::new();
        encoded_bytes
            .put_node_id(self.sender_id)
            .put_u64(self.sender_process_epoch)
            .put_u64(self.beacon_counter);
        encoded_bytes
            .put_u8(self.is_solicitation.into())
            .put_u8(self.interval_seconds)
            .put_u64(self.roster_digest);
        encoded_bytes.put_list(
            &self.anchor_node_ids,
            |encoded_bytes, backbone_anchor_id| encoded_bytes.put_node_id(*backbone_anchor_id),
        );
        encoded_bytes
    }
}

/// The payload of a handshake initiation or response.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HandshakePayload {
    pub sender_id: NodeId,
    /// The intended recipient, or `None` if the sender dialled an address without knowing which
    /// node is there.
    pub recipient_id: Option<NodeId>,
    /// The sender's local index for the new session.
    pub session_index: u32,
    /// A random id for the current run of the sender.
    pub sender_process_epoch: u64,
    /// A counter that increases with every handshake payload within one epoch.
    pub handshake_counter: u64,
    /// Records that prove the sender's membership to a node whose roster lacks it.
    pub credential_records: Vec<Vec<u8>>,
    /// The sender's features. The first release's payload ends before this field, which then parses
    /// as no features.
    pub features: FeatureSet,
}

impl HandshakePayload {
    pub fn parse(bytes: &[u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(bytes);
        Ok(Self {
            sender_id: wire_reader.read_node_id()?,
            recipient_id: Some(wire_reader.read_node_id()?)
                .filter(|recipient_id| recipient_id.0 != 0),
            session_index: wire_reader.read_u32()? & SealedFrameHeader::MAX_SESSION_INDEX,
            sender_process_epoch: wire_reader.read_u64()?,
            handshake_counter: wire_reader.read_u64()?,
            credential_records: wire_reader
                .read_list(MAX_HANDSHAKE_CREDENTIALS, |wire_reader| {
                    Ok(wire_reader.read_u16_prefixed()?.to_vec())
                })?,
            features: wire_reader.read_u64().map_or(FeatureSet::NONE, FeatureSet),
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut encoded_bytes = Vec::new();
        encoded_bytes
            .put_node_id(self.sender_id)
            .put_node_id(self.recipient_id.unwrap_or(NodeId(0)));
        encoded_bytes
            .put_u32(self.session_index)
            .put_u64(self.sender_process_epoch)
            .put_u64(self.handshake_counter);
        encoded_bytes.put_list(&self.credential_records, |encoded_bytes, encoded_record| {
            encoded_bytes.put_u16_prefixed(encoded_record)
        });
        if self.features != FeatureSet::NONE {
            encoded_bytes.put_u64(self.features.0);
        }
        encoded_bytes
    }
}

/// Candidate endpoints at which nodes can be reached. When a node sends its own endpoints end to
/// end, the message starts hole punching.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CandidateExchange {
    /// Whether the receiver is requested to reply with its own candidates.
    pub is_reply_requested: bool,
    pub candidate_endpoints: Vec<(NodeId, SocketAddr)>,
}

impl CandidateExchange {
    pub const MAX_ENDPOINTS: usize = 8;

    pub fn parse(bytes: &[u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(bytes);
        let is_reply_requested = wire_reader.read_u8()? & 1 != 0;
        let read_candidate_endpoint = |wire_reader: &mut WireReader<'_>| {
            Ok((
                wire_reader.read_node_id()?,
                wire_reader.read_socket_address()?,
            ))
        };
        Ok(Self {
            is_reply_requested,
            candidate_endpoints: wire_reader
                .read_list(Self::MAX_ENDPOINTS, read_candidate_endpoint)?,
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut encoded_bytes = vec![self.is_reply_requested.into()];
        encoded_bytes.put_list(
            &self.candidate_endpoints,
            |encoded_bytes, (node_id, address)| {
                encoded_bytes
                    .put_node_id(*node_id)
                    .put_socket_address(*address)
            },
        );
        encoded_bytes
    }
}
