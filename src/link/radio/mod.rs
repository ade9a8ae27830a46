//! Pacing, bundling and broadcast for links on a slow shared channel with no link-layer retries.
//! This module applies only to LAN links on the interfaces that the config declares as radios.

pub mod broadcast;
mod bundles;
pub mod pacing;
pub mod scheduler;

use crate::time::{Duration, Instant, seconds};

/// How long links remain paced after the last lost frame.
const CONTENTION_HOLD_TIME: Duration = seconds(120);

/// The state of the channel that this node's radio links share.
#[derive(Default)]
pub struct RadioChannelState {
    contended_until: Instant,
    /// The time at which the transmission of this node's last bundle ends.
    busy_until: Instant,
    loss_rate: f64,
}

impl RadioChannelState {
    /// Records a lost frame. Returns whether the channel was free of contention until now.
    pub fn record_loss(&mut self, now: Instant) -> bool {
        std::mem::replace(&mut self.contended_until, now + CONTENTION_HOLD_TIME) <= now
    }

    /// Returns when the current contention period ends, or `None` if there is no contention.
    pub fn contended_until(&self, now: Instant) -> Option<Instant> {
        (now < self.contended_until).then_some(self.contended_until)
    }

    /// Updates the loss rate after a probe or bundle is acknowledged. `was_lost` is set if its
    /// first transmission was lost.
    pub fn record_delivery(&mut self, was_lost: bool) {
        self.loss_rate += (f64::from(was_lost) - self.loss_rate) / 64.0;
    }

    /// Returns the moving average of the fraction of probes and bundles that were lost.
    pub fn loss_rate(&self) -> f64 {
        self.loss_rate
    }

    pub fn busy_until(&self) -> Instant {
        self.busy_until
    }

    pub fn mark_busy_until(&mut self, deadline: Instant) {
        self.busy_until = self.busy_until.max(deadline);
    }
}
