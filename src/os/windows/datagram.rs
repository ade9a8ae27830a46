//! One UDP socket. `WSARecvMsg` and `WSASendMsg` carry the local address with each datagram, so
//! that a reply is sent from the address at which the request arrived.

use std::io;
use std::net::IpAddr;
use std::os::windows::io::AsRawSocket;
use std::ptr::null_mut;

use quinn_udp::RecvMeta;
use socket2::{SockAddr, SockRef};
use windows_sys::Win32::Networking::WinSock::{
    CMSGHDR, IP_DONTFRAGMENT, IP_PKTINFO, IPPROTO_IP, IPPROTO_IPV6, IPV6_DONTFRAG, IPV6_PKTINFO,
    LPFN_WSARECVMSG, SIO_GET_EXTENSION_FUNCTION_POINTER, WSABUF, WSAENETRESET, WSAID_WSARECVMSG,
    WSAIoctl, WSAMSG, WSASendMsg,
};

use super::{TunnelBypass, check_bool_result, set_socket_option};
use crate::link::{DatagramBatch, Endpoint};
use crate::os::udp::{RECEIVE_SLOT_BYTES, RECEIVE_SLOT_COUNT};
use crate::time::Instant;

/// One socket control message, with space for an `IN_PKTINFO` or an `IN6_PKTINFO`. Each is an
/// address followed by an interface index.
#[repr(C)]
#[derive(Default)]
struct PacketInfoMessage {
    header: CMSGHDR,
    data: [u8; 24],
}

impl PacketInfoMessage {
    fn from_endpoint(destination_endpoint: Endpoint) -> Self {
        let mut pktinfo_bytes = [0; 24];
        match destination_endpoint.local_ip {
            Some(IpAddr::V4(source_address)) => {
                pktinfo_bytes[..4].copy_from_slice(&source_address.octets())
            }
            Some(IpAddr::V6(source_address)) => {
                pktinfo_bytes[..16].copy_from_slice(&source_address.octets())
            }
            None => {}
        }
        let (protocol_level, message_type, pktinfo_len) =
            if destination_endpoint.remote_address.is_ipv4() {
                (IPPROTO_IP, IP_PKTINFO, 8)
            } else {
                (IPPROTO_IPV6, IPV6_PKTINFO, 20)
            };
        pktinfo_bytes[pktinfo_len - 4..pktinfo_len].copy_from_slice(
            &destination_endpoint
                .interface_index
                .unwrap_or(0)
                .to_ne_bytes(),
        );
        Self {
            header: CMSGHDR {
                cmsg_len: size_of::<CMSGHDR>() + pktinfo_len,
                cmsg_level: protocol_level,
                cmsg_type: message_type,
            },
            data: pktinfo_bytes,
        }
    }

    fn interface_index(&self) -> Option<u32> {
        let interface_index_offset = if self.destination()?.is_ipv4() { 4 } else { 16 };
        Some(u32::from_ne_bytes(
            *self.data[interface_index_offset..].first_chunk()?,
        ))
    }

    fn destination(&self) -> Option<IpAddr> {
        match (self.header.cmsg_level, self.header.cmsg_type) {
            (IPPROTO_IP, IP_PKTINFO) => self.data.first_chunk::<4>().map(|octets| (*octets).into()),
            (IPPROTO_IPV6, IPV6_PKTINFO) => {
                self.data.first_chunk::<16>().map(|octets| (*octets).into())
            }
            _ => None,
        }
    }
}

pub struct DatagramSocket {
    socket: mio::net::UdpSocket,
    wsa_recv_msg_function: LPFN_WSARECVMSG,
    is_registered: bool,
    tunnel_bypass: TunnelBypass,
}

impl DatagramSocket {
    pub const MAX_MESSAGES_PER_READ: usize = RECEIVE_SLOT_COUNT;

    pub fn new(socket: socket2::Socket) -> io::Result<Self> {
        let (protocol_level, socket_options) = if socket.local_addr()?.is_ipv4() {
            (IPPROTO_IP, [IP_PKTINFO, IP_DONTFRAGMENT])
        } else {
            (IPPROTO_IPV6, [IPV6_PKTINFO, IPV6_DONTFRAG])
        };
        socket_options.into_iter().try_for_each(|socket_option| {
            set_socket_option(&socket, protocol_level, socket_option, 1)
        })?;
        socket.set_nonblocking(true)?;
        let wsa_recvmsg_guid = WSAID_WSARECVMSG;
        let mut wsa_recv_msg_function: LPFN_WSARECVMSG = None;
        let mut bytes_returned = 0;
        // SAFETY: the request reads a GUID and writes a function pointer, and each is passed with
        // its size.
        let return_code = unsafe {
            WSAIoctl(
                socket.as_raw_socket() as usize,
                SIO_GET_EXTENSION_FUNCTION_POINTER,
                (&raw const wsa_recvmsg_guid).cast(),
                size_of_val(&wsa_recvmsg_guid) as u32,
                (&raw mut wsa_recv_msg_function).cast(),
                size_of_val(&wsa_recv_msg_function) as u32,
                &raw mut bytes_returned,
                null_mut(),
                None,
            )
        };
        check_bool_result(return_code + 1)?;
        Ok(Self {
            socket: mio::net::UdpSocket::from_std(socket.into()),
            wsa_recv_msg_function,
            is_registered: false,
            tunnel_bypass: TunnelBypass::default(),
        })
    }

    pub fn as_sock_ref(&self) -> SockRef<'_> {
        (&self.socket).into()
    }

    pub fn register_with_poller(
        &mut self,
        poll_registry: &mio::Registry,
        poll_token: mio::Token,
    ) -> io::Result<()> {
        if !self.is_registered {
            poll_registry.register(&mut self.socket, poll_token, mio::Interest::READABLE)?;
            self.is_registered = true;
        }
        Ok(())
    }

    pub fn can_segment(&self) -> bool {
        false
    }

    pub fn is_gso_fallback_active(&self, _now: Instant) -> bool {
        false
    }

    pub fn set_offloads(&mut self, _offloads_enabled: bool) -> io::Result<()> {
        Ok(())
    }

    fn receive_datagram(
        &self,
        buffer: &mut [u8],
        receive_metadata: &mut RecvMeta,
    ) -> io::Result<()> {
        let wsa_recv_msg_function = self
            .wsa_recv_msg_function
            .ok_or(io::ErrorKind::Unsupported)?;
        let mut data_buffer = WSABUF {
            len: buffer.len() as u32,
            buf: buffer.as_mut_ptr(),
        };
        let mut socket_control_message = PacketInfoMessage::default();
        let mut bytes_received = 0;
        // SAFETY: each buffer is passed with its size and outlives the call, which does not use
        // overlapped I/O.
        let ((), source_address) = unsafe {
            SockAddr::try_init(|address, sockaddr_len| {
                let mut wsa_message = WSAMSG {
                    name: address.cast(),
                    namelen: *sockaddr_len,
                    lpBuffers: &raw mut data_buffer,
                    dwBufferCount: 1,
                    Control: WSABUF {
                        len: size_of::<PacketInfoMessage>() as u32,
                        buf: (&raw mut socket_control_message).cast(),
                    },
                    dwFlags: 0,
                };
                check_bool_result(
                    wsa_recv_msg_function(
                        self.socket.as_raw_socket() as usize,
                        &raw mut wsa_message,
                        &raw mut bytes_received,
                        null_mut(),
                        None,
                    ) + 1,
                )?;
                *sockaddr_len = wsa_message.namelen;
                Ok(())
            })
        }?;
        receive_metadata.addr = source_address
            .as_socket()
            .ok_or(io::ErrorKind::InvalidData)?;
        receive_metadata.len = bytes_received as usize;
        receive_metadata.stride = receive_metadata.len;
        receive_metadata.dst_ip = socket_control_message.destination();
        receive_metadata.interface_index = socket_control_message.interface_index();
        Ok(())
    }

    /// Receives one datagram into each slot of `buffer`, for at most as many slots as
    /// `receive_metadata` has entries. Returns the number of slots filled.
    pub fn receive(
        &self,
        buffer: &mut [u8],
        receive_metadata: &mut [RecvMeta],
    ) -> io::Result<usize> {
        for (filled_count, (buffer_slot, slot_metadata)) in buffer
            .chunks_mut(RECEIVE_SLOT_BYTES)
            .zip(&mut *receive_metadata)
            .enumerate()
        {
            // `mio` re-arms the socket only after it has seen a `WouldBlock` error, so the read
            // goes through `try_io`.
            match self
                .socket
                .try_io(|| self.receive_datagram(buffer_slot, slot_metadata))
            {
                Ok(()) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(filled_count),
                // A reset reports an ICMP error for a datagram sent earlier. More datagrams may be
                // queued behind the error, so reading continues.
                Err(error) => {
                    if error.kind() != io::ErrorKind::ConnectionReset
                        && error.raw_os_error() != Some(WSAENETRESET)
                    {
                        tracing::debug!("cannot receive a datagram: {error}");
                    }
                    slot_metadata.len = 0;
                }
            }
        }
        Ok(receive_metadata.len())
    }

    fn send_datagram(&self, datagram: &[u8], destination_endpoint: Endpoint) -> io::Result<()> {
        let destination = SockAddr::from(destination_endpoint.remote_address);
        if destination_endpoint.is_unbound() {
            return self.as_sock_ref().send_to(datagram, &destination).map(drop);
        }
        let mut data_buffer = WSABUF {
            len: datagram.len() as u32,
            buf: datagram.as_ptr().cast_mut(),
        };
        let mut socket_control_message = PacketInfoMessage::from_endpoint(destination_endpoint);
        let wsa_message = WSAMSG {
            name: destination.as_ptr().cast_mut().cast(),
            namelen: destination.len(),
            lpBuffers: &raw mut data_buffer,
            dwBufferCount: 1,
            Control: WSABUF {
                len: socket_control_message.header.cmsg_len.next_multiple_of(8) as u32,
                buf: (&raw mut socket_control_message).cast(),
            },
            dwFlags: 0,
        };
        let mut bytes_sent = 0;
        // SAFETY: the buffers are only read, and outlive the call, which does not use overlapped
        // I/O.
        check_bool_result(
            unsafe {
                WSASendMsg(
                    self.socket.as_raw_socket() as usize,
                    &raw const wsa_message,
                    0,
                    &raw mut bytes_sent,
                    null_mut(),
                    None,
                )
            } + 1,
        )
    }

    /// Sends the datagrams of `datagram_batch` one by one. Returns the number that could not be
    /// sent.
    pub fn send(
        &mut self,
        _now: Instant,
        datagram_batch: DatagramBatch<&[u8]>,
        _use_gso: bool,
    ) -> usize {
        if self
            .tunnel_bypass
            .prepare_send(
                &SockRef::from(&self.socket),
                datagram_batch.destination.remote_address,
            )
            .is_err()
        {
            return datagram_batch.datagrams().len();
        }
        let fails_to_send =
            |datagram: &&[u8]| match self.send_datagram(datagram, datagram_batch.destination) {
                // The source address or interface may have disappeared before the node is notified, so
                // the send is retried without them.
                Err(error)
                    if !datagram_batch.destination.is_unbound()
                        && error.kind() != io::ErrorKind::WouldBlock =>
                {
                    self.send_datagram(datagram, datagram_batch.destination.remote_address.into())
                        .is_err()
                }
                result => result.is_err(),
            };
        datagram_batch.datagrams().filter(fails_to_send).count()
    }
}
