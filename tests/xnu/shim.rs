//! An `LD_PRELOAD` library that makes Linux sockets behave as those of XNU, the macOS kernel, where
//! the two differ. `tests/system/xnu.rs` compiles it with `rustc` alone, so it has no dependencies.
//!
//! Each rule names the function in xnu-12377.1.9 that it imitates.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_ulong, c_void};

const AF_UNIX: c_int = 1;
const AF_INET: c_int = 2;
const AF_INET6: c_int = 10;
const SOCK_DGRAM: c_int = 2;
const SOCK_TYPE_MASK: c_int = 0xf;
const SOL_SOCKET: c_int = 1;
const SO_TYPE: c_int = 3;
const SO_SNDBUF: c_int = 7;
const SO_DOMAIN: c_int = 39;
const POLLHUP: i16 = 0x10;
const POLLRDHUP: i16 = 0x2000;
const EINVAL: c_int = 22;
const EMSGSIZE: c_int = 90;
const EISCONN: c_int = 106;
const ENOTCONN: c_int = 107;
const RTLD_NEXT: *mut c_void = -1_isize as _;

/// XNU's default send buffer size for Unix sockets: `unpst_sendspace`, in `bsd/kern/uipc_usrreq.c`.
const UNIX_SEND_BUFFER_BYTES: c_int = 8192;
/// XNU's default send buffer size for UDP sockets: `udp_sendspace`, in `bsd/netinet/udp_usrreq.c`.
const UDP_SEND_BUFFER_BYTES: c_int = 9216;
/// How long `setsockopt` on a Unix socket waits for the peer to close. If the peer's `close` races
/// with `setsockopt`, the wait makes the `close` happen first.
const PEER_CLOSE_TIMEOUT_MS: c_int = 100;

#[repr(C)]
struct PollFd {
    descriptor: c_int,
    events: i16,
    returned_events: i16,
}

unsafe extern "C" {
    fn dlsym(library_handle: *mut c_void, symbol_name: *const c_char) -> *mut c_void;
    fn poll(poll_descriptors: &mut PollFd, poll_fd_count: c_ulong, timeout_ms: c_int) -> c_int;
    fn getsockopt(
        socket: c_int,
        socket_option_level: c_int,
        option_name: c_int,
        option_value_out: &mut c_int,
        option_len: &mut u32,
    ) -> c_int;
    safe fn __errno_location() -> &'static mut c_int;
}

/// Calls the C library's function `$name`, whose parameters have the types of the arguments.
macro_rules! call_libc {
    ($name:literal, $($argument:expr => $type:ty),*) => {{
        let name: &CStr = $name;
        // SAFETY: the C library has this symbol, with these parameters.
        unsafe {
            let function: unsafe extern "C" fn($($type),*) -> _ =
                std::mem::transmute_copy(&dlsym(RTLD_NEXT, name.as_ptr()));
            function($($argument),*)
        }
    }};
}

fn fail_with_errno(errno: c_int) -> c_int {
    *__errno_location() = errno;
    -1
}

fn get_socket_option(socket: c_int, socket_option_id: c_int) -> c_int {
    let mut option_value = 0;
    // SAFETY: the length passed, 4 bytes, is the size of `option_value`.
    unsafe {
        getsockopt(
            socket,
            SOL_SOCKET,
            socket_option_id,
            &mut option_value,
            &mut 4,
        )
    };
    option_value
}

/// Returns whether `socket` is shut down in both directions, in which case XNU would have set both
/// `SS_CANTRCVMORE` and `SS_CANTSENDMORE`.
fn is_socket_shut_down(socket: c_int, timeout_ms: c_int) -> bool {
    let mut poll_fd = PollFd {
        descriptor: socket,
        events: POLLRDHUP,
        returned_events: 0,
    };
    // SAFETY: the descriptor count is 1, and `poll_fd` is one valid `PollFd`.
    unsafe { poll(&mut poll_fd, 1, timeout_ms) };
    poll_fd.returned_events & (POLLHUP | POLLRDHUP) == POLLHUP | POLLRDHUP
}

fn is_udp(socket: c_int) -> bool {
    get_socket_option(socket, SO_TYPE) == SOCK_DGRAM
        && [AF_INET, AF_INET6].contains(&get_socket_option(socket, SO_DOMAIN))
}

/// Sets the effective send buffer size of `socket` to `size_bytes`. The value is halved because
/// Linux doubles `SO_SNDBUF`, whereas XNU does not.
fn set_send_buffer_size(socket: c_int, size_bytes: c_int) {
    let _: c_int = call_libc!(c"setsockopt", socket => c_int, SOL_SOCKET => c_int,
        SO_SNDBUF => c_int, &(size_bytes / 2) => &c_int, 4 => u32);
}

/// Creates a socket with the small send buffer that XNU's `unp_attach` and `udp_attach` reserve.
#[unsafe(no_mangle)]
extern "C" fn socket(socket_domain: c_int, socket_type: c_int, protocol: c_int) -> c_int {
    let socket =
        call_libc!(c"socket", socket_domain => c_int, socket_type => c_int, protocol => c_int);
    match (socket_domain, socket_type & SOCK_TYPE_MASK) {
        _ if socket < 0 => {}
        (AF_UNIX, _) => set_send_buffer_size(socket, UNIX_SEND_BUFFER_BYTES),
        (AF_INET | AF_INET6, SOCK_DGRAM) => set_send_buffer_size(socket, UDP_SEND_BUFFER_BYTES),
        _ => {}
    }
    socket
}

/// Fails with `EINVAL` for every option once both directions are shut down, as XNU's `sosetoptlock`
/// does.
#[unsafe(no_mangle)]
unsafe extern "C" fn setsockopt(
    socket: c_int,
    option_level: c_int,
    socket_option_id: c_int,
    option_value: *const c_void,
    socket_option_len: u32,
) -> c_int {
    let is_unix_socket = get_socket_option(socket, SO_DOMAIN) == AF_UNIX;
    if is_socket_shut_down(
        socket,
        if is_unix_socket {
            PEER_CLOSE_TIMEOUT_MS
        } else {
            0
        },
    ) {
        return fail_with_errno(EINVAL);
    }
    call_libc!(c"setsockopt", socket => c_int, option_level => c_int, socket_option_id => c_int,
        option_value => *const c_void, socket_option_len => u32)
}

/// Fails with `EINVAL` once both directions are shut down, as XNU's `getpeername` does.
#[unsafe(no_mangle)]
unsafe extern "C" fn getpeername(
    socket: c_int,
    address: *mut c_void,
    sockaddr_len: *mut u32,
) -> c_int {
    if is_socket_shut_down(socket, 0) {
        return fail_with_errno(EINVAL);
    }
    call_libc!(c"getpeername", socket => c_int, address => *mut c_void, sockaddr_len => *mut u32)
}

/// Fails with `ENOTCONN` if the peer has disconnected, as XNU's `soshutdown` does.
#[unsafe(no_mangle)]
extern "C" fn shutdown(socket: c_int, shutdown_direction: c_int) -> c_int {
    if is_socket_shut_down(socket, 0) {
        return fail_with_errno(ENOTCONN);
    }
    call_libc!(c"shutdown", socket => c_int, shutdown_direction => c_int)
}

/// Fails with `EMSGSIZE` for a UDP datagram larger than the send buffer, as XNU's `sosendcheck`
/// does, and with `EISCONN` for a destination address on a connected UDP socket, as `udp_output`
/// does.
#[unsafe(no_mangle)]
unsafe extern "C" fn sendto(
    socket: c_int,
    payload_pointer: *const c_void,
    payload_length: usize,
    send_flags: c_int,
    address: *const c_void,
    sockaddr_len: u32,
) -> isize {
    if is_udp(socket) {
        if payload_length > get_socket_option(socket, SO_SNDBUF) as usize {
            return fail_with_errno(EMSGSIZE) as isize;
        }
        let mut peer_sockaddr_buffer = [0_u32; 32];
        // SAFETY: the length passed, 128 bytes, is the size of `peer_sockaddr_buffer`.
        let is_connected =
            unsafe { getpeername(socket, peer_sockaddr_buffer.as_mut_ptr().cast(), &mut 128) } == 0;
        if is_connected && !address.is_null() {
            return fail_with_errno(EISCONN) as isize;
        }
    }
    call_libc!(c"sendto", socket => c_int, payload_pointer => *const c_void, payload_length => usize, send_flags => c_int,
        address => *const c_void, sockaddr_len => u32)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn send(
    socket: c_int,
    payload_pointer: *const c_void,
    payload_length: usize,
    send_flags: c_int,
) -> isize {
    // SAFETY: the caller's arguments are forwarded unchanged, and `sendto` accepts a null address.
    unsafe {
        sendto(
            socket,
            payload_pointer,
            payload_length,
            send_flags,
            std::ptr::null(),
            0,
        )
    }
}
