//! The test side of the `wintun.dll` stub: a Linux TUN device, and `ip` commands for the calls that
//! Wine lacks.

use std::net::{SocketAddr, UdpSocket};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

use crate::lab::TestHost;

const ERROR_INVALID_PARAMETER: u32 = 87;
const ERROR_NOT_FOUND: u32 = 1168;
const ERROR_OBJECT_ALREADY_EXISTS: u32 = 5010;

#[derive(Default)]
struct StubWintunDriverState {
    recorded_calls: Mutex<Vec<String>>,
    /// A pending network change notification: the index of an adapter that has been removed, or
    /// zero.
    pending_change_notification: Mutex<Option<u32>>,
    should_end_session: AtomicBool,
    /// If set, calls from the Wintun stub that start with this prefix fail.
    failing_call_prefix: Mutex<Option<&'static str>>,
    /// The file to which the stub of the Windows Filtering Platform writes its nftables rules.
    ruleset_path: std::path::PathBuf,
    should_stop: AtomicBool,
}

pub struct StubDriver(Arc<StubWintunDriverState>);

impl StubDriver {
    pub fn start_on_host(host: &TestHost) -> Self {
        let stub_driver_state = Arc::new(StubWintunDriverState {
            ruleset_path: host.get_file_path("wine/drive_c/wfp.nft"),
            ..StubWintunDriverState::default()
        });
        let thread_driver_state = stub_driver_state.clone();
        host.run_in_namespace(|| {
            let sockets = [7701, 7702].map(|port| UdpSocket::bind(("127.0.0.1", port)).unwrap());
            std::thread::spawn(move || serve_stub_driver_requests(&sockets, &thread_driver_state));
        });
        Self(stub_driver_state)
    }

    /// Removes and returns the calls that the Windows API stubs have made since this method was
    /// last called.
    pub fn take_calls(&self) -> Vec<String> {
        std::mem::take(&mut self.0.recorded_calls.lock().unwrap())
    }

    /// Notifies the Windows program that the host's network has changed.
    pub fn notify_network_change(&self) {
        *self.0.pending_change_notification.lock().unwrap() = Some(0);
    }

    /// Simulates disabling and re-enabling the adapter: it still exists, but its session has ended.
    pub fn end_session(&self) {
        self.0.should_end_session.store(true, Ordering::Relaxed);
    }

    pub fn fail_calls_with_prefix(&self, call_prefix: &'static str) {
        *self.0.failing_call_prefix.lock().unwrap() = Some(call_prefix);
    }

    /// Removes the adapter, as a user can in the Device Manager.
    pub fn remove_adapter(&self, host: &TestHost) {
        let (interface_index, interface_name) = find_adapter(host).expect("the adapter exists");
        host.run_shell(&format!("ip link del {interface_name}"));
        *self.0.pending_change_notification.lock().unwrap() = Some(interface_index);
    }
}

impl Drop for StubDriver {
    fn drop(&mut self) {
        self.0.should_stop.store(true, Ordering::Relaxed);
    }
}

/// Returns the Wintun adapter's interface index and name. Wine continues to list a removed adapter,
/// so a later adapter gets a different name.
pub fn find_adapter(host: &TestHost) -> Option<(u32, String)> {
    host.run_shell("ip -oneline link").lines().find_map(|line| {
        let mut line_fields = line.split(": ");
        let (interface_index, interface_name) =
            (line_fields.next()?.parse().ok()?, line_fields.next()?);
        interface_name
            .starts_with("hopvine")
            .then(|| (interface_index, interface_name.to_owned()))
    })
}

fn run_ip_command(arguments: &str) -> u32 {
    let process_output = Command::new("ip")
        .args(arguments.split(' '))
        .env("LC_ALL", "C")
        .output()
        .unwrap();
    match String::from_utf8_lossy(&process_output.stderr).trim() {
        "" => 0,
        stderr_text if stderr_text.contains("exists") || stderr_text.contains("already") => {
            ERROR_OBJECT_ALREADY_EXISTS
        }
        stderr_text if stderr_text.contains("No such") || stderr_text.contains("not found") => {
            ERROR_NOT_FOUND
        }
        stderr_text => {
            eprintln!("ip {arguments}: {stderr_text}");
            ERROR_INVALID_PARAMETER
        }
    }
}

fn serve_stub_driver_requests(
    [request_socket, packet_socket]: &[UdpSocket; 2],
    stub_driver_state: &StubWintunDriverState,
) {
    let mut mio_poll = Poll::new().unwrap();
    let mut poll_events = Events::with_capacity(4);
    let mio_registry = mio_poll.registry().try_clone().unwrap();
    let register_readable = |watched_fd: &dyn std::os::fd::AsRawFd| {
        mio_registry
            .register(
                &mut SourceFd(&watched_fd.as_raw_fd()),
                Token(0),
                Interest::READABLE,
            )
            .unwrap()
    };
    for socket in [request_socket, packet_socket] {
        socket.set_nonblocking(true).unwrap();
        nix::sys::socket::setsockopt(socket, nix::sys::socket::sockopt::RcvBufForce, &(4 << 20))
            .unwrap();
        register_readable(socket);
    }
    let mut tun_device: Option<tun_rs::SyncDevice> = None;
    let mut stub_driver_address: Option<SocketAddr> = None;
    let mut buffer = [0; 2048];
    while !stub_driver_state.should_stop.load(Ordering::Relaxed) {
        mio_poll
            .poll(&mut poll_events, Some(Duration::from_millis(20)))
            .ok();
        while let Ok((received_len, sender_address)) = request_socket.recv_from(&mut buffer) {
            let stub_request_text = String::from_utf8_lossy(&buffer[..received_len]).into_owned();
            let get_interface_name = |interface_index_text: &str| {
                nix::net::if_::if_indextoname(interface_index_text.parse().unwrap())
                    .unwrap()
                    .into_string()
                    .unwrap()
            };
            let failing_call_prefix = *stub_driver_state.failing_call_prefix.lock().unwrap();
            let result_code = match stub_request_text.split(' ').collect::<Vec<_>>()[..] {
                _ if failing_call_prefix
                    .is_some_and(|prefix| stub_request_text.starts_with(prefix)) =>
                {
                    ERROR_INVALID_PARAMETER
                }
                ["filters", "commit"] => {
                    let nft_exit_status = Command::new("nft")
                        .arg("-f")
                        .arg(&stub_driver_state.ruleset_path)
                        .status();
                    if nft_exit_status.unwrap().success() {
                        0
                    } else {
                        ERROR_INVALID_PARAMETER
                    }
                }
                ["create", interface_name, ..] => {
                    let _ = tun_device.take();
                    let new_tun_device = tun_device.insert(
                        tun_rs::DeviceBuilder::new()
                            .name(interface_name)
                            .enable(false)
                            .build_sync()
                            .unwrap(),
                    );
                    new_tun_device.set_nonblocking(true).unwrap();
                    register_readable(new_tun_device);
                    run_ip_command(&format!("link set {interface_name} addrgenmode none"));
                    run_ip_command(&format!("link set {interface_name} up"));
                    nix::net::if_::if_nametoindex(interface_name).unwrap()
                }
                ["close", interface_index_text] => tun_device
                    .take_if(|tun_device| {
                        tun_device.if_index().ok() == interface_index_text.parse().ok()
                    })
                    .map_or(ERROR_NOT_FOUND, |_| 0),
                ["tick", ..] => 0,
                ["link", "set", mtu, interface_index_text, ..] => run_ip_command(&format!(
                    "link set {} mtu {mtu}",
                    get_interface_name(interface_index_text)
                )),
                [
                    object_type @ ("route" | "address"),
                    ip_verb,
                    prefix,
                    interface_index_text,
                    ..,
                ] => run_ip_command(&format!(
                    "{object_type} {ip_verb} {prefix} dev {}",
                    get_interface_name(interface_index_text)
                )),
                _ => panic!("the stub made the unsupported call {stub_request_text:?}"),
            };
            stub_driver_state
                .recorded_calls
                .lock()
                .unwrap()
                .push(stub_request_text);
            request_socket
                .send_to(&result_code.to_be_bytes(), sender_address)
                .unwrap();
        }
        while let Ok((received_len, sender_address)) = packet_socket.recv_from(&mut buffer) {
            stub_driver_address = Some(sender_address);
            tun_device
                .as_ref()
                .map(|tun_device| tun_device.send(&buffer[..received_len]));
        }
        let send_to_stub = |bytes: &[u8]| {
            stub_driver_address
                .map(|stub_driver_address| packet_socket.send_to(bytes, stub_driver_address))
        };
        while let Some(Ok(received_len)) = tun_device
            .as_ref()
            .map(|tun_device| tun_device.recv(&mut buffer))
        {
            send_to_stub(&buffer[..received_len]);
        }
        if stub_driver_state
            .should_end_session
            .swap(false, Ordering::Relaxed)
        {
            send_to_stub(&[0]);
        }
        if let Some(removed_index) = stub_driver_state
            .pending_change_notification
            .lock()
            .unwrap()
            .take()
        {
            send_to_stub(&removed_index.to_be_bytes());
        }
    }
}
