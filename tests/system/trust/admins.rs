//! Tests of concurrent changes by several admins, restored backups, lost state files and full
//! disks.

use super::get_member_status;
use crate::lab::traffic::can_connect_tcp;
use crate::lab::*;

const HOPVINE_WITH_PASSPHRASE: &str = "echo correct horse | hopvine";

fn join_network(joiner_host: &TestHost, inviter_host: &TestHost, invite_cli_arguments: &str) {
    let invite_token = inviter_host.run_hopvine(&format!("invite {invite_cli_arguments}"));
    joiner_host.run_hopvine(&format!(
        "join {} --name {}",
        invite_token.trim(),
        joiner_host.name
    ));
}

fn apply_policy(admin_host: &TestHost, policy_text: &str) {
    admin_host.run_hopvine(&format!("policy apply /dev/stdin <<E\n{policy_text}\nE"));
}

#[test]
fn later_concurrent_change_wins_and_overridden_admin_is_warned() {
    let [founder, admin] = &create_hosts(["founder", "admin"]);
    add_veth_link(founder, admin);
    enrol_hosts(&[founder]);
    join_network(admin, founder, "--admin");
    founder.wait_until_reachable(admin);
    set_link_blocked(founder, admin, true);
    for _ in 0..2 {
        apply_policy(admin, "[[allow]]\nfrom = [\"*\"]\nto = [\"*\"]");
    }
    admin.run_hopvine("seal 239.1.0.0/16 && hopvine seal --remove 239.1.0.0/16");
    apply_policy(founder, "allow = []");
    founder.run_hopvine("seal 239.1.0.0/16");
    admin.run_hopvine("down && hopvine up");
    set_link_blocked(founder, admin, false);
    wait_until("the admin is warned of both changes", || {
        ["the policy", "the seal of 239.1.0.0/16"]
            .iter()
            .all(|roster_setting_label| {
                admin.get_warnings().contains(&format!(
                    "{roster_setting_label} was overridden by a concurrent change by founder"
                ))
            })
    });
    for host in [founder, admin] {
        assert_eq!(
            host.run_hopvine_json("policy show")["policy"],
            "allow = []\n"
        );
        assert!(host.run_hopvine("groups").contains("239.1.0.0/16"));
    }
    assert!(!founder.get_warnings().contains("concurrent"));
}

#[test]
fn member_stays_revoked_after_revoking_admin_is_revoked() {
    let [founder, relay_member, admin, earlier_revoked, later_revoked] =
        &create_hosts(["founder", "witness", "admin", "early", "late"]);
    for host in [founder, admin, earlier_revoked, later_revoked] {
        add_veth_link(relay_member, host);
    }
    enrol_hosts(&[founder, relay_member, earlier_revoked, later_revoked]);
    join_network(admin, founder, "--admin");
    admin.wait_until_reachable(later_revoked);
    earlier_revoked.run_hopvine("down");
    set_link_blocked(founder, relay_member, true);
    admin.run_hopvine("revoke early");
    wait_until("the witness has the earlier revocation", || {
        get_member_status(relay_member, "early") == "revoked"
    });
    founder.run_hopvine("revoke admin");
    admin.run_hopvine("revoke late");
    wait_until("the witness has both revocations", || {
        [earlier_revoked, later_revoked]
            .iter()
            .all(|host| get_member_status(relay_member, &host.name) == "revoked")
    });
    set_link_blocked(founder, relay_member, false);
    for host in [founder, relay_member] {
        wait_until("only the earlier revocation stands", || {
            ["admin", "early", "late"].map(|member_name| get_member_status(host, member_name))
                == ["revoked", "revoked", "active"]
        });
    }
}

#[test]
fn revocation_cancels_invite_used_by_revoked_member() {
    let [a, b] = &create_hosts(["a", "b"]);
    add_veth_link(a, b);
    a.run_hopvine("init home --name a");
    let invite_token = a.run_hopvine("invite --uses 5 --tag staff");
    b.run_hopvine(&format!("join {} --name b", invite_token.trim()));
    let revoke_output = a.run_hopvine("revoke b");
    b.run_hopvine("leave");
    b.assert_command_fails(
        &format!("hopvine join {} --name b2", invite_token.trim()),
        1,
        "has been revoked",
    );
    assert!(revoke_output.contains("The invite that admitted it is cancelled"));
}

#[test]
fn joiner_cannot_choose_name_used_in_policy() {
    let [a, boss] = &create_hosts(["a", "boss"]);
    add_veth_link(a, boss);
    a.run_hopvine("init home --name boss");
    apply_policy(a, "[[allow]]\nfrom = [\"boss\"]\nto = [\"*\"]");
    a.run_hopvine("rename boss boss-laptop");
    let invite_token = a.run_hopvine("invite");
    boss.assert_command_fails(
        &format!("hopvine join {} --name boss", invite_token.trim()),
        1,
        "the policy has rules for it",
    );
    join_network(boss, a, "--name boss");
    boss.wait_until_reachable(a);
}

#[test]
fn restored_node_rejects_member_revoked_after_backup() {
    let [founder, member, replacement] = &create_hosts(["founder", "member", "replacement"]);
    connect_in_chain(&[founder, member, replacement]);
    enrol_hosts(&[founder, member]);
    let backup_path = founder.get_file_path("home.age").display().to_string();
    founder.run_shell(&format!("{HOPVINE_WITH_PASSPHRASE} backup {backup_path}"));
    set_link_blocked(founder, member, true);
    founder.run_hopvine("revoke member && hopvine down");
    replacement.run_shell(&format!("{HOPVINE_WITH_PASSPHRASE} restore {backup_path}"));
    replacement.wait_until_reachable(member);
    assert!(!can_connect_tcp(member, replacement, 22));
    replacement.run_hopvine("down && hopvine up");
    replacement.wait_until_reachable(member);
    assert!(!can_connect_tcp(member, replacement, 23));
    assert!(
        replacement
            .get_warnings()
            .contains("restored from a backup")
    );
    replacement.run_hopvine("policy clear");
    member.wait_until_reachable(replacement);
}

#[test]
fn admin_change_and_enrolment_fail_when_disk_is_full() {
    let [a, b, c] = &create_hosts(["a", "b", "c"]);
    connect_in_chain(&[b, a, c]);
    a.run_shell("mkdir node && mount -t tmpfs -o size=256k,mode=755 none node");
    enrol_hosts(&[a, b]);
    let invite_token = a.run_hopvine("invite");
    let join_arguments = format!("join {} --name c", invite_token.trim());
    let get_admin_reports = || {
        ["invite --list", "policy show", "groups"]
            .map(|query_subcommand| a.run_hopvine_json(query_subcommand))
    };
    let initial_admin_command_outputs = get_admin_reports();
    a.run_shell("cat /dev/zero > node/filler; true");
    c.assert_command_fails(
        &format!("hopvine {join_arguments}"),
        1,
        "could not store the enrolment",
    );
    let invite_listing = a.run_hopvine("invite --list");
    let mut listing_words = invite_listing.split_whitespace();
    let invite_id = listing_words.rfind(|listing_word| {
        listing_word.len() == 8 && u32::from_str_radix(listing_word, 16).is_ok()
    });
    for admin_command in [
        "revoke b",
        "rename b d",
        "tag b --add ops",
        "approve b 192.168.7.0/24",
        "seal 239.1.0.0/16",
        "invite",
        &format!("invite --cancel {}", invite_id.unwrap()),
        "policy apply /dev/stdin <<E\nallow = []\nE",
    ] {
        a.assert_command_fails(
            &format!("hopvine {admin_command}"),
            1,
            "could not be stored",
        );
    }
    assert_eq!(get_admin_reports(), initial_admin_command_outputs);
    assert_eq!(get_member_status(a, "b"), "active");
    a.run_shell("rm node/filler");
    c.run_hopvine(&join_arguments);
}

#[test]
fn revocation_survives_loss_of_state_file() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    b.run_hopvine("down");
    a.run_hopvine("revoke b && hopvine down && rm node/state.json && hopvine up");
    assert_eq!(get_member_status(a, "b"), "revoked");
}

#[test]
fn name_conflict_loser_keeps_suffixed_name_after_winner_is_revoked() {
    let [first_joiner, founder, admin, second_joiner] =
        &create_hosts(["first", "founder", "admin", "second"]);
    connect_in_chain(&[first_joiner, founder, admin, second_joiner]);
    enrol_hosts(&[founder]);
    join_network(admin, founder, "--admin");
    set_link_blocked(founder, admin, true);
    for (joiner, inviter) in [(first_joiner, founder), (second_joiner, admin)] {
        joiner.run_hopvine(&format!(
            "join {} --name db",
            inviter.run_hopvine("invite").trim()
        ));
    }
    set_link_blocked(founder, admin, false);
    wait_until("the clash is known", || {
        get_member_status(founder, "db-2") == "active"
    });
    founder.run_hopvine("revoke db");
    assert_eq!(
        ["db", "db-2"].map(|member_name| get_member_status(founder, member_name)),
        ["revoked", "active"]
    );
}
