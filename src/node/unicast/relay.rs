//! Forwards frames that are already encrypted for their destination: other nodes' frames in transit,
//! and this node's own handshakes and salvaged frames.

use super::pending::{PendingPacket, SendError};
use crate::aodv::table::RouteKey;
use crate::drop::DropReason;
use crate::link::{Endpoint, TransitFrame};
use crate::node::Node;
use crate::time::Instant;
use crate::wire::NodeId;
use crate::wire::frame::RouteHeader;
use crate::wire::routing::QosConstraints;

impl Node {
    /// Relays `transit_frame`, or buffers it until there is a route. Returns the next endpoint if
    /// its segments were rewritten in place.
    pub(super) fn relay_transit_frame(
        &mut self,
        now: Instant,
        mut transit_frame: TransitFrame<'_>,
    ) -> Result<Option<Endpoint>, DropReason> {
        transit_frame.route_header = transit_frame
            .route_header
            .decrement_hop_limit()
            .ok_or(DropReason::HopLimit)?;
        let next_hop = self.find_frame_next_hop(
            now,
            transit_frame.route_header,
            Some(transit_frame.previous_hop),
        );
        if transit_frame.is_segmented() {
            // The outbox is flushed before a frame that is rewritten in place is sent, so the
            // routing messages that the route lookup produced must be assigned lower frame counters
            // than that frame.
            self.process_events(now);
        }
        let mut next_endpoint = None;
        let result = next_hop.and_then(|next_hop| {
            next_endpoint = self
                .link_layer
                .forward_frame(now, next_hop, &mut transit_frame)?;
            Ok(())
        });
        self.buffer_if_blocked(now, result, || PendingPacket::RelayFrame {
            route_header: transit_frame.route_header,
            inner_frame: transit_frame.copy_inner_frame(),
            previous_hop: Some(transit_frame.previous_hop),
        })?;
        self.traffic_counters
            .node_totals
            .relayed
            .record_packet(transit_frame.inner_frame_len());
        Ok(next_endpoint)
    }

    /// Sends `inner_frame`, or buffers it until there is a route. `previous_hop` is `None` for a
    /// frame that this node originated.
    pub(in crate::node) fn send_relay_frame(
        &mut self,
        now: Instant,
        route_header: RouteHeader,
        inner_frame: &[u8],
        previous_hop: Option<NodeId>,
    ) -> Result<(), DropReason> {
        let result = self.try_relay_frame(now, route_header, inner_frame, previous_hop);
        self.buffer_if_blocked(now, result, || PendingPacket::RelayFrame {
            route_header,
            inner_frame: inner_frame.to_vec(),
            previous_hop,
        })
    }

    pub(super) fn try_relay_frame(
        &mut self,
        now: Instant,
        route_header: RouteHeader,
        inner_frame: &[u8],
        previous_hop: Option<NodeId>,
    ) -> Result<(), SendError> {
        let next_hop = self.find_frame_next_hop(now, route_header, previous_hop)?;
        Ok(self
            .link_layer
            .send_frame_via_neighbour(now, next_hop, route_header, inner_frame)?)
    }

    fn find_frame_next_hop(
        &mut self,
        now: Instant,
        route_header: RouteHeader,
        previous_hop: Option<NodeId>,
    ) -> Result<NodeId, SendError> {
        let RouteHeader {
            qos_class: class,
            destination_id: destination,
            ..
        } = route_header;
        match previous_hop {
            Some(previous_hop) => self.find_relay_next_hop(
                now,
                RouteKey {
                    qos_class: class,
                    destination_id: destination,
                },
                previous_hop,
            ),
            None => self.find_next_hop(
                now,
                destination,
                QosConstraints {
                    qos_class: class,
                    ..QosConstraints::NONE
                },
            ),
        }
    }

    /// Returns the next hop for traffic that is being relayed from the neighbour `previous_hop`.
    pub(in crate::node) fn find_relay_next_hop(
        &mut self,
        now: Instant,
        route_key: RouteKey,
        previous_hop: NodeId,
    ) -> Result<NodeId, SendError> {
        if self
            .roster()
            .get_active_member(route_key.destination_id)
            .is_none()
        {
            return Err(DropReason::NotAMember.into());
        }
        let route_lookup_result = self.with_routing(now, |aodv, _, routing_context| {
            aodv.resolve_forwarding_route(routing_context, route_key, previous_hop)
        });
        self.resolve_route_lookup(route_lookup_result, route_key.destination_id)
    }
}
