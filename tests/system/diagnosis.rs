//! Tests of `doctor NAME`, `speedtest`, `groups GROUP`, and the link figures of other commands.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use serde_json::{Value, json};

use crate::lab::*;

const GROUP_ADDRESS: Ipv4Addr = Ipv4Addr::new(239, 1, 2, 3);
/// The measured capacity of a 3 Mbit/s link. A busy machine distorts the spacing of probes, so the
/// simulator tests the accuracy.
const BOTTLENECK_CAPACITY_RANGE: std::ops::Range<f64> = 3e5..3e7;

/// Starts the chain a–r–b, and returns it with the emulated link between r and b.
fn start_impairable_chain() -> ([TestHost; 3], EmulatedLink) {
    let hosts = create_hosts(["a", "r", "b"]);
    add_veth_link(&hosts[0], &hosts[1]);
    let emulated_link = EmulatedLink::new(&hosts[1], &hosts[2], LinkImpairments::default());
    enrol_hosts(&hosts.each_ref());
    hosts[0].wait_until_reachable(&hosts[2]);
    (hosts, emulated_link)
}

/// Runs `doctor` with `arguments`, and returns its JSON whatever its exit status.
fn run_doctor(host: &TestHost, arguments: &str) -> Value {
    let process_output = host.capture_output(&format!("hopvine doctor {arguments} --json"));
    serde_json::from_slice(&process_output.stdout).unwrap()
}

/// Returns the cause that has `expected_fields`.
#[track_caller]
fn find_cause(diagnosis: &Value, expected_fields: Value) -> Value {
    let has_fields = |cause: &&Value| {
        let mut field_entries = expected_fields.as_object().unwrap().iter();
        field_entries.all(|(field_name, field_value)| cause[field_name] == *field_value)
    };
    let mut causes = diagnosis["causes"].as_array().into_iter().flatten();
    let cause = causes.find(has_fields);
    cause
        .unwrap_or_else(|| panic!("no {expected_fields} in {diagnosis:#}"))
        .clone()
}

#[track_caller]
fn assert_in_range(number: &Value, expected_range: std::ops::Range<f64>) {
    assert!(
        number
            .as_f64()
            .is_some_and(|value| expected_range.contains(&value)),
        "{number} is not in {expected_range:?}"
    );
}

/// Calls `check_mesh` while `socket` sends about 4 Mbit/s to `destination`, for at most a minute.
fn run_during_stream(
    socket: &UdpSocket,
    destination: impl Into<IpAddr>,
    check_mesh: impl FnOnce(),
) {
    let (destination, is_finished) = (destination.into(), AtomicBool::new(false));
    std::thread::scope(|thread_scope| {
        thread_scope.spawn(|| {
            let started_at = Instant::now();
            let mut sent_count = 0;
            while !is_finished.load(Ordering::Relaxed) && started_at.elapsed().as_secs() < 60 {
                while sent_count < started_at.elapsed().as_micros() / 2400 {
                    let port = traffic::TEST_UDP_PORT;
                    retry_if_interrupted(|| socket.send_to(&[0; 1200], (destination, port)))
                        .unwrap();
                    sent_count += 1;
                }
                sleep_millis(5);
            }
        });
        let check_result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(check_mesh));
        is_finished.store(true, Ordering::Relaxed);
        check_result.unwrap_or_else(|panic_payload| std::panic::resume_unwind(panic_payload));
    });
}

#[test]
fn doctor_names_lossy_slow_distant_and_full_hops() {
    let ([a, r, b], emulated_link) = &start_impairable_chain();
    emulated_link.set_impairments(LinkImpairments::default().with_loss(0.1));
    let diagnosis = run_doctor(a, "b");
    let cause = find_cause(
        &diagnosis,
        json!({ "code": "loss", "from": "r", "to": "b" }),
    );
    assert_in_range(&cause["loss"], 0.07..0.35);
    assert_eq!(diagnosis["error"]["code"], "check_failed");

    // A measurement is reused for five seconds.
    emulated_link.set_impairments(LinkImpairments::from_bottleneck(2, 200, 100));
    sleep_millis(5000);
    let diagnosis = run_doctor(a, "b");
    find_cause(
        &diagnosis,
        json!({ "code": "high_latency", "from": "r", "to": "b" }),
    );
    assert_in_range(
        &find_cause(&diagnosis, json!({ "code": "slow_link" }))["capacity"],
        2e5..5e6,
    );

    emulated_link.set_impairments(LinkImpairments::from_bottleneck(2, 2, 100));
    let socket: UdpSocket = traffic::bind_udp_socket(b, Ipv4Addr::UNSPECIFIED.into(), 0).into();
    let _receiver =
        traffic::bind_udp_socket(r, Ipv4Addr::UNSPECIFIED.into(), traffic::TEST_UDP_PORT);
    run_during_stream(&socket, r.get_mesh_ipv4(), || {
        let output_text = a.capture_output("hopvine doctor b").stdout;
        let output_text = String::from_utf8(output_text).unwrap();
        assert!(
            output_text.contains("the link from b to r is full"),
            "{output_text}"
        );
    });
}

#[test]
fn doctor_names_policy_rule_and_offline_member_and_relay() {
    let [a, r, b] = &start_chain_mesh(["a", "r", "b"]);
    a.wait_until_reachable(b);
    let diagnosis = run_doctor(a, "b");
    assert_eq!(diagnosis["causes"], json!([]), "{diagnosis:#}");
    assert_eq!(diagnosis["hops"].as_array().unwrap().len(), 4);
    let member_findings = diagnosis["member_findings"].as_array().unwrap();
    let local_findings = run_doctor(b, "");
    let list_checks = |findings: &[Value]| {
        Vec::from_iter(findings.iter().map(|finding| finding["check"].clone()))
    };
    assert_eq!(
        list_checks(member_findings),
        list_checks(local_findings["findings"].as_array().unwrap())
    );

    a.run_shell(
        r#"printf '[[allow]]\nfrom = ["a"]\nto = ["b"]\nports = ["tcp/22"]\n' > policy.toml && hopvine policy apply policy.toml"#,
    );
    wait_until("b has the policy", || {
        b.run_hopvine("policy show").contains("tcp/22")
    });
    assert!(!traffic::can_connect_tcp(a, b, 80));
    let cause = find_cause(
        &run_doctor(a, "b"),
        json!({ "code": "policy", "flow": "tcp/80" }),
    );
    assert!(
        cause["reasons"][0]
            .as_str()
            .unwrap()
            .starts_with("rule 1: `ports`")
    );
    assert_eq!(run_doctor(a, "b --port tcp/22")["causes"], json!([]));
    let diagnosis = run_doctor(b, "a");
    find_cause(&diagnosis, json!({ "code": "policy", "flow": null }));
    assert!(diagnosis["member_findings"].is_null(), "b is not an admin");
    b.assert_command_fails("hopvine speedtest a", 1, "a refused the speed test");

    r.kill_daemon();
    find_cause(
        &run_doctor(a, "b"),
        json!({ "code": "relay_offline", "relay": "r" }),
    );
    r.run_hopvine("up");
    wait_until("b responds", || a.command_succeeds("hopvine ping b -c 1"));
    b.kill_daemon();
    find_cause(
        &run_doctor(a, "b"),
        json!({ "code": "member_offline", "last_neighbour": "r" }),
    );
}

#[test]
fn doctor_names_hard_nat() {
    let [switch, hub, a, b, router_a, router_b] =
        &create_hosts(["net", "hub", "a", "b", "left", "right"]);
    create_bridge(switch);
    attach_to_bridge(hub, switch, "198.51.100.1/24");
    place_behind_nat(a, router_a, switch, "198.51.100.2", "masquerade");
    place_behind_nat(
        b,
        router_b,
        switch,
        "198.51.100.3",
        "masquerade fully-random",
    );
    enrol_hosts(&[hub, a, b]);
    a.wait_until_reachable(b);
    find_cause(
        &run_doctor(a, "b"),
        json!({ "code": "hard_nat", "members": ["b"], "relay": "hub" }),
    );
}

#[test]
fn doctor_names_blocked_udp_disabled_inbound_flows_and_lack_of_links() {
    let a = &TestHost::new("a");
    let topologies::InternetFixture {
        exit_node: hub,
        router,
        ..
    } = &topologies::InternetFixture::with_host(a);
    router.apply_nft_rules("table inet hotel { chain through { type filter hook forward priority 0; meta l4proto udp drop; }; }");
    hub.run_hopvine("init home --name hub && hopvine set websocket_port 443 && hopvine set accept_inbound false");
    a.run_hopvine(&format!(
        "join {} --name a",
        hub.run_hopvine("invite").trim()
    ));
    let diagnosis = run_doctor(a, "hub");
    find_cause(
        &diagnosis,
        json!({ "code": "udp_blocked", "from": "a", "to": "hub" }),
    );
    find_cause(&diagnosis, json!({ "code": "inbound_disabled" }));
    set_link_blocked(a, router, true);
    a.run_hopvine("restart");
    find_cause(&run_doctor(a, "hub"), json!({ "code": "no_links" }));
}

#[test]
fn measurements_stop_at_member_that_runs_previous_release() {
    let [a, r, b] = &[
        TestHost::new("a"),
        TestHost::with_released_binary("r"),
        TestHost::new("b"),
    ];
    connect_in_chain(&[a, r, b]);
    enrol_hosts(&[a, r, b]);
    a.wait_until_reachable(b);
    for member_name in ["r", "b"] {
        let diagnosis = run_doctor(a, member_name);
        assert_eq!(
            [
                &diagnosis["reachable"],
                &diagnosis["outdated_hop"],
                &diagnosis["causes"]
            ],
            [&json!(true), &json!("r"), &json!([])],
            "{diagnosis:#}"
        );
    }
    assert!(a.run_hopvine("status").contains("via r, 2 hops"));
    a.assert_command_fails("hopvine speedtest r", 1, "has no speed test");
    let test_report = a.run_hopvine_json("speedtest b --duration 1s");
    assert!(test_report["download"]["rate"].as_u64() > Some(0));
}

#[test]
fn status_ping_map_and_speedtest_show_current_figures_of_bottleneck() {
    let ([a, r, _b], emulated_link) = &start_impairable_chain();
    emulated_link.set_impairments(LinkImpairments::from_bottleneck(3, 40, 100));
    let ping_report = a.run_hopvine_json("ping b -c 1");
    assert_in_range(
        &ping_report["hops"][1]["link"]["capacity"],
        BOTTLENECK_CAPACITY_RANGE,
    );
    assert_eq!(ping_report["hops"][1]["link"]["loss"], 0.0);
    assert!(a.run_hopvine("ping b -c 1").contains("LOSS"));
    let peer_status = &a.run_hopvine_json("status")["peers"][0];
    assert_in_range(&peer_status["rtt_ms"], 40.0..1000.0);
    assert_in_range(&peer_status["rtt_age_seconds"], 0.0..3.0);
    assert!(a.run_hopvine("map --dot").contains("\\nloss 0%, "));
    let map_links = a.run_hopvine_json("map")["links"].clone();
    let is_bottleneck = |link: &&Value| link["from"] == "b" || link["to"] == "b";
    let bottleneck_link = map_links
        .as_array()
        .unwrap()
        .iter()
        .find(is_bottleneck)
        .unwrap();
    assert_in_range(
        &bottleneck_link["link"]["capacity"],
        BOTTLENECK_CAPACITY_RANGE,
    );
    let status_text = r.run_hopvine("status");
    let link_row = status_text
        .lines()
        .find(|line| line.starts_with("link: b "))
        .unwrap();
    assert!(
        link_row.contains('%') && link_row.contains("Mbit/s"),
        "{status_text}"
    );

    let test_report = a.run_hopvine_json("speedtest b");
    for (direction, [from, to]) in [("upload", ["r", "b"]), ("download", ["b", "r"])] {
        assert_in_range(&test_report[direction]["rate"], 3e5..3.1e6);
        assert_eq!(
            test_report[direction]["limiting_hop"],
            json!({ "from": from, "to": to }),
            "{test_report:#}"
        );
    }
    for (arguments, expected_message) in [
        ("speedtest a", "a is this node"),
        ("speedtest b --duration 1h", "not between 1s and 10s"),
        ("doctor b --port tcp/1-9", "is a range"),
        ("groups 10.0.0.1", "not a multicast group"),
    ] {
        a.assert_command_fails(&format!("hopvine {arguments}"), 1, expected_message);
    }
}

#[test]
fn group_lists_member_loss_and_sender_is_warned_of_overloaded_branch() {
    let ([a, r, b], emulated_link) = &start_impairable_chain();
    let _group_sockets = [r, b].map(|host| traffic::join_multicast_group(host, GROUP_ADDRESS));
    traffic::wait_for_stable_tree(&[r, b], &[r, b], GROUP_ADDRESS);
    emulated_link.set_impairments(LinkImpairments::from_bottleneck(2, 2, 50));
    run_during_stream(
        &traffic::create_multicast_sender(a, GROUP_ADDRESS),
        GROUP_ADDRESS,
        || {
            wait_until("a is warned", || {
                a.has_warning("group_branch_overloaded", Some("b"))
            });
            assert!(
                a.get_warnings()
                    .contains("the link from r to b cannot carry")
            );
            let group_report = a.run_hopvine_json(&format!("groups {GROUP_ADDRESS}"));
            let [member_b, member_r] = &group_report["members"].as_array().unwrap()[..] else {
                panic!("{group_report:#}");
            };
            assert_eq!(
                [&member_b["path"], &member_r["path"]],
                [&json!(["r", "b"]), &json!(["r"])]
            );
            assert_in_range(&member_b["stream_loss"], 0.3..0.8);
            assert_in_range(&member_r["stream_loss"], 0.0..0.1);
            assert_eq!(
                member_b["limiting_hop"],
                json!({ "from": "r", "to": "b" }),
                "{group_report:#}"
            );
        },
    );
}

#[test]
fn terminal_status_prints_before_presence_is_known_and_finds_member_that_has_moved() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    set_link_blocked(a, b, true);
    a.run_hopvine("restart");
    let terminal_text =
        a.run_shell("env -u NO_COLOR TERM=xterm script -qec 'hopvine status' /dev/null");
    let (provisional_text, final_text) = terminal_text.split_once("\x1b[J").unwrap();
    assert!(
        provisional_text.contains("checking") && !provisional_text.contains("offline"),
        "{terminal_text}"
    );
    let line_count = provisional_text.matches('\n').count();
    assert!(
        provisional_text.ends_with(&format!("\x1b[{line_count}A")),
        "{terminal_text:?}"
    );
    assert!(
        final_text.contains("offline") && !final_text.contains("checking"),
        "{terminal_text}"
    );

    a.run_hopvine("restart");
    let plain_text = a.run_shell("NO_COLOR=1 script -qec 'hopvine status' /dev/null");
    let (known_text, update_text) = plain_text.split_once("After querying the mesh").unwrap();
    assert!(
        known_text.contains("checking") && update_text.contains("offline"),
        "{plain_text}"
    );

    // The interval between beacons grows while the node is idle.
    sleep_millis(8_000);
    set_link_blocked(a, b, false);
    assert_eq!(a.get_peer_status(b)["online"], true);
}
