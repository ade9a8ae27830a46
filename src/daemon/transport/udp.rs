//! The UDP transport: the node's own port, and the beacon port that all nodes on a host share.

use std::io;

use mio::{Registry, Token};

use super::DatagramTransport;
use super::receive_buffer::{ReceiveBuffer, ReceivedBatch};
use crate::api::config::NodeConfig;
use crate::api::note::OperatingModeNote;
use crate::ip::nat64::Nat64Prefix;
use crate::link::{DatagramBatch, Endpoint, HostAddress};
use crate::os::udp::{ReceiveSlots, UdpSocketSet};
use crate::time::Instant;

/// The number of sockets: IPv4 and IPv6 for traffic, then the same for beacons.
const SOCKET_COUNT: usize = 2 * UdpSocketSet::FAMILY_COUNT;

pub struct UdpTransport {
    traffic_sockets: UdpSocketSet,
    beacon_sockets: Option<UdpSocketSet>,
    is_readable: [bool; SOCKET_COUNT],
    /// The index of the socket that was read last.
    last_read_socket_index: usize,
    receive_slots: ReceiveSlots,
    nat64_prefix: Option<Nat64Prefix>,
    /// The networks that the host is directly attached to, which are reached without NAT64. These
    /// may include IPv4 networks, such as container networks, even if the uplink is IPv6-only.
    on_link_host_networks: Vec<ipnet::IpNet>,
}

impl UdpTransport {
    /// Creates the transport. The beacon port is opened by the first
    /// [`reopen_missing_sockets`](DatagramTransport::reopen_missing_sockets).
    pub fn new(traffic_sockets: UdpSocketSet) -> Self {
        Self {
            traffic_sockets,
            beacon_sockets: None,
            is_readable: [true; _],
            last_read_socket_index: 0,
            receive_slots: ReceiveSlots::default(),
            nat64_prefix: None,
            on_link_host_networks: Vec::new(),
        }
    }

    /// Translates the remote address of `endpoint` with the NAT64 prefix, if NAT64 is needed.
    /// Outside this transport, the node keeps using the member's IPv4 address, which is valid on
    /// any network.
    fn apply_nat64(&self, endpoint: Endpoint) -> Endpoint {
        let is_directly_attached = || {
            self.on_link_host_networks
                .iter()
                .any(|on_link_prefix| on_link_prefix.contains(&endpoint.remote_address.ip()))
        };
        let remote_address = match self.nat64_prefix {
            Some(nat64_prefix) if !endpoint.on_link && !is_directly_attached() => {
                nat64_prefix.translate_outbound(endpoint.remote_address)
            }
            _ => endpoint.remote_address,
        };
        match endpoint.local_ip {
            Some(local_address) if local_address.is_ipv4() != remote_address.is_ipv4() => {
                remote_address.into()
            }
            _ => Endpoint {
                remote_address,
                ..endpoint
            },
        }
    }
}

impl DatagramTransport for UdpTransport {
    fn supports_endpoint(&self, endpoint: Endpoint) -> bool {
        !endpoint.is_stream()
    }

    fn register_event_sources(
        &mut self,
        poll_registry: &Registry,
        first_poll_token: Token,
    ) -> io::Result<()> {
        self.traffic_sockets
            .register(poll_registry, first_poll_token)?;
        let first_beacon_poll_token = Token(first_poll_token.0 + UdpSocketSet::FAMILY_COUNT);
        self.beacon_sockets
            .iter_mut()
            .try_for_each(|udp_socket_set| {
                udp_socket_set.register(poll_registry, first_beacon_poll_token)
            })
    }

    fn handle_readiness_event(&mut self, poll_token_offset: usize) {
        self.is_readable[poll_token_offset] = true;
    }

    fn is_readable(&self) -> bool {
        self.is_readable.contains(&true)
    }

    fn receive_datagrams(&mut self, _now: Instant, receive_buffer: &mut ReceiveBuffer) {
        let mut round_robin_socket_indices = (1..=SOCKET_COUNT).map(|round_robin_offset| {
            (self.last_read_socket_index + round_robin_offset) % SOCKET_COUNT
        });
        let Some(socket_index) =
            round_robin_socket_indices.find(|socket_index| self.is_readable[*socket_index])
        else {
            return;
        };
        let udp_socket_set = if socket_index < UdpSocketSet::FAMILY_COUNT {
            Some(&self.traffic_sockets)
        } else {
            self.beacon_sockets.as_ref()
        };
        let buffer = receive_buffer.get_read_buffer(ReceiveSlots::BUFFER_BYTES);
        let family_index = socket_index % UdpSocketSet::FAMILY_COUNT;
        self.is_readable[socket_index] = udp_socket_set.is_some_and(|udp_socket_set| {
            udp_socket_set.receive(family_index, &mut self.receive_slots, buffer)
        });
        for (mut source_endpoint, byte_range, segment_size) in self.receive_slots.take_received() {
            if let Some(nat64_prefix) = self.nat64_prefix {
                source_endpoint.remote_address =
                    nat64_prefix.translate_inbound(source_endpoint.remote_address);
            }
            receive_buffer.push_batch(ReceivedBatch {
                source_endpoint,
                byte_range,
                segment_size,
            });
        }
        self.last_read_socket_index = socket_index;
    }

    fn send(&mut self, now: Instant, datagram_batch: DatagramBatch<&[u8]>, use_gso: bool) -> usize {
        let destination_endpoint = self.apply_nat64(datagram_batch.destination);
        self.traffic_sockets.send(
            now,
            DatagramBatch {
                destination: destination_endpoint,
                ..datagram_batch
            },
            use_gso,
        )
    }

    fn supports_batch_send(&self, now: Instant) -> bool {
        self.traffic_sockets.can_segment() && !self.traffic_sockets.is_gso_fallback_active(now)
    }

    fn apply_config_change(
        &mut self,
        old_config: &NodeConfig,
        new_config: &NodeConfig,
    ) -> anyhow::Result<()> {
        if new_config.listen_port != old_config.listen_port
            && new_config.listen_port != self.traffic_sockets.port
        {
            self.traffic_sockets =
                UdpSocketSet::listen(new_config.listen_port, new_config.offloads)?;
        } else if new_config.offloads != old_config.offloads {
            self.traffic_sockets.set_offloads(new_config.offloads)?;
        }
        Ok(())
    }

    fn udp_port(&self) -> Option<u16> {
        Some(self.traffic_sockets.port)
    }

    fn set_nat64_prefix(&mut self, nat64_prefix: Option<Nat64Prefix>) {
        self.nat64_prefix = nat64_prefix;
    }

    fn set_local_interface_addresses(&mut self, host_addresses: &[HostAddress]) {
        self.on_link_host_networks = host_addresses
            .iter()
            .map(|local_interface_address| local_interface_address.ip_with_prefix)
            .collect();
        self.beacon_sockets
            .iter_mut()
            .for_each(|udp_socket_set| udp_socket_set.join_beacon_group(host_addresses));
    }

    fn reopen_missing_sockets(&mut self) -> anyhow::Result<()> {
        if self.beacon_sockets.is_none() {
            self.beacon_sockets = Some(UdpSocketSet::bind_beacon_port()?);
        }
        Ok(())
    }

    fn list_active_fallback_modes(&self, now: Instant) -> Vec<OperatingModeNote> {
        let gso_fallback_note = self
            .traffic_sockets
            .is_gso_fallback_active(now)
            .then_some(OperatingModeNote::NoSegmentation);
        let nat64_note = self
            .nat64_prefix
            .map(|Nat64Prefix(prefix)| OperatingModeNote::Nat64 { prefix });
        gso_fallback_note.into_iter().chain(nat64_note).collect()
    }
}
