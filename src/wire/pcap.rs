//! Writes routing packets in the pcap file format, encapsulated in UDP on the MANET port.

use std::net::Ipv6Addr;
use std::time::Duration;

use etherparse::PacketBuilder;

use super::bytes::WireWriter;

/// The MANET UDP port of RFC 5498. Wireshark dissects traffic on this port as RFC 5444.
const MANET_PORT: u16 = 269;
const PCAP_MAGIC: u32 = 0xa1b2_c3d4;
const LINKTYPE_RAW: u32 = 101;

pub fn encode_pcap_file_header() -> Vec<u8> {
    let mut encoded_bytes = Vec::new();
    encoded_bytes
        .put_u32(PCAP_MAGIC)
        .put_u16(2)
        .put_u16(4)
        .put_u64(0)
        .put_u32(u16::MAX.into())
        .put_u32(LINKTYPE_RAW);
    encoded_bytes
}

pub fn encode_pcap_record(
    unix_time: Duration,
    source_ip: Ipv6Addr,
    destination_ip: Ipv6Addr,
    payload: &[u8],
) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv6(source_ip.octets(), destination_ip.octets(), u8::MAX)
        .udp(MANET_PORT, MANET_PORT)
        .write(&mut packet, payload)
        .expect("a routing packet must fit one UDP datagram");
    let mut encoded_bytes = Vec::new();
    encoded_bytes
        .put_u32(unix_time.as_secs() as u32)
        .put_u32(unix_time.subsec_micros());
    encoded_bytes
        .put_u32(packet.len() as u32)
        .put_u32(packet.len() as u32)
        .put_bytes(&packet);
    encoded_bytes
}
