//! Tests of enrolment while the inviter is off, and of expiry changes, on running nodes.

use super::create_invite;
use super::pairing_codes::join_through_host;
use crate::roster::enrol::JoinRefusal;
use crate::roster::invite::{InviteOptions, InvitePrivileges};
use crate::roster::token::InviteToken;
use crate::roster::{MembershipStatus, UnconfirmedAdmissionState};
use crate::sim::host::SimHost;
use crate::sim::tests::start_simulated_mesh;
use crate::sim::{SegmentConfig, SimWorld};
use crate::time::seconds;

/// Enrols a joiner through the host at `member_host_index`, and runs it on the host at
/// `host_index`, replacing that host's identity.
fn start_joiner(
    world: &mut SimWorld,
    host_index: usize,
    member_host_index: usize,
    invite_token: &InviteToken,
    joiner_name: &str,
) {
    let membership = join_through_host(world, member_host_index, invite_token.clone(), joiner_name)
        .unwrap()
        .unwrap();
    world
        .host_index_by_id
        .insert(membership.local_identity.node_id, host_index);
    world.hosts[host_index] = SimHost::new(membership.into());
    world.start_node(host_index);
    world.run_for(seconds(5));
}

/// Returns a world with `links` in which only the first `running_node_count` hosts are running.
fn start_partial_mesh(seed: u64, links: &[(usize, usize)], running_node_count: usize) -> SimWorld {
    let mut world = SimWorld::new(seed, links.iter().map(|(a, b)| a.max(b) + 1).max().unwrap());
    for (a, b) in links {
        world.connect_hosts([*a, *b], SegmentConfig::default());
    }
    (0..running_node_count).for_each(|host_index| world.start_node(host_index));
    world.run_for(seconds(3));
    world
}

#[test]
fn admitted_member_admits_next_joiner_and_inviter_confirms_both() {
    let mut world = start_partial_mesh(1, &[(0, 1), (1, 2), (2, 3)], 2);
    let invite_tokens = [(); 2].map(|()| create_invite(&mut world, false));
    world.run_for(seconds(1));
    world.stop_node(0, false);
    start_joiner(&mut world, 2, 1, &invite_tokens[0], "first");
    start_joiner(&mut world, 3, 2, &invite_tokens[1], "second");
    assert!(world.can_reach(3, 1));
    assert_eq!(
        world
            .get_running_node(1)
            .roster()
            .iter_admission_based_members()
            .count(),
        2
    );
    let join_result = join_through_host(&mut world, 3, invite_tokens[0].clone(), "third");
    assert_eq!(join_result.unwrap().err(), Some(JoinRefusal::InviteUsed));
    world.start_node(0);
    world.run_for(seconds(10));
    assert_eq!(
        world
            .get_running_node(3)
            .roster()
            .iter_admission_based_members()
            .count(),
        0
    );
    assert!(world.can_reach(3, 0));
}

#[test]
fn single_use_invite_used_in_two_partitions_keeps_earlier_admission() {
    for seed in 0..4 {
        let mut world = start_partial_mesh(seed, &[(0, 1), (1, 2), (1, 3), (2, 4)], 3);
        let invite_token = create_invite(&mut world, false);
        world.run_for(seconds(1));
        world.stop_node(0, false);
        world.set_link_blocked(1, 2, true);
        start_joiner(&mut world, 3, 1, &invite_token, "guest");
        start_joiner(&mut world, 4, 2, &invite_token, "guest");
        assert!(world.can_reach(3, 1) && world.can_reach(4, 2));
        world.unblock_all_links();
        world.run_for(seconds(90));
        world.start_node(0);
        world.run_for(seconds(90));
        let [earlier_joiner_id, later_joiner_id] =
            [3, 4].map(|host_index| world.hosts[host_index].node_id());
        for host_index in 0..4 {
            let roster = world.get_running_node(host_index).roster();
            assert_eq!(
                roster.digest(),
                world.get_running_node(0).roster().digest(),
                "seed {seed}"
            );
            assert_eq!(
                roster
                    .find_active_member_by_name(&"guest".parse().unwrap())
                    .unwrap()
                    .id,
                earlier_joiner_id
            );
            assert!(roster.get_active_member(later_joiner_id).is_none());
        }
        let later_joiner = world.get_running_node(4).membership().get_local_member();
        assert_eq!(
            later_joiner.admission_record_state,
            Some(UnconfirmedAdmissionState::InviteExhausted)
        );
        assert!(world.can_reach(3, 0) && !world.can_reach(4, 2));
        let void_members = world
            .get_running_node(0)
            .membership()
            .list_recent_void_admissions(0);
        assert_eq!(
            void_members.map(|member| member.id).collect::<Vec<_>>(),
            [later_joiner_id]
        );
    }
}

#[test]
fn joiner_from_partition_that_merges_after_expiry_stays_and_is_reported() {
    let mut world = start_partial_mesh(1, &[(0, 1), (1, 2), (2, 3)], 3);
    let invite_result = world.with_node(0, |node, now| {
        let invite_options = InviteOptions {
            uses: 5,
            expires: node.wall_clock(now).as_secs() + 600,
            privileges: InvitePrivileges::default(),
        };
        node.create_invite(now, invite_options, &[])
    });
    let invite_token = invite_result.unwrap().unwrap();
    world.run_for(seconds(1));
    // The inviter stays linked to host 1 throughout.
    world.set_link_blocked(1, 2, true);
    start_joiner(&mut world, 3, 2, &invite_token, "guest");
    world.run_for(seconds(3600));
    world.unblock_all_links();
    world.run_for(seconds(90));
    assert!(world.can_reach(3, 0));
    let late_members = world
        .get_running_node(0)
        .membership()
        .iter_late_admissions(0);
    assert_eq!(
        Vec::from_iter(late_members.map(|member| member.id)),
        [world.hosts[3].node_id()]
    );
}

#[test]
fn expiry_extension_reconnects_expired_member() {
    let mut world = start_simulated_mesh(1, &[(0, 1), (1, 2)]);
    let member_name = world.hosts[2].member_name().parse().unwrap();
    let set_membership_lifetime = |world: &mut SimWorld, lifetime_seconds: u64| {
        let result = world.with_node(0, |node, now| {
            let expires_at = node.wall_clock(now).as_secs() + lifetime_seconds;
            node.set_member_expiry(now, &member_name, Some(expires_at))
        });
        result.unwrap().unwrap();
    };
    set_membership_lifetime(&mut world, 10);
    assert!(world.can_reach(2, 0));
    // The wait exceeds the period in which members try to reconnect to an expired peer.
    world.run_for(seconds(2 * 3600));
    assert_eq!(
        world
            .get_running_node(2)
            .membership()
            .get_local_member()
            .status,
        MembershipStatus::Expired
    );
    assert!(!world.can_reach(2, 0));
    set_membership_lifetime(&mut world, 3600);
    world.run_for(seconds(90));
    assert_eq!(
        world
            .get_running_node(2)
            .membership()
            .get_local_member()
            .status,
        MembershipStatus::Active
    );
    assert!(world.can_reach(2, 0));
}
