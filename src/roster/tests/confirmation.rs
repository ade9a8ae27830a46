//! Tests of admissions that arrive after their invite has expired, and of confirmations that exceed an invite's uses.

use super::published_invites::{confirm_admissions, create_network_with_invite};
use super::*;

const EXPIRY_MILLIS: u64 = 100_000;

fn admit_joiner(
    member: &mut LocalMembership,
    invite_token: &InviteToken,
    joiner_name: &str,
    rng: &mut SecureRng,
) -> LocalMembership {
    join_through_member(member, invite_token, joiner_name, rng)
        .unwrap()
        .unwrap()
}

fn assert_active_members(membership: &LocalMembership, expected_names: &[&str]) {
    assert_eq!(
        Vec::from_iter(get_active_member_names(&membership.roster)),
        expected_names
    );
}

fn list_late_names(admin: &LocalMembership, unix_millis: u64) -> Vec<String> {
    let late_members = admin.iter_late_admissions(unix_millis);
    late_members.map(|member| member.name.to_string()).collect()
}

#[test]
fn admission_received_after_expiry_is_kept_and_reported_to_every_admin() {
    let (mut founder, mut member, invite_token, mut rng) =
        create_network_with_invite(build_invite_options(5, false));
    let [mut early_admin, mut late_admin] =
        ["eve", "fay"].map(|admin_name| enrol_member(&mut founder, admin_name, true, &mut rng));
    copy_records(&founder, &mut member);
    admit_joiner(&mut member, &invite_token, "cy", &mut rng);
    for admin in [&mut founder, &mut early_admin] {
        admin.roster.set_clock(EXPIRY_MILLIS - 1);
        copy_records(&member, admin);
        confirm_admissions(admin);
    }
    let (_, admission_record) =
        sign_backdated_admission(&member.roster, &invite_token, "dee", &mut rng).unwrap();
    member.apply_records(&[admission_record]).unwrap();
    for admin in [&mut founder, &mut early_admin] {
        admin.roster.set_clock(EXPIRY_MILLIS);
        copy_records(&member, admin);
        confirm_admissions(admin);
    }
    // `early_admin` lacks the confirmations, and `late_admin` receives them with the admissions.
    copy_records(&founder, &mut late_admin);
    let local_state = serde_json::to_string(&early_admin.export_local_state()).unwrap();
    early_admin.admission_arrival_times.clear();
    early_admin.import_local_state(serde_json::from_str(&local_state).unwrap());
    for admin in [&founder, &early_admin, &late_admin] {
        assert_active_members(admin, &["ana", "ben", "cy", "dee", "eve", "fay"]);
        assert_eq!(list_late_names(admin, EXPIRY_MILLIS), ["dee"]);
        assert!(list_late_names(admin, EXPIRY_MILLIS + 7 * 24 * 3_600_000).is_empty());
    }
}

#[test]
fn revoking_backdated_member_ends_report_and_stops_further_admissions() {
    let (mut founder, _, invite_token, mut rng) =
        create_network_with_invite(build_invite_options(5, false));
    founder.roster.set_clock(EXPIRY_MILLIS);
    let [first_admission, second_admission] = ["cy", "dee"].map(|joiner_name| {
        sign_backdated_admission(&founder.roster, &invite_token, joiner_name, &mut rng)
            .unwrap()
            .1
    });
    founder.apply_records(&[first_admission]).unwrap();
    assert_eq!(list_late_names(&founder, EXPIRY_MILLIS), ["cy"]);
    let (revocation_records, _) = founder
        .sign_revocation(&parse_roster_name("cy"), false)
        .unwrap();
    founder.apply_records(&revocation_records).unwrap();
    founder.apply_records(&[second_admission]).unwrap();
    assert_active_members(&founder, &["ana", "ben"]);
    assert!(list_late_names(&founder, EXPIRY_MILLIS).is_empty());
}

#[test]
fn single_use_invite_confirmed_by_two_admins_leaves_one_member() {
    for (is_inviter_involved, seed) in [false, true]
        .into_iter()
        .flat_map(|is_involved| (0..4).map(move |seed| (is_involved, seed)))
    {
        let (mut founder, _, invite_token, _) =
            create_network_with_invite(build_invite_options(1, false));
        let rng = &mut SecureRng::seed_from_u64(100 + seed);
        let mut admins =
            ["cy", "dee"].map(|admin_name| enrol_member(&mut founder, admin_name, true, rng));
        admins
            .iter_mut()
            .for_each(|admin| copy_records(&founder, admin));
        if is_inviter_involved {
            admins[0] = founder.clone();
        }
        let short_id = (invite::derive_invite_id(&invite_token.invite_secret) >> 32) as u32;
        let mut joiners = [(0, "eve"), (1, "fay")].map(|(admin_index, joiner_name)| {
            let admin = &mut admins[admin_index];
            let mut joiner = admit_joiner(admin, &invite_token, joiner_name, rng);
            admin.cancel_invite(short_id).unwrap().unwrap();
            copy_records(admin, &mut joiner);
            assert_eq!(joiner.get_local_member().admission_record_state, None);
            joiner
        });
        let joiner_ids = joiners
            .each_ref()
            .map(|joiner| joiner.local_identity.node_id);
        let removed_index = usize::from(is_inviter_involved || joiner_ids[0] < joiner_ids[1]);
        let [first_admin, second_admin] = &mut admins;
        copy_records(first_admin, second_admin);
        copy_records(second_admin, first_admin);
        for admin in &admins {
            assert!(
                admin
                    .roster
                    .get_active_member(joiner_ids[1 - removed_index])
                    .is_some()
            );
            let void_members = admin.list_recent_void_admissions(0);
            assert_eq!(
                Vec::from_iter(void_members.map(|member| (
                    member.id,
                    member.status,
                    member.admission_record_state
                ))),
                [(
                    joiner_ids[removed_index],
                    MembershipStatus::Revoked,
                    Some(UnconfirmedAdmissionState::InviteExhausted)
                )]
            );
        }
        let proof_records = admins[0]
            .roster
            .build_revocation_proof(joiner_ids[removed_index]);
        joiners[removed_index]
            .apply_records(&proof_records)
            .unwrap();
        assert!(
            joiners[removed_index]
                .get_local_member()
                .has_void_admission()
        );
    }
}
