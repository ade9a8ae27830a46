//! The version of a Hopvine release. A version is encoded as numbers only, so a peer's version is
//! safe to print without escaping.

use std::fmt;

use super::ParseResult;
use super::bytes::{WireReader, WireWriter};

/// The major, minor and patch numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReleaseVersion(pub [u16; 3]);

impl ReleaseVersion {
    pub const CURRENT: Self = Self([
        parse_version_component(env!("CARGO_PKG_VERSION_MAJOR")),
        parse_version_component(env!("CARGO_PKG_VERSION_MINOR")),
        parse_version_component(env!("CARGO_PKG_VERSION_PATCH")),
    ]);

    pub fn read_from(wire_reader: &mut WireReader<'_>) -> ParseResult<Self> {
        Ok(Self([
            wire_reader.read_u16()?,
            wire_reader.read_u16()?,
            wire_reader.read_u16()?,
        ]))
    }

    pub fn append_encoded(self, encoded_bytes: &mut Vec<u8>) {
        let [major, minor, patch] = self.0;
        encoded_bytes.put_u16(major).put_u16(minor).put_u16(patch);
    }
}

impl fmt::Display for ReleaseVersion {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [major, minor, patch] = self.0;
        write!(formatter, "{major}.{minor}.{patch}")
    }
}

const fn parse_version_component(version_component_text: &str) -> u16 {
    match u16::from_str_radix(version_component_text, 10) {
        Ok(component_number) => component_number,
        Err(_) => panic!("each component of the package version must fit in a u16"),
    }
}
