//! Tests that `doctor` detects each injected fault, and that the command that it prints fixes the
//! fault.

use serde_json::Value;

use crate::lab::*;

fn get_doctor_finding(host: &TestHost, command_prefix: &str, check_name: &str) -> Value {
    let doctor_report: Value = serde_json::from_slice(
        &host
            .capture_output(&format!("{command_prefix} hopvine doctor --json"))
            .stdout,
    )
    .unwrap();
    doctor_report["findings"]
        .as_array()
        .unwrap()
        .iter()
        .find(|doctor_finding| doctor_finding["check"] == check_name)
        .cloned()
        .unwrap_or_default()
}

#[track_caller]
fn assert_doctor_fixes_fault(
    host: &TestHost,
    fault_command: &str,
    check_name: &str,
    expected_detail: &str,
) {
    host.run_shell(fault_command);
    assert_remedy_fixes_finding(
        host,
        &get_doctor_finding(host, "", check_name),
        expected_detail,
    );
}

#[track_caller]
fn assert_remedy_fixes_finding(host: &TestHost, doctor_finding: &Value, expected_detail: &str) {
    let check_name = doctor_finding["check"].as_str().unwrap();
    assert!(
        doctor_finding["level"] != "ok"
            && doctor_finding["detail"]
                .as_str()
                .unwrap()
                .contains(expected_detail),
        "{doctor_finding}"
    );
    let remedy_command = doctor_finding["remedy"]
        .as_str()
        .unwrap()
        .replace("sudo ", "");
    assert!(
        !remedy_command.starts_with("hopvine") || remedy_command.starts_with("hopvine --dir "),
        "{remedy_command}"
    );
    host.run_shell(remedy_command.trim_end_matches(" && systemctl restart avahi-daemon"));
    assert_eq!(get_doctor_finding(host, "", check_name)["level"], "ok");
}

#[test]
fn suggested_remedy_fixes_each_fault() {
    let [a, _b] = &start_chain_mesh(["a", "b"]);
    a.run_shell("mount -t tmpfs none /etc/avahi");
    assert!(
        a.run_hopvine("doctor")
            .lines()
            .all(|line| line.len() <= 80 && !line.starts_with("FAIL"))
    );
    let firewall_command = "nft 'table inet wall { chain input { type filter hook input priority 0; policy drop; ct state established accept; }; }'";
    assert_doctor_fixes_fault(
        a,
        firewall_command,
        "firewall",
        "drops UDP port 26956 and 26955",
    );
    a.apply_nft_rules("delete table inet wall");
    assert_doctor_fixes_fault(
        a,
        "sysctl -qw net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.hopvine0.rp_filter=1",
        "rp_filter",
        "strict",
    );
    // Any reconciliation round repairs the hosts file, so the finding is taken in a private mount
    // namespace, and the daemon's view gets the fault only afterwards.
    let empty_hosts_command = "echo 127.0.0.1 localhost > other && mount --bind other /etc/hosts";
    let command_prefix = format!("unshare --mount sh -c '{empty_hosts_command} && exec \"$@\"' sh");
    let names_finding = get_doctor_finding(a, &command_prefix, "names");
    a.run_shell(empty_hosts_command);
    assert_remedy_fixes_finding(a, &names_finding, "a.home.internal does not resolve");
    a.run_shell("ip route add 239.1.0.0/16 dev to-b && ip route get 239.1.0.1 | grep hopvine0");
    a.run_shell("ip rule add priority 9 to 239.1.0.0/16 lookup main");
    assert_doctor_fixes_fault(a, "true", "multicast", "another route takes 239.1.0.0/16");
    a.run_shell("ip rule del priority 9");
    for avahi_settings in [
        "#allow-point-to-point=no",
        "allow-point-to-point=yes\\nallow-interfaces=eth0",
    ] {
        assert_doctor_fixes_fault(
            a,
            &format!("printf '[server]\\n{avahi_settings}\\n' > /etc/avahi/avahi-daemon.conf"),
            "avahi",
            "Avahi ignores hopvine0",
        );
    }
}

#[test]
fn doctor_checks_prerequisites_without_daemon() {
    let host_a = &TestHost::new("a");
    assert!(
        get_doctor_finding(host_a, "setpriv --reuid 65534", "privileges")["detail"]
            .as_str()
            .unwrap()
            .contains("sudo")
    );
    assert!(
        get_doctor_finding(host_a, "mount -t tmpfs none /dev/net;", "tun")["detail"]
            .as_str()
            .unwrap()
            .contains("sudo modprobe tun")
    );
    assert!(
        get_doctor_finding(host_a, "", "daemon")["detail"]
            .as_str()
            .unwrap()
            .contains("init NETWORK")
    );
    assert_eq!(
        host_a.capture_output("hopvine doctor").status.code(),
        Some(1)
    );
}

#[test]
fn doctor_identifies_nat_type() {
    for (nat_statement, expected_detail) in [
        ("masquerade", "the NAT keeps one port"),
        (
            "masquerade fully-random",
            "picks a new port for each destination",
        ),
    ] {
        let [
            bridge_host,
            first_public_host,
            second_public_host,
            nat_client,
            router,
        ] = &create_hosts(["net", "one", "two", "ana", "router"]);
        create_bridge(bridge_host);
        attach_to_bridge(first_public_host, bridge_host, "198.51.100.1/24");
        attach_to_bridge(second_public_host, bridge_host, "198.51.100.2/24");
        place_behind_nat(
            nat_client,
            router,
            bridge_host,
            "198.51.100.3",
            nat_statement,
        );
        enrol_hosts(&[first_public_host, second_public_host, nat_client]);
        wait_until(expected_detail, || {
            nat_client.can_ping(second_public_host.get_mesh_ipv4())
                && get_doctor_finding(nat_client, "", "nat")["detail"]
                    .as_str()
                    .unwrap()
                    .contains(expected_detail)
        });
    }
}

#[test]
#[ignore = "needs the release"]
fn doctor_reports_peer_with_different_version() {
    let [a, b] = &[TestHost::new("a"), TestHost::with_released_binary("b")];
    add_veth_link(a, b);
    enrol_hosts(&[a, b]);
    wait_until("doctor reports b's version", || {
        get_doctor_finding(a, "", "versions")["detail"]
            .as_str()
            .unwrap()
            .starts_with("b runs 0.1.0")
    });
}
