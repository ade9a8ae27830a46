//! Messages that distribute a rotated mesh key, and that reach nodes which lack it.

use std::net::SocketAddr;

use zeroize::Zeroizing;

use super::bytes::{WireReader, WireWriter};
use super::{NodeId, ParseResult, Signature, WireParseError};

const RECOVERY_PROBE_TYPE: u8 = 0;
const MESSAGE_TYPE_REVOCATION_NOTICE: u8 = 1;
/// The maximum number of roster records in a `MeshKeyRecoveryMessage`: two member credentials and a
/// revocation.
const MAX_RECOVERY_RECORDS: usize = 3;

/// A hash of the ids of all revoked and expired members.
pub type ExcludedMembersDigest = [u8; 16];

/// A mesh key, signed by the member that generated it.
#[derive(Clone, PartialEq, Eq)]
pub struct RotatedMeshKey {
    /// The hash of the ids of the revoked and expired members, from which the mesh key is withheld.
    pub exclusion_digest: ExcludedMembersDigest,
    pub creator_id: NodeId,
    pub key_secret: Zeroizing<[u8; 32]>,
    pub signature: Signature,
}

impl RotatedMeshKey {
    pub const LEN: usize = 16 + 8 + 32 + 64;

    pub fn parse(bytes: &[u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(bytes);
        Ok(Self {
            exclusion_digest: wire_reader.read_array()?,
            creator_id: wire_reader.read_node_id()?,
            key_secret: Zeroizing::new(wire_reader.read_array()?),
            signature: wire_reader.read_array()?,
        })
    }

    pub fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        let mut encoded_bytes = Zeroizing::new(Vec::with_capacity(Self::LEN));
        encoded_bytes
            .put_bytes(&self.exclusion_digest)
            .put_node_id(self.creator_id)
            .put_bytes(&*self.key_secret)
            .put_bytes(&self.signature);
        encoded_bytes
    }
}

/// The plaintext of a datagram for a node that lacks the current mesh key. Trailing bytes are
/// padding.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MeshKeyRecoveryMessage {
    /// Requests that the recipients start a handshake with `node`, which cannot decrypt the beacons
    /// on their LAN.
    Probe {
        prober_id: NodeId,
        probe_source_address: SocketAddr,
        credential_records: Vec<Vec<u8>>,
    },
    /// The records which prove that the recipient is revoked.
    RevocationNotice(Vec<Vec<u8>>),
}

impl MeshKeyRecoveryMessage {
    pub fn parse(bytes: &[u8]) -> ParseResult<Self> {
        let wire_reader = &mut WireReader::new(bytes);
        let read_recovery_records = |wire_reader: &mut WireReader<'_>| {
            wire_reader.read_list(MAX_RECOVERY_RECORDS, |wire_reader| {
                Ok(wire_reader.read_u16_prefixed()?.to_vec())
            })
        };
        match wire_reader.read_u8()? {
            RECOVERY_PROBE_TYPE => Ok(Self::Probe {
                prober_id: wire_reader.read_node_id()?,
                probe_source_address: wire_reader.read_socket_address()?,
                credential_records: read_recovery_records(wire_reader)?,
            }),
            MESSAGE_TYPE_REVOCATION_NOTICE => {
                Ok(Self::RevocationNotice(read_recovery_records(wire_reader)?))
            }
            _ => Err(WireParseError("unknown recovery message type")),
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut encoded_bytes = Vec::new();
        let roster_records = match self {
            Self::Probe {
                prober_id,
                probe_source_address: prober_address,
                credential_records,
            } => {
                encoded_bytes
                    .put_u8(RECOVERY_PROBE_TYPE)
                    .put_node_id(*prober_id)
                    .put_socket_address(*prober_address);
                credential_records
            }
            Self::RevocationNotice(roster_records) => {
                encoded_bytes.put_u8(MESSAGE_TYPE_REVOCATION_NOTICE);
                roster_records
            }
        };
        encoded_bytes.put_list(roster_records, |encoded_bytes, encoded_record| {
            encoded_bytes.put_u16_prefixed(encoded_record)
        });
        encoded_bytes
    }
}
