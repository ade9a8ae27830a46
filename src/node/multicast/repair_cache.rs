//! A cache of the multicast packets that this node has recently sent or forwarded, for
//! retransmission to members that miss them.

use std::collections::VecDeque;
use std::net::IpAddr;

use crate::time::{Duration, Instant, RateLimit, TokenBucket, millis};
use crate::wire::NodeId;
use crate::wire::frame::GroupHeader;
use crate::wire::multicast_nack::MulticastNack;

/// The base time for which multicast packets of all groups stay in the repair cache. Insertions are
/// limited to `CACHE_INSERT_RATE`.
const BASE_CACHE_RETENTION: Duration = millis(1000);
const CACHE_INSERT_RATE: RateLimit = RateLimit {
    per_second: 1000,
    burst_size: 256,
};
const MAX_CACHED_PACKETS: usize = 1024;
const MAX_REPAIR_CACHE_BYTES: usize = 1536 * 1024;
/// Maximum number of retransmissions of one packet, across all requesters.
const MAX_RETRANSMISSIONS_PER_PACKET: u8 = 8;
/// Number of pacing periods added to the retention time when links are paced.
const RETENTION_PACING_PERIODS: u32 = 64;

pub struct CachedGroupPacket {
    pub group_address: IpAddr,
    pub group_header: GroupHeader,
    pub packet: Vec<u8>,
    cached_at: Instant,
    /// The neighbours to which the packet was last sent, at `sent_at`.
    last_recipients: Vec<NodeId>,
    sent_at: Instant,
    resend_count: u8,
}

#[derive(Default)]
pub struct MulticastRepairCache {
    cached_packets: VecDeque<CachedGroupPacket>,
    total_bytes: usize,
    insert_limiter: TokenBucket,
    /// The current retention time, which grows when links are paced.
    retention_duration: Duration,
}

impl MulticastRepairCache {
    /// Charges one cache insertion to the rate limit, and returns whether the insertion is allowed.
    /// `get_pacing_delay` returns the delay of the slowest paced link.
    pub fn try_charge_insert_rate(
        &mut self,
        now: Instant,
        get_pacing_delay: impl FnOnce() -> Duration,
    ) -> bool {
        let is_within_rate_limit = self.insert_limiter.try_take_token(now, CACHE_INSERT_RATE);
        if is_within_rate_limit {
            self.retention_duration =
                BASE_CACHE_RETENTION + get_pacing_delay() * RETENTION_PACING_PERIODS;
        }
        is_within_rate_limit
    }

    /// Caches a packet that was sent to `next_hop_ids`. An evicted packet's buffers are reused, so
    /// a steady stream allocates nothing.
    pub fn insert_packet(
        &mut self,
        now: Instant,
        group_address: IpAddr,
        group_header: GroupHeader,
        bytes: &[u8],
        next_hop_ids: &[NodeId],
    ) {
        let mut packet = Vec::new();
        let mut last_recipients = Vec::new();
        while let Some(oldest_packet) = self.cached_packets.front() {
            let is_full = self.cached_packets.len() >= MAX_CACHED_PACKETS
                || self.total_bytes + bytes.len() > MAX_REPAIR_CACHE_BYTES;
            if !is_full
                && (now.duration_since(oldest_packet.cached_at) < self.retention_duration
                    || packet.capacity() > 0)
            {
                break;
            }
            let Some(oldest_packet) = self.cached_packets.pop_front() else {
                break;
            };
            self.total_bytes -= oldest_packet.packet.capacity();
            packet = oldest_packet.packet;
            last_recipients = oldest_packet.last_recipients;
        }
        bytes.clone_into(&mut packet);
        next_hop_ids.clone_into(&mut last_recipients);
        self.total_bytes += packet.capacity();
        self.cached_packets.push_back(CachedGroupPacket {
            group_address,
            group_header,
            packet,
            cached_at: now,
            last_recipients,
            sent_at: now,
            resend_count: 0,
        });
    }

    #[cfg(test)]
    pub fn iter(&self) -> impl Iterator<Item = &CachedGroupPacket> {
        self.cached_packets.iter()
    }

    /// Returns the cached packets to retransmit to `requester_id` for `multicast_nack`. A packet
    /// that was sent to `requester_id` within `transit_time` is assumed to be still in transit, and
    /// is skipped.
    pub fn select_retransmissions(
        &mut self,
        now: Instant,
        requester_id: NodeId,
        multicast_nack: &MulticastNack,
        transit_time: Duration,
    ) -> impl Iterator<Item = &CachedGroupPacket> {
        let max_age = multicast_nack.max_age.min(self.retention_duration);
        self.cached_packets
            .iter_mut()
            .filter_map(move |cached_packet| {
                let is_requested_by_nack = cached_packet.group_header.originator_id
                    == multicast_nack.originator_id
                    && multicast_nack.is_requested(cached_packet.group_header.packet_counter);
                let is_in_transit = cached_packet.last_recipients.contains(&requester_id)
                    && now.duration_since(cached_packet.sent_at) < transit_time;
                if !is_requested_by_nack
                    || is_in_transit
                    || now.duration_since(cached_packet.cached_at) > max_age
                    || cached_packet.resend_count == MAX_RETRANSMISSIONS_PER_PACKET
                {
                    return None;
                }
                cached_packet.resend_count += 1;
                cached_packet.last_recipients = vec![requester_id];
                cached_packet.sent_at = now;
                Some(&*cached_packet)
            })
    }
}
