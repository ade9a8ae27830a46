//! Messages by which neighbours reconcile their rosters.

use super::bytes::{WireReader, WireWriter};
use super::{ParseResult, WireParseError};

const ROSTER_SUMMARY_MESSAGE_TYPE: u8 = 3;

/// A range of 64-bit record ids: those that start with the first `depth` hex digits of `prefix`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecordIdRange {
    pub prefix_digit_count: u8,
    pub id_prefix: u64,
}

impl RecordIdRange {
    pub const ALL_IDS: Self = Self {
        prefix_digit_count: 0,
        id_prefix: 0,
    };
    pub const MAX_DEPTH: u8 = 16;
    pub const CHILD_COUNT: usize = 16;

    pub fn to_inclusive_range(self) -> std::ops::RangeInclusive<u64> {
        let id_suffix_mask = u64::MAX
            .checked_shr(4 * u32::from(self.prefix_digit_count))
            .unwrap_or(0);
        self.id_prefix & !id_suffix_mask..=self.id_prefix | id_suffix_mask
    }

    pub fn get_child_range(self, child_prefix_digit: usize) -> Self {
        let prefix_digit_count = self.prefix_digit_count + 1;
        Self {
            prefix_digit_count,
            id_prefix: self.to_inclusive_range().start()
                | (child_prefix_digit as u64) << (64 - 4 * prefix_digit_count),
        }
    }
}

/// A 128-bit hash of a set of roster records. Unlike the XOR of the record ids, the hash cannot be
/// forced to a chosen value by selecting records.
pub type WideDigest = u128;

/// The digests of the sender's records in each child of `id_range`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RosterSummary {
    pub id_range: RecordIdRange,
    /// One digest for each child range, which is zero if that range has no records.
    pub child_digests: [WideDigest; RecordIdRange::CHILD_COUNT],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RosterSyncMessage {
    Summary(Box<RosterSummary>),
    /// Roster records that the receiver lacks. If `is_newly_issued` is set, the records were just
    /// created and must be forwarded immediately.
    Records {
        is_newly_issued: bool,
        encoded_records: Vec<Vec<u8>>,
    },
}

impl RosterSyncMessage {
    pub fn parse(bytes: &[u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(bytes);
        match wire_reader.read_u8()? {
            ROSTER_SUMMARY_MESSAGE_TYPE => {
                let id_range = RecordIdRange {
                    prefix_digit_count: wire_reader.read_u8()?,
                    id_prefix: wire_reader.read_u64()?,
                };
                if id_range.prefix_digit_count >= RecordIdRange::MAX_DEPTH {
                    return Err(WireParseError("roster summary's id range is too deep"));
                }
                let mut child_digests = [0; RecordIdRange::CHILD_COUNT];
                for child_digest in &mut child_digests {
                    *child_digest = u128::from_be_bytes(wire_reader.read_array()?);
                }
                Ok(Self::Summary(Box::new(RosterSummary {
                    id_range,
                    child_digests,
                })))
            }
            message_type @ (1 | 2) => Ok(Self::Records {
                is_newly_issued: message_type == 2,
                encoded_records: wire_reader.read_list(u8::MAX.into(), |wire_reader| {
                    Ok(wire_reader.read_u16_prefixed()?.to_vec())
                })?,
            }),
            _ => Err(WireParseError("unknown sync message")),
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut encoded_bytes = Vec::new();
        match self {
            Self::Summary(roster_summary) => {
                encoded_bytes
                    .put_u8(ROSTER_SUMMARY_MESSAGE_TYPE)
                    .put_u8(roster_summary.id_range.prefix_digit_count)
                    .put_u64(roster_summary.id_range.id_prefix);
                for child_digest in roster_summary.child_digests {
                    encoded_bytes.put_bytes(&child_digest.to_be_bytes());
                }
            }
            Self::Records {
                is_newly_issued: is_fresh,
                encoded_records,
            } => {
                encoded_bytes
                    .put_u8(1 + u8::from(*is_fresh))
                    .put_list(encoded_records, |encoded_bytes, encoded_record| {
                        encoded_bytes.put_u16_prefixed(encoded_record)
                    });
            }
        }
        encoded_bytes
    }
}
