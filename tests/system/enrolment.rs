//! Tests of a joiner's default name, and of an enrolment whose admin is revoked before the
//! enrolment has propagated.

mod history;
mod invite_options;
mod pairing_codes;
mod published_invites;
mod roles;

use crate::lab::*;

/// Runs `hopvine` with `arguments` under `hostname`, and returns what it printed on stderr.
fn run_with_hostname(host: &TestHost, hostname: &str, arguments: &str) -> String {
    host.run_shell(&format!(
        "unshare --uts sh -c 'printf {hostname} > /proc/sys/kernel/hostname && hopvine {arguments}' 2>&1 >/dev/null"
    ))
}

#[test]
fn any_hostname_yields_valid_member_name() {
    let [founder, joiner] = &create_hosts(["founder", "joiner"]);
    add_veth_link(founder, joiner);
    let stderr_text = run_with_hostname(founder, "Büro-PC", "init home");
    assert!(
        stderr_text.contains("is buro-pc.home.internal"),
        "{stderr_text}"
    );
    founder.run_hopvine("invite --name raspberrypi-3");
    let invite_text = founder.run_hopvine("invite --uses 9");
    for (case_index, (hostname, expected_name)) in [
        ("raspberrypi", "raspberrypi"),
        ("raspberrypi", "raspberrypi-2"),
        ("raspberrypi", "raspberrypi-4"),
        ("小明的电脑", "xiao-ming-de-dian-nao"),
        ("localhost", "node"),
    ]
    .into_iter()
    .enumerate()
    {
        let arguments = format!("--dir node{case_index} join --no-up {}", invite_text.trim());
        let stderr_text = run_with_hostname(joiner, hostname, &arguments);
        assert!(
            stderr_text.contains(&format!("is {expected_name}.home.internal")),
            "{stderr_text}"
        );
    }
    joiner.assert_command_fails(
        &format!("hopvine join {} --name raspberrypi", invite_text.trim()),
        1,
        "that name is taken",
    );
}

#[test]
fn member_enrolled_by_revoked_admin_is_reported_and_warned() {
    let [founder, admin, observer, late_joiner] =
        &create_hosts(["founder", "admin", "witness", "late"]);
    connect_in_chain(&[founder, observer, admin]);
    add_veth_link(observer, late_joiner);
    enrol_hosts(&[founder, observer]);
    admin.run_hopvine(&format!(
        "join {} --name admin",
        founder.run_hopvine("invite --admin").trim()
    ));
    set_link_blocked(founder, observer, true);
    late_joiner.run_hopvine(&format!(
        "join {} --name late",
        admin.run_hopvine("invite").trim()
    ));
    wait_for_direct_links(&[(observer, late_joiner)]);
    assert!(
        founder
            .run_hopvine("revoke admin")
            .contains("has not yet heard of")
    );
    set_link_blocked(founder, observer, false);

    let expected_message =
        "late is no longer a member, because admin, who enrolled it, was revoked";
    wait_until("the observer's status reports the dropped member", || {
        observer.run_hopvine("status").contains(expected_message)
    });
    wait_until("the dropped member shows a warning with the reason", || {
        late_joiner
            .get_warnings()
            .contains("admin, the admin who enrolled this node, has been revoked")
    });
    late_joiner.run_hopvine("leave");
    late_joiner.run_hopvine(&format!(
        "join {}",
        founder.run_hopvine("invite --name late").trim()
    ));
    late_joiner.wait_until_reachable(founder);
    assert!(!observer.run_hopvine("status").contains(expected_message));
}
