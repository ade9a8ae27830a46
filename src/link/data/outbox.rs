//! Outgoing datagrams, stored contiguously in batches so that one system call can send many.

use crate::link::path::endpoint::Endpoint;

/// The kernel's limits on one UDP GSO send: the segment count and the total size.
const MAX_GSO_SEGMENTS: usize = 64;
const MAX_BATCH_BYTES: usize = 65_507 - 20;
/// Number of recent batches that are searched for one with the same endpoint. It is also the
/// maximum number of buffers retained for reuse.
const MAX_OPEN_DATAGRAM_BATCHES: usize = 16;

/// Consecutive datagrams for one endpoint. All except the last are `segment_size` bytes long.
#[derive(Clone, Copy)]
pub struct DatagramBatch<Bytes = Vec<u8>> {
    pub destination: Endpoint,
    pub segment_size: usize,
    pub bytes: Bytes,
}

impl<'a> DatagramBatch<&'a [u8]> {
    pub fn datagrams(self) -> std::slice::Chunks<'a, u8> {
        self.bytes.chunks(self.segment_size)
    }

    /// Splits this batch into batches that are within the kernel's GSO limits.
    pub fn split_to_gso_limits(self) -> impl Iterator<Item = Self> {
        let max_bytes =
            (MAX_BATCH_BYTES / self.segment_size).clamp(1, MAX_GSO_SEGMENTS) * self.segment_size;
        self.bytes
            .chunks(max_bytes)
            .map(move |bytes| Self { bytes, ..self })
    }
}

impl DatagramBatch {
    /// Returns whether a datagram of `datagram_len` bytes may follow, with `total_len` bytes in
    /// all.
    fn can_append(&self, datagram_len: usize, total_len: usize) -> bool {
        datagram_len <= self.segment_size
            && self.bytes.len().is_multiple_of(self.segment_size)
            && self.bytes.len() + total_len
                <= MAX_BATCH_BYTES.min(MAX_GSO_SEGMENTS * self.segment_size)
    }
}

#[derive(Default)]
pub struct DatagramOutbox {
    datagram_batches: Vec<DatagramBatch>,
    free_buffers: Vec<Vec<u8>>,
    queued_bytes: usize,
}

impl DatagramOutbox {
    /// Starts a datagram to `destination_endpoint`, and returns the buffer to which the caller must
    /// append exactly `datagram_len` bytes.
    pub fn begin_datagram(
        &mut self,
        destination_endpoint: Endpoint,
        datagram_len: usize,
    ) -> &mut Vec<u8> {
        self.begin_datagram_group(destination_endpoint, datagram_len, datagram_len)
    }

    /// Like [`begin_datagram`](Self::begin_datagram), for the first of several datagrams of
    /// `datagram_group_byte_count` bytes in all that are useless apart. They join an earlier batch
    /// only if all fit, because a full receive buffer drops one batch at a time.
    pub fn begin_datagram_group(
        &mut self,
        destination_endpoint: Endpoint,
        datagram_len: usize,
        datagram_group_byte_count: usize,
    ) -> &mut Vec<u8> {
        self.queued_bytes += datagram_len;
        let recent_batches = self
            .datagram_batches
            .iter()
            .enumerate()
            .rev()
            .take(MAX_OPEN_DATAGRAM_BATCHES);
        let latest_batch = recent_batches
            .into_iter()
            .find(|(_, datagram_batch)| datagram_batch.destination == destination_endpoint);
        let batch_index = match latest_batch {
            Some((batch_index, datagram_batch))
                if datagram_batch.can_append(datagram_len, datagram_group_byte_count) =>
            {
                batch_index
            }
            _ => {
                let bytes = self.free_buffers.pop().unwrap_or_default();
                self.datagram_batches.push(DatagramBatch {
                    destination: destination_endpoint,
                    segment_size: datagram_len,
                    bytes,
                });
                self.datagram_batches.len() - 1
            }
        };
        &mut self.datagram_batches[batch_index].bytes
    }

    pub fn push_datagram(&mut self, destination_endpoint: Endpoint, datagram: &[u8]) {
        self.begin_datagram(destination_endpoint, datagram.len())
            .extend_from_slice(datagram);
    }

    pub fn queued_bytes(&self) -> usize {
        self.queued_bytes
    }

    pub fn drain_batches(&mut self, mut batch_send_callback: impl FnMut(DatagramBatch<&[u8]>)) {
        for DatagramBatch {
            destination,
            segment_size,
            bytes,
        } in &self.datagram_batches
        {
            batch_send_callback(DatagramBatch {
                destination: *destination,
                segment_size: *segment_size,
                bytes,
            });
        }
        // Buffers are recycled in reverse order, so that the same traffic pattern reuses the same
        // buffers.
        for DatagramBatch { mut bytes, .. } in self
            .datagram_batches
            .drain(..)
            .take(MAX_OPEN_DATAGRAM_BATCHES)
            .rev()
        {
            bytes.clear();
            self.free_buffers.push(bytes);
        }
        self.free_buffers.drain(
            ..self
                .free_buffers
                .len()
                .saturating_sub(MAX_OPEN_DATAGRAM_BATCHES),
        );
        self.queued_bytes = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn batches_preserve_order_and_respect_gso_limits() {
        let build_endpoint =
            |port| Endpoint::from(std::net::SocketAddr::from(([192, 0, 2, 1], port)));
        let datagram_lengths = [vec![100; 70], vec![40, 100], vec![1400; 50]].concat();
        let mut datagram_outbox = DatagramOutbox::default();
        for datagram_len in &datagram_lengths {
            datagram_outbox.push_datagram(build_endpoint(1), &vec![0; *datagram_len]);
            datagram_outbox.push_datagram(build_endpoint(2), &vec![0; *datagram_len]);
        }
        let mut batch_lengths = Vec::new();
        datagram_outbox.drain_batches(|datagram_batch| {
            if datagram_batch.destination == build_endpoint(2) {
                batch_lengths.push(
                    datagram_batch
                        .datagrams()
                        .map(<[u8]>::len)
                        .collect::<Vec<_>>(),
                );
            }
        });
        assert_eq!(
            batch_lengths.iter().map(Vec::len).collect::<Vec<_>>(),
            [64, 7, 1, 46, 4]
        );
        assert_eq!(batch_lengths.concat(), datagram_lengths);
        for (segment_size, expected_datagram_counts) in [(500, [64, 36]), (1400, [46, 4])] {
            let bytes =
                vec![
                    0;
                    segment_size * (expected_datagram_counts[0] + expected_datagram_counts[1]) - 1
                ];
            let gso_batches = DatagramBatch {
                destination: build_endpoint(1),
                segment_size,
                bytes: &bytes[..],
            }
            .split_to_gso_limits();
            assert_eq!(
                gso_batches
                    .map(|datagram_batch| datagram_batch.datagrams().len())
                    .collect::<Vec<_>>(),
                expected_datagram_counts
            );
        }
    }
}
