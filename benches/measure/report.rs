//! Collects benchmark samples, and writes them as a table, JSON and a chart.

use std::collections::BTreeMap;

use serde_json::json;

type SamplesByVpnOrBuild = Vec<(String, Vec<f64>)>;

#[derive(Default)]
pub struct BenchmarkReport {
    samples_by_metric: Vec<(String, SamplesByVpnOrBuild)>,
    /// The metrics that appear in the comparison with the best peer.
    rankings: BTreeMap<String, Ranking>,
}

#[derive(Clone, Copy)]
pub enum Ranking {
    HighestWins,
    LowestWins,
}

/// The subject that measures the bare link, and so is not a peer.
pub const NO_TUNNEL_SUBJECT: &str = "no tunnel";

fn get_or_insert_default<'a, T: Default>(
    named_entries: &'a mut Vec<(String, T)>,
    lookup_name: &str,
) -> &'a mut T {
    let entry_index = named_entries
        .iter()
        .position(|(entry_name, _)| *entry_name == lookup_name)
        .unwrap_or_else(|| {
            named_entries.push((lookup_name.to_owned(), T::default()));
            named_entries.len() - 1
        });
    &mut named_entries[entry_index].1
}

/// Returns the minimum, the median and the maximum of `samples`.
pub fn get_min_median_max(samples: &[f64]) -> [f64; 3] {
    let mut sorted_samples = samples.to_vec();
    sorted_samples.sort_by(f64::total_cmp);
    let last_index = sorted_samples.len() - 1;
    [
        sorted_samples[0],
        f64::midpoint(
            sorted_samples[last_index / 2],
            sorted_samples[last_index.div_ceil(2)],
        ),
        sorted_samples[last_index],
    ]
}

impl BenchmarkReport {
    /// Records one sample of `metric_name` for the VPN or build `vpn_or_build_name`. Each metric's
    /// ratios are relative to the first VPN or build recorded for that metric.
    pub fn record_sample(&mut self, metric_name: &str, vpn_or_build_name: &str, sample_value: f64) {
        eprintln!("{metric_name}: {vpn_or_build_name} {sample_value:.3}");
        get_or_insert_default(
            get_or_insert_default(&mut self.samples_by_metric, metric_name),
            vpn_or_build_name,
        )
        .push(sample_value);
    }

    /// Like [`record_sample`](Self::record_sample), and also lists `metric_name` in the comparison
    /// with the best peer.
    pub fn record_ranked_sample(
        &mut self,
        metric_name: &str,
        ranking: Ranking,
        vpn_or_build_name: &str,
        sample_value: f64,
    ) {
        self.rankings.insert(metric_name.to_owned(), ranking);
        self.record_sample(metric_name, vpn_or_build_name, sample_value);
    }

    fn print_best_peer_table(&self) {
        println!(
            "\n| Measure | Hopvine | Best peer | Hopvine ÷ peer | Peers measured |\n|---|--:|--:|--:|---|"
        );
        for (metric_name, subjects) in &self.samples_by_metric {
            let Some(ranking) = self.rankings.get(metric_name) else {
                continue;
            };
            let mut medians: Vec<_> = (subjects.iter())
                .filter(|(vpn_or_build_name, _)| vpn_or_build_name != NO_TUNNEL_SUBJECT)
                .map(|(vpn_or_build_name, samples)| {
                    (vpn_or_build_name, get_min_median_max(samples)[1])
                })
                .collect();
            let hopvine_index = medians
                .iter()
                .position(|(vpn_or_build_name, _)| *vpn_or_build_name == "Hopvine");
            let (_, hopvine_median) = medians.remove(hopvine_index.expect("Hopvine was measured"));
            medians.sort_by(|(_, left), (_, right)| left.total_cmp(right));
            let best_peer = match ranking {
                Ranking::HighestWins => medians.last(),
                Ranking::LowestWins => medians.first(),
            };
            if let Some((peer, peer_median)) = best_peer {
                let ratio = hopvine_median / peer_median;
                let peer_names: Vec<_> = medians
                    .iter()
                    .map(|(vpn_or_build_name, _)| vpn_or_build_name.as_str())
                    .collect();
                let peer_names = peer_names.join("; ");
                println!(
                    "| {metric_name} | {hopvine_median:.3} | {peer_median:.3}, {peer} | {ratio:.2} | {peer_names} |"
                );
            }
        }
    }

    pub fn write_results(&self, output_directory: &str) {
        let mut json_rows = Vec::new();
        let mut chart_panels = Vec::new();
        println!("| Measure | Subject | Median | Range | Hopvine ÷ it |\n|---|---|--:|--:|--:|");
        for (metric_name, samples_by_vpn_or_build) in &self.samples_by_metric {
            let baseline_median = get_min_median_max(&samples_by_vpn_or_build[0].1)[1];
            let mut chart_bars = Vec::new();
            for (vpn_or_build_name, samples) in samples_by_vpn_or_build {
                let [min_sample, median, max_sample] = get_min_median_max(samples);
                let baseline_ratio = if baseline_median == median {
                    1.0
                } else {
                    baseline_median / median
                };
                println!(
                    "| {metric_name} | {vpn_or_build_name} | {median:.3} | {min_sample:.3}–{max_sample:.3} | {baseline_ratio:.2} |"
                );
                json_rows.push(json!({"measure": metric_name, "subject": vpn_or_build_name, "median": median, "ratio": baseline_ratio, "samples": samples}));
                // The link with no tunnel is left out of the chart, because its scale would flatten
                // every other bar.
                chart_bars.extend(
                    (*vpn_or_build_name != NO_TUNNEL_SUBJECT)
                        .then(|| (vpn_or_build_name.to_string(), median)),
                );
            }
            chart_panels
                .extend((chart_bars.len() > 1).then(|| (metric_name.to_string(), chart_bars)));
        }
        if !self.rankings.is_empty() {
            self.print_best_peer_table();
        }
        let chart_svg = hopvine::draw_bar_chart("Hopvine and its peers: medians", &chart_panels);
        std::fs::create_dir_all(output_directory)
            .and_then(|()| std::fs::write(format!("{output_directory}/results.svg"), chart_svg))
            .and_then(|()| {
                std::fs::write(
                    format!("{output_directory}/results.json"),
                    json!(json_rows).to_string(),
                )
            })
            .expect("cannot write the benchmark results");
    }
}
