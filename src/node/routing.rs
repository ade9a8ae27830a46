//! The two routing protocols (AODV and MAODV), and the sequence number and message queue that they
//! share.

use super::membership::signing::{MemberSeqSigner, SequenceNumberState};
use crate::aodv::context::{OutgoingRoutingMessage, RoutingContext};
use crate::aodv::queue::RoutingMessageQueue;
use crate::aodv::{Aodv, RoutingSettings};
use crate::link::neighbours::NeighbourTable;
use crate::maodv::Maodv;
use crate::roster::membership::LocalMembership;
use crate::time::{Duration, Instant};

pub struct RoutingState {
    pub aodv: Aodv,
    pub maodv: Maodv,
    pub sequence_state: SequenceNumberState,
    /// The messages that the protocols have produced since the last dispatch.
    pub outgoing_messages: Vec<OutgoingRoutingMessage>,
    /// The messages that are waiting for their jitter delay to expire.
    pub jitter_queue: RoutingMessageQueue,
    /// The most recent wall-clock reading, with the monotonic time at which it was taken.
    pub wall_clock_sample: (Instant, Duration),
}

impl RoutingState {
    pub fn new(
        sequence_state: SequenceNumberState,
        wall_clock_sample: (Instant, Duration),
    ) -> Self {
        Self {
            wall_clock_sample,
            aodv: Aodv::default(),
            maodv: Maodv::default(),
            sequence_state,
            outgoing_messages: Vec::new(),
            jitter_queue: RoutingMessageQueue::default(),
        }
    }

    pub fn wake_at(&self) -> Instant {
        self.aodv
            .wake_at()
            .min(self.maodv.wake_at())
            .min(self.jitter_queue.wake_at())
    }

    pub fn wall_clock(&self, now: Instant) -> Duration {
        let (sampled_at, wall_time) = self.wall_clock_sample;
        (wall_time + now.duration_since(sampled_at)).saturating_sub(sampled_at.duration_since(now))
    }

    /// Calls `routing_callback` with both protocols and their routing context.
    pub fn with_context<T>(
        &mut self,
        now: Instant,
        membership: &LocalMembership,
        routing_settings: &RoutingSettings,
        mesh_neighbour_table: &NeighbourTable,
        routing_callback: impl FnOnce(&mut Aodv, &mut Maodv, &mut RoutingContext<'_>) -> T,
    ) -> T {
        let mut routing_context = RoutingContext {
            now,
            local_id: membership.local_identity.node_id,
            settings: routing_settings,
            neighbours: mesh_neighbour_table,
            seq_signer: &mut MemberSeqSigner {
                wall_clock: self.wall_clock(now),
                sequence_state: &mut self.sequence_state,
                membership,
            },
            outgoing_messages: &mut self.outgoing_messages,
        };
        routing_callback(&mut self.aodv, &mut self.maodv, &mut routing_context)
    }
}
