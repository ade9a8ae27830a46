//! Tests of which local users may use the proxy and port forwards of a per-user (unprivileged)
//! node.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, UdpSocket};

use socket2::{Domain, Socket, Type};

use super::{find_user_daemon_pid, run_user_node_command, start_user_node};
use crate::lab::userspace_checks::{accept_connection, connect_tcp, listen_tcp};
use crate::lab::web::StubHttpServer;
use crate::lab::*;

const NODE_UID: u32 = 1234;
const OTHER_UID: u32 = 4321;

/// Returns a shell command that runs `shell_command` as the user with `uid`.
fn format_run_as_user(uid: u32, shell_command: &str) -> String {
    format!("setpriv --reuid {uid} --regid {uid} --clear-groups {shell_command}")
}

/// Returns whether a request by `uid` succeeds through each of SOCKS, plain HTTP, CONNECT and two
/// port forwards.
fn try_each_proxy_protocol(client_host: &TestHost, uid: u32) -> [bool; 5] {
    [
        "-x socks5h://127.0.0.1:1080 http://server/",
        "-x http://127.0.0.1:1080 http://server/",
        "-x http://127.0.0.1:1080 --proxytunnel http://server/",
        "-x '' http://127.0.0.1:7100/",
        "-x '' http://[::1]:7100/",
    ]
    .map(|arguments| {
        client_host.command_succeeds(&format_run_as_user(
            uid,
            &format!("curl -qsf -m 30 --noproxy '' {arguments}"),
        ))
    })
}

#[test]
fn only_owner_root_and_proxy_users_can_connect() {
    let [client, server] = &create_hosts(["client", "server"]);
    start_user_node(client, &[server]);
    let web_server = StubHttpServer::start(server, "0.0.0.0:80", "200 OK");
    run_user_node_command(
        client,
        "set forwards tcp/0.0.0.0:7100:server:80,tcp/[::1]:7100:server:80",
    );
    assert_eq!(try_each_proxy_protocol(client, OTHER_UID), [false; 5]);
    let rejection_response = client.run_shell(&format_run_as_user(
        OTHER_UID,
        "curl -qs --noproxy '' -x http://127.0.0.1:1080 http://server/",
    ));
    assert!(
        rejection_response.contains("proxy_users"),
        "{rejection_response}"
    );

    // Once a socket is closed, the kernel reports its owner as root.
    let daemon_pid = find_user_daemon_pid(client);
    client.run_shell(&format!("kill -STOP {daemon_pid}"));
    client.run_shell(&format_run_as_user(
        OTHER_UID,
        "bash -c 'echo GET > /dev/tcp/127.0.0.1/7100'",
    ));
    wait_until("the client's socket is orphaned", || {
        client.command_succeeds("ss -Htn state fin-wait-2 dport = 7100 | grep -q .")
    });
    client.run_shell(&format!("kill -CONT {daemon_pid}"));

    // Another host's source port may equal that of one of root's listeners.
    let _root_listener = listen_tcp(client, "0.0.0.0:7200");
    let lan_address =
        client.run_shell("ip -4 -o address show to-server | grep -o '192[0-9.]*' | head -n 1");
    let remote_curl_command = format!("curl -qsf -m 30 -x '' http://{}:7100/", lan_address.trim());
    assert!(!server.command_succeeds(&format!("{remote_curl_command} --local-port 7200")));

    for uid in [NODE_UID, 0] {
        assert_eq!(try_each_proxy_protocol(client, uid), [true; 5]);
    }
    assert_eq!(web_server.request_heads().len(), 10);

    run_user_node_command(client, &format!("set proxy_users {OTHER_UID}"));
    assert_eq!(try_each_proxy_protocol(client, OTHER_UID), [true; 5]);
    assert_eq!(try_each_proxy_protocol(client, OTHER_UID + 1), [false; 5]);

    let listener = listen_tcp(server, "0.0.0.0:7000");
    let _tunnel = client.spawn_background(&format_run_as_user(
        OTHER_UID,
        "socat -u PROXY:127.0.0.1:server:7000,proxyport=1080 -",
    ));
    let mut accepted_stream = accept_connection(&listener);
    run_user_node_command(client, "set proxy_users none");
    assert_eq!(
        retry_if_interrupted(|| accepted_stream.read(&mut [0]))
            .unwrap_err()
            .kind(),
        ErrorKind::ConnectionReset
    );

    run_user_node_command(client, "set proxy_users '*'");
    assert!(server.command_succeeds(&remote_curl_command));
}

#[test]
fn other_user_datagrams_are_dropped_even_from_port_previously_used_by_owner() {
    let [client, server] = &create_hosts(["client", "server"]);
    start_user_node(client, &[server]);
    run_user_node_command(client, "set forwards udp/0.0.0.0:7100:server:7000");
    let receiver_socket = server.run_in_namespace(|| UdpSocket::bind("0.0.0.0:7000").unwrap());
    receiver_socket
        .set_read_timeout(Some(TEST_TIMEOUT))
        .unwrap();
    // The sender process keeps its socket open until the returned handle is dropped.
    let spawn_sender = |uid: u32, port: u16| {
        let python_command = format!(
            "/usr/bin/python3 -uc \"import socket, time; s = socket.socket(type=socket.SOCK_DGRAM); s.bind(('', {port})); \
             s.sendto(b'{uid}', ('127.0.0.1', 7100)); print(); time.sleep(60)\""
        );
        let mut sender_process = client.spawn_background(&format_run_as_user(uid, &python_command));
        sender_process.read_line();
        sender_process
    };
    let receive_uid_payload = || {
        let mut payload = [0; 16];
        let received_len = retry_if_interrupted(|| receiver_socket.recv(&mut payload)).unwrap();
        str::from_utf8(&payload[..received_len])
            .unwrap()
            .parse::<u32>()
            .unwrap()
    };
    let node_uid_sender_process = spawn_sender(NODE_UID, 5000);
    assert_eq!(receive_uid_payload(), NODE_UID);
    drop(node_uid_sender_process);

    let _reused_port_sender = spawn_sender(OTHER_UID, 5000);
    let _new_port_sender = spawn_sender(OTHER_UID, 5001);
    let _root_sender = spawn_sender(0, 5002);
    assert_eq!(receive_uid_payload(), 0);

    // Another host sends from the port that root's socket has on the wildcard address.
    let lan_address =
        client.run_shell("ip -4 -o address show to-server | grep -o '192[0-9.]*' | head -n 1");
    let remote_sender_socket = server.run_in_namespace(|| UdpSocket::bind("0.0.0.0:5002").unwrap());
    remote_sender_socket
        .send_to(b"9999", (lan_address.trim(), 7100))
        .unwrap();
    run_user_node_command(client, &format!("set proxy_users {OTHER_UID}"));
    let _listed_sender = spawn_sender(OTHER_UID, 5003);
    assert_eq!(receive_uid_payload(), OTHER_UID);
}

#[test]
fn datagram_is_dropped_if_other_user_has_socket_on_source_port() {
    let [client, server] = &create_hosts(["client", "server"]);
    start_user_node(client, &[server]);
    run_user_node_command(client, "set forwards udp/127.0.0.1:7100:server:7000");
    let receiver_socket = server.run_in_namespace(|| UdpSocket::bind("0.0.0.0:7000").unwrap());
    receiver_socket
        .set_read_timeout(Some(TEST_TIMEOUT))
        .unwrap();
    let allowed_sender_socket = client.run_in_namespace(|| UdpSocket::bind("127.0.0.1:0").unwrap());
    // To send from the shared port, the other user needs `SO_REUSEADDR` for 0.0.0.0, and
    // `IP_PKTINFO` for 127.0.0.2.
    for (other_address, port) in [("0.0.0.0", 5000), ("127.0.0.2", 5001)] {
        let shared_port_socket =
            client.run_in_namespace(|| Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap());
        shared_port_socket.set_reuse_address(true).unwrap();
        shared_port_socket
            .bind(&SocketAddr::from(([127, 0, 0, 1], port)).into())
            .unwrap();
        let python_command = format!(
            "/usr/bin/python3 -uc \"from socket import *; import time; s = socket(type=SOCK_DGRAM); \
             s.setsockopt(SOL_SOCKET, SO_REUSEADDR, 1); s.bind(('{other_address}', {port})); \
             source = (IPPROTO_IP, {}, bytes(4) + inet_aton('127.0.0.1') + bytes(4)); \
             s.sendmsg([b'other'], [source], 0, ('127.0.0.1', 7100)); print('sent'); time.sleep(60)\"",
            nix::libc::IP_PKTINFO
        );
        let mut other_user_sender_process =
            client.spawn_background(&format_run_as_user(OTHER_UID, &python_command));
        assert_eq!(other_user_sender_process.read_line(), "sent");
        allowed_sender_socket
            .send_to(b"owner", "127.0.0.1:7100")
            .unwrap();
        let mut payload = [0; 5];
        retry_if_interrupted(|| receiver_socket.recv(&mut payload)).unwrap();
        assert_eq!(&payload, b"owner", "with a socket at {other_address}");
    }
}

#[test]
fn other_user_cannot_use_or_claim_socks_udp_relay() {
    const SOCKS_UDP_ASSOCIATE_REQUEST: [u8; 13] = [5, 1, 0, 5, 3, 0, 1, 0, 0, 0, 0, 0, 0];
    let [client, server] = &create_hosts(["client", "server"]);
    start_user_node(client, &[server]);
    let receiver_socket = server.run_in_namespace(|| UdpSocket::bind("0.0.0.0:7000").unwrap());
    receiver_socket
        .set_read_timeout(Some(TEST_TIMEOUT))
        .unwrap();
    // The request names no client port, so the relay belongs to the first allowed sender.
    let mut socks_association_stream = connect_tcp(client, ([127, 0, 0, 1], 1080)).unwrap();
    socks_association_stream
        .write_all(&SOCKS_UDP_ASSOCIATE_REQUEST)
        .unwrap();
    let mut socks_reply_bytes = [0; 12];
    socks_association_stream
        .read_exact(&mut socks_reply_bytes)
        .unwrap();
    assert_eq!(socks_reply_bytes[3], 0);
    let socks_relay_port = u16::from_be_bytes([socks_reply_bytes[10], socks_reply_bytes[11]]);
    let server_ip_octets = server.get_mesh_ipv4().octets();
    let socks_udp_header = [
        &[0, 0, 0, 1],
        &server_ip_octets[..],
        &7000_u16.to_be_bytes(),
    ]
    .concat();

    let shell_command = format!(
        "/usr/bin/python3 -uc \"from socket import *; import time; u = socket(type=SOCK_DGRAM); \
         u.sendto(bytes({socks_udp_header:?}) + b'other', ('127.0.0.1', {socks_relay_port})); \
         t = create_connection(('127.0.0.1', 1080)); t.send(bytes({SOCKS_UDP_ASSOCIATE_REQUEST:?})); \
         print(t.recv(4, MSG_WAITALL)[3]); time.sleep(60)\""
    );
    let mut other_user_process =
        client.spawn_background(&format_run_as_user(OTHER_UID, &shell_command));
    assert_eq!(other_user_process.read_line(), "2", "the SOCKS reply code");

    let allowed_sender_socket = client.run_in_namespace(|| UdpSocket::bind("127.0.0.1:0").unwrap());
    let datagram = [&socks_udp_header[..], b"owner"].concat();
    allowed_sender_socket
        .send_to(&datagram, ("127.0.0.1", socks_relay_port))
        .unwrap();
    let mut payload = [0; 5];
    retry_if_interrupted(|| receiver_socket.recv(&mut payload)).unwrap();
    assert_eq!(&payload, b"owner");
}
