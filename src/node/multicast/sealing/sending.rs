//! Encrypts and signs the host's packets to sealed groups, and responds to requests for the group
//! keys.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::batch::{
    self, EncryptedGroupPacket, MAX_MERKLE_TREE_LEAVES, SigningBatch, SigningBatchEntry,
};
use super::context::{SealedBatchPart, SealingContext, SealingOutput, SealingOutputs};
use super::local_keys::{
    AssignedGroupKey, GroupFlow, LocalGroupKeys, PACKET_INDEX_HISTORY_DURATION,
};
use super::manifests;
use crate::crypto::merkle::{MAX_MERKLE_DEPTH, MerkleTree};
use crate::drop::DropReason;
use crate::ip::packet::{self, BROADCAST_GROUP, IpPacketInfo};
use crate::roster::membership::LocalMembership;
use crate::roster::policy::{Policy, PolicyDestination, PolicyFlow};
use crate::time::{Duration, Instant};
use crate::wire::bundle::BUNDLE_ITEM_OVERHEAD;
use crate::wire::features::FeatureSet;
use crate::wire::frame::{
    AEAD_TAG_LEN, FRAME_ENCRYPTION_OVERHEAD, GroupForwardingMode, GroupHeader, MAX_DATAGRAM_LEN,
    TUNNEL_MTU,
};
use crate::wire::sealed::{
    self, BatchManifest, GroupKeyMessage, MAX_MANIFEST_DIGESTS, ManifestListedPacket,
    SignedSealedPacket,
};
use crate::wire::{NodeId, Signature};

/// The maximum length of an encrypted packet body that fits one frame, after the IPv6 header, the
/// UDP header and the part-type byte.
const MAX_UNFRAGMENTED_BODY_LEN: usize = TUNNEL_MTU - 40 - 8 - 1;
/// The longest packet that fits one frame even with the longest Merkle proof. Besides the proof, a
/// sealed packet has 16 bytes of fields, a signature and an AEAD tag.
pub const MAX_UNFRAGMENTED_PACKET_LEN: usize =
    MAX_UNFRAGMENTED_BODY_LEN - MAX_MERKLE_DEPTH * 32 - 16 - 64 - AEAD_TAG_LEN;

/// Returns the maximum length of an encrypted packet that is authenticated by a signed manifest and
/// fits one frame, even inside a bundle. Over IPv4 this length is enough for seven MPEG-TS packets.
fn get_max_manifest_listed_packet_len(destination: IpAddr) -> usize {
    let ip_header_len = if destination.is_ipv4() { 20 } else { 40 };
    MAX_DATAGRAM_LEN
        - FRAME_ENCRYPTION_OVERHEAD
        - BUNDLE_ITEM_OVERHEAD
        - GroupHeader::LEN
        - ip_header_len
        - 8
        - 1
}

#[derive(Default)]
pub struct EncryptedGroupSender {
    local_keys: LocalGroupKeys,
    signing_batch: SigningBatch,
    /// The parsed access policy, cached when the first multicast flow is sent under that policy.
    parsed_policy: Option<Policy>,
    /// The reusable buffer in which each encrypted packet body is encoded.
    body_buffer: Vec<u8>,
}

impl EncryptedGroupSender {
    pub fn next_deadline(&self) -> Instant {
        self.signing_batch.next_deadline()
    }

    pub fn invalidate_access_caches(&mut self) {
        self.parsed_policy = None;
        self.local_keys.clear_flow_keys();
    }

    pub fn remove_idle_keys(&mut self, now: Instant) {
        self.local_keys.remove_idle_keys(now);
    }

    /// Encrypts the IP packet `bytes`, and adds it to the batch that awaits a signature.
    pub fn encrypt_packet(
        &mut self,
        sealing_context: &mut SealingContext<'_>,
        sealing_outputs: &mut SealingOutputs,
        group: IpAddr,
        forwarding_mode: GroupForwardingMode,
        bytes: &[u8],
    ) -> Result<(), DropReason> {
        let now = sealing_context.now;
        let packet_info = IpPacketInfo::parse(bytes)?;
        let group_flow = self
            .local_keys
            .classify_flow(group, &packet_info, bytes)
            .ok_or(DropReason::Malformed)?;
        let flow_encryption_key = match self.local_keys.get_flow_encryption_key(now, group_flow) {
            Some(flow_key) => flow_key,
            None => {
                self.assign_flow_encryption_key(sealing_context, sealing_outputs, group_flow)?
            }
        };
        let group_key_id = flow_encryption_key.key_id;
        if let Some((next_key_id, recipient_ids)) =
            self.local_keys
                .prepare_successor_key(now, group_key_id, sealing_context.rng)
        {
            self.distribute_key(now, sealing_outputs, next_key_id, recipient_ids);
        }
        let mut buffer = self.signing_batch.take_buffer();
        bytes.clone_into(&mut buffer);
        let packet_index = self
            .local_keys
            .encrypt_packet(now, group_key_id, &mut buffer);
        let packet = EncryptedGroupPacket {
            originator_id: sealing_context.membership.local_identity.node_id,
            source_ip: packet_info.source,
            destination_ip: packet_info.destination,
            key_id: group_key_id,
            packet_index,
            ciphertext: buffer,
        };
        // Broadcasts never use a manifest: their frames have already been charged to the broadcast
        // rate limit, with no charge for a manifest frame.
        let is_manifest_eligible = flow_encryption_key.allows_manifest
            && group != BROADCAST_GROUP
            && bytes.len() > MAX_UNFRAGMENTED_PACKET_LEN;
        self.signing_batch.push_entry(
            SigningBatchEntry {
                packet,
                group,
                forwarding_mode,
            },
            is_manifest_eligible,
        );
        Ok(())
    }

    fn assign_flow_encryption_key(
        &mut self,
        sealing_context: &mut SealingContext<'_>,
        sealing_outputs: &mut SealingOutputs,
        group_flow: GroupFlow,
    ) -> Result<AssignedGroupKey, DropReason> {
        let authorised_receivers = self
            .compute_authorised_receivers(sealing_context.membership, group_flow)
            .ok_or(DropReason::PolicyUnknown)?;
        // A receiver with no node advertisement has not started yet, so it is assumed to support
        // manifests. The flow's key is reassigned when the advertisement arrives.
        let allows_manifest = authorised_receivers.iter().all(|receiver_id| {
            let features = sealing_context
                .membership
                .roster
                .get_advertised_features(*receiver_id);
            features.is_none_or(|features| features.contains(FeatureSet::BATCH_MANIFESTS))
        });
        let (flow_key, recipient_ids) = self.local_keys.assign_flow_key(
            sealing_context.now,
            group_flow,
            authorised_receivers,
            allows_manifest,
            sealing_context.rng,
        );
        self.distribute_key(
            sealing_context.now,
            sealing_outputs,
            flow_key.key_id,
            recipient_ids,
        );
        Ok(flow_key)
    }

    fn distribute_key(
        &mut self,
        now: Instant,
        sealing_outputs: &mut SealingOutputs,
        group_key_id: u64,
        recipient_ids: BTreeSet<NodeId>,
    ) {
        for recipient_id in recipient_ids {
            self.send_key_response(
                now,
                sealing_outputs,
                recipient_id,
                group_key_id,
                PACKET_INDEX_HISTORY_DURATION,
            );
        }
    }

    fn compute_authorised_receivers(
        &mut self,
        membership: &LocalMembership,
        group_flow: GroupFlow,
    ) -> Option<BTreeSet<NodeId>> {
        let policy_flow = PolicyFlow {
            sender_id: membership.local_identity.node_id,
            destination: PolicyDestination::Group(group_flow.group),
            protocol: group_flow.protocol,
            destination_port: group_flow.port,
        };
        let roster = &membership.roster;
        Some(match membership.policy_state.policy_text()? {
            "" => roster
                .iter_active_members()
                .map(|member| member.id)
                .collect(),
            policy_text => self
                .parsed_policy
                .get_or_insert_with(|| Policy::parse(policy_text).unwrap_or_default())
                .compute_receivers(&policy_flow, roster),
        })
    }

    /// Queues a grant of the group key `group_key_id` if `recipient_id` is authorised to hold the
    /// key, and otherwise a refusal.
    pub fn send_key_response(
        &mut self,
        now: Instant,
        sealing_outputs: &mut SealingOutputs,
        recipient_id: NodeId,
        group_key_id: u64,
        max_age: Duration,
    ) {
        let key_grant = self
            .local_keys
            .grant_key(now, group_key_id, recipient_id, max_age);
        let response = key_grant.map_or(
            GroupKeyMessage::Refusal {
                key_id: group_key_id,
            },
            GroupKeyMessage::Grant,
        );
        sealing_outputs.push_output(SealingOutput::SendKeyResponse {
            recipient_id,
            key_response_body: response.to_bytes(),
        });
    }

    /// Signs the pending batch and queues its frames, if its signing deadline has passed.
    pub fn sign_batch_if_due(
        &mut self,
        sealing_context: &SealingContext<'_>,
        sealing_outputs: &mut SealingOutputs,
    ) {
        if self.next_deadline() > sealing_context.now {
            return;
        }
        let mut batch_encoder = MulticastBatchSigner {
            membership: sealing_context.membership,
            body_buffer: &mut self.body_buffer,
            sealing_outputs,
        };
        if self.signing_batch.uses_manifest() {
            batch_encoder.encode_with_manifest(&self.signing_batch);
        } else {
            for batch_entries in self
                .signing_batch
                .batch_entries()
                .chunks(MAX_MERKLE_TREE_LEAVES)
            {
                batch_encoder.encode_with_merkle_proofs(batch_entries);
            }
        }
        self.signing_batch.reset_after_signing(sealing_context.now);
    }
}

/// Signs one batch of encrypted multicast packets, and queues the batch's frames.
struct MulticastBatchSigner<'a> {
    membership: &'a LocalMembership,
    body_buffer: &'a mut Vec<u8>,
    sealing_outputs: &'a mut SealingOutputs,
}

impl MulticastBatchSigner<'_> {
    fn sign_batch(&self, signature_label: &str, signed_content: &[u8]) -> Signature {
        let LocalMembership {
            local_identity: identity,
            roster,
            ..
        } = self.membership;
        let signer_address = roster
            .ipv6_prefix
            .to_node_address(identity.node_id)
            .octets();
        identity.sign_with_label(signature_label, &[&signer_address, signed_content])
    }

    fn encode_with_merkle_proofs(&mut self, batch_entries: &[SigningBatchEntry]) {
        let merkle_tree = MerkleTree::new(
            batch_entries
                .iter()
                .map(|batch_entry| batch_entry.packet.compute_leaf_hash()),
        );
        let signature = self.sign_batch(batch::BATCH_SIGNATURE_LABEL, &merkle_tree.root_hash());
        for (entry_index, batch_entry) in batch_entries.iter().enumerate() {
            let mut merkle_proof_buffer = Default::default();
            let signed_packet = SignedSealedPacket {
                key_id: batch_entry.packet.key_id,
                packet_index: batch_entry.packet.packet_index,
                leaf_index: entry_index as u8,
                merkle_path: merkle_tree.build_proof(entry_index, &mut merkle_proof_buffer),
                signature,
                ciphertext: &batch_entry.packet.ciphertext,
            };
            self.body_buffer.clear();
            signed_packet.append_encoded(self.body_buffer);
            if self.body_buffer.len() > MAX_UNFRAGMENTED_BODY_LEN {
                // An even length gives two fragments of equal size, which the kernel can send in
                // one GSO batch.
                self.body_buffer
                    .resize(self.body_buffer.len().next_multiple_of(2), 0);
            }
            self.queue_packet_body(
                batch_entry,
                sealed::PART_UNFRAGMENTED,
                MAX_UNFRAGMENTED_BODY_LEN,
            );
        }
    }

    /// Encodes `signing_batch` with one signed manifest. Each stream gets the manifest both before
    /// and after its packets, so the loss of one frame loses at most one packet.
    fn encode_with_manifest(&mut self, signing_batch: &SigningBatch) {
        let mut packet_digests = [Default::default(); MAX_MANIFEST_DIGESTS];
        for (packet_digest, batch_entry) in
            packet_digests.iter_mut().zip(signing_batch.batch_entries())
        {
            *packet_digest = batch_entry.packet.compute_digest();
        }
        let packet_digests = &packet_digests[..signing_batch.batch_entries().len()];
        let batch_manifest = BatchManifest {
            signature: self.sign_batch(
                manifests::MANIFEST_SIGNATURE_LABEL,
                packet_digests.as_flattened(),
            ),
            packet_digests,
        };
        for (entry_index, batch_entry) in signing_batch.batch_entries().iter().enumerate() {
            let manifest_listed_packet = ManifestListedPacket {
                key_id: batch_entry.packet.key_id,
                key_packet_index: batch_entry.packet.packet_index,
                ciphertext: &batch_entry.packet.ciphertext,
            };
            let max_len = get_max_manifest_listed_packet_len(batch_entry.packet.destination_ip);
            if signing_batch.is_first_in_stream(entry_index) {
                // The manifest is padded to the size of the next frame, so that both go in one GSO
                // batch.
                let packet_body_len =
                    ManifestListedPacket::HEADER_LEN + batch_entry.packet.ciphertext.len();
                self.queue_manifest(
                    batch_entry,
                    &batch_manifest,
                    packet_body_len.div_ceil(packet_body_len.div_ceil(max_len)),
                );
            }
            self.body_buffer.clear();
            manifest_listed_packet.append_encoded(self.body_buffer);
            self.queue_packet_body(
                batch_entry,
                sealed::MANIFEST_LISTED_PART_TYPE_OFFSET,
                max_len,
            );
            if signing_batch.is_last_in_stream(entry_index) {
                self.queue_manifest(batch_entry, &batch_manifest, 0);
            }
        }
    }

    /// Queues `batch_manifest`, padded to `min_len` bytes, in the multicast stream of
    /// `batch_entry`.
    fn queue_manifest(
        &mut self,
        batch_entry: &SigningBatchEntry,
        batch_manifest: &BatchManifest<'_>,
        min_len: usize,
    ) {
        self.body_buffer.clear();
        batch_manifest.append_encoded(self.body_buffer);
        self.body_buffer
            .resize(self.body_buffer.len().max(min_len), 0);
        queue_sealed_frame(
            self.sealing_outputs,
            batch_entry,
            SealedBatchPart::Manifest,
            sealed::PART_TYPE_MANIFEST,
            self.body_buffer,
        );
    }

    /// Queues the encoded body as one frame, or as two fragments if it is longer than `max_len`.
    /// `part_type_base` is added to each frame's part type.
    fn queue_packet_body(
        &mut self,
        batch_entry: &SigningBatchEntry,
        part_type_base: u8,
        max_len: usize,
    ) {
        let mut queue_frame_part = |sealed_frame_part, part_type, bytes| {
            queue_sealed_frame(
                self.sealing_outputs,
                batch_entry,
                sealed_frame_part,
                part_type_base + part_type,
                bytes,
            )
        };
        let packet_end_part = SealedBatchPart::PacketEnd {
            plaintext_len: batch_entry.packet.ciphertext.len() - AEAD_TAG_LEN,
        };
        if self.body_buffer.len() <= max_len {
            queue_frame_part(
                packet_end_part,
                sealed::PART_UNFRAGMENTED,
                &self.body_buffer[..],
            );
        } else {
            let (first_fragment, second_fragment) = self
                .body_buffer
                .split_at(self.body_buffer.len().div_ceil(2));
            queue_frame_part(
                SealedBatchPart::FirstFragment,
                sealed::PART_FIRST_FRAGMENT,
                first_fragment,
            );
            queue_frame_part(
                packet_end_part,
                sealed::PART_SECOND_FRAGMENT,
                second_fragment,
            );
        }
    }
}

/// Queues `payload`, prefixed with `part_type`, as one frame in the multicast stream of
/// `batch_entry`.
fn queue_sealed_frame(
    sealing_outputs: &mut SealingOutputs,
    batch_entry: &SigningBatchEntry,
    sealed_frame_part: SealedBatchPart,
    part_type: u8,
    payload: &[u8],
) {
    let source_socket_address = (
        batch_entry.packet.source_ip,
        sealed::SEALED_ENCAPSULATION_PORTS.0,
    )
        .into();
    let destination_address = (
        batch_entry.packet.destination_ip,
        sealed::SEALED_ENCAPSULATION_PORTS.1,
    )
        .into();
    let mut bytes = sealing_outputs.take_buffer();
    packet::write_udp_without_checksum(
        source_socket_address,
        destination_address,
        &[&[part_type], payload],
        &mut bytes,
    );
    sealing_outputs.push_output(SealingOutput::SendFrame {
        group_address: batch_entry.group,
        forwarding_mode: batch_entry.forwarding_mode,
        frame_part_type: sealed_frame_part,
        frame_bytes: bytes,
    });
}
