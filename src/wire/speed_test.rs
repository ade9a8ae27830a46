//! The end-to-end messages of a speed test. No message names a destination, so test data flows only
//! between the two ends of one session.

use super::bytes::{WireReader, WireWriter};
use super::frame::TUNNEL_MTU;
use super::{ParseResult, WireParseError};

/// The size of a data message, which equals that of the host's largest packet.
pub const SPEED_TEST_DATA_LEN: usize = TUNNEL_MTU;
pub const SPEED_TEST_HEADER_LEN: usize = 29;

/// The direction of a test's data, from the point of view of the node that requests the test.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransferDirection {
    Upload,
    Download,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SpeedTestRefusal {
    /// The access policy allows no flow from the requesting node to the responder.
    Policy,
    /// The responder is running another test, or has reached its rate limit on tests.
    Busy,
}

/// The receiver's cumulative acknowledgement of data messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TransferProgress {
    /// One more than the highest sequence number received.
    pub next_sequence: u32,
    pub received_count: u32,
    /// The receiver's clock when the latest message arrived, in wrapping microseconds.
    pub received_at_micros: u32,
}

/// Proves the receipt of data messages that arrived since the previous acknowledgement.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReceiptProof {
    pub first_sequence: u32,
    /// Bit `n` is set if the proof covers the sequence number `first_sequence + n`.
    pub sequence_bitmap: u32,
    /// The XOR of the nonces of the covered messages.
    pub nonce_xor: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SpeedTestBody {
    Request {
        direction: TransferDirection,
        duration_millis: u32,
    },
    Accept,
    Refuse(SpeedTestRefusal),
    /// Test data. The header is followed by padding up to [`SPEED_TEST_DATA_LEN`].
    Data {
        sequence: u32,
        nonce: u32,
    },
    Ack(TransferProgress, ReceiptProof),
}

/// The body of a `SpeedTest` payload. Every message has a type, a test id and three 32-bit fields,
/// followed by a [`ReceiptProof`] that is zero except in an ack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SpeedTestMessage {
    pub test_id: u32,
    pub body: SpeedTestBody,
}

impl SpeedTestMessage {
    pub fn parse(bytes: &[u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(bytes);
        let message_type = wire_reader.read_u8()?;
        let test_id = wire_reader.read_u32()?;
        let field_values = [
            wire_reader.read_u32()?,
            wire_reader.read_u32()?,
            wire_reader.read_u32()?,
        ];
        let receipt_proof = ReceiptProof {
            first_sequence: wire_reader.read_u32()?,
            sequence_bitmap: wire_reader.read_u32()?,
            nonce_xor: wire_reader.read_u32()?,
        };
        let body = match (message_type, field_values) {
            (0, [direction_code, duration_millis, _]) => SpeedTestBody::Request {
                direction: match direction_code {
                    0 => TransferDirection::Upload,
                    _ => TransferDirection::Download,
                },
                duration_millis,
            },
            (1, _) => SpeedTestBody::Accept,
            (2, [0, ..]) => SpeedTestBody::Refuse(SpeedTestRefusal::Policy),
            (2, _) => SpeedTestBody::Refuse(SpeedTestRefusal::Busy),
            (3, [sequence, nonce, _]) if bytes.len() == SPEED_TEST_DATA_LEN => {
                SpeedTestBody::Data { sequence, nonce }
            }
            (4, [next_sequence, received_count, received_at_micros]) => SpeedTestBody::Ack(
                TransferProgress {
                    next_sequence,
                    received_count,
                    received_at_micros,
                },
                receipt_proof,
            ),
            _ => return Err(WireParseError("invalid speed test message type or length")),
        };
        Ok(Self { test_id, body })
    }

    /// Replaces the contents of `encoded_bytes` with this message.
    pub fn encode_into(self, encoded_bytes: &mut Vec<u8>) {
        let (message_type, field_values) = match self.body {
            SpeedTestBody::Request {
                direction,
                duration_millis,
            } => (0, [direction as u32, duration_millis, 0]),
            SpeedTestBody::Accept => (1, [0; 3]),
            SpeedTestBody::Refuse(refusal) => (2, [refusal as u32, 0, 0]),
            SpeedTestBody::Data { sequence, nonce } => (3, [sequence, nonce, 0]),
            SpeedTestBody::Ack(progress, _) => (
                4,
                [
                    progress.next_sequence,
                    progress.received_count,
                    progress.received_at_micros,
                ],
            ),
        };
        encoded_bytes.clear();
        encoded_bytes.put_u8(message_type).put_u32(self.test_id);
        for field_value in field_values {
            encoded_bytes.put_u32(field_value);
        }
        if let SpeedTestBody::Ack(_, receipt_proof) = self.body {
            encoded_bytes
                .put_u32(receipt_proof.first_sequence)
                .put_u32(receipt_proof.sequence_bitmap)
                .put_u32(receipt_proof.nonce_xor);
        }
        let encoded_len = match self.body {
            SpeedTestBody::Data { .. } => SPEED_TEST_DATA_LEN,
            _ => SPEED_TEST_HEADER_LEN,
        };
        encoded_bytes.resize(encoded_len, 0);
    }
}
