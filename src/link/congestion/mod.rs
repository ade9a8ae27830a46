//! Congestion control for one direction of a link. `docs/congestion.md` describes the design.

pub mod activation;
pub mod controller;
mod delay;
pub mod fair_queue;
mod loss;
#[cfg(test)]
mod tests;

use crate::time::{Duration, Instant};

/// The length of a full frame in bytes.
const FULL_FRAME_LEN: f64 = crate::wire::frame::MAX_DATAGRAM_LEN as f64;

/// The measurements of one frame that was transmitted only once.
#[derive(Clone, Copy)]
pub struct FrameDelaySample {
    pub sent_at: Instant,
    /// The round-trip time, excluding the peer's ack delay.
    pub rtt: Duration,
    /// The arrival time on the peer's clock minus `sent_at`, in wrapping microseconds.
    pub one_way_delay_micros: u32,
    /// The bytes in flight just after the frame was sent.
    pub bytes_in_flight: usize,
}

/// One frame's queueing delay and RTT in seconds, and the bytes in flight when it was sent.
#[derive(Clone, Copy, Default)]
struct DelayInflightSample {
    queueing_delay_seconds: f64,
    rtt_seconds: f64,
    bytes_in_flight: f64,
}

/// The frames that one ack has newly reported as arrived or lost.
#[derive(Clone, Copy, Default)]
pub struct AckFeedback {
    pub delay_sample: Option<FrameDelaySample>,
    pub arrived_frame_count: usize,
    pub arrived_bytes: usize,
    pub lost_frame_count: usize,
    /// Whether a lost frame belongs to a TCP transfer.
    pub has_transfer_loss: bool,
}

/// The rate at which a link's frames have recently been acknowledged.
#[derive(Clone, Copy, Debug)]
pub struct DeliveryRate {
    pub bits_per_second: u64,
    /// Whether the traffic did not fill the path, so that the rate is only a lower bound on the
    /// path's capacity.
    pub is_app_limited: bool,
    pub sampled_at: Instant,
}

/// The controller's state as `status` reports it.
#[derive(Clone, Copy, Debug)]
pub struct CongestionEstimates {
    /// The recent delivery rate in bits per second.
    pub delivery_rate_bps: u64,
    pub queueing_delay: Duration,
    pub window_bytes: usize,
    pub background_loss_rate: Option<f64>,
    pub has_cross_traffic: bool,
}
