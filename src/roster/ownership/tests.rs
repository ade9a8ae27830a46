use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn parse_prefix(prefix_text: &str) -> IpNet {
    let address = prefix_text.parse::<IpAddr>().map(IpNet::from);
    address.or_else(|_| prefix_text.parse()).unwrap()
}

fn make_route(
    destination_prefix: &str,
    interface_index: u32,
    gateway_address: Option<&str>,
) -> HostRoute {
    HostRoute {
        destination: parse_prefix(destination_prefix),
        interface_index,
        gateway: gateway_address.map(|gateway_address| gateway_address.parse().unwrap()),
        preferred_source: None,
    }
}

#[test]
fn address_ownership_rules_apply_in_priority_order() {
    let default_route = make_route("0.0.0.0/0", 1, Some("192.168.1.1"));
    let lan_route = make_route("192.168.1.0/24", 1, None);
    let lan_route_in_range = make_route("10.87.3.0/24", 2, None);
    let bridge_route = make_route("172.117.0.0/16", 3, None);
    let dhcp_routes =
        ["172.16.0.0/12", "172.20.7.0/25"].map(|prefix| make_route(prefix, 1, Some("192.168.1.1")));
    let mut mesh_claimed_addresses = MeshAddressSpace {
        mesh_ranges: vec![parse_prefix("10.87.0.0/16"), parse_prefix("fd01::/64")],
        member_addresses: [[10, 87, 3, 7].into()].into(),
        remote_subnets: ["192.168.1.0/24", "192.168.1.20/32", "172.20.7.0/24"]
            .map(parse_prefix)
            .into(),
        ..MeshAddressSpace::default()
    };
    let mut host_networks = HostNetworks {
        local_addresses: [parse_prefix("192.168.1.50")].into(),
        routes: [
            &[default_route, lan_route, lan_route_in_range, bridge_route][..],
            &dhcp_routes,
        ]
        .concat(),
        container_interfaces: [3].into(),
        infrastructure_addresses: [[192, 168, 1, 1], [10, 87, 3, 7], [8, 8, 8, 8]]
            .map(IpAddr::from)
            .into(),
        ..HostNetworks::default()
    };
    let assert_address_owners =
        |mesh_claimed_addresses: &MeshAddressSpace,
         host_networks: &HostNetworks,
         expected_owners: &[(&str, AddressOwner)]| {
            for (address, expected) in expected_owners {
                let address_owner =
                    classify_address(mesh_claimed_addresses, host_networks, parse_prefix(address));
                assert_eq!(address_owner, *expected, "{address}");
            }
        };
    assert_address_owners(
        &mesh_claimed_addresses,
        &host_networks,
        &[
            ("192.168.1.50", AddressOwner::LocalHost),
            ("10.87.3.7", AddressOwner::Mesh),
            ("10.87.3.8", AddressOwner::LocalRoute(lan_route_in_range)),
            ("10.87.4.8", AddressOwner::Mesh),
            ("fd01::9", AddressOwner::Mesh),
            ("192.168.1.1", AddressOwner::LocalRoute(lan_route)),
            ("172.20.7.9", AddressOwner::Subnet),
            ("172.20.7.200", AddressOwner::Subnet),
            ("192.168.1.10", AddressOwner::Subnet),
            ("8.8.8.8", AddressOwner::Unclaimed),
        ],
    );
    mesh_claimed_addresses.has_exit_node = true;
    host_networks.lans_overriding_subnets = mesh_claimed_addresses
        .remote_subnets
        .iter()
        .map(|subnet| (lan_route, *subnet))
        .collect();
    assert_address_owners(
        &mesh_claimed_addresses,
        &host_networks,
        &[
            ("192.168.1.10", AddressOwner::LocalRoute(lan_route)),
            ("192.168.1.20", AddressOwner::Subnet),
            ("172.117.0.2", AddressOwner::LocalRoute(bridge_route)),
            ("8.8.8.8", AddressOwner::ExitNode),
            ("172.21.0.1", AddressOwner::Unclaimed),
        ],
    );
}

/// The base addresses of blocks of 256 addresses: one in each mesh range, one private and two
/// public. With so few blocks, generated prefixes often overlap.
const TEST_IP_ADDRESS_BLOCKS: [&str; 5] = [
    "10.87.0.0",
    "fd01::",
    "192.168.1.0",
    "203.0.113.0",
    "2001:db8::",
];

fn make_address(address_range_index: usize, host_number_offset: u8) -> IpAddr {
    match TEST_IP_ADDRESS_BLOCKS[address_range_index].parse().unwrap() {
        IpAddr::V4(base) => {
            Ipv4Addr::from_bits(base.to_bits() + u32::from(host_number_offset)).into()
        }
        IpAddr::V6(base) => {
            Ipv6Addr::from_bits(base.to_bits() + u128::from(host_number_offset)).into()
        }
    }
}

pub fn list_sample_addresses() -> impl Iterator<Item = IpAddr> {
    (0..TEST_IP_ADDRESS_BLOCKS.len()).flat_map(|address_range_index| {
        (0..=255)
            .map(move |host_number_offset| make_address(address_range_index, host_number_offset))
    })
}

fn generate_address(
    address_block_indices: std::ops::Range<usize>,
) -> impl Strategy<Value = IpAddr> {
    (address_block_indices, any::<u8>())
        .prop_map(|(block_index, address_offset)| make_address(block_index, address_offset))
}

fn generate_prefix(address_block_indices: std::ops::Range<usize>) -> impl Strategy<Value = IpNet> {
    let host_bit_count = prop::sample::select(&[0, 3, 6, 7, 8, 8, 12, 20][..]);
    (generate_address(address_block_indices), host_bit_count).prop_map(|(address, host_bits)| {
        IpNet::new_assert(address, IpNet::from(address).prefix_len() - host_bits).trunc()
    })
}

fn generate_routes() -> impl Strategy<Value = Vec<HostRoute>> {
    let route_proptest_strategy = (generate_prefix(0..5), 1..4_u32, any::<bool>());
    let route_proptest_strategy =
        route_proptest_strategy.prop_map(|(destination, interface_index, has_gateway)| HostRoute {
            destination,
            interface_index,
            gateway: has_gateway.then(|| destination.addr()),
            preferred_source: None,
        });
    vec(route_proptest_strategy, 0..8)
}

prop_compose! {
    pub fn generate_inputs()(
        members in btree_set(generate_address(0..1), 0..20),
        subnets in btree_set(generate_prefix(2..5), 0..5),
        served in vec(generate_prefix(2..5), 0..2),
        has_exit in any::<bool>(),
        addresses in btree_set(generate_address(0..5).prop_map(IpNet::from), 0..4),
        routes in generate_routes(),
        container_interfaces in btree_set(3..5_u32, 0..2),
        infrastructure in btree_set(generate_address(0..5), 0..6),
        other_meshes in vec(generate_prefix(0..5), 0..2),
        local_mask in any::<u64>(),
    ) -> (MeshAddressSpace, HostNetworks) {
        let pairs = routes.iter().flat_map(|route| subnets.iter().map(|subnet| (*route, *subnet)));
        let local_lans = pairs
            .enumerate()
            .filter_map(|(index, pair)| (local_mask >> index & 1 == 1).then_some(pair))
            .collect();
        let ranges = vec![parse_prefix("10.87.0.0/24"), parse_prefix("fd01::/64")];
        (
            MeshAddressSpace { mesh_ranges: ranges, member_addresses: members, remote_subnets: subnets, served_subnets: served, has_exit_node: has_exit },
            HostNetworks {
                local_addresses: addresses, routes, container_interfaces, infrastructure_addresses: infrastructure, other_mesh_ranges: other_meshes, lans_overriding_subnets: local_lans,
            },
        )
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(25),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn address_map_matches_classify_address_for_every_address((mesh, host) in generate_inputs()) {
        let map = AddressOwnershipMap::new(&mesh, &host);
        for address in list_sample_addresses() {
            let expected = classify_address(&mesh, &host, address.into());
            prop_assert_eq!(map.get_owner(address), expected, "{}", address);
        }
    }

    /// The host routes that this test adds are on an interface that is not a container bridge, and
    /// the node is not a gateway.
    #[test]
    fn added_host_routes_do_not_divert_assigned_addresses_from_tunnel(
        (mut mesh, host) in generate_inputs(),
        offered_routes in generate_routes(),
    ) {
        mesh.served_subnets.clear();
        let mut changed_host = host.clone();
        let offered_routes = offered_routes.into_iter().map(|route| HostRoute { interface_index: 9, ..route });
        changed_host.routes.splice(..0, offered_routes);
        for address in list_sample_addresses() {
            let is_member = mesh.member_addresses.contains(&address);
            let is_unassigned = mesh.mesh_ranges[0].contains(&address) && !is_member;
            let owner = classify_address(&mesh, &host, address.into());
            let is_exempt = is_unassigned || !is_member && host.infrastructure_addresses.contains(&address);
            if owner.is_tunnelled() && !is_exempt {
                prop_assert_eq!(classify_address(&mesh, &changed_host, address.into()), owner, "{}", address);
            }
        }
    }
}
