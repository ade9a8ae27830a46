//! Tests of promotion and demotion.

use super::*;

#[test]
fn demotion_keeps_received_records_and_voids_all_others() {
    let (mut founder, mut rng) = create_test_network("10.87.0.0/16");
    let mut admin_membership = enrol_member(&mut founder, "ben", true, &mut rng);
    // The loop creates more records than one part of a demotion can list.
    for member_index in 0..70 {
        enrol_member(
            &mut admin_membership,
            &format!("early{member_index}"),
            false,
            &mut rng,
        );
    }
    copy_records(&admin_membership, &mut founder);
    let (demotion_records, _) = founder.sign_demotion(&parse_roster_name("ben")).unwrap();
    assert_eq!(demotion_records.len(), 2);
    founder.apply_records(&demotion_records).unwrap();
    enrol_member(&mut admin_membership, "late", false, &mut rng);
    let (revocation_records, _) = admin_membership
        .sign_revocation(&parse_roster_name("early0"), false)
        .unwrap();
    admin_membership.apply_records(&revocation_records).unwrap();
    copy_records(&admin_membership, &mut founder);
    copy_records(&founder, &mut admin_membership);
    founder
        .roster
        .merge_records(&admin_membership.roster.list_void_records());
    assert_eq!(
        admin_membership.require_admin(),
        Err(AdminError::NotAnAdmin)
    );
    assert_eq!(admin_membership.roster.digest(), founder.roster.digest());
    for roster in [&founder.roster, &admin_membership.roster] {
        let member_names = get_active_member_names(roster);
        assert!(
            member_names.len() == 72
                && member_names.contains("early0")
                && !member_names.contains("late"),
            "{member_names:?}"
        );
    }
}

#[test]
fn revocation_that_member_received_before_demotion_stays_in_force() {
    let (mut founder, mut rng) = create_test_network("10.87.0.0/16");
    let [mut admin, mut member, revocation_target] = [("ben", true), ("cy", false), ("dee", false)]
        .map(|(member_name, is_admin)| enrol_member(&mut founder, member_name, is_admin, &mut rng));
    copy_records(&founder, &mut admin);
    admin
        .apply_records(
            &admin
                .sign_revocation(&parse_roster_name("dee"), false)
                .unwrap()
                .0,
        )
        .unwrap();
    member.roster.set_clock(1000);
    copy_records(&admin, &mut member);
    founder.roster.set_clock(2000);
    founder
        .apply_records(&founder.sign_demotion(&parse_roster_name("ben")).unwrap().0)
        .unwrap();
    copy_records(&founder, &mut member);
    founder
        .roster
        .merge_records(&member.roster.list_void_records());
    assert!(
        founder
            .roster
            .is_revoked(revocation_target.local_identity.node_id)
    );
}

#[test]
fn promotion_keeps_name_address_and_tags_that_another_admin_set() {
    let (mut founder, mut rng) = create_test_network("10.87.0.0/16");
    let mut admin_membership = enrol_member(&mut founder, "ben", true, &mut rng);
    copy_records(&founder, &mut admin_membership);
    let member_membership = enrol_member(&mut admin_membership, "cy", false, &mut rng);
    let (old_name, new_name) = (parse_roster_name("cy"), parse_roster_name("cyril"));
    let update_records = [
        admin_membership.sign_tag_changes(
            &old_name,
            &[parse_roster_name("ops")],
            &[parse_roster_name("lab")],
        ),
        admin_membership.sign_expiry_change(&old_name, Some(900)),
        admin_membership.sign_rename(&old_name, &new_name, 0),
    ];
    admin_membership
        .apply_records(&update_records.map(Result::unwrap).concat())
        .unwrap();
    assert_eq!(
        admin_membership.sign_promotion(&new_name).err(),
        Some(AdminError::RootKeyRequired)
    );
    copy_records(&admin_membership, &mut founder);
    for is_admin in [true, false, true] {
        let role_change_result = if is_admin {
            founder.sign_promotion(&new_name)
        } else {
            founder.sign_demotion(&new_name)
        };
        founder
            .apply_records(&role_change_result.unwrap().0)
            .unwrap();
        let updated_member = founder.find_member_by_name(&new_name).unwrap();
        assert_eq!(
            (updated_member.is_admin(), updated_member.expires_at),
            (is_admin, None)
        );
        assert_eq!(
            updated_member.ipv4,
            member_membership.get_local_member().ipv4
        );
        assert_eq!(updated_member.tags, [parse_roster_name("ops")]);
    }
}

#[test]
fn last_admin_and_root_key_holder_cannot_be_demoted() {
    let (mut founder, mut rng) = create_test_network("10.87.0.0/16");
    let member_name = parse_roster_name("ana");
    assert_eq!(
        founder.sign_demotion(&member_name).err(),
        Some(AdminError::LastAdmin(member_name.clone()))
    );
    enrol_member(&mut founder, "ben", true, &mut rng);
    assert_eq!(
        founder.sign_demotion(&member_name).err(),
        Some(AdminError::CannotDemoteRootKeyHolder(member_name))
    );
}

#[test]
fn demoted_admin_cannot_witness_its_revocation_through_void_admission() {
    let (mut founder, mut rng) = create_test_network("10.87.0.0/16");
    let mut admin_membership = enrol_member(&mut founder, "ben", true, &mut rng);
    let revocation_target = enrol_member(&mut founder, "cy", false, &mut rng);
    copy_records(&founder, &mut admin_membership);
    let invite_token = publish_invite(
        &mut admin_membership,
        build_invite_options(1, false),
        &mut rng,
    );
    copy_records(&admin_membership, &mut founder);
    founder.roster.set_clock(2000);
    founder
        .apply_records(&founder.sign_demotion(&parse_roster_name("ben")).unwrap().0)
        .unwrap();
    let witness_member = join_through_member(&mut admin_membership, &invite_token, "dee", &mut rng)
        .unwrap()
        .unwrap();
    copy_records(&admin_membership, &mut founder);
    let revocation_bytes = admin_membership.sign_record(&RecordBody::Revocation(
        revocation_target.local_identity.node_id,
    ));
    let revocation_record = RosterRecord::parse(&revocation_bytes).unwrap();
    let mut revocation_receipt = RevocationReceipt::new(
        witness_member.local_identity.node_id,
        1000,
        revocation_record,
    )
    .unwrap();
    revocation_receipt.add_signature(
        &witness_member.local_identity,
        &founder.roster.root_public_key,
    );
    founder
        .roster
        .merge_records(revocation_receipt.to_bytes().as_slice());
    assert!(
        founder.roster.derived_view.members[&witness_member.local_identity.node_id]
            .has_void_admission()
    );
    assert!(
        !founder
            .roster
            .is_revoked(revocation_target.local_identity.node_id)
    );
}

#[test]
fn demotion_cancels_invite_that_admitted_admin() {
    for is_invite_published in [false, true] {
        let (mut founder, mut rng) = create_test_network("10.87.0.0/16");
        let mut invite_options = build_invite_options(2, true);
        invite_options.privileges.requires_inviter = !is_invite_published;
        let invite_token = founder
            .create_invite(invite_options, Vec::new(), 0, &mut rng)
            .unwrap();
        founder.publish_latest_invite().unwrap();
        let mut admin_membership =
            join_with_token(&mut founder, &invite_token, "ben", 0, &mut rng).unwrap();
        founder
            .apply_records(&founder.sign_demotion(&parse_roster_name("ben")).unwrap().0)
            .unwrap();
        let join_refusal = join_with_token(&mut founder, &invite_token, "cy", 0, &mut rng).err();
        assert_eq!(join_refusal, Some(JoinRefusal::InviteCancelled));
        copy_records(&founder, &mut admin_membership);
        let join_refusal =
            join_through_member(&mut admin_membership, &invite_token, "cy", &mut rng)
                .map(Result::err);
        assert_eq!(
            join_refusal,
            is_invite_published.then_some(Some(JoinRefusal::InviteCancelled))
        );
    }
}
