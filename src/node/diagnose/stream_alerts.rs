//! Records the tree links on which this node's multicast streams persistently lose packets.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::time::{Duration, Instant, RateLimit, TokenBucket, seconds};
use crate::wire::NodeId;
use crate::wire::diagnostic::StreamLossNotice;

const MAX_STREAM_ALERTS: usize = 32;
/// An alert ends after this long without a notice. Notices repeat every three seconds, or less often
/// for a slow stream.
const STREAM_ALERT_LIFETIME: Duration = seconds(10);
/// An alert keeps its figure until the loss has changed by more than this, so that the warning's text
/// is stable.
const MIN_LOSS_CHANGE_PERCENT: u8 = 10;
/// The limit on the notices that a node sends or forwards.
const NOTICE_RATE_LIMIT: RateLimit = RateLimit {
    per_second: 8,
    burst_size: 32,
};

#[derive(Default)]
pub struct StreamAlerts {
    /// The latest notice and its arrival time, by group and by the link's receiving end.
    notices_by_link: BTreeMap<(IpAddr, NodeId), (Instant, StreamLossNotice)>,
    notice_limiter: TokenBucket,
}

impl StreamAlerts {
    pub fn check_notice_rate_limit(&mut self, now: Instant) -> bool {
        self.notice_limiter.try_take_token(now, NOTICE_RATE_LIMIT)
    }

    /// Records a notice about one of this node's streams. Returns whether it starts an alert.
    pub fn record_notice(&mut self, now: Instant, mut loss_notice: StreamLossNotice) -> bool {
        self.notices_by_link
            .retain(|_, (received_at, _)| now < *received_at + STREAM_ALERT_LIFETIME);
        let link_key = (loss_notice.group_address, loss_notice.link_receiver_id);
        match self.notices_by_link.get(&link_key) {
            None if self.notices_by_link.len() >= MAX_STREAM_ALERTS => return false,
            Some((_, previous_notice))
                if (previous_notice.loss_percent).abs_diff(loss_notice.loss_percent)
                    <= MIN_LOSS_CHANGE_PERCENT =>
            {
                loss_notice.loss_percent = previous_notice.loss_percent
            }
            _ => {}
        }
        self.notices_by_link
            .insert(link_key, (now, loss_notice))
            .is_none()
    }

    pub fn iter_current_notices(&self, now: Instant) -> impl Iterator<Item = &StreamLossNotice> {
        self.notices_by_link
            .values()
            .filter(move |(received_at, _)| now < *received_at + STREAM_ALERT_LIFETIME)
            .map(|(_, loss_notice)| loss_notice)
    }
}
