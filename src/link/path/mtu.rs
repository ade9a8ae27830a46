//! Path MTU discovery. Padded probes find the largest datagram that a path carries, while large
//! frames are being sent.

use crate::time::{Duration, Instant, seconds};
use crate::wire::frame::MAX_DATAGRAM_LEN;

/// The UDP payload sizes to probe, which fit common MTUs over IPv6: Ethernet, PPPoE, other tunnels,
/// the IPv6 minimum, then smaller ones. The last fits the IPv4 minimum of 576 bytes.
const MTU_PROBE_SIZES: [usize; 7] = [MAX_DATAGRAM_LEN, 1444, 1352, 1232, 1024, 852, 548];
/// The datagram size that is assumed until an MTU probe confirms a larger size. Control frames fit
/// this size, so they never start an MTU search.
pub const BASE_DATAGRAM_LEN: usize = 852;
/// The number of unanswered MTU probes after which a datagram size is considered too large for the
/// path.
const MAX_MTU_PROBE_ATTEMPTS: u8 = 4;
/// The interval at which the current path MTU is confirmed, and the interval at which a larger MTU
/// is probed.
const MTU_CONFIRM_INTERVAL: Duration = seconds(1);
const MTU_RAISE_INTERVAL: Duration = seconds(30);

pub struct PathMtu {
    pub max_datagram_len: usize,
    /// The result of the last completed search. `max_datagram_len` may be lower during a search.
    confirmed_datagram_len: Option<usize>,
    /// The datagram size being probed, and the number of MTU probes of that size sent so far.
    current_probe: Option<(usize, u8)>,
    next_probe_at: Instant,
    next_confirm_at: Instant,
    next_mtu_raise_at: Instant,
}

impl Default for PathMtu {
    fn default() -> Self {
        let next_probe_at = Instant::NEVER;
        let next_mtu_confirmation_at = Instant::ZERO;
        let next_mtu_raise_at = Instant::ZERO;
        Self {
            max_datagram_len: BASE_DATAGRAM_LEN,
            confirmed_datagram_len: None,
            current_probe: None,
            next_probe_at,
            next_confirm_at: next_mtu_confirmation_at,
            next_mtu_raise_at,
        }
    }
}

impl PathMtu {
    /// Creates the state for a path that carries datagrams of any size, on which no MTU search ever
    /// starts.
    pub fn without_mtu_search() -> Self {
        Self {
            max_datagram_len: MAX_DATAGRAM_LEN,
            confirmed_datagram_len: Some(MAX_DATAGRAM_LEN),
            next_confirm_at: Instant::NEVER,
            ..Self::default()
        }
    }
    /// Starts an MTU search if one is due and `frame_len` exceeds `BASE_DATAGRAM_LEN`. Returns the
    /// time at which the next MTU probe is due.
    pub fn schedule_probe_for_frame(&mut self, now: Instant, frame_len: usize) -> Instant {
        if frame_len > BASE_DATAGRAM_LEN
            && self.current_probe.is_none()
            && self.next_confirm_at <= now
        {
            let should_raise_mtu = self.max_datagram_len < MAX_DATAGRAM_LEN
                && self
                    .next_mtu_raise_at
                    .rearm_if_expired(now, MTU_RAISE_INTERVAL);
            self.current_probe = Some((
                if should_raise_mtu {
                    MAX_DATAGRAM_LEN
                } else {
                    self.max_datagram_len
                },
                0,
            ));
            self.next_probe_at = now;
        }
        self.next_probe_at
    }

    /// Starts an MTU search from the largest datagram size, regardless of earlier results. Returns
    /// the time at which the next MTU probe is due.
    pub fn restart_mtu_search(&mut self, now: Instant) -> Instant {
        if self.next_confirm_at != Instant::NEVER {
            self.next_confirm_at = Instant::ZERO;
            self.next_mtu_raise_at = now;
        }
        self.schedule_probe_for_frame(now, MAX_DATAGRAM_LEN)
    }

    /// Starts the search that a full-size frame would start.
    pub fn revalidate(&mut self, now: Instant) {
        self.schedule_probe_for_frame(now, MAX_DATAGRAM_LEN);
    }

    pub fn get_confirmed_datagram_len(&self) -> Option<usize> {
        self.confirmed_datagram_len
    }

    pub fn get_measured_datagram_len(&self) -> Option<usize> {
        (self.next_confirm_at != Instant::ZERO).then_some(self.max_datagram_len)
    }

    pub fn next_probe_at(&self) -> Instant {
        self.next_probe_at
    }

    /// Returns the datagram size of the MTU probe that is due, if any. While `is_link_unresponsive`
    /// is true, lost probes are not attributed to the datagram size.
    pub fn poll_probe(
        &mut self,
        now: Instant,
        probe_timeout: Duration,
        is_link_unresponsive: bool,
    ) -> Option<usize> {
        let (probe_size, attempt_count) = self
            .current_probe
            .as_mut()
            .filter(|_| self.next_probe_at <= now)?;
        self.next_probe_at = now + probe_timeout;
        if is_link_unresponsive {
            *attempt_count = 0;
            return None;
        }
        if *attempt_count == MAX_MTU_PROBE_ATTEMPTS {
            let Some(smaller_size) = MTU_PROBE_SIZES
                .into_iter()
                .find(|candidate_probe_size| candidate_probe_size < probe_size)
            else {
                self.finish_mtu_search(now);
                return None;
            };
            if *probe_size <= self.max_datagram_len {
                self.max_datagram_len = smaller_size.min(BASE_DATAGRAM_LEN);
                self.next_mtu_raise_at = now + MTU_RAISE_INTERVAL;
            }
            *probe_size = smaller_size;
            *attempt_count = 0;
        }
        *attempt_count += 1;
        Some(*probe_size)
    }

    pub fn record_probe_echo(&mut self, now: Instant, mtu_probe_size: usize) {
        self.max_datagram_len = self.max_datagram_len.max(mtu_probe_size);
        if self
            .current_probe
            .is_some_and(|(probed_size, _)| mtu_probe_size >= probed_size)
        {
            self.finish_mtu_search(now);
        }
    }

    fn finish_mtu_search(&mut self, now: Instant) {
        self.current_probe = None;
        self.confirmed_datagram_len = Some(self.max_datagram_len);
        self.next_probe_at = Instant::NEVER;
        self.next_confirm_at = now + MTU_CONFIRM_INTERVAL;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::millis;

    fn run_mtu_search(
        mtu_state: &mut PathMtu,
        start_seconds: u64,
        actual_max_datagram_len: usize,
    ) -> usize {
        let mut now =
            mtu_state.schedule_probe_for_frame(Instant::ZERO + seconds(start_seconds), 1400);
        while now != Instant::NEVER {
            if let Some(probe_size) = mtu_state
                .poll_probe(now, millis(20), false)
                .filter(|mtu_probe_size| *mtu_probe_size <= actual_max_datagram_len)
            {
                mtu_state.record_probe_echo(now, probe_size);
            }
            now = mtu_state.next_probe_at();
        }
        mtu_state.max_datagram_len
    }

    #[test]
    fn datagram_limit_tracks_path_mtu_changes() {
        let mut mtu_state = PathMtu::default();
        assert_eq!(
            mtu_state.schedule_probe_for_frame(Instant::ZERO, 800),
            Instant::NEVER
        );
        assert_eq!(run_mtu_search(&mut mtu_state, 0, 1472), MAX_DATAGRAM_LEN);
        assert_eq!(run_mtu_search(&mut mtu_state, 5, 1252), 1232);
        assert_eq!(run_mtu_search(&mut mtu_state, 10, 600), 548);
        assert_eq!(run_mtu_search(&mut mtu_state, 15, 1472), 548);
        assert_eq!(run_mtu_search(&mut mtu_state, 50, 1472), MAX_DATAGRAM_LEN);
    }
}
