//! Parses subnet prefixes, classifies addresses, and checks which prefixes a gateway may advertise.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::LazyLock;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::Roster;

/// A prefix with no host bits set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct SubnetPrefix(pub IpNet);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SubnetError {
    #[error(
        "{0:?} is not a prefix: write an address, a slash and a length, as in \"192.168.7.0/24\" or \"2001:db8:7::/64\""
    )]
    Malformed(String),
    #[error("\"{0}\" has host bits set: write \"{network}\"", network = .0.trunc())]
    HostBitsSet(IpNet),
    #[error(
        "\"{0}\" overlaps the mesh's own addresses ({1}): choose a prefix outside them, or \"0.0.0.0/0\" and \"::/0\" for an exit node"
    )]
    OverlapsMeshRange(IpNet, IpNet),
    #[error(
        "\"{0}\" is loopback, link-local or multicast, which no gateway can route: write a prefix such as \"192.168.7.0/24\""
    )]
    Unroutable(IpNet),
}

impl FromStr for SubnetPrefix {
    type Err = SubnetError;

    fn from_str(prefix_text: &str) -> Result<Self, SubnetError> {
        let prefix: IpNet = prefix_text
            .trim()
            .parse()
            .map_err(|_| SubnetError::Malformed(prefix_text.to_owned()))?;
        if prefix.trunc() == prefix {
            Ok(Self(prefix))
        } else {
            Err(SubnetError::HostBitsSet(prefix))
        }
    }
}

impl fmt::Display for SubnetPrefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

crate::units::impl_string_conversions!(SubnetPrefix);

/// Returns whether `prefix` contains only multicast addresses, or is the IPv4 broadcast address.
pub fn is_group_prefix(prefix: IpNet) -> bool {
    let limited_broadcast_address = IpAddr::from(std::net::Ipv4Addr::BROADCAST);
    prefix.addr() == limited_broadcast_address
        || prefix.addr().is_multicast() && prefix.broadcast().is_multicast()
}

pub fn prefixes_overlap(first_compared_prefix: IpNet, second_prefix: IpNet) -> bool {
    first_compared_prefix.contains(&second_prefix) || second_prefix.contains(&first_compared_prefix)
}

/// Returns whether `address` is a unicast address whose scope is wider than one host or link.
pub fn is_routable(address: IpAddr) -> bool {
    let is_link_scoped = match address {
        IpAddr::V4(address) => address.is_link_local() || address.is_broadcast(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    };
    !(is_link_scoped || address.is_loopback() || address.is_multicast() || address.is_unspecified())
}

/// Returns whether `address` is routable and not private. An exit node forwards only to such
/// addresses, and not to its own private networks.
pub fn is_public(address: IpAddr) -> bool {
    let is_private = match address {
        IpAddr::V4(address) => address.is_private() || address.to_bits() >> 22 == 0x6440_0000 >> 22,
        IpAddr::V6(address) => address.is_unique_local(),
    };
    is_routable(address) && !is_private
}

/// Returns whether `prefix` in a policy rule grants access to `address`. A prefix that includes
/// public addresses, such as `0.0.0.0/0`, grants only those: a private network must be listed
/// explicitly.
pub fn prefix_grants_address(prefix: IpNet, address: IpAddr) -> bool {
    let is_private = |address| is_routable(address) && !is_public(address);
    prefix.contains(&address) && (!is_private(address) || is_all_private(prefix))
}

pub fn is_all_private(prefix: IpNet) -> bool {
    static NON_PUBLIC_PREFIXES: LazyLock<Vec<IpNet>> =
        LazyLock::new(|| list_non_public_prefixes().collect());
    NON_PUBLIC_PREFIXES
        .iter()
        .any(|non_public_prefix| non_public_prefix.contains(&prefix))
}

/// Returns the prefixes of the private, link-local, multicast and broadcast addresses.
pub fn list_non_public_prefixes() -> impl Iterator<Item = IpNet> {
    let non_public_ipv4_prefixes = [
        "10.0.0.0/8",
        "100.64.0.0/10",
        "169.254.0.0/16",
        "172.16.0.0/12",
        "192.168.0.0/16",
    ];
    let other_non_public_prefixes = [
        "224.0.0.0/4",
        "255.255.255.255/32",
        "fc00::/7",
        "fe80::/10",
        "ff00::/8",
    ];
    non_public_ipv4_prefixes
        .into_iter()
        .chain(other_non_public_prefixes)
        .map(|prefix| prefix.parse().expect("the literals are valid prefixes"))
}

impl Roster {
    /// Returns whether `address` is routable and outside the mesh's ranges, so that it could be
    /// behind a gateway.
    pub fn is_external_address(&self, address: IpAddr) -> bool {
        is_routable(address) && !self.is_in_mesh_ranges(address)
    }

    pub fn validate_gateway_subnet(&self, prefix: IpNet) -> Result<(), SubnetError> {
        match self
            .get_mesh_ranges()
            .into_iter()
            .find(|mesh_range| prefixes_overlap(*mesh_range, prefix))
        {
            _ if prefix.prefix_len() == 0 => Ok(()),
            Some(mesh_range) => Err(SubnetError::OverlapsMeshRange(prefix, mesh_range)),
            None if !is_routable(prefix.addr()) => Err(SubnetError::Unroutable(prefix)),
            None => Ok(()),
        }
    }
}
