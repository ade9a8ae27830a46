//! The hashes of the latest datagrams, so that a replay is dropped before any key agreement.

use std::collections::{BTreeSet, VecDeque};

const MAX_RECENT_HASHES: usize = 512;

#[derive(Default)]
pub struct RecentHashSet {
    datagram_hashes: BTreeSet<u64>,
    insertion_order: VecDeque<u64>,
}

impl RecentHashSet {
    pub fn contains(&self, datagram_hash: u64) -> bool {
        self.datagram_hashes.contains(&datagram_hash)
    }

    /// Inserts `datagram_hash`, and returns whether it was not already present. A full set evicts
    /// its oldest hash.
    pub fn insert(&mut self, datagram_hash: u64) -> bool {
        if !self.datagram_hashes.insert(datagram_hash) {
            return false;
        }
        if self.insertion_order.len() == MAX_RECENT_HASHES
            && let Some(oldest_hash) = self.insertion_order.pop_front()
        {
            self.datagram_hashes.remove(&oldest_hash);
        }
        self.insertion_order.push_back(datagram_hash);
        true
    }
}
