//! One of NetworkManager's Wi-Fi devices, and the connection that Hopvine has activated on it.

use anyhow::{Context, bail, ensure};
use zbus::{OwnedObjectPath, OwnedVariant};

use super::bus::{
    ACTIVE_CONNECTION_DBUS_INTERFACE, DEVICE_DBUS_INTERFACE, MANAGER_DBUS_INTERFACE,
    MANAGER_OBJECT_PATH, NULL_OBJECT_PATH, NetworkManagerBus,
};
use super::profile::{build_activation_options, build_connection_settings};
use crate::api::error_report::ErrorReport;
use crate::api::remedy::RemedyAction;
use crate::daemon::wifi::backend::{ActiveWifiConnection, WifiActivationState, WifiNetworkProfile};
use crate::os::wifi::capabilities::{RadioBlock, find_radio_block};
use crate::os::wifi::filter::InterfaceFilter;
use crate::os::wifi::set_interface_up;
use crate::time::{Duration, millis, seconds};

/// Values of `NMDeviceType`, `NMDeviceState`, `NMActiveConnectionState` and `NMConnectivityState`.
const DEVICE_TYPE_WIFI: u32 = 2;
const DEVICE_STATE_UNMANAGED: u32 = 10;
const DEVICE_STATE_DISCONNECTED: u32 = 30;
const CONNECTION_STATE_UNKNOWN: u32 = 0;
const CONNECTION_STATE_ACTIVATING: u32 = 1;
const CONNECTION_STATE_ACTIVATED: u32 = 2;
const CONNECTION_STATE_DEACTIVATING: u32 = 3;
const CONNECTIVITY_FULL: u32 = 4;

/// The time allowed for each change of a device's state.
const DEVICE_STATE_CHANGE_TIMEOUT: Duration = seconds(15);
const POLL_INTERVAL: Duration = millis(100);

struct ProfileActivation {
    network_profile: WifiNetworkProfile,
    is_hotspot: bool,
    active_connection_path: OwnedObjectPath,
}

pub struct WifiDevice {
    pub interface_name: String,
    pub interface_index: u32,
    pub object_path: OwnedObjectPath,
    profile_activation: Option<ProfileActivation>,
    /// The packet filter and the port that it allows. It exists as long as `profile_activation`
    /// does.
    packet_filter: Option<(InterfaceFilter, u16)>,
}

/// Polls `poll_value` until it returns a value, for at most `DEVICE_STATE_CHANGE_TIMEOUT`.
pub fn wait_for_value<T>(mut poll_value: impl FnMut() -> Option<T>) -> Option<T> {
    let started_at = std::time::Instant::now();
    loop {
        let polled_value = poll_value();
        if polled_value.is_some() || started_at.elapsed() > DEVICE_STATE_CHANGE_TIMEOUT {
            return polled_value;
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}

pub fn list_wifi_devices(
    network_manager_bus: &NetworkManagerBus,
) -> anyhow::Result<Vec<WifiDevice>> {
    let device_dbus_paths: Vec<OwnedObjectPath> = network_manager_bus
        .call_manager_method("GetDevices", &())?
        .body()
        .deserialize()?;
    // A device that vanishes meanwhile is skipped.
    let read_wifi_device = |object_path: OwnedObjectPath| {
        let device_type: u32 = network_manager_bus
            .get_property(&object_path, DEVICE_DBUS_INTERFACE, "DeviceType")
            .ok()?;
        (device_type == DEVICE_TYPE_WIFI).then_some(())?;
        let interface_name: String = network_manager_bus
            .get_property(&object_path, DEVICE_DBUS_INTERFACE, "Interface")
            .ok()?;
        Some(WifiDevice {
            interface_index: crate::os::get_interface_index(&interface_name)?,
            interface_name,
            object_path,
            profile_activation: None,
            packet_filter: None,
        })
    };
    Ok(device_dbus_paths
        .into_iter()
        .filter_map(read_wifi_device)
        .collect())
}

impl WifiDevice {
    fn read_device_state(&self, network_manager_bus: &NetworkManagerBus) -> anyhow::Result<u32> {
        network_manager_bus
            .get_property(&self.object_path, DEVICE_DBUS_INTERFACE, "State")
            .with_context(|| {
                format!(
                    "cannot read the state of the Wi-Fi card {}",
                    self.interface_name
                )
            })
    }

    /// Fails with the reason if NetworkManager cannot activate a connection on the device.
    pub fn check_usable(&self, network_manager_bus: &NetworkManagerBus) -> anyhow::Result<()> {
        let device_state = self.read_device_state(network_manager_bus)?;
        let interface_name = &self.interface_name;
        let is_property_false = |property_name| {
            matches!(
                network_manager_bus.get_property(
                    MANAGER_OBJECT_PATH,
                    MANAGER_DBUS_INTERFACE,
                    property_name
                ),
                Ok(false)
            )
        };
        let build_error = |error_message: String, remedy_purpose: &str, remedy_command: &str| {
            ErrorReport::new(error_message).with_action(
                remedy_purpose,
                RemedyAction::from_system_command(remedy_command),
            )
        };
        match find_radio_block(interface_name) {
            Some(RadioBlock::Hardware) => bail!(
                "the Wi-Fi radio of {interface_name} is blocked by a hardware switch (rfkill). Turn it on with the laptop's switch or key"
            ),
            Some(RadioBlock::Software) => bail!(build_error(
                format!(
                    "the Wi-Fi radio of {interface_name} is blocked in software (rfkill), as in airplane mode"
                ),
                "unblock it",
                "sudo rfkill unblock wifi && sudo nmcli radio wifi on",
            )),
            None if device_state >= DEVICE_STATE_DISCONNECTED => Ok(()),
            None if is_property_false("WirelessEnabled") => bail!(build_error(
                format!("the Wi-Fi radio of {interface_name} is turned off in NetworkManager"),
                "turn it on",
                "sudo nmcli radio wifi on",
            )),
            None if is_property_false("NetworkingEnabled") => bail!(build_error(
                "networking is turned off in NetworkManager".to_owned(),
                "turn it on",
                "sudo nmcli networking on",
            )),
            None if device_state <= DEVICE_STATE_UNMANAGED => bail!(build_error(
                format!("NetworkManager does not manage the Wi-Fi card {interface_name}"),
                "let it manage the card",
                &format!(
                    "sudo nmcli device set {} managed yes",
                    crate::text::quote_shell_argument(interface_name)
                ),
            )),
            None => bail!(
                "NetworkManager reports the Wi-Fi card {interface_name} as unavailable. Check that wpa_supplicant and the card's firmware are installed"
            ),
        }
    }

    /// Sets whether NetworkManager manages the device, and waits until the device's state reflects
    /// `is_device_managed`.
    pub fn set_managed(
        &self,
        network_manager_bus: &NetworkManagerBus,
        is_device_managed: bool,
    ) -> anyhow::Result<()> {
        let has_expected_state = || {
            let device_state = self.read_device_state(network_manager_bus).ok()?;
            let is_expected_state = if is_device_managed {
                device_state >= DEVICE_STATE_DISCONNECTED
            } else {
                device_state <= DEVICE_STATE_UNMANAGED
            };
            is_expected_state.then_some(())
        };
        network_manager_bus.set_boolean_device_property(
            &self.object_path,
            "Managed",
            is_device_managed,
        )?;
        wait_for_value(has_expected_state).with_context(|| {
            format!(
                "NetworkManager did not apply managed={is_device_managed} to {}",
                self.interface_name
            )
        })
    }

    pub fn find_active_connection(
        &self,
        network_manager_bus: &NetworkManagerBus,
    ) -> anyhow::Result<Option<ActiveWifiConnection>> {
        let active_connection_path: OwnedObjectPath = network_manager_bus.get_property(
            &self.object_path,
            DEVICE_DBUS_INTERFACE,
            "ActiveConnection",
        )?;
        let read_string_property = |property_name| {
            network_manager_bus
                .get_property::<String>(
                    &active_connection_path,
                    ACTIVE_CONNECTION_DBUS_INTERFACE,
                    property_name,
                )
                .ok()
        };
        let has_internet =
            ["Ip4Connectivity", "Ip6Connectivity"]
                .into_iter()
                .any(|property_name| {
                    matches!(
                        network_manager_bus.get_property(
                            &self.object_path,
                            DEVICE_DBUS_INTERFACE,
                            property_name
                        ),
                        Ok(CONNECTIVITY_FULL)
                    )
                });
        let name_and_uuid = read_string_property("Id").zip(read_string_property("Uuid"));
        Ok(name_and_uuid.map(|(name, uuid)| ActiveWifiConnection {
            name,
            uuid,
            has_internet,
        }))
    }

    pub fn is_hotspot(&self) -> bool {
        self.profile_activation
            .as_ref()
            .is_some_and(|profile_activation| profile_activation.is_hotspot)
    }

    pub fn has_activation(&self) -> bool {
        self.profile_activation.is_some()
    }

    /// Returns the `NMActiveConnectionState` of Hopvine's connection, if that still exists.
    fn read_connection_state(&self, network_manager_bus: &NetworkManagerBus) -> Option<u32> {
        network_manager_bus
            .get_property(
                &self.profile_activation.as_ref()?.active_connection_path,
                ACTIVE_CONNECTION_DBUS_INTERFACE,
                "State",
            )
            .ok()
    }

    /// Returns the state of Hopvine's connection, and forgets a connection that has ended.
    pub fn poll_activation(
        &mut self,
        network_manager_bus: &NetworkManagerBus,
    ) -> WifiActivationState {
        let is_packet_filter_active = self
            .packet_filter
            .as_mut()
            .is_some_and(|(packet_filter, _)| packet_filter.is_active());
        match self
            .read_connection_state(network_manager_bus)
            .filter(|_| is_packet_filter_active)
        {
            Some(CONNECTION_STATE_ACTIVATED) => WifiActivationState::Active,
            Some(CONNECTION_STATE_UNKNOWN | CONNECTION_STATE_ACTIVATING) => {
                WifiActivationState::Activating
            }
            _ => {
                self.deactivate_profile(network_manager_bus);
                WifiActivationState::Inactive
            }
        }
    }

    /// Replaces the device's connection with `wifi_profile`, unless that is already its
    /// connection. For a hotspot, waits until it is running.
    pub fn activate_profile(
        &mut self,
        network_manager_bus: &NetworkManagerBus,
        wifi_profile: &WifiNetworkProfile,
        is_hotspot: bool,
        allowed_udp_port: u16,
    ) -> anyhow::Result<()> {
        if self
            .packet_filter
            .as_ref()
            .is_none_or(|(_, installed_port)| *installed_port != allowed_udp_port)
        {
            self.packet_filter = Some((
                InterfaceFilter::install(&self.interface_name, allowed_udp_port)?,
                allowed_udp_port,
            ));
        }
        if self
            .profile_activation
            .as_ref()
            .is_some_and(|profile_activation| profile_activation.network_profile == *wifi_profile)
        {
            return Ok(());
        }
        let dbus_arguments = (
            build_connection_settings(wifi_profile, is_hotspot),
            &self.object_path,
            NULL_OBJECT_PATH,
            build_activation_options(),
        );
        let (_, active_connection_path, _): (
            OwnedObjectPath,
            OwnedObjectPath,
            std::collections::BTreeMap<String, OwnedVariant>,
        ) = network_manager_bus
            .call_manager_method("AddAndActivateConnection2", &dbus_arguments)?
            .body()
            .deserialize()?;
        self.profile_activation = Some(ProfileActivation {
            network_profile: wifi_profile.clone(),
            is_hotspot,
            active_connection_path,
        });
        if is_hotspot {
            let final_activation_state = wait_for_value(|| {
                Some(self.poll_activation(network_manager_bus))
                    .filter(|activation_state| *activation_state != WifiActivationState::Activating)
            });
            ensure!(
                final_activation_state == Some(WifiActivationState::Active),
                "the Wi-Fi card {} failed to start a hotspot on channel {}. `journalctl -u NetworkManager -u wpa_supplicant` has the cause",
                self.interface_name,
                wifi_profile.channel_number
            );
        }
        Ok(())
    }

    /// Ends Hopvine's connection, and only then removes the packet filter.
    pub fn deactivate_profile(&mut self, network_manager_bus: &NetworkManagerBus) {
        if let Some(profile_activation) = &self.profile_activation {
            // The call fails if the connection has already ended.
            network_manager_bus
                .call_manager_method(
                    "DeactivateConnection",
                    &profile_activation.active_connection_path,
                )
                .ok();
            let has_connection_ended = wait_for_value(|| {
                let is_connection_active = (self.read_connection_state(network_manager_bus))
                    .is_some_and(|connection_state| {
                        connection_state <= CONNECTION_STATE_DEACTIVATING
                    });
                (!is_connection_active).then(|| self.read_device_state(network_manager_bus).is_ok())
            });
            // wpa_supplicant keeps the association if NetworkManager has crashed or hangs.
            if has_connection_ended != Some(true) {
                network_manager_bus
                    .tokio_runtime
                    .block_on(set_interface_up(self.interface_index, false))
                    .ok();
            }
        }
        self.profile_activation = None;
        self.packet_filter = None;
    }
}
