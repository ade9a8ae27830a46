//! Replaces the X25519-only session from a Noise handshake with a hybrid X25519 and ML-KEM session.
//!
//! Between two nodes that have [`POST_QUANTUM`](crate::wire::features::Features::POST_QUANTUM), a
//! Noise handshake first establishes an X25519-only session. An ML-KEM exchange runs inside that
//! session, and the hybrid session's keys depend on both key agreements. Like handshake messages,
//! the ML-KEM messages need no established link, and have their own retransmission timer.

use super::kem_exchange::{KemExchange, KemExchangeProgress};
use crate::crypto::noise::HandshakeRole;
use crate::drop::DropReason;
use crate::link::context::LinkContext;
use crate::link::event::LinkEvent;
use crate::link::path::endpoint::Endpoint;
use crate::link::peer::Peer;
use crate::wire::frame::{FrameType, PayloadKind};
use crate::wire::key_exchange::{KeyExchangeMessageType, KeyExchangePart};

/// Starts an ML-KEM exchange as the initiator, if `session_index` identifies an X25519-only session
/// that is to be replaced by a hybrid session.
pub fn start_kem_exchange(
    peer: &mut Peer,
    session_index: u32,
    reply_endpoint: Option<Endpoint>,
    link_context: &mut LinkContext<'_>,
) {
    if let Some(exchange_slot) = peer.sessions.get_kem_exchange_slot(session_index) {
        let hybrid_session_index = link_context
            .handshaker
            .choose_free_session_index(link_context.rng);
        let mut kem_exchange =
            KemExchange::new_initiator(link_context.now, hybrid_session_index, link_context.rng);
        kem_exchange.reply_path = reply_endpoint;
        *exchange_slot = Some(Box::new(kem_exchange));
        transmit_due_kem_messages(peer, link_context);
    }
}

/// Handles an ML-KEM exchange payload that was received in the session `session_index`.
/// `arrival_endpoint` is `None` if the payload was relayed.
pub fn handle_kem_message(
    peer: &mut Peer,
    session_index: u32,
    arrival_endpoint: Option<Endpoint>,
    payload_body: &[u8],
    link_context: &mut LinkContext<'_>,
) -> Result<(), DropReason> {
    let kem_message_part = KeyExchangePart::parse(payload_body)?;
    let reply_path_endpoint = arrival_endpoint
        .map(|arrival_endpoint| peer.get_reply_path(arrival_endpoint, link_context));
    let kem_exchange_slot = peer.sessions.get_kem_exchange_slot(session_index);
    let kem_exchange_slot = kem_exchange_slot.ok_or(DropReason::Malformed)?;
    if kem_exchange_slot.is_none()
        && kem_message_part.message_type == KeyExchangeMessageType::EncapsulationKey
    {
        let hybrid_session_index = link_context
            .handshaker
            .choose_free_session_index(link_context.rng);
        *kem_exchange_slot = Some(Box::new(KemExchange::new_responder(hybrid_session_index)));
    }
    let kem_exchange = kem_exchange_slot.as_mut().ok_or(DropReason::Malformed)?;
    kem_exchange.reply_path = reply_path_endpoint;
    let (hybrid_session_index, is_initiator) = (
        kem_exchange.local_session_index,
        kem_exchange.is_initiator(),
    );
    match kem_exchange.handle_message_part(link_context.now, kem_message_part, link_context.rng)? {
        KemExchangeProgress::Incomplete => return Ok(()),
        KemExchangeProgress::ConfirmationLost => {}
        // The hybrid session's index was not reserved. If another session has taken the index
        // since, this exchange is abandoned, and the next handshake starts a new one.
        KemExchangeProgress::Complete { .. }
            if !link_context
                .handshaker
                .is_session_index_free(hybrid_session_index) =>
        {
            kem_exchange.stop_retransmitting();
            return Err(DropReason::NoSession);
        }
        KemExchangeProgress::Complete {
            kem_secret: shared_kem_secret,
            remote_session_index: remote_index,
        } => {
            let session = peer.sessions.derive_hybrid_session(
                link_context.now,
                session_index,
                &shared_kem_secret,
                hybrid_session_index,
                remote_index,
            );
            let session = session.ok_or(DropReason::NoSession)?;
            let remote_params = session.remote_params();
            peer.add_session(session, link_context);
            if is_initiator {
                peer.confirm_session(
                    hybrid_session_index,
                    remote_params,
                    HandshakeRole::Initiator,
                    link_context,
                );
                // The path probe that followed the handshake got no response if either node could
                // not use the X25519-only session, so the connection attempt is resumed.
                if reply_path_endpoint.is_some() {
                    peer.ensure_connecting(link_context);
                }
            }
        }
    }
    if is_initiator {
        send_session_payload(
            peer,
            hybrid_session_index,
            reply_path_endpoint,
            PayloadKind::SessionConfirmation,
            &[],
            link_context,
        )
    } else {
        transmit_due_kem_messages(peer, link_context)
    }
    Ok(())
}

pub fn transmit_due_kem_messages(peer: &mut Peer, link_context: &mut LinkContext<'_>) {
    for (session_index, reply_endpoint, payload_body) in
        peer.sessions.poll_kem_exchanges(link_context.now)
    {
        send_session_payload(
            peer,
            session_index,
            reply_endpoint,
            PayloadKind::KeyExchange,
            &payload_body,
            link_context,
        );
    }
    peer.schedule_wakeup_by(peer.sessions.get_kem_exchange_deadline(), link_context);
}

/// Encrypts a payload in the session `session_index`, and sends it over the peer's link if that
/// link is responsive. Otherwise the payload is sent to `path`, or is relayed through the mesh if
/// `path` is `None`.
fn send_session_payload(
    peer: &mut Peer,
    session_index: u32,
    fallback_endpoint: Option<Endpoint>,
    payload_kind: PayloadKind,
    payload_body: &[u8],
    link_context: &mut LinkContext<'_>,
) {
    let link = peer
        .link
        .as_ref()
        .filter(|link| !link.liveness.is_probe_overdue(link_context.now));
    let destination_endpoint = link.map(|link| link.active_endpoint).or(fallback_endpoint);
    let frame_type = destination_endpoint.map_or(FrameType::EndToEnd, |_| FrameType::Hello);
    let Some(frame_sealer) = peer
        .sessions
        .create_sealer_for_session(session_index, frame_type)
    else {
        return;
    };
    let mut frame = Vec::new();
    frame_sealer.seal_payload(payload_kind, &[payload_body], &mut frame);
    let Some(destination_endpoint) = destination_endpoint else {
        return link_context
            .link_output
            .emit_event(LinkEvent::HandshakeNeedsRouting(peer.node_id, frame));
    };
    for destination_endpoint in std::iter::once(destination_endpoint)
        .chain(peer.get_endpoint_via_router(destination_endpoint, link_context))
    {
        link_context
            .link_output
            .datagram_outbox
            .push_datagram(destination_endpoint, &frame);
    }
}
