//! The per-frame work of the receive pipeline: decryption, replay detection, acknowledgement and
//! resequencing.

use super::fragment;
use super::segmentation::{SegmentReassembler, SegmentedFrame};
use crate::crypto::noise::HandshakeRole;
use crate::drop::DropReason;
use crate::link::context::LinkContext;
use crate::link::event::LinkEvent;
use crate::link::path::endpoint::Endpoint;
use crate::link::path::hello;
use crate::link::peer::Peer;
use crate::link::peers::PeerTable;
use crate::link::session::{hybrid, keys};
use crate::time::{Duration, Instant, millis};
use crate::wire::NodeId;
use crate::wire::frame::{FrameType, PayloadKind, RouteHeader, SealedFrameHeader, SegmentHeader};
use crate::wire::hello::HelloMessage;

/// The resequencing timeout, as (RTT multiplier, extra delay): the longest time that a bulk
/// transfer's frame waits for the retransmission of an earlier frame.
const RESEQUENCE_TIMEOUT: (u32, Duration) = (3, millis(300));

/// The content of a decrypted frame, for the next stage of the receive pipeline.
pub enum FrameContent<'a> {
    /// The link layer has handled or buffered the frame.
    Consumed,
    Payload {
        sender_id: NodeId,
        payload_kind: PayloadKind,
        payload_body: &'a mut [u8],
        /// Whether a frame sent after this one has already arrived, so this one may be a
        /// retransmission.
        is_late: bool,
    },
    Relayed {
        sender_id: NodeId,
        route_header: RouteHeader,
        inner_frame: &'a mut [u8],
    },
    /// A relay frame for another node, whose segments have not been reassembled.
    RelayedSegments {
        sender_id: NodeId,
        route_header: RouteHeader,
        segmented_frame: SegmentedFrame<'a>,
    },
    /// The last fragment or segment of a frame has arrived. The caller processes the reassembled
    /// `frame` like a received datagram.
    Reassembled {
        frame: Vec<u8>,
        /// Whether the last fragment arrived late. The reassembled frame's counter cannot show
        /// lateness, because that counter is always lower than the counters of its fragments.
        is_late: bool,
    },
}

pub fn parse_frame_type(datagram: &[u8]) -> Result<FrameType, DropReason> {
    FrameType::from_byte(*datagram.first().ok_or(DropReason::Malformed)?)
        .ok_or(DropReason::UnknownKind)
}

pub fn receive_frame_segment<'a>(
    reassembler: &mut SegmentReassembler,
    datagram: &[u8],
    link_context: &LinkContext<'_>,
) -> Result<FrameContent<'a>, DropReason> {
    let (segment_header, segment_bytes) = SegmentHeader::parse(datagram)?;
    if !reassembler.matches_latest_frame(segment_header)
        && link_context
            .handshaker
            .get_peer_by_session_index(segment_header.session_index)
            .is_none()
    {
        return Err(DropReason::NoSession);
    }
    Ok(wrap_reassembled_frame(
        reassembler.add_segment(segment_header, segment_bytes)?,
        false,
    ))
}

pub fn handle_hello_frame(
    peer_table: &mut PeerTable,
    source_endpoint: Endpoint,
    frame: &mut [u8],
    link_context: &mut LinkContext<'_>,
) -> Result<(), DropReason> {
    let (peer, frame_header) = decrypt_frame(peer_table, frame, link_context)?;
    peer.sessions.accept_counter(frame_header)?;
    match keys::parse_frame_payload(frame)? {
        (PayloadKind::KeyExchange, payload_body) => hybrid::handle_kem_message(
            peer,
            frame_header.session_index,
            Some(source_endpoint),
            payload_body,
            link_context,
        )?,
        (PayloadKind::SessionConfirmation, _) => {}
        (_, payload_body) => hello::handle_hello(
            peer,
            source_endpoint,
            &HelloMessage::parse(payload_body)?,
            link_context,
        ),
    }
    Ok(())
}

pub fn decrypt_end_to_end_frame<'a>(
    peer_table: &mut PeerTable,
    frame: &'a mut [u8],
    link_context: &mut LinkContext<'_>,
) -> Result<FrameContent<'a>, DropReason> {
    let (peer, frame_header) = decrypt_frame(peer_table, frame, link_context)?;
    peer.sessions.accept_counter(frame_header)?;
    if peer
        .sessions
        .record_session_key_possession(link_context.now, frame_header.session_index)
    {
        link_context
            .link_output
            .emit_event(LinkEvent::SessionReady(peer.node_id));
    }
    let (payload_kind, payload_body) = keys::parse_frame_payload(frame)?;
    if payload_kind == PayloadKind::KeyExchange {
        hybrid::handle_kem_message(
            peer,
            frame_header.session_index,
            None,
            payload_body,
            link_context,
        )?;
        return Ok(FrameContent::Consumed);
    }
    Ok(FrameContent::Payload {
        sender_id: peer.node_id,
        payload_kind,
        payload_body,
        is_late: false,
    })
}

/// Decrypts a link frame that its sender rerouted from a failing link through relays. The link's
/// replay window drops the frame if the original has already arrived.
pub fn decrypt_salvaged_frame<'a>(
    peer_table: &mut PeerTable,
    frame: &'a mut [u8],
    link_context: &mut LinkContext<'_>,
) -> Result<FrameContent<'a>, DropReason> {
    let (peer, frame_header) = decrypt_frame(peer_table, frame, link_context)?;
    match peer.sessions.accept_counter(frame_header) {
        Err(DropReason::Replay) => Err(DropReason::Duplicate),
        result => result.and_then(|()| parse_frame_content(peer.node_id, frame, true)),
    }
}

/// Decrypts a link or relay frame of `frame_len` bytes. For a relayed segmented frame, `frame`
/// holds only the leading headers and the trailing authentication tag.
pub fn decrypt_link_frame<'a>(
    peer_table: &mut PeerTable,
    source_endpoint: Endpoint,
    frame: &'a mut [u8],
    frame_len: usize,
    link_context: &mut LinkContext<'_>,
) -> Result<FrameContent<'a>, DropReason> {
    let (peer, frame_header) = decrypt_frame(peer_table, frame, link_context)?;
    if peer.link.is_none() {
        // The frame's counter is not recorded, so the sender retransmits the frame once the link is
        // up.
        peer.connect_to_sender(source_endpoint, frame_header.frame_counter, link_context);
        return Err(DropReason::LinkDown);
    }
    let expects_duplicate_retransmissions = peer
        .link
        .as_ref()
        .is_some_and(|link| link.ack_tracker.is_congestion_controlled());
    let is_late_frame =
        match record_received_frame(peer, frame_header, frame, frame_len, link_context) {
            Err(DropReason::Replay) if expects_duplicate_retransmissions => {
                return Ok(FrameContent::Consumed);
            }
            result => result?,
        };
    let link = peer.link.as_mut().ok_or(DropReason::LinkDown)?;
    link.liveness
        .record_received_traffic(link_context.now, frame_len);
    let is_from_inactive_path = !source_endpoint.is_same_path(link.active_endpoint);
    if is_from_inactive_path
        && link_context
            .underlay_network
            .is_outside_tunnel(source_endpoint)
    {
        let reply_path_endpoint = peer.get_reply_path(source_endpoint, link_context);
        if peer.candidate_paths.learn_path(reply_path_endpoint) {
            hello::send_probe(peer, reply_path_endpoint, None, link_context);
            peer.probe_link_now(link_context);
        }
    }

    if frame.len() == frame_len && buffer_if_out_of_order(peer, frame_header, frame, link_context) {
        return Ok(FrameContent::Consumed);
    }
    peer.release_resequenced_frames(link_context);
    let link = peer.link.as_mut().ok_or(DropReason::LinkDown)?;
    let frame_content = parse_frame_content(peer.node_id, frame, is_late_frame)?;
    match &frame_content {
        FrameContent::Payload {
            payload_kind: PayloadKind::Fragment,
            payload_body,
            ..
        } => {
            return Ok(wrap_reassembled_frame(
                link.fragment_reassembler.add_fragment(payload_body)?,
                is_late_frame,
            ));
        }
        FrameContent::Relayed { .. }
        | FrameContent::Payload {
            payload_kind:
                PayloadKind::Packet
                | PayloadKind::ChecksumPartialPacket
                | PayloadKind::GsoPacket
                | PayloadKind::GroupPacket
                | PayloadKind::SpeedTest
                | PayloadKind::Bundle,
            ..
        } => link.record_received_data(link_context.now),
        _ => {}
    }
    Ok(frame_content)
}

/// Parses the content of a decrypted link or relay frame.
pub fn parse_frame_content(
    sender_id: NodeId,
    frame: &mut [u8],
    is_late_frame: bool,
) -> Result<FrameContent<'_>, DropReason> {
    if parse_frame_type(frame)? == FrameType::Relay {
        let (route_header, inner_frame) = keys::parse_relay_frame(frame)?;
        return Ok(FrameContent::Relayed {
            sender_id,
            route_header,
            inner_frame,
        });
    }
    let (payload_kind, payload_body) = keys::parse_frame_payload(frame)?;
    Ok(FrameContent::Payload {
        sender_id,
        payload_kind: payload_kind.to_unordered(),
        payload_body,
        is_late: is_late_frame,
    })
}

/// Buffers a bulk transfer's frame for resequencing while an earlier frame awaits retransmission.
/// Returns whether `frame` was buffered.
fn buffer_if_out_of_order(
    peer: &mut Peer,
    frame_header: SealedFrameHeader,
    frame: &mut [u8],
    link_context: &mut LinkContext<'_>,
) -> bool {
    let (Some(link), Some(replay_window)) =
        (&mut peer.link, peer.sessions.received_counter_window())
    else {
        return false;
    };
    if !link.ack_tracker.is_congestion_controlled()
        || link.ack_tracker.find_first_missing_counter(replay_window) > frame_header.frame_counter
        || !link.frame_resequencer.has_capacity_for(frame.len())
        || link_context.link_output.buffer_pool.is_budget_exhausted()
    {
        return false;
    }
    let is_bulk_transfer = match frame_header.frame_type {
        FrameType::Relay => keys::parse_relay_frame(frame)
            .is_ok_and(|(route_header, _)| route_header.is_bulk_transfer),
        _ => keys::parse_frame_payload(frame)
            .is_ok_and(|(payload_kind, _)| payload_kind != payload_kind.to_unordered()),
    };
    if is_bulk_transfer {
        let deadline =
            link_context.now + link.liveness.rtt * RESEQUENCE_TIMEOUT.0 + RESEQUENCE_TIMEOUT.1;
        let frame_copy = link_context
            .link_output
            .buffer_pool
            .copy_to_buffer(&[frame]);
        link.frame_resequencer
            .insert_frame(frame_header.frame_counter, frame_copy, deadline);
        link.record_received_data(link_context.now);
        peer.schedule_wakeup_by(deadline, link_context);
        peer.release_resequenced_frames(link_context);
    }
    is_bulk_transfer
}

/// Records a decrypted frame's counter in the replay window and schedules any ack that it triggers.
/// Returns whether the frame is late.
fn record_received_frame(
    peer: &mut Peer,
    frame_header: SealedFrameHeader,
    frame: &mut [u8],
    frame_len: usize,
    link_context: &mut LinkContext<'_>,
) -> Result<bool, DropReason> {
    let mut expected_counter = peer.sessions.next_expected_counter();
    let accept_result = peer.sessions.accept_counter(frame_header);
    let payload_kind_byte =
        (frame_header.frame_type == FrameType::Link).then(|| frame[SealedFrameHeader::LEN]);
    if payload_kind_byte == Some(PayloadKind::Bundle as u8) {
        hello::send_bundle_ack(peer, accept_result.is_ok(), link_context);
    }
    accept_result?;
    let link = peer.link.as_mut().ok_or(DropReason::LinkDown)?;
    // A fragmented frame consumes the counter just before that of its first fragment, so that
    // counter is not a gap.
    if payload_kind_byte == Some(PayloadKind::Fragment as u8)
        && fragment::is_fragment_of_frame(keys::parse_frame_payload(frame)?.1, expected_counter)
    {
        expected_counter = expected_counter.saturating_add(1);
    }
    let is_late_frame = link
        .ack_tracker
        .is_frame_late(frame_header.frame_counter, expected_counter);
    let mut ack_due_at = Instant::NEVER;
    if link.ack_tracker.is_congestion_controlled() {
        if frame_header.frame_counter >= expected_counter {
            link.ack_tracker
                .record_newest_arrival(link_context.now, frame_header.frame_counter);
        }
        let base_rtt = link.base_rtt();
        ack_due_at = link
            .ack_tracker
            .record_received_frame(link_context.now, frame_len, base_rtt);
    }
    if frame_header.frame_counter > expected_counter {
        ack_due_at = link.ack_tracker.record_counter_gap(link_context.now);
        peer.record_frame_loss(link_context);
    }
    peer.schedule_wakeup_by(ack_due_at, link_context);
    Ok(is_late_frame)
}

fn decrypt_frame<'p>(
    peer_table: &'p mut PeerTable,
    frame: &mut [u8],
    link_context: &mut LinkContext<'_>,
) -> Result<(&'p mut Peer, SealedFrameHeader), DropReason> {
    let frame_header = SealedFrameHeader::parse(frame)?;
    let peer = link_context
        .handshaker
        .get_peer_by_session_index(frame_header.session_index)
        .and_then(|peer_id| peer_table.get_mut(peer_id));
    let peer = peer.ok_or(DropReason::NoSession)?;
    if let Some(remote_session_parameters) = peer.sessions.decrypt_frame(frame_header, frame)? {
        peer.confirm_session(
            frame_header.session_index,
            remote_session_parameters,
            HandshakeRole::Responder,
            link_context,
        );
    }
    Ok((peer, frame_header))
}

fn wrap_reassembled_frame<'a>(frame: Option<Vec<u8>>, is_late_frame: bool) -> FrameContent<'a> {
    frame.map_or(FrameContent::Consumed, |frame| FrameContent::Reassembled {
        frame,
        is_late: is_late_frame,
    })
}
