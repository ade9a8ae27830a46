//! Schedules a link's probes, and derives its smoothed RTT, load and health from their echoes.
//!
//! An idle link is probed only at its keep-alive interval. A link that carries traffic is probed
//! several times a second, and an unanswered probe is repeated at an interval based on the RTT.

use crate::crypto::{SecureRng, sample_jitter};
use crate::time::{Duration, Instant, millis, seconds};

/// The minimum interval between probes of a busy link whose probes are being echoed.
const BUSY_PROBE_INTERVAL: Duration = millis(125);
/// The delay from sending traffic to the probe that it triggers, so that one ack covers a burst of
/// frames.
const TRAFFIC_PROBE_DELAY: Duration = millis(15);
const PROBE_RETRY_INTERVAL_RANGE: std::ops::RangeInclusive<Duration> = millis(40)..=millis(250);
/// The range of the number of unanswered probes after which a link is marked suspect (possibly
/// failed). Within this range, the number is chosen so that random loss reaches it with a
/// probability of at most `FALSE_POSITIVE_PROBABILITY`.
const SUSPECT_PROBE_COUNT_RANGE: std::ops::RangeInclusive<u32> = 3..=9;
const FALSE_POSITIVE_PROBABILITY: f64 = 1e-3;
/// The number of further unanswered probes, and the minimum time without an echo, after which a
/// suspect link is declared down.
const LINK_DOWN_PROBE_THRESHOLD: (u32, Duration) = (6, seconds(2));
/// The timeouts after which a link is marked suspect or down while the neighbour's data or acks still
/// arrive. These timeouts are longer than usual, because unanswered probes on such a link more
/// likely indicate queueing than a failure.
const SUSPECT_TIMEOUT_WHILE_RECEIVING: Duration = seconds(1);
const DOWN_TIMEOUT_WHILE_RECEIVING: Duration = seconds(5);
/// The probe loss rate at which a radio channel counts as contended. A route discovery flood would
/// worsen the contention, so on such a channel a neighbour may be silent for
/// `CONTENDED_SILENCE_TIMEOUT` before its link is marked suspect.
const CONTENDED_LOSS_RATE: f64 = 0.1;
const CONTENDED_SILENCE_TIMEOUT: Duration = millis(1200);
/// The time for which a link is monitored after a multicast packet arrives from the neighbour.
/// During this time, receiving nothing for one and a half packet intervals triggers a probe, but no
/// sooner than `RECEIVE_SILENCE_TIMEOUT`.
const RECEIVE_MONITOR_DURATION: Duration = seconds(2);
const RECEIVE_SILENCE_TIMEOUT: Duration = millis(200);
/// How long acks may stand in for probes, before a probe must refresh the RTT and loss estimates.
const MAX_ACK_ONLY_DURATION: Duration = seconds(10);
/// The throughput below which delay and loss are never attributed to the link's own load. It is twice
/// that of a voice call, and a transfer at the minimum congestion window exceeds it on a path with
/// a 100 ms RTT.
const LOAD_THRESHOLD_BYTES_PER_SECOND: f64 = 50_000.0;
/// The highest assumed ratio of a path's forward capacity to its reverse capacity. A cable line of
/// 1000 Mbit/s downstream and 35 Mbit/s upstream is within it.
const MAX_CAPACITY_ASYMMETRY: f64 = 32.0;
/// A path is failing once its loss rate explains its unanswered probes with less than this
/// probability.
const PATH_FAILURE_SIGNIFICANCE_LEVEL: f64 = 0.1;
/// How long a link counts as loaded after high throughput. A queue takes time to drain, and echoes
/// that arrive close together have little traffic between them.
const LOADED_STATE_HOLD_TIME: Duration = seconds(1);

/// A failure threshold for a link whose transmissions are paced on a shared radio channel. The
/// threshold is reached after `min_unanswered_probes` probes if nothing has been received for
/// `silent_pacing_periods` pacing periods, or no probe has been echoed for `unanswered_periods`.
struct PacedFailureThreshold {
    min_unanswered_probes: u32,
    silent_pacing_periods: f64,
    unanswered_periods: f64,
}

const PACED_LINK_SUSPECT_THRESHOLD: PacedFailureThreshold = PacedFailureThreshold {
    min_unanswered_probes: 3,
    silent_pacing_periods: 5.0,
    unanswered_periods: 40.0,
};
const PACED_DOWN_THRESHOLD: PacedFailureThreshold = PacedFailureThreshold {
    min_unanswered_probes: 9,
    silent_pacing_periods: 24.0,
    unanswered_periods: 80.0,
};
/// The maximum number of extra pacing periods for which a paced link may be silent before it is
/// marked suspect. One period is added per 5% of `channel_loss_rate`.
const MAX_PACED_GRACE_PERIODS: f64 = 8.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkHealth {
    Good,
    Suspect,
    Down,
}

pub struct LinkLiveness {
    pub rtt: Duration,
    rtt_deviation: Duration,
    /// The lowest RTT ever measured on this path.
    min_rtt: Duration,
    /// The fraction of probes that go unanswered, copied from the path's estimator.
    pub loss_rate: f64,
    /// The recent loss rate across all links on the same radio interface, which also applies to a
    /// link that has had no loss so far. The rate is zero for non-radio links.
    pub channel_loss_rate: f64,
    /// The pacing period of a link on a shared radio channel, or zero for an unpaced link.
    pub pacing_period: Duration,
    /// The interval after which a paced link repeats an unanswered probe.
    paced_retry_interval: Duration,
    unanswered_probe_count: u32,
    first_unanswered_at: Instant,
    last_probe_at: Instant,
    /// The time at which a probe is due for the traffic sent since the previous probe.
    traffic_probe_due_at: Instant,
    keepalive_at: Instant,
    monitor_receive_until: Instant,
    /// The recent maximum of the interval between the neighbour's multicast packets.
    max_multicast_interarrival: Duration,
    loaded_until: Instant,
    pub last_received_at: Instant,
    /// When data or an ack last arrived. A neighbour that receives nothing still sends beacons, probes
    /// and route requests, so those do not show that the link works.
    last_data_or_ack_at: Instant,
    /// The bytes sent and received since `load_sample_started_at`.
    sent_byte_count: usize,
    load_sample_received_bytes: usize,
    load_sample_started_at: Instant,
}

impl LinkLiveness {
    pub fn new(now: Instant, rtt: Duration) -> Self {
        Self {
            rtt,
            rtt_deviation: rtt / 4,
            min_rtt: rtt,
            loss_rate: 0.0,
            channel_loss_rate: 0.0,
            pacing_period: Duration::ZERO,
            paced_retry_interval: Duration::ZERO,
            unanswered_probe_count: 0,
            first_unanswered_at: now,
            last_probe_at: now,
            traffic_probe_due_at: Instant::NEVER,
            keepalive_at: Instant::NEVER,
            monitor_receive_until: Instant::ZERO,
            max_multicast_interarrival: Duration::ZERO,
            loaded_until: Instant::ZERO,
            last_received_at: now,
            last_data_or_ack_at: now,
            sent_byte_count: 0,
            load_sample_received_bytes: 0,
            load_sample_started_at: now,
        }
    }

    /// Records `byte_count` bytes of sent traffic, and returns when a probe is due for it.
    pub fn record_sent_traffic(&mut self, now: Instant, byte_count: usize) -> Instant {
        self.sent_byte_count += byte_count;
        if self.traffic_probe_due_at == Instant::NEVER {
            self.traffic_probe_due_at =
                (now + TRAFFIC_PROBE_DELAY).max(self.last_probe_at + BUSY_PROBE_INTERVAL);
        }
        self.traffic_probe_due_at
    }

    /// Schedules an early probe, for a frame that needs a prompt ack. Returns when the probe is
    /// due.
    pub fn schedule_early_probe(&mut self, now: Instant) -> Instant {
        self.traffic_probe_due_at.set_if_earlier(
            (now + TRAFFIC_PROBE_DELAY)
                .max(self.last_probe_at + self.get_probe_timeout().min(BUSY_PROBE_INTERVAL)),
        );
        self.traffic_probe_due_at
    }

    pub fn schedule_immediate_probe(&mut self, now: Instant) {
        self.traffic_probe_due_at = now;
    }

    pub fn record_received_traffic(&mut self, now: Instant, byte_count: usize) {
        self.last_received_at = now;
        self.load_sample_received_bytes += byte_count;
    }

    pub fn record_data_or_ack(&mut self, now: Instant) {
        self.last_data_or_ack_at = now;
    }

    /// Returns whether the neighbour would send a probe for a multicast packet that arrives at
    /// `now`, unless an immediate ack makes the probe unnecessary.
    pub fn can_preempt_neighbour_probe(&self, now: Instant) -> bool {
        self.pacing_period.is_zero()
            && self.rtt < TRAFFIC_PROBE_DELAY
            && self.monitor_receive_until + BUSY_PROBE_INTERVAL <= now + RECEIVE_MONITOR_DURATION
    }

    /// Cancels the probe for sent traffic, because an ack has already covered that traffic.
    pub fn cancel_traffic_probe(&mut self, now: Instant) {
        if self.pacing_period.is_zero()
            && self.traffic_probe_due_at > now
            && now < self.last_probe_at + MAX_ACK_ONLY_DURATION
        {
            self.traffic_probe_due_at = Instant::NEVER;
        }
    }

    /// Starts monitoring for a gap in received traffic, for use when more traffic is expected from
    /// the neighbour and only the local node would notice its absence. Returns the time at which a
    /// gap would trigger a probe.
    pub fn monitor_receive_silence(&mut self, now: Instant) -> Instant {
        let interval = RECEIVE_MONITOR_DURATION - self.monitor_receive_until.duration_since(now);
        // On a paced link, gaps between packets come from contention and not from the stream.
        self.max_multicast_interarrival = interval.max(self.max_multicast_interarrival * 3 / 4)
            * u32::from(self.pacing_period.is_zero());
        self.monitor_receive_until = now + RECEIVE_MONITOR_DURATION;
        now + self.get_receive_silence_timeout()
    }

    fn get_receive_silence_timeout(&self) -> Duration {
        RECEIVE_SILENCE_TIMEOUT.max(self.max_multicast_interarrival * 3 / 2)
            + self.pacing_period * 2
    }

    pub fn set_keepalive_deadline(&mut self, deadline: Instant) {
        self.keepalive_at = deadline;
    }

    /// Returns the time at which an unanswered probe is due to be repeated. No other probe is sent
    /// before that time.
    pub fn get_probe_retry_deadline(&self) -> Instant {
        if self.unanswered_probe_count == 0 {
            return Instant::ZERO;
        }
        let backoff_exponent =
            (self.unanswered_probe_count / (SUSPECT_PROBE_COUNT_RANGE.start() + 1)).min(3);
        self.last_probe_at
            + (self.get_retry_interval() * (1 << backoff_exponent))
                .min(*PROBE_RETRY_INTERVAL_RANGE.end())
                .max(self.paced_retry_interval)
    }

    pub fn get_probe_deadline(&self) -> Instant {
        if self.unanswered_probe_count > 0 {
            return self.get_probe_retry_deadline();
        }
        let silence_deadline = self.last_received_at + self.get_receive_silence_timeout();
        let monitored_silence_deadline = if silence_deadline <= self.monitor_receive_until {
            silence_deadline
        } else {
            Instant::NEVER
        };
        self.traffic_probe_due_at
            .min(self.keepalive_at)
            .min(monitored_silence_deadline)
    }

    pub fn record_probe_sent(&mut self, now: Instant) {
        if self.unanswered_probe_count == 0 {
            self.first_unanswered_at = now;
        }
        self.unanswered_probe_count += 1;
        self.last_probe_at = now;
        self.traffic_probe_due_at = Instant::NEVER;
    }

    /// Adds jitter to a paced link's retry interval. Probes at a fixed interval could collide with
    /// the same hidden terminal every time.
    pub fn randomise_retry_interval(&mut self, rng: &mut SecureRng) {
        self.paced_retry_interval = match self.pacing_period {
            Duration::ZERO => Duration::ZERO,
            pacing_period => pacing_period + sample_jitter(rng, pacing_period / 2),
        };
    }

    /// Marks the link as loaded for `LOADED_STATE_HOLD_TIME`. The traffic of a loaded link may itself cause
    /// queueing delay, so RTT samples do not raise the base RTT.
    pub fn mark_loaded(&mut self, now: Instant) {
        self.loaded_until = now + LOADED_STATE_HOLD_TIME;
    }

    pub fn is_loaded(&self, now: Instant) -> bool {
        now < self.loaded_until
    }

    /// Updates the RTT and the load for a probe that was echoed after `rtt`. Sent traffic below
    /// `max_light_load_bps` cannot fill a queue.
    pub fn record_probe_echo(&mut self, now: Instant, rtt: Duration, max_light_load_bps: u64) {
        let sample_duration = now.duration_since(self.load_sample_started_at);
        let [sent_rate, received_rate] = [self.sent_byte_count, self.load_sample_received_bytes]
            .map(|byte_count| {
                byte_count as f64 / sample_duration.max(BUSY_PROBE_INTERVAL).as_secs_f64()
            });
        let max_light_sent_rate = max_light_load_bps as f64 / 8.0;
        // Trains measure only the forward capacity. Received traffic that exceeds the acks for the
        // sent traffic may fill a much slower reverse direction.
        let max_light_received_rate =
            (sent_rate / 2.0).max(max_light_sent_rate / MAX_CAPACITY_ASYMMETRY);
        if sent_rate + received_rate > LOAD_THRESHOLD_BYTES_PER_SECOND
            && (sent_rate > max_light_sent_rate || received_rate > max_light_received_rate)
        {
            self.mark_loaded(now);
        }
        // A load sample spans at least `BUSY_PROBE_INTERVAL`. Losses bring probes closer together,
        // and the bytes between two such probes would understate the load.
        if sample_duration >= BUSY_PROBE_INTERVAL {
            self.sent_byte_count = 0;
            self.load_sample_received_bytes = 0;
            self.load_sample_started_at = now;
        }
        self.unanswered_probe_count = 0;
        self.rtt_deviation = (self.rtt_deviation * 3 + self.rtt.abs_diff(rtt)) / 4;
        self.rtt = (self.rtt * 7 + rtt) / 8;
        self.min_rtt = self.min_rtt.min(rtt);
    }

    pub fn min_rtt(&self) -> Duration {
        self.min_rtt
    }

    pub fn unanswered_probe_count(&self) -> u32 {
        self.unanswered_probe_count
    }

    /// Clears the count of unanswered probes, because an ack has shown that the link works even if
    /// a probe's echo was lost.
    pub fn confirm_reachability(&mut self) {
        self.unanswered_probe_count = 0;
    }

    /// Returns whether the only unanswered probe was sent too recently for an ack that arrives at
    /// `now` to show that the path has worked since. The result is false once the next probe of a
    /// busy link could be due.
    pub fn is_probe_in_flight(&self, now: Instant) -> bool {
        self.unanswered_probe_count == 1
            && now < self.last_probe_at + self.rtt.min(BUSY_PROBE_INTERVAL)
    }

    /// Returns the maximum time that a probe's echo is expected to take.
    pub fn get_probe_timeout(&self) -> Duration {
        // The timeout is truncated to whole microseconds, the resolution of `Instant`, so that a
        // deadline computed as a sum of timeouts is reached exactly.
        Duration::from_micros((self.rtt + self.rtt_deviation * 4).as_micros() as u64) + millis(10)
    }

    /// Returns whether a probe has been unanswered for at least the probe timeout.
    pub fn is_probe_overdue(&self, now: Instant) -> bool {
        self.unanswered_probe_count > 0
            && now.duration_since(self.first_unanswered_at) >= self.get_probe_timeout()
    }

    /// Returns whether more probes are overdue than the path's loss rate explains. The newest of
    /// several unanswered probes may still be in flight.
    pub fn is_path_failing(&self, now: Instant) -> bool {
        let overdue_probe_count = self.unanswered_probe_count.saturating_sub(1).max(1);
        self.is_probe_overdue(now)
            && self.loss_rate.powf(overdue_probe_count.into()) < PATH_FAILURE_SIGNIFICANCE_LEVEL
    }

    /// Returns whether random loss explains the overdue probes: there are fewer than would make a
    /// loss-free link suspect, and data or an ack has arrived since the first became overdue.
    pub fn is_probe_loss_isolated(&self) -> bool {
        self.unanswered_probe_count <= *SUSPECT_PROBE_COUNT_RANGE.start()
            && self.last_data_or_ack_at >= self.first_unanswered_at + self.get_probe_timeout()
    }

    /// Returns whether enough probes have timed out to make a loss-free link suspect.
    pub fn is_unresponsive(&self, now: Instant) -> bool {
        self.unanswered_probe_count >= *SUSPECT_PROBE_COUNT_RANGE.start()
            && now.duration_since(self.last_probe_at)
                >= self
                    .get_probe_timeout()
                    .min(*PROBE_RETRY_INTERVAL_RANGE.end())
    }

    /// Returns the link's health. Call this when a probe is due, before the probe is sent.
    pub fn evaluate_health(&self, now: Instant) -> LinkHealth {
        if !self.pacing_period.is_zero() {
            return self.evaluate_paced_health(now);
        }
        let unanswered_duration = now.duration_since(self.first_unanswered_at);
        let suspect_probe_count = self.get_suspect_probe_count();
        let contention_grace_period = CONTENDED_SILENCE_TIMEOUT
            .mul_f64((self.channel_loss_rate / CONTENDED_LOSS_RATE).min(1.0));
        // On a radio that loses frames, collisions explain missing acks, so any frame counts.
        let last_liveness_evidence_at = if self.channel_loss_rate > 0.0 {
            self.last_received_at
        } else {
            self.last_data_or_ack_at
        };
        let has_recent_reception = now.duration_since(last_liveness_evidence_at)
            < (unanswered_duration / 2).max(contention_grace_period);
        let (suspect_timeout, down_timeout) = if has_recent_reception {
            (
                SUSPECT_TIMEOUT_WHILE_RECEIVING + contention_grace_period * 2,
                DOWN_TIMEOUT_WHILE_RECEIVING,
            )
        } else {
            (
                self.get_retry_interval() * (suspect_probe_count - 1),
                LINK_DOWN_PROBE_THRESHOLD.1,
            )
        };
        if self.unanswered_probe_count >= suspect_probe_count + LINK_DOWN_PROBE_THRESHOLD.0
            && unanswered_duration >= down_timeout + self.get_probe_timeout()
        {
            LinkHealth::Down
        } else if self.unanswered_probe_count >= suspect_probe_count
            && unanswered_duration >= suspect_timeout + self.get_probe_timeout()
        {
            LinkHealth::Suspect
        } else {
            LinkHealth::Good
        }
    }

    /// Returns the health of a link that is paced on a shared radio channel. Collisions lose many
    /// probes on such a link, so it is marked suspect quickly only if nothing at all is received
    /// from the neighbour.
    fn evaluate_paced_health(&self, now: Instant) -> LinkHealth {
        let count_periods_since = |start_time: Instant| {
            now.duration_since(start_time)
                .div_duration_f64(self.pacing_period)
        };
        let silent_pacing_periods = count_periods_since(self.last_received_at);
        let unanswered_pacing_periods = count_periods_since(self.first_unanswered_at);
        let reaches_threshold = |failure_threshold: PacedFailureThreshold,
                                 grace_period_count: f64| {
            self.unanswered_probe_count >= failure_threshold.min_unanswered_probes
                && (silent_pacing_periods
                    > failure_threshold.silent_pacing_periods + grace_period_count
                    || unanswered_pacing_periods > failure_threshold.unanswered_periods)
        };
        if reaches_threshold(PACED_DOWN_THRESHOLD, 0.0) {
            LinkHealth::Down
        } else if reaches_threshold(
            PACED_LINK_SUSPECT_THRESHOLD,
            (self.channel_loss_rate * 20.0).min(MAX_PACED_GRACE_PERIODS),
        ) {
            LinkHealth::Suspect
        } else {
            LinkHealth::Good
        }
    }

    fn get_retry_interval(&self) -> Duration {
        self.get_probe_timeout().clamp(
            *PROBE_RETRY_INTERVAL_RANGE.start(),
            *PROBE_RETRY_INTERVAL_RANGE.end(),
        )
    }

    fn get_suspect_probe_count(&self) -> u32 {
        // Losses are bursty, so a probe that follows a lost one is more likely to be lost.
        let repeat_loss_probability = self
            .loss_rate
            .max(self.channel_loss_rate)
            .sqrt()
            .clamp(0.01, 0.9);
        ((FALSE_POSITIVE_PROBABILITY.ln() / repeat_loss_probability.ln()).ceil() as u32).clamp(
            *SUSPECT_PROBE_COUNT_RANGE.start(),
            *SUSPECT_PROBE_COUNT_RANGE.end(),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Leaves every probe unanswered, and returns the time at which the link reaches
    /// `expected_health`.
    fn drop_probes_until_health(
        link_liveness: &mut LinkLiveness,
        expected_health: LinkHealth,
    ) -> Duration {
        loop {
            let now = link_liveness.get_probe_deadline();
            if link_liveness.evaluate_health(now) == expected_health {
                return now.duration_since(Instant::ZERO);
            }
            link_liveness.record_probe_sent(now);
        }
    }

    #[test]
    fn unresponsive_busy_link_becomes_suspect_then_down() {
        let mut link_liveness = LinkLiveness::new(Instant::ZERO, millis(1));
        assert_eq!(link_liveness.get_probe_deadline(), Instant::NEVER);
        link_liveness.record_sent_traffic(Instant::ZERO, 100);
        assert!(drop_probes_until_health(&mut link_liveness, LinkHealth::Suspect) <= millis(250));
        assert!((seconds(2)..seconds(3)).contains(&drop_probes_until_health(
            &mut link_liveness,
            LinkHealth::Down
        )));
    }

    #[test]
    fn received_traffic_is_load_only_if_it_could_fill_asymmetric_path() {
        for (received_bytes, expected_is_loaded) in [(65_000, false), (250_000, true)] {
            let mut liveness = LinkLiveness::new(Instant::ZERO, millis(1));
            let now = Instant::ZERO + seconds(1);
            liveness.record_received_traffic(now, received_bytes);
            liveness.record_probe_echo(now, millis(80), 50_000_000);
            assert_eq!(liveness.is_loaded(now), expected_is_loaded);
        }
    }

    #[test]
    fn load_detection_is_independent_of_probe_interval() {
        let is_loaded = |interval_ms: u64, bytes_per_second: u64| {
            let mut link_liveness = LinkLiveness::new(Instant::ZERO, millis(1));
            for time_ms in (1..=4000 / interval_ms).map(|probe_number| probe_number * interval_ms) {
                let now = Instant::ZERO + millis(time_ms);
                link_liveness
                    .record_received_traffic(now, (bytes_per_second * interval_ms / 1000) as usize);
                link_liveness.record_probe_echo(now, millis(50), 0);
            }
            link_liveness.is_loaded(Instant::ZERO + seconds(4))
        };
        for interval_ms in [20, 50, 125] {
            assert!(is_loaded(interval_ms, 60_000), "every {interval_ms} ms");
            assert!(!is_loaded(interval_ms, 20_000), "every {interval_ms} ms");
        }
    }
}
