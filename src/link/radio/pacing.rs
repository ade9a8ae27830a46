//! Decides when a link may send on a radio channel that is losing frames.
//!
//! On such a channel, headers and collisions with hidden terminals consume the airtime, and
//! unrestricted retransmission causes more collisions. A link therefore aggregates its payloads
//! into bundles, and has one bundle in flight at a time. It sends once per period, at the phase
//! that last succeeded. After a collision it retries at a random time, so links that cannot sense
//! each other converge on separate slots.

use std::collections::VecDeque;
use std::ops::Range;

use crate::crypto::{SecureRng, sample_jitter};
use crate::drop::DropReason;
use crate::link::event::{DeliveryMode, UndeliveredFrame};
use crate::time::{Duration, Instant};
use crate::wire::NodeId;
use crate::wire::frame::{IPV4_UDP_HEADERS_LEN, MAX_DATAGRAM_LEN};

/// The length of a time slot, the unit of every pacing delay, as the number of bytes that can be
/// transmitted in it. A time slot holds about one full bundle.
const TIME_SLOT_AIRTIME_BYTES: usize = 800;
const TIME_SLOTS_PER_PERIOD: u32 = 16;
/// Number of idle pacing periods after which a link discards its phase (its send offset within the
/// period) and sends immediately.
const PACING_PHASE_IDLE_PERIODS: u32 = 4;
/// While at least this many bytes are queued, up to `MAX_BURST_BUNDLES` more bundles follow the
/// first one of a period.
const MIN_BURST_BACKLOG_BYTES: usize = 300;
const MAX_BURST_BUNDLES: u8 = 6;
/// Maximum number of times that a bundle is retransmitted on timeout. After the last retransmission
/// the link is probed instead, which uses less airtime.
const MAX_BUNDLE_RETRIES: u32 = 4;
const MAX_BACKLOG_BYTES: usize = 64 * 1024;
/// Additional backlog capacity for control messages, so that data cannot starve them.
const CONTROL_RESERVE_BYTES: usize = 16 * 1024;

pub struct PacedPayload {
    pub frame_content: UndeliveredFrame,
    pub delivery_mode: DeliveryMode,
}

impl PacedPayload {
    /// Returns the payload's length plus a fixed overhead, so that the backlog limit also bounds
    /// empty payloads.
    fn accounted_size(&self) -> usize {
        let (UndeliveredFrame::Payload {
            payload_bytes: bytes,
            ..
        }
        | UndeliveredFrame::Relayed(_, bytes)) = &self.frame_content;
        bytes.len() + 16
    }

    /// Returns whether this payload is unicast traffic that may reach `destination_id` by any
    /// route.
    pub fn is_unicast_to(&self, destination_id: NodeId) -> bool {
        matches!(self.delivery_mode, DeliveryMode::Data(traffic_info) if traffic_info.destination == Some(destination_id))
    }

    fn is_control(&self) -> bool {
        !matches!(self.delivery_mode, DeliveryMode::Data(_))
    }
}

/// A bundle that has been sent and not yet acknowledged.
struct InFlightBundle {
    paced_payloads: Vec<PacedPayload>,
    frame_counters: Range<u64>,
    transmission_duration: Duration,
    /// Whether this is the first bundle of its pacing period. That bundle's send time sets the
    /// start of the next period.
    is_first_of_period: bool,
    sent_at: Instant,
    retry_count: u32,
    retry_at: Instant,
}

#[derive(Debug, PartialEq, Eq)]
pub enum PacerAction {
    SendBundle,
    Retransmit(Range<u64>),
    Probe,
}

pub struct RadioPacer {
    /// The channel's rate in bits per second.
    bits_per_second: u64,
    /// The amount by which the link's round-trip time exceeds the two time slots that every ack
    /// timeout already allows.
    excess_rtt: Duration,
    /// The queued payloads, with control messages first.
    queued_payloads: VecDeque<PacedPayload>,
    backlog_bytes: usize,
    in_flight_bundle: Option<InFlightBundle>,
    next_period_at: Instant,
    remaining_burst_bundles: u8,
}

impl RadioPacer {
    pub fn new(bits_per_second: u64) -> Self {
        Self {
            bits_per_second,
            excess_rtt: Duration::ZERO,
            queued_payloads: VecDeque::new(),
            backlog_bytes: 0,
            in_flight_bundle: None,
            next_period_at: Instant::ZERO,
            remaining_burst_bundles: 0,
        }
    }

    pub fn set_rate(&mut self, bits_per_second: u64) {
        self.bits_per_second = bits_per_second;
    }

    pub fn set_rtt(&mut self, rtt: Duration) {
        self.excess_rtt = (rtt + rtt / 4).saturating_sub(self.slot_duration() * 2);
    }

    /// Returns the time from the end of a bundle's transmission until its ack is overdue.
    fn ack_timeout(&self) -> Duration {
        self.slot_duration() * 2 + self.excess_rtt
    }

    /// Returns how long a message may be delayed by waiting for this link's time slot and then for
    /// its ack.
    pub fn pacing_delay(&self) -> Duration {
        self.period_duration() + self.excess_rtt
    }

    fn compute_airtime(&self, byte_count: usize) -> Duration {
        Duration::from_micros(
            (byte_count + IPV4_UDP_HEADERS_LEN) as u64 * 8_000_000 / self.bits_per_second,
        )
    }

    fn slot_duration(&self) -> Duration {
        self.compute_airtime(TIME_SLOT_AIRTIME_BYTES)
    }

    fn period_duration(&self) -> Duration {
        self.slot_duration() * TIME_SLOTS_PER_PERIOD
    }

    pub fn enqueue_payload(
        &mut self,
        now: Instant,
        payload: PacedPayload,
    ) -> Result<(), DropReason> {
        if payload.accounted_size() > MAX_DATAGRAM_LEN {
            return Err(DropReason::TooBig);
        }
        let reserve_bytes = if payload.is_control() {
            CONTROL_RESERVE_BYTES
        } else {
            0
        };
        if self.backlog_bytes + payload.accounted_size() > MAX_BACKLOG_BYTES + reserve_bytes {
            return Err(DropReason::QueueFull);
        }
        let is_idle = self.queued_payloads.is_empty() && self.in_flight_bundle.is_none();
        if is_idle
            && now.duration_since(self.next_period_at)
                < self.period_duration() * PACING_PHASE_IDLE_PERIODS
        {
            while self.next_period_at < now {
                self.next_period_at += self.period_duration();
            }
        }
        self.backlog_bytes += payload.accounted_size();
        if payload.is_control() {
            self.queued_payloads.insert(
                self.queued_payloads
                    .partition_point(PacedPayload::is_control),
                payload,
            )
        } else {
            self.queued_payloads.push_back(payload)
        }
        Ok(())
    }

    /// Removes and returns payloads from the front of the backlog while `fits_in_bundle` returns
    /// true.
    pub fn dequeue_while(
        &mut self,
        mut fits_in_bundle: impl FnMut(&PacedPayload) -> bool,
    ) -> Vec<PacedPayload> {
        let payload_count = self
            .queued_payloads
            .iter()
            .take_while(|payload| fits_in_bundle(payload))
            .count();
        let paced_payloads: Vec<PacedPayload> =
            self.queued_payloads.drain(..payload_count).collect();
        self.backlog_bytes -= paced_payloads
            .iter()
            .map(PacedPayload::accounted_size)
            .sum::<usize>();
        paced_payloads
    }

    /// Removes and returns the unacknowledged and unsent payloads whose destination satisfies
    /// `is_destination_rerouted`.
    pub fn take_rerouted_payloads(
        &mut self,
        is_destination_rerouted: impl Fn(NodeId) -> bool,
    ) -> Vec<UndeliveredFrame> {
        let should_take = |payload: &PacedPayload| matches!(payload.delivery_mode, DeliveryMode::Data(traffic_info) if traffic_info.destination.is_some_and(&is_destination_rerouted));
        let mut unacked_payloads = Vec::new();
        if let Some(in_flight_bundle) = &mut self.in_flight_bundle {
            unacked_payloads.extend(
                in_flight_bundle
                    .paced_payloads
                    .extract_if(.., |payload| should_take(payload)),
            );
        }
        let (unsent_payloads, remaining_payloads): (VecDeque<_>, _) =
            self.queued_payloads.drain(..).partition(should_take);
        self.backlog_bytes -= unsent_payloads
            .iter()
            .map(PacedPayload::accounted_size)
            .sum::<usize>();
        self.queued_payloads = remaining_payloads;
        unacked_payloads
            .into_iter()
            .chain(unsent_payloads)
            .map(|payload| payload.frame_content)
            .collect()
    }

    pub fn wake_at(&self) -> Instant {
        match (&self.in_flight_bundle, self.queued_payloads.front()) {
            (Some(in_flight_bundle), _) => in_flight_bundle.retry_at,
            (None, None) => Instant::NEVER,
            (None, Some(first_payload))
                if first_payload.is_control() || self.remaining_burst_bundles > 0 =>
            {
                Instant::ZERO
            }
            (None, Some(_)) => self.next_period_at,
        }
    }

    /// Returns the action to take once [`wake_at`](Self::wake_at) has passed.
    pub fn handle_timeout(&mut self, now: Instant, rng: &mut SecureRng) -> PacerAction {
        let slot_duration = self.slot_duration();
        let ack_timeout = self.ack_timeout();
        let pacing_delay = self.pacing_delay();
        let Some(in_flight_bundle) = &mut self.in_flight_bundle else {
            return PacerAction::SendBundle;
        };
        in_flight_bundle.retry_count = in_flight_bundle.retry_count.saturating_add(1);
        if in_flight_bundle.retry_count > MAX_BUNDLE_RETRIES {
            // A probe response may arrive without an ack, if the peer is only now bringing the link
            // up.
            in_flight_bundle.retry_at = now + pacing_delay * 8;
            return PacerAction::Probe;
        }
        in_flight_bundle.schedule_retry(now, ack_timeout, slot_duration, rng);
        PacerAction::Retransmit(in_flight_bundle.frame_counters.clone())
    }

    pub fn record_bundle_sent(
        &mut self,
        now: Instant,
        paced_payloads: Vec<PacedPayload>,
        frame_counters: Range<u64>,
        byte_count: usize,
        rng: &mut SecureRng,
    ) {
        let transmission_duration = self.compute_airtime(byte_count);
        let is_first_of_period = self.next_period_at <= now;
        let mut in_flight_bundle = InFlightBundle {
            paced_payloads,
            frame_counters,
            transmission_duration,
            is_first_of_period,
            sent_at: now,
            retry_count: 0,
            retry_at: now,
        };
        in_flight_bundle.schedule_retry(now, self.ack_timeout(), self.slot_duration(), rng);
        self.in_flight_bundle = Some(in_flight_bundle);
    }

    /// Returns when the transmission of the last bundle and of its ack will have ended.
    pub fn channel_free_at(&self) -> Instant {
        let get_end_time = |in_flight_bundle: &InFlightBundle| {
            in_flight_bundle.sent_at
                + in_flight_bundle.transmission_duration
                + self.slot_duration() / 4
        };
        self.in_flight_bundle
            .as_ref()
            .map_or(Instant::ZERO, get_end_time)
    }

    /// Handles an ack. If `is_frame_missing` returns true for the bundle's counters, the caller has
    /// just retransmitted the bundle.
    pub fn handle_ack(
        &mut self,
        now: Instant,
        is_frame_missing: impl FnOnce(&Range<u64>) -> bool,
        rng: &mut SecureRng,
    ) -> Option<PacerAckResult> {
        let slot_duration = self.slot_duration();
        let ack_timeout = self.ack_timeout();
        let mut in_flight_bundle = self.in_flight_bundle.take()?;
        if is_frame_missing(&in_flight_bundle.frame_counters) {
            in_flight_bundle.retry_count = in_flight_bundle
                .retry_count
                .clamp(1, MAX_BUNDLE_RETRIES - 1);
            in_flight_bundle.schedule_retry(now, ack_timeout, slot_duration, rng);
            self.in_flight_bundle = Some(in_flight_bundle);
            return None;
        }
        if in_flight_bundle.is_first_of_period {
            self.next_period_at = in_flight_bundle.sent_at + self.period_duration();
            self.remaining_burst_bundles = MAX_BURST_BUNDLES;
        } else {
            self.remaining_burst_bundles = if in_flight_bundle.retry_count > 1 {
                0
            } else {
                self.remaining_burst_bundles.saturating_sub(1)
            };
        }
        if self.backlog_bytes < MIN_BURST_BACKLOG_BYTES {
            self.remaining_burst_bundles = 0;
        }
        Some(PacerAckResult {
            was_retransmitted: in_flight_bundle.retry_count > 0,
        })
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct PacerAckResult {
    pub was_retransmitted: bool,
}

impl InFlightBundle {
    fn schedule_retry(
        &mut self,
        now: Instant,
        ack_timeout: Duration,
        slot_duration: Duration,
        rng: &mut SecureRng,
    ) {
        let backoff_delay = sample_jitter(rng, slot_duration * (3 << self.retry_count));
        self.sent_at = now;
        self.retry_at = now + self.transmission_duration + ack_timeout + backoff_delay;
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;
    use crate::time::{millis, seconds};
    use crate::wire::frame::PayloadKind;
    use crate::wire::routing::QosClass;

    fn build_payload(delivery_mode: DeliveryMode, body_len: usize) -> PacedPayload {
        let destination_id = NodeId(1);
        let qos_class = QosClass::BEST_EFFORT;
        let payload_kind = PayloadKind::Packet;
        PacedPayload {
            frame_content: UndeliveredFrame::Payload {
                destination_id,
                qos_class,
                payload_kind,
                payload_bytes: vec![0; body_len],
            },
            delivery_mode,
        }
    }

    #[test]
    fn pacer_keeps_phase_of_acknowledged_transmission() {
        let mut radio_pacer = RadioPacer::new(1_000_000);
        let rng = &mut SecureRng::seed_from_u64(1);
        let start_time = Instant::ZERO + seconds(10);
        radio_pacer
            .enqueue_payload(
                start_time,
                build_payload(DeliveryMode::UNCLASSIFIED_DATA, 64),
            )
            .unwrap();
        assert!(radio_pacer.wake_at() <= start_time);
        let paced_payloads = radio_pacer.dequeue_while(|_| true);
        radio_pacer.record_bundle_sent(start_time, paced_payloads, 0..1, 100, rng);
        let retry_at = radio_pacer.wake_at();
        assert_eq!(
            radio_pacer.handle_timeout(retry_at, rng),
            PacerAction::Retransmit(0..1)
        );
        let ack_result = radio_pacer.handle_ack(retry_at + millis(2), |_| false, rng);
        assert_eq!(
            ack_result,
            Some(PacerAckResult {
                was_retransmitted: true
            })
        );
        radio_pacer
            .enqueue_payload(
                retry_at + radio_pacer.period_duration() + millis(5),
                build_payload(DeliveryMode::UNCLASSIFIED_DATA, 64),
            )
            .unwrap();
        assert_eq!(
            radio_pacer.wake_at(),
            retry_at + radio_pacer.period_duration() * 2
        );
    }

    #[test]
    fn full_backlog_accepts_and_prioritises_control_messages() {
        let mut radio_pacer = RadioPacer::new(1_000_000);
        let try_enqueue_payload = |_: &u32| {
            radio_pacer
                .enqueue_payload(
                    Instant::ZERO,
                    build_payload(DeliveryMode::UNCLASSIFIED_DATA, 1008),
                )
                .is_ok()
        };
        assert_eq!((0..1000).take_while(try_enqueue_payload).count(), 64);
        radio_pacer
            .enqueue_payload(Instant::ZERO, build_payload(DeliveryMode::Reliable, 9))
            .unwrap();
        assert!(radio_pacer.dequeue_while(|_| true)[0].is_control());
    }
}
