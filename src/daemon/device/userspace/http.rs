//! Proxy forwarding of one plain HTTP request and its response (RFC 9110, 7.6; RFC 9112, 3.2). Each
//! exchange has a separate connection to the server, while the client's connection persists.

use httparse::{Header, Request, Status};

use super::http_body::{HttpBodyState, HttpFramingError, list_header_values};
use crate::api::config::port_forward::RemoteHostPort;

pub const MAX_HTTP_HEADERS: usize = 128;
const MAX_RESPONSE_HEAD_BYTES: usize = 64 * 1024;
const SWITCHING_PROTOCOLS: u16 = 101;
const HOP_BY_HOP_HEADERS: [&str; 4] = [
    "connection",
    "keep-alive",
    "proxy-connection",
    "proxy-authorization",
];
/// The headers that describe HTTP message framing. The proxy forwards the body unchanged, so it
/// keeps these headers even if `Connection` lists them.
const FRAMING_HEADERS: [&str; 3] = ["content-length", "transfer-encoding", "te"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HttpProxyError {
    #[error("This is Hopvine's proxy. Set it as a program's SOCKS5 or HTTP proxy")]
    NotProxyRequest,
    #[error("Invalid request body: {0}")]
    InvalidRequestBody(HttpFramingError),
    #[error("Invalid request body: the last Transfer-Encoding is not chunked")]
    InvalidRequestCoding,
    #[error("Invalid response from the server: {0}")]
    InvalidResponseHead(httparse::Error),
    #[error("Invalid response from the server: {0}")]
    InvalidResponseBody(HttpFramingError),
    #[error("The server's response headers exceeded {MAX_RESPONSE_HEAD_BYTES} bytes")]
    ResponseHeadTooLarge,
    #[error("The server switched protocols, though the request had no Upgrade header")]
    UnexpectedUpgrade,
    #[error("The server closed the connection before the end of its response")]
    TruncatedResponse,
}

#[derive(Debug, PartialEq, Eq)]
enum HttpResponseState {
    Head(Vec<u8>),
    Body(HttpBodyState),
    Upgraded,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HttpExchangeOutcome {
    /// The connection has switched to another protocol.
    Upgraded,
    /// The client may send another request.
    KeepAlive,
    Close,
}

#[derive(Debug, PartialEq, Eq)]
pub struct HttpExchange {
    /// The part of the rewritten request head that has not been sent yet.
    pub unsent_request_head: Vec<u8>,
    pub request_body_state: HttpBodyState,
    response_state: HttpResponseState,
    is_head_request: bool,
    is_upgrade_request: bool,
    is_keep_alive: bool,
}

impl HttpProxyError {
    pub fn http_status(self) -> &'static str {
        match self {
            Self::NotProxyRequest | Self::InvalidRequestBody(_) | Self::InvalidRequestCoding => {
                "400 Bad Request"
            }
            _ => "502 Bad Gateway",
        }
    }
}

fn has_connection_option(http_headers: &[Header<'_>], connection_option: &str) -> bool {
    list_header_values(http_headers, "connection")
        .chain(list_header_values(http_headers, "proxy-connection"))
        .any(|header_value| header_value.eq_ignore_ascii_case(connection_option.as_bytes()))
}

/// Appends the end-to-end `http_headers`, a `Connection` header with the value `connection_option`,
/// and the empty line to `output_buffer`.
fn write_http_headers(
    output_buffer: &mut Vec<u8>,
    http_headers: &[Header<'_>],
    connection_option: &str,
) {
    for http_header in http_headers {
        let matches_header_name =
            |header_name: &&str| http_header.name.eq_ignore_ascii_case(header_name);
        let is_header_forwarded = if matches_header_name(&"upgrade") {
            connection_option == "Upgrade"
        } else {
            FRAMING_HEADERS.iter().any(matches_header_name)
                || !(HOP_BY_HOP_HEADERS.iter().any(matches_header_name)
                    || has_connection_option(http_headers, http_header.name))
        };
        if is_header_forwarded {
            output_buffer.extend(
                [
                    http_header.name.as_bytes(),
                    b": ",
                    http_header.value,
                    b"\r\n",
                ]
                .concat(),
            );
        }
    }
    output_buffer.extend(format!("Connection: {connection_option}\r\n\r\n").bytes());
}

/// Splits an absolute `http` or `ws` URL into its authority, and its path and query without the
/// leading slash.
fn split_authority_and_path(url: &str) -> Option<(&str, &str)> {
    let (scheme, after_scheme) = url.split_once("://")?;
    let (url_authority, path_and_query) =
        after_scheme.split_at(after_scheme.find(['/', '?']).unwrap_or(after_scheme.len()));
    (scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("ws")).then(|| {
        (
            url_authority,
            path_and_query.strip_prefix('/').unwrap_or(path_and_query),
        )
    })
}

impl HttpExchange {
    /// Creates the exchange for a completely parsed `http_request`, and also returns the server
    /// that the request names.
    pub fn from_request(
        http_request: &Request<'_, '_>,
    ) -> Result<(RemoteHostPort, Self), HttpProxyError> {
        let (Some(http_method), Some((url_authority, path_and_query)), Some(http_minor_version)) = (
            http_request.method,
            http_request.path.and_then(split_authority_and_path),
            http_request.version,
        ) else {
            return Err(HttpProxyError::NotProxyRequest);
        };
        let origin_host_port = RemoteHostPort::parse(url_authority, Some(80))
            .ok_or(HttpProxyError::NotProxyRequest)?;
        let http_headers = &*http_request.headers;
        let request_body_state = match HttpBodyState::from_headers(http_headers)
            .map_err(HttpProxyError::InvalidRequestBody)?
        {
            Some(HttpBodyState::UntilClose) => return Err(HttpProxyError::InvalidRequestCoding),
            body_state => body_state.unwrap_or(HttpBodyState::EMPTY),
        };
        let is_upgrade_request = has_connection_option(http_headers, "upgrade")
            && list_header_values(http_headers, "upgrade").next().is_some();
        let mut request_head =
            format!("{http_method} /{path_and_query} HTTP/1.{http_minor_version}\r\n").into_bytes();
        if list_header_values(http_headers, "host").next().is_none() {
            request_head.extend(format!("Host: {url_authority}\r\n").bytes());
        }
        let connection_option = if is_upgrade_request {
            "Upgrade"
        } else {
            "close"
        };
        write_http_headers(&mut request_head, http_headers, connection_option);
        let http_exchange = Self {
            unsent_request_head: request_head,
            request_body_state,
            response_state: HttpResponseState::Head(Vec::new()),
            is_head_request: http_method == "HEAD",
            is_upgrade_request,
            is_keep_alive: http_minor_version == 1 && !has_connection_option(http_headers, "close"),
        };
        Ok((origin_host_port, http_exchange))
    }

    /// Returns whether the head of the final (non-1xx) response has been written to the client's
    /// output buffer.
    pub fn has_responded(&self) -> bool {
        !matches!(self.response_state, HttpResponseState::Head(_))
    }

    /// Returns what happens to the client's connection next, or `None` until the response is
    /// complete.
    pub fn get_outcome(&self) -> Option<HttpExchangeOutcome> {
        match self.response_state {
            HttpResponseState::Upgraded => Some(HttpExchangeOutcome::Upgraded),
            HttpResponseState::Body(HttpBodyState::EMPTY) => Some(
                if self.is_keep_alive && self.request_body_state.is_complete() {
                    HttpExchangeOutcome::KeepAlive
                } else {
                    HttpExchangeOutcome::Close
                },
            ),
            _ => None,
        }
    }

    /// Processes `response_bytes` from the server, and appends the client's copy to
    /// `client_output_buffer`. Returns the number of bytes consumed.
    pub fn handle_response(
        &mut self,
        response_bytes: &[u8],
        client_output_buffer: &mut Vec<u8>,
    ) -> Result<usize, HttpProxyError> {
        match &mut self.response_state {
            HttpResponseState::Upgraded => Ok(0),
            HttpResponseState::Body(body_state) => {
                let body_length = body_state
                    .consume_bytes(response_bytes)
                    .map_err(HttpProxyError::InvalidResponseBody)?;
                client_output_buffer.extend_from_slice(&response_bytes[..body_length]);
                Ok(body_length)
            }
            HttpResponseState::Head(response_head) => {
                let buffered_length = response_head.len();
                let mut response_head = std::mem::take(response_head);
                response_head.extend(
                    response_bytes
                        .iter()
                        .take(MAX_RESPONSE_HEAD_BYTES - buffered_length),
                );
                if let Some(head_length) =
                    self.rewrite_response_head(&response_head, client_output_buffer)?
                {
                    return Ok(head_length - buffered_length);
                }
                if response_head.len() == MAX_RESPONSE_HEAD_BYTES {
                    return Err(HttpProxyError::ResponseHeadTooLarge);
                }
                self.response_state = HttpResponseState::Head(response_head);
                Ok(response_bytes.len())
            }
        }
    }

    /// Handles the server's FIN.
    pub fn handle_server_fin(&mut self) -> Result<(), HttpProxyError> {
        if self.response_state != HttpResponseState::Body(HttpBodyState::UntilClose) {
            return Err(HttpProxyError::TruncatedResponse);
        }
        self.response_state = HttpResponseState::Body(HttpBodyState::EMPTY);
        Ok(())
    }

    /// Rewrites the HTTP response head at the start of `response_bytes` into
    /// `client_output_buffer`. Returns the length of the original head, or `None` if the head is
    /// incomplete.
    fn rewrite_response_head(
        &mut self,
        response_bytes: &[u8],
        client_output_buffer: &mut Vec<u8>,
    ) -> Result<Option<usize>, HttpProxyError> {
        let mut http_header_slots = [httparse::EMPTY_HEADER; MAX_HTTP_HEADERS];
        let mut http_response = httparse::Response::new(&mut http_header_slots);
        let http_parse_status = httparse::ParserConfig::default()
            .allow_spaces_after_header_name_in_responses(true)
            .allow_multiple_spaces_in_response_status_delimiters(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .parse_response(&mut http_response, response_bytes)
            .map_err(HttpProxyError::InvalidResponseHead)?;
        let (Status::Complete(head_length), Some(status_code)) =
            (http_parse_status, http_response.code)
        else {
            return Ok(None);
        };
        let connection_option = match status_code {
            SWITCHING_PROTOCOLS if self.is_upgrade_request => {
                self.response_state = HttpResponseState::Upgraded;
                "Upgrade"
            }
            SWITCHING_PROTOCOLS => return Err(HttpProxyError::UnexpectedUpgrade),
            // A 1xx response is informational, so another response head follows.
            100..200 => {
                client_output_buffer.extend_from_slice(&response_bytes[..head_length]);
                return Ok(Some(head_length));
            }
            _ => {
                let body_state = if self.is_head_request || matches!(status_code, 204 | 304) {
                    HttpBodyState::EMPTY
                } else {
                    HttpBodyState::from_headers(http_response.headers)
                        .map_err(HttpProxyError::InvalidResponseBody)?
                        .unwrap_or(HttpBodyState::UntilClose)
                };
                self.is_keep_alive &= body_state != HttpBodyState::UntilClose;
                self.response_state = HttpResponseState::Body(body_state);
                if self.is_keep_alive {
                    "keep-alive"
                } else {
                    "close"
                }
            }
        };
        let reason_phrase = http_response.reason.unwrap_or_default();
        client_output_buffer
            .extend(format!("HTTP/1.1 {status_code:03} {reason_phrase}\r\n").bytes());
        write_http_headers(
            client_output_buffer,
            http_response.headers,
            connection_option,
        );
        Ok(Some(head_length))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn start_http_exchange(request_head: &str) -> Result<HttpExchange, HttpProxyError> {
        let mut http_header_slots = [httparse::EMPTY_HEADER; MAX_HTTP_HEADERS];
        let mut http_request = Request::new(&mut http_header_slots);
        http_request.parse(request_head.as_bytes()).unwrap();
        HttpExchange::from_request(&http_request).map(|(_, http_exchange)| http_exchange)
    }

    #[test]
    fn hop_by_hop_headers_are_removed_and_framing_headers_are_preserved() {
        let http_exchange = start_http_exchange(
            "PUT http://ben:81?a HTTP/1.1\r\nConnection: X-Hop, Content-Length\r\nX-Hop: 1\r\n\
             Proxy-Authorization: x\r\nContent-Length: 2\r\nAccept: */*\r\n\r\n",
        );
        assert_eq!(
            str::from_utf8(&http_exchange.unwrap().unsent_request_head).unwrap(),
            "PUT /?a HTTP/1.1\r\nHost: ben:81\r\nContent-Length: 2\r\nAccept: */*\r\nConnection: close\r\n\r\n"
        );
    }

    #[test]
    fn request_with_ambiguous_framing_is_rejected() {
        for header_lines in [
            "Content-Length: 1\r\nContent-Length: 2",
            "Content-Length: +1",
            "Content-Length: 1\r\nTransfer-Encoding: chunked",
            "Transfer-Encoding: chunked, gzip",
        ] {
            let result = start_http_exchange(&format!(
                "PUT http://ben/ HTTP/1.1\r\n{header_lines}\r\n\r\n"
            ));
            assert_eq!(
                result.unwrap_err().http_status(),
                "400 Bad Request",
                "{header_lines}"
            );
        }
    }

    #[test]
    fn response_end_offset_is_independent_of_read_size() {
        let upgrade_headers = "Connection: Upgrade\r\nUpgrade: websocket\r\n";
        for (http_method, request_headers, response, expected_outcome) in [
            (
                "GET",
                "",
                "200 OK\r\nContent-Length: 2\r\n\r\nab",
                HttpExchangeOutcome::KeepAlive,
            ),
            (
                "HEAD",
                "",
                "200 OK\r\nContent-Length: 2\r\n\r\n",
                HttpExchangeOutcome::KeepAlive,
            ),
            (
                "GET",
                "Connection: close\r\n",
                "304 Not Modified\r\n\r\n",
                HttpExchangeOutcome::Close,
            ),
            (
                "GET",
                "",
                "100 Continue\r\n\r\nHTTP/1.1 204 OK\r\n\r\n",
                HttpExchangeOutcome::KeepAlive,
            ),
            (
                "PUT",
                "Content-Length: 1\r\n",
                "204 OK\r\n\r\n",
                HttpExchangeOutcome::Close,
            ),
            (
                "GET",
                upgrade_headers,
                "101 OK\r\nUpgrade: websocket\r\n\r\n",
                HttpExchangeOutcome::Upgraded,
            ),
            (
                "GET",
                upgrade_headers,
                "204 OK\r\n\r\n",
                HttpExchangeOutcome::KeepAlive,
            ),
        ] {
            let bytes = format!("HTTP/1.1 {response}extra").into_bytes();
            for read_size in 1..=bytes.len() {
                let http_request =
                    format!("{http_method} http://ben/ HTTP/1.1\r\n{request_headers}\r\n");
                let mut http_exchange = start_http_exchange(&http_request).unwrap();
                let mut unread_bytes = &bytes[..];
                while http_exchange.get_outcome().is_none() {
                    let received_bytes = &unread_bytes[..read_size.min(unread_bytes.len())];
                    unread_bytes = &unread_bytes[http_exchange
                        .handle_response(received_bytes, &mut Vec::new())
                        .unwrap()..];
                }
                assert_eq!(
                    (unread_bytes, http_exchange.get_outcome()),
                    (&b"extra"[..], Some(expected_outcome)),
                    "{response:?}"
                );
            }
        }
    }
}
