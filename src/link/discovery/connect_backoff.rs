//! Retry and hold-down timers for attempts to establish a link to one peer.

use std::ops::RangeInclusive;

use crate::crypto::{SecureRng, sample_jitter};
use crate::time::{BackoffTimer, Duration, Instant, millis, seconds};

/// How long connection attempts continue after a new address of the peer is learned.
/// `RECONNECT_TIMEOUT` applies after a link is lost.
pub const INITIAL_CONNECT_TIMEOUT: Duration = seconds(2);
pub const RECONNECT_TIMEOUT: Duration = seconds(30);
/// The backoff range between attempts to establish a link.
const CONNECT_RETRY_INTERVAL: RangeInclusive<Duration> = millis(100)..=seconds(1);
/// The backoff range for which an unreachable peer is excluded from backbone selection.
const BACKBONE_HOLD_DOWN_RANGE: RangeInclusive<Duration> = seconds(1)..=seconds(64);
/// The backoff range between exchanges of NAT traversal candidates while traffic to the peer
/// remains relayed.
const CANDIDATE_EXCHANGE_BACKOFF_RANGE: RangeInclusive<Duration> = seconds(2)..=seconds(120);
/// The minimum interval between candidate exchanges accepted from one peer, because each one makes
/// this node send probes.
const MIN_EXCHANGE_ACCEPT_INTERVAL: Duration = seconds(1);

#[derive(Default)]
pub struct ConnectBackoff {
    retry_state: Option<ConnectRetryState>,
    hold_down_timer: BackoffTimer,
    candidate_exchange_timer: BackoffTimer,
    exchange_accept_allowed_at: Instant,
}

struct ConnectRetryState {
    retry_timer: BackoffTimer,
    deadline: Instant,
    attempt_count: u32,
}

pub enum LinkConnectAction {
    /// Make a connection attempt. The value is the attempt number, starting at 1.
    Attempt(u32),
    Abort,
}

impl ConnectBackoff {
    pub fn is_connecting(&self) -> bool {
        self.retry_state.is_some()
    }

    pub fn start_connecting(&mut self, now: Instant, timeout: Duration) {
        let deadline = self
            .retry_state
            .as_ref()
            .map_or(now, |retry_state| retry_state.deadline)
            .max(now + timeout);
        self.retry_state = Some(ConnectRetryState {
            retry_timer: BackoffTimer::default(),
            deadline,
            attempt_count: 0,
        });
    }

    /// Postpones the next attempt, because a probe has just been sent.
    pub fn postpone_connect_attempt(&mut self, now: Instant) {
        if let Some(retry_state) = &mut self.retry_state {
            retry_state
                .retry_timer
                .fire_if_expired(now, CONNECT_RETRY_INTERVAL);
        }
    }

    pub fn stop_connecting(&mut self) {
        self.retry_state = None;
        self.hold_down_timer = BackoffTimer::default();
    }

    pub fn wake_at(&self) -> Instant {
        self.retry_state
            .as_ref()
            .map_or(Instant::NEVER, |retry_state| {
                retry_state.retry_timer.deadline
            })
    }

    pub fn poll_connect_action(
        &mut self,
        now: Instant,
        rng: &mut SecureRng,
    ) -> Option<LinkConnectAction> {
        let retry_state = self.retry_state.as_mut()?;
        if !retry_state
            .retry_timer
            .fire_if_expired(now, CONNECT_RETRY_INTERVAL)
        {
            return None;
        }
        if retry_state.attempt_count > 0 && now >= retry_state.deadline {
            self.retry_state = None;
            self.hold_down_timer.deadline = now;
            self.hold_down_timer
                .fire_if_expired(now, BACKBONE_HOLD_DOWN_RANGE);
            return Some(LinkConnectAction::Abort);
        }
        retry_state.retry_timer.deadline += sample_jitter(rng, *CONNECT_RETRY_INTERVAL.start() / 2);
        retry_state.attempt_count += 1;
        Some(LinkConnectAction::Attempt(retry_state.attempt_count))
    }

    pub fn hold_down_deadline(&self) -> Instant {
        self.hold_down_timer.deadline
    }

    /// Resets the backoff timers, because earlier failures are irrelevant after the host's network
    /// has changed.
    pub fn reset_backoff(&mut self) {
        self.hold_down_timer = BackoffTimer::default();
        self.candidate_exchange_timer = BackoffTimer::default();
    }

    pub fn poll_candidate_exchange_timer(&mut self, now: Instant) -> bool {
        self.candidate_exchange_timer
            .fire_if_expired(now, CANDIDATE_EXCHANGE_BACKOFF_RANGE)
    }

    pub fn try_accept_candidate_exchange(&mut self, now: Instant) -> bool {
        self.exchange_accept_allowed_at
            .rearm_if_expired(now, MIN_EXCHANGE_ACCEPT_INTERVAL)
    }
}
