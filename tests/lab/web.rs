//! A stub HTTP server that records its requests, and a reader for HTTP message heads.

use std::io::{BufRead, BufReader, Write};
use std::sync::{Arc, Mutex};

use super::TestHost;
use super::userspace_checks::listen_tcp;

/// Reads up to and including the empty line, or to the end of the stream.
pub fn read_http_head(buffered_reader: &mut impl BufRead) -> String {
    let mut message_head = String::new();
    while !message_head.ends_with("\r\n\r\n")
        && buffered_reader
            .read_line(&mut message_head)
            .is_ok_and(|line_len| line_len > 0)
    {}
    message_head
}

pub struct StubHttpServer {
    request_heads: Arc<Mutex<Vec<String>>>,
    response_text: Arc<Mutex<String>>,
}

impl StubHttpServer {
    /// Starts a server that responds to each connection's first request with `status_and_headers`,
    /// and then closes the connection.
    pub fn start(host: &TestHost, address: &str, status_and_headers: &str) -> Self {
        let listener = listen_tcp(host, address);
        let web_server = Self {
            request_heads: Arc::default(),
            response_text: Arc::default(),
        };
        web_server.set_response(status_and_headers);
        let (request_heads, response_text) = (
            web_server.request_heads.clone(),
            web_server.response_text.clone(),
        );
        std::thread::spawn(move || {
            for mut client_stream in listener.incoming().flatten() {
                let request_head = read_http_head(&mut BufReader::new(&client_stream));
                request_heads.lock().unwrap().push(request_head);
                client_stream
                    .write_all(response_text.lock().unwrap().as_bytes())
                    .ok();
            }
        });
        web_server
    }

    pub fn set_response(&self, status_and_headers: &str) {
        *self.response_text.lock().unwrap() =
            format!("HTTP/1.1 {status_and_headers}\r\nContent-Length: 0\r\n\r\n");
    }

    /// Returns the head of the request on each connection so far.
    pub fn request_heads(&self) -> Vec<String> {
        self.request_heads.lock().unwrap().clone()
    }
}
