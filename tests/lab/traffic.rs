//! Helpers that send TCP and UDP traffic between test hosts through ordinary sockets.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use blake2::{Blake2s256, Digest};
use nix::sys::signal::{Signal, kill};
use rand::{Rng, SeedableRng};
use socket2::{Domain, Socket, Type};

use super::{TEST_TIMEOUT, TestHost, retry_if_interrupted, wait_until};

/// The text at the start of every block of a test transfer, so that a packet capture can be
/// searched for plaintext.
pub const PLAINTEXT_MARKER: &[u8] = b"this text must never cross a link in the clear";
const PLAINTEXT_MARKER_INTERVAL_BYTES: usize = 1000;
pub const TEST_UDP_PORT: u16 = 5000;

fn get_unspecified_address(address: IpAddr) -> IpAddr {
    if address.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    }
}

/// Opens a TCP connection, and returns the client's and the server's streams.
fn open_tcp_pair(
    client_host: &TestHost,
    server_host: &TestHost,
    address: IpAddr,
) -> (TcpStream, TcpStream) {
    let listener = server_host
        .run_in_namespace(|| TcpListener::bind((get_unspecified_address(address), 0)).unwrap());
    let server_address = SocketAddr::new(address, listener.local_addr().unwrap().port());
    let client_stream = client_host
        .run_in_namespace(|| TcpStream::connect_timeout(&server_address, TEST_TIMEOUT))
        .expect("the TCP connection must be established");
    let (server_stream, _) = listener.accept().unwrap();
    server_stream
        .set_read_timeout(Some(TEST_TIMEOUT * 3))
        .and(client_stream.set_write_timeout(Some(TEST_TIMEOUT * 3)))
        .unwrap();
    (client_stream, server_stream)
}

/// One TCP connection that sends until it is stopped or has sent the requested number of bytes.
pub struct BackgroundTransfer {
    /// The client's address as observed by the server.
    pub observed_source: IpAddr,
    received_byte_count: Arc<AtomicU64>,
    stop_flag: Arc<AtomicBool>,
    sender_and_receiver_threads: [JoinHandle<Vec<u8>>; 2],
}

impl BackgroundTransfer {
    pub fn start(
        client_host: &TestHost,
        server_host: &TestHost,
        address: impl Into<IpAddr>,
        byte_count: usize,
        chunk_interval: Duration,
    ) -> Self {
        let (mut client_stream, mut server_stream) =
            open_tcp_pair(client_host, server_host, address.into());
        let observed_source = server_stream.peer_addr().unwrap().ip();
        let received_byte_count = Arc::new(AtomicU64::new(0));
        let stop_flag = Arc::new(AtomicBool::new(false));
        let received_byte_counter = received_byte_count.clone();
        let should_stop = stop_flag.clone();
        let run_sender = move || {
            let mut hasher = Blake2s256::new();
            let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
            let mut send_buffer = vec![0; 50 * PLAINTEXT_MARKER_INTERVAL_BYTES];
            for _ in (0..byte_count.div_ceil(send_buffer.len()))
                .take_while(|_| !should_stop.load(Ordering::Relaxed))
            {
                rng.fill_bytes(&mut send_buffer);
                send_buffer
                    .chunks_mut(PLAINTEXT_MARKER_INTERVAL_BYTES)
                    .for_each(|marked_payload_block| {
                        marked_payload_block[..PLAINTEXT_MARKER.len()]
                            .copy_from_slice(PLAINTEXT_MARKER)
                    });
                hasher.update(&send_buffer);
                client_stream
                    .write_all(&send_buffer)
                    .expect("the connection must stay open");
                std::thread::sleep(chunk_interval);
            }
            hasher.finalize().to_vec()
        };
        let run_receiver = move || {
            let mut hasher = Blake2s256::new();
            let mut receive_buffer = vec![0; 1 << 16];
            while let read_len @ 1.. =
                retry_if_interrupted(|| server_stream.read(&mut receive_buffer))
                    .expect("the connection must stay open")
            {
                hasher.update(&receive_buffer[..read_len]);
                received_byte_counter.fetch_add(read_len as u64, Ordering::Relaxed);
            }
            hasher.finalize().to_vec()
        };
        Self {
            observed_source,
            received_byte_count,
            stop_flag,
            sender_and_receiver_threads: [
                std::thread::spawn(run_sender),
                std::thread::spawn(run_receiver),
            ],
        }
    }

    /// Starts a low-rate transfer that runs until it is stopped.
    pub fn start_continuous(
        client_host: &TestHost,
        server_host: &TestHost,
        address: impl Into<IpAddr>,
    ) -> Self {
        let background_transfer = Self::start(
            client_host,
            server_host,
            address,
            usize::MAX / 2,
            Duration::from_millis(20),
        );
        background_transfer.wait_for_progress();
        background_transfer
    }

    pub fn received_bytes(&self) -> u64 {
        self.received_byte_count.load(Ordering::Relaxed)
    }

    #[track_caller]
    pub fn wait_for_progress(&self) {
        let initial_byte_count = self.received_bytes();
        wait_until("the transfer makes progress", || {
            self.received_bytes() > initial_byte_count + 500_000
        });
    }

    pub fn stop_and_verify(self) {
        self.stop_flag.store(true, Ordering::Relaxed);
        self.wait_and_verify();
    }

    /// Waits for the transfer to end, and asserts that the hashes of the sent and received data
    /// match. Returns the number of bytes received.
    pub fn wait_and_verify(self) -> u64 {
        let [sent_hash, received_hash] = self
            .sender_and_receiver_threads
            .map(|join_handle| join_handle.join().unwrap());
        assert_eq!(
            sent_hash, received_hash,
            "the received data must match the sent data"
        );
        self.received_byte_count.load(Ordering::Relaxed)
    }
}

/// A TCP connection that sends a whole burst of data at once, regardless of the path's rate. The
/// first burst opens the TCP windows for the later ones.
pub struct TcpBurstSender<'a> {
    client_host: &'a TestHost,
    client_stream: TcpStream,
    server_stream: TcpStream,
    payload: Vec<u8>,
}

impl<'a> TcpBurstSender<'a> {
    /// Opens the connection. Both hosts keep the TCP settings that this function applies.
    pub fn open(
        client_host: &'a TestHost,
        server_host: &TestHost,
        address: IpAddr,
        burst_payload_len: usize,
    ) -> Self {
        let buffer_sizes = format!("'4096 {0} {0}'", 4 * burst_payload_len);
        // The Reno congestion control algorithm is used because it does not pace, and does not end
        // its slow start when delay rises.
        client_host.run_shell(&format!(
            "sysctl net.ipv4.tcp_congestion_control=reno net.ipv4.tcp_slow_start_after_idle=0 \
            net.ipv4.tcp_no_metrics_save=1 net.ipv4.tcp_wmem={buffer_sizes}"
        ));
        // Tail loss probes and a short retransmission timeout would retransmit whenever the scheduler
        // delays a daemon. Kernels before 6.11 lack the second setting.
        client_host
            .run_shell("sysctl -e net.ipv4.tcp_early_retrans=0 net.ipv4.tcp_rto_min_us=5000000");
        server_host.run_shell(&format!("sysctl net.ipv4.tcp_rmem={buffer_sizes}"));
        let (client_stream, server_stream) = open_tcp_pair(client_host, server_host, address);
        let mut payload = vec![0; burst_payload_len];
        rand_chacha::ChaCha8Rng::seed_from_u64(1).fill_bytes(&mut payload);
        Self {
            client_host,
            client_stream,
            server_stream,
            payload,
        }
    }

    /// Sends one burst, and asserts that it arrives intact.
    pub fn send_burst(&mut self) {
        let mut received_payload = vec![0; self.payload.len()];
        self.client_stream
            .write_all(&self.payload)
            .and_then(|()| self.server_stream.read_exact(&mut received_payload))
            .expect("the connection must stay open");
        assert!(
            received_payload == self.payload,
            "the received burst must match the sent data"
        );
    }

    /// Sends one burst, and asserts that it arrives intact with fewer than 10 retransmissions.
    #[track_caller]
    pub fn send_lossless_burst(&mut self) {
        let initial_retransmit_count = self.get_retransmit_count();
        self.send_burst();
        // A late ack makes TCP retransmit one or two segments, whereas a lost batch or GSO packet
        // causes dozens.
        let retransmit_count = self.get_retransmit_count() - initial_retransmit_count;
        assert!(retransmit_count < 10, "{retransmit_count} retransmissions");
    }

    fn get_retransmit_count(&self) -> u64 {
        let nstat_json = self
            .client_host
            .run_shell("nstat --ignore --noupdate --zeros --json TcpRetransSegs");
        serde_json::from_str::<serde_json::Value>(&nstat_json).unwrap()["kernel"]["TcpRetransSegs"]
            .as_u64()
            .unwrap()
    }
}

/// Returns a closure that computes the mean size of the packets on the interface `interface_name`
/// since this call. `counter_direction` is `tx` or `rx`.
pub fn track_mean_packet_size<'a>(
    host: &'a TestHost,
    interface_name: &'a str,
    counter_direction: &'a str,
) -> impl Fn() -> u64 + 'a {
    let initial_interface_counters =
        host.read_interface_counters(interface_name, counter_direction);
    move || {
        let [byte_count, packet_count] =
            host.read_interface_counters(interface_name, counter_direction);
        (byte_count - initial_interface_counters[0])
            / (packet_count - initial_interface_counters[1])
    }
}

/// Runs a TCP transfer to completion, and returns the sender's address as observed by the receiver.
pub fn run_transfer(
    client_host: &TestHost,
    server_host: &TestHost,
    address: impl Into<IpAddr>,
    byte_count: usize,
) -> IpAddr {
    let background_transfer = BackgroundTransfer::start(
        client_host,
        server_host,
        address,
        byte_count,
        Duration::ZERO,
    );
    let observed_source = background_transfer.observed_source;
    assert!(background_transfer.wait_and_verify() >= byte_count as u64);
    observed_source
}

/// Binds a UDP socket to `port`, in the address family of `address_for_ip_family`. The socket may
/// broadcast, and receives only the multicast groups that it joins itself.
pub fn bind_udp_socket(host: &TestHost, address_for_ip_family: IpAddr, port: u16) -> Socket {
    host.run_in_namespace(|| {
        let address = SocketAddr::new(get_unspecified_address(address_for_ip_family), port);
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None).unwrap();
        socket
            .set_reuse_address(true)
            .and(socket.set_broadcast(true))
            .and(socket.set_recv_buffer_size(1 << 20))
            .unwrap();
        if address_for_ip_family.is_ipv6() {
            socket
                .set_only_v6(true)
                .and(socket.set_multicast_all_v6(false))
                .unwrap();
        } else {
            socket.set_multicast_all_v4(false).unwrap();
        }
        socket.bind(&address.into()).unwrap();
        socket
    })
}

pub fn get_mesh_interface_index(host: &TestHost) -> u32 {
    host.run_in_namespace(|| nix::net::if_::if_nametoindex("hopvine0").unwrap())
}

pub fn join_multicast_group(host: &TestHost, group: impl Into<IpAddr>) -> UdpSocket {
    let group = group.into();
    let socket = bind_udp_socket(host, group, TEST_UDP_PORT);
    match group {
        IpAddr::V4(group) => socket.join_multicast_v4_n(
            &group,
            &socket2::InterfaceIndexOrAddress::Index(get_mesh_interface_index(host)),
        ),
        IpAddr::V6(group) => socket.join_multicast_v6(&group, get_mesh_interface_index(host)),
    }
    .unwrap();
    socket.into()
}

/// Returns a socket whose multicast and broadcast are sent on the mesh interface, with a TTL of 1.
pub fn create_multicast_sender(
    host: &TestHost,
    address_for_ip_family: impl Into<IpAddr>,
) -> UdpSocket {
    let socket = bind_udp_socket(host, address_for_ip_family.into(), 0);
    socket.bind_device(Some(b"hopvine0")).unwrap();
    socket.into()
}

/// Sends `datagram_count` datagrams of `datagram_len` bytes, each starting with its sequence
/// number.
pub fn send_numbered_datagrams(
    socket: &UdpSocket,
    destination: impl Into<IpAddr>,
    datagram_count: u32,
    datagram_len: usize,
) {
    let destination = destination.into();
    for sequence_number in 0..datagram_count {
        send_numbered_datagram(socket, destination, sequence_number, datagram_len);
        super::sleep_millis(2);
    }
}

/// Sends numbered datagrams while the daemon of `host` is suspended, so that the daemon finds all
/// of them queued when it resumes, regardless of how this thread is scheduled.
pub fn send_numbered_backlog(
    host: &TestHost,
    socket: &UdpSocket,
    destination: impl Into<IpAddr>,
    datagram_count: u32,
    datagram_len: usize,
) {
    let destination = destination.into();
    let daemon_pid = host.find_daemon_pid().unwrap();
    kill(daemon_pid, Signal::SIGSTOP).unwrap();
    for sequence_number in 0..datagram_count {
        send_numbered_datagram(socket, destination, sequence_number, datagram_len);
    }
    kill(daemon_pid, Signal::SIGCONT).unwrap();
}

fn send_numbered_datagram(
    socket: &UdpSocket,
    destination: IpAddr,
    sequence_number: u32,
    datagram_len: usize,
) {
    let mut datagram = sequence_number.to_be_bytes().to_vec();
    datagram.resize(datagram_len, 0x55);
    socket
        .send_to(&datagram, (destination, TEST_UDP_PORT))
        .unwrap();
}

/// Returns the sorted sequence numbers of the datagrams received on `socket`. A long read timeout
/// applies until `expected_count` datagrams have arrived, and then a short timeout applies to any
/// further datagrams.
pub fn receive_numbered_datagrams(socket: &UdpSocket, expected_count: usize) -> Vec<u32> {
    let mut sequence_numbers = Vec::new();
    let mut datagram = vec![0; 1 << 16];
    loop {
        socket
            .set_read_timeout(Some(if sequence_numbers.len() < expected_count {
                TEST_TIMEOUT / 3
            } else {
                Duration::from_millis(300)
            }))
            .unwrap();
        if retry_if_interrupted(|| socket.recv(&mut datagram)).is_err() {
            sequence_numbers.sort_unstable();
            return sequence_numbers;
        }
        sequence_numbers.push(u32::from_be_bytes(*datagram.first_chunk().unwrap()));
    }
}

#[track_caller]
pub fn assert_received_exactly_once(socket: &UdpSocket, datagram_count: u32) {
    assert_eq!(
        receive_numbered_datagrams(socket, datagram_count as usize),
        (0..datagram_count).collect::<Vec<_>>()
    );
}

/// Returns whether `client_host` can open a TCP connection to a listener on `port` of
/// `server_host`.
pub fn can_connect_tcp(client_host: &TestHost, server_host: &TestHost, port: u16) -> bool {
    let address = SocketAddr::from((server_host.get_mesh_ipv4(), port));
    let _listener = server_host.run_in_namespace(|| TcpListener::bind(("0.0.0.0", port)).unwrap());
    client_host
        .run_in_namespace(|| TcpStream::connect_timeout(&address, Duration::from_millis(1500)))
        .inspect_err(|error| {
            eprintln!(
                "{} to {}, port {port}: {error}",
                client_host.name, server_host.name
            )
        })
        .is_ok()
}

/// Returns the entry for `group` in the output of `hopvine groups`.
pub fn get_group_status(host: &TestHost, group: impl Into<IpAddr>) -> serde_json::Value {
    let group = group.into().to_string();
    host.run_hopvine_json("groups")["groups"]
        .as_array()
        .unwrap()
        .iter()
        .find(|group_status| group_status["group"] == *group)
        .cloned()
        .unwrap_or_default()
}

/// Waits until `group_member_hosts` are on one multicast tree for `group_address`, and that tree
/// has stopped changing on `all_hosts`.
pub fn wait_for_stable_tree(
    group_member_hosts: &[&TestHost],
    all_hosts: &[&TestHost],
    group_address: impl Into<IpAddr>,
) {
    let group_address = group_address.into();
    let get_tree_shape = || {
        all_hosts
            .iter()
            .map(|host| get_group_status(host, group_address))
            .map(|group_status| {
                ["leader", "upstream", "downstream"].map(|json_key| group_status[json_key].clone())
            })
            .collect::<Vec<_>>()
    };
    wait_until("the members share one tree", || {
        let (group_statuses, previous_shape): (Vec<_>, _) = (
            group_member_hosts
                .iter()
                .map(|host| get_group_status(host, group_address))
                .collect(),
            get_tree_shape(),
        );
        let is_attached_to_tree = |(host, group_status): (&&TestHost, &serde_json::Value)| {
            group_status["member"] == true
                && (group_status["leader"] == *host.name || !group_status["upstream"].is_null())
        };
        group_member_hosts
            .iter()
            .zip(&group_statuses)
            .all(is_attached_to_tree)
            && group_statuses
                .iter()
                .all(|group_status| group_status["leader"] == group_statuses[0]["leader"])
            && {
                super::sleep_millis(400);
                get_tree_shape() == previous_shape
            }
    });
}
