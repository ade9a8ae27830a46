//! Models of the senders that load a random path.

use std::collections::{BTreeMap, VecDeque};

use crate::sim::tests::tcp_model::cubic::CubicSender;
use crate::time::{Duration, Instant, millis, seconds};

pub enum FlowSender {
    Cubic(CubicSender),
    Bbr(BbrSender),
    /// Sends one packet per `send_interval`, regardless of the path's state.
    ConstantRate {
        send_interval: Duration,
        next_send_at: Instant,
    },
}

impl FlowSender {
    /// Returns whether the sender transmits `packet_number` now.
    pub fn poll_send(&mut self, now: Instant, packet_number: u32) -> bool {
        match self {
            Self::Cubic(cubic_sender) => cubic_sender.poll_send(now).is_some(),
            Self::Bbr(bbr_sender) => bbr_sender.poll_send(now, packet_number),
            Self::ConstantRate {
                send_interval,
                next_send_at,
            } => {
                let is_due = *next_send_at <= now;
                *next_send_at += *send_interval * u32::from(is_due);
                is_due
            }
        }
    }

    pub fn handle_ack(&mut self, now: Instant, packet_number: u32) {
        match self {
            Self::Cubic(cubic_sender) => cubic_sender.handle_ack(now, packet_number),
            Self::Bbr(bbr_sender) => bbr_sender.handle_ack(now, packet_number),
            Self::ConstantRate { .. } => {}
        }
    }
}

/// A packet's send time, and the values that the fields of `BbrSender` had at that time.
struct SentPacketState {
    sent_at: Instant,
    first_sent_at: Instant,
    delivered_count: u32,
    delivered_at: Instant,
}

/// A minimal model of Linux's BBR, which ignores loss. It has no ProbeRTT state and no policer
/// detection. Rates are in packets per second.
#[derive(Default)]
pub struct BbrSender {
    send_state_by_packet: BTreeMap<u32, SentPacketState>,
    /// The send time of the most recently acknowledged packet.
    first_sent_at: Instant,
    delivered_count: u32,
    delivered_at: Instant,
    round_end_delivered_count: u32,
    round_count: usize,
    /// The highest delivery rate in each of the last ten rounds.
    round_max_rates: VecDeque<f64>,
    min_rtt: Option<Duration>,
    /// The rate at the last growth in Startup, and the number of rounds since then.
    last_growth_rate: f64,
    rounds_without_growth: u32,
    next_send_at: Instant,
}

impl BbrSender {
    fn get_max_rate(&self) -> f64 {
        self.round_max_rates.iter().copied().fold(0.0, f64::max)
    }

    fn handle_ack(&mut self, now: Instant, packet_number: u32) {
        let Some(SentPacketState {
            sent_at,
            first_sent_at,
            delivered_count: prior_delivered_count,
            delivered_at: prior_delivered_at,
        }) = self.send_state_by_packet.remove(&packet_number)
        else {
            return;
        };
        self.send_state_by_packet = self
            .send_state_by_packet
            .split_off(&packet_number.saturating_sub(2));
        (self.delivered_count, self.delivered_at) = (self.delivered_count + 1, now);
        let rtt = now.duration_since(sent_at);
        self.min_rtt = Some(self.min_rtt.map_or(rtt, |min_rtt| min_rtt.min(rtt)));
        if prior_delivered_count >= self.round_end_delivered_count {
            self.round_end_delivered_count = self.delivered_count;
            self.round_count += 1;
            if self.rounds_without_growth < 3 && self.get_max_rate() >= self.last_growth_rate * 1.25
            {
                (self.last_growth_rate, self.rounds_without_growth) = (self.get_max_rate(), 0);
            } else {
                self.rounds_without_growth += 1;
            }
            self.round_max_rates.push_front(0.0);
            self.round_max_rates.truncate(10);
        }
        // Acks that arrive in a burst cannot show a rate above the send rate (draft-ietf-ccwg-bbr,
        // section 4.1).
        self.first_sent_at = sent_at;
        let rate_sample_seconds = now
            .duration_since(prior_delivered_at)
            .max(sent_at.duration_since(first_sent_at))
            .as_secs_f64();
        let delivery_rate =
            f64::from(self.delivered_count - prior_delivered_count) / rate_sample_seconds;
        self.round_max_rates[0] = self.round_max_rates[0].max(delivery_rate);
    }

    fn poll_send(&mut self, now: Instant, packet_number: u32) -> bool {
        if self.send_state_by_packet.is_empty() || now > self.delivered_at + seconds(1) {
            self.send_state_by_packet.clear();
            (self.first_sent_at, self.delivered_at) = (now, now);
        }
        let (pacing_gain, window_gain) = match (self.rounds_without_growth, self.round_count % 8) {
            (0..3, _) => (2.89, 2.89),
            (3, _) => (0.35, 2.89),
            (_, 0) => (1.25, 2.0),
            (_, 1) => (0.75, 2.0),
            _ => (1.0, 2.0),
        };
        let bdp_packets = self.get_max_rate() * self.min_rtt.unwrap_or_default().as_secs_f64();
        if self.send_state_by_packet.len() as f64 >= (bdp_packets * window_gain).max(10.0)
            || self.next_send_at > now
        {
            return false;
        }
        if self.round_count > 1 {
            self.next_send_at = self.next_send_at.max(now - millis(1))
                + Duration::from_secs_f64(1.0 / (pacing_gain * self.get_max_rate()));
        }
        self.send_state_by_packet.insert(
            packet_number,
            SentPacketState {
                sent_at: now,
                first_sent_at: self.first_sent_at,
                delivered_count: self.delivered_count,
                delivered_at: self.delivered_at,
            },
        );
        true
    }
}
