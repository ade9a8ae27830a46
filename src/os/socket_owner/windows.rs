//! Reads the socket tables of the IP Helper API, which give the process that created each socket.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use windows_sys::Win32::Foundation::ERROR_INSUFFICIENT_BUFFER;
use windows_sys::Win32::NetworkManagement::IpHelper::{
    GetExtendedTcpTable, GetExtendedUdpTable, MIB_TCP6ROW_OWNER_PID, MIB_TCPROW_OWNER_PID,
    MIB_UDP6ROW_OWNER_PID, MIB_UDPROW_OWNER_PID, TCP_TABLE_OWNER_PID_ALL, UDP_TABLE_OWNER_PID,
};
use windows_sys::Win32::Networking::WinSock::{AF_INET, AF_INET6};

use super::{SocketEntry, SocketProtocol};
use crate::os::control::LocalUser;

/// The read is retried because the socket table may grow between the query for its size and the
/// read.
const MAX_TABLE_READ_ATTEMPTS: usize = 4;

#[derive(Default)]
pub struct SocketTable(());

impl SocketTable {
    /// Returns a superset of the sockets that may have sent from `client_address` to the server
    /// address.
    pub(super) fn list_candidates(
        &mut self,
        protocol: SocketProtocol,
        client_address: SocketAddr,
        _server: SocketAddr,
    ) -> io::Result<Vec<SocketEntry>> {
        // A dual-stack socket that sends IPv4 may be in the IPv6 table, which a host may lack.
        let mut socket_rows = list_socket_rows(protocol, AF_INET)?;
        socket_rows.extend(list_socket_rows(protocol, AF_INET6).unwrap_or_default());
        Ok(socket_rows
            .into_iter()
            .filter(|(local_address, ..)| local_address.port() == client_address.port())
            .map(|(local_address, remote_address, process_id)| SocketEntry {
                local_address,
                remote_address,
                owner: LocalUser::from_process_id(process_id).ok(),
            })
            .collect())
    }
}

/// Returns each socket's local address, remote address and process id.
fn list_socket_rows(
    protocol: SocketProtocol,
    address_family: u16,
) -> io::Result<Vec<(SocketAddr, SocketAddr, u32)>> {
    let socket_table_buffer = read_socket_table(protocol, address_family)?;
    let decode_address =
        |ip_address: IpAddr, port: u32| SocketAddr::new(ip_address, u16::from_be(port as u16));
    let decode_ipv4 =
        |raw_ipv4_address: u32, port| decode_address(raw_ipv4_address.to_ne_bytes().into(), port);
    let unspecified_remote_address = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
    // SAFETY: each row type is that of the table which `read_socket_table` requests, and has only
    // integers.
    Ok(unsafe {
        match (protocol, address_family) {
            (SocketProtocol::Tcp, AF_INET) => {
                convert_socket_table_rows(&socket_table_buffer, |row: &MIB_TCPROW_OWNER_PID| {
                    let local_address = decode_ipv4(row.dwLocalAddr, row.dwLocalPort);
                    let remote_address = decode_ipv4(row.dwRemoteAddr, row.dwRemotePort);
                    (local_address, remote_address, row.dwOwningPid)
                })
            }
            (SocketProtocol::Tcp, _) => {
                convert_socket_table_rows(&socket_table_buffer, |row: &MIB_TCP6ROW_OWNER_PID| {
                    let local_address = decode_address(row.ucLocalAddr.into(), row.dwLocalPort);
                    let remote_address = decode_address(row.ucRemoteAddr.into(), row.dwRemotePort);
                    (local_address, remote_address, row.dwOwningPid)
                })
            }
            (SocketProtocol::Udp, AF_INET) => {
                convert_socket_table_rows(&socket_table_buffer, |row: &MIB_UDPROW_OWNER_PID| {
                    let local_address = decode_ipv4(row.dwLocalAddr, row.dwLocalPort);
                    (local_address, unspecified_remote_address, row.dwOwningPid)
                })
            }
            (SocketProtocol::Udp, _) => {
                convert_socket_table_rows(&socket_table_buffer, |row: &MIB_UDP6ROW_OWNER_PID| {
                    let local_address = decode_address(row.ucLocalAddr.into(), row.dwLocalPort);
                    (local_address, unspecified_remote_address, row.dwOwningPid)
                })
            }
        }
    })
}

/// Reads the socket table for `protocol` and `address_family`. The first word is the row count, and
/// the rows follow.
fn read_socket_table(protocol: SocketProtocol, address_family: u16) -> io::Result<Vec<u32>> {
    let mut socket_table_buffer = vec![0u32; 4096];
    for _ in 0..MAX_TABLE_READ_ATTEMPTS {
        let mut byte_count = size_of_val(&socket_table_buffer[..]) as u32;
        let (buffer, byte_count_pointer) =
            (socket_table_buffer.as_mut_ptr().cast(), &raw mut byte_count);
        // SAFETY: `buffer` has `byte_count` bytes.
        let error_code = unsafe {
            match protocol {
                SocketProtocol::Tcp => GetExtendedTcpTable(
                    buffer,
                    byte_count_pointer,
                    0,
                    address_family.into(),
                    TCP_TABLE_OWNER_PID_ALL,
                    0,
                ),
                SocketProtocol::Udp => GetExtendedUdpTable(
                    buffer,
                    byte_count_pointer,
                    0,
                    address_family.into(),
                    UDP_TABLE_OWNER_PID,
                    0,
                ),
            }
        };
        match error_code {
            0 => return Ok(socket_table_buffer),
            ERROR_INSUFFICIENT_BUFFER => socket_table_buffer.resize(byte_count as usize / 2, 0),
            _ => return Err(io::Error::from_raw_os_error(error_code as i32)),
        }
    }
    Err(io::Error::from_raw_os_error(
        ERROR_INSUFFICIENT_BUFFER as i32,
    ))
}

/// # Safety
/// Every bit pattern must be a valid `Row`, whose alignment is at most 4 bytes.
unsafe fn convert_socket_table_rows<Row, T>(
    socket_table_buffer: &[u32],
    convert_row: impl Fn(&Row) -> T,
) -> Vec<T> {
    let row_chunks = socket_table_buffer[1..].chunks_exact(size_of::<Row>() / size_of::<u32>());
    row_chunks
        .take(socket_table_buffer[0] as usize)
        // SAFETY: the chunk has the size of a `Row`, and the caller guarantees its alignment and
        // validity.
        .map(|raw_row_storage| convert_row(unsafe { &*raw_row_storage.as_ptr().cast() }))
        .collect()
}
