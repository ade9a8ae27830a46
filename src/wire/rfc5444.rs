//! Codec for the generalised MANET packet format (RFC 5444), independent of message semantics.

use super::bytes::{WireReader, WireWriter, encode_flag_bit};
use super::{ParseResult, WireParseError};

/// Maximum number of addresses in one message. Address compression lets a few bytes encode many
/// addresses, so the message size alone is not a sufficient limit.
const MAX_ADDRESSES_PER_MESSAGE: usize = 512;
const MESSAGE_HEADER_LEN: usize = 4;

const PACKET_HAS_SEQ: u8 = 0x08;
const PACKET_HAS_TLVS: u8 = 0x04;

const MESSAGE_HAS_ORIGINATOR: u8 = 0x80;
const MESSAGE_HAS_HOP_LIMIT: u8 = 0x40;
const MESSAGE_HAS_HOP_COUNT: u8 = 0x20;
const MESSAGE_HAS_SEQ: u8 = 0x10;

const ADDRESS_HAS_HEAD: u8 = 0x80;
const ADDRESS_HAS_FULL_TAIL: u8 = 0x40;
const ADDRESS_HAS_ZERO_TAIL: u8 = 0x20;
const ADDRESS_HAS_SINGLE_PREFIX_LEN: u8 = 0x10;
const ADDRESS_HAS_MULTI_PREFIX_LEN: u8 = 0x08;

const TLV_HAS_TYPE_EXTENSION: u8 = 0x80;
const TLV_HAS_SINGLE_INDEX: u8 = 0x40;
const TLV_HAS_INDEX_RANGE: u8 = 0x20;
const TLV_HAS_VALUE: u8 = 0x10;
const TLV_HAS_EXTENDED_LEN: u8 = 0x08;
const TLV_IS_MULTIVALUE: u8 = 0x04;

/// A packet header with no sequence number and no TLVs. Messages follow it.
pub const MINIMAL_PACKET_HEADER: u8 = 0;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rfc5444Packet {
    pub packet_sequence_number: Option<u16>,
    pub tlvs: Vec<Tlv>,
    /// The parse result of each message. A malformed message does not invalidate the others.
    pub message_results: Vec<ParseResult<Rfc5444Message>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rfc5444Message {
    pub message_type: u8,
    /// Length of every address in the message, from 1 to 16 bytes.
    pub address_len: u8,
    pub originator: Option<Vec<u8>>,
    pub hop_limit: Option<u8>,
    pub hop_count: Option<u8>,
    pub message_sequence_number: Option<u16>,
    pub tlvs: Vec<Tlv>,
    pub address_blocks: Vec<Rfc5444AddressBlock>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rfc5444AddressBlock {
    pub addresses: Vec<PrefixedAddress>,
    pub tlvs: Vec<AddressTlv>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PrefixedAddress {
    pub bytes: Vec<u8>,
    pub prefix_len: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Tlv {
    pub tlv_type: u8,
    pub type_extension: u8,
    pub value_bytes: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AddressTlv {
    pub tlv: Tlv,
    pub start_index: u8,
    pub end_index: u8,
    /// Whether the TLV value is split evenly among the addresses from `start_index` to `end_index`.
    pub is_multivalue: bool,
}

impl AddressTlv {
    /// Returns this TLV's value for the address at `address_index` in its block, or `None` if the
    /// TLV does not apply to that address.
    pub fn get_value_at(&self, address_index: usize) -> Option<&[u8]> {
        let first_address_index = usize::from(self.start_index);
        let end_index = usize::from(self.end_index);
        if !(first_address_index..=end_index).contains(&address_index) {
            return None;
        }
        let value_bytes = &self.tlv.value_bytes;
        if !self.is_multivalue {
            return Some(value_bytes);
        }
        let value_len = value_bytes.len() / (end_index - first_address_index + 1);
        Some(&value_bytes[(address_index - first_address_index) * value_len..][..value_len])
    }
}

impl Rfc5444Packet {
    pub fn parse(bytes: &[u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(bytes);
        let packet_flags = wire_reader.read_u8()?;
        if packet_flags >> 4 != 0 {
            return Err(WireParseError("unknown RFC 5444 version"));
        }
        let packet_sequence_number =
            wire_reader.read_optional(packet_flags & PACKET_HAS_SEQ != 0, WireReader::read_u16)?;
        let tlvs = wire_reader
            .read_optional(packet_flags & PACKET_HAS_TLVS != 0, parse_unindexed_tlvs)?
            .unwrap_or_default();
        let mut message_parse_results = Vec::new();
        while !wire_reader.is_empty() {
            match read_message_bytes(&mut wire_reader) {
                Ok(bytes) => message_parse_results.push(Rfc5444Message::parse(bytes)),
                // Without a valid message size, the start of the next message is unknown.
                Err(error) => {
                    message_parse_results.push(Err(error));
                    break;
                }
            }
        }
        Ok(Self {
            packet_sequence_number,
            tlvs,
            message_results: message_parse_results,
        })
    }
}

fn read_message_bytes<'a>(wire_reader: &mut WireReader<'a>) -> ParseResult<&'a [u8]> {
    let message_len =
        usize::from(WireReader::new(wire_reader.remaining_bytes()).read_u32()? as u16);
    if message_len < MESSAGE_HEADER_LEN {
        return Err(WireParseError("message is smaller than its header"));
    }
    wire_reader.read_bytes(message_len)
}

impl Rfc5444Message {
    fn parse(bytes: &[u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(bytes);
        let [message_type, message_flags, _, _] = wire_reader.read_array()?;
        let address_len = (message_flags & 0x0f) + 1;
        let mut parsed_message = Self {
            message_type,
            address_len,
            originator: wire_reader
                .read_optional(message_flags & MESSAGE_HAS_ORIGINATOR != 0, |wire_reader| {
                    Ok(wire_reader.read_bytes(address_len.into())?.to_vec())
                })?,
            hop_limit: wire_reader.read_optional(
                message_flags & MESSAGE_HAS_HOP_LIMIT != 0,
                WireReader::read_u8,
            )?,
            hop_count: wire_reader.read_optional(
                message_flags & MESSAGE_HAS_HOP_COUNT != 0,
                WireReader::read_u8,
            )?,
            message_sequence_number: wire_reader
                .read_optional(message_flags & MESSAGE_HAS_SEQ != 0, WireReader::read_u16)?,
            tlvs: parse_unindexed_tlvs(&mut wire_reader)?,
            address_blocks: Vec::new(),
        };
        let mut address_count = 0;
        while !wire_reader.is_empty() {
            let addresses = parse_address_block_addresses(&mut wire_reader, address_len)?;
            address_count += addresses.len();
            if address_count > MAX_ADDRESSES_PER_MESSAGE {
                return Err(WireParseError("too many addresses"));
            }
            let tlvs = parse_tlv_block(&mut wire_reader, Some((addresses.len() - 1) as u8))?;
            parsed_message
                .address_blocks
                .push(Rfc5444AddressBlock { addresses, tlvs });
        }
        Ok(parsed_message)
    }

    pub fn write_to(&self, output_buffer: &mut Vec<u8>) {
        let start_offset = output_buffer.len();
        let rfc5444_message_flags =
            encode_flag_bit(self.originator.is_some(), MESSAGE_HAS_ORIGINATOR)
                | encode_flag_bit(self.hop_limit.is_some(), MESSAGE_HAS_HOP_LIMIT)
                | encode_flag_bit(self.hop_count.is_some(), MESSAGE_HAS_HOP_COUNT)
                | encode_flag_bit(self.message_sequence_number.is_some(), MESSAGE_HAS_SEQ);
        output_buffer
            .put_u8(self.message_type)
            .put_u8(rfc5444_message_flags | (self.address_len - 1))
            .put_u16(0);
        output_buffer.put_bytes(self.originator.as_deref().unwrap_or_default());
        output_buffer.extend(self.hop_limit.iter().chain(&self.hop_count));
        output_buffer.extend(
            self.message_sequence_number
                .iter()
                .flat_map(|sequence_number| sequence_number.to_be_bytes()),
        );
        let mut encoded_tlvs = Vec::new();
        self.tlvs
            .iter()
            .for_each(|tlv| write_tlv(&mut encoded_tlvs, tlv, 0, &[]));
        output_buffer.put_u16_prefixed(&encoded_tlvs);
        self.address_blocks
            .iter()
            .for_each(|address_block| address_block.write_to(output_buffer, self.address_len));
        let message_len = u16::try_from(output_buffer.len() - start_offset)
            .expect("a message holds under 64 KiB");
        output_buffer[start_offset + 2..start_offset + 4]
            .copy_from_slice(&message_len.to_be_bytes());
    }
}

fn parse_address_block_addresses(
    wire_reader: &mut WireReader<'_>,
    address_len: u8,
) -> ParseResult<Vec<PrefixedAddress>> {
    let [address_count, address_block_flags] = wire_reader.read_array()?;
    if address_count == 0 {
        return Err(WireParseError("empty address block"));
    }
    let address_head = wire_reader
        .read_optional(
            address_block_flags & ADDRESS_HAS_HEAD != 0,
            WireReader::read_u8_prefixed,
        )?
        .unwrap_or_default();
    let address_tail = match address_block_flags & (ADDRESS_HAS_FULL_TAIL | ADDRESS_HAS_ZERO_TAIL) {
        0 => Vec::new(),
        ADDRESS_HAS_FULL_TAIL => wire_reader.read_u8_prefixed()?.to_vec(),
        ADDRESS_HAS_ZERO_TAIL => vec![0; wire_reader.read_u8()?.into()],
        _ => {
            return Err(WireParseError(
                "address block has both the full-tail and zero-tail flags",
            ));
        }
    };
    let address_mid_len = usize::from(address_len)
        .checked_sub(address_head.len() + address_tail.len())
        .ok_or(WireParseError("head and tail are longer than the address"))?;
    let address_block_mid_bytes =
        wire_reader.read_bytes(address_mid_len * usize::from(address_count))?;
    let full_prefix_len = [address_len * 8];
    let prefix_lens = match address_block_flags
        & (ADDRESS_HAS_SINGLE_PREFIX_LEN | ADDRESS_HAS_MULTI_PREFIX_LEN)
    {
        0 => &full_prefix_len[..],
        ADDRESS_HAS_SINGLE_PREFIX_LEN => wire_reader.read_bytes(1)?,
        ADDRESS_HAS_MULTI_PREFIX_LEN => wire_reader.read_bytes(address_count.into())?,
        _ => {
            return Err(WireParseError(
                "address block has both the single and multiple prefix length flags",
            ));
        }
    };
    if prefix_lens
        .iter()
        .any(|prefix_len| *prefix_len > full_prefix_len[0])
    {
        return Err(WireParseError("prefix is longer than the address"));
    }
    let build_prefixed_address = |address_index: usize| PrefixedAddress {
        bytes: [
            address_head,
            &address_block_mid_bytes[address_index * address_mid_len..][..address_mid_len],
            &address_tail,
        ]
        .concat(),
        prefix_len: prefix_lens[address_index % prefix_lens.len()],
    };
    Ok((0..address_count.into())
        .map(build_prefixed_address)
        .collect())
}

impl Rfc5444AddressBlock {
    fn write_to(&self, output_buffer: &mut Vec<u8>, address_len: u8) {
        let first_address = &self.addresses[0].bytes;
        let is_shared_address_byte = |byte_offset: &usize| {
            self.addresses
                .iter()
                .all(|address| address.bytes[*byte_offset] == first_address[*byte_offset])
        };
        let address_head_len = match self.addresses.len() {
            1 => 0,
            _ => (0..first_address.len() - 1)
                .take_while(is_shared_address_byte)
                .count(),
        };
        let has_prefix_lens = self
            .addresses
            .iter()
            .any(|address| address.prefix_len != address_len * 8);
        output_buffer.put_u8(
            self.addresses
                .len()
                .try_into()
                .expect("a block holds under 256 addresses"),
        );
        output_buffer.put_u8(
            encode_flag_bit(address_head_len > 0, ADDRESS_HAS_HEAD)
                | encode_flag_bit(has_prefix_lens, ADDRESS_HAS_MULTI_PREFIX_LEN),
        );
        if address_head_len > 0 {
            output_buffer.put_u8_prefixed(&first_address[..address_head_len]);
        }
        output_buffer.extend(
            self.addresses
                .iter()
                .flat_map(|address| &address.bytes[address_head_len..]),
        );
        if has_prefix_lens {
            output_buffer.extend(self.addresses.iter().map(|address| address.prefix_len));
        }
        let mut encoded_tlvs = Vec::new();
        for AddressTlv {
            tlv,
            start_index: first_index,
            end_index: last_index,
            is_multivalue: has_multiple_values,
        } in &self.tlvs
        {
            if first_index == last_index && !has_multiple_values {
                write_tlv(
                    &mut encoded_tlvs,
                    tlv,
                    TLV_HAS_SINGLE_INDEX,
                    &[*first_index],
                );
            } else {
                let tlv_flags =
                    TLV_HAS_INDEX_RANGE | encode_flag_bit(*has_multiple_values, TLV_IS_MULTIVALUE);
                write_tlv(
                    &mut encoded_tlvs,
                    tlv,
                    tlv_flags,
                    &[*first_index, *last_index],
                );
            }
        }
        output_buffer.put_u16_prefixed(&encoded_tlvs);
    }
}

fn parse_unindexed_tlvs(wire_reader: &mut WireReader<'_>) -> ParseResult<Vec<Tlv>> {
    Ok(parse_tlv_block(wire_reader, None)?
        .into_iter()
        .map(|address_tlv| address_tlv.tlv)
        .collect())
}

/// Parses a TLV block. `last_index` is the index of the last address in the preceding address
/// block, or `None` for packet and message TLVs.
fn parse_tlv_block(
    wire_reader: &mut WireReader<'_>,
    last_index: Option<u8>,
) -> ParseResult<Vec<AddressTlv>> {
    let mut tlv_block_reader = WireReader::new(wire_reader.read_u16_prefixed()?);
    let mut tlvs = Vec::new();
    while !tlv_block_reader.is_empty() {
        let [tlv_type, tlv_flags] = tlv_block_reader.read_array()?;
        let tlv_type_extension = tlv_block_reader
            .read_optional(tlv_flags & TLV_HAS_TYPE_EXTENSION != 0, WireReader::read_u8)?
            .unwrap_or(0);
        let [start_index, end_index] = match (
            tlv_flags & (TLV_HAS_SINGLE_INDEX | TLV_HAS_INDEX_RANGE),
            last_index,
        ) {
            (0, _) => [0, last_index.unwrap_or(0)],
            (TLV_HAS_SINGLE_INDEX, Some(_)) => [tlv_block_reader.read_u8()?; 2],
            (TLV_HAS_INDEX_RANGE, Some(_)) => tlv_block_reader.read_array()?,
            _ => {
                return Err(WireParseError(
                    "TLV index flags conflict or appear outside an address block",
                ));
            }
        };
        if start_index > end_index || end_index > last_index.unwrap_or(0) {
            return Err(WireParseError("TLV index is out of range"));
        }
        let value_bytes = match tlv_flags & (TLV_HAS_VALUE | TLV_HAS_EXTENDED_LEN) {
            0 => &[][..],
            TLV_HAS_VALUE => tlv_block_reader.read_u8_prefixed()?,
            TLV_HAS_EXTENDED_LEN => return Err(WireParseError("TLV has a length but no value")),
            _ => tlv_block_reader.read_u16_prefixed()?,
        };
        let is_multivalue_tlv = tlv_flags & TLV_IS_MULTIVALUE != 0 && !value_bytes.is_empty();
        if is_multivalue_tlv && value_bytes.len() % (usize::from(end_index - start_index) + 1) != 0
        {
            return Err(WireParseError("TLV values are of unequal length"));
        }
        let tlv = Tlv {
            tlv_type,
            type_extension: tlv_type_extension,
            value_bytes: value_bytes.to_vec(),
        };
        tlvs.push(AddressTlv {
            tlv,
            start_index,
            end_index,
            is_multivalue: is_multivalue_tlv,
        });
    }
    Ok(tlvs)
}

fn write_tlv(output_buffer: &mut Vec<u8>, tlv: &Tlv, tlv_flags: u8, address_indices: &[u8]) {
    let has_extended_len = tlv.value_bytes.len() > u8::MAX.into();
    output_buffer.put_u8(tlv.tlv_type).put_u8(
        tlv_flags
            | encode_flag_bit(tlv.type_extension != 0, TLV_HAS_TYPE_EXTENSION)
            | encode_flag_bit(!tlv.value_bytes.is_empty(), TLV_HAS_VALUE)
            | encode_flag_bit(has_extended_len, TLV_HAS_EXTENDED_LEN),
    );
    if tlv.type_extension != 0 {
        output_buffer.put_u8(tlv.type_extension);
    }
    output_buffer.put_bytes(address_indices);
    if has_extended_len {
        output_buffer.put_u16_prefixed(&tlv.value_bytes);
    } else if !tlv.value_bytes.is_empty() {
        output_buffer.put_u8_prefixed(&tlv.value_bytes);
    }
}
