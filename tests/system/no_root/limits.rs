//! Tests of the tables and memory use of a node with no interface, under connection churn.

use std::io::{Read, Write};

use super::{find_user_daemon_pid, run_user_node_command, start_user_node};
use crate::lab::userspace_checks::{
    accept_connection, assert_bidirectional_transfer, connect_tcp, connect_via_socks, listen_tcp,
};
use crate::lab::*;

#[test]
fn abandoned_connections_are_evicted_and_live_connections_are_retained() {
    let _descriptors = raise_open_file_limit();
    let [client, server] = &create_hosts(["client", "server"]);
    start_user_node(client, &[server]);
    let listener = listen_tcp(server, "0.0.0.0:7000");
    let idle_streams = [
        connect_via_socks(client, "server", 7000).unwrap(),
        accept_connection(&listener),
    ];
    // The hung server keeps each connection open, and never reads.
    let hung_streams: Vec<_> = (0..2200)
        .map(|_| {
            connect_via_socks(client, "server", 7000)
                .unwrap()
                .write_all(b"request")
                .unwrap();
            accept_connection(&listener)
        })
        .collect();
    assert_bidirectional_transfer(
        &connect_via_socks(client, "server", 7000).unwrap(),
        &accept_connection(&listener),
        100_000,
    );

    // The abandoned connections must not block members from an exposed port either.
    run_user_node_command(client, "set expose tcp/7001");
    let exposed_listener = listen_tcp(client, "127.0.0.1:7001");
    let client_ip: std::net::IpAddr = run_user_node_command(client, "ip").trim().parse().unwrap();
    assert_bidirectional_transfer(
        &connect_tcp(server, (client_ip, 7001)).unwrap(),
        &accept_connection(&exposed_listener),
        100_000,
    );
    assert_bidirectional_transfer(&idle_streams[0], &idle_streams[1], 100_000);
    drop(hung_streams);
}

#[test]
fn closed_connection_memory_is_returned_to_system() {
    let [client, server] = &create_hosts(["client", "server"]);
    start_user_node(client, &[server]);
    let listener = listen_tcp(server, "0.0.0.0:7000");
    let daemon_pid = find_user_daemon_pid(client);
    let initial_memory_kib = read_memory_kib(&daemon_pid, "RssAnon");
    let open_connection = || {
        let mut stream_pair = [
            connect_via_socks(client, "server", 7000).unwrap(),
            accept_connection(&listener),
        ];
        for sender_index in [0, 1] {
            stream_pair[sender_index].write_all(&[7; 16_000]).unwrap();
            stream_pair[1 - sender_index]
                .read_exact(&mut [0; 16_000])
                .unwrap();
        }
        stream_pair
    };
    // The test runs two rounds, because the allocator uses a separate `mmap` for each large buffer
    // until it has freed the first such buffer.
    let mut retained_connections = Vec::new();
    for _ in 0..2 {
        let connections: Vec<_> = (0..200).map(|_| open_connection()).collect();
        retained_connections.push(open_connection());
        drop(connections);
        wait_until("the connections are closed", || {
            std::fs::read_dir(format!("/proc/{daemon_pid}/fd"))
                .unwrap()
                .count()
                < 50
        });
    }
    wait_until("the memory is returned", || {
        read_memory_kib(&daemon_pid, "RssAnon") < initial_memory_kib + 6 * 1024
    });
}

#[test]
fn upload_succeeds_through_small_mtu_router_behind_gateway() {
    let [client, gateway, router, server] =
        &create_hosts(["client", "gateway", "router", "server"]);
    start_user_node(client, &[gateway]);
    let [_, router_gateway_side_ip] = add_veth_link(gateway, router);
    let [router_server_side_ip, server_ip] = add_veth_link(router, server);
    router.run_shell("sysctl -qw net.ipv4.ip_forward=1 && ip link set to-server mtu 1280");
    server.run_shell(&format!("ip route add default via {router_server_side_ip}"));
    gateway.run_shell(&format!(
        "ip route add {server_ip} via {router_gateway_side_ip} && hopvine set advertise_routes {server_ip}/32"
    ));
    let listener = listen_tcp(server, "0.0.0.0:7000");
    let socks_stream = wait_for_value("the subnet is reachable", || {
        connect_via_socks(client, &server_ip.to_string(), 7000).ok()
    });
    userspace_checks::assert_stream_transfers(
        &socks_stream,
        &accept_connection(&listener),
        1_000_000,
    );
}

/// Checks that source ports are allocated sequentially. Reusing a port while the server still
/// tracks the previous connection from that port would delay the new connection.
#[test]
fn each_connection_by_name_consumes_one_ephemeral_port() {
    const CONNECTION_COUNT: u16 = 100;
    const EPHEMERAL_PORT_COUNT: u16 = 32_768;
    let [client, server] = &create_hosts(["client", "server"]);
    start_user_node(client, &[server]);
    let listener = listen_tcp(server, "0.0.0.0:7000");
    let get_source_port = |_| {
        let _stream = connect_via_socks(client, "server", 7000).unwrap();
        accept_connection(&listener).peer_addr().unwrap().port()
    };
    let source_ports: Vec<u16> = (0..CONNECTION_COUNT).map(get_source_port).collect();
    for [previous_port, next_port] in source_ports.array_windows() {
        assert_eq!(
            next_port.wrapping_sub(*previous_port) % EPHEMERAL_PORT_COUNT,
            1,
            "{source_ports:?}"
        );
    }
}
