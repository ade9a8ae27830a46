//! Tests of the API, through the control sockets of real daemons.

mod connection;
mod events;

use serde_json::json;

use crate::lab::*;
use connection::{ApiConnection, build_api_request, call_api_method, send_api_request};

#[test]
fn documented_example_prints_address_and_members() {
    let [ana, ben] = &create_hosts(["ana", "ben"]);
    add_veth_link(ana, ben);
    ana.run_hopvine("init home --name ana");
    let (_, example_source) = include_str!("../../docs/api.md")
        .split_once("```python\n")
        .unwrap();
    let (example_source, _) = example_source.split_once("```").unwrap();
    std::fs::write(ana.get_file_path("example.py"), example_source).unwrap();
    let mut example_process =
        ana.spawn_background("timeout 60 /usr/bin/python3 example.py node/control.sock");
    assert_eq!(
        example_process.read_line(),
        format!("address {}", ana.get_mesh_ipv4())
    );
    assert_eq!(example_process.read_line(), "member ana");

    let invite = call_api_method(ana, "create_invite", json!({ "name": "ben" }));
    ben.run_hopvine(&format!("join {}", invite["invite"].as_str().unwrap()));
    assert_eq!(example_process.read_line(), "member ben");
    ana.run_hopvine("down");
    assert!(example_process.0.wait().unwrap().success());
}

#[test]
fn results_match_command_output() {
    let [ana, ben] = &start_chain_mesh(["ana", "ben"]);
    for (api_method, cli_arguments) in [
        ("list_members", "members"),
        ("list_invites", "invite --list"),
        ("list_lan_clashes", "lan"),
        ("get_policy", "policy show"),
        ("check_policy", "policy check"),
    ] {
        assert_eq!(
            call_api_method(ana, api_method, json!({})),
            ana.run_hopvine_json(cli_arguments)
        );
    }
    let status_json = call_api_method(ana, "get_status", json!({ "wait_for_presence": true }));
    assert_eq!(status_json["self"], ana.run_hopvine_json("status")["self"]);
    assert_eq!(status_json["peers"][0]["online"], true);
    for member_selector in [
        json!("ben"),
        json!("ben.home.internal"),
        json!(ben.get_mesh_ipv6()),
    ] {
        let result_json = call_api_method(ana, "find_member", json!({ "member": member_selector }));
        assert_eq!(result_json["member"], ana.run_hopvine_json("whois ben"));
    }
    let result_json = call_api_method(
        ana,
        "get_topology",
        json!({ "route_to": ben.get_mesh_ipv4() }),
    );
    assert_eq!(result_json["route"], json!(["ana", "ben"]));
}

#[test]
fn errors_have_stable_codes_and_name_their_cause() {
    let [ana, ben] = &start_chain_mesh(["ana", "ben"]);
    let members = ana.run_hopvine_json("members");
    let assert_error = |host, api_request, expected_code: &str, expected_text: &str| {
        let api_response = send_api_request(host, &api_request);
        assert_eq!(api_response["version"], 1);
        assert_eq!(
            api_response["error"]["code"], expected_code,
            "{api_response}"
        );
        let error_message = api_response["error"]["message"].as_str().unwrap();
        assert!(error_message.contains(expected_text), "{api_response}");
    };
    #[rustfmt::skip]
    let malformed_requests = [
        (json!("status"), "invalid_request", "invalid request"),
        (json!({ "method": "get_status" }), "invalid_request", "`version`"),
        (json!({ "version": 2, "method": "get_status", "id": 7 }), "version_mismatch", "is 1, and the client's is 2"),
        (json!({ "version": 1, "method": "get_status", "root_key": "" }), "invalid_request", "`root_key`"),
        (json!({ "version": 1, "method": "clear_policy", "root_key": "AAAA" }), "invalid_request", "32 bytes"),
        (json!({ "version": 1, "method": "clear_policy", "root_key": "A".repeat(43) + "=" }), "root_key_required", "another network"),
    ];
    for (request, expected_code, expected_text) in malformed_requests {
        assert_error(ana, request, expected_code, expected_text);
    }
    #[rustfmt::skip]
    let failing_api_requests = [
        (ana, "get_weather", json!({}), "unknown_method", "get_weather"),
        (ana, "ping", json!({}), "invalid_params", "`member`"),
        (ana, "revoke_member", json!({ "member": "ben", "with_member": true }), "invalid_params", "`with_member`"),
        (ana, "revoke_member", json!({ "member": "zoe" }), "not_found", "zoe"),
        (ana, "revoke_member", json!({ "member": "ben.work.internal" }), "not_found", "not in home"),
        (ana, "cancel_invite", json!({ "id": "1" }), "not_found", "00000001"),
        (ana, "rename_member", json!({ "member": "ben", "new_name": "ana" }), "conflict", "ana"),
        (ana, "create_invite", json!({ "uses": 0 }), "invalid_params", "nonzero"),
        (ana, "create_invite", json!({ "uses": 2, "name": "cy" }), "invalid_params", "`uses`"),
        (ana, "seal_groups", json!({ "groups": ["10.0.0.0/8"], "sealed": true }), "invalid_params", "not multicast"),
        (ana, "apply_policy", json!({ "text": "" }), "invalid_params", "empty"),
        (ana, "apply_policy", json!({ "text": "allow = 3" }), "invalid_params", "line 1"),
        (ana, "set_config", json!({ "key": "listen_port", "value": "x" }), "invalid_params", "listen_port"),
        (ben, "create_invite", json!({}), "not_admin", "admin"),
    ];
    for (host, api_method, method_params, expected_code, expected_text) in failing_api_requests {
        assert_error(
            host,
            build_api_request(api_method, method_params),
            expected_code,
            expected_text,
        );
    }
    let api_response = ApiConnection::open(ana, b"\xff\xfe")
        .read_message()
        .unwrap();
    assert_eq!(api_response["error"]["code"], "invalid_request");

    let api_response = ana.run_shell(&format!(
        "echo '{}' | setpriv --reuid 65534 --regid 65534 --clear-groups socat -t 20 - UNIX-CONNECT:node/control.sock",
        build_api_request("revoke_member", json!({ "member": "ben" }))
    ));
    assert!(
        api_response.contains(r#""code":"permission_denied""#),
        "{api_response}"
    );
    assert_eq!(ana.run_hopvine_json("members"), members);

    let mut api_connection = ApiConnection::open(ana, br#"{"version":2,"method":"stop"}"#);
    assert_eq!(
        api_connection.read_message(),
        Some(json!({ "version": 1, "result": null }))
    );
    assert_eq!(api_connection.read_message(), None);
    assert_eq!(ana.find_daemon_pid(), None);
}

#[test]
#[ignore = "needs the release"]
fn daemon_of_previous_release_is_reported_as_another_version() {
    let ana = &TestHost::with_released_binary("ana");
    ana.run_hopvine("init home --name ana");
    ana.upgrade_binary();
    for expected_text in ["the daemon is another version", "restart"] {
        ana.assert_command_fails("hopvine members", 1, expected_text);
    }
    ana.run_hopvine("restart");
    assert_eq!(
        call_api_method(ana, "get_status", json!({}))["self"]["version"],
        env!("CARGO_PKG_VERSION")
    );
}
