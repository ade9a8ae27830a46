//! The utun interface. `tun-rs` adds and removes the address family header that precedes each
//! packet.

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use anyhow::Context;

use crate::ip::inbox::CoalescingSupport;
use crate::ip::offload::OffloadMetadata;
use crate::ip::packet::to_limited_broadcast;
use crate::os::TunOptions;

pub const READ_BUFFER_LEN: usize = u16::MAX as usize;
/// From `net/if_utun.h`. Unless this option is set, the interface queues only one packet for the
/// daemon, and the rest wait behind it.
const UTUN_OPT_MAX_PENDING_PACKETS: libc::c_int = 16;
const MAX_UTUN_PENDING_PACKETS: u32 = 1024;
/// Receive buffer size of the interface's socket, which must be able to hold the pending packets.
const RECEIVE_BUFFER_SIZE: usize = 4 << 20;

pub struct Tun {
    utun_device: tun_rs::SyncDevice,
    pub name: String,
    pub index: u32,
    pub coalescing: CoalescingSupport,
    broadcast_address: std::net::Ipv4Addr,
}

/// Always succeeds, because utun is part of the kernel.
pub fn check_tun_available() -> anyhow::Result<()> {
    Ok(())
}

fn enlarge_packet_queue(socket: RawFd) -> io::Result<()> {
    let packet_count = MAX_UTUN_PENDING_PACKETS;
    // SAFETY: the caller keeps the socket open, and the option takes one 32-bit integer.
    unsafe {
        let return_code = libc::setsockopt(
            socket,
            libc::SYSPROTO_CONTROL,
            UTUN_OPT_MAX_PENDING_PACKETS,
            (&raw const packet_count).cast(),
            4,
        );
        nix::errno::Errno::result(return_code)?;
        socket2::SockRef::from(&std::os::fd::BorrowedFd::borrow_raw(socket))
            .set_recv_buffer_size(RECEIVE_BUFFER_SIZE)
    }
}

impl Tun {
    /// Creates the interface. A name must be `utun` followed by a number. If none is given, the
    /// kernel chooses one.
    pub fn create(
        TunOptions {
            name: interface_name,
            mac_address,
            broadcast_address,
            ..
        }: TunOptions<'_>,
    ) -> anyhow::Result<Self> {
        anyhow::ensure!(
            mac_address.is_none(),
            "macOS has no TAP interface for `lan_mode`"
        );
        let device_builder = tun_rs::DeviceBuilder::new().packet_information(false);
        let device_builder = if let Some(interface_name) = interface_name {
            device_builder.name(interface_name)
        } else {
            device_builder
        };
        let utun_device = device_builder
            .build_sync()
            .context("cannot create the utun interface")?;
        utun_device.set_nonblocking(true)?;
        if let Err(error) = enlarge_packet_queue(utun_device.as_raw_fd()) {
            tracing::warn!(
                "cannot enlarge the interface's packet queue, so throughput is limited: {error}"
            );
        }
        let interface_name = utun_device.name()?;
        let interface_index = nix::net::if_::if_nametoindex(interface_name.as_str())?;
        Ok(Self {
            utun_device,
            name: interface_name,
            index: interface_index,
            coalescing: CoalescingSupport::default(),
            broadcast_address,
        })
    }

    pub fn register_with_poller(
        &mut self,
        mio_registry: &mio::Registry,
        _waker: &std::sync::Arc<mio::Waker>,
        poll_token: mio::Token,
    ) -> io::Result<()> {
        crate::os::unix::register_readable(mio_registry, self, poll_token)
    }

    pub fn is_removed(&self) -> bool {
        crate::os::get_interface_index(&self.name) != Some(self.index)
    }

    pub fn rename(&mut self, _name: &str) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Returns false, because utun never has offloads, so their absence is not a degraded mode.
    pub fn lacks_offloads(&self) -> bool {
        false
    }

    /// Does nothing, because utun has no offloads.
    pub fn set_offloads(&mut self, _offloads: bool) -> io::Result<()> {
        Ok(())
    }

    pub fn read<'a>(&self, buffer: &'a mut [u8]) -> io::Result<(&'a mut [u8], OffloadMetadata)> {
        let packet_len = self.utun_device.recv(buffer)?;
        Ok((&mut buffer[..packet_len], OffloadMetadata::default()))
    }

    /// Writes `packet`. Fails with `Unsupported` if `offload_metadata` requests checksumming or
    /// segmentation.
    pub fn write(
        &self,
        _link_header: &[u8],
        packet: &[u8],
        offload_metadata: OffloadMetadata,
    ) -> io::Result<()> {
        if offload_metadata == OffloadMetadata::default() {
            // utun has no broadcast flag, so the kernel accepts only the limited broadcast address
            // (255.255.255.255) from it.
            let rewritten_packet = to_limited_broadcast(packet, self.broadcast_address);
            self.utun_device
                .send(rewritten_packet.as_deref().unwrap_or(packet))
                .map(drop)
        } else {
            Err(io::ErrorKind::Unsupported.into())
        }
    }
}

impl AsRawFd for Tun {
    fn as_raw_fd(&self) -> RawFd {
        self.utun_device.as_raw_fd()
    }
}
