use super::examples::{HelpExample, format_examples};
use super::progress::display_progress;
use super::{CommandContext, output};
use crate::api::request::{GetWifiStatus, StopWifi};
use crate::api::wifi::{WifiNetworkMode, WifiState, WifiStatus};
use crate::daemon::operations::wifi;

/// Make the Wi-Fi that the mesh runs on, where there is no access point
#[derive(clap::Args)]
#[command(after_help = format_examples(&[
    HelpExample::Privileged("hopvine wifi up"),
    HelpExample::Unprivileged("hopvine wifi status"),
]))]
pub struct WifiArgs {
    #[command(subcommand)]
    action: Option<WifiSubcommand>,
}

#[derive(clap::Subcommand)]
enum WifiSubcommand {
    /// Join a member's hotspot, or host one. The card leaves its current network
    #[command(after_help = format_examples(&[HelpExample::Privileged("hopvine wifi up")]))]
    Up {
        /// Use ad hoc mode or 802.11s instead of hotspots. Every member must do the same
        #[arg(long)]
        adhoc: bool,
    },
    /// Give the card back, and restore its earlier connection
    #[command(after_help = format_examples(&[HelpExample::Privileged("hopvine wifi down")]))]
    Down,
    /// Show what the card hosts, has joined and has in range
    #[command(after_help = format_examples(&[HelpExample::Unprivileged("hopvine wifi status --json")]))]
    Status,
}

impl WifiArgs {
    pub(super) fn run(self, command_context: &CommandContext) -> anyhow::Result<()> {
        let wifi_status = match self.action.unwrap_or(WifiSubcommand::Status) {
            WifiSubcommand::Up { adhoc } => display_progress(|on_progress| {
                wifi::start_wifi(&command_context.directories, adhoc, on_progress)
            })?,
            WifiSubcommand::Down => {
                command_context.send_request(&StopWifi {})?;
                command_context.send_request(&GetWifiStatus {})?
            }
            WifiSubcommand::Status => command_context.send_request(&GetWifiStatus {})?,
        };
        command_context.print_result(&wifi_status, |wifi_status| {
            format_wifi_status(command_context, wifi_status)
        })
    }
}

/// Returns the sentences that describe the card's roles.
pub(super) fn format_wifi_summary(
    command_context: &CommandContext,
    wifi_status: &WifiStatus,
) -> String {
    let WifiStatus {
        ssid,
        channel,
        passphrase,
        ..
    } = wifi_status;
    let interface_name = wifi_status.interface.as_deref().unwrap_or("the card");
    let mut summary_sentences = vec![match wifi_status.state {
        WifiState::Off => "Hopvine's Wi-Fi is off.".to_owned(),
        WifiState::Manual => format!(
            "Hopvine cannot control Wi-Fi on this system, so a member on Linux must host. Join its hotspot in the system's Wi-Fi settings, as a public network, with the passphrase {passphrase}. Turn off automatic joining for it, and forget it afterwards, because anyone can imitate it."
        ),
        WifiState::Failed => {
            let command_formatter = command_context.get_command_formatter();
            let error_text = wifi_status
                .error
                .as_ref()
                .map_or_default(|error| error.render(&command_formatter));
            format!(
                "Wi-Fi is on, but {interface_name} is unusable: {}.",
                error_text.trim_end_matches('.')
            )
        }
        WifiState::Searching => {
            format!("Searching for a member's hotspot, with {interface_name} on channel {channel}.")
        }
        WifiState::Connecting | WifiState::Up => {
            format!("Wi-Fi is on, with {interface_name} on channel {channel}.")
        }
    }];
    let join_verb = if wifi_status.state == WifiState::Up {
        "Joined"
    } else {
        "Joining"
    };
    summary_sentences.extend(
        match wifi_status
            .mode
            .filter(|_| wifi_status.state != WifiState::Failed)
        {
            Some(WifiNetworkMode::Hotspots) => wifi_status
                .uplink
                .as_ref()
                .map(|uplink_member_name| format!("{join_verb} {uplink_member_name}'s hotspot.")),
            Some(WifiNetworkMode::Adhoc) => Some(format!("{join_verb} the ad hoc network {ssid}.")),
            Some(WifiNetworkMode::Mesh) => Some(format!("{join_verb} the 802.11s network {ssid}.")),
            None => None,
        },
    );
    summary_sentences.extend(wifi_status.hosting.then(|| {
        let wifi_station_count_text = output::format_count(wifi_status.station_count, "station");
        format!("Hosting {ssid} for {wifi_station_count_text}, with the passphrase {passphrase}.")
    }));
    summary_sentences.join(" ")
}

fn format_wifi_status(command_context: &CommandContext, wifi_status: &WifiStatus) -> String {
    let summary_text = output::wrap_text("", &format_wifi_summary(command_context, wifi_status));
    let hotspot_rows: Vec<_> = (wifi_status.hotspots.iter())
        .filter(|member_hotspot| {
            wifi_status.state == WifiState::Manual || member_hotspot.signal_dbm.is_some()
        })
        .map(|member_hotspot| {
            let signal_text = member_hotspot
                .signal_dbm
                .map(|signal_dbm| format!("{signal_dbm} dBm"));
            vec![
                member_hotspot.member.clone(),
                member_hotspot.ssid.clone(),
                output::format_or_dash(signal_text),
            ]
        })
        .collect();
    if hotspot_rows.is_empty() {
        return summary_text;
    }
    format!(
        "{summary_text}\n{}",
        output::format_table(&["MEMBER", "HOTSPOT", ">SIGNAL"], hotspot_rows)
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::wifi::MemberHotspot;
    use crate::daemon::store::directories::NodeDirectories;

    #[test]
    fn manual_status_lists_every_hotspot_with_the_passphrase() {
        let command_context = CommandContext {
            directories: NodeDirectories::for_system(None),
            is_network_explicit: false,
            is_json_output: false,
            json_output: Default::default(),
        };
        let member_hotspot = MemberHotspot {
            member: "ana".to_owned(),
            ssid: "hopvine-abc".to_owned(),
            signal_dbm: None,
        };
        let wifi_status = WifiStatus {
            state: WifiState::Manual,
            mode: None,
            interface: None,
            channel: 6,
            passphrase: "passphrase-1".to_owned(),
            ssid: "hopvine-def".to_owned(),
            hosting: false,
            station_count: 0,
            uplink: None,
            hotspots: vec![member_hotspot],
            error: None,
        };
        let status_text = format_wifi_status(&command_context, &wifi_status);
        assert!(
            status_text.contains("passphrase-1") && !status_text.contains("hopvine-def"),
            "{status_text}"
        );
        assert!(
            status_text
                .lines()
                .any(|line| line.starts_with("ana") && line.contains("hopvine-abc")),
            "{status_text}"
        );
    }
}
