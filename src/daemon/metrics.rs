//! The node's counters in the Prometheus text format, and the optional listener that serves them.

use std::collections::BTreeMap;

use anyhow::Context;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::control::handler::DaemonHandler;
use super::control::status;
use super::http::{self, OutgoingHttpResponse};
use super::shared::SharedDaemonState;
use crate::api::counters::{NodeMetrics, NodeTotals, PeerMetrics};
use crate::api::request::GetStatus;
use crate::api::warning::DaemonSubsystem;

const LISTEN_RETRY_INTERVAL: crate::time::Duration = crate::time::seconds(2);

/// An older measurement has no series. This is shorter than the `for` period of the link alerts, so
/// one measurement alone cannot fire them.
const MAX_MEASUREMENT_AGE_SECONDS: u64 = 300;

fn omit_if_stale(gauge_value: f64, age_seconds: Option<u64>) -> Option<f64> {
    (age_seconds.unwrap_or(0) <= MAX_MEASUREMENT_AGE_SECONDS).then_some(gauge_value)
}

/// A gauge's name, its help text, and the function that returns its value for a peer, if known.
type PeerGauge = (&'static str, &'static str, fn(&PeerMetrics) -> Option<f64>);

const PEER_GAUGES: [PeerGauge; 8] = [
    (
        "peer_up",
        "Whether the peer responded to the latest presence query.",
        |peer| peer.online.map(f64::from),
    ),
    (
        "peer_last_seen_seconds",
        "Time since the peer was last seen.",
        |peer| Some(peer.last_seen_seconds? as f64),
    ),
    ("peer_hops", "Links on the route to the peer.", |peer| {
        peer.hops.map(f64::from)
    }),
    (
        "peer_rtt_seconds",
        "Round-trip time of the route to the peer.",
        |peer| omit_if_stale(peer.rtt_ms? / 1000.0, peer.rtt_age_seconds),
    ),
    (
        "peer_linked",
        "Whether there is a direct link to the peer.",
        |peer| Some(peer.link.is_some().into()),
    ),
    (
        "peer_link_rtt_seconds",
        "Round-trip time of the direct link.",
        |peer| {
            let link = peer.link.as_ref()?;
            omit_if_stale(link.rtt_ms / 1000.0, Some(link.age_seconds))
        },
    ),
    (
        "peer_link_loss_ratio",
        "Fraction of probes that the direct link loses.",
        |peer| {
            let link = peer.link.as_ref()?;
            omit_if_stale(link.loss, link.loss_age_seconds.or(Some(link.age_seconds)))
        },
    ),
    (
        "peer_link_capacity_bytes_per_second",
        "Measured or declared capacity of the direct link.",
        |peer| {
            let link = peer.link.as_ref()?;
            omit_if_stale(link.capacity? as f64 / 8.0, link.capacity_age_seconds)
        },
    ),
];

impl NodeMetrics {
    pub fn into_prometheus_text(self) -> String {
        let mut metrics_registry = Registry::with_prefix("hopvine");
        let mut exposition_text = String::new();
        metrics_registry.register_collector(Box::new(self));
        prometheus_client::encoding::text::encode(&mut exposition_text, &metrics_registry)
            .expect("writing to a string cannot fail");
        exposition_text
    }

    fn encode_node_series(
        &self,
        descriptor_encoder: &mut DescriptorEncoder<'_>,
    ) -> std::fmt::Result {
        // Label values are not escaped, so each must be a validated name or a constant.
        let node_labels = [
            ("network", &self.network),
            ("name", &self.name),
            ("version", &self.version),
        ]
        .map(|(label_name, label_value)| (label_name, label_value.as_str()));
        descriptor_encoder
            .encode_descriptor(
                "node_info",
                "This node's identity.",
                None,
                MetricType::Gauge,
            )?
            .encode_family(&node_labels)?
            .encode_gauge(&1_u64)?;
        let mut warning_counts = BTreeMap::<&str, u64>::new();
        for warning_code in &self.warnings {
            *warning_counts.entry(warning_code).or_default() += 1;
        }
        let mut warning_encoder = descriptor_encoder.encode_descriptor(
            "warnings",
            "Active warnings.",
            None,
            MetricType::Gauge,
        )?;
        for (warning_code, warning_count) in warning_counts {
            warning_encoder
                .encode_family(&[("code", warning_code)])?
                .encode_gauge(&warning_count)?;
        }
        Ok(())
    }

    fn encode_peer_series(
        &self,
        descriptor_encoder: &mut DescriptorEncoder<'_>,
    ) -> std::fmt::Result {
        for (metric_name, help_text, get_gauge_value) in PEER_GAUGES {
            let mut family_encoder = descriptor_encoder.encode_descriptor(
                metric_name,
                help_text,
                None,
                MetricType::Gauge,
            )?;
            for peer in &self.peers {
                if let Some(gauge_value) = get_gauge_value(peer) {
                    family_encoder
                        .encode_family(&[("peer", peer.name.as_str())])?
                        .encode_gauge(&gauge_value)?;
                }
            }
        }
        let mut bytes_encoder = descriptor_encoder.encode_descriptor(
            "peer_bytes",
            "Bytes exchanged with the peer.",
            None,
            MetricType::Counter,
        )?;
        for peer in &self.peers {
            for (direction, byte_count) in
                [("sent", peer.sent_bytes), ("received", peer.received_bytes)]
            {
                bytes_encoder
                    .encode_family(&[("peer", peer.name.as_str()), ("direction", direction)])?
                    .encode_counter::<NoLabelSet, _, u64>(&byte_count, None)?;
            }
        }
        Ok(())
    }
}

impl Collector for NodeMetrics {
    fn encode(&self, mut metric_descriptor_encoder: DescriptorEncoder<'_>) -> std::fmt::Result {
        let node_totals = &self.totals;
        let volumes_by_direction = [
            ("sent", node_totals.sent),
            ("received", node_totals.received),
            ("relayed", node_totals.relayed),
        ];
        let counts_by_label = |counts_by_label: &[(&str, u64)]| {
            counts_by_label
                .iter()
                .map(|(label_value, count)| ((*label_value).to_owned(), *count))
                .collect()
        };
        let format_drop_reason = |drop_reason| {
            serde_json::to_value(drop_reason)
                .ok()
                .and_then(|json_value| Some(json_value.as_str()?.to_owned()))
                .unwrap_or_default()
        };
        let metric_families: [(_, _, _, Vec<(String, u64)>); 6] = [
            (
                "packets",
                "Packets carried.",
                "direction",
                counts_by_label(
                    &volumes_by_direction.map(|(direction, volume)| (direction, volume.packets)),
                ),
            ),
            (
                "bytes",
                "Bytes carried.",
                "direction",
                counts_by_label(
                    &volumes_by_direction.map(|(direction, volume)| (direction, volume.bytes)),
                ),
            ),
            (
                "drops",
                "Packets not delivered.",
                "reason",
                node_totals
                    .drops
                    .iter()
                    .map(|(drop_reason, count)| (format_drop_reason(drop_reason), *count))
                    .collect(),
            ),
            (
                "routing_messages",
                "Routing messages sent, once for each link.",
                "type",
                node_totals.routing_messages.clone().into_iter().collect(),
            ),
            (
                "discoveries",
                "Route searches.",
                "outcome",
                counts_by_label(&[
                    ("found", node_totals.discoveries.iter().sum()),
                    ("failed", node_totals.failed_discoveries),
                ]),
            ),
            (
                "repairs",
                "Broken routes and tree links replaced.",
                "kind",
                counts_by_label(&[
                    ("route", node_totals.repairs),
                    ("tree", node_totals.tree_repairs),
                ]),
            ),
        ];
        for (metric_name, help_text, label_name, samples) in metric_families {
            let mut metric_family_encoder = metric_descriptor_encoder.encode_descriptor(
                metric_name,
                help_text,
                None,
                MetricType::Counter,
            )?;
            for (label_value, count) in samples {
                metric_family_encoder
                    .encode_family(&[(label_name, label_value)])?
                    .encode_counter::<NoLabelSet, _, u64>(&count, None)?;
            }
        }
        let mut handshake_metric_encoder = metric_descriptor_encoder.encode_descriptor(
            "handshakes",
            "Sessions made.",
            None,
            MetricType::Counter,
        )?;
        handshake_metric_encoder
            .encode_counter::<NoLabelSet, _, u64>(&node_totals.handshakes, None)?;
        for (metric_name, help_text, gauge_value) in [
            ("members", "Members in good standing.", self.members),
            ("neighbours", "Direct links.", self.neighbours),
            (
                "omitted_peers",
                "Peers that have no series of their own.",
                self.omitted_peers,
            ),
        ] {
            metric_descriptor_encoder
                .encode_descriptor(metric_name, help_text, None, MetricType::Gauge)?
                .encode_gauge(&gauge_value)?;
        }
        self.encode_node_series(&mut metric_descriptor_encoder)?;
        self.encode_peer_series(&mut metric_descriptor_encoder)?;
        let histogram_buckets: Vec<(f64, u64)> = NodeTotals::DISCOVERY_LATENCY_BOUNDS
            .into_iter()
            .chain([f64::INFINITY])
            .zip(node_totals.discoveries)
            .collect();
        let mut discovery_histogram_encoder = metric_descriptor_encoder.encode_descriptor(
            "discovery_seconds",
            "How long searches took to find a route.",
            None,
            MetricType::Histogram,
        )?;
        discovery_histogram_encoder.encode_histogram::<NoLabelSet>(
            node_totals.discovery_seconds,
            node_totals.discoveries.iter().sum(),
            &histogram_buckets,
            None,
        )
    }
}

/// Responds to one HTTP request. Unless the request opts out, it first runs a presence query if the
/// previous one's result has expired.
async fn handle_scrape(
    shared_state: &SharedDaemonState,
    request_target: &str,
) -> OutgoingHttpResponse {
    let may_query_presence = match request_target {
        "/metrics" | "/metrics?presence=true" => true,
        "/metrics?presence=false" => false,
        _ => return OutgoingHttpResponse::error("404 Not Found", "The metrics are at /metrics."),
    };
    let collect_metrics = async {
        let mut node_status = status::collect_status(shared_state).await?;
        if may_query_presence && node_status.peers.iter().any(|peer| peer.online.is_none()) {
            node_status = GetStatus {
                wait_for_presence: true,
            }
            .handle_request(shared_state)
            .await?;
        }
        status::build_metrics(shared_state, node_status).await
    };
    match collect_metrics.await {
        Ok(metrics) => OutgoingHttpResponse::ok(
            "application/openmetrics-text; version=1.0.0",
            metrics.into_prometheus_text(),
        ),
        Err(error) => OutgoingHttpResponse::error("503 Service Unavailable", &format!("{error:#}")),
    }
}

/// Serves the metrics at the config's `metrics_listen` address, and rebinds when that setting
/// changes.
pub async fn serve_metrics(shared_daemon_state: SharedDaemonState) -> anyhow::Result<()> {
    let mut config_receiver = shared_daemon_state.config_sender.subscribe();
    loop {
        let listen_address = config_receiver.borrow_and_update().metrics_listen;
        let bind_listener = async |address| {
            tokio::net::TcpListener::bind(address)
                .await
                .with_context(|| format!("metrics_listen: cannot listen on {address}"))
        };
        let listener = match listen_address {
            Some(address) => bind_listener(address).await.map(Some),
            None => Ok(None),
        };
        let listener = shared_daemon_state
            .warnings
            .set_from_result(DaemonSubsystem::Metrics, listener)
            .flatten();
        let handler_state = shared_daemon_state.clone();
        let handle_request = move |http_request: http::HttpRequest| {
            let shared_daemon_state = handler_state.clone();
            async move { handle_scrape(&shared_daemon_state, &http_request.request_target).await }
        };
        match listener {
            None if listen_address.is_none() => config_receiver.changed().await?,
            // Binding is retried, because the host may acquire the address later, or the port may
            // become free.
            None => {
                let _ =
                    tokio::time::timeout(LISTEN_RETRY_INTERVAL, config_receiver.changed()).await;
            }
            Some(listener) => tokio::select! {
                () = http::serve_http(listener, handle_request) => {}
                changed = config_receiver.wait_for(|config| config.metrics_listen != listen_address) => drop(changed?),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::report::LinkStatus;

    #[test]
    fn stale_link_measurements_have_no_series() {
        let list_link_gauges = |age_seconds| {
            let link_json = serde_json::json!({
                "rtt_ms": 1.0, "age_seconds": age_seconds, "loss": 0.5, "loss_age_seconds": age_seconds,
                "capacity": 8, "capacity_age_seconds": age_seconds,
            });
            let peer = PeerMetrics {
                link: Some(serde_json::from_value::<LinkStatus>(link_json).unwrap()),
                ..PeerMetrics::default()
            };
            (PEER_GAUGES.iter())
                .filter(|(metric_name, ..)| metric_name.starts_with("peer_link_"))
                .filter_map(|(_, _, get_gauge_value)| get_gauge_value(&peer))
                .collect::<Vec<_>>()
        };
        assert_eq!(
            list_link_gauges(MAX_MEASUREMENT_AGE_SECONDS),
            [0.001, 0.5, 1.0]
        );
        assert!(list_link_gauges(MAX_MEASUREMENT_AGE_SECONDS + 1).is_empty());
    }
}
