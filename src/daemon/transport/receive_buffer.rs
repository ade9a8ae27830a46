//! The buffer of datagrams that one read of a transport produced.

use std::ops::Range;

use crate::link::Endpoint;

/// The receive buffer that the event loop passes to each transport in turn. The node decrypts
/// datagrams in place, and may forward them directly from this buffer.
#[derive(Default)]
pub struct ReceiveBuffer {
    bytes: Vec<u8>,
    received_batches: Vec<ReceivedBatch>,
}

/// Datagrams from one sender that are contiguous in the receive buffer.
pub struct ReceivedBatch {
    pub source_endpoint: Endpoint,
    pub byte_range: Range<usize>,
    /// The length in bytes of each datagram in the batch. The last datagram may be shorter.
    pub segment_size: usize,
}

impl ReceiveBuffer {
    /// Returns `byte_count` bytes of buffer to read into. Pages that no datagram has touched use no
    /// memory.
    pub fn get_read_buffer(&mut self, byte_count: usize) -> &mut [u8] {
        if self.bytes.len() < byte_count {
            self.bytes = vec![0; byte_count];
        }
        &mut self.bytes[..byte_count]
    }

    pub fn push_batch(&mut self, received_batch: ReceivedBatch) {
        self.received_batches.push(received_batch);
    }

    pub fn drain_batches(&mut self, mut handle_batch: impl FnMut(Endpoint, &mut [u8], usize)) {
        for received_batch in self.received_batches.drain(..) {
            handle_batch(
                received_batch.source_endpoint,
                &mut self.bytes[received_batch.byte_range],
                received_batch.segment_size,
            );
        }
    }
}
