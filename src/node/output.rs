//! The outputs that control-plane components queue, and that `Node` applies in order.

use zeroize::Zeroizing;

use super::events::{NodeEvent, PersistUrgency};
use crate::drop::DropReason;
use crate::link::{DeliveryMode, Endpoint};
use crate::wire::NodeId;
use crate::wire::frame::PayloadKind;

pub enum ControlPlaneOutput {
    /// A control message for a neighbour. It is discarded if the link is down.
    SendToNeighbour {
        neighbour_id: NodeId,
        payload_kind: PayloadKind,
        /// The message body. It is zeroised on drop because it may contain a mesh key.
        payload_body: Zeroizing<Vec<u8>>,
        delivery_mode: DeliveryMode,
    },
    /// A payload for any member. It is buffered until there is a route and a session.
    SendToMember {
        member_id: NodeId,
        payload_kind: PayloadKind,
        payload_body: Vec<u8>,
    },
    /// A DNS query for the exit node. A send failure is reported back with `query_id`.
    ForwardDnsQuery {
        exit_node_id: NodeId,
        query_id: u32,
        payload_body: Vec<u8>,
    },
    /// A datagram sent outside any session to a node that is joining the network.
    SendDatagram(Endpoint, Vec<u8>),
    DeliverToHost(Vec<u8>),
    EmitEvent(NodeEvent),
    RecordDrop(DropReason),
    RecordMemberSeen(NodeId),
    /// Makes the link layer send a beacon, because another member queries presence.
    AnnouncePresence,
    RequestPersist(PersistUrgency),
    /// Makes the link layer reload the mesh keys from the key ring.
    ReloadMeshKeys,
    /// Updates the state that depends on the parts of the roster that have changed.
    ApplyRosterDelta,
    /// Makes the link layer probe this neighbour again if its roster digest differs from this
    /// node's.
    RecheckRoster(NodeId),
    /// Has the effect of `RecheckRoster`, but only if a roster restored from a backup is still
    /// unconfirmed.
    RecheckRestoredRoster(NodeId),
}

#[derive(Default)]
pub struct ControlPlaneOutputQueue(Vec<ControlPlaneOutput>);

impl ControlPlaneOutputQueue {
    pub fn push_output(&mut self, control_plane_output: ControlPlaneOutput) {
        self.0.push(control_plane_output);
    }

    /// Queues a control message that the link to `neighbour_id` retransmits until it is
    /// acknowledged.
    pub fn send_reliably(
        &mut self,
        neighbour_id: NodeId,
        payload_kind: PayloadKind,
        payload_body: impl Into<Zeroizing<Vec<u8>>>,
    ) {
        self.push_output(ControlPlaneOutput::SendToNeighbour {
            neighbour_id,
            payload_kind,
            payload_body: payload_body.into(),
            delivery_mode: DeliveryMode::Reliable,
        });
    }

    pub fn send_to_member(
        &mut self,
        member_id: NodeId,
        payload_kind: PayloadKind,
        payload_body: Vec<u8>,
    ) {
        self.push_output(ControlPlaneOutput::SendToMember {
            member_id,
            payload_kind,
            payload_body,
        });
    }
}

impl IntoIterator for ControlPlaneOutputQueue {
    type Item = ControlPlaneOutput;
    type IntoIter = std::vec::IntoIter<ControlPlaneOutput>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}
