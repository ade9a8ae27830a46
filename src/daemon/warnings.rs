//! The warnings of the daemon's background tasks, at most one for each subsystem.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::api::error_report::ErrorReport;
use crate::api::remedy::CommandFormatter;
use crate::api::warning::{DaemonSubsystem, Warning, WarningReport};

#[derive(Clone, Default)]
pub struct DaemonWarnings {
    warnings_by_subsystem: Arc<Mutex<BTreeMap<DaemonSubsystem, Warning>>>,
    /// Formats the suggested commands in a warning when the warning is logged.
    command_formatter: CommandFormatter,
}

pub fn lock_ignoring_poison<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl DaemonWarnings {
    pub fn new(command_formatter: CommandFormatter) -> Self {
        Self {
            warnings_by_subsystem: Arc::default(),
            command_formatter,
        }
    }

    /// Sets or clears the warning of `daemon_subsystem`. A warning that differs from the previous
    /// one is logged.
    pub fn set_warning(&self, daemon_subsystem: DaemonSubsystem, warning: Option<Warning>) {
        let mut warnings = lock_ignoring_poison(&self.warnings_by_subsystem);
        let previous_warning = warnings.remove(&daemon_subsystem);
        if let Some(warning) = warning {
            if previous_warning.as_ref() != Some(&warning) {
                tracing::warn!(
                    "{}",
                    WarningReport::from(warning.clone())
                        .format_with_remedies(&self.command_formatter)
                );
            }
            warnings.insert(daemon_subsystem, warning);
        }
    }

    /// Records a warning that `daemon_subsystem` has failed with `error`, or clears the subsystem's
    /// warning if `error` is `None`.
    pub fn set_error(&self, daemon_subsystem: DaemonSubsystem, error: Option<ErrorReport>) {
        self.set_warning(
            daemon_subsystem,
            error.map(|error| Warning::SubsystemFailed {
                subsystem: daemon_subsystem,
                error,
            }),
        );
    }

    pub fn set_from_result<T>(
        &self,
        daemon_subsystem: DaemonSubsystem,
        result: anyhow::Result<T>,
    ) -> Option<T> {
        self.set_error(
            daemon_subsystem,
            result.as_ref().err().map(ErrorReport::from_error),
        );
        result.ok()
    }

    pub fn get_warning(&self, daemon_subsystem: DaemonSubsystem) -> Option<Warning> {
        lock_ignoring_poison(&self.warnings_by_subsystem)
            .get(&daemon_subsystem)
            .cloned()
    }

    pub fn list_warnings(&self) -> Vec<Warning> {
        lock_ignoring_poison(&self.warnings_by_subsystem)
            .values()
            .cloned()
            .collect()
    }
}
