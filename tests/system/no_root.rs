//! Tests of a node that an unprivileged user runs with no interface, and of the self-test.

mod access;
mod datagrams;
mod groups;
mod http;
mod limits;

use std::io::{Read, Write};

use crate::lab::topologies::{InternetFixture, WEB_SERVER_ADDRESS};
use crate::lab::userspace_checks::{
    self, accept_connection, assert_bidirectional_transfer, connect_tcp, connect_via_socks,
    listen_tcp,
};
use crate::lab::*;

const RUN_AS_USER_PREFIX: &str = "setpriv --reuid 1234 --regid 1234 --clear-groups env -u HOPVINE_DIR -u XDG_CONFIG_HOME -u XDG_STATE_HOME HOME=$PWD/home";

/// Gives `host` a user with a home directory and no root-owned node, and returns a closure that
/// runs `hopvine` as that user.
fn set_up_unprivileged_user(host: &TestHost) -> impl Fn(&str) -> String {
    host.run_shell("install -d -o 1234 -g 1234 home && mount -t tmpfs -o mode=755 none /var/lib");
    |arguments| host.run_shell(&format!("{RUN_AS_USER_PREFIX} hopvine {arguments}"))
}

fn join_without_root(
    admin_host: &TestHost,
    unprivileged_host: &TestHost,
    run_hopvine: &dyn Fn(&str) -> String,
) {
    run_hopvine(&format!(
        "join {} --name {} --no-root",
        admin_host.run_hopvine("invite").trim(),
        unprivileged_host.name
    ));
}

/// Runs `hopvine` with `arguments` for the per-user (unprivileged) node on `host`.
fn run_user_node_command(host: &TestHost, arguments: &str) -> String {
    host.run_shell(&format!("{RUN_AS_USER_PREFIX} hopvine {arguments}"))
}

/// Enrols `member_hosts` as a chain, and starts a per-user (unprivileged) node on `client_host`, at
/// the beginning of the chain.
fn start_user_node(client_host: &TestHost, member_hosts: &[&TestHost]) {
    connect_in_chain(&[&[client_host], member_hosts].concat());
    enrol_hosts(member_hosts);
    join_without_root(
        member_hosts[0],
        client_host,
        &set_up_unprivileged_user(client_host),
    );
    for member_host in member_hosts {
        wait_until("the proxy reaches the member", || {
            connect_via_socks(client_host, &member_host.name, 1).err() == Some(5)
        });
    }
}

fn find_user_daemon_pid(unprivileged_host: &TestHost) -> String {
    unprivileged_host
        .run_shell("ss -Hulpn 'sport = 26956' | grep -o 'pid=[0-9]*' | head -n 1 | cut -c5-")
        .trim()
        .to_owned()
}

#[test]
fn no_root_node_is_suggested_joins_relays_and_leaves_host_unchanged() {
    let [a, user_host, b] = &create_hosts(["a", "user", "b"]);
    connect_in_chain(&[a, user_host, b]);
    let run_hopvine = &set_up_unprivileged_user(user_host);
    let initial_network_settings = user_host.dump_network_settings();
    a.run_hopvine("init home --name a");
    user_host.assert_command_fails(
        &format!(
            "{RUN_AS_USER_PREFIX} hopvine join {}",
            a.run_hopvine("invite").trim()
        ),
        1,
        "--no-root",
    );
    user_host.assert_command_fails(
        "mount -t tmpfs none /dev/net && hopvine init work",
        1,
        "--no-root",
    );
    join_without_root(a, user_host, run_hopvine);
    b.run_hopvine(&format!("join {} --name b", a.run_hopvine("invite").trim()));
    traffic::run_transfer(a, b, b.get_mesh_ipv4(), 5_000_000);
    assert_eq!(a.get_peer_status(b)["via"], "user");

    userspace_checks::check_outbound_access(user_host, run_hopvine, b);
    userspace_checks::check_exposed_ports(user_host, run_hopvine, a);
    let status_output = run_hopvine("status");
    assert!(
        status_output.contains("with no interface") && status_output.contains("127.0.0.1:1080"),
        "{status_output}"
    );
    assert!(!run_hopvine("doctor").contains("FAIL"));
    for (key_and_value, expected_error) in [
        ("lan_mode true", "needs an interface"),
        ("tun true", "only for a node with"),
        ("socks_listen 80", "cannot listen on 127.0.0.1:80"),
    ] {
        user_host.assert_command_fails(
            &format!("{RUN_AS_USER_PREFIX} hopvine set {key_and_value}"),
            1,
            expected_error,
        );
    }
    user_host.assert_command_fails(
        &format!("{RUN_AS_USER_PREFIX} hopvine set websocket_port 443"),
        1,
        "above 1023",
    );
    run_hopvine("set forwards tcp/7200:bb:22,tcp/7201:192.168.7.1:22,tcp/7202:b.home.internal:22");
    let status_output = run_hopvine("status --json");
    assert!(
        status_output.contains("tcp/7200 is unreachable")
            && status_output.contains("tcp/7201 is unreachable")
            && !status_output.contains("tcp/7202 is unreachable"),
        "{status_output}"
    );
    assert_eq!(connect_via_socks(user_host, "b", 1).err(), Some(5));
    assert_eq!(user_host.dump_network_settings(), initial_network_settings);
    assert_eq!(
        user_host.run_shell("stat -c '%u %a' home/.local/state/hopvine/identity.json"),
        "1234 600\n"
    );

    let _listener = listen_tcp(b, "0.0.0.0:7002");
    let mut established_stream = connect_via_socks(user_host, "b", 7002).unwrap();

    run_hopvine("down");
    assert_eq!(
        established_stream.read(&mut [0]).unwrap_err().kind(),
        std::io::ErrorKind::ConnectionReset
    );
    user_host.assert_command_fails(
        &format!("{RUN_AS_USER_PREFIX} hopvine status"),
        1,
        "To start it, run `hopvine up`",
    );
    run_hopvine("up");
    wait_until("the proxy works again", || {
        connect_via_socks(user_host, "b", 1).err() == Some(5)
    });
    run_hopvine("leave");
    assert!(!user_host.command_succeeds("ls home/.local/state/hopvine/identity.json"));
}

#[test]
fn ssh_through_proxy_reaches_port_exposed_by_another_no_root_node() {
    let [client, server] = &create_hosts(["one", "two"]);
    add_veth_link(client, server);
    let [run_on_client, run_on_server] = [client, server].map(set_up_unprivileged_user);
    run_on_client("set tun false");

    run_on_client("init home --name one");
    run_on_server(&format!(
        "join {} --name two --no-root",
        run_on_client("invite").trim()
    ));
    run_on_server("set expose tcp/22,tcp/7000");

    server.run_shell("ssh-keygen -q -t ed25519 -N '' -f key && mkdir /run/sshd && printf 'root:x:0:0::/:/bin/sh\\nsshd:x:99:99::/:/bin/false\\n' > passwd && mount --bind passwd /etc/passwd");
    std::fs::copy(server.get_file_path("key"), client.get_file_path("key")).unwrap();
    let _sshd = server.spawn_background(&format!(
        "{}/usr/sbin/sshd -D -e -f /dev/null -h $PWD/key -o ListenAddress=127.0.0.1 -o AuthorizedKeysFile=$PWD/key.pub -o StrictModes=no -o PidFile=none",
        get_tools_directory()
    ));
    wait_until("sshd listens", || {
        server.command_succeeds("ss -tln | grep -q :22")
    });
    let ssh_output = client.run_shell("ssh -F /dev/null -i key -o BatchMode=yes -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null \
        -o 'ProxyCommand=socat - PROXY:127.0.0.1:%h:%p,proxyport=1080' root@two echo hello");
    assert_eq!(ssh_output, "hello\n");
    let listener = listen_tcp(server, "127.0.0.1:7000");
    assert_bidirectional_transfer(
        &connect_via_socks(client, "two", 7000).unwrap(),
        &accept_connection(&listener),
        50_000_000,
    );
}

#[test]
fn memory_is_bounded_after_one_gigabyte_and_1000_stalled_connections() {
    let _descriptors = raise_open_file_limit();
    let [a, user_host] = &create_hosts(["a", "user"]);
    add_veth_link(a, user_host);
    let run_hopvine = &set_up_unprivileged_user(user_host);
    a.run_hopvine("init home --name a");
    join_without_root(a, user_host, run_hopvine);
    let listener = listen_tcp(a, "0.0.0.0:7000");
    assert_bidirectional_transfer(
        &connect_via_socks(user_host, "a", 7000).unwrap(),
        &accept_connection(&listener),
        500_000_000,
    );

    for host in [a, user_host] {
        host.run_shell(
            "sysctl -qw net.ipv4.tcp_rmem='4096 16384 16384' net.ipv4.tcp_wmem='4096 16384 16384'",
        );
    }
    let listener = listen_tcp(a, "0.0.0.0:7001");
    let stream_pairs: Vec<_> = (0..1000)
        .map(|_| {
            [
                connect_via_socks(user_host, "a", 7001).unwrap(),
                accept_connection(&listener),
            ]
        })
        .collect();
    // Neither end reads, so every buffer on the path fills.
    let mut written_bytes = vec![0; 2 * stream_pairs.len()];
    wait_until("no more can be written", || {
        let previous_written_byte_count: usize = written_bytes.iter().sum();
        for (mut stream, byte_count) in stream_pairs.iter().flatten().zip(&mut written_bytes) {
            stream.set_nonblocking(true).unwrap();
            *byte_count += std::iter::from_fn(|| stream.write(&[7; 16_384]).ok()).sum::<usize>();
        }
        // A minimum total is required, because a daemon that has not yet read looks the same as one
        // whose buffers are full.
        previous_written_byte_count > 60_000_000
            && written_bytes.iter().sum::<usize>() == previous_written_byte_count
    });
    // Pages of the executable are excluded, as their number depends on the build profile.
    let read_daemon_kib =
        |proc_status_field| read_memory_kib(find_user_daemon_pid(user_host), proc_status_field);
    let peak_kib = read_daemon_kib("VmHWM") - read_daemon_kib("RssFile");
    assert!(peak_kib < 112 * 1024, "{peak_kib} KiB");
    for (stream_pair, byte_counts) in stream_pairs
        .iter()
        .zip(written_bytes.chunks(2))
        .step_by(100)
    {
        for (mut stream, byte_count) in stream_pair.iter().rev().zip(byte_counts) {
            stream
                .set_nonblocking(false)
                .and_then(|()| stream.read_exact(&mut vec![0; *byte_count]))
                .unwrap();
        }
    }
    drop(stream_pairs);
    let count_open_descriptors = || {
        std::fs::read_dir(format!("/proc/{}/fd", find_user_daemon_pid(user_host)))
            .unwrap()
            .count()
    };
    wait_until("the connections are gone", || count_open_descriptors() < 50);
}

#[test]
fn no_root_node_acts_as_hub_and_proxies_through_exit_node() {
    let client_host = &TestHost::new("laptop");
    let internet_fixture = InternetFixture::with_host(client_host);
    let [hub, udp_blocked_host, router] = &create_hosts(["hub", "other", "second"]);
    attach_to_bridge(hub, &internet_fixture.bridge_host, "198.51.100.7/24");
    place_behind_nat(
        udp_blocked_host,
        router,
        &internet_fixture.bridge_host,
        "198.51.100.8",
        "masquerade fully-random",
    );
    let run_hopvine = &set_up_unprivileged_user(hub);
    run_hopvine("init home --name hub --no-root");
    run_hopvine("set websocket_port 8443");
    udp_blocked_host.apply_nft_rules("table inet hotel { chain out { type filter hook output priority 0; meta l4proto udp drop; }; }");
    for member_host in [client_host, udp_blocked_host, &internet_fixture.exit_node] {
        member_host.run_hopvine(&format!(
            "join {} --name {}",
            run_hopvine("invite --admin").trim(),
            member_host.name
        ));
    }
    client_host.wait_until_reachable(udp_blocked_host);
    assert_eq!(
        client_host.get_peer_status(udp_blocked_host)["direct"],
        false
    );

    let exit_node_host = &internet_fixture.exit_node;
    let _dnsmasq_process = exit_node_host.spawn_background("dnsmasq --keep-in-foreground --conf-file=/dev/null --pid-file= --no-resolv --listen-address=127.0.0.1 --bind-interfaces --host-record=example.org,203.0.113.80");
    internet_fixture
        .web_server
        .run_shell("ip address add 203.0.113.80/32 dev lo");
    exit_node_host.run_shell(&format!(
        "ip route add 203.0.113.80 via {WEB_SERVER_ADDRESS}"
    ));
    exit_node_host.run_shell(
        "echo nameserver 127.0.0.1 > /etc/resolv.conf && hopvine set advertise_routes 0.0.0.0/0",
    );
    wait_until("the exit node is advertised", || {
        hub.command_succeeds(&format!("{RUN_AS_USER_PREFIX} hopvine set exit_node exit"))
    });
    let web_server_listener = listen_tcp(&internet_fixture.web_server, "203.0.113.80:80");
    let _client_stream = wait_for_value("the site is reached", || {
        connect_via_socks(hub, "example.org", 80).ok()
    });
    assert_eq!(
        web_server_listener.accept().unwrap().1.ip().to_string(),
        "198.51.100.1"
    );
    assert!(connect_tcp(&internet_fixture.web_server, ([198, 51, 100, 7], 1080)).is_err());
}

#[test]
fn selftest_passes_without_side_effects_and_reports_failures() {
    let [a, b] = &create_hosts(["a", "b"]);
    assert!(a.run_hopvine("selftest").contains("All passed"));
    let emulated_link = EmulatedLink::new(a, b, LinkImpairments::default());
    a.run_shell(&format!(
        "ip route add default via {0} && echo nameserver {0} > /etc/resolv.conf",
        emulated_link.link_end_addresses[1]
    ));
    let initial_network_settings = a.dump_network_settings();
    let selftest_report = a.run_hopvine_json("selftest");
    let passed_checks = selftest_report["checks"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|check_result| check_result["passed"] == true);
    let passed_check_names: Vec<_> = passed_checks
        .map(|check_result| check_result["check"].as_str().unwrap())
        .collect();
    assert_eq!(
        passed_check_names,
        [
            "interface",
            "address",
            "route",
            "name",
            "unicast",
            "ipv6",
            "multicast",
            "undo"
        ],
        "{selftest_report}"
    );
    assert_eq!(a.dump_network_settings(), initial_network_settings);
    // The kernels exchange ICMPv6 and MLD packets regardless of Hopvine.
    let is_kernel_generated_packet =
        |packet: &Vec<u8>| packet[0] >> 4 == 6 && [0, 58].contains(&packet[6]);
    assert!(
        emulated_link
            .take_captured_packets()
            .iter()
            .all(is_kernel_generated_packet)
    );

    a.run_shell(" mount -o remount,bind,ro /etc/hosts");
    let selftest_output =
        String::from_utf8(a.capture_output("hopvine selftest; echo status $?").stdout).unwrap();
    assert!(
        selftest_output.contains("FAIL  name")
            && selftest_output.contains("ok    undo")
            && selftest_output.ends_with("status 1\n"),
        "{selftest_output}"
    );
}

#[test]
fn commands_default_to_system_node_for_root_and_personal_node_for_user() {
    let host_a = &TestHost::new("a");
    let run_hopvine = set_up_unprivileged_user(host_a);
    host_a.run_shell("mkdir -p upper work && mount -t overlay -o lowerdir=/etc,upperdir=$PWD/upper,workdir=$PWD/work none /etc && mount -t tmpfs none ~root");
    let run_as_root =
        |arguments: &str| host_a.run_shell(&format!("env -u HOPVINE_DIR hopvine {arguments}"));
    run_hopvine("init mine --name a --no-root");
    run_as_root("init machine --name a");
    run_as_root("init roots --name a --no-root");
    let get_network_name = |status_json: String| {
        serde_json::from_str::<serde_json::Value>(&status_json).unwrap()["network"]["name"].clone()
    };
    let status_outputs = [
        run_as_root("status --json"),
        run_as_root("status --json --user"),
        run_hopvine("status --json"),
        run_hopvine("status --json --network machine"),
    ];
    assert_eq!(
        status_outputs.map(get_network_name),
        ["machine", "roots", "mine", "machine"]
    );
    assert!(
        run_hopvine("networks").contains("machine") && run_hopvine("networks").contains("mine")
    );
    host_a.assert_command_fails(&format!("{RUN_AS_USER_PREFIX} hopvine leave"), 1, "--user");
    run_hopvine("leave --user");
    run_as_root("down --user");
    run_as_root("down");
}
