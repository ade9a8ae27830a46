//! Tests revocation, policy enforcement, unauthenticated senders and local users' permissions.

mod admins;
mod readmission;

use std::net::{Ipv4Addr, UdpSocket};

use rand::{Rng, RngExt, SeedableRng};

use crate::lab::traffic::{self, BackgroundTransfer, TEST_UDP_PORT, can_connect_tcp};
use crate::lab::*;

fn get_member_status(host: &TestHost, member_name: &str) -> serde_json::Value {
    host.run_hopvine_json("members")["members"]
        .as_array()
        .unwrap()
        .iter()
        .find(|member| member["name"] == member_name)
        .map(|member| member["standing"].clone())
        .unwrap_or_default()
}

#[test]
fn revoked_node_is_disconnected_everywhere_once_partition_heals() {
    let [a, b, c, d] = &start_chain_mesh(["a", "b", "c", "d"]);
    let host_c_address = c.get_mesh_ipv4();
    let revoked_address = d.get_mesh_ipv4();
    d.wait_until_reachable(c);
    d.wait_until_reachable(a);
    set_link_blocked(b, c, true);
    // `init` printed the first invite, and the members joined with the second.
    let invite_id = a.run_hopvine_json("invite --list")["invites"][1]["id"].clone();
    assert_eq!(
        a.run_hopvine("revoke D"),
        format!(
            "Revoked d.\nThe invite that admitted it is cancelled: {}.\n",
            invite_id.as_str().unwrap()
        )
    );
    wait_until("b has received the revocation", || {
        get_member_status(b, "d") == "revoked"
    });
    assert!(
        d.can_ping(host_c_address),
        "c is partitioned, so it cannot have the revocation yet"
    );
    set_link_blocked(b, c, false);
    wait_until("c has received the revocation", || {
        get_member_status(c, "d") == "revoked"
    });
    assert!(
        !d.can_ping(host_c_address) && !c.can_ping(revoked_address) && !a.can_ping(revoked_address)
    );
    assert!(d.get_warnings().contains("this node has been revoked"));
    d.run_hopvine("down && hopvine up");
    assert!(!d.can_ping(host_c_address));
    assert_eq!(
        d.run_hopvine("leave 2>&1").lines().last(),
        Some("Left the network.")
    );
    d.run_hopvine(&format!("join {} --name d", a.run_hopvine("invite").trim()));
    d.wait_until_reachable(a);
}

#[test]
fn admin_revocation_reports_retained_members_and_guest_membership_expires() {
    let [a, b, c, d] = &create_hosts(["a", "b", "c", "d"]);
    connect_in_chain(&[b, a, c, d]);
    a.run_hopvine("init home --name a");
    b.run_hopvine(&format!(
        "join {} --name b",
        a.run_hopvine("invite --admin").trim()
    ));
    c.run_hopvine(&format!("join {} --name c", b.run_hopvine("invite").trim()));
    b.assert_command_fails("hopvine invite --admin", 1, "only the founder");
    b.assert_command_fails("hopvine revoke a", 1, "the founder cannot be revoked");
    let unused_invite = b.run_hopvine("invite");
    assert!(
        a.run_hopvine("revoke b")
            .contains("The members that it enrolled stay, now under the root key's signature: c.")
    );
    c.wait_until_reachable(a);
    d.assert_command_fails(
        &format!(
            "hopvine join {} --name d --timeout 2s --peer typo.example.org",
            unused_invite.trim()
        ),
        1,
        "; cannot resolve typo.example.org",
    );

    d.run_hopvine(&format!(
        "join {} --name d",
        a.run_hopvine("invite --member-expires 6s --tag guest")
            .trim()
    ));
    wait_until("the guest has expired", || {
        get_member_status(c, "d") == "expired" && d.get_warnings().contains("has expired")
    });
    assert!(!d.can_ping(c.get_mesh_ipv4()));
}

const TEST_POLICY: &str = "# Only these.\n[[allow]]\nfrom = [\"tag:dev\"]\nto = [\"C\"]\nports = [\"tcp/22\", \"udp/5000\"]\n\n\
    [[allow]]\nfrom = [\"a\"]\nto = [\"*\"]\ngroups = [\"239.1.0.0/16\"]\n";

#[test]
fn policy_is_enforced_by_receiver_and_explained_by_check() {
    let [a, b, c] = &create_hosts(["a", "b", "c"]);
    connect_in_chain(&[a, b, c]);
    a.run_hopvine("init home --name a");
    b.run_hopvine(&format!(
        "join {} --name b",
        a.run_hopvine("invite --tag dev").trim()
    ));
    c.run_hopvine(&format!("join {} --name c", a.run_hopvine("invite").trim()));
    assert!(can_connect_tcp(a, c, 22));
    std::fs::write(
        a.get_file_path("policy.toml"),
        format!("\u{feff}{}", TEST_POLICY.replace('\n', "\r\n")),
    )
    .unwrap();
    assert_eq!(
        a.run_hopvine("policy check policy.toml --from b --to c --port tcp/22"),
        "Allowed: rule 1 allows it.\n"
    );
    assert_eq!(
        a.run_hopvine("policy apply policy.toml"),
        "Applied: 2 rules.\n"
    );
    wait_until("c has received the policy", || {
        c.run_hopvine("policy show") == TEST_POLICY
    });
    c.assert_command_fails(
        "hopvine policy check --from b --to c --port tcp/22-23",
        1,
        "a flow has one port",
    );
    c.assert_command_fails(
        "hopvine policy check --from a --to c --port udp/1 --group 139.1.2.3",
        1,
        "neither a multicast",
    );
    let policy_check_output =
        c.capture_output("hopvine policy check --from b --to c --port tcp/23");
    assert!(
        policy_check_output.status.code() == Some(1)
            && String::from_utf8_lossy(&policy_check_output.stdout)
                .contains("rule 1: `ports` does not include")
    );

    assert_eq!(
        [
            can_connect_tcp(b, c, 22),
            can_connect_tcp(b, c, 23),
            can_connect_tcp(a, c, 22),
            can_connect_tcp(c, b, 22),
            b.can_ping(c.get_mesh_ipv4())
        ],
        [true, false, false, false, false]
    );
    for address in [
        c.get_mesh_ipv4().into(),
        std::net::IpAddr::from(c.get_mesh_ipv6()),
    ] {
        let receiver_socket = traffic::bind_udp_socket(c, address, TEST_UDP_PORT).into();
        traffic::send_numbered_datagrams(
            &traffic::create_multicast_sender(a, address),
            address,
            3,
            5000,
        );
        traffic::send_numbered_datagrams(
            &traffic::create_multicast_sender(b, address),
            address,
            5,
            5000,
        );
        traffic::assert_received_exactly_once(&receiver_socket, 5);
    }
    assert!(
        c.run_shell("grep -A 1 '^Ip: Forw' /proc/net/snmp | tail -n 1 | cut -d ' ' -f 15")
            .trim()
            == "20",
        "no refused fragment reached the host"
    );
    let multicast_group = Ipv4Addr::new(239, 1, 2, 3);
    let group_socket = traffic::join_multicast_group(c, multicast_group);
    traffic::wait_for_stable_tree(&[c], &[], multicast_group);
    traffic::send_numbered_datagrams(
        &traffic::create_multicast_sender(b, multicast_group),
        multicast_group,
        3,
        100,
    );
    traffic::send_numbered_datagrams(
        &traffic::create_multicast_sender(a, multicast_group),
        multicast_group,
        5,
        100,
    );
    traffic::assert_received_exactly_once(&group_socket, 5);

    a.assert_command_fails(
        "echo '[[alow]]' > bad.toml; hopvine policy apply bad.toml",
        1,
        "line 1: unknown key `alow`. Did you mean `allow`?",
    );
    c.assert_command_fails(
        "echo 'allow = []' > none.toml; hopvine policy apply none.toml",
        1,
        "only an admin",
    );
    a.run_hopvine("policy clear");
    c.wait_until_reachable(b);
}

#[test]
fn node_can_disable_inbound_connections_or_relaying() {
    let [a, b, c] = &start_chain_mesh(["a", "b", "c"]);
    c.run_hopvine("set accept_inbound false");
    assert_eq!(
        [can_connect_tcp(c, a, 22), can_connect_tcp(a, c, 22)],
        [true, false]
    );
    b.run_hopvine("set relay false");
    assert_eq!(
        [
            can_connect_tcp(c, a, 22),
            can_connect_tcp(c, b, 22),
            can_connect_tcp(a, b, 22)
        ],
        [false, true, true]
    );
}

#[test]
fn cloned_identity_is_reported_and_causes_no_handshake_storm() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    let cloned_host = &TestHost::new("clone");
    add_veth_link(a, cloned_host);
    cloned_host.run_shell(&format!(
        "mkdir node && cp {}/*.json node && hopvine up",
        b.node_directory.display()
    ));
    wait_until("the cloned identity is detected", || {
        b.can_ping(a.get_mesh_ipv4());
        a.get_warnings()
            .contains("the identity of b is running on two machines")
    });
    let get_handshake_count = || {
        a.run_hopvine_json("metrics")["handshakes"]
            .as_u64()
            .unwrap()
    };
    let initial_handshake_count = get_handshake_count();
    for host in [b, cloned_host] {
        host.capture_output(&format!("ping -c 30 -i 0.1 -W 1 {}", a.get_mesh_ipv4()));
    }
    assert!(get_handshake_count() - initial_handshake_count < 10);
}

#[test]
fn name_conflict_after_partition_renames_one_member() {
    let [a, b, first_joiner, second_joiner] = &create_hosts(["a", "b", "one", "two"]);
    connect_in_chain(&[first_joiner, a, b, second_joiner]);
    a.run_hopvine("init home --name a");
    b.run_hopvine(&format!(
        "join {} --name b",
        a.run_hopvine("invite --admin").trim()
    ));
    set_link_blocked(a, b, true);
    for (admin, joiner) in [(a, first_joiner), (b, second_joiner)] {
        joiner.run_hopvine(&format!(
            "join {} --name laptop",
            admin.run_hopvine("invite").trim()
        ));
    }
    set_link_blocked(a, b, false);
    let get_node_name = |host: &TestHost| {
        host.run_hopvine_json("status")["self"]["name"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    let renamed_host = wait_for_value("one of the joiners is renamed", || {
        [first_joiner, second_joiner]
            .into_iter()
            .find(|host| get_node_name(host) == "laptop-2")
    });
    assert!(
        renamed_host
            .get_warnings()
            .contains("the name laptop was assigned to two members")
    );
    wait_until("all nodes list the same members", || {
        [a, b, first_joiner, second_joiner]
            .iter()
            .all(|host| host.run_hopvine_json("members") == a.run_hopvine_json("members"))
    });
    first_joiner.wait_until_reachable(second_joiner);
}

#[test]
fn unauthenticated_sender_gets_no_response_to_garbage_or_replays_across_restart() {
    let [a, b, non_member] = &create_hosts(["a", "b", "stranger"]);
    let emulated_link = EmulatedLink::new(a, b, LinkImpairments::default());
    let [target_address, _] = add_veth_link(a, non_member);
    enrol_hosts(&[a, b]);
    b.run_hopvine("down && hopvine up");
    b.wait_until_reachable(a);
    b.run_hopvine("down");
    let extract_udp_payload =
        |packet: Vec<u8>| match etherparse::SlicedPacket::from_ip(&packet).ok()?.transport? {
            etherparse::TransportSlice::Udp(udp) => Some(udp.payload().to_vec()),
            _ => None,
        };
    let mut datagrams: Vec<Vec<u8>> = emulated_link
        .take_captured_packets()
        .into_iter()
        .filter_map(extract_udp_payload)
        .collect();
    assert!(
        [0x10, 0x11, 0x13, 0x15, 0x17]
            .iter()
            .all(|frame_type| datagrams.iter().any(|datagram| datagram[0] == *frame_type)),
        "the capture must include every expected frame type"
    );
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    for _ in 0..500 {
        let mut random_datagram = vec![0; rng.random_range(1..1400)];
        rng.fill_bytes(&mut random_datagram);
        random_datagram[0] = rng.random_range(0x10..0x1b);
        datagrams.push(random_datagram);
    }
    let socket = non_member
        .run_in_namespace(|| UdpSocket::bind("0.0.0.0:26956"))
        .unwrap();
    for should_restart in [false, true] {
        if should_restart {
            sleep_millis(1000);
            a.kill_daemon();
            a.run_hopvine("up");
        }
        let initial_members = a.run_hopvine_json("members");
        let initial_invites = a.run_hopvine_json("invite --list");
        let initial_drop_count = a.get_drop_count("stranger");
        for (datagram, port) in datagrams
            .iter()
            .flat_map(|datagram| [(datagram, 26956), (datagram, 26955)])
        {
            socket.send_to(datagram, (target_address, port)).unwrap();
            std::thread::sleep(std::time::Duration::from_micros(200));
        }
        assert_eq!(traffic::receive_numbered_datagrams(&socket, 0), [0; 0]);
        assert!(a.get_drop_count("stranger") > initial_drop_count + 50);
        assert_eq!(
            (
                a.run_hopvine_json("members"),
                a.run_hopvine_json("invite --list"),
                a.list_neighbours()
            ),
            (initial_members, initial_invites, Vec::new())
        );
    }
}

#[test]
fn member_traffic_continues_and_memory_is_bounded_under_handshake_flood() {
    let [a, b, revoked_host] = &create_hosts(["a", "b", "thief"]);
    add_veth_link(a, b);
    let emulated_link = EmulatedLink::new(a, revoked_host, LinkImpairments::default());
    enrol_hosts(&[a, b, revoked_host]);
    a.run_hopvine("revoke thief");
    // A revoked node still holds the mesh key, so its handshake initiations pass the first check.
    revoked_host.run_hopvine("down");
    emulated_link.take_captured_packets();
    revoked_host.run_hopvine(&format!(
        "set peers {} && hopvine up",
        emulated_link.link_end_addresses[0]
    ));
    let handshake_initiation =
        wait_for_value("the revoked node sends a handshake initiation", || {
            emulated_link
                .take_captured_packets()
                .into_iter()
                .find(|packet| packet[0] == 0x45 && packet.get(28) == Some(&0x11))
        })[28..]
            .to_vec();
    let background_transfer = BackgroundTransfer::start_continuous(b, a, a.get_mesh_ipv4());
    let socket = b.run_in_namespace(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    let target_address = b
        .run_shell("ip -4 -br address show to-a")
        .split_whitespace()
        .nth(2)
        .unwrap()
        .replace(".2/24", ".1:26956");
    // Datagrams that the daemon has no time to read overflow its socket buffer, so only its drop
    // counter shows how many it has processed.
    let flood_and_measure_memory = |min_drop_count| {
        wait_until("the flood is refused", || {
            for _ in 0..100 {
                (0..100).for_each(|_| {
                    let _ = socket.send_to(&handshake_initiation, &target_address);
                });
                sleep_millis(5);
            }
            a.get_drop_count("rate_limited") > min_drop_count
        });
        read_memory_kib(a.find_daemon_pid().unwrap(), "RssAnon")
    };
    let initial_memory_kib = flood_and_measure_memory(4000);
    let initial_received_bytes = background_transfer.received_bytes();
    let final_memory_kib = flood_and_measure_memory(a.get_drop_count("rate_limited") + 20_000);
    assert!(
        background_transfer.received_bytes() > initial_received_bytes
            && final_memory_kib < initial_memory_kib + 512,
        "{initial_memory_kib} KiB, then {final_memory_kib}"
    );
    background_transfer.stop_and_verify();
    b.run_hopvine("down && hopvine up");
    b.wait_until_reachable(a);
}

#[test]
fn keys_stay_private_and_daemon_retains_only_three_capabilities() {
    let host_a = &TestHost::new("a");
    host_a.run_shell("umask 000 && HOPVINE_LOG=debug hopvine init home --name a && hopvine invite");
    assert_eq!(
        host_a.run_shell("stat -c %a node node/identity.json node/state.json"),
        "755\n600\n600\n"
    );
    let identity_json: serde_json::Value =
        serde_json::from_str(&host_a.run_shell("cat node/identity.json")).unwrap();
    let all_output = host_a.run_shell("cat node/daemon.log; hopvine status --json; hopvine members --json; hopvine invite --list --json; hopvine doctor --json || true");
    assert!(
        ["seed", "mesh_key", "root_key"]
            .iter()
            .all(|secret_field_name| !all_output.contains(
                identity_json["content"][secret_field_name]
                    .as_str()
                    .unwrap()
            ))
    );
    let capability_masks = host_a.run_shell(&format!(
        "cat /proc/{}/task/*/status | grep -E '^Cap(Eff|Prm|Bnd)' | cut -f 2 | sort -u",
        host_a.find_daemon_pid().unwrap()
    ));
    assert_eq!(capability_masks, "0000008000001400\n");
}

#[test]
fn any_user_can_query_and_only_operator_can_modify() {
    let [a, _b] = &start_chain_mesh(["a", "b"]);
    let hopvine_as_nobody = "setpriv --reuid 65534 --regid 65534 --clear-groups hopvine";
    for arguments in [
        "status",
        "routes",
        "groups",
        "members",
        "metrics",
        "policy show",
        "ping b -c 1",
    ] {
        a.run_shell(&format!("{hopvine_as_nobody} {arguments}"));
    }
    for arguments in [
        "invite",
        "invite --list",
        "set names false",
        "reload",
        "revoke b",
        "approve b 192.168.7.0/24",
        "policy clear",
        "capture -w /dev/null",
        "down",
    ] {
        a.assert_command_fails(
            &format!("{hopvine_as_nobody} {arguments}"),
            1,
            "only root or the operator may do that",
        );
    }
    a.run_hopvine("set operator nobody");
    a.run_shell(&format!(
        "{hopvine_as_nobody} invite && {hopvine_as_nobody} set names false"
    ));
    a.assert_command_fails(
        &format!("{hopvine_as_nobody} set operator 1"),
        1,
        "only root may name the operator",
    );
    a.run_shell(&format!("{hopvine_as_nobody} down"));
    a.assert_command_fails(
        &format!("{hopvine_as_nobody} down"),
        1,
        "only root can remove its interface and routes",
    );
    a.assert_command_fails("hopvine set operator no-such-user", 1, "has no user");
    assert!(
        a.run_hopvine("set exit_node bne 2>&1")
            .contains("no member is called bne")
    );
}
