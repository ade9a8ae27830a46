//! Tests that rosters converge when their records are merged in any order.

use super::*;

#[test]
fn name_and_address_conflicts_from_partition_resolve_identically_in_any_order() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/28");
    let mut ben = enrol_member(&mut ana, "ben", true, &mut rng);
    for member_index in 0..5 {
        enrol_member(&mut ana, &format!("n{member_index}"), false, &mut rng);
        enrol_member(&mut ben, &format!("n{member_index}"), false, &mut rng);
    }
    enrol_member(&mut ana, "last", false, &mut rng);
    let mut encoded_records = [
        list_encoded_records(&ana.roster),
        list_encoded_records(&ben.roster),
    ]
    .concat();
    let mut distinct_assignments = BTreeSet::new();
    for _ in 0..10 {
        encoded_records.shuffle(&mut rng);
        let roster = Roster::from_records(
            ana.roster.root_public_key,
            ana.local_identity.node_id,
            &encoded_records,
        )
        .unwrap();
        assert!(
            roster
                .iter_active_members()
                .any(|member| member.ipv4 != member.enrolment_grant.ipv4)
        );
        assert!(
            roster
                .iter_active_members()
                .all(|member| roster.find_address_owner(member.ipv4.into()) == Some(member.id))
        );
        assert_eq!(
            roster
                .iter_active_members()
                .map(|member| &member.name)
                .collect::<BTreeSet<_>>()
                .len(),
            13
        );
        distinct_assignments.insert(
            roster
                .iter_active_members()
                .map(|member| (member.name.clone(), member.ipv4))
                .collect::<Vec<_>>(),
        );
    }
    assert_eq!(distinct_assignments.len(), 1);
}

/// Runs one round of reconciliation between the two rosters of `roster_pair`, and returns the
/// number of bytes exchanged.
fn reconcile_rosters(mut roster_pair: [&mut Roster; 2]) -> usize {
    let mut pending_sync_messages = vec![roster_pair[0].build_summary(RecordIdRange::ALL_IDS)];
    let mut byte_count = 0;
    while !pending_sync_messages.is_empty() {
        roster_pair.swap(0, 1);
        for sync_message in std::mem::take(&mut pending_sync_messages) {
            byte_count += sync_message.to_bytes().len();
            match RosterSyncMessage::parse(&sync_message.to_bytes()).unwrap() {
                RosterSyncMessage::Summary(remote_summary) => pending_sync_messages
                    .extend(roster_pair[0].reconcile_with_summary(&remote_summary)),
                RosterSyncMessage::Records {
                    encoded_records, ..
                } => {
                    let _ = roster_pair[0].merge_records(&encoded_records);
                }
            }
        }
    }
    byte_count
}

#[test]
fn reconciliation_cost_scales_with_difference_and_unknown_record_kinds_propagate() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let mut ben = enrol_member(&mut ana, "ben", false, &mut rng);
    for member_index in 0..200 {
        let node_public_keys = NodeIdentity::from_seed(rng.generate_secret()).public_keys();
        let grant_record = ana.sign_member_record(
            node_public_keys,
            parse_roster_name(&format!("n{member_index}")),
            &InvitePrivileges::default(),
            0,
        );
        ana.roster.merge_records(grant_record.as_slice());
    }
    reconcile_rosters([&mut ben.roster, &mut ana.roster]);
    assert_eq!(ben.roster.iter_active_members().count(), 202);

    let unknown_kind_record = ana.sign_record(&RecordBody::Unknown(200));
    ana.roster
        .merge_records(std::slice::from_ref(&unknown_kind_record));
    let byte_count = reconcile_rosters([&mut ben.roster, &mut ana.roster]);
    assert_eq!(ben.roster.digest(), ana.roster.digest());
    assert!(
        ben.roster
            .iter_records()
            .any(|record| record.bytes() == unknown_kind_record)
    );
    assert!(byte_count < 1000, "{byte_count} bytes for one record");
}

#[test]
fn later_advertisement_or_policy_supersedes_earlier_one_in_every_roster() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let mut ben = enrol_member(&mut ana, "ben", false, &mut rng);
    let [lan_prefix, other_lan_prefix]: [IpNet; 2] =
        ["192.168.7.0/24", "192.168.8.0/24"].map(|prefix_text| prefix_text.parse().unwrap());
    let list_advertised_routes = |roster: &Roster| {
        roster
            .iter_advertised_routes()
            .map(|(_, prefix, is_approved)| (prefix, is_approved))
            .collect::<Vec<_>>()
    };
    for (prefix, policy_text) in [
        (other_lan_prefix, "# one\n".repeat(500)),
        (lan_prefix, "# two\n".repeat(280)),
    ] {
        let advertisement_record =
            ben.sign_node_advertisement(build_advertisement_with_prefix(prefix));
        ben.roster.merge_records(advertisement_record.as_slice());
        let policy_parts = ana.sign_policy(&policy_text).unwrap();
        ana.roster.merge_records(&policy_parts[1..]);
        assert!(
            ana.roster
                .signed_policy()
                .is_none_or(|policy| policy.policy_text != policy_text),
            "a policy with a missing part must not take effect"
        );
        ana.roster.merge_records(&policy_parts);
        reconcile_rosters([&mut ben.roster, &mut ana.roster]);
        assert_eq!(ben.roster.digest(), ana.roster.digest());
        assert_eq!(ben.roster.signed_policy().unwrap().policy_text, policy_text);
        assert_eq!(list_advertised_routes(&ana.roster), [(prefix, false)]);
    }
    let approval_records = ana
        .sign_route_approval(&parse_roster_name("ben"), lan_prefix)
        .unwrap();
    ana.roster.merge_records(&approval_records);
    assert_eq!(list_advertised_routes(&ana.roster), [(lan_prefix, true)]);
    assert_eq!(ana.roster.iter_records().count(), 10);
}

#[test]
fn merge_credentials_accepts_only_member_records() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let mut ben = enrol_member(&mut ana, "ben", true, &mut rng);
    let member_cy = enrol_member(&mut ben, "cy", false, &mut rng);
    let advertisement_record = member_cy
        .sign_node_advertisement(build_advertisement_with_prefix(
            "192.168.7.0/24".parse().unwrap(),
        ))
        .unwrap();
    let grant_record = member_cy
        .roster
        .get_credentials(member_cy.local_identity.node_id)
        .pop()
        .unwrap();
    assert_eq!(
        ana.roster
            .merge_credentials(&[grant_record.clone(), advertisement_record]),
        [grant_record]
    );
}

#[test]
fn xor_digest_collision_does_not_hide_revocation() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let ben = enrol_member(&mut ana, "ben", true, &mut rng);
    let mut member_cy = enrol_member(&mut ana, "cy", false, &mut rng);
    enrol_member(&mut ana, "dee", false, &mut rng);
    member_cy
        .roster
        .merge_records(&list_encoded_records(&ana.roster));
    let revocation = ana
        .sign_revocation(&parse_roster_name("dee"), false)
        .unwrap()
        .0
        .remove(0);
    member_cy
        .roster
        .merge_records(&build_xor_colliding_records(&ben, &revocation));
    ana.roster.merge_records(&[revocation]);

    assert_eq!(
        member_cy.roster.digest().xor_digest,
        ana.roster.digest().xor_digest
    );
    assert!(
        !member_cy
            .roster
            .digest()
            .matches_digest(ana.roster.digest())
    );
    for _ in 0..3 {
        reconcile_rosters([&mut member_cy.roster, &mut ana.roster]);
        reconcile_rosters([&mut ana.roster, &mut member_cy.roster]);
    }
    assert!(
        member_cy
            .roster
            .find_active_member_by_name(&parse_roster_name("dee"))
            .is_none()
    );
}

#[test]
fn member_updates_from_partition_converge_in_any_order_and_survive_replay() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let mut ben = enrol_member(&mut ana, "ben", true, &mut rng);
    let member_cy = enrol_member(&mut ana, "cy", false, &mut rng);
    let lan_prefix = "192.168.7.0/24".parse().unwrap();
    let mut initial_records = vec![
        member_cy
            .sign_node_advertisement(build_advertisement_with_prefix(lan_prefix))
            .unwrap(),
    ];
    initial_records.extend(
        ana.sign_route_approval(&parse_roster_name("cy"), lan_prefix)
            .unwrap(),
    );
    ana.roster.merge_atomically(&initial_records).unwrap();
    ben.roster = ana.roster.clone_for_node(ben.local_identity.node_id);
    let initial_roster = ana.roster.clone();
    let mut update_records = Vec::new();
    type SignedRecordsResult = Result<Vec<Vec<u8>>, AdminError>;
    let mut apply_change =
        |admin_membership: &mut LocalMembership,
         sign_member_change: &dyn Fn(&LocalMembership) -> SignedRecordsResult| {
            let signed_records = sign_member_change(admin_membership).unwrap();
            update_records.extend(
                admin_membership
                    .roster
                    .merge_atomically(&signed_records)
                    .unwrap(),
            );
        };
    apply_change(&mut ana, &|ana| {
        ana.sign_tag_changes(
            &parse_roster_name("cy"),
            &[parse_roster_name("a")],
            &[parse_roster_name("lab")],
        )
    });
    apply_change(&mut ana, &|ana| {
        ana.sign_route_withdrawal(&parse_roster_name("cy"), lan_prefix)
    });
    apply_change(&mut ana, &|ana| {
        ana.sign_rename(&parse_roster_name("cy"), &parse_roster_name("zed"), 0)
    });
    apply_change(&mut ana, &|ana| {
        ana.sign_rename(&parse_roster_name("zed"), &parse_roster_name("dee"), 0)
    });
    apply_change(&mut ben, &|ben| {
        ben.sign_tag_changes(
            &parse_roster_name("cy"),
            &[parse_roster_name("b"), parse_roster_name("lab")],
            &[],
        )
    });
    apply_change(&mut ben, &|ben| {
        ben.sign_rename(&parse_roster_name("cy"), &parse_roster_name("eve"), 0)
    });
    assert_eq!(
        ben.sign_rename(&parse_roster_name("ana"), &parse_roster_name("x"), 0),
        Err(AdminError::RootKeyRequired)
    );
    let forged_update = ben.roster.build_member_update(
        ana.local_identity.node_id,
        record::MemberChange::SetName(parse_roster_name("x")),
    );
    update_records.push(ben.sign_record(&forged_update.unwrap()));
    let get_member_attributes = |roster: &Roster| {
        let member = roster
            .get_active_member(member_cy.local_identity.node_id)
            .unwrap();
        let is_approved = roster
            .iter_advertised_routes()
            .all(|(.., is_approved)| is_approved);
        (
            member.name.clone(),
            member.tags.clone(),
            is_approved,
            roster
                .find_active_member_by_name(&parse_roster_name("ana"))
                .is_some(),
        )
    };
    let expected_member_state = (
        parse_roster_name("dee"),
        vec![parse_roster_name("a"), parse_roster_name("b")],
        false,
        true,
    );
    for _ in 0..20 {
        let mut roster = initial_roster.clone();
        update_records.shuffle(&mut rng);
        for record_bytes in update_records
            .iter()
            .chain(&initial_records)
            .chain(&update_records)
        {
            roster.merge_records(std::slice::from_ref(record_bytes));
        }
        assert_eq!(get_member_attributes(&roster), expected_member_state);
    }
    // A revoked admin's changes are signed again by the revoker, and a withdrawn route can be
    // approved again.
    ana.roster.merge_atomically(&update_records).unwrap();
    let (revocation, _) = ana
        .sign_revocation(&parse_roster_name("ben"), false)
        .unwrap();
    ana.roster.merge_atomically(&revocation).unwrap();
    assert_eq!(get_member_attributes(&ana.roster), expected_member_state);
    let approval_records = ana
        .sign_route_approval(&parse_roster_name("dee"), lan_prefix)
        .unwrap();
    ana.roster.merge_atomically(&approval_records).unwrap();
    assert!(get_member_attributes(&ana.roster).2);
}
