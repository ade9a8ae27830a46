//! The queue of packets that wait for a link's congestion window: FQ-CoDel (RFC 8290).

use std::collections::VecDeque;

use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::frame::MAX_DATAGRAM_LEN;

/// The maximum number of per-flow queues. Further flows share the existing queues.
const MAX_FLOW_QUEUES: usize = 256;
const MAX_QUEUED_PACKETS: usize = 2048;
const MAX_QUEUED_BYTES: usize = 4 << 20;
const DRR_QUANTUM_BYTES: isize = MAX_DATAGRAM_LEN as isize;

/// A backlog that arrives within this size and this duration is a burst, such as a fragmented
/// datagram or a video frame. The size exceeds Linux's default socket send buffer.
const MAX_BURST_BYTES: usize = 256 << 10;
const MAX_BURST_DURATION: Duration = millis(500);
/// A backlog that starts within this time of the flow's last drop is overload, and not a burst.
const OVERLOAD_TIMEOUT: Duration = seconds(1);
/// The time for which a queue may exceed its target before `max_sojourn_time` applies.
const QUEUE_DRAIN_TIMEOUT: Duration = millis(100);
/// The number of consecutive CoDel drops after which a non-bulk flow counts as unresponsive, and
/// the maximum sojourn time of its packets from then on. CoDel's control law would take seconds to
/// match such a flow's rate.
const UNRESPONSIVE_DROP_COUNT_AND_MAX_SOJOURN: (u32, Duration) = (3, millis(10));

/// CoDel's parameters for one packet's flow, and the sojourn time that a lasting queue may not exceed.
#[derive(Clone, Copy)]
pub struct SojournLimits {
    pub target_sojourn_time: Duration,
    pub codel_interval: Duration,
    pub max_sojourn_time: Duration,
    pub is_bulk: bool,
}

struct QueuedPacket<T> {
    item: T,
    packet_len: usize,
    enqueued_at: Instant,
}

#[derive(Default)]
struct FlowQueue<T> {
    flow_id: u32,
    packets: VecDeque<QueuedPacket<T>>,
    credit_bytes: isize,
    is_active: bool,
    codel_state: CodelState,
    /// The remaining allowance of the current backlog, or `None` if the backlog is not a burst.
    burst_allowance: Option<BurstAllowance>,
    overloaded_until: Instant,
}

#[derive(Clone, Copy)]
struct BurstAllowance {
    remaining_bytes: usize,
    expires_at: Instant,
}

impl<T> FlowQueue<T> {
    /// Deducts an arriving packet of `packet_len` bytes from the burst allowance. Only an arrival
    /// can end the allowance, so a burst keeps it however slowly the queue drains.
    fn update_burst_allowance(&mut self, now: Instant, packet_len: usize) {
        if self.packets.is_empty() && now >= self.overloaded_until {
            self.burst_allowance = Some(BurstAllowance {
                remaining_bytes: MAX_BURST_BYTES,
                expires_at: now + MAX_BURST_DURATION,
            });
        }
        self.burst_allowance = self.burst_allowance.and_then(|mut allowance| {
            allowance.remaining_bytes = allowance.remaining_bytes.checked_sub(packet_len)?;
            (now < allowance.expires_at).then_some(allowance)
        });
    }
}

/// CoDel's state for one flow (RFC 8289, section 5).
#[derive(Default)]
struct CodelState {
    /// The time of the next drop, while the sojourn time is above the target.
    next_drop_at: Option<Instant>,
    drop_count: u32,
    /// An unresponsive flow keeps its state until this time, even if its queue drains briefly.
    unresponsive_until: Instant,
}

impl CodelState {
    fn should_drop(
        &mut self,
        now: Instant,
        sojourn_time: Duration,
        sojourn_limits: SojournLimits,
    ) -> bool {
        let (unresponsive_drop_count, unresponsive_max_sojourn) =
            UNRESPONSIVE_DROP_COUNT_AND_MAX_SOJOURN;
        let is_unresponsive = now < self.unresponsive_until
            || self.drop_count >= unresponsive_drop_count
                && sojourn_time > unresponsive_max_sojourn / 2;
        if is_unresponsive && !sojourn_limits.is_bulk {
            if sojourn_time > unresponsive_max_sojourn {
                self.unresponsive_until = now + OVERLOAD_TIMEOUT;
            }
            return sojourn_time > unresponsive_max_sojourn;
        }
        if sojourn_time <= sojourn_limits.target_sojourn_time {
            *self = Self::default();
            return false;
        }
        let codel_interval = sojourn_limits.codel_interval;
        let next_drop_at = *self.next_drop_at.get_or_insert(now + codel_interval);
        let is_drop_due = next_drop_at <= now;
        let is_standing_queue =
            self.drop_count > 0 || next_drop_at + QUEUE_DRAIN_TIMEOUT <= now + codel_interval;
        if is_drop_due {
            self.drop_count += 1;
            self.next_drop_at =
                Some(now + codel_interval.div_f64(f64::from(self.drop_count).sqrt()));
        }
        is_drop_due || is_standing_queue && sojourn_time > sojourn_limits.max_sojourn_time
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum DequeueOutcome<T> {
    Send(T),
    Drop(T),
}

#[derive(Default)]
pub struct FairQueue<T> {
    flow_queues: Vec<FlowQueue<T>>,
    new_flow_indices: VecDeque<usize>,
    old_flow_indices: VecDeque<usize>,
    packet_count: usize,
    byte_count: usize,
}

impl<T: Default> FairQueue<T> {
    pub fn len(&self) -> usize {
        self.packet_count
    }

    pub fn byte_count(&self) -> usize {
        self.byte_count
    }

    pub fn is_empty(&self) -> bool {
        self.packet_count == 0
    }

    pub fn is_full(&self) -> bool {
        self.packet_count >= MAX_QUEUED_PACKETS || self.byte_count >= MAX_QUEUED_BYTES
    }

    /// Enqueues `item` (section 4.1).
    pub fn push(&mut self, now: Instant, flow_id: u32, packet_len: usize, item: T) {
        let flow_index = self.find_or_add_flow(flow_id);
        let flow_queue = &mut self.flow_queues[flow_index];
        flow_queue.update_burst_allowance(now, packet_len);
        let enqueued_at = now;
        flow_queue.packets.push_back(QueuedPacket {
            item,
            packet_len,
            enqueued_at,
        });
        self.packet_count += 1;
        self.byte_count += packet_len;
        if !std::mem::replace(&mut flow_queue.is_active, true) {
            flow_queue.credit_bytes = DRR_QUANTUM_BYTES;
            self.new_flow_indices.push_back(flow_index);
        }
    }

    fn find_or_add_flow(&mut self, flow_id: u32) -> usize {
        if let Some(flow_index) = self
            .flow_queues
            .iter()
            .position(|flow_queue| flow_queue.flow_id == flow_id)
        {
            return flow_index;
        }
        let flow_index = self
            .flow_queues
            .iter()
            .position(|flow_queue| !flow_queue.is_active);
        let flow_index = flow_index.unwrap_or(self.flow_queues.len());
        if flow_index == MAX_FLOW_QUEUES {
            return flow_id as usize % MAX_FLOW_QUEUES;
        } else if flow_index == self.flow_queues.len() {
            self.flow_queues.push(FlowQueue::default());
        }
        let flow_queue = &mut self.flow_queues[flow_index];
        (flow_queue.flow_id, flow_queue.overloaded_until) = (flow_id, Instant::ZERO);
        flow_queue.codel_state = CodelState::default();
        flow_index
    }

    /// Removes the oldest packet of the longest flow, whose packets are assumed equal in length.
    pub fn evict_from_longest_flow(&mut self) -> Option<T> {
        let longest_flow_queue = self.flow_queues.iter_mut().max_by_key(|flow_queue| {
            flow_queue.packets.len()
                * flow_queue
                    .packets
                    .front()
                    .map_or(0, |packet| packet.packet_len)
        });
        let packet = longest_flow_queue?.packets.pop_front()?;
        self.packet_count -= 1;
        self.byte_count -= packet.packet_len;
        Some(packet.item)
    }

    /// Dequeues a packet (section 4.2), only from a new flow if `is_window_full`. A packet
    /// for which `get_sojourn_limits` returns `None` is never dropped.
    pub fn pop(
        &mut self,
        now: Instant,
        is_window_full: bool,
        get_sojourn_limits: impl Fn(&T) -> Option<SojournLimits>,
    ) -> Option<DequeueOutcome<T>> {
        loop {
            let has_queued_new_flow = !self.new_flow_indices.is_empty();
            let flow_indices = if has_queued_new_flow {
                &mut self.new_flow_indices
            } else {
                &mut self.old_flow_indices
            };
            let flow_index = *flow_indices
                .front()
                .filter(|_| has_queued_new_flow || !is_window_full)?;
            let flow_queue = &mut self.flow_queues[flow_index];
            if flow_queue.credit_bytes <= 0 {
                flow_queue.credit_bytes += DRR_QUANTUM_BYTES;
                flow_indices.pop_front();
                self.old_flow_indices.push_back(flow_index);
            } else if let Some(packet) = flow_queue.packets.pop_front() {
                self.packet_count -= 1;
                self.byte_count -= packet.packet_len;
                // CoDel never drops a flow's last packets.
                let sojourn_time = now.duration_since(packet.enqueued_at)
                    * u32::from(flow_queue.packets.len() > 1);
                // A non-bulk flow may never resend a packet, so its bursts are not dropped.
                let sojourn_limits =
                    get_sojourn_limits(&packet.item).filter(|packet_sojourn_limits| {
                        packet_sojourn_limits.is_bulk || flow_queue.burst_allowance.is_none()
                    });
                if sojourn_limits.is_some_and(|sojourn_limits| {
                    flow_queue
                        .codel_state
                        .should_drop(now, sojourn_time, sojourn_limits)
                }) {
                    flow_queue.overloaded_until = now + OVERLOAD_TIMEOUT;
                    return Some(DequeueOutcome::Drop(packet.item));
                }
                flow_queue.credit_bytes -= packet.packet_len as isize;
                return Some(DequeueOutcome::Send(packet.item));
            } else {
                flow_indices.pop_front();
                // An empty new flow becomes old, or it could keep its priority at any rate.
                if has_queued_new_flow {
                    self.old_flow_indices.push_back(flow_index);
                } else {
                    flow_queue.is_active = false;
                    if now >= flow_queue.codel_state.unresponsive_until {
                        flow_queue.codel_state = CodelState::default();
                    }
                    flow_queue.packets.shrink_to(MAX_QUEUED_PACKETS / 32);
                }
            }
        }
    }

    /// Removes and returns the packets that satisfy `predicate`, each flow's in order.
    pub fn take_matching(&mut self, predicate: impl Fn(&T) -> bool) -> Vec<T> {
        let mut removed_items = Vec::new();
        for flow_queue in &mut self.flow_queues {
            for packet in std::mem::take(&mut flow_queue.packets) {
                if predicate(&packet.item) {
                    self.byte_count -= packet.packet_len;
                    removed_items.push(packet.item);
                } else {
                    flow_queue.packets.push_back(packet);
                }
            }
        }
        self.packet_count -= removed_items.len();
        removed_items
    }
}
