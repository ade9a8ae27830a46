//! Tests of presence queries and of the lifetime of pairing codes.

use super::{start_and_converge, start_simulated_mesh};
use crate::link::Endpoint;
use crate::roster::invite::InviteOptions;
use crate::roster::pairing::PairingClient;
use crate::sim::{SegmentConfig, SimWorld};
use crate::time::{Duration, millis, seconds};

/// Runs a presence query (a flooded request that asks which members are online) from the host at
/// `host_index`, as `hopvine status` does, and returns the query's duration.
fn run_presence_query(world: &mut SimWorld, host_index: usize) -> Duration {
    let started_at = world.now;
    while world.with_node(host_index, |node, now| node.query_presence(now)) == Some(false) {
        world.run_for(millis(10));
    }
    world.now.duration_since(started_at)
}

#[test]
fn presence_of_100_members_resolves_within_two_seconds_without_route_discovery() {
    let horizontal_links = (0..100)
        .filter(|host_index| host_index % 10 < 9)
        .map(|host_index| [host_index, host_index + 1]);
    let grid_links: Vec<_> = horizontal_links
        .chain((0..90).map(|host_index| [host_index, host_index + 10]))
        .collect();
    for is_dense_network in [false, true] {
        let mut world = SimWorld::new(1, 100);
        if is_dense_network {
            world.connect_hosts(0..100, SegmentConfig::default());
        } else {
            grid_links.iter().for_each(|host_index_pair| {
                _ = world.connect_hosts(*host_index_pair, SegmentConfig::with_delay(millis(10)))
            });
        }
        world.start_all_nodes();
        world.run_for(seconds(30));
        let all_online_query_duration = run_presence_query(&mut world, 0);
        assert!(
            all_online_query_duration < millis(500),
            "{all_online_query_duration:?}"
        );
        let stopped_host_indices = [1, 45, 99];
        stopped_host_indices
            .into_iter()
            .for_each(|host_index| world.stop_node(host_index, false));
        world.run_for(seconds(if is_dense_network { 100 } else { 20 }));
        // With no recent query, only a frame from the last two seconds, such as a keep-alive, shows
        // that a member is online.
        let mut unknown_presence_count = 0;
        for host_index in 1..100 {
            let (node, member_id) = (world.get_running_node(0), world.hosts[host_index].node_id());
            let has_recent_frame = (node.link_layer().links_view().last_received_at(member_id))
                .is_some_and(|received_at| world.now.duration_since(received_at) < seconds(2));
            assert_eq!(
                node.is_online(world.now, member_id),
                has_recent_frame.then_some(true),
                "{host_index}"
            );
            unknown_presence_count += usize::from(!has_recent_frame);
        }
        assert!(unknown_presence_count >= 50, "{unknown_presence_count}");
        assert!(run_presence_query(&mut world, 0) < seconds(2));
        for host_index in 1..100 {
            let is_online = world
                .get_running_node(0)
                .is_online(world.now, world.hosts[host_index].node_id());
            assert_eq!(
                is_online,
                Some(!stopped_host_indices.contains(&host_index)),
                "{host_index}"
            );
        }
        assert!(!world.count_routing_messages().contains_key("rreq"));
    }
}

#[test]
fn last_seen_time_is_learned_from_neighbour_and_survives_restart() {
    let mut world = start_simulated_mesh(1, &[(0, 1), (1, 2)]);
    world.run_for(seconds(1000));
    world.stop_node(2, true);
    world.run_for(seconds(500));
    run_presence_query(&mut world, 0);
    world.start_node(0);
    let time_since_seen = world
        .get_running_node(0)
        .get_time_since_last_seen(world.now, world.hosts[2].node_id());
    assert!(
        (seconds(499)..seconds(504)).contains(&time_since_seen.unwrap()),
        "{time_since_seen:?}"
    );
}

#[test]
fn pairing_code_is_valid_for_ten_minutes_and_only_on_lan() {
    let mut world = SimWorld::new(1, 2);
    world.connect_hosts([0, 1], SegmentConfig::default());
    let mut world = start_and_converge(world);
    let invite_options = InviteOptions {
        uses: 9,
        expires: u64::MAX,
        privileges: Default::default(),
    };
    let invite_result = world.with_node(0, |node, now| {
        node.create_invite_with_code(now, invite_options, &[])
    });
    let pairing_request = PairingClient::new(invite_result.unwrap().unwrap().0, &mut world.rng)
        .build_start_datagram();
    let gets_response = |world: &mut SimWorld, source_ip: [u8; 4]| {
        let send_pairing_request = |node: &mut crate::node::Node, now| {
            node.handle_datagram(
                now,
                Endpoint::new_udp((source_ip, 9).into(), None),
                &mut pairing_request.clone(),
            );
            node.datagram_outbox().queued_bytes() > 0
        };
        world.with_node(0, send_pairing_request).unwrap()
    };
    assert!(!gets_response(&mut world, [192, 0, 2, 1]));
    world.run_for(seconds(598));
    assert!(gets_response(&mut world, [11, 0, 0, 99]));
    world.run_for(seconds(2));
    assert!(!gets_response(&mut world, [11, 0, 0, 99]));
}
