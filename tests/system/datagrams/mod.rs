//! Tests of UDP across the mesh, compared by content and order with the same traffic on a plain
//! veth pair.

mod batching;
mod traffic_mix;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};

use crate::lab::traffic::{self, TEST_UDP_PORT, wait_for_stable_tree};
use crate::lab::*;
use traffic_mix::{MESH_MTU, TrafficMix, TrafficPath, open_receiver_sockets};

const LAN_HOST_ADDRESSES: (Ipv4Addr, Ipv6Addr) = (
    Ipv4Addr::new(192, 168, 7, 9),
    Ipv6Addr::new(0x2001, 0xdb8, 7, 0, 0, 0, 0, 9),
);
const UNENCRYPTED_GROUP_ADDRESSES: (Ipv4Addr, Ipv6Addr) = (
    Ipv4Addr::new(239, 1, 2, 3),
    Ipv6Addr::new(0xff15, 0, 0, 0, 0, 0, 0, 7),
);
const ENCRYPTED_GROUP_ADDRESSES: (Ipv4Addr, Ipv6Addr) = (
    Ipv4Addr::new(239, 9, 2, 3),
    Ipv6Addr::new(0xff15, 0, 0, 0, 0, 0, 9, 7),
);

/// Connects `lan_host`, at [`LAN_HOST_ADDRESSES`], to `router_host` on a link that carries no
/// beacons.
fn connect_lan(router_host: &TestHost, lan_host: &TestHost, mtu: usize) {
    add_unaddressed_veth_link(router_host, lan_host);
    for (host, peer_host, host_number) in [(router_host, lan_host, 2), (lan_host, router_host, 9)] {
        host.run_shell(&format!(
            "ip link set to-{0} mtu {mtu} && ip address add 192.168.7.{host_number}/24 dev to-{0} \
             && ip address add 2001:db8:7::{host_number}/64 dev to-{0} nodad",
            peer_host.name
        ));
    }
    wait_until("the LAN carries IPv6", || {
        router_host.can_ping(LAN_HOST_ADDRESSES.1)
    });
}

fn create_three_hop_mesh(lan_mode: bool) -> [TestHost; 4] {
    let all_hosts = create_hosts(["a", "b", "c", "d"]);
    connect_in_chain(&all_hosts.each_ref());
    for host in &all_hosts {
        host.run_hopvine(&format!("set lan_mode {lan_mode}"));
    }
    enrol_hosts(&all_hosts.each_ref());
    all_hosts
}

/// Sends UDP traffic mixes over each kind of mesh path and over a veth pair, and compares the
/// results. No path is used beforehand, so each mix's first datagrams wait for discovery of their
/// route, gateway, multicast tree or group key.
fn compare_with_veth_pair(lan_mode: bool, first_seed: u64) {
    let [a, b, c, d] = &create_three_hop_mesh(lan_mode);
    let [printer, veth_sender, veth_receiver] = &create_hosts(["printer", "left", "right"]);
    connect_lan(veth_sender, veth_receiver, MESH_MTU);
    connect_lan(c, printer, 1500);
    c.run_hopvine("set advertise_routes 192.168.7.0/24,2001:db8:7::/64");
    wait_until("the subnets are advertised", || {
        a.run_hopvine_json("status")["subnets"]
            .as_array()
            .unwrap()
            .len()
            == 2
    });
    a.run_hopvine("approve c 192.168.7.0/24 2001:db8:7::/64");
    a.run_hopvine("seal 239.9.0.0/16");
    a.run_hopvine("seal ff15::9:0/112");
    wait_until("the seals have propagated", || {
        d.run_hopvine("groups").contains("ff15::9:0/112")
    });
    wait_until("the gateway forwards", || {
        c.run_shell("nft list ruleset").contains("masquerade")
            && ["192.168.7.9", "2001:db8:7::9"].iter().all(|address| {
                a.run_shell(&format!("ip route get {address} || true"))
                    .contains("hopvine0")
            })
    });

    // Group Hellos are sent 1, 3, 7 and 15 s after a join, and a sender uses each Hello's route for
    // 3 s. Between 10 s and 15 s, the sender must therefore run multicast tree discovery.
    let group_addresses = [UNENCRYPTED_GROUP_ADDRESSES, ENCRYPTED_GROUP_ADDRESSES]
        .map(|(ipv4, ipv6)| [ipv4.into(), ipv6.into()]);
    let _memberships = group_addresses.map(|group_addresses: [IpAddr; 2]| {
        group_addresses.map(|group| traffic::join_multicast_group(d, group))
    });
    let hellos_expired_at = Instant::now() + Duration::from_secs(11);

    let path_cases = [
        ("direct", b, (b.get_mesh_ipv4(), b.get_mesh_ipv6()), 0),
        ("relayed", d, (d.get_mesh_ipv4(), d.get_mesh_ipv6()), 0),
        ("gateway", printer, LAN_HOST_ADDRESSES, 1),
        ("open group", d, UNENCRYPTED_GROUP_ADDRESSES, 0),
        ("sealed group", d, ENCRYPTED_GROUP_ADDRESSES, 0),
    ];
    for (seed, (path_label, receiver_host, destination, router_count)) in
        (first_seed..).zip(path_cases)
    {
        let traffic_mix = TrafficMix::generate(seed);
        let is_multicast = destination.0.is_multicast();
        let mesh_path = TrafficPath {
            sending_host: a,
            receiving_host: receiver_host,
            destination_addresses: destination,
            interface_names: ["hopvine0"; 2],
            router_count,
        };
        let receiver_sockets = open_receiver_sockets(&mesh_path);
        if is_multicast {
            std::thread::sleep(hellos_expired_at.saturating_duration_since(Instant::now()));
            wait_for_stable_tree(&[d], &[], destination.0);
            wait_for_stable_tree(&[d], &[], destination.1);
        }
        let veth_traffic_path = TrafficPath {
            sending_host: veth_sender,
            receiving_host: veth_receiver,
            destination_addresses: if is_multicast {
                destination
            } else {
                LAN_HOST_ADDRESSES
            },
            interface_names: ["to-right", "to-left"],
            router_count: 0,
        };
        let expected_log = traffic_mix.send_traffic(
            &veth_traffic_path,
            &open_receiver_sockets(&veth_traffic_path),
        );
        assert!(expected_log.get_datagram_count() > 400, "{path_label}");
        let actual_traffic = traffic_mix.send_traffic(&mesh_path, &receiver_sockets);
        traffic_mix.assert_logs_equal(
            &format!("{path_label}, seed {seed}"),
            &actual_traffic,
            &expected_log,
        );
    }
}

#[test]
fn seeded_udp_mix_matches_veth_pair() {
    compare_with_veth_pair(false, 1);
}

#[test]
fn seeded_udp_mix_matches_veth_pair_in_lan_mode() {
    compare_with_veth_pair(true, 11);
}

/// Streams a clip with ffmpeg in real time, and compares it with the same output written to a file.
fn assert_stream_is_identical(
    sender_host: &TestHost,
    receiver_host: &TestHost,
    destination: Ipv4Addr,
) {
    const FFMPEG_COMMAND: &str = "ffmpeg -nostdin -loglevel error -y";
    sender_host.run_shell(&format!(
        "test -e clip.ts || {FFMPEG_COMMAND} -f lavfi -i testsrc2=size=320x240:duration=2 -b:v 1M clip.ts \
         && {FFMPEG_COMMAND} -i clip.ts -c copy -f mpegts expected.ts"
    ));
    let expected_bytes = std::fs::read(sender_host.get_file_path("expected.ts")).unwrap();
    assert!(expected_bytes.len() > 100_000);
    let socket = UdpSocket::from(traffic::bind_udp_socket(
        receiver_host,
        destination.into(),
        TEST_UDP_PORT,
    ));
    setsockopt(&socket, sockopt::RcvBufForce, &(4 << 20)).unwrap();
    socket.set_read_timeout(Some(TEST_TIMEOUT / 3)).unwrap();
    if destination.is_multicast() {
        // Like ffmpeg, the socket joins the multicast group without specifying an interface.
        socket
            .join_multicast_v4(&destination, &Ipv4Addr::UNSPECIFIED)
            .unwrap();
        wait_for_stable_tree(&[receiver_host], &[], destination);
    }
    sender_host.run_shell(&format!(
        "{FFMPEG_COMMAND} -re -i clip.ts -c copy -f mpegts udp://{destination}:{TEST_UDP_PORT}"
    ));
    let mut actual = Vec::new();
    let mut buffer = [0; 2048];
    while actual.len() < expected_bytes.len()
        && let Ok(received_len) = socket.recv(&mut buffer)
    {
        actual.extend_from_slice(&buffer[..received_len]);
    }
    let first_mismatch_index = actual
        .iter()
        .zip(&expected_bytes)
        .position(|(actual_byte, expected_byte)| actual_byte != expected_byte);
    assert_eq!(
        (actual.len(), first_mismatch_index),
        (expected_bytes.len(), None),
        "stream to {destination}"
    );
}

#[test]
fn ffmpeg_stream_arrives_unmodified_over_three_hops() {
    let [a, _b, _c, d] = &create_three_hop_mesh(false);
    assert_stream_is_identical(a, d, d.get_mesh_ipv4());
    assert_stream_is_identical(a, d, UNENCRYPTED_GROUP_ADDRESSES.0);
}

#[test]
fn ffmpeg_stream_to_unrouted_group_arrives_unmodified_in_lan_mode() {
    let [a, _b, _c, d] = &create_three_hop_mesh(true);
    a.run_shell("ip route add default dev to-b");
    d.run_shell("ip route add default dev to-c");
    assert_stream_is_identical(a, d, Ipv4Addr::new(239, 255, 12, 42));
}
