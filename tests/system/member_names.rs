//! Tests of the mesh's DNS zones, as seen by `dig`, `getent` and systemd-resolved.

use crate::lab::*;
use crate::names::{start_dnsmasq, start_systemd_resolved};

fn query_node_resolver(host: &TestHost, arguments: &str) -> String {
    let status_json = host.run_hopvine_json("status");
    let resolver_address = status_json["network"]["resolver"].as_str().unwrap();
    host.run_shell(&format!(
        "dig +tries=1 +time=10 @{resolver_address} {arguments}"
    ))
}

#[test]
fn negative_responses_include_soa_and_unknown_edns_version_gets_badvers() {
    let ana = &TestHost::new("ana");
    ana.run_hopvine("init home --name ana");
    for (dig_arguments, expected_status) in [
        ("cy.home.internal A", "NXDOMAIN"),
        ("_443._tcp.ana.home.internal TLSA", "NXDOMAIN"),
        ("ana.home.internal SSHFP", "NOERROR"),
        ("ana.home.internal URI", "NOERROR"),
        ("+tcp ana.home.internal DNAME", "NOERROR"),
        ("ana.home.internal TYPE65280", "NOERROR"),
    ] {
        let dig_output = query_node_resolver(ana, dig_arguments);
        let is_soa_line =
            |line: &str| line.starts_with("home.internal.") && line.contains("\tSOA\t");
        assert!(
            dig_output.contains(expected_status)
                && dig_output.contains("ANSWER: 0, AUTHORITY: 1")
                && dig_output.lines().any(is_soa_line),
            "{dig_output}"
        );
    }
    let dig_output = query_node_resolver(ana, "+edns=1 +noednsnegotiation ana.home.internal");
    for expected_text in ["BADVERS", "EDNS: version: 0", "ANSWER: 0"] {
        assert!(dig_output.contains(expected_text), "{dig_output}");
    }
    assert!(query_node_resolver(ana, "+opcode=status ana.home.internal").contains("NOTIMP"));
    assert!(query_node_resolver(ana, "+dnssec ana.home.internal").contains("flags: do;"));
}

#[test]
fn only_reverse_zones_of_mesh_range_are_registered() {
    let [ana, router] = &create_hosts(["ana", "router"]);
    let [_, upstream_dns_address] = add_veth_link(ana, router);
    let _dns_servers = (
        start_dnsmasq(router, "printer.lan", "192.168.32.9"),
        start_systemd_resolved(ana, &upstream_dns_address.to_string()),
    );
    ana.run_hopvine("init home --name ana --range 192.168.16.0/20");
    let reverse_resolve_address =
        |address: &str| ana.run_shell(&format!("dig +short -x {address}"));
    assert_eq!(reverse_resolve_address("192.168.32.9"), "printer.lan.\n");
    assert_eq!(
        reverse_resolve_address(&ana.get_mesh_ipv4().to_string()),
        "ana.home.internal.\n"
    );
    let resolvectl_domains = ana.run_shell("resolvectl domain hopvine0");
    assert_eq!(
        resolvectl_domains.matches(".168.192.in-addr.arpa").count(),
        16
    );
}

#[test]
fn member_name_has_aaaa_record_only_while_both_hosts_have_ipv6() {
    let [ana, ben] = &create_hosts(["ana", "ben"]);
    add_veth_link(ana, ben);
    let set_ipv6_enabled = |is_enabled: bool| {
        ben.run_shell(&format!(
            "sysctl -qw net.ipv6.conf.all.disable_ipv6={0} net.ipv6.conf.default.disable_ipv6={0}",
            u8::from(!is_enabled)
        ))
    };
    set_ipv6_enabled(false);
    enrol_hosts(&[ana, ben]);
    for is_enabled in [false, true, false] {
        set_ipv6_enabled(is_enabled);
        for (host, peer_host) in [(ana, ben), (ben, ana)] {
            let peer_dns_name = format!("{}.home.internal", peer_host.name);
            let mesh_ipv6_text = peer_host.get_mesh_ipv6().to_string();
            wait_until(
                &format!("the AAAA record of {peer_dns_name} matches IPv6 = {is_enabled}"),
                || {
                    let is_in_dns = query_node_resolver(host, &format!("{peer_dns_name} AAAA"))
                        .contains(&mesh_ipv6_text);
                    let is_in_hosts_file =
                        host.run_shell("cat /etc/hosts").contains(&mesh_ipv6_text);
                    [is_in_dns, is_in_hosts_file] == [is_enabled; 2]
                },
            );
            // `getent hosts` prints the IPv6 address if there is one.
            host.run_shell(&format!(
                "ping -c 1 -w 20 $(getent hosts {peer_dns_name} | cut -d' ' -f1)"
            ));
        }
    }
}

#[test]
#[ignore = "needs the release"]
fn previous_release_accepts_advertisement_of_member_without_ipv6() {
    let [ana, cy] = &create_hosts(["ana", "cy"]);
    let ben = &TestHost::with_released_binary("ben");
    connect_in_chain(&[ana, ben, cy]);
    enrol_hosts(&[ana, ben, cy]);
    let mesh_ipv6_text = cy.get_mesh_ipv6().to_string();
    cy.run_shell("sysctl -qw net.ipv6.conf.all.disable_ipv6=1");
    wait_until(
        "the advertisement has propagated through the previous release",
        || !query_node_resolver(ana, "cy.home.internal AAAA").contains(&mesh_ipv6_text),
    );
    ben.wait_until_reachable(cy);
}
