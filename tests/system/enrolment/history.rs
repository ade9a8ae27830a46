//! Tests of `history`, of the log of changes, and of the notices about changes and expiries.

use crate::lab::*;

fn list_history_changes(host: &TestHost, member_name: &str) -> Vec<String> {
    let member_history_json = host.run_hopvine_json(&format!("history {member_name}"));
    let history_entries = member_history_json["changes"].as_array().unwrap().iter();
    history_entries
        .map(|history_entry| {
            assert!(history_entry["time"].is_u64(), "{history_entry}");
            let summary_fields = [
                &history_entry["author"],
                &history_entry["change"]["type"],
                &history_entry["member"],
            ];
            summary_fields
                .map(|json_field_value| json_field_value.as_str().unwrap_or("-"))
                .join(" ")
        })
        .collect()
}

#[test]
fn history_and_log_name_author_of_each_change_on_every_member() {
    let [ana, ben, _] = &start_chain_mesh(["ana", "ben", "cy"]);
    std::fs::write(
        ana.get_file_path("policy.toml"),
        "[[allow]]\nfrom = ['*']\nto = ['*']\n",
    )
    .unwrap();
    ana.run_hopvine("policy apply policy.toml");
    wait_until("ben has the policy", || {
        list_history_changes(ben, "").contains(&"ana policy_applied -".to_owned())
    });
    ana.run_hopvine("policy clear && hopvine promote ben");
    wait_until("ben is an admin", || {
        ben.command_succeeds("hopvine tag cy --add lab")
    });
    ben.run_hopvine("revoke cy");
    for host in [ana, ben] {
        wait_until("the revocation arrives", || {
            list_history_changes(host, "cy").len() >= 3
        });
        host.run_hopvine("down && hopvine up");
        assert_eq!(
            list_history_changes(host, "cy"),
            ["ana joined cy", "ben tag_added cy", "ben revoked cy"]
        );
        let mut change_summaries = list_history_changes(host, "ana");
        change_summaries.retain(|change_summary| {
            !change_summary.contains("invite_") && !change_summary.contains("features_")
        });
        assert_eq!(
            change_summaries,
            [
                "ana network_created -",
                "ana joined ana",
                "ana joined ben",
                "ana joined cy",
                "ana policy_applied -",
                "ana policy_cleared -",
                "ana promoted ben"
            ]
        );
        assert!(
            host.run_hopvine("history")
                .contains("added the tag lab to cy")
        );
    }
    assert_eq!(
        ana.run_shell("cat node/*.log* | grep -c 'ben revoked cy'")
            .trim(),
        "1"
    );
    ana.assert_command_fails("hopvine history nobody", 1, "no member is called nobody");
}

#[test]
fn change_names_offline_members_and_expiry_warns_member_and_admin() {
    let [ana, ben, cy] = &start_chain_mesh(["ana", "ben", "cy"]);
    ana.run_hopvine("extend ben 8d");
    assert!(!ana.has_warning("membership_expiring", None));
    cy.run_hopvine("down");
    wait_until("the change names the offline member", || {
        (ana.run_shell("script -qec 'hopvine extend ben 6d' /dev/null"))
            .contains("that has it: cy.")
    });
    for host in [ana, ben] {
        wait_until("the expiry is reported", || {
            host.has_warning("membership_expiring", Some("ben"))
        });
    }
    ana.run_hopvine("extend ben 30d");
    wait_until("the warning ends", || {
        !ben.has_warning("membership_expiring", None)
    });
}

#[test]
fn script_learns_which_members_lack_each_change() {
    let [ana, _ben, cy] = &start_chain_mesh(["ana", "ben", "cy"]);
    cy.run_hopvine("down");
    // The changes exceed the burst of presence queries that a member accepts.
    for tag_index in 0..5 {
        let result_json = ana.run_hopvine_json(&format!("tag ben --add tag{tag_index}"));
        assert_eq!(result_json["pending_members"], serde_json::json!(["cy"]));
    }
    assert!(
        ana.run_shell("hopvine extend ben 6d 2>&1")
            .contains("that has it: cy.")
    );
    cy.run_hopvine("up");
    wait_until("every member confirms a change", || {
        ana.run_hopvine_json("extend ben 6d")["pending_members"] == serde_json::json!([])
    });
    ana.run_hopvine("down && hopvine up");
    wait_until("the expiry is logged", || {
        ana.command_succeeds("grep -q 'the membership of ben expires' node/daemon.log")
    });
}

#[test]
fn history_and_log_retain_every_change_of_revoked_admin() {
    let [ben, ana, cy] = &create_hosts(["ben", "ana", "cy"]);
    connect_in_chain(&[ben, ana, cy]);
    enrol_hosts(&[ana, ben, cy]);
    ana.run_hopvine("promote ben");
    // One command makes more changes than the log's burst limit for other messages.
    let tag_arguments: String = (0..30)
        .map(|tag_index| format!(" --add tag{tag_index}"))
        .collect();
    wait_until("ben is an admin", || {
        ben.command_succeeds(&format!("hopvine tag cy{tag_arguments}"))
    });
    wait_until("cy logs every tag", || {
        cy.capture_output("grep -c 'ben added the tag' node/daemon.log")
            .stdout
            == b"30\n"
    });
    ana.run_hopvine("revoke ben --with-members");
    for host in [ana, cy] {
        wait_until("the revocation arrives", || {
            list_history_changes(host, "ben").contains(&"ana revoked ben".to_owned())
        });
        host.run_hopvine("down && hopvine up");
        let mut change_summaries = list_history_changes(host, "ben");
        change_summaries.retain(|change_summary| change_summary == "ben tag_added cy");
        assert_eq!(change_summaries.len(), 30);
    }
}
