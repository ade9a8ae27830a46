//! An emulated link: the test process forwards frames between two TAP interfaces, so that it can
//! delay, drop and count frames without netem, and queue frames where neither host can observe the
//! queue.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rand::{RngExt, SeedableRng};

use super::TestHost;
use super::bottleneck::{BottleneckConfig, BottleneckQueue, QueueDiscipline};

const ETHERNET_HEADER_LEN: usize = 14;

/// The impairments applied to each frame, in both directions.
#[derive(Clone, Copy, Default)]
pub struct LinkImpairments {
    pub one_way_delay: Duration,
    pub max_jitter: Duration,
    pub loss_probability: f64,
    /// The link MTU. Larger IP packets are dropped, with no ICMP error.
    pub mtu: Option<usize>,
    pub bottleneck_config: Option<BottleneckConfig>,
}

impl LinkImpairments {
    pub fn from_delay(delay_millis: u64) -> Self {
        Self {
            one_way_delay: Duration::from_millis(delay_millis),
            ..Self::default()
        }
    }

    /// Returns the impairments of a bottleneck link with a rate in Mbit/s, and a round-trip time
    /// and queue length in milliseconds.
    pub fn from_bottleneck(megabits_per_second: u64, rtt_millis: u64, queue_millis: u64) -> Self {
        Self {
            one_way_delay: Duration::from_millis(rtt_millis) / 2,
            bottleneck_config: Some(BottleneckConfig {
                rate_bits_per_second: megabits_per_second * 1_000_000,
                max_queue_delay: Duration::from_millis(queue_millis),
                queue_discipline: QueueDiscipline::DropTail,
                periodic_stall: None,
            }),
            ..Self::default()
        }
    }

    pub fn with_loss(self, loss_probability: f64) -> Self {
        Self {
            loss_probability,
            ..self
        }
    }

    pub fn with_modified_bottleneck(
        mut self,
        modify_bottleneck: impl FnOnce(&mut BottleneckConfig),
    ) -> Self {
        modify_bottleneck(
            self.bottleneck_config
                .as_mut()
                .expect("the link must have a bottleneck"),
        );
        self
    }
}

#[derive(Default)]
struct EmulatedLinkState {
    link_impairments: Mutex<LinkImpairments>,
    /// The IP packets forwarded since the last `take_packets`. No packets are recorded if the link
    /// has a bottleneck.
    forwarded_packets: Mutex<Vec<Vec<u8>>>,
    is_stopped: AtomicBool,
}

pub struct EmulatedLink {
    pub link_end_addresses: [Ipv4Addr; 2],
    link_state: Arc<EmulatedLinkState>,
}

impl EmulatedLink {
    pub fn new(host_a: &TestHost, host_b: &TestHost, link_impairments: LinkImpairments) -> Self {
        let create_tap = |host: &TestHost, peer_host: &TestHost| {
            let tap_device = host.run_in_namespace(|| {
                tun_rs::DeviceBuilder::new()
                    .name(format!("to-{}", peer_host.name))
                    .layer(tun_rs::Layer::L2)
                    .build_sync()
                    .unwrap()
            });
            tap_device.set_nonblocking(true).unwrap();
            tap_device
        };
        let tap_devices = [create_tap(host_a, host_b), create_tap(host_b, host_a)];
        let emulated_link_state = Arc::new(EmulatedLinkState {
            link_impairments: link_impairments.into(),
            ..EmulatedLinkState::default()
        });
        std::thread::spawn({
            let emulated_link_state = emulated_link_state.clone();
            move || forward_tap_frames(&tap_devices, &emulated_link_state)
        });
        Self {
            link_end_addresses: super::assign_link_addresses(host_a, host_b),
            link_state: emulated_link_state,
        }
    }

    pub fn set_impairments(&self, link_impairments: LinkImpairments) {
        *self.link_state.link_impairments.lock().unwrap() = link_impairments;
    }

    pub fn take_captured_packets(&self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.link_state.forwarded_packets.lock().unwrap())
    }

    /// Returns how many packets of at least `min_len` bytes have been forwarded since the last
    /// `take_packets`, and clears the record.
    pub fn count_large_packets(&self, min_len: usize) -> usize {
        self.take_captured_packets()
            .iter()
            .filter(|packet| packet.len() >= min_len)
            .count()
    }
}

impl Drop for EmulatedLink {
    fn drop(&mut self) {
        self.link_state.is_stopped.store(true, Ordering::Relaxed);
    }
}

fn forward_tap_frames(
    tap_devices: &[tun_rs::SyncDevice; 2],
    emulated_link_state: &EmulatedLinkState,
) {
    let mut mio_poll = mio::Poll::new().unwrap();
    let mut poll_events = mio::Events::with_capacity(2);
    for tap_descriptor in tap_devices
        .iter()
        .map(|tap_device| -> RawFd { tap_device.as_raw_fd() })
    {
        mio_poll
            .registry()
            .register(
                &mut mio::unix::SourceFd(&tap_descriptor),
                mio::Token(0),
                mio::Interest::READABLE,
            )
            .unwrap();
    }
    // Each link has its own seed, so that a benchmark's rounds lose different frames.
    static NEXT_RNG_SEED: AtomicU64 = AtomicU64::new(1);
    let seed = NEXT_RNG_SEED.fetch_add(1, Ordering::Relaxed);
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
    let mut delayed_frames = BTreeMap::<(Instant, u64), (usize, Vec<u8>)>::new();
    let mut frame_count = 0;
    let mut bottleneck_queues = <[BottleneckQueue; 2]>::default();
    let start_time = Instant::now();
    let mut buffer = [0; 2048];
    while !emulated_link_state.is_stopped.load(Ordering::Relaxed) {
        let next_timeout = delayed_frames
            .keys()
            .next()
            .map(|(deliver_at, _)| deliver_at.saturating_duration_since(Instant::now()));
        mio_poll
            .poll(
                &mut poll_events,
                Some(next_timeout.unwrap_or(Duration::from_millis(100))),
            )
            .ok();
        let link_impairments = *emulated_link_state.link_impairments.lock().unwrap();
        for (tap_index, tap_device) in tap_devices.iter().enumerate() {
            while let Ok(frame_len) = tap_device.recv(&mut buffer) {
                let now = start_time.elapsed();
                let bottleneck_exit_time = match &link_impairments.bottleneck_config {
                    Some(config) => {
                        bottleneck_queues[tap_index].admit_packet(now, frame_len, config)
                    }
                    None => Some(now),
                };
                if let Some(bottleneck_exit_time) = bottleneck_exit_time
                    && !rng.random_bool(link_impairments.loss_probability)
                    && link_impairments
                        .mtu
                        .is_none_or(|mtu| frame_len <= mtu + ETHERNET_HEADER_LEN)
                {
                    frame_count += 1;
                    let deliver_at = start_time
                        + bottleneck_exit_time
                        + link_impairments.one_way_delay
                        + link_impairments.max_jitter.mul_f64(rng.random());
                    delayed_frames.insert(
                        (deliver_at, frame_count),
                        (1 - tap_index, buffer[..frame_len].to_vec()),
                    );
                }
            }
        }
        while let Some(earliest_frame_entry) = delayed_frames
            .first_entry()
            .filter(|earliest_frame_entry| earliest_frame_entry.key().0 <= Instant::now())
        {
            let (tap_index, frame) = earliest_frame_entry.remove();
            if link_impairments.bottleneck_config.is_none() {
                emulated_link_state
                    .forwarded_packets
                    .lock()
                    .unwrap()
                    .push(frame[ETHERNET_HEADER_LEN..].to_vec());
            }
            tap_devices[tap_index].send(&frame).ok();
        }
    }
}
