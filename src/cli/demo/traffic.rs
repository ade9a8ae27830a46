//! Traffic generators for `hopvine demo`, which use ordinary ICMP and UDP sockets.

use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Instant;

use anyhow::ensure;
use socket2::{Domain, Protocol, Socket, Type};

use super::mesh::{ANA_INDEX, DEE_INDEX, DemoMesh, EVE_INDEX};
use crate::api::request::ListGroups;
use crate::ip::checksum;
use crate::ip::packet::IpPacketInfo;
use crate::os::demo_namespaces::NetworkNamespace;
use crate::time::{Duration, millis, seconds};

pub const DEMO_GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 2, 3);
const DEMO_PORT: u16 = 5000;
const ECHO_REQUEST: u8 = 8;
const ECHO_REPLY: u8 = 0;

pub struct IcmpPinger {
    socket: Socket,
    last_sequence_number: u16,
}

impl IcmpPinger {
    pub fn new(
        network_namespace: &NetworkNamespace,
        destination: Ipv4Addr,
    ) -> anyhow::Result<Self> {
        let socket = network_namespace.run_inside(|| {
            Ok(Socket::new(
                Domain::IPV4,
                Type::RAW,
                Some(Protocol::ICMPV4),
            )?)
        })?;
        socket.connect(&SocketAddr::from((destination, 0)).into())?;
        Ok(Self {
            socket,
            last_sequence_number: 0,
        })
    }

    fn send_echo_request(&mut self) -> std::io::Result<()> {
        self.last_sequence_number += 1;
        let mut echo_request = [ECHO_REQUEST, 0, 0, 0, 0, 0, 0, 0];
        checksum::write_u16_be(&mut echo_request, 6, self.last_sequence_number);
        checksum::finalize_checksum(&mut echo_request, 0, 2);
        self.socket.send(&echo_request).map(drop)
    }

    /// Waits up to `timeout` for the reply to any ping whose sequence number exceeds
    /// `after_sequence_number`.
    fn wait_for_reply(&mut self, after_sequence_number: u16, timeout: Duration) -> Option<()> {
        let started_at = Instant::now();
        let mut buffer = [0; 128];
        loop {
            self.socket
                .set_read_timeout(Some(
                    timeout.checked_sub(started_at.elapsed())?.max(millis(1)),
                ))
                .ok()?;
            let bytes_read = self.socket.read(&mut buffer).ok()?;
            let packet_bytes = &buffer[..bytes_read];
            let packet_info = IpPacketInfo::parse(&buffer[..bytes_read]).ok()?;
            if packet_info.get_icmp_type(packet_bytes) == Some(ECHO_REPLY)
                && checksum::read_u16_be(packet_bytes, packet_info.transport_offset + 6)
                    > after_sequence_number
            {
                return Some(());
            }
        }
    }

    /// Sends one ping, and returns its round-trip time in milliseconds.
    pub fn measure_rtt_ms(&mut self) -> Option<f64> {
        let started_at = Instant::now();
        self.send_echo_request().ok()?;
        self.wait_for_reply(self.last_sequence_number - 1, seconds(5))
            .map(|()| started_at.elapsed().as_secs_f64() * 1000.0)
    }

    /// Pings at `ping_interval` before and after `inject_fault`, and returns the milliseconds from
    /// the fault to the next reply.
    pub fn measure_outage_ms(
        &mut self,
        inject_fault: impl FnOnce() -> anyhow::Result<()>,
        ping_interval: Duration,
        timeout: Duration,
    ) -> anyhow::Result<f64> {
        for _ in 0..30 {
            ensure!(
                self.measure_rtt_ms().is_some(),
                "a ping was lost before the link was cut"
            );
            std::thread::sleep(ping_interval);
        }
        inject_fault()?;
        let fault_at = Instant::now();
        let last_sequence_before_fault = self.last_sequence_number;
        loop {
            self.send_echo_request()?;
            if self
                .wait_for_reply(last_sequence_before_fault, ping_interval)
                .is_some()
            {
                return Ok(fault_at.elapsed().as_secs_f64() * 1000.0);
            }
            ensure!(
                fault_at.elapsed() < timeout,
                "no ping was answered in the {timeout:?} after the link was cut"
            );
        }
    }
}

/// Multicasts `datagram_count` numbered datagrams from the demo node "ana". Returns, for each
/// listening socket, the number of copies of each datagram that the socket received.
pub fn count_multicast_copies(
    demo_mesh: &DemoMesh,
    datagram_count: usize,
) -> anyhow::Result<Vec<Vec<u32>>> {
    let mut multicast_receiver_sockets = Vec::new();
    for node in [DEE_INDEX, EVE_INDEX].map(|node_index| &demo_mesh.nodes[node_index]) {
        let socket = node
            .network_namespace
            .run_inside(|| Ok(UdpSocket::bind((Ipv4Addr::UNSPECIFIED, DEMO_PORT))?))?;
        socket.join_multicast_v4(&DEMO_GROUP, &Ipv4Addr::UNSPECIFIED)?;
        let is_on_tree = |group_report: &crate::api::report::GroupReport| {
            group_report.upstream.is_some()
                || group_report.leader.as_deref() == Some(node.node_name)
        };
        node.wait_for_response(&ListGroups {}, |group_list_response| {
            group_list_response
                .multicast
                .mesh
                .groups
                .iter()
                .any(is_on_tree)
        })?;
        multicast_receiver_sockets.push(socket);
    }
    let sender_socket = demo_mesh.nodes[ANA_INDEX]
        .network_namespace
        .run_inside(|| Ok(UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?))?;
    for datagram_index in 0..datagram_count {
        sender_socket.send_to(&[datagram_index as u8], (DEMO_GROUP, DEMO_PORT))?;
    }
    let count_copies = |socket: &UdpSocket| {
        let mut copy_counts = vec![0; datagram_count];
        let mut datagram = [0];
        // Once every datagram has arrived, only a short wait is needed to detect duplicates.
        while socket
            .set_read_timeout(Some(if copy_counts.contains(&0) {
                seconds(5)
            } else {
                millis(100)
            }))
            .and_then(|()| socket.recv(&mut datagram))
            .is_ok()
        {
            copy_counts[usize::from(datagram[0])] += 1;
        }
        copy_counts
    };
    Ok(multicast_receiver_sockets
        .iter()
        .map(count_copies)
        .collect())
}
