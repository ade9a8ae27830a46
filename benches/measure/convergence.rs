//! Measures how long real daemons take to repair routes, join and merge trees, roam, and establish
//! a direct path.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use crate::lab::*;
use crate::probe_stream::ProbeStream;
use crate::report::BenchmarkReport;
use crate::speed::read_interface_bytes;
use crate::vpns::{TestNetwork, VpnKind};

const DIAMOND_TOPOLOGY: [[usize; 2]; 4] = [[0, 1], [0, 2], [1, 3], [2, 3]];
const TEST_GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 1, 2, 3));

pub fn start_unicast_stream(
    sender_host: &TestHost,
    receiver_host: &TestHost,
    receiver_address: IpAddr,
) -> ProbeStream {
    let receiver_socket =
        traffic::bind_udp_socket(receiver_host, receiver_address, traffic::TEST_UDP_PORT).into();
    ProbeStream::start(
        traffic::bind_udp_socket(sender_host, receiver_address, 0).into(),
        receiver_address,
        receiver_socket,
    )
}

/// Makes the relay that carries `probe_stream` drop every packet that it receives, and returns the
/// duration of the outage in seconds. The relay's own packets still leave it, which makes the
/// failure harder to detect.
fn measure_relay_failure(diamond_network: &TestNetwork, probe_stream: &ProbeStream) -> f64 {
    let get_received_bytes = || {
        ["to-n1", "to-n2"].map(|interface_name| {
            read_interface_bytes(&diamond_network.hosts[3], interface_name, "rx")
        })
    };
    probe_stream.wait_until_flowing();
    let bytes_before = get_received_bytes();
    probe_stream.wait_until_flowing();
    let bytes_after = get_received_bytes();
    let relay = &diamond_network.hosts[if bytes_after[0] - bytes_before[0]
        > bytes_after[1] - bytes_before[1]
    {
        1
    } else {
        2
    }];
    probe_stream.measure_outage(|| {
        relay.apply_nft_rules(
            "table inet silent {
                chain in { type filter hook prerouting priority -400; policy drop; }
            }",
        );
    })
}

pub fn measure_route_repair(benchmark_report: &mut BenchmarkReport) {
    measure_repair_for_each_vpn(
        "Round a silent relay, two-way traffic (s)",
        None,
        benchmark_report,
    );
    let high_latency_links = Some(LinkImpairments::from_delay(40));
    measure_repair_for_each_vpn(
        "Round a silent relay, two-way traffic, 80 ms links (s)",
        high_latency_links,
        benchmark_report,
    );
}

fn measure_repair_for_each_vpn(
    metric_name: &str,
    link_impairments: Option<LinkImpairments>,
    benchmark_report: &mut BenchmarkReport,
) {
    let measure_repair = move |vpn_kind: VpnKind| {
        let diamond_network = match link_impairments {
            Some(link_impairments) => {
                TestNetwork::with_emulated_links(4, &DIAMOND_TOPOLOGY, link_impairments)
            }
            None => TestNetwork::new(4, &DIAMOND_TOPOLOGY),
        };
        let running_vpn = vpn_kind.start_vpn(&diamond_network);
        // Let every protocol discover both paths first.
        sleep_millis(15_000);
        let address = running_vpn.host_addresses[3];
        let [sender_socket, reflector] =
            [(0, 0), (3, traffic::TEST_UDP_PORT)].map(|(host, port)| {
                traffic::bind_udp_socket(&diamond_network.hosts[host], address, port).into()
            });
        measure_relay_failure(
            &diamond_network,
            &ProbeStream::start_two_way(sender_socket, address, reflector),
        )
    };
    // Each VPN's measurement mostly sleeps, so the measurements run in parallel.
    let vpn_kinds = [
        VpnKind::Hopvine,
        VpnKind::Babel,
        VpnKind::Tinc,
        VpnKind::Yggdrasil,
    ];
    for (vpn_kind, thread_handle) in vpn_kinds.map(|vpn_kind| {
        (
            vpn_kind,
            std::thread::spawn(move || measure_repair(vpn_kind)),
        )
    }) {
        benchmark_report.record_sample(
            metric_name,
            vpn_kind.display_name(),
            thread_handle.join().unwrap(),
        );
    }
}

pub fn measure_convergence(benchmark_report: &mut BenchmarkReport) {
    let mut record_metric = |metric_name, sample_value| {
        benchmark_report.record_sample(metric_name, "Hopvine", sample_value)
    };
    measure_multicast_trees(&mut record_metric);
    measure_nat_traversal(&mut record_metric);
    measure_gateway_failover(&mut record_metric);
}

fn measure_gateway_failover(record_metric: &mut impl FnMut(&'static str, f64)) {
    let [
        ana,
        first_gateway,
        second_gateway,
        office_switch,
        subnet_host,
    ] = &create_hosts(["ana", "one", "two", "office", "printer"]);
    let subnet_host_address = IpAddr::from([192, 168, 7, 9]);
    create_bridge(office_switch);
    attach_to_bridge(
        subnet_host,
        office_switch,
        &format!("{subnet_host_address}/24"),
    );
    for (gateway, host_octet) in [(first_gateway, 2), (second_gateway, 3)] {
        add_veth_link(ana, gateway);
        attach_to_bridge(
            gateway,
            office_switch,
            &format!("192.168.7.{host_octet}/24"),
        );
    }
    enrol_hosts(&[ana, first_gateway, second_gateway]);
    for gateway in [first_gateway, second_gateway] {
        gateway.run_hopvine("set advertise_routes 192.168.7.0/24");
        ana.run_hopvine(&format!("approve {} 192.168.7.0/24", gateway.name));
    }
    wait_until("the printer answers", || ana.can_ping(subnet_host_address));
    let probe_stream = start_unicast_stream(ana, subnet_host, subnet_host_address);
    probe_stream.wait_until_flowing();
    let subnets = ana.run_hopvine_json("status")["subnets"].clone();
    let active_subnet = subnets
        .as_array()
        .unwrap()
        .iter()
        .find(|subnet| subnet["in_use"] == true);
    let unplug_command = format!(
        "ip link set to-{} down",
        active_subnet.unwrap()["gateway"].as_str().unwrap()
    );
    record_metric(
        "Leave a gateway that has lost its LAN (s)",
        probe_stream.measure_outage(|| _ = office_switch.run_shell(&unplug_command)),
    );
}

fn measure_multicast_trees(record_metric: &mut impl FnMut(&'static str, f64)) {
    let diamond_network = TestNetwork::new(4, &DIAMOND_TOPOLOGY);
    let _vpn = VpnKind::Hopvine.start_vpn(&diamond_network);
    let first_host = &diamond_network.hosts[0];
    let last_host = &diamond_network.hosts[3];
    let _leader_socket = traffic::join_multicast_group(first_host, TEST_GROUP);
    traffic::wait_for_stable_tree(&[first_host], &[first_host], TEST_GROUP);
    let sender_socket = traffic::create_multicast_sender(first_host, TEST_GROUP);
    let started_at = Instant::now();
    let probe_stream = ProbeStream::start(
        sender_socket,
        TEST_GROUP,
        traffic::join_multicast_group(last_host, TEST_GROUP),
    );
    record_metric(
        "Join a live group (s)",
        probe_stream.measure_first_arrival(started_at),
    );
    record_metric(
        "Repair a branch (s)",
        measure_relay_failure(&diamond_network, &probe_stream),
    );

    let get_leader = |host| traffic::get_group_status(host, TEST_GROUP)["leader"].clone();
    let set_link_state = |link_state| {
        last_host.run_shell(&format!(
            "ip link set to-n1 {link_state} && ip link set to-n2 {link_state}"
        ))
    };
    set_link_state("down");
    wait_until("each partition has a leader", || {
        get_leader(last_host) == "n3" && get_leader(first_host) == "n0"
    });
    let started_at = Instant::now();
    set_link_state("up");
    wait_until("there is one leader", || {
        get_leader(first_host) == get_leader(last_host)
    });
    record_metric("Merge two trees (s)", started_at.elapsed().as_secs_f64());
}

fn measure_nat_traversal(record_metric: &mut impl FnMut(&'static str, f64)) {
    let [
        bridge_host,
        public_host,
        ana,
        ben,
        left_nat,
        right_nat,
        cafe_nat,
    ] = &create_hosts(["net", "pub", "ana", "ben", "left", "right", "cafe"]);
    create_bridge(bridge_host);
    attach_to_bridge(public_host, bridge_host, "198.51.100.1/24");
    place_behind_nat(ana, left_nat, bridge_host, "198.51.100.2", "masquerade");
    place_behind_nat(ben, right_nat, bridge_host, "198.51.100.3", "masquerade");
    enrol_hosts(&[public_host, ana, ben]);
    let ben_address = ben.get_mesh_ipv4().into();
    let started_at = Instant::now();
    let probe_stream = start_unicast_stream(ana, ben, ben_address);
    wait_until("the path is direct", || {
        ana.get_peer_status(ben)["direct"] == true
    });
    record_metric(
        "Go direct through two NATs (s)",
        started_at.elapsed().as_secs_f64(),
    );

    probe_stream.wait_until_flowing();
    let gateway_address =
        place_behind_nat_without_route(ana, cafe_nat, bridge_host, "198.51.100.4", "masquerade")[0];
    left_nat.run_shell("ip link del to-ana");
    sleep_millis(1000);
    let started_at = Instant::now();
    ana.run_shell(&format!("ip route add default via {gateway_address}"));
    record_metric(
        "Resume on another network (s)",
        probe_stream.measure_first_arrival(started_at),
    );
}
