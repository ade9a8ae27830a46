//! Roster gossip: floods new records, reconciles the roster with each neighbour, and rate-limits
//! the work that each neighbour can cause.

use std::collections::BTreeMap;

use crate::drop::DropReason;
use crate::link::neighbours::NeighbourTable;
use crate::link::{DeliveryMode, LinksView};
use crate::node::output::{ControlPlaneOutput, ControlPlaneOutputQueue};
use crate::roster::{self, Roster};
use crate::time::{Duration, Instant, RateLimit, TokenBucket, millis};
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;
use crate::wire::frame::PayloadKind;
use crate::wire::sync::{RecordIdRange, RosterSyncMessage};

/// The delay before a roster comparison, because the records that explain a digest mismatch may
/// still be in transit.
const ROSTER_COMPARISON_DELAY: Duration = millis(20);
const MIN_ROSTER_COMPARISON_INTERVAL: Duration = millis(250);
/// The rate limit on responses to one neighbour's roster summaries, each of which may request
/// hundreds of records.
const SYNC_RESPONSE_RATE: RateLimit = RateLimit {
    per_second: 500,
    burst_size: 1000,
};
/// The rate limit on merging records from one neighbour. A member can sign node advertisements at
/// any rate, and every node verifies and forwards each one.
const RECORD_MERGE_RATE: RateLimit = RateLimit {
    per_second: 200,
    burst_size: 1000,
};

pub struct GossipContext<'a> {
    pub now: Instant,
    pub unix_millis: u64,
    pub roster: &'a mut Roster,
    pub links: LinksView<'a>,
    pub neighbours: &'a NeighbourTable,
    pub output_queue: &'a mut ControlPlaneOutputQueue,
}

impl GossipContext<'_> {
    fn send_message(&mut self, neighbour_id: NodeId, sync_message: &RosterSyncMessage) {
        self.output_queue.send_reliably(
            neighbour_id,
            PayloadKind::RosterSync,
            sync_message.to_bytes(),
        );
    }
}

#[derive(Default)]
pub struct RosterGossip {
    comparison_deadlines: BTreeMap<NodeId, Instant>,
    neighbour_states: BTreeMap<NodeId, NeighbourGossipState>,
}

#[derive(Default)]
struct NeighbourGossipState {
    next_comparison_allowed_at: Instant,
    response_bucket: TokenBucket,
    merge_bucket: TokenBucket,
}

impl RosterGossip {
    pub fn schedule_roster_comparison(&mut self, now: Instant, neighbour_id: NodeId) {
        let comparison_allowed_at = self
            .get_neighbour_state(neighbour_id)
            .next_comparison_allowed_at;
        self.comparison_deadlines
            .entry(neighbour_id)
            .or_insert(comparison_allowed_at.max(now + ROSTER_COMPARISON_DELAY));
    }

    pub fn next_deadline(&self) -> Instant {
        self.comparison_deadlines
            .values()
            .copied()
            .min()
            .unwrap_or(Instant::NEVER)
    }

    /// Sends a roster summary to each neighbour whose comparison is due.
    pub fn handle_timeout(&mut self, gossip_context: &mut GossipContext<'_>) {
        let now = gossip_context.now;
        for (neighbour_id, _) in self
            .comparison_deadlines
            .extract_if(.., |_, deadline| *deadline <= now)
        {
            let neighbour_gossip_state = self.neighbour_states.entry(neighbour_id).or_default();
            neighbour_gossip_state.next_comparison_allowed_at =
                now + MIN_ROSTER_COMPARISON_INTERVAL;
            let roster_summary_bytes = gossip_context
                .roster
                .build_summary(RecordIdRange::ALL_IDS)
                .to_bytes();
            gossip_context.output_queue.send_reliably(
                neighbour_id,
                PayloadKind::RosterSync,
                roster_summary_bytes,
            );
        }
    }

    pub fn handle_message(
        &mut self,
        gossip_context: &mut GossipContext<'_>,
        neighbour_id: NodeId,
        payload_body: &[u8],
    ) -> Result<(), DropReason> {
        match RosterSyncMessage::parse(payload_body)? {
            RosterSyncMessage::Summary(remote_summary) => {
                let sync_responses = gossip_context
                    .roster
                    .reconcile_with_summary(&remote_summary);
                if sync_responses.is_empty() {
                    gossip_context
                        .output_queue
                        .push_output(ControlPlaneOutput::RecheckRoster(neighbour_id));
                }
                for response in sync_responses {
                    if self.check_response_rate_limit(gossip_context.now, neighbour_id) {
                        gossip_context.send_message(neighbour_id, &response);
                    }
                }
                Ok(())
            }
            RosterSyncMessage::Records {
                is_newly_issued,
                encoded_records: roster_records,
            } => self.merge_records(
                gossip_context,
                neighbour_id,
                &roster_records,
                is_newly_issued,
            ),
        }
    }

    /// Merges `roster_records` into the roster. `is_flooded` is true for newly flooded records, and
    /// false for records that were sent in response to a roster summary.
    fn merge_records(
        &mut self,
        gossip_context: &mut GossipContext<'_>,
        source_neighbour: NodeId,
        roster_records: &[Vec<u8>],
        is_flooded: bool,
    ) -> Result<(), DropReason> {
        if !self.check_merge_rate_limit(gossip_context.now, source_neighbour) {
            return Err(DropReason::RateLimited);
        }
        gossip_context.roster.set_clock(gossip_context.unix_millis);
        let merge_result = gossip_context.roster.merge_records(roster_records);
        if merge_result.added_encoded_records.is_empty() {
            if merge_result.has_retained_void_records {
                gossip_context
                    .output_queue
                    .push_output(ControlPlaneOutput::ApplyRosterDelta);
            }
        } else if is_flooded {
            gossip_context
                .roster
                .confirm_clock(&merge_result.added_encoded_records);
            self.flood_records(
                gossip_context,
                merge_result.added_encoded_records,
                Some(source_neighbour),
            );
            gossip_context
                .output_queue
                .push_output(ControlPlaneOutput::RecheckRestoredRoster(source_neighbour));
        } else {
            // The sender may have more records, and the other backbone neighbours (those that
            // floods are forwarded to) may also lack the merged records, so a roster comparison is
            // scheduled with each of them.
            for (neighbour_id, link) in gossip_context.neighbours {
                if link.is_backbone_link || *neighbour_id == source_neighbour {
                    self.schedule_roster_comparison(gossip_context.now, *neighbour_id);
                }
            }
            gossip_context
                .output_queue
                .push_output(ControlPlaneOutput::ApplyRosterDelta);
            gossip_context
                .output_queue
                .push_output(ControlPlaneOutput::RecheckRoster(source_neighbour));
        }
        merge_result
            .last_rejection
            .map_or(Ok(()), |_| Err(DropReason::NotAMember))
    }

    /// Sends newly added `roster_records` to every backbone neighbour except `source_neighbour`,
    /// and then requests that the node apply the roster change.
    pub fn flood_records(
        &self,
        gossip_context: &mut GossipContext<'_>,
        roster_records: Vec<Vec<u8>>,
        source_neighbour: Option<NodeId>,
    ) {
        for sync_message in roster::pack_records(true, roster_records) {
            for (neighbour_id, link) in gossip_context.neighbours {
                if link.is_backbone_link && Some(*neighbour_id) != source_neighbour {
                    gossip_context.send_message(*neighbour_id, &sync_message);
                }
            }
        }
        gossip_context
            .output_queue
            .push_output(ControlPlaneOutput::ApplyRosterDelta);
    }

    /// Sends `neighbour_id` the signed receipts and the records of members whose enrolment became
    /// void when their admin was revoked. These records are sent separately because no roster
    /// digest covers them.
    pub fn send_void_records(&self, gossip_context: &mut GossipContext<'_>, neighbour_id: NodeId) {
        if gossip_context
            .links
            .peer_has_feature(neighbour_id, FeatureSet::READMISSION_RECORDS)
        {
            for sync_message in
                roster::pack_records(false, gossip_context.roster.list_void_records())
            {
                gossip_context.send_message(neighbour_id, &sync_message);
            }
        }
    }

    /// Sends each neighbour that is no longer a member the records that revoke its membership, so
    /// that the neighbour can report the reason. This method must be called before the links to
    /// those neighbours are closed.
    pub fn notify_removed_neighbours(&self, gossip_context: &mut GossipContext<'_>) {
        let neighbour_ids = gossip_context.neighbours.keys().copied();
        for neighbour_id in neighbour_ids.filter(|candidate_neighbour_id| {
            gossip_context
                .roster
                .get_active_member(*candidate_neighbour_id)
                .is_none()
        }) {
            for sync_message in roster::pack_records(
                true,
                gossip_context.roster.get_revocation_proof(neighbour_id),
            ) {
                gossip_context
                    .output_queue
                    .push_output(ControlPlaneOutput::SendToNeighbour {
                        neighbour_id,
                        payload_kind: PayloadKind::RosterSync,
                        payload_body: sync_message.to_bytes().into(),
                        delivery_mode: DeliveryMode::Flood,
                    });
            }
        }
    }

    fn check_response_rate_limit(&mut self, now: Instant, neighbour_id: NodeId) -> bool {
        self.get_neighbour_state(neighbour_id)
            .response_bucket
            .try_take_token(now, SYNC_RESPONSE_RATE)
    }

    pub fn check_merge_rate_limit(&mut self, now: Instant, neighbour_id: NodeId) -> bool {
        self.get_neighbour_state(neighbour_id)
            .merge_bucket
            .try_take_token(now, RECORD_MERGE_RATE)
    }

    fn get_neighbour_state(&mut self, neighbour_id: NodeId) -> &mut NeighbourGossipState {
        self.neighbour_states.entry(neighbour_id).or_default()
    }
}
