//! A UDP socket that sends and receives batches where the kernel and the network card support it.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::IpAddr;

use quinn_udp::{RecvMeta, UdpSocketState};

use crate::link::{DatagramBatch, Endpoint};
use crate::os::udp::{RECEIVE_SLOT_BYTES, RECEIVE_SLOT_COUNT};
use crate::os::{self, TunnelBypass};
use crate::time::{FastPathFallback, Instant};

/// The ancillary data of one `sendmsg` call. This type builds the data itself, because `quinn-udp`
/// cannot specify an interface, and `nix` allocates.
#[repr(C, align(8))]
struct ControlMessages {
    /// Large enough for an `in6_pktinfo` and a segment size.
    control_buffer: [u8; 64],
    used_len: usize,
}

impl ControlMessages {
    fn new(destination_endpoint: Endpoint) -> Self {
        let mut control_messages = Self {
            control_buffer: [0; _],
            used_len: 0,
        };
        if destination_endpoint.is_unbound() {
            return control_messages;
        }
        let interface_index = destination_endpoint.interface_index.unwrap_or(0);
        if destination_endpoint.remote_address.is_ipv4() {
            let source_address = match destination_endpoint.local_ip {
                Some(IpAddr::V4(source_address)) => u32::from_ne_bytes(source_address.octets()),
                _ => 0,
            };
            // XNU's `udp_check_pktinfo` ignores the source address if an interface is given, so on
            // macOS the source address alone selects the interface.
            let omits_interface = cfg!(target_os = "macos") && source_address != 0;
            let pktinfo_struct = libc::in_pktinfo {
                ipi_ifindex: if omits_interface {
                    0
                } else {
                    interface_index as _
                },
                ipi_spec_dst: libc::in_addr {
                    s_addr: source_address,
                },
                ipi_addr: libc::in_addr { s_addr: 0 },
            };
            control_messages.push_message(libc::IPPROTO_IP, libc::IP_PKTINFO, pktinfo_struct);
        } else {
            let source_address = match destination_endpoint.local_ip {
                Some(IpAddr::V6(source_address)) => source_address.octets(),
                _ => [0; _],
            };
            let pktinfo_struct = libc::in6_pktinfo {
                ipi6_addr: libc::in6_addr {
                    s6_addr: source_address,
                },
                ipi6_ifindex: interface_index as _,
            };
            control_messages.push_message(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, pktinfo_struct);
        }
        control_messages
    }

    fn push_message<T: Copy>(
        &mut self,
        cmsg_level: libc::c_int,
        cmsg_type: libc::c_int,
        cmsg_payload: T,
    ) {
        let cmsg_payload_size = size_of::<T>() as u32;
        // SAFETY: the slice is large enough for the header and the value. The buffer is aligned for
        // a `cmsghdr`, and `CMSG_SPACE` keeps each offset aligned.
        unsafe {
            let cmsg_space_len = libc::CMSG_SPACE(cmsg_payload_size) as usize;
            let cmsg_header: *mut libc::cmsghdr = self.control_buffer[self.used_len..]
                [..cmsg_space_len]
                .as_mut_ptr()
                .cast();
            (*cmsg_header).cmsg_len = libc::CMSG_LEN(cmsg_payload_size) as _;
            (*cmsg_header).cmsg_level = cmsg_level;
            (*cmsg_header).cmsg_type = cmsg_type;
            libc::CMSG_DATA(cmsg_header)
                .cast::<T>()
                .write_unaligned(cmsg_payload);
            self.used_len += cmsg_space_len;
        }
    }
}

pub struct DatagramSocket {
    socket: socket2::Socket,
    receive_state: UdpSocketState,
    can_segment: bool,
    gso_fallback: FastPathFallback,
    tunnel_bypass: TunnelBypass,
}

impl DatagramSocket {
    pub const MAX_MESSAGES_PER_READ: usize = quinn_udp::BATCH_SIZE;

    pub fn new(socket: socket2::Socket) -> io::Result<Self> {
        Ok(Self {
            receive_state: UdpSocketState::new((&socket).into())?,
            socket,
            can_segment: false,
            gso_fallback: FastPathFallback::default(),
            tunnel_bypass: TunnelBypass::default(),
        })
    }

    pub fn as_sock_ref(&self) -> socket2::SockRef<'_> {
        (&self.socket).into()
    }

    pub fn register_with_poller(
        &mut self,
        mio_registry: &mio::Registry,
        poll_token: mio::Token,
    ) -> io::Result<()> {
        super::register_readable(mio_registry, &self.socket, poll_token)
    }

    pub fn can_segment(&self) -> bool {
        self.can_segment
    }

    pub fn is_gso_fallback_active(&self, now: Instant) -> bool {
        self.gso_fallback.is_active(now)
    }

    pub fn set_offloads(&mut self, offloads_enabled: bool) -> io::Result<()> {
        self.can_segment = offloads_enabled && self.receive_state.max_gso_segments() > 1;
        os::configure_receive_options(&self.socket, offloads_enabled);
        Ok(())
    }

    /// Reads once, into as many slots of `buffer` as `slot_metadata` has elements. Returns the
    /// number of slots filled.
    pub fn receive(&self, buffer: &mut [u8], slot_metadata: &mut [RecvMeta]) -> io::Result<usize> {
        let mut receive_slot_buffers = buffer.chunks_mut(RECEIVE_SLOT_BYTES);
        let mut io_slices: [IoSliceMut<'_>; RECEIVE_SLOT_COUNT] = std::array::from_fn(|_| {
            IoSliceMut::new(receive_slot_buffers.next().unwrap_or_default())
        });
        self.receive_state.recv(
            (&self.socket).into(),
            &mut io_slices[..slot_metadata.len()],
            slot_metadata,
        )
    }

    /// Sends `bytes` with one `sendmsg`. If `segment_size` is given, the kernel splits them into
    /// datagrams of that size.
    fn send_message(
        &self,
        destination_endpoint: Endpoint,
        bytes: &[u8],
        segment_size: Option<u16>,
    ) -> io::Result<()> {
        let mut control_messages = ControlMessages::new(destination_endpoint);
        if let Some(gso_segment_size) = segment_size {
            /// The Linux value of the `UDP_SEGMENT` option. No other Unix supports UDP GSO, so
            /// `segment_size` is always `None` on those systems.
            const UDP_SEGMENT: libc::c_int = 103;
            control_messages.push_message(libc::IPPROTO_UDP, UDP_SEGMENT, gso_segment_size);
        }
        let remote_address = destination_endpoint.remote_address.into();
        let io_slices = [IoSlice::new(bytes)];
        let mut sendmsg_header = socket2::MsgHdr::new()
            .with_addr(&remote_address)
            .with_buffers(&io_slices);
        // XNU rejects an empty control buffer.
        if control_messages.used_len > 0 {
            sendmsg_header = sendmsg_header
                .with_control(&control_messages.control_buffer[..control_messages.used_len]);
        }
        let send_flags = if destination_endpoint.on_link {
            libc::MSG_DONTROUTE
        } else {
            0
        };
        self.socket.sendmsg(&sendmsg_header, send_flags).map(drop)
    }

    /// Sends `datagram_batch`, with GSO if `use_gso` is true and it is available. Returns the
    /// number of datagrams that could not be sent.
    pub fn send(
        &mut self,
        now: Instant,
        datagram_batch: DatagramBatch<&[u8]>,
        use_gso: bool,
    ) -> usize {
        let destination_endpoint = datagram_batch.destination;
        let datagram_count = datagram_batch.datagrams().len();
        if self
            .tunnel_bypass
            .prepare_send(&self.socket, destination_endpoint.remote_address)
            .is_err()
        {
            return datagram_count;
        }
        let mut is_gso_rejected = false;
        if self.can_segment && use_gso && datagram_count > 1 && !self.gso_fallback.is_active(now) {
            match self.send_message(
                destination_endpoint,
                datagram_batch.bytes,
                Some(datagram_batch.segment_size as u16),
            ) {
                Ok(()) => {
                    self.gso_fallback.record_success(now);
                    return 0;
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return datagram_count,
                Err(error) => {
                    is_gso_rejected =
                        matches!(error.raw_os_error(), Some(libc::EIO | libc::EINVAL));
                }
            }
        }
        let mut failed_packet_count = 0;
        let mut all_sent_without_error = true;
        for datagram in datagram_batch.datagrams() {
            let Err(error) = self.send_message(destination_endpoint, datagram, None) else {
                continue;
            };
            all_sent_without_error = false;
            // The datagram is sent again without a source address or interface, because either may
            // have been removed before the node is notified.
            let may_retry = !destination_endpoint.is_unbound()
                && error.kind() != io::ErrorKind::WouldBlock
                && error.raw_os_error() != Some(libc::EMSGSIZE);
            let send_without_source_binding =
                || self.send_message(destination_endpoint.remote_address.into(), datagram, None);
            failed_packet_count +=
                usize::from(!may_retry || send_without_source_binding().is_err());
        }
        // The failure is attributed to GSO only if the same datagrams all succeeded when sent
        // individually.
        if is_gso_rejected && all_sent_without_error && self.gso_fallback.record_failure(now) {
            tracing::warn!(
                "the kernel or the network adapter rejects UDP segmentation offload, so datagrams are sent individually"
            );
        }
        failed_packet_count
    }
}
