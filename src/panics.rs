//! Panic handling: a panic aborts the process, unless it occurs inside `catch_panic`.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, set_hook, take_hook};

thread_local! {
    #[allow(clippy::missing_const_for_thread_local, reason = "false positive on Windows: the initialiser is already const")]
    static IS_CATCHING_PANICS: Cell<bool> = const { Cell::new(false) };
}

/// Installs a panic hook that aborts the process. A daemon that had lost one thread would otherwise
/// appear to be running while it forwarded no traffic.
pub fn install_abort_hook() {
    let previous_hook = take_hook();
    set_hook(Box::new(move |panic_info| {
        if IS_CATCHING_PANICS.get() {
            return tracing::warn!("recovered from a panic: {panic_info}");
        }
        previous_hook(panic_info);
        std::process::abort();
    }));
}

/// Runs `operation` and returns `None` if it panics. This function is for calls into libraries that
/// can panic on untrusted input. On `None`, the caller must discard the state that `operation` was
/// modifying.
pub fn catch_panic<T>(operation: impl FnOnce() -> T) -> Option<T> {
    IS_CATCHING_PANICS.set(true);
    let result = catch_unwind(AssertUnwindSafe(operation));
    IS_CATCHING_PANICS.set(false);
    result.ok()
}
