//! The progress events that an operation reports while it runs.

use super::new_node::NewMembership;
use crate::daemon::enrol::JoinerFirewallRules;

/// A step of an operation that may take long enough for a front end to display it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OperationStage {
    SearchingForHotspot,
    ConnectingWifi,
    ContactingInviter,
    StartingDaemon,
    WaitingForLink,
    StoppingDaemon,
    RestartingDaemon,
    Diagnosing,
    SelfTesting,
}

#[derive(Debug)]
pub enum ProgressEvent<'a> {
    StageStarted(OperationStage),
    /// The stage that started last has ended, successfully or not.
    StageEnded,
    /// No member answered an enrolment attempt, and another attempt follows.
    RetryingEnrolment(&'a anyhow::Error),
    /// `join` is about to add temporary firewall rules, which it removes before it returns. A front
    /// end that may exit earlier, such as on a signal, must remove them through this handle.
    OpeningFirewall(&'a JoinerFirewallRules),
    /// The Wi-Fi card is about to leave the connection `name`, until Hopvine gives the card back.
    LeavingWifiNetwork {
        connection_name: &'a str,
        has_internet: bool,
    },
    /// Hopvine cannot control the Wi-Fi card on this system, so the user must join a hotspot while
    /// `join` waits. A pairing code does not determine `inviter_ssid`.
    ManualWifiNeeded {
        inviter_ssid: Option<&'a str>,
        wifi_passphrase: &'a str,
    },
    /// `join` or `restore` has stored the membership. It is kept even if the daemon then fails to
    /// start.
    MembershipStored(&'a NewMembership),
    /// `restart` could not preserve the previous release's interface, so programs must join their
    /// multicast groups again.
    #[cfg_attr(not(target_os = "linux"), expect(dead_code))]
    InterfaceNotPreserved(&'a anyhow::Error),
    /// `restart` could not block the mesh's traffic for the time during which no daemon runs.
    #[cfg_attr(not(target_os = "linux"), expect(dead_code))]
    TrafficNotBlocked(&'a anyhow::Error),
}

/// The callback that receives an operation's progress events, on the operation's thread.
pub type ProgressCallback<'a> = dyn FnMut(ProgressEvent<'_>) + 'a;

/// Emits `StageStarted(stage)`, runs `run_step`, then emits `StageEnded`.
pub(super) fn run_stage<T>(
    operation_stage: OperationStage,
    on_progress: &mut ProgressCallback,
    run_step: impl FnOnce(&mut ProgressCallback) -> T,
) -> T {
    on_progress(ProgressEvent::StageStarted(operation_stage));
    let result = run_step(on_progress);
    on_progress(ProgressEvent::StageEnded);
    result
}
