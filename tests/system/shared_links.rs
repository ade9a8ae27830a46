//! Tests that two machines on one link can join and exchange traffic, whatever addresses they have.

use nix::sys::signal::Signal;

use crate::lab::*;

const DISABLE_IPV6_COMMAND: &str =
    "sysctl -qw net.ipv6.conf.to-decoy.disable_ipv6=1 net.ipv6.conf.to-lan.disable_ipv6=1";
const STRICT_RP_FILTER_COMMAND: &str = "sysctl -qw net.ipv4.conf.all.rp_filter=1";
const STATEFUL_FIREWALL_COMMAND: &str = "nft 'table inet wall { chain in { type filter hook input priority 0; \
    ct state established,related accept; iifname { lo, hopvine0 } accept; \
    icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept; drop; }; }'";

/// Connects `host` to `lan_switch` with the interface `to-lan`, and to `decoy_switch` with the
/// interface `to-decoy`.
fn attach_host_to_switches(host: &TestHost, lan_switch: &TestHost, decoy_switch: &TestHost) {
    host.run_shell("sysctl -qw net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.default.rp_filter=0");
    for switch_host in [decoy_switch, lan_switch] {
        add_unaddressed_veth_link(host, switch_host);
        switch_host.run_shell(&format!("ip link set to-{} master hub", host.name));
    }
    // No frame crosses the decoy switch, so only `to-lan` leads to the other host.
    decoy_switch.run_shell(&format!("bridge link set dev to-{} isolated on", host.name));
}

/// Runs each side's set-up script, then joins once by code and once by invite. Each join is
/// followed by a transfer in both directions, and by a restart of the joiner. The joiner's state is
/// deleted between the joins.
fn assert_join_succeeds(inviter_setup_scripts: &[&str], joiner_setup_scripts: &[&str]) {
    let [lan_switch, decoy_switch, inviter, joiner] =
        &create_hosts(["lan", "decoy", "inviter", "joiner"]);
    create_bridge(lan_switch);
    create_bridge(decoy_switch);
    for (host, setup_scripts) in [
        (inviter, inviter_setup_scripts),
        (joiner, joiner_setup_scripts),
    ] {
        attach_host_to_switches(host, lan_switch, decoy_switch);
        setup_scripts.iter().for_each(|setup_script| {
            let _ = host.run_shell(setup_script);
        });
    }
    inviter.run_hopvine("init home --name inviter");
    for (joiner_name, invite_command) in [("first", "invite --code"), ("second", "invite")] {
        let invite_or_pairing_code = inviter.run_hopvine(invite_command);
        joiner.run_hopvine(&format!(
            "join {} --name {joiner_name}",
            invite_or_pairing_code.trim()
        ));
        joiner.wait_until_reachable(inviter);
        traffic::run_transfer(joiner, inviter, inviter.get_mesh_ipv4(), 200_000);
        traffic::run_transfer(inviter, joiner, joiner.get_mesh_ipv4(), 200_000);
        joiner.run_hopvine("down && hopvine up");
        inviter.wait_until_reachable(joiner);
        joiner.run_hopvine("down && rm -r node");
    }
}

fn format_add_address_command(address: &str, interface_name: &str) -> String {
    format!("ip address add {address} dev {interface_name}")
}

#[test]
fn join_succeeds_with_inviter_ipv4_link_local_on_two_interfaces() {
    assert_join_succeeds(
        &[
            DISABLE_IPV6_COMMAND,
            &format_add_address_command("169.254.1.1/16", "to-decoy"),
            &format_add_address_command("169.254.2.1/16", "to-lan"),
        ],
        &[
            DISABLE_IPV6_COMMAND,
            &format_add_address_command("169.254.7.7/16", "to-lan"),
        ],
    );
}

#[test]
fn join_succeeds_with_same_subnet_on_two_interfaces() {
    assert_join_succeeds(
        &[
            DISABLE_IPV6_COMMAND,
            &format_add_address_command("192.168.1.10/24", "to-decoy"),
            &format_add_address_command("192.168.1.11/24", "to-lan"),
        ],
        &[
            DISABLE_IPV6_COMMAND,
            &format_add_address_command("192.168.1.20/24", "to-decoy"),
            &format_add_address_command("192.168.1.21/24", "to-lan"),
        ],
    );
}

#[test]
fn join_succeeds_with_same_address_on_two_interfaces() {
    assert_join_succeeds(
        &[
            DISABLE_IPV6_COMMAND,
            &format_add_address_command("192.168.1.10/24", "to-lan"),
            &format_add_address_command("192.168.1.10/24", "to-decoy"),
        ],
        &[
            DISABLE_IPV6_COMMAND,
            &format_add_address_command("192.168.1.20/24", "to-lan"),
        ],
    );
}

#[test]
fn join_succeeds_across_subnets_without_routes() {
    assert_join_succeeds(
        &[
            DISABLE_IPV6_COMMAND,
            &format_add_address_command("192.168.1.10/24", "to-lan"),
        ],
        &[
            DISABLE_IPV6_COMMAND,
            &format_add_address_command("169.254.7.7/16", "to-lan"),
        ],
    );
}

#[test]
fn join_succeeds_across_subnets_with_absent_routers_and_strict_rp_filter() {
    assert_join_succeeds(
        &[
            DISABLE_IPV6_COMMAND,
            STRICT_RP_FILTER_COMMAND,
            &format_add_address_command("192.168.1.10/24", "to-lan"),
            "ip route add default via 192.168.1.1",
        ],
        &[
            DISABLE_IPV6_COMMAND,
            STRICT_RP_FILTER_COMMAND,
            &format_add_address_command("172.20.0.7/24", "to-lan"),
            "ip route add default via 172.20.0.1",
        ],
    );
}

#[test]
fn join_uses_ipv6_link_local_when_strict_rp_filter_drops_ipv4() {
    assert_join_succeeds(
        &[
            STRICT_RP_FILTER_COMMAND,
            &format_add_address_command("192.168.1.10/24", "to-decoy"),
            &format_add_address_command("192.168.1.11/24", "to-lan"),
        ],
        &[
            STRICT_RP_FILTER_COMMAND,
            &format_add_address_command("192.168.1.20/24", "to-lan"),
        ],
    );
}

#[test]
fn join_succeeds_over_ipv6_without_link_local_address() {
    let flush_command = "ip -6 address flush dev to-lan";
    assert_join_succeeds(
        &[
            flush_command,
            &format_add_address_command("2001:db8::1/64", "to-lan"),
        ],
        &[
            flush_command,
            &format_add_address_command("2001:db8::2/64", "to-lan"),
        ],
    );
}

#[test]
fn join_succeeds_behind_stateful_firewall_over_ipv4() {
    assert_join_succeeds(
        &[
            DISABLE_IPV6_COMMAND,
            &format_add_address_command("192.168.1.10/24", "to-lan"),
        ],
        &[
            DISABLE_IPV6_COMMAND,
            STATEFUL_FIREWALL_COMMAND,
            &format_add_address_command("192.168.1.20/24", "to-lan"),
        ],
    );
}

#[test]
fn join_succeeds_behind_stateful_firewall_over_ipv6_link_local() {
    assert_join_succeeds(&[], &[STATEFUL_FIREWALL_COMMAND]);
}

#[test]
fn join_reports_local_firewall_and_succeeds_after_doctor_fix() {
    let [inviter, joiner] = &create_hosts(["inviter", "joiner"]);
    add_veth_link(inviter, joiner);
    // The joiner cannot guess this port, so its firewall has no flow that matches the response.
    inviter.run_hopvine("set listen_port 30000 && hopvine init home --name inviter");
    joiner.run_shell(STATEFUL_FIREWALL_COMMAND);
    let pairing_code = inviter.run_hopvine("invite --code");
    let join_command = format!("hopvine join {} --name joiner", pairing_code.trim());
    joiner.assert_command_fails(
        &format!("{join_command} --timeout 1s"),
        1,
        "this machine's firewall",
    );
    let original_ruleset = joiner.run_shell("nft list ruleset");
    joiner.capture_output("hopvine doctor --fix");
    joiner.run_shell(&format!("{join_command} --no-up"));
    assert_eq!(joiner.run_shell("nft list ruleset"), original_ruleset);
    joiner.run_hopvine("up");
    joiner.wait_until_reachable(inviter);
}

#[test]
fn interrupted_join_removes_its_firewall_rules() {
    let [joiner, other_host] = &create_hosts(["joiner", "other"]);
    add_veth_link(joiner, other_host);
    joiner.run_shell(STATEFUL_FIREWALL_COMMAND);
    joiner.run_hopvine("set open_firewall true");
    let original_ruleset = joiner.run_shell("nft list ruleset");
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let mut join_process =
            joiner.spawn_background("hopvine join 4737-apple-river-tiger --timeout 10m");
        wait_until("the firewall has a temporary rule", || {
            joiner.run_shell("nft list ruleset") != original_ruleset
        });
        join_process.send_signal(signal);
        let exit_status = wait_for_value("join exits", || join_process.0.try_wait().unwrap());
        assert_eq!(exit_status.code(), Some(128 + signal as i32));
        assert_eq!(joiner.run_shell("nft list ruleset"), original_ruleset);
    }
}

#[test]
fn link_local_peer_is_dialled_in_its_zone_and_after_interface_is_recreated() {
    for use_zone_index in [false, true] {
        let [a, b] = &create_hosts(["a", "b"]);
        let create_link_with_address = |address: &str| {
            add_unaddressed_veth_link(a, b);
            b.run_shell(&format!("ip address add {address}/64 dev to-a nodad"));
        };
        create_link_with_address("fe80::1");
        let ipv6_zone_id = if use_zone_index {
            a.run_shell("ip -o link show to-b | cut -d: -f1")
                .trim()
                .to_owned()
        } else {
            "to-b".to_owned()
        };
        let peer_address = format!("[fe80::1%{ipv6_zone_id}]:26956");
        b.run_hopvine("set beacons false && hopvine init home --name b");
        a.run_hopvine("set beacons false");
        a.run_hopvine(&format!(
            "join {} --name a --peer '{peer_address}'",
            b.run_hopvine("invite").trim()
        ));
        a.wait_until_reachable(b);

        // With the stored addresses deleted, the `peers` setting is the only way to find the other
        // member.
        for host in [a, b] {
            host.run_hopvine("down && rm node/state.json");
        }
        a.run_hopvine(&format!("set peers '{peer_address}'"));
        assert!(a.run_hopvine("get peers").contains(&peer_address));
        for host in [a, b] {
            host.run_hopvine("up");
        }
        a.wait_until_reachable(b);

        a.run_shell("ip link del to-b");
        create_link_with_address("fe80::1");
        a.wait_until_reachable(b);
    }
}

#[test]
fn beacon_group_is_joined_after_many_interfaces_have_been_deleted() {
    let [host, other_host] = &create_hosts(["host", "other"]);
    host.run_hopvine("init home --name host");
    // This limit on socket option memory allows about 9 group memberships.
    host.run_shell("sysctl -qw net.core.optmem_max=512");
    for interface_name_suffix in 0..24 {
        add_unaddressed_veth_link(host, other_host);
        wait_until(
            &format!("interface {interface_name_suffix} has joined the beacon group"),
            || host.command_succeeds("ip maddress show dev to-other | grep -q ff02::686f:7076"),
        );
        host.run_shell("ip link del to-other");
    }
}

#[test]
fn join_by_code_suggests_firewall_when_inviter_drops_requests() {
    let [inviter, joiner] = &create_hosts(["inviter", "joiner"]);
    add_veth_link(inviter, joiner);
    inviter.run_hopvine("init home --name inviter");
    inviter.run_shell(STATEFUL_FIREWALL_COMMAND);
    let pairing_code = inviter.run_hopvine("invite --code");
    joiner.assert_command_fails(
        &format!(
            "hopvine join {} --name joiner --timeout 1s",
            pairing_code.trim()
        ),
        1,
        "A firewall on either machine may also drop UDP port 26955 or 26956",
    );
}
