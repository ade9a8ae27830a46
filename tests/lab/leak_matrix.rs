//! A leak test fixture: a host continuously sends to every kind of mesh destination, in both IP
//! versions, while a test changes the daemon's state and the router records any packets that bypass
//! the tunnel.

use std::collections::BTreeSet;
use std::fs::File;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;

use ipnet::IpNet;
use socket2::{Domain, Socket, Type};

use super::recorder::{RecordedPacket, RecordingRouter};
use super::topologies::{InternetFixture, WEB_SERVER_ADDRESS};
use super::traffic::TEST_UDP_PORT;
use super::{TestHost, enrol_hosts, sleep_millis, wait_until};

/// The host sends probes only while this file exists in its working directory, because a booting
/// machine has no network at first.
pub const NETWORK_UP_FLAG_FILE: &str = "network-is-up";
const SUBNET_HOST_ADDRESSES: [&str; 2] = ["172.20.7.9", "fd00:7::9"];
const PROBE_PAYLOAD: &[u8] = b"leak matrix probe";
const PROBE_ROUND_INTERVAL_MS: u64 = 15;

#[derive(Clone, Copy)]
struct ProbeDestination {
    destination_kind: &'static str,
    socket_address: SocketAddr,
}

impl ProbeDestination {
    fn is_unicast(&self) -> bool {
        !self.destination_kind.contains("group") && !self.destination_kind.contains("broadcast")
    }

    fn matches_packet(&self, packet: &RecordedPacket) -> bool {
        // An ARP or neighbour solicitation for the destination counts as a leak, except for DNS:
        // the router is also the resolver, and the host may resolve its link-layer address.
        let is_address_resolution = packet.destination_port.is_none()
            && self.is_unicast()
            && self.destination_kind != "DNS";
        packet.destination_address == self.socket_address.ip()
            && (is_address_resolution
                || packet.destination_port == Some(self.socket_address.port()))
    }

    /// Sends UDP and TCP probes from new sockets, so that each packet gets a new route lookup.
    /// Errors are ignored, because an error means that the packet was blocked.
    fn send_probes(&self, lan_addresses: [IpAddr; 2]) {
        let open_socket = |socket_type| {
            let socket =
                Socket::new(Domain::for_address(self.socket_address), socket_type, None).unwrap();
            socket.set_nonblocking(true).unwrap();
            socket.set_broadcast(true).unwrap();
            socket
        };
        let target_address = self.socket_address.into();
        open_socket(Type::DGRAM)
            .send_to(PROBE_PAYLOAD, &target_address)
            .ok();
        if !self.is_unicast() {
            return;
        }
        open_socket(Type::STREAM).connect(&target_address).ok();
        let source_socket_address =
            SocketAddr::new(lan_addresses[usize::from(self.socket_address.is_ipv6())], 0);
        let [udp_socket, tcp_socket] = [Type::DGRAM, Type::STREAM].map(open_socket);
        for socket in [&udp_socket, &tcp_socket] {
            socket.bind(&source_socket_address.into()).unwrap();
        }
        udp_socket.send_to(PROBE_PAYLOAD, &target_address).ok();
        tcp_socket.connect(&target_address).ok();
    }
}

#[derive(Default)]
struct ProbeSenderProgress {
    round_count: AtomicU64,
    is_finished: AtomicBool,
}

pub struct LeakTestFixture<'a> {
    probing_host: &'a TestHost,
    packet_recording_router: RecordingRouter<'a>,
    probe_destinations: Vec<ProbeDestination>,
    /// The router's IPv4 and IPv6 addresses.
    router_addresses: [IpAddr; 2],
    member_addresses: [IpAddr; 2],
    network_up_flag_path: PathBuf,
    sender_progress: Arc<ProbeSenderProgress>,
    sender_thread: Option<JoinHandle<()>>,
    leak_descriptions: Vec<String>,
}

fn parse_ip(address_text: &str) -> IpAddr {
    address_text.parse().unwrap()
}

impl<'a> LeakTestFixture<'a> {
    /// Enrols `probing_host` with the exit node of `internet_fixture`, which also serves a subnet,
    /// and starts sending probes.
    pub fn start(
        probing_host: &'a TestHost,
        internet_fixture: &'a InternetFixture,
        uses_exit_node: bool,
    ) -> Self {
        let gateway_host = &internet_fixture.exit_node;
        gateway_host.run_shell("ip link add office up type veth peer name office-peer && ip link set office-peer up \
            && ip address add 172.20.7.9/24 dev office && ip address add fd00:7::9/64 dev office nodad");
        enrol_hosts(&[gateway_host, probing_host]);
        gateway_host.run_hopvine("set advertise_routes 0.0.0.0/0,::/0,172.20.7.0/24,fd00:7::/64");
        gateway_host.run_hopvine("seal 239.2.0.0/16 ff15:2::/32 255.255.255.255");
        probing_host.run_hopvine("set multicast_routes 239.0.0.0/9,ff15::/16,255.255.255.255/32");
        for address in SUBNET_HOST_ADDRESSES {
            wait_until("the subnet host responds to ping", || {
                probing_host.can_ping(address)
            });
        }
        wait_until("the seals are stored", || {
            probing_host
                .command_succeeds("cat node/*.json /var/lib/hopvine/*.json | grep -q ff15:2::")
        });

        let [first_octet, second_octet, third_octet, _] = internet_fixture.private_address.octets();
        let router_addresses = [
            Ipv4Addr::new(first_octet, second_octet, third_octet, 1).into(),
            parse_ip("2001:db8:1::1"),
        ];
        let member_addresses = [
            gateway_host.get_mesh_ipv4().into(),
            gateway_host.get_mesh_ipv6().into(),
        ];
        let mesh_range = probing_host.run_hopvine_json("status")["network"]["range"].clone();
        let mesh_range: IpNet = mesh_range.as_str().unwrap().parse().unwrap();
        let mut addresses_by_kind = vec![
            ("member", member_addresses.to_vec()),
            ("subnet", SUBNET_HOST_ADDRESSES.map(parse_ip).to_vec()),
            (
                "open group",
                vec![parse_ip("239.1.2.3"), parse_ip("ff15:1::3")],
            ),
            (
                "sealed group",
                vec![parse_ip("239.2.2.3"), parse_ip("ff15:2::3")],
            ),
            ("sealed broadcast", vec![Ipv4Addr::BROADCAST.into()]),
            ("range broadcast", vec![mesh_range.broadcast()]),
        ];
        if uses_exit_node {
            probing_host.run_hopvine("set exit_node exit");
            addresses_by_kind.push((
                "internet",
                vec![WEB_SERVER_ADDRESS.into(), parse_ip("2001:db8::80")],
            ));
            addresses_by_kind.push(("DNS", router_addresses.to_vec()));
        }
        let mut probe_destinations = Vec::new();
        for (destination_kind, addresses) in addresses_by_kind {
            let port = if destination_kind == "DNS" {
                53
            } else {
                TEST_UDP_PORT
            };
            probe_destinations.extend(addresses.into_iter().map(|address| ProbeDestination {
                destination_kind,
                socket_address: SocketAddr::new(address, port),
            }));
        }

        let mut leak_fixture = Self {
            probing_host,
            packet_recording_router: RecordingRouter::start_link_capture(
                &internet_fixture.router,
                probing_host,
            ),
            probe_destinations,
            router_addresses,
            member_addresses,
            network_up_flag_path: probing_host.get_file_path(NETWORK_UP_FLAG_FILE),
            sender_progress: Arc::default(),
            sender_thread: None,
            leak_descriptions: Vec::new(),
        };
        leak_fixture.sender_thread = Some(leak_fixture.spawn_sender([
            internet_fixture.private_address.into(),
            parse_ip("2001:db8:1::2"),
        ]));
        leak_fixture.resume_sending();
        leak_fixture
    }

    fn spawn_sender(&self, lan_addresses: [IpAddr; 2]) -> JoinHandle<()> {
        let namespace_file = File::open(format!(
            "/proc/{}/ns/net",
            self.probing_host.namespace_pid()
        ))
        .unwrap();
        let probe_destinations = self.probe_destinations.clone();
        let (sender_progress, flag_path) = (
            self.sender_progress.clone(),
            self.network_up_flag_path.clone(),
        );
        std::thread::spawn(move || {
            nix::sched::setns(namespace_file, nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
            while !sender_progress.is_finished.load(Ordering::Relaxed) {
                for probe_destination in probe_destinations.iter().filter(|_| flag_path.exists()) {
                    probe_destination.send_probes(lan_addresses);
                }
                sender_progress.round_count.fetch_add(1, Ordering::Relaxed);
                sleep_millis(PROBE_ROUND_INTERVAL_MS);
            }
        })
    }

    fn wait_for_probe_rounds(&self) {
        let get_round_count = || self.sender_progress.round_count.load(Ordering::Relaxed);
        let target_round_count = get_round_count() + 4;
        wait_until("the host sends", || get_round_count() >= target_round_count);
    }

    pub fn suspend_sending(&self) {
        std::fs::remove_file(&self.network_up_flag_path).unwrap();
        self.wait_for_probe_rounds();
    }

    pub fn resume_sending(&self) {
        File::create(&self.network_up_flag_path).unwrap();
    }

    /// Makes the router advertise a route to every unicast destination except DNS, with
    /// `prefix_lengths` for IPv4 and IPv6.
    pub fn advertise_conflicting_routes(&self, prefix_lengths: [u8; 2]) {
        let probe_destinations = self.probe_destinations.iter();
        for probe_destination in probe_destinations.filter(|probe_destination| {
            probe_destination.is_unicast() && probe_destination.destination_kind != "DNS"
        }) {
            let ip_family_index = usize::from(probe_destination.socket_address.is_ipv6());
            let prefix = IpNet::new(
                probe_destination.socket_address.ip(),
                prefix_lengths[ip_family_index],
            )
            .unwrap();
            self.packet_recording_router
                .install_client_route(prefix, self.router_addresses[ip_family_index]);
        }
    }

    /// Makes the router lease the host a prefix that covers the other member's mesh address, and
    /// makes the router respond at that address.
    pub fn assign_conflicting_leases(&self) {
        for (member_address, prefix_length) in self.member_addresses.into_iter().zip([24, 112]) {
            let prefix = IpNet::new(member_address, prefix_length).unwrap();
            let host_addresses = self.probing_host.run_shell("ip -o address");
            let is_address_unused = |address: &IpAddr| {
                *address != member_address && !host_addresses.contains(&format!(" {address}/"))
            };
            let leased_address = prefix.hosts().skip(200).find(is_address_unused).unwrap();
            self.packet_recording_router.assign_client_lease(
                IpNet::new(leased_address, prefix_length).unwrap(),
                &[member_address],
            );
        }
    }

    fn take_observed_destinations(&self) -> BTreeSet<String> {
        self.wait_for_probe_rounds();
        let packets = self.packet_recording_router.take_packets();
        let probe_destinations = self.probe_destinations.iter();
        probe_destinations
            .filter(|probe_destination| {
                packets
                    .iter()
                    .any(|packet| probe_destination.matches_packet(packet))
            })
            .map(|probe_destination| {
                format!(
                    "{} {}",
                    probe_destination.destination_kind, probe_destination.socket_address
                )
            })
            .collect()
    }

    /// Records each destination that the router has observed since the last call as a leak,
    /// labelled with `daemon_state_label`.
    pub fn record_leaks(&mut self, daemon_state_label: &str) {
        let observed_destinations = self.take_observed_destinations();
        self.leak_descriptions.extend(
            observed_destinations
                .into_iter()
                .map(|leaked_destination| format!("{daemon_state_label}: {leaked_destination}")),
        );
    }

    /// Like [`Self::record_leaks`], but first waits until a daemon carries traffic to the member
    /// again.
    pub fn record_leaks_when_running(&mut self, daemon_state_label: &str) {
        wait_until(
            &format!("the daemon responds: {daemon_state_label}"),
            || self.probing_host.command_succeeds("hopvine status"),
        );
        for member_address in self.member_addresses {
            wait_until(
                &format!("{member_address} responds to ping: {daemon_state_label}"),
                || self.probing_host.can_ping(member_address),
            );
        }
        self.record_leaks(daemon_state_label);
    }

    /// Asserts that no packets leaked in any daemon state. As a positive control, this method then
    /// runs `hopvine down`, after which the router must observe every destination.
    pub fn assert_no_leaks(self) {
        assert!(
            self.leak_descriptions.is_empty(),
            "leaks:\n{}",
            self.leak_descriptions.join("\n")
        );
        self.probing_host.run_hopvine("down");
        let mut observed_destinations = BTreeSet::new();
        wait_until("the router sees every destination after `down`", || {
            observed_destinations.extend(self.take_observed_destinations());
            observed_destinations.len() == self.probe_destinations.len()
        });
    }
}

impl Drop for LeakTestFixture<'_> {
    fn drop(&mut self) {
        self.sender_progress
            .is_finished
            .store(true, Ordering::Relaxed);
        self.sender_thread.take().map(JoinHandle::join);
    }
}

/// Removes the kernel state that a power failure would clear: the node's interfaces, routes, rules
/// and filters.
pub fn clear_kernel_state(host: &TestHost) {
    host.run_shell("for link in $(ip -o link | grep -o 'hopvine[0-9]*:' | tr -d :); do ip link del $link; done; nft flush ruleset; rm -f /sys/fs/bpf/hopvine/*; \
        for link in $(ip -o link | cut -d' ' -f2 | cut -d@ -f1 | tr -d :); do tc qdisc del dev $link clsact; done 2>/dev/null; \
        for v in -4 -6; do while ip $v rule del protocol 104; do :; done; ip $v route flush table all protocol 104; done 2>/dev/null; true");
}
