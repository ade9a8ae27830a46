//! A client of the daemon's control API, over any blocking connection.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};

use anyhow::{Context, ensure};

use super::error::{ApiError, ErrorCode};
use super::protocol::{self, EncodedRootKey};
use super::request::Request;

/// A client connection to the daemon's control API. Each connection carries one request.
pub struct ApiClient<S>(BufReader<S>);

impl<S: Read + Write> ApiClient<S> {
    pub fn new(control_connection: S) -> Self {
        Self(BufReader::new(control_connection))
    }

    /// Sends `api_request`, and returns its response and the connection, which a streaming method
    /// continues to use. An error response becomes an [`ApiError`].
    pub fn send_request<R: Request>(
        mut self,
        api_request: &R,
        root_key: Option<EncodedRootKey>,
    ) -> anyhow::Result<(R::Response, BufReader<S>)> {
        let response_line =
            self.send_line_and_read_response(&protocol::encode_request(api_request, root_key)?)?;
        Ok((protocol::decode_response::<R>(&response_line)?, self.0))
    }

    /// Sends the parameterless request `method_name` in the encoding of release 0.1.0, which is
    /// needed to stop and replace a running daemon of that release.
    pub fn send_legacy_request<T: serde::de::DeserializeOwned>(
        mut self,
        method_name: &str,
    ) -> anyhow::Result<(T, BufReader<S>)> {
        let response_line =
            self.send_line_and_read_response(&protocol::encode_json_line(&method_name)?)?;
        let api_response: Result<T, String> = serde_json::from_str(&response_line)
            .with_context(|| format!("the response to {method_name} is invalid"))?;
        Ok((api_response.map_err(anyhow::Error::msg)?, self.0))
    }

    fn send_line_and_read_response(&mut self, api_request_line: &str) -> anyhow::Result<String> {
        // A write error is ignored, because a daemon that rejects the connection sends its reason
        // before it reads.
        self.0.get_mut().write_all(api_request_line.as_bytes()).ok();
        let mut response_line = String::new();
        let read_result = self.0.read_line(&mut response_line);
        let bytes_read = match read_result {
            Err(error) if error.kind() == ErrorKind::ConnectionReset => 0,
            read_result => read_result.context("the daemon did not answer")?,
        };
        ensure!(
            bytes_read > 0,
            ApiError::new(
                ErrorCode::DaemonNotRunning,
                "the daemon stopped before it answered"
            )
        );
        Ok(response_line)
    }
}
