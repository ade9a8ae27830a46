//! Fragments of an exit node's DNS response, used when the response is too large for one payload.

use super::bytes::{WireReader, WireWriter};
use super::{ParseResult, WireParseError};

/// Length in bytes of every DNS response fragment except the last.
const DNS_RESPONSE_FRAGMENT_LEN: usize = 1200;
/// Number of fragments needed for the largest DNS message (65,535 bytes).
const MAX_DNS_RESPONSE_FRAGMENTS: usize = (u16::MAX as usize).div_ceil(DNS_RESPONSE_FRAGMENT_LEN);

pub struct DnsResponseFragment<'a> {
    pub forwarded_query_id: u32,
    pub fragment_index: u8,
    pub fragment_count: u8,
    pub dns_fragment_bytes: &'a [u8],
}

impl<'a> DnsResponseFragment<'a> {
    pub fn split_response(
        forwarded_query_id: u32,
        dns_response: &'a [u8],
    ) -> impl Iterator<Item = Self> {
        let fragments = dns_response
            .chunks(DNS_RESPONSE_FRAGMENT_LEN)
            .take(MAX_DNS_RESPONSE_FRAGMENTS);
        let fragment_count = fragments.len() as u8;
        (0..fragment_count)
            .zip(fragments)
            .map(move |(fragment_index, fragment_bytes)| Self {
                forwarded_query_id,
                fragment_index,
                fragment_count,
                dns_fragment_bytes: fragment_bytes,
            })
    }

    pub fn parse(payload_body: &'a [u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(payload_body);
        let forwarded_query_id = wire_reader.read_u32()?;
        let [fragment_index, fragment_count] = wire_reader.read_array()?;
        let fragment_bytes = wire_reader.remaining_bytes();
        if fragment_index >= fragment_count
            || usize::from(fragment_count) > MAX_DNS_RESPONSE_FRAGMENTS
            || fragment_bytes.len() > DNS_RESPONSE_FRAGMENT_LEN
        {
            return Err(WireParseError(
                "DNS response fragment index, count or length is out of range",
            ));
        }
        Ok(Self {
            forwarded_query_id,
            fragment_index,
            fragment_count,
            dns_fragment_bytes: fragment_bytes,
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut payload_body = Vec::new();
        payload_body
            .put_u32(self.forwarded_query_id)
            .put_u8(self.fragment_index)
            .put_u8(self.fragment_count)
            .put_bytes(self.dns_fragment_bytes);
        payload_body
    }
}
