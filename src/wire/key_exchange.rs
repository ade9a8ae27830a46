//! The messages of the ML-KEM-768 key exchange. The encapsulation key and the ciphertext are each
//! sent in parts that fit an MTU of 576 bytes.

use super::bytes::{WireReader, WireWriter};
use super::frame::SealedFrameHeader;
use super::{ParseResult, WireParseError};

pub const KEY_EXCHANGE_PART_COUNT: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyExchangeMessageType {
    EncapsulationKey = 0,
    Ciphertext = 1,
}

impl KeyExchangeMessageType {
    /// Returns the length in bytes of the whole encapsulation key or ciphertext (FIPS 203, table
    /// 3).
    pub fn key_or_ciphertext_len(self) -> usize {
        match self {
            Self::EncapsulationKey => 1184,
            Self::Ciphertext => 1088,
        }
    }

    pub fn part_len(self) -> usize {
        self.key_or_ciphertext_len() / KEY_EXCHANGE_PART_COUNT
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyExchangePart<'a> {
    pub message_type: KeyExchangeMessageType,
    pub part_index: u8,
    /// The sender's local index for the hybrid (X25519 and ML-KEM) session that this exchange
    /// creates.
    pub session_index: u32,
    pub part_bytes: &'a [u8],
}

impl<'a> KeyExchangePart<'a> {
    pub fn split_into_parts(
        message_type: KeyExchangeMessageType,
        session_index: u32,
        key_or_ciphertext: &'a [u8],
    ) -> impl Iterator<Item = Self> {
        let indexed_chunks = key_or_ciphertext.chunks(message_type.part_len()).zip(0..);
        indexed_chunks.map(move |(part_bytes, part_index)| Self {
            message_type,
            part_index,
            session_index,
            part_bytes,
        })
    }

    pub fn parse(bytes: &'a [u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(bytes);
        let message_type = match wire_reader.read_u8()? {
            0 => KeyExchangeMessageType::EncapsulationKey,
            1 => KeyExchangeMessageType::Ciphertext,
            _ => return Err(WireParseError("unknown key exchange message type")),
        };
        let part_index = wire_reader.read_u8()?;
        if usize::from(part_index) >= KEY_EXCHANGE_PART_COUNT {
            return Err(WireParseError("key exchange part index is out of range"));
        }
        Ok(Self {
            message_type,
            part_index,
            session_index: wire_reader.read_u32()? & SealedFrameHeader::MAX_SESSION_INDEX,
            part_bytes: wire_reader.read_bytes(message_type.part_len())?,
        })
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let mut encoded_bytes = Vec::new();
        encoded_bytes
            .put_u8(self.message_type as u8)
            .put_u8(self.part_index)
            .put_u32(self.session_index)
            .put_bytes(self.part_bytes);
        encoded_bytes
    }
}
