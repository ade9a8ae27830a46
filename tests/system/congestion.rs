//! Tests of congestion control on real daemons, with the kernel's TCP as the load.

use std::time::Duration;

use crate::lab::traffic::{self, BackgroundTransfer};
use crate::lab::*;

fn start_unbounded_transfer(
    sender_host: &TestHost,
    receiver_host: &TestHost,
) -> BackgroundTransfer {
    // Reno fills any queue, and halves its window on each loss that it detects.
    sender_host.run_shell("sysctl net.ipv4.tcp_congestion_control=reno");
    BackgroundTransfer::start(
        sender_host,
        receiver_host,
        receiver_host.get_mesh_ipv4(),
        usize::MAX / 2,
        Duration::ZERO,
    )
}

#[test]
fn saturating_transfer_queues_in_daemon_instead_of_kernel() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    a.run_shell("tc qdisc add dev to-b root tbf rate 20mbit burst 16kb latency 500ms");
    // The shaper's queue holds 800 packets.
    let background_transfer = start_unbounded_transfer(a, b);
    wait_until("the daemon drops packets to signal congestion", || {
        a.get_drop_count("congestion") > 0
    });
    let get_kernel_queue_len = || {
        let qdisc_json = a.run_shell("tc -j -s qdisc show dev to-b");
        serde_json::from_str::<serde_json::Value>(&qdisc_json).unwrap()[0]["qlen"]
            .as_u64()
            .unwrap()
    };
    wait_until("the kernel's queue is short", || {
        (0..5).all(|_| get_kernel_queue_len() < 40)
    });
    wait_until("status reports the full uplink", || {
        a.run_hopvine_json("status")["modes"]
            .to_string()
            .contains("full_uplink")
    });
    a.wait_until_reachable(b);
    background_transfer.wait_for_progress();
    a.run_shell("tc qdisc del dev to-b root");
    background_transfer.wait_for_progress();
    background_transfer.stop_and_verify();
}

#[test]
fn status_shows_lossy_path_estimates_only_while_congestion_control_is_enabled() {
    let [a, b] = &create_hosts(["a", "b"]);
    let _link = EmulatedLink::new(
        a,
        b,
        LinkImpairments::from_bottleneck(5, 30, 300).with_loss(0.02),
    );
    enrol_hosts(&[a, b]);
    let background_transfer = start_unbounded_transfer(a, b);
    let is_estimate_in_range =
        |json_field_name: &str, expected_estimate_range: std::ops::Range<f64>| {
            let congestion_estimate_value =
                a.get_peer_status(b)["congestion"][json_field_name].as_f64();
            congestion_estimate_value.is_some_and(|congestion_estimate_value| {
                expected_estimate_range.contains(&congestion_estimate_value)
            })
        };
    wait_until("the background loss is estimated", || {
        is_estimate_in_range("background_loss", 0.005..0.06)
    });
    // Without the link's loss recovery, Reno would reach about half of this rate.
    wait_until("the path is fully utilised", || {
        is_estimate_in_range("rate", 4.2e6..5.5e6)
    });
    wait_until("the queueing delay is low", || {
        is_estimate_in_range("queueing_ms", 0.0..30.0)
    });

    for (setting_value, is_controlled) in [("false", false), ("true", true)] {
        a.run_hopvine(&format!("set congestion_control {setting_value}"));
        wait_until("the setting takes effect", || {
            a.get_peer_status(b)["congestion"].is_object() == is_controlled
        });
        background_transfer.wait_for_progress();
    }
    background_transfer.stop_and_verify();
}

#[test]
#[ignore = "needs the release"]
fn link_to_previous_release_is_congestion_controlled() {
    let [legacy_host, a, b] = &[
        TestHost::with_released_binary("old"),
        TestHost::new("a"),
        TestHost::new("b"),
    ];
    let link_impairments = LinkImpairments::from_bottleneck(20, 10, 100).with_loss(0.01);
    let _links = [
        EmulatedLink::new(legacy_host, a, link_impairments),
        EmulatedLink::new(a, b, link_impairments),
    ];
    enrol_hosts(&[legacy_host, a, b]);
    for (sender_host, receiver_host) in [(legacy_host, b), (b, legacy_host)] {
        traffic::run_transfer(
            sender_host,
            receiver_host,
            receiver_host.get_mesh_ipv4(),
            1_000_000,
        );
    }
    assert!(a.get_peer_status(b)["congestion"].is_object());
    assert!(a.get_peer_status(legacy_host)["congestion"].is_object());
}
