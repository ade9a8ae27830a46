//! The address of an HTTP proxy. Its password is never displayed, even in an error.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::units::impl_string_conversions;
use crate::wire::address::{PeerAddress, TransportScheme, parse_host_and_port};

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct UpstreamHttpProxy {
    pub address: PeerAddress,
    credentials: Option<Vec<u8>>,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "that is not an HTTP proxy's address: write \"http://HOST:PORT\" or \"http://USER:PASSWORD@HOST:PORT\""
)]
pub struct ParseProxyError;

impl UpstreamHttpProxy {
    /// Returns the credentials as `user:password`.
    pub fn credentials(&self) -> Option<&[u8]> {
        self.credentials.as_deref()
    }
}

impl FromStr for UpstreamHttpProxy {
    type Err = ParseProxyError;

    fn from_str(proxy_url: &str) -> Result<Self, ParseProxyError> {
        let proxy_url = proxy_url.trim().trim_end_matches('/');
        let after_scheme = match proxy_url.split_once("://") {
            Some((scheme, after_scheme)) if scheme.eq_ignore_ascii_case("http") => after_scheme,
            Some(_) => return Err(ParseProxyError),
            None => proxy_url,
        };
        let (user_info, authority) = after_scheme.rsplit_once('@').unzip();
        let (host, port) =
            parse_host_and_port(authority.unwrap_or(after_scheme), 80).ok_or(ParseProxyError)?;
        Ok(Self {
            address: PeerAddress {
                scheme: TransportScheme::Ws,
                host,
                port,
                path: String::new(),
            },
            credentials: user_info
                .map(|user_info| percent_encoding::percent_decode_str(user_info).collect()),
        })
    }
}

impl fmt::Display for UpstreamHttpProxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let redacted_credentials = if self.credentials.is_some() {
            "***@"
        } else {
            ""
        };
        write!(
            f,
            "http://{redacted_credentials}{}",
            self.address.format_host_and_port()
        )
    }
}

impl fmt::Debug for UpstreamHttpProxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl_string_conversions!(UpstreamHttpProxy);

/// Returns whether `no_proxy_entry` matches `address`. An entry is `*`, an IP prefix, or an IP
/// address or domain with an optional port. A domain also matches its subdomains.
pub fn matches_no_proxy(no_proxy_entry: &str, address: &PeerAddress) -> bool {
    if let Ok(prefix) = no_proxy_entry.parse::<ipnet::IpNet>() {
        return address
            .to_socket_address()
            .is_some_and(|socket_address| prefix.contains(&socket_address.ip()));
    }
    let host_port_text = no_proxy_entry.trim_start_matches(['*', '.']);
    no_proxy_entry == "*"
        || parse_host_and_port(host_port_text, address.port).is_some_and(|(host, port)| {
            let subdomain_prefix = address
                .host
                .trim_end_matches('.')
                .strip_suffix(host.trim_end_matches('.'));
            port == address.port
                && subdomain_prefix.is_some_and(|subdomain_labels| {
                    subdomain_labels.is_empty() || subdomain_labels.ends_with('.')
                })
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_entries_match_domains_addresses_prefixes_and_ports() {
        for (url, matching_patterns, non_matching_patterns) in [
            (
                "wss://hub.example.org",
                "* example.org .example.org *.Example.org hub.example.org:443",
                "ample.org hub example.org:80 10.0.0.0/8 .",
            ),
            (
                "ws://10.1.2.3:8080",
                "10.1.2.3 10.0.0.0/8 10.1.2.3:8080",
                "2.3 10.1.2.30 ::/0",
            ),
            (
                "wss://[fd00::1]",
                "fd00::1 [fd00::1]:443 fd00::/8",
                "fd00::2 ::1",
            ),
        ] {
            for (patterns, expected) in [(matching_patterns, true), (non_matching_patterns, false)]
            {
                for no_proxy_entry in patterns.split(' ') {
                    let address = url.parse().unwrap();
                    assert_eq!(
                        matches_no_proxy(no_proxy_entry, &address),
                        expected,
                        "{no_proxy_entry}"
                    );
                }
            }
        }
    }

    #[test]
    fn proxy_password_is_percent_decoded_and_redacted_in_output() {
        let http_proxy: UpstreamHttpProxy = "http://ana:p%40ss@w@proxy:3128/".parse().unwrap();
        assert_eq!(http_proxy.credentials(), Some(&b"ana:p@ss@w"[..]));
        assert_eq!(serde_json::json!(http_proxy), "http://***@proxy:3128");
        assert!("socks5://proxy:1080".parse::<UpstreamHttpProxy>().is_err());
    }
}
