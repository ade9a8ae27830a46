//! Switches a UDP flow to the next resolved address of its destination hostname when an ICMP error
//! arrives. A missing response does not count as a failure, because some protocols, such as syslog,
//! never respond.

use std::net::IpAddr;

use crate::time::{Duration, Instant, seconds};

/// Bounds on the datagrams that a flow retains for retransmission to the next address.
const MAX_RETAINED_DATAGRAMS: usize = 32;
const MAX_RETAINED_PAYLOAD_BYTES: usize = 8 * 1024;
/// If no ICMP error arrives within this time, the datagrams retained for retransmission count as
/// delivered.
const DATAGRAM_RETENTION_TIMEOUT: Duration = seconds(10);

#[derive(Default)]
pub struct UdpAddressFailover {
    /// The resolved addresses of the destination hostname. The flow currently sends to the first
    /// address.
    destination_addresses: Vec<IpAddr>,
    retained_payloads: Vec<Vec<u8>>,
    /// The time until which sent payloads are retained for retransmission, or `None` once the
    /// current destination address is assumed to be reachable.
    retain_until: Option<Instant>,
    /// The number of addresses that have refused `retained_payloads`.
    refusing_address_count: usize,
}

impl UdpAddressFailover {
    pub fn new(now: Instant, destination_addresses: &[IpAddr]) -> Self {
        Self {
            destination_addresses: destination_addresses.to_vec(),
            retain_until: (destination_addresses.len() > 1)
                .then_some(now + DATAGRAM_RETENTION_TIMEOUT),
            ..Self::default()
        }
    }

    pub fn record_datagram(&mut self, now: Instant, payload: &[u8]) {
        self.expire_payloads(now);
        if self.retain_until.is_some()
            && self.retained_payloads.len() < MAX_RETAINED_DATAGRAMS
            && self.retained_payloads.iter().map(Vec::len).sum::<usize>() + payload.len()
                <= MAX_RETAINED_PAYLOAD_BYTES
        {
            self.retained_payloads.push(payload.to_vec());
        }
    }

    pub fn handle_response(&mut self) {
        self.retained_payloads = Vec::new();
        self.retain_until = None;
        self.refusing_address_count = 0;
    }

    fn expire_payloads(&mut self, now: Instant) {
        if self.retain_until.is_some_and(|deadline| deadline <= now) {
            self.handle_response();
        }
    }

    /// Switches to the next destination address, and returns it with the payloads to retransmit.
    /// Each payload is sent to each address at most once. Returns `None` if the hostname has no
    /// other address.
    pub fn select_next_address(&mut self, now: Instant) -> Option<(IpAddr, &[Vec<u8>])> {
        if self.destination_addresses.len() < 2 {
            return None;
        }
        self.expire_payloads(now);
        if !self.retained_payloads.is_empty() {
            self.refusing_address_count += 1;
        }
        if self.refusing_address_count == self.destination_addresses.len() {
            self.retained_payloads.clear();
            self.refusing_address_count = 0;
        }
        self.destination_addresses.rotate_left(1);
        self.retain_until = Some(now + DATAGRAM_RETENTION_TIMEOUT);
        Some((self.destination_addresses[0], &self.retained_payloads))
    }
}
