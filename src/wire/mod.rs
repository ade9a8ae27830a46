//! Encoding and parsing of the wire format. `docs/protocol.md` specifies every layout.

pub mod address;
pub mod bundle;
pub mod bytes;
pub mod diagnostic;
pub mod dns_response;
pub mod features;
pub mod flow_query;
pub mod frame;
pub mod hello;
pub mod key_exchange;
pub mod link_setup;
pub mod mesh_key;
pub mod multicast_nack;
pub mod pcap;
pub mod presence_query;
pub mod probe;
pub mod rfc5444;
pub mod routing;
pub mod sealed;
pub mod speed_test;
pub mod sync;
#[cfg(test)]
mod tests;
pub mod version;

use std::fmt;
use std::net::Ipv6Addr;

use crate::drop::DropReason;

/// A node's identifier in frames: the low 64 bits of its IPv6 address, derived from its signing
/// key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub u64);

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{:x}", self.0)
    }
}

/// The network's unique local IPv6 /64 prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MeshPrefix(pub u64);

impl MeshPrefix {
    pub const LINK_LOCAL_64: Self = Self(0xfe80 << 48);

    pub fn to_node_address(self, node_id: NodeId) -> Ipv6Addr {
        Ipv6Addr::from(u128::from(self.0) << 64 | u128::from(node_id.0))
    }

    pub fn extract_node_id(self, address: Ipv6Addr) -> Option<NodeId> {
        let address_bits = u128::from(address);
        ((address_bits >> 64) as u64 == self.0).then_some(NodeId(address_bits as u64))
    }
}

pub type Signature = [u8; 64];

/// A parse error, with a description of what is wrong with the input.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct WireParseError(pub &'static str);

impl From<WireParseError> for DropReason {
    fn from(_: WireParseError) -> Self {
        Self::Malformed
    }
}

pub type ParseResult<T> = Result<T, WireParseError>;
