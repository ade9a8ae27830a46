//! Bounds-checked reading and appending of big-endian fields.

use std::net::{IpAddr, SocketAddr};

use super::{NodeId, ParseResult, WireParseError};

pub struct WireReader<'a>(&'a [u8]);

impl<'a> WireReader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn remaining_bytes(&self) -> &'a [u8] {
        self.0
    }

    pub fn read_bytes(&mut self, byte_count: usize) -> ParseResult<&'a [u8]> {
        let (field_bytes, remaining_bytes) = self
            .0
            .split_at_checked(byte_count)
            .ok_or(WireParseError("input is truncated"))?;
        self.0 = remaining_bytes;
        Ok(field_bytes)
    }

    pub fn read_array<const N: usize>(&mut self) -> ParseResult<[u8; N]> {
        let (field_bytes, remaining_bytes) = self
            .0
            .split_first_chunk()
            .ok_or(WireParseError("input is truncated"))?;
        self.0 = remaining_bytes;
        Ok(*field_bytes)
    }

    pub fn read_u8(&mut self) -> ParseResult<u8> {
        self.read_array().map(u8::from_be_bytes)
    }

    pub fn read_u16(&mut self) -> ParseResult<u16> {
        self.read_array().map(u16::from_be_bytes)
    }

    pub fn read_u32(&mut self) -> ParseResult<u32> {
        self.read_array().map(u32::from_be_bytes)
    }

    pub fn read_u64(&mut self) -> ParseResult<u64> {
        self.read_array().map(u64::from_be_bytes)
    }

    pub fn read_node_id(&mut self) -> ParseResult<NodeId> {
        self.read_u64().map(NodeId)
    }

    /// Reads a byte string with a one-byte length prefix.
    pub fn read_u8_prefixed(&mut self) -> ParseResult<&'a [u8]> {
        let field_len = self.read_u8()?;
        self.read_bytes(field_len.into())
    }

    /// Reads a byte string with a two-byte length prefix.
    pub fn read_u16_prefixed(&mut self) -> ParseResult<&'a [u8]> {
        let field_len = self.read_u16()?;
        self.read_bytes(field_len.into())
    }

    pub fn read_str(&mut self) -> ParseResult<&'a str> {
        str::from_utf8(self.read_u8_prefixed()?).map_err(|_| WireParseError("text is not UTF-8"))
    }

    pub fn read_socket_address(&mut self) -> ParseResult<SocketAddr> {
        let ip = match self.read_u8()? {
            4 => IpAddr::from(self.read_array::<4>()?),
            6 => IpAddr::from(self.read_array::<16>()?),
            _ => return Err(WireParseError("unknown address family")),
        };
        Ok(SocketAddr::new(ip, self.read_u16()?))
    }

    /// Reads a one-byte count, which must not exceed `max_count`, and then that many items with
    /// `read_item`.
    pub fn read_list<T>(
        &mut self,
        max_count: usize,
        mut read_item: impl FnMut(&mut Self) -> ParseResult<T>,
    ) -> ParseResult<Vec<T>> {
        let item_count = usize::from(self.read_u8()?);
        if item_count > max_count {
            return Err(WireParseError("list is too long"));
        }
        (0..item_count).map(|_| read_item(self)).collect()
    }

    /// Reads an optional field with `read_field` if `is_field_present` is true.
    pub fn read_optional<T>(
        &mut self,
        is_field_present: bool,
        read_field: impl FnOnce(&mut Self) -> ParseResult<T>,
    ) -> ParseResult<Option<T>> {
        is_field_present.then(|| read_field(self)).transpose()
    }
}

/// Appends fields in the encoding that [`WireReader`] parses. Callers must ensure that each length
/// fits its length prefix.
pub trait WireWriter: Sized {
    fn put_bytes(&mut self, bytes: &[u8]) -> &mut Self;

    fn put_u8(&mut self, integer_value: u8) -> &mut Self {
        self.put_bytes(&[integer_value])
    }

    fn put_u16(&mut self, integer_value: u16) -> &mut Self {
        self.put_bytes(&integer_value.to_be_bytes())
    }

    fn put_u32(&mut self, integer_value: u32) -> &mut Self {
        self.put_bytes(&integer_value.to_be_bytes())
    }

    fn put_u64(&mut self, integer_value: u64) -> &mut Self {
        self.put_bytes(&integer_value.to_be_bytes())
    }

    fn put_node_id(&mut self, node_id: NodeId) -> &mut Self {
        self.put_u64(node_id.0)
    }

    fn put_u8_prefixed(&mut self, bytes: &[u8]) -> &mut Self {
        self.put_u8(
            bytes
                .len()
                .try_into()
                .expect("field length must fit a u8 prefix"),
        )
        .put_bytes(bytes)
    }

    fn put_u16_prefixed(&mut self, bytes: &[u8]) -> &mut Self {
        self.put_u16(
            bytes
                .len()
                .try_into()
                .expect("field length must fit a u16 prefix"),
        )
        .put_bytes(bytes)
    }

    fn put_socket_address(&mut self, address: SocketAddr) -> &mut Self {
        match address.ip() {
            IpAddr::V4(ip) => self.put_u8(4).put_bytes(&ip.octets()),
            IpAddr::V6(ip) => self.put_u8(6).put_bytes(&ip.octets()),
        }
        .put_u16(address.port())
    }

    fn put_list<T>(
        &mut self,
        list_items: &[T],
        mut write_item: impl for<'s> FnMut(&'s mut Self, &T) -> &'s mut Self,
    ) -> &mut Self {
        self.put_u8(
            list_items
                .len()
                .try_into()
                .expect("list length must fit a u8 prefix"),
        );
        for list_item in list_items {
            write_item(self, list_item);
        }
        self
    }
}

impl WireWriter for Vec<u8> {
    fn put_bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.extend_from_slice(bytes);
        self
    }
}

/// Returns `flag_mask` if `is_set` is true, and 0 otherwise. Callers combine the results into a
/// flags byte.
pub fn encode_flag_bit(is_set: bool, flag_mask: u8) -> u8 {
    if is_set { flag_mask } else { 0 }
}
