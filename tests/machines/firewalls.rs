//! Tests with the real ufw and firewalld, and with Docker's iptables rules.

use std::net::Ipv4Addr;

use crate::lab::topologies::{DOCKER_SETUP_SCRIPT, InternetFixture, WEB_SERVER_ADDRESS};
use crate::lab::traffic::{self, can_connect_tcp};
use crate::lab::*;
use crate::machine::BootedMachine;

const PRINTER_ADDRESS: &str = "192.168.7.9";

/// Tests a member that is a gateway to a printer. `firewall_command` runs before Hopvine starts if
/// `starts_firewall_first` is set, and otherwise after Hopvine starts.
fn check_gateway_with_firewall(
    firewall_command: &str,
    starts_firewall_first: bool,
    apply_remedy: impl Fn(&BootedMachine, &TestHost),
) {
    let gateway_host = &BootedMachine::new("gate");
    let [ana, printer] = &create_hosts(["ana", "printer"]);
    add_veth_link(ana, gateway_host);
    add_unaddressed_veth_link(gateway_host, printer);
    gateway_host.run_shell("ip address add 192.168.7.2/24 dev to-printer");
    printer.run_shell(&format!("ip address add {PRINTER_ADDRESS}/24 dev to-gate"));
    if starts_firewall_first {
        gateway_host.run_shell(firewall_command);
    }
    enrol_hosts(&[ana, gateway_host]);
    gateway_host.run_hopvine("set advertise_routes 192.168.7.0/24");
    ana.run_hopvine("approve gate 192.168.7.0/24");
    if !starts_firewall_first {
        wait_until("the printer responds", || ana.can_ping(PRINTER_ADDRESS));
        gateway_host.run_shell(firewall_command);
    }
    apply_remedy(gateway_host, ana);
    let assert_gateway_works = || {
        ana.wait_until_reachable(gateway_host);
        wait_until("the printer responds", || ana.can_ping(PRINTER_ADDRESS));
        traffic::run_transfer(
            ana,
            printer,
            PRINTER_ADDRESS.parse::<Ipv4Addr>().unwrap(),
            100_000,
        );
        wait_until("a service on the gateway accepts connections", || {
            can_connect_tcp(ana, gateway_host, 8080)
        });
        assert_eq!(gateway_host.get_warnings(), "[]");
    };
    assert_gateway_works();
    gateway_host.reboot();
    if firewall_command == DOCKER_SETUP_SCRIPT {
        gateway_host.run_shell("ip link del docker0");
        gateway_host.run_shell(DOCKER_SETUP_SCRIPT);
    }
    wait_until("the daemon is up", || {
        gateway_host.command_succeeds("hopvine status")
    });
    assert_gateway_works();
}

#[test]
fn suggested_command_opens_ufw_persistently() {
    for starts_firewall_first in [true, false] {
        check_gateway_with_firewall(
            "ufw --force enable && systemctl enable ufw",
            starts_firewall_first,
            |gateway_host, ana| {
                assert!(!can_connect_tcp(ana, gateway_host, 8080));
                gateway_host.apply_doctor_remedy(
                    "what this gateway forwards",
                    "sudo ufw route allow in on hopvine0",
                );
                gateway_host.run_shell("ufw reload && ufw deny in on hopvine0 proto tcp && ufw delete allow in on hopvine0");
                gateway_host.apply_doctor_remedy("members' connections", "open_firewall");
                gateway_host.run_shell("ufw reload");
            },
        );
    }
}

#[test]
fn doctor_fix_opens_firewalld_persistently() {
    for starts_firewall_first in [true, false] {
        check_gateway_with_firewall(
            "systemctl enable --now firewalld && firewall-cmd --state",
            starts_firewall_first,
            |gateway_host, ana| {
                wait_until("status warns", || {
                    gateway_host.get_warnings().contains("members' connections")
                });
                assert!(!can_connect_tcp(ana, gateway_host, 8080));
                let doctor_output = gateway_host.run_shell("hopvine doctor --fix 2>&1");
                assert!(
                    doctor_output
                        .contains("$ sudo firewall-cmd --zone=public --add-port=26956/udp"),
                    "{doctor_output}"
                );
                gateway_host.run_shell("firewall-cmd --reload");
            },
        );
    }
}

#[test]
fn suggested_command_overrides_docker_drop_policy_persistently() {
    for starts_firewall_first in [true, false] {
        check_gateway_with_firewall(
            DOCKER_SETUP_SCRIPT,
            starts_firewall_first,
            |gateway_host, ana| {
                assert!(!ana.can_ping(PRINTER_ADDRESS));
                gateway_host.apply_doctor_remedy("what this gateway forwards", "open_firewall");
            },
        );
    }
}

#[test]
fn exit_node_works_with_firewalld_reverse_path_filter() {
    let ana = &BootedMachine::new("ana");
    let internet_fixture = InternetFixture::with_host(ana);
    ana.run_shell("systemctl start firewalld && firewall-cmd --state && nft list ruleset | grep -q 'fib saddr'");
    internet_fixture.enrol_with_exit_node(ana);
    ana.run_hopvine("set exit_node exit");
    // The reverse path rule applies to IPv6, so IPv4 is blocked to force the tunnel onto IPv6.
    internet_fixture.router.apply_nft_rules(
        "table ip only6 { chain through { type filter hook forward priority 0; drop; }; }",
    );
    ana.run_hopvine("set peers [2001:db8::1]:26956");
    wait_until("the exit carries traffic", || {
        ana.can_ping(WEB_SERVER_ADDRESS) && ana.can_ping("2001:db8::80")
    });
    assert_eq!(internet_fixture.get_observed_source(ana), "198.51.100.1");
}

#[test]
fn group_membership_survives_ufw_dropping_igmp_queries() {
    let ben = &BootedMachine::new("ben");
    let ana = &TestHost::new("ana");
    add_veth_link(ana, ben);
    enrol_hosts(&[ana, ben]);
    ben.run_shell("ufw --force enable && ufw allow proto udp to any");
    let group = Ipv4Addr::new(239, 1, 2, 3);
    let group_member_socket = traffic::join_multicast_group(ben, group);
    // The 400 s wait exceeds the lifetime of a multicast group membership that is never confirmed.
    sleep_millis(400_000);
    traffic::send_numbered_datagrams(&traffic::create_multicast_sender(ana, group), group, 5, 64);
    traffic::assert_received_exactly_once(&group_member_socket, 5);
}
