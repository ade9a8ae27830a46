//! Tests of which members and records are removed or retained when a member or an admin is revoked.

use super::*;

#[test]
fn revoking_admin_retains_its_known_members_and_rejects_its_later_records() {
    for (with_members, expected_names) in [(false, vec!["ana", "cy"]), (true, vec!["ana"])] {
        let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
        let mut ben = enrol_member(&mut ana, "ben", true, &mut rng);
        let mut member_cy = enrol_member(&mut ben, "cy", false, &mut rng);
        enrol_member(&mut ben, "dee", false, &mut rng);
        let signed_records = [
            ben.sign_revocation(&parse_roster_name("dee"), false)
                .unwrap()
                .0,
            ben.sign_policy("# ben's").unwrap(),
        ]
        .concat();
        ben.roster.merge_records(&signed_records);
        ana.roster.merge_records(&list_encoded_records(&ben.roster));
        assert_eq!(
            ben.sign_revocation(&parse_roster_name("ben"), false)
                .unwrap_err(),
            AdminError::RootKeyRequired
        );
        assert_eq!(
            ana.sign_revocation(&parse_roster_name("ana"), false)
                .unwrap_err(),
            AdminError::CannotRevokeFounder
        );

        let (revocation_records, _) = ana
            .sign_revocation(&parse_roster_name("ben"), with_members)
            .unwrap();
        ana.roster.merge_records(&revocation_records);
        enrol_member(&mut ben, "eve", false, &mut rng);
        let counter_revocation =
            ben.sign_record(&RecordBody::Revocation(ana.local_identity.node_id));
        // `member_cy` receives the revoked admin's records first, and `ana` applies the founder's
        // revocation first.
        member_cy.roster.merge_records(
            &[
                list_encoded_records(&ben.roster),
                vec![counter_revocation.clone()],
            ]
            .concat(),
        );
        member_cy
            .roster
            .merge_records(&list_encoded_records(&ana.roster));
        ana.roster
            .merge_records(&[list_encoded_records(&ben.roster), vec![counter_revocation]].concat());
        for roster in [&ana.roster, &member_cy.roster] {
            assert_eq!(
                get_active_member_names(roster),
                expected_names.iter().map(ToString::to_string).collect()
            );
            assert_eq!(roster.signed_policy().unwrap().policy_text, "# ben's");
        }
        assert_eq!(
            member_cy.get_local_member().status == MembershipStatus::Revoked,
            with_members
        );
        let reloaded_roster = Roster::from_records(
            member_cy.roster.root_public_key,
            member_cy.local_identity.node_id,
            &list_encoded_records(&member_cy.roster),
        )
        .unwrap();
        assert_eq!(
            reloaded_roster
                .get_current_or_former_member(member_cy.local_identity.node_id)
                .unwrap()
                .status,
            member_cy.get_local_member().status
        );
    }
}

#[test]
fn member_using_root_key_to_revoke_its_admin_with_members_stays_active() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let mut ben = enrol_member(&mut ana, "ben", true, &mut rng);
    enrol_member(&mut ben, "dee", false, &mut rng);
    let mut member_cy = enrol_member(&mut ben, "cy", false, &mut rng);
    member_cy.roster.merge_records(
        &[&ana.roster, &ben.roster]
            .map(list_encoded_records)
            .concat(),
    );
    member_cy.root_key = ana.root_key.take();
    let (signed_records, revocation_report) = member_cy
        .sign_revocation(&parse_roster_name("ben"), true)
        .unwrap();
    assert_eq!(
        (revocation_report.kept, revocation_report.removed),
        (
            vec![parse_roster_name("cy")],
            vec![parse_roster_name("dee")]
        )
    );
    for roster in [&mut member_cy.roster, &mut ana.roster] {
        roster.merge_records(&signed_records);
        assert_eq!(
            get_active_member_names(roster),
            ["ana", "cy"].map(str::to_owned).into()
        );
    }
}

#[test]
fn revoking_admin_that_exhausted_policy_serials_allows_new_policy() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let ben = enrol_member(&mut ana, "ben", true, &mut rng);
    let policy_parts =
        record::PolicyPart::split_policy_text(u64::MAX, "# ben's", &Default::default());
    ana.roster.merge_records(
        &policy_parts
            .map(|policy_part| ben.sign_record(&RecordBody::Policy(policy_part)))
            .collect::<Vec<_>>(),
    );
    assert_eq!(
        ana.sign_policy("# ana's").unwrap_err(),
        AdminError::PolicySerialExhausted
    );
    ana.roster.merge_records(
        &ana.sign_revocation(&parse_roster_name("ben"), false)
            .unwrap()
            .0,
    );
    ana.roster
        .merge_records(&ana.sign_policy("# ana's").unwrap());
    assert_eq!(ana.roster.signed_policy().unwrap().policy_text, "# ana's");
}

#[test]
fn admin_that_fills_roster_can_still_be_revoked() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let ben = enrol_member(&mut ana, "ben", true, &mut rng);
    let mut member_cy = enrol_member(&mut ana, "cy", true, &mut rng);
    enrol_member(&mut ana, "dee", false, &mut rng);
    let sign_approval = |approval_index: usize| {
        let prefix = IpNet::from(IpAddr::from(Ipv4Addr::from_bits(
            0x0b00_0000 + approval_index as u32,
        )));
        ben.sign_record(&RecordBody::RouteApproval(
            member_cy.local_identity.node_id,
            prefix,
        ))
    };
    ana.roster.merge_records(
        &(0..MAX_ROSTER_RECORDS)
            .map(sign_approval)
            .collect::<Vec<_>>(),
    );
    member_cy.roster = ana.roster.clone_for_node(member_cy.local_identity.node_id);
    assert_eq!(
        member_cy
            .sign_revocation(&parse_roster_name("dee"), false)
            .unwrap_err(),
        AdminError::RecordRejected(RecordRejection::RosterFull)
    );
    let invite_token = member_cy
        .create_invite(build_invite_options(1, false), Vec::new(), 0, &mut rng)
        .unwrap();
    assert_eq!(
        join_with_token(&mut member_cy, &invite_token, "eve", 0, &mut rng).err(),
        Some(JoinRefusal::RosterFull)
    );

    ana.roster
        .merge_atomically(
            &ana.sign_revocation(&parse_roster_name("ben"), true)
                .unwrap()
                .0,
        )
        .unwrap();
    assert_eq!(
        get_active_member_names(&ana.roster),
        ["ana", "cy", "dee"].map(String::from).into()
    );
    assert_eq!(ana.roster.iter_records().count(), 7);
}

#[test]
fn revoking_admin_with_members_keeps_its_revocations_and_voids_its_approvals() {
    for revoke_enrolled_members in [false, true] {
        let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
        let mut ben = enrol_member(&mut ana, "ben", true, &mut rng);
        let member_cy = enrol_member(&mut ana, "cy", false, &mut rng);
        enrol_member(&mut ana, "dee", false, &mut rng);
        ben.roster.merge_records(&list_encoded_records(&ana.roster));
        let lan_prefix: IpNet = "192.168.7.0/24".parse().unwrap();
        let escalated_grant = MemberGrant {
            enrolment_order: 1,
            tags: vec![parse_roster_name("ops")],
            ..(*member_cy.get_local_member().enrolment_grant).clone()
        };
        let mut signed_records = ben
            .sign_revocation(&parse_roster_name("dee"), false)
            .unwrap()
            .0;
        signed_records.extend([
            ben.sign_route_approval(&parse_roster_name("cy"), lan_prefix)
                .unwrap()
                .remove(0),
            member_cy
                .sign_node_advertisement(build_advertisement_with_prefix(lan_prefix))
                .unwrap(),
        ]);
        signed_records.push(ben.sign_record(&RecordBody::Member(escalated_grant.into())));
        ana.roster.merge_atomically(&signed_records).unwrap();

        let (revocation_records, revocation_report) = ana
            .sign_revocation(&parse_roster_name("ben"), revoke_enrolled_members)
            .unwrap();
        ana.roster.merge_atomically(&revocation_records).unwrap();
        assert_eq!(
            get_active_member_names(&ana.roster),
            ["ana", "cy"].map(String::from).into()
        );
        assert_eq!(
            ana.roster
                .find_active_member_by_name(&parse_roster_name("cy"))
                .unwrap()
                .enrolment_grant,
            member_cy.get_local_member().enrolment_grant
        );
        assert_eq!(
            ana.roster.iter_advertised_routes().next().unwrap().2,
            !revoke_enrolled_members
        );
        assert_eq!(
            (
                revocation_report.kept.len(),
                revocation_report.removed.len()
            ),
            (0, 0)
        );
        assert_eq!(revocation_report.still_revoked, [parse_roster_name("dee")]);
        assert_eq!(
            revocation_report.routes_withdrawn.len(),
            usize::from(revoke_enrolled_members)
        );
    }
}

#[test]
fn name_conflict_loser_keeps_suffixed_name_when_winner_is_revoked() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let mut ben = enrol_member(&mut ana, "ben", true, &mut rng);
    enrol_member(&mut ana, "cy", false, &mut rng);
    enrol_member(&mut ben, "cy", false, &mut rng);
    ana.roster.merge_records(&list_encoded_records(&ben.roster));
    let (signed_records, revocation_report) = ana
        .sign_revocation(&parse_roster_name("cy"), false)
        .unwrap();
    ana.roster.merge_atomically(&signed_records).unwrap();
    assert_eq!(revocation_report.renamed, []);
    assert_eq!(
        get_active_member_names(&ana.roster),
        ["ana", "ben", "cy-2"].map(String::from).into()
    );
}

#[test]
fn revoked_admin_update_to_member_it_enrolled_still_supersedes_older_updates() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let mut ben = enrol_member(&mut ana, "ben", true, &mut rng);
    let member_cy = enrol_member(&mut ben, "cy", false, &mut rng);
    let member_tags = [parse_roster_name("lab")];
    ana.roster.merge_records(&list_encoded_records(&ben.roster));
    for (added_tags, removed_tags) in [
        (&member_tags[..0], &member_tags[..]),
        (&member_tags[..], &member_tags[..0]),
    ] {
        let signed_records = ana
            .sign_tag_changes(&parse_roster_name("cy"), added_tags, removed_tags)
            .unwrap();
        ana.roster.merge_atomically(&signed_records).unwrap();
    }
    ben.roster.merge_records(&list_encoded_records(&ana.roster));
    ana.roster
        .merge_atomically(
            &ben.sign_tag_changes(&parse_roster_name("cy"), &[], &member_tags)
                .unwrap(),
        )
        .unwrap();
    let (revocation, _) = ana
        .sign_revocation(&parse_roster_name("ben"), false)
        .unwrap();
    ana.roster.merge_atomically(&revocation).unwrap();
    assert_eq!(
        ana.roster
            .get_active_member(member_cy.local_identity.node_id)
            .unwrap()
            .tags,
        []
    );
}

#[test]
fn revoked_member_can_be_replaced_later() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let original_membership = enrol_member(&mut ana, "ben", false, &mut rng);
    let (revocation, _) = ana
        .sign_revocation(&parse_roster_name("ben"), false)
        .unwrap();
    ana.roster.merge_atomically(&revocation).unwrap();
    let invite_options = InviteOptions {
        privileges: ana
            .build_replacement_privileges(&parse_roster_name("ben"), None)
            .unwrap(),
        ..build_invite_options(1, false)
    };
    let invite_token = ana
        .create_invite(invite_options, Vec::new(), 0, &mut rng)
        .unwrap();
    let replacement_membership =
        join_with_token(&mut ana, &invite_token, "ben", 0, &mut rng).unwrap();
    let replacement_member = ana
        .roster
        .get_active_member(replacement_membership.local_identity.node_id)
        .unwrap();
    assert_eq!(
        (replacement_member.ipv4, &replacement_member.tags),
        (
            original_membership.get_local_member().ipv4,
            &original_membership.get_local_member().tags
        )
    );
}

#[test]
fn receipt_requires_unrevoked_signer_and_authentic_revocation() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let ben = enrol_member(&mut ana, "ben", true, &mut rng);
    let [cy, dee, eve] = ["cy", "dee", "eve"]
        .map(|member_name| enrol_member(&mut ana, member_name, false, &mut rng));
    ana.roster.set_clock(1000);
    for member_name in ["ben", "eve"] {
        let (signed_records, _) = ana
            .sign_revocation(&parse_roster_name(member_name), false)
            .unwrap();
        ana.apply_records(&signed_records).unwrap();
    }
    let [revocation, admin_revocation] = [&dee, &ana].map(|revoked_membership| {
        ben.sign_record(&RecordBody::Revocation(
            revoked_membership.local_identity.node_id,
        ))
    });
    let mut forged_revocation = revocation.clone();
    *forged_revocation.last_mut().unwrap() ^= 1;
    for (claimed_signer, actual_signer, unix_millis, record_bytes, is_effective) in [
        (&ben, &ben, 0, &revocation, false),
        (&eve, &eve, 0, &revocation, false),
        (&cy, &ben, 0, &revocation, false),
        (&cy, &cy, 0, &forged_revocation, false),
        (&cy, &cy, 0, &admin_revocation, false),
        (&cy, &cy, 1001, &revocation, false),
        (&cy, &cy, 1000, &revocation, true),
    ] {
        let revocation_record = RosterRecord::parse(record_bytes).unwrap();
        let mut revocation_receipt = RevocationReceipt::new(
            claimed_signer.local_identity.node_id,
            unix_millis,
            revocation_record,
        )
        .unwrap();
        revocation_receipt
            .add_signature(&actual_signer.local_identity, &ana.roster.root_public_key);
        ana.roster
            .merge_records(&[revocation_receipt.to_bytes().unwrap()]);
        assert_eq!(
            ana.roster.is_revoked(revocation_receipt.revoked_node_id),
            is_effective
        );
    }
}
