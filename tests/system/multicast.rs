//! Tests of multicast and broadcast with real sockets and unmodified programs.

mod policy;

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener, TcpStream, UdpSocket};

use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;

use crate::lab::traffic::{
    self, TEST_UDP_PORT, assert_received_exactly_once, create_multicast_sender,
    join_multicast_group, receive_numbered_datagrams, send_numbered_datagrams,
    wait_for_stable_tree,
};
use crate::lab::*;

const IPV4_GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 2, 3);
const IPV6_GROUP: Ipv6Addr = Ipv6Addr::new(0xff15, 0, 0, 0, 0, 0, 0, 7);

#[test]
fn multicast_packet_crosses_each_tree_link_once_and_no_other_link() {
    let all_hosts @ [a, b, c, d, e] = &create_hosts(["a", "b", "c", "d", "e"]);
    let linked_host_pairs = [(a, b), (b, c), (b, d), (c, d), (b, e)];
    let emulated_links = linked_host_pairs.map(|(first_host, second_host)| {
        EmulatedLink::new(first_host, second_host, LinkImpairments::default())
    });
    // The hop metric is used because, with delay-based costs, a busy machine would move the tree
    // while packets are counted.
    all_hosts.iter().for_each(|host| {
        let _ = host.run_hopvine("set routing.metric hops");
    });
    enrol_hosts(&all_hosts.each_ref());
    wait_for_direct_links(&linked_host_pairs);
    // This closure returns the number of packets that each link carried, and the expected number:
    // one copy of each packet if the link is on the multicast tree.
    let count_packets_per_link = |group: IpAddr,
                                  group_member_sockets: &[&UdpSocket],
                                  packet_count: u32| {
        emulated_links.iter().for_each(|emulated_link| {
            let _ = emulated_link.take_captured_packets();
        });
        send_numbered_datagrams(
            &create_multicast_sender(a, group),
            group,
            packet_count,
            1000,
        );
        group_member_sockets.iter().for_each(|group_member_socket| {
            assert_received_exactly_once(group_member_socket, packet_count)
        });
        let is_child_of = |tree_child_host: &TestHost, tree_parent_host: &TestHost| {
            traffic::get_group_status(tree_child_host, group)["upstream"] == *tree_parent_host.name
        };
        let expected_link_packet_counts = linked_host_pairs.map(|(first_host, second_host)| {
            packet_count as usize
                * usize::from(
                    is_child_of(first_host, second_host) || is_child_of(second_host, first_host),
                )
        });
        // A link retransmits an identical frame if its ack is late, whereas a duplicate packet
        // would be a new frame. So only distinct frames are counted.
        let count_distinct_frames = |emulated_link: &EmulatedLink| {
            let packets = emulated_link.take_captured_packets();
            let unfragmented_packets = packets
                .iter()
                .filter(|packet| (1050..1200).contains(&packet.len()));
            let frames = unfragmented_packets.map(|packet| &packet[packet.len() - 1000..]);
            frames.collect::<BTreeSet<_>>().len()
        };
        (
            emulated_links.each_ref().map(count_distinct_frames),
            expected_link_packet_counts,
        )
    };
    let measure_packets_per_link = |group: IpAddr, group_member_sockets: &[&UdpSocket]| {
        // Until a link's MTU is known, large packets are sent in fragments, which are not counted.
        // Fragmentation resumes briefly if a busy machine responds late to MTU probes.
        wait_for_value("every packet crosses unfragmented", || {
            let (actual_counts, expected_counts) =
                count_packets_per_link(group, group_member_sockets, 40);
            let was_fragmented = (0..linked_host_pairs.len())
                .any(|link_index| actual_counts[link_index] < expected_counts[link_index]);
            (!was_fragmented).then_some((actual_counts, expected_counts))
        })
    };
    for group in [IpAddr::from(IPV4_GROUP), IPV6_GROUP.into()] {
        let _sender_membership = join_multicast_group(a, group);
        let socket_on_host_c = join_multicast_group(c, group);
        let socket_on_d = join_multicast_group(d, group);
        wait_for_stable_tree(&[a, c, d], &all_hosts.each_ref(), group);
        let (actual_counts, expected_counts) =
            measure_packets_per_link(group, &[&socket_on_host_c, &socket_on_d]);
        assert_eq!(
            (
                actual_counts,
                expected_counts.iter().sum::<usize>(),
                expected_counts[4]
            ),
            (expected_counts, 120, 0)
        );
        assert!(
            traffic::get_group_status(b, group)["forwarded"]
                .as_u64()
                .unwrap()
                >= 40
        );

        drop(socket_on_d);
        wait_until("the branch is pruned", || {
            traffic::get_group_status(d, group)["on_tree"] != true
                || traffic::get_group_status(c, group)["upstream"] == "d"
                || traffic::get_group_status(b, group)["upstream"] == "d"
        });
        wait_for_stable_tree(&[a, c], &all_hosts.each_ref(), group);
        let (actual_counts, expected_counts) =
            measure_packets_per_link(group, &[&socket_on_host_c]);
        assert_eq!(actual_counts, expected_counts);
    }
    assert!(c.run_hopvine("groups").contains("UPSTREAM"));
}

#[test]
fn all_broadcast_kinds_reach_every_node_once() {
    let all_hosts @ [a, b, c, d] = &create_hosts(["a", "b", "c", "d"]);
    connect_in_chain(&[a, b, c, d, b]);
    enrol_hosts(&all_hosts.each_ref());
    wait_for_direct_links(&[(b, c), (c, d), (d, b)]);
    let mesh_ipv4_range: ipnet::Ipv4Net = a.run_hopvine_json("status")["network"]["range"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();
    let broadcast_addresses: [IpAddr; 4] = [
        Ipv4Addr::BROADCAST.into(),
        mesh_ipv4_range.broadcast().into(),
        [224, 0, 0, 1].into(),
        "ff02::1".parse().unwrap(),
    ];
    for broadcast_address in broadcast_addresses {
        // The host is already in the all-nodes groups, but these sockets receive only the groups
        // that they join.
        let multicast_receiver_sockets = [b, c, d].map(|host| {
            if broadcast_address.is_multicast() {
                join_multicast_group(host, broadcast_address)
            } else {
                traffic::bind_udp_socket(host, broadcast_address, TEST_UDP_PORT).into()
            }
        });
        send_numbered_datagrams(
            &create_multicast_sender(a, broadcast_address),
            broadcast_address,
            20,
            100,
        );
        multicast_receiver_sockets
            .iter()
            .for_each(|receiver_socket| assert_received_exactly_once(receiver_socket, 20));
    }
}

#[test]
fn multicast_works_with_older_igmp_and_mld_link_local_groups_and_large_datagrams() {
    let [a, _b, c] = &start_chain_mesh(["a", "b", "c"]);
    let group_addresses: [IpAddr; 4] = [
        IPV4_GROUP.into(),
        [224, 0, 0, 251].into(),
        IPV6_GROUP.into(),
        "ff02::fb".parse().unwrap(),
    ];
    for (igmp_version, mld_version) in [(3, 2), (2, 1)] {
        c.run_shell(&format!("sysctl -qw net.ipv4.conf.hopvine0.force_igmp_version={igmp_version} net.ipv6.conf.hopvine0.force_mld_version={mld_version}"));
        let multicast_receiver_sockets =
            group_addresses.map(|group| join_multicast_group(c, group));
        for (group, listener) in group_addresses.iter().zip(&multicast_receiver_sockets) {
            wait_for_stable_tree(&[c], &[], *group);
            // A sender whose route discovery has just found no listeners suppresses further
            // discoveries briefly, until a Group Hello from a new group leader arrives.
            wait_until("host a has learned of the tree", || {
                traffic::get_group_status(a, *group)["leader"] == "c"
            });
            send_numbered_datagrams(&create_multicast_sender(a, *group), *group, 10, 20_000);
            assert_received_exactly_once(listener, 10);
        }
        drop(multicast_receiver_sockets);
        wait_until("every group has been left", || {
            group_addresses
                .iter()
                .all(|group| traffic::get_group_status(c, *group)["member"] != true)
        });
    }
}

#[test]
fn source_specific_multicast_filters_are_applied() {
    let [a, b, c] = &start_chain_mesh(["a", "b", "c"]);
    let group = Ipv4Addr::new(232, 1, 1, 1);
    let receiver_socket = traffic::bind_udp_socket(c, group.into(), TEST_UDP_PORT);
    receiver_socket
        .join_ssm_v4(&a.get_mesh_ipv4(), &group, &c.get_mesh_ipv4())
        .unwrap();
    wait_for_stable_tree(&[c], &[], group);
    send_numbered_datagrams(&create_multicast_sender(b, group), group, 5, 100);
    send_numbered_datagrams(&create_multicast_sender(a, group), group, 10, 100);
    assert_received_exactly_once(&receiver_socket.try_clone().unwrap().into(), 10);
    assert_eq!(c.get_drop_count("source_filtered"), 5);
    receiver_socket
        .leave_ssm_v4(&a.get_mesh_ipv4(), &group, &c.get_mesh_ipv4())
        .unwrap();
    wait_until("blocking the last source is a leave", || {
        traffic::get_group_status(c, group)["member"] != true
    });
}

#[test]
fn join_with_lost_igmp_report_is_detected_and_process_exit_leaves_group() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    b.apply_nft_rules("table inet deaf { chain out { type filter hook output priority 0; ip protocol igmp drop; }; }");
    let mut receiver_process =
        b.spawn_background("socat -u UDP4-RECV:5000,ip-add-membership=239.1.2.3:hopvine0 -");
    wait_for_stable_tree(&[b], &[], IPV4_GROUP);
    b.apply_nft_rules("delete table inet deaf");
    a.run_shell("echo hello | socat -u - UDP4-DATAGRAM:239.1.2.3:5000");
    assert_eq!(receiver_process.read_line(), "hello");
    drop(receiver_process);
    wait_until("the group is left", || {
        traffic::get_group_status(b, IPV4_GROUP)["member"] != true
    });
}

#[test]
fn only_groups_in_multicast_routes_use_mesh_interface() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    let get_route_device = |group: &str| {
        a.run_shell(&format!("ip route get {group}"))
            .split(" dev ")
            .nth(1)
            .unwrap()
            .split(' ')
            .next()
            .unwrap()
            .to_owned()
    };
    for (host, peer_host) in [(a, b), (b, a)] {
        // The LAN comes up after the mesh, as Wi-Fi does after a resume.
        host.run_shell(&format!(
            "ip link set to-{0} down && ip link set to-{0} up && ip route add default dev to-{0}",
            peer_host.name
        ));
    }
    wait_until("IPv6 is back on the LAN", || {
        get_route_device("ff15::7") == "to-b"
    });
    assert_eq!(
        ["239.1.2.3", "239.255.255.250", "224.0.0.251"].map(get_route_device),
        ["hopvine0", "to-b", "to-b"]
    );
    let ssdp_group = Ipv4Addr::new(239, 255, 255, 250);
    let lan_socket = UdpSocket::from(traffic::bind_udp_socket(
        b,
        ssdp_group.into(),
        TEST_UDP_PORT,
    ));
    lan_socket
        .join_multicast_v4(&ssdp_group, &Ipv4Addr::UNSPECIFIED)
        .unwrap();
    send_numbered_datagrams(
        &traffic::bind_udp_socket(a, ssdp_group.into(), 0).into(),
        ssdp_group,
        5,
        100,
    );
    assert_received_exactly_once(&lan_socket, 5);
    assert!(traffic::get_group_status(b, ssdp_group).is_null());

    a.run_hopvine("set multicast_routes 225.0.0.0/8,ff15::/16");
    assert_eq!(
        ["239.1.2.3", "225.1.1.1", "ff15::7"].map(get_route_device),
        ["to-b", "hopvine0", "hopvine0"]
    );
}

#[test]
fn exceeding_multicast_limits_warns_and_does_not_affect_unicast() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    let background_transfer =
        traffic::BackgroundTransfer::start_continuous(a, b, b.get_mesh_ipv4());
    let _group_sockets: Vec<UdpSocket> = (0..140)
        .map(|last_octet| join_multicast_group(a, Ipv4Addr::new(239, 2, 0, last_octet)))
        .collect();
    wait_until("the group limit is reported", || {
        a.get_warnings().contains("more than 128 multicast groups")
            && a.get_drop_count("group_limit") > 0
    });
    let flood_socket = create_multicast_sender(a, Ipv4Addr::BROADCAST);
    let receiver_socket = traffic::bind_udp_socket(b, IPV4_GROUP.into(), TEST_UDP_PORT).into();
    // Whether this broadcast flood exceeds the rate limit depends on how fast the daemon reads, so
    // the simulator tests the rate limit and its warning instead.
    for _ in 0..3000 {
        flood_socket
            .send_to(&[0; 8], (Ipv4Addr::BROADCAST, TEST_UDP_PORT))
            .ok();
    }
    assert!(receive_numbered_datagrams(&receiver_socket, 100).len() >= 100);
    background_transfer.wait_for_progress();
    background_transfer.stop_and_verify();
}

#[test]
fn socat_multicast_works_across_three_hops() {
    let [a, _b, _c, d] = &start_chain_mesh(["a", "b", "c", "d"]);
    let mut socat_process =
        d.spawn_background("socat -u UDP4-RECV:5000,ip-add-membership=239.1.2.3:0.0.0.0 -");
    wait_for_stable_tree(&[d], &[], IPV4_GROUP);
    a.run_shell("echo hello | socat -u - UDP4-DATAGRAM:239.1.2.3:5000");
    assert_eq!(socat_process.read_line(), "hello");
}

#[test]
fn iperf_multicast_has_no_loss_across_three_hops() {
    assert_iperf_has_no_loss(2, 3);
}

/// This test needs exclusive use of the processors. The `alone_` prefix makes `tests/run` skip it
/// and `scripts/soak` run it.
#[test]
fn alone_iperf_multicast_has_no_loss_for_one_minute_at_50_megabits() {
    assert_iperf_has_no_loss(50, 60);
}

fn assert_iperf_has_no_loss(megabits_per_second: u32, duration_seconds: u32) {
    let all_hosts @ [a, _b, _c, d] = &start_chain_mesh(["a", "b", "c", "d"]);
    // The daemons get the highest priority, because a reader that other tests starve of processor
    // time overflows its queue.
    for host in all_hosts {
        host.run_shell(&format!(
            "renice -n -20 -p $(ls /proc/{}/task)",
            host.find_daemon_pid().unwrap()
        ));
    }
    let mut iperf_server = d.spawn_background(
        "nice -n -20 timeout 100 iperf --server --udp --bind 239.1.2.3 --window 4M --reportstyle C",
    );
    wait_for_stable_tree(&[d], &[], IPV4_GROUP);
    a.run_shell(&format!(
        "nice -n -20 iperf --client 239.1.2.3 --udp --bandwidth {megabits_per_second}000000 --time {duration_seconds} --len 1300"
    ));
    let iperf_report = iperf_server.read_line();
    let iperf_report_fields: Vec<&str> = iperf_report.split(',').collect();
    assert!(
        iperf_report_fields[10] == "0"
            && iperf_report_fields[11].parse::<u32>().unwrap()
                > megabits_per_second * duration_seconds * 280 / 3,
        "{iperf_report}\n{}{}",
        a.run_shell("ip -s link show hopvine0"),
        d.run_shell("grep Udp: /proc/net/snmp")
    );
}

/// Starts Avahi with its own D-Bus and settings.
fn start_avahi(host: &TestHost, publishes_service: bool) -> [BackgroundProcess; 2] {
    let avahi_config = format!(
        "[server]\nhost-name={}\nallow-point-to-point=yes\n[publish]\npublish-workstation=no\n",
        host.name
    );
    host.run_shell("mount -t tmpfs none /etc/avahi && mkdir /etc/avahi/services /run/dbus");
    host.run_shell(&format!(
        "printf '{avahi_config}' > /etc/avahi/avahi-daemon.conf"
    ));
    if publishes_service {
        host.run_shell("echo '<service-group><name>Office printer</name><service><type>_ipp._tcp</type><port>631</port></service></service-group>' > /etc/avahi/services/ipp.service");
    }
    let mut dbus_process = host
        .spawn_background("dbus-daemon --system --nofork --nopidfile --nosyslog --print-address");
    dbus_process.read_line();
    [
        host.spawn_background("avahi-daemon --no-drop-root --no-chroot --no-rlimits"),
        dbus_process,
    ]
}

#[test]
fn avahi_browses_and_resolves_across_three_hops() {
    let all_hosts @ [a, _b, _c, d] = &start_chain_mesh(["a", "b", "c", "d"]);
    for host in all_hosts {
        host.apply_nft_rules("table inet quiet { chain in { type filter hook input priority 0; iifname != { lo, hopvine0 } udp dport 5353 drop; }; }");
    }
    let _daemons = [start_avahi(a, false), start_avahi(d, true)];
    let output_contains = |shell_command: &str, expected_text: &str| {
        String::from_utf8_lossy(&a.capture_output(shell_command).stdout).contains(expected_text)
    };
    wait_until("the service is found", || {
        output_contains(
            "avahi-browse --terminate --resolve --parsable _ipp._tcp",
            &format!("d.local;{};631", d.get_mesh_ipv4()),
        )
    });
    wait_until("the name resolves", || {
        output_contains(
            "avahi-resolve -4 --name d.local",
            &d.get_mesh_ipv4().to_string(),
        )
    });
}

#[test]
fn multicast_send_does_not_break_subsequent_tcp_connect() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    a.wait_until_reachable(b);
    let address = (b.get_mesh_ipv4(), TEST_UDP_PORT);
    let _listener = b.run_in_namespace(|| TcpListener::bind(address).unwrap());
    a.run_shell("ip route flush cache");
    a.run_in_namespace(|| {
        // The kernel caches a route for each processor, so the thread is pinned to one processor.
        let mut current_cpu_set = CpuSet::new();
        current_cpu_set.set(sched_getcpu().unwrap()).unwrap();
        sched_setaffinity(Pid::from_raw(0), &current_cpu_set).unwrap();
        send_numbered_datagrams(&UdpSocket::bind("0.0.0.0:0").unwrap(), IPV4_GROUP, 1, 100);
        TcpStream::connect_timeout(&address.into(), TEST_TIMEOUT).unwrap();
    });
}
