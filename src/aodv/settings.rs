//! The `[routing]` table of the config: the drafts' timers and optional features.

use serde::{Deserialize, Serialize};

use crate::time::{Duration, millis, seconds};
use crate::units::HumanDuration;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RouteMetricKind {
    /// The link cost depends on round-trip time and loss.
    Delay,
    Hops,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RoutingTimerMode {
    /// Timeouts follow measured round-trip times, and a suspect link triggers a route discovery.
    Measured,
    /// Timeouts are the drafts' fixed values, and no discovery starts until a link is down.
    Draft,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RoutingSettings {
    pub metric: RouteMetricKind,
    pub timers: RoutingTimerMode,
    pub expanding_ring: bool,
    pub intermediate_replies: bool,
    pub precursors: bool,
    pub local_repair: bool,
    pub reply_ack: bool,
    pub multicast_replies: bool,
    pub added_information: bool,
    pub aggregation: bool,
    pub link_resend: bool,
    /// The maximum random delay before a flooded message is forwarded (RFC 5148).
    pub jitter: HumanDuration,
    pub max_hops: std::num::NonZeroU8,
    pub active_interval: HumanDuration,
    pub idle_time: HumanDuration,
    pub hold_down: HumanDuration,
    /// The limit on routing messages per second. A flood counts as one message.
    pub control_rate: std::num::NonZeroU32,
    /// Whether this node relays traffic between other nodes. The config's top-level `relay` key
    /// sets it.
    #[serde(skip, default = "default_true")]
    pub relay: bool,
    /// Enables the draft's faulty `LoopFree` test, to show that the loop checks detect its loops.
    #[cfg(test)]
    #[serde(skip)]
    pub draft_loop_free: bool,
}

/// AODVv2's RREQ_WAIT_TIME.
pub const DRAFT_RREQ_WAIT_TIME: Duration = seconds(2);

fn default_true() -> bool {
    true
}

impl Default for RoutingSettings {
    fn default() -> Self {
        Self {
            metric: RouteMetricKind::Delay,
            timers: RoutingTimerMode::Measured,
            expanding_ring: true,
            intermediate_replies: true,
            precursors: true,
            local_repair: true,
            reply_ack: true,
            multicast_replies: false,
            added_information: false,
            aggregation: true,
            link_resend: true,
            jitter: HumanDuration(millis(40)),
            max_hops: const { std::num::NonZeroU8::new(crate::wire::frame::HOP_LIMIT).unwrap() },
            active_interval: HumanDuration(seconds(5)),
            idle_time: HumanDuration(seconds(200)),
            hold_down: HumanDuration(seconds(10)),
            control_rate: const { std::num::NonZeroU32::new(2000).unwrap() },
            relay: true,
            #[cfg(test)]
            draft_loop_free: false,
        }
    }
}
