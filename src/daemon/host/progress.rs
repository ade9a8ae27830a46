//! State shared between the rest of the daemon and the host reconciler and port mapping tasks.

use std::sync::Mutex;

use tokio::sync::{Notify, watch};

use super::lans::{LanClash, LanClashPreference};
use crate::api::error_report::ErrorReport;
use crate::api::note::OperatingModeNote;
use crate::api::remedy::RemedyAction;
use crate::daemon::warnings::lock_ignoring_poison;

/// The method by which members' DNS names are registered with the host.
#[derive(Clone, Default, PartialEq, Eq)]
pub enum DnsRegistrationMethod {
    #[default]
    None,
    Resolver,
    /// Member names are written to the hosts file. The string is the error, if a system resolver
    /// exists and rejected the registration.
    HostsFile(Option<String>),
}

impl DnsRegistrationMethod {
    pub fn method_name(&self) -> Option<&'static str> {
        match self {
            Self::None => None,
            Self::Resolver => Some("resolver"),
            Self::HostsFile(_) => Some("hosts"),
        }
    }

    pub fn to_fallback_note(&self) -> Option<OperatingModeNote> {
        let Self::HostsFile(Some(resolver_error)) = self else {
            return None;
        };
        Some(OperatingModeNote::HostsFile {
            cause: resolver_error.clone(),
        })
    }
}

#[derive(Default)]
pub struct ReconcilerState {
    round_notifier: Notify,
    /// A counter that is odd during a reconciliation round, and even between rounds.
    round_boundary_counter: watch::Sender<u64>,
    name_registration: Mutex<DnsRegistrationMethod>,
    lan_clashes: Mutex<Vec<LanClash>>,
    /// The preference set by `hopvine lan prefer`, which the next reconciliation round applies.
    subnet_clash_preference: Mutex<Option<LanClashPreference>>,
}

impl ReconcilerState {
    pub fn request_reconciliation(&self) {
        self.round_notifier.notify_one();
    }

    pub async fn wait_for_reconciliation_request(&self) {
        self.round_notifier.notified().await;
    }

    /// Records the start or the end of a reconciliation round.
    pub fn record_round_boundary(&self) {
        self.round_boundary_counter
            .send_modify(|reconciliation_round_counter| *reconciliation_round_counter += 1);
    }

    /// Requests a complete reconciliation round and waits until the round ends. The host's
    /// configuration then matches the node's current state.
    pub async fn wait_until_reconciled(&self) {
        let mut round_counter_receiver = self.round_boundary_counter.subscribe();
        let target_round_counter = round_counter_receiver.borrow().next_multiple_of(2) + 2;
        self.request_reconciliation();
        round_counter_receiver
            .wait_for(|reconciliation_round_counter| {
                *reconciliation_round_counter >= target_round_counter
            })
            .await
            .ok();
    }

    pub fn lan_clashes(&self) -> Vec<LanClash> {
        lock_ignoring_poison(&self.lan_clashes).clone()
    }

    pub fn set_lan_clashes(&self, lan_clashes: Vec<LanClash>) {
        let mut current_lan_clashes = lock_ignoring_poison(&self.lan_clashes);
        for lan_clash in lan_clashes
            .iter()
            .filter(|lan_clash| !current_lan_clashes.contains(lan_clash))
        {
            tracing::info!("{lan_clash}");
        }
        *current_lan_clashes = lan_clashes;
    }

    /// Applies `lan_preference`, and returns the LAN address conflicts that remain.
    pub async fn prefer_lan(
        &self,
        lan_preference: LanClashPreference,
    ) -> anyhow::Result<Vec<LanClash>> {
        self.wait_until_reconciled().await;
        let error_message = "no LAN of this machine is as narrow as a subnet that it clashes with, so there is nothing to prefer";
        anyhow::ensure!(
            self.lan_clashes().iter().any(LanClash::is_ambiguous),
            ErrorReport::new(error_message)
                .with_action("list the clashes", RemedyAction::ListLanClashes)
        );
        *lock_ignoring_poison(&self.subnet_clash_preference) = Some(lan_preference);
        self.wait_until_reconciled().await;
        anyhow::ensure!(
            self.take_lan_preference().is_none(),
            "the preference was not applied, as the host's routes could not be read"
        );
        Ok(self.lan_clashes())
    }

    pub fn take_lan_preference(&self) -> Option<LanClashPreference> {
        lock_ignoring_poison(&self.subnet_clash_preference).take()
    }

    pub fn name_registration(&self) -> DnsRegistrationMethod {
        lock_ignoring_poison(&self.name_registration).clone()
    }

    pub fn set_name_registration(&self, name_registration: DnsRegistrationMethod) {
        *lock_ignoring_poison(&self.name_registration) = name_registration;
    }
}

#[derive(Default)]
pub struct PortMappingState {
    renewal_notifier: Notify,
    router_private_address: Mutex<Option<std::net::IpAddr>>,
}

impl PortMappingState {
    /// Requests an early renewal of the port mapping, because the router may have restarted.
    pub fn request_renewal(&self) {
        self.renewal_notifier.notify_one();
    }

    pub async fn wait_for_renewal_request(&self) {
        self.renewal_notifier.notified().await;
    }

    /// Returns the router's external address, if that address is itself behind a NAT.
    pub fn router_private_address(&self) -> Option<std::net::IpAddr> {
        *lock_ignoring_poison(&self.router_private_address)
    }

    pub fn set_router_private_address(&self, address: Option<std::net::IpAddr>) {
        *lock_ignoring_poison(&self.router_private_address) = address;
    }
}
