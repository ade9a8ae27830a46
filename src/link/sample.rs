//! Builds the figures of a link that users see, each from its newest source and with its age.

use super::path::link::Link;
use super::path::on_demand::MeasurementResult;
use crate::time::{Duration, Instant, seconds};
use crate::wire::diagnostic::{LinkQuality, LinkSample};

/// For this long, an on-demand capacity takes precedence over the estimator's, which averages a
/// longer history.
const ON_DEMAND_PRECEDENCE_PERIOD: Duration = seconds(10);

fn saturate_to_micros(duration: Duration) -> u32 {
    duration.as_micros().try_into().unwrap_or(u32::MAX)
}

pub fn sample_link(now: Instant, link: &Link, declared_bps: Option<u64>) -> LinkSample {
    let get_age_seconds = |measured_at| {
        let age_seconds = now.duration_since(measured_at).as_secs();
        age_seconds.min(u64::from(u16::MAX - 1)) as u16
    };
    let estimator = &link.estimator;
    let measurement = link.on_demand_measurement.as_deref();
    let on_demand_result = measurement.and_then(|measurement| measurement.get_result());
    // A queue that stays full drops most of every train. The trains then measure nothing, and the
    // traffic that fills the queue shows the capacity.
    let saturated_capacity = on_demand_result
        .filter(MeasurementResult::shows_full_queue)
        .and_then(|result| Some((result.delivery_rate_bps?, result.measured_at)));
    let loss_result = on_demand_result.filter(|_| saturated_capacity.is_none());
    let (loss_rate, loss_measured_at) = match (loss_result, estimator.last_probe_train_at()) {
        (Some(result), train_at) if Some(result.measured_at) >= train_at => (
            f64::from(result.lost_probe_count) / f64::from(result.probe_count),
            Some(result.measured_at),
        ),
        (_, train_at) => (estimator.get_loss_rate(), train_at),
    };
    let on_demand_capacity = on_demand_result
        .and_then(|result| Some((result.capacity_bps?, result.measured_at)))
        .filter(|(_, measured_at)| {
            Some(*measured_at + ON_DEMAND_PRECEDENCE_PERIOD) >= estimator.capacity_measured_at()
        });
    let (capacity_bps, capacity_measured_at) = match on_demand_capacity.or(saturated_capacity) {
        // A policer passes a short train at the line rate, so its known limit still applies.
        Some((measured_bps, measured_at)) => {
            let limits_bps = declared_bps.into_iter().chain(estimator.rate_limit_bps());
            (
                Some(limits_bps.fold(measured_bps, u64::min)),
                Some(measured_at),
            )
        }
        None => (
            estimator.get_capacity_bps(declared_bps),
            estimator.capacity_measured_at(),
        ),
    };
    LinkSample {
        quality: LinkQuality {
            rtt_micros: saturate_to_micros(link.recent_rtt()),
            rtt_age_seconds: get_age_seconds(estimator.rtt_measured_at()),
            loss_basis_points: (loss_rate * 1e4).round() as u16,
            loss_age_seconds: loss_measured_at.map(get_age_seconds),
            capacity_kbps: capacity_bps
                .map(|capacity_bps| capacity_bps.div_ceil(1000).clamp(1, u32::MAX.into()) as u32),
            capacity_age_seconds: capacity_measured_at.map(get_age_seconds),
            is_measuring: measurement.is_some_and(|measurement| measurement.is_running()),
        },
        min_rtt_micros: saturate_to_micros(link.liveness.min_rtt()),
        probe_count: on_demand_result.map_or(0, |result| result.probe_count),
        lost_probe_count: on_demand_result.map_or(0, |result| result.lost_probe_count),
        clock_micros: now.wrapping_micros(),
        bytes_sent: link.bytes_sent(),
        queued_packet_count: (link.frame_sender.send_queue.len().try_into()).unwrap_or(u16::MAX),
        is_stream: link.active_endpoint.is_stream(),
    }
}
