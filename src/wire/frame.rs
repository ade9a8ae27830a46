//! The fixed headers of datagrams on the data path.

use super::bytes::{WireReader, encode_flag_bit};
use super::routing::QosClass;
use super::{NodeId, ParseResult, WireParseError};

pub const AEAD_TAG_LEN: usize = 16;
/// The bytes that encryption adds to a payload: the frame header, the kind byte and the AEAD tag.
pub const FRAME_ENCRYPTION_OVERHEAD: usize = SealedFrameHeader::LEN + 1 + AEAD_TAG_LEN;
/// The bytes that a relay frame adds before the end-to-end frame.
pub const RELAY_OVERHEAD: usize = SealedFrameHeader::LEN + RouteHeader::LEN + AEAD_TAG_LEN;
/// The design limit on the bytes that Hopvine adds inside the UDP payload.
const MAX_TUNNEL_OVERHEAD_BYTES: usize = 80;
const _: () = assert!(FRAME_ENCRYPTION_OVERHEAD + RELAY_OVERHEAD <= MAX_TUNNEL_OVERHEAD_BYTES);
/// The combined length of the IPv4 and UDP headers.
pub const IPV4_UDP_HEADERS_LEN: usize = 20 + 8;
/// The largest UDP payload that fits Ethernet over IPv6.
pub const MAX_DATAGRAM_LEN: usize = 1500 - 40 - 8;
/// The MTU of the TUN interface.
pub const TUNNEL_MTU: usize = MAX_DATAGRAM_LEN - MAX_TUNNEL_OVERHEAD_BYTES;
/// The maximum length of a GSO packet that crosses the mesh as one frame.
pub const MAX_GSO_PACKET_LEN: usize = u16::MAX as usize - MAX_TUNNEL_OVERHEAD_BYTES;
/// The maximum length of a control payload, chosen so that it crosses low-MTU paths without
/// fragmentation.
pub const MAX_CONTROL_PAYLOAD_LEN: usize = 760;
/// The maximum number of links that a frame may cross.
pub const HOP_LIMIT: u8 = 64;

macro_rules! byte_enum {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $value:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($(#[$variant_doc])* $variant = $value,)* }

        impl $name {
            pub fn from_byte(byte: u8) -> Option<Self> {
                match byte { $($value => Some(Self::$variant),)* _ => None }
            }
        }
    };
}

byte_enum! {
    /// The first byte of a datagram: the protocol version in the high nibble and the frame type in
    /// the low nibble.
    FrameType {
        Beacon = 0x10,
        HandshakeInitiation = 0x11,
        HandshakeResponse = 0x12,
        /// A frame whose entire payload is encrypted for a neighbour.
        Link = 0x13,
        /// An encrypted route header, followed by an end-to-end frame or a handshake message.
        Relay = 0x14,
        Hello = 0x15,
        /// A frame encrypted for a node that is not a neighbour. It occurs only inside a relay
        /// frame.
        EndToEnd = 0x16,
        JoinRequest = 0x17,
        JoinResponse = 0x18,
        Cookie = 0x19,
        /// A flooded message, transmitted once for several neighbours on a slow channel.
        LinkBroadcast = 0x1a,
        /// One segment of a link or relay frame that carries a GSO packet.
        Segment = 0x1b,
        /// A message of the pairing exchange, in which a joiner obtains an invite with a short
        /// code.
        Pairing = 0x1c,
        /// A datagram encrypted to its recipients' static keys, for nodes that may lack the
        /// sender's mesh key.
        Recovery = 0x1d,
    }
}

byte_enum! {
    /// The type of an encrypted payload, which is its first byte.
    PayloadKind {
        Packet = 0,
        /// A TCP or UDP packet whose checksum field holds only the pseudo-header's sum.
        ChecksumPartialPacket = 1,
        GroupPacket = 2,
        Routing = 3,
        RosterSync = 4,
        Hello = 5,
        JoinRequest = 6,
        JoinResponse = 7,
        Trace = 8,
        /// An empty payload that confirms to the handshake responder that its session works.
        SessionConfirmation = 9,
        /// A fragment of a frame that exceeds the path MTU.
        Fragment = 10,
        CandidateExchange = 11,
        TopologyQuery = 12,
        /// A DNS query for an exit node, which replies with `DnsResponse`.
        DnsQuery = 13,
        DnsResponse = 14,
        /// Several payloads in one frame. A neighbour acknowledges a bundle immediately.
        Bundle = 15,
        /// A route header, followed by what a relay frame would carry. It occurs only in a bundle
        /// from a neighbour.
        Relayed = 16,
        /// A group payload with delta-compressed headers. It occurs only in a bundle.
        CompressedGroupPacket = 17,
        /// A request to retransmit missed multicast packets.
        MulticastNack = 18,
        /// A segment size, followed by a TCP or UDP GSO packet with a partial checksum.
        GsoPacket = 19,
        /// A fragment of a DNS response that is too large for one payload.
        DnsResponseFragment = 20,
        /// A request for a sender's key to a sealed group, or a response that grants or denies it.
        GroupKey = 21,
        /// A flooded query that asks every reachable member to report its presence, or a response
        /// to it.
        PresenceQuery = 22,
        /// The variants of `Packet` and `ChecksumPartialPacket` for bulk transfers: the receiver
        /// delivers them only after the link's earlier frames.
        OrderedPacket = 23,
        OrderedChecksumPartialPacket = 24,
        /// A part of an ML-KEM encapsulation key or ciphertext. This payload kind is never sent in
        /// a link frame.
        KeyExchange = 25,
        /// A new mesh key after a rotation, sent to a neighbour.
        MeshKey = 26,
        /// A joiner's pairing message, relayed to an inviter that advertises its nameplate. The
        /// inviter replies with `JoinResponse`.
        PairingRequest = 30,
        /// A path probe, a report on one, or another diagnostic message.
        Diagnostic = 32,
        /// A message of a speed test.
        SpeedTest = 33,
        /// An admin's request for a member's active flows, or a part of the response.
        FlowQuery = 40,
    }
}

impl PayloadKind {
    pub fn to_ordered(self) -> Self {
        match self {
            Self::Packet => Self::OrderedPacket,
            Self::ChecksumPartialPacket => Self::OrderedChecksumPartialPacket,
            other_kind => other_kind,
        }
    }

    pub fn to_unordered(self) -> Self {
        match self {
            Self::OrderedPacket => Self::Packet,
            Self::OrderedChecksumPartialPacket => Self::ChecksumPartialPacket,
            other_kind => other_kind,
        }
    }
}

/// The cleartext header of every encrypted frame. It is also the frame's AEAD associated data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SealedFrameHeader {
    pub frame_type: FrameType,
    /// The 24-bit index by which the receiver identifies the session.
    pub session_index: u32,
    pub frame_counter: u64,
}

impl SealedFrameHeader {
    pub const LEN: usize = 12;
    pub const MAX_SESSION_INDEX: u32 = 0xff_ffff;

    pub fn parse(frame: &[u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(frame);
        let type_and_session_index = wire_reader.read_u32()?;
        let frame_type = FrameType::from_byte((type_and_session_index >> 24) as u8)
            .ok_or(WireParseError("unknown frame type"))?;
        Ok(Self {
            frame_type,
            session_index: type_and_session_index & Self::MAX_SESSION_INDEX,
            frame_counter: wire_reader.read_u64()?,
        })
    }

    pub fn to_bytes(self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        bytes[..4]
            .copy_from_slice(&((self.frame_type as u32) << 24 | self.session_index).to_be_bytes());
        bytes[4..].copy_from_slice(&self.frame_counter.to_be_bytes());
        bytes
    }
}

/// The cleartext header of each datagram of a segmented frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentHeader {
    /// The session index of the segmented frame. `frame_id` is the low bits of that frame's
    /// counter, and `frame_len` is its length.
    pub session_index: u32,
    pub frame_id: u16,
    pub frame_len: u16,
    pub segment_count: u8,
    pub segment_index: u8,
}

impl SegmentHeader {
    pub const LEN: usize = 10;
    const MAX_SEGMENT_COUNT: u8 = 127;

    pub fn parse(datagram: &[u8]) -> ParseResult<(Self, &[u8])> {
        let mut wire_reader = WireReader::new(datagram);
        let session_index = wire_reader.read_u32()? & SealedFrameHeader::MAX_SESSION_INDEX;
        let frame_id = wire_reader.read_u16()?;
        let frame_len = wire_reader.read_u16()?;
        Ok((
            Self {
                session_index,
                frame_id,
                frame_len,
                segment_count: wire_reader.read_u8()?,
                segment_index: wire_reader.read_u8()?,
            },
            wire_reader.remaining_bytes(),
        ))
    }

    pub fn to_bytes(self) -> [u8; Self::LEN] {
        let [_, index_high, index_middle, index_low] = self.session_index.to_be_bytes();
        let [id_high, id_low] = self.frame_id.to_be_bytes();
        let [len_high, len_low] = self.frame_len.to_be_bytes();
        [
            FrameType::Segment as u8,
            index_high,
            index_middle,
            index_low,
            id_high,
            id_low,
            len_high,
            len_low,
            self.segment_count,
            self.segment_index,
        ]
    }

    /// Returns this segment's byte range within the frame, or `None` if the header is inconsistent.
    /// All segments but the last have the same length.
    pub fn byte_range(self) -> Option<std::ops::Range<usize>> {
        if self.segment_index >= self.segment_count || self.segment_count > Self::MAX_SEGMENT_COUNT
        {
            return None;
        }
        let frame_len = usize::from(self.frame_len);
        let segment_len = frame_len.div_ceil(self.segment_count.into());
        let start_offset = usize::from(self.segment_index) * segment_len;
        (start_offset < frame_len).then(|| start_offset..frame_len.min(start_offset + segment_len))
    }
}

/// The routing fields of a unicast frame, which are the only part that a relay decrypts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouteHeader {
    pub destination_id: NodeId,
    pub source_id: NodeId,
    pub hop_limit: u8,
    pub qos_class: QosClass,
    /// Whether the frame belongs to a bulk TCP transfer, which a link that retransmits lost frames
    /// delivers in order.
    pub is_bulk_transfer: bool,
}

impl RouteHeader {
    pub const LEN: usize = 19;
    /// The bit that encodes `is_bulk_transfer` in the hop limit byte.
    const BULK_TRANSFER_FLAG: u8 = 0x80;

    pub fn new(source_id: NodeId, destination_id: NodeId, qos_class: QosClass) -> Self {
        Self {
            destination_id,
            source_id,
            hop_limit: HOP_LIMIT,
            qos_class,
            is_bulk_transfer: false,
        }
    }

    /// Returns the header for the next hop, or `None` if the hop limit is exhausted.
    pub fn decrement_hop_limit(self) -> Option<Self> {
        Some(Self {
            hop_limit: self
                .hop_limit
                .checked_sub(1)
                .filter(|remaining_hops| *remaining_hops > 0)?,
            ..self
        })
    }

    pub fn parse(bytes: &[u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(bytes);
        let destination_id = wire_reader.read_node_id()?;
        let source_id = wire_reader.read_node_id()?;
        let hop_limit_byte = wire_reader.read_u8()?;
        Ok(Self {
            destination_id,
            source_id,
            hop_limit: hop_limit_byte & !Self::BULK_TRANSFER_FLAG,
            is_bulk_transfer: hop_limit_byte & Self::BULK_TRANSFER_FLAG != 0,
            qos_class: QosClass(wire_reader.read_u16()?),
        })
    }

    pub fn to_bytes(self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        bytes[..8].copy_from_slice(&self.destination_id.0.to_be_bytes());
        bytes[8..16].copy_from_slice(&self.source_id.0.to_be_bytes());
        bytes[16] =
            self.hop_limit | encode_flag_bit(self.is_bulk_transfer, Self::BULK_TRANSFER_FLAG);
        bytes[17..].copy_from_slice(&self.qos_class.0.to_be_bytes());
        bytes
    }
}

byte_enum! {
    /// How a multicast or broadcast frame is forwarded.
    GroupForwardingMode {
        /// The frame is forwarded along the links of the group's tree.
        Tree = 0,
        /// The frame is from a sender outside the tree, and is forwarded towards the leader until
        /// it reaches the tree.
        TowardsLeader = 1,
        Broadcast = 2,
        /// A broadcast above the rate that 0.1.0 accepts. It is sent only to neighbours that have
        /// [`FeatureSet::FAST_BROADCAST`](super::features::Features::FAST_BROADCAST).
        FastBroadcast = 3,
    }
}

/// The header that precedes a multicast or broadcast packet. `originator_id` and `packet_counter`
/// identify the packet for duplicate detection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GroupHeader {
    pub originator_id: NodeId,
    pub packet_counter: u64,
    pub hop_limit: u8,
    pub forwarding_mode: GroupForwardingMode,
    /// Whether the packet has been retransmitted, either on some link or for a member that missed
    /// it.
    pub is_retransmitted: bool,
}

impl GroupHeader {
    pub const LEN: usize = 18;
    const RETRANSMITTED_FLAG: u8 = 0x80;

    pub fn parse(bytes: &[u8]) -> ParseResult<(Self, &[u8])> {
        let mut wire_reader = WireReader::new(bytes);
        let originator_id = wire_reader.read_node_id()?;
        let packet_counter = wire_reader.read_u64()?;
        let [hop_limit, mode_byte] = wire_reader.read_array()?;
        let forwarding_mode = GroupForwardingMode::from_byte(mode_byte & !Self::RETRANSMITTED_FLAG)
            .ok_or(WireParseError("unknown group forwarding mode"))?;
        let group_header = Self {
            originator_id,
            packet_counter,
            hop_limit,
            forwarding_mode,
            is_retransmitted: mode_byte & Self::RETRANSMITTED_FLAG != 0,
        };
        Ok((group_header, wire_reader.remaining_bytes()))
    }

    pub fn to_bytes(self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        bytes[..8].copy_from_slice(&self.originator_id.0.to_be_bytes());
        bytes[8..16].copy_from_slice(&self.packet_counter.to_be_bytes());
        bytes[16..].copy_from_slice(&[
            self.hop_limit,
            self.forwarding_mode as u8
                | encode_flag_bit(self.is_retransmitted, Self::RETRANSMITTED_FLAG),
        ]);
        bytes
    }
}
