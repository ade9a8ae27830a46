//! Regression tests for attempts to bypass the guarantees of `docs/security.md`. Each attempt must
//! fail.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};

use crate::lab::traffic::{self, BackgroundTransfer, can_connect_tcp};
use crate::lab::*;

const RUN_AS_NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

fn apply_policy(admin_host: &TestHost, policy_toml: &str, member_hosts: &[&TestHost]) {
    std::fs::write(admin_host.get_file_path("policy.toml"), policy_toml).unwrap();
    admin_host.run_hopvine("policy apply policy.toml");
    wait_until("every member has the policy", || {
        member_hosts
            .iter()
            .all(|host| host.run_hopvine("policy show").trim() == policy_toml.trim())
    });
}

fn can_connect_to_address(
    client_host: &TestHost,
    server_host: &TestHost,
    address: impl Into<IpAddr>,
) -> bool {
    let listener = server_host.run_in_namespace(|| TcpListener::bind("[::]:0").unwrap());
    let server_address = SocketAddr::new(address.into(), listener.local_addr().unwrap().port());
    client_host
        .run_in_namespace(|| {
            TcpStream::connect_timeout(&server_address, Duration::from_millis(1500))
        })
        .is_ok()
}

fn receives_datagram(receiver_socket: &UdpSocket) -> bool {
    receiver_socket
        .set_read_timeout(Some(Duration::from_millis(700)))
        .unwrap();
    receiver_socket.recv(&mut [0]).is_ok()
}

#[test]
fn lan_host_cannot_use_mesh_addresses_but_container_can() {
    let [a, b, non_member, container] = &create_hosts(["a", "b", "stranger", "box"]);
    add_veth_link(a, b);
    let [lan_address, _] = add_veth_link(b, non_member);
    b.run_shell("ip address add 2001:db8::1/64 dev to-stranger nodad && sysctl -qw net.ipv4.conf.all.rp_filter=2");
    enrol_hosts(&[a, b]);
    let mesh_ipv4 = b.get_mesh_ipv4();
    let mesh_ipv6 = b.get_mesh_ipv6();
    let member_address = a.get_mesh_ipv4();
    non_member.run_shell(&format!(
        "ip address add 2001:db8::2/64 dev to-b nodad && ip route add default via {lan_address} && ip route add default via 2001:db8::1"
    ));
    let can_reach_mesh_addresses = || {
        [
            can_connect_to_address(non_member, b, mesh_ipv4),
            can_connect_to_address(non_member, b, mesh_ipv6),
        ]
    };
    assert!(
        can_connect_to_address(non_member, b, lan_address)
            && can_connect_to_address(b, b, mesh_ipv4)
    );
    assert_eq!(can_reach_mesh_addresses(), [false; 2]);

    non_member.run_shell(&format!(
        "ip address add {member_address}/32 dev lo && ip address add {}/128 dev lo",
        a.get_mesh_ipv6()
    ));
    let receiver_socket = b.run_in_namespace(|| UdpSocket::bind("[::]:7").unwrap());
    for (spoofed_source, destination) in [
        (IpAddr::from(member_address), IpAddr::from(lan_address)),
        (a.get_mesh_ipv6().into(), "2001:db8::1".parse().unwrap()),
    ] {
        non_member.run_in_namespace(|| {
            UdpSocket::bind((spoofed_source, 0))
                .unwrap()
                .send_to(b"?", (destination, 7))
                .unwrap()
        });
        assert!(
            !receives_datagram(&receiver_socket),
            "a datagram with the spoofed source {spoofed_source} was delivered"
        );
    }

    // A LAN's DHCP server can install a route like this one, which would divert a member's address
    // to the LAN.
    b.run_shell(&format!("ip route add {member_address}/32 dev to-stranger"));
    sleep_millis(500);
    non_member.run_in_namespace(|| {
        UdpSocket::bind((member_address, 0))
            .unwrap()
            .send_to(b"?", (lan_address, 7))
            .unwrap()
    });
    assert!(!receives_datagram(&receiver_socket));
    wait_until("the member's address is still routed to the mesh", || {
        b.run_shell(&format!("ip route get {member_address}"))
            .contains("dev hopvine0")
    });
    b.wait_until_reachable(a);
    b.run_shell(&format!("ip route del {member_address}/32 dev to-stranger"));

    b.run_shell("nft flush ruleset");
    wait_until("the anti-spoof filter is restored", || {
        b.run_shell("nft list tables").contains("guard")
    });
    assert_eq!(can_reach_mesh_addresses(), [false; 2]);

    add_unaddressed_veth_link(b, container);
    b.run_shell("ip link add docker0 up type bridge && ip link set to-box master docker0 && ip address add 172.17.0.1/16 dev docker0 && sysctl -qw net.ipv4.ip_forward=1");
    b.apply_nft_rules("table ip nat { chain out { type nat hook postrouting priority srcnat; oifname hopvine0 masquerade; }; }");
    container
        .run_shell("ip address add 172.17.0.2/16 dev to-b && ip route add default via 172.17.0.1");
    wait_until("the container reaches the mesh", || {
        container.can_ping(mesh_ipv4) && container.can_ping(member_address)
    });
    non_member.run_shell(&format!("ip address del {member_address}/32 dev lo"));
    assert!(!non_member.can_ping(member_address));

    b.run_hopvine("set trusted_interfaces 'to-str*'");
    assert!(non_member.can_ping(member_address) && can_reach_mesh_addresses() == [true; 2]);
    assert_eq!(b.get_warnings(), "[]");
    b.run_hopvine("down");
    assert_eq!(b.run_shell("nft list tables"), "table ip nat\n");
    b.run_shell("mount --bind /dev/null \"$(command -v nft)\" && hopvine up");
    b.run_hopvine("set trusted_interfaces none");
    assert_eq!(can_reach_mesh_addresses(), [false; 2]);
    assert_eq!(b.get_warnings(), "[]");
}

#[test]
fn internet_policy_rule_excludes_private_subnets_and_gateway_addresses() {
    let [a, exit_node, web_server, private_subnet_host] =
        &create_hosts(["a", "exit", "web", "printer"]);
    add_veth_link(a, exit_node);
    for (host, subnet_prefix) in [
        (web_server, "198.51.100"),
        (private_subnet_host, "192.168.7"),
    ] {
        add_unaddressed_veth_link(exit_node, host);
        exit_node.run_shell(&format!(
            "ip address add {subnet_prefix}.1/24 dev to-{}",
            host.name
        ));
        host.run_shell(&format!("ip address add {subnet_prefix}.9/24 dev to-exit"));
    }
    exit_node.run_shell("ip address add 203.0.113.1/32 dev lo");
    enrol_hosts(&[exit_node, a]);
    exit_node.run_hopvine("set advertise_routes 0.0.0.0/0,192.168.7.0/24");
    wait_until("the exit can be chosen", || {
        a.command_succeeds("hopvine set exit_node exit")
    });
    wait_until("both routes work", || {
        a.can_ping("198.51.100.9") && a.can_ping("192.168.7.9")
    });
    let probe_destinations = || {
        [
            (web_server, [198, 51, 100, 9]),
            (private_subnet_host, [192, 168, 7, 9]),
            (exit_node, [198, 51, 100, 1]),
            (exit_node, [192, 168, 7, 1]),
            (exit_node, [203, 0, 113, 1]),
        ]
        .map(|(host, address)| can_connect_to_address(a, host, address))
    };
    let apply_policy_allowing_destination = |destination: &str| {
        apply_policy(
            exit_node,
            &format!("allow = [{{ from = [\"a\"], to = [{destination}] }}]"),
            &[a],
        )
    };

    apply_policy_allowing_destination("\"0.0.0.0/0\"");
    assert_eq!(probe_destinations(), [true, false, false, false, false]);
    let run_policy_check = |destination: &str| {
        exit_node.run_shell(&format!(
            "hopvine policy check --from a --port tcp/22 --to {destination} 2>&1; true"
        ))
    };
    assert!(run_policy_check("192.168.7.9").contains("Add the private prefix itself"));
    assert!(
        run_policy_check("198.51.100.1").contains("Refused")
            && run_policy_check("198.51.100.1").contains("add its name")
    );
    apply_policy_allowing_destination("\"192.168.7.0/24\"");
    assert_eq!(probe_destinations(), [false, true, false, false, false]);
    apply_policy_allowing_destination("\"exit\"");
    assert_eq!(probe_destinations(), [false, false, true, true, true]);
}

#[test]
fn deeply_nested_toml_is_rejected_by_cli_and_daemon() {
    let host_a = &TestHost::new("a");
    host_a.run_hopvine("init home --name a");
    let daemon_pid = host_a.find_daemon_pid();
    for nesting_depth in [30, 78] {
        let deeply_nested_toml = format!(
            "{}1{}",
            format!("{{{}a=", "a.".repeat(70)).repeat(nesting_depth),
            "}".repeat(nesting_depth)
        );
        let nested_toml = format!("\"#\" = {deeply_nested_toml}\n");
        let api_request = serde_json::json!({ "version": 1, "method": "check_policy", "params": { "text": nested_toml } });
        std::fs::write(host_a.get_file_path("deep.toml"), &nested_toml).unwrap();
        std::fs::write(host_a.get_file_path("request"), format!("{api_request}\n")).unwrap();
        let api_response = host_a.run_shell(&format!(
            "{RUN_AS_NOBODY} socat -t 20 - UNIX-CONNECT:node/control.sock < request"
        ));
        assert!(
            api_response.contains("line 1: nested more than 16 deep"),
            "{api_response}"
        );
        host_a.assert_command_fails(
            "hopvine policy check deep.toml",
            1,
            "nested more than 16 deep",
        );
        host_a.assert_command_fails(
            &format!("hopvine set peers '{deeply_nested_toml}'"),
            1,
            "nested too deeply",
        );
    }
    assert_eq!(host_a.find_daemon_pid(), daemon_pid);
}

/// Revokes an admin during a partition, so that `neighbour_host` receives the revocation from the
/// admin's node before it receives the founder's new record for `member_host`.
pub fn revoke_admin_during_partition(neighbour_host: &TestHost, member_host: &TestHost) {
    let has_released_binary = neighbour_host.was_released_binary_installed()
        || member_host.was_released_binary_installed();
    let founder_host = &TestHost::new("founder");
    // An admin that runs the released binary prevents the network's required features from being
    // raised before the other hosts have joined.
    let admin_host = &if has_released_binary {
        TestHost::with_released_binary("admin")
    } else {
        TestHost::new("admin")
    };
    connect_in_chain(&[admin_host, founder_host, neighbour_host, member_host]);
    if has_released_binary {
        founder_host.run_released_binary("init home --name founder --no-up && hopvine up")
    } else {
        founder_host.run_hopvine("init home --name founder")
    };
    admin_host.run_hopvine(&format!(
        "join {} --name admin",
        founder_host.run_hopvine("invite --admin").trim()
    ));
    neighbour_host.run_hopvine(&format!(
        "join {} --name near",
        founder_host.run_hopvine("invite").trim()
    ));
    member_host.run_hopvine(&format!(
        "join {} --name member",
        admin_host.run_hopvine("invite").trim()
    ));
    member_host.wait_until_reachable(founder_host);
    member_host.run_shell(&format!(
        "ping -q -f -l 20 -c 20000 -w 60 {} || true",
        neighbour_host.get_mesh_ipv4()
    ));
    let daemon_pids = [neighbour_host, member_host].map(TestHost::find_daemon_pid);

    set_link_blocked(founder_host, neighbour_host, true);
    founder_host.run_hopvine("revoke admin");
    let read_state_file = |host: &TestHost| {
        serde_json::from_str::<serde_json::Value>(&host.run_shell("cat node/state.json")).unwrap()
    };
    let is_revocation =
        |encoded_record: &&serde_json::Value| encoded_record.as_str().unwrap().starts_with("AQI");
    let revocation = read_state_file(founder_host)["content"]["records"]
        .as_array()
        .unwrap()
        .iter()
        .find(is_revocation)
        .cloned();
    // The `revocation_source_host` node has the admin's identity and holds the revocation, but none
    // of the founder's other new records.
    let revocation_source_host = &TestHost::new("courier");
    add_veth_link(revocation_source_host, neighbour_host);
    admin_host.run_hopvine("down");
    let mut stored_state = read_state_file(admin_host);
    let roster_records = stored_state["content"]["records"].as_array_mut().unwrap();
    *roster_records = read_state_file(neighbour_host)["content"]["records"]
        .as_array()
        .unwrap()
        .iter()
        .cloned()
        .chain(revocation)
        .collect();
    revocation_source_host.run_shell(&format!(
        "mkdir node && cp {}/identity.json node",
        admin_host.node_directory.display()
    ));
    std::fs::write(
        revocation_source_host.node_directory.join("state.json"),
        encode_stored_file(&stored_state["content"]),
    )
    .unwrap();
    revocation_source_host.run_hopvine("up");
    wait_until("the member is missing from its neighbour's roster", || {
        neighbour_host.get_peer_status(member_host).is_null()
    });
    revocation_source_host.run_hopvine("down");

    set_link_blocked(founder_host, neighbour_host, false);
    member_host.wait_until_reachable(founder_host);
    neighbour_host.wait_until_reachable(member_host);
    traffic::run_transfer(
        member_host,
        neighbour_host,
        neighbour_host.get_mesh_ipv4(),
        1_000_000,
    );
    assert_eq!(
        [neighbour_host, member_host].map(TestHost::find_daemon_pid),
        daemon_pids
    );
}

/// Serializes `content_json` as a stored file with its checksum, as in `docs/protocol/storage.md`.
fn encode_stored_file(content_json: &serde_json::Value) -> String {
    use blake2::{Blake2s256, Digest};
    let content_digest = Blake2s256::digest(format!("hopvine/1 stored\0{content_json}"));
    let file_checksum_hex = data_encoding::HEXLOWER.encode(&content_digest[..8]);
    format!("{{\"version\":1,\"check\":\"{file_checksum_hex}\",\"content\":{content_json}}}\n")
}

#[test]
fn member_stays_linked_when_admin_revocation_precedes_its_new_record() {
    revoke_admin_during_partition(&TestHost::new("near"), &TestHost::new("member"));
}

#[test]
fn older_invite_cannot_claim_freed_name_and_named_invite_enforces_its_name() {
    let [a, ana] = &start_chain_mesh(["a", "ana"]);
    apply_policy(
        a,
        "allow = [{ from = [\"*\"], to = [\"*\"], ports = [\"icmp\"] }, { from = [\"ana\"], to = [\"a\"] }]",
        &[],
    );
    let guest_invite = a.run_hopvine("invite --tag guest");
    a.assert_command_fails(
        "hopvine invite --name ana",
        1,
        "a member is called ana already",
    );
    assert!(
        a.run_hopvine("revoke ana")
            .contains("The policy still names ana, in rule 2.")
    );
    a.run_hopvine("down && hopvine up");
    ana.run_hopvine("leave");
    ana.assert_command_fails(
        &format!("hopvine join {} --name ana", guest_invite.trim()),
        1,
        "the invite cannot take it",
    );
    let named_invite_token = a.run_hopvine("invite --name ana");
    ana.assert_command_fails(
        &format!("hopvine join {} --name eve", named_invite_token.trim()),
        1,
        "this invite is for ana, not eve",
    );
    ana.run_hopvine(&format!("join {}", named_invite_token.trim()));
    assert!(can_connect_tcp(ana, a, 22));
}

#[test]
fn restart_under_policy_preserves_outbound_connections_and_denied_flows() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    let server_socket = a.run_in_namespace(|| UdpSocket::bind("0.0.0.0:53").unwrap());
    let client_socket = b.run_in_namespace(|| UdpSocket::bind("0.0.0.0:9").unwrap());
    let addresses: [Ipv4Addr; 2] = [a, b].map(TestHost::get_mesh_ipv4);
    let is_delivered = || {
        client_socket.send_to(b"?", (addresses[0], 53)).is_ok() && receives_datagram(&server_socket)
    };
    wait_until("the server receives the client's datagram", is_delivered);
    let background_transfer = BackgroundTransfer::start_continuous(a, b, b.get_mesh_ipv4());
    apply_policy(a, "allow = [{ from = [\"a\"], to = [\"b\"] }]", &[b]);
    while receives_datagram(&server_socket) {}
    a.run_hopvine("down && hopvine up");
    background_transfer.wait_for_progress();
    server_socket.send_to(b"!", (addresses[1], 9)).unwrap();
    assert!(receives_datagram(&client_socket) && !is_delivered());
    a.kill_daemon();
    a.run_hopvine("up");
    background_transfer.wait_for_progress();
    background_transfer.stop_and_verify();
}

#[test]
fn root_does_not_follow_links_in_other_users_directory() {
    let host_a = &TestHost::new("a");
    host_a.run_shell(
        "mkdir -m 700 private && echo precious > private/file && mkdir node && chown 65534 node",
    );
    let assert_private_file_unchanged = || {
        assert_eq!(
            host_a.run_shell("ls private; cat private/file; stat -c %a private/file"),
            "file\nprecious\n644\n"
        )
    };
    let create_symlink = |symlink_target: &str, symlink_name: &str| {
        host_a.run_shell(&format!(
            "{RUN_AS_NOBODY} ln -sfn ../private/{symlink_target} node/{symlink_name}"
        ))
    };
    for file_name in [
        "daemon.log",
        "control.sock",
        "state.new",
        "identity.new",
        "probe",
        "flows.json",
        "forwarding.json",
    ] {
        create_symlink("file", file_name);
    }
    host_a.run_hopvine(
        "init home --name a && hopvine set advertise_routes 192.168.7.0/24 && hopvine down",
    );
    assert_private_file_unchanged();

    let expected_error = "is a link that another user could have made";
    for (file_name, arguments) in [
        ("lock", "up"),
        ("config.toml", "set names false"),
        ("state.json", "run"),
        ("control.sock", "status"),
        ("x.toml", "policy check node/x.toml"),
    ] {
        for symlink_target in ["file", "new"] {
            create_symlink(symlink_target, file_name);
            host_a.assert_command_fails(&format!("hopvine {arguments}"), 1, expected_error);
        }
        host_a.run_shell(&format!("rm node/{file_name}"));
    }
    create_symlink("", "inner");
    host_a.assert_command_fails("hopvine --dir node/inner init other", 1, expected_error);
    host_a.assert_command_fails(
        "hopvine generate --man-pages node/inner/man",
        1,
        expected_error,
    );
    host_a
        .run_shell("ln private/file node/hard && ln -f private/file node/daemon.log && hopvine up");
    create_symlink("file", "out.pcap");
    host_a.assert_command_fails("hopvine capture -w node/out.pcap", 1, expected_error);
    host_a.assert_command_fails("hopvine capture -w node/hard", 1, expected_error);
    assert_private_file_unchanged();

    // Links that root owns, and links to open files such as `/dev/stdin`, are followed.
    host_a.run_shell(
        "ln -s node own && echo 'allow = []' | hopvine --dir own policy apply /dev/stdin",
    );
}

/// Sends SIGSTOP to the daemon while it is blocked in `epoll_wait`. A daemon that is stopped in the
/// middle of an event loop iteration would finish that iteration before it reads the clock.
fn suspend_daemon_in_epoll_wait(daemon_pid: nix::unistd::Pid) {
    let epoll_wait_syscalls = [
        nix::libc::SYS_epoll_pwait,
        #[cfg(target_arch = "x86_64")]
        nix::libc::SYS_epoll_wait,
    ];
    let read_proc_file =
        |file_name| std::fs::read_to_string(format!("/proc/{daemon_pid}/{file_name}")).unwrap();
    wait_until("the daemon is stopped while it waits", || {
        kill(daemon_pid, Signal::SIGCONT).unwrap();
        sleep_millis(20);
        kill(daemon_pid, Signal::SIGSTOP).unwrap();
        wait_until("the daemon is in the stopped state", || {
            read_proc_file("status").contains("(stopped)")
        });
        let current_syscall = read_proc_file("syscall");
        epoll_wait_syscalls
            .iter()
            .any(|syscall_number| current_syscall.starts_with(&format!("{syscall_number} ")))
    });
}

#[test]
fn resumed_daemon_establishes_new_sessions_before_sending() {
    let [a, b] = &create_hosts(["a", "b"]);
    let emulated_link = EmulatedLink::new(a, b, LinkImpairments::default());
    enrol_hosts(&[a, b]);
    let address = b.get_mesh_ipv4();
    let daemon_pid = a.find_daemon_pid().unwrap();
    let collect_session_indices = || -> std::collections::BTreeSet<Vec<u8>> {
        let is_frame_from_a = |packet: &Vec<u8>| {
            packet.len() > 32
                && packet[12..16] == emulated_link.link_end_addresses[0].octets()
                && [0x13, 0x15].contains(&packet[28])
        };
        emulated_link
            .take_captured_packets()
            .into_iter()
            .filter(is_frame_from_a)
            .map(|packet| packet[29..32].to_vec())
            .collect()
    };
    a.run_shell("sysctl -qw net.ipv6.conf.to-b.disable_ipv6=1");
    let _ping_process = a.spawn_background(&format!("ping -q -i 0.05 -w 100 {address}"));
    a.wait_until_reachable(b);
    sleep_millis(1000);
    suspend_daemon_in_epoll_wait(daemon_pid);
    sleep_millis(4000);
    let session_indices_before = collect_session_indices();
    kill(daemon_pid, Signal::SIGCONT).unwrap();
    a.wait_until_reachable(b);
    let session_indices_after = collect_session_indices();
    assert!(
        !session_indices_before.is_empty()
            && !session_indices_after.is_empty()
            && session_indices_before.is_disjoint(&session_indices_after)
    );
}

#[test]
fn joiner_denies_inbound_traffic_until_existing_policy_arrives() {
    for policy_toml in [None, Some("allow = []")] {
        let [a, b] = &create_hosts(["a", "b"]);
        add_veth_link(a, b);
        a.run_hopvine("init home --name a");
        policy_toml.inspect(|policy_toml| apply_policy(a, policy_toml, &[]));
        b.run_hopvine(&format!(
            "join {} --name b --no-up",
            a.run_hopvine("invite").trim()
        ));
        set_link_blocked(a, b, true);
        b.run_hopvine("up");
        assert_eq!(b.has_warning("policy_missing", None), policy_toml.is_some());
        assert_eq!(
            b.command_succeeds("hopvine policy check --from b --to b --port tcp/22"),
            policy_toml.is_none()
        );
        set_link_blocked(a, b, false);
        wait_for_direct_links(&[(a, b)]);
        wait_until("the warning is cleared", || b.get_warnings() == "[]");
        assert_eq!(can_connect_tcp(a, b, 22), policy_toml.is_none());
    }
}
