//! Test networks built from network namespaces, shared by the system tests and the benchmark. No
//! test network has a route to the outside.

#![allow(dead_code, reason = "each binary that includes this uses a part of it")]

#[path = "../../src/sim/bottleneck.rs"]
pub mod bottleneck;
pub mod command_cases;
pub mod dns_server;
mod emulated_link;
mod host;
pub mod leak_matrix;
pub mod offload_shim;
pub mod recorder;
pub mod topologies;
pub mod traffic;
pub mod userspace_checks;
pub mod web;

use std::cell::Cell;
use std::net::Ipv4Addr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

#[allow(unused_imports)]
pub use emulated_link::{EmulatedLink, LinkImpairments};
#[allow(unused_imports)]
pub use host::{BackgroundProcess, HOPVINE_BINARY, TestHost, read_memory_kib};

/// The default timeout in tests. The timeout is long, because it only bounds how long a failure
/// takes to be reported.
pub const TEST_TIMEOUT: Duration = Duration::from_secs(45);

/// Raises the soft limit on open files to the hard limit, and excludes other callers until the guard
/// is dropped. All tests share one process, whose limit may fit only one test with thousands of
/// sockets.
pub fn raise_open_file_limit() -> MutexGuard<'static, ()> {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    static RESERVATION_LOCK: Mutex<()> = Mutex::new(());
    let (_, hard_limit) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit).unwrap();
    RESERVATION_LOCK
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
}

/// Repeats `operation` while it fails with `EINTR`. The kernel never restarts a call on a socket that
/// has a timeout, and a child process's exit can interrupt any thread.
pub fn retry_if_interrupted<T>(
    mut operation: impl FnMut() -> std::io::Result<T>,
) -> std::io::Result<T> {
    loop {
        match operation() {
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

/// Polls `try_get_value` until it returns `Some`, and returns that value. Panics with
/// `condition_description` after `TEST_TIMEOUT`.
#[track_caller]
pub fn wait_for_value<T>(
    condition_description: &str,
    mut try_get_value: impl FnMut() -> Option<T>,
) -> T {
    let started_at = Instant::now();
    loop {
        if let Some(value) = try_get_value() {
            return value;
        }
        assert!(
            started_at.elapsed() < TEST_TIMEOUT,
            "timed out waiting until {condition_description}"
        );
        std::thread::sleep(Duration::from_millis(40));
    }
}

#[track_caller]
pub fn wait_until(condition_description: &str, mut is_condition_met: impl FnMut() -> bool) {
    wait_for_value(condition_description, || is_condition_met().then_some(()));
}

pub fn sleep_millis(duration_ms: u64) {
    std::thread::sleep(Duration::from_millis(duration_ms));
}

pub fn create_hosts<const N: usize>(lab_host_names: [&str; N]) -> [TestHost; N] {
    lab_host_names.map(TestHost::new)
}

/// Returns the addresses for both ends of a new link, in a /24 that this thread has not used.
fn allocate_link_addresses() -> [Ipv4Addr; 2] {
    thread_local!(static NEXT_SUBNET: Cell<u8> = const { Cell::new(100) });
    let subnet_octet = NEXT_SUBNET.replace(NEXT_SUBNET.get() % 250 + 1);
    [1, 2].map(|host_octet| Ipv4Addr::new(192, 168, subnet_octet, host_octet))
}

/// Connects two hosts with a veth pair that has no addresses. Each end is named `to-` followed by
/// the other host's name.
pub fn add_unaddressed_veth_link(host_a: &TestHost, host_b: &TestHost) {
    // A booted container cannot see the other host's process, so `ip` is run directly in the
    // network namespace, not as a command in the container.
    let arguments = format!(
        "link add to-{} type veth peer name to-{} netns {}",
        host_b.name,
        host_a.name,
        host_b.namespace_pid()
    );
    let exit_status = host_a.run_in_namespace(|| {
        std::process::Command::new("ip")
            .args(arguments.split(' '))
            .status()
    });
    assert!(exit_status.unwrap().success(), "ip {arguments}");
    for (host, peer_host) in [(host_a, host_b), (host_b, host_a)] {
        host.run_shell(&format!("ip link set to-{} up", peer_host.name));
    }
}

pub fn add_veth_link(host_a: &TestHost, host_b: &TestHost) -> [Ipv4Addr; 2] {
    add_unaddressed_veth_link(host_a, host_b);
    assign_link_addresses(host_a, host_b)
}

fn assign_link_addresses(host_a: &TestHost, host_b: &TestHost) -> [Ipv4Addr; 2] {
    let addresses = allocate_link_addresses();
    for (host, peer_host, address) in [
        (host_a, host_b, addresses[0]),
        (host_b, host_a, addresses[1]),
    ] {
        host.run_shell(&format!(
            "ip address add {address}/24 dev to-{0} && ip link set to-{0} up",
            peer_host.name
        ));
    }
    addresses
}

pub fn connect_in_chain(hosts: &[&TestHost]) {
    for [first_host, second_host] in hosts.array_windows() {
        add_veth_link(first_host, second_host);
    }
}

/// Creates a bridge in `ethernet_switch_host`, for use with [`attach_to_bridge`].
pub fn create_bridge(ethernet_switch_host: &TestHost) {
    ethernet_switch_host
        .run_shell("ip link add hub type bridge mcast_snooping 0 && ip link set hub up");
}

pub fn attach_to_bridge(host: &TestHost, ethernet_switch_host: &TestHost, address: &str) {
    add_unaddressed_veth_link(host, ethernet_switch_host);
    ethernet_switch_host.run_shell(&format!("ip link set to-{} master hub", host.name));
    host.run_shell(&format!(
        "ip address add {address} dev to-{}",
        ethernet_switch_host.name
    ));
}

/// Drops all traffic on the link between `host_a` and `host_b` if `is_blocked`, and otherwise
/// restores it. The carrier stays up.
pub fn set_link_blocked(host_a: &TestHost, host_b: &TestHost, is_blocked: bool) {
    for (host, peer_host) in [(host_a, host_b), (host_b, host_a)] {
        let nftables_table_name = format!("inet cut_{}", peer_host.name);
        host.apply_nft_rules(&if is_blocked { format!("table {nftables_table_name} {{ chain in {{ type filter hook prerouting priority -400; iifname to-{} drop; }}; }}", peer_host.name) } else { format!("delete table {nftables_table_name}") });
    }
}

/// Creates a network on the first host and joins the other hosts to it in order, as a user would.
///
/// A network that the current build creates refuses members that run the previous release. So if
/// any host runs the previous release, that release's binary creates the network, and the current
/// daemon starts only once an older member has joined, which prevents the required features from
/// being raised.
pub fn enrol_hosts(hosts: &[&TestHost]) {
    let founder_host = hosts[0];
    let init_command = format!("init home --name {}", founder_host.name);
    let first_previous_release_index = hosts
        .iter()
        .position(|host| host.was_released_binary_installed());
    match first_previous_release_index {
        None | Some(0) => founder_host.run_hopvine(&init_command),
        Some(1) => {
            founder_host.run_released_binary(&format!("{init_command} --no-up && hopvine up"))
        }
        Some(_) => founder_host.run_released_binary(&init_command),
    };
    let invite_command = format!("invite --uses {}", hosts.len());
    let invite_text = match first_previous_release_index {
        Some(2..) => founder_host.run_released_binary(&invite_command),
        _ => founder_host.run_hopvine(&invite_command),
    };
    for (host_index, host) in hosts.iter().enumerate().skip(1) {
        host.run_hopvine(&format!("join {} --name {}", invite_text.trim(), host.name));
        if host_index > 1 && first_previous_release_index == Some(host_index) {
            founder_host.run_hopvine("down && hopvine up");
            founder_host.wait_until_reachable(host);
        }
    }
    for host in hosts {
        wait_until("the roster is complete", || {
            host.run_hopvine_json("status")["peers"]
                .as_array()
                .unwrap()
                .len()
                == hosts.len() - 1
        });
    }
}

/// Waits until each pair of hosts has a direct link.
pub fn wait_for_direct_links(host_pairs: &[(&TestHost, &TestHost)]) {
    for (a, b) in host_pairs.iter().flat_map(|(a, b)| [(a, b), (b, a)]) {
        wait_until(&format!("{} links to {}", a.name, b.name), || {
            a.list_neighbours().contains(&b.name)
        });
    }
}

/// Builds a mesh of hosts in a chain, in which each link is a separate subnet and no kernel
/// forwards packets.
pub fn start_chain_mesh<const N: usize>(lab_host_names: [&str; N]) -> [TestHost; N] {
    let hosts = create_hosts(lab_host_names);
    connect_in_chain(&hosts.each_ref());
    enrol_hosts(&hosts.each_ref());
    hosts
}

/// Makes `router_host` a NAT router between `host` and the bridge in `ethernet_switch_host`. The
/// router admits only replies. Returns the host's private address.
pub fn place_behind_nat(
    host: &TestHost,
    router_host: &TestHost,
    ethernet_switch_host: &TestHost,
    public_address: &str,
    nat_statement: &str,
) -> Ipv4Addr {
    let [gateway_address, private_address] = place_behind_nat_without_route(
        host,
        router_host,
        ethernet_switch_host,
        public_address,
        nat_statement,
    );
    host.run_shell(&format!("ip route add default via {gateway_address}"));
    private_address
}

/// Like [`place_behind_nat`], but gives the host no default route. Returns the router's and the
/// host's private addresses.
pub fn place_behind_nat_without_route(
    host: &TestHost,
    router_host: &TestHost,
    ethernet_switch_host: &TestHost,
    public_address: &str,
    nat_statement: &str,
) -> [Ipv4Addr; 2] {
    attach_to_bridge(
        router_host,
        ethernet_switch_host,
        &format!("{public_address}/24"),
    );
    let addresses = add_veth_link(router_host, host);
    router_host.run_shell("sysctl -qw net.ipv4.ip_forward=1");
    router_host.apply_nft_rules(&format!(
        "table inet router {{
            chain out {{ type nat hook postrouting priority srcnat; oifname to-{0} {nat_statement}; }}
            chain in {{ type filter hook input priority filter; iifname to-{0} ct state new drop; }}
        }}",
        ethernet_switch_host.name
    ));
    addresses
}

/// Returns the directory into which `tests/run` has unpacked the packages that would modify the
/// machine if installed.
pub fn get_tools_directory() -> String {
    std::env::var("HOPVINE_TEST_TOOLS")
        .expect("HOPVINE_TEST_TOOLS is set: run the tests with `tests/run`")
}
