//! Tests of the network's required protocol features: which members are rejected, and when the
//! required set grows.

use rand::SeedableRng;

use super::start_and_converge;
use crate::crypto::SecureRng;
use crate::roster::admin::AdminError;
use crate::roster::invite::InvitePrivileges;
use crate::roster::keys::NodeIdentity;
use crate::roster::record::{NodeAdvertisement, RecordBody, RosterRecord};
use crate::sim::host::SimHost;
use crate::sim::{SegmentConfig, SimWorld};
use crate::time::seconds;
use crate::wire::features::FeatureSet;

/// Creates a chain of three running nodes in a network that requires only the baseline features,
/// and a fourth member named `old`, which is not running and has advertised `old_release_features`.
fn create_mixed_version_world(old_release_features: FeatureSet) -> (SimWorld, NodeIdentity) {
    let mut world = SimWorld::new(1, 3);
    // Re-enrolment signs the member records again, but signs no required-features record.
    SimHost::reenrol_through_admin(&mut world.hosts);
    let old_release_node_identity =
        NodeIdentity::from_seed(SecureRng::seed_from_u64(9).generate_secret());
    let founder_membership = &mut world.hosts[0].persisted_state.membership;
    let member_record = founder_membership.sign_member_record(
        old_release_node_identity.public_keys(),
        "old".parse().unwrap(),
        &InvitePrivileges::default(),
        0,
    );
    let advertisement_record =
        sign_node_advertisement(&world, &old_release_node_identity, 1, old_release_features);
    for sim_host in &mut world.hosts {
        sim_host
            .persisted_state
            .membership
            .roster
            .merge_records(&[member_record.clone().unwrap(), advertisement_record.clone()]);
    }
    world.connect_hosts([0, 1], SegmentConfig::default());
    world.connect_hosts([1, 2], SegmentConfig::default());
    (start_and_converge(world), old_release_node_identity)
}

fn sign_node_advertisement(
    world: &SimWorld,
    member_identity: &NodeIdentity,
    serial_number: u64,
    features: FeatureSet,
) -> Vec<u8> {
    let node_advertisement = NodeAdvertisement {
        features,
        ..NodeAdvertisement::default()
    };
    let root_public_key = &world.hosts[0]
        .persisted_state
        .membership
        .roster
        .root_public_key;
    RosterRecord::sign_unstamped(
        &RecordBody::NodeAdvertisement {
            serial_number,
            advertisement: node_advertisement,
        },
        member_identity.node_id,
        &member_identity.signing_key,
        root_public_key,
    )
}

fn list_required_features(world: &SimWorld) -> [FeatureSet; 3] {
    [0, 1, 2].map(|host_index| {
        world
            .get_running_node(host_index)
            .roster()
            .required_features()
    })
}

fn get_warnings(world: &SimWorld, host_index: usize) -> String {
    world
        .get_running_node(host_index)
        .get_status(world.now, "")
        .warnings
        .concat()
}

#[test]
fn new_network_requires_release_features_but_no_host_specific_features() {
    let world = SimWorld::new(1, 1);
    let required_features = world.hosts[0]
        .persisted_state
        .membership
        .roster
        .required_features();
    assert_eq!(required_features, FeatureSet::all_supported());
    assert!(
        !required_features.contains(FeatureSet::AES_GCM)
            && !required_features.contains(FeatureSet::IPV6_DISABLED)
    );
}

#[test]
fn required_features_grow_after_last_member_upgrades() {
    let (mut world, old_member_identity) = create_mixed_version_world(FeatureSet::ALWAYS_REQUIRED);
    world.run_for(seconds(70));
    assert_eq!(
        list_required_features(&world),
        [FeatureSet::ALWAYS_REQUIRED; 3]
    );
    assert_eq!(get_warnings(&world, 2), "");
    let feature_enforcement_result = world
        .get_running_node(0)
        .check_features_enforced(world.now, FeatureSet::POST_QUANTUM);
    assert!(
        feature_enforcement_result
            .unwrap_err()
            .to_string()
            .starts_with("old would not enforce this")
    );

    let features = FeatureSet::all_supported().with_feature(FeatureSet::IPV6_DISABLED, true);
    let advertisement_record = sign_node_advertisement(&world, &old_member_identity, 2, features);
    world.with_node(2, |node, now| {
        node.commit_records(now, &[advertisement_record]).unwrap()
    });
    world.run_for(seconds(3));
    assert_eq!(
        list_required_features(&world),
        [FeatureSet::all_supported(); 3]
    );
    assert!(world.can_reach(0, 2));
}

#[test]
fn revoking_last_outdated_member_extends_required_features() {
    let (mut world, _) = create_mixed_version_world(FeatureSet::NONE);
    let member_name = "old".parse().unwrap();
    world.with_node(0, |node, now| {
        node.revoke_member(now, &member_name, false).unwrap()
    });
    world.run_for(seconds(3));
    assert_eq!(
        list_required_features(&world),
        [FeatureSet::all_supported(); 3]
    );
}

#[test]
fn first_release_member_is_reported_and_blocks_admin_commands_until_features_are_required() {
    let (mut world, _) = create_mixed_version_world(FeatureSet::NONE);
    let warnings = get_warnings(&world, 2);
    assert!(
        warnings.starts_with("old is refused, because it runs 0.1.0-446684f"),
        "{warnings}"
    );
    let check_member_updates_enforced = |world: &SimWorld| {
        world
            .get_running_node(0)
            .check_features_enforced(world.now, FeatureSet::MEMBER_UPDATES)
    };
    assert_eq!(
        check_member_updates_enforced(&world).unwrap_err().members,
        ["old".parse().unwrap()]
    );

    let require_all_features =
        |node: &mut crate::node::Node, now| node.require_features(now, FeatureSet::all_supported());
    assert_eq!(
        world.with_node(2, require_all_features),
        Some(Err(AdminError::NotAnAdmin))
    );
    assert_eq!(world.with_node(1, require_all_features), Some(Ok(())));
    world.run_for(seconds(1));
    assert_eq!(
        list_required_features(&world),
        [FeatureSet::all_supported(); 3]
    );
    assert_eq!(check_member_updates_enforced(&world), Ok(()));
}

#[test]
fn unknown_required_feature_is_reported_without_disconnecting_current_release_nodes() {
    let (mut world, _) = create_mixed_version_world(FeatureSet::ALWAYS_REQUIRED);
    world.with_node(1, |node, now| {
        node.require_features(now, FeatureSet(1 << 63)).unwrap()
    });
    world.start_node(2);
    world.run_for(seconds(3));
    assert!(world.can_reach(0, 2));
    assert!(get_warnings(&world, 0).contains("requires features of a later release"));
}
