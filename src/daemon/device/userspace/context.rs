//! The state that the userspace device's components share, and the layout of its `mio` tokens.

use std::collections::VecDeque;
use std::io;

use mio::{Registry, Token};

use super::access::ProxyAccessControl;
use super::addresses::{LocalAddresses, SocketAddressPair};
use super::lookup::HostnameResolver;
use crate::api::config::MAX_CONFIG_LIST_LEN;
use crate::ip::icmp::{self, UnreachableCode};
use crate::ip::{fragments, packet};
use crate::time::{Instant, RateLimit, TokenBucket};

pub const MAX_SOCKS_ASSOCIATIONS: usize = 256;
/// One listener for each port forward, one for the proxy, and one for each SOCKS UDP association.
const MAX_LISTENERS: usize = MAX_CONFIG_LIST_LEN + 1 + MAX_SOCKS_ASSOCIATIONS;
/// The maximum number of UDP flows. Flows from local clients may use the whole limit, and flows
/// from other members may use half of it.
pub const MAX_UDP_FLOWS: usize = 1024;
/// The offset of the first UDP flow's `mio` token from the device's first token.
/// `STREAM_POLL_TOKEN_OFFSET` is the same for TCP streams.
pub const FLOW_POLL_TOKEN_OFFSET: usize = MAX_LISTENERS;
pub const STREAM_POLL_TOKEN_OFFSET: usize = FLOW_POLL_TOKEN_OFFSET + MAX_UDP_FLOWS;
pub const MAX_DATAGRAM_BYTES: usize = u16::MAX as usize;
/// The bytes added to each queued datagram's length, so that empty datagrams count towards a
/// queue's limit too.
pub const DATAGRAM_OVERHEAD_BYTES: usize = 64;
const PORT_UNREACHABLE_RATE: RateLimit = RateLimit {
    per_second: 100,
    burst_size: 200,
};

pub struct UserspaceContext {
    pub now: Instant,
    /// The `mio` registry, or `None` until the device is registered.
    pub mio_registry: Option<Registry>,
    pub first_poll_token: usize,
    pub local_addresses: LocalAddresses,
    pub resolver: HostnameResolver,
    pub proxy_access_control: ProxyAccessControl,
    pub last_fragment_id: u16,
    pub icmp_rate_limiter: TokenBucket,
    /// The queue of non-TCP packets for the node.
    pub outgoing_packets: VecDeque<Vec<u8>>,
    pub scratch_buffer: Vec<u8>,
}

impl UserspaceContext {
    pub fn register_source(
        &self,
        event_source: &mut impl mio::event::Source,
        poll_token_offset: usize,
        readiness_interest: mio::Interest,
    ) -> io::Result<()> {
        let mio_registry = self
            .mio_registry
            .as_ref()
            .ok_or(io::ErrorKind::NotConnected)?;
        mio_registry.register(
            event_source,
            Token(self.first_poll_token + poll_token_offset),
            readiness_interest,
        )
    }

    /// Queues an ICMP Port Unreachable error for a UDP datagram that `socket_pair` received.
    pub fn queue_port_unreachable(&mut self, socket_pair: SocketAddressPair) {
        if self
            .icmp_rate_limiter
            .try_take_token(self.now, PORT_UNREACHABLE_RATE)
        {
            let quoted_packet = packet::build_udp_packet(
                socket_pair.remote_address,
                socket_pair.local_address,
                &[],
            );
            self.queue_packet(quoted_packet.and_then(|quoted_packet| {
                icmp::build_unreachable_error(&quoted_packet, UnreachableCode::Port)
            }));
        }
    }

    /// Queues `packet` for the node, in fragments if it exceeds the MTU.
    pub fn queue_packet(&mut self, packet: Option<Vec<u8>>) {
        if let Some(packet) = packet {
            self.last_fragment_id = self.last_fragment_id.wrapping_add(1);
            self.outgoing_packets.extend(fragments::fragment_packet(
                packet,
                self.last_fragment_id.into(),
            ));
        }
    }
}
