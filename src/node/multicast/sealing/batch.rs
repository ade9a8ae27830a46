//! A batch of encrypted multicast packets that are queued to be covered by one signature.

use std::net::IpAddr;

use crate::crypto::merkle::{self, MAX_MERKLE_DEPTH, MerkleHash};
use crate::time::{Duration, Instant};
use crate::wire::NodeId;
use crate::wire::frame::GroupForwardingMode;
use crate::wire::sealed::{MAX_MANIFEST_DIGESTS, PacketDigest};

/// The minimum interval between batch signatures, unless the batch fills. Packets of a slow stream
/// are thus signed individually. The value is below 1 ms so that no packet waits 2 ms when the
/// event loop rounds its timer up to a millisecond.
const MIN_SIGNING_INTERVAL: Duration = Duration::from_micros(900);
/// Replaces [`MIN_SIGNING_INTERVAL`] under sustained load, where signature verification at every
/// receiver would otherwise limit the packet rate.
const BUSY_SIGNING_INTERVAL: Duration = Duration::from_micros(1900);
/// The number of consecutive batches of at least [`MIN_BUSY_BATCH_PACKETS`] packets after which the load
/// counts as sustained.
const SUSTAINED_LOAD_BATCH_COUNT: u32 = 16;
const MIN_BUSY_BATCH_PACKETS: usize = 8;
/// The minimum average number of packets per stream for a batch to use a manifest (a signed list of
/// packet digests). A manifest costs two frames per stream, which is offset by not fragmenting this
/// many packets.
const MIN_MANIFEST_PACKETS_PER_STREAM: usize = 8;
pub const MAX_MERKLE_TREE_LEAVES: usize = 1 << MAX_MERKLE_DEPTH;
pub const BATCH_SIGNATURE_LABEL: &str = "sealed batch";

/// An encrypted multicast packet, with all the fields that its originator's signature covers.
#[derive(Clone)]
pub struct EncryptedGroupPacket<Ciphertext> {
    pub originator_id: NodeId,
    pub source_ip: IpAddr,
    pub destination_ip: IpAddr,
    pub key_id: u64,
    pub packet_index: u32,
    pub ciphertext: Ciphertext,
}

impl<Ciphertext: AsRef<[u8]>> EncryptedGroupPacket<Ciphertext> {
    pub fn with_ciphertext<NewCiphertext>(
        &self,
        ciphertext: NewCiphertext,
    ) -> EncryptedGroupPacket<NewCiphertext> {
        EncryptedGroupPacket {
            originator_id: self.originator_id,
            source_ip: self.source_ip,
            destination_ip: self.destination_ip,
            key_id: self.key_id,
            packet_index: self.packet_index,
            ciphertext,
        }
    }

    pub fn compute_digest(&self) -> PacketDigest {
        *self
            .compute_leaf_hash()
            .first_chunk()
            .expect("a hash has 32 bytes")
    }

    pub fn compute_leaf_hash(&self) -> MerkleHash {
        let to_ipv6_octets = |address| match address {
            IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            IpAddr::V6(address) => address.octets(),
        };
        merkle::hash_leaf(&[
            &to_ipv6_octets(self.source_ip),
            &to_ipv6_octets(self.destination_ip),
            &self.key_id.to_be_bytes(),
            &self.packet_index.to_be_bytes(),
            self.ciphertext.as_ref(),
        ])
    }
}

pub struct SigningBatchEntry {
    pub packet: EncryptedGroupPacket<Vec<u8>>,
    pub group: IpAddr,
    pub forwarding_mode: GroupForwardingMode,
}

impl SigningBatchEntry {
    /// Returns whether both packets have the same source and destination addresses, and so belong
    /// to one stream. Packets of one stream reach the same receivers, in order.
    pub fn is_same_stream(&self, other_batch_entry: &Self) -> bool {
        self.packet.destination_ip == other_batch_entry.packet.destination_ip
            && self.packet.source_ip == other_batch_entry.packet.source_ip
    }
}

#[derive(Default)]
pub struct SigningBatch {
    batch_entries: Vec<SigningBatchEntry>,
    /// The number of batch entries that may be authenticated by a manifest (a signed list of packet
    /// digests), instead of carrying a signature.
    manifest_eligible_count: usize,
    busy_batch_count: u32,
    free_buffers: Vec<Vec<u8>>,
    next_signing_at: Instant,
}

impl SigningBatch {
    pub fn take_buffer(&mut self) -> Vec<u8> {
        self.free_buffers.pop().unwrap_or_default()
    }

    pub fn push_entry(&mut self, batch_entry: SigningBatchEntry, is_manifest_eligible: bool) {
        self.batch_entries.push(batch_entry);
        self.manifest_eligible_count += usize::from(is_manifest_eligible);
    }

    pub fn next_deadline(&self) -> Instant {
        let batch_capacity = if self.manifest_eligible_count == self.batch_entries.len() {
            MAX_MANIFEST_DIGESTS
        } else {
            MAX_MERKLE_TREE_LEAVES
        };
        match self.batch_entries.len() {
            0 => Instant::NEVER,
            entry_count if entry_count >= batch_capacity => Instant::ZERO,
            _ => self.next_signing_at,
        }
    }

    pub fn batch_entries(&self) -> &[SigningBatchEntry] {
        &self.batch_entries
    }

    /// Whether the entry at `entry_index` is the first of its stream in this batch.
    pub fn is_first_in_stream(&self, entry_index: usize) -> bool {
        let mut earlier_entries = self.batch_entries[..entry_index].iter().rev();
        !earlier_entries
            .any(|batch_entry| batch_entry.is_same_stream(&self.batch_entries[entry_index]))
    }

    pub fn is_last_in_stream(&self, entry_index: usize) -> bool {
        let mut later_entries = self.batch_entries[entry_index + 1..].iter();
        !later_entries
            .any(|batch_entry| batch_entry.is_same_stream(&self.batch_entries[entry_index]))
    }

    /// Returns whether to send a signed manifest of packet digests, instead of a signature in each
    /// packet.
    pub fn uses_manifest(&self) -> bool {
        let batch_entry_count = self.batch_entries.len();
        let stream_start_indices =
            (0..batch_entry_count).filter(|entry_index| self.is_first_in_stream(*entry_index));
        self.manifest_eligible_count == batch_entry_count
            && batch_entry_count >= MIN_MANIFEST_PACKETS_PER_STREAM * stream_start_indices.count()
    }

    pub fn reset_after_signing(&mut self, now: Instant) {
        let is_batch_busy = self.batch_entries.len() >= MIN_BUSY_BATCH_PACKETS;
        self.busy_batch_count = if is_batch_busy {
            self.busy_batch_count.saturating_add(1)
        } else {
            0
        };
        let signing_interval = match self.busy_batch_count {
            SUSTAINED_LOAD_BATCH_COUNT.. => BUSY_SIGNING_INTERVAL,
            _ => MIN_SIGNING_INTERVAL,
        };
        self.next_signing_at = now + signing_interval;
        self.manifest_eligible_count = 0;
        self.free_buffers.extend(
            self.batch_entries
                .drain(..)
                .map(|batch_entry| batch_entry.packet.ciphertext),
        );
    }
}
