//! The trailer of a roster record, which holds the record's author, its creation time and the
//! earlier versions that the author knew.
//!
//! The trailer lies between the body and the signature, and is parsed from its end, so that later
//! versions can still append fields to a body. Release 0.1.0 ignores the trailer and writes none.

use super::keys::ROOT_SIGNER_ID;
use crate::wire::bytes::{WireReader, WireWriter, encode_flag_bit};
use crate::wire::{NodeId, ParseResult};

/// The bytes that end a record's trailer. No record body ends in these bytes, because they are
/// neither UTF-8 nor a valid count or prefix length.
const TRAILER_END_MARKER: [u8; 2] = [0xff, 0xfe];
const FLAG_HAS_AUTHOR: u8 = 0x01;
const FLAG_HAS_ORIGINAL_REVOKER: u8 = 0x02;
const FLAG_HAS_SAME_NAME_COUNT: u8 = 0x04;
const FLAG_DISTRUSTS_TARGET_MEMBER: u8 = 0x08;
/// The high four bits of the trailer's flags byte hold the number of superseded versions.
const SUPERSEDED_VERSION_COUNT_SHIFT: u8 = 4;
const MAX_SUPERSEDED_VERSIONS: usize = 8;
/// The highest Unix time in milliseconds that the trailer's 48-bit time field holds.
pub const MAX_UNIX_MILLIS: u64 = (1 << 48) - 1;

/// The versions of a setting that a change replaces, directly or through other changes: the latest
/// of each author, most recent first. The records of those versions may no longer exist.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SupersededVersions {
    /// Pairs of the low 32 bits of an author's id, and a version id.
    author_version_pairs: [(u32, u32); MAX_SUPERSEDED_VERSIONS],
    version_count: u8,
}

impl SupersededVersions {
    /// Returns the versions that a change supersedes if it replaces the version
    /// `setting_version_id` by `author_id`. `self` holds the versions that `setting_version_id`
    /// itself superseded.
    pub fn with_version(&self, author_id: NodeId, setting_version_id: u32) -> Self {
        let author_id_low_bits = author_id.0 as u32;
        let other_author_versions = self
            .iter()
            .filter(|author_version_pair| author_version_pair.0 != author_id_low_bits);
        Self::from_entries(
            [(author_id_low_bits, setting_version_id)]
                .into_iter()
                .chain(other_author_versions),
        )
    }

    pub fn contains_version(&self, setting_version_id: u32) -> bool {
        self.iter()
            .any(|author_version_pair| author_version_pair.1 == setting_version_id)
    }

    fn from_entries(author_version_pairs: impl IntoIterator<Item = (u32, u32)>) -> Self {
        let mut superseded_versions = Self::default();
        for (target_entry, author_version_pair) in superseded_versions
            .author_version_pairs
            .iter_mut()
            .zip(author_version_pairs)
        {
            *target_entry = author_version_pair;
            superseded_versions.version_count += 1;
        }
        superseded_versions
    }

    fn iter(&self) -> impl Iterator<Item = (u32, u32)> {
        self.author_version_pairs
            .into_iter()
            .take(self.version_count.into())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecordStamp {
    /// The member that created the record. The author differs from the signer only if the root key
    /// signed the record.
    pub author_id: NodeId,
    /// The record's creation time in milliseconds since the Unix epoch, on the author's clock.
    pub unix_millis: u64,
    /// In a record that ratifies a revocation, the since-revoked admin that originally made the
    /// revocation.
    pub original_revoker: Option<NodeId>,
    /// The versions of the setting that this record replaces. The list is empty except in a policy,
    /// group encryption or member update record.
    pub superseded_versions: SupersededVersions,
    /// In a record that assigns a name, the number of other members that the author knew to have
    /// that name.
    pub same_name_count: Option<u8>,
    /// In a revocation record, whether the revocation was made with `--with-members`, which treats
    /// the revoked admin as untrusted.
    pub distrusts_target: bool,
}

impl RecordStamp {
    pub fn new(author_id: NodeId, unix_millis: u64) -> Self {
        Self {
            author_id,
            unix_millis,
            original_revoker: None,
            superseded_versions: SupersededVersions::default(),
            same_name_count: None,
            distrusts_target: false,
        }
    }

    pub fn write(&self, output_buffer: &mut Vec<u8>, signer_id: NodeId) {
        let has_distinct_author = self.author_id != signer_id;
        if has_distinct_author {
            output_buffer.put_node_id(self.author_id);
        }
        if let Some(original_revoker) = self.original_revoker {
            output_buffer.put_node_id(original_revoker);
        }
        for (author_id_low_bits, version_id) in self.superseded_versions.iter() {
            output_buffer
                .put_u32(author_id_low_bits)
                .put_u32(version_id);
        }
        output_buffer.extend(self.same_name_count);
        output_buffer
            .put_bytes(&self.unix_millis.min(MAX_UNIX_MILLIS).to_be_bytes()[2..])
            .put_u8(
                encode_flag_bit(has_distinct_author, FLAG_HAS_AUTHOR)
                    | encode_flag_bit(self.original_revoker.is_some(), FLAG_HAS_ORIGINAL_REVOKER)
                    | encode_flag_bit(self.same_name_count.is_some(), FLAG_HAS_SAME_NAME_COUNT)
                    | encode_flag_bit(self.distrusts_target, FLAG_DISTRUSTS_TARGET_MEMBER)
                    | (self.superseded_versions.version_count << SUPERSEDED_VERSION_COUNT_SHIFT),
            )
            .put_bytes(&TRAILER_END_MARKER);
    }

    /// Parses the trailer at the end of `field_bytes`, the bytes between a record's header and its
    /// signature. Also returns the bytes that precede the trailer.
    pub fn parse_suffix(field_bytes: &[u8], signer_id: NodeId) -> Option<(&[u8], Self)> {
        let (&trailer_flags, field_bytes) = field_bytes
            .strip_suffix(&TRAILER_END_MARKER)?
            .split_last()?;
        let has_flag = |flag_mask| trailer_flags & flag_mask != 0;
        let superseded_version_count = usize::from(trailer_flags >> SUPERSEDED_VERSION_COUNT_SHIFT);
        let trailer_len = 6
            + 8 * usize::from(has_flag(FLAG_HAS_AUTHOR))
            + 8 * usize::from(has_flag(FLAG_HAS_ORIGINAL_REVOKER))
            + 8 * superseded_version_count
            + usize::from(has_flag(FLAG_HAS_SAME_NAME_COUNT));
        let (body_bytes, trailer_bytes) =
            field_bytes.split_at(field_bytes.len().checked_sub(trailer_len)?);
        let read_stamp = |wire_reader: &mut WireReader<'_>| -> ParseResult<Self> {
            let author_id =
                wire_reader.read_optional(has_flag(FLAG_HAS_AUTHOR), WireReader::read_node_id)?;
            let original_revoker = wire_reader.read_optional(
                has_flag(FLAG_HAS_ORIGINAL_REVOKER),
                WireReader::read_node_id,
            )?;
            let superseded_versions = (0..superseded_version_count)
                .map(|_| Ok((wire_reader.read_u32()?, wire_reader.read_u32()?)))
                .collect::<ParseResult<Vec<_>>>()?;
            Ok(Self {
                // Only the root key may name an author other than the signer.
                author_id: author_id
                    .filter(|_| signer_id == ROOT_SIGNER_ID)
                    .unwrap_or(signer_id),
                original_revoker,
                superseded_versions: SupersededVersions::from_entries(superseded_versions),
                same_name_count: wire_reader
                    .read_optional(has_flag(FLAG_HAS_SAME_NAME_COUNT), WireReader::read_u8)?,
                unix_millis: u64::from(wire_reader.read_u16()?) << 32
                    | u64::from(wire_reader.read_u32()?),
                distrusts_target: has_flag(FLAG_DISTRUSTS_TARGET_MEMBER),
            })
        };
        Some((
            body_bytes,
            read_stamp(&mut WireReader::new(trailer_bytes)).ok()?,
        ))
    }
}
