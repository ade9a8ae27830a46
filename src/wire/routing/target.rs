//! The targets of a route request, and the QoS constraints that it may set on the route.

use std::fmt;
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::wire::NodeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum RouteTarget {
    Node(NodeId),
    /// Any gateway to this external prefix.
    Prefix(IpNet),
    Service(ServicePort),
}

impl RouteTarget {
    pub fn node_id(self) -> Option<NodeId> {
        match self {
            Self::Node(node_id) => Some(node_id),
            Self::Prefix(_) | Self::Service(_) => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ServicePort {
    /// An IP protocol number.
    pub protocol: u8,
    pub port: u16,
}

const IP_PROTOCOL_NUMBERS: [(&str, u8); 2] = [("tcp", 6), ("udp", 17)];

#[derive(Debug, thiserror::Error)]
#[error(
    "{0:?} is not a service: write tcp/PORT or udp/PORT with a port from 1 to 65535, as in \"tcp/631\""
)]
pub struct ParseServicePortError(String);

impl FromStr for ServicePort {
    type Err = ParseServicePortError;

    fn from_str(protocol_and_port_text: &str) -> Result<Self, ParseServicePortError> {
        let parse_protocol_and_port = || {
            let (protocol_text, port_text) = protocol_and_port_text.trim().split_once('/')?;
            let (_, protocol) = IP_PROTOCOL_NUMBERS
                .into_iter()
                .find(|(protocol_name, _)| protocol_name.eq_ignore_ascii_case(protocol_text))?;
            Some(Self {
                protocol,
                port: port_text.parse().ok().filter(|port| *port != 0)?,
            })
        };
        parse_protocol_and_port()
            .ok_or_else(|| ParseServicePortError(protocol_and_port_text.to_owned()))
    }
}

impl fmt::Display for ServicePort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match IP_PROTOCOL_NUMBERS
            .into_iter()
            .find(|(_, protocol_number)| *protocol_number == self.protocol)
        {
            Some((protocol_name, _)) => write!(f, "{protocol_name}/{}", self.port),
            None => write!(f, "{}/{}", self.protocol, self.port),
        }
    }
}

crate::units::impl_string_conversions!(ServicePort);

/// Selects the route table that a frame follows. Besides the best-effort table, there is one table
/// per minimum bandwidth, which holds the lowest-delay route over links with that bandwidth. The
/// lowest-delay route meets a delay constraint if any route does, so delay constraints need no
/// separate tables.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct QosClass(pub u16);

impl QosClass {
    pub const BEST_EFFORT: Self = Self(0);
    const CONSTRAINED_FLAG: u16 = 0x8000;

    /// Returns the class for a minimum bandwidth. `bits_per_second` is rounded up to three
    /// significant digits, and stored as a decimal exponent and a mantissa.
    pub fn from_min_bandwidth(bits_per_second: u64) -> Self {
        let mut mantissa = bits_per_second;
        let mut exponent = 0;
        while mantissa > 999 && exponent < 15 {
            mantissa = mantissa.div_ceil(10);
            exponent += 1;
        }
        Self(Self::CONSTRAINED_FLAG | exponent << 10 | mantissa.min(999) as u16)
    }

    pub fn bits_per_second(self) -> u64 {
        u64::from(self.0 & 0x3ff) * 10u64.pow(u32::from(self.0 >> 10 & 0xf))
    }
}

/// Minimum bandwidth and maximum delay of a route (AODV sections 16.5 and 16.6).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct QosConstraints {
    pub qos_class: QosClass,
    /// Maximum one-way delay over the whole path.
    pub max_delay_micros: u32,
}

impl QosConstraints {
    pub const NONE: Self = Self {
        qos_class: QosClass::BEST_EFFORT,
        max_delay_micros: u32::MAX,
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn qos_class_rounds_bandwidth_up_to_three_digits() {
        let rounded_bandwidths = [0, 999, 10_000_000, 54_300_000, 54_300_001]
            .map(|bits_per_second| QosClass::from_min_bandwidth(bits_per_second).bits_per_second());
        assert_eq!(
            rounded_bandwidths,
            [0, 999, 10_000_000, 54_300_000, 54_400_000]
        );
        assert_ne!(QosClass::from_min_bandwidth(0), QosClass::BEST_EFFORT);
    }
}
