//! The send queue of one WebSocket connection. A TCP stream loses nothing, so drops from this queue
//! are the only congestion signal for the TCP flows inside the tunnel.

use std::collections::VecDeque;

use tungstenite::Bytes;

use crate::link::DatagramBatch;
use crate::time::{Duration, Instant, millis};

/// Once the queueing delay has exceeded `TARGET_QUEUEING_DELAY` for `QUEUE_DROP_INTERVAL`, one large datagram is
/// dropped per interval.
const TARGET_QUEUEING_DELAY: Duration = millis(10);
const QUEUE_DROP_INTERVAL: Duration = millis(50);
/// Above this queueing delay, every large datagram is dropped.
const MAX_QUEUEING_DELAY: Duration = millis(200);
const MAX_QUEUED_BYTES: usize = 1 << 20;
/// Maximum length of a small datagram, such as a control message, an ack or a voice packet. Small
/// datagrams have `SMALL_DATAGRAM_RESERVE_BYTES` of additional capacity.
const MAX_SMALL_DATAGRAM_LEN: usize = 852;
const SMALL_DATAGRAM_RESERVE_BYTES: usize = 64 * 1024;

#[derive(Default)]
pub struct WebSocketSendQueue {
    /// The queued batches, each with its enqueue time and the length of all but its last datagram.
    queued_batches: VecDeque<(Instant, usize, Bytes)>,
    queued_byte_count: usize,
    next_drop_at: Option<Instant>,
}

impl WebSocketSendQueue {
    /// Queues `datagram_batch`, and returns the number of its datagrams that were dropped.
    pub fn push_batch(&mut self, now: Instant, datagram_batch: DatagramBatch<&[u8]>) -> usize {
        let queueing_delay = self
            .queued_batches
            .front()
            .map_or(Duration::ZERO, |(queued_at, ..)| {
                now.duration_since(*queued_at)
            });
        let is_large = datagram_batch.segment_size > MAX_SMALL_DATAGRAM_LEN;
        let capacity_bytes = MAX_QUEUED_BYTES
            + if is_large {
                0
            } else {
                SMALL_DATAGRAM_RESERVE_BYTES
            };
        if self.queued_byte_count + datagram_batch.bytes.len() > capacity_bytes
            || is_large && queueing_delay > MAX_QUEUEING_DELAY
        {
            return datagram_batch.datagrams().len();
        }
        self.next_drop_at = (queueing_delay > TARGET_QUEUEING_DELAY)
            .then(|| self.next_drop_at.unwrap_or(now + QUEUE_DROP_INTERVAL));
        let should_drop = is_large
            && self.next_drop_at.as_mut().is_some_and(|next_drop_at| {
                next_drop_at.rearm_if_expired(now, QUEUE_DROP_INTERVAL)
            });
        let skipped_len = if should_drop {
            datagram_batch.segment_size.min(datagram_batch.bytes.len())
        } else {
            0
        };
        if let remaining_bytes @ [_, ..] = &datagram_batch.bytes[skipped_len..] {
            self.queued_byte_count += remaining_bytes.len();
            self.queued_batches.push_back((
                now,
                datagram_batch.segment_size,
                Bytes::copy_from_slice(remaining_bytes),
            ));
        }
        should_drop.into()
    }

    pub fn pop_datagram(&mut self) -> Option<Bytes> {
        let (_, segment_size, batch_bytes) = self.queued_batches.front_mut()?;
        let datagram = batch_bytes.split_to(batch_bytes.len().min(*segment_size));
        if batch_bytes.is_empty() {
            self.queued_batches.pop_front();
        }
        self.queued_byte_count -= datagram.len();
        Some(datagram)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stalled_queue_is_bounded_and_still_accepts_small_datagrams() {
        let mut send_queue = WebSocketSendQueue::default();
        let mut push_datagram = |elapsed_millis, segment_size| {
            let destination_endpoint = std::net::SocketAddr::from(([192, 0, 2, 1], 1)).into();
            send_queue.push_batch(
                Instant::ZERO + millis(elapsed_millis),
                DatagramBatch {
                    destination: destination_endpoint,
                    segment_size,
                    bytes: &[0; 1400][..segment_size],
                },
            )
        };
        let drop_times: Vec<u64> = (0..=200)
            .filter(|elapsed_millis| push_datagram(*elapsed_millis, 1400) > 0)
            .collect();
        assert_eq!(drop_times, [61, 111, 161]);
        assert_eq!([push_datagram(201, 1400), push_datagram(201, 100)], [1, 0]);
        assert!((0..20_000).any(|_| push_datagram(300, 100) > 0));
    }
}
