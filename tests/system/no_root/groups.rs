//! Tests of multicast and of SOCKS UDP associations on a node with no interface.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream, UdpSocket};

use super::{RUN_AS_USER_PREFIX, run_user_node_command, start_user_node};
use crate::lab::traffic::{self, TEST_UDP_PORT, create_multicast_sender, join_multicast_group};
use crate::lab::userspace_checks::connect_tcp;
use crate::lab::*;

const MULTICAST_GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 2, 3);

fn bind_socket(host: &TestHost, address: &str) -> UdpSocket {
    host.run_in_namespace(|| UdpSocket::bind(address).unwrap())
}

/// Asserts that the next datagram on `socket` is `expected_payload`, and returns its source.
#[track_caller]
fn assert_next_datagram(socket: &UdpSocket, expected_payload: &[u8]) -> SocketAddr {
    let mut buffer = vec![0; 1 << 16];
    socket.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    let (received_len, source_address) = socket.recv_from(&mut buffer).unwrap();
    assert_eq!(buffer[..received_len], *expected_payload);
    source_address
}

/// Requests a SOCKS UDP association, and returns its connection and its relay's address.
fn open_socks_udp_association(host: &TestHost) -> (TcpStream, SocketAddr) {
    let mut socks_control_stream = connect_tcp(host, ([127, 0, 0, 1], 1080)).unwrap();
    socks_control_stream
        .write_all(&[5, 1, 0, 5, 3, 0, 1, 0, 0, 0, 0, 0, 0])
        .unwrap();
    let mut socks_reply = [0; 12];
    socks_control_stream.read_exact(&mut socks_reply).unwrap();
    assert_eq!(socks_reply[..10], [5, 0, 5, 0, 0, 1, 127, 0, 0, 1]);
    let port = u16::from_be_bytes([socks_reply[10], socks_reply[11]]);
    (socks_control_stream, (Ipv4Addr::LOCALHOST, port).into())
}

fn encode_socks_datagram(address: Ipv4Addr, port: u16, payload: &[u8]) -> Vec<u8> {
    [
        &[0, 0, 0, 1][..],
        &address.octets(),
        &port.to_be_bytes(),
        payload,
    ]
    .concat()
}

#[test]
fn exposed_and_forwarded_groups_carry_datagrams_and_responses() {
    let [client, relay, server] = &create_hosts(["client", "relay", "server"]);
    start_user_node(client, &[relay, server]);
    client.run_shell("ln -s home/.local/state/hopvine node");
    relay.run_hopvine("seal 239.1.0.0/16");
    run_user_node_command(
        client,
        &format!("set expose udp/{MULTICAST_GROUP}:{TEST_UDP_PORT}:7100"),
    );
    run_user_node_command(
        client,
        &format!("set forwards udp/7101:{MULTICAST_GROUP}:{TEST_UDP_PORT}"),
    );
    let hosts_and_group_sockets =
        [relay, server].map(|host| (host, join_multicast_group(host, MULTICAST_GROUP)));
    traffic::wait_for_stable_tree(&[client, relay, server], &[], MULTICAST_GROUP);
    wait_until("every member seals the group", || {
        [client, relay, server]
            .iter()
            .all(|host| traffic::get_group_status(host, MULTICAST_GROUP)["sealed"] == true)
    });
    assert!(!client.get_warnings().contains("forward"));

    // Every member's response to a forwarded datagram returns to the local program.
    let program_socket = bind_socket(client, "127.0.0.1:0");
    program_socket
        .send_to(&[7; 3000], "127.0.0.1:7101")
        .unwrap();
    for (host, socket) in &hosts_and_group_sockets {
        let source_socket_address = assert_next_datagram(socket, &[7; 3000]);
        bind_socket(host, "0.0.0.0:0")
            .send_to(host.name.as_bytes(), source_socket_address)
            .unwrap();
        assert_next_datagram(&program_socket, host.name.as_bytes());
    }

    // Exposing a group does not expose its port at the node's own address.
    let program_socket = bind_socket(client, "127.0.0.1:7100");
    let sender_socket = create_multicast_sender(server, MULTICAST_GROUP);
    let node_socket_address = SocketAddr::from((client.get_mesh_ipv4(), TEST_UDP_PORT));
    sender_socket
        .send_to(b"unicast", node_socket_address)
        .unwrap();
    sender_socket
        .send_to(&[8; 3000], (MULTICAST_GROUP, TEST_UDP_PORT))
        .unwrap();
    let source_socket_address = assert_next_datagram(&program_socket, &[8; 3000]);
    program_socket
        .send_to(b"response", source_socket_address)
        .unwrap();
    assert_eq!(
        assert_next_datagram(&sender_socket, b"response"),
        node_socket_address
    );

    for (key_and_value, expected_error) in [
        ("expose tcp/239.1.2.3:80", "only UDP supports"),
        ("forwards tcp/7000:239.1.2.3:80", "only UDP supports"),
        (
            "forwards udp/7100:239.1.2.4:80",
            "sends it to a group again",
        ),
    ] {
        client.assert_command_fails(
            &format!("{RUN_AS_USER_PREFIX} hopvine set {key_and_value}"),
            1,
            expected_error,
        );
    }
    run_user_node_command(client, "set expose none");
    wait_until("the node has left the group", || {
        traffic::get_group_status(client, MULTICAST_GROUP)["member"] != true
    });
}

#[test]
fn socks_association_reaches_names_and_groups_until_its_connection_closes() {
    let [client, server] = &create_hosts(["client", "server"]);
    start_user_node(client, &[server]);
    let server_ipv4 = server.get_mesh_ipv4();
    let group_receiver_socket = join_multicast_group(server, MULTICAST_GROUP);
    let unicast_receiver_socket = bind_socket(server, "0.0.0.0:7200");
    traffic::wait_for_stable_tree(&[server], &[], MULTICAST_GROUP);
    let (control_stream, relay_address) = open_socks_udp_association(client);
    let program_socket = bind_socket(client, "127.0.0.1:0");

    let hostname_socks_datagram = [
        &b"\0\0\0\x03\x06server"[..],
        &7200_u16.to_be_bytes(),
        b"query",
    ]
    .concat();
    let group_datagram = encode_socks_datagram(MULTICAST_GROUP, TEST_UDP_PORT, b"query");
    for (datagram, receiver_socket) in [
        (hostname_socks_datagram, &unicast_receiver_socket),
        (group_datagram, &group_receiver_socket),
    ] {
        program_socket.send_to(&datagram, relay_address).unwrap();
        let source_socket_address = assert_next_datagram(receiver_socket, b"query");
        receiver_socket
            .send_to(b"response", source_socket_address)
            .unwrap();
        let port = receiver_socket.local_addr().unwrap().port();
        assert_next_datagram(
            &program_socket,
            &encode_socks_datagram(server_ipv4, port, b"response"),
        );
    }

    // Another socket's datagram, a fragment and a truncated header are dropped.
    let dropped_datagram = encode_socks_datagram(server_ipv4, 7200, b"dropped");
    bind_socket(client, "127.0.0.1:0")
        .send_to(&dropped_datagram, relay_address)
        .unwrap();
    let fragment = [&[0, 0, 1], &dropped_datagram[3..]].concat();
    let valid_datagram = encode_socks_datagram(server_ipv4, 7200, b"valid");
    for datagram in [&fragment, &dropped_datagram[..6], &valid_datagram] {
        program_socket.send_to(datagram, relay_address).unwrap();
    }
    assert_next_datagram(&unicast_receiver_socket, b"valid");

    drop(control_stream);
    wait_until("the relay socket is closed", || {
        client.run_in_namespace(|| UdpSocket::bind(relay_address).is_ok())
    });
}
