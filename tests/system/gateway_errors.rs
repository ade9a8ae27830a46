//! Tests the ICMP errors that a gateway or an exit node reports, and the traffic that it rejects.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};

use nix::sys::socket::{setsockopt, sockopt};

use crate::filter::{
    apply_policy, assert_carries_data, kill_and_start_daemon, open_tcp_connection,
    resend_until_received,
};
use crate::lab::traffic;
use crate::lab::*;

const CLIENT_ONLY_POLICY: &str = "allow = [{ from = [\"ana\"], to = [\"*\"] }]";
const OFFICE_SUBNETS: &str = "192.168.7.0/24,2001:db8:7::/64";
const PRINTER_ADDRESSES: [&str; 2] = ["192.168.7.9", "2001:db8:7::9"];

fn parse_address(address_text: &str) -> IpAddr {
    address_text.parse().unwrap()
}

/// Links `router_host` (at addresses ending in `.1` and `::1`) to `host` (at `.9` and `::9`), and
/// makes `router_host` the default router of `host`.
fn attach_host_to_router(
    router_host: &TestHost,
    host: &TestHost,
    [ipv4_prefix, ipv6_prefix]: [&str; 2],
) {
    add_unaddressed_veth_link(router_host, host);
    for (local_host, remote_host, host_number) in [(router_host, host, 1), (host, router_host, 9)] {
        local_host.run_shell(&format!(
            "ip address add {ipv4_prefix}.{host_number}/24 dev to-{0} && ip address add {ipv6_prefix}::{host_number}/64 dev to-{0} nodad",
            remote_host.name
        ));
    }
    host.run_shell(&format!(
        "ip route add default via {ipv4_prefix}.1 && ip route add default via {ipv6_prefix}::1"
    ));
}

fn wait_for_ping(source_host: &TestHost, addresses: [&str; 2]) {
    wait_until("both addresses reply to ping", || {
        addresses
            .iter()
            .all(|address| source_host.can_ping(address))
    });
}

/// Checks path MTU discovery and traceroute on the path ana – gateway – router – server. The router
/// has private addresses and a link to the server with an MTU of 1,280 bytes.
fn check_path_through_low_mtu_router(
    advertised_routes: &str,
    server_subnet_prefixes: [&str; 2],
    is_exit_node: bool,
) {
    let [ana, gateway] = &start_chain_mesh(["ana", "gate"]);
    let [router, server] = &create_hosts(["router", "server"]);
    attach_host_to_router(router, gateway, ["172.31.0", "fd99:1"]);
    attach_host_to_router(router, server, server_subnet_prefixes);
    // The server keeps its default MTU, so that its TCP MSS does not hide the low-MTU link.
    router.run_shell("ip link set to-server mtu 1280 && sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1");
    for host in [router, gateway, server] {
        host.run_shell("sysctl -qw net.ipv4.icmp_ratelimit=0 net.ipv6.icmp.ratelimit=0");
    }
    gateway.run_hopvine(&format!("set advertise_routes {advertised_routes}"));
    ana.run_hopvine(&format!(
        "approve gate {}",
        advertised_routes.replace(',', " ")
    ));
    if is_exit_node {
        wait_until("the exit can be chosen", || {
            ana.command_succeeds("hopvine set exit_node gate")
        });
    }
    let [ipv4_prefix, ipv6_prefix] = server_subnet_prefixes;
    let server_ip_addresses = [format!("{ipv4_prefix}.9"), format!("{ipv6_prefix}::9")];
    wait_for_ping(ana, server_ip_addresses.each_ref().map(String::as_str));

    // This rule imitates firewalld's strict reverse-path filter. With that filter, or with no
    // default route, an ICMP error with the router's address as its source would be dropped.
    ana.apply_nft_rules("table inet strict { chain in { type filter hook prerouting priority 10; iifname hopvine0 fib saddr . iif oif missing drop; }; }");
    for has_policy in [false, true] {
        if has_policy {
            apply_policy(ana, CLIENT_ONLY_POLICY, &[gateway]);
            ana.run_shell("nft delete table inet strict && ip link add uplink up type veth peer name isp && ip link set isp up && ip route add default dev uplink");
        }
        // Each round uses new destination addresses, because the kernels cache the path MTU.
        let address_host_number = 10 + u8::from(has_policy);
        for (address, prefix_suffix) in [
            (format!("{ipv4_prefix}.{address_host_number}"), "24"),
            (format!("{ipv6_prefix}::{address_host_number}"), "64 nodad"),
        ] {
            server.run_shell(&format!(
                "ip address add {address}/{prefix_suffix} dev to-router"
            ));
            assert!(
                !ana.run_shell(&format!("ip route get {address}"))
                    .contains("mtu 1280")
            );
            traffic::run_transfer(ana, server, parse_address(&address), 100_000);
            assert!(
                ana.run_shell(&format!("ip route get {address}"))
                    .contains("mtu 1280")
            );
        }
    }
    for (address, router_address) in server_ip_addresses.iter().zip(["172.31.0.1", "fd99:1::1"]) {
        let gateway_mesh_address = match parse_address(address) {
            IpAddr::V4(_) => gateway.get_mesh_ipv4().to_string(),
            IpAddr::V6(_) => gateway.get_mesh_ipv6().to_string(),
        };
        for traceroute_method in ["default", "icmp", "tcp"] {
            let traceroute_output = ana.run_shell(&format!(
                "traceroute -n -q 1 -N 1 -m 4 -M {traceroute_method} {address}"
            ));
            let hop_lines = traceroute_output.lines().skip(1);
            let hop_addresses: Vec<_> = hop_lines
                .flat_map(|line| line.split_whitespace().nth(1))
                .collect();
            assert_eq!(
                hop_addresses,
                [&gateway_mesh_address, router_address, address],
                "{traceroute_method}"
            );
        }
        let tracepath_output = ana.run_shell(&format!("tracepath -n -m 4 {address}"));
        assert!(
            tracepath_output.contains("Resume: pmtu 1280 hops 3"),
            "{tracepath_output}"
        );
    }
    assert_eq!(ana.get_drop_count("spoofed_source"), 0);
}

#[test]
fn path_mtu_discovery_and_traceroute_work_through_gateway() {
    check_path_through_low_mtu_router(OFFICE_SUBNETS, ["192.168.7", "2001:db8:7"], false);
}

#[test]
fn path_mtu_discovery_and_traceroute_work_through_exit_node() {
    check_path_through_low_mtu_router("0.0.0.0/0,::/0", ["198.51.100", "2001:db8:80"], true);
}

/// Connects from `client_host` to a new TCP listener on `server_host`, and returns the error if
/// that fails.
fn get_connect_error(
    client_host: &TestHost,
    server_host: &TestHost,
    address: IpAddr,
) -> Option<ErrorKind> {
    let listener = server_host.run_in_namespace(|| TcpListener::bind("[::]:0").unwrap());
    let server_address = SocketAddr::new(address, listener.local_addr().unwrap().port());
    let result = client_host
        .run_in_namespace(|| TcpStream::connect_timeout(&server_address, TEST_TIMEOUT / 3));
    result.err().map(|error| error.kind())
}

#[test]
fn gateway_lan_cannot_initiate_flows_without_site_to_site() {
    let [gateway, ana] = &start_chain_mesh(["gate", "ana"]);
    let printer_host = &TestHost::new("printer");
    attach_host_to_router(gateway, printer_host, ["192.168.7", "2001:db8:7"]);
    gateway.run_hopvine(&format!("set advertise_routes {OFFICE_SUBNETS}"));
    wait_for_ping(ana, PRINTER_ADDRESSES);
    let member_addresses = [
        IpAddr::from(ana.get_mesh_ipv4()),
        ana.get_mesh_ipv6().into(),
    ];
    ana.apply_nft_rules("table inet watch { counter probes { }; chain in { type filter hook prerouting priority 0; iifname hopvine0 tcp dport 7 counter name probes; iifname hopvine0 udp dport 7 counter name probes; }; }");
    let assert_lan_flows_refused = || {
        for member_address in member_addresses {
            let socket = printer_host.run_in_namespace(|| UdpSocket::bind("[::]:0").unwrap());
            socket.send_to(&[0; 3000], (member_address, 7)).unwrap();
            let error = get_connect_error(printer_host, ana, member_address);
            assert!(
                error.is_some_and(|error_kind| error_kind != ErrorKind::TimedOut),
                "{member_address}: {error:?}"
            );
            assert!(!printer_host.can_ping(member_address));
        }
        assert!(
            ana.run_shell("nft list counter inet watch probes")
                .contains("packets 0")
        );
    };
    assert!(!gateway.get_warnings().contains("site_to_site"));
    for member_address in member_addresses {
        printer_host.capture_output(&format!(
            "traceroute -n -q 1 -w 0.2 -f 9 -m 9 --tcp -O ack -p 7 {member_address}"
        ));
    }
    assert_lan_flows_refused();
    assert!(gateway.get_warnings().contains(" set site_to_site true`"));

    // Masquerading that the gateway does as an ordinary router would give the LAN's packets the
    // gateway's mesh address as their source.
    gateway.apply_nft_rules("table inet router { chain out { type nat hook postrouting priority srcnat; masquerade; }; }");
    assert_lan_flows_refused();
    for address in PRINTER_ADDRESSES {
        traffic::run_transfer(ana, printer_host, parse_address(address), 100_000);
    }

    // `nft` is replaced with `false`, so the daemon cannot restore its tables after the following
    // flush.
    let nft_path = gateway.run_shell("command -v nft");
    gateway.run_shell(&format!(
        "cp {0} real-nft && mount --bind /bin/false {0}",
        nft_path.trim()
    ));
    gateway.run_shell("./real-nft flush ruleset");
    wait_until("the daemon fails to restore its tables", || {
        gateway.get_warnings().contains("nftables")
    });
    // Flush again, because an `nft` process that was already running may have restored a table.
    gateway.run_shell("./real-nft flush ruleset");
    assert_lan_flows_refused();
    assert_eq!(gateway.run_shell("./real-nft list ruleset"), "");
    gateway.run_shell(&format!("umount --lazy {nft_path}"));

    gateway.run_hopvine("set site_to_site true");
    for (member_address, address) in member_addresses.into_iter().zip(PRINTER_ADDRESSES) {
        assert_eq!(
            traffic::run_transfer(printer_host, ana, member_address, 100_000),
            parse_address(address)
        );
    }
    assert!(!gateway.get_warnings().contains("site_to_site"));
}

#[test]
fn packets_are_not_queued_for_stopped_gateway_while_another_route_works() {
    let [
        ana,
        first_gateway,
        second_gateway,
        office_bridge_host,
        printer_host,
    ] = &create_hosts(["ana", "first", "second", "office", "printer"]);
    connect_in_chain(&[first_gateway, ana, second_gateway]);
    enrol_hosts(&[ana, first_gateway, second_gateway]);
    create_bridge(office_bridge_host);
    attach_to_bridge(printer_host, office_bridge_host, "192.168.7.9/24");
    for (gateway, host_number, host_route) in [
        (first_gateway, 2, PRINTER_ADDRESSES[0]),
        (second_gateway, 3, "192.168.7.10"),
    ] {
        attach_to_bridge(
            gateway,
            office_bridge_host,
            &format!("192.168.7.{host_number}/24"),
        );
        gateway.run_hopvine(&format!(
            "set advertise_routes 192.168.7.0/24,{host_route}/32"
        ));
        ana.run_hopvine(&format!(
            "approve {} 192.168.7.0/24 {host_route}/32",
            gateway.name
        ));
    }
    let receiving_socket = printer_host.run_in_namespace(|| UdpSocket::bind("0.0.0.0:7").unwrap());
    receiving_socket
        .set_read_timeout(Some(TEST_TIMEOUT / 45))
        .unwrap();
    let sending_socket = ana.run_in_namespace(|| UdpSocket::bind("0.0.0.0:0").unwrap());
    let wait_for_gateway = |address: &str| {
        wait_until("a datagram arrives through the expected gateway", || {
            sending_socket.send_to(b"?", (PRINTER_ADDRESSES[0], 7)).ok();
            let result = receiving_socket.recv_from(&mut [0; 8]);
            result.is_ok_and(|(_, source_address)| source_address.ip() == parse_address(address))
        });
    };
    wait_for_gateway("192.168.7.2");
    first_gateway.run_hopvine("down");
    wait_for_gateway("192.168.7.3");
    // Route discoveries for the /32 now fail repeatedly. If packets waited for them, each discovery
    // would queue packets for 1.5 s or more, and a queue holds fewer than 256 of these packets.
    let initial_queue_full_count = ana.get_drop_count("queue_full");
    ana.run_shell("ping -q -i 0.004 -s 1200 -l 300 -w 8 192.168.7.9");
    assert_eq!(ana.get_drop_count("queue_full"), initial_queue_full_count);
}

#[test]
fn unforwardable_destinations_get_icmp_unreachable() {
    let [gateway, ana] = &start_chain_mesh(["gate", "ana"]);
    let printer_host = &TestHost::new("printer");
    let [_, printer_address] = add_veth_link(gateway, printer_host);
    let [first_octet, second_octet, third_octet, _] = printer_address.octets();
    gateway.run_hopvine(&format!(
        "set advertise_routes 0.0.0.0/0,::/0,{first_octet}.{second_octet}.{third_octet}.0/24"
    ));
    wait_until("the exit can be chosen", || {
        ana.command_succeeds("hopvine set exit_node gate")
    });
    wait_until("the printer replies", || ana.can_ping(printer_address));
    gateway.run_shell(
        "sysctl -qw net.ipv6.conf.hopvine0.disable_ipv6=1 && ip link set to-printer down",
    );
    wait_until("the gateway warns that its subnet is unreachable", || {
        gateway.find_status_warnings("subnet_route_missing").len() == 1
    });
    for address in [
        parse_address("2001:db8:80::80"),
        parse_address("172.31.0.1"),
        printer_address.into(),
    ] {
        // Twenty packets exceed the burst that the kernel's ICMP rate limit allows.
        for _ in 0..20 {
            let socket = ana.run_in_namespace(|| UdpSocket::bind("[::]:0").unwrap());
            socket.set_read_timeout(Some(TEST_TIMEOUT / 3)).unwrap();
            setsockopt(&socket, sockopt::Ipv4RecvErr, &true).unwrap();
            setsockopt(&socket, sockopt::Ipv6RecvErr, &true).unwrap();
            let error = socket
                .connect((address, 7))
                .and_then(|()| socket.send(b"?"))
                .and_then(|_| socket.recv(&mut [0]))
                .unwrap_err();
            let is_unreachable = matches!(
                error.kind(),
                ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable
            );
            assert!(is_unreachable, "{address}: {error}");
        }
    }
}

#[test]
fn lan_host_can_reply_after_gateway_restart() {
    let [gateway, ana] = &start_chain_mesh(["gate", "ana"]);
    let printer_host = &TestHost::new("printer");
    attach_host_to_router(gateway, printer_host, ["192.168.7", "2001:db8:7"]);
    gateway.run_hopvine(&format!("set advertise_routes {OFFICE_SUBNETS}"));
    wait_for_ping(ana, PRINTER_ADDRESSES);
    let address = SocketAddr::new(parse_address(PRINTER_ADDRESSES[0]), 5000);
    let [client_stream, server_stream] = open_tcp_connection(ana, 700, printer_host, address);
    let [udp_client, udp_server] = [ana, printer_host]
        .map(|host| host.run_in_namespace(|| UdpSocket::bind("0.0.0.0:5000").unwrap()));
    udp_server.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    udp_client.send_to(b"subscribe", address).unwrap();
    let (_, subscriber_address) = udp_server.recv_from(&mut [0; 16]).unwrap();
    let restart_methods: [fn(&TestHost); _] = [kill_and_start_daemon, |host| {
        _ = host.run_hopvine("restart")
    }];
    for (round_index, restart_daemon) in (0..).zip(restart_methods) {
        restart_daemon(gateway);
        resend_until_received(&udp_server, subscriber_address, &udp_client, &[round_index]);
        assert_carries_data(&server_stream, &client_stream);
    }
}
