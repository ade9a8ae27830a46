//! Parses a client's request to the proxy, and encodes the reply: SOCKS5 (RFC 1928), HTTP's CONNECT,
//! and plain HTTP requests.

use std::fmt::Display;
use std::net::{Ipv4Addr, SocketAddr};

use super::http::{HttpExchange, HttpProxyError, MAX_HTTP_HEADERS};
use super::lookup::HostnameLookupError;
use super::socks;
use crate::api::config::port_forward::RemoteHostPort;

pub const MAX_PROXY_REQUEST_BYTES: usize = 15 * 1024;
const SOCKS_VERSION: u8 = 5;
const SOCKS_NO_AUTHENTICATION: u8 = 0;
const SOCKS_CONNECT: u8 = 1;
const SOCKS_UDP_ASSOCIATE: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProxyProtocol {
    /// A port forward, an exposed port or an in-process socket, on which the proxy sends no protocol messages.
    None,
    Socks,
    HttpConnect,
    Http,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ConnectError {
    #[error("This proxy admits only its node's user, root, and the users in `proxy_users`.")]
    Forbidden,
    #[error("{0}")]
    Lookup(HostnameLookupError),
    #[error("The mesh has no way there. `hopvine status` shows who is online.")]
    Unreachable,
    #[error("Nothing listens on that port.")]
    Refused,
    #[error(
        "The connection attempt timed out. The policy or a firewall may forbid the connection."
    )]
    TimedOut,
    #[error("The node has reached its limit on connections.")]
    LimitReached,
}

#[derive(Debug, PartialEq, Eq)]
pub enum ProxyAction {
    /// Send this reply, and continue parsing.
    Reply(Vec<u8>),
    /// Send this reply, and close the connection.
    Reject(Vec<u8>),
    OpenTunnel(ProxyProtocol, RemoteHostPort),
    /// SOCKS `UDP ASSOCIATE`. `client_port` is the client's UDP port, or 0 if it is not known yet.
    AssociateUdp {
        client_port: u16,
    },
    ForwardHttpRequest(RemoteHostPort, HttpExchange),
}

#[derive(Default)]
pub struct ProxyRequestParser {
    has_selected_socks_method: bool,
}

impl ProxyRequestParser {
    /// Removes the next message from the start of `input` and returns its action, or returns `None`
    /// if the message is incomplete.
    pub fn parse_next_message(&mut self, request_bytes: &mut Vec<u8>) -> Option<ProxyAction> {
        let parsed_message = match *request_bytes.first()? {
            _ if self.has_selected_socks_method => parse_socks_request(request_bytes),
            SOCKS_VERSION => self.select_socks_method(request_bytes),
            _ => parse_http_request(request_bytes),
        };
        let Some((proxy_action, message_len)) = parsed_message else {
            return (request_bytes.len() >= MAX_PROXY_REQUEST_BYTES).then(|| {
                ProxyAction::Reject(encode_http_error(
                    "431 Request Header Fields Too Large",
                    format_args!("The request headers exceeded {MAX_PROXY_REQUEST_BYTES} bytes."),
                ))
            });
        };
        request_bytes.drain(..message_len);
        Some(proxy_action)
    }

    fn select_socks_method(&mut self, request_bytes: &[u8]) -> Option<(ProxyAction, usize)> {
        let message_len = 2 + usize::from(*request_bytes.get(1)?);
        self.has_selected_socks_method = request_bytes
            .get(2..message_len)?
            .contains(&SOCKS_NO_AUTHENTICATION);
        let proxy_action = if self.has_selected_socks_method {
            ProxyAction::Reply(vec![SOCKS_VERSION, SOCKS_NO_AUTHENTICATION])
        } else {
            ProxyAction::Reject(vec![SOCKS_VERSION, 0xff])
        };
        Some((proxy_action, message_len))
    }
}

fn encode_socks_reply(reply_code: u8) -> Vec<u8> {
    encode_socks_reply_with_address(reply_code, (Ipv4Addr::UNSPECIFIED, 0).into())
}

pub fn encode_socks_reply_with_address(reply_code: u8, bound_address: SocketAddr) -> Vec<u8> {
    [
        vec![SOCKS_VERSION, reply_code, 0],
        socks::encode_socks_address(bound_address),
    ]
    .concat()
}

fn parse_socks_request(request_bytes: &[u8]) -> Option<(ProxyAction, usize)> {
    let build_rejection =
        |reply_code| Some((ProxyAction::Reject(encode_socks_reply(reply_code)), 0));
    let &[socks_version, socks_command, _, address_type] = request_bytes.first_chunk()?;
    if socks_version != SOCKS_VERSION
        || ![SOCKS_CONNECT, SOCKS_UDP_ASSOCIATE].contains(&socks_command)
    {
        return build_rejection(7);
    }
    if !socks::is_known_address_type(address_type) {
        return build_rejection(8);
    }
    let (remote_host_port, remaining_bytes) = socks::parse_socks_address(&request_bytes[3..])?;
    let proxy_action = match socks_command {
        SOCKS_CONNECT => ProxyAction::OpenTunnel(ProxyProtocol::Socks, remote_host_port),
        _ => ProxyAction::AssociateUdp {
            client_port: remote_host_port.port,
        },
    };
    Some((proxy_action, request_bytes.len() - remaining_bytes.len()))
}

pub fn encode_http_error(http_status: &str, error_message: impl Display) -> Vec<u8> {
    let response_body = format!("{error_message}\n");
    let content_length = response_body.len();
    format!("HTTP/1.1 {http_status}\r\nContent-Type: text/plain\r\nContent-Length: {content_length}\r\nConnection: close\r\n\r\n{response_body}").into_bytes()
}

fn parse_http_request(request_bytes: &[u8]) -> Option<(ProxyAction, usize)> {
    let build_rejection =
        |error: HttpProxyError| ProxyAction::Reject(encode_http_error(error.http_status(), error));
    let mut http_header_slots = [httparse::EMPTY_HEADER; MAX_HTTP_HEADERS];
    let mut http_request = httparse::Request::new(&mut http_header_slots);
    let request_head_len = match http_request.parse(request_bytes) {
        Ok(httparse::Status::Partial) => return None,
        Ok(httparse::Status::Complete(request_head_len)) => request_head_len,
        Err(_) => return Some((build_rejection(HttpProxyError::NotProxyRequest), 0)),
    };
    let proxy_action = match http_request.method? {
        "CONNECT" => RemoteHostPort::parse(http_request.path?, None)
            .map(|server_host_port| {
                ProxyAction::OpenTunnel(ProxyProtocol::HttpConnect, server_host_port)
            })
            .ok_or(HttpProxyError::NotProxyRequest),
        _ => HttpExchange::from_request(&http_request).map(|(server_host_port, http_exchange)| {
            ProxyAction::ForwardHttpRequest(server_host_port, http_exchange)
        }),
    };
    Some((
        proxy_action.unwrap_or_else(build_rejection),
        request_head_len,
    ))
}

impl ProxyProtocol {
    pub fn encode_success_reply(self) -> Vec<u8> {
        match self {
            Self::Socks => encode_socks_reply(0),
            Self::HttpConnect => b"HTTP/1.1 200 Connection established\r\n\r\n".to_vec(),
            Self::None | Self::Http => Vec::new(),
        }
    }

    /// Encodes the reply for `error`. Returns `None` if the protocol can report an error only with
    /// a TCP reset.
    pub fn encode_error_reply(self, error: ConnectError) -> Option<Vec<u8>> {
        let (socks_reply_code, http_status) = match error {
            ConnectError::LimitReached => (1, "503 Service Unavailable"),
            ConnectError::Forbidden => (2, "403 Forbidden"),
            ConnectError::Unreachable => (3, "502 Bad Gateway"),
            ConnectError::Lookup(_) => (4, "502 Bad Gateway"),
            ConnectError::Refused => (5, "502 Bad Gateway"),
            ConnectError::TimedOut => (6, "502 Bad Gateway"),
        };
        match self {
            Self::None => None,
            Self::Socks => Some(encode_socks_reply(socks_reply_code)),
            Self::HttpConnect | Self::Http => Some(encode_http_error(http_status, error)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Feeds `proxy_request` to a parser one byte at a time, and returns the first action other
    /// than the SOCKS method selection.
    fn parse_bytewise(proxy_request: &[u8]) -> Option<ProxyAction> {
        let mut proxy_request_parser = ProxyRequestParser::default();
        let mut received_bytes = Vec::new();
        proxy_request.iter().find_map(|byte| {
            received_bytes.push(*byte);
            proxy_request_parser
                .parse_next_message(&mut received_bytes)
                .filter(|proxy_action| !matches!(proxy_action, ProxyAction::Reply(_)))
        })
    }

    #[test]
    fn requests_parse_bytewise_and_bit_flips_do_not_panic() {
        let test_cases: [(&[u8], _, _); 4] = [
            (
                b"\x05\x02\x02\x00\x05\x01\x00\x03\x03ben\x00\x16",
                ProxyProtocol::Socks,
                "ben:22",
            ),
            (
                b"\x05\x01\x00\x05\x01\x00\x01\x0a\x57\x00\x02\x00\x50",
                ProxyProtocol::Socks,
                "10.87.0.2:80",
            ),
            (
                b"CONNECT [fd00::2]:443 HTTP/1.1\r\n\r\n",
                ProxyProtocol::HttpConnect,
                "[fd00::2]:443",
            ),
            (
                b"GET http://ben/a?b HTTP/1.1\r\nHost: ben\r\nProxy-Authorization: x\r\n\r\n",
                ProxyProtocol::Http,
                "ben:80",
            ),
        ];
        for (request, expected_protocol, expected_server) in test_cases {
            let (protocol, server_host_port) = match parse_bytewise(request) {
                Some(ProxyAction::OpenTunnel(protocol, server_host_port)) => {
                    (protocol, server_host_port)
                }
                Some(ProxyAction::ForwardHttpRequest(server_host_port, _)) => {
                    (ProxyProtocol::Http, server_host_port)
                }
                action => panic!("{action:?}"),
            };
            assert_eq!(protocol, expected_protocol);
            assert_eq!(server_host_port.to_string(), expected_server);
            for bit_index in 0..request.len() * 8 {
                let mut corrupted_request = request.to_vec();
                corrupted_request[bit_index / 8] ^= 1 << (bit_index % 8);
                parse_bytewise(&corrupted_request);
            }
        }
    }

    #[test]
    fn origin_form_unsupported_and_oversized_requests_are_rejected() {
        let oversized_request =
            [&b"GET http://ben/"[..], &[b'a'; MAX_PROXY_REQUEST_BYTES]].concat();
        for proxy_request in [
            &b"POST / HTTP/1.1\r\nHost: ben\r\n\r\n"[..],
            b"\x05\x01\x02",
            b"\x05\x01\x00\x05\x02\x00\x01",
            &oversized_request,
        ] {
            assert!(matches!(
                parse_bytewise(proxy_request),
                Some(ProxyAction::Reject(_))
            ));
        }
    }
}
