//! Packs a paced link's payloads into one bundle.

use std::collections::BTreeMap;

use super::pacing::PacedPayload;
use crate::drop::DropReason;
use crate::link::context::LinkContext;
use crate::link::event::{LinkEvent, UndeliveredFrame};
use crate::link::peers::PeerTable;
use crate::wire::NodeId;
use crate::wire::bundle::{BUNDLE_ITEM_OVERHEAD, BundleBuilder};
use crate::wire::frame::{FRAME_ENCRYPTION_OVERHEAD, FrameType, PayloadKind, RouteHeader};
use crate::wire::routing::QosClass;

pub struct OutgoingBundle {
    neighbour_id: NodeId,
    max_bytes: usize,
    used_bytes: usize,
    link_bundle_builder: BundleBuilder,
    /// The bundle builders for the unicast payloads that this node originates. Payloads for one
    /// destination and QoS class share a frame that is encrypted end to end. This includes payloads
    /// for the neighbour itself, so that they can be rerouted after a link failure, separately from
    /// link-level payloads.
    end_to_end_builders: BTreeMap<(NodeId, QosClass), BundleBuilder>,
}

impl OutgoingBundle {
    pub fn new(neighbour_id: NodeId, max_bytes: usize) -> Self {
        Self {
            neighbour_id,
            max_bytes,
            used_bytes: 0,
            link_bundle_builder: BundleBuilder::default(),
            end_to_end_builders: BTreeMap::new(),
        }
    }

    /// Adds `payload` to the bundle, or returns `None` if it does not fit. The first payload is
    /// accepted regardless of its size.
    pub fn try_push_payload(&mut self, payload: &PacedPayload) -> Option<()> {
        let remaining_byte_budget = if self.used_bytes == 0 {
            usize::MAX
        } else {
            self.max_bytes.saturating_sub(self.used_bytes)
        };
        self.used_bytes += match &payload.frame_content {
            UndeliveredFrame::Relayed(route_header, inner_frame) => {
                self.link_bundle_builder.try_push(
                    PayloadKind::Relayed,
                    &[&route_header.to_bytes(), &inner_frame[..]].concat(),
                    remaining_byte_budget,
                )?
            }
            UndeliveredFrame::Payload {
                destination_id,
                payload_kind,
                payload_bytes: body,
                ..
            } if *destination_id == self.neighbour_id
                && !payload.is_unicast_to(*destination_id) =>
            {
                self.link_bundle_builder
                    .try_push(*payload_kind, body, remaining_byte_budget)?
            }
            UndeliveredFrame::Payload {
                destination_id,
                qos_class,
                payload_kind,
                payload_bytes: body,
            } => {
                let bundle_builder = self
                    .end_to_end_builders
                    .entry((*destination_id, *qos_class))
                    .or_default();
                let framing_overhead = if bundle_builder.encoded_bundle.is_empty() {
                    BUNDLE_ITEM_OVERHEAD + RouteHeader::LEN + FRAME_ENCRYPTION_OVERHEAD
                } else {
                    0
                };
                framing_overhead
                    + bundle_builder.try_push(
                        *payload_kind,
                        body,
                        remaining_byte_budget.checked_sub(framing_overhead)?,
                    )?
            }
        };
        Some(())
    }

    /// Removes and returns the bundled payloads if all are unicast to the neighbour and fit one
    /// link frame with space for a relay's headers. Such a link frame can be rerouted whole through
    /// relays, so it needs no end-to-end frame inside.
    pub fn take_direct_unicast(&mut self) -> Option<Vec<u8>> {
        let is_direct_unicast = self.link_bundle_builder.encoded_bundle.is_empty()
            && self.used_bytes <= self.max_bytes
            && (self.end_to_end_builders.iter()).all(|((destination_id, _), bundle_builder)| {
                *destination_id == self.neighbour_id || bundle_builder.encoded_bundle.is_empty()
            });
        let bundle_builder_key = (self.neighbour_id, QosClass::BEST_EFFORT);
        let bundle_builder = self
            .end_to_end_builders
            .get_mut(&bundle_builder_key)
            .filter(|_| is_direct_unicast)?;
        Some(std::mem::take(&mut bundle_builder.encoded_bundle))
    }

    /// Encrypts the unicast payloads into end-to-end frames and adds those frames to the bundle.
    /// Returns the bundle's bytes and the end-to-end frames.
    pub fn finish_bundle(
        mut self,
        peer_table: &mut PeerTable,
        link_context: &mut LinkContext<'_>,
    ) -> (Vec<u8>, Vec<(RouteHeader, Vec<u8>)>) {
        let mut encrypted_frames = Vec::new();
        for ((destination_id, qos_class), bundle_builder) in self
            .end_to_end_builders
            .iter()
            .filter(|(_, bundle_builder)| !bundle_builder.encoded_bundle.is_empty())
        {
            let route_header = RouteHeader::new(
                link_context.local_profile.node_id(),
                *destination_id,
                *qos_class,
            );
            let mut frame = route_header.to_bytes().to_vec();
            let Some(Ok(frame_sealer)) = peer_table
                .get_mut(*destination_id)
                .map(|peer| peer.sessions.create_sealer(FrameType::EndToEnd))
            else {
                link_context
                    .link_output
                    .emit_event(LinkEvent::Dropped(DropReason::NoSession));
                continue;
            };
            // A single payload is sent unbundled, because a full-size packet would not fit with the
            // bundle overhead.
            let (payload_kind, body) = bundle_builder
                .as_single_payload()
                .unwrap_or((PayloadKind::Bundle, &bundle_builder.encoded_bundle));
            frame_sealer.seal_payload(payload_kind, &[body], &mut frame);
            self.link_bundle_builder
                .try_push(PayloadKind::Relayed, &frame, usize::MAX);
            encrypted_frames.push((route_header, frame.split_off(RouteHeader::LEN)));
        }
        (self.link_bundle_builder.encoded_bundle, encrypted_frames)
    }
}
