//! Decides whether to send each batch with UDP GSO, which is used only at high send rates.

use super::transport::DatagramTransport;
use crate::link::DatagramBatch;
use crate::time::{ActivityMeter, ActivityThreshold, Instant, millis};

/// The datagram rate, about 45 Mbit/s, above which batches are sent with UDP GSO. A traffic shaper
/// forwards a GSO batch as one burst, which makes TCP keep a longer queue on a slower link.
const GSO_RATE_THRESHOLD: ActivityThreshold = ActivityThreshold {
    min_amount: 200,
    window_duration: millis(50),
};
/// A batch of at least this many datagrams always uses GSO, because a slow machine may not reach
/// `GSO_RATE_THRESHOLD` without GSO.
const ALWAYS_GSO_BATCH_LEN: usize = 32;

#[derive(Default)]
pub struct BatchSender {
    datagram_rate_meter: ActivityMeter,
}

impl BatchSender {
    /// Sends `datagram_batch` on the transport for its endpoint, and returns the number of
    /// datagrams that could not be sent.
    pub fn send_batch(
        &mut self,
        now: Instant,
        datagram_transports: &mut [Box<dyn DatagramTransport>],
        datagram_batch: DatagramBatch<&[u8]>,
    ) -> usize {
        let datagram_count = datagram_batch.datagrams().len();
        let use_gso =
            self.datagram_rate_meter
                .record_activity(now, datagram_count, GSO_RATE_THRESHOLD)
                || datagram_count >= ALWAYS_GSO_BATCH_LEN;
        let datagram_transport = datagram_transports.iter_mut().find(|datagram_transport| {
            datagram_transport.supports_endpoint(datagram_batch.destination)
        });
        datagram_transport.map_or(datagram_count, |datagram_transport| {
            datagram_transport.send(now, datagram_batch, use_gso)
        })
    }
}
