//! Compares the kernel's route lookups and tc filters with [`classify_address`], on seeded random
//! host configurations.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use etherparse::PacketBuilder;
use nix::sched::CloneFlags;
use proptest::strategy::{Strategy, ValueTree};
use proptest::test_runner::TestRunner;
use socket2::SockRef;

use crate::os::host::HostNetwork;
use crate::os::{self, HostPlan, run_tool};
use crate::roster::ownership::tests::{generate_inputs, list_sample_addresses};
use crate::roster::ownership::{
    AddressOwner, AddressOwnershipMap, HostNetworks, MeshAddressSpace, classify_address,
};
use crate::roster::subnet::list_non_public_prefixes;
use crate::wire::NodeId;

const CASE_COUNT: usize = 24;
const TEST_PORT: u16 = 9;

fn run_ip_batch(ip_commands: &str) -> String {
    run_tool("ip", &["-oneline", "-batch", "-"], ip_commands).unwrap()
}

/// Returns, for each test address, the name of the interface to which the kernel routes it.
fn look_up_routes() -> BTreeMap<IpAddr, String> {
    let ip_commands: String = list_sample_addresses()
        .map(|address| format!("route get {address}\n"))
        .collect();
    let ip_output = run_ip_batch(&ip_commands);
    let interface_names = ip_output.lines().map(|line| {
        let mut words_from_dev_keyword = line
            .split(' ')
            .skip_while(|command_output_word| *command_output_word != "dev");
        words_from_dev_keyword.nth(1).unwrap().to_owned()
    });
    let interface_by_address: BTreeMap<_, _> =
        list_sample_addresses().zip(interface_names).collect();
    assert_eq!(interface_by_address.len(), list_sample_addresses().count());
    interface_by_address
}

/// Installs the generated routes and addresses. `lan1` is a TUN, so the test can read and write its packets.
fn configure_host(host_network_config: &HostNetworks) {
    let mut ip_commands =
        "link add hopvine0 up type veth peer name far0\nlink set far0 up\n".to_owned();
    for lan_number in 2..4 {
        ip_commands += &format!(
            "link add lan{lan_number} type veth peer name far{lan_number}\nlink set far{lan_number} up\n"
        );
    }
    for lan_number in 1..4 {
        ip_commands += &format!(
            "link set lan{lan_number} up\naddress add 100.64.{lan_number}.2/24 dev lan{lan_number}\n"
        );
    }
    ip_commands += "address add fd64::2/64 dev lan1 nodad\nlink set lo up\n\
        route add default via 100.64.1.1 metric 1000\nroute add default via fe80::1 dev lan1 metric 1000\n";
    for address in &host_network_config.local_addresses {
        let address_flags = if address.addr().is_ipv6() {
            "nodad"
        } else {
            ""
        };
        ip_commands += &format!("address add {address} dev lo noprefixroute {address_flags}\n");
    }
    for (route_metric, route) in (1..).zip(&host_network_config.routes) {
        let route_via_argument = match route.gateway {
            None => String::new(),
            Some(IpAddr::V4(_)) => format!("via 100.64.{}.1", route.interface_index),
            Some(IpAddr::V6(_)) => "via fe80::1".to_owned(),
        };
        ip_commands += &format!(
            "route add {} {route_via_argument} dev lan{} metric {route_metric}\n",
            route.destination, route.interface_index
        );
    }
    run_ip_batch(&ip_commands);
}

fn build_datagram(source_ip: IpAddr) -> Vec<u8> {
    let packet_builder = match source_ip {
        IpAddr::V4(source_ip) => PacketBuilder::ipv4(source_ip.octets(), [100, 64, 1, 2], 64),
        IpAddr::V6(source_ip) => {
            let destination = std::net::Ipv6Addr::new(0xfd64, 0, 0, 0, 0, 0, 0, 2);
            PacketBuilder::ipv6(source_ip.octets(), destination.octets(), 64)
        }
    };
    let mut packet = Vec::new();
    packet_builder
        .udp(TEST_PORT, TEST_PORT)
        .write(&mut packet, b"?")
        .unwrap();
    packet
}

async fn check_generated_host(
    mut mesh_claimed_addresses: MeshAddressSpace,
    host_network_config: HostNetworks,
) {
    for sysctl_name in [
        "ipv4/conf/all/rp_filter",
        "ipv4/conf/default/rp_filter",
        "ipv6/conf/default/accept_dad",
    ] {
        super::super::set_sysctl(&format!("net/{sysctl_name}"), "0").unwrap();
    }
    let simulated_lan_interface = tun_rs::DeviceBuilder::new()
        .name("lan1")
        .build_sync()
        .unwrap();
    simulated_lan_interface.set_nonblocking(true).unwrap();
    configure_host(&host_network_config);
    let get_lan_interface_index =
        |lan_number: u32| os::get_interface_index(&format!("lan{lan_number}")).unwrap();
    let tunnel_index = os::get_interface_index("hopvine0").unwrap();
    let host_network_handle = HostNetwork::connect().unwrap();
    let mut host_plan = HostPlan {
        tunnel_name: "hopvine0".to_owned(),
        addresses: ["10.87.0.1/24", "fd01::1/64"]
            .map(|cidr_text| cidr_text.parse().unwrap())
            .into(),
        uses_exit_node: mesh_claimed_addresses.has_exit_node,
        direct_prefixes: list_non_public_prefixes()
            .chain(mesh_claimed_addresses.served_subnets.clone())
            .collect(),
        port: 26956,
        ..HostPlan::default()
    };
    let host_network_state = host_network_handle
        .read_network_state(Some(tunnel_index))
        .await
        .unwrap();
    let is_local_lan = |(route, subnet): &(super::HostRoute, _)| {
        host_network_config
            .lans_overriding_subnets
            .iter()
            .any(|(lan, lan_subnet)| {
                (
                    lan.destination,
                    get_lan_interface_index(lan.interface_index),
                    *lan_subnet,
                ) == (route.destination, route.interface_index, *subnet)
            })
    };
    let os_routes = host_network_state.routes.iter();
    let route_subnet_pairs = os_routes.flat_map(|host_table_route| {
        mesh_claimed_addresses
            .remote_subnets
            .iter()
            .map(|subnet| (*host_table_route, *subnet))
    });
    let tunnel_addresses = host_plan
        .addresses
        .iter()
        .map(|address| address.addr().into());
    let host_networks = HostNetworks {
        local_addresses: host_network_config
            .local_addresses
            .iter()
            .copied()
            .chain(tunnel_addresses)
            .collect(),
        lans_overriding_subnets: route_subnet_pairs.filter(is_local_lan).collect(),
        routes: host_network_state.routes.clone(),
        container_interfaces: host_network_config
            .container_interfaces
            .contains(&3)
            .then(|| get_lan_interface_index(3))
            .into_iter()
            .collect(),
        ..host_network_config.clone()
    };
    mesh_claimed_addresses
        .member_addresses
        .insert(host_plan.addresses[0].addr());
    host_plan.address_map = AddressOwnershipMap::new(&mesh_claimed_addresses, &host_networks);
    host_plan.mesh = mesh_claimed_addresses.clone();
    // Without the nftables tables, a failure to install the tc filters is an error.
    host_plan.anti_spoof_filter_error = Some("not installed".to_owned());
    host_network_handle
        .apply_plan(NodeId(7), tunnel_index, &host_plan)
        .await
        .unwrap();

    let socket = UdpSocket::bind(("::", TEST_PORT)).unwrap();
    socket.set_nonblocking(true).unwrap();
    SockRef::from(&socket).bind_device(Some(b"lan1")).unwrap();
    let interface_by_address = look_up_routes();
    // The last address of the tunnel's prefix is skipped, because the kernel treats it as the
    // broadcast address.
    let should_check_address =
        |address: &IpAddr| *address != mesh_claimed_addresses.mesh_ranges[0].broadcast();
    for address in list_sample_addresses().filter(should_check_address) {
        let address_owner =
            classify_address(&mesh_claimed_addresses, &host_networks, address.into());
        let failure_message = std::fmt::from_fn(|f| {
            write!(
                f,
                "{address} is {address_owner:?} in {mesh_claimed_addresses:?} {host_networks:?}"
            )
        });
        let interface_name = interface_by_address[&address].as_str();
        match address_owner {
            _ if host_networks.local_addresses.contains(&address.into()) => {
                assert!(!address_owner.is_tunnelled(), "{failure_message}");
                assert_eq!(interface_name, "lo", "{failure_message}");
                continue;
            }
            AddressOwner::LocalHost => panic!("{failure_message}"),
            AddressOwner::Mesh | AddressOwner::Subnet | AddressOwner::ExitNode => {
                assert_eq!(interface_name, "hopvine0", "{failure_message}")
            }
            AddressOwner::LocalRoute(route) => assert_eq!(
                os::get_interface_index(interface_name),
                Some(route.interface_index),
                "{failure_message}"
            ),
            // With an exit node, these addresses may be routed into the tunnel instead of by the
            // host's default route.
            AddressOwner::ServedOrOtherMesh | AddressOwner::Unclaimed => {
                assert!(
                    mesh_claimed_addresses.has_exit_node || interface_name != "hopvine0",
                    "{failure_message}"
                )
            }
        }
        let is_in_served_subnet = mesh_claimed_addresses
            .served_subnets
            .iter()
            .any(|prefix| prefix.contains(&address));
        let is_claimed_by_mesh = address_owner == AddressOwner::Mesh
            || address_owner == AddressOwner::Subnet && !is_in_served_subnet;
        // A TUN delivers in both directions before the system call returns.
        simulated_lan_interface
            .send(&build_datagram(address))
            .unwrap();
        assert_eq!(
            socket.recv(&mut [0; 8]).is_ok(),
            !is_claimed_by_mesh,
            "from {failure_message}"
        );
        if let IpAddr::V4(destination) = address {
            // A socket that is bound to an interface ignores IPv4 routes through any other.
            let ipv4_mapped_address =
                SocketAddr::new(destination.to_ipv6_mapped().into(), TEST_PORT);
            socket.send_to(b"?", ipv4_mapped_address).ok();
            let (mut packet, mut is_sent) = ([0; 256], false);
            while simulated_lan_interface.recv(&mut packet).is_ok() {
                is_sent |= packet[0] >> 4 == 4 && packet[16..20] == destination.octets();
            }
            assert_eq!(
                is_sent,
                !is_claimed_by_mesh && address_owner != AddressOwner::ExitNode,
                "to {failure_message}"
            );
        }
    }

    // Simulate the host moving, while no daemon runs, to LANs that use every tested address.
    let mut ip_commands = String::new();
    for lan_number in 2..4 {
        ip_commands += &format!(
            "link set far{lan_number} down\nlink show lan{lan_number}\naddress flush dev lan{lan_number} to 100.64.0.0/10\nlink set far{lan_number} up\n"
        );
    }
    for prefix in mesh_claimed_addresses
        .mesh_ranges
        .iter()
        .chain(&mesh_claimed_addresses.remote_subnets)
    {
        ip_commands += &format!("route replace {prefix} dev lan2 metric 99\n");
    }
    run_ip_batch(&ip_commands);
    let interface_by_address = look_up_routes();
    for address in list_sample_addresses().filter(should_check_address) {
        let address_owner =
            classify_address(&mesh_claimed_addresses, &host_networks, address.into());
        let is_local_route_down = matches!(address_owner, AddressOwner::LocalRoute(route) if route.interface_index != get_lan_interface_index(1) && (address.is_ipv4() || route.gateway.is_none()));
        let is_remaining_route_exception =
            |(prefix, address_owner): (ipnet::IpNet, AddressOwner)| {
                let is_remaining = match address_owner {
                    AddressOwner::LocalRoute(route) => {
                        route.interface_index == get_lan_interface_index(1)
                            || address.is_ipv6() && route.gateway.is_some()
                    }
                    _ => address_owner == AddressOwner::ServedOrOtherMesh,
                };
                is_remaining && prefix.contains(&address)
            };
        let is_claimed_by_mesh = mesh_claimed_addresses
            .mesh_ranges
            .iter()
            .chain(&mesh_claimed_addresses.remote_subnets)
            .any(|prefix| prefix.contains(&address));
        if matches!(address_owner, AddressOwner::Mesh | AddressOwner::Subnet)
            || is_local_route_down
                && is_claimed_by_mesh
                && !host_plan
                    .address_map
                    .iter_prefix_owners()
                    .any(is_remaining_route_exception)
        {
            assert_eq!(
                interface_by_address[&address], "hopvine0",
                "after the move, {address} in {host_plan:?}"
            );
        }
    }
}

#[test]
fn kernel_routes_and_filters_match_address_classification() {
    let mut proptest_runner = TestRunner::deterministic();
    for case_index in 0..CASE_COUNT {
        let (mesh_addresses, generated_host) = generate_inputs()
            .new_tree(&mut proptest_runner)
            .unwrap()
            .current();
        let check_in_new_namespace = move || {
            nix::sched::unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS).unwrap();
            // Without a BPF file system, the filters are attached to a qdisc instead of tcx.
            let uses_tcx = case_index % 2 == 0;
            let file_system_type = if uses_tcx { "bpf" } else { "tmpfs" };
            run_tool("mount", &["--make-rprivate", "/"], "").unwrap();
            run_tool(
                "mount",
                &["-t", file_system_type, "none", "/sys/fs/bpf"],
                "",
            )
            .unwrap();
            os::build_runtime()
                .unwrap()
                .block_on(check_generated_host(mesh_addresses, generated_host));
            let qdisc_show_output = run_tool("tc", &["qdisc", "show"], "").unwrap();
            assert_eq!(
                qdisc_show_output.contains("clsact"),
                !uses_tcx,
                "{qdisc_show_output}"
            );
        };
        std::thread::spawn(check_in_new_namespace).join().unwrap();
    }
}
