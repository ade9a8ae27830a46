//! Opens a tunnel through an HTTP proxy (RFC 9110, 9.3.6), and reads the proxy settings from the
//! environment.

use std::io::{Read, Write};
use std::time::Instant;

use anyhow::{Context, anyhow, ensure};
use data_encoding::BASE64;

use crate::api::config::proxy::UpstreamHttpProxy;
use crate::text::escape_control_characters;
use crate::time::{Duration, seconds};

pub const USER_AGENT: &str = concat!("Hopvine/", env!("CARGO_PKG_VERSION"));
pub const PROXY_RESPONSE_TIMEOUT: Duration = seconds(8);
const MAX_PROXY_RESPONSE_BYTES: usize = 8192;

/// The error returned when an HTTP proxy accepted a CONNECT request but could not reach the target.
/// A request for another address of the target may succeed.
#[derive(Debug, thiserror::Error)]
#[error(
    "it could not connect to {host_port_target} (status {status_code}). Check that the hub is running"
)]
pub struct ProxyTargetUnreachableError {
    host_port_target: String,
    status_code: u16,
}

pub fn read_proxy_from_environment() -> Option<String> {
    let read_variable = |variable_name| {
        std::env::var(variable_name)
            .ok()
            .filter(|proxy_url| proxy_url.parse::<UpstreamHttpProxy>().is_ok())
    };
    ["HTTPS_PROXY", "https_proxy"]
        .into_iter()
        .find_map(read_variable)
}

/// Returns the entries of `NO_PROXY` and `no_proxy`, without duplicates.
pub fn read_no_proxy_from_environment() -> Vec<String> {
    let no_proxy_values = ["NO_PROXY", "no_proxy"]
        .map(|variable_name| std::env::var(variable_name).unwrap_or_default());
    let mut no_proxy_patterns: Vec<String> = Vec::new();
    for no_proxy_pattern in no_proxy_values
        .iter()
        .flat_map(|variable_value| variable_value.split([',', ' ']))
    {
        if !no_proxy_pattern.is_empty()
            && !no_proxy_patterns
                .iter()
                .any(|existing_no_proxy_pattern| existing_no_proxy_pattern == no_proxy_pattern)
        {
            no_proxy_patterns.push(no_proxy_pattern.to_owned());
        }
    }
    no_proxy_patterns
}

/// Sends an HTTP CONNECT request for `host_port_target`, which is `HOST:PORT`. The response is read
/// one byte at a time, so that no tunnelled data after the response headers is consumed.
pub fn open_proxy_tunnel(
    proxy_stream: &mut (impl Read + Write),
    host_port_target: &str,
    http_proxy: &UpstreamHttpProxy,
) -> anyhow::Result<()> {
    let proxy_authorization_line = http_proxy
        .credentials()
        .map(|proxy_credentials| {
            format!(
                "Proxy-Authorization: Basic {}\r\n",
                BASE64.encode(proxy_credentials)
            )
        })
        .unwrap_or_default();
    let http_request = format!(
        "CONNECT {host_port_target} HTTP/1.1\r\nHost: {host_port_target}\r\nUser-Agent: {USER_AGENT}\r\n{proxy_authorization_line}\r\n"
    );
    proxy_stream.write_all(http_request.as_bytes())?;
    let mut response_head = Vec::new();
    let started_at = Instant::now();
    while !response_head.ends_with(b"\r\n\r\n") && !response_head.ends_with(b"\n\n") {
        let mut byte = [0];
        proxy_stream
            .read_exact(&mut byte)
            .context("it did not respond to CONNECT")?;
        response_head.extend(byte);
        ensure!(
            response_head.len() <= MAX_PROXY_RESPONSE_BYTES,
            "its CONNECT response exceeded {MAX_PROXY_RESPONSE_BYTES} bytes"
        );
        ensure!(
            started_at.elapsed() <= PROXY_RESPONSE_TIMEOUT,
            "its CONNECT response took over {PROXY_RESPONSE_TIMEOUT:?}"
        );
    }
    let mut http_header_slots = [httparse::EMPTY_HEADER; 64];
    let mut http_response = httparse::Response::new(&mut http_header_slots);
    http_response
        .parse(&response_head)
        .context("its CONNECT response is not HTTP")?;
    match http_response.code.unwrap_or(0) {
        200..300 => Ok(()),
        401 | 407 => Err(explain_authentication_failure(
            http_response.headers,
            http_proxy,
        )),
        status_code @ (403 | 405) => Err(anyhow!(
            "it does not allow CONNECT to {host_port_target} (status {status_code}). Many proxies allow only port 443"
        )),
        status_code @ (500 | 502..=504) => Err(ProxyTargetUnreachableError {
            host_port_target: host_port_target.to_owned(),
            status_code,
        }
        .into()),
        status_code => Err(anyhow!("it responded to CONNECT with status {status_code}")),
    }
}

fn explain_authentication_failure(
    response_headers: &[httparse::Header<'_>],
    http_proxy: &UpstreamHttpProxy,
) -> anyhow::Error {
    let authentication_challenges = response_headers
        .iter()
        .filter(|http_header| {
            http_header
                .name
                .to_ascii_lowercase()
                .ends_with("-authenticate")
        })
        .filter_map(|http_header| str::from_utf8(http_header.value).ok());
    // Outside quoted strings, a list element starts with a scheme or with a parameter's `name=`.
    let authentication_schemes: Vec<&str> = authentication_challenges
        .flat_map(|authentication_challenge| authentication_challenge.split('"').step_by(2))
        .flat_map(|unquoted_text| unquoted_text.split(','))
        .filter_map(|list_element| list_element.split_whitespace().next())
        .filter(|auth_scheme_token| !auth_scheme_token.contains('='))
        .collect();
    if !authentication_schemes.is_empty()
        && !authentication_schemes
            .iter()
            .any(|authentication_scheme| authentication_scheme.eq_ignore_ascii_case("basic"))
    {
        anyhow!(
            "it requires {} authentication, and Hopvine supports only Basic. Set `proxy` to a local proxy that authenticates for it, such as Cntlm or Px",
            escape_control_characters(&authentication_schemes.join(" or "))
        )
    } else if http_proxy.credentials().is_some() {
        anyhow!("it refuses the name or the password in `proxy`")
    } else {
        anyhow!(
            "it wants a password: set `proxy` to \"http://USER:PASSWORD@{}\"",
            http_proxy.address.format_host_and_port()
        )
    }
}
