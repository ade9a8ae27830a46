//! The sessions that this node shares with one peer, and their rekeying and expiry.
//!
//! Frame counters continue across rekeying, so one ack can cover frames from two sessions.

use subtle::ConstantTimeEq;

use super::kem_exchange::KemExchange;
use super::keys::{BroadcastMac, FrameSealer, NonceSpace, SessionKeys};
use super::replay::ReplayWindow;
use crate::crypto::SecretKeyBytes;
use crate::crypto::aead::SessionCipherAlgorithm;
use crate::crypto::noise::HandshakeRole;
use crate::drop::DropReason;
use crate::link::path::endpoint::Endpoint;
use crate::time::{BackoffTimer, Duration, Instant, millis, seconds};
use crate::wire::features::FeatureSet;
use crate::wire::frame::{FrameType, SealedFrameHeader};

/// The age at which a session that carries data traffic is rekeyed.
const REKEY_AFTER_TIME_BUSY: Duration = seconds(120);
/// The age at which a session that carries only keep-alives is rekeyed.
const REKEY_AFTER_TIME_IDLE: Duration = seconds(3600);
/// The responder of a handshake rekeys this much later than the initiator, so that the two ends do
/// not rekey at the same time.
const RESPONDER_REKEY_DELAY: Duration = seconds(10);
const SESSION_LIFETIME: Duration = seconds(3900);
/// The number of encrypted bytes after which a session is rekeyed, regardless of its age.
const REKEY_AFTER_BYTES: u64 = 1 << 36;
/// The maximum number of bytes that one key encrypts if rekeying fails. It is within the AES-GCM
/// limit of RFC 8446, section 5.5.
const MAX_BYTES_PER_KEY: u64 = 1 << 38;
/// The time for which an unconfirmed or replaced session still accepts incoming frames.
const SESSION_LINGER_TIME: Duration = seconds(10);
/// The maximum number of sessions with one peer. A handshake adds up to two: an X25519-only
/// session, and the hybrid session that the ML-KEM exchange derives from it.
const MAX_SESSIONS: usize = 10;
/// The time for which an ML-KEM exchange is retried, and for which the X25519-only sessions that
/// precede the exchange may carry traffic.
const KEM_EXCHANGE_TIMEOUT: Duration = seconds(20);
/// While no session is usable, a new handshake is delayed by this long so that a pending ML-KEM
/// exchange can retransmit and complete.
const KEM_EXCHANGE_GRACE_PERIOD: Duration = seconds(7);
/// The minimum and maximum back-off between handshakes with one peer, until one succeeds.
const HANDSHAKE_BACKOFF_RANGE: std::ops::RangeInclusive<Duration> = millis(400)..=seconds(3);
/// An end-to-end session that has been idle for this long is rekeyed before use. The peer may have
/// restarted in the meantime, and the first packet would then be lost.
const IDLE_SESSION_REKEY_THRESHOLD: Duration = seconds(20);

/// The session index, process epoch (which changes on restart) and features that the peer sent in a
/// session's handshake.
#[derive(Clone, Copy, Default)]
pub struct RemoteSessionParams {
    pub session_index: u32,
    pub process_epoch: u64,
    pub features: FeatureSet,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum KeyAgreementMode {
    /// X25519 only, because the peer does not support ML-KEM.
    Classical,
    /// X25519 only, until the ML-KEM exchange inside this session produces a hybrid session.
    AwaitingKemExchange,
    Hybrid,
}

pub struct EncryptedSession {
    key_agreement: KeyAgreementMode,
    /// The state of the ML-KEM exchange. Only an X25519-only session that is awaiting the exchange
    /// has this state.
    kem_exchange: Option<Box<KemExchange>>,
    local_index: u32,
    remote_params: RemoteSessionParams,
    /// The session keys. They are boxed so that moving a session leaves no copy of them that is
    /// never zeroised.
    session_keys: Box<SessionKeys>,
    /// The instant from which the session's age is measured for rekeying.
    rekey_timer_start: Instant,
    expires_at: Instant,
    /// Whether the peer has proved that it has the session keys. No traffic is sent on an
    /// unconfirmed session.
    is_confirmed: bool,
    /// The value of [`PeerSessions::use_count`] when this session was added or last accepted a
    /// frame.
    last_lru_counter: u64,
}

impl EncryptedSession {
    pub fn new(
        now: Instant,
        session_keys: SessionKeys,
        local_session_index: u32,
        remote_params: RemoteSessionParams,
    ) -> Self {
        Self {
            key_agreement: if remote_params.features.contains(FeatureSet::POST_QUANTUM) {
                KeyAgreementMode::AwaitingKemExchange
            } else {
                KeyAgreementMode::Classical
            },
            kem_exchange: None,
            local_index: local_session_index,
            remote_params,
            session_keys: Box::new(session_keys),
            rekey_timer_start: now,
            expires_at: now + SESSION_LINGER_TIME,
            is_confirmed: false,
            last_lru_counter: 0,
        }
    }

    pub fn local_session_index(&self) -> u32 {
        self.local_index
    }

    pub fn remote_params(&self) -> RemoteSessionParams {
        self.remote_params
    }

    fn is_pre_kem(&self) -> bool {
        self.key_agreement == KeyAgreementMode::AwaitingKemExchange
    }

    fn create_sealer(
        &mut self,
        frame_type: FrameType,
        send_counters: &mut [u64; NonceSpace::VARIANT_COUNT],
    ) -> FrameSealer<'_> {
        let send_counter = &mut send_counters[NonceSpace::from_frame_type(frame_type) as usize];
        let frame_header = SealedFrameHeader {
            frame_type,
            session_index: self.remote_params.session_index,
            frame_counter: *send_counter,
        };
        *send_counter += 1;
        self.session_keys.create_sealer(frame_header)
    }
}

/// Whether the X25519-only sessions that precede an ML-KEM exchange may carry traffic. Only a
/// completed exchange or a restart of the peer resets this state, so an attacker cannot extend the
/// allowed period by dropping exchange messages and forcing new handshakes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum PreKemTrafficState {
    #[default]
    Allowed,
    AllowedUntil(Instant),
    Blocked,
}

#[derive(Default)]
pub struct PeerSessions {
    /// The sessions with the peer, oldest first.
    sessions: Vec<EncryptedSession>,
    /// The number of sessions added plus frames accepted. It is a logical clock for finding the
    /// least recently used session.
    lru_counter: u64,
    send_counters: [u64; NonceSpace::VARIANT_COUNT],
    /// The counter of the last link broadcast that was accepted from the peer.
    last_broadcast_counter: u64,
    /// The counters of the link frames received on any session, from which acks are built.
    received_counters: Option<Box<ReplayWindow<64>>>,
    handshake_backoff: BackoffTimer,
    /// The time until which the peer is assumed to still have the keys of the current session.
    peer_keys_valid_until: Instant,
    pre_kem_traffic_state: PreKemTrafficState,
}

impl PeerSessions {
    pub fn with_initial_counter(initial_counter: u64) -> Self {
        Self {
            send_counters: [initial_counter; _],
            ..Self::default()
        }
    }

    /// Adds `session`. Beyond `MAX_SESSIONS`, evicts the least recently used session other than the
    /// current one and returns its local index. Evicting the oldest session would be unsafe: after
    /// simultaneous handshakes the two ends add sessions in different orders, so the peer may be
    /// sending on the oldest one.
    pub fn add_session(&mut self, mut session: EncryptedSession) -> Option<u32> {
        self.received_counters.get_or_insert_default();
        self.lru_counter += 1;
        session.last_lru_counter = self.lru_counter;
        self.sessions.push(session);
        if self.sessions.len() <= MAX_SESSIONS {
            return None;
        }
        let current_session_index = self.current_session().map(|session| session.local_index);
        let (lru_position, _) = (self.sessions.iter().enumerate())
            .filter(|(_, session)| Some(session.local_index) != current_session_index)
            .min_by_key(|(_, session)| session.last_lru_counter)?;
        Some(self.sessions.remove(lru_position).local_index)
    }

    /// Makes the session with `local_session_index` usable for sending. Older sessions are
    /// scheduled to expire, unless the confirmed session is still awaiting its ML-KEM exchange.
    pub fn confirm_session(
        &mut self,
        now: Instant,
        local_session_index: u32,
        handshake_role: HandshakeRole,
    ) {
        self.handshake_backoff
            .reset_backoff(now + *HANDSHAKE_BACKOFF_RANGE.start());
        let Some(session_position) = self
            .sessions
            .iter()
            .position(|session| session.local_index == local_session_index)
        else {
            return;
        };
        self.sessions[session_position].is_confirmed = true;
        self.record_session_key_possession(now, local_session_index);
        let session = &mut self.sessions[session_position];
        if session.is_pre_kem() {
            session.expires_at = now + KEM_EXCHANGE_TIMEOUT + SESSION_LINGER_TIME;
            if self.pre_kem_traffic_state == PreKemTrafficState::Allowed {
                self.pre_kem_traffic_state =
                    PreKemTrafficState::AllowedUntil(now + KEM_EXCHANGE_TIMEOUT);
            }
            return;
        }
        self.pre_kem_traffic_state = PreKemTrafficState::Allowed;
        session.expires_at = now + SESSION_LIFETIME;
        if handshake_role == HandshakeRole::Responder {
            session.rekey_timer_start += RESPONDER_REKEY_DELAY;
        }
        // Two sessions of about the same age result from simultaneous handshakes. Each end may
        // prefer a different one, so neither is retired until the next rekeying.
        let rekey_timer_start = session.rekey_timer_start;
        for older_session in &mut self.sessions[..session_position] {
            if let Some(kem_exchange) = &mut older_session.kem_exchange
                && kem_exchange.local_session_index == local_session_index
            {
                kem_exchange.stop_retransmitting();
            }
            if rekey_timer_start.duration_since(older_session.rekey_timer_start)
                > SESSION_LINGER_TIME + RESPONDER_REKEY_DELAY
            {
                older_session
                    .expires_at
                    .set_if_earlier(now + SESSION_LINGER_TIME);
            }
        }
    }

    /// Handles a restart of the peer, which resets its counters and loses its keys. Removes the
    /// sessions of every epoch but `process_epoch`, and passes their local indices to
    /// `release_session_index`.
    pub fn handle_peer_restart(
        &mut self,
        process_epoch: u64,
        release_session_index: impl FnMut(u32),
    ) {
        self.remove_matching_sessions(
            |session| session.remote_params.process_epoch != process_epoch,
            release_session_index,
        );
        self.received_counters = Some(Box::default());
        self.last_broadcast_counter = 0;
        self.pre_kem_traffic_state = PreKemTrafficState::Allowed;
    }

    /// Removes every session. The send counters are not reset, because the peer retains its record
    /// of received counters.
    pub fn close_all_sessions(&mut self, release_session_index: impl FnMut(u32)) {
        self.remove_matching_sessions(|_| true, release_session_index);
        self.received_counters = None;
        self.handshake_backoff = BackoffTimer::default();
    }

    /// Removes expired sessions, and returns the time at which the caller must call this method
    /// again.
    pub fn remove_expired_sessions(
        &mut self,
        now: Instant,
        release_session_index: impl FnMut(u32),
    ) -> Instant {
        self.remove_matching_sessions(|session| session.expires_at <= now, release_session_index);
        if self.sessions.is_empty() {
            self.received_counters = None;
        }
        let mut next_session_expiry = Instant::NEVER;
        match self.pre_kem_traffic_state {
            PreKemTrafficState::AllowedUntil(deadline) if deadline <= now => {
                self.pre_kem_traffic_state = PreKemTrafficState::Blocked;
            }
            PreKemTrafficState::AllowedUntil(deadline) => next_session_expiry = deadline,
            _ => {}
        }
        let session_expiry_times = self.sessions.iter().map(|session| session.expires_at);
        session_expiry_times.fold(next_session_expiry, Instant::min)
    }

    fn remove_matching_sessions(
        &mut self,
        removal_predicate: impl Fn(&EncryptedSession) -> bool,
        release_session_index: impl FnMut(u32),
    ) {
        let removed_sessions = self
            .sessions
            .extract_if(.., |session| removal_predicate(session));
        removed_sessions
            .map(|session| session.local_index)
            .for_each(release_session_index);
    }

    /// Returns the position in `sessions` of the session to send on: the latest confirmed one. A
    /// session that is awaiting its ML-KEM exchange is chosen only if no other session is
    /// confirmed.
    fn find_current_session_position(&self) -> Option<usize> {
        let find_latest_confirmed_session = |is_pre_kem| {
            let mut peer_sessions = self.sessions.iter();
            peer_sessions
                .rposition(|session| session.is_confirmed && session.is_pre_kem() == is_pre_kem)
        };
        find_latest_confirmed_session(false).or_else(|| {
            find_latest_confirmed_session(true)
                .filter(|_| self.pre_kem_traffic_state != PreKemTrafficState::Blocked)
        })
    }

    fn current_session(&self) -> Option<&EncryptedSession> {
        self.sessions.get(self.find_current_session_position()?)
    }

    fn find_session(&self, local_session_index: u32) -> Option<&EncryptedSession> {
        self.sessions
            .iter()
            .find(|session| session.local_index == local_session_index)
    }

    fn has_confirmed_pre_kem_session(&self) -> bool {
        self.sessions
            .iter()
            .any(|session| session.is_confirmed && session.is_pre_kem())
    }

    /// Returns whether the current session has hybrid (X25519 and ML-KEM) keys.
    pub fn is_post_quantum(&self) -> bool {
        self.current_session()
            .is_some_and(|session| session.key_agreement == KeyAgreementMode::Hybrid)
    }

    pub fn is_hybrid_session(&self, local_session_index: u32) -> bool {
        self.find_session(local_session_index)
            .is_some_and(|session| session.key_agreement == KeyAgreementMode::Hybrid)
    }

    /// Returns whether handshakes succeed but traffic is blocked because no ML-KEM exchange has
    /// completed.
    pub fn is_kem_exchange_failing(&self) -> bool {
        !self.has_usable_session() && self.has_confirmed_pre_kem_session()
    }

    /// Returns the features that the peer advertised in each session's handshake.
    pub fn list_remote_features(&self) -> impl Iterator<Item = FeatureSet> {
        self.sessions
            .iter()
            .map(|session| session.remote_params.features)
    }

    /// Returns the ML-KEM exchange state of the session with `local_session_index`, or `None` if
    /// that session does not exist or is not awaiting an exchange.
    pub fn get_kem_exchange_slot(
        &mut self,
        local_session_index: u32,
    ) -> Option<&mut Option<Box<KemExchange>>> {
        let mut peer_sessions = self.sessions.iter_mut();
        let session = peer_sessions
            .find(|session| session.local_index == local_session_index && session.is_pre_kem());
        Some(&mut session?.kem_exchange)
    }

    /// Derives the hybrid (X25519 and ML-KEM) session that replaces the X25519-only session with
    /// `pre_kem_session_index`. Until the hybrid session is confirmed, it has the same expiry time
    /// as the session that it replaces.
    pub fn derive_hybrid_session(
        &self,
        now: Instant,
        pre_kem_session_index: u32,
        kem_secret: &SecretKeyBytes,
        local_session_index: u32,
        remote_session_index: u32,
    ) -> Option<EncryptedSession> {
        let pre_kem_session = self.find_session(pre_kem_session_index)?;
        let remote_params = RemoteSessionParams {
            session_index: remote_session_index,
            ..pre_kem_session.remote_params
        };
        Some(EncryptedSession {
            key_agreement: KeyAgreementMode::Hybrid,
            expires_at: pre_kem_session.expires_at,
            ..EncryptedSession::new(
                now,
                pre_kem_session.session_keys.derive_hybrid_keys(kem_secret),
                local_session_index,
                remote_params,
            )
        })
    }

    /// Returns the ML-KEM exchange messages that are due, each with its session's local index and
    /// its path.
    pub fn poll_kem_exchanges(&mut self, now: Instant) -> Vec<(u32, Option<Endpoint>, Vec<u8>)> {
        let mut due_kem_messages = Vec::new();
        for session in &mut self.sessions {
            let Some(kem_exchange) = &mut session.kem_exchange else {
                continue;
            };
            // Retransmission stops shortly before expiry, because a later ML-KEM ciphertext could
            // give the initiator a hybrid session that is about to expire on this node.
            if session.expires_at <= now + SESSION_LINGER_TIME {
                kem_exchange.stop_retransmitting();
            }
            let kem_message_bodies = kem_exchange.poll_transmit(now).into_iter();
            due_kem_messages.extend(
                kem_message_bodies.map(|message_body| {
                    (session.local_index, kem_exchange.reply_path, message_body)
                }),
            );
        }
        due_kem_messages
    }

    pub fn get_kem_exchange_deadline(&self) -> Instant {
        let kem_exchanges = self
            .sessions
            .iter()
            .filter_map(|session| session.kem_exchange.as_ref());
        kem_exchanges
            .map(|kem_exchange| kem_exchange.next_retransmit_at())
            .fold(Instant::NEVER, Instant::min)
    }

    pub fn has_usable_session(&self) -> bool {
        self.current_session().is_some()
    }

    pub fn current_cipher(&self) -> Option<SessionCipherAlgorithm> {
        self.current_session()
            .map(|session| session.session_keys.cipher())
    }

    pub fn needs_handshake(&self, now: Instant, has_data_traffic: bool) -> bool {
        let max_session_age = if has_data_traffic {
            REKEY_AFTER_TIME_BUSY
        } else {
            REKEY_AFTER_TIME_IDLE
        };
        self.current_session().is_none_or(|session| {
            let is_rekey_due = now.duration_since(session.rekey_timer_start) >= max_session_age
                || session.session_keys.sealed_byte_count() >= REKEY_AFTER_BYTES;
            is_rekey_due && !self.has_confirmed_pre_kem_session()
        })
    }

    /// Returns whether the back-off allows another handshake now. If it does, the back-off is
    /// increased.
    pub fn try_claim_handshake_attempt(&mut self, now: Instant) -> bool {
        !self.is_awaiting_kem_exchange(now)
            && self
                .handshake_backoff
                .fire_if_expired(now, HANDSHAKE_BACKOFF_RANGE)
    }

    /// Returns whether no session is usable, but the ML-KEM exchange of a recent handshake may
    /// still produce one.
    pub fn is_awaiting_kem_exchange(&self, now: Instant) -> bool {
        let is_recent_session = |session: &EncryptedSession| {
            session.is_confirmed
                && now.duration_since(session.rekey_timer_start) < KEM_EXCHANGE_GRACE_PERIOD
        };
        !self.has_usable_session() && self.sessions.iter().any(is_recent_session)
    }

    /// Returns whether a confirmed X25519-only session is recent enough that its ML-KEM exchange
    /// may still complete.
    pub fn has_recent_pre_kem_session(&self, now: Instant) -> bool {
        self.sessions.iter().any(|session| {
            session.is_confirmed
                && session.is_pre_kem()
                && now.duration_since(session.rekey_timer_start) < KEM_EXCHANGE_GRACE_PERIOD
        })
    }

    /// Records the peer's proof that it holds the session `local_session_index`. Only proof for the
    /// current session counts: a peer that completes a new handshake may have dropped an older
    /// hybrid session. Returns whether the proof ended an idle period.
    pub fn record_session_key_possession(
        &mut self,
        now: Instant,
        local_session_index: u32,
    ) -> bool {
        if self
            .current_session()
            .map(EncryptedSession::local_session_index)
            != Some(local_session_index)
        {
            return false;
        }
        let was_session_idle = !self.is_recently_active(now);
        self.mark_active(now);
        was_session_idle
    }

    /// Records that the current session is in use, so the peer is assumed to hold it for another
    /// `IDLE_SESSION_REKEY_THRESHOLD`.
    pub fn mark_active(&mut self, now: Instant) {
        self.peer_keys_valid_until = now + IDLE_SESSION_REKEY_THRESHOLD;
    }

    pub fn is_recently_active(&self, now: Instant) -> bool {
        now < self.peer_keys_valid_until
    }

    pub fn highest_send_counter(&self) -> u64 {
        self.send_counters.into_iter().max().unwrap_or(0)
    }

    pub fn next_link_counter(&self) -> u64 {
        self.send_counters[NonceSpace::Link as usize]
    }

    pub fn received_counter_window(&self) -> Option<&ReplayWindow<64>> {
        self.received_counters.as_deref()
    }

    /// Returns one more than the highest link counter received.
    pub fn next_expected_counter(&self) -> u64 {
        self.received_counter_window()
            .map_or(0, ReplayWindow::next_counter)
    }

    /// Allocates the next frame counter, and returns a `FrameSealer` that encrypts with the current
    /// session's keys. Each `FrameSealer` must encrypt only one frame.
    pub fn create_sealer(&mut self, frame_type: FrameType) -> Result<FrameSealer<'_>, DropReason> {
        let session_list_index = self
            .find_current_session_position()
            .ok_or(DropReason::NoSession)?;
        let session = &mut self.sessions[session_list_index];
        (session.session_keys.sealed_byte_count() < MAX_BYTES_PER_KEY)
            .ok_or(DropReason::NoSession)?;
        Ok(session.create_sealer(frame_type, &mut self.send_counters))
    }

    /// Returns a frame encryptor like [`Self::create_sealer`], but for the session with
    /// `local_session_index`. ML-KEM exchange messages must be sent in the session to which the
    /// exchange belongs.
    pub fn create_sealer_for_session(
        &mut self,
        local_session_index: u32,
        frame_type: FrameType,
    ) -> Option<FrameSealer<'_>> {
        let mut peer_sessions = self.sessions.iter_mut();
        let session = peer_sessions.find(|session| session.local_index == local_session_index)?;
        Some(session.create_sealer(frame_type, &mut self.send_counters))
    }

    /// Decrypts `frame` in place. The caller must then call [`Self::accept_counter`]. Returns the
    /// peer's handshake parameters if the session is not yet confirmed.
    pub fn decrypt_frame(
        &self,
        frame_header: SealedFrameHeader,
        frame: &mut [u8],
    ) -> Result<Option<RemoteSessionParams>, DropReason> {
        let session = self
            .sessions
            .iter()
            .find(|session| session.local_index == frame_header.session_index);
        let session = session.ok_or(DropReason::NoSession)?;
        session.session_keys.decrypt_frame(frame_header, frame)?;
        Ok((!session.is_confirmed).then_some(session.remote_params))
    }

    pub fn accept_counter(&mut self, frame_header: SealedFrameHeader) -> Result<(), DropReason> {
        let session = self
            .sessions
            .iter_mut()
            .find(|session| session.local_index == frame_header.session_index);
        let session = session.ok_or(DropReason::NoSession)?;
        session.session_keys.accept_counter(frame_header)?;
        self.lru_counter += 1;
        session.last_lru_counter = self.lru_counter;
        if NonceSpace::from_frame_type(frame_header.frame_type) == NonceSpace::Link {
            self.received_counters
                .get_or_insert_default()
                .accept_counter(frame_header.frame_counter);
        }
        Ok(())
    }

    pub fn compute_broadcast_mac(
        &self,
        broadcast_counter: u64,
        packet: &[u8],
    ) -> Option<BroadcastMac> {
        self.current_session().map(|session| {
            session
                .session_keys
                .compute_send_broadcast_mac(broadcast_counter, packet)
        })
    }

    /// Returns whether one of `recipient_macs` is the peer's broadcast MAC of `packet` for this
    /// node. Fails with `DropReason::Replay` unless `broadcast_counter` exceeds that of the last
    /// accepted broadcast.
    pub fn verify_broadcast_mac(
        &mut self,
        broadcast_counter: u64,
        packet: &[u8],
        recipient_macs: &[BroadcastMac],
    ) -> Result<bool, DropReason> {
        let confirmed_sessions = self
            .sessions
            .iter()
            .rev()
            .filter(|session| session.is_confirmed);
        let mut expected_broadcast_auth_tags = confirmed_sessions.map(|session| {
            session
                .session_keys
                .compute_expected_broadcast_mac(broadcast_counter, packet)
        });
        if !expected_broadcast_auth_tags.any(|expected_mac| {
            recipient_macs
                .iter()
                .any(|received_mac| received_mac.ct_eq(&expected_mac).into())
        }) {
            return Ok(false);
        }
        if broadcast_counter <= self.last_broadcast_counter {
            return Err(DropReason::Replay);
        }
        self.last_broadcast_counter = broadcast_counter;
        Ok(true)
    }

    /// Decrypts a frame that this node encrypted, so that it can be resent on another route.
    pub fn decrypt_sent_frame(&self, frame: &mut [u8]) -> Option<FrameType> {
        let frame_header = SealedFrameHeader::parse(frame).ok()?;
        let session = self
            .sessions
            .iter()
            .rfind(|session| session.remote_params.session_index == frame_header.session_index)?;
        session
            .session_keys
            .decrypt_sent_frame(frame_header, frame)
            .ok()
            .map(|()| frame_header.frame_type)
    }
}
