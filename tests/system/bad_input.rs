//! Tests that each kind of invalid input gets a specific error message and leaves the state
//! unchanged.

mod passwords;

use std::net::UdpSocket;

use crate::lab::*;

#[track_caller]
fn assert_rejected_without_state(host: &TestHost, shell_command: &str, expected_message: &str) {
    host.assert_command_fails(shell_command, 1, expected_message);
    assert!(
        !host.node_directory.join("identity.json").exists()
            && !host.node_directory.join("state.json").exists()
    );
}

#[test]
fn invalid_invites_get_specific_errors_and_reformatted_invite_is_accepted() {
    let [a, b, c] = &create_hosts(["a", "b", "c"]);
    connect_in_chain(&[b, a, c]);
    let init_output = a.run_hopvine("init home --name a");
    assert!(init_output.starts_with("hv1") && init_output.lines().count() == 1);
    let invite_token = init_output.trim();
    let typo_character = if &invite_token[30..31] == "q" {
        "d"
    } else {
        "q"
    };
    assert_rejected_without_state(b, "hopvine join hello", "that is not an invite");
    assert_rejected_without_state(
        b,
        &format!(
            "hopvine join {}{typo_character}{}",
            &invite_token[..30],
            &invite_token[31..]
        ),
        "a mistyped character",
    );
    assert_rejected_without_state(
        b,
        &format!("hopvine join {}", &invite_token[..invite_token.len() - 7]),
        "cut off: 7 characters are missing",
    );
    assert_rejected_without_state(
        b,
        &format!("hopvine join {invite_token} --name A"),
        "that name is taken",
    );
    b.assert_command_fails(
        &format!("hopvine join {invite_token} --name no_good"),
        2,
        "is not a valid name",
    );
    assert_rejected_without_state(
        b,
        &format!(
            "hopvine join {} --name b",
            a.run_hopvine("invite --expires 1us; sleep 1.1").trim()
        ),
        "has expired",
    );

    let cancelled_invite_token = a.run_hopvine("invite --qr");
    let invite_id = a.run_hopvine_json("invite --list")["invites"][2]["id"]
        .as_str()
        .unwrap()
        .to_owned();
    a.run_hopvine(&format!("invite --cancel {invite_id}"));
    a.assert_command_fails("hopvine invite --cancel 0", 1, "has issued no invite");
    assert_rejected_without_state(
        b,
        &format!("hopvine join {} --name b", cancelled_invite_token.trim()),
        "was cancelled",
    );

    b.run_shell(&format!(
        "printf '> \"{}\\r\\n> {}\".\\n' | hopvine join - --name b",
        &invite_token[..50],
        &invite_token[50..]
    ));
    b.wait_until_reachable(a);
    assert_rejected_without_state(
        c,
        &format!(
            "hopvine join {} {} --name c",
            &invite_token[..50],
            &invite_token[50..]
        ),
        "already been used",
    );
    let invite_states: Vec<_> = a.run_hopvine_json("invite --list")["invites"]
        .as_array()
        .unwrap()
        .iter()
        .map(|invite| invite["state"].clone())
        .collect();
    assert_eq!(invite_states, ["used", "expired", "cancelled"]);
    b.assert_command_fails("hopvine invite", 1, "only an admin can do that");

    let unused_invite = a.run_hopvine("invite");
    a.run_hopvine("down");
    assert_rejected_without_state(
        c,
        &format!(
            "hopvine join {} --name c --timeout 1s",
            unused_invite.trim()
        ),
        "the inviter did not answer",
    );
}

#[test]
fn missing_prerequisites_are_reported_before_invite_is_consumed() {
    let [a, b] = &create_hosts(["a", "b"]);
    connect_in_chain(&[a, b]);
    let join_command = format!(
        "hopvine join {} --name b",
        a.run_hopvine("init home --name a").trim()
    );
    for shell_command in [&join_command, "hopvine init work"] {
        let conflicting_socket = b
            .run_in_namespace(|| UdpSocket::bind("0.0.0.0:26956"))
            .unwrap();
        assert_rejected_without_state(b, shell_command, "UDP port 26956 is taken");
        drop(conflicting_socket);
        assert_rejected_without_state(
            b,
            &format!("unshare --mount sh -c 'mount -t tmpfs none /dev/net && {shell_command}'"),
            "/dev/net/tun is missing",
        );
        assert_rejected_without_state(
            b,
            &format!("setpriv --reuid 65534 {shell_command}"),
            "needs root. Run the command with sudo",
        );
    }
    b.run_shell(&format!("{join_command} --no-up"));
    b.assert_command_fails(
        "hopvine status",
        1,
        "the daemon is not running. To start it, run",
    );
    b.run_hopvine("up");
    b.wait_until_reachable(a);
}

#[test]
fn existing_membership_is_not_overwritten_and_second_daemon_is_rejected() {
    let host_a = &TestHost::new("a");
    for hopvine_subcommand in ["status", "run", "up", "down", "leave", "members", "invite"] {
        host_a.assert_command_fails(
            &format!("hopvine {hopvine_subcommand}"),
            1,
            "this machine is in no network yet",
        );
    }
    host_a.assert_command_fails(
        "hopvine init home --range 10.1.2.3/16",
        2,
        "has host bits set: write \"10.1.0.0/16\"",
    );
    host_a.assert_command_fails("hopvine frobnicate", 2, "unrecognized subcommand");
    let invite_token = host_a.run_hopvine("init home --name a --range 172.29.0.0/16");
    assert!(host_a.get_mesh_ipv4().to_string().starts_with("172.29."));
    let original_identity_bytes =
        std::fs::read(host_a.node_directory.join("identity.json")).unwrap();
    host_a.assert_command_fails("hopvine init other", 1, "already holds a membership");
    host_a.assert_command_fails(
        &format!("hopvine join {}", invite_token.trim()),
        1,
        "already holds a membership",
    );
    host_a.assert_command_fails("hopvine run", 1, "a daemon is already running");
    assert_eq!(
        std::fs::read(host_a.node_directory.join("identity.json")).unwrap(),
        original_identity_bytes
    );
    host_a.run_hopvine("status");
}

#[test]
fn invalid_value_is_quoted_and_leaves_config_unchanged() {
    let [a, _b] = &start_chain_mesh(["a", "ben"]);
    a.run_hopvine("set services tcp/631");
    let original_config_text = a.run_shell("cat node/config.toml");
    let mesh_range = a.run_hopvine_json("status")["network"]["range"]
        .as_str()
        .unwrap()
        .to_owned();
    for (arguments, expected_status, expected_message) in [
        (
            "set advertise_routes 192.168.7/24",
            1,
            "\"192.168.7/24\" is not a prefix: write an address, a slash and a length",
        ),
        (
            "set advertise_routes 192.168.7.1/24",
            1,
            "has host bits set: write \"192.168.7.0/24\"",
        ),
        (
            &format!("set advertise_routes {mesh_range}"),
            1,
            "overlaps the mesh's own addresses",
        ),
        (
            "approve ben 10.0.0.0/8",
            1,
            "overlaps the mesh's own addresses",
        ),
        (
            "approve bne 192.168.7.0/24",
            1,
            "no member is called bne. Did you mean ben?",
        ),
        ("set exit_node nobody", 1, "no member is called nobody"),
        ("set exit_node ben", 1, "ben offers no exit"),
        (
            "set services printer",
            1,
            "\"printer\" is not a service: write tcp/PORT",
        ),
        ("find 631", 2, "\"631\" is not a service"),
        (
            "ping ben --max-delay 20",
            2,
            "\"20\" is not a length of time",
        ),
        (
            "ping ben --min-bandwidth 10MB",
            2,
            "\"10MB\" is not a bandwidth",
        ),
        (
            "set listen_prot 1",
            1,
            "unknown key `listen_prot`. Did you mean `listen_port`?",
        ),
        ("set pears none", 1, "Did you mean `peers`?"),
        ("set listen_port 99999", 1, "99999"),
        ("set operator no-such-user", 1, "has no user"),
    ] {
        a.assert_command_fails(
            &format!("hopvine {arguments}"),
            expected_status,
            expected_message,
        );
        assert_eq!(a.run_shell("cat node/config.toml"), original_config_text);
    }
}

#[test]
fn utf16_config_is_accepted_and_invalid_config_is_not_applied() {
    let host_a = &TestHost::new("a");
    host_a.run_hopvine("init home --name a");
    let utf16_config: Vec<u8> = "\u{feff}services = [\"TCP/631\"]\r\nlisten_port = 4001"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    std::fs::write(host_a.node_directory.join("config.toml"), utf16_config).unwrap();
    host_a.run_hopvine("reload");
    assert_eq!(
        host_a.run_hopvine_json("status")["self"]["listen_port"],
        4001
    );
    for (config_text, expected_message) in [
        (
            "listen_port = 4002\nbeacon = false\n".to_owned(),
            "line 2: unknown key `beacon`. Did you mean `beacons`?",
        ),
        (
            format!("peers = {}", "[".repeat(9000)),
            "nested more than 16 deep",
        ),
        ("#\n".repeat(3_000_000), "larger than the limit of 64 KiB"),
    ] {
        std::fs::write(host_a.node_directory.join("config.toml"), config_text).unwrap();
        host_a.assert_command_fails("hopvine reload", 1, expected_message);
        assert_eq!(
            host_a.run_hopvine_json("status")["self"]["listen_port"],
            4001
        );
        assert!(
            host_a
                .get_warnings()
                .contains("The earlier config stays in force")
        );
    }
}
