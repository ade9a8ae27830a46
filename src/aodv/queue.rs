//! The queue of outgoing routing messages, which applies the rate limit (AODVv2 12), jitter and
//! aggregation (13.6).

use std::collections::BTreeMap;

use super::RoutingSettings;
use super::context::{OutgoingRoutingMessage, RoutingSendMode};
use crate::crypto::{SecureRng, sample_jitter};
use crate::time::{Instant, RateLimit, TokenBucket};
use crate::wire::frame::MAX_CONTROL_PAYLOAD_LEN;
use crate::wire::rfc5444::MINIMAL_PACKET_HEADER;
use crate::wire::routing::RoutingMessage;
use crate::wire::{MeshPrefix, NodeId};

/// An RFC 5444 packet for one neighbour.
pub struct OutgoingRoutingPacket {
    pub recipient_id: NodeId,
    pub packet_bytes: Vec<u8>,
    pub is_reliable: bool,
}

#[derive(Default)]
pub struct RoutingMessageQueue {
    /// For each neighbour, the send time and the queued packets, in order.
    queued_packets: BTreeMap<NodeId, (Instant, Vec<OutgoingRoutingPacket>)>,
    rate_limiter: TokenBucket,
    /// The number of messages sent, counted once per link and keyed by the message's name in the
    /// drafts.
    pub sent_counts: BTreeMap<&'static str, u64>,
}

impl RoutingMessageQueue {
    /// Queues a message for its recipients. Returns `false` if the rate limit drops it.
    pub fn enqueue_message(
        &mut self,
        now: Instant,
        OutgoingRoutingMessage {
            recipient_ids: recipients,
            message,
            send_mode,
        }: OutgoingRoutingMessage,
        routing_settings: &RoutingSettings,
        mesh_prefix: MeshPrefix,
        rng: &mut SecureRng,
    ) -> bool {
        // All messages share one token bucket. Requests may use half of its capacity, replies three
        // quarters, and errors, acks and activations all of it.
        let bucket_capacity_quarters = match message {
            RoutingMessage::Request(_) | RoutingMessage::GroupRequest(_) => 2,
            RoutingMessage::Reply(_)
            | RoutingMessage::GroupReply(_)
            | RoutingMessage::GroupHello(_) => 3,
            RoutingMessage::Error(_) | RoutingMessage::ReplyAck | RoutingMessage::Activation(_) => {
                4
            }
        };
        let messages_per_second = routing_settings.control_rate.get();
        if !self.rate_limiter.try_take_token(
            now,
            RateLimit {
                per_second: messages_per_second,
                burst_size: messages_per_second.div_ceil(4) * bucket_capacity_quarters,
            },
        ) {
            return false;
        }
        let (due_at, is_reliable) = match send_mode {
            RoutingSendMode::UnicastNow => (now, true),
            RoutingSendMode::Flood {
                max_jitter,
                is_reliable: reliable,
            } => (now + sample_jitter(rng, max_jitter), reliable),
        };
        let mut message_bytes = Vec::new();
        message.write_to(mesh_prefix, &mut message_bytes);
        *self.sent_counts.entry(message.counter_label()).or_default() += recipients.len() as u64;
        for recipient_id in recipients {
            let (send_at, packets) = self
                .queued_packets
                .entry(recipient_id)
                .or_insert((due_at, Vec::new()));
            send_at.set_if_earlier(due_at);
            match packets.last_mut() {
                Some(last_packet)
                    if routing_settings.aggregation
                        && last_packet.packet_bytes.len() + message_bytes.len()
                            <= MAX_CONTROL_PAYLOAD_LEN =>
                {
                    last_packet.packet_bytes.extend_from_slice(&message_bytes);
                    last_packet.is_reliable |= is_reliable;
                }
                _ => packets.push(OutgoingRoutingPacket {
                    recipient_id,
                    packet_bytes: [&[MINIMAL_PACKET_HEADER], &message_bytes[..]].concat(),
                    is_reliable,
                }),
            }
        }
        true
    }

    pub fn wake_at(&self) -> Instant {
        self.queued_packets
            .values()
            .map(|(send_at, _)| *send_at)
            .min()
            .unwrap_or(Instant::NEVER)
    }

    pub fn take_due_packets(
        &mut self,
        now: Instant,
    ) -> impl Iterator<Item = OutgoingRoutingPacket> {
        self.queued_packets
            .extract_if(.., move |_, (send_at, _)| *send_at <= now)
            .flat_map(|(_, (_, packets))| packets)
    }
}
