//! Reads which 802.11 modes a card supports, and whether its radio is blocked.

use std::io;

use super::genetlink::{encode_attribute, find_attribute, list_attributes, read_u32};
use super::nl80211::{NL80211_ATTR_WIPHY, NL80211_IFTYPE_STATION, Nl80211Client};
use crate::os::ieee80211::CardModes;

/// The nl80211 command and attribute constants, from `linux/nl80211.h`.
const NL80211_CMD_GET_WIPHY: u8 = 1;
const NL80211_ATTR_SUPPORTED_IFTYPES: u16 = 32;
const NL80211_ATTR_INTERFACE_COMBINATIONS: u16 = 120;
const NL80211_ATTR_SPLIT_WIPHY_DUMP: u16 = 174;
const NL80211_IFACE_COMB_LIMITS: u16 = 1;
const NL80211_IFACE_COMB_MAXNUM: u16 = 2;
const NL80211_IFACE_LIMIT_MAX: u16 = 1;
const NL80211_IFACE_LIMIT_TYPES: u16 = 2;
const NL80211_IFTYPE_ADHOC: u16 = 1;
const NL80211_IFTYPE_AP: u16 = 3;
const NL80211_IFTYPE_MESH_POINT: u16 = 7;

impl Nl80211Client {
    pub fn query_card_modes(&self, wiphy_index: u32) -> io::Result<CardModes> {
        let request_attributes = [
            encode_attribute(NL80211_ATTR_WIPHY, wiphy_index.to_ne_bytes()),
            encode_attribute(NL80211_ATTR_SPLIT_WIPHY_DUMP, []),
        ];
        let response_messages = self
            .socket
            .request_dump(NL80211_CMD_GET_WIPHY, &request_attributes.concat())?;
        Ok(parse_wifi_card_modes(&response_messages.concat()))
    }
}

fn parse_wifi_card_modes(card_attributes: &[u8]) -> CardModes {
    let interface_type_attributes =
        find_attribute(card_attributes, NL80211_ATTR_SUPPORTED_IFTYPES).unwrap_or_default();
    let has_interface_type = |nl80211_interface_type| {
        find_attribute(&interface_type_attributes, nl80211_interface_type).is_some()
    };
    let interface_combinations =
        find_attribute(card_attributes, NL80211_ATTR_INTERFACE_COMBINATIONS).unwrap_or_default();
    CardModes {
        has_access_point: has_interface_type(NL80211_IFTYPE_AP),
        has_access_point_beside_station: list_attributes(&interface_combinations).iter().any(
            |(_, interface_combination)| allows_access_point_and_station(interface_combination),
        ),
        has_adhoc: has_interface_type(NL80211_IFTYPE_ADHOC),
        has_mesh_point: has_interface_type(NL80211_IFTYPE_MESH_POINT),
    }
}

/// Returns whether `interface_combination` allows an access point and a station at once. Each of
/// its limits bounds the total number of interfaces of a set of types, and no type is in two
/// limits.
fn allows_access_point_and_station(interface_combination: &[u8]) -> bool {
    let interface_combination_limits =
        find_attribute(interface_combination, NL80211_IFACE_COMB_LIMITS).unwrap_or_default();
    let count_allowed_interfaces = |(_, limit_attributes): &(u16, Vec<u8>)| {
        let interface_type_attributes =
            find_attribute(limit_attributes, NL80211_IFACE_LIMIT_TYPES).unwrap_or_default();
        let matching_interface_types = [NL80211_IFTYPE_STATION, NL80211_IFTYPE_AP]
            .into_iter()
            .filter(|nl80211_interface_type| {
                find_attribute(&interface_type_attributes, *nl80211_interface_type).is_some()
            });
        (matching_interface_types.count() as u32)
            .min(read_u32(limit_attributes, NL80211_IFACE_LIMIT_MAX).unwrap_or(0))
    };
    read_u32(interface_combination, NL80211_IFACE_COMB_MAXNUM) >= Some(2)
        && list_attributes(&interface_combination_limits)
            .iter()
            .map(count_allowed_interfaces)
            .sum::<u32>()
            >= 2
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RadioBlock {
    Hardware,
    Software,
}

/// Returns the state of the rfkill switch of the card that has `interface_name`, if it blocks the
/// radio.
pub fn find_radio_block(interface_name: &str) -> Option<RadioBlock> {
    let directory_entries =
        std::fs::read_dir(format!("/sys/class/net/{interface_name}/phy80211")).ok()?;
    let rfkill_directory_entry = (directory_entries.flatten()).find(|directory_entry| {
        directory_entry
            .file_name()
            .to_string_lossy()
            .starts_with("rfkill")
    })?;
    let is_rfkill_flag_set = |file_name| {
        std::fs::read(rfkill_directory_entry.path().join(file_name))
            .is_ok_and(|file_contents| file_contents == b"1\n")
    };
    (is_rfkill_flag_set("hard").then_some(RadioBlock::Hardware))
        .or_else(|| is_rfkill_flag_set("soft").then_some(RadioBlock::Software))
}

#[cfg(test)]
mod tests {
    use super::*;

    const STATION_IFTYPE: u16 = NL80211_IFTYPE_STATION;
    const ACCESS_POINT_IFTYPE: u16 = NL80211_IFTYPE_AP;
    const P2P_CLIENT_IFTYPE: u16 = 8;

    fn encode_interface_types(interface_types: &[u16]) -> Vec<u8> {
        (interface_types
            .iter()
            .flat_map(|nl80211_interface_type| encode_attribute(*nl80211_interface_type, [])))
        .collect()
    }

    fn encode_card_attributes(
        max_interface_count: u32,
        interface_combination_limits: &[(u32, &[u16])],
    ) -> Vec<u8> {
        let encode_interface_limit =
            |(limit_index, (max_count, interface_types)): (u16, &(u32, &[u16]))| {
                let interface_limit_attributes = [
                    encode_attribute(NL80211_IFACE_LIMIT_MAX, max_count.to_ne_bytes()),
                    encode_attribute(
                        NL80211_IFACE_LIMIT_TYPES,
                        encode_interface_types(interface_types),
                    ),
                ];
                encode_attribute(limit_index, interface_limit_attributes.concat())
            };
        let interface_combination_limits: Vec<u8> = (1..)
            .zip(interface_combination_limits)
            .flat_map(encode_interface_limit)
            .collect();
        let interface_combination = [
            encode_attribute(NL80211_IFACE_COMB_LIMITS, interface_combination_limits),
            encode_attribute(NL80211_IFACE_COMB_MAXNUM, max_interface_count.to_ne_bytes()),
        ];
        [
            encode_attribute(
                NL80211_ATTR_SUPPORTED_IFTYPES,
                encode_interface_types(&[STATION_IFTYPE, ACCESS_POINT_IFTYPE]),
            ),
            encode_attribute(
                NL80211_ATTR_INTERFACE_COMBINATIONS,
                encode_attribute(1, interface_combination.concat()),
            ),
        ]
        .concat()
    }

    #[test]
    fn concurrent_access_point_and_station_need_combination_allowing_both() {
        for (max_interface_count, interface_limits, is_expected) in [
            (
                3,
                &[
                    (1, &[STATION_IFTYPE][..]),
                    (1, &[ACCESS_POINT_IFTYPE, P2P_CLIENT_IFTYPE]),
                ][..],
                true,
            ),
            (2, &[(2, &[STATION_IFTYPE, ACCESS_POINT_IFTYPE][..])], true),
            (
                2,
                &[
                    (1, &[STATION_IFTYPE, ACCESS_POINT_IFTYPE][..]),
                    (1, &[P2P_CLIENT_IFTYPE]),
                ],
                false,
            ),
            (
                2,
                &[(2, &[STATION_IFTYPE][..]), (1, &[P2P_CLIENT_IFTYPE])],
                false,
            ),
            (
                1,
                &[(1, &[STATION_IFTYPE][..]), (1, &[ACCESS_POINT_IFTYPE])],
                false,
            ),
        ] {
            let expected_card_modes = CardModes {
                has_access_point: true,
                has_access_point_beside_station: is_expected,
                ..CardModes::default()
            };
            assert_eq!(
                parse_wifi_card_modes(&encode_card_attributes(
                    max_interface_count,
                    interface_limits
                )),
                expected_card_modes,
                "{interface_limits:?}"
            );
        }
        assert_eq!(parse_wifi_card_modes(&[]), CardModes::default());
    }
}
