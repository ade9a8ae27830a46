//! Reads the kernel's socket table from the `pcblist_n` sysctls, as `netstat` does.

use std::ffi::CStr;
use std::io;
use std::net::{IpAddr, SocketAddr};

use super::{SocketEntry, SocketProtocol};
use crate::os::control::LocalUser;

/// Record kinds in the sysctl's output. Each socket has an `xinpcb_n` record, then an `xsocket_n`
/// record, then others.
const XSO_SOCKET: u32 = 0x001;
const XSO_INPCB: u32 = 0x010;
const INP_IPV4: u8 = 0x1;
/// The read is retried because the socket table may grow between the query for its size and the
/// read.
const MAX_TABLE_READ_ATTEMPTS: usize = 4;

#[derive(Default)]
pub struct SocketTable(());

impl SocketTable {
    /// Returns a superset of the sockets that may have sent from the client address to the server
    /// address.
    pub(super) fn list_candidates(
        &mut self,
        protocol: SocketProtocol,
        _client: SocketAddr,
        _server: SocketAddr,
    ) -> io::Result<Vec<SocketEntry>> {
        let socket_table_bytes = read_sysctl(match protocol {
            SocketProtocol::Tcp => c"net.inet.tcp.pcblist_n",
            SocketProtocol::Udp => c"net.inet.udp.pcblist_n",
        })?;
        Ok(parse_pcblist_table(&socket_table_bytes))
    }
}

fn read_sysctl(sysctl_name: &CStr) -> io::Result<Vec<u8>> {
    let call_sysctl = |buffer: *mut u8, mut buffer_len: usize| {
        // SAFETY: `buffer` is null or has `buffer_len` bytes, and no new value is passed.
        let return_code = unsafe {
            libc::sysctlbyname(
                sysctl_name.as_ptr(),
                buffer.cast(),
                &raw mut buffer_len,
                std::ptr::null_mut(),
                0,
            )
        };
        match return_code {
            0 => Ok(buffer_len),
            _ => Err(io::Error::last_os_error()),
        }
    };
    for _ in 0..MAX_TABLE_READ_ATTEMPTS {
        let mut buffer = vec![0; call_sysctl(std::ptr::null_mut(), 0)?];
        match call_sysctl(buffer.as_mut_ptr(), buffer.len()) {
            Err(error) if error.raw_os_error() == Some(libc::ENOMEM) => {}
            result => {
                buffer.truncate(result?);
                return Ok(buffer);
            }
        }
    }
    Err(io::Error::from_raw_os_error(libc::ENOMEM))
}

fn read_field<const N: usize>(socket_record_bytes: &[u8], byte_offset: usize) -> Option<[u8; N]> {
    socket_record_bytes
        .get(byte_offset..)?
        .first_chunk()
        .copied()
}

/// Parses the output of a `pcblist_n` sysctl. Every record starts with its length, and is padded to
/// a multiple of 8 bytes. The first and last records are `xinpgen` headers, which are too short to
/// parse as either kind. The structures are packed to 4 bytes.
fn parse_pcblist_table(mut socket_table_bytes: &[u8]) -> Vec<SocketEntry> {
    let mut socket_entries = Vec::new();
    let mut addresses = None;
    while let Some(record_len @ 8..) = read_field(socket_table_bytes, 0).map(u32::from_ne_bytes)
        && let Some(record_bytes) = socket_table_bytes.get(..record_len as usize)
    {
        match read_field(record_bytes, 4).map(u32::from_ne_bytes) {
            Some(XSO_INPCB) => addresses = parse_socket_addresses(record_bytes),
            Some(XSO_SOCKET) => {
                socket_entries.extend(addresses.take().map(|(local_address, remote_address)| {
                    SocketEntry {
                        local_address,
                        remote_address,
                        owner: parse_socket_owner(record_bytes),
                    }
                }));
            }
            _ => {}
        }
        socket_table_bytes = socket_table_bytes
            .get(record_bytes.len().next_multiple_of(8)..)
            .unwrap_or_default();
    }
    socket_entries
}

/// Parses the local and foreign addresses of an `xinpcb_n` record.
fn parse_socket_addresses(socket_record_bytes: &[u8]) -> Option<(SocketAddr, SocketAddr)> {
    let is_ipv4 = socket_record_bytes.get(44)? & INP_IPV4 != 0;
    let read_address = |port_byte_offset, ip_address_offset: usize| {
        let ip_address = if is_ipv4 {
            IpAddr::from(read_field::<4>(
                socket_record_bytes,
                ip_address_offset + 12,
            )?)
        } else {
            IpAddr::from(read_field::<16>(socket_record_bytes, ip_address_offset)?)
        };
        let port = u16::from_be_bytes(read_field(socket_record_bytes, port_byte_offset)?);
        Some(SocketAddr::new(ip_address, port))
    };
    Some((read_address(18, 64)?, read_address(16, 48)?))
}

/// Parses `so_uid` from an `xsocket_n` record. Returns `None` for a control block with no socket,
/// whose record is zeroed and so has `so_type` 0.
fn parse_socket_owner(socket_record_bytes: &[u8]) -> Option<LocalUser> {
    let uid = u32::from_ne_bytes(read_field(socket_record_bytes, 64)?);
    (read_field(socket_record_bytes, 16)? != [0; 2]).then(|| LocalUser::from_uid(uid))
}
