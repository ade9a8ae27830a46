//! The state of an established link: its active path, liveness detection, path MTU discovery and
//! data transfer.

use std::net::SocketAddr;

use super::endpoint::Endpoint;
use super::estimator::{PathEstimator, PathLoadLevel};
use super::liveness::LinkLiveness;
use super::mtu::{BASE_DATAGRAM_LEN, PathMtu};
use super::on_demand::OnDemandMeasurement;
use super::survey::PathSurvey;
use crate::link::data::acks::AckTracker;
use crate::link::data::fragment::FragmentReassembler;
use crate::link::data::resequencer::FrameResequencer;
use crate::link::data::sender::LinkSender;
use crate::link::event::DeliveryMode;
use crate::roster::RosterDigest;
use crate::time::{
    ActivityMeter, ActivityThreshold, BackoffTimer, Duration, Instant, millis, seconds,
};
use crate::wire::hello::HelloStatus;

/// A link that is not used for flooding routing messages (outside the flooding backbone) is closed
/// after this long without traffic.
const IDLE_LINK_TIMEOUT: Duration = seconds(60);
/// A link counts as busy for this long after it has carried traffic.
const LINK_BUSY_DURATION: Duration = seconds(2);
/// The interval at which the alternative paths of a busy link are probed, to find a better path.
const NETWORK_PATH_COMPARISON_INTERVAL: Duration = seconds(5);
/// The number of route checks (probes that show which interface the host's routing table selects)
/// after a network change, and the interval between them.
const ROUTE_CHECK_ATTEMPTS: u8 = 6;
const ROUTE_CHECK_RETRY_INTERVAL: Duration = millis(500);
/// The range of the back-off interval between probes that remeasure a direct link's RTT while
/// traffic for that neighbour is being relayed.
const REMEASURE_INTERVAL_RANGE: std::ops::RangeInclusive<Duration> = millis(100)..=seconds(2);
/// The interval at which this node's status is included in a busy link's Hellos.
const HELLO_STATUS_INTERVAL: Duration = seconds(5);
/// The volume of large data frames at which a link carries bulk traffic, for which capacity and the
/// loss of full-size frames matter.
const BULK_TRAFFIC_THRESHOLD: ActivityThreshold = ActivityThreshold {
    min_amount: 12_000,
    window_duration: seconds(2),
};
/// Small frames count for this much less, so that a call is not bulk traffic but the acks of a fast
/// transfer are.
const SMALL_FRAME_WEIGHT_DIVISOR: usize = 8;
/// The capacity that is assumed, in judging the load, of a path that is too fast for trains.
const MAX_ASSUMED_CAPACITY_BPS: u64 = 200_000_000;
/// A queue may overflow once it holds a round trip of data and also this delay and these bytes.
const QUEUE_OVERFLOW_THRESHOLD: (Duration, usize) = (millis(2), 8 * 1500);
/// A congestion controller's delivery rate is ignored once it is this old.
const MAX_DELIVERY_RATE_AGE: Duration = seconds(1);
/// An RTT sample that follows a pause of this length replaces all earlier ones in `recent_rtt`.
const RECENT_RTT_PERIOD: Duration = seconds(1);
const MIN_RECENT_RTT_SAMPLE_WEIGHT: f64 = 0.25;

pub struct Link {
    pub active_endpoint: Endpoint,
    pub estimator: PathEstimator,
    /// The running surveys of the active path and of the peer's other paths.
    pub surveys: Vec<PathSurvey>,
    /// When the last survey of the active path began.
    pub surveyed_at: Instant,
    pub next_path_survey_at: Instant,
    /// The latest measurement of the active path that a user requested.
    pub on_demand_measurement: Option<Box<OnDemandMeasurement>>,
    /// The RTT that users see. Unlike the smoothed RTT, it weights samples by their age.
    recent_rtt: Duration,
    bulk_traffic_meter: ActivityMeter,
    pub liveness: LinkLiveness,
    pub path_mtu: PathMtu,
    pub frame_sender: LinkSender,
    pub frame_resequencer: FrameResequencer,
    pub ack_tracker: AckTracker,
    pub fragment_reassembler: FragmentReassembler,
    is_suspect: bool,
    /// Whether this node needs the link in the flooding backbone, the subset of links that carry
    /// flooded routing messages.
    is_backbone_requested: bool,
    peer_status: PeerHelloStatus,
    /// The time from which the next Hello includes this node's status.
    next_hello_status_at: Instant,
    last_used_at: Instant,
    bytes_sent: u64,
    next_path_comparison_at: Instant,
    next_route_check_at: Instant,
    remaining_kernel_route_checks: u8,
    rtt_remeasure_timer: BackoffTimer,
}

/// The status that the peer most recently reported in a Hello.
#[derive(Default)]
pub struct PeerHelloStatus {
    /// Whether the peer needs the link in the flooding backbone, the subset of links that carry
    /// flooded routing messages.
    pub requests_backbone: bool,
    /// Whether any node can dial the peer at the link's remote address.
    pub is_publicly_reachable: bool,
    /// This node's UDP address as the peer sees it.
    pub observed_address: Option<SocketAddr>,
    pub keepalive_interval: Option<Duration>,
    /// The digest of the peer's member roster. Unlike the digest in a LAN discovery beacon, this
    /// digest is authenticated.
    pub roster_digest: Option<RosterDigest>,
    pub is_awaiting_policy: bool,
}

impl PeerHelloStatus {
    pub fn matches_roster_digest(&self, local_roster_digest: RosterDigest) -> bool {
        self.roster_digest.is_some_and(|peer_roster_digest| {
            peer_roster_digest.matches_digest(local_roster_digest)
        })
    }
}

fn create_path_mtu(path_endpoint: Endpoint) -> PathMtu {
    if path_endpoint.transport_kind.is_reliable() {
        PathMtu::without_mtu_search()
    } else {
        PathMtu::default()
    }
}

impl Link {
    pub fn new(
        now: Instant,
        path_endpoint: Endpoint,
        path_estimator: PathEstimator,
        is_backbone_link_requested: bool,
    ) -> Self {
        let mut liveness = LinkLiveness::new(now, path_estimator.base_rtt());
        liveness.loss_rate = path_estimator.get_small_probe_loss_rate();
        Self {
            on_demand_measurement: None,
            recent_rtt: path_estimator.base_rtt(),
            active_endpoint: path_endpoint,
            estimator: path_estimator,
            surveys: Vec::new(),
            surveyed_at: Instant::ZERO,
            next_path_survey_at: now,
            bulk_traffic_meter: ActivityMeter::default(),
            liveness,
            path_mtu: create_path_mtu(path_endpoint),
            frame_sender: LinkSender::new(path_endpoint),
            frame_resequencer: FrameResequencer::default(),
            ack_tracker: AckTracker::default(),
            fragment_reassembler: FragmentReassembler::default(),
            is_suspect: false,
            is_backbone_requested: is_backbone_link_requested,
            peer_status: PeerHelloStatus::default(),
            next_hello_status_at: now,
            last_used_at: now,
            bytes_sent: 0,
            next_path_comparison_at: now,
            next_route_check_at: now,
            remaining_kernel_route_checks: 0,
            rtt_remeasure_timer: BackoffTimer::default(),
        }
    }

    /// Switches the link to `path_endpoint`, whose estimator the caller has put in `estimator`.
    pub fn switch_path(&mut self, now: Instant, path_endpoint: Endpoint, rtt: Duration) {
        let pacing_period = self.liveness.pacing_period;
        self.active_endpoint = path_endpoint;
        self.path_mtu = create_path_mtu(path_endpoint);
        self.liveness = LinkLiveness::new(now, rtt);
        self.liveness.pacing_period = pacing_period;
        self.liveness.loss_rate = self.estimator.get_small_probe_loss_rate();
        self.surveys.clear();
        self.on_demand_measurement = None;
        self.recent_rtt = rtt;
        self.frame_sender
            .reset_for_new_path(now, path_endpoint, rtt);
        self.liveness.schedule_early_probe(now);
        self.next_route_check_at = now;
        self.next_hello_status_at = now;
    }

    /// Returns the RTT of the active path without queueing delay.
    pub fn base_rtt(&self) -> Duration {
        self.estimator.base_rtt()
    }

    pub fn recent_rtt(&self) -> Duration {
        self.recent_rtt
    }

    /// Records a probe of the active path that was echoed after `rtt`, and the `lost_probe_count`
    /// probes before it that were not.
    pub fn record_probe_echo(&mut self, now: Instant, rtt: Duration, lost_probe_count: usize) {
        let sample_weight = (now.duration_since(self.estimator.rtt_measured_at()))
            .div_duration_f64(RECENT_RTT_PERIOD)
            .clamp(MIN_RECENT_RTT_SAMPLE_WEIGHT, 1.0);
        self.recent_rtt = self.recent_rtt.mul_f64(1.0 - sample_weight) + rtt.mul_f64(sample_weight);
        let max_light_load_bps = if self.estimator.has_probe_train_samples() {
            let capacity_bps = self.estimator.get_capacity_bps(None).unwrap_or(u64::MAX);
            capacity_bps.min(MAX_ASSUMED_CAPACITY_BPS) / 2
        } else {
            0
        };
        self.liveness
            .record_probe_echo(now, rtt, max_light_load_bps);
        let path_load = self.get_load(now);
        self.estimator
            .record_probe_echo(now, rtt, lost_probe_count, path_load);
        self.liveness.loss_rate = self.estimator.get_small_probe_loss_rate();
        if let Some(delivery_rate) = self.frame_sender.get_delivery_rate()
            && now.duration_since(delivery_rate.sampled_at) < MAX_DELIVERY_RATE_AGE
        {
            // A stream that the controller delays without a backlog shows its own rate, not the path's.
            let is_saturated = !delivery_rate.is_app_limited
                && self.is_carrying_bulk(now)
                && !self.frame_sender.send_queue.is_empty();
            self.estimator
                .record_delivery_rate(now, delivery_rate.bits_per_second, is_saturated);
        }
    }

    pub fn get_load(&self, now: Instant) -> PathLoadLevel {
        let capacity_bps = self.estimator.get_capacity_bps(None).unwrap_or(u64::MAX);
        let min_overflow_queue_delay = QUEUE_OVERFLOW_THRESHOLD.0
            + Duration::from_secs_f64(
                QUEUE_OVERFLOW_THRESHOLD.1 as f64 * 8.0 / capacity_bps.max(1) as f64,
            );
        if !self.liveness.is_loaded(now) {
            PathLoadLevel::Light
        } else if self.liveness.rtt > self.base_rtt() * 2 + min_overflow_queue_delay {
            PathLoadLevel::Congested
        } else {
            PathLoadLevel::Heavy
        }
    }

    pub fn is_carrying_bulk(&self, now: Instant) -> bool {
        self.bulk_traffic_meter.is_busy(now)
    }

    /// Records an echo, and returns whether `echo_token` belongs to a survey's train.
    pub fn record_train_echo(
        &mut self,
        now: Instant,
        echo_token: u32,
        echo_time_micros: Option<u32>,
    ) -> bool {
        (self.surveys.iter_mut())
            .any(|path_survey| path_survey.record_echo(now, echo_token, echo_time_micros))
            || (self.on_demand_measurement.as_mut()).is_some_and(|measurement| {
                measurement.record_echo(now, echo_token, echo_time_micros)
            })
    }

    pub fn get_survey_deadline(&self) -> Instant {
        let measurement_deadline = (self.on_demand_measurement.as_ref())
            .map_or(Instant::NEVER, |measurement| measurement.wake_at());
        (self.surveys.iter().map(PathSurvey::wake_at)).fold(measurement_deadline, Instant::min)
    }

    pub fn is_suspect(&self) -> bool {
        self.is_suspect
    }

    /// Sets whether the link is suspected to have failed, and returns whether the flag changed.
    pub fn set_suspect(&mut self, is_suspect: bool) -> bool {
        std::mem::replace(&mut self.is_suspect, is_suspect) != is_suspect
    }

    pub fn is_backbone_requested(&self) -> bool {
        self.is_backbone_requested
    }

    /// Sets whether this node needs the link in the flooding backbone, and returns whether the flag
    /// changed.
    pub fn set_backbone_requested(&mut self, is_backbone_link_requested: bool) -> bool {
        std::mem::replace(&mut self.is_backbone_requested, is_backbone_link_requested)
            != is_backbone_link_requested
    }

    pub fn is_in_backbone(&self) -> bool {
        self.is_backbone_requested || self.peer_status.requests_backbone
    }

    pub fn reported_peer_status(&self) -> &PeerHelloStatus {
        &self.peer_status
    }

    pub fn record_peer_status(&mut self, reply_endpoint: Endpoint, hello_status: &HelloStatus) {
        self.peer_status = PeerHelloStatus {
            requests_backbone: hello_status.requests_backbone,
            is_publicly_reachable: hello_status.is_publicly_reachable,
            is_awaiting_policy: hello_status.is_awaiting_policy,
            observed_address: reply_endpoint
                .is_same_path(self.active_endpoint)
                .then_some(hello_status.observed_address)
                .or(self.peer_status.observed_address)
                .filter(|_| !self.active_endpoint.is_stream()),
            keepalive_interval: Some(seconds(hello_status.interval_seconds.max(1).into())),
            roster_digest: Some(RosterDigest {
                xor_digest: hello_status.roster_digest,
                wide_digest: hello_status.roster_wide_digest,
            }),
        };
    }

    pub fn schedule_hello_status(&mut self, now: Instant) {
        self.next_hello_status_at = now;
    }

    /// Returns whether the next Hello must include this node's `HelloStatus`, and restarts the
    /// status timer if the timer has expired. A retransmitted probe on an idle link repeats the
    /// status, which was lost with the first probe.
    pub fn poll_hello_status_timer(&mut self, now: Instant) -> bool {
        self.next_hello_status_at
            .rearm_if_expired(now, HELLO_STATUS_INTERVAL)
            || self.liveness.is_probe_overdue(now) && !self.is_busy(now)
    }

    /// Returns whether alternative paths are due to be probed, and if so restarts the timer. A link
    /// over a stream transport keeps probing for a UDP path even while it is idle.
    pub fn poll_path_comparison_timer(&mut self, now: Instant) -> bool {
        (self.is_busy(now) || self.active_endpoint.is_stream())
            && self
                .next_path_comparison_at
                .rearm_if_expired(now, NETWORK_PATH_COMPARISON_INTERVAL)
    }

    /// Schedules a path comparison and a route check, after the host's network has changed.
    pub fn recheck_paths(&mut self, now: Instant) {
        self.next_path_comparison_at = now;
        self.next_route_check_at = now;
        self.remaining_kernel_route_checks = ROUTE_CHECK_ATTEMPTS;
    }

    /// Returns whether a route check is due. A route check is a probe with no bound source, whose
    /// echo shows the interface that the host now selects. With multiple uplinks the check is
    /// periodic, because policy routing rules and upstream failures produce no notification.
    pub fn poll_route_check_timer(&mut self, now: Instant, has_multiple_uplinks: bool) -> bool {
        let kernel_route_check_interval = match self.remaining_kernel_route_checks {
            0 if !has_multiple_uplinks => return false,
            0 => NETWORK_PATH_COMPARISON_INTERVAL,
            _ => ROUTE_CHECK_RETRY_INTERVAL,
        };
        let is_due = self
            .next_route_check_at
            .rearm_if_expired(now, kernel_route_check_interval);
        self.remaining_kernel_route_checks = self
            .remaining_kernel_route_checks
            .saturating_sub(is_due.into());
        is_due || self.liveness.is_probe_overdue(now)
    }

    pub fn cancel_route_checks(&mut self) {
        self.remaining_kernel_route_checks = 0;
    }

    /// Schedules an extra probe because traffic for this neighbour is being relayed. The link's
    /// cost may be based on one slow RTT sample, and an unused link takes no further sample until
    /// its keep-alive. Returns when the probe is due.
    pub fn schedule_remeasurement(&mut self, now: Instant) -> Instant {
        // A link that is paced for a slow radio channel has a fixed routing cost, so its RTT is not
        // remeasured.
        if !self.frame_sender.transmission_discipline.is_paced()
            && self
                .rtt_remeasure_timer
                .fire_if_expired(now, REMEASURE_INTERVAL_RANGE)
        {
            self.liveness
                .schedule_early_probe(now)
                .max(self.liveness.get_probe_retry_deadline())
        } else {
            Instant::NEVER
        }
    }

    pub fn mark_used(&mut self, now: Instant) {
        self.last_used_at = now;
    }

    pub fn record_received_data(&mut self, now: Instant) {
        self.mark_used(now);
        self.liveness.record_data_or_ack(now);
    }

    pub fn is_busy(&self, now: Instant) -> bool {
        now.duration_since(self.last_used_at) < LINK_BUSY_DURATION
    }

    /// Returns whether this link is paced for a slow radio channel and has been unused recently.
    /// Airtime is scarce on such a link, so probing stops once the link is suspected to have
    /// failed.
    pub fn is_paced_and_unused(&self, now: Instant) -> bool {
        self.frame_sender.transmission_discipline.is_paced()
            && now.duration_since(self.last_used_at) > LINK_BUSY_DURATION * 3
    }

    pub fn has_idle_timeout_expired(&self, now: Instant) -> bool {
        !self.is_in_backbone() && now.duration_since(self.last_used_at) >= IDLE_LINK_TIMEOUT
    }

    pub fn bytes_sent(&self) -> u64 {
        self.bytes_sent
    }

    /// Records a sent frame of `frame_len` bytes, and returns when the liveness or MTU probe that
    /// the frame requires is due.
    pub fn record_sent_frame(
        &mut self,
        now: Instant,
        frame_len: usize,
        delivery_mode: DeliveryMode,
    ) -> Instant {
        self.bytes_sent += frame_len as u64;
        let probe_at = match delivery_mode {
            DeliveryMode::Flood => Instant::NEVER,
            DeliveryMode::Reliable => self.liveness.schedule_early_probe(now),
            DeliveryMode::Data(_) => {
                self.last_used_at = now;
                let frame_weight_divisor = if frame_len > BASE_DATAGRAM_LEN {
                    1
                } else {
                    SMALL_FRAME_WEIGHT_DIVISOR
                };
                self.bulk_traffic_meter.record_activity(
                    now,
                    frame_len / frame_weight_divisor,
                    BULK_TRAFFIC_THRESHOLD,
                );
                self.liveness.record_sent_traffic(now, frame_len)
            }
        };
        self.path_mtu
            .schedule_probe_for_frame(now, frame_len)
            .min(probe_at.max(self.liveness.get_probe_retry_deadline()))
    }

    /// Returns when the send queue must next be polled. If the queue is not empty, also schedules a
    /// probe, whose echo replaces an ack that may have been lost.
    pub fn schedule_queue_poll(&mut self, now: Instant) -> Instant {
        if self.frame_sender.send_queue.is_empty() {
            return Instant::NEVER;
        }
        self.liveness.mark_loaded(now);
        let probe_at = self
            .liveness
            .record_sent_traffic(now, 0)
            .max(self.liveness.get_probe_retry_deadline());
        self.frame_sender.wake_at().min(probe_at)
    }

    pub fn next_deadline(&self) -> Instant {
        self.liveness
            .get_probe_deadline()
            .min(self.frame_sender.wake_at())
            .min(self.frame_resequencer.wake_at())
            .min(self.path_mtu.next_probe_at())
            .min(self.get_survey_deadline())
            .min(self.ack_tracker.ack_due_at())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::link::TransportKind;
    use crate::link::data::buffer_pool::BufferPool;
    use crate::time::millis;
    use crate::wire::frame::MAX_DATAGRAM_LEN;

    #[test]
    fn reliable_transport_disables_retransmission_and_mtu_discovery() {
        for (transport, is_reliable) in [
            (TransportKind::Udp, false),
            (TransportKind::DialledWebSocket(1), true),
        ] {
            let path_endpoint = Endpoint {
                transport_kind: transport,
                ..Endpoint::new_udp(([192, 0, 2, 1], 1).into(), None)
            };
            let mut link = Link::new(
                Instant::ZERO,
                path_endpoint,
                PathEstimator::new(Instant::ZERO, millis(1)),
                true,
            );
            let frame = [crate::wire::frame::FrameType::Link as u8; MAX_DATAGRAM_LEN];
            let buffer_pool = &mut BufferPool::default();
            link.frame_sender.track_for_retransmission(
                Instant::ZERO,
                &frame,
                MAX_DATAGRAM_LEN,
                DeliveryMode::Reliable,
                buffer_pool,
            );
            link.record_sent_frame(Instant::ZERO, MAX_DATAGRAM_LEN, DeliveryMode::Reliable);
            assert_eq!(
                link.frame_sender
                    .retransmit_queue
                    .oldest_counter()
                    .is_none(),
                is_reliable
            );
            assert_eq!(
                link.path_mtu.restart_mtu_search(Instant::ZERO) == Instant::NEVER,
                is_reliable
            );
            assert_eq!(
                link.path_mtu.max_datagram_len == MAX_DATAGRAM_LEN,
                is_reliable
            );
        }
    }
}
