//! TCP sockets that carry the tunnel's traffic. They bypass the tunnel, and buffer little data in
//! the kernel.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};

const LISTEN_BACKLOG: i32 = 1024;

fn create_socket(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    super::bypass_tunnel(&socket, address)?;
    Ok(socket)
}

/// Makes `tcp_stream` non-blocking and sets its options for low latency.
pub fn configure_stream<'a>(tcp_stream: impl Into<SockRef<'a>>) {
    let socket = tcp_stream.into();
    let result = socket
        .set_tcp_nodelay(true)
        .and(socket.set_nonblocking(true))
        .and(super::configure_tcp_socket(&socket));
    if let Err(error) = result {
        tracing::debug!("cannot set a TCP socket's options: {error}");
    }
}

pub fn connect(destination: SocketAddr, timeout: Duration) -> io::Result<TcpStream> {
    let socket = create_socket(destination)?;
    socket.connect_timeout(&destination.into(), timeout)?;
    Ok(socket.into())
}

/// Starts a non-blocking connect. The stream becomes writable once the connection attempt has
/// succeeded or failed.
pub fn start_connect(destination: SocketAddr) -> io::Result<TcpStream> {
    let socket = create_socket(destination)?;
    socket.set_nonblocking(true)?;
    match socket.connect(&destination.into()) {
        #[cfg(unix)]
        Err(error) if error.raw_os_error() == Some(libc::EINPROGRESS) => {}
        #[cfg(windows)]
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
        result => result?,
    }
    Ok(socket.into())
}

/// Listens on `port` on all IPv4 and IPv6 addresses, or only on IPv4 if the host has no IPv6.
pub fn listen(port: u16) -> io::Result<TcpListener> {
    let dual_stack_address = SocketAddr::from((Ipv6Addr::UNSPECIFIED, port));
    let ipv4_bind_address = SocketAddr::from((Ipv4Addr::UNSPECIFIED, port));
    let (socket, address) = match create_socket(dual_stack_address) {
        Ok(socket) => socket
            .set_only_v6(false)
            .map(|()| (socket, dual_stack_address))?,
        Err(_) => (create_socket(ipv4_bind_address)?, ipv4_bind_address),
    };
    start_listening(socket, address)
}

/// Listens on `address` for programs on this machine, whose connections need not bypass the tunnel.
pub fn listen_at(address: SocketAddr) -> io::Result<TcpListener> {
    start_listening(
        Socket::new(Domain::for_address(address), Type::STREAM, None)?,
        address,
    )
}

fn start_listening(socket: Socket, address: SocketAddr) -> io::Result<TcpListener> {
    super::set_exclusive_bind_options(&socket)?;
    socket.bind(&address.into())?;
    socket.listen(LISTEN_BACKLOG)?;
    socket.set_nonblocking(true)?;
    Ok(socket.into())
}
