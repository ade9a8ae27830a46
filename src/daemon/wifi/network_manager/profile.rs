//! Builds NetworkManager's settings for a connection, as nm-settings-dbus(5) defines them.

use std::collections::BTreeMap;

use zbus::Variant;

use crate::daemon::wifi::backend::{CONNECTION_NAME_PREFIX, WifiNetworkProfile};
use crate::daemon::wifi::ssid::HOTSPOT_PASSPHRASE;
use crate::os::ieee80211::BssType;

pub type NetworkManagerSettingGroup = BTreeMap<&'static str, Variant<'static>>;

const NM_TERNARY_TRUE: i32 = 1;
const POWERSAVE_DISABLED: u32 = 2;

/// Builds the connection settings for `wifi_profile`. The interface gets only an IPv6 link-local
/// address, so a hotspot has no DHCP server, router advertisements or NAT, and a station accepts no
/// route or resolver from its hotspot.
pub fn build_connection_settings(
    wifi_profile: &WifiNetworkProfile,
    is_hotspot: bool,
) -> BTreeMap<&'static str, NetworkManagerSettingGroup> {
    let wireless_mode = match wifi_profile.bss_type {
        BssType::Infrastructure if is_hotspot => "ap",
        BssType::Infrastructure => "infrastructure",
        BssType::AdHoc => "adhoc",
        BssType::Mesh => "mesh",
    };
    let mut wireless_setting = NetworkManagerSettingGroup::from([
        ("ssid", wifi_profile.ssid.clone().into_bytes().into()),
        ("mode", wireless_mode.into()),
        ("band", "bg".into()),
        ("channel", u32::from(wifi_profile.channel_number).into()),
        // A station in power-save mode delays every packet that it relays.
        ("powersave", POWERSAVE_DISABLED.into()),
    ]);
    wireless_setting.extend(
        wifi_profile
            .bssid
            .map(|bssid| ("bssid", bssid.to_vec().into())),
    );
    wireless_setting.extend(is_hotspot.then(|| ("ap-isolation", NM_TERNARY_TRUE.into())));
    let connection_setting = NetworkManagerSettingGroup::from([
        (
            "id",
            format!("{CONNECTION_NAME_PREFIX}{}", wifi_profile.ssid).into(),
        ),
        ("type", "802-11-wireless".into()),
        ("autoconnect", false.into()),
    ]);
    let mut settings_by_name = BTreeMap::from([
        ("connection", connection_setting),
        ("802-11-wireless", wireless_setting),
        (
            "ipv4",
            NetworkManagerSettingGroup::from([("method", "disabled".into())]),
        ),
        (
            "ipv6",
            NetworkManagerSettingGroup::from([("method", "link-local".into())]),
        ),
    ]);
    if wifi_profile.bss_type == BssType::Infrastructure {
        let security_setting_group = NetworkManagerSettingGroup::from([
            ("key-mgmt", "wpa-psk".into()),
            ("psk", HOTSPOT_PASSPHRASE.into()),
            ("proto", vec!["rsn"].into()),
            ("pairwise", vec!["ccmp"].into()),
            ("group", vec!["ccmp"].into()),
        ]);
        settings_by_name.insert("802-11-wireless-security", security_setting_group);
    }
    settings_by_name
}

/// Returns the options that keep a connection off the disk, and make NetworkManager end and delete
/// it when this process leaves the bus.
pub fn build_activation_options() -> NetworkManagerSettingGroup {
    NetworkManagerSettingGroup::from([
        ("persist", "volatile".into()),
        ("bind-activation", "dbus-client".into()),
    ])
}
