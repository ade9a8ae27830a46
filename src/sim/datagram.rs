//! A datagram on the simulated underlay network.

use std::net::SocketAddr;

#[derive(Clone, Debug)]
pub struct SimDatagram {
    pub source_address: SocketAddr,
    pub destination_address: SocketAddr,
    pub bytes: Vec<u8>,
}

/// The server port of a simulated stream. A stream is modelled as datagrams between this port and
/// `STREAM_TRANSPORT_CLIENT_PORT`, with no handshake and no queue.
pub const SIM_STREAM_SERVER_PORT: u16 = 443;
pub const STREAM_TRANSPORT_CLIENT_PORT: u16 = 50_000;

impl SimDatagram {
    pub fn is_stream(&self) -> bool {
        [self.source_address.port(), self.destination_address.port()]
            .contains(&SIM_STREAM_SERVER_PORT)
    }
}
