//! Tests that a flow that the policy refuses fails without a timeout, and is logged.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, TcpStream, UdpSocket};

use crate::lab::userspace_checks::{connect_via_socks, listen_tcp};
use crate::lab::*;

const ICMP_ONLY_POLICY: &str = "allow = [{ from = ['ana'], to = ['*'], ports = ['icmp'] }]\n";

fn apply_policy(admin: &TestHost, members: &[&TestHost], policy_text: &str) {
    std::fs::write(admin.get_file_path("policy.toml"), policy_text).unwrap();
    admin.run_hopvine("policy apply policy.toml");
    for member in members {
        wait_until("the policy arrives", || {
            member.run_hopvine("policy show") == policy_text
        });
    }
}

fn open_udp_flow(client: &TestHost, server_address: SocketAddr) -> UdpSocket {
    let udp_socket = client
        .run_in_namespace(|| UdpSocket::bind("[::]:0"))
        .unwrap();
    udp_socket.connect(server_address).unwrap();
    udp_socket.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    udp_socket
}

/// Asserts that one SYN and one datagram to `server_address` each result in `ECONNREFUSED`.
#[track_caller]
fn assert_connections_refused(client: &TestHost, server_address: SocketAddr) {
    let tcp_result =
        client.run_in_namespace(|| TcpStream::connect_timeout(&server_address, TEST_TIMEOUT));
    assert_eq!(
        tcp_result.unwrap_err().kind(),
        ErrorKind::ConnectionRefused,
        "tcp {server_address}"
    );
    let udp_socket = open_udp_flow(client, server_address);
    udp_socket.send(b"request").unwrap();
    let udp_result = retry_if_interrupted(|| udp_socket.recv(&mut [0; 16]));
    assert_eq!(
        udp_result.unwrap_err().kind(),
        ErrorKind::ConnectionRefused,
        "udp {server_address}"
    );
}

fn list_mesh_addresses(host: &TestHost) -> [IpAddr; 2] {
    [host.get_mesh_ipv4().into(), host.get_mesh_ipv6().into()]
}

fn list_refusal_log_lines(host: &TestHost) -> Vec<String> {
    let log_text = host.run_shell("cat node/daemon.log");
    let refusal_lines = log_text.lines().filter(|line| line.contains(" refused "));
    refusal_lines.map(str::to_owned).collect()
}

#[test]
fn refused_flow_fails_at_once_and_is_logged_at_bounded_rate() {
    let [ana, ben, cy] = &start_chain_mesh(["ana", "ben", "cy"]);
    // The ports are open, so only the policy can refuse them.
    let _tcp_listener = listen_tcp(cy, "[::]:7000");
    let _udp_socket = cy
        .run_in_namespace(|| UdpSocket::bind("[::]:7000"))
        .unwrap();
    apply_policy(ana, &[ben, cy], ICMP_ONLY_POLICY);
    ana.wait_until_reachable(cy);
    for (ana_address, cy_address) in list_mesh_addresses(ana)
        .into_iter()
        .zip(list_mesh_addresses(cy))
    {
        assert_connections_refused(ana, (cy_address, 7000).into());
        for protocol_name in ["tcp", "udp"] {
            let expected_text = format!(
                "refused {protocol_name}/7000 from ana ({ana_address}) to {cy_address}: no policy rule allows it"
            );
            let log_lines = list_refusal_log_lines(cy);
            assert!(
                log_lines.iter().any(|line| line.contains(&expected_text)),
                "{log_lines:?}"
            );
        }
    }

    let scan_socket = ana
        .run_in_namespace(|| UdpSocket::bind("0.0.0.0:0"))
        .unwrap();
    let cy_ipv4 = cy.get_mesh_ipv4();
    let drop_count_before_scan = cy.get_drop_count("policy");
    for port in 8000..8100 {
        scan_socket.send_to(b"probe", (cy_ipv4, port)).unwrap();
    }
    wait_until("the scan is refused", || {
        cy.get_drop_count("policy") >= drop_count_before_scan + 100
    });
    assert!(list_refusal_log_lines(cy).len() <= 20);
    let ping_output = ben.capture_output(&format!("ping -c 1 -W 30 {cy_ipv4}"));
    assert!(String::from_utf8_lossy(&ping_output.stdout).contains("Packet filtered"));
    assert!(
        list_refusal_log_lines(cy)
            .last()
            .unwrap()
            .contains("refused icmp from ben")
    );
}

#[test]
fn node_without_interface_sends_and_receives_rejections() {
    let [ana, ben] = &create_hosts(["ana", "ben"]);
    add_veth_link(ana, ben);
    ana.run_hopvine("init home --name ana");
    ben.run_hopvine(&format!(
        "join {} --name ben --no-root",
        ana.run_hopvine("invite").trim()
    ));
    ben.run_hopvine("set expose tcp/7000,udp/7000");
    let _tcp_listeners = [ana, ben].map(|host| listen_tcp(host, "[::]:7000"));
    let _udp_socket = ben
        .run_in_namespace(|| UdpSocket::bind("[::]:7000"))
        .unwrap();
    ana.wait_until_reachable(ben);
    assert!(connect_via_socks(ben, "ana", 7000).is_ok());
    for ben_address in list_mesh_addresses(ben) {
        assert_connections_refused(ana, (ben_address, 7001).into());
    }
    apply_policy(ana, &[ben], ICMP_ONLY_POLICY);
    for ben_address in list_mesh_addresses(ben) {
        assert_connections_refused(ana, (ben_address, 7000).into());
    }
    const SOCKS_CONNECTION_REFUSED: u8 = 5;
    assert_eq!(
        connect_via_socks(ben, "ana", 7000).err(),
        Some(SOCKS_CONNECTION_REFUSED)
    );
}
