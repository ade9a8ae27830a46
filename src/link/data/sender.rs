//! The sending side of one link: its transmission discipline (immediate, paced or
//! congestion-controlled), its send queue and its frames in flight.

use super::buffer_pool::BufferPool;
use super::retransmit::{AckProcessingResult, LinkAckContext, OutgoingFrame, RetransmitQueue};
use crate::link::congestion::DeliveryRate;
use crate::link::congestion::activation::CongestionActivationMonitor;
use crate::link::congestion::controller::CongestionController;
use crate::link::congestion::fair_queue::{DequeueOutcome, FairQueue};
use crate::link::discipline::LinkTransmissionMode;
use crate::link::event::{DataFrameMetadata, DeliveryMode};
use crate::link::path::endpoint::Endpoint;
use crate::time::{Duration, Instant, millis};
use crate::wire::frame::{PayloadKind, RouteHeader, SealedFrameHeader};
use crate::wire::hello::SelectiveAck;

/// Maximum length of a small frame, such as one that carries a voice packet or a TCP ack.
const MAX_SMALL_FRAME_LEN: usize = 320;
/// Minimum round-trip time assumed for a relayed flow. Its end-to-end RTT exceeds that of any one
/// link, and a relay cannot measure it.
const ASSUMED_RELAYED_RTT: Duration = millis(50);

/// The most round trips for which frames stay ordered after loss repair has stopped.
const ORDERING_TIMEOUT_RTTS: u32 = 8;

/// The header of a queued frame, which is encrypted only when the frame is sent.
#[derive(Clone, Copy)]
pub enum QueuedFrameHeader {
    Payload(PayloadKind),
    Route(RouteHeader),
}

impl Default for QueuedFrameHeader {
    fn default() -> Self {
        Self::Payload(PayloadKind::Packet)
    }
}

#[derive(Default)]
pub struct QueuedFrame {
    pub header: QueuedFrameHeader,
    pub destination_and_flow: DataFrameMetadata,
    pub bytes: Vec<u8>,
}

pub enum FrameRetransmission<'a> {
    Unfragmented { frame: &'a [u8], copy_count: usize },
    Fragmented(OutgoingFrame),
}

#[derive(Default)]
pub struct LinkSender {
    pub transmission_discipline: LinkTransmissionMode,
    pub retransmit_queue: RetransmitQueue,
    pub send_queue: FairQueue<QueuedFrame>,
    activation_monitor: CongestionActivationMonitor,
    /// Until this time, reported losses are those of the previous path, and are not congestion.
    ignore_loss_until: Instant,
    /// After repair has stopped, the peer may still hold frames for resequencing, which unordered
    /// frames would overtake. Frames stay ordered until an ack shows no gap, or until this deadline.
    ordering_deadline: Option<Instant>,
}

impl LinkSender {
    pub fn new(link_endpoint: Endpoint) -> Self {
        Self {
            transmission_discipline: LinkTransmissionMode::default_for_endpoint(link_endpoint),
            ..Self::default()
        }
    }

    /// Switches between the `Plain` and `CongestionControlled` disciplines, given a probe's `rtt` and
    /// the link's `min_rtt`. Returns whether the discipline changed.
    pub fn update_congestion_control(
        &mut self,
        now: Instant,
        rtt: Duration,
        min_rtt: Duration,
    ) -> bool {
        let congestion_controller = match &self.transmission_discipline {
            LinkTransmissionMode::Radio(_) | LinkTransmissionMode::StreamTransport => return false,
            LinkTransmissionMode::Plain => None,
            LinkTransmissionMode::CongestionControlled(congestion_controller) => {
                Some(&**congestion_controller)
            }
        };
        let needs_congestion_control = self.activation_monitor.needs_congestion_controller(
            now,
            rtt,
            min_rtt,
            congestion_controller,
        );
        if needs_congestion_control == congestion_controller.is_some() {
            return false;
        }
        self.transmission_discipline = if needs_congestion_control {
            let congestion_controller = CongestionController::new(now, min_rtt);
            LinkTransmissionMode::CongestionControlled(Box::new(congestion_controller))
        } else {
            LinkTransmissionMode::Plain
        };
        true
    }

    /// Disables congestion control on a link over `path`. Returns whether it was enabled.
    pub fn disable_congestion_control(&mut self, link_endpoint: Endpoint) -> bool {
        let was_congestion_controlled = self.transmission_discipline.is_congestion_controlled();
        if was_congestion_controlled {
            self.transmission_discipline =
                LinkTransmissionMode::default_for_endpoint(link_endpoint);
        }
        was_congestion_controlled
    }

    /// Resets the RTT and reordering estimates and the transmission discipline after the link has
    /// switched to `path`. The caller must then re-evaluate congestion control, because the peer
    /// must be notified if it is disabled.
    pub fn reset_for_new_path(&mut self, now: Instant, link_endpoint: Endpoint, rtt: Duration) {
        self.retransmit_queue.reset_path_estimates();
        self.ignore_loss_until = now + rtt * 2;
        match &mut self.transmission_discipline {
            LinkTransmissionMode::Plain | LinkTransmissionMode::StreamTransport => {
                self.transmission_discipline =
                    LinkTransmissionMode::default_for_endpoint(link_endpoint)
            }
            LinkTransmissionMode::CongestionControlled(congestion_controller) => {
                **congestion_controller = CongestionController::new(now, rtt)
            }
            LinkTransmissionMode::Radio(_) => {}
        }
    }

    /// Returns whether the congestion window and pacing permit a data frame now.
    pub fn can_send(&self, now: Instant) -> bool {
        self.transmission_discipline
            .congestion_controller()
            .is_none_or(|congestion_controller| {
                congestion_controller.get_send_time(self.retransmit_queue.bytes_in_flight()) <= now
            })
    }

    /// Returns whether the link retransmits a transfer's lost frames.
    pub fn retransmits_bulk_transfers(&self) -> bool {
        self.transmission_discipline
            .congestion_controller()
            .is_some_and(CongestionController::should_repair_transfer_loss)
    }

    /// Returns whether the peer must resequence a transfer's frames.
    pub fn requires_transfer_resequencing(&self) -> bool {
        self.retransmits_bulk_transfers()
            || self.ordering_deadline.is_some()
                && self.transmission_discipline.is_congestion_controlled()
    }

    /// Records a sent frame of `frame_len` bytes that starts with `encrypted_bytes`. A copy is
    /// retained if `encrypted_bytes` is the entire frame and the frame is eligible for
    /// retransmission.
    pub fn track_for_retransmission(
        &mut self,
        now: Instant,
        encrypted_bytes: &[u8],
        frame_len: usize,
        delivery_mode: DeliveryMode,
        buffer_pool: &mut BufferPool,
    ) {
        let is_congestion_controlled = self.transmission_discipline.is_congestion_controlled();
        let (destination, should_retain) = match (&self.transmission_discipline, delivery_mode) {
            (LinkTransmissionMode::StreamTransport, _) => return,
            (_, DeliveryMode::Flood | DeliveryMode::Reliable) => (None, true),
            (
                LinkTransmissionMode::CongestionControlled(congestion_controller),
                DeliveryMode::Data(traffic_info),
            ) if congestion_controller
                .should_repair_loss(traffic_info.queue_flow.is_bulk_transfer) =>
            {
                (traffic_info.destination, !buffer_pool.is_budget_exhausted())
            }
            // Otherwise a TCP transfer must observe its own losses in order to slow down.
            (_, DeliveryMode::Data(traffic_info)) => (
                traffic_info.destination,
                !traffic_info.queue_flow.is_bulk_transfer
                    && self.retransmit_queue.can_retain_frame(frame_len),
            ),
        };
        self.activation_monitor.record_sent_frame(frame_len);
        let retransmit_copy = if should_retain && encrypted_bytes.len() == frame_len {
            buffer_pool.copy_to_buffer(&[encrypted_bytes])
        } else if is_congestion_controlled {
            Vec::new()
        } else {
            return;
        };
        let frame = OutgoingFrame {
            frame_counter: SealedFrameHeader::parse(encrypted_bytes)
                .expect("a locally sealed frame has a valid header")
                .frame_counter,
            frame_len,
            destination_node_id: destination,
            is_bulk_transfer: matches!(delivery_mode, DeliveryMode::Data(traffic) if traffic.queue_flow.is_bulk_transfer),
            retransmit_copy,
        };
        self.retransmit_queue
            .push_frame(now, frame, is_congestion_controlled, buffer_pool);
        if let Some(congestion_controller) =
            self.transmission_discipline.congestion_controller_mut()
        {
            congestion_controller.record_sent_frame(now, frame_len, self.send_queue.byte_count());
        }
    }

    pub fn handle_ack(
        &mut self,
        now: Instant,
        selective_ack: &SelectiveAck,
        link_ack_context: LinkAckContext,
        buffer_pool: &mut BufferPool,
    ) -> AckProcessingResult {
        self.ordering_deadline
            .take_if(|deadline| *deadline <= now || selective_ack.missing_frame_bitmap.is_empty());
        if !selective_ack.missing_frame_bitmap.is_empty() {
            self.activation_monitor.record_loss(now);
        }
        let ack_result =
            self.retransmit_queue
                .handle_ack(now, selective_ack, link_ack_context, buffer_pool);
        if let Some(congestion_controller) =
            self.transmission_discipline.congestion_controller_mut()
        {
            let was_retransmitting_losses = congestion_controller.should_repair_transfer_loss();
            let mut congestion_feedback = ack_result.congestion_feedback;
            if now < self.ignore_loss_until {
                (
                    congestion_feedback.lost_frame_count,
                    congestion_feedback.has_transfer_loss,
                ) = (0, false);
            }
            congestion_controller.handle_feedback(now, &congestion_feedback);
            if was_retransmitting_losses && !congestion_controller.should_repair_transfer_loss() {
                self.retransmit_queue.abandon_transfer_frames(buffer_pool);
                self.ordering_deadline = Some(now + link_ack_context.rtt * ORDERING_TIMEOUT_RTTS);
            }
        }
        ack_result
    }

    /// Returns the next lost frame. A frame longer than `mtu` must be fragmented.
    pub fn next_retransmission(
        &mut self,
        now: Instant,
        mtu: usize,
    ) -> Option<FrameRetransmission<'_>> {
        if let Some(frame) = self.retransmit_queue.take_oversized_lost_frame(mtu) {
            return Some(FrameRetransmission::Fragmented(frame));
        }
        let frame = self.retransmit_queue.next_retransmission(now)?;
        let Some(congestion_controller) = self.transmission_discipline.congestion_controller_mut()
        else {
            return Some(FrameRetransmission::Unfragmented {
                frame,
                copy_count: 1,
            });
        };
        // A lost retransmission costs another round trip, so on a lossy link each retransmission is
        // sent twice if the send queue is empty or the frame is small.
        let is_duplication_cheap = self.send_queue.is_empty() || frame.len() <= MAX_SMALL_FRAME_LEN;
        let has_random_loss =
            congestion_controller.is_lossy() && congestion_controller.should_repair_transfer_loss();
        let copy_count = 1 + usize::from(has_random_loss && is_duplication_cheap);
        congestion_controller.record_sent_frame(
            now,
            frame.len() * copy_count,
            self.send_queue.byte_count(),
        );
        Some(FrameRetransmission::Unfragmented { frame, copy_count })
    }

    /// Removes the next frame from the send queue, to be sent or dropped. While the congestion
    /// window is full, only sparse flows are served.
    pub fn dequeue_frame(&mut self, now: Instant) -> Option<DequeueOutcome<QueuedFrame>> {
        let is_window_full = !self.can_send(now);
        let congestion_controller = self.transmission_discipline.congestion_controller();
        let get_sojourn_limits = |queued_frame: &QueuedFrame| {
            let min_rtt = match queued_frame.header {
                QueuedFrameHeader::Payload(_) => Duration::ZERO,
                QueuedFrameHeader::Route(_) => ASSUMED_RELAYED_RTT,
            };
            let is_bulk = queued_frame
                .destination_and_flow
                .queue_flow
                .is_bulk_transfer;
            Some(congestion_controller?.get_sojourn_limits(now, min_rtt, is_bulk))
        };
        let next_frame = self.send_queue.pop(now, is_window_full, get_sojourn_limits);
        if next_frame.is_none()
            && !self.send_queue.is_empty()
            && let Some(congestion_controller) =
                self.transmission_discipline.congestion_controller_mut()
        {
            congestion_controller.window_limited_at = now;
        }
        next_frame
    }

    /// Returns when the next queued frame may be sent, or `Instant::NEVER` if the queue is empty or
    /// sending must wait for an ack.
    pub fn wake_at(&self) -> Instant {
        match self.transmission_discipline.congestion_controller() {
            _ if self.send_queue.is_empty() => Instant::NEVER,
            Some(congestion_controller) => {
                congestion_controller.get_send_time(self.retransmit_queue.bytes_in_flight())
            }
            None => Instant::ZERO,
        }
    }

    /// Returns the measured delivery rate, or `None` on a link without congestion control.
    pub fn get_delivery_rate(&self) -> Option<DeliveryRate> {
        Some(
            self.transmission_discipline
                .congestion_controller()?
                .get_delivery_rate(),
        )
    }

    pub fn discard_all_frames(&mut self, buffer_pool: &mut BufferPool) {
        self.retransmit_queue.discard_all_frames(buffer_pool);
        for queued_frame in self.send_queue.take_matching(|_| true) {
            buffer_pool.recycle_buffer(queued_frame.bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::hello::LossBitmap;

    /// Simulates `loss_count` losses, one in every 50 frames, and returns the number of copies in
    /// the last retransmission.
    fn count_retransmission_copies(
        loss_count: u64,
        frame_len: usize,
        has_queued_traffic: bool,
    ) -> usize {
        let buffer_pool = &mut BufferPool::default();
        let mut link_sender = LinkSender::default();
        let mut now = Instant::ZERO + millis(1);
        assert!(link_sender.update_congestion_control(now, millis(20), millis(20)));
        if has_queued_traffic {
            let queued_frame = QueuedFrame {
                header: QueuedFrameHeader::Payload(PayloadKind::Packet),
                destination_and_flow: DataFrameMetadata::default(),
                bytes: Vec::new(),
            };
            link_sender.send_queue.push(now, 1, 0, queued_frame);
        }
        let mut last_retransmission_copy_count = 0;
        for next_counter in (1..=loss_count).map(|loss_number| loss_number * 50) {
            now += millis(1);
            for frame_counter in next_counter - 50..next_counter {
                let frame = OutgoingFrame {
                    frame_counter,
                    frame_len,
                    destination_node_id: None,
                    is_bulk_transfer: false,
                    retransmit_copy: buffer_pool.copy_to_buffer(&[&vec![0; frame_len]]),
                };
                link_sender
                    .retransmit_queue
                    .push_frame(now, frame, true, buffer_pool);
            }
            now += millis(20);
            let mut missing_frames_bitmap = <LossBitmap>::default();
            missing_frames_bitmap.set_bit(10);
            let selective_ack = SelectiveAck {
                next_expected_counter: next_counter as u32,
                missing_frame_bitmap: missing_frames_bitmap,
                arrival_timestamp: None,
            };
            let link_ack_context = LinkAckContext {
                next_counter,
                rtt: millis(20),
                min_rtt: millis(20),
                is_congestion_controlled: true,
            };
            link_sender.handle_ack(now, &selective_ack, link_ack_context, buffer_pool);
            let Some(FrameRetransmission::Unfragmented { copy_count, .. }) =
                link_sender.next_retransmission(now, 1500)
            else {
                panic!("expected an unfragmented retransmission of the lost frame");
            };
            last_retransmission_copy_count = copy_count;
        }
        last_retransmission_copy_count
    }

    #[test]
    fn retransmission_is_duplicated_only_on_lossy_link_with_empty_queue_or_small_frame() {
        assert_eq!(count_retransmission_copies(1, 1400, false), 1);
        assert_eq!(count_retransmission_copies(20, 1400, false), 2);
        assert_eq!(count_retransmission_copies(20, 1400, true), 1);
        assert_eq!(
            count_retransmission_copies(20, MAX_SMALL_FRAME_LEN, true),
            2
        );
    }
}
