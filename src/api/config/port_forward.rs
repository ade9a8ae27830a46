//! Config values for listen addresses, port forwards and exposed ports, which connect local
//! programs to the mesh when the node has no interface.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::ip::packet::{BROADCAST_GROUP, PROTOCOL_UDP};
use crate::units::impl_string_conversions;
use crate::wire::address::parse_host_and_port;
use crate::wire::routing::ServicePort;

/// A socket address on this machine. A bare port means that port on the loopback address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "PortOrText", into = "String")]
pub struct LocalIpSocketAddress(pub SocketAddr);

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a port, or an address and a port")]
enum PortOrText {
    Port(i64),
    Text(String),
}

/// A host that is reached through the tunnel, given by name or address, and a port on that host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RemoteHostPort {
    pub host_name_or_address: String,
    pub port: u16,
}

/// A local port whose traffic is forwarded to a host in the mesh or, for UDP, to a multicast or
/// broadcast address.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PortForward {
    pub protocol: u8,
    pub listen_address: SocketAddr,
    pub target: RemoteHostPort,
}

/// A mesh-facing port at which members reach a local program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ExposedPort {
    pub service: ServicePort,
    /// The multicast or broadcast address whose datagrams the program receives, or `None` for the
    /// node's own addresses.
    pub group: Option<IpAddr>,
    pub local_address: SocketAddr,
}

#[derive(Debug, thiserror::Error)]
pub enum PortConfigError {
    #[error(
        "{0:?} is not a place to listen: write a port, or an address and a port, as in \"127.0.0.1:1080\""
    )]
    InvalidListenAddress(String),
    #[error(
        "{0:?} is not a forward: write tcp or udp, a local port, a member and its port, as in \"tcp/2222:ben:22\""
    )]
    InvalidForward(String),
    #[error(
        "{0:?} is not a port to expose: write \"tcp/22\", or \"tcp/80:8080\" if the program listens on another, or \"udp/239.1.1.1:5000\" for a group"
    )]
    InvalidExposedPort(String),
    #[error("{0:?} uses TCP with a multicast or broadcast address, which only UDP supports")]
    TcpMulticastGroup(String),
}

/// Parses a multicast address, or the limited broadcast address.
fn parse_group_address(address_text: &str) -> Option<IpAddr> {
    let address: IpAddr = address_text.parse().ok()?;
    (address.is_multicast() || address == BROADCAST_GROUP).then_some(address)
}

/// Splits `GROUP:REST` into the multicast or broadcast address `GROUP` and the remaining text. An
/// IPv6 address must be in brackets.
fn split_leading_group_address(text_with_group_address: &str) -> Option<(IpAddr, &str)> {
    let (group_text, remaining_text) = match text_with_group_address.strip_prefix('[') {
        Some(prefixed_text) => prefixed_text.split_once("]:")?,
        None => text_with_group_address.split_once(':')?,
    };
    Some((parse_group_address(group_text)?, remaining_text))
}

impl FromStr for LocalIpSocketAddress {
    type Err = PortConfigError;

    fn from_str(address_text: &str) -> Result<Self, PortConfigError> {
        let port_text = address_text
            .trim()
            .trim_start_matches("localhost")
            .trim_start_matches(':');
        let loopback_address = port_text
            .parse()
            .map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
        let address = loopback_address
            .ok()
            .or_else(|| address_text.trim().parse().ok());
        address
            .filter(|address| address.port() != 0)
            .map(Self)
            .ok_or_else(|| PortConfigError::InvalidListenAddress(address_text.to_owned()))
    }
}

impl TryFrom<PortOrText> for LocalIpSocketAddress {
    type Error = PortConfigError;

    fn try_from(port_or_text: PortOrText) -> Result<Self, PortConfigError> {
        match port_or_text {
            PortOrText::Port(port) => port.to_string().parse(),
            PortOrText::Text(address_text) => address_text.parse(),
        }
    }
}

impl From<LocalIpSocketAddress> for String {
    fn from(address: LocalIpSocketAddress) -> Self {
        address.0.to_string()
    }
}

impl RemoteHostPort {
    /// Parses `HOST:PORT`. The port may be omitted if `default_port` is given.
    pub fn parse(host_port_text: &str, default_port: Option<u16>) -> Option<Self> {
        let (host, port) = parse_host_and_port(host_port_text, default_port.unwrap_or(0))?;
        (port != 0).then_some(Self {
            host_name_or_address: host,
            port,
        })
    }
}

impl fmt::Display for RemoteHostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host_name_or_address.parse::<IpAddr>() {
            Ok(address) => SocketAddr::new(address, self.port).fmt(f),
            Err(_) => write!(f, "{}:{}", self.host_name_or_address, self.port),
        }
    }
}

impl PortForward {
    pub fn to_listen_service_port(&self) -> ServicePort {
        ServicePort {
            protocol: self.protocol,
            port: self.listen_address.port(),
        }
    }
}

impl FromStr for PortForward {
    type Err = PortConfigError;

    fn from_str(forward_spec: &str) -> Result<Self, PortConfigError> {
        let (protocol_name, endpoints_text) =
            forward_spec.trim().split_once('/').unwrap_or_default();
        // Either side may contain an IPv6 address, so each colon is tried as the separator.
        let parse_with_separator_at = |(index, _): (usize, &str)| {
            let LocalIpSocketAddress(listen_address) = endpoints_text[..index].parse().ok()?;
            let ServicePort { protocol, .. } = format!("{protocol_name}/{}", listen_address.port())
                .parse()
                .ok()?;
            Some(Self {
                protocol,
                listen_address,
                target: RemoteHostPort::parse(&endpoints_text[index + 1..], None)?,
            })
        };
        let port_forward = endpoints_text
            .match_indices(':')
            .find_map(parse_with_separator_at)
            .ok_or_else(|| PortConfigError::InvalidForward(forward_spec.to_owned()))?;
        if port_forward.protocol != PROTOCOL_UDP
            && parse_group_address(&port_forward.target.host_name_or_address).is_some()
        {
            return Err(PortConfigError::TcpMulticastGroup(forward_spec.to_owned()));
        }
        Ok(port_forward)
    }
}

impl fmt::Display for PortForward {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let protocol_and_port_text = self.to_listen_service_port().to_string();
        let protocol_name = protocol_and_port_text.split('/').next().unwrap_or_default();
        write!(f, "{protocol_name}/{}:{}", self.listen_address, self.target)
    }
}

impl ExposedPort {
    /// Formats the exposed port's protocol, multicast or broadcast address (if any) and port
    /// number.
    pub fn format_destination(&self) -> String {
        match self.group {
            Some(group) => format!("udp/{}", SocketAddr::new(group, self.service.port)),
            None => self.service.to_string(),
        }
    }

    /// Returns whether the multicast or broadcast datagrams of this exposed port would be delivered
    /// to the listener of `port_forward`, which sends them to a multicast or broadcast address
    /// again. Two nodes with this configuration would repeat each datagram forever.
    pub fn forms_loop_with(&self, port_forward: &PortForward) -> bool {
        let (delivery_address, listen_address) = (self.local_address, port_forward.listen_address);
        let has_wildcard_address =
            delivery_address.ip().is_unspecified() || listen_address.ip().is_unspecified();
        self.group.is_some()
            && parse_group_address(&port_forward.target.host_name_or_address).is_some()
            && delivery_address.port() == listen_address.port()
            && (has_wildcard_address || delivery_address.ip() == listen_address.ip())
    }
}

impl FromStr for ExposedPort {
    type Err = PortConfigError;

    fn from_str(exposed_port_spec: &str) -> Result<Self, PortConfigError> {
        let parse_exposed_port = || {
            let (protocol_name, remaining_text) = exposed_port_spec.split_once('/')?;
            let (group, remaining_text) = split_leading_group_address(remaining_text)
                .map_or((None, remaining_text), |(group, remaining_text)| {
                    (Some(group), remaining_text)
                });
            let (port_text, address_text) = remaining_text.split_once(':').unzip();
            let service_port: ServicePort =
                format!("{protocol_name}/{}", port_text.unwrap_or(remaining_text))
                    .parse()
                    .ok()?;
            let LocalIpSocketAddress(local_address) = address_text
                .unwrap_or(&service_port.port.to_string())
                .parse()
                .ok()?;
            Some(Self {
                service: service_port,
                group,
                local_address,
            })
        };
        let exposed_port = parse_exposed_port()
            .ok_or_else(|| PortConfigError::InvalidExposedPort(exposed_port_spec.to_owned()))?;
        if exposed_port.group.is_some() && exposed_port.service.protocol != PROTOCOL_UDP {
            return Err(PortConfigError::TcpMulticastGroup(
                exposed_port_spec.to_owned(),
            ));
        }
        Ok(exposed_port)
    }
}

impl fmt::Display for ExposedPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.format_destination(), self.local_address)
    }
}

impl_string_conversions!(PortForward);
impl_string_conversions!(ExposedPort);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bare_port_defaults_to_loopback_and_display_round_trips() {
        for (input, expected) in [
            ("tcp/2222:ben:22", "tcp/127.0.0.1:2222:ben:22"),
            ("UDP/0.0.0.0:53:10.87.0.2:53", "udp/0.0.0.0:53:10.87.0.2:53"),
            ("tcp/[::1]:80:[fd00::2]:8080", "tcp/[::1]:80:[fd00::2]:8080"),
        ] {
            let port_forward: PortForward = input.parse().unwrap();
            assert_eq!(port_forward.to_string(), expected);
            assert_eq!(expected.parse().ok(), Some(port_forward));
        }
        for invalid_input in [
            "2222:ben:22",
            "tcp/2222:ben",
            "tcp/0:ben:22",
            "sctp/1:ben:2",
            "tcp/1:fd00::2",
        ] {
            assert!(
                invalid_input.parse::<PortForward>().is_err(),
                "{invalid_input}"
            );
        }
        for (input, expected) in [
            ("tcp/22", "tcp/22:127.0.0.1:22"),
            ("tcp/80:8080", "tcp/80:127.0.0.1:8080"),
            ("udp/80:[::1]:8080", "udp/80:[::1]:8080"),
            ("udp/239.1.1.1:80", "udp/239.1.1.1:80:127.0.0.1:80"),
            ("udp/[ff05::1]:80:[::1]:81", "udp/[ff05::1]:80:[::1]:81"),
        ] {
            assert_eq!(input.parse::<ExposedPort>().unwrap().to_string(), expected);
        }
    }
}
