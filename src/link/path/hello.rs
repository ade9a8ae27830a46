//! Sends Hello messages and handles received ones.

use rand::RngExt;

use super::candidates::ProbeResult;
use super::endpoint::Endpoint;
use super::link::Link;
use super::selection;
use crate::link::context::LinkContext;
use crate::link::data::outbound;
use crate::link::data::outbox::DatagramOutbox;
use crate::link::data::retransmit::LinkAckContext;
use crate::link::event::LinkEvent;
use crate::link::peer::Peer;
use crate::time::{Duration, Instant, seconds};
use crate::wire::frame::{FRAME_ENCRYPTION_OVERHEAD, FrameType, PayloadKind};
use crate::wire::hello::{HelloMessage, HelloStatus, LossBitmap, SelectiveAck};

/// The keep-alive intervals of an idle link. The WAN interval must refresh a NAT mapping, which can
/// expire after 30 s.
const LAN_KEEPALIVE_INTERVAL: Duration = seconds(60);
const WAN_KEEPALIVE_INTERVAL: Duration = seconds(20);
/// The extra keep-alive delay at the end with the higher node id, so that only one end of a link
/// sends keep-alive probes.
const KEEPALIVE_TIE_BREAK_DELAY: Duration = seconds(3);
/// How long a duplicate-identity warning remains active.
pub const DUPLICATE_IDENTITY_WARNING_DURATION: Duration = seconds(120);

/// Sends a Hello with a probe token that the peer must echo. For an MTU probe, the datagram is
/// padded to `padded_len` bytes.
pub fn send_probe(
    peer: &mut Peer,
    destination_endpoint: Endpoint,
    padded_len: Option<usize>,
    link_context: &mut LinkContext<'_>,
) {
    let probe_token = Some(register_probe(
        peer,
        destination_endpoint,
        padded_len,
        link_context,
    ));
    send_hello(
        peer,
        destination_endpoint,
        HelloMessage {
            probe_token,
            ..HelloMessage::default()
        },
        padded_len,
        link_context,
    );
}

/// Sends one probe of a survey's train, padded to `padded_len` bytes.
pub fn send_train_probe(
    peer: &mut Peer,
    destination_endpoint: Endpoint,
    probe_token: u32,
    padded_len: usize,
    link_context: &mut LinkContext<'_>,
) {
    let hello = HelloMessage {
        probe_token: Some(probe_token),
        requests_echo_time: true,
        ..HelloMessage::default()
    };
    send_hello(
        peer,
        destination_endpoint,
        hello,
        Some(padded_len),
        link_context,
    );
}

/// Sends an unsolicited ack if it reports missing frames, or if the peer's congestion control
/// depends on acks.
pub fn send_unsolicited_ack(
    peer: &mut Peer,
    destination_endpoint: Endpoint,
    link_context: &mut LinkContext<'_>,
) {
    let selective_ack = build_ack(peer, link_context.now);
    let is_congestion_controlled = peer
        .link
        .as_ref()
        .is_some_and(|link| link.ack_tracker.is_congestion_controlled());
    if selective_ack.is_some_and(|selective_ack| {
        is_congestion_controlled || !selective_ack.missing_frame_bitmap.is_empty()
    }) {
        send_hello(
            peer,
            destination_endpoint,
            HelloMessage {
                selective_ack,
                ..HelloMessage::default()
            },
            None,
            link_context,
        );
    }
}

/// Acknowledges a bundle, which is a frame that contains several payloads. A duplicate bundle is
/// acknowledged too, subject to a rate limit, because the first ack was probably lost.
pub fn send_bundle_ack(peer: &mut Peer, is_new_bundle: bool, link_context: &mut LinkContext<'_>) {
    let link = peer
        .link
        .as_ref()
        .filter(|link| is_new_bundle || link.ack_tracker.can_send_ack(link_context.now));
    if let Some(active_endpoint) = link.map(|link| link.active_endpoint) {
        let selective_ack = build_ack(peer, link_context.now);
        send_hello(
            peer,
            active_endpoint,
            HelloMessage {
                selective_ack,
                ..HelloMessage::default()
            },
            None,
            link_context,
        );
    }
}

/// Monitors the link on which a multicast packet has arrived. A packet of a sparse stream is
/// acknowledged immediately, which costs one frame where a probe and its echo would cost two.
pub fn handle_multicast_arrival(peer: &mut Peer, link_context: &mut LinkContext<'_>) {
    let Some(link) = &mut peer.link else { return };
    let (active_endpoint, needs_ack) = (
        link.active_endpoint,
        link.liveness.can_preempt_neighbour_probe(link_context.now),
    );
    let deadline = link.liveness.monitor_receive_silence(link_context.now);
    peer.schedule_wakeup_by(deadline, link_context);
    if needs_ack {
        let hello = HelloMessage {
            selective_ack: build_ack(peer, link_context.now),
            ..HelloMessage::default()
        };
        send_hello(peer, active_endpoint, hello, None, link_context);
    }
}

/// Notifies the peer that the link is closing, and takes the link down.
pub fn close_link(peer: &mut Peer, link_context: &mut LinkContext<'_>) {
    if let Some(active_endpoint) = peer.link.as_ref().map(|link| link.active_endpoint) {
        let selective_ack = build_ack(peer, link_context.now);
        send_hello(
            peer,
            active_endpoint,
            HelloMessage {
                selective_ack,
                is_closing: true,
                ..HelloMessage::default()
            },
            None,
            link_context,
        );
        peer.take_link_down(link_context);
    }
}

pub fn handle_hello(
    peer: &mut Peer,
    arrival_endpoint: Endpoint,
    hello: &HelloMessage,
    link_context: &mut LinkContext<'_>,
) {
    if let Some(link) = &mut peer.link {
        link.liveness.record_received_traffic(link_context.now, 0);
        if hello.selective_ack.is_some() {
            link.liveness.record_data_or_ack(link_context.now);
        }
    }
    if hello.is_closing {
        peer.lan_presence.clear_last_beacon();
        let Some(selective_ack) = hello.selective_ack else {
            return peer.take_link_down(link_context);
        };
        handle_ack(peer, arrival_endpoint, selective_ack, link_context);
        return peer.take_link_down_after_final_ack(link_context);
    }
    let reply_endpoint = peer.get_reply_path(arrival_endpoint, link_context);
    let is_new_path = peer.candidate_paths.learn_path(reply_endpoint);
    let was_backup_network_path = peer.candidate_paths.is_backup_path(reply_endpoint);
    peer.candidate_paths
        .set_backup_for_peer(reply_endpoint, hello.is_backup_path);
    let probe_result = (hello.echo_token)
        .filter(|echo_token| {
            (peer.link.as_mut()).is_none_or(|link| {
                !link.record_train_echo(link_context.now, *echo_token, hello.probe_arrival_micros)
            })
        })
        .and_then(|echo_token| {
            peer.candidate_paths
                .handle_probe_echo(link_context.now, echo_token)
        });
    // A route check (a probe with no bound source) is sent from the interface's primary address,
    // which must not replace a working secondary address as the link's source.
    let keeps_source_address = (probe_result.as_ref())
        .is_some_and(|probe_result| probe_result.probed_endpoint.is_unbound())
        && (peer.link.as_ref()).is_some_and(|link| {
            !link.active_endpoint.is_unbound() && !link.liveness.is_probe_overdue(link_context.now)
        });
    if let Some(probe_result) = probe_result {
        handle_probe_echo(peer, arrival_endpoint, &probe_result, link_context);
    }
    // The probe echo may have brought the link up, and the link's state decides whether replies are
    // sent on-link or routed, so the reply path is computed again.
    let reply_endpoint = peer.get_reply_path(arrival_endpoint, link_context);
    if let Some(hello_status) = &hello.sender_status {
        handle_hello_status(peer, reply_endpoint, hello_status, link_context);
    }
    if let Some(link) = &mut peer.link {
        link.ack_tracker
            .handle_hello(hello, peer.sessions.next_expected_counter());
    }
    peer.release_resequenced_frames(link_context);
    if let Some(selective_ack) = hello.selective_ack {
        handle_ack(peer, reply_endpoint, selective_ack, link_context);
    }
    outbound::flush_send_queue(peer, link_context);
    if let Some(link) = peer
        .link
        .as_mut()
        .filter(|link| reply_endpoint.is_same_path(link.active_endpoint))
    {
        if !keeps_source_address {
            link.active_endpoint = reply_endpoint;
        }
        if hello.is_backup_path && !was_backup_network_path {
            link.liveness.schedule_immediate_probe(link_context.now);
        }
        defer_keepalive(peer, link_context);
    }
    if let Some(peer_probe_token) = hello.probe_token {
        // If this node has not yet validated the path, the reply also carries a probe.
        let is_upgrade_from_stream =
            |link: &Link| link.active_endpoint.is_stream() && !reply_endpoint.is_stream();
        let is_path_unvalidated =
            peer.link.as_deref().is_none_or(is_upgrade_from_stream) || is_new_path;
        let probe_token =
            is_path_unvalidated.then(|| register_probe(peer, reply_endpoint, None, link_context));
        if let Some(link) = &mut peer.link {
            if hello.sender_status.is_some() {
                link.schedule_hello_status(link_context.now);
            }
            if is_new_path {
                link.liveness.schedule_immediate_probe(link_context.now);
            }
        }
        let reply_hello = HelloMessage {
            probe_token,
            echo_token: Some(peer_probe_token),
            probe_arrival_micros: hello
                .requests_echo_time
                .then(|| link_context.now.wrapping_micros()),
            selective_ack: build_ack(peer, link_context.now),
            ..HelloMessage::default()
        };
        if let Some(routed_path) = peer.get_endpoint_via_router(reply_endpoint, link_context) {
            send_hello(peer, routed_path, reply_hello.clone(), None, link_context);
        }
        send_hello(peer, reply_endpoint, reply_hello, None, link_context);
    }
    if let Some(probe_deadline) = peer.link.as_ref().map(|link| {
        link.liveness
            .get_probe_deadline()
            .min(link.get_survey_deadline())
    }) {
        peer.schedule_wakeup_by(probe_deadline, link_context);
    }
}

fn handle_probe_echo(
    peer: &mut Peer,
    arrival_endpoint: Endpoint,
    probe_result: &ProbeResult,
    link_context: &mut LinkContext<'_>,
) {
    let now = link_context.now;
    let probed_path = probe_result.probed_endpoint;
    // A probe echo returns to the probe's source address, so the echo shows which local address and
    // interface the probe used.
    let validated_path = if probed_path.has_same_remote_end(arrival_endpoint) {
        link_context.underlay_network.get_reply_path(Endpoint {
            on_link: probed_path.on_link,
            ..arrival_endpoint
        })
    } else {
        probed_path
    };
    peer.candidate_paths.mark_validated(validated_path);
    if probed_path.is_unbound()
        && !validated_path.is_unbound()
        && !link_context.underlay_network.is_lan_path(validated_path)
    {
        peer.candidate_paths.set_routed_path(validated_path);
    }
    let Some(link) = &mut peer.link else {
        peer.bring_link_up(validated_path, probe_result.rtt, link_context);
        peer.update_congestion_control(probe_result.rtt, link_context);
        return defer_keepalive(peer, link_context);
    };
    if probed_path.is_unbound() && link.active_endpoint.has_same_remote_end(probed_path) {
        link.cancel_route_checks();
    } else if link.active_endpoint == probed_path {
        link.active_endpoint = validated_path;
    }
    let is_active_path = link.active_endpoint.is_same_path(validated_path);
    match probe_result.padded_len {
        Some(padded_len) if is_active_path => {
            return link.path_mtu.record_probe_echo(now, padded_len);
        }
        Some(_) => return,
        None if is_active_path => {
            link.record_probe_echo(now, probe_result.rtt, probe_result.lost_probe_count);
            if link_context
                .underlay_network
                .find_radio_interface_address(link.active_endpoint)
                .is_some()
            {
                link_context
                    .radio_channel
                    .record_delivery(probe_result.lost_probe_count > 0);
            }
        }
        None => {
            let previous_path_endpoint = link.active_endpoint;
            if !selection::try_switch_path(peer, validated_path, probe_result, link_context) {
                return;
            }
            link_context.link_output.request_backbone_recomputation();
            if peer
                .candidate_paths
                .is_backup_for_local_host(previous_path_endpoint)
            {
                // The backup flag in this Hello makes the peer switch paths in the reverse
                // direction too.
                send_hello(
                    peer,
                    previous_path_endpoint,
                    HelloMessage::default(),
                    None,
                    link_context,
                );
            }
        }
    }
    if (peer.link.as_mut()).is_some_and(|link| link.set_suspect(false)) {
        link_context
            .link_output
            .emit_event(LinkEvent::Recovered(peer.node_id));
        if !peer.lan_presence.is_on_lan() {
            link_context
                .link_output
                .emit_event(LinkEvent::ExternalAddressChanged);
        }
        link_context.link_output.request_backbone_recomputation();
    }
    if probe_result.lost_probe_count > 0 {
        peer.record_frame_loss(link_context);
    }
    if peer.update_congestion_control(probe_result.rtt, link_context) {
        // Every Hello carries the congestion control mode, so an empty one reports the mode change
        // to the peer. This Hello must precede the frames that the change affects.
        send_hello(
            peer,
            validated_path,
            HelloMessage::default(),
            None,
            link_context,
        );
    }
    peer.store_address(validated_path, link_context);
    defer_keepalive(peer, link_context);
    peer.update_neighbour_entry(link_context);
}

fn handle_hello_status(
    peer: &mut Peer,
    reply_endpoint: Endpoint,
    hello_status: &HelloStatus,
    link_context: &mut LinkContext<'_>,
) {
    if peer.lan_presence.record_hello_status(hello_status) {
        link_context.link_output.request_backbone_recomputation();
    }
    if hello_status.has_seen_duplicate_identity {
        link_context
            .local_profile
            .record_duplicate_identity(link_context.now);
    }
    let Some(link) = &mut peer.link else { return };
    let previous_observed_address = link.reported_peer_status().observed_address;
    link.record_peer_status(reply_endpoint, hello_status);
    if !peer.lan_presence.is_on_lan() && !reply_endpoint.is_stream() {
        link_context
            .underlay_network
            .record_observed_address(link_context.now, hello_status.observed_address.ip());
        if link.reported_peer_status().observed_address != previous_observed_address {
            link_context
                .link_output
                .emit_event(LinkEvent::ExternalAddressChanged);
        }
    }
    let rosters_match = link
        .reported_peer_status()
        .matches_roster_digest(link_context.local_profile.roster_digest());
    link_context.link_output.emit_event(if rosters_match {
        LinkEvent::RosterInSync
    } else {
        LinkEvent::RosterMismatch(peer.node_id)
    });
    peer.update_neighbour_entry(link_context);
}

/// Processes the peer's acknowledgement of the frames that this node sent.
fn handle_ack(
    peer: &mut Peer,
    reply_endpoint: Endpoint,
    mut selective_ack: SelectiveAck,
    link_context: &mut LinkContext<'_>,
) {
    let now = link_context.now;
    if !selective_ack.missing_frame_bitmap.is_empty() {
        peer.record_frame_loss(link_context);
    }
    let Some(link) = &mut peer.link else { return };
    if !link_context.link_settings.retransmission_enabled {
        selective_ack.missing_frame_bitmap = LossBitmap::default();
    }
    let link_ack_context = LinkAckContext {
        next_counter: peer.sessions.next_link_counter(),
        rtt: link.liveness.rtt,
        min_rtt: link.base_rtt(),
        is_congestion_controlled: link
            .frame_sender
            .transmission_discipline
            .is_congestion_controlled(),
    };
    let may_have_gap = link.frame_sender.retransmits_bulk_transfers()
        || !selective_ack.missing_frame_bitmap.is_empty();
    let ack_progress = link.frame_sender.handle_ack(
        now,
        &selective_ack,
        link_ack_context,
        &mut link_context.link_output.buffer_pool,
    );
    if ack_progress.congestion_feedback.arrived_frame_count > 0
        && !link.is_suspect()
        && reply_endpoint.is_same_path(link.active_endpoint)
    {
        // A congestion-controlled link receives acks for half a round trip after its path has
        // failed. If they cleared a probe in flight, only the next probe would detect the failure.
        if !(link_ack_context.is_congestion_controlled && link.liveness.is_probe_in_flight(now)) {
            link.liveness.confirm_reachability();
        }
        if ack_progress.congestion_feedback.arrived_frame_count == 1
            && link
                .frame_sender
                .retransmit_queue
                .oldest_counter()
                .is_none()
        {
            link.liveness.cancel_traffic_probe(now);
        }
    }
    if ack_progress.has_missing_frames && link_ack_context.is_congestion_controlled {
        link.liveness.schedule_early_probe(now);
    } else if ack_progress.has_missing_frames {
        link.liveness.record_sent_traffic(now, 0);
    }
    if may_have_gap
        && link.frame_sender.requires_transfer_resequencing()
        && !link.frame_sender.retransmits_bulk_transfers()
    {
        // The Hello tells the peer not to wait for the frames that will not be retransmitted.
        let active_endpoint = link.active_endpoint;
        send_hello(
            peer,
            active_endpoint,
            HelloMessage::default(),
            None,
            link_context,
        );
    } else if let Some(pacer) = link.frame_sender.transmission_discipline.pacer_mut() {
        let is_unacknowledged = |counter_range: &_| {
            link.frame_sender
                .retransmit_queue
                .has_unacked_in_range(counter_range)
        };
        if let Some(ack_result) = pacer.handle_ack(now, is_unacknowledged, link_context.rng) {
            link_context
                .radio_channel
                .record_delivery(ack_result.was_retransmitted);
        }
        peer.schedule_pacer_wakeup(link_context);
    }
}

fn defer_keepalive(peer: &mut Peer, link_context: &LinkContext<'_>) {
    let local_keepalive_interval = get_keepalive_interval(peer, link_context);
    let Some(link) = &mut peer.link else { return };
    let min_keepalive_interval = link
        .reported_peer_status()
        .keepalive_interval
        .map_or(local_keepalive_interval, |peer_keepalive_interval| {
            peer_keepalive_interval.min(local_keepalive_interval)
        });
    let tie_break_delay = if link_context.local_profile.node_id() > peer.node_id {
        KEEPALIVE_TIE_BREAK_DELAY
    } else {
        Duration::ZERO
    };
    link.liveness
        .set_keepalive_deadline(link_context.now + min_keepalive_interval + tie_break_delay);
}

fn get_keepalive_interval(peer: &Peer, link_context: &LinkContext<'_>) -> Duration {
    let is_lan_path = peer.link.as_ref().is_some_and(|link| {
        !link.active_endpoint.is_stream()
            && link_context
                .underlay_network
                .is_lan_path(link.active_endpoint)
    });
    if is_lan_path && peer.lan_presence.is_on_lan() {
        LAN_KEEPALIVE_INTERVAL
    } else {
        WAN_KEEPALIVE_INTERVAL
    }
}

fn build_ack(peer: &mut Peer, now: Instant) -> Option<SelectiveAck> {
    Some(
        peer.link
            .as_mut()?
            .ack_tracker
            .build_ack(now, peer.sessions.received_counter_window()?),
    )
}

fn register_probe(
    peer: &mut Peer,
    destination_endpoint: Endpoint,
    padded_len: Option<usize>,
    link_context: &mut LinkContext<'_>,
) -> u32 {
    let probe_token = link_context.rng.random();
    peer.candidate_paths.record_probe(
        link_context.now,
        probe_token,
        destination_endpoint,
        padded_len,
    );
    probe_token
}

fn build_hello_status(
    peer: &Peer,
    destination_endpoint: Endpoint,
    link_context: &LinkContext<'_>,
) -> HelloStatus {
    let roster_digest = link_context.local_profile.roster_digest();
    HelloStatus {
        interval_seconds: get_keepalive_interval(peer, link_context).as_secs() as u8,
        requests_backbone: peer
            .link
            .as_ref()
            .map_or(!link_context.local_profile.is_dense_network(), |link| {
                link.is_backbone_requested()
            }),
        is_publicly_reachable: link_context
            .underlay_network
            .is_publicly_reachable(link_context.now),
        has_seen_duplicate_identity: peer
            .duplicate_identity_seen_at()
            .is_some_and(|detected_at| {
                link_context.now.duration_since(detected_at) < DUPLICATE_IDENTITY_WARNING_DURATION
            }),
        is_awaiting_policy: link_context.local_profile.is_awaiting_policy(),
        roster_digest: roster_digest.xor_digest,
        anchor_node_ids: link_context.local_profile.backbone_anchor_ids().to_vec(),
        observed_address: destination_endpoint.remote_address,
        roster_wide_digest: roster_digest.wide_digest,
    }
}

fn send_hello(
    peer: &mut Peer,
    destination_endpoint: Endpoint,
    mut hello: HelloMessage,
    padded_len: Option<usize>,
    link_context: &mut LinkContext<'_>,
) {
    let next_counter = peer.sessions.next_link_counter();
    let link_sender = peer.link.as_ref().map(|link| &link.frame_sender);
    let oldest_unacked_counter =
        link_sender.and_then(|link_sender| link_sender.retransmit_queue.oldest_counter());
    let is_congestion_controlled = link_sender.is_some_and(|link_sender| {
        link_sender
            .transmission_discipline
            .is_congestion_controlled()
    });
    // A Hello on another path may overtake frames in flight, which the congestion controller would
    // then treat as lost. Once a probe on the active path is overdue, those frames are probably
    // lost, and the peer should report them.
    let may_overtake_in_flight_frames = peer.link.as_ref().is_some_and(|link| {
        let is_kernel_route_check =
            destination_endpoint.is_unbound() && !link.active_endpoint.is_unbound();
        (is_kernel_route_check || !destination_endpoint.is_same_path(link.active_endpoint))
            && !link.liveness.is_probe_overdue(link_context.now)
    });
    let locally_advertised_counter = oldest_unacked_counter
        .filter(|_| is_congestion_controlled && may_overtake_in_flight_frames)
        .unwrap_or(next_counter);
    let retransmittable_count = oldest_unacked_counter.map_or(0, |oldest_frame_counter| {
        locally_advertised_counter - oldest_frame_counter
    });
    hello.is_backup_path = peer
        .candidate_paths
        .is_backup_for_local_host(destination_endpoint);
    hello.next_counter = locally_advertised_counter as u32;
    hello.retransmittable_count = retransmittable_count.try_into().unwrap_or(u8::MAX);
    hello.retransmittable_frame_count =
        is_congestion_controlled.then(|| retransmittable_count.try_into().unwrap_or(u16::MAX));
    if peer
        .link
        .as_mut()
        .is_none_or(|link| link.poll_hello_status_timer(link_context.now))
    {
        hello.sender_status = Some(build_hello_status(peer, destination_endpoint, link_context));
    }
    let hello_bytes = &mut link_context.link_output.scratch_buffer;
    hello_bytes.clear();
    hello.append_encoded(hello_bytes);
    let min_body_len = padded_len.map_or(0, |datagram_len| {
        datagram_len.saturating_sub(FRAME_ENCRYPTION_OVERHEAD)
    });
    hello_bytes.resize(hello_bytes.len().max(min_body_len), 0);
    encrypt_and_queue_hello(
        peer,
        destination_endpoint,
        hello_bytes,
        &mut link_context.link_output.datagram_outbox,
    );
}

pub fn encrypt_and_queue_hello(
    peer: &mut Peer,
    destination_endpoint: Endpoint,
    hello_bytes: &[u8],
    datagram_outbox: &mut DatagramOutbox,
) {
    if let Ok(frame_encryptor) = peer.sessions.create_sealer(FrameType::Hello) {
        frame_encryptor.seal_payload(
            PayloadKind::Hello,
            &[hello_bytes],
            datagram_outbox.begin_datagram(
                destination_endpoint,
                hello_bytes.len() + FRAME_ENCRYPTION_OVERHEAD,
            ),
        );
    }
}
