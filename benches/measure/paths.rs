//! Benchmarks TCP transfers and voice flows on realistic paths, which have a bottleneck rate, a
//! queue, delay and loss.

use std::net::{IpAddr, UdpSocket};
use std::time::{Duration, Instant};

use crate::lab::bottleneck::QueueDiscipline;
use crate::lab::*;
use crate::report::{BenchmarkReport, get_min_median_max};
use crate::speed::{
    get_rate_gbps, measure_ping_rtts, read_interface_bytes, run_iperf, start_iperf_server,
};
use crate::vpns::{RunningVpn, TestNetwork, VpnKind};

const VOICE_PACKET_COUNT: u32 = 2000;
const VOICE_PACKET_INTERVAL: Duration = Duration::from_millis(20);
const MAX_VOICE_DELAY: Duration = Duration::from_millis(150);

/// A chain of hosts, with a VPN along it and an iperf3 server on the last host.
struct ChainTestbed {
    _iperf_server: BackgroundProcess,
    running_vpn: RunningVpn,
    test_network: TestNetwork,
}

impl ChainTestbed {
    fn new(vpn_kind: VpnKind, hop_count: usize, link_impairments: LinkImpairments) -> Self {
        let links: Vec<_> = (0..hop_count)
            .map(|host_index| [host_index, host_index + 1])
            .collect();
        let test_network =
            TestNetwork::with_emulated_links(hop_count + 1, &links, link_impairments);
        let chain_testbed = Self {
            running_vpn: vpn_kind.start_vpn(&test_network),
            _iperf_server: start_iperf_server(&test_network.hosts[hop_count]),
            test_network,
        };
        // EasyTier's nodes need a few seconds to discover each other's proxies.
        sleep_millis(3000);
        chain_testbed
    }

    fn client_host(&self) -> &TestHost {
        &self.test_network.hosts[0]
    }

    fn server_address(&self) -> IpAddr {
        *self.running_vpn.host_addresses.last().unwrap()
    }

    fn measure_throughput_mbps(&self, iperf_options: &str) -> f64 {
        get_rate_gbps(&run_iperf(
            self.client_host(),
            self.server_address(),
            iperf_options,
        )) * 1e3
    }

    /// Runs `measure_concurrently` during a transfer, and returns the transfer's rate in Mbit/s and
    /// the result of `measure_concurrently`.
    fn run_during_transfer<T>(
        &self,
        iperf_options: &str,
        measure_concurrently: impl FnOnce() -> T,
    ) -> (f64, T) {
        std::thread::scope(|thread_scope| {
            let transfer_thread =
                thread_scope.spawn(|| self.measure_throughput_mbps(iperf_options));
            let measurement_result = measure_concurrently();
            (transfer_thread.join().unwrap(), measurement_result)
        })
    }

    fn measure_median_ping_ms(&self, duration_seconds: u32) -> f64 {
        let ping_options = format!("-c {} -i 0.05 -W 2", duration_seconds * 20);
        get_min_median_max(&measure_ping_rtts(
            self.client_host(),
            self.server_address(),
            &ping_options,
        ))[1]
    }

    /// Returns the percentage of a voice flow's packets that are lost or later than
    /// `MAX_VOICE_DELAY`.
    fn measure_voice_loss_percent(&self) -> f64 {
        let receiver_host = self.test_network.hosts.last().unwrap();
        let receiver_socket = UdpSocket::from(traffic::bind_udp_socket(
            receiver_host,
            self.server_address(),
            traffic::TEST_UDP_PORT,
        ));
        let sender_socket = UdpSocket::from(traffic::bind_udp_socket(
            self.client_host(),
            self.server_address(),
            0,
        ));
        receiver_socket
            .set_read_timeout(Some(Duration::from_secs(2)))
            .unwrap();
        let started_at = Instant::now();
        let mut packet = [0; 172];
        let on_time_count = std::thread::scope(|thread_scope| {
            thread_scope.spawn(move || {
                for packet_index in 0..VOICE_PACKET_COUNT {
                    std::thread::sleep(
                        (VOICE_PACKET_INTERVAL * packet_index).saturating_sub(started_at.elapsed()),
                    );
                    packet[..16].copy_from_slice(&started_at.elapsed().as_micros().to_be_bytes());
                    sender_socket
                        .send_to(&packet, (self.server_address(), traffic::TEST_UDP_PORT))
                        .unwrap();
                }
            });
            let packet_delays_micros = std::iter::from_fn(|| {
                receiver_socket.recv(&mut packet).ok()?;
                Some(started_at.elapsed().as_micros() - u128::from_be_bytes(*packet.first_chunk()?))
            });
            packet_delays_micros
                .filter(|delay_micros| *delay_micros <= MAX_VOICE_DELAY.as_micros())
                .count()
        });
        100.0 - 100.0 * on_time_count as f64 / f64::from(VOICE_PACKET_COUNT)
    }
}

/// Calls `run_case` for each of `benchmark_cases`, with `concurrency` calls in parallel. Each case
/// builds a separate test network.
fn run_cases_in_parallel<C: Copy + Send, T: Send>(
    benchmark_cases: &[C],
    concurrency: usize,
    run_case: impl Fn(C) -> T + Sync,
) -> Vec<(C, T)> {
    let run_batch = |benchmark_cases: &[C]| {
        std::thread::scope(|thread_scope| {
            let spawn_case = |benchmark_case: &C| {
                let (benchmark_case, run_case) = (*benchmark_case, &run_case);
                (
                    benchmark_case,
                    thread_scope.spawn(move || run_case(benchmark_case)),
                )
            };
            let case_threads: Vec<_> = benchmark_cases.iter().map(spawn_case).collect();
            let case_results = case_threads
                .into_iter()
                .map(|(benchmark_case, thread_handle)| {
                    (benchmark_case, thread_handle.join().unwrap())
                });
            case_results.collect::<Vec<_>>()
        })
    };
    benchmark_cases
        .chunks(concurrency)
        .flat_map(run_batch)
        .collect()
}

/// Returns whether the emulated path `path_name` should be measured. The `ONLY` environment
/// variable may list the paths to run.
fn is_path_selected(path_name: &str) -> bool {
    std::env::var("ONLY").map_or(true, |selected_names| {
        selected_names
            .split(',')
            .any(|selected_name| selected_name == path_name)
    })
}

pub fn measure_transfers(benchmark_report: &mut BenchmarkReport) {
    use VpnKind::*;
    let periodic_stall = Some((Duration::from_millis(150), Duration::from_secs(2)));
    let wifi_path = LinkImpairments::from_bottleneck(100, 4, 200).with_modified_bottleneck(
        |bottleneck_settings| bottleneck_settings.periodic_stall = periodic_stall,
    );
    let long_lossy_path = LinkImpairments::from_bottleneck(50, 80, 100).with_loss(0.01);
    let default_vpns = &[Hopvine, WireguardGo, EasyTier("quic")][..];
    let all_vpns = &[
        Hopvine,
        WireguardGo,
        EasyTier("quic"),
        EasyTier("kcp"),
        Yggdrasil,
        HopvineNoCongestionControl,
    ][..];
    // Each tuple describes a transfer: its label, its iperf3 options and the number of initial
    // seconds that iperf3 omits from the result.
    let (cubic_upload, cubic_download, bbr_upload) = (
        ("CUBIC", "-C cubic", 0),
        ("CUBIC, inward", "-C cubic -R", 0),
        ("BBR", "-C bbr", 0),
    );
    // The last column is the number of runs that two cores can sustain in parallel.
    for (path_name, link_impairments, hop_count, vpn_kinds, transfer_kinds, concurrency) in [
        (
            "Home",
            LinkImpairments::from_bottleneck(50, 20, 100),
            1,
            default_vpns,
            &[cubic_upload, cubic_download, bbr_upload][..],
            3,
        ),
        (
            "Wi-Fi",
            wifi_path,
            1,
            default_vpns,
            &[cubic_upload, cubic_download, bbr_upload],
            2,
        ),
        (
            "Far",
            long_lossy_path,
            1,
            all_vpns,
            &[cubic_upload, bbr_upload],
            3,
        ),
        (
            "Three hops",
            LinkImpairments::from_bottleneck(50, 26, 100).with_loss(0.01),
            3,
            &[Hopvine, WireguardGo, Yggdrasil],
            &[
                cubic_upload,
                ("CUBIC, after 10 s", "-C cubic", 10),
                bbr_upload,
            ],
            2,
        ),
        (
            "Slow",
            LinkImpairments::from_bottleneck(2, 60, 200),
            1,
            default_vpns,
            &[cubic_upload, bbr_upload],
            3,
        ),
        (
            "Satellite",
            LinkImpairments::from_bottleneck(20, 600, 300),
            1,
            default_vpns,
            &[cubic_upload, bbr_upload],
            3,
        ),
        (
            "Fibre",
            LinkImpairments::from_bottleneck(500, 10, 10),
            1,
            &default_vpns[..2],
            &[cubic_upload, bbr_upload],
            1,
        ),
        (
            "Far fibre",
            LinkImpairments::from_bottleneck(500, 100, 100).with_loss(0.005),
            1,
            &[Hopvine, HopvineNoCongestionControl, WireguardGo],
            &[cubic_upload, bbr_upload],
            1,
        ),
    ] {
        if !is_path_selected(path_name) {
            continue;
        }
        let run_case = |vpn_kind| {
            let chain_testbed = ChainTestbed::new(vpn_kind, hop_count, link_impairments);
            let measure_transfer = |(_, iperf_options, omitted_seconds): &(&str, &str, u64)| {
                // TCP would otherwise start from the metrics that it cached from the last transfer.
                for host in &chain_testbed.test_network.hosts {
                    host.run_shell("ip tcp_metrics flush all");
                }
                chain_testbed.run_during_transfer(
                    &format!("-t 15 -O {omitted_seconds} {iperf_options}"),
                    || {
                        sleep_millis((omitted_seconds + 3) * 1000);
                        chain_testbed.measure_median_ping_ms(10)
                    },
                )
            };
            transfer_kinds
                .iter()
                .map(measure_transfer)
                .collect::<Vec<_>>()
        };
        for (vpn_kind, transfer_results) in
            run_cases_in_parallel(&VpnKind::filter_available(vpn_kinds), concurrency, run_case)
        {
            for ((transfer_label, ..), (rate_mbps, ping_ms)) in
                transfer_kinds.iter().zip(transfer_results)
            {
                benchmark_report.record_sample(
                    &format!("{path_name}, {transfer_label} (Mbit/s)"),
                    vpn_kind.display_name(),
                    rate_mbps,
                );
                benchmark_report.record_sample(
                    &format!("{path_name}, {transfer_label}: ping (ms)"),
                    vpn_kind.display_name(),
                    ping_ms,
                );
            }
        }
    }
}

pub fn measure_voice_flows(benchmark_report: &mut BenchmarkReport) {
    let vpn_kinds = VpnKind::filter_available(&[
        VpnKind::Hopvine,
        VpnKind::HopvineNoCongestionControl,
        VpnKind::WireguardGo,
    ]);
    let benchmark_cases: Vec<_> = [40, 80]
        .iter()
        .flat_map(|rtt_ms| vpn_kinds.iter().map(|vpn_kind| (*rtt_ms, *vpn_kind)))
        .collect();
    let run_case = |(rtt_ms, vpn_kind)| {
        let chain_testbed = ChainTestbed::new(
            vpn_kind,
            1,
            LinkImpairments::from_bottleneck(50, rtt_ms, 100).with_loss(0.05),
        );
        (
            chain_testbed.measure_voice_loss_percent(),
            chain_testbed.run_during_transfer("-t 40 -C cubic", || {
                chain_testbed.measure_voice_loss_percent()
            }),
        )
    };
    for ((rtt_ms, vpn_kind), (idle_loss_percent, (rate_mbps, loaded_loss_percent))) in
        run_cases_in_parallel(&benchmark_cases, benchmark_cases.len(), run_case)
    {
        let mut record_metric = |metric_label: &str, sample_value| {
            benchmark_report.record_sample(
                &format!("5% loss, {rtt_ms} ms: {metric_label}"),
                vpn_kind.display_name(),
                sample_value,
            )
        };
        record_metric("a call, lost or late (%)", idle_loss_percent);
        record_metric("the same beside a transfer (%)", loaded_loss_percent);
        record_metric("that transfer (Mbit/s)", rate_mbps);
    }
}

/// Measures a TCP transfer in the tunnel that competes with a transfer outside the tunnel. Both
/// start orders are measured, with a two-second offset.
pub fn measure_cross_traffic(benchmark_report: &mut BenchmarkReport) {
    measure_cross_traffic_on_path(benchmark_report, 50, 20);
    measure_cross_traffic_on_path(benchmark_report, 20, 60);
}

fn measure_cross_traffic_on_path(
    benchmark_report: &mut BenchmarkReport,
    rate_mbps: u64,
    rtt_ms: u64,
) {
    let build_path = |queue_ms, queue_discipline| {
        LinkImpairments::from_bottleneck(rate_mbps, rtt_ms, queue_ms).with_modified_bottleneck(
            |bottleneck_settings| bottleneck_settings.queue_discipline = queue_discipline,
        )
    };
    for (path_name, link_impairments) in [
        ("Deep queue", build_path(100, QueueDiscipline::DropTail)),
        ("Shallow queue", build_path(5, QueueDiscipline::DropTail)),
        ("Policer", build_path(20, QueueDiscipline::Policer)),
        ("CoDel", build_path(200, QueueDiscipline::Codel)),
    ] {
        let run_case = |(vpn_kind, tunnel_starts_first): (VpnKind, bool)| {
            let chain_testbed = ChainTestbed::new(vpn_kind, 1, link_impairments);
            let _iperf_server = chain_testbed.test_network.hosts[1]
                .spawn_background("iperf3 -s -p 5202 >/dev/null");
            let underlay_address =
                chain_testbed.test_network.emulated_links[0].link_end_addresses[1].into();
            let run_transfer = |destination, port: u16, is_first: bool| {
                sleep_millis(if is_first { 500 } else { 2500 });
                let omitted_seconds = if is_first { 2 } else { 0 };
                let iperf_options = format!("-p {port} -O {omitted_seconds} -t 25 -C cubic");
                get_rate_gbps(&run_iperf(
                    chain_testbed.client_host(),
                    destination,
                    &iperf_options,
                )) * 1e3
            };
            std::thread::scope(|thread_scope| {
                let cross_traffic_thread = thread_scope
                    .spawn(|| run_transfer(underlay_address, 5202, !tunnel_starts_first));
                [
                    run_transfer(chain_testbed.server_address(), 5201, tunnel_starts_first),
                    cross_traffic_thread.join().unwrap(),
                ]
            })
        };
        let vpn_kinds = VpnKind::filter_available(&[VpnKind::Hopvine, VpnKind::WireguardGo]);
        let benchmark_cases: Vec<_> = vpn_kinds
            .iter()
            .flat_map(|vpn_kind| [(*vpn_kind, true), (*vpn_kind, false)])
            .collect();
        let benchmark_cases = if is_path_selected(path_name) {
            &benchmark_cases[..]
        } else {
            &[]
        };
        for ((vpn_kind, tunnel_starts_first), flow_rates_mbps) in
            run_cases_in_parallel(benchmark_cases, 4, run_case)
        {
            let start_order = if tunnel_starts_first {
                "first"
            } else {
                "second"
            };
            for (flow_label, flow_rate_mbps) in ["tunnel", "rival"].iter().zip(flow_rates_mbps) {
                let metric_name = format!(
                    "{path_name}, {rtt_ms} ms, tunnel {start_order}: {flow_label} (% of the link)"
                );
                benchmark_report.record_sample(
                    &metric_name,
                    vpn_kind.display_name(),
                    flow_rate_mbps / rate_mbps as f64 * 100.0,
                );
            }
        }
    }
}

/// Measures throughput and ping for two seconds, starting two seconds after the path's rate or
/// delay changes.
pub fn measure_path_changes(benchmark_report: &mut BenchmarkReport) {
    let benchmark_cases = [
        (
            "10 to 50 Mbit/s",
            LinkImpairments::from_bottleneck(10, 20, 100),
            LinkImpairments::from_bottleneck(50, 20, 100),
        ),
        (
            "50 to 10 Mbit/s",
            LinkImpairments::from_bottleneck(50, 20, 100),
            LinkImpairments::from_bottleneck(10, 20, 500),
        ),
        (
            "20 to 50 ms",
            LinkImpairments::from_bottleneck(50, 20, 100),
            LinkImpairments::from_bottleneck(50, 50, 100),
        ),
    ];
    for vpn_kind in VpnKind::filter_available(&[VpnKind::Hopvine, VpnKind::WireguardGo]) {
        // The transfer uses eight TCP streams, because a single stream would discover a higher rate
        // more slowly than the tunnel's congestion control does.
        let run_case = |(_, initial_path, changed_path)| {
            let chain_testbed = ChainTestbed::new(vpn_kind, 1, initial_path);
            let get_received_bytes =
                || read_interface_bytes(&chain_testbed.test_network.hosts[1], "to-n0", "rx");
            let measure_after_change = || {
                sleep_millis(6000);
                chain_testbed.test_network.emulated_links[0].set_impairments(changed_path);
                sleep_millis(2000);
                let (started_at, initial_bytes) = (Instant::now(), get_received_bytes());
                let ping_ms = chain_testbed.measure_median_ping_ms(2);
                (
                    (get_received_bytes() - initial_bytes) * 8e-6
                        / started_at.elapsed().as_secs_f64(),
                    ping_ms,
                )
            };
            chain_testbed
                .run_during_transfer("-t 12 -P 8 -C cubic", measure_after_change)
                .1
        };
        for ((change_name, ..), (rate_mbps, ping_ms)) in
            run_cases_in_parallel(&benchmark_cases, benchmark_cases.len(), run_case)
        {
            benchmark_report.record_sample(
                &format!("After {change_name} (Mbit/s)"),
                vpn_kind.display_name(),
                rate_mbps,
            );
            benchmark_report.record_sample(
                &format!("After {change_name}: ping (ms)"),
                vpn_kind.display_name(),
                ping_ms,
            );
        }
    }
}
