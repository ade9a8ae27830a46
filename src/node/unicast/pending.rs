//! The bounded queues of packets that are waiting for a route, a multicast tree or a handshake
//! (AODVv2 7.1).

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

use crate::aodv::RoutingTimerMode;
use crate::drop::DropReason;
use crate::ip::offload::OffloadMetadata;
use crate::ip::packet::IpPacketInfo;
use crate::time::{Duration, Instant, millis, seconds};
use crate::wire::NodeId;
use crate::wire::frame::{GroupHeader, PayloadKind, RouteHeader};
use crate::wire::probe::TraceMessage;
use crate::wire::routing::QosConstraints;

const MAX_PACKETS_PER_QUEUE: usize = 512;
const MAX_BYTES_PER_QUEUE: usize = 256 * 1024;
/// The limit on the total bytes of pending packets. It applies separately to locally originated and
/// to relayed packets, so that relayed packets cannot displace local ones.
const MAX_PENDING_PACKET_BYTES: usize = 1024 * 1024;
/// The bytes charged for each queued packet in addition to its contents.
const PENDING_PACKET_OVERHEAD: usize = 128;
/// The maximum time that a packet may stay queued. Route discoveries end sooner, so this limit
/// matters for handshakes that get no response.
const MAX_PENDING_AGE: Duration = seconds(6);
const MAX_PENDING_AGE_WITH_DRAFT_TIMERS: Duration = seconds(20);
/// The interval at which queued packets are retried. Routing and session events normally release
/// the packets; the retry covers lost handshakes and decisions that depend on elapsed time.
const PENDING_RETRY_INTERVAL: Duration = millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PacketWaitReason {
    Node(NodeId),
    Gateway,
    MulticastGroup(IpAddr),
    /// The packet is waiting for this sender's key to an encrypted multicast group.
    GroupKey(NodeId),
    /// The packet is waiting for the access policy, which decides whether packets to this multicast
    /// group are encrypted, and for which members.
    Policy(IpAddr),
}

pub enum PendingPacket {
    EncryptedGroupPacket(crate::node::multicast::sealing::VerifiedGroupPacket),
    HostUnicast {
        packet: Vec<u8>,
        offload_metadata: OffloadMetadata,
    },
    /// A multicast or broadcast packet from the host, before it is segmented or encrypted.
    HostMulticast {
        packet: Vec<u8>,
        offload_metadata: OffloadMetadata,
    },
    Payload {
        destination_id: NodeId,
        qos_constraints: QosConstraints,
        payload_kind: PayloadKind,
        payload_body: Vec<u8>,
    },
    RelayFrame {
        route_header: RouteHeader,
        inner_frame: Vec<u8>,
        previous_hop: Option<NodeId>,
    },
    GroupFrame {
        group_header: GroupHeader,
        packet: Vec<u8>,
        previous_hop: Option<NodeId>,
    },
    Trace {
        trace_message: TraceMessage,
        qos_constraints: QosConstraints,
        previous_hop: Option<NodeId>,
    },
}

impl PendingPacket {
    /// Returns the bytes that this packet counts against the queue limits, and whether it came from
    /// another node.
    fn get_queue_cost(&self) -> (usize, bool) {
        let (content_len, previous_hop) = match self {
            Self::EncryptedGroupPacket(packet) => {
                (packet.ciphertext.len(), &Some(packet.originator_id))
            }
            Self::HostUnicast { packet: bytes, .. }
            | Self::HostMulticast { packet: bytes, .. }
            | Self::Payload {
                payload_body: bytes,
                ..
            } => (bytes.len(), &None),
            Self::RelayFrame {
                inner_frame: bytes,
                previous_hop,
                ..
            }
            | Self::GroupFrame {
                packet: bytes,
                previous_hop,
                ..
            } => (bytes.len(), previous_hop),
            Self::Trace {
                trace_message,
                previous_hop,
                ..
            } => (
                size_of_val(trace_message.hop_ids_and_rtts.as_slice()),
                previous_hop,
            ),
        };
        (
            content_len + PENDING_PACKET_OVERHEAD,
            previous_hop.is_some(),
        )
    }
}

#[derive(Default)]
pub struct PendingQueues {
    queues_by_wait_reason: BTreeMap<PacketWaitReason, (usize, VecDeque<(Instant, PendingPacket)>)>,
    /// The total queued bytes of local packets, and of packets from other nodes.
    queued_bytes_by_origin: [usize; 2],
    retry_at: Instant,
    /// For each unicast destination, the queue that contains the host's latest packet to it.
    wait_reasons_by_destination: BTreeMap<IpAddr, PacketWaitReason>,
}

pub fn get_max_pending_age(routing_timer_mode: RoutingTimerMode) -> Duration {
    if routing_timer_mode == RoutingTimerMode::Draft {
        MAX_PENDING_AGE_WITH_DRAFT_TIMERS
    } else {
        MAX_PENDING_AGE
    }
}

impl PendingQueues {
    pub fn next_deadline(&self) -> Instant {
        if self.queues_by_wait_reason.is_empty() {
            Instant::NEVER
        } else {
            self.retry_at
        }
    }

    /// Queues `pending_packet` under `wait_reason`. `queued_at` is when the packet was first
    /// queued.
    pub fn enqueue_packet(
        &mut self,
        now: Instant,
        queued_at: Instant,
        wait_reason: PacketWaitReason,
        pending_packet: PendingPacket,
    ) -> Result<(), DropReason> {
        if self.queues_by_wait_reason.is_empty() {
            self.retry_at = now + PENDING_RETRY_INTERVAL;
        }
        let (cost_bytes, is_relayed) = pending_packet.get_queue_cost();
        if self.queued_bytes_by_origin[usize::from(is_relayed)] + cost_bytes
            > MAX_PENDING_PACKET_BYTES
        {
            return Err(DropReason::QueueFull);
        }
        let (queue_bytes, packet_queue) =
            self.queues_by_wait_reason.entry(wait_reason).or_default();
        if packet_queue.len() >= MAX_PACKETS_PER_QUEUE
            || *queue_bytes + cost_bytes > MAX_BYTES_PER_QUEUE
        {
            return Err(DropReason::QueueFull);
        }
        *queue_bytes += cost_bytes;
        self.queued_bytes_by_origin[usize::from(is_relayed)] += cost_bytes;
        if let PendingPacket::HostUnicast { packet, .. } = &pending_packet
            && let Ok(packet_info) = IpPacketInfo::parse(packet)
        {
            self.wait_reasons_by_destination
                .insert(packet_info.destination, wait_reason);
        }
        packet_queue.push_back((queued_at, pending_packet));
        Ok(())
    }

    pub fn has_queue(&self, wait_reason: PacketWaitReason) -> bool {
        self.queues_by_wait_reason.contains_key(&wait_reason)
    }

    /// Returns the reason for which the host's queued packets to `destination` are waiting, or
    /// `None` if no such packets are queued.
    pub fn get_host_wait_reason(&self, destination: IpAddr) -> Option<PacketWaitReason> {
        self.wait_reasons_by_destination.get(&destination).copied()
    }

    /// Returns the wait reason of every queue if the retry timer has expired, and restarts the
    /// timer.
    pub fn poll_retries(&mut self, now: Instant) -> Vec<PacketWaitReason> {
        if self.next_deadline() > now {
            return Vec::new();
        }
        self.retry_at = now + PENDING_RETRY_INTERVAL;
        self.queues_by_wait_reason.keys().copied().collect()
    }

    pub fn take_queue(
        &mut self,
        wait_reason: PacketWaitReason,
    ) -> VecDeque<(Instant, PendingPacket)> {
        let (_, packet_queue) = self
            .queues_by_wait_reason
            .remove(&wait_reason)
            .unwrap_or_default();
        if !packet_queue.is_empty() {
            self.wait_reasons_by_destination
                .retain(|_, host_wait_reason| *host_wait_reason != wait_reason);
        }
        for (cost_bytes, is_relayed) in packet_queue
            .iter()
            .map(|(_, pending_packet)| pending_packet.get_queue_cost())
        {
            self.queued_bytes_by_origin[usize::from(is_relayed)] -= cost_bytes;
        }
        packet_queue
    }
}

/// The reason why a packet cannot be sent immediately: it must either wait or be dropped.
pub enum SendError {
    Wait(PacketWaitReason),
    Drop(DropReason),
}

impl From<DropReason> for SendError {
    fn from(drop_reason: DropReason) -> Self {
        Self::Drop(drop_reason)
    }
}
