//! The estimator of one path's RTT, loss rate and capacity, and the table that retains the estimators
//! of a peer's unused paths.

use std::net::IpAddr;

use super::capacity::CapacityEstimator;
use super::cost;
use super::endpoint::TransportKind;
use super::loss::LossEstimator;
use crate::time::{Duration, Instant, seconds};
use crate::wire::routing::RouteMetric;

/// The base RTT is the minimum over two consecutive windows, each of which has at least this
/// duration and this many samples.
const MIN_RTT_WINDOW_DURATION_AND_SAMPLES: (Duration, u32) = (seconds(1), 2);
/// A longer run of lost probes indicates an outage and not a loss rate, so its remainder is ignored.
const MAX_COUNTED_LOSS_RUN: usize = 2;
/// For this long after a probe train, the loss of small probes does not affect the loss rate.
const PROBE_TRAIN_LOSS_LIFETIME: Duration = seconds(10);
/// A loss rate above this value explains a low delivery rate without a policer.
const MAX_POLICED_PATH_LOSS_RATE: f64 = 0.05;
/// The maximum number of estimators that are retained for one peer's unused paths.
const MAX_UNUSED_PATH_ESTIMATORS: usize = 4;

/// The effect of the local node's traffic on a sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PathLoadLevel {
    Light,
    /// The traffic may fill a queue, so a sample does not raise the base RTT.
    Heavy,
    /// A queue has formed, so losses are attributed to its overflow.
    Congested,
}

/// The result of a train of full-size probes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ProbeTrainSample {
    pub probe_count: usize,
    /// Bit `n` is set if probe `n` was not echoed.
    pub lost_probe_mask: u32,
    pub is_reordered: bool,
    /// The spacing of the echoes, or `None` if no two consecutive probes were echoed or any were
    /// reordered.
    pub seconds_per_bit: Option<f64>,
}

#[derive(Clone)]
pub struct PathEstimator {
    /// The minimum RTTs of the previous window and the current one.
    window_min_rtts: [Duration; 2],
    rtt_window_started_at: Instant,
    window_sample_count: u32,
    rtt_measured_at: Instant,
    small_probe_loss_estimator: LossEstimator,
    full_size_loss_estimator: LossEstimator,
    last_probe_train_at: Option<Instant>,
    capacity_estimator: CapacityEstimator,
    /// Whether the path has a rate limit and lost nothing while unloaded, in which case its losses
    /// under load are attributed to a policer.
    is_policed: bool,
}

impl PathEstimator {
    pub fn new(now: Instant, rtt: Duration) -> Self {
        Self {
            window_min_rtts: [rtt; 2],
            rtt_window_started_at: now,
            window_sample_count: 1,
            rtt_measured_at: now,
            small_probe_loss_estimator: LossEstimator::default(),
            full_size_loss_estimator: LossEstimator::default(),
            last_probe_train_at: None,
            capacity_estimator: CapacityEstimator::default(),
            is_policed: false,
        }
    }

    /// Replaces the RTT samples with `rtt`, because the path has been unused or has a new address.
    pub fn reset_rtt(&mut self, now: Instant, rtt: Duration) {
        self.window_min_rtts = [rtt; 2];
        self.rtt_window_started_at = now;
        self.window_sample_count = 1;
        self.rtt_measured_at = now;
    }

    /// Records a small probe that was echoed after `rtt`, and the `lost_probe_count` probes before it
    /// that were not.
    pub fn record_probe_echo(
        &mut self,
        now: Instant,
        rtt: Duration,
        lost_probe_count: usize,
        path_load: PathLoadLevel,
    ) {
        if path_load == PathLoadLevel::Light
            && now.duration_since(self.rtt_window_started_at)
                >= MIN_RTT_WINDOW_DURATION_AND_SAMPLES.0
            && self.window_sample_count >= MIN_RTT_WINDOW_DURATION_AND_SAMPLES.1
        {
            self.window_min_rtts = [self.window_min_rtts[1], rtt];
            self.rtt_window_started_at = now;
            self.window_sample_count = 0;
        }
        self.window_min_rtts[1] = self.window_min_rtts[1].min(rtt);
        self.window_sample_count = self.window_sample_count.saturating_add(1);
        self.rtt_measured_at = now;
        if path_load == PathLoadLevel::Congested {
            self.capacity_estimator.record_saturation(now);
        }
        if !self.is_loss_self_induced(path_load) {
            self.record_lost_probes(lost_probe_count);
            self.small_probe_loss_estimator.record_sample(false);
        }
    }

    pub fn record_lost_probes(&mut self, lost_probe_count: usize) {
        (0..lost_probe_count.min(MAX_COUNTED_LOSS_RUN))
            .for_each(|_| self.small_probe_loss_estimator.record_sample(true));
    }

    pub fn record_probe_train(
        &mut self,
        now: Instant,
        train_sample: ProbeTrainSample,
        path_load: PathLoadLevel,
    ) {
        self.last_probe_train_at = Some(now);
        if train_sample.is_reordered {
            self.capacity_estimator.record_reordered_train();
        } else if let Some(seconds_per_bit) = train_sample.seconds_per_bit {
            self.capacity_estimator.record_probe_train(
                now,
                seconds_per_bit,
                path_load == PathLoadLevel::Light,
            );
        }
        if self.is_loss_self_induced(path_load) {
            return;
        }
        for probe_index in 0..train_sample.probe_count {
            self.full_size_loss_estimator
                .record_sample(train_sample.lost_probe_mask >> probe_index & 1 == 1);
            // A path that delivers a whole train would also have delivered small probes.
            if train_sample.lost_probe_mask == 0 {
                self.small_probe_loss_estimator.record_sample(false);
            }
        }
        if path_load == PathLoadLevel::Light && !self.full_size_loss_estimator.needs_more_samples()
        {
            let is_lossy =
                self.full_size_loss_estimator.get_loss_rate() > MAX_POLICED_PATH_LOSS_RATE;
            if is_lossy && train_sample.lost_probe_mask != 0 {
                self.capacity_estimator.clear_rate_limit();
            }
            self.is_policed = self.capacity_estimator.is_rate_limited();
        }
    }

    fn is_loss_self_induced(&self, path_load: PathLoadLevel) -> bool {
        match path_load {
            PathLoadLevel::Light => false,
            PathLoadLevel::Heavy => self.is_policed && self.capacity_estimator.is_rate_limited(),
            PathLoadLevel::Congested => true,
        }
    }

    /// See [`CapacityEstimator::record_delivery_rate`].
    pub fn record_delivery_rate(&mut self, now: Instant, rate_bps: u64, is_saturated: bool) {
        self.capacity_estimator
            .record_delivery_rate(now, rate_bps, is_saturated);
    }

    /// Returns the RTT without queueing delay.
    pub fn base_rtt(&self) -> Duration {
        self.window_min_rtts[0].min(self.window_min_rtts[1])
    }

    /// Returns the fraction of full-size probes that are not echoed. Without a recent train, the loss
    /// rate of small probes is a lower bound on it.
    pub fn get_loss_rate(&self) -> f64 {
        let has_recent_probe_train = self.last_probe_train_at.is_some_and(|last_probe_train_at| {
            self.rtt_measured_at.duration_since(last_probe_train_at) < PROBE_TRAIN_LOSS_LIFETIME
        });
        let loss_rate_lower_bound = if has_recent_probe_train {
            0.0
        } else {
            self.get_small_probe_loss_rate()
        };
        self.full_size_loss_estimator
            .get_loss_rate()
            .max(loss_rate_lower_bound)
    }

    pub fn get_small_probe_loss_rate(&self) -> f64 {
        self.small_probe_loss_estimator.get_loss_rate()
    }

    /// Returns the lower of the measured capacity and `declared_bps`, in bits per second.
    pub fn get_capacity_bps(&self, declared_bps: Option<u64>) -> Option<u64> {
        self.capacity_estimator
            .get_capacity_bps()
            .into_iter()
            .chain(declared_bps)
            .min()
    }

    pub fn compute_cost(
        &self,
        declared_bps: Option<u64>,
        transport_kind: TransportKind,
    ) -> RouteMetric {
        let train_rate_bps = self.capacity_estimator.get_probe_train_rate_bps();
        let line_rate_bps = train_rate_bps.into_iter().chain(declared_bps).min();
        // A rate limit is a delivery rate, so it already reflects the loss.
        let path_cost =
            cost::compute_link_path_cost(self.base_rtt(), self.get_loss_rate(), line_rate_bps).max(
                cost::compute_link_path_cost(
                    self.base_rtt(),
                    0.0,
                    self.get_capacity_bps(declared_bps),
                ),
            );
        if transport_kind.is_reliable() {
            cost::add_stream_transport_penalty(path_cost)
        } else {
            path_cost
        }
    }

    pub fn rtt_measured_at(&self) -> Instant {
        self.rtt_measured_at
    }

    /// Returns the rate to which a policer or a shaper is known to limit the path.
    pub fn rate_limit_bps(&self) -> Option<u64> {
        self.capacity_estimator.rate_limit_bps()
    }

    pub fn capacity_measured_at(&self) -> Option<Instant> {
        self.capacity_estimator.measured_at()
    }

    pub fn last_probe_train_at(&self) -> Option<Instant> {
        self.last_probe_train_at
    }

    pub fn has_probe_train_samples(&self) -> bool {
        self.capacity_estimator.has_train_samples()
    }

    /// Returns whether probe trains have measured the path well enough to compare it with others.
    pub fn is_measured_by_probe_trains(&self) -> bool {
        self.last_probe_train_at.is_some() && !self.full_size_loss_estimator.is_preliminary()
    }

    /// Returns whether further samples are likely to change the cost. `uses_packet_trains` selects
    /// between packet trains and small probes.
    pub fn needs_more_samples(&self, uses_packet_trains: bool) -> bool {
        if uses_packet_trains {
            self.full_size_loss_estimator.needs_more_samples()
                || self.capacity_estimator.needs_more_samples()
        } else {
            self.small_probe_loss_estimator.needs_more_samples()
        }
    }
}

/// Identifies the paths that share an estimator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PathKey {
    /// Every address of the peer on the link of this interface.
    OnLink { interface_index: u32 },
    OffLink {
        interface_index: Option<u32>,
        remote_ip: IpAddr,
        is_stream_transport: bool,
    },
}

/// The estimators of the paths that a peer's link does not use, least recently used first. They
/// outlive the link, so the measurements of a poor path survive a link failure.
#[derive(Default)]
pub struct UnusedPathEstimators(Vec<(PathKey, PathEstimator)>);

impl UnusedPathEstimators {
    pub fn get_mut(&mut self, path_key: PathKey) -> Option<&mut PathEstimator> {
        let estimator_entry = self
            .0
            .iter_mut()
            .find(|(entry_key, _)| *entry_key == path_key);
        estimator_entry.map(|(_, path_estimator)| path_estimator)
    }

    pub fn remove(&mut self, path_key: PathKey) -> Option<PathEstimator> {
        let entry_index = self
            .0
            .iter()
            .position(|(entry_key, _)| *entry_key == path_key)?;
        Some(self.0.remove(entry_index).1)
    }

    pub fn insert(&mut self, path_key: PathKey, path_estimator: PathEstimator) {
        self.remove(path_key);
        if self.0.len() == MAX_UNUSED_PATH_ESTIMATORS {
            self.0.remove(0);
        }
        self.0.reserve_exact(1);
        self.0.push((path_key, path_estimator));
    }

    pub fn clear(&mut self) {
        self.0 = Vec::new();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::millis;

    fn measure_path_cost(
        rtt: Duration,
        lost_probe_count: usize,
        path_load: PathLoadLevel,
    ) -> RouteMetric {
        let mut path_estimator = PathEstimator::new(Instant::ZERO, millis(1));
        for probe_number in 1..=24 {
            let now = Instant::ZERO + millis(125) * probe_number;
            path_estimator.record_probe_echo(now, rtt, lost_probe_count, path_load);
        }
        path_estimator.compute_cost(None, TransportKind::Udp)
    }

    #[test]
    fn delay_and_loss_raise_cost_unless_self_induced() {
        assert_eq!(measure_path_cost(millis(1), 0, PathLoadLevel::Light), 2000);
        assert_eq!(
            measure_path_cost(millis(80), 0, PathLoadLevel::Light),
            81_000
        );
        assert_eq!(measure_path_cost(millis(80), 0, PathLoadLevel::Heavy), 2000);
        assert!(measure_path_cost(millis(1), 1, PathLoadLevel::Heavy) > 16_000);
        assert_eq!(
            measure_path_cost(millis(80), 1, PathLoadLevel::Congested),
            2000
        );
    }

    #[test]
    fn small_probes_do_not_clear_loss_of_full_size_frames() {
        let mut path_estimator = PathEstimator::new(Instant::ZERO, millis(1));
        let mut train_sample = ProbeTrainSample {
            probe_count: 16,
            lost_probe_mask: 0x5555,
            is_reordered: false,
            seconds_per_bit: None,
        };
        (0..4).for_each(|_| {
            path_estimator.record_probe_train(Instant::ZERO, train_sample, PathLoadLevel::Light)
        });
        let now = Instant::ZERO + seconds(600);
        (0..500).for_each(|_| {
            path_estimator.record_probe_echo(now, millis(1), 0, PathLoadLevel::Light)
        });
        assert!(path_estimator.get_loss_rate() > 0.45);
        train_sample.lost_probe_mask = 0;
        (0..2).for_each(|_| {
            path_estimator.record_probe_train(now, train_sample, PathLoadLevel::Light)
        });
        assert!(path_estimator.get_loss_rate() < 0.05);
    }

    #[test]
    fn least_recently_used_estimator_is_evicted() {
        let build_path_key = |interface_index| PathKey::OnLink { interface_index };
        let mut unused_estimators = UnusedPathEstimators::default();
        for interface_index in 0..20 {
            unused_estimators.insert(
                build_path_key(interface_index),
                PathEstimator::new(Instant::ZERO, millis(1)),
            );
        }
        let retained_interface_indices = (0..20).filter(|interface_index| {
            unused_estimators
                .get_mut(build_path_key(*interface_index))
                .is_some()
        });
        assert_eq!(Vec::from_iter(retained_interface_indices), [16, 17, 18, 19]);
    }
}
