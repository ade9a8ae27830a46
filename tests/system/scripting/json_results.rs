//! Tests that `--json` gives every command one result, and every failure a stable code.

use serde_json::Value;

use crate::lab::command_cases::{list_command_cases, list_command_names};
use crate::lab::*;

/// Asserts that `shell_script` fails with `expected_code` in one JSON document, and returns that.
#[track_caller]
pub fn assert_error_code(host: &TestHost, shell_script: &str, expected_code: &str) -> Value {
    let process_output = host.capture_output(&format!("{shell_script} --json"));
    let result_json: Value = serde_json::from_slice(&process_output.stdout).unwrap_or_default();
    let expected_status = if expected_code == "invalid_usage" {
        2
    } else {
        1
    };
    assert!(
        result_json["error"]["code"] == expected_code
            && result_json["error"]["message"].is_string()
            && process_output.status.code() == Some(expected_status),
        "`{shell_script}` should fail with {expected_code}: {process_output:?}"
    );
    assert!(
        include_str!("../../../docs/api.md").contains(&format!("| `{expected_code}` |")),
        "docs/api.md lacks {expected_code}"
    );
    result_json
}

#[test]
fn every_command_prints_one_json_result() {
    let [admin, peer] = &start_chain_mesh(["admin", "peer"]);
    let joiner = &TestHost::new("joiner");
    add_veth_link(admin, joiner);
    let command_cases = list_command_cases(admin, peer, joiner);
    let command_names = list_command_names(admin);
    assert!(command_names.contains("policy show"), "{command_names:?}");
    for command_name in command_names {
        assert!(
            (command_cases.iter())
                .any(|case| format!("{} ", case.label).starts_with(&format!("{command_name} "))),
            "tests/lab/command_cases.rs has no case for `{command_name}`"
        );
        assert_error_code(
            admin,
            &format!("hopvine {command_name} --no-such-flag"),
            "invalid_usage",
        );
    }
    for command_case in &command_cases {
        command_case.run_and_check();
    }
}

#[test]
fn failures_print_stable_error_codes() {
    let [ana, ben, cy] = &create_hosts(["ana", "ben", "cy"]);
    connect_in_chain(&[ben, ana, cy]);
    assert_error_code(ana, "hopvine status", "no_membership");
    assert_error_code(ana, "hopvine up", "no_membership");
    assert_error_code(ana, "hopvine join nonsense", "invalid_invite");
    assert_error_code(ana, "hopvine join 1234-apple", "invalid_invite");
    let invite = ana.run_hopvine("init home --name ana --no-up");
    let join_command = format!("hopvine join {}", invite.trim());
    let result_json = assert_error_code(ana, "hopvine status", "daemon_not_running");
    assert_eq!(result_json["error"]["remedies"][0]["action"]["type"], "up");
    assert_error_code(ana, "hopvine set no_such_key 1", "invalid_params");
    assert_error_code(
        ben,
        &format!("{join_command} --timeout 200ms"),
        "unreachable",
    );
    ana.run_hopvine("up");
    ben.run_shell(&format!("{join_command} --name ben"));
    assert_error_code(cy, &join_command, "invite_refused");
    assert_error_code(ben, "hopvine invite", "not_admin");

    ana.run_shell("echo 'allow = [' > invalid.toml && echo 'allow = []' > closed.toml");
    let unprivileged_prefix = "setpriv --reuid 65534 --regid 65534 --clear-groups";
    for (shell_script, expected_code) in [
        ("hopvine init other", "membership_exists"),
        ("hopvine run", "conflict"),
        ("hopvine leave", "conflict"),
        ("hopvine get no_such_key", "invalid_params"),
        ("hopvine rename ben ana", "conflict"),
        ("hopvine ip nobody", "not_found"),
        ("hopvine policy apply missing.toml", "not_found"),
        ("hopvine policy apply invalid.toml", "invalid_params"),
        ("hopvine set no_such_key 1", "invalid_params"),
        ("hopvine capture -w -", "invalid_usage"),
        (
            &format!("{unprivileged_prefix} hopvine invite"),
            "permission_denied",
        ),
    ] {
        assert_error_code(ana, shell_script, expected_code);
    }

    // A command that fails after it has a result prints both in one document.
    let check_command = "hopvine policy check closed.toml --from ana --to ben --port tcp/22";
    assert_eq!(
        assert_error_code(ana, check_command, "check_failed")["allowed"],
        false
    );
    let result_json = assert_error_code(
        ana,
        "hopvine status http://user:secret@proxy.test",
        "invalid_usage",
    );
    assert!(!result_json.to_string().contains("secret"), "{result_json}");
}
