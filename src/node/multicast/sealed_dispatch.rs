//! Routes inputs to [`GroupEncryption`], and applies its outputs.

use std::net::IpAddr;

use super::sealing::{
    GroupDecryptError, GroupEncryption, SealedBatchPart, SealingContext, SealingOutput,
    VerifiedGroupPacket, coverage,
};
use crate::drop::DropReason;
use crate::node::Node;
use crate::node::unicast::pending::{PacketWaitReason, PendingPacket, SendError};
use crate::time::Instant;
use crate::wire::NodeId;
use crate::wire::frame::PayloadKind;
use crate::wire::routing::QosConstraints;
use crate::wire::sealed::GroupKeyMessage;

impl Node {
    pub(in crate::node) fn is_sealed_group(&self, destination: IpAddr) -> bool {
        coverage::is_sealed_group(&self.membership, destination)
    }

    /// Calls `encryption_callback` with the node's [`GroupEncryption`] and a `SealingContext`, and
    /// then applies the outputs that the callback queued.
    pub(in crate::node) fn with_group_encryption<T>(
        &mut self,
        now: Instant,
        encryption_callback: impl FnOnce(&mut GroupEncryption, &mut SealingContext<'_>) -> T,
    ) -> T {
        let mut sealing_context = SealingContext {
            now,
            membership: &self.membership,
            packet_filter: &self.packet_filter,
            rng: &mut self.rng,
        };
        let result = encryption_callback(
            &mut self.multicast_state.group_encryption,
            &mut sealing_context,
        );
        self.apply_sealing_outputs(now);
        result
    }

    fn apply_sealing_outputs(&mut self, now: Instant) {
        while let Some(sealing_output) = self.multicast_state.group_encryption.poll_output() {
            let result = match sealing_output {
                SealingOutput::SendFrame {
                    group_address: group,
                    forwarding_mode,
                    frame_part_type: frame_part,
                    frame_bytes: bytes,
                } => {
                    let result = self.originate_group_packet(now, group, forwarding_mode, &bytes);
                    self.multicast_state.group_encryption.recycle_buffer(bytes);
                    self.multicast_state
                        .multicast_limits
                        .record_group_limit_error(now, result);
                    match (frame_part, result) {
                        (SealedBatchPart::PacketEnd { plaintext_len }, Ok(())) => {
                            self.record_group_packet_sent(group, plaintext_len)
                        }
                        (SealedBatchPart::FirstFragment, Err(_)) => self
                            .multicast_state
                            .group_encryption
                            .discard_second_fragment(),
                        _ => {}
                    }
                    result
                }
                SealingOutput::DeliverPacket {
                    group_address: group,
                    originator_id,
                    packet_info: packet,
                    decrypted_packet_bytes: bytes,
                } => {
                    let result = self.deliver_group_packet_to_host(
                        now,
                        group,
                        originator_id,
                        &packet,
                        &bytes,
                    );
                    self.multicast_state.group_encryption.recycle_buffer(bytes);
                    result
                }
                SealingOutput::AwaitKey(packet) => {
                    let wait_reason = self.request_group_key(now, &packet);
                    self.pending_packets.enqueue_packet(
                        now,
                        now,
                        wait_reason,
                        PendingPacket::EncryptedGroupPacket(packet),
                    )
                }
                SealingOutput::SendKeyResponse {
                    recipient_id: recipient,
                    key_response_body: body,
                } => self.send_payload(
                    now,
                    recipient,
                    QosConstraints::NONE,
                    PayloadKind::GroupKey,
                    &body,
                ),
                SealingOutput::RetryBufferedPackets(originator_id) => {
                    self.flush_pending_packets(now, PacketWaitReason::GroupKey(originator_id));
                    Ok(())
                }
                SealingOutput::RecordDrop(reason) => Err(reason),
            };
            self.record_drop_on_error(result);
        }
    }

    pub(in crate::node) fn retry_sealed_packet(
        &mut self,
        now: Instant,
        packet: &VerifiedGroupPacket,
    ) -> Result<(), SendError> {
        let result = self.with_group_encryption(now, |group_encryption, sealing_context| {
            group_encryption.retry_packet_decryption(sealing_context, packet)
        });
        result.map_err(|error| match error {
            GroupDecryptError::MissingKey => SendError::Wait(self.request_group_key(now, packet)),
            GroupDecryptError::Drop(reason) => SendError::Drop(reason),
        })
    }

    /// Requests the group key for `packet` from the packet's originator, and returns the wait
    /// reason under which to buffer the packet. If there is no route or session yet, this call only
    /// starts to establish them, and retrying the packet triggers the request again.
    fn request_group_key(
        &mut self,
        now: Instant,
        packet: &VerifiedGroupPacket,
    ) -> PacketWaitReason {
        if let Ok(forwarding_path) =
            self.find_forwarding_path(now, packet.originator_id, QosConstraints::NONE)
            && let Some(request) = self
                .multicast_state
                .group_encryption
                .poll_key_request(now, packet)
        {
            let result = self.send_via_next_hop(
                now,
                forwarding_path,
                PayloadKind::GroupKey,
                &[&request.to_bytes()],
            );
            self.record_drop_on_error(result);
        }
        PacketWaitReason::GroupKey(packet.originator_id)
    }

    pub(in crate::node) fn handle_group_key_message(
        &mut self,
        now: Instant,
        sender_id: NodeId,
        payload_bytes: &[u8],
    ) -> Result<(), DropReason> {
        let group_key_message = GroupKeyMessage::parse(payload_bytes)?;
        self.multicast_state
            .group_encryption
            .handle_key_message(now, sender_id, group_key_message);
        self.apply_sealing_outputs(now);
        Ok(())
    }

    /// Returns the number of other senders' group keys that this node holds.
    #[cfg(test)]
    pub fn count_remote_group_keys(&self) -> usize {
        self.multicast_state.group_encryption.count_remote_keys()
    }
}
