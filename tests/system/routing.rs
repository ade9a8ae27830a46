//! Tests unicast routing on real daemons.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use nix::sys::signal::Signal;

use crate::lab::offload_shim::{self, ShimEffect};
use crate::lab::traffic::{self, BackgroundTransfer, TcpBurstSender};
use crate::lab::*;

fn get_route_hop_names(source_host: &TestHost, ping_arguments: &str) -> String {
    let route_hops =
        source_host.run_hopvine_json(&format!("ping -c 1 {ping_arguments}"))["hops"].clone();
    route_hops
        .as_array()
        .unwrap()
        .iter()
        .map(|route_hop_json| route_hop_json["name"].as_str().unwrap())
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn connection_survives_silent_relay_failure() {
    let [a, b, c, d] = &create_hosts(["a", "b", "c", "d"]);
    connect_in_chain(&[a, b, d, c, a]);
    enrol_hosts(&[a, b, c, d]);
    wait_for_direct_links(&[(b, d), (c, d)]);
    let background_transfer = BackgroundTransfer::start_continuous(a, d, d.get_mesh_ipv4());
    let (active_relay, alternate_relay) = if a.get_peer_status(d)["via"] == "b" {
        (b, c)
    } else {
        (c, b)
    };
    set_link_blocked(a, active_relay, true);
    set_link_blocked(active_relay, d, true);
    background_transfer.wait_for_progress();
    background_transfer.stop_and_verify();
    assert_eq!(
        get_route_hop_names(a, "d"),
        format!("{} d", alternate_relay.name)
    );
    assert!(
        a.run_hopvine("ping d.home.internal -c 1")
            .contains("2 hops")
    );
}

#[test]
fn lossy_and_high_jitter_paths_stay_up_and_carry_tcp() {
    let lossy_impairments = LinkImpairments {
        loss_probability: 0.2,
        ..LinkImpairments::from_delay(2)
    };
    let high_delay_impairments = LinkImpairments {
        max_jitter: Duration::from_millis(40),
        ..LinkImpairments::from_delay(130)
    };
    for link_impairments in [lossy_impairments, high_delay_impairments] {
        let [a, b, c] = &create_hosts(["a", "b", "c"]);
        let emulated_link = EmulatedLink::new(a, b, LinkImpairments::default());
        add_veth_link(b, c);
        enrol_hosts(&[a, b, c]);
        emulated_link.set_impairments(link_impairments);
        traffic::run_transfer(a, c, c.get_mesh_ipv4(), 500_000);
        assert_eq!(
            (
                a.get_peer_status(b)["direct"].clone(),
                a.get_peer_status(c)["via"].clone()
            ),
            (true.into(), "b".into())
        );
    }
}

#[test]
fn bulk_tcp_uses_segmented_frames_across_decreasing_mtu_with_and_without_offloads() {
    // The first relay forwards segmented frames unchanged, and the second must resegment them for
    // the lower MTU.
    let [a, first_relay, b, c] = &create_hosts(["a", "first", "b", "c"]);
    let all_hosts = [a, first_relay, b, c];
    offload_shim::install_offload_shim(&all_hosts);
    connect_in_chain(&all_hosts);
    b.run_shell("ip link set to-c mtu 1280");
    c.run_shell("ip link set to-b mtu 1280");
    enrol_hosts(&all_hosts);
    // Congestion control is disabled, because it mistakes scheduling delay on a busy machine for
    // queueing delay, and a congestion-controlled link neither originates segmented frames nor
    // forwards them unchanged.
    for host in all_hosts {
        host.run_hopvine("set congestion_control false");
    }
    // Large packets start path MTU discovery, which must end before the clocks are slowed.
    traffic::run_transfer(a, c, c.get_mesh_ipv4(), 100_000);
    for (host, next_hop) in [(a, first_relay), (first_relay, b), (b, c)] {
        wait_until("the path MTU is known", || {
            host.get_peer_status(next_hop)["path_mtu"].is_number()
        });
    }
    let read_received_counters = || {
        ["bytes", "packets"].map(|counter_name| {
            c.run_hopvine_json("metrics")["received"][counter_name]
                .as_u64()
                .unwrap()
        })
    };
    for (address, offloads_enabled) in [
        (IpAddr::from(c.get_mesh_ipv4()), true),
        (c.get_mesh_ipv6().into(), false),
    ] {
        c.run_hopvine(&format!("set offloads {offloads_enabled}"));
        let mut burst_sender = TcpBurstSender::open(a, c, address, 3 << 20);
        // A flow uses segmented frames only above a certain rate.
        let _slow_clock = offload_shim::enable_shim_effect(ShimEffect::SlowClock, &all_hosts);
        burst_sender.send_burst();
        let [initial_bytes, initial_packets] = read_received_counters();
        burst_sender.send_lossless_burst();
        let [final_bytes, final_packets] = read_received_counters();
        let mean_packet_size = (final_bytes - initial_bytes) / (final_packets - initial_packets);
        assert!(
            mean_packet_size > 1500,
            "the mean packet size was {mean_packet_size}"
        );
    }
}

#[test]
fn slow_lossy_radio_link_uses_bundles_and_broadcast_floods_without_loss() {
    let [hub, a, b, c, d, distant_host] = &create_hosts(["hub", "a", "b", "c", "d", "far"]);
    let emulated_links = [a, b, c, d]
        .map(|spoke_host| EmulatedLink::new(hub, spoke_host, LinkImpairments::from_delay(10)));
    add_veth_link(d, distant_host);
    enrol_hosts(&[hub, a, b, c, d, distant_host]);
    for spoke_host in [a, b, c, d] {
        hub.run_hopvine(&format!("set capacity.to-{} 1M", spoke_host.name));
    }
    hub.run_hopvine("set radio_interfaces to-a,to-b,to-c,to-d");
    wait_until("the link is a radio link", || {
        hub.get_peer_status(a)["radio"] == true
    });
    // The frame type is the first byte after the IP and UDP headers.
    let get_frame_type = |packet: &Vec<u8>| {
        packet
            .get(if packet[0] >> 4 == 4 { 28 } else { 48 })
            .copied()
    };
    let count_frames = |emulated_link: &EmulatedLink, expected_frame_type| {
        emulated_link
            .take_captured_packets()
            .iter()
            .filter(|packet| get_frame_type(packet) == Some(expected_frame_type))
            .count()
    };
    emulated_links[0].set_impairments(LinkImpairments {
        loss_probability: 0.1,
        ..LinkImpairments::from_delay(10)
    });
    let socket =
        traffic::bind_udp_socket(a, a.get_mesh_ipv4().into(), traffic::TEST_UDP_PORT).into();
    let sender_socket = traffic::create_multicast_sender(hub, a.get_mesh_ipv4());
    // Link pacing, which also bundles several packets into one frame, starts at the first lost
    // frame.
    traffic::send_numbered_datagrams(&sender_socket, a.get_mesh_ipv4(), 100, 64);
    traffic::assert_received_exactly_once(&socket, 100);
    wait_until("the link is paced", || {
        let operating_mode_notes = hub.run_hopvine_json("status")["modes"].to_string();
        operating_mode_notes.contains("\"paced\"")
    });
    count_frames(&emulated_links[0], 0x13);
    traffic::send_numbered_backlog(hub, &sender_socket, a.get_mesh_ipv4(), 100, 64);
    traffic::assert_received_exactly_once(&socket, 100);
    let frame_count = count_frames(&emulated_links[0], 0x13);
    assert!(frame_count < 50, "100 packets took {frame_count} frames");
    assert_eq!(hub.get_peer_status(a)["radio"], true);
    assert!(hub.run_hopvine("status").contains("paced"));
    hub.assert_command_fails("hopvine find tcp/631", 1, "no member in reach");
    assert!(count_frames(&emulated_links[3], 0x1a) > 0);
    distant_host.run_hopvine("set services tcp/631");
    assert!(hub.run_hopvine("find tcp/631").contains("far"));
}

#[test]
fn declared_capacity_alone_does_not_enable_pacing() {
    let [a, b] = &create_hosts(["a", "b"]);
    let emulated_link = EmulatedLink::new(a, b, LinkImpairments::from_delay(30));
    enrol_hosts(&[a, b]);
    a.run_hopvine("set capacity.to-b 2M");
    emulated_link.set_impairments(LinkImpairments {
        loss_probability: 0.1,
        ..LinkImpairments::from_delay(30)
    });
    let socket =
        traffic::bind_udp_socket(b, b.get_mesh_ipv4().into(), traffic::TEST_UDP_PORT).into();
    let sender_socket = traffic::create_multicast_sender(a, b.get_mesh_ipv4());
    for _ in 0..2 {
        traffic::send_numbered_datagrams(&sender_socket, b.get_mesh_ipv4(), 100, 64);
        assert!(!traffic::receive_numbered_datagrams(&socket, 50).is_empty());
    }
    assert_eq!(a.get_peer_status(b)["radio"], false);
    assert!(!a.run_hopvine("status").contains("paced"));
}

#[test]
fn low_delay_path_is_preferred_over_path_with_fewer_hops() {
    let [a, b, c] = &create_hosts(["a", "b", "c"]);
    let _slow_link = EmulatedLink::new(a, c, LinkImpairments::from_delay(60));
    connect_in_chain(&[a, b, c]);
    enrol_hosts(&[a, b, c]);
    wait_for_direct_links(&[(a, b), (b, c), (a, c)]);
    wait_until("traffic moves to the low-delay path", || {
        get_route_hop_names(a, "c") == "b c"
    });
}

#[test]
fn tshark_finds_no_malformed_packets_in_capture() {
    let [a, b, c, d] = &start_chain_mesh(["a", "b", "c", "d"]);
    let mut hopvine_capture_process = b.spawn_background("hopvine capture -w routing.pcap");
    wait_until("the capture has started", || {
        b.get_file_path("routing.pcap")
            .metadata()
            .is_ok_and(|file_metadata| file_metadata.len() > 0)
    });
    let group = std::net::Ipv4Addr::new(239, 1, 2, 3);
    let _first_socket = traffic::join_multicast_group(d, group);
    traffic::wait_for_stable_tree(&[d], &[d], group);
    // After this pause, the last Group Hello is too old to provide a route to the multicast tree,
    // so the second join sends a route request.
    sleep_millis(11_000);
    let _second_socket = traffic::join_multicast_group(a, group);
    traffic::wait_for_stable_tree(&[a, d], &[a, d], group);
    let background_transfer = BackgroundTransfer::start_continuous(a, d, d.get_mesh_ipv4());
    let address = d.get_mesh_ipv4();
    background_transfer.stop_and_verify();
    c.run_hopvine("down");
    let read_message_types = || {
        b.capture_output(
            "tshark -r routing.pcap -Y 'udp.port == 269' -T fields -e packetbb.msg.type",
        )
        .stdout
    };
    wait_until("every type of message has been seen", || {
        !a.can_ping(address)
            && (224..=231).all(|message_type| {
                String::from_utf8_lossy(&read_message_types()).contains(&message_type.to_string())
            })
    });
    hopvine_capture_process.send_signal(Signal::SIGINT);
    hopvine_capture_process.0.wait().unwrap();
    let tshark_display_filter =
        "_ws.malformed || _ws.expert.severity >= warning || packetbb.error || !packetbb";
    assert_eq!(
        b.run_shell(&format!(
            "tshark -r routing.pcap -o udp.check_checksum:TRUE -Y '{tshark_display_filter}'"
        )),
        ""
    );
}

#[test]
fn find_command_lists_and_caches_nearest_service_providers() {
    let [a, b, c, d] = &start_chain_mesh(["a", "b", "c", "d"]);
    a.assert_command_fails(
        "hopvine find tcp/631",
        1,
        "no member in reach offers tcp/631",
    );
    for provider_host in [d, b] {
        provider_host.run_hopvine("set services tcp/631");
    }
    let find_providers = || {
        a.run_hopvine_json("find tcp/631")["providers"]
            .as_array()
            .unwrap()
            .iter()
            .map(|provider_entry| format!("{} {}", provider_entry["name"], provider_entry["hops"]))
            .collect::<Vec<_>>()
    };
    wait_until("both providers are found", || {
        find_providers() == ["\"b\" 1", "\"d\" 3"]
    });
    assert!(
        a.run_hopvine("find TCP/631")
            .contains(&b.get_mesh_ipv4().to_string())
    );
    c.run_hopvine("down");
    wait_until("the route to d is removed", || {
        !a.can_ping(d.get_mesh_ipv4()) && a.get_peer_status(d)["hops"].is_null()
    });
    assert!(
        a.run_hopvine_json("routes")["services"]
            .as_array()
            .unwrap()
            .iter()
            .any(|service| service["provider"] == "d"),
        "the service association must outlive the route to its provider"
    );
    b.run_hopvine("set services none");
    a.assert_command_fails("hopvine find tcp/631", 1, "no member in reach offers");
}

#[test]
fn qos_traffic_takes_separate_route_and_warns_when_constraints_are_unmet() {
    let [a, low_delay_relay, high_bandwidth_relay, d] = &create_hosts(["a", "near", "wide", "d"]);
    connect_in_chain(&[a, low_delay_relay, d]);
    add_veth_link(a, high_bandwidth_relay);
    let emulated_link = EmulatedLink::new(high_bandwidth_relay, d, LinkImpairments::from_delay(25));
    low_delay_relay.run_hopvine("set capacity.to-d 2M");
    std::fs::create_dir(&a.node_directory).unwrap();
    let qos_rule = "[[qos]]\nto = \"d\"\nports = [\"udp/5000\"]\nmin_bandwidth = \"10M\"\nmax_delay = \"80ms\"\n";
    std::fs::write(a.node_directory.join("config.toml"), qos_rule).unwrap();
    enrol_hosts(&[a, low_delay_relay, high_bandwidth_relay, d]);
    wait_for_direct_links(&[(low_delay_relay, d), (high_bandwidth_relay, d)]);
    wait_until("the best-effort route uses the low-delay relay", || {
        get_route_hop_names(a, "d") == "near d"
    });
    assert_eq!(get_route_hop_names(a, "d --min-bandwidth 10M"), "wide d");
    assert_eq!(get_route_hop_names(a, "d --max-delay 20ms"), "near d");
    a.assert_command_fails(
        "hopvine ping d --max-delay 20ms --min-bandwidth 10M",
        1,
        "no path to d is within those bounds",
    );

    let address = d.get_mesh_ipv4();
    let sender_socket = traffic::create_multicast_sender(a, d.get_mesh_ipv4());
    let receiver_socket =
        traffic::bind_udp_socket(d, address.into(), traffic::TEST_UDP_PORT).into();
    emulated_link.take_captured_packets();
    traffic::send_numbered_datagrams(&sender_socket, address, 50, 700);
    traffic::assert_received_exactly_once(&receiver_socket, 50);
    a.run_shell(&format!("ping -c 20 -i 0.01 -s 700 {address}"));
    // Distinct frames are counted, because a link retransmits a frame whose ack is late.
    let packets = emulated_link.take_captured_packets();
    let large_packets = packets
        .iter()
        .filter(|packet| (750..900).contains(&packet.len()));
    let frames: BTreeSet<_> = large_packets
        .map(|packet| &packet[packet.len() - 700..])
        .collect();
    assert_eq!(frames.len(), 50);
    assert_eq!(a.run_hopvine_json("status")["qos"][0]["via"], "wide");

    emulated_link.set_impairments(LinkImpairments::from_delay(150));
    let send_packets = || traffic::send_numbered_datagrams(&sender_socket, address, 20, 100);
    wait_until(
        "the source warns that no path meets the constraints",
        || {
            (
                send_packets(),
                a.get_warnings()
                    .contains("no path to d has at most 80 ms and at least 10Mbit/s"),
            )
                .1
        },
    );
    assert!(a.run_hopvine_json("status")["qos"][0]["losses"].as_u64() > Some(0));
    emulated_link.set_impairments(LinkImpairments::from_delay(25));
    wait_until("the source finds a QoS route again", || {
        (
            send_packets(),
            a.run_hopvine_json("status")["qos"][0]["met"] == true,
        )
            .1
    });
}
