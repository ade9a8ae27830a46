//! Sends a revoked node the proof of its revocation, in response to its handshake or recovery probe.

use crate::crypto::multi_recipient::MultiRecipientEncryptor;
use crate::link::context::LinkContext;
use crate::link::path::endpoint::Endpoint;
use crate::roster::Roster;
use crate::wire::NodeId;
use crate::wire::mesh_key::MeshKeyRecoveryMessage;

/// If `node_id` is revoked, sends the proof of its revocation to `reply_endpoint`, encrypted to
/// that node's static key. `epoch_and_counter` comes from the message that is being answered, and
/// is used to detect a replay of that message.
pub fn send_revocation_notice(
    reply_endpoint: Endpoint,
    node_id: NodeId,
    epoch_and_counter: Option<(u64, u64)>,
    credential_records: &[Vec<u8>],
    roster: &Roster,
    link_context: &mut LinkContext<'_>,
) {
    if let Some((revoked_node_keys, revoked_id)) =
        roster.find_revoked_node(node_id, credential_records)
        && link_context.revocation_notice_limiter.try_take_token(
            link_context.now,
            node_id,
            epoch_and_counter,
        )
    {
        let revocation_notice =
            MeshKeyRecoveryMessage::RevocationNotice(roster.build_revocation_proof(revoked_id));
        let recovery_key = link_context.handshaker.get_mesh_keys().get_recovery_key();
        let notice_encryptor = MultiRecipientEncryptor::new(
            recovery_key,
            [revoked_node_keys.exchange_key],
            1,
            link_context.rng,
        );
        let datagram = notice_encryptor.encrypt(&revocation_notice.to_bytes(), link_context.rng);
        link_context
            .link_output
            .datagram_outbox
            .push_datagram(reply_endpoint, &datagram);
    }
}
