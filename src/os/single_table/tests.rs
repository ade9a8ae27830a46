use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::egress::{EgressAction, EgressRule, TrafficSelector};
use super::*;
use crate::os::HostPlan;
use crate::roster::ownership::{HostNetworks, HostRoute, MeshAddressSpace, classify_address};

fn parse_prefix(prefix_text: &str) -> IpNet {
    prefix_text.parse().unwrap()
}

fn create_single_route_table(
    mesh_claimed_addresses: &MeshAddressSpace,
    host_networks: &HostNetworks,
) -> SingleRouteTable {
    let os_routes = host_networks.routes.iter().map(|host_table_route| {
        (
            host_table_route.destination,
            host_table_route.interface_index,
        )
    });
    SingleRouteTable::new(
        AddressOwnershipMap::new(mesh_claimed_addresses, host_networks),
        os_routes.collect(),
    )
}

fn create_route(destination_prefix: IpNet, interface_index: u32, has_gateway: bool) -> HostRoute {
    HostRoute {
        destination: destination_prefix,
        interface_index,
        gateway: has_gateway.then(|| destination_prefix.addr()),
        preferred_source: None,
    }
}

/// Returns whether `egress_rules` block a UDP datagram that another program sends to `destination`
/// outside the tunnel.
fn is_egress_blocked(egress_rules: &[EgressRule], destination: IpAddr) -> bool {
    let matching_rule = egress_rules.iter().find(|egress_rule| {
        matches!(
            egress_rule.traffic,
            TrafficSelector::Any | TrafficSelector::Udp
        ) && (egress_rule.destinations.as_ref())
            .is_none_or(|prefixes| prefixes.iter().any(|prefix| prefix.contains(&destination)))
    });
    matching_rule.is_some_and(|egress_rule| egress_rule.action == EgressAction::Block)
}

#[test]
fn route_changes_skip_existing_prefixes_and_report_conflicts() {
    let [
        mesh_range,
        local_ipv6_prefix,
        multicast_prefix,
        subnet,
        stale_prefix,
    ] = [
        "10.87.0.0/16",
        "fd01::/64",
        "239.0.0.0/9",
        "203.0.113.0/24",
        "198.51.100.0/24",
    ]
    .map(parse_prefix);
    let encrypted_group_prefix = parse_prefix("239.1.0.0/16");
    let desired_routes = BTreeSet::from([
        mesh_range,
        local_ipv6_prefix,
        multicast_prefix,
        encrypted_group_prefix,
        subnet,
    ]);
    let encrypted_groups = BTreeSet::from([encrypted_group_prefix]);
    // The kernel adds the route for an address's own prefix, and another Hopvine network has added
    // the route for the multicast prefix.
    let existing_routes = [
        (mesh_range, true, true),
        (local_ipv6_prefix, true, false),
        (parse_prefix("fe80::/64"), true, false),
        (multicast_prefix, false, true),
        (parse_prefix("10.88.0.0/16"), false, true),
        (stale_prefix, true, true),
    ];
    let expected_changes = RouteChanges {
        stale_routes: [stale_prefix].into(),
        missing_routes: [encrypted_group_prefix, subnet].into(),
        has_conflict: false,
    };
    assert_eq!(
        RouteChanges::new(&desired_routes, &encrypted_groups, &existing_routes),
        expected_changes
    );
    for (conflicting_prefix, is_added_by_node) in [
        (encrypted_group_prefix, true),
        (subnet, true),
        (multicast_prefix, false),
    ] {
        let route_changes = RouteChanges::new(
            &desired_routes,
            &encrypted_groups,
            &[(conflicting_prefix, false, is_added_by_node)],
        );
        assert!(
            route_changes.has_conflict
                && !route_changes.missing_routes.contains(&conflicting_prefix)
        );
    }
}

#[test]
fn peer_covered_by_subnet_or_exit_route_uses_host_interface() {
    let routes = [
        ("0.0.0.0/0", 4),
        ("0.0.0.0/0", 5),
        ("192.168.1.0/24", 5),
        ("::/0", 6),
    ];
    let host_networks = HostNetworks {
        routes: routes
            .map(|(prefix, interface_index)| {
                create_route(parse_prefix(prefix), interface_index, false)
            })
            .into(),
        ..HostNetworks::default()
    };
    let mut mesh_claimed_addresses = MeshAddressSpace {
        remote_subnets: ["203.0.113.0/24", "192.168.1.0/25"]
            .map(parse_prefix)
            .into(),
        ..MeshAddressSpace::default()
    };
    let get_interfaces = |mesh_claimed_addresses: &MeshAddressSpace| {
        let single_table_routes = create_single_route_table(mesh_claimed_addresses, &host_networks);
        [
            "203.0.113.9",
            "198.51.100.1",
            "192.168.1.7",
            "2001:db8::1",
            "127.0.0.1",
        ]
        .map(|destination| {
            single_table_routes
                .find_egress_interface(destination.parse().unwrap())
                .unwrap()
        })
    };
    assert_eq!(
        get_interfaces(&mesh_claimed_addresses),
        [Some(4), None, Some(5), None, None]
    );
    assert_eq!(
        create_single_route_table(&mesh_claimed_addresses, &host_networks).list_tunnel_routes(),
        mesh_claimed_addresses.remote_subnets
    );
    mesh_claimed_addresses.has_exit_node = true;
    assert_eq!(
        get_interfaces(&mesh_claimed_addresses),
        [Some(4), Some(4), Some(5), Some(6), None]
    );

    let offline_route_table =
        create_single_route_table(&mesh_claimed_addresses, &HostNetworks::default());
    assert!(
        offline_route_table
            .find_egress_interface([198, 51, 100, 1].into())
            .is_err()
    );
    let routes = offline_route_table.list_tunnel_routes();
    for address in [
        "0.0.0.0",
        "127.0.0.1",
        "224.0.0.1",
        "240.0.0.1",
        "255.255.255.255",
        "::",
        "::1",
        "fe80::1",
        "ff02::1",
    ] {
        let address: IpAddr = address.parse().unwrap();
        assert!(
            !routes.iter().any(|route| route.contains(&address)),
            "{address}"
        );
    }
}

#[test]
fn multicast_is_blocked_except_unencrypted_link_scope_groups() {
    let host_plan = HostPlan {
        routes: [
            "224.0.0.0/4",
            "224.0.0.251/32",
            "255.255.255.255/32",
            "ff00::/8",
        ]
        .map(parse_prefix)
        .into(),
        sealed_groups: [parse_prefix("224.0.0.200/32")].into(),
        ..HostPlan::default()
    };
    let egress_rules = egress::build_egress_rules(&host_plan, &[]);
    for (group, is_block_expected) in [
        ("239.1.2.3", true),
        ("224.0.1.1", true),
        ("ff15::1", true),
        ("224.0.0.200", true),
        ("224.0.0.251", false),
        ("255.255.255.255", false),
        ("ff02::fb", false),
    ] {
        assert_eq!(
            is_egress_blocked(&egress_rules, group.parse().unwrap()),
            is_block_expected,
            "{group}"
        );
    }
}

#[test]
fn pf_rules_tag_permitted_traffic_and_block_untagged() {
    let mesh_claimed_addresses = MeshAddressSpace {
        mesh_ranges: ["10.87.0.0/16", "fd01::/64"].map(parse_prefix).into(),
        remote_subnets: [parse_prefix("192.168.7.0/24")].into(),
        ..MeshAddressSpace::default()
    };
    let host_plan = HostPlan {
        addresses: ["10.87.0.5/16", "fd01::5/64", "fe80::5/64"]
            .map(parse_prefix)
            .into(),
        address_map: AddressOwnershipMap::new(&mesh_claimed_addresses, &HostNetworks::default()),
        routes: [parse_prefix("239.0.0.0/9")].into(),
        uses_exit_node: true,
        tunnel_name: "utun4".to_owned(),
        port: 26956,
        ..HostPlan::default()
    };
    let node_id = crate::wire::NodeId(1);
    let egress_rules = egress::build_egress_rules(&host_plan, &[]);
    let expected_rules = "\
table <destinations_6> { 10.87.0.0/16, 192.168.7.0/24, fd01::/64 }
table <destinations_7> { 239.0.0.0/9 }
pass out on lo0 to any no state tag TAG
pass out proto udp from any port 26956 to any user 0 no state tag TAG
pass out proto { tcp, udp } to any group 26956 no state tag TAG
pass out inet proto udp from any port 68 to any port 67 no state tag TAG
pass out inet6 proto udp from any port 546 to any port 547 no state tag TAG
pass out inet6 proto 58 to any icmp6-type { 135, 136 } no state tag TAG
pass out on utun4 from { 10.87.0.5, fd01::5, fe80::/10 } to any no state tag TAG
block return out quick proto { tcp, udp } to any port { 53, 137, 853, 5355 } ! tagged TAG
block return out quick to <destinations_6> ! tagged TAG
block return out quick proto udp to <destinations_7> ! tagged TAG
";
    assert_eq!(
        pf_rules::format_pf_egress_rules(node_id, &egress_rules),
        expected_rules.replace("TAG", &format!("hopvine_{node_id}"))
    );
    let expected_rules = "\
pass in on { lo0, utun4 } to { 10.87.0.5, fd01::5 } no state tag TAG
block drop in quick to { 10.87.0.5, fd01::5 } ! tagged TAG
";
    assert_eq!(
        pf_rules::format_inbound_rules(node_id, &host_plan.addresses, &["utun4"]),
        expected_rules.replace("TAG", &format!("hopvine_{node_id}"))
    );
    let pfctl_output = "No ALTQ support in kernel\npf enabled\nToken : 18446743523970812345\n";
    assert_eq!(
        pf_rules::parse_pf_token(pfctl_output),
        Some(18_446_743_523_970_812_345)
    );
    assert_eq!(
        pf_rules::parse_pf_token("pfctl: /dev/pf: Permission denied"),
        None
    );
}

/// Blocks of 256 addresses: one in each of the mesh's two ranges, then private and public ones.
const TEST_IP_ADDRESS_BLOCKS: [&str; 5] = [
    "10.87.0.0/24",
    "fd01::/120",
    "192.168.1.0/24",
    "203.0.113.0/24",
    "2001:db8::/120",
];

fn list_sample_addresses(address_range_index: usize) -> impl Iterator<Item = IpAddr> {
    let address_prefix = parse_prefix(TEST_IP_ADDRESS_BLOCKS[address_range_index]);
    address_prefix
        .subnets(address_prefix.max_prefix_len())
        .unwrap()
        .map(|host_prefix| host_prefix.addr())
}

fn generate_address(
    address_block_indices: std::ops::Range<usize>,
) -> impl Strategy<Value = IpAddr> {
    (address_block_indices, 0..256_usize).prop_map(|(block_index, address_index)| {
        list_sample_addresses(block_index)
            .nth(address_index)
            .unwrap()
    })
}

fn generate_prefix(address_block_indices: std::ops::Range<usize>) -> impl Strategy<Value = IpNet> {
    let host_bit_count = prop::sample::select(&[0, 1, 6, 7, 8, 8, 12][..]);
    (generate_address(address_block_indices), host_bit_count).prop_map(|(address, host_bits)| {
        IpNet::new_assert(address, IpNet::from(address).prefix_len() - host_bits).trunc()
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    /// The system is modelled as a longest-prefix match in which the host's route wins a tie.
    #[test]
    fn routes_and_kill_switch_agree_with_address_ownership(
        members in btree_set(generate_address(0..1), 0..4),
        subnets in btree_set(generate_prefix(2..5), 0..4),
        has_exit: bool,
        host_routes in vec((generate_prefix(0..5), 1..4_u32, any::<bool>(), any::<bool>()), 0..8),
        infrastructure in btree_set(generate_address(0..5), 0..3),
        host_addresses in btree_set(generate_address(0..5), 0..3),
    ) {
        let ranges = ["10.87.0.0/16", "fd01::/64"].map(parse_prefix).into();
        let mesh_addresses = MeshAddressSpace { mesh_ranges: ranges, member_addresses: members, remote_subnets: subnets, has_exit_node: has_exit, ..MeshAddressSpace::default() };
        let mut host_networks = HostNetworks {
            local_addresses: host_addresses.into_iter().map(IpNet::from).collect(),
            container_interfaces: [3].into(),
            infrastructure_addresses: infrastructure,
            ..HostNetworks::default()
        };
        for (destination, interface, has_gateway, is_preferred) in host_routes {
            let route = create_route(destination, interface, has_gateway);
            host_networks.routes.push(route);
            host_networks.lans_overriding_subnets.extend(mesh_addresses.remote_subnets.iter().filter(|_| is_preferred).map(|subnet| (route, *subnet)));
        }
        let route_table = create_single_route_table(&mesh_addresses, &host_networks);
        let tunnel_routes = route_table.list_tunnel_routes();
        let host_plan = HostPlan { address_map: route_table.address_map, ..HostPlan::default() };
        let egress_rules = egress::build_egress_rules(&host_plan, &[]);

        for address in (0..TEST_IP_ADDRESS_BLOCKS.len()).flat_map(list_sample_addresses) {
            let owner = classify_address(&mesh_addresses, &host_networks, address.into());
            if owner == AddressOwner::LocalHost {
                continue;
            }
            prop_assert_eq!(is_egress_blocked(&egress_rules, address), owner.is_tunnelled(), "{}", address);
            let matching_routes = tunnel_routes.iter().filter(|route| route.contains(&address));
            let tunnel_prefix_len = matching_routes.map(IpNet::prefix_len).max();
            let host_prefix_len = host_networks.find_route(address.into(), |_| true).map(|route| route.destination.prefix_len());
            let can_override = host_prefix_len != Some(IpNet::from(address).prefix_len());
            prop_assert_eq!(tunnel_prefix_len > host_prefix_len, owner.is_tunnelled() && can_override, "{}", address);
        }
    }
}
