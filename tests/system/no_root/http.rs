//! Tests of plain HTTP requests through the proxy of a per-user (unprivileged) node.

use std::io::{BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use super::start_user_node;
use crate::lab::userspace_checks::{
    accept_connection, assert_bidirectional_transfer, connect_tcp, listen_tcp,
};
use crate::lab::web::read_http_head;
use crate::lab::*;

fn read_text_from_stream(stream_reader: &mut impl Read, byte_count: usize) -> String {
    let mut bytes = vec![0; byte_count];
    stream_reader.read_exact(&mut bytes).unwrap();
    String::from_utf8(bytes).unwrap()
}

fn accept_http_request(listener: &TcpListener) -> (String, BufReader<TcpStream>) {
    let mut request_reader = BufReader::new(accept_connection(listener));
    (read_http_head(&mut request_reader), request_reader)
}

#[test]
fn pipelined_requests_and_bodies_reach_correct_servers() {
    let [client, first_server, second_server] = &create_hosts(["client", "one", "two"]);
    start_user_node(client, &[first_server, second_server]);
    let server_listeners =
        [first_server, second_server].map(|server_host| listen_tcp(server_host, "0.0.0.0:80"));
    // Each non-empty body contains text that looks like a request, and is larger than every buffer
    // on the path.
    let http_request_body = "GET http://one/ HTTP/1.1\r\n\r\n".repeat(100_000);
    let content_length_header_and_body = (
        format!("Content-Length: {}\r\n", http_request_body.len()),
        http_request_body.clone(),
    );
    let chunked_message = (
        "Transfer-Encoding: chunked\r\n".to_owned(),
        format!(
            "{:x};a=b\r\n{http_request_body}\r\n1\r\nx\r\n0\r\nDigest: 1\r\n\r\n",
            http_request_body.len()
        ),
    );
    let empty_http_message = ("Content-Length: 0\r\n".to_owned(), String::new());
    let http_exchanges = [
        (0, &empty_http_message),
        (1, &empty_http_message),
        (0, &content_length_header_and_body),
        (1, &chunked_message),
        (1, &content_length_header_and_body),
        (0, &empty_http_message),
    ];
    let proxy_stream = connect_tcp(client, ([127, 0, 0, 1], 1080)).unwrap();
    std::thread::scope(|thread_scope| {
        thread_scope.spawn(|| {
            for (request_index, (server_index, (framing_header, body))) in http_exchanges.iter().enumerate() {
                let http_server_name = ["one", "two"][*server_index];
                let http_request = format!(
                    "PUT http://{http_server_name}/{request_index} HTTP/1.1\r\nHost: {http_server_name}\r\nAuthorization: {http_server_name}\r\n{framing_header}\r\n{body}"
                );
                (&proxy_stream).write_all(http_request.as_bytes()).unwrap();
            }
        });
        let mut response_reader = BufReader::new(&proxy_stream);
        for (request_index, (server_index, (framing_header, body))) in
            http_exchanges.iter().enumerate()
        {
            let http_server_name = ["one", "two"][*server_index];
            let (request_head, mut server_reader) =
                accept_http_request(&server_listeners[*server_index]);
            assert!(
                request_head.starts_with(&format!("PUT /{request_index} HTTP/1.1\r\n"))
                    && request_head.contains(&format!("Authorization: {http_server_name}\r\n")),
                "{request_head}"
            );
            assert!(read_text_from_stream(&mut server_reader, body.len()) == *body);
            // The server ignores `Connection: close`, and reads any further bytes that it is sent.
            let extra_bytes_reader_thread = thread_scope.spawn(move || {
                write!(
                    server_reader.get_ref(),
                    "HTTP/1.1 200 OK\r\n{framing_header}\r\n{body}"
                )
                .unwrap();
                let mut extra_bytes = [0; 64];
                let extra_len = server_reader.read(&mut extra_bytes).unwrap();
                String::from_utf8_lossy(&extra_bytes[..extra_len]).into_owned()
            });
            assert!(read_http_head(&mut response_reader).starts_with("HTTP/1.1 200 OK\r\n"));
            assert!(read_text_from_stream(&mut response_reader, body.len()) == *body);
            assert_eq!(extra_bytes_reader_thread.join().unwrap(), "");
        }
    });
}

#[test]
fn http_upgrade_becomes_tunnel_only_if_server_accepts() {
    let [client, server] = &create_hosts(["client", "server"]);
    start_user_node(client, &[server]);
    let listener = listen_tcp(server, "0.0.0.0:80");
    let mut proxy_stream = connect_tcp(client, ([127, 0, 0, 1], 1080)).unwrap();
    let upgrade_headers = "Upgrade: websocket\r\nConnection: Upgrade\r\n";
    let mut send_upgrade_request = |http_response: &str| {
        write!(
            proxy_stream,
            "GET http://server/ HTTP/1.1\r\nHost: server\r\n{upgrade_headers}\r\n"
        )
        .unwrap();
        let (request_head, request_reader) = accept_http_request(&listener);
        assert!(request_head.contains(upgrade_headers), "{request_head}");
        write!(request_reader.get_ref(), "HTTP/1.1 {http_response}\r\n").unwrap();
        (
            read_http_head(&mut BufReader::new(&proxy_stream)),
            request_reader.into_inner(),
        )
    };
    let (response_head, _declined_stream) =
        send_upgrade_request("404 Not Found\r\nContent-Length: 0\r\n");
    assert!(response_head.starts_with("HTTP/1.1 404"), "{response_head}");
    let (response_head, upgraded_stream) =
        send_upgrade_request(&format!("101 Switching Protocols\r\n{upgrade_headers}"));
    assert!(
        response_head.starts_with("HTTP/1.1 101") && response_head.contains(upgrade_headers),
        "{response_head}"
    );
    assert_bidirectional_transfer(&proxy_stream, &upgraded_stream, 1_000_000);
}
