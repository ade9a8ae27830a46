//! Operations that a malicious member could perform with modified code. Only tests and fuzzers use
//! them.

use crate::link::DeliveryMode;
use crate::node::Node;
use crate::time::Instant;
use crate::wire::NodeId;
use crate::wire::frame::{PayloadKind, RouteHeader};

impl Node {
    /// Encrypts and sends an arbitrary payload to `neighbour_id`.
    pub fn send_arbitrary_payload(
        &mut self,
        now: Instant,
        neighbour_id: NodeId,
        payload_kind: PayloadKind,
        payload_body: &[u8],
    ) {
        match payload_kind {
            PayloadKind::Hello => self.link_layer.inject_hello(neighbour_id, payload_body),
            _ => {
                let _ = self.link_layer.send_to_neighbour(
                    now,
                    neighbour_id,
                    payload_kind,
                    &[payload_body],
                    DeliveryMode::Flood,
                );
            }
        }
    }

    /// Sends `neighbour_id` an arbitrary route header followed by an arbitrary inner frame.
    pub fn send_arbitrary_relay_frame(&mut self, now: Instant, neighbour_id: NodeId, bytes: &[u8]) {
        if let Ok(route_header) = RouteHeader::parse(bytes) {
            self.link_layer
                .send_frame_via_neighbour(
                    now,
                    neighbour_id,
                    route_header,
                    &bytes[RouteHeader::LEN..],
                )
                .ok();
        }
    }

    /// Returns the multicast packets in this node's repair cache, exactly as it received or sent
    /// them.
    #[cfg(test)]
    pub fn cached_group_packets(&self) -> Vec<(crate::wire::frame::GroupHeader, Vec<u8>)> {
        let packets = self.multicast_state.repair_cache.iter();
        packets
            .map(|cached_packet| (cached_packet.group_header, cached_packet.packet.clone()))
            .collect()
    }

    /// Adds an entropy source to a simulated node's random number generator, to match the daemon's
    /// generator.
    #[cfg(test)]
    pub fn add_entropy(&mut self, entropy_source: crate::crypto::random::EntropySource) {
        self.rng = self.rng.clone().with_entropy_source(entropy_source);
        self.link_layer.set_rng(self.rng.create_child_rng());
    }

    #[cfg(test)]
    pub fn sign_arbitrary_epoch(
        &mut self,
        now: Instant,
        group: std::net::IpAddr,
        leadership_term: u64,
    ) -> (
        crate::wire::routing::SignedLeaderEpoch,
        crate::wire::routing::SignedSeq,
    ) {
        self.with_routing(now, |_, _, routing_context| {
            (
                routing_context
                    .seq_signer
                    .sign_leader_epoch(group, leadership_term),
                routing_context.seq_signer.sign_current_seq(),
            )
        })
    }
}
