//! Measures unicast among real daemons in a sparse, moving field. The daemons share one emulated
//! broadcast channel, on which a frame reaches only the nodes in range of its sender.

#[path = "../../src/sim/tests/moving_field.rs"]
mod moving_field;

use std::net::{IpAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::lab::*;
use crate::report::BenchmarkReport;
use crate::vpns::{VpnKind, get_packaged_program};
use moving_field::{
    FLOW_HOST_INDEX_PAIRS, MOBILE_NODE_COUNT, MOVEMENT_STEP_INTERVAL, MobileDeliveryStats,
    TopologySnapshot,
};

const CHANNEL_INTERFACE: &str = "air";
/// The nodes move for `WARM_UP_TIME` before the measurement, so that no protocol retains the links
/// from start-up, when every node is in range of every other.
const WARM_UP_TIME: Duration = Duration::from_secs(20);
const MEASUREMENT_TIME: Duration = Duration::from_secs(45);
/// How long receivers wait for the last packets.
const DRAIN_TIME: Duration = Duration::from_secs(2);
const PACKET_INTERVAL: Duration = Duration::from_millis(20);

pub fn measure_mobile_network(benchmark_report: &mut BenchmarkReport) {
    let seed = crate::read_number_from_environment("SEED", 1);
    let topology_snapshots =
        moving_field::generate_topologies(seed, WARM_UP_TIME + MEASUREMENT_TIME);
    eprintln!(
        "The field has {:.1} link changes a second",
        moving_field::compute_link_changes_per_second(&topology_snapshots)
    );
    // The traffic is light, so the three protocols run in parallel.
    let measurement_threads =
        [VpnKind::Hopvine, VpnKind::Babel, VpnKind::Yggdrasil].map(|vpn_kind| {
            let topology_snapshots = topology_snapshots.clone();
            (
                vpn_kind,
                std::thread::spawn(move || measure_delivery(vpn_kind, topology_snapshots)),
            )
        });
    for (vpn_kind, measurement_thread) in measurement_threads {
        let delivery_stats = measurement_thread.join().unwrap();
        benchmark_report.record_sample(
            "16 moving daemons: unicast delivered, of what the topology allows (%)",
            vpn_kind.display_name(),
            delivery_stats.get_delivered_percent(),
        );
        benchmark_report.record_sample(
            "16 moving daemons: longest stall (s)",
            vpn_kind.display_name(),
            delivery_stats.max_stall_duration.as_secs_f64(),
        );
    }
}

fn measure_delivery(
    vpn_kind: VpnKind,
    topology_snapshots: Vec<TopologySnapshot>,
) -> MobileDeliveryStats {
    let hosts = Vec::from_iter(
        (0..MOBILE_NODE_COUNT).map(|host_index| TestHost::new(&format!("n{host_index}"))),
    );
    let shared_channel = SharedRadioChannel::start(&hosts, topology_snapshots);
    let (host_addresses, _daemons): (Vec<_>, Vec<_>) = match vpn_kind {
        VpnKind::Babel => hosts.iter().enumerate().map(start_babeld).unzip(),
        VpnKind::Yggdrasil => {
            let yggdrasil_program = get_packaged_program("YGGDRASIL", "yggdrasil");
            hosts
                .iter()
                .map(|host| start_yggdrasil(host, &yggdrasil_program))
                .unzip()
        }
        _ => {
            enrol_hosts(&Vec::from_iter(&hosts));
            (hosts.iter())
                .map(|host| (IpAddr::from(host.get_mesh_ipv4()), None))
                .unzip()
        }
    };
    for [source_index, destination_index] in FLOW_HOST_INDEX_PAIRS {
        wait_until(&format!("{} connects", vpn_kind.display_name()), || {
            hosts[source_index].can_ping(host_addresses[destination_index])
        });
    }
    let sockets = FLOW_HOST_INDEX_PAIRS.map(|[source_index, destination_index]| {
        [
            (source_index, 0),
            (destination_index, traffic::TEST_UDP_PORT),
        ]
        .map(|(host_index, port)| {
            UdpSocket::from(traffic::bind_udp_socket(
                &hosts[host_index],
                host_addresses[destination_index],
                port,
            ))
        })
    });
    let started_at = *shared_channel.movement_started_at.get_or_init(Instant::now);
    let mut delivery_stats = MobileDeliveryStats::default();
    std::thread::scope(|thread_scope| {
        let flow_threads = Vec::from_iter(FLOW_HOST_INDEX_PAIRS.iter().zip(&sockets).map(
            |(flow_host_indices, [sender_socket, receiver_socket])| {
                let destination_address = host_addresses[flow_host_indices[1]];
                (
                    thread_scope.spawn(move || {
                        send_packets(sender_socket, destination_address, started_at)
                    }),
                    thread_scope.spawn(move || receive_packets(receiver_socket, started_at)),
                )
            },
        ));
        for (flow_host_indices, (sender_thread, receiver_thread)) in
            FLOW_HOST_INDEX_PAIRS.into_iter().zip(flow_threads)
        {
            let send_times = sender_thread.join().unwrap().into_iter();
            let measured_packets = (send_times.zip(receiver_thread.join().unwrap()))
                .filter(|(sent_at, _)| *sent_at >= WARM_UP_TIME)
                .map(|(sent_at, arrived_at)| {
                    (
                        sent_at - WARM_UP_TIME,
                        arrived_at.map(|arrival_time| arrival_time - WARM_UP_TIME),
                    )
                });
            let first_measured_step =
                WARM_UP_TIME.div_duration_f64(MOVEMENT_STEP_INTERVAL) as usize;
            let measured_topologies = &shared_channel.topology_snapshots[first_measured_step..];
            delivery_stats.add_flow(
                measured_topologies,
                flow_host_indices,
                &Vec::from_iter(measured_packets),
            );
        }
    });
    delivery_stats
}

fn get_packet_count() -> u32 {
    (WARM_UP_TIME + MEASUREMENT_TIME).div_duration_f64(PACKET_INTERVAL) as u32
}

/// Sends numbered packets, and returns the time at which each was sent.
fn send_packets(
    socket: &UdpSocket,
    destination_address: IpAddr,
    started_at: Instant,
) -> Vec<Duration> {
    let send_packet = |packet_number: u32| {
        std::thread::sleep((PACKET_INTERVAL * packet_number).saturating_sub(started_at.elapsed()));
        let sent_at = started_at.elapsed();
        let mut payload = [0; 64];
        payload[..4].copy_from_slice(&packet_number.to_be_bytes());
        // Sending fails while there is no route.
        socket
            .send_to(&payload, (destination_address, traffic::TEST_UDP_PORT))
            .ok();
        sent_at
    };
    (0..get_packet_count()).map(send_packet).collect()
}

/// Returns the time at which each numbered packet first arrived.
fn receive_packets(socket: &UdpSocket, started_at: Instant) -> Vec<Option<Duration>> {
    socket
        .set_read_timeout(Some(MOVEMENT_STEP_INTERVAL))
        .unwrap();
    let mut arrival_times = vec![None; get_packet_count() as usize];
    let mut packet_number_bytes = [0; 4];
    while started_at.elapsed() < WARM_UP_TIME + MEASUREMENT_TIME + DRAIN_TIME {
        if socket.recv(&mut packet_number_bytes).is_ok() {
            arrival_times[u32::from_be_bytes(packet_number_bytes) as usize]
                .get_or_insert(started_at.elapsed());
        }
    }
    arrival_times
}

fn get_tap_address(host_index: usize) -> IpAddr {
    [192, 168, 50, host_index as u8 + 1].into()
}

/// Starts babeld with its defaults for a wireless interface.
fn start_babeld((host_index, host): (usize, &TestHost)) -> (IpAddr, Option<BackgroundProcess>) {
    let address = IpAddr::from([10, 99, 0, host_index as u8 + 1]);
    host.run_shell(&format!(
        "ip address add {address}/32 dev lo && sysctl -qw net.ipv4.conf.all.send_redirects=0 \
         net.ipv4.conf.{CHANNEL_INTERFACE}.send_redirects=0"
    ));
    // The source address must be one that babeld announces, or a relay has no route back to it.
    let daemon_process = host.spawn_background(&format!(
        "babeld -w -I babel.pid -S babel.state -C 'redistribute local ip 10.99.0.0/24 allow' \
         -C 'redistribute local deny' -C 'install pref-src {address}' {CHANNEL_INTERFACE}"
    ));
    (address, Some(daemon_process))
}

/// Starts Yggdrasil with multicast discovery, which is its default.
fn start_yggdrasil(
    host: &TestHost,
    yggdrasil_program: &str,
) -> (IpAddr, Option<BackgroundProcess>) {
    let mut config: Value =
        serde_json::from_str(&host.run_shell(&format!("{yggdrasil_program:?} -genconf -json")))
            .unwrap();
    config["AdminListen"] = json!("none");
    config["MulticastInterfaces"][0]["Regex"] = json!(CHANNEL_INTERFACE);
    std::fs::write(host.get_file_path("ygg.json"), config.to_string()).unwrap();
    let address = host.run_shell(&format!(
        "{yggdrasil_program:?} -useconffile ygg.json -address"
    ));
    let daemon_process = host.spawn_background(&format!(
        "{yggdrasil_program:?} -useconffile ygg.json >/dev/null"
    ));
    (address.trim().parse().unwrap(), Some(daemon_process))
}

/// Forwards frames among the hosts' TAP interfaces. Every host is in range of every other until
/// `movement_started_at` is set.
struct SharedRadioChannel {
    topology_snapshots: Arc<Vec<TopologySnapshot>>,
    movement_started_at: Arc<OnceLock<Instant>>,
    is_stopped: Arc<AtomicBool>,
}

impl SharedRadioChannel {
    fn start(hosts: &[TestHost], topology_snapshots: Vec<TopologySnapshot>) -> Self {
        let create_tap = |(host_index, host): (usize, &TestHost)| {
            let tap_device = host.run_in_namespace(|| {
                let device_builder = tun_rs::DeviceBuilder::new().name(CHANNEL_INTERFACE);
                device_builder
                    .layer(tun_rs::Layer::L2)
                    .build_sync()
                    .unwrap()
            });
            tap_device.set_nonblocking(true).unwrap();
            host.run_shell(&format!(
                "ip address add {}/24 dev {CHANNEL_INTERFACE} && ip link set {CHANNEL_INTERFACE} up",
                get_tap_address(host_index)
            ));
            tap_device
        };
        let tap_devices = Vec::from_iter(hosts.iter().enumerate().map(create_tap));
        let shared_channel = Self {
            topology_snapshots: topology_snapshots.into(),
            movement_started_at: Arc::default(),
            is_stopped: Arc::default(),
        };
        let topology_snapshots = shared_channel.topology_snapshots.clone();
        let movement_started_at = shared_channel.movement_started_at.clone();
        let is_stopped = shared_channel.is_stopped.clone();
        std::thread::spawn(move || {
            forward_frames(&tap_devices, &is_stopped, |node_pair| {
                movement_started_at.get().is_none_or(|started_at| {
                    let step_index = started_at
                        .elapsed()
                        .div_duration_f64(MOVEMENT_STEP_INTERVAL)
                        as usize;
                    topology_snapshots[step_index.min(topology_snapshots.len() - 1)]
                        .contains(&node_pair)
                })
            })
        });
        shared_channel
    }
}

impl Drop for SharedRadioChannel {
    fn drop(&mut self) {
        self.is_stopped.store(true, Ordering::Relaxed);
    }
}

fn forward_frames(
    tap_devices: &[tun_rs::SyncDevice],
    is_stopped: &AtomicBool,
    is_in_range: impl Fn([usize; 2]) -> bool,
) {
    let mut poller = mio::Poll::new().unwrap();
    let mut poll_events = mio::Events::with_capacity(tap_devices.len());
    for (host_index, tap_device) in tap_devices.iter().enumerate() {
        let event_source = &mut mio::unix::SourceFd(&tap_device.as_raw_fd());
        (poller.registry().register(
            event_source,
            mio::Token(host_index),
            mio::Interest::READABLE,
        ))
        .unwrap();
    }
    let mut buffer = [0; 2048];
    while !is_stopped.load(Ordering::Relaxed) {
        poller
            .poll(&mut poll_events, Some(MOVEMENT_STEP_INTERVAL))
            .ok();
        for sender_index in poll_events.iter().map(|poll_event| poll_event.token().0) {
            while let Ok(frame_len) = tap_devices[sender_index].recv(&mut buffer) {
                for (receiver_index, tap_device) in tap_devices.iter().enumerate() {
                    if receiver_index != sender_index
                        && is_in_range([
                            sender_index.min(receiver_index),
                            sender_index.max(receiver_index),
                        ])
                    {
                        tap_device.send(&buffer[..frame_len]).ok();
                    }
                }
            }
        }
    }
}
