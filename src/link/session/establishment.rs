//! Session establishment: sends and handles handshake messages, directly or relayed through the
//! mesh.

use super::handshake::{EncryptedInitiation, HandshakeRecipient, InitiationRejection};
use super::hybrid;
use super::keys::FrameSealer;
use super::mesh_keys::InitiationKey;
use super::revocation_notice::send_revocation_notice;
use crate::crypto::noise::HandshakeRole;
use crate::drop::DropReason;
use crate::link::context::LinkContext;
use crate::link::event::LinkEvent;
use crate::link::path::endpoint::Endpoint;
use crate::link::path::hello;
use crate::link::peer::Peer;
use crate::link::peers::PeerTable;
use crate::roster::Roster;
use crate::wire::NodeId;
use crate::wire::frame::{FrameType, PayloadKind};
use crate::wire::link_setup::HandshakePayload;

/// Sends a handshake initiation for `peer` to `destination_endpoints`, or through the mesh if
/// `destination_endpoints` is empty.
pub fn initiate_handshake(
    peer: &Peer,
    destination_endpoints: &[Endpoint],
    link_context: &mut LinkContext<'_>,
) {
    let handshake_recipient = if peer.lan_presence.roster_digest()
        == link_context.local_profile.roster_digest().xor_digest
    {
        HandshakeRecipient::MemberHoldingLocalCredentials(peer.node_id)
    } else {
        HandshakeRecipient::MemberNeedingCredentials(peer.node_id)
    };
    let sending_key_id = link_context
        .handshaker
        .get_mesh_keys()
        .get_sending_keys()
        .mesh_key_id;
    let initiation_key = if peer.lan_presence.is_in_beacon_range(link_context.now)
        && peer.lan_presence.uses_mesh_key(sending_key_id)
    {
        InitiationKey::SendingMesh
    } else {
        InitiationKey::MemberStatic(peer.node_id)
    };
    let initiation_bytes = link_context.handshaker.create_initiation(
        link_context.now,
        handshake_recipient,
        initiation_key,
        link_context.local_profile,
        link_context.rng,
    );
    send_initiation(&initiation_bytes, destination_endpoints, link_context);
    if destination_endpoints.is_empty() {
        link_context
            .link_output
            .emit_event(LinkEvent::HandshakeNeedsRouting(
                peer.node_id,
                initiation_bytes,
            ));
    }
}

fn send_initiation(
    initiation_bytes: &[u8],
    destination_endpoints: &[Endpoint],
    link_context: &mut LinkContext<'_>,
) {
    let mut expanded_endpoints = link_context
        .underlay_network
        .expand_paths(destination_endpoints);
    // The peer responds only to the first copy that arrives, so the order is rotated to let each
    // path be first sometimes.
    let round_robin_start_index =
        link_context.local_profile.message_counter() as usize % expanded_endpoints.len().max(1);
    expanded_endpoints.rotate_left(round_robin_start_index);
    for endpoint in expanded_endpoints {
        link_context
            .link_output
            .datagram_outbox
            .push_datagram(endpoint, initiation_bytes);
    }
}

pub fn initiate_handshake_if_due(
    peer: &mut Peer,
    destination_endpoints: &[Endpoint],
    link_context: &mut LinkContext<'_>,
) {
    if peer.sessions.try_claim_handshake_attempt(link_context.now) {
        initiate_handshake(peer, destination_endpoints, link_context);
    }
}

/// Sends a handshake initiation to `endpoint`, whose node id is unknown. The response includes the
/// responder's credentials.
pub fn dial_endpoint(endpoint: Endpoint, link_context: &mut LinkContext<'_>) {
    dial_with_key(endpoint, InitiationKey::SendingMesh, link_context);
}

pub fn dial_with_key(
    endpoint: Endpoint,
    initiation_key: InitiationKey,
    link_context: &mut LinkContext<'_>,
) {
    let initiation_bytes = link_context.handshaker.create_initiation(
        link_context.now,
        HandshakeRecipient::UnknownNode,
        initiation_key,
        link_context.local_profile,
        link_context.rng,
    );
    send_initiation(&initiation_bytes, &[endpoint], link_context);
}

/// Returns whether `peer` has a session that is usable for end-to-end frames. Starts a handshake if
/// the session is missing or old.
pub fn ensure_session(peer: &mut Peer, link_context: &mut LinkContext<'_>) -> bool {
    let peer_sessions = &mut peer.sessions;
    let is_session_ready = peer_sessions.has_usable_session()
        && (peer.link.is_some() || peer_sessions.is_recently_active(link_context.now));
    if is_session_ready {
        peer_sessions.mark_active(link_context.now);
    }
    // An idle hybrid (X25519 and ML-KEM) session takes precedence over a new X25519-only session.
    // Traffic therefore waits for proof that the peer still holds the hybrid session, or for the
    // new ML-KEM exchange to finish. A further handshake would speed up neither.
    let is_awaiting_hybrid_session = !is_session_ready
        && peer_sessions.has_usable_session()
        && peer_sessions.has_recent_pre_kem_session(link_context.now);
    if !is_awaiting_hybrid_session
        && (!is_session_ready || peer_sessions.needs_handshake(link_context.now, true))
    {
        initiate_handshake_if_due(peer, &[], link_context);
    }
    is_session_ready
}

/// Verifies a handshake initiation, adds the session and sends the response. `source_endpoint` is
/// `None` if the initiation was relayed through the mesh.
pub fn handle_initiation(
    peer_table: &mut PeerTable,
    source_endpoint: Option<Endpoint>,
    datagram: &[u8],
    roster: &mut Roster,
    link_context: &mut LinkContext<'_>,
) -> Result<(), DropReason> {
    let encrypted_initiation = link_context.handshaker.authenticate_initiation(datagram)?;
    if encrypted_initiation.is_directed {
        let reply_path_endpoint = source_endpoint.map(|arrival_endpoint| {
            link_context
                .underlay_network
                .get_reply_path(arrival_endpoint)
        });
        apply_handshake_rate_limits(reply_path_endpoint, &encrypted_initiation, link_context)?;
    }
    let received_initiation = link_context
        .handshaker
        .read_initiation(&encrypted_initiation, link_context.rng)?;
    let HandshakePayload {
        sender_id: initiator_id,
        sender_process_epoch: process_epoch,
        handshake_counter,
        features,
        ..
    } = received_initiation.payload;
    if peer_table.get(initiator_id).is_some_and(|peer| {
        !peer
            .epoch_history
            .is_handshake_counter_fresh(process_epoch, handshake_counter)
    }) {
        return Err(DropReason::Replay);
    }
    let reply_path_endpoint =
        source_endpoint.map(|arrival_endpoint| match peer_table.get(initiator_id) {
            Some(peer) => peer.get_reply_path(arrival_endpoint, link_context),
            None => link_context
                .underlay_network
                .get_reply_path(arrival_endpoint),
        });
    if !encrypted_initiation.is_directed {
        apply_handshake_rate_limits(reply_path_endpoint, &encrypted_initiation, link_context)?;
    }
    let credential_records = &received_initiation.payload.credential_records;
    merge_credentials_into_roster(credential_records, roster, link_context);
    if let Some(reply_endpoint) = reply_path_endpoint
        && let Some((public_keys, _)) = roster.find_revoked_node(initiator_id, credential_records)
        && received_initiation.verify_signature(&public_keys).is_ok()
    {
        send_revocation_notice(
            reply_endpoint,
            initiator_id,
            Some((process_epoch, handshake_counter)),
            credential_records,
            roster,
            link_context,
        );
    }
    received_initiation.verify_sender(roster)?;

    let peer = peer_table.get_or_insert(initiator_id);
    peer.epoch_history
        .record_handshake_counter(process_epoch, handshake_counter);
    link_context
        .link_output
        .emit_event(LinkEvent::PersistedPeersChanged);
    peer.check_features(link_context.now, features, roster)?;
    if let Err(drop_reason) = peer.reject_duplicate_identity(link_context.now, process_epoch) {
        peer.probe_link_now(link_context);
        return Err(drop_reason);
    }
    let (response_bytes, session) = link_context.handshaker.create_response(
        link_context.now,
        received_initiation,
        link_context.local_profile,
        link_context.rng,
    )?;
    let has_no_known_endpoint =
        peer.candidate_paths.is_empty() && peer.last_known_address().is_none();
    if has_no_known_endpoint
        && !link_context
            .handshaker
            .may_have_pending_initiation_to(initiator_id)
    {
        peer.connected_unsolicited =
            reply_path_endpoint.is_some_and(|reply_endpoint| !reply_endpoint.is_stream());
    }
    peer.add_session(session, link_context);
    match reply_path_endpoint {
        Some(reply_endpoint) => {
            for destination_endpoint in std::iter::once(reply_endpoint)
                .chain(peer.get_endpoint_via_router(reply_endpoint, link_context))
            {
                link_context
                    .link_output
                    .datagram_outbox
                    .push_datagram(destination_endpoint, &response_bytes);
            }
        }
        None => {
            link_context
                .link_output
                .emit_event(LinkEvent::HandshakeNeedsRouting(
                    initiator_id,
                    response_bytes,
                ));
            // A session confirmation proves that this node still holds the existing hybrid (X25519
            // and ML-KEM) session, so the initiator can send its queued packets without waiting for
            // the new ML-KEM exchange.
            if peer.remote_process_epoch() == Some(process_epoch)
                && peer.sessions.is_post_quantum()
                && let Ok(frame_sealer) = peer.sessions.create_sealer(FrameType::EndToEnd)
            {
                relay_session_confirmation(initiator_id, frame_sealer, link_context);
            }
        }
    }
    Ok(())
}

fn apply_handshake_rate_limits(
    reply_path_endpoint: Option<Endpoint>,
    encrypted_initiation: &EncryptedInitiation<'_>,
    link_context: &mut LinkContext<'_>,
) -> Result<(), DropReason> {
    let source_socket_address =
        reply_path_endpoint.map(|reply_endpoint| reply_endpoint.remote_address);
    if let Err(rejection) = link_context.handshaker.check_rate_limits(
        link_context.now,
        source_socket_address,
        encrypted_initiation,
        link_context.rng,
    ) {
        if let (InitiationRejection::CookieChallenge(cookie_datagram), Some(reply_endpoint)) =
            (rejection, reply_path_endpoint)
        {
            link_context
                .link_output
                .datagram_outbox
                .push_datagram(reply_endpoint, &cookie_datagram);
        }
        return Err(DropReason::RateLimited);
    }
    Ok(())
}

/// Verifies a handshake response and confirms the session. Returns the id of the responder.
pub fn handle_handshake_response(
    peer_table: &mut PeerTable,
    source_endpoint: Option<Endpoint>,
    datagram: &[u8],
    roster: &mut Roster,
    link_context: &mut LinkContext<'_>,
) -> Result<NodeId, DropReason> {
    let handshake_response = link_context
        .handshaker
        .read_response(link_context.now, datagram)?;
    let HandshakePayload {
        sender_id: responder_id,
        sender_process_epoch: process_epoch,
        features,
        ..
    } = handshake_response.payload;
    merge_credentials_into_roster(
        &handshake_response.payload.credential_records,
        roster,
        link_context,
    );
    handshake_response.verify_sender(roster)?;
    link_context
        .handshaker
        .cancel_pending_handshakes(responder_id);

    let peer = peer_table.get_or_insert(responder_id);
    peer.epoch_history
        .record_handshake_counter(process_epoch, 0);
    peer.check_features(link_context.now, features, roster)?;
    if peer
        .reject_duplicate_identity(link_context.now, process_epoch)
        .is_err()
    {
        link_context
            .link_output
            .emit_event(LinkEvent::Dropped(DropReason::Duplicate));
        return Ok(responder_id);
    }
    let session = handshake_response.into_session(link_context.now);
    let local_session_index = session.local_session_index();
    let remote_session_params = session.remote_params();
    peer.add_session(session, link_context);
    peer.confirm_session(
        local_session_index,
        remote_session_params,
        HandshakeRole::Initiator,
        link_context,
    );
    // The responder sends nothing on the new session until it has received a frame that confirms
    // it.
    let reply_path_endpoint =
        source_endpoint.map(|arrival_endpoint| peer.get_reply_path(arrival_endpoint, link_context));
    if let Some(reply_endpoint) = reply_path_endpoint {
        peer.candidate_paths.learn_path(reply_endpoint);
        hello::send_probe(peer, reply_endpoint, None, link_context);
        peer.start_connecting_after_probe(link_context);
    } else if let Some(frame_sealer) = peer
        .sessions
        .create_sealer_for_session(local_session_index, FrameType::EndToEnd)
    {
        relay_session_confirmation(responder_id, frame_sealer, link_context);
    }
    hybrid::start_kem_exchange(peer, local_session_index, reply_path_endpoint, link_context);
    Ok(responder_id)
}

fn relay_session_confirmation(
    peer_id: NodeId,
    frame_sealer: FrameSealer<'_>,
    link_context: &mut LinkContext<'_>,
) {
    let mut frame = Vec::new();
    frame_sealer.seal_payload(PayloadKind::SessionConfirmation, &[], &mut frame);
    link_context
        .link_output
        .emit_event(LinkEvent::HandshakeNeedsRouting(peer_id, frame));
}

pub fn merge_credentials_into_roster(
    credential_records: &[Vec<u8>],
    roster: &mut Roster,
    link_context: &mut LinkContext<'_>,
) {
    let added_records = roster.merge_credentials(credential_records);
    if !added_records.is_empty() {
        link_context
            .link_output
            .emit_event(LinkEvent::RecordsAdded(added_records));
    }
}
