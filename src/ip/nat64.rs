//! Translates IPv4 addresses to and from the IPv6 addresses by which a NAT64 represents them (RFC
//! 6052), and discovers the NAT64 prefix from the DNS response for a well-known name (RFC 7050).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnet::Ipv6Net;

pub const NAT64_DISCOVERY_HOSTNAME: &str = "ipv4only.arpa";
const WELL_KNOWN_IPV4_ADDRESSES: [Ipv4Addr; 2] =
    [Ipv4Addr::new(192, 0, 0, 170), Ipv4Addr::new(192, 0, 0, 171)];
const NAT64_PREFIX_LENGTHS: [u8; 6] = [96, 64, 56, 48, 40, 32];
/// The index of the reserved octet of a NAT64 address. It is always zero, and the embedded IPv4
/// address skips it.
const RESERVED_OCTET_INDEX: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nat64Prefix(pub Ipv6Net);

impl Nat64Prefix {
    /// Derives the NAT64 prefix from `synthesized_address`, an IPv6 address that the resolver
    /// returned for `NAT64_DISCOVERY_HOSTNAME`.
    pub fn from_well_known_address(synthesized_address: Ipv6Addr) -> Option<Self> {
        let prefixes = NAT64_PREFIX_LENGTHS
            .map(|prefix_len| Self(Ipv6Net::new_assert(synthesized_address, prefix_len).trunc()));
        prefixes.into_iter().find(|prefix| {
            WELL_KNOWN_IPV4_ADDRESSES
                .iter()
                .any(|nat64_well_known_ipv4| {
                    prefix.embed_ipv4(*nat64_well_known_ipv4) == synthesized_address
                })
        })
    }

    fn ipv4_octet_indices(self) -> impl Iterator<Item = usize> {
        (usize::from(self.0.prefix_len() / 8)..)
            .filter(|octet_index| *octet_index != RESERVED_OCTET_INDEX)
    }

    fn embed_ipv4(self, address: Ipv4Addr) -> Ipv6Addr {
        let mut octets = self.0.addr().octets();
        for (octet, octet_index) in address.octets().into_iter().zip(self.ipv4_octet_indices()) {
            octets[octet_index] = octet;
        }
        octets.into()
    }

    /// Returns the NAT64 address through which an IPv4 `address` is reached. Loopback, broadcast
    /// and IPv6 addresses are returned unchanged.
    pub fn translate_outbound(self, address: SocketAddr) -> SocketAddr {
        match address.ip() {
            IpAddr::V4(ip) if !ip.is_loopback() && !ip.is_broadcast() => {
                (self.embed_ipv4(ip), address.port()).into()
            }
            _ => address,
        }
    }

    /// Returns the IPv4 address that is embedded in `address`, or `address` itself if it is not a
    /// NAT64 address under this prefix.
    pub fn translate_inbound(self, address: SocketAddr) -> SocketAddr {
        let IpAddr::V6(ip) = address.ip() else {
            return address;
        };
        let mut octets = [0; 4];
        for (octet, octet_index) in octets.iter_mut().zip(self.ipv4_octet_indices()) {
            *octet = ip.octets()[octet_index];
        }
        if self.embed_ipv4(octets.into()) == ip {
            (octets, address.port()).into()
        } else {
            address
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_prefix_length_is_discovered_and_round_trips() {
        let hub_address = SocketAddr::from(([198, 51, 100, 1], 9));
        for (synthesized_address, expected) in [
            ("64:ff9b::c000:aa", "64:ff9b::c633:6401"),
            ("2001:db8:1:2:c0:0:ab00:0", "2001:db8:1:2:c6:3364:100:0"),
            ("2001:db8:1:2c0:0:aa::", "2001:db8:1:2c6:33:6401::"),
            ("2001:db8:1:c000:0:aa00::", "2001:db8:1:c633:64:100::"),
            ("2001:db8:1c0:0:aa::", "2001:db8:1c6:3364:1::"),
            ("2001:db8:c000:aa::", "2001:db8:c633:6401::"),
        ] {
            let nat64_prefix =
                Nat64Prefix::from_well_known_address(synthesized_address.parse().unwrap()).unwrap();
            assert_eq!(
                nat64_prefix
                    .translate_outbound(hub_address)
                    .ip()
                    .to_string(),
                expected
            );
            assert_eq!(
                nat64_prefix.translate_inbound(nat64_prefix.translate_outbound(hub_address)),
                hub_address
            );
            let native_ipv6 = "[2001:db9::1]:9".parse().unwrap();
            assert_eq!(nat64_prefix.translate_inbound(native_ipv6), native_ipv6);
        }
        assert_eq!(
            Nat64Prefix::from_well_known_address("2001:db8::1".parse().unwrap()),
            None
        );
    }
}
