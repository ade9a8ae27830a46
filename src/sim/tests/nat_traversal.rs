//! Hole punching between a member behind one Linux NAT and two members that share another.

use rand::RngExt;
use rand::seq::SliceRandom;

use crate::crypto::sample_jitter;
use crate::sim::{NatConfig, SegmentConfig, SimWorld};
use crate::time::{Duration, millis, seconds};
use crate::units::HumanDuration;

const HUB_HOST_INDEX: usize = 0;
const SAME_NAT_HOST_INDICES: [usize; 2] = [1, 2];
const REMOTE_HOST_INDEX: usize = 3;
const REMOTE_LAN_SEGMENT_INDEX: usize = 2;
const MAX_HOLE_PUNCH_TIME: Duration = seconds(5);

/// Starts the members in a random order, over an internet with random jitter and loss.
fn start_world(seed: u64) -> SimWorld {
    let mut world = SimWorld::new(seed, 4);
    let internet_segment_config = SegmentConfig {
        jitter: HumanDuration(millis([0, 2, 10][seed as usize % 3])),
        loss: [0.0, 0.05][seed as usize / 3 % 2],
        ..SegmentConfig::new_internet(millis(5) + sample_jitter(&mut world.rng, millis(30)))
    };
    world.connect_hosts([HUB_HOST_INDEX], internet_segment_config);
    let conntrack_nat_config = NatConfig {
        conntrack: true,
        ..NatConfig::default()
    };
    world.attach_behind_nat(SAME_NAT_HOST_INDICES, 0, conntrack_nat_config);
    world.attach_behind_nat([REMOTE_HOST_INDEX], 0, conntrack_nat_config);
    world.start_node(HUB_HOST_INDEX);
    let mut member_host_indices = [
        SAME_NAT_HOST_INDICES[0],
        SAME_NAT_HOST_INDICES[1],
        REMOTE_HOST_INDEX,
    ];
    member_host_indices.shuffle(&mut world.rng);
    for member_host_index in member_host_indices {
        world.add_configured_peer(member_host_index, HUB_HOST_INDEX, 0);
        world.start_node(member_host_index);
        let node_start_interval = sample_jitter(&mut world.rng, millis(1500));
        world.run_for(node_start_interval);
    }
    world
}

/// Starts traffic between `REMOTE_HOST_INDEX` and each of `SAME_NAT_HOST_INDICES`. Returns the longest time from
/// a flow's start until its pair had a direct link, up to 30 s.
fn measure_hole_punch_time(world: &mut SimWorld) -> Duration {
    let mut max_hole_punch_duration = Duration::ZERO;
    let has_concurrent_flow = world.rng.random();
    let start_flow = |world: &mut SimWorld, member_host_index| {
        let mut host_index_pair = [member_host_index, REMOTE_HOST_INDEX];
        host_index_pair.shuffle(&mut world.rng);
        world.start_voice_flow(host_index_pair[0], host_index_pair[1], 30);
        host_index_pair
    };
    if has_concurrent_flow {
        start_flow(world, SAME_NAT_HOST_INDICES[1]);
    }
    for member_host_index in SAME_NAT_HOST_INDICES {
        let [source_host, destination_host] = start_flow(world, member_host_index);
        let started_at = world.now;
        // The extra segment delay models a busy host, whose datagrams are briefly delayed before
        // they are handled.
        let stall_duration = sample_jitter(&mut world.rng, millis(150));
        world.underlay_network.network_segments[REMOTE_LAN_SEGMENT_INDEX]
            .config
            .delay = HumanDuration(stall_duration);
        world.run_for(millis(200) + stall_duration * 12);
        world.underlay_network.network_segments[REMOTE_LAN_SEGMENT_INDEX]
            .config
            .delay = SegmentConfig::default().delay;
        while world.find_next_hop(source_host, destination_host) != Some(destination_host)
            && world.now.duration_since(started_at) < seconds(30)
        {
            world.run_for(millis(100));
        }
        max_hole_punch_duration = max_hole_punch_duration.max(world.now.duration_since(started_at));
    }
    max_hole_punch_duration
}

#[test]
fn two_members_behind_one_linux_nat_punch_direct_links_within_five_seconds() {
    let slow_hole_punch_runs: Vec<_> = (0..48)
        .map(|seed| (seed, measure_hole_punch_time(&mut start_world(seed))))
        .filter(|(_, punch_time)| *punch_time > MAX_HOLE_PUNCH_TIME)
        .collect();
    assert_eq!(slow_hole_punch_runs, []);
}
