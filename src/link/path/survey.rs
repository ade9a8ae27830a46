//! A survey: a short series of probes that refreshes one path's estimator while a better path or
//! route may exist.
//!
//! Each burst of a survey is a small probe, which may be followed by a train of full-size probes
//! sent back to back. The bottleneck spaces out the train, so its echoes show the capacity as well
//! as the loss.

use std::ops::RangeInclusive;

use super::endpoint::Endpoint;
use super::estimator::{PathEstimator, ProbeTrainSample};
use crate::time::{Duration, Instant, millis};

/// A probe train has as many probes as the path transmits in `PROBE_TRAIN_DURATION`, within this
/// range. That limits the delay that the train adds to other traffic, and lets it fit a small
/// queue.
const PROBE_TRAIN_LEN_RANGE: RangeInclusive<usize> = 2..=MAX_PROBE_TRAIN_LEN;
const MAX_PROBE_TRAIN_LEN: usize = 16;
const PROBE_TRAIN_DURATION: Duration = millis(10);
/// The number of probes in a train on a path of unknown capacity.
const INITIAL_PROBE_TRAIN_LEN: usize = 4;
/// The interval between probe trains is at least this many times their transmission time.
const PROBE_TRAIN_SPACING_FACTOR: u32 = 8;
const MIN_PROBE_TRAIN_INTERVAL: Duration = millis(30);
const SMALL_PROBE_INTERVAL: Duration = millis(125);
/// How long a probe train waits for a further echo, in addition to the RTT for its first echo.
const PROBE_ECHO_TIMEOUT: Duration = millis(200);
/// The ranges of the number of small probes and of train probes in one survey. A survey sends at
/// least the minimum, and up to the maximum while the estimator needs samples.
const SMALL_PROBE_COUNT_RANGE: RangeInclusive<usize> = 3..=24;
const TRAIN_PROBE_COUNT_RANGE: RangeInclusive<usize> = 8..=48;
/// The number of bursts after which a survey ends, whatever their results.
const MAX_BURSTS_PER_SURVEY: usize = 24;

pub struct PathSurvey {
    pub path_endpoint: Endpoint,
    pub uses_packet_trains: bool,
    /// Whether the last probe train may have exceeded the MTU of this path. It is set only for a
    /// path that the link does not use.
    pub is_mtu_suspect: bool,
    burst_count: usize,
    train_probe_count: usize,
    next_burst_at: Instant,
    pending_train: Option<ProbeTrain>,
}

/// A probe train whose echoes are awaited. Its probes have consecutive tokens.
struct ProbeTrain {
    first_token: u32,
    probe_count: usize,
    datagram_len: usize,
    sent_at: Instant,
    deadline: Instant,
    /// The arrival time of each probe, or else of its echo, in wrapping microseconds.
    echo_times_micros: [Option<u32>; MAX_PROBE_TRAIN_LEN],
}

#[derive(Debug, PartialEq, Eq)]
pub enum PathSurveyAction {
    Wait,
    /// Send a small probe, and then call [`PathSurvey::start_probe_train`] if `needs_probe_train`
    /// is set.
    SendProbes {
        needs_probe_train: bool,
    },
    Finish,
}

impl PathSurvey {
    pub fn new(now: Instant, path_endpoint: Endpoint, uses_packet_trains: bool) -> Self {
        Self {
            path_endpoint,
            uses_packet_trains,
            is_mtu_suspect: false,
            burst_count: 0,
            train_probe_count: 0,
            next_burst_at: now,
            pending_train: None,
        }
    }

    pub fn wake_at(&self) -> Instant {
        self.pending_train
            .as_ref()
            .map_or(self.next_burst_at, |probe_train| probe_train.deadline)
    }

    pub fn poll_action(
        &mut self,
        now: Instant,
        path_estimator: &PathEstimator,
    ) -> PathSurveyAction {
        if self.pending_train.is_some() || now < self.next_burst_at {
            return PathSurveyAction::Wait;
        }
        let needs_samples = path_estimator.needs_more_samples(self.uses_packet_trains);
        let needs_more_probes = |sent_count: usize, probe_count_range: RangeInclusive<usize>| {
            sent_count < *probe_count_range.start()
                || needs_samples && sent_count < *probe_count_range.end()
        };
        let needs_packet_train = self.uses_packet_trains
            && needs_more_probes(self.train_probe_count, TRAIN_PROBE_COUNT_RANGE);
        let needs_small_probe = if self.uses_packet_trains {
            self.burst_count < *SMALL_PROBE_COUNT_RANGE.start()
        } else {
            needs_more_probes(self.burst_count, SMALL_PROBE_COUNT_RANGE)
        };
        if !(needs_packet_train || needs_small_probe) || self.burst_count == MAX_BURSTS_PER_SURVEY {
            return PathSurveyAction::Finish;
        }
        self.burst_count += 1;
        self.next_burst_at = now + SMALL_PROBE_INTERVAL;
        PathSurveyAction::SendProbes {
            needs_probe_train: needs_packet_train,
        }
    }

    /// Starts a train of datagrams of `datagram_len` bytes, on a path whose echoes take at most
    /// `probe_timeout`. Returns the tokens of the probes that the caller must send.
    pub fn start_probe_train(
        &mut self,
        now: Instant,
        first_probe_token: u32,
        datagram_len: usize,
        capacity_bps: Option<u64>,
        probe_timeout: Duration,
    ) -> impl Iterator<Item = u32> + use<> {
        let probe_transmission_duration = capacity_bps.map_or(Duration::ZERO, |capacity_bps| {
            Duration::from_secs_f64(datagram_len as f64 * 8.0 / capacity_bps.max(1) as f64)
        });
        let probe_count = if capacity_bps.is_none() && self.train_probe_count == 0 {
            INITIAL_PROBE_TRAIN_LEN
        } else {
            (PROBE_TRAIN_DURATION.div_duration_f64(probe_transmission_duration) as usize)
                .clamp(*PROBE_TRAIN_LEN_RANGE.start(), *PROBE_TRAIN_LEN_RANGE.end())
        };
        let train_duration = probe_transmission_duration * probe_count as u32;
        self.train_probe_count += probe_count;
        self.next_burst_at =
            now + MIN_PROBE_TRAIN_INTERVAL.max(train_duration * PROBE_TRAIN_SPACING_FACTOR);
        self.pending_train = Some(ProbeTrain {
            first_token: first_probe_token,
            probe_count,
            datagram_len,
            sent_at: now,
            deadline: now + probe_timeout + train_duration + PROBE_ECHO_TIMEOUT,
            echo_times_micros: [None; MAX_PROBE_TRAIN_LEN],
        });
        (0..probe_count as u32).map(move |probe_index| first_probe_token.wrapping_add(probe_index))
    }

    /// Records an echo, and returns whether `echo_token` belongs to this survey's train. Without
    /// the peer's `probe_arrival_micros`, a queue on the return path can distort the spacing.
    pub fn record_echo(
        &mut self,
        now: Instant,
        echo_token: u32,
        echo_time_micros: Option<u32>,
    ) -> bool {
        let Some(probe_train) = &mut self.pending_train else {
            return false;
        };
        let probe_echo_times_micros = &mut probe_train.echo_times_micros[..probe_train.probe_count];
        let probe_index = echo_token.wrapping_sub(probe_train.first_token) as usize;
        let Some(echo_time) = probe_echo_times_micros.get_mut(probe_index) else {
            return false;
        };
        echo_time.get_or_insert(echo_time_micros.unwrap_or(now.wrapping_micros()));
        probe_train.deadline = if probe_echo_times_micros.iter().all(Option::is_some) {
            now
        } else {
            probe_train.deadline.max(now + PROBE_ECHO_TIMEOUT)
        };
        true
    }

    /// Ends the train if its deadline has passed. Returns the time at which it was sent, and its
    /// result.
    pub fn take_finished_probe_train(
        &mut self,
        now: Instant,
    ) -> Option<(Instant, ProbeTrainSample)> {
        let probe_train = self
            .pending_train
            .take_if(|probe_train| probe_train.deadline <= now)?;
        let probe_echo_times_micros = &probe_train.echo_times_micros[..probe_train.probe_count];
        // A probe that is lost ahead of the bottleneck leaves no gap, so only the echoes of
        // consecutive probes are compared.
        let echo_gaps_micros =
            probe_echo_times_micros
                .array_windows()
                .filter_map(|[earlier_micros, later_micros]| {
                    Some(u64::from((*later_micros)?.wrapping_sub((*earlier_micros)?)))
                });
        let echo_gap_count = echo_gaps_micros.clone().count();
        let are_echoes_in_order = (probe_echo_times_micros.iter().flatten()).is_sorted_by(
            |earlier_micros, later_micros| {
                later_micros.wrapping_sub(**earlier_micros).cast_signed() >= 0
            },
        );
        // The peer's echo times cannot span more than the train has lasted.
        let total_echo_gap = Duration::from_micros(echo_gaps_micros.sum());
        let is_probe_train_usable = echo_gap_count > 0
            && are_echoes_in_order
            && total_echo_gap <= now.duration_since(probe_train.sent_at);
        let train_sample = ProbeTrainSample {
            probe_count: probe_train.probe_count,
            is_reordered: !are_echoes_in_order,
            lost_probe_mask: (probe_echo_times_micros.iter().rev()).fold(
                0,
                |lost_probe_mask, probe_echo_time_micros| {
                    lost_probe_mask << 1 | u32::from(probe_echo_time_micros.is_none())
                },
            ),
            seconds_per_bit: is_probe_train_usable.then(|| {
                total_echo_gap.as_secs_f64()
                    / (echo_gap_count * probe_train.datagram_len * 8) as f64
            }),
        };
        Some((probe_train.sent_at, train_sample))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the result of a train of four 1,250-byte probes, given each echo's index and time.
    fn simulate_probe_train(echo_indices_and_times: &[(u32, u64)]) -> ProbeTrainSample {
        let path_endpoint = Endpoint::new_udp(([192, 0, 2, 1], 1).into(), None);
        let mut path_survey = PathSurvey::new(Instant::ZERO, path_endpoint, true);
        let probe_tokens =
            path_survey.start_probe_train(Instant::ZERO, u32::MAX - 1, 1250, None, millis(20));
        let probe_tokens = Vec::from_iter(probe_tokens);
        assert!(!path_survey.record_echo(Instant::ZERO, 2, None));
        for (probe_index, time_ms) in echo_indices_and_times {
            assert!(path_survey.record_echo(
                Instant::ZERO + millis(*time_ms),
                probe_tokens[*probe_index as usize],
                None
            ));
        }
        path_survey
            .take_finished_probe_train(path_survey.wake_at())
            .unwrap()
            .1
    }

    #[test]
    fn impossible_echo_times_give_no_capacity() {
        let path_endpoint = Endpoint::new_udp(([192, 0, 2, 1], 1).into(), None);
        let mut path_survey = PathSurvey::new(Instant::ZERO, path_endpoint, true);
        let now = Instant::ZERO + millis(20);
        for probe_token in path_survey.start_probe_train(Instant::ZERO, 0, 1250, None, millis(20)) {
            path_survey.record_echo(now, probe_token, Some(probe_token << 28));
        }
        assert_eq!(
            path_survey
                .take_finished_probe_train(now)
                .unwrap()
                .1
                .seconds_per_bit,
            None
        );
    }

    #[test]
    fn train_measures_only_consecutive_ordered_echoes() {
        let summarise_sample = |train_sample: ProbeTrainSample| {
            let rate_mbps = train_sample
                .seconds_per_bit
                .map(|seconds_per_bit| (1e-6 / seconds_per_bit).round());
            (train_sample.lost_probe_mask, rate_mbps)
        };
        for (echo_indices_and_times, expected_result) in [
            (&[(0, 10), (1, 12), (2, 14), (3, 16)][..], (0, Some(5.0))),
            (&[(0, 10), (2, 12), (3, 14)], (0b0010, Some(5.0))),
            (&[(0, 10), (2, 14)], (0b1010, None)),
            (&[(1, 10), (0, 12), (2, 14), (3, 16)], (0, None)),
        ] {
            assert_eq!(
                summarise_sample(simulate_probe_train(echo_indices_and_times)),
                expected_result
            );
        }
    }
}
