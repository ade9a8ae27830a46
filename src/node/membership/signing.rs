//! This node's routing sequence number, and the signing and verification of all members' sequence
//! numbers and leader epochs.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use crate::aodv::context::SeqSigner;
use crate::crypto;
use crate::roster::membership::LocalMembership;
use crate::time::Duration;
use crate::wire::bytes::WireWriter;
use crate::wire::routing::{LeaderEpoch, SignedLeaderEpoch, SignedSeq};
use crate::wire::{NodeId, Signature};

/// How many sequence numbers are reserved in storage ahead of use, so that a crash cannot make the
/// sequence number decrease.
const SEQ_RESERVATION_SIZE: u64 = 1 << 20;
/// The number of verified signatures that are cached, because each flood delivers several copies of
/// one signature.
const MAX_CACHED_VERIFICATIONS: usize = 32;

/// The highest leader term that is accepted regardless of the wall clock. Honest leaders increment
/// the term by one, and never reach it.
const BASE_MAX_LEADER_TERM: u64 = 1 << 32;

pub struct SequenceNumberState {
    current_seq: u64,
    /// The upper bound that is persisted: after a restart, every sequence number below it must be
    /// treated as used.
    pub reserved_limit: u64,
    /// Whether `reserved_limit` has changed and must be persisted.
    pub needs_persisting: bool,
    cached_signature: Option<Signature>,
    verification_cache: VecDeque<SignedSeq>,
}

impl SequenceNumberState {
    /// Resumes from `stored_seq`, or from `unix_micros` if that is higher. The wall clock is only a
    /// hint, which advances the sequence number when the stored value is stale.
    pub fn from_stored(stored_seq: u64, unix_micros: u64) -> Self {
        let current_seq = stored_seq.max(unix_micros).min(u64::MAX / 2);
        Self {
            current_seq,
            reserved_limit: current_seq + SEQ_RESERVATION_SIZE,
            needs_persisting: true,
            cached_signature: None,
            verification_cache: VecDeque::new(),
        }
    }

    fn set_seq(&mut self, new_seq: u64) {
        self.current_seq = new_seq;
        self.cached_signature = None;
        if new_seq.saturating_add(SEQ_RESERVATION_SIZE / 2) > self.reserved_limit {
            self.reserved_limit = new_seq.saturating_add(SEQ_RESERVATION_SIZE);
            self.needs_persisting = true;
        }
    }

    /// Advances the sequence number to at least `unix_micros`. A machine restored from a snapshot,
    /// like one with a restored disk, is behind the sequence numbers that it used after the
    /// snapshot was taken.
    pub fn advance_to_wall_clock(&mut self, unix_micros: u64) {
        self.set_seq(self.current_seq.max(unix_micros.min(u64::MAX / 2)));
    }

    pub fn clear_verification_cache(&mut self) {
        self.verification_cache.clear();
    }
}

pub struct MemberSeqSigner<'a> {
    pub sequence_state: &'a mut SequenceNumberState,
    pub membership: &'a LocalMembership,
    /// The time since the Unix epoch.
    pub wall_clock: Duration,
}

fn encode_leader_epoch(group: IpAddr, leader_epoch: LeaderEpoch) -> Vec<u8> {
    let mut bytes = Vec::new();
    bytes
        .put_socket_address(SocketAddr::new(group, 0))
        .put_u64(leader_epoch.leader_term)
        .put_u64(leader_epoch.sequence_number);
    bytes
}

impl MemberSeqSigner<'_> {
    /// Signs `claim_bytes`, prefixed with the signer's mesh IPv6 address, which identifies both the
    /// signer and the network. `domain_separation_label` is the signature's domain separation
    /// label.
    fn sign_claim(&self, domain_separation_label: &str, claim_bytes: &[u8]) -> Signature {
        let LocalMembership {
            local_identity: identity,
            roster,
            ..
        } = self.membership;
        identity.sign_with_label(
            domain_separation_label,
            &[
                &roster
                    .ipv6_prefix
                    .to_node_address(identity.node_id)
                    .octets(),
                claim_bytes,
            ],
        )
    }

    fn verify_claim(
        &self,
        signer_id: NodeId,
        domain_separation_label: &str,
        claim_bytes: &[u8],
        signature: &Signature,
    ) -> bool {
        let roster = &self.membership.roster;
        roster.get_active_member(signer_id).is_some_and(|member| {
            crypto::verify_with_label(
                &member.enrolment_grant.public_keys.signing_key,
                domain_separation_label,
                &[
                    &roster.ipv6_prefix.to_node_address(signer_id).octets(),
                    claim_bytes,
                ],
                signature,
            )
        })
    }
}

impl SeqSigner for MemberSeqSigner<'_> {
    fn increment_seq(&mut self) -> u64 {
        self.sequence_state
            .set_seq(self.sequence_state.current_seq.saturating_add(1));
        self.sequence_state.current_seq
    }

    fn sign_current_seq(&mut self) -> SignedSeq {
        let current_seq = self.sequence_state.current_seq;
        let signature = self
            .sequence_state
            .cached_signature
            .unwrap_or_else(|| self.sign_claim("sequence", &current_seq.to_be_bytes()));
        self.sequence_state.cached_signature = Some(signature);
        SignedSeq {
            node_id: self.membership.local_identity.node_id,
            sequence_number: current_seq,
            signature,
        }
    }

    fn advance_seq_past(&mut self, observed_seq: u64) {
        if observed_seq > self.sequence_state.current_seq {
            // Other nodes may hold sequence numbers somewhat higher than `observed_seq`, so the
            // local sequence number advances by a further `SEQ_RESERVATION_SIZE`.
            self.sequence_state
                .set_seq(observed_seq.saturating_add(SEQ_RESERVATION_SIZE));
        }
    }

    fn verify_seq(&mut self, signed_seq: &SignedSeq) -> bool {
        if self.sequence_state.verification_cache.contains(signed_seq) {
            return true;
        }
        let is_valid_signature = self.verify_claim(
            signed_seq.node_id,
            "sequence",
            &signed_seq.sequence_number.to_be_bytes(),
            &signed_seq.signature,
        );
        if is_valid_signature {
            self.sequence_state
                .verification_cache
                .truncate(MAX_CACHED_VERIFICATIONS - 1);
            self.sequence_state
                .verification_cache
                .push_front(*signed_seq);
        }
        is_valid_signature
    }

    fn sign_leader_epoch(&mut self, group: IpAddr, leadership_term: u64) -> SignedLeaderEpoch {
        let leader_epoch = LeaderEpoch {
            leader_term: leadership_term,
            leader_node_id: self.membership.local_identity.node_id,
            sequence_number: self.increment_seq(),
        };
        SignedLeaderEpoch {
            leader_epoch,
            signature: self.sign_claim("reign", &encode_leader_epoch(group, leader_epoch)),
        }
    }

    /// The maximum accepted term increases with the wall clock. With a fixed maximum, a member
    /// could claim that term and never be superseded.
    fn verify_leader_epoch(&mut self, group: IpAddr, signed_epoch: &SignedLeaderEpoch) -> bool {
        let max_leader_term = u128::from(BASE_MAX_LEADER_TERM) + self.wall_clock.as_micros();
        u128::from(signed_epoch.leader_epoch.leader_term) <= max_leader_term
            && self.verify_claim(
                signed_epoch.leader_epoch.leader_node_id,
                "reign",
                &encode_leader_epoch(group, signed_epoch.leader_epoch),
                &signed_epoch.signature,
            )
    }
}
