//! Types that the link layer exchanges with the layers above it.

use crate::drop::DropReason;
use crate::wire::NodeId;
use crate::wire::address::PeerAddress;
use crate::wire::frame::{PayloadKind, RouteHeader};
use crate::wire::routing::QosClass;

#[derive(Debug)]
pub enum LinkEvent {
    Up(NodeId),
    /// The link to this neighbour went down. The list holds the frames that the neighbour never
    /// acknowledged.
    Down(NodeId, Vec<UndeliveredFrame>),
    Suspect(NodeId),
    Recovered(NodeId),
    CostIncreased(NodeId),
    CostDecreased(NodeId),
    /// A session with the given node is established, so end-to-end traffic to that node can be
    /// encrypted.
    SessionReady(NodeId),
    /// A handshake message for the given node, which must be routed through the mesh.
    HandshakeNeedsRouting(NodeId, Vec<u8>),
    /// A link dropped a frame that it had accepted for sending.
    Dropped(DropReason),
    /// The reordering buffer released a frame, which must be read with a `PayloadReader`.
    Resequenced(ResequencedFrame),
    RosterMismatch(NodeId),
    RosterInSync,
    /// This node's external address may have changed: a neighbour outside the LAN has observed a
    /// new address, or has become responsive again.
    ExternalAddressChanged,
    /// A hub that advertises this UDP host name is being dialled, so the name must be resolved.
    HubLookupNeeded(PeerAddress),
    /// A handshake delivered these records, which have been added to the roster.
    RecordsAdded(Vec<Vec<u8>>),
    /// The persisted state of the peers has changed and must be saved.
    PersistedPeersChanged,
}

/// A decrypted frame from `neighbour_id`, in a buffer from the pool.
#[derive(Debug)]
pub struct ResequencedFrame {
    pub(super) neighbour_id: NodeId,
    pub(super) bytes: Vec<u8>,
}

/// The reliability with which a link delivers a frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DeliveryMode {
    /// A flooded frame, which is sent to many neighbours and is retransmitted only if other traffic
    /// reveals its loss.
    Flood,
    /// A control message whose acknowledgement is requested immediately.
    Reliable,
    Data(DataFrameMetadata),
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct DataFrameMetadata {
    /// The frame's final destination. A frame with a destination can be rerouted when the link
    /// fails.
    pub destination: Option<NodeId>,
    pub queue_flow: FairQueueFlowKey,
}

/// Identifies the packets that share one subqueue of a link's fair queue. The default value is for
/// Hopvine's control messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FairQueueFlowKey {
    pub flow_hash: u32,
    /// Whether the flow is bulk TCP, which interprets reordering as congestion.
    pub is_bulk_transfer: bool,
}

impl FairQueueFlowKey {
    pub fn new(hashed_flow_key: u64, is_bulk_transfer: bool) -> Self {
        Self {
            flow_hash: (hashed_flow_key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32,
            is_bulk_transfer,
        }
    }

    /// Derives the flow of a relayed frame from its route header, which is all that a relay can
    /// read.
    pub fn from_route_header(route_header: RouteHeader) -> Self {
        let node_id_pair_hash =
            route_header.source_id.0 ^ route_header.destination_id.0.rotate_left(17);
        let class_bits =
            u64::from(route_header.qos_class.0) << 1 | u64::from(route_header.is_bulk_transfer);
        Self::new(
            node_id_pair_hash ^ class_bits,
            route_header.is_bulk_transfer,
        )
    }

    pub fn to_delivery_mode(self, destination_id: Option<NodeId>) -> DeliveryMode {
        DeliveryMode::Data(DataFrameMetadata {
            destination: destination_id,
            queue_flow: self,
        })
    }
}

impl DeliveryMode {
    /// The delivery mode for data that belongs to no flow and cannot be rerouted when the link
    /// fails.
    pub const UNCLASSIFIED_DATA: Self = Self::Data(DataFrameMetadata {
        destination: None,
        queue_flow: FairQueueFlowKey {
            flow_hash: 0,
            is_bulk_transfer: false,
        },
    });
}

/// A frame that a link has not delivered, in a form that can be sent on another route.
#[derive(Debug)]
pub enum UndeliveredFrame {
    Payload {
        destination_id: NodeId,
        qos_class: QosClass,
        payload_kind: PayloadKind,
        payload_bytes: Vec<u8>,
    },
    Relayed(RouteHeader, Vec<u8>),
}
