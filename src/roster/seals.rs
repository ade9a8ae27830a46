//! The set of sealed (end-to-end encrypted) multicast group prefixes. A node stores this set
//! separately from its roster, so that only a later record from an admin turns a group's encryption
//! off. A sealing record that has not arrived yet, or that has become void, never turns encryption
//! off.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::Roster;
use super::record::{GroupSealState, RecordBody, read_prefix, write_prefix};
use super::stamp::MAX_UNIX_MILLIS;
use crate::wire::ParseResult;
use crate::wire::bytes::{WireReader, WireWriter};

/// The maximum number of sealed (end-to-end encrypted) multicast prefixes. The join response that
/// admits a joiner lists all of them, and must fit one datagram.
pub const MAX_SEALED_PREFIXES: usize = 16;
/// The lowest 32-bit encoded serial number that represents a Unix time in seconds instead of
/// milliseconds. The join response has only 32 bits for each sealed prefix's serial number.
const MIN_SERIAL_IN_SECONDS: u32 = 1_000_000_000;

/// Maps each sealed (end-to-end encrypted) multicast prefix to the serial number that a record must
/// exceed to turn its encryption off. The serial number is capped, so that a revoked admin cannot
/// seal a prefix permanently.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SealedGroupPrefixes(BTreeMap<IpNet, u64>);

impl SealedGroupPrefixes {
    pub fn update_from_roster(&mut self, roster: &Roster) {
        for (prefix, seal_state) in &roster.derived_view.seal_states_by_prefix {
            if seal_state.is_sealed {
                let stored_serial = self.0.entry(*prefix).or_default();
                *stored_serial = seal_state
                    .serial_number
                    .min(MAX_UNIX_MILLIS)
                    .max(*stored_serial);
            } else if self.get_serial_number(*prefix) < seal_state.serial_number {
                self.0.remove(prefix);
            }
        }
    }

    pub fn contains_group(&self, group: IpAddr) -> bool {
        self.prefixes().any(|prefix| prefix.contains(&group))
    }

    pub fn prefixes(&self) -> impl ExactSizeIterator<Item = IpNet> {
        self.0.keys().copied()
    }

    fn get_serial_number(&self, prefix: IpNet) -> u64 {
        self.0.get(&prefix).copied().unwrap_or(0)
    }

    /// Returns the body of the record that turns end-to-end encryption of the multicast `prefix` on
    /// or off, or `None` if the prefix's serial numbers are exhausted.
    pub fn build_seal_record(
        &self,
        roster: &Roster,
        prefix: IpNet,
        is_sealed: bool,
    ) -> Option<RecordBody> {
        let roster_seal_serial = roster
            .derived_view
            .seal_states_by_prefix
            .get(&prefix)
            .map_or(0, |seal_state| seal_state.serial_number);
        let serial_number = roster
            .get_replacement_serial(roster_seal_serial.max(self.get_serial_number(prefix)))?;
        Some(RecordBody::GroupSeal(
            prefix,
            GroupSealState {
                serial_number,
                is_sealed,
            },
        ))
    }

    pub fn write(&self, output_buffer: &mut Vec<u8>) {
        let sealed_prefixes: Vec<_> = self.0.iter().take(MAX_SEALED_PREFIXES).collect();
        output_buffer.put_list(
            &sealed_prefixes,
            |output_buffer, (prefix, serial_number)| {
                write_prefix(output_buffer, prefix).put_u32(encode_serial_number(**serial_number))
            },
        );
    }

    pub fn read(wire_reader: &mut WireReader<'_>) -> ParseResult<Self> {
        let sealed_prefixes = wire_reader.read_list(MAX_SEALED_PREFIXES, |wire_reader| {
            Ok((
                read_prefix(wire_reader)?,
                decode_serial_number(wire_reader.read_u32()?),
            ))
        })?;
        Ok(Self(sealed_prefixes.into_iter().collect()))
    }
}

/// Encodes `serial_number` in 32 bits. The value is rounded down, so that the next record that
/// turns the prefix's encryption off has a higher serial number.
fn encode_serial_number(serial_number: u64) -> u32 {
    match u32::try_from(serial_number / 1000).unwrap_or(u32::MAX - 1) {
        seconds @ MIN_SERIAL_IN_SECONDS.. => seconds,
        _ => serial_number.min((MIN_SERIAL_IN_SECONDS - 1).into()) as u32,
    }
}

/// Decodes a 32-bit serial number. An inviter that runs release 0.1.0 sends `u32::MAX` for every
/// serial number that is a timestamp.
fn decode_serial_number(serial_number_u32: u32) -> u64 {
    match serial_number_u32 {
        ..MIN_SERIAL_IN_SECONDS | u32::MAX => serial_number_u32.into(),
        seconds => u64::from(seconds) * 1000,
    }
}
