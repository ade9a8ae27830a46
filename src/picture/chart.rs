//! SVG line charts and bar charts.

use super::{COLOUR_PALETTE, build_svg_document, build_svg_line, build_svg_text};

const CHART_WIDTH: f64 = 720.0;

pub struct ChartSeries {
    pub legend_label: String,
    pub data_points: Vec<(f64, f64)>,
}

/// Returns axis ticks at round numbers that cover `min_value..=max_value`.
fn compute_axis_ticks(min_value: f64, max_value: f64) -> Vec<f64> {
    let min_tick_spacing = (max_value - min_value)
        .max(max_value.abs() * 0.01)
        .max(1e-9)
        / 5.0;
    let power_of_ten = 10f64.powf(min_tick_spacing.log10().floor());
    let tick_spacing = [1.0, 2.0, 5.0]
        .into_iter()
        .map(|tick_spacing_multiplier| tick_spacing_multiplier * power_of_ten)
        .find(|tick_spacing| *tick_spacing >= min_tick_spacing)
        .unwrap_or(10.0 * power_of_ten);
    let first_axis_tick_index = (min_value / tick_spacing + 1e-9).floor() as i64;
    (first_axis_tick_index
        ..=((max_value / tick_spacing - 1e-9).ceil() as i64).max(first_axis_tick_index + 1))
        .map(|tick_index| tick_index as f64 * tick_spacing)
        .collect()
}

fn format_tick_label(tick_value: f64) -> String {
    format!("{tick_value:.3}")
        .trim_end_matches('0')
        .trim_end_matches('.')
        .to_owned()
}

/// Draws a line chart as SVG. The vertical axis starts at zero, unless every value is above half of
/// the maximum.
pub fn draw_line_chart(
    chart_title: &str,
    x_label: &str,
    y_label: &str,
    all_series: &[ChartSeries],
) -> String {
    let plot_left = 64.0;
    let plot_right = CHART_WIDTH - 210.0;
    let plot_top = 64.0;
    let plot_bottom = 320.0;
    let get_axis_range = |get_coordinate: fn(&(f64, f64)) -> f64| {
        let iter_coordinates = || {
            all_series
                .iter()
                .flat_map(|line_series| &line_series.data_points)
                .map(get_coordinate)
        };
        (
            iter_coordinates().reduce(f64::min).unwrap_or(0.0),
            iter_coordinates().reduce(f64::max).unwrap_or(1.0),
        )
    };
    let (x_low, x_high) = get_axis_range(|data_point| data_point.0);
    let (y_low, y_high) = get_axis_range(|data_point| data_point.1);
    let x_ticks = compute_axis_ticks(x_low, x_high);
    let y_ticks = compute_axis_ticks(if y_low > y_high / 2.0 { y_low } else { 0.0 }, y_high);
    let to_axis_fraction = |axis_ticks: &[f64], axis_value: f64| {
        (axis_value - axis_ticks[0]) / (axis_ticks[axis_ticks.len() - 1] - axis_ticks[0])
    };
    let to_page_position = |(x, y): (f64, f64)| {
        (
            plot_left + (plot_right - plot_left) * to_axis_fraction(&x_ticks, x),
            plot_bottom - (plot_bottom - plot_top) * to_axis_fraction(&y_ticks, y),
        )
    };
    let mut svg_body = build_svg_text(16.0, plot_top - 16.0, "start", y_label)
        + &build_svg_text(
            f64::midpoint(plot_left, plot_right),
            plot_bottom + 40.0,
            "middle",
            x_label,
        );
    for tick_value in &y_ticks {
        let (_, y) = to_page_position((0.0, *tick_value));
        svg_body += &(build_svg_line((plot_left, y), (plot_right, y), "class=\"faint\"")
            + &build_svg_text(
                plot_left - 8.0,
                y + 4.0,
                "end",
                &format_tick_label(*tick_value),
            ));
    }
    svg_body.extend(x_ticks.iter().map(|tick_value| {
        build_svg_text(
            to_page_position((*tick_value, 0.0)).0,
            plot_bottom + 20.0,
            "middle",
            &format_tick_label(*tick_value),
        )
    }));
    for (series_index, line_series) in all_series.iter().enumerate() {
        let dash_pattern = ["none", "6 3", "2 3"][series_index % 3];
        let stroke_attributes = format!(
            "stroke=\"{}\" stroke-width=\"2\" stroke-dasharray=\"{dash_pattern}\"",
            COLOUR_PALETTE[series_index % COLOUR_PALETTE.len()]
        );
        let polyline_points: Vec<String> = line_series
            .data_points
            .iter()
            .map(|data_point| to_page_position(*data_point))
            .map(|(x, y)| format!("{x:.1},{y:.1}"))
            .collect();
        svg_body += &format!(
            "<polyline fill=\"none\" {stroke_attributes} points=\"{}\"/>\n",
            polyline_points.join(" ")
        );
        let legend_y = plot_top + 20.0 * series_index as f64;
        svg_body += &(build_svg_line(
            (plot_right + 14.0, legend_y),
            (plot_right + 38.0, legend_y),
            &stroke_attributes,
        ) + &build_svg_text(
            plot_right + 44.0,
            legend_y + 4.0,
            "start",
            &line_series.legend_label,
        ));
    }
    build_svg_document(CHART_WIDTH, plot_bottom + 56.0, chart_title, &svg_body)
}

/// Draws a bar chart as SVG, with one panel for each measure and two panels per row. The first bar
/// of each panel is highlighted.
pub fn draw_bar_chart(chart_title: &str, chart_panels: &[(String, Vec<(String, f64)>)]) -> String {
    let mut svg_body = String::new();
    let mut panel_top = 56.0;
    for panel_row in chart_panels.chunks(2) {
        for (column_index, (panel_title, bars)) in panel_row.iter().enumerate() {
            let panel_left = 16.0 + column_index as f64 * CHART_WIDTH / 2.0;
            let max_value = bars
                .iter()
                .map(|(_, bar_value)| *bar_value)
                .fold(f64::MIN_POSITIVE, f64::max);
            svg_body += &build_svg_text(panel_left, panel_top, "start", panel_title);
            for (bar_index, (bar_label, bar_value)) in bars.iter().enumerate() {
                let bar_top = panel_top + 10.0 + 19.0 * bar_index as f64;
                let bar_length = 170.0 * bar_value / max_value;
                let fill_colour = COLOUR_PALETTE[if bar_index == 0 {
                    0
                } else {
                    COLOUR_PALETTE.len() - 1
                }];
                svg_body += &format!(
                    "<rect x=\"{}\" y=\"{bar_top}\" width=\"{bar_length:.1}\" height=\"14\" fill=\"{fill_colour}\"/>\n",
                    panel_left + 116.0
                );
                let decimal_places = if *bar_value >= 100.0 {
                    0
                } else if *bar_value >= 10.0 {
                    1
                } else {
                    2
                };
                svg_body += &(build_svg_text(panel_left + 110.0, bar_top + 11.0, "end", bar_label)
                    + &build_svg_text(
                        panel_left + 122.0 + bar_length,
                        bar_top + 11.0,
                        "start",
                        &format!("{bar_value:.decimal_places$}"),
                    ));
            }
        }
        panel_top += 40.0
            + 19.0
                * panel_row
                    .iter()
                    .map(|(_, bars)| bars.len())
                    .max()
                    .unwrap_or(0) as f64;
    }
    build_svg_document(CHART_WIDTH, panel_top - 16.0, chart_title, &svg_body)
}
