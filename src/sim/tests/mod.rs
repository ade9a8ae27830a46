//! Tests of complete nodes in virtual time.

mod allocation;
mod compatibility;
mod congestion;
mod diagnosis;
mod failover;
mod gateways;
mod hubs;
mod link_churn;
mod malicious_member;
mod membership;
mod memory;
mod mesh_key;
mod moving_field;
mod multicast;
mod nat_traversal;
mod post_quantum;
mod presence;
mod radio_links;
mod requirements;
mod roaming;
mod route_healing;
mod route_oracle;
mod route_selection;
mod sealed;
mod stale_sessions;
mod tcp_model;
mod udp_batching;
mod unicast;
mod uplinks;

pub use compatibility::parse_fixture_samples;

use super::{SegmentConfig, SimWorld, TrafficDestination, TrafficFlow};
use crate::aodv::table::RouteKey;
use crate::drop::DropReason;
use crate::time::{Duration, Instant, seconds};

/// Builds a world with a link for each of `linked_host_pairs`, starts its nodes, and runs it until
/// they have discovered each other.
fn start_simulated_mesh(seed: u64, linked_host_pairs: &[(usize, usize)]) -> SimWorld {
    let mut world = SimWorld::new(
        seed,
        linked_host_pairs
            .iter()
            .map(|(a, b)| a.max(b) + 1)
            .max()
            .unwrap(),
    );
    linked_host_pairs
        .iter()
        .for_each(|(a, b)| _ = world.connect_hosts([*a, *b], SegmentConfig::default()));
    start_and_converge(world)
}

fn start_and_converge(mut world: SimWorld) -> SimWorld {
    world.checks_invariants = true;
    world.start_all_nodes();
    world.run_for(seconds(3));
    world
}

impl SimWorld {
    fn start_voice_flow(
        &mut self,
        source_host_index: usize,
        destination_host_index: usize,
        duration_seconds: u64,
    ) -> usize {
        self.start_flow(TrafficFlow::new_voice_call(
            source_host_index,
            TrafficDestination::Host(destination_host_index),
            seconds(duration_seconds),
        ))
    }

    fn find_next_hop(
        &self,
        source_host_index: usize,
        destination_host_index: usize,
    ) -> Option<usize> {
        Some(
            self.host_index_by_id[&self
                .get_running_node(source_host_index)
                .get_valid_route(
                    self.now,
                    RouteKey::best_effort(self.hosts[destination_host_index].node_id()),
                )?
                .next_hop],
        )
    }

    /// Sends one packet from `source_host_index` to `destination_host_index`, and returns whether
    /// it is delivered within 4 s.
    fn can_reach(&mut self, source_host_index: usize, destination_host_index: usize) -> bool {
        let flow_index = self.start_flow(TrafficFlow {
            packet_count: 1,
            ..TrafficFlow::new_voice_call(
                source_host_index,
                TrafficDestination::Host(destination_host_index),
                Duration::ZERO,
            )
        });
        self.run_for(seconds(4));
        self.delivery_log.compute_flow_stats(flow_index).delivered == 1
    }

    /// Returns the time from `start_time` until the host at `host_index` first received a packet of
    /// the flow at `flow_index` that was sent at or after `start_time`.
    fn measure_time_to_first_delivery(
        &self,
        flow_index: usize,
        host_index: usize,
        start_time: Instant,
    ) -> Duration {
        let flow_deliveries = self
            .delivery_log
            .iter_flow_packets(flow_index)
            .filter(|packet| packet.sent_at >= start_time)
            .flat_map(|packet| &packet.host_arrival_times);
        flow_deliveries
            .filter(|(recipient, _)| *recipient == host_index)
            .map(|(_, delivered_at)| delivered_at.duration_since(start_time))
            .min()
            .unwrap_or(Duration::MAX)
    }

    fn get_drop_count(&self, host_index: usize, drop_reason: DropReason) -> u64 {
        self.get_running_node(host_index)
            .get_counter_totals()
            .drops
            .get(&drop_reason)
            .copied()
            .unwrap_or(0)
    }

    #[track_caller]
    fn assert_delivered_exactly_once(&self, flow_index: usize) {
        let delivery_stats = self.delivery_log.compute_flow_stats(flow_index);
        assert_eq!(
            (
                delivery_stats.delivered,
                delivery_stats.duplicates,
                &self.invariant_violation
            ),
            (delivery_stats.intended, 0, &None)
        );
    }
}
