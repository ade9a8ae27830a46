//! A minimal model of Linux's CUBIC sender (RFC 9438). A packet counts as lost once a packet at
//! least three later is acknowledged, and new data is sent in place of its retransmission.

use std::collections::BTreeMap;

use crate::time::{Duration, Instant, millis, seconds};

/// `beta_cubic` and `C` (RFC 9438, sections 4.6 and 5.1).
const WINDOW_DECREASE_FACTOR: f64 = 0.7;
const CUBIC_COEFFICIENT: f64 = 0.4;
/// The retransmission timeout before any RTT sample (RFC 6298, section 2.1).
const INITIAL_RETRANSMISSION_TIMEOUT: Duration = seconds(1);
/// Linux's `TCP_RTO_MIN`, which it applies to the variance term of the timeout.
const MIN_TIMEOUT_VARIANCE_TERM: Duration = millis(200);

/// The window's growth curve since the last loss.
#[derive(Clone, Copy)]
struct CongestionEpoch {
    started_at: Instant,
    /// `W_max` and `K` (RFC 9438, section 4.2).
    plateau_window: f64,
    plateau_seconds: f64,
    slow_start_threshold: f64,
    /// The first packet sent after the loss. Losses of earlier packets do not reduce the window.
    recovery_packet_number: u32,
}

pub struct CubicSender {
    congestion_window: f64,
    in_flight_send_times: BTreeMap<u32, Instant>,
    next_packet_number: u32,
    is_in_slow_start: bool,
    min_rtt: Duration,
    /// `SRTT` and `RTTVAR` (RFC 6298, section 2).
    rtt_estimate: Option<(Duration, Duration)>,
    /// Number of consecutive acks whose RTT shows queueing delay.
    high_rtt_ack_count: u32,
    congestion_epoch: Option<CongestionEpoch>,
    timer_started_at: Instant,
    has_sent_loss_probe: bool,
    /// The number of retransmission timeouts since the last ack.
    timeout_count: u32,
}

impl CubicSender {
    pub fn new(now: Instant) -> Self {
        Self {
            congestion_window: 10.0,
            in_flight_send_times: BTreeMap::new(),
            next_packet_number: 0,
            is_in_slow_start: true,
            min_rtt: Duration::MAX,
            rtt_estimate: None,
            high_rtt_ack_count: 0,
            congestion_epoch: None,
            timer_started_at: now,
            has_sent_loss_probe: false,
            timeout_count: 0,
        }
    }

    pub fn handle_ack(&mut self, now: Instant, packet_number: u32) {
        (
            self.timer_started_at,
            self.has_sent_loss_probe,
            self.timeout_count,
        ) = (now, false, 0);
        let Some(sent_at) = self.in_flight_send_times.remove(&packet_number) else {
            return;
        };
        self.record_rtt(now.duration_since(sent_at));
        while let Some(lost_entry) = self
            .in_flight_send_times
            .first_entry()
            .filter(|in_flight_entry| in_flight_entry.key() + 3 <= packet_number)
        {
            let lost_packet_number = lost_entry.remove_entry().0;
            if (self.congestion_epoch)
                .is_none_or(|epoch| lost_packet_number >= epoch.recovery_packet_number)
            {
                self.handle_loss(now);
            }
        }
        self.congestion_window += match self.congestion_epoch {
            None if self.is_in_slow_start => 1.0,
            None => 0.05,
            Some(epoch) if self.congestion_window < epoch.slow_start_threshold => 1.0,
            Some(epoch) => {
                let epoch_seconds = now.duration_since(epoch.started_at).as_secs_f64();
                let target_window = epoch.plateau_window
                    + CUBIC_COEFFICIENT * (epoch_seconds - epoch.plateau_seconds).powi(3);
                ((target_window - self.congestion_window).max(0.53) / self.congestion_window)
                    .min(0.5)
            }
        };
    }

    fn record_rtt(&mut self, rtt: Duration) {
        self.min_rtt = self.min_rtt.min(rtt);
        self.rtt_estimate = Some(self.rtt_estimate.map_or(
            (rtt, rtt / 2),
            |(smoothed_rtt, rtt_variance)| {
                (
                    (smoothed_rtt * 7 + rtt) / 8,
                    (rtt_variance * 3 + smoothed_rtt.abs_diff(rtt)) / 4,
                )
            },
        ));
        let rtt_margin = (self.min_rtt / 8).clamp(millis(4), millis(16));
        self.high_rtt_ack_count =
            u32::from(rtt > self.min_rtt + rtt_margin) * (self.high_rtt_ack_count + 1);
        self.is_in_slow_start &= self.high_rtt_ack_count < 8.max(self.congestion_window as u32 / 2);
    }

    fn handle_loss(&mut self, now: Instant) {
        let mut plateau_window = self.congestion_window;
        // Fast convergence (RFC 9438, section 4.7) releases bandwidth to a new flow.
        if (self.congestion_epoch).is_some_and(|epoch| plateau_window < epoch.plateau_window) {
            plateau_window *= WINDOW_DECREASE_FACTOR.midpoint(1.0);
        }
        self.congestion_window = (self.congestion_window * WINDOW_DECREASE_FACTOR).max(2.0);
        self.congestion_epoch = Some(CongestionEpoch {
            started_at: now,
            plateau_window,
            plateau_seconds: ((plateau_window - self.congestion_window) / CUBIC_COEFFICIENT).cbrt(),
            slow_start_threshold: self.congestion_window,
            recovery_packet_number: self.next_packet_number,
        });
    }

    /// Runs the timers of the tail loss probe (RFC 8985, section 7.2) and of retransmission
    /// (RFC 6298, section 5), and returns whether a probe is due.
    fn poll_timers(&mut self, now: Instant) -> bool {
        let idle_time = now.duration_since(self.timer_started_at);
        let mut retransmission_timeout = INITIAL_RETRANSMISSION_TIMEOUT;
        if let Some((smoothed_rtt, rtt_variance)) = self.rtt_estimate {
            retransmission_timeout = smoothed_rtt + MIN_TIMEOUT_VARIANCE_TERM.max(rtt_variance * 4);
            let probe_timeout = retransmission_timeout.min(smoothed_rtt * 2 + millis(2));
            if !self.has_sent_loss_probe && idle_time > probe_timeout {
                (self.timer_started_at, self.has_sent_loss_probe) = (now, true);
                return true;
            }
        }
        if idle_time > retransmission_timeout * (1 << self.timeout_count) {
            if self.timeout_count == 0 {
                self.handle_loss(now);
            }
            self.in_flight_send_times.clear();
            (self.congestion_window, self.timer_started_at) = (1.0, now);
            self.timeout_count += 1;
        }
        false
    }

    pub fn poll_send(&mut self, now: Instant) -> Option<u32> {
        if self.next_packet_number == 0 {
            self.timer_started_at = now;
        }
        let is_probe_due = self.poll_timers(now);
        (is_probe_due || (self.in_flight_send_times.len() as f64) < self.congestion_window).then(
            || {
                self.in_flight_send_times
                    .insert(self.next_packet_number, now);
                self.next_packet_number += 1;
                self.next_packet_number - 1
            },
        )
    }
}
