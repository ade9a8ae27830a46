//! The daemon's log, which is terse by default and rate-limits repeated messages.

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use tracing::Level;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::prelude::*;

use super::warnings::lock_ignoring_poison;
use crate::api::history::HISTORY_LOG_TARGET;
use crate::os::{clock, files};
use crate::time::{RateLimit, TokenBucket};

/// Rate limit on the log lines from any one call site.
const PER_CALL_SITE_LOG_RATE: RateLimit = RateLimit {
    per_second: 1,
    burst_size: 20,
};

/// The size at which the log file's contents are rotated to the `.old` file.
const MAX_LOG_FILE_BYTES: u64 = 1 << 20;

/// Rotates a full log file by copying and truncating it, because standard error keeps the file open
/// in append mode.
pub fn rotate_log_if_full(log_path: &Path) -> io::Result<()> {
    // Without this lock, a second thread could copy the truncated file over the previous log.
    static LOG_ROTATION_LOCK: Mutex<()> = Mutex::new(());
    let _guard = lock_ignoring_poison(&LOG_ROTATION_LOCK);
    if log_path.symlink_metadata()?.len() < MAX_LOG_FILE_BYTES {
        return Ok(());
    }
    let copy_to_old_log = || {
        let log_bytes = files::read_if_owned(log_path)?;
        let log_tail = &log_bytes[log_bytes.len().saturating_sub(MAX_LOG_FILE_BYTES as usize)..];
        files::recreate_file(
            &log_path.with_added_extension("old"),
            files::PRIVATE_FILE_MODE,
        )?
        .write_all(log_tail)
    };
    // On a full disk the copy fails, but the file is still truncated, so the size limit holds.
    let copy_result = copy_to_old_log();
    files::open_or_create(log_path, files::PRIVATE_FILE_MODE)?
        .set_len(0)
        .and(copy_result)
}

/// Logs to standard error, which `up` connects to the file at `log_path`, unless the service
/// manager has its own log file. `HOPVINE_LOG` sets the level: `error`, `warn`, `info` (the
/// default) or `debug`.
pub fn init_logging(log_path: PathBuf) -> anyhow::Result<()> {
    let max_log_level = std::env::var("HOPVINE_LOG").map_or(Ok(Level::INFO), |level_text| {
        level_text.parse().map_err(|_| {
            anyhow::anyhow!("HOPVINE_LOG is {level_text:?}: set it to error, warn, info or debug")
        })
    })?;
    let log_path = crate::os::service::find_log_path().unwrap_or(log_path);
    let log_rate_limiters: Mutex<HashMap<_, TokenBucket>> = Mutex::default();
    let log_event_filter = dynamic_filter_fn(move |log_event_metadata, _| {
        *log_event_metadata.level() <= max_log_level
            && log_event_metadata
                .target()
                .starts_with(env!("CARGO_CRATE_NAME"))
            && (log_event_metadata.target() == HISTORY_LOG_TARGET
                || lock_ignoring_poison(&log_rate_limiters)
                    .entry(log_event_metadata.callsite())
                    .or_default()
                    .try_take_token(clock::now(), PER_CALL_SITE_LOG_RATE))
    });
    // Internal errors are not logged, so that a full disk does not turn a log line into a panic.
    let format_layer = tracing_subscriber::fmt::layer()
        .with_writer(move || {
            rotate_log_if_full(&log_path).ok();
            io::stderr()
        })
        .with_target(false)
        .log_internal_errors(false);
    Ok(tracing_subscriber::registry()
        .with(format_layer.with_filter(log_event_filter.with_max_level_hint(max_log_level)))
        .try_init()?)
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn concurrent_rotations_preserve_previous_log() {
        const THREAD_COUNT: usize = 4;
        let directory = tempfile::tempdir().unwrap();
        let log_path = directory.path().join("daemon.log");
        let log_contents = vec![b'x'; MAX_LOG_FILE_BYTES as usize];
        let start_barrier = Barrier::new(THREAD_COUNT);
        for _ in 0..50 {
            std::fs::write(&log_path, &log_contents).unwrap();
            std::thread::scope(|thread_scope| {
                for _ in 0..THREAD_COUNT {
                    thread_scope.spawn(|| {
                        start_barrier.wait();
                        rotate_log_if_full(&log_path).unwrap();
                    });
                }
            });
            assert!(std::fs::read(log_path.with_added_extension("old")).unwrap() == log_contents);
        }
    }
}
