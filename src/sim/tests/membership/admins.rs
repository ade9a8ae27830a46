//! Tests of wall clocks that step backwards, of nodes restored from a backup, and of the members
//! that a revoked admin enrolled.

use super::*;

fn get_warnings(world: &SimWorld, host_index: usize) -> String {
    let mut node_status = world.get_running_node(host_index).get_status(world.now, "");
    node_status.render_remedies(&crate::api::remedy::CommandFormatter::default());
    node_status.warnings.join("\n")
}

#[test]
fn backward_clock_step_does_not_extend_membership() {
    for (is_restarted, clock_step_delay_seconds) in
        [(false, 10), (false, 70), (true, 10), (true, 70)]
    {
        let mut world = start_simulated_mesh(1, &[(0, 1)]);
        let invite_privileges = InvitePrivileges {
            lifetime_seconds: Some(60),
            ..InvitePrivileges::default()
        };
        let invite_options = InviteOptions {
            uses: 1,
            expires: u64::MAX,
            privileges: invite_privileges,
        };
        let invite_token =
            world.with_node(0, |node, now| node.create_invite(now, invite_options, &[]));
        let guest_id = join_network(&mut world, invite_token.unwrap().unwrap(), "guest")
            .unwrap()
            .local_identity
            .node_id;
        world.run_for(seconds(clock_step_delay_seconds));
        if is_restarted {
            // The daemon reports the wall clock on each iteration of its event loop.
            world.with_node(1, |node, now| {
                node.set_wall_clock(now, node.wall_clock(now))
            });
            world.stop_node(1, true);
            world.hosts[1].initial_wall_time = Duration::ZERO;
            world.start_node(1);
        } else {
            world.with_node(1, |node, now| node.set_wall_clock(now, seconds(1)));
        }
        world.run_for(seconds(45));
        let is_guest_active = |world: &SimWorld| {
            world
                .get_running_node(1)
                .roster()
                .get_active_member(guest_id)
                .is_some()
        };
        assert_eq!(is_guest_active(&world), clock_step_delay_seconds == 10);
        world.run_for(seconds(10));
        assert!(!is_guest_active(&world));
    }
}

#[test]
fn new_admin_record_reverts_expiry_caused_by_fast_clock() {
    let mut world = start_simulated_mesh(1, &[(0, 1)]);
    let invite_privileges = InvitePrivileges {
        lifetime_seconds: Some(3600),
        ..InvitePrivileges::default()
    };
    let invite_options = InviteOptions {
        uses: 1,
        expires: u64::MAX,
        privileges: invite_privileges,
    };
    let invite_token = world.with_node(0, |node, now| node.create_invite(now, invite_options, &[]));
    let guest_id = join_network(&mut world, invite_token.unwrap().unwrap(), "guest")
        .unwrap()
        .local_identity
        .node_id;
    world.run_for(seconds(1));
    world.with_node(1, |node, now| {
        let wall_time = node.wall_clock(now);
        node.set_wall_clock(now, wall_time + seconds(7200));
        node.set_wall_clock(now, wall_time);
    });
    world.run_for(seconds(1));
    assert!(
        world
            .get_running_node(1)
            .roster()
            .get_active_member(guest_id)
            .is_none()
    );
    assert!(get_warnings(&world, 1).contains("guest is expired on this node"));
    world.with_node(0, |node, now| node.apply_policy(now, "").unwrap());
    world.run_for(seconds(1));
    assert!(
        world
            .get_running_node(1)
            .roster()
            .get_active_member(guest_id)
            .is_some()
    );
}

#[test]
fn restored_node_is_confirmed_by_admin_two_members_or_newer_record() {
    for (linked_host_pairs, is_confirmed) in [
        (&[(0, 1), (1, 2), (2, 3)][..], false),
        (&[(0, 1), (1, 3), (2, 3)], true),
        (&[(0, 3), (0, 1), (1, 2)], true),
    ] {
        let mut world = start_simulated_mesh(1, linked_host_pairs);
        let unix_millis = world.get_running_node(3).wall_clock(world.now).as_millis() as u64;
        world.stop_node(3, true);
        world.hosts[3]
            .persisted_state
            .membership
            .mark_restored(unix_millis);
        world.start_node(3);
        world.run_for(seconds(10));
        assert_eq!(world.can_reach(2, 3), is_confirmed, "{linked_host_pairs:?}");
        assert_eq!(get_warnings(&world, 3).contains("restored"), !is_confirmed);
        world.with_node(0, |node, now| node.apply_policy(now, "").unwrap());
        world.run_for(seconds(10));
        assert!(world.can_reach(2, 3), "{linked_host_pairs:?}");
    }
}

#[test]
fn founder_is_warned_of_member_enrolled_by_revoked_admin_during_partition() {
    let mut world = start_simulated_mesh(1, &[(0, 1)]);
    let invite_token = create_invite(&mut world, true);
    let admin_membership = join_network(&mut world, invite_token, "cy").unwrap();
    world.run_for(seconds(1));
    world.set_link_blocked(0, 1, true);
    let node_public_keys =
        crate::roster::keys::NodeIdentity::from_seed(world.rng.generate_secret()).public_keys();
    let member_record = admin_membership.sign_member_record(
        node_public_keys,
        "dee".parse().unwrap(),
        &InvitePrivileges::default(),
        0,
    );
    world.with_node(1, |node, now| {
        node.commit_records(now, member_record.as_slice()).unwrap()
    });
    revoke_member(&mut world, "cy", false);
    world.run_for(seconds(30));
    assert!(!get_warnings(&world, 0).contains("dee"));
    world.set_link_blocked(0, 1, false);
    world.run_for(seconds(60));
    assert!(get_warnings(&world, 0).contains("dee lost its membership"));

    let stored_membership = world.get_running_node(0).membership();
    let mut reloaded_membership = stored_membership.clone();
    let encoded_records: Vec<_> = stored_membership
        .roster
        .iter_records()
        .map(|roster_record| roster_record.bytes().to_vec())
        .collect();
    reloaded_membership.roster = crate::roster::Roster::from_records(
        stored_membership.roster.root_public_key,
        stored_membership.local_identity.node_id,
        &encoded_records,
    )
    .unwrap();
    reloaded_membership.import_local_state(stored_membership.export_local_state());
    assert_eq!(reloaded_membership.roster.list_orphans().count(), 1);
}

#[test]
fn founder_is_warned_of_revocation_received_after_signer_was_revoked() {
    for (includes_enrolled_members, is_received_before_signer_revoked, expected_warning) in [
        (false, true, "dee stays revoked"),
        (true, true, "dee stays revoked"),
        (false, false, "was not accepted"),
        (true, false, "was not accepted"),
    ] {
        let mut world = start_simulated_mesh(1, &[(0, 1)]);
        let invite_token = create_invite(&mut world, true);
        let mut admin_membership = join_network(&mut world, invite_token, "cy").unwrap();
        let invite_token = create_invite(&mut world, false);
        let revoked_member_id = join_network(&mut world, invite_token, "dee")
            .unwrap()
            .local_identity
            .node_id;
        world.run_for(seconds(1));
        world.set_link_blocked(0, 1, true);
        admin_membership.roster = world
            .get_running_node(1)
            .roster()
            .clone_for_node(admin_membership.local_identity.node_id);
        let (encoded_records, _) = admin_membership
            .sign_revocation(&"dee".parse().unwrap(), false)
            .unwrap();
        for is_record_delivery_step in [
            is_received_before_signer_revoked,
            !is_received_before_signer_revoked,
        ] {
            if is_record_delivery_step {
                world.with_node(1, |node, now| {
                    node.commit_records(now, &encoded_records).unwrap()
                });
            } else {
                revoke_member(&mut world, "cy", includes_enrolled_members);
            }
            world.run_for(seconds(1));
        }
        world.run_for(seconds(30));
        world.set_link_blocked(0, 1, false);
        world.run_for(seconds(60));
        assert!(
            get_warnings(&world, 0).contains(expected_warning),
            "{includes_enrolled_members}"
        );
        for host_index in [0, 1] {
            assert_eq!(
                world
                    .get_running_node(host_index)
                    .roster()
                    .is_revoked(revoked_member_id),
                is_received_before_signer_revoked
            );
        }
    }
}

#[test]
fn sole_admin_readmits_member_expired_by_wrong_clock_at_startup() {
    let mut world = start_simulated_mesh(1, &[(0, 1)]);
    let invite_options = InviteOptions {
        uses: 2,
        expires: u64::MAX,
        privileges: InvitePrivileges {
            lifetime_seconds: Some(3600),
            ..InvitePrivileges::default()
        },
    };
    let invite_token = world.with_node(0, |node, now| node.create_invite(now, invite_options, &[]));
    let invite_token = invite_token.unwrap().unwrap();
    let guest_member_ids = ["guest", "other"].map(|member_name| {
        let guest_membership = join_network(&mut world, invite_token.clone(), member_name).unwrap();
        guest_membership.local_identity.node_id
    });
    let correct_wall_time = world.hosts[0].initial_wall_time;
    for wall_time in [correct_wall_time + seconds(1 << 30), correct_wall_time] {
        world.stop_node(0, true);
        world.hosts[0].initial_wall_time = wall_time;
        world.start_node(0);
        world.run_for(seconds(10));
    }
    let list_guest_active_flags = |world: &SimWorld| {
        guest_member_ids.map(|guest_id| {
            world
                .get_running_node(0)
                .roster()
                .get_active_member(guest_id)
                .is_some()
        })
    };
    assert_eq!(list_guest_active_flags(&world), [false, false]);
    assert!(get_warnings(&world, 0).contains("hopvine readmit guest"));
    let member_name = "guest".parse().unwrap();
    world.with_node(0, |node, now| {
        node.readmit_member(now, &member_name).unwrap()
    });
    world.stop_node(0, true);
    world.start_node(0);
    world.run_for(seconds(10));
    assert_eq!(list_guest_active_flags(&world), [true, false]);
    assert!(world.can_reach(1, 0));

    world.with_node(0, |node, now| {
        node.set_wall_clock(now, node.wall_clock(now) + seconds(3600));
    });
    world.run_for(seconds(1));
    let result = world.with_node(0, |node, now| node.readmit_member(now, &member_name));
    assert!(
        result.unwrap().is_err(),
        "the membership has really expired"
    );
}
