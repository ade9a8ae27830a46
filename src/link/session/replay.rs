//! An anti-replay sliding window that accepts each counter once, as in RFC 6479.

const BITS_PER_WORD: u64 = u64::BITS as u64;

/// A replay window that tracks at least the last `64 * (WORDS - 1)` counters.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ReplayWindow<const WORD_COUNT: usize> {
    /// The highest accepted counter plus one.
    next_counter: u64,
    accepted_bitmap: [u64; WORD_COUNT],
}

impl<const WORD_COUNT: usize> Default for ReplayWindow<WORD_COUNT> {
    fn default() -> Self {
        Self {
            next_counter: 0,
            accepted_bitmap: [0; WORD_COUNT],
        }
    }
}

impl<const WORD_COUNT: usize> ReplayWindow<WORD_COUNT> {
    const WINDOW_SIZE: u64 = (WORD_COUNT as u64 - 1) * BITS_PER_WORD;

    pub fn next_counter(&self) -> u64 {
        self.next_counter
    }

    pub fn is_new_counter(&self, frame_counter: u64) -> bool {
        if frame_counter >= self.next_counter {
            return frame_counter != u64::MAX;
        }
        self.next_counter - frame_counter <= Self::WINDOW_SIZE
            && self.accepted_bitmap[Self::get_word_index(frame_counter)]
                >> (frame_counter % BITS_PER_WORD)
                & 1
                == 0
    }

    /// Records `frame_counter` and returns `true`, unless it was already accepted or is older than
    /// the window.
    pub fn accept_counter(&mut self, frame_counter: u64) -> bool {
        if !self.is_new_counter(frame_counter) {
            return false;
        }
        if frame_counter >= self.next_counter {
            for bitmap_word_number in (self.next_counter.div_ceil(BITS_PER_WORD)
                ..=frame_counter / BITS_PER_WORD)
                .take(WORD_COUNT)
            {
                self.accepted_bitmap[Self::get_word_index(bitmap_word_number * BITS_PER_WORD)] = 0;
            }
            self.next_counter = frame_counter + 1;
        }
        self.accepted_bitmap[Self::get_word_index(frame_counter)] |=
            1 << (frame_counter % BITS_PER_WORD);
        true
    }

    fn get_word_index(frame_counter: u64) -> usize {
        (frame_counter / BITS_PER_WORD) as usize % WORD_COUNT
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::crypto::SecureRng;

    #[test]
    fn replay_window_matches_set_based_model() {
        let mut rng = SecureRng::seed_from_u64(1);
        let mut replay_window = ReplayWindow::<4>::default();
        let mut accepted_counters = BTreeSet::new();
        for _ in 0..100_000 {
            let next_counter = accepted_counters
                .last()
                .map_or(0, |highest_counter| highest_counter + 1);
            let max_counter_increment = if rng.random_ratio(1, 200) { 900 } else { 20 };
            let frame_counter = rng.random_range(
                u64::saturating_sub(next_counter, 260)..next_counter + max_counter_increment,
            );
            let is_acceptance_expected =
                frame_counter + 192 >= next_counter && accepted_counters.insert(frame_counter);
            assert_eq!(
                replay_window.accept_counter(frame_counter),
                is_acceptance_expected,
                "{frame_counter} after {next_counter}"
            );
        }
        assert!(!replay_window.accept_counter(u64::MAX));
    }
}
