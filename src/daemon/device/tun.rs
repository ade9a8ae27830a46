//! The device backed by a TUN interface, or by a TAP in `lan_mode`, and its fallback when the
//! kernel rejects an offload.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use mio::{Registry, Token, Waker};

use super::PacketDevice;
use crate::api::config::NodeConfig;
use crate::api::note::OperatingModeNote;
use crate::ip::ethernet::{self, EthernetEmulator, EthernetFrameKind};
use crate::ip::inbox::CoalescingSupport;
use crate::ip::offload::{self, OffloadMetadata};
use crate::node::Node;
use crate::os;
use crate::os::tun::{READ_BUFFER_LEN, Tun};
use crate::time::{FastPathFallback, Instant};
use crate::wire::NodeId;

pub struct TunDevice {
    node_id: NodeId,
    broadcast_address: Ipv4Addr,
    is_persistent: bool,
    tun: Tun,
    ethernet_emulator: Option<EthernetEmulator>,
    coalescing_fallback: FastPathFallback,
    read_buffer: Vec<u8>,
    scratch_buffer: Vec<u8>,
}

impl TunDevice {
    /// Creates a device whose interface outlives this process, on systems that support it.
    pub fn create_persistent(node: &Node) -> anyhow::Result<Self> {
        Self::open_for_node(node, true)
    }

    /// Creates a device whose interface is removed when this process exits.
    pub fn create_temporary(node: &Node) -> anyhow::Result<Self> {
        Self::open_for_node(node, false)
    }

    fn open_for_node(node: &Node, is_interface_persistent: bool) -> anyhow::Result<Self> {
        let config = node.config();
        Self::open_with_name(
            config.interface.as_deref(),
            node.id(),
            node.roster().network_definition.ipv4_range.broadcast(),
            config,
            is_interface_persistent,
        )
    }

    fn open_with_name(
        interface_name: Option<&str>,
        node_id: NodeId,
        broadcast_address: Ipv4Addr,
        config: &NodeConfig,
        is_interface_persistent: bool,
    ) -> anyhow::Result<Self> {
        let mac_address = config
            .lan_mode
            .then(|| ethernet::derive_interface_mac_address(node_id));
        let tun = Tun::create(os::TunOptions {
            name: interface_name,
            offloads: config.offloads,
            mac_address,
            node: node_id,
            broadcast_address,
        })?;
        if is_interface_persistent {
            os::make_persistent(&tun, node_id)?;
        }
        Ok(Self {
            node_id,
            broadcast_address,
            is_persistent: is_interface_persistent,
            tun,
            ethernet_emulator: mac_address.map(EthernetEmulator::new),
            coalescing_fallback: FastPathFallback::default(),
            read_buffer: vec![0; READ_BUFFER_LEN],
            scratch_buffer: Vec::new(),
        })
    }
}

/// Completes the offloads of `packet` in software, and passes each resulting packet to
/// `write_packet`. Returns the number of packets lost. A packet that cannot be segmented counts as
/// one.
fn write_without_offloads(
    packet: &mut [u8],
    offload_metadata: OffloadMetadata,
    scratch_buffer: &mut Vec<u8>,
    mut write_packet: impl FnMut(&[u8]) -> io::Result<()>,
) -> usize {
    let mut failed_packet_count = 0;
    let segmentation_result =
        offload::complete_offloads(packet, offload_metadata, scratch_buffer, |segment_packet| {
            failed_packet_count += usize::from(write_packet(segment_packet).is_err());
        });
    failed_packet_count + usize::from(segmentation_result.is_err())
}

impl PacketDevice for TunDevice {
    fn interface_name_and_index(&self) -> Option<(&str, u32)> {
        Some((&self.tun.name, self.tun.index))
    }

    fn register_event_sources(
        &mut self,
        mio_registry: &Registry,
        waker: &Arc<Waker>,
        first_poll_token: Token,
    ) -> io::Result<()> {
        self.tun
            .register_with_poller(mio_registry, waker, first_poll_token)
    }

    fn read_packet(
        &mut self,
        _now: Instant,
        is_on_link: &dyn Fn(IpAddr) -> bool,
    ) -> io::Result<Option<(&mut [u8], OffloadMetadata)>> {
        let (frame_bytes, mut offload_metadata) = self.tun.read(&mut self.read_buffer)?;
        let Some(ethernet_emulator) = &mut self.ethernet_emulator else {
            return Ok(Some((frame_bytes, offload_metadata)));
        };
        match ethernet_emulator.classify_frame(frame_bytes) {
            EthernetFrameKind::IpPacket => {
                if let Some((checksum_start, _)) = &mut offload_metadata.partial_checksum {
                    *checksum_start =
                        checksum_start.saturating_sub(ethernet::ETHERNET_HEADER_LEN as u16);
                }
                return Ok(Some((
                    &mut frame_bytes[ethernet::ETHERNET_HEADER_LEN..],
                    offload_metadata,
                )));
            }
            // A write error is ignored, because the host repeats its request if the reply is lost.
            EthernetFrameKind::NeighbourQuery(neighbour_query)
                if is_on_link(neighbour_query.target_address) =>
            {
                self.tun
                    .write(
                        &[],
                        &ethernet_emulator.build_neighbour_reply(neighbour_query),
                        OffloadMetadata::default(),
                    )
                    .ok();
            }
            EthernetFrameKind::NeighbourQuery(_) | EthernetFrameKind::Other => {}
        }
        Ok(None)
    }

    fn write_packet(
        &mut self,
        now: Instant,
        packet: &mut [u8],
        offload_metadata: OffloadMetadata,
    ) -> usize {
        let is_coalesced = offload_metadata.segment_len.is_some();
        let ethernet_header = self
            .ethernet_emulator
            .as_ref()
            .map(|ethernet_emulator| ethernet_emulator.build_header_for_packet(packet));
        let link_layer_header = ethernet_header
            .as_ref()
            .map_or(&[][..], |ethernet_header| ethernet_header);
        let write_error = match self.tun.write(link_layer_header, packet, offload_metadata) {
            Ok(()) if is_coalesced => {
                self.coalescing_fallback.record_success(now);
                return 0;
            }
            Ok(()) => return 0,
            Err(_) if offload_metadata == OffloadMetadata::default() => return 1,
            Err(error) => error,
        };
        let failed_packet_count = write_without_offloads(
            packet,
            offload_metadata,
            &mut self.scratch_buffer,
            |segment_packet| {
                self.tun.write(
                    link_layer_header,
                    segment_packet,
                    OffloadMetadata::default(),
                )
            },
        );
        // Other errors, such as a lack of memory or a briefly down interface, do not show that
        // coalescing is unsupported.
        let is_offload_rejected = matches!(
            write_error.kind(),
            io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported
        );
        if is_coalesced
            && is_offload_rejected
            && failed_packet_count == 0
            && self.coalescing_fallback.record_failure(now)
        {
            tracing::warn!("{}", OperatingModeNote::NoCoalescing);
        }
        failed_packet_count
    }

    fn get_coalescing_support(&self, now: Instant) -> CoalescingSupport {
        if self.coalescing_fallback.is_active(now) {
            CoalescingSupport::default()
        } else {
            self.tun.coalescing
        }
    }

    fn apply_config_change(
        &mut self,
        old_config: &NodeConfig,
        new_config: &NodeConfig,
    ) -> anyhow::Result<bool> {
        let is_interface_renamed = new_config.interface != old_config.interface
            && new_config.interface.as_deref() != Some(&self.tun.name);
        let is_interface_type_changed = new_config.lan_mode != old_config.lan_mode;
        if is_interface_type_changed || is_interface_renamed && !os::interface::IS_PERSISTENT {
            let interface_name = if is_interface_renamed {
                new_config.interface.as_deref()
            } else {
                Some(self.tun.name.as_str())
            };
            *self = Self::open_with_name(
                interface_name,
                self.node_id,
                self.broadcast_address,
                new_config,
                self.is_persistent,
            )?;
            return Ok(true);
        }
        if is_interface_renamed {
            let interface_name = new_config.interface.as_deref();
            self.tun
                .rename(interface_name.unwrap_or(os::interface::DEFAULT_INTERFACE_NAME))?;
        }
        if new_config.offloads != old_config.offloads {
            self.tun.set_offloads(new_config.offloads)?;
        }
        Ok(false)
    }

    fn repair_interface(&mut self, node: &Node) -> anyhow::Result<bool> {
        // If the interface was only renamed, its original name is restored.
        let was_interface_removed =
            self.tun.is_removed() && self.tun.rename(&self.tun.name.clone()).is_err();
        if was_interface_removed {
            tracing::warn!(
                "interface {} was removed externally, so it is being recreated",
                self.tun.name
            );
            #[cfg(windows)]
            self.tun.close();
            *self = Self::open_for_node(node, self.is_persistent)?;
        }
        Ok(was_interface_removed)
    }

    fn list_fast_path_fallbacks(&self, now: Instant) -> Vec<OperatingModeNote> {
        let no_coalescing_note = self
            .coalescing_fallback
            .is_active(now)
            .then_some(OperatingModeNote::NoCoalescing);
        let no_offloads_note = self
            .tun
            .lacks_offloads()
            .then_some(OperatingModeNote::NoOffloads);
        no_coalescing_note
            .into_iter()
            .chain(no_offloads_note)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ip::packet::build_udp_packet;

    #[test]
    fn fallback_counts_failed_writes_and_packet_that_cannot_be_segmented() {
        let address = ([10, 0, 0, 1], 7).into();
        let packet = build_udp_packet(address, address, &[0; 300]).unwrap();
        for (packet_len, segment_len, is_writable, expected_count) in [
            (packet.len(), 100, true, 0),
            (packet.len(), 100, false, 3),
            (packet.len(), 0, true, 1),
            (10, 100, true, 1),
        ] {
            let offload_metadata = OffloadMetadata {
                partial_checksum: Some((20, 6)),
                segment_len: Some(segment_len),
            };
            let write_packet = |_: &[u8]| is_writable.ok_or(io::ErrorKind::Other.into());
            let mut packet_bytes = packet[..packet_len].to_vec();
            assert_eq!(
                write_without_offloads(
                    &mut packet_bytes,
                    offload_metadata,
                    &mut Vec::new(),
                    write_packet
                ),
                expected_count,
                "packet_len {packet_len}, segment_len {segment_len}, is_writable {is_writable}"
            );
        }
    }
}
