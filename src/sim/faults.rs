//! Seeded random fault schedules on small networks, with every invariant checked.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{DeliveryStats, SegmentConfig, SimHost, SimWorld, TrafficDestination, TrafficFlow};
use crate::aodv::RoutingSettings;
use crate::crypto::sample_jitter;
use crate::time::{Duration, millis, seconds};
use crate::units::{Bandwidth, HumanDuration};

const MULTICAST_GROUPS: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(239, 1, 2, 3)),
    IpAddr::V6(Ipv6Addr::new(0xff15, 0, 0, 0, 0, 0, 0, 7)),
];
const FAULTS_PER_SCHEDULE: usize = 30;
/// How long the network runs without faults before it is checked. This duration covers one
/// keep-alive and a beacon after it, so every idle link is known to be up or down.
const CONVERGENCE_TIME: Duration = seconds(150);

/// Runs the fault schedule for `seed`. `adjust_settings` is applied last to each node's routing
/// settings.
pub fn run_fault_schedule(
    seed: u64,
    adjust_settings: impl Fn(&mut RoutingSettings),
) -> Result<DeliveryStats, String> {
    let host_count = 4 + (seed % 5) as usize;
    let mut world = SimWorld::new(seed, host_count);
    world.checks_invariants = true;
    // In a quarter of the schedules the links are radios, so that loss enables pacing.
    let linked_host_pairs = create_random_topology(
        &mut world,
        seed.is_multiple_of(4).then_some(Bandwidth(1_000_000)),
    );
    for sim_host in &mut world.hosts {
        let routing_settings = &mut sim_host.config.routing;
        let rng = &mut world.rng;
        for boolean_routing_setting in [
            &mut routing_settings.expanding_ring,
            &mut routing_settings.intermediate_replies,
            &mut routing_settings.precursors,
            &mut routing_settings.reply_ack,
            &mut routing_settings.multicast_replies,
            &mut routing_settings.added_information,
            &mut routing_settings.aggregation,
        ] {
            *boolean_routing_setting ^= rng.random_ratio(1, 4);
        }
        routing_settings.local_repair = !seed.is_multiple_of(7) || rng.random();
        adjust_settings(routing_settings);
    }
    // In a third of the schedules an admin has enrolled most of the hosts, and one member is
    // revoked.
    let mut revocation_step_index = None;
    if seed % 3 == 2 {
        SimHost::reenrol_through_admin(&mut world.hosts);
        revocation_step_index = Some(world.rng.random_range(0..FAULTS_PER_SCHEDULE));
    }
    let mut revoked_host_index = None;
    world.start_all_nodes();
    for step_index in 0..FAULTS_PER_SCHEDULE {
        if revocation_step_index == Some(step_index) {
            revoked_host_index = revoke_removable_member(&mut world, &linked_host_pairs);
        }
        apply_random_event(&mut world, &linked_host_pairs);
        let max_delay = if world.rng.random_ratio(1, 4) {
            seconds(3)
        } else {
            millis(150)
        };
        let delay_until_next_event = sample_jitter(&mut world.rng, max_delay);
        world.run_for(delay_until_next_event);
    }
    for network_segment in &mut world.underlay_network.network_segments {
        network_segment.config.loss = 0.0;
    }
    // Partitions may remain, but every link that is blocked in only one direction is unblocked.
    let blocked_pairs = world.underlay_network.blocked_pairs.clone();
    blocked_pairs
        .iter()
        .filter(|(sender, receiver)| !blocked_pairs.contains(&(*receiver, *sender)))
        .for_each(|(sender, receiver)| world.set_direction_blocked(*sender, *receiver, false));
    // The records that the founder re-signed must be able to reach every remaining member.
    if let Some(revoked_host_index) = revoked_host_index {
        world.unblock_all_links();
        let stopped_host_indices: Vec<usize> = (0..host_count)
            .filter(|host_index| world.hosts[*host_index].node.is_none())
            .collect();
        stopped_host_indices
            .into_iter()
            .for_each(|host_index| world.start_node(host_index));
        world.stop_node(revoked_host_index, false);
    }
    world.run_for(CONVERGENCE_TIME);
    let result = check_routing_convergence(&mut world);
    world
        .invariant_violation
        .take()
        .map_or(result, Err)
        .map_err(|error| format!("seed {seed}: {error}"))
}

/// Connects the hosts in a random tree plus some additional links, and returns the host pairs.
fn create_random_topology(
    world: &mut SimWorld,
    radio_capacity: Option<Bandwidth>,
) -> Vec<(usize, usize)> {
    let host_count = world.hosts.len();
    let mut linked_host_pairs: Vec<(usize, usize)> = (1..host_count)
        .map(|host_index| (world.rng.random_range(0..host_index), host_index))
        .collect();
    for _ in 0..host_count {
        let host_index = world.rng.random_range(1..host_count);
        let host_index_pair = (world.rng.random_range(0..host_index), host_index);
        linked_host_pairs
            .extend((!linked_host_pairs.contains(&host_index_pair)).then_some(host_index_pair));
    }
    for (a, b) in linked_host_pairs.clone() {
        let rng = &mut world.rng;
        let segment_config = SegmentConfig {
            jitter: HumanDuration(millis(
                *[0, 0, 5, 30].choose(rng).expect("the array is not empty"),
            )),
            duplication: *[0.0, 0.0, 0.1].choose(rng).expect("the array is not empty"),
            rate: *[None, None, Some(Bandwidth(2_000_000))]
                .choose(rng)
                .expect("the array is not empty"),
            capacity: radio_capacity,
            radio: radio_capacity.is_some(),
            ..SegmentConfig::with_delay(sample_jitter(rng, millis(15)))
        };
        world.connect_hosts([a, b], segment_config);
    }
    linked_host_pairs
}

fn apply_random_event(world: &mut SimWorld, linked_host_pairs: &[(usize, usize)]) {
    let host_count = world.hosts.len();
    let rng = &mut world.rng;
    let host_index = rng.random_range(0..host_count);
    let other_sim_host_index = (host_index + rng.random_range(1..host_count)) % host_count;
    let network_segment_index = rng.random_range(0..linked_host_pairs.len());
    let (a, b) = linked_host_pairs[network_segment_index];
    let group_address = MULTICAST_GROUPS[usize::from(rng.random_ratio(1, 4))];
    let random_bool = rng.random();
    let build_flow = |traffic_destination| TrafficFlow {
        source_host_index: host_index,
        destination: traffic_destination,
        packet_interval: millis(50),
        packet_count: 40,
        payload_len: 64,
    };
    match rng.random_range(0..20) {
        0..=3 => {
            let _ = world.start_flow(build_flow(TrafficDestination::Host(other_sim_host_index)));
        }
        4..=5 => {
            let _ = world.start_flow(build_flow(TrafficDestination::Group(group_address)));
        }
        6..=8 => world.set_group_membership(host_index, group_address, true),
        9 => world.set_group_membership(host_index, group_address, false),
        10..=11 => world.set_link_blocked(a, b, true),
        12 => world.set_direction_blocked(
            if random_bool { a } else { b },
            if random_bool { b } else { a },
            true,
        ),
        13 => world.partition_hosts(&[host_index, other_sim_host_index]),
        14 => world.set_link_blocked(a, b, false),
        15 => world.unblock_all_links(),
        16 => {
            world.underlay_network.network_segments[network_segment_index]
                .config
                .loss = if random_bool { 0.3 } else { 0.05 }
        }
        17 => world.stop_node(host_index, random_bool),
        _ => {
            world.stop_node(host_index, random_bool);
            world.start_node(host_index);
        }
    }
}

/// Makes the founder revoke the admin or, if the other hosts need the admin as a relay, a member
/// that they do not need. One host receives the revocation before the records that accompany it.
/// Returns the index of the revoked host.
fn revoke_removable_member(
    world: &mut SimWorld,
    linked_host_pairs: &[(usize, usize)],
) -> Option<usize> {
    let host_count = world.hosts.len();
    let is_removable_host = |candidate_host_index: &usize| {
        let mut reachable_host_indices = BTreeSet::from([0]);
        for (a, b) in linked_host_pairs
            .iter()
            .cycle()
            .take(linked_host_pairs.len() * host_count)
        {
            if ![a, b].contains(&candidate_host_index)
                && (reachable_host_indices.contains(a) || reachable_host_indices.contains(b))
            {
                reachable_host_indices.extend([a, b]);
            }
        }
        reachable_host_indices.len() == host_count - 1
    };
    let revoked_host_index = (1..host_count).find(is_removable_host)?;
    let member_name = world.hosts[revoked_host_index]
        .persisted_state
        .membership
        .get_local_member()
        .name
        .clone();
    if world.hosts[0].node.is_none() {
        world.start_node(0);
    }
    let (revocation_records, _) = world
        .get_running_node(0)
        .membership()
        .sign_revocation(&member_name, false)
        .ok()?;
    let first_recipient_index = world.rng.random_range(1..host_count);
    world.with_node(first_recipient_index, |node, now| {
        node.commit_records(now, &revocation_records[revocation_records.len() - 1..])
    });
    let delay_until_next_event = sample_jitter(&mut world.rng, millis(500));
    world.run_for(delay_until_next_event);
    world.with_node(0, |node, now| node.commit_records(now, &revocation_records));
    Some(revoked_host_index)
}

fn check_routing_convergence(world: &mut SimWorld) -> Result<DeliveryStats, String> {
    let stats_during_faults = DeliveryStats::from_packets(&world.delivery_log.sent_packets);
    MULTICAST_GROUPS
        .iter()
        .try_for_each(|group_address| world.check_multicast_trees(*group_address))?;
    // Without local repair, the packet that finds an idle route broken is lost by design.
    if world
        .hosts
        .iter()
        .any(|sim_host| !sim_host.config.routing.local_repair)
    {
        (0..2).for_each(|_| send_between_all_hosts(world));
    }
    let first_packet_index = world.delivery_log.sent_packets.len();
    send_between_all_hosts(world);
    let packets_sent_after_faults = &world.delivery_log.sent_packets[first_packet_index..];
    if let Some(lost_packet) = packets_sent_after_faults.iter().find(|packet| {
        DeliveryStats::from_packets([*packet])
            .compute_delivery_percentages()
            .0
            .is_some_and(|delivered_percentage| delivered_percentage < 100.0)
    }) {
        return Err(format!(
            "at {:?}, with no faults left, {:?} reached only {:?}",
            lost_packet
                .sent_at
                .duration_since(crate::time::Instant::ZERO),
            world.delivery_log.traffic_flows[lost_packet.flow_index],
            lost_packet.host_arrival_times
        ));
    }
    match DeliveryStats::from_packets(&world.delivery_log.sent_packets).duplicates {
        0 => Ok(stats_during_faults),
        duplicate_count => Err(format!("{duplicate_count} packets were delivered twice")),
    }
}

fn send_between_all_hosts(world: &mut SimWorld) {
    let host_count = world.hosts.len();
    for source_host_index in 0..host_count {
        let other_host_traffic_destinations = (0..host_count)
            .filter(|destination_host_index| *destination_host_index != source_host_index)
            .map(TrafficDestination::Host);
        for traffic_destination in other_host_traffic_destinations
            .chain(MULTICAST_GROUPS.map(TrafficDestination::Group))
            .chain([TrafficDestination::Group(Ipv4Addr::BROADCAST.into())])
        {
            world.start_flow(TrafficFlow {
                source_host_index,
                destination: traffic_destination,
                packet_interval: seconds(1),
                packet_count: 1,
                payload_len: 64,
            });
        }
    }
    world.run_for(seconds(6));
}
