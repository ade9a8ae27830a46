//! Negotiates and runs one direction of a speed test. A node runs one transfer at a time, and only
//! with the authenticated member that requested or accepted it.

use std::collections::VecDeque;

use rand::RngExt;

use super::transfer::{TransferMeter, TransferReceiver, TransferSender};
use crate::crypto::SecureRng;
use crate::drop::DropReason;
use crate::time::{Duration, Instant, RateLimit, TokenBucket, millis, seconds};
use crate::wire::NodeId;
use crate::wire::speed_test::{
    SpeedTestBody, SpeedTestMessage, SpeedTestRefusal, TransferDirection,
};

pub const MAX_TRANSFER_DURATION: Duration = seconds(10);
const REQUEST_RETRY_INTERVAL: Duration = millis(400);
const REQUEST_TIMEOUT: Duration = seconds(3);
/// A transfer ends after this long without a message from the other end.
const PEER_SILENCE_TIMEOUT: Duration = seconds(3);
/// How long a receiver outlasts the transfer's duration, for the data that is still in flight.
const RECEIVER_DRAIN_DURATION: Duration = millis(300);
/// Each second of a transfer for another member uses this many seconds of a node's budget, which
/// refills in real time up to `MAX_TEST_BUDGET`. So tests occupy at most a quarter of its time.
const TEST_BUDGET_COST_FACTOR: u32 = 4;
const MAX_TEST_BUDGET: Duration = seconds(240);
/// The limit on the requests that a node handles. Each is evaluated against the policy.
const REQUEST_RATE_LIMIT: RateLimit = RateLimit {
    per_second: 5,
    burst_size: 10,
};

#[derive(Clone, Copy, Debug)]
pub enum TransferOutcome {
    /// The rate in bits per second.
    Measured(u64),
    Refused(SpeedTestRefusal),
    NoResponse,
}

enum TransferPhase {
    Requesting {
        direction: TransferDirection,
        next_request_at: Instant,
    },
    Sending(TransferSender),
    Receiving(TransferReceiver),
}

struct ActiveTransfer {
    test_id: u32,
    peer_id: NodeId,
    duration: Duration,
    phase: TransferPhase,
    /// When the request times out, or the transfer ends at the latest.
    expires_at: Instant,
    last_received_at: Instant,
    /// `Some` if this node requested the transfer.
    meter: Option<TransferMeter>,
}

impl ActiveTransfer {
    fn start_phase(&mut self, now: Instant, is_sender: bool) {
        self.expires_at = now + self.duration + RECEIVER_DRAIN_DURATION;
        self.phase = if is_sender {
            TransferPhase::Sending(TransferSender::new(now, self.duration))
        } else {
            TransferPhase::Receiving(TransferReceiver::new())
        };
    }

    fn get_end_deadline(&self) -> Instant {
        self.expires_at
            .min(self.last_received_at + PEER_SILENCE_TIMEOUT)
    }
}

#[derive(Default)]
pub struct SpeedTester {
    active_transfer: Option<Box<ActiveTransfer>>,
    /// The id and outcome of the latest transfer that this node requested.
    latest_outcome: Option<(u32, TransferOutcome)>,
    /// When the budget for other members' tests is full again.
    budget_full_at: Instant,
    request_limiter: TokenBucket,
    /// The messages to send, each with its recipient. The node drains them after every call.
    pub outgoing_messages: VecDeque<(NodeId, SpeedTestMessage)>,
}

impl SpeedTester {
    /// Requests a transfer. Returns `false` if another is running.
    pub fn start_transfer(
        &mut self,
        now: Instant,
        test_id: u32,
        peer_id: NodeId,
        direction: TransferDirection,
        duration: Duration,
    ) -> bool {
        let is_idle = self.active_transfer.is_none();
        self.active_transfer.get_or_insert_with(|| {
            Box::new(ActiveTransfer {
                test_id,
                peer_id,
                duration,
                phase: TransferPhase::Requesting {
                    direction,
                    next_request_at: now,
                },
                expires_at: now + REQUEST_TIMEOUT,
                last_received_at: now,
                meter: Some(TransferMeter::new(duration)),
            })
        });
        is_idle
    }

    /// Returns the outcome of the transfer `test_id`, or `None` while it is running.
    pub fn get_outcome(&self, test_id: u32) -> Option<TransferOutcome> {
        match (&self.active_transfer, self.latest_outcome) {
            (Some(transfer), _) if transfer.test_id == test_id => None,
            (_, Some((finished_id, outcome))) if finished_id == test_id => Some(outcome),
            _ => Some(TransferOutcome::NoResponse),
        }
    }

    pub fn wake_at(&self) -> Instant {
        let Some(transfer) = &self.active_transfer else {
            return Instant::NEVER;
        };
        transfer.get_end_deadline().min(match &transfer.phase {
            TransferPhase::Requesting {
                next_request_at, ..
            } => *next_request_at,
            TransferPhase::Sending(sender) => sender.wake_at(),
            TransferPhase::Receiving(receiver) => receiver.wake_at(),
        })
    }

    fn finish_transfer(&mut self, refusal: Option<SpeedTestRefusal>) {
        if let Some(transfer) = self.active_transfer.take()
            && let Some(meter) = transfer.meter
        {
            let outcome = (refusal.map(TransferOutcome::Refused))
                .or(meter.compute_rate_bps().map(TransferOutcome::Measured))
                .unwrap_or(TransferOutcome::NoResponse);
            self.latest_outcome = Some((transfer.test_id, outcome));
        }
    }

    /// Queues the messages that are due, and ends a transfer whose time is up.
    pub fn handle_timeout(&mut self, now: Instant, rng: &mut SecureRng) {
        let Some(transfer) = &mut self.active_transfer else {
            return;
        };
        if now >= transfer.get_end_deadline()
            || matches!(&transfer.phase, TransferPhase::Sending(sender) if sender.is_finished(now))
        {
            return self.finish_transfer(None);
        }
        let (peer_id, test_id) = (transfer.peer_id, transfer.test_id);
        let mut queue_message = |body| {
            (self.outgoing_messages).push_back((peer_id, SpeedTestMessage { test_id, body }))
        };
        match &mut transfer.phase {
            TransferPhase::Requesting {
                direction,
                next_request_at,
            } => {
                if next_request_at.rearm_if_expired(now, REQUEST_RETRY_INTERVAL) {
                    queue_message(SpeedTestBody::Request {
                        direction: *direction,
                        duration_millis: transfer.duration.as_millis() as u32,
                    });
                }
            }
            TransferPhase::Sending(sender) => {
                for sequence in sender.poll_burst(now) {
                    let nonce = rng.random::<u32>();
                    sender.record_nonce(sequence, nonce);
                    queue_message(SpeedTestBody::Data { sequence, nonce });
                }
            }
            TransferPhase::Receiving(receiver) => {
                if let Some((progress, receipt_proof)) = receiver.poll_ack(now) {
                    queue_message(SpeedTestBody::Ack(progress, receipt_proof));
                }
            }
        }
    }

    pub fn check_request_rate_limit(&mut self, now: Instant) -> bool {
        self.request_limiter.try_take_token(now, REQUEST_RATE_LIMIT)
    }

    /// Handles a request from `requester_id`, which the policy permits if `is_allowed` is set.
    pub fn handle_request(
        &mut self,
        now: Instant,
        requester_id: NodeId,
        test_id: u32,
        (direction, duration): (TransferDirection, Duration),
        is_allowed: bool,
    ) {
        let duration = duration.min(MAX_TRANSFER_DURATION);
        let budget_full_at =
            self.budget_full_at.max(now) + duration.max(seconds(1)) * TEST_BUDGET_COST_FACTOR;
        // A requester's next transfer replaces its previous one, whose receiver may be draining.
        let active_transfer = self.active_transfer.as_ref();
        let is_busy = active_transfer
            .is_some_and(|transfer| transfer.peer_id != requester_id || transfer.meter.is_some());
        let body = if !is_allowed {
            SpeedTestBody::Refuse(SpeedTestRefusal::Policy)
        } else if !is_busy && active_transfer.is_some_and(|transfer| transfer.test_id == test_id) {
            SpeedTestBody::Accept
        } else if is_busy || budget_full_at > now + MAX_TEST_BUDGET {
            SpeedTestBody::Refuse(SpeedTestRefusal::Busy)
        } else {
            self.budget_full_at = budget_full_at;
            let mut transfer = Box::new(ActiveTransfer {
                test_id,
                peer_id: requester_id,
                duration,
                phase: TransferPhase::Receiving(TransferReceiver::new()),
                expires_at: now,
                last_received_at: now,
                meter: None,
            });
            transfer.start_phase(now, direction == TransferDirection::Download);
            self.active_transfer = Some(transfer);
            SpeedTestBody::Accept
        };
        (self.outgoing_messages).push_back((requester_id, SpeedTestMessage { test_id, body }));
    }

    /// Handles any message but a request. A message of a transfer that has ended is ignored, because
    /// data and acks are still in flight at its end.
    pub fn handle_transfer_message(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        message: SpeedTestMessage,
    ) -> Result<(), DropReason> {
        let Some(transfer) = (self.active_transfer.as_mut()).filter(|transfer| {
            transfer.peer_id == sender_id && transfer.test_id == message.test_id
        }) else {
            return Ok(());
        };
        transfer.last_received_at = now;
        if let TransferPhase::Requesting { direction, .. } = transfer.phase {
            if let SpeedTestBody::Refuse(refusal) = message.body {
                self.finish_transfer(Some(refusal));
                return Ok(());
            }
            transfer.start_phase(now, direction == TransferDirection::Upload);
        }
        let progress = match (&mut transfer.phase, message.body) {
            (TransferPhase::Receiving(receiver), SpeedTestBody::Data { sequence, nonce }) => {
                receiver.record_packet(now, sequence, nonce)
            }
            (TransferPhase::Sending(sender), SpeedTestBody::Ack(progress, receipt_proof)) => {
                sender.handle_receipt_proof(receipt_proof);
                sender
                    .handle_ack(now, progress)
                    .ok_or(DropReason::Malformed)?;
                progress
            }
            _ => return Ok(()),
        };
        if let Some(meter) = &mut transfer.meter {
            meter.record_progress(progress);
        }
        Ok(())
    }
}
