//! Applies the filter's verdict on a datagram's first IP fragment, which has the ports, to its
//! other fragments. Fragments that arrive before the first are buffered.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

use crate::ip::packet::IpPacketInfo;
use crate::time::{Duration, Instant, seconds};
use crate::wire::NodeId;

/// The limits on tracked fragmented datagrams and on buffered bytes, over all senders. When either
/// limit is exceeded, the oldest datagram of the sender with the highest usage is evicted.
pub const MAX_TRACKED_FRAGMENTED_DATAGRAMS: usize = 4096;
pub const MAX_BUFFERED_BYTES: usize = 2 << 20;
pub const MAX_DATAGRAMS_PER_SENDER: usize = 1024;
pub const MAX_BUFFERED_BYTES_PER_SENDER: usize = 512 << 10;
const EXPIRY_SWEEP_INTERVAL: Duration = seconds(1);
/// The bytes added to the accounted size of each buffered fragment, so that the number of tiny
/// fragments is bounded too.
const FRAGMENT_OVERHEAD_BYTES: usize = 64;
const FRAGMENT_TIMEOUT: Duration = seconds(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PacketFilterVerdict {
    PacketAccepted,
    /// The packet is a fragment that is buffered until the first fragment of its datagram arrives.
    FragmentBuffered,
    Refused,
}

impl From<bool> for PacketFilterVerdict {
    fn from(is_accepted: bool) -> Self {
        if is_accepted {
            Self::PacketAccepted
        } else {
            Self::Refused
        }
    }
}

/// Identifies a fragmented IP datagram by its source address, destination address and IP
/// identification field.
type FragmentedDatagramKey = (IpAddr, IpAddr, u32);

#[derive(Default)]
struct FragmentedDatagram {
    expires_at: Instant,
    /// The verdict on the first fragment, or `None` until that fragment arrives.
    is_accepted: Option<bool>,
    buffered_fragments: Vec<Vec<u8>>,
}

#[derive(Default)]
struct SenderFragmentTable {
    datagrams: BTreeMap<FragmentedDatagramKey, FragmentedDatagram>,
    /// The tracked datagrams in order of expiry. An IP identification that was reused is listed
    /// once for each use.
    expiry_queue: VecDeque<(Instant, FragmentedDatagramKey)>,
    buffered_bytes: usize,
}

#[derive(Default)]
pub struct FragmentTracker {
    /// The fragment table of each sending member. The key `None` stands for the local host.
    sender_tables: BTreeMap<Option<NodeId>, SenderFragmentTable>,
    /// The number of tracked datagrams over all senders. `buffered_bytes` is likewise the total
    /// over all senders.
    datagram_count: usize,
    buffered_bytes: usize,
    next_sweep_at: Instant,
    released_fragments: Vec<Vec<u8>>,
    discard_count: u64,
}

fn get_fragmented_datagram_id(packet_info: &IpPacketInfo) -> Option<FragmentedDatagramKey> {
    Some((
        packet_info.source,
        packet_info.destination,
        packet_info.fragment_info?.identification,
    ))
}

fn count_accounted_bytes(fragments: &[Vec<u8>]) -> usize {
    let fragment_lengths = fragments.iter().map(Vec::len);
    fragment_lengths
        .map(|fragment_len| fragment_len + FRAGMENT_OVERHEAD_BYTES)
        .sum()
}

impl FragmentTracker {
    /// Returns the verdict on a non-initial fragment, and buffers the fragment if the first has not
    /// arrived.
    pub fn check_fragment(
        &mut self,
        now: Instant,
        sender_node_id: Option<NodeId>,
        packet_info: &IpPacketInfo,
        fragment_bytes: &[u8],
    ) -> PacketFilterVerdict {
        let Some(datagram_id) = get_fragmented_datagram_id(packet_info) else {
            return PacketFilterVerdict::Refused;
        };
        self.evict_datagrams(now, sender_node_id);
        let fragment_table = self.sender_tables.entry(sender_node_id).or_default();
        let datagram = fragment_table
            .datagrams
            .entry(datagram_id)
            .or_insert_with(|| {
                fragment_table
                    .expiry_queue
                    .push_back((now + FRAGMENT_TIMEOUT, datagram_id));
                self.datagram_count += 1;
                FragmentedDatagram {
                    expires_at: now + FRAGMENT_TIMEOUT,
                    ..FragmentedDatagram::default()
                }
            });
        if let Some(is_accepted) = datagram.is_accepted {
            return is_accepted.into();
        }
        datagram.buffered_fragments.push(fragment_bytes.to_vec());
        fragment_table.buffered_bytes += fragment_bytes.len() + FRAGMENT_OVERHEAD_BYTES;
        self.buffered_bytes += fragment_bytes.len() + FRAGMENT_OVERHEAD_BYTES;
        self.evict_datagrams(now, sender_node_id);
        PacketFilterVerdict::FragmentBuffered
    }

    /// Records the verdict on the packet that `packet_info` describes if it is a first fragment,
    /// and releases or discards the fragments that were buffered for it.
    pub fn record_verdict(
        &mut self,
        now: Instant,
        sender_node_id: Option<NodeId>,
        packet_info: &IpPacketInfo,
        is_accepted: bool,
    ) {
        let Some(datagram_id) = get_fragmented_datagram_id(packet_info) else {
            return;
        };
        self.evict_datagrams(now, sender_node_id);
        let fragment_table = self.sender_tables.entry(sender_node_id).or_default();
        let datagram = fragment_table.datagrams.entry(datagram_id).or_default();
        datagram.is_accepted = Some(is_accepted);
        if std::mem::replace(&mut datagram.expires_at, now + FRAGMENT_TIMEOUT)
            != now + FRAGMENT_TIMEOUT
        {
            fragment_table
                .expiry_queue
                .push_back((now + FRAGMENT_TIMEOUT, datagram_id));
            self.datagram_count += 1;
        }
        let buffered_fragments = std::mem::take(&mut datagram.buffered_fragments);
        fragment_table.buffered_bytes -= count_accounted_bytes(&buffered_fragments);
        self.buffered_bytes -= count_accounted_bytes(&buffered_fragments);
        if is_accepted {
            self.released_fragments = buffered_fragments
        } else {
            self.discard_count += buffered_fragments.len() as u64
        }
        self.evict_datagrams(now, sender_node_id);
    }

    /// Takes the fragments that the last verdict released, in order of arrival.
    pub fn take_released_fragments(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.released_fragments)
    }

    /// Returns the number of buffered fragments that were refused, evicted or expired since the
    /// last call.
    pub fn take_discard_count(&mut self) -> u64 {
        std::mem::take(&mut self.discard_count)
    }

    fn evict_datagrams(&mut self, now: Instant, sender_node_id: Option<NodeId>) {
        self.enforce_sender_limits(now, sender_node_id);
        if self
            .next_sweep_at
            .rearm_if_expired(now, EXPIRY_SWEEP_INTERVAL)
        {
            for sender_node_id in self.sender_tables.keys().copied().collect::<Vec<_>>() {
                self.enforce_sender_limits(now, sender_node_id);
            }
        }
        while self.datagram_count > MAX_TRACKED_FRAGMENTED_DATAGRAMS {
            self.evict_from_largest_sender(|fragment_table| fragment_table.expiry_queue.len());
        }
        while self.buffered_bytes > MAX_BUFFERED_BYTES {
            self.evict_from_largest_sender(|fragment_table| fragment_table.buffered_bytes);
        }
    }

    fn enforce_sender_limits(&mut self, now: Instant, sender_node_id: Option<NodeId>) {
        while let Some(fragment_table) = self.sender_tables.get(&sender_node_id)
            && let Some(&(expires_at, _)) = fragment_table.expiry_queue.front()
            && (expires_at <= now
                || fragment_table.expiry_queue.len() > MAX_DATAGRAMS_PER_SENDER
                || fragment_table.buffered_bytes > MAX_BUFFERED_BYTES_PER_SENDER)
        {
            self.evict_oldest_datagram(sender_node_id);
        }
    }

    fn evict_from_largest_sender(&mut self, get_table_usage: fn(&SenderFragmentTable) -> usize) {
        let largest_sender = self
            .sender_tables
            .iter()
            .max_by_key(|(_, fragment_table)| get_table_usage(fragment_table));
        if let Some((&sender_node_id, _)) = largest_sender {
            self.evict_oldest_datagram(sender_node_id);
        }
    }

    fn evict_oldest_datagram(&mut self, sender_node_id: Option<NodeId>) {
        let Some(fragment_table) = self.sender_tables.get_mut(&sender_node_id) else {
            return;
        };
        if let Some((expires_at, datagram_id)) = fragment_table.expiry_queue.pop_front() {
            self.datagram_count -= 1;
            if let Some(datagram) = fragment_table.datagrams.get(&datagram_id)
                && datagram.expires_at == expires_at
            {
                let byte_count = count_accounted_bytes(&datagram.buffered_fragments);
                fragment_table.buffered_bytes -= byte_count;
                self.buffered_bytes -= byte_count;
                self.discard_count += datagram.buffered_fragments.len() as u64;
                fragment_table.datagrams.remove(&datagram_id);
            }
        }
        if fragment_table.expiry_queue.is_empty() {
            self.sender_tables.remove(&sender_node_id);
        }
    }
}
