//! A router that records every packet from one host, and that can install routes and address leases
//! on that host.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::AsRawFd;

use etherparse::{LaxNetSlice, LaxSlicedPacket, TransportSlice};
use ipnet::IpNet;
use nix::errno::Errno;
use nix::sys::socket::{self, LinkAddr, sockopt};
use socket2::{Domain, Socket, Type};

use super::TestHost;

/// Size of the recording socket's receive buffer. Packets stay in the buffer until they are read,
/// so the buffer must hold all of a test's packets.
const RECORDING_BUFFER_BYTES: usize = 256 << 20;
const NEIGHBOUR_SOLICITATION: u8 = 135;

pub struct RecordedPacket {
    /// The packet's destination address. For an ARP request or a neighbour solicitation, this field
    /// is the target address.
    pub destination_address: IpAddr,
    /// The destination port of a TCP or UDP packet.
    pub destination_port: Option<u16>,
    pub ethernet_frame: Vec<u8>,
}

pub struct RecordingRouter<'a> {
    router_host: &'a TestHost,
    client_host: &'a TestHost,
    interface_index: usize,
    socket: Socket,
}

impl<'a> RecordingRouter<'a> {
    /// Starts recording what `client_host` sends on its link to `router_host`.
    pub fn start_link_capture(router_host: &'a TestHost, client_host: &'a TestHost) -> Self {
        let interface_name = format!("to-{}", client_host.name);
        let (socket, interface_index) = router_host.run_in_namespace(|| {
            let all_ethertypes = i32::from((libc::ETH_P_ALL as u16).to_be());
            let socket =
                Socket::new(Domain::PACKET, Type::RAW, Some(all_ethertypes.into())).unwrap();
            let interface_index = nix::net::if_::if_nametoindex(interface_name.as_str()).unwrap();
            (socket, interface_index as usize)
        });
        socket::setsockopt(&socket, sockopt::RcvBufForce, &RECORDING_BUFFER_BYTES).unwrap();
        socket.set_nonblocking(true).unwrap();
        Self {
            router_host,
            client_host,
            interface_index,
            socket,
        }
    }

    /// Removes and returns the packets that have arrived since the last call.
    pub fn take_packets(&self) -> Vec<RecordedPacket> {
        let mut packets = Vec::new();
        let mut buffer = vec![0; 1 << 16];
        loop {
            match socket::recvfrom::<LinkAddr>(self.socket.as_raw_fd(), &mut buffer) {
                Ok((frame_len, Some(link_address)))
                    if link_address.ifindex() == self.interface_index
                        && link_address.pkttype() != libc::PACKET_OUTGOING =>
                {
                    packets.extend(parse_recorded_frame(&buffer[..frame_len]));
                }
                Ok(_) => {}
                Err(Errno::EAGAIN) => return packets,
                Err(error) => panic!("cannot read the recording socket: {error}"),
            }
        }
    }

    /// Like [`Self::take_packets`], but returns only the destination addresses.
    pub fn take_destinations(&self) -> BTreeSet<IpAddr> {
        let packets = self.take_packets();
        packets
            .iter()
            .map(|packet| packet.destination_address)
            .collect()
    }

    /// Installs a route through `kernel_next_hop` on the client, as DHCP option 121 or a router
    /// advertisement's route information option would.
    pub fn install_client_route(&self, prefix: IpNet, kernel_next_hop: IpAddr) {
        let route_protocol_name = if kernel_next_hop.is_ipv4() {
            "dhcp"
        } else {
            "ra"
        };
        self.client_host.run_shell(&format!(
            "ip route replace {} via {kernel_next_hop} dev to-{} proto {route_protocol_name} metric 100",
            prefix.trunc(),
            self.router_host.name
        ));
    }

    /// Assigns `address` and its on-link prefix to the client, as a DHCP lease would. The router is
    /// assigned `router_addresses` in that prefix, and so responds for them.
    pub fn assign_client_lease(&self, address: IpNet, router_addresses: &[IpAddr]) {
        let address_flags = if address.addr().is_ipv6() {
            "nodad"
        } else {
            ""
        };
        for router_address in router_addresses {
            self.router_host.run_shell(&format!(
                "ip address replace {router_address}/{} dev to-{} {address_flags}",
                address.prefix_len(),
                self.client_host.name
            ));
        }
        self.client_host.run_shell(&format!(
            "ip address replace {address} dev to-{} {address_flags}",
            self.router_host.name
        ));
    }
}

fn parse_recorded_frame(frame: &[u8]) -> Option<RecordedPacket> {
    let packet = LaxSlicedPacket::from_ethernet(frame).ok()?;
    let destination_address = match (packet.net.as_ref()?, &packet.transport) {
        (_, Some(TransportSlice::Icmpv6(icmp_slice)))
            if icmp_slice.type_u8() == NEIGHBOUR_SOLICITATION =>
        {
            Ipv6Addr::from(*icmp_slice.payload().first_chunk::<16>()?).into()
        }
        (LaxNetSlice::Arp(arp_slice), _) => {
            Ipv4Addr::from(*arp_slice.target_protocol_addr().first_chunk::<4>()?).into()
        }
        (LaxNetSlice::Ipv4(ip_slice), _) => ip_slice.header().destination_addr().into(),
        (LaxNetSlice::Ipv6(ip_slice), _) => ip_slice.header().destination_addr().into(),
    };
    let destination_port = match &packet.transport {
        Some(TransportSlice::Tcp(tcp_slice)) => Some(tcp_slice.destination_port()),
        Some(TransportSlice::Udp(udp_slice)) => Some(udp_slice.destination_port()),
        _ => None,
    };
    Some(RecordedPacket {
        destination_address,
        destination_port,
        ethernet_frame: frame.to_vec(),
    })
}
