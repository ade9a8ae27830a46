//! Tests of the anti-spoof filter and the kill switch when nftables is missing, limited or flushed.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use crate::lab::recorder::RecordingRouter;
use crate::lab::topologies::{
    DOCKER_SETUP_SCRIPT, InternetFixture, WEB_SERVER_ADDRESS, attach_container,
};
use crate::lab::*;

const LISTEN_PORT: u16 = 26956;
const WEB_SERVER_IPV6_ADDRESS: &str = "2001:db8::80";

/// Replaces `nft` with the shell `wrapper_script`, in which `./real-nft` refers to the real
/// program.
fn replace_nft(host: &TestHost, wrapper_script: &str) {
    let real_nft_path = host.get_file_path("real-nft");
    let wrapper_script = wrapper_script.replace("./real-nft", &real_nft_path.to_string_lossy());
    std::fs::write(
        host.get_file_path("nft-wrapper"),
        format!("#!/bin/sh\n{wrapper_script}\n"),
    )
    .unwrap();
    host.run_shell("cp \"$(command -v nft)\" real-nft && chmod +x nft-wrapper && mount --bind nft-wrapper \"$(command -v nft)\"");
}

/// Returns whether a datagram from `source_address` on `sender_host` reaches `receiver_host` at
/// `destination_address`.
fn is_datagram_delivered(
    sender_host: &TestHost,
    source_address: IpAddr,
    receiver_host: &TestHost,
    destination_address: IpAddr,
) -> bool {
    let receiver_socket = receiver_host.run_in_namespace(|| UdpSocket::bind("[::]:0").unwrap());
    let port = receiver_socket.local_addr().unwrap().port();
    let socket = sender_host.run_in_namespace(|| UdpSocket::bind((source_address, 0)).unwrap());
    socket.send_to(b"?", (destination_address, port)).unwrap();
    receiver_socket
        .set_read_timeout(Some(Duration::from_millis(400)))
        .unwrap();
    receiver_socket.recv(&mut [0]).is_ok()
}

#[test]
fn anti_spoof_filter_works_without_nftables() {
    for has_nft in [false, true] {
        let [a, b, neighbour] = &create_hosts(["a", "b", "neighbour"]);
        add_veth_link(a, b);
        let [lan_ipv4, neighbour_ipv4] = add_veth_link(b, neighbour).map(IpAddr::from);
        let [lan_ipv6, neighbour_ipv6] = ["2001:db8::1", "2001:db8::2"]
            .map(|address_text| address_text.parse::<IpAddr>().unwrap());
        b.run_shell("ip address add 2001:db8::1/64 dev to-neighbour nodad && sysctl -qw net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.to-neighbour.rp_filter=0");
        if !has_nft {
            b.run_shell("mount --bind /dev/null \"$(command -v nft)\"");
        }
        enrol_hosts(&[a, b]);
        a.run_hopvine("set advertise_routes 192.168.7.0/24");
        wait_until("the subnet is routed", || {
            b.run_shell("ip route get 192.168.7.9; true")
                .contains("hopvine0")
        });
        let forged_sources: [IpAddr; 3] = [
            a.get_mesh_ipv4().into(),
            a.get_mesh_ipv6().into(),
            [192, 168, 7, 9].into(),
        ];
        neighbour.run_shell(&format!("ip address add {neighbour_ipv6}/64 dev to-b nodad && ip route add default via {lan_ipv4} && ip route add default via {lan_ipv6}"));
        for address in forged_sources {
            neighbour.run_shell(&format!("ip address add {address} dev lo"));
        }
        let spoofed_flows = [
            (neighbour_ipv4, b.get_mesh_ipv4().into()),
            (neighbour_ipv6, b.get_mesh_ipv6().into()),
            (forged_sources[0], lan_ipv4),
            (forged_sources[1], lan_ipv6),
            (forged_sources[2], lan_ipv4),
        ];
        b.wait_until_reachable(a);
        if has_nft {
            b.kill_daemon();
            b.run_shell("nft flush ruleset");
        }
        for (source_address, destination_address) in
            [(neighbour_ipv4, lan_ipv4), (neighbour_ipv6, lan_ipv6)]
        {
            wait_until("the LAN works", || {
                is_datagram_delivered(neighbour, source_address, b, destination_address)
            });
        }
        for (source_address, destination_address) in spoofed_flows {
            assert!(
                !is_datagram_delivered(neighbour, source_address, b, destination_address),
                "{source_address} to {destination_address}"
            );
        }
    }
}

#[test]
fn daemon_refuses_to_start_without_any_packet_filter() {
    let [a, b] = &create_hosts(["a", "b"]);
    add_veth_link(a, b);
    a.disable_tcx();
    // The kernel rejects a tc filter that names a device whose filter block is shared.
    a.run_shell("tc qdisc add dev to-b ingress_block 1 clsact && mount --bind /dev/null \"$(command -v nft)\"");
    a.assert_command_fails("hopvine init home --name a", 1, "no packet filter");
    assert!(
        !a.run_shell("ip address show dev hopvine0; true")
            .contains("inet")
    );
}

fn send_leak_probe_datagram(
    host: &TestHost,
    source_socket_address: SocketAddr,
    bound_interface: Option<&str>,
    destination_address: IpAddr,
) {
    let socket_domain = Domain::for_address(source_socket_address);
    let socket = host.run_in_namespace(|| Socket::new(socket_domain, Type::DGRAM, None).unwrap());
    // `SO_REUSEADDR` is set because a process that another test forks may still hold the previous
    // socket.
    socket.set_reuse_address(true).unwrap();
    socket.bind(&source_socket_address.into()).unwrap();
    socket
        .bind_device(bound_interface.map(str::as_bytes))
        .unwrap();
    socket
        .send_to(b"secret", &SocketAddr::new(destination_address, 9).into())
        .ok();
}

/// Asserts that `packet_recording_router` has recorded no payload from [`send_leak_probe_datagram`].
#[track_caller]
fn assert_no_leak(laptop_host: &TestHost, packet_recording_router: &RecordingRouter) {
    // The ping follows any leaked packet on the same link, so its reply shows that the recording is
    // complete.
    assert!(laptop_host.can_ping("$(ip -4 route show default | cut -d ' ' -f 3)"));
    let packets = packet_recording_router.take_packets();
    let leaked_packets = packets
        .iter()
        .filter(|packet| packet.ethernet_frame.ends_with(b"secret"));
    assert_eq!(
        Vec::from_iter(leaked_packets.map(|packet| packet.destination_address)),
        [] as [IpAddr; 0]
    );
}

#[test]
fn other_programs_cannot_bypass_exit_node_from_listen_port() {
    let [laptop, container] = &create_hosts(["laptop", "box"]);
    let internet_fixture = InternetFixture::with_host(laptop);
    laptop.run_shell(DOCKER_SETUP_SCRIPT);
    attach_container(laptop, container);
    internet_fixture.enrol_with_exit_node(laptop);
    laptop.run_hopvine("set exit_node exit");
    assert_eq!(
        internet_fixture.get_observed_source(container),
        "198.51.100.1"
    );
    let packet_recording_router =
        RecordingRouter::start_link_capture(&internet_fixture.router, laptop);
    let receiver_socket = internet_fixture
        .web_server
        .run_in_namespace(|| UdpSocket::bind("0.0.0.0:9").unwrap());
    receiver_socket
        .set_read_timeout(Some(TEST_TIMEOUT))
        .unwrap();
    send_leak_probe_datagram(
        container,
        ([0; 4], LISTEN_PORT).into(),
        None,
        WEB_SERVER_ADDRESS.into(),
    );
    assert_eq!(
        receiver_socket.recv_from(&mut [0]).unwrap().1.ip(),
        IpAddr::from([198, 51, 100, 1])
    );
    laptop.kill_daemon();
    send_leak_probe_datagram(
        laptop,
        ([0; 4], LISTEN_PORT).into(),
        None,
        WEB_SERVER_ADDRESS.into(),
    );
    send_leak_probe_datagram(
        laptop,
        ([0; 16], LISTEN_PORT).into(),
        None,
        WEB_SERVER_IPV6_ADDRESS.parse().unwrap(),
    );
    assert_no_leak(laptop, &packet_recording_router);
}

#[test]
fn exit_node_kill_switch_survives_crash_and_firewall_flush() {
    check_kill_switch_after_crash_and_flush(&TestHost::new("laptop"), "true");
}

#[test]
fn exit_node_kill_switch_survives_crash_and_firewall_flush_without_tcx() {
    let laptop_host = &TestHost::new("laptop");
    laptop_host.disable_tcx();
    check_kill_switch_after_crash_and_flush(laptop_host, "true");
}

#[test]
fn exit_node_kill_switch_survives_crash_and_firewall_flush_beside_ingress_qdisc() {
    let ingress_qdisc_command = "tc qdisc add dev to-router handle ffff: ingress";
    check_kill_switch_after_crash_and_flush(&TestHost::new("laptop"), ingress_qdisc_command);
}

/// Checks that nothing leaks from `laptop_host`, on which `setup_command` runs while the daemon is
/// up.
fn check_kill_switch_after_crash_and_flush(laptop_host: &TestHost, setup_command: &str) {
    let internet_fixture = InternetFixture::with_host(laptop_host);
    internet_fixture.enrol_with_exit_node(laptop_host);
    laptop_host.run_hopvine("set exit_node exit");
    assert_eq!(
        internet_fixture.get_observed_source(laptop_host),
        "198.51.100.1"
    );
    laptop_host.run_shell(setup_command);
    internet_fixture.router.run_shell(
        "sysctl -qw net.ipv4.conf.to-laptop.proxy_arp=1 net.ipv4.neigh.to-laptop.proxy_delay=0",
    );
    let member_address = internet_fixture.exit_node.get_mesh_ipv4();
    let packet_recording_router =
        RecordingRouter::start_link_capture(&internet_fixture.router, laptop_host);
    laptop_host.kill_daemon();
    laptop_host.run_shell("nft flush ruleset");
    for interface_removal_command in ["true", "ip link del hopvine0 || true"] {
        laptop_host.run_shell(interface_removal_command);
        for (source_addresses, destination_address) in [
            (
                [
                    IpAddr::from([0; 4]),
                    internet_fixture.private_address.into(),
                ],
                IpAddr::from(WEB_SERVER_ADDRESS),
            ),
            (
                [
                    IpAddr::from([0; 4]),
                    internet_fixture.private_address.into(),
                ],
                member_address.into(),
            ),
            (
                [IpAddr::from([0; 16]), "2001:db8:1::2".parse().unwrap()],
                WEB_SERVER_IPV6_ADDRESS.parse().unwrap(),
            ),
        ] {
            for source_address in source_addresses {
                for bound_interface in [None, Some("to-router")] {
                    for port in [0, LISTEN_PORT] {
                        send_leak_probe_datagram(
                            laptop_host,
                            (source_address, port).into(),
                            bound_interface,
                            destination_address,
                        );
                    }
                }
            }
        }
        assert_no_leak(laptop_host, &packet_recording_router);
    }
    laptop_host.run_hopvine("up");
    assert_eq!(
        internet_fixture.get_observed_source(laptop_host),
        "198.51.100.1"
    );
}

#[test]
fn subnet_route_covering_peer_works_with_strict_rp_filter() {
    let laptop_host = &TestHost::new("laptop");
    let internet_fixture = InternetFixture::with_host(laptop_host);
    laptop_host.run_shell("sysctl -qw net.ipv4.conf.all.rp_filter=1 net.ipv4.conf.to-router.rp_filter=1 net.ipv6.conf.to-router.disable_ipv6=1");
    enrol_hosts(&[&internet_fixture.exit_node, laptop_host]);
    internet_fixture
        .exit_node
        .run_hopvine("set advertise_routes 198.51.100.0/24");
    wait_until("the subnet is routed", || {
        laptop_host
            .run_shell("ip route get 198.51.100.1")
            .contains("hopvine0")
    });
    assert_eq!(
        internet_fixture.get_observed_source(laptop_host),
        "198.51.100.1"
    );
}

#[test]
fn nftables_tables_are_installed_without_nft_fib() {
    // The generated script fails as `nft` does for an expression that the kernel lacks.
    let build_rejecting_script = |unsupported_keyword: &str| {
        format!(
            "[ \"$1\" = -f ] || exec ./real-nft \"$@\"\nrules=$(cat)\n\
             if rule=$(echo \"$rules\" | grep -w {unsupported_keyword}); then\n\
             printf 'Error: Could not process rule: No such file or directory\\n%s\\n' \"$rule\" >&2; exit 1\nfi\n\
             echo \"$rules\" | ./real-nft -f -"
        )
    };
    let laptop_host = &TestHost::new("laptop");
    let internet_fixture = InternetFixture::with_host(laptop_host);
    for host in [laptop_host, &internet_fixture.exit_node] {
        replace_nft(host, &build_rejecting_script("fib"));
    }
    internet_fixture.enrol_with_exit_node(laptop_host);
    laptop_host.run_hopvine("set exit_node exit");
    assert_eq!(
        [
            laptop_host.get_warnings(),
            internet_fixture.exit_node.get_warnings()
        ],
        ["[]"; 2]
    );
    assert_eq!(
        internet_fixture.get_observed_source(laptop_host),
        "198.51.100.1"
    );
    assert!(
        internet_fixture
            .exit_node
            .run_shell("cat node/daemon.log")
            .contains("lacks nft_fib")
    );

    laptop_host.run_shell("umount \"$(command -v nft)\" && nft flush ruleset");
    replace_nft(laptop_host, &build_rejecting_script("reject"));
    laptop_host.run_hopvine("restart");
    let warnings = laptop_host.get_warnings();
    assert!(
        warnings.contains("the kernel lacks the module") && !warnings.contains("apt install"),
        "{warnings}"
    );
}
