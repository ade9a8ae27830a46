//! Rotation of the mesh key, recovery by members that missed it, and notices to revoked nodes.

use std::collections::BTreeSet;

use rand::RngExt;

use super::{start_and_converge, start_simulated_mesh};
use crate::crypto::multi_recipient::MultiRecipientEncryptor;
use crate::crypto::{self, SecretKeyBytes, envelope};
use crate::drop::DropReason;
use crate::link::Endpoint;
use crate::roster::enrol::Joiner;
use crate::roster::invite::{InviteOptions, InvitePrivileges};
use crate::roster::keys::NodeIdentity;
use crate::roster::mesh_key::{MAX_ROTATED_KEYS, MeshKeyRing};
use crate::roster::receipt::RevocationReceipt;
use crate::roster::record::RosterRecord;
use crate::roster::record::{NodeAdvertisement, RecordBody};
use crate::roster::{MembershipStatus, Roster};
use crate::sim::datagram::SimDatagram;
use crate::sim::host::{INITIAL_WALL_TIME, SimHost};
use crate::sim::{SegmentConfig, SimWorld};
use crate::time::{Duration, millis, seconds};
use crate::wire::bytes::WireWriter;
use crate::wire::features::FeatureSet;
use crate::wire::frame::{FrameType, PayloadKind};
use crate::wire::mesh_key::MeshKeyRecoveryMessage;

/// Creates a world of `host_count` members, and starts the first `running_node_count` of them on a
/// shared LAN.
fn start_lan(seed: u64, host_count: usize, running_node_count: usize) -> SimWorld {
    let mut world = SimWorld::new(seed, host_count);
    world.connect_hosts(0..running_node_count, SegmentConfig::default());
    (0..running_node_count).for_each(|host_index| world.start_node(host_index));
    world.run_for(seconds(3));
    world
}

fn revoke_host(world: &mut SimWorld, admin_host_index: usize, host_index_to_revoke: usize) {
    let member_name = world.hosts[host_index_to_revoke]
        .member_name()
        .parse()
        .unwrap();
    let result = world.with_node(admin_host_index, |node, now| {
        node.revoke_member(now, &member_name, true)
    });
    result.unwrap().unwrap();
    world.run_for(seconds(1));
}

/// Revokes `host_indices_to_revoke` one at a time, so that each revocation causes a mesh key
/// rotation.
fn revoke_hosts_sequentially(world: &mut SimWorld, host_indices_to_revoke: std::ops::Range<usize>) {
    host_indices_to_revoke
        .for_each(|host_index_to_revoke| revoke_host(world, 0, host_index_to_revoke));
}

fn get_current_mesh_key(world: &SimWorld, host_index: usize) -> SecretKeyBytes {
    let rotated_key = world
        .get_running_node(host_index)
        .membership()
        .mesh_key_ring
        .get_current_key();
    rotated_key
        .expect("the key has been rotated")
        .key_secret
        .clone()
}

fn list_known_mesh_keys(world: &SimWorld, host_index: usize) -> Vec<SecretKeyBytes> {
    let membership = world.get_running_node(host_index).membership();
    let rotated_keys = membership
        .mesh_key_ring
        .iter_keys()
        .map(|rotated_key| rotated_key.key_secret.clone());
    rotated_keys
        .chain([membership.initial_mesh_key.clone()])
        .collect()
}

fn capture_datagrams(world: &mut SimWorld, duration: Duration) -> Vec<(usize, SimDatagram)> {
    world.captured_datagrams = Some(Vec::new());
    world.run_for(duration);
    world.captured_datagrams.take().unwrap()
}

fn has_frame_type(datagram: &SimDatagram, frame_type: FrameType) -> bool {
    datagram.bytes[0] == frame_type as u8
}

fn can_decrypt_beacon(mesh_key: &SecretKeyBytes, beacon: &SimDatagram) -> bool {
    let mut encoded_source_address = Vec::new();
    encoded_source_address.put_socket_address(beacon.source_address);
    let beacon_key = crypto::derive_secret("beacon key", &[&**mesh_key]);
    envelope::decrypt_envelope(&*beacon_key, &encoded_source_address, &beacon.bytes).is_some()
}

/// Asserts that every host in `member_host_indices` sends beacons under the same mesh key, and that
/// the hosts in `excluded_sim_host_indices` can decrypt none of those beacons.
#[track_caller]
fn assert_mesh_key_rotated(
    world: &mut SimWorld,
    member_host_indices: &[usize],
    excluded_sim_host_indices: &[usize],
) {
    let current_mesh_key = get_current_mesh_key(world, member_host_indices[0]);
    let mut beacon_senders = BTreeSet::new();
    let datagrams = capture_datagrams(world, seconds(50));
    let excluded_hosts_mesh_keys: Vec<_> = (excluded_sim_host_indices.iter())
        .flat_map(|host_index| list_known_mesh_keys(world, *host_index))
        .collect();
    for (sender_host_index, datagram) in &datagrams {
        if member_host_indices.contains(sender_host_index)
            && has_frame_type(datagram, FrameType::Beacon)
        {
            beacon_senders.insert(*sender_host_index);
            assert!(
                can_decrypt_beacon(&current_mesh_key, datagram),
                "host {sender_host_index}"
            );
            assert!(
                !excluded_hosts_mesh_keys
                    .iter()
                    .any(|excluded_key| can_decrypt_beacon(excluded_key, datagram))
            );
        }
    }
    assert_eq!(
        beacon_senders,
        member_host_indices.iter().copied().collect()
    );
}

fn get_member_status(world: &SimWorld, host_index: usize) -> MembershipStatus {
    world
        .get_running_node(host_index)
        .membership()
        .get_local_member()
        .status
}

fn list_roster_records(world: &SimWorld, host_index: usize) -> BTreeSet<Vec<u8>> {
    let roster_records = world.get_running_node(host_index).roster().iter_records();
    roster_records
        .map(|roster_record| roster_record.bytes().to_vec())
        .collect()
}

#[test]
fn key_rotation_hides_beacons_from_revoked_node_without_packet_loss() {
    for seed in 0..2 {
        let mut world = start_simulated_mesh(seed, &[(0, 1), (1, 2), (2, 3), (1, 4), (2, 4)]);
        world.set_link_blocked(2, 4, true);
        // The flow spans the rotation and a rekey of its end-to-end session.
        let flow_index = world.start_voice_flow(0, 3, 150);
        world.run_for(seconds(5));
        revoke_host(&mut world, 0, 4);
        assert_mesh_key_rotated(&mut world, &[0, 1, 2, 3], &[4]);
        world.run_for(seconds(100));
        world.assert_delivered_exactly_once(flow_index);
        assert_eq!(
            world
                .get_running_node(4)
                .link_layer()
                .links_view()
                .count_peers_in_beacon_range(world.now),
            0
        );
        (0..4).for_each(|host_index| world.start_node(host_index));
        assert_mesh_key_rotated(&mut world, &[0, 1, 2, 3], &[4]);
        assert!(world.can_reach(3, 0));
    }
}

#[test]
fn offline_members_with_stale_mesh_keys_connect_and_receive_current_key() {
    let host_count = 5 + MAX_ROTATED_KEYS + 2;
    for seed in 0..3 {
        let mut world = start_lan(seed, host_count, 4);
        // Host 1 has the initial mesh key, host 2 has a key that the founder will evict, and host 3
        // has a recent key.
        world.stop_node(1, true);
        revoke_host(&mut world, 0, 4);
        world.stop_node(2, true);
        revoke_hosts_sequentially(&mut world, 5..host_count - 1);
        world.stop_node(3, true);
        revoke_host(&mut world, 0, host_count - 1);
        world.stop_node(0, true);
        for sim_host in &mut world.hosts[..4] {
            // With no stored peer addresses, only discovery on the LAN can connect the hosts.
            sim_host.persisted_state.persisted_peers.clear();
        }
        for (host_index, peer_host_index) in [(2, 3), (1, 2), (0, 1)] {
            world.start_node(host_index);
            if host_index == 2 {
                world.start_node(peer_host_index);
            }
            world.run_for(seconds(5));
            assert!(
                world.can_reach(host_index, peer_host_index),
                "seed {seed}: {host_index} to {peer_host_index}"
            );
        }
        assert_mesh_key_rotated(&mut world, &[0, 1, 2, 3], &[]);
    }
}

#[test]
fn merging_partitions_with_separate_revocations_rotates_mesh_key_again() {
    for seed in 0..3 {
        let mut world = SimWorld::new(seed, 6);
        SimHost::reenrol_through_admin(&mut world.hosts);
        world.connect_hosts(0..6, SegmentConfig::default());
        world.partition_hosts(&[0, 2, 4]);
        let mut world = start_and_converge(world);
        // Each partition revokes a member of the other partition, so each revoked member still
        // receives the new mesh key of the partition that it is in.
        revoke_host(&mut world, 0, 5);
        revoke_host(&mut world, 1, 4);
        assert_eq!(
            get_current_mesh_key(&world, 0),
            get_current_mesh_key(&world, 4)
        );
        assert_eq!(
            get_current_mesh_key(&world, 1),
            get_current_mesh_key(&world, 5)
        );
        world.run_for(seconds(60));
        world.unblock_all_links();
        world.run_for(seconds(100));
        assert_mesh_key_rotated(&mut world, &[0, 1, 2, 3], &[4, 5]);
        assert!(world.can_reach(2, 3));
        assert_eq!(
            [4, 5].map(|host_index| get_member_status(&world, host_index)),
            [MembershipStatus::Revoked; 2]
        );
    }
}

#[test]
fn member_with_evicted_mesh_key_connects_to_configured_peer() {
    let host_count = 4 + MAX_ROTATED_KEYS + 1;
    let mut world = SimWorld::new(1, host_count);
    let network_segment_index = world.connect_hosts(0..2, SegmentConfig::default());
    for host_index in 0..2 {
        world.hosts[host_index].config.beacons = false;
        world.start_node(host_index);
    }
    world.add_configured_peer(1, 0, network_segment_index);
    world.run_for(seconds(3));
    revoke_host(&mut world, 0, 3);
    world.stop_node(1, true);
    let backup_state = world.hosts[1].persisted_state.clone();
    revoke_hosts_sequentially(&mut world, 4..host_count);
    world.stop_node(0, true);
    world.hosts[0].persisted_state.persisted_peers.clear();
    world.hosts[1].persisted_state = backup_state.membership.into();
    [0, 1]
        .into_iter()
        .for_each(|host_index| world.start_node(host_index));
    world.run_for(seconds(60));
    assert_eq!(
        get_current_mesh_key(&world, 1),
        get_current_mesh_key(&world, 0)
    );
    assert!(world.can_reach(1, 0));
}

#[test]
fn node_with_lost_key_ring_never_reuses_initial_mesh_key() {
    let mut world = start_lan(1, 3, 3);
    revoke_host(&mut world, 0, 2);
    world.stop_node(1, false);
    world.hosts[1].persisted_state.membership.mesh_key_ring = MeshKeyRing::default();
    world.captured_datagrams = Some(Vec::new());
    world.start_node(1);
    world.run_for(seconds(5));
    let initial_mesh_key = &world.hosts[2].persisted_state.membership.initial_mesh_key;
    for (sender_host_index, datagram) in world.captured_datagrams.as_ref().unwrap() {
        assert!(*sender_host_index == 2 || !can_decrypt_beacon(initial_mesh_key, datagram));
    }
    assert_mesh_key_rotated(&mut world, &[0, 1], &[2]);
    assert!(world.can_reach(1, 0));
}

#[test]
fn node_revoked_while_offline_receives_only_its_revocation_record() {
    for are_beacons_enabled in [true, false] {
        let mut world = start_lan(1, 5, 3);
        revoke_host(&mut world, 0, 3);
        let records_before = list_roster_records(&world, 2);
        world.stop_node(2, true);
        for host_index_to_revoke in [2, 4] {
            revoke_host(&mut world, 0, host_index_to_revoke);
        }
        world.stop_node(0, true);
        world.hosts[2].config.beacons = are_beacons_enabled;
        if are_beacons_enabled {
            world.hosts[2].persisted_state.persisted_peers.clear();
        }
        world.start_node(2);
        world.run_for(seconds(5));
        assert_eq!(get_member_status(&world, 2), MembershipStatus::Revoked);
        assert_eq!(
            list_roster_records(&world, 2)
                .difference(&records_before)
                .count(),
            1
        );
        let datagrams = capture_datagrams(&mut world, seconds(300));
        let revocation_notices = datagrams.iter().filter(|(sender_host_index, datagram)| {
            *sender_host_index == 1
                && has_frame_type(datagram, FrameType::Recovery)
                && datagram.bytes.len() < 1232
        });
        assert!(revocation_notices.count() <= 8);
        assert_mesh_key_rotated(&mut world, &[1], &[2]);
    }
}

#[test]
fn member_revoked_with_enrolling_admin_is_notified() {
    let mut world = SimWorld::new(1, 3);
    SimHost::reenrol_through_admin(&mut world.hosts);
    world.connect_hosts(0..3, SegmentConfig::default());
    let mut world = start_and_converge(world);
    [1, 2]
        .into_iter()
        .for_each(|host_index| world.stop_node(host_index, true));
    revoke_host(&mut world, 0, 1);
    world.start_node(2);
    world.run_for(seconds(5));
    assert_eq!(get_member_status(&world, 2), MembershipStatus::Revoked);
    assert_mesh_key_rotated(&mut world, &[0], &[2]);
}

#[test]
fn joiner_with_pre_rotation_invite_never_uses_initial_mesh_key() {
    let mut world = SimWorld::new(1, 3);
    world.connect_hosts(0..3, SegmentConfig::default());
    (0..2).for_each(|host_index| world.start_node(host_index));
    let invite_options = InviteOptions {
        uses: 1,
        expires: u64::MAX,
        privileges: InvitePrivileges::default(),
    };
    let invite_token = world.with_node(0, |node, now| node.create_invite(now, invite_options, &[]));
    world.run_for(seconds(3));
    revoke_host(&mut world, 0, 1);
    let member_name = "newcomer".parse().unwrap();
    let mut joiner = Joiner::new(invite_token.unwrap().unwrap(), member_name, &mut world.rng);
    let mut join_request_datagram = joiner.create_join_request(&mut world.rng);
    let source_endpoint = Endpoint::new_udp(([203, 0, 113, 1], 1024).into(), None);
    let mut membership = None;
    world.with_node(0, |node, now| {
        node.handle_datagram(now, source_endpoint, &mut join_request_datagram);
        node.datagram_outbox().drain_batches(|datagram_batch| {
            if datagram_batch.destination == source_endpoint {
                membership = joiner.handle_join_response(datagram_batch.bytes);
            }
        });
    });
    // The joiner runs on the host that has not been started.
    world.hosts[2] = SimHost::new(membership.unwrap().unwrap().into());
    world.host_index_by_id.insert(world.hosts[2].node_id(), 2);
    world.captured_datagrams = Some(Vec::new());
    world.start_node(2);
    world.run_for(seconds(5));
    let initial_mesh_key = &world.hosts[1].persisted_state.membership.initial_mesh_key;
    for (sender_host_index, datagram) in world.captured_datagrams.as_ref().unwrap() {
        assert!(*sender_host_index == 1 || !can_decrypt_beacon(initial_mesh_key, datagram));
    }
    assert!(world.can_reach(2, 0));
    assert_mesh_key_rotated(&mut world, &[0, 2], &[1]);
}

#[test]
fn member_without_rotation_support_defers_rotation_until_feature_is_required() {
    let mut world = SimWorld::new(1, 4);
    let minimal_features_advertisement = NodeAdvertisement {
        features: FeatureSet::ALWAYS_REQUIRED,
        ..NodeAdvertisement::default()
    };
    let signed_node_advertisement = world.hosts[2]
        .persisted_state
        .membership
        .sign_node_advertisement(minimal_features_advertisement)
        .unwrap();
    let founder_membership = &mut world.hosts[0].persisted_state.membership;
    let retained_records = founder_membership
        .roster
        .iter_records()
        .filter(|roster_record| !matches!(roster_record.body, RecordBody::RequiredFeatures(_)));
    let mut encoded_records: Vec<_> = retained_records
        .map(|roster_record| roster_record.bytes().to_vec())
        .collect();
    encoded_records.push(signed_node_advertisement);
    founder_membership.roster = Roster::from_records(
        founder_membership.roster.root_public_key,
        founder_membership.local_identity.node_id,
        &encoded_records,
    )
    .unwrap();
    world.connect_hosts(0..2, SegmentConfig::default());
    world.start_node(0);
    revoke_host(&mut world, 0, 3);
    world.run_for(seconds(5));
    assert_eq!(list_known_mesh_keys(&world, 0).len(), 1);
    assert!(
        world
            .get_running_node(0)
            .roster()
            .list_members_without_key_rotation()
            .eq([&"c".parse().unwrap()])
    );
    let requirement_record = world
        .get_running_node(0)
        .membership()
        .sign_feature_requirement(FeatureSet::all_supported());
    let encoded_records = [requirement_record.unwrap().unwrap()];
    world
        .with_node(0, |node, now| node.commit_records(now, &encoded_records))
        .unwrap()
        .unwrap();
    assert_mesh_key_rotated(&mut world, &[0], &[]);
}

#[test]
fn notice_signed_by_revoked_admin_is_rejected() {
    assert_revoked_admin_notice_is_rejected(false);
}

#[test]
fn notice_with_backdated_receipt_is_rejected() {
    assert_revoked_admin_notice_is_rejected(true);
}

fn assert_revoked_admin_notice_is_rejected(uses_revocation_receipt: bool) {
    let mut world = SimWorld::new(1, 3);
    SimHost::reenrol_through_admin(&mut world.hosts);
    world.connect_hosts(0..3, SegmentConfig::default());
    let mut world = start_and_converge(world);
    let admin_membership = world.get_running_node(1).membership().clone();
    let (mut encoded_records, _) = admin_membership
        .sign_revocation(&"c".parse().unwrap(), false)
        .unwrap();
    if uses_revocation_receipt {
        let revocation_receipt_signer = &world.get_running_node(0).membership().local_identity;
        let mut revocation_receipt = encoded_records
            .iter()
            .find_map(|record_bytes| {
                RevocationReceipt::new(
                    revocation_receipt_signer.node_id,
                    0,
                    RosterRecord::parse(record_bytes).unwrap(),
                )
            })
            .unwrap();
        revocation_receipt.add_signature(
            revocation_receipt_signer,
            &admin_membership.roster.root_public_key,
        );
        encoded_records = vec![revocation_receipt.to_bytes().unwrap()];
    }
    world.run_for(seconds(1));
    let result = world.with_node(0, |node, now| {
        node.revoke_member(now, &"b".parse().unwrap(), false)
    });
    result.unwrap().unwrap();
    world.run_for(seconds(1));
    let recovery_key =
        crypto::derive_secret("recovery key", &[&*admin_membership.initial_mesh_key]);
    let recipient_exchange_key = world
        .get_running_node(2)
        .membership()
        .local_identity
        .public_keys()
        .exchange_key;
    let notice_bytes = MeshKeyRecoveryMessage::RevocationNotice(encoded_records).to_bytes();
    let notice_encryptor =
        MultiRecipientEncryptor::new(&recovery_key, [recipient_exchange_key], 1, &mut world.rng);
    let mut datagram = notice_encryptor.encrypt(&notice_bytes, &mut world.rng);
    let source_endpoint = Endpoint::new_udp(([203, 0, 113, 1], 1024).into(), None);
    let drop_count = world.get_drop_count(2, DropReason::NotAMember);
    world.with_node(2, |node, now| {
        node.handle_datagram(now, source_endpoint, &mut datagram)
    });
    assert_eq!(get_member_status(&world, 2), MembershipStatus::Active);
    assert_eq!(
        world.get_drop_count(2, DropReason::NotAMember),
        drop_count + 1
    );
    assert!(world.can_reach(2, 0));
}

#[test]
fn membership_expiry_rotates_mesh_key() {
    let mut world = SimWorld::new(1, 3);
    let node_identity = NodeIdentity::from_seed(world.rng.generate_secret());
    let invite_privileges = InvitePrivileges {
        lifetime_seconds: Some(30),
        ..InvitePrivileges::default()
    };
    let founder_membership = &mut world.hosts[0].persisted_state.membership;
    let member_name = "guest".parse().unwrap();
    let member_record = founder_membership.sign_member_record(
        node_identity.public_keys(),
        member_name,
        &invite_privileges,
        INITIAL_WALL_TIME.as_secs(),
    );
    founder_membership
        .roster
        .merge_records(member_record.as_slice());
    world.connect_hosts(0..3, SegmentConfig::default());
    let mut world = start_and_converge(world);
    assert_eq!(list_known_mesh_keys(&world, 2).len(), 1);
    world.run_for(seconds(30));
    assert_mesh_key_rotated(&mut world, &[0, 1, 2], &[]);
}

#[test]
fn member_cannot_choose_mesh_key_used_after_its_revocation() {
    let mut world = start_lan(1, 3, 3);
    let mut post_revocation_membership = world.get_running_node(0).membership().clone();
    let (encoded_records, _) = post_revocation_membership
        .sign_revocation(&"c".parse().unwrap(), false)
        .unwrap();
    post_revocation_membership
        .roster
        .merge_records(&encoded_records);
    let node_identity = world
        .get_running_node(2)
        .membership()
        .local_identity
        .clone();
    let mut attacker_chosen_keys = MeshKeyRing::default();
    for _ in 0..MAX_ROTATED_KEYS {
        attacker_chosen_keys.generate_key(
            &post_revocation_membership.roster,
            &node_identity,
            &mut world.rng,
        );
    }
    for (chosen_key, target_host) in attacker_chosen_keys
        .iter_keys()
        .flat_map(|chosen_mesh_key| [(chosen_mesh_key, 0), (chosen_mesh_key, 1)])
    {
        let recipient_id = world.hosts[target_host].node_id();
        world.with_node(2, |node, now| {
            node.send_arbitrary_payload(
                now,
                recipient_id,
                PayloadKind::MeshKey,
                &chosen_key.to_bytes(),
            )
        });
    }
    world.run_for(seconds(1));
    assert!(list_known_mesh_keys(&world, 1).len() > 1);
    revoke_host(&mut world, 0, 2);
    assert_mesh_key_rotated(&mut world, &[0, 1], &[2]);
    assert!(
        attacker_chosen_keys
            .iter_keys()
            .all(|chosen_key| chosen_key.key_secret != get_current_mesh_key(&world, 1))
    );
}

#[test]
fn random_and_replayed_datagrams_from_unauthenticated_peer_get_no_reply() {
    let mut world = start_lan(1, 4, 3);
    world.stop_node(2, true);
    revoke_host(&mut world, 0, 2);
    world.captured_datagrams = Some(Vec::new());
    [1, 2]
        .into_iter()
        .for_each(|host_index| world.start_node(host_index));
    world.run_for(seconds(5));
    let captured_datagrams = world.captured_datagrams.take().unwrap();
    let frame_types = [
        FrameType::Beacon,
        FrameType::HandshakeInitiation,
        FrameType::Recovery,
    ];
    let mut datagram_payloads = Vec::new();
    for frame_type in frame_types {
        let matching_datagrams = captured_datagrams
            .iter()
            .filter(|(_, datagram)| has_frame_type(datagram, frame_type));
        let previous_payload_count = datagram_payloads.len();
        // A handshake initiation that host 0 never received would not be a replay for host 0, so
        // only those sent to it are used.
        let founder_underlay_address = crate::sim::network::get_sim_host_address(0, 0);
        datagram_payloads.extend(
            matching_datagrams
                .filter(|(_, datagram)| {
                    frame_type != FrameType::HandshakeInitiation
                        || datagram.destination_address.ip() == founder_underlay_address
                })
                .map(|(_, datagram)| datagram.bytes.clone()),
        );
        assert!(
            datagram_payloads.len() > previous_payload_count,
            "{frame_type:?}"
        );
        for payload_len in 0..300 {
            let random_bytes = (0..payload_len).map(|_| world.rng.random());
            datagram_payloads.push(
                std::iter::once(frame_type as u8)
                    .chain(random_bytes)
                    .collect(),
            );
        }
    }
    world.stop_node(2, false);
    let unauthenticated_address =
        std::net::SocketAddr::new(crate::sim::network::get_sim_host_address(0, 3), 9);
    world.captured_datagrams = Some(Vec::new());
    for mut payload in datagram_payloads {
        let source_endpoint = Endpoint::new_udp(unauthenticated_address, None);
        world.with_node(0, |node, now| {
            node.handle_datagram(now, source_endpoint, &mut payload)
        });
        world.run_for(millis(10));
    }
    world.run_for(seconds(5));
    assert!(
        world
            .captured_datagrams
            .as_ref()
            .unwrap()
            .iter()
            .all(|(_, datagram)| datagram.destination_address != unauthenticated_address)
    );
    assert!(
        world.get_drop_count(0, DropReason::RateLimited) > 200,
        "key agreements are limited"
    );
}

#[test]
fn mesh_key_rotation_traffic_is_linear_and_idle_traffic_is_unchanged() {
    let host_count = 24;
    let mut world = SimWorld::new(1, host_count + 1);
    for host_index in 1..host_count {
        world.connect_hosts([host_index / 2, host_index], SegmentConfig::default());
    }
    (0..host_count).for_each(|host_index| world.start_node(host_index));
    world.run_for(seconds(200));
    let idle_datagram_count = capture_datagrams(&mut world, seconds(400)).len();
    world.captured_datagrams = Some(Vec::new());
    revoke_host(&mut world, 0, host_count);
    let rotation_datagram_count = world.captured_datagrams.take().unwrap().len();
    assert!(
        rotation_datagram_count < 20 * host_count,
        "{rotation_datagram_count} datagrams"
    );
    world.run_for(seconds(200));
    for host_index in 0..host_count {
        assert_eq!(
            get_current_mesh_key(&world, host_index),
            get_current_mesh_key(&world, 0)
        );
        assert_eq!(
            list_known_mesh_keys(&world, host_index).len(),
            2,
            "one key was generated"
        );
    }
    let datagrams = capture_datagrams(&mut world, seconds(400));
    assert!(
        datagrams.len() < idle_datagram_count * 11 / 10,
        "{} after {idle_datagram_count}",
        datagrams.len()
    );
    assert!(
        !datagrams
            .iter()
            .any(|(_, datagram)| has_frame_type(datagram, FrameType::Recovery))
    );
}
