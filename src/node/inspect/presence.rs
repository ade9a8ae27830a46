//! Tracks which members are online, and when each was last seen. A presence query is flooded on
//! demand, and each member responds along the reverse path. That needs no routes, and no sessions
//! other than those of the links.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rand::RngExt;

use crate::crypto::SecureRng;
use crate::drop::DropReason;
use crate::link::LinksView;
use crate::link::neighbours::NeighbourTable;
use crate::node::output::{ControlPlaneOutput, ControlPlaneOutputQueue};
use crate::roster::Roster;
use crate::time::{Duration, Instant, RateLimit, TokenBucket, millis, seconds};
use crate::wire::NodeId;
use crate::wire::frame::{HOP_LIMIT, PayloadKind};
use crate::wire::presence_query::{MAX_LOST_NEIGHBOURS, PresenceQueryMessage, PresenceResponse};

/// How long responses to a presence query are awaited.
const PRESENCE_RESPONSE_TIMEOUT: Duration = millis(1500);
/// A member that did not respond to the previous presence query is reported offline after this
/// timeout, which is shorter than `PRESENCE_RESPONSE_TIMEOUT`.
const UNRESPONSIVE_MEMBER_PRESENCE_TIMEOUT: Duration = millis(200);
/// The time after a query at which its originator sends a beacon, if a member has not responded.
const RESPONSE_OVERDUE_DELAY: Duration = millis(30);
/// A status request within this time of a presence query reuses that query's result.
const PRESENCE_QUERY_REUSE_PERIOD: Duration = seconds(2);
/// The age after which a presence query no longer shows which members are online.
const PRESENCE_RESULT_LIFETIME: Duration = seconds(10);
const MAX_RECEIVED_PRESENCE_QUERIES: usize = 256;
const MAX_ORIGINATOR_RATE_LIMITERS: usize = 4096;
/// The rate limit on one originator's presence queries through one neighbour.
const PRESENCE_QUERY_RATE: RateLimit = RateLimit {
    per_second: 1,
    burst_size: 3,
};
/// The part of `PRESENCE_QUERY_RATE` that repeated queries for one roster change may use.
const REPEATED_QUERY_RATE: RateLimit = RateLimit {
    per_second: 1,
    burst_size: 1,
};

pub struct PresenceContext<'a> {
    pub now: Instant,
    pub now_unix_seconds: u64,
    pub local_id: NodeId,
    pub is_relay: bool,
    pub roster: &'a Roster,
    pub links_view: LinksView<'a>,
    pub neighbours: &'a NeighbourTable,
    pub rng: &'a mut SecureRng,
    pub output_queue: &'a mut ControlPlaneOutputQueue,
}

impl PresenceContext<'_> {
    fn send_message(&mut self, neighbour_id: NodeId, presence_message: &PresenceQueryMessage) {
        self.output_queue.send_reliably(
            neighbour_id,
            PayloadKind::PresenceQuery,
            presence_message.to_bytes(),
        );
    }

    fn flood_query(&mut self, previous_hop: NodeId, presence_query: &PresenceQueryMessage) {
        for (neighbour_id, link) in self.neighbours {
            if link.is_backbone_link
                && ![previous_hop, presence_query.originator_id].contains(neighbour_id)
            {
                self.send_message(*neighbour_id, presence_query);
            }
        }
    }

    fn build_response(&self) -> PresenceResponse {
        let mut lost_neighbours: Vec<_> = self
            .links_view
            .iter_former_neighbours()
            .map(|(neighbour_id, last_received_at)| {
                (
                    neighbour_id,
                    self.now.duration_since(last_received_at).as_secs() as u32,
                )
            })
            .collect();
        lost_neighbours.sort_by_key(|(_, age_seconds)| *age_seconds);
        lost_neighbours.truncate(MAX_LOST_NEIGHBOURS);
        PresenceResponse {
            member_id: self.local_id,
            lost_neighbours,
            change_digest: Some(self.roster.change_digest()),
        }
    }
}

struct LocalPresenceQuery {
    query_id: u32,
    sent_at: Instant,
    /// The local roster's change digest at `sent_at`.
    change_digest: u64,
    /// The members that responded with the same change digest.
    synchronised_member_ids: BTreeSet<NodeId>,
}

#[derive(Default)]
pub struct PresenceTracker {
    /// This node's latest presence query. `previous_query_at` is the send time of the query before
    /// the latest one.
    latest_query: Option<LocalPresenceQuery>,
    previous_query_at: Option<Instant>,
    /// The presence queries received from other members. Each entry holds the query's originator
    /// and id, and the neighbour from which the query arrived.
    received_queries: VecDeque<((NodeId, u32), NodeId)>,
    /// Rate limiters by originator and neighbour, so that queries forged with a member's id do not
    /// exhaust that member's limit.
    rate_limiters: BTreeMap<(NodeId, NodeId), TokenBucket>,
    /// The local roster's change digest when `rate_limiters` was last cleared.
    rate_limited_change_digest: u64,
    repeat_rate_limiter: TokenBucket,
    /// When each member was last seen, in Unix seconds, according to persisted state and other
    /// members' responses.
    last_seen_unix_seconds: BTreeMap<NodeId, u64>,
    /// For each member, the responder that most recently lost a link to it, and the Unix time of that
    /// link's last frame.
    lost_links: BTreeMap<NodeId, (NodeId, u64)>,
    /// The latest query that this node flooded, and the time at which it did.
    latest_flood: Option<(Instant, Vec<u8>)>,
}

impl PresenceTracker {
    pub fn new(last_seen_unix_seconds: BTreeMap<NodeId, u64>) -> Self {
        Self {
            last_seen_unix_seconds,
            ..Self::default()
        }
    }

    /// Floods a presence query, unless the latest one is more recent than `PRESENCE_QUERY_REUSE_PERIOD`.
    pub fn start_query(&mut self, presence_context: &mut PresenceContext<'_>) {
        let latest_query_at = self
            .latest_query
            .as_ref()
            .map(|latest_query| latest_query.sent_at);
        if latest_query_at.is_some_and(|sent_at| {
            presence_context.now.duration_since(sent_at) < PRESENCE_QUERY_REUSE_PERIOD
        }) {
            return;
        }
        self.flood_new_query(presence_context);
    }

    /// Floods a new query that asks for confirmations of the roster's changes. Those that the
    /// previous query collected are retained, unless the roster has changed since.
    pub fn start_query_after_change(&mut self, presence_context: &mut PresenceContext<'_>) {
        let change_digest = presence_context.roster.change_digest();
        let repeated_query = (self.latest_query.as_mut())
            .filter(|latest_query| latest_query.change_digest == change_digest);
        // Members rate-limit queries, except after a change.
        if repeated_query.is_some()
            && !self
                .repeat_rate_limiter
                .try_take_token(presence_context.now, REPEATED_QUERY_RATE)
        {
            return;
        }
        self.flood_new_query(presence_context);
    }

    /// Returns whether `member_id` responded to the latest query with the local roster's changes.
    pub fn is_synchronised(&self, member_id: NodeId) -> bool {
        (self.latest_query.as_ref())
            .is_some_and(|latest_query| latest_query.synchronised_member_ids.contains(&member_id))
    }

    fn flood_new_query(&mut self, cx: &mut PresenceContext<'_>) {
        let presence_query_id = cx.rng.random();
        let synchronised_member_ids = (self.latest_query.as_mut())
            .filter(|latest_query| latest_query.change_digest == cx.roster.change_digest())
            .map_or_default(|latest_query| {
                std::mem::take(&mut latest_query.synchronised_member_ids)
            });
        self.previous_query_at = self
            .latest_query
            .as_ref()
            .map(|latest_query| latest_query.sent_at);
        self.latest_query = Some(LocalPresenceQuery {
            query_id: presence_query_id,
            sent_at: cx.now,
            change_digest: cx.roster.change_digest(),
            synchronised_member_ids,
        });
        let presence_query = PresenceQueryMessage {
            originator_id: cx.local_id,
            query_id: presence_query_id,
            hop_limit: HOP_LIMIT,
            response: None,
        };
        self.latest_flood = Some((cx.now, presence_query.to_bytes()));
        cx.flood_query(cx.local_id, &presence_query);
    }

    pub fn is_response_overdue(&self, now: Instant) -> bool {
        (self.latest_query.as_ref())
            .is_some_and(|latest_query| now >= latest_query.sent_at + RESPONSE_OVERDUE_DELAY)
    }

    /// Sends a new neighbour the query that this node has just flooded, if there is one.
    pub fn handle_link_up(
        &mut self,
        presence_context: &mut PresenceContext<'_>,
        neighbour_id: NodeId,
    ) {
        if let Some((flooded_at, query_bytes)) = &self.latest_flood
            && presence_context.now < *flooded_at + PRESENCE_QUERY_REUSE_PERIOD
        {
            (presence_context.output_queue).send_reliably(
                neighbour_id,
                PayloadKind::PresenceQuery,
                query_bytes.clone(),
            );
        }
    }

    /// Handles a presence query, or a response to one, from the neighbour `previous_hop`.
    pub fn handle_message(
        &mut self,
        presence_context: &mut PresenceContext<'_>,
        previous_hop: NodeId,
        payload_bytes: &[u8],
    ) -> Result<(), DropReason> {
        let mut presence_message = PresenceQueryMessage::parse(payload_bytes)?;
        presence_message.hop_limit = presence_message
            .hop_limit
            .checked_sub(1)
            .ok_or(DropReason::HopLimit)?;
        presence_context
            .roster
            .get_active_member(presence_message.originator_id)
            .ok_or(DropReason::NotAMember)?;
        let presence_query_key = (presence_message.originator_id, presence_message.query_id);
        let is_originator = presence_message.originator_id == presence_context.local_id;
        if presence_message.response.is_none() {
            // An admin sends a query after each change, so a change resets the rate limits.
            let change_digest = presence_context.roster.change_digest();
            if std::mem::replace(&mut self.rate_limited_change_digest, change_digest)
                != change_digest
            {
                self.rate_limiters.clear();
            }
        }
        match &presence_message.response {
            Some(response)
                if is_originator && self.is_latest_local_query(presence_message.query_id) =>
            {
                self.record_response(presence_context, response)
            }
            Some(_) if !is_originator => {
                let reverse_next_hop = self
                    .find_reverse_next_hop(presence_query_key)
                    .ok_or(DropReason::NoRoute)?;
                presence_context.send_message(reverse_next_hop, &presence_message);
            }
            None if !is_originator
                && self.record_received_query(
                    presence_context.now,
                    presence_query_key,
                    previous_hop,
                ) =>
            {
                if presence_context.is_relay {
                    presence_context.flood_query(previous_hop, &presence_message);
                    self.latest_flood = Some((presence_context.now, presence_message.to_bytes()));
                    presence_context
                        .output_queue
                        .push_output(ControlPlaneOutput::AnnouncePresence);
                }
                let response = PresenceQueryMessage {
                    hop_limit: HOP_LIMIT,
                    response: Some(presence_context.build_response()),
                    ..presence_message
                };
                presence_context.send_message(previous_hop, &response);
            }
            _ => {}
        }
        Ok(())
    }

    fn record_response(
        &mut self,
        presence_context: &mut PresenceContext<'_>,
        presence_response: &PresenceResponse,
    ) {
        if presence_context
            .roster
            .get_active_member(presence_response.member_id)
            .is_some()
        {
            presence_context
                .output_queue
                .push_output(ControlPlaneOutput::RecordMemberSeen(
                    presence_response.member_id,
                ));
            // A response with no digest counts, because the query followed the change's flood.
            if let Some(latest_query) = &mut self.latest_query
                && presence_response.change_digest.is_none_or(|change_digest| {
                    change_digest == latest_query.change_digest
                        || change_digest == presence_context.roster.change_digest()
                })
            {
                latest_query
                    .synchronised_member_ids
                    .insert(presence_response.member_id);
            }
        }
        for &(member_id, age_seconds) in &presence_response.lost_neighbours {
            if presence_context
                .roster
                .get_active_member(member_id)
                .is_some()
            {
                let lost_at = presence_context
                    .now_unix_seconds
                    .saturating_sub(age_seconds.into());
                let recorded_last_seen_seconds =
                    self.last_seen_unix_seconds.entry(member_id).or_default();
                *recorded_last_seen_seconds = (*recorded_last_seen_seconds).max(lost_at);
                if (self.lost_links.get(&member_id))
                    .is_none_or(|(_, known_lost_at)| *known_lost_at < lost_at)
                {
                    self.lost_links
                        .insert(member_id, (presence_response.member_id, lost_at));
                }
            }
        }
    }

    fn is_latest_local_query(&self, presence_query_id: u32) -> bool {
        self.latest_query
            .as_ref()
            .is_some_and(|latest_query| latest_query.query_id == presence_query_id)
    }

    /// Returns whether a member that was last seen at `last_seen_at` is online, or `None` while its
    /// presence is unknown. A member that did not respond to the previous query is reported offline
    /// after only `UNRESPONSIVE_MEMBER_PRESENCE_TIMEOUT`.
    pub fn is_online(&self, now: Instant, last_seen_at: Option<Instant>) -> Option<bool> {
        let queried_at = self
            .latest_query
            .as_ref()
            .map(|latest_query| latest_query.sent_at)
            .filter(|sent_at| now.duration_since(*sent_at) < PRESENCE_RESULT_LIFETIME);
        let is_seen_since =
            |start_time: Instant| last_seen_at.is_some_and(|seen_time| seen_time >= start_time);
        match queried_at {
            Some(sent_at) if is_seen_since(sent_at) => Some(true),
            Some(sent_at) if now.duration_since(sent_at) >= PRESENCE_RESPONSE_TIMEOUT => {
                Some(false)
            }
            Some(sent_at) => self
                .previous_query_at
                .filter(|previous_query_sent_at| {
                    sent_at.duration_since(*previous_query_sent_at) < PRESENCE_RESULT_LIFETIME
                        && !is_seen_since(*previous_query_sent_at)
                        && now.duration_since(sent_at) >= UNRESPONSIVE_MEMBER_PRESENCE_TIMEOUT
                })
                .map(|_| false),
            None => last_seen_at
                .filter(|seen_time| now.duration_since(*seen_time) < PRESENCE_QUERY_REUSE_PERIOD)
                .map(|_| true),
        }
    }

    /// Records another member's presence query. Returns whether it is new and within its
    /// originator's rate limit.
    fn record_received_query(
        &mut self,
        now: Instant,
        presence_query_key: (NodeId, u32),
        neighbour_id: NodeId,
    ) -> bool {
        let limiter_key = (presence_query_key.0, neighbour_id);
        if self.rate_limiters.len() >= MAX_ORIGINATOR_RATE_LIMITERS
            && !self.rate_limiters.contains_key(&limiter_key)
        {
            self.rate_limiters
                .retain(|_, token_bucket| !token_bucket.is_full(now));
            // One neighbour can forge the id of every originator, so a table that is full of live
            // entries must not reject new ones.
            if self.rate_limiters.len() >= MAX_ORIGINATOR_RATE_LIMITERS {
                self.rate_limiters.clear();
            }
        }
        let is_new_presence_query = self.find_reverse_next_hop(presence_query_key).is_none()
            && self
                .rate_limiters
                .entry(limiter_key)
                .or_default()
                .try_take_token(now, PRESENCE_QUERY_RATE);
        if is_new_presence_query {
            self.received_queries
                .truncate(MAX_RECEIVED_PRESENCE_QUERIES - 1);
            self.received_queries
                .push_front((presence_query_key, neighbour_id));
        }
        is_new_presence_query
    }

    fn find_reverse_next_hop(&self, presence_query_key: (NodeId, u32)) -> Option<NodeId> {
        self.received_queries
            .iter()
            .find(|(recorded_key, _)| *recorded_key == presence_query_key)
            .map(|(_, neighbour_id)| *neighbour_id)
    }

    /// Returns the entries of `lost_links`, as the member, the responder and the Unix time.
    pub fn iter_lost_links(&self) -> impl Iterator<Item = (NodeId, NodeId, u64)> {
        (self.lost_links.iter())
            .map(|(member_id, (responder_id, lost_at))| (*member_id, *responder_id, *lost_at))
    }

    pub fn get_last_seen_unix_seconds(&self, member_id: NodeId) -> Option<u64> {
        self.last_seen_unix_seconds.get(&member_id).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_originators_are_evicted_and_busy_originator_stays_rate_limited() {
        let mut presence_tracker = PresenceTracker::default();
        let neighbour_id = NodeId(1);
        let mut busy_originator_accepted_count = 0;
        let tick_count = 3 * MAX_ORIGINATOR_RATE_LIMITERS as u32;
        for elapsed_millis in 0..tick_count {
            let now = Instant::ZERO + millis(elapsed_millis.into());
            let presence_query_key = (NodeId(u64::from(elapsed_millis) + 2), 0);
            assert!(presence_tracker.record_received_query(now, presence_query_key, neighbour_id));
            assert_eq!(
                presence_tracker.find_reverse_next_hop(presence_query_key),
                Some(neighbour_id)
            );
            busy_originator_accepted_count += u32::from(presence_tracker.record_received_query(
                now,
                (NodeId(0), elapsed_millis),
                neighbour_id,
            ));
        }
        assert_eq!(
            busy_originator_accepted_count,
            PRESENCE_QUERY_RATE.burst_size + tick_count / 1000
        );
        assert!(
            presence_tracker.rate_limiters.len() <= MAX_ORIGINATOR_RATE_LIMITERS
                && presence_tracker.received_queries.len() <= MAX_RECEIVED_PRESENCE_QUERIES
        );
    }
}
