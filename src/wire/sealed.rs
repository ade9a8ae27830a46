//! The wire formats of end-to-end encrypted ("sealed") multicast packets, and of the messages that
//! distribute their keys.

use std::net::{IpAddr, SocketAddr};

use zeroize::Zeroizing;

use super::bytes::{WireReader, WireWriter};
use super::{ParseResult, Signature, WireParseError};
use crate::time::{Duration, millis};

/// The source and destination ports of the UDP datagram that encapsulates an encrypted multicast
/// packet. The source port is 0, from which no application socket can send.
pub const SEALED_ENCAPSULATION_PORTS: (u16, u16) = (0, 26958);
const MAX_MERKLE_PATH_LEN: u8 = 5;

/// Payload types: the first byte of the encapsulating datagram's payload says whether a whole
/// encrypted multicast packet or one of its two fragments follows. The second fragment is in the
/// multicast frame whose counter follows the first fragment's.
pub const PART_UNFRAGMENTED: u8 = 0;
pub const PART_FIRST_FRAGMENT: u8 = 1;
pub const PART_SECOND_FRAGMENT: u8 = 2;
/// Offset that is added to the `PART_*` payload type of an unfragmented packet or a fragment if the
/// packet is a [`ManifestListedPacket`].
pub const MANIFEST_LISTED_PART_TYPE_OFFSET: u8 = 3;
pub const PART_TYPE_MANIFEST: u8 = 6;

/// The maximum number of digests in a manifest. This many full frames and two copies of their
/// manifest fit in one UDP GSO send.
pub const MAX_MANIFEST_DIGESTS: usize = 44;
/// The first 16 bytes of a packet's Merkle leaf hash. 16 bytes suffice, because a forger needs a
/// second preimage, not a collision.
pub type PacketDigest = [u8; 16];

/// A batch manifest: the digests of a batch of [`ManifestListedPacket`]s, with one signature that
/// covers all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BatchManifest<'a> {
    pub signature: Signature,
    pub packet_digests: &'a [PacketDigest],
}

impl<'a> BatchManifest<'a> {
    /// Parses a manifest from the start of `bytes`, ignoring any trailing padding.
    pub fn parse(bytes: &'a [u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(bytes);
        let signature = wire_reader.read_array()?;
        let manifest_digest_count = usize::from(wire_reader.read_u8()?);
        if manifest_digest_count > MAX_MANIFEST_DIGESTS {
            return Err(WireParseError("manifest has more than 44 digests"));
        }
        let digest_bytes =
            wire_reader.read_bytes(manifest_digest_count * size_of::<PacketDigest>())?;
        Ok(Self {
            signature,
            packet_digests: digest_bytes.as_chunks().0,
        })
    }

    pub fn append_encoded(&self, encoded_bytes: &mut Vec<u8>) {
        encoded_bytes
            .put_bytes(&self.signature)
            .put_u8(self.packet_digests.len() as u8);
        encoded_bytes.put_bytes(self.packet_digests.as_flattened());
    }
}

/// An encrypted multicast packet that has no signature of its own. The packet is authenticated by
/// its digest in a signed [`BatchManifest`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ManifestListedPacket<'a> {
    pub key_id: u64,
    pub key_packet_index: u32,
    pub ciphertext: &'a [u8],
}

impl<'a> ManifestListedPacket<'a> {
    pub const HEADER_LEN: usize = 12;

    pub fn parse(bytes: &'a [u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(bytes);
        Ok(Self {
            key_id: wire_reader.read_u64()?,
            key_packet_index: wire_reader.read_u32()?,
            ciphertext: wire_reader.remaining_bytes(),
        })
    }

    pub fn append_encoded(&self, encoded_bytes: &mut Vec<u8>) {
        encoded_bytes
            .put_u64(self.key_id)
            .put_u32(self.key_packet_index)
            .put_bytes(self.ciphertext);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SignedSealedPacket<'a> {
    pub key_id: u64,
    /// The packet's sequence number under the key `key_id`, which is also its nonce.
    pub packet_index: u32,
    /// The packet's leaf index in its batch's Merkle tree. `merkle_path` has the sibling hashes
    /// from that leaf to the signed root.
    pub leaf_index: u8,
    pub merkle_path: &'a [[u8; 32]],
    pub signature: Signature,
    /// The host's packet, encrypted, followed by its authentication tag.
    pub ciphertext: &'a [u8],
}

impl<'a> SignedSealedPacket<'a> {
    /// Parses a signed, encrypted multicast packet from the start of `bytes`, ignoring any trailing
    /// padding.
    pub fn parse(bytes: &'a [u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(bytes);
        let group_key_id = wire_reader.read_u64()?;
        let packet_index = wire_reader.read_u32()?;
        let [leaf_index, merkle_path_len] = wire_reader.read_array()?;
        if merkle_path_len > MAX_MERKLE_PATH_LEN {
            return Err(WireParseError("Merkle path has more than 5 hashes"));
        }
        Ok(Self {
            key_id: group_key_id,
            packet_index,
            leaf_index,
            merkle_path: wire_reader
                .read_bytes(usize::from(merkle_path_len) * 32)?
                .as_chunks()
                .0,
            signature: wire_reader.read_array()?,
            ciphertext: wire_reader.read_u16_prefixed()?,
        })
    }

    pub fn append_encoded(&self, encoded_bytes: &mut Vec<u8>) {
        encoded_bytes
            .put_u64(self.key_id)
            .put_u32(self.packet_index)
            .put_u8(self.leaf_index);
        encoded_bytes
            .put_u8(self.merkle_path.len() as u8)
            .put_bytes(self.merkle_path.as_flattened());
        encoded_bytes
            .put_bytes(&self.signature)
            .put_u16_prefixed(self.ciphertext);
    }
}

const GROUP_KEY_REQUEST_TYPE: u8 = 0;
const GROUP_KEY_GRANT_TYPE: u8 = 1;
const KEY_MESSAGE_REFUSAL: u8 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum GroupKeyMessage {
    /// Requests the multicast group key `key_id`. The requester guarantees that it has delivered no
    /// packet under this key that was sent within the last `max_age`, so such packets are not
    /// replays.
    Request {
        key_id: u64,
        max_packet_age: Duration,
    },
    Grant(GroupKeyGrant),
    Refusal {
        key_id: u64,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupKeyGrant {
    pub key_id: u64,
    pub group: IpAddr,
    pub key_secret: Zeroizing<[u8; 32]>,
    /// The lowest packet index to accept. A packet with a lower index may be a replay.
    pub first_packet_index: u32,
}

impl GroupKeyMessage {
    pub fn parse(bytes: &[u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(bytes);
        let message_type = wire_reader.read_u8()?;
        let group_key_id = wire_reader.read_u64()?;
        match message_type {
            GROUP_KEY_REQUEST_TYPE => Ok(Self::Request {
                key_id: group_key_id,
                max_packet_age: millis(wire_reader.read_u16()?.into()),
            }),
            GROUP_KEY_GRANT_TYPE => Ok(Self::Grant(GroupKeyGrant {
                key_id: group_key_id,
                group: wire_reader.read_socket_address()?.ip(),
                key_secret: Zeroizing::new(wire_reader.read_array()?),
                first_packet_index: wire_reader.read_u32()?,
            })),
            KEY_MESSAGE_REFUSAL => Ok(Self::Refusal {
                key_id: group_key_id,
            }),
            _ => Err(WireParseError("unknown key message")),
        }
    }

    pub fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        // The capacity fits any message, so the buffer never reallocates, which would leave an
        // unzeroised copy of the secret.
        let mut encoded_bytes = Zeroizing::new(Vec::with_capacity(64));
        match self {
            Self::Request {
                key_id,
                max_packet_age: max_age,
            } => {
                let max_age_ms = max_age.as_millis().try_into().unwrap_or(u16::MAX);
                encoded_bytes
                    .put_u8(GROUP_KEY_REQUEST_TYPE)
                    .put_u64(*key_id)
                    .put_u16(max_age_ms)
            }
            Self::Grant(key_grant) => encoded_bytes
                .put_u8(GROUP_KEY_GRANT_TYPE)
                .put_u64(key_grant.key_id)
                .put_socket_address(SocketAddr::new(key_grant.group, 0))
                .put_bytes(&*key_grant.key_secret)
                .put_u32(key_grant.first_packet_index),
            Self::Refusal { key_id } => encoded_bytes.put_u8(KEY_MESSAGE_REFUSAL).put_u64(*key_id),
        };
        encoded_bytes
    }
}
