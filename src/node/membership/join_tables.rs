//! The bounded tables of enrolment: recently handled join requests, cached responses, and requests
//! that have been relayed to their inviters.

use std::collections::VecDeque;

use rand::RngExt;

use crate::crypto::{self, SecureRng};
use crate::drop::DropReason;
use crate::link::{Endpoint, SourceRateLimiter};
use crate::roster::name::Name;
use crate::time::{Duration, Instant, RateLimit, TokenBucket, seconds};
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;

const JOIN_REQUEST_RATE: RateLimit = RateLimit {
    per_second: 50,
    burst_size: 100,
};
/// The rate limit on pairing messages from all relays together. Each may cost one SPAKE2 exchange.
const RELAYED_PAIRING_RATE: RateLimit = RateLimit {
    per_second: 200,
    burst_size: 400,
};
const MAX_RELAY_TICKETS: usize = 128;
const MAX_HANDLED_JOIN_REQUESTS: usize = 1024;
/// The maximum number of copies of one join request that get a response. A request may arrive by
/// several paths, only some of which work in reverse, so each copy gets a response. This limit and
/// `JOIN_REQUEST_COPY_WINDOW` prevent a replayed request from being used for amplification.
const MAX_JOIN_REQUEST_COPIES: u8 = 8;
const JOIN_REQUEST_COPY_WINDOW: Duration = seconds(3);
const MAX_CACHED_JOIN_RESPONSES: usize = 32;
const MAX_OUTDATED_JOINERS: usize = 8;
const OUTDATED_JOINER_LIFETIME: Duration = seconds(3600);

type JoinRequestHash = [u8; 8];

fn hash_join_request(join_request: &[u8]) -> JoinRequestHash {
    crypto::hash_truncated("knock", &[join_request])
}

struct HandledJoinRequest {
    request_hash: JoinRequestHash,
    received_at: Instant,
    copy_count: u8,
}

struct CachedJoinResponse {
    request_hash: JoinRequestHash,
    joiner_id: NodeId,
    created_at: Instant,
    datagram: Vec<u8>,
}

pub struct EnrolmentRequestTables {
    /// Tickets of the join requests that were relayed to their inviters, newest first.
    relay_tickets: VecDeque<JoinRelayTicket>,
    /// The most recent join requests, recorded so that replays cannot exhaust the rate limit.
    handled_requests: VecDeque<HandledJoinRequest>,
    /// Recent join responses, newest first.
    cached_responses: VecDeque<CachedJoinResponse>,
    /// The rejected joiners that lacked required features, newest first. Each entry holds the
    /// joiner's name, the missing features and the time of rejection.
    outdated_joiners: VecDeque<(Name, FeatureSet, Instant)>,
    per_source_limiter: SourceRateLimiter,
    request_bucket: TokenBucket,
    relayed_pairing_bucket: TokenBucket,
}

struct JoinRelayTicket {
    ticket_id: u32,
    inviter_id: NodeId,
    joiner_endpoint: Endpoint,
}

impl EnrolmentRequestTables {
    pub fn new(rng: &mut SecureRng) -> Self {
        Self {
            relay_tickets: VecDeque::new(),
            handled_requests: VecDeque::new(),
            cached_responses: VecDeque::new(),
            outdated_joiners: VecDeque::new(),
            per_source_limiter: SourceRateLimiter::new(rng),
            request_bucket: TokenBucket::default(),
            relayed_pairing_bucket: TokenBucket::default(),
        }
    }

    pub fn admit_join_request(
        &mut self,
        now: Instant,
        source_endpoint: Endpoint,
        join_request: &[u8],
    ) -> Result<(), DropReason> {
        let request_hash = hash_join_request(join_request);
        if let Some(handled_request) = self
            .handled_requests
            .iter_mut()
            .find(|handled_join_request| handled_join_request.request_hash == request_hash)
        {
            if handled_request.copy_count == MAX_JOIN_REQUEST_COPIES
                || now.duration_since(handled_request.received_at) > JOIN_REQUEST_COPY_WINDOW
            {
                return Err(DropReason::Replay);
            }
            handled_request.copy_count += 1;
            return Ok(());
        }
        self.check_rate_limit(now, source_endpoint)?;
        self.handled_requests
            .truncate(MAX_HANDLED_JOIN_REQUESTS - 1);
        self.handled_requests.push_front(HandledJoinRequest {
            request_hash,
            received_at: now,
            copy_count: 1,
        });
        Ok(())
    }

    /// Returns the joiner's id and the cached response to `join_request`, unless the entry is older
    /// than `JOIN_REQUEST_COPY_WINDOW`.
    pub fn get_cached_response(
        &self,
        now: Instant,
        join_request: &[u8],
    ) -> Option<(NodeId, &[u8])> {
        let request_hash = hash_join_request(join_request);
        let cached_join_response = self
            .cached_responses
            .iter()
            .find(|cached_response_entry| cached_response_entry.request_hash == request_hash)?;
        (now.duration_since(cached_join_response.created_at) <= JOIN_REQUEST_COPY_WINDOW).then_some(
            (
                cached_join_response.joiner_id,
                &cached_join_response.datagram,
            ),
        )
    }

    pub fn cache_response(
        &mut self,
        now: Instant,
        join_request: &[u8],
        joiner_id: NodeId,
        response: &[u8],
    ) {
        self.cached_responses
            .truncate(MAX_CACHED_JOIN_RESPONSES - 1);
        self.cached_responses.push_front(CachedJoinResponse {
            request_hash: hash_join_request(join_request),
            joiner_id,
            created_at: now,
            datagram: response.to_vec(),
        });
    }

    pub fn record_outdated_joiner(
        &mut self,
        now: Instant,
        refused_joiner_name: Name,
        missing_features: FeatureSet,
    ) {
        self.outdated_joiners
            .retain(|(joiner_name, ..)| *joiner_name != refused_joiner_name);
        self.outdated_joiners.truncate(MAX_OUTDATED_JOINERS - 1);
        self.outdated_joiners
            .push_front((refused_joiner_name, missing_features, now));
    }

    pub fn list_outdated_joiners(&self, now: Instant) -> impl Iterator<Item = (&Name, FeatureSet)> {
        let outdated_joiners = self.outdated_joiners.iter();
        outdated_joiners
            .filter(move |(.., refused_at)| {
                now.duration_since(*refused_at) < OUTDATED_JOINER_LIFETIME
            })
            .map(|(joiner_name, missing_features, _)| (joiner_name, *missing_features))
    }

    pub fn check_rate_limit(
        &mut self,
        now: Instant,
        source_endpoint: Endpoint,
    ) -> Result<(), DropReason> {
        let is_within_rate_limit = self
            .per_source_limiter
            .check_rate_limit(now, source_endpoint.remote_address.ip())
            && self.request_bucket.try_take_token(now, JOIN_REQUEST_RATE);
        is_within_rate_limit.ok_or(DropReason::RateLimited)
    }

    pub fn check_relayed_pairing_rate(&mut self, now: Instant) -> Result<(), DropReason> {
        (self.relayed_pairing_bucket)
            .try_take_token(now, RELAYED_PAIRING_RATE)
            .ok_or(DropReason::RateLimited)
    }

    /// Records a join request that is being relayed to `inviter_id`. Returns the ticket id, which
    /// the inviter's response carries so that it can be forwarded to `joiner_endpoint`.
    pub fn issue_relay_ticket(
        &mut self,
        inviter_id: NodeId,
        joiner_endpoint: Endpoint,
        rng: &mut SecureRng,
    ) -> u32 {
        let ticket_id = rng.random();
        self.relay_tickets.truncate(MAX_RELAY_TICKETS - 1);
        self.relay_tickets.push_front(JoinRelayTicket {
            ticket_id,
            inviter_id,
            joiner_endpoint,
        });
        ticket_id
    }

    pub fn redeem_ticket(&mut self, ticket_id: u32, inviter_id: NodeId) -> Option<Endpoint> {
        let ticket_index = self.relay_tickets.iter().position(|relay_ticket| {
            relay_ticket.ticket_id == ticket_id && relay_ticket.inviter_id == inviter_id
        })?;
        self.relay_tickets
            .remove(ticket_index)
            .map(|relay_ticket| relay_ticket.joiner_endpoint)
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use rand::SeedableRng;

    use super::*;
    use crate::time::seconds;

    #[test]
    fn new_join_request_is_admitted_after_many_abandoned_requests() {
        let mut rng = SecureRng::seed_from_u64(1);
        let mut join_request_tables = EnrolmentRequestTables::new(&mut rng);
        let joiner_endpoint = Endpoint::from(SocketAddr::from(([192, 0, 2, 1], 1)));
        let inviter_id = NodeId(1);
        for request_index in 0..3 * MAX_HANDLED_JOIN_REQUESTS as u64 {
            let now = Instant::ZERO + seconds(request_index);
            assert_eq!(
                join_request_tables.admit_join_request(
                    now,
                    joiner_endpoint,
                    &request_index.to_be_bytes()
                ),
                Ok(())
            );
            let ticket_id =
                join_request_tables.issue_relay_ticket(inviter_id, joiner_endpoint, &mut rng);
            if request_index % 10 == 0 {
                assert_eq!(
                    join_request_tables.redeem_ticket(ticket_id, inviter_id),
                    Some(joiner_endpoint)
                );
            }
        }
        assert_eq!(
            join_request_tables.handled_requests.len(),
            MAX_HANDLED_JOIN_REQUESTS
        );
        assert!(join_request_tables.relay_tickets.len() <= MAX_RELAY_TICKETS);
    }
}
