//! The source and sink of the host's IP packets.

pub mod tun;
pub mod userspace;

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use mio::{Registry, Token, Waker};

use crate::api::config::NodeConfig;
use crate::api::note::OperatingModeNote;
use crate::ip::inbox::CoalescingSupport;
use crate::ip::offload::OffloadMetadata;
use crate::node::Node;
use crate::time::Instant;

/// The interface through which the event loop reads and writes the host's packets.
pub trait PacketDevice {
    /// Returns the name and index of the network interface, if there is one.
    fn interface_name_and_index(&self) -> Option<(&str, u32)>;

    /// Registers the device's event sources with tokens starting at `first_poll_token`. A device
    /// that cannot be polled uses `waker` instead to signal that it is readable.
    fn register_event_sources(
        &mut self,
        mio_registry: &Registry,
        waker: &Arc<Waker>,
        first_poll_token: Token,
    ) -> io::Result<()>;

    /// Handles a readiness event for the `mio` token at `_token_offset` from the device's first
    /// token.
    fn handle_readiness(&mut self, _token_offset: usize) {}

    /// Returns when the device must be read even if none of its tokens is ready.
    fn wake_at(&self) -> Instant {
        Instant::NEVER
    }

    /// Reads the next IP packet, with metadata on the checksum and segmentation offloads that
    /// remain to be completed. Returns `None` if the device consumed the frame itself, such as an
    /// ARP request or neighbour solicitation, which the device answers if `is_on_link` accepts the
    /// target address.
    fn read_packet(
        &mut self,
        now: Instant,
        is_on_link: &dyn Fn(IpAddr) -> bool,
    ) -> io::Result<Option<(&mut [u8], OffloadMetadata)>>;

    /// Writes `packet` to the host, and returns the number of packets that were lost.
    fn write_packet(
        &mut self,
        now: Instant,
        packet: &mut [u8],
        offload_metadata: OffloadMetadata,
    ) -> usize;

    /// Closes the device's connections before the node stops. Returns whether the device may have
    /// final packets to be read.
    fn close_connections(&mut self, _now: Instant) -> bool {
        false
    }

    /// Returns the protocols whose packets can currently be written coalesced.
    fn get_coalescing_support(&self, now: Instant) -> CoalescingSupport;

    /// Applies a config change, or leaves the device unchanged on error. Returns whether the device
    /// must be registered again.
    fn apply_config_change(
        &mut self,
        old_config: &NodeConfig,
        new_config: &NodeConfig,
    ) -> anyhow::Result<bool>;

    /// Synchronises the device with `node`, and recreates the interface if another program has
    /// removed it. Returns whether the device must be registered with the poller again.
    fn repair_interface(&mut self, node: &Node) -> anyhow::Result<bool>;

    /// Returns a note for each fast path (such as offloads) that the device has fallen back from,
    /// for the `status` command.
    fn list_fast_path_fallbacks(&self, now: Instant) -> Vec<OperatingModeNote>;
}

pub fn create_device(node: &Node) -> anyhow::Result<Box<dyn PacketDevice>> {
    Ok(if node.config().tun {
        Box::new(tun::TunDevice::create_persistent(node)?)
    } else {
        Box::new(userspace::UserspaceDevice::from_node(node)?)
    })
}
