//! Tests segmentation and coalescing offloads.

use crate::lab::offload_shim::{self, ShimEffect};
use crate::lab::traffic::{self, TEST_UDP_PORT};
use crate::lab::*;

/// Returns the mean packet size during one TCP burst on the sender's tunnel interface, the sender's
/// link, and the receiver's tunnel interface.
fn measure_mean_packet_sizes(sending_host: &TestHost, receiving_host: &TestHost) -> [u64; 3] {
    let mut burst_sender = traffic::TcpBurstSender::open(
        sending_host,
        receiving_host,
        receiving_host.get_mesh_ipv4().into(),
        1 << 20,
    );
    // The daemon batches datagrams only above a certain rate.
    let _slow_clock =
        offload_shim::enable_shim_effect(ShimEffect::SlowClock, &[sending_host, receiving_host]);
    burst_sender.send_burst();
    let link_interface = format!("to-{}", receiving_host.name);
    let mean_packet_size_trackers = [
        traffic::track_mean_packet_size(sending_host, "hopvine0", "tx"),
        traffic::track_mean_packet_size(sending_host, &link_interface, "tx"),
        traffic::track_mean_packet_size(receiving_host, "hopvine0", "rx"),
    ];
    burst_sender.send_burst();
    mean_packet_size_trackers.map(|get_mean_packet_size| get_mean_packet_size())
}

#[test]
fn nodes_with_and_without_offloads_interoperate() {
    let [a, b, c, d] = &create_hosts(["a", "b", "c", "d"]);
    offload_shim::install_offload_shim(&[a, b, c, d]);
    connect_in_chain(&[a, b, c, d]);
    for host in [c, d] {
        host.run_hopvine("set offloads false");
    }
    enrol_hosts(&[a, b, c, d]);
    // Congestion control is disabled, because a busy machine looks like a queue, and a
    // congestion-controlled link sends only a few datagrams at a time.
    a.run_hopvine("set congestion_control false");
    let sizes_with_offloads = measure_mean_packet_sizes(a, b);
    assert!(
        sizes_with_offloads.iter().all(|size| *size > 4000),
        "{sizes_with_offloads:?}"
    );
    a.run_hopvine("set congestion_control true");
    let sizes_without_offloads = measure_mean_packet_sizes(c, d);
    assert!(
        sizes_without_offloads.iter().all(|size| *size < 1500),
        "{sizes_without_offloads:?}"
    );
    for (sending_host, receiving_host) in [(a, d), (d, a), (b, c), (c, b)] {
        traffic::run_transfer(
            sending_host,
            receiving_host,
            receiving_host.get_mesh_ipv4(),
            2_000_000,
        );
        traffic::run_transfer(
            sending_host,
            receiving_host,
            receiving_host.get_mesh_ipv6(),
            2_000_000,
        );
        let receiver_socket = traffic::bind_udp_socket(
            receiving_host,
            receiving_host.get_mesh_ipv4().into(),
            TEST_UDP_PORT,
        )
        .into();
        traffic::send_numbered_datagrams(
            &traffic::create_multicast_sender(sending_host, receiving_host.get_mesh_ipv4()),
            receiving_host.get_mesh_ipv4(),
            30,
            3000,
        );
        traffic::assert_received_exactly_once(&receiver_socket, 30);
    }
}

#[test]
fn rejected_offload_batch_falls_back_without_loss() {
    let [a, b] = &create_hosts(["a", "b"]);
    offload_shim::install_offload_shim(&[a, b]);
    add_veth_link(a, b);
    // Each address family's socket falls back independently, so the link must stay on one family.
    a.run_shell("sysctl -qw net.ipv6.conf.to-b.disable_ipv6=1");
    enrol_hosts(&[a, b]);
    // CPU load looks like queueing, and a congestion-controlled link sends only a few datagrams at
    // a time.
    a.run_hopvine("set congestion_control false");
    for (host, rejection_effect, (interface, direction), expected_mode, expected_warning) in [
        (
            b,
            ShimEffect::RejectTunGso,
            ("hopvine0", "rx"),
            "no_joining",
            "rejects coalesced packets",
        ),
        (
            a,
            ShimEffect::RejectUdpGso,
            ("to-b", "tx"),
            "no_segmentation",
            "rejects UDP segmentation offload",
        ),
    ] {
        let has_fallen_back = || {
            host.run_hopvine_json("status")["modes"]
                .to_string()
                .contains(expected_mode)
        };
        let mut burst_sender =
            traffic::TcpBurstSender::open(a, b, b.get_mesh_ipv4().into(), 1 << 20);
        let _slow_clock = offload_shim::enable_shim_effect(ShimEffect::SlowClock, &[a, b]);
        burst_sender.send_burst();
        assert!(
            !has_fallen_back(),
            "{expected_mode} began before the rejection"
        );
        let shim_effect_guard = offload_shim::enable_shim_effect(rejection_effect, &[host]);
        burst_sender.send_lossless_burst();
        drop(shim_effect_guard);
        assert!(has_fallen_back(), "{expected_mode} did not begin");
        let get_mean_size = traffic::track_mean_packet_size(host, interface, direction);
        burst_sender.send_burst();
        let mean_packet_size = get_mean_size();
        assert!(
            mean_packet_size < 1500,
            "the mean packet size was {mean_packet_size}"
        );
        assert!(
            host.run_shell("cat node/daemon.log")
                .contains(expected_warning)
        );
    }
    let initial_send_failures = [a, b].map(|host| host.get_drop_count("send_failed"));
    traffic::run_transfer(a, b, b.get_mesh_ipv4(), 5_000_000);
    assert_eq!(
        [a, b].map(|host| host.get_drop_count("send_failed")),
        initial_send_failures
    );
}
