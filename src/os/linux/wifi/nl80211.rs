//! Queries and creates Wi-Fi interfaces over nl80211. Bit rates are read here too, because Wi-Fi 7
//! drivers reject the older `SIOCGIWRATE` ioctl.

use std::io;

use super::genetlink::{FamilySocket, encode_attribute, find_attribute, read_array, read_u32};

/// The nl80211 command and attribute constants, from `linux/nl80211.h`.
const NL80211_CMD_GET_INTERFACE: u8 = 5;
const NL80211_CMD_NEW_INTERFACE: u8 = 7;
const NL80211_CMD_DEL_INTERFACE: u8 = 8;
const NL80211_CMD_GET_STATION: u8 = 17;
pub(super) const NL80211_ATTR_WIPHY: u16 = 1;
pub(super) const NL80211_ATTR_IFINDEX: u16 = 3;
const NL80211_ATTR_IFNAME: u16 = 4;
const NL80211_ATTR_IFTYPE: u16 = 5;
const NL80211_ATTR_MAC: u16 = 6;
const NL80211_ATTR_STA_INFO: u16 = 21;
const NL80211_ATTR_SSID: u16 = 52;
const NL80211_ATTR_SOCKET_OWNER: u16 = 204;
pub(super) const NL80211_IFTYPE_STATION: u16 = 2;
const NL80211_STA_INFO_RX_BYTES: u16 = 2;
const NL80211_STA_INFO_TX_BITRATE: u16 = 8;
const NL80211_RATE_INFO_BITRATE: u16 = 1;
const NL80211_RATE_INFO_BITRATE32: u16 = 5;
/// The unit of nl80211's bit rates, in bits per second.
const BITRATE_UNIT_BPS: u64 = 100_000;

pub struct Nl80211Client {
    pub(super) socket: FamilySocket,
}

pub(super) fn encode_interface_index(interface_index: u32) -> Vec<u8> {
    encode_attribute(NL80211_ATTR_IFINDEX, interface_index.to_ne_bytes())
}

impl Nl80211Client {
    /// Returns `None` if the kernel has no Wi-Fi support.
    pub fn connect() -> Option<Self> {
        let socket = FamilySocket::connect("nl80211").ok()?;
        Some(Self { socket })
    }

    /// Returns the attributes of each peer of the interface: its access point, or its stations.
    fn list_stations(&self, interface_index: u32) -> Vec<Vec<u8>> {
        self.socket
            .request_dump(
                NL80211_CMD_GET_STATION,
                &encode_interface_index(interface_index),
            )
            .unwrap_or_default()
    }

    pub fn count_stations(&self, interface_index: u32) -> usize {
        self.list_stations(interface_index).len()
    }

    /// Returns the transmit rate in bits per second to the access point or, with several stations,
    /// to the slowest one. Returns `None` if the interface is not Wi-Fi or has no station.
    pub fn query_bitrate(&self, interface_index: u32) -> Option<u64> {
        self.list_stations(interface_index)
            .iter()
            .filter_map(|station_attributes| parse_transmit_rate(station_attributes))
            .min()
    }

    /// Returns a wrapping count of the bytes received from the access point. It includes frames
    /// that the kernel then discards, such as this host's own broadcasts.
    pub fn query_received_bytes(&self, interface_index: u32) -> Option<u32> {
        let station_entries = self.list_stations(interface_index);
        let station_info = find_attribute(station_entries.first()?, NL80211_ATTR_STA_INFO)?;
        read_u32(&station_info, NL80211_STA_INFO_RX_BYTES)
    }

    fn query_interface_attributes(&self, interface_index: u32) -> io::Result<Vec<u8>> {
        let request_attributes = encode_interface_index(interface_index);
        Ok(self
            .socket
            .send_request(NL80211_CMD_GET_INTERFACE, &request_attributes)?
            .concat())
    }

    /// Returns the kernel's index of the card that has the interface.
    pub fn query_card_index(&self, interface_index: u32) -> io::Result<u32> {
        read_u32(
            &self.query_interface_attributes(interface_index)?,
            NL80211_ATTR_WIPHY,
        )
        .ok_or(io::ErrorKind::InvalidData.into())
    }

    /// Returns the SSID of the interface's access point, if it is an associated Wi-Fi station.
    pub fn query_associated_ssid(&self, interface_index: u32) -> Option<Vec<u8>> {
        let interface_attributes = self.query_interface_attributes(interface_index).ok()?;
        let is_station = read_u32(&interface_attributes, NL80211_ATTR_IFTYPE)?
            == u32::from(NL80211_IFTYPE_STATION);
        find_attribute(&interface_attributes, NL80211_ATTR_SSID).filter(|_| is_station)
    }
}

/// An additional station interface on a card. Its netlink socket owns it, so the kernel deletes it
/// even if this process is killed.
pub struct StationInterface {
    pub index: u32,
    nl80211_client: Nl80211Client,
}

impl StationInterface {
    pub fn create(
        wiphy_index: u32,
        interface_name: &str,
        mac_address: [u8; 6],
    ) -> io::Result<Self> {
        let nl80211_client = Nl80211Client::connect().ok_or(io::ErrorKind::Unsupported)?;
        let request_attributes = [
            encode_attribute(NL80211_ATTR_WIPHY, wiphy_index.to_ne_bytes()),
            encode_attribute(NL80211_ATTR_IFNAME, format!("{interface_name}\0")),
            encode_attribute(
                NL80211_ATTR_IFTYPE,
                u32::from(NL80211_IFTYPE_STATION).to_ne_bytes(),
            ),
            encode_attribute(NL80211_ATTR_MAC, mac_address),
            encode_attribute(NL80211_ATTR_SOCKET_OWNER, []),
        ];
        let netlink_response = nl80211_client
            .socket
            .send_request(NL80211_CMD_NEW_INTERFACE, &request_attributes.concat())?;
        let interface_index = read_u32(&netlink_response.concat(), NL80211_ATTR_IFINDEX);
        Ok(Self {
            index: interface_index.ok_or(io::ErrorKind::InvalidData)?,
            nl80211_client,
        })
    }
}

/// Brings an interface up, which a scan requires, or down, which ends its association.
pub async fn set_interface_up(interface_index: u32, is_up: bool) -> anyhow::Result<()> {
    let (connection, netlink_handle, _) = rtnetlink::new_connection()?;
    let link_builder = rtnetlink::LinkUnspec::new_with_ifindex(interface_index);
    let link_message = if is_up {
        link_builder.up()
    } else {
        link_builder.down()
    }
    .build();
    tokio::select! {
        result = netlink_handle.link().set(link_message).execute() => Ok(result?),
        _ = connection => anyhow::bail!("the netlink connection closed"),
    }
}

impl Drop for StationInterface {
    /// Deletes the interface synchronously, so that its name is free at once.
    fn drop(&mut self) {
        let request_attributes = encode_interface_index(self.index);
        self.nl80211_client
            .socket
            .send_request(NL80211_CMD_DEL_INTERFACE, &request_attributes)
            .ok();
    }
}

/// Parses a station's transmit rate in bits per second. The 16-bit attribute is omitted above 6.5
/// Gbit/s, and old kernels lack the 32-bit one.
fn parse_transmit_rate(station_attributes: &[u8]) -> Option<u64> {
    let rate_info = find_attribute(
        &find_attribute(station_attributes, NL80211_ATTR_STA_INFO)?,
        NL80211_STA_INFO_TX_BITRATE,
    )?;
    let read_bitrate_u16 =
        || Some(u16::from_ne_bytes(read_array(&rate_info, NL80211_RATE_INFO_BITRATE)?).into());
    read_u32(&rate_info, NL80211_RATE_INFO_BITRATE32)
        .or_else(read_bitrate_u16)
        .map(|bitrate_in_units| u64::from(bitrate_in_units) * BITRATE_UNIT_BPS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn transmit_rate_is_parsed_from_16_or_32_bit_attribute() {
        let encode_station = |rate_attribute: Vec<u8>| {
            let signal_attribute = encode_attribute(7, [0xc8]);
            let station_info = [
                signal_attribute,
                encode_attribute(NL80211_STA_INFO_TX_BITRATE, rate_attribute),
            ];
            [
                encode_interface_index(0),
                encode_attribute(NL80211_ATTR_STA_INFO, station_info.concat()),
            ]
            .concat()
        };
        let rate_attribute_16_bit =
            encode_attribute(NL80211_RATE_INFO_BITRATE, 10_u16.to_ne_bytes());
        assert_eq!(
            parse_transmit_rate(&encode_station(rate_attribute_16_bit)),
            Some(1_000_000)
        );
        let rate_attribute_32_bit =
            encode_attribute(NL80211_RATE_INFO_BITRATE32, 115_294_u32.to_ne_bytes());
        assert_eq!(
            parse_transmit_rate(&encode_station(rate_attribute_32_bit)),
            Some(11_529_400_000)
        );
        assert_eq!(parse_transmit_rate(&encode_station(Vec::new())), None);
    }
}
