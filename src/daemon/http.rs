//! A small read-only HTTP server for the metrics and the map. It supports only GET, with one
//! request per connection.

use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use crate::time::{Duration, millis, seconds};

const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_BYTES: usize = 8192;
const HTTP_CONNECTION_TIMEOUT: Duration = seconds(10);
/// Security headers for every HTTP response. The headers allow a page to load only resources from
/// its own origin.
const SECURITY_HEADERS: &str = "Content-Security-Policy: default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; connect-src 'self'; frame-ancestors 'none'\r\n\
    X-Content-Type-Options: nosniff\r\nReferrer-Policy: no-referrer\r\nCache-Control: no-store\r\nConnection: close\r\n";

pub struct HttpRequest {
    pub request_target: String,
    pub host_header: String,
}

pub struct OutgoingHttpResponse {
    pub http_status: &'static str,
    pub content_type: &'static str,
    pub response_body: String,
}

impl OutgoingHttpResponse {
    pub fn ok(content_type: &'static str, response_body: impl Into<String>) -> Self {
        Self {
            http_status: "200 OK",
            content_type,
            response_body: response_body.into(),
        }
    }

    pub fn error(http_status: &'static str, error_message: &str) -> Self {
        Self {
            http_status,
            content_type: "text/plain",
            response_body: format!("{error_message}\n"),
        }
    }
}

pub async fn serve_http<F: Future<Output = OutgoingHttpResponse> + Send + 'static>(
    listener: TcpListener,
    request_handler: impl Fn(HttpRequest) -> F + Clone + Send + 'static,
) {
    let connection_permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(connection_permit) = connection_permits.clone().acquire_owned().await {
        let Ok((client_stream, _)) = listener.accept().await else {
            tokio::time::sleep(millis(100)).await;
            continue;
        };
        let connection_future = handle_http_connection(client_stream, request_handler.clone());
        tokio::spawn(async move {
            tokio::time::timeout(HTTP_CONNECTION_TIMEOUT, connection_future)
                .await
                .ok();
            drop(connection_permit);
        });
    }
}

async fn handle_http_connection<F: Future<Output = OutgoingHttpResponse>>(
    mut client_stream: TcpStream,
    request_handler: impl FnOnce(HttpRequest) -> F,
) -> std::io::Result<()> {
    let mut request_bytes = Vec::new();
    let parse_result = loop {
        let read_len = (&mut client_stream)
            .take((MAX_REQUEST_BYTES - request_bytes.len()) as u64)
            .read_buf(&mut request_bytes)
            .await?;
        match parse_http_request(&request_bytes) {
            Some(parse_result) => break parse_result,
            None if read_len == 0 => {
                break Err(OutgoingHttpResponse::error(
                    "400 Bad Request",
                    "The request is truncated or too long.",
                ));
            }
            None => {}
        }
    };
    let OutgoingHttpResponse {
        http_status,
        content_type,
        response_body,
    } = match parse_result {
        Ok(request) => request_handler(request).await,
        Err(error_response) => error_response,
    };
    let response_head = format!(
        "HTTP/1.1 {http_status}\r\nContent-Type: {content_type}; charset=utf-8\r\nContent-Length: {}\r\n{SECURITY_HEADERS}\r\n",
        response_body.len()
    );
    client_stream
        .write_all((response_head + &response_body).as_bytes())
        .await?;
    client_stream.shutdown().await
}

/// Parses a request, or builds the error response for an invalid one. Returns `None` while the
/// request is incomplete.
fn parse_http_request(request_bytes: &[u8]) -> Option<Result<HttpRequest, OutgoingHttpResponse>> {
    let mut http_header_slots = [httparse::EMPTY_HEADER; 64];
    let mut http_request = httparse::Request::new(&mut http_header_slots);
    Some(match http_request.parse(request_bytes) {
        Ok(httparse::Status::Partial) => return None,
        Err(_) => Err(OutgoingHttpResponse::error(
            "400 Bad Request",
            "The request is not valid HTTP.",
        )),
        Ok(_) if http_request.method != Some("GET") => Err(OutgoingHttpResponse::error(
            "405 Method Not Allowed",
            "This server is read-only.",
        )),
        Ok(_) => {
            let host_header_entry = http_request
                .headers
                .iter()
                .find(|http_header| http_header.name.eq_ignore_ascii_case("host"));
            let host_header = host_header_entry
                .map(|http_header| String::from_utf8_lossy(http_header.value).into_owned())
                .unwrap_or_default();
            Ok(HttpRequest {
                request_target: http_request.path.unwrap_or_default().to_owned(),
                host_header,
            })
        }
    })
}
