//! Handles the progress events of an operation, and displays them on stderr.

use std::sync::{Arc, Mutex, PoisonError};

use super::output::{self, ProgressSpinner};
use crate::daemon::enrol::JoinerFirewallRules;
use crate::daemon::operations::progress::{OperationStage, ProgressCallback, ProgressEvent};
use crate::daemon::wifi::ssid::SSID_PREFIX;
use crate::os::signals::{DaemonSignal, SignalListener};

/// The temporary firewall rules of an enrolment, which the signal handler removes.
type SharedFirewallRules = Arc<Mutex<Option<JoinerFirewallRules>>>;

#[derive(Default)]
pub struct ProgressDisplay {
    progress_spinner: Option<ProgressSpinner>,
    firewall_rules: SharedFirewallRules,
    has_signal_handler: bool,
    last_retry_reason: Option<String>,
}

impl ProgressDisplay {
    /// Makes SIGINT and SIGTERM remove any temporary firewall rules and end the process, even if its
    /// id is 1.
    pub fn install_signal_handler(&mut self) {
        if !std::mem::replace(&mut self.has_signal_handler, true)
            && let Err(error) = spawn_signal_handler(self.firewall_rules.clone())
        {
            output::print_notice(&format!(
                "Cannot register signal handlers ({error}), so an interruption may leave a temporary firewall rule."
            ));
        }
    }

    pub fn handle_event(&mut self, progress_event: ProgressEvent<'_>) {
        match progress_event {
            ProgressEvent::StageStarted(operation_stage) => {
                self.progress_spinner = None;
                self.progress_spinner =
                    Some(ProgressSpinner::start(describe_stage(operation_stage)));
            }
            ProgressEvent::StageEnded => self.progress_spinner = None,
            ProgressEvent::OpeningFirewall(firewall_rules) => {
                *self
                    .firewall_rules
                    .lock()
                    .unwrap_or_else(PoisonError::into_inner) = Some(firewall_rules.clone());
                self.install_signal_handler();
            }
            ProgressEvent::RetryingEnrolment(error) => {
                let error_message = format!("{error:#}");
                if self
                    .last_retry_reason
                    .replace(error_message.clone())
                    .as_ref()
                    != Some(&error_message)
                {
                    output::print_notice(&format!("Retrying, because {error_message}."));
                }
            }
            ProgressEvent::LeavingWifiNetwork {
                connection_name: name,
                has_internet,
            } => {
                let internet_disconnect_notice = if has_internet {
                    ", and its internet access"
                } else {
                    ""
                };
                output::print_notice(&format!(
                    "Leaving the Wi-Fi network {name:?}{internet_disconnect_notice}. It comes back after `hopvine wifi down`."
                ));
            }
            ProgressEvent::ManualWifiNeeded {
                inviter_ssid,
                wifi_passphrase: passphrase,
            } => {
                let hint = inviter_ssid.map_or_default(|ssid| format!(" The inviter's is {ssid}."));
                output::print_notice(&format!(
                    "In this system's Wi-Fi settings, join a member's hotspot as a public network, with the passphrase {passphrase} and automatic joining off. Its name starts with {SSID_PREFIX}, and `hopvine wifi status` shows it on that member.{hint}"
                ));
            }
            // The `join` and `restore` commands handle this event themselves and print the new
            // membership.
            ProgressEvent::MembershipStored(_) => {}
            ProgressEvent::InterfaceNotPreserved(error) => output::print_notice(&format!(
                "The interface cannot be kept ({error:#}), so programs must join their multicast groups again."
            )),
            ProgressEvent::TrafficNotBlocked(error) => {
                output::print_notice(&format!("Traffic is not blocked meanwhile: {error:#}."));
            }
        }
    }
}

/// Runs `operation`, and displays the events that it passes to its callback.
pub fn display_progress<T>(operation: impl FnOnce(&mut ProgressCallback) -> T) -> T {
    let mut progress_display = ProgressDisplay::default();
    operation(&mut |progress_event| progress_display.handle_event(progress_event))
}

/// On SIGINT or SIGTERM, removes `firewall_rules` and exits. The thread runs until the process ends,
/// because tokio never restores a signal's default action.
fn spawn_signal_handler(firewall_rules: SharedFirewallRules) -> std::io::Result<()> {
    let tokio_runtime = crate::os::build_runtime()?;
    let mut signal_listener = tokio_runtime.block_on(async { SignalListener::listen() })?;
    std::thread::spawn(move || {
        let exit_code = loop {
            match tokio_runtime.block_on(signal_listener.wait_for_signal()) {
                DaemonSignal::Interrupt => break 130,
                DaemonSignal::Stop | DaemonSignal::Restart => break 143,
                // SIGHUP does not end the process, because the user may have ignored it, as under
                // `nohup`. The join operation still ends at its timeout.
                DaemonSignal::Reload => {}
            }
        };
        let firewall_rules = firewall_rules
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        let _rules_lock = firewall_rules
            .as_ref()
            .map(JoinerFirewallRules::remove_rules);
        std::process::exit(exit_code);
    });
    Ok(())
}

fn describe_stage(operation_stage: OperationStage) -> &'static str {
    match operation_stage {
        OperationStage::SearchingForHotspot => "Looking for a hotspot",
        OperationStage::ConnectingWifi => "Setting up Wi-Fi",
        OperationStage::ContactingInviter => "Looking for the inviter",
        OperationStage::StartingDaemon => "Starting",
        OperationStage::WaitingForLink => "Connecting",
        OperationStage::StoppingDaemon => "Stopping",
        OperationStage::RestartingDaemon => "Restarting",
        OperationStage::Diagnosing => "Checking",
        OperationStage::SelfTesting => "Testing",
    }
}
