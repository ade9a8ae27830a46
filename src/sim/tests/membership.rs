//! Tests of enrolment and roster changes on running nodes.

mod admins;
mod late_revocations;
mod pairing_codes;
mod published_invites;

use rand::SeedableRng;

use super::{start_and_converge, start_simulated_mesh};
use crate::crypto::SecureRng;
use crate::drop::DropReason;
use crate::link::Endpoint;
use crate::roster::enrol::{JoinRefusal, Joiner};
use crate::roster::invite::{InviteOptions, InvitePrivileges};
use crate::roster::membership::LocalMembership;
use crate::roster::policy_state::LocalPolicyState;
use crate::roster::record::{ROOT_SIGNER_ID, RecordBody, RosterRecord};
use crate::roster::subnet::SubnetPrefix;
use crate::roster::token::InviteToken;
use crate::sim::host::SimHost;
use crate::sim::{NatConfig, SegmentConfig, SimWorld, TrafficDestination, TrafficFlow};
use crate::time::{Duration, millis, seconds};
use crate::wire::frame::PayloadKind;
use crate::wire::sync::RosterSyncMessage;

fn create_invite(world: &mut SimWorld, is_admin: bool) -> InviteToken {
    let invite_privileges = InvitePrivileges {
        admin: is_admin,
        ..InvitePrivileges::default()
    };
    let invite_options = InviteOptions {
        uses: 1,
        expires: u64::MAX,
        privileges: invite_privileges,
    };
    world
        .with_node(0, |node, now| node.create_invite(now, invite_options, &[]))
        .unwrap()
        .unwrap()
}

/// Sends `datagram` to the founder from 203.0.113.`source_octet`, and returns the responses.
fn send_join_request(world: &mut SimWorld, source_octet: u8, datagram: &[u8]) -> Vec<Vec<u8>> {
    let source_endpoint = Endpoint::new_udp(([203, 0, 113, source_octet], 1024).into(), None);
    let mut response_datagrams = Vec::new();
    world.with_node(0, |node, now| {
        node.handle_datagram(now, source_endpoint, &mut datagram.to_vec());
        node.datagram_outbox().drain_batches(|datagram_batch| {
            response_datagrams.extend(
                (datagram_batch.destination == source_endpoint)
                    .then(|| datagram_batch.bytes.to_vec()),
            )
        });
    });
    response_datagrams
}

#[test]
fn replayed_join_requests_and_used_invite_do_not_block_new_joiner() {
    let mut world = start_simulated_mesh(1, &[(0, 1)]);
    let rng = &mut SecureRng::seed_from_u64(1);
    let mut earlier_joiner =
        Joiner::new(create_invite(&mut world, false), "cy".parse().unwrap(), rng);
    let recorded_request = earlier_joiner.create_join_request(rng);
    for forged_octet in 0..200 {
        send_join_request(&mut world, forged_octet, &recorded_request);
        send_join_request(&mut world, 200, &earlier_joiner.create_join_request(rng));
    }
    // The first eight copies of the recorded join request get a response, and the rest are dropped
    // as replays.
    assert_eq!(world.get_drop_count(0, DropReason::Replay), 192);
    let mut joiner = Joiner::new(
        create_invite(&mut world, false),
        "dee".parse().unwrap(),
        rng,
    );
    let response_datagrams = send_join_request(&mut world, 201, &joiner.create_join_request(rng));
    assert!(
        joiner
            .handle_join_response(&response_datagrams[0])
            .unwrap()
            .is_ok()
    );
}

#[test]
fn policy_remains_enforced_after_signer_revocation_until_replaced() {
    let mut world = start_simulated_mesh(1, &[(0, 1)]);
    let rng = &mut SecureRng::seed_from_u64(1);
    let mut joiner = Joiner::new(create_invite(&mut world, true), "cy".parse().unwrap(), rng);
    let response_datagrams = send_join_request(&mut world, 1, &joiner.create_join_request(rng));
    let admin_membership = joiner
        .handle_join_response(&response_datagrams[0])
        .unwrap()
        .unwrap();
    let founder_membership = world.get_running_node(0).membership().clone();
    let revocation = RecordBody::Revocation(admin_membership.local_identity.node_id);
    let revocation = RosterRecord::sign_unstamped(
        &revocation,
        ROOT_SIGNER_ID,
        founder_membership.root_key.as_ref().unwrap(),
        &founder_membership.roster.root_public_key,
    );
    let recipient_id = world.hosts[1].node_id();
    for encoded_records in [
        admin_membership.sign_policy("allow = []").unwrap(),
        vec![revocation],
    ] {
        world.run_for(seconds(5));
        let sync_message = RosterSyncMessage::Records {
            is_newly_issued: true,
            encoded_records,
        }
        .to_bytes();
        world.with_node(0, |node, now| {
            node.send_arbitrary_payload(now, recipient_id, PayloadKind::RosterSync, &sync_message)
        });
    }
    world.run_for(seconds(1));
    assert!(world.get_running_node(1).roster().signed_policy().is_none() && !world.can_reach(0, 1));
    world.start_node(1);
    assert!(
        !world.can_reach(0, 1) && world.can_reach(1, 0),
        "the policy must remain enforced after a restart"
    );
    world
        .with_node(0, |node, now| node.apply_policy(now, ""))
        .unwrap()
        .unwrap();
    world.run_for(seconds(1));
    assert!(world.can_reach(0, 1));
}

#[test]
fn last_of_rapid_prefix_changes_is_advertised() {
    let mut world = start_simulated_mesh(1, &[(0, 1)]);
    let build_prefix = |third_octet| {
        format!("192.168.{third_octet}.0/24")
            .parse::<SubnetPrefix>()
            .unwrap()
    };
    for third_octet in 0..30 {
        let mut config = world.get_running_node(1).config().clone();
        config.advertise_routes = vec![build_prefix(third_octet)];
        world.with_node(1, |node, now| node.apply_config(now, config));
    }
    world.run_for(seconds(2));
    assert_eq!(
        world
            .get_running_node(0)
            .roster()
            .get_node_advertisement(world.hosts[1].node_id())
            .unwrap()
            .1
            .prefixes,
        [build_prefix(29).0]
    );
}

fn join_network(
    world: &mut SimWorld,
    invite_token: InviteToken,
    member_name: &str,
) -> Result<LocalMembership, JoinRefusal> {
    let mut joiner = Joiner::new(invite_token, member_name.parse().unwrap(), &mut world.rng);
    let datagram = joiner.create_join_request(&mut world.rng);
    joiner
        .handle_join_response(&send_join_request(world, 1, &datagram)[0])
        .unwrap()
}

fn revoke_member(world: &mut SimWorld, member_name: &str, includes_enrolled_members: bool) {
    world
        .with_node(0, |node, now| {
            node.revoke_member(
                now,
                &member_name.parse().unwrap(),
                includes_enrolled_members,
            )
        })
        .unwrap()
        .unwrap();
}

#[test]
fn admin_revocation_in_any_record_order_keeps_remaining_members_connected() {
    // Host 3 can connect only to host 2, which is its path to the founder. Either host may receive
    // the revocation before the other roster records.
    for (early_recipient, should_restart) in [(2, false), (3, false), (3, true)] {
        let mut world = SimWorld::new(1, 4);
        SimHost::reenrol_through_admin(&mut world.hosts);
        world.connect_hosts([0, 2], SegmentConfig::new_internet(millis(5)));
        world.connect_hosts([0, 1], SegmentConfig::default());
        world.attach_behind_nat([3], 0, NatConfig::default());
        world.add_configured_peer(2, 0, 0);
        world.add_configured_peer(3, 2, 0);
        let mut world = start_and_converge(world);
        world.hosts[3].peer_addresses.clear();
        world.with_node(3, |node, now| node.set_resolved_peers(now, &[]));
        world.set_link_blocked(0, 3, true);
        for (source_host, destination_host) in [(2, 3), (3, 2)] {
            world.start_flow(TrafficFlow {
                source_host_index: source_host,
                destination: TrafficDestination::Host(destination_host),
                packet_interval: millis(1) / 4,
                packet_count: 20_000,
                payload_len: 8,
            });
        }
        world.run_for(seconds(6));

        let (encoded_records, _) = world
            .get_running_node(0)
            .membership()
            .sign_revocation(&"b".parse().unwrap(), false)
            .unwrap();
        world.set_link_blocked(0, 2, true);
        world
            .with_node(early_recipient, |node, now| {
                node.commit_records(now, &encoded_records[encoded_records.len() - 1..])
            })
            .unwrap()
            .unwrap();
        world
            .with_node(0, |node, now| node.commit_records(now, &encoded_records))
            .unwrap()
            .unwrap();
        world.run_for(seconds(40));
        if should_restart {
            world.start_node(3);
        }
        world.set_link_blocked(0, 2, false);
        world.run_for(seconds(45));
        assert!(
            world.can_reach(3, 2) && world.can_reach(2, 3) && world.can_reach(3, 0),
            "{early_recipient}"
        );
        assert_eq!(
            (
                world.get_drop_count(2, DropReason::Replay),
                world.get_drop_count(3, DropReason::Replay),
                &world.invariant_violation
            ),
            (0, 0, &None)
        );
    }
}

#[test]
fn invite_cannot_claim_name_freed_after_issue() {
    for (revoked_name, includes_enrolled_members) in [("c", false), ("b", true)] {
        let mut world = SimWorld::new(1, 3);
        SimHost::reenrol_through_admin(&mut world.hosts);
        world.start_node(0);
        let older_invite = create_invite(&mut world, false);
        revoke_member(&mut world, revoked_name, includes_enrolled_members);
        let newer_invite = create_invite(&mut world, false);
        world.start_node(0);
        assert_eq!(
            join_network(&mut world, older_invite.clone(), "c").err(),
            Some(JoinRefusal::NameFreedAfterInvite)
        );
        assert!(
            join_network(&mut world, newer_invite, "c").is_ok()
                && join_network(&mut world, older_invite, "guest").is_ok()
        );
        create_invite(&mut world, false);
        assert!(
            world
                .get_running_node(0)
                .membership()
                .freed_names
                .is_empty()
        );
    }
}

#[test]
fn joiner_denies_inbound_until_policy_arrives_unless_none_exists() {
    for (policy, is_policy_announced, is_admitted_at_start, is_admitted_after_sync) in [
        (None, true, true, true),
        (None, false, false, true),
        (Some("allow = []"), true, false, false),
        (Some("allow = []"), false, false, false),
        (
            Some("[[allow]]\nfrom = [\"a\"]\nto = [\"*\"]"),
            true,
            false,
            true,
        ),
    ] {
        let mut world = start_simulated_mesh(1, &[(0, 1)]);
        world
            .with_node(0, |node, now| node.apply_policy(now, ""))
            .unwrap()
            .unwrap();
        let stale_policy_records = world
            .get_running_node(0)
            .membership()
            .sign_policy("")
            .unwrap();
        world
            .with_node(0, |node, now| {
                node.commit_records(now, &stale_policy_records)
            })
            .unwrap()
            .unwrap();
        if let Some(policy_text) = policy {
            world
                .with_node(0, |node, now| node.apply_policy(now, policy_text))
                .unwrap()
                .unwrap();
        }
        let invite_token = create_invite(&mut world, false);
        let mut joiner_membership = join_network(&mut world, invite_token, "cy").unwrap();
        if !is_policy_announced {
            joiner_membership.policy_state = LocalPolicyState::Unknown;
        }
        world.stop_node(1, true);
        world
            .host_index_by_id
            .insert(joiner_membership.local_identity.node_id, 1);
        world.hosts[1].persisted_state = joiner_membership.into();
        world.start_node(1);
        world
            .with_node(1, |node, now| {
                node.commit_records(now, &stale_policy_records)
            })
            .unwrap()
            .unwrap();
        let policy_flow = crate::roster::policy::PolicyFlow {
            sender_id: world.hosts[0].node_id(),
            destination: crate::roster::policy::PolicyDestination::LocalNode,
            protocol: 6,
            destination_port: Some(22),
        };
        assert_eq!(
            world.with_node(1, |node, _| node
                .packet_filter()
                .is_allowed_by_rules(&policy_flow)),
            Some(is_admitted_at_start),
            "{policy:?}"
        );
        world.run_for(Duration::from_millis(400));
        assert_eq!(
            world.with_node(1, |node, _| node
                .packet_filter()
                .is_allowed_by_rules(&policy_flow)),
            Some(is_admitted_after_sync),
            "{policy:?}"
        );
        assert!(
            world
                .get_running_node(1)
                .membership()
                .policy_state
                .policy_text()
                .is_some()
        );
    }
}

#[test]
fn two_nodes_with_lost_state_do_not_conclude_that_no_policy_exists() {
    let mut world = start_simulated_mesh(1, &[(0, 1), (1, 2)]);
    world
        .with_node(0, |node, now| node.apply_policy(now, "allow = []"))
        .unwrap()
        .unwrap();
    world.run_for(seconds(1));
    (0..3).for_each(|host_index| world.stop_node(host_index, true));
    for host_index in [0, 1] {
        world.hosts[host_index].reduce_to_enrolment_roster();
        world.hosts[host_index]
            .persisted_state
            .membership
            .policy_state = LocalPolicyState::Unknown;
        world.start_node(host_index);
    }
    world.run_for(seconds(5));
    assert!(
        world
            .get_running_node(0)
            .link_layer()
            .links_view()
            .is_roster_synchronised()
            && !world.can_reach(1, 0)
    );
    world.start_node(2);
    world.run_for(seconds(70));
    assert_eq!(
        world
            .get_running_node(0)
            .membership()
            .policy_state
            .policy_text(),
        Some("allow = []")
    );
}

#[test]
fn revocation_reaches_neighbour_despite_narrow_digest_collision() {
    let mut world = start_simulated_mesh(1, &[(0, 1)]);
    let rng = &mut SecureRng::seed_from_u64(1);
    let mut joiner = Joiner::new(create_invite(&mut world, false), "cy".parse().unwrap(), rng);
    send_join_request(&mut world, 1, &joiner.create_join_request(rng));
    world.run_for(seconds(5));
    let founder_membership = world.get_running_node(0).membership().clone();
    let member_name = "cy".parse().unwrap();
    assert!(
        world
            .get_running_node(1)
            .roster()
            .find_active_member_by_name(&member_name)
            .is_some()
    );
    let (revocation_records, _) = founder_membership
        .sign_revocation(&member_name, false)
        .unwrap();
    let xor_colliding_records = crate::roster::tests::build_xor_colliding_records(
        &founder_membership,
        &revocation_records[0],
    );
    world.set_link_blocked(0, 1, true);
    world.run_for(seconds(30));
    for (host_index, encoded_records) in [(0, revocation_records), (1, xor_colliding_records)] {
        world.with_node(host_index, |node, now| {
            node.commit_records(now, &encoded_records).unwrap()
        });
    }
    world.run_for(seconds(5));
    let [founder_digest, neighbour_digest] =
        [0, 1].map(|host_index| world.get_running_node(host_index).roster().digest());
    assert!(
        founder_digest.xor_digest == neighbour_digest.xor_digest
            && !founder_digest.matches_digest(neighbour_digest)
    );
    world.set_link_blocked(0, 1, false);
    world.run_for(seconds(30));
    assert!(
        world
            .get_running_node(1)
            .roster()
            .find_active_member_by_name(&member_name)
            .is_none()
    );
}
