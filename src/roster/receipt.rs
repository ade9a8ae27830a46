//! A member's signed statement of when it received an admin's revocation record.
//!
//! A receipt is sent in the same messages as roster records, but is not one: it has its own
//! signature label, so that no release stores it in a roster.

use ed25519_dalek::VerifyingKey;

use super::keys::NodeIdentity;
use super::record::{RecordBody, RosterRecord, split_signature};
use crate::crypto;
use crate::wire::bytes::{WireReader, WireWriter};
use crate::wire::{NodeId, ParseResult, Signature, WireParseError};

/// The first byte of a receipt. In a record, this byte is the version.
const RECEIPT_TYPE_BYTE: u8 = 0x80;
/// The maximum length of the revocation record in a receipt, so that a receipt fits one control
/// frame. A revocation record has at most 107 bytes.
const MAX_REVOCATION_LEN: usize = 512;
const RECEIPT_SIGNATURE_LABEL: &str = "revocation receipt";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RevocationReceipt {
    /// The id of the member that received `revocation` and signs this receipt.
    pub receipt_signer_id: NodeId,
    /// When the receipt's signer received `revocation`, in Unix milliseconds on the signer's clock.
    pub received_at_unix_millis: u64,
    /// The node that `revocation` revokes.
    pub revoked_node_id: NodeId,
    pub revocation: RosterRecord,
    /// The receipt's signature. It is `None` in a locally created receipt until
    /// [`add_signature`](Self::add_signature) is called.
    pub(super) signature: Option<Signature>,
}

impl RevocationReceipt {
    /// Creates an unsigned receipt. Returns `None` if `revocation` is another kind of record, or
    /// is longer than [`MAX_REVOCATION_LEN`].
    pub fn new(
        receipt_signer_id: NodeId,
        unix_millis: u64,
        revocation: RosterRecord,
    ) -> Option<Self> {
        let RecordBody::Revocation(revoked_node_id) = revocation.body else {
            return None;
        };
        (revocation.bytes().len() <= MAX_REVOCATION_LEN).then_some(Self {
            receipt_signer_id,
            received_at_unix_millis: unix_millis,
            revoked_node_id,
            revocation,
            signature: None,
        })
    }

    pub fn parse(bytes: &[u8]) -> ParseResult<Self> {
        let (signed_bytes, signature) = split_signature(bytes)?;
        let mut wire_reader = WireReader::new(signed_bytes);
        if wire_reader.read_u8()? != RECEIPT_TYPE_BYTE {
            return Err(WireParseError("not a receipt"));
        }
        let (receipt_signer_id, unix_millis) =
            (wire_reader.read_node_id()?, wire_reader.read_u64()?);
        let revocation = RosterRecord::parse(wire_reader.remaining_bytes())?;
        let mut revocation_receipt = Self::new(receipt_signer_id, unix_millis, revocation)
            .ok_or(WireParseError("a receipt has no valid revocation"))?;
        revocation_receipt.signature = Some(*signature);
        Ok(revocation_receipt)
    }

    /// Encodes the receipt. Returns `None` if the receipt is unsigned.
    pub fn to_bytes(&self) -> Option<Vec<u8>> {
        Some([&self.encode_signed_fields()[..], &self.signature?].concat())
    }

    pub fn add_signature(
        &mut self,
        signer_identity: &NodeIdentity,
        root_public_key: &VerifyingKey,
    ) {
        let signed_fields = self.encode_signed_fields();
        self.signature = Some(signer_identity.sign_with_label(
            RECEIPT_SIGNATURE_LABEL,
            &[root_public_key.as_bytes(), &signed_fields],
        ));
    }

    pub(super) fn is_signed_by(
        &self,
        signer_public_key: &VerifyingKey,
        root_public_key: &VerifyingKey,
    ) -> bool {
        let signed_fields = self.encode_signed_fields();
        self.signature.is_some_and(|signature| {
            crypto::verify_with_label(
                signer_public_key,
                RECEIPT_SIGNATURE_LABEL,
                &[root_public_key.as_bytes(), &signed_fields],
                &signature,
            )
        })
    }

    fn encode_signed_fields(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        bytes
            .put_u8(RECEIPT_TYPE_BYTE)
            .put_node_id(self.receipt_signer_id)
            .put_u64(self.received_at_unix_millis)
            .put_bytes(self.revocation.bytes());
        bytes
    }
}
