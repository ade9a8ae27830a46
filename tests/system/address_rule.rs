//! Tests which addresses belong to the mesh, regardless of the routes and DHCP leases that a LAN
//! assigns.

use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use crate::lab::recorder::RecordingRouter;
use crate::lab::topologies::{InternetFixture, WEB_SERVER_ADDRESS};
use crate::lab::*;
use crate::names::start_dnsmasq;

const HOME_SUBNETS: &str = "192.168.1.0/24,2001:db8:7::/64";
const HOME_SERVER_ADDRESSES: [&str; 2] = ["192.168.1.10", "2001:db8:7::10"];

/// A laptop behind a router, and a server in a subnet behind the gateway
/// `internet_fixture.exit_node`.
struct SubnetFixture {
    laptop: TestHost,
    server: TestHost,
    internet_fixture: InternetFixture,
    /// A TCP listener on each host that might accept the laptop's connections, with that host's
    /// name.
    listeners_by_host_name: [(String, TcpListener); 3],
}

impl SubnetFixture {
    fn new() -> Self {
        let [laptop, server] = create_hosts(["laptop", "server"]);
        let internet_fixture = InternetFixture::with_host(&laptop);
        add_unaddressed_veth_link(&internet_fixture.exit_node, &server);
        internet_fixture.exit_node.run_shell("ip address add 192.168.1.2/24 dev to-server && ip address add 2001:db8:7::2/64 dev to-server nodad");
        server.run_shell("ip address add 192.168.1.10/24 dev to-exit && ip address add 2001:db8:7::10/64 dev to-exit nodad");
        enrol_hosts(&[&internet_fixture.exit_node, &laptop]);
        let listeners_by_host_name = [
            &server,
            &internet_fixture.router,
            &internet_fixture.exit_node,
        ]
        .map(|host| {
            let listener = host.run_in_namespace(|| TcpListener::bind("[::]:8080").unwrap());
            listener.set_nonblocking(true).unwrap();
            (host.name.clone(), listener)
        });
        Self {
            listeners_by_host_name,
            laptop,
            server,
            internet_fixture,
        }
    }

    fn advertise_subnets(&self, prefixes: &str) {
        self.internet_fixture
            .exit_node
            .run_hopvine(&format!("set advertise_routes {prefixes}"));
        wait_until("the laptop lists the advertised subnets", || {
            self.laptop.run_hopvine_json("status")["subnets"]
                .as_array()
                .unwrap()
                .len()
                == prefixes.split(',').count()
        });
        self.laptop.run_hopvine("reload");
    }

    /// Moves the laptop to a LAN with the same prefixes as the home subnets. The LAN's router has a
    /// link-layer address that ends in `router_mac_suffix`, and also has the server's addresses.
    fn move_laptop_to_lan(&self, router_mac_suffix: u8) {
        self.internet_fixture.router.run_shell(&format!(
            "ip link set to-laptop down && ip address flush dev to-laptop && ip link set to-laptop address 02:00:00:00:00:{router_mac_suffix:02x}"
        ));
        self.laptop.run_shell("ip link show to-router && ip address flush dev to-router scope global && ip -6 route flush default");
        self.internet_fixture.router.run_shell(
            "ip link set to-laptop up && for host in 1 10; do ip address add 192.168.1.$host/24 dev to-laptop \
             && ip address add 2001:db8:7::$host/64 dev to-laptop nodad; done",
        );
        self.laptop.run_shell(
            "ip address add 192.168.1.50/24 dev to-router && ip route add default via 192.168.1.1 dev to-router \
             && ip address add 2001:db8:7::50/64 dev to-router nodad && ip route add default via 2001:db8:7::1",
        );
    }

    /// Returns the name of the host that accepts the laptop's connection to `address`.
    fn find_accepting_host(&self, address: &str) -> Option<&str> {
        let destination = SocketAddr::new(address.parse().unwrap(), 8080);
        let connect_to_destination =
            || TcpStream::connect_timeout(&destination, Duration::from_secs(1));
        let _stream = self.laptop.run_in_namespace(connect_to_destination).ok()?;
        let (host_name, _) = wait_for_value("a listener has the connection", || {
            self.listeners_by_host_name
                .iter()
                .find(|(_, listener)| listener.accept().is_ok())
        });
        Some(host_name)
    }

    /// Asserts that the host named `expected_host_name` accepts connections to `addresses`. Fails
    /// immediately if the router accepts one instead.
    #[track_caller]
    fn assert_reaches_through_mesh(&self, addresses: &[&str], expected_host_name: &str) {
        for address in addresses {
            let accepting_host = wait_for_value(address, || self.find_accepting_host(address));
            assert_eq!(accepting_host, expected_host_name, "{address}");
        }
    }

    #[track_caller]
    fn wait_until_reached_on_lan(&self, addresses: &[&str]) {
        for address in addresses {
            wait_until(&format!("{address} is local"), || {
                self.find_accepting_host(address) == Some("router")
            });
        }
    }
}

#[test]
fn dhcp_routes_overlapping_mesh_subnet_are_ignored() {
    let fixture = SubnetFixture::new();
    let SubnetFixture {
        laptop,
        internet_fixture,
        ..
    } = &fixture;
    fixture.advertise_subnets(HOME_SUBNETS);
    internet_fixture.router.run_shell(
        "ip address add 192.168.1.10/32 dev lo && ip address add 2001:db8:7::10/128 dev lo",
    );
    let packet_recording_router =
        RecordingRouter::start_link_capture(&internet_fixture.router, laptop);
    let [a, b, c, _] = internet_fixture.private_address.octets();
    let router_addresses = [IpAddr::from([a, b, c, 1]), "2001:db8:1::1".parse().unwrap()];
    for prefixes in [
        ["192.168.0.0/16", "2001:db8::/32"],
        ["192.168.1.0/25", "2001:db8:7::/65"],
        ["192.168.1.10/32", "2001:db8:7::10/128"],
    ] {
        for (prefix, next_hop) in prefixes.into_iter().zip(router_addresses) {
            packet_recording_router.install_client_route(prefix.parse().unwrap(), next_hop);
        }
        fixture.assert_reaches_through_mesh(&HOME_SERVER_ADDRESSES, "server");
    }
    laptop.assert_command_fails("hopvine lan prefer local", 1, "nothing to prefer");
    let recorded_destinations = packet_recording_router.take_destinations();
    for address in HOME_SERVER_ADDRESSES {
        assert!(
            !recorded_destinations.contains(&address.parse().unwrap()),
            "{address}"
        );
    }
}

#[test]
fn dhcp_lease_inside_mesh_range_does_not_shadow_member() {
    let fixture = SubnetFixture::new();
    let SubnetFixture {
        laptop,
        internet_fixture,
        ..
    } = &fixture;
    let (member_ipv4, member_ipv6) = (
        internet_fixture.exit_node.get_mesh_ipv4(),
        internet_fixture.exit_node.get_mesh_ipv6(),
    );
    let [a, b, c, _] = member_ipv4.octets();
    let used_addresses = [member_ipv4, laptop.get_mesh_ipv4()];
    let mut free_addresses = (10..20)
        .map(|host_octet| [a, b, c, host_octet].into())
        .filter(|address| !used_addresses.contains(address));
    let [leased_address, printer_address] =
        [(); 2].map(|()| IpAddr::V4(free_addresses.next().unwrap()));
    let packet_recording_router =
        RecordingRouter::start_link_capture(&internet_fixture.router, laptop);
    packet_recording_router.assign_client_lease(
        format!("{leased_address}/24").parse().unwrap(),
        &[printer_address, member_ipv4.into()],
    );
    let leased_ipv6 = std::net::Ipv6Addr::from_bits(member_ipv6.to_bits() ^ 1);
    packet_recording_router.assign_client_lease(
        format!("{leased_ipv6}/112").parse().unwrap(),
        &[member_ipv6.into()],
    );
    fixture.wait_until_reached_on_lan(&[&printer_address.to_string()]);
    fixture.assert_reaches_through_mesh(
        &[&member_ipv4.to_string(), &member_ipv6.to_string()],
        "exit",
    );
    assert!(
        laptop
            .get_warnings()
            .contains("/24 overlaps the mesh's range")
    );
}

#[test]
fn foreign_lan_with_same_prefix_does_not_shadow_mesh_subnet() {
    let fixture = SubnetFixture::new();
    let SubnetFixture {
        laptop,
        internet_fixture,
        ..
    } = &fixture;
    fixture.move_laptop_to_lan(1);
    fixture.advertise_subnets(HOME_SUBNETS);
    fixture.wait_until_reached_on_lan(&HOME_SERVER_ADDRESSES);
    assert_eq!(laptop.get_warnings(), "[]");

    laptop.kill_daemon();
    fixture.move_laptop_to_lan(2);
    for address in HOME_SERVER_ADDRESSES {
        assert_eq!(fixture.find_accepting_host(address), None, "with no daemon");
    }
    laptop.run_hopvine("up");
    fixture.assert_reaches_through_mesh(&HOME_SERVER_ADDRESSES, "server");
    fixture.wait_until_reached_on_lan(&["192.168.1.1", "2001:db8:7::1"]);
    let warnings = laptop.get_warnings();
    assert!(
        warnings.contains("192.168.1.0/24 on to-router clashes")
            && warnings.contains("lan prefer local"),
        "{warnings}"
    );

    laptop.run_hopvine("lan prefer local");
    fixture.wait_until_reached_on_lan(&HOME_SERVER_ADDRESSES);
    fixture.move_laptop_to_lan(3);
    fixture.assert_reaches_through_mesh(&HOME_SERVER_ADDRESSES, "server");
    laptop.run_hopvine("down && hopvine up");
    for router_mac_suffix in [2, 1] {
        fixture.move_laptop_to_lan(router_mac_suffix);
        fixture.wait_until_reached_on_lan(&HOME_SERVER_ADDRESSES);
    }
    let lan_report = laptop.run_hopvine_json("lan prefer mesh");
    assert_eq!(lan_report["clashes"][0]["reason"], "preferred");
    fixture.assert_reaches_through_mesh(&HOME_SERVER_ADDRESSES, "server");
    assert_eq!(laptop.get_warnings(), "[]");

    // A mesh subnet with a longer prefix than the LAN's belongs to the mesh, even where the LAN is
    // preferred.
    laptop.run_hopvine("lan prefer local");
    fixture.advertise_subnets(&format!("{HOME_SUBNETS},192.168.1.10/32"));
    fixture.assert_reaches_through_mesh(&HOME_SERVER_ADDRESSES[..1], "server");
    internet_fixture.exit_node.run_hopvine("down");
    laptop.run_hopvine("down");
    assert_eq!(
        laptop.run_shell("ip nexthop; tc qdisc show dev to-router ingress"),
        ""
    );
}

#[test]
fn lan_containing_subnet_gateway_is_local() {
    let [laptop, gateway] = &start_chain_mesh(["laptop", "gateway"]);
    let [office, printer] = &create_hosts(["office", "printer"]);
    create_bridge(office);
    attach_to_bridge(gateway, office, "192.168.7.2/24");
    attach_to_bridge(printer, office, "192.168.7.9/24");
    gateway.run_hopvine("set advertise_routes 192.168.7.0/24");
    laptop.run_hopvine("approve gateway 192.168.7.0/24");
    wait_until("the printer responds to ping", || {
        laptop.can_ping("192.168.7.9")
    });
    laptop.run_shell("ip link del to-gateway");
    attach_to_bridge(laptop, office, "192.168.7.4/24");
    let is_routed_via_lan = || {
        laptop
            .run_shell("ip route get 192.168.7.9")
            .contains("to-office")
    };
    wait_until("the gateway is found on the LAN", || {
        laptop.run_hopvine_json("lan")["clashes"][0]["reason"] == "gateway" && is_routed_via_lan()
    });
    gateway.run_hopvine("down");
    laptop.run_hopvine("down && hopvine up");
    assert!(is_routed_via_lan() && laptop.can_ping("192.168.7.9"));
}

#[test]
fn resolver_inside_mesh_subnet_resolves_with_exit_node() {
    let fixture = SubnetFixture::new();
    let SubnetFixture {
        laptop,
        internet_fixture,
        server,
        ..
    } = &fixture;
    server.run_shell("ip address add 192.168.1.1/24 dev to-exit");
    let _servers = [&internet_fixture.web_server, server]
        .map(|host| start_dnsmasq(host, "example.org", "192.0.2.1"));
    let _lan_dns_server = start_dnsmasq(&internet_fixture.router, "example.org", "192.0.2.2");
    internet_fixture.exit_node.run_shell(&format!(
        "echo nameserver {WEB_SERVER_ADDRESS} > /etc/resolv.conf"
    ));
    fixture.advertise_subnets(&format!("{HOME_SUBNETS},0.0.0.0/0,::/0"));
    fixture.move_laptop_to_lan(2);
    laptop.run_shell("echo nameserver 192.168.1.1 > /etc/resolv.conf");
    let wait_until_resolves = |expected_address: &str| {
        wait_until(expected_address, || {
            laptop
                .run_shell("dig +short +tries=1 +time=1 example.org; true")
                .trim()
                == expected_address
        });
    };
    wait_until_resolves("192.0.2.2");
    laptop.run_hopvine("set exit_node exit");
    let spoofed_drop_count = laptop.get_drop_count("spoofed_source");
    wait_until_resolves("192.0.2.1");
    assert_eq!(laptop.get_drop_count("spoofed_source"), spoofed_drop_count);
    fixture.assert_reaches_through_mesh(&HOME_SERVER_ADDRESSES[..1], "server");
}

#[test]
fn off_link_resolver_stays_local_until_mesh_is_preferred() {
    let fixture = SubnetFixture::new();
    let SubnetFixture {
        laptop,
        internet_fixture,
        ..
    } = &fixture;
    internet_fixture
        .router
        .run_shell("ip address add 192.168.1.10/32 dev lo");
    laptop.run_shell("echo nameserver 192.168.1.10 > /etc/resolv.conf");
    fixture.advertise_subnets(HOME_SUBNETS);
    fixture.wait_until_reached_on_lan(&HOME_SERVER_ADDRESSES[..1]);
    assert!(laptop.get_warnings().contains("lan prefer mesh"));
    laptop.run_hopvine("lan prefer mesh");
    fixture.assert_reaches_through_mesh(&HOME_SERVER_ADDRESSES, "server");
}

#[test]
fn resolver_set_inside_approved_subnet_is_reached_through_mesh() {
    let fixture = SubnetFixture::new();
    let SubnetFixture {
        laptop,
        internet_fixture,
        ..
    } = &fixture;
    internet_fixture
        .router
        .run_shell("ip address add 192.168.1.10/32 dev lo");
    fixture.advertise_subnets(HOME_SUBNETS);
    laptop.run_shell("echo nameserver 192.168.1.10 > /etc/resolv.conf");
    laptop.run_hopvine("reload");
    fixture.assert_reaches_through_mesh(&HOME_SERVER_ADDRESSES, "server");
    laptop.run_hopvine("lan prefer local");
    fixture.wait_until_reached_on_lan(&HOME_SERVER_ADDRESSES[..1]);
}

#[test]
fn containers_on_public_range_stay_reachable_with_exit_node() {
    let [laptop, container] = &create_hosts(["laptop", "box"]);
    let internet_fixture = InternetFixture::with_host(laptop);
    add_unaddressed_veth_link(laptop, container);
    laptop.run_shell("ip link add docker0 up type bridge && ip link set to-box master docker0 && ip address add 172.117.0.1/16 dev docker0 \
        && ip address add 2001:db8:117::1/64 dev docker0 nodad && sysctl -qw net.ipv4.ip_forward=1");
    laptop.apply_nft_rules("table ip docker { chain out { type nat hook postrouting priority srcnat; ip saddr 172.117.0.0/16 oifname != docker0 masquerade; }; }");
    container.run_shell("ip address add 172.117.0.2/16 dev to-laptop && ip address add 2001:db8:117::2/64 dev to-laptop nodad && ip route add default via 172.117.0.1");
    internet_fixture.enrol_with_exit_node(laptop);
    laptop.run_hopvine("set exit_node exit");
    for address in ["172.117.0.2", "2001:db8:117::2"] {
        wait_until(address, || laptop.can_ping(address));
    }
    assert_eq!(
        internet_fixture.get_observed_source(container),
        "198.51.100.1"
    );
}

#[test]
fn wg_quick_fwmark_bypasses_exit_node_before_its_rule_exists() {
    let laptop_host = &TestHost::new("laptop");
    let internet_fixture = InternetFixture::with_host(laptop_host);
    internet_fixture.enrol_with_exit_node(laptop_host);
    laptop_host.run_hopvine("set exit_node exit");
    let run_ip_route_get = |firewall_mark: u32| {
        laptop_host.run_shell(&format!(
            "ip route get {WEB_SERVER_ADDRESS} mark {firewall_mark}"
        ))
    };
    wait_until("the exit's route is installed", || {
        run_ip_route_get(0).contains("hopvine0")
    });
    assert!(run_ip_route_get(51_820).contains("to-router"));
}

#[test]
fn flushed_ipv6_routes_are_restored() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    let link_local_address =
        b.run_shell("ip -6 -o address show dev hopvine0 scope link | grep -o 'fe80[^/]*'");
    for address in [
        b.get_mesh_ipv6().to_string(),
        format!("{}%hopvine0", link_local_address.trim()),
    ] {
        wait_until(&address, || a.can_ping(&address));
        for route_table_name in ["main", "all"] {
            a.run_shell(&format!(
                "ip -6 route flush table {route_table_name} dev hopvine0"
            ));
            wait_until(
                &format!("{address} after flushing {route_table_name}"),
                || a.can_ping(&address),
            );
        }
    }
}

#[test]
fn routes_in_unrelated_table_do_not_increase_memory_use() {
    let host = &TestHost::new("a");
    host.run_hopvine("init home --name a");
    let daemon_pid = host.find_daemon_pid().unwrap();
    let measure_reload = || {
        let started_at = Instant::now();
        (0..5).for_each(|_| {
            let _ = host.run_hopvine("reload");
        });
        (
            read_memory_kib(daemon_pid, "VmHWM"),
            started_at.elapsed() / 5,
        )
    };
    let (peak_kib_before, reload_time_before) = measure_reload();
    let route_commands: String = (0..50_000)
        .map(|route_index| {
            format!(
                "route add 11.{}.{}.0/24 dev lo table 100\n",
                route_index / 256,
                route_index % 256
            )
        })
        .collect();
    std::fs::write(host.get_file_path("routes"), route_commands).unwrap();
    host.run_shell("ip rule add from 192.0.2.1 lookup 100 && ip -batch routes");
    let (peak_kib_after, reload_time_after) = measure_reload();
    println!(
        "peak memory {peak_kib_before} -> {peak_kib_after} KiB, reload {reload_time_before:?} -> {reload_time_after:?}"
    );
    assert!(
        peak_kib_after < peak_kib_before + 2048,
        "{peak_kib_before} -> {peak_kib_after} KiB"
    );
}
