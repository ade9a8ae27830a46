//! Tests of the preview and the prompt of `policy apply`, and of `policy revert`.

use std::io::{Read, Write};

use serde_json::json;

use crate::lab::traffic::{create_multicast_sender, join_multicast_group};
use crate::lab::userspace_checks::{accept_connection, connect_tcp, listen_tcp};
use crate::lab::*;

const PROMPT_TEXT: &str = "Apply this change? [y/N]";
const ADMIN_RULES: &str =
    "{ from = ['ana'], to = ['*'] }, { from = ['*'], to = ['ana'], ports = ['icmp'] }";

fn write_policy(host: &TestHost, file_name: &str, rules_text: &str) -> String {
    let policy_text = format!("allow = [{rules_text}]\n");
    std::fs::write(host.get_file_path(file_name), &policy_text).unwrap();
    policy_text
}

fn wait_for_policy(hosts: &[&TestHost], expected_text: &str) {
    for host in hosts {
        wait_until("the policy arrives", || {
            host.run_hopvine("policy show") == expected_text
        });
    }
}

/// Runs `hopvine` at a pseudo-terminal on which `typed_line` is entered. Returns whether it
/// succeeded, and the terminal's output.
fn run_at_terminal(host: &TestHost, arguments: &str, typed_line: &str) -> (bool, String) {
    let process_output = host.capture_output(&format!(
        "echo {typed_line} | script -qec 'hopvine {arguments}' /dev/null"
    ));
    (
        process_output.status.success(),
        String::from_utf8_lossy(&process_output.stdout).replace('\r', ""),
    )
}

#[test]
fn loss_of_own_access_needs_confirmation_only_at_terminal_and_can_be_reverted() {
    let [ana, ben] = &start_chain_mesh(["ana", "ben"]);
    ana.assert_command_fails("hopvine policy revert", 1, "there is no policy to revert");
    let unicast_policy = write_policy(ana, "unicast.toml", "{ from = ['*'], to = ['*'] }");
    assert_eq!(
        ana.run_hopvine("policy apply unicast.toml --dry-run"),
        "Access lost:\n  ana, ben -> ana, ben by multicast and broadcast: everything\nThe lost access includes your own.\n"
    );
    let (is_applied, terminal_text) = run_at_terminal(ana, "policy apply unicast.toml", "n");
    assert!(
        !is_applied && terminal_text.contains(PROMPT_TEXT),
        "{terminal_text}"
    );
    assert_eq!(ana.run_hopvine("policy show"), "");
    assert!(run_at_terminal(ana, "policy apply unicast.toml", "y").0);
    wait_for_policy(&[ana, ben], &unicast_policy);
    assert_eq!(
        ana.run_hopvine("policy revert"),
        "Reverted: there is no policy.\n"
    );
    wait_for_policy(&[ana, ben], "");
    let (is_applied, terminal_text) = run_at_terminal(ana, "policy revert --yes", "n");
    assert!(
        is_applied && !terminal_text.contains(PROMPT_TEXT),
        "{terminal_text}"
    );
    wait_for_policy(&[ana, ben], &unicast_policy);

    let mistyped_policy = write_policy(ana, "typo.toml", "{ from = ['tag:admn'], to = ['*'] }");
    let process_output = ana.capture_output("hopvine policy apply typo.toml");
    assert!(process_output.status.success());
    assert_eq!(process_output.stdout, b"Applied: 1 rule.\n");
    assert!(
        String::from_utf8_lossy(&process_output.stderr)
            .contains("Access lost:\n  ana, ben -> ana, ben: everything\n")
    );
    wait_for_policy(&[ben], &mistyped_policy);
    assert!(!ana.can_ping(ben.get_mesh_ipv4()));

    // An admin that joins later has never had the earlier policies.
    let cy = &TestHost::new("cy");
    add_veth_link(ben, cy);
    cy.run_hopvine(&format!(
        "join {} --name cy",
        ana.run_hopvine("invite --admin").trim()
    ));
    wait_for_policy(&[cy], &mistyped_policy);
    assert_eq!(
        cy.run_shell("hopvine history | grep -c 'ana .* the policy'")
            .trim(),
        "4"
    );
    let revert_json = cy.run_hopvine_json("policy revert");
    assert_eq!(
        (&revert_json["applied"], &revert_json["lost"]),
        (&json!(true), &json!([]))
    );
    assert_eq!(
        revert_json["gained"][0]["from"],
        json!(["ana", "ben", "cy"])
    );
    wait_for_policy(&[ana, ben], &unicast_policy);
    ana.wait_until_reachable(ben);
    ben.assert_command_fails("hopvine policy revert", 1, "admin");
}

#[test]
fn loss_of_access_between_other_members_needs_confirmation_only_if_in_use() {
    let [ana, ben, cy] = &start_chain_mesh(["ana", "ben", "cy"]);
    let tcp_rule =
        |port_list: &str| format!("{{ from = ['ben'], to = ['cy'], ports = [{port_list}] }}");
    let group_rule = "{ from = ['cy'], to = ['ben'], groups = ['239.1.0.0/16'] }";
    let wide_policy = write_policy(
        ana,
        "wide.toml",
        &format!(
            "{ADMIN_RULES}, {group_rule}, {}",
            tcp_rule("'tcp/22', 'tcp/80'")
        ),
    );
    let narrow_policy = write_policy(
        ana,
        "narrow.toml",
        &format!("{ADMIN_RULES}, {group_rule}, {}", tcp_rule("'tcp/22'")),
    );
    let strict_policy = write_policy(ana, "strict.toml", ADMIN_RULES);
    ana.run_hopvine("policy apply wide.toml");
    wait_for_policy(&[ben, cy], &wide_policy);
    let ssh_listener = listen_tcp(cy, "0.0.0.0:22");
    let mut client_stream = connect_tcp(ben, (cy.get_mesh_ipv4(), 22)).unwrap();
    let mut server_stream = accept_connection(&ssh_listener);
    let group_address = std::net::Ipv4Addr::new(239, 1, 2, 3);
    let group_receiver = join_multicast_group(ben, group_address);
    let group_sender = create_multicast_sender(cy, group_address);
    let group_port = group_receiver.local_addr().unwrap().port();
    group_receiver.set_nonblocking(true).unwrap();
    wait_until("ben receives the group", || {
        group_sender
            .send_to(b"frame", (group_address, group_port))
            .unwrap();
        group_receiver.recv(&mut [0; 16]).is_ok()
    });

    let (is_applied, terminal_text) = run_at_terminal(ana, "policy apply narrow.toml", "n");
    assert!(
        is_applied && terminal_text.contains("Access lost:\n  ben -> cy: tcp/80\n"),
        "{terminal_text}"
    );
    wait_for_policy(&[cy], &narrow_policy);

    let preview_json = ana.run_hopvine_json("policy apply strict.toml --dry-run");
    assert_eq!(
        preview_json["interrupted_flows"],
        json!([
            { "from": "ben", "to": "cy", "address": null, "port": "tcp/22" },
            { "from": "cy", "to": "ben", "address": "239.1.2.3", "port": format!("udp/{group_port}") },
        ])
    );
    assert_eq!(
        (&preview_json["applied"], &preview_json["loses_own_access"]),
        (&json!(false), &json!(false))
    );
    let (is_applied, terminal_text) = run_at_terminal(ana, "policy apply strict.toml", "n");
    assert!(
        !is_applied && terminal_text.contains("would be refused:\n  ben -> cy: tcp/22\n"),
        "{terminal_text}"
    );
    assert_eq!(ana.run_hopvine("policy show"), narrow_policy);

    // An established connection is not reset, so it resumes after a revert.
    ana.run_hopvine("policy apply strict.toml");
    wait_for_policy(&[cy], &strict_policy);
    client_stream.write_all(b"data").unwrap();
    wait_until("cy refuses the segment", || {
        cy.command_succeeds("grep -q 'refused tcp/22 from ben' node/daemon.log")
    });
    ana.run_hopvine("policy revert");
    let mut received_bytes = [0; 4];
    server_stream.read_exact(&mut received_bytes).unwrap();
    assert_eq!(&received_bytes, b"data");
}

#[test]
fn offline_member_needs_no_confirmation_and_removal_by_revert_does() {
    let [ana, ben] = &start_chain_mesh(["ana", "ben"]);
    write_policy(
        ana,
        "wide.toml",
        &format!("{ADMIN_RULES}, {{ from = ['ben'], to = ['ana'] }}"),
    );
    write_policy(ana, "narrow.toml", ADMIN_RULES);
    ana.run_hopvine("policy apply wide.toml");
    let (is_applied, terminal_text) = run_at_terminal(ana, "policy revert", "n");
    assert!(
        !is_applied && terminal_text.contains(PROMPT_TEXT),
        "{terminal_text}"
    );
    ben.run_hopvine("down");
    wait_until("ben is offline", || {
        ana.get_peer_status(ben)["online"] == false
    });
    let (is_applied, terminal_text) = run_at_terminal(ana, "policy apply narrow.toml", "n");
    assert!(
        is_applied && terminal_text.contains("Access lost:\n  ben -> ana"),
        "{terminal_text}"
    );
}
