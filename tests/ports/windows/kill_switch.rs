//! Tests of the kill switch's filters in the Windows Filtering Platform.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};

use super::{MULTICAST_GROUP, WineHost};
use crate::driver::find_adapter;
use crate::lab::recorder::RecordingRouter;
use crate::lab::topologies::{InternetFixture, WEB_SERVER_ADDRESS};
use crate::lab::*;

#[test]
fn kill_switch_blocks_mesh_traffic_leaks_from_up_until_down() {
    let windows_test_host = &TestHost::new("win");
    let internet_fixture = InternetFixture::with_host(windows_test_host);
    let wine_host = WineHost::start_on_host(windows_test_host);
    let exit_node_host = &internet_fixture.exit_node;
    exit_node_host.run_hopvine("init home --name exit");
    let mesh_address = wine_host.join_network(exit_node_host, "");
    exit_node_host.run_hopvine("set advertise_routes 0.0.0.0/0,::/0,172.20.7.0/24");
    wait_until("the subnet is routed", || {
        windows_test_host
            .run_shell("ip route get 172.20.7.9")
            .contains("hopvine0")
    });

    let packet_recording_router =
        RecordingRouter::start_link_capture(&internet_fixture.router, windows_test_host);
    let router_address: IpAddr =
        Ipv4Addr::from_bits(internet_fixture.private_address.to_bits() - 1).into();
    let create_probe_address =
        |address: &str, port| SocketAddr::new(address.parse().unwrap(), port);
    let mesh_probe_addresses = BTreeSet::from([
        SocketAddr::new(exit_node_host.get_mesh_ipv4().into(), 9),
        SocketAddr::new(exit_node_host.get_mesh_ipv6().into(), 9),
        SocketAddr::new(MULTICAST_GROUP.into(), 9),
        create_probe_address("172.20.7.9", 9),
    ]);
    let exit_probe_addresses = BTreeSet::from([
        SocketAddr::new(WEB_SERVER_ADDRESS.into(), 9),
        create_probe_address("2001:db8::80", 9),
        SocketAddr::new(router_address, 53),
        SocketAddr::new(router_address, 137),
        create_probe_address("224.0.0.252", 5355),
    ]);
    let all_probe_addresses = &mesh_probe_addresses | &exit_probe_addresses;
    // With static neighbour entries no probe waits for address resolution, so `lan_probe_address`,
    // which is sent last, arrives last.
    let router_ip_link_output = internet_fixture
        .router
        .run_shell("ip -brief link show to-win");
    for neighbour_ip in [&router_address.to_string(), "2001:db8:1::1"] {
        let router_mac_address = router_ip_link_output.split_whitespace().nth(2).unwrap();
        windows_test_host.run_shell(&format!(
            "ip neighbour replace {neighbour_ip} lladdr {router_mac_address} dev to-router"
        ));
    }
    let get_leaked_probes = || {
        let lan_probe_address = SocketAddr::new(router_address, 7);
        for probe_address in all_probe_addresses.iter().chain([&lan_probe_address]) {
            let bind_address = if probe_address.is_ipv4() {
                "0.0.0.0:0"
            } else {
                "[::]:0"
            };
            // A send that the kill switch blocks returns an error, which is ignored.
            windows_test_host.run_in_namespace(|| {
                UdpSocket::bind(bind_address)
                    .unwrap()
                    .send_to(b"probe", probe_address)
                    .ok()
            });
        }
        let mut recorded_destinations = BTreeSet::new();
        wait_until("the LAN is reachable", || {
            let packets = packet_recording_router.take_packets().into_iter();
            recorded_destinations.extend(packets.filter_map(|packet| {
                Some(SocketAddr::new(
                    packet.destination_address,
                    packet.destination_port?,
                ))
            }));
            recorded_destinations.contains(&lan_probe_address)
        });
        &recorded_destinations & &all_probe_addresses
    };
    let stop_service = || {
        wine_host.run_command("sc stop hopvine");
        wait_until("the service has stopped", || {
            wine_host
                .run_command("sc query hopvine")
                .contains("STOPPED")
        });
        assert_eq!(find_adapter(windows_test_host), None);
    };

    // The stub keeps the last script, whose final argument lists the prefixes that are blocked.
    let get_probes_blocked_for_guests = || {
        let powershell_script = windows_test_host.run_shell("cat wine/drive_c/powershell.log");
        assert!(powershell_script.contains("Remove-NetFirewallHyperVRule"));
        let blocked_prefixes: Vec<ipnet::IpNet> = (powershell_script.split("-RemoteAddresses "))
            .skip(1)
            .flat_map(|address_list| address_list.trim().split(','))
            .map(|quoted_prefix| quoted_prefix.trim_matches('\'').parse().unwrap())
            .collect();
        Vec::from_iter(
            all_probe_addresses
                .iter()
                .map(SocketAddr::ip)
                .filter(|address| (blocked_prefixes.iter()).any(|prefix| prefix.contains(address))),
        )
    };
    let unicast_mesh_addresses = Vec::from_iter(
        (mesh_probe_addresses.iter().map(SocketAddr::ip)).filter(|address| !address.is_multicast()),
    );

    assert_eq!(get_leaked_probes(), exit_probe_addresses, "running");
    packet_recording_router.install_client_route("172.20.7.0/25".parse().unwrap(), router_address);
    assert_eq!(
        get_leaked_probes(),
        exit_probe_addresses,
        "with a route from the LAN"
    );
    wine_host.stub_driver.notify_network_change();
    wait_until("the LAN's route is overridden", || {
        windows_test_host
            .run_shell("ip route get 172.20.7.9")
            .contains("hopvine0")
    });
    stop_service();
    assert_eq!(get_leaked_probes(), exit_probe_addresses, "stopped");
    assert_eq!(get_probes_blocked_for_guests(), unicast_mesh_addresses);
    wine_host.run_hopvine("set exit_node exit");
    assert!(get_probes_blocked_for_guests().contains(&WEB_SERVER_ADDRESS.into()));
    wine_host.run_hopvine("set exit_node none");

    wine_host.run_hopvine("up");
    assert!(get_probes_blocked_for_guests().is_empty());
    wine_host.run_hopvine("set exit_node exit");
    assert_eq!(
        internet_fixture.get_observed_source(windows_test_host),
        "198.51.100.1"
    );
    assert_eq!(get_leaked_probes(), [].into(), "running with an exit node");
    let old_adapter = find_adapter(windows_test_host).unwrap();
    wine_host.run_hopvine("restart");
    assert_ne!(find_adapter(windows_test_host).unwrap(), old_adapter);
    wait_until("the Windows host responds to pings after a restart", || {
        exit_node_host.can_ping(mesh_address)
    });
    assert_eq!(get_leaked_probes(), [].into(), "restarted");
    stop_service();
    assert_eq!(get_leaked_probes(), [].into(), "stopped with an exit node");
    assert!(get_probes_blocked_for_guests().contains(&WEB_SERVER_ADDRESS.into()));
    let list_wfp_filters = |wfp_filter_kind: &str| {
        windows_test_host.run_shell(&format!(
            "sed -n 's/^[^ ]* {wfp_filter_kind} //p' wine/drive_c/wfp.txt | sort"
        ))
    };
    assert!(list_wfp_filters("boot_filter").contains("reject"));
    assert_eq!(list_wfp_filters("boot_filter"), list_wfp_filters("filter"));

    wine_host.run_hopvine("up");
    let daemon_pid = windows_test_host.run_shell("pgrep --ns $$ --nslist net -f 'service [r]un'");
    windows_test_host.run_shell(&format!("kill -KILL {}", daemon_pid.trim()));
    wine_host.stub_driver.remove_adapter(windows_test_host);
    assert_eq!(get_leaked_probes(), [].into(), "killed");
    wine_host.run_hopvine("down");
    assert_eq!(get_leaked_probes(), all_probe_addresses, "down");
    assert_eq!(list_wfp_filters("boot_filter"), "");

    wine_host.run_hopvine("up");
    stop_service();
    assert!(!get_probes_blocked_for_guests().is_empty());
    wine_host.run_hopvine("down");
    assert!(get_probes_blocked_for_guests().is_empty());
}
