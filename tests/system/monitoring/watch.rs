//! Tests of the `watch` and `wait` commands.

use std::net::Ipv4Addr;

use serde_json::{Value, json};

use crate::lab::traffic;
use crate::lab::*;

/// Returns the complete lines of `file_name` in the working directory of `host`.
fn read_lines(host: &TestHost, file_name: &str) -> Vec<String> {
    let file_text = std::fs::read_to_string(host.get_file_path(file_name)).unwrap_or_default();
    (file_text.split_inclusive('\n'))
        .filter_map(|line| Some(line.strip_suffix('\n')?.to_owned()))
        .collect()
}

#[test]
fn watch_prints_roster_link_and_group_events() {
    let [ana, ben, cy] = &start_chain_mesh(["ana", "ben", "cy"]);
    let group = Ipv4Addr::new(239, 1, 2, 3);
    let mut json_watcher = ana.spawn_background(&format!(
        "hopvine watch --group {group} --json > events.json"
    ));
    let _text_watcher = ana.spawn_background("hopvine watch > events.txt");
    let read_events = || -> Vec<Value> {
        (read_lines(ana, "events.json").iter())
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    };
    let wait_for_event = |event_name: &str, field_name: &str, field_value: Value| {
        wait_until(
            &format!("{event_name} has {field_name} {field_value}"),
            || {
                (read_events().iter()).any(|event| {
                    event["event"] == event_name && event["data"][field_name] == field_value
                })
            },
        );
    };
    let wait_for_text = |expected_text: &str| {
        wait_until(&format!("watch prints {expected_text}"), || {
            read_lines(ana, "events.txt")
                .iter()
                .any(|line| line.ends_with(expected_text))
        });
    };
    wait_for_event("synchronized", "name", Value::Null);
    wait_until("the text watcher has subscribed", || {
        ana.command_succeeds("grep -q Watching background.log")
    });
    assert_eq!(read_events()[0]["event"], "hello");

    ana.run_hopvine("tag cy --add staff");
    wait_for_event("member_changed", "tags", json!(["staff"]));
    wait_for_text("member cy changed: tags staff (was -)");

    for host in [ana, cy] {
        let group_socket = traffic::join_multicast_group(host, group);
        wait_for_event("group_joined", "name", json!(host.name));
        drop(group_socket);
        wait_for_event("group_left", "name", json!(host.name));
    }
    wait_for_text("group 239.1.2.3 joined by ana");
    wait_for_text("group 239.1.2.3 left by ana");
    let group_events: Vec<_> = (read_events().iter())
        .filter(|event| {
            event["data"]["group"] == group.to_string() && event["data"]["name"].is_string()
        })
        .map(|event| json!([event["event"], event["data"]["name"]]))
        .collect();
    assert_eq!(
        json!(group_events),
        json!([
            ["group_joined", "ana"],
            ["group_left", "ana"],
            ["group_joined", "cy"],
            ["group_left", "cy"]
        ])
    );

    ben.run_hopvine("down");
    wait_for_event("link_removed", "peer", json!("ben"));
    wait_for_text("link to ben down");
    assert!(
        !read_lines(ana, "events.txt")
            .iter()
            .any(|line| line.contains("added"))
    );

    ana.run_hopvine("down");
    assert_eq!(json_watcher.0.wait().unwrap().code(), Some(1));
    assert_eq!(
        read_events().last().unwrap()["error"]["code"],
        "daemon_not_running"
    );
}

#[test]
fn wait_returns_only_once_the_member_answers() {
    let [ana, ben, cy] = &create_hosts(["ana", "ben", "cy"]);
    connect_in_chain(&[ana, ben, cy]);
    // Neither the local node nor the member exists yet.
    let mut wait_process = ana.spawn_background("hopvine wait cy --timeout 90s");
    enrol_hosts(&[ana, ben]);
    cy.run_hopvine(&format!(
        "join {} --name cy --no-up",
        ana.run_hopvine("invite").trim()
    ));
    let timeout_output = ben.capture_output("hopvine wait cy --timeout 1s --json");
    let timeout_json: Value = serde_json::from_slice(&timeout_output.stdout).unwrap();
    assert_eq!(timeout_json["error"]["code"], "unreachable");
    assert_eq!(timeout_output.status.code(), Some(1));
    assert_eq!(wait_process.0.try_wait().unwrap(), None);

    cy.run_hopvine("up");
    assert_eq!(
        wait_process.read_line(),
        format!("cy ({}) answers.", cy.get_mesh_ipv4())
    );
    assert!(wait_process.0.wait().unwrap().success());
    assert_eq!(ana.run_hopvine_json("wait ana")["name"], "ana");
    ana.assert_command_fails(
        "hopvine wait nobody --timeout 2s",
        1,
        "no member is called nobody",
    );
}

#[test]
fn wait_finds_a_personal_node_that_is_created_later() {
    let host = &TestHost::new("ana");
    host.run_shell("mount -t tmpfs -o mode=755 none /var/lib && install -d -o 1234 -g 1234 home");
    let hopvine_command = format!(
        "setpriv --reuid 1234 --regid 1234 --clear-groups env -u HOPVINE_DIR -u XDG_CONFIG_HOME -u XDG_STATE_HOME HOME={} hopvine",
        host.get_file_path("home").display()
    );
    let wait_processes = ["", "--network lab"].map(|network_option| {
        host.spawn_background(&format!(
            "{hopvine_command} {network_option} wait ana --timeout 45s"
        ))
    });
    wait_until("both commands are waiting", || {
        host.run_shell("cat background.log")
            .matches("Waiting")
            .count()
            == 2
    });
    host.run_shell(&format!(
        "{hopvine_command} init lab --name ana --no-root --no-up"
    ));
    let _daemon = host.spawn_background(&format!("{hopvine_command} run --no-root"));
    for mut wait_process in wait_processes {
        assert!(wait_process.0.wait().unwrap().success());
    }
}
