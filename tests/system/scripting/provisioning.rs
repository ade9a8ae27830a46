//! Tests of repeated `init` and `join`, enrolment by `run`, and queries while the daemon is down.

use nix::sys::signal::Signal;
use serde_json::json;

use super::json_results::assert_error_code;
use crate::lab::*;

#[test]
fn repeated_init_and_join_succeed_and_change_nothing() {
    let [ana, ben, cy] = &create_hosts(["ana", "ben", "cy"]);
    connect_in_chain(&[ben, ana, cy]);
    let init_arguments = "init home --name ana --range 172.29.0.0/16";
    let init_result = ana.run_hopvine_json(init_arguments);
    let invite = init_result["invite"].as_str().unwrap();
    let token_arguments = format!("join {invite} --name ben");
    let code_arguments = format!("join {} --name cy", ana.run_hopvine("invite --code").trim());
    let token_result = ben.run_hopvine_json(&token_arguments);
    let code_result = cy.run_hopvine_json(&code_arguments);
    assert_eq!(token_result["ipv4"], ben.get_mesh_ipv4().to_string());

    let read_admin_state =
        || ["members", "history", "invite --list"].map(|arguments| ana.run_hopvine_json(arguments));
    let admin_state = read_admin_state();
    for (host, arguments, first_result) in [
        (ana, init_arguments, &init_result),
        (ben, &token_arguments, &token_result),
        (cy, &code_arguments, &code_result),
    ] {
        let read_host_state = || {
            (
                host.find_daemon_pid(),
                host.run_shell("cat node/identity.json; hopvine get"),
            )
        };
        let host_state = read_host_state();
        let repeated_result = host.run_hopvine_json(arguments);
        assert_eq!(
            [&first_result["changed"], &repeated_result["changed"]],
            [true, false]
        );
        for field_name in ["network", "name", "ipv4", "invite"] {
            assert_eq!(repeated_result[field_name], first_result[field_name]);
        }
        assert_eq!(read_host_state(), host_state);
    }
    assert_eq!(read_admin_state(), admin_state);
    assert!(!ben.command_succeeds(&format!("grep -r {invite} node")));

    // A command that asks for something else is not a repetition.
    let other_invite = ana.run_hopvine("invite");
    for (host, arguments) in [
        (ana, "init home --name other"),
        (ana, "init home --range 172.30.0.0/16"),
        (ana, "init home --lan-mode"),
        (ben, "init home"),
        (ben, &format!("join {invite} --name other")),
        (ben, &format!("join {}", other_invite.trim())),
    ] {
        assert_error_code(host, &format!("hopvine {arguments}"), "membership_exists");
    }
    ana.assert_command_fails("hopvine init home --name other", 1, "rename ana other");

    // A repetition starts a stopped daemon, and survives a rename.
    ana.run_hopvine("rename ben bob");
    wait_until("ben has its new name", || {
        ben.run_hopvine_json("status")["self"]["name"] == "bob"
    });
    ben.run_hopvine("down");
    ben.run_hopvine(&format!("{token_arguments} --no-up"));
    assert_eq!(ben.find_daemon_pid(), None);
    assert_eq!(ben.run_hopvine_json(&token_arguments)["name"], "bob");
    ben.wait_until_reachable(ana);

    ana.run_hopvine("revoke bob");
    wait_until("ben has stored its revocation", || {
        !ben.command_succeeds(&format!("hopvine {token_arguments} --no-up"))
    });
    ben.assert_command_fails(&format!("hopvine {token_arguments}"), 1, "been revoked");
    let replace_output = ana.run_shell("hopvine invite --replace bob 2>&1");
    assert!(
        replace_output.contains("revoked already") && !replace_output.contains("is revoked once"),
        "{replace_output}"
    );
}

#[test]
fn run_enrols_on_first_start_from_file_or_environment() {
    let [hub, robot, container] = &create_hosts(["hub", "robot", "container"]);
    connect_in_chain(&[robot, hub, container]);
    let invite = hub.run_hopvine("init lab --name hub --no-up");
    assert_error_code(robot, "hopvine run --invite-file missing.txt", "not_found");
    assert_error_code(
        robot,
        "HOPVINE_INVITE=nonsense hopvine run",
        "invalid_invite",
    );
    assert_error_code(
        robot,
        "HOPVINE_INVITE= HOPVINE_INVITE_FILE= hopvine run",
        "no_membership",
    );

    // The hub's responses are lost for longer than one attempt, and the invite has one use.
    robot.apply_nft_rules("table inet lossy { chain in { type filter hook input priority 0; meta l4proto udp drop; }; }");
    hub.run_hopvine("up");
    std::fs::write(robot.get_file_path("invite.txt"), &invite).unwrap();
    let run_command = "hopvine run --invite-file invite.txt --name robot";
    let mut robot_daemon = robot.spawn_background(run_command);
    wait_until("the robot retries", || {
        robot.command_succeeds("grep -q Retrying background.log")
    });
    assert_eq!(
        hub.run_hopvine_json("invite --list")["invites"][0]["used"],
        1
    );
    robot.run_shell("nft delete table inet lossy");
    hub.run_hopvine("wait robot --timeout 45s");
    hub.wait_until_reachable(robot);
    let robot_address = robot.get_mesh_ipv6();
    assert_eq!(
        robot.find_daemon_pid().unwrap().as_raw() as u32,
        robot_daemon.0.id()
    );
    robot_daemon.send_signal(Signal::SIGTERM);
    assert!(robot_daemon.0.wait().unwrap().success());

    let other_invite = container.run_hopvine("--dir other init other --no-up");
    let other_command = format!("HOPVINE_INVITE={} hopvine run", other_invite.trim());
    assert_error_code(robot, &other_command, "membership_exists");
    robot.run_shell("rm invite.txt");
    let _robot_daemon = robot.spawn_background(run_command);
    robot.run_hopvine("wait hub --timeout 45s");
    assert_eq!(robot.get_mesh_ipv6(), robot_address);

    let container_invite = hub.run_hopvine("invite --name container");
    let container_daemon = container.spawn_background(&format!(
        "env HOPVINE_INVITE={} hopvine run --no-root",
        container_invite.trim()
    ));
    container.run_hopvine("wait robot --timeout 45s");
    let daemon_environment =
        std::fs::read(format!("/proc/{}/environ", container_daemon.0.id())).unwrap();
    assert!(!String::from_utf8_lossy(&daemon_environment).contains(container_invite.trim()));
    let container_status = container.run_hopvine_json("status");
    assert_eq!(
        [
            &container_status["self"]["name"],
            &container_status["interface"]
        ],
        ["container", ""]
    );
}

#[test]
fn roster_queries_give_the_same_results_with_the_daemon_down() {
    let [ana, ben] = &start_chain_mesh(["ana", "ben"]);
    ana.run_shell(r#"echo 'allow = [{ from = ["tag:staff"], to = ["*"] }]' > policy.toml"#);
    ana.run_hopvine("tag ben --add staff && hopvine policy apply policy.toml");
    wait_until("ben has the policy", || {
        ben.run_hopvine("policy show").contains("tag:staff")
    });
    assert_eq!(ben.run_hopvine_json("whois ben")["tags"], json!(["staff"]));
    let run_queries = || {
        [
            "ip",
            "ip ana -6",
            "members",
            "members --json",
            "policy show",
            "policy show --json",
            "whois ana",
            "history",
        ]
        .map(|arguments| ben.run_hopvine(arguments))
    };
    let online_outputs = run_queries();
    ben.run_hopvine("down");
    let hash_files = || ben.run_shell("find node -type f -exec sha256sum {} + | sort");
    let file_hashes = hash_files();
    assert_eq!(run_queries(), online_outputs);
    assert_error_code(ben, "hopvine ip nobody", "not_found");
    assert_eq!(hash_files(), file_hashes);
    assert_eq!(ben.find_daemon_pid(), None);
}

#[test]
fn run_as_process_1_stops_on_sigterm_while_it_enrols() {
    let host = &TestHost::new("container");
    let invite = host.run_hopvine("--dir other init other --no-up");
    let mut unshare_process = host.spawn_background(&format!(
        "env HOPVINE_INVITE={} unshare --pid --fork --kill-child --mount-proc hopvine run",
        invite.trim()
    ));
    wait_until("enrolment has started", || {
        host.command_succeeds("grep -q Looking background.log")
    });
    host.run_shell(&format!("kill $(pgrep -P {})", unshare_process.0.id()));
    let exit_status = wait_for_value("run exits", || unshare_process.0.try_wait().unwrap());
    assert_eq!(exit_status.code(), Some(143));
}
