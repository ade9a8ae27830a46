//! An `LD_PRELOAD` library that makes the daemon's offload paths independent of the machine's speed.
//! `tests/lab/offload_shim.rs` compiles it with `rustc` alone, so it has no dependencies.
//!
//! Each effect lasts while a marker file exists in the directory `$OFFLOAD_SHIM_DIRECTORY`.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::path::Path;
use std::sync::Mutex;

/// How many times slower the clocks run while `slow-clock` exists.
const CLOCK_SLOWDOWN_FACTOR: i64 = 100;
const NANOS_PER_SECOND: i64 = 1_000_000_000;

const CLOCK_REALTIME: c_int = 0;
const CLOCK_MONOTONIC: c_int = 1;
const CLOCK_BOOTTIME: c_int = 7;
const SOL_UDP: c_int = 17;
const UDP_SEGMENT: c_int = 103;
const EIO: c_int = 5;
const EINVAL: c_int = 22;
const RTLD_NEXT: *mut c_void = -1_isize as _;
/// The length of `struct virtio_net_hdr`, whose second byte is `gso_type`.
const VIRTIO_HEADER_LEN: usize = 10;

#[repr(C)]
#[derive(Default)]
struct Timespec {
    seconds: i64,
    nanos: i64,
}

#[repr(C)]
struct IoVector {
    base: *const u8,
    length: usize,
}

#[repr(C)]
struct LibcMsghdr {
    name: *const c_void,
    name_length: u32,
    vectors: *const IoVector,
    vector_count: usize,
    control: *const u8,
    control_length: usize,
    flags: c_int,
}

#[repr(C)]
struct CmsgHeader {
    length: usize,
    level: c_int,
    kind: c_int,
}

unsafe extern "C" {
    fn dlsym(library_handle: *mut c_void, symbol_name: *const c_char) -> *mut c_void;
    safe fn __errno_location() -> &'static mut c_int;
}

/// Returns the C library's function `function_name`.
///
/// # Safety
/// `F` must be that function's pointer type.
unsafe fn find_libc_function<F>(function_name: &CStr) -> F {
    // SAFETY: the caller guarantees the type.
    unsafe { std::mem::transmute_copy(&dlsym(RTLD_NEXT, function_name.as_ptr())) }
}

fn has_marker_file(marker_file_name: &str) -> bool {
    std::env::var_os("OFFLOAD_SHIM_DIRECTORY")
        .is_some_and(|directory| Path::new(&directory).join(marker_file_name).exists())
}

fn fail_with_errno(errno: c_int) -> isize {
    *__errno_location() = errno;
    -1
}

struct ShimClockState {
    last_reading_nanos: i64,
    /// How far every clock is behind its real value.
    lag_nanos: i64,
}

/// Replaces `clock_gettime`. It slows the real-time, monotonic and boot-time clocks equally,
/// because the daemon treats a difference between them as a time jump.
#[unsafe(no_mangle)]
extern "C" fn clock_gettime(clock_id: c_int, timespec_out: &mut Timespec) -> c_int {
    static SHIM_CLOCK_STATE: Mutex<ShimClockState> = Mutex::new(ShimClockState {
        last_reading_nanos: 0,
        lag_nanos: 0,
    });
    // SAFETY: this is the signature of `clock_gettime`.
    let libc_clock_gettime: extern "C" fn(c_int, &mut Timespec) -> c_int =
        unsafe { find_libc_function(c"clock_gettime") };
    if ![CLOCK_REALTIME, CLOCK_MONOTONIC, CLOCK_BOOTTIME].contains(&clock_id) {
        return libc_clock_gettime(clock_id, timespec_out);
    }
    let read_clock_nanos = |clock_id| {
        let mut timespec = Timespec::default();
        libc_clock_gettime(clock_id, &mut timespec);
        timespec.seconds * NANOS_PER_SECOND + timespec.nanos
    };
    let is_clock_slowed = has_marker_file("slow-clock");
    let mut clock_state = SHIM_CLOCK_STATE.lock().unwrap();
    let clock_reading_nanos = read_clock_nanos(CLOCK_BOOTTIME);
    if is_clock_slowed && clock_state.last_reading_nanos != 0 {
        let elapsed_nanos = clock_reading_nanos - clock_state.last_reading_nanos;
        clock_state.lag_nanos += elapsed_nanos - elapsed_nanos / CLOCK_SLOWDOWN_FACTOR;
    }
    clock_state.last_reading_nanos = clock_reading_nanos;
    let real_nanos = match clock_id {
        CLOCK_BOOTTIME => clock_reading_nanos,
        _ => read_clock_nanos(clock_id),
    };
    let lagged_reading_nanos = real_nanos - clock_state.lag_nanos;
    *timespec_out = Timespec {
        seconds: lagged_reading_nanos / NANOS_PER_SECOND,
        nanos: lagged_reading_nanos % NANOS_PER_SECOND,
    };
    0
}

/// Rejects a GSO packet for a TUN interface while `reject-tun-gso` exists.
#[unsafe(no_mangle)]
unsafe extern "C" fn writev(
    file_descriptor: c_int,
    iovecs: *const IoVector,
    iovec_count: c_int,
) -> isize {
    // SAFETY: `iovecs` has `iovec_count` valid entries, and the signature is that of `writev`.
    unsafe {
        let is_gso =
            iovec_count > 1 && (*iovecs).length == VIRTIO_HEADER_LEN && *(*iovecs).base.add(1) != 0;
        if is_gso && has_marker_file("reject-tun-gso") {
            return fail_with_errno(EINVAL);
        }
        find_libc_function::<unsafe extern "C" fn(c_int, *const IoVector, c_int) -> isize>(
            c"writev",
        )(file_descriptor, iovecs, iovec_count)
    }
}

/// Rejects a segmented UDP send while `reject-udp-gso` exists, as a network card without checksum
/// offload does.
#[unsafe(no_mangle)]
unsafe extern "C" fn sendmsg(
    socket: c_int,
    sendmsg_header: &LibcMsghdr,
    send_flags: c_int,
) -> isize {
    let mut control_offset = 0;
    while control_offset + size_of::<CmsgHeader>() <= sendmsg_header.control_length {
        // SAFETY: the loop's condition keeps the header within the control buffer.
        let control_header = unsafe {
            let header_pointer = sendmsg_header.control.add(control_offset);
            header_pointer.cast::<CmsgHeader>().read_unaligned()
        };
        if (control_header.level, control_header.kind) == (SOL_UDP, UDP_SEGMENT)
            && has_marker_file("reject-udp-gso")
        {
            return fail_with_errno(EIO);
        }
        let cmsg_len = control_header.length.max(size_of::<CmsgHeader>());
        control_offset += cmsg_len.next_multiple_of(size_of::<usize>());
    }
    // SAFETY: the signature is that of `sendmsg`, and the arguments are the caller's.
    unsafe {
        find_libc_function::<unsafe extern "C" fn(c_int, &LibcMsghdr, c_int) -> isize>(c"sendmsg")(
            socket,
            sendmsg_header,
            send_flags,
        )
    }
}
