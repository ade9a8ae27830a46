//! Selection of IPv4 addresses: the network's range, and each member's address within it.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use rand::seq::IndexedRandom;

use super::subnet::prefixes_overlap;
use crate::crypto::{self, SecureRng};
use crate::wire::NodeId;

/// The second octets in 10/8 that common software uses by default: home routers and VPN servers at
/// the low end, then k3s, NetworkManager, Podman, Kubernetes, OpenShift, Parallels, ZeroTier and
/// Flannel.
const COMMON_SECOND_OCTETS: [std::ops::RangeInclusive<u8>; 8] = [
    0..=20,
    42..=43,
    88..=89,
    96..=111,
    128..=131,
    147..=147,
    200..=211,
    240..=255,
];

/// Picks a random /16 that overlaps none of `host_networks`, or returns `None` if no such range
/// exists. The range is taken from 10/8, because Docker uses 172.16/12, home routers use 192.168/16
/// and carrier NAT uses 100.64/10.
pub fn pick_ipv4_range(host_networks: &[Ipv4Net], rng: &mut SecureRng) -> Option<Ipv4Net> {
    let free_ranges: Vec<Ipv4Net> = (0..=u8::MAX)
        .filter(|octet| {
            !COMMON_SECOND_OCTETS
                .iter()
                .any(|commonly_used_octet_range| commonly_used_octet_range.contains(octet))
        })
        .map(|octet| Ipv4Net::new_assert(Ipv4Addr::new(10, octet, 0, 0), 16))
        .filter(|candidate_range| {
            !host_networks.iter().any(|host_network_prefix| {
                prefixes_overlap((*candidate_range).into(), (*host_network_prefix).into())
            })
        })
        .collect();
    free_ranges.choose(rng).copied()
}

/// Returns the first host address of `ipv4_range`. That address is assigned to no member: on every
/// node, the daemon serves DNS there.
pub fn get_mesh_resolver_address(ipv4_range: Ipv4Net) -> Ipv4Addr {
    Ipv4Addr::from_bits(ipv4_range.network().to_bits() + 1)
}

pub fn is_assignable_address(ipv4_range: Ipv4Net, address: Ipv4Addr) -> bool {
    get_mesh_resolver_address(ipv4_range) < address && address < ipv4_range.broadcast()
}

/// Returns every address in `ipv4_range` that a member may have, starting from the one selected by
/// a hash of `node_id`.
pub fn list_assignable_ipv4_addresses(
    ipv4_range: Ipv4Net,
    node_id: NodeId,
) -> impl Iterator<Item = Ipv4Addr> {
    let usable_address_count = ipv4_range.hostmask().to_bits() - 2;
    let first_host_offset =
        u32::from_be_bytes(crypto::hash_truncated("ipv4", &[&node_id.0.to_be_bytes()]))
            % usable_address_count;
    (0..usable_address_count).map(move |host_number_offset| {
        (get_mesh_resolver_address(ipv4_range).to_bits()
            + 1
            + (first_host_offset + host_number_offset) % usable_address_count)
            .into()
    })
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn picked_range_avoids_host_networks() {
        let host_networks = [
            "10.0.0.0/9".parse().unwrap(),
            "10.150.7.0/24".parse().unwrap(),
        ];
        for seed in 0..300 {
            let ipv4_range =
                pick_ipv4_range(&host_networks, &mut SecureRng::seed_from_u64(seed)).unwrap();
            let octet = ipv4_range.addr().octets()[1];
            assert!(octet > 131 && octet != 150 && octet < 240, "{ipv4_range}");
        }
        let covering_networks = ["10.0.0.0/8".parse().unwrap()];
        assert_eq!(
            pick_ipv4_range(&covering_networks, &mut SecureRng::seed_from_u64(0)),
            None
        );
    }

    #[test]
    fn candidate_addresses_cover_every_assignable_address_once() {
        let ipv4_range: Ipv4Net = "10.9.8.0/28".parse().unwrap();
        let mut addresses: Vec<_> =
            list_assignable_ipv4_addresses(ipv4_range, NodeId(77)).collect();
        addresses.sort();
        assert_eq!(addresses, ipv4_range.hosts().skip(1).collect::<Vec<_>>());
    }
}
