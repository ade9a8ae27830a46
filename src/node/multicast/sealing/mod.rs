//! Sealed (end-to-end encrypted) multicast groups. Each sender encrypts with its own keys, which it
//! grants only to members that the policy allows to receive, and signs the packets that it sends.
//! Relays forward the encrypted packets as ordinary UDP.

mod batch;
mod context;
pub mod coverage;
mod fragments;
mod local_keys;
mod manifests;
mod receiving;
mod remote_keys;
mod sending;

use std::net::IpAddr;

use crate::drop::DropReason;
use crate::ip::packet::IpPacketInfo;
use crate::roster::Roster;
use crate::time::Instant;
use crate::wire::NodeId;
use crate::wire::frame::{GroupForwardingMode, GroupHeader};
use crate::wire::sealed::GroupKeyMessage;
use context::SealingOutputs;
use receiving::EncryptedGroupReceiver;
use sending::EncryptedGroupSender;

pub use context::{SealedBatchPart, SealingContext, SealingOutput, VerifiedGroupPacket};
pub use remote_keys::GroupDecryptError;
pub use sending::MAX_UNFRAGMENTED_PACKET_LEN;

/// The state machine for end-to-end encrypted multicast groups. The caller must drain
/// [`Self::poll_output`] after each input.
pub struct GroupEncryption {
    group_sender: EncryptedGroupSender,
    group_receiver: EncryptedGroupReceiver,
    sealing_outputs: SealingOutputs,
}

impl GroupEncryption {
    pub fn new(now: Instant) -> Self {
        Self {
            group_sender: EncryptedGroupSender::default(),
            group_receiver: EncryptedGroupReceiver::new(now),
            sealing_outputs: SealingOutputs::default(),
        }
    }

    /// Encrypts the host's IP packet `packet_bytes`. The resulting frames are queued when the batch
    /// that contains the packet is signed.
    pub fn send_packet(
        &mut self,
        sealing_context: &mut SealingContext<'_>,
        group: IpAddr,
        forwarding_mode: GroupForwardingMode,
        packet_bytes: &[u8],
    ) -> Result<(), DropReason> {
        self.group_sender.encrypt_packet(
            sealing_context,
            &mut self.sealing_outputs,
            group,
            forwarding_mode,
            packet_bytes,
        )?;
        self.group_sender
            .sign_batch_if_due(sealing_context, &mut self.sealing_outputs);
        Ok(())
    }

    /// Handles an encrypted multicast frame from another member. `bytes` is the UDP packet that
    /// encapsulates the frame.
    pub fn handle_frame(
        &mut self,
        sealing_context: &SealingContext<'_>,
        group_header: GroupHeader,
        outer_packet_info: &IpPacketInfo,
        bytes: &[u8],
    ) -> Result<(), DropReason> {
        self.group_receiver.handle_frame(
            sealing_context,
            &mut self.sealing_outputs,
            group_header,
            outer_packet_info,
            bytes,
        )
    }

    /// Retries the decryption of a packet that [`SealingOutput::AwaitKey`] returned because its
    /// group key was missing.
    pub fn retry_packet_decryption(
        &mut self,
        sealing_context: &SealingContext<'_>,
        packet: &VerifiedGroupPacket,
    ) -> Result<(), GroupDecryptError> {
        let packet = packet.with_ciphertext(&packet.ciphertext[..]);
        self.group_receiver
            .decrypt_packet(sealing_context, &mut self.sealing_outputs, &packet)
    }

    pub fn handle_key_message(
        &mut self,
        now: Instant,
        member_id: NodeId,
        key_message: GroupKeyMessage,
    ) {
        match key_message {
            GroupKeyMessage::Request {
                key_id,
                max_packet_age: max_age,
            } => {
                return self.group_sender.send_key_response(
                    now,
                    &mut self.sealing_outputs,
                    member_id,
                    key_id,
                    max_age,
                );
            }
            GroupKeyMessage::Grant(key_grant) => self
                .group_receiver
                .remote_keys
                .handle_grant(now, member_id, &key_grant),
            GroupKeyMessage::Refusal { key_id } => self
                .group_receiver
                .remote_keys
                .handle_refusal(now, member_id, key_id),
        }
        self.sealing_outputs
            .push_output(SealingOutput::RetryBufferedPackets(member_id));
    }

    /// Returns the request for the group key of `packet`, if a request is due. The request must be
    /// sent immediately, so the caller must call this only when there is a path to the packet's
    /// sender.
    pub fn poll_key_request(
        &mut self,
        now: Instant,
        packet: &VerifiedGroupPacket,
    ) -> Option<GroupKeyMessage> {
        self.group_receiver
            .remote_keys
            .poll_key_request(now, packet.originator_id, packet.key_id)
    }

    pub fn next_deadline(&self) -> Instant {
        self.group_sender.next_deadline()
    }

    pub fn handle_timeout(&mut self, sealing_context: &mut SealingContext<'_>) {
        self.group_sender
            .sign_batch_if_due(sealing_context, &mut self.sealing_outputs);
    }

    pub fn poll_output(&mut self) -> Option<SealingOutput> {
        self.sealing_outputs.pending_outputs.pop_front()
    }

    /// Discards the output that follows a [`SealedBatchPart::FirstFragment`] which could not be sent.
    pub fn discard_second_fragment(&mut self) {
        if let Some(SealingOutput::SendFrame {
            frame_bytes: bytes, ..
        }) = self.poll_output()
        {
            self.recycle_buffer(bytes);
        }
    }

    /// Returns the `bytes` buffer of a processed output to the free list.
    pub fn recycle_buffer(&mut self, bytes: Vec<u8>) {
        self.sealing_outputs.free_buffers.push(bytes);
    }

    /// Clears the cached access decisions. The node calls this when the roster or the policy
    /// changes, because the members allowed to decrypt a group may have changed.
    pub fn invalidate_access_caches(&mut self) {
        self.group_sender.invalidate_access_caches();
        self.group_receiver.remote_keys.clear_refusals();
    }

    pub fn remove_stale_keys(&mut self, now: Instant, roster: &Roster) {
        self.group_sender.remove_idle_keys(now);
        let remote_group_keys = &mut self.group_receiver.remote_keys;
        remote_group_keys
            .retain_sender_keys(|sender_id| roster.get_active_member(sender_id).is_some());
        remote_group_keys.remove_idle_keys(now);
    }

    #[cfg(test)]
    pub fn count_remote_keys(&self) -> usize {
        self.group_receiver.remote_keys.count_granted_keys()
    }
}
