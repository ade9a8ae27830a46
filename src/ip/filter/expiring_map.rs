//! A bounded map whose entries expire.

use std::collections::BTreeMap;

use crate::time::{Duration, Instant, seconds};

/// The minimum interval between sweeps of expired entries. The first insertion after this interval
/// runs the sweep.
const SWEEP_INTERVAL: Duration = seconds(30);

#[derive(Clone, Copy)]
pub struct ExpiringEntry<V> {
    pub value: V,
    pub expires_at: Instant,
    /// The last `expires_at` value that was persisted to the connection-tracking journal.
    pub journaled_expiry: Instant,
}

pub struct ExpiringMap<K, V> {
    entries: BTreeMap<K, ExpiringEntry<V>>,
    next_sweep_at: Instant,
}

impl<K, V> Default for ExpiringMap<K, V> {
    fn default() -> Self {
        Self {
            entries: BTreeMap::new(),
            next_sweep_at: Instant::ZERO,
        }
    }
}

impl<K: Copy + Ord, V: Copy> ExpiringMap<K, V> {
    /// Returns the number of entries, including expired ones that have not been swept.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&self, now: Instant, map_key: &K) -> Option<V> {
        let entry = self.entries.get(map_key)?;
        (now < entry.expires_at).then_some(entry.value)
    }

    pub fn get_mut(&mut self, now: Instant, map_key: &K) -> Option<&mut ExpiringEntry<V>> {
        let entry = self.entries.get_mut(map_key)?;
        (now < entry.expires_at).then_some(entry)
    }

    /// Removes `map_key`, and returns whether it was present.
    pub fn remove(&mut self, map_key: &K) -> bool {
        self.entries.remove(map_key).is_some()
    }

    /// Inserts `entry_value` under `map_key`. Returns the unexpired keys that were evicted to stay
    /// within `max_entry_count`.
    pub fn insert(
        &mut self,
        now: Instant,
        map_key: K,
        entry_value: V,
        expires_at: Instant,
        max_entry_count: usize,
    ) -> Vec<K> {
        if self.next_sweep_at.rearm_if_expired(now, SWEEP_INTERVAL) {
            self.entries.retain(|_, entry| now < entry.expires_at);
        }
        let mut evicted_keys = Vec::new();
        if self.entries.len() >= max_entry_count && !self.entries.contains_key(&map_key) {
            // Evicting a quarter of the entries at once amortises the cost of the scan.
            let entries = self.entries.iter();
            let mut keys_by_expiry: Vec<(Instant, K)> = entries
                .map(|(key, entry)| (entry.expires_at, *key))
                .collect();
            let (oldest_entries, ..) = keys_by_expiry.select_nth_unstable(max_entry_count / 4);
            for (expires_at, key) in oldest_entries {
                self.entries.remove(key);
                evicted_keys.extend((now < *expires_at).then_some(*key));
            }
        }
        let entry = ExpiringEntry {
            value: entry_value,
            expires_at,
            journaled_expiry: expires_at,
        };
        self.entries.insert(map_key, entry);
        evicted_keys
    }

    /// Iterates over all entries, including expired ones.
    pub fn iter_including_expired(&self) -> impl Iterator<Item = (&K, &ExpiringEntry<V>)> {
        self.entries.iter()
    }
}
