//! Tests of ICMP errors through gateways, gateway LANs whose hosts may only reply to members,
//! fallback between route prefixes, and the packet filter's limits.

use std::net::{IpAddr, SocketAddr};

use etherparse::{IcmpEchoHeader, Icmpv4Type, Icmpv6Type, PacketBuilder};
use rand::SeedableRng;
use rand::seq::SliceRandom;

use super::start_and_converge;
use crate::api::warning::Warning;
use crate::drop::DropReason;
use crate::ip::filter::{MAX_TRACKED_TCP_CONNECTIONS, tcp};
use crate::ip::packet::{self, IpPacketInfo};
use crate::ip::{fragments, icmp};
use crate::sim::{SegmentConfig, SimWorld, TrafficDestination, TrafficFlow};
use crate::time::{Duration, millis, seconds};

const CLIENT_HOST_INDEX: usize = 0;
const GATEWAY_HOST_INDEX: usize = 1;
const OFFICE_PREFIXES: [&str; 2] = ["192.168.7.0/24", "2001:db8:7::/64"];
const DEFAULT_ROUTES: [&str; 2] = ["0.0.0.0/0", "::/0"];
/// For each IP version: a host in `OFFICE_PREFIXES`, a host on the internet, and a router with a
/// private address.
const TEST_ADDRESSES: [[&str; 3]; 2] = [
    ["192.168.7.9", "198.51.100.80", "172.31.0.1"],
    ["2001:db8:7::9", "2001:db8:80::80", "fd99::1"],
];
const CLIENT_ONLY_POLICY: &str = "allow = [{ from = [\"a\"], to = [\"*\"] }]";

/// Builds a network in which the node at `CLIENT_HOST_INDEX` is linked to every other node, and
/// each node is an approved gateway for the prefixes at its own index in `prefixes_by_host`.
fn build_gateway_network(seed: u64, prefixes_by_host: &[&[&str]]) -> SimWorld {
    let mut world = SimWorld::new(seed, prefixes_by_host.len());
    for (host_index, prefixes) in prefixes_by_host.iter().enumerate() {
        let sim_host = &mut world.hosts[host_index];
        sim_host.config.advertise_routes = prefixes
            .iter()
            .map(|prefix_text| prefix_text.parse().unwrap())
            .collect();
        sim_host.received_packets = Some(Vec::new());
        if prefixes.contains(&DEFAULT_ROUTES[0]) {
            world.hosts[CLIENT_HOST_INDEX].config.exit_node =
                world.hosts[host_index].member_name().parse().ok();
        }
        if host_index != CLIENT_HOST_INDEX {
            world.connect_hosts([CLIENT_HOST_INDEX, host_index], SegmentConfig::default());
        }
    }
    let mut world = start_and_converge(world);
    for (host_index, prefixes) in prefixes_by_host.iter().enumerate().skip(1) {
        let gateway_name = world.hosts[host_index].member_name().parse().unwrap();
        let prefixes: Vec<_> = prefixes
            .iter()
            .map(|prefix_text| prefix_text.parse().unwrap())
            .collect();
        let result = world.with_node(CLIENT_HOST_INDEX, |node, now| {
            node.set_prefix_approval(now, &gateway_name, &prefixes, true)
        });
        result.unwrap().unwrap();
    }
    world.run_for(seconds(1));
    world
}

fn apply_policy(world: &mut SimWorld, policy_text: &str) {
    let result = world.with_node(CLIENT_HOST_INDEX, |node, now| {
        node.apply_policy(now, policy_text)
    });
    result.unwrap().unwrap();
    world.run_for(seconds(1));
}

fn set_site_to_site(world: &mut SimWorld, host_index: usize, is_enabled: bool) {
    let mut config = world.hosts[host_index].config.clone();
    config.site_to_site = is_enabled;
    world.with_node(host_index, |node, now| node.apply_config(now, config));
}

fn get_mesh_address(world: &SimWorld, host_index: usize, address_for_ip_family: IpAddr) -> IpAddr {
    let datagram = world.hosts[host_index].build_udp_packet(address_for_ip_family, &[]);
    IpPacketInfo::parse(&datagram).unwrap().source
}

/// Sends `packets` from the host at `sender_index`, and returns the unicast packets that each host
/// then receives.
fn send_packets(world: &mut SimWorld, sender_index: usize, packets: &[&[u8]]) -> Vec<Vec<Vec<u8>>> {
    for packet in packets {
        world.with_node(sender_index, |node, now| {
            node.handle_host_packet(now, &mut packet.to_vec(), Default::default())
        });
    }
    world.run_for(millis(50));
    let sim_hosts = world.hosts.iter_mut();
    sim_hosts
        .map(|sim_host| {
            let mut packets = sim_host.received_packets.replace(Vec::new()).unwrap();
            packets.retain(|bytes| {
                !IpPacketInfo::parse(bytes)
                    .unwrap()
                    .destination
                    .is_multicast()
            });
            packets
        })
        .collect()
}

#[track_caller]
fn assert_delivered(
    world: &mut SimWorld,
    sender_index: usize,
    receiver_host_index: usize,
    packet: &[u8],
) {
    assert_eq!(
        send_packets(world, sender_index, &[packet])[receiver_host_index],
        [packet]
    );
}

fn create_ip_packet_builder(
    source_ip: IpAddr,
    destination_ip: IpAddr,
) -> etherparse::PacketBuilderStep<etherparse::IpHeaders> {
    match (source_ip, destination_ip) {
        (IpAddr::V4(source_ip), IpAddr::V4(destination_ip)) => {
            PacketBuilder::ipv4(source_ip.octets(), destination_ip.octets(), 64)
        }
        (IpAddr::V6(source_ip), IpAddr::V6(destination_ip)) => {
            PacketBuilder::ipv6(source_ip.octets(), destination_ip.octets(), 64)
        }
        _ => panic!("{source_ip} and {destination_ip} differ in IP version"),
    }
}

fn build_tcp_packet(
    source_socket_address: SocketAddr,
    destination_address: SocketAddr,
    tcp_flags: u8,
) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut packet_builder =
        create_ip_packet_builder(source_socket_address.ip(), destination_address.ip()).tcp(
            source_socket_address.port(),
            destination_address.port(),
            41,
            1000,
        );
    if tcp_flags & tcp::SYN != 0 {
        packet_builder = packet_builder.syn();
    }
    if tcp_flags & tcp::TCP_FLAG_ACK != 0 {
        packet_builder = packet_builder.ack(42);
    }
    packet_builder.write(&mut bytes, &[]).unwrap();
    bytes
}

fn build_icmp_packet(
    source_ip: IpAddr,
    destination_ip: IpAddr,
    icmp_type: u8,
    icmp_code: u8,
    rest_of_header: [u8; 4],
    icmp_body: &[u8],
) -> Vec<u8> {
    let mut bytes = Vec::new();
    let packet_builder = create_ip_packet_builder(source_ip, destination_ip);
    let (type_u8, code_u8, bytes5to8) = (icmp_type, icmp_code, rest_of_header);
    match source_ip {
        IpAddr::V4(_) => packet_builder
            .icmpv4(Icmpv4Type::Unknown {
                type_u8,
                code_u8,
                bytes5to8,
            })
            .write(&mut bytes, icmp_body),
        IpAddr::V6(_) => packet_builder
            .icmpv6(Icmpv6Type::Unknown {
                type_u8,
                code_u8,
                bytes5to8,
            })
            .write(&mut bytes, icmp_body),
    }
    .unwrap();
    bytes
}

/// Builds the first packet of a TCP, a UDP and an ICMP echo flow, each with its reply.
fn build_request_reply_pairs(client_ip: IpAddr, server_ip: IpAddr, port: u16) -> [[Vec<u8>; 2]; 3] {
    let (source, destination) = (
        SocketAddr::new(client_ip, port),
        SocketAddr::new(server_ip, 80),
    );
    let (request_type, reply_type) = if client_ip.is_ipv4() {
        (8, 0)
    } else {
        (128, 129)
    };
    let echo_header = IcmpEchoHeader { id: port, seq: 1 }.to_bytes();
    [
        [
            build_tcp_packet(source, destination, tcp::SYN),
            build_tcp_packet(destination, source, tcp::SYN | tcp::TCP_FLAG_ACK),
        ],
        [(source, destination), (destination, source)].map(|(source, destination)| {
            packet::build_udp_packet(source, destination, b"data").unwrap()
        }),
        [
            build_icmp_packet(client_ip, server_ip, request_type, 0, echo_header, b"data"),
            build_icmp_packet(server_ip, client_ip, reply_type, 0, echo_header, b"data"),
        ],
    ]
}

/// Asserts that each type of ICMP error about `packet`, sent by `router_ip` behind the host at
/// `sender_index`, reaches the host at `receiver_index`.
#[track_caller]
fn assert_icmp_errors_delivered(
    world: &mut SimWorld,
    [sender_index, receiver_index]: [usize; 2],
    router_ip: IpAddr,
    packet: &[u8],
) {
    let destination = IpPacketInfo::parse(packet).unwrap().source;
    let (time_exceeded_type, types_and_codes) = match router_ip {
        IpAddr::V4(_) => (
            11,
            [(3, 0), (3, 1), (3, 4), (3, 13), (11, 0), (11, 1), (12, 0)],
        ),
        IpAddr::V6(_) => (3, [(1, 0), (1, 1), (1, 3), (2, 0), (3, 0), (3, 1), (4, 0)]),
    };
    for (icmp_type, icmp_code) in types_and_codes {
        let build_icmp_error = |source_ip| {
            build_icmp_packet(
                source_ip,
                destination,
                icmp_type,
                icmp_code,
                [0, 0, 5, 0],
                packet,
            )
        };
        let expected_source = if icmp_type == time_exceeded_type {
            router_ip
        } else {
            get_mesh_address(world, sender_index, router_ip)
        };
        let packets_by_host = send_packets(world, sender_index, &[&build_icmp_error(router_ip)]);
        assert_eq!(
            packets_by_host[receiver_index],
            [build_icmp_error(expected_source)],
            "type {icmp_type}, code {icmp_code}"
        );
    }
}

#[test]
fn icmp_error_is_validated_by_quoted_packet() {
    for policy_text in ["", CLIENT_ONLY_POLICY] {
        for (routes, server_index) in [(OFFICE_PREFIXES, 0), (DEFAULT_ROUTES, 1)] {
            let mut world = build_gateway_network(1, &[&[], &routes, &["10.3.0.0/16"]]);
            apply_policy(&mut world, policy_text);
            for addresses in TEST_ADDRESSES {
                let [server_ip, router_ip]: [IpAddr; 2] = [server_index, 2]
                    .map(|address_index| addresses[address_index].parse().unwrap());
                let client_ip = get_mesh_address(&world, CLIENT_HOST_INDEX, server_ip);
                for [request, _] in build_request_reply_pairs(client_ip, server_ip, 4000) {
                    assert_delivered(&mut world, CLIENT_HOST_INDEX, GATEWAY_HOST_INDEX, &request);
                    assert_icmp_errors_delivered(
                        &mut world,
                        [GATEWAY_HOST_INDEX, CLIENT_HOST_INDEX],
                        router_ip,
                        &request,
                    );

                    // An ICMP error from node 2, to which the packet was not sent, must be dropped.
                    // The error is injected, because an unmodified node 2 would not send it.
                    let icmp_error_packet = icmp::build_host_unreachable(&request).unwrap();
                    let icmp_error_packet = icmp::replace_source_address(
                        &IpPacketInfo::parse(&icmp_error_packet).unwrap(),
                        &icmp_error_packet,
                        router_ip,
                    );
                    let (client_id, payload_kind) = (
                        world.hosts[CLIENT_HOST_INDEX].node_id(),
                        crate::wire::frame::PayloadKind::Packet,
                    );
                    world.with_node(2, |node, now| {
                        node.send_arbitrary_payload(
                            now,
                            client_id,
                            payload_kind,
                            &icmp_error_packet,
                        )
                    });
                    assert!(send_packets(&mut world, 2, &[])[CLIENT_HOST_INDEX].is_empty());
                }
                let [_, [unsent_request, _], _] =
                    build_request_reply_pairs(client_ip, server_ip, 5000);
                let icmp_error_packet = icmp::build_host_unreachable(&unsent_request).unwrap();
                assert!(
                    send_packets(&mut world, GATEWAY_HOST_INDEX, &[&icmp_error_packet])
                        [CLIENT_HOST_INDEX]
                        .is_empty()
                );
            }
            assert_eq!(
                world.get_drop_count(CLIENT_HOST_INDEX, DropReason::SpoofedSource),
                6
            );
        }
    }
}

#[test]
fn icmp_error_about_reply_reaches_server_at_remote_site() {
    for policy_text in ["", CLIENT_ONLY_POLICY] {
        let mut world = build_gateway_network(
            1,
            &[&["192.168.6.0/24", "2001:db8:6::/64"], &OFFICE_PREFIXES],
        );
        apply_policy(&mut world, policy_text);
        set_site_to_site(&mut world, CLIENT_HOST_INDEX, true);
        for (client_ip, [server_ip, _, router_ip]) in
            ["192.168.6.9", "2001:db8:6::9"].iter().zip(TEST_ADDRESSES)
        {
            let [client_ip, server_ip, router_ip] =
                [client_ip, server_ip, router_ip].map(|address_text| address_text.parse().unwrap());
            for [request, reply] in build_request_reply_pairs(client_ip, server_ip, 4000) {
                assert_delivered(&mut world, CLIENT_HOST_INDEX, GATEWAY_HOST_INDEX, &request);
                assert_delivered(&mut world, GATEWAY_HOST_INDEX, CLIENT_HOST_INDEX, &reply);
                assert_icmp_errors_delivered(
                    &mut world,
                    [CLIENT_HOST_INDEX, GATEWAY_HOST_INDEX],
                    router_ip,
                    &reply,
                );
            }
        }
    }
}

#[test]
fn hosts_behind_gateway_may_only_reply_unless_site_to_site_is_enabled() {
    for addresses in TEST_ADDRESSES {
        let mut world =
            build_gateway_network(1, &[&[], &[OFFICE_PREFIXES, DEFAULT_ROUTES].concat()]);
        let [lan_host, internet_host] =
            [0, 1].map(|address_index| addresses[address_index].parse().unwrap());
        let client_ip = get_mesh_address(&world, CLIENT_HOST_INDEX, lan_host);
        let has_warning = |world: &SimWorld| {
            let node_status = world
                .get_running_node(GATEWAY_HOST_INDEX)
                .get_status(world.now, "");
            node_status
                .iter_warnings()
                .any(|warning| matches!(warning, Warning::SiteToSiteRefused { .. }))
        };
        for server_ip in [lan_host, internet_host] {
            for [request, reply] in build_request_reply_pairs(client_ip, server_ip, 4000) {
                assert_delivered(&mut world, CLIENT_HOST_INDEX, GATEWAY_HOST_INDEX, &request);
                assert_delivered(&mut world, GATEWAY_HOST_INDEX, CLIENT_HOST_INDEX, &reply);
            }
        }
        assert!(!has_warning(&world));
        for is_enabled in [false, true, false] {
            set_site_to_site(&mut world, GATEWAY_HOST_INDEX, is_enabled);
            for [request, _] in build_request_reply_pairs(lan_host, client_ip, 5000) {
                let icmp_error_packet =
                    icmp::build_unreachable_error(&request, icmp::UnreachableCode::Prohibited)
                        .unwrap();
                let expected = if is_enabled {
                    [vec![request.clone()], vec![]]
                } else {
                    [vec![], vec![icmp_error_packet]]
                };
                assert_eq!(
                    send_packets(&mut world, GATEWAY_HOST_INDEX, &[&request]),
                    expected
                );
            }
            for [request, _] in build_request_reply_pairs(internet_host, client_ip, 5000) {
                assert!(
                    send_packets(&mut world, GATEWAY_HOST_INDEX, &[&request])
                        .concat()
                        .is_empty()
                );
            }
            assert_eq!(has_warning(&world), !is_enabled);
        }
    }
}

#[test]
fn reordered_fragments_are_delivered_only_for_allowed_flows() {
    let mut world = build_gateway_network(1, &[&[], &OFFICE_PREFIXES]);
    apply_policy(
        &mut world,
        "allow = [{ from = [\"a\"], to = [\"*\"], ports = [\"udp/80\"] }]",
    );
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    for datagram_id in 0..40 {
        let lan_host_address = TEST_ADDRESSES[datagram_id as usize % 2][0].parse().unwrap();
        let client_address = SocketAddr::new(
            get_mesh_address(&world, CLIENT_HOST_INDEX, lan_host_address),
            4000,
        );
        for server_ip in [
            lan_host_address,
            get_mesh_address(&world, GATEWAY_HOST_INDEX, lan_host_address),
        ] {
            for (port, is_allowed) in [(80, true), (81, false)] {
                let server_address = SocketAddr::new(server_ip, port);
                for (sender_index, receiver_index, socket_addresses) in [
                    (
                        CLIENT_HOST_INDEX,
                        GATEWAY_HOST_INDEX,
                        [client_address, server_address],
                    ),
                    (
                        GATEWAY_HOST_INDEX,
                        CLIENT_HOST_INDEX,
                        [server_address, client_address],
                    ),
                ] {
                    // The second denied datagram gets a different source port, so that the filter
                    // does not treat it as a reply to the first denied datagram.
                    let mut socket_addresses = socket_addresses;
                    if !is_allowed && sender_index == GATEWAY_HOST_INDEX {
                        socket_addresses[0].set_port(82);
                    }
                    let datagram = packet::build_udp_packet(
                        socket_addresses[0],
                        socket_addresses[1],
                        &[datagram_id as u8; 6000],
                    )
                    .unwrap();
                    let mut expected_fragments =
                        fragments::fragment_packet(datagram, datagram_id * 100 + u32::from(port));
                    expected_fragments.shuffle(&mut rng);
                    let packets: Vec<&[u8]> =
                        expected_fragments.iter().map(Vec::as_slice).collect();
                    let mut received_fragments =
                        send_packets(&mut world, sender_index, &packets).remove(receiver_index);
                    received_fragments.sort();
                    expected_fragments.sort();
                    expected_fragments.retain(|_| is_allowed);
                    assert!(
                        received_fragments == expected_fragments,
                        "datagram {datagram_id} from {} to {}",
                        socket_addresses[0],
                        socket_addresses[1]
                    );
                }
            }
        }
    }
}

#[test]
fn shorter_prefix_is_used_while_longer_prefix_discovery_fails() {
    for seed in 0..4 {
        let prefixes_by_host: [&[&str]; 3] = [
            &[],
            &[OFFICE_PREFIXES[0], "192.168.7.2/32"],
            &[OFFICE_PREFIXES[0], "192.168.7.3/32"],
        ];
        let mut world = build_gateway_network(seed, &prefixes_by_host);
        let flow_index = world.start_flow(TrafficFlow::new_voice_call(
            CLIENT_HOST_INDEX,
            TrafficDestination::Group([192, 168, 7, 2].into()),
            seconds(90),
        ));
        world.run_for(seconds(2));
        assert!(
            world
                .delivery_log
                .list_arrival_times(flow_index, 2)
                .is_empty()
        );
        let stopped_at = world.now;
        world.stop_node(GATEWAY_HOST_INDEX, true);
        world.run_for(seconds(60));
        let packets = world.delivery_log.iter_flow_packets(flow_index);
        for packet in packets
            .filter(|packet| stopped_at < packet.sent_at && packet.sent_at + millis(20) < world.now)
        {
            let max_delay_ms = if packet.sent_at < stopped_at + seconds(1) {
                600
            } else {
                10
            };
            let (receiver_index, arrived_at) = packet.host_arrival_times[0];
            let delivery_delay = arrived_at.duration_since(packet.sent_at);
            assert!(
                receiver_index == 2 && delivery_delay <= millis(max_delay_ms),
                "seed {seed}: {delivery_delay:?} at {:?}",
                packet.sent_at
            );
        }
        let restarted_at = world.now;
        world.start_node(GATEWAY_HOST_INDEX);
        world.run_for(seconds(20));
        assert!(
            world.measure_time_to_first_delivery(flow_index, GATEWAY_HOST_INDEX, restarted_at)
                < seconds(15),
            "seed {seed}"
        );
    }
}

/// Returns how long the client waits for the ICMP error about one datagram to `destination`.
fn measure_icmp_error_delay(world: &mut SimWorld, destination: &str) -> Duration {
    let datagram =
        world.hosts[CLIENT_HOST_INDEX].build_udp_packet(destination.parse().unwrap(), b"data");
    let (sent_at, error_count) = (world.now, world.hosts[CLIENT_HOST_INDEX].icmp_error_count);
    send_packets(world, CLIENT_HOST_INDEX, &[&datagram]);
    while world.hosts[CLIENT_HOST_INDEX].icmp_error_count == error_count
        && world.now < sent_at + seconds(5)
    {
        world.run_for(millis(10));
    }
    world.now.duration_since(sent_at)
}

#[test]
fn unreachable_prefix_at_gateway_returns_prompt_icmp_error() {
    let multi_gateway_prefix = "10.3.0.0/16";
    let mut world = build_gateway_network(
        1,
        &[
            &[],
            &[
                OFFICE_PREFIXES[0],
                multi_gateway_prefix,
                DEFAULT_ROUTES[0],
                DEFAULT_ROUTES[1],
            ],
            &[multi_gateway_prefix],
        ],
    );
    for gateway_host_index in [1, 2] {
        let prefixes = [OFFICE_PREFIXES[0], multi_gateway_prefix, DEFAULT_ROUTES[1]]
            .map(|prefix_text| prefix_text.parse().unwrap());
        world.with_node(gateway_host_index, |node, _| {
            node.set_unreachable_prefixes(prefixes.into())
        });
    }
    assert!(measure_icmp_error_delay(&mut world, "10.3.0.9") < seconds(3));
    for _ in 0..100 {
        for destination in ["192.168.7.9", "2001:db8:80::80", "172.31.0.1"] {
            assert_eq!(
                measure_icmp_error_delay(&mut world, destination),
                millis(50),
                "{destination}"
            );
        }
        assert!(measure_icmp_error_delay(&mut world, "10.3.0.9") <= millis(300));
        world.run_for(millis(200));
    }
    world.with_node(GATEWAY_HOST_INDEX, |node, _| {
        node.set_unreachable_prefixes(Default::default())
    });
    world.run_for(seconds(15));
    for destination in ["192.168.7.9", "2001:db8:80::80", "10.3.0.9"] {
        let datagram =
            world.hosts[CLIENT_HOST_INDEX].build_udp_packet(destination.parse().unwrap(), b"data");
        let mut received_packets =
            send_packets(&mut world, CLIENT_HOST_INDEX, &[&datagram]).remove(GATEWAY_HOST_INDEX);
        received_packets
            .extend(send_packets(&mut world, CLIENT_HOST_INDEX, &[]).remove(GATEWAY_HOST_INDEX));
        assert_eq!(received_packets, [datagram]);
    }
}

#[test]
fn connection_over_limit_is_reset_only_with_policy() {
    let mut world = build_gateway_network(1, &[&[], &OFFICE_PREFIXES]);
    let [client_ip, server_ip] = [CLIENT_HOST_INDEX, GATEWAY_HOST_INDEX]
        .map(|host_index| IpAddr::from(world.hosts[host_index].ipv4()));
    world.with_node(CLIENT_HOST_INDEX, |node, now| {
        for connection_index in 0..MAX_TRACKED_TCP_CONNECTIONS {
            let [local_address, remote_address] =
                [(client_ip, connection_index as u16), (server_ip, 22)].map(SocketAddr::from);
            node.packet_filter()
                .flow_tracker
                .adopt_connection(now, local_address, remote_address);
        }
    });
    let [[syn, _], ..] = build_request_reply_pairs(client_ip, server_ip, 4000);
    assert_delivered(&mut world, CLIENT_HOST_INDEX, GATEWAY_HOST_INDEX, &syn);
    apply_policy(&mut world, CLIENT_ONLY_POLICY);

    let packets_by_host = send_packets(&mut world, CLIENT_HOST_INDEX, &[&syn]);
    let ([reset_packet], []) = (
        &packets_by_host[CLIENT_HOST_INDEX][..],
        &packets_by_host[GATEWAY_HOST_INDEX][..],
    ) else {
        panic!("expected one packet, at the client: {packets_by_host:?}");
    };
    let tcp_header = etherparse::TcpHeaderSlice::from_slice(&reset_packet[20..]).unwrap();
    assert!(
        tcp_header.rst()
            && tcp_header.ack()
            && crate::ip::packet::has_valid_checksum(
                reset_packet,
                &IpPacketInfo::parse(reset_packet).unwrap()
            )
    );
    assert_eq!(
        (
            tcp_header.destination_port(),
            tcp_header.acknowledgment_number()
        ),
        (4000, 42)
    );
    let node_status = world
        .get_running_node(CLIENT_HOST_INDEX)
        .get_status(world.now, "");
    assert!(
        node_status
            .iter_warnings()
            .any(|warning| matches!(warning, Warning::ConnectionLimitReached { .. }))
    );
    let tcp_ack_packet = build_tcp_packet(
        (server_ip, 22).into(),
        (client_ip, 0).into(),
        tcp::TCP_FLAG_ACK,
    );
    assert_delivered(
        &mut world,
        GATEWAY_HOST_INDEX,
        CLIENT_HOST_INDEX,
        &tcp_ack_packet,
    );
}
