//! systemd integration: starting and stopping the unit, and sending `sd_notify` messages from the
//! daemon.

use std::path::Path;
use std::time::Duration;

use sd_notify::NotifyState;

use crate::os::run_tool;
use crate::roster::name::Name;

/// Formats a unit name. Each additional network has a template instance of each unit, named by its
/// `network_label`.
fn format_unit_name(unit_stem: &str, network_label: Option<impl std::fmt::Display>) -> String {
    network_label.map_or_else(
        || format!("{unit_stem}.service"),
        |network_label| format!("{unit_stem}@{network_label}.service"),
    )
}

/// The hint that tells the user where to find the log when the systemd unit fails to start.
pub const LOG_HINT: &str = "`journalctl -u 'hopvine*'` has its log";

/// Returns `None`, because systemd sends the service's output to the journal.
pub fn find_log_path() -> Option<std::path::PathBuf> {
    None
}

pub fn is_installed(network_label: Option<&Name>) -> bool {
    let unit_file_name = format_unit_name("hopvine", network_label.map(|_| ""));
    let unit_directories = [
        "/etc/systemd/system",
        "/usr/lib/systemd/system",
        "/lib/systemd/system",
        "/usr/local/lib/systemd/system",
    ];
    sd_notify::booted().unwrap_or(false)
        && unit_directories
            .iter()
            .any(|directory| Path::new(directory).join(&unit_file_name).exists())
}

/// Enables and starts the unit if `should_run` is set, and otherwise disables and stops it.
pub fn set_running(network_label: Option<&Name>, should_run: bool) -> anyhow::Result<()> {
    run_tool(
        "systemctl",
        &[
            if should_run { "enable" } else { "disable" },
            "--now",
            "--quiet",
            &format_unit_name("hopvine", network_label),
        ],
        "",
    )
    .map(drop)
}

pub fn is_active(network_label: Option<&Name>) -> bool {
    run_tool(
        "systemctl",
        &["is-active", &format_unit_name("hopvine", network_label)],
        "",
    )
    .is_ok()
}

pub fn restart(network_label: Option<&Name>) -> anyhow::Result<()> {
    run_tool(
        "systemctl",
        &["restart", &format_unit_name("hopvine", network_label)],
        "",
    )
    .map(drop)
}

/// Whether the service manager started this process.
pub fn is_supervised() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

/// Starts a separate systemd unit that writes the hosts file. After another program has replaced
/// the hosts file, the file is read-only in the daemon's sandbox but writable in the new unit's
/// sandbox.
pub fn write_hosts_file(network_label: Option<&Name>) -> anyhow::Result<()> {
    run_tool(
        "systemctl",
        &["start", &format_unit_name("hopvine-hosts", network_label)],
        "",
    )
    .map(drop)
}

pub fn report_ready() {
    sd_notify::notify(&[NotifyState::Ready]).ok();
}

/// Returns the interval at which [`report_alive`] must be called, or `None` if the watchdog is
/// disabled.
pub fn watchdog_interval() -> Option<Duration> {
    sd_notify::watchdog_enabled().map(|timeout| timeout / 2)
}

pub fn report_alive() {
    sd_notify::notify(&[NotifyState::Watchdog]).ok();
}
