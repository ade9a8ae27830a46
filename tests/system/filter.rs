//! Tests the stateful filter under a policy: many connections, IP fragments, and flows across a
//! restart.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use socket2::{Domain, Protocol, Socket, Type};

use crate::lab::topologies::{InternetFixture, WEB_SERVER_ADDRESS};
use crate::lab::*;

const OUTBOUND_ONLY_POLICY: &str = "allow = [{ from = [\"a\"], to = [\"*\"] }]";

/// Applies `policy_text` on `admin_host`, and waits until all of `member_hosts` have it.
pub fn apply_policy(admin_host: &TestHost, policy_text: &str, member_hosts: &[&TestHost]) {
    std::fs::write(admin_host.get_file_path("policy.toml"), policy_text).unwrap();
    admin_host.run_hopvine("policy apply policy.toml");
    wait_until("every member has the policy", || {
        member_hosts
            .iter()
            .all(|member_host| member_host.run_hopvine("policy show").trim() == policy_text)
    });
}

/// Opens a TCP connection from `client_port` on `client_host` to `address` on `server_host`, and
/// returns the client and server ends. The listener is closed afterwards.
pub fn open_tcp_connection(
    client_host: &TestHost,
    client_port: u16,
    server_host: &TestHost,
    address: SocketAddr,
) -> [TcpStream; 2] {
    let listener =
        server_host.run_in_namespace(|| TcpListener::bind(("0.0.0.0", address.port())).unwrap());
    let socket =
        client_host.run_in_namespace(|| Socket::new(Domain::IPV4, Type::STREAM, None).unwrap());
    socket
        .bind(&SocketAddr::from(([0; 4], client_port)).into())
        .unwrap();
    socket
        .connect_timeout(&address.into(), TEST_TIMEOUT)
        .unwrap();
    [socket.into(), listener.accept().unwrap().0]
}

#[track_caller]
pub fn assert_carries_data(mut sending_stream: &TcpStream, mut receiving_stream: &TcpStream) {
    let mut buffer = [0; 4];
    receiving_stream
        .set_read_timeout(Some(TEST_TIMEOUT / 2))
        .unwrap();
    sending_stream.write_all(b"data").unwrap();
    receiving_stream.read_exact(&mut buffer).unwrap();
    assert_eq!(&buffer, b"data");
}

/// Sends `payload` repeatedly until it arrives, because the link may still be coming up.
#[track_caller]
pub fn resend_until_received(
    sender_socket: &UdpSocket,
    address: SocketAddr,
    receiver_socket: &UdpSocket,
    payload: &[u8],
) {
    receiver_socket
        .set_read_timeout(Some(Duration::from_millis(200)))
        .unwrap();
    wait_until("the datagram arrives", || {
        let mut buffer = [0; 64];
        sender_socket.send_to(payload, address).ok();
        std::iter::from_fn(|| {
            receiver_socket
                .recv(&mut buffer)
                .ok()
                .map(|received_len| buffer[..received_len] == *payload)
        })
        .any(|is_expected_payload| is_expected_payload)
    });
}

#[test]
fn nine_thousand_connections_carry_data_under_policy() {
    let _descriptors = raise_open_file_limit();
    let [a, b] = &start_chain_mesh(["a", "b"]);
    apply_policy(a, OUTBOUND_ONLY_POLICY, &[b]);
    let address = SocketAddr::from((b.get_mesh_ipv4(), 7));
    let listener = b.run_in_namespace(|| TcpListener::bind(address).unwrap());
    let open_connection = |_| {
        [
            TcpStream::connect_timeout(&address, TEST_TIMEOUT).unwrap(),
            listener.accept().unwrap().0,
        ]
    };
    let connections: Vec<_> = a.run_in_namespace(|| (0..9000).map(open_connection).collect());
    for [client, server] in &connections {
        assert_carries_data(server, client);
    }
}

#[test]
fn connection_over_limit_is_reset_and_established_connections_continue() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    apply_policy(a, OUTBOUND_ONLY_POLICY, &[b]);
    let [a_address, b_address] = [a, b].map(TestHost::get_mesh_ipv4);
    let [client, server] = open_tcp_connection(a, 700, b, (b_address, 7).into());
    assert_carries_data(&server, &client);
    // Reaching the connection limit with real sockets would exceed the file descriptor limit, so
    // the remaining connections are injected through the persisted flow journal (`flows.json`).
    a.kill_daemon();
    let flow_journal_path = a.node_directory.join("flows.json");
    let mut flow_journal_text = std::fs::read_to_string(&flow_journal_path).unwrap();
    for port in 1..=u16::MAX {
        flow_journal_text += &format!(
            r#"{{"kind":"established","key":{{"local":["{a_address}",{port}],"remote":["{b_address}",9],"protocol":6}},"expires_at_ms":{}}}"#,
            u64::MAX
        );
        flow_journal_text.push('\n');
    }
    std::fs::write(flow_journal_path, flow_journal_text).unwrap();
    a.run_hopvine("up");

    let address = SocketAddr::from((b_address, 8));
    let _listener = b.run_in_namespace(|| TcpListener::bind(address).unwrap());
    let open_connection =
        || a.run_in_namespace(|| TcpStream::connect_timeout(&address, TEST_TIMEOUT));
    assert_eq!(
        open_connection().unwrap_err().kind(),
        std::io::ErrorKind::ConnectionRefused
    );
    assert!(a.get_warnings().contains("new connections are reset"));
    assert_carries_data(&server, &client);
    drop((client, server));
    wait_until("the closed connection frees capacity", || {
        open_connection().is_ok()
    });
}

#[test]
fn reordered_fragments_are_delivered_under_policy() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    apply_policy(
        a,
        "allow = [{ from = [\"a\"], to = [\"b\"], ports = [\"udp/7\"] }]",
        &[b],
    );
    let (source, destination) = (a.get_mesh_ipv4(), b.get_mesh_ipv4());
    let receiver_socket = b.run_in_namespace(|| UdpSocket::bind((destination, 7)).unwrap());
    receiver_socket
        .set_read_timeout(Some(TEST_TIMEOUT / 3))
        .unwrap();
    let ipproto_raw = Some(Protocol::from(libc::IPPROTO_RAW));
    let raw_socket =
        a.run_in_namespace(|| Socket::new(Domain::IPV4, Type::RAW, ipproto_raw).unwrap());
    let payload: Vec<u8> = (0..2992)
        .map(|byte_index| (byte_index % 251) as u8)
        .collect();
    let datagram = [&[0, 9, 0, 7], &3000u16.to_be_bytes()[..], &[0, 0], &payload].concat();
    for (datagram_id, fragment_order) in (1..).zip([[0, 1, 2], [2, 1, 0], [1, 0, 2], [2, 0, 1]]) {
        for fragment_index in fragment_order {
            let flags_and_offset =
                (u16::from(fragment_index < 2) << 13 | (fragment_index * 125)).to_be_bytes();
            let fragment = [
                &[0x45, 0, 0, 0, 0, datagram_id][..],
                &flags_and_offset,
                &[64, 17, 0, 0],
                &source.octets(),
                &destination.octets(),
                &datagram[usize::from(fragment_index) * 1000..][..1000],
            ];
            let address = SocketAddr::from((destination, 0));
            raw_socket
                .send_to(&fragment.concat(), &address.into())
                .unwrap();
        }
        let mut buffer = [0; 4000];
        let received_len = receiver_socket.recv(&mut buffer).unwrap();
        assert!(
            buffer[..received_len] == payload,
            "order {fragment_order:?}"
        );
    }
}

/// Checks that allowed flows survive, and denied flows stay denied, when each of
/// `restart_functions` is applied to node `a`, whose policy allows no inbound flow.
fn assert_flows_survive_restarts([a, b]: [&TestHost; 2], restart_functions: &[fn(&TestHost)]) {
    let [a_address, b_address] = [a, b].map(TestHost::get_mesh_ipv4);
    let bind_udp_socket_pair = |port: u16| {
        [a, b].map(|host| host.run_in_namespace(|| UdpSocket::bind(("0.0.0.0", port)).unwrap()))
    };
    // Before the policy is applied, `b` may connect to `a`. The port numbers are chosen so that
    // they do not reveal which side opened each connection.
    let [denied_client, denied_server] = open_tcp_connection(b, 700, a, (a_address, 50_000).into());
    let [denied_udp_server, denied_udp_client] = bind_udp_socket_pair(53);
    resend_until_received(
        &denied_udp_client,
        (a_address, 53).into(),
        &denied_udp_server,
        b"query",
    );
    apply_policy(a, OUTBOUND_ONLY_POLICY, &[b]);
    let [client, server] = open_tcp_connection(a, 701, b, (b_address, 50_001).into());
    let [udp_client, udp_server] = bind_udp_socket_pair(5000);
    resend_until_received(
        &udp_client,
        (b_address, 5000).into(),
        &udp_server,
        b"subscribe",
    );
    for (round, restart_node) in (0..).zip(restart_functions) {
        restart_node(a);
        resend_until_received(&udp_server, (a_address, 5000).into(), &udp_client, &[round]);
        assert_carries_data(&server, &client);
        assert_carries_data(&client, &server);

        resend_until_received(
            &denied_udp_server,
            (b_address, 53).into(),
            &denied_udp_client,
            &[round],
        );
        denied_udp_client
            .send_to(b"query", (a_address, 53))
            .unwrap();
        (&denied_client).write_all(b"data").unwrap();
        // The allowed data follows the two denied packets on the same link, so both denied packets
        // have been handled by the time the data arrives.
        assert_carries_data(&server, &client);
        denied_server.set_nonblocking(true).unwrap();
        assert!((&denied_server).read(&mut [0]).is_err(), "round {round}");
        assert!(denied_udp_server.recv(&mut [0]).is_err(), "round {round}");
    }
}

pub fn kill_and_start_daemon(host: &TestHost) {
    host.kill_daemon();
    host.run_hopvine("up");
}

#[test]
fn allowed_flows_survive_crash_or_restart_and_denied_flows_stay_denied() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    assert_flows_survive_restarts(
        [a, b],
        &[
            kill_and_start_daemon,
            |host| _ = host.run_hopvine("down && hopvine up"),
            kill_and_start_daemon,
        ],
    );
}

#[test]
fn allowed_flows_survive_upgrade_from_previous_release() {
    let [a, b] = [&TestHost::with_released_binary("a"), &TestHost::new("b")];
    connect_in_chain(&[a, b]);
    enrol_hosts(&[a, b]);
    let upgrade_node = |host: &TestHost| {
        host.run_hopvine("down");
        host.upgrade_binary();
        host.run_hopvine("up");
    };
    assert_flows_survive_restarts([a, b], &[upgrade_node, kill_and_start_daemon]);
}

#[test]
fn only_outbound_connections_are_adopted_without_flow_journal() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    let [denied_client, denied_server] =
        open_tcp_connection(b, 700, a, (a.get_mesh_ipv4(), 50_000).into());
    let [client, server] = open_tcp_connection(a, 701, b, (b.get_mesh_ipv4(), 50_001).into());
    assert_carries_data(&denied_server, &denied_client);
    assert_carries_data(&client, &server);
    apply_policy(a, OUTBOUND_ONLY_POLICY, &[b]);
    a.kill_daemon();
    a.run_shell("rm -f node/flows.json && hopvine up");
    assert_carries_data(&server, &client);
    (&denied_client).write_all(b"data").unwrap();
    assert_carries_data(&server, &client);
    denied_server.set_nonblocking(true).unwrap();
    assert!((&denied_server).read(&mut [0]).is_err());
}

#[test]
fn exit_node_preserves_inbound_and_blocks_preexisting_outbound_connections() {
    let client_host = &TestHost::new("ana");
    let internet_fixture = InternetFixture::with_host(client_host);
    internet_fixture
        .router
        .run_shell("nft flush chain inet router out");
    for host in [&internet_fixture.web_server, &internet_fixture.exit_node] {
        host.run_shell(&format!(
            "ip route add {} via 198.51.100.2",
            internet_fixture.private_address
        ));
    }
    internet_fixture.enrol_with_exit_node(client_host);
    let mut inbound_connections = vec![open_tcp_connection(
        &internet_fixture.web_server,
        700,
        client_host,
        (internet_fixture.private_address, 50_000).into(),
    )];
    // A listener on an outbound connection's local port must not make that connection count as
    // inbound.
    let [outbound_client, outbound_server] = open_tcp_connection(
        client_host,
        701,
        &internet_fixture.web_server,
        (WEB_SERVER_ADDRESS, 80).into(),
    );
    let _listener = client_host.run_in_namespace(|| TcpListener::bind(("127.0.0.1", 701)).unwrap());
    client_host.run_hopvine("set exit_node exit");
    inbound_connections.push(open_tcp_connection(
        &internet_fixture.web_server,
        702,
        client_host,
        (internet_fixture.private_address, 50_002).into(),
    ));
    let flush_firewall_and_wait = |host: &TestHost| {
        host.run_shell("nft flush ruleset");
        wait_until("the kill switch table is restored", || {
            host.run_shell("nft list tables").contains("hopvine_fence")
        });
    };
    let disruption_functions: [fn(&TestHost); _] =
        [|_| (), kill_and_start_daemon, flush_firewall_and_wait];
    for apply_disruption in disruption_functions {
        apply_disruption(client_host);
        for [client, server] in &inbound_connections {
            assert_carries_data(server, client);
            assert_carries_data(client, server);
        }
        (&outbound_client).write_all(b"secret").ok();
    }
    outbound_server.set_nonblocking(true).unwrap();
    assert!((&outbound_server).read(&mut [0]).is_err());
}
