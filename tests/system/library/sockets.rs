//! The library's TCP and UDP sockets, against kernel sockets behind real daemons.

use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr};

use hopvine::Event;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{block_on, build_payload, join_embedded_node, wait_for_event};
use crate::filter::apply_policy;
use crate::lab::traffic::{TEST_UDP_PORT, create_multicast_sender, join_multicast_group};
use crate::lab::userspace_checks::{accept_connection, connect_tcp, listen_tcp};
use crate::lab::*;

/// Asserts that 3 MB and the end of the stream pass in each direction, one after the other.
fn assert_transfers_both_ways(
    mut mesh_stream: hopvine::TcpStream,
    mut kernel_stream: std::net::TcpStream,
) {
    let payload = build_payload(3_000_000);
    std::thread::scope(|thread_scope| {
        thread_scope.spawn(|| {
            let mut received_bytes = Vec::new();
            kernel_stream.read_to_end(&mut received_bytes).unwrap();
            assert!(received_bytes == payload);
            kernel_stream.write_all(&payload[1..]).unwrap();
            kernel_stream.shutdown(Shutdown::Write).unwrap();
        });
        let mut received_bytes = Vec::new();
        block_on(mesh_stream.write_all(&payload)).unwrap();
        block_on(mesh_stream.shutdown()).unwrap();
        block_on(mesh_stream.read_to_end(&mut received_bytes)).unwrap();
        assert!(received_bytes == payload[1..]);
    });
}

/// Asserts that the next datagram on `socket` is `expected_payload`, and returns its source.
#[track_caller]
fn assert_next_datagram(socket: &hopvine::UdpSocket, expected_payload: &[u8]) -> SocketAddr {
    let mut buffer = vec![0; 1 << 16];
    let (received_len, source_address) = block_on(socket.recv_from(&mut buffer)).unwrap();
    assert!(
        buffer[..received_len] == *expected_payload,
        "received {received_len} bytes"
    );
    source_address
}

#[test]
fn tcp_and_udp_payloads_round_trip_with_daemon_over_two_hops() {
    let [host, relay, server] = &create_hosts(["host", "relay", "server"]);
    connect_in_chain(&[host, relay, server]);
    enrol_hosts(&[relay, server]);
    let node = join_embedded_node(host, relay);
    let member = block_on(node.get_local_member()).unwrap();
    wait_until("the server reaches the node", || {
        server.can_ping(member.ipv4)
    });
    let server_ip_addresses: [IpAddr; 2] =
        [server.get_mesh_ipv4().into(), server.get_mesh_ipv6().into()];
    assert_eq!(
        block_on(node.resolve_host("server")).unwrap(),
        server_ip_addresses
    );

    let kernel_listener = listen_tcp(server, "[::]:7000");
    for address in ["server:7000", &format!("[{}]:7000", server_ip_addresses[1])] {
        let mesh_stream = block_on(node.connect_tcp(address)).unwrap();
        let kernel_stream = accept_connection(&kernel_listener);
        assert_eq!(
            kernel_stream.peer_addr().unwrap().port(),
            mesh_stream.local_addr().port()
        );
        assert_transfers_both_ways(mesh_stream, kernel_stream);
    }
    for (address, expected_kind) in [
        ("server:7001", ErrorKind::ConnectionRefused),
        ("nobody:7000", ErrorKind::NotFound),
        ("server", ErrorKind::InvalidInput),
        ("239.1.1.1:7000", ErrorKind::InvalidInput),
    ] {
        assert_eq!(
            block_on(node.connect_tcp(address)).unwrap_err().kind(),
            expected_kind,
            "{address}"
        );
    }

    let listener = block_on(node.bind_tcp(80)).unwrap();
    assert_eq!(
        block_on(node.bind_tcp(80)).unwrap_err().kind(),
        ErrorKind::AddrInUse
    );
    let kernel_stream = connect_tcp(server, (member.ipv4, 80)).unwrap();
    let (mesh_stream, peer_address) = block_on(listener.accept()).unwrap();
    assert_eq!(peer_address, kernel_stream.local_addr().unwrap());
    assert_transfers_both_ways(mesh_stream, kernel_stream);

    // Dropping a stream sends its data and a FIN.
    let mut kernel_stream = connect_tcp(server, (member.ipv6, 80)).unwrap();
    let (mut mesh_stream, _) = block_on(listener.accept()).unwrap();
    block_on(mesh_stream.write_all(b"goodbye")).unwrap();
    drop(mesh_stream);
    assert_eq!(
        std::io::read_to_string(&mut kernel_stream).unwrap(),
        "goodbye"
    );
    drop(listener);
    block_on(node.bind_tcp(81)).unwrap();
    let error = connect_tcp(server, (member.ipv4, 80)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::ConnectionRefused);

    let socket = block_on(node.bind_udp(0)).unwrap();
    let mut buffer = vec![0; 1 << 16];
    for address in server_ip_addresses {
        let destination = SocketAddr::new(address, 7000);
        let kernel_socket =
            server.run_in_namespace(|| std::net::UdpSocket::bind(destination).unwrap());
        kernel_socket.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        for payload_len in [1, 0, 1344, 1345, 20_000] {
            let payload = build_payload(payload_len);
            block_on(socket.send_to(&payload, destination)).unwrap();
            let (received_len, source_address) = kernel_socket.recv_from(&mut buffer).unwrap();
            assert!(
                buffer[..received_len] == payload && source_address.port() == socket.local_port()
            );
            kernel_socket.send_to(&payload, source_address).unwrap();
            assert_eq!(assert_next_datagram(&socket, &payload), destination);
        }
    }
    let error = block_on(socket.send_to(&buffer, (server_ip_addresses[0], 7000))).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
}

#[test]
fn udp_socket_joins_and_leaves_encrypted_groups_under_policy() {
    let [host, denied_host, allowed_host] = &create_hosts(["host", "denied", "allowed"]);
    connect_in_chain(&[host, denied_host, allowed_host]);
    enrol_hosts(&[denied_host, allowed_host]);
    let node = join_embedded_node(host, denied_host);
    let policy_text =
        r#"allow = [{ from = ["host", "allowed"], to = ["host", "allowed"], groups = ["*"] }]"#;
    apply_policy(denied_host, policy_text, &[allowed_host]);
    host.run_shell("ln -s host node");
    wait_until("the node has the policy", || {
        host.run_hopvine("policy show").trim() == policy_text
    });

    let socket = block_on(node.bind_udp(TEST_UDP_PORT)).unwrap();
    let error = block_on(socket.join_group([10, 0, 0, 1])).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
    for group in
        ["239.1.2.3", "ff05::123"].map(|address_text| address_text.parse::<IpAddr>().unwrap())
    {
        block_on(socket.join_group(group)).unwrap();
        let [denied_receiver, allowed_receiver] =
            [denied_host, allowed_host].map(|host| join_multicast_group(host, group));
        traffic::wait_for_stable_tree(&[host, denied_host, allowed_host], &[], group);
        wait_for_event(
            &node,
            |node_event| matches!(node_event, Event::GroupAdded(state) | Event::GroupChanged(state) if state.group == group && state.member && state.sealed),
        );

        let payload = build_payload(5000);
        let mut buffer = vec![0; 1 << 16];
        block_on(socket.send_to(&payload, (group, TEST_UDP_PORT))).unwrap();
        allowed_receiver
            .set_read_timeout(Some(TEST_TIMEOUT))
            .unwrap();
        let received_len = allowed_receiver.recv(&mut buffer).unwrap();
        assert!(buffer[..received_len] == payload);
        denied_receiver.set_nonblocking(true).unwrap();
        assert!(denied_receiver.recv(&mut buffer).is_err());

        // This payload differs from the datagram that the socket sent, so a looped-back copy cannot
        // be mistaken for it.
        let payload = build_payload(4999);
        for (sender_host, payload) in [(denied_host, &b"denied"[..]), (allowed_host, &payload)] {
            create_multicast_sender(sender_host, group)
                .send_to(payload, (group, TEST_UDP_PORT))
                .unwrap();
        }
        assert_next_datagram(&socket, &payload);

        block_on(socket.leave_group(group)).unwrap();
        wait_until("the node has left the group", || {
            traffic::get_group_status(host, group)["member"] != true
        });
    }
}
