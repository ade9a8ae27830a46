//! Tests of links that change path: a new default route, a failover, and NAT traversal.

use std::net::UdpSocket;

use crate::lab::traffic::{self, BackgroundTransfer};
use crate::lab::*;

const HUB_ADDRESS: &str = "198.51.100.1";

/// Returns the packet count of the nftables counter `counter_name` in the table `inet audit`.
fn read_nft_counter(host: &TestHost, counter_name: &str) -> u64 {
    let counter_listing = host.run_shell(&format!(
        "nft --json list counter inet audit {counter_name}"
    ));
    let counter_listing: serde_json::Value = serde_json::from_str(&counter_listing).unwrap();
    counter_listing["nftables"][1]["counter"]["packets"]
        .as_u64()
        .unwrap()
}

#[track_caller]
fn wait_for_peer_endpoint(host: &TestHost, peer_host: &TestHost, expected_ip: &str) {
    wait_until(&format!("{} sends to {expected_ip}", host.name), || {
        let endpoint = &host.get_peer_status(peer_host)["endpoint"];
        (endpoint.as_str())
            .is_some_and(|endpoint_text| endpoint_text.starts_with(&format!("{expected_ip}:")))
    });
}

#[test]
fn link_follows_default_route_with_correct_source_address_per_uplink() {
    let [bridge_host, hub, laptop, mobile_router, wifi_router] =
        &create_hosts(["net", "hub", "laptop", "mobile", "wifi"]);
    create_bridge(bridge_host);
    attach_to_bridge(hub, bridge_host, &format!("{HUB_ADDRESS}/24"));
    let [mobile_gateway, mobile_source_address] = place_behind_nat_without_route(
        laptop,
        mobile_router,
        bridge_host,
        "198.51.100.2",
        "masquerade",
    );
    let [wifi_gateway, wifi_source_address] = place_behind_nat_without_route(
        laptop,
        wifi_router,
        bridge_host,
        "198.51.100.3",
        "masquerade",
    );
    laptop.run_shell(&format!(
        "ip route add default via {mobile_gateway} metric 700"
    ));
    laptop.apply_nft_rules(&format!(
        "table inet audit {{ counter wrong_source {{}}; counter mobile_data {{}};
            chain out {{ type filter hook postrouting priority 0;
                oifname to-wifi ip saddr {mobile_source_address} counter name wrong_source;
                oifname to-mobile ip saddr {wifi_source_address} counter name wrong_source;
                oifname to-mobile meta length > 1000 counter name mobile_data; }};
            chain in {{ type filter hook prerouting priority 0;
                iifname to-mobile meta length > 1000 counter name mobile_data; }}; }}"
    ));
    enrol_hosts(&[hub, laptop]);
    let background_transfers = [
        BackgroundTransfer::start_continuous(hub, laptop, laptop.get_mesh_ipv4()),
        BackgroundTransfer::start_continuous(laptop, hub, hub.get_mesh_ipv4()),
    ];
    wait_for_peer_endpoint(hub, laptop, "198.51.100.2");

    laptop.run_shell(&format!(
        "ip route add default via {wifi_gateway} metric 600"
    ));
    wait_for_peer_endpoint(hub, laptop, "198.51.100.3");
    background_transfers
        .iter()
        .for_each(BackgroundTransfer::wait_for_progress);
    let mobile_data_packet_count = read_nft_counter(laptop, "mobile_data");
    background_transfers
        .iter()
        .for_each(BackgroundTransfer::wait_for_progress);
    assert_eq!(
        read_nft_counter(laptop, "mobile_data"),
        mobile_data_packet_count
    );

    laptop.run_shell(&format!(
        "ip route add default via {mobile_gateway} metric 500"
    ));
    wait_for_peer_endpoint(hub, laptop, "198.51.100.2");
    background_transfers
        .iter()
        .for_each(BackgroundTransfer::wait_for_progress);
    background_transfers
        .into_iter()
        .for_each(BackgroundTransfer::stop_and_verify);
    assert_eq!(read_nft_counter(laptop, "wrong_source"), 0);
}

#[test]
fn hub_keeps_floating_address_when_routes_change() {
    for interface_name in ["lo", "to-net"] {
        let [bridge_host, hub, laptop, router] = &create_hosts(["net", "hub", "laptop", "router"]);
        create_bridge(bridge_host);
        attach_to_bridge(hub, bridge_host, "203.0.113.1/24");
        place_behind_nat(laptop, router, bridge_host, "198.51.100.2", "masquerade");
        bridge_host.run_shell("ip address add 203.0.113.254/24 dev hub && ip address add 198.51.100.254/24 dev hub \
            && sysctl -qw net.ipv4.ip_forward=1 net.ipv4.conf.all.send_redirects=0 net.ipv4.conf.hub.send_redirects=0 \
            && ip route add 192.0.2.9 via 203.0.113.1");
        router.run_shell("ip route add default via 198.51.100.254");
        hub.run_shell(&format!(
            "ip address add 192.0.2.9/32 dev {interface_name} && ip route add default via 203.0.113.254"
        ));
        router.apply_nft_rules("table inet wall { chain through { type filter hook forward priority 0; ip daddr 203.0.113.1 drop; }; }");
        hub.run_hopvine("init home --name hub");
        let invite_text = hub.run_hopvine("invite --endpoint 192.0.2.9:26956");
        laptop.run_hopvine(&format!("join {} --name laptop", invite_text.trim()));
        let background_transfer =
            BackgroundTransfer::start_continuous(hub, laptop, laptop.get_mesh_ipv4());
        hub.run_shell("ip route add 172.31.0.0/24 via 203.0.113.254");
        (0..2).for_each(|_| background_transfer.wait_for_progress());
        background_transfer.stop_and_verify();
        assert_eq!(laptop.get_peer_status(hub)["endpoint"], "192.0.2.9:26956");
    }
}

#[test]
fn failover_after_one_way_link_failure_delivers_each_datagram_once() {
    const DATAGRAM_COUNT: u32 = 1200;
    let [a, b, relay] = &create_hosts(["a", "b", "relay"]);
    connect_in_chain(&[a, b, relay, a]);
    enrol_hosts(&[a, b, relay]);
    wait_for_direct_links(&[(a, b), (b, relay), (relay, a)]);
    a.wait_until_reachable(b);
    let address = b.get_mesh_ipv4();
    let receiver_socket = UdpSocket::from(traffic::bind_udp_socket(
        b,
        address.into(),
        traffic::TEST_UDP_PORT,
    ));
    let sender_socket = traffic::create_multicast_sender(a, address);
    std::thread::scope(|thread_scope| {
        thread_scope
            .spawn(|| traffic::assert_received_exactly_once(&receiver_socket, DATAGRAM_COUNT));
        for sequence_number in 0..DATAGRAM_COUNT {
            if sequence_number == 100 {
                a.apply_nft_rules("table inet cut { chain in { type filter hook prerouting priority -400; iifname to-b drop; }; }");
            }
            let payload = sequence_number.to_be_bytes();
            sender_socket
                .send_to(&payload, (address, traffic::TEST_UDP_PORT))
                .unwrap();
            sleep_millis(4);
        }
    });
    assert_eq!(a.get_peer_status(b)["via"], "relay");
}

#[test]
fn two_members_behind_one_nat_punch_direct_links_despite_delayed_first_probe() {
    let [bridge_host, hub, a, b, c, shared_router, remote_router] =
        &create_hosts(["net", "hub", "a", "b", "c", "left", "right"]);
    create_bridge(bridge_host);
    attach_to_bridge(hub, bridge_host, &format!("{HUB_ADDRESS}/24"));
    place_behind_nat(a, shared_router, bridge_host, "198.51.100.2", "masquerade");
    let [gateway_address, _] = add_veth_link(shared_router, b);
    b.run_shell(&format!("ip route add default via {gateway_address}"));
    place_behind_nat(c, remote_router, bridge_host, "198.51.100.3", "masquerade");
    enrol_hosts(&[hub, a, b, c]);
    // A shaper delays only the direct path while its links come up, as a busy host would.
    remote_router.run_shell(
        "tc qdisc add dev to-net root handle 1: htb \
        && tc class add dev to-net parent 1: classid 1:1 htb rate 8kbit burst 1 cburst 1 \
        && tc filter add dev to-net parent 1: protocol ip u32 match ip dst 198.51.100.2 flowid 1:1",
    );
    let _pings = [a, b].map(|member_host| {
        c.spawn_background(&format!(
            "ping -q -i 0.05 -w 90 {}",
            member_host.get_mesh_ipv4()
        ))
    });
    wait_for_direct_links(&[(a, c), (b, c)]);
    remote_router.run_shell("tc qdisc del dev to-net root");

    // The time to switch to the direct path is measured in relayed packets. Waiting for a
    // keep-alive would take over 700 relayed packets.
    let count_relayed_packets = || {
        hub.run_hopvine_json("metrics")["relayed"]["packets"]
            .as_u64()
            .unwrap()
    };
    let initial_relayed_count = count_relayed_packets();
    for member_host in [a, b] {
        wait_until("both directions are direct", || {
            c.get_peer_status(member_host)["direct"] == true
                && member_host.get_peer_status(c)["direct"] == true
        });
    }
    let relayed_packet_count = count_relayed_packets() - initial_relayed_count;
    assert!(
        relayed_packet_count < 500,
        "{relayed_packet_count} packets were relayed"
    );
}

#[test]
#[ignore = "needs the release"]
fn previous_release_radio_neighbour_decrypts_unicast_encrypted_for_failover() {
    let old_release_host = &TestHost::with_released_binary("old");
    let new_release_host = &TestHost::new("new");
    let emulated_link = EmulatedLink::new(
        old_release_host,
        new_release_host,
        LinkImpairments::from_delay(10),
    );
    enrol_hosts(&[old_release_host, new_release_host]);
    new_release_host.run_hopvine("set capacity.to-old 1M && hopvine set radio_interfaces to-old");
    emulated_link.set_impairments(LinkImpairments {
        loss_probability: 0.1,
        ..LinkImpairments::from_delay(10)
    });
    wait_until("the link is paced", || {
        new_release_host.command_succeeds(&format!(
            "ping -c 20 -i 0.01 -w 2 {}",
            old_release_host.get_mesh_ipv4()
        ));
        new_release_host.run_hopvine_json("status")["modes"]
            .to_string()
            .contains("paced")
    });
    emulated_link.set_impairments(LinkImpairments::from_delay(10));
    let socket = traffic::bind_udp_socket(
        old_release_host,
        old_release_host.get_mesh_ipv4().into(),
        traffic::TEST_UDP_PORT,
    )
    .into();
    for datagram_len in [64, 1344] {
        traffic::send_numbered_datagrams(
            &traffic::create_multicast_sender(new_release_host, old_release_host.get_mesh_ipv4()),
            old_release_host.get_mesh_ipv4(),
            20,
            datagram_len,
        );
        traffic::assert_received_exactly_once(&socket, 20);
    }
}
