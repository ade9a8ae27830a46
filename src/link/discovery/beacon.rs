//! Discovers members on the LANs to which the host is attached.
//!
//! A beacon is encrypted with a key derived from the mesh key and is bound to its source address,
//! so a non-member can neither read it nor replay it from another address. Beacons are frequent
//! only while the topology is changing.

use std::net::{IpAddr, SocketAddr};

use super::recovery::MeshKeyRecovery;
use crate::crypto::{envelope, sample_jitter};
use crate::drop::DropReason;
use crate::link::context::LinkContext;
use crate::link::path::endpoint::Endpoint;
use crate::link::path::underlay::get_lan_broadcast_endpoints;
use crate::link::peer::Peer;
use crate::link::peers::PeerTable;
use crate::link::session::establishment;
use crate::link::session::mesh_keys::MeshKeyId;
use crate::link::session::revocation_notice::send_revocation_notice;
use crate::roster::Roster;
use crate::time::{BackoffTimer, Duration, Instant, RateLimit, TokenBucket, millis, seconds};
use crate::wire::bytes::WireWriter;
use crate::wire::frame::FrameType;
use crate::wire::link_setup::Beacon;

/// The minimum time between the previous beacon and one that a presence query triggers.
const MIN_ANNOUNCEMENT_INTERVAL: Duration = millis(500);
const BEACON_INTERVAL_RANGE: std::ops::RangeInclusive<Duration> = millis(250)..=seconds(40);
/// How long beacons are sent at the fast interval after a link goes up or down, since the node may
/// be moving.
const FAST_BEACON_DURATION: Duration = seconds(20);
const FAST_BEACON_INTERVAL: Duration = seconds(1);
/// How long beacons are sent at the minimum interval after a route discovery has failed among moving
/// nodes. Traffic is lost from the moment at which a path exists until its new link is discovered.
const URGENT_BEACON_DURATION: Duration = seconds(5);
/// Minimum time between the previous beacon and a triggered (unscheduled) one.
const MIN_TRIGGERED_BEACON_INTERVAL: Duration = millis(500);
/// Number of initial beacons on a new LAN that request a response.
const SOLICITING_BEACON_COUNT: u8 = 2;
/// Rate limit on connection attempts to nodes that are not yet in the roster.
const UNKNOWN_NODE_CONNECT_RATE: RateLimit = RateLimit {
    per_second: 1,
    burst_size: 3,
};
/// Rate limit, across all members, on the handshakes and probes triggered by beacons that report a
/// restart or a new address. A member that has really restarted or moved also initiates contact
/// itself.
const BEACON_TRIGGERED_CONTACT_RATE: RateLimit = RateLimit {
    per_second: 20,
    burst_size: 100,
};

#[derive(Default)]
pub struct BeaconDiscovery {
    beacon_timer: BackoffTimer,
    /// When to send a triggered (unscheduled) beacon, which does not affect the interval of
    /// `beacon_timer`.
    triggered_beacon_at: Option<Instant>,
    last_sent_at: Instant,
    fast_interval_until: Instant,
    urgent_interval_until: Instant,
    /// Until when a link that has come up or failed suggests that nodes are moving.
    movement_suspected_until: Instant,
    remaining_solicitation_count: u8,
    unknown_node_limiter: TokenBucket,
    triggered_contact_limiter: TokenBucket,
}

impl BeaconDiscovery {
    pub fn wake_at(&self) -> Instant {
        self.beacon_timer
            .deadline
            .min(self.triggered_beacon_at.unwrap_or(Instant::NEVER))
    }

    /// Restarts the beacon timer and solicits responses, because the host may be on a new LAN.
    pub fn restart_discovery(&mut self, now: Instant) {
        self.remaining_solicitation_count = SOLICITING_BEACON_COUNT;
        self.beacon_timer.reset_backoff(now);
    }

    pub fn start_fast_beaconing(&mut self, link_context: &mut LinkContext<'_>) {
        self.fast_interval_until = link_context.now + FAST_BEACON_DURATION;
        let next_beacon_at = link_context
            .now
            .max(self.last_sent_at + FAST_BEACON_INTERVAL)
            + sample_jitter(link_context.rng, millis(100));
        self.beacon_timer.deadline.set_if_earlier(next_beacon_at);
    }

    pub fn record_link_change(&mut self, link_context: &mut LinkContext<'_>) {
        self.movement_suspected_until = link_context.now + FAST_BEACON_DURATION;
        self.start_fast_beaconing(link_context);
    }

    /// Speeds up beacons after a route discovery has failed. A radio channel has no airtime for the
    /// minimum interval.
    pub fn record_route_discovery_failure(&mut self, link_context: &mut LinkContext<'_>) {
        self.start_fast_beaconing(link_context);
        let has_radio =
            (link_context.underlay_network.host_addresses().iter()).any(|address| address.is_radio);
        if link_context.now < self.movement_suspected_until && !has_radio {
            self.urgent_interval_until = link_context.now + URGENT_BEACON_DURATION;
            let next_beacon_at = link_context
                .now
                .max(self.last_sent_at + *BEACON_INTERVAL_RANGE.start());
            (self.beacon_timer.deadline)
                .set_if_earlier(next_beacon_at + sample_jitter(link_context.rng, millis(50)));
        }
    }

    /// Schedules a beacon for a presence query, unless one has just been sent.
    pub fn announce_presence(&mut self, is_solicitation: bool, link_context: &mut LinkContext<'_>) {
        if link_context.now >= self.last_sent_at + MIN_ANNOUNCEMENT_INTERVAL {
            self.remaining_solicitation_count =
                (self.remaining_solicitation_count).max(is_solicitation.into());
            self.schedule_triggered_beacon(link_context);
        }
    }

    /// Schedules one additional beacon as soon as `MIN_TRIGGERED_BEACON_INTERVAL` permits.
    pub fn schedule_triggered_beacon(&mut self, link_context: &mut LinkContext<'_>) {
        let send_at = link_context
            .now
            .max(self.last_sent_at + MIN_TRIGGERED_BEACON_INTERVAL)
            + sample_jitter(link_context.rng, millis(50));
        self.triggered_beacon_at.get_or_insert(send_at);
        link_context.link_output.schedule_wakeup(self.wake_at());
    }

    pub fn send_due_beacon(
        &mut self,
        mesh_key_recovery: &mut MeshKeyRecovery,
        link_context: &mut LinkContext<'_>,
    ) {
        let now = link_context.now;
        let max_beacon_interval = if now < self.urgent_interval_until {
            *BEACON_INTERVAL_RANGE.start()
        } else if now < self.fast_interval_until {
            FAST_BEACON_INTERVAL
        } else {
            *BEACON_INTERVAL_RANGE.end()
        };
        if self
            .beacon_timer
            .fire_if_expired(now, *BEACON_INTERVAL_RANGE.start()..=max_beacon_interval)
        {
            self.beacon_timer.deadline += sample_jitter(
                link_context.rng,
                self.beacon_timer.deadline.duration_since(now) / 8,
            );
        } else if self.triggered_beacon_at.is_none_or(|send_at| send_at > now) {
            return;
        }
        self.triggered_beacon_at = None;
        self.last_sent_at = now;
        let beacon = Beacon {
            sender_id: link_context.local_profile.node_id(),
            sender_process_epoch: link_context.local_profile.process_epoch(),
            beacon_counter: link_context.local_profile.next_message_counter(),
            is_solicitation: self.remaining_solicitation_count > 0,
            interval_seconds: self
                .beacon_timer
                .deadline
                .duration_since(now)
                .as_secs_f64()
                .ceil() as u8,
            roster_digest: link_context.local_profile.roster_digest().xor_digest,
            anchor_node_ids: link_context.local_profile.backbone_anchor_ids().to_vec(),
        };
        self.remaining_solicitation_count = self.remaining_solicitation_count.saturating_sub(1);
        if !link_context.link_settings.beacons_enabled {
            return;
        }
        let plaintext = beacon.to_bytes();
        let broadcast_endpoints =
            get_lan_broadcast_endpoints(link_context.underlay_network.host_addresses());
        let beacon_key = &link_context
            .handshaker
            .get_mesh_keys()
            .get_sending_keys()
            .beacon_key;
        for &broadcast_endpoint in &broadcast_endpoints {
            let source_address_associated_data = encode_source_socket_address(
                broadcast_endpoint
                    .local_ip
                    .expect("a LAN endpoint has a source"),
                link_context.underlay_network.listen_port(),
            );
            let datagram = envelope::encrypt_envelope(
                FrameType::Beacon,
                &**beacon_key,
                &source_address_associated_data,
                &plaintext,
                link_context.rng,
            );
            link_context
                .link_output
                .datagram_outbox
                .push_datagram(broadcast_endpoint, &datagram);
        }
        mesh_key_recovery.send_recovery_probe(&broadcast_endpoints, link_context);
    }

    pub fn handle_beacon(
        &mut self,
        peer_table: &mut PeerTable,
        source_endpoint: Endpoint,
        datagram: &[u8],
        roster: &Roster,
        mesh_key_recovery: &mut MeshKeyRecovery,
        link_context: &mut LinkContext<'_>,
    ) -> Result<(), DropReason> {
        let source_ip = source_endpoint.remote_address.ip();
        let source_address_associated_data =
            encode_source_socket_address(source_ip, source_endpoint.remote_address.port());
        let mesh_keys = link_context.handshaker.get_mesh_keys();
        let Some((mesh_key_id, plaintext)) =
            mesh_keys.open_envelope(&source_address_associated_data, datagram)
        else {
            mesh_key_recovery.prepare_recovery_probe(
                peer_table,
                source_endpoint,
                roster,
                link_context,
            );
            return Err(DropReason::Stranger);
        };
        let is_sending_key = mesh_key_id == mesh_keys.get_sending_keys().mesh_key_id;
        let beacon = Beacon::parse(&plaintext)?;
        if beacon.sender_id == link_context.local_profile.node_id() {
            if beacon.sender_process_epoch != link_context.local_profile.process_epoch()
                && !link_context.underlay_network.is_local_address(source_ip)
            {
                link_context
                    .local_profile
                    .record_duplicate_identity(link_context.now);
            }
            return Ok(());
        }
        let reply_endpoint = link_context.underlay_network.get_reply_path(Endpoint {
            local_ip: None,
            ..source_endpoint
        });
        if !link_context.link_settings.beacons_enabled
            || !link_context.underlay_network.is_lan_path(reply_endpoint)
        {
            return Err(DropReason::Misdelivered);
        }
        if roster.get_active_member(beacon.sender_id).is_some() {
            return self.handle_member_beacon(
                peer_table.get_or_insert(beacon.sender_id),
                reply_endpoint,
                beacon,
                mesh_key_id,
                link_context,
            );
        }
        if roster
            .get_current_or_former_member(beacon.sender_id)
            .is_some()
        {
            // The beacon is unsigned and so may be forged, but only the revoked node can decrypt
            // the revocation notice.
            let beacon_epoch_and_counter =
                Some((beacon.sender_process_epoch, beacon.beacon_counter));
            send_revocation_notice(
                reply_endpoint,
                beacon.sender_id,
                beacon_epoch_and_counter,
                &[],
                roster,
                link_context,
            );
        }
        // A former member could forge a beacon under an older mesh key, and could then decrypt a
        // handshake initiation sent under that key.
        if !is_sending_key {
            return Err(DropReason::NotAMember);
        }
        // The sender's enrolment has not reached this node's roster yet. Its handshake will carry
        // the proof of membership.
        if self
            .unknown_node_limiter
            .try_take_token(link_context.now, UNKNOWN_NODE_CONNECT_RATE)
        {
            establishment::dial_endpoint(reply_endpoint, link_context);
            // A sender in another subnet can reply only after it has received this node's beacon.
            if reply_endpoint.on_link && beacon.is_solicitation {
                self.schedule_triggered_beacon(link_context);
            }
        }
        Ok(())
    }

    fn handle_member_beacon(
        &mut self,
        peer: &mut Peer,
        reply_endpoint: Endpoint,
        beacon: Beacon,
        mesh_key_id: MeshKeyId,
        link_context: &mut LinkContext<'_>,
    ) -> Result<(), DropReason> {
        let now = link_context.now;
        let latest_beacon_counter = peer
            .lan_presence
            .get_beacon_counter(beacon.sender_process_epoch);
        if latest_beacon_counter
            .is_some_and(|latest_beacon_counter| beacon.beacon_counter < latest_beacon_counter)
            || peer
                .epoch_history
                .is_superseded(beacon.sender_process_epoch)
        {
            return Err(DropReason::Replay);
        }
        let is_new_path = peer.candidate_paths.learn_path(reply_endpoint);
        // A beacon with the same counter arrives once for each interface and address family.
        if latest_beacon_counter == Some(beacon.beacon_counter) {
            return Ok(());
        }
        let has_restarted = peer
            .remote_process_epoch()
            .is_some_and(|known_process_epoch| known_process_epoch != beacon.sender_process_epoch);
        let solicits_response = beacon.is_solicitation;
        let presence_changed = !peer.lan_presence.is_in_beacon_range(now)
            || peer.lan_presence.lowest_neighbour_ids() != beacon.anchor_node_ids;
        peer.lan_presence.record_beacon(now, beacon, mesh_key_id);
        if let Some(link) = &mut peer.link {
            link.liveness.record_received_traffic(now, 0);
            peer.schedule_wakeup_by(peer.lan_presence.beacon_overdue_at(), link_context);
        } else if presence_changed {
            link_context.link_output.request_backbone_recomputation();
        }

        let needs_handshake =
            has_restarted && (peer.link.is_some() || peer.connect_backoff.is_connecting());
        if needs_handshake || is_new_path && peer.link.is_some() {
            if !(peer.lan_presence.check_reaction_rate_limit(now)
                && self
                    .triggered_contact_limiter
                    .try_take_token(now, BEACON_TRIGGERED_CONTACT_RATE))
            {
                return Err(DropReason::RateLimited);
            }
            if needs_handshake {
                establishment::initiate_handshake(peer, &[reply_endpoint], link_context);
            } else {
                peer.probe_link_now(link_context);
            }
        }
        if solicits_response {
            self.schedule_triggered_beacon(link_context);
        }
        Ok(())
    }
}

fn encode_source_socket_address(address: IpAddr, port: u16) -> Vec<u8> {
    let mut bytes = Vec::new();
    bytes.put_socket_address(SocketAddr::new(address, port));
    bytes
}
