//! A buffer pool, shared by all links, for frames that await transmission, acknowledgement or
//! in-order delivery.

use crate::wire::frame::MAX_DATAGRAM_LEN;

/// The buffer capacities that are pooled for reuse. Acks and voice packets fit in the smaller
/// class.
const BUFFER_SIZE_CLASSES: [usize; 2] = [320, MAX_DATAGRAM_LEN];
/// Once this many bytes of pooled buffers are in use, the pool allocates no more buffers for bulk
/// traffic.
const BUFFER_BUDGET_BYTES: usize = 32 << 20;
/// The base limit on free buffers in each size class. The limit grows by one for every
/// `MAX_DATAGRAM_LEN` bytes in use.
const BASE_FREE_BUFFER_LIMIT: usize = 256;

#[derive(Default)]
pub struct BufferPool {
    free_buffers: [Vec<Vec<u8>>; BUFFER_SIZE_CLASSES.len()],
    bytes_in_use: usize,
}

impl BufferPool {
    /// Concatenates `byte_slices` into a pooled buffer. The caller must pass it to
    /// [`recycle_buffer`](Self::recycle_buffer) or [`detach_buffer`](Self::detach_buffer) with its
    /// capacity unchanged.
    pub fn copy_to_buffer(&mut self, byte_slices: &[&[u8]]) -> Vec<u8> {
        let total_len = byte_slices.iter().map(|byte_slice| byte_slice.len()).sum();
        let mut buffer = match BUFFER_SIZE_CLASSES
            .iter()
            .position(|size_class_capacity| total_len <= *size_class_capacity)
        {
            Some(size_class) => self.free_buffers[size_class]
                .pop()
                .unwrap_or_else(|| Vec::with_capacity(BUFFER_SIZE_CLASSES[size_class])),
            None => Vec::with_capacity(total_len),
        };
        byte_slices
            .iter()
            .for_each(|byte_slice| buffer.extend_from_slice(byte_slice));
        self.bytes_in_use += buffer.capacity();
        buffer
    }

    pub fn recycle_buffer(&mut self, buffer: Vec<u8>) {
        let mut buffer = self.detach_buffer(buffer);
        if let Some(size_class) = BUFFER_SIZE_CLASSES
            .iter()
            .position(|size_class_capacity| buffer.capacity() == *size_class_capacity)
        {
            buffer.clear();
            self.free_buffers[size_class].push(buffer);
            self.free_buffers[size_class]
                .truncate(BASE_FREE_BUFFER_LIMIT + self.bytes_in_use / MAX_DATAGRAM_LEN);
        }
    }

    pub fn detach_buffer(&mut self, buffer: Vec<u8>) -> Vec<u8> {
        self.bytes_in_use -= buffer.capacity();
        buffer
    }

    pub fn is_budget_exhausted(&self) -> bool {
        self.bytes_in_use >= BUFFER_BUDGET_BYTES
    }

    #[cfg(test)]
    pub fn bytes_in_use(&self) -> usize {
        self.bytes_in_use
    }
}
