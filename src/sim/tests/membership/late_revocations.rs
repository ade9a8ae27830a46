//! Revocations that reach the founder after it has revoked the admin who signed them.

use super::*;
use crate::roster::MembershipStatus;
use crate::roster::admin::AdminError;

const FOUNDER_HOST_INDEX: usize = 0;
const REVOCATION_RECEIVER_HOST_INDEX: usize = 1;
const REVOCATION_TARGET_HOST_INDEX: usize = 2;
const HOUR_MILLIS: i64 = 3_600_000;

/// Starts a chain of three hosts (the founder, the host that will receive the revocation, and the
/// member to be revoked), and partitions the founder from the others. Also returns the membership
/// of the admin `cy`, which runs no node.
fn start_partitioned_mesh() -> (SimWorld, LocalMembership) {
    let mut world = start_simulated_mesh(
        1,
        &[
            (FOUNDER_HOST_INDEX, REVOCATION_RECEIVER_HOST_INDEX),
            (REVOCATION_RECEIVER_HOST_INDEX, REVOCATION_TARGET_HOST_INDEX),
        ],
    );
    let invite_token = create_invite(&mut world, true);
    let mut admin_membership = join_network(&mut world, invite_token, "cy").unwrap();
    world.run_for(seconds(1));
    world.set_link_blocked(FOUNDER_HOST_INDEX, REVOCATION_RECEIVER_HOST_INDEX, true);
    let roster = world
        .get_running_node(REVOCATION_RECEIVER_HOST_INDEX)
        .roster();
    admin_membership.roster = roster.clone_for_node(admin_membership.local_identity.node_id);
    (world, admin_membership)
}

/// Sends `REVOCATION_RECEIVER_HOST_INDEX` a revocation of `REVOCATION_TARGET_HOST_INDEX` that is signed by
/// `admin_membership`. The record's timestamp is `clock_error_millis` after the true time, or
/// absent if that parameter is `None`.
fn deliver_revocation(
    world: &mut SimWorld,
    admin_membership: &LocalMembership,
    clock_error_millis: Option<i64>,
) {
    let unix_millis = world
        .get_running_node(REVOCATION_RECEIVER_HOST_INDEX)
        .wall_clock(world.now)
        .as_millis() as u64;
    let record_timestamp = clock_error_millis.map(|clock_skew_millis| {
        let unix_millis = unix_millis.saturating_add_signed(clock_skew_millis);
        crate::roster::stamp::RecordStamp::new(admin_membership.local_identity.node_id, unix_millis)
    });
    let revocation_record = RosterRecord::sign_stamped(
        &RecordBody::Revocation(world.hosts[REVOCATION_TARGET_HOST_INDEX].node_id()),
        record_timestamp,
        admin_membership.local_identity.node_id,
        &admin_membership.local_identity.signing_key,
        &admin_membership.roster.root_public_key,
    );
    let sync_message = RosterSyncMessage::Records {
        is_newly_issued: true,
        encoded_records: vec![revocation_record],
    };
    let revocation_receiver_id = world.hosts[REVOCATION_RECEIVER_HOST_INDEX].node_id();
    world.with_node(REVOCATION_TARGET_HOST_INDEX, |node, now| {
        node.send_arbitrary_payload(
            now,
            revocation_receiver_id,
            PayloadKind::RosterSync,
            &sync_message.to_bytes(),
        )
    });
    world.run_for(seconds(1));
    assert_eq!(
        get_revocation_target_status(world, REVOCATION_RECEIVER_HOST_INDEX),
        MembershipStatus::Revoked
    );
}

fn get_revocation_target_status(world: &SimWorld, host_index: usize) -> MembershipStatus {
    let roster = world.get_running_node(host_index).roster();
    let target_member =
        roster.get_current_or_former_member(world.hosts[REVOCATION_TARGET_HOST_INDEX].node_id());
    target_member.unwrap().status
}

fn heal_partition(world: &mut SimWorld) {
    world.run_for(seconds(30));
    world.set_link_blocked(FOUNDER_HOST_INDEX, REVOCATION_RECEIVER_HOST_INDEX, false);
    world.run_for(seconds(120));
}

#[test]
fn revoked_admin_cannot_revoke_with_backdated_or_undated_record() {
    for clock_error_millis in [Some(-HOUR_MILLIS), None] {
        let (mut world, admin) = start_partitioned_mesh();
        revoke_member(&mut world, "cy", false);
        world.run_for(seconds(1));
        deliver_revocation(&mut world, &admin, clock_error_millis);
        heal_partition(&mut world);
        for host_index in [
            FOUNDER_HOST_INDEX,
            REVOCATION_RECEIVER_HOST_INDEX,
            REVOCATION_TARGET_HOST_INDEX,
        ] {
            assert_eq!(
                get_revocation_target_status(&world, host_index),
                MembershipStatus::Active
            );
        }
        assert!(world.can_reach(FOUNDER_HOST_INDEX, REVOCATION_TARGET_HOST_INDEX));
    }
}

/// Returns a mesh, with its partition healed, in which `REVOCATION_RECEIVER_HOST_INDEX` received the
/// revocation before its signer `cy` was revoked.
fn run_revocation_before_signer_is_revoked(
    clock_error_millis: i64,
    includes_enrolled_members: bool,
) -> SimWorld {
    let (mut world, admin) = start_partitioned_mesh();
    deliver_revocation(&mut world, &admin, Some(clock_error_millis));
    revoke_member(&mut world, "cy", includes_enrolled_members);
    world.run_for(seconds(1));
    world.stop_node(REVOCATION_RECEIVER_HOST_INDEX, true);
    world.start_node(REVOCATION_RECEIVER_HOST_INDEX);
    heal_partition(&mut world);
    for host_index in [FOUNDER_HOST_INDEX, REVOCATION_RECEIVER_HOST_INDEX] {
        assert_eq!(
            get_revocation_target_status(&world, host_index),
            MembershipStatus::Revoked
        );
    }
    world
}

#[test]
fn earlier_revocation_remains_valid_despite_fast_signer_clock() {
    run_revocation_before_signer_is_revoked(HOUR_MILLIS, false);
}

#[test]
fn earlier_revocation_remains_valid_after_signer_is_revoked_with_members() {
    run_revocation_before_signer_is_revoked(0, true);
}

#[test]
fn member_revoked_by_revoked_admin_can_be_readmitted_then_permanently_revoked() {
    let mut world = run_revocation_before_signer_is_revoked(0, false);
    let subject_node_id = world.hosts[REVOCATION_TARGET_HOST_INDEX].node_id();
    let roster = world.get_running_node(FOUNDER_HOST_INDEX).roster();
    let member_name = roster
        .get_current_or_former_member(subject_node_id)
        .unwrap()
        .name
        .clone();
    let readmit_target_member = |world: &mut SimWorld, host_index| {
        let result = world.with_node(host_index, |node, now| {
            node.readmit_member(now, &member_name)
        });
        world.run_for(seconds(120));
        result.unwrap()
    };
    assert_eq!(
        readmit_target_member(&mut world, REVOCATION_RECEIVER_HOST_INDEX),
        Err(AdminError::NotAnAdmin)
    );
    assert_eq!(
        readmit_target_member(&mut world, FOUNDER_HOST_INDEX),
        Ok(())
    );
    for host_index in [
        FOUNDER_HOST_INDEX,
        REVOCATION_RECEIVER_HOST_INDEX,
        REVOCATION_TARGET_HOST_INDEX,
    ] {
        assert_eq!(
            get_revocation_target_status(&world, host_index),
            MembershipStatus::Active
        );
    }
    assert!(
        world.can_reach(FOUNDER_HOST_INDEX, REVOCATION_TARGET_HOST_INDEX)
            && world.can_reach(REVOCATION_TARGET_HOST_INDEX, FOUNDER_HOST_INDEX)
    );

    revoke_member(&mut world, &member_name.to_string(), false);
    assert_eq!(
        readmit_target_member(&mut world, FOUNDER_HOST_INDEX),
        Err(AdminError::CannotReadmit(member_name.clone()))
    );
    assert_eq!(
        get_revocation_target_status(&world, REVOCATION_RECEIVER_HOST_INDEX),
        MembershipStatus::Revoked
    );
}
