//! The link layer's outputs: datagrams, events, the neighbour table and the next timer deadline.

use std::collections::VecDeque;

use crate::link::data::buffer_pool::BufferPool;
use crate::link::data::outbox::DatagramOutbox;
use crate::link::event::{LinkEvent, UndeliveredFrame};
use crate::link::neighbours::{NeighbourLinkInfo, NeighbourTable};
use crate::link::timers::PeerTimers;
use crate::time::Instant;
use crate::wire::NodeId;

pub struct LinkOutput {
    pub datagram_outbox: DatagramOutbox,
    /// A scratch buffer in which a Hello is encoded, or a frame is encrypted before fragmentation.
    pub scratch_buffer: Vec<u8>,
    pub buffer_pool: BufferPool,
    pub peer_timers: PeerTimers,
    pending_events: VecDeque<LinkEvent>,
    neighbours: NeighbourTable,
    wake_at: Instant,
    needs_backbone_recomputation: bool,
    have_links_changed: bool,
}

impl LinkOutput {
    pub fn new(now: Instant) -> Self {
        Self {
            datagram_outbox: DatagramOutbox::default(),
            scratch_buffer: Vec::new(),
            buffer_pool: BufferPool::default(),
            peer_timers: PeerTimers::default(),
            pending_events: VecDeque::new(),
            neighbours: NeighbourTable::new(),
            wake_at: now,
            needs_backbone_recomputation: false,
            have_links_changed: false,
        }
    }

    pub fn emit_event(&mut self, link_event: LinkEvent) {
        self.pending_events.push_back(link_event);
    }

    pub fn poll_event(&mut self) -> Option<LinkEvent> {
        self.pending_events.pop_front()
    }

    pub fn neighbours(&self) -> &NeighbourTable {
        &self.neighbours
    }

    pub fn publish_neighbour(
        &mut self,
        neighbour_id: NodeId,
        neighbour_link_info: NeighbourLinkInfo,
    ) {
        match self.neighbours.insert(neighbour_id, neighbour_link_info) {
            Some(previous_neighbour)
                if neighbour_link_info.link_cost > previous_neighbour.link_cost =>
            {
                self.emit_event(LinkEvent::CostIncreased(neighbour_id))
            }
            Some(previous_neighbour)
                if neighbour_link_info.link_cost < previous_neighbour.link_cost =>
            {
                self.emit_event(LinkEvent::CostDecreased(neighbour_id))
            }
            _ => {}
        }
    }

    pub fn withdraw_neighbour(
        &mut self,
        neighbour_id: NodeId,
        unacknowledged_frames: Vec<UndeliveredFrame>,
    ) {
        self.neighbours.remove(&neighbour_id);
        self.emit_event(LinkEvent::Down(neighbour_id, unacknowledged_frames));
        self.request_backbone_recomputation();
    }

    pub fn wake_at(&self) -> Instant {
        if self.needs_backbone_recomputation {
            Instant::ZERO
        } else {
            self.wake_at
        }
    }

    pub fn schedule_wakeup(&mut self, deadline: Instant) {
        self.wake_at.set_if_earlier(deadline);
    }

    /// Replaces the wake-up time with `deadline`, the earliest deadline that remains after all
    /// expired timers have run.
    pub fn replace_wakeup_time(&mut self, deadline: Instant) {
        self.wake_at = deadline;
    }

    /// Requests a recomputation of the flood backbone (the set of nodes that forward flooded
    /// messages), because the set of neighbours or their advertised status has changed.
    pub fn request_backbone_recomputation(&mut self) {
        self.needs_backbone_recomputation = true;
    }

    pub fn take_backbone_recomputation_request(&mut self) -> bool {
        std::mem::take(&mut self.needs_backbone_recomputation)
    }

    /// Records that a link has come up or failed, which suggests that the nearby topology is
    /// changing.
    pub fn mark_links_changed(&mut self) {
        self.have_links_changed = true;
        self.request_backbone_recomputation();
    }

    pub fn take_links_changed(&mut self) -> bool {
        std::mem::take(&mut self.have_links_changed)
    }
}
