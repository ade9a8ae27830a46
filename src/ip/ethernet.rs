//! The Ethernet emulation that `lan_mode` presents to the host. Only IP crosses the mesh, so this
//! module strips and adds Ethernet headers, and responds to the host's ARP requests and neighbour
//! solicitations (RFC 4861).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::checksum::{self, read_u16_be, write_u16_be};
use super::packet::{IpPacketInfo, PROTOCOL_ICMPV6};
use crate::wire::NodeId;
use crate::wire::bytes::{WireReader, WireWriter};

pub const ETHERNET_HEADER_LEN: usize = 14;
/// The next hop of every IPv6 route that leads beyond the mesh.
pub const VIRTUAL_ROUTER_ADDRESS: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1);

const ETHERTYPE_IPV4: u16 = 0x0800;
const ETHERTYPE_ARP: u16 = 0x0806;
const ETHERTYPE_IPV6: u16 = 0x86dd;
/// The hardware type, protocol type and address lengths that start an ARP message for IPv4 over
/// Ethernet.
const ARP_IPV4_HEADER_PREFIX: [u8; 6] = [0, 1, 8, 0, 6, 4];
const ARP_REQUEST: u16 = 1;
const ARP_REPLY: u16 = 2;
const NEIGHBOUR_SOLICITATION: u8 = 135;
const NEIGHBOUR_ADVERTISEMENT: u8 = 136;
/// The Router, Solicited and Override flags of a neighbour advertisement.
const NEIGHBOUR_ADVERTISEMENT_FLAGS: u32 = 0xe000_0000;
const TARGET_LINK_ADDRESS_OPTION: u8 = 2;

pub type MacAddress = [u8; 6];

/// Derives the interface's MAC address from the node id. Programs use a MAC address as the
/// machine's identity, so it must be stable for the node's lifetime.
pub fn derive_interface_mac_address(node_id: NodeId) -> MacAddress {
    let [.., a, b, c, d, e] = node_id.0.to_be_bytes();
    [0x06, a, b, c, d, e]
}

/// Derives the locally administered MAC address that represents the owner of the IP address
/// `ip_octets`.
fn derive_mac_from_ip(ip_octets: &[u8]) -> MacAddress {
    let [a, b, c, d] = ip_octets.last_chunk().copied().unwrap_or_default();
    [0x02, 0x68, a, b, c, d]
}

/// An ARP request or neighbour solicitation in which the host requests the MAC address of
/// `target_address`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NeighbourQuery {
    sender_address: IpAddr,
    pub target_address: IpAddr,
}

#[derive(Debug, PartialEq, Eq)]
pub enum EthernetFrameKind {
    /// An IP packet follows the Ethernet header.
    IpPacket,
    NeighbourQuery(NeighbourQuery),
    Other,
}

/// Emulates the Ethernet segment to which the host's TAP interface is attached.
pub struct EthernetEmulator {
    tap_interface_mac: MacAddress,
}

impl EthernetEmulator {
    pub fn new(host_mac: MacAddress) -> Self {
        Self {
            tap_interface_mac: host_mac,
        }
    }

    /// Classifies a frame from the host, and records its source address as the host's current MAC
    /// address.
    pub fn classify_frame(&mut self, frame: &[u8]) -> EthernetFrameKind {
        let Some((ethernet_header, frame_payload)) =
            frame.split_first_chunk::<ETHERNET_HEADER_LEN>()
        else {
            return EthernetFrameKind::Other;
        };
        self.tap_interface_mac
            .copy_from_slice(&ethernet_header[6..12]);
        let neighbour_query = match read_u16_be(ethernet_header, 12) {
            ETHERTYPE_IPV4 => return EthernetFrameKind::IpPacket,
            ETHERTYPE_IPV6
                if frame_payload.get(6) != Some(&PROTOCOL_ICMPV6)
                    || frame_payload.get(40) != Some(&NEIGHBOUR_SOLICITATION) =>
            {
                return EthernetFrameKind::IpPacket;
            }
            ETHERTYPE_IPV6 => parse_neighbour_solicitation(frame_payload),
            ETHERTYPE_ARP => parse_arp_request(frame_payload),
            _ => None,
        };
        // Duplicate address detection and gratuitous announcements get no reply, or the host would
        // detect an address conflict.
        let neighbour_query = neighbour_query.filter(|neighbour_query| {
            !neighbour_query.sender_address.is_unspecified()
                && neighbour_query.sender_address != neighbour_query.target_address
        });
        neighbour_query.map_or(EthernetFrameKind::Other, EthernetFrameKind::NeighbourQuery)
    }

    /// Builds the Ethernet header for an IP `packet` that is delivered to the host.
    pub fn build_header_for_packet(&self, packet: &[u8]) -> [u8; ETHERNET_HEADER_LEN] {
        let (ether_type, source_octets, destination_octets) = match packet[0] >> 4 {
            4 => (ETHERTYPE_IPV4, &packet[12..16], &packet[16..20]),
            _ => (ETHERTYPE_IPV6, &packet[8..24], &packet[24..40]),
        };
        let destination_mac = match *destination_octets {
            [255, 255, 255, 255] => [0xff; 6],
            [224..=239, b, c, d] => [0x01, 0x00, 0x5e, b & 0x7f, c, d],
            [0xff, .., _, a, b, c, d] => [0x33, 0x33, a, b, c, d],
            _ => self.tap_interface_mac,
        };
        build_ethernet_header(
            destination_mac,
            derive_mac_from_ip(source_octets),
            ether_type,
        )
    }

    /// Builds the ARP reply or neighbour advertisement frame for `neighbour_query`.
    pub fn build_neighbour_reply(&self, neighbour_query: NeighbourQuery) -> Vec<u8> {
        let to_octets = |address| match address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        let sender_octets = to_octets(neighbour_query.sender_address);
        let target_octets = to_octets(neighbour_query.target_address);
        let queried_target_mac = derive_mac_from_ip(&target_octets);
        let mut frame_payload = Vec::new();
        if neighbour_query.target_address.is_ipv4() {
            frame_payload
                .put_bytes(&ARP_IPV4_HEADER_PREFIX)
                .put_u16(ARP_REPLY);
            frame_payload
                .put_bytes(&queried_target_mac)
                .put_bytes(&target_octets)
                .put_bytes(&self.tap_interface_mac)
                .put_bytes(&sender_octets);
            return [
                &build_ethernet_header(self.tap_interface_mac, queried_target_mac, ETHERTYPE_ARP)[..],
                &frame_payload,
            ]
            .concat();
        }
        frame_payload.put_bytes(&[0x60, 0, 0, 0, 0, 0, PROTOCOL_ICMPV6, 255]);
        frame_payload
            .put_bytes(&target_octets)
            .put_bytes(&sender_octets);
        frame_payload
            .put_bytes(&[NEIGHBOUR_ADVERTISEMENT, 0, 0, 0])
            .put_u32(NEIGHBOUR_ADVERTISEMENT_FLAGS);
        frame_payload
            .put_bytes(&target_octets)
            .put_bytes(&[TARGET_LINK_ADDRESS_OPTION, 1])
            .put_bytes(&queried_target_mac);
        let ip_packet_len = frame_payload.len();
        checksum::set_ip_length(&mut frame_payload, ip_packet_len);
        let pseudo_header_sum =
            checksum::sum_pseudo_header(&frame_payload, PROTOCOL_ICMPV6, ip_packet_len - 40);
        write_u16_be(&mut frame_payload, 42, pseudo_header_sum);
        checksum::finalize_checksum(&mut frame_payload, 40, 2);
        [
            &build_ethernet_header(self.tap_interface_mac, queried_target_mac, ETHERTYPE_IPV6)[..],
            &frame_payload,
        ]
        .concat()
    }
}

fn build_ethernet_header(
    destination_mac: MacAddress,
    source_mac: MacAddress,
    ether_type: u16,
) -> [u8; ETHERNET_HEADER_LEN] {
    let mut ethernet_header = [0; ETHERNET_HEADER_LEN];
    ethernet_header[..6].copy_from_slice(&destination_mac);
    ethernet_header[6..12].copy_from_slice(&source_mac);
    write_u16_be(&mut ethernet_header, 12, ether_type);
    ethernet_header
}

fn parse_arp_request(frame_payload: &[u8]) -> Option<NeighbourQuery> {
    let mut wire_reader = WireReader::new(frame_payload.strip_prefix(&ARP_IPV4_HEADER_PREFIX)?);
    wire_reader
        .read_u16()
        .ok()
        .filter(|arp_operation| *arp_operation == ARP_REQUEST)?;
    let mut read_protocol_address = || {
        wire_reader.read_bytes(size_of::<MacAddress>()).ok()?;
        Some(Ipv4Addr::from(wire_reader.read_array::<4>().ok()?).into())
    };
    Some(NeighbourQuery {
        sender_address: read_protocol_address()?,
        target_address: read_protocol_address()?,
    })
}

fn parse_neighbour_solicitation(frame_payload: &[u8]) -> Option<NeighbourQuery> {
    let packet_info = IpPacketInfo::parse(frame_payload)
        .ok()
        .filter(|packet_info| packet_info.source.is_ipv6())?;
    let target_octets: &[u8; 16] = packet_info
        .get_transport_segment(frame_payload)
        .get(8..)?
        .first_chunk()?;
    Some(NeighbourQuery {
        sender_address: packet_info.source,
        target_address: (*target_octets).into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ip::packet::build_udp_packet;

    const HOST_MAC: MacAddress = [6, 1, 2, 3, 4, 5];

    fn build_arp_request(sender_ip: [u8; 4], arp_target_ip: [u8; 4]) -> Vec<u8> {
        let mut frame = build_ethernet_header([0xff; 6], HOST_MAC, ETHERTYPE_ARP).to_vec();
        frame
            .put_bytes(&ARP_IPV4_HEADER_PREFIX)
            .put_u16(ARP_REQUEST);
        frame
            .put_bytes(&HOST_MAC)
            .put_bytes(&sender_ip)
            .put_bytes(&[0; 6])
            .put_bytes(&arp_target_ip);
        frame
    }

    #[test]
    fn arp_probe_and_gratuitous_arp_get_no_reply() {
        let mut ethernet_emulator = EthernetEmulator::new([0; 6]);
        let [host_ip, peer_ip] = [[10, 0, 0, 1], [10, 0, 0, 2]];
        assert_eq!(
            ethernet_emulator.classify_frame(&build_arp_request([0; 4], host_ip)),
            EthernetFrameKind::Other
        );
        assert_eq!(
            ethernet_emulator.classify_frame(&build_arp_request(host_ip, host_ip)),
            EthernetFrameKind::Other
        );
        let EthernetFrameKind::NeighbourQuery(neighbour_query) =
            ethernet_emulator.classify_frame(&build_arp_request(host_ip, peer_ip))
        else {
            panic!("an ARP request for another address must be a neighbour query");
        };
        assert_eq!(neighbour_query.target_address, IpAddr::from(peer_ip));
        assert_eq!(
            ethernet_emulator.build_neighbour_reply(neighbour_query)[..6],
            HOST_MAC
        );
    }

    #[test]
    fn multicast_and_broadcast_map_to_standard_mac_addresses() {
        for (source, destination, expected_mac) in [
            ("10.0.0.2:1", "10.0.0.1:1", HOST_MAC),
            ("10.0.0.2:1", "255.255.255.255:1", [0xff; 6]),
            ("10.0.0.2:1", "239.255.1.2:1", [1, 0, 0x5e, 0x7f, 1, 2]),
            ("[fd00::2]:1", "[ff02::fb]:1", [0x33, 0x33, 0, 0, 0, 0xfb]),
            ("[fd00::2]:1", "[fd00::1]:1", HOST_MAC),
        ] {
            let packet =
                build_udp_packet(source.parse().unwrap(), destination.parse().unwrap(), &[])
                    .unwrap();
            assert_eq!(
                EthernetEmulator::new(HOST_MAC).build_header_for_packet(&packet)[..6],
                expected_mac,
                "{destination}"
            );
        }
    }
}
