//! The simulated applications' traffic, and a log of each packet's deliveries.

use std::net::IpAddr;

use serde::Serialize;

use crate::time::{Duration, Instant};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrafficDestination {
    Host(usize),
    /// A multicast group, or any other address that does not belong to a host.
    Group(IpAddr),
}

/// A stream of UDP datagrams at a constant rate.
#[derive(Clone, Copy, Debug)]
pub struct TrafficFlow {
    pub source_host_index: usize,
    pub destination: TrafficDestination,
    pub packet_interval: Duration,
    pub packet_count: u64,
    /// The payload size in bytes, which must be at least 8.
    pub payload_len: usize,
}

#[cfg(test)]
impl TrafficFlow {
    /// Returns a flow of small packets every 20 ms, like a voice call.
    pub fn new_voice_call(
        source_host_index: usize,
        traffic_destination: TrafficDestination,
        duration: Duration,
    ) -> Self {
        let packet_interval = Duration::from_millis(20);
        Self {
            source_host_index,
            destination: traffic_destination,
            packet_interval,
            packet_count: duration.div_duration_f64(packet_interval) as u64,
            payload_len: 64,
        }
    }
}

pub struct PacketDeliveryRecord {
    pub flow_index: usize,
    pub sent_at: Instant,
    /// The host index of each intended recipient, and whether there was a path to that host when
    /// the packet was sent.
    pub intended_recipients: Vec<(usize, bool)>,
    pub host_arrival_times: Vec<(usize, Instant)>,
}

#[derive(Default)]
pub struct DeliveryLog {
    pub traffic_flows: Vec<TrafficFlow>,
    pub sent_packets: Vec<PacketDeliveryRecord>,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct DeliveryStats {
    pub sent: u64,
    /// `intended` counts the intended deliveries, and `reachable` those that had a path when sent.
    /// `delivered` and `delivered_reachable` count how many of each occurred.
    #[serde(rename = "meant")]
    pub intended: u64,
    pub reachable: u64,
    pub delivered: u64,
    pub delivered_reachable: u64,
    pub duplicates: u64,
    #[serde(rename = "delay")]
    pub total_delay: Duration,
}

impl DeliveryStats {
    pub fn add_packet(&mut self, packet: &PacketDeliveryRecord) {
        self.sent += 1;
        for (host_index, is_reachable) in &packet.intended_recipients {
            let delivery_delay = packet
                .host_arrival_times
                .iter()
                .find(|(recipient_index, _)| recipient_index == host_index)
                .map(|(_, delivered_at)| delivered_at.duration_since(packet.sent_at));
            self.intended += 1;
            self.reachable += u64::from(*is_reachable);
            self.delivered += u64::from(delivery_delay.is_some());
            self.delivered_reachable += u64::from(*is_reachable && delivery_delay.is_some());
            self.total_delay += delivery_delay.unwrap_or_default();
        }
        let was_delivered_earlier = |delivery_index: usize, host_index| {
            packet.host_arrival_times[..delivery_index]
                .iter()
                .any(|(recipient_index, _)| *recipient_index == host_index)
        };
        self.duplicates += packet
            .host_arrival_times
            .iter()
            .enumerate()
            .filter(|(delivery_index, (host_index, _))| {
                was_delivered_earlier(*delivery_index, *host_index)
            })
            .count() as u64;
    }

    pub fn from_packets<'a>(packets: impl IntoIterator<Item = &'a PacketDeliveryRecord>) -> Self {
        let mut delivery_stats = Self::default();
        packets
            .into_iter()
            .for_each(|packet| delivery_stats.add_packet(packet));
        delivery_stats
    }

    pub fn merge_stats(mut self, stats_to_merge: Self) -> Self {
        self.sent += stats_to_merge.sent;
        self.intended += stats_to_merge.intended;
        self.reachable += stats_to_merge.reachable;
        self.delivered += stats_to_merge.delivered;
        self.delivered_reachable += stats_to_merge.delivered_reachable;
        self.duplicates += stats_to_merge.duplicates;
        self.total_delay += stats_to_merge.total_delay;
        self
    }

    /// Returns the percentage delivered, first of the deliveries that had a path and then of all
    /// intended ones. Each is `None` if there were no such deliveries.
    pub fn compute_delivery_percentages(&self) -> (Option<f64>, Option<f64>) {
        let to_percentage = |delivered_count: u64, total_count: u64| {
            (total_count > 0).then(|| 100.0 * delivered_count as f64 / total_count as f64)
        };
        (
            to_percentage(self.delivered_reachable, self.reachable),
            to_percentage(self.delivered, self.intended),
        )
    }

    pub fn mean_delay_ms(&self) -> Option<f64> {
        (self.delivered > 0)
            .then(|| self.total_delay.as_secs_f64() * 1000.0 / self.delivered as f64)
    }
}

impl DeliveryLog {
    pub fn iter_flow_packets(
        &self,
        flow_index: usize,
    ) -> impl Iterator<Item = &PacketDeliveryRecord> {
        self.sent_packets
            .iter()
            .filter(move |packet| packet.flow_index == flow_index)
    }

    pub fn compute_flow_stats(&self, flow_index: usize) -> DeliveryStats {
        DeliveryStats::from_packets(self.iter_flow_packets(flow_index))
    }

    /// Returns the times at which the host at `host_index` received the flow's packets, in order.
    pub fn list_arrival_times(&self, flow_index: usize, host_index: usize) -> Vec<Instant> {
        let flow_deliveries = self
            .iter_flow_packets(flow_index)
            .flat_map(|packet| &packet.host_arrival_times);
        let mut arrival_times: Vec<Instant> = flow_deliveries
            .filter(|(recipient_index, _)| *recipient_index == host_index)
            .map(|(_, arrival_time)| *arrival_time)
            .collect();
        arrival_times.sort();
        arrival_times
    }

    /// Returns the longest interval in which the host at `host_index` received none of the flow's
    /// packets, between its first arrival and the last packet sent.
    pub fn find_max_arrival_gap(&self, flow_index: usize, host_index: usize) -> Option<Duration> {
        let mut arrival_times = self.list_arrival_times(flow_index, host_index);
        arrival_times.first()?;
        arrival_times.extend(
            self.iter_flow_packets(flow_index)
                .last()
                .map(|packet| packet.sent_at),
        );
        arrival_times
            .array_windows()
            .map(|[earlier, later]| later.duration_since(*earlier))
            .max()
    }
}
