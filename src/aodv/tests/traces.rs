//! Message traces that reproduce each defect of the AODV drafts, followed by tests of the drafts'
//! optional features.

use super::fixture::{InFlightMessage, RoutingFixture, to_node_id};
use crate::aodv::context::{OutgoingRoutingMessage, RoutingSendMode};
use crate::aodv::queue::RoutingMessageQueue;
use crate::aodv::table::RouteKey;
use crate::aodv::{RouteLookup, RoutingSettings};
use crate::crypto::SecureRng;
use crate::time::{Instant, millis, seconds};
use crate::wire::MeshPrefix;
use crate::wire::routing::{
    AdvertisedRoute, QosClass, RouteDistance, RouteError, RouteRequest, RoutingMessage,
    parse_routing_packet,
};

fn create_chain_topology(node_count: usize, routing_settings: RoutingSettings) -> RoutingFixture {
    RoutingFixture::new(
        node_count,
        &(1..node_count)
            .map(|node_index| (node_index - 1, node_index))
            .collect::<Vec<_>>(),
        routing_settings,
    )
}

fn discover_route(
    fixture: &mut RoutingFixture,
    source_node_index: usize,
    destination_index: usize,
) -> Vec<InFlightMessage> {
    fixture.request_route(source_node_index, destination_index);
    fixture.run_for(millis(500), |_| false)
}

fn filter_route_requests_from(
    sent_messages: &[InFlightMessage],
    sender_index: usize,
) -> Vec<RouteRequest> {
    let sent_route_requests = sent_messages
        .iter()
        .filter_map(|sent_message| match sent_message {
            (sender, _, RoutingMessage::Request(request)) if *sender == sender_index => {
                Some(request.clone())
            }
            _ => None,
        });
    sent_route_requests.collect()
}

fn count_messages(sent_messages: &[InFlightMessage], message_type_label: &str) -> usize {
    sent_messages
        .iter()
        .filter(|(.., message)| message.counter_label() == message_type_label)
        .count()
}

fn get_route_distance(
    fixture: &RoutingFixture,
    node_index: usize,
    destination_index: usize,
) -> RouteDistance {
    fixture.routers[node_index].aodv.route_table.route_entries
        [&RouteKey::best_effort(to_node_id(destination_index))]
        .route
        .unwrap()
        .route_distance
}

/// Regression test for a defect in AODVv2 section 5.6. In the chain D-A-B, the link A-D breaks, and
/// then B's rebroadcast of D's route request reaches A.
#[test]
fn rebroadcast_request_does_not_create_looping_route() {
    for (draft_loop_free, expected_next_hop) in [(false, None), (true, Some(2))] {
        let mut fixture = RoutingFixture::new(
            5,
            &[(0, 1), (1, 2), (2, 3)],
            RoutingSettings {
                draft_loop_free,
                ..RoutingSettings::default()
            },
        );
        fixture.request_route(0, 4);
        let rebroadcast_request =
            filter_route_requests_from(&fixture.deliver_all(|_| false), 2).remove(0);
        fixture.disconnect_nodes(0, 1);
        fixture.inject_message((2, 1, RoutingMessage::Request(rebroadcast_request)));
        assert_eq!(
            (fixture.get_next_hop(1, 0), fixture.get_next_hop(2, 0)),
            (expected_next_hop, Some(1))
        );
    }
}

/// Regression test for a defect in AODVv2 section 7.5.2: a forwarded route reply must carry the
/// relay's own metric.
#[test]
fn forwarded_reply_carries_relay_metric() {
    let mut fixture = create_chain_topology(4, RoutingSettings::default());
    discover_route(&mut fixture, 0, 3);
    assert_eq!(
        [0, 1].map(|node_index| get_route_distance(&fixture, node_index, 3)),
        [
            RouteDistance {
                route_metric: 3000,
                hop_count: 3,
                penalty: 0
            },
            RouteDistance {
                route_metric: 2000,
                hop_count: 2,
                penalty: 0
            }
        ]
    );
}

/// Regression test for a defect in AODV section 9.2: route requests for different targets must not
/// be suppressed as duplicates.
#[test]
fn requests_for_different_targets_are_not_duplicates() {
    let mut fixture = create_chain_topology(4, RoutingSettings::default());
    fixture.request_route(0, 2);
    fixture.request_route(0, 3);
    fixture.deliver_all(|_| false);
    assert_eq!(
        [2, 3].map(|to_node| fixture.get_next_hop(0, to_node)),
        [Some(1); 2]
    );
}

/// Regression test for a defect in AODV section 9.5: a relay must forward a route reply even if the
/// reply does not update its route table.
#[test]
fn reply_is_forwarded_without_updating_relay_route() {
    let mut fixture = RoutingFixture::new(
        5,
        &[(0, 1), (1, 2), (2, 3), (4, 1)],
        RoutingSettings::default(),
    );
    discover_route(&mut fixture, 0, 3);
    fixture.request_route(4, 3);
    let mut delayed_replies = fixture.deliver_all(|(from_node, to_node, message)| {
        (*from_node, *to_node) == (2, 1) && message.counter_label() == "rrep"
    });
    delayed_replies.retain(|(from_node, to_node, message)| {
        (*from_node, *to_node) == (2, 1) && message.counter_label() == "rrep"
    });
    // The relay learns a newer route before the delayed route reply arrives, so that reply does not
    // update the relay's route table.
    fixture.disconnect_nodes(0, 1);
    fixture.connect_nodes(0, 1);
    discover_route(&mut fixture, 0, 3);
    fixture.routers[4]
        .aodv
        .route_table
        .get_or_create_entry(RouteKey::best_effort(to_node_id(3)))
        .route = None;
    fixture.inject_message(delayed_replies.remove(0));
    fixture.deliver_all(|_| false);
    assert_eq!(fixture.get_next_hop(4, 3), Some(1));
}

/// Regression test for defects in AODV sections 9.8 and 9.9: a data packet with no route must
/// trigger a route error, which must not change the destination's sequence number.
#[test]
fn unroutable_data_triggers_route_error_without_changing_seq() {
    let mut fixture = create_chain_topology(
        4,
        RoutingSettings {
            local_repair: false,
            ..RoutingSettings::default()
        },
    );
    discover_route(&mut fixture, 0, 3);
    let get_newest_seq = |fixture: &RoutingFixture| {
        fixture.routers[0].aodv.route_table.route_entries[&RouteKey::best_effort(to_node_id(3))]
            .newest_seq
    };
    let seq_before_break = get_newest_seq(&fixture);
    // No data has been forwarded, so no precursor is recorded and the link failure is not reported.
    fixture.disconnect_nodes(2, 3);
    assert_eq!(count_messages(&fixture.deliver_all(|_| false), "rerr"), 0);
    assert_eq!(fixture.trace_path(0, 3), [0, 1, 2]);
    assert_eq!(count_messages(&fixture.deliver_all(|_| false), "rerr"), 2);
    assert_eq!(
        (fixture.get_next_hop(0, 3), get_newest_seq(&fixture)),
        (None, seq_before_break)
    );
}

#[test]
fn overflowing_metric_is_rejected() {
    let mut fixture = RoutingFixture::new(5, &[(0, 1), (1, 2)], RoutingSettings::default());
    fixture.request_route(0, 4);
    let mut route_request =
        filter_route_requests_from(&fixture.deliver_all(|(from_node, ..)| *from_node == 1), 1)
            .remove(0);
    route_request.route_adverts = vec![AdvertisedRoute {
        route_distance: RouteDistance {
            route_metric: u32::MAX - 5,
            hop_count: 1,
            penalty: 0,
        },
        ..route_request.route_adverts[0]
    }];
    fixture.inject_message((1, 2, RoutingMessage::Request(route_request)));
    assert_eq!(fixture.get_next_hop(2, 0), None);
}

#[test]
fn route_discovery_uses_expanding_ring_search_backoff_and_hold_down() {
    let mut fixture = RoutingFixture::new(3, &[(0, 1)], RoutingSettings::default());
    fixture.request_route(0, 2);
    let mut sent_requests = Vec::new();
    while fixture.request_route(0, 2) == RouteLookup::Discovering {
        sent_requests.extend(
            filter_route_requests_from(&fixture.deliver_all(|_| false), 0)
                .iter()
                .map(|route_request| {
                    (
                        route_request.common_fields.hop_limit,
                        fixture.routers[0].now,
                    )
                }),
        );
        fixture.fire_next_timer(0);
    }
    assert_eq!(
        sent_requests
            .iter()
            .map(|(hop_limit, _)| *hop_limit)
            .collect::<Vec<_>>(),
        [4, 64, 64, 64]
    );
    assert_eq!(
        sent_requests[3].1.duration_since(sent_requests[2].1),
        sent_requests[2].1.duration_since(sent_requests[1].1) * 2
    );
    assert_eq!(
        count_messages(&fixture.run_for(millis(900), |_| false), "rreq"),
        0
    );
    assert_eq!(fixture.request_route(0, 2), RouteLookup::Unreachable);
    // The last request is still cached, and is forwarded over a link that comes up later.
    fixture.connect_nodes(1, 2);
    fixture.deliver_all(|_| false);
    assert_eq!(fixture.trace_path(0, 2), [0, 1, 2]);
}

#[test]
fn idle_route_expires_and_rediscovery_hop_limit_starts_from_last_hop_count() {
    let mut fixture = create_chain_topology(7, RoutingSettings::default());
    discover_route(&mut fixture, 0, 6);
    fixture.run_for(seconds(190), |_| false);
    assert_eq!(fixture.trace_path(0, 6).len(), 7);
    fixture.run_for(seconds(206), |_| false);
    assert_eq!(
        filter_route_requests_from(&discover_route(&mut fixture, 0, 6), 0)[0]
            .common_fields
            .hop_limit,
        8
    );
}

#[test]
fn intermediate_reply_also_installs_reverse_route_at_target() {
    for allows_intermediate_replies in [true, false] {
        let mut fixture = RoutingFixture::new(
            5,
            &[(0, 1), (1, 2), (2, 3), (4, 1)],
            RoutingSettings {
                intermediate_replies: allows_intermediate_replies,
                ..RoutingSettings::default()
            },
        );
        discover_route(&mut fixture, 0, 3);
        fixture.trace_path(0, 3);
        let sent_messages = discover_route(&mut fixture, 4, 3);
        assert_eq!(
            filter_route_requests_from(&sent_messages, 1).is_empty(),
            allows_intermediate_replies
        );
        assert_eq!(
            (fixture.trace_path(4, 3), fixture.trace_path(3, 4)),
            (vec![4, 1, 2, 3], vec![3, 2, 1, 4])
        );
    }
}

#[test]
fn only_target_replies_to_destination_only_request() {
    let mut fixture = RoutingFixture::new(
        5,
        &[(0, 1), (1, 2), (2, 3), (4, 1)],
        RoutingSettings::default(),
    );
    discover_route(&mut fixture, 0, 3);
    fixture.trace_path(0, 3);
    fixture.request_route(4, 3);
    let sent_messages = fixture.run_for(millis(500), |(.., message)| matches!(message, RoutingMessage::Request(request) if !request.common_fields.destination_only));
    assert!(
        sent_messages
            .iter()
            .any(|(from_node, _, message)| *from_node == 3 && message.counter_label() == "rrep")
    );
}

#[test]
fn route_error_lists_multiple_destinations_and_goes_only_to_precursors() {
    for (use_precursors, expected_recipients) in [(true, vec![0]), (false, vec![0, 5])] {
        let mut fixture = RoutingFixture::new(
            6,
            &[(0, 1), (1, 2), (2, 3), (2, 4), (1, 5)],
            RoutingSettings {
                precursors: use_precursors,
                local_repair: false,
                ..RoutingSettings::default()
            },
        );
        for destination_index in [3, 4] {
            discover_route(&mut fixture, 0, destination_index);
            fixture.trace_path(0, destination_index);
        }
        fixture.disconnect_nodes(1, 2);
        let route_error_deliveries: Vec<_> = fixture
            .deliver_all(|_| false)
            .into_iter()
            .filter_map(|(_, to_node, message)| {
                if let RoutingMessage::Error(route_error) = message {
                    Some((to_node, route_error.unreachable_destinations.len()))
                } else {
                    None
                }
            })
            .collect();
        assert_eq!(
            route_error_deliveries,
            expected_recipients
                .into_iter()
                .map(|to_node| (to_node, 2))
                .collect::<Vec<_>>()
        );
    }
}

#[test]
fn only_next_hop_can_withdraw_route() {
    let mut fixture = RoutingFixture::new(4, &[(0, 1), (1, 2), (0, 3)], RoutingSettings::default());
    discover_route(&mut fixture, 0, 2);
    for (from_node, expected_next_hop) in [(3, Some(1)), (1, None)] {
        fixture.inject_message((
            from_node,
            0,
            RoutingMessage::Error(RouteError {
                qos_class: QosClass::BEST_EFFORT,
                unreachable_destinations: vec![(to_node_id(2), None)],
            }),
        ));
        assert_eq!(fixture.get_next_hop(0, 2), expected_next_hop);
    }
}

#[test]
fn local_repair_sends_no_route_error_to_source() {
    let mut fixture = create_chain_topology(9, RoutingSettings::default());
    discover_route(&mut fixture, 0, 7);
    fixture.trace_path(0, 7);
    fixture.disconnect_nodes(7, 8);
    fixture.connect_nodes(1, 8);
    fixture.connect_nodes(8, 3);
    fixture.disconnect_nodes(1, 2);
    let sent_messages = fixture.deliver_all(|_| false);
    assert!(
        count_messages(&sent_messages, "rerr") == 0
            && filter_route_requests_from(&sent_messages, 4).is_empty()
    );
    assert_eq!(fixture.trace_path(0, 7), [0, 1, 8, 3, 4, 5, 6, 7]);
}

#[test]
fn neighbour_that_does_not_acknowledge_reply_is_blacklisted() {
    for (reply_ack, expected_next_hop) in [(true, Some(1)), (false, None)] {
        let mut fixture = RoutingFixture::new(
            5,
            &[(0, 3), (3, 4), (0, 1), (1, 2), (2, 4)],
            RoutingSettings {
                reply_ack,
                expanding_ring: false,
                ..RoutingSettings::default()
            },
        );
        // The longer path is slower and has no better metric, so the route request that takes it
        // gets a reply only because the target blacklists its neighbour on the shorter path.
        fixture.request_route(0, 4);
        fixture.run_for(seconds(2), |(from_node, to_node, _)| {
            (*from_node, *to_node) == (4, 3)
        });
        assert_eq!(fixture.get_next_hop(0, 4), expected_next_hop);
    }
}

#[test]
fn path_accumulation_installs_routes_to_intermediate_nodes() {
    for (added_information, expected_next_hop) in [(true, Some(3)), (false, None)] {
        let mut fixture = create_chain_topology(
            5,
            RoutingSettings {
                added_information,
                ..RoutingSettings::default()
            },
        );
        discover_route(&mut fixture, 0, 4);
        assert_eq!(fixture.get_next_hop(4, 2), expected_next_hop);
    }
}

#[test]
fn multicast_reply_installs_routes_at_off_path_nodes() {
    for (multicast_replies, expected_next_hop) in [(true, Some(1)), (false, None)] {
        let mut fixture = RoutingFixture::new(
            5,
            &[(0, 1), (1, 2), (2, 3), (4, 1)],
            RoutingSettings {
                multicast_replies,
                ..RoutingSettings::default()
            },
        );
        discover_route(&mut fixture, 0, 3);
        assert_eq!(
            (fixture.get_next_hop(0, 3), fixture.get_next_hop(4, 3)),
            (Some(1), expected_next_hop)
        );
    }
}

#[test]
fn queue_rate_limits_by_priority_and_coalesces_jittered_floods() {
    let mut fixture = create_chain_topology(3, RoutingSettings::default());
    let sent_messages = discover_route(&mut fixture, 0, 2);
    let find_message = |message_type_label| {
        sent_messages
            .iter()
            .map(|(.., routing_message)| routing_message.clone())
            .find(|routing_message| routing_message.counter_label() == message_type_label)
    };
    let route_error = RoutingMessage::Error(RouteError {
        qos_class: QosClass::BEST_EFFORT,
        unreachable_destinations: vec![(to_node_id(2), None)],
    });
    let routing_settings = RoutingSettings {
        control_rate: 8.try_into().unwrap(),
        ..RoutingSettings::default()
    };
    let mesh_prefix = MeshPrefix(0xfd << 56);
    let mut routing_message_queue = RoutingMessageQueue::default();
    let rng = &mut <SecureRng as rand::SeedableRng>::seed_from_u64(1);
    let routing_send_mode = RoutingSendMode::Flood {
        max_jitter: millis(10),
        is_reliable: false,
    };
    let accepted_message_counts = [
        find_message("rreq").unwrap(),
        find_message("rrep").unwrap(),
        route_error,
    ]
    .map(|routing_message| {
        let outgoing_routing_message = OutgoingRoutingMessage {
            recipient_ids: vec![to_node_id(1)],
            message: routing_message,
            send_mode: routing_send_mode,
        };
        (0..9)
            .filter(|_| {
                routing_message_queue.enqueue_message(
                    Instant::ZERO,
                    outgoing_routing_message.clone(),
                    &routing_settings,
                    mesh_prefix,
                    rng,
                )
            })
            .count()
    });
    assert_eq!(accepted_message_counts, [4, 2, 2]);
    assert_eq!(
        routing_message_queue
            .take_due_packets(Instant::ZERO)
            .count(),
        0
    );
    let messages_per_packet: Vec<usize> = routing_message_queue
        .take_due_packets(Instant::ZERO + millis(10))
        .map(|packet| {
            parse_routing_packet(mesh_prefix, &packet.packet_bytes)
                .unwrap()
                .len()
        })
        .collect();
    assert!(
        messages_per_packet.len() == 2 && messages_per_packet.iter().sum::<usize>() == 8,
        "{messages_per_packet:?}"
    );
}

#[test]
fn user_requested_discovery_bypasses_retry_backoff() {
    let mut fixture = create_chain_topology(2, RoutingSettings::default());
    let route_target = crate::wire::routing::RouteTarget::Node(to_node_id(9));
    let restart_discovery = |fixture: &mut RoutingFixture| {
        fixture.with_router(0, |aodv, _, routing_context| {
            aodv.force_discovery(routing_context, route_target)
        });
        filter_route_requests_from(&fixture.deliver_all(|_| false), 0).len()
    };
    assert_eq!(
        [
            restart_discovery(&mut fixture),
            restart_discovery(&mut fixture)
        ],
        [1, 0]
    );
    fixture.run_for(seconds(1), |_| false);
    assert_eq!(restart_discovery(&mut fixture), 1);
}
