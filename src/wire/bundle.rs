//! A bundle carries several payloads in one frame, each prefixed with its kind and length.
//!
//! The headers of a group payload may be delta-compressed against those of an earlier payload in
//! the bundle. Nothing else is compressed, so a bundle's length reveals nothing about a packet's
//! contents.

use super::bytes::{WireReader, WireWriter};
use super::frame::{GroupHeader, IPV4_UDP_HEADERS_LEN, PayloadKind};
use super::{ParseResult, WireParseError};

/// The maximum number of bytes that a bundle adds to each payload.
pub const BUNDLE_ITEM_OVERHEAD: usize = 3;
/// The number of leading bytes of a group payload that may be delta-compressed.
const COMPRESSIBLE_HEADERS_LEN: usize = GroupHeader::LEN + IPV4_UDP_HEADERS_LEN;
const CHANGE_MASK_LEN: usize = COMPRESSIBLE_HEADERS_LEN.div_ceil(8);

type CompressibleHeaders = [u8; COMPRESSIBLE_HEADERS_LEN];

#[derive(Default)]
pub struct BundleBuilder {
    pub encoded_bundle: Vec<u8>,
    reference_headers: Vec<CompressibleHeaders>,
}

fn get_compressible_headers(
    payload_kind: PayloadKind,
    payload_body: &[u8],
) -> Option<&CompressibleHeaders> {
    payload_body
        .first_chunk()
        .filter(|_| payload_kind == PayloadKind::GroupPacket)
}

impl BundleBuilder {
    /// Appends a payload if its encoding needs at most `max_bytes`, and returns the number of bytes
    /// appended.
    pub fn try_push(
        &mut self,
        payload_kind: PayloadKind,
        payload_body: &[u8],
        max_bytes: usize,
    ) -> Option<usize> {
        let compressed_payload_body = get_compressible_headers(payload_kind, payload_body)
            .and_then(|header_bytes| {
                self.compress_headers(header_bytes, &payload_body[COMPRESSIBLE_HEADERS_LEN..])
            });
        let (encoded_kind, encoded_body) = match &compressed_payload_body {
            Some(compressed_body) if compressed_body.len() < payload_body.len() => {
                (PayloadKind::CompressedGroupPacket, &compressed_body[..])
            }
            _ => (payload_kind, payload_body),
        };
        let encoded_len = Some(BUNDLE_ITEM_OVERHEAD + encoded_body.len())
            .filter(|encoded_len| *encoded_len <= max_bytes)?;
        self.encoded_bundle
            .put_u8(encoded_kind as u8)
            .put_u16_prefixed(encoded_body);
        self.reference_headers
            .extend(get_compressible_headers(payload_kind, payload_body));
        Some(encoded_len)
    }

    /// Returns the kind and body of the bundle's payload, if it contains exactly one.
    pub fn as_single_payload(&self) -> Option<(PayloadKind, &[u8])> {
        let mut wire_reader = WireReader::new(&self.encoded_bundle);
        let payload_kind = PayloadKind::from_byte(wire_reader.read_u8().ok()?)?;
        let payload_body = wire_reader.read_u16_prefixed().ok()?;
        wire_reader
            .is_empty()
            .then_some((payload_kind, payload_body))
    }

    fn compress_headers(
        &self,
        header_bytes: &CompressibleHeaders,
        remaining_payload_body: &[u8],
    ) -> Option<Vec<u8>> {
        let count_differing_bytes = |reference_header: &CompressibleHeaders| {
            (0..COMPRESSIBLE_HEADERS_LEN)
                .filter(|byte_offset| reference_header[*byte_offset] != header_bytes[*byte_offset])
                .count()
        };
        let (reference_index, reference_header) = (0..=u8::MAX)
            .zip(&self.reference_headers)
            .min_by_key(|(_, candidate_header)| count_differing_bytes(candidate_header))?;
        let mut compressed_payload_body = vec![0; 1 + CHANGE_MASK_LEN];
        compressed_payload_body[0] = reference_index;
        for byte_offset in (0..COMPRESSIBLE_HEADERS_LEN)
            .filter(|byte_offset| reference_header[*byte_offset] != header_bytes[*byte_offset])
        {
            compressed_payload_body[1 + byte_offset / 8] |= 1 << (byte_offset % 8);
            compressed_payload_body.push(header_bytes[byte_offset]);
        }
        compressed_payload_body.put_bytes(remaining_payload_body);
        Some(compressed_payload_body)
    }
}

/// Splits `bundle_bytes` into the bundle's payloads and decompresses their headers. A payload's
/// kind is `None` if this version does not know it.
pub fn parse_bundle(bundle_bytes: &[u8]) -> ParseResult<Vec<(Option<PayloadKind>, Vec<u8>)>> {
    let mut wire_reader = WireReader::new(bundle_bytes);
    let mut reference_headers = Vec::new();
    let mut parsed_payloads = Vec::new();
    while !wire_reader.is_empty() {
        let (payload_kind, payload_body) = match (
            PayloadKind::from_byte(wire_reader.read_u8()?),
            wire_reader.read_u16_prefixed()?,
        ) {
            (Some(PayloadKind::CompressedGroupPacket), payload_body) => (
                Some(PayloadKind::GroupPacket),
                decompress_headers(payload_body, &reference_headers)?,
            ),
            (payload_kind, payload_body) => (payload_kind, payload_body.to_vec()),
        };
        reference_headers.extend(
            payload_kind
                .and_then(|payload_kind| get_compressible_headers(payload_kind, &payload_body)),
        );
        parsed_payloads.push((payload_kind, payload_body));
    }
    Ok(parsed_payloads)
}

fn decompress_headers(
    compressed_payload_body: &[u8],
    reference_headers: &[CompressibleHeaders],
) -> ParseResult<Vec<u8>> {
    let mut wire_reader = WireReader::new(compressed_payload_body);
    let mut header_bytes = *reference_headers
        .get(usize::from(wire_reader.read_u8()?))
        .ok_or(WireParseError("reference header index is out of range"))?;
    let changed_header_mask: [u8; CHANGE_MASK_LEN] = wire_reader.read_array()?;
    for byte_offset in (0..COMPRESSIBLE_HEADERS_LEN)
        .filter(|byte_offset| changed_header_mask[byte_offset / 8] >> (byte_offset % 8) & 1 == 1)
    {
        header_bytes[byte_offset] = wire_reader.read_u8()?;
    }
    Ok([&header_bytes, wire_reader.remaining_bytes()].concat())
}
