//! Tests of the current binary together with the latest release, which `tests/run` builds from the
//! project's history.

use std::net::Ipv4Addr;
use std::time::Duration;

use serde_json::{Value, json};

use crate::lab::traffic::{self, can_connect_tcp};
use crate::lab::*;

const MULTICAST_GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 2, 3);

/// Creates a chain of four hosts that alternate between the released and the current binary. The
/// first host runs the released binary if `founder_is_old` is true.
fn create_mixed_version_chain(founder_is_old: bool) -> [TestHost; 4] {
    let mut runs_old_release = !founder_is_old;
    let chain_hosts = ["a", "b", "c", "d"].map(|host_name| {
        runs_old_release = !runs_old_release;
        if runs_old_release {
            TestHost::with_released_binary(host_name)
        } else {
            TestHost::new(host_name)
        }
    });
    connect_in_chain(&chain_hosts.each_ref());
    chain_hosts
}

fn invite_and_join(joiner_host: &TestHost, admin_host: &TestHost, invite_cli_arguments: &str) {
    let invite_text = admin_host.run_hopvine(&format!("invite {invite_cli_arguments}"));
    joiner_host.run_hopvine(&format!(
        "join {} --name {}",
        invite_text.trim(),
        joiner_host.name
    ));
}

fn assert_mixed_versions_interoperate(founder_is_old: bool) {
    let all_hosts @ [a, b, c, d] = &create_mixed_version_chain(founder_is_old);
    a.run_released_binary("init home --name a --no-up && hopvine up");
    invite_and_join(b, a, "--admin");
    invite_and_join(c, b, "--tag dev");
    invite_and_join(d, a, "");
    for (source_host, destination_host) in all_hosts.iter().flat_map(|source_host| {
        all_hosts
            .iter()
            .map(move |destination_host| (source_host, destination_host))
    }) {
        source_host.wait_until_reachable(destination_host);
    }
    for (source_host, destination_host) in [(a, b), (b, a), (a, c), (d, b), (a, d), (d, a)] {
        traffic::run_transfer(
            source_host,
            destination_host,
            destination_host.get_mesh_ipv4(),
            20_000_000,
        );
    }
    traffic::run_transfer(a, d, d.get_mesh_ipv6(), 1_000_000);

    let multicast_receiver_sockets =
        [a, d].map(|host| traffic::join_multicast_group(host, MULTICAST_GROUP));
    traffic::wait_for_stable_tree(&[a, d], &all_hosts.each_ref(), MULTICAST_GROUP);
    for sending_host in [b, c] {
        traffic::send_numbered_datagrams(
            &traffic::create_multicast_sender(sending_host, MULTICAST_GROUP),
            MULTICAST_GROUP,
            50,
            1000,
        );
        multicast_receiver_sockets
            .iter()
            .for_each(|receiver_socket| traffic::assert_received_exactly_once(receiver_socket, 50));
    }

    // Release 0.1.0 must accept and forward an advertisement that has a UDP host name.
    let upgraded_admin = if founder_is_old { b } else { a };
    upgraded_admin.run_hopvine("set advertise_endpoints hub.example.org");
    for (admin, port) in [(a, 22), (b, 23)] {
        let policy_toml =
            format!("[[allow]]\nfrom = [\"tag:dev\"]\nto = [\"*\"]\nports = [\"tcp/{port}\"]\n");
        std::fs::write(admin.get_file_path("policy.toml"), &policy_toml).unwrap();
        if !admin.was_released_binary_installed() {
            let old_release_member_names = if founder_is_old { "a, c" } else { "b, d" };
            let expected_error = format!("{old_release_member_names} would not enforce this");
            admin.assert_command_fails("hopvine policy apply policy.toml", 1, &expected_error);
            continue;
        }
        admin.run_hopvine("policy apply policy.toml");
        wait_until("every node has the new policy", || {
            all_hosts
                .iter()
                .all(|host| host.run_hopvine("policy show") == policy_toml)
        });
        for destination_host in [a, b] {
            assert_eq!(
                [
                    can_connect_tcp(c, destination_host, port),
                    can_connect_tcp(c, destination_host, 80),
                    can_connect_tcp(d, destination_host, port)
                ],
                [true, false, false]
            );
        }
    }
    a.run_hopvine("policy clear");
    d.wait_until_reachable(b);

    let addresses = [b, c].map(TestHost::get_mesh_ipv4);
    b.run_hopvine("revoke d");
    wait_until("the revoked node warns that it has been revoked", || {
        d.get_warnings().contains("has been revoked")
    });
    assert!(addresses.iter().all(|address| !d.can_ping(address)));
    a.wait_until_reachable(c);
    wait_until("the rosters agree", || {
        [b, c]
            .iter()
            .all(|host| host.run_hopvine_json("members") == a.run_hopvine_json("members"))
    });
}

#[test]
#[ignore = "needs the release"]
fn mixed_versions_interoperate_with_founder_on_previous_release() {
    assert_mixed_versions_interoperate(true);
}

#[test]
#[ignore = "needs the release"]
fn mixed_versions_interoperate_with_upgraded_founder() {
    assert_mixed_versions_interoperate(false);
}

#[test]
#[ignore = "needs the release"]
fn upgrade_preserves_node_state_and_open_invites() {
    let [a, b, c, d] = &create_mixed_version_chain(true);
    a.run_hopvine("init home --name a && hopvine set services tcp/631");
    invite_and_join(b, a, "");
    invite_and_join(c, a, "");
    let open_invite_token = a.run_hopvine("invite --uses 2 --tag guest");
    a.run_shell("echo 'allow = [{ from = [\"*\"], to = [\"*\"], ports = [\"icmp\"] }]' > p.toml");
    a.run_hopvine("policy apply p.toml && hopvine approve b 192.168.7.0/24 && hopvine revoke c");
    let capture_node_state = || {
        let mut invites = a.run_hopvine_json("invite --list");
        for invite in invites["invites"].as_array_mut().unwrap() {
            invite
                .as_object_mut()
                .unwrap()
                .retain(|_, field_value| !field_value.is_null());
        }
        (
            a.run_hopvine_json("members"),
            invites,
            a.run_hopvine_json("policy show"),
            a.run_shell("cat node/config.toml node/identity.json"),
        )
    };
    let state_before_upgrade = capture_node_state();
    let released_features = b.get_peer_status(a)["features"].as_array().unwrap().clone();
    assert_eq!(released_features.len(), 6);
    a.upgrade_binary();
    a.run_hopvine("down && hopvine up");
    assert_eq!(
        (capture_node_state(), a.get_warnings()),
        (state_before_upgrade, "[]".to_owned())
    );
    b.wait_until_reachable(a);
    assert!(!can_connect_tcp(b, a, 22));
    let features = b.get_peer_status(a)["features"].as_array().unwrap().clone();
    assert!(features.starts_with(&released_features), "{features:?}");
    assert_eq!(
        b.get_peer_status(a)["cipher"] == "aes-256-gcm",
        a.command_succeeds("grep -qw aes /proc/cpuinfo")
    );

    c.run_hopvine("leave");
    c.upgrade_binary();
    c.assert_command_fails(
        &format!("hopvine join {} --name c", open_invite_token.trim()),
        1,
        "the invite cannot take it",
    );
    c.run_hopvine(&format!("join {} --name c2", open_invite_token.trim()));
    d.run_hopvine(&format!("join {} --name d", open_invite_token.trim()));
    d.wait_until_reachable(a);
}

#[test]
#[ignore = "needs the release"]
fn member_stays_linked_across_versions_after_enrolling_admin_is_revoked() {
    for neighbour_runs_old_release in [true, false] {
        let neighbour_host = &if neighbour_runs_old_release {
            TestHost::with_released_binary("near")
        } else {
            TestHost::new("near")
        };
        let member_host = &if neighbour_runs_old_release {
            TestHost::new("member")
        } else {
            TestHost::with_released_binary("member")
        };
        crate::security_guarantees::revoke_admin_during_partition(neighbour_host, member_host);
    }
}

#[test]
#[ignore = "needs the release, which `tests/run` builds"]
fn node_without_radio_receives_bundles_from_previous_release() {
    let old_release_host = &TestHost::with_released_binary("old");
    let new_release_host = &TestHost::new("new");
    let emulated_link = EmulatedLink::new(
        old_release_host,
        new_release_host,
        LinkImpairments::from_delay(10),
    );
    enrol_hosts(&[old_release_host, new_release_host]);
    old_release_host.run_hopvine("set capacity.to-new 1M && hopvine set radio_interfaces to-new");
    wait_until("the link is a radio link", || {
        old_release_host.get_peer_status(new_release_host)["radio"] == true
    });
    emulated_link.set_impairments(LinkImpairments {
        loss_probability: 0.1,
        ..LinkImpairments::from_delay(10)
    });
    let socket = traffic::bind_udp_socket(
        new_release_host,
        new_release_host.get_mesh_ipv4().into(),
        traffic::TEST_UDP_PORT,
    )
    .into();
    let sender_socket =
        traffic::create_multicast_sender(old_release_host, new_release_host.get_mesh_ipv4());
    // Link pacing, which also bundles several packets into one frame, starts at the first lost
    // frame.
    traffic::send_numbered_datagrams(&sender_socket, new_release_host.get_mesh_ipv4(), 100, 64);
    traffic::assert_received_exactly_once(&socket, 100);
    wait_until("the link is paced", || {
        let operating_mode_notes = old_release_host.run_hopvine_json("status")["modes"].to_string();
        operating_mode_notes.contains("\"paced\"")
    });
    emulated_link.take_captured_packets();
    traffic::send_numbered_backlog(
        old_release_host,
        &sender_socket,
        new_release_host.get_mesh_ipv4(),
        100,
        64,
    );
    traffic::assert_received_exactly_once(&socket, 100);
    let frame_count = emulated_link.take_captured_packets().len();
    assert!(frame_count < 70, "100 packets took {frame_count} frames");
    assert_eq!(
        new_release_host.get_peer_status(old_release_host)["radio"],
        false
    );
}

#[test]
#[ignore = "needs the release"]
fn sealed_group_interoperates_with_previous_release() {
    let [a, c, d] = &create_hosts(["a", "c", "d"]);
    let old_release_host = &TestHost::with_released_binary("old");
    connect_in_chain(&[a, old_release_host, c, d]);
    enrol_hosts(&[a, old_release_host, c]);
    a.assert_command_fails("hopvine seal 10.0.0.0/8", 2, "not multicast");
    c.assert_command_fails("hopvine seal 239.1.0.0/16", 1, "only an admin");
    wait_until("every member supports sealed groups", || {
        a.run_hopvine_json("seal 239.1.0.0/16")["too_old"] == json!([])
    });
    a.assert_command_fails(
        "hopvine seal --remove 239.1.2.3",
        1,
        "sealed as part of 239.1.0.0/16",
    );
    let invite_text = a.run_hopvine("invite");
    d.run_hopvine(&format!(
        "join {} --name d --no-up && grep -q 239.1.0.0/16 node/policy.json && hopvine up",
        invite_text.trim()
    ));

    let [old_listener, c_listener, d_listener] =
        [old_release_host, c, d].map(|host| traffic::join_multicast_group(host, MULTICAST_GROUP));
    traffic::wait_for_stable_tree(
        &[old_release_host, c, d],
        &[a, old_release_host, c, d],
        MULTICAST_GROUP,
    );
    assert!(
        traffic::get_group_status(d, MULTICAST_GROUP)["sealed"] == true
            && d.run_hopvine("groups").contains("Sealed: 239.1.0.0/16")
    );
    for datagram_len in [100, 1344, 5000] {
        traffic::send_numbered_datagrams(
            &traffic::create_multicast_sender(a, MULTICAST_GROUP),
            MULTICAST_GROUP,
            30,
            datagram_len,
        );
        [&old_listener, &c_listener, &d_listener]
            .into_iter()
            .for_each(|receiver_socket| traffic::assert_received_exactly_once(receiver_socket, 30));
    }
    drop(old_listener);
    traffic::send_numbered_datagrams(
        &traffic::create_multicast_sender(old_release_host, MULTICAST_GROUP),
        MULTICAST_GROUP,
        5,
        100,
    );
    for receiver_socket in [&c_listener, &d_listener] {
        traffic::assert_received_exactly_once(receiver_socket, 5);
    }

    // While the daemon is not running, no multicast group, encrypted or not, may use the default
    // route.
    c.run_shell("ip route add default dev to-d");
    c.kill_daemon();
    for group in ["239.2.0.1", "239.1.2.3"] {
        let route_output = c.run_shell(&format!("ip route get {group}"));
        assert!(route_output.contains("dev hopvine0"), "{route_output}");
    }
    c.run_hopvine("up");

    a.run_hopvine("seal --remove 239.1.0.0/16");
    wait_until("the group is unsealed", || {
        traffic::get_group_status(d, MULTICAST_GROUP)["sealed"] == false
    });
    let [old_listener, _c_listener] =
        [old_release_host, c].map(|host| traffic::join_multicast_group(host, MULTICAST_GROUP));
    traffic::wait_for_stable_tree(
        &[old_release_host, c, d],
        &[a, old_release_host, c, d],
        MULTICAST_GROUP,
    );
    traffic::send_numbered_datagrams(
        &traffic::create_multicast_sender(d, MULTICAST_GROUP),
        MULTICAST_GROUP,
        5,
        100,
    );
    traffic::assert_received_exactly_once(&old_listener, 5);
}

fn get_required_features(host: &TestHost) -> Vec<Value> {
    let required_features = &host.run_hopvine_json("status")["network"]["required_features"];
    required_features.as_array().unwrap().clone()
}

fn requires_post_quantum(host: &TestHost) -> bool {
    get_required_features(host).contains(&json!("post_quantum"))
}

#[test]
#[ignore = "needs the release"]
fn rolling_upgrade_of_mixed_version_chain_raises_required_features() {
    let [a, b, c, d] = &create_mixed_version_chain(true);
    let all_hosts = [a, b, c, d];
    a.run_hopvine("init home --name a");
    for host in [b, c, d] {
        invite_and_join(host, a, "");
    }
    // The transfers are slow enough to leave the links uncongested, since a full queue may drop
    // multicast packets.
    let background_transfers = [(a, d), (d, b)].map(|(source_host, destination_host)| {
        traffic::BackgroundTransfer::start(
            source_host,
            destination_host,
            destination_host.get_mesh_ipv4(),
            usize::MAX / 2,
            Duration::from_millis(250),
        )
    });
    wait_until("b's relayed session with d is hybrid", || {
        b.get_peer_status(d)["post_quantum"] == true
    });
    let get_version_and_post_quantum_flag =
        |peer_status: Value| json!([peer_status["version"], peer_status["post_quantum"]]);
    assert_eq!(
        get_version_and_post_quantum_flag(b.get_peer_status(a)),
        json!(["0.1.0", false])
    );
    assert_eq!(
        get_version_and_post_quantum_flag(b.get_peer_status(d)),
        json!([env!("CARGO_PKG_VERSION"), true])
    );

    let multicast_receiver_sockets =
        [a, d].map(|host| traffic::join_multicast_group(host, MULTICAST_GROUP));
    let check_traffic = || {
        background_transfers
            .iter()
            .for_each(traffic::BackgroundTransfer::wait_for_progress);
        traffic::wait_for_stable_tree(&[a, d], &all_hosts, MULTICAST_GROUP);
        for sending_host in [b, c] {
            traffic::send_numbered_datagrams(
                &traffic::create_multicast_sender(sending_host, MULTICAST_GROUP),
                MULTICAST_GROUP,
                50,
                1000,
            );
            for receiver_socket in &multicast_receiver_sockets {
                traffic::assert_received_exactly_once(receiver_socket, 50);
            }
        }
    };
    check_traffic();
    let members_before_upgrade = b.run_hopvine_json("members");
    for host in [a, c] {
        assert!(![b, d].into_iter().any(requires_post_quantum));
        host.upgrade_binary();
        host.run_hopvine("restart");
        check_traffic();
    }
    wait_until("the required features rise", || {
        all_hosts.into_iter().all(requires_post_quantum)
    });
    for (source_host, destination_host) in [(a, b), (b, c), (c, d), (a, d), (d, b)] {
        wait_until("the session is hybrid", || {
            get_version_and_post_quantum_flag(source_host.get_peer_status(destination_host))
                == json!([env!("CARGO_PKG_VERSION"), true])
        });
        assert_eq!(
            json!(get_required_features(source_host)),
            source_host.get_peer_status(destination_host)["features"]
        );
    }
    check_traffic();
    background_transfers
        .into_iter()
        .for_each(traffic::BackgroundTransfer::stop_and_verify);
    assert_eq!(a.run_hopvine_json("members"), members_before_upgrade);
}

#[test]
#[ignore = "needs the release"]
fn new_network_rejects_previous_release_joiner_and_inviter_reports_reason() {
    let [founder, old_host] = &[
        TestHost::new("founder"),
        TestHost::with_released_binary("old"),
    ];
    add_veth_link(founder, old_host);
    founder.run_hopvine("init home --name founder");
    let join_command = format!(
        "hopvine join {} --name old",
        founder.run_hopvine("invite").trim()
    );
    old_host.assert_command_fails(&join_command, 1, "Upgrade Hopvine");
    let warnings = founder.get_warnings();
    assert!(
        warnings.contains("old could not join") && warnings.contains("post_quantum"),
        "{warnings}"
    );
    assert_eq!(founder.run_hopvine_json("status")["peers"], json!([]));

    old_host.upgrade_binary();
    old_host.run_shell(&join_command);
    old_host.wait_until_reachable(founder);
    assert!(!founder.get_warnings().contains("could not join"));
}

#[test]
#[ignore = "needs the release"]
fn require_command_disconnects_and_reports_outdated_member_until_upgrade() {
    let [a, b] = &create_hosts(["a", "b"]);
    let old_release_host = &TestHost::with_released_binary("old");
    connect_in_chain(&[a, b, old_release_host]);
    enrol_hosts(&[a, b, old_release_host]);
    old_release_host.wait_until_reachable(a);
    let [address_a, address_b] = [a, b].map(TestHost::get_mesh_ipv4);
    b.assert_command_fails("hopvine require", 1, "only an admin");
    assert_eq!(a.run_hopvine_json("require")["refused"], json!(["old"]));
    assert_eq!(a.run_hopvine_json("require")["added"], json!([]));
    for host in [a, b] {
        wait_until("status names the refused member", || {
            host.get_warnings()
                .contains("old is refused, because it runs 0.1.0,")
        });
    }
    let missing_features = b.get_peer_status(old_release_host)["missing_features"].clone();
    assert!(
        missing_features
            .as_array()
            .unwrap()
            .contains(&json!("post_quantum"))
    );
    old_release_host.run_hopvine("down && hopvine up");
    wait_until("its handshake is refused", || {
        b.get_drop_count("missing_feature") > 0
    });
    assert!(!old_release_host.can_ping(address_a) && !old_release_host.can_ping(address_b));
    a.wait_until_reachable(b);

    old_release_host.upgrade_binary();
    old_release_host.run_hopvine("restart");
    old_release_host.wait_until_reachable(a);
    wait_until("the warning ends", || {
        [a, b]
            .iter()
            .all(|host| !host.get_warnings().contains("is refused"))
    });
}
