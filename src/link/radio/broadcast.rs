//! Sends a flood on a radio as one broadcast instead of one copy per neighbour.
//!
//! The broadcast is encrypted like a beacon, which hides it from non-members but does not
//! authenticate the sender. One MAC per recipient, computed with the session keys shared with that
//! recipient, authenticates the sender.

use crate::crypto::envelope;
use crate::drop::DropReason;
use crate::link::context::LinkContext;
use crate::link::data::outbound::send_payload_immediately;
use crate::link::event::DeliveryMode;
use crate::link::path::endpoint::Endpoint;
use crate::link::path::underlay::get_lan_broadcast_endpoints;
use crate::link::peer::Peer;
use crate::link::peers::PeerTable;
use crate::wire::NodeId;
use crate::wire::bytes::{WireReader, WireWriter};
use crate::wire::frame::{FrameType, PayloadKind};

/// Maximum number of recipients of one broadcast. With more MACs, the datagram might exceed a small
/// path MTU.
const MAX_BROADCAST_RECIPIENTS: usize = 32;

/// Sends `routing_packet` to `recipient_ids`. Neighbours on paced links share a broadcast, and
/// every other neighbour gets a unicast copy.
pub fn flood_routing_packet(
    peer_table: &mut PeerTable,
    recipient_ids: &[NodeId],
    routing_packet: &[u8],
    link_context: &mut LinkContext<'_>,
) {
    let mut recipients_by_broadcast_endpoint: Vec<(Endpoint, Vec<NodeId>)> = Vec::new();
    for recipient_id in recipient_ids.iter().copied() {
        let Some(peer) = peer_table.get_mut(recipient_id) else {
            continue;
        };
        let Some(broadcast_endpoint) =
            find_broadcast_endpoint(peer, link_context).filter(|_| recipient_ids.len() > 1)
        else {
            // The error is ignored, because a link that has just gone down no longer needs the
            // packet.
            send_payload_immediately(
                peer,
                PayloadKind::Routing,
                &[routing_packet],
                DeliveryMode::Flood,
                link_context,
            )
            .ok();
            continue;
        };
        match recipients_by_broadcast_endpoint
            .iter_mut()
            .find(|(endpoint, node_ids)| {
                *endpoint == broadcast_endpoint && node_ids.len() < MAX_BROADCAST_RECIPIENTS
            }) {
            Some((_, node_ids)) => node_ids.push(recipient_id),
            None => recipients_by_broadcast_endpoint.push((broadcast_endpoint, vec![recipient_id])),
        }
    }
    for (broadcast_endpoint, node_ids) in recipients_by_broadcast_endpoint {
        let broadcast_counter = link_context.local_profile.next_message_counter();
        let recipient_macs = node_ids.iter().filter_map(|recipient_id| {
            peer_table
                .get(*recipient_id)?
                .sessions
                .compute_broadcast_mac(broadcast_counter, routing_packet)
        });
        let mut plaintext = Vec::new();
        plaintext
            .put_node_id(link_context.local_profile.node_id())
            .put_u64(broadcast_counter);
        plaintext
            .put_list(
                &recipient_macs.collect::<Vec<_>>(),
                |buffer, recipient_auth_tag| buffer.put_bytes(recipient_auth_tag),
            )
            .put_bytes(routing_packet);
        let beacon_key = &link_context
            .handshaker
            .get_mesh_keys()
            .get_sending_keys()
            .beacon_key;
        let datagram = envelope::encrypt_envelope(
            FrameType::LinkBroadcast,
            &**beacon_key,
            &[],
            &plaintext,
            link_context.rng,
        );
        link_context
            .link_output
            .datagram_outbox
            .push_datagram(broadcast_endpoint, &datagram);
    }
}

/// Decrypts a broadcast, and returns its sender and routing packet. Every node in range receives
/// the datagram, so one that is addressed to other nodes yields `None` and not an error.
pub fn decrypt_radio_broadcast(
    peer_table: &mut PeerTable,
    datagram: &[u8],
    link_context: &LinkContext<'_>,
) -> Result<Option<(NodeId, Vec<u8>)>, DropReason> {
    let mesh_keys = link_context.handshaker.get_mesh_keys();
    let (_, plaintext) = mesh_keys
        .open_envelope(&[], datagram)
        .ok_or(DropReason::Stranger)?;
    let mut wire_reader = WireReader::new(&plaintext);
    let sender_id = wire_reader.read_node_id()?;
    let broadcast_counter = wire_reader.read_u64()?;
    let recipient_macs = wire_reader.read_list(MAX_BROADCAST_RECIPIENTS, WireReader::read_array)?;
    let routing_packet = wire_reader.remaining_bytes();
    let Some(peer) = peer_table.get_mut(sender_id) else {
        return Ok(None);
    };
    let Some(link) = &mut peer.link else {
        return Ok(None);
    };
    if !peer
        .sessions
        .verify_broadcast_mac(broadcast_counter, routing_packet, &recipient_macs)?
    {
        return Ok(None);
    }
    link.liveness.record_received_traffic(link_context.now, 0);
    Ok(Some((sender_id, routing_packet.to_vec())))
}

/// Returns the broadcast endpoint that reaches the neighbour `peer`, if its link is paced and its
/// beacons use the mesh key with which this node currently sends.
fn find_broadcast_endpoint(peer: &Peer, link_context: &LinkContext<'_>) -> Option<Endpoint> {
    let mesh_key_id = link_context
        .handshaker
        .get_mesh_keys()
        .get_sending_keys()
        .mesh_key_id;
    let link = peer.link.as_ref().filter(|link| {
        link.frame_sender.transmission_discipline.is_paced()
            && peer.lan_presence.is_on_lan()
            && peer.lan_presence.uses_mesh_key(mesh_key_id)
    })?;
    get_lan_broadcast_endpoints(std::slice::from_ref(
        link_context
            .underlay_network
            .find_radio_interface_address(link.active_endpoint)?,
    ))
    .pop()
}
