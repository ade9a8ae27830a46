//! Scans chosen Wi-Fi channels over nl80211. NetworkManager can only scan every channel, which
//! interrupts the card's traffic for seconds.

use std::io;
use std::time::{Duration, Instant};

use super::genetlink::{encode_attribute, find_attribute, read_array, read_u32};
use super::nl80211::{NL80211_ATTR_IFINDEX, Nl80211Client, encode_interface_index};
use crate::os::ieee80211::{Bss, BssType};

/// The nl80211 command and attribute constants, from `linux/nl80211.h`.
const NL80211_CMD_GET_SCAN: u8 = 32;
const NL80211_CMD_TRIGGER_SCAN: u8 = 33;
const NL80211_CMD_NEW_SCAN_RESULTS: u8 = 34;
const NL80211_CMD_SCAN_ABORTED: u8 = 35;
const NL80211_ATTR_SCAN_FREQUENCIES: u16 = 44;
const NL80211_ATTR_SCAN_SSIDS: u16 = 45;
const NL80211_ATTR_BSS: u16 = 47;
const NL80211_BSS_BSSID: u16 = 1;
const NL80211_BSS_FREQUENCY: u16 = 2;
const NL80211_BSS_CAPABILITY: u16 = 5;
const NL80211_BSS_INFORMATION_ELEMENTS: u16 = 6;
const NL80211_BSS_SIGNAL_MBM: u16 = 7;
const NL80211_BSS_SEEN_MS_AGO: u16 = 10;
/// The element ids and the capability bit of IEEE 802.11.
const SSID_ELEMENT_ID: u8 = 0;
const MESH_ID_ELEMENT_ID: u8 = 114;
const IBSS_CAPABILITY: u16 = 1 << 1;

/// The time allowed for another program's scan to end, and then for this one.
const SCAN_TIMEOUT: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The age at the start of a scan up to which an entry of the kernel's cache is still reported.
const MAX_CACHED_BSS_AGE: Duration = Duration::from_secs(1);

/// Returns the centre frequency in MHz of a 2.4 GHz `channel_number` from 1 to 13.
fn get_channel_frequency_mhz(channel_number: u8) -> u32 {
    2407 + 5 * u32::from(channel_number)
}

impl Nl80211Client {
    /// Scans the 2.4 GHz `channel_numbers`, and blocks until the results are available. Fails if the
    /// scan is aborted before it finds a network, because that does not show that none is in range.
    pub fn scan_channels(
        &self,
        interface_index: u32,
        channel_numbers: &[u8],
    ) -> io::Result<Vec<Bss>> {
        let started_at = Instant::now();
        let wait_for_next_poll = || {
            std::thread::sleep(POLL_INTERVAL);
            (started_at.elapsed() < SCAN_TIMEOUT)
                .then_some(())
                .ok_or(io::ErrorKind::TimedOut)
        };
        let frequency_attributes: Vec<u8> = (channel_numbers.iter())
            .flat_map(|&channel_number| {
                encode_attribute(
                    channel_number.into(),
                    get_channel_frequency_mhz(channel_number).to_ne_bytes(),
                )
            })
            .collect();
        let request_attributes = [
            encode_interface_index(interface_index),
            encode_attribute(NL80211_ATTR_SCAN_FREQUENCIES, frequency_attributes),
            // The empty SSID is the wildcard, so the probe request names no network.
            encode_attribute(NL80211_ATTR_SCAN_SSIDS, encode_attribute(1, [])),
        ]
        .concat();
        let scan_event_socket = self.socket.subscribe("scan")?;
        while let Err(error) = self
            .socket
            .send_request(NL80211_CMD_TRIGGER_SCAN, &request_attributes)
        {
            // The interface is briefly down while NetworkManager changes its MAC address.
            if ![io::ErrorKind::ResourceBusy, io::ErrorKind::NetworkDown].contains(&error.kind()) {
                return Err(error);
            }
            wait_for_next_poll()?;
            scan_event_socket.drain_notifications();
        }
        // The wait for another program's scan does not count towards the age of a result.
        let triggered_at = Instant::now();
        // The end of another program's scan may be queued ahead of this scan's start.
        let mut has_scan_started = false;
        let mut is_end_of_scan = |(netlink_command, message_attributes): &(u8, Vec<u8>)| {
            if read_u32(message_attributes, NL80211_ATTR_IFINDEX) != Some(interface_index) {
                return false;
            }
            has_scan_started |= *netlink_command == NL80211_CMD_TRIGGER_SCAN;
            has_scan_started
                && [NL80211_CMD_NEW_SCAN_RESULTS, NL80211_CMD_SCAN_ABORTED]
                    .contains(netlink_command)
        };
        let is_aborted = loop {
            let notifications = scan_event_socket.drain_notifications();
            match notifications.into_iter().find(&mut is_end_of_scan) {
                Some((netlink_command, _)) => break netlink_command == NL80211_CMD_SCAN_ABORTED,
                None => wait_for_next_poll()?,
            }
        };
        let scan_entries = self.socket.request_dump(
            NL80211_CMD_GET_SCAN,
            &encode_interface_index(interface_index),
        )?;
        let max_bss_age = triggered_at.elapsed() + MAX_CACHED_BSS_AGE;
        let networks_in_range: Vec<_> = (scan_entries.iter())
            .filter_map(|scan_entry| parse_bss(scan_entry, channel_numbers, max_bss_age))
            .collect();
        if is_aborted && networks_in_range.is_empty() {
            return Err(io::Error::other("the driver aborted the scan"));
        }
        Ok(networks_in_range)
    }
}

fn parse_bss(scan_entry: &[u8], channel_numbers: &[u8], max_bss_age: Duration) -> Option<Bss> {
    let bss_attributes = find_attribute(scan_entry, NL80211_ATTR_BSS)?;
    if Duration::from_millis(read_u32(&bss_attributes, NL80211_BSS_SEEN_MS_AGO)?.into())
        > max_bss_age
    {
        return None;
    }
    let frequency_mhz = read_u32(&bss_attributes, NL80211_BSS_FREQUENCY)?;
    let information_elements = find_attribute(&bss_attributes, NL80211_BSS_INFORMATION_ELEMENTS)?;
    let bss_capability_bits =
        u16::from_ne_bytes(read_array(&bss_attributes, NL80211_BSS_CAPABILITY)?);
    let (bss_type, name_element_id) =
        match find_information_element(&information_elements, MESH_ID_ELEMENT_ID) {
            Some(_) => (BssType::Mesh, MESH_ID_ELEMENT_ID),
            None if bss_capability_bits & IBSS_CAPABILITY != 0 => (BssType::AdHoc, SSID_ELEMENT_ID),
            None => (BssType::Infrastructure, SSID_ELEMENT_ID),
        };
    Some(Bss {
        bss_type,
        ssid: find_information_element(&information_elements, name_element_id)?.to_vec(),
        bssid: read_array(&bss_attributes, NL80211_BSS_BSSID)?,
        channel: *channel_numbers
            .iter()
            .find(|channel_number| get_channel_frequency_mhz(**channel_number) == frequency_mhz)?,
        // A driver that does not report dBm gets the weakest usable signal.
        signal_dbm: read_array(&bss_attributes, NL80211_BSS_SIGNAL_MBM)
            .map_or(-9000, i32::from_ne_bytes)
            / 100,
    })
}

/// Returns the value of the first 802.11 information element with `information_element_id`.
fn find_information_element(
    mut information_elements: &[u8],
    information_element_id: u8,
) -> Option<&[u8]> {
    loop {
        let (&[current_element_id, element_len], after_header) =
            information_elements.split_first_chunk()?;
        let (element_value, next_elements) = after_header.split_at_checked(element_len.into())?;
        if current_element_id == information_element_id {
            return Some(element_value);
        }
        information_elements = next_elements;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build_and_parse_scan_entry(
        bss_capability_bits: u16,
        information_elements: &[u8],
        age_millis: u32,
    ) -> Option<(BssType, Vec<u8>)> {
        let bss_attributes = [
            encode_attribute(NL80211_BSS_BSSID, [2; 6]),
            encode_attribute(NL80211_BSS_FREQUENCY, 2437_u32.to_ne_bytes()),
            encode_attribute(NL80211_BSS_CAPABILITY, bss_capability_bits.to_ne_bytes()),
            encode_attribute(NL80211_BSS_INFORMATION_ELEMENTS, information_elements),
            encode_attribute(NL80211_BSS_SEEN_MS_AGO, age_millis.to_ne_bytes()),
        ];
        let scan_entry = encode_attribute(NL80211_ATTR_BSS, bss_attributes.concat());
        parse_bss(&scan_entry, &[6], MAX_CACHED_BSS_AGE).map(|bss| (bss.bss_type, bss.ssid))
    }

    #[test]
    fn stale_and_truncated_entries_are_skipped() {
        let build_expected_result = |bss_type| Some((bss_type, b"ab".to_vec()));
        assert_eq!(
            build_and_parse_scan_entry(1, b"\x01\x01\x82\0\x02ab", 0),
            build_expected_result(BssType::Infrastructure)
        );
        assert_eq!(
            build_and_parse_scan_entry(2, b"\0\x02ab", 0),
            build_expected_result(BssType::AdHoc)
        );
        assert_eq!(
            build_and_parse_scan_entry(0, b"\0\0\x72\x02ab", 0),
            build_expected_result(BssType::Mesh)
        );
        assert_eq!(build_and_parse_scan_entry(1, b"\0\x02ab", 1001), None);
        assert_eq!(build_and_parse_scan_entry(1, b"\0\x03ab", 0), None);
    }
}
