//! The Linux back end. NetworkManager makes the connections, and nl80211 provides what
//! NetworkManager cannot: single-channel scans, the card's interface combinations and a second
//! interface.
//!
//! A hotspot always runs on the card's primary interface. That keeps NetworkManager from connecting
//! the interface elsewhere, without a setting that would persist after the process is killed. A
//! concurrent uplink runs on a second interface, so the card never has two station interfaces,
//! which many drivers refuse.

mod bus;
mod device;
mod profile;

use anyhow::Context;

use super::backend::{
    ActiveWifiConnection, WifiActivationState, WifiBackend, WifiCard, WifiCardConfig, WifiCardState,
};
use super::ssid::to_local_unicast_mac_address;
use crate::os::clock;
use crate::os::ieee80211::Bss;
use crate::os::wifi::capabilities::find_radio_block;
use crate::os::wifi::watchdog::Watchdog;
use crate::os::wifi::{Nl80211Client, StationInterface, set_interface_up};
use bus::{NULL_OBJECT_PATH, NetworkManagerBus};
use device::{WifiDevice, list_wifi_devices, wait_for_value};

const SECOND_INTERFACE_PREFIX: &str = "hvwifi";
/// The number of consecutive failed scans after which the card counts as unusable.
const MAX_SCAN_FAILURES: u32 = 3;
const NO_CARD_MESSAGE: &str = "NetworkManager knows no Wi-Fi card on this machine";

/// The station interface that runs concurrently with a hotspot. While it has no uplink it is
/// unmanaged, because NetworkManager would scan every channel on it and so interrupt the hotspot.
struct SecondaryStationInterface {
    wifi_device: WifiDevice,
    station_interface: StationInterface,
    is_managed: bool,
}

pub struct NetworkManagerBackend {
    wifi_card: WifiCard,
    wiphy_index: u32,
    primary_device: WifiDevice,
    second_interface: Option<SecondaryStationInterface>,
    scan_failure_count: u32,
    restore_watchdog: Option<Watchdog>,
    nl80211_client: Nl80211Client,
    manager_bus: NetworkManagerBus,
}

impl NetworkManagerBackend {
    pub fn open() -> anyhow::Result<Self> {
        let network_manager_bus = NetworkManagerBus::connect()?;
        let nl80211_client = Nl80211Client::connect().context(NO_CARD_MESSAGE)?;
        let inspect_wifi_device = |wifi_device: WifiDevice| {
            let wiphy_index = nl80211_client
                .query_card_index(wifi_device.interface_index)
                .ok()?;
            let supported_modes = nl80211_client.query_card_modes(wiphy_index).ok()?;
            Some((
                wifi_device.check_usable(&network_manager_bus),
                supported_modes,
                wiphy_index,
                wifi_device,
            ))
        };
        let (usability_result, supported_modes, card_index, wifi_device) =
            list_wifi_devices(&network_manager_bus)?
                .into_iter()
                .filter(|wifi_device| {
                    !wifi_device
                        .interface_name
                        .starts_with(SECOND_INTERFACE_PREFIX)
                })
                .filter_map(inspect_wifi_device)
                .max_by_key(|(usability_result, supported_modes, card_index, _)| {
                    (
                        usability_result.is_ok(),
                        supported_modes.has_access_point_beside_station,
                        supported_modes.has_access_point,
                        *card_index,
                    )
                })
                .context(NO_CARD_MESSAGE)?;
        usability_result?;
        let wifi_card = WifiCard {
            interface_name: wifi_device.interface_name.clone(),
            supported_modes,
        };
        Ok(Self {
            wifi_card,
            wiphy_index: card_index,
            primary_device: wifi_device,
            second_interface: None,
            scan_failure_count: 0,
            restore_watchdog: None,
            nl80211_client,
            manager_bus: network_manager_bus,
        })
    }

    fn create_secondary_station_interface(&self) -> anyhow::Result<SecondaryStationInterface> {
        let interface_name = format!("{SECOND_INTERFACE_PREFIX}{}", self.wiphy_index);
        let mac_address = to_local_unicast_mac_address(clock::create_rng().generate_bytes());
        let station_interface =
            StationInterface::create(self.wiphy_index, &interface_name, mac_address)?;
        let wifi_device = wait_for_value(|| {
            let mut wifi_devices = list_wifi_devices(&self.manager_bus).ok()?.into_iter();
            wifi_devices.find(|wifi_device| wifi_device.interface_index == station_interface.index)
        })
        .with_context(|| format!("NetworkManager did not detect {interface_name}"))?;
        self.manager_bus.set_boolean_device_property(
            &wifi_device.object_path,
            "Autoconnect",
            false,
        )?;
        wifi_device.set_managed(&self.manager_bus, false)?;
        self.manager_bus
            .tokio_runtime
            .block_on(set_interface_up(station_interface.index, true))?;
        Ok(SecondaryStationInterface {
            wifi_device,
            station_interface,
            is_managed: false,
        })
    }

    fn apply_to_second_interface(&mut self, config: &WifiCardConfig) -> anyhow::Result<()> {
        if self.second_interface.is_none()
            && self
                .wifi_card
                .supported_modes
                .has_access_point_beside_station
        {
            match self.create_secondary_station_interface() {
                Ok(second_interface) => self.second_interface = Some(second_interface),
                Err(error) => {
                    tracing::warn!(
                        "{} cannot join beside its hotspot: {error:#}",
                        self.wifi_card.interface_name
                    );
                    self.wifi_card
                        .supported_modes
                        .has_access_point_beside_station = false;
                }
            }
        }
        let Some(SecondaryStationInterface {
            wifi_device: device,
            is_managed,
            ..
        }) = &mut self.second_interface
        else {
            return Ok(());
        };
        if config.client_profile.is_none() {
            device.deactivate_profile(&self.manager_bus);
        }
        if std::mem::replace(is_managed, config.client_profile.is_some()) != *is_managed {
            device.set_managed(&self.manager_bus, *is_managed)?;
        }
        (config.client_profile.iter()).try_for_each(|client_profile| {
            device.activate_profile(
                &self.manager_bus,
                client_profile,
                false,
                config.allowed_udp_port,
            )
        })
    }

    fn remove_second_interface(&mut self) {
        if let Some(mut second_interface) = self.second_interface.take() {
            second_interface
                .wifi_device
                .deactivate_profile(&self.manager_bus);
        }
    }

    fn release_card(&mut self) {
        self.remove_second_interface();
        self.primary_device.deactivate_profile(&self.manager_bus);
    }
}

impl WifiBackend for NetworkManagerBackend {
    fn get_wifi_card(&self) -> &WifiCard {
        &self.wifi_card
    }

    fn find_active_wifi_connection(&self) -> anyhow::Result<Option<ActiveWifiConnection>> {
        self.primary_device
            .find_active_connection(&self.manager_bus)
    }

    fn scan_channels(&mut self, channel_numbers: &[u8]) -> anyhow::Result<Option<Vec<Bss>>> {
        let mut interface_index = self.primary_device.interface_index;
        if let Some(second_interface) = &self.second_interface {
            interface_index = second_interface.station_interface.index;
            // NetworkManager takes an interface down when it stops managing it.
            if !second_interface.is_managed {
                self.manager_bus
                    .tokio_runtime
                    .block_on(set_interface_up(interface_index, true))
                    .ok();
            }
        }
        let scan_result = self
            .nl80211_client
            .scan_channels(interface_index, channel_numbers);
        self.scan_failure_count = if scan_result.is_ok() {
            0
        } else {
            self.scan_failure_count + 1
        };
        if self.scan_failure_count < MAX_SCAN_FAILURES {
            return Ok(scan_result.ok());
        }
        (scan_result.map(Some)).with_context(|| {
            format!(
                "the Wi-Fi card {} cannot scan",
                self.wifi_card.interface_name
            )
        })
    }

    fn restore_connection_on_kill(&mut self, connection_uuid: &str) -> anyhow::Result<()> {
        let restore_connection_script =
            r#"exec nmcli --wait 0 connection up uuid "$1" ifname "$2" >/dev/null"#;
        let spawn_result = Watchdog::spawn(
            restore_connection_script,
            &[connection_uuid, &self.wifi_card.interface_name],
        );
        self.restore_watchdog = Some(spawn_result.context("cannot run sh")?);
        Ok(())
    }

    fn apply_card_config(&mut self, config: &WifiCardConfig) -> anyhow::Result<()> {
        match (&config.hotspot_profile, &config.client_profile) {
            (Some(hotspot_profile), _) => {
                if !self.primary_device.has_activation() {
                    self.remove_second_interface();
                }
                self.primary_device.activate_profile(
                    &self.manager_bus,
                    hotspot_profile,
                    true,
                    config.allowed_udp_port,
                )?;
                self.apply_to_second_interface(config)
            }
            (None, Some(client_profile)) => {
                self.remove_second_interface();
                self.primary_device.activate_profile(
                    &self.manager_bus,
                    client_profile,
                    false,
                    config.allowed_udp_port,
                )
            }
            (None, None) => {
                self.release_card();
                Ok(())
            }
        }
    }

    fn poll_card_state(&mut self) -> anyhow::Result<WifiCardState> {
        let activation_state = self.primary_device.poll_activation(&self.manager_bus);
        // NetworkManager learns of a block from udev, and without udev keeps the connection active.
        let is_radio_blocked = find_radio_block(&self.wifi_card.interface_name).is_some();
        if activation_state == WifiActivationState::Inactive || is_radio_blocked {
            self.primary_device.check_usable(&self.manager_bus)?;
        }
        if !self.primary_device.is_hotspot() {
            return Ok(WifiCardState {
                client_state: activation_state,
                ..WifiCardState::default()
            });
        }
        Ok(WifiCardState {
            hotspot_state: activation_state,
            client_state: (self.second_interface.as_mut()).map_or_default(
                |secondary_station_interface| {
                    secondary_station_interface
                        .wifi_device
                        .poll_activation(&self.manager_bus)
                },
            ),
            station_count: self
                .nl80211_client
                .count_stations(self.primary_device.interface_index),
        })
    }

    fn restore_connection(&mut self, connection_uuid: &str) -> anyhow::Result<()> {
        self.release_card();
        if self
            .find_active_wifi_connection()?
            .is_some_and(|active_connection| active_connection.uuid == connection_uuid)
        {
            return Ok(());
        }
        let dbus_arguments = (
            self.manager_bus.find_saved_connection(connection_uuid)?,
            &self.primary_device.object_path,
            NULL_OBJECT_PATH,
        );
        self.manager_bus
            .call_manager_method("ActivateConnection", &dbus_arguments)
            .map(drop)
    }
}

impl Drop for NetworkManagerBackend {
    fn drop(&mut self) {
        self.release_card();
    }
}
