//! Tests on real daemons that a transfer's route follows capacity and loss.

use std::time::{Duration, Instant};

use crate::lab::traffic::BackgroundTransfer;
use crate::lab::*;

/// Hosts `a` and `b` with a direct link, and a lossless path through a relay.
struct TriangleTestbed {
    a: TestHost,
    host_b: TestHost,
    direct_link: EmulatedLink,
    _relay: TestHost,
    _relay_links: [EmulatedLink; 2],
}

impl TriangleTestbed {
    /// Starts the three hosts. Every link starts with an RTT of 20 ms, compared with which
    /// scheduling delays are small.
    fn start(create_relay: fn(&str) -> TestHost) -> Self {
        let [a, b] = create_hosts(["a", "b"]);
        let relay_host = create_relay("relay");
        let direct_link = EmulatedLink::new(&a, &b, get_lossless_link_impairments());
        let relay_links = [&a, &b]
            .map(|host| EmulatedLink::new(host, &relay_host, get_lossless_link_impairments()));
        enrol_hosts(&[&a, &relay_host, &b]);
        wait_for_direct_links(&[(&a, &b), (&a, &relay_host), (&b, &relay_host)]);
        Self {
            a,
            host_b: b,
            direct_link,
            _relay: relay_host,
            _relay_links: relay_links,
        }
    }

    /// Sends about 50 full-size packets a second from `a` to `b`, regardless of loss.
    fn start_constant_rate_traffic(&self) -> BackgroundProcess {
        let address = self.host_b.get_mesh_ipv4();
        self.a.spawn_background(&format!(
            "ping -q -i 0.02 -w 200 -s 1300 {address} >/dev/null"
        ))
    }

    #[track_caller]
    fn wait_for_next_hop(&self, expected_next_hop: &str) {
        wait_until(&format!("the next hop is {expected_next_hop}"), || {
            self.a.get_peer_status(&self.host_b)["via"] == expected_next_hop
        });
    }
}

fn get_lossless_link_impairments() -> LinkImpairments {
    LinkImpairments::from_bottleneck(20, 20, 100)
}

fn assert_transfer_follows_capacity(create_relay: fn(&str) -> TestHost) {
    let triangle_testbed @ TriangleTestbed {
        a,
        host_b: b,
        direct_link,
        ..
    } = &TriangleTestbed::start(create_relay);
    direct_link.set_impairments(LinkImpairments::from_bottleneck(2, 20, 100));
    let chunk_interval = Duration::from_millis(50);
    let background_transfer =
        BackgroundTransfer::start(a, b, b.get_mesh_ipv4(), usize::MAX / 2, chunk_interval);
    triangle_testbed.wait_for_next_hop("relay");
    background_transfer.wait_for_progress();
    direct_link.set_impairments(get_lossless_link_impairments());
    triangle_testbed.wait_for_next_hop("b");
    background_transfer.stop_and_verify();
}

#[test]
fn transfer_leaves_slow_direct_link_and_returns_when_it_is_fast() {
    assert_transfer_follows_capacity(TestHost::new);
}

#[test]
fn transfer_follows_capacity_through_relay_of_previous_release() {
    assert_transfer_follows_capacity(TestHost::with_released_binary);
}

#[test]
fn transfer_stays_off_link_behind_token_bucket_shaper() {
    let TriangleTestbed { a, host_b: b, .. } = &TriangleTestbed::start(TestHost::new);
    // The token bucket passes a probe train at the line rate whenever the link is idle.
    a.run_shell("tc qdisc add dev to-b root tbf rate 1mbit burst 32k latency 300ms");
    // About 2 Mbit/s saturates the shaper, but not a relay that has little CPU time.
    let chunk_interval = Duration::from_millis(200);
    let background_transfer =
        BackgroundTransfer::start(a, b, b.get_mesh_ipv4(), usize::MAX / 2, chunk_interval);
    let mut relayed_since: Option<Instant> = None;
    wait_until("the route has stayed on the relay for 10 s", || {
        sleep_millis(500);
        let is_relayed = a.get_peer_status(b)["via"] == "relay";
        relayed_since = is_relayed.then(|| relayed_since.unwrap_or_else(Instant::now));
        relayed_since.is_some_and(|started_at| started_at.elapsed() >= Duration::from_secs(10))
    });
    background_transfer.stop_and_verify();
}

#[test]
fn stream_leaves_lossy_direct_link_and_returns_when_it_recovers() {
    let triangle_testbed = TriangleTestbed::start(TestHost::new);
    let _stream = triangle_testbed.start_constant_rate_traffic();
    triangle_testbed.wait_for_next_hop("b");
    triangle_testbed
        .direct_link
        .set_impairments(get_lossless_link_impairments().with_loss(0.3));
    // A suspect link also moves the route for a moment, so the measured loss is checked too.
    wait_until("the route's cost reflects the loss", || {
        let peer_status = triangle_testbed.a.get_peer_status(&triangle_testbed.host_b);
        peer_status["via"] == "relay" && peer_status["link"]["loss"].as_f64() > Some(0.3)
    });
    triangle_testbed
        .direct_link
        .set_impairments(get_lossless_link_impairments());
    triangle_testbed.wait_for_next_hop("b");
}

#[test]
fn stream_leaves_link_that_loses_only_full_size_frames() {
    let triangle_testbed = TriangleTestbed::start(TestHost::new);
    let _stream = triangle_testbed.start_constant_rate_traffic();
    triangle_testbed.wait_for_next_hop("b");
    triangle_testbed.host_b.apply_nft_rules(
        "table inet lossy { chain in { type filter hook prerouting priority -400; \
         iifname to-a meta length > 1000 numgen random mod 100 < 40 drop; }; }",
    );
    triangle_testbed.wait_for_next_hop("relay");
    // The RTT of a relayed route excludes the part of its cost that is due to capacity.
    wait_until("status shows the route's RTT", || {
        let rtt_ms =
            triangle_testbed.a.get_peer_status(&triangle_testbed.host_b)["rtt_ms"].as_f64();
        rtt_ms.is_some_and(|rtt_ms| (38.0..80.0).contains(&rtt_ms))
    });
    triangle_testbed
        .host_b
        .run_shell("nft delete table inet lossy");
    triangle_testbed.wait_for_next_hop("b");
}
