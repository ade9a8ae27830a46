//! The daemon's side of `hopvine restart`.
//!
//! Where possible, the daemon restarts in place by calling `exec` on the installed program. That
//! keeps its privileges, its log and its supervisor, so the operator needs no root. Otherwise the
//! daemon exits, and the client starts the next daemon.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::Notify;

use crate::api::error_report::ErrorReport;
use crate::api::remedy::Remedy;
use crate::os::process;

pub struct RestartState {
    /// The path of the running program. It is read at start-up, because an upgrade may move the
    /// program's file.
    program_path: Option<PathBuf>,
    restarts_by_exec: AtomicBool,
    is_embedded: AtomicBool,
    pub request_notifier: Notify,
}

impl Default for RestartState {
    fn default() -> Self {
        Self {
            program_path: process::get_program_path().ok(),
            restarts_by_exec: AtomicBool::new(false),
            is_embedded: AtomicBool::new(false),
            request_notifier: Notify::new(),
        }
    }
}

impl RestartState {
    /// Makes every restart fail, because the process belongs to a program that uses the library.
    pub fn mark_embedded(&self) {
        self.is_embedded.store(true, Ordering::Relaxed);
    }

    pub fn is_embedded(&self) -> bool {
        self.is_embedded.load(Ordering::Relaxed)
    }

    /// Decides and returns whether the daemon will restart in place, by calling `exec`.
    /// `client_program_path` is the path of the client's executable, if the client is able to start
    /// a daemon. That path is only compared, never executed.
    pub fn prepare_restart(&self, client_program_path: Option<&Path>) -> anyhow::Result<bool> {
        anyhow::ensure!(
            !self.is_embedded(),
            "this node runs inside another program. Restart that program instead"
        );
        let restarts_by_exec = self.program_path.as_deref().is_some_and(|program_path| {
            process::can_exec(program_path)
                && client_program_path
                    .is_none_or(|client_program_path| client_program_path == program_path)
        });
        anyhow::ensure!(
            restarts_by_exec || client_program_path.is_some(),
            ErrorReport::new("the daemon cannot execute the program that it was started from")
                .with_remedy(Remedy::elevate_privileges())
        );
        self.restarts_by_exec
            .store(restarts_by_exec, Ordering::Relaxed);
        Ok(restarts_by_exec)
    }

    /// Returns the program to execute once the daemon has stopped, if the daemon restarts in place
    /// by calling `exec`.
    pub fn get_next_program(&self) -> Option<PathBuf> {
        let program_path = self.program_path.clone();
        program_path.filter(|_| self.restarts_by_exec.load(Ordering::Relaxed))
    }
}
