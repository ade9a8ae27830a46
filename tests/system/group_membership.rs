//! Tests which multicast group joins the daemon detects, and which groups and packets it carries.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};

use crate::lab::traffic::{
    self, TEST_UDP_PORT, assert_received_exactly_once, create_multicast_sender,
    join_multicast_group, send_numbered_datagrams, wait_for_stable_tree,
};
use crate::lab::*;

fn parse_group_addresses<const N: usize>(group_address_texts: [&str; N]) -> [IpAddr; N] {
    group_address_texts.map(|group_address_text| group_address_text.parse().unwrap())
}

fn block_membership_reports(host: &TestHost) {
    host.apply_nft_rules(
        "table inet no_reports { chain out { type filter hook output priority 0; \
         ip protocol igmp drop; icmpv6 type { 131, 132, 143 } drop; }; }",
    );
}

/// Waits until the membership of `host` in each of `group_addresses` equals `is_group_member`. The
/// timeout is shorter than the daemon's 30 s refresh, which would hide a missed notification.
#[track_caller]
fn wait_for_group_membership(host: &TestHost, group_addresses: &[IpAddr], is_group_member: bool) {
    let deadline = Instant::now() + Duration::from_secs(20);
    for group in group_addresses {
        while (traffic::get_group_status(host, *group)["member"] == true) != is_group_member {
            assert!(
                Instant::now() < deadline,
                "{group}: member is not {is_group_member}"
            );
            sleep_millis(40);
        }
    }
}

/// Joins each of `group_addresses` on `receiver_host`, checks delivery, and checks that closing the
/// sockets leaves the groups.
fn assert_join_delivery_and_leave(
    sender_host: &TestHost,
    receiver_host: &TestHost,
    group_addresses: &[IpAddr],
) {
    let sockets: Vec<_> = group_addresses
        .iter()
        .map(|group| join_multicast_group(receiver_host, *group))
        .collect();
    wait_for_group_membership(receiver_host, group_addresses, true);
    for (group, socket) in group_addresses.iter().zip(&sockets) {
        wait_for_stable_tree(&[receiver_host], &[], *group);
        send_numbered_datagrams(
            &create_multicast_sender(sender_host, *group),
            *group,
            5,
            100,
        );
        assert_received_exactly_once(socket, 5);
    }
    drop(sockets);
    wait_for_group_membership(receiver_host, group_addresses, false);
}

#[test]
fn groups_resembling_igmp_or_mld_addresses_are_forwarded() {
    let [a, _b, c] = &start_chain_mesh(["a", "b", "c"]);
    let group_addresses =
        parse_group_addresses(["ff15::1", "ff15::2", "ff15::16", "ff3e::1", "224.0.0.2"]);
    assert_join_delivery_and_leave(a, c, &group_addresses);
}

#[test]
fn multicast_with_ttl_0_is_not_sent() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    for group in parse_group_addresses(["239.1.2.3", "ff15::7", "224.0.0.1", "ff02::1"]) {
        let receiving_socket = join_multicast_group(b, group);
        if !parse_group_addresses(["224.0.0.1", "ff02::1"]).contains(&group) {
            wait_for_stable_tree(&[b], &[], group);
        }
        let socket = socket2::Socket::from(create_multicast_sender(a, group));
        for ttl in [0, 1] {
            match group {
                IpAddr::V4(_) => socket.set_multicast_ttl_v4(ttl),
                IpAddr::V6(_) => socket.set_multicast_hops_v6(ttl),
            }
            .unwrap();
            let destination = std::net::SocketAddr::new(group, TEST_UDP_PORT).into();
            socket.send_to(&ttl.to_be_bytes(), &destination).unwrap();
        }
        assert_eq!(
            traffic::receive_numbered_datagrams(&receiving_socket, 1),
            [1],
            "{group}"
        );
    }
    // The receiver would also drop a packet with TTL 0, so a zero counter shows that none was sent.
    assert_eq!(b.get_drop_count("hop_limit"), 0);
}

#[test]
fn joins_and_leaves_are_detected_with_link_local_reports_disabled() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    b.run_shell("sysctl -qw net.ipv4.igmp_link_local_mcast_reports=0");
    assert_join_delivery_and_leave(a, b, &parse_group_addresses(["224.0.0.251"]));
}

#[test]
fn joins_and_leaves_are_detected_when_firewall_drops_igmp_and_mld() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    block_membership_reports(b);
    assert_join_delivery_and_leave(a, b, &parse_group_addresses(["239.1.2.3", "ff15::7"]));
}

#[test]
fn left_groups_do_not_count_towards_per_leader_limit() {
    const GROUPS_PER_ROUND: u8 = 40;
    let [a, _r, b] = &start_chain_mesh(["a", "r", "b"]);
    let socket = create_multicast_sender(a, Ipv4Addr::BROADCAST);
    // The rounds use 280 multicast groups in total, which exceeds a relay's limit of 256 groups per
    // group leader.
    for round_index in 0..7 {
        let group_addresses = (0..GROUPS_PER_ROUND)
            .map(|group_index| Ipv4Addr::new(239, 3, round_index, group_index));
        let receiving_sockets: Vec<_> = group_addresses
            .clone()
            .map(|group| join_multicast_group(b, group))
            .collect();
        wait_until("b leads the round's groups", || {
            let groups_report = b.run_hopvine_json("groups");
            let group_json_entries = groups_report["groups"].as_array().unwrap().iter();
            let groups_led_by_b = group_json_entries.filter(|group_row| {
                let group = group_row["group"].as_str().unwrap();
                group.starts_with(&format!("239.3.{round_index}.")) && group_row["leader"] == "b"
            });
            groups_led_by_b.count() == receiving_sockets.len()
        });
        sleep_millis(500);
        for (group, receiving_socket) in group_addresses.zip(&receiving_sockets) {
            socket
                .send_to(&group.octets(), (group, TEST_UDP_PORT))
                .unwrap();
            receiving_socket
                .set_read_timeout(Some(TEST_TIMEOUT / 3))
                .unwrap();
            let mut payload = [0; 4];
            let result = receiving_socket.recv(&mut payload);
            assert_eq!(payload, group.octets(), "{group}: {result:?}");
        }
    }
}

#[test]
fn restarted_daemon_reads_kernel_memberships_and_has_no_false_duplicates() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    block_membership_reports(b);
    let group = Ipv4Addr::new(239, 1, 2, 3);
    let receiving_socket = join_multicast_group(b, group);
    wait_for_stable_tree(&[b], &[], group);
    let socket = create_multicast_sender(a, group);
    let mut restart_command_process = b.spawn_background("hopvine restart");
    wait_until("the daemon has restarted", || {
        // Broadcasts need no tree, so they arrive as soon as the link is up.
        let destination = (Ipv4Addr::BROADCAST, TEST_UDP_PORT + 1);
        socket.send_to(&[0], destination).unwrap();
        restart_command_process.0.try_wait().unwrap().is_some()
    });
    assert!(restart_command_process.0.wait().unwrap().success());
    wait_for_stable_tree(&[b], &[], group);
    send_numbered_datagrams(&socket, group, 5, 100);
    assert_received_exactly_once(&receiving_socket, 5);
    assert_eq!(b.get_drop_count("duplicate"), 0);

    // A clean stop saves the stream's counters, and the next start consumes the file.
    kill(b.find_daemon_pid().unwrap(), Signal::SIGTERM).unwrap();
    wait_until("the stopped daemon has saved the stream", || {
        b.command_succeeds("grep -q 239.1.2.3 node/streams.json && flock -n node/lock true")
    });
    b.run_hopvine("up");
    assert!(!b.command_succeeds("test -e node/streams.json"));
}
