//! Buffers packets that are waiting for a route, a session or a key, and retries them.

use super::pending::{self, PacketWaitReason, PendingPacket, SendError};
use crate::drop::DropReason;
use crate::node::{Node, NodeEvent};
use crate::time::Instant;

impl Node {
    pub(in crate::node) fn buffer_if_blocked(
        &mut self,
        now: Instant,
        result: Result<(), SendError>,
        build_pending_packet: impl FnOnce() -> PendingPacket,
    ) -> Result<(), DropReason> {
        match result {
            Ok(()) => Ok(()),
            Err(SendError::Wait(wait_reason)) => {
                self.pending_packets
                    .enqueue_packet(now, now, wait_reason, build_pending_packet())
            }
            Err(SendError::Drop(drop_reason)) => Err(drop_reason),
        }
    }

    pub(in crate::node) fn poll_pending_packets(&mut self, now: Instant) {
        for wait_reason in self.pending_packets.poll_retries(now) {
            self.flush_pending_packets(now, wait_reason);
        }
    }

    /// Retries every packet that is buffered for `wait_reason`. Those that still cannot be sent are
    /// buffered again in order.
    pub(in crate::node) fn flush_pending_packets(
        &mut self,
        now: Instant,
        wait_reason: PacketWaitReason,
    ) {
        let max_pending_age = pending::get_max_pending_age(self.config.routing.timers);
        for (queued_at, mut pending_packet) in self.pending_packets.take_queue(wait_reason) {
            let result = match &mut pending_packet {
                PendingPacket::HostMulticast { .. }
                    if now.duration_since(queued_at) > max_pending_age =>
                {
                    Err(DropReason::PolicyUnknown.into())
                }
                _ if now.duration_since(queued_at) > max_pending_age => {
                    Err(DropReason::QueueTimeout.into())
                }
                PendingPacket::EncryptedGroupPacket(packet) => {
                    self.retry_sealed_packet(now, packet)
                }
                PendingPacket::HostUnicast {
                    packet,
                    offload_metadata: offload,
                } => self.try_send_unicast(now, packet, *offload),
                PendingPacket::HostMulticast {
                    packet,
                    offload_metadata: offload,
                } => self.try_send_host_multicast(now, packet, *offload),
                PendingPacket::Payload {
                    destination_id: destination,
                    qos_constraints: constraints,
                    payload_kind,
                    payload_body: body,
                } => self.try_send_payload(now, *destination, *constraints, *payload_kind, body),
                PendingPacket::RelayFrame {
                    route_header,
                    inner_frame,
                    previous_hop,
                } => self.try_relay_frame(now, *route_header, inner_frame, *previous_hop),
                PendingPacket::GroupFrame {
                    group_header: header,
                    packet,
                    previous_hop,
                } => self.try_send_towards_tree(now, *header, packet, *previous_hop),
                PendingPacket::Trace {
                    trace_message: trace,
                    qos_constraints: constraints,
                    previous_hop,
                } => self.try_send_trace(now, trace, *constraints, *previous_hop),
            };
            let result = match result {
                Ok(()) => Ok(()),
                Err(SendError::Wait(wait_reason)) => {
                    self.pending_packets
                        .enqueue_packet(now, queued_at, wait_reason, pending_packet)
                }
                Err(SendError::Drop(drop_reason)) => {
                    match &pending_packet {
                        PendingPacket::HostUnicast { packet, .. } => {
                            self.report_host_unreachable(now, packet)
                        }
                        PendingPacket::Trace {
                            trace_message: trace,
                            previous_hop: None,
                            ..
                        } => self
                            .pending_events
                            .push_back(NodeEvent::TraceFinished(trace.trace_id, None)),
                        _ => {}
                    }
                    Err(drop_reason)
                }
            };
            self.record_drop_on_error(result);
        }
        if let PacketWaitReason::Node(node_id) = wait_reason {
            // A group key request to the node needs the same route but is not queued itself, so the
            // packets that wait for that node's key are also retried.
            self.flush_pending_packets(now, PacketWaitReason::GroupKey(node_id));
        }
    }
}
