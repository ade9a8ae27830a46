//! Tests on networks that block UDP, have no IPv4, or have an unreliable router.

mod dialing;

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use crate::lab::topologies::{InternetFixture, WEB_SERVER_ADDRESS};
use crate::lab::traffic::{self, BackgroundTransfer};
use crate::lab::*;

/// Makes `router_host` forward only established TCP connections and the packets that the nftables
/// `accept_rules` accept.
fn restrict_forwarding(router_host: &TestHost, accept_rules: &str) {
    router_host.capture_output("nft delete table inet hotel");
    router_host.apply_nft_rules(&format!(
        "table inet hotel {{ chain through {{ type filter hook forward priority 0; policy drop; \
         meta l4proto tcp ct state established accept; {accept_rules} }}; }}"
    ));
}

/// Puts `laptop_host` on an emulated internet with a hub that has `hub_config_settings` applied.
/// Returns the internet fixture and an invite from the hub.
fn set_up_hub(laptop_host: &TestHost, hub_config_settings: &[&str]) -> (InternetFixture, String) {
    let internet_fixture = InternetFixture::with_host(laptop_host);
    internet_fixture
        .exit_node
        .run_hopvine("init home --name exit");
    for hub_setting in hub_config_settings {
        internet_fixture
            .exit_node
            .run_hopvine(&format!("set {hub_setting}"));
    }
    let invite_text = internet_fixture
        .exit_node
        .run_hopvine("invite --uses 2")
        .trim()
        .to_owned();
    (internet_fixture, invite_text)
}

#[track_caller]
fn wait_for_transport(host: &TestHost, hub_host: &TestHost, expected_transport: &str) {
    wait_until(&format!("{} uses {expected_transport}", host.name), || {
        host.get_peer_status(hub_host)["transport"] == expected_transport
    });
}

#[test]
fn join_relay_multicast_and_exit_node_work_over_tcp_443_only() {
    let host_a = &TestHost::new("a");
    let (internet_fixture, invite) = set_up_hub(
        host_a,
        &[
            "websocket_port 443",
            "advertise_routes 0.0.0.0/0",
            "beacons false",
        ],
    );
    let InternetFixture {
        exit_node: exit_host,
        web_server: web_host,
        router,
        ..
    } = &internet_fixture;
    restrict_forwarding(router, "tcp dport 443 accept;");
    web_host.run_hopvine(&format!("join {invite} --name web"));
    host_a.run_hopvine(&format!("join {invite} --name a"));
    host_a.wait_until_reachable(exit_host);
    wait_for_transport(exit_host, host_a, "websocket");
    assert!(
        host_a.run_hopvine("status").contains("websocket")
            && host_a.run_hopvine("doctor").contains("may block UDP")
    );
    for (source_host, destination_host) in [
        (host_a, exit_host),
        (exit_host, host_a),
        (host_a, web_host),
        (web_host, host_a),
    ] {
        traffic::run_transfer(
            source_host,
            destination_host,
            destination_host.get_mesh_ipv4(),
            20_000_000,
        );
    }
    let group = Ipv4Addr::new(239, 1, 2, 3);
    let receiving_socket = traffic::join_multicast_group(host_a, group);
    traffic::wait_for_stable_tree(&[host_a], &[], group);
    traffic::send_numbered_datagrams(
        &traffic::create_multicast_sender(web_host, group),
        group,
        20,
        1300,
    );
    traffic::assert_received_exactly_once(&receiving_socket, 20);

    // The WebSocket must bypass the tunnel that it carries, and must be re-established after a
    // restart.
    host_a.run_hopvine("set exit_node exit && hopvine down && hopvine up");
    wait_until("the exit carries traffic", || {
        host_a.can_ping(WEB_SERVER_ADDRESS)
    });
    assert_eq!(internet_fixture.get_observed_source(host_a), "198.51.100.1");
}

#[test]
fn tcp_connection_survives_failover_to_websocket_and_back() {
    let host_a = &TestHost::new("a");
    let (internet_fixture, invite) = set_up_hub(host_a, &[]);
    let InternetFixture {
        exit_node: exit_host,
        router,
        ..
    } = &internet_fixture;
    host_a.run_hopvine(&format!("join {invite} --name a"));
    assert!(
        !exit_host.command_succeeds("ss -tln | grep -q LISTEN"),
        "the WebSocket listener must be off by default"
    );
    exit_host.run_hopvine("set websocket_port 443");
    wait_until("doctor reports that UDP works", || {
        host_a.command_succeeds("hopvine doctor | grep -q 'ok.*udp'")
    });
    let background_transfers = [
        BackgroundTransfer::start_continuous(host_a, exit_host, exit_host.get_mesh_ipv4()),
        BackgroundTransfer::start_continuous(exit_host, host_a, host_a.get_mesh_ipv4()),
    ];
    assert!(
        !exit_host.command_succeeds("ss -tn | grep -q :443"),
        "no WebSocket may be opened while UDP works"
    );
    for (accept_rules, expected_transport) in
        [("tcp dport 443 accept;", "websocket"), ("accept;", "udp")]
    {
        restrict_forwarding(router, accept_rules);
        wait_for_transport(host_a, exit_host, expected_transport);
        wait_for_transport(exit_host, host_a, expected_transport);
        background_transfers
            .iter()
            .for_each(BackgroundTransfer::wait_for_progress);
    }
    background_transfers
        .into_iter()
        .for_each(BackgroundTransfer::stop_and_verify);
}

#[test]
fn node_connects_through_http_proxy_without_exposing_password() {
    let host_a = &TestHost::new("a");
    let (internet_fixture, invite) = set_up_hub(host_a, &["websocket_port 443"]);
    let InternetFixture {
        exit_node: exit_host,
        router,
        ..
    } = &internet_fixture;
    restrict_forwarding(router, "");
    router.run_shell(
        "printf 'Port 8888\\nTimeout 25\\nBasicAuth ana s3cret\\nConnectPort 443\\n' > proxy.conf",
    );
    let _proxy = router.spawn_background(&format!(
        "{}/usr/bin/tinyproxy -d -c proxy.conf >proxy.log",
        get_tools_directory()
    ));
    let format_join_command = |extra_arguments: &str| {
        format!("hopvine join {invite} --name a --timeout 5s {extra_arguments}")
    };
    host_a.assert_command_fails(
        &format_join_command("--proxy 198.51.100.2:8888"),
        1,
        "it wants a password",
    );
    let invalid_proxy_output =
        host_a.capture_output(&format_join_command("--proxy socks5://ana:s3cret@proxy"));
    assert!(
        !invalid_proxy_output.status.success()
            && !String::from_utf8_lossy(&invalid_proxy_output.stderr).contains("s3cret")
    );
    host_a.run_shell(&format!(
        "HOPVINE_LOG=debug {}",
        format_join_command("--timeout 30s --proxy http://ana:s3cret@198.51.100.2:8888").replacen(
            "--timeout 5s",
            "",
            1
        )
    ));
    host_a.wait_until_reachable(exit_host);
    traffic::run_transfer(exit_host, host_a, host_a.get_mesh_ipv4(), 10_000_000);
    let all_output = host_a.run_shell("cat node/daemon.log; hopvine status; hopvine status --json; hopvine doctor --json; stat -c %a node/config.toml");
    assert!(
        !all_output.contains("s3cret") && all_output.ends_with("600\n"),
        "{all_output}"
    );
    // Keep-alives must hold the connection open beyond the proxy's idle timeout.
    let count_connections = || router.run_shell("grep -c 'Established connection' proxy.log");
    let initial_connection_count = count_connections();
    sleep_millis(30_000);
    host_a.wait_until_reachable(exit_host);
    assert_eq!(count_connections(), initial_connection_count);

    host_a.run_hopvine("set proxy none && hopvine down && HTTPS_PROXY=http://ana:s3cret@198.51.100.2:8888 hopvine up");
    host_a.wait_until_reachable(exit_host);
}

#[test]
fn hub_works_behind_nginx() {
    let host_a = &TestHost::new("a");
    let (internet_fixture, invite) = set_up_hub(
        host_a,
        &[
            "websocket_port 8080",
            "websocket_url wss://hub.example.org/hopvine",
        ],
    );
    let InternetFixture {
        exit_node: exit_host,
        router,
        ..
    } = &internet_fixture;
    restrict_forwarding(router, "tcp dport 443 accept;");
    host_a.run_shell("echo 198.51.100.1 hub.example.org >> /etc/hosts");
    exit_host.run_shell("openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=hub -keyout key -out cert && mkdir temp");
    let nginx_temp_path_directives: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|nginx_temp_path_kind| format!("{nginx_temp_path_kind}_temp_path temp;"))
        .concat();
    let nginx_config = format!(
        "daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {nginx_temp_path_directives}
         server {{ listen 443 ssl; ssl_protocols TLSv1.2; ssl_certificate cert; ssl_certificate_key key;
         location /hopvine {{ proxy_pass http://127.0.0.1:8080; proxy_http_version 1.1;
         proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade; }} }} }}"
    );
    std::fs::write(exit_host.get_file_path("nginx.conf"), nginx_config).unwrap();
    let _nginx = exit_host.spawn_background(&format!(
        "{}/usr/sbin/nginx -e stderr -p \"$PWD\" -c nginx.conf",
        get_tools_directory()
    ));
    host_a.run_hopvine(&format!("join {invite} --name a"));
    host_a.wait_until_reachable(exit_host);
    wait_for_transport(host_a, exit_host, "websocket");
    traffic::run_transfer(host_a, exit_host, exit_host.get_mesh_ipv4(), 20_000_000);
}

#[test]
fn doctor_advises_websocket_settings_and_node_recovers_from_captive_portal() {
    let host_a = &TestHost::new("a");
    let (internet_fixture, invite) = set_up_hub(host_a, &[]);
    let InternetFixture {
        exit_node: exit_host,
        router,
        ..
    } = &internet_fixture;
    // The advice from `hopvine doctor` names the hub address that responded first, so the IPv6
    // default route is removed to leave only one address.
    host_a.run_shell("ip -6 route del default");
    host_a.run_hopvine(&format!("join {invite} --name a && hopvine down"));
    restrict_forwarding(router, "tcp dport 443 accept;");
    host_a.run_hopvine("up");
    let doctor_output = String::from_utf8(host_a.capture_output("hopvine doctor").stdout).unwrap();
    let expected_commands = [
        "sudo hopvine set websocket_port 443",
        "set peers wss://198.51.100.1:443",
    ];
    assert!(
        doctor_output
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
            .contains("` on exit")
            && expected_commands
                .iter()
                .all(|command| doctor_output.replace('\'', "").contains(command)),
        "{doctor_output}"
    );

    router.apply_nft_rules("table ip portal { chain in { type nat hook prerouting priority dstnat; tcp dport 443 redirect to 80; }; }");
    let _portal = router
        .spawn_background("socat TCP-LISTEN:80,fork,reuseaddr SYSTEM:'echo HTTP/1.1 302 Found'");
    exit_host.run_hopvine("set websocket_port 443");
    host_a.run_hopvine("set peers wss://198.51.100.1:443");
    wait_until("the failure is shown", || {
        host_a
            .run_hopvine("status")
            .contains("cannot reach wss://198.51.100.1:443")
    });
    router.apply_nft_rules("delete table ip portal");
    host_a.wait_until_reachable(exit_host);
    assert!(!host_a.run_hopvine("status").contains("cannot reach"));
}

#[test]
fn websocket_listener_limits_unauthenticated_clients_and_isolates_stalled_peer() {
    let host_a = &TestHost::new("a");
    let (internet_fixture, invite) = set_up_hub(host_a, &["websocket_port 443", "beacons false"]);
    let InternetFixture {
        exit_node: exit_host,
        web_server: web_host,
        router,
        ..
    } = &internet_fixture;
    restrict_forwarding(router, "tcp dport 443 accept;");
    web_host.apply_nft_rules("table inet hotel { chain out { type filter hook output priority 0; udp dport 26956 drop; }; }");
    for host in [host_a, web_host] {
        host.run_hopvine(&format!("join {invite} --name {}", host.name));
        wait_for_transport(host, exit_host, "websocket");
    }
    let probe_output = web_host.run_shell("openssl s_client -connect 198.51.100.1:443 </dev/null 2>&1; curl -ksi -m 5 https://198.51.100.1/ || true");
    assert!(
        probe_output.contains("localhost")
            && !["home", "opvine", "HTTP/"]
                .iter()
                .any(|word| probe_output.contains(word)),
        "{probe_output}"
    );
    let count_connections = || {
        exit_host
            .run_shell("ss -Htn state established '( sport = 443 )' | wc -l")
            .trim()
            .parse::<usize>()
            .unwrap()
    };
    let member_connection_count = count_connections();
    let _idle_connections: Vec<_> = web_host.run_in_namespace(|| {
        (0..100)
            .map(|_| TcpStream::connect("198.51.100.1:443").unwrap())
            .collect()
    });
    wait_until("most unauthenticated connections are rejected", || {
        (member_connection_count + 1..=member_connection_count + 16).contains(&count_connections())
    });
    wait_until("the rest time out", || {
        count_connections() <= member_connection_count
    });
    // Behind a reverse proxy every connection comes from loopback, and the oldest are evicted.
    let connect_to_loopback = |_| TcpStream::connect("127.0.0.1:443").unwrap();
    let _idle_connections: Vec<_> =
        exit_host.run_in_namespace(|| (0..160).map(connect_to_loopback).collect());
    wait_until("128 loopback connections remain", || {
        exit_host.run_shell("ss -Htn state established src 127.0.0.1:443 | wc -l") == "128\n"
    });

    let stalled_pid = host_a.find_daemon_pid().unwrap();
    let destination = (host_a.get_mesh_ipv4(), traffic::TEST_UDP_PORT);
    let initial_rss_kib = read_memory_kib(exit_host.find_daemon_pid().unwrap(), "VmRSS");
    let background_transfer =
        BackgroundTransfer::start_continuous(exit_host, web_host, web_host.get_mesh_ipv4());
    nix::sys::signal::kill(stalled_pid, nix::sys::signal::SIGSTOP).unwrap();
    let flood_socket =
        UdpSocket::from(traffic::bind_udp_socket(exit_host, destination.0.into(), 0));
    (0..50_000).for_each(|_| {
        let _ = flood_socket.send_to(&[0; 1300], destination);
    });
    background_transfer.wait_for_progress();
    assert!(
        read_memory_kib(exit_host.find_daemon_pid().unwrap(), "VmRSS") < initial_rss_kib + 8 * 1024
    );
    nix::sys::signal::kill(stalled_pid, nix::sys::signal::SIGCONT).unwrap();
    background_transfer.stop_and_verify();
    host_a.wait_until_reachable(exit_host);
}

#[test]
fn hub_hostname_resolves_while_hub_is_exit_node() {
    let host_a = &TestHost::new("a");
    let hub_config_settings = [
        "websocket_port 443",
        "websocket_url wss://hub.example.org",
        "advertise_routes 0.0.0.0/0",
    ];
    let (internet_fixture, invite) = set_up_hub(host_a, &hub_config_settings);
    let _dns = internet_fixture.router.spawn_background("dnsmasq --keep-in-foreground --conf-file=/dev/null --pid-file= --no-resolv --host-record=hub.example.org,198.51.100.1");
    host_a.run_shell(
        "echo nameserver $(ip -4 route show default | cut -d' ' -f3) > /etc/resolv.conf",
    );
    wait_until("the name resolves", || {
        host_a.command_succeeds("getent hosts hub.example.org")
    });
    host_a.run_hopvine(&format!("join {invite} --name a"));
    wait_until("the exit is offered", || {
        host_a.command_succeeds("hopvine set exit_node exit")
    });
    host_a.run_hopvine("down");
    restrict_forwarding(&internet_fixture.router, "tcp dport 443 accept;");
    host_a.run_hopvine("up");
    wait_for_transport(host_a, &internet_fixture.exit_node, "websocket");
    wait_until("the site answers", || host_a.can_ping(WEB_SERVER_ADDRESS));
}

#[test]
fn nat_nodes_fail_over_to_hub_added_later() {
    let [
        internet_host,
        first_hub,
        second_hub,
        a,
        b,
        router_a,
        router_b,
    ] = &create_hosts(["net", "first", "second", "a", "b", "ra", "rb"]);
    create_bridge(internet_host);
    for (hub, address) in [
        (first_hub, "198.51.100.1/24"),
        (second_hub, "198.51.100.2/24"),
    ] {
        attach_to_bridge(hub, internet_host, address);
        hub.run_hopvine("set beacons false");
    }
    place_behind_nat(
        a,
        router_a,
        internet_host,
        "198.51.100.11",
        "masquerade fully-random",
    );
    place_behind_nat(
        b,
        router_b,
        internet_host,
        "198.51.100.12",
        "masquerade fully-random",
    );
    enrol_hosts(&[first_hub, a, b]);
    let background_transfer = BackgroundTransfer::start_continuous(a, b, b.get_mesh_ipv4());
    second_hub.run_hopvine(&format!(
        "join {} --name second",
        first_hub.run_hopvine("invite").trim()
    ));
    wait_for_direct_links(&[(a, second_hub), (b, second_hub)]);
    first_hub.kill_daemon();
    wait_until("the route has moved", || {
        a.get_peer_status(b)["via"] == "second"
    });
    background_transfer.wait_for_progress();
    background_transfer.stop_and_verify();
}

#[test]
fn ipv4_hub_is_reached_through_nat64_by_name_and_address() {
    let [internet_host, hub, router, a, b] = &create_hosts(["net", "hub", "router", "a", "b"]);
    create_bridge(internet_host);
    attach_to_bridge(hub, internet_host, "198.51.100.1/24");
    attach_to_bridge(router, internet_host, "198.51.100.2/24");
    for (subnet_number, host) in [(1, a), (2, b)] {
        add_unaddressed_veth_link(host, router);
        router.run_shell(&format!(
            "ip address add 2001:db8:{subnet_number}::1/64 dev to-{} nodad",
            host.name
        ));
        host.run_shell(&format!(
            "ip address add 2001:db8:{subnet_number}::2/64 dev to-router nodad && ip route add default via 2001:db8:{subnet_number}::1 \
             && echo nameserver 2001:db8:{subnet_number}::1 > /etc/resolv.conf"
        ));
    }
    let tayga_command = format!("{}/usr/sbin/tayga -c tayga.conf", get_tools_directory());
    router.run_shell(&format!(
        "printf 'tun-device nat64\\nipv4-addr 192.168.255.1\\nprefix 2001:db8:64::/96\\ndynamic-pool 192.168.255.0/24\\n' > tayga.conf \
         && {tayga_command} --mktun && ip link set nat64 up && ip route add 192.168.255.0/24 dev nat64 && ip route add 2001:db8:64::/96 dev nat64 \
         && sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1"
    ));
    router.apply_nft_rules("table ip nat { chain out { type nat hook postrouting priority srcnat; oifname to-net masquerade; }; }");
    let _nat64 = router.spawn_background(&format!("{tayga_command} --nodetach"));
    let _dns64 = router.spawn_background(
        "dnsmasq --no-daemon --no-resolv --no-hosts --conf-file=/dev/null --address=/#/ \
         --host-record=ipv4only.arpa,2001:db8:64::192.0.0.170 --host-record=hub.example.org,2001:db8:64::198.51.100.1",
    );
    wait_until("the resolver answers", || {
        a.command_succeeds("getent ahostsv6 ipv4only.arpa")
    });
    hub.run_hopvine("init home --name hub");
    b.run_hopvine(&format!(
        "join {} --name b",
        hub.run_hopvine("invite").trim()
    ));
    // When the invite is created, the hub's hostname resolves to an address that is not the hub's.
    hub.run_shell("echo 198.51.100.99 hub.example.org >> /etc/hosts");
    hub.run_hopvine("set ignore_interfaces to-net");
    let hostname_invite_token = hub.run_hopvine("invite --endpoint hub.example.org:26956");
    hub.run_hopvine("set ignore_interfaces none");
    a.run_hopvine(&format!("join {} --name a", hostname_invite_token.trim()));
    for host in [a, b] {
        host.wait_until_reachable(hub);
        // A link to the name's synthesized address may come up before the prefix is discovered.
        wait_until("the link uses the hub's IPv4 address", || {
            host.get_peer_status(hub)["endpoint"] == "198.51.100.1:26956"
        });
        assert!(host.run_hopvine("status").contains("2001:db8:64::/96"));
    }
    traffic::run_transfer(a, hub, hub.get_mesh_ipv4(), 5_000_000);
}

fn is_permanent_lease_request(http_request: &str) -> bool {
    http_request.contains("<NewLeaseDuration>0<")
}

/// Starts a stub UPnP router, which rejects a port mapping request if `get_upnp_error_code` returns
/// an error code for that request. The router responds to each SSDP search after
/// `ssdp_response_delay`. Returns the log of the actions that the router has performed, each with
/// its port.
pub fn start_upnp_router(
    router_host: &TestHost,
    lan_address: Ipv4Addr,
    external_address: &'static str,
    ssdp_response_delay: std::time::Duration,
    get_upnp_error_code: impl Fn(&str) -> Option<u16> + Send + 'static,
) -> Arc<Mutex<Vec<(&'static str, String)>>> {
    let ssdp_socket = router_host.run_in_namespace(|| UdpSocket::bind("0.0.0.0:1900").unwrap());
    ssdp_socket
        .join_multicast_v4(&Ipv4Addr::new(239, 255, 255, 250), &lan_address)
        .unwrap();
    std::thread::spawn(move || {
        let ssdp_response = format!(
            "HTTP/1.1 200 OK\r\nST: urn:schemas-upnp-org:device:InternetGatewayDevice:1\r\nLOCATION: http://{lan_address}:5000/root\r\n\r\n"
        );
        while let Ok((_, client_address)) = ssdp_socket.recv_from(&mut [0; 1500]) {
            let (socket, response) = (ssdp_socket.try_clone().unwrap(), ssdp_response.clone());
            std::thread::spawn(move || {
                std::thread::sleep(ssdp_response_delay);
                socket.send_to(response.as_bytes(), client_address).ok();
            });
        }
    });
    let format_upnp_action_description = |upnp_action_name: &str, upnp_argument_names: &str| {
        let format_upnp_argument = |upnp_argument_name| {
            format!(
                "<argument><name>New{upnp_argument_name}</name><direction>in</direction></argument>"
            )
        };
        format!(
            "<action><name>{upnp_action_name}</name><argumentList>{}</argumentList></action>",
            upnp_argument_names
                .split(' ')
                .map(format_upnp_argument)
                .collect::<String>()
        )
    };
    let action_list_xml = format_upnp_action_description(
        "AddPortMapping",
        "RemoteHost ExternalPort Protocol InternalPort InternalClient Enabled PortMappingDescription LeaseDuration",
    ) + &format_upnp_action_description(
        "DeletePortMapping",
        "RemoteHost ExternalPort Protocol",
    );
    let upnp_action_log = Arc::new(Mutex::new(Vec::new()));
    let shared_action_log = upnp_action_log.clone();
    let handle_request = move |http_request: &str| {
        let wrap_in_soap_envelope = |soap_body: String| {
            format!("<s:Envelope xmlns:s=\"s\"><s:Body>{soap_body}</s:Body></s:Envelope>")
        };
        let upnp_action_name = [
            "AddPortMapping",
            "DeletePortMapping",
            "GetExternalIPAddress",
        ]
        .into_iter()
        .find(|upnp_action_name| http_request.contains(upnp_action_name));
        if upnp_action_name == Some("AddPortMapping")
            && let Some(error_code) = get_upnp_error_code(http_request)
        {
            let soap_fault = format!(
                "<s:Fault><detail><UPnPError><errorCode>{error_code}</errorCode><errorDescription>No</errorDescription></UPnPError></detail></s:Fault>"
            );
            return (500, wrap_in_soap_envelope(soap_fault));
        }
        match upnp_action_name {
            None if http_request.starts_with("GET /root") => (200, "<root><device><serviceList><service>\
                <serviceType>urn:schemas-upnp-org:service:WANIPConnection:1</serviceType>\
                <SCPDURL>/actions</SCPDURL><controlURL>/control</controlURL></service></serviceList></device></root>".to_owned()),
            None => (200, format!("<scpd><actionList>{action_list_xml}</actionList></scpd>")),
            Some(action_name) => {
                let port = http_request.split("NewExternalPort>").nth(1).unwrap_or_default();
                shared_action_log.lock().unwrap().push((action_name, port.to_owned()));
                (200, wrap_in_soap_envelope(format!("<{action_name}Response><NewExternalIPAddress>{external_address}</NewExternalIPAddress></{action_name}Response>")))
            }
        }
    };
    let listener = router_host.run_in_namespace(|| TcpListener::bind("0.0.0.0:5000").unwrap());
    std::thread::spawn(move || {
        for mut client_stream in listener.incoming().flatten() {
            let mut http_request = String::new();
            let mut read_buffer = [0; 4096];
            while !(http_request.starts_with("GET") && http_request.ends_with("\r\n\r\n")
                || http_request.contains("Envelope>"))
            {
                let Ok(read_len @ 1..) = client_stream.read(&mut read_buffer) else {
                    break;
                };
                http_request += &String::from_utf8_lossy(&read_buffer[..read_len]);
            }
            let (status_code, response_body) = handle_request(&http_request);
            write!(
                client_stream,
                "HTTP/1.1 {status_code} X\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{response_body}",
                response_body.len()
            )
            .ok();
        }
    });
    upnp_action_log
}

#[test]
fn upnp_falls_back_to_permanent_lease_and_ignores_private_external_address() {
    for (error_code, external_address, is_publicly_reachable) in [
        (725, "11.0.0.2", true),
        (402, "11.0.0.2", true),
        (725, "100.64.0.9", false),
        (725, "10.1.1.1", false),
    ] {
        let [a, router] = &create_hosts(["a", "router"]);
        let [gateway_address, _] = add_veth_link(router, a);
        a.run_shell(&format!("ip route add default via {gateway_address}"));
        let get_upnp_error_code = move |http_request: &str| {
            (!is_permanent_lease_request(http_request)).then_some(error_code)
        };
        let upnp_action_log = start_upnp_router(
            router,
            gateway_address,
            external_address,
            std::time::Duration::ZERO,
            get_upnp_error_code,
        );
        a.run_hopvine("init home --name a");
        let expected_message = if is_publicly_reachable {
            "the router maps"
        } else {
            "behind another NAT"
        };
        wait_until(expected_message, || {
            a.run_hopvine_json("doctor")
                .to_string()
                .contains(expected_message)
        });
        assert_eq!(
            a.run_hopvine_json("status")["self"]["endpoints"]
                .to_string()
                .contains(external_address),
            is_publicly_reachable
        );
        a.run_hopvine("down");
        let upnp_action_log = upnp_action_log.lock().unwrap();
        assert_eq!(
            [
                upnp_action_log[0].0,
                upnp_action_log[upnp_action_log.len() - 1].0
            ],
            ["AddPortMapping", "DeletePortMapping"]
        );
    }
}

#[test]
fn permanent_lease_replaced_after_failed_renewal_is_removed() {
    let [a, router] = &create_hosts(["a", "router"]);
    let [gateway_address, _] = add_veth_link(router, a);
    a.run_shell(&format!("ip route add default via {gateway_address}"));
    let upnp_lease_request_count = AtomicUsize::new(0);
    let upnp_action_log = start_upnp_router(
        router,
        gateway_address,
        "11.0.0.2",
        std::time::Duration::ZERO,
        move |http_request| {
            if http_request.contains("<NewExternalPort>26956<") {
                Some(718)
            } else if !is_permanent_lease_request(http_request) {
                Some(725)
            } else {
                (upnp_lease_request_count.fetch_add(1, Ordering::Relaxed) == 1).then_some(501)
            }
        },
    );
    let get_upnp_action_ports = |upnp_action_name| {
        let upnp_action_log = upnp_action_log.lock().unwrap();
        let matching_upnp_actions = upnp_action_log
            .iter()
            .filter(|(logged_action_name, _)| *logged_action_name == upnp_action_name);
        BTreeSet::from_iter(matching_upnp_actions.map(|(_, port)| port.clone()))
    };
    a.run_hopvine("init home --name a");
    let router_announcement_socket =
        router.run_in_namespace(|| UdpSocket::bind((gateway_address, 0)).unwrap());
    wait_until("a second lease replaces the first", || {
        router_announcement_socket
            .send_to(&[0], "224.0.0.1:5350")
            .unwrap();
        !get_upnp_action_ports("DeletePortMapping").is_empty()
    });
    a.run_hopvine("down");
    assert_eq!(get_upnp_action_ports("AddPortMapping").len(), 2);
    assert_eq!(
        get_upnp_action_ports("AddPortMapping"),
        get_upnp_action_ports("DeletePortMapping")
    );
}
