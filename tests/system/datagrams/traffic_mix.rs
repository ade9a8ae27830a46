//! A seeded random mix of UDP flows, sizes and socket options, and a log of the datagrams that a
//! receiver gets.

use std::ffi::OsString;
use std::io::{ErrorKind, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::time::Instant;

use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use socket2::{InterfaceIndexOrAddress, Socket};

use crate::lab::{TEST_TIMEOUT, TestHost, sleep_millis, traffic};

/// The MTU of the mesh's interface.
pub const MESH_MTU: usize = 1372;
const MAX_UDP_PAYLOAD_LEN: usize = 65_507;
const FLOW_COUNT: usize = 24;
const WRITE_COUNT: usize = 400;
const FIRST_SOURCE_PORT: u16 = 6000;
/// The receivers' ports. The sockets on the second port enable `UDP_GRO`.
const DESTINATION_PORTS: [u16; 2] = [5100, 5101];
/// After sending this many bytes, the sender waits for the receiver to read them, so that no queue
/// overflows.
const MAX_UNREAD_BYTES: usize = 24_000;

/// Socket options that `nix` does not define.
mod socket_option {
    use std::ffi::OsString;

    use libc::*;
    use nix::sys::socket::sockopt::SetOsString;
    use nix::{setsockopt_impl, sockopt_impl};

    sockopt_impl!(
        Ipv4Options,
        SetOnly,
        IPPROTO_IP,
        IP_OPTIONS,
        OsString,
        SetOsString
    );
    sockopt_impl!(
        HopOptions,
        SetOnly,
        IPPROTO_IPV6,
        IPV6_HOPOPTS,
        OsString,
        SetOsString
    );
    sockopt_impl!(
        DestinationOptions,
        SetOnly,
        IPPROTO_IPV6,
        IPV6_DSTOPTS,
        OsString,
        SetOsString
    );
    sockopt_impl!(ReceiveIpv4Options, SetOnly, IPPROTO_IP, IP_RECVOPTS, bool);
    sockopt_impl!(
        ReceiveHopOptions,
        SetOnly,
        IPPROTO_IPV6,
        IPV6_RECVHOPOPTS,
        bool
    );
    sockopt_impl!(
        ReceiveDestinationOptions,
        SetOnly,
        IPPROTO_IPV6,
        IPV6_RECVDSTOPTS,
        bool
    );
    sockopt_impl!(Ipv4MtuDiscover, SetOnly, IPPROTO_IP, IP_MTU_DISCOVER, c_int);
    sockopt_impl!(
        Ipv6MtuDiscover,
        SetOnly,
        IPPROTO_IPV6,
        IPV6_MTU_DISCOVER,
        c_int
    );
    sockopt_impl!(NoChecksum4, SetOnly, SOL_SOCKET, SO_NO_CHECK, bool);
    sockopt_impl!(NoChecksum6, SetOnly, IPPROTO_UDP, UDP_NO_CHECK6_TX, bool);
    sockopt_impl!(
        AcceptNoChecksum6,
        SetOnly,
        IPPROTO_UDP,
        UDP_NO_CHECK6_RX,
        bool
    );
}

/// The hosts, addresses and interfaces over which a traffic mix is sent.
pub struct TrafficPath<'a> {
    pub sending_host: &'a TestHost,
    pub receiving_host: &'a TestHost,
    pub destination_addresses: (Ipv4Addr, Ipv6Addr),
    /// The sender's and the receiver's interface names, which are used for multicast.
    pub interface_names: [&'a str; 2],
    /// Number of routers on the path, each of which decrements the TTL.
    pub router_count: i32,
}

#[derive(Debug)]
struct UdpFlowSpec {
    is_ipv6: bool,
    destination_port: u16,
    is_connected: bool,
    /// The DSCP and ECN bits.
    traffic_class: u32,
    ttl: u32,
    /// `IP_PMTUDISC_DONT`, `_WANT` or `_DO`, which decides the DF bit.
    mtu_discovery_mode: i32,
    has_checksum: bool,
    /// Length in bytes of the IPv4 options, or of the IPv6 destination options header.
    option_length: usize,
    segment_size: Option<usize>,
}

pub struct TrafficMix {
    flow_specs: Vec<UdpFlowSpec>,
    /// Each write's flow index and payload.
    planned_writes: Vec<(usize, Vec<u8>)>,
}

#[derive(PartialEq)]
struct ReceivedDatagram {
    payload: Vec<u8>,
    /// The TTL, traffic class and options, as reported by the receiver's control messages.
    ip_header_fields: Vec<String>,
}

/// The result of each write, and the datagrams received on each flow.
pub struct TrafficLog {
    write_results: Vec<Result<usize, ErrorKind>>,
    datagrams_by_flow: Vec<Vec<ReceivedDatagram>>,
}

impl UdpFlowSpec {
    /// Generates the UDP flow with number `flow_index`. `flow_index` determines the socket options
    /// and the IP version, so that every combination of options occurs in both IP versions.
    fn generate(flow_index: usize, rng: &mut ChaCha8Rng) -> Self {
        let socket_option_variant_index = flow_index / 2;
        let is_ipv6 = flow_index % 2 == 1;
        let long_ip_option_length = if is_ipv6 { 256 } else { 40 };
        Self {
            is_ipv6,
            destination_port: *DESTINATION_PORTS.choose(rng).unwrap(),
            is_connected: rng.random(),
            traffic_class: *[0, 1, 2, 3, 0xb8, 0x2a].choose(rng).unwrap(),
            ttl: rng.random_range(2..=255),
            mtu_discovery_mode: match socket_option_variant_index {
                0 | 1 => libc::IP_PMTUDISC_DONT,
                2 => libc::IP_PMTUDISC_DO,
                _ => libc::IP_PMTUDISC_WANT,
            },
            has_checksum: socket_option_variant_index != 3,
            option_length: match socket_option_variant_index {
                4 | 5 => 8,
                6 | 7 => long_ip_option_length,
                _ => 0,
            },
            segment_size: [1, 5, 7, 8]
                .contains(&socket_option_variant_index)
                .then(|| rng.random_range(500..=1000))
                .or((socket_option_variant_index == 9)
                    .then_some(MESH_MTU - if is_ipv6 { 48 } else { 28 })),
        }
    }

    fn open_socket(
        &self,
        flow_index: usize,
        traffic_path: &TrafficPath<'_>,
    ) -> (Socket, SocketAddr) {
        let destination_ip = if self.is_ipv6 {
            IpAddr::from(traffic_path.destination_addresses.1)
        } else {
            IpAddr::from(traffic_path.destination_addresses.0)
        };
        let socket = traffic::bind_udp_socket(
            traffic_path.sending_host,
            destination_ip,
            FIRST_SOURCE_PORT + flow_index as u16,
        );
        if destination_ip.is_multicast() {
            let interface_name = traffic_path.interface_names[0].as_bytes();
            socket.bind_device(Some(interface_name)).unwrap();
        }
        (if self.is_ipv6 {
            self.set_ipv6_options(&socket)
        } else {
            self.set_ipv4_options(&socket)
        })
        .unwrap();
        if let Some(segment_size) = self.segment_size {
            setsockopt(&socket, sockopt::UdpGsoSegment, &(segment_size as i32)).unwrap();
        }
        let destination = SocketAddr::new(destination_ip, self.destination_port);
        if self.is_connected {
            socket.connect(&destination.into()).unwrap();
        }
        (socket, destination)
    }

    fn set_ipv4_options(&self, socket: &Socket) -> std::io::Result<()> {
        socket.set_tos_v4(self.traffic_class)?;
        socket.set_ttl_v4(self.ttl)?;
        socket.set_multicast_ttl_v4(self.ttl)?;
        setsockopt(
            socket,
            socket_option::Ipv4MtuDiscover,
            &self.mtu_discovery_mode,
        )?;
        setsockopt(socket, socket_option::NoChecksum4, &!self.has_checksum)?;
        let nop_options = OsString::from_vec(vec![1; self.option_length]);
        Ok(setsockopt(
            socket,
            socket_option::Ipv4Options,
            &nop_options,
        )?)
    }

    fn set_ipv6_options(&self, socket: &Socket) -> std::io::Result<()> {
        socket.set_tclass_v6(self.traffic_class)?;
        socket.set_unicast_hops_v6(self.ttl)?;
        socket.set_multicast_hops_v6(self.ttl)?;
        setsockopt(
            socket,
            socket_option::Ipv6MtuDiscover,
            &self.mtu_discovery_mode,
        )?;
        setsockopt(socket, socket_option::NoChecksum6, &!self.has_checksum)?;
        if self.option_length > 0 {
            setsockopt(
                socket,
                socket_option::HopOptions,
                &build_extension_header(8),
            )?;
            let extension_header = build_extension_header(self.option_length);
            setsockopt(socket, socket_option::DestinationOptions, &extension_header)?;
        }
        Ok(())
    }
}

/// Builds an IPv6 options header with one experimental option, which receivers skip (RFC 4727).
fn build_extension_header(header_len: usize) -> OsString {
    let mut extension_header = vec![0, (header_len / 8 - 1) as u8, 0x1e, (header_len - 4) as u8];
    extension_header.resize(header_len, 0xa5);
    OsString::from_vec(extension_header)
}

/// Generates a payload size, most often within a few bytes of a size at which some layer splits a
/// packet.
fn generate_payload_size(is_ipv6: bool, rng: &mut ChaCha8Rng) -> usize {
    let header_length = if is_ipv6 { 48 } else { 28 };
    let fragment_payload_len = (MESH_MTU - if is_ipv6 { 48 } else { 20 }) / 8 * 8;
    let boundary_payload_size = match rng.random_range(0..20) {
        0 => return rng.random_range(0..=MAX_UDP_PAYLOAD_LEN),
        1 => return *[0, 1, MAX_UDP_PAYLOAD_LEN].choose(rng).unwrap(),
        2..=7 => return rng.random_range(0..MESH_MTU),
        8 => rng.random_range(4..=48) * fragment_payload_len - 8,
        9..=12 => rng.random_range(1..=3) * fragment_payload_len - 8,
        13..=16 => MESH_MTU - header_length,
        // The sizes are a new link's maximum frame size, the largest encrypted multicast packet
        // that is not fragmented, IPv6's minimum MTU, and Ethernet's MTU.
        _ => [852, 1067, 1280, 1500].choose(rng).unwrap() - header_length,
    };
    boundary_payload_size
        .saturating_add_signed(*[-9, -8, -1, 0, 0, 1, 8].choose(rng).unwrap() as isize)
}

impl TrafficMix {
    pub fn generate(seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let flow_specs: Vec<_> = (0..FLOW_COUNT)
            .map(|flow_index| UdpFlowSpec::generate(flow_index, &mut rng))
            .collect();
        let mut planned_socket_writes = Vec::new();
        let mut flow_index = 0;
        let mut payload_size = 0;
        for _ in 0..WRITE_COUNT {
            // Consecutive writes often repeat the flow and the size, because only such runs of
            // datagrams are coalesced.
            if rng.random_ratio(1, 3) {
                flow_index = rng.random_range(0..FLOW_COUNT);
            }
            if payload_size > MESH_MTU || rng.random_ratio(2, 3) {
                payload_size = generate_payload_size(flow_specs[flow_index].is_ipv6, &mut rng);
            }
            let mut payload = vec![0; payload_size];
            rng.fill_bytes(&mut payload);
            planned_socket_writes.push((flow_index, payload));
        }
        Self {
            flow_specs,
            planned_writes: planned_socket_writes,
        }
    }

    /// Sends the mix to `receiver_sockets`, which [`open_receiver_sockets`] has opened for the same
    /// `traffic_path`.
    pub fn send_traffic(
        &self,
        traffic_path: &TrafficPath<'_>,
        receiver_sockets: &[Socket],
    ) -> TrafficLog {
        let sender_sockets: Vec<_> = (self.flow_specs.iter().enumerate())
            .map(|(flow_index, flow_spec)| flow_spec.open_socket(flow_index, traffic_path))
            .collect();
        let mut traffic_log = TrafficLog {
            write_results: Vec::new(),
            datagrams_by_flow: self.flow_specs.iter().map(|_| Vec::new()).collect(),
        };
        let mut sent_count = 0;
        let mut send_window_byte_count = 0;
        for (flow_index, payload) in &self.planned_writes {
            let flow_spec = &self.flow_specs[*flow_index];
            let (socket, destination) = &sender_sockets[*flow_index];
            let result = if flow_spec.is_connected {
                socket.send(payload)
            } else {
                socket.send_to(payload, &(*destination).into())
            };
            if result.is_ok() {
                let segment_size = flow_spec.segment_size.unwrap_or(MAX_UDP_PAYLOAD_LEN);
                sent_count += payload.len().div_ceil(segment_size).max(1);
                send_window_byte_count += payload.len() + 100;
            }
            let result = result.map_err(|error| error.kind());
            traffic_log.write_results.push(result);
            if send_window_byte_count >= MAX_UNREAD_BYTES {
                send_window_byte_count = 0;
                if !traffic_log.wait_for_datagrams(receiver_sockets, traffic_path, sent_count) {
                    return traffic_log;
                }
            }
        }
        traffic_log.wait_for_datagrams(receiver_sockets, traffic_path, sent_count);
        // Wait briefly, so that any duplicate of the last datagrams is received too.
        sleep_millis(100);
        traffic_log.wait_for_datagrams(receiver_sockets, traffic_path, 0);
        traffic_log
    }

    #[track_caller]
    pub fn assert_logs_equal(
        &self,
        case_label: &str,
        actual_log: &TrafficLog,
        expected_traffic_log: &TrafficLog,
    ) {
        let describe_datagram = |datagram: Option<&ReceivedDatagram>| {
            datagram.map(|datagram| (datagram.payload.len(), datagram.ip_header_fields.clone()))
        };
        // The sender stops after a loss, so the flows are first compared only as far as they were
        // received.
        let has_all_write_results =
            actual_log.write_results.len() == expected_traffic_log.write_results.len();
        for (flow_index, flow_spec) in self.flow_specs.iter().enumerate() {
            let [actual_datagrams, expected_datagrams] = [actual_log, expected_traffic_log]
                .map(|traffic_log| &traffic_log.datagrams_by_flow[flow_index]);
            let compared_count = actual_datagrams
                .len()
                .max(expected_datagrams.len() * usize::from(has_all_write_results));
            if let Some(datagram_index) = (0..compared_count).find(|datagram_index| {
                actual_datagrams.get(*datagram_index) != expected_datagrams.get(*datagram_index)
            }) {
                panic!(
                    "{case_label}: datagram {datagram_index} of {flow_spec:?} is {:?}, expected {:?}",
                    describe_datagram(actual_datagrams.get(datagram_index)),
                    describe_datagram(expected_datagrams.get(datagram_index)),
                );
            }
        }
        assert!(has_all_write_results, "{case_label}: a datagram was lost");
        assert_eq!(
            actual_log.write_results, expected_traffic_log.write_results,
            "{case_label}"
        );
    }
}

/// Opens one socket for each IP version and destination port, joined to the destination if it is a
/// multicast group.
pub fn open_receiver_sockets(traffic_path: &TrafficPath<'_>) -> Vec<Socket> {
    let (ipv4, ipv6) = traffic_path.destination_addresses;
    let get_interface_index = || {
        let read_interface_index =
            || nix::net::if_::if_nametoindex(traffic_path.interface_names[1]).unwrap();
        traffic_path
            .receiving_host
            .run_in_namespace(read_interface_index)
    };
    let mut sockets = Vec::new();
    for port in DESTINATION_PORTS {
        let socket = traffic::bind_udp_socket(traffic_path.receiving_host, ipv4.into(), port);
        setsockopt(&socket, sockopt::IpRecvTos, &true).unwrap();
        setsockopt(&socket, sockopt::Ipv4RecvTtl, &true).unwrap();
        setsockopt(&socket, socket_option::ReceiveIpv4Options, &true).unwrap();
        if ipv4.is_multicast() {
            let interface_index = InterfaceIndexOrAddress::Index(get_interface_index());
            socket.join_multicast_v4_n(&ipv4, &interface_index).unwrap();
        }
        sockets.push(socket);

        let socket = traffic::bind_udp_socket(traffic_path.receiving_host, ipv6.into(), port);
        setsockopt(&socket, sockopt::Ipv6RecvTClass, &true).unwrap();
        setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true).unwrap();
        setsockopt(&socket, socket_option::ReceiveHopOptions, &true).unwrap();
        setsockopt(&socket, socket_option::ReceiveDestinationOptions, &true).unwrap();
        setsockopt(&socket, socket_option::AcceptNoChecksum6, &true).unwrap();
        if ipv6.is_multicast() {
            socket
                .join_multicast_v6(&ipv6, get_interface_index())
                .unwrap();
        }
        sockets.push(socket);
    }
    for (socket_index, socket) in sockets.iter().enumerate() {
        setsockopt(socket, sockopt::RcvBufForce, &(4 << 20)).unwrap();
        setsockopt(socket, sockopt::UdpGroSegment, &(socket_index >= 2)).unwrap();
    }
    sockets
}

impl TrafficLog {
    pub fn get_datagram_count(&self) -> usize {
        self.datagrams_by_flow.iter().map(Vec::len).sum()
    }

    /// Reads until `expected_count` datagrams have arrived in total. Returns false on timeout.
    fn wait_for_datagrams(
        &mut self,
        sockets: &[Socket],
        traffic_path: &TrafficPath<'_>,
        expected_count: usize,
    ) -> bool {
        let started_at = Instant::now();
        let mut buffer = vec![0; 1 << 16];
        while started_at.elapsed() < TEST_TIMEOUT / 3 {
            for socket in sockets {
                while self
                    .receive_socket_message(socket, traffic_path, &mut buffer)
                    .is_ok()
                {}
            }
            if self.get_datagram_count() >= expected_count {
                return true;
            }
            sleep_millis(2);
        }
        false
    }

    fn receive_socket_message(
        &mut self,
        socket: &Socket,
        traffic_path: &TrafficPath<'_>,
        buffer: &mut [u8],
    ) -> nix::Result<()> {
        let mut cmsg_buffer = vec![0; 1024];
        let mut io_slices = [IoSliceMut::new(buffer)];
        let received_message = recvmsg::<SockaddrStorage>(
            socket.as_raw_fd(),
            &mut io_slices,
            Some(&mut cmsg_buffer),
            MsgFlags::MSG_DONTWAIT,
        )?;
        let source_socket_address = received_message.address.unwrap();
        let source_port = match source_socket_address.as_sockaddr_in() {
            Some(address) => address.port(),
            None => source_socket_address.as_sockaddr_in6().unwrap().port(),
        };
        let received_len = received_message.bytes;
        let mut segment_size = MAX_UDP_PAYLOAD_LEN;
        let mut ip_header_fields = Vec::new();
        for socket_control_message in received_message.cmsgs().unwrap() {
            match socket_control_message {
                ControlMessageOwned::UdpGroSegments(size) => segment_size = size as usize,
                ControlMessageOwned::Ipv4Ttl(ttl) | ControlMessageOwned::Ipv6HopLimit(ttl) => {
                    ip_header_fields.push(format!("TTL {}", ttl + traffic_path.router_count));
                }
                ControlMessageOwned::Unknown(options) => {
                    ip_header_fields.push(format!("options {:?}", options.data_bytes));
                }
                other_message => ip_header_fields.push(format!("{other_message:?}")),
            }
        }
        let segment_payloads = buffer[..received_len]
            .chunks(segment_size)
            .chain((received_len == 0).then_some(&[][..]));
        let datagrams = segment_payloads.map(|payload| ReceivedDatagram {
            payload: payload.to_vec(),
            ip_header_fields: ip_header_fields.clone(),
        });
        self.datagrams_by_flow[usize::from(source_port - FIRST_SOURCE_PORT)].extend(datagrams);
        Ok(())
    }
}
