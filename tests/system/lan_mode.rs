//! Tests of `lan_mode`, in which the mesh appears to the host as an Ethernet LAN.

use std::net::{Ipv4Addr, UdpSocket};

use crate::lab::topologies::{InternetFixture, WEB_SERVER_ADDRESS};
use crate::lab::traffic::{
    self, TEST_UDP_PORT, assert_received_exactly_once, send_numbered_datagrams,
};
use crate::lab::*;

const SSDP_GROUP: Ipv4Addr = Ipv4Addr::new(239, 255, 255, 250);

/// Opens a UDP socket that is not bound to any interface.
fn open_any_interface_socket(host: &TestHost, port: u16) -> UdpSocket {
    traffic::bind_udp_socket(host, SSDP_GROUP.into(), port).into()
}

#[test]
#[ignore = "needs the release"]
fn lan_mode_carries_broadcast_and_multicast_and_interoperates_with_other_nodes() {
    let [a, c, d] = &create_hosts(["a", "c", "d"]);
    let released_version_host = &TestHost::with_released_binary("old");
    connect_in_chain(&[a, released_version_host, c, d]);
    a.run_shell("ip route add default dev to-old");
    d.run_shell("ip route add default dev to-c");
    a.run_released_binary("init home --name a --lan-mode --no-up && hopvine up");
    let invite_text = a.run_hopvine("invite --uses 3");
    for (host, join_flag) in [(released_version_host, ""), (c, ""), (d, "--lan-mode")] {
        host.run_hopvine(&format!(
            "join {} --name {} {join_flag}",
            invite_text.trim(),
            host.name
        ));
    }
    let ip_link_output = a.run_shell("ip link show hopvine0");
    assert!(
        ip_link_output.contains("link/ether")
            && ip_link_output.contains("BROADCAST")
            && !ip_link_output.contains("POINTOPOINT")
    );
    for (source_host, destination_host) in [
        (a, d),
        (a, released_version_host),
        (released_version_host, d),
        (c, a),
    ] {
        source_host.wait_until_reachable(destination_host);
        traffic::run_transfer(
            source_host,
            destination_host,
            destination_host.get_mesh_ipv4(),
            20_000_000,
        );
        traffic::run_transfer(
            destination_host,
            source_host,
            source_host.get_mesh_ipv6(),
            2_000_000,
        );
    }
    assert!(
        a.run_hopvine("doctor").contains("in batches")
            && d.run_hopvine_json("status")["modes"] == serde_json::json!([])
    );
    let resolver_address = a.run_hopvine_json("status")["network"]["resolver"].clone();
    assert_eq!(
        a.run_shell(&format!("dig +short d.home.internal @{resolver_address}"))
            .trim(),
        d.get_mesh_ipv4().to_string()
    );

    let receiving_sockets =
        [released_version_host, c, d].map(|host| open_any_interface_socket(host, TEST_UDP_PORT));
    send_numbered_datagrams(
        &open_any_interface_socket(a, 0),
        Ipv4Addr::BROADCAST,
        10,
        100,
    );
    receiving_sockets
        .iter()
        .for_each(|receiving_socket| assert_received_exactly_once(receiving_socket, 10));
    receiving_sockets[2]
        .join_multicast_v4(&SSDP_GROUP, &Ipv4Addr::UNSPECIFIED)
        .unwrap();
    traffic::wait_for_stable_tree(&[d], &[], SSDP_GROUP);
    send_numbered_datagrams(&open_any_interface_socket(a, 0), SSDP_GROUP, 10, 3000);
    assert_received_exactly_once(&receiving_sockets[2], 10);
    assert!(a.run_shell("ip route get ff05::c").contains("dev hopvine0"));
}

#[test]
fn physical_lan_keeps_dhcp_and_interface_bound_multicast() {
    let [a, lan_host] = &create_hosts(["a", "lan"]);
    let [local_address, lan_host_address] = add_veth_link(a, lan_host);
    a.run_shell(&format!("ip route add default via {lan_host_address}"));
    let initial_network_settings = a.dump_network_settings();
    a.run_hopvine("init home --name a --lan-mode");
    let dhcp_server_socket = open_any_interface_socket(lan_host, 67);
    open_any_interface_socket(a, 68)
        .send_to(&[0; 4], (Ipv4Addr::BROADCAST, 67))
        .unwrap();
    assert_received_exactly_once(&dhcp_server_socket, 1);
    for (source_host, source_address, destination_host, destination_address) in [
        (a, local_address, lan_host, lan_host_address),
        (lan_host, lan_host_address, a, local_address),
    ] {
        let receiving_socket = open_any_interface_socket(destination_host, TEST_UDP_PORT);
        receiving_socket
            .join_multicast_v4(&SSDP_GROUP, &destination_address)
            .unwrap();
        let sending_socket = traffic::bind_udp_socket(source_host, SSDP_GROUP.into(), 0);
        sending_socket.set_multicast_if_v4(&source_address).unwrap();
        send_numbered_datagrams(&sending_socket.into(), SSDP_GROUP, 5, 100);
        assert_received_exactly_once(&receiving_socket, 5);
    }
    wait_until("IPv6 works on the LAN", || {
        a.run_shell("ping -c 2 -i 0.2 -w 1 ff02::1%to-lan -L || true")
            .contains("bytes from")
    });
    a.run_hopvine("down");
    assert_eq!(a.dump_network_settings(), initial_network_settings);
}

#[test]
fn lan_mode_toggles_at_runtime_and_exit_traffic_adds_no_neighbour_entries() {
    let host_a = &TestHost::new("a");
    let internet_fixture = InternetFixture::with_host(host_a);
    internet_fixture.enrol_with_exit_node(host_a);
    let application_socket = open_any_interface_socket(host_a, TEST_UDP_PORT);
    application_socket
        .join_multicast_v4(&SSDP_GROUP, &Ipv4Addr::UNSPECIFIED)
        .unwrap();
    for command_output in [host_a.run_hopvine("groups"), host_a.run_hopvine("doctor")] {
        assert!(
            command_output.contains("239.255.255.250 on to-router")
                && command_output.contains("set lan_mode true"),
            "{command_output}"
        );
    }
    drop(application_socket);
    host_a.run_hopvine("set exit_node exit");
    for (is_enabled, link_type) in [(true, "link/ether"), (false, "link/none")] {
        host_a.run_hopvine(&format!("set lan_mode {is_enabled}"));
        assert!(
            host_a
                .run_shell("ip link show hopvine0")
                .contains(link_type)
        );
        assert_eq!(internet_fixture.get_observed_source(host_a), "198.51.100.1");
        assert!(host_a.can_ping("2001:db8::80"));
        let ip_neighbour_output = host_a.run_shell("ip neighbour show dev hopvine0");
        assert!(
            !ip_neighbour_output.contains(&WEB_SERVER_ADDRESS.to_string())
                && !ip_neighbour_output.contains("::80"),
            "{ip_neighbour_output}"
        );
    }
    assert_eq!(
        host_a.run_hopvine_json("groups")["joined_elsewhere"],
        serde_json::json!([])
    );
}
