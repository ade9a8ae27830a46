//! Tests subnets behind gateways, and exit nodes.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::time::Duration;

use crate::lab::traffic;
use crate::lab::*;
use crate::names::{start_dnsmasq, start_systemd_resolved};

const PRINTER_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 168, 7, 9);
const OFFICE_SUBNETS: &str = "192.168.7.0/24,2001:db8:7::/64";

/// Attaches `host` to the office LAN, on which beacons are blocked.
fn attach_to_office_lan(host: &TestHost, office_bridge_host: &TestHost, address_host_number: u8) {
    attach_to_bridge(
        host,
        office_bridge_host,
        &format!("192.168.7.{address_host_number}/24"),
    );
    host.run_shell(&format!(
        "ip address add 2001:db8:7::{address_host_number}/64 dev to-office nodad"
    ));
    host.apply_nft_rules("table inet office { chain in { type filter hook input priority 0; iifname to-office udp dport 26955-26956 drop; }; }");
}

fn get_observed_tcp_source(sender_host: &TestHost, printer_host: &TestHost) -> IpAddr {
    traffic::run_transfer(sender_host, printer_host, PRINTER_ADDRESS, 100_000)
}

/// Returns the source address that `printer_host` observes on a UDP datagram from `sender_host`.
/// This works while the gateway may change, which would reset a TCP connection.
fn get_observed_udp_source(sender_host: &TestHost, printer_host: &TestHost) -> Option<IpAddr> {
    let [sending_socket, receiving_socket] = [sender_host, printer_host]
        .map(|host| UdpSocket::from(traffic::bind_udp_socket(host, PRINTER_ADDRESS.into(), 0)));
    receiving_socket
        .set_read_timeout(Some(Duration::from_secs(1)))
        .unwrap();
    sending_socket
        .send_to(
            b"?",
            (
                PRINTER_ADDRESS,
                receiving_socket.local_addr().unwrap().port(),
            ),
        )
        .ok()?;
    receiving_socket
        .recv_from(&mut [0])
        .ok()
        .map(|(_, source_address)| source_address.ip())
}

#[test]
fn approved_subnet_is_reachable_and_gateway_settings_are_restored() {
    let [ana, _relay, gateway] = &start_chain_mesh(["ana", "relay", "gate"]);
    let [office_bridge_host, printer_host] = &create_hosts(["office", "printer"]);
    create_bridge(office_bridge_host);
    attach_to_office_lan(gateway, office_bridge_host, 2);
    attach_to_office_lan(printer_host, office_bridge_host, 9);
    let read_forwarding_settings = || {
        gateway.run_shell("sysctl net.ipv4.ip_forward net.ipv4.conf.to-office.forwarding net.ipv6.conf.all.forwarding net.ipv6.conf.to-office.accept_ra; nft list tables | sed -e /guard/d -e /fence/d")
    };
    let original_settings = read_forwarding_settings();

    gateway.run_hopvine(&format!("set advertise_routes {OFFICE_SUBNETS}"));
    wait_until("status shows that the subnet awaits approval", || {
        ana.has_warning("subnet_unapproved", Some("192.168.7.0/24"))
            && ana
                .get_warnings()
                .contains(" approve gate 192.168.7.0/24` on an admin")
    });
    assert!(!ana.can_ping(PRINTER_ADDRESS) && read_forwarding_settings() == original_settings);
    gateway.assert_command_fails("hopvine approve gate 192.168.7.0/24", 1, "only an admin");
    ana.run_hopvine("approve gate 192.168.7.0/24 2001:db8:7::/64");
    wait_until("the printer responds to ping", || {
        ana.can_ping(PRINTER_ADDRESS) && ana.can_ping("2001:db8:7::9")
    });
    assert_eq!(
        get_observed_tcp_source(ana, printer_host),
        IpAddr::from([192, 168, 7, 2])
    );
    traffic::run_transfer(
        ana,
        printer_host,
        "2001:db8:7::9".parse::<IpAddr>().unwrap(),
        5_000_000,
    );

    gateway.run_shell("nft flush ruleset");
    wait_until("the forwarding rules are restored", || {
        ana.can_ping(PRINTER_ADDRESS)
    });
    gateway.run_shell("nft list ruleset | grep -q masquerade");
    let original_settings = original_settings.replace("table inet office\n", "");

    gateway.run_hopvine("down");
    assert_eq!(
        (
            read_forwarding_settings(),
            gateway.run_shell("nft list tables")
        ),
        (original_settings.clone(), String::new())
    );
    gateway.run_hopvine("up");
    gateway.kill_daemon();
    assert_ne!(read_forwarding_settings(), original_settings);
    gateway.run_hopvine("set advertise_routes none && hopvine up");
    assert_eq!(read_forwarding_settings(), original_settings);
    wait_until("the route is withdrawn", || {
        !ana.command_succeeds("ip route get 192.168.7.9")
            && !ana.run_shell("ip rule").contains("suppress")
    });
}

#[test]
fn gateway_forwards_for_new_container_but_not_between_lan_neighbours() {
    let [gateway, left_lan_host, right_lan_host, container] =
        &create_hosts(["gate", "left", "right", "box"]);
    let [left_gateway_address, _] = add_veth_link(gateway, left_lan_host);
    let [right_gateway_address, right_address] = add_veth_link(gateway, right_lan_host);
    left_lan_host.run_shell(&format!("ip route add default via {left_gateway_address}"));
    right_lan_host.run_shell(&format!("ip route add default via {right_gateway_address}"));
    gateway.run_hopvine("init home --name gate && hopvine set advertise_routes 192.168.7.0/24");
    assert_eq!(
        gateway
            .run_shell("sysctl -n net.ipv4.conf.hopvine0.forwarding")
            .trim(),
        "1"
    );
    add_unaddressed_veth_link(gateway, container);
    gateway.run_shell("ip link add docker0 up type bridge && ip link set to-box master docker0 && ip address add 172.17.0.1/16 dev docker0");
    container.run_shell(
        "ip address add 172.17.0.2/16 dev to-gate && ip route add default via 172.17.0.1",
    );
    wait_until("the container reaches an external host", || {
        container.can_ping(right_address)
    });
    assert!(!left_lan_host.can_ping(right_address) && !left_lan_host.can_ping("172.17.0.2"));
}

#[test]
fn gateway_is_selected_by_longest_prefix_then_distance_with_failover() {
    let member_hosts @ [ana, near_gateway, relay, far_gateway] =
        &create_hosts(["ana", "near", "relay", "far"]);
    connect_in_chain(&[near_gateway, ana, relay]);
    // Distance is measured by delay, so the difference must exceed the timing noise of a busy
    // machine.
    let _slow_link = EmulatedLink::new(relay, far_gateway, LinkImpairments::from_delay(80));
    enrol_hosts(&member_hosts.each_ref());
    let [office_bridge_host, printer_host] = &create_hosts(["office", "printer"]);
    create_bridge(office_bridge_host);
    for (host, host_number) in [(near_gateway, 2), (far_gateway, 3), (printer_host, 9)] {
        attach_to_office_lan(host, office_bridge_host, host_number);
    }
    for gateway_host in [far_gateway, near_gateway] {
        gateway_host.run_hopvine("set advertise_routes 192.168.7.0/24");
        ana.run_hopvine(&format!(
            "approve {} 192.168.7.0/24 192.168.7.8/29",
            gateway_host.name
        ));
        wait_until("the gateway forwards", || {
            gateway_host
                .run_shell("sysctl -n net.ipv4.conf.hopvine0.forwarding")
                .trim()
                == "1"
        });
    }
    wait_until("status lists both gateways", || {
        ana.run_hopvine_json("status")["subnets"]
            .as_array()
            .unwrap()
            .len()
            == 2
            && ana.can_ping(PRINTER_ADDRESS)
    });
    let wait_for_observed_source = |address_host_number: u8| {
        let expected_source_address = IpAddr::from([192, 168, 7, address_host_number]);
        wait_until("the printer observes the expected source address", || {
            get_observed_udp_source(ana, printer_host) == Some(expected_source_address)
        });
    };
    assert_eq!(
        get_observed_tcp_source(ana, printer_host),
        IpAddr::from([192, 168, 7, 2])
    );
    far_gateway.run_hopvine("set advertise_routes 192.168.7.0/24,192.168.7.8/29");
    wait_for_observed_source(3);
    set_link_blocked(relay, far_gateway, true);
    wait_for_observed_source(2);
    set_link_blocked(relay, far_gateway, false);
    far_gateway.run_hopvine("set advertise_routes 192.168.7.0/24");
    wait_for_direct_links(&[(relay, far_gateway)]);
    set_link_blocked(ana, near_gateway, true);
    wait_for_observed_source(3);

    // The office's firewall blocks the gateways' beacons, so ana cannot distinguish this LAN from
    // another with the same prefix.
    attach_to_office_lan(ana, office_bridge_host, 4);
    wait_for_observed_source(3);
    ana.run_hopvine("lan prefer local");
    wait_for_observed_source(4);
}

#[test]
fn exit_node_carries_all_internet_traffic_without_leaks() {
    for uses_systemd_resolved in [false, true] {
        let [internet_bridge_host, exit_node, web_server, ana, router] =
            &create_hosts(["net", "exit", "web", "ana", "router"]);
        create_bridge(internet_bridge_host);
        attach_to_bridge(exit_node, internet_bridge_host, "198.51.100.1/24");
        attach_to_bridge(web_server, internet_bridge_host, "198.51.100.80/24");
        exit_node.run_shell("ip address add 2001:db8::1/64 dev to-net nodad && echo nameserver 198.51.100.80 > /etc/resolv.conf");
        web_server.run_shell("ip address add 2001:db8::80/64 dev to-net nodad");
        let mut lan_resolver_octets = place_behind_nat(
            ana,
            router,
            internet_bridge_host,
            "198.51.100.2",
            "masquerade",
        )
        .octets();
        lan_resolver_octets[3] = 1;
        let lan_resolver_ip = Ipv4Addr::from(lan_resolver_octets);
        ana.run_shell(&format!("sysctl -qw net.ipv4.conf.all.rp_filter=1 net.ipv4.conf.default.rp_filter=1 && echo nameserver {lan_resolver_ip} > /etc/resolv.conf"));
        let _dns_servers = [
            start_dnsmasq(web_server, "example.org", "192.0.2.1"),
            start_dnsmasq(router, "example.org", "192.0.2.2"),
        ];
        let _systemd_resolved_process = uses_systemd_resolved
            .then(|| start_systemd_resolved(ana, &lan_resolver_ip.to_string()));
        enrol_hosts(&[exit_node, ana]);
        let web_server_address = Ipv4Addr::new(198, 51, 100, 80);
        let get_observed_source =
            || traffic::run_transfer(ana, web_server, web_server_address, 1_000_000).to_string();
        assert_eq!(get_observed_source(), "198.51.100.2");

        exit_node.run_hopvine("set advertise_routes 0.0.0.0/0,::/0");
        wait_until("the exit can be chosen", || {
            ana.command_succeeds("hopvine set exit_node exit")
        });
        router.apply_nft_rules(&format!("table inet watch {{ chain through {{ type filter hook forward priority 0; ip daddr {web_server_address} counter; }}; }}"));
        // A malicious DHCP server can install a route like this one, which would bypass the exit
        // node.
        ana.run_shell(&format!(
            "ip route add {web_server_address} via {lan_resolver_ip}"
        ));
        assert_eq!(get_observed_source(), "198.51.100.1");
        assert!(ana.can_ping("2001:db8::80") && ana.can_ping(lan_resolver_ip));
        assert!(
            ana.run_shell("getent ahostsv4 example.org")
                .contains("192.0.2.1")
        );
        ana.run_shell("getent hosts exit.home.internal");

        exit_node.kill_daemon();
        wait_until("traffic is refused", || {
            String::from_utf8_lossy(
                &ana.capture_output(&format!("ping -c 1 -W 2 {web_server_address}"))
                    .stdout,
            )
            .contains("Unreachable")
        });
        assert!(ana.get_warnings().contains("exit cannot be reached"));
        // `dig` prints the resolver's address when it times out, so the assertion looks only for an
        // address from a DNS answer.
        let dig_output = ana
            .capture_output("dig +tries=1 +time=1 +short other.example.org")
            .stdout;
        let dig_output = String::from_utf8_lossy(&dig_output);
        assert!(!dig_output.contains("192.0.2."), "{dig_output}");
        ana.kill_daemon();
        assert!(
            !ana.can_ping(web_server_address),
            "traffic must stay blocked after the daemon is killed"
        );
        assert!(
            router
                .run_shell("nft list table inet watch")
                .contains("packets 0")
                && !router
                    .run_shell("cat background.log")
                    .contains("example.org")
        );
        ana.run_hopvine("down");
        assert_eq!(get_observed_source(), "198.51.100.2");

        ana.run_hopvine("up");
        wait_until("traffic is refused again", || {
            !ana.can_ping(web_server_address)
        });
        ana.run_hopvine("leave");
        assert_eq!(get_observed_source(), "198.51.100.2");
    }
}
