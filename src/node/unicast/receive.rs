//! The inbound pipeline: reads whole payloads from the link layer, and passes each to the relay, to
//! the host or to its protocol.

use crate::drop::DropReason;
use crate::link::{Endpoint, PayloadReader, ReceivedItem, ReceivedPayload};
use crate::node::Node;
use crate::time::{Instant, RateLimit};
use crate::wire::NodeId;
use crate::wire::frame::{FrameType, PayloadKind};
use crate::wire::link_setup::CandidateExchange;
use crate::wire::routing::QosConstraints;

/// The rate limit on control messages from one member. Each message costs at most one signature
/// verification.
const CONTROL_MESSAGE_RATE_LIMIT: RateLimit = RateLimit {
    per_second: 2000,
    burst_size: 2000,
};

impl Node {
    /// Handles the datagrams of one socket read, all but the last of which are `segment_size` bytes
    /// long. If an endpoint is returned, the datagrams have been rewritten in place, and the caller
    /// must send them to that endpoint after flushing the outbox.
    #[must_use]
    pub fn handle_datagram_batch(
        &mut self,
        now: Instant,
        source_endpoint: Endpoint,
        batch_buffer: &mut [u8],
        segment_size: usize,
    ) -> Option<Endpoint> {
        if let Some(payload_reader) =
            PayloadReader::from_segments(source_endpoint, batch_buffer, segment_size)
        {
            let next_endpoint = self.receive_payloads(now, payload_reader);
            self.process_events(now);
            return next_endpoint;
        }
        for datagram in batch_buffer.chunks_mut(segment_size.max(1)) {
            self.handle_datagram(now, source_endpoint, datagram);
        }
        None
    }

    pub fn handle_datagram(
        &mut self,
        now: Instant,
        source_endpoint: Endpoint,
        datagram: &mut [u8],
    ) {
        // A node that is joining has no session, so its messages bypass the link layer.
        let result = match datagram.first().copied().and_then(FrameType::from_byte) {
            Some(FrameType::JoinRequest) => {
                self.handle_join_request(now, source_endpoint, datagram)
            }
            Some(FrameType::Pairing) => self.handle_pairing_message(now, source_endpoint, datagram),
            _ => {
                self.receive_payloads(now, PayloadReader::from_datagram(source_endpoint, datagram));
                Ok(())
            }
        };
        self.record_drop_on_error(result);
        self.process_events(now);
    }

    /// Handles everything that `payload_reader` yields. Returns the next endpoint of a segmented
    /// frame that was relayed in place.
    pub(in crate::node) fn receive_payloads(
        &mut self,
        now: Instant,
        mut payload_reader: PayloadReader<'_>,
    ) -> Option<Endpoint> {
        let mut next_endpoint = None;
        loop {
            let result = match self.link_layer.read_payload(
                now,
                &mut payload_reader,
                &mut self.membership.roster,
            ) {
                Ok(Some(ReceivedItem::Payload(payload))) => self.dispatch_payload(now, &payload),
                Ok(Some(ReceivedItem::Transit(transit_frame))) => self
                    .relay_transit_frame(now, transit_frame)
                    .map(|endpoint| next_endpoint = endpoint),
                Ok(None) => Ok(()),
                Err(drop_reason) => Err(drop_reason),
            };
            self.record_drop_on_error(result);
            if payload_reader.is_finished() {
                break;
            }
            // Events are processed between the payloads of a bundle, because the next payload may
            // depend on their effects, such as a new route.
            self.process_events(now);
        }
        self.link_layer.close_reader(payload_reader);
        next_endpoint
    }

    fn dispatch_payload(
        &mut self,
        now: Instant,
        payload: &ReceivedPayload<'_>,
    ) -> Result<(), DropReason> {
        let ReceivedPayload {
            sender_id,
            previous_hop,
            is_direct,
            is_late,
            payload_kind,
            payload_bytes,
        } = *payload;
        match payload_kind {
            PayloadKind::Packet | PayloadKind::ChecksumPartialPacket | PayloadKind::GsoPacket => {
                self.routing_state.aodv.record_local_delivery(
                    now,
                    previous_hop,
                    &self.config.routing,
                );
                self.deliver_to_host(now, sender_id, payload_kind, payload_bytes)
            }
            // Hop-by-hop messages are valid only from a neighbour.
            PayloadKind::GroupPacket if is_direct => {
                self.handle_group_frame(now, sender_id, payload_bytes, is_late)
            }
            PayloadKind::MulticastNack if is_direct => {
                self.handle_nack(now, sender_id, payload_bytes)
            }
            PayloadKind::Routing if is_direct => {
                self.handle_routing_packet(now, sender_id, payload_bytes)
            }
            PayloadKind::RosterSync if is_direct => {
                self.handle_roster_sync(now, sender_id, payload_bytes)
            }
            PayloadKind::MeshKey if is_direct => {
                self.handle_mesh_key(now, sender_id, payload_bytes)
            }
            PayloadKind::PresenceQuery if is_direct => {
                self.handle_presence_query(now, sender_id, payload_bytes)
            }
            PayloadKind::Diagnostic => {
                self.handle_diagnostic(now, sender_id, is_direct, payload_bytes)
            }
            PayloadKind::SpeedTest => {
                (self.routing_state.aodv).record_local_delivery(
                    now,
                    previous_hop,
                    &self.config.routing,
                );
                self.handle_speed_test(now, sender_id, payload_bytes)
            }
            PayloadKind::Trace if is_direct => self.handle_trace(now, sender_id, payload_bytes),
            _ => self.dispatch_end_to_end_message(now, sender_id, payload_kind, payload_bytes),
        }
    }

    /// Handles a control message that may come from any member, directly or through relays.
    fn dispatch_end_to_end_message(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        payload_kind: PayloadKind,
        payload_bytes: &[u8],
    ) -> Result<(), DropReason> {
        self.check_control_rate_limit(now, sender_id)?;
        self.traffic_counters
            .get_or_insert_peer(sender_id)
            .last_seen_at = Some(now);
        match payload_kind {
            PayloadKind::SessionConfirmation => Ok(()),
            PayloadKind::JoinRequest => {
                self.handle_relayed_join_request(now, sender_id, payload_bytes)
            }
            PayloadKind::PairingRequest => {
                self.handle_relayed_pairing_message(now, sender_id, payload_bytes)
            }
            PayloadKind::JoinResponse => self.relay_join_response(sender_id, payload_bytes),
            PayloadKind::GroupKey => self.handle_group_key_message(now, sender_id, payload_bytes),
            PayloadKind::TopologyQuery => self.handle_topology_query(now, sender_id, payload_bytes),
            PayloadKind::FlowQuery => self.handle_flow_query(now, sender_id, payload_bytes),
            PayloadKind::DnsQuery => self.handle_forwarded_dns_query(now, sender_id, payload_bytes),
            PayloadKind::DnsResponse | PayloadKind::DnsResponseFragment => {
                self.handle_forwarded_dns_response(now, sender_id, payload_kind, payload_bytes)
            }
            PayloadKind::CandidateExchange => {
                let response = self.link_layer.handle_candidate_exchange(
                    now,
                    sender_id,
                    &CandidateExchange::parse(payload_bytes)?,
                    &self.membership.roster,
                );
                response.map_or(Ok(()), |local_candidate_exchange| {
                    self.send_payload(
                        now,
                        sender_id,
                        QosConstraints::NONE,
                        payload_kind,
                        &local_candidate_exchange.to_bytes(),
                    )
                })
            }
            _ => Err(DropReason::Malformed),
        }
    }

    pub(in crate::node) fn check_control_rate_limit(
        &mut self,
        now: Instant,
        member_id: NodeId,
    ) -> Result<(), DropReason> {
        self.member_rate_limiters
            .entry(member_id)
            .or_default()
            .try_take_token(now, CONTROL_MESSAGE_RATE_LIMIT)
            .ok_or(DropReason::RateLimited)
    }
}
