//! The epochs (one random id per start) that this node has seen from one peer, used to detect
//! replayed handshakes without a clock. They are persisted, so replay protection survives this
//! node's restarts.

use serde::{Deserialize, Serialize};

const MAX_PROCESS_EPOCHS: usize = 16;

/// Pairs of a peer's epoch and the highest counter seen in that epoch, most recent epoch first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PeerEpochHistory(Vec<(u64, u64)>);

impl PeerEpochHistory {
    pub fn is_handshake_counter_fresh(&self, process_epoch: u64, handshake_counter: u64) -> bool {
        self.0.iter().all(|(recorded_epoch, highest_counter)| {
            *recorded_epoch != process_epoch || handshake_counter > *highest_counter
        })
    }

    pub fn record_handshake_counter(&mut self, process_epoch: u64, handshake_counter: u64) {
        match self
            .0
            .iter_mut()
            .find(|(recorded_epoch, _)| *recorded_epoch == process_epoch)
        {
            Some((_, highest_counter)) => {
                *highest_counter = handshake_counter.max(*highest_counter)
            }
            None => self.0.insert(0, (process_epoch, handshake_counter)),
        }
        self.0.truncate(MAX_PROCESS_EPOCHS);
    }

    /// Marks `process_epoch` as the most recent. The epoch of the current sessions must be the most
    /// recent, even if another machine with the same identity was seen after it.
    pub fn mark_most_recent(&mut self, process_epoch: u64) {
        if let Some(index) = self
            .0
            .iter()
            .position(|(recorded_epoch, _)| *recorded_epoch == process_epoch)
        {
            self.0[..=index].rotate_right(1);
        }
    }

    /// Returns whether `process_epoch` is recorded but is not the most recent epoch.
    pub fn is_superseded(&self, process_epoch: u64) -> bool {
        self.0
            .iter()
            .skip(1)
            .any(|(recorded_epoch, _)| *recorded_epoch == process_epoch)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn surviving_epoch_of_duplicate_identity_is_not_superseded() {
        let mut epoch_history = PeerEpochHistory::default();
        epoch_history.record_handshake_counter(1, 5);
        epoch_history.record_handshake_counter(2, 5);
        assert!(epoch_history.is_superseded(1));
        epoch_history.mark_most_recent(1);
        assert!(
            !epoch_history.is_superseded(1)
                && epoch_history.is_superseded(2)
                && !epoch_history.is_handshake_counter_fresh(1, 5)
        );
    }
}
