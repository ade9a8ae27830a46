//! Tests of NAT traversal, roaming, suspend and unusual networks.

use nix::sys::signal::{Signal, kill};

use crate::lab::traffic::{self, BackgroundTransfer};
use crate::lab::*;

/// A public member, and two more members that are each behind their own NAT.
struct NatTopology {
    switch_host: TestHost,
    public_host: TestHost,
    ana: TestHost,
    ben: TestHost,
    nat_routers: [TestHost; 2],
}

fn build_nat_topology(masquerade_rule: &str) -> NatTopology {
    let [
        switch_host,
        public_host,
        ana,
        ben,
        left_router,
        right_router,
    ] = create_hosts(["net", "pub", "ana", "ben", "left", "right"]);
    create_bridge(&switch_host);
    attach_to_bridge(&public_host, &switch_host, "198.51.100.1/24");
    place_behind_nat(
        &ana,
        &left_router,
        &switch_host,
        "198.51.100.2",
        masquerade_rule,
    );
    place_behind_nat(
        &ben,
        &right_router,
        &switch_host,
        "198.51.100.3",
        masquerade_rule,
    );
    NatTopology {
        switch_host,
        public_host,
        ana,
        ben,
        nat_routers: [left_router, right_router],
    }
}

impl NatTopology {
    /// Enrols all three members. The last one is invited by a member that is itself behind a NAT.
    fn enrol_members(self) -> Self {
        self.public_host.run_hopvine("init home --name pub");
        self.ana.run_hopvine(&format!(
            "join {} --name ana",
            self.public_host.run_hopvine("invite --admin").trim()
        ));
        wait_until("ana learns that pub is publicly reachable", || {
            self.ana.run_hopvine_json("status")["peers"][0]["open"] == true
        });
        self.ben.run_hopvine(&format!(
            "join {} --name ben",
            self.ana.run_hopvine("invite").trim()
        ));
        self
    }
}

#[test]
fn traffic_between_two_nats_is_relayed_then_direct() {
    let NatTopology {
        public_host: public_member,
        ana,
        ben,
        ..
    } = &build_nat_topology("masquerade").enrol_members();
    let get_relayed_bytes = || {
        public_member.run_hopvine_json("metrics")["relayed"]["bytes"]
            .as_u64()
            .unwrap()
    };
    let initial_byte_count = get_relayed_bytes();
    ana.run_shell(&format!("ping -c 1 -W 10 -s 1000 {}", ben.get_mesh_ipv4()));
    assert!(
        get_relayed_bytes() > initial_byte_count + 1000,
        "the first packet must be relayed"
    );
    wait_until("the path is direct", || {
        ana.can_ping(ben.get_mesh_ipv4())
            && ana.get_peer_status(ben)["direct"] == true
            && ben.get_peer_status(ana)["direct"] == true
    });
    assert!(
        ana.get_peer_status(ben)["endpoint"]
            .as_str()
            .unwrap()
            .starts_with("198.51.100.3:")
    );
    public_member.run_hopvine("down");
    traffic::run_transfer(ana, ben, ben.get_mesh_ipv4(), 2_000_000);
}

#[test]
fn ping_command_triggers_direct_path() {
    let NatTopology { ana, ben, .. } = &build_nat_topology("masquerade").enrol_members();
    wait_until("the path is direct", || {
        ana.command_succeeds("hopvine ping ben") && ana.get_peer_status(ben)["direct"] == true
    });
}

#[test]
fn symmetric_nat_traffic_stays_relayed_and_is_reported() {
    let NatTopology { ana, ben, .. } =
        &build_nat_topology("masquerade fully-random").enrol_members();
    let background_transfer = BackgroundTransfer::start_continuous(ana, ben, ben.get_mesh_ipv4());
    sleep_millis(3000);
    background_transfer.wait_for_progress();
    background_transfer.stop_and_verify();
    assert!(
        ana.run_hopvine("status")
            .lines()
            .any(|line| line.starts_with("ben") && line.contains("via pub, 2 hops"))
    );
    assert!(
        ana.run_hopvine("doctor")
            .contains("the NAT has changed this node's port")
    );
}

#[test]
fn port_mapping_is_used_renewed_and_removed() {
    for (enable_pcp, enable_upnp) in [("yes", "no"), ("no", "yes")] {
        let [switch_host, public_host, ana, router] =
            &create_hosts(["net", "pub", "ana", "router"]);
        create_bridge(switch_host);
        // miniupnpd refuses to serve from the documentation address ranges.
        attach_to_bridge(public_host, switch_host, "11.0.0.1/24");
        place_behind_nat(
            ana,
            router,
            switch_host,
            "11.0.0.2",
            "masquerade fully-random",
        );
        router.apply_nft_rules(
            "table inet filter { chain miniupnpd {}; chain prerouting_miniupnpd {}; chain postrouting_miniupnpd {};
             chain prerouting { type nat hook prerouting priority -100; jump prerouting_miniupnpd; }; }",
        );
        let miniupnpd_config = format!(
            "ext_ifname=to-net\nlistening_ip=to-ana\nenable_natpmp={enable_pcp}\nenable_upnp={enable_upnp}\nmin_lifetime=2\nmax_lifetime=4\n\
             uuid=00000000-0000-4000-8000-000000000001\nallow 1024-65535 192.168.0.0/16 1024-65535\n"
        );
        std::fs::write(router.get_file_path("upnp.conf"), miniupnpd_config).unwrap();
        let start_miniupnpd = || {
            router.spawn_background(&format!(
                "{}/usr/sbin/miniupnpd -d -f upnp.conf -P upnp.pid",
                get_tools_directory()
            ))
        };
        let mut miniupnpd_process = start_miniupnpd();
        wait_until("the gateway listens", || {
            router.command_succeeds("ss -uln | grep -qE ':(5351|1900) '")
        });
        let has_port_mapping = || {
            router
                .run_shell("nft list chain inet filter prerouting_miniupnpd")
                .contains("26956")
        };

        ana.run_hopvine("init home --name ana");
        wait_until("the mapping is known", || {
            ana.run_hopvine_json("status")["self"]["endpoints"][0] == "11.0.0.2:26956"
        });
        sleep_millis(if enable_pcp == "yes" { 9000 } else { 0 });
        assert!(
            has_port_mapping(),
            "the mapping must be renewed before its lifetime ends"
        );
        public_host.run_hopvine(&format!(
            "join {} --name pub",
            ana.run_hopvine("invite").trim()
        ));
        public_host.wait_until_reachable(ana);
        ana.run_hopvine("set port_mapping false");
        wait_until("disabling port_mapping removes the mapping", || {
            !has_port_mapping()
        });
        ana.run_hopvine("set port_mapping true");
        wait_until("the mapping is restored", || {
            ana.run_hopvine_json("status")["self"]["endpoints"][0] == "11.0.0.2:26956"
                && has_port_mapping()
        });
        // The first restart lengthens the lease, so that only detection of the second restart can
        // explain the renewal.
        router.run_shell("sed -i /_lifetime/d upnp.conf");
        for _ in 0..2 {
            drop(miniupnpd_process);
            router.run_shell("rm -f upnp.pid && nft flush chain inet filter prerouting_miniupnpd && nft flush chain inet filter miniupnpd");
            miniupnpd_process = start_miniupnpd();
            if enable_upnp == "yes" {
                router.run_shell("conntrack -F");
                ana.can_ping(public_host.get_mesh_ipv4());
            }
            wait_until(
                "a router that has restarted maps the port again",
                has_port_mapping,
            );
        }
        ana.run_hopvine("down");
        assert!(!has_port_mapping());
    }
}

fn build_lan<const N: usize>(switch_host: &TestHost, lab_host_names: [&str; N]) -> [TestHost; N] {
    create_bridge(switch_host);
    let lan_hosts = create_hosts(lab_host_names);
    (1..).zip(&lan_hosts).for_each(|(host_number, host)| {
        attach_to_bridge(host, switch_host, &format!("192.168.1.{host_number}/24"))
    });
    lan_hosts
}

#[test]
fn members_connect_on_wifi_without_multicast_or_with_client_isolation() {
    for has_client_isolation in [false, true] {
        let switch_host = &TestHost::new("ap");
        let [a, b, c] = &build_lan(switch_host, ["a", "b", "c"]);
        for host in [a, b, c] {
            host.apply_nft_rules("table inet wifi { chain in { type filter hook input priority 0; udp dport 26955 drop; }; }");
        }
        if has_client_isolation {
            switch_host.run_shell(
                "bridge link set dev to-b isolated on && bridge link set dev to-c isolated on",
            );
        }
        enrol_hosts(&[a, b, c]);
        traffic::run_transfer(b, c, c.get_mesh_ipv4(), 1_000_000);
        let expected_next_hop = if has_client_isolation { "a" } else { "c" };
        wait_until("the best path is in use", || {
            b.can_ping(c.get_mesh_ipv4()) && b.get_peer_status(c)["via"] == expected_next_hop
        });
    }
}

#[test]
fn tcp_connection_survives_roaming() {
    let NatTopology {
        switch_host,
        ana,
        ben,
        nat_routers: routers,
        ..
    } = &build_nat_topology("masquerade").enrol_members();
    let background_transfer = BackgroundTransfer::start_continuous(ana, ben, ben.get_mesh_ipv4());
    wait_until("the path is direct", || {
        ana.get_peer_status(ben)["direct"] == true
    });
    routers[0].run_shell("ip link del to-ana");
    let new_nat_router_host = &TestHost::new("cafe");
    place_behind_nat(
        ana,
        new_nat_router_host,
        switch_host,
        "198.51.100.4",
        "masquerade",
    );
    background_transfer.wait_for_progress();
    wait_until("the path is direct again", || {
        ben.get_peer_status(ana)["endpoint"]
            .as_str()
            .is_some_and(|endpoint| endpoint.starts_with("198.51.100.4:"))
    });
    background_transfer.stop_and_verify();
}

#[test]
fn traffic_resumes_after_suspend_longer_than_link_timeout() {
    let NatTopology {
        public_host: public_member,
        ana,
        nat_routers: routers,
        ..
    } = &build_nat_topology("masquerade fully-random").enrol_members();
    let background_transfer =
        BackgroundTransfer::start_continuous(public_member, ana, ana.get_mesh_ipv4());
    let suspended_pid = ana.find_daemon_pid().unwrap();
    kill(suspended_pid, Signal::SIGSTOP).unwrap();
    wait_until("the link is down", || {
        public_member.get_peer_status(ana)["linked"] == false
    });
    routers[0].run_shell("conntrack -F");
    kill(suspended_pid, Signal::SIGCONT).unwrap();
    background_transfer.wait_for_progress();
    background_transfer.stop_and_verify();
}

#[test]
fn node_works_with_one_year_clock_skew() {
    // A static binary ignores preloaded libraries, so this host runs the dynamic build, whichever
    // build is under test.
    let b = &TestHost::with_binary("b", HOPVINE_BINARY);
    let host_a = &TestHost::new("a");
    add_veth_link(host_a, b);
    enrol_hosts(&[host_a, b]);
    b.run_hopvine("down");
    for clock_offset in ["+365d", "-365d"] {
        let preload_environment = "LD_PRELOAD=$(echo /usr/lib/*/faketime/libfaketimeMT.so.1) FAKETIME_DONT_FAKE_MONOTONIC=1";
        b.run_shell(&format!(
            "env {preload_environment} FAKETIME={clock_offset} hopvine up"
        ));
        assert!(
            std::fs::read_to_string(format!("/proc/{}/maps", b.find_daemon_pid().unwrap()))
                .unwrap()
                .contains("faketime")
        );
        host_a.wait_until_reachable(b);
        b.run_hopvine("down");
    }
}

#[test]
fn keepalives_preserve_nat_mapping_with_30_second_timeout() {
    let nat_topology = build_nat_topology("masquerade fully-random");
    for router_host in &nat_topology.nat_routers {
        router_host.run_shell("sysctl -qw net.netfilter.nf_conntrack_udp_timeout=30 net.netfilter.nf_conntrack_udp_timeout_stream=30");
    }
    let NatTopology {
        public_host: public_member,
        ana,
        ..
    } = &nat_topology.enrol_members();
    let address = ana.get_mesh_ipv4();
    let initial_endpoint = public_member.get_peer_status(ana)["endpoint"].clone();
    sleep_millis(65_000);
    public_member.run_shell(&format!("ping -c 1 -W 10 {address}"));
    assert_eq!(
        public_member.get_peer_status(ana)["endpoint"],
        initial_endpoint,
        "the NAT mapping must not expire"
    );
}

/// Returns two members on one segment, with beacons disabled and no stored address of each other.
fn create_disconnected_members() -> [TestHost; 2] {
    let [a, b] = start_chain_mesh(["a", "b"]);
    for host in [&a, &b] {
        host.run_hopvine("set beacons false && hopvine down && rm node/state.json");
    }
    a.run_shell("ip link del to-b");
    add_unaddressed_veth_link(&a, &b);
    [a, b]
}

#[test]
fn peer_hostname_is_retried_and_resolved_again_after_address_change() {
    let [a, b] = &create_disconnected_members();
    a.run_shell(
        "ip address add 203.0.113.1/24 dev to-b && hopvine set peers b.example.org && hopvine up",
    );
    b.run_shell("ip address add 203.0.113.2/24 dev to-a && hopvine up");
    wait_until("the failure is reported", || {
        a.get_warnings().contains("cannot resolve b.example.org")
    });
    a.run_shell("echo 203.0.113.2 b.example.org >> /etc/hosts");
    a.wait_until_reachable(b);
    // With its state removed, b cannot initiate the connection.
    b.run_shell("hopvine down && rm node/state.json && ip -4 address flush to-a && ip address add 203.0.113.3/24 dev to-a && hopvine up");
    a.run_shell("sed 's/113.2 /113.3 /' /etc/hosts > moved && cat moved > /etc/hosts");
    a.wait_until_reachable(b);
    assert_eq!(a.get_warnings(), "[]");
}

#[test]
fn simultaneous_start_yields_one_working_session() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    let address = b.get_mesh_ipv4();
    for _ in 0..5 {
        a.kill_daemon();
        b.kill_daemon();
        std::thread::scope(|thread_scope| {
            [a, b]
                .map(|host| thread_scope.spawn(|| host.run_hopvine("up")))
                .map(|thread_handle| thread_handle.join().unwrap())
        });
        wait_until("a reaches b", || a.can_ping(address));
        // Without a deadline, ping waits only briefly for its last reply.
        let ping_output = a.run_shell(&format!("ping -c 25 -i 0.005 -w 10 {address}"));
        let has_ping_reply = |icmp_seq| ping_output.contains(&format!("icmp_seq={icmp_seq} ttl"));
        assert!((1..=20).all(has_ping_reply), "{ping_output}");
    }
}

#[test]
fn replies_use_dialled_address_as_source() {
    let [a, b] = &create_disconnected_members();
    b.run_shell("ip address add 203.0.113.2/24 dev to-a && ip address add 203.0.113.3/24 dev to-a && ip address add 2001:db8::2/64 dev to-a nodad && ip address add 2001:db8::3/64 dev to-a nodad preferred_lft 0 && hopvine up");
    a.run_shell(
        "ip address add 203.0.113.1/24 dev to-b && ip address add 2001:db8::1/64 dev to-b nodad",
    );
    a.apply_nft_rules("table inet wall { chain in { type filter hook input priority 0; iifname to-b meta l4proto udp ct state new drop; }; }");
    for dialled_address in ["203.0.113.3:26956", "[2001:db8::3]:26956"] {
        a.run_hopvine(&format!("set peers '{dialled_address}' && hopvine up"));
        a.wait_until_reachable(b);
        traffic::run_transfer(b, a, a.get_mesh_ipv4(), 1_000_000);
        assert_eq!(a.get_peer_status(b)["endpoint"], dialled_address);
        // The addresses of host a are flushed, because otherwise host b could connect back through
        // the conntrack entry that this iteration left in the firewall.
        a.run_hopvine("down && rm node/state.json && ip -4 address flush dev to-b");
    }
}

#[test]
fn full_size_packets_cross_mtu_black_hole() {
    let [a, b, c] = &create_hosts(["a", "b", "c"]);
    let emulated_link = EmulatedLink::new(a, b, LinkImpairments::default());
    add_veth_link(b, c);
    enrol_hosts(&[a, b, c]);
    for mtu in [1500, 1280, 900] {
        emulated_link.set_impairments(LinkImpairments {
            mtu: Some(mtu),
            ..LinkImpairments::default()
        });
        for (sending_host, receiving_host) in [(a, b), (c, a)] {
            wait_until("a full-size ping passes", || {
                sending_host.can_ping(format!("-M do -s 1344 {}", receiving_host.get_mesh_ipv4()))
            });
            traffic::run_transfer(
                sending_host,
                receiving_host,
                receiving_host.get_mesh_ipv4(),
                3_000_000,
            );
        }
    }
    assert!(
        a.run_hopvine("doctor")
            .contains("the path to b carries only 852 bytes")
    );
}

#[test]
fn tunnel_traffic_never_loops_into_tunnel() {
    let NatTopology {
        public_host: public_member,
        ana,
        ..
    } = &build_nat_topology("masquerade").enrol_members();
    // First a gateway's prefix covers the peer's endpoint, and then a manually added route sends
    // traffic for that endpoint into the tunnel.
    public_member.run_hopvine("set advertise_routes 198.51.100.0/24");
    wait_until("the prefix is routed", || {
        ana.run_shell("ip route get 198.51.100.1")
            .contains("hopvine0")
    });
    traffic::run_transfer(ana, public_member, public_member.get_mesh_ipv4(), 2_000_000);
    assert_eq!(ana.get_drop_count("tunnel_loop"), 0);
    // An established link specifies its outgoing interface, so it ignores the added route.
    // Datagrams to an address with no link yet follow that route.
    ana.run_shell(
        "ip route add 198.51.100.1 dev hopvine0 && ip route add 198.51.100.7 dev hopvine0",
    );
    ana.run_hopvine("set peers 198.51.100.7:26956");
    wait_until("the loop is detected", || {
        ana.get_drop_count("tunnel_loop") > 0
    });
    assert!(ana.get_drop_count("tunnel_loop") < 500);
    ana.run_shell("ip route del 198.51.100.1 dev hopvine0");
    ana.wait_until_reachable(public_member);
}

#[test]
fn lan_overlapping_mesh_range_keeps_working() {
    let [a, b, lan_host] = &create_hosts(["a", "b", "printer"]);
    add_veth_link(a, b);
    b.run_hopvine(&format!(
        "join {} --name b",
        a.run_hopvine("init home --name a --range 10.87.0.0/16")
            .trim()
    ));
    add_unaddressed_veth_link(a, lan_host);
    let unused_octet = (1..)
        .find(|octet| {
            [a, b]
                .iter()
                .all(|host| host.get_mesh_ipv4().octets()[2] != *octet)
        })
        .unwrap();
    for prefix_len in [24, 16, 8] {
        a.run_shell(&format!("ip -4 address flush to-printer && ip address add 10.87.{unused_octet}.2/{prefix_len} dev to-printer"));
        lan_host.run_shell(&format!(
            "ip -4 address flush to-a && ip address add 10.87.{unused_octet}.3/{prefix_len} dev to-a"
        ));
        wait_until("the LAN works", || {
            a.can_ping(format!("10.87.{unused_octet}.3"))
        });
        wait_until("there is a warning", || {
            a.get_warnings()
                .contains(&format!("/{prefix_len} overlaps the mesh's range"))
        });
        wait_until("the mesh works", || a.can_ping(b.get_mesh_ipv6()));
    }
    assert!(
        String::from_utf8_lossy(&a.capture_output("hopvine doctor").stdout).contains("FAIL  range")
    );
}

#[test]
fn mesh_spans_ipv4_only_and_link_local_only_networks() {
    let [a, b, c] = &create_hosts(["a", "b", "c"]);
    let invite_text = b
        .run_hopvine("init home --name b && hopvine invite --uses 2 | tail -n 1")
        .lines()
        .last()
        .unwrap()
        .to_owned();
    a.run_shell("sysctl -qw net.ipv6.conf.all.disable_ipv6=1 net.ipv6.conf.default.disable_ipv6=1");
    add_veth_link(a, b);
    add_unaddressed_veth_link(b, c);
    for host in [a, c] {
        host.run_hopvine(&format!("join {invite_text} --name {}", host.name));
    }
    a.wait_until_reachable(c);
    assert!(
        c.get_peer_status(b)["endpoint"]
            .as_str()
            .unwrap()
            .starts_with("[fe80:")
    );
    assert_eq!(a.get_warnings(), "[]");
}

#[test]
fn external_interface_changes_are_reverted() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    let read_interface_state = || {
        a.capture_output("ip -br address show hopvine0; ip route show dev hopvine0 | cut -d ' ' -f 1; ip link show hopvine0 | grep -o 'mtu [0-9]*'").stdout
    };
    let read_sorted_interface_state = || {
        let mut interface_state_words: Vec<String> = String::from_utf8(read_interface_state())
            .unwrap()
            .split_whitespace()
            .map(str::to_owned)
            .collect();
        interface_state_words.sort();
        interface_state_words
    };
    let initial_interface_state = read_sorted_interface_state();
    for ip_command_arguments in [
        "address flush hopvine0",
        "route flush dev hopvine0",
        "link set hopvine0 down",
        "link set hopvine0 mtu 1300",
        "link del hopvine0",
    ] {
        a.run_shell(&format!("ip {ip_command_arguments}"));
        wait_until(ip_command_arguments, || {
            read_sorted_interface_state() == initial_interface_state
                && a.can_ping(b.get_mesh_ipv4())
                && a.can_ping(b.get_mesh_ipv6())
        });
        assert!(
            a.run_shell("tc qdisc show dev hopvine0")
                .contains("noqueue"),
            "{ip_command_arguments}"
        );
    }
    a.run_shell("tc qdisc replace dev hopvine0 root pfifo; ip link set hopvine0 down");
    wait_until("the interface is up again", || {
        a.can_ping(b.get_mesh_ipv4())
    });
    assert!(
        a.run_shell("tc qdisc show dev hopvine0").contains("pfifo"),
        "a user-configured qdisc must be preserved"
    );
}
