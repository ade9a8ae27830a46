//! Decides which IP addresses a WebSocket request may be sent to. Any member can publish a URL, and
//! must not be able to direct this node's requests to hosts that only this node can reach.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ipnet::IpNet;

use crate::ip::nat64::Nat64Prefix;
use crate::link::{UrlPublisherAddresses, is_dialable};
use crate::roster::subnet::{is_public, is_routable};

/// The networks that the host is attached to, against which dial destinations are checked.
#[derive(Clone, Default)]
pub struct AttachedNetworks {
    /// The host's addresses, each with the prefix length of its link.
    pub on_link_networks: Vec<IpNet>,
    pub nat64_prefix: Option<Nat64Prefix>,
}

impl AttachedNetworks {
    /// Returns whether `address` may be dialled for a URL that `url_publisher_addresses` published.
    /// `url_publisher_addresses` is `None` for a URL from the node's own config or invite.
    pub fn is_dial_allowed(
        &self,
        address: SocketAddr,
        url_publisher_addresses: Option<&UrlPublisherAddresses>,
    ) -> bool {
        let ip_address = self.unmap_ipv4(address.ip());
        is_dialable(address)
            && is_routable(ip_address)
            && url_publisher_addresses.is_none_or(|url_publisher_addresses| {
                url_publisher_addresses.last_udp_link_ip == Some(ip_address)
                    || self.is_public_off_link_address(ip_address)
            })
    }

    /// Returns whether `ip_address` is a public address outside the host's own links. A LAN may
    /// have global addresses that a firewall closes to the outside.
    fn is_public_off_link_address(&self, ip_address: IpAddr) -> bool {
        let is_reserved_address = match ip_address {
            IpAddr::V4(ip_address) => matches!(ip_address.octets()[0], 0 | 240..),
            // Global unicast is 2000::/3.
            IpAddr::V6(ip_address) => ip_address.segments()[0] >> 13 != 1,
        };
        is_public(ip_address)
            && !is_reserved_address
            && !self
                .on_link_networks
                .iter()
                .any(|on_link_network| on_link_network.contains(&ip_address))
    }

    /// Returns the IPv4 address that an IPv4-mapped or NAT64 address represents, or else
    /// `ip_address` itself.
    fn unmap_ipv4(&self, ip_address: IpAddr) -> IpAddr {
        let address = SocketAddr::new(ip_address.to_canonical(), 0);
        match self
            .nat64_prefix
            .map_or(address, |nat64_prefix| {
                nat64_prefix.translate_inbound(address)
            })
            .ip()
        {
            // 64:ff9b::/96 is the well-known NAT64 prefix (RFC 6052).
            IpAddr::V6(ip_address) if ip_address.segments()[..6] == [0x64, 0xff9b, 0, 0, 0, 0] => {
                Ipv4Addr::from_bits(ip_address.to_bits() as u32).into()
            }
            ip_address => ip_address,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn published_url_may_target_only_internet_or_publisher() {
        let attached_underlay_networks = AttachedNetworks {
            on_link_networks: ["192.168.1.2/24", "203.0.113.2/24", "2001:db8:1::2/64"]
                .map(|prefix_text| prefix_text.parse().unwrap())
                .into(),
            nat64_prefix: None,
        };
        let url_publishing_member = UrlPublisherAddresses {
            last_udp_link_ip: "192.168.1.5".parse().ok(),
            self_advertised_ips: Vec::new(),
        };
        for (ip_list_text, expected_if_published, expected_if_configured) in [
            (
                "198.51.100.1 2001:db8:2::1 64:ff9b::198.51.100.1",
                true,
                true,
            ),
            ("192.168.1.5 ::ffff:192.168.1.5", true, true),
            (
                "192.168.1.1 10.0.0.1 172.16.0.1 100.64.0.1 fd00::1 fec0::1",
                false,
                true,
            ),
            ("203.0.113.1 203.0.113.2 2001:db8:1::1 0.1.2.3", false, true),
            (
                "::ffff:10.0.0.1 64:ff9b::10.0.0.1 64:ff9b:1::1",
                false,
                true,
            ),
            (
                "127.0.0.1 ::1 0.0.0.0 169.254.0.9 fe80::1 224.0.0.1",
                false,
                false,
            ),
            ("::ffff:127.0.0.1 64:ff9b::127.0.0.1", false, false),
        ] {
            for ip_text in ip_list_text.split(' ') {
                let address = SocketAddr::new(ip_text.parse().unwrap(), 443);
                assert_eq!(
                    [Some(&url_publishing_member), None]
                        .map(|url_publisher| attached_underlay_networks
                            .is_dial_allowed(address, url_publisher)),
                    [expected_if_published, expected_if_configured],
                    "{ip_text}"
                );
            }
        }
    }
}
