//! Tests of the Windows service, its control pipe and the self-test.

use std::net::Ipv4Addr;

use super::{INSTALL_DIRECTORY, MULTICAST_GROUP, WineHost};
use crate::lab::*;

const SEALED_GROUP: Ipv4Addr = Ipv4Addr::new(239, 2, 2, 3);

#[test]
fn up_installs_service_that_configures_host_and_down_reverts_it() {
    let [a, windows_test_host] = &create_hosts(["a", "win"]);
    add_veth_link(a, windows_test_host);
    let wine_host = WineHost::start_on_host(windows_test_host);
    a.run_hopvine("init home --name a --range 10.87.0.0/16");
    let mesh_address = wine_host.join_network(a, "");
    let service_settings =
        wine_host.run_command(r"reg query 'HKLM\SYSTEM\CurrentControlSet\Services\hopvine'");
    assert!(
        service_settings.contains(r#""C:\Program Files\Hopvine\hopvine.exe" service run"#)
            && service_settings.contains("Start    REG_DWORD    0x2"),
        "{service_settings}"
    );

    let status_json = wine_host.get_status();
    let mesh_ipv6: std::net::Ipv6Addr = status_json["self"]["ipv6"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap();
    let interface_index = traffic::get_mesh_interface_index(windows_test_host);
    let driver_calls = wine_host.stub_driver.take_calls();
    for expected_driver_call in [
        "create hopvine0 guid=true".to_owned(),
        format!(
            "link set 1372 {interface_index} family=2 metric=500 automatic=false probes=0 routers=0"
        ),
        format!(
            "link set 1372 {interface_index} family=23 metric=500 automatic=false probes=0 routers=0"
        ),
        format!("address add {mesh_address}/16 {interface_index} state=4 lifetime=4294967295"),
        format!("address add {mesh_ipv6}/64 {interface_index} state=4 lifetime=4294967295"),
        format!(
            "route add 239.0.0.0/9 {interface_index} hop=0.0.0.0 metric=0 protocol=3 lifetime=4294967295"
        ),
    ] {
        assert!(
            driver_calls.contains(&expected_driver_call),
            "{expected_driver_call} is not in {driver_calls:#?}"
        );
    }
    traffic::run_transfer(a, windows_test_host, mesh_address, 10_000_000);
    traffic::run_transfer(a, windows_test_host, mesh_ipv6, 1_000_000);
    traffic::run_transfer(windows_test_host, a, a.get_mesh_ipv4(), 10_000_000);

    let mut timer_driver_calls = driver_calls;
    wait_until(
        "each request for a 1 ms timer resolution has been released",
        || {
            timer_driver_calls.extend(wine_host.stub_driver.take_calls());
            timer_driver_calls.retain(|driver_call| driver_call.starts_with("tick"));
            let mut timer_call_pairs = timer_driver_calls.chunks(2);
            !timer_driver_calls.is_empty()
                && timer_call_pairs
                    .all(|timer_call_pair| timer_call_pair == ["tick begin 1", "tick end 1"])
        },
    );

    a.run_hopvine(&format!("seal {SEALED_GROUP}"));
    wait_until("the Windows node lists the sealed group", || {
        wine_host
            .run_hopvine("groups")
            .contains(&format!("Sealed: {SEALED_GROUP}"))
    });
    for group in [MULTICAST_GROUP, SEALED_GROUP] {
        let group_listener_sockets =
            [a, windows_test_host].map(|host| traffic::join_multicast_group(host, group));
        wait_until("both nodes are on one multicast tree", || {
            let group_report = traffic::get_group_status(a, group);
            group_report["upstream"] == "win" || group_report["downstream"][0] == "win"
        });
        for sending_host in [a, windows_test_host] {
            traffic::send_numbered_datagrams(
                &traffic::create_multicast_sender(sending_host, group),
                group,
                20,
                1000,
            );
            group_listener_sockets.iter().for_each(|receiver_socket| {
                traffic::assert_received_exactly_once(receiver_socket, 20)
            });
        }
    }

    let dns_policy_rules = wine_host.query_dns_policy_rules();
    let resolver_address = status_json["network"]["resolver"].as_str().unwrap();
    assert!(
        [
            r".home.internal\0.87.10.in-addr.arpa",
            resolver_address,
            "ConfigOptions    REG_DWORD    0x8"
        ]
        .iter()
        .all(|expected_text| dns_policy_rules.contains(expected_text)),
        "{dns_policy_rules}"
    );
    assert_eq!(
        windows_test_host
            .run_shell(&format!("dig +short @{resolver_address} a.home.internal"))
            .trim(),
        a.get_mesh_ipv4().to_string()
    );
    let read_hosts_file =
        || windows_test_host.run_shell("cat wine/drive_c/windows/system32/drivers/etc/hosts");
    assert!(read_hosts_file().contains(" a.home.internal a"));

    let daemon_port_rule =
        r"program=C:\Program Files\Hopvine\hopvine.exe|protocol=udp|localport=26955,26956";
    assert_eq!(wine_host.list_firewall_rules(), [daemon_port_rule]);
    assert!(
        wine_host.get_status()["warnings"]
            .to_string()
            .contains("members' connections")
    );
    wine_host.run_hopvine("set open_firewall true");
    assert_eq!(
        wine_host.list_firewall_rules(),
        [
            &format!(
                "protocol=udp|localip=10.87.255.255,224.0.0.0/4,255.255.255.255,ff00::/8|remoteip=10.87.0.0/16,{}",
                status_json["network"]["prefix"].as_str().unwrap()
            ),
            &format!("localip={mesh_address},{mesh_ipv6}"),
            daemon_port_rule
        ]
    );
    assert_eq!(wine_host.get_status()["warnings"].to_string(), "[]");
    wine_host.assert_hopvine_fails("set lan_mode true", "`lan_mode` works only on Linux");
    wine_host.assert_hopvine_fails(
        "set advertise_routes 192.168.7.0/24",
        "`advertise_routes` works only on Linux",
    );
    wine_host.assert_hopvine_fails("set operator nobody-here", "no user");
    // Wine stores a file's Windows access control list as its Unix permission bits.
    let file_modes = windows_test_host.run_shell(&format!(
        "cd '{INSTALL_DIRECTORY}' && stat -c %a state/identity.json config/config.toml"
    ));
    assert!(
        matches!(file_modes.lines().collect::<Vec<_>>()[..], [identity_mode, config_mode] if identity_mode.ends_with('0') && config_mode.ends_with('4')),
        "{file_modes}"
    );

    wine_host.run_hopvine("down");
    assert!(
        !windows_test_host.command_succeeds("ip link show hopvine0")
            && !read_hosts_file().contains("hopvine")
    );
    assert!(
        wine_host.list_firewall_rules().is_empty()
            && !wine_host.query_dns_policy_rules().contains("home.internal")
    );
    assert!(
        !windows_test_host.command_succeeds(&WineHost::format_captured_command("sc query hopvine"))
    );
    wine_host.run_hopvine("up");
    wait_until("the Windows host responds to pings after `up`", || {
        a.can_ping(mesh_address)
    });
}

#[test]
fn any_user_can_read_status_but_only_operator_can_change_settings() {
    let windows_test_host = &TestHost::new("win");
    let wine_host = WineHost::start_on_host(windows_test_host);
    let set_elevated = |is_elevated| {
        let rm_or_touch_command = if is_elevated { "rm" } else { "touch" };
        windows_test_host.run_shell(&format!("{rm_or_touch_command} wine/drive_c/ordinary"));
    };
    wine_host.run_hopvine("init home --name win");
    set_elevated(false);
    assert_eq!(wine_host.get_status()["self"]["name"], "win");
    for arguments in ["invite", "set names false", "reload"] {
        wine_host.assert_hopvine_fails(
            arguments,
            "only an administrator or the operator may do that",
        );
    }
    set_elevated(true);
    let set_operator_command = format!(
        "set operator {}",
        windows_test_host.run_shell("id -un").trim()
    );
    wine_host.run_hopvine(&set_operator_command);
    set_elevated(false);
    wine_host.run_hopvine("set names false");
    wine_host.assert_hopvine_fails(
        &set_operator_command,
        "only an administrator may name the operator",
    );
}

/// Wine resolves names through Linux, so Wine's hosts file is bind-mounted over `/etc/hosts`.
#[test]
fn selftest_passes_under_wine() {
    let windows_test_host = &TestHost::new("win");
    let wine_host = WineHost::start_on_host(windows_test_host);
    windows_test_host
        .run_shell("mount --bind wine/drive_c/windows/system32/drivers/etc/hosts /etc/hosts");
    let selftest_output = wine_host.run_hopvine("selftest");
    assert!(
        selftest_output.contains("on Windows, build") && selftest_output.contains("All passed"),
        "{selftest_output}"
    );
}
