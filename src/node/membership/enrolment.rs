//! The members' side of enrolment. A member relays a join request or a pairing message to the admin
//! who issued the invite, and relays the response back to the joiner. The admin exchanges a pairing
//! code for the token of the code's invite.

use rand::RngExt;

use super::join_tables::EnrolmentRequestTables;
use crate::crypto::SecureRng;
use crate::drop::DropReason;
use crate::link::{Endpoint, LinksView, get_reply_path, is_lan_path};
use crate::node::events::PersistUrgency;
use crate::node::output::{ControlPlaneOutput, ControlPlaneOutputQueue};
use crate::roster::Roster;
use crate::roster::enrol::{ANY_MEMBER_ID, JoinDecision, decrypt_join_request};
use crate::roster::invite::Invite;
use crate::roster::name::Name;
use crate::roster::pairing::{
    MAX_PAIRING_ATTEMPTS, PairingMessage, PairingRejection, PairingServer,
};
use crate::time::Instant;
use crate::wire::NodeId;
use crate::wire::bytes::WireReader;
use crate::wire::features::FeatureSet;
use crate::wire::frame::{FrameType, MAX_CONTROL_PAYLOAD_LEN, PayloadKind};

/// In a dense network, the expected number of members that relay one broadcast join request.
const TARGET_JOIN_RELAY_COUNT: u32 = 4;
/// The maximum number of admins to which one pairing message is relayed.
const MAX_INVITERS_PER_NAMEPLATE: usize = 4;

pub struct EnrolmentContext<'a> {
    pub now: Instant,
    pub unix_seconds: u64,
    pub local_id: NodeId,
    pub roster: &'a Roster,
    pub invites: &'a mut [Invite],
    pub links: LinksView<'a>,
    pub rng: &'a mut SecureRng,
    pub output_queue: &'a mut ControlPlaneOutputQueue,
}

impl EnrolmentContext<'_> {
    /// Returns whether the local node relays a request whose response takes `reply_path_endpoint`.
    /// In a dense network, a random sample of the members relays each broadcast request.
    fn should_relay(&mut self, reply_path_endpoint: Endpoint) -> bool {
        let beacon_range_peer_count = self.links.count_peers_in_beacon_range(self.now) as u32;
        reply_path_endpoint.local_ip.is_some()
            || beacon_range_peer_count <= TARGET_JOIN_RELAY_COUNT
            || self
                .rng
                .random_ratio(TARGET_JOIN_RELAY_COUNT, beacon_range_peer_count)
    }

    /// Returns the index of the local invite whose unexpired pairing code has `nameplate`.
    fn find_pairing_invite(&self, nameplate: u8) -> Option<usize> {
        (self.invites.iter())
            .position(|invite| invite.get_active_nameplate(self.unix_seconds) == Some(nameplate))
    }
}

/// A join request that the local node must decide on, which has passed the replay and rate limit
/// checks. The resulting `JoinDecision` is passed to [`EnrolmentHandler::handle_decision`].
pub struct ValidatedJoinRequest {
    request_bytes: Vec<u8>,
    /// Whether the request is for another admin's published invite, and not for a local invite.
    pub is_for_published_invite: bool,
    response_path: JoinResponsePath,
}

impl ValidatedJoinRequest {
    pub fn request_bytes(&self) -> &[u8] {
        &self.request_bytes
    }
}

#[derive(Clone, Copy)]
enum JoinResponsePath {
    Direct(Endpoint),
    Relayed { relay_id: NodeId, ticket_id: u32 },
}

impl JoinResponsePath {
    fn send_response(self, control_plane_outputs: &mut ControlPlaneOutputQueue, response: &[u8]) {
        match self {
            Self::Direct(endpoint) => control_plane_outputs.push_output(
                ControlPlaneOutput::SendDatagram(endpoint, response.to_vec()),
            ),
            Self::Relayed {
                relay_id,
                ticket_id,
            } => {
                let payload_body = [&ticket_id.to_be_bytes(), response].concat();
                control_plane_outputs.send_to_member(
                    relay_id,
                    PayloadKind::JoinResponse,
                    payload_body,
                );
            }
        }
    }
}

pub struct EnrolmentHandler {
    request_tables: EnrolmentRequestTables,
    pairing_server: PairingServer,
}

impl EnrolmentHandler {
    pub fn new(rng: &mut SecureRng) -> Self {
        Self {
            request_tables: EnrolmentRequestTables::new(rng),
            pairing_server: PairingServer::default(),
        }
    }

    /// Handles a join request `datagram`. Returns the request if the local node issued the invite
    /// or is asked to admit the holder of a published one, and must accept or reject the request.
    pub fn handle_join_request(
        &mut self,
        enrolment_context: &mut EnrolmentContext<'_>,
        source_endpoint: Endpoint,
        datagram: &[u8],
    ) -> Result<Option<ValidatedJoinRequest>, DropReason> {
        let (inviter_id, request) =
            decrypt_join_request(enrolment_context.roster, datagram).ok_or(DropReason::Stranger)?;
        if request.len() > MAX_CONTROL_PAYLOAD_LEN {
            return Err(DropReason::TooBig);
        }
        let reply_path_endpoint =
            get_reply_path(enrolment_context.links.host_addresses(), source_endpoint);
        if inviter_id != enrolment_context.local_id
            && !enrolment_context.should_relay(reply_path_endpoint)
        {
            return Ok(None);
        }
        self.request_tables.admit_join_request(
            enrolment_context.now,
            reply_path_endpoint,
            &request,
        )?;
        if inviter_id == enrolment_context.local_id || inviter_id == ANY_MEMBER_ID {
            let join_response_path = JoinResponsePath::Direct(reply_path_endpoint);
            return self.handle_request_locally(
                enrolment_context,
                &request,
                inviter_id == ANY_MEMBER_ID,
                join_response_path,
            );
        }
        self.relay_request(
            enrolment_context,
            inviter_id,
            PayloadKind::JoinRequest,
            reply_path_endpoint,
            &request,
        );
        Ok(None)
    }

    /// Handles a join request that the member `relay_id` has forwarded. The result has the same
    /// meaning as that of [`Self::handle_join_request`].
    pub fn handle_relayed_join_request(
        &mut self,
        enrolment_context: &mut EnrolmentContext<'_>,
        relay_id: NodeId,
        payload_body: &[u8],
    ) -> Result<Option<ValidatedJoinRequest>, DropReason> {
        let mut wire_reader = WireReader::new(payload_body);
        let ticket_id = wire_reader.read_u32()?;
        self.handle_request_locally(
            enrolment_context,
            wire_reader.remaining_bytes(),
            false,
            JoinResponsePath::Relayed {
                relay_id,
                ticket_id,
            },
        )
    }

    fn handle_request_locally(
        &mut self,
        enrolment_context: &mut EnrolmentContext<'_>,
        join_request: &[u8],
        is_for_published_invite: bool,
        join_response_path: JoinResponsePath,
    ) -> Result<Option<ValidatedJoinRequest>, DropReason> {
        // A joiner that has completed a handshake already has its response, so a further copy of
        // its request is a replay and is not served from the cache.
        if let Some((joiner_id, response)) = self
            .request_tables
            .get_cached_response(enrolment_context.now, join_request)
            && enrolment_context
                .links
                .get_peer_features(joiner_id)
                .is_none()
        {
            join_response_path.send_response(enrolment_context.output_queue, response);
            return Ok(None);
        }
        // The invite id is checked early, because deciding on a join request clones the whole
        // `Membership`.
        let invite_id = WireReader::new(join_request).read_u64()?;
        let is_local_invite = enrolment_context
            .invites
            .iter()
            .any(|invite| invite.invite_id() == invite_id);
        let is_known_invite = if is_for_published_invite {
            let mut invites = enrolment_context
                .roster
                .find_published_invites(|invite| invite.token_id == invite_id);
            !is_local_invite && invites.next().is_some()
        } else {
            is_local_invite
        };
        if !is_known_invite {
            return Err(DropReason::Stranger);
        }
        Ok(Some(ValidatedJoinRequest {
            request_bytes: join_request.to_vec(),
            is_for_published_invite,
            response_path: join_response_path,
        }))
    }

    /// Sends the joiner the response in `join_decision`, and caches it for further copies of
    /// `join_request`.
    pub fn handle_decision(
        &mut self,
        enrolment_context: &mut EnrolmentContext<'_>,
        join_request: ValidatedJoinRequest,
        join_decision: JoinDecision,
    ) {
        if let Some((joiner_name, missing_features)) = join_decision.outdated_joiner {
            tracing::warn!(
                "refused the joiner {joiner_name}, which lacks the required features {}",
                missing_features.list_names().join(", ")
            );
            self.request_tables.record_outdated_joiner(
                enrolment_context.now,
                joiner_name,
                missing_features,
            );
        }
        self.request_tables.cache_response(
            enrolment_context.now,
            &join_request.request_bytes,
            join_decision.joiner_id,
            &join_decision.response_datagram,
        );
        join_request.response_path.send_response(
            enrolment_context.output_queue,
            &join_decision.response_datagram,
        );
    }

    /// On a relay, looks up and removes the ticket that the join response from `inviter_id`
    /// carries. Returns the joiner's endpoint and the datagram to send to that endpoint.
    pub fn redeem_join_relay_ticket<'a>(
        &mut self,
        inviter_id: NodeId,
        payload_body: &'a [u8],
    ) -> Result<(Endpoint, &'a [u8]), DropReason> {
        let mut wire_reader = WireReader::new(payload_body);
        let ticket_id = wire_reader.read_u32()?;
        let joiner_endpoint = self
            .request_tables
            .redeem_ticket(ticket_id, inviter_id)
            .ok_or(DropReason::Misdelivered)?;
        let frame_type =
            (wire_reader.remaining_bytes().first()).and_then(|byte| FrameType::from_byte(*byte));
        if !matches!(
            frame_type,
            Some(FrameType::JoinResponse | FrameType::Pairing)
        ) {
            return Err(DropReason::Malformed);
        }
        Ok((joiner_endpoint, wire_reader.remaining_bytes()))
    }

    /// Handles a joiner's pairing `datagram`, which is accepted only from a LAN. It is answered if
    /// the local node has a code with its nameplate, and relayed to each other admin that has one.
    pub fn handle_pairing_message(
        &mut self,
        enrolment_context: &mut EnrolmentContext<'_>,
        source_endpoint: Endpoint,
        datagram: &[u8],
    ) -> Result<(), DropReason> {
        let (nameplate, pairing_message) = PairingMessage::parse(datagram)?;
        let host_addresses = enrolment_context.links.host_addresses();
        let reply_path_endpoint = get_reply_path(host_addresses, source_endpoint);
        if reply_path_endpoint.is_stream()
            || !is_lan_path(host_addresses, reply_path_endpoint)
            || !pairing_message.is_sent_by_joiner()
        {
            return Err(DropReason::Stranger);
        }
        let remote_inviter_ids: Vec<_> =
            (enrolment_context.roster.iter_pairing_inviters(nameplate))
                .filter(|inviter_id| *inviter_id != enrolment_context.local_id)
                .take(MAX_INVITERS_PER_NAMEPLATE)
                .collect();
        let invite_index = enrolment_context.find_pairing_invite(nameplate);
        if remote_inviter_ids.is_empty() && invite_index.is_none() {
            return Err(DropReason::Stranger);
        }
        self.request_tables
            .check_rate_limit(enrolment_context.now, reply_path_endpoint)?;
        for inviter_id in remote_inviter_ids {
            if enrolment_context.should_relay(reply_path_endpoint) {
                let pairing_request = pairing_message.to_bytes(nameplate);
                self.relay_request(
                    enrolment_context,
                    inviter_id,
                    PayloadKind::PairingRequest,
                    reply_path_endpoint,
                    &pairing_request,
                );
            }
        }
        invite_index.map_or(Ok(()), |invite_index| {
            let join_response_path = JoinResponsePath::Direct(reply_path_endpoint);
            self.respond_to_pairing_message(
                enrolment_context,
                invite_index,
                &pairing_message,
                join_response_path,
            )
        })
    }

    /// Handles a pairing message that the member `relay_id` has received on one of its LANs.
    pub fn handle_relayed_pairing_message(
        &mut self,
        enrolment_context: &mut EnrolmentContext<'_>,
        relay_id: NodeId,
        payload_body: &[u8],
    ) -> Result<(), DropReason> {
        let mut wire_reader = WireReader::new(payload_body);
        let ticket_id = wire_reader.read_u32()?;
        let (nameplate, message) = PairingMessage::parse(wire_reader.remaining_bytes())?;
        let invite_index = (enrolment_context.find_pairing_invite(nameplate))
            .filter(|_| message.is_sent_by_joiner())
            .ok_or(DropReason::Stranger)?;
        self.request_tables
            .check_relayed_pairing_rate(enrolment_context.now)?;
        let join_response_path = JoinResponsePath::Relayed {
            relay_id,
            ticket_id,
        };
        self.respond_to_pairing_message(
            enrolment_context,
            invite_index,
            &message,
            join_response_path,
        )
    }

    fn respond_to_pairing_message(
        &mut self,
        enrolment_context: &mut EnrolmentContext<'_>,
        invite_index: usize,
        pairing_message: &PairingMessage,
        join_response_path: JoinResponsePath,
    ) -> Result<(), DropReason> {
        let invite = &mut enrolment_context.invites[invite_index];
        let is_invite_open = invite.is_open(enrolment_context.unix_seconds);
        let pairing_state = invite
            .pairing
            .as_mut()
            .expect("an invite with a nameplate has pairing state");
        let previous_failed_attempts = pairing_state.wrong_tries;
        let response = if is_invite_open {
            self.pairing_server.handle_message(
                pairing_state,
                pairing_message,
                enrolment_context.rng,
            )
        } else if invite.use_count >= invite.options.uses {
            Some(PairingMessage::Rejected(PairingRejection::AlreadyUsed))
        } else {
            Some(PairingMessage::Rejected(PairingRejection::Invalidated))
        };
        if pairing_state.wrong_tries > previous_failed_attempts {
            let source_description = match join_response_path {
                JoinResponsePath::Direct(endpoint) => endpoint.remote_address.ip().to_string(),
                JoinResponsePath::Relayed {
                    relay_id: relay, ..
                } => {
                    let relay_member = enrolment_context.roster.get_current_or_former_member(relay);
                    let relay_name = relay_member.map_or_default(|member| member.name.to_string());
                    format!("a host on a LAN of {relay_name}")
                }
            };
            tracing::warn!("{source_description} has tried a wrong pairing code");
            invite.is_cancelled = pairing_state.wrong_tries >= MAX_PAIRING_ATTEMPTS;
            enrolment_context
                .output_queue
                .push_output(ControlPlaneOutput::RequestPersist(
                    PersistUrgency::BeforeSending,
                ));
        }
        let response = response.ok_or(DropReason::Stranger)?;
        join_response_path.send_response(
            enrolment_context.output_queue,
            &response.to_bytes(pairing_state.code.nameplate),
        );
        Ok(())
    }

    /// Sends a joiner's `request` to `inviter_id`, with a ticket that routes the response back to
    /// `joiner_endpoint`.
    fn relay_request(
        &mut self,
        enrolment_context: &mut EnrolmentContext<'_>,
        inviter_id: NodeId,
        payload_kind: PayloadKind,
        joiner_endpoint: Endpoint,
        request: &[u8],
    ) {
        let ticket_id = self.request_tables.issue_relay_ticket(
            inviter_id,
            joiner_endpoint,
            enrolment_context.rng,
        );
        let payload_body = [&ticket_id.to_be_bytes()[..], request].concat();
        enrolment_context
            .output_queue
            .send_to_member(inviter_id, payload_kind, payload_body);
    }

    /// Returns the joiners that were recently refused, each with the required features it lacks.
    pub fn list_outdated_joiners(&self, now: Instant) -> impl Iterator<Item = (&Name, FeatureSet)> {
        self.request_tables.list_outdated_joiners(now)
    }
}
