//! Tests that a policy rule for a member name never applies to another member without an admin's
//! action.

use super::*;
use crate::roster::policy::PolicySelector;

/// Creates a name conflict: the admins `ana` and `ben` each enrol a member named `db` without
/// knowing of the other's. Returns both admins and the id of `ben`'s member, which loses the name.
fn create_name_conflict() -> (LocalMembership, LocalMembership, NodeId) {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    let mut ben = enrol_member(&mut ana, "ben", true, &mut rng);
    ben.roster.merge_records(&list_encoded_records(&ana.roster));
    enrol_member(&mut ana, "db", false, &mut rng);
    enrol_member(&mut ben, "filler", false, &mut rng);
    let losing_member_id = enrol_member(&mut ben, "db", false, &mut rng)
        .local_identity
        .node_id;
    (ana, ben, losing_member_id)
}

fn list_members_matching_name(
    admin_membership: &LocalMembership,
    member_name: &str,
) -> Vec<NodeId> {
    let name_selector = PolicySelector::Node(parse_roster_name(member_name));
    let matching_members = admin_membership
        .roster
        .iter_active_members()
        .filter(|member| name_selector.matches_member(member));
    matching_members.map(|member| member.id).collect()
}

#[test]
fn name_conflict_loser_inherits_no_policy_rule_when_winner_is_revoked_or_renamed() {
    for (is_conflict_known, is_renamed) in [(true, false), (true, true), (false, false)] {
        let (mut ana, ben, _) = create_name_conflict();
        if is_conflict_known {
            ana.roster.merge_records(&list_encoded_records(&ben.roster));
        }
        let signed_records = if is_renamed {
            ana.sign_rename(&parse_roster_name("db"), &parse_roster_name("old"), 0)
                .unwrap()
        } else {
            ana.sign_revocation(&parse_roster_name("db"), false)
                .unwrap()
                .0
        };
        ana.apply_records(&signed_records).unwrap();
        ana.roster.merge_records(&list_encoded_records(&ben.roster));
        assert_eq!(list_members_matching_name(&ana, "db"), []);
        // Revoking `ben` makes the founder sign the record of the member that lost the name
        // conflict again.
        ana.apply_records(
            &ana.sign_revocation(&parse_roster_name("ben"), false)
                .unwrap()
                .0,
        )
        .unwrap();
        assert_eq!(list_members_matching_name(&ana, "db"), []);
    }
}

#[test]
fn rename_confirms_suffixed_name_assigned_by_conflict() {
    let (mut ana, ben, losing_member_id) = create_name_conflict();
    ana.roster.merge_records(&list_encoded_records(&ben.roster));
    assert_eq!(list_members_matching_name(&ana, "db-2"), []);
    ana.apply_records(
        &ana.sign_rename(&parse_roster_name("db-2"), &parse_roster_name("db-2"), 0)
            .unwrap(),
    )
    .unwrap();
    assert_eq!(list_members_matching_name(&ana, "db-2"), [losing_member_id]);
}

#[test]
fn name_used_in_policy_requires_named_invite() {
    let (mut ana, mut rng) = create_test_network("10.87.0.0/16");
    enrol_member(&mut ana, "boss", false, &mut rng);
    let policy_text = "[[allow]]\nfrom = [\"boss\"]\nto = [\"*\"]";
    ana.apply_records(&ana.sign_policy(policy_text).unwrap())
        .unwrap();
    ana.policy_state.update_from_roster(&ana.roster, false);
    ana.apply_records(
        &ana.sign_revocation(&parse_roster_name("boss"), false)
            .unwrap()
            .0,
    )
    .unwrap();
    let mut invite_options = build_invite_options(1, false);
    let invite_token = ana
        .create_invite(invite_options.clone(), Vec::new(), 0, &mut rng)
        .unwrap();
    let result = join_with_token(&mut ana, &invite_token, "boss", 0, &mut rng);
    assert_eq!(result.err(), Some(JoinRefusal::NameReserved));
    invite_options.privileges.name = Some(parse_roster_name("boss"));
    let invite_token = ana
        .create_invite(invite_options, Vec::new(), 0, &mut rng)
        .unwrap();
    let boss_membership = join_with_token(&mut ana, &invite_token, "boss", 0, &mut rng).unwrap();
    assert_eq!(
        list_members_matching_name(&ana, "boss"),
        [boss_membership.local_identity.node_id]
    );
}
