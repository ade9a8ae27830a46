//! Signature verification and decryption of the sealed group packets that other members send.

use std::collections::VecDeque;

use super::batch::{self, EncryptedGroupPacket};
use super::context::{SealingContext, SealingOutput, SealingOutputs};
use super::fragments::SealedPacketReassembler;
use super::manifests::{self, ManifestStore};
use super::remote_keys::{GroupDecryptError, RemoteGroupKeys};
use crate::crypto::{self, merkle};
use crate::drop::DropReason;
use crate::ip::group_listeners;
use crate::ip::packet::IpPacketInfo;
use crate::roster::Roster;
use crate::time::Instant;
use crate::wire::frame::GroupHeader;
use crate::wire::sealed::{self, BatchManifest, ManifestListedPacket, SignedSealedPacket};
use crate::wire::{NodeId, Signature};

const MAX_VERIFIED_MERKLE_ROOTS: usize = 32;

pub struct EncryptedGroupReceiver {
    pub remote_keys: RemoteGroupKeys,
    reassembler: SealedPacketReassembler,
    /// The origin and Merkle root of each batch whose signature was recently verified.
    verified_merkle_roots: VecDeque<(NodeId, merkle::MerkleHash)>,
    manifest_store: ManifestStore,
}

impl EncryptedGroupReceiver {
    pub fn new(now: Instant) -> Self {
        Self {
            remote_keys: RemoteGroupKeys::new(now),
            reassembler: SealedPacketReassembler::default(),
            verified_merkle_roots: VecDeque::new(),
            manifest_store: ManifestStore::default(),
        }
    }

    pub fn handle_frame(
        &mut self,
        sealing_context: &SealingContext<'_>,
        sealing_outputs: &mut SealingOutputs,
        group_header: GroupHeader,
        outer_packet_info: &IpPacketInfo,
        bytes: &[u8],
    ) -> Result<(), DropReason> {
        let payload = outer_packet_info
            .get_transport_segment(bytes)
            .get(8..)
            .unwrap_or_default();
        let (&part_type, part_body) = payload.split_first().ok_or(DropReason::Malformed)?;
        let (is_listed_in_manifest, part_type) = match part_type {
            ..sealed::MANIFEST_LISTED_PART_TYPE_OFFSET => (false, part_type),
            sealed::MANIFEST_LISTED_PART_TYPE_OFFSET..sealed::PART_TYPE_MANIFEST => {
                (true, part_type - sealed::MANIFEST_LISTED_PART_TYPE_OFFSET)
            }
            sealed::PART_TYPE_MANIFEST => {
                return self.handle_manifest(
                    sealing_context,
                    sealing_outputs,
                    group_header.originator_id,
                    part_body,
                );
            }
            _ => return Err(DropReason::UnknownKind),
        };
        let handle_packet_body = if is_listed_in_manifest {
            Self::handle_manifest_listed_packet
        } else {
            Self::handle_packet_with_proof
        };
        if part_type == sealed::PART_UNFRAGMENTED {
            return handle_packet_body(
                self,
                sealing_context,
                sealing_outputs,
                group_header.originator_id,
                outer_packet_info,
                part_body,
            );
        }
        let group = sealing_context.to_group_address(outer_packet_info.destination)?;
        let is_first_fragment = part_type == sealed::PART_FIRST_FRAGMENT;
        let mut reassembled_body = sealing_outputs.take_buffer();
        let result = if self.reassembler.insert_fragment(
            group,
            group_header,
            is_first_fragment,
            part_body,
            &mut reassembled_body,
        ) {
            handle_packet_body(
                self,
                sealing_context,
                sealing_outputs,
                group_header.originator_id,
                outer_packet_info,
                &reassembled_body,
            )
        } else {
            Ok(())
        };
        sealing_outputs.free_buffers.push(reassembled_body);
        result
    }

    fn handle_manifest(
        &mut self,
        sealing_context: &SealingContext<'_>,
        sealing_outputs: &mut SealingOutputs,
        originator_id: NodeId,
        part_body: &[u8],
    ) -> Result<(), DropReason> {
        let BatchManifest {
            signature,
            packet_digests,
        } = BatchManifest::parse(part_body)?;
        if self
            .manifest_store
            .contains_manifest(originator_id, packet_digests)
        {
            return Ok(());
        }
        let roster = &sealing_context.membership.roster;
        verify_batch_signature(
            roster,
            originator_id,
            manifests::MANIFEST_SIGNATURE_LABEL,
            packet_digests.as_flattened(),
            &signature,
        )?;
        for packet in self
            .manifest_store
            .insert_manifest(originator_id, packet_digests)
        {
            let packet = packet.with_ciphertext(&packet.ciphertext[..]);
            if let Err(drop_reason) =
                self.decrypt_or_await_key(sealing_context, sealing_outputs, &packet)
            {
                sealing_outputs.push_output(SealingOutput::RecordDrop(drop_reason));
            }
        }
        Ok(())
    }

    fn handle_manifest_listed_packet(
        &mut self,
        sealing_context: &SealingContext<'_>,
        sealing_outputs: &mut SealingOutputs,
        originator_id: NodeId,
        outer_packet_info: &IpPacketInfo,
        part_body: &[u8],
    ) -> Result<(), DropReason> {
        let ManifestListedPacket {
            key_id,
            key_packet_index: packet_index,
            ciphertext,
        } = ManifestListedPacket::parse(part_body)?;
        let packet = EncryptedGroupPacket {
            originator_id,
            source_ip: outer_packet_info.source,
            destination_ip: outer_packet_info.destination,
            key_id,
            packet_index,
            ciphertext,
        };
        let packet_digest = packet.compute_digest();
        if self
            .manifest_store
            .is_digest_in_manifest(originator_id, &packet_digest)
        {
            return self.decrypt_or_await_key(sealing_context, sealing_outputs, &packet);
        }
        let has_evicted_packet = self
            .manifest_store
            .buffer_packet(packet_digest, packet.with_ciphertext(ciphertext.to_vec()));
        (!has_evicted_packet).ok_or(DropReason::BadSignature)
    }

    /// Handles a packet that carries its own signature and Merkle proof. The signature is verified
    /// first, so that a forged packet causes no key request and creates no state.
    fn handle_packet_with_proof(
        &mut self,
        sealing_context: &SealingContext<'_>,
        sealing_outputs: &mut SealingOutputs,
        originator_id: NodeId,
        outer_packet_info: &IpPacketInfo,
        part_body: &[u8],
    ) -> Result<(), DropReason> {
        let signed_packet = SignedSealedPacket::parse(part_body)?;
        let packet = EncryptedGroupPacket {
            originator_id,
            source_ip: outer_packet_info.source,
            destination_ip: outer_packet_info.destination,
            key_id: signed_packet.key_id,
            packet_index: signed_packet.packet_index,
            ciphertext: signed_packet.ciphertext,
        };
        let merkle_root = merkle::compute_merkle_root(
            packet.compute_leaf_hash(),
            signed_packet.leaf_index,
            signed_packet.merkle_path,
        );
        if !self
            .verified_merkle_roots
            .contains(&(originator_id, merkle_root))
        {
            verify_batch_signature(
                &sealing_context.membership.roster,
                originator_id,
                batch::BATCH_SIGNATURE_LABEL,
                &merkle_root,
                &signed_packet.signature,
            )?;
            self.verified_merkle_roots
                .truncate(MAX_VERIFIED_MERKLE_ROOTS - 1);
            self.verified_merkle_roots
                .push_front((originator_id, merkle_root));
        }
        self.decrypt_or_await_key(sealing_context, sealing_outputs, &packet)
    }

    fn decrypt_or_await_key(
        &mut self,
        sealing_context: &SealingContext<'_>,
        sealing_outputs: &mut SealingOutputs,
        packet: &EncryptedGroupPacket<&[u8]>,
    ) -> Result<(), DropReason> {
        match self.decrypt_packet(sealing_context, sealing_outputs, packet) {
            Ok(()) => {}
            Err(GroupDecryptError::MissingKey) => sealing_outputs.push_output(
                SealingOutput::AwaitKey(packet.with_ciphertext(packet.ciphertext.to_vec())),
            ),
            Err(GroupDecryptError::Drop(drop_reason)) => return Err(drop_reason),
        }
        Ok(())
    }

    /// Decrypts a packet whose signature has been verified, and queues it for the host. Fails with
    /// `MissingKey` only if the key should be requested.
    pub fn decrypt_packet(
        &mut self,
        sealing_context: &SealingContext<'_>,
        sealing_outputs: &mut SealingOutputs,
        encrypted_packet: &EncryptedGroupPacket<&[u8]>,
    ) -> Result<(), GroupDecryptError> {
        let (roster, originator_id) = (
            &sealing_context.membership.roster,
            encrypted_packet.originator_id,
        );
        let group = sealing_context
            .to_group_address(encrypted_packet.destination_ip)
            .map_err(GroupDecryptError::Drop)?;
        let mut bytes = sealing_outputs.take_buffer();
        let result = self
            .remote_keys
            .decrypt_packet(sealing_context.now, group, encrypted_packet, &mut bytes)
            .and_then(|()| {
                validate_plaintext(roster, encrypted_packet, &bytes)
                    .map_err(GroupDecryptError::Drop)
            });
        let error = match result {
            Ok(packet_info) => {
                sealing_outputs.push_output(SealingOutput::DeliverPacket {
                    group_address: group,
                    originator_id,
                    packet_info,
                    decrypted_packet_bytes: bytes,
                });
                return Ok(());
            }
            // Without this check, each member that the policy denies would start a route discovery
            // for each broadcast sender.
            Err(GroupDecryptError::MissingKey)
                if !sealing_context
                    .packet_filter
                    .may_admit_group(originator_id, group) =>
            {
                GroupDecryptError::Drop(DropReason::Policy)
            }
            Err(GroupDecryptError::MissingKey)
                if roster.get_active_member(originator_id).is_none() =>
            {
                GroupDecryptError::Drop(DropReason::NotAMember)
            }
            Err(error) => error,
        };
        sealing_outputs.free_buffers.push(bytes);
        Err(error)
    }
}

fn verify_batch_signature(
    roster: &Roster,
    originator_id: NodeId,
    signature_label: &str,
    signed_content: &[u8],
    signature: &Signature,
) -> Result<(), DropReason> {
    let member = roster
        .get_active_member(originator_id)
        .ok_or(DropReason::NotAMember)?;
    let signer_address = roster.ipv6_prefix.to_node_address(originator_id).octets();
    crypto::verify_with_label(
        &member.enrolment_grant.public_keys.signing_key,
        signature_label,
        &[&signer_address, signed_content],
        signature,
    )
    .ok_or(DropReason::BadSignature)
}

/// Parses the decrypted IP packet `bytes`, and checks that its addresses match the signed addresses
/// of `encrypted_packet`.
fn validate_plaintext(
    roster: &Roster,
    encrypted_packet: &EncryptedGroupPacket<&[u8]>,
    bytes: &[u8],
) -> Result<IpPacketInfo, DropReason> {
    let packet_info = IpPacketInfo::parse(bytes)?;
    if packet_info.source != encrypted_packet.source_ip
        || roster.find_address_owner(packet_info.source) != Some(encrypted_packet.originator_id)
    {
        return Err(DropReason::SpoofedSource);
    }
    if packet_info.destination != encrypted_packet.destination_ip
        || group_listeners::parse_membership_report(&packet_info, bytes).is_some()
    {
        return Err(DropReason::Malformed);
    }
    Ok(packet_info)
}
