//! Sends payloads that this node originates, such as control messages, to any member. These
//! payloads enter the outbound pipeline at the route lookup.

use super::pending::{PacketWaitReason, PendingPacket, SendError};
use crate::drop::DropReason;
use crate::node::Node;
use crate::time::Instant;
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;
use crate::wire::frame::PayloadKind;
use crate::wire::routing::QosConstraints;

impl Node {
    /// Sends a payload encrypted for `destination_id`, and buffers it if a route or a session is
    /// not yet available.
    pub(in crate::node) fn send_payload(
        &mut self,
        now: Instant,
        destination_id: NodeId,
        qos_constraints: QosConstraints,
        payload_kind: PayloadKind,
        payload_body: &[u8],
    ) -> Result<(), DropReason> {
        let result = self.try_send_payload(
            now,
            destination_id,
            qos_constraints,
            payload_kind,
            payload_body,
        );
        self.buffer_if_blocked(now, result, || PendingPacket::Payload {
            destination_id,
            qos_constraints,
            payload_kind,
            payload_body: payload_body.to_vec(),
        })
    }

    pub(in crate::node) fn try_send_payload(
        &mut self,
        now: Instant,
        destination_id: NodeId,
        qos_constraints: QosConstraints,
        payload_kind: PayloadKind,
        payload_body: &[u8],
    ) -> Result<(), SendError> {
        if self.roster().get_active_member(destination_id).is_none() || destination_id == self.id()
        {
            return Err(DropReason::NotAMember.into());
        }
        let forwarding_decision =
            self.find_forwarding_path(now, destination_id, qos_constraints)?;
        // A group key protects minutes of traffic, so it is never sent in the X25519-only session
        // that precedes the ML-KEM exchange.
        let links_view = self.link_layer.links_view();
        if payload_kind == PayloadKind::GroupKey
            && links_view.peer_has_feature(destination_id, FeatureSet::POST_QUANTUM)
            && !links_view.is_post_quantum(destination_id)
        {
            return Err(SendError::Wait(PacketWaitReason::Node(destination_id)));
        }
        Ok(self.send_via_next_hop(now, forwarding_decision, payload_kind, &[payload_body])?)
    }
}
