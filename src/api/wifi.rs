//! The status of the Wi-Fi network that members host themselves.

use serde::{Deserialize, Serialize};

use super::error_report::ErrorReport;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WifiNetworkMode {
    #[default]
    Hotspots,
    /// An 802.11 ad hoc network (IBSS).
    Adhoc,
    /// An 802.11s network.
    Mesh,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WifiState {
    Off,
    /// Hopvine cannot control the card on this system, so the user joins a hotspot by hand.
    Manual,
    /// The node has no uplink, and either hosts nothing or has yet to join a hotspot in range.
    Searching,
    Connecting,
    Up,
    /// The card is unusable, for the reason in `error`. The daemon keeps trying.
    Failed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WifiStatus {
    pub state: WifiState,
    /// `mode` and `interface` are null unless the daemon controls a card.
    pub mode: Option<WifiNetworkMode>,
    pub interface: Option<String>,
    pub channel: u8,
    /// The passphrase of every hotspot. It is not a secret.
    pub passphrase: String,
    /// The SSID of this node's hotspot, or of the ad hoc or 802.11s network.
    pub ssid: String,
    pub hosting: bool,
    /// The number of stations on this node's hotspot, whether or not they are members.
    pub station_count: usize,
    /// The member whose hotspot this node has joined or is joining.
    pub uplink: Option<String>,
    /// The hotspot that each other member has when it hosts one.
    pub hotspots: Vec<MemberHotspot>,
    pub error: Option<ErrorReport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberHotspot {
    pub member: String,
    pub ssid: String,
    /// Null unless the latest scan found the hotspot.
    pub signal_dbm: Option<i32>,
}
