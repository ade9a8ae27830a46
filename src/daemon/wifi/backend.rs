//! The interface through which Hopvine controls one Wi-Fi card.

use anyhow::ensure;

use super::ssid;
use crate::os::ieee80211::{Bss, BssType, CardModes};

#[derive(Clone, Debug)]
pub struct WifiCard {
    pub interface_name: String,
    pub supported_modes: CardModes,
}

impl WifiCard {
    pub fn require_hotspot_mode(&self) -> anyhow::Result<()> {
        ensure!(
            self.supported_modes.has_access_point,
            "the Wi-Fi card {} has no hotspot (AP) mode, so it can only join another laptop's. Create the network on that laptop",
            self.interface_name
        );
        Ok(())
    }

    pub fn require_adhoc_mode(&self) -> anyhow::Result<()> {
        ensure!(
            self.supported_modes.has_adhoc || self.supported_modes.has_mesh_point,
            "the Wi-Fi card {} has neither ad hoc (IBSS) nor 802.11s mode. Leave out `--adhoc` on every laptop, to use hotspots",
            self.interface_name
        );
        Ok(())
    }
}

/// A connection of the system's network manager that is active on the card.
#[derive(Clone, Debug)]
pub struct ActiveWifiConnection {
    pub name: String,
    pub uuid: String,
    pub has_internet: bool,
}

impl ActiveWifiConnection {
    /// Returns whether a Hopvine process created the connection, in which case its name is
    /// `CONNECTION_NAME_PREFIX` followed by a Hopvine SSID.
    pub fn is_created_by_hopvine(&self) -> bool {
        self.name
            .strip_prefix(CONNECTION_NAME_PREFIX)
            .is_some_and(|ssid_text| ssid::is_hopvine_ssid(ssid_text.as_bytes()))
    }
}

/// Distinguishes Hopvine's temporary connections from one that a user made to join a hotspot.
pub const CONNECTION_NAME_PREFIX: &str = "Hopvine ";

/// A Wi-Fi network to host or to join.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WifiNetworkProfile {
    pub bss_type: BssType,
    pub ssid: String,
    /// The only access point to join, or the fixed BSSID of an ad hoc network.
    pub bssid: Option<[u8; 6]>,
    pub channel_number: u8,
}

/// The desired state of the card. With neither profile, the card is left to the system.
#[derive(Clone, Debug, Default)]
pub struct WifiCardConfig {
    pub hotspot_profile: Option<WifiNetworkProfile>,
    pub client_profile: Option<WifiNetworkProfile>,
    /// The node's UDP port. The card's packet filter allows only this port and beacons.
    pub allowed_udp_port: u16,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum WifiActivationState {
    /// Not requested, failed or ended.
    #[default]
    Inactive,
    Activating,
    Active,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct WifiCardState {
    pub hotspot_state: WifiActivationState,
    pub client_state: WifiActivationState,
    /// The number of stations on the hotspot.
    pub station_count: usize,
}

/// Controls one Wi-Fi card. Every method blocks. Everything that a back end has set up must be
/// removed when it is dropped, and also when the process is killed.
pub trait WifiBackend: Send {
    /// Returns the card. A mode is removed from its supported modes if the driver refuses that
    /// mode.
    fn get_wifi_card(&self) -> &WifiCard;

    fn find_active_wifi_connection(&self) -> anyhow::Result<Option<ActiveWifiConnection>>;

    /// Scans `channel_numbers`. Returns `None` if the card could not scan at this moment, and fails
    /// after repeated scan failures.
    fn scan_channels(&mut self, channel_numbers: &[u8]) -> anyhow::Result<Option<Vec<Bss>>>;

    /// Starts or stops the hotspot and the client connection so that they match `config`. Does not
    /// wait for the client to connect.
    fn apply_card_config(&mut self, config: &WifiCardConfig) -> anyhow::Result<()>;

    /// Returns the card's state. Fails if the card is no longer usable.
    fn poll_card_state(&mut self) -> anyhow::Result<WifiCardState>;

    /// Arranges that the system's connection `connection_uuid` is activated if this process is
    /// killed before the back end is dropped.
    fn restore_connection_on_kill(&mut self, connection_uuid: &str) -> anyhow::Result<()>;

    /// Stops using the card, and activates the system's connection `connection_uuid`.
    fn restore_connection(&mut self, connection_uuid: &str) -> anyhow::Result<()>;
}
