//! Stores verified manifests (signed lists of packet digests), and buffers the encrypted multicast
//! packets whose manifest has not arrived.

use std::collections::VecDeque;

use super::batch::EncryptedGroupPacket;
use crate::wire::NodeId;
use crate::wire::sealed::PacketDigest;

pub const MANIFEST_SIGNATURE_LABEL: &str = "sealed manifest";
const MAX_MANIFESTS: usize = 64;
const MAX_UNVERIFIED_PACKETS: usize = 256;

#[derive(Default)]
pub struct ManifestStore {
    /// The manifests whose signatures have been verified, each with its signer's id, newest first.
    verified_manifests: VecDeque<(NodeId, Vec<PacketDigest>)>,
    /// The packets that await a manifest, each with its digest, in order of arrival.
    unverified_packets: VecDeque<(PacketDigest, EncryptedGroupPacket<Vec<u8>>)>,
}

impl ManifestStore {
    fn iter_packet_digest_lists(
        &self,
        originator_id: NodeId,
    ) -> impl Iterator<Item = &Vec<PacketDigest>> {
        let verified_manifests = self.verified_manifests.iter();
        verified_manifests.filter_map(move |(signer_id, packet_digests)| {
            (*signer_id == originator_id).then_some(packet_digests)
        })
    }

    pub fn contains_manifest(
        &self,
        originator_id: NodeId,
        packet_digests: &[PacketDigest],
    ) -> bool {
        self.iter_packet_digest_lists(originator_id)
            .any(|manifest_digests| manifest_digests == packet_digests)
    }

    pub fn is_digest_in_manifest(
        &self,
        originator_id: NodeId,
        packet_digest: &PacketDigest,
    ) -> bool {
        self.iter_packet_digest_lists(originator_id)
            .any(|packet_digests| packet_digests.contains(packet_digest))
    }

    /// Stores a verified manifest, and returns the buffered packets that it lists.
    pub fn insert_manifest(
        &mut self,
        originator_id: NodeId,
        packet_digests: &[PacketDigest],
    ) -> Vec<EncryptedGroupPacket<Vec<u8>>> {
        let is_full = self.verified_manifests.len() == MAX_MANIFESTS;
        let evicted_manifest = self.verified_manifests.pop_back_if(|_| is_full);
        let mut buffer = evicted_manifest
            .map(|(_, buffer)| buffer)
            .unwrap_or_default();
        packet_digests.clone_into(&mut buffer);
        self.verified_manifests.push_front((originator_id, buffer));
        let mut verified_packets = Vec::new();
        for _ in 0..self.unverified_packets.len() {
            match self.unverified_packets.pop_front() {
                Some((packet_digest, packet))
                    if packet.originator_id == originator_id
                        && packet_digests.contains(&packet_digest) =>
                {
                    verified_packets.push(packet)
                }
                unlisted_entry => self.unverified_packets.extend(unlisted_entry),
            }
        }
        verified_packets
    }

    /// Buffers a packet until its manifest arrives. Returns whether the oldest buffered packet was
    /// evicted.
    pub fn buffer_packet(
        &mut self,
        packet_digest: PacketDigest,
        packet: EncryptedGroupPacket<Vec<u8>>,
    ) -> bool {
        let is_full = self.unverified_packets.len() == MAX_UNVERIFIED_PACKETS;
        self.unverified_packets.pop_front_if(|_| is_full);
        self.unverified_packets.push_back((packet_digest, packet));
        is_full
    }
}
