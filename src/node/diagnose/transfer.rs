//! The sender and the receiver of a speed test's data.
//!
//! The sender is clocked by acks, so it stops when the receiver does. Its window is twice the
//! measured bandwidth-delay product, which fills the bottleneck whatever the path's random loss.
//!
//! The receiver can forge the counts and times from which the window is computed. So each packet
//! carries a random nonce, and only acks that prove knowledge of the nonces add send credit.

use std::collections::VecDeque;

use crate::time::{Duration, Instant, millis};
use crate::wire::speed_test::{ReceiptProof, SPEED_TEST_DATA_LEN, TransferProgress};

const MIN_WINDOW_PACKETS: u32 = 4;
const MAX_WINDOW_PACKETS: u32 = 8192;
/// The number of packets that may be sent for each packet whose receipt is proven.
const SEND_CREDIT_PER_PROVEN_PACKET: u32 = 4;
/// The maximum number of packets in one transfer, which is about 2 GB.
const MAX_TRANSFER_PACKETS: u32 = 1_500_000;
/// The RTT that is added in computing the window, to allow for delayed acks and for scheduling.
const WINDOW_RTT_ALLOWANCE: Duration = millis(4);
/// The delivery rate is the maximum over this many rounds, each of at least this duration.
const RATE_FILTER_ROUND_COUNT: usize = 8;
const MIN_ROUND_DURATION: Duration = millis(20);
/// The packets in flight count as lost after this long, plus twice the RTT, without an ack.
const MIN_STALL_TIMEOUT: Duration = millis(300);
/// The maximum number of packets that are sent together, and the interval between such bursts.
const MAX_BURST_PACKETS: u32 = 44;
const BURST_INTERVAL: Duration = Duration::from_micros(100);
/// The receiver acknowledges after this many packets, or this long after an unacknowledged one.
const PACKETS_PER_ACK: u32 = 16;
const MAX_ACK_DELAY: Duration = millis(2);

fn compute_packets_per_second(start: TransferProgress, end: TransferProgress) -> Option<f64> {
    let elapsed_micros = (end.received_at_micros).wrapping_sub(start.received_at_micros);
    let received_count = end.received_count.checked_sub(start.received_count)?;
    (elapsed_micros > 0).then(|| f64::from(received_count) * 1e6 / f64::from(elapsed_micros))
}

/// Measures a transfer on the receiver's clock. It omits the first third, in which windows grow.
pub struct TransferMeter {
    warm_up_duration: Duration,
    /// The first progress, the first after the warm-up, and the latest.
    first_progress: Option<TransferProgress>,
    steady_progress: Option<TransferProgress>,
    latest_progress: TransferProgress,
}

impl TransferMeter {
    pub fn new(transfer_duration: Duration) -> Self {
        Self {
            warm_up_duration: transfer_duration / 3,
            first_progress: None,
            steady_progress: None,
            latest_progress: TransferProgress::default(),
        }
    }

    pub fn record_progress(&mut self, progress: TransferProgress) {
        if progress.received_count <= self.latest_progress.received_count {
            return;
        }
        let started_at_micros = (self.first_progress.get_or_insert(progress)).received_at_micros;
        let elapsed_micros = progress.received_at_micros.wrapping_sub(started_at_micros);
        if Duration::from_micros(elapsed_micros.into()) >= self.warm_up_duration {
            self.steady_progress.get_or_insert(progress);
        }
        self.latest_progress = progress;
    }

    /// Returns the rate in bits per second, or `None` if too few packets have arrived.
    pub fn compute_rate_bps(&self) -> Option<u64> {
        let end = self.latest_progress;
        let start = (self.steady_progress)
            .filter(|start| end.received_count - start.received_count >= MIN_WINDOW_PACKETS)
            .or(self.first_progress)?;
        let packets_per_second = compute_packets_per_second(start, end)?;
        Some((packets_per_second * SPEED_TEST_DATA_LEN as f64 * 8.0) as u64)
    }
}

pub struct TransferSender {
    ends_at: Instant,
    next_sequence: u32,
    /// The packets below this sequence number have arrived or count as lost.
    first_in_flight_sequence: u32,
    /// The window while slow start lasts, which is until the RTT rises.
    slow_start_window: Option<u32>,
    /// The sequence number and send time of the packet whose RTT is being measured.
    timed_packet: Option<(u32, Instant)>,
    min_rtt: Option<Duration>,
    round_start: Option<TransferProgress>,
    /// The delivery rates of the latest rounds, in packets per second.
    round_rates: VecDeque<f64>,
    last_progress_at: Instant,
    next_burst_at: Instant,
    /// The number of packets that may be sent without another receipt proof.
    send_credit_packets: u32,
    /// The nonces that no proof has covered, indexed by sequence number modulo `MAX_WINDOW_PACKETS`.
    unproven_nonces: Vec<Option<u32>>,
}

impl TransferSender {
    pub fn new(now: Instant, transfer_duration: Duration) -> Self {
        Self {
            ends_at: now + transfer_duration,
            next_sequence: 0,
            first_in_flight_sequence: 0,
            slow_start_window: Some(MIN_WINDOW_PACKETS),
            timed_packet: None,
            min_rtt: None,
            round_start: None,
            round_rates: VecDeque::with_capacity(RATE_FILTER_ROUND_COUNT),
            last_progress_at: now,
            next_burst_at: now,
            send_credit_packets: MIN_WINDOW_PACKETS,
            unproven_nonces: vec![None; MAX_WINDOW_PACKETS as usize],
        }
    }

    /// Returns how many more packets the window, the send credit and the transfer's limit permit.
    fn get_send_budget(&self) -> u32 {
        let max_rate = self.round_rates.iter().copied().fold(0.0, f64::max);
        let window_rtt = self.min_rtt.unwrap_or_default() + WINDOW_RTT_ALLOWANCE;
        let window_packets = ((2.0 * max_rate * window_rtt.as_secs_f64()) as u32)
            .saturating_add(MIN_WINDOW_PACKETS)
            .max(self.slow_start_window.unwrap_or(0))
            .min(MAX_WINDOW_PACKETS);
        window_packets
            .saturating_sub(self.next_sequence - self.first_in_flight_sequence)
            .min(self.send_credit_packets)
            .min(MAX_TRANSFER_PACKETS - self.next_sequence)
    }

    fn get_stall_deadline(&self) -> Instant {
        self.last_progress_at + MIN_STALL_TIMEOUT + self.min_rtt.unwrap_or_default() * 2
    }

    pub fn is_finished(&self, now: Instant) -> bool {
        now >= self.ends_at
    }

    pub fn wake_at(&self) -> Instant {
        let next_send_at = match self.get_send_budget() {
            0 => self.get_stall_deadline(),
            _ => self.next_burst_at,
        };
        next_send_at.min(self.ends_at)
    }

    /// Returns the sequence numbers of the packets to send now.
    pub fn poll_burst(&mut self, now: Instant) -> std::ops::Range<u32> {
        if now >= self.get_stall_deadline() {
            self.first_in_flight_sequence = self.next_sequence;
            self.slow_start_window = Some(MIN_WINDOW_PACKETS);
            self.round_rates.clear();
            self.send_credit_packets = self.send_credit_packets.max(MIN_WINDOW_PACKETS);
            self.last_progress_at = now;
        }
        let first_sequence = self.next_sequence;
        let burst_len = self.get_send_budget().min(MAX_BURST_PACKETS);
        if burst_len > 0 && now >= self.next_burst_at && !self.is_finished(now) {
            self.next_sequence += burst_len;
            self.send_credit_packets -= burst_len;
            self.next_burst_at = now + BURST_INTERVAL;
            self.timed_packet.get_or_insert((first_sequence, now));
        }
        first_sequence..self.next_sequence
    }

    /// Records that the packet `sequence` is sent with `nonce`.
    pub fn record_nonce(&mut self, sequence: u32, nonce: u32) {
        self.unproven_nonces[(sequence % MAX_WINDOW_PACKETS) as usize] = Some(nonce);
    }

    /// Adds send credit if `receipt_proof` is valid. Each nonce is checked at most once, so a proof
    /// cannot be replayed, and a wrong guess cannot be retried.
    pub fn handle_receipt_proof(&mut self, receipt_proof: ReceiptProof) {
        let mut expected_nonce_xor = 0;
        for bit_index in 0..u32::BITS {
            if (receipt_proof.sequence_bitmap >> bit_index) & 1 == 0 {
                continue;
            }
            let sequence = receipt_proof.first_sequence.wrapping_add(bit_index);
            let nonce_index = (sequence % MAX_WINDOW_PACKETS) as usize;
            let Some(nonce) = self.unproven_nonces[nonce_index].take() else {
                return;
            };
            expected_nonce_xor ^= nonce;
        }
        if receipt_proof.nonce_xor == expected_nonce_xor {
            let added_credit =
                receipt_proof.sequence_bitmap.count_ones() * SEND_CREDIT_PER_PROVEN_PACKET;
            self.send_credit_packets =
                (self.send_credit_packets + added_credit).min(MAX_WINDOW_PACKETS);
        }
    }

    /// Handles an ack. Returns `false` if it acknowledges a packet that was not sent.
    pub fn handle_ack(&mut self, now: Instant, progress: TransferProgress) -> bool {
        if progress.next_sequence.max(progress.received_count) > self.next_sequence {
            return false;
        }
        let acked_count = (progress.next_sequence).saturating_sub(self.first_in_flight_sequence);
        if acked_count > 0 {
            self.first_in_flight_sequence = progress.next_sequence;
            self.last_progress_at = now;
        }
        if let Some(window_packets) = &mut self.slow_start_window {
            *window_packets += acked_count;
        }
        if let Some((_, sent_at)) =
            (self.timed_packet).take_if(|(sequence, _)| *sequence < progress.next_sequence)
        {
            let rtt = now.duration_since(sent_at);
            let min_rtt = *self.min_rtt.insert(self.min_rtt.unwrap_or(rtt).min(rtt));
            if rtt > min_rtt * 3 / 2 + WINDOW_RTT_ALLOWANCE {
                self.slow_start_window = None;
            }
        }
        self.update_delivery_rate(progress);
        true
    }

    fn update_delivery_rate(&mut self, progress: TransferProgress) {
        let round_start = *self.round_start.get_or_insert(progress);
        let round_micros =
            (progress.received_at_micros).wrapping_sub(round_start.received_at_micros);
        let min_round_duration = MIN_ROUND_DURATION.max(self.min_rtt.unwrap_or_default());
        if Duration::from_micros(round_micros.into()) < min_round_duration {
            return;
        }
        let Some(round_rate) = compute_packets_per_second(round_start, progress) else {
            return;
        };
        // Heavy loss shows that slow start has overrun a policer or a shallow queue.
        let sent_count = (progress.next_sequence).saturating_sub(round_start.next_sequence);
        if (progress.received_count - round_start.received_count) * 4 < sent_count * 3 {
            self.slow_start_window = None;
        }
        self.round_rates.truncate(RATE_FILTER_ROUND_COUNT - 1);
        self.round_rates.push_front(round_rate);
        self.round_start = Some(progress);
    }
}

pub struct TransferReceiver {
    progress: TransferProgress,
    receipt_proof: ReceiptProof,
    unacked_count: u32,
    ack_due_at: Instant,
}

impl TransferReceiver {
    pub fn new() -> Self {
        Self {
            progress: TransferProgress::default(),
            receipt_proof: ReceiptProof::default(),
            unacked_count: 0,
            ack_due_at: Instant::NEVER,
        }
    }

    pub fn record_packet(&mut self, now: Instant, sequence: u32, nonce: u32) -> TransferProgress {
        if self.receipt_proof.sequence_bitmap == 0 {
            self.receipt_proof.first_sequence = sequence;
        }
        let bit_index = sequence.wrapping_sub(self.receipt_proof.first_sequence);
        if bit_index < u32::BITS && (self.receipt_proof.sequence_bitmap >> bit_index) & 1 == 0 {
            self.receipt_proof.sequence_bitmap |= 1 << bit_index;
            self.receipt_proof.nonce_xor ^= nonce;
        }
        self.progress = TransferProgress {
            next_sequence: (self.progress.next_sequence).max(sequence.saturating_add(1)),
            received_count: self.progress.received_count.saturating_add(1),
            received_at_micros: now.wrapping_micros(),
        };
        self.unacked_count += 1;
        let ack_delay = MAX_ACK_DELAY * u32::from(self.unacked_count < PACKETS_PER_ACK);
        self.ack_due_at.set_if_earlier(now + ack_delay);
        self.progress
    }

    pub fn wake_at(&self) -> Instant {
        self.ack_due_at
    }

    pub fn poll_ack(&mut self, now: Instant) -> Option<(TransferProgress, ReceiptProof)> {
        (self.ack_due_at <= now).then(|| {
            (self.unacked_count, self.ack_due_at) = (0, Instant::NEVER);
            (self.progress, std::mem::take(&mut self.receipt_proof))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the number of packets sent in 200 ms to a receiver that acknowledges all of them
    /// every 2 ms. If `are_nonces_known` is false, its proofs are forged.
    fn count_sent_packets(are_nonces_known: bool) -> u32 {
        let mut sender = TransferSender::new(Instant::ZERO, millis(1000));
        let mut receiver = TransferReceiver::new();
        for step_index in 0..100_u32 {
            let now = Instant::ZERO + MAX_ACK_DELAY * step_index;
            if let Some((progress, receipt_proof)) = receiver.poll_ack(now) {
                sender.handle_receipt_proof(receipt_proof);
                assert!(sender.handle_ack(now, progress));
            }
            for sequence in sender.poll_burst(now) {
                let nonce = 1_u32 << (sequence % u32::BITS);
                sender.record_nonce(sequence, nonce);
                receiver.record_packet(now, sequence, if are_nonces_known { nonce } else { 0 });
            }
        }
        sender.next_sequence
    }

    #[test]
    fn only_acks_with_valid_receipt_proofs_add_send_credit() {
        assert!(count_sent_packets(true) > 100 * MIN_WINDOW_PACKETS);
        assert_eq!(count_sent_packets(false), MIN_WINDOW_PACKETS);
    }
}
