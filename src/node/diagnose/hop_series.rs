//! The successive samples of one hop, and the statistics that are derived from them.

use crate::api::diagnosis::{HopEnds, HopReport};
use crate::api::report::LinkStatus;
use crate::time::{Duration, millis};
use crate::wire::diagnostic::LinkSample;

/// The shortest time over which a hop's load is computed.
const MIN_LOAD_INTERVAL: Duration = millis(200);
/// The size that is assumed for each packet in a link's send queue.
const QUEUED_PACKET_BITS: f64 = 1400.0 * 8.0;
const MAX_PLAUSIBLE_UTILISATION: f64 = 1.5;

#[derive(Clone, Debug)]
pub struct HopSeries {
    pub ends: HopEnds,
    pub earlier_samples: Vec<LinkSample>,
    pub latest_sample: LinkSample,
}

impl HopSeries {
    fn iter_samples(&self) -> impl Iterator<Item = &LinkSample> {
        self.earlier_samples.iter().chain([&self.latest_sample])
    }

    fn compute_median(&self, get_value: impl Fn(&LinkSample) -> u32) -> u32 {
        let mut values: Vec<u32> = self.iter_samples().map(get_value).collect();
        values.sort_unstable();
        values[values.len() / 2]
    }

    /// Returns the mesh's traffic on the hop, in bits per second.
    pub fn compute_load_bps(&self) -> Option<u64> {
        let (mut byte_count, mut interval) = (0.0, Duration::ZERO);
        for (earlier_sample, later_sample) in self.iter_samples().zip(self.iter_samples().skip(1)) {
            // The counter restarts with the link, so an interval in which it falls is omitted.
            if let Some(sent_bytes) = later_sample
                .bytes_sent
                .checked_sub(earlier_sample.bytes_sent)
            {
                let elapsed_micros = later_sample
                    .clock_micros
                    .wrapping_sub(earlier_sample.clock_micros);
                byte_count += sent_bytes as f64;
                interval += Duration::from_micros(elapsed_micros.into());
            }
        }
        (interval >= MIN_LOAD_INTERVAL).then(|| (byte_count * 8.0 / interval.as_secs_f64()) as u64)
    }

    pub fn compute_median_rtt(&self) -> Duration {
        let rtt_micros = self.compute_median(|link_sample| link_sample.quality.rtt_micros);
        Duration::from_micros(rtt_micros.into())
    }

    pub fn min_rtt(&self) -> Duration {
        Duration::from_micros(self.latest_sample.min_rtt_micros.into())
    }

    /// Returns the median time that a packet waits in the link's send queue.
    pub fn compute_send_queue_delay(&self) -> Duration {
        let packet_count = self.compute_median(|sample| sample.queued_packet_count.into());
        let load_bps = self.compute_load_bps().filter(|load_bps| *load_bps > 0);
        load_bps.map_or(Duration::ZERO, |load_bps| {
            Duration::from_secs_f64(f64::from(packet_count) * QUEUED_PACKET_BITS / load_bps as f64)
        })
    }

    /// Returns the median time that a packet waits in the send queue and in the network's queues.
    pub fn compute_queueing_delay(&self) -> Duration {
        self.compute_send_queue_delay() + self.compute_median_rtt().saturating_sub(self.min_rtt())
    }

    /// Returns the measured capacity, unless the hop carries much more than that without losing
    /// probes. A busy processor can space out a train as a bottleneck would.
    pub fn capacity_bps(&self) -> Option<u64> {
        let link_sample = self.latest_sample;
        let load_bps = self.compute_load_bps().unwrap_or(0) as f64;
        let is_lossless = link_sample.lost_probe_count == 0;
        link_sample.quality.capacity_bps().filter(|capacity_bps| {
            !is_lossless || load_bps <= *capacity_bps as f64 * MAX_PLAUSIBLE_UTILISATION
        })
    }

    pub fn to_report(&self) -> HopReport {
        HopReport {
            ends: self.ends.clone(),
            link: LinkStatus {
                capacity: self.capacity_bps(),
                ..self.latest_sample.quality.into()
            },
            load: self.compute_load_bps(),
        }
    }
}
