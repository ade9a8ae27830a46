//! Tests one host that is a member of two networks.

use crate::lab::topologies::InternetFixture;
use crate::lab::*;

#[test]
fn stopped_network_range_is_not_routed_into_other_network() {
    let laptop_host = &TestHost::new("laptop");
    let internet_fixture = InternetFixture::with_host(laptop_host);
    internet_fixture.enrol_with_exit_node(laptop_host);
    laptop_host.run_hopvine("set exit_node exit");
    internet_fixture
        .exit_node
        .run_hopvine("set advertise_routes 0.0.0.0/0,::/0,172.20.0.0/16");
    let run_ip_route_get = |route_get_arguments: &str| {
        laptop_host.run_shell(&format!("ip route get {route_get_arguments} 2>&1; true"))
    };
    wait_until("the subnet is routed", || {
        run_ip_route_get("172.20.9.9").contains("hopvine0")
    });
    laptop_host.run_hopvine("--dir second set listen_port 26957");
    laptop_host.run_hopvine("--dir second init work --name laptop --range 172.20.7.0/24 --no-up");
    let mut second_daemon = laptop_host.spawn_background("hopvine --dir second run");
    let route_lookup_arguments = ["172.20.7.9", "172.20.7.9 ipproto udp dport 53"];
    wait_until("the second network has its range", || {
        route_lookup_arguments
            .iter()
            .all(|route_get_arguments| run_ip_route_get(route_get_arguments).contains("hopvine1"))
    });
    // The interface's own route appears before the daemon has filled its routing table.
    let routing_table_id = wait_for_value("the second network has its routing table", || {
        let route_listing =
            laptop_host.run_shell("ip route show table all 172.20.7.0/24 dev hopvine1");
        let mut route_listing_tokens = route_listing
            .split_whitespace()
            .skip_while(|word| *word != "table");
        route_listing_tokens.nth(1).map(str::to_owned)
    });
    wait_until("the second network has its rule", || {
        !laptop_host
            .run_shell(&format!("ip rule show table {routing_table_id}"))
            .is_empty()
    });
    second_daemon.send_signal(nix::sys::signal::Signal::SIGTERM);
    second_daemon.0.wait().unwrap();
    // Node ids decide the order of the two nodes' routing rules. Deleting the second node's rule
    // ensures that the first node's rules are matched first.
    laptop_host.run_shell(&format!("ip rule del lookup {routing_table_id}"));
    laptop_host.run_hopvine("reload");
    for route_get_arguments in route_lookup_arguments {
        let route_output = run_ip_route_get(route_get_arguments);
        assert!(
            route_output.contains("hopvine1"),
            "{route_get_arguments}: {route_output}"
        );
    }
    laptop_host.run_hopvine("--dir second down");
    wait_until("the range is released", || {
        run_ip_route_get("172.20.7.9").contains("hopvine0")
    });
}
