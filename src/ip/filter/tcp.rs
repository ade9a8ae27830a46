//! Tracks the state of a TCP connection from its flags, and builds the RST that rejects a
//! connection.

use std::net::IpAddr;

use etherparse::PacketBuilder;
use serde::{Deserialize, Serialize};

use crate::ip::packet::{IpPacketInfo, PROTOCOL_TCP};

pub const TCP_FLAGS_OFFSET: usize = 13;
pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const TCP_RST_FLAG: u8 = 0x04;
pub const TCP_FLAG_ACK: u8 = 0x10;

/// Returns the TCP flags of `packet_bytes`, or zero for other protocols. A segment that is
/// truncated before its flags counts as a SYN.
pub fn get_tcp_flags(packet_info: &IpPacketInfo, packet_bytes: &[u8]) -> u8 {
    match packet_info.protocol {
        PROTOCOL_TCP => *packet_info
            .get_transport_segment(packet_bytes)
            .get(TCP_FLAGS_OFFSET)
            .unwrap_or(&SYN),
        _ => 0,
    }
}

pub fn is_initial_syn(tcp_flags: u8) -> bool {
    tcp_flags & (SYN | TCP_FLAG_ACK) == SYN
}

/// The state of one direction of a TCP connection, according to the flags that its sender has sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TcpHalfState {
    /// This end of the TCP connection has sent no segment.
    #[default]
    Idle,
    Open,
    Fin,
    Reset,
}

impl TcpHalfState {
    /// Updates the state for a segment with `tcp_flags`. An end that keeps sending after a RST is
    /// open again, because the RST was stale or forged.
    pub fn apply_flags(&mut self, tcp_flags: u8) {
        *self = match *self {
            _ if tcp_flags & TCP_RST_FLAG != 0 => Self::Reset,
            _ if tcp_flags & FIN != 0 => Self::Fin,
            Self::Fin => Self::Fin,
            _ => Self::Open,
        };
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TcpState {
    pub local: TcpHalfState,
    pub remote: TcpHalfState,
}

impl TcpState {
    pub const SYN_SENT: Self = Self {
        local: TcpHalfState::Open,
        remote: TcpHalfState::Idle,
    };
    pub const ESTABLISHED: Self = Self {
        local: TcpHalfState::Open,
        remote: TcpHalfState::Open,
    };

    /// Returns whether the connection is established. A half-closed connection counts, because it
    /// still carries data.
    pub fn is_established(self) -> bool {
        use TcpHalfState::{Fin, Open};
        matches!((self.local, self.remote), (Open, Open | Fin) | (Fin, Open))
    }
}

/// Builds the TCP RST that a closed port would return for `syn_packet` (RFC 9293, 3.10.7.1).
pub fn build_tcp_reset(syn_packet: &IpPacketInfo, packet_bytes: &[u8]) -> Option<Vec<u8>> {
    let (source_port, destination_port) = syn_packet.get_ports(packet_bytes)?;
    let (_, payload_offset) = syn_packet.get_checksum_and_payload_offsets(packet_bytes)?;
    let sequence_number =
        u32::from_be_bytes(*syn_packet.get_transport_segment(packet_bytes)[4..].first_chunk()?);
    let tcp_sequence_space_len = (packet_bytes.len() - payload_offset) as u32 + 1;
    let packet_builder = match (syn_packet.destination, syn_packet.source) {
        (IpAddr::V4(source_ip), IpAddr::V4(destination_ip)) => {
            PacketBuilder::ipv4(source_ip.octets(), destination_ip.octets(), 64)
        }
        (IpAddr::V6(source_ip), IpAddr::V6(destination_ip)) => {
            PacketBuilder::ipv6(source_ip.octets(), destination_ip.octets(), 64)
        }
        _ => return None,
    };
    let mut reset_packet = Vec::new();
    packet_builder
        .tcp(destination_port, source_port, 0, 0)
        .rst()
        .ack(sequence_number.wrapping_add(tcp_sequence_space_len))
        .write(&mut reset_packet, &[])
        .ok()?;
    Some(reset_packet)
}
