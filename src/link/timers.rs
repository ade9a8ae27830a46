//! The timer heap, which finds the peers whose deadline has passed without a scan of the peer table.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use crate::time::Instant;
use crate::wire::NodeId;

/// The timer heap is rebuilt when it has this many entries for each peer, which bounds the number
/// of stale entries.
const MAX_HEAP_ENTRIES_PER_PEER: usize = 8;

/// One deadline for each peer. Changing a deadline leaves a stale entry in the heap, which is
/// discarded when it reaches the top or when the heap is rebuilt.
#[derive(Default)]
pub struct PeerTimers {
    /// The current deadline of each peer. A stopped timer stays in the map as `Instant::NEVER`, so
    /// that restarting it does not allocate.
    peer_deadlines: BTreeMap<NodeId, Instant>,
    deadline_heap: BinaryHeap<Reverse<(Instant, NodeId)>>,
}

impl PeerTimers {
    /// Replaces the deadline of `peer_id`. `Instant::NEVER` stops its timer.
    pub fn set_deadline(&mut self, peer_id: NodeId, deadline: Instant) {
        if self.peer_deadlines.insert(peer_id, deadline) == Some(deadline)
            || deadline == Instant::NEVER
        {
            return;
        }
        let max_entry_count = self.peer_deadlines.len() * MAX_HEAP_ENTRIES_PER_PEER;
        if self.deadline_heap.len() < max_entry_count {
            self.deadline_heap
                .reserve(max_entry_count - self.deadline_heap.len());
            self.deadline_heap.push(Reverse((deadline, peer_id)));
        } else {
            self.rebuild_heap();
        }
    }

    pub fn remove_peer(&mut self, peer_id: NodeId) {
        self.peer_deadlines.remove(&peer_id);
    }

    /// Returns the earliest deadline, or `Instant::NEVER` if every timer is stopped.
    pub fn find_next_deadline(&mut self) -> Instant {
        self.peek_current_entry()
            .map_or(Instant::NEVER, |(deadline, _)| deadline)
    }

    /// Stops the timers that have expired at `now`, and replaces the contents of
    /// `timer_due_peer_ids` with their peers in order of node id.
    pub fn take_expired_peers(&mut self, now: Instant, timer_due_peer_ids: &mut Vec<NodeId>) {
        timer_due_peer_ids.clear();
        while let Some((deadline, peer_id)) = self.peek_current_entry()
            && deadline <= now
        {
            self.set_deadline(peer_id, Instant::NEVER);
            timer_due_peer_ids.push(peer_id);
        }
        timer_due_peer_ids.sort_unstable();
    }

    /// Discards stale entries from the top of the heap, and returns the first current one.
    fn peek_current_entry(&mut self) -> Option<(Instant, NodeId)> {
        loop {
            let Reverse((deadline, peer_id)) = *self.deadline_heap.peek()?;
            if self.peer_deadlines.get(&peer_id) == Some(&deadline) {
                return Some((deadline, peer_id));
            }
            self.deadline_heap.pop();
        }
    }

    fn rebuild_heap(&mut self) {
        self.deadline_heap.clear();
        let deadline_entries = self.peer_deadlines.iter();
        self.deadline_heap.extend(
            deadline_entries
                .filter(|(_, deadline)| **deadline != Instant::NEVER)
                .map(|(peer_id, deadline)| Reverse((*deadline, *peer_id))),
        );
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::crypto::SecureRng;
    use crate::time::millis;

    #[test]
    fn heap_agrees_with_linear_scan_and_stays_bounded() {
        const PEER_COUNT: u64 = 12;
        let mut rng = SecureRng::seed_from_u64(1);
        let mut peer_timers = PeerTimers::default();
        let mut expected_deadlines = BTreeMap::new();
        let mut timer_due_peer_ids = Vec::new();
        let mut now = Instant::ZERO;
        for _ in 0..20_000 {
            let peer_id = NodeId(rng.random_range(0..PEER_COUNT));
            match rng.random_range(0..10) {
                0 => {
                    peer_timers.remove_peer(peer_id);
                    expected_deadlines.remove(&peer_id);
                }
                1..=2 => {
                    now += millis(rng.random_range(0..4));
                    peer_timers.take_expired_peers(now, &mut timer_due_peer_ids);
                    let expected_due_peer_ids = expected_deadlines
                        .extract_if(.., |_, deadline| *deadline <= now)
                        .map(|(peer_id, _)| peer_id);
                    assert_eq!(timer_due_peer_ids, Vec::from_iter(expected_due_peer_ids));
                }
                _ => {
                    let deadline = match rng.random_range(0..5) {
                        0 => Instant::NEVER,
                        1 => now + millis(3_600_000),
                        _ => now + millis(rng.random_range(0..8)),
                    };
                    peer_timers.set_deadline(peer_id, deadline);
                    expected_deadlines.insert(peer_id, deadline);
                }
            }
            let pending_deadlines = expected_deadlines.values().copied();
            assert_eq!(
                peer_timers.find_next_deadline(),
                pending_deadlines.fold(Instant::NEVER, Instant::min)
            );
            assert!(
                peer_timers.deadline_heap.len() <= PEER_COUNT as usize * MAX_HEAP_ENTRIES_PER_PEER
            );
        }
    }
}
