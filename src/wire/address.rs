//! The address at which a member can be dialled: a host and a port, over UDP or WebSocket.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::bytes::{WireReader, WireWriter};
use super::{ParseResult, WireParseError};
use crate::units::impl_string_conversions;

pub const DEFAULT_PORT: u16 = 26956;
/// The maximum length in bytes of an address in a roster record or an invite, where it is encoded
/// as text with a one-byte length prefix.
pub const MAX_SHARED_ADDRESS_LEN: usize = 100;
const MAX_IPV6_ZONE_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TransportScheme {
    Udp,
    Wss,
    Ws,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PeerAddress {
    pub scheme: TransportScheme,
    /// A host name or an IP address. A link-local IPv6 address may end in a zone, as in
    /// `fe80::1%eth0`.
    pub host: String,
    pub port: u16,
    /// The URL path of a WebSocket address, which is empty or starts with a slash.
    pub path: String,
}

#[derive(Debug, thiserror::Error)]
pub enum ParsePeerAddressError {
    #[error(
        "{0:?} is not a peer's address: write HOST:PORT, as in \"vpn.example.org:26956\" or \"[2001:db8::1]:26956\", or a WebSocket's, as in \"wss://vpn.example.org/hopvine\""
    )]
    Syntax(String),
    /// The address contains a user name or a password. The variant holds the address with its
    /// credentials redacted.
    #[error(
        "{0:?} is not a peer's address: it cannot have a user name or a password. An HTTP proxy's credentials go in `proxy`"
    )]
    Credentials(String),
}

impl PeerAddress {
    pub fn new(transport_scheme: TransportScheme, address: SocketAddr) -> Self {
        Self {
            scheme: transport_scheme,
            host: match address {
                SocketAddr::V6(address) if address.scope_id() != 0 => {
                    format!("{}%{}", address.ip(), address.scope_id())
                }
                _ => address.ip().to_string(),
            },
            port: address.port(),
            path: String::new(),
        }
    }

    pub fn uses_stream_transport(&self) -> bool {
        self.scheme != TransportScheme::Udp
    }

    /// Returns the `wss://` address with the same host and the TCP port `websocket_port`.
    pub fn to_websocket_address(&self, websocket_port: u16) -> Self {
        Self {
            scheme: TransportScheme::Wss,
            port: websocket_port,
            ..self.clone()
        }
    }

    /// Splits the host into a link-local address and its zone, which is an interface name or index
    /// (RFC 4007, section 11).
    pub fn split_zone(&self) -> Option<(Ipv6Addr, &str)> {
        let (address, zone_id) = self.host.split_once('%')?;
        Some((address.parse().ok()?, zone_id))
    }

    /// Returns the socket address, or `None` if the host or its zone is a name that must be
    /// resolved.
    pub fn to_socket_address(&self) -> Option<SocketAddr> {
        self.format_host_and_port().parse().ok()
    }

    pub fn format_host_and_port(&self) -> String {
        let Self { host, port, .. } = self;
        if host.contains(':') {
            format!("[{host}]:{port}")
        } else {
            format!("{host}:{port}")
        }
    }

    /// Returns whether the address may be sent to other members: it must fit
    /// `MAX_SHARED_ADDRESS_LEN` and have no zone, which is meaningless on another host.
    pub fn is_shareable(&self) -> bool {
        self.to_string().len() <= MAX_SHARED_ADDRESS_LEN && self.split_zone().is_none()
    }

    pub fn write_to<'a>(&self, buffer: &'a mut Vec<u8>) -> &'a mut Vec<u8> {
        buffer.put_u8_prefixed(self.to_string().as_bytes())
    }

    /// Reads an address. Returns `Ok(None)` if its format is from a later protocol version, or if
    /// it is not shareable.
    pub fn read_from(wire_reader: &mut WireReader<'_>) -> ParseResult<Option<Self>> {
        let address_text = str::from_utf8(wire_reader.read_u8_prefixed()?)
            .map_err(|_| WireParseError("text is not UTF-8"))?;
        Ok(address_text.parse().ok().filter(Self::is_shareable))
    }
}

pub fn parse_host_and_port(address_text: &str, default_port: u16) -> Option<(String, u16)> {
    if let Ok(address) = address_text.trim_matches(['[', ']']).parse::<IpAddr>() {
        return Some((address.to_string(), default_port));
    }
    let (host, port) = match (
        address_text.parse::<SocketAddr>(),
        address_text.split_once(':'),
    ) {
        (Ok(address), _) => {
            return (address.port() != 0).then(|| (address.ip().to_string(), address.port()));
        }
        (_, Some((host, port))) => (host, port.parse().ok()?),
        (_, None) => (address_text, default_port),
    };
    let has_valid_characters = host
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    let is_hostname = has_valid_characters
        && host.len() < 254
        && host.bytes().any(|byte| byte.is_ascii_alphabetic());
    (is_hostname && port != 0).then(|| (host.to_ascii_lowercase(), port))
}

/// Parses `[fe80::1%eth0]:26956`. Without the port, the brackets are optional.
fn parse_zoned_address(address_text: &str, default_port: u16) -> Option<(String, u16)> {
    let (host, port) = match address_text.strip_prefix('[') {
        None => (address_text, default_port),
        Some(bracketed_text) => match bracketed_text.rsplit_once(']')? {
            (host, "") => (host, default_port),
            (host, port) => (host, port.strip_prefix(':')?.parse().ok()?),
        },
    };
    let (address, zone_id) = host.split_once('%')?;
    let address: Ipv6Addr = address.parse().ok()?;
    // Windows' interface names may have spaces and non-ASCII letters.
    let is_valid_ipv6_zone = (1..=MAX_IPV6_ZONE_BYTES).contains(&zone_id.len())
        && (zone_id.chars())
            .all(|character| character.is_alphanumeric() || " .-_@()*#".contains(character));
    (address.is_unicast_link_local() && is_valid_ipv6_zone && port != 0)
        .then(|| (format!("{address}%{zone_id}"), port))
}

impl FromStr for PeerAddress {
    type Err = ParsePeerAddressError;

    fn from_str(address_text: &str) -> Result<Self, ParsePeerAddressError> {
        let parse_address = |address_text: &str| {
            let (transport_scheme, default_port, authority_and_path) =
                match address_text.split_once("://") {
                    None => (TransportScheme::Udp, DEFAULT_PORT, address_text),
                    Some((scheme_text, authority_and_path)) => {
                        match scheme_text.to_ascii_lowercase().as_str() {
                            "wss" | "https" => (TransportScheme::Wss, 443, authority_and_path),
                            "ws" | "http" => (TransportScheme::Ws, 80, authority_and_path),
                            _ => return None,
                        }
                    }
                };
            let (authority, url_path) = authority_and_path.split_at(
                authority_and_path
                    .find('/')
                    .unwrap_or(authority_and_path.len()),
            );
            let (host, port) = parse_zoned_address(authority, default_port)
                .filter(|_| transport_scheme == TransportScheme::Udp)
                .or_else(|| parse_host_and_port(authority, default_port))?;
            let is_valid_url_path = url_path
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"/.-_~".contains(&byte));
            (is_valid_url_path && (transport_scheme != TransportScheme::Udp || url_path.is_empty()))
                .then(|| Self {
                    scheme: transport_scheme,
                    host,
                    port,
                    path: if url_path == "/" { "" } else { url_path }.to_owned(),
                })
        };
        parse_address(address_text.trim()).ok_or_else(|| {
            match crate::text::redact_passwords(address_text) {
                redacted_text if redacted_text != address_text => {
                    ParsePeerAddressError::Credentials(redacted_text)
                }
                _ => ParsePeerAddressError::Syntax(address_text.to_owned()),
            }
        })
    }
}

impl fmt::Display for PeerAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme_prefix = match self.scheme {
            TransportScheme::Udp => "",
            TransportScheme::Wss => "wss://",
            TransportScheme::Ws => "ws://",
        };
        write!(
            f,
            "{scheme_prefix}{}{}",
            self.format_host_and_port(),
            self.path
        )
    }
}

impl_string_conversions!(PeerAddress);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn link_local_address_retains_zone_and_is_not_shareable() {
        for (address_text, expected) in [
            ("[FE80::1%eth0]:7", Some("[fe80::1%eth0]:7")),
            ("[fe80::1%2]:7", Some("[fe80::1%2]:7")),
            ("[fe80::1%Ethernet 2]", Some("[fe80::1%Ethernet 2]:26956")),
            ("fe80::1%eth0.5", Some("[fe80::1%eth0.5]:26956")),
            ("fe80::1%eth0:7", None),
            ("[fe80::1%]:7", None),
            ("[fe80::1%eth0]:0", None),
            ("[fe80::1%a\u{1b}b]:7", None),
            ("[2001:db8::1%eth0]:7", None),
        ] {
            let parsed_address = address_text.parse::<PeerAddress>().ok();
            let displayed_address = parsed_address.as_ref().map(ToString::to_string);
            assert_eq!(displayed_address.as_deref(), expected, "{address_text}");
            assert!(parsed_address.is_none_or(|address| !address.is_shareable()));
        }
    }

    #[test]
    fn websocket_url_is_parsed_and_normalised() {
        for (address_text, expected) in [
            ("wss://Hub.example.org", Some("wss://hub.example.org:443")),
            ("HTTPS://192.0.2.1/", Some("wss://192.0.2.1:443")),
            ("ws://[2001:db8::1]/a/B", Some("ws://[2001:db8::1]:80/a/B")),
            ("wss://hub:8443/vpn", Some("wss://hub:8443/vpn")),
            ("hub/vpn", None),
            ("ftp://hub", None),
            ("wss://hub:0", None),
            ("wss://user@hub", None),
            ("wss://hub/a\r\nHost: b", None),
        ] {
            let displayed_address = address_text
                .parse::<PeerAddress>()
                .ok()
                .map(|address| address.to_string());
            assert_eq!(displayed_address.as_deref(), expected, "{address_text}");
        }
    }
}
