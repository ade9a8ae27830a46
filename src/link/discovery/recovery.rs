//! Reconnects nodes that share no current mesh key, by encrypting to their static public keys.
//!
//! A node that cannot decrypt a received beacon sends a recovery probe with its next beacon,
//! addressed to the members whose beacons it is not receiving. A revoked node is sent a revocation
//! notice, which contains the proof of its revocation.

use std::net::SocketAddr;

use rand::RngExt;

use crate::crypto::multi_recipient::{
    self, KEY_SLOT_LEN, MULTI_RECIPIENT_OVERHEAD, MultiRecipientEncryptor,
};
use crate::crypto::{self, SecretKeyBytes, SecureRng};
use crate::drop::DropReason;
use crate::link::context::LinkContext;
use crate::link::event::LinkEvent;
use crate::link::path::endpoint::Endpoint;
use crate::link::peers::PeerTable;
use crate::link::session::establishment;
use crate::link::session::rate_limit::SourceRateLimiter;
use crate::link::session::recent_set::RecentHashSet;
use crate::link::session::revocation_notice::send_revocation_notice;
use crate::roster::{MembershipStatus, Roster};
use crate::time::{Duration, Instant, RateLimit, TokenBucket, seconds};
use crate::wire::NodeId;
use crate::wire::mesh_key::MeshKeyRecoveryMessage;

/// The fixed length in bytes of a mesh key recovery probe, which fits in IPv6's minimum MTU.
const RECOVERY_PROBE_LEN: usize = 1232;
/// Maximum number of recipients of one recovery probe. Each recipient costs the sender one X25519
/// key agreement.
const MAX_PROBE_RECIPIENTS: usize = 32;
/// The total size in bytes of a recovery probe's fixed fields: the message type, the node id, an
/// IPv6 socket address and the record count.
const RECOVERY_PROBE_FIELDS_LEN: usize = 1 + 8 + 19 + 1;
const MIN_RECOVERY_PROBE_INTERVAL: Duration = seconds(1);
/// The rate limit on key agreements for decrypting received recovery datagrams. LAN sources and
/// non-LAN sources are limited separately.
const RECOVERY_DECRYPTION_RATE_LIMIT: RateLimit = RateLimit {
    per_second: 20,
    burst_size: 40,
};

pub struct MeshKeyRecovery {
    static_secret: SecretKeyBytes,
    /// The recovery probe that will be sent with the next beacon.
    next_beacon_probe: Option<UnsentRecoveryProbe>,
    next_probe_at: Instant,
    /// The last recipient of the previous probe.
    recipient_cursor: NodeId,
    source_rate_limiter: SourceRateLimiter,
    lan_decryption_limiter: TokenBucket,
    wan_decryption_limiter: TokenBucket,
    received_datagram_hashes: RecentHashSet,
}

struct UnsentRecoveryProbe {
    encryptor: MultiRecipientEncryptor,
    credential_records: Vec<Vec<u8>>,
    plaintext_len: usize,
}

impl MeshKeyRecovery {
    pub fn new(static_secret: SecretKeyBytes, rng: &mut SecureRng) -> Self {
        Self {
            static_secret,
            next_beacon_probe: None,
            next_probe_at: Instant::ZERO,
            recipient_cursor: NodeId(rng.random()),
            source_rate_limiter: SourceRateLimiter::new(rng),
            lan_decryption_limiter: TokenBucket::default(),
            wan_decryption_limiter: TokenBucket::default(),
            received_datagram_hashes: RecentHashSet::default(),
        }
    }

    /// Prepares a recovery probe after a beacon from `source_endpoint` failed to decrypt. The
    /// beacon is unauthenticated, so nothing is sent to `source_endpoint` and the beacon timer is
    /// unchanged.
    pub fn prepare_recovery_probe(
        &mut self,
        peer_table: &PeerTable,
        source_endpoint: Endpoint,
        roster: &Roster,
        link_context: &mut LinkContext<'_>,
    ) {
        let (now, local_id) = (link_context.now, link_context.local_profile.node_id());
        if self.next_beacon_probe.is_some()
            || !link_context.link_settings.beacons_enabled
            || !link_context
                .underlay_network
                .is_lan_path(get_lan_reply_path(source_endpoint, link_context))
            || roster.get_active_member(local_id).is_none()
            || !self
                .next_probe_at
                .rearm_if_expired(now, MIN_RECOVERY_PROBE_INTERVAL)
        {
            return;
        }
        let is_on_local_lan = |node_id| {
            let peer = peer_table.get(node_id);
            node_id == local_id
                || peer.is_some_and(|peer| peer.lan_presence.is_in_beacon_range(now))
        };
        let mut recipient_members: Vec<_> = roster
            .iter_active_members()
            .filter(|member| !is_on_local_lan(member.id))
            .collect();
        let first_recipient_index =
            recipient_members.partition_point(|member| member.id <= self.recipient_cursor);
        recipient_members.rotate_left(first_recipient_index);
        let credential_records = link_context.local_profile.credential_records().to_vec();
        let credential_records_len: usize = credential_records
            .iter()
            .map(|record_bytes| 2 + record_bytes.len())
            .sum();
        let recipient_slots_len = RECOVERY_PROBE_LEN.saturating_sub(
            MULTI_RECIPIENT_OVERHEAD + RECOVERY_PROBE_FIELDS_LEN + credential_records_len,
        );
        let recipient_slot_count = (recipient_slots_len / KEY_SLOT_LEN).min(MAX_PROBE_RECIPIENTS);
        recipient_members.truncate(recipient_slot_count);
        let Some(last_recipient) = recipient_members.last() else {
            return;
        };
        self.recipient_cursor = last_recipient.id;
        self.next_beacon_probe = Some(UnsentRecoveryProbe {
            encryptor: MultiRecipientEncryptor::new(
                link_context.handshaker.get_mesh_keys().get_recovery_key(),
                recipient_members
                    .iter()
                    .map(|member| member.enrolment_grant.public_keys.exchange_key),
                recipient_slot_count as u8,
                link_context.rng,
            ),
            credential_records,
            plaintext_len: RECOVERY_PROBE_LEN
                - MULTI_RECIPIENT_OVERHEAD
                - recipient_slot_count * KEY_SLOT_LEN,
        });
    }

    /// Sends the pending recovery probe, if any, to `lan_endpoints`, the destinations of the beacon
    /// that was just sent.
    pub fn send_recovery_probe(
        &mut self,
        lan_endpoints: &[Endpoint],
        link_context: &mut LinkContext<'_>,
    ) {
        let Some(recovery_probe) = self.next_beacon_probe.take() else {
            return;
        };
        for endpoint in lan_endpoints {
            let source_ip = endpoint.local_ip.expect("a LAN endpoint has a source");
            let recovery_message = MeshKeyRecoveryMessage::Probe {
                prober_id: link_context.local_profile.node_id(),
                probe_source_address: SocketAddr::new(
                    source_ip,
                    link_context.underlay_network.listen_port(),
                ),
                credential_records: recovery_probe.credential_records.clone(),
            };
            let mut plaintext = recovery_message.to_bytes();
            plaintext.resize(recovery_probe.plaintext_len, 0);
            let datagram = recovery_probe
                .encryptor
                .encrypt(&plaintext, link_context.rng);
            link_context
                .link_output
                .datagram_outbox
                .push_datagram(*endpoint, &datagram);
        }
    }

    pub fn handle_datagram(
        &mut self,
        peer_table: &mut PeerTable,
        source_endpoint: Endpoint,
        datagram: &[u8],
        roster: &mut Roster,
        link_context: &mut LinkContext<'_>,
    ) -> Result<(), DropReason> {
        let source_ip = source_endpoint.remote_address.ip();
        // The host loops this node's own multicast probes back to it, so those probes are ignored.
        if link_context.underlay_network.is_local_address(source_ip)
            && source_endpoint.remote_address.port() == link_context.underlay_network.listen_port()
        {
            return Ok(());
        }
        let reply_endpoint = get_lan_reply_path(source_endpoint, link_context);
        let is_lan_path = link_context.underlay_network.is_lan_path(reply_endpoint);
        let decryption_limiter = if is_lan_path {
            &mut self.lan_decryption_limiter
        } else {
            &mut self.wan_decryption_limiter
        };
        if !(self
            .source_rate_limiter
            .check_rate_limit(link_context.now, source_ip)
            && decryption_limiter.try_take_token(link_context.now, RECOVERY_DECRYPTION_RATE_LIMIT))
        {
            return Err(DropReason::RateLimited);
        }
        let recovery_key = link_context.handshaker.get_mesh_keys().get_recovery_key();
        let plaintext =
            multi_recipient::decrypt_datagram(recovery_key, &self.static_secret, datagram)
                .ok_or(DropReason::Stranger)?;
        let recovery_message = MeshKeyRecoveryMessage::parse(&plaintext)?;
        if let MeshKeyRecoveryMessage::Probe {
            probe_source_address: claimed_source_address,
            ..
        } = &recovery_message
            && ((claimed_source_address.ip(), claimed_source_address.port())
                != (source_ip, source_endpoint.remote_address.port())
                || !is_lan_path
                || !link_context.link_settings.beacons_enabled)
        {
            return Err(DropReason::Misdelivered);
        }
        let datagram_hash = crypto::hash_truncated("recovery datagram", &[datagram]);
        if !self
            .received_datagram_hashes
            .insert(u64::from_be_bytes(datagram_hash))
        {
            return Err(DropReason::Replay);
        }
        match recovery_message {
            MeshKeyRecoveryMessage::Probe {
                prober_id: sender_id,
                credential_records,
                ..
            } => handle_recovery_probe(
                peer_table,
                reply_endpoint,
                sender_id,
                &credential_records,
                roster,
                link_context,
            ),
            MeshKeyRecoveryMessage::RevocationNotice(revocation_records) => {
                handle_revocation_notice(&revocation_records, roster, link_context)
            }
        }
    }
}

fn get_lan_reply_path(source_endpoint: Endpoint, link_context: &LinkContext<'_>) -> Endpoint {
    link_context.underlay_network.get_reply_path(Endpoint {
        local_ip: None,
        ..source_endpoint
    })
}

/// Handles a recovery probe. A probe does not authenticate its sender, so the response is only a
/// handshake initiation that `sender_id` alone can decrypt.
fn handle_recovery_probe(
    peer_table: &mut PeerTable,
    reply_endpoint: Endpoint,
    sender_id: NodeId,
    credential_records: &[Vec<u8>],
    roster: &mut Roster,
    link_context: &mut LinkContext<'_>,
) -> Result<(), DropReason> {
    establishment::merge_credentials_into_roster(credential_records, roster, link_context);
    if roster.get_active_member(sender_id).is_none()
        || sender_id == link_context.local_profile.node_id()
    {
        send_revocation_notice(
            reply_endpoint,
            sender_id,
            None,
            credential_records,
            roster,
            link_context,
        );
        return Err(DropReason::NotAMember);
    }
    let peer = peer_table.get_or_insert(sender_id);
    if !peer
        .lan_presence
        .check_reaction_rate_limit(link_context.now)
    {
        return Err(DropReason::RateLimited);
    }
    peer.lan_presence.clear_mesh_key_id();
    peer.candidate_paths.learn_path(reply_endpoint);
    peer.probe_link_now(link_context);
    peer.ensure_connecting(link_context);
    Ok(())
}

/// Handles a revocation notice. The sender is not authenticated, so `revocation_records` are merged
/// only if all of them are valid and together revoke this node.
fn handle_revocation_notice(
    revocation_records: &[Vec<u8>],
    roster: &mut Roster,
    link_context: &mut LinkContext<'_>,
) -> Result<(), DropReason> {
    let is_revoked = |roster: &Roster| {
        let local_member =
            roster.get_current_or_former_member(link_context.local_profile.node_id());
        local_member.is_some_and(|member| member.status == MembershipStatus::Revoked)
    };
    if is_revoked(roster) {
        return Ok(());
    }
    let mut merged_roster = roster.clone();
    let merge_result = merged_roster.merge_records(revocation_records);
    // Records signed by a revoked admin, and the receipts that confirm those records, can also
    // revoke this node, so they are accepted only from an authenticated member.
    if merge_result.last_rejection.is_some()
        || merge_result.has_retained_void_records
        || !is_revoked(&merged_roster)
    {
        return Err(DropReason::NotAMember);
    }
    *roster = merged_roster;
    link_context
        .link_output
        .emit_event(LinkEvent::RecordsAdded(merge_result.added_encoded_records));
    Ok(())
}
