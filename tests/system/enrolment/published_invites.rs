//! Tests of invites that are used while their inviter is off.

use serde_json::{Value, json};

use crate::lab::*;

pub fn find_active_members_by_name(host: &TestHost, member_name: &str) -> Vec<Value> {
    let mut members = host.run_hopvine_json("members")["members"]
        .as_array()
        .unwrap()
        .clone();
    members.retain(|member| member["name"] == member_name && member["standing"] == "active");
    members
}

/// Waits until each of `receiving_hosts` has every record that `admin_host` has made so far.
fn wait_for_roster_records(
    admin_host: &TestHost,
    receiving_hosts: &[&TestHost],
    sync_marker_tag: &str,
) {
    admin_host.run_hopvine(&format!("tag {} --add {sync_marker_tag}", admin_host.name));
    for host in receiving_hosts {
        wait_until("the admin's records arrive", || {
            find_active_members_by_name(host, &admin_host.name)[0]["tags"]
                .as_array()
                .unwrap()
                .contains(&json!(sync_marker_tag))
        });
    }
}

#[test]
fn members_admit_holder_within_invite_limits_while_inviter_is_off() {
    let [ana, ben, cy, dee] = &create_hosts(["ana", "ben", "cy", "dee"]);
    connect_in_chain(&[ana, ben, cy, dee]);
    enrol_hosts(&[ana, ben]);
    let [
        named_invite,
        open_invite,
        inviter_only_invite,
        cancelled_invite,
    ] = [
        "--name cy --tag guest --member-expires 2099-03-31",
        "--uses 2",
        "--require-inviter",
        "--tag cancelled",
    ]
    .map(|invite_cli_options| {
        ana.run_hopvine(&format!("invite {invite_cli_options}"))
            .trim()
            .to_owned()
    });
    let invites = ana.run_hopvine_json("invite --list")["invites"].clone();
    let cancelled_invite_id = invites.as_array().unwrap().last().unwrap()["id"]
        .as_str()
        .unwrap();
    ana.run_hopvine(&format!("invite --cancel {cancelled_invite_id}"));
    wait_for_roster_records(ana, &[ben], "marker");
    ana.run_hopvine("down");

    cy.assert_command_fails(
        &format!("hopvine join {cancelled_invite} --name x"),
        1,
        "was cancelled",
    );
    cy.assert_command_fails(
        &format!("hopvine join {inviter_only_invite} --name x --timeout 4s"),
        1,
        "the inviter did not answer",
    );
    cy.run_hopvine(&format!("join {named_invite}"));
    cy.run_hopvine("down && hopvine up");
    cy.wait_until_reachable(ben);
    dee.assert_command_fails(
        &format!("hopvine join {named_invite}"),
        1,
        "already been used",
    );
    dee.run_hopvine(&format!("join {open_invite} --name dee"));
    dee.wait_until_reachable(ben);

    ana.run_hopvine("up");
    dee.wait_until_reachable(ana);
    let member = &find_active_members_by_name(ana, "cy")[0];
    assert_eq!(
        [&member["tags"], &member["expires"]],
        [&json!(["guest"]), &json!(4_078_684_799u64)]
    );
    let invites = ana.run_hopvine_json("invite --list")["invites"].clone();
    assert_eq!(
        [&invites[2]["state"], &invites[3]["used"]],
        [&json!("used"), &json!(1)]
    );
}

#[test]
fn single_use_invite_in_two_partitions_leaves_one_member_and_warns_admin() {
    let [ana, ben, cy, first_joiner, second_joiner] =
        &create_hosts(["ana", "ben", "cy", "first", "second"]);
    connect_in_chain(&[first_joiner, ben, ana, cy, second_joiner]);
    enrol_hosts(&[ana, ben, cy]);
    let invite_text = ana.run_hopvine("invite");
    wait_for_roster_records(ana, &[ben, cy], "marker");
    ana.run_hopvine("down");
    for (joiner, member) in [(first_joiner, ben), (second_joiner, cy)] {
        joiner.run_hopvine(&format!(
            "join {} --name {}",
            invite_text.trim(),
            joiner.name
        ));
        joiner.wait_until_reachable(member);
    }
    ana.run_hopvine("up");
    let warning = wait_for_value("the admin is warned", || {
        ana.find_status_warnings("member_admission_void").pop()
    });
    assert_eq!(warning["parameters"]["reason"], "invite_used");
    // The admin confirms the admission that it receives first.
    let (retained_joiner, removed_joiner) = if warning["parameters"]["member"] == "first" {
        (second_joiner, first_joiner)
    } else {
        (first_joiner, second_joiner)
    };
    wait_until("the removed node is warned", || {
        removed_joiner.has_warning("admission_void", None)
    });
    for host in [ana, ben, cy] {
        wait_until("one joiner remains", || {
            find_active_members_by_name(host, &retained_joiner.name).len() == 1
                && find_active_members_by_name(host, &removed_joiner.name).is_empty()
        });
        retained_joiner.wait_until_reachable(host);
    }
}

#[test]
fn admission_that_reaches_admin_after_expiry_stays_and_is_reported() {
    let [ana, ben, cy] = &create_hosts(["ana", "ben", "cy"]);
    connect_in_chain(&[ana, ben, cy]);
    enrol_hosts(&[ana, ben]);
    let invite_token = ana.run_hopvine("invite");
    wait_for_roster_records(ana, &[ben], "marker");
    ana.run_hopvine("down");
    cy.run_hopvine(&format!("join {} --name cy", invite_token.trim()));
    // The invite has expired on ana's clock.
    ana.run_shell("env LD_PRELOAD=$(echo /usr/lib/*/faketime/libfaketimeMT.so.1) FAKETIME_DONT_FAKE_MONOTONIC=1 FAKETIME=+2d hopvine up");
    let warning = wait_for_value("the admin is warned", || {
        ana.find_status_warnings("admission_time_unverified").pop()
    });
    assert_eq!(warning["parameters"]["members"], json!(["cy"]));
    cy.wait_until_reachable(ana);
    ana.run_hopvine("revoke cy");
    assert!(!ana.has_warning("admission_time_unverified", None));
}
