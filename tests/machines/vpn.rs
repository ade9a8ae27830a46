//! Tests of Hopvine running alongside `wg-quick` with a default route.

use crate::lab::topologies::{InternetFixture, WEB_SERVER_ADDRESS};
use crate::lab::*;
use crate::machine::BootedMachine;

const PRINTER_ADDRESS: &str = "192.168.7.9";

#[test]
fn hopvine_runs_inside_wg_quick_in_either_start_order() {
    let [ana, vpn_provider] = &["ana", "vpn"].map(BootedMachine::new);
    let internet_fixture = InternetFixture::with_host(ana);
    let printer_host = &TestHost::new("printer");
    attach_to_bridge(
        vpn_provider,
        &internet_fixture.bridge_host,
        "198.51.100.5/24",
    );
    add_unaddressed_veth_link(&internet_fixture.exit_node, printer_host);
    internet_fixture
        .exit_node
        .run_shell("ip address add 192.168.7.2/24 dev to-printer");
    printer_host.run_shell(&format!("ip address add {PRINTER_ADDRESS}/24 dev to-exit"));
    let generate_wireguard_key = |host: &TestHost| {
        host.run_shell("wg genkey | tee key | wg pubkey")
            .trim()
            .to_owned()
    };
    let write_wireguard_config =
        |host: &TestHost, wg_quick_interface_lines: &str, wireguard_peer_settings: String| {
            host.run_shell(&format!("printf '[Interface]\\nPrivateKey=%s\\n{wg_quick_interface_lines}\\n[Peer]\\n{wireguard_peer_settings}\\n' $(cat key) > /etc/wireguard/wg0.conf"));
        };
    let wireguard_public_keys = [
        generate_wireguard_key(ana),
        generate_wireguard_key(vpn_provider),
    ];
    write_wireguard_config(
        ana,
        "Address=172.30.0.2/24",
        format!(
            "PublicKey={}\\nEndpoint=198.51.100.5:51820\\nAllowedIPs=0.0.0.0/0",
            wireguard_public_keys[1]
        ),
    );
    write_wireguard_config(
        vpn_provider,
        "Address=172.30.0.1/24\\nListenPort=51820",
        format!(
            "PublicKey={}\\nAllowedIPs=172.30.0.2/32",
            wireguard_public_keys[0]
        ),
    );
    let run_wg_quick = |host: &TestHost, wg_quick_action: &str| {
        host.run_shell(&format!(
            "wg-quick {wg_quick_action} wg0 > wg.log 2>&1 || {{ cat wg.log; false; }}"
        ))
    };
    run_wg_quick(vpn_provider, "up");
    vpn_provider.run_shell("sysctl -w net.ipv4.ip_forward=1");
    vpn_provider.apply_nft_rules(&format!(
        "table ip vpn {{
            chain out {{ type nat hook postrouting priority srcnat; oifname to-net masquerade; }}
            chain watch {{ type filter hook prerouting priority 0; ip daddr {PRINTER_ADDRESS} counter; }}
        }}"
    ));
    // The other VPN covers only IPv4.
    internet_fixture
        .router
        .run_shell("sysctl -w net.ipv6.conf.all.forwarding=0");
    // wg-quick leaves one of its settings behind, so it is run once before the baseline is taken.
    run_wg_quick(ana, "up");
    run_wg_quick(ana, "down");
    let initial_network_settings = ana.dump_network_settings();
    internet_fixture.enrol_with_exit_node(ana);
    internet_fixture
        .exit_node
        .run_hopvine("set advertise_routes 0.0.0.0/0,::/0,192.168.7.0/24");
    wait_until("the printer answers", || ana.can_ping(PRINTER_ADDRESS));

    let is_inside_wireguard = || {
        internet_fixture.exit_node.get_peer_status(ana)["endpoint"]
            .as_str()
            .is_some_and(|endpoint| endpoint.starts_with("198.51.100.5:"))
    };
    let assert_both_vpns_work = |expected_source: &str| {
        wait_until("Hopvine is inside the other VPN", || {
            ana.can_ping(PRINTER_ADDRESS)
                && ana.can_ping(WEB_SERVER_ADDRESS)
                && is_inside_wireguard()
        });
        assert_eq!(internet_fixture.get_observed_source(ana), expected_source);
        assert!(
            vpn_provider
                .run_shell("nft list chain ip vpn watch")
                .contains("packets 0 ")
        );
    };
    for (exit_node, expected_source) in [("none", "198.51.100.5"), ("exit", "198.51.100.1")] {
        ana.run_hopvine(&format!("set exit_node {exit_node}"));
        let mut background_ping =
            ana.spawn_background(&format!("ping -q -w 3 -i 0.002 {PRINTER_ADDRESS}"));
        run_wg_quick(ana, "up");
        background_ping.0.wait().unwrap();
        assert_both_vpns_work(expected_source);
        ana.run_hopvine("down");
        assert_eq!(internet_fixture.get_observed_source(ana), "198.51.100.5");
        ana.run_hopvine("up");
        assert_both_vpns_work(expected_source);
        run_wg_quick(ana, "down");
        wait_until("Hopvine works without the other VPN", || {
            ana.can_ping(PRINTER_ADDRESS) && !is_inside_wireguard()
        });
    }
    ana.run_hopvine("down");
    assert_eq!(ana.dump_network_settings(), initial_network_settings);
}
