//! Tests stored state under crashes, disk failures and restores from backup.

use serde_json::Value;

use crate::lab::traffic::BackgroundTransfer;
use crate::lab::*;

#[test]
fn kill_at_any_step_of_state_write_preserves_membership() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    let address = a.get_mesh_ipv4();
    let members = a.run_hopvine_json("members");
    for (syscall, call_number) in [
        ("unlinkat", 1),
        ("openat", 1),
        ("fchmod", 1),
        ("write", 1),
        ("fsync", 1),
        ("renameat", 1),
        ("fsync", 2),
    ] {
        let _tracer = a.inject_syscall_fault(syscall, &format!("signal=KILL:when={call_number}"));
        assert!(
            !a.command_succeeds("hopvine invite"),
            "the daemon dies at {syscall}"
        );
        wait_until("the daemon starts again", || {
            a.find_daemon_pid().is_none() && a.command_succeeds("hopvine up")
        });
        assert_eq!(
            (
                a.get_mesh_ipv4(),
                a.run_hopvine_json("members"),
                a.get_warnings()
            ),
            (address, members.clone(), "[]".to_owned())
        );
    }
    b.wait_until_reachable(a);
}

#[test]
fn full_or_read_only_disk_does_not_stop_traffic() {
    let [a, b, c] = &create_hosts(["a", "b", "c"]);
    connect_in_chain(&[a, b, c]);
    b.run_shell("mkdir node && mount -t tmpfs -o size=256k,mode=755 none node");
    enrol_hosts(&[a, b]);
    let background_transfer = BackgroundTransfer::start_continuous(a, b, b.get_mesh_ipv4());
    b.run_shell("cat /dev/zero > node/filler; true");
    c.run_hopvine(&format!("join {} --name c", a.run_hopvine("invite").trim()));
    wait_until("the full disk is reported", || {
        b.get_warnings().contains("No space left on device")
    });
    b.assert_command_fails("hopvine set names false", 1, "No space left on device");
    background_transfer.wait_for_progress();
    background_transfer.stop_and_verify();
    b.run_shell("rm node/filler");
    wait_until("saving resumes", || b.get_warnings() == "[]");

    b.run_hopvine("down && mount -o remount,ro node");
    let _daemon = b.spawn_background("hopvine run");
    a.wait_until_reachable(c);
    assert!(
        b.run_shell("cat background.log")
            .contains("Read-only file system")
    );
}

#[test]
fn corrupt_file_is_reported_and_preserved_without_creating_new_identity() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    let address = b.get_mesh_ipv4();
    b.run_hopvine("down && truncate -s 100 node/state.json && hopvine up");
    assert!(
        b.get_warnings().contains("state.json was damaged")
            && b.node_directory
                .join("state.damaged-1")
                .metadata()
                .unwrap()
                .len()
                == 100
    );
    assert_eq!(b.get_mesh_ipv4(), address);
    a.wait_until_reachable(b);

    b.run_hopvine("down && cp node/identity.json good && sed -i 's/\"seed\":\"..../\"seed\":\"AAAA/' node/identity.json && cp node/identity.json bad");
    b.assert_command_fails(
        "hopvine up",
        1,
        "identity.json is damaged (its checksum is wrong)",
    );
    b.assert_command_fails("hopvine init other", 1, "already holds a membership");
    b.run_shell("cmp bad node/identity.json && sed 's/\"version\":1/\"version\":2/' good > node/identity.json");
    b.assert_command_fails("hopvine run", 1, "from a later Hopvine");
}

#[test]
fn node_restored_from_old_backup_rejoins_automatically() {
    let [a, _b, c] = &start_chain_mesh(["a", "b", "c"]);
    c.run_hopvine("down && mkdir backup && cp node/*.json backup");
    for _ in 0..3 {
        c.run_hopvine("up");
        a.wait_until_reachable(c);
        c.run_hopvine("down");
    }
    c.run_shell("cp backup/* node && hopvine up");
    a.wait_until_reachable(c);
    assert_eq!(c.get_warnings(), "[]");
}

const FIXTURES_DIRECTORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

fn read_fixture(fixture_path: &str) -> Value {
    serde_json::from_slice(&std::fs::read(format!("{FIXTURES_DIRECTORY}/{fixture_path}")).unwrap())
        .unwrap()
}

fn start_from_fixture(host: &TestHost, format_version: u32) {
    host.run_shell(&format!(
        "cp -r {FIXTURES_DIRECTORY}/format-{format_version}/{} node && hopvine up",
        host.name
    ));
}

/// Asserts that `actual_json` contains `expected_json`. Objects in `actual_json` may have extra
/// fields, because later releases add some.
#[track_caller]
fn assert_json_includes(actual_json: &Value, expected_json: &Value) {
    match (actual_json, expected_json) {
        (Value::Object(_), Value::Object(fields)) => {
            for (field_name, expected_value) in fields {
                assert_json_includes(&actual_json[field_name], expected_value);
            }
        }
        (Value::Array(actual), Value::Array(expected)) if actual.len() == expected.len() => {
            for (actual, expected) in actual.iter().zip(expected) {
                assert_json_includes(actual, expected);
            }
        }
        _ => assert_eq!(actual_json, expected_json),
    }
}

#[test]
fn stored_format_2_loads_completely() {
    let [ana, ben, cy, joiner] = &create_hosts(["ana", "ben", "cy", "joiner"]);
    connect_in_chain(&[joiner, ana, ben, cy]);
    for host in [ana, ben, cy] {
        start_from_fixture(host, 2);
        let expected_outputs = read_fixture(&format!("format-2/{}.json", host.name));
        for hopvine_subcommand in ["members", "policy show", "get"] {
            assert_json_includes(
                &host.run_hopvine_json(hopvine_subcommand),
                &expected_outputs[hopvine_subcommand],
            );
        }
        assert_eq!(
            host.run_hopvine_json("groups")["sealed"],
            serde_json::json!(["239.1.0.0/16"])
        );
    }
    // The first invite was valid for one day and has expired since the fixture was recorded, so its
    // state is not compared.
    let mut invites = read_fixture("format-2/ana.json")["invite --list"].take();
    invites["invites"][0]
        .as_object_mut()
        .unwrap()
        .remove("state");
    assert_json_includes(&ana.run_hopvine_json("invite --list"), &invites);
    assert_eq!(
        ana.run_hopvine_json("status")["subnets"][0]["approved"],
        true
    );
    ben.wait_until_reachable(ana);
    ana.wait_until_reachable(cy);
    joiner.run_hopvine(&format!(
        "join - --name joiner < {FIXTURES_DIRECTORY}/format-2/invite.txt"
    ));
    joiner.wait_until_reachable(ben);
}

#[test]
fn format_2_backup_can_be_restored() {
    let [ana, ben] = &create_hosts(["ana", "ben"]);
    add_veth_link(ana, ben);
    start_from_fixture(ben, 2);
    ana.run_shell(&format!(
        "echo correct horse | hopvine restore {FIXTURES_DIRECTORY}/format-2/ana.age"
    ));
    ana.wait_until_reachable(ben);
    let expected_outputs = read_fixture("format-2/ana.json");
    for hopvine_subcommand in ["members", "policy show"] {
        assert_json_includes(
            &ana.run_hopvine_json(hopvine_subcommand),
            &expected_outputs[hopvine_subcommand],
        );
    }
    assert!(ana.run_hopvine("invite --admin").starts_with("hv1"));
}

#[test]
fn stored_format_1_loads_completely() {
    let [a, b] = &create_hosts(["ana", "ben"]);
    add_veth_link(a, b);
    for host in [a, b] {
        start_from_fixture(host, 1);
    }
    assert_json_includes(
        &a.run_hopvine_json("members"),
        &read_fixture("format-1/members.json"),
    );
    assert_eq!(
        a.run_hopvine("invite --list").matches("2126-").count(),
        3,
        "the long-lived invites must be preserved"
    );
    assert!(b.run_hopvine("policy show").contains("tag:dev"));
    assert_eq!(a.run_hopvine_json("status")["subnets"][0]["approved"], true);
    b.wait_until_reachable(a);
}

#[test]
fn policy_is_enforced_after_every_node_loses_its_state_file() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    a.run_hopvine("policy apply /dev/stdin <<E\n[[allow]]\nfrom = [\"a\"]\nto = [\"b\"]\nports = [\"tcp/22\"]\nE");
    wait_until("the policy arrives", || {
        b.run_hopvine("policy show").contains("tcp/22")
    });
    for host in [a, b] {
        host.run_hopvine("down && rm node/state.json");
    }
    for host in [a, b] {
        host.run_hopvine("up");
    }
    wait_until("the connection that the policy allows succeeds", || {
        crate::lab::traffic::can_connect_tcp(a, b, 22)
    });
    assert!(!crate::lab::traffic::can_connect_tcp(a, b, 23));
}

#[test]
fn leave_requires_force_to_erase_possible_root_key() {
    let [a, _b] = &start_chain_mesh(["a", "b"]);
    a.run_hopvine("down && cp -r node good");
    let format_version_bump_command =
        |file_stem| format!("sed -i 's/\"version\":1/\"version\":2/' node/{file_stem}.json");
    for corruption_command in [
        "rm node/state.json",
        "truncate -s 100 node/state.json",
        &format_version_bump_command("state"),
        &format_version_bump_command("identity"),
        "truncate -s -3 node/identity.json",
        "rm node/state.json && ip link set to-b down && hopvine up && hopvine down",
    ] {
        a.run_shell(&format!("cp good/*.json node && {corruption_command}"));
        a.assert_command_fails("hopvine leave", 1, "leave --force");
        assert!(
            a.node_directory.join("identity.json").exists()
                && !a.node_directory.join("state.damaged-1").exists()
        );
    }
    a.run_hopvine("leave --force && hopvine init again --no-up && hopvine leave");
}

/// A restarted node drops late multicast packets for a while, because it may already have delivered
/// them. A founder must not drop such packets on its first start.
#[test]
fn founder_first_start_is_not_treated_as_restart() {
    let host_a = TestHost::new("a");
    host_a.run_hopvine("init home --name a --no-up");
    let state_json: serde_json::Value =
        serde_json::from_str(&host_a.run_shell("cat node/state.json")).unwrap();
    assert_eq!(state_json["content"]["seq"], 0);
}
