//! Checks of a node that has no TUN interface, shared by the tests for all operating systems. In
//! each check, the `run_hopvine` parameter runs a command for that node.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};

use blake2::{Blake2s256, Digest};
use rand::{Rng, SeedableRng};

use super::{TEST_TIMEOUT, TestHost, retry_if_interrupted, wait_until};

fn set_socket_timeouts(tcp_stream: TcpStream) -> TcpStream {
    tcp_stream
        .set_read_timeout(Some(TEST_TIMEOUT))
        .and(tcp_stream.set_write_timeout(Some(TEST_TIMEOUT)))
        .unwrap();
    tcp_stream
}

pub fn connect_tcp(
    client_host: &TestHost,
    server_address: impl Into<SocketAddr>,
) -> std::io::Result<TcpStream> {
    let server_address = server_address.into();
    client_host
        .run_in_namespace(|| TcpStream::connect_timeout(&server_address, TEST_TIMEOUT))
        .map(set_socket_timeouts)
}

pub fn listen_tcp(host: &TestHost, address: &str) -> TcpListener {
    host.run_in_namespace(|| TcpListener::bind(address).unwrap())
}

pub fn accept_connection(listener: &TcpListener) -> TcpStream {
    set_socket_timeouts(listener.accept().unwrap().0)
}

/// Connects through the SOCKS proxy. Returns the stream, or the SOCKS reply code on failure.
pub fn connect_via_socks(
    host: &TestHost,
    target_hostname: &str,
    port: u16,
) -> Result<TcpStream, u8> {
    let mut proxy_stream = connect_tcp(host, ([127, 0, 0, 1], 1080)).unwrap();
    let socks_request = [
        &[5, 1, 0, 5, 1, 0, 3, target_hostname.len() as u8],
        target_hostname.as_bytes(),
        &port.to_be_bytes(),
    ];
    proxy_stream.write_all(&socks_request.concat()).unwrap();
    let mut socks_reply = [0; 12];
    proxy_stream.read_exact(&mut socks_reply).unwrap();
    if socks_reply[3] == 0 {
        Ok(proxy_stream)
    } else {
        Err(socks_reply[3])
    }
}

/// Sends `byte_count` bytes and a FIN on `sending_stream`, and asserts that both arrive intact on
/// `receiving_stream`.
pub fn assert_stream_transfers(
    mut sending_stream: &TcpStream,
    mut receiving_stream: &TcpStream,
    byte_count: usize,
) {
    std::thread::scope(|thread_scope| {
        let sender_thread = thread_scope.spawn(move || {
            let mut hasher = Blake2s256::new();
            let mut send_buffer = vec![0; byte_count.min(50_000)];
            rand_chacha::ChaCha8Rng::seed_from_u64(1).fill_bytes(&mut send_buffer);
            for _ in 0..byte_count / send_buffer.len() {
                send_buffer.rotate_left(1);
                hasher.update(&send_buffer);
                sending_stream.write_all(&send_buffer).unwrap();
            }
            sending_stream.shutdown(Shutdown::Write).unwrap();
            hasher.finalize()
        });
        let mut hasher = Blake2s256::new();
        let mut receive_buffer = vec![0; 1 << 16];
        while let read_len @ 1.. =
            retry_if_interrupted(|| receiving_stream.read(&mut receive_buffer)).unwrap()
        {
            hasher.update(&receive_buffer[..read_len]);
        }
        assert_eq!(sender_thread.join().unwrap(), hasher.finalize());
    });
}

pub fn assert_bidirectional_transfer(
    stream_a: &TcpStream,
    stream_b: &TcpStream,
    byte_count: usize,
) {
    assert_stream_transfers(stream_a, stream_b, byte_count);
    assert_stream_transfers(stream_b, stream_a, byte_count);
}

/// Asserts that datagrams of various sizes sent to `target_address` reach `server_socket`, and that
/// the echoed replies reach the client.
fn assert_udp_echo(client_host: &TestHost, target_address: SocketAddr, server_socket: &UdpSocket) {
    let socket = client_host.run_in_namespace(|| UdpSocket::bind("0.0.0.0:0").unwrap());
    socket
        .connect(target_address)
        .and(socket.set_read_timeout(Some(TEST_TIMEOUT)))
        .and(server_socket.set_read_timeout(Some(TEST_TIMEOUT)))
        .unwrap();
    let mut buffer = vec![0; 1 << 16];
    for payload_len in [1, 0, 1344, 1345, 20_000] {
        let payload: Vec<u8> = (0..payload_len)
            .map(|byte_index: u32| (byte_index % 251) as u8)
            .collect();
        socket.send(&payload).unwrap();
        let (received_len, source_address) =
            retry_if_interrupted(|| server_socket.recv_from(&mut buffer)).unwrap();
        server_socket
            .send_to(&buffer[..received_len], source_address)
            .unwrap();
        let received_len = retry_if_interrupted(|| socket.recv(&mut buffer)).unwrap();
        assert!(buffer[..received_len] == payload, "{payload_len}");
    }
}

/// Checks that programs on `userspace_host` can reach `remote_member_host`, a member with an
/// interface, through the proxy and port forwards.
pub fn check_outbound_access(
    userspace_host: &TestHost,
    run_hopvine: &dyn Fn(&str) -> String,
    remote_member_host: &TestHost,
) {
    let member_name = &remote_member_host.name;
    let listener = listen_tcp(remote_member_host, "[::]:7000");
    for target_hostname in [
        member_name.clone(),
        format!("{member_name}.home.internal"),
        remote_member_host.get_mesh_ipv4().to_string(),
        remote_member_host.get_mesh_ipv6().to_string(),
    ] {
        assert_bidirectional_transfer(
            &connect_via_socks(userspace_host, &target_hostname, 7000).unwrap(),
            &accept_connection(&listener),
            3_000_000,
        );
    }
    let rejected_proxy_targets = [
        (member_name.as_str(), 7001),
        ("nobody", 80),
        ("example.org", 80),
        ("203.0.113.9", 80),
    ];
    assert_eq!(
        rejected_proxy_targets.map(|(target_host, port)| connect_via_socks(
            userspace_host,
            target_host,
            port
        )
        .err()),
        [5, 4, 4, 3].map(Some)
    );

    remote_member_host.run_shell("printf 'HTTP/1.0 200 OK\\r\\n\\r\\nhello' > page");
    let _web_server = remote_member_host
        .spawn_background("socat TCP-LISTEN:80,fork,reuseaddr 'SYSTEM:sed -n /^.$/q; cat page'");
    wait_until("the web server listens", || {
        remote_member_host.command_succeeds("ss -tln | grep -q ':80 '")
    });
    for curl_proxy_arguments in [
        "socks5h://127.0.0.1:1080",
        "http://127.0.0.1:1080",
        "http://127.0.0.1:1080 --proxytunnel",
    ] {
        assert_eq!(
            userspace_host.run_shell(&format!(
                "curl -sS -m 30 --noproxy '' -x {curl_proxy_arguments} http://{member_name}/"
            )),
            "hello"
        );
    }
    assert!(
        userspace_host
            .run_shell("curl -sS -m 30 --noproxy '' -x http://127.0.0.1:1080 http://nobody/")
            .contains("No member has that name")
    );

    run_hopvine(&format!(
        "set forwards tcp/7100:{member_name}:7000,udp/7100:{member_name}:7000,udp/7101:[{}]:7000",
        remote_member_host.get_mesh_ipv6()
    ));
    let to_loopback_address = |port| SocketAddr::from(([127, 0, 0, 1], port));
    assert_bidirectional_transfer(
        &connect_tcp(userspace_host, to_loopback_address(7100)).unwrap(),
        &accept_connection(&listener),
        1_000_000,
    );
    let server_socket =
        remote_member_host.run_in_namespace(|| UdpSocket::bind("[::]:7000").unwrap());
    assert_udp_echo(userspace_host, to_loopback_address(7100), &server_socket);
    assert_udp_echo(userspace_host, to_loopback_address(7101), &server_socket);
    let listening_sockets_output =
        userspace_host.run_shell("ss -Htuln '( sport = 1080 or sport = 7100 )'");
    assert!(
        listening_sockets_output.lines().count() == 3
            && listening_sockets_output
                .lines()
                .all(|line| line.contains("127.0.0.1:")),
        "{listening_sockets_output}"
    );

    // An aborted connection must be reported as a reset, not as a normal close.
    let mut client_stream = connect_tcp(userspace_host, to_loopback_address(7100)).unwrap();
    let server_stream = accept_connection(&listener);
    socket2::SockRef::from(&server_stream)
        .set_linger(Some(std::time::Duration::ZERO))
        .unwrap();
    drop(server_stream);
    assert_eq!(
        retry_if_interrupted(|| client_stream.read(&mut [0]))
            .unwrap_err()
            .kind(),
        ErrorKind::ConnectionReset
    );
}

/// Checks that `admin_host`, a member with an interface, can reach only the ports that
/// `userspace_host` exposes.
pub fn check_exposed_ports(
    userspace_host: &TestHost,
    run_hopvine: &dyn Fn(&str) -> String,
    admin_host: &TestHost,
) {
    let mesh_address: std::net::IpAddr = run_hopvine("ip").trim().parse().unwrap();
    wait_until("the node responds to pings", || {
        admin_host.can_ping(mesh_address)
    });
    let listener = listen_tcp(userspace_host, "0.0.0.0:8080");
    let is_refused = |port| {
        connect_tcp(admin_host, (mesh_address, port))
            .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
    };
    assert!(is_refused(8080) && is_refused(1080));

    run_hopvine("set expose tcp/80:8080,tcp/81,udp/53:5353");
    assert_bidirectional_transfer(
        &connect_tcp(admin_host, (mesh_address, 80)).unwrap(),
        &accept_connection(&listener),
        3_000_000,
    );
    assert!(is_refused(8080) && is_refused(81));
    assert_udp_echo(
        admin_host,
        (mesh_address, 53).into(),
        &userspace_host.run_in_namespace(|| UdpSocket::bind("127.0.0.1:5353").unwrap()),
    );

    admin_host.run_shell("echo 'allow = [{ from = [\"*\"], to = [\"*\"], ports = [\"icmp\"] }]' > p.toml && hopvine policy apply p.toml");
    wait_until("the policy has propagated", || {
        run_hopvine("policy show").contains("icmp")
    });
    let target_address = SocketAddr::from((mesh_address, 80));
    assert!(
        admin_host
            .run_in_namespace(|| TcpStream::connect_timeout(&target_address, TEST_TIMEOUT / 30))
            .is_err()
    );
    admin_host.run_hopvine("policy clear");

    let mut established_stream = connect_tcp(admin_host, target_address).unwrap();
    let _server_stream = accept_connection(&listener);
    run_hopvine("set expose none");
    assert_eq!(
        retry_if_interrupted(|| established_stream.read(&mut [0]))
            .unwrap_err()
            .kind(),
        ErrorKind::ConnectionReset
    );
    assert!(is_refused(80));
}
