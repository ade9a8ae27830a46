//! The TUN or TAP interface. With offloads, each packet is preceded by a `virtio_net_hdr`.
//!
//! The device is opened directly and not through `tun-rs`, which rejects offloads on a TAP.

use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

use anyhow::{Context, bail, ensure};
use nix::errno::Errno;

use super::interface::{self, DEFAULT_INTERFACE_NAME};
use crate::api::error_report::ErrorReport;
use crate::api::remedy::{Remedy, RemedyAction};
use crate::ip::ethernet::{self};
use crate::ip::inbox::CoalescingSupport;
use crate::ip::offload::OffloadMetadata;
use crate::os::process::DaemonProcess;
use crate::os::{TunOptions, build_runtime, get_interface_index};
use crate::wire::NodeId;

/// Transmit queue length in packets. The kernel's default of 500 holds 0.1 s of traffic at 50
/// Mbit/s, and a busy machine can stall for longer.
const TX_QUEUE_LEN: u32 = 4096;
const TUN_DEVICE_PATH: &str = "/dev/net/tun";
const VIRTIO_HEADER_LEN: usize = 10;
/// Maximum number of bytes that one read can return.
pub const READ_BUFFER_LEN: usize =
    VIRTIO_HEADER_LEN + ethernet::ETHERNET_HEADER_LEN + u16::MAX as usize + 40;

const VIRTIO_NEEDS_CHECKSUM: u8 = 1;
const GSO_TCPV4: u8 = 1;
const GSO_TCPV6: u8 = 4;
const GSO_UDP_L4: u8 = 5;

pub struct Tun {
    device_file: File,
    pub name: String,
    pub index: u32,
    /// The protocols whose packets can be written coalesced.
    pub coalescing: CoalescingSupport,
    has_virtio_header: bool,
}

/// Returns an error with the cause and a remedy if the TUN device cannot be opened.
pub fn check_tun_available() -> anyhow::Result<()> {
    match std::fs::File::options()
        .read(true)
        .write(true)
        .open(TUN_DEVICE_PATH)
    {
        Ok(_) => Ok(()),
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            bail!(
                ErrorReport::new(format!("this user may not open {TUN_DEVICE_PATH}"))
                    .with_remedy(Remedy::elevate_privileges())
                    .with_remedy(Remedy::from_container_option(format!(
                        "--device {TUN_DEVICE_PATH}"
                    )))
            )
        }
        Err(error) => bail!(
            ErrorReport::new(format!("{TUN_DEVICE_PATH} is missing ({error})"))
                .with_action(
                    "load its driver",
                    RemedyAction::from_system_command("sudo modprobe tun")
                )
                .with_remedy(Remedy::from_container_option(format!(
                    "--device {TUN_DEVICE_PATH}"
                )))
        ),
    }
}

/// Issues `ioctl_request` with the integer `ioctl_argument` as its argument.
fn ioctl_with_value(
    device_file: &impl AsRawFd,
    ioctl_request: libc::Ioctl,
    ioctl_argument: u32,
) -> io::Result<()> {
    // SAFETY: every request that callers pass takes its argument by value, and the descriptor is
    // open.
    let return_code = unsafe {
        libc::ioctl(
            device_file.as_raw_fd(),
            ioctl_request,
            libc::c_ulong::from(ioctl_argument),
        )
    };
    Ok(Errno::result(return_code).map(drop)?)
}

/// Issues the `TUNSETIFF` or `TUNGETIFF` ioctl, and returns the interface's index.
fn ioctl_with_ifreq(
    device_file: &impl AsRawFd,
    ioctl_request: libc::Ioctl,
    interface_name: &str,
    interface_flags: libc::c_int,
) -> io::Result<u32> {
    // SAFETY: an all-zero `ifreq` is valid.
    let mut interface_request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (name_char, byte) in interface_request.ifr_name[..libc::IFNAMSIZ - 1]
        .iter_mut()
        .zip(interface_name.bytes())
    {
        *name_char = byte as libc::c_char;
    }
    interface_request.ifr_ifru.ifru_flags = interface_flags as libc::c_short;
    // SAFETY: both requests take an `ifreq`, and leave a NUL-terminated name in it.
    let interface_index = unsafe {
        Errno::result(libc::ioctl(
            device_file.as_raw_fd(),
            ioctl_request,
            &raw mut interface_request,
        ))?;
        libc::if_nametoindex(interface_request.ifr_name.as_ptr())
    };
    match interface_index {
        0 => Err(io::Error::last_os_error()),
        interface_index => Ok(interface_index),
    }
}

/// Creates the interface `interface_name`, or attaches to it if it exists. Returns the device file
/// and the interface index.
fn open_tun_device(interface_name: &str, interface_flags: libc::c_int) -> io::Result<(File, u32)> {
    let device_file = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(TUN_DEVICE_PATH)?;
    let interface_index = ioctl_with_ifreq(
        &device_file,
        libc::TUNSETIFF,
        interface_name,
        interface_flags | libc::IFF_NO_PI,
    )?;
    Ok((device_file, interface_index))
}

fn persist_device(
    device_file: &impl AsRawFd,
    interface_index: u32,
    node_id: NodeId,
) -> anyhow::Result<()> {
    // The owner is set first, because any user may attach to an ownerless persistent interface and
    // read its packets.
    ioctl_with_value(
        device_file,
        libc::TUNSETOWNER,
        nix::unistd::geteuid().as_raw(),
    )?;
    build_runtime()?.block_on(interface::set_interface_owner(interface_index, node_id))?;
    Ok(ioctl_with_value(device_file, libc::TUNSETPERSIST, 1)?)
}

/// Makes the interface outlive this process, until [`interface::remove_interface`].
pub fn make_persistent(tun: &Tun, node_id: NodeId) -> anyhow::Result<()> {
    persist_device(tun, tun.index, node_id)
        .with_context(|| format!("cannot make {} persistent", tun.name))
}

/// Makes the interface of the running `daemon_process` persistent, through a duplicate of its file
/// descriptor.
pub fn persist_daemon_interface(
    daemon_process: &DaemonProcess,
    node_id: NodeId,
) -> anyhow::Result<()> {
    let pid = daemon_process.0.as_raw();
    let stat_network_namespace = |pid: &str| std::fs::metadata(format!("/proc/{pid}/ns/net"));
    ensure!(
        stat_network_namespace(&pid.to_string())?.ino() == stat_network_namespace("self")?.ino(),
        "process {pid} is in another network namespace"
    );
    let daemon_tun_fd: RawFd = std::fs::read_dir(format!("/proc/{pid}/fd"))?
        .flatten()
        .filter(|fd_entry| {
            std::fs::read_link(fd_entry.path())
                .is_ok_and(|symlink_target| symlink_target == *TUN_DEVICE_PATH)
        })
        .find_map(|fd_entry| fd_entry.file_name().to_str()?.parse().ok())
        .with_context(|| format!("process {pid} does not have {TUN_DEVICE_PATH} open"))?;
    // SAFETY: both system calls take only integers, and return a new descriptor that nothing else
    // owns.
    let device_file = unsafe {
        let to_owned_fd =
            |result| Errno::result(result).map(|raw_fd| OwnedFd::from_raw_fd(raw_fd as RawFd));
        let daemon_pidfd =
            to_owned_fd(libc::syscall(libc::SYS_pidfd_open, pid, 0)).context("pidfd_open")?;
        to_owned_fd(libc::syscall(
            libc::SYS_pidfd_getfd,
            daemon_pidfd.as_raw_fd(),
            daemon_tun_fd,
            0,
        ))
        .context("pidfd_getfd")?
    };
    let interface_index = ioctl_with_ifreq(&device_file, libc::TUNGETIFF, "", 0)?;
    persist_device(&device_file, interface_index, node_id)
}

fn is_default_interface_name(interface_name: &str) -> bool {
    interface_name
        .strip_prefix(DEFAULT_INTERFACE_NAME.trim_end_matches("%d"))
        .is_some_and(|number_suffix| number_suffix.parse::<u32>().is_ok())
}

fn check_name_is_free(interface_name: &str, tunnel_index: Option<u32>) -> anyhow::Result<()> {
    ensure!(
        get_interface_index(interface_name)
            .is_none_or(|interface_index| Some(interface_index) == tunnel_index),
        ErrorReport::new(format!(
            "an interface called {interface_name} exists already"
        ))
        .with_action(
            "choose another name",
            RemedyAction::set_config("interface", "NAME")
        )
    );
    Ok(())
}

impl Tun {
    /// Attaches to the node's persistent interface if it has one of the requested type, and
    /// otherwise creates one. If no name is given, the first free one of `hopvine0`, `hopvine1` and
    /// so on is used.
    pub fn create(
        TunOptions {
            name: interface_name,
            offloads,
            mac_address,
            node: node_id,
            ..
        }: TunOptions<'_>,
    ) -> anyhow::Result<Self> {
        check_tun_available()?;
        let tokio_runtime = build_runtime()?;
        let mut existing_interface =
            tokio_runtime.block_on(interface::find_owned_interface(node_id))?;
        let interface_name = interface_name.unwrap_or(DEFAULT_INTERFACE_NAME);
        check_name_is_free(
            interface_name,
            existing_interface
                .as_ref()
                .map(|existing_interface| existing_interface.index),
        )?;
        if existing_interface
            .take_if(|existing_interface| existing_interface.is_tap != mac_address.is_some())
            .is_some()
        {
            tokio_runtime.block_on(interface::remove_interface(node_id))?;
        }
        let tun_or_tap_flag = mac_address.map_or(libc::IFF_TUN, |_| libc::IFF_TAP);
        let (current_name, interface_flags) = match &existing_interface {
            Some(existing_interface) => (existing_interface.name.as_str(), tun_or_tap_flag),
            None => (interface_name, tun_or_tap_flag | libc::IFF_TUN_EXCL),
        };
        let open_tun = |has_virtio_header: bool| {
            let vnet_header_flag = if has_virtio_header {
                libc::IFF_VNET_HDR
            } else {
                0
            };
            let (device_file, interface_index) =
                open_tun_device(current_name, interface_flags | vnet_header_flag)?;
            let mut tun = Self {
                device_file,
                name: interface::get_interface_name(interface_index)?,
                index: interface_index,
                coalescing: CoalescingSupport::default(),
                has_virtio_header,
            };
            // A persistent interface retains the previous daemon's offload settings, so they are
            // always set.
            match tun.set_offloads(offloads) {
                Err(error) if has_virtio_header => Err(error),
                _ => Ok(tun),
            }
        };
        let mut tun = open_tun(true)
            .or_else(|_| open_tun(false))
            .with_context(|| match &existing_interface {
                Some(_) => format!("cannot attach to the interface {current_name}"),
                None => "cannot create the TUN interface".to_owned(),
            })?;
        if existing_interface.is_some() {
            tun.rename(interface_name)?;
            return Ok(tun);
        }
        // In a user namespace the kernel rejects this change, and the default queue length is used.
        tokio_runtime
            .block_on(interface::update_link(tun.index, |link_message_builder| {
                link_message_builder.txqueuelen(TX_QUEUE_LEN)
            }))
            .ok();
        if let Some(address) = mac_address {
            tokio_runtime
                .block_on(interface::update_link(tun.index, |link_message_builder| {
                    link_message_builder.address(address.into())
                }))
                .context("cannot set the interface's Ethernet address")?;
        }
        Ok(tun)
    }

    pub fn register_with_poller(
        &mut self,
        poll_registry: &mio::Registry,
        _waker: &std::sync::Arc<mio::Waker>,
        poll_token: mio::Token,
    ) -> io::Result<()> {
        crate::os::unix::register_readable(poll_registry, self, poll_token)
    }

    pub fn is_removed(&self) -> bool {
        get_interface_index(&self.name) != Some(self.index)
    }

    /// Renames the interface, keeping its index. If `new_name` is [`DEFAULT_INTERFACE_NAME`], any
    /// current name of the default form is left unchanged.
    pub fn rename(&mut self, new_name: &str) -> io::Result<()> {
        let current_interface_name = interface::get_interface_name(self.index)?;
        if new_name != current_interface_name
            && !(new_name == DEFAULT_INTERFACE_NAME
                && is_default_interface_name(&current_interface_name))
        {
            check_name_is_free(new_name, Some(self.index)).map_err(io::Error::other)?;
            build_runtime()?
                .block_on(interface::rename_interface(self.index, new_name))
                .map_err(io::Error::other)?;
        }
        self.name = interface::get_interface_name(self.index)?;
        Ok(())
    }

    /// Returns whether the kernel provides no offloads on this interface, regardless of the config.
    pub fn lacks_offloads(&self) -> bool {
        !self.has_virtio_header
    }

    pub fn set_offloads(&mut self, enable_offloads: bool) -> io::Result<()> {
        const TCP_OFFLOAD_FLAGS: u32 = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6;
        const UDP_OFFLOAD_FLAGS: u32 = libc::TUN_F_USO4 | libc::TUN_F_USO6;
        let has_tcp_offload = enable_offloads && self.has_virtio_header;
        // Linux before 6.2 rejects the UDP flags.
        let has_udp_offload = has_tcp_offload
            && ioctl_with_value(
                self,
                libc::TUNSETOFFLOAD,
                TCP_OFFLOAD_FLAGS | UDP_OFFLOAD_FLAGS,
            )
            .is_ok();
        if !has_udp_offload {
            ioctl_with_value(
                self,
                libc::TUNSETOFFLOAD,
                if has_tcp_offload {
                    TCP_OFFLOAD_FLAGS
                } else {
                    0
                },
            )?;
        }
        self.coalescing = CoalescingSupport {
            supports_tcp: has_tcp_offload,
            supports_udp: has_udp_offload,
        };
        Ok(())
    }

    pub fn read<'a>(&self, buffer: &'a mut [u8]) -> io::Result<(&'a mut [u8], OffloadMetadata)> {
        let bytes_read = (&self.device_file).read(buffer)?;
        let bytes = &mut buffer[..bytes_read];
        if !self.has_virtio_header {
            return Ok((bytes, OffloadMetadata::default()));
        }
        let (virtio_header, packet) = bytes
            .split_first_chunk_mut::<VIRTIO_HEADER_LEN>()
            .ok_or(io::ErrorKind::InvalidData)?;
        let read_u16 = |byte_offset: usize| {
            u16::from_ne_bytes([virtio_header[byte_offset], virtio_header[byte_offset + 1]])
        };
        let partial_checksum_offsets =
            (virtio_header[0] & VIRTIO_NEEDS_CHECKSUM != 0).then(|| (read_u16(6), read_u16(8)));
        Ok((
            packet,
            OffloadMetadata {
                partial_checksum: partial_checksum_offsets,
                segment_len: (virtio_header[1] != 0).then(|| read_u16(4)),
            },
        ))
    }

    /// Writes `packet` after `link_layer_header`, which is empty on a TUN interface. Fails with
    /// `Unsupported` if `offload_metadata` requests checksumming or segmentation that this
    /// interface cannot perform.
    pub fn write(
        &self,
        link_layer_header: &[u8],
        packet: &[u8],
        offload_metadata: OffloadMetadata,
    ) -> io::Result<()> {
        if !self.has_virtio_header && offload_metadata != OffloadMetadata::default() {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let mut virtio_header = [0; VIRTIO_HEADER_LEN];
        if let Some((checksum_start, checksum_offset)) = offload_metadata.partial_checksum {
            let is_tcp = checksum_offset == 16;
            let transport_header_len = if is_tcp {
                u16::from(packet[usize::from(checksum_start) + 12] >> 4) * 4
            } else {
                8
            };
            virtio_header[0] = VIRTIO_NEEDS_CHECKSUM;
            virtio_header[1] = match offload_metadata.segment_len {
                None => 0,
                Some(_) if !is_tcp => GSO_UDP_L4,
                Some(_) if packet[0] >> 4 == 4 => GSO_TCPV4,
                Some(_) => GSO_TCPV6,
            };
            let checksum_start = checksum_start + link_layer_header.len() as u16;
            let virtio_header_fields = [
                checksum_start + transport_header_len,
                offload_metadata.segment_len.unwrap_or(0),
                checksum_start,
                checksum_offset,
            ];
            virtio_header[2..]
                .copy_from_slice(virtio_header_fields.map(u16::to_ne_bytes).as_flattened());
        }
        let virtio_header = if self.has_virtio_header {
            &virtio_header[..]
        } else {
            &[]
        };
        (&self.device_file)
            .write_vectored(&[virtio_header, link_layer_header, packet].map(IoSlice::new))
            .map(drop)
    }
}

impl AsRawFd for Tun {
    fn as_raw_fd(&self) -> RawFd {
        self.device_file.as_raw_fd()
    }
}
