//! Tests of multicast and broadcast under an access policy, and of the warnings that `hopvine
//! status` reports about the policy.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};

use nix::sys::socket::{setsockopt, sockopt};

use super::IPV4_GROUP;
use crate::filter::apply_policy;
use crate::lab::traffic::{
    self, TEST_UDP_PORT, assert_received_exactly_once, create_multicast_sender,
    join_multicast_group, send_numbered_datagrams, wait_for_stable_tree,
};
use crate::lab::*;

/// Sends one datagram of each length without a pause, and checks content and order at
/// `receiver_sockets`.
#[track_caller]
fn assert_burst_arrives(
    sender_host: &TestHost,
    destination: IpAddr,
    datagram_lengths: &[usize],
    receiver_sockets: &[&UdpSocket],
) {
    let build_datagram =
        |(datagram_index, datagram_len): (usize, &usize)| vec![datagram_index as u8; *datagram_len];
    let datagrams: Vec<_> = datagram_lengths
        .iter()
        .enumerate()
        .map(build_datagram)
        .collect();
    for receiver_socket in receiver_sockets {
        setsockopt(receiver_socket, sockopt::RcvBufForce, &(4 << 20)).unwrap();
        receiver_socket
            .set_read_timeout(Some(TEST_TIMEOUT / 3))
            .unwrap();
    }
    let socket = create_multicast_sender(sender_host, destination);
    for datagram in &datagrams {
        socket
            .send_to(datagram, (destination, TEST_UDP_PORT))
            .unwrap();
    }
    let mut buffer = [0; 8192];
    for receiver_socket in receiver_sockets {
        for (datagram_index, expected_datagram) in datagrams.iter().enumerate() {
            let result = receiver_socket.recv(&mut buffer);
            let received_len = result.unwrap_or_else(|error| {
                panic!("{destination}, datagram {datagram_index}: {error}")
            });
            assert!(
                buffer[..received_len] == *expected_datagram,
                "{destination}, datagram {datagram_index}"
            );
        }
    }
}

#[test]
fn access_policy_encrypts_all_groups_and_first_packets_reach_only_allowed_members() {
    for lan_mode in [false, true] {
        let all_hosts @ [a, b, c] = &create_hosts(["a", "b", "c"]);
        connect_in_chain(&all_hosts.each_ref());
        for host in all_hosts {
            host.run_hopvine(&format!("set lan_mode {lan_mode}"));
        }
        enrol_hosts(&all_hosts.each_ref());
        let policy_toml = r#"allow = [{ from = ["a"], to = ["c"], groups = ["*"] }]"#;
        apply_policy(a, policy_toml, &[b, c]);
        for address in [
            "239.255.255.250",
            "224.0.0.251",
            "ff02::fb",
            "255.255.255.255",
        ] {
            let destination: IpAddr = address.parse().unwrap();
            let [denied_socket, allowed_socket] = [b, c].map(|host| {
                if destination.is_multicast() {
                    join_multicast_group(host, destination)
                } else {
                    traffic::bind_udp_socket(host, destination, TEST_UDP_PORT).into()
                }
            });
            if destination.is_multicast() {
                wait_for_stable_tree(&[b, c], &[], destination);
                assert_eq!(traffic::get_group_status(c, destination)["sealed"], true);
            }
            assert_burst_arrives(a, destination, &[100, 5000, 1316, 8], &[&allowed_socket]);
            denied_socket.set_nonblocking(true).unwrap();
            assert!(denied_socket.recv(&mut [0]).is_err(), "{address}");
        }
        assert_eq!(c.run_hopvine_json("groups")["sealed_by_policy"], true);

        let _listener = join_multicast_group(c, IPV4_GROUP);
        wait_for_stable_tree(&[c], &[], IPV4_GROUP);
        a.run_hopvine("seal 239.1.0.0/16");
        let command_output = a.run_shell("hopvine seal --remove 239.1.0.0/16 2>&1");
        assert!(command_output.contains("stays sealed while the network has a policy"));
        a.run_hopvine("policy clear");
        wait_until("the group is open", || {
            traffic::get_group_status(c, IPV4_GROUP)["sealed"] == false
        });
    }
}

#[test]
#[ignore = "needs the release"]
fn previous_release_member_uses_multicast_under_policy_and_is_named_in_warning() {
    let [b, c] = &create_hosts(["b", "c"]);
    let legacy_host = &TestHost::with_released_binary("old");
    connect_in_chain(&[b, legacy_host, c]);
    enrol_hosts(&[legacy_host, b, c]);
    let other_group = Ipv4Addr::new(239, 2, 0, 1);
    let policy_toml = r#"allow = [
        { from = ["*"], to = ["*"], groups = ["239.1.0.0/16"] },
        { from = ["b"], to = ["c"], groups = ["239.2.0.0/16"] },
    ]"#;
    apply_policy(legacy_host, policy_toml, &[b, c]);
    let expected_warning = "from old are not sealed by the policy";
    wait_until("status names the old member", || {
        b.get_warnings().contains(expected_warning) && c.get_warnings().contains(expected_warning)
    });
    assert!(
        b.run_shell("hopvine policy check 2>&1")
            .contains("from old")
    );

    // The member on the previous release receives the first multicast group. It only relays the
    // second group, whose packets are signed in batches with a manifest of packet digests.
    let [legacy_host_socket, socket_on_c] =
        [legacy_host, c].map(|host| join_multicast_group(host, IPV4_GROUP));
    wait_for_stable_tree(&[legacy_host, c], &[b, legacy_host, c], IPV4_GROUP);
    assert_burst_arrives(
        b,
        IPV4_GROUP.into(),
        &[1316; 60],
        &[&legacy_host_socket, &socket_on_c],
    );
    drop(legacy_host_socket);
    let other_group_socket_on_c = join_multicast_group(c, other_group);
    wait_for_stable_tree(&[c], &[b, legacy_host, c], other_group);
    assert_burst_arrives(
        b,
        other_group.into(),
        &[1316; 60],
        &[&other_group_socket_on_c],
    );

    send_numbered_datagrams(
        &create_multicast_sender(legacy_host, IPV4_GROUP),
        IPV4_GROUP,
        5,
        100,
    );
    assert_received_exactly_once(&socket_on_c, 5);
    legacy_host.run_hopvine("seal 224.0.0.0/4 ff00::/8 broadcast");
    wait_until("the warning ends", || {
        !c.get_warnings().contains(expected_warning)
    });
    send_numbered_datagrams(
        &create_multicast_sender(legacy_host, IPV4_GROUP),
        IPV4_GROUP,
        5,
        100,
    );
    assert_received_exactly_once(&socket_on_c, 5);
}

#[test]
fn status_warns_when_public_prefix_rule_does_not_grant_private_subnet() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    a.run_hopvine("set advertise_routes 192.168.7.0/24");
    let policy_toml = r#"allow = [{ from = ["*"], to = ["0.0.0.0/0"] }]"#;
    apply_policy(a, policy_toml, &[b]);
    let expected_warning = "rule 1 does not grant the private subnet 192.168.7.0/24 behind a";
    b.run_hopvine("down && hopvine up");
    wait_until("both members warn", || {
        [a, b]
            .iter()
            .all(|host| host.get_warnings().contains(expected_warning))
    });
    for policy_subcommand in ["check", "apply policy.toml"] {
        assert!(
            a.run_hopvine_json(&format!("policy {policy_subcommand}"))["notes"]
                .to_string()
                .contains(expected_warning)
        );
    }
    let policy_toml = r#"allow = [{ from = ["*"], to = ["0.0.0.0/0", "192.168.7.0/24"] }]"#;
    apply_policy(a, policy_toml, &[b]);
    assert!(!b.get_warnings().contains("does not grant"));
}
