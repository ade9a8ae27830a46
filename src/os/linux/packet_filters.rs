//! The state of one node's packet filters.

use std::sync::{Arc, Mutex};

use tokio::sync::{Notify, watch};

use super::nftables::NftablesTables;
use super::preexisting_flows::PreexistingFlows;

/// The rules that one node has installed in the host's firewall, cached so that unchanged rules are
/// not written again. Clones share their state, and a new value assumes nothing about the firewall.
#[derive(Clone, Default)]
pub struct PacketFilterState {
    pub(super) tables: Arc<NftablesTables>,
    /// The flows that were already open when the currently installed kill switch was enabled.
    pub(super) blocked_flows: Arc<Mutex<Option<PreexistingFlows>>>,
}

impl PacketFilterState {
    /// Returns the count of changes to the host's firewall, which
    /// [`watch_changes`](Self::watch_changes) maintains.
    pub fn subscribe_to_changes(&self) -> watch::Receiver<u64> {
        self.tables.subscribe_to_changes()
    }

    /// Monitors the firewall, and notifies `change_notifier` when a Hopvine table is modified.
    pub async fn watch_changes(self, change_notifier: Arc<Notify>) -> std::io::Result<()> {
        self.tables.watch_tables(change_notifier).await
    }
}
