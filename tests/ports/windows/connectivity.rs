//! Tests of subnet routes, exit nodes, WebSockets and network changes on Windows.

use super::{INSTALL_DIRECTORY, WineHost};
use crate::lab::topologies::{InternetFixture, WEB_SERVER_ADDRESS};
use crate::lab::*;

#[test]
fn subnet_and_exit_routes_that_cover_peer_endpoint_cause_no_tunnel_loop() {
    let windows_test_host = &TestHost::new("win");
    let internet_fixture = InternetFixture::with_host(windows_test_host);
    let wine_host = WineHost::start_on_host(windows_test_host);
    let exit_node_host = &internet_fixture.exit_node;
    exit_node_host.run_hopvine("init home --name exit");
    let mesh_address = wine_host.join_network(exit_node_host, "");
    assert_eq!(
        internet_fixture.get_observed_source(windows_test_host),
        "198.51.100.2"
    );
    // Continuous pings keep the link busy while the routes are added and removed.
    let _pings = exit_node_host.spawn_background(&format!("ping -q -i 0.002 -w 60 {mesh_address}"));

    let is_tunnelled = || {
        windows_test_host
            .run_shell(&format!("ip route get {WEB_SERVER_ADDRESS}"))
            .contains("hopvine0")
    };
    exit_node_host.run_hopvine("set advertise_routes 198.51.100.0/24");
    wait_until("the subnet is routed", is_tunnelled);
    assert_eq!(
        internet_fixture.get_observed_source(windows_test_host),
        "198.51.100.1"
    );
    exit_node_host.run_hopvine("set advertise_routes 0.0.0.0/0");
    wait_until("the subnet is withdrawn", || !is_tunnelled());

    wine_host.run_hopvine("set exit_node exit");
    assert_eq!(
        internet_fixture.get_observed_source(windows_test_host),
        "198.51.100.1"
    );
    assert!(wine_host.query_dns_policy_rules().contains(r"ip6.arpa\0."));
    wine_host.run_hopvine("set exit_node none");
    assert_eq!(
        internet_fixture.get_observed_source(windows_test_host),
        "198.51.100.2"
    );
    let metrics_text = wine_host.run_hopvine("metrics");
    assert!(!metrics_text.contains("tunnel_loop"), "{metrics_text}");
}

#[test]
fn daemon_recovers_after_network_change_adapter_removal_and_suspend() {
    let [a, windows_test_host] = &create_hosts(["a", "win"]);
    add_veth_link(a, windows_test_host);
    let wine_host = WineHost::start_on_host(windows_test_host);
    a.run_hopvine("init home --name a");
    let mesh_address = wine_host.join_network(a, "");
    wait_until("the Windows host responds to pings", || {
        a.can_ping(mesh_address)
    });
    wine_host.stub_driver.take_calls();
    // Without a change notification, the next host reconciliation would be 30 s after this reload.
    wine_host.run_hopvine("reload");
    windows_test_host.run_shell("ip route del 239.0.0.0/9");
    wine_host.stub_driver.notify_network_change();
    sleep_millis(3000);
    assert!(
        wine_host
            .stub_driver
            .take_calls()
            .iter()
            .any(|call| call.starts_with("route add 239.0.0.0/9"))
    );

    windows_test_host.run_shell("ip link del to-a");
    add_veth_link(a, windows_test_host);
    // Windows would send a notification when the adapter becomes operational, which Linux may delay.
    wait_until("the new link is operational", || {
        windows_test_host.command_succeeds("ip link show to-a | grep -q 'state UP'")
    });
    wine_host.stub_driver.notify_network_change();
    wait_until(
        "the Windows host responds to pings on the new network",
        || a.can_ping(mesh_address),
    );

    wine_host.stub_driver.remove_adapter(windows_test_host);
    wait_until(
        "the Windows host responds to pings on a new adapter",
        || a.can_ping(mesh_address),
    );

    let daemon_pid = windows_test_host.run_shell("pgrep --ns $$ --nslist net -f 'service [r]un'");
    windows_test_host.run_shell(&format!(
        "kill -STOP {0} && sleep 6 && kill -CONT {0}",
        daemon_pid.trim()
    ));
    wait_until("the daemon logs that it has resumed", || {
        windows_test_host.command_succeeds(&format!(
            "grep -q 'has resumed' '{INSTALL_DIRECTORY}/state/daemon.log'"
        ))
    });
    wait_until("the Windows host responds to pings after resuming", || {
        a.can_ping(mesh_address)
    });
}

#[test]
fn windows_node_joins_over_websocket_when_udp_is_blocked() {
    let windows_test_host = &TestHost::new("win");
    let internet_fixture = InternetFixture::with_host(windows_test_host);
    let wine_host = WineHost::start_on_host(windows_test_host);
    let hub_host = &internet_fixture.exit_node;
    hub_host.run_hopvine("init home --name exit");
    hub_host.run_hopvine("set websocket_port 443");
    internet_fixture.router.apply_nft_rules(
        "table inet hotel { chain through { type filter hook forward priority 0; meta l4proto udp drop; }; }",
    );
    let mesh_address = wine_host.join_network(hub_host, "");
    wait_until("the Windows host responds to pings", || {
        hub_host.can_ping(mesh_address)
    });
    assert_eq!(wine_host.get_status()["peers"][0]["transport"], "websocket");
    traffic::run_transfer(hub_host, windows_test_host, mesh_address, 5_000_000);
    traffic::run_transfer(
        windows_test_host,
        hub_host,
        hub_host.get_mesh_ipv4(),
        5_000_000,
    );
}
