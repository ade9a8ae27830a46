//! The neighbour table that the link layer provides to routing: each neighbour, with the cost and
//! properties of its link.

use std::collections::BTreeMap;

use super::path::cost::HOP_COST;
use crate::time::{Duration, Instant};
use crate::wire::NodeId;
use crate::wire::routing::RouteMetric;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NeighbourLinkInfo {
    /// The routing metric of the link, which is at least 1.
    pub link_cost: RouteMetric,
    /// The lowest cost that a new measurement could give.
    pub min_cost: RouteMetric,
    /// The state of the link's measurement. `None` if the link is never surveyed, because it is on a
    /// radio interface or the metric is the hop count.
    pub measurement: Option<LinkMeasurement>,
    /// The round-trip time without queueing delay.
    pub rtt: Duration,
    /// The delay that queues currently add to `rtt`.
    pub queueing_delay: Duration,
    /// How long a message may wait for its transmission slot on a paced link. Zero if the link is
    /// not paced.
    pub pacing_delay: Duration,
    /// The link rate in bits per second, as the interface reports or the config declares. Zero if
    /// unknown.
    pub capacity_bps: u64,
    /// Whether the neighbour's beacons are received, in which case it may share a radio channel
    /// with other neighbours.
    pub is_on_lan: bool,
    /// Whether the neighbour is known to share another neighbour with this node, in which case the
    /// link is not the only connection between two parts of the mesh.
    pub has_common_neighbour: bool,
    /// Whether the link has stopped responding but is still in use.
    pub is_suspect: bool,
    /// Whether the link is one of those selected to carry flooded routing messages.
    pub is_backbone_link: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LinkMeasurement {
    pub rtt_measured_at: Instant,
    /// When trains of full-size probes last measured the link's capacity and loss.
    pub train_measured_at: Option<Instant>,
    /// Whether this node is sending large frames, or very many small ones, over the link.
    pub is_carrying_bulk: bool,
}

impl LinkMeasurement {
    /// Returns `train_measured_at` if `needs_packet_trains` is set, and otherwise `rtt_measured_at`.
    pub fn get_measurement_time(self, needs_packet_trains: bool) -> Option<Instant> {
        if needs_packet_trains {
            self.train_measured_at
        } else {
            Some(self.rtt_measured_at)
        }
    }
}

impl NeighbourLinkInfo {
    /// Returns the part of `cost` that is due to neither the hop nor its RTT.
    pub fn get_cost_penalty(&self) -> RouteMetric {
        self.link_cost
            .saturating_sub(HOP_COST)
            .saturating_sub(self.get_rtt_cost())
    }

    /// Returns the cost that the RTT adds to a link without loss.
    pub fn get_rtt_cost(&self) -> RouteMetric {
        RouteMetric::try_from(self.rtt.as_micros()).unwrap_or(RouteMetric::MAX)
    }
}

pub type NeighbourTable = BTreeMap<NodeId, NeighbourLinkInfo>;

pub fn get_max_pacing_delay(mesh_neighbour_table: &NeighbourTable) -> Duration {
    mesh_neighbour_table
        .values()
        .map(|neighbour_link_info| neighbour_link_info.pacing_delay)
        .max()
        .unwrap_or_default()
}
