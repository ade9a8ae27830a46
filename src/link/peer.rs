//! The link layer's state for one peer, and the life cycle of the link to that peer.

use std::net::SocketAddr;

use super::context::LinkContext;
use super::data::sender::QueuedFrameHeader;
use super::discovery::connect_backoff::{
    ConnectBackoff, INITIAL_CONNECT_TIMEOUT, RECONNECT_TIMEOUT,
};
use super::discovery::presence::PeerLanPresence;
use super::event::{LinkEvent, ResequencedFrame, UndeliveredFrame};
use super::neighbours::{LinkMeasurement, NeighbourLinkInfo};
use super::path::candidates::CandidatePaths;
use super::path::cost::{self, HOP_COST};
use super::path::egress::{clear_stale_path_source, expand_path_per_interface};
use super::path::endpoint::Endpoint;
use super::path::estimator::{PathEstimator, UnusedPathEstimators};
use super::path::link::Link;
use super::radio::pacing::RadioPacer;
use super::session::epochs::PeerEpochHistory;
use super::session::keys;
use super::session::sessions::{EncryptedSession, PeerSessions, RemoteSessionParams};
use crate::crypto::noise::HandshakeRole;
use crate::drop::DropReason;
use crate::roster::Roster;
use crate::time::{Duration, Instant, seconds};
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;
use crate::wire::frame::{FrameType, RouteHeader};
use crate::wire::routing::QosClass;

/// If a frame was received from a peer within this time, a handshake from an earlier epoch (process
/// incarnation) of that peer indicates a duplicate identity, and is rejected.
const DUPLICATE_IDENTITY_REJECT_WINDOW: Duration = seconds(70);
/// How long a peer that has left the roster without being revoked is still dialled. It may be the
/// only node that can deliver the record that restores its membership.
const LAPSED_MEMBER_GRACE_PERIOD: Duration = seconds(3600);

pub struct Peer {
    pub node_id: NodeId,
    pub epoch_history: PeerEpochHistory,
    pub sessions: PeerSessions,
    pub candidate_paths: CandidatePaths,
    pub unused_estimators: UnusedPathEstimators,
    pub lan_presence: PeerLanPresence,
    pub connect_backoff: ConnectBackoff,
    pub link: Option<Box<Link>>,
    /// Whether the peer's first connection came from outside the LAN before the local node knew any
    /// address for the peer. If so, the local node had opened no NAT mapping or firewall state for
    /// that connection.
    pub connected_unsolicited: bool,
    /// The peer's epoch (process incarnation) to which the sessions belong.
    process_epoch: Option<u64>,
    /// The peer's features as of its latest handshake, or `None` if there has been no handshake.
    features: Option<FeatureSet>,
    /// The time at which the peer's latest handshake was rejected because it lacked a required
    /// feature. A successful handshake clears this field.
    handshake_rejected_at: Option<Instant>,
    /// The peer's last known or reported underlay address. The address is persisted, so that the
    /// peer can be dialled after a restart.
    last_known_address: Option<SocketAddr>,
    /// Whether `last_known_address` was reported by another member and this node has had no link to
    /// that address.
    is_address_unverified: bool,
    /// When the peer's identity was last detected on two machines at once.
    duplicate_identity_seen_at: Option<Instant>,
    /// When a frame was last received from the peer on a link that no longer exists.
    former_link_received_at: Option<Instant>,
    /// One more than the highest nonce counter of any frame received from the peer while no link
    /// existed.
    next_unlinked_nonce_counter: u64,
    /// The time until which the peer is still dialled after it has left the roster without being
    /// revoked itself. `None` for an active member.
    lapsed_member_dial_until: Option<Instant>,
    /// A copy of the peer's deadline in the timer heap, which saves a lookup for each packet.
    wake_at: Instant,
}

impl Peer {
    pub fn new(node_id: NodeId, initial_nonce_counter: u64) -> Self {
        Self {
            node_id,
            epoch_history: PeerEpochHistory::default(),
            sessions: PeerSessions::with_initial_counter(initial_nonce_counter),
            candidate_paths: CandidatePaths::default(),
            unused_estimators: UnusedPathEstimators::default(),
            lan_presence: PeerLanPresence::default(),
            connect_backoff: ConnectBackoff::default(),
            link: None,
            connected_unsolicited: false,
            process_epoch: None,
            features: None,
            handshake_rejected_at: None,
            last_known_address: None,
            is_address_unverified: false,
            duplicate_identity_seen_at: None,
            former_link_received_at: None,
            next_unlinked_nonce_counter: 0,
            lapsed_member_dial_until: None,
            wake_at: Instant::NEVER,
        }
    }

    pub fn restore_persisted_state(
        &mut self,
        last_known_address: Option<SocketAddr>,
        epoch_history: PeerEpochHistory,
        features: Option<FeatureSet>,
    ) {
        self.last_known_address = last_known_address;
        self.epoch_history = epoch_history;
        self.features = features;
    }

    pub fn remote_process_epoch(&self) -> Option<u64> {
        self.process_epoch
    }

    pub fn features(&self) -> Option<FeatureSet> {
        self.features
    }

    pub fn has_feature(&self, required_feature: FeatureSet) -> bool {
        self.features
            .is_some_and(|features| features.contains(required_feature))
    }

    pub fn handshake_rejected_at(&self) -> Option<Instant> {
        self.handshake_rejected_at
    }

    /// Returns an error if the `features` of an authenticated handshake lack a feature that the
    /// network requires.
    pub fn check_features(
        &mut self,
        now: Instant,
        features: FeatureSet,
        roster: &Roster,
    ) -> Result<(), DropReason> {
        if roster.get_missing_features(features).is_empty() {
            return Ok(());
        }
        if !self.has_healthy_link() {
            self.features = Some(features);
            self.handshake_rejected_at = Some(now);
        }
        Err(DropReason::MissingFeature)
    }

    /// Ends the sessions that were made before the network required a feature that the peer lacks.
    pub fn enforce_required_features(
        &mut self,
        roster: &Roster,
        link_context: &mut LinkContext<'_>,
    ) {
        let lacks_required_features = |features| !roster.get_missing_features(features).is_empty();
        if self
            .sessions
            .list_remote_features()
            .any(lacks_required_features)
        {
            self.disconnect(link_context);
        }
    }

    pub fn last_known_address(&self) -> Option<SocketAddr> {
        self.last_known_address
    }

    /// Returns the IP address at which this node last had a UDP link to the peer.
    pub fn verified_ip(&self) -> Option<std::net::IpAddr> {
        let address = self
            .last_known_address
            .filter(|_| !self.is_address_unverified)?;
        Some(address.ip().to_canonical())
    }

    pub fn duplicate_identity_seen_at(&self) -> Option<Instant> {
        self.duplicate_identity_seen_at
    }

    pub fn lapsed_member_grace_deadline(&self) -> Option<Instant> {
        self.lapsed_member_dial_until
    }

    pub fn last_received_at(&self) -> Option<Instant> {
        let link_received_at = self
            .link
            .as_ref()
            .map(|link| link.liveness.last_received_at);
        link_received_at
            .max(self.former_link_received_at)
            .max(self.lan_presence.last_beacon_at())
    }

    pub fn has_healthy_link(&self) -> bool {
        self.link.as_ref().is_some_and(|link| !link.is_suspect())
    }

    pub fn pacer_mut(&mut self) -> Option<&mut RadioPacer> {
        self.link
            .as_mut()?
            .frame_sender
            .transmission_discipline
            .pacer_mut()
    }

    /// Makes the peer's timer expire no later than `deadline`.
    pub fn schedule_wakeup_by(&mut self, deadline: Instant, link_context: &mut LinkContext<'_>) {
        if deadline < self.wake_at {
            self.wake_at = deadline;
            link_context
                .link_output
                .peer_timers
                .set_deadline(self.node_id, deadline);
        }
        link_context.link_output.schedule_wakeup(deadline);
    }

    /// Sets the peer's next deadline after its timers have run. `session_expiry` is when its next
    /// session expires.
    pub fn reset_deadline(&mut self, session_expiry: Instant, link_context: &mut LinkContext<'_>) {
        let link_timer_deadline = self.link.as_ref().map(|link| {
            link.next_deadline()
                .min(self.lan_presence.beacon_overdue_at())
        });
        self.wake_at = session_expiry
            .min(link_timer_deadline.unwrap_or(Instant::NEVER))
            .min(self.connect_backoff.wake_at())
            .min(self.sessions.get_kem_exchange_deadline());
        link_context
            .link_output
            .peer_timers
            .set_deadline(self.node_id, self.wake_at);
    }

    pub fn add_session(&mut self, session: EncryptedSession, link_context: &mut LinkContext<'_>) {
        link_context
            .handshaker
            .assign_session_index(session.local_session_index(), self.node_id);
        if let Some(evicted_session_index) = self.sessions.add_session(session) {
            link_context
                .handshaker
                .release_session_index(evicted_session_index);
        }
        self.schedule_wakeup_by(link_context.now, link_context);
    }

    /// Confirms the session `session_index` after the peer has proved that it is live and has the
    /// session's keys. `handshake_role` is the local node's handshake role.
    pub fn confirm_session(
        &mut self,
        session_index: u32,
        remote_params: RemoteSessionParams,
        handshake_role: HandshakeRole,
        link_context: &mut LinkContext<'_>,
    ) {
        self.epoch_history
            .mark_most_recent(remote_params.process_epoch);
        if self
            .process_epoch
            .replace(remote_params.process_epoch)
            .is_some_and(|previous_process_epoch| {
                previous_process_epoch != remote_params.process_epoch
            })
        {
            // The peer has restarted and lost the routes that it advertised, so every route through
            // it must be removed before the link is used.
            self.take_link_down(link_context);
            self.sessions.handle_peer_restart(
                remote_params.process_epoch,
                |released_session_index| {
                    link_context
                        .handshaker
                        .release_session_index(released_session_index)
                },
            );
            self.next_unlinked_nonce_counter = 0;
        }
        if self.features.replace(remote_params.features) != Some(remote_params.features) {
            link_context
                .link_output
                .emit_event(LinkEvent::PersistedPeersChanged);
        }
        self.sessions
            .confirm_session(link_context.now, session_index, handshake_role);
        self.handshake_rejected_at = None;
        if !self.sessions.is_hybrid_session(session_index) {
            link_context
                .handshaker
                .increment_completed_handshake_count();
        }
        link_context
            .link_output
            .emit_event(LinkEvent::SessionReady(self.node_id));
        self.schedule_wakeup_by(link_context.now, link_context);
    }

    /// Rejects an earlier `process_epoch` while the peer's current epoch is live, because the
    /// identity is then running on two machines.
    pub fn reject_duplicate_identity(
        &mut self,
        now: Instant,
        process_epoch: u64,
    ) -> Result<(), DropReason> {
        let has_recent_reception = |link: &Link| {
            now.duration_since(link.liveness.last_received_at) < DUPLICATE_IDENTITY_REJECT_WINDOW
        };
        let has_recent_healthy_link =
            self.has_healthy_link() && self.link.as_deref().is_some_and(has_recent_reception);
        if has_recent_healthy_link
            && self.process_epoch != Some(process_epoch)
            && self.epoch_history.is_superseded(process_epoch)
        {
            self.duplicate_identity_seen_at = Some(now);
            return Err(DropReason::Duplicate);
        }
        Ok(())
    }

    /// Returns the endpoint for replies to a datagram from this peer.
    pub fn get_reply_path(
        &self,
        arrival_path: Endpoint,
        link_context: &LinkContext<'_>,
    ) -> Endpoint {
        let is_on_link = match &self.link {
            Some(link) if link.active_endpoint.is_same_path(arrival_path) => {
                link.active_endpoint.on_link
            }
            _ => self.candidate_paths.is_on_link(arrival_path),
        };
        link_context.underlay_network.get_reply_path(Endpoint {
            on_link: is_on_link,
            ..arrival_path
        })
    }

    /// Returns a path through the router as an alternative to the on-link `path_endpoint`, or
    /// `None` if a link already exists. A host may refuse ARP requests from another subnet, so
    /// replies are sent over both paths until a link exists.
    pub fn get_endpoint_via_router(
        &self,
        path_endpoint: Endpoint,
        link_context: &LinkContext<'_>,
    ) -> Option<Endpoint> {
        if !path_endpoint.on_link || self.link.is_some() {
            return None;
        }
        let mut expanded_endpoints = expand_path_per_interface(
            link_context.underlay_network.host_addresses(),
            path_endpoint,
        )
        .into_iter();
        expanded_endpoints.find(|candidate_endpoint| !candidate_endpoint.on_link)
    }

    /// Tries to connect over every known path for `connect_timeout`, unless a link already exists.
    pub fn start_connecting(
        &mut self,
        connect_timeout: Duration,
        link_context: &mut LinkContext<'_>,
    ) {
        if self.link.is_none() && !self.candidate_paths.is_empty() {
            self.connect_backoff
                .start_connecting(link_context.now, connect_timeout);
            self.schedule_wakeup_by(link_context.now, link_context);
        }
    }

    /// Like [`start_connecting`](Self::start_connecting), but does not reset the back-off of an
    /// attempt in progress.
    pub fn ensure_connecting(&mut self, link_context: &mut LinkContext<'_>) {
        if !self.connect_backoff.is_connecting() {
            self.start_connecting(INITIAL_CONNECT_TIMEOUT, link_context);
        }
    }

    /// Starts connecting but skips the first attempt, because a probe has just been sent. Later
    /// attempts cover the loss of that probe.
    pub fn start_connecting_after_probe(&mut self, link_context: &mut LinkContext<'_>) {
        self.start_connecting(INITIAL_CONNECT_TIMEOUT, link_context);
        self.connect_backoff
            .postpone_connect_attempt(link_context.now);
    }

    /// Handles a frame that is received from the peer while no link exists. A connection attempt
    /// starts only if `nonce_counter` shows that the frame is not a replay.
    pub fn connect_to_sender(
        &mut self,
        arrival_path: Endpoint,
        nonce_counter: u64,
        link_context: &mut LinkContext<'_>,
    ) {
        if nonce_counter
            >= self
                .next_unlinked_nonce_counter
                .max(self.sessions.next_expected_counter())
        {
            self.next_unlinked_nonce_counter = nonce_counter.saturating_add(1);
            self.candidate_paths
                .learn_path(self.get_reply_path(arrival_path, link_context));
            self.ensure_connecting(link_context);
        }
    }

    pub fn probe_link_now(&mut self, link_context: &mut LinkContext<'_>) {
        if let Some(link) = &mut self.link {
            link.liveness.schedule_immediate_probe(link_context.now);
            link.schedule_hello_status(link_context.now);
            self.schedule_wakeup_by(link_context.now, link_context);
        }
    }

    pub fn measure_path_mtu(&mut self, link_context: &mut LinkContext<'_>) {
        if let Some(deadline) = self
            .link
            .as_mut()
            .map(|link| link.path_mtu.restart_mtu_search(link_context.now))
        {
            self.schedule_wakeup_by(deadline, link_context);
        }
    }

    /// Records the loss of a frame to or from this neighbour.
    pub fn record_frame_loss(&self, link_context: &mut LinkContext<'_>) {
        let is_on_radio = self.link.as_ref().is_some_and(|link| {
            link_context
                .underlay_network
                .find_radio_interface_address(link.active_endpoint)
                .is_some()
        });
        if is_on_radio && link_context.radio_channel.record_loss(link_context.now) {
            link_context.link_output.request_backbone_recomputation();
        }
    }

    /// Enables or disables the link's congestion control, given a probe's `rtt`. Returns whether
    /// the state changed.
    pub fn update_congestion_control(
        &mut self,
        rtt: Duration,
        link_context: &mut LinkContext<'_>,
    ) -> bool {
        let is_congestion_control_allowed = link_context.link_settings.congestion_control_enabled
            && link_context.link_settings.retransmission_enabled;
        let Some(link) = &mut self.link else {
            return false;
        };
        // A stream transport has its own congestion control, and a radio link uses its pacer
        // instead.
        let is_on_radio = link_context
            .underlay_network
            .find_radio_interface_address(link.active_endpoint)
            .is_some();
        if is_congestion_control_allowed
            && !link.active_endpoint.transport_kind.is_reliable()
            && !is_on_radio
        {
            let base_rtt = link.base_rtt();
            return link
                .frame_sender
                .update_congestion_control(link_context.now, rtt, base_rtt);
        }
        let was_congestion_controlled = link
            .frame_sender
            .disable_congestion_control(link.active_endpoint);
        if was_congestion_controlled && is_on_radio {
            // The radio scheduler runs when the set of links that carry floods is recomputed, and
            // may now enable pacing on this link.
            link_context.link_output.request_backbone_recomputation();
        }
        was_congestion_controlled
    }

    /// Emits the buffered out-of-order frames whose predecessors have arrived or whose deadline has
    /// passed.
    pub fn release_resequenced_frames(&mut self, link_context: &mut LinkContext<'_>) {
        let Some(link) = self
            .link
            .as_mut()
            .filter(|link| !link.frame_resequencer.is_empty())
        else {
            return;
        };
        let first_missing_counter = match self.sessions.received_counter_window() {
            Some(replay_window) if link.ack_tracker.is_congestion_controlled() => {
                link.ack_tracker.find_first_missing_counter(replay_window)
            }
            _ => u64::MAX,
        };
        while let Some(frame_bytes) = link
            .frame_resequencer
            .pop_ready_frame(link_context.now, first_missing_counter)
        {
            link_context
                .link_output
                .emit_event(LinkEvent::Resequenced(ResequencedFrame {
                    neighbour_id: self.node_id,
                    bytes: frame_bytes,
                }));
        }
    }

    /// Schedules the peer's timer for when its pacer may next send.
    pub fn schedule_pacer_wakeup(&mut self, link_context: &mut LinkContext<'_>) {
        if let Some(deadline) = self.pacer_mut().map(|radio_pacer| radio_pacer.wake_at()) {
            self.schedule_wakeup_by(
                deadline.max(link_context.radio_channel.busy_until()),
                link_context,
            );
        }
    }

    /// Creates the link after a probe response has shown that `path_endpoint` works in both
    /// directions.
    pub fn bring_link_up(
        &mut self,
        path_endpoint: Endpoint,
        rtt: Duration,
        link_context: &mut LinkContext<'_>,
    ) {
        let mut path_estimator = (self
            .unused_estimators
            .remove(link_context.underlay_network.get_path_key(path_endpoint)))
        .unwrap_or_else(|| PathEstimator::new(link_context.now, rtt));
        path_estimator.reset_rtt(link_context.now, rtt);
        self.link = Some(Box::new(Link::new(
            link_context.now,
            path_endpoint,
            path_estimator,
            !link_context.local_profile.is_dense_network(),
        )));
        self.connect_backoff.stop_connecting();
        self.store_address(path_endpoint, link_context);
        self.update_neighbour_entry(link_context);
        link_context
            .link_output
            .emit_event(LinkEvent::Up(self.node_id));
        link_context.link_output.mark_links_changed();
    }

    /// Stores the remote address of `path_endpoint` as the last known address. A WebSocket's
    /// address is not stored, because the roster or the config has it.
    pub fn store_address(&mut self, path_endpoint: Endpoint, link_context: &mut LinkContext<'_>) {
        if path_endpoint.is_stream() {
            return;
        }
        let was_address_unverified = std::mem::take(&mut self.is_address_unverified);
        if self
            .last_known_address
            .replace(path_endpoint.remote_address)
            != Some(path_endpoint.remote_address)
            || was_address_unverified
        {
            link_context
                .link_output
                .emit_event(LinkEvent::PersistedPeersChanged);
        }
    }

    /// Stores an unverified `address` that another member has reported.
    pub fn store_unverified_address(
        &mut self,
        address: SocketAddr,
        link_context: &mut LinkContext<'_>,
    ) {
        self.store_address(address.into(), link_context);
        self.is_address_unverified = true;
    }

    /// Takes down a failed link and starts reconnecting.
    pub fn handle_link_failure(&mut self, link_context: &mut LinkContext<'_>) {
        let was_backbone_link = self.link.as_ref().is_some_and(|link| link.is_in_backbone());
        self.take_link_down(link_context);
        self.connect_backoff.reset_backoff();
        // On a LAN, the peer's beacons will show when it is reachable again.
        if !self.lan_presence.is_on_lan() {
            self.start_connecting(
                if was_backbone_link {
                    RECONNECT_TIMEOUT
                } else {
                    INITIAL_CONNECT_TIMEOUT
                },
                link_context,
            );
        }
        self.lan_presence.clear_last_beacon();
        self.candidate_paths.unbind_on_link_paths();
        link_context.link_output.mark_links_changed();
    }

    pub fn take_link_down(&mut self, link_context: &mut LinkContext<'_>) {
        let unacknowledged_frames = self.take_frames_for_rerouting(|_| true, link_context);
        self.remove_link(unacknowledged_frames, link_context);
    }

    /// Takes the link down after the peer has closed it with a final ack. The frames that remain
    /// unacknowledged have not arrived, so they can be encrypted again without risk of duplicates
    /// and delivered after the peer restarts.
    pub fn take_link_down_after_final_ack(&mut self, link_context: &mut LinkContext<'_>) {
        let undelivered_frames = self.take_undelivered_frames(|_| true, false, link_context);
        self.remove_link(undelivered_frames, link_context);
    }

    fn remove_link(
        &mut self,
        unacknowledged_frames: Vec<UndeliveredFrame>,
        link_context: &mut LinkContext<'_>,
    ) {
        self.former_link_received_at = self.last_received_at();
        if let Some(mut link) = self.link.take() {
            link.frame_sender
                .discard_all_frames(&mut link_context.link_output.buffer_pool);
            while let Some(frame_bytes) = link
                .frame_resequencer
                .pop_ready_frame(link_context.now, u64::MAX)
            {
                link_context
                    .link_output
                    .emit_event(LinkEvent::Resequenced(ResequencedFrame {
                        neighbour_id: self.node_id,
                        bytes: frame_bytes,
                    }));
            }
            self.candidate_paths.clear_probes();
            if link.estimator.get_loss_rate() > 0.0
                || link.estimator.last_probe_train_at().is_some()
            {
                let path_key = link_context
                    .underlay_network
                    .get_path_key(link.active_endpoint);
                self.unused_estimators.insert(path_key, link.estimator);
            }
            link_context
                .link_output
                .withdraw_neighbour(self.node_id, unacknowledged_frames);
        }
    }

    /// Closes the link and every session without notifying the peer.
    pub fn disconnect(&mut self, link_context: &mut LinkContext<'_>) {
        self.take_link_down(link_context);
        self.sessions.close_all_sessions(|released_session_index| {
            link_context
                .handshaker
                .release_session_index(released_session_index)
        });
        self.connect_backoff.stop_connecting();
        self.next_unlinked_nonce_counter = 0;
    }

    /// Re-establishes the link with new session keys.
    pub fn reconnect(&mut self, link_context: &mut LinkContext<'_>) {
        let should_reconnect = self.link.is_some() || self.connect_backoff.is_connecting();
        self.disconnect(link_context);
        if should_reconnect {
            self.start_connecting(RECONNECT_TIMEOUT, link_context);
        }
    }

    pub fn set_is_member(&mut self, is_roster_member: bool, link_context: &mut LinkContext<'_>) {
        if is_roster_member && self.lapsed_member_dial_until.take().is_some() {
            self.start_connecting(INITIAL_CONNECT_TIMEOUT, link_context);
        } else if !is_roster_member && self.lapsed_member_dial_until.is_none() {
            self.disconnect(link_context);
            self.lan_presence.clear_last_beacon();
            self.lapsed_member_dial_until = Some(link_context.now + LAPSED_MEMBER_GRACE_PERIOD);
        }
    }

    /// Revalidates the peer's paths after the underlay network has changed.
    pub fn handle_network_change(&mut self, link_context: &mut LinkContext<'_>) {
        let clear_stale_source = |path_endpoint| {
            clear_stale_path_source(
                link_context.underlay_network.host_addresses(),
                path_endpoint,
            )
        };
        self.candidate_paths
            .update_path_endpoints(clear_stale_source);
        self.unused_estimators.clear();
        self.connected_unsolicited = false;
        self.connect_backoff.reset_backoff();
        if let Some(link) = &mut self.link {
            link.active_endpoint = clear_stale_source(link.active_endpoint);
            link.recheck_paths(link_context.now);
            self.probe_link_now(link_context);
        } else if self.connect_backoff.is_connecting() {
            self.start_connecting(INITIAL_CONNECT_TIMEOUT, link_context);
        }
    }

    /// Removes and returns the link's undelivered frames for the destinations that satisfy
    /// `is_destination_rerouted`.
    ///
    /// An unacknowledged frame may have arrived, so it keeps the counter that its destination
    /// checks for replays: a relay frame's inner frame is already encrypted end to end, and a link
    /// frame is relayed with its original encryption.
    pub fn take_frames_for_rerouting(
        &mut self,
        is_destination_rerouted: impl Fn(NodeId) -> bool,
        link_context: &mut LinkContext<'_>,
    ) -> Vec<UndeliveredFrame> {
        self.take_undelivered_frames(
            is_destination_rerouted,
            self.has_feature(FeatureSet::RELAYED_LINK_FRAMES),
            link_context,
        )
    }

    /// Removes and returns the undelivered frames for the destinations that satisfy
    /// `is_destination_rerouted`. Unless `keep_encrypted` is set, a link frame's payload is
    /// returned as plaintext, to be encrypted again.
    fn take_undelivered_frames(
        &mut self,
        is_destination_rerouted: impl Fn(NodeId) -> bool,
        keep_encrypted: bool,
        link_context: &mut LinkContext<'_>,
    ) -> Vec<UndeliveredFrame> {
        let Some(link) = &mut self.link else {
            return Vec::new();
        };
        let direct_route_header = RouteHeader::new(
            link_context.local_profile.node_id(),
            self.node_id,
            QosClass::BEST_EFFORT,
        );
        let buffer_pool = &mut link_context.link_output.buffer_pool;
        let build_undelivered_frame = |queued_frame_header, frame_bytes| match queued_frame_header {
            QueuedFrameHeader::Route(route_header) => {
                UndeliveredFrame::Relayed(route_header, frame_bytes)
            }
            QueuedFrameHeader::Payload(payload_kind) => UndeliveredFrame::Payload {
                destination_id: self.node_id,
                qos_class: QosClass::BEST_EFFORT,
                payload_kind: payload_kind.to_unordered(),
                payload_bytes: frame_bytes,
            },
        };
        let to_undelivered_frame = |mut frame: Vec<u8>| {
            if keep_encrypted && frame.first() == Some(&(FrameType::Link as u8)) {
                return Some(UndeliveredFrame::Relayed(direct_route_header, frame));
            }
            match self.sessions.decrypt_sent_frame(&mut frame)? {
                FrameType::Relay => {
                    let (route_header, inner_frame) = keys::parse_relay_frame(&mut frame).ok()?;
                    Some(build_undelivered_frame(
                        QueuedFrameHeader::Route(route_header),
                        inner_frame.to_vec(),
                    ))
                }
                _ => {
                    let (payload_kind, payload_body) =
                        keys::parse_frame_payload(&mut frame).ok()?;
                    Some(build_undelivered_frame(
                        QueuedFrameHeader::Payload(payload_kind),
                        payload_body.to_vec(),
                    ))
                }
            }
        };
        let unacked_frames = link.frame_sender.retransmit_queue.take_rerouted_frames(
            link_context.now,
            &is_destination_rerouted,
            buffer_pool,
        );
        let mut undelivered_frames: Vec<_> = unacked_frames
            .into_iter()
            .filter_map(to_undelivered_frame)
            .collect();
        let send_queue = &mut link.frame_sender.send_queue;
        for queued_frame in send_queue.take_matching(|frame| {
            frame
                .destination_and_flow
                .destination
                .is_some_and(&is_destination_rerouted)
        }) {
            undelivered_frames.push(build_undelivered_frame(
                queued_frame.header,
                buffer_pool.detach_buffer(queued_frame.bytes),
            ));
        }
        if let Some(radio_pacer) = link.frame_sender.transmission_discipline.pacer_mut() {
            undelivered_frames.extend(radio_pacer.take_rerouted_payloads(&is_destination_rerouted));
        }
        undelivered_frames
    }

    /// Returns whether the link's cost depends on measurements that are worth extra probes. A radio
    /// interface has no airtime to spare for them.
    pub fn is_surveyable(&self, link_context: &LinkContext<'_>) -> bool {
        let is_on_radio = |link: &Link| {
            link_context
                .underlay_network
                .find_radio_interface_address(link.active_endpoint)
                .is_some()
        };
        !link_context.link_settings.use_hop_count_metric
            && !self.link.as_deref().is_none_or(is_on_radio)
    }

    /// Updates this link's entry in the neighbour table that routing reads. Cost changes of at most
    /// one sixteenth are ignored.
    pub fn update_neighbour_entry(&self, link_context: &mut LinkContext<'_>) {
        let Some(link) = &self.link else { return };
        let mesh_neighbour_table = link_context.link_output.neighbours();
        let declared_bps = link_context
            .underlay_network
            .get_declared_capacity(link.active_endpoint);
        let min_link_cost = cost::compute_link_path_cost(Duration::ZERO, 0.0, declared_bps);
        let (min_cost, measured_cost) = if link_context.link_settings.use_hop_count_metric {
            (HOP_COST, HOP_COST)
        } else if link.liveness.pacing_period.is_zero() {
            (
                min_link_cost,
                link.estimator
                    .compute_cost(declared_bps, link.active_endpoint.transport_kind),
            )
        } else {
            // On a contended channel, delay and loss reflect momentary load rather than link
            // quality, so a paced link has a fixed cost.
            (min_link_cost + HOP_COST, min_link_cost + HOP_COST)
        };
        let link_cost = (mesh_neighbour_table
            .get(&self.node_id)
            .map(|neighbour_link_info| neighbour_link_info.link_cost))
        .filter(|link_cost| link_cost.abs_diff(measured_cost) <= link_cost / 16)
        .filter(|_| !link_context.link_settings.use_hop_count_metric)
        .unwrap_or(measured_cost);
        let neighbour_link_info =
            NeighbourLinkInfo {
                link_cost,
                min_cost,
                measurement: self.is_surveyable(link_context).then(|| LinkMeasurement {
                    rtt_measured_at: link.estimator.rtt_measured_at(),
                    train_measured_at: (link.estimator.last_probe_train_at())
                        .filter(|_| link.estimator.is_measured_by_probe_trains()),
                    is_carrying_bulk: link.is_carrying_bulk(link_context.now),
                }),
                rtt: link.base_rtt(),
                capacity_bps: declared_bps.unwrap_or(0),
                queueing_delay: link.liveness.rtt.saturating_sub(link.base_rtt()),
                pacing_delay: link.liveness.pacing_period,
                is_on_lan: self.lan_presence.is_on_lan(),
                has_common_neighbour: self.lan_presence.lowest_neighbour_ids().iter().any(
                    |backbone_anchor_id| mesh_neighbour_table.contains_key(backbone_anchor_id),
                ),
                is_suspect: link.is_suspect(),
                is_backbone_link: link.is_in_backbone(),
            };
        link_context
            .link_output
            .publish_neighbour(self.node_id, neighbour_link_info);
    }
}
