//! A stub for `wintun.dll` under Wine. It passes packets and requests over loopback to the test,
//! which has a Linux TUN device for them (`tests/ports/driver.rs`). A copy of this library also
//! serves as `fwpuclnt.dll`.

#![allow(non_snake_case)]

mod imports;
mod ip_helper;
mod wfp;

use std::collections::VecDeque;
use std::ffi::c_void;
use std::net::UdpSocket;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{LazyLock, Mutex};

use windows_sys::Win32::Foundation::{
    ERROR_ALREADY_EXISTS, ERROR_HANDLE_EOF, ERROR_NO_MORE_ITEMS, HANDLE, SetLastError,
};
use windows_sys::Win32::NetworkManagement::IpHelper::ConvertInterfaceIndexToLuid;
use windows_sys::Win32::NetworkManagement::Ndis::NET_LUID_LH;
use windows_sys::Win32::System::Threading::{CreateEventW, SetEvent};

const REQUEST_ADDRESS: &str = "127.0.0.1:7701";
const PACKET_ADDRESS: &str = "127.0.0.1:7702";
/// A datagram of this length is a network change notification instead of a packet. It holds the
/// index of an adapter that has been removed, or zero.
const NOTIFICATION_LEN: usize = 4;
/// A datagram of this length ends the session, as disabling the adapter does.
const END_OF_SESSION_LEN: usize = 1;

static IS_ADAPTER_OPEN: AtomicBool = AtomicBool::new(false);
static HAS_SESSION_ENDED: AtomicBool = AtomicBool::new(false);
static RECEIVE_QUEUE: Mutex<VecDeque<Vec<u8>>> = Mutex::new(VecDeque::new());
static OUTSTANDING_BUFFERS: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());
// SAFETY: this creates an unnamed auto-reset event, like that of the real driver.
static READ_EVENT: LazyLock<usize> =
    LazyLock::new(|| unsafe { CreateEventW(null_mut(), 0, 0, null_mut()) } as usize);
static PACKET_SOCKET: LazyLock<UdpSocket> = LazyLock::new(|| {
    let socket = connect_udp(PACKET_ADDRESS);
    let receive_socket = socket.try_clone().unwrap();
    socket2::SockRef::from(&socket)
        .set_recv_buffer_size(1 << 20)
        .unwrap();
    socket.send(&[0]).unwrap();
    std::thread::spawn(move || {
        let mut buffer = [0; 2048];
        while let Ok(length) = receive_socket.recv(&mut buffer) {
            if length == NOTIFICATION_LEN {
                let removed_adapter_index = u32::from_be_bytes(*buffer.first_chunk().unwrap());
                if removed_adapter_index != 0 {
                    ip_helper::REMOVED_ADAPTER_INDEX
                        .store(removed_adapter_index, Ordering::Relaxed);
                }
                ip_helper::notify_network_change();
                continue;
            }
            match length {
                END_OF_SESSION_LEN => HAS_SESSION_ENDED.store(true, Ordering::Relaxed),
                _ => RECEIVE_QUEUE
                    .lock()
                    .unwrap()
                    .push_back(buffer[..length].to_vec()),
            }
            // SAFETY: the event is never closed.
            unsafe { SetEvent(*READ_EVENT as HANDLE) };
        }
    });
    socket
});

fn connect_udp(address: &str) -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(address).unwrap();
    socket
}

/// Sends `request` to the test and returns its response, which is an interface index or an error
/// code.
fn send_request(request: &str) -> u32 {
    let socket = connect_udp(REQUEST_ADDRESS);
    let mut response = [0; 4];
    socket
        .send(request.as_bytes())
        .and_then(|_| socket.recv(&mut response))
        .unwrap();
    u32::from_be_bytes(response)
}

/// # Safety
/// `wide_string` must be NUL-terminated.
unsafe fn read_wide_string(wide_string: *const u16) -> String {
    // SAFETY: the caller guarantees that `wide_string` is NUL-terminated.
    let utf16_units = (0..).map(|index| unsafe { *wide_string.add(index) });
    String::from_utf16_lossy(&Vec::from_iter(
        utf16_units.take_while(|utf16_unit| *utf16_unit != 0),
    ))
}

fn register_buffer(mut packet: Vec<u8>) -> *mut u8 {
    let buffer_pointer = packet.as_mut_ptr();
    OUTSTANDING_BUFFERS.lock().unwrap().push(packet);
    buffer_pointer
}

fn reclaim_buffer(buffer_pointer: *const u8) -> Vec<u8> {
    let mut outstanding_buffers = OUTSTANDING_BUFFERS.lock().unwrap();
    let buffer_index = outstanding_buffers
        .iter()
        .position(|packet| packet.as_ptr() == buffer_pointer)
        .unwrap();
    outstanding_buffers.swap_remove(buffer_index)
}

/// Creates the adapter and returns its handle, which is its interface index.
#[unsafe(no_mangle)]
unsafe extern "system" fn WintunCreateAdapter(
    adapter_name: *const u16,
    _tunnel_type: *const u16,
    requested_guid: *const c_void,
) -> usize {
    // SAFETY: the name is NUL-terminated.
    let adapter_name = unsafe { read_wide_string(adapter_name) };
    // A node always requests the same GUID, which is in use until its adapter is closed.
    if IS_ADAPTER_OPEN.swap(true, Ordering::Relaxed) {
        // SAFETY: `SetLastError` sets only this thread's error code.
        unsafe { SetLastError(ERROR_ALREADY_EXISTS) };
        return 0;
    }
    imports::install_stubs();
    send_request(&format!(
        "create {adapter_name} guid={}",
        !requested_guid.is_null()
    )) as usize
}

#[unsafe(no_mangle)]
extern "system" fn WintunCloseAdapter(adapter_handle: usize) {
    send_request(&format!("close {adapter_handle}"));
    IS_ADAPTER_OPEN.store(false, Ordering::Relaxed);
    ip_helper::REMOVED_ADAPTER_INDEX.store(adapter_handle as u32, Ordering::Relaxed);
}

#[unsafe(no_mangle)]
unsafe extern "system" fn WintunGetAdapterLUID(adapter_handle: usize, luid_out: *mut NET_LUID_LH) {
    // SAFETY: the caller passes a valid pointer to one LUID.
    assert_eq!(
        unsafe { ConvertInterfaceIndexToLuid(adapter_handle as u32, luid_out) },
        0
    );
}

#[unsafe(no_mangle)]
extern "system" fn WintunStartSession(adapter_handle: usize, ring_capacity: u32) -> usize {
    assert!(ring_capacity.is_power_of_two());
    LazyLock::force(&PACKET_SOCKET);
    HAS_SESSION_ENDED.store(false, Ordering::Relaxed);
    adapter_handle
}

#[unsafe(no_mangle)]
extern "system" fn WintunGetReadWaitEvent(_session: usize) -> usize {
    *READ_EVENT
}

#[unsafe(no_mangle)]
unsafe extern "system" fn WintunReceivePacket(
    _session: usize,
    packet_len_out: &mut u32,
) -> *mut u8 {
    if HAS_SESSION_ENDED.load(Ordering::Relaxed) {
        // SAFETY: `SetLastError` sets only this thread's error code.
        unsafe { SetLastError(ERROR_HANDLE_EOF) };
        return null_mut();
    }
    let Some(packet) = RECEIVE_QUEUE.lock().unwrap().pop_front() else {
        // SAFETY: `SetLastError` sets only this thread's error code.
        unsafe { SetLastError(ERROR_NO_MORE_ITEMS) };
        return null_mut();
    };
    *packet_len_out = packet.len() as u32;
    register_buffer(packet)
}

#[unsafe(no_mangle)]
extern "system" fn WintunReleaseReceivePacket(_session: usize, packet: *const u8) {
    reclaim_buffer(packet);
}

#[unsafe(no_mangle)]
extern "system" fn WintunAllocateSendPacket(_session: usize, packet_len: u32) -> *mut u8 {
    register_buffer(vec![0; packet_len as usize])
}

#[unsafe(no_mangle)]
extern "system" fn WintunSendPacket(_session: usize, packet: *const u8) {
    PACKET_SOCKET.send(&reclaim_buffer(packet)).unwrap();
}

#[unsafe(no_mangle)]
extern "system" fn WintunEndSession(_session: usize) {}

#[unsafe(no_mangle)]
extern "system" fn WintunSetLogger(_logger: usize) {}

#[unsafe(no_mangle)]
extern "system" fn WintunOpenAdapter(_name: *const u16) -> usize {
    panic!("Hopvine must create its adapter, not open an existing one")
}

#[unsafe(no_mangle)]
extern "system" fn WintunDeleteDriver() -> i32 {
    panic!("Hopvine must not delete the driver, which other programs may use")
}

#[unsafe(no_mangle)]
extern "system" fn WintunGetRunningDriverVersion() -> u32 {
    14
}
