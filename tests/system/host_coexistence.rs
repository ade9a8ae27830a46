//! Tests coexistence with the rest of a host: containers, existing routes and firewall rules, and
//! inbound connections.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use crate::lab::topologies::{
    DOCKER_SETUP_SCRIPT, InternetFixture, WEB_SERVER_ADDRESS, attach_container,
};
use crate::lab::traffic;
use crate::lab::*;

/// Attaches `host` to a separate LAN behind `router_host`, and returns its address,
/// 192.168.`subnet_number`.9.
fn attach_behind_router(router_host: &TestHost, host: &TestHost, subnet_number: u8) -> Ipv4Addr {
    add_unaddressed_veth_link(router_host, host);
    router_host.run_shell(&format!(
        "ip address add 192.168.{subnet_number}.1/24 dev to-{}",
        host.name
    ));
    host.run_shell(&format!("ip address add 192.168.{subnet_number}.9/24 dev to-{} && ip route add default via 192.168.{subnet_number}.1", router_host.name));
    Ipv4Addr::new(192, 168, subnet_number, 9)
}

#[test]
fn down_restores_host_settings_for_every_feature() {
    let [ana, container] = &create_hosts(["ana", "box"]);
    let internet_fixture = InternetFixture::with_host(ana);
    ana.run_shell(DOCKER_SETUP_SCRIPT);
    attach_container(ana, container);
    ana.apply_nft_rules("table inet wall { chain in { type filter hook input priority 0; policy drop; ct state established accept; meta l4proto ipv6-icmp accept; }; }");
    ana.run_shell("sysctl -qw net.ipv6.conf.docker0.forwarding=1");
    wait_until("the container reaches the Internet", || {
        container.can_ping(WEB_SERVER_ADDRESS)
    });
    let original_settings = ana.dump_network_settings();
    internet_fixture.enrol_with_exit_node(ana);
    internet_fixture.exit_node.run_hopvine("set advertise_routes 0.0.0.0/0,::/0,192.168.9.0/24 && hopvine approve ana 172.17.0.0/16 fd00:7::/64");
    for (config_key, config_value) in [
        ("names", "false"),
        ("exit_node", "exit"),
        ("advertise_routes", "172.17.0.0/16,fd00:7::/64"),
        ("multicast_routes", "224.0.0.0/4,ff15::/16"),
        ("interface", "mesh7"),
        ("open_firewall", "true"),
    ] {
        for should_crash in [false, true] {
            ana.run_hopvine(&format!("up && hopvine set {config_key} {config_value}"));
            wait_until(
                &format!("with {config_key}, the container reaches the Internet"),
                || container.can_ping(WEB_SERVER_ADDRESS),
            );
            assert_ne!(ana.dump_network_settings(), original_settings);
            if should_crash {
                ana.kill_daemon();
            }
            ana.run_hopvine("down");
            assert_eq!(
                ana.dump_network_settings(),
                original_settings,
                "{config_key}, crash {should_crash}"
            );
        }
        ana.run_hopvine(&format!("set {config_key} none"));
    }
}

#[test]
fn per_interface_forwarding_settings_are_preserved() {
    let [gateway, left_lan_host, right_lan_host, isolated_lan_host] =
        &create_hosts(["gate", "left", "right", "closed"]);
    let [_, right_address, isolated_address] = [
        (left_lan_host, 6),
        (right_lan_host, 7),
        (isolated_lan_host, 8),
    ]
    .map(|(host, subnet_number)| attach_behind_router(gateway, host, subnet_number));
    gateway.run_shell(
        "sysctl -qw net.ipv4.conf.to-left.forwarding=1 net.ipv4.conf.to-right.forwarding=1",
    );
    let original_settings = gateway.dump_network_settings();
    gateway.run_hopvine("init home --name gate && hopvine set advertise_routes 192.168.8.0/24");
    assert!(
        left_lan_host.can_ping(right_address)
            && !left_lan_host.can_ping(isolated_address)
            && !isolated_lan_host.can_ping(right_address)
    );
    gateway.run_hopvine("down");
    assert!(left_lan_host.can_ping(right_address));
    assert_eq!(gateway.dump_network_settings(), original_settings);
}

#[test]
fn late_docker_start_keeps_container_forwarding_and_doctor_fix_unblocks_gateway() {
    let [ana, gateway] = &start_chain_mesh(["ana", "gate"]);
    let [printer_host, container] = &create_hosts(["printer", "box"]);
    let printer_address = attach_behind_router(gateway, printer_host, 7);
    gateway.run_hopvine("set advertise_routes 192.168.7.0/24");
    ana.run_hopvine("approve gate 192.168.7.0/24");
    wait_until("the printer responds to ping", || {
        ana.can_ping(printer_address)
    });
    gateway.run_shell("sysctl -qw net.ipv4.ip_forward=1 net.ipv4.ip_forward=0");
    wait_until("forwarding is restored", || ana.can_ping(printer_address));
    gateway.run_shell(DOCKER_SETUP_SCRIPT);
    attach_container(gateway, container);
    wait_until("status warns", || {
        gateway
            .get_warnings()
            .contains("what this gateway forwards")
    });
    assert!(!ana.can_ping(printer_address) && !gateway.command_succeeds("hopvine doctor"));
    assert!(
        gateway
            .run_shell("hopvine doctor --fix 2>&1")
            .contains("set open_firewall true")
    );
    assert!(ana.can_ping(printer_address) && container.can_ping(printer_address));
    gateway.run_shell("iptables -F FORWARD && iptables -A FORWARD -i docker0 -j ACCEPT && iptables -A FORWARD -o docker0 -j ACCEPT");
    wait_until("the accept rule is restored", || {
        ana.can_ping(printer_address)
    });
    gateway.run_shell("iptables -I FORWARD -i hopvine0 -j DROP");
    wait_until("the accept rule is first in its chain", || {
        gateway
            .run_shell("iptables -S FORWARD 1")
            .contains("ACCEPT")
            && ana.can_ping(printer_address)
    });
    gateway.run_hopvine("down");
    assert!(
        container.can_ping(printer_address)
            && !gateway.run_shell("iptables-save").contains("hopvine_")
    );
}

#[test]
fn site_to_site_traffic_follows_policy() {
    let [east_gateway, west_gateway] = &start_chain_mesh(["east", "west"]);
    let [east_host, west_host] = &create_hosts(["one", "two"]);
    let [east_address, west_address] = [
        attach_behind_router(east_gateway, east_host, 6),
        attach_behind_router(west_gateway, west_host, 7),
    ];
    east_gateway.run_shell("sysctl -qw net.ipv4.ip_forward=1");
    east_gateway
        .run_hopvine("set advertise_routes 192.168.6.0/24 && hopvine approve west 192.168.7.0/24");
    west_gateway.run_hopvine("set advertise_routes 192.168.7.0/24");
    for gateway_host in [east_gateway, west_gateway] {
        gateway_host.run_hopvine("set site_to_site true");
    }
    wait_until("the two LAN hosts reach each other", || {
        east_host.can_ping(west_address) && west_host.can_ping(east_address)
    });
    assert_eq!(
        traffic::run_transfer(east_host, west_host, west_address, 5_000_000),
        IpAddr::from(east_address)
    );
    assert_eq!(
        traffic::run_transfer(west_host, east_host, east_address, 5_000_000),
        IpAddr::from(west_address)
    );
    std::fs::write(
        east_gateway.get_file_path("policy.toml"),
        "[[allow]]\nfrom = [\"east\"]\nto = [\"192.168.7.0/24\"]\n",
    )
    .unwrap();
    east_gateway.run_hopvine("policy apply policy.toml");
    wait_until("only one direction is allowed", || {
        east_host.can_ping(west_address) && !west_host.can_ping(east_address)
    });
}

#[test]
fn one_host_serves_as_gateway_for_two_networks() {
    let [gateway, ana] = &start_chain_mesh(["gate", "ana"]);
    let [ben, printer_host] = &create_hosts(["ben", "printer"]);
    let printer_address = attach_behind_router(gateway, printer_host, 7);
    let [gateway_address, _] = add_veth_link(gateway, ben);
    let second_node_command = "hopvine --dir second";
    gateway.run_shell(&format!(
        "{second_node_command} set listen_port 26957 && {second_node_command} init work --name gate --no-up"
    ));
    let _second_daemon = gateway.spawn_background(&format!("{second_node_command} run"));
    wait_until("the second node is up", || {
        gateway.command_succeeds(&format!("{second_node_command} status | grep hopvine1"))
    });
    for hopvine_command_prefix in ["hopvine", second_node_command] {
        gateway.run_shell(&format!(
            "{hopvine_command_prefix} set advertise_routes 192.168.7.0/24"
        ));
    }
    let invite_text = gateway.run_shell(&format!(
        "{second_node_command} invite --endpoint {gateway_address}:26957"
    ));
    ben.run_hopvine(&format!("join {} --name ben", invite_text.trim()));
    wait_until("both networks reach the printer", || {
        ana.can_ping(printer_address) && ben.can_ping(printer_address)
    });
}

#[test]
fn gateway_fails_over_on_lan_loss_and_recovers() {
    let member_hosts @ [ana, first_gateway, second_gateway] = &create_hosts(["ana", "one", "two"]);
    let [office_bridge_host, printer_host] = &create_hosts(["office", "printer"]);
    create_bridge(office_bridge_host);
    attach_to_bridge(printer_host, office_bridge_host, "192.168.7.9/24");
    for (gateway, host_number) in [(first_gateway, 2), (second_gateway, 3)] {
        let [router_address, _] = add_veth_link(ana, gateway);
        attach_to_bridge(
            gateway,
            office_bridge_host,
            &format!("192.168.7.{host_number}/24"),
        );
        gateway.run_shell(&format!("ip route add default via {router_address}"));
    }
    enrol_hosts(&member_hosts.each_ref());
    for gateway_host in [first_gateway, second_gateway] {
        gateway_host.run_hopvine("set advertise_routes 192.168.7.0/24");
        ana.run_hopvine(&format!("approve {} 192.168.7.0/24", gateway_host.name));
    }
    let set_carrier = |gateway_host: &TestHost, carrier_state| {
        office_bridge_host.run_shell(&format!(
            "ip link set to-{} {carrier_state}",
            gateway_host.name
        ))
    };
    let wait_for_printer = || {
        wait_until("the printer responds to ping", || {
            ana.can_ping("192.168.7.9")
        })
    };
    wait_for_printer();
    for (failed_gateway, working_gateway) in [
        (first_gateway, second_gateway),
        (second_gateway, first_gateway),
    ] {
        set_carrier(working_gateway, "up");
        set_carrier(failed_gateway, "down");
        wait_for_printer();
        wait_until("the gateway warns that its subnet is unreachable", || {
            failed_gateway.has_warning("subnet_route_missing", Some("192.168.7.0/24"))
        });
    }
    // Without its LAN address, the gateway has only the default route, which does not count as a
    // route to the subnet.
    second_gateway.run_shell("hopvine down && ip address flush dev to-office && hopvine up");
    assert!(second_gateway.has_warning("subnet_route_missing", Some("192.168.7.0/24")));
    set_carrier(first_gateway, "down");
    wait_until("traffic is refused", || {
        ana.capture_output("ping -c 1 -W 2 192.168.7.9")
            .stdout
            .escape_ascii()
            .to_string()
            .contains("Unreachable")
    });
    assert!(
        !ana.run_hopvine_json("status")["subnets"]
            .to_string()
            .contains("\"in_use\":true")
    );
}

#[test]
fn only_replies_to_inbound_connections_bypass_exit_node() {
    let [ana, container] = &create_hosts(["ana", "box"]);
    let internet_fixture = InternetFixture::with_host(ana);
    let web_server = &internet_fixture.web_server;
    internet_fixture
        .router
        .run_shell("nft flush chain inet router out");
    for host in [web_server, &internet_fixture.exit_node] {
        host.run_shell(&format!(
            "ip route add {} via 198.51.100.2",
            internet_fixture.private_address
        ));
    }
    ana.run_shell("sysctl -qw net.ipv4.conf.all.rp_filter=1");
    internet_fixture.enrol_with_exit_node(ana);
    let inbound_listener = ana.run_in_namespace(|| {
        TcpListener::bind((internet_fixture.private_address, 50_022)).unwrap()
    });
    let mut inbound_tcp_stream = web_server.run_in_namespace(|| {
        TcpStream::connect((internet_fixture.private_address, 50_022)).unwrap()
    });
    let (mut inbound_server, _) = inbound_listener.accept().unwrap();
    let listener =
        web_server.run_in_namespace(|| TcpListener::bind((WEB_SERVER_ADDRESS, 80)).unwrap());
    let mut outbound_tcp_stream =
        ana.run_in_namespace(|| TcpStream::connect((WEB_SERVER_ADDRESS, 80)).unwrap());
    let (mut outbound_server, _) = listener.accept().unwrap();
    let udp_client = ana.run_in_namespace(|| UdpSocket::bind("0.0.0.0:0").unwrap());
    udp_client.connect((WEB_SERVER_ADDRESS, 443)).unwrap();
    ana.run_hopvine("set exit_node exit");
    // Once the listener is closed, the inbound connection is indistinguishable from one that the
    // host opened.
    drop(inbound_listener);
    ana.run_hopvine("reload");
    inbound_server.write_all(b"$").unwrap();
    inbound_tcp_stream
        .set_read_timeout(Some(Duration::from_secs(10)))
        .unwrap();
    inbound_tcp_stream.read_exact(&mut [0]).unwrap();

    ana.apply_nft_rules("table inet strict { chain in { type filter hook prerouting priority 10; meta l4proto ipv6-icmp accept; fib saddr . iif oif missing drop; }; }");
    assert_eq!(internet_fixture.get_observed_source(ana), "198.51.100.1");
    for local_ip_address in [
        internet_fixture.private_address.into(),
        "2001:db8:1::2".parse::<IpAddr>().unwrap(),
    ] {
        assert!(web_server.can_ping(local_ip_address));
        traffic::run_transfer(web_server, ana, local_ip_address, 100_000);
    }
    ana.run_shell("nft delete table inet strict && sysctl -qw net.ipv4.conf.all.rp_filter=2");
    ana.run_shell(DOCKER_SETUP_SCRIPT);
    attach_container(ana, container);
    ana.run_shell("iptables -A DOCKER -d 172.17.0.2 -j ACCEPT && iptables -t nat -A PREROUTING -i to-router -p tcp -j DNAT --to 172.17.0.2");
    let container_port_listener =
        container.run_in_namespace(|| TcpListener::bind("0.0.0.0:8080").unwrap());
    web_server.run_in_namespace(|| {
        TcpStream::connect_timeout(
            &(internet_fixture.private_address, 8080).into(),
            Duration::from_secs(10),
        )
        .unwrap()
    });
    drop(container_port_listener);
    ana.run_shell("iptables -t nat -F PREROUTING");

    sleep_millis(500);
    internet_fixture.start_leak_counter();
    assert_eq!(
        internet_fixture.get_observed_source(container),
        "198.51.100.1"
    );
    outbound_tcp_stream.write_all(b"secret").ok();
    let udp_server_socket =
        web_server.run_in_namespace(|| UdpSocket::bind((WEB_SERVER_ADDRESS, 443)).unwrap());
    udp_server_socket
        .send_to(b"?", udp_client.local_addr().unwrap())
        .unwrap();
    udp_client
        .set_read_timeout(Some(Duration::from_secs(10)))
        .unwrap();
    udp_client.recv(&mut [0]).unwrap();
    udp_client.send(b"secret").ok();
    ana.run_in_namespace(|| {
        UdpSocket::bind((internet_fixture.private_address, 0))
            .unwrap()
            .send_to(b"?", (WEB_SERVER_ADDRESS, 9))
            .ok()
    });
    for has_crashed in [false, true] {
        for ping_arguments in [
            format!(
                "-I {} {WEB_SERVER_ADDRESS}",
                internet_fixture.private_address
            ),
            format!("-I to-router {WEB_SERVER_ADDRESS}"),
            "-I 2001:db8:1::2 2001:db8::80".to_owned(),
        ] {
            assert!(!ana.can_ping(&ping_arguments), "{ping_arguments}");
        }
        if !has_crashed {
            ana.kill_daemon();
        }
    }
    assert!(!ana.can_ping("2001:db8::80") && !ana.can_ping(WEB_SERVER_ADDRESS));
    outbound_server.set_nonblocking(true).unwrap();
    assert!(outbound_server.read(&mut [0; 8]).is_err());
    assert_eq!(internet_fixture.get_leaked_packet_count(), 0);
    assert!(web_server.can_ping(internet_fixture.private_address));
    ana.run_shell("truncate -s 9 node/identity.json && hopvine down");
    assert!(
        ana.can_ping(WEB_SERVER_ADDRESS),
        "`down` must remove the kill switch even with a corrupt identity file"
    );
}

#[test]
fn dns_responses_of_any_size_resolve_through_exit_node_and_over_tcp() {
    let ana = &TestHost::new("ana");
    let internet_fixture = InternetFixture::with_host(ana);
    let answer_record_counts = [40, 400, 3000];
    let build_host_entries = |dns_record_count: u32| {
        (0..dns_record_count).map(move |record_index| {
            format!(
                "{} n{dns_record_count}.example.org\n",
                Ipv4Addr::from(0xc612_0000 + record_index)
            )
        })
    };
    std::fs::write(
        internet_fixture.web_server.get_file_path("many"),
        answer_record_counts
            .into_iter()
            .flat_map(build_host_entries)
            .collect::<String>(),
    )
    .unwrap();
    let _dns_server = internet_fixture.web_server.spawn_background("dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --no-hosts --local=/#/ --addn-hosts=many");
    internet_fixture.exit_node.run_shell(&format!(
        "echo nameserver {WEB_SERVER_ADDRESS} > /etc/resolv.conf"
    ));
    ana.run_shell("echo nameserver 192.168.0.1 > /etc/resolv.conf");
    internet_fixture.enrol_with_exit_node(ana);
    let resolver_address = ana.run_hopvine_json("status")["network"]["resolver"]
        .as_str()
        .unwrap()
        .to_owned();
    assert_eq!(
        ana.run_shell(&format!(
            "dig +tcp +short @{resolver_address} exit.home.internal"
        ))
        .trim(),
        internet_fixture.exit_node.get_mesh_ipv4().to_string()
    );
    ana.run_hopvine("set exit_node exit");
    for dns_record_count in answer_record_counts {
        for lookup_command in [
            "getent ahostsv4 NAME | grep STREAM",
            "dig +short NAME",
            "dig +short +tcp @fd00::53 NAME",
        ] {
            let lookup_command =
                lookup_command.replace("NAME", &format!("n{dns_record_count}.example.org"));
            wait_until(&lookup_command, || {
                ana.run_shell(&format!("{lookup_command} | grep -c ^198; true"))
                    .trim()
                    == dns_record_count.to_string()
            });
        }
    }
}

#[test]
fn subnets_and_members_stay_reachable_beside_other_vpn_routes() {
    let [ana, gateway] = &start_chain_mesh(["ana", "gate"]);
    let [printer_host, other_vpn_peer] = &create_hosts(["printer", "other"]);
    let printer_address = attach_behind_router(gateway, printer_host, 7);
    let [_, other_vpn_next_hop] = add_veth_link(ana, other_vpn_peer);
    gateway.run_hopvine("set advertise_routes 192.168.7.0/24");
    ana.run_hopvine("approve gate 192.168.7.0/24");
    // The test first adds OpenVPN's two /1 routes, and then a policy rule that sends all traffic to
    // a separate table, as Tailscale does.
    for vpn_setup_command in [
        format!(
            "ip route add 0.0.0.0/1 via {other_vpn_next_hop} && ip route add 128.0.0.0/1 via {other_vpn_next_hop}"
        ),
        format!(
            "ip route add default via {other_vpn_next_hop} table 52 && ip route add throw 192.168.100.0/24 table 52 && ip rule add priority 5270 table 52"
        ),
    ] {
        ana.run_shell(&vpn_setup_command);
        wait_until(&vpn_setup_command, || {
            ana.can_ping(printer_address) && ana.can_ping(gateway.get_mesh_ipv4())
        });
        assert!(
            ana.run_shell("ip route get 198.51.100.80")
                .contains("to-other")
        );
    }

    // No range of free rule priorities fits before this rule, so the subnet becomes unreachable
    // while members stay reachable.
    ana.run_shell("ip route add throw 10.0.0.0/8 table 52 && ip rule add priority 5 table 52");
    ana.run_hopvine("down && hopvine up && getent hosts gate.home.internal");
    assert!(
        ana.get_warnings().contains("no free priority") && !ana.command_succeeds("hopvine doctor")
    );
    ana.wait_until_reachable(gateway);
    ana.run_shell("ip rule del priority 5");
    wait_until("the subnet is reachable again", || {
        ana.can_ping(printer_address) && !ana.get_warnings().contains("no free priority")
    });
}

#[test]
fn user_routes_and_addresses_are_preserved_and_low_port_needs_no_restart() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    a.run_shell("ip route add 224.0.0.0/4 dev hopvine0 && ip route add ff15::/16 dev hopvine0 table local && ip address add 192.0.2.7/32 dev hopvine0");
    a.run_hopvine("reload");
    a.run_shell("ip route | grep 224.0.0.0/4 && ip -6 route show table local | grep ff15:: && ip address | grep 192.0.2.7");
    a.run_hopvine("set listen_port 443");
    assert_eq!(a.run_hopvine_json("status")["self"]["listen_port"], 443);
    a.wait_until_reachable(b);
}

#[test]
fn leave_archives_network_specific_settings() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    a.run_hopvine("set advertise_routes 0.0.0.0/0");
    wait_until("the exit can be chosen", || {
        b.command_succeeds("hopvine set exit_node a")
    });
    b.run_hopvine("set advertise_routes 192.168.7.0/24 && hopvine set listen_port 4000 && cp node/config.toml before");
    assert!(
        b.run_shell("hopvine leave 2>&1")
            .contains("node/config.home.toml")
    );
    b.run_shell("cmp before node/config.home.toml && hopvine init other --name b");
    assert_eq!(
        b.run_shell("cat node/config.toml").trim(),
        "listen_port = 4000"
    );
    assert_eq!(b.run_hopvine_json("status")["subnets"].to_string(), "[]");
}

#[test]
fn bare_names_resolve_via_hosts_file_and_user_entries_take_precedence() {
    let [ana, ben] = &start_chain_mesh(["ana", "ben"]);
    let resolve_addresses = || ben.run_shell("getent ahostsv4 ana | cut -d' ' -f1 | uniq");
    assert_eq!(resolve_addresses().trim(), ana.get_mesh_ipv4().to_string());
    ben.run_shell("echo 192.0.2.9 ana >> /etc/hosts");
    wait_until("the user's entry wins", || {
        resolve_addresses() == "192.0.2.9\n"
    });
    ben.run_shell("echo 127.0.0.1 localhost > /etc/hosts");
    wait_until("Hopvine's block in the hosts file is restored", || {
        resolve_addresses().trim() == ana.get_mesh_ipv4().to_string()
    });
}
