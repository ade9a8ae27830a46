use rand::{RngExt, SeedableRng};

use super::controller::CongestionController;
use super::fair_queue::{DequeueOutcome, FairQueue, SojournLimits};
use super::loss::{LossClassifier, PathQueueState};
use super::{AckFeedback, DelayInflightSample, FrameDelaySample};
use crate::crypto::SecureRng;
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::frame::MAX_DATAGRAM_LEN;

const TEST_SOJOURN_LIMITS: SojournLimits = SojournLimits {
    target_sojourn_time: millis(20),
    codel_interval: millis(100),
    max_sojourn_time: seconds(9),
    is_bulk: true,
};

fn push_packets(
    fair_queue: &mut FairQueue<u32>,
    now: Instant,
    flow_id: u32,
    packet_len: usize,
    packet_count: usize,
) {
    (0..packet_count).for_each(|_| fair_queue.push(now, flow_id, packet_len, flow_id));
}

fn iter_dequeued(
    fair_queue: &mut FairQueue<u32>,
    now: Instant,
    is_window_full: bool,
) -> impl Iterator<Item = DequeueOutcome<u32>> {
    std::iter::from_fn(move || fair_queue.pop(now, is_window_full, |_| Some(TEST_SOJOURN_LIMITS)))
}

#[test]
fn sparse_flow_bypasses_window_and_backlogged_flows_share_bytes() {
    let (fair_queue, now) = (&mut FairQueue::default(), Instant::ZERO);
    push_packets(fair_queue, now, 1, MAX_DATAGRAM_LEN, 100);
    push_packets(fair_queue, now, 2, MAX_DATAGRAM_LEN / 4, 400);
    assert!(iter_dequeued(fair_queue, now, true).eq([1, 2, 2, 2, 2].map(DequeueOutcome::Send)));
    push_packets(fair_queue, now, 3, 84, 1);
    assert!(iter_dequeued(fair_queue, now, true).eq([DequeueOutcome::Send(3)]));
    let dequeued_packets = iter_dequeued(fair_queue, now, false).take(100);
    assert_eq!(
        dequeued_packets
            .filter(|dequeue_outcome| *dequeue_outcome == DequeueOutcome::Send(1))
            .count(),
        20
    );
}

#[test]
fn full_queue_evicts_from_longest_flow_and_excess_flows_share_queues() {
    for (packet_len, packet_count) in [(100, 2038), (1 << 16, 64)] {
        let (fair_queue, now) = (&mut FairQueue::default(), Instant::ZERO);
        push_packets(fair_queue, now, 1, 100, 10);
        push_packets(fair_queue, now, 2, packet_len, packet_count);
        assert!(
            fair_queue.is_full()
                && fair_queue.evict_from_longest_flow() == Some(2)
                && !fair_queue.is_full()
        );
        assert_eq!(
            fair_queue.take_matching(|flow_id| *flow_id == 2).len(),
            packet_count - 1
        );
        (10..1000).for_each(|flow_id| push_packets(fair_queue, now, flow_id, 100, 1));
        assert_eq!(iter_dequeued(fair_queue, now, false).count(), 1000);
    }
}

#[test]
fn codel_tolerates_burst_and_raises_drop_rate_for_standing_queue() {
    let [burst_drops, [first_drops, later_drops]] = [0, 1].map(|arrivals_per_step| {
        let fair_queue = &mut FairQueue::default();
        push_packets(fair_queue, Instant::ZERO, 1, MAX_DATAGRAM_LEN, 80);
        let mut count_drops = |time_ms| {
            let now = Instant::ZERO + millis(time_ms);
            push_packets(fair_queue, now, 1, MAX_DATAGRAM_LEN, arrivals_per_step);
            iter_dequeued(fair_queue, now, false)
                .take_while(|dequeue_outcome| *dequeue_outcome == DequeueOutcome::Drop(1))
                .count()
        };
        [0..500, 500..1000].map(|time_range_ms| time_range_ms.map(&mut count_drops).sum::<usize>())
    });
    assert_eq!(burst_drops, [0, 0]);
    assert!(0 < first_drops && first_drops < later_drops);
}

#[test]
fn non_bulk_burst_is_not_dropped_but_overload_is() {
    let sojourn_limits = SojournLimits {
        max_sojourn_time: millis(20),
        is_bulk: false,
        ..TEST_SOJOURN_LIMITS
    };
    for (packet_count, arrival_interval_ms, is_burst) in [
        (150, 0, true),
        (150, 3, true),
        (200, 0, false),
        (150, 5, false),
    ] {
        let fair_queue = &mut FairQueue::default();
        let (mut pushed_count, mut sent_count) = (0, 0);
        for time_ms in 0..5000 {
            let now = Instant::ZERO + millis(time_ms);
            while pushed_count < packet_count && pushed_count * arrival_interval_ms <= time_ms {
                push_packets(fair_queue, now, 1, MAX_DATAGRAM_LEN, 1);
                pushed_count += 1;
            }
            if time_ms % 20 == 0 {
                let is_sent =
                    std::iter::from_fn(|| fair_queue.pop(now, false, |_| Some(sojourn_limits)))
                        .any(|dequeue_outcome| dequeue_outcome == DequeueOutcome::Send(1));
                sent_count += u64::from(is_sent);
            }
        }
        assert_eq!(
            sent_count == packet_count,
            is_burst,
            "{sent_count} of {packet_count} packets sent, with one arrival every {arrival_interval_ms} ms"
        );
    }
}

#[test]
fn unresponsive_flow_keeps_short_queue_after_it_drains_briefly() {
    let sojourn_limits = SojournLimits {
        target_sojourn_time: millis(150),
        is_bulk: false,
        ..TEST_SOJOURN_LIMITS
    };
    let fair_queue = &mut FairQueue::default();
    for time_ms in 0..4000 {
        let now = Instant::ZERO + millis(time_ms);
        push_packets(fair_queue, now, 1, MAX_DATAGRAM_LEN, 2);
        let send_budget = if time_ms == 3000 { usize::MAX } else { 1 };
        std::iter::from_fn(|| fair_queue.pop(now, false, |_| Some(sojourn_limits)))
            .filter(|dequeue_outcome| *dequeue_outcome == DequeueOutcome::Send(1))
            .take(send_budget)
            .for_each(drop);
        // At most 10 ms of arrivals may wait.
        assert!(
            time_ms < 2000 || fair_queue.len() <= 22,
            "{} packets at {time_ms} ms",
            fair_queue.len()
        );
    }
}

/// Records one lost frame if `has_loss`, and then `arrived_frame_count` frames in a second ack.
fn record_frame_outcomes(
    loss_classifier: &mut LossClassifier,
    has_loss: bool,
    arrived_frame_count: usize,
    bytes_in_flight: f64,
    path_queue_state: PathQueueState,
) {
    let congestion_operating_point = DelayInflightSample {
        bytes_in_flight,
        ..DelayInflightSample::default()
    };
    for (lost_frames, arrived_frames) in [(usize::from(has_loss), 0), (0, arrived_frame_count)] {
        let ack_feedback = AckFeedback {
            lost_frame_count: lost_frames,
            arrived_frame_count: arrived_frames,
            ..AckFeedback::default()
        };
        loss_classifier.record_feedback(
            Instant::ZERO,
            &ack_feedback,
            congestion_operating_point,
            path_queue_state,
        );
    }
}

#[test]
fn background_loss_is_measured_between_losses_behind_queue() {
    let loss_classifier = &mut LossClassifier::default();
    for _ in 0..3 {
        record_frame_outcomes(
            loss_classifier,
            true,
            49,
            20_000.0,
            PathQueueState::Standing,
        );
        record_frame_outcomes(loss_classifier, true, 49, 5_000.0, PathQueueState::Empty);
    }
    let loss_rate = loss_classifier.get_background_loss_rate().unwrap();
    assert!((0.019..0.021).contains(&loss_rate), "{loss_rate}");
}

#[test]
fn losses_that_do_not_recur_are_not_background_loss() {
    let loss_classifier = &mut LossClassifier::default();
    for _ in 0..4 {
        record_frame_outcomes(loss_classifier, true, 24, 20_000.0, PathQueueState::Empty);
    }
    assert!(loss_classifier.get_background_loss_rate().is_some());
    record_frame_outcomes(loss_classifier, false, 500, 20_000.0, PathQueueState::Empty);
    assert_eq!(loss_classifier.get_background_loss_rate(), None);
    for _ in 0..4 {
        record_frame_outcomes(
            loss_classifier,
            true,
            24,
            20_000.0,
            PathQueueState::Transient,
        );
    }
    assert_eq!(loss_classifier.get_background_loss_rate(), None);
    record_frame_outcomes(loss_classifier, true, 1, 20_000.0, PathQueueState::Standing);
    assert!(loss_classifier.is_congested());
}

#[test]
fn random_loss_is_measured_despite_delay_jitter() {
    for seed in 0..10 {
        let (rng, mut now) = (
            &mut SecureRng::seed_from_u64(seed),
            Instant::ZERO + seconds(1),
        );
        let mut congestion_controller = CongestionController::new(now, millis(30));
        for ack_index in 0..500 {
            now += millis(10);
            let extra_delay = millis(if ack_index == 0 {
                0
            } else {
                rng.random_range(5..20)
            });
            let rtt = millis(30) + extra_delay;
            let ack_feedback = AckFeedback {
                delay_sample: Some(FrameDelaySample {
                    sent_at: now - rtt,
                    rtt,
                    one_way_delay_micros: extra_delay.as_micros() as u32,
                    bytes_in_flight: rng.random_range(2..8) * MAX_DATAGRAM_LEN,
                }),
                arrived_frame_count: 5,
                arrived_bytes: 5 * MAX_DATAGRAM_LEN,
                lost_frame_count: usize::from(rng.random_bool(0.1)),
                has_transfer_loss: false,
            };
            congestion_controller.handle_feedback(now, &ack_feedback);
        }
        let congestion_estimates = congestion_controller.get_estimates(now);
        assert!(
            congestion_estimates.background_loss_rate.is_some(),
            "seed {seed}"
        );
    }
}

#[test]
fn arbitrary_acks_never_stall_sending() {
    for seed in 0..50 {
        let (rng, mut now) = (&mut SecureRng::seed_from_u64(seed), Instant::ZERO);
        let mut congestion_controller = CongestionController::new(now, millis(seed));
        for _ in 0..5000 {
            let [time_step, frame_age, ack_delay] =
                [(); 3].map(|()| Duration::from_micros((1 << rng.random_range(0..22)) - 1));
            now += time_step;
            congestion_controller.record_sent_frame(now, 1400, rng.random_range(0..4 << 20));
            congestion_controller.window_limited_at = now - frame_age;
            let delay_sample = FrameDelaySample {
                sent_at: now - frame_age,
                rtt: frame_age.saturating_sub(ack_delay),
                one_way_delay_micros: rng.random::<u32>() >> rng.random_range(0..32),
                bytes_in_flight: rng.random_range(1..3_000_000),
            };
            let ack_feedback = AckFeedback {
                delay_sample: Some(delay_sample),
                arrived_frame_count: rng.random_range(0..100),
                arrived_bytes: rng.random_range(0..2) * delay_sample.bytes_in_flight,
                lost_frame_count: rng.random_range(0..100) * usize::from(rng.random_bool(0.1)),
                has_transfer_loss: rng.random(),
            };
            congestion_controller.handle_feedback(now, &ack_feedback);
            congestion_controller.get_sojourn_limits(now, frame_age, rng.random());
            assert!(
                congestion_controller.get_send_time(0) < now + seconds(3),
                "seed {seed}"
            );
        }
    }
}
