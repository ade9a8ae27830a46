//! Schedules writes of the node's state: immediately if a crash must not undo the change, and
//! otherwise off the packet thread.

use std::sync::{Arc, Mutex};

use tokio::sync::Notify;

use super::state::StateStore;
use crate::api::error_report::ErrorReport;
use crate::api::warning::DaemonSubsystem;
use crate::daemon::handle::NodeHandle;
use crate::daemon::warnings::{DaemonWarnings, lock_ignoring_poison};
use crate::node::{PersistedState, Storage};
use crate::time::{Duration, millis, seconds};

/// Changes are batched for this long before the state is written.
const SAVE_DELAY: Duration = millis(200);
const SAVE_RETRY_DELAY: Duration = seconds(5);

pub struct StateSaver {
    state_store: StateStore,
    /// The number of immediate saves so far. The mutex is held while the file is written.
    urgent_save_count: Mutex<u64>,
    save_request_notifier: Notify,
    warnings: DaemonWarnings,
}

impl Storage for Arc<StateSaver> {
    fn save_state(&mut self, persisted_state: &PersistedState) -> Result<(), String> {
        let mut save_count = lock_ignoring_poison(&self.urgent_save_count);
        *save_count += 1;
        // A deferred save is scheduled because it reports any failure in `status`. After a failure,
        // the deferred save also rewrites a state file that was renamed to its final path but not
        // synced.
        self.schedule_save();
        self.state_store
            .commit_change(persisted_state)
            .map_err(|error| format!("{error:#}"))
    }
}

impl StateSaver {
    pub fn new(state_store: StateStore, warnings: DaemonWarnings) -> Self {
        Self {
            state_store,
            urgent_save_count: Mutex::new(0),
            save_request_notifier: Notify::new(),
            warnings,
        }
    }

    pub fn schedule_save(&self) {
        self.save_request_notifier.notify_one();
    }

    pub fn save_immediately(&self, persisted_state: &PersistedState) {
        let mut save_count = lock_ignoring_poison(&self.urgent_save_count);
        *save_count += 1;
        self.write_state(persisted_state);
    }

    fn has_last_save_failed(&self) -> bool {
        self.warnings
            .get_warning(DaemonSubsystem::Storage)
            .is_some()
    }

    fn write_state(&self, persisted_state: &PersistedState) {
        let error = self
            .state_store
            .save_state(persisted_state)
            .err()
            .map(|error| {
                ErrorReport::from_error(&error)
                    .with_sentence("Traffic is not affected, and the save will be retried")
            });
        let has_save_failed = error.is_some();
        self.warnings.set_error(DaemonSubsystem::Storage, error);
        if has_save_failed {
            self.schedule_save();
        }
    }

    pub async fn run_save_loop(self: Arc<Self>, node_handle: NodeHandle) -> anyhow::Result<()> {
        loop {
            self.save_request_notifier.notified().await;
            tokio::time::sleep(if self.has_last_save_failed() {
                SAVE_RETRY_DELAY
            } else {
                SAVE_DELAY
            })
            .await;
            let previous_urgent_save_count = *lock_ignoring_poison(&self.urgent_save_count);
            let persisted_state = node_handle
                .query_node(|node, _| node.to_persisted_state())
                .await?;
            let state_saver = self.clone();
            let save_unless_superseded = move || {
                let save_count = lock_ignoring_poison(&state_saver.urgent_save_count);
                // An immediate save since the snapshot was taken may have written newer state,
                // which must not be overwritten.
                if *save_count == previous_urgent_save_count {
                    state_saver.write_state(&persisted_state)
                } else {
                    state_saver.schedule_save()
                }
            };
            tokio::task::spawn_blocking(save_unless_superseded).await?;
        }
    }
}
