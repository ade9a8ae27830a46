//! Decides which links are paced, and sends their bundles one at a time.

use std::ops::Range;

use super::bundles::OutgoingBundle;
use super::pacing::{PacedPayload, PacerAction, RadioPacer};
use crate::link::context::LinkContext;
use crate::link::data::outbound::send_payload_immediately;
use crate::link::discipline::LinkTransmissionMode;
use crate::link::event::{DeliveryMode, FairQueueFlowKey, LinkEvent, UndeliveredFrame};
use crate::link::peer::Peer;
use crate::link::peers::PeerTable;
use crate::time::{Duration, Instant};
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;
use crate::wire::frame::{FRAME_ENCRYPTION_OVERHEAD, PayloadKind, RouteHeader};
use crate::wire::routing::QosClass;

/// Rate in bits per second assumed for a radio with no declared or reported rate.
const DEFAULT_RADIO_BITRATE: u64 = 1_000_000;
/// Maximum pacing rate in bits per second. A radio attached by cable reports the cable's rate, and
/// slots at higher rates would be too short to time.
const MAX_RADIO_PACING_BITRATE: u64 = 10_000_000;

/// Starts, adjusts or stops the pacing of each link. Returns when it must be called again.
pub fn update_radio_pacing(
    peer_table: &mut PeerTable,
    link_context: &mut LinkContext<'_>,
) -> Instant {
    let contended_until = link_context
        .radio_channel
        .contended_until(link_context.now)
        .filter(|_| link_context.link_settings.retransmission_enabled);
    for neighbour_id in link_context
        .link_output
        .neighbours()
        .keys()
        .copied()
        .collect::<Vec<_>>()
    {
        let Some(link) = &mut peer_table.get_or_insert(neighbour_id).link else {
            continue;
        };
        let bits_per_second = link_context
            .underlay_network
            .find_radio_interface_address(link.active_endpoint)
            .filter(|_| contended_until.is_some())
            .map(
                |local_interface_address| match local_interface_address.capacity_bps {
                    0 => DEFAULT_RADIO_BITRATE,
                    bits_per_second => bits_per_second.min(MAX_RADIO_PACING_BITRATE),
                },
            );
        match (
            bits_per_second,
            &mut link.frame_sender.transmission_discipline,
        ) {
            (Some(bits_per_second), LinkTransmissionMode::Plain) => {
                link.frame_sender.transmission_discipline =
                    LinkTransmissionMode::Radio(Box::new(RadioPacer::new(bits_per_second)))
            }
            (Some(bits_per_second), LinkTransmissionMode::Radio(pacer)) => {
                pacer.set_rate(bits_per_second)
            }
            (None, LinkTransmissionMode::Radio(_)) => {
                while send_next_bundle(
                    peer_table,
                    neighbour_id,
                    DeliveryMode::Reliable,
                    link_context,
                ) {}
            }
            _ => continue,
        }
        let peer = peer_table.get_or_insert(neighbour_id);
        let Some(link) = &mut peer.link else { continue };
        if bits_per_second.is_none() {
            link.frame_sender.transmission_discipline =
                LinkTransmissionMode::default_for_endpoint(link.active_endpoint);
        }
        let pacing_delay = link
            .frame_sender
            .transmission_discipline
            .pacer_mut()
            .map_or(Duration::ZERO, |link_pacer| {
                link_pacer.set_rtt(link.liveness.min_rtt());
                link_pacer.pacing_delay()
            });
        if std::mem::replace(&mut link.liveness.pacing_period, pacing_delay) != pacing_delay {
            peer.update_neighbour_entry(link_context);
        }
    }
    contended_until.unwrap_or(Instant::NEVER)
}

/// Runs the pacers of `paced_link_deadlines`. The links share one radio channel, so the pacer with
/// the earliest deadline runs first.
pub fn poll_pacers(
    peer_table: &mut PeerTable,
    mut paced_link_deadlines: Vec<(Instant, NodeId)>,
    link_context: &mut LinkContext<'_>,
) {
    paced_link_deadlines.sort();
    for (_, neighbour_id) in paced_link_deadlines {
        run_pacer(peer_table, neighbour_id, link_context);
        let peer = peer_table.get_or_insert(neighbour_id);
        if let Some(link_pacer) = peer.pacer_mut() {
            link_context
                .radio_channel
                .mark_busy_until(link_pacer.channel_free_at());
        }
        peer.schedule_pacer_wakeup(link_context);
    }
}

fn run_pacer(peer_table: &mut PeerTable, neighbour_id: NodeId, link_context: &mut LinkContext<'_>) {
    let peer = peer_table.get_or_insert(neighbour_id);
    let due_pacer = peer.pacer_mut().filter(|link_pacer| {
        link_pacer
            .wake_at()
            .max(link_context.radio_channel.busy_until())
            <= link_context.now
    });
    match due_pacer.map(|link_pacer| link_pacer.handle_timeout(link_context.now, link_context.rng))
    {
        None => {}
        Some(PacerAction::SendBundle) => {
            let _ = send_next_bundle(peer_table, neighbour_id, DeliveryMode::Flood, link_context);
        }
        Some(PacerAction::Probe) => peer.probe_link_now(link_context),
        Some(PacerAction::Retransmit(frame_counters)) => {
            peer.record_frame_loss(link_context);
            if let Some(link) = &peer.link {
                link.frame_sender
                    .retransmit_queue
                    .resend_range(&frame_counters, |frame| {
                        link_context
                            .link_output
                            .datagram_outbox
                            .push_datagram(link.active_endpoint, frame)
                    });
            }
        }
    }
}

/// Returns a copy of the encrypted link frame of the bundle just sent, with a route header so that
/// relays can carry it to the neighbour.
fn copy_encrypted_bundle(
    peer: &Peer,
    frame_counters: &Range<u64>,
    link_context: &LinkContext<'_>,
) -> Option<(RouteHeader, Vec<u8>)> {
    let link = peer.link.as_ref()?;
    let mut frame_copy = None;
    (link.frame_sender.retransmit_queue)
        .resend_range(frame_counters, |frame| frame_copy = Some(frame.to_vec()));
    let route_header = RouteHeader::new(
        link_context.local_profile.node_id(),
        peer.node_id,
        QosClass::BEST_EFFORT,
    );
    Some((route_header, frame_copy?))
}

/// Sends the next bundle to the neighbour `neighbour_id`. Returns whether any payload was queued.
fn send_next_bundle(
    peer_table: &mut PeerTable,
    neighbour_id: NodeId,
    delivery_mode: DeliveryMode,
    link_context: &mut LinkContext<'_>,
) -> bool {
    let Some(link) = &mut peer_table.get_or_insert(neighbour_id).link else {
        return false;
    };
    let Some(pacer) = link.frame_sender.transmission_discipline.pacer_mut() else {
        return false;
    };
    let mut outgoing_bundle = OutgoingBundle::new(
        neighbour_id,
        link.path_mtu.max_datagram_len - FRAME_ENCRYPTION_OVERHEAD,
    );
    let mut bundled_payloads =
        pacer.dequeue_while(|payload| outgoing_bundle.try_push_payload(payload).is_some());
    if bundled_payloads.is_empty() {
        return false;
    }
    let accepts_relayed_link_frames = peer_table
        .get_or_insert(neighbour_id)
        .has_feature(FeatureSet::RELAYED_LINK_FRAMES);
    let encoded_direct_bundle = accepts_relayed_link_frames
        .then(|| outgoing_bundle.take_direct_unicast())
        .flatten();
    let is_direct_unicast = encoded_direct_bundle.is_some();
    let (bundle_bytes, mut encrypted_frames) = match encoded_direct_bundle {
        Some(bundle_bytes) => (bundle_bytes, Vec::new()),
        None => outgoing_bundle.finish_bundle(peer_table, link_context),
    };
    let peer = peer_table.get_or_insert(neighbour_id);
    let first_counter = peer.sessions.next_link_counter();
    if let Err(drop_reason) = send_payload_immediately(
        peer,
        PayloadKind::Bundle,
        &[&bundle_bytes],
        delivery_mode,
        link_context,
    ) {
        link_context
            .link_output
            .emit_event(LinkEvent::Dropped(drop_reason));
        return true;
    }
    let frame_counters = first_counter..peer.sessions.next_link_counter();
    if is_direct_unicast {
        encrypted_frames.extend(copy_encrypted_bundle(peer, &frame_counters, link_context));
    }
    // The bundle may arrive while its ack is lost, so only encrypted frames are retained for
    // rerouting: their destinations detect a duplicate.
    bundled_payloads
        .retain(|payload| matches!(payload.frame_content, UndeliveredFrame::Relayed(..)));
    bundled_payloads.extend(encrypted_frames.into_iter().map(|(route_header, frame)| {
        PacedPayload {
            frame_content: UndeliveredFrame::Relayed(route_header, frame),
            delivery_mode: FairQueueFlowKey::default()
                .to_delivery_mode(Some(route_header.destination_id)),
        }
    }));
    if let Some(pacer) = peer.pacer_mut() {
        pacer.record_bundle_sent(
            link_context.now,
            bundled_payloads,
            frame_counters,
            bundle_bytes.len() + FRAME_ENCRYPTION_OVERHEAD,
            link_context.rng,
        );
    }
    true
}
