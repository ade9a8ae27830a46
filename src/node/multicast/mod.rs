//! Multicast and broadcast packet handling.

mod fair_limiter;
mod forwarding;
pub mod limits;
mod membership;
mod repair;
pub mod repair_cache;
mod sealed_dispatch;
pub mod sealing;

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::ip::fragment_cache::FlowClassifier;
use crate::ip::group_listeners::GroupListeners;
use crate::maodv::streams::MulticastStreamTable;
use crate::time::Instant;
use crate::wire::NodeId;

/// When this many groups have packet counters, the counters of groups that have left the group
/// table are removed.
const MAX_COUNTED_GROUPS: usize = 2 * crate::maodv::MAX_GROUPS;

#[derive(Clone, Copy, Default)]
pub struct GroupPacketCounts {
    pub sent_count: u64,
    pub received_count: u64,
    pub forwarded_count: u64,
}

pub struct MulticastState {
    pub group_listeners: GroupListeners,
    pub multicast_limits: limits::MulticastLimits,
    /// Packet counters for each group, bounded by [`MAX_COUNTED_GROUPS`].
    pub packet_counts_by_group: BTreeMap<IpAddr, GroupPacketCounts>,
    pub group_encryption: sealing::GroupEncryption,
    pub stream_table: MulticastStreamTable,
    flow_classifier: FlowClassifier,
    pub repair_cache: repair_cache::MulticastRepairCache,
    /// A list for next hops, which is reused to avoid an allocation per packet.
    next_hop_buffer: Vec<NodeId>,
}

impl MulticastState {
    pub fn new(now: Instant, has_restarted: bool) -> Self {
        Self {
            group_listeners: GroupListeners::default(),
            multicast_limits: limits::MulticastLimits::default(),
            packet_counts_by_group: BTreeMap::new(),
            group_encryption: sealing::GroupEncryption::new(now),
            stream_table: MulticastStreamTable::new(now, has_restarted),
            flow_classifier: FlowClassifier::default(),
            repair_cache: repair_cache::MulticastRepairCache::default(),
            next_hop_buffer: Vec::new(),
        }
    }

    pub fn next_deadline(&self) -> Instant {
        self.group_listeners
            .next_deadline()
            .min(self.stream_table.wake_at())
            .min(self.group_encryption.next_deadline())
    }
}
