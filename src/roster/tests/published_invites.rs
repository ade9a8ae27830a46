//! Tests of the limits that a published invite places on its holder and on the admitting member.

use super::*;
use crate::roster::admission_request::{AdmissionOffer, AdmissionRequest};
use crate::roster::invite_records::derive_invite_signing_key;

/// Returns a founder, a member that has the founder's roster, and the token of an invite with
/// `invite_options` that the founder has published.
pub(super) fn create_network_with_invite(
    invite_options: InviteOptions,
) -> (LocalMembership, LocalMembership, InviteToken, SecureRng) {
    let (mut founder, mut rng) = create_test_network("10.87.0.0/16");
    let mut member_membership = enrol_member(&mut founder, "ben", false, &mut rng);
    let invite_token = publish_invite(&mut founder, invite_options, &mut rng);
    copy_records(&founder, &mut member_membership);
    (founder, member_membership, invite_token, rng)
}

fn build_admission_offer(founder_membership: &LocalMembership, unix_millis: u64) -> AdmissionOffer {
    AdmissionOffer {
        root_public_key: founder_membership.roster.root_public_key,
        invite_id: founder_membership
            .invites
            .last()
            .unwrap()
            .record_id
            .unwrap(),
        ipv4: founder_membership.get_local_member().ipv4,
        unix_millis,
    }
}

pub(super) fn confirm_admissions(admin_membership: &mut LocalMembership) {
    admin_membership
        .apply_records(&admin_membership.sign_admission_confirmations())
        .unwrap();
}

#[test]
fn member_admits_holder_with_signed_name_tags_lifetime_and_role() {
    let mut invite_options = build_invite_options(1, false);
    invite_options.privileges.name = Some(parse_roster_name("cy"));
    invite_options.privileges.lifetime_seconds = Some(500);
    let (_, mut member, invite_token, mut rng) = create_network_with_invite(invite_options);
    member.roster.set_clock(20_000);
    let join_refusal = join_through_member(&mut member, &invite_token, "dee", &mut rng)
        .unwrap()
        .err();
    assert_eq!(join_refusal, Some(JoinRefusal::WrongName));
    let joiner_membership = join_through_member(&mut member, &invite_token, "cy", &mut rng)
        .unwrap()
        .unwrap();
    let joined_member = member
        .roster
        .get_active_member(joiner_membership.local_identity.node_id)
        .unwrap();
    assert_eq!(joined_member, joiner_membership.get_local_member());
    assert_eq!(joined_member.tags, [parse_roster_name("lab")]);
    assert_eq!(joined_member.expires_at, Some(520));
    assert!(joined_member.is_name_confirmed && !joined_member.is_admin());
}

#[test]
fn admin_role_is_granted_only_by_confirmation_before_invite_expires() {
    for (unix_millis, is_admin) in [(99_000, true), (100_000, false)] {
        let (mut founder, mut member, invite_token, mut rng) =
            create_network_with_invite(build_invite_options(1, true));
        let joiner_membership = join_through_member(&mut member, &invite_token, "cy", &mut rng)
            .unwrap()
            .unwrap();
        assert!(!joiner_membership.get_local_member().is_admin());
        founder.roster.set_clock(unix_millis);
        copy_records(&member, &mut founder);
        confirm_admissions(&mut founder);
        let joined_member = founder
            .roster
            .get_active_member(joiner_membership.local_identity.node_id)
            .unwrap();
        assert_eq!(
            (
                joined_member.admission_record_state,
                joined_member.is_admin()
            ),
            (None, is_admin)
        );
        assert_eq!(founder.invites.last().unwrap().use_count, 1);
    }
}

#[test]
fn admission_needs_invite_key_and_stays_within_signed_limits() {
    let mut invite_options = build_invite_options(5, false);
    invite_options.privileges.name = Some(parse_roster_name("cy"));
    let (mut founder, member, invite_token, mut rng) = create_network_with_invite(invite_options);
    let invite_signing_key = derive_invite_signing_key(&invite_token.invite_secret);
    let joiner_identity = NodeIdentity::from_seed(rng.generate_secret());
    for (signing_key, joiner_name, unix_millis, is_accepted) in [
        (&member.local_identity.signing_key, "cy", 0, false),
        (&invite_signing_key, "dee", 0, false),
        (&invite_signing_key, "cy", 100_000, false),
        (&invite_signing_key, "cy", 99_999, true),
    ] {
        let admission_record = build_admission_offer(&founder, unix_millis).sign_admission(
            &joiner_identity,
            parse_roster_name(joiner_name),
            signing_key,
        );
        assert_eq!(
            founder.roster.merge_atomically(&[admission_record]).is_ok(),
            is_accepted,
            "{joiner_name} at {unix_millis}"
        );
    }
    let founder_member = founder.get_local_member();
    assert_eq!(founder_member.ipv4, founder_member.enrolment_grant.ipv4);
    assert_ne!(
        founder
            .roster
            .get_active_member(joiner_identity.node_id)
            .unwrap()
            .ipv4,
        founder_member.ipv4
    );
}

#[test]
fn admission_request_is_invalid_with_another_ephemeral_key() {
    let (_, member, invite_token, _) = create_network_with_invite(build_invite_options(1, false));
    let invite_signing_key = derive_invite_signing_key(&invite_token.invite_secret);
    let admission_request = AdmissionRequest {
        public_keys: member.local_identity.public_keys(),
        requested_name: parse_roster_name("cy"),
        features: Default::default(),
        admission_record: Vec::new(),
    };
    let request_bytes =
        admission_request.encode_and_sign(&member.local_identity, &invite_signing_key, &[1; 32]);
    let is_valid_request = |ephemeral_public_key| {
        AdmissionRequest::parse_and_verify(
            &request_bytes,
            &invite_signing_key.verifying_key(),
            ephemeral_public_key,
        )
        .is_ok()
    };
    assert!(is_valid_request(&[1; 32]) && !is_valid_request(&[2; 32]));
}

#[test]
fn backdated_admissions_displace_no_confirmed_member_and_are_bounded() {
    let (mut founder, mut member, invite_token, mut rng) =
        create_network_with_invite(build_invite_options(1, false));
    member.roster.set_clock(50_000);
    join_through_member(&mut member, &invite_token, "cy", &mut rng)
        .unwrap()
        .unwrap();
    copy_records(&member, &mut founder);
    confirm_admissions(&mut founder);
    let roster_record_count = founder.roster.iter_records().count();
    for unix_millis in 0..30 {
        let joiner_identity = NodeIdentity::from_seed(rng.generate_secret());
        let invite_signing_key = derive_invite_signing_key(&invite_token.invite_secret);
        let admission_record = build_admission_offer(&founder, unix_millis).sign_admission(
            &joiner_identity,
            parse_roster_name("dee"),
            &invite_signing_key,
        );
        founder.roster.merge_records(&[admission_record]);
    }
    assert_eq!(
        get_active_member_names(&founder.roster),
        ["ana", "ben", "cy"].map(String::from).into()
    );
    assert_eq!(
        founder.roster.iter_records().count(),
        roster_record_count + 8
    );
}

#[test]
fn handshake_credentials_with_admission_are_accepted_only_while_invite_is_open() {
    let (mut founder, mut member, invite_token, mut rng) =
        create_network_with_invite(build_invite_options(1, false));
    let node_advertisement = member.sign_node_advertisement(build_advertisement_with_prefix(
        "11.0.0.0/8".parse().unwrap(),
    ));
    founder.roster.merge_records(node_advertisement.as_slice());
    let joiner_membership = join_through_member(&mut member, &invite_token, "cy", &mut rng)
        .unwrap()
        .unwrap();
    let joiner_credentials = joiner_membership
        .roster
        .get_credentials(joiner_membership.local_identity.node_id);
    for (unix_millis, expected_count) in [(100_000, 0), (99_000, 1)] {
        founder.roster.set_clock(unix_millis);
        assert_eq!(
            founder.roster.merge_credentials(&joiner_credentials).len(),
            expected_count
        );
    }
}

#[test]
fn self_assigned_name_gains_no_policy_rules() {
    let (mut founder, mut member, invite_token, mut rng) =
        create_network_with_invite(build_invite_options(1, false));
    let policy_records = founder
        .sign_policy("[[allow]]\nfrom = ['cy']\nto = ['ana']")
        .unwrap();
    founder.apply_records(&policy_records).unwrap();
    founder
        .policy_state
        .update_from_roster(&founder.roster, true);
    let joiner_membership = join_through_member(&mut member, &invite_token, "cy", &mut rng)
        .unwrap()
        .unwrap();
    assert!(!joiner_membership.get_local_member().is_name_confirmed);
    copy_records(&member, &mut founder);
    confirm_admissions(&mut founder);
    assert_eq!(
        founder
            .roster
            .get_active_member(joiner_membership.local_identity.node_id)
            .unwrap()
            .name,
        parse_roster_name("cy-2")
    );
}

#[test]
fn revoking_admitted_member_cancels_its_invite_and_keeps_other_users() {
    let (mut founder, mut member, invite_token, mut rng) =
        create_network_with_invite(build_invite_options(5, false));
    for joiner_name in ["cy", "dee"] {
        join_through_member(&mut member, &invite_token, joiner_name, &mut rng)
            .unwrap()
            .unwrap();
    }
    copy_records(&member, &mut founder);
    let (revocation_records, revocation_report) = founder
        .sign_revocation(&parse_roster_name("cy"), false)
        .unwrap();
    assert_eq!(revocation_report.cancelled_invites.len(), 1);
    member.apply_records(&revocation_records).unwrap();
    assert_eq!(
        get_active_member_names(&member.roster),
        ["ana", "ben", "dee"].map(String::from).into()
    );
    let join_refusal = join_through_member(&mut member, &invite_token, "eve", &mut rng)
        .unwrap()
        .err();
    assert_eq!(join_refusal, Some(JoinRefusal::InviteCancelled));
}

#[test]
fn node_admitted_by_revoked_admins_invite_keeps_its_records_across_restart() {
    let (mut founder, mut rng) = create_test_network("10.87.0.0/16");
    let mut admin_membership = enrol_member(&mut founder, "ben", true, &mut rng);
    let mut member_membership = enrol_member(&mut founder, "cy", false, &mut rng);
    copy_records(&founder, &mut admin_membership);
    let invite_token = publish_invite(
        &mut admin_membership,
        build_invite_options(1, false),
        &mut rng,
    );
    copy_records(&admin_membership, &mut member_membership);
    let mut joiner_membership =
        join_through_member(&mut member_membership, &invite_token, "dee", &mut rng)
            .unwrap()
            .unwrap();
    let (revocation_records, _) = founder
        .sign_revocation(&parse_roster_name("ben"), false)
        .unwrap();
    member_membership
        .apply_records(&revocation_records)
        .unwrap();
    let (joiner_id, joiner_credentials) = (
        joiner_membership.local_identity.node_id,
        joiner_membership
            .roster
            .get_credentials(joiner_membership.local_identity.node_id),
    );
    let (_, revoked_id) = member_membership
        .roster
        .find_revoked_node(joiner_id, &joiner_credentials)
        .unwrap();
    joiner_membership
        .apply_records(&member_membership.roster.build_revocation_proof(revoked_id))
        .unwrap();
    let roster = Roster::from_records(
        founder.roster.root_public_key,
        joiner_id,
        &list_encoded_records(&joiner_membership.roster),
    );
    assert_eq!(
        roster.unwrap().derived_view.members[&joiner_id].status,
        MembershipStatus::Revoked
    );
}

#[test]
fn admitting_member_cannot_hide_policy_that_preceded_invite() {
    let (mut founder, mut rng) = create_test_network("10.87.0.0/16");
    let mut member_membership = enrol_member(&mut founder, "ben", false, &mut rng);
    founder
        .apply_records(&founder.sign_policy("allow = []").unwrap())
        .unwrap();
    let invite_token = publish_invite(&mut founder, build_invite_options(1, false), &mut rng);
    copy_records(&founder, &mut member_membership);
    assert_eq!(member_membership.policy_state.policy_text(), Some(""));
    let mut joiner_membership =
        join_through_member(&mut member_membership, &invite_token, "cy", &mut rng)
            .unwrap()
            .unwrap();
    assert_eq!(joiner_membership.policy_state.policy_text(), None);
    copy_records(&founder, &mut joiner_membership);
    joiner_membership
        .policy_state
        .update_from_roster(&joiner_membership.roster, false);
    assert_eq!(
        joiner_membership.policy_state.policy_text(),
        Some("allow = []")
    );
}

#[test]
fn inviter_cancels_invite_of_revoked_user_whose_cancellation_is_missing() {
    let (mut founder, mut member, invite_token, mut rng) =
        create_network_with_invite(build_invite_options(5, false));
    let [revoked_id, _] = ["cy", "dee"].map(|joiner_name| {
        join_through_member(&mut member, &invite_token, joiner_name, &mut rng)
            .unwrap()
            .unwrap()
            .local_identity
            .node_id
    });
    founder
        .apply_records(&[founder.sign_record(&RecordBody::Revocation(revoked_id))])
        .unwrap();
    copy_records(&member, &mut founder);
    confirm_admissions(&mut founder);
    assert_eq!(
        get_active_member_names(&founder.roster),
        ["ana", "ben"].map(String::from).into()
    );
    assert!(founder.sign_admission_confirmations().is_empty());
}

#[test]
fn name_required_by_invite_outranks_self_assigned_name() {
    let (mut founder, mut member, unnamed_invite_token, mut rng) =
        create_network_with_invite(build_invite_options(8, false));
    let mut invite_options = build_invite_options(1, false);
    invite_options.privileges.name = Some(parse_roster_name("db"));
    let named_invite_token = publish_invite(&mut founder, invite_options, &mut rng);
    let partitioned_memberships: Vec<_> = (0..8)
        .map(|_| {
            let mut partitioned_member = member.clone();
            join_through_member(
                &mut partitioned_member,
                &unnamed_invite_token,
                "db",
                &mut rng,
            )
            .unwrap()
            .unwrap();
            partitioned_member
        })
        .collect();
    copy_records(&founder, &mut member);
    let joiner_membership = join_through_member(&mut member, &named_invite_token, "db", &mut rng)
        .unwrap()
        .unwrap();
    for partitioned_member in &partitioned_memberships {
        copy_records(partitioned_member, &mut member);
    }
    assert_eq!(
        member
            .find_member_by_name(&parse_roster_name("db"))
            .unwrap()
            .id,
        joiner_membership.local_identity.node_id
    );
}
