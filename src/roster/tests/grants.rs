//! Tests of the limits on what a signed record can grant a member.

use super::*;

#[test]
fn member_expires_by_roster_clock_and_stays_expired_after_clock_steps_back() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let invite_privileges = InvitePrivileges {
        lifetime_seconds: Some(50),
        ..InvitePrivileges::default()
    };
    let invite_token = ana
        .create_invite(
            InviteOptions {
                uses: 1,
                expires: 100,
                privileges: invite_privileges,
            },
            Vec::new(),
            0,
            &mut rng,
        )
        .unwrap();
    join_with_token(&mut ana, &invite_token, "guest", 10, &mut rng).unwrap();
    assert_eq!(ana.roster.next_expiry_unix_seconds(), Some(60));
    for (unix_time, expected_changed, expected_member_count) in
        [(59, false, 2), (60, true, 1), (20, false, 1)]
    {
        ana.roster.apply_clock_discontinuity(unix_time * 1000);
        assert_eq!(
            (
                ana.roster.update_expiries(),
                ana.roster.iter_active_members().count()
            ),
            (expected_changed, expected_member_count)
        );
    }
}

#[test]
fn admin_cannot_replace_member_exchange_key() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let ben = enrol_member(&mut ana, "ben", true, &mut rng);
    let member_cy = enrol_member(&mut ana, "cy", false, &mut rng);
    let mut forged_grant = record::MemberGrant {
        enrolment_order: 1,
        ..(*member_cy.get_local_member().enrolment_grant).clone()
    };
    forged_grant.public_keys.exchange_key = ben
        .get_local_member()
        .enrolment_grant
        .public_keys
        .exchange_key;
    ana.roster
        .merge_records(&[ben.sign_record(&RecordBody::Member(forged_grant.into()))]);
    assert_eq!(
        ana.roster
            .get_active_member(member_cy.local_identity.node_id)
            .unwrap()
            .enrolment_grant
            .public_keys,
        member_cy.get_local_member().enrolment_grant.public_keys
    );
}

#[test]
fn padded_variants_of_node_advertisement_are_stored_as_one_record() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let mut ben = enrol_member(&mut ana, "ben", false, &mut rng);
    let advertisement_record = ben
        .sign_node_advertisement(build_advertisement_with_prefix(
            "192.168.7.0/24".parse().unwrap(),
        ))
        .unwrap();
    let sign_padded_variant = |padding_byte: u8| {
        let signed_bytes = [
            record::split_signature(&advertisement_record).unwrap().0,
            &[padding_byte],
        ]
        .concat();
        let signed_byte_slices = [ben.roster.root_public_key.as_bytes(), &signed_bytes[..]];
        [
            &signed_bytes[..],
            &crate::crypto::sign_with_label(
                &ben.local_identity.signing_key,
                "record",
                &signed_byte_slices,
            ),
        ]
        .concat()
    };
    let (padded_variants, initial_record_count): (Vec<_>, _) = (
        (0..20).map(sign_padded_variant).collect(),
        ana.roster.iter_records().count(),
    );
    padded_variants.chunks(1).for_each(|padded_variant| {
        assert_eq!(
            ana.roster.merge_records(padded_variant).last_rejection,
            None
        )
    });
    ben.roster
        .merge_records(&[list_encoded_records(&ana.roster), padded_variants].concat());
    assert_eq!(ana.roster.iter_records().count(), initial_record_count + 1);
    assert_eq!(ana.roster.digest(), ben.roster.digest());
}

#[test]
fn prefix_containing_public_addresses_grants_no_private_address() {
    for (prefix, address, is_granted) in [
        ("0.0.0.0/0", "198.51.100.1", true),
        ("0.0.0.0/0", "192.168.7.9", false),
        ("0.0.0.0/1", "100.64.0.1", false),
        ("::/0", "fd00::1", false),
        ("::/0", "2001:db8::1", true),
        ("192.168.0.0/16", "192.168.7.9", true),
        ("fd00::/8", "fd00::1", true),
    ] {
        assert_eq!(
            subnet::prefix_grants_address(prefix.parse().unwrap(), address.parse().unwrap()),
            is_granted,
            "{prefix} {address}"
        );
    }
}
