//! The counters that a node reports.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::report::{LinkStatus, PeerStatus};
use crate::drop::DropReason;
use crate::time::Duration;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeMetrics {
    #[serde(flatten)]
    pub totals: NodeTotals,
    pub members: u64,
    pub neighbours: u64,
    pub network: String,
    pub name: String,
    pub version: String,
    /// The code of each active warning, so a code may occur several times.
    pub warnings: Vec<String>,
    /// At most [`MAX_PEER_METRICS`] entries, in name order.
    pub peers: Vec<PeerMetrics>,
    /// The number of peers that `peers` omits.
    pub omitted_peers: u64,
}

/// The maximum number of peers that have their own series, which bounds a scrape's cardinality.
pub const MAX_PEER_METRICS: usize = 1024;

/// The metrics of one peer. A value that is unknown is `None`, and has no series.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PeerMetrics {
    pub name: String,
    /// Whether the peer responded to a recent presence query.
    pub online: Option<bool>,
    pub last_seen_seconds: Option<u64>,
    pub hops: Option<u8>,
    pub rtt_ms: Option<f64>,
    pub rtt_age_seconds: Option<u64>,
    pub sent_bytes: u64,
    pub received_bytes: u64,
    pub link: Option<LinkStatus>,
}

impl PeerMetrics {
    /// Keeps at most [`MAX_PEER_METRICS`] of `peers`, preferring neighbours and then the peers with
    /// the most traffic. Returns the number removed.
    pub fn limit_cardinality(peers: &mut Vec<Self>) -> usize {
        let omitted_count = peers.len().saturating_sub(MAX_PEER_METRICS);
        if omitted_count > 0 {
            peers.sort_by_key(|peer| {
                Reverse((peer.link.is_some(), peer.sent_bytes + peer.received_bytes))
            });
            peers.truncate(MAX_PEER_METRICS);
            peers.sort_by(|left, right| left.name.cmp(&right.name));
        }
        omitted_count
    }
}

impl From<PeerStatus> for PeerMetrics {
    fn from(peer_status: PeerStatus) -> Self {
        Self {
            name: peer_status.name,
            online: peer_status.online,
            last_seen_seconds: peer_status.last_seen_seconds,
            hops: peer_status.hops,
            rtt_ms: peer_status.rtt_ms,
            rtt_age_seconds: peer_status.rtt_age_seconds,
            sent_bytes: peer_status.sent_bytes,
            received_bytes: peer_status.received_bytes,
            link: peer_status.link,
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NodeTotals {
    pub sent: TrafficVolume,
    pub received: TrafficVolume,
    pub relayed: TrafficVolume,
    pub drops: BTreeMap<DropReason, u64>,
    /// The number of routing messages sent, keyed by the message type's name in the IETF drafts. A
    /// message counts once for each link that it crosses.
    pub routing_messages: BTreeMap<String, u64>,
    /// A latency histogram of successful route discoveries: one bucket for each upper bound in
    /// [`NodeTotals::DISCOVERY_LATENCY_BOUNDS`], then an overflow bucket.
    pub discoveries: [u64; NodeTotals::DISCOVERY_LATENCY_BOUNDS.len() + 1],
    pub discovery_seconds: f64,
    pub failed_discoveries: u64,
    pub repairs: u64,
    pub tree_repairs: u64,
    pub handshakes: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct TrafficVolume {
    pub packets: u64,
    pub bytes: u64,
}

impl TrafficVolume {
    pub fn record_packet(&mut self, byte_count: usize) {
        self.packets += 1;
        self.bytes += byte_count as u64;
    }
}

impl NodeTotals {
    /// The upper bounds, in seconds, of the buckets of the route discovery latency histogram.
    pub const DISCOVERY_LATENCY_BOUNDS: [f64; 8] = [0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5];

    pub fn record_discovery(&mut self, discovery_latency: Duration) {
        let latency_seconds = discovery_latency.as_secs_f64();
        self.discoveries[Self::DISCOVERY_LATENCY_BOUNDS
            .partition_point(|bucket_upper_bound| *bucket_upper_bound < latency_seconds)] += 1;
        self.discovery_seconds += latency_seconds;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cardinality_limit_keeps_the_peers_with_most_traffic() {
        let build_peer = |peer_index: usize| PeerMetrics {
            name: format!("m{peer_index:05}"),
            sent_bytes: peer_index as u64,
            ..PeerMetrics::default()
        };
        let mut peers: Vec<_> = (0..MAX_PEER_METRICS + 7).map(build_peer).collect();
        assert_eq!(PeerMetrics::limit_cardinality(&mut peers), 7);
        assert_eq!(
            (peers.len(), peers[0].name.as_str()),
            (MAX_PEER_METRICS, "m00007")
        );
        assert_eq!(PeerMetrics::limit_cardinality(&mut peers), 0);
    }
}
