//! Snapshots of the names that releases promise to keep: help, JSON fields, config keys, metric names,
//! the keys of stored files, and hash labels.
//!
//! `UPDATE_EXPECT=1 tests/run public_interface` rewrites the files in `tests/snapshots/`. A removed or
//! changed name in the resulting diff breaks users' scripts, stored files or meshing with the release.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use serde_json::Value;

use crate::lab::traffic;
use crate::lab::*;

const MANIFEST_DIRECTORY: &str = env!("CARGO_MANIFEST_DIR");
const TEST_POLICY_TEXT: &str =
    "[[allow]]\nfrom = [\"*\"]\nto = [\"*\", \"b\", \"192.168.77.0/24\"]\n";

fn assert_snapshot(file_name: &str, actual_text: &str) {
    expect_test::expect_file![format!("{MANIFEST_DIRECTORY}/tests/snapshots/{file_name}")]
        .assert_eq(actual_text);
}

fn join_lines(lines: BTreeSet<String>) -> String {
    lines.into_iter().map(|line| line + "\n").collect()
}

/// Adds the path of every object key in `json_value` to `key_paths`, such as `status.peers[].name`.
fn collect_key_paths(parent_key_path: &str, json_value: &Value, key_paths: &mut BTreeSet<String>) {
    match json_value {
        Value::Object(fields) => {
            for (field_name, field_value) in fields {
                let json_field_path = format!("{parent_key_path}.{field_name}");
                collect_key_paths(&json_field_path, field_value, key_paths);
                key_paths.insert(json_field_path);
            }
        }
        Value::Array(elements) => {
            for array_element in elements {
                collect_key_paths(&format!("{parent_key_path}[]"), array_element, key_paths);
            }
        }
        _ => {}
    }
}

/// Returns the help text of `command_line`, followed by the help text of each of its subcommands.
fn collect_help(host: &TestHost, command_line: &str) -> String {
    let help_text = host.run_shell(&format!("env -u HOPVINE_DIR {command_line} --help"));
    let subcommand_help: String = help_text
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .map_while(|line| line.split_whitespace().next())
        .filter(|subcommand_name| *subcommand_name != "help")
        .map(|subcommand_name| collect_help(host, &format!("{command_line} {subcommand_name}")))
        .collect();
    format!(
        "$ {command_line} --help\n{}\n\n{subcommand_help}",
        help_text.trim_end()
    )
}

#[test]
fn help_matches_snapshot() {
    assert_snapshot("help.txt", &collect_help(&TestHost::new("a"), "hopvine"));
}

#[test]
fn config_keys_and_defaults_match_snapshot() {
    let host = TestHost::new("a");
    host.run_hopvine("init home --no-up");
    assert_snapshot(
        "config.json",
        &format!("{:#}\n", host.run_hopvine_json("get")),
    );
}

#[test]
fn metric_names_match_snapshot() {
    let [a, _b] = &start_chain_mesh(["a", "b"]);
    let metrics_text = a.run_hopvine("metrics");
    // The series of these families depend on the node's state, so only their `TYPE` lines are pinned.
    let is_state_dependent = |line: &str| {
        ["drops", "peer_", "warnings", "node_info"]
            .iter()
            .any(|family_prefix| line.starts_with(&format!("hopvine_{family_prefix}")))
    };
    let metric_series_names = metrics_text
        .lines()
        .filter(|line| !line.starts_with('#') && !is_state_dependent(line))
        .map(|line| line.rsplit_once(' ').unwrap().0.to_owned());
    let type_lines = (metrics_text.lines())
        .filter(|line| line.strip_prefix("# TYPE ").is_some_and(is_state_dependent))
        .map(str::to_owned);
    let series_names = metric_series_names.chain(type_lines);
    assert_snapshot("metrics.txt", &join_lines(series_names.collect()));

    // A drop counter is listed only when it is not zero, so the drop reason labels are read from
    // the `DropReason` enum's source.
    let drop_reason_names = a.run_shell(&format!(
        r"grep -oP '^    \K\w+(?=,$)' {MANIFEST_DIRECTORY}/src/drop.rs"
    ));
    let drop_reason_names = drop_reason_names.lines().map(str::to_owned);
    assert_snapshot("drop_reasons.txt", &join_lines(drop_reason_names.collect()));
}

#[test]
fn hash_labels_match_snapshot() {
    let hash_label_literals = TestHost::new("a").run_shell(&format!(
        r#"grep -rhzoP '\b(hash_with_label|hash_truncated(::<\w+>)?|derive_secret|sign_claim|sign_with_label|verify_with_label)\(\s*([^"(),]+,\s*)?\K"[^"]+"' {MANIFEST_DIRECTORY}/src"#
    ));
    let hash_labels = hash_label_literals
        .split_terminator('\0')
        .map(str::to_owned);
    assert_snapshot("hash_labels.txt", &join_lines(hash_labels.collect()));
}

#[test]
fn json_fields_and_stored_keys_match_snapshots() {
    let [a, b, c] = &start_chain_mesh(["a", "b", "c"]);
    let group = Ipv4Addr::new(239, 1, 2, 3);
    let _group_sockets = [a, c].map(|host| traffic::join_multicast_group(host, group));
    traffic::wait_for_stable_tree(&[a, c], &[a, b, c], group);
    b.run_hopvine("set services tcp/22");
    b.run_shell("ip link add lan0 type veth peer lan1 && ip address add 192.168.77.1/24 dev lan0");
    b.run_shell("ip link set lan0 up && ip link set lan1 up");
    b.run_hopvine("set advertise_routes 192.168.77.0/24");
    a.run_hopvine("set qos '[{ to = \"c\", max_delay = \"10s\" }]'");
    wait_until("b's subnet is advertised to a", || {
        a.run_hopvine_json("status")["subnets"][0].is_object()
    });
    a.run_hopvine("approve b 192.168.77.0/24");
    a.wait_until_reachable(c);
    std::fs::write(a.get_file_path("policy.toml"), TEST_POLICY_TEXT).unwrap();

    let mut field_paths = BTreeSet::new();
    for (subcommand, arguments) in [
        ("ping", "c --count 1"),
        ("find", "tcp/22"),
        ("status", ""),
        ("routes", ""),
        ("groups", ""),
        ("members", ""),
        ("networks", ""),
        ("ip", ""),
        ("whois", &b.get_mesh_ipv4().to_string()),
        ("lan", ""),
        ("doctor", ""),
        ("metrics", ""),
        ("map", ""),
        ("wait", "c"),
        ("init", "home"),
        ("up", ""),
        ("set", "relay true"),
        ("reload", ""),
        ("invite", ""),
        ("invite --code", ""),
        ("invite --list", ""),
        ("tag", "c --add staff"),
        ("seal", "239.1.2.3"),
        ("policy apply", "policy.toml"),
        ("policy check", "--from a --to b --port tcp/22"),
        ("policy show", ""),
        ("rename", "c d"),
        ("revoke", "d"),
        ("selftest", ""),
        ("sim", "diamond"),
    ] {
        // The exit status is not checked, as `doctor` prints its findings and then fails.
        let command_output = a.capture_output(&format!("hopvine {subcommand} {arguments} --json"));
        let result_json = serde_json::from_slice(&command_output.stdout).unwrap_or_else(|error| {
            panic!("{subcommand} printed no JSON: {error}: {command_output:?}")
        });
        collect_key_paths(&format!("{subcommand}: "), &result_json, &mut field_paths);
    }
    // The keys of these objects depend on the traffic so far.
    let traffic_dependent_json_paths = [".drops.", ".routing_messages.", ".congestion."];
    field_paths.retain(|json_field_path| {
        !traffic_dependent_json_paths
            .iter()
            .any(|json_object_path| json_field_path.contains(json_object_path))
    });
    assert_snapshot("json_fields.txt", &join_lines(field_paths));

    a.run_hopvine("down");
    let mut stored_json_key_paths = BTreeSet::new();
    for file_name in ["identity.json", "state.json", "policy.json"] {
        let parsed_json =
            serde_json::from_slice(&std::fs::read(a.node_directory.join(file_name)).unwrap());
        collect_key_paths(
            &format!("{file_name}: "),
            &parsed_json.unwrap(),
            &mut stored_json_key_paths,
        );
    }
    assert_snapshot("stored_keys.txt", &join_lines(stored_json_key_paths));
}
