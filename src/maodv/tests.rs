//! Message traces that reproduce each flaw of the MAODV draft, followed by tests of normal
//! operation. The fixture checks after every message that no cycle has formed.

use std::net::IpAddr;

use super::{MAX_GROUPS, MulticastForwardingDecision};
use crate::aodv::RoutingSettings;
use crate::aodv::tests::fixture::{InFlightMessage, RoutingFixture, TEST_GROUP, to_node_id};
use crate::time::{millis, seconds};
use crate::wire::frame::GroupForwardingMode;
use crate::wire::routing::{
    ActivationAction, GroupRouteRequest, MulticastActivation, RoutingMessage,
};

fn drop_nothing(_: &InFlightMessage) -> bool {
    false
}

/// Builds a network and joins `members` to the group in order, so that the first becomes the
/// leader.
fn build_multicast_tree(
    node_count: usize,
    links: &[(usize, usize)],
    group_member_indices: &[usize],
) -> RoutingFixture {
    let mut fixture = RoutingFixture::new(node_count, links, RoutingSettings::default());
    for member_node_index in group_member_indices {
        fixture.set_group_membership(*member_node_index, true);
        fixture.run_for(seconds(20), drop_nothing);
    }
    fixture
}

fn get_upstream_neighbour(fixture: &RoutingFixture, node_index: usize) -> Option<usize> {
    Some(fixture.get_group(node_index)?.upstream_neighbour_id()?.0 as usize)
}

fn extract_activations(
    delivered_messages: &[InFlightMessage],
) -> Vec<(usize, usize, ActivationAction)> {
    delivered_messages
        .iter()
        .filter_map(|(sender_index, receiver_index, message)| {
            if let RoutingMessage::Activation(MulticastActivation {
                activation_action, ..
            }) = message
            {
                Some((*sender_index, *receiver_index, *activation_action))
            } else {
                None
            }
        })
        .collect()
}

fn extract_group_requests(delivered_messages: &[InFlightMessage]) -> Vec<&GroupRouteRequest> {
    delivered_messages
        .iter()
        .filter_map(|(.., message)| {
            if let RoutingMessage::GroupRequest(request) = message {
                Some(request)
            } else {
                None
            }
        })
        .collect()
}

#[test]
fn siblings_that_lose_leader_simultaneously_do_not_graft_onto_each_other() {
    let mut fixture = build_multicast_tree(3, &[(0, 1), (0, 2), (1, 2)], &[0, 1, 2]);
    fixture.disconnect_nodes(0, 1);
    fixture.disconnect_nodes(0, 2);
    fixture.set_group_membership(0, false);
    fixture.run_for(seconds(1), drop_nothing);
    assert!(fixture.has_single_tree(&[1, 2]));
}

/// The tree is the chain 0-1-2-3, led by node 0, with additional links 0-3 and 1-3.
#[test]
fn descendant_with_direct_link_to_leader_forms_no_cycle() {
    let mut fixture = build_multicast_tree(4, &[(0, 1), (1, 2), (2, 3)], &[0, 1, 2, 3]);
    fixture.connect_nodes(0, 3);
    fixture.connect_nodes(1, 3);
    fixture.run_for(seconds(200), drop_nothing);
    fixture.disconnect_nodes(0, 1);
    fixture.run_for(seconds(1), drop_nothing);
    assert!(fixture.has_single_tree(&[0, 1, 2, 3]) && fixture.get_group(0).unwrap().is_leader());
}

#[test]
fn tree_repair_through_child_reverses_parent_child_link() {
    let mut fixture =
        build_multicast_tree(5, &[(0, 1), (1, 2), (0, 3), (3, 4), (4, 2)], &[0, 1, 2]);
    assert_eq!(get_upstream_neighbour(&fixture, 2), Some(1));
    fixture.disconnect_nodes(0, 1);
    fixture.run_for(seconds(1), drop_nothing);
    assert!(fixture.has_single_tree(&[0, 1, 2]));
    assert_eq!(
        [1, 2].map(|node_index| get_upstream_neighbour(&fixture, node_index)),
        [Some(2), Some(4)]
    );
}

#[test]
fn tree_converges_after_loss_of_any_activation() {
    let run_scenario = |lost_mact_index: usize| {
        let mut fixture = build_multicast_tree(4, &[(0, 1), (1, 2), (1, 3)], &[0]);
        let mut mact_message_count = 0;
        let mut has_converged = true;
        for (node_index, is_member, member_indices) in [
            (2, true, &[0, 2][..]),
            (3, true, &[0, 2, 3]),
            (2, false, &[0, 3]),
            (0, false, &[3]),
        ] {
            fixture.set_group_membership(node_index, is_member);
            fixture.run_for(seconds(3), |(.., message)| {
                mact_message_count += usize::from(message.counter_label() == "mact");
                message.counter_label() == "mact" && mact_message_count == lost_mact_index
            });
            has_converged &= fixture.has_single_tree(member_indices);
        }
        (has_converged, mact_message_count)
    };
    let (_, activation_count) = run_scenario(0);
    assert!(activation_count > 10);
    (0..=activation_count).for_each(|lost_mact_index| {
        assert!(
            run_scenario(lost_mact_index).0,
            "with activation {lost_mact_index} lost"
        )
    });
}

#[test]
fn trees_with_equal_sequence_numbers_merge_after_loss_of_any_message() {
    for lost_message_index in 0..40 {
        let mut fixture =
            RoutingFixture::new(6, &[(0, 1), (2, 3), (4, 5)], RoutingSettings::default());
        let mut message_count = 0;
        (0..6)
            .step_by(2)
            .for_each(|leader_index| fixture.set_group_membership(leader_index, true));
        fixture.run_for(seconds(2), drop_nothing);
        assert!([2, 4].iter().all(|node_index| {
            fixture
                .get_group(*node_index)
                .unwrap()
                .current_epoch()
                .unwrap()
                .sequence_number
                == fixture
                    .get_group(0)
                    .unwrap()
                    .current_epoch()
                    .unwrap()
                    .sequence_number
        }));
        // Three new links connect the three trees simultaneously.
        [(1, 2), (3, 4), (5, 0)]
            .into_iter()
            .for_each(|(a, b)| fixture.connect_nodes(a, b));
        fixture.run_for(
            seconds(if lost_message_index == 0 { 1 } else { 10 }),
            |_| {
                message_count += 1;
                message_count == lost_message_index
            },
        );
        assert!(
            fixture.has_single_tree(&[0, 2, 4]),
            "with message {lost_message_index} lost"
        );
    }
}

#[test]
fn join_is_unicast_to_known_leader_without_delay() {
    let mut fixture = build_multicast_tree(4, &[(0, 1), (1, 2), (1, 3)], &[0]);
    fixture.set_group_membership(2, true);
    let delivered_messages = fixture.deliver_all(drop_nothing);
    assert!(fixture.has_single_tree(&[0, 2]));
    assert!(
        extract_group_requests(&delivered_messages).len() == 2
            && extract_group_requests(&delivered_messages)
                .iter()
                .all(|request| request.is_join && request.leader_node_id == Some(to_node_id(0)))
    );
}

#[test]
fn non_member_sender_gets_route_without_branch() {
    let mut fixture = build_multicast_tree(3, &[(0, 1), (1, 2)], &[0]);
    let mut next_hop_ids = Vec::new();
    fixture
        .with_router(2, |_, maodv, routing_context| {
            maodv.route_towards_tree(routing_context, TEST_GROUP, None, &mut next_hop_ids)
        })
        .unwrap();
    let delivered_messages = fixture.deliver_all(drop_nothing);
    fixture
        .with_router(2, |_, maodv, routing_context| {
            maodv.route_towards_tree(routing_context, TEST_GROUP, None, &mut next_hop_ids)
        })
        .unwrap();
    assert!(
        !extract_group_requests(&delivered_messages)[0].is_join
            && next_hop_ids == [to_node_id(1)]
            && fixture.has_single_tree(&[0])
    );
    assert_eq!(
        extract_activations(&delivered_messages),
        [(2, 1, ActivationAction::NonMemberSend)]
    );
}

#[test]
fn departing_leader_hands_over_through_non_member_routers() {
    let mut fixture = build_multicast_tree(4, &[(0, 1), (1, 2), (2, 3)], &[0, 3]);
    fixture.set_group_membership(0, false);
    let delivered_messages = fixture.run_for(seconds(1), drop_nothing);
    assert_eq!(
        extract_activations(&delivered_messages)
            .iter()
            .filter(|(.., activation_action)| matches!(
                activation_action,
                ActivationAction::BecomeLeader { .. }
            ))
            .count(),
        3
    );
    assert!(fixture.has_single_tree(&[3]));
}

#[test]
fn unresponsive_leader_times_out() {
    let mut fixture = build_multicast_tree(3, &[(0, 1), (1, 2)], &[0, 2]);
    fixture.run_for(seconds(1500), |(sender_index, receiver_index, _)| {
        *sender_index == 0 || *receiver_index == 0
    });
    assert!(fixture.get_group(2).unwrap().is_leader());
}

#[test]
fn child_rejoins_neighbour_that_dropped_its_branches() {
    let mut fixture = build_multicast_tree(2, &[(0, 1)], &[0, 1]);
    // Only node 0 observes the link going down and coming back up.
    fixture.with_router(0, |_, maodv, routing_context| {
        (
            maodv.handle_link_down(routing_context, to_node_id(1)),
            maodv.handle_link_up(routing_context, to_node_id(1)),
        )
    });
    assert_eq!(
        extract_activations(&fixture.deliver_all(drop_nothing))[0],
        (0, 1, ActivationAction::Reboot)
    );
    assert!(fixture.has_single_tree(&[0, 1]));
}

#[test]
fn group_hello_interval_backs_off_while_tree_is_stable() {
    let mut fixture = build_multicast_tree(2, &[(0, 1)], &[0]);
    fixture.run_for(seconds(600), drop_nothing);
    assert_eq!(fixture.run_for(seconds(900), drop_nothing).len(), 3);
}

#[test]
fn multicast_data_is_accepted_only_on_tree_links() {
    let mut fixture = build_multicast_tree(3, &[(0, 1), (0, 2), (1, 2)], &[0, 1, 2]);
    fixture.run_for(millis(1), drop_nothing);
    let acceptance_results = [0, 2].map(|sender_index| {
        fixture
            .with_router(1, |_, maodv, routing_context| {
                maodv.forward_on_tree(
                    routing_context,
                    TEST_GROUP,
                    to_node_id(sender_index),
                    &mut Vec::new(),
                )
            })
            .is_ok()
    });
    assert_eq!(acceptance_results, [true, false]);
}

#[test]
fn first_repair_flood_uses_last_leader_distance_plus_two_hops() {
    let ring_links: Vec<_> = (0..8)
        .map(|node_index| (node_index, (node_index + 1) % 8))
        .collect();
    let mut fixture = build_multicast_tree(8, &ring_links, &[0, 1, 2]);
    fixture.disconnect_nodes(1, 2);
    let delivered_messages = fixture.run_for(seconds(1), drop_nothing);
    let is_originated_request = |group_route_request: &&GroupRouteRequest| {
        group_route_request.common_fields.path_distance.hop_count == 0
            && !group_route_request.is_repair
    };
    let hop_limits = extract_group_requests(&delivered_messages)
        .into_iter()
        .filter(is_originated_request)
        .map(|group_route_request| group_route_request.common_fields.hop_limit);
    assert_eq!(hop_limits.collect::<Vec<_>>(), [4, 64]);
    assert!(fixture.has_single_tree(&[0, 1, 2]));
}

#[test]
fn full_group_table_evicts_idle_groups_and_keeps_active_tree() {
    let mut fixture = build_multicast_tree(2, &[(0, 1)], &[0, 1]);
    let mut next_hop_ids = Vec::new();
    for round_index in 0..2 * MAX_GROUPS / 64 {
        let group_addresses =
            (0..64).map(|last_octet| IpAddr::from([239, 9, round_index as u8, last_octet]));
        for is_group_member in [true, false] {
            for group in group_addresses.clone() {
                let result = fixture.with_router(0, |_, maodv, routing_context| {
                    maodv.set_membership(routing_context, group, is_group_member)
                });
                assert_eq!(result, Ok(()));
            }
            fixture.run_for(millis(500), drop_nothing);
        }
        let last_group_address = IpAddr::from([239, 9, round_index as u8, 63]);
        let result = fixture.with_router(1, |_, maodv, routing_context| {
            maodv.route_towards_tree(routing_context, last_group_address, None, &mut next_hop_ids)
        });
        assert_eq!(
            result,
            Ok(MulticastForwardingDecision::Send(
                GroupForwardingMode::TowardsLeader
            )),
            "round {round_index}"
        );
        assert!(fixture.routers[0].maodv.group_entries.len() <= MAX_GROUPS);
    }
    assert!(fixture.has_single_tree(&[0, 1]));
}
