//! Formats the measured figures of links. A figure that is not current is shown with its age.

use super::output;
use crate::api::diagnosis::HopReport;
use crate::api::report::LinkStatus;
pub use crate::api::report::STALE_AGE_SECONDS;
use crate::units::format_bit_rate;

/// Above this rate, the spacing of probes depends more on the hosts than on the link.
pub const MAX_MEASURABLE_CAPACITY_BPS: u64 = 400_000_000;

pub fn format_percentage(fraction: f64) -> String {
    let digit_count = usize::from(fraction > 0.0 && fraction < 0.0995);
    format!("{:.digit_count$}%", fraction * 100.0)
}

pub fn format_capacity(capacity_bps: u64) -> String {
    match capacity_bps {
        ..=MAX_MEASURABLE_CAPACITY_BPS => format_bit_rate(capacity_bps),
        _ => format!(">{}", format_bit_rate(MAX_MEASURABLE_CAPACITY_BPS)),
    }
}

fn append_age_if_stale(figure_text: String, age_seconds: u64) -> String {
    match age_seconds {
        ..STALE_AGE_SECONDS => figure_text,
        _ => format!("{figure_text} ({} ago)", output::format_age(age_seconds)),
    }
}

/// Formats a loss rate with its age. If `age_seconds` is `None`, `loss_rate` is only a lower bound.
pub fn format_loss_with_age(loss_rate: f64, age_seconds: Option<u64>) -> String {
    match age_seconds {
        Some(age_seconds) => append_age_if_stale(format_percentage(loss_rate), age_seconds),
        None if loss_rate > 0.0 => format!("{} (estimated)", format_percentage(loss_rate)),
        None => "-".to_owned(),
    }
}

/// Formats a capacity with its age. If `age_seconds` is `None`, `capacity_bps` is a declared rate.
pub fn format_capacity_with_age(capacity_bps: u64, age_seconds: Option<u64>) -> String {
    match age_seconds {
        Some(age_seconds) => append_age_if_stale(format_capacity(capacity_bps), age_seconds),
        None => format!("{} (declared)", format_bit_rate(capacity_bps)),
    }
}

/// Returns the cells for a link's RTT, loss and capacity.
pub fn format_link_cells(link: &LinkStatus) -> [String; 3] {
    let capacity_text = link
        .capacity
        .map(|capacity_bps| format_capacity_with_age(capacity_bps, link.capacity_age_seconds));
    [
        append_age_if_stale(output::format_milliseconds(link.rtt_ms), link.age_seconds),
        format_loss_with_age(link.loss, link.loss_age_seconds),
        output::format_or_dash(capacity_text),
    ]
}

pub fn format_hop_table<'a>(hops: impl IntoIterator<Item = &'a HopReport>) -> String {
    let build_row = |hop: &HopReport| {
        let load_text = output::format_or_dash(hop.load.map(format_bit_rate));
        [hop.ends.from.clone(), hop.ends.to.clone()]
            .into_iter()
            .chain(format_link_cells(&hop.link))
            .chain([load_text])
            .collect()
    };
    output::format_table(
        &["FROM", "TO", ">RTT", ">LOSS", ">CAPACITY", ">LOAD"],
        hops.into_iter().map(build_row),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stale_and_declared_figures_are_labelled() {
        let mut link = LinkStatus {
            rtt_ms: 12.0,
            loss: 0.025,
            age_seconds: 9,
            loss_age_seconds: Some(10),
            capacity: Some(20_000_000),
            capacity_age_seconds: Some(7200),
        };
        assert_eq!(
            format_link_cells(&link),
            ["12.0 ms", "2.5% (10s ago)", "20 Mbit/s (2h ago)"]
        );
        link.capacity_age_seconds = None;
        assert_eq!(format_link_cells(&link)[2], "20 Mbit/s (declared)");
        link.loss_age_seconds = None;
        assert_eq!(format_link_cells(&link)[1], "2.5% (estimated)");
        link.loss = 0.0;
        assert_eq!(format_link_cells(&link)[1], "-");
    }
}
