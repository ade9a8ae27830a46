//! Tests against a malicious member, which has valid keys and links and sends arbitrary forged
//! messages.

use std::net::{IpAddr, Ipv4Addr};

use super::start_simulated_mesh;
use crate::crypto::envelope;
use crate::drop::DropReason;
use crate::link::Endpoint;
use crate::sim::{SimWorld, TrafficDestination, TrafficFlow};
use crate::time::{millis, seconds};
use crate::wire::bytes::WireWriter;
use crate::wire::frame::{FrameType, GroupForwardingMode, GroupHeader, PayloadKind};
use crate::wire::link_setup::Beacon;
use crate::wire::routing::{
    AdvertisedRoute, GroupHello, LeaderEpoch, QosClass, RouteDistance, RouteError, RouteReply,
    RouteTarget, RoutingMessage, SignedLeaderEpoch, SignedSeq,
};
use crate::wire::sync::RosterSyncMessage;

/// The chain a-b-c, with the malicious member d linked to a and b.
const LINKED_HOST_PAIRS: [(usize, usize); 4] = [(0, 1), (1, 2), (0, 3), (1, 3)];
const MALICIOUS_HOST_INDEX: usize = 3;
const TEST_GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 1, 2, 3));

impl SimWorld {
    fn inject_from_malicious_node(
        &mut self,
        victim_host_index: usize,
        payload_kind: PayloadKind,
        payload_bytes: &[u8],
    ) {
        let victim_id = self.hosts[victim_host_index].node_id();
        self.with_node(MALICIOUS_HOST_INDEX, |node, now| {
            node.send_arbitrary_payload(now, victim_id, payload_kind, payload_bytes)
        });
        self.run_for(millis(2));
    }

    fn inject_routing_message(
        &mut self,
        victim_host_index: usize,
        routing_message: &RoutingMessage,
    ) {
        let mut packet = vec![0];
        routing_message.write_to(
            self.get_running_node(MALICIOUS_HOST_INDEX)
                .roster()
                .ipv6_prefix,
            &mut packet,
        );
        self.inject_from_malicious_node(victim_host_index, PayloadKind::Routing, &packet);
    }
}

#[test]
fn member_cannot_spoof_source_or_forward_through_non_gateway() {
    let mut world = start_simulated_mesh(1, &LINKED_HOST_PAIRS);
    let spoofed_packet = world.hosts[2].build_udp_packet(world.hosts[0].ipv4().into(), &[0; 8]);
    world.inject_from_malicious_node(0, PayloadKind::Packet, &spoofed_packet);
    let group_header = GroupHeader {
        is_retransmitted: false,
        originator_id: world.hosts[MALICIOUS_HOST_INDEX].node_id(),
        packet_counter: 1,
        hop_limit: 9,
        forwarding_mode: GroupForwardingMode::Broadcast,
    };
    let broadcast_packet = world.hosts[2].build_udp_packet(Ipv4Addr::BROADCAST.into(), &[0; 8]);
    world.inject_from_malicious_node(
        0,
        PayloadKind::GroupPacket,
        &[&group_header.to_bytes()[..], &broadcast_packet].concat(),
    );
    world.inject_from_malicious_node(
        0,
        PayloadKind::Packet,
        &world.hosts[MALICIOUS_HOST_INDEX].build_udp_packet([192, 168, 1, 1].into(), &[0; 8]),
    );
    assert_eq!(
        [DropReason::SpoofedSource, DropReason::Misdelivered]
            .map(|reason| world.get_drop_count(0, reason)),
        [2, 1]
    );
    assert_eq!(
        world
            .get_running_node(0)
            .get_counter_totals()
            .received
            .packets,
        0
    );
}

#[test]
fn member_cannot_forge_sequence_number_or_break_third_party_route() {
    let mut world = start_simulated_mesh(1, &LINKED_HOST_PAIRS);
    let flow_index = world.start_voice_flow(0, 2, 3);
    world.run_for(seconds(1));
    let originator_id = world.hosts[0].node_id();
    let target_node_id = world.hosts[2].node_id();
    let get_newest_seq = |world: &SimWorld| {
        world.get_running_node(0).aodv().route_table.route_entries
            [&crate::aodv::table::RouteKey::best_effort(target_node_id)]
            .newest_seq
            .unwrap()
    };
    let genuine_seq = get_newest_seq(&world);
    let build_route_reply = |signed_seq| RouteReply {
        originator_node_id: originator_id,
        request_seq: None,
        hop_limit: 9,
        target_advert: AdvertisedRoute {
            signed_seq,
            route_distance: RouteDistance::default(),
        },
        requested_target: RouteTarget::Node(target_node_id),
        qos_class: QosClass::BEST_EFFORT,
        delay_slack_micros: u32::MAX,
        ack_requested: false,
        is_flooded: false,
        additional_adverts: Vec::new(),
        unknown_tlvs: Default::default(),
    };
    for victim_host_index in [0, 1] {
        world.inject_routing_message(
            victim_host_index,
            &RoutingMessage::Reply(build_route_reply(SignedSeq {
                sequence_number: u64::MAX,
                ..genuine_seq
            })),
        );
        // Send a genuine sequence number with a false distance.
        world.inject_routing_message(
            victim_host_index,
            &RoutingMessage::Reply(build_route_reply(genuine_seq)),
        );
        world.inject_routing_message(
            victim_host_index,
            &RoutingMessage::Error(RouteError {
                qos_class: QosClass::BEST_EFFORT,
                unreachable_destinations: vec![(target_node_id, None)],
            }),
        );
    }
    assert_eq!(
        (
            get_newest_seq(&world),
            world.find_next_hop(0, 2),
            world.find_next_hop(1, 2)
        ),
        (genuine_seq, Some(1), Some(2))
    );
    world.run_for(seconds(3));
    world.assert_delivered_exactly_once(flow_index);
}

#[test]
fn inflated_leader_term_cannot_block_group() {
    for leader_term_excess in [0, 1_000_000, u64::MAX / 2, u64::MAX] {
        let mut world = start_simulated_mesh(1, &LINKED_HOST_PAIRS);
        world.set_group_membership(0, TEST_GROUP, true);
        world.set_group_membership(2, TEST_GROUP, true);
        world.run_for(seconds(3));
        // Invariant checks are disabled, because the malicious node's own table does not match its
        // claims.
        world.checks_invariants = false;
        let wall_clock_micros = world
            .get_running_node(MALICIOUS_HOST_INDEX)
            .wall_clock(world.now)
            .as_micros() as u64;
        let leader_term = ((1 << 32) + wall_clock_micros).saturating_add(leader_term_excess);
        let signed_epoch = world.with_node(MALICIOUS_HOST_INDEX, |node, now| {
            node.sign_arbitrary_epoch(now, TEST_GROUP, leader_term).0
        });
        let group_hello = GroupHello {
            group: TEST_GROUP,
            signed_epoch: signed_epoch.unwrap(),
            distance_to_leader: Some(RouteDistance::default()),
            interval_seconds: 300,
            is_new_leader: true,
            is_refresh: false,
            is_branch_missing_at_sender: true,
            unknown_tlvs: Default::default(),
        };
        world.inject_routing_message(1, &RoutingMessage::GroupHello(group_hello));
        let accepted_epoch = world.get_running_node(1).maodv().group_entries[&TEST_GROUP]
            .highest_leader_epoch
            .unwrap();
        assert_eq!(
            accepted_epoch.leader_epoch.leader_term == leader_term,
            leader_term_excess == 0
        );
        world.stop_node(MALICIOUS_HOST_INDEX, false);
        world.run_for(seconds(15));
        let flow_index = world.start_flow(TrafficFlow::new_voice_call(
            0,
            TrafficDestination::Group(TEST_GROUP),
            seconds(2),
        ));
        world.run_for(seconds(3));
        world.assert_delivered_exactly_once(flow_index);
        world.check_multicast_trees(TEST_GROUP).unwrap();
    }
}

#[test]
fn member_cannot_forge_leader_epoch_or_roster_record() {
    let mut world = start_simulated_mesh(1, &LINKED_HOST_PAIRS);
    world.set_group_membership(2, TEST_GROUP, true);
    world.run_for(seconds(2));
    let get_highest_leader_epoch = |world: &SimWorld| {
        world.get_running_node(0).maodv().group_entries[&TEST_GROUP]
            .highest_leader_epoch
            .unwrap()
    };
    let genuine_epoch = get_highest_leader_epoch(&world);
    let roster_digest = world.get_running_node(0).roster().digest();
    for forged_leader_epoch in [
        LeaderEpoch {
            sequence_number: u64::MAX,
            ..genuine_epoch.leader_epoch
        },
        LeaderEpoch {
            leader_term: 99,
            ..genuine_epoch.leader_epoch
        },
    ] {
        let signed_epoch = SignedLeaderEpoch {
            leader_epoch: forged_leader_epoch,
            ..genuine_epoch
        };
        let group_hello = GroupHello {
            group: TEST_GROUP,
            signed_epoch,
            distance_to_leader: Some(RouteDistance::default()),
            interval_seconds: 9,
            is_new_leader: true,
            is_refresh: false,
            is_branch_missing_at_sender: true,
            unknown_tlvs: Default::default(),
        };
        world.inject_routing_message(0, &RoutingMessage::GroupHello(group_hello));
    }
    let malicious_membership = world
        .get_running_node(MALICIOUS_HOST_INDEX)
        .membership()
        .clone();
    let claimed_signer_ids = [
        malicious_membership.local_identity.node_id,
        world.hosts[0].node_id(),
        crate::roster::record::ROOT_SIGNER_ID,
    ];
    let revocation_body = crate::roster::record::RecordBody::Revocation(world.hosts[2].node_id());
    let forged_records = claimed_signer_ids
        .map(|signer_id| {
            crate::roster::record::RosterRecord::sign_unstamped(
                &revocation_body,
                signer_id,
                &malicious_membership.local_identity.signing_key,
                &malicious_membership.roster.root_public_key,
            )
        })
        .into();
    world.inject_from_malicious_node(
        0,
        PayloadKind::RosterSync,
        &RosterSyncMessage::Records {
            is_newly_issued: true,
            encoded_records: forged_records,
        }
        .to_bytes(),
    );
    assert_eq!(
        (
            get_highest_leader_epoch(&world),
            world.get_running_node(0).roster().digest()
        ),
        (genuine_epoch, roster_digest)
    );
}

#[test]
fn member_cannot_overflow_tables_or_starve_other_members() {
    let mut world = start_simulated_mesh(1, &LINKED_HOST_PAIRS);
    world.checks_invariants = false;
    let flow_index = world.start_voice_flow(0, 2, 20);
    for group_number in 0..3000_u16 {
        let [high_byte, low_byte] = group_number.to_be_bytes();
        let group_address = IpAddr::from([239, 9, high_byte, low_byte]);
        let (signed_epoch, signed_seq) = world
            .with_node(MALICIOUS_HOST_INDEX, |node, now| {
                node.sign_arbitrary_epoch(now, group_address, 1)
            })
            .unwrap();
        let group_hello = GroupHello {
            group: group_address,
            signed_epoch,
            distance_to_leader: Some(RouteDistance::default()),
            interval_seconds: 300,
            is_new_leader: false,
            is_refresh: false,
            is_branch_missing_at_sender: true,
            unknown_tlvs: Default::default(),
        };
        world.inject_routing_message(1, &RoutingMessage::GroupHello(group_hello));
        let target_advert = AdvertisedRoute {
            signed_seq,
            route_distance: RouteDistance::default(),
        };
        let originator_id = world.hosts[1].node_id();
        let requested_route_target = RouteTarget::Node(signed_seq.node_id);
        let qos_class = QosClass(0x8000 | (group_number % 1000) | (group_number / 1000) << 10);
        let route_reply = RouteReply {
            originator_node_id: originator_id,
            request_seq: None,
            hop_limit: 9,
            target_advert,
            requested_target: requested_route_target,
            qos_class,
            delay_slack_micros: 0,
            ack_requested: false,
            is_flooded: false,
            additional_adverts: Vec::new(),
            unknown_tlvs: Default::default(),
        };
        world.inject_routing_message(1, &RoutingMessage::Reply(route_reply));
    }
    assert_eq!(
        (
            world.get_running_node(1).maodv().group_entries.len(),
            world
                .get_running_node(1)
                .aodv()
                .route_table
                .route_entries
                .len()
        ),
        (256, 1024 + 3)
    );
    world.set_group_membership(2, TEST_GROUP, true);
    world.run_for(seconds(2));
    let multicast_flow_index = world.start_flow(TrafficFlow::new_voice_call(
        0,
        TrafficDestination::Group(TEST_GROUP),
        seconds(1),
    ));
    world.run_for(seconds(8));
    world.assert_delivered_exactly_once(flow_index);
    world.assert_delivered_exactly_once(multicast_flow_index);
}

#[test]
fn cookies_admit_member_during_spoofed_handshake_flood() {
    let mut world = start_simulated_mesh(1, &LINKED_HOST_PAIRS);
    world
        .with_node(0, |node, now| {
            node.revoke_member(now, &"d".parse().unwrap(), false)
        })
        .unwrap()
        .unwrap();
    world.captured_datagrams = Some(Vec::new());
    world.start_node(MALICIOUS_HOST_INDEX);
    world.run_for(seconds(2));
    let victim_address = crate::sim::network::get_sim_host_address(3, 1);
    let (_, initiation_datagram) = world
        .captured_datagrams
        .take()
        .unwrap()
        .into_iter()
        .find(|(sender_host_index, datagram)| {
            *sender_host_index == MALICIOUS_HOST_INDEX
                && datagram.bytes[0] == 0x11
                && datagram.destination_address.ip() == victim_address
        })
        .unwrap();
    world.captured_datagrams = Some(Vec::new());
    for datagram_number in 0..4000_u16 {
        let spoofed_address = ([203, 0, 113, datagram_number as u8], 1024 + datagram_number).into();
        world.with_node(1, |node, now| {
            node.handle_datagram(
                now,
                Endpoint::new_udp(spoofed_address, None),
                &mut initiation_datagram.bytes.clone(),
            )
        });
        if datagram_number == 2000 {
            world.hosts[2].config.beacons = false;
            world.start_node(2);
        }
        world.run_for(millis(1) / 2);
    }
    assert!(world.get_drop_count(1, DropReason::RateLimited) > 3500);
    assert!(
        world
            .captured_datagrams
            .take()
            .unwrap()
            .iter()
            .any(|(_, datagram)| datagram.bytes[0] == 0x19),
        "expected a cookie challenge"
    );
    assert_eq!(world.get_running_node(2).link_layer().neighbours().len(), 1);
}

#[test]
fn mutated_member_messages_do_not_panic_node() {
    use rand::{Rng, RngExt};
    let mut rng = <crate::crypto::SecureRng as rand::SeedableRng>::seed_from_u64(1);
    let seed_inputs = crate::fuzzing::build_seed_inputs();
    let mut step_count = 0;
    for _ in 0..60 {
        let mut fuzz_input = Vec::new();
        for _ in 0..40 {
            let mut seed_input = seed_inputs[rng.random_range(0..seed_inputs.len())].clone();
            let byte_offset = rng.random_range(1..seed_input.len());
            rng.fill_bytes(&mut seed_input[byte_offset..=byte_offset]);
            crate::fuzzing::fuzz_wire_parsers(&seed_input);
            fuzz_input.extend(seed_input);
        }
        step_count += crate::fuzzing::fuzz_node(&fuzz_input);
    }
    assert!(
        step_count > 600,
        "only {step_count} steps were fed to a node"
    );
}

#[test]
fn mutated_control_requests_and_files_do_not_panic_node() {
    use rand::RngExt;
    let mut rng = <crate::crypto::SecureRng as rand::SeedableRng>::seed_from_u64(1);
    let mut handled_count = 0;
    for seed_input in crate::fuzzing::requests::build_seed_inputs() {
        assert_eq!(
            crate::fuzzing::requests::fuzz_control_requests(&seed_input),
            1,
            "{}",
            String::from_utf8_lossy(&seed_input)
        );
        for _ in 0..8 {
            let mut mutated_seed_input = seed_input.clone();
            mutated_seed_input[rng.random_range(0..seed_input.len())] =
                b"09a.[{\"-"[rng.random_range(0..8)];
            handled_count += crate::fuzzing::requests::fuzz_control_requests(&mutated_seed_input);
        }
    }
    assert!(
        handled_count > 10,
        "only {handled_count} mutated requests were parsed"
    );
    crate::fuzzing::files::build_seed_inputs()
        .iter()
        .for_each(|seed_input| crate::fuzzing::files::fuzz_file_parsers(seed_input));
}

#[test]
fn handshakes_from_forged_beacon_epochs_are_rate_limited() {
    let mut world = start_simulated_mesh(1, &LINKED_HOST_PAIRS);
    let beacon_key = crate::crypto::derive_secret(
        "beacon key",
        &[&*world.hosts[MALICIOUS_HOST_INDEX]
            .persisted_state
            .membership
            .initial_mesh_key],
    );
    let flow_index = world.start_voice_flow(0, 1, 10);
    let forger_address = crate::sim::network::get_sim_host_address(3, MALICIOUS_HOST_INDEX);
    world.captured_datagrams = Some(Vec::new());
    for forged_process_epoch in 0..10_000 {
        let beacon = Beacon {
            sender_id: world.hosts[0].node_id(),
            sender_process_epoch: forged_process_epoch,
            beacon_counter: 1,
            is_solicitation: true,
            interval_seconds: 1,
            roster_digest: 0,
            anchor_node_ids: Vec::new(),
        };
        let forged_source_address = (forger_address, 9).into();
        let mut encoded_source = Vec::new();
        encoded_source.put_socket_address(forged_source_address);
        let mut datagram = envelope::encrypt_envelope(
            FrameType::Beacon,
            &*beacon_key,
            &encoded_source,
            &beacon.to_bytes(),
            &mut world.rng,
        );
        world.with_node(1, |node, now| {
            node.handle_datagram(
                now,
                Endpoint::new_udp(forged_source_address, None),
                &mut datagram,
            )
        });
        world.run_for(millis(1));
    }
    world.run_for(seconds(1));
    let mut initiation_datagrams = world.captured_datagrams.take().unwrap();
    initiation_datagrams.retain(|(sender_host_index, datagram)| {
        *sender_host_index == 1 && datagram.bytes[0] == FrameType::HandshakeInitiation as u8
    });
    assert!(
        (1..=3 + 10).contains(&initiation_datagrams.len()),
        "{} handshakes in 10 s",
        initiation_datagrams.len()
    );
    world.assert_delivered_exactly_once(flow_index);
}

#[test]
fn member_cannot_send_icmp_error_about_third_party_flow() {
    let mut world = start_simulated_mesh(1, &LINKED_HOST_PAIRS);
    let build_icmp_error = |world: &SimWorld, destination_host_index: usize| {
        let packet = world.hosts[0]
            .build_udp_packet(world.hosts[destination_host_index].ipv4().into(), &[0; 8]);
        let mut icmp_error_packet = crate::ip::icmp::build_host_unreachable(&packet).unwrap();
        icmp_error_packet[12..16]
            .copy_from_slice(&world.hosts[MALICIOUS_HOST_INDEX].ipv4().octets());
        icmp_error_packet
    };
    assert!(world.can_reach(0, 1));
    for (destination, expected_error_count) in [(1, 0), (MALICIOUS_HOST_INDEX, 1)] {
        world.inject_from_malicious_node(
            0,
            PayloadKind::Packet,
            &build_icmp_error(&world, destination),
        );
        assert_eq!(world.hosts[0].icmp_error_count, expected_error_count);
    }
}
