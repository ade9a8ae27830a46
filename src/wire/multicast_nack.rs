//! The multicast NACK: a member's request for retransmission of the multicast packets that it
//! missed.

use std::time::Duration;

use super::bytes::{WireReader, WireWriter};
use super::{NodeId, ParseResult};

pub type NackBitmap = super::hello::LossBitmap<32>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MulticastNack {
    pub originator_id: NodeId,
    /// One more than the highest packet counter that the bitmap covers. Bit `n` of `missing_bitmap`
    /// corresponds to counter `next_expected_counter - 1 - n`.
    pub bitmap_end_counter: u64,
    /// Packets older than this are not requested, because they were sent before the member joined
    /// the group.
    pub max_age: Duration,
    pub missing_bitmap: NackBitmap,
}

impl MulticastNack {
    pub fn parse(bytes: &[u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(bytes);
        Ok(Self {
            originator_id: wire_reader.read_node_id()?,
            bitmap_end_counter: wire_reader.read_u64()?,
            max_age: Duration::from_millis(wire_reader.read_u16()?.into()),
            missing_bitmap: NackBitmap::read_from(&mut wire_reader)?,
        })
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let mut encoded_bytes = Vec::new();
        encoded_bytes
            .put_node_id(self.originator_id)
            .put_u64(self.bitmap_end_counter);
        encoded_bytes
            .put_u16(self.max_age.as_millis().try_into().unwrap_or(u16::MAX))
            .put_u8_prefixed(self.missing_bitmap.as_trimmed_bytes());
        encoded_bytes
    }

    pub fn is_requested(&self, packet_counter: u64) -> bool {
        packet_counter < self.bitmap_end_counter
            && self
                .missing_bitmap
                .is_set(self.bitmap_end_counter - 1 - packet_counter)
    }

    pub fn iter_requested_counters(&self) -> impl Iterator<Item = u64> {
        (self
            .bitmap_end_counter
            .saturating_sub(NackBitmap::BIT_COUNT)..self.bitmap_end_counter)
            .filter(|packet_counter| self.is_requested(*packet_counter))
    }
}
