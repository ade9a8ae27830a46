//! Buffers the frames of TCP transfers until an earlier, lost frame is retransmitted, because TCP
//! would interpret the gap as congestion.

use std::collections::VecDeque;

use crate::time::Instant;
use crate::wire::frame::MAX_DATAGRAM_LEN;
use crate::wire::hello::ACK_WINDOW_SIZE;

/// Maximum buffered bytes: the size of `ACK_WINDOW_SIZE` full datagrams. Segmented frames are
/// larger, and would otherwise use more memory.
const MAX_BUFFERED_BYTES: usize = ACK_WINDOW_SIZE as usize * MAX_DATAGRAM_LEN;

struct OutOfOrderFrame {
    frame_counter: u64,
    release_deadline: Instant,
    frame: Vec<u8>,
}

/// A reorder buffer for one link. It holds at most `ACK_WINDOW_SIZE` frames, because older gaps are
/// never filled.
#[derive(Default)]
pub struct FrameResequencer {
    /// The buffered frames, sorted by counter.
    buffered_frames: VecDeque<OutOfOrderFrame>,
    buffered_bytes: usize,
}

impl FrameResequencer {
    pub fn is_empty(&self) -> bool {
        self.buffered_frames.is_empty()
    }

    pub fn has_capacity_for(&self, frame_len: usize) -> bool {
        self.buffered_bytes + frame_len <= MAX_BUFFERED_BYTES
    }

    pub fn insert_frame(&mut self, frame_counter: u64, frame: Vec<u8>, release_deadline: Instant) {
        let insertion_index = self
            .buffered_frames
            .partition_point(|buffered_frame| buffered_frame.frame_counter < frame_counter);
        // Later frames cannot be released before the inserted frame, so its release deadline must
        // not exceed the deadline of the next frame.
        let next_buffered_frame = self.buffered_frames.get(insertion_index);
        let release_deadline = next_buffered_frame.map_or(release_deadline, |next_frame| {
            next_frame.release_deadline.min(release_deadline)
        });
        self.buffered_bytes += frame.capacity();
        let buffered_frame = OutOfOrderFrame {
            frame_counter,
            release_deadline,
            frame,
        };
        self.buffered_frames.insert(insertion_index, buffered_frame);
    }

    /// Removes and returns the first buffered frame if its counter is below `first_missing_counter`
    /// or its release deadline has passed.
    pub fn pop_ready_frame(&mut self, now: Instant, first_missing_counter: u64) -> Option<Vec<u8>> {
        let is_frame_deliverable = |buffered_frame: &&OutOfOrderFrame| {
            buffered_frame.frame_counter < first_missing_counter
                || buffered_frame.release_deadline <= now
        };
        self.buffered_frames.front().filter(is_frame_deliverable)?;
        let frame = self.buffered_frames.pop_front()?.frame;
        self.buffered_bytes -= frame.capacity();
        if self.buffered_frames.is_empty() {
            self.buffered_frames.shrink_to(64);
        }
        Some(frame)
    }

    pub fn wake_at(&self) -> Instant {
        self.buffered_frames
            .front()
            .map_or(Instant::NEVER, |buffered_frame| {
                buffered_frame.release_deadline
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::millis;

    #[test]
    fn late_retransmission_does_not_extend_deadline_of_later_frames() {
        let instant_at_millis = |offset_millis| Instant::ZERO + millis(offset_millis);
        let mut frame_resequencer = FrameResequencer::default();
        frame_resequencer.insert_frame(11, vec![11], instant_at_millis(100));
        frame_resequencer.insert_frame(10, vec![10], instant_at_millis(180));
        assert_eq!(frame_resequencer.wake_at(), instant_at_millis(100));
        assert_eq!(
            frame_resequencer.pop_ready_frame(instant_at_millis(99), 5),
            None
        );
        let released_frames =
            std::iter::from_fn(|| frame_resequencer.pop_ready_frame(instant_at_millis(100), 5));
        assert_eq!(Vec::from_iter(released_frames), [[10], [11]]);
    }

    #[test]
    fn segmented_frames_respect_buffered_byte_limit() {
        const SEGMENTED_FRAME_LEN: usize = 65_000;
        let mut frame_resequencer = FrameResequencer::default();
        let mut frame_count = 0;
        while frame_count < ACK_WINDOW_SIZE
            && frame_resequencer.has_capacity_for(SEGMENTED_FRAME_LEN)
        {
            frame_count += 1;
            frame_resequencer.insert_frame(
                frame_count,
                vec![0; SEGMENTED_FRAME_LEN],
                Instant::NEVER,
            );
        }
        assert!((40..50).contains(&frame_count), "{frame_count}");
        frame_resequencer.pop_ready_frame(Instant::ZERO, 2).unwrap();
        assert!(frame_resequencer.has_capacity_for(SEGMENTED_FRAME_LEN));
    }

    #[test]
    fn short_frame_is_accounted_at_buffer_capacity() {
        let buffer_pool = &mut crate::link::data::buffer_pool::BufferPool::default();
        let mut frame_resequencer = FrameResequencer::default();
        for frame_counter in 0..ACK_WINDOW_SIZE {
            frame_resequencer.insert_frame(
                frame_counter,
                buffer_pool.copy_to_buffer(&[&[0; 321]]),
                Instant::NEVER,
            );
        }
        assert_eq!(frame_resequencer.buffered_bytes, buffer_pool.bytes_in_use());
        assert!(!frame_resequencer.has_capacity_for(321));
    }
}
