//! Fuzz entry point for byte streams: input from an unauthenticated peer to a WebSocket listener,
//! responses from a WebSocket server or an HTTP proxy, and requests from a local program to the
//! node's proxy.

use std::io::{self, Cursor, Read, Write};

use crate::daemon::device::userspace::proxy::{ProxyAction, ProxyRequestParser};
use crate::daemon::transport::websocket::framing::{MAX_WEBSOCKET_MESSAGE_BYTES, WebSocketFraming};
use crate::daemon::transport::websocket::http_proxy::open_proxy_tunnel;
use crate::daemon::transport::websocket::tls::TlsAcceptor;

/// A stub stream whose reads return fixed bytes and then `WouldBlock`. Writes are discarded.
struct ScriptedStream(Cursor<Vec<u8>>);

impl Read for ScriptedStream {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        // A read stops at the end of the HTTP headers, because a real client waits for the response
        // before it sends more.
        let unread_bytes = &self.0.get_ref()[self.0.position() as usize..];
        let header_end_offset = unread_bytes
            .windows(4)
            .position(|byte_window| byte_window == b"\r\n\r\n");
        let max_len = header_end_offset.map_or(buf.len(), |blank_line_offset| {
            buf.len().min(blank_line_offset + 4)
        });
        match unread_bytes {
            [] => Err(io::ErrorKind::WouldBlock.into()),
            _ => self.0.read(&mut buf[..max_len]),
        }
    }
}

impl Write for ScriptedStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Passes `fuzz_input` to each stream parser, and returns the number of datagrams that the
/// WebSocket listener read.
pub fn fuzz_stream_parsers(fuzz_input: &[u8]) -> usize {
    let create_stream = || ScriptedStream(Cursor::new(fuzz_input.to_vec()));
    let address = "ws://hub/vpn"
        .parse()
        .expect("the literal is a valid peer address");
    let http_proxy = "proxy:3128"
        .parse()
        .expect("the literal is a valid proxy address");
    _ = open_proxy_tunnel(&mut create_stream(), "hub:80", &http_proxy);
    _ = WebSocketFraming::new_client(create_stream(), &address)
        .and_then(WebSocketFraming::advance_handshake);
    let mut proxy_request_parser = ProxyRequestParser::default();
    let mut unparsed_bytes = fuzz_input.to_vec();
    while let Some(proxy_action) = proxy_request_parser.parse_next_message(&mut unparsed_bytes) {
        match proxy_action {
            ProxyAction::Reply(_) => {}
            // The bytes after a plain HTTP request are used both as its body and as its response.
            ProxyAction::ForwardHttpRequest(_, mut http_exchange) => {
                _ = http_exchange
                    .request_body_state
                    .consume_bytes(&unparsed_bytes);
                while let Ok(consumed_len @ 1..) =
                    http_exchange.handle_response(&unparsed_bytes, &mut Vec::new())
                {
                    unparsed_bytes.drain(..consumed_len);
                }
            }
            ProxyAction::Reject(_)
            | ProxyAction::OpenTunnel(..)
            | ProxyAction::AssociateUdp { .. } => break,
        }
    }
    let input_text = String::from_utf8_lossy(fuzz_input);
    _ = input_text.parse::<crate::api::config::proxy::UpstreamHttpProxy>();
    if let Ok(address) = input_text.parse::<crate::wire::address::PeerAddress>() {
        assert_eq!(address.to_string().parse().ok(), Some(address));
    }
    let first_byte = fuzz_input.first().copied().unwrap_or(0);
    let Ok(mut websocket_framing) =
        WebSocketFraming::new_server(create_stream(), first_byte, &TlsAcceptor::default())
            .and_then(WebSocketFraming::advance_handshake)
    else {
        return 0;
    };
    let datagrams = std::iter::from_fn(|| websocket_framing.read_datagram().ok()?);
    datagrams
        .inspect(|datagram| assert!(datagram.len() <= MAX_WEBSOCKET_MESSAGE_BYTES))
        .count()
}

pub fn build_seed_inputs() -> Vec<Vec<u8>> {
    let http_request =
        b"GET /vpn HTTP/1.1\r\nHost: hub\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
        Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";
    let websocket_binary_frame = [0x82, 0x83, 1, 2, 3, 4, 9, 9, 9];
    let websocket_ping_frame = [0x89, 0x80, 1, 2, 3, 4];
    vec![
        [&http_request[..], &websocket_binary_frame, &websocket_ping_frame, &websocket_binary_frame].concat(),
        b"HTTP/1.1 200 Connection established\r\nVia: proxy\r\n\r\n".to_vec(),
        b"GET http://ben/ HTTP/1.1\r\n\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n".to_vec(),
        b"wss://[2001:db8::1]:8443/a/b".to_vec(),
        b"\x05\x01\x00\x05\x01\x00\x03\x03ben\x00\x16".to_vec(),
        vec![0x16, 3, 1, 0, 6, 1, 0, 0, 2, 3, 3],
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unauthenticated_input_is_limited_to_32_kib_and_corrupt_or_truncated_input_does_not_panic() {
        let seed_inputs = build_seed_inputs();
        assert_eq!(fuzz_stream_parsers(&seed_inputs[0]), 3);
        let large_message = [&[0x82, 0xfe, 4, 0][..], &[0; 4 + 1024]].concat();
        assert_eq!(
            fuzz_stream_parsers(&[seed_inputs[0].clone(), large_message.repeat(100)].concat()),
            3 + 31
        );
        for seed_input in seed_inputs {
            for byte_offset in 0..seed_input.len() {
                fuzz_stream_parsers(&seed_input[..byte_offset]);
                let mut corrupted_seed_input = seed_input.clone();
                corrupted_seed_input[byte_offset] ^= 1 << (byte_offset % 8);
                fuzz_stream_parsers(&corrupted_seed_input);
            }
        }
    }
}
