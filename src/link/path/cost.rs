//! The cost that selects among a neighbour's paths, among routes and among a tree's parents: the
//! expected time to deliver a burst of full-size frames, in microseconds. Like the airtime metric of
//! 802.11s, it is a fixed overhead plus a transmission time, scaled up by loss.

use crate::time::Duration;
use crate::wire::routing::RouteMetric;

/// The cost of a link with no delay, loss or transmission time. With the hop count metric, every
/// link has this cost.
pub const HOP_COST: RouteMetric = 1000;
/// The size of the burst whose transmission time is part of the cost: two of the host's largest GSO
/// packets. One frame's transmission time would be negligible beside the RTT, even on a slow link.
const COST_REFERENCE_BURST_BITS: f64 = 128.0 * 1024.0 * 8.0;
/// A link at least this fast has no transmission time. At higher rates, the spacing of probe echoes
/// depends more on the hosts' scheduling than on the link.
const MAX_MEASURABLE_CAPACITY_BPS: f64 = 400e6;
/// The cost is divided by the delivery ratio raised to this power. Retransmission accounts for the
/// first power, and the reaction of congestion control to loss for the rest.
const DELIVERY_RATIO_EXPONENT: i32 = 3;
/// The time to detect a lost frame, in microseconds, which is added for each expected loss.
const LOSS_DETECTION_MICROS: f64 = 10_000.0;
const DELIVERY_RATIO_LOWER_CLAMP: f64 = 0.05;
/// The highest cost of a link. A route of `HOP_LIMIT` such links does not overflow a `Metric`.
const MAX_LINK_COST: f64 = 50e6;
/// Added to the doubled cost of a path over a stream transport, on which one loss blocks every frame.
const STREAM_TRANSPORT_COST_PENALTY: RouteMetric = 5 * HOP_COST;
/// The hysteresis on a link that a flow does not use is the link's cost divided by this value.
const HYSTERESIS_DIVISOR: RouteMetric = 7;

/// Returns the cost of a path. `loss_rate` is the fraction of full-size probes that are not echoed,
/// and a `capacity_bps` of `None` adds no transmission time.
pub fn compute_link_path_cost(
    base_rtt: Duration,
    loss_rate: f64,
    capacity_bps: Option<u64>,
) -> RouteMetric {
    let seconds_per_bit = capacity_bps.map_or(0.0, |capacity_bps| {
        (1.0 / capacity_bps.max(1) as f64 - 1.0 / MAX_MEASURABLE_CAPACITY_BPS).max(0.0)
    });
    let lossless_cost = f64::from(HOP_COST)
        + base_rtt.as_micros() as f64
        + COST_REFERENCE_BURST_BITS * seconds_per_bit * 1e6;
    let delivery_ratio = (1.0 - loss_rate).max(DELIVERY_RATIO_LOWER_CLAMP);
    let expected_loss_count = 1.0 / delivery_ratio - 1.0;
    (lossless_cost / delivery_ratio.powi(DELIVERY_RATIO_EXPONENT)
        + expected_loss_count * LOSS_DETECTION_MICROS)
        .min(MAX_LINK_COST) as RouteMetric
}

/// Returns the cost of a path over a stream transport whose measurements give `measured_cost`.
pub fn add_stream_transport_penalty(measured_cost: RouteMetric) -> RouteMetric {
    (measured_cost * 2 + STREAM_TRANSPORT_COST_PENALTY).min(MAX_LINK_COST as RouteMetric)
}

/// Returns the cost at which a link that a flow does not use competes with the flow's route: a third
/// of `HOP_COST` more, and a seventh more of the remainder.
pub fn add_hysteresis(link_cost: RouteMetric) -> RouteMetric {
    link_cost.saturating_add(HOP_COST / 3 + link_cost.saturating_sub(HOP_COST) / HYSTERESIS_DIVISOR)
}

/// Returns whether `candidate_cost` exceeds `current_cost` by less than half the hysteresis. A flow
/// that moves to such a candidate does not move back, which requires the whole hysteresis.
pub fn is_near_tie_or_cheaper(candidate_cost: RouteMetric, current_cost: RouteMetric) -> bool {
    candidate_cost < current_cost.saturating_add(current_cost / (2 * HYSTERESIS_DIVISOR))
}

/// Returns whether `candidate_route_metric` is low enough to replace a neighbour's path, a direct
/// route or a tree's parent that has `current_route_metric`.
pub fn is_significantly_cheaper(
    candidate_route_metric: RouteMetric,
    current_route_metric: RouteMetric,
) -> bool {
    u64::from(candidate_route_metric) * 4 < u64::from(current_route_metric) * 3
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::millis;
    use crate::wire::frame::HOP_LIMIT;

    #[test]
    fn fast_lossless_link_costs_rtt_as_in_previous_release() {
        for capacity_bps in [None, Some(1_000_000_000)] {
            assert_eq!(compute_link_path_cost(millis(2), 0.0, capacity_bps), 3000);
        }
    }

    #[test]
    fn near_tie_is_within_hysteresis() {
        for current_cost in (HOP_COST..200 * HOP_COST).step_by(997) {
            assert!(is_near_tie_or_cheaper(current_cost, current_cost));
            assert!(!is_near_tie_or_cheaper(
                add_hysteresis(current_cost),
                current_cost
            ));
        }
    }

    #[test]
    fn longest_route_of_worst_links_does_not_overflow() {
        let worst_cost =
            add_stream_transport_penalty(compute_link_path_cost(Duration::MAX, 1.0, Some(0)));
        assert!(
            add_hysteresis(worst_cost)
                .checked_mul(HOP_LIMIT.into())
                .is_some()
        );
    }
}
