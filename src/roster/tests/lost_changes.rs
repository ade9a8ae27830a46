//! Tests of which of an admin's changes are reported as overridden by a concurrent change.

use super::*;

#[test]
fn change_is_not_reported_lost_after_successive_replacements() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let mut admin_memberships =
        ["ben", "cy"].map(|admin_name| enrol_member(&mut ana, admin_name, true, &mut rng));
    ana.apply_records(&ana.sign_policy("# ana's").unwrap())
        .unwrap();
    let mut encoded_records = list_encoded_records(&ana.roster);
    for policy_replacement_number in 0..20 {
        let admin_membership = &mut admin_memberships[policy_replacement_number % 2];
        admin_membership.roster.merge_records(&encoded_records);
        let policy_records = admin_membership
            .sign_policy(&format!("# {policy_replacement_number}"))
            .unwrap();
        admin_membership.apply_records(&policy_records).unwrap();
        encoded_records = list_encoded_records(&admin_membership.roster);
    }
    ana.apply_records(&encoded_records).unwrap();
    assert_eq!(ana.roster.signed_policy().unwrap().policy_text, "# 19");
    assert_eq!(ana.local_change_log.list_overridden_settings(0).count(), 0);
}

#[test]
fn replaced_change_is_not_reported_lost_after_replacing_admin_is_revoked() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let [mut ben, mut cy] =
        ["ben", "cy"].map(|admin_name| enrol_member(&mut ana, admin_name, true, &mut rng));
    enrol_member(&mut ana, "dee", false, &mut rng);
    let mut encoded_records = list_encoded_records(&ana.roster);
    for (admin, old_name, new_name) in [(&mut ben, "dee", "eve"), (&mut cy, "eve", "fay")] {
        admin.roster.merge_records(&encoded_records);
        let rename_records = admin.sign_rename(
            &parse_roster_name(old_name),
            &parse_roster_name(new_name),
            0,
        );
        admin.apply_records(&rename_records.unwrap()).unwrap();
        encoded_records = list_encoded_records(&admin.roster);
    }
    ana.apply_records(&encoded_records).unwrap();
    let (revocation, _) = ana
        .sign_revocation(&parse_roster_name("cy"), false)
        .unwrap();
    ana.apply_records(&revocation).unwrap();
    ben.apply_records(&list_encoded_records(&ana.roster))
        .unwrap();
    assert!(get_active_member_names(&ben.roster).contains("fay"));
    assert_eq!(ben.local_change_log.list_overridden_settings(0).count(), 0);
}
