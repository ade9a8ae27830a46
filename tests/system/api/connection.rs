//! A client of the control socket, written only from the description in `docs/api.md`.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde_json::{Value, json};

use crate::lab::TestHost;

const READ_TIMEOUT: Duration = Duration::from_secs(60);

pub struct ApiConnection(pub BufReader<UnixStream>);

impl ApiConnection {
    /// Connects to the daemon on `host`, and sends `api_request_line`.
    pub fn open(host: &TestHost, api_request_line: &[u8]) -> Self {
        let mut socket = UnixStream::connect(host.node_directory.join("control.sock")).unwrap();
        socket.set_read_timeout(Some(READ_TIMEOUT)).unwrap();
        socket
            .write_all(&[api_request_line, b"\n"].concat())
            .unwrap();
        Self(BufReader::new(socket))
    }

    /// Returns the next line, or `None` if the daemon has closed the connection.
    #[track_caller]
    pub fn read_message(&mut self) -> Option<Value> {
        let mut response_line = String::new();
        let line_len = self
            .0
            .read_line(&mut response_line)
            .expect("the daemon sends a line");
        (line_len > 0).then(|| serde_json::from_str(&response_line).unwrap())
    }
}

/// Sends `api_request`, and returns the whole response.
pub fn send_api_request(host: &TestHost, api_request: &Value) -> Value {
    ApiConnection::open(host, api_request.to_string().as_bytes())
        .read_message()
        .unwrap()
}

pub fn build_api_request(api_method: &str, method_params: Value) -> Value {
    json!({ "version": 1, "method": api_method, "params": method_params })
}

/// Calls `api_method`, asserts that it succeeds, and returns its result.
#[track_caller]
pub fn call_api_method(host: &TestHost, api_method: &str, method_params: Value) -> Value {
    let api_response = send_api_request(host, &build_api_request(api_method, method_params));
    assert_eq!(api_response["version"], 1);
    api_response
        .get("result")
        .unwrap_or_else(|| panic!("{api_method} failed: {api_response}"))
        .clone()
}
