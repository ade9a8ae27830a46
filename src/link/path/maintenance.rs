//! Per-peer timer handling: probes the peer's link, evaluates its health, and retries connecting
//! when there is no link.

use super::egress::has_multiple_uplinks;
use super::endpoint::TransportKind;
use super::liveness::LinkHealth;
use super::{hello, measurement};
use crate::link::context::LinkContext;
use crate::link::data::outbound;
use crate::link::discovery::connect_backoff::LinkConnectAction;
use crate::link::event::LinkEvent;
use crate::link::peer::Peer;
use crate::link::session::{establishment, hybrid};

pub fn handle_timeout(peer: &mut Peer, link_context: &mut LinkContext<'_>) {
    let next_session_expiry = peer
        .sessions
        .remove_expired_sessions(link_context.now, |session_index| {
            link_context.handshaker.release_session_index(session_index)
        });
    if peer.link.is_some() && !peer.sessions.has_usable_session() {
        peer.handle_link_failure(link_context);
    }
    if peer.lan_presence.poll_beacon_overdue(link_context.now) {
        peer.probe_link_now(link_context);
    }
    hybrid::transmit_due_kem_messages(peer, link_context);
    peer.release_resequenced_frames(link_context);
    // Queued data would take the last free space in a full bottleneck queue, ahead of every train.
    measurement::poll_on_demand_measurement(peer, link_context);
    outbound::flush_send_queue(peer, link_context);
    measurement::poll_surveys(peer, link_context, probe_link);
    poll_link(peer, link_context);
    poll_connect_backoff(peer, link_context);
    peer.reset_deadline(next_session_expiry, link_context);
}

fn poll_link(peer: &mut Peer, link_context: &mut LinkContext<'_>) {
    let now = link_context.now;
    let Some(link) = &mut peer.link else { return };
    let active_endpoint = link.active_endpoint;
    let is_ack_due = link.ack_tracker.ack_due_at() <= now;
    if let Some(mtu_probe_len) = link.path_mtu.poll_probe(
        now,
        link.liveness.get_probe_timeout(),
        link.liveness.is_probe_overdue(now),
    ) {
        link.liveness.schedule_early_probe(now);
        hello::send_probe(peer, active_endpoint, Some(mtu_probe_len), link_context);
    }
    if is_ack_due {
        hello::send_unsolicited_ack(peer, active_endpoint, link_context);
    }
    if peer
        .link
        .as_ref()
        .is_some_and(|link| link.liveness.get_probe_deadline() <= now)
    {
        probe_link(peer, link_context);
        measurement::survey_alternative_paths(peer, link_context);
    }
}

fn probe_link(peer: &mut Peer, link_context: &mut LinkContext<'_>) {
    let now = link_context.now;
    let Some(link) = &mut peer.link else { return };
    let active_endpoint = link.active_endpoint;
    let is_link_busy = link.is_busy(now);
    link.liveness.channel_loss_rate = link_context
        .underlay_network
        .find_radio_interface_address(active_endpoint)
        .map_or(0.0, |_| link_context.radio_channel.loss_rate());
    let link_health = link.liveness.evaluate_health(now);
    let is_suspect = link_health == LinkHealth::Suspect;
    // An idle, unresponsive neighbour whose beacons have also stopped has left the LAN, so its link
    // is dropped without further probes.
    let has_left_lan = peer.lan_presence.is_beacon_overdue()
        && !is_link_busy
        && link.liveness.is_unresponsive(now);
    if link_health == LinkHealth::Down
        || is_suspect && link.is_paced_and_unused(now)
        || has_left_lan
    {
        return peer.handle_link_failure(link_context);
    }
    if link.has_idle_timeout_expired(now) {
        return hello::close_link(peer, link_context);
    }

    let mut alternative_path_endpoints = if link.liveness.is_probe_overdue(now) {
        peer.candidate_paths.list_endpoints()
    } else if link.poll_path_comparison_timer(now) {
        // While a WebSocket path carries traffic, all candidate UDP paths are probed, regardless of
        // how many of their probes have gone unanswered.
        if is_link_busy && active_endpoint.is_stream() {
            peer.candidate_paths.list_endpoints()
        } else {
            peer.candidate_paths.list_endpoints_to_probe(now)
        }
    } else if peer.candidate_paths.is_backup_path(active_endpoint) {
        let mut non_backup_path_endpoints = peer.candidate_paths.list_endpoints_to_probe(now);
        non_backup_path_endpoints
            .retain(|candidate_endpoint| !peer.candidate_paths.is_backup_path(*candidate_endpoint));
        non_backup_path_endpoints
    } else {
        Vec::new()
    };
    let is_route_check_due = !active_endpoint.is_stream()
        && !active_endpoint.is_unbound()
        && !link_context.underlay_network.is_lan_path(active_endpoint)
        && link.poll_route_check_timer(
            now,
            has_multiple_uplinks(link_context.underlay_network.host_addresses()),
        );
    // A WebSocket transport is only a fallback for UDP, and the dialler decides when to open a
    // WebSocket connection.
    alternative_path_endpoints.retain(|candidate_endpoint| {
        match candidate_endpoint.transport_kind {
            TransportKind::Udp => true,
            TransportKind::AcceptedWebSocket(_) => is_suspect,
            TransportKind::DialledWebSocket(_) => candidate_endpoint.is_same_path(active_endpoint),
        }
    });
    link.liveness.record_probe_sent(now);
    link.liveness.randomise_retry_interval(link_context.rng);
    let became_suspect = is_suspect && link.set_suspect(true);
    hello::send_probe(peer, active_endpoint, None, link_context);
    for candidate_endpoint in alternative_path_endpoints
        .iter()
        .filter(|candidate_endpoint| !candidate_endpoint.is_same_path(active_endpoint))
    {
        hello::send_probe(peer, *candidate_endpoint, None, link_context);
    }
    if is_route_check_due {
        hello::send_probe(
            peer,
            active_endpoint.remote_address.into(),
            None,
            link_context,
        );
    }
    // A neighbour that has restarted cannot decrypt the probes, so a suspect link also triggers a
    // handshake. On a LAN, the neighbour's beacon would have announced the restart.
    if is_suspect && !peer.lan_presence.is_on_lan()
        || peer.sessions.needs_handshake(now, is_link_busy)
    {
        let handshake_endpoints = if alternative_path_endpoints.is_empty() {
            std::slice::from_ref(&active_endpoint)
        } else {
            &alternative_path_endpoints
        };
        establishment::initiate_handshake_if_due(peer, handshake_endpoints, link_context);
    }
    if became_suspect {
        peer.update_neighbour_entry(link_context);
        link_context
            .link_output
            .emit_event(LinkEvent::Suspect(peer.node_id));
        link_context.link_output.mark_links_changed();
    }
}

fn poll_connect_backoff(peer: &mut Peer, link_context: &mut LinkContext<'_>) {
    match peer
        .connect_backoff
        .poll_connect_action(link_context.now, link_context.rng)
    {
        None => {}
        Some(LinkConnectAction::Abort) => {
            peer.lan_presence.clear_last_beacon();
            peer.candidate_paths.unbind_on_link_paths();
            peer.candidate_paths.clear_probes();
            link_context.link_output.request_backbone_recomputation();
        }
        // If a session exists, three attempts in four are probes, which are much cheaper than
        // handshakes.
        Some(LinkConnectAction::Attempt(attempt_count))
            if peer.sessions.has_usable_session() && attempt_count % 4 != 3 =>
        {
            for candidate_endpoint in link_context
                .underlay_network
                .expand_paths(&peer.candidate_paths.list_endpoints())
            {
                hello::send_probe(peer, candidate_endpoint, None, link_context);
            }
        }
        Some(LinkConnectAction::Attempt(_))
            if peer.sessions.is_awaiting_kem_exchange(link_context.now) => {}
        Some(LinkConnectAction::Attempt(_)) => establishment::initiate_handshake(
            peer,
            &peer.candidate_paths.list_endpoints(),
            link_context,
        ),
    }
}
