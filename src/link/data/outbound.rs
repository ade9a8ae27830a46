//! The send pipeline, from a payload to datagrams in the outbox. Its stages, in order:
//!
//! 1. Encrypt the payload end to end, unless its destination is the next hop.
//! 2. Apply the link's queueing discipline: pace the frame, queue it, or send it immediately.
//! 3. Encrypt the frame for the link, and segment or fragment it if it exceeds the path MTU.

use super::fragment;
use super::segmentation::{self, SegmentedFrame};
use super::sender::{FrameRetransmission, QueuedFrame, QueuedFrameHeader};
use crate::drop::DropReason;
use crate::link::congestion::fair_queue::DequeueOutcome;
use crate::link::context::{LinkContext, LinkOutput};
use crate::link::discipline::LinkTransmissionMode;
use crate::link::event::{
    DataFrameMetadata, DeliveryMode, FairQueueFlowKey, LinkEvent, UndeliveredFrame,
};
use crate::link::path::endpoint::Endpoint;
use crate::link::path::link::Link;
use crate::link::peer::Peer;
use crate::link::peers::PeerTable;
use crate::link::radio::pacing::PacedPayload;
use crate::link::session::sessions::PeerSessions;
use crate::time::Instant;
use crate::wire::NodeId;
use crate::wire::frame::{
    FRAME_ENCRYPTION_OVERHEAD, FrameType, MAX_DATAGRAM_LEN, PayloadKind, RELAY_OVERHEAD,
    RouteHeader, TUNNEL_MTU,
};
use crate::wire::routing::QosClass;

/// The first hop, route header and flow of a payload for a node that is not a neighbour.
#[derive(Clone, Copy)]
pub struct RelayRoute {
    pub next_hop: NodeId,
    pub route_header: RouteHeader,
    pub queue_flow: FairQueueFlowKey,
}

#[derive(Default)]
pub struct SendPipeline {
    /// Scratch buffer in which a frame is encrypted before it is wrapped for the first relay or
    /// split into segments.
    inner_frame_buffer: Vec<u8>,
}

impl SendPipeline {
    pub fn send_to_neighbour(
        &mut self,
        peer: &mut Peer,
        payload_kind: PayloadKind,
        payload_parts: &[&[u8]],
        delivery_mode: DeliveryMode,
        link_context: &mut LinkContext<'_>,
    ) -> Result<(), DropReason> {
        if payload_kind == PayloadKind::GsoPacket
            && payload_parts
                .iter()
                .map(|payload_part| payload_part.len())
                .sum::<usize>()
                > TUNNEL_MTU
            && peer.pacer_mut().is_none()
        {
            self.inner_frame_buffer.clear();
            peer.sessions.create_sealer(FrameType::Link)?.seal_payload(
                payload_kind,
                payload_parts,
                &mut self.inner_frame_buffer,
            );
            let (frame_prefix, frame_remainder) =
                self.inner_frame_buffer.split_at(FRAME_ENCRYPTION_OVERHEAD);
            return send_segmented_frame(peer, frame_prefix, frame_remainder, link_context);
        }
        submit_frame(
            peer,
            OutboundFrame::Payload(payload_kind, payload_parts),
            delivery_mode,
            link_context,
        )
    }

    pub fn send_via_relay(
        &mut self,
        peer_table: &mut PeerTable,
        relay_route: RelayRoute,
        payload_kind: PayloadKind,
        payload_parts: &[&[u8]],
        link_context: &mut LinkContext<'_>,
    ) -> Result<(), DropReason> {
        let RelayRoute {
            next_hop,
            route_header,
            queue_flow,
        } = relay_route;
        let destination_id = route_header.destination_id;
        // A pacer takes plaintext, because it bundles the payloads for one destination into one frame.
        if let Some(first_hop) = peer_table.get_mut(next_hop)
            && first_hop.pacer_mut().is_some()
        {
            let frame_content = UndeliveredFrame::Payload {
                destination_id,
                qos_class: route_header.qos_class,
                payload_kind,
                payload_bytes: payload_parts.concat(),
            };
            let delivery_mode = queue_flow.to_delivery_mode(Some(destination_id));
            return enqueue_paced_payload(
                first_hop,
                PacedPayload {
                    frame_content,
                    delivery_mode,
                },
                link_context,
            );
        }
        let destination_peer = peer_table
            .get_mut(destination_id)
            .ok_or(DropReason::NoSession)?;
        if let Some(probe_at) = destination_peer
            .link
            .as_mut()
            .map(|link| link.schedule_remeasurement(link_context.now))
        {
            destination_peer.schedule_wakeup_by(probe_at, link_context);
        }
        self.inner_frame_buffer.clear();
        destination_peer
            .sessions
            .create_sealer(FrameType::EndToEnd)?
            .seal_payload(payload_kind, payload_parts, &mut self.inner_frame_buffer);
        let first_hop_peer = peer_table.get_mut(next_hop).ok_or(DropReason::LinkDown)?;
        send_relay_frame(
            first_hop_peer,
            route_header,
            queue_flow,
            &self.inner_frame_buffer,
            link_context,
        )
    }
}

/// Sends `inner_frame`, which is already encrypted for its destination, to the neighbour `peer`.
pub fn send_relay_frame(
    peer: &mut Peer,
    route_header: RouteHeader,
    queue_flow: FairQueueFlowKey,
    inner_frame: &[u8],
    link_context: &mut LinkContext<'_>,
) -> Result<(), DropReason> {
    let route_header = RouteHeader {
        is_bulk_transfer: queue_flow.is_bulk_transfer,
        ..route_header
    };
    let delivery_mode = queue_flow.to_delivery_mode(Some(route_header.destination_id));
    submit_frame(
        peer,
        OutboundFrame::Relay(route_header, inner_frame),
        delivery_mode,
        link_context,
    )
}

/// Rewrites the headers of a relayed segmented frame in place for `peer`, and returns the endpoint
/// to which the caller sends the frame. If the link cannot carry the segments unchanged, returns
/// `None` and modifies nothing.
pub fn forward_segments_in_place(
    peer: &mut Peer,
    route_header: RouteHeader,
    segmented_frame: &mut SegmentedFrame<'_>,
    link_context: &mut LinkContext<'_>,
) -> Option<Endpoint> {
    let link = peer.link.as_mut().filter(|link| {
        link.frame_sender
            .transmission_discipline
            .sends_immediately()
            && segmented_frame.is_segmented_for_mtu(link.path_mtu.max_datagram_len)
    })?;
    let frame_sealer = peer.sessions.create_sealer(FrameType::Relay).ok()?;
    let relay_header = frame_sealer.seal_route_header(route_header, segmented_frame.auth_tag());
    segmented_frame.rewrite_headers(&relay_header);
    let link_endpoint = link.active_endpoint;
    let frame_len = segmented_frame.frame_len();
    link.frame_sender.track_for_retransmission(
        link_context.now,
        &relay_header,
        frame_len,
        DeliveryMode::UNCLASSIFIED_DATA,
        &mut link_context.link_output.buffer_pool,
    );
    let deadline =
        link.record_sent_frame(link_context.now, frame_len, DeliveryMode::UNCLASSIFIED_DATA);
    peer.schedule_wakeup_by(deadline, link_context);
    Some(link_endpoint)
}

/// The content of a frame that has not yet been encrypted for its link.
#[derive(Clone, Copy)]
enum OutboundFrame<'a> {
    /// A payload for the neighbour, as parts to concatenate.
    Payload(PayloadKind, &'a [&'a [u8]]),
    /// A route header and an inner frame.
    Relay(RouteHeader, &'a [u8]),
}

/// Paces `frame`, queues it or sends it immediately, according to the link's queueing discipline.
fn submit_frame(
    peer: &mut Peer,
    frame: OutboundFrame<'_>,
    delivery_mode: DeliveryMode,
    link_context: &mut LinkContext<'_>,
) -> Result<(), DropReason> {
    let link_sender = &mut peer.link.as_mut().ok_or(DropReason::LinkDown)?.frame_sender;
    match (&link_sender.transmission_discipline, delivery_mode) {
        (LinkTransmissionMode::Radio(_), DeliveryMode::Reliable | DeliveryMode::Data(_)) => {
            let frame_content = match frame {
                OutboundFrame::Payload(payload_kind, payload_parts) => UndeliveredFrame::Payload {
                    destination_id: peer.node_id,
                    qos_class: QosClass::BEST_EFFORT,
                    payload_kind,
                    payload_bytes: payload_parts.concat(),
                },
                OutboundFrame::Relay(route_header, inner_frame) => {
                    UndeliveredFrame::Relayed(route_header, inner_frame.to_vec())
                }
            };
            return enqueue_paced_payload(
                peer,
                PacedPayload {
                    frame_content,
                    delivery_mode,
                },
                link_context,
            );
        }
        (_, DeliveryMode::Data(traffic_info)) => {
            // The queue may still hold frames after congestion control has ended.
            if !link_sender.send_queue.is_empty() || !link_sender.can_send(link_context.now) {
                return enqueue_in_fair_queue(peer, frame, traffic_info, link_context);
            }
        }
        (_, DeliveryMode::Reliable | DeliveryMode::Flood) => {}
    }
    match frame {
        OutboundFrame::Payload(payload_kind, payload_parts) => send_payload_immediately(
            peer,
            payload_kind,
            payload_parts,
            delivery_mode,
            link_context,
        ),
        OutboundFrame::Relay(route_header, inner_frame) => send_relay_frame_immediately(
            peer,
            route_header,
            inner_frame,
            delivery_mode,
            link_context,
        ),
    }
}

fn enqueue_paced_payload(
    peer: &mut Peer,
    paced_payload: PacedPayload,
    link_context: &mut LinkContext<'_>,
) -> Result<(), DropReason> {
    let link = peer.link.as_mut().ok_or(DropReason::LinkDown)?;
    if matches!(paced_payload.delivery_mode, DeliveryMode::Data(_)) {
        link.mark_used(link_context.now);
    }
    link.frame_sender
        .transmission_discipline
        .pacer_mut()
        .ok_or(DropReason::LinkDown)?
        .enqueue_payload(link_context.now, paced_payload)?;
    peer.schedule_pacer_wakeup(link_context);
    Ok(())
}

/// Copies `frame` into the link's fair queue, sends what the congestion window permits, and evicts
/// frames if the queue is then over its limit.
fn enqueue_in_fair_queue(
    peer: &mut Peer,
    frame: OutboundFrame<'_>,
    destination_and_flow: DataFrameMetadata,
    link_context: &mut LinkContext<'_>,
) -> Result<(), DropReason> {
    let link = peer.link.as_mut().ok_or(DropReason::LinkDown)?;
    let buffer_pool = &mut link_context.link_output.buffer_pool;
    let (queued_frame_header, frame_bytes) = match frame {
        OutboundFrame::Payload(payload_kind, payload_parts) => (
            QueuedFrameHeader::Payload(payload_kind),
            buffer_pool.copy_to_buffer(payload_parts),
        ),
        OutboundFrame::Relay(route_header, inner_frame) => (
            QueuedFrameHeader::Route(route_header),
            buffer_pool.copy_to_buffer(&[inner_frame]),
        ),
    };
    let frame_len = frame_bytes.len();
    let queued_frame = QueuedFrame {
        header: queued_frame_header,
        destination_and_flow,
        bytes: frame_bytes,
    };
    link.frame_sender.send_queue.push(
        link_context.now,
        destination_and_flow.queue_flow.flow_hash,
        frame_len,
        queued_frame,
    );
    link.mark_used(link_context.now);
    flush_send_queue(peer, link_context);
    let send_queue = peer
        .link
        .as_mut()
        .map(|link| &mut link.frame_sender.send_queue);
    if let Some(send_queue) = send_queue {
        let mut must_evict =
            send_queue.is_full() || link_context.link_output.buffer_pool.is_budget_exhausted();
        while must_evict && let Some(evicted_frame) = send_queue.evict_from_longest_flow() {
            link_context
                .link_output
                .buffer_pool
                .recycle_buffer(evicted_frame.bytes);
            link_context
                .link_output
                .emit_event(LinkEvent::Dropped(DropReason::Congestion));
            must_evict = send_queue.is_full();
        }
    }
    Ok(())
}

/// Sends as many retransmissions and queued frames as the link's congestion window permits.
pub fn flush_send_queue(peer: &mut Peer, link_context: &mut LinkContext<'_>) {
    send_retransmissions(peer, link_context);
    while let Some(link) = &mut peer.link {
        let (result, frame_bytes) = match link.frame_sender.dequeue_frame(link_context.now) {
            Some(DequeueOutcome::Drop(queued_frame)) => {
                (Err(DropReason::Congestion), queued_frame.bytes)
            }
            Some(DequeueOutcome::Send(queued_frame)) => (
                send_queued_frame(peer, &queued_frame, link_context),
                queued_frame.bytes,
            ),
            None => {
                let deadline = link
                    .schedule_queue_poll(link_context.now)
                    .min(link.path_mtu.next_probe_at());
                return peer.schedule_wakeup_by(deadline, link_context);
            }
        };
        link_context
            .link_output
            .buffer_pool
            .recycle_buffer(frame_bytes);
        if let Err(drop_reason) = result {
            link_context
                .link_output
                .emit_event(LinkEvent::Dropped(drop_reason));
        }
    }
}

fn send_retransmissions(peer: &mut Peer, link_context: &mut LinkContext<'_>) {
    let Some(link) = peer.link.as_deref_mut() else {
        return;
    };
    while let Some(retransmission) = link
        .frame_sender
        .next_retransmission(link_context.now, link.path_mtu.max_datagram_len)
    {
        match retransmission {
            FrameRetransmission::Unfragmented { frame, copy_count } => {
                (0..copy_count).for_each(|_| {
                    link_context
                        .link_output
                        .datagram_outbox
                        .push_datagram(link.active_endpoint, frame)
                });
                // After the path MTU has dropped, retransmissions may fill the whole window, so
                // they too must trigger MTU probing.
                link.path_mtu
                    .schedule_probe_for_frame(link_context.now, frame.len());
            }
            FrameRetransmission::Fragmented(frame) => {
                // Fragments use new counters, which must stay within the range that an ack can
                // cover.
                let next_counter = peer.sessions.next_link_counter();
                let is_within_ack_span = link
                    .frame_sender
                    .retransmit_queue
                    .is_within_ack_span(next_counter);
                let mut frame_emitter = FrameEmitter {
                    now: link_context.now,
                    link,
                    sessions: &mut peer.sessions,
                    link_output: link_context.link_output,
                };
                let result = if is_within_ack_span {
                    frame_emitter.emit_fragments(
                        frame.frame_counter,
                        &frame.retransmit_copy,
                        DeliveryMode::UNCLASSIFIED_DATA,
                    )
                } else {
                    Err(DropReason::Congestion)
                };
                link_context
                    .link_output
                    .buffer_pool
                    .recycle_buffer(frame.retransmit_copy);
                if let Err(drop_reason) = result {
                    link_context
                        .link_output
                        .emit_event(LinkEvent::Dropped(drop_reason));
                }
            }
        }
    }
}

fn send_queued_frame(
    peer: &mut Peer,
    queued_frame: &QueuedFrame,
    link_context: &mut LinkContext<'_>,
) -> Result<(), DropReason> {
    let delivery_mode = DeliveryMode::Data(queued_frame.destination_and_flow);
    match queued_frame.header {
        QueuedFrameHeader::Payload(payload_kind) => send_payload_immediately(
            peer,
            payload_kind,
            &[&queued_frame.bytes],
            delivery_mode,
            link_context,
        ),
        QueuedFrameHeader::Route(route_header) => send_relay_frame_immediately(
            peer,
            route_header,
            &queued_frame.bytes,
            delivery_mode,
            link_context,
        ),
    }
}

/// Sends a payload immediately in its own link frame, bypassing pacing and the congestion window.
pub fn send_payload_immediately(
    peer: &mut Peer,
    payload_kind: PayloadKind,
    payload_parts: &[&[u8]],
    delivery_mode: DeliveryMode,
    link_context: &mut LinkContext<'_>,
) -> Result<(), DropReason> {
    let payload_kind = match (delivery_mode, &peer.link) {
        (DeliveryMode::Data(traffic_info), Some(link))
            if traffic_info.queue_flow.is_bulk_transfer
                && link.frame_sender.requires_transfer_resequencing() =>
        {
            payload_kind.to_ordered()
        }
        _ => payload_kind,
    };
    let frame_len = FRAME_ENCRYPTION_OVERHEAD
        + payload_parts
            .iter()
            .map(|payload_part| payload_part.len())
            .sum::<usize>();
    transmit_frame(
        peer,
        frame_len,
        delivery_mode,
        link_context,
        |peer_sessions, output_buffer| {
            peer_sessions
                .create_sealer(FrameType::Link)
                .map(|frame_sealer| {
                    frame_sealer.seal_payload(payload_kind, payload_parts, output_buffer)
                })
        },
    )
}

fn send_relay_frame_immediately(
    peer: &mut Peer,
    route_header: RouteHeader,
    inner_frame: &[u8],
    delivery_mode: DeliveryMode,
    link_context: &mut LinkContext<'_>,
) -> Result<(), DropReason> {
    let inner_auth_tag = inner_frame.last_chunk().ok_or(DropReason::Malformed)?;
    // The peer would buffer a transfer's frames for a retransmission that will not be sent.
    let exposes_loss = peer.link.as_ref().is_some_and(|link| {
        link.frame_sender
            .transmission_discipline
            .is_congestion_controlled()
            && !link.frame_sender.requires_transfer_resequencing()
    });
    let route_header = RouteHeader {
        is_bulk_transfer: route_header.is_bulk_transfer && !exposes_loss,
        ..route_header
    };
    let frame_len = RELAY_OVERHEAD + inner_frame.len();
    if frame_len > MAX_DATAGRAM_LEN {
        let frame_sealer = peer.sessions.create_sealer(FrameType::Relay)?;
        let relay_header = frame_sealer.seal_route_header(route_header, inner_auth_tag);
        return send_segmented_frame(peer, &relay_header, inner_frame, link_context);
    }
    transmit_frame(
        peer,
        frame_len,
        delivery_mode,
        link_context,
        |peer_sessions, output_buffer| {
            output_buffer.extend_from_slice(
                &peer_sessions
                    .create_sealer(FrameType::Relay)?
                    .seal_route_header(route_header, inner_auth_tag),
            );
            output_buffer.extend_from_slice(inner_frame);
            Ok(())
        },
    )
}

fn send_segmented_frame(
    peer: &mut Peer,
    frame_prefix: &[u8],
    frame_bytes_after_prefix: &[u8],
    link_context: &mut LinkContext<'_>,
) -> Result<(), DropReason> {
    let link = peer.link.as_mut().ok_or(DropReason::LinkDown)?;
    segmentation::send_frame_segments(
        frame_prefix,
        frame_bytes_after_prefix,
        link.active_endpoint,
        link.path_mtu.max_datagram_len,
        &mut link_context.link_output.datagram_outbox,
    )?;
    let frame_len = frame_prefix.len() + frame_bytes_after_prefix.len();
    link.frame_sender.track_for_retransmission(
        link_context.now,
        frame_prefix,
        frame_len,
        DeliveryMode::UNCLASSIFIED_DATA,
        &mut link_context.link_output.buffer_pool,
    );
    let deadline =
        link.record_sent_frame(link_context.now, frame_len, DeliveryMode::UNCLASSIFIED_DATA);
    peer.schedule_wakeup_by(deadline, link_context);
    Ok(())
}

/// Sends the frame of `frame_len` bytes that `encrypt_frame` appends to its buffer argument,
/// fragmenting the frame if it exceeds the path MTU.
fn transmit_frame(
    peer: &mut Peer,
    frame_len: usize,
    delivery_mode: DeliveryMode,
    link_context: &mut LinkContext<'_>,
    encrypt_frame: impl FnOnce(&mut PeerSessions, &mut Vec<u8>) -> Result<(), DropReason>,
) -> Result<(), DropReason> {
    let link = peer.link.as_deref_mut().ok_or(DropReason::LinkDown)?;
    if frame_len > MAX_DATAGRAM_LEN {
        return Err(DropReason::TooBig);
    }
    let mut frame_emitter = FrameEmitter {
        now: link_context.now,
        link,
        sessions: &mut peer.sessions,
        link_output: link_context.link_output,
    };
    if frame_len <= frame_emitter.link.path_mtu.max_datagram_len {
        frame_emitter.emit_frame(frame_len, delivery_mode, encrypt_frame)?;
    } else {
        frame_emitter.encrypt_and_emit_fragments(delivery_mode, encrypt_frame)?;
    }
    let deadline = frame_emitter
        .link
        .record_sent_frame(link_context.now, frame_len, delivery_mode);
    peer.schedule_wakeup_by(deadline, link_context);
    Ok(())
}

struct FrameEmitter<'a> {
    now: Instant,
    link: &'a mut Link,
    sessions: &'a mut PeerSessions,
    link_output: &'a mut LinkOutput,
}

impl FrameEmitter<'_> {
    fn emit_frame(
        &mut self,
        frame_len: usize,
        delivery_mode: DeliveryMode,
        encrypt_frame: impl FnOnce(&mut PeerSessions, &mut Vec<u8>) -> Result<(), DropReason>,
    ) -> Result<(), DropReason> {
        let output_buffer = self
            .link_output
            .datagram_outbox
            .begin_datagram(self.link.active_endpoint, frame_len);
        let frame_offset = output_buffer.len();
        encrypt_frame(self.sessions, output_buffer)?;
        let buffer_pool = &mut self.link_output.buffer_pool;
        self.link.frame_sender.track_for_retransmission(
            self.now,
            &output_buffer[frame_offset..],
            frame_len,
            delivery_mode,
            buffer_pool,
        );
        Ok(())
    }

    fn encrypt_and_emit_fragments(
        &mut self,
        delivery_mode: DeliveryMode,
        encrypt_frame: impl FnOnce(&mut PeerSessions, &mut Vec<u8>) -> Result<(), DropReason>,
    ) -> Result<(), DropReason> {
        let frame_counter = self.sessions.next_link_counter();
        let mut frame = std::mem::take(&mut self.link_output.scratch_buffer);
        frame.clear();
        encrypt_frame(self.sessions, &mut frame)?;
        // A single fragment cannot be rerouted, so no destination is recorded for it.
        let delivery_mode = match delivery_mode {
            DeliveryMode::Data(traffic_info) => traffic_info.queue_flow.to_delivery_mode(None),
            _ => DeliveryMode::UNCLASSIFIED_DATA,
        };
        self.emit_fragments(frame_counter, &frame, delivery_mode)?;
        self.link_output.scratch_buffer = frame;
        Ok(())
    }

    fn emit_fragments(
        &mut self,
        frame_counter: u64,
        frame: &[u8],
        delivery_mode: DeliveryMode,
    ) -> Result<(), DropReason> {
        for (fragment_header, fragment_bytes) in fragment::split_frame(
            frame_counter as u32,
            frame,
            self.link.path_mtu.max_datagram_len,
        ) {
            let frame_len =
                FRAME_ENCRYPTION_OVERHEAD + fragment_header.len() + fragment_bytes.len();
            self.emit_frame(frame_len, delivery_mode, |peer_sessions, output_buffer| {
                peer_sessions.create_sealer(FrameType::Link)?.seal_payload(
                    PayloadKind::Fragment,
                    &[&fragment_header, fragment_bytes],
                    output_buffer,
                );
                Ok(())
            })?;
        }
        Ok(())
    }
}
